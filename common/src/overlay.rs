//! The tenants' tables.
//!
//! ```text
//! port -> attachment -VLAN-> domain --- MAC address ---> path list -> port, or tunnel -> the underlay
//!                               \-> VRF -> its own trie -^
//! ```
//!
//! A *domain* is a MAC-VRF, or a routed port on its own. An *attachment* is an access port, or
//! all the member ports of a segment. A *circuit* is one domain on one attachment. Everything that is
//! reached alike shares a *path list*, which is one word, so a PE that leaves a segment costs one store
//! for each VRF, however many hosts are behind it.

use crate::group::Span;
pub use crate::id::{AttachmentId, DomainId, PathListId, VrfId};
use crate::id::{LinkIndex, VlanId, Vni, VtepId};
use crate::trie::Root;
use crate::{MAX_PORTS, Shared, Value};

/// VXLAN's UDP port (RFC 7348).
pub const VXLAN_PORT: u16 = 4789;

/// The bytes of IP, UDP and VXLAN header, and of the tenant's Ethernet header.
#[inline(always)]
pub const fn overhead(is_ipv6: bool) -> u32 {
    if is_ipv6 { 70 } else { 50 }
}

/// The values that a tag's VLAN identifier can have.
pub const VLAN_IDS: usize = 1 << 12;

/// In the VNI of a frame that the agent sends, keeps the frame from other PEs.
pub const LOCAL_ONLY: u32 = 1 << 23;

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
    /// The list of the segment's [`Ticket`](crate::affinity::Ticket)s, if it elects for each flow.
    pub tickets: Shared<PathListId>,
    /// The segment's identifier, as the last words of an election's [`subject`](crate::affinity::subject).
    pub segment: [Shared<u32>; 3],
    /// The domain of each VLAN.
    pub domains: [Shared<Option<DomainId>, u16>; VLAN_IDS],
}

/// What a circuit may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Role {
    /// The circuit carries no frames.
    Blocked,
    /// The circuit carries every frame but those that other PEs have flooded.
    Member,
    /// The circuit is the designated forwarder, and carries every frame.
    Forwarder,
    /// The segment's other PEs may not know of the circuit yet. No flooded frame is sent into it, and they are
    /// sent none from it.
    Joining,
}

/// One domain on one attachment: its VLAN there, and its [`Role`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Circuit(pub u32);

impl Circuit {
    /// Packs a VLAN and a role.
    pub const fn new(vlan: VlanId, role: Role) -> Self {
        Self((role as u32) << 12 | vlan.0)
    }

    /// The VLAN of the circuit's frames.
    #[inline(always)]
    pub const fn vlan(self) -> VlanId {
        VlanId(self.0 % VLAN_IDS as u32)
    }

    /// Whether the circuit has this role. One that does not exist is blocked.
    #[inline(always)]
    pub const fn is(self, role: Role) -> bool {
        self.0 >> 12 == role as u32
    }

    /// What the circuit may do.
    pub fn role(self) -> Role {
        let mut roles = [Role::Member, Role::Forwarder, Role::Joining].into_iter();
        roles.find(|&role| self.is(role)).unwrap_or(Role::Blocked)
    }
}

impl Value for Circuit {
    type Word = u16;

    #[inline(always)]
    fn from_bits(bits: u64) -> Self {
        Self(bits as u32)
    }

    #[inline(always)]
    fn to_bits(self) -> u64 {
        self.0.into()
    }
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
    /// The [`Span`] among which the domain's attachments are.
    pub attachments: Shared<u64>,
    /// The list of the tunnels that BUM traffic is flooded to.
    pub flood: Shared<PathListId>,
    /// The domain's Ethernet tag, as the first word of an election's [`subject`](crate::affinity::subject).
    pub tag: Shared<u32>,
    /// Non-zero if the agent learns from the domain's ARP and neighbour discovery.
    pub snoops: Shared<u32>,
    /// Non-zero if the agent answers the domain's router solicitations, or relays its DHCP.
    pub serves: Shared<u32>,
    /// The domain's circuit on each attachment.
    pub circuits: [Shared<Circuit>; MAX_PORTS as usize],
}

impl Domain {
    /// The domain's circuit on an attachment.
    #[inline(always)]
    pub fn circuit(&self, attachment: AttachmentId) -> Circuit {
        self.circuits[attachment.index() % MAX_PORTS as usize].get()
    }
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
    const ATTACHMENT_SHIFT: u32 = 33;

    /// Packs the path list of a MAC entry with its domain, and with the attachment that the host is on, if any.
    #[inline(always)]
    pub const fn new(
        domain: DomainId,
        list: PathListId,
        on: AttachmentId,
        is_learned: bool,
    ) -> Self {
        let on = (on.0.wrapping_add(1) as u64) << Self::ATTACHMENT_SHIFT;
        Self(
            list.0 as u64
                | if is_learned { Self::LEARNED } else { 0 }
                | on
                | (domain.0 as u64) << 48,
        )
    }

