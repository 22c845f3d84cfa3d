//! Copying frames to the agent, for `weir capture` and for sFlow.
//!
//! A capture brackets a frame's way through a hook. The start keeps the frame as it came, the steps
//! between note what they decide, and the end hands both over. Each is behind a gate.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns, bpf_ringbuf_output};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use weir_common::group::GroupId;
use weir_common::tap::{
    CAPTURED_BYTES, Capture, Copied, Fate, LOST_CAPTURES, LOST_SAMPLES, NONE, Record, SAMPLED_BYTES,
};

use crate::frame::bounded;
use crate::hook::Hook;
use crate::maps::{CAPTURE_GATE, on_this_cpu, setting};
use crate::{key, log};

/// The agent polls the rings, so that no packet pays for waking it.
const NO_WAKEUP: u64 = 1;

#[map]
static CAPTURE: Array<Capture> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The frame that this CPU is working on.
#[map]
static AT_HAND: PerCpuArray<Copied<CAPTURED_BYTES>> = PerCpuArray::with_max_entries(1, 0);

#[map]
static CAPTURED: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

#[map]
static SAMPLED: RingBuf = RingBuf::with_byte_size(1 << 12, 0);

#[map]
static LOST: PerCpuArray<u64> = PerCpuArray::with_max_entries(2, 0);

/// Begins with a frame that has arrived on the port with this number.
#[inline(always)]
pub fn begin(hook: impl Hook, port: impl Fn() -> u32) {
    if setting!(sflow_threshold) != 0 {
        on_this_cpu(&AT_HAND, 0, |at_hand| at_hand.record.port = port());
    }
    if CAPTURE_GATE.get() != 0 {
        keep(hook, port());
    }
}

/// Says that the next samples are of the host's own packets.
#[inline(always)]
pub fn begin_own() {
    if setting!(sflow_threshold) != 0 {
        on_this_cpu(&AT_HAND, 0, |at_hand| at_hand.record.port = NONE);
    }
}

/// Notes something about the frame that has been begun with.
#[inline(always)]
pub fn note(change: impl FnOnce(&mut Record)) {
    if CAPTURE_GATE.get() != 0 {
        on_this_cpu(&AT_HAND, 0, |at_hand| change(&mut at_hand.record));
    }
}

/// Ends with that frame, and returns its verdict.
#[inline(always)]
pub fn end(hook: impl Hook, verdict: u32) -> u32 {
    log::flush(hook);
    if CAPTURE_GATE.get() != 0 {
        hand_over(hook, verdict);
    }
    verdict
}

#[inline(never)]
fn keep<H: Hook>(hook: H, port: u32) {
    let (Some(capture), Some(at_hand)) = (CAPTURE.get(0), at_hand()) else { return };
    at_hand.record.serial = 0;
    // SAFETY: the helper has no arguments.
    if unsafe { bpf_ktime_get_coarse_ns() } > capture.lapses_at.get() {
        return CAPTURE_GATE.set(0);
    }
    if key::of(hook.frame(), 0, 0).is_some_and(|key| capture.accepts(key)) {
        at_hand.record = record(hook, port);
        at_hand.record.serial = capture.serial.get();
        if capture.port.get() == NONE || capture.port.get() == port {
            copy(hook, at_hand, capture.snap_length.get());
        }
    }
}

#[inline(never)]
fn hand_over(hook: impl Hook, verdict: u32) {
    let (Some(capture), Some(at_hand)) = (CAPTURE.get(0), at_hand()) else { return };
    if let Some(fate) = hook.fate(verdict).filter(|_| at_hand.record.serial != 0) {
        at_hand.record.fate = fate as u16;
        output(&CAPTURED, at_hand, LOST_CAPTURES);
        let link = at_hand.record.link;
        if fate == Fate::Sent && link != 0 && link == capture.link.get() {
            at_hand.record.is_departure = 1;
            copy(hook, at_hand, capture.snap_length.get());
            output(&CAPTURED, at_hand, LOST_CAPTURES);
        }
    }
    at_hand.record.serial = 0;
}

/// Hands the start of a frame to the agent for sFlow, before the frame is rewritten.
#[inline(never)]
pub fn sample(hook: impl Hook, group: GroupId, next_hop: u32) {
    let Some(port) = on_this_cpu(&AT_HAND, 0, |at_hand| at_hand.record.port) else { return };
    let Some(mut entry) = SAMPLED.reserve::<Copied<SAMPLED_BYTES>>(0) else {
        on_this_cpu(&LOST, LOST_SAMPLES, |count| *count += 1);
        return;
    };
    // SAFETY: the entry is the program's until it is submitted, and any bytes are valid in it.
    let copied = unsafe { &mut *entry.as_mut_ptr() };
    copied.record = Record { group: group.0, next_hop, ..record(hook, port) };
    copy(hook, copied, SAMPLED_BYTES as u32);
    entry.submit(NO_WAKEUP);
}

#[inline(always)]
fn at_hand<'a>() -> Option<&'a mut Copied<CAPTURED_BYTES>> {
    // SAFETY: programs run with bottom halves off, so nothing else on this CPU touches the element.
    AT_HAND.get_ptr_mut(0).map(|element| unsafe { &mut *element })
}

#[inline(always)]
fn record<H: Hook>(hook: H, port: u32) -> Record {
    Record {
        // SAFETY: the helper has no arguments.
        time: unsafe { bpf_ktime_get_ns() },
        serial: 0,
        port,
        link: 0,
        next_hop: NONE,
        group: NONE,
        reason: NONE,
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
    let (ring, size) =
        (core::ptr::from_ref(ring).cast_mut(), size_of::<Record>() as u64 + u64::from(count));
    // SAFETY: a map's address is that of its definition, and the element is at least that long.
    if unsafe { bpf_ringbuf_output(ring.cast(), core::ptr::from_mut(from).cast(), size, NO_WAKEUP) }
        != 0
    {
        on_this_cpu(&LOST, lost, |count| *count += 1);
    }
}
