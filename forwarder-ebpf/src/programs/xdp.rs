//! The XDP programs.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use weir_common::id::{LinkIndex, PortId, VtepId};
use weir_common::port::{Ingress, OPEN_TO_TENANT, Tag};
use weir_common::reason::{Reason, ReasonCode};
use weir_common::{Index, ingress_slot, ingress_word};

use super::{checksum, metadata};
use crate::count::{self, dropped};
use crate::frame::{CUSTOMER_TAG, ETHERNET, Frame, SERVICE_TAG, opaque};
use crate::hook::Hook;
use crate::maps::{self, INDEX};
use crate::overlay::origin::Origin;
use crate::settings::setting;
use crate::xdp::{TAG, Xdp};
use crate::{forward, overlay, replicate, tap};

/// Forwards the untagged frames of a device in the underlay. `ASKS` has the driver asked for
/// what it holds beside the frame.
#[inline(always)]
pub fn untagged<const ASKS: bool>(hook: Xdp) -> u32 {
    if ASKS && let Some(verdict) = metadata::if_tag_is_hidden(hook) {
        return verdict;
    }
    let Some(index) = INDEX.get(0) else { return XDP_PASS };
    if ASKS && metadata::stripped_tag(hook) != Tag::NONE {
        return XDP_PASS;
    }
    let slot = ingress_slot(hook.link());
    let port = || index.ports[ingress_slot(hook.link())].get();
    let takes_labels = || index.takes_labels[slot].get() != 0;
    route::<ASKS>(hook, index, index.ingress[slot].get(), takes_labels, port)
}

/// Forwards the frames of a device in the underlay that also carries ports which are VLANs.
#[inline(always)]
pub fn trunk(hook: Xdp) -> u32 {
    if let Some(verdict) = metadata::if_tag_is_hidden(hook) {
        return verdict;
    }
    let (Some(index), Some(frame)) = (INDEX.get(0), hook.frame().extend::<{ ETHERNET + TAG }>())
    else {
        return XDP_PASS;
    };
    let (stripped, in_frame) = outer_tag(hook, frame);
    let (ours, takes_labels, port) = match Tag(stripped.0 | in_frame.0) {
        Tag::NONE => {
            let slot = ingress_slot(hook.link());
            let (ours, takes_labels) = (index.ingress[slot].get(), index.takes_labels[slot].get());
            (ours, takes_labels != 0, index.ports[slot].get())
        }
        tag => match maps::ingress(hook.link(), tag).filter(|port| port.has(Ingress::XDP)) {
            Some(port) => (ingress_word(port.0), port.has(Ingress::LABELS), port.port()),
            None => return XDP_PASS,
        },
    };
    if in_frame != Tag::NONE
        && hook.pop(TAG as u32, frame.read::<u16, { ETHERNET + 2 }>()).is_none()
    {
        return XDP_PASS;
    }
    let (in_frame, takes_labels) = (Tag(blur(hook, in_frame.0)), blur(hook, takes_labels.into()));
    let verdict = route::<true>(hook, index, ours, || takes_labels != 0, || port);
    restore_tag(hook, verdict, in_frame)
}

/// A frame's outer tag, if the driver has stripped it and if it is in the frame.
#[inline(always)]
fn outer_tag(hook: Xdp, frame: Frame<{ ETHERNET + TAG }>) -> (Tag, Tag) {
    let stripped = metadata::stripped_tag(hook);
    match frame.ether_type() {
        CUSTOMER_TAG | SERVICE_TAG if stripped == Tag::NONE => {
            (stripped, Tag(frame.read::<u32, 12>()))
        }
        _ => (stripped, Tag::NONE),
    }
}

/// Gives a frame that is passed on the tag that has been taken out of it.
#[inline(always)]
fn restore_tag(hook: Xdp, verdict: u32, tag: Tag) -> u32 {
    if verdict == XDP_PASS && tag != Tag::NONE && hook.push_tag(tag).is_none() {
        XDP_DROP
    } else {
        verdict
    }
}

/// Hides a value from the verifier, which would go through all that follows once for each value that it knows.
#[inline(always)]
fn blur(hook: Xdp, value: u32) -> u32 {
    opaque(&(value ^ hook.link().0)) ^ hook.link().0
}

