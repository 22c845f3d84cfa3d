//! Making, reading and freeing single nodes.

use std::cell::RefCell;
use std::rc::Rc;

use weir_common::Shared;
use weir_common::id::NodeId;
use weir_common::reason::Reason;
use weir_common::trie::{Entry, Node, Target};

use super::key::{Key, mask};
use crate::fib::pool::{Slots, Usage};
use crate::linux::bpf::{Grace, Tables};

/// The leaf of a region that did not fit. It is longer than any prefix, so no update overwrites it.
pub const OVERFLOW: Entry = Entry::leaf(u8::MAX, Target::punt(Reason::TableFull));

/// The fields of a guard.
#[derive(Clone, Copy)]
pub struct Guard {
    pub key: u128,
    /// The nibbles that it compares, from the top.
    pub depth: u32,
    pub hit: Entry,
    pub miss: Entry,
}

impl Guard {
    pub fn read(entry: Entry, words: &[Shared<u32>; 16]) -> Self {
        let key = words[Node::KEY..][..4].iter();
        Self {
            key: key.fold(0, |key, word| key << 32 | u128::from(word.get())),
            depth: entry.nibble() + 1,
            hit: Entry(words[Node::HIT].get()),
            miss: Entry(words[Node::MISS].get()),
        }
    }

    /// Whether all of a prefix is behind the guard.
    pub fn leads_to(&self, key: Key) -> bool {
        u32::from(key.length) >= 4 * self.depth && key.common_nibbles(self.key) >= self.depth
    }
}

pub struct Nodes {
    tables: Rc<Tables>,
    /// Shared by the underlay's trie and the tenants'.
    slots: Rc<RefCell<Slots>>,
    /// Nodes that the update under way has replaced, or is about to.
    garbage: Vec<u32>,
}

impl Nodes {
    pub fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let slots = Rc::new(Slots::new(tables.nodes.len(), grace).into());
        Self { tables, slots, garbage: Vec::new() }
    }

    pub fn share(&self) -> Self {
        Self { tables: self.tables.clone(), slots: self.slots.clone(), garbage: Vec::new() }
    }

    pub fn usage(&self) -> Usage {
        self.slots.borrow().usage()
    }

    pub fn available(&self) -> u32 {
        self.slots.borrow().available()
    }

    fn words(&self, entry: Entry) -> &[Shared<u32>; 16] {
        &self.tables.nodes[entry.node().index()].0
    }

    /// The cells of a node that hold entries.
    fn cells(&self, entry: Entry) -> &[Shared<u32>] {
        let words = self.words(entry);
        if entry.is_guard() { &words[Node::HIT..=Node::MISS] } else { words }
    }

    pub fn guard(&self, entry: Entry) -> Guard {
        Guard::read(entry, self.words(entry))
    }

    /// A branch on the way to `key`. Those near the root, which most packets read, are kept
    /// together: among the others each would cost a miss in the TLB.
    pub fn new_branch(&mut self, key: Key, nibble: u32, entries: [Entry; 16]) -> Option<Entry> {
        let is_busy = nibble <= if key.has_guards { 6 } else { 4 };
        let branch = Entry::branch(nibble, NodeId(self.slots.borrow_mut().allocate_from(is_busy)?));
        self.words(branch).iter().zip(entries).for_each(|(word, entry)| word.set(entry.0));
        Some(branch)
    }

    pub fn new_guard(&mut self, guard: Guard) -> Option<Entry> {
        let entry = Entry::guard(guard.depth - 1, NodeId(self.slots.borrow_mut().allocate()?));
        let (words, mask) = (self.words(entry), mask(guard.depth));
        for (index, shift) in [96, 64, 32, 0].into_iter().enumerate() {
            words[Node::KEY + index].set(((guard.key & mask) >> shift) as u32);
            words[Node::MASK + index].set((mask >> shift) as u32);
        }
        words[Node::HIT].set(guard.hit.0);
        words[Node::MISS].set(guard.miss.0);
        Some(entry)
    }

    /// Replaces every leaf at or below a cell that belongs to a prefix of at most this length.
    pub fn overwrite(&self, cell: &Shared<u32>, length: u8, leaf: Entry) {
        let entry = Entry(cell.get());
        if !entry.is_leaf() {
            self.cells(entry).iter().for_each(|below| self.overwrite(below, length, leaf));
        } else if entry.length() <= length {
            cell.set(leaf.0);
        }
    }

    /// A smaller equivalent of the node that `depth` nibbles of `key` lead to, if there is one.
    pub fn simplify(&mut self, entry: Entry, depth: u32, key: Key) -> Option<Entry> {
        let is_inherited = |leaf: Entry| leaf.is_leaf() && u32::from(leaf.length()) <= 4 * depth;
        let guard = if entry.is_guard() {
            self.guard(entry)
        } else {
            let entries = self.words(entry).each_ref().map(|word| Entry(word.get()));
            let miss = entries.into_iter().find(|&leaf| is_inherited(leaf))?;
            let mut own = (0u128..).zip(entries).filter(|&(_, other)| other != miss);
            let (index, hit) = own.next().unwrap_or((0, miss));
            if own.next().is_some() || hit != miss && !key.has_guards {
                return None;
            }
            let key = key.bits & mask(depth) | index << (124 - 4 * depth);
            Guard { key, depth: depth + 1, hit, miss }
        };
        let Guard { hit, miss, .. } = guard;
        let is_redundant = hit == miss || hit.is_guard() && self.guard(hit).miss == miss;
        let simpler = if is_redundant && miss != OVERFLOW {
            hit
        } else if entry.is_guard() {
            return None;
        } else {
            self.new_guard(guard)?
        };
        self.discard(entry);
        Some(simpler)
    }

    /// Frees a node when the update ends.
    pub fn discard(&mut self, entry: Entry) {
        self.garbage.push(entry.node().0);
    }

    /// Frees a whole subtree when the update ends.
    pub fn discard_all(&mut self, entry: Entry) {
        if !entry.is_leaf() {
            let below: Vec<_> = self.cells(entry).iter().map(|cell| Entry(cell.get())).collect();
            for child in below {
                self.discard_all(child);
            }
            self.discard(entry);
        }
    }

    /// Ends an update. Only now is it certain that nothing points to what it replaced.
    pub fn collect(&mut self) {
        self.garbage.drain(..).for_each(|node| self.slots.borrow_mut().retire(node));
    }
}
