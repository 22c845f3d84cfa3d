//! Weir PEs around one spine, and their tenants' hosts.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;

use crate::evpn::FAMILIES;
use crate::frames::{PORT, Packet};
use crate::{Arrivals, End, Fabric, Host, Link, PATIENCE, Tap, Weir, deliver, eventually, parse};

/// PEs named `pe0`, `pe1` and so on, whose VTEPs are `10.255.0.10`, `10.255.0.11` and so on.
pub struct Pod {
    /// The routers.
    pub fabric: Fabric,
    pes: usize,
}

/// A tenant's host, with addresses in `10.SUBNET.0.0/24` and `fd01:SUBNET::/64`.
#[derive(Clone)]
pub struct Tenant {
    /// From each of its PEs' ports to it. It sends on the first alone.
    pub links: Vec<Link>,
    /// Its IPv4 and its IPv6 address.
    pub addresses: [String; 2],
    _service: Arc<UdpSocket>,
}

impl Pod {
    /// The MAC address that gateways have by default.
    pub const GATEWAY: [u8; 6] = *b"\x02WEIR\x01";

    /// Builds the underlay, whose MTU leaves room for VXLAN. `keys` go into each `[evpn]`.
    pub fn new(pes: usize, keys: &str) -> Self {
        let mut fabric = Fabric::new("spine");
        for pe in 0..pes {
            let (name, vtep) = (format!("pe{pe}"), Self::vtep(pe));
            fabric.peer((&name, FAMILIES), ("spine", FAMILIES)).set_mtu(1550);
            fabric.host(&name).run(&format!("ip address add {vtep}/32 dev lo"));
            fabric.add_router_keys(&name, &format!("announce = ['{vtep}']"));
            fabric.add_sections(&name, &format!("[evpn]\nvtep = '{vtep}'\n{keys}"));
        }
        Self { fabric, pes }
    }

    /// A PE's VTEP.
    pub fn vtep(pe: usize) -> &'static str {
        ["10.255.0.10", "10.255.0.11", "10.255.0.12", "10.255.0.13"][pe]
    }

    /// Adds sections to a PE's configuration.
    pub fn add(&mut self, pe: usize, sections: &str) {
        self.fabric.add_sections(&format!("pe{pe}"), sections);
    }

    /// The section of an IP-VRF whose target is its VNI.
    pub fn ip_vrf(name: &str, vni: u32, ports: &[String]) -> String {
        format!(
            "[[evpn.ip-vrf]]\nname = '{name}'\nvni = {vni}\nroute-target = '65000:{vni}'\ninterfaces = {ports:?}\n"
        )
    }

    /// The same of a MAC-VRF.
    pub fn mac_vrf(name: &str, vni: u32, ports: &[String]) -> String {
        Self::ip_vrf(name, vni, ports).replace("ip-vrf", "mac-vrf")
    }

    /// The gateway's addresses on a subnet, as a list.
    pub fn gateways(subnet: u8) -> String {
        format!("['10.{subnet}.0.1/24', 'fd01:{subnet}::1/64']")
    }

    /// Makes a host with a link to each of these PEs.
    pub fn tenant(&mut self, name: &str, pes: &[usize], subnet: u8, number: u8) -> Tenant {
        let host = self.fabric.host(name);
        Tenant::new(
            pes.iter()
                .map(|pe| self.fabric.host(&format!("pe{pe}")).connect_unnumbered(&host))
                .collect(),
            subnet,
            number,
        )
    }

    /// Starts every router, and waits until each PE has the others' routes and reaches them.
    pub fn start(&mut self) {
        self.fabric.start();
        for (pe, other) in (0..self.pes)
            .flat_map(|pe| (0..self.pes).map(move |other| (pe, other)))
            .filter(|(a, b)| a != b)
        {
            self.fabric
                .weir("spine")
                .wait_for_weights(Self::vtep(other), &[(&format!("pe{other}"), 1.0)]);
            self.pe(pe).wait_for_weights(Self::vtep(other), &[("spine", 1.0)]);
        }
        self.settle();
    }

    /// Waits until every router has every EVPN route, and has acted on it.
    pub fn settle(&self) {
        let state = || {
            self.fabric
                .routers()
                .map(Weir::counters)
                .map(|all| (all.evpn_routes, all.converging, all.mirror_backlog))
                .collect::<Vec<_>>()
        };
        crate::until(state, |all| all.iter().all(|one| *one == (all[0].0, false, 0)));
    }

    /// A running PE.
    pub fn pe(&self, pe: usize) -> &Weir {
        self.fabric.weir(&format!("pe{pe}"))
    }

    /// A running PE, to stop or to reload.
    pub fn pe_mut(&mut self, pe: usize) -> &mut Weir {
        self.fabric.weir_mut(&format!("pe{pe}"))
    }
}

