//! What the unit tests share.

#[path = "../../bgp/src/testing.rs"]
mod codec;

pub use codec::*;

use std::rc::Rc;

use weir_bgp::{Attributes, Relation};

use crate::config::{Config, Neighbor};
use crate::net::Ends;
use crate::route::{NextHop, NextHopKey, Peer, PeerId, PeerWeights, Route};

/// The least configuration of AS 65000, and then these keys and sections.
pub fn config_text(more: &str) -> String {
    format!("[router]\nasn = 65000\nid = '192.0.2.1'\n{more}")
}

pub fn config(more: &str) -> Config {
    config_text(more).parse().unwrap()
}

/// A route from the peer `10.0.0.number`, which is also its identifier.
pub fn route(number: u8, relation: Relation, neighbor: &Neighbor, attributes: Attributes) -> Route {
    let id = [10, 0, 0, number].into();
    let session =
        Ends { local: [10, 0, 0, 0].into(), remote: std::net::IpAddr::V4(id), scope: None };
    let (name, weights) = (id.to_string(), PeerWeights::from(neighbor).into());
    let (local, id) = (Peer::local(id), PeerId(number.into()));
    let peer = Peer { id, name, ends: session, relation, weights, ..local };
    let addresses = weir_bgp::NextHop::new(session.remote);
    let next_hop =
        NextHop::new(NextHopKey { addresses, session, constraints: None, is_vtep: false });
    Route::plain(peer.into(), Some(Rc::new(next_hop)), attributes)
}
