//! The destinations of one kind of key, with their paths.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::rc::Rc;

use ipnet::IpNet;
use slab::Slab;
use smallvec::SmallVec;

use super::Verdict;
use super::scan::Scan;
use crate::route::{DestinationId, Index, Key, PeerId, Readiness, Route};
use crate::work::Work;

/// The most paths to one destination from one peer.
const MAX_PATHS_FROM_PEER: usize = 1024;

/// One path to a destination.
#[derive(Debug)]
pub struct Path<K: Key> {
    /// The route.
    pub route: Rc<Route>,
    /// The peer's ADD-PATH identifier.
    pub path_id: u32,
    /// Unique among the destination's paths, for passing this one on with ADD-PATH.
    pub(crate) number: u16,
    /// What selection made of the path.
    pub verdict: Verdict,
    /// The rest of the NLRI.
    pub fields: K::Fields,
}

impl<K: Key> Path<K> {
    fn is_void(&self, key: K) -> bool {
        self.route.peer.void.get().contains(key.family(self.route.label.is_some()))
    }

    /// Whether an announcement or a withdrawal from a peer means this path.
    fn is(&self, peer: PeerId, named: K::Nlri) -> bool {
        let (_, path_id, label, _) = K::split(named);
        (self.path_id, self.route.peer.id, self.route.label.is_some())
            == (path_id, peer, label.is_some())
    }
}

/// A destination and its paths.
pub struct Destination<K: Key> {
    /// The prefix, or the key of the EVPN route.
    pub key: K,
    /// The paths, by number.
    pub paths: SmallVec<K::Inline<Path<K>>>,
    is_marked: bool,
}

impl<K: Key> Destination<K> {
    /// Whether it waits to be decided again.
    pub(crate) fn is_marked(&self) -> bool {
        self.is_marked
    }

    /// The paths whose session has not ended.
    pub fn current(&self) -> impl Iterator<Item = &Path<K>> {
        self.paths.iter().filter(|path| !path.is_void(self.key))
    }

    /// The current paths in order, the best first.
    pub fn ranked(&self) -> Vec<&Path<K>> {
        let mut paths: Vec<_> = self.current().collect();
        paths
            .sort_by_key(|path| (Reverse(path.verdict), path.route.peer.ends.remote, path.path_id));
        paths
    }

    /// The work that looking at every path and leg takes.
    pub(crate) fn weight(&self) -> usize {
        let weight = |route: &Route| route.next_hops().count().max(1) + route.size / 256;
        self.paths.iter().map(|path| weight(&path.route)).sum()
    }

    /// Puts the decision off if a next hop has yet to be resolved, and returns whether it has.
    pub(crate) fn awaits_next_hop(&self) -> bool {
        let mut all = self.paths.iter().flat_map(|path| path.route.next_hops());
        let new = all.find(|it| it.readiness.get() != Readiness::Resolved);
        new.inspect(|it| it.readiness.set(Readiness::Awaited)).is_some()
    }

    /// The multipath set.
    pub(crate) fn members(&self) -> impl Iterator<Item = &Path<K>> {
        self.paths.iter().filter(|path| path.verdict.is_member())
    }

    pub(crate) fn best(&self) -> Option<&Path<K>> {
        self.paths.iter().find(|path| path.verdict == Verdict::Best)
    }

    /// The path that neighbours are told of.
    pub(crate) fn advertised(&self) -> Option<&Path<K>> {
        self.paths.iter().find(|path| path.verdict == Verdict::Announced).or_else(|| self.best())
    }
}

/// The routes of the families that share one kind of key.
pub struct Table<K: Key> {
    index: K::Index,
    destinations: Slab<Destination<K>>,
    marked: VecDeque<DestinationId>,
    pub(super) scan: Scan,
    /// Counts the changes that start a scan.
    pub(super) epoch: u64,
    /// The bytes that may have become unused since the last sweep.
    pub(super) garbage: usize,
}

impl<K: Key> Default for Table<K> {
    fn default() -> Self {
        let (index, destinations, marked, scan, epoch, garbage) = Default::default();
        Self { index, destinations, marked, scan, epoch, garbage }
    }
}

impl Table<IpNet> {
    /// A prefix and those inside it, in order.
    pub(crate) fn within(
        &self,
        prefix: IpNet,
    ) -> impl Iterator<Item = (DestinationId, &Destination<IpNet>)> {
        self.index.children(&prefix).filter_map(|(_, &id)| Some((id, self.destination(id)?)))
    }

    /// The prefixes that cover this one, shortest first.
    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = &Destination<IpNet>> {
        self.index.cover_values(&prefix).filter_map(|&id| self.destination(id))
    }
}

impl<K: Key> Table<K> {
    /// The number of destinations.
    pub fn count(&self) -> usize {
        self.destinations.len()
    }

    /// The number of a destination.
    pub fn find(&self, key: K) -> Option<DestinationId> {
        self.index.find(key)
    }

    /// The destination with a key.
    pub fn get(&self, key: K) -> Option<&Destination<K>> {
        self.destination(self.find(key)?)
    }

    /// A destination by its number.
    pub(crate) fn destination(&self, id: DestinationId) -> Option<&Destination<K>> {
        self.destinations.get(id.0 as usize)
    }

    /// The route of one peer's path, even if its session has just ended.
    pub fn route(&self, peer: PeerId, named: K::Nlri) -> Option<&Rc<Route>> {
        let destination = self.destination(self.index.find(K::split(named).0)?)?;
        destination.paths.iter().find(|path| path.is(peer, named)).map(|path| &path.route)
    }

