//! Making a router a PE whose access port is the benchmark's ingress.

use weir_lab::evpn::{self, Vtep, target};
use weir_lab::{Pod, Speaker, Star, TARGETS, Weir, parse};

/// The host behind the other PE.
pub const STATION: [u8; 6] = [2, 0, 0, 0, 0, 0xaa];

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
pub fn in_weir(star: &mut Star, gigabits: &[f64]) -> (Weir, Vec<Speaker>) {
    star.host().run(&format!("ip address add {OWN}/32 dev lo"));
    let blue = Pod::mac_vrf("blue", VNI, std::slice::from_ref(&star.uplink.far.interface));
    star.forwarding += &format!("\n[evpn]\nvtep = '{OWN}'\n{blue}");
    star.neighbors.fill(evpn::FAMILIES.into());
    star.capabilities = evpn::FAMILY.into();
    let ((weir, mut speakers), other) = (star.start_with(gigabits), Vtep(parse(TARGETS[0])));
    let host = other.host([0; 10], STATION, VNI, None);
    let route = other.announcement(&speakers[0].path, &host, &[target(VNI)]);
    speakers[0].send(&route);
    weir.wait_for_way("blue", &weir_bgp::Mac(STATION).to_string(), &[(TARGETS[0], 1.0)]);
    (weir, speakers)
}
