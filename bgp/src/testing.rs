//! What the unit tests of this crate share, and those of the crates above it.
#![allow(dead_code, reason = "each crate uses a part")]

use proptest::test_runner::{Config as Cases, RngSeed};
use weir_bgp::{AsPath, Asn, Segment, SegmentKind};

/// Makes a property test run the same cases every time.
pub fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Cases::default() }
}

/// Bytes from hex digits, with any spaces.
pub fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(char::is_whitespace, "")).unwrap()
}

/// A path from words: `(1 2) 3 4 {5 6}`.
pub fn as_path(text: &str) -> AsPath {
    let segments = text.split_inclusive([')', '}']).flat_map(|part| {
        let at = part.find(['(', '{']).unwrap_or(part.len());
        let kind =
            if part.ends_with(')') { SegmentKind::ConfederationSequence } else { SegmentKind::Set };
        [(SegmentKind::Sequence, &part[..at]), (kind, &part[at..])]
    });
    let members = |words: &str| {
        let numbers = words.split(|c: char| !c.is_ascii_digit());
        numbers.filter_map(|word| word.parse().ok()).map(Asn).collect()
    };
    let segments = segments.map(|(kind, words)| Segment { kind, members: members(words) });
    AsPath(segments.filter(|segment| !segment.members.is_empty()).collect())
}
