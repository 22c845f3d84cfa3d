//! Groups: the bucket tables that prefixes with the same spread share.
//!
//! In flow mode a table also records history, since it is derived from the one before it so that
//! flows stay put. Prefixes that reach one spread from different tables may therefore need
//! different groups. They share one whenever that moves no extra flow, and otherwise get their
//! own, up to a bound beyond which they join the nearest.

use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use weir_common::group::{GroupId, Span};
use weir_common::next_hop::{Neighbor, NextHopId};
use weir_common::wrapper::Shape;
use weir_routing::config::Config;
use weir_routing::net::{ResolvedNextHop, Share, WeightedNextHops};

use super::buckets::{self, Wanted};
use super::lanes::{Held, Lanes};
use super::next_hops::NextHops;
use super::pool::{Full, Runs, Slots, Usage};
use super::{FibContext, sequence};
use crate::linux::bpf::{Grace, GroupPorts, Tables};
use crate::linux::ports::Hook;

/// The most groups for one spread. Paths arrive in any order when sessions start, so gaining a
/// path has a lower bound, which leaves room for the changes that come under traffic.
const VARIANTS: usize = 64;
const VARIANTS_BY_GROWTH: usize = 8;

/// The most remembered transitions.
const TRANSITIONS: usize = 1 << 14;

/// The least part of a group's adaptive traffic that is moved.
const NOTICEABLE: f64 = 0.01;

/// A group in use.
#[derive(Debug)]
pub struct Group {
    /// What it is meant to do.
    pub weighted: Arc<WeightedNextHops>,
    /// How many prefixes use it.
    pub prefixes: u32,
    /// The shares of the live members, which its table was made for.
    live: Vec<(NextHopId, f64)>,
    /// Whether one of those is on an interface that is no port.
    pub is_in_kernel: bool,
    /// The shares that adaptive traffic has now, if they are not those.
    steered: Option<Vec<(NextHopId, f64)>>,
    span: Span,
    held: Held,
    version: Version,
    /// Whether its spread is only what an earlier agent's table implies.
    is_adopted: bool,
}

/// Names one table of one group, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Version(u64);

pub struct Groups {
    tables: Rc<Tables>,
    ports: GroupPorts,
    /// Whether the first buckets are in turn, and not laid out so that flows stay put.
    is_interleaved: bool,
    pub next_hops: NextHops,
    slots: Slots,
    pub lanes: Lanes,
    groups: HashMap<GroupId, Group>,
    by_next_hops: HashMap<Arc<WeightedNextHops>, Vec<GroupId>>,
    /// Where prefixes went from a table, so that only the first of them compares tables.
    transitions: HashMap<(Version, Arc<WeightedNextHops>), (GroupId, Version)>,
    versions: u64,
    /// How often a prefix joined a group that moved more of its flows than necessary.
    pub compromises: u64,
}

impl Groups {
    pub fn new(tables: Rc<Tables>, ports: GroupPorts, grace: Rc<Grace>, config: &Config) -> Self {
        Self {
            ports,
            is_interleaved: config.is_interleaved(),
            next_hops: NextHops::new(tables.clone(), grace.clone()),
            slots: Slots::new(config.tables.groups.0 as usize, grace.clone()),
            lanes: Lanes::new(
                tables.clone(),
                Runs::new(tables.buckets.len(), grace),
                config.lanes(),
            ),
            tables,
            groups: HashMap::default(),
            by_next_hops: HashMap::default(),
            transitions: HashMap::default(),
            versions: 0,
            compromises: 0,
        }
    }

    /// The groups and the buckets in use.
    pub fn usage(&self) -> (Usage, Usage) {
        (self.slots.usage(), self.lanes.runs.usage())
    }

    pub fn get(&self, id: GroupId) -> Option<&Group> {
        self.groups.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        self.groups.iter().map(|(&id, group)| (id, group))
    }

