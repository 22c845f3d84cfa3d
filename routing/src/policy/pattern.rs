//! What the lines of a list can be: prefix ranges, AS-path patterns and sets of communities.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use derive_more::Display;
use ipnet::IpNet;
use regex::bytes::{Regex, RegexBuilder};
use weir_bgp::text::join;
use weir_bgp::{AnyCommunity, Asn, serde_as_text};

use crate::values::Prefix;

/// A prefix, or those inside it with certain lengths: `10.0.0.0/8 ge 16 le 24`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixRange {
    /// The prefix that holds the others.
    pub within: IpNet,
    /// The lengths.
    pub lengths: RangeInclusive<u8>,
}

impl PrefixRange {
    /// A prefix and all inside it.
    pub fn within(within: IpNet) -> Self {
        Self { within, lengths: within.prefix_len()..=within.max_prefix_len() }
    }

    /// A prefix alone.
    pub fn exactly(prefix: IpNet) -> Self {
        Self { within: prefix, lengths: prefix.prefix_len()..=prefix.prefix_len() }
    }

    /// Whether a prefix is in the range.
    pub fn contains(&self, prefix: IpNet) -> bool {
        self.lengths.contains(&prefix.prefix_len()) && self.within.contains(&prefix)
    }
}

impl FromStr for PrefixRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let words: Vec<_> = lower.split_whitespace().collect();
        let (prefix, limits) = words.split_first().unwrap_or((&"", &[]));
        let Prefix(within) = prefix.parse()?;
        let (own, longest) = (within.prefix_len(), within.max_prefix_len());
        let bounds = match *limits {
            [] | ["exact"] => Some((own, own)),
            ["orlonger"] => Some((own, longest)),
            ["ge", low] => low.parse().ok().zip(Some(longest)),
            ["le", high] => Some(own).zip(high.parse().ok()),
            ["ge", low, "le", high] | ["le", high, "ge", low] => {
                low.parse().ok().zip(high.parse().ok())
            }
            _ => None,
        };
        match bounds {
            Some((low, high)) if own <= low && low <= high && high <= longest => {
                Ok(Self { within, lengths: low..=high })
            }
            _ => Err(format!(
                "{text:?} is not \"PREFIX [ge LOW] [le HIGH]\" with lengths from {own} to {longest}"
            )),
        }
    }
}

impl fmt::Display for PrefixRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.within.fmt(f)?;
        if *self.lengths.end() == self.within.prefix_len() {
            return Ok(());
        }
        write!(f, " ge {} le {}", self.lengths.start(), self.lengths.end())
    }
}

/// A regular expression over an AS path or over communities as text, in which `_` is the edge of one.
#[derive(Clone, Debug, Display)]
#[display("{text}")]
pub struct Pattern {
    text: String,
    regex: Regex,
}

impl Pattern {
    pub(super) fn is_match(&self, text: &str) -> bool {
        self.regex.is_match(text.as_bytes())
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expanded = text.replace('_', r"(?:^|$|[ (){}\[\]]+)");
        match RegexBuilder::new(&expanded).unicode(false).build() {
            Ok(regex) => Ok(Self { text: text.into(), regex }),
            Err(cause) => {
                // The lines before the last quote the expanded pattern, which the user never wrote.
                let cause = cause.to_string();
                let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(format!("{text:?} is not a regular expression: {cause}"))
            }
        }
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// Some communities, or a pattern between slashes.
#[derive(Clone, Debug, PartialEq)]
pub enum Communities {
    /// These, of which a match needs all and a removal takes each.
    These(Vec<AnyCommunity>),
    /// Those whose text fits.
    Like(Pattern),
}

impl From<AnyCommunity> for Communities {
    fn from(only: AnyCommunity) -> Self {
        Self::These(vec![only])
    }
}

impl FromStr for Communities {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
            Some(pattern) => pattern.parse().map(Self::Like),
            None if text.trim().is_empty() => text.parse::<AnyCommunity>().map(Self::from),
            None => {
                text.split_whitespace().map(str::parse).collect::<Result<_, _>>().map(Self::These)
            }
        }
    }
}

impl fmt::Display for Communities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::These(all) => f.write_str(&join(all, " ")),
            Self::Like(pattern) => write!(f, "/{pattern}/"),
        }
    }
}

/// An AS number, or those from one to another: `64512-65534`.
#[derive(Clone, Debug, PartialEq)]
pub struct AsnRange(pub RangeInclusive<Asn>);

impl FromStr for AsnRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let range = Some(first.trim().parse()?..=last.trim().parse()?).filter(|it| !it.is_empty());
        range.map(Self).ok_or_else(|| format!("{text:?} ends before it begins"))
    }
}

impl fmt::Display for AsnRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, last) = (self.0.start(), self.0.end());
        if first == last { first.fmt(f) } else { write!(f, "{first}-{last}") }
    }
}

serde_as_text!(PrefixRange, Pattern, AsnRange);
