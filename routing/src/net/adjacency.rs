//! Links, and the neighbours on them.

use std::net::IpAddr;

pub use weir_common::id::LinkIndex;

/// A neighbour on a link. The link is part of its identity: many neighbours are `fe80::1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Adjacency {
    /// The interface that reaches the neighbour.
    pub link: LinkIndex,
    /// The neighbour's address on that interface.
    pub address: IpAddr,
}

/// The two ends of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ends {
    /// This router's address.
    pub local: IpAddr,
    /// The peer's.
    pub remote: IpAddr,
    /// The link, if they are link-local.
    pub scope: Option<LinkIndex>,
}
