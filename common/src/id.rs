//! The identifiers in the programs and in the maps. Each has the layout of its integer.

use crate::shared::Value;

macro_rules! ids {
    ($($(#[$meta:meta])* $name:ident($integer:ty) $(, NONE = $none:expr)?;)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(transparent)]
        pub struct $name(pub $integer);

        impl $name {
            $(
                /// The value of a field that names nothing.
                pub const NONE: Self = Self($none);
            )?

            /// The identifier as an index into a slice.
            pub const fn index(self) -> usize {
                self.0 as usize
            }

            /// Every identifier of this type, from zero up.
            pub fn all() -> impl Iterator<Item = Self> {
                (0..).map(Self)
            }
        }

        impl Value for $name {
            type Word = $integer;

            #[inline(always)]
            fn from_bits(bits: u64) -> Self {
                Self(bits as $integer)
            }

            #[inline(always)]
            fn to_bits(self) -> u64 {
                self.0.into()
            }
        }
    )*};
}

ids! {
    /// The kernel's number for an interface.
    #[cfg_attr(feature = "serde", derive(serde::Deserialize, serde::Serialize))]
    LinkIndex(u32), NONE = 0;
    /// A port's number, which is its index in the device map.
    PortId(u32), NONE = u32::MAX;
    /// An index into the table of trie nodes.
    NodeId(u32);
    /// An index into the table of next-hop groups.
    GroupId(u32), NONE = u32::MAX;
    /// An index into the next-hop table.
    NextHopId(u16);
    /// A [`NextHopId`] in a whole register, as the programs hold it. With the narrow type they need
    /// more stack than Linux 6.1 allows.
    NextHopIndex(u32), NONE = u32::MAX;
    /// An MPLS label, which is also an index into the label table.
    Label(u32);
    /// An index into the table of attachments.
    AttachmentId(u32), NONE = u32::MAX;
    /// An index into the table of domains.
    DomainId(u32);
    /// An index into the table of IP-VRFs.
    VrfId(u32);
    /// An index into the table of path lists.
    PathListId(u32), NONE = u32::MAX;
    /// An index into the table of tunnels.
    TunnelId(u32);
    /// A VXLAN network identifier.
    Vni(u32), NONE = 0;
    /// A VTEP: its IPv4 address in the host's order, or one more than the index of its IPv6 address.
    VtepId(u32), NONE = 0;
    /// The identifier in a VLAN tag. An untagged frame has none.
    VlanId(u32), NONE = 0;
}

impl AttachmentId {
    /// The path list of the attachment's ports, which has the attachment's index.
    #[inline(always)]
    pub const fn path_list(self) -> PathListId {
        PathListId(self.0)
    }
}

impl NextHopIndex {
    /// The next hop, unless the index is [`Self::NONE`].
    pub fn get(self) -> Option<NextHopId> {
        self.0.try_into().ok().map(NextHopId)
    }
}

impl VtepId {
    /// Stands for this PE's own VTEP where that has an IPv6 address, and where a frame's origin names it.
    pub const OWN: Self = Self(u32::MAX);
}
