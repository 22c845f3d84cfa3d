//! The tenants' maps. Those declared with one element are sized by the agent.

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, PerCpuArray, RingBuf};
use weir_common::Shared;
use weir_common::overlay::{
    Attachment, CELLS_PER_ROW, Domain, MacEntry, PathList, Port, Tunnel, Vrf, VrfId,
};
use weir_common::trie::Entry;

use crate::maps::NODES;

/// What has been told to the agent in one tick.
#[repr(C)]
pub struct Budget {
    pub tick: u32,
    pub spent: u32,
    pub last: u64,
}

#[map]
pub static ACCESS: Array<Port> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static ATTACHMENTS: Array<Attachment> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static DOMAINS: Array<Domain> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static VRFS: Array<Vrf> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static WAYS: Array<Shared<u64>> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static LISTS: Array<[Shared<u32>; CELLS_PER_ROW as usize]> =
    Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static TUNNELS: Array<Tunnel> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static STATIONS: HashMap<u64, MacEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static MEMBERS: HashMap<u64, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// Packet mode's place in each way.
#[map]
pub static WAY_CURSORS: PerCpuArray<u32> = PerCpuArray::with_max_entries(1, 0);

/// Its place in the underlay's group, for each tunnel. With the group's own cursor, two sequences
/// of one length would fall into step, and each PE would be reached by one uplink alone.
#[map]
pub static TUNNEL_CURSORS: PerCpuArray<u32> = PerCpuArray::with_max_entries(1, 0);

/// Two for each attachment, and two for all tunnels.
#[map]
pub static BUDGETS: PerCpuArray<Budget> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static NOTICES: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

/// A way; one that leads nowhere if there is none.
#[inline(always)]
pub fn way(id: u32) -> PathList {
    PathList(WAYS.get(id).map_or(0, |word| word.get()))
}

#[inline(always)]
pub fn cell(index: u32) -> Option<u32> {
    Some(LISTS.get(index / CELLS_PER_ROW)?[(index % CELLS_PER_ROW) as usize].get())
}

/// Looks up an address as it lies in a packet.
#[inline(always)]
pub fn lookup_v4(vrf: VrfId, address: u32) -> Option<Entry> {
    Some(VRFS.get(vrf.0)?.ipv4.lookup_v4(u32::from_be(address), |node| NODES.get(node)))
}

#[inline(always)]
pub fn lookup_v6(vrf: VrfId, [high, low]: [u64; 2]) -> Option<Entry> {
    Some(
        VRFS.get(vrf.0)?
            .ipv6
            .lookup_v6([u64::from_be(high), u64::from_be(low)], |node| NODES.get(node)),
    )
}
