//! The stages that a route passes through, and the work of moving routes from each to the next.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use smallvec::SmallVec;
use weir_bgp::Label;

use super::event::Output;
use super::installation::Installation;
use super::stale::{Fate, Stale};
use crate::config::Config;
use crate::decision::weights::with_weighing;
use crate::decision::{Resolver, ResolverRules, judge};
use crate::export::{Advert, AdvertRules, Export, ExportTable, Shunned, StaleRoutes};
use crate::host::{Host, KernelRoute, LinkSettings};
use crate::import::{Origination, OriginationRules};
use crate::intern::Interner;
use crate::labels::{LabelRules, Labels};
use crate::net::{PrefixSet, WeightedNextHops, default_prefixes};
use crate::policy::Source;
use crate::rib::{Destination, EvpnPath, Path, Rib, Verdict};
use crate::route::{DestinationId, Key, Outcomes, PeerId, Route};
use crate::statics::Statics;
use crate::throttle::Throttle;
use crate::warn_throttled;
use crate::work::Work;

/// The stale routes that one slice removes, and the outputs that the queue keeps room for.
const SLICE: usize = 2048;

/// What the FIB has from before a restart.
#[derive(Default)]
pub struct Adopted {
    /// BGP's routes.
    pub routes: StaleRoutes,
    /// This router's labels.
    pub labels: Vec<(Label, IpNet)>,
    /// The neighbours from ranges that had sessions.
    pub dynamic_neighbors: BTreeSet<IpAddr>,
    /// The prefixes that were originated.
    pub announced: Vec<IpNet>,
}

/// What follows from one multipath set. The destinations of an UPDATE tend to have the same.
#[derive(Default)]
struct Outcome {
    members: SmallVec<[(Rc<Route>, Verdict); 8]>,
    is_default: bool,
    next_hops: Option<Arc<WeightedNextHops>>,
    advert: Option<Rc<Advert>>,
}

/// Makes the decisions of one slice on one table.
struct Decider<'a, K: Key> {
    rules: &'a AdvertRules,
    export: &'a mut ExportTable<K>,
    outcomes: &'a Outcomes,
    next_hops: &'a mut Interner<Arc<WeightedNextHops>>,
    outcome: Outcome,
    work: &'a Work,
}

impl<K: Key> Decider<'_, K> {
    /// Selects among a destination's paths, and weighs those that are chosen.
    fn decide(&mut self, destination: &mut Destination<K>, now: Instant) {
        let is_default = destination.key.underlay().is_some_and(|it| it.prefix_len() == 0);
        let own = is_default.then(|| destination.current().find(|it| it.route.yields())).flatten();
        if let Some(own) = own {
            self.export.note_audience(destination.key, &own.route, self.outcomes, self.work);
        }
        let is_announced = own.is_some();
        judge(destination, is_announced, &self.rules.decision);
        self.work.add(2 + destination.weight());
        let known =
            self.outcome.members.iter().map(|(route, verdict)| (Rc::as_ptr(route), *verdict));
        let members = || destination.members().map(|path| (Rc::as_ptr(&path.route), path.verdict));
        if !is_default && !self.outcome.is_default && known.eq(members()) {
            return;
        }
        self.work.add(4 + 2 * members().count());
        let (routes, rules) = (|| destination.members().map(|path| &*path.route), self.rules);
        let (next_hops, mut advert) = with_weighing(routes(), &rules.decision, |set, weighing| {
            let advert = destination.best().map(|it| Advert::new(&it.route, set, weighing, rules));
            (weighing.weighted(set), advert)
        });
        let shunned = advert
            .as_ref()
            .filter(|_| is_default)
            .map(|it| Shunned::new(destination, it, (rules, &mut self.export.upstreams, now)));
        // An announced default says nothing of the learned paths that carry its traffic.
        if let Some(own) = destination.advertised().filter(|it| it.verdict == Verdict::Announced) {
            advert = with_weighing([&*own.route].into_iter(), &rules.decision, |set, weighing| {
                Some(Advert::new(&own.route, set, weighing, rules))
            });
        }
        if let Some((best, shunned)) = destination.best().zip(shunned) {
            advert = advert.map(|it| it.of_default(&best.route, shunned));
        }
        self.work.add(next_hops.as_ref().map_or(0, |it| it.members().len()));
        self.outcome = Outcome {
            members: destination.members().map(|it| (it.route.clone(), it.verdict)).collect(),
            is_default,
            next_hops: next_hops.map(|it| self.next_hops.intern(it)),
            advert: advert.map(|it| self.export.interner.intern(it)),
        };
    }

    /// Hands the last decision to export.
    fn export(&mut self, id: DestinationId, to: &Destination<K>, is_sent: bool, now: Instant) {
        let advert = self.outcome.advert.clone().zip(to.best().map(|best| best.fields));
        self.export.decided((id, to), advert.filter(|_| is_sent), self.rules, (now, self.work));
    }
}

