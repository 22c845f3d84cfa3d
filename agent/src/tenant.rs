//! The vocabulary of EVPN: MAC addresses, segments, VNIs, distinguishers and targets.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use weir_common::next_hop::mac_word;

use crate::text::{join, serde_as_text};
use crate::wire::{AnyCommunity, ExtendedCommunity};

/// A VXLAN network identifier.
pub type Vni = crate::values::Bounded<1, 0xff_ffff>;

/// The address of a PE's end of its tunnels.
pub type Vtep = Ipv4Addr;

/// A MAC address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Everyone.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// From the low six bytes of a word of the tables.
    pub fn from_word(word: u64) -> Self {
        let [bytes @ .., _, _] = word.to_le_bytes();
        Self(bytes)
    }

    /// That word.
    pub fn word(self) -> u64 {
        mac_word(self.0)
    }

    /// Whether one station can have it.
    pub fn is_station(self) -> bool {
        self.0[0] & 1 == 0 && self != Self::default()
    }
}

/// An Ethernet segment's identifier (RFC 7432 section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Esi(pub [u8; 10]);

impl Esi {
    /// Itself, unless it is one of the two values that name no segment.
    pub fn segment(self) -> Option<Self> {
        (self.0 != [0; 10] && self.0 != [0xff; 10]).then_some(self)
    }
}

/// Reads pairs of hex digits, with or without colons, hyphens or dots between them.
fn hex_bytes<const N: usize>(text: &str) -> Option<[u8; N]> {
    let groups: Vec<_> = text.split([':', '-', '.']).collect();
    let is_sound = |group: &&str| {
        !group.is_empty()
            && group.len().is_multiple_of(2)
            && group.bytes().all(|c| c.is_ascii_hexdigit())
    };
    let digits = groups
        .iter()
        .all(is_sound)
        .then(|| groups.concat())
        .filter(|digits| digits.len() == 2 * N)?;
    u128::from_str_radix(&digits, 16).ok()?.to_be_bytes().last_chunk().copied()
}

macro_rules! written_in_hex {
    ($($name:ident $complaint:literal,)*) => {$(
        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                hex_bytes(text).map(Self).ok_or_else(|| format!("{text:?} is not {}", $complaint))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&join(self.0.map(|byte| format!("{byte:02x}")), ":"))
            }
        }
    )*};
}

written_in_hex! {
    Mac "a MAC address such as \"02:00:00:00:00:01\"",
    Esi "ten bytes such as \"00:11:22:33:44:55:66:77:88:99\"",
}

/// A route target (RFC 4360 section 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteTarget([u8; 8]);

impl RouteTarget {
    /// The community, if it is one.
    pub fn of(community: ExtendedCommunity) -> Option<Self> {
        matches!(community.0, [0..=2, 2, ..]).then_some(Self(community.0))
    }

    /// The community.
    pub fn community(self) -> ExtendedCommunity {
        ExtendedCommunity(self.0)
    }
}

impl FromStr for RouteTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match format!("target:{}", text.trim_start_matches("target:")).parse() {
            Ok(AnyCommunity::Extended(community)) => Ok(Self(community.0)),
            _ => Err(format!(
                "{text:?} is not AS:NUMBER or ADDRESS:NUMBER; after an address or a four-byte AS, the number is at most 65535"
            )),
        }
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            AnyCommunity::Extended(self.community()).to_string().trim_start_matches("target:"),
        )
    }
}

/// A route distinguisher (RFC 4364 section 4.2). It is written as a route target is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Distinguisher(pub [u8; 8]);

impl Distinguisher {
    /// One of type 1.
    pub fn new(address: Ipv4Addr, number: u16) -> Self {
        Self((1 << 48 | u64::from(address.to_bits()) << 16 | u64::from(number)).to_be_bytes())
    }
}

impl FromStr for Distinguisher {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(bytes) = text.strip_prefix("0x").and_then(hex_bytes) {
            return Ok(Self(bytes));
        }
        let RouteTarget([kind, _, a, b, c, d, e, f]) = text.parse()?;
        Ok(Self([0, kind, a, b, c, d, e, f]))
    }
}

impl fmt::Display for Distinguisher {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            [0, kind @ 0..=2, a, b, c, d, e, f] if (kind, a, b) != (2, 0, 0) => {
                RouteTarget([kind, 2, a, b, c, d, e, f]).fmt(out)
            }
            bytes => write!(out, "{:#018x}", u64::from_be_bytes(bytes)),
        }
    }
}

serde_as_text!(Mac, Esi, RouteTarget, Distinguisher);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_any_vendor_writes_them() {
        for text in ["02:00:00:0a:0B:01", "02-00-00-0A-0b-01", "0200.000a.0b01"] {
            assert_eq!(text.parse(), Ok(Mac([2, 0, 0, 10, 11, 1])));
        }
        for text in ["2:0:0:a:b:1", "02:00:00:0a:0b", "+2:00:00:0a:0b:01", "::0200:000a:0b01", ""] {
            assert!(text.parse::<Mac>().is_err(), "{text}");
        }
    }

    #[test]
    fn any_distinguisher_is_read_back_as_it_is_printed() {
        for (bytes, text) in [
            ([0, 0, 0xfd, 0xe8, 0, 0, 0, 7], "65000:7"),
            ([0, 1, 192, 0, 2, 1, 0, 7], "192.0.2.1:7"),
            ([0, 2, 0, 1, 0, 0, 0, 7], "65536:7"),
            ([0, 2, 0, 0, 0, 1, 0, 7], "0x0002000000010007"),
            ([9; 8], "0x0909090909090909"),
        ] {
            assert_eq!(
                (Distinguisher(bytes).to_string().as_str(), text.parse()),
                (text, Ok(Distinguisher(bytes)))
            );
        }
    }
}
