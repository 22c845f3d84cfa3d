//! What a rule matches on.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use derive_more::Display;
use ipnet::IpNet;
use regex_lite::Regex;
use weir_bgp::{AnyCommunity, Attributes, Bandwidth, section, serde_as_text};

use crate::values::Prefix;

section! {
    /// Every key that is given must hold. A list holds if any of its items does.
    pub struct Condition {
        /// Whether the route is of the EVPN family.
        evpn: Option<bool> = None,
        /// The prefix. A tenant's is looked at only with `evpn = true`.
        prefix: Option<Vec<PrefixRange>> = None,
        /// The AS path.
        as_path: Option<PathPattern> = None,
        /// A community of any size.
        community: Option<Vec<AnyCommunity>> = None,
        /// Whether there is a valid link bandwidth.
        has_bandwidth: Option<bool> = None,
        /// The least link bandwidth.
        min_bandwidth: Option<Bandwidth> = None,
        /// The greatest link bandwidth.
        max_bandwidth: Option<Bandwidth> = None,
    }
}

/// What a route leads to.
#[derive(Clone, Copy, Debug)]
pub enum Topic {
    /// A prefix of the underlay.
    Prefix(IpNet),
    /// Something of a tenant's, which may be a prefix or an address.
    Evpn(Option<IpNet>),
}

impl From<IpNet> for Topic {
    fn from(prefix: IpNet) -> Self {
        Self::Prefix(prefix)
    }
}

/// Half the step between 32-bit floats, so that a rate matches itself after the wire's rounding.
const ROUNDING: f64 = f32::EPSILON as f64 / 2.0;

impl Condition {
    /// Whether a route meets the condition.
    pub fn holds(&self, topic: Topic, attributes: &Attributes) -> bool {
        let bits = || attributes.link_bandwidth().map(Bandwidth::bits);
        let at_least = |min: Bandwidth| bits().is_some_and(|b| b >= min.bits() * (1.0 - ROUNDING));
        let at_most = |max: Bandwidth| bits().is_some_and(|b| b <= max.bits() * (1.0 + ROUNDING));
        let has_any = |wanted: &Vec<_>| attributes.all_communities().any(|c| wanted.contains(&c));
        let (is_evpn, prefix) = match topic {
            Topic::Prefix(prefix) => (false, Some(prefix)),
            Topic::Evpn(prefix) => (true, prefix.filter(|_| self.evpn.is_some())),
        };
        let is_in = |range: &PrefixRange| prefix.is_some_and(|prefix| range.contains(prefix));
        let matches = |path: &PathPattern| path.regex.is_match(&attributes.as_path.to_string());
        self.evpn.is_none_or(|wanted| wanted == is_evpn)
            && self.prefix.as_ref().is_none_or(|ranges| ranges.iter().any(is_in))
            && self.community.as_ref().is_none_or(has_any)
            && self.has_bandwidth.is_none_or(|wanted| wanted == bits().is_some())
            && self.min_bandwidth.is_none_or(at_least)
            && self.max_bandwidth.is_none_or(at_most)
            && self.as_path.as_ref().is_none_or(matches)
    }

    pub(super) fn conflict(&self) -> Option<&'static str> {
        let inverted =
            self.min_bandwidth.zip(self.max_bandwidth).is_some_and(|(min, max)| min > max);
        inverted.then_some("min-bandwidth is above max-bandwidth, so nothing can match")
    }
}

/// A prefix, or those inside it with certain lengths: `10.0.0.0/8 ge 16 le 24`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixRange {
    within: IpNet,
    lengths: RangeInclusive<u8>,
}

impl PrefixRange {
    /// A prefix and all inside it.
    pub fn within(within: IpNet) -> Self {
        Self { within, lengths: within.prefix_len()..=within.max_prefix_len() }
    }

    fn contains(&self, prefix: IpNet) -> bool {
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
            [] => Some((own, own)),
            ["ge", low] => low.parse().ok().zip(Some(longest)),
            ["le", high] => Some(own).zip(high.parse().ok()),
            ["ge", low, "le", high] => low.parse().ok().zip(high.parse().ok()),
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

/// A regular expression over the AS path as text, in which `_` is the edge of an AS number.
#[derive(Clone, Debug, Display)]
#[display("{text}")]
pub struct PathPattern {
    text: String,
    regex: Regex,
}

impl FromStr for PathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Regex::new(&text.replace('_', r"(?:^|$|[ (){}\[\]]+)")) {
            Ok(regex) => Ok(Self { text: text.into(), regex }),
            Err(cause) => Err(format!("{text:?} is not a regular expression: {cause}")),
        }
    }
}

impl PartialEq for PathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

serde_as_text!(PrefixRange, PathPattern);
