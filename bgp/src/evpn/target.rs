//! Route targets and route distinguishers, which are written alike.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use crate::evpn::ids::hex_bytes;
use crate::{AnyCommunity, Asn, ExtendedCommunity, Vni, serde_as_text};

/// A route target (RFC 4360 section 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteTarget([u8; 8]);

impl RouteTarget {
    /// Reads an extended community, if it is a route target.
    pub fn of(community: ExtendedCommunity) -> Option<Self> {
        matches!(community.0, [0..=2, 2, ..]).then_some(Self(community.0))
    }

    /// The two targets that stand for a VNI: the plain one that most routers derive, and that of RFC 8365 section
    /// 5.1.2.1. Both have only the low half of the AS, since the number takes four bytes.
    pub fn derived(asn: Asn, vni: Vni) -> [Self; 2] {
        const VXLAN: u32 = 1 << 28;
        let head = 2 << 48 | u64::from(asn.0 as u16) << 32;
        [vni.0, VXLAN | vni.0].map(|number| Self((head | u64::from(number)).to_be_bytes()))
    }

    /// The number that follows the AS or the address.
    pub fn number(self) -> u32 {
        let all = u64::from_be_bytes(self.0);
        if self.0[0] == 0 { all as u32 } else { (all as u16).into() }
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

/// The route targets that a VRF imports by: one, or `*:NUMBER` for those of any AS or address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, derive_more::Display)]
pub enum ImportTarget {
    /// This target.
    Exactly(RouteTarget),
    /// Each target with this number.
    #[display("*:{_0}")]
    Numbered(u32),
}

impl ImportTarget {
    /// The number of the targets that this takes in.
    pub fn number(self) -> u32 {
        match self {
            Self::Exactly(target) => target.number(),
            Self::Numbered(number) => number,
        }
    }

    /// The import targets that take in a route with this target.
    pub fn covering(target: RouteTarget) -> [Self; 2] {
        [Self::Exactly(target), Self::Numbered(target.number())]
    }
}

impl FromStr for ImportTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.strip_prefix("*:").and_then(|number| number.parse().ok());
        number.map_or_else(|| text.parse().map(Self::Exactly), |it| Ok(Self::Numbered(it)))
    }
}

serde_as_text!(ImportTarget);

/// A route distinguisher (RFC 4364 section 4.2). It is written as a route target is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Distinguisher(pub [u8; 8]);

impl Distinguisher {
    /// One of type 1.
    pub fn new(address: Ipv4Addr, number: u16) -> Self {
        Self((1 << 48 | u64::from(address.to_bits()) << 16 | u64::from(number)).to_be_bytes())
    }

    /// The address in one of type 1.
    pub fn address(self) -> Option<Ipv4Addr> {
        if let [0, 1, a, b, c, d, _, _] = self.0 { Some([a, b, c, d].into()) } else { None }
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

serde_as_text!(RouteTarget, Distinguisher);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_distinguisher_is_read_back_as_it_is_printed() {
        for (bytes, text) in [
            ([0, 0, 0xfd, 0xe8, 0, 0, 0, 7], "65000:7"),
            ([0, 1, 192, 0, 2, 1, 0, 7], "192.0.2.1:7"),
            ([0, 2, 0, 1, 0, 0, 0, 7], "65536:7"),
            ([0, 2, 0, 0, 0, 1, 0, 7], "0x0002000000010007"),
            ([9; 8], "0x0909090909090909"),
        ] {
            assert_eq!(Distinguisher(bytes).to_string(), text);
            assert_eq!(text.parse(), Ok(Distinguisher(bytes)));
        }
    }
}
