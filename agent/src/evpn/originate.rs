//! This PE's own routes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use weir_bgp::{
    Attributes, DfElection, Distinguisher, Esi, EvpnCommunity, EvpnFields, EvpnKey, EvpnRoute,
    EvpnWeight, Mac, Mobility, Pmsi, RouteTarget, RouterId, Subject, Units, Vtep, WHOLE_SEGMENT,
};
use weir_common::overlay::{AttachmentId, DomainId, MacKey, VrfId};
use weir_routing::Event;
use weir_routing::config::{Evpn, IpVrf, Layout, MacVrf, Redundancy, Segment};
use weir_routing::policy::permits;
use weir_routing::rib::Table;
use weir_routing::route::PeerId;

use super::due::Due;

pub type Advertisement = (EvpnRoute, Attributes);

/// Where this PE has learned a MAC address, and with which mobility sequence number.
#[derive(Clone, Copy)]
pub struct Location {
    pub attachment: AttachmentId,
    pub sequence: u32,
}

/// Makes this PE's routes, and knows which decision each one in the RIB comes from.
pub struct Originator {
    id: RouterId,
    vtep: Vtep,
    router_mac: EvpnCommunity,
    pub layout: Rc<Layout>,
    current: BTreeMap<Due, Vec<EvpnKey>>,
    /// The routes from before a reload, which no decision has made again yet.
    leftover: BTreeSet<EvpnKey>,
    /// What routing has yet to be told.
    pub events: VecDeque<Event>,
}

impl Originator {
    pub fn new(id: RouterId, settings: &Evpn, layout: Rc<Layout>, rib: &Table<EvpnKey>) -> Self {
        let (vtep, router_mac) = (settings.vtep, EvpnCommunity::RouterMac(settings.router_mac()));
        let (current, events) = Default::default();
        Self { id, vtep, router_mac, layout, current, leftover: own_routes(rib), events }
    }

    /// Makes these the routes of a decision, and withdraws its others.
    pub fn set(&mut self, owner: Due, routes: impl IntoIterator<Item = Advertisement>) {
        let routes = Vec::from_iter(routes);
        let keys: Vec<_> = routes.iter().map(|(route, _)| route.key).collect();
        let old = self.current.remove(&owner).unwrap_or_default();
        self.events.extend(old.into_iter().filter(|key| !keys.contains(key)).map(withdrawal));
        if !keys.is_empty() {
            self.current.insert(owner, keys);
        }
        for (route, attributes) in routes {
            self.leftover.remove(&route.key);
            self.events.push_back(Event::Originate(route, Some(attributes.into())));
        }
    }

    /// Withdraws the routes that are left over from before a reload.
    pub fn sweep(&mut self) {
        self.events.extend(std::mem::take(&mut self.leftover).into_iter().map(withdrawal));
    }

    /// The auto-discovery routes (type 1). The weight is the segment's, so the per-EVI route does not
    /// have it.
    pub fn discovery_routes(
        &self,
        segment: &Segment,
        bridge: &MacVrf,
        weight: Option<EvpnWeight>,
    ) -> Vec<Advertisement> {
        let (subject, targets) =
            (Subject::Discovery { esi: segment.esi }, || bridge.sent_targets());
        let mode = EvpnCommunity::SingleActive(segment.mode == Redundancy::SingleActive);
        let per_segment = route(subject, WHOLE_SEGMENT, Distinguisher::new(self.id, 0), 0);
        let per_evi = route(subject, 0, bridge.distinguisher(self.id), bridge.vni.0);
        let communities = [Some(mode), weight.map(EvpnCommunity::Weight)];
        let mut routes = vec![(per_segment, attributes(targets(), communities))];
        routes.extend(bridge.aliasing.then(|| (per_evi, attributes(targets(), []))));
        routes
    }

