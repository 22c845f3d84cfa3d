//! Values that check themselves as they are read.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use derive_more::Display;
use ipnet::IpNet;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Serialize};
use weir_bgp::{keywords, serde_as_text};

/// A length of time with its unit, of at most a day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval(pub Duration);

impl Interval {
    /// Whole seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(duration) if duration <= Duration::from_hours(24) => Ok(Self(duration)),
            Ok(_) => Err(format!("{text:?} is longer than a day")),
            Err(_) if text.parse::<u32>().is_ok() => Err(format!(
                "{text} is not a time with a unit; write \"{text}s\" for seconds, or \"{text}ms\""
            )),
            Err(_) => {
                Err(format!("{text:?} is not a time with a unit, such as \"90s\" or \"300ms\""))
            }
        }
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.subsec_nanos() {
            0 => write!(f, "{}s", self.0.as_secs()),
            _ => humantime::format_duration(self.0).fmt(f),
        }
    }
}

/// From 0% to 100%.
#[derive(Clone, Copy, Debug, Default, PartialEq, Display)]
#[display("{_0}%")]
pub struct Percent(f64);

impl Percent {
    /// So many per cent.
    pub fn whole(number: u8) -> Self {
        Self(number.into())
    }

    /// The value between zero and one.
    pub fn fraction(self) -> f64 {
        self.0 / 100.0
    }
}

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.strip_suffix('%').and_then(|number| number.trim().parse().ok());
        let number = number.filter(|number| (0.0..=100.0).contains(number));
        number.map(Self).ok_or_else(|| format!("{text:?} is not from \"0%\" to \"100%\""))
    }
}

/// A prefix with no bits set beyond its length. A bare address is a host route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub struct Prefix(pub IpNet);

/// Reads a prefix, which may have host bits, or an address as its host route.
pub fn address_or_prefix(text: &str) -> Option<IpNet> {
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match address_or_prefix(text) {
            Some(prefix) if prefix == prefix.trunc() => Ok(Self(prefix)),
            Some(it) => Err(format!("{text} has host bits set; did you mean {}?", it.trunc())),
            None => Err(format!("{text:?} is not a prefix such as \"10.1.0.0/24\"")),
        }
    }
}

/// A router's address on a subnet, with the subnet's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub struct SubnetAddress(pub IpNet);

impl FromStr for SubnetAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_usable = |own: &IpNet| {
            let is_edge = own.addr() == own.network()
                || own.addr().is_ipv4() && own.addr() == own.broadcast();
            !crate::net::is_reserved(own.addr().into())
                && (!is_edge || own.max_prefix_len() - own.prefix_len() < 2)
        };
        let address = text.parse().ok().filter(is_usable);
        address.map(Self).ok_or_else(|| {
            format!(
                "{text:?} is not a host's address with its subnet's length, such as \"10.1.0.1/24\""
            )
        })
    }
}

keywords! {
    /// One of the underlay's two kinds of prefix, with a label or without.
    pub enum IpVersion {
        /// IPv4.
        V4 = "ipv4" | "ipv4-unicast" | "ip",
        /// IPv6.
        V6 = "ipv6" | "ipv6-unicast",
    }
}

impl IpVersion {
    /// Both, in order.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    /// The version of an address.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The prefix of the version's default route.
    pub fn default_prefix(self) -> IpNet {
        crate::net::default_prefixes()[self as usize]
    }
}

/// The IP versions that a setting is on for. It is written as `true`, `false`, or their names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Versions(pub [bool; 2]);

impl Versions {
    /// Whether the setting is on for a version.
    pub fn has(self, version: IpVersion) -> bool {
        self.0[version as usize]
    }
}

impl Serialize for Versions {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            [true, false] => IpVersion::V4.serialize(serializer),
            [false, true] => IpVersion::V6.serialize(serializer),
            [both, _] => serializer.serialize_bool(both),
        }
    }
}

impl<'de> Deserialize<'de> for Versions {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Versions {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("true, false, \"ipv4\" or \"ipv6\"")
    }

    fn visit_bool<E>(self, is_on: bool) -> Result<Self, E> {
        Ok(Self([is_on; 2]))
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Self, E> {
        let named = text.parse().map(|it: IpVersion| Self(IpVersion::ALL.map(|own| own == it)));
        let flag = |_| text.to_ascii_lowercase().parse().map(|is_on| Self([is_on; 2]));
        named.or_else(flag).map_err(|_| E::invalid_value(serde::de::Unexpected::Str(text), &self))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(version) = items.next_element::<IpVersion>()? {
            self.0[version as usize] = true;
        }
        Ok(self)
    }
}

/// A TCP-MD5 key, which no output shows.
#[derive(Clone, PartialEq, Eq, Display)]
#[display("{}", Self::HIDDEN)]
pub struct Secret(String);

impl Secret {
    const HIDDEN: &str = "<hidden>";

    /// The key itself.
    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// The longest TCP-MD5 key that Linux takes.
const MAX_KEY: usize = 80;

impl FromStr for Secret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        match text.len() {
            _ if text == Self::HIDDEN => {
                Err("this is what `weir check` prints in a password's place")
            }
            1..=MAX_KEY => Ok(Self(text.into())),
            _ => Err("a password has 1 to 80 bytes"),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Takes any value first, since an error about the wrong type would quote it.
impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let secret = match toml::Value::deserialize(from) {
            Ok(toml::Value::String(text)) => text.trim().parse(),
            _ => Err("put the password in quotes"),
        };
        secret.map_err(serde::de::Error::custom)
    }
}

serde_as_text!(Interval, Percent, Prefix, SubnetAddress);
