//! Finding the rules of a policy that a route matches.
//!
//! The prefix lists of all rules form one trie, so a prefix costs one walk however long they are. What
//! depends on the rest of the route alone is kept in [`Findings`], for all prefixes that share that.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize, Serializer};
use smallvec::SmallVec;
use weir_bgp::{Asn, Attributes, LinkBandwidthForm, Transitivity};

use super::condition::Digested;
use super::{Action, Changes, Line, Provenance, Rule, SetBandwidth, SetNextHop, Topic};
use crate::net::PrefixMap;
use crate::work::Work;

/// A rule's place in its policy. The places after a policy's own rules stand for those of its calls.
type Place = u32;
type Places = SmallVec<[Place; 4]>;

/// The most points after a `call` or a `continue` at which findings are kept for one route.
const MAX_STAGES: usize = 32;

/// A list of rules, cheap to clone and to compare.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Vec<Rule>")]
pub struct Policy(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    rules: Vec<Rule>,
    digest: [u64; 2],
    /// The lines of every prefix list.
    listed: PrefixMap<Vec<Listed>>,
    /// The rules that have no prefix list.
    general: Vec<Place>,
    calls: Vec<Call>,
    /// Where each `goto` leads.
    jumps: BTreeMap<Place, Place>,
    /// The number of places.
    size: u32,
    /// The longest chain of calls.
    depth: usize,
    traits: Traits,
}

#[derive(Debug)]
struct Listed {
    lengths: RangeInclusive<u8>,
    rule: Place,
    line: u32,
    is_denied: bool,
}

#[derive(Debug)]
struct Call {
    rule: Place,
    /// The caller's place for the callee's first rule.
    first: Place,
    callee: Policy,
}

/// What any rule of a policy, or of one that it calls, does.
#[derive(Clone, Copy, Debug)]
struct Traits {
    reads_prefix: bool,
    reads_route: bool,
    minds_bandwidth: bool,
    sets_bandwidth: bool,
    sets_sums: bool,
    sets_own_next_hop: bool,
}

/// The rules that matched an accepted route.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Accepted(Places);

impl Accepted {
    pub(super) fn places(&self) -> impl Iterator<Item = Place> {
        self.0.iter().copied()
    }
}

/// What one policy has found out about one route. It means nothing for any other.
#[derive(Default)]
pub struct Findings {
    first: Stage,
    /// What has been found after these rules had matched, with the attributes as they have changed them.
    later: HashMap<Accepted, (Option<Attributes>, Stage)>,
}

impl Findings {
    /// How many copies of the attributes there may be in the findings.
    pub fn stages(&self) -> usize {
        self.later.len()
    }
}

/// What has been found from one rule on, up to the next that decides, calls or continues.
#[derive(Default)]
struct Stage {
    parts: Digested,
    /// For each kind of topic, the general rules that match.
    general: [Option<Places>; Topic::KINDS],
    /// Whether the route suits a rule that has a prefix list.
    listed: HashMap<Place, bool>,
}

impl From<Vec<Rule>> for Policy {
    fn from(rules: Vec<Rule>) -> Self {
        Self::new(rules, BTreeMap::new())
    }
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Serialize for Policy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.rules().serialize(serializer)
    }
}

impl Traits {
    fn new(rules: &[Rule], calls: &[Call]) -> Self {
        let any = |own: fn(&Rule) -> bool, called: fn(Self) -> bool| {
            rules.iter().any(own) || calls.iter().any(|it| called(it.callee.0.traits))
        };
        Self {
            reads_prefix: any(
                |it| it.condition.prefix.is_some() || it.condition.evpn_type.is_some(),
                |it| it.reads_prefix,
            ),
            reads_route: any(|it| it.condition.reads_route(), |it| it.reads_route),
            minds_bandwidth: any(
                |it| it.condition.reads_bandwidth() || it.set.next_hop.is_some(),
                |it| it.minds_bandwidth,
            ),
            sets_bandwidth: any(|it| it.set.touches_bandwidth(), |it| it.sets_bandwidth),
            sets_sums: any(
                |it| it.set.bandwidth.is_some_and(SetBandwidth::depends_on_paths),
                |it| it.sets_sums,
            ),
            sets_own_next_hop: any(
                |it| {
                    matches!(it.set.next_hop, Some(SetNextHop::ThisRouter | SetNextHop::Address(_)))
                },
                |it| it.sets_own_next_hop,
            ),
        }
    }
}

impl Policy {
    /// The names of the policies that need no rules.
    pub const BUILT_IN: [&str; 2] = ["all", "none"];

