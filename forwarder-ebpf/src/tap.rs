//! Copying frames to the agent, for `weir capture` and for sFlow.
//!
//! A capture brackets a frame's course through a hook. The start keeps the frame as it came, the steps
//! between note what they decide, and the end hands both over. Each is behind a gate.

use core::ptr::{from_mut, from_ref};

use aya_ebpf::helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns, bpf_ringbuf_output};
use aya_ebpf::macros::map;
use aya_ebpf::maps::RingBuf;
use weir_common::id::{GroupId, LinkIndex, NextHopIndex, PortId};
use weir_common::reason::ReasonCode;
use weir_common::tap::{
    CAPTURED_BYTES, Capture, Copied, Fate, LOST_CAPTURES, LOST_SAMPLES, Record, SAMPLED_BYTES,
};

use crate::frame::bounded;
use crate::hook::Hook;
use crate::settings::{CAPTURE_GATE, setting};
use crate::table::{PerCpu, Table};
use crate::{key, log};

/// The agent polls the rings, so that no packet pays for waking it.
const NO_WAKEUP: u64 = 1;

#[map]
static CAPTURE: Table<u32, Capture> = Table::new();

/// The frame that this CPU is working on.
#[map(name = "AT_HAND")]
static CURRENT: PerCpu<u32, Copied<CAPTURED_BYTES>> = PerCpu::new(1);

#[map]
static CAPTURED: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

#[map]
static SAMPLED: RingBuf = RingBuf::with_byte_size(1 << 12, 0);

#[map]
static LOST: PerCpu<u32, u64> = PerCpu::new(2);

/// Begins with a frame that has arrived on this port.
#[inline(always)]
pub fn begin(hook: impl Hook, port: impl Fn() -> PortId) {
    if setting!(sflow_threshold) != 0 {
        CURRENT.update(0, |current| current.record.port = port());
    }
    if CAPTURE_GATE.get() != 0 {
        keep(hook, port());
    }
}

/// Says that the next samples are of the host's own packets.
#[inline(always)]
pub fn begin_own() {
    if setting!(sflow_threshold) != 0 {
        CURRENT.update(0, |current| current.record.port = PortId::NONE);
    }
}

/// Notes something about the frame that has been begun with.
#[inline(always)]
pub fn note(change: impl FnOnce(&mut Record)) {
    if CAPTURE_GATE.get() != 0 {
        CURRENT.update(0, |current| change(&mut current.record));
    }
}

/// Ends with the frame that has been begun with, and returns its verdict.
#[inline(always)]
pub fn end(hook: impl Hook, verdict: u32) -> u32 {
    log::flush(hook);
    if CAPTURE_GATE.get() != 0 {
        hand_over(hook, verdict);
    }
    verdict
}

#[inline(never)]
fn keep<H: Hook>(hook: H, port: PortId) {
    let Some((capture, current)) = CAPTURE.get(0).zip(CURRENT.element(0)) else { return };
    current.record.serial = 0;
    // SAFETY: the helper has no arguments.
    if unsafe { bpf_ktime_get_coarse_ns() } > capture.lapses_at.get() {
        return CAPTURE_GATE.set(0);
    }
    if key::of(hook.frame(), PortId(0), 0).is_some_and(|key| capture.accepts(key)) {
        current.record = record(hook, port);
        current.record.serial = capture.serial.get();
        if [PortId::NONE, port].contains(&capture.port.get()) {
            copy(hook, current, capture.snap_length.get());
        }
    }
}

#[inline(never)]
fn hand_over(hook: impl Hook, verdict: u32) {
    let Some((capture, current)) = CAPTURE.get(0).zip(CURRENT.element(0)) else { return };
    if let Some(fate) = hook.fate(verdict).filter(|_| current.record.serial != 0) {
        current.record.fate = fate as u16;
        output(&CAPTURED, current, LOST_CAPTURES);
        let link = current.record.link;
        if fate == Fate::Sent && link != LinkIndex::NONE && link == capture.link.get() {
            current.record.is_departure = 1;
            copy(hook, current, capture.snap_length.get());
            output(&CAPTURED, current, LOST_CAPTURES);
        }
    }
    current.record.serial = 0;
}

/// Hands the start of a frame to the agent for sFlow, before the frame is rewritten.
#[inline(never)]
pub fn sample(hook: impl Hook, group: GroupId, next_hop: NextHopIndex) {
    let Some(port) = CURRENT.update(0, |current| current.record.port) else { return };
    let Some(mut entry) = SAMPLED.reserve::<Copied<SAMPLED_BYTES>>(0) else {
        LOST.update(LOST_SAMPLES, |count| *count += 1);
        return;
    };
    // SAFETY: the entry is the program's until it is submitted, and any bytes are valid in it.
    let copied = unsafe { &mut *entry.as_mut_ptr() };
    copied.record = Record { group, next_hop, ..record(hook, port) };
    copy(hook, copied, SAMPLED_BYTES as u32);
    entry.submit(NO_WAKEUP);
}

#[inline(always)]
fn record<H: Hook>(hook: H, port: PortId) -> Record {
    Record {
        // SAFETY: the helper has no arguments.
        time: unsafe { bpf_ktime_get_ns() },
        serial: 0,
        port,
        link: LinkIndex::NONE,
        next_hop: NextHopIndex::NONE,
        group: GroupId::NONE,
        reason: ReasonCode::NONE,
        length: 0,
        copied: 0,
        packets: hook.packets() as u16,
        fate: Fate::Sent as u16,
        is_xdp: H::IS_XDP.into(),
        is_departure: 0,
    }
}

#[inline(always)]
fn copy<const BYTES: usize>(hook: impl Hook, to: &mut Copied<BYTES>, most: u32) {
    to.record.length = hook.length();
    let count = bounded(to.record.length.min(most), BYTES);
    // SAFETY: the array has room for that many bytes.
    let load = |&count: &u32| unsafe { hook.load(0, to.frame.as_mut_ptr(), count) } == 0;
    to.record.copied = count.filter(load).unwrap_or(0);
}

/// Does nothing for a record without bytes.
#[inline(always)]
fn output(ring: &RingBuf, from: &mut Copied<CAPTURED_BYTES>, lost: u32) {
    let Some(count) = bounded(from.record.copied, CAPTURED_BYTES) else { return };
    let size = size_of::<Record>() as u64 + u64::from(count);
    // SAFETY: a map's address is that of its definition, and the element is at least that long.
    if unsafe { bpf_ringbuf_output(from_ref(ring) as _, from_mut(from).cast(), size, NO_WAKEUP) }
        != 0
    {
        LOST.update(lost, |count| *count += 1);
    }
}
