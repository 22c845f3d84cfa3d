//! How busy this router's ports are, and its neighbours' links onward.
//!
//! ```text
//! ports' byte counts -> utilisation -> prices -> adaptive shares
//!                           |            ^
//!                           |            \-- neighbours' capacity reports
//!                           \-> own capacity reports, and FARE's headroom
//! ```

mod exchange;
mod penalty;
mod report;

use std::collections::BTreeMap;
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
    /// All that it has been given to send.
    pub bytes: u64,
    /// What it can carry.
    pub bandwidth: Option<Bandwidth>,
}

/// What is known of a port.
#[derive(Clone, Copy, Debug)]
struct Port {
    last: Reading,
    at: Instant,
    /// Bits a second, over the last interval.
    rate: f64,
    /// The count at the last whole second, and the rate over the one before.
    second: (u64, Instant, f64),
    penalty: Penalty,
    headroom: Headroom,
}

/// All that is known of load.
#[derive(Default)]
pub struct Load {
    ports: HashMap<LinkIndex, Port>,
    /// The neighbours' side.
    pub exchange: Exchange,
}

fn rate(bytes: u64, before: u64, since: Instant, now: Instant) -> Option<f64> {
    // The counts start again with new tables.
    Some(bytes.checked_sub(before)? as f64 * 8.0 / (now - since).as_secs_f64())
        .filter(|rate| rate.is_finite())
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
            let (penalty, headroom) = Default::default();
            let new = Port {
                last: reading,
                at: now,
                rate: 0.0,
                second: (reading.bytes, now, 0.0),
                penalty,
                headroom,
            };
            let mut port = before.get(&reading.link).copied().unwrap_or(new);
            let part = |rate: f64| {
                reading
                    .bandwidth
                    .map(Bandwidth::bits)
                    .filter(|&all| all > 0.0)
                    .map_or(0.0, |all| rate / all)
            };
            port.rate = rate(reading.bytes, port.last.bytes, port.at, now).unwrap_or(port.rate);
            port.penalty.update(part(port.rate), config.adaptive.threshold.fraction());
            if (now - port.second.1).as_secs() > 0 {
                port.second = (
                    reading.bytes,
                    now,
                    rate(reading.bytes, port.second.0, port.second.1, now).unwrap_or(port.rate),
                );
                port.headroom.update(part(port.second.2));
            }
            self.ports.insert(reading.link, Port { last: reading, at: now, ..port });
        }
        self.exchange.turn(partners, &self.capacities(partners), config, now);
    }

    /// The ports' capacity toward each neighbour.
    fn capacities(&self, partners: &[Partner]) -> BTreeMap<RouterId, Capacity> {
        let mut links: Vec<_> =
            partners.iter().map(|partner| (partner.id, partner.remote.link)).collect();
        links.sort_unstable();
        links.dedup();
        let mut all = BTreeMap::new();
        for (node, port) in
            links.into_iter().filter_map(|(node, link)| Some((node, self.ports.get(&link)?)))
        {
            let total = port.last.bandwidth.map_or(0, |rate| rate.bits() as u64);
            let sum = all.entry(node).or_insert(Capacity { total: 0, available: 0 });
            (sum.total, sum.available) = (
                sum.total.saturating_add(total),
                sum.available.saturating_add(total.saturating_sub(port.rate as u64)),
            );
        }
        all.retain(|_, capacity| capacity.total > 0);
        all
    }

    /// What a member's busiest link costs: its port, or its neighbour's links onward.
    pub fn penalty(&self, weighted: &WeightedNextHops, hop: ResolvedNextHop) -> f64 {
        let near = self.ports.get(&hop.to.link).map_or(0.0, |port| port.penalty.get());
        weighted.beyond(hop).map_or(near, |beyond| self.exchange.penalty(beyond).max(near))
    }

    /// Whether any link has a price.
    pub fn is_congested(&self) -> bool {
        let far = self
            .exchange
            .heard
            .values()
            .flat_map(|nodes| nodes.values())
            .map(|heard| heard.penalty);
        self.ports.values().map(|port| port.penalty).chain(far).any(|penalty| penalty.get() > 0.0)
    }

    /// A port's bits a second, over the last whole second.
    pub fn rate(&self, link: LinkIndex) -> Option<f64> {
        self.ports.get(&link).map(|port| port.second.2)
    }

    /// The part of each busy port's bandwidth that is left.
    pub fn headroom(&self) -> HashMap<LinkIndex, f64> {
        self.ports
            .iter()
            .map(|(&link, port)| (link, port.headroom.get()))
            .filter(|(_, left)| *left < 1.0)
            .collect()
    }
}
