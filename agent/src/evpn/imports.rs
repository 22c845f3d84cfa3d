//! Importing routes by their targets, and marking what a change in one may affect.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;
use weir_common::overlay::{Instance, Membership, Station};

use super::{Due, Pe, Underlay};
use crate::config::Layout;
use crate::fib::overlay::{Content, Tunnel};
use crate::rib::{EvpnPath, EvpnTable, Rib};
use crate::tenant::{Esi, Mac, Vtep};
use crate::throttle::warn_throttled;
use crate::wire::{Attributes, Distinguisher, EvpnKey, RouteTarget, Subject};

/// The key that sorts before all others.
const FIRST_KEY: EvpnKey = first_of(Subject::Discovery { esi: Esi([0; 10]) });

const fn first_of(subject: Subject) -> EvpnKey {
    EvpnKey { subject, tag: 0, rd: Distinguisher([0; 8]) }
}

/// Something that holds for as long as any route says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    /// A VTEP may be sent to.
    Vtep(Vtep),
    /// It may send with a VNI, or is on one of this PE's segments.
    Member(Membership, Instance),
    /// A domain floods to it.
    Flood(u32, Tunnel),
    /// It routes for an IP-VRF.
    Router(u32, Tunnel),
    /// A route is about an address or a prefix of an IP-VRF.
    Leads(u32, IpNet, EvpnKey),
    /// A route's hosts are on a segment.
    Behind(Esi, EvpnKey, Instance),
}

/// A path from another PE that VXLAN can be sent by.
#[derive(Clone, Copy)]
pub struct Remote<'a> {
    pub key: EvpnKey,
    pub path: &'a EvpnPath,
    pub vtep: Vtep,
}

impl<'a> Remote<'a> {
    pub fn attributes(&self) -> &'a Attributes {
        &self.path.route.attributes
    }

    pub fn esi(&self) -> Option<Esi> {
        self.path.fields.esi.segment()
    }

    /// The tunnel for routed packets, if the route has all that takes.
    pub fn routed(&self) -> Option<Tunnel> {
        let fields = self.path.fields;
        let vni = if matches!(self.key.subject, Subject::Prefix { .. }) {
            fields.vni
        } else {
            fields.routed_vni?
        };
        (vni != 0).then_some(Tunnel {
            vtep: self.vtep,
            vni,
            router: Some(self.attributes().router_mac()?),
        })
    }
}

/// What the routes in the table come to.
pub struct Imports {
    own: Vtep,
    by_target: HashMap<RouteTarget, Vec<Instance>>,
    /// The attachment that each of this PE's segments is.
    pub segments: HashMap<Esi, u32>,
    facts: BTreeMap<Fact, u32>,
    /// Facts of an earlier agent's that go once nothing is due.
    pub leaving: Vec<Fact>,
    /// The members that the datapath's table had no room for.
    pub unwritten: BTreeMap<Membership, Instance>,
}

impl Imports {
    pub fn new(layout: &Layout, own: Vtep) -> Self {
        let mut by_target = HashMap::<_, Vec<_>>::default();
        for instance in layout.instances() {
            let routed =
                instance.vrf().into_iter().flat_map(|vrf| layout.vrfs[vrf as usize].targets());
            for target in routed
                .chain(layout.bridge(instance.0).into_iter().flat_map(|bridge| bridge.targets()))
            {
                by_target.entry(target).or_default().push(instance);
            }
        }
        let segments = (0..layout.attachments.len() as u32)
            .filter_map(|id| Some((layout.esi(id)?, id)))
            .collect();
        Self {
            own,
            by_target,
            segments,
            facts: BTreeMap::new(),
            leaving: Vec::new(),
            unwritten: BTreeMap::new(),
        }
    }

