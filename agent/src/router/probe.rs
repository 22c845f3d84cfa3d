//! Deciding which neighbours to probe.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::Router;
use super::peers::Established;
use crate::kernel::{Check, Reachability};
use crate::net::{Adjacency, Hop};

/// How much earlier than a round the sessions are sent a TCP keepalive, which is a little over a tick.
const LEAD: Duration = Duration::from_millis(1100);

/// When next hops were last probed, and how much traffic each had carried by then.
#[derive(Default)]
pub struct Schedule {
    round_at: Option<Instant>,
    /// When the sessions were last sent a TCP keepalive, if the round that it was for is still to come.
    knocked_at: Option<Instant>,
    packets: HashMap<Hop, u64>,
}

impl Router {
    /// Probes the neighbours without an address, always. In each interval also those that XDP has sent
    /// to since the last, and those in several groups, which are routers and should be known good before
    /// they are used. Idle hosts are left alone, and the kernel forgets them in time.
    ///
    /// A BGP neighbour that acknowledges a TCP keepalive is not asked. A router under load may drop ARP long
    /// before it drops BGP.
    pub(super) fn probe(&mut self, now: Instant) {
        let (host, schedule) = (&self.platform.host, &mut self.probes);
        let reachable = || self.fib.next_hops().filter(|(hop, _)| host.is_up(hop.to.link));
        let unresolved = reachable().filter(|(_, to)| to.mac.is_none());
        let mut due: HashMap<_, _> = unresolved.map(|(hop, _)| (hop.to, Check::Ask)).collect();
        let direct = || {
            self.peers
                .iter()
                .filter(|up| up.link.is_some_and(|link| self.fib.has_next_hops_on(link)))
        };
        if schedule.round_at.is_none_or(|at| at <= now) {
            // Ticks are a second apart, and one that is a moment early should count.
            schedule.round_at =
                Some(now + self.config.forwarding.probe_interval.0 - Duration::from_millis(100));
            let since = schedule.knocked_at.take().map(|at| at.elapsed());
            let mac_of = |up: &Established| {
                let link = up
                    .link
                    .filter(|_| since.is_some_and(|it| up.session.pulse.has_answered(it)))?;
                match host.neighbors.get(&Adjacency { link, address: up.session.remote })? {
                    &Reachability::At(mac) => Some((link, mac)),
                    Reachability::Failed => None,
                }
            };
            let heard: HashSet<_> = self.peers.iter().filter_map(mac_of).collect();
            let before = std::mem::take(&mut schedule.packets);
            for (hop, next_hop) in reachable() {
                let packets = self.platform.datapath.forwarded(next_hop.id).packets;
                schedule.packets.insert(hop, packets);
                if next_hop.mac.is_some_and(|mac| heard.contains(&(hop.to.link, mac))) {
                    due.insert(hop.to, Check::Confirm);
                } else if next_hop.groups > 1
                    || !hop.encapsulation.is_plain()
                    || packets != before.get(&hop).copied().unwrap_or(next_hop.baseline.packets)
                {
                    due.insert(hop.to, Check::Ask);
                }
            }
        }
        if schedule.knocked_at.is_none() && schedule.round_at.is_some_and(|at| at <= now + LEAD) {
            schedule.knocked_at = Some(now);
            direct().for_each(|up| up.session.pulse.knock());
        }
        self.prober.probe(due.into_iter().collect());
    }
}