/// Forwards the frames of a tenant's device. No path leads from here into the underlay's routing.
#[inline(always)]
pub fn access(hook: Xdp) -> u32 {
    if let Some(verdict) = metadata::if_tag_is_hidden(hook) {
        return verdict;
    }
    let (Some(index), Some(frame)) = (INDEX.get(0), hook.frame().extend()) else { return XDP_PASS };
    let (slot, (stripped, in_frame)) = (ingress_slot(hook.link()), outer_tag(hook, frame));
    if index.ingress[slot].get() != OPEN_TO_TENANT
        || overlay::guard::is_bridge_local(frame.mac::<0>())
    {
        return XDP_PASS;
    }
    let (port, vlan) = (index.ports[slot].get(), Tag(stripped.0 | in_frame.0).customer_vlan());
    let Some(origin) = vlan.and_then(|vlan| Origin::of_port(port, vlan)) else {
        tap::begin(hook, || port);
        return tap::end(hook, dropped(hook, Reason::UnknownVlan));
    };
    if in_frame != Tag::NONE
        && hook.pop(TAG as u32, frame.read::<u16, { ETHERNET + 2 }>()).is_none()
    {
        return XDP_PASS;
    }
    let in_frame = Tag(blur(hook, in_frame.0));
    let verdict = if checksum::may_be_unfinished(hook) {
        leave_to_tc(hook, Reason::Offloaded.into())
    } else {
        tap::begin(hook, || port);
        let outcome = overlay::fast::from_port(hook, origin);
        tap::end(hook, outcome.unwrap_or_else(|reason| leave_to_tc(hook, reason)))
    };
    restore_tag(hook, verdict, in_frame)
}

/// Routes a frame if it is addressed to `ours`, the ingress word of the port that it has come in by.
#[inline(always)]
fn route<const ASKS: bool>(
    hook: Xdp,
    index: &Index,
    ours: u64,
    takes_labels: impl FnOnce() -> bool,
    port: impl Fn() -> PortId,
) -> u32 {
    if ASKS && checksum::may_be_unfinished(hook) {
        return leave_to_tc(hook, Reason::Offloaded.into());
    }
    let frame = hook.frame().extend::<ETHERNET>();
    let Some(frame) = frame.filter(|frame| ingress_word(frame.read::<u64, 0>()) == ours) else {
        return XDP_PASS;
    };
    tap::begin(hook, &port);
    let verdict = match forward::packet(hook, frame, index, takes_labels, port) {
        Ok(verdict) => verdict,
        Err(reason) if setting!(vtep) != VtepId::NONE && reason == Reason::Local => {
            decapsulate(hook.0)
        }
        Err(reason) if setting!(actions) != 0 && reason == Reason::RuleDrop => {
            dropped(hook, reason)
        }
        Err(reason) => leave_to_tc(hook, reason),
    };
    tap::end(hook, verdict)
}

/// Leaves a frame to tc. XDP counts only the frames that tc is to forward. For any other, tc finds
/// the reason again and counts that.
#[inline(always)]
fn leave_to_tc(hook: Xdp, reason: ReasonCode) -> u32 {
    if reason == Reason::NoRedirect || reason == Reason::Offloaded {
        count::reason(hook, reason);
    }
    XDP_PASS
}

/// Out of line, so that it claims none of the underlay's registers.
#[inline(never)]
fn decapsulate(context: *mut xdp_md) -> u32 {
    let hook = Xdp(context);
    overlay::fast::from_tunnel(hook).unwrap_or_else(|reason| leave_to_tc(hook, reason))
}

/// Finishes a copy of a replicated packet, and lets any other frame pass.
#[inline(always)]
pub fn copy(hook: Xdp) -> u32 {
    let Some(frame) = hook.frame().extend::<ETHERNET>() else { return XDP_PASS };
    if frame.read::<u8, { replicate::SERIAL }>() & 1 == 0 {
        return XDP_PASS;
    }
    // SAFETY: the field is readable in the program of a device map's entry.
    let link = LinkIndex(unsafe { (*hook.0).egress_ifindex });
    let Some(id) = replicate::member(frame, link) else { return XDP_DROP };
    match replicate::send(hook, frame, id) {
        Some(()) => XDP_PASS,
        None => dropped(hook, Reason::NoCopy),
    }
}
