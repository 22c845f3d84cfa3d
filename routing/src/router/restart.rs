//! Catching up after a start (RFC 4724 section 4.1).
//!
//! Nothing that the FIB has from before is removed while a neighbour may still confirm it. Peers hear
//! nothing while neighbours are sending their tables. A neighbour that is silent holds up only End-of-RIB
//! and the routes that went through it, and one whose link is down holds up nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use weir_bgp::Relation;
use weir_bgp::text::join;

use super::peers::{Established, Peers};
use super::pipeline::Adopted;
use super::stale::Owed;
use crate::config::{Config, GracefulRestart, Neighbor};
use crate::export::Hold;
use crate::host::Host;
use crate::net::LinkIndex;
use crate::session::Agreement;

/// The silence after which a neighbour no longer keeps this router from advertising.
const SILENCE: Duration = Duration::from_secs(3);
/// A neighbour without graceful restart need not send End-of-RIB. Its table counts as complete once it is
/// silent, or at the latest when its session is this old.
const FIRST_TABLE: Duration = Duration::from_secs(10);

/// How much a neighbour whose End-of-RIB has not come holds up, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Delay {
    /// Only the removal of what the FIB has through it.
    Removal,
    /// Also End-of-RIB, but not that to another restarting peer, since each would wait for the other.
    Restarting,
    /// Also End-of-RIB to any peer.
    EndOfRib,
    /// Every route.
    Routes,
}

/// A neighbour whose End-of-RIB is still to come.
struct Awaited {
    delay: Delay,
    /// The link, if the neighbour is external and directly connected.
    link: Option<LinkIndex>,
}

/// A start that is not over yet.
pub struct CatchUp {
    /// Whether an earlier agent's program was found forwarding.
    pub is_restart: bool,
    began: Instant,
    /// When the first slice was done. No session can begin before that, and attaching may have taken long.
    listening_since: Option<Instant>,
    /// When to stop waiting; `None` once the wait is over and the last decisions are being made.
    pub deadline: Option<Instant>,
    /// The addresses among which are the neighbours from ranges. An earlier version has left only next hops.
    known: BTreeSet<IpAddr>,
    /// The neighbours whose End-of-RIB has come. One whose session then ends is not waited for again.
    heard: BTreeSet<String>,
    /// The most that any neighbour holds up. It only falls.
    delay: Delay,
    /// The same, as of the last time that nothing was undecided.
    in_force: Delay,
    /// What the awaited neighbours may still confirm, once none of them holds up every route.
    pub owed: Option<Owed>,
}

impl CatchUp {
    pub fn new(config: &Config, adopted: Option<&Adopted>, now: Instant) -> Self {
        let (mut known, mut last) =
            (adopted.map(|it| it.dynamic_neighbors.clone()).unwrap_or_default(), None);
        for weighted in adopted.into_iter().flat_map(|it| it.routes.values()).flatten() {
            if last.replace(Arc::as_ptr(weighted)) != Some(Arc::as_ptr(weighted)) {
                known.extend(weighted.members().iter().map(|(hop, _)| hop.to.address));
            }
        }
        let (deadline, heard) = (Some(now + config.router.restart_timeout.0), BTreeSet::new());
        let (is_restart, delay) = (adopted.is_some(), Delay::Routes);
        Self {
            is_restart,
            began: now,
            listening_since: None,
            deadline,
            known,
            heard,
            delay,
            in_force: delay,
            owed: None,
        }
    }

    /// Follows a new `restart-timeout`.
    pub fn configure(&mut self, config: &Config) {
        self.deadline = self.deadline.map(|_| self.began + config.router.restart_timeout.0);
    }

    /// Notes that every route so far has been decided, so that peers may be sent what nobody holds up.
    pub fn ease(&mut self) {
        self.in_force = self.delay;
    }

    /// What a peer is not sent yet.
    pub fn hold(&self, agreement: &Agreement) -> Hold {
        // A peer without graceful restart has dropped this router's routes, and needs them soon.
        let Some(theirs) =
            agreement.graceful_restart.filter(|_| self.is_restart && agreement.can_restart)
        else {
            return Hold::Nothing;
        };
        match self.in_force {
            Delay::Removal => Hold::Nothing,
            Delay::Restarting if theirs.restarting => Hold::Nothing,
            // The peer waits for this router as this router does for the peer.
            _ if theirs.restarting => Hold::EndOfRib,
            Delay::Restarting | Delay::EndOfRib => Hold::Stale,
            Delay::Routes => Hold::Everything,
        }
    }

