//! The ingress PE's path lists: which of a segment's PEs get its hosts' traffic, and how much
//! (RFC 7432 sections 8.2, 8.4 and 14.1; draft-ietf-bess-evpn-unequal-lb-22 sections 5.2 and 7.3).

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Arguments;

use foldhash::HashMap;
use weir_bgp::{Esi, ImportTarget, RouteTarget, Vtep, WHOLE_SEGMENT};
use weir_common::overlay::{DomainId, Instance, Kind, PathListId};
use weir_routing::decision::weights::evpn::{PeBasis, agree, claim, settle};
use weir_routing::put;
use weir_routing::throttle::Throttle;

use super::context::Context;
use super::due::Due;
use super::imports::Imports;
use super::routes::{OverlayIndex, Remote};
use crate::fib::overlay::{Content, PathListKey, SegmentPaths};

/// What decides which path list a VRF's hosts on a segment use. While it stays, they are not looked at again.
#[derive(Default, PartialEq)]
struct Aliases {
    /// The targets of the per-EVI routes, each with the route's Ethernet tag.
    targets: Vec<(RouteTarget, u32)>,
    /// Whether one of the per-EVI routes names no VNI.
    lacks_a_vni: bool,
}

/// Makes the path lists of the segments that other PEs have auto-discovery routes for.
#[derive(Default)]
pub struct Aliasing {
    /// The segments, each with whether a PE advertises it as single-active.
    segments: HashMap<Esi, bool>,
    /// By segment, and by the number of the route targets.
    aliases: HashMap<(Esi, u32), Aliases>,
}

impl Aliasing {
    /// The segments that other PEs advertise, in no order.
    pub fn segments(&self) -> impl Iterator<Item = &Esi> {
        self.segments.keys()
    }

    /// Whether another PE advertises a segment as single-active.
    pub fn is_single_active(&self, esi: Esi) -> bool {
        self.segments.get(&esi) == Some(&true)
    }

    /// Notes a segment's mode. None of its hosts is touched unless that has changed.
    pub fn decide_segment(&mut self, esi: Esi, cx: &mut Context) {
        let mode =
            cx.imports.routes.per_segment(esi).map(|it| it.attributes().is_single_active()).max();
        if (put!(self.segments, esi, mode) == Some(true)) != self.is_single_active(esi) {
            cx.due.extend(
                cx.overlay.path_lists.of_segment(Some(esi)).map(|(id, _)| Due::PathList(id)),
            );
            cx.due.insert(Due::Behind(esi));
        }
        cx.due.extend(cx.imports.tenants.segments.get(&esi).map(|&id| Due::Attachment(id)));
    }

    /// Rewrites a segment's path lists for the route targets with one number.
    pub fn decide_aliases(&mut self, esi: Esi, number: u32, cx: &mut Context) {
        let mut new = Aliases::default();
        for route in
            cx.imports.routes.numbered(esi, number).filter(|it| it.key.tag != WHOLE_SEGMENT)
        {
            let own = route.attributes().targets().filter(|it| it.number() == number);
            new.targets.extend(own.map(|it| (it, route.key.tag)));
            new.lacks_a_vni |= route.path.fields.vni == 0;
        }
        new.targets = sorted(new.targets.into_iter());
        if self.aliases.remove(&(esi, number)).unwrap_or_default() != new {
            cx.due.insert(Due::Behind(esi));
        }
        self.aliases.extend((!new.targets.is_empty()).then_some(((esi, number), new)));
        for id in cx.overlay.path_lists.of_target(esi, number).collect::<Vec<_>>() {
            self.decide_list(id, cx);
        }
        cx.due.extend(
            cx.imports.tenants.circuits(esi, number).map(|(on, domain)| Due::Circuit(on, domain)),
        );
        if cx.dependents.of(OverlayIndex::Segment(esi), None).next().is_some() {
            cx.due.insert(Due::Behind(esi));
        }
    }

    /// Rewrites one path list of a segment's PEs.
    pub fn decide_list(&self, id: PathListId, cx: &mut Context) {
        let Some((list, before)) = cx
            .overlay
            .path_lists
            .get(id)
            .and_then(|it| Some((it.key.segment()?, it.content.basis())))
        else {
            return;
        };
        let content = self.resolve(list, &cx.imports);
        report_weights(&mut cx.warnings, format_args!("segment {}", list.esi), before, &content);
        // The hosts' routes then give way to their subnet's, through which the hosts are found again.
        if content.is_dead_end() && list.instance.vrf().is_some() {
            cx.due.insert(Due::Behind(list.esi));
        }
        cx.overlay.path_lists.set(id, content);
    }

    /// Whether a segment's path list has no PE, or would have none if it were made.
    pub fn is_dead_end(&self, key: &PathListKey, cx: &Context) -> bool {
        let lists = &cx.overlay.path_lists;
        key.segment().is_some_and(|list| match lists.find(key).and_then(|id| lists.get(id)) {
            Some(made) => made.content.is_dead_end(),
            None => self.resolve(list, &cx.imports).is_dead_end(),
        })
    }

