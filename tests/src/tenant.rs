//! A tenant's host, on one PE or on several.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::sync::Arc;

use crate::frames::{PORT, Packet};
use crate::{Arrivals, Connection, End, Host, Link, Tap, deliver, eventually, parse};

/// A tenant's host, with addresses in `10.SUBNET.0.0/24` and `fd01:SUBNET::/64`.
#[derive(Clone)]
pub struct Tenant {
    /// From each of its PEs' ports to it. It sends on the first alone.
    pub links: Vec<Link>,
    /// Its IPv4 and its IPv6 address.
    pub addresses: [String; 2],
    _service: Arc<UdpSocket>,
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
        weir_bgp::Mac(self.mac()).to_string()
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

    /// Pings another host in both families, and exchanges data with it over TCP.
    #[track_caller]
    pub fn converse(&self, other: &Self) {
        for address in &other.addresses {
            self.reach(address);
            Connection::open(self.host(), other.host(), parse(address)).assert_converses(300_000);
        }
    }
}
