//! Path lists: the lists of PEs or ports that a tenant's MAC addresses and prefixes share.
//!
//! A path list keeps its number while its contents change, so what leads to it is never touched.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{Esi, Vtep};
use weir_common::group::Span;
use weir_common::next_hop::NextHopId;
use weir_common::overlay::{Instance, PathList as Word, PathListId};
use weir_routing::config::{Config, Mode};

use super::content::{Content, PathListKey, SegmentPaths};
use super::quota::{Holder, Quota};
use super::tunnels::{Exit, Tunnels};
use crate::fib::pool::{Runs, Slots, Usage};
use crate::fib::{buckets, sequence};
use crate::linux::bpf::{Grace, Tables};

/// The length of a table that is made when there is no room for the right one.
const COARSE: usize = 64;

/// The places of the quotas.
const LISTS: usize = 0;
const BUCKETS: usize = 1;
const NEXT_HOPS: usize = 2;

/// A path list in use.
#[derive(Debug)]
pub struct PathList {
    /// What the list is for.
    pub key: PathListKey,
    /// Where the list is meant to lead.
    pub content: Content,
    /// How many MAC addresses and prefixes use the list.
    pub users: u32,
    /// Whether the list's weights are only what an earlier agent's table implies.
    pub is_adopted: bool,
    /// The tunnels and next hops that the list has entries for.
    held: Vec<Exit>,
    /// Who made the list, unless it always exists, and the buckets that count against them.
    charge: Option<(Holder, u32)>,
    /// The shares that the list's buckets were made for.
    live: Vec<(NextHopId, f64)>,
    /// Whether the list's buckets have descended from an earlier agent's.
    has_history: bool,
}

/// All path lists.
pub struct PathLists {
    tables: Rc<Tables>,
    mode: Mode,
    /// The tunnels that the path lists lead to.
    pub tunnels: Tunnels,
    slots: Slots,
    runs: Runs,
    lists: HashMap<PathListId, PathList>,
    by_key: BTreeMap<PathListKey, PathListId>,
    /// The lists of other PEs' segments, by the numbers of their route targets.
    by_target: BTreeSet<(Esi, u32, PathListId)>,
    /// The shares of the tables of path lists, of their buckets and of next hops.
    quotas: [Quota; 3],
    /// The lists that a full table has kept from being as they should.
    overflowed: BTreeSet<PathListId>,
    /// How often a path list has been written.
    pub writes: u64,
    /// The lists that are set aside for attachments and domains that a reload may add.
    pub(super) spare: u32,
    fixed: u32,
}

impl PathLists {
    pub(super) fn new(tables: Rc<Tables>, grace: Rc<Grace>, config: &Config, fixed: u32) -> Self {
        let sizes = &config.tables;
        let mut lists = Self {
            mode: config.forwarding.mode,
            by_target: BTreeSet::new(),
            quotas: [sizes.ways.0, sizes.way_buckets.0, sizes.tunnels.0].map(Quota::new),
            fixed,
            tunnels: Tunnels::new(tables.clone(), grace.clone()),
            slots: Slots::new(tables.overlay.path_lists.len(), grace.clone()),
            runs: Runs::new(tables.overlay.lists.len(), grace),
            tables,
            lists: HashMap::default(),
            by_key: BTreeMap::new(),
            overflowed: BTreeSet::new(),
            writes: 0,
            spare: 0,
        };
        // New slots are handed out in order.
        for id in (0..fixed).map(PathListId) {
            lists.acquire(None, (PathListKey::Fixed(id), Content::NOWHERE), None);
        }
        lists.lists.values_mut().for_each(|list| list.users = 0);
        lists
    }

    /// How full the tables of path lists, of their buckets and of tunnels are.
    pub(super) fn usage(&self) -> (Usage, Usage, Usage) {
        let [lists, buckets, tunnels] = self.quotas.each_ref().map(Quota::size);
        (
            Usage {
                used: self.slots.usage().used - self.spare,
                size: lists + self.fixed - self.spare,
            },
            Usage { size: buckets, ..self.runs.usage() },
            Usage { size: tunnels, ..self.tunnels.usage() },
        )
    }

    /// The path list that has a number.
    pub fn get(&self, id: PathListId) -> Option<&PathList> {
        self.lists.get(&id)
    }

