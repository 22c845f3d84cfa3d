//! Writing the trie whose layout and lookup are in [`weir_common::trie`].
//!
//! Adding a prefix first deepens the trie along it in ways that change no lookup, and then
//! overwrites leaves. Removing one overwrites leaves, and then prunes. Each step that a packet
//! can see is one word.
//!
//! When no node is left, the leaf that would have had to be split becomes [`OVERFLOW`]: its whole
//! region goes to the kernel until it can be built again.

mod key;
mod nodes;
mod read;

use std::collections::BTreeSet;
use std::rc::Rc;

use ipnet::IpNet;
use key::Key;
use nodes::{Guard, Nodes, OVERFLOW};
pub use read::read_prefixes;
use weir_common::Shared;
use weir_common::group::GroupId;
use weir_common::overlay::VrfId;
use weir_common::reason::Reason;
use weir_common::trie::{Entry, Node, ROOT_NIBBLES, Target};
use weir_routing::net::{PrefixMap, PrefixSet};
use weir_routing::put;

use super::pool::Usage;
use crate::linux::bpf::{Grace, Tables};

/// The prefixes, and the trie that matches them.
pub struct Trie {
    tables: Rc<Tables>,
    /// The IP-VRF that the trie is of; `None` for the underlay.
    vrf: Option<VrfId>,
    nodes: Nodes,
    prefixes: PrefixMap<Target>,
    /// The regions that hold [`OVERFLOW`].
    overflowed: PrefixSet,
    /// The overflowed regions that have lost a prefix, and may now need no node at all.
    shrunk: BTreeSet<IpNet>,
    /// The fewest nodes that were available when a region last failed to fit.
    short_at: u32,
}

