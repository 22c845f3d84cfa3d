//! Made-up routing tables. They are the same in every run.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// What the sinks hold when packets are sent over a table: reserved, and unique local, addresses.
pub const HELD: [&str; 2] = ["240.0.0.0/4", "fd80::/9"];

/// Scattered /32s, each with up to a dozen /48s inside, as providers and their customers have.
pub fn scattered(count: usize) -> Vec<IpNet> {
    let (mut random, mut all) = (fastrand::Rng::with_seed(1), BTreeSet::new());
    let prefix = |top: u64, length| {
        IpNet::new_assert(Ipv6Addr::from_bits(u128::from(top) << 80).into(), length)
    };
    while all.len() < count {
        let provider = (0xfda0_0000 + random.u64(..1 << 22)) << 16;
        let (first, customers) = (random.u64(..0xff00), random.usize(..13));
        all.insert(prefix(provider, 32));
        all.extend((0..customers).map(|_| prefix(provider | (first + random.u64(..64)), 48)));
    }
    all.into_iter().take(count).collect()
}

/// An address in each of `count` prefixes from all over a table, in no order.
pub fn destinations(table: &[IpNet], count: usize) -> Vec<IpAddr> {
    let host = |n: usize| match table[n * table.len() / count].addr() {
        IpAddr::V4(v4) => Ipv4Addr::from_bits(v4.to_bits() + 1).into(),
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() + 1).into(),
    };
    let mut all: Vec<_> = (0..count).map(host).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut all);
    all
}
