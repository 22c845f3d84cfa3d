//! This PE's own routes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use weir_bgp::{
    Asn, Attributes, Bandwidth, DfElection, Distinguisher, Esi, EvpnCommunity, EvpnFields, EvpnKey,
    EvpnRoute, EvpnWeight, LinkBandwidthForm, Mac, Mobility, NeighborFlags, Pmsi, RouteTarget,
    RouterId, Subject, Transitivity, Units, Vtep, WHOLE_SEGMENT,
};
use weir_common::overlay::{AttachmentId, DomainId, MacKey, VLAN_IDS, VrfId};
use weir_routing::Event;
use weir_routing::config::{Evpn, Layout, MacVrf, Redundancy, Segment};
use weir_routing::policy::permits;
use weir_routing::rib::Table;
use weir_routing::route::{PeerId, Route};

use super::due::Due;

/// A segment's per-ES routes each have the targets of so many consecutive VLANs, so that a new VLAN moves no other's
/// to another route, and at most so many targets, so that each fits into a message.
const VLANS_PER_ROUTE: u32 = 128;
const TARGETS_PER_ROUTE: usize = 384;

pub type Advertisement = (EvpnRoute, Attributes);

/// Where this PE has learned a MAC address, and with which mobility sequence number.
#[derive(Clone, Copy)]
pub struct Location {
    pub attachment: AttachmentId,
    pub sequence: u32,
}

/// What a prefix that this PE leads to is advertised with.
#[derive(Clone, PartialEq)]
pub struct Advertised {
    /// The generalised weight.
    pub weight: Option<u64>,
    /// The best path, if a tenant's neighbour has sent the prefix.
    pub path: Option<Rc<Route>>,
    /// The IP-VRF that the prefix is leaked from, if any.
    pub source: Option<VrfId>,
}

