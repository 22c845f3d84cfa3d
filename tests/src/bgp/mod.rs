//! BGP messages built by hand from the RFCs, sharing nothing with Weir's codec.

mod received;

use std::net::IpAddr;

use ipnet::IpNet;
pub use received::Received;

use crate::parse;

/// OPEN.
pub const OPEN: u8 = 1;
/// UPDATE.
pub const UPDATE: u8 = 2;
/// NOTIFICATION.
pub const NOTIFICATION: u8 = 3;
/// KEEPALIVE.
pub const KEEPALIVE: u8 = 4;
/// ROUTE-REFRESH.
pub const ROUTE_REFRESH: u8 = 5;

/// The graceful restart capability for both families.
pub fn graceful_restart(seconds: u8, is_preserved: bool) -> [u8; 12] {
    let flags = if is_preserved { 0x80 } else { 0 };
    [64, 10, 0, seconds, 0, 1, 1, flags, 0, 2, 1, flags]
}

/// A whole message.
pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// An OPEN for both unicast families with four-byte AS numbers, and any more capabilities.
pub fn open(asn: u32, id: [u8; 4], hold_time: u16, more: &[u8]) -> Vec<u8> {
    let capabilities =
        [&[1, 4, 0, 1, 0, 1, 1, 4, 0, 2, 0, 1, 2, 0, 65, 4][..], &asn.to_be_bytes(), more].concat();
    let length = capabilities.len() as u8;
    let narrow = u16::try_from(asn).unwrap_or(23456);
    let fixed = [&[4][..], &narrow.to_be_bytes(), &hold_time.to_be_bytes(), &id].concat();
    message(OPEN, &[&fixed[..], &[length + 2, 2, length], &capabilities].concat())
}

/// An UPDATE from its three fields.
pub fn update(withdrawn: &[u8], attributes: &[u8], reachable: &[u8]) -> Vec<u8> {
    let length = |field: &[u8]| (field.len() as u16).to_be_bytes();
    let body = [&length(withdrawn), withdrawn, &length(attributes), attributes, reachable];
    message(UPDATE, &body.concat())
}

/// A path attribute.
pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    match u8::try_from(value.len()) {
        Ok(length) => [&[flags, code, length], value].concat(),
        Err(_) => [&[flags | 0x10, code][..], &(value.len() as u16).to_be_bytes(), value].concat(),
    }
}

/// Numbers of four bytes each.
pub fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

/// A segment of an AS_PATH.
pub fn sequence(kind: u8, path: &[u32]) -> Vec<u8> {
    [&[kind, path.len() as u8], &words(path)[..]].concat()
}

/// An AS_PATH of one sequence.
pub fn as_path(path: &[u32]) -> Vec<u8> {
    attribute(0x40, 2, &if path.is_empty() { Vec::new() } else { sequence(2, path) })
}

/// One link-bandwidth community.
pub fn link_bandwidth(transitive: bool, bytes_a_second: f32) -> Vec<u8> {
    [[if transitive { 0 } else { 0x40 }, 4, 0xfd, 0xe8], bytes_a_second.to_be_bytes()].concat()
}

/// An attribute that holds a transitive link bandwidth.
pub fn gigabits(rate: f64) -> Vec<u8> {
    attribute(0xc0, 16, &link_bandwidth(true, (rate * 1e9 / 8.0) as f32))
}

/// An address's bytes.
pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Prefixes as they are in an UPDATE.
pub fn prefixes(list: &[IpNet]) -> Vec<u8> {
    let one = |prefix: &IpNet| {
        let length = prefix.prefix_len();
        [&[length], &octets(prefix.addr())[..length.div_ceil(8).into()]].concat()
    };
    list.iter().flat_map(one).collect()
}

/// Announces prefixes of one family. `attributes` has all but the origin and the next hop.
pub fn announcement(list: &[IpNet], next_hop: IpAddr, attributes: &[u8]) -> Vec<u8> {
    let (origin, address) = (attribute(0x40, 1, &[0]), octets(next_hop));
    if next_hop.is_ipv4() {
        let all = [&origin, attributes, &attribute(0x40, 3, &address)].concat();
        return update(&[], &all, &prefixes(list));
    }
    let family = if list[0].addr().is_ipv4() { 1 } else { 2 };
    let reach = [&[0, family, 1, 16][..], &address, &[0], &prefixes(list)].concat();
    update(&[], &[&attribute(0x80, 14, &reach), &origin, attributes].concat(), &[])
}

/// The capabilities for both labelled families.
pub const LABELED: [u8; 12] = [1, 4, 0, 1, 0, 4, 1, 4, 0, 2, 0, 4];

/// Announces a prefix with a label (RFC 8277).
pub fn labeled(prefix: &str, label: u32, next_hop: IpAddr, attributes: &[u8]) -> Vec<u8> {
    let (prefix, address) = (parse::<IpNet>(prefix), octets(next_hop));
    let (family, plain) = (if prefix.addr().is_ipv4() { 1 } else { 2 }, prefixes(&[prefix]));
    let route = [&[plain[0] + 24], &(label << 4 | 1).to_be_bytes()[1..], &plain[1..]].concat();
    let reach = [&[0, family, 4, address.len() as u8][..], &address, &[0], &route].concat();
    let origin = attribute(0x40, 1, &[0]);
    update(&[], &[&attribute(0x80, 14, &reach), &origin, attributes].concat(), &[])
}

/// Withdraws a prefix.
pub fn withdrawal(prefix: &str) -> Vec<u8> {
    let prefix: IpNet = parse(prefix);
    match prefix {
        IpNet::V4(_) => update(&prefixes(&[prefix]), &[], &[]),
        IpNet::V6(_) => {
            update(&[], &attribute(0x80, 15, &[&[0, 2, 1][..], &prefixes(&[prefix])].concat()), &[])
        }
    }
}

/// The End-of-RIB markers of both families.
pub fn end_of_rib() -> Vec<u8> {
    [update(&[], &[], &[]), update(&[], &attribute(0x80, 15, &[0, 2, 1]), &[])].concat()
}
