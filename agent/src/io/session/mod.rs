//! BGP sessions.
//!
//! Each neighbour has a task that drives its state machine with sockets and the clock, and a
//! [`Supervisor`] hands incoming connections to those tasks.
//!
//! ```text
//!                    Event (bounded, shared)
//! neighbour task  ---------------------------->  router
//!                 <----------------------------
//!                    encoded UPDATEs (bounded), Closure
//! ```
//!
//! The tasks run on another thread than the router, so keepalives do not wait for it. When the
//! router falls behind, a task stops reading; when a peer does, the router stops encoding for it.

mod backlog;
mod connection;
mod discovery;
mod liveness;
mod socket;
mod supervisor;
mod task;

pub use backlog::Backlog;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use bytes::Bytes;
pub use liveness::Liveness;
pub use supervisor::{Listener, Supervisor};
use tokio::sync::{mpsc, watch};
use weir_routing::net::LinkIndex;
use weir_routing::session::{Closure, MessageCounts, Session, SessionId, Start, State};

/// What a neighbour's task tells the router.
#[derive(Debug)]
pub enum Event {
    /// A session was established.
    Up(Box<Session>, Handle),
    /// The events of established sessions, in order.
    Others(Vec<weir_routing::Event>),
}

/// The router's end of one session. It has no effect on a later one.
#[derive(Debug)]
pub struct Handle {
    /// Takes batches of messages. The router sends only as many as it has been given room for.
    pub outbox: mpsc::UnboundedSender<Bytes>,
    /// Ends the session. If it is full or closed, the session is ending already.
    pub closer: mpsc::Sender<Closure>,
    /// Tells whether the peer gets what it is sent.
    pub liveness: Liveness,
}

/// The interfaces that have carrier, by each of their names. It is also announced when addresses change.
pub type LiveLinks = BTreeMap<String, LiveLink>;

/// An interface that has carrier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LiveLink {
    /// The interface.
    pub index: LinkIndex,
    /// The other address of its /30 or /31, unless a neighbour is configured by that address.
    pub partner: Option<IpAddr>,
}

/// What all neighbour tasks share with the router.
#[derive(Clone)]
pub struct Shared {
    /// The channel that takes the sessions' events to the router.
    pub events: mpsc::Sender<Event>,
    /// Names a session each time that it takes a batch out of its outbox.
    pub room: mpsc::UnboundedSender<SessionId>,
    /// The host's interfaces, as the router last published them.
    pub links: watch::Receiver<LiveLinks>,
    /// Whether the router is restarting, which an OPEN has to say.
    pub start: watch::Receiver<Start>,
    /// The state of each neighbour.
    pub status: PeerStatus,
    /// The neighbours that have had a session with this agent. Their tasks may have ended since, but the
    /// tables have not, which an OPEN has to say.
    pub acquainted: Arc<Mutex<BTreeSet<String>>>,
    /// Names a neighbour or a range that the operator has cleared, and that is to connect at once.
    pub cleared: watch::Receiver<String>,
    /// When some neighbours may have their first sessions.
    pub not_before: watch::Receiver<BTreeMap<String, Instant>>,
}

/// A neighbour's state, whether or not it has a session.
#[derive(Clone, Debug)]
pub struct Status {
    /// The name of the neighbour's `[[neighbor]]` section.
    pub section: String,
    /// The state machine's state.
    pub state: State,
    /// When the neighbour last became, or ceased to be, established.
    pub since: Instant,
    /// How often a session has been established.
    pub establishments: u64,
    /// Why the last connection failed or ended.
    pub last_error: Option<String>,
    /// The messages that have been sent to the neighbour, and received from it.
    pub messages: [MessageCounts; 2],
}

impl Status {
    /// The status of a neighbour that has had no connection yet.
    pub fn new(section: String, state: State, now: Instant) -> Self {
        Self {
            section,
            state,
            since: now,
            establishments: 0,
            last_error: None,
            messages: Default::default(),
        }
    }

    /// Counts a new session.
    pub fn note_establishment(&mut self, now: Instant) {
        self.since = now;
        self.establishments += 1;
        self.last_error.take_if(|error| error.starts_with("cannot connect"));
    }
}

/// The [`Status`] of each neighbour, by name.
#[derive(Clone, Default)]
pub struct PeerStatus(Arc<Mutex<BTreeMap<String, Status>>>);

impl PeerStatus {
    /// Locks the table.
    pub fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Status>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
