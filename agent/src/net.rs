//! The vocabulary that every stage shares: families, prefixes, adjacencies and shares.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use weir_common::reason::Reason;

use crate::text::keywords;

/// A table with prefixes of both families as its keys.
pub type PrefixMap<T> = prefix_trie::joint::JointPrefixMap<IpNet, T>;

/// A set of prefixes of both families.
pub type PrefixSet = prefix_trie::joint::JointPrefixSet<IpNet>;

/// The most paths that share one prefix's traffic.
pub const MAX_PATHS: usize = 256;

keywords! {
    /// A kind of route that a session can carry.
    pub enum Family {
        /// AFI 1, SAFI 1.
        Ipv4Unicast = "ipv4-unicast",
        /// AFI 2, SAFI 1.
        Ipv6Unicast = "ipv6-unicast",
    }
}

impl Family {
    /// Every family.
    pub const ALL: [Self; 2] = [Self::Ipv4Unicast, Self::Ipv6Unicast];

    /// The family of a unicast prefix.
    pub fn of(prefix: IpNet) -> Self {
        match prefix {
            IpNet::V4(_) => Self::Ipv4Unicast,
            IpNet::V6(_) => Self::Ipv6Unicast,
        }
    }
}

/// A set of families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Families(u8);

impl Families {
    /// Whether `family` is in the set.
    pub fn contains(self, family: Family) -> bool {
        self.0 & 1 << family as u8 != 0
    }

    /// Adds a family.
    pub fn insert(&mut self, family: Family) {
        self.0 |= 1 << family as u8;
    }

    /// Every family.
    pub fn all() -> Self {
        Family::ALL.into_iter().collect()
    }

    /// Those that are not in `other`.
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether the set is empty.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The families in the set.
    pub fn iter(self) -> impl Iterator<Item = Family> {
        Family::ALL.into_iter().filter(move |&family| self.contains(family))
    }
}

impl FromIterator<Family> for Families {
    fn from_iter<I: IntoIterator<Item = Family>>(families: I) -> Self {
        Self(families.into_iter().fold(0, |bits, family| bits | 1 << family as u8))
    }
}

impl std::ops::BitAnd for Families {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// An autonomous system number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Asn(pub u32);

impl Asn {
    /// Stands in two-byte fields for a number that does not fit (RFC 6793).
    pub const TRANS: Self = Self(23456);

    /// The number for a two-byte field.
    pub fn narrow(self) -> u16 {
        u16::try_from(self.0).unwrap_or(Self::TRANS.0 as u16)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Plain or dotted (RFC 5396).
impl FromStr for Asn {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let dotted = |(high, low): (&str, &str)| {
            Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
        };
        match text.split_once('.').map_or_else(|| text.parse().ok(), dotted).map(Self) {
            Some(asn @ (Self(0) | Self::TRANS)) => Err(format!("AS {asn} is reserved")),
            Some(asn) => Ok(asn),
            None => Err(format!("{text:?} is not an AS number from 1 to 4294967295")),
        }
    }
}

impl<'de> Deserialize<'de> for Asn {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(crate::text::Parser(std::marker::PhantomData))
    }
}

/// A BGP identifier.
pub type RouterId = Ipv4Addr;

/// The kernel's number for an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkIndex(pub u32);

/// A neighbour on a link. The link is part of its identity: many neighbours are `fe80::1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Adjacency {
    /// The interface that reaches it.
    pub link: LinkIndex,
    /// Its address there.
    pub address: IpAddr,
}

/// Whether an address has meaning only on one link.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// The destinations to which no router forwards unicast (RFC 1812 section 5.3.7, RFC 4291).
pub fn reserved_prefixes() -> impl Iterator<Item = (IpNet, Reason)> {
    const fn v4(first: [u8; 2], length: u8) -> IpNet {
        IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(first[0], first[1], 0, 0)), length)
    }
    const fn v6(bits: u128, length: u8) -> IpNet {
        IpNet::new_assert(IpAddr::V6(Ipv6Addr::from_bits(bits)), length)
    }
    const ALL: [(IpNet, Reason); 8] = [
        (v4([0, 0], 8), Reason::Martian),
        (v4([127, 0], 8), Reason::Martian),
        (v4([224, 0], 4), Reason::Multicast),
        (IpNet::new_assert(IpAddr::V4(Ipv4Addr::BROADCAST), 32), Reason::Multicast),
        (v6(0, 127), Reason::Martian),
        (v6(0xffff << 32, 96), Reason::Martian),
        (v6(0xfe80 << 112, 10), Reason::Martian),
        (v6(0xff << 120, 8), Reason::Multicast),
    ];
    ALL.into_iter()
}

