//! Communities of each size, and how they are written.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use crate::link_bandwidth::{
    EXTENDED_LINK_BANDWIDTH, IPV4_ADDRESS_SPECIFIC, LINK_BANDWIDTH, NON_TRANSITIVE,
};
use crate::{Bandwidth, Transitivity, serde_as_text};

/// A four-byte community (RFC 1997).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Community(pub u32);

impl Community {
    /// The route is about to go away (RFC 8326).
    pub const GRACEFUL_SHUTDOWN: Self = Self(0xffff_0000);
    /// Packets for the prefix are to be discarded (RFC 7999).
    pub const BLACKHOLE: Self = Self(0xffff_029a);
    /// Not to be sent outside the AS or confederation.
    pub const NO_EXPORT: Self = Self(0xffff_ff01);
    /// Not to be sent to any peer.
    pub const NO_ADVERTISE: Self = Self(0xffff_ff02);
    /// Not to be sent outside the member AS.
    pub const NO_EXPORT_SUBCONFED: Self = Self(0xffff_ff03);

    /// A community is printed with the first of its names.
    const NAMES: [(Self, &str); 7] = [
        (Self::GRACEFUL_SHUTDOWN, "graceful-shutdown"),
        (Self::BLACKHOLE, "blackhole"),
        (Self::NO_EXPORT, "no-export"),
        (Self::NO_ADVERTISE, "no-advertise"),
        (Self::NO_EXPORT_SUBCONFED, "no-export-subconfed"),
        (Self::NO_EXPORT_SUBCONFED, "local-as"),
        (Self(0xffff_ff04), "no-peer"),
    ];
}

/// An eight-byte community (RFC 4360).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ExtendedCommunity(pub [u8; 8]);

/// A 20-byte community (RFC 5701).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct WideCommunity(pub [u8; 20]);

/// A twelve-byte community (RFC 8092).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LargeCommunity(pub [u32; 3]);

/// Extended communities with a name, by sub-type. One is printed with the first of its names.
const NAMED: [(u8, &str); 4] = [(2, "target"), (3, "origin"), (2, "rt"), (3, "soo")];

/// A community that a policy can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum AnyCommunity {
    /// `65000:1`, or a well-known name.
    Standard(Community),
    /// `target:65000:1`, `origin:192.0.2.1:1`, or `0x` and 16 hex digits.
    Extended(ExtendedCommunity),
    /// `65000:1:2`.
    Large(LargeCommunity),
}

impl WideCommunity {
    /// IANA, FRR and the draft give it the types 0, 2 and 3.
    pub(crate) fn is_link_bandwidth(&self) -> bool {
        matches!(self.0[0] & !NON_TRANSITIVE, 0 | 2 | 3) && self.0[1] == EXTENDED_LINK_BANDWIDTH
    }

    pub(crate) fn link_bandwidth(&self) -> Option<Bandwidth> {
        let value = self.0[4..].first_chunk().filter(|_| self.is_link_bandwidth())?;
        Bandwidth::from_bytes(u64::from_be_bytes(*value) as f64)
    }
}

impl ExtendedCommunity {
    /// The four value bytes, if this is a link bandwidth of either transitivity.
    pub(crate) fn link_bandwidth_value(&mut self) -> Option<&mut [u8; 4]> {
        if self.is_link_bandwidth() { self.0.last_chunk_mut() } else { None }
    }

    pub(crate) fn is_link_bandwidth(&self) -> bool {
        self.0[0] & !NON_TRANSITIVE == 0 && self.0[1] == LINK_BANDWIDTH
    }

    /// The link bandwidth, if this is one and it is valid.
    pub fn link_bandwidth(mut self) -> Option<Bandwidth> {
        Bandwidth::from_float(f32::from_be_bytes(*self.link_bandwidth_value()?))
    }

