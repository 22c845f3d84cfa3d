//! A capture's filter: the part of tcpdump's language that picks IP packets by their headers.
//!
//! The datapath applies it, so that rare packets are not lost among millions of others.

use std::iter::Peekable;
use std::ops::RangeInclusive;
use std::str::{FromStr, SplitWhitespace};

use weir_common::classifier::mark;
use weir_common::tap::{Capture, MAX_TESTS};
use weir_routing::config::Protocol;
use weir_routing::net::Selection;
use weir_routing::values::address_or_prefix;

use crate::linux::bpf::classifier;

const GRAMMAR: &str = "write tests such as `host A`, `src net P`, `udp`, `dst port N`, `portrange N-M`, `proto N` or `ip6`, \
    joined by `and`, `or`, `not` and brackets";

/// The most words in a filter, which bounds the depth of its parser.
const MAX_WORDS: usize = 200;

#[derive(Clone, Debug, PartialEq)]
enum Expression {
    Test(Selection),
    Not(Box<Self>),
    And(Box<Self>, Box<Self>),
    Or(Box<Self>, Box<Self>),
}

impl Expression {
    /// The expression's tests, from left to right.
    fn tests(&self) -> Vec<&Selection> {
        match self {
            Self::Test(packets) => vec![packets],
            Self::Not(inner) => inner.tests(),
            Self::And(a, b) | Self::Or(a, b) => [a.tests(), b.tests()].concat(),
        }
    }

    /// The expression's value for 64 packets at once. `tests` gives each test's, in that order.
    fn evaluate(&self, tests: &mut impl Iterator<Item = u64>) -> u64 {
        match self {
            Self::Test(_) => tests.next().unwrap_or(0),
            Self::Not(inner) => !inner.evaluate(tests),
            Self::And(first, second) => first.evaluate(tests) & second.evaluate(tests),
            Self::Or(first, second) => first.evaluate(tests) | second.evaluate(tests),
        }
    }
}

/// A filter. An empty one takes every frame.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter(Option<Expression>);

impl Filter {
    /// Writes the filter for the datapath.
    pub fn write(&self, to: &Capture) {
        let tests: Vec<_> = self.0.iter().flat_map(Expression::tests).collect();
        classifier::write(&to.tests, &tests);
        // The first six tests vary within a word of verdicts, and the others from word to word.
        let within = [0, 1, 2, 3, 4, 5]
            .map(|test| (0..64).fold(0u64, |bits, passed| bits | (passed >> test & 1) << passed));
        for (number, word) in (0u64..).zip(&to.verdicts) {
            let between = (0..).map(|test| (number >> test & 1).wrapping_neg());
            let mut outcomes = within.into_iter().chain(between);
            word.set(self.0.as_ref().map_or(u64::MAX, |it| it.evaluate(&mut outcomes)));
        }
    }
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let spaced = ["(", ")", "!", "&&", "||"]
            .iter()
            .fold(text.to_lowercase(), |text, sign| text.replace(sign, &format!(" {sign} ")));
        let too_long = || {
            format!(
                "a filter has at most {MAX_TESTS} tests, of which one for either direction counts as two"
            )
        };
        let mut parser = Parser(spaced.split_whitespace().peekable(), (Selection::ALL, None, None));
        let expression = match parser.0.clone().count() {
            0 => return Ok(Self(None)),
            1..=MAX_WORDS => parser.expression()?,
            _ => return Err(too_long()),
        };
        match parser.0.next() {
            Some(word) => Err(unknown(word)),
            None if expression.tests().len() > MAX_TESTS => Err(too_long()),
            None => Ok(Self(Some(expression))),
        }
    }
}

fn unknown(word: &str) -> String {
    format!("the filter cannot have {word:?} there; {GRAMMAR}")
}

/// The words before a value: those of its protocol, its direction and its kind.
type Qualifiers<'a> = (Selection, Option<&'a str>, Option<&'a str>);

/// The words that are left, and the last value's qualifiers, which a value without any takes over.
struct Parser<'a>(Peekable<SplitWhitespace<'a>>, Qualifiers<'a>);

fn ports(word: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    match (first.parse::<u16>(), last.parse()) {
        (Ok(first), Ok(last)) => Ok(first.min(last)..=first.max(last)),
        _ => Err(format!("{word:?} is not a port by number, or a range such as 5000-5999")),
    }
}