    /// The destinations in order, from the start or from after one.
    pub fn after(&self, last: Option<K>) -> impl Iterator<Item = (DestinationId, &Destination<K>)> {
        self.index.after(last).filter_map(|id| Some((id, self.destination(id)?)))
    }

    /// Has a destination decided again, and returns whether the table has it.
    pub(crate) fn reconsider(&mut self, key: K) -> bool {
        self.index.find(key).inspect(|&id| self.mark(id)).is_some()
    }

    /// Adds, replaces or removes a peer's path. Returns whether the table has it now, which it does
    /// not if the destination has too many.
    pub(crate) fn set(
        &mut self,
        peer: PeerId,
        named: K::Nlri,
        route: Option<Rc<Route>>,
        work: &Work,
    ) -> bool {
        let (key, path_id, _, fields) = K::split(named);
        let Some(route) = route else {
            let Some(id) = self.index.find(key) else { return false };
            let paths = &mut self.destinations[id.0 as usize].paths;
            work.add(paths.len() / 16);
            if let Some(at) = paths.iter().position(|path| path.is(peer, named)) {
                self.garbage += refund(key, &paths.remove(at).route);
                self.mark(id);
            }
            return false;
        };
        let id = self.index.find_or_add(key, || {
            let new = Destination { key, paths: SmallVec::new(), is_marked: false };
            DestinationId(self.destinations.insert(new) as u32)
        });
        let paths = &mut self.destinations[id.0 as usize].paths;
        work.add(paths.len() / 16);
        self.scan.cover(id, self.epoch);
        route.peer.footprints[usize::from(key.underlay().is_none())].insert(id);
        route.next_hops().for_each(|next_hop| next_hop.footprint.insert(id));
        match paths.iter_mut().find(|path| path.is(peer, named)) {
            Some(same) if Rc::ptr_eq(&same.route, &route) && same.fields == fields => return true,
            Some(old) => {
                self.garbage += refund(key, &old.route);
                charge(key, &route);
                (old.route, old.fields) = (route, fields);
            }
            None => {
                let from_peer = || paths.iter().filter(|path| path.route.peer.id == peer).count();
                let gap = (0..).zip(paths.iter()).position(|(number, path)| path.number != number);
                let at = gap.unwrap_or(paths.len());
                if at >= u16::MAX.into()
                    || paths.len() >= MAX_PATHS_FROM_PEER && from_peer() >= MAX_PATHS_FROM_PEER
                {
                    return false;
                }
                charge(key, &route);
                let (number, verdict) = (at as u16, Verdict::Pending);
                paths.insert(at, Path { route, path_id, number, verdict, fields });
            }
        }
        self.mark(id);
        true
    }

    fn mark(&mut self, id: DestinationId) {
        if !std::mem::replace(&mut self.destinations[id.0 as usize].is_marked, true) {
            self.marked.push_back(id);
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.marked.is_empty() || self.scan.is_busy()
    }

    /// Marks the destinations that have a void path or a changed next hop, for one slice.
    pub(crate) fn scan(&mut self) {
        let work = Work::default();
        while !work.is_spent()
            && let Some((block, visited_in)) = self.scan.next(self.epoch)
        {
            work.add(1);
            for index in block {
                let Some(destination) = self.destinations.get(index) else { continue };
                let next_hops = || destination.paths.iter().flat_map(|path| path.route.next_hops());
                work.add(1 + destination.weight() / 16);
                if self.scan.everything_in > visited_in
                    || destination.current().count() < destination.paths.len()
                    || next_hops().any(|next_hop| next_hop.changed_in.get() > visited_in)
                {
                    self.mark(DestinationId(index as u32));
                }
            }
        }
    }

    /// The next marked destination, without its void paths. Once the caller has judged the others and
    /// acted on the outcome, it calls [`Self::forget_if_empty`].
    pub(crate) fn take_marked(&mut self) -> Option<(DestinationId, &mut Destination<K>)> {
        let id = self.marked.pop_front()?;
        let destination = &mut self.destinations[id.0 as usize];
        let key = destination.key;
        destination.is_marked = false;
        destination.paths.retain(|path| {
            let is_void = path.is_void(key);
            self.garbage += if is_void { refund(key, &path.route) } else { 0 };
            !is_void
        });
        Some((id, destination))
    }

    /// Removes a destination that has no path left, which frees its number.
    pub(crate) fn forget_if_empty(&mut self, id: DestinationId) {
        if self.destination(id).is_some_and(|destination| destination.paths.is_empty()) {
            self.index.forget(self.destinations.remove(id.0 as usize).key);
        }
    }
}

fn family_number(key: impl Key) -> usize {
    key.underlay().map_or(2, |prefix| usize::from(prefix.addr().is_ipv6()))
}

/// Counts a new path against its peer.
fn charge(key: impl Key, Route { peer, size, .. }: &Route) {
    peer.paths_by_family[family_number(key)].update(|count| count + 1);
    peer.paths.update(|count| count + 1);
    peer.bytes.update(|bytes| bytes + *size as u64);
}

/// Counts a path less, and returns the bytes that may now be garbage.
fn refund(key: impl Key, Route { peer, size, .. }: &Route) -> usize {
    peer.paths_by_family[family_number(key)].update(|count| count - 1);
    peer.paths.update(|count| count - 1);
    peer.bytes.update(|bytes| bytes - *size as u64);
    size + 1
}
