//! The multibit trie that finds the longest matching prefix.
//!
//! The first 16 bits of an address index a flat root. Below it each node is one cache line and is
//! of one of two kinds:
//!
//! - A *branch* has an entry for each value of one nibble.
//! - A *guard* compares the address with a key. It stands for a chain of branches in which only
//!   one entry leads anywhere, and keeps sparse IPv6 tables small and shallow.
//!
//! Prefixes are pushed down to the leaves, so a walk never backs up. The default route alone is
//! kept aside: changing it would otherwise touch every node.

use crate::Shared;
use crate::id::{GroupId, NodeId};
use crate::reason::{Reason, ReasonCode};

/// Nibbles of the address that the root consumes.
pub const ROOT_NIBBLES: u32 = 4;

/// The most nodes that an [`Entry`] can tell apart.
pub const MAX_NODES: u32 = 1 << 25;

/// The most groups that an [`Entry`] can tell apart.
pub const MAX_GROUPS: u32 = Target::LEARNED - Reason::SLOTS;

/// The top of one family's trie.
#[repr(C, align(8))]
pub struct Root {
    /// The leaf for addresses that reach [`Entry::EMPTY`].
    pub default: Shared<u32>,
    /// An [`Entry`] for each value of the first 16 bits.
    pub entries: [Shared<u32>; 1 << (4 * ROOT_NIBBLES)],
}

/// A branch's 16 entries, or a guard's fields.
#[repr(C)]
pub struct Node(pub [Shared<u32>; 16]);

impl Node {
    /// In a guard, the first of four words of the key, most significant first.
    pub const KEY: usize = 0;
    /// In a guard, the first of four words of the mask.
    pub const MASK: usize = 4;
    /// In a guard, the entry for addresses that match.
    pub const HIT: usize = 8;
    /// In a guard, the leaf for all others.
    pub const MISS: usize = 9;

    #[inline(always)]
    fn entry(&self, index: usize) -> Entry {
        Entry(self.0[index % 16].get())
    }

    #[inline(always)]
    fn differs(&self, word: usize, address: u32) -> u32 {
        (address ^ self.0[Self::KEY + word].get()) & self.0[Self::MASK + word].get()
    }
}

/// What a prefix leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target(u32);

impl Target {
    const LEARNED: u32 = 1 << 22;

    /// Marks a prefix as BGP's. The datapath ignores this; the next agent reads it.
    pub const fn learned(self) -> Self {
        Self(self.0 | Self::LEARNED)
    }

    /// Whether the prefix is BGP's.
    pub const fn is_learned(self) -> bool {
        self.0 & Self::LEARNED != 0
    }

    /// Reads a word of the label table.
    #[inline(always)]
    pub const fn from_word(word: u32) -> Self {
        Self(word)
    }

    /// The word for the label table.
    pub const fn to_word(self) -> u32 {
        self.0
    }

    /// The target that forwards by a next-hop group.
    pub const fn group(group: GroupId) -> Self {
        Self(group.0 + Reason::SLOTS)
    }

    /// The target that punts to the kernel.
    pub const fn punt(reason: Reason) -> Self {
        Self(reason as u32)
    }

    /// The group, or why there is none.
    #[inline(always)]
    pub const fn get(self) -> Result<GroupId, ReasonCode> {
        let value = self.0 % Self::LEARNED;
        if value < Reason::SLOTS {
            Err(ReasonCode(value))
        } else {
            Ok(GroupId(value - Reason::SLOTS))
        }
    }
}

/// One word of the trie.
///
/// ```text
/// leaf    0  | prefix length:8 | learned:1 | group or reason:22
/// branch  10 | nibble that it tests:5 | node:25
/// guard   11 | last nibble that it compares:5 | node:25
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry(pub u32);

impl Entry {
    /// The leaf where no prefix but the default applies.
    pub const EMPTY: Self = Self(0);

    /// A leaf. The length lets an update tell its own leaves from those of longer prefixes.
    pub const fn leaf(length: u8, target: Target) -> Self {
        Self((length as u32) << 23 | target.0)
    }

    /// A branch on `nibble`, counted from zero at the top of the address.
    pub const fn branch(nibble: u32, node: NodeId) -> Self {
        Self(0b10 << 30 | nibble << 25 | node.0)
    }

    /// A guard that compares up to and including `nibble`.
    pub const fn guard(nibble: u32, node: NodeId) -> Self {
        Self(0b11 << 30 | nibble << 25 | node.0)
    }

    /// Whether the walk ends here.
    #[inline(always)]
    pub const fn is_leaf(self) -> bool {
        self.0 >> 31 == 0
    }

    /// Whether this points to a guard.
    #[inline(always)]
    pub const fn is_guard(self) -> bool {
        self.0 >> 30 == 0b11
    }

    /// The node of a branch or guard.
    #[inline(always)]
    pub const fn node(self) -> NodeId {
        NodeId(self.0 % MAX_NODES)
    }

    /// The nibble of a branch or guard.
    #[inline(always)]
    pub const fn nibble(self) -> u32 {
        self.0 >> 25 & 31
    }

    /// The prefix length of a leaf.
    pub const fn length(self) -> u8 {
        (self.0 >> 23) as u8
    }

    /// The target of a leaf.
    #[inline(always)]
    pub const fn target(self) -> Target {
        Target(self.0 & ((1 << 23) - 1))
    }
}

impl Root {
    /// Looks up an IPv4 address. This family has no guards: it is at most four branches deep.
    #[inline(always)]
    pub fn lookup_v4<'a>(&self, address: u32, node: impl Fn(NodeId) -> Option<&'a Node>) -> Entry {
        let mut entry = Entry(self.entries[(address >> 16) as usize].get());
        for shift in [12, 8, 4, 0] {
            if entry.is_leaf() {
                break;
            }
            let Some(branch) = node(entry.node()) else { break };
            entry = branch.entry((address >> shift) as usize);
        }
        self.conclude(entry)
    }

    /// Looks up an IPv6 address, given as its upper and lower half.
    #[inline(always)]
    pub fn lookup_v6<'a>(
        &self,
        [high, low]: [u64; 2],
        node: impl Fn(NodeId) -> Option<&'a Node>,
    ) -> Entry {
        let mut entry = Entry(self.entries[(high >> 48) as usize].get());
        // Every node on a walk is at a later nibble than the one before it.
        for _ in ROOT_NIBBLES..32 {
            if entry.is_leaf() {
                break;
            }
            let Some(node) = node(entry.node()) else { break };
            let index = if entry.is_guard() {
                let difference = node.differs(0, (high >> 32) as u32)
                    | node.differs(1, high as u32)
                    | node.differs(2, (low >> 32) as u32)
                    | node.differs(3, low as u32);
                if difference == 0 { Node::HIT } else { Node::MISS }
            } else {
                let half = if entry.nibble() < 16 { high } else { low };
                (half << (entry.nibble() % 16 * 4) >> 60) as usize
            };
            entry = node.entry(index);
        }
        self.conclude(entry)
    }

    #[inline(always)]
    fn conclude(&self, entry: Entry) -> Entry {
        if entry == Entry::EMPTY {
            Entry(self.default.get())
        } else if entry.is_leaf() {
            entry
        } else {
            Entry::EMPTY
        }
    }
}
