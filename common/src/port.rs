//! Which port a frame has come in by, and how XDP sends through a VLAN or a bond.
//!
//! None of this is pinned: each agent works it out from the host's interfaces.

use crate::id::{LinkIndex, PortId, VlanId};
use crate::{MAX_PORTS, Shared};

/// A VLAN tag, as a little-endian load from a frame sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub u32);

impl Tag {
    /// Stands for an untagged frame.
    pub const NONE: Self = Self(0);

    /// The tag with this EtherType and this tag control information, both in the host's order.
    #[inline(always)]
    pub const fn new(ether_type: u16, control: u16) -> Self {
        Self(ether_type.to_be() as u32 | (control.to_be() as u32) << 16)
    }

    /// The tag without its priority and drop eligibility, which do not select a VLAN.
    #[inline(always)]
    pub const fn vlan(self) -> Self {
        Self(self.0 & 0xff0f_ffff)
    }

    /// The VLAN of a frame that is untagged or has an 802.1Q tag.
    #[inline(always)]
    pub const fn customer_vlan(self) -> Option<VlanId> {
        match self.0 as u16 {
            0 | 0x0081 => Some(VlanId(u16::from_be((self.0 >> 16) as u16) as u32 & 0xfff)),
            _ => None,
        }
    }

    /// Whether the tag holds only a priority, and names no VLAN.
    #[inline(always)]
    pub const fn is_priority(self) -> bool {
        self.vlan().0 == Self::new(0x8100, 0).0 || self.vlan().0 == Self::new(0x88a8, 0).0
    }
}

/// An interface and a VLAN on it: the key of the ingress table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct IngressKey(pub u64);

impl IngressKey {
    /// The key for frames that reach an interface with this tag.
    #[inline(always)]
    pub const fn new(link: LinkIndex, tag: Tag) -> Self {
        Self((link.0 as u64) << 32 | tag.vlan().0 as u64)
    }
}

/// The port that an [`IngressKey`] leads to: its MAC address in the low six bytes, then its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ingress(pub u64);

impl Ingress {
    const PORT_SHIFT: u32 = 48;
    /// What the port sends goes on through an interface that may be a port too, with no tag.
    pub const SHARES: u64 = 1 << 60;
    /// The port is a tenant's.
    pub const TENANT: u64 = 1 << 61;
    /// The port takes labelled packets.
    pub const LABELS: u64 = 1 << 62;
    /// XDP may forward the frames of this interface and VLAN.
    pub const XDP: u64 = 1 << 63;

    /// Packs a port's MAC address, number and flags.
    pub const fn new(mac: u64, port: PortId, flags: u64) -> Self {
        Self(mac | (port.0 as u64) << Self::PORT_SHIFT | flags)
    }

    /// Whether the port has a flag such as [`Self::TENANT`].
    #[inline(always)]
    pub const fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    /// The port's number.
    #[inline(always)]
    pub const fn port(self) -> PortId {
        PortId((self.0 >> Self::PORT_SHIFT) as u32 % MAX_PORTS)
    }
}

/// The cells of a [`StackedPort`]. Bonds of up to six members, and of eight, divide them evenly.
pub const STACK_CELLS: usize = 120;

/// How XDP sends through a port that is a VLAN, a bond or both.
#[repr(C)]
pub struct StackedPort {
    /// Non-zero if the port is a VLAN or a bond.
    pub is_stacked: Shared<u32>,
    /// The [`Tag`] that frames get.
    pub tag: Shared<u32>,
    /// The bond, if there is one, which picks the device once the cells have lapsed.
    pub bond: Shared<LinkIndex, u64>,
    /// When the cells lapse unless an agent still follows the members, in the coarse monotonic
    /// clock's nanoseconds.
    pub lapses_at: Shared<u64>,
    /// The devices that frames leave by, among which a flow's hash picks.
    pub cells: [Shared<LinkIndex>; STACK_CELLS],
}

/// In [`Index::ingress`](crate::Index::ingress), lets XDP forward the frames of a tenant's device.
/// No [`ingress_word`](crate::ingress_word) equals it, so the underlay routes none of them.
pub const OPEN_TO_TENANT: u64 = 1;

/// The entries of the table that says until when XDP drops a device's frames. Devices may share one.
pub const DRAIN_SLOTS: u32 = 4096;