    /// The path list that has a key.
    pub fn find(&self, key: &PathListKey) -> Option<PathListId> {
        self.by_key.get(key).copied()
    }

    /// The lists of a segment's PEs that have a route target with this number.
    pub fn of_target(&self, esi: Esi, number: u32) -> impl Iterator<Item = PathListId> {
        self.by_target
            .range((esi, number, PathListId(0))..(esi, number, PathListId::NONE))
            .map(|it| it.2)
    }

    /// The lists of a segment's PEs, or of all segments'.
    pub fn of_segment(
        &self,
        esi: Option<Esi>,
    ) -> impl Iterator<Item = (PathListId, &SegmentPaths)> {
        let first = SegmentPaths {
            tag: 0,
            routed: None,
            exceptions: Vec::new(),
            esi: esi.unwrap_or_default(),
            instance: Instance(0),
            targets: Vec::new(),
            among: None,
        };
        self.by_key.range(PathListKey::Segment(first)..).map_while(move |(key, &id)| {
            Some((id, key.segment().filter(|list| esi.is_none_or(|esi| esi == list.esi))?))
        })
    }

    /// Whether any path list is not as it should be, for want of room.
    pub fn has_overflowed(&self) -> bool {
        !self.overflowed.is_empty()
    }

    /// Counts one more user on a path list, which so far used `from`. `content` fills a new one
    /// whose key does not say, and that counts against `holder`. `None` if there is no room for it.
    pub(super) fn acquire(
        &mut self,
        from: Option<PathListId>,
        (key, content): (PathListKey, Content),
        holder: Option<Holder>,
    ) -> Option<PathListId> {
        let old = from.and_then(|id| self.lists.get(&id));
        let replaces_adopted = old.is_some_and(|list| matches!(list.key, PathListKey::Adopted(_)));
        let Some(&id) = self.by_key.get(&key) else {
            let content = if let PathListKey::Constant(own) = &key { own.clone() } else { content };
            let has_buckets = !matches!(content, Content::Host(_) | Content::Subnet(_));
            let needs = [1, has_buckets.into(), next_hops(&key)];
            let has_room = |it| {
                self.quotas
                    .iter()
                    .zip(needs)
                    .all(|(quota, count)| count == 0 || quota.admits(it, count))
            };
            let id = PathListId(holder.is_none_or(has_room).then(|| self.slots.allocate())??);
            if let Some(holder) = holder {
                self.quotas[LISTS].add(holder, 1);
                self.quotas[NEXT_HOPS].add(holder, next_hops(&key));
            }
            self.by_target.extend(targets(&key, id));
            self.by_key.insert(key.clone(), id);
            let (held, live, has_history) = (Vec::new(), Vec::new(), replaces_adopted);
            let charge = holder.map(|holder| (holder, 0));
            let new = PathList {
                charge,
                key,
                content,
                users: 1,
                is_adopted: false,
                held,
                live,
                has_history,
            };
            self.lists.insert(id, new);
            self.tables.overlay.path_lists[id.index()].set(0);
            self.program(id, from.unwrap_or(id));
            return Some(id);
        };
        let list = self.lists.get_mut(&id)?;
        list.users += 1;
        // The list was made for newcomers while the old flows were held. Theirs are the ones to keep.
        if replaces_adopted && !std::mem::replace(&mut list.has_history, true) {
            self.program(id, from?);
        }
        Some(id)
    }

    /// Counts one user less on a path list, and frees a list that has none.
    pub(super) fn release(&mut self, id: PathListId) {
        let Some(list) = self.lists.get_mut(&id) else { return };
        list.users -= 1;
        if list.users == 0
            && !matches!(list.key, PathListKey::Fixed(_))
            && let Some(list) = self.lists.remove(&id)
        {
            self.by_key.remove(&list.key);
            self.overflowed.remove(&id);
            targets(&list.key, id).for_each(|it| _ = self.by_target.remove(&it));
            if let Some((holder, buckets)) = list.charge {
                let counts = [1, buckets, next_hops(&list.key)];
                self.quotas
                    .iter_mut()
                    .zip(counts)
                    .for_each(|(quota, count)| quota.remove(holder, count));
            }
            self.slots.retire(id.0);
            self.retire(self.tables.overlay.path_list(id));
            for tunnel in list.held {
                self.tunnels.release(tunnel);
            }
        }
    }

