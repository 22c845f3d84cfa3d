//! Answering the control socket.

use std::cmp::Reverse;

use foldhash::HashMap;
use ipnet::IpNet;
use weir_common::group::GroupId;
use weir_common::reason::Reason;

use super::Router;
use super::peers::{Established, section};
use crate::control::{Reply, Request, report};
use crate::fib::{self, Source};
use crate::load::Heard;
use crate::net::{Adjacency, Hop};
use crate::resolve::link_bandwidth;
use crate::rib::{Destination, Path};
use crate::tenant::Mac;
use crate::weights::{Part, with_weighing};

/// The paths, or the group members, in one page of an answer.
const PAGE: usize = 512;

impl Router {
    pub(super) fn answer(&mut self, request: Request, reply: Reply) {
        drop(match request {
            Request::Neighbors => reply.send(Ok(self.neighbors())),
            Request::Routes(after) => {
                let page = paged(self.rib.after(after), |destination| destination.paths.len());
                reply.send(Ok(page.map(|destination| self.route(destination)).collect::<Vec<_>>()))
            }
            Request::Groups(after) => {
                let mut groups: Vec<_> =
                    self.fib.groups().filter(|(id, _)| Some(id.0) > after).collect();
                groups.sort_unstable_by_key(|(id, _)| *id);
                let page = paged(groups.into_iter(), |(_, group)| group.spread.members().len());
                reply.send(Ok(page.filter_map(|(id, _)| self.group(id)).collect::<Vec<_>>()))
            }
            Request::Counters => reply.send(Ok(self.counters())),
            Request::Explain(destination) => reply.send(Ok(self.explain(destination))),
            Request::Evpn(request) => return self.answer_evpn(request, reply),
            Request::Reload => reply.send(self.reload().map_err(|error| format!("{error:#}"))),
            Request::Drain(name) => reply.send(self.drain(name, true)),
            Request::Undrain(name) => reply.send(self.drain(name, false)),
            Request::Unload => reply.send::<()>(Err("the router cannot unload itself".into())),
        });
    }

    fn neighbors(&self) -> Vec<report::Neighbor> {
        let sessions: HashMap<_, _> =
            self.peers.iter().map(|up| (up.session.name.as_str(), up)).collect();
        let board = self.channels.board.lock().clone();
        let neighbors = board.into_iter().map(|(name, status)| report::Neighbor {
            description: section(&self.config, &status.section).and_then(|n| n.description.clone()),
            state: status.state,
            since_seconds: status.since.elapsed().as_secs(),
            establishments: status.establishments,
            last_error: status.last_error,
            drained: self.is_drained(&name, &status.section),
            stale: self.peers.stale_paths(&name),
            session: sessions.get(name.as_str()).map(|up| self.session(up)),
            name,
        });
        neighbors.collect()
    }

    fn session(&self, up: &Established) -> report::Session {
        let agreement = &up.session.agreement;
        report::Session {
            address: up.session.remote,
            local_address: up.session.local,
            asn: agreement.peer.asn,
            router_id: agreement.peer.id,
            hostname: agreement.peer.capabilities.hostname.clone(),
            hold_time_seconds: agreement.hold_time.as_secs(),
            families: agreement.send.families.iter().collect(),
            end_of_rib: up.peer.complete.get().iter().collect(),
            graceful_restart: agreement.graceful_restart.is_some(),
            bfd: up.bfd.map(|(_, state)| state),
            accepted: up.peer.paths(),
            refused: up.refused,
            onward: self.onward(up),
            advertised: self.export.advertised(up.peer.id),
        }
    }

    fn onward(&self, up: &Established) -> Vec<report::Onward> {
        let from_it = up.link.and_then(|link| {
            self.adaptation.load.exchange.heard.get(&Adjacency { link, address: up.session.remote })
        });
        let describe = |(&node, heard): (_, &Heard)| report::Onward {
            node,
            bandwidth: heard.capacity.total,
            available: heard.capacity.available,
        };
        from_it.into_iter().flatten().map(describe).collect()
    }

