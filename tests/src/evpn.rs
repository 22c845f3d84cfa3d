//! EVPN routes and VXLAN packets, built by hand from the RFCs.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::bgp::{as_path, attribute, octets, update};
use crate::frames::Packet;
use crate::parse;

/// The multiprotocol capability.
pub const FAMILY: [u8; 6] = [1, 4, 0, 25, 0, 70];

/// The key that has a neighbour take EVPN routes besides the underlay's.
pub const FAMILIES: &str = "families = ['ipv4-unicast', 'ipv6-unicast', 'l2vpn-evpn']";

/// The lab's segment.
pub const ESI: [u8; 10] = [0x00, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77, 0x88, 0x99];

/// An extended community.
pub type Community = [u8; 8];

/// The encapsulation community for VXLAN.
pub const VXLAN: Community = [3, 12, 0, 0, 0, 0, 0, 8];

/// The ESI label of a single-active segment.
pub const SINGLE_ACTIVE: Community = [6, 1, 1, 0, 0, 0, 0, 0];

/// The route target `65000:number`.
pub fn target(number: u32) -> Community {
    (0x0002_fde8 << 32 | u64::from(number)).to_be_bytes()
}

/// EVPN link bandwidth.
pub fn weight(units: u8, value: u64) -> Community {
    (0x0610 << 48 | u64::from(units) << 40 | value).to_be_bytes()
}

/// MAC mobility.
pub fn mobility(is_sticky: bool, sequence: u8) -> Community {
    [6, 0, is_sticky.into(), 0, 0, 0, 0, sequence]
}

/// A PE that is only its address, from which its distinguishers and its MAC address are made.
#[derive(Clone, Copy, Debug)]
pub struct Vtep(pub Ipv4Addr);

impl Vtep {
    /// Its MAC address for routed packets.
    pub fn mac(self) -> [u8; 6] {
        let [a, b, c, d] = self.0.octets();
        [2, 0, a, b, c, d]
    }

    /// That, as a community.
    pub fn router_mac(self) -> Community {
        let [a, b, c, d, e, f] = self.mac();
        [6, 3, a, b, c, d, e, f]
    }

    /// A route of any type, with the distinguisher of this number.
    pub fn route(self, kind: u8, number: u32, fields: &[&[u8]]) -> Vec<u8> {
        let body =
            [&[0, 1][..], &self.0.octets(), &(number as u16).to_be_bytes(), &fields.concat()]
                .concat();
        [vec![kind, body.len() as u8], body].concat()
    }

    /// Its per-ES route for the lab's segment.
    pub fn per_segment(self) -> Vec<u8> {
        self.route(1, 0, &[&ESI, &[0xff; 4], &[0; 3]])
    }

    /// Its per-EVI route.
    pub fn per_evi(self, vni: u32) -> Vec<u8> {
        self.route(1, vni, &[&ESI, &[0; 4], &vni.to_be_bytes()[1..]])
    }

    /// A route of type 1 or 2 as a VLAN-aware bundle has it: with an Ethernet tag, and with the
    /// distinguisher that all its broadcast domains share.
    pub fn in_bundle(mut route: Vec<u8>, tag: u32) -> Vec<u8> {
        route[8..10].copy_from_slice(&1u16.to_be_bytes());
        route[20..24].copy_from_slice(&tag.to_be_bytes());
        route
    }

    /// A MAC route, or with an address and a second VNI a MAC/IP route.
    pub fn host(
        self,
        esi: [u8; 10],
        mac: [u8; 6],
        vni: u32,
        routed: Option<(&str, u32)>,
    ) -> Vec<u8> {
        let address = routed.map(|(address, _)| octets(parse(address))).unwrap_or_default();
        let vnis = [vni].into_iter().chain(routed.map(|(_, vni)| vni));
        let labels: Vec<_> = vnis.flat_map(|vni| vni.to_be_bytes().into_iter().skip(1)).collect();
        let bits = [8 * address.len() as u8];
        self.route(2, vni, &[&esi, &[0, 0, 0, 0, 48], &mac, &bits, &address, &labels])
    }

    /// Its inclusive multicast route.
    pub fn multicast(self, vni: u32) -> Vec<u8> {
        self.route(3, vni, &[&[0, 0, 0, 0, 32], &self.0.octets()])
    }

    /// Its Ethernet segment route.
    pub fn segment(self) -> Vec<u8> {
        self.route(4, 0, &[&ESI, &[32], &self.0.octets()])
    }

    /// An IP prefix route.
    pub fn prefix(self, prefix: &str, vni: u32) -> Vec<u8> {
        self.indexed_prefix(prefix, ([0; 10], None), vni)
    }

    /// The same with a segment or a gateway's address as its overlay index.
    pub fn indexed_prefix(
        self,
        prefix: &str,
        (esi, gateway): ([u8; 10], Option<&str>),
        vni: u32,
    ) -> Vec<u8> {
        let prefix: IpNet = parse(prefix);
        let (address, label) = (octets(prefix.addr()), &vni.to_be_bytes()[1..]);
        let gateway = gateway.map_or(vec![0; address.len()], |it| octets(parse(it)));
        self.route(5, vni, &[&esi, &[0; 4], &[prefix.prefix_len()], &address, &gateway, label])
    }

    /// An UPDATE with it as the next hop. A type-3 route gets its PMSI attribute.
    pub fn announcement(self, path: &[u32], routes: &[u8], communities: &[Community]) -> Vec<u8> {
        let reach = [&[0, 25, 70, 4][..], &self.0.octets(), &[0], routes].concat();
        let tunnel = (routes[0] == 3).then(|| {
            attribute(0xc0, 22, &[&[0, 6, 0], &routes[8..10], &self.0.octets()[..]].concat())
        });
        let communities = attribute(0xc0, 16, &[&VXLAN, communities.as_flattened()].concat());
        let (reach, origin) = (attribute(0x80, 14, &reach), attribute(0x40, 1, &[0]));
        let attributes = [reach, origin, as_path(path), communities, tunnel.unwrap_or_default()];
        update(&[], &attributes.concat(), &[])
    }
}

/// An UPDATE that withdraws routes; with none, End-of-RIB.
pub fn withdrawal(routes: &[u8]) -> Vec<u8> {
    update(&[], &attribute(0x80, 15, &[&[0, 25, 70], routes].concat()), &[])
}

/// Puts a frame into a VXLAN packet with the addresses of `outer`.
pub fn encapsulated(outer: Packet, vni: u32, frame: &[u8]) -> Vec<u8> {
    let outer = Packet { to: (outer.to.ip(), 4789).into(), ..outer };
    outer.udp_with(&[&[8, 0, 0, 0], &(vni << 8).to_be_bytes()[..], frame].concat())
}

/// The VTEP that a VXLAN packet is for, its VNI, and the frame in it.
#[track_caller]
pub fn opened(frame: &[u8]) -> (IpAddr, u32, &[u8]) {
    assert_eq!((&frame[12..14], frame[23]), (&[8, 0][..], 17), "UDP in IPv4");
    assert_eq!((&frame[36..38], frame[42]), (&4789u16.to_be_bytes()[..], 8), "VXLAN");
    let vtep = [frame[30], frame[31], frame[32], frame[33]].into();
    (vtep, u32::from_be_bytes([0, frame[46], frame[47], frame[48]]), &frame[50..])
}
