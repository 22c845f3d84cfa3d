//! The EVPN routes that routing has chosen, and what a route from another PE says.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Bound;
use std::rc::Rc;

use foldhash::HashSet;
use weir_bgp::{
    Asn, Attributes, Bounded, Distinguisher, Esi, EvpnKey, ImportTarget, Mac, Mobility,
    RouteTarget, Subject, Vtep, WHOLE_SEGMENT,
};
use weir_routing::put;
use weir_routing::rib::EvpnPath;

use super::tenants::Tenants;

use crate::fib::overlay::Tunnel;

/// The key that sorts before all others with the same subject.
pub const fn first_key(subject: Subject) -> EvpnKey {
    EvpnKey { subject, tag: 0, rd: Distinguisher([0; 8]) }
}

/// The strength of a claim to an address (RFC 7432 section 15). Sequence numbers wrap, so ranks have no total
/// order.
#[derive(Clone, Copy)]
pub struct Rank(pub Mobility, pub Vtep);

impl Rank {
    fn compare(self, other: Self) -> Ordering {
        self.0.compare(other.0).then(other.1.cmp(&self.1))
    }

    /// Whether this claim wins over another.
    pub fn beats(self, other: Self) -> bool {
        self.compare(other).is_gt()
    }

    /// The strongest of some claims.
    pub fn best(all: impl Iterator<Item = Self>) -> Option<Self> {
        all.max_by(|a, b| a.compare(*b))
    }
}

/// A next hop in the tenant's own terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OverlayIndex {
    Segment(Esi),
    Gateway(IpAddr),
    Mac(Mac),
}

/// A path from another PE that VXLAN can be sent by.
#[derive(Clone, Copy)]
pub struct Remote<'a> {
    pub key: EvpnKey,
    pub path: &'a EvpnPath,
    pub vtep: Vtep,
}

impl<'a> Remote<'a> {
    /// The MAC/IP route of the highest rank among some routes.
    pub fn best(routes: &[Self]) -> Option<&Self> {
        routes
            .iter()
            .filter(|route| route.mac().is_some())
            .max_by(|a, b| a.rank().compare(b.rank()))
    }

    pub fn rank(&self) -> Rank {
        Rank(self.attributes().mobility(), self.vtep)
    }

    pub fn attributes(&self) -> &'a Attributes {
        &self.path.route.attributes
    }

    /// The import targets that take the route in.
    pub fn targets(&self) -> impl Iterator<Item = ImportTarget> {
        self.attributes().targets().flat_map(ImportTarget::covering)
    }

    /// The import targets that take in other PEs' routes for this route's MAC-VRF. Each PE derives a target from
    /// an AS of its own, so one that stands for the route's VNI counts by its number.
    pub fn fellow_targets(&self) -> impl Iterator<Item = ImportTarget> + use<'a> {
        let derived =
            RouteTarget::derived(Asn(0), Bounded(self.path.fields.vni)).map(|it| it.number());
        self.attributes().targets().map(move |target| match target.number() {
            number if derived.contains(&number) => ImportTarget::Numbered(number),
            _ => ImportTarget::Exactly(target),
        })
    }

    /// The numbers of the route's targets.
    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        self.attributes().targets().map(|target| target.number())
    }

    pub fn esi(&self) -> Option<Esi> {
        self.path.fields.esi.segment()
    }

    /// Whether the route puts its host on this segment.
    pub fn is_on(&self, esi: Option<Esi>) -> bool {
        esi.is_some() && self.esi() == esi
    }

    /// The MAC address of a MAC/IP route.
    pub fn mac(&self) -> Option<Mac> {
        if let Subject::MacIp { mac, .. } = self.key.subject { Some(mac) } else { None }
    }

    /// What an IP prefix route is to be resolved through, if anything (RFC 9136 section 3.2).
    pub fn overlay_index(&self) -> Option<OverlayIndex> {
        let (Subject::Prefix { .. }, fields) = (self.key.subject, &self.path.fields) else {
            return None;
        };
        match (self.esi(), fields.gateway, self.attributes().router_mac()) {
            (Some(esi), None, _) => Some(OverlayIndex::Segment(esi)),
            (None, Some(gateway), _) => Some(OverlayIndex::Gateway(gateway)),
            (None, None, Some(mac)) if fields.vni == 0 => Some(OverlayIndex::Mac(mac)),
            _ => None,
        }
    }

    /// The tunnel for routed packets, if the route has a VNI and a router's MAC address for them.
    pub fn routed(&self) -> Option<Tunnel> {
        let is_prefix = matches!(self.key.subject, Subject::Prefix { .. });
        // A prefix route with two overlay indexes counts as withdrawn.
        if self.esi().is_some() && self.path.fields.gateway.is_some() {
            return None;
        }
        let vni = if is_prefix { self.path.fields.vni } else { self.path.fields.routed_vni? };
        let router = Some(self.attributes().router_mac()?);
        (vni != 0).then_some(Tunnel { vtep: self.vtep, vni, router })
    }
}

/// A route's paths, and the VRFs that there were when they were imported.
pub type Held = (Vec<EvpnPath>, Rc<Tenants>);

