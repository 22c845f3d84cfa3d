//! What the unit tests share.

use std::rc::Rc;

use proptest::test_runner::{Config as Cases, RngSeed};
use thin_vec::thin_vec;

use crate::config::{Config, Neighbor};
use crate::net::Asn;
use crate::rib::{Ends, NextHop, NextHopKey, Peer, PeerId, Route};
use crate::wire::{self, AsPath, Attributes, Relation, Segment, SegmentKind};

/// The same cases on every run.
pub fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Cases::default() }
}

/// The least configuration of AS 65000, and then these keys and sections.
pub fn config_text(more: &str) -> String {
    format!("[router]\nasn = 65000\nid = '192.0.2.1'\n{more}")
}

pub fn config(more: &str) -> Config {
    config_text(more).parse().unwrap()
}

/// A path from words: `(1 2) 3 4 {5 6}`.
pub fn as_path(text: &str) -> AsPath {
    let segments = text.split_inclusive([')', '}']).flat_map(|part| {
        let at = part.find(['(', '{']).unwrap_or(part.len());
        let kind =
            if part.ends_with(')') { SegmentKind::ConfederationSequence } else { SegmentKind::Set };
        [(SegmentKind::Sequence, &part[..at]), (kind, &part[at..])]
    });
    let segments = segments.map(|(kind, words)| Segment {
        kind,
        members: words
            .split(|c: char| !c.is_ascii_digit())
            .filter_map(|word| word.parse().ok())
            .map(Asn)
            .collect(),
    });
    AsPath(segments.filter(|segment| segment.members != thin_vec![]).collect())
}

/// A route from the peer `10.0.0.number`, which is also its identifier.
pub fn route(number: u8, relation: Relation, neighbor: &Neighbor, attributes: Attributes) -> Route {
    let id = [10, 0, 0, number].into();
    let session =
        Ends { local: [10, 0, 0, 0].into(), remote: std::net::IpAddr::V4(id), scope: None };
    let peer =
        Peer::new(PeerId(number.into()), id.to_string(), session, (Asn(1), id), relation, neighbor);
    let next_hop = NextHop::new(NextHopKey {
        addresses: wire::NextHop::new(session.remote),
        session,
        constraints: None,
    });
    Route::plain(peer.into(), Some(Rc::new(next_hop)), attributes)
}

/// Bytes from hex digits, with any spaces.
pub fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(char::is_whitespace, "")).unwrap()
}
