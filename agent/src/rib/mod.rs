//! The routing table: every accepted path, and what selection made of it.
//!
//! A change only marks its prefix. The router then takes marked prefixes a few at a time, so many
//! changes to one prefix cost one decision. What affects many prefixes at once, such as a lost
//! session or a next hop that resolves differently, starts a scan that is taken in the same way.

mod evpn;
mod import;
mod legs;
mod route;
mod select;
mod vetting;

use std::collections::VecDeque;
use std::rc::Rc;

pub use evpn::{EvpnChange, EvpnEntry, EvpnPath, EvpnTable};
use foldhash::HashMap;
pub use import::Import;
use ipnet::IpNet;
pub use legs::{Instructions, LegState};
pub use route::{
    Constraints, Ending, Ends, NextHop, NextHopKey, Peer, PeerId, PeerRules, Reach, Resolution,
    Route,
};
pub use select::{Candidate, Verdict, select};
use slab::Slab;
use smallvec::SmallVec;

use crate::config::Config;
use crate::intern::Interner;
use crate::net::{Families, Family, PrefixMap};
use crate::wire::{Attributes, EvpnRoute, Nlri};

/// The most paths to one prefix from one peer.
const MAX_PATHS_FROM_PEER: usize = 1024;
/// The most next hops from one session. Each is resolved again when the host changes.
const MAX_NEXT_HOPS: usize = 1 << 16;
/// The bytes of replaced attributes at which they are swept out.
const MAX_GARBAGE: usize = 64 << 20;
/// The prefixes that a scan looks at in one call.
const SCAN_STEP: usize = 1 << 12;

/// Names a prefix for as long as it is in the table. The numbers are small and dense.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DestinationId(pub u32);

/// One way to a prefix.
#[derive(Debug)]
pub struct Path {
    /// The route.
    pub route: Rc<Route>,
    /// The peer's ADD-PATH identifier.
    pub path_id: u32,
    /// Unique among the prefix's paths, for passing it on with ADD-PATH.
    pub number: u16,
    /// What selection made of it.
    pub verdict: Verdict,
}

impl Path {
    fn is_void(&self, prefix: IpNet) -> bool {
        self.route.peer.void.get().contains(self.route.family(prefix))
    }

    /// Whether an announcement or a withdrawal from a peer means this path.
    fn is(&self, peer: PeerId, named: Nlri) -> bool {
        (self.path_id, self.route.peer.id, self.route.label.is_some())
            == (named.path_id, peer, named.label.is_some())
    }
}

/// A prefix and its paths.
#[derive(Debug)]
pub struct Destination {
    /// The prefix.
    pub prefix: IpNet,
    /// The paths, by number.
    pub paths: SmallVec<[Path; 4]>,
    marked: bool,
}

impl Destination {
    /// The paths whose session has not ended.
    pub fn current(&self) -> impl Iterator<Item = &Path> {
        self.paths.iter().filter(|path| !path.is_void(self.prefix))
    }
}

/// A pass over all prefixes, which may begin anywhere.
#[derive(Default)]
struct Scan {
    position: usize,
    /// Where it wraps around. Prefixes beyond are newer than the scan.
    end: usize,
    left: usize,
    /// Whether every prefix is marked, and not only those with a void path or a changed next hop.
    everything: bool,
    /// Next hops that changed in this epoch or earlier have been dealt with.
    settled: u64,
    epoch: u64,
}

/// The routing table.
#[derive(Default)]
pub struct Rib {
    /// The EVPN routes.
    pub evpn: EvpnTable,
    index: PrefixMap<DestinationId>,
    destinations: Slab<Destination>,
    routes: Interner<Rc<Route>>,
    next_hops: HashMap<NextHopKey, Rc<NextHop>>,
    new_next_hops: Vec<Rc<NextHop>>,
    marked: VecDeque<DestinationId>,
    scan: Scan,
    /// The bytes that may have become unused since the last sweep.
    garbage: usize,
    /// How many next hops each session has, and how many legs.
    next_hop_counts: HashMap<(Ends, bool), usize>,
}

impl Rib {
    /// The number of prefixes.
    pub fn prefixes(&self) -> usize {
        self.index.len()
    }

    /// A prefix by its number.
    pub fn destination(&self, id: DestinationId) -> Option<&Destination> {
        self.destinations.get(id.0 as usize)
    }

