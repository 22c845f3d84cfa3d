//! Autonomous system numbers.

use std::str::FromStr;

use derive_more::Display;
use schemars::JsonSchema;
use serde::Serialize;

/// An autonomous system number.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, JsonSchema, Display,
)]
pub struct Asn(pub u32);

impl Asn {
    /// Stands in two-byte fields for a number that does not fit (RFC 6793).
    pub const TRANS: Self = Self(23456);

    /// The number for a two-byte field.
    pub fn narrow(self) -> u16 {
        u16::try_from(self.0).unwrap_or(Self::TRANS.0 as u16)
    }
}

/// Plain or dotted (RFC 5396).
impl FromStr for Asn {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let dotted = |(high, low): (&str, &str)| {
            Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
        };
        let number = text.strip_prefix("AS").or(text.strip_prefix("as")).unwrap_or(text);
        match number.split_once('.').map_or_else(|| number.parse().ok(), dotted).map(Self) {
            Some(asn @ (Self(0) | Self::TRANS)) => Err(format!("AS {asn} is reserved")),
            Some(asn) => Ok(asn),
            None => Err(format!("{text:?} is not an AS number from 1 to 4294967295")),
        }
    }
}

crate::serde_as_text!(read Asn);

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