    /// Changes where a path list leads.
    pub fn set(&mut self, id: PathListId, content: Content) {
        let Some(list) = self.lists.get_mut(&id) else { return };
        if list.content != content || list.is_adopted {
            list.content = content;
            self.program(id, id);
            self.lists.entry(id).and_modify(|list| list.is_adopted = false);
        }
    }

    /// Gives a path list an earlier agent's buckets, which are of this content's members.
    pub(super) fn adopt(&mut self, id: PathListId, content: Content, buckets: &[usize]) {
        self.set(id, content);
        let members = self.members(id);
        let Some(list) = self.lists.get_mut(&id) else { return };
        list.is_adopted = true;
        list.has_history = true;
        let cells: Option<Vec<_>> =
            buckets.iter().map(|&at| Some(u32::from(members.get(at)?.0?.0))).collect();
        if let Some(cells) = cells.filter(|_| self.mode != Mode::Packet) {
            self.write(id, self.tables.overlay.path_list(id).kind(), &cells);
        }
    }

    /// Rewrites the path lists to VTEPs that have become reachable or ceased to be.
    pub fn repair(&mut self, vteps: &BTreeSet<Vtep>) {
        let is_affected = |list: &PathList| {
            list.held.iter().filter_map(|it| it.vtep()).any(|it| vteps.contains(&it))
        };
        let ids: Vec<_> =
            self.lists.iter().filter(|(_, list)| is_affected(list)).map(|(&id, _)| id).collect();
        for id in ids {
            self.program(id, id);
        }
    }

    /// Tries again with the path lists that had no room.
    pub(super) fn retry(&mut self) {
        for id in std::mem::take(&mut self.overflowed) {
            self.program(id, id);
        }
    }

    /// The weight of each member of a path list, after what its buckets hold if the member is alive.
    pub fn members(&self, id: PathListId) -> Vec<(Option<NextHopId>, u64)> {
        match self.lists.get(&id).map(|list| &list.content) {
            Some(Content::Ports(ports)) => {
                ports.iter().map(|&(port, weight)| (Some(NextHopId(port)), weight)).collect()
            }
            Some(content @ (Content::Tunnels(..) | Content::Hosts(_))) => content
                .exits()
                .into_iter()
                .map(|(to, weight)| (self.tunnels.live(to), weight))
                .collect(),
            _ => Vec::new(),
        }
    }

    /// Brings a path list's word into line with its content, moving the fewest of `from`'s flows.
    fn program(&mut self, id: PathListId, from: PathListId) {
        let Some(list) = self.lists.get_mut(&id) else { return };
        let wanted = list.content.exits();
        let held: Vec<_> =
            wanted.iter().map(|it| it.0).filter(|&exit| self.tunnels.acquire(exit)).collect();
        let mut fits = held.len() == wanted.len();
        let before = std::mem::replace(&mut list.held, held);
        match list.content.clone() {
            Content::Host(mac) => self.switch(id, Word::new(Word::HOST, mac.0)),
            Content::Subnet(domain) => self.switch(id, Word::new(Word::SUBNET, domain.0.into())),
            Content::Tickets(tickets) => fits &= self.write(id, Word::TICKETS, &tickets),
            Content::Flood(tunnels) => {
                let live =
                    tunnels.iter().filter_map(|&tunnel| self.tunnels.live(Exit::Tunnel(tunnel)));
                fits &= self.write(id, Word::TUNNELS, &cells(live));
            }
            Content::Ports(_) => fits &= self.write_buckets(id, Word::PORTS, from),
            Content::Tunnels(..) => fits &= self.write_buckets(id, Word::TUNNELS, from),
            Content::Hosts(_) => fits &= self.write_buckets(id, Word::HOSTS, from),
        }
        for tunnel in before {
            self.tunnels.release(tunnel);
        }
        if !fits {
            self.overflowed.insert(id);
        }
    }

