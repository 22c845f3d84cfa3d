//! Ways: the lists of PEs or ports that a tenant's MAC addresses and prefixes share.
//!
//! A way keeps its number while its contents change, so what leads to it is never touched.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{Esi, RouteTarget, Vtep};
use weir_common::affinity::Ticket;
use weir_common::group::Span;
use weir_common::next_hop::NextHopId;
use weir_common::overlay::{DomainId, Instance, MacKey, PathList as Word, PathListId};
use weir_routing::config::Mode;
use weir_routing::decision::weights::evpn::PeBasis;

use super::tunnels::{Tunnel, Tunnels};
use crate::fib::pool::{Runs, Slots, Usage};
use crate::fib::{buckets, sequence};
use crate::linux::bpf::{Grace, Tables};

/// The length of a table that is made when there is no room for the right one.
const COARSE: usize = 64;

/// The PEs of a segment, as some VRF's hosts are reached through them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentPaths {
    /// The segment.
    pub esi: Esi,
    /// The VRF.
    pub instance: Instance,
    /// A PE counts if its auto-discovery routes have one of these.
    pub targets: Vec<RouteTarget>,
    /// A per-EVI route counts if it has this Ethernet tag, or none.
    pub tag: u32,
    /// For routed hosts, the VNI of their routes, and their MAC-VRF if this PE has it.
    pub routed: Option<(u32, Option<DomainId>)>,
    /// The tunnels that the hosts' own routes name, where those are not what a PE would get anyway.
    /// Hosts whose routes are alike therefore share a list, whichever PEs have advertised them.
    pub exceptions: Vec<Tunnel>,
    /// Without aliasing, the PEs that have advertised the hosts.
    pub among: Option<Vec<Vtep>>,
}

/// What a way is for. Those who name the same share it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathListKey {
    /// A segment's PEs, whoever they are at the time.
    Segment(SegmentPaths),
    /// Exactly this.
    Constant(Content),
    /// One of the ways that always exist.
    Fixed(PathListId),
    /// An earlier agent's way of this number.
    Inherited(PathListId),
}

/// Where a way leads.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    /// To one of these ports, by weight.
    Ports(Vec<(u16, u64)>),
    /// To one of these tunnels, by weight.
    Tunnels(Vec<(Tunnel, u64)>, PeBasis),
    /// To each of these tunnels.
    Flood(Vec<Tunnel>),
    /// Nowhere; it only lists the words of [`Ticket`]s.
    Tickets(Vec<u32>),
    /// To a station.
    Host(MacKey),
    /// To hosts of a domain that have yet to be found.
    Subnet(DomainId),
}

impl Content {
    /// No path.
    pub const NOWHERE: Self = Self::Ports(Vec::new());

    /// A list of tickets.
    pub fn tickets(tickets: impl Iterator<Item = Ticket>) -> Self {
        Self::Tickets(tickets.map(|ticket| ticket.0).collect())
    }

    /// Why its PEs have their weights, if it leads to PEs.
    pub fn basis(&self) -> Option<PeBasis> {
        if let Self::Tunnels(_, basis) = self { Some(*basis) } else { None }
    }

    fn tunnels(&self) -> Vec<Tunnel> {
        match self {
            Self::Tunnels(members, _) => members.iter().map(|(tunnel, _)| *tunnel).collect(),
            Self::Flood(tunnels) => tunnels.clone(),
            _ => Vec::new(),
        }
    }
}

/// A way in use.
#[derive(Debug)]
pub struct PathList {
    /// What it is for.
    pub key: PathListKey,
    /// Where it is meant to lead.
    pub content: Content,
    /// How many MAC addresses and prefixes lead to it.
    pub users: u32,
    /// Whether its weights are only what an earlier agent's table implies.
    pub is_inherited: bool,
    /// The tunnels that it has entries for.
    held: Vec<Tunnel>,
    /// The shares that its table was made for.
    live: Vec<(NextHopId, f64)>,
    /// Whether its table has descended from an earlier agent's.
    has_history: bool,
}

/// All ways.
pub struct PathLists {
    tables: Rc<Tables>,
    mode: Mode,
    /// The tunnels that they lead to.
    pub tunnels: Tunnels,
    slots: Slots,
    runs: Runs,
    ways: HashMap<PathListId, PathList>,
    by_key: BTreeMap<PathListKey, PathListId>,
    /// Those that a full table has kept from being as they should.
    short: BTreeSet<PathListId>,
    /// How often a way has been written.
    pub writes: u64,
}

