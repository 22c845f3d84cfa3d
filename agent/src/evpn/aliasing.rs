//! The ingress PE's path lists: which of a segment's PEs get its hosts' traffic, and how much
//! (RFC 7432 sections 8.2, 8.4 and 14.1; draft-ietf-bess-evpn-unequal-lb-22 sections 5.2 and 7.3).

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Arguments;

use foldhash::HashMap;
use weir_bgp::{Esi, ImportTarget, Vtep, WHOLE_SEGMENT};
use weir_common::overlay::{DomainId, Instance, Kind};
use weir_routing::decision::weights::evpn::{PeBasis, agree, claim, settle};
use weir_routing::throttle::Throttle;

use super::context::Context;
use super::due::Due;
use super::imports::Imports;
use super::routes::Remote;
use crate::fib::overlay::{Content, PathListKey, SegmentPaths};

/// What decides which path list a segment's hosts use. While it stays, they are not looked at again.
#[derive(Default, PartialEq)]
struct Mode {
    is_single_active: bool,
    /// The targets of the segment's per-EVI routes, each with the route's Ethernet tag.
    aliased: BTreeSet<(ImportTarget, u32)>,
    /// Whether one of the per-EVI routes names no VNI.
    lacks_a_vni: bool,
}

/// Makes the path lists of the segments that other PEs have auto-discovery routes for.
#[derive(Default)]
pub struct Aliasing {
    modes: HashMap<Esi, Mode>,
}

impl Aliasing {
    /// The segments that other PEs advertise, in no order.
    pub fn segments(&self) -> impl Iterator<Item = &Esi> {
        self.modes.keys()
    }

    /// Whether another PE advertises a segment as single-active.
    pub fn is_single_active(&self, esi: Esi) -> bool {
        self.modes.get(&esi).is_some_and(|mode| mode.is_single_active)
    }

    /// Rewrites a segment's path lists. None of its hosts is touched unless its mode has changed.
    pub fn decide(&mut self, esi: Esi, cx: &mut Context) {
        let Context { imports, overlay, due, warnings, .. } = cx;
        let old = self.modes.remove(&esi).unwrap_or_default();
        for route in imports.routes.discoveries(esi) {
            let mode = self.modes.entry(esi).or_default();
            if route.key.tag == WHOLE_SEGMENT {
                mode.is_single_active |= route.attributes().is_single_active();
            } else {
                mode.aliased.extend(route.targets().map(|it| (it, route.key.tag)));
                mode.lacks_a_vni |= route.path.fields.vni == 0;
            }
        }
        if *self.modes.get(&esi).unwrap_or(&Mode::default()) != old {
            due.extend(imports.behind(esi));
        }
        let lists = overlay.path_lists.of_segment(Some(esi));
        let lists: Vec<_> = lists.map(|(id, list)| (id, self.resolve(list, imports))).collect();
        for (id, content) in lists {
            let before = overlay.path_lists.get(id).and_then(|list| list.content.basis());
            report_weights(warnings, format_args!("segment {esi}"), before, &content);
            overlay.path_lists.set(id, content);
        }
        due.extend(imports.tenants.segments.get(&esi).map(|&id| Due::Attachment(id)));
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
            None => sorted(
                advertisers
                    .iter()
                    .flat_map(|route| route.attributes().targets().map(ImportTarget::Exactly)),
            ),
        };
        let best = Remote::best(advertisers);
        let tag = match domain {
            Some(domain) => layout.vni(Instance::bridged(domain)),
            None => best.map_or(0, |route| route.key.tag),
        };
        let aliasing = self.modes.get(&esi).filter(|mode| {
            let has = |&target: &_| [0, tag].iter().any(|&it| mode.aliased.contains(&(target, it)));
            bridge.is_none_or(|it| it.aliasing) && !mode.is_single_active && targets.iter().any(has)
        });
        let routed = instance.vrf().and(best).and_then(Remote::routed).map(|it| (it.vni, domain));
        let exception = |route: &Remote<'_>| match instance.kind() {
            Kind::Routed(vrf) => route.routed().filter(|&own| {
                imports.is_routed_in(route, vrf)
                    && routed.is_none_or(|host| imports.router(vrf, own.vtep, host) != Some(own))
            }),
            Kind::Bridged(_) if aliasing.is_some_and(|mode| !mode.lacks_a_vni) => None,
            Kind::Bridged(domain) => {
                Some(imports.bridged(domain, route.vtep, route.path.fields.vni))
                    .filter(|own| own.vni != tag)
            }
        };
        let hosts = advertisers.iter().filter(|route| route.mac().is_some());
        let exceptions = sorted(hosts.filter_map(exception));
        let among = aliasing.is_none().then(|| sorted(advertisers.iter().map(|route| route.vtep)));
        SegmentPaths { esi, instance, targets, tag, routed, exceptions, among }
    }

    /// Where a segment's path list leads now.
    pub fn resolve(&self, list: &SegmentPaths, imports: &Imports) -> Content {
        let mut attached = BTreeMap::new();
        let mut serving = BTreeMap::new();
        let mut draining = Vec::new();
        for route in imports.routes.discoveries(list.esi) {
            if !route.targets().any(|target| list.targets.contains(&target)) {
                continue;
            }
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
            Some(key @ PathListKey::Segment(list)) if !cx.overlay.path_lists.has(key) => {
                let (esi, content) = (list.esi, self.resolve(list, &cx.imports));
                report_weights(&mut cx.warnings, format_args!("segment {esi}"), None, &content);
                content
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
