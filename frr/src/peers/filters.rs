//! One import and one export policy, from all that FRR filters and changes in each family of a neighbour.

use std::collections::BTreeMap;

use weir_bgp::{AnyCommunity, Asn, Community, Family};
use weir_routing::config::{IpVersion, Neighbor, NextHopRule, OwnAs, RemoteAsn};
use weir_routing::policy::{
    Action, AsnRange, Communities, Line as Item, Lines, PrefixRange, Rule, SetNextHop, Source,
};

use super::settings::{Filters, InFamily, Named, Settings};
use crate::policy::{
    Flaw, Kind, Policies, Use, anything, by_family, calling, inverse, rejecting, removals, rule,
};
use crate::router::Router;

/// An AS path that has only private numbers (RFC 6996).
const ALL_PRIVATE: &str =
    "^((6451[2-9]|645[2-9][0-9]|64[6-9][0-9][0-9]|65[0-9][0-9][0-9]|42[0-9]{8}) ?)+$";
const PRIVATE: [(u32, u32); 2] = [(64512, 65535), (4_200_000_000, u32::MAX)];

/// Makes the rules for one neighbour.
pub struct Chains<'c, 'a> {
    pub router: &'c Router<'a>,
    pub policies: &'c mut Policies<'a>,
    pub settings: &'c Settings<'a>,
    /// The neighbour's keys, with what holds in all its families.
    pub keys: &'c Neighbor,
    /// The families in which the router has route-reflector clients.
    pub reflected: &'c [Family],
}

/// The IP version of a family's prefixes; `None` for EVPN.
pub fn version(family: Family) -> Option<IpVersion> {
    (family != Family::Evpn).then(|| if family.is_ipv4() { IpVersion::V4 } else { IpVersion::V6 })
}

/// A rule that rejects the routes whose AS paths a list permits.
fn rejecting_paths(lines: &[String]) -> Rule {
    let lines = lines.iter().map(|it| it.parse().ok()).collect::<Option<_>>();
    rule(|it| (it.action, it.condition.as_path) = (Action::Reject, lines.map(Lines)))
}

/// A rule that only changes routes.
fn changing(change: impl FnOnce(&mut Rule)) -> Rule {
    Rule { action: Action::Continue, ..rule(change) }
}

/// The list that a line names. A filter whose list cannot be had rejects everything.
fn list<T>(named: Named<'_>, list: Result<T, Flaw>) -> Option<T> {
    let (name, line) = named?;
    let likewise = |flaw| if flaw == Flaw::Undefined { ", as in FRR" } else { "" };
    list.inspect_err(|&flaw| {
        line.note(format!("{}, so every route is rejected{}", flaw.describe(name), likewise(flaw)))
    })
    .ok()
}

