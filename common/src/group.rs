//! A next-hop group is a run of buckets, each naming a next hop. Flow mode picks the bucket by hash;
//! packet mode steps through the run.

use crate::Shared;
pub use crate::id::GroupId;
use crate::id::NextHopIndex;

/// Buckets in one element of the bucket map, whose elements cannot be smaller than eight bytes.
pub const BUCKETS_PER_ROW: u32 = 4;

/// One element of the bucket map.
pub type BucketRow = [Shared<NextHopIndex, u16>; BUCKETS_PER_ROW as usize];

/// Where a group's buckets lie. A group with no live member has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first bucket.
    pub start: u32,
    /// The number of buckets.
    pub len: u32,
}

impl Span {
    /// In a group's first word, says that one of its members is on an interface that is no port.
    /// The kernel would spread that member's packets over all members again and skew the shares,
    /// so it gets all.
    pub const IN_KERNEL: u64 = 1 << 63;

    /// Reads a word of the group table.
    #[inline(always)]
    pub const fn from_word(word: u64) -> Self {
        Self { start: word as u32, len: (word << 1 >> 33) as u32 }
    }

    /// The word for the group table.
    pub const fn to_word(self) -> u64 {
        self.start as u64 | (self.len as u64) << 32
    }

    /// The bucket of a flow. Buckets are equal ranges of the hash, so splitting each into several
    /// moves no flow.
    #[inline(always)]
    pub const fn bucket_of(self, hash: u32) -> u32 {
        self.start.wrapping_add(((hash as u64 * self.len as u64) >> 32) as u32)
    }

    /// The bucket of the next packet. Advances `cursor`, which may hold any value.
    #[inline(always)]
    pub const fn next_bucket(self, cursor: &mut u32) -> u32 {
        let position = if *cursor < self.len { *cursor } else { 0 };
        *cursor = position + 1;
        self.start.wrapping_add(position)
    }
}
