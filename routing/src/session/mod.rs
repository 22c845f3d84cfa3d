//! BGP sessions: what the configuration means for each, and the state machine that runs it.
//!
//! A [`Machine`] is apart from the router so that another thread can drive it. Keepalives then never
//! wait for routes.

mod counts;
mod machine;
mod negotiate;
mod plan;

use bytes::Bytes;
pub use counts::MessageCounts;
pub use machine::{Action, CloseReason, Closure, Direction, Input, Machine, Slot, Start, State};
pub use negotiate::Agreement;
pub use plan::{Plan, Plans, Transport};

use crate::net::Ends;

/// Names one session from establishment to its end. Never zero, and never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SessionId(pub u64);

/// An established session.
#[derive(Clone, Debug)]
pub struct Session {
    /// The session's identity.
    pub id: SessionId,
    /// The neighbour's name, as commands show it.
    pub name: String,
    /// The name of the neighbour's `[[neighbor]]` section, which differs for one from a range.
    pub section: String,
    /// The addresses of both ends.
    pub ends: Ends,
    /// This end's TCP port, and the peer's.
    pub ports: [u16; 2],
    /// This end's OPEN, and the peer's, as they were sent.
    pub opens: [Bytes; 2],
    /// What the OPENs settled.
    pub agreement: Agreement,
}
