//! The routes that the FIB has from before a restart, and when each may be replaced.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::event::Output;
use crate::export::StaleRoutes;
use crate::net::{Adjacency, LinkIndex, PrefixSet, ResolvedNextHop, WeightedNextHops, after};
use crate::rib::Destination;
use crate::route::{Key, Route};

/// The next hops that may yet be confirmed by a neighbour that has not been heard.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Owed {
    /// Whether such a neighbour is internal or not directly connected, so that it may name any next hop.
    pub is_everything: bool,
    /// The links that the others are on.
    pub links: BTreeSet<LinkIndex>,
    /// The neighbours that have been heard, which speak for themselves.
    pub heard: BTreeSet<(LinkIndex, IpAddr)>,
}

impl Owed {
    fn has(&self, ResolvedNextHop { to, .. }: &ResolvedNextHop) -> bool {
        self.is_everything || self.links.contains(&to.link) && !self.has_heard(to)
    }

    fn has_heard(&self, to: &Adjacency) -> bool {
        self.heard.contains(&(to.link, to.address))
    }
}

/// What becomes of a prefix's route in the FIB.
pub enum Fate {
    /// The decision takes effect, and the prefix was not stale.
    Current,
    /// The decision replaces the stale route.
    Released,
    /// The stale route stays.
    Held,
    /// The stale route stays, but only with these next hops.
    Narrowed(Arc<WeightedNextHops>),
}

impl Fate {
    /// What the FIB is told, given the next hops that have been decided on.
    pub fn output(self, prefix: IpNet, decided: Option<Arc<WeightedNextHops>>) -> Option<Output> {
        let was_stale = !matches!(self, Self::Current);
        match self {
            Self::Held => None,
            Self::Narrowed(left) => {
                Some(Output::Route { prefix, next_hops: Some(left), was_stale })
            }
            Self::Current | Self::Released => {
                Some(Output::Route { prefix, next_hops: decided, was_stale })
            }
        }
    }
}

/// The adopted routes that have not been replaced since the restart.
#[derive(Default)]
pub struct Stale {
    pub routes: StaleRoutes,
    /// The prefixes that an earlier agent had blackholed. No path delivers for them while the start waits,
    /// since the neighbour that asked for the blackhole may be the last to be heard.
    pub blackholed: PrefixSet,
    /// Whether the start still waits for neighbours.
    pub is_waiting: bool,
    /// Present once only silent neighbours are waited for. No route then waits for more than they owe.
    owed: Option<Owed>,
    /// The last prefix that has been held against `owed`, while they are being gone through.
    walk: Option<Option<IpNet>>,
}

impl Stale {
    pub fn new(routes: StaleRoutes) -> Self {
        Self { routes, is_waiting: true, ..Self::default() }
    }

    pub fn set_owed(&mut self, owed: Option<Owed>) {
        if self.owed != owed {
            self.walk = owed.as_ref().map(|_| None);
            self.owed = owed;
        }
    }

    pub fn is_busy(&self) -> bool {
        self.walk.is_some()
    }

    /// The next prefix whose fate may have changed with what is owed.
    pub fn next_due(&mut self) -> Option<IpNet> {
        let next = after(&self.routes, self.walk?).next().map(|it| it.0);
        self.walk = next.map(Some);
        next
    }

    /// Takes the decision on a prefix, which has no destination if no path to it has come.
    pub fn settle(
        &mut self,
        prefix: IpNet,
        to: Option<&Destination<IpNet>>,
        new: Option<&WeightedNextHops>,
    ) -> Fate {
        let Some(adopted) = self.routes.get_mut(&prefix) else { return Fate::Current };
        let hops = || adopted.iter().flat_map(|old| old.members()).map(|(hop, _)| hop);
        let lost = || hops().filter(|hop| !new.is_some_and(|new| new.has(hop)));
        let is_complete =
            |it: &Route| it.peer.complete.get().contains(prefix.family(it.label.is_some()));
        let is_released = match &self.owed {
            _ if !self.is_waiting => true,
            // A decision that takes no next hop away, and rests only on neighbours that have sent
            // End-of-RIB, need not wait for the others.
            None => {
                adopted.is_some()
                    && lost().next().is_none()
                    && to.is_some_and(|to| to.members().all(|path| is_complete(&path.route)))
            }
            // With a route to go by, a neighbour that has been heard gets no more than that gives it.
            Some(owed) if new.is_some() => {
                lost().next().is_none()
                    || !lost().all(|hop| owed.has(hop) && !owed.has_heard(&hop.to))
            }
            Some(owed) => adopted.is_some() && !lost().any(|hop| owed.has(hop)),
        };
        if is_released {
            self.routes.remove(&prefix);
            return Fate::Released;
        }
        let owed = self.owed.as_ref().filter(|owed| !lost().all(|hop| owed.has(hop)));
        let left = owed.zip(adopted.as_ref()).and_then(|(owed, old)| {
            WeightedNextHops::new(old.divide(1.0).filter(|(hop, _)| owed.has(hop)))
        });
        left.map_or(Fate::Held, |left| Fate::Narrowed(adopted.insert(left.into()).clone()))
    }
}