impl PathLists {
    pub(super) fn new(tables: Rc<Tables>, grace: Rc<Grace>, mode: Mode, fixed: u32) -> Self {
        let mut ways = Self {
            mode,
            tunnels: Tunnels::new(tables.clone(), grace.clone()),
            slots: Slots::new(tables.overlay.ways.len(), grace.clone()),
            runs: Runs::new(tables.overlay.lists.len(), grace),
            tables,
            ways: HashMap::default(),
            by_key: BTreeMap::new(),
            short: BTreeSet::new(),
            writes: 0,
        };
        // New slots are handed out in order.
        for id in (0..fixed).map(PathListId) {
            ways.acquire(None, PathListKey::Fixed(id), Content::NOWHERE);
        }
        ways.ways.values_mut().for_each(|way| way.users = 0);
        ways
    }

    /// The ways and their buckets in use.
    pub(super) fn usage(&self) -> (Usage, Usage) {
        (self.slots.usage(), self.runs.usage())
    }

    /// A way.
    pub fn get(&self, id: PathListId) -> Option<&PathList> {
        self.ways.get(&id)
    }

    /// Whether there is a way for this.
    pub fn has(&self, key: &PathListKey) -> bool {
        self.by_key.contains_key(key)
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
        self.by_key.range(PathListKey::Segment(first)..).map_while(move |(key, &id)| match key {
            PathListKey::Segment(list) if esi.is_none_or(|esi| esi == list.esi) => Some((id, list)),
            _ => None,
        })
    }

    /// Whether any way is not as it should be, for want of room.
    pub fn is_short(&self) -> bool {
        !self.short.is_empty()
    }

    /// Counts one more user on a way, which so far used `from`. `content` fills a new one
    /// whose key does not say. `None` if no way is free.
    pub(super) fn acquire(
        &mut self,
        from: Option<PathListId>,
        key: PathListKey,
        content: Content,
    ) -> Option<PathListId> {
        let is_heir = from
            .and_then(|id| self.ways.get(&id))
            .is_some_and(|way| matches!(way.key, PathListKey::Inherited(_)));
        let Some(&id) = self.by_key.get(&key) else {
            let id = PathListId(self.slots.allocate()?);
            let content = if let PathListKey::Constant(own) = &key { own.clone() } else { content };
            self.by_key.insert(key.clone(), id);
            let (held, live) = Default::default();
            self.ways.insert(
                id,
                PathList {
                    key,
                    content,
                    users: 1,
                    is_inherited: false,
                    held,
                    live,
                    has_history: is_heir,
                },
            );
            self.tables.overlay.ways[id.index()].set(0);
            self.program(id, from.unwrap_or(id));
            return Some(id);
        };
        let way = self.ways.get_mut(&id)?;
        way.users += 1;
        // It was made for newcomers while the old flows were held. Theirs are the ones to keep.
        if is_heir && !std::mem::replace(&mut way.has_history, true) {
            self.program(id, from?);
        }
        Some(id)
    }

    /// Counts one user less, which no longer leads here.
    pub(super) fn release(&mut self, id: PathListId) {
        let Some(way) = self.ways.get_mut(&id) else { return };
        way.users -= 1;
        if way.users == 0
            && !matches!(way.key, PathListKey::Fixed(_))
            && let Some(way) = self.ways.remove(&id)
        {
            self.by_key.remove(&way.key);
            self.short.remove(&id);
            self.slots.retire(id.0);
            self.retire(self.tables.overlay.way(id));
            for tunnel in way.held {
                self.tunnels.release(tunnel);
            }
        }
    }

    /// Changes where a way leads.
    pub fn set(&mut self, id: PathListId, content: Content) {
        if let Some(way) =
            self.ways.get_mut(&id).filter(|way| way.content != content || way.is_inherited)
        {
            way.content = content;
            self.program(id, id);
            self.ways.entry(id).and_modify(|way| way.is_inherited = false);
        }
    }

    /// Gives a way an earlier agent's buckets, which are of this content's members.
    pub(super) fn inherit(&mut self, id: PathListId, content: Content, buckets: &[usize]) {
        self.set(id, content);
        let (_, members) = self.members(id);
        let Some(way) = self.ways.get_mut(&id) else { return };
        way.is_inherited = true;
        way.has_history = true;
        let cells: Option<Vec<_>> =
            buckets.iter().map(|&at| Some(u32::from(members.get(at)?.0?.0))).collect();
        if let Some(cells) = cells.filter(|_| self.mode != Mode::Packet) {
            self.write(id, self.tables.overlay.way(id).kind(), &cells);
        }
    }

    /// Rewrites the ways to VTEPs that have become reachable or ceased to be.
    pub fn repair(&mut self, vteps: &BTreeSet<Vtep>) {
        let is_affected =
            |way: &PathList| way.held.iter().any(|tunnel| vteps.contains(&tunnel.vtep));
        let ids: Vec<_> =
            self.ways.iter().filter(|(_, way)| is_affected(way)).map(|(&id, _)| id).collect();
        for id in ids {
            self.program(id, id);
        }
    }