    fn route(&self, destination: &Destination) -> report::Route {
        let prefix = destination.prefix;
        let is_followed =
            matches!(self.fib.source(prefix, &self.platform.host), Some(Source::Bgp(_)));
        let group = self.fib.group_of(prefix).filter(|_| is_followed);
        let shares = group.and_then(|id| self.programmed_shares(id));
        let mut paths: Vec<_> = destination.current().collect();
        paths
            .sort_by_key(|path| (Reverse(path.verdict), path.route.peer.ends.remote, path.path_id));
        let members = paths.iter().filter(|path| path.verdict.is_member()).map(|path| &*path.route);

        with_weighing(members, &self.config, |members, weighing| {
            let wanted = weighing.spread(members);
            // A hop's buckets are divided among the paths that lead to it.
            let programmed = |at: usize| {
                let (shares, wanted) = (shares.as_ref()?, wanted.as_ref()?.members());
                let through = members.get(at).and_then(|member| member.reach).into_iter();
                let parts = through.flat_map(|reach| reach.spread.divide(weighing.parts[at].share));
                let programmed = parts.filter_map(|(hop, part)| {
                    let (_, whole) = wanted.iter().find(|(member, _)| *member == hop)?;
                    Some(shares.get(&hop)? * part / whole.fraction())
                });
                Some(programmed.fold(0.0, |sum, share| sum + share))
            };
            let paths = paths.iter().enumerate().map(|(at, path)| {
                let alone =
                    || with_weighing([&*path.route].into_iter(), &self.config, |_, w| w.parts[0]);
                let part = weighing
                    .parts
                    .get(at)
                    .copied()
                    .unwrap_or_else(|| Part { share: 0.0, ..alone() });
                describe(path, part, programmed(at))
            });
            report::Route {
                prefix,
                group: group.map(|id| id.0),
                local_label: self.fib.labels.get(prefix),
                basis: weighing.basis,
                total_bandwidth: weighing
                    .total
                    .filter(|_| !members.is_empty())
                    .map(|total| total.bits()),
                paths: paths.collect(),
            }
        })
    }

    /// Each member's share of the buckets as the datapath has them; `None` if the kernel forwards.
    fn programmed_shares(&self, id: GroupId) -> Option<HashMap<Hop, f64>> {
        self.shares_in(id, id)
    }

    /// The same in one of the group's lanes.
    fn shares_in(&self, id: GroupId, lane: GroupId) -> Option<HashMap<Hop, f64>> {
        let buckets = self.fib.tables().buckets_of(lane);
        let mut counts = HashMap::<_, usize>::default();
        buckets
            .chunk_by(|a, b| a == b)
            .for_each(|run| *counts.entry(run[0]).or_default() += run.len());
        let share = |hop| {
            let next_hop = self.fib.next_hop(hop)?;
            let count = counts.get(&next_hop.id).copied().unwrap_or(0);
            (count == 0 || next_hop.redirects)
                .then(|| (hop, count as f64 / buckets.len().max(1) as f64))
        };
        self.fib.group(id)?.spread.hops().map(share).collect()
    }

    pub(super) fn group(&self, id: GroupId) -> Option<report::Group> {
        let (group, shares) = (self.fib.group(id)?, self.programmed_shares(id));
        let adaptive = self.fib.steered_lane(id).and_then(|lane| self.shares_in(id, lane));
        let standby = group.spread.divide_standby(0.0).map(|(hop, share)| (hop, share, true));
        let members =
            group.spread.divide(1.0).map(|(hop, share)| (hop, share, false)).chain(standby);
        let members = members.filter_map(|(hop, wanted_share, standby)| {
            Some(report::Member {
                next_hop: self.next_hop(hop, self.fib.next_hop(hop)?),
                wanted_share,
                standby,
                adaptive_share: adaptive.as_ref().and_then(|shares| shares.get(&hop).copied()),
                programmed_share: shares.as_ref().and_then(|shares| shares.get(&hop).copied()),
            })
        });
        Some(report::Group {
            id: id.0,
            prefixes: group.prefixes,
            buckets: self.fib.tables().buckets_of(id).len(),
            in_kernel: shares.is_none(),
            members: members.collect(),
        })
    }

    fn next_hop(&self, hop: Hop, next_hop: &fib::NextHop) -> report::NextHop {
        let traffic = self.platform.datapath.forwarded(next_hop.id);
        let state = match next_hop {
            fib::NextHop { alive: false, .. } => "down",
            fib::NextHop { redirects: false, .. } => "kernel",
            fib::NextHop { mac: None, .. } => "unresolved",
            _ => "up",
        };
        report::NextHop {
            address: hop.to.address,
            interface: self.platform.host.link_name(hop.to.link),
            mac: next_hop.mac.map(|mac| Mac(mac).to_string()),
            encapsulation: (!hop.encapsulation.is_plain()).then(|| hop.encapsulation.to_string()),
            state: state.into(),
            packets: traffic.packets.saturating_sub(next_hop.baseline.packets),
            bytes: traffic.bytes.saturating_sub(next_hop.baseline.bytes),
        }
    }

