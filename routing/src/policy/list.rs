//! Lists in which the first line that fits a route decides, as in a router's prefix lists.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use weir_bgp::text::Parser;

/// One line of a list. It is written as its item, with `deny` in front if it is an exception.
#[derive(Clone, Debug, PartialEq)]
pub struct Line<T> {
    /// Whether a route that fits the line fails the list.
    pub is_denied: bool,
    /// What a route must fit.
    pub item: T,
}

impl<T> From<T> for Line<T> {
    fn from(item: T) -> Self {
        Self { is_denied: false, item }
    }
}

/// Whether some line fits, and the first that does is no exception.
pub fn permits<T>(lines: &[Line<T>], fits: impl Fn(&T) -> bool) -> bool {
    lines.iter().find(|line| fits(&line.item)).is_some_and(|line| !line.is_denied)
}

impl<T: FromStr> FromStr for Line<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        let (is_denied, item) = match text.split_once(char::is_whitespace) {
            Some((word, rest)) if word.eq_ignore_ascii_case("deny") => (true, rest.trim_start()),
            Some((word, rest)) if word.eq_ignore_ascii_case("permit") => (false, rest.trim_start()),
            _ => (false, text),
        };
        Ok(Self { is_denied, item: item.parse()? })
    }
}

impl<T: Display> Display for Line<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_denied { "deny " } else { "" }, self.item)
    }
}

impl<T: Display> Serialize for Line<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Line<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Parser(PhantomData))
    }
}

/// A list that is written without brackets when it has one line.
#[derive(Clone, Debug, PartialEq)]
pub struct Lines<T>(pub Vec<Line<T>>);

impl<T: Display> Serialize for Lines<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [only] => only.serialize(serializer),
            all => all.serialize(serializer),
        }
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Lines<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self(Vec::new()))
    }
}

impl<'de, T: FromStr<Err: Display>> Visitor<'de> for Lines<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, or a list of them")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(vec![Parser(PhantomData).visit_str(text)?]))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Self, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(Self)
    }
}
