//! BGP sessions.
//!
//! [`machine`] is the RFC 4271 state machine, without sockets or a clock. Each neighbour has a
//! task that drives one, and a [`Supervisor`] hands incoming connections to those tasks.
//!
//! ```text
//!                    Event (bounded, shared)
//! neighbour task  ---------------------------->  router
//!                 <----------------------------
//!                    encoded UPDATEs (bounded), Command
//! ```
//!
//! The tasks run on another thread than the router, so keepalives do not wait for it. When the
//! router falls behind, a task stops reading; when a peer does, the router stops encoding for it.

mod connection;
mod discovery;
mod machine;
mod negotiate;
mod plan;
mod pulse;
mod socket;
mod supervisor;
mod task;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use machine::{Farewell, State};
pub use negotiate::Agreement;
pub use pulse::Pulse;
pub use supervisor::{Listener, Supervisor};
use tokio::sync::{Notify, mpsc, watch};

use crate::net::{Family, LinkIndex};
use crate::wire::{Notification, Update};

/// Names one session from establishment to its end. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SessionId(pub u64);

/// What a neighbour's task tells the router.
#[derive(Debug)]
pub enum Event {
    /// A session was established.
    Up(Box<Session>),
    /// Routes arrived.
    Updates(SessionId, Vec<Update>),
    /// The peer asks for a family again.
    Refresh(SessionId, Family),
    /// The session ended; `true` if in a way that a restart of the peer would explain.
    Down(SessionId, bool, Farewell),
    /// The session ended, since the peer chose its other connection at the last moment.
    Collided(SessionId),
}

/// An established session, as the router holds it.
#[derive(Debug)]
pub struct Session {
    /// Its identity.
    pub id: SessionId,
    /// The neighbour's name, as commands show it.
    pub name: String,
    /// The name of its `[[neighbor]]` section, which differs for one from a range.
    pub section: String,
    /// This end's address.
    pub local: IpAddr,
    /// The peer's address.
    pub remote: IpAddr,
    /// The link, if the addresses are link-local.
    pub scope: Option<LinkIndex>,
    /// This end's TCP port, and the peer's.
    pub ports: [u16; 2],
    /// This end's OPEN, and the peer's, as they were sent.
    pub opens: [Bytes; 2],
    /// What the OPENs settled.
    pub agreement: Agreement,
    /// Takes whole messages for the peer.
    pub outbox: mpsc::Sender<Bytes>,
    /// Ends the session.
    pub closer: Closer,
    /// Tells whether the peer gets what it is sent.
    pub pulse: Pulse,
}

/// Why the router ends a session.
#[derive(Debug)]
pub struct Closure {
    /// What to tell the peer, if it can still be reached.
    pub notification: Option<Notification>,
    /// What to tell the operator.
    pub reason: String,
    /// How long to refuse a new session.
    pub pause: Duration,
}

/// Ends one session, and has no effect on a later one.
#[derive(Debug)]
pub struct Closer(mpsc::Sender<Closure>);

impl Closer {
    /// Asks the task to end the session.
    pub fn close(&self, closure: Closure) {
        // A full or closed channel means that the session is ending already.
        let _ = self.0.try_send(closure);
    }
}

/// The interfaces that have carrier, by each of their names. It is also announced when addresses change.
pub type LiveLinks = BTreeMap<String, LinkIndex>;

/// How this agent began, which its OPENs tell peers (RFC 4724).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Start {
    /// With empty tables.
    #[default]
    Cold,
    /// With its predecessor's, and it is still waiting for its neighbours' routes.
    Restarting,
    /// With its predecessor's, and it has caught up.
    Restarted,
}

/// What all neighbour tasks share with the router.
#[derive(Clone)]
pub struct Shared {
    /// To the router.
    pub events: mpsc::Sender<Event>,
    /// Notified when an outbox has room again.
    pub drained: Arc<Notify>,
    /// From the router.
    pub links: watch::Receiver<LiveLinks>,
    /// From the router.
    pub start: watch::Receiver<Start>,
    /// The state of each neighbour.
    pub board: Board,
}

/// A neighbour's state, whether or not it has a session.
#[derive(Clone, Debug)]
pub struct Status {
    /// The name of its `[[neighbor]]` section.
    pub section: String,
    /// The state machine's state.
    pub state: State,
    /// When it last became, or ceased to be, established.
    pub since: Instant,
    /// How often it has been established.
    pub establishments: u64,
    /// Why the last connection failed or ended.
    pub last_error: Option<String>,
}

/// The [`Status`] of each neighbour, by name.
#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<BTreeMap<String, Status>>>);

impl Board {
    /// Locks the board.
    pub fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Status>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
