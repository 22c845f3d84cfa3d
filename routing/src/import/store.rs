//! One copy of each route and each next hop, however many paths have it.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::intern::Interner;
use crate::net::Ends;
use crate::route::{NextHop, NextHopKey, Route};

/// The routes and next hops of every family.
#[derive(Default)]
pub struct Store {
    routes: Interner<Rc<Route>>,
    next_hops: BTreeMap<NextHopKey, Rc<NextHop>>,
    /// The next hops that have yet to be resolved for the first time.
    pub(crate) unresolved: Vec<Rc<NextHop>>,
    /// How many next hops each session has, and how many legs.
    counts: BTreeMap<(Ends, bool), usize>,
    /// Whether a route has been made since the last sweep. It may be in no path.
    pub(crate) has_grown: bool,
}

impl Store {
    pub(crate) fn intern(&mut self, route: Route) -> Rc<Route> {
        self.has_grown = true;
        self.routes.intern(route)
    }

    /// `None` if the next hop is new, and its session has `most` already.
    pub(crate) fn next_hop(&mut self, key: NextHopKey, most: usize) -> Option<Rc<NextHop>> {
        if let Some(known) = self.next_hops.get(&key) {
            return Some(known.clone());
        }
        *Some(self.counts.entry(key.account()).or_default()).filter(|count| **count < most)? += 1;
        let new = Rc::new(NextHop::new(key));
        self.unresolved.push(new.clone());
        self.next_hops.insert(key, new.clone());
        Some(new)
    }

    pub(crate) fn underlay_next_hops(&self) -> Vec<Rc<NextHop>> {
        self.next_hops.values().filter(|it| !it.key.is_vtep).cloned().collect()
    }

    /// Frees the routes and next hops that no path has any more.
    pub(crate) fn sweep(&mut self) {
        self.routes.sweep();
        self.next_hops.retain(|_, next_hop| Rc::strong_count(next_hop) > 1);
        (self.counts, self.has_grown) = Default::default();
        for key in self.next_hops.keys() {
            *self.counts.entry(key.account()).or_default() += 1;
        }
    }
}