    /// The group for a prefix that now has `spread` and so far used `from`. Counts the prefix.
    pub fn acquire(
        &mut self,
        from: Option<GroupId>,
        weighted: &Arc<WeightedNextHops>,
        around: &FibContext<'_>,
    ) -> Result<GroupId, Full> {
        let from = from.filter(|_| !self.is_interleaved && weighted.members().len() > 1);
        let id = match from.and_then(|id| Some((id, self.groups.get(&id)?))) {
            Some((id, group)) if group.weighted == *weighted => id,
            Some((id, group)) => {
                let key = (group.version, weighted.clone());
                let current =
                    |&&(to, version): &&_| self.get(to).is_some_and(|g| g.version == version);
                match self.transitions.get(&key).filter(current) {
                    Some(&(to, _)) => to,
                    None => {
                        let to = self.derive(Some(id), weighted, around)?;
                        if self.transitions.len() == TRANSITIONS {
                            self.transitions.clear();
                        }
                        self.transitions.insert(key, (to, self.groups[&to].version));
                        to
                    }
                }
            }
            None => match self.by_next_hops.get(weighted) {
                Some(variants) => variants[0],
                None => self.derive(None, weighted, around)?,
            },
        };
        self.retain(id);
        Ok(id)
    }

    /// Makes a group with an earlier agent's buckets, and counts one prefix on it.
    pub fn adopt(
        &mut self,
        buckets: &[ResolvedNextHop],
        around: &FibContext<'_>,
    ) -> Option<GroupId> {
        let runs = buckets.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() as f64));
        let weighted = Arc::new(WeightedNextHops::new(runs)?);
        self.acquire_members(&weighted, around).ok()?;
        let id_of = |hop| self.next_hops.get(hop).map(|next_hop| next_hop.id);
        let shares = weighted
            .members()
            .iter()
            .filter_map(|&(to, share)| Some((id_of(to)?, share.fraction())));
        let mut shares: Vec<_> = shares.collect();
        shares.sort_unstable_by_key(|(id, _)| *id);
        let table = match self.is_interleaved {
            false => buckets.iter().map(|&hop| id_of(hop)).collect(),
            true => Some(self.table(None, &shares, buckets::resolution(&shares))),
        };
        let Some(id) = table.and_then(|table| self.create(&weighted, shares, &table).ok()) else {
            self.release_members(&weighted);
            return None;
        };
        self.groups.entry(id).and_modify(|group| (group.prefixes, group.is_adopted) = (1, true));
        Some(id)
    }

    /// Counts one more prefix on a group.
    pub fn retain(&mut self, id: GroupId) {
        self.groups.entry(id).and_modify(|group| group.prefixes += 1);
    }

    /// Counts one prefix less, which the trie no longer leads here.
    pub fn release(&mut self, id: GroupId) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        group.prefixes -= 1;
        if group.prefixes > 0 {
            return;
        }
        let Some(Group { weighted, span, held, .. }) = self.groups.remove(&id) else { return };
        self.slots.retire(id.0);
        self.lanes.retire(span);
        self.lanes.release(held);
        self.release_members(&weighted);
        if let Some(variants) = self.by_next_hops.get_mut(&weighted) {
            variants.retain(|&other| other != id);
            if variants.is_empty() {
                self.by_next_hops.remove(&weighted);
            }
        }
    }

    /// Rewrites the groups whose members have died or come to life. Touches no prefix.
    pub fn repair(&mut self) {
        let ids: Vec<_> = self.groups.keys().copied().collect();
        for id in ids {
            let group = &self.groups[&id];
            let (old, live) = (group.span, self.live(&group.weighted));
            let is_in_kernel = self.is_in_kernel(&group.weighted, &live);
            self.note_ports(id, &live);
            let table = match live == group.live {
                true if is_in_kernel == group.is_in_kernel => continue,
                true => self.tables.buckets_of(id),
                false => self.table(Some(id), &live, buckets::resolution(&live)),
            };
            let span = match self.lanes.write(&table) {
                Some(span) => span,
                // Without room, buckets change in place; each is a word and is always valid.
                None if old.len > 0 => {
                    let table = self.table(Some(id), &live, old.len as usize);
                    let cells = &self.tables.buckets[old.start as usize..][..old.len as usize];
                    cells.iter().zip(table.iter().cycle()).for_each(|(cell, to)| cell.set(to.0));
                    old
                }
                None => continue,
            };
            let held = self.lanes.program(id, span, &live, is_in_kernel);
            if span != old {
                self.lanes.retire(old);
            }
            let version = self.next_version();
            if let Some(group) = self.groups.get_mut(&id) {
                group.live = live;
                group.span = span;
                group.version = version;
                group.is_in_kernel = is_in_kernel;
                group.steered = None;
                self.lanes.release(std::mem::replace(&mut group.held, held));
            }
        }
    }

    /// Divides a group's adaptive traffic anew: each share is multiplied by `e` to the minus its
    /// member's price. Returns whether that took a new table.
    pub fn steer(
        &mut self,
        id: GroupId,
        penalty: impl Fn(&WeightedNextHops, ResolvedNextHop) -> f64,
    ) -> bool {
        let Some(group) = self.groups.get_mut(&id).filter(|group| group.live.len() > 1) else {
            return false;
        };
        let penalties = group
            .weighted
            .hops()
            .filter_map(|hop| Some((self.next_hops.get(hop)?.id, penalty(&group.weighted, hop))));
        let penalties: HashMap<_, _> = penalties.collect();
        let penalty_of = |id: &NextHopId| penalties.get(id).copied().unwrap_or(0.0);
        let least = group.live.iter().map(|(id, _)| penalty_of(id)).fold(f64::MAX, f64::min);
        let mut shares: Vec<_> = group
            .live
            .iter()
            .map(|(id, share)| (*id, share * (least - penalty_of(id)).exp()))
            .collect();
        let total: f64 = shares.iter().map(|(_, share)| share).sum();
        shares.iter_mut().for_each(|(_, share)| *share /= total);
        let distance = |other: &Wanted| {
            shares.iter().zip(other).map(|(a, b)| (a.1 - b.1).abs()).sum::<f64>() / 2.0
        };
        let is_level = group.live.iter().all(|(id, _)| penalty_of(id) == least);
        if is_level && group.steered.is_none()
            || !is_level && distance(group.steered.as_ref().unwrap_or(&group.live)) < NOTICEABLE
        {
            return false;
        }
        group.steered = (!is_level).then_some(shares);
        self.lanes.steer(id, group.span, &mut group.held, group.steered.as_deref());
        true
    }

    /// Tells the strict reverse-path check which ports a group leads through.
    fn note_ports(&self, id: GroupId, live: &Wanted) {
        let neighbors = live
            .iter()
            .map(|(id, _)| Neighbor(self.tables.next_hops[usize::from(id.0)].neighbor.get()));
        let bits =
            neighbors.filter(|it| it.is_on_port()).filter_map(|it| 1u64.checked_shl(it.port()));
        self.ports[id.0 as usize].set(bits.fold(0, |all, bit| all | bit));
    }

    fn is_in_kernel(&self, weighted: &WeightedNextHops, live: &Wanted) -> bool {
        let mut entries = weighted.hops().filter_map(|hop| self.next_hops.get(hop));
        entries
            .any(|entry| entry.hook == Hook::Kernel && live.iter().any(|(id, _)| *id == entry.id))
    }

    /// Finds or makes the group that moves the fewest flows from `from`.
    fn derive(
        &mut self,
        from: Option<GroupId>,
        weighted: &Arc<WeightedNextHops>,
        around: &FibContext<'_>,
    ) -> Result<GroupId, Full> {
        self.acquire_members(weighted, around)?;
        let live = self.live(weighted);
        let table = self.table(from, &live, buckets::resolution(&live));

        let old = from.map(|id| self.tables.buckets_of(id)).unwrap_or_default();
        let variants = self.by_next_hops.get(weighted).map_or(&[][..], Vec::as_slice);
        let costs =
            variants.iter().map(|&id| (id, buckets::moved(&old, &self.tables.buckets_of(id))));
        let nearest = costs.min_by(|a, b| a.1.total_cmp(&b.1));
        let is_free = nearest.is_some_and(|(_, cost)| cost <= buckets::moved(&old, &table));
        let grows = from
            .is_some_and(|id| self.groups[&id].weighted.members().len() < weighted.members().len());
        let crowded = |usage: Usage| usage.used > usage.size / 4 * 3;
        let is_bounded = variants.len() >= if grows { VARIANTS_BY_GROWTH } else { VARIANTS }
            || nearest.is_some()
                && (crowded(self.lanes.runs.usage()) || crowded(self.slots.usage()));

        let made = if is_free || is_bounded {
            Err(Full::Groups)
        } else {
            self.create(weighted, live, &table)
        };
        made.or_else(|full| {
            self.release_members(weighted);
            let (id, _) = nearest.ok_or(full)?;
            self.compromises += u64::from(!is_free);
            Ok(id)
        })
    }

    fn create(
        &mut self,
        weighted: &Arc<WeightedNextHops>,
        live: Vec<(NextHopId, f64)>,
        table: &[NextHopId],
    ) -> Result<GroupId, Full> {
        if self.slots.available() == 0 {
            return Err(Full::Groups);
        }
        let span = self.lanes.write(table).ok_or(Full::Buckets)?;
        let id = GroupId(self.slots.allocate().ok_or(Full::Groups)?);
        let is_in_kernel = self.is_in_kernel(weighted, &live);
        self.note_ports(id, &live);
        let held = self.lanes.program(id, span, &live, is_in_kernel);
        let version = self.next_version();
        self.groups.insert(
            id,
            Group {
                weighted: weighted.clone(),
                prefixes: 0,
                live,
                is_in_kernel,
                steered: None,
                span,
                held,
                version,
                is_adopted: false,
            },
        );
        self.by_next_hops.entry(weighted.clone()).or_default().push(id);
        Ok(id)
    }

    fn table(&self, from: Option<GroupId>, live: &Wanted, limit: usize) -> Vec<NextHopId> {
        let shape =
            |id: NextHopId| Shape(self.tables.next_hops[usize::from(id.0)].wrapper.shape.get());
        match (self.is_interleaved, from) {
            _ if live.first().is_some_and(|&(id, _)| shape(id).is_replica()) => {
                live.iter().map(|&(id, _)| id).collect()
            }
            (true, _) => sequence::interleave(live, limit),
            (false, None) => buckets::assign(&[], &[], live, limit),
            (false, Some(id)) => {
                let (group, old) = (&self.groups[&id], self.tables.buckets_of(id));
                // The weights that an adopted table was made for are coming back, not changing.
                if group.is_adopted && buckets::suits(&group.live, live) {
                    return old;
                }
                buckets::assign(&old, &group.live, live, limit)
            }
        }
    }

    /// The members that are alive, with the dead ones' shares divided among them. Failing that,
    /// the same of those on standby.
    fn live(&self, weighted: &WeightedNextHops) -> Vec<(NextHopId, f64)> {
        let members = self.live_among(weighted.members());
        if members.is_empty() { self.live_among(weighted.standby()) } else { members }
    }

    fn live_among(&self, hops: &[(ResolvedNextHop, Share)]) -> Vec<(NextHopId, f64)> {
        let alive = hops.iter().filter_map(|&(hop, share)| {
            Some((self.next_hops.get(hop).filter(|next_hop| next_hop.alive)?, share))
        });
        let mut live: Vec<_> =
            alive.map(|(next_hop, share)| (next_hop.id, share.fraction())).collect();
        let total: f64 = live.iter().map(|(_, share)| share).sum();
        live.iter_mut().for_each(|(_, share)| *share /= total);
        live.sort_unstable_by_key(|(id, _)| *id);
        live
    }

    fn acquire_members(
        &mut self,
        weighted: &WeightedNextHops,
        around: &FibContext<'_>,
    ) -> Result<(), Full> {
        for (held, hop) in weighted.hops().enumerate() {
            if let Err(full) = self.next_hops.acquire(hop, around) {
                weighted.hops().take(held).for_each(|hop| self.next_hops.release(hop));
                return Err(full);
            }
        }
        Ok(())
    }

    fn release_members(&mut self, weighted: &WeightedNextHops) {
        weighted.hops().for_each(|hop| self.next_hops.release(hop));
    }

    fn next_version(&mut self) -> Version {
        self.versions += 1;
        Version(self.versions)
    }
}
