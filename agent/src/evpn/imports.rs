//! Which VRFs import a route, and an index of what the imported routes say.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;
use weir_bgp::{Attributes, Distinguisher, Esi, EvpnKey, Mac, RouteTarget, Subject, Vtep};
use weir_common::overlay::{AttachmentId, DomainId, Instance, Kind, MacKey, Membership, VrfId};
use weir_routing::config::{Layout, MacVrf};
use weir_routing::rib::EvpnPath;

use super::Due;
use super::table::EvpnTable;
use crate::fib::overlay::Tunnel;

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
    Flood(DomainId, Tunnel),
    /// An IP-VRF imports a route of its that names this tunnel, for a host of this MAC-VRF if any.
    Router(VrfId, Tunnel, Option<DomainId>),
    /// A route is about an address or a prefix of an IP-VRF.
    Leads(VrfId, IpNet, EvpnKey),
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

    /// The station that it is about.
    pub fn mac(&self) -> Option<Mac> {
        if let Subject::MacIp { mac, .. } = self.key.subject { Some(mac) } else { None }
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
    pub segments: HashMap<Esi, AttachmentId>,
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
            let targets: Vec<_> = match instance.kind() {
                Kind::Routed(vrf) => layout[vrf].targets().collect(),
                Kind::Bridged(domain) => {
                    layout.bridge(domain).into_iter().flat_map(MacVrf::targets).collect()
                }
            };
            for target in targets {
                by_target.entry(target).or_default().push(instance);
            }
        }
        let segments =
            layout.attachment_ids().filter_map(|id| Some((layout.esi(id)?, id))).collect();
        Self {
            own,
            by_target,
            segments,
            facts: BTreeMap::new(),
            leaving: Vec::new(),
            unwritten: BTreeMap::new(),
        }
    }

    /// Counts one more route that says so. Returns whether it is the first.
    pub fn add(&mut self, fact: Fact) -> bool {
        let count = self.facts.entry(fact).or_default();
        *count += 1;
        *count == 1
    }

    /// Counts one less. Returns whether it was the last.
    pub fn remove(&mut self, fact: Fact) -> bool {
        let Some(count) = self.facts.get_mut(&fact) else { return false };
        *count -= 1;
        *count == 0 && self.facts.remove(&fact).is_some()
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

    pub fn remote<'a>(&self, key: EvpnKey, path: &'a EvpnPath) -> Option<Remote<'a>> {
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
        table.get(&key).into_iter().flatten().filter_map(move |path| self.remote(key, path))
    }

    /// Those of the routes from one subject on, for as long as their subjects pass a test.
    pub fn scan<'a>(
        &self,
        table: &'a EvpnTable,
        first: Subject,
        test: impl Fn(&Subject) -> bool,
    ) -> impl Iterator<Item = Remote<'a>> {
        let entries = table.range(first_of(first)..).take_while(move |(key, _)| test(&key.subject));
        entries.flat_map(move |(&key, paths)| {
            paths.iter().filter_map(move |path| self.remote(key, path))
        })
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

    /// The tunnels that a domain floods to, in order.
    pub fn floods(&self, domain: DomainId) -> impl Iterator<Item = Tunnel> {
        self.facts(Fact::Flood(domain, Tunnel::FIRST), move |fact| match fact {
            Fact::Flood(own, tunnel) if own == domain => Some(tunnel),
            _ => None,
        })
    }

    /// How a PE is sent packets for a host that it has not advertised itself. The host's route has
    /// this VNI, and the host is in this MAC-VRF.
    ///
    /// An IP-VRF may import routes of other VRFs, so only a route with the same VNI tells. Where each
    /// PE has VNIs of its own, one for another host of the same MAC-VRF does.
    pub fn router(
        &self,
        vrf: VrfId,
        vtep: Vtep,
        (vni, domain): (u32, Option<DomainId>),
    ) -> Option<Tunnel> {
        let pick = |fact| match fact {
            Fact::Router(own, tunnel, domain) if (own, tunnel.vtep) == (vrf, vtep) => {
                Some((tunnel, domain))
            }
            _ => None,
        };
        let all = || self.facts(Fact::Router(vrf, Tunnel { vtep, ..Tunnel::FIRST }, None), pick);
        let alike = all().find(|(tunnel, _)| tunnel.vni == vni);
        Some(alike.or_else(|| all().find(|&(_, own)| own.is_some() && own == domain))?.0)
    }

    /// The routes to exactly this prefix.
    pub fn leading_to(&self, vrf: VrfId, prefix: IpNet) -> impl Iterator<Item = EvpnKey> {
        self.facts(Fact::Leads(vrf, prefix, FIRST_KEY), move |fact| match fact {
            Fact::Leads(own, to, key) if (own, to) == (vrf, prefix) => Some(key),
            _ => None,
        })
    }

    /// The prefixes that have type-5 routes.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = Due> {
        let all =
            self.facts(Fact::Leads(VrfId(0), IpNet::default(), FIRST_KEY), |fact| match fact {
                Fact::Leads(vrf, prefix, key) => Some(
                    matches!(key.subject, Subject::Prefix { .. })
                        .then_some(Due::Prefix(vrf, prefix)),
                ),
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
pub fn affected(subject: Subject, instance: Instance) -> Option<Due> {
    match (subject, instance.kind()) {
        (Subject::MacIp { mac, .. }, Kind::Bridged(domain)) => {
            Some(Due::MacKey(MacKey::new(domain, mac.word())))
        }
        (_, Kind::Bridged(_)) => None,
        (_, Kind::Routed(vrf)) => Some(Due::Prefix(vrf, subject.prefix()?)),
    }
}
