//! Carrying each decision on a prefix to the tables, the kernel and the peers.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::Router;
use crate::export::Advert;
use crate::net::Spread;
use crate::rib::{Route, Verdict};
use crate::throttle::warn_throttled;
use crate::weights::with_weighing;

/// The paths that one slice looks at.
const SLICE: usize = 4096;

/// What follows from one multipath set. The prefixes of an UPDATE tend to have the same.
#[derive(Default)]
struct Outcome {
    members: SmallVec<[(Rc<Route>, Verdict); 8]>,
    spread: Option<Arc<Spread>>,
    advert: Option<Rc<Advert>>,
}

impl Router {
    pub(super) fn decide_some(&mut self, now: Instant) {
        let (mut outcome, mut work) = (Outcome::default(), 0);
        while work < SLICE
            && let Some(id) = self.rib.decide_next(&self.config.multipath)
            && let Some(destination) = self.rib.destination(id)
        {
            let prefix = destination.prefix;
            work += 2 + destination.paths.len();
            if destination.paths.iter().any(|path| path.verdict == Verdict::ResolutionLoop) {
                warn_throttled!(
                    self.loops,
                    "{prefix}: a path is unused, since its next hop resolves over the prefix itself"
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
            if !is_held
                && self.fib.set_bgp(prefix, outcome.spread.clone(), &self.platform.surroundings())
            {
                self.mirror.set(prefix, outcome.spread.clone());
            }
            self.export.decided(id, prefix, outcome.advert.clone(), &self.config, now);
            self.resolver.prefix_changed(prefix);
            self.rib.forget_if_empty(id);
        }
    }
}
