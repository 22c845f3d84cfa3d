//! The stages that a route passes through, and the work of moving routes from each to the next.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use smallvec::SmallVec;
use weir_bgp::Label;

use super::event::Output;
use crate::config::Config;
use crate::decision::weights::with_weighing;
use crate::decision::{Resolver, ResolverRules, judge};
use crate::export::{Advert, AdvertRules, Export, ExportTable};
use crate::host::{Host, LinkSettings};
use crate::import::{Origination, OriginationRules};
use crate::intern::Interner;
use crate::labels::{LabelRules, Labels};
use crate::net::{PrefixMap, PrefixSet, WeightedNextHops};
use crate::rib::{Destination, EvpnPath, Rib, Verdict};
use crate::route::{DestinationId, Key, PeerId, Route};
use crate::throttle::Throttle;
use crate::warn_throttled;

/// The paths and legs that one slice looks at, in each table.
const SLICE: usize = 4096;

/// What the FIB has from before a restart.
#[derive(Default)]
pub struct Adopted {
    /// BGP's routes. One that did not fit into the FIB has no next hops there.
    pub routes: PrefixMap<Option<Arc<WeightedNextHops>>>,
    /// This router's labels.
    pub labels: Vec<(Label, IpNet)>,
}

/// What follows from one multipath set. The destinations of an UPDATE tend to have the same.
#[derive(Default)]
struct Outcome {
    members: SmallVec<[(Rc<Route>, Verdict); 8]>,
    next_hops: Option<Arc<WeightedNextHops>>,
    advert: Option<Rc<Advert>>,
}

/// Makes the decisions of one slice on one table.
struct Decider<'a, K: Key> {
    rules: &'a AdvertRules,
    export: &'a mut ExportTable<K>,
    next_hops: &'a mut Interner<Arc<WeightedNextHops>>,
    outcome: Outcome,
    work: usize,
}

impl<K: Key> Decider<'_, K> {
    /// Selects among a destination's paths, and weighs those that are chosen.
    fn decide(&mut self, destination: &mut Destination<K>) {
        judge(destination, &self.rules.decision);
        self.work += 2 + destination.weight();
        let known =
            self.outcome.members.iter().map(|(route, verdict)| (Rc::as_ptr(route), *verdict));
        if !known.eq(destination.members().map(|path| (Rc::as_ptr(&path.route), path.verdict))) {
            let routes = destination.members().map(|path| &*path.route);
            self.outcome = with_weighing(routes, &self.rules.decision, |set, weighing| Outcome {
                members: destination.members().map(|it| (it.route.clone(), it.verdict)).collect(),
                next_hops: weighing.weighted(set).map(|it| self.next_hops.intern(it)),
                advert: destination.best().map(|best| {
                    self.export.interner.intern(Advert::new(&best.route, set, weighing, self.rules))
                }),
            });
        }
    }

    /// Hands the last decision to export.
    fn export(&mut self, id: DestinationId, to: &Destination<K>, is_sent: bool, now: Instant) {
        let advert = self.outcome.advert.clone().zip(to.best().map(|best| best.fields));
        self.export.decided((id, to.key), advert.filter(|_| is_sent), self.rules, now);
    }
}

/// The stages, in their order.
pub struct Pipeline {
    pub host: Host,
    pub origination: Origination,
    pub rib: Rib,
    pub resolver: Resolver,
    pub labels: Labels,
    pub export: Export,
    pub outputs: VecDeque<Output>,
    /// The adopted routes that have not been decided since the restart.
    pub stale: PrefixMap<Option<Arc<WeightedNextHops>>>,
    /// What the router originated before it began to stop, if it has. Another node's route must not
    /// take the place of one of these, since that would go on drawing its packets to this host.
    retired: Option<PrefixSet>,
    next_hops: Interner<Arc<WeightedNextHops>>,
    warnings: Throttle,
}

