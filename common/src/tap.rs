//! Copies of frames for the agent: those of `weir capture`, and sFlow's samples.

use crate::Shared;
use crate::classifier::{Classifier, Key};
use crate::id::{GroupId, LinkIndex, NextHopIndex, PortId};
use crate::reason::ReasonCode;

/// The most bytes that are captured of a frame.
pub const CAPTURED_BYTES: usize = 9216;
/// The most bytes that are sampled of a frame, which is sFlow's usual number.
pub const SAMPLED_BYTES: usize = 128;

/// The most tests in a capture's filter.
pub const MAX_TESTS: usize = 16;

/// What is being captured.
#[repr(C)]
pub struct Capture {
    /// When the capture ends unless it is renewed, in the coarse monotonic clock's nanoseconds.
    pub lapses_at: Shared<u64>,
    /// Tells this capture's records from those of an earlier one.
    pub serial: Shared<u32>,
    /// The port whose arrivals are captured; none for every port.
    pub port: Shared<PortId>,
    /// The interface whose departures are captured, if any.
    pub link: Shared<LinkIndex>,
    /// The most bytes of each frame.
    pub snap_length: Shared<u32>,
    /// The filter's tests.
    pub tests: Classifier,
    /// For each combination of tests that a packet can pass, a bit that says whether it is captured.
    pub verdicts: [Shared<u64>; (1 << MAX_TESTS) / 64],
}

impl Capture {
    /// Whether a packet passes the filter.
    #[inline(always)]
    pub fn accepts(&self, key: &Key) -> bool {
        let passed = self.tests.sets_of(key) as usize % (1 << MAX_TESTS);
        self.verdicts[passed / 64].get() >> (passed % 64) & 1 == 1
    }
}

/// What became of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Fate {
    /// The frame was punted to the kernel.
    Punted,
    /// The frame was sent on.
    Sent,
    /// The frame was dropped.
    Dropped,
}

/// What comes before a frame's bytes in a ring.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Record {
    /// When the frame arrived, in the monotonic clock's nanoseconds.
    pub time: u64,
    /// The [`Capture::serial`]; zero while the frame is not wanted.
    pub serial: u32,
    /// The port that the frame arrived on, if any.
    pub port: PortId,
    /// The interface that the frame was sent through, if any.
    pub link: LinkIndex,
    /// The frame's next hop, if any.
    pub next_hop: NextHopIndex,
    /// The frame's next-hop group, if any.
    pub group: GroupId,
    /// The reason that the frame was counted for, if any.
    pub reason: ReasonCode,
    /// The frame's length.
    pub length: u32,
    /// How many of the frame's bytes follow.
    pub copied: u32,
    /// How many packets on the wire the frame stands for.
    pub packets: u16,
    /// A [`Fate`].
    pub fate: u16,
    /// Non-zero if the hook was XDP.
    pub is_xdp: u16,
    /// Non-zero if the bytes are the frame as it left, and not as it arrived.
    pub is_departure: u16,
}

/// A record with room for so many bytes.
#[repr(C)]
pub struct Copied<const BYTES: usize> {
    /// What is known of the frame.
    pub record: Record,
    /// The start of the frame.
    pub frame: [u8; BYTES],
}

/// The index of the counter of captured frames for which the ring had no room.
pub const LOST_CAPTURES: u32 = 0;
/// The index of the counter of sFlow's samples for which the ring had no room.
pub const LOST_SAMPLES: u32 = 1;
