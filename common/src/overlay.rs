//! The tenants' tables.
//!
//! ```text
//! port -> attachment -> domain --- MAC address ---> path list -> port, or tunnel -> the underlay
//!                          \-> VRF -> its own trie -^
//! ```
//!
//! A *domain* is a MAC-VRF, or a routed port on its own. An *attachment* is an access port, or
//! all the member ports of a segment. Everything that is reached alike shares a *path list*, which
//! is one word, so a PE that leaves a segment costs one store however many hosts are behind it.

use crate::Shared;
use crate::group::Span;
pub use crate::id::{AttachmentId, DomainId, PathListId, VrfId};
use crate::id::{LinkIndex, Vni, VtepAddress};
use crate::trie::Root;

/// VXLAN's UDP port (RFC 7348).
pub const VXLAN_PORT: u16 = 4789;

/// The bytes of IPv4, UDP and VXLAN header, and of the tenant's Ethernet header.
pub const OVERHEAD: u32 = 50;

/// The socket mark of packets that Weir itself sends to tenants.
pub const MARK: u32 = 0x5745_4952;

/// The most domains, and the most IP-VRFs.
pub const MAX_DOMAINS: u32 = 1 << 12;

/// Cells in one element of the list map.
pub const CELLS_PER_ROW: u32 = 2;

/// The part of a word that holds a MAC address.
pub const MAC_BITS: u64 = u64::MAX >> 16;

/// The ticks in which MAC addresses are seen are 2^30 ns, or 1.07 s, long.
pub const TICK_SHIFT: u32 = 30;

/// A tenant's side of a port, at the port's number.
#[repr(C)]
pub struct Port {
    /// The port's attachment; `None` for a port of the underlay.
    pub attachment: Shared<Option<AttachmentId>>,
    /// The port's interface.
    pub link: Shared<LinkIndex>,
    /// The interface's MTU.
    pub mtu: Shared<u32>,
    /// One if XDP can send through the port, and two if also frames of several buffers.
    pub redirect: Shared<u32>,
}

/// An access port, or all the member ports of a segment.
#[repr(C)]
pub struct Attachment {
    /// The domain that the attachment is in.
    pub domain: Shared<DomainId>,
    /// A [`Role`].
    pub role: Shared<u32>,
    /// The list of the segment's [`Ticket`](crate::affinity::Ticket)s, if it elects for each flow.
    pub tickets: Shared<PathListId, u64>,
    /// The election's [`subject`](crate::affinity::subject).
    pub subject: [Shared<u32>; 4],
}

/// What an attachment may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Role {
    /// The attachment carries no frames.
    Blocked,
    /// The attachment carries every frame but those that other PEs have flooded.
    Member,
    /// The attachment is the designated forwarder, and carries every frame.
    Forwarder,
}

/// A MAC-VRF, or a routed port on its own.
#[repr(C)]
pub struct Domain {
    /// The MAC address of the domain's gateway.
    pub gateway: Shared<u64>,
    /// The domain's VNI. A routed port has none.
    pub vni: Shared<Vni>,
    /// The IP-VRF that the gateway routes in.
    pub vrf: Shared<Option<VrfId>>,
    /// The [`Span`] of the domain's attachments.
    pub attachments: Shared<u64>,
    /// The list of the tunnels that BUM traffic is flooded to.
    pub flood: Shared<PathListId, u64>,
}

/// An IP-VRF.
#[repr(C)]
pub struct Vrf {
    /// The IP-VRF's VNI.
    pub vni: Shared<Vni, u64>,
    /// The top of the IPv4 trie, whose leaves hold path lists in the place of next-hop groups.
    pub ipv4: Root,
    /// The top of the IPv6 trie.
    pub ipv6: Root,
}

/// What a VNI stands for here: a domain or an IP-VRF. It fits into a VNI's 24 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Instance(pub u32);

impl Instance {
    /// The instance of a domain.
    #[inline(always)]
    pub const fn bridged(domain: DomainId) -> Self {
        Self(domain.0)
    }

    /// The instance of an IP-VRF.
    #[inline(always)]
    pub const fn routed(vrf: VrfId) -> Self {
        Self(MAX_DOMAINS + vrf.0)
    }

    /// The domain or the IP-VRF that the instance is.
    #[inline(always)]
    pub const fn kind(self) -> Kind {
        match self.0.checked_sub(MAX_DOMAINS) {
            Some(vrf) => Kind::Routed(VrfId(vrf)),
            None => Kind::Bridged(DomainId(self.0)),
        }
    }

    /// The domain, if the instance is one.
    #[inline(always)]
    pub const fn domain(self) -> Option<DomainId> {
        if let Kind::Bridged(domain) = self.kind() { Some(domain) } else { None }
    }

    /// The IP-VRF, if the instance is one.
    #[inline(always)]
    pub const fn vrf(self) -> Option<VrfId> {
        if let Kind::Routed(vrf) = self.kind() { Some(vrf) } else { None }
    }
}

/// An [`Instance`], unpacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A domain.
    Bridged(DomainId),
    /// An IP-VRF.
    Routed(VrfId),
}

/// A MAC address in a domain; the key of the MAC table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct MacKey(pub u64);

impl MacKey {
    /// The key of the MAC address in the low six bytes of a word.
    #[inline(always)]
    pub const fn new(domain: DomainId, mac: u64) -> Self {
        Self(mac & MAC_BITS | (domain.0 as u64) << 48)
    }

    /// The domain that the MAC address is in.
    #[inline(always)]
    pub const fn domain(self) -> DomainId {
        DomainId((self.0 >> 48) as u32 % MAX_DOMAINS)
    }
}

