//! Deciding which neighbours to probe.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::Platform;
use crate::fib::Fib;
use crate::net::{Adjacency, Hop};

/// When next hops were last probed, and how much traffic each had carried by then.
#[derive(Default)]
pub struct Schedule {
    round_at: Option<Instant>,
    packets: HashMap<Hop, u64>,
}

impl Schedule {
    /// Those without an address, always. In each interval also those that XDP has sent to since
    /// the last, and those in several groups, which are routers and should be known good before they
    /// are used. Idle hosts are left alone, and the kernel forgets them in time.
    pub fn due(
        &mut self,
        fib: &Fib,
        platform: &Platform,
        interval: Duration,
        now: Instant,
    ) -> Vec<Adjacency> {
        let reachable = || fib.next_hops().filter(|(hop, _)| platform.host.is_up(hop.to.link));
        let mut due: HashSet<_> =
            reachable().filter(|(_, to)| to.mac.is_none()).map(|(hop, _)| hop.to).collect();
        if self.round_at.is_none_or(|at| at <= now) {
            // Ticks are a second apart, and one that is a moment early should count.
            self.round_at = Some(now + interval - Duration::from_millis(100));
            let before = std::mem::take(&mut self.packets);
            for (hop, next_hop) in reachable() {
                let packets = platform.datapath.forwarded(next_hop.id).packets;
                self.packets.insert(hop, packets);
                if next_hop.groups > 1
                    || !hop.encapsulation.is_plain()
                    || packets != before.get(&hop).copied().unwrap_or(next_hop.baseline.packets)
                {
                    due.insert(hop.to);
                }
            }
        }
        due.into_iter().collect()
    }
}