/// A positive part of a prefix's traffic, in billionths so that equal shares compare equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Share(u32);

impl Share {
    const WHOLE: f64 = 1e9;

    fn new(fraction: f64) -> Self {
        Self(((fraction * Self::WHOLE).round() as u32).max(1))
    }

    /// The share as a number between zero and one.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / Self::WHOLE
    }
}

/// How a prefix's traffic should be divided among adjacencies. It is never empty, and two spreads
/// with the same ratios are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Spread(Box<[(Adjacency, Share)]>);

impl Spread {
    /// Adds up the positive weights of each adjacency, and keeps the [`MAX_PATHS`] heaviest.
    pub fn new(weights: impl IntoIterator<Item = (Adjacency, f64)>) -> Option<Self> {
        let mut weights: Vec<_> = weights.into_iter().filter(|(_, weight)| *weight > 0.0).collect();
        weights.sort_by_key(|(adjacency, _)| *adjacency);
        weights.dedup_by(|later, first| {
            let same = later.0 == first.0;
            if same {
                first.1 += later.1;
            }
            same
        });
        if weights.len() > MAX_PATHS {
            weights.sort_by(|a, b| b.1.total_cmp(&a.1));
            weights.truncate(MAX_PATHS);
            weights.sort_by_key(|(adjacency, _)| *adjacency);
        }
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
        let shares =
            weights.iter().map(|&(adjacency, weight)| (adjacency, Share::new(weight / total)));
        (!weights.is_empty()).then(|| Self(shares.collect()))
    }

    /// All traffic to one adjacency.
    pub fn single(adjacency: Adjacency) -> Self {
        Self([(adjacency, Share::new(1.0))].into())
    }

    /// The members, in order of adjacency.
    pub fn members(&self) -> &[(Adjacency, Share)] {
        &self.0
    }

    /// The members with their parts of `weight`.
    pub fn divide(&self, weight: f64) -> impl Iterator<Item = (Adjacency, f64)> {
        self.0.iter().map(move |&(adjacency, share)| (adjacency, share.fraction() * weight))
    }
}

/// The least of `totals` that `fractions` divide into whole, non-zero parts, allowing for the
/// rounding of bandwidths on the wire.
pub fn exact_total(
    fractions: impl Iterator<Item = f64> + Clone,
    mut totals: impl Iterator<Item = u32>,
) -> Option<u32> {
    const ROUNDING: f64 = 3e-7;
    totals.find(|&total| {
        fractions
            .clone()
            .map(|fraction| fraction * f64::from(total))
            .all(|part| part >= 0.5 && (part - part.round()).abs() <= ROUNDING * f64::from(total))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(link: u32) -> Adjacency {
        Adjacency { link: LinkIndex(link), address: "fe80::1".parse().unwrap() }
    }

    #[test]
    fn spreads_with_the_same_ratios_are_equal() {
        let merged = Spread::new([(on(2), 1.0), (on(1), 1.0), (on(2), 2.0), (on(3), 0.0)]);
        assert_eq!(merged, Spread::new([(on(1), 100e9), (on(2), 300e9)]));
        assert_eq!(merged.unwrap().members()[1].1.fraction(), 0.75);
    }

    #[test]
    fn a_spread_keeps_its_heaviest_members() {
        let spread = Spread::new((1..=300).map(|link| (on(link), f64::from(link)))).unwrap();
        assert_eq!(spread.members().len(), MAX_PATHS);
        assert_eq!(spread.members()[0].0, on(45));
    }

    #[test]
    fn as_numbers_may_be_dotted() {
        assert_eq!("1.10".parse(), Ok(Asn(65546)));
        assert!("1.65536".parse::<Asn>().is_err());
        assert!("0".parse::<Asn>().is_err());
    }
}
