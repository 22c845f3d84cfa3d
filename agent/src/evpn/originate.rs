//! This PE's own routes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashSet;
use ipnet::IpNet;
use weir_common::overlay::{AttachmentId, DomainId, Station, VrfId};

use super::segments::Phase;
use super::{Due, Pe};
use crate::config::{Redundancy, Segment};
use crate::net::RouterId;
use crate::rib::{EvpnTable, Peer, PeerId, Rib};
use crate::tenant::Mac;
use crate::wire::{
    Attributes, DfElection, Distinguisher, EvpnCommunity, EvpnFields, EvpnKey, EvpnRoute,
    EvpnWeight, Mobility, Pmsi, RouteTarget, Subject, Units, WHOLE_SEGMENT,
};

pub type Advertisement = (EvpnRoute, Attributes);

/// The routes in the table that are this PE's, by the decision that makes them.
pub struct Originator {
    local: Rc<Peer>,
    current: BTreeMap<Due, Vec<EvpnKey>>,
    /// Those from before a reload, which no decision has made again yet.
    leftover: HashSet<EvpnKey>,
}

impl Originator {
    pub fn new(local: Rc<Peer>, table: &EvpnTable) -> Self {
        let own = table.after(None).filter(|entry| {
            entry.paths.iter().any(|(path, _)| path.route.peer.id == PeerId::LOCAL)
        });
        Self { local, current: BTreeMap::new(), leftover: own.map(|entry| entry.key).collect() }
    }

    /// Makes these the routes of a decision.
    pub(super) fn set(&mut self, owner: Due, routes: Vec<Advertisement>, rib: &mut Rib) {
        let keys: Vec<_> = routes.iter().map(|(route, _)| route.0).collect();
        let old = if keys.is_empty() {
            self.current.remove(&owner)
        } else {
            self.current.insert(owner, keys.clone())
        };
        for key in old.into_iter().flatten().filter(|key| !keys.contains(key)) {
            self.withdraw(key, rib);
        }
        for (route, attributes) in routes {
            self.leftover.remove(&route.0);
            rib.originate_evpn(&self.local, route, Some(attributes));
        }
    }

    fn withdraw(&self, key: EvpnKey, rib: &mut Rib) {
        rib.originate_evpn(&self.local, EvpnRoute(key, EvpnFields::default()), None);
    }

    /// Withdraws what is left over.
    pub fn sweep(&mut self, rib: &mut Rib) {
        for key in std::mem::take(&mut self.leftover) {
            self.withdraw(key, rib);
        }
    }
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
        self.originator.local.router_id
    }

    /// Type 3.
    pub(super) fn advertise_domain(&mut self, domain: DomainId, rib: &mut Rib) {
        let Some(bridge) = self.layout.bridge(domain) else { return };
        let key = EvpnKey {
            subject: Subject::Multicast { originator: self.settings.vtep.into() },
            tag: 0,
            rd: bridge.distinguisher(self.id()),
        };
        let pmsi = Some(Pmsi::replicating(self.settings.vtep, bridge.vni.0).into());
        let route = (
            EvpnRoute(key, EvpnFields::default()),
            Attributes { pmsi, ..attributes(&[bridge.route_target], []) },
        );
        self.originator.set(Due::Flood(domain), vec![route], rib);
    }

    /// Types 1 and 4. The weight is the segment's, so the per-EVI route does not have it.
    pub(super) fn advertise_segment(&mut self, id: AttachmentId, segment: &Segment, rib: &mut Rib) {
        let (state, esi, mut routes) = (&self.attachments[id.index()], segment.esi, Vec::new());
        let own = Distinguisher::new(self.id(), 0);
        let weight = state.weight.map(EvpnCommunity::Weight);
        let route = |subject, tag, rd, vni| {
            EvpnRoute(EvpnKey { subject, tag, rd }, EvpnFields { vni, ..EvpnFields::default() })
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
        self.originator.set(Due::Attachment(id), routes, rib);
    }

    /// Type 2, for a local station of a MAC-VRF. With an address, it can be routed to as well.
    pub(super) fn host_route(&self, station: Station, ip: Option<IpAddr>) -> Option<Advertisement> {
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
            EvpnRoute(key, fields),
            attributes(
                &targets,
                [moved, router.map(|_| EvpnCommunity::RouterMac(self.settings.router_mac()))],
            ),
        ))
    }

    pub(super) fn advertise_station(&mut self, station: Station, rib: &mut Rib) {
        self.originator.set(
            Due::Station(station),
            self.host_route(station, None).into_iter().collect(),
            rib,
        );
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
            EvpnRoute(key, EvpnFields { vni: settings.vni.0, ..EvpnFields::default() }),
            attributes(&[settings.route_target], communities),
        )
    }
}