impl Trie {
    /// A trie on empty tables.
    pub fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        Self::on(tables.clone(), None, Nodes::new(tables, grace))
    }

    /// An IP-VRF's trie, which takes its nodes from the same table.
    pub fn for_vrf(&self, vrf: VrfId) -> Self {
        Self::on(self.tables.clone(), Some(vrf), self.nodes.share())
    }

    fn on(tables: Rc<Tables>, vrf: Option<VrfId>, nodes: Nodes) -> Self {
        let (prefixes, overflowed, shrunk, short_at) = Default::default();
        Self { tables, vrf, nodes, prefixes, overflowed, shrunk, short_at }
    }

    /// What a prefix leads to.
    pub fn get(&self, prefix: IpNet) -> Option<Target> {
        self.prefixes.get(&prefix).copied()
    }

    /// The prefixes in order, from the start or from after one.
    pub fn after(&self, last: Option<IpNet>) -> impl Iterator<Item = (IpNet, Target)> {
        let entries =
            last.map_or_else(|| self.prefixes.iter(), |last| self.prefixes.iter_from(&last, false));
        entries.map(|(prefix, &target)| (prefix, target))
    }

    /// The prefix that a destination matches, and its group or why it has none. An address is
    /// looked up as a packet would be.
    pub fn lookup(&self, destination: IpNet) -> (Option<IpNet>, Result<GroupId, Reason>) {
        let address = destination.addr();
        let mut leaf = self.tables.lookup(self.vrf, address);
        if destination.prefix_len() < destination.max_prefix_len() {
            leaf = self.leaf_covering(destination);
        }
        let outcome = leaf.target().get().map_err(|punt| punt.reason().unwrap_or(Reason::NoRoute));
        let prefix =
            IpNet::new(address, leaf.length()).ok().filter(|_| outcome != Err(Reason::NoRoute));
        (prefix.map(|prefix| prefix.trunc()), outcome)
    }

    /// The number of prefixes.
    pub fn prefixes(&self) -> usize {
        self.prefixes.len()
    }

    /// The number of regions that did not fit.
    pub fn overflowed(&self) -> usize {
        self.overflowed.len()
    }

    /// The nodes in use.
    pub fn usage(&self) -> Usage {
        self.nodes.usage()
    }

    /// Sets or removes a prefix. Returns `false` if it did not fit.
    pub fn set(&mut self, prefix: IpNet, target: Option<Target>) -> bool {
        let old = put!(self.prefixes, prefix, target);
        let (tables, key) = (self.tables.clone(), Key::from(prefix));
        let root = tables.root(self.vrf, prefix.addr());
        let mut fits = true;
        match target {
            _ if old == target => {}
            _ if key.length == 0 => root.default.set(target.map_or(0, |to| Entry::leaf(0, to).0)),
            Some(target) => {
                for cell in &root.entries[key.root_cells()] {
                    fits &= self.insert(cell, ROOT_NIBBLES, key, Entry::leaf(key.length, target));
                }
            }
            None => {
                let cover = self.background(prefix);
                for cell in &root.entries[key.root_cells()] {
                    self.remove(cell, ROOT_NIBBLES, key, cover);
                }
                self.shrunk.extend(self.overflowed.cover(&prefix));
            }
        }
        self.nodes.collect();
        fits
    }

    /// Builds the regions that overflowed again, as far as there is room now.
    pub fn retry(&mut self) {
        for region in std::mem::take(&mut self.shrunk) {
            self.rebuild(region);
        }
        if self.nodes.available() > self.short_at {
            while let Some(region) = self.overflowed.iter().next()
                && self.rebuild(region)
            {}
        }
        self.short_at = self.nodes.available();
    }

    /// The leaf of the longest prefix that covers `prefix`.
    fn leaf_covering(&self, prefix: IpNet) -> Entry {
        let found = self.prefixes.get_lpm(&prefix);
        found.map_or(Entry::EMPTY, |(cover, &target)| Entry::leaf(cover.prefix_len(), target))
    }

    /// The covering leaf as the nodes hold it, which is without the default route.
    fn background(&self, prefix: IpNet) -> Entry {
        Some(self.leaf_covering(prefix)).filter(|leaf| leaf.length() > 0).unwrap_or(Entry::EMPTY)
    }

    /// Adds a prefix below a cell that `depth` nibbles of the address lead to.
    fn insert(&mut self, cell: &Shared<u32>, depth: u32, key: Key, leaf: Entry) -> bool {
        let tables = self.tables.clone();
        let (mut cell, mut depth) = (cell, depth);
        while key.is_longer_than(depth) {
            let entry = Entry(cell.get());
            if entry.is_leaf() {
                let Some(deeper) = self.deepen(entry, depth, key) else {
                    return self.overflow(cell, key.region(depth));
                };
                cell.set(deeper.0);
                continue;
            }
            let node = &tables.nodes[entry.node().index()];
            if !entry.is_guard() {
                let cells = &node.0[key.cells(depth)];
                if let [only] = cells {
                    cell = only;
                    depth += 1;
                    continue;
                }
                cells.iter().for_each(|cell| self.nodes.overwrite(cell, key.length, leaf));
                return true;
            }
            let guard = self.nodes.guard(entry);
            if guard.leads_to(key) {
                cell = &node.0[Node::HIT];
                depth = guard.depth;
            } else if let Some(split) = self.split(entry, depth, key) {
                cell.set(split.0);
            } else {
                // A prefix that ends inside the guarded chain also covers what lies below it.
                if key.covers(guard.key) {
                    self.nodes.overwrite(&node.0[Node::HIT], key.length, leaf);
                }
                return self.overflow(&node.0[Node::MISS], key.region(depth));
            }
        }
        self.nodes.overwrite(cell, key.length, leaf);
        true
    }

    fn overflow(&mut self, cell: &Shared<u32>, region: IpNet) -> bool {
        cell.set(OVERFLOW.0);
        self.overflowed.insert(region);
        self.short_at = self.short_at.min(self.nodes.available());
        false
    }

    /// A node on the way to `key` that gives every address the same leaf.
    fn deepen(&mut self, leaf: Entry, depth: u32, key: Key) -> Option<Entry> {
        let whole_nibbles = u32::from(key.length) / 4;
        if leaf == OVERFLOW {
            None
        } else if key.has_guards && whole_nibbles > depth {
            let guard = Guard { key: key.bits, depth: whole_nibbles, hit: leaf, miss: leaf };
            self.nodes.new_guard(guard)
        } else {
            self.nodes.new_branch(key, depth, [leaf; 16])
        }
    }

    /// The equivalent of a guard that has a node boundary where `key` leaves it or ends.
    fn split(&mut self, old: Entry, depth: u32, key: Key) -> Option<Entry> {
        let guard = self.nodes.guard(old);
        let at = key.common_nibbles(guard.key).min(u32::from(key.length) / 4);
        let needs_branch = key.is_longer_than(at);
        if guard.miss == OVERFLOW
            || self.nodes.available() < u32::from(needs_branch) + u32::from(at > depth)
        {
            return None;
        }
        // A guard compares from the top of the address, so it serves unchanged at any depth.
        if !needs_branch {
            return self.nodes.new_guard(Guard { depth: at, hit: old, ..guard });
        }
        let is_spent = at + 1 == guard.depth;
        let mut entries = [guard.miss; 16];
        entries[key::nibble(guard.key, at)] = if is_spent { guard.hit } else { old };
        let branch = self.nodes.new_branch(key, at, entries)?;
        if is_spent {
            self.nodes.discard(old);
        }
        let above = Guard { depth: at, hit: branch, ..guard };
        if at == depth { Some(branch) } else { self.nodes.new_guard(above) }
    }

    /// Gives a prefix's leaves to the prefix that covers it, and prunes what is no longer needed.
    fn remove(&mut self, cell: &Shared<u32>, depth: u32, key: Key, cover: Entry) {
        let (tables, entry) = (self.tables.clone(), Entry(cell.get()));
        if !key.is_longer_than(depth) {
            return self.nodes.overwrite(cell, key.length, cover);
        } else if entry.is_leaf() {
            return;
        }
        let node = &tables.nodes[entry.node().index()];
        if !entry.is_guard() {
            for below in &node.0[key.cells(depth)] {
                self.remove(below, depth + 1, key, cover);
            }
        } else if let guard = self.nodes.guard(entry)
            && (guard.leads_to(key) || key.covers(guard.key))
        {
            self.remove(&node.0[Node::HIT], guard.depth, key, cover);
        }
        if let Some(simpler) = self.nodes.simplify(entry, depth, key) {
            cell.set(simpler.0);
        }
    }

    /// Builds a region aside from the prefixes, and switches to it if all of it fits.
    fn rebuild(&mut self, region: IpNet) -> bool {
        if !self.overflowed.contains(&region) {
            return true;
        }
        let (key, aside) = (Key::from(region), Shared::<u32>::default());
        let depth = u32::from(key.length) / 4;
        aside.set(self.background(region).0);

        // The regions that a failed attempt records are in nodes that no packet ever sees.
        let prefixes = std::mem::take(&mut self.prefixes);
        let known = std::mem::take(&mut self.overflowed);
        let fits = prefixes.children(&region).all(|(prefix, &target)| {
            self.insert(&aside, depth, prefix.into(), Entry::leaf(prefix.prefix_len(), target))
        });
        self.prefixes = prefixes;
        self.overflowed = known;

        if fits {
            let tables = self.tables.clone();
            let root = &tables.root(self.vrf, region.addr()).entries[key.root_cells().start];
            self.graft(root, ROOT_NIBBLES, key, Entry(aside.get()));
            self.overflowed.remove_children(&region);
        } else {
            self.nodes.discard_all(Entry(aside.get()));
        }
        self.nodes.collect();
        fits
    }

    /// Puts a subtree in the place of a region's, and prunes above it.
    fn graft(&mut self, cell: &Shared<u32>, depth: u32, region: Key, subtree: Entry) {
        let (tables, entry) = (self.tables.clone(), Entry(cell.get()));
        if !region.is_longer_than(depth) || entry.is_leaf() {
            cell.set(subtree.0);
            return self.nodes.discard_all(entry);
        }
        let index = if entry.is_guard() { Node::HIT } else { region.cells(depth).start };
        let below = &tables.nodes[entry.node().index()].0[index];
        self.graft(below, entry.nibble() + 1, region, subtree);
        if let Some(simpler) = self.nodes.simplify(entry, depth, region) {
            cell.set(simpler.0);
        }
    }
}
