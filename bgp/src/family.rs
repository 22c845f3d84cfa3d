//! Address families, and sets of them.

use bytes::BufMut;
use ipnet::IpNet;

use crate::keywords;

keywords! {
    /// A kind of route that a session can carry.
    pub enum Family {
        /// AFI 1, SAFI 1.
        Ipv4Unicast = "ipv4-unicast" | "ipv4",
        /// AFI 2, SAFI 1.
        Ipv6Unicast = "ipv6-unicast" | "ipv6",
        /// AFI 1, SAFI 4 (RFC 8277).
        Ipv4Labeled = "ipv4-labeled" | "ipv4-labeled-unicast" | "ipv4-labelled",
        /// AFI 2, SAFI 4.
        Ipv6Labeled = "ipv6-labeled" | "ipv6-labeled-unicast" | "ipv6-labelled",
        /// AFI 25, SAFI 70 (RFC 7432).
        Evpn = "l2vpn-evpn" | "evpn",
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

    /// Whether the family's prefixes are IPv4.
    pub fn is_ipv4(self) -> bool {
        matches!(self, Self::Ipv4Unicast | Self::Ipv4Labeled)
    }

    /// Whether the family's routes have a label.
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

    /// Every family.
    pub fn all() -> Self {
        Family::ALL.into_iter().collect()
    }

    /// The families of this set that are not in `other`.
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

/// A family's AFI and SAFI.
pub(crate) fn codes_of(family: Family) -> (u16, u8) {
    match family {
        Family::Ipv4Unicast => (1, 1),
        Family::Ipv6Unicast => (2, 1),
        Family::Ipv4Labeled => (1, 4),
        Family::Ipv6Labeled => (2, 4),
        Family::Evpn => (25, 70),
    }
}

pub(crate) fn family_of(afi: u16, safi: u8) -> Option<Family> {
    Family::ALL.into_iter().find(|&family| codes_of(family) == (afi, safi))
}

/// Writes an AFI and a SAFI.
pub(crate) fn put_family(out: &mut Vec<u8>, family: Family) {
    let (afi, safi) = codes_of(family);
    out.put_u16(afi);
    out.put_u8(safi);
}