impl Pipeline {
    pub fn new(config: &Config, adopted: Adopted) -> Self {
        let (host, rib, resolver, outputs, retired, next_hops, warnings) = Default::default();
        let origination = Origination::new(OriginationRules::new(config));
        let labels = Labels::new(LabelRules::new(config), &adopted.labels);
        let (export, stale) = (Export::new(AdvertRules::new(config)), adopted.routes);
        let mut new = Self {
            host,
            origination,
            rib,
            resolver,
            labels,
            export,
            outputs,
            stale,
            retired,
            next_hops,
            warnings,
        };
        new.configure(config);
        new.originate(new.origination.candidates(&new.host));
        new
    }

    /// Gives each stage its part of a configuration. A stage sees nothing else of it, so its work is
    /// redone exactly when that part has changed.
    pub fn configure(&mut self, config: &Config) {
        fn changes<T: PartialEq>(present: &mut T, new: T) -> bool {
            std::mem::replace(present, new) != *present
        }
        let affected = self.origination.configure(OriginationRules::new(config), &self.host);
        self.originate(affected);
        let links = changes(&mut self.host.settings, LinkSettings::new(config));
        let resolving = changes(&mut self.resolver.rules, ResolverRules::new(config));
        let labeling = changes(&mut self.labels.rules, LabelRules::new(config));
        let deciding = changes(&mut self.export.rules, AdvertRules::new(config));
        self.labels.is_full &= !labeling;
        if links || resolving || deciding {
            self.resolver.host_changed();
        }
        if labeling || deciding {
            self.rib.reconsider_all();
        }
    }

    pub fn is_originated(&self, prefix: IpNet) -> bool {
        self.rib.prefixes.route(PeerId::LOCAL, prefix.join(0, None, ())).is_some()
    }

    /// Originates some prefixes, or stops doing so, as origination now has them.
    pub fn originate(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        for prefix in prefixes.into_iter().take_while(|_| self.retired.is_none()) {
            let before = self.rib.prefixes.route(PeerId::LOCAL, prefix.join(0, None, ())).is_some();
            let route = self.origination.route(prefix, &self.host, &mut self.rib.store);
            if self.rib.prefixes.set(PeerId::LOCAL, prefix.join(0, None, ()), route) != before {
                self.outputs.push_back(Output::Announced(prefix, !before));
            }
        }
    }

    /// Withdraws every originated prefix for good. The FIB goes on treating them as announced.
    pub fn retire(&mut self) {
        let all = self.origination.candidates(&self.host).into_iter();
        let retired: PrefixSet = all.filter(|&prefix| self.is_originated(prefix)).collect();
        for prefix in retired.iter() {
            self.rib.prefixes.set(PeerId::LOCAL, prefix.join(0, None, ()), None);
        }
        self.retired = Some(retired);
    }

    /// Whether decisions are still to be made.
    pub fn is_busy(&self) -> bool {
        self.rib.is_busy() || self.resolver.is_busy()
    }

    /// Makes one slice of the decisions. While `is_waiting`, some on stale prefixes are held back.
    pub fn decide(&mut self, is_waiting: bool, now: Instant) {
        self.resolver.update(&mut self.rib, &self.host, &self.export.rules.decision);
        self.rib.prefixes.scan();
        self.rib.evpn.scan();
        self.decide_prefixes(is_waiting, now);

        let (Export { rules, evpn: export, .. }, next_hops) =
            (&mut self.export, &mut self.next_hops);
        let mut decider =
            Decider { rules, export, next_hops, outcome: Outcome::default(), work: 0 };
        while decider.work < SLICE
            && let Some((id, destination)) = self.rib.evpn.take_marked()
        {
            decider.decide(destination);
            self.outputs
                .push_back(Output::Evpn((destination.key, EvpnPath::chosen(destination)).into()));
            decider.export(id, destination, true, now);
            self.rib.evpn.forget_if_empty(id);
        }
    }