    /// The VRFs that import a route.
    pub fn importers(&self, attributes: &Attributes) -> SmallVec<[Instance; 2]> {
        let mut all: SmallVec<_> = attributes
            .targets()
            .filter_map(|target| self.by_target.get(&target))
            .flatten()
            .copied()
            .collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    fn remote<'a>(&self, key: EvpnKey, path: &'a EvpnPath) -> Option<Remote<'a>> {
        let IpAddr::V4(vtep) = path.next_hop()? else { return None };
        (vtep != self.own && path.route.attributes.takes_vxlan()).then_some(Remote {
            key,
            path,
            vtep,
        })
    }

    /// The usable paths of one route.
    pub fn paths<'a>(
        &self,
        table: &'a EvpnTable,
        key: EvpnKey,
    ) -> impl Iterator<Item = Remote<'a>> {
        table.chosen(&key).iter().filter_map(move |path| self.remote(key, path))
    }

    /// Those of the routes from one subject on, for as long as their subjects pass a test.
    pub fn scan<'a>(
        &self,
        table: &'a EvpnTable,
        first: Subject,
        test: impl Fn(&Subject) -> bool,
    ) -> impl Iterator<Item = Remote<'a>> {
        let entries =
            table.range(first_of(first)..).take_while(move |entry| test(&entry.key.subject));
        entries
            .flat_map(|entry| entry.chosen.iter().filter_map(|path| self.remote(entry.key, path)))
    }

    /// The facts from one on, for as long as `pick` finds something in them.
    fn facts<T>(&self, first: Fact, pick: impl Fn(Fact) -> Option<T>) -> impl Iterator<Item = T> {
        self.facts.range(first..).map_while(move |(&fact, _)| pick(fact))
    }

    pub fn vteps(&self) -> impl Iterator<Item = Vtep> {
        self.facts(Fact::Vtep(Ipv4Addr::UNSPECIFIED), |fact| match fact {
            Fact::Vtep(vtep) => Some(vtep),
            _ => None,
        })
    }

    /// How a PE is sent an IP-VRF's packets, if any of its routes has told.
    pub fn router(&self, vrf: u32, vtep: Vtep) -> Option<Tunnel> {
        let pick = |fact| match fact {
            Fact::Router(own, tunnel) if (own, tunnel.vtep) == (vrf, vtep) => Some(tunnel),
            _ => None,
        };
        self.facts(Fact::Router(vrf, Tunnel { vtep, ..Tunnel::FIRST }), pick).next()
    }

    /// The routes to exactly this prefix.
    pub fn leading_to(&self, vrf: u32, prefix: IpNet) -> impl Iterator<Item = EvpnKey> {
        self.facts(Fact::Leads(vrf, prefix, FIRST_KEY), move |fact| match fact {
            Fact::Leads(own, to, key) if (own, to) == (vrf, prefix) => Some(key),
            _ => None,
        })
    }

    /// The prefixes that have type-5 routes.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = Due> {
        let all = self.facts(Fact::Leads(0, IpNet::default(), FIRST_KEY), |fact| match fact {
            Fact::Leads(vrf, prefix, key) => {
                Some((key.subject.kind() == 5).then_some(Due::Prefix(vrf, prefix)))
            }
            _ => None,
        });
        all.flatten()
    }

    /// The stations and hosts on a segment.
    pub(super) fn behind(&self, esi: Esi) -> impl Iterator<Item = Due> {
        let all = self.facts(Fact::Behind(esi, FIRST_KEY, Instance(0)), move |fact| match fact {
            Fact::Behind(own, key, instance) if own == esi => Some(affected(key.subject, instance)),
            _ => None,
        });
        all.flatten()
    }
}

/// What a route that an instance has imported bears on.
fn affected(subject: Subject, instance: Instance) -> Option<Due> {
    match (subject, instance.vrf()) {
        (Subject::MacIp { mac, .. }, None) => {
            Some(Due::Station(Station::new(instance.0, mac.word())))
        }
        (_, vrf) => Some(Due::Prefix(vrf?, subject.prefix()?)),
    }
}

impl Pe {
    /// Takes the outcome of a decision on a route.
    pub fn route_changed(
        &mut self,
        key: &EvpnKey,
        old: &[EvpnPath],
        new: &[EvpnPath],
        underlay: &Underlay<'_>,
    ) {
        for (paths, take) in [(new, Self::assert as fn(&mut _, _, &_)), (old, Self::retract)] {
            for path in paths {
                let Some(remote) = self.imports.remote(*key, path) else { continue };
                self.consequences(remote).into_iter().for_each(|fact| take(self, fact, underlay));
            }
        }
    }

    /// Whether a domain takes a route. One broadcast domain has one tag, which some vendors set to
    /// the VNI.
    pub(super) fn is_bridged_in(&self, remote: &Remote<'_>, domain: u32) -> bool {
        let is_for_station =
            !matches!(remote.key.subject, Subject::MacIp { mac, .. } if !Mac::is_station(mac));
        is_for_station && [0, self.layout.vni(Instance(domain))].contains(&remote.key.tag)
    }

