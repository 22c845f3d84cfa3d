//! Advertising routes.
//!
//! A change only sets a bit for each peer. Messages are encoded when a peer has room for them, from
//! the state at that time, so a slow peer skips what has changed again and costs no memory.

mod advert;
mod bundles;
mod damping;
mod evpn;
mod next_hop;
mod outbound;
mod rewrite;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use advert::Advert;
use bundles::Sources;
use bytes::Bytes;
use damping::Damping;
use ipnet::IpNet;
pub use outbound::Hold;
use outbound::{Marks, Outbound};
pub use rewrite::Audience;
use tokio::sync::mpsc;

use crate::config::{AdvertiseBandwidth, AdvertiseMnh, Config};
use crate::fib::Labels;
use crate::intern::Interner;
use crate::net::Family;
use crate::rib::{DestinationId, EvpnChange, PeerId, Rib};
use crate::wire::{Attributes, EvpnRoute, NextHop, Nlri};

/// The time after which a flush leaves the remaining peers for the next.
const SLICE: Duration = Duration::from_millis(1);

/// What is advertised, and to whom.
#[derive(Default)]
pub struct Export {
    /// By prefix number.
    adverts: Vec<Option<Rc<Advert>>>,
    interner: Interner<Rc<Advert>>,
    damping: Damping,
    /// The prefixes that every peer is to be sent, from the next flush on.
    for_all: Marks,
    /// The peer at which the last flush stopped.
    next_turn: Option<PeerId>,
    peers: BTreeMap<PeerId, (Outbound, mpsc::Sender<Bytes>)>,
}

impl Export {
    /// Starts advertising to a peer.
    pub fn add_peer(&mut self, audience: Audience, hold: Hold, outbox: mpsc::Sender<Bytes>) {
        let id = audience.peer.id;
        if audience
            .dialect
            .families
            .iter()
            .any(|family| family.is_ipv4() && !audience.has_own_next_hop(family))
        {
            let name = &audience.peer.name;
            tracing::warn!(
                neighbor = %name, "neighbour {name}: takes no IPv6 next hop for IPv4 routes, and the link has no IPv4 address"
            );
        }
        let claims = audience.claim.is_some();
        self.peers.insert(id, (Outbound::new(audience, hold), outbox));
        self.resend(|to| to.peer.id == id || claims && to.claim.is_some());
    }

    /// Stops advertising to a peer.
    pub fn remove_peer(&mut self, id: PeerId) {
        if self.peers.remove(&id).is_some_and(|(gone, _)| gone.audience.claim.is_some()) {
            self.resend(|to| to.claim.is_some());
        }
    }

    /// Takes a peer's present audience, and sends it everything again if that has changed.
    pub fn review(&mut self, new: Audience) {
        let id = new.peer.id;
        if let Some((outbound, _)) = self.peers.get_mut(&id).filter(|(old, _)| *old.audience != new)
        {
            let claims = outbound.audience.claim.or(new.claim).is_some();
            outbound.audience = new.into();
            self.resend(|to| to.peer.id == id || claims && to.claim.is_some());
        }
    }

    /// Sends a peer all its routes of a family again.
    pub fn refresh(&mut self, id: PeerId, family: Family) {
        self.change(id, |outbound| match family {
            Family::Evpn => outbound.evpn.resend(),
            _ => outbound.refresh_asked.insert(family),
        });
    }

    /// Asks a peer for all its routes again.
    pub fn ask_for_refresh(&mut self, id: PeerId) {
        self.change(id, |outbound| outbound.refresh_wanted = outbound.audience.dialect.families);
    }

    /// Changes what a peer is not sent yet.
    pub fn set_hold(&mut self, id: PeerId, hold: Hold) {
        self.change(id, |outbound| outbound.hold = hold);
    }

    fn change(&mut self, id: PeerId, change: impl FnOnce(&mut Outbound)) {
        if let Some((outbound, _)) = self.peers.get_mut(&id) {
            change(outbound);
        }
    }

