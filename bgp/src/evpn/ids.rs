//! The vocabulary of EVPN: MAC addresses, segments and VNIs.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use weir_common::next_hop::mac_word;

use crate::serde_as_text;
use crate::text::join;

/// A VXLAN network identifier.
pub type Vni = crate::Bounded<1, 0xff_ffff>;

/// The address of a PE's end of its tunnels.
pub type Vtep = IpAddr;

/// A MAC address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Everyone.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Reads an address from the low six bytes of a word of the tables.
    pub fn from_word(word: u64) -> Self {
        let [bytes @ .., _, _] = word.to_le_bytes();
        Self(bytes)
    }

    /// The address as a word of the tables.
    pub fn word(self) -> u64 {
        mac_word(self.0)
    }

    /// Whether the address can be one host's: it is neither zero nor a group's.
    pub fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0 && self != Self::default()
    }
}

/// An Ethernet segment's identifier (RFC 7432 section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Esi(pub [u8; 10]);

impl Esi {
    /// One of type 3, from a system MAC address and the low three bytes of a discriminator.
    pub fn of_system(Mac([a, b, c, d, e, f]): Mac, discriminator: u32) -> Self {
        let [_, g, h, i] = discriminator.to_be_bytes();
        Self([3, a, b, c, d, e, f, g, h, i])
    }

    /// Itself, unless it is one of the two values that name no segment.
    pub fn segment(self) -> Option<Self> {
        (self.0 != [0; 10] && self.0 != [0xff; 10]).then_some(self)
    }
}

/// Reads pairs of hex digits, with or without colons, hyphens or dots between them.
pub(crate) fn hex_bytes<const N: usize>(text: &str) -> Option<[u8; N]> {
    let groups: Vec<_> = text.split([':', '-', '.']).collect();
    let is_sound = |group: &&str| {
        !group.is_empty()
            && group.len().is_multiple_of(2)
            && group.bytes().all(|c| c.is_ascii_hexdigit())
    };
    let digits = groups.iter().all(is_sound).then(|| groups.concat());
    let digits = digits.filter(|digits| digits.len() == 2 * N)?;
    u128::from_str_radix(&digits, 16).ok()?.to_be_bytes().last_chunk().copied()
}

macro_rules! written_in_hex {
    ($($name:ident $expected:literal,)*) => {$(
        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                hex_bytes(text).map(Self).ok_or_else(|| format!("{text:?} is not {}", $expected))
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

serde_as_text!(Mac, Esi);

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
}
