//! Which VRFs import a route, and an index of what the imported routes say.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use smallvec::SmallVec;
use weir_bgp::{Esi, EvpnKey, Mac, Subject, Vtep, WHOLE_SEGMENT};
use weir_common::overlay::{AttachmentId, DomainId, Instance, Kind, MacKey, VrfId};
use weir_routing::config::Layout;
use weir_routing::rib::EvpnPath;

use super::due::{Due, Queue};
use super::routes::{Remote, Routes, first_key};
use super::tenants::Tenants;
use crate::fib::overlay::Tunnel;

/// The key that sorts before all others.
const FIRST_KEY: EvpnKey = first_key(Subject::Discovery { esi: Esi([0; 10]) });

/// Something that holds for as long as any imported route says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Imported {
    /// A VTEP may be sent to.
    Vtep(Vtep),
    /// A VTEP may send with a VRF's VNI.
    Member(Instance, Vtep),
    /// A domain floods BUM frames into a tunnel.
    Flooding(DomainId, Tunnel),
    /// An IP-VRF imports a route that names this tunnel, for a host of this MAC-VRF if any.
    Router(VrfId, Tunnel, Option<DomainId>),
    /// A route is about an address or a prefix of an IP-VRF, or of a MAC-VRF that has none.
    Prefix(Instance, IpNet, EvpnKey),
    /// A route's hosts are on a segment.
    Behind(Esi, EvpnKey, Instance),
}

/// The chosen routes, with an index of what they say to this PE's VRFs.
pub struct Imports {
    pub routes: Routes,
    pub tenants: Rc<Tenants>,
    own: Vtep,
    /// How many routes say each thing.
    index: BTreeMap<Imported, u32>,
}

impl Imports {
    pub fn new(layout: Rc<Layout>, own: Vtep) -> Self {
        Self {
            routes: Routes::new(own),
            tenants: Tenants::new(layout).into(),
            own,
            index: BTreeMap::new(),
        }
    }

    /// Counts one more route that says something. Returns whether it is the first.
    pub fn add(&mut self, imported: Imported) -> bool {
        let count = self.index.entry(imported).or_default();
        *count += 1;
        *count == 1
    }

    /// Counts one route less that says something. Returns whether it was the last.
    pub fn remove(&mut self, imported: Imported) -> bool {
        let Some(count) = self.index.get_mut(&imported) else { return false };
        *count -= 1;
        *count == 0 && self.index.remove(&imported).is_some()
    }

    /// Whether a route's paths can bear on this PE. Those about segments can without its targets.
    pub fn concern(&self, key: EvpnKey, paths: &[EvpnPath]) -> bool {
        let mut remote = paths.iter().filter_map(|path| self.routes.remote(key, path));
        matches!(key.subject, Subject::Discovery { .. } | Subject::Segment { .. })
            || remote.any(|route| !self.importers(&route).is_empty())
    }

    /// What a route says to this PE's VRFs. Marks the decisions that the route bears on.
    pub fn interpret(&self, route: &Remote<'_>, due: &mut Queue) -> Vec<Imported> {
        let (Remote { key, vtep, .. }, mut all) = (*route, Vec::new());
        let mut instances = self.importers(route);
        match key.subject {
            Subject::Segment { esi, .. } => {
                let Some(&id) = self.tenants.segments.get(&esi) else { return all };
                due.insert(Due::Attachment(id));
                return vec![Imported::Vtep(vtep)];
            }
            // An IP-VRF needs these too, whose targets they do not carry.
            Subject::Discovery { esi } => {
                due.extend((key.tag == WHOLE_SEGMENT).then_some(Due::Segment(esi)));
                due.extend(route.numbers().map(|number| Due::Aliases(esi, number)));
                all.push(Imported::Vtep(vtep));
            }
            // An overlay index can be one of a MAC-VRF's, whose target the route then has (RFC 9136 section 4).
            Subject::Prefix { .. } => {
                let is_indexed = route.overlay_index().is_some();
                instances.retain(|it| {
                    it.domain()
                        .is_none_or(|id| is_indexed && self.tenants.layout.vrf_of(id).is_some())
                })
            }
            Subject::SelectiveMulticast(_)
            | Subject::MulticastJoin { .. }
            | Subject::MulticastLeave { .. } => return all,
            _ => instances.retain(|it| it.domain().is_none_or(|domain| self.suits(route, domain))),
        }
        let routers = instances.iter().filter_map(|it| self.tenants.layout.vrf_of(it.domain()?));
        for instance in instances.iter().copied().chain(routers.map(Instance::routed)) {
            let member = |vtep: Vtep| [Imported::Vtep(vtep), Imported::Member(instance, vtep)];
            all.extend(member(vtep));
            match (key.subject, instance.kind()) {
                (Subject::Multicast { .. }, Kind::Bridged(domain)) => {
                    let replica = route.attributes().pmsi.as_ref().and_then(|pmsi| pmsi.replica());
                    if let Some((vtep, vni)) = replica
                        .filter(|&(to, _)| to != self.own && to.is_ipv4() == self.own.is_ipv4())
                    {
                        all.extend(member(vtep));
                        all.push(Imported::Flooding(domain, self.bridged(domain, vtep, vni)));
                    }
                }
                (Subject::MacIp { ip: Some(ip), .. }, Kind::Bridged(domain)) => {
                    let is_alone = self.tenants.layout.vrf_of(domain).is_none();
                    all.extend(is_alone.then_some(Imported::Prefix(instance, ip.into(), key)));
                    due.insert(Due::Neighbor(domain, ip));
                }
                (subject, Kind::Routed(vrf)) => {
                    all.extend(
                        subject.prefix().map(|prefix| Imported::Prefix(instance, prefix, key)),
                    );
                    if let Some(tunnel) = route.routed().filter(|_| instances.contains(&instance)) {
                        all.push(Imported::Router(vrf, tunnel, self.domain_for(route, vrf)));
                    }
                }
                _ => {}
            }
            all.extend(
                route.mac().and(route.esi()).map(|esi| Imported::Behind(esi, key, instance)),
            );
            due.extend(affected(key.subject, instance));
        }
        all
    }

