//! The tc programs on the ingress of the underlay's ports, and behind the segmenter.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::helpers::generated::bpf_redirect;
use weir_common::id::{LinkIndex, NextHopIndex, VtepId};
use weir_common::port::{Ingress, Tag};
use weir_common::reason::{Reason, ReasonCode};

use crate::count::dropped;
use crate::frame::{ETHERNET, Frame};
use crate::hook::Hook;
use crate::maps::{self, INDEX, NEXT_HOPS};
use crate::settings::{has_segmenter, setting};
use crate::tc::{COPY, FOR_AGENT, NEXT, RETURNED, SENT, Tc, field, redirect};
use crate::{forward, overlay, replicate, screen, segmenter, tap};

const PACKET_HOST: u32 = 0;
const PACKET_OTHERHOST: u32 = 3;

/// Forwards a frame on a port of the underlay, or punts it to the kernel.
#[inline(always)]
pub fn port(hook: Tc<false>) -> u32 {
    if segmenter::has_returned(hook) {
        return NEXT;
    }
    let (link, tag) = (hook.link(), hook.tag());
    // A VLAN that is a port gets the frame next, on a hook of its own.
    if tag != Tag::NONE && maps::ingress(link, tag).is_some() {
        return NEXT;
    }
    let Some(port) = maps::ingress(link, Tag::NONE).filter(|port| !port.has(Ingress::TENANT))
    else {
        return if tag == Tag::NONE { NEXT } else { hook.punt(Reason::Vlan.into()) };
    };
    let outcome = match field!(hook, pkt_type) {
        _ if tag != Tag::NONE => {
            tap::begin(hook, || port.port());
            match is_dropped_despite(hook, tag, port) {
                true => Ok(dropped(hook, Reason::RuleDrop)),
                false => Err(Reason::Vlan.into()),
            }
        }
        PACKET_HOST => route(hook, port),
        kind => {
            tap::begin(hook, || port.port());
            Err(if kind == PACKET_OTHERHOST { Reason::OtherMac } else { Reason::Multicast }.into())
        }
    };
    let verdict = match outcome {
        Ok(verdict) => verdict,
        Err(reason) if reason == Reason::NoRedirect && has_segmenter() => segmenter::send(hook),
        Err(reason) => hook.punt(reason),
    };
    tap::end(hook, verdict)
}

/// Forwards what comes out of the segmenter. The kernel gets nothing on this device.
#[inline(always)]
pub fn segment(hook: Tc<true>) -> u32 {
    let (link, kind) = (LinkIndex(field!(hook, mark)), field!(hook, tc_index));
    hook.context().set_mark(0);
    hook.set_index(0);
    if kind == COPY {
        return send_copy(hook).unwrap_or_else(|| dropped(hook, Reason::NoCopy));
    } else if kind == FOR_AGENT && setting!(vtep) != VtepId::NONE {
        overlay::notice::send_segment(hook, link.0);
        return dropped(hook, Reason::Gateway);
    }
    let Some(port) = maps::ingress(link, Tag::NONE).filter(|_| kind == SENT) else {
        return Tc::<true>::DROP;
    };
    if port.has(Ingress::TENANT) {
        return tap::end(hook, overlay::slow::segment(hook, port));
    }
    let verdict = route(hook, port).unwrap_or_else(|reason| {
        hook.punt(reason);
        hook.set_index(RETURNED);
        // SAFETY: the helper takes no pointer.
        unsafe { bpf_redirect(link.0, BPF_F_INGRESS.into()) as u32 }
    });
    tap::end(hook, verdict)
}

#[inline(always)]
fn send_copy(hook: Tc<true>) -> Option<u32> {
    let frame = hook.headers()?;
    let id = NextHopIndex(frame.read::<u32, { replicate::GROUP }>());
    replicate::send(hook, frame, id)?;
    Some(redirect(NEXT_HOPS.get(id)?.link.get()))
}

/// Routes a frame that has come in by a port of the underlay.
#[inline(always)]
fn route<const SEGMENTED: bool>(hook: Tc<SEGMENTED>, port: Ingress) -> Result<u32, ReasonCode> {
    let frame = hook.headers().ok_or(Reason::Malformed)?;
    let index = INDEX.get(0).ok_or(Reason::NoRoute)?;
    tap::begin(hook, || port.port());
    match forward::packet(hook, frame, index, || port.has(Ingress::LABELS), || port.port()) {
        Err(reason) if setting!(actions) != 0 && reason == Reason::RuleDrop => {
            Ok(dropped(hook, reason))
        }
        outcome => outcome,
    }
}

/// Whether a rule drops a tagged frame. The kernel routes one whose tags hold only a priority, so a
/// second such tag, behind which no rule can look, is enough.
#[inline(always)]
fn is_dropped_despite(hook: Tc<false>, tag: Tag, port: Ingress) -> bool {
    if setting!(actions) == 0 || !tag.is_priority() {
        return false;
    }
    let frame = hook.headers().and_then(Frame::extend::<{ ETHERNET + 2 }>);
    frame.is_some_and(|frame| Tag(frame.read::<u32, 12>()).is_priority())
        || screen::arrival(hook, || port.port()) == Err(Reason::RuleDrop.into())
}