    fn counters(&self) -> report::Counters {
        let (statistics, platform) = (self.fib.statistics(), &self.platform);
        let (overlay, way_writes) = self.pe.as_ref().map(|pe| pe.statistics()).unzip();
        let ports = platform.ports.iter().map(|port| report::Port {
            name: port.name.clone(),
            xdp: port
                .attachment
                .map_or("detached", |on| if on.native { "native" } else { "generic" })
                .into(),
            up: port.attachment.is_some_and(|on| platform.host.is_up(on.link)),
            redirect: port.redirect.is_some(),
            bandwidth: port
                .attachment
                .and_then(|on| link_bandwidth(on.link, &platform.host, &self.config))
                .map(|rate| rate.bits()),
            load: port.attachment.and_then(|on| self.adaptation.load.rate(on.link)),
        });
        let table = |(key, fib::Usage { used, size }): (&str, _)| {
            (key.into(), report::Table { used, size })
        };
        report::Counters {
            mode: self.config.forwarding.mode,
            ports: ports.collect(),
            next_hops: self
                .fib
                .next_hops()
                .map(|(to, next_hop)| self.next_hop(to, next_hop))
                .collect(),
            passed: Reason::ALL
                .iter()
                .map(|&why| (why.name().into(), platform.datapath.passed(why)))
                .collect(),
            tables: statistics
                .tables
                .into_iter()
                .chain(overlay.into_iter().flatten())
                .map(table)
                .collect(),
            refused_reports: self.adaptation.load.exchange.refused,
            evpn_routes: self.rib.evpn.routes(),
            way_writes: way_writes.unwrap_or(0),
            bgp_prefixes: self.rib.prefixes(),
            datapath_prefixes: statistics.prefixes,
            overflowed: statistics.overflowed,
            overflows: statistics.overflows,
            regroupings: statistics.compromises,
            converging: self.is_converging(),
            restarting: self.recovery.as_ref().is_some_and(|recovery| recovery.is_restart),
            stale_prefixes: self.fib.stale_count()
                + self.pe.as_ref().map_or(0, |pe| pe.stale_count()),
            mirror_backlog: self.mirror.backlog(),
        }
    }

    fn explain(&self, destination: IpNet) -> report::Explanation {
        let (prefix, outcome) = self.fib.lookup(destination);
        let source = prefix.and_then(|prefix| self.fib.source(prefix, &self.platform.host));
        let shortest = prefix.map_or(0, |prefix| prefix.prefix_len());
        let mut routes: Vec<_> =
            self.rib.covering(destination).filter(|d| d.prefix.prefix_len() >= shortest).collect();
        routes.reverse();
        let group = outcome.ok().and_then(|id| self.group(id));
        let passed = outcome.err().or_else(|| match group.as_ref()? {
            report::Group { in_kernel: true, .. } => Some(Reason::NoRedirect),
            report::Group { buckets: 0, .. } => Some(Reason::NoLivePath),
            _ => None,
        });
        let source = source.map(|source| match source {
            Source::Bgp(_) if prefix.is_some_and(|prefix| self.fib.is_stale(prefix)) => "stale",
            Source::Bgp(_) => "bgp",
            Source::Kernel(_) => "kernel",
            Source::Neighbor(_) => "neighbor",
            Source::Reserved(_) => "reserved",
        });
        report::Explanation {
            destination,
            prefix,
            source: source.map(String::from),
            mode: self.config.forwarding.mode,
            passed: passed.map(|reason| reason.name().into()),
            group,
            routes: routes.into_iter().map(|destination| self.route(destination)).collect(),
        }
    }
}

fn describe(path: &Path, part: Part, programmed_share: Option<f64>) -> report::Path {
    let (route, attributes) = (&path.route, &path.route.attributes);
    let instructions = route.instructions.as_deref();
    let standings =
        instructions.into_iter().flat_map(|own| own.standings(|to| to.resolution().clone()));
    report::Path {
        neighbor: route.peer.name.clone(),
        path_id: path.path_id,
        next_hop: route.next_hop.as_ref().map(|next_hop| next_hop.key.addresses.address),
        resolved_via: route.resolution().map(|to| to.via.clone()).unwrap_or_default(),
        verdict: path.verdict.name().into(),
        reason: path.verdict.meaning().into(),
        bandwidth: part.bandwidth.map(|(rate, _)| rate.bits()),
        bandwidth_source: part.bandwidth.map(|(_, source)| source),
        invalid_bandwidth: attributes.has_invalid_link_bandwidth(),
        wanted_share: part.share,
        programmed_share,
        as_path: attributes.as_path.to_string(),
        origin: attributes.origin,
        local_preference: route.preference(),
        med: attributes.med,
        aigp: attributes.aigp_metric(),
        originator: attributes.originator,
        cluster_list: attributes.clusters.to_vec(),
        communities: attributes.all_communities().collect(),
        label: route.label,
        legs: standings
            .map(|leg| report::Leg {
                state: leg.state,
                share: leg.share,
                instruction: leg.bound.leg.clone(),
            })
            .collect(),
        mnh_problem: instructions.and_then(|own| own.problem).map(String::from),
        nhc: attributes.nhc.as_deref().cloned(),
        path_record: attributes.path_record.to_vec(),
    }
}

/// The first items whose sizes fill a page.
pub fn paged<T>(
    items: impl Iterator<Item = T>,
    size: impl Fn(&T) -> usize,
) -> impl Iterator<Item = T> {
    items.scan(0, move |filled, item| {
        let has_room = *filled < PAGE;
        *filled += size(&item).max(1);
        has_room.then_some(item)
    })
}