    fn importers(&self, route: &Remote<'_>) -> SmallVec<[Instance; 2]> {
        self.tenants.importers(route)
    }

    /// Whether a route's MAC address and tag suit a domain. One broadcast domain has one tag, which
    /// some vendors set to the VNI.
    fn suits(&self, route: &Remote<'_>, domain: DomainId) -> bool {
        route.mac().is_none_or(Mac::is_unicast)
            && [0, self.tenants.layout.vni(Instance::bridged(domain))].contains(&route.key.tag)
    }

    /// Whether an IP-VRF imports a route, and can route by it.
    pub fn is_routed_in(&self, route: &Remote<'_>, vrf: VrfId) -> bool {
        route.routed().is_some() && self.importers(route).contains(&Instance::routed(vrf))
    }

    /// The MAC-VRF of an IP-VRF's that imports a host's route.
    pub fn domain_for(&self, route: &Remote<'_>, vrf: VrfId) -> Option<DomainId> {
        route.mac()?;
        self.importing_domain(route, vrf)
    }

    /// The MAC-VRF of an IP-VRF's that imports any route.
    pub fn importing_domain(&self, route: &Remote<'_>, vrf: VrfId) -> Option<DomainId> {
        let mut domains = self.importers(route).into_iter().filter_map(Instance::domain);
        domains.find(|&domain| {
            self.tenants.layout.vrf_of(domain) == Some(vrf) && self.suits(route, domain)
        })
    }

    /// This PE's attachment to a segment, in a domain.
    pub fn own_segment(&self, esi: Esi, domain: DomainId) -> Option<AttachmentId> {
        self.tenants
            .segments
            .get(&esi)
            .copied()
            .filter(|&id| self.tenants.layout.circuit(id, domain).is_some())
    }

    /// The tunnel for a domain's frames. A route that names no VNI means the domain's own.
    pub fn bridged(&self, domain: DomainId, vtep: Vtep, vni: u32) -> Tunnel {
        let vni = if vni == 0 { self.tenants.layout.vni(Instance::bridged(domain)) } else { vni };
        Tunnel { vtep, vni, router: None }
    }