    /// Sends every peer everything again.
    pub fn resend_all(&mut self) {
        self.resend(|_| true);
    }

    fn resend(&mut self, to: impl Fn(&Audience) -> bool) {
        let everything = std::cell::LazyCell::new(|| advertised_ids(&self.adverts).collect());
        for (outbound, _) in self.peers.values_mut().filter(|(outbound, _)| to(&outbound.audience))
        {
            outbound.mark_all(&everything);
            outbound.evpn.resend();
        }
    }

    /// The number of prefixes that a peer has been sent.
    pub fn advertised(&self, id: PeerId) -> usize {
        self.peers.get(&id).map_or(0, |(outbound, _)| outbound.advertised())
    }

    /// What a peer has been sent of some prefixes, or is about to be in its place.
    pub fn sent(
        &self,
        id: PeerId,
        ids: &[DestinationId],
        rib: &Rib,
        labels: &Labels,
        config: &Config,
    ) -> Vec<(Vec<Nlri>, NextHop, Attributes)> {
        let Some((to, _)) = self.peers.get(&id) else { return Vec::new() };
        let ids: Vec<_> = ids.iter().copied().filter(|&id| to.has(id)).collect();
        let sources =
            Sources { rib, labels, config, adverts: &self.adverts, claimants: &self.claimants() };
        let bundles = bundles::sort(&to.audience, &ids, &sources).bundles.into_iter();
        let rewritten = bundles.filter_map(|mut bundle| {
            let (next_hop, attributes) = bundle.rewrite(&to.audience, &sources)?;
            Some((bundle.paths, next_hop, attributes))
        });
        rewritten.collect()
    }

    fn claimants(&self) -> Vec<Rc<Audience>> {
        let audiences = self.peers.values().map(|(outbound, _)| &outbound.audience);
        audiences.filter(|audience| audience.claim.is_some()).cloned().collect()
    }

    /// The shared copy of an advert.
    pub fn intern(&mut self, advert: Advert) -> Rc<Advert> {
        self.interner.intern(advert)
    }

    /// Takes the outcome of a decision on a prefix.
    pub fn decided(
        &mut self,
        id: DestinationId,
        prefix: IpNet,
        new: Option<Rc<Advert>>,
        config: &Config,
        now: Instant,
    ) {
        let index = id.0 as usize;
        if index >= self.adverts.len() {
            self.adverts.resize(index + 1, None);
        }
        let old = self.adverts[index].take();
        let Some(mut new) = new else {
            self.damping.cancel(id);
            return self.peers.values_mut().for_each(|(outbound, _)| outbound.forget(id, prefix));
        };
        // RFC 7311's metric is always exact. AMetric's follows a cost only in steps.
        if let (Some(old), Some(rules)) = (&old, &config.ametric)
            && old.route == new.route
            && new.route.attributes.aigp.is_none()
            && (1..rules.update_threshold.into()).contains(&old.distance.abs_diff(new.distance))
        {
            new = self.interner.intern(Advert { distance: old.distance, ..Advert::clone(&new) });
        }
        let old = old.filter(|old| old.resembles(&new, config));
        match old {
            None => {
                self.damping.cancel(id);
                self.for_all.insert(id);
            }
            Some(old) => {
                let sums = self.damping.filter(id, old.sums, new.sums, &config.bandwidth, now);
                if sums != new.sums {
                    new = self.interner.intern(Advert { sums, ..Advert::clone(&new) });
                }
                for (to, _) in self.peers.values_mut() {
                    if to.audience.sends_every_path(prefix) || concerns(&to.audience, &old, &new) {
                        to.mark(id);
                    }
                }
            }
        }
        self.adverts[index] = Some(new);
    }

