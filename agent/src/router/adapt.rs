//! Measuring load in each interval, and steering adaptive traffic by it.

use std::time::Instant;

use weir_common::group::GroupId;
use weir_common::steering::Steering;

use super::Router;
use crate::load::{Load, Reading};
use crate::resolve::link_bandwidth;

/// The groups' tables that one slice writes.
const SLICE: usize = 64;

/// The state of that.
#[derive(Default)]
pub struct Adaptation {
    pub load: Load,
    /// When to measure next; `None` while nothing needs it.
    pub due: Option<Instant>,
    /// The groups that have yet to be looked at with the present prices.
    waiting: Vec<GroupId>,
    /// Whether a group may have other shares than its own.
    is_steering: bool,
}

impl Router {
    /// Does what is due, and returns whether more is.
    pub(super) fn adapt(&mut self, now: Instant) -> bool {
        if self.adaptation.due.is_none_or(|due| due <= now) {
            self.measure(now);
        }
        let (Adaptation { load, waiting, .. }, mut written) = (&mut self.adaptation, 0);
        while written < SLICE
            && let Some(id) = waiting.pop()
        {
            written += usize::from(self.fib.steer(id, |spread, hop| load.price(spread, hop)));
        }
        !waiting.is_empty()
    }

    fn measure(&mut self, now: Instant) {
        let (platform, config, state) = (&mut self.platform, &self.config, &mut self.adaptation);
        if platform.datapath.settings.measures_load == 0 {
            if state.due.is_some() {
                *state = Adaptation::default();
            }
        } else {
            state.due = Some(now + config.adaptive.interval.0);
            let ports = (0..)
                .zip(platform.ports.iter())
                .filter(|(_, port)| port.settings.tenancy.is_none());
            let readings = ports.filter_map(|(slot, port)| {
                let link = port.link?;
                Some(Reading {
                    link,
                    bytes: platform.datapath.port_bytes(slot),
                    bandwidth: link_bandwidth(link, &platform.host, config),
                })
            });
            state.load.measure(readings, &self.peers.partners(), config, now);
        }
        if state.due.is_some() && state.waiting.is_empty() && config.uses(Steering::is_adaptive) {
            let is_congested = state.load.is_congested();
            if std::mem::replace(&mut state.is_steering, is_congested) || is_congested {
                state.waiting = self
                    .fib
                    .groups()
                    .filter(|(_, group)| group.spread.hops().count() > 1)
                    .map(|(id, _)| id)
                    .collect();
            }
        }
        let headroom = if config.fare.is_some_and(|fare| fare.available) {
            state.load.headroom()
        } else {
            Default::default()
        };
        if platform.host.headroom != headroom {
            platform.host.headroom = headroom;
            self.resolver.host_changed();
        }
    }
}
