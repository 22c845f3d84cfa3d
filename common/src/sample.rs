//! Sampling packets by group and next hop. Groups share next hops, so the next hops' own counters
//! cannot tell how one group's traffic is divided.

use crate::id::{GroupId, NextHopId, NextHopIndex};

/// One packet in so many is sampled.
pub const ONE_IN: u32 = 64;
/// The samples that each CPU keeps.
pub const KEPT: usize = 2048;

/// A next hop's packet with this number is sampled if the result is below a [`threshold`]. Steps of
/// the golden ratio fall evenly, yet in no period that interleaved traffic could keep step with.
#[inline(always)]
pub const fn draw(number: u64) -> u32 {
    (number as u32).wrapping_mul(0x9e37_79b9)
}

/// One packet in so many draws less than this.
#[inline(always)]
pub const fn threshold(one_in: u32) -> u32 {
    u32::MAX / one_in
}

/// One packet's group, next hop and length.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Sample(u64);

impl Sample {
    /// Packs a sample. A group and a length each fit 24 bits.
    #[inline(always)]
    pub const fn new(group: GroupId, next_hop: NextHopIndex, length: u32) -> Self {
        Self((group.0 as u64) << 40 | (next_hop.0 as u64) << 24 | length as u64)
    }

    /// The packet's next-hop group.
    pub const fn group(self) -> GroupId {
        GroupId((self.0 >> 40) as u32)
    }

    /// The packet's next hop.
    pub const fn next_hop(self) -> NextHopId {
        NextHopId((self.0 >> 24) as u16)
    }

    /// The packet's length.
    pub const fn length(self) -> u32 {
        self.0 as u32 & 0xff_ffff
    }
}

/// One CPU's latest samples. A ring costs a packet one store, where a hash map would cost misses.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Ring {
    /// How many samples the CPU has ever taken.
    pub count: u64,
    samples: [Sample; KEPT],
}

impl Ring {
    /// Adds a sample in the place of the oldest.
    #[inline(always)]
    pub fn push(&mut self, sample: Sample) {
        self.samples[self.count as usize % KEPT] = sample;
        self.count += 1;
    }

    /// The samples, the newest first.
    pub fn latest(&self) -> impl Iterator<Item = Sample> {
        (0..self.count).rev().take(KEPT).map(|number| self.samples[number as usize % KEPT])
    }
}