    fn decide_prefixes(&mut self, is_waiting: bool, now: Instant) {
        let (Export { rules, prefixes: export, .. }, next_hops) =
            (&mut self.export, &mut self.next_hops);
        let mut decider =
            Decider { rules, export, next_hops, outcome: Outcome::default(), work: 0 };
        while decider.work < SLICE
            && let Some((id, destination)) = self.rib.prefixes.take_marked()
        {
            decider.decide(destination);
            warn_of_unused(destination, &mut self.warnings, now);
            let (prefix, next_hops) = (destination.key, decider.outcome.next_hops.clone());
            let adopted = self.stale.get(&prefix).filter(|_| is_waiting);
            let is_held = adopted
                .is_some_and(|old| must_wait(destination, old.as_ref().zip(next_hops.as_ref())));
            if !is_held {
                let was_stale = !self.stale.is_empty() && self.stale.remove(&prefix).is_some();
                self.outputs.push_back(Output::Route { prefix, next_hops, was_stale });
            }
            let is_sent = !self.retired.as_ref().is_some_and(|all| all.contains(&prefix));
            decider.export(id, destination, is_sent, now);

            let (before, labels) = (self.labels.get(prefix), &mut self.labels);
            if !destination.best().is_some_and(|best| labels.rules.cover(prefix, &best.route)) {
                if !is_held {
                    labels.unbind(prefix);
                }
            } else if labels.bind(prefix).is_none() {
                warn_throttled!(
                    self.warnings,
                    now,
                    "no label is free, so {prefix} is advertised with implicit null; raise `labels` in [tables]"
                );
            }
            if labels.get(prefix) != before {
                self.outputs.push_back(Output::Label(prefix, labels.get(prefix)));
                decider.export.relabel(id, prefix);
            }
            self.resolver.prefix_changed(prefix);
            self.rib.prefixes.forget_if_empty(id);
        }
    }

    /// Removes one slice of the stale routes, and after the last of them the labels that nothing has
    /// asked for. Returns whether there were any such routes.
    pub fn remove_stale(&mut self) -> bool {
        let prefixes: Vec<_> = self.stale.keys().take(SLICE / 2).collect();
        for &prefix in &prefixes {
            self.stale.remove(&prefix);
            self.outputs.push_back(Output::Route { prefix, next_hops: None, was_stale: true });
        }
        if prefixes.is_empty() {
            self.stale = PrefixMap::new();
            for prefix in std::mem::take(&mut self.labels.adopted) {
                self.labels.unbind(prefix);
                self.outputs.push_back(Output::Label(prefix, None));
            }
        }
        !prefixes.is_empty()
    }

    /// Frees what no path uses any more.
    pub fn sweep(&mut self) {
        self.export.sweep();
        self.rib.sweep();
        self.resolver.vteps.sweep();
        self.next_hops.sweep();
        self.outputs.shrink_to(SLICE);
    }
}

/// Whether the decision on a stale prefix has to wait, given its old and new next hops. One that takes
/// no next hop away, and rests only on neighbours that have sent End-of-RIB, need not.
fn must_wait(
    to: &Destination<IpNet>,
    change: Option<(&Arc<WeightedNextHops>, &Arc<WeightedNextHops>)>,
) -> bool {
    let keeps_all =
        change.is_some_and(|(old, new)| old.members().iter().all(|(hop, _)| new.has(hop)));
    let is_complete =
        |it: &Route| it.peer.complete.get().contains(to.key.family(it.label.is_some()));
    !keeps_all || !to.members().all(|path| is_complete(&path.route))
}

/// Warns of the paths that are unused because of a fault.
fn warn_of_unused(
    Destination { key: prefix, paths, .. }: &Destination<IpNet>,
    throttle: &mut Throttle,
    now: Instant,
) {
    if paths.iter().any(|path| path.verdict == Verdict::ResolutionLoop) {
        warn_throttled!(
            throttle, now,
            %prefix, "{prefix}: a path is unused, since its next hop resolves over the prefix itself"
        );
    }
    let invalid = paths.iter().filter(|path| path.verdict == Verdict::InvalidMnh);
    for Route { peer, instructions, .. } in invalid.map(|path| &*path.route) {
        let problem = instructions.as_ref().and_then(|own| own.problem).unwrap_or_default();
        warn_throttled!(
            throttle, now,
            %prefix, "{prefix}: the path from {} is unused, since its MultiNexthop attribute is invalid: {problem}",
            peer.name
        );
    }
}