/// The stages of a sweep. Each frees what keeps the next one's values alive.
#[derive(Clone, Copy)]
enum Sweep {
    Export,
    Routes,
    Resolver,
    NextHops,
}

/// The stages, in their order.
pub struct Pipeline {
    pub host: Host,
    pub origination: Origination,
    pub rib: Rib,
    pub resolver: Resolver,
    pub statics: Statics,
    installation: Installation,
    pub labels: Labels,
    pub export: Export,
    pub outputs: VecDeque<Output>,
    pub stale: Stale,
    /// The prefixes whose traffic is for this host.
    delivered: PrefixSet,
    /// What the router originated before it began to stop, if it has. Another node's route must not
    /// take the place of one of these, since that would go on drawing its packets to this host.
    retired: Option<PrefixSet>,
    next_hops: Interner<Arc<WeightedNextHops>>,
    sweep: Option<Sweep>,
    /// Whether anything has been decided since the last sweep began.
    has_garbage: bool,
    warnings: Throttle,
}

impl Pipeline {
    pub fn new(config: &Config, adopted: Adopted) -> Self {
        let (host, rib, resolver, outputs, retired, next_hops, warnings) = Default::default();
        let (delivered, sweep, has_garbage, statics, installation) = Default::default();
        let origination = Origination::new(OriginationRules::new(config));
        let labels = Labels::new(LabelRules::new(config), &adopted.labels);
        let (export, stale) = (Export::new(AdvertRules::new(config)), Stale::new(adopted.routes));
        let mut new = Self {
            host,
            origination,
            rib,
            resolver,
            statics,
            installation,
            labels,
            export,
            outputs,
            stale,
            delivered,
            sweep,
            has_garbage,
            retired,
            next_hops,
            warnings,
        };
        new.configure(config);
        while let Some(prefix) = new.origination.next_due(&new.host) {
            new.originate([prefix]);
        }
        adopted.announced.into_iter().for_each(|it| new.export.prefixes.release(None, it, ()));
        new
    }

    /// Gives each stage its part of a configuration. A stage sees nothing else of it, so its work is
    /// redone exactly when that part has changed.
    pub fn configure(&mut self, config: &Config) {
        fn changes<T: PartialEq>(present: &mut T, new: T) -> bool {
            std::mem::replace(present, new) != *present
        }
        let aggregating =
            self.origination.configure(OriginationRules::new(config), &self.rib.prefixes);
        let installing = self.installation.configure(config);
        if installing {
            self.origination.review_aggregates();
        }
        let conditions = self.export.conditions.configure(config);
        self.statics.configure(config, &mut self.rib, &self.host);
        let links = changes(&mut self.host.settings, LinkSettings::new(config));
        let resolving = changes(&mut self.resolver.rules, ResolverRules::new(config));
        let labeling = changes(&mut self.labels.rules, LabelRules::new(config));
        let deciding = changes(&mut self.export.rules, AdvertRules::new(config));
        self.labels.is_full &= !labeling;
        if links || resolving || deciding {
            self.resolver.host_changed();
        }
        if labeling || deciding || aggregating || installing || conditions {
            self.rib.reconsider_all();
        }
    }

