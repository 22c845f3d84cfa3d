//! Making a router a PE whose access port is the benchmark's ingress.

use std::time::{Duration, Instant};

use weir_lab::evpn::{self, Vtep, target};
use weir_lab::frames::{Packet, tagged};
use weir_lab::{Host, Pod, Speaker, Star, TARGETS, Tap, Weir, parse, until};

/// The host behind the other PE.
pub const STATION: [u8; 6] = [2, 0, 0, 0, 0, 0xaa];

/// The VLAN that a trunk has the host in.
pub const VLAN: u16 = 1000;

const OWN: &str = "192.0.2.1";
const VNI: u32 = 100;

/// A bridge and a VXLAN device, as FRR would program them.
pub fn in_kernel(star: &Star) {
    let (port, mac) = (&star.uplink.far.interface, weir_bgp::Mac(STATION));
    star.host().run(&format!(
        "ip address add {OWN}/32 dev lo
        ip link add br0 up type bridge; ip link add vx0 up master br0 type vxlan id {VNI} local {OWN} dstport 4789 nolearning noudpcsum
        ip link set dev {port} master br0
        bridge fdb add {mac} dev vx0 master static; bridge fdb add {mac} dev vx0 self dst {} static",
        TARGETS[0]
    ));
    // Without this the bridge would show each frame to netfilter, where that is loaded.
    for family in ["iptables", "ip6tables"] {
        let _ =
            star.host().try_run(&format!("echo 0 > /proc/sys/net/bridge/bridge-nf-call-{family}"));
    }
}

/// A MAC-VRF, which learns the host over BGP.
pub fn in_weir(star: &mut Star, gigabits: &[f64], vlan: Option<u16>) -> (Weir, Vec<Speaker>) {
    star.host().run(&format!("ip address add {OWN}/32 dev lo"));
    let blue = Pod::mac_vrf("blue", VNI, std::slice::from_ref(&star.uplink.far.interface));
    let vlan = vlan.map(|id| format!("vlan = {id}")).unwrap_or_default();
    star.forwarding += &format!("\n[evpn]\nvtep = '{OWN}'\n{blue}{vlan}");
    star.neighbors.fill(evpn::FAMILIES.into());
    star.capabilities = evpn::FAMILY.into();
    let ((weir, mut speakers), other) = (star.start_with(gigabits), Vtep(parse(TARGETS[0])));
    let host = other.host([0; 10], STATION, VNI, None);
    let route = other.announcement(&speakers[0].path, &host, &[target(VNI)]);
    speakers[0].send(&route);
    weir.wait_for_way("blue", &weir_bgp::Mac(STATION).to_string(), &[(TARGETS[0], 1.0)]);
    (weir, speakers)
}

/// The time that a new agent takes until it floods the last of 1,000 VLANs to all of 48 ports.
pub fn start_trunks() -> Duration {
    let (leaf, vlans) = (Host::new("leaf"), 1..=VLAN);
    let links =
        Vec::from_iter((0..48).map(|at| leaf.connect_unnumbered(&leaf.sibling(&format!("h{at}")))));
    let ports = Vec::from_iter(links.iter().map(|link| &link.near.interface));
    let vrfs = vlans.map(|id| {
        format!(
            "[[evpn.mac-vrf]]\nname = 'v{id}'\nvni = {id}\nvlan = {id}\ninterfaces = {ports:?}\n"
        )
    });
    let config = format!(
        "[router]\nasn = 65000\nid = '{OWN}'\n[evpn]\nvtep = '{OWN}'\n{}",
        String::from_iter(vrfs)
    );
    leaf.run(&format!("ip address add {OWN}/32 dev lo"));
    let packet = Packet { macs: (STATION, [0xff; 6]), ..Packet::over(&links[0], "10.0.0.255") };
    let (frame, sender) = (tagged(&packet.udp(18), 0x8100, VLAN), Tap::sender(&links[0].far));
    let mut waiting = Vec::from_iter(links[1..].iter().map(|link| Tap::with_tags(&link.far)));
    let began = Instant::now();
    let _weir = Weir::start(&leaf, &config);
    let offer = || {
        sender.offer(&frame);
        waiting.retain(|tap| !tap.drain().contains(&frame));
        waiting.len()
    };
    until(offer, |left| *left == 0);
    began.elapsed()
}
