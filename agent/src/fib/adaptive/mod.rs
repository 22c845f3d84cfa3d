//! How busy this router's ports are, and its neighbours' links onward.
//!
//! ```text
//! ports' byte counts -> utilisation -> penalties -> adaptive shares
//!                           |            ^
//!                           |            \-- neighbours' capacity reports
//!                           \-> own capacity reports, and FARE's headroom
//! ```

mod exchange;
mod penalty;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub use exchange::{Exchange, Heard, Partner};
use foldhash::HashMap;
use penalty::{Headroom, Penalty};
pub use report::{Capacity, Report};

use weir_bgp::{Bandwidth, RouterId};
use weir_routing::config::Config;
use weir_routing::net::{LinkIndex, ResolvedNextHop, WeightedNextHops};

/// One look at a port.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The interface.
    pub link: LinkIndex,
    /// All that the port has been given to send.
    pub bytes: u64,
    /// What the port can carry.
    pub bandwidth: Option<Bandwidth>,
}

/// What is known of a port.
#[derive(Clone, Copy, Debug)]
struct Port {
    bandwidth: Option<Bandwidth>,
    /// The count at the last interval.
    interval: Count,
    /// The count at the last whole second.
    second: Count,
    penalty: Penalty,
    headroom: Headroom,
}

impl Port {
    fn new(Reading { bytes, bandwidth, .. }: Reading, at: Instant) -> Self {
        let (count, (penalty, headroom)) = (Count { bytes, at, rate: 0.0 }, Default::default());
        Self { bandwidth, interval: count, second: count, penalty, headroom }
    }

    fn update(&mut self, Reading { bytes, bandwidth, .. }: Reading, threshold: f64, at: Instant) {
        let capacity = bandwidth.map(Bandwidth::bits).filter(|&bits| bits > 0.0);
        let utilization = |count: Count| capacity.map_or(0.0, |bits| count.rate / bits);
        self.bandwidth = bandwidth;
        self.interval = self.interval.next(bytes, at, self.interval.rate);
        self.penalty.update(utilization(self.interval), threshold);
        if (at - self.second.at).as_secs() > 0 {
            self.second = self.second.next(bytes, at, self.interval.rate);
            self.headroom.update(utilization(self.second));
        }
    }
}

/// A port's byte count at one time.
#[derive(Clone, Copy, Debug)]
struct Count {
    bytes: u64,
    at: Instant,
    /// Bits a second, since the count before.
    rate: f64,
}

impl Count {
    /// The next count. Counts start again with new tables, and `fallback` is then the rate.
    fn next(self, bytes: u64, at: Instant, fallback: f64) -> Self {
        let seconds = (at - self.at).as_secs_f64();
        let rate = bytes.checked_sub(self.bytes).map(|sent| sent as f64 * 8.0 / seconds);
        Self { bytes, at, rate: rate.filter(|rate| rate.is_finite()).unwrap_or(fallback) }
    }
}

/// All that is known of load.
#[derive(Default)]
pub struct Load {
    ports: HashMap<LinkIndex, Port>,
    /// The capacity reports to and from neighbours.
    pub exchange: Exchange,
}

impl Load {
    /// Takes in one interval.
    pub fn measure(
        &mut self,
        readings: impl Iterator<Item = Reading>,
        partners: &[Partner],
        config: &Config,
        now: Instant,
    ) {
        let before = std::mem::take(&mut self.ports);
        for reading in readings {
            let mut port = before.get(&reading.link).copied().unwrap_or(Port::new(reading, now));
            port.update(reading, config.adaptive.threshold.fraction(), now);
            self.ports.insert(reading.link, port);
        }
        self.exchange.run(partners, &self.capacities(partners), config, now);
    }

    /// The ports' capacity toward each neighbour.
    fn capacities(&self, partners: &[Partner]) -> BTreeMap<RouterId, Capacity> {
        let links: BTreeSet<_> = partners.iter().map(|it| (it.id, it.remote.link)).collect();
        let mut all = BTreeMap::new();
        for (node, link) in links {
            let Some(port) = self.ports.get(&link) else { continue };
            let total = port.bandwidth.map_or(0, |rate| rate.bits() as u64);
            let available = total.saturating_sub(port.interval.rate as u64);
            let sum = all.entry(node).or_insert(Capacity { total: 0, available: 0 });
            sum.total = sum.total.saturating_add(total);
            sum.available = sum.available.saturating_add(available);
        }
        all.retain(|_, capacity| capacity.total > 0);
        all
    }

    /// The congestion penalty of a member's busiest link: its port, or its neighbour's links onward.
    pub fn penalty(&self, weighted: &WeightedNextHops, hop: ResolvedNextHop) -> f64 {
        let near = self.ports.get(&hop.to.link).map_or(0.0, |port| port.penalty.get());
        weighted.beyond(hop).map_or(near, |beyond| self.exchange.penalty(beyond).max(near))
    }

    /// Whether any link has a congestion penalty.
    pub fn is_congested(&self) -> bool {
        let far = self.exchange.heard.values().flatten().map(|(_, heard)| heard.penalty);
        self.ports.values().map(|port| port.penalty).chain(far).any(|penalty| penalty.get() > 0.0)
    }

    /// A port's bits a second, over the last whole second.
    pub fn rate(&self, link: LinkIndex) -> Option<f64> {
        self.ports.get(&link).map(|port| port.second.rate)
    }

    /// The part of each busy port's bandwidth that is left.
    pub fn headroom(&self) -> HashMap<LinkIndex, f64> {
        let all = self.ports.iter().map(|(&link, port)| (link, port.headroom.get()));
        all.filter(|(_, left)| *left < 1.0).collect()
    }
}
