//! The `set` lines of one entry. FRR runs them in their order, and one of Weir's rules in a fixed one.

use weir_routing::config::IpVersion;
use weir_routing::policy::{Action, Changes, Rule, SetNextHop};

use super::clauses::add_set;
use super::{Lists, rule};

/// The changes of one entry so far.
#[derive(Default)]
pub struct Sets {
    /// Those that have to be made before the rest.
    earlier: Vec<Changes>,
    latest: Changes,
    /// The next hop that is set for each IP version.
    next_hops: [Option<SetNextHop>; 2],
}

impl Sets {
    /// Takes the words after a `set`. `None` if they cannot be translated.
    pub fn add<'a>(&mut self, words: &[&'a str], lists: &Lists<'a>) -> Option<()> {
        let (mut own, latest) = (Changes::default(), &self.latest);
        add_set(&mut own, words, lists)?;
        if own.next_hop.is_some() {
            self.next_hops[usize::from(words[0] == "ipv6")] = own.next_hop;
            return Some(());
        }
        // A rule removes before it adds.
        let undoes_path = !own.remove_asns.is_empty()
            && (!latest.prepend.is_empty() || latest.repeat_first_as.is_some());
        let undoes_communities =
            words[0].ends_with("comm-list") && !latest.add_communities.is_empty();
        if undoes_path || undoes_communities {
            self.earlier.push(std::mem::take(&mut self.latest));
        }
        add_set(&mut self.latest, words, lists)
    }

    /// Rules that make the changes one after another. There is at least one, and the first has no condition.
    /// `has_ipv6_next_hops` tells whether IPv4 routes may have IPv6 next hops.
    pub fn into_rules(mut self, has_ipv6_next_hops: bool) -> Vec<Rule> {
        let step = |family, set| {
            rule(|it| (it.condition.family, it.set, it.action) = (family, set, Action::Continue))
        };
        let mut by_version = Vec::new();
        match self.next_hops {
            [Some(v4), Some(v6)] if v4 != v6 => {
                for (version, next_hop) in IpVersion::ALL.into_iter().zip(self.next_hops) {
                    by_version
                        .push(step(Some(version), Changes { next_hop, ..Changes::default() }));
                }
            }
            [None, next_hop @ Some(SetNextHop::Address(_))] if !has_ipv6_next_hops => by_version
                .push(step(Some(IpVersion::V6), Changes { next_hop, ..Changes::default() })),
            [v4, v6] => self.latest.next_hop = v4.or(v6),
        }
        let all = self.earlier.into_iter().chain([self.latest]);
        all.map(|set| step(None, set)).chain(by_version).collect()
    }
}