impl<'a> Parser<'a> {
    fn take(&mut self, words: &[&str]) -> Option<&'a str> {
        self.0.next_if(|word| words.contains(word))
    }

    fn word(&mut self) -> Result<&'a str, String> {
        self.0.next().ok_or_else(|| format!("the filter ends too soon; {GRAMMAR}"))
    }

    /// As in tcpdump, `and` and `or` bind alike, from left to right.
    fn expression(&mut self) -> Result<Expression, String> {
        let mut left = self.term()?;
        while let Some(word) = self.take(&["and", "&&", "or", "||"]) {
            let join = if matches!(word, "and" | "&&") { Expression::And } else { Expression::Or };
            left = join(left.into(), self.term()?.into());
        }
        Ok(left)
    }

    fn term(&mut self) -> Result<Expression, String> {
        match self.take(&["not", "!", "("]) {
            None => self.test(),
            Some("(") => {
                let inner = self.expression()?;
                self.word()
                    .and_then(|word| if word == ")" { Ok(inner) } else { Err(unknown(word)) })
            }
            Some(_) => Ok(Expression::Not(self.term()?.into())),
        }
    }

    fn test(&mut self) -> Result<Expression, String> {
        let mut base = Selection::ALL;
        let protocol = |word: &str| {
            word.replace("icmp6", "icmpv6").parse().map(|Protocol(number)| Some(number))
        };
        let family = self.take(&["ip", "ip6"]);
        base.barred = family.map_or(0, |word| if word == "ip" { mark::IPV6 } else { mark::IPV4 });
        match self.take(&["proto", "tcp", "udp", "sctp", "icmp", "icmp6"]) {
            Some("proto") => base.protocol = protocol(self.word()?)?,
            Some(word) => base.protocol = protocol(word)?,
            None => {}
        }
        let (side, kind) =
            (self.take(&["src", "dst"]), self.take(&["host", "net", "port", "portrange"]));
        if base != Selection::ALL && (side, kind) == (None, None) {
            return Ok(Expression::Test(base));
        }
        if (side, kind) != (None, None) {
            self.1 = (base, side, kind);
        }
        let ((base, side, kind), word) = (self.1.clone(), self.word()?);
        let to = match kind {
            Some("port" | "portrange") => Selection { destination_ports: ports(word)?, ..base },
            _ => Selection {
                destination: Some(address_or_prefix(word).ok_or_else(|| unknown(word))?.trunc()),
                ..base
            },
        };
        let (from, to) = (Expression::Test(to.reversed()), Expression::Test(to));
        Ok(match side {
            Some("src") => from,
            Some(_) => to,
            None => Expression::Or(from.into(), to.into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use weir_common::classifier::Key;

    use super::*;

    fn accepts(filter: &str, key: &Key) -> bool {
        // SAFETY: the structure is integers.
        let capture: Capture = unsafe { std::mem::zeroed() };
        filter.parse::<Filter>().unwrap().write(&capture);
        capture.accepts(key)
    }

    #[test]
    fn a_filter_means_what_it_does_in_tcpdump() {
        let address = |text: &str| classifier::tests::words(text.parse().unwrap());
        let key = Key {
            source: address("10.0.0.1"),
            destination: address("10.0.1.2"),
            protocol: 17,
            source_port: 53,
            destination_port: 9000,
            marks: mark::IPV4,
            ..Key::default()
        };
        for (filter, is_taken) in [
            ("", true),
            ("udp", true),
            ("ip6", false),
            ("host 10.0.0.1", true),
            ("dst host 10.0.0.1", false),
            ("dst net 10.0.1.0/24 and udp src port 53", true),
            ("tcp port 53", false),
            ("not port 22", true),
            ("!(portrange 8000-9000)", false),
            ("udp or tcp and port 22", false),
            ("udp or (tcp and port 22)", true),
            ("net ::/0", false),
            ("dst host 10.9.9.9 or 10.0.0.1", false),
            ("src host 10.0.0.1 and not 10.0.1.2", true),
            ("udp port 80 or 53", true),
            ("tcp port 80 or 53", false),
            ("portrange 0-1023", true),
            ("port 1 or port 2 or port 3 or port 4 or dst port 9000", true),
            ("port 1 or port 2 or port 3 or port 4 or src port 9000", false),
            ("ip proto 17 && not (src 10.0.0.2 || dst 10.0.0.1)", true),
        ] {
            assert_eq!(accepts(filter, &key), is_taken, "{filter}");
        }
        let arp = Key { marks: mark::NOT_IP, ..Key::default() };
        let accepted = ["", "not ip", "ip", "port 1-65535"].map(|it| accepts(it, &arp));
        assert_eq!(accepted, [true, true, false, false]);
    }

    #[test]
    fn anything_else_is_refused_by_name() {
        let long = ["port 1"; 9].join(" or ");
        for (filter, message) in [
            ("ether host 1", "\"ether\""),
            ("(udp", "too soon"),
            ("udp tcp", "\"tcp\""),
            ("port http", "not a port"),
            (&long, "at most 16"),
            (&"(".repeat(5000), "at most 16"),
        ] {
            let error = filter.parse::<Filter>().unwrap_err();
            assert!(error.contains(message), "{error}");
        }
    }
}