    /// The path list, if the MAC entry is of this domain.
    #[inline(always)]
    pub const fn path_list(self, domain: DomainId) -> Option<PathListId> {
        if self.0 >> 48 == domain.0 as u64 { Some(PathListId(self.0 as u32)) } else { None }
    }

    /// The attachment that the host is on, or else [`AttachmentId::NONE`].
    #[inline(always)]
    pub const fn attachment(self) -> AttachmentId {
        AttachmentId((((self.0 << 16) >> (16 + Self::ATTACHMENT_SHIFT)) as u32).wrapping_sub(1))
    }

    /// Whether this router has seen the MAC address on an attachment.
    pub const fn is_learned(self) -> bool {
        self.0 & Self::LEARNED != 0
    }

    /// Whether this router has seen the MAC address on this circuit.
    #[inline(always)]
    pub const fn is_learned_on(self, domain: DomainId, attachment: AttachmentId) -> bool {
        self.0 >> 32 == Self::new(domain, PathListId(0), attachment, true).0 >> 32
    }
}

/// An IP address in a domain; the key of the neighbour table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct NeighborKey {
    /// The address, as it lies in a packet. An IPv4 address is the first four bytes.
    pub address: [u64; 2],
    /// The domain.
    pub domain: DomainId,
    /// The address's IP version.
    pub version: u32,
}

/// A value of the neighbour table: a MAC address, its flags, and the domain once more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct NeighborEntry(pub u64);

impl NeighborEntry {
    /// This PE answers others' broadcast and multicast requests for the address.
    pub const PROXIED: u64 = 1 << 60;
    /// The address is this PE's own, and it answers every request.
    pub const OWN: u64 = 1 << 61;
    /// The address is a router's.
    pub const ROUTER: u64 = 1 << 62;
    /// This PE has heard the host itself say whether it is a router. Only the next agent reads this.
    pub const HEARD: u64 = 1 << 63;

    /// Packs a host with flags.
    pub const fn new(host: MacKey, flags: u64) -> Self {
        Self(host.0 | flags)
    }

    /// The MAC address and its domain.
    #[inline(always)]
    pub const fn host(self) -> MacKey {
        MacKey(self.0 << 4 >> 4)
    }

    /// Whether the entry has a flag such as [`Self::OWN`].
    #[inline(always)]
    pub const fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }
}

/// A key of the table of other PEs. For a VNI, the value is its [`Instance`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Membership(pub u64);

impl Membership {
    const CIRCUIT: u32 = 1 << 24;

    /// A VTEP may send with a VNI.
    #[inline(always)]
    pub const fn of_vni(vni: Vni, vtep: VtepId) -> Self {
        Self((vni.0 as u64) << 32 | vtep.0 as u64)
    }

    /// A VTEP has a circuit on the same segment, and floods into that itself.
    #[inline(always)]
    pub const fn of_circuit(attachment: AttachmentId, domain: DomainId, vtep: VtepId) -> Self {
        Self::of_vni(Vni(Self::CIRCUIT | (domain.0 * MAX_PORTS + attachment.0)), vtep)
    }

    /// The other PE's VTEP.
    pub const fn vtep(self) -> VtepId {
        VtepId(self.0 as u32)
    }

    /// The VNI, or else the circuit.
    pub const fn scope(self) -> Result<Vni, (AttachmentId, DomainId)> {
        let number = (self.0 >> 32) as u32;
        let Some(id) = number.checked_sub(Self::CIRCUIT) else { return Ok(Vni(number)) };
        Err((AttachmentId(id % MAX_PORTS), DomainId(id / MAX_PORTS)))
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
    /// Buckets that hold entries of the tunnel table, each of which names a host.
    pub const HOSTS: u64 = 6;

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

/// How to send to one VTEP with one VNI, or else a host that is a next hop. Only the MTU changes while the
/// entry is in use.
#[repr(C)]
pub struct Tunnel {
    /// For routed packets, the other router's MAC address. For a host, its [`MacKey`].
    pub router: Shared<u64>,
    /// The other PE's VTEP. A host has none.
    pub vtep: Shared<VtepId>,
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
    /// Answer a packet for the gateway; for UDP, the detail stands for the gateway's address.
    Answer,
    /// Find the host on a subnet; the detail is its domain.
    Resolve,
    /// Report that there is no route.
    Unreachable,
    /// Report that the TTL ended.
    Expired,
    /// Report that the packet is too big; the detail is the MTU.
    TooBig,
    /// Serve a host that asks its whole link: answer a router solicitation, or relay DHCP.
    Serve,
    /// Take a TCP segment for the gateway.
    Tcp,
}

impl NoticeKind {
    /// Every kind of notice, by its number.
    pub const ALL: [Self; 9] = [
        Self::Learn,
        Self::Snoop,
        Self::Answer,
        Self::Resolve,
        Self::Unreachable,
        Self::Expired,
        Self::TooBig,
        Self::Serve,
        Self::Tcp,
    ];
}

/// The most bytes of a frame that the agent is given.
pub const NOTICE_BYTES: usize = 1536;

/// The size of the ring to the agent.
pub const NOTICE_RING_BYTES: u32 = 1 << 21;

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
