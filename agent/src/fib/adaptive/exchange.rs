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
    /// The neighbour's end of the session.
    pub remote: Adjacency,
    /// This router's end of the session.
    pub local: IpAddr,
    /// The neighbour's BGP identifier.
    pub id: RouterId,
    /// Whether the neighbour is sent reports.
    pub is_told: bool,
    /// Whether the neighbour's reports are taken.
    pub is_heard: bool,
}

/// What a neighbour has said of its links to one node.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    /// The capacity that was last reported.
    pub capacity: Capacity,
    /// The congestion penalty that the reports have led to.
    pub penalty: Penalty,
    until: Instant,
}

/// The sockets, and what has gone through them.
#[derive(Default)]
pub struct Exchange {
    port: u16,
    /// The sockets that receive, for IPv6 and for IPv4.
    receivers: [Option<Receiver>; 2],
    senders: HashMap<(Adjacency, IpAddr), Sender>,
    /// Each node's last entry, and how many intervals ago it was sent.
    sent: HashMap<RouterId, (Capacity, u32)>,
    /// What has been reported, by neighbour and then by node.
    pub heard: BTreeMap<Adjacency, BTreeMap<RouterId, Heard>>,
    /// The datagrams that were not taken.
    pub refused: u64,
    warnings: Throttle,
}

impl Exchange {
    /// Does one interval's sending and receiving.
    pub fn run(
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
        let threshold = config.adaptive.threshold.fraction();
        for nodes in self.heard.values_mut() {
            nodes.retain(|_, heard| heard.until > now);
            for heard in nodes.values_mut() {
                heard.penalty.update(heard.capacity.utilization(), threshold);
            }
        }
    }

    fn open(&mut self, partners: &[Partner]) {
        let told = partners.iter().filter(|partner| partner.is_told);
        let told: Vec<_> = told.map(|partner| (partner.remote, partner.local)).collect();
        self.senders.retain(|ends, _| told.contains(ends));
        let (port, mut outcome) = (self.port, Ok(()));
        for ends @ (remote, local) in told {
            if let Entry::Vacant(place) = self.senders.entry(ends) {
                outcome =
                    outcome.and(Sender::open(remote, local, port).map(|it| _ = place.insert(it)));
            }
        }
        for (receiver, ipv4) in self.receivers.iter_mut().zip([false, true]) {
            if !partners.iter().any(|partner| partner.is_heard && partner.local.is_ipv4() == ipv4) {
                *receiver = None;
            } else if receiver.is_none() {
                outcome =
                    outcome.and(Receiver::open(ipv4, port).map(|opened| *receiver = Some(opened)));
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
        let mut due = Vec::from_iter(own.clone());
        due.retain(|(node, _)| !self.sent.contains_key(node));
        self.sent.extend(due.iter().map(|&(node, capacity)| (node, (capacity, 0))));
        let lifetime = (config.adaptive.interval.0 * LIFETIME).max(Duration::from_secs(1));
        for nodes in due.chunks(Report::ENTRIES) {
            let datagram =
                Report { sender: config.router.id, lifetime, nodes: nodes.into() }.encode();
            self.senders.values().for_each(|sender| sender.send(&datagram));
        }
    }

    fn receive(&mut self, partners: &[Partner], now: Instant) {
        let heard = partners.iter().filter(|partner| partner.is_heard);
        let trusted: HashMap<_, _> = heard.map(|partner| (partner.remote, partner.id)).collect();
        self.heard.retain(|neighbor, _| trusted.contains_key(neighbor));
        let is_trusted = |(from, report): &(_, Report)| trusted.get(from) == Some(&report.sender);
        let receivers = self.receivers.iter().flatten();
        let receive = |receiver: &Receiver| receiver.receive(Report::decode).ok();
        for datagram in receivers.flat_map(|receiver| (0..BURST).map_while(|_| receive(receiver))) {
            let Some((neighbor, report)) = datagram.filter(is_trusted) else {
                self.refused += 1;
                continue;
            };
            let (nodes, until) = (self.heard.entry(neighbor).or_default(), now + report.lifetime);
            for (node, capacity) in report.nodes {
                let penalty = nodes.get(&node).map(|old| old.penalty).unwrap_or_default();
                if nodes.contains_key(&node) || nodes.len() < NODES {
                    nodes.insert(node, Heard { capacity, penalty, until });
                }
            }
        }
    }

    /// The mean congestion penalty of a neighbour's links onward, by their capacity.
    pub fn penalty(&self, beyond: &Beyond) -> f64 {
        let nodes = self.heard.get(&beyond.reporter);
        let (mut sum, mut total) = (0.0, 0.0);
        for heard in beyond.nodes.iter().filter_map(|node| nodes?.get(node)) {
            sum += heard.penalty.get() * heard.capacity.total as f64;
            total += heard.capacity.total as f64;
        }
        if total > 0.0 { sum / total } else { 0.0 }
    }
}
