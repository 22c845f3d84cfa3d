//! The tenants' maps. Those declared with one element are sized by the agent.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, RingBuf};
use weir_common::Shared;
use weir_common::id::{AttachmentId, DomainId, PathListId, PortId, TunnelId, VrfId, VtepId};
use weir_common::overlay::{
    Attachment, CELLS_PER_ROW, Domain, Instance, MacEntry, MacKey, Membership, NeighborEntry,
    NeighborKey, PathList, Placement, Port, Tunnel, Vrf,
};
use weir_common::trie::Target;

use crate::table::{PerCpu, Table};

#[map]
pub static ACCESS: Table<PortId, Port> = Table::new();

#[map]
pub static ATTACHMENTS: Table<AttachmentId, Attachment> = Table::new();

#[map]
pub static DOMAINS: Table<DomainId, Domain> = Table::new();

#[map]
pub static VRFS: Table<VrfId, Vrf> = Table::new();

#[map(name = "WAYS")]
pub static PATH_LISTS: Table<PathListId, Shared<u64>> = Table::new();

#[map]
pub static LISTS: Table<u32, [Shared<u32>; CELLS_PER_ROW as usize]> = Table::new();

#[map]
pub static TUNNELS: Table<TunnelId, Tunnel> = Table::new();

#[map(name = "STATIONS")]
pub static MAC_TABLE: HashMap<MacKey, MacEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static MEMBERS: HashMap<Membership, Instance> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// Packet mode's place in each path list.
#[map(name = "WAY_CURSORS")]
pub static PATH_LIST_CURSORS: PerCpu<PathListId, u32> = PerCpu::new(1);

/// Packet mode's place in the underlay's group, for each tunnel. With the group's own cursor, two
/// sequences of one length would fall into step, and each PE would be reached by one uplink alone.
#[map]
pub static TUNNEL_CURSORS: PerCpu<TunnelId, u32> = PerCpu::new(1);

/// The IPv6 address of each VTEP, as it lies in a packet.
#[map]
static VTEPS: Table<u32, [Shared<u64>; 2]> = Table::new();

/// The same the other way round.
#[map]
static VTEP_IDS: HashMap<[u64; 2], VtepId> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The addresses that this PE may answer ARP and neighbour solicitations for.
#[map]
pub static NEIGHBORS: HashMap<NeighborKey, NeighborEntry> =
    HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static NOTICES: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

/// Where the MAC table has an address.
#[inline(always)]
pub fn placement(key: MacKey) -> Option<Placement> {
    // SAFETY: the element is valid while the program runs.
    Some(Placement(unsafe { (&raw const (*MAC_TABLE.get_ptr(key)?).placement).read_volatile() }))
}

/// The IPv6 address of a VTEP.
#[inline(always)]
pub fn ipv6_address(vtep: VtepId) -> Option<[u64; 2]> {
    VTEPS.get(vtep.0.wrapping_sub(1)).map(|[high, low]| [high.get(), low.get()])
}

/// The VTEP that has an IPv6 address.
#[inline(always)]
pub fn vtep_at(address: [u64; 2]) -> Option<VtepId> {
    // SAFETY: the element is valid while the program runs.
    let vtep = unsafe { VTEP_IDS.get_ptr(address)?.read_volatile() };
    // The element may just have been reused for another key.
    let [high, low] = ipv6_address(vtep)?;
    (high == address[0] && low == address[1]).then_some(vtep)
}

/// The path list with this identifier, or else one that leads nowhere.
#[inline(always)]
pub fn path_list(id: PathListId) -> PathList {
    PathList(PATH_LISTS.get(id).map_or(0, |word| word.get()))
}

#[inline(always)]
pub fn cell(index: u32) -> Option<u32> {
    Some(LISTS.get(index / CELLS_PER_ROW)?[(index % CELLS_PER_ROW) as usize].get())
}

/// Looks up an IPv4 address, as it lies in a packet, in an IP-VRF.
#[inline(always)]
pub fn lookup_v4(vrf: VrfId, address: u32) -> Option<Target> {
    Some(crate::maps::lookup_v4(&VRFS.get(vrf)?.ipv4, u32::from_be(address)))
}

/// Looks up an IPv6 address, as it lies in a packet, in an IP-VRF.
#[inline(always)]
pub fn lookup_v6(vrf: VrfId, address: [u64; 2]) -> Option<Target> {
    Some(crate::maps::lookup_v6(&VRFS.get(vrf)?.ipv6, address))
}
