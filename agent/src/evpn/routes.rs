//! The EVPN routes that routing has chosen, and what a route from another PE says.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use weir_bgp::{
    Attributes, Distinguisher, Esi, EvpnKey, ImportTarget, Mac, Mobility, Subject, Vtep,
};
use weir_routing::put;
use weir_routing::rib::EvpnPath;

use super::tenants::Tenants;

use crate::fib::overlay::Tunnel;

/// The key that sorts before all others with the same subject.
pub const fn first_key(subject: Subject) -> EvpnKey {
    EvpnKey { subject, tag: 0, rd: Distinguisher([0; 8]) }
}

/// The strength of a claim to an address. The greater wins (RFC 7432 section 15).
pub type Rank = (Mobility, Reverse<Vtep>);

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
        routes.iter().filter(|route| route.mac().is_some()).max_by_key(|route| route.rank())
    }

    pub fn rank(&self) -> Rank {
        (self.attributes().mobility(), Reverse(self.vtep))
    }

    pub fn attributes(&self) -> &'a Attributes {
        &self.path.route.attributes
    }

    /// The import targets that take the route in.
    pub fn targets(&self) -> impl Iterator<Item = ImportTarget> {
        self.attributes().targets().flat_map(ImportTarget::covering)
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

    /// The tunnel for routed packets, if the route has a VNI and a router's MAC address for them.
    pub fn routed(&self) -> Option<Tunnel> {
        let is_prefix = matches!(self.key.subject, Subject::Prefix { .. });
        let vni = if is_prefix { self.path.fields.vni } else { self.path.fields.routed_vni? };
        let router = Some(self.attributes().router_mac()?);
        (vni != 0).then_some(Tunnel { vtep: self.vtep, vni, router })
    }
}

/// A route's paths, and the VRFs that there were when they were imported.
pub type Held = (Vec<EvpnPath>, Rc<Tenants>);

/// The chosen paths of each EVPN route.
pub struct Routes {
    own: Vtep,
    paths: BTreeMap<EvpnKey, Held>,
}

impl Routes {
    pub fn new(own: Vtep) -> Self {
        Self { own, paths: BTreeMap::new() }
    }

    /// Sets a route's paths, and returns those that it had.
    pub fn replace(&mut self, key: EvpnKey, new: Held) -> Option<Held> {
        put!(self.paths, key, Some(new).filter(|it| !it.0.is_empty()))
    }

    /// A path as a route from another PE, if it is one and is usable.
    pub fn remote<'a>(&self, key: EvpnKey, path: &'a EvpnPath) -> Option<Remote<'a>> {
        let IpAddr::V4(vtep) = path.next_hop()? else { return None };
        let is_usable = vtep != self.own && path.route.attributes.takes_vxlan();
        is_usable.then_some(Remote { key, path, vtep })
    }

    /// The usable paths of one route.
    pub fn get(&self, key: EvpnKey) -> impl Iterator<Item = Remote<'_>> {
        self.paths
            .get(&key)
            .into_iter()
            .flat_map(|it| &it.0)
            .filter_map(move |path| self.remote(key, path))
    }

    /// The other PEs' auto-discovery routes for a segment (type 1).
    pub fn discoveries(&self, esi: Esi) -> impl Iterator<Item = Remote<'_>> {
        let subject = Subject::Discovery { esi };
        self.scan(subject, move |other| other == subject)
    }

    /// The other PEs' routes for a MAC address, with any IP address or none (type 2).
    pub fn of_mac(&self, mac: Mac) -> impl Iterator<Item = Remote<'_>> {
        let first = Subject::MacIp { mac, ip: None };
        self.scan(first, move |other| matches!(other, Subject::MacIp { mac: it, .. } if it == mac))
    }

    /// The other PEs' Ethernet segment routes (type 4).
    pub fn of_segment(&self, esi: Esi) -> impl Iterator<Item = Remote<'_>> {
        let first = Subject::Segment { esi, originator: Ipv4Addr::UNSPECIFIED.into() };
        let is_of_segment =
            move |other| matches!(other, Subject::Segment { esi: it, .. } if it == esi);
        self.scan(first, is_of_segment)
    }

    /// The usable paths from one subject on, for as long as their subjects pass a test.
    fn scan(
        &self,
        from: Subject,
        test: impl Fn(Subject) -> bool,
    ) -> impl Iterator<Item = Remote<'_>> {
        let routes =
            self.paths.range(first_key(from)..).take_while(move |(key, _)| test(key.subject));
        routes.flat_map(|(key, held)| held.0.iter().filter_map(|path| self.remote(*key, path)))
    }
}
