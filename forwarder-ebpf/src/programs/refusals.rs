//! Counting the redirected frames that a driver refuses.
//!
//! A frame leaves after the XDP program has returned, so only the kernel's tracepoints tell of that.
//! They fire for the devices of every network namespace.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use weir_common::id::{LinkIndex, PortId};
use weir_common::reason::Reason;

use crate::maps::BY_REASON;
use crate::settings::setting;
use crate::table::PerCpu;

/// For each device that XDP sends on, the port that its refusals count against.
#[map]
static SENDERS: HashMap<LinkIndex, PortId> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
static REFUSED: PerCpu<PortId, u64> = PerCpu::new(1);

/// The arguments of `xdp_devmap_xmit`, which follows each batch that a driver is given.
#[repr(C)]
pub struct Batch {
    _from: u64,
    to: u64,
    _sent: u64,
    dropped: u64,
}

/// The arguments of `xdp_redirect_err`, for a frame that never got into a batch.
#[repr(C)]
pub struct Failure {
    from: u64,
    _program: u64,
    /// The entry of a device map, which starts with its device; or null without a map.
    entry: u64,
    _error: u64,
    map_type: u64,
    _map: u64,
    /// The device's index, if no map was used.
    index: u64,
}

const NO_MAP: u32 = 0;
const DEVICE_MAP: u32 = 14;

#[inline(always)]
pub fn batch(batch: &Batch) -> Option<()> {
    let dropped = Some(batch.dropped as u32).filter(|&dropped| dropped != 0)?;
    count(batch.to, index_of(batch.to)?, dropped)
}

#[inline(always)]
pub fn failure(failure: &Failure) -> Option<()> {
    let index = match failure.map_type as u32 {
        NO_MAP => LinkIndex(failure.index as u32),
        DEVICE_MAP => index_of(read(failure.entry)?)?,
        _ => return None,
    };
    count(failure.from, index, 1)
}

#[inline(always)]
fn read<T>(address: u64) -> Option<T> {
    // SAFETY: the helper fails for a bad address, and only integers are read.
    unsafe { bpf_probe_read_kernel(address as *const T) }.ok()
}

#[inline(always)]
fn index_of(device: u64) -> Option<LinkIndex> {
    read(device + u64::from(setting!(devices.index_at)))
}

/// Counts frames against an interface, if `device` is in this network namespace.
#[inline(always)]
fn count(device: u64, index: LinkIndex, frames: u32) -> Option<()> {
    let namespace: u64 = read(device + u64::from(setting!(devices.namespace_at)))?;
    let cookie: u64 = read(namespace + u64::from(setting!(devices.cookie_at)))?;
    // SAFETY: the element is valid while the program runs.
    let port = unsafe { SENDERS.get(index) }.filter(|_| cookie == setting!(devices.namespace))?;
    REFUSED.update(*port, |count| *count += u64::from(frames));
    BY_REASON.update(Reason::Refused as u32, |count| *count += u64::from(frames))
}
