//! The ingress PE's path lists: which of a segment's PEs get its hosts' traffic, and how much
//! (RFC 7432 sections 8.2, 8.4 and 14.1; draft-ietf-bess-evpn-unequal-lb-22 sections 5.2 and 7.3).

use std::collections::{BTreeMap, BTreeSet};

use weir_bgp::{Esi, RouteTarget, Subject, Vtep, WHOLE_SEGMENT};
use weir_common::overlay::{DomainId, Instance, Kind};
use weir_routing::decision::weights::evpn::{PeBasis, agree, claim, settle};

use super::imports::Remote;
use super::stations::rank;
use super::table::EvpnTable;
use super::{Due, Pe};
use crate::fib::overlay::{Content, PathListKey, SegmentPaths, Tunnel};
use crate::io::warn_throttled;

/// What decides which list a segment's hosts use. While it stays, they are not looked at again.
#[derive(Default, PartialEq)]
pub struct Mode {
    pub is_single_active: bool,
    /// The targets of its per-EVI routes, each with the route's Ethernet tag.
    aliased: BTreeSet<(RouteTarget, u32)>,
    /// Whether one of those routes names no VNI.
    lacks_a_vni: bool,
}

/// The way through one tunnel.
pub fn only(tunnel: Tunnel) -> PathListKey {
    PathListKey::Constant(Content::Tunnels(vec![(tunnel, 1)], PeBasis::NoWeights))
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
            aliased: parts
                .iter()
                .flat_map(|remote| {
                    remote.attributes().targets().map(|target| (target, remote.key.tag))
                })
                .collect(),
            lacks_a_vni: parts.iter().any(|remote| remote.path.fields.vni == 0),
        };
        if self.modes.remove(&esi).unwrap_or_default() != mode {
            self.due.extend(self.imports.behind(esi));
        }
        if !whole.is_empty() || !parts.is_empty() {
            self.modes.insert(esi, mode);
        }
        let lists: Vec<_> =
            self.overlay.ways.of_segment(Some(esi)).map(|(id, list)| (id, list.clone())).collect();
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
    pub(super) fn segment_paths(
        &self,
        esi: Esi,
        instance: Instance,
        domain: Option<DomainId>,
        advertisers: &[Remote<'_>],
    ) -> SegmentPaths {
        let bridge = domain.and_then(|domain| self.layout.bridge(domain));
        let mut targets: Vec<_> = match bridge {
            Some(bridge) => bridge.targets().collect(),
            None => advertisers.iter().flat_map(|remote| remote.attributes().targets()).collect(),
        };
        targets.sort_unstable();
        targets.dedup();
        let hosts = || advertisers.iter().filter(|remote| remote.mac().is_some());
        let best = hosts().max_by_key(|remote| rank(remote));
        let tag = match domain {
            Some(domain) => self.layout.vni(Instance::bridged(domain)),
            None => best.map_or(0, |remote| remote.key.tag),
        };
        let mode = self.modes.get(&esi);
        let is_aliased = bridge.is_none_or(|bridge| bridge.aliasing)
            && mode.is_some_and(|mode| {
                let has =
                    |&target: &_| [0, tag].iter().any(|&tag| mode.aliased.contains(&(target, tag)));
                !mode.is_single_active && targets.iter().any(has)
            });
        let routed = instance.vrf().and(best).and_then(Remote::routed).map(|it| (it.vni, domain));
        let exception = |remote: &Remote<'_>| match instance.kind() {
            Kind::Routed(vrf) => remote.routed().filter(|&own| {
                self.is_routed_in(remote, vrf)
                    && routed.is_none_or(|it| self.imports.router(vrf, own.vtep, it) != Some(own))
            }),
            Kind::Bridged(_) if is_aliased && mode.is_some_and(|mode| !mode.lacks_a_vni) => None,
            Kind::Bridged(domain) => {
                Some(self.bridged(domain, remote.vtep, remote.path.fields.vni))
                    .filter(|own| own.vni != tag)
            }
        };
        let exceptions =
            hosts().filter_map(exception).collect::<BTreeSet<_>>().into_iter().collect();
        let among = (!is_aliased).then(|| {
            advertisers
                .iter()
                .map(|remote| remote.vtep)
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect()
        });
        SegmentPaths { esi, instance, targets, tag, routed, exceptions, among }
    }

    /// Where a list leads now.
    pub(super) fn paths(&self, list: &SegmentPaths, table: &EvpnTable) -> Content {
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
            } else if remote.key.tag == list.tag {
                // In a VLAN-aware bundle one target covers several broadcast domains.
                serving.insert(remote.vtep, remote.path.fields.vni);
            } else if remote.key.tag == 0 {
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

        let tunnel = |vtep: Vtep| {
            let own = list.exceptions.iter().copied().find(|tunnel| tunnel.vtep == vtep);
            match (list.instance.kind(), serving.get(&vtep)) {
                (Kind::Routed(vrf), _) => {
                    own.or_else(|| self.imports.router(vrf, vtep, list.routed?))
                }
                (Kind::Bridged(domain), Some(&vni @ 1..)) => Some(self.bridged(domain, vtep, vni)),
                (Kind::Bridged(domain), _) => own.or(Some(self.bridged(domain, vtep, 0))),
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
    pub(super) fn content_for(&mut self, key: Option<&PathListKey>, table: &EvpnTable) -> Content {
        match key {
            Some(key @ PathListKey::Segment(list)) if !self.overlay.ways.has(key) => {
                let content = self.paths(list, table);
                self.report_weights(&content, None, || format!("segment {}", list.esi));
                content
            }
            _ => Content::NOWHERE,
        }
    }
}
