//! Describing the tenants' state.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound;

use ipnet::IpNet;
use weir_bgp::text::join;
use weir_bgp::{Esi, Mac, WHOLE_SEGMENT};
use weir_common::overlay::{DomainId, Instance, MacKey, PathListId, VrfId};
use weir_common::reason::Reason;
use weir_routing::config::{DfAlgorithm, Redundancy};
use weir_routing::decision::weights::evpn::claim;

use super::segments::{Phase, role_name};
use super::stations::rank;
use super::{Pe, Underlay};
use crate::api::report::evpn::{self as report, Destination};
use crate::fib::Usage;
use crate::fib::overlay::{Content, PathListKey};

/// The VLANs that there can be.
const TAGS: std::ops::RangeInclusive<u32> = 1..=4094;

/// Answers questions about a PE.
pub struct Reporter<'a> {
    pub pe: &'a Pe,
    pub underlay: &'a Underlay<'a>,
}

impl Pe {
    /// How full each table is, and how often a way has been written.
    pub fn statistics(&self) -> ([(&'static str, Usage); 4], u64) {
        (self.overlay.usage(), self.overlay.ways.writes)
    }
}

impl Reporter<'_> {
    fn way(&self, id: PathListId) -> Option<report::Way> {
        let (pe, mut counts) = (self.pe, BTreeMap::<u32, f64>::new());
        let (way, cells) = (pe.overlay.ways.get(id)?, pe.overlay.tables().cells(id));
        cells.iter().for_each(|&cell| *counts.entry(cell).or_default() += 1.0);
        let member = |cell: Option<u16>, weight: u64| report::Member {
            interface: None,
            vtep: None,
            vni: None,
            wanted_share: weight as f64,
            programmed_share: cell
                .and_then(|cell| counts.get(&cell.into()))
                .map_or(0.0, |count| count / cells.len() as f64),
        };
        let mut members: Vec<_> = match &way.content {
            Content::Ports(ports) => {
                let name = |slot: u16| {
                    self.underlay
                        .around
                        .ports
                        .iter()
                        .nth(slot.into())
                        .map(|port| port.settings.name.clone())
                };
                ports
                    .iter()
                    .map(|&(slot, weight)| report::Member {
                        interface: name(slot),
                        ..member(Some(slot), weight)
                    })
                    .collect()
            }
            Content::Tunnels(tunnels, _) => {
                let cell = |tunnel| pe.overlay.ways.tunnels.live(tunnel).map(|cell| cell.0);
                tunnels
                    .iter()
                    .map(|(to, weight)| report::Member {
                        vtep: Some(to.vtep),
                        vni: Some(to.vni),
                        ..member(cell(to), *weight)
                    })
                    .collect()
            }
            _ => return None,
        };
        let total: f64 = members.iter().map(|member| member.wanted_share).sum();
        members.iter_mut().for_each(|member| member.wanted_share /= total);
        let vrf = if let PathListKey::Segment(list) = &way.key {
            Some(pe.layout.name(list.instance).into())
        } else {
            None
        };
        Some(report::Way { id: id.0, vrf, users: way.users, basis: way.content.basis(), members })
    }

    /// The segments in order, from the start or from after one.
    pub fn segments(&self, last: Option<Esi>) -> impl Iterator<Item = report::Segment> {
        let known: BTreeSet<_> = self
            .pe
            .modes
            .keys()
            .chain(self.pe.imports.segments.keys())
            .filter(|&&esi| Some(esi) > last)
            .collect();
        known.into_iter().map(|&esi| self.segment(esi))
    }

    fn segment(&self, esi: Esi) -> report::Segment {
        let (pe, id) = (self.pe, self.pe.imports.segments.get(&esi).copied());
        let state = id.map(|id| &pe.attachments[id.index()]);
        let election = state.and_then(|state| state.election.as_ref());
        let others =
            pe.discoveries(&self.pe.table, esi).filter(|remote| remote.key.tag == WHOLE_SEGMENT);
        let own = state
            .filter(|state| state.phase != Phase::Down)
            .map(|state| (pe.settings.vtep, state.weight));
        let weights: BTreeMap<_, _> = others
            .map(|remote| (remote.vtep, claim(remote.attributes()).ok()))
            .chain(own)
            .collect();
        let winners: Vec<_> = election
            .iter()
            .flat_map(|election| TAGS.filter_map(|tag| election.winner(tag)))
            .collect();
        let describe = |(vtep, weight)| {
            let vtep = IpAddr::V4(vtep);
            let by_preference =
                election.filter(|election| election.algorithm == DfAlgorithm::Preference);
            let candidate = by_preference
                .and_then(|election| election.candidates.iter().find(|(pe, _)| pe.address == vtep));
            let df_tags =
                election.map(|_| winners.iter().filter(|&&winner| winner == vtep).count() as u32);
            report::Pe {
                vtep,
                weight,
                df_tags,
                df_preference: candidate.map(|(pe, _)| pe.wish.preference),
            }
        };
        let local = id.zip(state).map(|(id, state)| {
            let attachment = &pe.layout[id];
            let tag = pe.layout.tag(attachment.domain);
            report::Attachment {
                vrf: pe.layout.name(Instance::bridged(attachment.domain)).into(),
                interfaces: attachment.ports.clone(),
                role: if state.is_waiting() {
                    "waiting"
                } else {
                    role_name(pe.overlay.role(id), state.phase != Phase::Down)
                }
                .into(),
                tag,
                df: election.and_then(|election| election.winner(tag)),
                algorithm: election.map(|election| election.algorithm).unwrap_or_default(),
                disputed: election.is_some_and(|election| election.is_disputed),
                basis: election.and_then(|election| election.basis),
            }
        });
        let configured = id.and_then(|id| Some(pe.layout[id].segment.as_ref()?.mode));
        let heard = pe
            .modes
            .get(&esi)
            .filter(|mode| mode.is_single_active)
            .map(|_| Redundancy::SingleActive);
        let ways = id
            .map(|id| id.way())
            .into_iter()
            .chain(pe.overlay.ways.of_segment(Some(esi)).map(|(id, _)| id));
        report::Segment {
            esi,
            mode: configured.or(heard).unwrap_or_default(),
            pes: weights.into_iter().map(describe).collect(),
            local,
            ways: ways.filter_map(|id| self.way(id)).collect(),
        }
    }

    /// The MAC tables in order, from the start or from after a key.
    pub fn stations(&self, last: Option<u64>) -> impl Iterator<Item = report::Station> {
        let start = last.map_or(Bound::Unbounded, |key| Bound::Excluded(MacKey(key)));
        self.pe
            .overlay
            .stations()
            .range((start, Bound::Unbounded))
            .filter_map(|(&station, _)| self.station(station))
    }

    fn station(&self, station: MacKey) -> Option<report::Station> {
        let pe = self.pe;
        let place = pe.overlay.stations().get(&station)?;
        let local = pe.stations.get(&station);
        let claims = pe.claims(station, &self.pe.table);
        let best = claims.iter().max_by_key(|remote| rank(remote));
        let mobility = best.map(|remote| remote.attributes().mobility()).unwrap_or_default();
        let addresses =
            claims.iter().filter_map(|remote| Some(remote.key.subject.prefix()?.addr()));
        let addresses: BTreeSet<_> = addresses
            .chain(local.iter().flat_map(|local| local.addresses.iter().copied()))
            .collect();
        let source = match place.way.index() {
            _ if local.is_some() => "local",
            _ if pe.overlay.stale_stations.contains(&station) => "stale",
            way if way < pe.attachments.len() => "segment",
            _ => "remote",
        };
        Some(report::Station {
            vrf: pe.layout.name(Instance::bridged(station.domain())).into(),
            mac: Mac::from_word(station.0),
            source: source.into(),
            esi: local.map_or_else(|| best?.esi(), |local| pe.layout.esi(local.attachment)),
            sequence: local.map_or(mobility.sequence, |local| local.sequence),
            sticky: mobility.is_sticky,
            duplicate: pe.is_duplicate(station),
            addresses: addresses.into_iter().collect(),
            way: self.way(place.way),
            key: station.0,
        })
    }

    /// The IP-VRFs' tables in order, from the start or from after a prefix of one.
    pub fn routes(
        &self,
        last: Option<(String, IpNet)>,
    ) -> impl Iterator<Item = report::TenantRoute> {
        let (name, prefix) = last.unzip();
        let first = self
            .pe
            .layout
            .vrfs
            .iter()
            .position(|vrf| Some(&vrf.name) == name.as_ref())
            .unwrap_or(0);
        let tries = VrfId::all().zip(&self.pe.overlay.tries).skip(first);
        let all = tries.flat_map(move |(vrf, trie)| {
            trie.after(prefix.filter(|_| vrf.index() == first))
                .map(move |(prefix, _)| (vrf, prefix))
        });
        all.filter(|&(_, prefix)| !weir_routing::net::is_reserved(prefix))
            .map(|(vrf, prefix)| self.route(vrf, prefix).0)
    }

    fn route(&self, vrf: VrfId, prefix: IpNet) -> (report::TenantRoute, Option<MacKey>) {
        let (pe, id) = (self.pe, self.pe.overlay.route(vrf, prefix));
        let reason = pe.overlay.tries[vrf.index()]
            .get(prefix)
            .and_then(|target| target.get().err()?.reason());
        let (source, domain, station) =
            match (id.and_then(|id| pe.overlay.ways.get(id)).map(|way| &way.content), reason) {
                (Some(&Content::Subnet(domain)), _) => ("connected", Some(domain), None),
                (Some(&Content::Host(station)), _) => {
                    ("host", Some(station.domain()), Some(station))
                }
                (Some(_), _) => ("evpn", None, None),
                (_, Some(Reason::Local)) => ("gateway", None, None),
                (_, Some(Reason::TableFull)) => ("table-full", None, None),
                _ => ("reserved", None, None),
            };
        let way = station.map_or(id, |station| Some(pe.overlay.stations().get(&station)?.way));
        let route = report::TenantRoute {
            vrf: pe.layout.name(Instance::routed(vrf)).into(),
            prefix,
            source: if pe.overlay.stale_routes.contains(&(vrf, prefix)) { "stale" } else { source }
                .into(),
            domain: domain.map(|domain| pe.layout.name(Instance::bridged(domain)).into()),
            mac: station.map(|station| Mac::from_word(station.0)),
            way: way.and_then(|id| self.way(id)),
        };
        (route, station)
    }

    /// Explains a destination, but for the underlay's part. Without a VRF, a MAC address is looked
    /// for in all.
    pub fn explain(
        &self,
        vrf: Option<&str>,
        destination: Destination,
    ) -> Result<report::Explanation, String> {
        let (pe, layout) = (self.pe, &self.pe.layout);
        let names = || join(layout.instances().map(|instance| layout.name(instance)), ", ");
        let find = |name| {
            layout
                .instances()
                .find(|&instance| layout.name(instance) == name)
                .ok_or_else(|| format!("there is no VRF {name:?}; this PE has [{}]", names()))
        };
        let instance = vrf.map(find).transpose()?;
        let (mut route, mut station, mut esi) = (None, None, None);
        match destination {
            Destination::Segment(asked) => esi = Some(asked),
            Destination::Mac(mac) => {
                let is_meant = |&domain: &DomainId| {
                    instance.is_none_or(|meant| {
                        meant.domain() == Some(domain)
                            || meant.vrf().is_some() && meant.vrf() == pe.layout.vrf_of(domain)
                    })
                };
                let candidates = layout
                    .domain_ids()
                    .filter(is_meant)
                    .map(|domain| MacKey::new(domain, mac.word()));
                match candidates
                    .filter(|station| pe.overlay.stations().contains_key(station))
                    .collect::<Vec<_>>()[..]
                {
                    [_, _, ..] => {
                        return Err(format!("{mac} is in several MAC-VRFs; name one with --vrf"));
                    }
                    ref found => station = found.first().copied(),
                }
            }
            Destination::Prefix(asked) => {
                let vrf = instance.and_then(|instance| {
                    instance.vrf().or_else(|| layout.vrf_of(instance.domain()?))
                });
                let vrf = vrf.ok_or("that MAC-VRF has no IP-VRF; ask about a MAC address")?;
                if let (Some(prefix), _) = pe.overlay.tries[vrf.index()].lookup(asked) {
                    let (found, at) = self.route(vrf, prefix);
                    let key = pe
                        .overlay
                        .route(vrf, prefix)
                        .and_then(|id| pe.overlay.ways.get(id))
                        .map(|way| &way.key);
                    esi = if let Some(PathListKey::Segment(list)) = key {
                        Some(list.esi)
                    } else {
                        None
                    };
                    route = Some(found);
                    station = at;
                }
            }
        }
        let station = station.and_then(|station| self.station(station));
        let segment =
            esi.or(station.as_ref().and_then(|station| station.esi)).map(|esi| self.segment(esi));
        Ok(report::Explanation {
            destination,
            mode: self.underlay.config.forwarding.mode,
            route,
            station,
            segment,
            exit: None,
            underlay: Vec::new(),
        })
    }
}
