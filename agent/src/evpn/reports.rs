//! Describing the tenants' state.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use ipnet::IpNet;
use weir_bgp::text::join;
use weir_bgp::{Esi, Mac};
use weir_common::id::VlanId;
use weir_common::overlay::{DomainId, Instance, MacKey, PathListId, VrfId};
use weir_common::reason::Reason;
use weir_routing::config::{Layout, Redundancy};
use weir_routing::decision::weights::evpn::claim;
use weir_routing::net::is_reserved;

use super::attachment::Attachment;
use super::circuits::role_name;
use super::routes::Remote;
use super::{Pe, Underlay};
use crate::api::Answer;
use crate::api::report::evpn::{self as report, Destination};
use crate::fib::overlay::{Content, Overlay, PathListKey};

/// The VLANs that there can be.
const TAGS: std::ops::RangeInclusive<u32> = 1..=4094;

/// Answers questions about a PE.
pub struct Reporter<'a> {
    pe: &'a Pe,
    layout: &'a Layout,
    overlay: &'a Overlay,
    underlay: Underlay<'a>,
}

impl<'a> Reporter<'a> {
    pub fn new(pe: &'a Pe, underlay: Underlay<'a>) -> Self {
        Self { pe, layout: &pe.cx.layout, overlay: &pe.cx.overlay, underlay }
    }

    fn domain_name(&self, domain: DomainId) -> String {
        self.layout.name(Instance::bridged(domain)).into()
    }

    fn path_list(&self, id: PathListId) -> Option<report::PathList> {
        let (list, cells) = (self.overlay.path_lists.get(id)?, self.overlay.tables().cells(id));
        let members = self.overlay.path_lists.members(id);
        let total: f64 = members.iter().map(|&(_, weight)| weight as f64).sum();
        let port = |slot: u16| self.underlay.platform.ports.iter().nth(slot.into());
        let targets: Vec<_> = match &list.content {
            Content::Ports(ports) => {
                ports.iter().map(|&(slot, _)| (port(slot), None, None)).collect()
            }
            Content::Tunnels(all, _) => all.iter().map(|(to, _)| (None, Some(to), None)).collect(),
            Content::Hosts(all) => {
                all.iter().map(|(host, _)| (None, None, Some(Mac::from_word(host.0)))).collect()
            }
            _ => return None,
        };
        let members =
            targets.into_iter().zip(members).map(|((port, tunnel, mac), (cell, weight))| {
                let cell = cell.map(|cell| u32::from(cell.0));
                let buckets = cell.map_or(0, |cell| cells.iter().filter(|&&it| it == cell).count());
                report::Member {
                    interface: port.map(|port| port.settings.name.clone()),
                    vtep: tunnel.map(|tunnel| tunnel.vtep),
                    vni: tunnel.map(|tunnel| tunnel.vni),
                    mac,
                    wanted_share: weight as f64 / total,
                    programmed_share: buckets as f64 / cells.len().max(1) as f64,
                }
            });
        let vrf = list.key.segment().map(|paths| self.layout.name(paths.instance).into());
        let (users, basis) = (list.users, list.content.basis());
        Some(report::PathList { id: id.0, vrf, users, basis, members: members.collect() })
    }

    /// The segments in order, from the start or from after one.
    pub fn segments(&self, last: Option<Esi>) -> impl Iterator<Item = report::Segment> {
        let known = self.pe.aliasing.segments().chain(self.pe.cx.imports.tenants.segments.keys());
        let later: BTreeSet<_> = known.filter(|&&esi| Some(esi) > last).collect();
        later.into_iter().map(|&esi| self.segment(esi))
    }