    /// Follows a change in the best of the kernel's other routes to a prefix.
    pub fn kernel_route_changed(&mut self, prefix: IpNet, best: Option<&KernelRoute>) {
        self.statics.route_changed(prefix, best);
        let (kept, statics) = (&mut self.stale.blackholed, &self.statics);
        let is_kept = self.stale.is_waiting
            && best.is_some_and(|it| statics.is_earlier_blackhole(prefix, it));
        let is_news = if is_kept { kept.insert(prefix) } else { kept.remove(&prefix) };
        if is_news || self.installation.is_awaited() {
            self.rib.prefixes.reconsider(prefix);
        }
    }

    /// Takes the kernel's word on whether it has BGP's route to a prefix.
    pub fn installed(&mut self, prefix: IpNet, is_installed: bool) {
        if self.installation.set(prefix, self.rib.prefixes.find(prefix).and(Some(is_installed))) {
            self.rib.prefixes.reconsider(prefix);
        }
    }

    /// Has the default routes decided again. That depends on which peers are sent them.
    pub fn reconsider_defaults(&mut self) {
        for prefix in default_prefixes() {
            if self.is_originated(prefix) {
                self.rib.prefixes.reconsider(prefix);
            }
        }
    }

    pub fn is_originated(&self, prefix: IpNet) -> bool {
        self.rib.prefixes.route(PeerId::LOCAL, prefix.join(0, None, ())).is_some()
    }

    /// The first of the prefixes that this router originates.
    pub fn originated(&self, most: usize) -> impl Iterator<Item = IpNet> {
        let others = self.delivered.iter().take(most).filter(|it| it.prefix_len() > 0);
        default_prefixes().into_iter().chain(others).filter(|&it| self.is_originated(it))
    }

    /// Originates some prefixes, or stops doing so, as origination now has them.
    pub fn originate(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        prefixes.into_iter().for_each(|prefix| self.originate_one(prefix, &Work::default()));
    }

    fn originate_one(&mut self, prefix: IpNet, work: &Work) {
        work.add(8);
        if self.retired.is_some() {
            return;
        }
        let route = self.origination.route(prefix, &self.host, &mut self.rib.store, work);
        let aggregate = route.as_ref().filter(|it| it.provenance().source == Source::Aggregate);
        let is_admitted = |it| self.installation.admits(prefix, it, &Outcomes::default(), work);
        self.statics.set_aggregate(prefix, aggregate.is_some_and(is_admitted));
        // The FIB learns of it at once, so that a new program knows it from its first packet on.
        let is_contested =
            || self.stale.routes.contains_key(&prefix) || self.rib.prefixes.find(prefix).is_some();
        if route.as_ref().is_some_and(|it| !it.yields() && !it.is_floating() || !is_contested()) {
            set_delivered(&mut self.delivered, prefix, true, &mut self.outputs);
        }
        self.rib.prefixes.set(PeerId::LOCAL, prefix.join(0, None, ()), route, work);
    }

    /// Withdraws every originated prefix for good. The FIB goes on treating them as announced.
    pub fn retire(&mut self) {
        let all = self.origination.candidates(&self.host).into_iter();
        let retired: PrefixSet = all.filter(|&prefix| self.is_originated(prefix)).collect();
        for prefix in retired.iter() {
            self.rib.prefixes.set(PeerId::LOCAL, prefix.join(0, None, ()), None, &Work::default());
        }
        self.retired = Some(retired);
        self.export.retire();
    }

    /// Whether decisions are still to be made.
    pub fn is_busy(&self) -> bool {
        self.rib.is_busy()
            || self.resolver.is_busy()
            || !self.rib.store.unresolved.is_empty()
            || self.origination.is_busy()
            || self.statics.is_busy()
            || self.stale.is_busy()
    }

