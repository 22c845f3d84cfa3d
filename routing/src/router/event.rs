//! What goes into a router, and what comes out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_bgp::{Attributes, EvpnKey, EvpnRoute, Family, Label, Update, keywords};

use crate::bfd;
use crate::config::Config;
use crate::host::{Interfaces, KernelRoute, KernelTable};
use crate::import::Service;
use crate::net::{Adjacency, LinkIndex, WeightedNextHops};
use crate::policy::Source;
use crate::rib::EvpnPath;
use crate::session::{CloseReason, Closure, Session, SessionId};
use crate::statics::StaticChange;

/// Something that happens to a router.
#[derive(Debug)]
pub enum Event {
    /// The deadline has come, and the router does one slice of its work.
    Timer,
    /// The configuration has changed.
    Configure(Arc<Config>),

    /// The host's interfaces and addresses have changed to these.
    Interfaces(Interfaces),
    /// This is now the best of other people's routes to a prefix.
    KernelRoute(KernelTable, IpNet, Option<Arc<KernelRoute>>),
    /// The kernel now has BGP's route to a prefix, or does not. This matters with `advertise-only-installed`.
    Installed(IpNet, bool),
    /// This is now the part of each busy port's bandwidth that FARE advertises.
    Headroom(BTreeMap<LinkIndex, f64>),

    /// A session has been established.
    Up(Box<Session>),
    /// A peer has sent an UPDATE.
    Update(SessionId, Box<Update>),
    /// A peer asks for a family again.
    Refresh(SessionId, Family),
    /// A session has taken one [`Output::Send`], and has room for another.
    Room(SessionId),
    /// A session has ended.
    Down(SessionId, CloseReason),
    /// This is now the health of a BFD session.
    Bfd(bfd::Key, bfd::Health),

    /// The PE originates an EVPN route, or without attributes stops doing so.
    Originate(EvpnRoute, Option<Box<Attributes>>),
    /// The PE has this route to a prefix of the tenant that this router speaks for, or none any more.
    Offer(IpNet, Option<Box<(Source, Attributes)>>),
    /// What the PE has still to do, which a restart waits for.
    Pe(PeProgress),

    /// The operator announces or withdraws a prefix, or leaves it to the configuration again.
    Serve(IpNet, Option<Service>),
    /// This is now what the operator has drained.
    Drain(Drained),
    /// The operator has a session's routes sent again.
    Resend(SessionId, Refresh),
    /// The operator ends a session.
    Close(SessionId, Closure),
    /// The operator removes the routes that are kept for a neighbour's restart, or for those of a range.
    Forget(String),
    /// Of the neighbours whose routes are kept for a restart, these do not answer on their links.
    Unreachable(BTreeSet<Adjacency>),
    /// The router is about to stop, and withdraws the prefixes that it originates.
    Retire,
    /// Memory that no path uses any more is to be freed from now on, and not in its turn.
    Sweep,
}

/// Something that a router needs done. The order matters: the FIB has a route before a peer does.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// A prefix has been decided, perhaps as before.
    Route {
        /// The prefix.
        prefix: IpNet,
        /// Where BGP sends the prefix's traffic, if anywhere.
        next_hops: Option<Arc<WeightedNextHops>>,
        /// Whether the FIB has had the prefix from before a restart until now.
        was_stale: bool,
    },
    /// The kernel is to have a static or a discarding route, or no longer to have it.
    Static(Box<StaticChange>),
    /// This is now the router's label for a prefix.
    Label(IpNet, Option<Label>),
    /// A prefix's traffic has begun, or ceased, to be for this host, which advertises it.
    Announced(IpNet, bool),
    /// An EVPN route has been decided, perhaps as before. See [`EvpnPath::chosen`].
    Evpn(Box<(EvpnKey, Vec<EvpnPath>)>),
    /// Send whole messages to a peer.
    Send(SessionId, Bytes),
    /// End a session.
    Close(SessionId, Closure),
    /// The BFD sessions that there should be have changed to these.
    Bfd(bfd::Settings),
    /// BFD has found a neighbour dead. Take it out of every next-hop group at once.
    BfdDown(Adjacency),
    /// The start is over: all neighbours have been heard or given up, and nothing is stale.
    CaughtUp,
}

/// What traffic is being moved off.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Drained {
    /// The whole router.
    pub router: bool,
    /// The drained neighbours, by name.
    pub neighbors: BTreeSet<String>,
}

impl Drained {
    /// Whether a neighbour is drained by its own name or by its range's.
    pub fn has(&self, name: &str, section: &str) -> bool {
        self.neighbors.contains(name) || self.neighbors.contains(section)
    }
}

keywords! {
    /// The direction in which routes are sent again.
    pub enum Refresh {
        /// The neighbour is asked to send its routes again.
        In = "in",
        /// The neighbour is sent this router's routes again.
        Out = "out",
        /// Both.
        Both = "both",
    }
}

/// How far the PE is with its own routes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeProgress {
    /// Whether the PE has decisions to make. No End-of-RIB is sent after a restart while it has.
    pub is_busy: bool,
    /// Whether the PE still holds adopted entries. A restart does not end while it does.
    pub is_holding: bool,
}