    fn segment(&self, esi: Esi) -> report::Segment {
        let Pe { cx, aliasing, attachments, .. } = self.pe;
        let local = cx.imports.tenants.segments.get(&esi).map(|id| &attachments[id.index()]);
        let others = cx.imports.routes.per_segment(esi);
        let others = others.map(|route| (route.vtep, claim(route.attributes()).ok()));
        let own = local.filter(|local| local.is_up()).map(|local| (cx.settings.vtep, local.weight));
        let weights: BTreeMap<_, _> = others.chain(own).collect();

        let election = local.and_then(|local| local.standing.election.as_ref());
        let winners = election.map(|it| Vec::from_iter(TAGS.filter_map(|tag| it.winner(tag))));
        let by_preference = election.filter(|it| it.algorithm.has_preference());
        let describe = |(vtep, weight)| {
            let mut candidates = by_preference.iter().flat_map(|election| &election.candidates);
            let candidate = candidates.find(|(pe, _)| pe.address == vtep);
            let df_preference = candidate.map(|(pe, _)| pe.settings.preference);
            let won = winners.as_ref().map(|all| all.iter().filter(|&&df| df == vtep).count());
            report::Pe { vtep, weight, df_tags: won.map(|count| count as u32), df_preference }
        };
        let configured = local.and_then(|local| Some(self.layout[local.id].segment.as_ref()?.mode));
        let heard = aliasing.is_single_active(esi).then_some(Redundancy::SingleActive);
        let remote = self.overlay.path_lists.of_segment(Some(esi)).map(|(id, _)| id);
        // Where the segment is down, its hosts' lists lead to the other PEs.
        let own = local.and_then(|local| {
            let domain = *self.layout[local.id].circuits.keys().next()?;
            Some(
                self.overlay
                    .path_lists
                    .find(&PathListKey::Circuit(local.id, domain))
                    .unwrap_or(local.id.path_list()),
            )
        });
        let path_lists = own.into_iter().chain(remote);
        report::Segment {
            esi,
            mode: configured.or(heard).unwrap_or_default(),
            pes: weights.into_iter().map(describe).collect(),
            local: local.and_then(|local| self.attachment(local)),
            ways: path_lists.filter_map(|id| self.path_list(id)).collect(),
        }
    }

    fn attachment(&self, state: &Attachment) -> Option<report::Attachment> {
        let (settings, election) = (&self.layout[state.id], state.standing.election.as_ref());
        let circuit = |(&domain, vlan): (_, &VlanId)| report::Circuit {
            vrf: self.domain_name(domain),
            vlan: (*vlan != VlanId::NONE).then_some(vlan.0),
            role: if state.is_waiting() {
                "waiting"
            } else {
                role_name(self.overlay.role(state.id, domain), state.is_up())
            }
            .into(),
            tag: self.layout.tag(domain),
            df: self.pe.circuits.df(state.id, domain),
        };
        let circuits = Vec::from_iter(settings.circuits.iter().map(circuit));
        let report::Circuit { vrf, role, tag, df, .. } = circuits.first()?.clone();
        Some(report::Attachment {
            vrf,
            interfaces: settings.ports.clone(),
            role,
            tag,
            df,
            circuits,
            algorithm: election.map(|election| election.algorithm).unwrap_or_default(),
            disputed: election.is_some_and(|election| election.is_disputed),
            basis: election.and_then(|election| election.basis),
        })
    }

    /// The MAC entries in order, from the start or from after a key.
    pub fn macs(&self, last: Option<u64>) -> impl Iterator<Item = report::MacEntry> {
        let start = last.map_or(Bound::Unbounded, |key| Bound::Excluded(MacKey(key)));
        self.overlay.fdb().range((start, Bound::Unbounded)).filter_map(|(&key, _)| self.mac(key))
    }

    fn mac(&self, key: MacKey) -> Option<report::MacEntry> {
        let Pe { cx, macs, .. } = self.pe;
        let (entry, local) = (self.overlay.fdb().get(&key)?, macs.location(key));
        let routes = cx.imports.mac_routes(key);
        let best = Remote::best(&routes);
        let mobility = best.map(|route| route.attributes().mobility()).unwrap_or_default();
        let advertised = routes.iter().filter_map(|route| Some(route.key.subject.prefix()?.addr()));
        let bound = macs.bindings.of(key);
        let source = match entry.on {
            _ if local.is_some() => "local",
            _ if self.overlay.stale_macs.contains(&key) => "stale",
            Some(_) => "segment",
            _ => "remote",
        };
        Some(report::MacEntry {
            vrf: self.domain_name(key.domain()),
            mac: Mac::from_word(key.0),
            source: source.into(),
            esi: local.map_or_else(|| best?.esi(), |local| self.layout.esi(local.attachment)),
            sequence: local.map_or(mobility.sequence, |local| local.sequence),
            sticky: mobility.is_sticky,
            duplicate: macs.is_duplicate(key),
            addresses: BTreeSet::from_iter(advertised.chain(bound)).into_iter().collect(),
            way: self.path_list(entry.path_list),
            key: key.0,
        })
    }

