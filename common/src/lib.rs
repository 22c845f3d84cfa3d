//! What the agent and the XDP program must agree on: the layout of each map, the flow hash and
//! the walk through the tables. Both compile this code, so they cannot drift apart.
//!
//! A packet takes three steps, each an array index:
//!
//! ```text
//! address -> trie -> next-hop group -> bucket -> next hop
//! ```
//!
//! Everything that changes while packets flow is one aligned atomic word. The agent writes a new
//! structure where no packet can reach it, and then switches the word that points to it.
#![no_std]

pub mod affinity;
pub mod classifier;
pub mod encapsulation;
pub mod flow;
pub mod group;
pub mod id;
pub mod next_hop;
pub mod overlay;
pub mod port;
pub mod reason;
pub mod sample;
pub mod screen;
mod shared;
pub mod steering;
pub mod tap;
pub mod trie;

use id::{LinkIndex, PortId, VtepId};
pub use shared::{Shared, Value};
use steering::{Steering, TableOffsets};

/// The version of everything that one agent leaves in pinned maps for the next: their layouts and
/// meanings, and the flow hash.
pub const LAYOUT_VERSION: u32 = 2;

/// XDP finds a device by the low bits of its index. Of devices that share those, one runs XDP.
pub const INGRESS_SLOTS: usize = 1 << 16;

/// The size of the device map.
pub const MAX_PORTS: u32 = 1 << 10;

/// The fixed-size tables, kept in one map element so that a packet pays for one lookup.
#[repr(C)]
pub struct Index {
    /// An [`ingress_word`] for each device that runs XDP, at its [`ingress_slot`]. With zero, XDP
    /// leaves the device's untagged frames to tc.
    pub ingress: [Shared<u64>; INGRESS_SLOTS],
    /// Non-zero for each port that takes labelled packets, at its [`ingress_slot`].
    pub takes_labels: [Shared<u16>; INGRESS_SLOTS],
    /// The port of each device, at the device's [`ingress_slot`].
    pub ports: [Shared<PortId, u16>; INGRESS_SLOTS],
    /// The rules that choose a mode.
    pub rules: [steering::Rule; steering::MAX_RULES],
    /// The top of the IPv4 trie.
    pub ipv4: trie::Root,
    /// The top of the IPv6 trie.
    pub ipv6: trie::Root,
}

/// Where a port's word lives in [`Index::ingress`].
#[inline(always)]
pub const fn ingress_slot(link: LinkIndex) -> usize {
    link.index() % INGRESS_SLOTS
}

/// The word of a port whose MAC address is the low six bytes of `mac`. Never zero.
#[inline(always)]
pub const fn ingress_word(mac: u64) -> u64 {
    mac | 0xffff << 48
}

/// Fixed when the program loads, so the verifier removes the branches that are not taken.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Settings {
    /// Keys the flow hash.
    pub seed: u64,
    /// The MAC address that other PEs route to.
    pub router_mac: u64,
    /// This router's VTEP address as it lies in a packet, if that is of IPv6.
    pub vtep_ipv6: [u64; 2],
    /// Non-zero if it is.
    pub has_ipv6_vtep: u32,
    /// Non-zero if VXLAN over IPv6 gets a UDP checksum.
    pub sums_vxlan: u32,
    /// This router's VTEP, if it has tenants.
    pub vtep: VtepId,
    /// This router's VXLAN device.
    pub vxlan_link: LinkIndex,
    /// The device that segments packets for tc, if there is one.
    pub segmenter_link: LinkIndex,
    /// Where the per-mode bucket tables are in the group table.
    pub offsets: TableOffsets,
    /// The pause that ends a flowlet, in steps of its clock.
    pub flowlet_gap: u32,
    /// The size of the flowlet table.
    pub flowlets: u32,
    /// The mode where no rule applies.
    pub steering: Steering,
    /// How many of [`Index::rules`] are in use.
    pub rules: u16,
    /// Non-zero to hash the IPv6 flow label.
    pub hash_flow_label: u16,
    /// Non-zero to hash RoCE's destination queue pair.
    pub hash_queue_pair: u16,
    /// Non-zero to log what becomes of each packet.
    pub log_packets: u16,
    /// Non-zero if any port takes labelled packets.
    pub takes_labels: u16,
    /// Non-zero to count the bytes that each port sends.
    pub measures_load: u16,
    /// Non-zero to spread the host's own packets.
    pub steers_host: u16,
    /// The TCP port of this router's BGP.
    pub bgp_port: u16,
    /// Non-zero if a forwarded IPv4 packet's priority follows from its type of service.
    pub sets_priority: u16,
    /// Non-zero if any rule has an action.
    pub actions: u32,
    /// The [`sample::threshold`] of sFlow's rate; zero without sFlow.
    pub sflow_threshold: u64,
    /// How to tell this host's devices in the kernel's tracepoints.
    pub devices: Devices,
}

/// Where the running kernel keeps what identifies a device, in bytes.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Devices {
    /// The cookie of this network namespace; zero if the offsets are not known.
    pub namespace: u64,
    /// The offset of `ifindex` in a `net_device`.
    pub index_at: u16,
    /// The offset of `nd_net` in a `net_device`.
    pub namespace_at: u16,
    /// The offset of `net_cookie` in a `net`.
    pub cookie_at: u32,
}

/// Stands in the object file for a call to `bpf_xdp_metadata_rx_vlan_tag`. aya cannot link kernel
/// functions, so the agent replaces a call to this helper number before it loads the program.
pub const VLAN_TAG_PLACEHOLDER: i32 = 0x7fff_0001;

/// Stands for `bpf_xdp_metadata_rx_timestamp`, which on a veth succeeds only for a packet that
/// the other end's kernel has sent, and not for one that XDP has redirected.
pub const TIMESTAMP_PLACEHOLDER: i32 = 0x7fff_0002;

/// Stands for a function that the agent assembles. Its result is positive while the frame's
/// device strips VLAN tags that it cannot report, and zero while it does not.
pub const STRIPPING_PLACEHOLDER: i32 = 0x7fff_0003;

/// Traffic that one CPU sent to one next hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Traffic {
    /// The number of packets.
    pub packets: u64,
    /// Bytes of IP header and payload.
    pub bytes: u64,
}
