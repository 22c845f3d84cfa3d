//! Answering the control socket.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::HashMap;
use weir_common::Traffic;
use weir_common::group::GroupId;
use weir_common::reason::Reason;

use super::Router;
use super::peers::{Established, section};
use crate::control::{Reply, Request, report};
use crate::dataplane::Port;
use crate::fib;
use crate::load::Heard;
use crate::net::{Adjacency, Hop, LinkIndex};
use crate::ports::Hook;
use crate::resolve::link_bandwidth;
use crate::tenant::Mac;

/// The paths, or the group members, in one page of an answer.
pub const PAGE: usize = 512;
/// The most groups in an overview.
const BUSIEST: usize = 64;
/// The most routes that are named as winning over BGP's.
const NAMED: usize = 8;

impl Router {
    pub(super) fn answer(&mut self, mut request: Request, reply: Reply) {
        if let Some(name) = request.neighbor_mut() {
            *name = self.neighbor_name(std::mem::take(name));
        }
        drop(match request {
            Request::Neighbors => reply.send(Ok(self.neighbors())),
            Request::Routes(query) => reply.send(self.list_routes(&query)),
            Request::Advertised(query) => reply.send(self.list_advertised(&query)),
            Request::Groups(after) => {
                let mut groups: Vec<_> =
                    self.fib.groups().filter(|(id, _)| Some(id.0) > after).collect();
                groups.sort_unstable_by_key(|(id, _)| *id);
                let page = paged(groups.into_iter(), |(_, group)| group.spread.members().len());
                reply.send(Ok(page.filter_map(|(id, _)| self.group(id)).collect::<Vec<_>>()))
            }
            Request::Counters => reply.send(Ok(self.counters())),
            Request::Overview => reply.send(Ok(self.overview())),
            Request::ExplainFlow(None, flow) => {
                reply.send(Ok(self.explain(flow.destination.ip().into(), Some(&flow), None)))
            }
            Request::ExplainFlow(Some(vrf), flow) => {
                reply.send(self.explain_tenant_flow(&vrf, &flow))
            }
            Request::Clear(name, refresh) => reply.send(self.clear(&name, refresh)),
            Request::Serve(prefix, service) => reply.send(self.serve(prefix, service)),
            Request::Explain(destination) => reply.send(Ok(self.explain(destination, None, None))),
            Request::ExplainFrom(interface, destination, flow) => {
                reply.send(self.explain_from(&interface, destination, flow.as_ref()))
            }
            Request::Evpn(request) => return self.answer_evpn(request, reply),
            Request::Capture(request) => reply.send(self.capture(&request)),
            Request::EndCapture(serial) => {
                self.end_capture(serial);
                reply.send(Ok(()))
            }
            Request::NeighborName(name) => reply.send(Ok(name)),
            Request::Reload => reply.send(self.reload().map_err(|error| format!("{error:#}"))),
            Request::Drain(name) => reply.send(self.drain(name, true)),
            Request::Undrain(name) => reply.send(self.drain(name, false)),
            Request::Unload => reply.send::<()>(Err("the router cannot unload itself".into())),
        });
    }

