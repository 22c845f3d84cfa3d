//! The policies that are written: one for each route map that is used, and those that join filters.

mod clauses;
mod lists;
mod maps;
mod sets;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

pub use clauses::removals;
pub use lists::{Flaw, Kind, Lists, anything};
use maps::RouteMap;
use weir_routing::config::IpVersion;
use weir_routing::net::is_reserved;
use weir_routing::policy::{Action, Line as Item, Policy, PrefixRange, Rule, link};

use crate::dialect::Dialect;
use crate::document::{Document, Line};
use crate::output::{Output, differences, keys};

/// What a route map is used for, as far as that changes its translation.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Use {
    pub is_import: bool,
    pub is_export: bool,
    /// Whether it is an export to an external neighbour.
    pub leaves_as: bool,
    /// Whether FRR gives it routes that have no local preference yet.
    pub starts_without_preference: bool,
    /// Whether its IPv4 routes may have IPv6 next hops.
    pub has_ipv6_next_hops: bool,
    pub is_evpn: bool,
    /// Whether it is applied to routes that neighbours have sent.
    pub meets_learned: bool,
    /// Whether only its verdict counts, and not its changes.
    pub is_bare: bool,
}

/// The route maps and lists of the file, and the policies so far.
pub struct Policies<'a> {
    pub lists: Lists<'a>,
    /// The interfaces of the unnumbered neighbours.
    pub unnumbered: BTreeSet<String>,
    dialect: Dialect,
    maps: BTreeMap<&'a str, Option<Rc<RouteMap<'a>>>>,
    translated: BTreeMap<(&'a str, Use), String>,
    written: BTreeMap<String, Vec<Rule>>,
    /// The policies that the sections name.
    used: BTreeSet<String>,
}

/// A rule that accepts everything, with some changes.
pub fn rule(change: impl FnOnce(&mut Rule)) -> Rule {
    let mut new = Rule::default();
    change(&mut new);
    new
}

/// A rule that rejects everything.
pub fn rejecting() -> Rule {
    rule(|it| it.action = Action::Reject)
}

/// A rule that rejects what a policy does, and goes on with the rest.
pub fn calling(name: String) -> Rule {
    rule(|it| (it.call, it.action) = (Some(name), Action::Continue))
}

/// A list that permits what another does not. `all` is a line that every route fits.
pub fn inverse<T>(lines: Vec<Item<T>>, all: impl IntoIterator<Item = T>) -> Vec<Item<T>> {
    let flipped = lines.into_iter().map(|it| Item { is_denied: !it.is_denied, ..it });
    flipped.chain(all.into_iter().map(Item::from)).collect()
}

/// One list of rules from one for each IP version, and one for EVPN under `None`. Each of those ends in a rule that
/// decides every route.
pub fn by_family(mut chains: Vec<(Option<IpVersion>, Vec<Rule>)>) -> Vec<Rule> {
    for (_, chain) in &mut chains {
        let is_open =
            |it: &Rule| it.action == Action::Continue && it.condition == Default::default();
        if let [.., before, last] = &mut chain[..]
            && is_open(before)
            && *last == Rule::default()
        {
            before.action = Action::Accept;
            chain.pop();
        }
    }
    if chains.iter().all(|it| it.1 == chains[0].1) {
        return chains.pop().map(|it| it.1).unwrap_or_default();
    }
    let open = chains.into_iter().filter(|it| it.1 != [rejecting()]);
    let rules = open.flat_map(|(version, chain)| chain.into_iter().map(move |it| (version, it)));
    let narrowed = rules.map(|(version, mut it)| {
        (it.condition.family, it.condition.evpn) = (version, version.is_none().then_some(true));
        it
    });
    narrowed.collect()
}

impl<'a> Policies<'a> {
    pub fn new(document: &'a Document<'a>, dialect: Dialect) -> Self {
        let maps =
            maps::read(document).into_iter().map(|(name, map)| (name, map.map(Rc::new))).collect();
        let (unnumbered, translated, written, used) = Default::default();
        Self { lists: Lists::new(document), unnumbered, dialect, maps, translated, written, used }
    }

    /// The name of the policy for a route map that a line refers to.
    pub fn route_map(&mut self, name: &'a str, how: Use, from: &Line<'_>) -> String {
        self.called(name, how, from, &[])
    }

