//! The tenants' tables.
//!
//! ```text
//! port -> attachment -> domain --- MAC address ---> way -> port, or tunnel -> the underlay's trie
//!                          \-> VRF -> its own trie -^
//! ```
//!
//! A *domain* is a MAC-VRF, or a routed port on its own. An *attachment* is an access port, or
//! all the member ports of a segment. Everything that is reached alike shares a *way*, which is one
//! word, so a PE that leaves a segment costs one store however many hosts are behind it.

use crate::Shared;
use crate::group::Span;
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

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub u32);

        impl $name {
            /// Its place in a list.
            pub const fn index(self) -> usize {
                self.0 as usize
            }

            /// Each one, in order.
            pub fn all() -> impl Iterator<Item = Self> {
                (0..).map(Self)
            }
        }
    )*};
}

ids! {
    /// An index into the table of [`Attachment`]s.
    AttachmentId;
    /// An index into the table of [`Domain`]s.
    DomainId;
    /// An index into the table of [`Vrf`]s.
    VrfId;
    /// An index into the table of [`PathList`]s.
    PathListId;
}

impl AttachmentId {
    /// The way to it, which has its index.
    #[inline(always)]
    pub const fn way(self) -> PathListId {
        PathListId(self.0)
    }
}

/// A tenant's side of a port, at the port's number.
#[repr(C)]
pub struct Port {
    /// One more than its attachment; zero for a port of the underlay.
    pub attachment: Shared<u32>,
    /// The interface's index.
    pub link: Shared<u32>,
    /// Its MTU.
    pub mtu: Shared<u32>,
    /// One if XDP can send through it, and two if also frames of several buffers.
    pub redirect: Shared<u32>,
}

/// An attachment.
#[repr(C)]
pub struct Attachment {
    /// Its domain.
    pub domain: Shared<u32>,
    /// A [`Role`].
    pub role: Shared<u32>,
    /// The way that lists its [`Ticket`](crate::affinity::Ticket)s, if it elects for each flow.
    pub tickets: Shared<u64>,
    /// Its [`subject`](crate::affinity::subject).
    pub subject: [Shared<u32>; 4],
}

/// What an attachment may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Role {
    /// Nothing.
    Blocked,
    /// Everything but to send what other PEs have flooded.
    Member,
    /// Everything.
    Forwarder,
}

/// A domain.
#[repr(C)]
pub struct Domain {
    /// The MAC address of its gateway.
    pub gateway: Shared<u64>,
    /// Its VNI; zero for a routed port.
    pub vni: Shared<u32>,
    /// One more than its IP-VRF; zero if it has none.
    pub vrf: Shared<u32>,
    /// The [`Span`] of its attachments.
    pub attachments: Shared<u64>,
    /// The way that lists the tunnels that it floods to.
    pub flood: Shared<u64>,
}

/// An IP-VRF.
#[repr(C)]
pub struct Vrf {
    /// Its VNI.
    pub vni: Shared<u64>,
    /// The top of its IPv4 trie, whose leaves hold ways in the place of groups.
    pub ipv4: Root,
    /// The top of its IPv6 trie.
    pub ipv6: Root,
}

/// What a VNI stands for here: a domain or an IP-VRF. It fits into a VNI's 24 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Instance(pub u32);

impl Instance {
    /// A domain.
    #[inline(always)]
    pub const fn bridged(domain: DomainId) -> Self {
        Self(domain.0)
    }

    /// An IP-VRF.
    #[inline(always)]
    pub const fn routed(vrf: VrfId) -> Self {
        Self(MAX_DOMAINS + vrf.0)
    }

    /// Which of the two it is.
    #[inline(always)]
    pub const fn kind(self) -> Kind {
        match self.0.checked_sub(MAX_DOMAINS) {
            Some(vrf) => Kind::Routed(VrfId(vrf)),
            None => Kind::Bridged(DomainId(self.0)),
        }
    }

