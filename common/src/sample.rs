//! Sampling packets by group and next hop. Groups share next hops, so the next hops' own counters
//! cannot tell how one group's traffic is divided.

use crate::group::GroupId;
use crate::next_hop::NextHopId;

/// One packet in so many is sampled.
pub const ONE_IN: u32 = 64;
/// The pairs of a group and a next hop that can be sampled between two readings.
pub const PAIRS: u32 = 1 << 14;

/// Whether a next hop's packet with this number is sampled. Steps of the golden ratio fall evenly,
/// yet in no period that interleaved traffic could keep step with.
#[inline(always)]
pub const fn is_taken(number: u64) -> bool {
    (number as u32).wrapping_mul(0x9e37_79b9) < u32::MAX / ONE_IN
}

/// A pair's key in the map.
#[inline(always)]
pub const fn key(group: GroupId, next_hop: u32) -> u64 {
    (group.0 as u64) << 32 | next_hop as u64
}

/// The pair that has a key.
pub const fn pair(key: u64) -> (GroupId, NextHopId) {
    (GroupId((key >> 32) as u32), NextHopId(key as u16))
}
