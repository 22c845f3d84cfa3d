//! Carrying routes and bucket assignments over from other tables: an earlier agent's, or this
//! one's before a reload. They are copied, so the two may differ in size and mode.
//!
//! Tables are valid after every word written, so even those of an agent that was killed in the
//! middle of an update are.

use foldhash::HashMap;
use ipnet::IpNet;
use weir_bgp::Label;
use weir_common::group::GroupId;
use weir_common::reason::Reason;
use weir_common::trie::Target;
use weir_routing::Adopted;
use weir_routing::net::{PrefixMap, ResolvedNextHop};

use super::next_hops::hop_of;
use super::trie::read_prefixes;
use super::{Fib, FibContext, labels};
use crate::linux::bpf::Tables;

/// The contents of other tables.
pub struct AdoptedFib {
    prefixes: PrefixMap<Target>,
    buckets: HashMap<GroupId, Vec<ResolvedNextHop>>,
    labels: Vec<(Label, IpNet)>,
}

impl AdoptedFib {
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
    pub(super) fn adopt(&mut self, adopted: AdoptedFib, around: &FibContext<'_>) {
        let adopt = |(old, buckets): (_, Vec<_>)| Some((old, self.groups.adopt(&buckets, around)?));
        let groups: HashMap<GroupId, GroupId> =
            adopted.buckets.into_iter().filter_map(adopt).collect();
        for (prefix, target) in &adopted.prefixes {
            let group = target.get().ok().and_then(|old| groups.get(&old)).copied();
            match group.and_then(|id| self.groups.get(id)) {
                _ if !target.is_learned() => {}
                Some(group) => _ = self.bgp.insert(prefix, group.weighted.clone()),
                None => _ = self.held.insert(prefix),
            }
            if let Some(group) = group {
                self.groups.retain(group);
            }
            self.trie
                .set(prefix, Some(group.map_or(Target::pass(Reason::TableFull), Target::group)));
        }
        for (label, prefix) in adopted.labels {
            self.labels.set(prefix, Some(label));
        }
        // The host may have changed while no agent watched. Each prefix starts from its old group.
        self.groups.repair();
        adopted.prefixes.keys().for_each(|prefix| self.refresh(prefix, around));
        groups.into_values().for_each(|group| self.groups.release(group));
    }

    /// Takes from the tables that these replace what only their agent knew: BGP's true spreads.
    pub fn continue_from(&mut self, earlier: &Self, around: &FibContext<'_>) {
        self.overruled.clone_from(&earlier.overruled);
        earlier.announced.iter().for_each(|prefix| self.set_announced(prefix, true, around));
        for (prefix, weighted) in &earlier.bgp {
            self.set_bgp(prefix, Some(weighted.clone()), around);
        }
        let copied = std::mem::replace(&mut self.held, earlier.held.clone());
        copied.iter().for_each(|prefix| self.refresh(prefix, around));
    }

    /// What routing has to know of the adopted tables, before it has decided anything.
    pub fn adopted(&self) -> Adopted {
        let fitted = self.bgp.iter().map(|(prefix, weighted)| (prefix, Some(weighted.clone())));
        let routes = fitted.chain(self.held.iter().map(|prefix| (prefix, None))).collect();
        Adopted { routes, labels: self.labels.all() }
    }
}
