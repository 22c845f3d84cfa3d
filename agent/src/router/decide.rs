//! Carrying each decision on a prefix to the tables, the kernel and the peers.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::Router;
use crate::config::Config;
use crate::export::Advert;
use crate::kernel::Mirrored;
use crate::net::{Families, Family, Hop, Spread};
use crate::policy::Policy;
use crate::rib::{Route, Verdict};
use crate::throttle::warn_throttled;
use crate::weights::with_weighing;

/// The paths and legs that one slice looks at.
const SLICE: usize = 4096;

/// What follows from one multipath set. The prefixes of an UPDATE tend to have the same.
#[derive(Default)]
struct Outcome {
    members: SmallVec<[(Rc<Route>, Verdict); 8]>,
    spread: Option<Arc<Spread>>,
    advert: Option<Rc<Advert>>,
}

/// Which prefixes need a label: those that a neighbour may be sent in a labelled family. It does
/// not depend on sessions, so a label outlasts them.
pub struct Labeling(Vec<(Families, Policy)>);

impl Labeling {
    pub fn new(config: &Config) -> Self {
        let mut rules = Vec::new();
        for neighbor in config.neighbors.iter().filter(|_| config.takes_labels()) {
            let families: Families =
                neighbor.families.iter().copied().filter(|family| family.is_labeled()).collect();
            let rule = (families, config.policy(&neighbor.export));
            if !families.is_empty() && !rules.contains(&rule) {
                rules.push(rule);
            }
        }
        Self(rules)
    }

    fn covers(&self, prefix: IpNet, best: &Route) -> bool {
        self.0.iter().any(|(families, policy)| {
            families.contains(Family::of(prefix, true))
                && policy.evaluate(prefix, &best.attributes).is_some()
        })
    }
}

impl Router {
    pub(super) fn decide_some(&mut self, now: Instant) {
        let (mut outcome, mut work) = (Outcome::default(), 0);
        while work < SLICE
            && let Some(id) = self.rib.decide_next(&self.config)
            && let Some(destination) = self.rib.destination(id)
        {
            let prefix = destination.prefix;
            work += 2 + destination
                .paths
                .iter()
                .map(|path| path.route.next_hops().count().max(1))
                .sum::<usize>();
            if destination.paths.iter().any(|path| path.verdict == Verdict::ResolutionLoop) {
                warn_throttled!(
                    self.unused_paths,
                    %prefix, "{prefix}: a path is unused, since its next hop resolves over the prefix itself"
                );
            }

            let invalid =
                destination.paths.iter().filter(|path| path.verdict == Verdict::InvalidMnh);
            for Route { peer, instructions, .. } in invalid.map(|path| &*path.route) {
                let problem = instructions.as_ref().and_then(|own| own.problem).unwrap_or_default();
                warn_throttled!(
                    self.unused_paths,
                    %prefix, "{prefix}: the path from {} is unused, since its MultiNexthop attribute is invalid: {problem}",
                    peer.name
                );
            }

            let members = || destination.paths.iter().filter(|path| path.verdict.is_member());
            let known =
                outcome.members.iter().map(|(route, verdict)| (Rc::as_ptr(route), *verdict));
            if !known.eq(members().map(|path| (Rc::as_ptr(&path.route), path.verdict))) {
                let best = members().find(|path| path.verdict == Verdict::Best);
                outcome = with_weighing(
                    members().map(|path| &*path.route),
                    &self.config,
                    |set, weighing| Outcome {
                        members: members().map(|path| (path.route.clone(), path.verdict)).collect(),
                        spread: weighing.spread(set).map(|spread| self.spreads.intern(spread)),
                        advert: best.map(|best| {
                            self.export.intern(Advert::new(
                                &best.route,
                                set,
                                weighing,
                                &self.config,
                            ))
                        }),
                    },
                );
            }

            let is_held = self.recovery.as_ref().is_some_and(|recovery| {
                recovery.holds(
                    &self.fib,
                    prefix,
                    outcome.spread.as_deref(),
                    members().map(|path| &*path.route),
                )
            });
            let best = outcome.members.iter().find(|(_, verdict)| *verdict == Verdict::Best);
            let is_labeled = best.is_some_and(|(best, _)| {
                let is_popped = best.next_hop.is_none() && self.config.mpls.penultimate_hop_popping;
                !is_popped && self.labeling.covers(prefix, best)
            });
            if !is_held {
                self.install(prefix, outcome.spread.as_ref());
            }
            let advert = outcome.advert.clone().filter(|_| !self.origination.has_retired(prefix));
            let is_advertised = advert.is_some();
            self.export.decided(id, prefix, advert, &self.config, now);
            if (is_labeled || !is_held)
                && self.fib.set_labeled(
                    prefix,
                    is_labeled,
                    self.config.mpls.srgb,
                    &self.platform.surroundings(),
                )
                && is_advertised
            {
                self.export.relabel(id, prefix);
            }
            self.resolver.prefix_changed(prefix);
            self.rib.forget_if_empty(id);
            self.decisions += 1;
        }
    }

    fn install(&mut self, prefix: IpNet, spread: Option<&Arc<Spread>>) {
        let is_news = self.fib.set_bgp(prefix, spread.cloned(), &self.platform.surroundings());
        let is_plain = |spread: &Spread| {
            let suits = |hop: &Hop| prefix.addr().is_ipv4() || hop.to.address.is_ipv6();
            spread.standby().is_empty()
                && spread.hops().all(|hop| hop.encapsulation.is_plain() && suits(&hop))
        };
        if spread.is_some_and(|it| it.hops().any(|hop| hop.encapsulation.reshapes())) {
            self.encapsulated.insert(prefix);
        } else {
            self.encapsulated.remove(&prefix);
        }
        match spread {
            // Its MTU may be news though the spread is not.
            Some(spread) if !is_plain(spread) => {
                let stripped = self.strip(prefix, spread);
                self.mirror.set(prefix, stripped);
            }
            _ if is_news => self
                .mirror
                .set(prefix, spread.map(|spread| Mirrored { spread: spread.clone(), mtu: None })),
            _ => {}
        }
    }

    /// What the kernel can hold of a spread. It has no IPv6 route over an IPv4 neighbour.
    fn strip(&mut self, prefix: IpNet, spread: &Spread) -> Option<Mirrored> {
        let limited = spread
            .members()
            .iter()
            .map(|(hop, _)| hop)
            .filter(|hop| hop.encapsulation.overhead() > 0 || hop.encapsulation.mtu.is_some());
        let room = limited.filter_map(|hop| {
            Some(hop.encapsulation.room(self.platform.host.links.get(&hop.to.link)?.mtu))
        });
        let mtu = room.min();
        let neighbors = spread.divide(1.0).map(|(hop, share)| (hop.to, share));
        let plain = Spread::new(
            neighbors.filter(|(to, _)| prefix.addr().is_ipv4() || to.address.is_ipv6()),
        )?;
        Some(Mirrored { spread: self.spreads.intern(plain), mtu })
    }
}