    fn overview(&self) -> report::Overview {
        let ranks = self.fib.groups().filter_map(|(id, group)| {
            let rate = self.meter.rate(id).map(|rate| rate as u64);
            (rate.is_some() || group.spread.members().len() > 1)
                .then_some((Reverse((rate, group.prefixes)), id))
        });
        let mut ranks: Vec<_> = ranks.collect();
        ranks.sort_unstable();
        let groups = ranks.into_iter().take(BUSIEST).filter_map(|(_, id)| self.group(id));
        report::Overview {
            neighbors: self.neighbors(),
            counters: self.counters(),
            groups: paged(groups, |group| group.members.len() / 4).collect(),
        }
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

    /// Each member's share of the buckets as the datapath has them; `None` if the kernel forwards.
    pub(super) fn programmed_shares(&self, id: GroupId) -> Option<HashMap<Hop, f64>> {
        self.shares_in(id, id)
    }

    /// The same in one of the group's lanes.
    fn shares_in(&self, id: GroupId, lane: GroupId) -> Option<HashMap<Hop, f64>> {
        let buckets = self.fib.tables().buckets_of(lane);
        let mut counts = HashMap::<_, usize>::default();
        for run in buckets.chunk_by(|a, b| a == b) {
            *counts.entry(run[0]).or_default() += run.len();
        }
        let share = |hop| {
            let next_hop = self.fib.next_hop(hop)?;
            let count = counts.get(&next_hop.id).copied().unwrap_or(0);
            (count == 0 || next_hop.hook != Hook::Kernel)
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
        let reading = self
            .meter
            .reading(id)
            .filter(|_| !group.spread.hops().any(|hop| hop.encapsulation.is_replica));
        let members = members.filter_map(|(hop, wanted_share, standby)| {
            let entry = self.fib.next_hop(hop)?;
            Some(report::Member {
                next_hop: self.next_hop(hop, entry, self.platform.datapath.forwarded(entry.id)),
                measured_share: reading.map(|reading| reading.share(entry.id)),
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
            measured_rate: self.meter.rate(id),
            samples: reading.map_or(0, |reading| reading.samples as u64),
            members: members.collect(),
        })
    }

    /// `traffic` is all that its entry has counted.
    fn next_hop(&self, hop: Hop, next_hop: &fib::NextHop, traffic: Traffic) -> report::NextHop {
        let state = match next_hop {
            fib::NextHop { alive: false, .. } => "down",
            fib::NextHop { hook: Hook::Kernel, .. } => "kernel",
            fib::NextHop { mac: None, .. } => "unresolved",
            _ => "up",
        };
        report::NextHop {
            address: hop.to.address,
            interface: self.platform.ports.name_of(hop.to.link, &self.platform.host),
            mac: next_hop.mac.map(|mac| Mac(mac).to_string()),
            encapsulation: (!hop.encapsulation.is_plain()).then(|| hop.encapsulation.to_string()),
            state: state.into(),
            hook: next_hop.hook,
            packets: traffic.packets.saturating_sub(next_hop.baseline.packets),
            bytes: traffic.bytes.saturating_sub(next_hop.baseline.bytes),
        }
    }

    fn port(
        &self,
        number: usize,
        port: &Port,
        traffic: &HashMap<LinkIndex, Traffic>,
    ) -> report::Port {
        let host = &self.platform.host;
        let link = port.link;
        let sent = link.and_then(|link| traffic.get(&link).copied()).unwrap_or_default();
        let ingress = report::Verdict::from(&port.verdict.ingress);
        let xdp = match ingress.hook {
            Hook::Xdp => "native",
            Hook::Tc => "generic",
            Hook::Kernel => "detached",
        };
        let stack = port.stack().filter(|stack| stack.is_stacked() && port.redirect().is_some());
        let devices: BTreeSet<_> =
            stack.and_then(|it| it.cells(host)).into_iter().flatten().collect();
        let refused = self.platform.datapath.refused(number);
        report::Port {
            packets: self.platform.ports.accepted(number, sent.packets, refused),
            refused,
            bytes: sent.bytes,
            name: port.settings.name.clone(),
            xdp: xdp.into(),
            ingress,
            egress: (&port.verdict.egress).into(),
            devices: devices.into_iter().map(|device| host.link_name(device)).collect(),
            up: port.named().is_some_and(|link| host.is_up(link)),
            redirect: port.verdict.egress.is_ok(),
            bandwidth: link
                .and_then(|link| link_bandwidth(link, host, &self.config))
                .map(|rate| rate.bits()),
            load: link.and_then(|link| self.adaptation.load.rate(link)),
        }
    }

    fn counters(&self) -> report::Counters {
        let (statistics, platform) = (self.fib.statistics(), &self.platform);
        let (overlay, way_writes) = self.pe.as_ref().map(|pe| pe.statistics()).unzip();
        let forwarded = self.fib.forwarded(&platform.datapath);
        let traffic = self.fib.traffic_by_link(&forwarded);
        let ports = platform
            .ports
            .iter()
            .enumerate()
            .map(|(number, port)| self.port(number, port, &traffic));
        let table = |(key, fib::Usage { used, size }): (&str, _)| {
            (key.into(), report::Table { used, size })
        };
        report::Counters {
            mode: self.config.forwarding.mode,
            ports: ports.collect(),
            next_hops: self
                .fib
                .next_hops()
                .map(|(to, entry)| self.next_hop(to, entry, forwarded[usize::from(entry.id.0)]))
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
            bmp_connected: self.monitor.is_connected(),
            exceptions: platform.screening.report(),
            bypasses: platform.bypasses.found().into_iter().chain(self.bare.clone()).collect(),
            overruled_prefixes: self.fib.overruled().len(),
            overruling_routes: self
                .fib
                .overruled()
                .iter()
                .take(NAMED)
                .filter_map(|&it| self.overruling(it))
                .collect(),
            kernel_rereads: self.rereads,
            lost_samples: self.lost_samples(),
        }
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
