//! The ingress PE's path lists: which of a segment's PEs get its hosts' traffic, and how much
//! (RFC 7432 sections 8.2, 8.4 and 14.1; draft-ietf-bess-evpn-unequal-lb-22 sections 5.2 and 7.3).

use std::collections::{BTreeMap, BTreeSet};

use weir_common::overlay::{DomainId, Instance, Kind};

use super::imports::Remote;
use super::{Due, Pe};
use crate::fib::overlay::{Content, PathList, Tunnel, WayKey};
use crate::rib::EvpnTable;
use crate::tenant::{Esi, Vtep};
use crate::throttle::warn_throttled;
use crate::weights::evpn::{PeBasis, agree, claim, settle};
use crate::wire::{RouteTarget, Subject, WHOLE_SEGMENT};

/// What decides which list a segment's hosts use. While it stays, they are not looked at again.
#[derive(Default, PartialEq)]
pub struct Mode {
    pub is_single_active: bool,
    /// The targets of its per-EVI routes.
    aliased: BTreeSet<RouteTarget>,
}

/// The way through one tunnel.
pub fn only(tunnel: Tunnel) -> WayKey {
    WayKey::Constant(Content::Tunnels(vec![(tunnel, 1)], PeBasis::NoWeights))
}

impl Pe {
    /// A segment's auto-discovery routes.
    pub(super) fn discoveries<'a>(
        &self,
        table: &'a EvpnTable,
        esi: Esi,
    ) -> impl Iterator<Item = Remote<'a>> {
        let subject = Subject::Discovery { esi };
        self.imports.scan(table, subject, move |other| *other == subject)
    }

    /// Rewrites a segment's lists. None of its hosts is touched unless its mode has changed.
    pub(super) fn decide_segment(&mut self, esi: Esi, table: &EvpnTable) {
        let (whole, parts): (Vec<_>, Vec<_>) =
            self.discoveries(table, esi).partition(|remote| remote.key.tag == WHOLE_SEGMENT);
        let mode = Mode {
            is_single_active: whole.iter().any(|remote| remote.attributes().is_single_active()),
            aliased: parts.iter().flat_map(|remote| remote.attributes().targets()).collect(),
        };
        if self.modes.remove(&esi).unwrap_or_default() != mode {
            self.due.extend(self.imports.behind(esi));
        }
        if !whole.is_empty() || !parts.is_empty() {
            self.modes.insert(esi, mode);
        }
        let lists: Vec<_> =
            self.overlay.ways.path_lists(Some(esi)).map(|(id, list)| (id, list.clone())).collect();
        for (id, list) in lists {
            let before = self.overlay.ways.get(id).and_then(|way| way.content.basis());
            let content = self.paths(&list, table);
            self.report_weights(&content, before, || format!("segment {esi}"));
            self.overlay.ways.set(id, content);
        }
        self.due.extend(self.imports.segments.get(&esi).map(|&id| Due::Attachment(id)));
    }

    /// Warns if weights are ignored, and were not for the same reason before.
    pub(super) fn report_weights(
        &mut self,
        content: &Content,
        before: Option<PeBasis>,
        subject: impl FnOnce() -> String,
    ) {
        if let Some(fault) =
            content.basis().filter(|&basis| Some(basis) != before).and_then(PeBasis::fault)
        {
            warn_throttled!(self.warnings, "{}: shares are equal, since {fault}", subject());
        }
    }

    /// The list for hosts on a segment. `domain` is the MAC-VRF that they are in, if this PE has it.
    pub(super) fn path_list(
        &self,
        esi: Esi,
        instance: Instance,
        domain: Option<DomainId>,
        advertisers: &[Remote<'_>],
    ) -> PathList {
        let bridge = domain.and_then(|domain| self.layout.bridge(domain));
        let mut targets: Vec<_> = match bridge {
            Some(bridge) => bridge.targets().collect(),
            None => advertisers.iter().flat_map(|remote| remote.attributes().targets()).collect(),
        };
        targets.sort_unstable();
        targets.dedup();
        let is_aliased = bridge.is_none_or(|bridge| bridge.aliasing)
            && self.modes.get(&esi).is_some_and(|mode| {
                !mode.is_single_active && targets.iter().any(|target| mode.aliased.contains(target))
            });
        let among = (!is_aliased).then(|| {
            advertisers
                .iter()
                .map(|remote| remote.vtep)
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect()
        });
        PathList { esi, instance, targets, among }
    }

    /// Where a list leads now.
    pub(super) fn paths(&self, list: &PathList, table: &EvpnTable) -> Content {
        let mut attached = BTreeMap::new();
        let mut serving = BTreeMap::new();
        let mut draining = Vec::new();
        for remote in self.discoveries(table, list.esi) {
            if !remote.attributes().targets().any(|target| list.targets.contains(&target)) {
                continue;
            }
            if remote.key.tag == WHOLE_SEGMENT {
                attached.entry(remote.vtep).or_insert(claim(remote.attributes()));
                draining.extend((remote.path.route.preference() == 0).then_some(remote.vtep));
            } else {
                serving.entry(remote.vtep).or_insert(remote.path.fields.vni);
            }
        }
        let aliases: Vec<Vtep> =
            attached.keys().copied().filter(|vtep| serving.contains_key(vtep)).collect();
        let mut members = list.among.clone().unwrap_or_else(|| aliases.clone());
        members.retain(|vtep| attached.contains_key(vtep));
        if self.modes.get(&list.esi).is_some_and(|mode| mode.is_single_active) {
            // With several backups it is not known which takes over, and frames are flooded.
            members = if members.is_empty() && aliases.len() == 1 { aliases } else { members };
            members.truncate(1);
        }
        // RFC 8326: a PE that is being drained is used only where there is no other.
        if members.iter().any(|vtep| !draining.contains(vtep)) {
            members.retain(|vtep| !draining.contains(vtep));
        }
        // With aliasing, a PE that is on the segment and not in the list must have a weight too.
        attached.retain(|vtep, _| list.among.is_none() || members.contains(vtep));
        let agreed = agree(&attached.values().copied().collect::<Vec<_>>(), None);

        let tunnel = |vtep: Vtep| match list.instance.kind() {
            Kind::Routed(vrf) => self.imports.router(vrf, vtep),
            Kind::Bridged(domain) => {
                Some(self.bridged(domain, vtep, serving.get(&vtep).copied().unwrap_or(0)))
            }
        };
        let members = attached.keys().enumerate().filter(|(_, vtep)| members.contains(vtep));
        let (places, tunnels): (Vec<_>, Vec<_>) =
            members.filter_map(|(at, &vtep)| Some((at, tunnel(vtep)?))).unzip();
        let (weights, basis) =
            settle(agreed.map(|all| places.iter().map(|&at| all[at]).collect()), tunnels.len());
        Content::Tunnels(tunnels.into_iter().zip(weights).collect(), basis)
    }

    /// What a way is to hold if it is new.
    pub(super) fn content_for(&mut self, key: Option<&WayKey>, table: &EvpnTable) -> Content {
        match key {
            Some(key @ WayKey::Segment(list)) if !self.overlay.ways.has(key) => {
                let content = self.paths(list, table);
                self.report_weights(&content, None, || format!("segment {}", list.esi));
                content
            }
            _ => Content::NOWHERE,
        }
    }
}
