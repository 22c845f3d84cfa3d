//! Picking one of a group's members.

use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_loop};
use weir_common::Value;
use weir_common::flow::rehash;
use weir_common::group::{BUCKETS_PER_ROW, Span};
use weir_common::id::{GroupId, NextHopIndex};
use weir_common::reason::{Reason, ReasonCode};
use weir_common::steering::{Flowlet, RuleFields, Steering, classify};

use crate::frame::Frame;
use crate::maps::{BUCKETS, CURSORS, FLOWLETS, GROUPS, INDEX};
use crate::settings::setting;
use crate::table::PerCpu;
use crate::{ipv4, ipv6};

/// A packet's mode. Without rules it is a constant, and the verifier removes the other modes.
#[inline(always)]
fn steering(rule_fields: impl FnOnce() -> RuleFields) -> Steering {
    let (count, usual) = (setting!(rules), setting!(steering));
    if count == 0 {
        return usual;
    }
    INDEX
        .get(0)
        .and_then(|index| classify(&index.rules, count.into(), &rule_fields()))
        .unwrap_or(usual)
}

/// The mode of an IPv4 packet of `length` bytes.
#[inline(always)]
pub fn of_ipv4(frame: Frame<{ ipv4::PAYLOAD }>, length: u32) -> Steering {
    steering(|| ipv4::rule_fields(frame, length))
}

/// The mode of an IPv6 packet of `length` bytes.
#[inline(always)]
pub fn of_ipv6(frame: Frame<{ ipv6::PAYLOAD }>, length: u32) -> Steering {
    steering(|| ipv6::rule_fields(frame, length))
}

/// A member of a group, and what choosing it has used up.
#[derive(Clone, Copy)]
pub struct Choice {
    pub next_hop: NextHopIndex,
    pub cursor: Cursor,
}

/// The word that a choice has moved on: a round-robin position, or a flowlet's time. Null for a hash.
#[derive(Clone, Copy)]
pub struct Cursor(*mut u32);

impl Cursor {
    pub const NONE: Self = Self(core::ptr::null_mut());

    /// Steps a cursor of this CPU's through a span, and returns the bucket.
    #[inline(always)]
    pub fn take<I: Value>(cursors: &PerCpu<I, u32>, index: I, span: Span) -> Option<(u32, Self)> {
        cursors.update(index, |cursor| (span.next_bucket(cursor), Self(cursor)))
    }

    /// Makes the next choice the same again. One less is a round-robin's last position, and is the
    /// odd time that holds a [`Flowlet`] open.
    #[inline(always)]
    pub fn rewind(self) {
        if !self.0.is_null() {
            // SAFETY: the word is an aligned one of a map.
            unsafe { self.0.write_volatile(self.0.read_volatile().wrapping_sub(1)) };
        }
    }
}

/// A group's buckets for flow mode, unless the kernel forwards for the group.
#[inline(always)]
pub fn flow_table(group: GroupId) -> Result<Span, ReasonCode> {
    let word = GROUPS.get(group).map_or(0, |word| word.get());
    match (word >> 32) as i32 {
        len @ 1.. => Ok(Span { start: word as u32, len: len as u32 }),
        0 => Err(Reason::NoLivePath.into()),
        _ => Err(Reason::KernelRoute.into()),
    }
}

/// A group's bucket table at this offset in the group table, if it has any buckets.
#[inline(always)]
pub fn table(group: GroupId, offset: u32) -> Option<Span> {
    Some(Span::from_word(GROUPS.get(GroupId(group.0 + offset))?.get())).filter(|span| span.len > 0)
}

/// The next bucket of the table at an index of the group table.
#[inline(always)]
pub fn round_robin(index: GroupId, span: Span) -> Option<(u32, Cursor)> {
    Cursor::take(&CURSORS, index, span)
}

/// The next hop for a packet of a group whose first buckets are `first`.
#[inline(always)]
pub fn choose(
    group: GroupId,
    first: Span,
    steering: Steering,
    hash: impl FnOnce(u64) -> u32,
    step: impl FnOnce(GroupId, Span) -> Option<(u32, Cursor)>,
) -> Option<Choice> {
    let at = |index, cursor| Some(Choice { next_hop: bucket(index)?, cursor });
    if first.len == 1 {
        return at(first.start, Cursor::NONE);
    } else if steering.is_per_packet() {
        let offset = if steering.is_adaptive() {
            setting!(offsets.adaptive)
        } else {
            setting!(offsets.round_robin)
        };
        let id = GroupId(group.0 + offset);
        let (index, cursor) = step(id, if offset == 0 { first } else { table(group, offset)? })?;
        return at(index, cursor);
    }
    let hash = hash(setting!(seed));
    let kept =
        if steering.has_flowlets() { by_flowlet(group, first, steering, hash) } else { None };
    kept.or_else(|| at(first.bucket_of(hash), Cursor::NONE))
}

/// Flows that share a slot share a flowlet, which reorders none of them. `None` if the slot is
/// taken by a flow whose path is not one of this group's.
#[inline(always)]
fn by_flowlet(group: GroupId, first: Span, steering: Steering, hash: u32) -> Option<Choice> {
    let slot = FLOWLETS.get_ptr_mut(Span { start: 0, len: setting!(flowlets) }.bucket_of(hash))?;
    // SAFETY: the slot is an aligned word of the map, and the helper has no arguments.
    let (old, now) = unsafe {
        (Flowlet(slot.read_volatile()), (bpf_ktime_get_ns() >> Flowlet::CLOCK_SHIFT) as u32)
    };
    let is_running = old.is_running(now, setting!(flowlet_gap));
    let new = if is_running && is_member(group, old.next_hop())? {
        old.continued(now)
    } else if is_running && old.tag() != hash as u16 {
        return None;
    } else {
        let span =
            if steering.is_adaptive() { table(group, setting!(offsets.adaptive))? } else { first };
        Flowlet::new(bucket(span.bucket_of(rehash(hash, u64::from(now) << 32)))?, hash as u16, now)
    };
    // SAFETY: as above.
    unsafe { slot.write_volatile(new.0) };
    Some(Choice { next_hop: new.next_hop(), cursor: Cursor(slot.cast()) })
}

#[inline(always)]
fn is_member(group: GroupId, next_hop: NextHopIndex) -> Option<bool> {
    let members = table(group, setting!(offsets.members))?;
    Some(bucket(members.start + (next_hop.0 & (members.len - 1)))? == next_hop)
}

/// The next hop in a bucket.
#[inline(always)]
pub fn bucket(index: u32) -> Option<NextHopIndex> {
    let row = BUCKETS.get(index / BUCKETS_PER_ROW)?;
    Some(row[(index % BUCKETS_PER_ROW) as usize].get())
}

/// Takes a step for each index of a span. The verifier checks the step once, not each time round.
#[inline(always)]
pub fn each<F: FnMut(u32) -> Option<()>>(span: Span, step: F) {
    extern "C" fn call<F: FnMut(u32) -> Option<()>>(count: u64, state: &mut (u32, F)) -> i64 {
        (state.1)(state.0.wrapping_add(count as u32));
        0
    }
    let mut state = (span.start, step);
    // SAFETY: the kernel calls the function with a count and this pointer, before it returns.
    unsafe { bpf_loop(span.len, call::<F> as *mut _, (&raw mut state).cast(), 0) };
}
