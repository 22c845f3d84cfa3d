//! What is advertised of the destinations of one kind of key, and to whom.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use super::adj_rib_out::{AdjRibOut, Batch, Hold};
use super::advert::{Advert, AdvertRules};
use super::adverts::{Adverts, Entry};
use super::bundles::{Context, Sources};
use super::damping::Damping;
use super::ledger::Pages;
use super::marks::Marks;
use super::settings::ExportSettings;
use super::shunned::Upstreams;
use crate::intern::Interner;
use crate::rib::{Destination, Table};
use crate::route::{DestinationId, Key, Outcomes, PeerId, Route};
use crate::work::Work;

/// The adverts of one of the RIB's tables, and each peer's Adj-RIB-Out.
pub struct ExportTable<K: Key> {
    pub(super) adverts: Adverts<K>,
    pub(super) peers: BTreeMap<PeerId, AdjRibOut<K>>,
    damping: Damping,
    /// The one copy of each advert.
    pub interner: Interner<Rc<Advert>>,
    pub upstreams: Upstreams,
    pages: Pages,
    /// The destinations that are due for every peer, from the next flush on.
    for_all: Marks,
    /// Whether peers may have routes from before a restart.
    pub(super) is_restarting: bool,
}

impl<K: Key> Default for ExportTable<K> {
    fn default() -> Self {
        let (adverts, peers, damping, interner, pages, for_all, is_restarting, upstreams) =
            Default::default();
        Self { adverts, peers, damping, interner, pages, for_all, is_restarting, upstreams }
    }
}

impl<K: Key> ExportTable<K> {
    /// Takes a peer's settings, which may be its first.
    pub(super) fn take_settings(&mut self, new: &Rc<ExportSettings>) {
        let Some(known) = self.peers.get_mut(&new.peer.id) else {
            return self.peers.extend(AdjRibOut::new(new.clone()).map(|it| (new.peer.id, it)));
        };
        let old = std::mem::replace(&mut known.settings, new.clone());
        let families = new.options.families.iter().filter(|it| K::FAMILIES.contains(it));
        let moved = families.filter(|&it| old.own_next_hop(it) != new.own_next_hop(it));
        moved.for_each(|family| *known.moves.of(family) += 1);
        known.needs_review = true;
    }

    /// Looks at every destination again for the peers that pass a test, and sends what has changed.
    pub(super) fn review(&mut self, test: impl Fn(&ExportSettings) -> bool) {
        self.peers.values_mut().for_each(|to| to.needs_review |= test(&to.settings));
    }

    /// Notes for each peer whether it may be sent an announced default.
    pub fn note_audience(&self, key: K, route: &Rc<Route>, outcomes: &Outcomes, work: &Work) {
        work.add(self.peers.len());
        for AdjRibOut { settings: to, .. } in self.peers.values() {
            let hears = to.admits(key, route, outcomes, work).is_some();
            to.peer.hears_default[usize::from(key.family(false).is_ipv4())].set(hears);
        }
    }

    /// Takes the outcome of a decision.
    #[inline]
    pub fn decided(
        &mut self,
        (id, destination): (DestinationId, &Destination<K>),
        new: Option<Entry<K>>,
        rules: &AdvertRules,
        when: (Instant, &Work),
    ) {
        if rules.damps_paths && new.is_some() {
            self.adverts.paths.update((id, destination), &mut self.interner, rules, when);
        } else {
            self.adverts.paths.remove(id);
        }
        self.set_advert((id, destination.key), new, rules, when);
    }

    fn set_advert(
        &mut self,
        (id, key): (DestinationId, K),
        new: Option<Entry<K>>,
        rules: &AdvertRules,
        (now, work): (Instant, &Work),
    ) {
        let old = self.adverts.get(id).cloned();
        let Some((mut new, fields)) = new else {
            self.damping.cancel(id);
            if let Some(&(_, fields)) = old.as_ref() {
                work.add(self.peers.len() / 4);
                self.peers
                    .values_mut()
                    .for_each(|to| to.forget((id, key), fields, &mut self.pages, work));
                self.adverts.set((id, key), None);
                // A peer may have it from before the restart, though it was not sent it since.
                if self.is_restarting && old.is_some_and(|it| it.0.route.next_hop.is_none()) {
                    self.adverts.released.push((key, fields));
                }
            }
            return;
        };
        let old = old.filter(|(_, before)| *before == fields).map(|(old, _)| old);
        // RFC 7311's metric is always exact. AMetric's follows a cost only in steps.
        if let (Some(old), Some(ametric)) = (&old, &rules.decision.ametric)
            && old.route == new.route
            && new.route.attributes.aigp.is_none()
            && (1..ametric.update_threshold.into()).contains(&old.distance.abs_diff(new.distance))
        {
            new = self.interner.intern(Advert { distance: old.distance, ..Advert::clone(&new) });
        }
        if let Some(old) = old.filter(|old| old.resembles(&new, rules.decision.fare, work)) {
            let sums = self.damping.filter(id, old.sums, new.sums, rules, now);
            if sums != new.sums {
                work.add(2);
                new = self.interner.intern(Advert { sums, ..Advert::clone(&new) });
            }
            let is_same = Rc::ptr_eq(&old, &new);
            work.add(self.peers.len() / if is_same { 32 } else { 8 });
            for to in self.peers.values_mut() {
                if to.settings.sends_every_path(key)
                    || !is_same && to.settings.tells_apart(key, &old, &new)
                {
                    to.pending.insert(id);
                }
            }
        } else {
            self.damping.cancel(id);
            self.for_all.insert(id);
        }
        self.adverts.set((id, key), Some((new, fields)));
    }