    /// The policy `all`, or for any other name one that rejects everything.
    pub fn built_in(name: &str) -> Self {
        static ALL: LazyLock<Policy> = LazyLock::new(|| vec![Rule::default()].into());
        static NONE: LazyLock<Policy> = LazyLock::new(|| Vec::new().into());
        if name == "all" { ALL.clone() } else { NONE.clone() }
    }

    /// `callees` has the policy that each rule with a `call` names.
    pub(super) fn new(rules: Vec<Rule>, callees: BTreeMap<Place, Self>) -> Self {
        let (mut listed, mut general) = (PrefixMap::<Vec<_>>::new(), Vec::new());
        for (rule, Rule { condition, .. }) in (0..).zip(&rules) {
            general.extend(condition.prefix.is_none().then_some(rule));
            for (line, &Line { is_denied, ref item }) in
                (0..).zip(condition.prefix.iter().flatten())
            {
                let lengths = item.lengths.clone();
                listed.entry(item.within).or_default().push(Listed {
                    lengths,
                    rule,
                    line,
                    is_denied,
                });
            }
        }
        let (mut named, mut jumps) = (BTreeMap::new(), BTreeMap::new());
        for (place, Rule { name, goto, .. }) in (0..rules.len() as Place).zip(&rules).rev() {
            jumps.extend(goto.as_ref().and_then(|it| named.get(it)).map(|&to| (place, to)));
            named.extend(name.as_ref().map(|it| (it, place)));
        }
        let (mut size, mut calls) = (rules.len() as u32, Vec::new());
        for (rule, callee) in callees {
            let first = size;
            size += callee.size();
            calls.push(Call { rule, first, callee });
        }
        let text =
            (format!("{rules:?}"), Vec::from_iter(calls.iter().map(|it| it.callee.digest())));
        Self(Arc::new(Compiled {
            digest: [1, 2].map(|seed| FixedState::with_seed(seed).hash_one(&text)),
            traits: Traits::new(&rules, &calls),
            depth: calls.iter().map(|it| it.callee.depth() + 1).max().unwrap_or(0),
            listed,
            general,
            calls,
            jumps,
            size,
            rules,
        }))
    }

    /// The policy's own rules, in order.
    pub fn rules(&self) -> &[Rule] {
        &self.0.rules
    }

    pub(super) fn size(&self) -> u32 {
        self.0.size
    }

    pub(super) fn depth(&self) -> usize {
        self.0.depth
    }

    /// The place at which a rule continues; `None` if its `goto` names no later rule.
    pub(super) fn successor(&self, place: Place) -> Option<Place> {
        let has_goto = self.0.rules[place as usize].goto.is_some();
        if has_goto { self.0.jumps.get(&place).copied() } else { Some(place + 1) }
    }

    pub(super) fn rule_at(&self, place: Place) -> &Rule {
        self.0.rules.get(place as usize).unwrap_or_else(|| {
            let call = &self.0.calls[self.0.calls.partition_point(|it| it.first <= place) - 1];
            call.callee.rule_at(place - call.first)
        })
    }

    /// A value that policies share only if their rules, and those that they call, are the same.
    pub(crate) fn digest(&self) -> [u64; 2] {
        self.0.digest
    }

    /// Whether the rules neither look at a route's bandwidth nor choose its next hop.
    pub fn is_blind_to_bandwidth(&self) -> bool {
        !self.0.traits.minds_bandwidth
    }

    /// Whether no rule looks at more of a route's destination than its family.
    pub fn is_blind_to_prefixes(&self) -> bool {
        !self.0.traits.reads_prefix
    }

    /// Whether any rule looks at more than a route's destination.
    pub fn reads_route(&self) -> bool {
        self.0.traits.reads_route
    }

    /// Whether any rule changes a link bandwidth.
    pub fn touches_bandwidth(&self) -> bool {
        self.0.traits.sets_bandwidth
    }

    /// Whether any rule sets a link bandwidth that depends on the paths in use.
    pub fn sets_sums(&self) -> bool {
        self.0.traits.sets_sums
    }

    /// Whether any rule sets a next hop that may be this router.
    pub fn sets_own_next_hop(&self) -> bool {
        self.0.traits.sets_own_next_hop
    }