    /// The MAC/IP route (type 2) for a local host of a MAC-VRF. With an IP address, the host can be
    /// routed to as well.
    pub fn host_route(
        &self,
        key: MacKey,
        ip: Option<IpAddr>,
        at: Location,
    ) -> Option<Advertisement> {
        let bridge = self.layout.bridge(key.domain())?;
        let vrf = ip.and(self.layout.vrf_of(key.domain())).map(|vrf| &self.layout[vrf]);
        let subject = Subject::MacIp { mac: Mac::from_word(key.0), ip };
        let key = EvpnKey { subject, tag: 0, rd: bridge.distinguisher(self.id) };
        let esi = self.layout.esi(at.attachment).unwrap_or_default();
        let routed_vni = vrf.map(|vrf| vrf.vni.0);
        let fields = EvpnFields { esi, gateway: None, vni: bridge.vni.0, routed_vni };
        let targets = bridge.sent_targets().chain(vrf.into_iter().flat_map(IpVrf::sent_targets));
        let moved = EvpnCommunity::Mobility(Mobility { is_sticky: false, sequence: at.sequence });
        let communities = [(at.sequence > 0).then_some(moved), vrf.and(Some(self.router_mac))];
        Some((EvpnRoute::new(key, fields), attributes(targets, communities)))
    }

    /// The inclusive multicast route (type 3), which asks the other PEs for a MAC-VRF's BUM frames.
    pub fn multicast_route(&self, domain: DomainId) -> Option<Advertisement> {
        let bridge = self.layout.bridge(domain)?;
        let subject = Subject::Multicast { originator: self.vtep.into() };
        let pmsi = Some(Pmsi::replicating(self.vtep, bridge.vni.0).into());
        let attributes = Attributes { pmsi, ..attributes(bridge.sent_targets(), []) };
        Some((route(subject, 0, bridge.distinguisher(self.id), 0), attributes))
    }

    /// The Ethernet segment route (type 4), with which this PE stands in the DF election.
    pub fn segment_route(
        &self,
        esi: Esi,
        df: DfElection,
        weight: Option<EvpnWeight>,
    ) -> Advertisement {
        // The default needs no community, and not every speaker passes that on.
        let df = (df != DfElection::default()).then_some(EvpnCommunity::Election(df));
        let communities = [Some(EvpnCommunity::Import(esi)), df, weight.map(EvpnCommunity::Weight)];
        let subject = Subject::Segment { esi, originator: self.vtep.into() };
        (route(subject, 0, Distinguisher::new(self.id, 0), 0), attributes([], communities))
    }

    /// The IP prefix route (type 5) for a prefix that this PE leads to, unless that is not advertised.
    pub fn prefix_route(
        &self,
        vrf: VrfId,
        prefix: IpNet,
        weight: Option<u32>,
    ) -> Option<Advertisement> {
        let vrf = &self.layout[vrf];
        let is_listed =
            vrf.advertise.as_ref().is_none_or(|lines| permits(lines, |it| it.contains(prefix)));
        let weight = weight.map(|it| EvpnWeight { units: Units::Generalized, value: it.into() });
        let communities = [Some(self.router_mac), weight.map(EvpnCommunity::Weight)];
        let route = route(Subject::Prefix { prefix }, 0, vrf.distinguisher(self.id), vrf.vni.0);
        is_listed.then(|| (route, attributes(vrf.sent_targets(), communities)))
    }
}

/// The routes in the RIB that this router originates.
pub fn own_routes(rib: &Table<EvpnKey>) -> BTreeSet<EvpnKey> {
    let all = rib.after(None).map(|(_, it)| it);
    let own = all.filter(|it| it.paths.iter().any(|path| path.route.peer.id == PeerId::LOCAL));
    own.map(|it| it.key).collect()
}

/// The event that withdraws one of this router's routes.
pub fn withdrawal(key: EvpnKey) -> Event {
    Event::Originate(EvpnRoute::new(key, EvpnFields::default()), None)
}

fn route(subject: Subject, tag: u32, rd: Distinguisher, vni: u32) -> EvpnRoute {
    EvpnRoute::new(EvpnKey { subject, tag, rd }, EvpnFields { vni, ..EvpnFields::default() })
}

fn attributes(
    targets: impl IntoIterator<Item = RouteTarget>,
    others: impl IntoIterator<Item = Option<EvpnCommunity>>,
) -> Attributes {
    let others = [EvpnCommunity::Vxlan].into_iter().chain(others.into_iter().flatten());
    let extended = targets.into_iter().map(|it| it.community()).chain(others.map(Into::into));
    Attributes { extended: extended.collect(), ..Attributes::default() }
}
