//! Prefixes in bulk.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// Consecutive /24s from an address whose first byte is given.
pub fn consecutive(first: u32, count: usize) -> Vec<IpNet> {
    (0..count as u32)
        .map(|n| IpNet::new_assert(Ipv4Addr::from_bits((first << 24) + (n << 8)).into(), 24))
        .collect()
}

/// The first and last address of a prefix, and those just outside it.
pub fn edges(prefix: IpNet) -> [IpAddr; 4] {
    let step = |address: IpAddr, by: i8| match address {
        IpAddr::V4(v4) => Ipv4Addr::from_bits(v4.to_bits().wrapping_add_signed(by.into())).into(),
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits().wrapping_add_signed(by.into())).into(),
    };
    [prefix.network(), prefix.broadcast(), step(prefix.network(), -1), step(prefix.broadcast(), 1)]
}
