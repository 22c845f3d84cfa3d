//! Route maps: from FRR's entries to Weir's rules.

use std::collections::BTreeMap;

use weir_routing::policy::{Action, Condition, Rule, SetNextHop, Source};

use super::clauses::{Miss, add_match};
use super::sets::Sets;
use super::{Policies, Use, rule};
use crate::document::{Document, Line, UNKNOWN};

/// The most route maps in a chain of calls. FRR rejects a route beyond that.
const MAX_DEPTH: usize = 10;

/// One `route-map NAME ACTION NUMBER`, with the lines of each block that has that head.
#[derive(Default)]
pub struct Entry<'a> {
    pub is_permit: bool,
    pub heads: Vec<&'a Line<'a>>,
    pub lines: Vec<&'a Line<'a>>,
}

/// The entries by their numbers.
pub type RouteMap<'a> = BTreeMap<u32, Entry<'a>>;

/// The route maps by name. One with a head that cannot be read is `None`.
pub fn read<'a>(document: &'a Document<'a>) -> BTreeMap<&'a str, Option<RouteMap<'a>>> {
    let mut maps = BTreeMap::new();
    for block in document.blocks(&["route-map"]) {
        let (name, head) = match block.head.words[..] {
            [_, _, "optimization"] => {
                block.head.take();
                continue;
            }
            [_, name, action @ ("permit" | "deny"), number] => {
                (name, number.parse::<u32>().ok().zip(Some(action == "permit")))
            }
            [_, name, ..] => (name, None),
            _ => continue,
        };
        let map = maps.entry(name).or_insert(Some(RouteMap::new()));
        let (Some((number, is_permit)), Some(entries)) = (head, map.as_mut()) else {
            *map = None;
            block.note_rest("an entry of this route map cannot be read, so it rejects every route");
            continue;
        };
        let entry = entries.entry(number).or_default();
        // A head with the other action replaces the entry.
        if std::mem::replace(&mut entry.is_permit, is_permit) != is_permit {
            entry.lines.drain(..).for_each(Line::take);
        }
        entry.heads.push(&block.head);
        entry.lines.extend(&block.lines);
    }
    maps
}

/// The words that say what kind of clause a line is. A later one of the same kind replaces an earlier one.
fn kind<'l>(line: &'l Line<'_>) -> &'l [&'l str] {
    const KEYWORDS: [&str; 22] = [
        "match",
        "set",
        "ip",
        "ipv6",
        "address",
        "next-hop",
        "prefix-list",
        "prefix-len",
        "type",
        "global",
        "local",
        "as-path",
        "prepend",
        "exclude",
        "extcommunity",
        "rt",
        "soo",
        "bandwidth",
        "color",
        "evpn",
        "route-type",
        "vni",
    ];
    let count = line.words.iter().take_while(|it| KEYWORDS.contains(it)).count();
    match line.words[..] {
        ["match" | "set", _, ..] => &line.words[..count.max(2)],
        _ => &line.words,
    }
}

/// What an entry comes to.
struct Draft {
    rule: Rule,
    /// The least number of the entry with which a route goes on.
    goes_on_at: Option<u32>,
}

