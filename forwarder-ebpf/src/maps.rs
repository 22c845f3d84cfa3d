//! The maps. Those declared with one element, `INDEX` aside, are sized by the agent.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, HashMap, PerCpuArray};
use weir_common::group::BucketRow;
use weir_common::next_hop::NextHop;
use weir_common::port::{DRAIN_SLOTS, Ingress, Inlet, Outlet, Tag};
use weir_common::reason::Reason;
use weir_common::screen::Screen;
use weir_common::trie::Node;
use weir_common::wrapper::{LabelEntry, REPLICA_SLOTS};
use weir_common::{Index, MAX_PORTS, Settings, Shared, Traffic, sample};

/// The agent replaces it before it loads the program.
#[unsafe(no_mangle)]
// SAFETY: the structure is integers.
pub static SETTINGS: Settings = unsafe { core::mem::zeroed() };

/// Reads one setting, in a way that the compiler cannot take for zero.
macro_rules! setting {
    ($($field:ident).+) => {
        $crate::maps::opaque(&$crate::maps::SETTINGS.$($field).+)
    };
}

pub(crate) use setting;

// The agent opens and shuts these gates while the programs run. Each is a map of its own, which a
// program reads with one load and no lookup.

/// Open while the screen has anything to check.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.screen")]
pub static SCREEN_GATE: Shared<u32> = Shared::new(0);

/// Open while a capture runs.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.capture")]
pub static CAPTURE_GATE: Shared<u32> = Shared::new(0);

#[inline(always)]
pub fn opaque<T: Copy>(value: &T) -> T {
    // SAFETY: the pointer comes from a reference.
    unsafe { (&raw const *value).read_volatile() }
}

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
pub static SCREEN: Array<Screen> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For each group, a bit for each of the first 64 ports that it leads through.
#[map]
pub static GROUP_PORTS: Array<u64> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static PORTS: DevMap = DevMap::with_max_entries(MAX_PORTS, 0);

/// For each [`Inlet`] its [`Ingress`], and then the key again.
#[map]
static INLETS: HashMap<u64, [u64; 2]> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static OUTLETS: Array<Outlet> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// For each device, until when its ring may hold frames that have lost their tags, or zero.
#[map]
pub static DRAINING: Array<u64> = Array::with_max_entries(DRAIN_SLOTS, BPF_F_MMAPABLE);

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

/// The words of [`Flowlet`](weir_common::steering::Flowlet)s.
#[map]
pub static FLOWLETS: Array<u64> = Array::with_max_entries(1, 0);

/// The bytes that each port has been given to send.
#[map]
pub static LOAD: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// Traffic by next hop.
#[map]
pub static FORWARDED: PerCpuArray<Traffic> = PerCpuArray::with_max_entries(1, 0);

/// The latest sampled packets.
#[map]
pub static SAMPLES: PerCpuArray<sample::Ring> = PerCpuArray::with_max_entries(1, 0);

/// Packets by reason.
#[map]
pub static PASSED: PerCpuArray<u64> = PerCpuArray::with_max_entries(Reason::SLOTS, 0);

/// The port that frames with this tag on this interface are for.
#[inline(always)]
pub fn ingress(link: u32, tag: Tag) -> Option<Ingress> {
    let key = Inlet::new(link, tag).0;
    // SAFETY: the element is valid while the program runs.
    let [ingress, own_key] = unsafe { &*INLETS.get_ptr(key)? };
    // The element may just have been reused for another key.
    Some(Ingress(opaque(ingress))).filter(|_| opaque(own_key) == key)
}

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
