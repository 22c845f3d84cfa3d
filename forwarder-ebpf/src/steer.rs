//! Picking one of a group's members.

use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_loop};
use aya_ebpf::maps::PerCpuArray;
use weir_common::flow::rehash;
use weir_common::group::{BUCKETS_PER_ROW, GroupId, Span};
use weir_common::reason::{Pass, Reason};
use weir_common::steering::{Flowlet, Steering, Traits, classify};

use crate::maps::{BUCKETS, CURSORS, FLOWLETS, GROUPS, INDEX, on_this_cpu, setting};

/// A packet's mode. Without rules it is a constant, and the verifier removes the other modes.
#[inline(always)]
pub fn steering(traits: impl FnOnce() -> Traits) -> Steering {
    let (count, usual) = (setting!(rules), setting!(steering));
    if count == 0 {
        return usual;
    }
    INDEX.get(0).and_then(|index| classify(&index.rules, count.into(), &traits())).unwrap_or(usual)
}

/// A member of a group, and what choosing it has used up.
#[derive(Clone, Copy)]
pub struct Choice {
    pub next_hop: u32,
    pub turn: Turn,
}

/// The word that a choice has moved on: a cursor, or the time of a flowlet. Null for a hash.
#[derive(Clone, Copy)]
pub struct Turn(*mut u32);

impl Turn {
    pub const NONE: Self = Self(core::ptr::null_mut());

    /// Steps a cursor of this CPU's through a span, and returns the bucket.
    #[inline(always)]
    pub fn take(cursors: &PerCpuArray<u32>, index: u32, span: Span) -> Option<(u32, Self)> {
        on_this_cpu(cursors, index, |cursor| (span.next_bucket(cursor), Self(cursor)))
    }

    /// Makes the next choice the same again. One less is a cursor's last place, and is the odd
    /// time that holds a [`Flowlet`] open.
    #[inline(always)]
    pub fn give_back(self) {
        if !self.0.is_null() {
            // SAFETY: the word is an aligned one of a map.
            unsafe { self.0.write_volatile(self.0.read_volatile().wrapping_sub(1)) };
        }
    }
}

/// A group's first buckets, unless the kernel forwards for it.
#[inline(always)]
pub fn first_lane(group: GroupId) -> Result<Span, Pass> {
    let word = GROUPS.get(group.0).map_or(0, |word| word.get());
    match (word >> 32) as i32 {
        len @ 1.. => Ok(Span { start: word as u32, len: len as u32 }),
        0 => Err(Reason::NoLivePath.into()),
        _ => Err(Reason::KernelRoute.into()),
    }
}

/// The buckets at an index of the group table, if there are any.
#[inline(always)]
pub fn lane(index: u32) -> Option<Span> {
    Some(Span::from_word(GROUPS.get(index)?.get())).filter(|span| span.len > 0)
}

/// The next bucket of those at an index of the group table.
#[inline(always)]
pub fn in_turn(index: u32, span: Span) -> Option<(u32, Turn)> {
    Turn::take(&CURSORS, index, span)
}

/// The next hop for a packet of a group whose first buckets are `first`.
#[inline(always)]
pub fn choose(
    GroupId(group): GroupId,
    first: Span,
    steering: Steering,
    hash: impl FnOnce(u64) -> u32,
    step: impl FnOnce(u32, Span) -> Option<(u32, Turn)>,
) -> Option<Choice> {
    let at = |index, turn| Some(Choice { next_hop: bucket(index)?, turn });
    if first.len == 1 {
        return at(first.start, Turn::NONE);
    } else if steering.is_per_packet() {
        let offset =
            if steering.is_adaptive() { setting!(lanes.steered) } else { setting!(lanes.turns) };
        let (index, turn) =
            step(group + offset, if offset == 0 { first } else { lane(group + offset)? })?;
        return at(index, turn);
    }
    let hash = hash(setting!(seed));
    let kept =
        if steering.has_flowlets() { by_flowlet(group, first, steering, hash) } else { None };
    kept.or_else(|| at(first.bucket_of(hash), Turn::NONE))
}

/// Flows that share a slot share a flowlet, which reorders none of them. `None` if the slot is
/// taken by a flow whose path is not one of this group's.
#[inline(always)]
fn by_flowlet(group: u32, first: Span, steering: Steering, hash: u32) -> Option<Choice> {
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
            if steering.is_adaptive() { lane(group + setting!(lanes.steered))? } else { first };
        Flowlet::new(bucket(span.bucket_of(rehash(hash, u64::from(now) << 32)))?, hash as u16, now)
    };
    // SAFETY: as above.
    unsafe { slot.write_volatile(new.0) };
    Some(Choice { next_hop: new.next_hop(), turn: Turn(slot.cast()) })
}

#[inline(always)]
fn is_member(group: u32, next_hop: u32) -> Option<bool> {
    let members = lane(group + setting!(lanes.members))?;
    Some(bucket(members.start + (next_hop & (members.len - 1)))? == next_hop)
}

/// The next hop in a bucket.
#[inline(always)]
pub fn bucket(index: u32) -> Option<u32> {
    let row = BUCKETS.get(index / BUCKETS_PER_ROW)?;
    Some(row[(index % BUCKETS_PER_ROW) as usize].get().into())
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