impl<'a> Policies<'a> {
    /// The rules for a route map in one use. `callers` are the route maps that it is called from.
    pub(super) fn rules(&mut self, map: &RouteMap<'a>, how: Use, callers: &[&'a str]) -> Vec<Rule> {
        let mut drafts = BTreeMap::new();
        for (&number, entry) in map {
            entry.heads.iter().for_each(|head| head.take());
            drafts.extend(self.draft(number, entry, how, callers).map(|draft| (number, draft)));
        }
        let mut targets = Vec::new();
        let numbers = Vec::from_iter(drafts.keys().copied());
        for (at, (&number, Draft { rule, goes_on_at })) in drafts.iter_mut().enumerate() {
            // FRR accepts a route that would go on past the last entry, and rejects one that no later entry matches.
            let Some(least) = goes_on_at
                .map(|it| it.max(number.saturating_add(1)))
                .filter(|&it| it > number && map.range(it..).next().is_some())
            else {
                continue;
            };
            match numbers.iter().position(|&it| it >= least) {
                None => *rule = Rule { condition: rule.condition.clone(), ..super::rejecting() },
                Some(next) => {
                    (rule.action, rule.goto) =
                        (Action::Continue, (next > at + 1).then(|| numbers[next].to_string()));
                    targets.extend(rule.goto.as_ref().map(|_| numbers[next]));
                }
            }
        }
        let named = drafts.into_iter().map(|(number, it)| Rule {
            name: targets.contains(&number).then(|| number.to_string()),
            ..it.rule
        });
        named.collect()
    }

    /// `None` if the entry is left out.
    fn draft(
        &mut self,
        number: u32,
        entry: &Entry<'a>,
        how: Use,
        callers: &[&'a str],
    ) -> Option<Draft> {
        let (mut new, mut goes_on_at) = (Rule::default(), None);
        // The lines that leave it open which routes the entry is for, and those that leave it open what it does.
        let (mut vague, mut obscure, mut never) = (Vec::new(), Vec::new(), false);
        let mut sets = Sets::default();
        let is_local = |words: &[&str]| how.leaves_as && words.ends_with(&["non-transitive"]);
        let latest: BTreeMap<_, _> =
            entry.lines.iter().inspect(|it| it.take()).map(|&it| (kind(it), it.number)).collect();
        for &line in entry.lines.iter().filter(|it| latest[kind(it)] == it.number) {
            match line.words[..] {
                ["description", ..] => {}
                ["match", "local-preference", "100"] if entry.is_permit && how.meets_learned => {
                    let why = "FRR gives a route from an external neighbour no local preference to match";
                    vague.push((line, why.into()));
                }
                ["match", ref words @ ..] => {
                    if let ["interface", name] = *words
                        && !entry.is_permit
                        && how.meets_learned
                        && self.is_numbered(name)
                    {
                        line.note("the entry now also rejects the routes of the neighbours on this interface");
                    }
                    match add_match(&mut new.condition, words, &self.lists) {
                        Ok(()) => {}
                        Err(Miss::Unknown(why)) => vague.push((line, why)),
                        Err(Miss::Never(why)) => {
                            line.note(format!("{why}, so the entry matches no route, as in FRR"));
                            never = true;
                        }
                    }
                }
                _ if !entry.is_permit
                    && matches!(line.words[0], "set" | "call" | "on-match" | "continue") => {}
                // This is zebra's, and is read where the route map is used for the kernel.
                ["set", "src", _] => {}
                ["set", ref words @ ..] if is_local(words) && !self.dialect.is_since(10, 3) => {
                    line.note("this FRR sends no external neighbour such a bandwidth, so it is left out for them")
                }
                ["set", ref words @ ..] => match sets.add(words, &self.lists) {
                    Some(()) if how.is_import && words.starts_with(&["extcommunity", "bandwidth"]) => {
                        line.note("FRR only passes such a bandwidth on, and Weir also weights its own paths by it")
                    }
                    Some(()) if how.starts_without_preference && matches!(words, ["local-preference", value] if value.starts_with(['+', '-'])) => {
                        line.note("unless an earlier entry has set a preference, FRR may count from 0 here, and Weir counts from 100")
                    }
                    Some(()) if is_local(words) => line.note(
                        "FRR does not send this with a route that it has learned over eBGP, and Weir does",
                    ),
                    Some(()) => {}
                    None if words.iter().take(2).any(|it| it.contains("comm")) => {
                        obscure.push(line)
                    }
                    None => line.note(UNKNOWN),
                },
                ["call", name] if !self.maps.contains_key(name) && !self.lists.is_suspect(name) => {
                    line.note(format!("the file has no route map {name}, so the call does nothing, as in FRR"))
                }
                ["call", name] if callers.len() < MAX_DEPTH && !callers.contains(&name) => {
                    new.call = Some(self.called(name, how, line, callers));
                }
                ["on-match", "next"] | ["continue"] => goes_on_at = Some(number),
                ["on-match", "goto", to] | ["continue", to] if to.parse::<u32>().is_ok() => {
                    goes_on_at = to.parse().ok()
                }
                ["call" | "on-match" | "continue", ..] => obscure.push(line),
                _ => vague.push((line, UNKNOWN.into())),
            }
        }
        if never || !self.fit(&mut new.condition, entry.is_permit, how) {
            return None;
        }
        let mut steps = sets.into_rules(how.has_ipv6_next_hops);
        let marks_routes = steps.iter().any(|it| !it.set.add_communities.is_empty());
        let is_plain = entry.is_permit
            && goes_on_at.is_none()
            && new.call.is_none()
            && !marks_routes
            && obscure.is_empty();
        let outcome = if is_plain {
            "the entry is left out"
        } else {
            "the entry rejects every route that its other conditions match"
        };
        vague.iter().for_each(|(line, why)| line.note(format!("{why}, so {outcome}")));
        obscure.iter().for_each(|line| line.note(format!("it cannot be translated, so {outcome}")));
        if is_plain && !vague.is_empty() {
            return None;
        } else if !entry.is_permit || !vague.is_empty() || !obscure.is_empty() {
            return Some(Draft {
                rule: rule(|it| (it.action, it.condition) = (Action::Reject, new.condition)),
                goes_on_at: None,
            });
        }
        // What is set is still needed where a later entry may match on it.
        if how.is_bare && goes_on_at.is_none() && new.call.is_none() && callers.len() == 1 {
            steps = vec![Rule::default()];
        }
        for it in
            steps.iter_mut().filter(|it| how.is_export && it.set.next_hop == Some(SetNextHop::Peer))
        {
            it.set.next_hop = Some(SetNextHop::ThisRouter);
        }
        new.set = steps.remove(0).set;
        if !steps.is_empty() {
            steps.push(Rule { call: new.call.take(), ..Rule::default() });
            new.call = Some(self.write(&format!("{}-{number}", callers.last()?), steps));
        }
        Some(Draft { rule: new, goes_on_at })
    }

    /// FRR knows a learned route's interface only if its next hop is link-local, and so not on such an interface.
    fn is_numbered(&self, interface: &str) -> bool {
        interface != "lo" && !self.unnumbered.contains(interface)
    }

    /// Suits a condition to the routes that it will meet. Returns `false` if none of them can match.
    fn fit(&self, condition: &mut Condition, is_permit: bool, how: Use) -> bool {
        let is_numbered = |name: &String| self.is_numbered(name);
        if how.meets_learned && is_permit && condition.interface.iter().flatten().any(is_numbered) {
            condition.source.get_or_insert(vec![Source::Connected, Source::Static, Source::Kernel]);
        }
        if how.is_evpn && condition.prefix.is_some() {
            condition.evpn = Some(true);
            return !is_permit || self.dialect.is_since(9, 1);
        }
        true
    }
}