    /// The domain, if it is one.
    #[inline(always)]
    pub const fn domain(self) -> Option<DomainId> {
        if let Kind::Bridged(domain) = self.kind() { Some(domain) } else { None }
    }

    /// The IP-VRF, if it is one.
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
pub struct MacKey(pub u64);

impl MacKey {
    /// From a domain and the low six bytes of a word.
    #[inline(always)]
    pub const fn new(domain: DomainId, mac: u64) -> Self {
        Self(mac & MAC_BITS | (domain.0 as u64) << 48)
    }

    /// Its domain.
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
    /// The tick in which it last sent, if it was learned here. The datapath writes this.
    pub seen: u32,
    /// Its mobility sequence number. Only the next agent reads it.
    pub sequence: u32,
}

/// Where a station is. The kernel reuses a hash element at once, so this repeats the domain, and
/// a packet that loses that race cannot reach another tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement(pub u64);

impl Placement {
    const LEARNED: u64 = 1 << 32;

    /// Packs the parts.
    #[inline(always)]
    pub const fn new(domain: DomainId, way: PathListId, is_learned: bool) -> Self {
        Self(way.0 as u64 | if is_learned { Self::LEARNED } else { 0 } | (domain.0 as u64) << 48)
    }

    /// The way, if this is a station of the domain.
    #[inline(always)]
    pub const fn way(self, domain: DomainId) -> Option<PathListId> {
        if self.0 >> 48 == domain.0 as u64 { Some(PathListId(self.0 as u32)) } else { None }
    }

    /// Whether this router has seen it on an attachment.
    pub const fn is_learned(self) -> bool {
        self.0 & Self::LEARNED != 0
    }
}

/// A key of the table of other PEs. For a VNI, the value is its [`Instance`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Membership(pub u64);

impl Membership {
    const SEGMENT: u32 = 1 << 24;

    /// A VTEP may send with a VNI.
    #[inline(always)]
    pub const fn of_vni(vni: u32, vtep: u32) -> Self {
        Self((vni as u64) << 32 | vtep as u64)
    }

    /// A VTEP is on an attachment's segment as well.
    #[inline(always)]
    pub const fn of_segment(attachment: AttachmentId, vtep: u32) -> Self {
        Self::of_vni(Self::SEGMENT | attachment.0, vtep)
    }

    /// The VTEP.
    pub const fn vtep(self) -> u32 {
        self.0 as u32
    }

    /// The VNI, or else the attachment.
    pub const fn scope(self) -> Result<u32, AttachmentId> {
        let number = (self.0 >> 32) as u32;
        if number < Self::SEGMENT { Ok(number) } else { Err(AttachmentId(number - Self::SEGMENT)) }
    }
}

/// One word of the way table. Its top four bits are its kind, and zero leads nowhere.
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

    /// Packs the parts.
    pub const fn new(kind: u64, body: u64) -> Self {
        Self(kind << 60 | body)
    }

    /// Its kind.
    #[inline(always)]
    pub const fn kind(self) -> u64 {
        self.0 >> 60
    }

    /// The rest.
    #[inline(always)]
    pub const fn body(self) -> u64 {
        self.0 << 4 >> 4
    }

    /// Its cells in the list map, if it is of a kind that has some.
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
    /// Its address.
    pub vtep: Shared<u32>,
    /// The VNI.
    pub vni: Shared<u32>,
    /// The longest IP packet that fits.
    pub mtu: Shared<u64>,
}

/// What the datapath asks of the agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Errand {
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

impl Errand {
    /// Every errand, by its number.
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
    /// An [`Errand`].
    pub errand: u32,
    /// The [`Instance`] that the frame was last looked up in.
    pub instance: u32,
    /// The attachment that it came from, if it did.
    pub attachment: u32,
    /// See [`Errand`].
    pub detail: u32,
    /// The length of the whole frame.
    pub length: u32,
    /// The frame.
    pub frame: [u8; N],
}
