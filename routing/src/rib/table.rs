//! The destinations of one kind of key, with their paths.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::rc::Rc;

use ipnet::IpNet;
use slab::Slab;
use smallvec::SmallVec;

use super::Verdict;
use crate::route::{DestinationId, Index, Key, PeerId, Route};

/// The most paths to one destination from one peer.
const MAX_PATHS_FROM_PEER: usize = 1024;
/// The destinations that a scan looks at in one step.
const SCAN_STEP: usize = 1 << 12;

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
        self.paths.iter().map(|path| path.route.next_hops().count().max(1)).sum()
    }

    /// The multipath set.
    pub(crate) fn members(&self) -> impl Iterator<Item = &Path<K>> {
        self.paths.iter().filter(|path| path.verdict.is_member())
    }

    pub(crate) fn best(&self) -> Option<&Path<K>> {
        self.paths.iter().find(|path| path.verdict == Verdict::Best)
    }
}

/// A pass over all destinations, which may begin anywhere.
#[derive(Default)]
struct Scan {
    position: usize,
    /// Where the scan wraps around. Destinations beyond are newer than the scan.
    end: usize,
    left: usize,
    /// Whether it marks every destination, and not only those with a void path or a changed next hop.
    marks_all: bool,
    /// Next hops that changed in this epoch or earlier have been dealt with.
    settled: u64,
    epoch: u64,
}

/// The routes of the families that share one kind of key.
pub struct Table<K: Key> {
    index: K::Index,
    destinations: Slab<Destination<K>>,
    marked: VecDeque<DestinationId>,
    scan: Scan,
    /// The bytes that may have become unused since the last sweep.
    pub(super) garbage: usize,
}

impl<K: Key> Default for Table<K> {
    fn default() -> Self {
        let (index, destinations, marked, scan, garbage) = Default::default();
        Self { index, destinations, marked, scan, garbage }
    }
}

impl Table<IpNet> {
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

    /// Adds, replaces or removes a peer's path. Returns whether the table has it now, which it does
    /// not if the destination has too many.
    pub(crate) fn set(&mut self, peer: PeerId, named: K::Nlri, route: Option<Rc<Route>>) -> bool {
        let (key, path_id, _, fields) = K::split(named);
        let Some(route) = route else {
            let Some(id) = self.index.find(key) else { return false };
            let paths = &mut self.destinations[id.0 as usize].paths;
            if let Some(at) = paths.iter().position(|path| path.is(peer, named)) {
                self.garbage += refund(&paths.remove(at).route);
                self.mark(id);
            }
            return false;
        };
        let id = self.index.find_or_add(key, || {
            let new = Destination { key, paths: SmallVec::new(), is_marked: false };
            DestinationId(self.destinations.insert(new) as u32)
        });
        let paths = &mut self.destinations[id.0 as usize].paths;
        match paths.iter_mut().find(|path| path.is(peer, named)) {
            Some(same) if Rc::ptr_eq(&same.route, &route) && same.fields == fields => return true,
            Some(old) => {
                self.garbage += refund(&old.route);
                charge(&route);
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
                charge(&route);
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
        !self.marked.is_empty() || self.scan.left > 0
    }

    pub(super) fn start_scan(&mut self, epoch: u64, marks_all: bool) {
        let (end, marks_all) = (self.destinations.capacity(), self.scan.marks_all || marks_all);
        self.scan = Scan { end, left: end, epoch, marks_all, ..self.scan };
    }

    /// Takes a scan one step further.
    pub(crate) fn scan(&mut self) {
        let steps = self.scan.left.min(SCAN_STEP);
        for _ in 0..steps {
            self.scan.position = (self.scan.position + 1) % self.scan.end;
            let Some(destination) = self.destinations.get(self.scan.position) else { continue };
            let next_hops = || destination.paths.iter().flat_map(|path| path.route.next_hops());
            if self.scan.marks_all
                || destination.current().count() < destination.paths.len()
                || next_hops().any(|next_hop| next_hop.changed_in.get() > self.scan.settled)
            {
                self.mark(DestinationId(self.scan.position as u32));
            }
        }
        self.scan.left -= steps;
        if self.scan.left == 0 {
            (self.scan.settled, self.scan.marks_all) = (self.scan.epoch, false);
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
            self.garbage += if is_void { refund(&path.route) } else { 0 };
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

/// Counts a new path against its peer.
fn charge(Route { peer, attributes, .. }: &Route) {
    peer.paths.update(|count| count + 1);
    peer.bytes.update(|bytes| bytes + attributes.heap_size() as u64);
}

/// Counts a path less, and returns the bytes that may now be garbage.
fn refund(Route { peer, attributes, .. }: &Route) -> usize {
    let size = attributes.heap_size();
    peer.paths.update(|count| count - 1);
    peer.bytes.update(|bytes| bytes - size as u64);
    size + 1
}
