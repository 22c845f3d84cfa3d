//! The vocabulary that every stage shares: families, prefixes and adjacencies.

mod selection;
mod spread;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::{fmt, io};

use ipnet::IpNet;
use schemars::JsonSchema;
pub use selection::{ANY_PORT, Selection};
use serde::{Deserialize, Serialize};
pub use spread::{Beyond, FINEST, Hop, MAX_PATHS, Share, Spread, exact_total};
use weir_common::reason::Reason;

use crate::text::keywords;

/// A table with prefixes of both families as its keys.
pub type PrefixMap<T> = prefix_trie::joint::JointPrefixMap<IpNet, T>;

/// A set of prefixes of both families.
pub type PrefixSet = prefix_trie::joint::JointPrefixSet<IpNet>;

/// The longest prefix that holds two of one family.
pub fn around(one: IpNet, other: IpNet) -> IpNet {
    let mut wider = std::iter::successors(Some(one), IpNet::supernet);
    wider.find(|it| it.contains(&other) || it.prefix_len() == 0).unwrap_or(one)
}

keywords! {
    /// A kind of route that a session can carry.
    pub enum Family {
        /// AFI 1, SAFI 1.
        Ipv4Unicast = "ipv4-unicast",
        /// AFI 2, SAFI 1.
        Ipv6Unicast = "ipv6-unicast",
        /// AFI 1, SAFI 4 (RFC 8277).
        Ipv4Labeled = "ipv4-labeled",
        /// AFI 2, SAFI 4.
        Ipv6Labeled = "ipv6-labeled",
        /// AFI 25, SAFI 70 (RFC 7432).
        Evpn = "l2vpn-evpn",
    }
}

impl Family {
    /// Every family.
    pub const ALL: [Self; 5] =
        [Self::Ipv4Unicast, Self::Ipv6Unicast, Self::Ipv4Labeled, Self::Ipv6Labeled, Self::Evpn];

    /// The family of a route to a prefix.
    pub fn of(prefix: IpNet, is_labeled: bool) -> Self {
        match (prefix, is_labeled) {
            (IpNet::V4(_), false) => Self::Ipv4Unicast,
            (IpNet::V6(_), false) => Self::Ipv6Unicast,
            (IpNet::V4(_), true) => Self::Ipv4Labeled,
            (IpNet::V6(_), true) => Self::Ipv6Labeled,
        }
    }

    /// Whether its prefixes are IPv4.
    pub fn is_ipv4(self) -> bool {
        matches!(self, Self::Ipv4Unicast | Self::Ipv4Labeled)
    }

    /// Whether its routes have a label.
    pub fn is_labeled(self) -> bool {
        matches!(self, Self::Ipv4Labeled | Self::Ipv6Labeled)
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

    /// Those whose routes are prefixes.
    pub fn of_prefixes(self) -> Self {
        self.without([Family::Evpn].into_iter().collect())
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, JsonSchema)]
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
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Deserialize, serde::Serialize,
)]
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

/// Whether a host could have an address.
pub fn is_host_address(address: IpAddr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address == Ipv4Addr::BROADCAST)
}

/// An address's bytes.
pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The address with these bytes.
pub fn from_octets(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// The outcome of reading or writing a socket; `None` if it was not ready.
pub fn if_ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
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

/// The prefix of every IPv4 address, and that of every IPv6 address.
pub fn default_prefixes() -> [IpNet; 2] {
    [IpNet::V4(Default::default()), IpNet::V6(Default::default())]
}

/// Whether a prefix is inside one of the [`reserved_prefixes`].
pub fn is_reserved(prefix: IpNet) -> bool {
    reserved_prefixes().any(|(reserved, _)| reserved.contains(&prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn as_numbers_may_be_dotted() {
        assert_eq!("1.10".parse(), Ok(Asn(65546)));
        assert!("1.65536".parse::<Asn>().is_err());
        assert!("0".parse::<Asn>().is_err());
    }
}