    /// The facts that follow from a path. Marks what else it bears on.
    fn consequences(&mut self, remote: Remote<'_>) -> Vec<Fact> {
        let (Remote { key, vtep, .. }, mut facts) = (remote, Vec::new());
        let mut instances = self.imports.importers(remote.attributes());
        match key.subject {
            Subject::Segment { esi, .. } => {
                let Some(&id) = self.imports.segments.get(&esi) else { return facts };
                self.due.insert(Due::Attachment(id));
                return vec![Fact::Member(Membership::of_segment(id, vtep.into()), Instance(0))];
            }
            // An IP-VRF needs these too, whose targets they do not carry.
            Subject::Discovery { esi } => {
                self.due.insert(Due::Segment(esi));
                facts.push(Fact::Vtep(vtep));
            }
            Subject::Prefix { .. } => instances.retain(|instance| instance.vrf().is_some()),
            _ => instances.retain(|instance| {
                instance.vrf().is_some() || self.is_bridged_in(&remote, instance.0)
            }),
        }
        let routers = instances
            .iter()
            .filter(|instance| instance.vrf().is_none())
            .filter_map(|domain| self.vrf_of(domain.0));
        for instance in
            instances.iter().copied().chain(routers.map(Instance::routed)).collect::<Vec<_>>()
        {
            let member = |vtep: Vtep| {
                [
                    Fact::Vtep(vtep),
                    Fact::Member(
                        Membership::of_vni(self.layout.vni(instance), vtep.into()),
                        instance,
                    ),
                ]
            };
            facts.extend(member(vtep));
            match (key.subject, instance.vrf()) {
                (Subject::Multicast { .. }, None) => {
                    let replica = remote.attributes().pmsi.as_ref().and_then(|pmsi| pmsi.replica());
                    if let Some((vtep, vni)) =
                        replica.filter(|&(vtep, _)| vtep != self.settings.vtep)
                    {
                        facts.extend(member(vtep));
                        facts.push(Fact::Flood(instance.0, self.bridged(instance.0, vtep, vni)));
                    }
                }
                (subject, Some(vrf)) => {
                    facts.extend(subject.prefix().map(|prefix| Fact::Leads(vrf, prefix, key)));
                    facts.extend(
                        remote
                            .routed()
                            .filter(|_| instances.contains(&instance))
                            .map(|tunnel| Fact::Router(vrf, tunnel)),
                    );
                }
                _ => {}
            }
            facts.extend(
                remote
                    .esi()
                    .filter(|_| key.subject.kind() == 2)
                    .map(|esi| Fact::Behind(esi, key, instance)),
            );
            self.due.extend(affected(key.subject, instance));
        }
        facts
    }

    /// The tunnel for a domain's frames. A route that names no VNI means the domain's own.
    pub(super) fn bridged(&self, domain: u32, vtep: Vtep, vni: u32) -> Tunnel {
        Tunnel {
            vtep,
            vni: if vni == 0 { self.layout.vni(Instance(domain)) } else { vni },
            router: None,
        }
    }

    pub(super) fn assert(&mut self, fact: Fact, underlay: &Underlay<'_>) {
        let count = self.imports.facts.entry(fact).or_default();
        *count += 1;
        if *count == 1 {
            self.turned(fact, true, underlay);
        }
    }

    pub(super) fn retract(&mut self, fact: Fact, underlay: &Underlay<'_>) {
        let Some(count) = self.imports.facts.get_mut(&fact) else { return };
        *count -= 1;
        if *count == 0 {
            self.imports.facts.remove(&fact);
            self.turned(fact, false, underlay);
        }
    }

    fn turned(&mut self, fact: Fact, holds: bool, underlay: &Underlay<'_>) {
        match fact {
            Fact::Vtep(vtep) => {
                if self.overlay.ways.tunnels.set_reach(vtep, underlay.reach(vtep).filter(|_| holds))
                {
                    self.overlay.ways.repair(&[vtep].into());
                }
            }
            Fact::Member(member, instance) if holds => self.write_member(member, instance),
            Fact::Member(member, _) => {
                self.imports.unwritten.remove(&member);
                self.overlay.tables().set_member(member, None);
            }
            Fact::Flood(domain, _) => _ = self.due.insert(Due::Flood(domain)),
            Fact::Router(vrf, _) => {
                let lists = self
                    .overlay
                    .ways
                    .path_lists(None)
                    .filter(|(_, list)| list.instance.vrf() == Some(vrf));
                self.due.extend(lists.map(|(_, list)| Due::Segment(list.esi)));
            }
            Fact::Leads(..) | Fact::Behind(..) => {}
        }
    }

    pub(super) fn write_member(&mut self, member: Membership, instance: Instance) {
        if !self.overlay.tables().set_member(member, Some(instance)) {
            self.imports.unwritten.insert(member, instance);
            let vtep = Vtep::from(member.vtep());
            warn_throttled!(
                self.warnings,
                "a table is full, so packets from {vtep} are dropped; raise `tunnels` in [tables]"
            );
        }
    }

    /// Sets whom a domain floods to, and asks the other PEs to flood to it.
    pub(super) fn decide_flood(&mut self, domain: u32, rib: &mut Rib) {
        let tunnels = self.imports.facts(Fact::Flood(domain, Tunnel::FIRST), |fact| match fact {
            Fact::Flood(own, tunnel) if own == domain => Some(tunnel),
            _ => None,
        });
        let mut tunnels: Vec<_> = tunnels.collect();
        tunnels.dedup_by_key(|tunnel| tunnel.vtep);
        self.overlay.ways.set(self.layout.flood_way(domain), Content::Flood(tunnels));
        self.advertise_domain(domain, rib);
    }
}