    /// Shares a path list's buckets among its live members. Returns `false` if they did not fit.
    fn write_buckets(&mut self, id: PathListId, kind: u64, from: PathListId) -> bool {
        let alive = self.members(id).into_iter().filter_map(|(cell, weight)| Some((cell?, weight)));
        let total = alive.clone().map(|(_, weight)| weight).sum::<u64>() as f64;
        let mut live: Vec<_> = alive.map(|(cell, weight)| (cell, weight as f64 / total)).collect();
        live.sort_unstable_by_key(|(cell, _)| *cell);
        let model =
            self.lists.get(&from).filter(|_| self.tables.overlay.path_list(from).kind() == kind);
        let old = model.iter().flat_map(|_| self.tables.overlay.cells(from));
        let old: Vec<_> = old.map(|cell| NextHopId(cell as u16)).collect();
        let (before, limit) =
            (model.map_or(&[][..], |list| &list.live), buckets::resolution(&live));
        let table = match self.mode {
            _ if from == id && before == live && model.is_some() => return true,
            Mode::Packet => sequence::interleave(&live, limit),
            _ if model.is_some_and(|list| list.is_adopted)
                && buckets::suits(before, &live, buckets::Grain::Fine) =>
            {
                old
            }
            _ => buckets::assign(&old, before, &live, limit),
        };
        // A tenant whose weights take long tables is left with coarse ones before another is.
        let charge =
            self.lists.get(&id).and_then(|list| list.charge).filter(|_| table.len() > COARSE);
        let more = |held| (table.len().next_power_of_two() as u32).saturating_sub(held);
        let is_admitted = charge.is_none_or(|(it, held)| {
            more(held) == 0 || self.quotas[BUCKETS].admits(it, more(held))
        });
        let fits = is_admitted && self.write(id, kind, &cells(table));
        if !fits {
            self.write(id, kind, &cells(sequence::interleave(&live, COARSE.max(live.len()))));
            live.clear();
        }
        self.lists.entry(id).and_modify(|list| list.live = live);
        fits
    }

    /// Puts cells where no packet looks yet, and switches to them. Without room, the path list leads
    /// nowhere, since its old cells may name tunnels that are about to be freed.
    fn write(&mut self, id: PathListId, kind: u64, cells: &[u32]) -> bool {
        let (overlay, len) = (&self.tables.overlay, cells.len() as u32);
        if overlay.path_list(id).kind() == kind && overlay.cells(id) == cells {
            return true;
        }
        let start = if len == 0 { None } else { self.runs.allocate(len) };
        let word = start.map_or(Word(0), |start| {
            for (cell, &value) in overlay.lists[start as usize..].iter().zip(cells) {
                cell.set(value);
            }
            Word::new(kind, Span { start, len }.to_word())
        });
        self.switch(id, word);
        if let Some((holder, held)) = self.lists.get_mut(&id).and_then(|list| list.charge.as_mut())
        {
            self.quotas[BUCKETS].remove(*holder, *held);
            *held = start.map_or(0, |_| len.next_power_of_two());
            self.quotas[BUCKETS].add(*holder, *held);
        }
        start.is_some() || len == 0
    }

    fn switch(&mut self, id: PathListId, word: Word) {
        let old = self.tables.overlay.path_list(id);
        if old != word {
            self.tables.overlay.path_lists[id.index()].set(word.0);
            self.writes += 1;
            self.retire(old);
        }
    }

    fn retire(&mut self, word: Word) {
        if !matches!(word.kind(), Word::HOST | Word::SUBNET) {
            self.runs.retire(word.span().start, word.span().len);
        }
    }
}

/// The entries of the tunnel table that a tenant's own next hops take in a list.
fn next_hops(key: &PathListKey) -> u32 {
    if let PathListKey::Constant(Content::Hosts(all)) = key { all.len() as u32 } else { 0 }
}

/// What a list is found by in the index of route targets.
fn targets(key: &PathListKey, id: PathListId) -> impl Iterator<Item = (Esi, u32, PathListId)> {
    key.segment()
        .into_iter()
        .flat_map(move |list| list.targets.iter().map(move |it| (list.esi, it.number(), id)))
}

/// Buckets as the datapath's table holds them.
fn cells(buckets: impl IntoIterator<Item = NextHopId>) -> Vec<u32> {
    buckets.into_iter().map(|bucket| bucket.0.into()).collect()
}
