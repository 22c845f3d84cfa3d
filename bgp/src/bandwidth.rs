//! Rates.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use crate::serde_as_text;

/// Bits a second: finite and not negative. A double holds every value of the wire formats' floats,
/// and every whole rate up to 9 Pbit/s, exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bandwidth(f64);

const PREFIXES: [(char, i32); 5] = [('P', 15), ('T', 12), ('G', 9), ('M', 6), ('k', 3)];

impl Bandwidth {
    /// No capacity.
    pub const ZERO: Self = Self(0.0);

    /// `None` for a negative, infinite or undefined rate.
    pub fn from_bits(bits: f64) -> Option<Self> {
        // Adding zero turns -0 into 0, which keeps equal values equal in every bit.
        (bits.is_finite() && bits >= 0.0).then_some(Self(bits + 0.0))
    }

    /// From bytes a second, the unit of the wire formats.
    pub fn from_bytes(bytes: f64) -> Option<Self> {
        Self::from_bits(bytes * 8.0)
    }

    /// Reads the wire's 32-bit float of bytes a second. A float cannot hold a rate such as 400G, so
    /// where it is the rounding of a number with six digits, that number is taken. Sums and
    /// ratios are then exact, and 100G:300G is the same spread as 1G:3G.
    pub fn from_float(bytes: f32) -> Option<Self> {
        let bits = f64::from(bytes) * 8.0;
        let unit = 10f64.powi((bits.log10().floor() as i32).max(5) - 5);
        let meant = (bits / unit).round() * unit;
        Self::from_bits(if (meant / 8.0) as f32 == bytes { meant } else { bits })
    }

    /// Bits a second.
    pub fn bits(self) -> f64 {
        self.0
    }

    /// Bytes a second.
    pub fn bytes(self) -> f64 {
        self.0 / 8.0
    }

    /// A part of this rate, for a `fraction` between zero and one.
    pub fn part(self, fraction: f64) -> Self {
        Self::from_bits(self.0 * fraction).unwrap_or(self)
    }
}

impl std::iter::Sum for Bandwidth {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        Self(rates.fold(0.0, |sum, rate| sum + rate.0).min(f64::MAX))
    }
}

impl Eq for Bandwidth {}

impl Ord for Bandwidth {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Bandwidth {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Bandwidth {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.to_bits().hash(state);
    }
}

/// Seven significant digits, which hides the rounding of a 32-bit float.
impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits: f64 = format!("{:.6e}", self.0).parse().map_err(|_| fmt::Error)?;
        let text = match PREFIXES.iter().find(|(_, power)| bits >= 10f64.powi(*power)) {
            Some((prefix, power)) => format!("{}{prefix}", bits / 10f64.powi(*power)),
            None => format!("{bits}bps"),
        };
        f.pad(&text)
    }
}

impl FromStr for Bandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = (&text[..digits], text[digits..].trim());
        let invalid = || format!("{text:?} is not a rate; write bits a second, such as \"400G\"");
        number.parse::<f64>().map_err(|_| invalid())?;
        if unit.is_empty() {
            return Err(format!(
                "{text:?} has no unit and could mean bits, bytes or Mbit/s; \
                 write \"{number}G\", \"{number}M\" or \"{number}bps\""
            ));
        }
        let strip = |prefix: char| unit.strip_prefix(|c: char| c.eq_ignore_ascii_case(&prefix));
        let found = PREFIXES.iter().find_map(|&(prefix, power)| Some((power, strip(prefix)?)));
        let (power, suffix) = found.unwrap_or((0, unit));
        let lower = suffix.to_ascii_lowercase();
        let is_bits = matches!(suffix, "" | "b" | "bps" | "b/s")
            || power > 0 && matches!(lower.as_str(), "e" | "be")
            || matches!(lower.as_str(), "bit" | "bits" | "bit/s" | "bits/s");
        if !is_bits && (suffix.starts_with('B') || lower.starts_with("byte")) {
            return Err(format!(
                "{text:?} could mean bytes; rates are bits a second, such as \"400G\" or \"400 Gbps\""
            ));
        }
        // Scaling in the text rounds once, so that 0.4T and 400G are the same double.
        let bits = format!("{number}e{power}").parse().ok().filter(|_| is_bits);
        bits.and_then(Self::from_bits).ok_or_else(invalid)
    }
}

serde_as_text!(Bandwidth);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_rate_are_equal() {
        for text in [
            "400G",
            "400 Gbps",
            "0.4T",
            "400000M",
            "400g",
            "400 Gbit/s",
            "400Gb/s",
            "400GE",
            "400GbE",
        ] {
            assert_eq!(text.parse::<Bandwidth>().unwrap().bits(), 4e11, "{text}");
        }
    }

    #[test]
    fn an_ambiguous_rate_is_refused_by_name() {
        for (text, cause) in [
            ("400", "no unit"),
            ("50GB", "bytes"),
            ("50 GB/s", "bytes"),
            ("50 gbytes", "bytes"),
            ("-1G", "not a rate"),
            ("1,5G", "not a rate"),
            ("4Gi", "not a rate"),
        ] {
            let error = text.parse::<Bandwidth>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn a_rate_prints_as_it_was_written_even_after_a_float() {
        for text in ["400G", "2.5G", "819.2T", "10M", "1k", "8bps", "0bps", "100G", "25.6T"] {
            let rate: Bandwidth = text.parse().unwrap();
            let received = Bandwidth::from_float(rate.bytes() as f32).unwrap();
            assert_eq!((received, received.to_string().as_str()), (rate, text));
        }
    }
}
