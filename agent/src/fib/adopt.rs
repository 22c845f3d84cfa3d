//! Carrying routes and bucket assignments over from other tables: an earlier agent's, or this
//! one's before a reload. They are copied, so the two may differ in size and mode.
//!
//! Tables are valid after every word written, so even those of an agent that was killed in the
//! middle of an update are.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use weir_common::group::GroupId;
use weir_common::reason::Reason;
use weir_common::trie::Target;

use super::next_hops::hop_of;
use super::trie::read_prefixes;
use super::{Fib, Surroundings, labels};
use crate::dataplane::Tables;
use crate::encapsulation::Label;
use crate::net::{Adjacency, Hop, PrefixMap, Spread};

/// The contents of other tables.
pub struct Legacy {
    prefixes: PrefixMap<Target>,
    buckets: HashMap<GroupId, Vec<Hop>>,
    labels: Vec<(Label, IpNet)>,
}

impl Legacy {
    /// `None` if the tables are not consistent.
    pub fn read(tables: &Tables) -> Option<Self> {
        let (prefixes, mut buckets) = (read_prefixes(tables, None)?, HashMap::default());
        for group in prefixes.values().filter_map(|target| target.get().ok()) {
            if let std::collections::hash_map::Entry::Vacant(unread) = buckets.entry(group) {
                let hops = tables.buckets_of(group).into_iter().map(|id| hop_of(tables, id));
                unread.insert(hops.collect::<Option<_>>()?);
            }
        }
        Some(Self { prefixes, buckets, labels: labels::read(tables) })
    }
}

impl Fib {
    pub(super) fn adopt(&mut self, legacy: Legacy, around: &Surroundings<'_>) {
        let adopt = |(old, buckets): (_, Vec<_>)| Some((old, self.groups.adopt(&buckets, around)?));
        let groups: HashMap<GroupId, GroupId> =
            legacy.buckets.into_iter().filter_map(adopt).collect();
        for (prefix, target) in &legacy.prefixes {
            let group = target.get().ok().and_then(|old| groups.get(&old)).copied();
            if target.is_learned() {
                self.stale.insert(prefix);
                if let Some(group) = group.and_then(|id| self.groups.get(id)) {
                    self.bgp.insert(prefix, group.spread.clone());
                }
            }
            if let Some(group) = group {
                self.groups.retain(group);
            }
            self.trie
                .set(prefix, Some(group.map_or(Target::pass(Reason::TableFull), Target::group)));
        }
        for (label, prefix) in legacy.labels {
            self.labels.adopt(label, prefix);
        }
        // The host may have changed while no agent watched. Each prefix starts from its old group.
        self.groups.repair();
        legacy.prefixes.keys().for_each(|prefix| self.refresh(prefix, around));
        groups.into_values().for_each(|group| self.groups.release(group));
    }

    /// Takes from the tables that these replace what only their agent knew: BGP's true spreads.
    pub fn continue_from(&mut self, earlier: &Self, around: &Surroundings<'_>) {
        self.overruled.clone_from(&earlier.overruled);
        earlier.announced.iter().for_each(|prefix| self.set_announced(prefix, true, around));
        for (prefix, spread) in &earlier.bgp {
            self.set_bgp(prefix, Some(spread.clone()), around);
        }
        self.labels.inherited.clone_from(&earlier.labels.inherited);
        let copied = std::mem::replace(&mut self.stale, earlier.stale.clone());
        copied.iter().for_each(|prefix| self.refresh(prefix, around));
    }

    /// Whether a prefix is still as an earlier agent left it.
    pub fn is_stale(&self, prefix: IpNet) -> bool {
        self.stale.contains(&prefix)
    }

    /// How many prefixes are.
    pub fn stale_count(&self) -> usize {
        self.stale.len()
    }

    /// The next hops of those prefixes.
    pub fn stale_next_hops(&self) -> HashSet<Adjacency> {
        let groups: HashSet<_> =
            self.stale.iter().filter_map(|prefix| self.group_of(prefix)).collect();
        let members = groups
            .into_iter()
            .filter_map(|id| self.groups.get(id))
            .flat_map(|group| group.spread.members());
        members.map(|(hop, _)| hop.to).collect()
    }

    /// BGP's route to a prefix.
    pub fn spread_of(&self, prefix: IpNet) -> Option<&Arc<Spread>> {
        self.bgp.get(&prefix)
    }

    /// Frees an earlier agent's labels that this one has found no use for.
    pub fn remove_stale_labels(&mut self) {
        for prefix in std::mem::take(&mut self.labels.inherited) {
            self.labels.unbind(prefix);
        }
    }

    /// Removes up to this many stale prefixes.
    pub fn remove_stale(&mut self, most: usize, around: &Surroundings<'_>) {
        for prefix in self.stale.iter().take(most).collect::<Vec<_>>() {
            self.set_bgp(prefix, None, around);
        }
    }
}
