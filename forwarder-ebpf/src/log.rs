//! Debug logging through aya-log.
//!
//! The switch is a load-time constant, so with logging off the verifier removes each call. The
//! records are built out of line, where they claim none of the datapath's registers.

use aya_log_ebpf::debug;

use crate::hook::Hook;
use crate::maps::setting;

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

#[inline(always)]
pub fn forwarded(hook: impl Hook, length: u32, next_hop: u32) {
    #[inline(never)]
    fn record(interface: u32, length: u32, next_hop: u32) {
        debug!((), "interface {}: {} bytes to next hop {}", interface, length, next_hop);
    }
    if setting!(log_packets) != 0 {
        record(hook.link(), length, next_hop);
    }
}