    /// The IP-VRFs' tables in order, from the start or from after a prefix of one.
    pub fn routes(
        &self,
        last: Option<(String, IpNet)>,
    ) -> impl Iterator<Item = report::TenantRoute> {
        let (name, prefix) = last.unzip();
        let first = self.layout.vrfs.iter().position(|vrf| Some(&vrf.name) == name.as_ref());
        let first = first.unwrap_or(0);
        VrfId::all().zip(&self.overlay.tries).skip(first).flat_map(move |(vrf, trie)| {
            let prefixes = trie.after(prefix.filter(|_| vrf.index() == first)).map(|(it, _)| it);
            prefixes.filter(|&it| !is_reserved(it)).map(move |prefix| self.route(vrf, prefix).0)
        })
    }

    /// An IP-VRF's entry, and the MAC address that it delivers to.
    fn route(&self, vrf: VrfId, prefix: IpNet) -> (report::TenantRoute, Option<MacKey>) {
        let overlay = self.overlay;
        let reason = overlay.tries[vrf.index()].get(prefix).and_then(|it| it.get().err()?.reason());
        let content = overlay.path_list_to(vrf, prefix).map(|list| &list.content);
        let (source, domain, host) = match (content, reason) {
            (Some(&Content::Subnet(domain)), _) => ("connected", Some(domain), None),
            (Some(&Content::Host(key)), _) => ("host", Some(key.domain()), Some(key)),
            (Some(Content::Hosts(_)), _)
                if !self.pe.speakers.paths(&self.layout[vrf].name, prefix).is_empty() =>
            {
                ("bgp", None, None)
            }
            (Some(_), _) => ("evpn", None, None),
            (_, Some(Reason::Local)) => ("gateway", None, None),
            (_, Some(Reason::TableFull)) => ("table-full", None, None),
            _ => ("reserved", None, None),
        };
        let id = overlay.route(vrf, prefix);
        let id = host.map_or(id, |key| Some(overlay.fdb().get(&key)?.path_list));
        let is_stale = overlay.stale_routes.contains(&(vrf, prefix));
        let route = report::TenantRoute {
            vrf: self.layout[vrf].name.clone(),
            prefix,
            source: if is_stale { "stale" } else { source }.into(),
            domain: domain.map(|domain| self.domain_name(domain)),
            mac: host.map(|key| Mac::from_word(key.0)),
            way: id.and_then(|id| self.path_list(id)),
        };
        (route, host)
    }

    /// Explains a destination, but for the underlay's part. Without a VRF, a MAC address is looked
    /// for in all.
    pub fn explain(
        &self,
        vrf: Option<&str>,
        destination: Destination,
    ) -> Answer<report::Explanation> {
        let Self { layout, overlay, .. } = *self;
        let names = || join(layout.instances().map(|instance| layout.name(instance)), ", ");
        let find = |name| {
            let found = layout.instances().find(|&instance| layout.name(instance) == name);
            found.ok_or_else(|| format!("there is no VRF {name:?}; this PE has [{}]", names()))
        };
        let instance = vrf.map(find).transpose()?;
        let (mut route, mut host, mut esi) = (None, None, None);
        match destination {
            Destination::Segment(asked) => esi = Some(asked),
            Destination::Mac(mac) => {
                let domains = layout.domain_ids().filter(|&domain| {
                    let routed = layout.vrf_of(domain).map(Instance::routed);
                    [None, Some(Instance::bridged(domain)), routed].contains(&instance)
                });
                let keys = domains.map(|domain| MacKey::new(domain, mac.word()));
                let mut found = keys.filter(|key| overlay.fdb().contains_key(key));
                host = found.next();
                if found.next().is_some() {
                    return Err(format!("{mac} is in several MAC-VRFs; name one with --vrf"));
                }
            }
            Destination::Prefix(asked) => {
                let vrf = instance.and_then(|it| it.vrf().or_else(|| layout.vrf_of(it.domain()?)));
                let vrf = vrf.ok_or("that MAC-VRF has no IP-VRF; ask about a MAC address")?;
                if let (Some(prefix), _) = overlay.tries[vrf.index()].lookup(asked) {
                    let (found, at) = self.route(vrf, prefix);
                    (route, host) = (Some(found), at);
                    esi = overlay
                        .path_list_to(vrf, prefix)
                        .and_then(|it| Some(it.key.segment()?.esi));
                }
            }
        }
        let entry = host.and_then(|key| self.mac(key));
        let segment = esi.or_else(|| entry.as_ref()?.esi).map(|esi| self.segment(esi));
        Ok(report::Explanation {
            destination,
            mode: self.underlay.config.forwarding.mode,
            route,
            station: entry,
            segment,
            exit: None,
            underlay: Vec::new(),
        })
    }
}
