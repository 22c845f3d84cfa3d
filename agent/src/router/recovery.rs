//! Catching up after a start: nothing that an earlier agent installed is removed until every
//! neighbour has sent End-of-RIB, or the time is up.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use tracing::{error, info, warn};

use super::Router;
use super::peers::Established;
use crate::config::Config;
use crate::export::Hold;
use crate::fib::Fib;
use crate::net::Spread;
use crate::rib::Route;
use crate::session::Start;
use crate::text::join;

/// The stale prefixes that one slice removes.
const SLICE: usize = 2048;

/// A start that is not over yet.
pub struct Recovery {
    /// Whether an earlier agent's program was found forwarding.
    pub is_restart: bool,
    /// Whether that program stays until the end, because its tables could not be read.
    defers_switch: bool,
    /// When to stop waiting; `None` once the wait is over and the last decisions are being made.
    deadline: Option<Instant>,
    /// The inherited next hops, among which are the neighbours from ranges.
    next_hops: Vec<IpAddr>,
    /// Whether the next restarting peer may be told that this router has sent everything.
    has_heard_the_others: bool,
}

impl Recovery {
    pub fn new(config: &Config, fib: &Fib, is_restart: bool, defers_switch: bool) -> Self {
        let in_use = fib.stale_next_hops().into_iter().map(|adjacency| adjacency.address);
        let deadline = Some(Instant::now() + config.router.restart_timeout.0);
        Self {
            is_restart,
            defers_switch,
            deadline,
            next_hops: in_use.collect(),
            has_heard_the_others: false,
        }
    }

    /// Whether a neighbour's End-of-RIB is still awaited.
    pub fn is_waiting(&self) -> bool {
        self.deadline.is_some()
    }

    /// Whether a decision on an inherited prefix has to wait. One that takes no next hop away, and
    /// rests only on neighbours that have said all, need not.
    pub fn holds<'a>(
        &self,
        fib: &Fib,
        prefix: IpNet,
        new: Option<&Spread>,
        mut members: impl Iterator<Item = &'a Route>,
    ) -> bool {
        if self.deadline.is_none() || !fib.is_stale(prefix) {
            return false;
        }
        let keeps_all = new
            .zip(fib.spread_of(prefix))
            .is_some_and(|(new, old)| old.members().iter().all(|(hop, _)| new.has(hop)));
        !keeps_all || members.any(|route| !route.peer.complete.get().contains(route.family(prefix)))
    }
}

impl Router {
    /// What a peer is not sent yet (RFC 4724 section 4.1).
    pub(super) fn hold_for(&self, up: &Established) -> Hold {
        let recovery = self.recovery.as_ref().filter(|recovery| recovery.is_restart);
        match recovery.zip(up.session.agreement.graceful_restart) {
            // It has dropped this router's routes already, and the sooner it has them the better.
            None => Hold::Nothing,
            Some((_, theirs)) if !theirs.restarting => Hold::Everything,
            // It waits for this router as this router does for it.
            Some((recovery, _)) if recovery.has_heard_the_others => Hold::Nothing,
            Some(_) => Hold::EndOfRib,
        }
    }

    /// The neighbours whose End-of-RIB is still to come, but for those that `excused` picks.
    fn awaited(&self, recovery: &Recovery, excused: impl Fn(&Established) -> bool) -> Vec<String> {
        let is_done = |up: &&Established| {
            excused(up) || up.peer.complete.get() == up.session.agreement.receive.families
        };
        let done: HashSet<_> =
            self.peers.iter().filter(is_done).map(|up| up.session.name.as_str()).collect();
        let expected = self.config.neighbors.iter().flat_map(|neighbor| match neighbor.range {
            None => vec![neighbor.name()],
            Some(range) => recovery
                .next_hops
                .iter()
                .filter(|to| range.0.contains(*to))
                .map(IpAddr::to_string)
                .collect(),
        });
        let present = self.peers.iter().map(|up| up.session.name.clone());
        let mut awaited: Vec<_> =
            expected.chain(present).filter(|name| !done.contains(name.as_str())).collect();
        awaited.sort();
        awaited.dedup();
        awaited
    }

    /// Ends the wait if its time has come. Called each second, and on each End-of-RIB.
    pub(super) fn check_recovery(&mut self, now: Instant) {
        let Some((recovery, deadline)) =
            self.recovery.as_ref().and_then(|r| Some((r, r.deadline?)))
        else {
            return;
        };
        let awaited = self.awaited(recovery, |_| false);
        let is_restarting = |up: &Established| {
            up.session.agreement.graceful_restart.is_some_and(|theirs| theirs.restarting)
        };
        let has_heard_the_others = self.awaited(recovery, is_restarting).is_empty();
        if now >= deadline && !awaited.is_empty() && recovery.is_restart {
            warn!(
                "no End-of-RIB in time from {}; going on without",
                join(awaited.iter().take(16), ", ")
            );
        }
        if let Some(recovery) = &mut self.recovery {
            recovery.deadline = recovery.deadline.filter(|_| now < deadline && !awaited.is_empty());
            recovery.has_heard_the_others |= has_heard_the_others;
            if recovery.deadline.is_none() && self.fib.stale_count() > 0 {
                self.rib.reconsider_all();
            }
        }
    }

    /// Takes the recovery a step further once all that is known has been decided.
    pub(super) fn continue_recovery(&mut self) -> bool {
        let Some(recovery) = self.recovery.as_ref().filter(|_| !self.is_converging()) else {
            return false;
        };
        if recovery.deadline.is_none() && self.fib.stale_count() > 0 {
            self.fib.remove_stale(SLICE, &self.platform.surroundings());
            return true;
        }
        if let Some(Recovery { is_restart, defers_switch, .. }) =
            self.recovery.take_if(|r| r.deadline.is_none())
        {
            self.mirror.sweep();
            self.fib.remove_stale_labels();
            if defers_switch {
                self.take_over().unwrap_or_else(|error| error!("{error:#}"));
                self.tune_host();
            }
            if is_restart {
                self.channels.start.send_replace(Start::Restarted);
                info!("caught up with the neighbours after the restart");
            }
        }
        for up in self.peers.iter() {
            self.export.set_hold(up.peer.id, self.hold_for(up));
        }
        false
    }

    /// Whether an earlier agent's program still forwards in this one's place.
    pub(super) fn is_switch_pending(&self) -> bool {
        self.recovery.as_ref().is_some_and(|recovery| recovery.defers_switch)
    }
}