    /// Makes one slice of the decisions.
    pub fn decide(&mut self, now: Instant) {
        if self.export.prefixes.upstreams.expire(now) {
            self.reconsider_defaults();
        }
        self.has_garbage |= self.is_busy();
        let work = &Work::default();
        while !work.is_spent()
            && let Some(prefix) = self.origination.next_due(&self.host)
        {
            self.originate_one(prefix, work);
        }
        self.resolver.update(&mut self.rib, &self.host, &self.export.rules.decision);
        self.rib.prefixes.scan();
        self.rib.evpn.scan();
        self.review_stale();
        self.decide_prefixes(now);
        self.statics.update(&self.rib, &self.host);
        self.outputs.extend(self.statics.changes.drain(..).map(|it| Output::Static(it.into())));
        let conditions = &mut self.export.conditions;
        conditions.has_changed |= !self.rib.is_busy() && std::mem::take(&mut conditions.is_new);

        let (Export { rules, evpn: export, outcomes, .. }, next_hops, work) =
            (&mut self.export, &mut self.next_hops, &Work::default());
        let mut decider =
            Decider { rules, export, outcomes, next_hops, outcome: Outcome::default(), work };
        let has_new_next_hops = !self.rib.store.unresolved.is_empty();
        while !work.is_spent()
            && let Some((id, destination)) = self.rib.evpn.take_marked()
        {
            if has_new_next_hops && destination.awaits_next_hop() {
                work.add(1);
                continue;
            }
            decider.decide(destination, now);
            self.outputs
                .push_back(Output::Evpn((destination.key, EvpnPath::chosen(destination)).into()));
            decider.export(id, destination, true, now);
            self.rib.evpn.forget_if_empty(id);
        }
    }

    fn decide_prefixes(&mut self, now: Instant) {
        let (Export { rules, prefixes: export, conditions, outcomes, .. }, next_hops, work) =
            (&mut self.export, &mut self.next_hops, &Work::default());
        let mut decider =
            Decider { rules, export, outcomes, next_hops, outcome: Outcome::default(), work };
        let has_new_next_hops = !self.rib.store.unresolved.is_empty();
        while !work.is_spent()
            && let Some((id, destination)) = self.rib.prefixes.take_marked()
        {
            if has_new_next_hops && destination.awaits_next_hop() {
                work.add(1);
                continue;
            }
            decider.decide(destination, now);
            warn_of_unused(destination, &mut self.warnings, now);
            conditions.note((id, destination), outcomes, work);
            let (prefix, installation) = (destination.key, &mut self.installation);
            let is_admitted =
                |best: &Path<_>| installation.admits(prefix, &best.route, outcomes, work);
            let next_hops = decider
                .outcome
                .next_hops
                .clone()
                .filter(|_| destination.best().is_some_and(is_admitted))
                .filter(|_| {
                    self.stale.blackholed.is_empty() || !self.stale.blackholed.contains(&prefix)
                });
            let fate = self.stale.settle(prefix, Some(destination), next_hops.as_deref());
            let is_held = matches!(fate, Fate::Held | Fate::Narrowed(_));
            let is_blackholed = decider.outcome.next_hops.is_none()
                && !is_held
                && destination.best().is_some_and(|it| it.route.is_blackholed() && is_admitted(it));
            self.statics.set_blackholed(prefix, is_blackholed);
            if is_blackholed {
                self.stale.blackholed.remove(&prefix);
            }
            if matches!(fate, Fate::Released) && self.stale.is_waiting {
                decider.export.release(Some(id), prefix, ());
            }
            let is_uninstalled = installation.is_awaited() && {
                let was = decider.export.is_advertised(id) || !matches!(fate, Fate::Current);
                let is_forwarded =
                    destination.advertised().is_some_and(|it| it.route.next_hop.is_some())
                        && decider.outcome.next_hops.is_some();
                if destination.paths.is_empty() {
                    installation.set(prefix, None);
                }
                is_forwarded
                    && (next_hops.is_none() || !installation.is_in_use(prefix, &self.host, was))
            };
            let is_withheld = self.origination.note_decision(id, destination) || is_uninstalled;
            let is_retired = self.retired.as_ref().is_some_and(|all| all.contains(&prefix));
            let is_delivered =
                destination.best().is_some_and(|Path { route, .. }| match route.next_hop {
                    None => !is_held || !route.yields() && !route.is_floating(),
                    Some(_) => next_hops.is_none() && route.is_delivered_here(),
                });
            // The FIB never has neither: a prefix is marked before its route goes, and unmarked after.
            if is_delivered && !is_retired {
                set_delivered(&mut self.delivered, prefix, true, &mut self.outputs);
            }
            self.outputs.extend(fate.output(prefix, next_hops));
            if !is_delivered && !is_retired {
                set_delivered(&mut self.delivered, prefix, false, &mut self.outputs);
            }
            decider.export(id, destination, !is_retired && !is_withheld, now);

            let (before, labels) = (self.labels.get(prefix), &mut self.labels);
            let is_covered = |it: &Path<_>| labels.rules.cover(prefix, &it.route, outcomes, work);
            if !destination.advertised().is_some_and(is_covered) {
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
                decider.export.relabel(id, prefix, work);
            }
            self.resolver.prefix_changed(prefix);
            self.rib.prefixes.forget_if_empty(id);
        }
    }