    /// Tries again with those that had no room.
    pub(super) fn retry(&mut self) {
        for id in std::mem::take(&mut self.short) {
            self.program(id, id);
        }
    }

    /// A way's kind, and each member with its cell if it is alive.
    fn members(&self, id: PathListId) -> (u64, Vec<(Option<NextHopId>, u64)>) {
        let cell = |tunnel: &Tunnel| self.tunnels.live(tunnel);
        match self.ways.get(&id).map(|way| &way.content) {
            Some(Content::Ports(ports)) => (
                Word::PORTS,
                ports.iter().map(|&(port, weight)| (Some(NextHopId(port)), weight)).collect(),
            ),
            Some(Content::Tunnels(members, _)) => {
                (Word::TUNNELS, members.iter().map(|(to, weight)| (cell(to), *weight)).collect())
            }
            Some(Content::Flood(tunnels)) => {
                (Word::TUNNELS, tunnels.iter().map(|to| (cell(to), 1)).collect())
            }
            _ => (0, Vec::new()),
        }
    }

    /// Brings a way's word into line with its content, moving the fewest of `from`'s flows.
    fn program(&mut self, id: PathListId, from: PathListId) {
        let Some(way) = self.ways.get_mut(&id) else { return };
        let wanted = way.content.tunnels();
        let held: Vec<_> =
            wanted.iter().copied().filter(|&tunnel| self.tunnels.acquire(tunnel)).collect();
        let mut fits = held.len() == wanted.len();
        let before = std::mem::replace(&mut way.held, held);
        match way.content.clone() {
            Content::Host(station) => self.switch(id, Word::new(Word::HOST, station.0)),
            Content::Subnet(domain) => self.switch(id, Word::new(Word::SUBNET, domain.0.into())),
            Content::Tickets(tickets) => fits &= self.write(id, Word::TICKETS, &tickets),
            Content::Flood(_) => {
                let cells: Vec<_> = self
                    .members(id)
                    .1
                    .into_iter()
                    .filter_map(|(cell, _)| Some(cell?.0.into()))
                    .collect();
                fits &= self.write(id, Word::TUNNELS, &cells);
            }
            Content::Ports(_) | Content::Tunnels(..) => fits &= self.weighted(id, from),
        }
        for tunnel in before {
            self.tunnels.release(tunnel);
        }
        if !fits {
            self.short.insert(id);
        }
    }

    fn weighted(&mut self, id: PathListId, from: PathListId) -> bool {
        let (kind, members) = self.members(id);
        let total: u64 = members.iter().filter_map(|&(cell, weight)| cell.and(Some(weight))).sum();
        let mut live: Vec<_> = members
            .into_iter()
            .filter_map(|(cell, weight)| Some((cell?, weight as f64 / total as f64)))
            .collect();
        live.sort_unstable_by_key(|(cell, _)| *cell);
        let model = self.ways.get(&from).filter(|_| self.tables.overlay.way(from).kind() == kind);
        let old: Vec<_> = model
            .iter()
            .flat_map(|_| self.tables.overlay.cells(from))
            .map(|cell| NextHopId(cell as u16))
            .collect();
        let (before, limit) = (model.map_or(&[][..], |way| &way.live), buckets::resolution(&live));
        let table = match self.mode {
            _ if from == id && before == live && model.is_some() => return true,
            Mode::Packet => sequence::interleave(&live, limit),
            _ if model.is_some_and(|way| way.is_inherited) && buckets::suits(before, &live) => old,
            _ => buckets::assign(&old, before, &live, limit),
        };
        let cells = |table: Vec<NextHopId>| {
            table.into_iter().map(|cell| cell.0.into()).collect::<Vec<u32>>()
        };
        let fits = self.write(id, kind, &cells(table));
        if !fits {
            self.write(id, kind, &cells(sequence::interleave(&live, COARSE.max(live.len()))));
            live.clear();
        }
        self.ways.entry(id).and_modify(|way| way.live = live);
        fits
    }

    /// Puts cells where no packet looks yet, and switches to them. Without room, the way leads
    /// nowhere, since its old cells may name tunnels that are about to be freed.
    fn write(&mut self, id: PathListId, kind: u64, cells: &[u32]) -> bool {
        let (overlay, len) = (&self.tables.overlay, cells.len() as u32);
        if overlay.way(id).kind() == kind && overlay.cells(id) == cells {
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
        start.is_some() || len == 0
    }

    fn switch(&mut self, id: PathListId, word: Word) {
        let old = self.tables.overlay.way(id);
        if old != word {
            self.tables.overlay.ways[id.index()].set(word.0);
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