    /// Exactly this prefix.
    pub fn get(&self, prefix: IpNet) -> Option<&Destination> {
        self.destination(*self.index.get(&prefix)?)
    }

    /// The route of one peer's path.
    pub fn path(&self, peer: PeerId, named: Nlri) -> Option<&Rc<Route>> {
        self.get(named.prefix)?.current().find(|path| path.is(peer, named)).map(|path| &path.route)
    }

    /// The prefixes that cover this one, shortest first.
    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = &Destination> {
        self.index.cover_values(&prefix).filter_map(|&id| self.destination(id))
    }

    /// The prefixes in order, from the start or from after one.
    pub fn after(
        &self,
        last: Option<IpNet>,
    ) -> impl Iterator<Item = (DestinationId, &Destination)> {
        let entries =
            last.map_or_else(|| self.index.iter(), |last| self.index.iter_from(&last, false));
        entries.filter_map(|(_, &id)| Some((id, self.destination(id)?)))
    }

    fn intern(&mut self, route: Route) -> Rc<Route> {
        self.garbage += 1;
        self.routes.intern(route)
    }

    /// `None` if the session has too many.
    fn next_hop(&mut self, key: NextHopKey, most: usize) -> Option<Rc<NextHop>> {
        if let Some(known) = self.next_hops.get(&key) {
            return Some(known.clone());
        }
        let count = self.next_hop_counts.entry(key.account()).or_default();
        if *count >= most {
            return None;
        }
        *count += 1;
        let new = Rc::new(NextHop::new(key));
        self.new_next_hops.push(new.clone());
        self.next_hops.insert(key, new.clone());
        Some(new)
    }

    /// Adds or replaces a path. Returns `false` if the prefix has too many.
    fn announce(&mut self, named @ Nlri { prefix, path_id, .. }: Nlri, route: Rc<Route>) -> bool {
        let id = *self.index.entry(prefix).or_insert_with(|| {
            let new = Destination { prefix, paths: SmallVec::new(), marked: false };
            DestinationId(self.destinations.insert(new) as u32)
        });
        let paths = &mut self.destinations[id.0 as usize].paths;
        let peer = route.peer.clone();
        match paths.iter_mut().find(|path| path.is(peer.id, named)) {
            Some(same) if Rc::ptr_eq(&same.route, &route) => return true,
            Some(old) => self.garbage += std::mem::replace(&mut old.route, route.clone()).refund(),
            None => {
                let from_peer =
                    || paths.iter().filter(|path| path.route.peer.id == peer.id).count();
                let gap = (0..).zip(paths.iter()).position(|(number, path)| path.number != number);
                let at = gap.unwrap_or(paths.len());
                if at >= u16::MAX.into()
                    || paths.len() >= MAX_PATHS_FROM_PEER && from_peer() >= MAX_PATHS_FROM_PEER
                {
                    return false;
                }
                paths.insert(
                    at,
                    Path {
                        route: route.clone(),
                        path_id,
                        number: at as u16,
                        verdict: Verdict::Pending,
                    },
                );
            }
        }
        route.charge();
        self.mark(id);
        true
    }

    fn withdraw(&mut self, peer: PeerId, named: Nlri) {
        let Some(&id) = self.index.get(&named.prefix) else { return };
        let paths = &mut self.destinations[id.0 as usize].paths;
        if let Some(at) = paths.iter().position(|path| path.is(peer, named)) {
            self.garbage += paths.remove(at).route.refund();
            self.mark(id);
        }
    }

    /// Removes a session's paths in these families.
    pub fn void(&mut self, peer: &Peer, families: Families) {
        peer.void.update(|before| before.iter().chain(families.iter()).collect());
        if peer.paths() > 0 {
            self.start_scan();
            if families.contains(Family::Evpn) {
                self.evpn.reconsider_all();
            }
        }
    }

    /// Has every prefix decided again.
    pub fn reconsider_all(&mut self) {
        self.scan.everything = true;
        self.evpn.reconsider_all();
        self.start_scan();
    }

    /// The next hops that have yet to be resolved for the first time.
    pub fn take_new_next_hops(&mut self) -> Vec<Rc<NextHop>> {
        std::mem::take(&mut self.new_next_hops)
    }

    /// Every next hop.
    pub fn next_hops(&self) -> impl Iterator<Item = &Rc<NextHop>> {
        self.next_hops.values()
    }

