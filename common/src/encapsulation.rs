//! What is put around a packet on its way to a next hop, and the label table that takes it off.

use crate::Shared;
use crate::id::Label;

/// The most stack entries that one next hop pushes, an entropy label and its indicator included.
pub const MAX_LABELS: usize = 8;
/// The most copies of a replicated packet.
pub const MAX_REPLICAS: u32 = 16;
/// The size of the device map through which copies leave.
pub const REPLICA_SLOTS: u32 = 128;

/// The explicit null labels of IPv4 and IPv6 (RFC 3032).
pub const EXPLICIT_NULL: [u32; 2] = [0, 2];
/// The entropy label indicator (RFC 6790).
pub const ENTROPY_INDICATOR: u32 = 7;
/// The lowest label without a special purpose.
pub const FIRST_LABEL: u32 = 16;
/// Stands in a stack for the entropy label, which each packet has its own of. No label is this high.
pub const ENTROPY: u32 = 1 << 20;

/// The part of a next hop that says how to encapsulate. It never changes while the entry is in use.
#[repr(C)]
pub struct EncapsulationEntry {
    /// A [`Shape`].
    pub shape: Shared<u64>,
    /// The labels, outermost first.
    pub labels: [Shared<Label>; MAX_LABELS],
    /// The upper and lower half of an outer IPv6 header's source.
    pub source: [Shared<u64>; 2],
    /// The halves of that header's destination, an SRv6 SID.
    pub sid: [Shared<u64>; 2],
}

/// Which parts of an [`EncapsulationEntry`] apply. Zero is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(pub u64);

impl Shape {
    const REMARK: u64 = 1 << 16;
    const TUNNEL: u64 = 1 << 17;
    const REPLICA: u64 = 1 << 18;

    /// Packs the number of labels with what else is done to a packet.
    pub fn new(labels: usize, dscp: Option<u8>, is_tunnel: bool, is_replica: bool) -> Self {
        Self(
            labels as u64
                | dscp.map_or(0, |dscp| u64::from(dscp) << 8 | Self::REMARK)
                | if is_tunnel { Self::TUNNEL } else { 0 }
                | if is_replica { Self::REPLICA } else { 0 },
        )
    }

    /// This shape with an MTU below the link's. Only the next agent reads the MTU.
    pub const fn with_mtu(self, mtu: Option<u16>) -> Self {
        match mtu {
            Some(mtu) => Self(self.0 | (mtu as u64) << 32),
            None => self,
        }
    }

    /// The route's MTU, if it is below the link's.
    pub fn mtu(self) -> Option<u16> {
        Some((self.0 >> 32) as u16).filter(|&mtu| mtu != 0)
    }

    /// How many labels are pushed.
    #[inline(always)]
    pub const fn labels(self) -> usize {
        self.0 as usize % 16
    }

    /// The DSCP that an IP packet is given.
    #[inline(always)]
    pub const fn dscp(self) -> Option<u8> {
        if self.0 & Self::REMARK != 0 { Some((self.0 >> 8) as u8) } else { None }
    }

    /// Whether an IPv6 header is added.
    #[inline(always)]
    pub const fn is_tunnel(self) -> bool {
        self.0 & Self::TUNNEL != 0
    }

    /// Whether each member of the group gets a copy.
    #[inline(always)]
    pub const fn is_replica(self) -> bool {
        self.0 & Self::REPLICA != 0
    }

    /// The bytes that a packet grows by.
    #[inline(always)]
    pub const fn overhead(self) -> u32 {
        4 * self.labels() as u32 + if self.is_tunnel() { 40 } else { 0 }
    }
}

/// One element of the label table, whose index is the label.
#[repr(C)]
pub struct LabelEntry {
    /// A [`Target`](crate::trie::Target): a group, `Local` to look up what the label covers, or
    /// `NoRoute` if the label is not in use.
    pub target: Shared<u32>,
    /// The length of the label's prefix, plus 256 for IPv6. Only the next agent reads the prefix.
    pub length: Shared<u32>,
    /// The prefix's address, with IPv4 mapped into IPv6.
    pub address: [Shared<u64>; 2],
}
