//! Debug logging through aya-log.
//!
//! The switch is a load-time constant, so with logging off the verifier removes each call. The
//! records are built out of line, where they claim none of the datapath's registers.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_log_ebpf::debug;

use crate::hook::Hook;
use crate::maps::{on_this_cpu, setting};

/// The length and the next hop of the packet that this CPU has just forwarded.
#[map]
static UNLOGGED: PerCpuArray<[u32; 2]> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn passed(hook: impl Hook, reason: u32) {
    #[inline(never)]
    fn record(interface: u32, reason: u32) {
        debug!((), "interface {}: passed to the kernel, reason {}", interface, reason);
    }
    if setting!(log_packets) != 0 {
        record(hook.link(), reason);
    }
}

/// Notes a packet for [`flush`]. Far fewer of the verifier's paths lead there than here.
#[inline(always)]
pub fn forwarded(length: u32, next_hop: u32) {
    if setting!(log_packets) != 0 {
        on_this_cpu(&UNLOGGED, 0, |slot| *slot = [length, next_hop]);
    }
}

/// Logs the packet that has been forwarded, if there is one.
#[inline(always)]
pub fn flush(hook: impl Hook) {
    #[inline(never)]
    fn record(interface: u32) {
        if let Some([length @ (1..), next_hop]) = on_this_cpu(&UNLOGGED, 0, core::mem::take) {
            debug!((), "interface {}: {} bytes to next hop {}", interface, length, next_hop);
        }
    }
    if setting!(log_packets) != 0 {
        record(hook.link());
    }
}