/// The chosen paths of each EVPN route. A PE that the underlay does not reach counts nowhere, so no search
/// finds its routes.
pub struct Routes {
    own: Vtep,
    paths: BTreeMap<EvpnKey, Held>,
    /// The auto-discovery routes by segment and by the numbers of their targets, with the rest of their keys.
    by_target: BTreeSet<(Esi, u32, u32, Distinguisher)>,
    /// The VTEPs that the underlay reaches.
    pub reached: HashSet<Vtep>,
}

impl Routes {
    pub fn new(own: Vtep) -> Self {
        Self {
            own,
            paths: BTreeMap::new(),
            by_target: BTreeSet::new(),
            reached: HashSet::default(),
        }
    }

    /// Sets a route's paths, and returns those that it had.
    pub fn replace(&mut self, key: EvpnKey, new: Held) -> Option<Held> {
        if let Subject::Discovery { esi } = key.subject {
            let entry = |number| (esi, number, key.tag, key.rd);
            let old = self.paths.get(&key).into_iter().flat_map(|held| numbers(&held.0));
            old.for_each(|number| _ = self.by_target.remove(&entry(number)));
            self.by_target.extend(numbers(&new.0).map(entry));
        }
        put!(self.paths, key, Some(new).filter(|it| !it.0.is_empty()))
    }

    /// A path as a route from another PE, if it is one and is usable.
    pub fn remote<'a>(&self, key: EvpnKey, path: &'a EvpnPath) -> Option<Remote<'a>> {
        let vtep = path.next_hop()?;
        let is_usable = vtep != self.own
            && vtep.is_ipv4() == self.own.is_ipv4()
            && path.route.attributes.takes_vxlan();
        is_usable.then_some(Remote { key, path, vtep })
    }

    /// The usable paths of one route.
    pub fn get(&self, key: EvpnKey) -> impl Iterator<Item = Remote<'_>> {
        self.paths
            .get(&key)
            .into_iter()
            .flat_map(|it| &it.0)
            .filter_map(move |path| self.reachable(key, path))
    }

    fn reachable<'a>(&self, key: EvpnKey, path: &'a EvpnPath) -> Option<Remote<'a>> {
        self.remote(key, path).filter(|route| self.reached.contains(&route.vtep))
    }

    /// All routes in order, whether or not their PEs are reached, from the start or from after one.
    pub fn after(&self, last: Option<EvpnKey>) -> impl Iterator<Item = (EvpnKey, &[EvpnPath])> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.paths.range((start, Bound::Unbounded)).map(|(&key, held)| (key, &held.0[..]))
    }

    /// The other PEs' per-ES auto-discovery routes for a segment (type 1).
    pub fn per_segment(&self, esi: Esi) -> impl Iterator<Item = Remote<'_>> {
        let subject = Subject::Discovery { esi };
        self.scan(EvpnKey { tag: WHOLE_SEGMENT, ..first_key(subject) }, move |other| {
            other == subject
        })
    }

    /// Their auto-discovery routes of both kinds that have a target with this number.
    pub fn numbered(&self, esi: Esi, number: u32) -> impl Iterator<Item = Remote<'_>> {
        let (first, last) = (Distinguisher([0; 8]), Distinguisher([0xff; 8]));
        let keys = self.by_target.range((esi, number, 0, first)..=(esi, number, u32::MAX, last));
        keys.flat_map(move |&(.., tag, rd)| {
            self.get(EvpnKey { subject: Subject::Discovery { esi }, tag, rd })
        })
    }

    /// Those that one of some targets takes in. A route may come more than once.
    pub fn discoveries(
        &self,
        esi: Esi,
        targets: impl IntoIterator<Item = ImportTarget>,
    ) -> impl Iterator<Item = Remote<'_>> {
        targets.into_iter().flat_map(move |target| {
            self.numbered(esi, target.number())
                .filter(move |route| route.targets().any(|it| it == target))
        })
    }

    /// The other PEs' routes for a MAC address, with any IP address or none (type 2).
    pub fn of_mac(&self, mac: Mac) -> impl Iterator<Item = Remote<'_>> {
        let first = Subject::MacIp { mac, ip: None };
        self.scan(
            first_key(first),
            move |other| matches!(other, Subject::MacIp { mac: it, .. } if it == mac),
        )
    }

    /// The other PEs' Ethernet segment routes (type 4).
    pub fn of_segment(&self, esi: Esi) -> impl Iterator<Item = Remote<'_>> {
        let first = Subject::Segment { esi, originator: Ipv4Addr::UNSPECIFIED.into() };
        let is_of_segment =
            move |other| matches!(other, Subject::Segment { esi: it, .. } if it == esi);
        self.scan(first_key(first), is_of_segment)
    }

    /// The usable paths from one key on, for as long as their subjects pass a test.
    fn scan(
        &self,
        from: EvpnKey,
        test: impl Fn(Subject) -> bool,
    ) -> impl Iterator<Item = Remote<'_>> {
        let routes = self.paths.range(from..).take_while(move |(key, _)| test(key.subject));
        routes.flat_map(|(key, held)| held.0.iter().filter_map(|path| self.reachable(*key, path)))
    }
}

fn numbers(paths: &[EvpnPath]) -> impl Iterator<Item = u32> {
    paths.iter().flat_map(|path| path.route.attributes.targets()).map(|target| target.number())
}
