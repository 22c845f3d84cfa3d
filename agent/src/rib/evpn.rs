//! The table of EVPN routes. It keeps every route that policy accepts, whatever its targets, since
//! a spine has no VRFs and must pass them all on.
//!
//! Selection here does not ask whether a next hop can be reached. It is never changed on the way,
//! and the PE that would send to it judges that.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::ops::{Bound, RangeBounds};
use std::rc::Rc;

use slab::Slab;
use smallvec::SmallVec;

use super::{Candidate, DestinationId, PeerId, Route, Verdict, select};
use crate::config::Config;
use crate::net::Family;
use crate::wire::{EvpnFields, EvpnKey, EvpnRoute};

/// One neighbour's version of a route.
#[derive(Clone, Debug, PartialEq)]
pub struct EvpnPath {
    /// Its attributes and next hop.
    pub route: Rc<Route>,
    /// The rest of its NLRI.
    pub fields: EvpnFields,
}

impl EvpnPath {
    /// Its next hop; `None` if this router originates it.
    pub fn next_hop(&self) -> Option<IpAddr> {
        Some(self.route.next_hop.as_ref()?.key.addresses.address.to_canonical())
    }

    /// It as selection sees it.
    pub fn candidate(&self) -> Candidate<'_> {
        Candidate { route: &self.route, path_id: 0, cost: Ok(0) }
    }

    fn is_void(&self) -> bool {
        self.route.peer.void.get().contains(Family::Evpn)
    }
}

/// The paths that came out of a decision: the best, and then one as good for each other next hop.
pub type Chosen = SmallVec<[EvpnPath; 1]>;

/// A route and its paths.
#[derive(Debug)]
pub struct EvpnEntry {
    /// The route.
    pub key: EvpnKey,
    /// At most one from each neighbour.
    pub paths: SmallVec<[(EvpnPath, Verdict); 2]>,
    /// The outcome of the last decision.
    pub chosen: Chosen,
    marked: bool,
}

/// What a decision did.
pub struct EvpnChange {
    /// The route's number, which is free again if it has no path left.
    pub id: DestinationId,
    /// The route.
    pub key: EvpnKey,
    /// What had been chosen.
    pub old: Chosen,
    /// What is now.
    pub new: Chosen,
}

/// The table.
#[derive(Default)]
pub struct EvpnTable {
    index: BTreeMap<EvpnKey, DestinationId>,
    entries: Slab<EvpnEntry>,
    marked: VecDeque<DestinationId>,
    /// The routes with lower numbers have yet to be decided again.
    unscanned: usize,
}

impl EvpnTable {
    /// The number of routes.
    pub fn routes(&self) -> usize {
        self.index.len()
    }

    /// A route by its number.
    pub fn entry(&self, id: DestinationId) -> Option<&EvpnEntry> {
        self.entries.get(id.0 as usize)
    }

    /// The numbers in use.
    pub fn ids(&self) -> impl Iterator<Item = DestinationId> {
        self.entries.iter().map(|(id, _)| DestinationId(id as u32))
    }

    /// The chosen paths of a route.
    pub fn chosen(&self, key: &EvpnKey) -> &[EvpnPath] {
        self.index.get(key).and_then(|&id| self.entry(id)).map_or(&[], |entry| &entry.chosen)
    }

    /// Some routes, in order.
    pub fn range(&self, keys: impl RangeBounds<EvpnKey>) -> impl Iterator<Item = &EvpnEntry> {
        self.index.range(keys).filter_map(|(_, &id)| self.entry(id))
    }

    /// The routes in order, from the start or from after one.
    pub fn after(&self, last: Option<EvpnKey>) -> impl Iterator<Item = &EvpnEntry> {
        self.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    /// Adds or replaces a path. Returns the bytes that may now be garbage.
    pub(super) fn announce(
        &mut self,
        EvpnRoute(key, fields): EvpnRoute,
        route: Rc<Route>,
    ) -> usize {
        let id = *self.index.entry(key).or_insert_with(|| {
            let new =
                EvpnEntry { key, paths: SmallVec::new(), chosen: Chosen::new(), marked: false };
            DestinationId(self.entries.insert(new) as u32)
        });
        let garbage = self.withdraw(route.peer.id, &key);
        route.charge();
        self.entries[id.0 as usize].paths.push((EvpnPath { route, fields }, Verdict::Pending));
        self.mark(id);
        garbage
    }

    pub(super) fn withdraw(&mut self, peer: PeerId, key: &EvpnKey) -> usize {
        let Some(&id) = self.index.get(key) else { return 0 };
        let paths = &mut self.entries[id.0 as usize].paths;
        let Some(at) = paths.iter().position(|(path, _)| path.route.peer.id == peer) else {
            return 0;
        };
        let garbage = paths.remove(at).0.route.refund();
        self.mark(id);
        garbage
    }

    pub(super) fn reconsider_all(&mut self) {
        self.unscanned = self.entries.capacity();
    }

    fn mark(&mut self, id: DestinationId) {
        if !std::mem::replace(&mut self.entries[id.0 as usize].marked, true) {
            self.marked.push_back(id);
        }
    }

    /// Whether any route may be waiting for a decision.
    pub fn is_busy(&self) -> bool {
        !self.marked.is_empty() || self.unscanned > 0
    }

    /// Decides the next route that waits. Adds to `garbage` what that has freed.
    pub(super) fn decide_next(
        &mut self,
        config: &Config,
        garbage: &mut usize,
    ) -> Option<EvpnChange> {
        while self.marked.is_empty() {
            self.unscanned = self.unscanned.checked_sub(1)?;
            if self.entries.contains(self.unscanned) {
                self.mark(DestinationId(self.unscanned as u32));
            }
        }
        let id = self.marked.pop_front()?;
        let entry = &mut self.entries[id.0 as usize];
        entry.marked = false;
        *garbage += entry
            .paths
            .iter()
            .filter(|(path, _)| path.is_void())
            .map(|(path, _)| path.route.refund())
            .sum::<usize>();
        entry.paths.retain(|(path, _)| !path.is_void());
        let verdicts = select(
            &entry.paths.iter().map(|(path, _)| path.candidate()).collect::<Vec<_>>(),
            config,
        );
        entry.paths.iter_mut().zip(verdicts).for_each(|((_, old), new)| *old = new);
        entry.paths.sort_by_key(|(path, verdict)| {
            (std::cmp::Reverse(*verdict), path.route.peer.ends.remote)
        });
        let mut new = Chosen::new();
        for (path, _) in entry.paths.iter().filter(|(_, verdict)| verdict.is_member()) {
            if new.iter().all(|other| other.next_hop() != path.next_hop()) {
                new.push(path.clone());
            }
        }
        let (key, old) = (entry.key, std::mem::replace(&mut entry.chosen, new.clone()));
        if entry.paths.is_empty() {
            self.index.remove(&self.entries.remove(id.0 as usize).key);
        }
        Some(EvpnChange { id, key, old, new })
    }
}
