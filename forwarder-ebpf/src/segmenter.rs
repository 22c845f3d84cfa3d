//! The segmenter: a veth pair without offloads, through which tc sends packets to itself.
//!
//! No helper cuts a merged buffer into packets or finishes a checksum, but the kernel does both for
//! a device that cannot. What comes out at the other end is as XDP would have got it from a wire,
//! and can be sprayed, encapsulated and copied by the same code. A packet's mark carries the index
//! of its port across.

use crate::hook::Hook;
use crate::settings::setting;
use crate::tc::{FOR_AGENT, RETURNED, SENT, Tc, field, redirect};

/// Has a port's frame segmented, and then forwarded by the program at the segmenter's far end.
#[inline(always)]
pub fn send(hook: Tc<false>) -> u32 {
    hook.context().set_mark(hook.link().0);
    hook.set_index(SENT);
    redirect(setting!(segmenter_link))
}

/// Has a frame segmented, and then given to the agent. The mark carries the frame's origin instead.
#[inline(always)]
pub fn send_to_agent(hook: Tc<false>, origin: u32) -> u32 {
    hook.context().set_mark(origin);
    hook.set_index(FOR_AGENT);
    redirect(setting!(segmenter_link))
}

/// Whether the program at the segmenter's far end has already found that a frame is for the kernel.
#[inline(always)]
pub fn has_returned(hook: Tc<false>) -> bool {
    let has_returned = field!(hook, tc_index) == RETURNED;
    if has_returned {
        hook.set_index(0);
    }
    has_returned
}
