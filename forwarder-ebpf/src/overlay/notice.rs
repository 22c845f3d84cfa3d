//! Telling the agent of a frame, at a rate that leaves room for the other ports.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use weir_common::id::AttachmentId;
use weir_common::overlay::{NOTICE_BYTES, Notice, NoticeKind, TICK_SHIFT};

use super::maps::{BUDGETS, Budget, NOTICES};
use super::origin::Origin;
use crate::frame::{ETHERNET, Frame, bounded};
use crate::hook::Hook;

/// The addresses, and the packets, that one attachment may report on one CPU in a tick.
const ADDRESSES: u32 = 8192;
const PACKETS: u32 = 512;

#[inline(always)]
pub fn tick() -> u32 {
    // SAFETY: the helper has no arguments.
    (unsafe { bpf_ktime_get_coarse_ns() } >> TICK_SHIFT) as u32
}

/// Takes one notice from an attachment's budget. A `subject` other than zero is not reported
/// twice in a row.
#[inline(always)]
fn may_report(attachment: AttachmentId, subject: u64) -> bool {
    let (account, now) = (attachment.0.wrapping_add(1) * 2 + u32::from(subject != 0), tick());
    let spend = |budget: &mut Budget| {
        if budget.tick != now {
            *budget = Budget { tick: now, spent: 0, last: 0 };
        }
        let most = if subject == 0 { PACKETS } else { ADDRESSES };
        if budget.spent >= most || subject != 0 && subject == budget.last {
            return false;
        }
        budget.spent += 1;
        budget.last = subject;
        true
    };
    const { assert!(AttachmentId::NONE.0.wrapping_add(1) == 0) };
    BUDGETS.update(account, spend) == Some(true)
}

/// Reports a frame's source as new on its attachment.
#[inline(always)]
pub fn learn(origin: Origin, frame: Frame<ETHERNET>) {
    let source = frame.mac::<6>();
    if may_report(origin.attachment, source) {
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
    if !may_report(origin.attachment, 0) {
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
