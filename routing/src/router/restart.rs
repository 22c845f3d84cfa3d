//! Catching up after a start: nothing that the FIB has from before is removed until every neighbour
//! has sent End-of-RIB, or the time is up.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use weir_bgp::text::join;

use super::peers::{Established, Peers};
use super::pipeline::Adopted;
use crate::config::Config;
use crate::export::Hold;
use crate::session::Agreement;

/// A start that is not over yet.
pub struct CatchUp {
    /// Whether an earlier agent's program was found forwarding.
    pub is_restart: bool,
    /// When to stop waiting; `None` once the wait is over and the last decisions are being made.
    pub deadline: Option<Instant>,
    /// The adopted next hops, among which are the neighbours from ranges.
    next_hops: BTreeSet<IpAddr>,
    /// Whether the next restarting peer may be told that this router has sent everything.
    has_heard_the_others: bool,
}

impl CatchUp {
    pub fn new(config: &Config, adopted: Option<&Adopted>, now: Instant) -> Self {
        let (mut next_hops, mut last) = (BTreeSet::new(), None);
        for weighted in adopted.into_iter().flat_map(|it| it.routes.values()).flatten() {
            if last.replace(Arc::as_ptr(weighted)) != Some(Arc::as_ptr(weighted)) {
                next_hops.extend(weighted.members().iter().map(|(hop, _)| hop.to.address));
            }
        }
        let deadline = Some(now + config.router.restart_timeout.0);
        Self { is_restart: adopted.is_some(), deadline, next_hops, has_heard_the_others: false }
    }

    /// What a peer is not sent yet (RFC 4724 section 4.1).
    pub fn hold(&self, agreement: &Agreement) -> Hold {
        match agreement.graceful_restart.filter(|_| self.is_restart) {
            // The peer has dropped this router's routes already, and the sooner it has them the better.
            None => Hold::Nothing,
            Some(theirs) if !theirs.restarting => Hold::Everything,
            // The peer waits for this router as this router does for the peer.
            Some(_) if self.has_heard_the_others => Hold::Nothing,
            Some(_) => Hold::EndOfRib,
        }
    }

    /// The neighbours whose End-of-RIB is still to come, but for those that `is_excused` picks.
    fn awaited(
        &self,
        config: &Config,
        peers: &Peers,
        is_excused: fn(&Agreement) -> bool,
    ) -> BTreeSet<String> {
        let mut awaited = BTreeSet::new();
        for neighbor in &config.neighbors {
            let is_in_range = |to: &&IpAddr| neighbor.range.is_some_and(|it| it.0.contains(*to));
            awaited.extend(self.next_hops.iter().filter(is_in_range).map(IpAddr::to_string));
            awaited.extend(neighbor.range.is_none().then(|| neighbor.name()));
        }
        for Established { session, peer, .. } in peers.up.values() {
            let agreement = &session.agreement;
            match is_excused(agreement) || peer.complete.get() == agreement.receive.families {
                true => awaited.remove(&session.name),
                false => awaited.insert(session.name.clone()),
            };
        }
        awaited
    }

    /// Ends the wait if all have been heard or its time is up. Returns whether it has just ended.
    pub fn check(&mut self, config: &Config, peers: &Peers, now: Instant) -> bool {
        let Some(deadline) = self.deadline else { return false };
        let awaited = self.awaited(config, peers, |_| false);
        let is_restarting = |it: &Agreement| it.graceful_restart.is_some_and(|it| it.restarting);
        self.has_heard_the_others |= self.awaited(config, peers, is_restarting).is_empty();
        if now >= deadline && !awaited.is_empty() && self.is_restart {
            let names = join(awaited.iter().take(16), ", ");
            tracing::warn!("no End-of-RIB in time from {names}; going on without");
        }
        self.deadline.take_if(|_| now >= deadline || awaited.is_empty()).is_some()
    }
}
