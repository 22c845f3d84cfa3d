//! This PE's own routes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::{
    Attributes, DfElection, Distinguisher, EvpnCommunity, EvpnFields, EvpnKey, EvpnRoute,
    EvpnWeight, Mac, Mobility, Pmsi, RouteTarget, RouterId, Subject, Units, WHOLE_SEGMENT,
};
use weir_common::overlay::{AttachmentId, DomainId, MacKey, VrfId};
use weir_routing::Event;
use weir_routing::config::{Redundancy, Segment};
use weir_routing::rib::Table;
use weir_routing::route::PeerId;

use super::segments::Phase;
use super::{Due, Pe};

pub type Advertisement = (EvpnRoute, Attributes);

/// The routes in the RIB that are this PE's, by the decision that makes them.
pub struct Originator {
    router_id: RouterId,
    current: BTreeMap<Due, Vec<EvpnKey>>,
    /// Those from before a reload, which no decision has made again yet.
    leftover: BTreeSet<EvpnKey>,
    /// What routing has yet to be told.
    pub events: VecDeque<Event>,
}

impl Originator {
    pub fn new(router_id: RouterId, rib: &Table<EvpnKey>) -> Self {
        let all = rib.after(None).map(|(_, it)| it);
        let own = all.filter(|it| it.paths.iter().any(|path| path.route.peer.id == PeerId::LOCAL));
        let leftover = own.map(|it| it.key).collect();
        Self { router_id, current: BTreeMap::new(), leftover, events: VecDeque::new() }
    }

    /// Makes these the routes of a decision.
    pub(super) fn set(&mut self, owner: Due, routes: Vec<Advertisement>) {
        let keys: Vec<_> = routes.iter().map(|(route, _)| route.key).collect();
        let old = if keys.is_empty() {
            self.current.remove(&owner)
        } else {
            self.current.insert(owner, keys.clone())
        };
        self.events
            .extend(old.into_iter().flatten().filter(|it| !keys.contains(it)).map(withdrawal));
        for (route, attributes) in routes {
            self.leftover.remove(&route.key);
            self.events.push_back(Event::Originate(route, Some(attributes.into())));
        }
    }

    /// Withdraws what is left over.
    pub fn sweep(&mut self) {
        self.events.extend(std::mem::take(&mut self.leftover).into_iter().map(withdrawal));
    }
}

fn withdrawal(key: EvpnKey) -> Event {
    Event::Originate(EvpnRoute::new(key, EvpnFields::default()), None)
}

fn attributes(
    targets: &[RouteTarget],
    others: impl IntoIterator<Item = Option<EvpnCommunity>>,
) -> Attributes {
    let others = [EvpnCommunity::Vxlan].into_iter().chain(others.into_iter().flatten());
    Attributes {
        extended: targets
            .iter()
            .map(|target| target.community())
            .chain(others.map(Into::into))
            .collect(),
        ..Attributes::default()
    }
}

impl Pe {
    fn id(&self) -> RouterId {
        self.originator.router_id
    }

    /// Type 3.
    pub(super) fn advertise_domain(&mut self, domain: DomainId) {
        let Some(bridge) = self.layout.bridge(domain) else { return };
        let key = EvpnKey {
            subject: Subject::Multicast { originator: self.settings.vtep.into() },
            tag: 0,
            rd: bridge.distinguisher(self.id()),
        };
        let pmsi = Some(Pmsi::replicating(self.settings.vtep, bridge.vni.0).into());
        let route = (
            EvpnRoute::new(key, EvpnFields::default()),
            Attributes { pmsi, ..attributes(&[bridge.route_target], []) },
        );
        self.originator.set(Due::Flood(domain), vec![route]);
    }