impl<'a> Chains<'_, 'a> {
    /// The rules for one direction.
    pub fn rules(&mut self, is_export: bool) -> Vec<Rule> {
        let mut chains = BTreeMap::new();
        for &family in &self.keys.families {
            let own = self.settings.families.get(&family).cloned().unwrap_or_default();
            let chain = self.chain(family, &own, is_export).unwrap_or(vec![rejecting()]);
            // A policy cannot tell labelled routes from others, so both pass the filters of both.
            let earlier: &mut Vec<Rule> = chains.entry(version(family)).or_default();
            if earlier.is_empty() || *earlier == [Rule::default()] || chain == [rejecting()] {
                *earlier = chain;
            } else if *earlier != chain && earlier.pop_if(|it| *it == Rule::default()).is_some() {
                earlier.extend(chain);
            }
        }
        by_family(chains.into_iter().collect())
    }

    fn is_internal(&self) -> bool {
        self.router.is_internal(self.keys)
    }

    /// `None` if no route passes.
    fn chain(&mut self, family: Family, own: &InFamily<'a>, is_export: bool) -> Option<Vec<Rule>> {
        let filters = &own.filters[usize::from(is_export)];
        let mut rules =
            if is_export { self.before_export(family, own)? } else { self.before_import(own) };
        let lists = self.lists(family, filters);
        let how = Use {
            is_import: !is_export,
            starts_without_preference: !is_export
                && self.router.is_external(self.keys)
                && self.router.local_preference.is_none(),
            has_ipv6_next_hops: self.keys.interface.is_some()
                || self
                    .keys
                    .address
                    .or(self.keys.range.map(|it| it.0.addr()))
                    .is_some_and(|it| it.is_ipv6()),
            leaves_as: is_export && !self.is_internal(),
            is_export,
            is_evpn: family == Family::Evpn,
            meets_learned: true,
            is_bare: false,
        };
        let map = filters.route_map.map(|(name, line)| self.policies.route_map(name, how, line));
        let has_filter =
            [filters.access_list, filters.prefix_list, filters.path_list, filters.route_map]
                .iter()
                .any(Option::is_some);
        let lacks_policy = self.router.needs_policy(self.keys) && !has_filter;
        if lacks_policy
            || filters.is_closed
            || self.settings.is_closed[usize::from(is_export)]
            || map.as_deref() == Some("none")
        {
            return None;
        }
        rules.extend(lists?);
        if self.router.rejects_as_sets {
            rules.push(rejecting_paths(&[r"\{".into()]));
        }
        if is_export {
            rules.extend(self.private_removal(own));
        }
        if let Some((map, (name, line))) = map.zip(filters.route_map).filter(|it| it.0 != "all") {
            let is_reflecting = is_export
                && self.is_internal()
                && self.reflected.contains(&family)
                && !self.router.changes_reflections;
            let bare = is_reflecting
                .then(|| self.policies.route_map(name, Use { is_bare: true, ..how }, line));
            let mut call = calling(map.clone());
            // FRR's route maps filter reflected routes, but do not change them.
            if let Some(bare) = bare.filter(|it| *it != map) {
                rules.push_mut(calling(bare)).condition.source = Some(vec![Source::Internal]);
                call.condition.source = Some(vec![
                    Source::Announced,
                    Source::Connected,
                    Source::Static,
                    Source::Kernel,
                    Source::Aggregate,
                    Source::External,
                ]);
            }
            rules.push(call);
        }
        // FRR heeds the graceful-shutdown community only from an external neighbour, and after the route map.
        if !is_export && self.router.is_external(self.keys) {
            rules.push(changing(|it| {
                it.condition.community = having(Community::GRACEFUL_SHUTDOWN);
                it.set.local_preference = Some(0);
            }));
        }
        // RFC 7999 section 3.2: FRR keeps a route that asks to be discarded inside the AS. FRR 8.4 does so only for
        // external neighbours and 10.3 for all, and the releases between are taken to be as strict.
        if !is_export && (self.router.is_external(self.keys) || self.router.dialect.is_since(8, 5))
        {
            rules.push(changing(|it| {
                it.condition.community = having(Community::BLACKHOLE);
                it.set.add_communities.push(AnyCommunity::Standard(Community::NO_EXPORT));
            }));
        }
        let mut last = Rule::default();
        for &kind in own
            .withheld
            .iter()
            .filter(|&&it| is_export && (it != Kind::Extended || family != Family::Evpn))
        {
            *removals(&mut last.set, kind) = vec![Communities::Like(anything()?).into()];
        }
        rules.push(last);
        Some(rules)
    }

    /// The rules that reject what a neighbour's lists do not permit. `None` if that is everything.
    fn lists(&self, family: Family, filters: &Filters<'a>) -> Option<Vec<Rule>> {
        let (all, mut rules) = (&self.policies.lists, Vec::new());
        for version in version(family).into_iter() {
            for (named, kind) in [
                (filters.access_list, Kind::Access(version)),
                (filters.prefix_list, Kind::Prefix(version)),
            ] {
                let Some((name, _)) = named else { continue };
                let lines = inverse(
                    list(named, all.prefixes(kind, name))?,
                    [PrefixRange::within(version.default_prefix())],
                );
                rules.push_mut(rejecting()).condition.prefix = Some(lines);
            }
        }
        if let Some((name, _)) = filters.path_list {
            let lines = inverse(list(filters.path_list, all.paths(name))?, anything());
            rules.push_mut(rejecting()).condition.as_path = Some(Lines(lines));
        }
        Some(rules)
    }

    fn before_import(&self, own: &InFamily<'_>) -> Vec<Rule> {
        let (mut rules, asn) = (Vec::new(), format!(r"\b{}\b", self.router.asn));
        // Another family lets this router's AS through more often than this one does.
        match own.own_as.unwrap_or(OwnAs::Times(0)) {
            allowed if allowed == self.keys.allow_own_as => {}
            OwnAs::Times(times) => {
                rules.push(rejecting_paths(&[format!("({asn}.*){{{}}}", times + 1)]))
            }
            OwnAs::Origin => rules.push(rejecting_paths(&[format!("deny {asn}$"), asn])),
        }
        if own.weight != self.keys.weight {
            rules.push(changing(|it| it.set.weight = Some(own.weight)));
        }
        if let Some(preference) =
            self.router.local_preference.filter(|_| self.router.is_external(self.keys))
        {
            rules.push(changing(|it| it.set.local_preference = Some(preference)));
        }
        rules
    }

    fn before_export(&self, family: Family, own: &InFamily<'_>) -> Option<Vec<Rule>> {
        let mut rules = Vec::new();
        if self.is_internal() && !self.reflected.is_empty() && !self.reflected.contains(&family) {
            rules.push_mut(rejecting()).condition.source = Some(vec![Source::Internal]);
        }
        match (self.settings.loop_detection, self.keys.remote_asn) {
            (Some(_), Some(RemoteAsn::Exactly(asn))) => {
                rules.push(rejecting_paths(&[format!("_{asn}_")]))
            }
            (Some(line), Some(RemoteAsn::External)) => {
                line.note("Weir needs the neighbour's AS number for this filter, so every route is rejected there");
                return None;
            }
            _ => {}
        }
        if let Some((wanted, is_forced)) =
            own.next_hop.filter(|it| it.0 != self.keys.next_hop && family != Family::Evpn)
        {
            let next_hop = if wanted == NextHopRule::Unchanged {
                SetNextHop::Unchanged
            } else {
                SetNextHop::ThisRouter
            };
            let source = (!is_forced && self.is_internal()).then(|| vec![Source::External]);
            rules.push(changing(|it| {
                (it.condition.source, it.set.next_hop) = (source, Some(next_hop))
            }));
        }
        Some(rules)
    }

    /// The neighbour's own AS stays in a path, so that it can still see a loop.
    fn private_removal(&self, own: &InFamily<'_>) -> Option<Rule> {
        let (of_any_path, line) = own.removes_private.filter(|_| !self.is_internal())?;
        let Some(RemoteAsn::Exactly(Asn(theirs))) = self.keys.remote_asn else {
            line.note("Weir needs the neighbour's AS number to leave that in the path, so it removes none");
            return None;
        };
        let parts = PRIVATE.into_iter().flat_map(|(first, last)| {
            [(first, last.min(theirs - 1)), (first.max(theirs.saturating_add(1)), last)]
        });
        let ranges = parts
            .filter(|it| it.0 <= it.1)
            .map(|(first, last)| AsnRange(Asn(first)..=Asn(last)))
            .collect();
        let only_private =
            ALL_PRIVATE.parse().ok().filter(|_| !of_any_path).map(|line| Lines(vec![line]));
        Some(changing(|it| (it.condition.as_path, it.set.remove_asns) = (only_private, ranges)))
    }
}

/// The list that the routes with one community pass.
fn having(community: Community) -> Option<Vec<Item<Communities>>> {
    Some(vec![Communities::from(AnyCommunity::Standard(community)).into()])
}
