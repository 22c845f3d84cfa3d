//! The maps. Those declared with one element, `INDEX` aside, are sized by the agent.

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, PerCpuArray};
use weir_common::group::BucketRow;
use weir_common::next_hop::NextHop;
use weir_common::reason::Reason;
use weir_common::trie::Node;
use weir_common::wrapper::{LabelEntry, REPLICA_SLOTS};
use weir_common::{Index, MAX_PORTS, Settings, Shared, Traffic};

#[unsafe(no_mangle)]
pub static SETTINGS: Global<Settings> = Global::new(Settings {
    seed: 0,
    per_packet: 0,
    hash_flow_label: 0,
    log_packets: 0,
    takes_labels: 0,
    router_mac: 0,
    vtep: 0,
    vxlan_link: 0,
});

#[map]
pub static INDEX: Array<Index> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static NODES: Array<Node> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static GROUPS: Array<Shared<u64>> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static BUCKETS: Array<BucketRow> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static NEXT_HOPS: Array<NextHop> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static PORTS: DevMap = DevMap::with_max_entries(MAX_PORTS, 0);

#[map]
pub static LABELS: Array<LabelEntry> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The ports that copies leave through, each once for every copy that it may get.
#[map]
pub static REPLICAS: DevMap = DevMap::with_max_entries(REPLICA_SLOTS, 0);

/// For each port the last packet that it got a copy of, and how many it got before. Then the last
/// packet that was copied.
#[map]
pub static COPIES: PerCpuArray<[u16; 2]> = PerCpuArray::with_max_entries(MAX_PORTS + 1, 0);

/// Packet mode's place in each group.
#[map]
pub static CURSORS: PerCpuArray<u32> = PerCpuArray::with_max_entries(1, 0);

/// Traffic by next hop.
#[map]
pub static FORWARDED: PerCpuArray<Traffic> = PerCpuArray::with_max_entries(1, 0);

/// Packets by reason.
#[map]
pub static PASSED: PerCpuArray<u64> = PerCpuArray::with_max_entries(Reason::SLOTS, 0);

/// Changes this CPU's copy of an element.
#[inline(always)]
pub fn on_this_cpu<T, R>(
    map: &PerCpuArray<T>,
    index: u32,
    change: impl FnOnce(&mut T) -> R,
) -> Option<R> {
    // SAFETY: programs run with bottom halves off, so nothing else on this CPU touches the element.
    map.get_ptr_mut(index).map(|element| change(unsafe { &mut *element }))
}
