//! What is advertised of the destinations of one kind of key, and to whom.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use super::adj_rib_out::{AdjRibOut, Batch, Marks};
use super::advert::{Advert, AdvertRules};
use super::bundles::{Adverts, Context, Sources};
use super::damping::Damping;
use super::settings::ExportSettings;
use crate::intern::Interner;
use crate::rib::Table;
use crate::route::{DestinationId, Key, PeerId};

/// The adverts of one of the RIB's tables, and each peer's Adj-RIB-Out.
pub struct ExportTable<K: Key> {
    pub(super) adverts: Adverts<K>,
    pub(super) peers: BTreeMap<PeerId, AdjRibOut<K>>,
    pub(super) damping: Damping,
    /// The one copy of each advert.
    pub interner: Interner<Rc<Advert>>,
    /// The destinations that every peer is to be sent, from the next flush on.
    for_all: Marks,
}

impl<K: Key> Default for ExportTable<K> {
    fn default() -> Self {
        let (adverts, peers, damping, interner, for_all) = Default::default();
        Self { adverts, peers, damping, interner, for_all }
    }
}

impl<K: Key> ExportTable<K> {
    /// Takes a peer's settings, and sends everything again to the peers that pass a test.
    pub(super) fn resend(
        &mut self,
        new: Option<&Rc<ExportSettings>>,
        test: impl Fn(&ExportSettings) -> bool,
    ) {
        match new.map(|new| (self.peers.get_mut(&new.peer.id), new.clone())) {
            Some((Some(known), new)) => known.settings = new,
            Some((None, new)) => {
                self.peers.extend(AdjRibOut::new(new).map(|it| (it.settings.peer.id, it)))
            }
            None => {}
        }
        let advertised = (0..).zip(&self.adverts).filter(|(_, advert)| advert.is_some());
        let everything = LazyCell::new(|| advertised.map(|(id, _)| DestinationId(id)).collect());
        for to in self.peers.values_mut().filter(|to| test(&to.settings)) {
            to.mark_all(&everything);
        }
    }

    /// Takes the outcome of a decision.
    pub fn decided(
        &mut self,
        (id, key): (DestinationId, K),
        new: Option<(Rc<Advert>, K::Fields)>,
        rules: &AdvertRules,
        now: Instant,
    ) {
        let index = id.0 as usize;
        if index >= self.adverts.len() {
            self.adverts.resize(index + 1, None);
        }
        let old = self.adverts[index].take();
        let Some((mut new, fields)) = new else {
            self.damping.cancel(id);
            if let Some((_, fields)) = old {
                self.peers.values_mut().for_each(|to| to.forget(id, key, fields));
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
        if let Some(old) = old.filter(|old| old.resembles(&new, rules.decision.fare)) {
            let sums = self.damping.filter(id, old.sums, new.sums, rules, now);
            if sums != new.sums {
                new = self.interner.intern(Advert { sums, ..Advert::clone(&new) });
            }
            for to in self.peers.values_mut() {
                if to.settings.sends_every_path(key) || to.settings.tells_apart(key, &old, &new) {
                    to.mark(id);
                }
            }
        } else {
            self.damping.cancel(id);
            self.for_all.insert(id);
        }
        self.adverts[index] = Some((new, fields));
    }

    /// Sends a destination again to the peers that know it by a label.
    pub fn relabel(&mut self, id: DestinationId, key: K) {
        let labeled = self.peers.values_mut().filter(|to| to.settings.family(key).is_labeled());
        labeled.for_each(|to| to.mark(id));
    }

    /// Ends the hold-downs that are over, and tells each peer of what all are to be sent.
    pub(super) fn prepare(&mut self, table: &Table<K>, rules: &AdvertRules, now: Instant) {
        while let Some((id, sums)) = self.damping.expired(now) {
            if let Some(((old, fields), to)) =
                self.adverts[id.0 as usize].clone().zip(table.destination(id))
            {
                let new = self.interner.intern(Advert { sums, ..Advert::clone(&old) });
                self.decided((id, to.key), Some((new, fields)), rules, now);
            }
        }
        let for_all = std::mem::take(&mut self.for_all);
        self.peers.values_mut().for_each(|to| to.mark_all(&for_all));
    }

    /// Adds some of what is due for a peer to its batch.
    pub(super) fn fill(
        &mut self,
        id: PeerId,
        batch: &mut Batch,
        table: &Table<K>,
        cx: Context<'_>,
    ) {
        if let Some(to) = self.peers.get_mut(&id).filter(|to| to.has_work(batch.hold)) {
            to.fill(batch, &Sources { table, adverts: &self.adverts, cx });
        }
    }

    /// The number of destinations that a peer has been sent.
    pub(super) fn advertised(&self, id: PeerId) -> usize {
        self.peers.get(&id).map_or(0, |to| to.advertised.count_ones(..))
    }
}