    /// The imported routes for a MAC address in a domain.
    pub fn mac_routes(&self, key: MacKey) -> Vec<Remote<'_>> {
        let (domain, all) = (key.domain(), self.routes.of_mac(Mac::from_word(key.0)));
        all.filter(|route| self.importers(route).contains(&Instance::bridged(domain)))
            .filter(|route| self.suits(route, domain))
            .collect()
    }

    /// The imported routes to exactly this prefix of an IP-VRF.
    pub fn prefix_routes(&self, vrf: VrfId, prefix: IpNet) -> Vec<Remote<'_>> {
        // The paths of one route can differ in their targets.
        let is_tenants = |it: Instance| self.tenants.layout.tenant(it) == Instance::routed(vrf);
        let is_usable = |route: &Remote<'_>| {
            route.overlay_index().is_some() && self.importers(route).into_iter().any(is_tenants)
                || self.is_routed_in(route, vrf)
                || self.domain_for(route, vrf).is_some()
        };
        self.indexed(Instance::routed(vrf), prefix).filter(is_usable).collect()
    }

    /// The MAC/IP routes for an address that a MAC-VRF imports.
    pub fn address_routes(&self, domain: DomainId, address: IpAddr) -> Vec<Remote<'_>> {
        let own = Instance::bridged(domain);
        let is_imported = |it: &Remote<'_>| {
            it.mac().is_some() && self.suits(it, domain) && self.importers(it).contains(&own)
        };
        self.indexed(self.tenants.layout.tenant(own), address.into()).filter(is_imported).collect()
    }

    fn indexed(&self, tenant: Instance, prefix: IpNet) -> impl Iterator<Item = Remote<'_>> {
        let keys =
            self.since(Imported::Prefix(tenant, prefix, FIRST_KEY)).map_while(move |it| match it {
                Imported::Prefix(own, to, key) if (own, to) == (tenant, prefix) => Some(key),
                _ => None,
            });
        keys.flat_map(|key| self.routes.get(key))
    }

    /// The index in order, from an entry on.
    fn since(&self, first: Imported) -> impl Iterator<Item = Imported> {
        self.index.range(first..).map(|(&imported, _)| imported)
    }

    /// The VTEPs that may be sent to.
    pub fn vteps(&self) -> impl Iterator<Item = Vtep> {
        self.index.keys().map_while(|&it| if let Imported::Vtep(to) = it { Some(to) } else { None })
    }

    /// The tunnels that a domain floods BUM frames into: one for each VTEP, in order.
    pub fn flood_list(&self, domain: DomainId) -> Vec<Tunnel> {
        let all = self.since(Imported::Flooding(domain, Tunnel::FIRST)).map_while(|it| match it {
            Imported::Flooding(own, tunnel) if own == domain => Some(tunnel),
            _ => None,
        });
        let mut tunnels: Vec<_> = all.collect();
        tunnels.dedup_by_key(|tunnel| tunnel.vtep);
        tunnels
    }

    /// How a PE is sent packets for a host that it has not advertised itself. The host's route has
    /// this VNI, and the host is in this MAC-VRF.
    ///
    /// An IP-VRF may import routes of other VRFs, so only a route with the same VNI tells. Where each
    /// PE has VNIs of its own, one for another host of the same MAC-VRF does.
    pub fn router(&self, vrf: VrfId, vtep: Vtep, host: (u32, Option<DomainId>)) -> Option<Tunnel> {
        let (vni, domain) = host;
        let pick = |imported| match imported {
            Imported::Router(own, to, id) if (own, to.vtep) == (vrf, vtep) => Some((to, id)),
            _ => None,
        };
        let first = Imported::Router(vrf, Tunnel { vtep, ..Tunnel::FIRST }, None);
        let all = || self.since(first).map_while(pick);
        let alike = all().find(|(tunnel, _)| tunnel.vni == vni);
        Some(alike.or_else(|| all().find(|&(_, own)| own.is_some() && own == domain))?.0)
    }

    /// The decisions on the prefixes that have type-5 routes.
    pub fn prefixes(&self) -> impl Iterator<Item = Due> {
        let first = Imported::Prefix(Instance::routed(VrfId(0)), IpNet::default(), FIRST_KEY);
        let all = self.since(first).map_while(|imported| match imported {
            Imported::Prefix(vrf, prefix, key) => {
                Some((key.subject, Due::Prefix(vrf.vrf()?, prefix)))
            }
            _ => None,
        });
        all.filter(|(subject, _)| matches!(subject, Subject::Prefix { .. })).map(|(_, due)| due)
    }

    /// The decisions on the MAC and IP addresses behind a segment.
    pub fn behind(&self, esi: Esi) -> impl Iterator<Item = Due> {
        let pick = move |imported| match imported {
            Imported::Behind(own, key, vrf) if own == esi => Some(affected(key.subject, vrf)),
            _ => None,
        };
        self.since(Imported::Behind(esi, FIRST_KEY, Instance(0))).map_while(pick).flatten()
    }
}

/// The decision that a route bears on in a VRF that has imported it.
fn affected(subject: Subject, instance: Instance) -> Option<Due> {
    match (subject, instance.kind()) {
        (Subject::MacIp { mac, .. }, Kind::Bridged(id)) => {
            Some(Due::Mac(MacKey::new(id, mac.word())))
        }
        (_, Kind::Bridged(_)) => None,
        (_, Kind::Routed(vrf)) => Some(Due::Prefix(vrf, subject.prefix()?)),
    }
}