    /// Takes the outcome of a decision on an EVPN route.
    pub fn evpn_decided(&mut self, EvpnChange { id, key, old, new }: &EvpnChange) {
        for (outbound, _) in self.peers.values_mut().filter(|_| old.first() != new.first()) {
            match old.first().filter(|_| new.is_empty()) {
                Some(gone) => outbound.evpn.withdraw(*id, EvpnRoute(*key, gone.fields)),
                None => outbound.evpn.mark(*id),
            }
        }
    }

    /// Sends a prefix again to those who know it by a label.
    pub fn relabel(&mut self, id: DestinationId, prefix: IpNet) {
        let peers = self.peers.values_mut().map(|(outbound, _)| outbound);
        for to in peers.filter(|to| to.audience.dialect.family_for(prefix).is_labeled()) {
            to.mark(id);
        }
    }

    /// When a hold-down next ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.damping.deadline()
    }

    /// Gives the peers that have room a batch of messages each, in turn. Returns whether more could
    /// be done now.
    pub fn flush(&mut self, rib: &Rib, labels: &Labels, config: &Config, now: Instant) -> bool {
        while let Some((id, sums)) = self.damping.expired(now) {
            if let (Some(old), Some(destination)) =
                (&self.adverts[id.0 as usize], rib.destination(id))
            {
                let new = self.interner.intern(Advert { sums, ..Advert::clone(old) });
                self.decided(id, destination.prefix, Some(new), config, now);
            }
        }
        let claimants = self.claimants();
        let sources =
            Sources { rib, labels, config, adverts: &self.adverts, claimants: &claimants };
        let (for_all, began) = (std::mem::take(&mut self.for_all), Instant::now());
        self.peers.values_mut().for_each(|(outbound, _)| outbound.mark_all(&for_all));
        let first = self.next_turn.take();
        let mut more = first.is_some();
        for (&id, (outbound, outbox)) in self.peers.range_mut(first.unwrap_or(PeerId::LOCAL)..) {
            let Some(Ok(room)) = outbound.has_work().then(|| outbox.try_reserve()) else {
                continue;
            };
            if began.elapsed() > SLICE && first != Some(id) {
                self.next_turn = Some(id);
                return true;
            }
            let batch = outbound.next_batch(&sources);
            if !batch.is_empty() {
                room.send(batch.into());
            }
            more |= outbound.has_work();
        }
        more
    }

    /// Frees the adverts that no prefix has any more.
    pub fn sweep(&mut self) {
        self.interner.sweep();
    }
}

fn advertised_ids(adverts: &[Option<Rc<Advert>>]) -> impl Iterator<Item = DestinationId> {
    (0..).zip(adverts).filter(|(_, advert)| advert.is_some()).map(|(id, _)| DestinationId(id))
}

/// Whether a peer would be sent something else for two adverts that resemble each other.
fn concerns(audience: &Audience, old: &Advert, new: &Advert) -> bool {
    let setting = audience.neighbor.advertise_bandwidth;
    let received_differs = !Rc::ptr_eq(&old.route, &new.route) || old.assigned != new.assigned;
    let passes_it_on = || {
        let (ours, theirs) = (&old.route.attributes, &new.route.attributes);
        setting == AdvertiseBandwidth::Keep
            && (old.link_bandwidth() != new.link_bandwidth()
                || !ours.has_same_link_bandwidths(theirs))
    };
    let (neighbor, before, now) = (&audience.neighbor, &old.onward, &new.onward);
    old.sums.path != new.sums.path
        || before.take_entropy_labels != now.take_entropy_labels
        || neighbor.send_nnhn && before.nodes != now.nodes
        || neighbor.advertise_mnh == AdvertiseMnh::Multipath && before.legs != now.legs
        || setting == AdvertiseBandwidth::Cumulative && old.sums.link != new.sums.link
        || audience.claim.is_some() && old.downstream != new.downstream
        || received_differs && (!audience.ignores_received_bandwidth() || passes_it_on())
}
