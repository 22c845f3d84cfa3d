//! Debug logging through aya-log.
//!
//! The switch is a load-time constant, so with logging off the verifier removes each call. The
//! records are built out of line, where they claim none of the datapath's registers.

use aya_ebpf::macros::map;
use aya_log_ebpf::debug;
use weir_common::id::{LinkIndex, NextHopIndex};
use weir_common::reason::ReasonCode;

use crate::hook::Hook;
use crate::settings::setting;
use crate::table::PerCpu;

/// The length and the next hop of the packet that this CPU has just forwarded.
#[map]
static UNLOGGED: PerCpu<u32, [u32; 2]> = PerCpu::new(1);

#[inline(always)]
pub fn punted(hook: impl Hook, reason: ReasonCode) {
    #[inline(never)]
    fn record(LinkIndex(interface): LinkIndex, ReasonCode(reason): ReasonCode) {
        debug!((), "interface {}: passed to the kernel, reason {}", interface, reason);
    }
    if setting!(log_packets) != 0 {
        record(hook.link(), reason);
    }
}

/// Notes a packet for [`flush`]. Far fewer of the verifier's paths lead there than here.
#[inline(always)]
pub fn forwarded(length: u32, next_hop: NextHopIndex) {
    if setting!(log_packets) != 0 {
        UNLOGGED.update(0, |slot| *slot = [length, next_hop.0]);
    }
}

/// Logs the packet that has been forwarded, if there is one.
#[inline(always)]
pub fn flush(hook: impl Hook) {
    #[inline(never)]
    fn record(LinkIndex(interface): LinkIndex) {
        if let Some([length @ (1..), next_hop]) = UNLOGGED.update(0, core::mem::take) {
            debug!((), "interface {}: {} bytes to next hop {}", interface, length, next_hop);
        }
    }
    if setting!(log_packets) != 0 {
        record(hook.link());
    }
}