    /// Records how a next hop resolves. The prefixes of a new one are marked already.
    pub fn set_resolution(&mut self, next_hop: &NextHop, resolution: Resolution, is_new: bool) {
        if next_hop.resolution.replace(resolution) != *next_hop.resolution() && !is_new {
            self.start_scan();
            next_hop.changed_in.set(self.scan.epoch);
        }
    }

    fn start_scan(&mut self) {
        self.scan.end = self.destinations.capacity();
        self.scan.left = self.scan.end;
        self.scan.epoch += 1;
    }

    fn mark(&mut self, id: DestinationId) {
        if !std::mem::replace(&mut self.destinations[id.0 as usize].marked, true) {
            self.marked.push_back(id);
        }
    }

    /// Whether any prefix may be waiting for a decision.
    pub fn is_busy(&self) -> bool {
        !self.marked.is_empty() || self.scan.left > 0
    }

    /// Takes a scan one step further.
    pub fn scan(&mut self) {
        let steps = self.scan.left.min(SCAN_STEP);
        for _ in 0..steps {
            self.scan.position = (self.scan.position + 1) % self.scan.end;
            let Some(destination) = self.destinations.get(self.scan.position) else { continue };
            let next_hops = || destination.paths.iter().flat_map(|path| path.route.next_hops());
            if self.scan.everything
                || destination.current().count() < destination.paths.len()
                || next_hops().any(|next_hop| next_hop.changed_in.get() > self.scan.settled)
            {
                self.mark(DestinationId(self.scan.position as u32));
            }
        }
        self.scan.left -= steps;
        if self.scan.left == 0 {
            self.scan.settled = self.scan.epoch;
            self.scan.everything = false;
        }
    }

    /// Selects among the paths of the next marked prefix. Once the caller has acted on the
    /// outcome, it calls [`Self::forget_if_empty`].
    pub fn decide_next(&mut self, config: &Config) -> Option<DestinationId> {
        let id = self.marked.pop_front()?;
        let destination = &mut self.destinations[id.0 as usize];
        let prefix = destination.prefix;
        destination.marked = false;
        destination.paths.retain(|path| {
            let is_void = path.is_void(prefix);
            if is_void {
                self.garbage += path.route.refund();
            }
            !is_void
        });
        let candidates = destination.paths.iter().map(|path| Candidate {
            route: &path.route,
            path_id: path.path_id,
            cost: path.route.resolution().map_or(Ok(0), |to| to.cost_for(prefix)),
        });
        let verdicts = select(&candidates.collect::<SmallVec<[_; 8]>>(), config);
        for (path, verdict) in destination.paths.iter_mut().zip(verdicts) {
            path.verdict = verdict;
        }
        Some(id)
    }

    /// Selects among the paths of the next EVPN route that has changed.
    pub fn decide_next_evpn(&mut self, config: &Config) -> Option<EvpnChange> {
        self.evpn.decide_next(config, &mut self.garbage)
    }

    /// Originates an EVPN route, or without attributes stops doing so.
    pub fn originate_evpn(
        &mut self,
        local: &Rc<Peer>,
        route: EvpnRoute,
        attributes: Option<Attributes>,
    ) {
        self.garbage += match attributes {
            Some(attributes) => {
                let shared = self.intern(Route::plain(local.clone(), None, attributes));
                self.evpn.announce(route, shared)
            }
            None => self.evpn.withdraw(local.id, &route.0),
        };
    }

    /// Removes a prefix that has no path left, which frees its number.
    pub fn forget_if_empty(&mut self, id: DestinationId) {
        if self.destination(id).is_some_and(|destination| destination.paths.is_empty()) {
            self.index.remove(&self.destinations.remove(id.0 as usize).prefix);
        }
    }

    /// Whether so much may be unused that a sweep should not wait for its turn.
    pub fn needs_sweep(&self) -> bool {
        self.garbage > MAX_GARBAGE
    }

    /// Frees the routes and next hops that no path has any more.
    pub fn sweep(&mut self) {
        if std::mem::take(&mut self.garbage) > 0 {
            self.routes.sweep();
            self.next_hops.retain(|_, next_hop| Rc::strong_count(next_hop) > 1);
            self.next_hop_counts.clear();
            for key in self.next_hops.keys() {
                *self.next_hop_counts.entry(key.account()).or_default() += 1;
            }
        }
    }
}