impl Tenant {
    /// Sets up the far end of these links. Several become a bridge that takes frames from all and
    /// sends on the first, which is one thing that a static LAG may do.
    pub fn new(links: Vec<Link>, subnet: u8, number: u8) -> Self {
        let (host, mut device) = (links[0].far.host.clone(), links[0].far.interface.as_str());
        if links.len() > 1 {
            host.run(
                "ip link add lag type bridge mcast_snooping 0; ethtool -K lag tx off >/dev/null",
            );
            for End { interface, .. } in links.iter().map(|link| &link.far) {
                host.sysctl(&format!("ipv6/conf/{interface}/disable_ipv6"), "1");
                host.run(&format!("ip link set dev {interface} master lag; bridge link set dev {interface} isolated on learning off"));
            }
            device = "lag";
        }
        let addresses = [format!("10.{subnet}.0.{number}"), format!("fd01:{subnet}::{number}")];
        let [v4, v6] = &addresses;
        host.sysctl(&format!("ipv6/conf/{device}/router_solicitations"), "0");
        host.run(&format!(
            "ip link set dev {device} address 02:00:00:00:{subnet:02x}:{number:02x} up
            ip address add {v4}/24 dev {device}; ip address add {v6}/64 dev {device} nodad
            ip route add default via 10.{subnet}.0.1; ip route add default via fd01:{subnet}::1"
        ));
        let service = host
            .enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, PORT)))
            .expect("the service's port");
        let tenant = Self { links, addresses, _service: service.into() };
        tenant.send_on(0);
        tenant
    }

    /// Has a host with several links send on this one.
    pub fn send_on(&self, chosen: usize) {
        for (at, link) in self.links.iter().enumerate().filter(|_| self.links.len() > 1) {
            let state = if at == chosen { "on" } else { "off" };
            link.far.set(&format!(
                "type bridge_slave flood {state} mcast_flood {state} bcast_flood {state}"
            ));
        }
    }

    /// Its host.
    pub fn host(&self) -> &Host {
        &self.links[0].far.host
    }

    /// Its MAC address.
    pub fn mac(&self) -> [u8; 6] {
        let [_, subnet, _, number] = parse::<std::net::Ipv4Addr>(&self.addresses[0]).octets();
        [2, 0, 0, 0, subnet, number]
    }

    /// That, as text.
    pub fn mac_text(&self) -> String {
        weir::tenant::Mac(self.mac()).to_string()
    }

    /// The ports that it has on a PE.
    pub fn ports(&self, pe: usize) -> Vec<String> {
        let on_it = self.links.iter().filter(|link| link.near.host.name() == format!("pe{pe}"));
        on_it.map(|link| link.near.interface.clone()).collect()
    }

    /// A packet from it, which is sent to this MAC address.
    pub fn packet(&self, mac: [u8; 6], destination: &str) -> Packet {
        let to: IpAddr = parse(destination);
        let from: IpAddr = parse(&self.addresses[usize::from(to.is_ipv6())]);
        Packet {
            macs: (self.mac(), mac),
            from: (from, 1024).into(),
            to: (to, PORT).into(),
            ttl: 64,
            label: 0,
        }
    }

    /// A tap on each of its links.
    pub fn taps(&self) -> Vec<Tap> {
        self.links.iter().map(|link| Tap::open(&link.far)).collect()
    }

    /// Sends frames, and waits for them on another host's links.
    pub fn send(&self, frames: &[Vec<u8>], to: &Self) -> Arrivals {
        deliver(&Tap::sender(&self.links[0].far), frames, &to.taps())
    }

    /// Pings until there is an answer.
    #[track_caller]
    pub fn reach(&self, destination: &str) {
        eventually(|| self.host().try_run(&format!("ping -c 1 -W 1 {destination}")));
    }

    /// Pings another host in both families, and has it send back what it is sent over TCP.
    #[track_caller]
    pub fn converse(&self, other: &Self) {
        for address in &other.addresses {
            self.reach(address);
            let listener = other
                .host()
                .enter(|| TcpListener::bind((address.as_str(), 0)))
                .expect("a listener");
            let server = listener.local_addr().expect("an address");
            let mut near = self
                .host()
                .enter(|| TcpStream::connect_timeout(&server, PATIENCE))
                .expect("a connection");
            let mut far = listener.accept().expect("a connection").0;
            let data: Vec<_> = (0..300_000u32).map(|n| (n % 251) as u8).collect();
            for _ in 0..2 {
                let mut received = vec![0; data.len()];
                far.set_read_timeout(Some(PATIENCE))
                    .and(near.set_write_timeout(Some(PATIENCE)))
                    .expect("socket options");
                std::thread::scope(|scope| {
                    scope.spawn(|| near.write_all(&data).expect("sending"));
                    far.read_exact(&mut received).expect("receiving");
                });
                assert!(received == data, "TCP to {address} changed the data");
                std::mem::swap(&mut near, &mut far);
            }
        }
    }
}