/// Makes this PE's routes, and knows which decision each one in the RIB comes from.
pub struct Originator {
    id: RouterId,
    asn: Asn,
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
    pub fn new(
        (id, asn): (RouterId, Asn),
        settings: &Evpn,
        layout: Rc<Layout>,
        rib: &Table<EvpnKey>,
    ) -> Self {
        let (vtep, router_mac) = (settings.vtep, EvpnCommunity::RouterMac(settings.router_mac()));
        let (current, events) = Default::default();
        Self { id, asn, vtep, router_mac, layout, current, leftover: own_routes(rib), events }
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

    /// The per-ES auto-discovery routes (type 1), which have the targets of all the segment's MAC-VRFs between them
    /// (RFC 7432 section 8.2.1).
    pub fn per_segment_routes(
        &self,
        id: AttachmentId,
        segment: &Segment,
        weight: Option<EvpnWeight>,
    ) -> Vec<Advertisement> {
        let mut blocks = BTreeMap::<_, BTreeSet<_>>::new();
        for (&domain, vlan) in &self.layout[id].circuits {
            let targets =
                self.layout.bridge(domain).into_iter().flat_map(|it| it.sent_targets(self.asn));
            blocks.entry(vlan.0 / VLANS_PER_ROUTE).or_default().extend(targets);
        }
        let mode = EvpnCommunity::SingleActive(segment.mode == Redundancy::SingleActive);
        let mut routes = Vec::new();
        for (block, targets) in blocks {
            for (part, targets) in (0..).zip(Vec::from_iter(targets).chunks(TARGETS_PER_ROUTE)) {
                let number = (part * VLAN_IDS as u32 / VLANS_PER_ROUTE + block).wrapping_neg();
                let (subject, rd) = (
                    Subject::Discovery { esi: segment.esi() },
                    Distinguisher::new(self.id, number as u16),
                );
                let communities = [Some(mode), weight.map(EvpnCommunity::Weight)];
                routes.push((
                    route(subject, WHOLE_SEGMENT, rd, 0),
                    attributes(targets.iter().copied(), communities),
                ));
            }
        }
        routes
    }

    /// A per-EVI auto-discovery route (type 1). The weight is the segment's, so this does not have it.
    pub fn per_evi_route(&self, esi: Esi, bridge: &MacVrf) -> Advertisement {
        let route =
            route(Subject::Discovery { esi }, 0, bridge.distinguisher(self.id), bridge.vni.0);
        (route, attributes(bridge.sent_targets(self.asn), []))
    }

    /// The MAC/IP route (type 2) for a local host of a MAC-VRF. With an IP address, the host can be
    /// routed to as well.
    pub fn host_route(
        &self,
        key: MacKey,
        binding: Option<(IpAddr, Option<NeighborFlags>)>,
        at: Location,
    ) -> Option<Advertisement> {
        let moved =
            (at.sequence > 0).then_some(Mobility { is_sticky: false, sequence: at.sequence });
        self.mac_route(key, binding, self.layout.esi(at.attachment).unwrap_or_default(), moved)
    }

    /// The same for an address that only this PE has, which never moves.
    pub fn own_route(&self, key: MacKey, address: IpAddr) -> Option<Advertisement> {
        let router =
            if address.is_ipv6() { NeighborFlags::ROUTER | NeighborFlags::OVERRIDE } else { 0 };
        let binding = (address, Some(NeighborFlags(NeighborFlags::IMMUTABLE | router)));
        self.mac_route(
            key,
            Some(binding),
            Esi::default(),
            Some(Mobility { is_sticky: true, sequence: 0 }),
        )
    }

    fn mac_route(
        &self,
        key: MacKey,
        binding: Option<(IpAddr, Option<NeighborFlags>)>,
        esi: Esi,
        mobility: Option<Mobility>,
    ) -> Option<Advertisement> {
        let (bridge, (ip, flags)) = (self.layout.bridge(key.domain())?, binding.unzip());
        let vrf = ip.and(self.layout.vrf_of(key.domain())).map(|vrf| &self.layout[vrf]);
        let subject = Subject::MacIp { mac: Mac::from_word(key.0), ip };
        let key = EvpnKey { subject, tag: 0, rd: bridge.distinguisher(self.id) };
        let routed_vni = vrf.map(|vrf| vrf.vni.0);
        let fields = EvpnFields { esi, vni: bridge.vni.0, routed_vni, ..EvpnFields::default() };
        let targets = bridge
            .sent_targets(self.asn)
            .chain(vrf.into_iter().flat_map(|it| it.sent_targets(self.asn)));
        let communities = [
            mobility.map(EvpnCommunity::Mobility),
            vrf.and(Some(self.router_mac)),
            flags.flatten().map(EvpnCommunity::Neighbor),
        ];
        Some((EvpnRoute::new(key, fields), attributes(targets, communities)))
    }

    /// The inclusive multicast route (type 3), which asks the other PEs for a MAC-VRF's BUM frames.
    pub fn multicast_route(&self, domain: DomainId) -> Option<Advertisement> {
        let bridge = self.layout.bridge(domain)?;
        let subject = Subject::Multicast { originator: self.vtep };
        let pmsi = Some(Pmsi::replicating(self.vtep, bridge.vni.0).into());
        let attributes = Attributes { pmsi, ..attributes(bridge.sent_targets(self.asn), []) };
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
        let subject = Subject::Segment { esi, originator: self.vtep };
        (route(subject, 0, Distinguisher::new(self.id, 0), 0), attributes([], communities))
    }

    /// The IP prefix route (type 5) for a prefix that this PE leads to, unless that is not advertised.
    pub fn prefix_route(
        &self,
        vrf: VrfId,
        prefix: IpNet,
        Advertised { weight, path, source }: &Advertised,
    ) -> Option<Advertisement> {
        let vrf = &self.layout[vrf];
        let is_listed =
            vrf.advertise.as_ref().is_none_or(|lines| permits(lines, |it| it.contains(prefix)));
        let weight = weight.map(|it| EvpnWeight { units: Units::Generalized, value: it });
        let leaked = source.map(|it| EvpnCommunity::Leaked(self.layout[it].vni));
        let communities = [Some(self.router_mac), weight.map(EvpnCommunity::Weight), leaked];
        let route = route(Subject::Prefix { prefix }, 0, vrf.distinguisher(self.id), vrf.vni.0);
        let extended = attributes(vrf.sent_targets(self.asn), communities).extended;
        let carried = path.as_ref().map(|path| carried(&path.attributes)).unwrap_or_default();
        let mut attributes = Attributes { extended, ..carried };
        let megabits = weight.filter(|_| vrf.link_bandwidth).map(|it| it.value as f64);
        let form = LinkBandwidthForm {
            asn: self.asn,
            transitivity: Transitivity::Transitive,
            extended_type: None,
        };
        attributes.set_link_bandwidth(megabits.and_then(|it| Bandwidth::from_bits(it * 1e6)), form);
        is_listed.then_some((route, attributes))
    }
}

/// The attributes that go with a route from a tenant's BGP into EVPN, and back. Extended communities do not, since
/// a tenant could otherwise name another's route target.
pub fn carried(from: &Attributes) -> Attributes {
    let (as_path, communities, large) =
        (from.as_path.clone(), from.communities.clone(), from.large.clone());
    Attributes {
        origin: from.origin,
        local_preference: from.local_preference,
        as_path,
        communities,
        large,
        ..Attributes::default()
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