    /// Converts from the integer that FRR 7.4 to 8.0 send in place of the float.
    pub(super) fn integer_to_float(mut self) -> Self {
        if let Some(value) = self.link_bandwidth_value() {
            *value = (u32::from_be_bytes(*value) as f32).to_be_bytes();
        }
        self
    }

    /// Converts to that integer, which stops at 34 Gbit/s.
    pub(super) fn float_to_integer(mut self) -> Self {
        if let Some(value) = self.link_bandwidth_value() {
            *value = (f32::from_be_bytes(*value) as u32).to_be_bytes();
        }
        self
    }

    pub(crate) fn is_path_bandwidth(&self, subtype: u8, transitivity: Transitivity) -> bool {
        self.0[..2] == [IPV4_ADDRESS_SPECIFIC | transitivity.bit(), subtype]
    }

    /// Chooses the two-byte AS, IPv4 or four-byte AS type by the administrator's form.
    fn named(name: &str, administrator: &str, value: &str) -> Option<Self> {
        let subtype = u64::from(NAMED.iter().find(|(_, known)| *known == name)?.0);
        let wide = |kind: u64, administrator: u32| {
            Some((kind, u64::from(administrator) << 16 | u64::from(value.parse::<u16>().ok()?)))
        };
        let (kind, body) = if let Ok(asn) = administrator.parse::<u16>() {
            (0, u64::from(asn) << 32 | u64::from(value.parse::<u32>().ok()?))
        } else if let Ok(address) = administrator.parse::<Ipv4Addr>() {
            wide(1, address.into())?
        } else {
            wide(2, administrator.parse().ok()?)?
        };
        Some(Self((kind << 56 | subtype << 48 | body).to_be_bytes()))
    }
}

impl AnyCommunity {
    fn parse(text: &str) -> Option<Self> {
        Some(match *text.split(':').collect::<Vec<_>>() {
            [word] => match word.strip_prefix("0x").filter(|digits| digits.len() == 16) {
                Some(digits) => Self::Extended(ExtendedCommunity(
                    u64::from_str_radix(digits, 16).ok()?.to_be_bytes(),
                )),
                None => Self::Standard(Community::NAMES.iter().find(|(_, name)| *name == word)?.0),
            },
            [high, low] => Self::Standard(Community(
                u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?),
            )),
            [first, second, third] => match first.parse() {
                Ok(first) => {
                    Self::Large(LargeCommunity([first, second.parse().ok()?, third.parse().ok()?]))
                }
                Err(_) => Self::Extended(ExtendedCommunity::named(first, second, third)?),
            },
            _ => return None,
        })
    }
}

impl FromStr for AnyCommunity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(&text.to_ascii_lowercase().replace('_', "-")).ok_or_else(|| {
            format!(
                "{text:?} is not a community such as \"65000:1\", \"no-export\", \
                 \"65000:1:2\" or \"target:65000:1\""
            )
        })
    }
}

impl fmt::Display for AnyCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Standard(community) => {
                match Community::NAMES.iter().find(|(known, _)| *known == community) {
                    Some((_, name)) => f.write_str(name),
                    None => write!(f, "{}:{}", community.0 >> 16, community.0 as u16),
                }
            }
            Self::Large(LargeCommunity([a, b, c])) => {
                write!(f, "{a}:{b}:{c}")
            }
            Self::Extended(ExtendedCommunity(bytes)) => {
                let all = u64::from_be_bytes(bytes);
                let (global, value) = ((all >> 16) as u32, all as u16);
                match (bytes[0], NAMED.iter().find(|it| it.0 == bytes[1]).map(|it| it.1)) {
                    (0, Some(name)) => write!(f, "{name}:{}:{}", (all >> 32) as u16, all as u32),
                    (1, Some(name)) => write!(f, "{name}:{}:{value}", Ipv4Addr::from(global)),
                    (2, Some(name)) if global > 0xffff => {
                        write!(f, "{name}:{global}:{value}")
                    }
                    _ => write!(f, "{all:#018x}"),
                }
            }
        }
    }
}

serde_as_text!(AnyCommunity);
