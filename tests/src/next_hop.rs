//! MultiNexthop and NHC, built by hand from the drafts' tables.

use std::net::{IpAddr, Ipv6Addr};

use crate::bgp::{attribute, octets};

/// The key that has a neighbour take MultiNexthop in both families.
pub const MNH: &str = "mnh = ['ipv4-unicast', 'ipv6-unicast']";

/// The M bit.
pub const MANDATORY: u8 = 1;
/// The action Forward.
pub const FORWARD: u8 = 1;
/// The action Pop-and-Forward.
pub const POP_AND_FORWARD: u8 = 2;
/// The action Swap.
pub const SWAP: u8 = 3;
/// The action Push.
pub const PUSH: u8 = 4;
/// The action Pop-and-Lookup.
pub const POP_AND_LOOKUP: u8 = 5;
/// The action Replicate.
pub const REPLICATE: u8 = 6;

fn sized(head: &[u8], value: &[u8]) -> Vec<u8> {
    [head, &(value.len() as u16).to_be_bytes(), value].concat()
}

/// A forwarding argument.
pub fn argument(flags: u8, kind: u8, value: &[u8]) -> Vec<u8> {
    sized(&[flags, 0, kind], value)
}

/// An endpoint.
pub fn to(address: impl Into<IpAddr>) -> Vec<u8> {
    let bytes = octets(address.into());
    let kind = if bytes.len() == 4 { 1 } else { 2 };
    argument(MANDATORY, 1, &[&[kind, bytes.len() as u8][..], &bytes].concat())
}

/// A proximity constraint.
pub fn proximity(is_direct: bool) -> Vec<u8> {
    argument(MANDATORY, 2, &[1, 2, if is_direct { 0x80 } else { 0x40 }, 0])
}

/// A colour.
pub fn color(color: u8) -> Vec<u8> {
    argument(MANDATORY, 2, &[2, 4, 0, 0, 0, color])
}

/// A load-balance factor.
pub fn factor(factor: u8) -> Vec<u8> {
    argument(0, 2, &[3, 2, 0, factor])
}

/// A label stack.
pub fn stack(labels: &[u32], takes_entropy: bool) -> Vec<u8> {
    let bytes = labels.iter().flat_map(|label| (label << 4).to_be_bytes().into_iter().skip(1));
    let body: Vec<_> = [u8::from(takes_entropy) << 7, 0].into_iter().chain(bytes).collect();
    argument(MANDATORY, 3, &sized(&[1], &body))
}

/// An SR index.
pub fn sr_index(index: u8) -> Vec<u8> {
    argument(MANDATORY, 3, &sized(&[2], &[0, 0, 0, 0, 0, 0, index]))
}

/// An SRv6 SID.
pub fn sid(sid: Ipv6Addr) -> Vec<u8> {
    let information = [&[0][..], &sid.octets(), &[0, 0, 20, 0]].concat();
    argument(MANDATORY, 3, &sized(&[3], &sized(&[1], &information)))
}

/// A DSCP.
pub fn dscp(dscp: u8) -> Vec<u8> {
    argument(0, 3, &sized(&[4], &[dscp << 2]))
}

/// An endpoint's bandwidth.
pub fn gigabits(rate: u64) -> Vec<u8> {
    argument(0, 4, &[&[1, 8][..], &(rate * 1_000_000_000).to_be_bytes()].concat())
}

/// An accumulated metric.
pub fn metric(flags: u8, kind: u8, value: u8) -> Vec<u8> {
    argument(flags, 4, &[2, kind, 4, 0, 0, 0, value])
}

/// A forwarding instruction.
pub fn leg(preference: u8, action: u8, arguments: &[Vec<u8>]) -> Vec<u8> {
    sized(&[MANDATORY, 0, preference, action], &arguments.concat())
}

/// The value of a MultiNexthop attribute in which everything is mandatory.
pub fn mnh_value(next_hop: impl Into<IpAddr>, primary: &[Vec<u8>], repair: &[Vec<u8>]) -> Vec<u8> {
    let tlv = |kind, legs: &[Vec<u8>]| match legs.len() {
        0 => Vec::new(),
        count => {
            sized(&[MANDATORY, kind], &[&[MANDATORY, 0, count as u8][..], &legs.concat()].concat())
        }
    };
    let address = octets(next_hop.into());
    [vec![MANDATORY, address.len() as u8], address, tlv(1, primary), tlv(2, repair)].concat()
}

/// The whole attribute.
pub fn mnh(next_hop: impl Into<IpAddr>, primary: &[Vec<u8>], repair: &[Vec<u8>]) -> Vec<u8> {
    attribute(0x80, 255, &mnh_value(next_hop, primary, repair))
}

/// The value of an NHC attribute, for a route of its next hop's family.
pub fn nhc_value(safi: u8, to: impl Into<IpAddr>, characteristics: &[(u8, &[u8])]) -> Vec<u8> {
    let address = octets(to.into());
    let header = [0, if address.len() == 4 { 1 } else { 2 }, safi, address.len() as u8];
    let all = characteristics.iter().flat_map(|(code, value)| sized(&[0, *code], value));
    header.into_iter().chain(address).chain(all).collect()
}

/// The whole attribute.
pub fn nhc(safi: u8, next_hop: impl Into<IpAddr>, characteristics: &[(u8, &[u8])]) -> Vec<u8> {
    attribute(0xc0, 39, &nhc_value(safi, next_hop, characteristics))
}

/// The value of an AMetric.
pub fn ametric(kind: u8, flags: u8, value: u64) -> Vec<u8> {
    [&[kind, flags][..], &value.to_be_bytes()].concat()
}

/// One segment of NEXTHOP_PATH_RECORD.
pub fn segment(address: IpAddr) -> Vec<u8> {
    let bytes = octets(address);
    [&[if address.is_ipv4() { 1 } else { 2 }, 0, 4 + bytes.len() as u8, 0][..], &bytes].concat()
}