    fn awaited(
        &self,
        config: &Config,
        peers: &Peers,
        host: &Host,
        now: Instant,
    ) -> BTreeMap<String, Awaited> {
        let mut awaited = BTreeMap::new();
        for neighbor in config.neighbors.iter().filter(|it| !it.shutdown) {
            let is_in_range = |to: &&IpAddr| neighbor.range.is_some_and(|it| it.0.contains(*to));
            let dynamic =
                self.known.iter().filter(is_in_range).map(|&it| (it.to_string(), Some(it)));
            let named = neighbor.range.is_none().then(|| (neighbor.name(), neighbor.address));
            for (name, address) in dynamic.chain(named) {
                let Ok(link) = live_link(neighbor, address, host) else { continue };
                let delay = match self.listening_since {
                    Some(since) if now < since + SILENCE => Delay::Routes,
                    _ if neighbor.graceful_restart != GracefulRestart::Off => Delay::EndOfRib,
                    _ => Delay::Removal,
                };
                let link = link.filter(|_| config.relation(neighbor) == Relation::External);
                awaited.insert(name, Awaited { delay, link });
            }
        }
        for up in peers.up.values() {
            let link = up.link.filter(|_| up.peer.relation == Relation::External);
            awaited.insert(up.session.name.clone(), Awaited { delay: delay_of(up, now), link });
        }
        awaited.retain(|name, _| !self.heard.contains(name));
        awaited
    }

    /// Looks at who is still awaited, and ends the wait if nobody is or its time is up. Returns whether it
    /// has just ended.
    pub fn check(&mut self, config: &Config, peers: &Peers, host: &Host, now: Instant) -> bool {
        let Some(deadline) = self.deadline else { return false };
        self.listening_since.get_or_insert(now);
        let complete = || {
            peers
                .up
                .values()
                .filter(|up| up.peer.complete.get() == up.session.agreement.receive.families)
        };
        self.heard.extend(complete().map(|up| up.session.name.clone()));
        let awaited = self.awaited(config, peers, host, now);
        if now >= deadline || awaited.is_empty() {
            if !awaited.is_empty() && self.is_restart {
                let names = join(awaited.keys().take(16), ", ");
                tracing::warn!("no End-of-RIB in time from {names}; going on without");
            }
            (self.deadline, self.owed) = (None, None);
            return true;
        }
        self.delay =
            awaited.values().map(|it| it.delay).fold(Delay::Removal, Ord::max).min(self.delay);
        self.owed = (self.delay < Delay::Routes && self.is_restart).then(|| Owed {
            is_everything: awaited.values().any(|it| it.link.is_none()),
            links: awaited.values().filter_map(|it| it.link).collect(),
            heard: complete()
                .filter_map(Established::adjacency)
                .map(|it| (it.link, it.address))
                .collect(),
        });
        false
    }
}

fn delay_of(up: &Established, now: Instant) -> Delay {
    match up.session.agreement.graceful_restart {
        Some(theirs) if theirs.restarting => Delay::Restarting,
        Some(_) if now < up.heard_at + SILENCE => Delay::Routes,
        Some(_) => Delay::EndOfRib,
        None if now < (up.heard_at + SILENCE).min(up.since + FIRST_TABLE) => Delay::Routes,
        None => Delay::Removal,
    }
}

/// A neighbour's link is missing or has no carrier.
struct Unreachable;

/// The link that a neighbour without a session is on, if it is directly connected.
fn live_link(
    neighbor: &Neighbor,
    address: Option<IpAddr>,
    host: &Host,
) -> Result<Option<LinkIndex>, Unreachable> {
    let (links, own) = (&host.interfaces.links, &host.interfaces.addresses);
    let on: Vec<_> = match (&neighbor.interface, address) {
        _ if links.is_empty() => return Ok(None),
        (Some(name), _) => {
            vec![*links.iter().find(|it| it.1.names.contains(name)).ok_or(Unreachable)?.0]
        }
        (None, None) => Vec::new(),
        (None, Some(address)) => {
            let subnets = own.iter().filter(|it| it.subnet.contains(&address));
            subnets.map(|it| it.link).chain(host.routed_link(address)).collect()
        }
    };
    let live = on.iter().copied().find(|&link| host.is_up(link));
    if live.is_none() && !on.is_empty() { Err(Unreachable) } else { Ok(live) }
}