    fn called(&mut self, name: &'a str, how: Use, from: &Line<'_>, callers: &[&'a str]) -> String {
        let Some(Some(map)) = self.maps.get(name).cloned().filter(|_| !self.lists.is_suspect(name))
        else {
            from.note(match self.maps.contains_key(name) {
                true => {
                    format!("the route map {name} is not translated, so every route is rejected")
                }
                false => format!(
                    "the file has no route map {name}, so every route is rejected, as in FRR"
                ),
            });
            return "none".into();
        };
        let how = Use { is_bare: how.is_bare && callers.is_empty(), ..how };
        if let Some(known) = self.translated.get(&(name, how)) {
            return known.clone();
        }
        let rules = self.rules(&map, how, &[callers, &[name]].concat());
        let own = self.write(name, rules);
        self.translated.insert((name, how), own.clone());
        own
    }

    /// The name of a policy with some rules, for a section to refer to. It is `wanted` unless that is taken, or an
    /// existing policy does the same.
    pub fn add(&mut self, wanted: &str, rules: Vec<Rule>) -> String {
        let existing = self
            .written
            .iter()
            .find(|it| *it.1 == rules && !self.maps.contains_key(&**it.0))
            .map(|it| it.0.clone());
        let name = match &rules[..] {
            [Rule { call: Some(name), .. }]
                if rules[0] == (Rule { call: Some(name.clone()), ..Rule::default() }) =>
            {
                name.clone()
            }
            _ => existing.unwrap_or_else(|| {
                let is_free = !self.maps.contains_key(wanted);
                self.write(&if is_free { wanted.into() } else { format!("{wanted}-rules") }, rules)
            }),
        };
        self.used.insert(name.clone());
        name
    }

    fn write(&mut self, wanted: &str, rules: Vec<Rule>) -> String {
        if rules.iter().all(|it| it.action == Action::Reject) {
            return "none".into();
        } else if rules[0] == Rule::default() {
            return "all".into();
        }
        let names =
            (1..).map(
                |number| if number == 1 { wanted.to_owned() } else { format!("{wanted}-{number}") },
            );
        let is_free = |name: &String| {
            !Policy::BUILT_IN.contains(&&**name)
                && (name == wanted || !self.maps.contains_key(&**name))
                && self.written.get(name).is_none_or(|it| *it == rules)
        };
        let name = names.into_iter().find(is_free).unwrap_or_default();
        self.written.insert(name.clone(), rules);
        name
    }

    /// The names of some policies and of all that they call.
    fn reached<'n>(
        &'n self,
        roots: impl IntoIterator<Item = &'n String>,
    ) -> BTreeMap<&'n String, &'n Vec<Rule>> {
        let (mut all, mut due) = (BTreeMap::new(), Vec::from_iter(roots));
        while let Some(name) = due.pop() {
            if let Some(rules) = self.written.get(name)
                && all.insert(name, rules).is_none()
            {
                due.extend(rules.iter().filter_map(|it| it.call.as_ref()));
            }
        }
        all
    }

    /// Whether any rule of a policy, or of one that it calls, passes a test.
    pub fn has_rule(&self, name: &String, test: impl Fn(&Rule) -> bool) -> bool {
        self.reached([name]).into_values().flatten().any(test)
    }

    /// A policy that can be run, for what has to be decided during the translation.
    pub fn runnable(&self, name: &String) -> Policy {
        let mut all = self
            .reached([name])
            .into_iter()
            .map(|(name, rules)| (name.clone(), rules.clone().into()))
            .collect();
        link(&mut all)
            .ok()
            .and_then(|()| all.remove(name))
            .unwrap_or_else(|| Policy::built_in(name))
    }

    /// A policy as one prefix list, if it looks at nothing else.
    pub fn as_prefix_list(&self, name: &String) -> Option<Vec<Item<PrefixRange>>> {
        let (built_in, mut all) = (Policy::built_in(name), Vec::new());
        for Rule { action, call, condition, .. } in
            self.written.get(name).map_or(built_in.rules(), Vec::as_slice)
        {
            let everything =
                || IpVersion::ALL.map(|it| PrefixRange::within(it.default_prefix()).into()).into();
            let lines: Vec<Item<_>> = condition.prefix.clone().unwrap_or_else(everything);
            let is_plain =
                rule(|it| it.condition.prefix = condition.prefix.clone()).condition == *condition;
            // An exception would keep a route from the later rules, unless only exceptions follow it.
            let stops_early = lines.iter().any(|it| it.is_denied)
                && self.written.get(name).is_some_and(|it| it.len() > 1);
            (is_plain && call.is_none() && *action != Action::Continue && !stops_early)
                .then_some(())?;
            all.extend(
                lines
                    .into_iter()
                    .map(|it| Item { is_denied: it.is_denied || *action == Action::Reject, ..it }),
            );
        }
        Some(all)
    }

    /// The source address that a route map gives the kernel's routes of an IP version.
    pub fn source(&self, name: &str, version: IpVersion) -> Option<IpAddr> {
        let entries =
            Vec::from_iter(self.maps.get(name)?.as_ref()?.values().filter(|it| it.is_permit));
        let address = |line: &Line<'_>| {
            line.words.strip_prefix(&["set", "src"])?.first()?.parse::<IpAddr>().ok()
        };
        let lines =
            entries.iter().flat_map(|it| &it.lines).filter_map(|line| Some((line, address(line)?)));
        let lines = Vec::from_iter(
            lines.filter(|it| IpVersion::of(it.1) == version && !is_reserved(it.1.into())),
        );
        let first = lines.first()?.1;
        let is_for_some =
            entries.iter().any(|it| it.lines.iter().all(|line| address(line).is_none()));
        for (line, _) in lines.iter().filter(|it| it.1 != first || is_for_some) {
            line.note(format!(
                "all of Weir's routes of a family have one source, which is {first}"
            ));
        }
        Some(first)
    }

    pub fn finish(self, output: &mut Output) {
        let (plain, mut is_first) = (keys(&Rule::default()), true);
        for (name, rules) in self.reached(&self.used) {
            if std::mem::take(&mut is_first) {
                output.comment(
                    "policy",
                    "Each route map has its own name. A route that no rule accepts is rejected.",
                );
            }
            rules
                .iter()
                .for_each(|it| output.push(&["policy", name], differences(keys(it), &plain)));
        }
        for entry in self.maps.values().flatten().flat_map(|it| it.values()) {
            let unread = entry.heads.iter().chain(&entry.lines).filter(|it| !it.is_taken());
            unread.for_each(|it| it.note("nothing that is translated uses this route map"));
        }
    }
}