    /// Holds one slice of the stale routes against what the silent neighbours may still confirm.
    fn review_stale(&mut self) {
        for _ in 0..SLICE / 4 {
            let Some(prefix) = self.stale.next_due() else { return };
            if !self.rib.prefixes.reconsider(prefix) {
                let fate = self.stale.settle(prefix, None, None);
                if matches!(fate, Fate::Released) {
                    self.export.prefixes.release(None, prefix, ());
                }
                self.outputs.extend(fate.output(prefix, None));
            }
        }
    }

    /// Lets every decision replace its stale route.
    pub fn stop_waiting(&mut self) {
        self.stale.is_waiting = false;
        self.stale.set_owed(None);
        if !std::mem::take(&mut self.stale.blackholed).is_empty() || !self.stale.routes.is_empty() {
            self.rib.reconsider_all();
        }
    }

    /// Removes one slice of the stale routes, or else of the labels that nothing has asked for. Returns
    /// whether there were any.
    pub fn remove_stale(&mut self) -> bool {
        let prefixes: Vec<_> = self.stale.routes.keys().take(SLICE).collect();
        for &prefix in &prefixes {
            self.stale.routes.remove(&prefix);
            self.outputs.extend(Fate::Released.output(prefix, None));
        }
        if !prefixes.is_empty() {
            return true;
        }
        let labeled: Vec<_> = self.labels.adopted.iter().copied().take(SLICE).collect();
        for &prefix in &labeled {
            self.labels.unbind(prefix);
            self.outputs.push_back(Output::Label(prefix, None));
        }
        self.stale = Stale::default();
        self.export.end_restart();
        !labeled.is_empty()
    }

    /// Begins to free what no path uses any more, unless nothing can have become unused.
    pub fn start_sweep(&mut self) {
        if std::mem::take(&mut self.has_garbage) {
            self.export.start_sweep();
            self.sweep = Some(Sweep::Export);
        }
    }

    pub fn is_sweeping(&self) -> bool {
        self.sweep.is_some()
    }

    /// Takes a sweep one slice further.
    pub fn sweep(&mut self) {
        let work = &Work::default();
        loop {
            self.sweep = match self.sweep {
                Some(Sweep::Export) if self.export.sweep(work) => {
                    self.rib.start_sweep();
                    Some(Sweep::Routes)
                }
                Some(Sweep::Routes) if self.rib.store.sweep(work) => {
                    self.resolver.start_sweep();
                    Some(Sweep::Resolver)
                }
                Some(Sweep::Resolver) if self.resolver.sweep(work) => {
                    self.next_hops.start_sweep();
                    Some(Sweep::NextHops)
                }
                Some(Sweep::NextHops) if self.next_hops.sweep(work) => {
                    self.outputs.shrink_to(SLICE);
                    None
                }
                _ => return,
            };
        }
    }
}

/// Tells the FIB whether a prefix's traffic is for this host, if that is news.
fn set_delivered(all: &mut PrefixSet, prefix: IpNet, is_it: bool, outputs: &mut VecDeque<Output>) {
    if if is_it { all.insert(prefix) } else { all.remove(&prefix) } {
        outputs.push_back(Output::Announced(prefix, is_it));
    }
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
