//! The maps. Those declared with one element, `INDEX` aside, are sized by the agent.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, HashMap};
use weir_common::encapsulation::{LabelEntry, REPLICA_SLOTS};
use weir_common::group::BucketRow;
use weir_common::id::{GroupId, Label, LinkIndex, NextHopIndex, NodeId, PortId};
use weir_common::next_hop::NextHop;
use weir_common::port::{DRAIN_SLOTS, Ingress, IngressKey, StackedPort, Tag};
use weir_common::reason::Reason;
use weir_common::screen::Screen;
use weir_common::trie::{Node, Root, Target};
use weir_common::{Index, MAX_PORTS, Shared, Traffic, sample};

use crate::frame::opaque;
use crate::table::{PerCpu, Table};

#[map]
pub static INDEX: Table<u32, Index> = Table::new();

#[map]
pub static NODES: Table<NodeId, Node> = Table::new();

#[map]
pub static GROUPS: Table<GroupId, Shared<u64>> = Table::new();

#[map]
pub static BUCKETS: Table<u32, BucketRow> = Table::new();

#[map]
pub static NEXT_HOPS: Table<NextHopIndex, NextHop> = Table::new();

#[map]
pub static SCREEN: Table<u32, Screen> = Table::new();

/// For each group, a bit for each of the first 64 ports that it leads through.
#[map]
pub static GROUP_PORTS: Table<GroupId, u64> = Table::new();

#[map]
pub static PORTS: DevMap = DevMap::with_max_entries(MAX_PORTS, 0);

/// For each [`IngressKey`] its [`Ingress`], and then the key again.
#[map]
static INLETS: HashMap<IngressKey, [u64; 2]> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static OUTLETS: Table<PortId, StackedPort> = Table::new();

/// For each device, until when its ring may hold frames that have lost their tags, or zero.
#[map]
pub static DRAINING: Array<u64> = Array::with_max_entries(DRAIN_SLOTS, BPF_F_MMAPABLE);

#[map]
pub static LABELS: Table<Label, LabelEntry> = Table::new();

/// The ports that copies leave through, each once for every copy that it may get.
#[map]
pub static REPLICAS: DevMap = DevMap::with_max_entries(REPLICA_SLOTS, 0);

/// For each port the last packet that it got a copy of, and how many it got before. Then the last
/// packet that was copied.
#[map]
pub static COPIES: PerCpu<PortId, [u16; 2]> = PerCpu::new(MAX_PORTS + 1);

/// Packet mode's place in each group.
#[map]
pub static CURSORS: PerCpu<GroupId, u32> = PerCpu::new(1);

/// The words of [`Flowlet`](weir_common::steering::Flowlet)s.
#[map]
pub static FLOWLETS: Array<u64> = Array::with_max_entries(1, 0);

/// The bytes that each port has been given to send.
#[map]
pub static LOAD: PerCpu<PortId, u64> = PerCpu::new(1);

/// Traffic by next hop.
#[map]
pub static FORWARDED: PerCpu<NextHopIndex, Traffic> = PerCpu::new(1);

/// The latest sampled packets.
#[map]
pub static SAMPLES: PerCpu<u32, sample::Ring> = PerCpu::new(1);

/// Punted and dropped packets, by reason.
#[map(name = "PASSED")]
pub static BY_REASON: PerCpu<u32, u64> = PerCpu::new(Reason::SLOTS);

/// The port that frames with this tag on this interface are for.
#[inline(always)]
pub fn ingress(link: LinkIndex, tag: Tag) -> Option<Ingress> {
    let key = IngressKey::new(link, tag);
    // SAFETY: the element is valid while the program runs.
    let [ingress, own_key] = unsafe { &*INLETS.get_ptr(key)? };
    // The element may just have been reused for another key.
    Some(Ingress(opaque(ingress))).filter(|_| opaque(own_key) == key.0)
}

/// Looks up an IPv4 address, given in the host's order.
#[inline(always)]
pub fn lookup_v4(root: &Root, address: u32) -> Target {
    root.lookup_v4(address, |node| NODES.get(node)).target()
}

/// Looks up an IPv6 address, given as its halves lie in a packet.
#[inline(always)]
pub fn lookup_v6(root: &Root, [high, low]: [u64; 2]) -> Target {
    root.lookup_v6([u64::from_be(high), u64::from_be(low)], |node| NODES.get(node)).target()
}
