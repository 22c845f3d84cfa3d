//! Sending capacity reports to neighbours, and keeping theirs until they expire.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use weir_bgp::RouterId;
use weir_routing::config::Config;
use weir_routing::net::{Adjacency, Beyond};
use weir_routing::throttle::Throttle;

use super::penalty::Penalty;
use super::report::{Capacity, Report};
use crate::io::one_hop::{Receiver, Sender};
use crate::io::warn_throttled;

/// The intervals after which an entry that has not changed is sent again, and for which it holds.
const REFRESH: u32 = 6;
const LIFETIME: u32 = 20;
/// The change in utilisation that is sent at once.
const NOTICEABLE: f64 = 0.02;
/// The most entries that are kept from one neighbour.
const NODES: usize = 4096;
/// The most datagrams that are read from one socket in an interval.
const BURST: usize = 4096;

/// A directly connected neighbour with an established session.
#[derive(Clone, Copy, Debug)]
pub struct Partner {
    /// Its end of the session.
    pub remote: Adjacency,
    /// This router's.
    pub local: IpAddr,
    /// Its identifier.
    pub id: RouterId,
    /// Whether it is sent reports.
    pub is_told: bool,
    /// Whether its own are taken.
    pub is_heard: bool,
}

/// What a neighbour has said of its links to one node.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    /// The last word.
    pub capacity: Capacity,
    /// What has come of it.
    pub penalty: Penalty,
    until: Instant,
}

/// The sockets, and what has gone through them.
#[derive(Default)]
pub struct Exchange {
    port: u16,
    /// For IPv6 and for IPv4.
    inlets: [Option<Receiver>; 2],
    outlets: HashMap<(Adjacency, IpAddr), Sender>,
    /// Each node's last entry, and how many intervals ago it was sent.
    sent: HashMap<RouterId, (Capacity, u32)>,
    /// By neighbour, and then by node.
    pub heard: BTreeMap<Adjacency, BTreeMap<RouterId, Heard>>,
    /// The datagrams that were not taken.
    pub refused: u64,
    warnings: Throttle,
}

impl Exchange {
    /// Does one interval's sending and receiving.
    pub fn turn(
        &mut self,
        partners: &[Partner],
        own: &BTreeMap<RouterId, Capacity>,
        config: &Config,
        now: Instant,
    ) {
        let port = config.adaptive.port.0 as u16;
        if self.port != port {
            *self = Self { port, ..Self::default() };
        }
        self.open(partners);
        self.send(own, config);
        self.receive(partners, now);
        for nodes in self.heard.values_mut() {
            nodes.retain(|_, heard| heard.until > now);
            for heard in nodes.values_mut() {
                heard
                    .penalty
                    .update(heard.capacity.utilization(), config.adaptive.threshold.fraction())
            }
        }
    }

    fn open(&mut self, partners: &[Partner]) {
        let told: Vec<_> = partners
            .iter()
            .filter(|partner| partner.is_told)
            .map(|partner| (partner.remote, partner.local))
            .collect();
        self.outlets.retain(|ends, _| told.contains(ends));
        let (port, mut outcome) = (self.port, Ok(()));
        for ends @ (remote, local) in told {
            if let Entry::Vacant(place) = self.outlets.entry(ends) {
                outcome = outcome
                    .and(Sender::open(remote, local, port).map(|outlet| _ = place.insert(outlet)));
            }
        }
        for (inlet, ipv4) in self.inlets.iter_mut().zip([false, true]) {
            if !partners.iter().any(|partner| partner.is_heard && partner.local.is_ipv4() == ipv4) {
                *inlet = None;
            } else if inlet.is_none() {
                outcome =
                    outcome.and(Receiver::open(ipv4, port).map(|opened| *inlet = Some(opened)));
            }
        }
        if let Err(error) = outcome {
            warn_throttled!(
                self.warnings,
                "no capacity reports on UDP port {port}: {error}; see `port` in [adaptive]"
            );
        }
    }

    fn send(&mut self, own: &BTreeMap<RouterId, Capacity>, config: &Config) {
        self.sent.retain(|node, (last, age)| {
            *age += 1;
            let is_like = |now: &Capacity| {
                now.total == last.total
                    && (now.utilization() - last.utilization()).abs() < NOTICEABLE
            };
            *age < REFRESH && own.get(node).is_some_and(is_like)
        });
        let due: Vec<_> = own
            .iter()
            .filter(|(node, _)| !self.sent.contains_key(node))
            .map(|(&node, &capacity)| (node, capacity))
            .collect();
        self.sent.extend(due.iter().map(|&(node, capacity)| (node, (capacity, 0))));
        let lifetime = (config.adaptive.interval.0 * LIFETIME).max(Duration::from_secs(1));
        for nodes in due.chunks(Report::ENTRIES) {
            let datagram =
                Report { sender: config.router.id, lifetime, nodes: nodes.into() }.encode();
            self.outlets.values().for_each(|outlet| outlet.send(&datagram));
        }
    }

    fn receive(&mut self, partners: &[Partner], now: Instant) {
        let trusted: HashMap<_, _> = partners
            .iter()
            .filter(|partner| partner.is_heard)
            .map(|partner| (partner.remote, partner.id))
            .collect();
        self.heard.retain(|neighbor, _| trusted.contains_key(neighbor));
        for datagram in self
            .inlets
            .iter()
            .flatten()
            .flat_map(|inlet| (0..BURST).map_while(|_| inlet.receive(Report::decode).ok()))
        {
            let Some((neighbor, report)) =
                datagram.filter(|(neighbor, report)| trusted.get(neighbor) == Some(&report.sender))
            else {
                self.refused += 1;
                continue;
            };
            let (nodes, until) = (self.heard.entry(neighbor).or_default(), now + report.lifetime);
            for (node, capacity) in report.nodes {
                let penalty = nodes.get(&node).map(|old| old.penalty);
                if penalty.is_some() || nodes.len() < NODES {
                    nodes.insert(
                        node,
                        Heard { capacity, penalty: penalty.unwrap_or_default(), until },
                    );
                }
            }
        }
    }

    /// The mean price of a neighbour's links onward, by their capacity.
    pub fn penalty(&self, beyond: &Beyond) -> f64 {
        let nodes = self.heard.get(&beyond.reporter);
        let known = beyond
            .nodes
            .iter()
            .filter_map(|node| nodes?.get(node))
            .map(|heard| (heard.penalty.get(), heard.capacity.total as f64));
        let (sum, total) = known.fold((0.0, 0.0), |(sum, total), (penalty, weight)| {
            (sum + penalty * weight, total + weight)
        });
        if total > 0.0 { sum / total } else { 0.0 }
    }
}