    /// Runs a route through the rules. `None` means that it is rejected.
    #[inline]
    pub fn evaluate(
        &self,
        topic: Topic,
        (attributes, from): (&Attributes, Provenance<'_>),
        findings: &mut Findings,
        work: &Work,
    ) -> Option<Accepted> {
        let first = self.0.matching(0, topic, (attributes, from), &mut findings.first, work);
        let (mut last, mut matched) = (*first.last()?, Accepted(first));
        // The policy that is being gone through with the place of its first rule, and the same for each
        // that waits for a call, with the rule that has made it.
        let ((mut policy, mut base), mut callers) = ((self, 0), SmallVec::<[_; 4]>::new());
        loop {
            let rule = &policy.0.rules[last as usize];
            let start = if rule.call.is_some() {
                let call = &policy.0.calls
                    [policy.0.calls.binary_search_by_key(&last, |it| it.rule).ok()?];
                callers.push((policy, base, last));
                (policy, base) = (&call.callee, base + call.first);
                0
            } else {
                loop {
                    match policy.0.rules[last as usize].action {
                        Action::Reject | Action::Next => return None,
                        Action::Continue => break policy.successor(last)?,
                        Action::Accept => match callers.pop() {
                            Some(caller) => (policy, base, last) = caller,
                            None => return Some(matched),
                        },
                    }
                }
            };
            work.add(1 + matched.0.len() / 16);
            if findings.later.len() >= MAX_STAGES && !findings.later.contains_key(&matched) {
                findings.later.clear();
            }
            let (changed, stage) = findings
                .later
                .entry(matched.clone())
                .or_insert_with_key(|it| (self.changed(it, attributes, work), Stage::default()));
            let route = (changed.as_ref().unwrap_or(attributes), from);
            let more = policy.0.matching(start, topic, route, stage, work);
            last = *more.last()?;
            matched.0.extend(more.into_iter().map(|place| base + place));
        }
    }

    /// The attributes as later rules see them, unless that makes no difference.
    fn changed(
        &self,
        matched: &Accepted,
        attributes: &Attributes,
        work: &Work,
    ) -> Option<Attributes> {
        let unchanged = Changes::default();
        if !self.reads_route() || matched.places().all(|it| self.rule_at(it).set == unchanged) {
            return None;
        }
        work.add_bytes(attributes.heap_size() * matched.0.len());
        let (mut changed, transitivity) = (attributes.clone(), Transitivity::Transitive);
        let form = LinkBandwidthForm { asn: Asn::TRANS, transitivity, extended_type: None };
        self.apply(matched, &mut changed, form, None);
        Some(changed)
    }
}

impl Compiled {
    /// The matching rules from `start` on, up to and with the first whose action is not `next`.
    #[inline]
    fn matching(
        &self,
        start: Place,
        topic: Topic,
        (attributes, from): (&Attributes, Provenance<'_>),
        stage: &mut Stage,
        work: &Work,
    ) -> Places {
        let rule = |place: Place| &self.rules[place as usize];
        let is_open = |&place: &Place| place >= start && rule(place).condition.suits_family(topic);
        let suits_route = |place: Place| {
            let condition = &rule(place).condition;
            !condition.reads_route() || {
                let (passes, lines) = condition.cost();
                work.add(lines / 16);
                work.add_bytes(4 * passes * attributes.heap_size());
                condition.suits_route(attributes, from, &stage.parts)
            }
        };
        let ends = |place: Place| rule(place).action != Action::Next;
        let general = stage.general[topic.kind()].get_or_insert_with(|| {
            let later = &self.general[self.general.partition_point(|&it| it < start)..];
            let suited = later.iter().copied().filter(is_open);
            through_first(suited.filter(|&place| suits_route(place)), ends)
        });

        let mut matched = general.clone();
        let Some(prefix) = topic.prefix().filter(|_| self.general.len() < self.rules.len()) else {
            return matched;
        };
        let lines = self.listed.cover_values(&prefix).flatten().inspect(|_| work.add(1));
        let lines =
            lines.filter(|it| it.lengths.contains(&prefix.prefix_len()) && is_open(&it.rule));
        let mut lines: SmallVec<[_; 4]> =
            lines.map(|it| (it.rule, it.line, it.is_denied)).collect();
        lines.sort_unstable();
        lines.dedup_by_key(|(rule, ..)| *rule);
        matched.extend(
            lines.into_iter().filter_map(|(rule, _, is_denied)| (!is_denied).then_some(rule)),
        );
        matched.sort_unstable();
        let suited = matched.iter().copied().filter(|&place| {
            let condition = &rule(place).condition;
            condition.prefix.is_none()
                || !condition.reads_route()
                || *stage.listed.entry(place).or_insert_with(|| suits_route(place))
        });
        through_first(suited, ends)
    }
}

/// The places up to and with the first that passes a test.
fn through_first(places: impl Iterator<Item = Place>, test: impl Fn(Place) -> bool) -> Places {
    let mut taken = Places::new();
    for place in places {
        taken.push(place);
        if test(place) {
            break;
        }
    }
    taken
}
