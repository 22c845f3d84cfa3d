//! Measuring load in each interval, and steering adaptive traffic by it.

use std::time::Instant;

use weir_common::group::GroupId;
use weir_common::steering::Steering;
use weir_routing::{Established, Event, Router};

use super::forwarding::Forwarding;
use crate::fib::adaptive::{Load, Partner, Reading};

/// The groups' tables that one slice writes.
const SLICE: usize = 64;

/// The ports' load, and how far the groups have been steered by it.
#[derive(Default)]
pub struct Adaptation {
    pub load: Load,
    /// When to measure next; `None` while nothing needs it.
    pub due: Option<Instant>,
    /// The groups that have yet to be looked at with the present congestion penalties.
    waiting: Vec<GroupId>,
    /// Whether a group may have other shares than its own.
    is_steering: bool,
}

impl Adaptation {
    /// Does what is due, and returns whether more is.
    pub fn work(&mut self, forwarding: &mut Forwarding, router: &mut Router, now: Instant) -> bool {
        if forwarding.platform.datapath.settings.measures_load == 0 {
            if self.due.is_some() {
                *self = Self::default();
                router.handle(Event::Headroom([].into()), now);
            }
        } else if self.due.is_none_or(|due| due <= now) {
            self.measure(forwarding, router, now);
        }
        let mut written = 0;
        while written < SLICE
            && let Some(id) = self.waiting.pop()
        {
            written += usize::from(forwarding.fib.groups.steer(id, &self.load));
        }
        !self.waiting.is_empty()
    }

    fn measure(&mut self, forwarding: &Forwarding, router: &mut Router, now: Instant) {
        let Forwarding { config, platform, fib, .. } = forwarding;
        self.due = Some(now + config.adaptive.interval.0);
        let ports = (0..).zip(platform.ports.iter()).filter(|it| it.1.settings.tenancy.is_none());
        let readings = ports.filter_map(|(slot, port)| {
            let (link, bytes) = (port.link?, platform.datapath.port_bytes(slot));
            Some(Reading { link, bytes, bandwidth: platform.host.bandwidth(link, config) })
        });
        let partner = |up: &Established| {
            Some(Partner {
                remote: up.adjacency()?,
                local: up.session.ends.local,
                id: up.peer.router_id,
                is_told: up.neighbor.send_capacity,
                is_heard: up.neighbor.accept_capacity,
            })
        };
        let partners: Vec<_> = router.view().sessions().filter_map(partner).collect();
        self.load.measure(readings, &partners, config, now);
        if self.waiting.is_empty() && platform.datapath.config.modes.uses(Steering::is_adaptive) {
            let is_congested = self.load.is_congested();
            if std::mem::replace(&mut self.is_steering, is_congested) || is_congested {
                let several =
                    fib.groups.iter().filter(|(_, group)| group.weighted.hops().count() > 1);
                self.waiting = several.map(|(id, _)| id).collect();
            }
        }
        let is_advertised = config.fare.is_some_and(|fare| fare.available);
        let headroom = self.load.headroom().into_iter().filter(|_| is_advertised);
        router.handle(Event::Headroom(headroom.collect()), now);
    }
}
