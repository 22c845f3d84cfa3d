//! Telling the agent of a frame, at a rate that leaves room for the other ports and tenants.

use aya_ebpf::bindings::BPF_RB_AVAIL_DATA;
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use weir_common::id::{AttachmentId, DomainId, VtepId};
use weir_common::overlay::{
    Instance, NOTICE_BYTES, NOTICE_RING_BYTES, Notice, NoticeKind, TICK_SHIFT,
};

use super::maps::{DOMAINS, NOTICES};
use super::origin::Origin;
use crate::frame::{ETHERNET, Frame, bounded};
use crate::hook::Hook;

/// The notices of one kind that an instance may have from one attachment, or from the tunnels, in a tick.
const ADDRESSES: u32 = 8192;
const SEGMENTS: u32 = 4096;
const PACKETS: u32 = 512;
/// The notices that a tenant, and an attachment, may add in a tick while the ring is half full.
const TENANTS_RESERVE: u32 = 32;
const PORTS_RESERVE: u32 = 128;

/// Stands for every instance, attachment or kind in the key of a budget.
const ALL: u32 = 0xfffe;

/// What has been told to the agent in one tick.
#[repr(C)]
struct Budget {
    tick: u32,
    spent: u32,
    last: u64,
}

/// The budgets in use, by instance, attachment and kind. A race between CPUs lets a few more notices through.
#[map]
static BUDGETS: LruHashMap<u64, Budget> = LruHashMap::with_max_entries(1, 0);

#[inline(always)]
pub fn tick() -> u32 {
    // SAFETY: the helper has no arguments.
    (unsafe { bpf_ktime_get_coarse_ns() } >> TICK_SHIFT) as u32
}

/// Takes one notice from a budget of `most`. A `subject` other than zero is not reported twice in a row.
#[inline(never)]
fn spend(key: u64, most: u32, subject: u64) -> bool {
    let fresh = Budget { tick: tick(), spent: 1, last: subject };
    let Some(budget) = BUDGETS.get_ptr_mut(key) else {
        return BUDGETS.insert(key, fresh, 0).is_ok();
    };
    // SAFETY: the element is valid while the program runs, and any bits are a valid budget.
    let budget = unsafe { &mut *budget };
    if budget.tick != fresh.tick {
        *budget = fresh;
    } else if budget.spent < most && (subject == 0 || subject != budget.last) {
        (budget.spent, budget.last) = (budget.spent + 1, subject);
    } else {
        return false;
    }
    true
}

/// Each `relay` other than zero has a budget of its own.
#[inline(always)]
fn may_report(origin: Origin, kind: NoticeKind, relay: u32, subject: u64) -> bool {
    let key = |instance: u32, attachment: u32, kind: u32| {
        u64::from(instance << 16 | kind) << 32 | u64::from(attachment)
    };
    let most = match kind {
        NoticeKind::Learn => ADDRESSES,
        NoticeKind::Tcp => SEGMENTS,
        _ => PACKETS,
    };
    if !spend(key(origin.instance.0, origin.attachment.0 ^ relay, kind as u32), most, subject) {
        return false;
    } else if NOTICES.query(BPF_RB_AVAIL_DATA.into()) < u64::from(NOTICE_RING_BYTES / 2) {
        return true;
    }
    let vrf = DOMAINS.get(DomainId(origin.instance.0)).and_then(|domain| domain.vrf.get());
    let tenant = vrf.map_or(origin.instance, Instance::routed);
    spend(key(tenant.0, ALL, ALL), TENANTS_RESERVE, 0)
        && (origin.attachment == AttachmentId::NONE
            || spend(key(ALL, origin.attachment.0, ALL), PORTS_RESERVE, 0))
}

/// What a notice needs of an origin, as one word.
#[inline(always)]
pub fn pack(origin: Origin) -> u32 {
    origin.instance.0 << 16 | origin.attachment.0.wrapping_add(1)
}

/// Hands over a TCP segment whose origin has been [`pack`]ed.
#[inline(always)]
pub fn send_segment(hook: impl Hook, packed: u32) {
    let (instance, attachment) =
        (Instance(packed >> 16), AttachmentId((packed & 0xffff).wrapping_sub(1)));
    send(
        hook,
        0,
        hook.length(),
        NoticeKind::Tcp,
        0,
        Origin { instance, attachment, vtep: VtepId::NONE },
    );
}

/// Reports a frame's source as new on its attachment.
#[inline(always)]
pub fn learn(origin: Origin, frame: Frame<ETHERNET>) {
    let source = frame.mac::<6>();
    if may_report(origin, NoticeKind::Learn, 0, source) {
        let mut notice = Notice {
            kind: NoticeKind::Learn,
            instance: origin.instance,
            attachment: origin.attachment,
            detail: 0,
            length: ETHERNET as u32,
            frame: [0; 16],
        };
        notice.frame[6..ETHERNET].copy_from_slice(&source.to_le_bytes());
        let _ = NOTICES.output::<Notice<16>>(&notice, 0);
    }
}

/// Hands over the frame of `length` bytes that starts at an offset.
#[inline(always)]
pub fn send(
    hook: impl Hook,
    offset: u32,
    length: u32,
    kind: NoticeKind,
    detail: u32,
    origin: Origin,
) {
    if !may_report(origin, kind, if kind == NoticeKind::Answer { detail } else { 0 }, 0) {
        return;
    }
    let Some(mut entry) = NOTICES.reserve::<Notice<NOTICE_BYTES>>(0) else { return };
    let notice = entry.as_mut_ptr();
    // SAFETY: the pointer is that of the reserved record.
    let to = unsafe {
        (*notice).kind = kind;
        (*notice).detail = detail;
        (*notice).length = length;
        (*notice).instance = origin.instance;
        (*notice).attachment = origin.attachment;
        &raw mut (*notice).frame
    };
    // SAFETY: the record has room for that many bytes.
    let load = |count| unsafe { hook.load(offset, to.cast(), count) } == 0;
    if bounded(length, NOTICE_BYTES).is_some_and(load) {
        entry.submit(0);
    } else {
        entry.discard(0);
    }
}