    /// Names the path list for hosts on a segment. `domain` is their MAC-VRF, if this PE has it.
    pub fn path_list(
        &self,
        esi: Esi,
        instance: Instance,
        domain: Option<DomainId>,
        advertisers: &[Remote<'_>],
        Context { layout, imports, .. }: &Context,
    ) -> SegmentPaths {
        let bridge = domain.and_then(|domain| layout.bridge(domain));
        let targets = match bridge {
            Some(bridge) => sorted(bridge.targets()),
            None => sorted(advertisers.iter().flat_map(Remote::fellow_targets)),
        };
        let best = Remote::best(advertisers);
        let tag = match domain {
            Some(domain) => layout.vni(Instance::bridged(domain)),
            None => best.map_or(0, |route| route.key.tag),
        };
        let aliases =
            || targets.iter().filter_map(|&it| Some((it, self.aliases.get(&(esi, it.number()))?)));
        let has_tag = |(own, all): (_, &Aliases)| {
            all.targets.iter().any(|&(it, at)| {
                [0, tag].contains(&at) && ImportTarget::covering(it).contains(&own)
            })
        };
        let is_aliased = bridge.is_none_or(|it| it.aliasing)
            && !self.is_single_active(esi)
            && aliases().any(has_tag);
        let has_vnis = is_aliased && aliases().all(|(_, it)| !it.lacks_a_vni);
        let routed = instance.vrf().and(best).and_then(Remote::routed).map(|it| (it.vni, domain));
        let exception = |route: &Remote<'_>| match instance.kind() {
            Kind::Routed(vrf) => route.routed().filter(|&own| {
                imports.is_routed_in(route, vrf)
                    && routed.is_none_or(|host| imports.router(vrf, own.vtep, host) != Some(own))
            }),
            Kind::Bridged(_) if has_vnis => None,
            Kind::Bridged(domain) => {
                Some(imports.bridged(domain, route.vtep, route.path.fields.vni))
                    .filter(|own| own.vni != tag)
            }
        };
        let hosts = advertisers.iter().filter(|route| route.mac().is_some());
        let exceptions = sorted(hosts.filter_map(exception));
        let among = (!is_aliased).then(|| sorted(advertisers.iter().map(|route| route.vtep)));
        SegmentPaths { esi, instance, targets, tag, routed, exceptions, among }
    }

    /// Where a segment's path list leads now.
    pub fn resolve(&self, list: &SegmentPaths, imports: &Imports) -> Content {
        let mut attached = BTreeMap::new();
        let mut serving = BTreeMap::new();
        let mut draining = Vec::new();
        for route in imports.routes.discoveries(list.esi, list.targets.iter().copied()) {
            if route.key.tag == WHOLE_SEGMENT {
                attached.entry(route.vtep).or_insert(claim(route.attributes()));
                draining.extend((route.path.route.preference() == 0).then_some(route.vtep));
            } else if route.key.tag == list.tag {
                // In a VLAN-aware bundle one target covers several broadcast domains.
                serving.insert(route.vtep, route.path.fields.vni);
            } else if route.key.tag == 0 {
                serving.entry(route.vtep).or_insert(route.path.fields.vni);
            }
        }
        let aliases: Vec<Vtep> =
            attached.keys().copied().filter(|vtep| serving.contains_key(vtep)).collect();
        let mut members = list.among.clone().unwrap_or_else(|| aliases.clone());
        members.retain(|vtep| attached.contains_key(vtep));
        if self.is_single_active(list.esi) {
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
                (Kind::Routed(vrf), _) => own.or_else(|| imports.router(vrf, vtep, list.routed?)),
                (Kind::Bridged(id), Some(&vni @ 1..)) => Some(imports.bridged(id, vtep, vni)),
                (Kind::Bridged(domain), _) => own.or(Some(imports.bridged(domain, vtep, 0))),
            }
        };
        let members = attached.keys().enumerate().filter(|(_, vtep)| members.contains(vtep));
        let (places, tunnels): (Vec<_>, Vec<_>) =
            members.filter_map(|(at, &vtep)| Some((at, tunnel(vtep)?))).unzip();
        let (weights, basis) =
            settle(agreed.map(|all| places.iter().map(|&at| all[at]).collect()), tunnels.len());
        Content::Tunnels(tunnels.into_iter().zip(weights).collect(), basis)
    }

    /// What a path list is to hold if it is new, and its key does not say.
    pub fn first_content(&self, key: Option<&PathListKey>, cx: &mut Context) -> Content {
        match key {
            Some(key @ PathListKey::Segment(list)) if cx.overlay.path_lists.find(key).is_none() => {
                let (esi, content) = (list.esi, self.resolve(list, &cx.imports));
                report_weights(&mut cx.warnings, format_args!("segment {esi}"), None, &content);
                content
            }
            Some(key @ &PathListKey::Circuit(on, domain))
                if cx.overlay.path_lists.find(key).is_none() =>
            {
                cx.due.insert(Due::Circuit(on, domain));
                cx.overlay
                    .path_lists
                    .get(on.path_list())
                    .map_or(Content::NOWHERE, |ports| ports.content.clone())
            }
            _ => Content::NOWHERE,
        }
    }
}

/// Warns if a path list's weights are ignored, and were not for the same reason before.
pub fn report_weights(
    log: &mut Throttle,
    name: Arguments<'_>,
    old: Option<PeBasis>,
    new: &Content,
) {
    if let Some(fault) = new.basis().filter(|&basis| Some(basis) != old).and_then(PeBasis::fault) {
        warn_throttled!(log, "{name}: shares are equal, since {fault}");
    }
}

/// The distinct items, in order.
fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    BTreeSet::from_iter(items).into_iter().collect()
}