    /// Types 1 and 4. The weight is the segment's, so the per-EVI route does not have it.
    pub(super) fn advertise_segment(&mut self, id: AttachmentId, segment: &Segment) {
        let (state, esi, mut routes) = (&self.attachments[id.index()], segment.esi, Vec::new());
        let own = Distinguisher::new(self.id(), 0);
        let weight = state.weight.map(EvpnCommunity::Weight);
        let route = |subject, tag, rd, vni| {
            EvpnRoute::new(
                EvpnKey { subject, tag, rd },
                EvpnFields { vni, ..EvpnFields::default() },
            )
        };
        let bridge = self.layout.bridge(self.layout[id].domain);
        if let Some(bridge) = bridge.filter(|_| state.phase != Phase::Down) {
            let (subject, targets) = (Subject::Discovery { esi }, [bridge.route_target]);
            let mode = EvpnCommunity::SingleActive(segment.mode == Redundancy::SingleActive);
            routes.push((
                route(subject, WHOLE_SEGMENT, own, 0),
                attributes(&targets, [Some(mode), weight]),
            ));
            if bridge.aliasing {
                routes.push((
                    route(subject, 0, bridge.distinguisher(self.id()), bridge.vni.0),
                    attributes(&targets, []),
                ));
            }
        }
        if state.stands() {
            // The default needs no community, and not every speaker passes that on.
            let wish = Some(self.wish(id, segment)).filter(|wish| *wish != DfElection::default());
            let communities =
                [Some(EvpnCommunity::Import(esi)), wish.map(EvpnCommunity::Election), weight];
            routes.push((
                route(Subject::Segment { esi, originator: self.settings.vtep.into() }, 0, own, 0),
                attributes(&[], communities),
            ));
        }
        self.originator.set(Due::Attachment(id), routes);
    }

    /// Type 2, for a local station of a MAC-VRF. With an address, it can be routed to as well.
    pub(super) fn host_route(&self, station: MacKey, ip: Option<IpAddr>) -> Option<Advertisement> {
        let (local, bridge) = (self.stations.get(&station)?, self.layout.bridge(station.domain())?);
        let router = ip.and(self.layout.vrf_of(station.domain())).map(|vrf| &self.layout[vrf]);
        let key = EvpnKey {
            subject: Subject::MacIp { mac: Mac::from_word(station.0), ip },
            tag: 0,
            rd: bridge.distinguisher(self.id()),
        };
        let esi = self.layout.esi(local.attachment).unwrap_or_default();
        let fields = EvpnFields {
            esi,
            gateway: None,
            vni: bridge.vni.0,
            routed_vni: router.map(|vrf| vrf.vni.0),
        };
        let targets: Vec<_> =
            [bridge.route_target].into_iter().chain(router.map(|vrf| vrf.route_target)).collect();
        let moved = (local.sequence > 0).then_some(EvpnCommunity::Mobility(Mobility {
            is_sticky: false,
            sequence: local.sequence,
        }));
        Some((
            EvpnRoute::new(key, fields),
            attributes(
                &targets,
                [moved, router.map(|_| EvpnCommunity::RouterMac(self.settings.router_mac()))],
            ),
        ))
    }

    pub(super) fn advertise_station(&mut self, station: MacKey) {
        self.originator
            .set(Due::MacKey(station), self.host_route(station, None).into_iter().collect());
    }

    /// Type 5, for a prefix that this PE leads to.
    pub(super) fn prefix_route(
        &self,
        vrf: VrfId,
        prefix: IpNet,
        weight: Option<u32>,
    ) -> Advertisement {
        let settings = &self.layout[vrf];
        let key = EvpnKey {
            subject: Subject::Prefix { prefix },
            tag: 0,
            rd: settings.distinguisher(self.id()),
        };
        let weight = weight.map(|value| {
            EvpnCommunity::Weight(EvpnWeight { units: Units::Generalized, value: value.into() })
        });
        let communities = [Some(EvpnCommunity::RouterMac(self.settings.router_mac())), weight];
        (
            EvpnRoute::new(key, EvpnFields { vni: settings.vni.0, ..EvpnFields::default() }),
            attributes(&[settings.route_target], communities),
        )
    }
}
