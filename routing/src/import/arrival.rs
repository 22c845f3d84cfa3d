//! An UPDATE on its way into the RIB, which may take several slices.

use std::rc::Rc;

use ipnet::IpNet;
use weir_bgp::{Attributes, EvpnKey, NextHop, Routes, Update};

use super::Store;
use super::rules::{Import, Made, Refusal};
use crate::policy::Findings;
use crate::route::{Key, Peer, Route};
use crate::work::Work;

/// The paths of one kind that are still to be taken: first the withdrawn ones.
struct Remainder<K: Key> {
    withdrawn: std::vec::IntoIter<K::Nlri>,
    announced: Vec<(NextHop, std::vec::IntoIter<K::Nlri>)>,
    made: Made,
}

impl<K: Key> From<Routes<K::Nlri>> for Remainder<K> {
    fn from(Routes { withdrawn, announced }: Routes<K::Nlri>) -> Self {
        let announced = announced.into_iter().rev().map(|(to, paths)| (to, paths.into_iter()));
        Self {
            withdrawn: withdrawn.into_iter(),
            announced: announced.collect(),
            made: Made::default(),
        }
    }
}

/// What all paths of an UPDATE have in common.
struct Common {
    import: Rc<Import>,
    peer: Rc<Peer>,
    attributes: Attributes,
    /// Why none of the paths can be accepted, if so.
    refusal: Option<Refusal>,
    findings: Findings,
}

/// What is left of one UPDATE.
pub struct Arrival {
    common: Common,
    prefixes: Remainder<IpNet>,
    evpn: Remainder<EvpnKey>,
}

/// Sets or removes a path, and tells whether the RIB has it then.
pub type Set<'a, K> = &'a mut dyn FnMut(<K as Key>::Nlri, Option<Rc<Route>>) -> bool;

impl Arrival {
    pub fn new(import: Rc<Import>, peer: Rc<Peer>, update: Update) -> Self {
        let Update { prefixes, evpn, mut attributes, .. } = update;
        let (refusal, findings) = (import.admit(&peer, &mut attributes).err(), Findings::default());
        let common = Common { import, peer, attributes, refusal, findings };
        Self { common, prefixes: prefixes.into(), evpn: evpn.into() }
    }

    /// Hands on as many paths as the slice allows, each with its route or as withdrawn, and returns
    /// whether that was all. A refused path also withdraws the one that it would have replaced.
    pub fn advance(
        &mut self,
        store: &mut Store,
        (set_prefix, set_evpn): (Set<'_, IpNet>, Set<'_, EvpnKey>),
        refuse: &mut dyn FnMut(Refusal),
        work: &Work,
    ) -> bool {
        self.prefixes.advance(&mut self.common, store, set_prefix, refuse, work)
            && self.evpn.advance(&mut self.common, store, set_evpn, refuse, work)
    }
}

impl<K: Key> Remainder<K> {
    fn advance(
        &mut self,
        Common { import, peer, attributes, refusal, findings }: &mut Common,
        store: &mut Store,
        set: Set<'_, K>,
        refuse: &mut dyn FnMut(Refusal),
        work: &Work,
    ) -> bool {
        while !work.is_spent() {
            work.add(1);
            if let Some(path) = self.withdrawn.next() {
                set(path, None);
                continue;
            }
            let Some((next_hop, paths)) = self.announced.last_mut() else { return true };
            let Some(path) = paths.next() else {
                self.announced.pop();
                self.made.clear();
                *findings = Findings::default();
                continue;
            };
            let given = (*next_hop, &*attributes);
            let known = (&mut *findings, &mut self.made);
            let outcome = refusal
                .map_or_else(|| import.offer::<K>(store, peer, path, given, known, work), Err);
            let cause = outcome.as_ref().err().copied();
            if !set(path, outcome.ok()) {
                refuse(cause.unwrap_or(Refusal::TooManyPaths));
            }
        }
        false
    }
}