/// A value of the MAC table.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct MacEntry {
    /// A [`Placement`].
    pub placement: u64,
    /// The tick in which the host last sent, if it was learned here. The datapath writes this.
    pub seen: u32,
    /// The MAC mobility sequence number. Only the next agent reads it.
    pub sequence: u32,
}

/// Where a MAC entry leads. The kernel reuses a hash element at once, so this repeats the domain,
/// and a packet that loses that race cannot reach another tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement(pub u64);

impl Placement {
    const LEARNED: u64 = 1 << 32;

    /// Packs the path list of a MAC entry with its domain.
    #[inline(always)]
    pub const fn new(domain: DomainId, list: PathListId, is_learned: bool) -> Self {
        Self(list.0 as u64 | if is_learned { Self::LEARNED } else { 0 } | (domain.0 as u64) << 48)
    }

    /// The path list, if the MAC entry is of this domain.
    #[inline(always)]
    pub const fn path_list(self, domain: DomainId) -> Option<PathListId> {
        if self.0 >> 48 == domain.0 as u64 { Some(PathListId(self.0 as u32)) } else { None }
    }

    /// Whether this router has seen the MAC address on an attachment.
    pub const fn is_learned(self) -> bool {
        self.0 & Self::LEARNED != 0
    }
}

/// A key of the table of other PEs. For a VNI, the value is its [`Instance`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Membership(pub u64);

impl Membership {
    const SEGMENT: u32 = 1 << 24;

    /// A VTEP may send with a VNI.
    #[inline(always)]
    pub const fn of_vni(vni: Vni, vtep: VtepAddress) -> Self {
        Self((vni.0 as u64) << 32 | vtep.0 as u64)
    }

    /// A VTEP is on an attachment's segment as well.
    #[inline(always)]
    pub const fn of_segment(attachment: AttachmentId, vtep: VtepAddress) -> Self {
        Self::of_vni(Vni(Self::SEGMENT | attachment.0), vtep)
    }

    /// The other PE's VTEP.
    pub const fn vtep(self) -> VtepAddress {
        VtepAddress(self.0 as u32)
    }

    /// The VNI, or else the attachment.
    pub const fn scope(self) -> Result<Vni, AttachmentId> {
        let number = (self.0 >> 32) as u32;
        let Some(id) = number.checked_sub(Self::SEGMENT) else { return Ok(Vni(number)) };
        Err(AttachmentId(id))
    }
}

/// One word of the table of path lists. Its top four bits are its kind, and zero leads nowhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathList(pub u64);

impl PathList {
    /// Buckets that hold ports.
    pub const PORTS: u64 = 1;
    /// Buckets that hold tunnels.
    pub const TUNNELS: u64 = 2;
    /// A list of tickets.
    pub const TICKETS: u64 = 3;
    /// A host, by its [`MacKey`].
    pub const HOST: u64 = 4;
    /// A connected subnet, by its domain.
    pub const SUBNET: u64 = 5;

    /// Packs a kind and a body.
    pub const fn new(kind: u64, body: u64) -> Self {
        Self(kind << 60 | body)
    }

    /// The kind, such as [`Self::PORTS`].
    #[inline(always)]
    pub const fn kind(self) -> u64 {
        self.0 >> 60
    }

    /// The bits below the kind, whose meaning depends on it.
    #[inline(always)]
    pub const fn body(self) -> u64 {
        self.0 << 4 >> 4
    }

    /// The path list's cells in the list map, if its kind has cells.
    #[inline(always)]
    pub const fn span(self) -> Span {
        Span::from_word(self.body())
    }
}

/// How to send to one VTEP with one VNI. Only the MTU changes while the entry is in use.
#[repr(C)]
pub struct Tunnel {
    /// For routed packets, the other router's MAC address.
    pub router: Shared<u64>,
    /// The other PE's VTEP.
    pub vtep: Shared<VtepAddress>,
    /// The VNI that packets are sent with.
    pub vni: Shared<Vni>,
    /// The longest IP packet that fits.
    pub mtu: Shared<u64>,
}

/// What the datapath asks of the agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum NoticeKind {
    /// Learn the frame's source. Only its Ethernet header follows.
    Learn,
    /// Learn from an ARP or neighbour-discovery message.
    Snoop,
    /// Answer a packet for the gateway.
    Answer,
    /// Find the host on a subnet; the detail is its domain.
    Resolve,
    /// Report that there is no route.
    Unreachable,
    /// Report that the TTL ended.
    Expired,
    /// Report that the packet is too big; the detail is the MTU.
    TooBig,
}

impl NoticeKind {
    /// Every kind of notice, by its number.
    pub const ALL: [Self; 7] = [
        Self::Learn,
        Self::Snoop,
        Self::Answer,
        Self::Resolve,
        Self::Unreachable,
        Self::Expired,
        Self::TooBig,
    ];
}

/// The most bytes of a frame that the agent is given.
pub const NOTICE_BYTES: usize = 1536;

/// A record of the ring to the agent: these words, and then the start of a frame.
#[repr(C)]
pub struct Notice<const N: usize> {
    /// What the datapath asks of the agent.
    pub kind: NoticeKind,
    /// The instance that the frame was last looked up in.
    pub instance: Instance,
    /// The attachment that the frame came from, if any.
    pub attachment: AttachmentId,
    /// A number whose meaning each [`NoticeKind`] gives.
    pub detail: u32,
    /// The length of the whole frame.
    pub length: u32,
    /// The start of the frame.
    pub frame: [u8; N],
}
