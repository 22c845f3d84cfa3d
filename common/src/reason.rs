//! Why a packet is left to the kernel or to tc, or is dropped.

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet is left to the kernel or to tc, or is dropped. Indexes the counters.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u32)]
        pub enum Reason {
            $(#[doc = $meaning] $variant,)*
        }

        impl Reason {
            /// Every reason, in counter order.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The counter's name.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The reason in words.
            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

reasons! {
    // First, so that zeroed memory is an empty trie.
    NoRoute "no-route" "no route covers the destination",
    Local "local" "the destination is this host",
    Multicast "multicast" "the destination is multicast or broadcast",
    Martian "martian" "an address may not be forwarded",
    Connected "connected" "the destination is on a connected subnet and not resolved",
    KernelRoute "kernel-route" "the route is one that only the kernel can follow",
    TableFull "table-full" "the route did not fit into the tables",
    NoLivePath "no-live-path" "every path of the route is down",
    OtherMac "other-mac" "the frame is addressed to another station",
    Vlan "vlan" "the frame has a VLAN tag",
    NotIp "not-ip" "the frame is neither IPv4 nor IPv6",
    Malformed "malformed" "the packet is cut short or its header is invalid",
    Options "options" "the packet has IPv4 options or an IPv6 hop-by-hop header",
    TtlExpired "ttl-expired" "the TTL or hop limit ends here",
    Mtu "mtu" "the packet is too big for the egress port",
    Unresolved "unresolved" "the next hop's MAC address is not known",
    NoRedirect "no-redirect" "XDP could not send to the chosen member, and left the packet to tc",
    Labelled "labelled" "the frame has labels, and the port does not take them",
    UnknownLabel "unknown-label" "the label is not one that this router gave out",
    NoEncapsulation "no-wrap" "the packet could not be encapsulated, and was dropped",
    NoCopy "no-copy" "a copy was too big for its leg or had no MAC address, and was dropped",
    Flood "flood" "a tenant's frame has to be flooded",
    Discovery "discovery" "a tenant's frame is ARP or neighbour discovery, and a gateway reads it",
    Gateway "gateway" "a tenant's packet went to the agent, to be answered or to find its host",
    UnknownTunnel "unknown-tunnel" "the VTEP is not known in that VNI, and the packet was dropped",
    Filtered "filtered" "a tenant's frame was dropped by split horizon, or on a port that stands by",
    Invalid "invalid" "a tenant's frame was malformed or not one to forward, and was dropped",
    Undeliverable "undeliverable" "a tenant's packet had no live path or was too big, and was dropped",
    Offloaded "offloaded" "the sender may have left a checksum unfinished, so XDP left the packet to tc",
    Announced "announced" "this router announces the destination, and has no route to it",
    Ipsec "ipsec" "an IPsec policy may cover the packet",
    RoutingRule "routing-rule" "an `ip rule` may route the packet by another table",
    ForwardingOff "forwarding-off" "a sysctl turns forwarding off for the port that the packet came by",
    ReversePath "reverse-path" "the source may fail the port's rp_filter",
    RuleKernel "rule-kernel" "a forwarding rule gives the packet to the kernel",
    RuleDrop "rule-drop" "a forwarding rule dropped the packet",
    Stripped "stripped" "the frame may have lost its VLAN tag as the offload went off, and was dropped",
    Refused "refused" "the egress driver refused the redirected frame, which was dropped",
    UnknownVlan "unknown-vlan" "no tenant has the frame's VLAN on that port, and the frame was dropped",
}

impl Reason {
    /// The number of counters. Reasons can be added below it without changing any layout.
    pub const SLOTS: u32 = 64;
}

/// A [`Reason`] by its number, as the datapath finds it in a table and counts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct ReasonCode(pub u32);

impl ReasonCode {
    /// The value of a field that names no reason.
    pub const NONE: Self = Self(u32::MAX);

    /// The reason with this number.
    pub fn reason(self) -> Option<Reason> {
        Reason::ALL.get(self.0 as usize).copied()
    }
}

impl From<Reason> for ReasonCode {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self(reason as u32)
    }
}

impl PartialEq<Reason> for ReasonCode {
    #[inline(always)]
    fn eq(&self, reason: &Reason) -> bool {
        self.0 == *reason as u32
    }
}
