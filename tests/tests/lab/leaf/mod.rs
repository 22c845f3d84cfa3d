//! What a leaf does for its tenants besides carrying their frames.

mod fairness;
mod hosts;
mod ipv6;
mod property;
mod routers;
mod services;
mod trunks;

use weir_lab::frames::{Packet, arp_request, is_same, tagged};
use weir_lab::{End, Link, Pod, Tap, Tenant, deliver, parse, until};

const ALL: [u8; 6] = [0xff; 6];

/// A frame as a port carries it in a VLAN, or untagged.
fn in_vlan(frame: &[u8], vlan: Option<u16>) -> Vec<u8> {
    vlan.map_or(frame.into(), |vlan| tagged(frame, 0x8100, vlan))
}

/// A BOOTP reply by way of a relay, which asks to be broadcast.
fn bootp_reply(relay: [u8; 4]) -> Vec<u8> {
    let head = [2, 1, 6, 0, 0, 0, 0, 0, 0, 0, 0x80, 0];
    [&head[..], &[0; 12], &relay, &weir_lab::frames::payload(272)].concat()
}

/// A link from a PE to a host that sends nothing of its own.
fn silent_link(pod: &mut Pod, pe: usize, name: &str) -> Link {
    let link = pod.fabric.host(&format!("pe{pe}")).connect_unnumbered(&pod.fabric.host(name));
    link.far.host.sysctl(&format!("ipv6/conf/{}/disable_ipv6", link.far.interface), "1");
    link
}

/// Waits for a frame that passes a test.
#[track_caller]
fn wait_for_frame(tap: &Tap, test: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    until(|| tap.drain().into_iter().find(|it| test(it)), Option::is_some).unwrap()
}

/// Two PEs with an IP-VRF, each with a host on subnet 1, and the second with one on a routed port in subnet 2.
/// `keys` go into each PE's MAC-VRF.
fn two_leaves(mut pod: Pod, keys: [&str; 2]) -> (Pod, [Tenant; 3]) {
    let hosts = [("a", 0, 1, 10), ("b", 1, 1, 11), ("c", 1, 2, 12)]
        .map(|(name, pe, subnet, number)| pod.tenant(name, &[pe], subnet, number));
    pod.add(1, &format!("[interface.c]\naddresses = {}", Pod::gateways(2)));
    for (pe, keys) in keys.into_iter().enumerate() {
        pod.add(pe, &Pod::ip_vrf("red", 1000, &hosts[2].ports(pe)));
        pod.add(
            pe,
            &format!(
                "{}ip-vrf = 'red'\ngateway = {}\n{keys}",
                Pod::mac_vrf("lan", 100, &hosts[pe].ports(pe)),
                Pod::gateways(1)
            ),
        );
    }
    pod.start();
    (pod, hosts)
}
