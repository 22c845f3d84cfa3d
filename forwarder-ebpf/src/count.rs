//! Counting packets: by reason, by next hop, by next-hop group and by port.

use weir_common::id::{GroupId, NextHopIndex, PortId};
use weir_common::reason::ReasonCode;
use weir_common::sample::{self, Sample};

use crate::hook::Hook;
use crate::maps::{BY_REASON, FORWARDED, LOAD, SAMPLES};
use crate::settings::setting;
use crate::tap;

/// Counts a frame as dropped, and returns the verdict that drops it.
#[inline(always)]
pub fn dropped<H: Hook>(hook: H, reason: impl Into<ReasonCode>) -> u32 {
    self::reason(hook, reason.into());
    H::DROP
}

/// Counts a frame that is punted or dropped.
#[inline(always)]
pub fn reason(hook: impl Hook, reason: ReasonCode) {
    BY_REASON.update(reason.0, |count| *count += u64::from(hook.packets()));
    tap::note(|record| record.reason = reason);
}

/// Counts a buffer of so many packets against its next hop, and now and then against its group.
#[inline(always)]
pub fn forwarded(
    hook: impl Hook,
    group: GroupId,
    next_hop: NextHopIndex,
    length: u32,
    packets: u32,
) {
    let Some(number) = copy(next_hop, length, packets) else { return };
    // Each next hop has a stretch of the draws to itself, or none would have its first packets sampled.
    let draw = sample::draw(number + u64::from(next_hop.0 << 16));
    if draw < sample::threshold(sample::ONE_IN) {
        SAMPLES.update(0, |ring| ring.push(Sample::new(group, next_hop, length)));
        if setting!(sflow_threshold) != 0 && u64::from(draw) < setting!(sflow_threshold) {
            tap::sample(hook, group, next_hop);
        }
    }
}

/// Counts a buffer against its next hop alone, and returns its number there.
#[inline(always)]
pub fn copy(next_hop: NextHopIndex, length: u32, packets: u32) -> Option<u64> {
    FORWARDED.update(next_hop, |traffic| {
        traffic.packets += u64::from(packets);
        traffic.bytes += u64::from(length);
        traffic.packets
    })
}

/// Counts bytes on the wire against a port.
#[inline(always)]
pub fn load(port: PortId, bytes: u32) {
    if setting!(measures_load) != 0 {
        LOAD.update(port, |load| *load += u64::from(bytes));
    }
}
