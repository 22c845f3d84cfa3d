//! Tracking the VTEPs of EVPN routes.
//!
//! Every session may bring every VTEP, and how a VTEP is reached depends on no session. So each address
//! is resolved once, and again only when a route that covers it has changed.

use std::collections::BTreeSet;
use std::rc::{Rc, Weak};

use ipnet::IpNet;

use crate::net::PrefixMap;
use crate::rib::{Rib, Table};
use crate::route::{NextHop, NextHopKey, Resolution};

/// The paths and next hops that one slice looks at.
const SLICE: usize = 1024;

/// Resolves a VTEP, and tells how many paths that looked at.
type Track<'a> = &'a dyn Fn(&Table<IpNet>, NextHopKey) -> (Resolution, usize);

/// The next hops of EVPN routes, by address.
#[derive(Default)]
pub struct Vteps {
    all: PrefixMap<Vec<Weak<NextHop>>>,
    due: BTreeSet<IpNet>,
    /// Where the next slice begins, so that churn does not starve the high addresses.
    cursor: IpNet,
}

impl Vteps {
    /// Resolves a new next hop, as another session's is if there is one.
    pub(super) fn add(&mut self, new: &Rc<NextHop>, rib: &mut Rib, track: Track<'_>) {
        let alike = self.all.entry(new.key.addresses.address.to_canonical().into()).or_default();
        let known = alike.iter().find_map(Weak::upgrade).map(|it| it.resolution().clone());
        let resolution = known.unwrap_or_else(|| track(&rib.prefixes, new.key).0);
        rib.set_resolution(new, resolution, true);
        alike.push(Rc::downgrade(new));
    }

    /// Has the VTEPs inside a prefix resolved again.
    pub(super) fn mark(&mut self, prefix: IpNet) {
        if !self.all.is_empty() {
            self.due.extend(self.all.children(&prefix).map(|(vtep, _)| vtep));
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.due.is_empty()
    }

    /// Resolves one slice of the VTEPs that are due.
    pub(super) fn update(&mut self, rib: &mut Rib, track: Track<'_>) {
        let mut work = 0;
        while work < SLICE
            && let later = self.due.range(self.cursor..).find(|&&it| it != self.cursor)
            && let Some(&vtep) = later.or(self.due.first())
        {
            self.due.remove(&vtep);
            self.cursor = vtep;
            let alike = self.all.get(&vtep).into_iter().flatten().filter_map(Weak::upgrade);
            let alike: Vec<_> = alike.collect();
            let Some(first) = alike.first() else { continue };
            let (resolution, paths) = track(&rib.prefixes, first.key);
            alike.iter().for_each(|it| rib.set_resolution(it, resolution.clone(), false));
            work += paths + alike.len();
        }
    }

    /// Forgets the next hops that the RIB has freed.
    pub fn sweep(&mut self) {
        self.all.values_mut().for_each(|alike| alike.retain(|it| it.strong_count() > 0));
        self.all.retain(|_, alike| !alike.is_empty());
    }
}
