//! The segmenter: a veth pair without offloads, through which tc sends packets to itself.
//!
//! No helper cuts a merged buffer into packets or finishes a checksum, but the kernel does both for
//! a device that cannot. What comes out at the other end is as XDP would have got it from a wire,
//! and can be sprayed, encapsulated and copied by the same code. A packet's mark carries the index
//! of its port across.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::helpers::generated::bpf_redirect;
use weir_common::group::Span;
use weir_common::port::{Ingress, Tag};
use weir_common::reason::Reason;

use super::{Tc, field, redirect};
use crate::frame::ETHERNET;
use crate::hook::Hook;
use crate::maps::{self, GROUPS, NEXT_HOPS, setting};
use crate::steer::{self, each};
use crate::{forward, overlay, replicate, tap};

/// Values of a packet's traffic-control index: it is on its way in; it is one member's copy; or it
/// has come out, and goes back to its port for the kernel.
pub const SENT: u32 = 0x5753;
const COPY: u32 = 0x5754;
pub const RETURNED: u32 = 0x5755;

#[inline(always)]
pub fn exists() -> bool {
    setting!(segmenter_link) != 0
}

/// Has a port's frame segmented, and then forwarded by [`receive`].
#[inline(always)]
pub fn send(hook: Tc<false>) -> u32 {
    hook.context().set_mark(hook.link());
    hook.set_index(SENT);
    redirect(setting!(segmenter_link))
}

/// Whether [`receive`] has already found that a frame is for the kernel.
#[inline(always)]
pub fn has_returned(hook: Tc<false>) -> bool {
    let has_returned = field!(hook, tc_index) == RETURNED;
    if has_returned {
        hook.set_index(0);
    }
    has_returned
}

/// Forwards what comes out of the segmenter. The kernel gets nothing on this device.
#[inline(always)]
pub fn receive(hook: Tc<true>) -> u32 {
    let (link, kind) = (field!(hook, mark), field!(hook, tc_index));
    hook.context().set_mark(0);
    hook.set_index(0);
    if kind == COPY {
        return send_copy(hook).unwrap_or_else(|| forward::dropped(hook, Reason::NoCopy));
    }
    let Some(port) = maps::ingress(link, Tag::NONE).filter(|_| kind == SENT) else {
        return Tc::<true>::DROP;
    };
    if port.has(Ingress::TENANT) {
        return tap::end(hook, overlay::slow::segment(hook, port));
    }
    let verdict = hook.route(port).unwrap_or_else(|pass| {
        hook.punt(pass);
        hook.set_index(RETURNED);
        // SAFETY: the helper takes no pointer.
        unsafe { bpf_redirect(link, BPF_F_INGRESS.into()) as u32 }
    });
    tap::end(hook, verdict)
}

/// Sends a copy for each member through the segmenter once more, since each needs headers of its
/// own. A copy names its next hop where the original names the group.
#[inline(always)]
pub fn send_copies(hook: Tc<true>) -> Option<u32> {
    let group = hook.frame().extend::<ETHERNET>()?.read::<u32, { replicate::GROUP }>();
    hook.set_index(COPY);
    each(Span::from_word(GROUPS.get(group)?.get()), move |at| {
        hook.context().store(replicate::GROUP, &steer::bucket(at)?, 0).ok()?;
        hook.context().clone_redirect(setting!(segmenter_link), 0).ok()
    });
    Some(Tc::<true>::DROP)
}

#[inline(always)]
fn send_copy(hook: Tc<true>) -> Option<u32> {
    let frame = hook.headers()?;
    let id = frame.read::<u32, { replicate::GROUP }>();
    replicate::send(hook, frame, id)?;
    Some(redirect(NEXT_HOPS.get(id)?.link.get() as u32))
}