    /// Notes that a destination from before a restart has been decided, while the restart still waits.
    pub fn release(&mut self, id: Option<DestinationId>, key: K, fields: K::Fields) {
        id.into_iter().for_each(|id| self.for_all.insert(id));
        self.adverts.released.push((key, fields));
    }

    /// Whether a destination is advertised, to any peer that may have it.
    pub fn is_advertised(&self, id: DestinationId) -> bool {
        self.adverts.get(id).is_some()
    }

    /// Has a path that a peer got from elsewhere replaced or withdrawn. Returns `false` if the destination is
    /// not advertised, and nothing is done.
    pub(super) fn adopt(&mut self, peer: PeerId, id: DestinationId) -> bool {
        let to = self.peers.get_mut(&peer).filter(|_| self.adverts.get(id).is_some());
        to.map(|to| to.adopt(id, &mut self.pages)).is_some()
    }

    /// Sends a destination again to the peers that know it by a label.
    pub fn relabel(&mut self, id: DestinationId, key: K, work: &Work) {
        work.add(self.peers.len() / 16);
        let labeled = self.peers.values_mut().filter(|to| to.settings.family(key).is_labeled());
        labeled.for_each(|to| to.pending.insert(id));
    }

    /// Ends one slice of the hold-downs that are over, and tells each peer of what is due for all.
    pub(super) fn prepare(&mut self, table: &Table<K>, rules: &AdvertRules, now: Instant) {
        let work = Work::default();
        while !work.is_spent()
            && let Some((id, sums)) = self.damping.expired(rules, now)
        {
            work.add(1);
            let (entry, destination) = (self.adverts.get(id), table.destination(id));
            if let (Some(sums), Some((old, fields)), Some(to)) = (sums, entry, destination) {
                work.add(3);
                let new = (self.interner.intern(Advert { sums, ..Advert::clone(old) }), *fields);
                self.set_advert((id, to.key), Some(new), rules, (now, &work));
            }
        }
        while !work.is_spent()
            && let Some(id) = self.adverts.paths.holds.expired(rules, now)
        {
            work.add(1 + self.peers.len() / 8);
            // A destination that waits for a decision is looked at then.
            let known = table.destination(id).filter(|_| self.adverts.paths.get(id).is_some());
            if let Some(to) = known.filter(|it| !it.is_marked()) {
                self.adverts.paths.update((id, to), &mut self.interner, rules, (now, &work));
                let peers =
                    self.peers.values_mut().filter(|it| it.settings.sends_every_path(to.key));
                peers.for_each(|peer| peer.pending.insert(id));
            }
        }
        let for_all = std::mem::take(&mut self.for_all);
        self.peers.values_mut().for_each(|to| to.pending.insert_marks(&for_all));
    }

    /// When a hold-down next ends.
    pub(super) fn deadline(&self, rules: &AdvertRules) -> Option<Instant> {
        let holds = [&self.damping.holds, &self.adverts.paths.holds];
        holds.iter().filter_map(|it| it.deadline(rules)).chain(self.upstreams.deadline()).min()
    }

    /// Whether something is due for a peer.
    pub(super) fn has_work(&self, id: PeerId, hold: Hold) -> bool {
        self.peers.get(&id).is_some_and(|to| to.has_work(hold, &self.adverts))
    }

    /// Adds some of what is due for a peer to its batch.
    pub(super) fn fill(
        &mut self,
        id: PeerId,
        batch: &mut Batch,
        table: &Table<K>,
        cx: Context<'_>,
    ) {
        let adverts = &self.adverts;
        if let Some(to) = self.peers.get_mut(&id).filter(|to| to.has_work(batch.hold, adverts)) {
            to.fill(batch, &Sources { table, adverts, cx }, &mut self.pages);
        }
    }

    /// The number of destinations that a peer has been sent.
    pub(super) fn advertised(&self, id: PeerId) -> usize {
        self.peers.get(&id).map_or(0, |to| to.ledger.destinations())
    }

    pub(super) fn start_sweep(&mut self) {
        self.interner.start_sweep();
        self.pages.start_sweep();
    }

    pub(super) fn sweep(&mut self, work: &Work) -> bool {
        self.interner.sweep(work) && self.pages.sweep(work)
    }
}
