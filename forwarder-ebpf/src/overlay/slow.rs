//! The tenants' frames in tc: all that XDP has not sent. The kernel's stack gets none of them.

use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use weir_common::id::{AttachmentId, PortId, TunnelId, VlanId, VtepId};
use weir_common::overlay::{Instance, LOCAL_ONLY, MARK, NoticeKind};
use weir_common::port::{Ingress, Tag};
use weir_common::reason::{Reason, ReasonCode};
use weir_common::steering::Steering;

use super::maps::ACCESS;
use super::origin::Origin;
use super::plan::{Plan, Step};
use super::{device, discovery, flood, guard, notice, requests, vxlan};
use crate::count::{self, dropped};
use crate::frame::Frame;
use crate::hook::Hook;
use crate::packet::{Packet, START};
use crate::settings::setting;
use crate::tc::{Tc, field, redirect};
use crate::{maps, segmenter, tap};

/// The least length of a frame on a wire, without its checksum.
const PADDED: u32 = 60;

/// Forwards a frame from an access port, or from the VXLAN device.
#[inline(always)]
pub fn frame(hook: Tc<false>) -> u32 {
    let port = maps::ingress(hook.link(), Tag::NONE).map_or(PortId::NONE, Ingress::port);
    let origin = if hook.link() == setting!(vxlan_link) {
        from_device(hook).ok_or(Reason::UnknownTunnel)
    } else if port == PortId::NONE {
        Err(Reason::UnknownTunnel)
    } else if hook.headers().is_some_and(|frame| guard::is_bridge_local(frame.mac::<0>())) {
        tap::begin(hook, || port);
        return tap::end(hook, guard::for_the_link(hook));
    } else if setting!(steering) == Steering::PACKET && hook.is_merged() {
        return segmenter::send(hook);
    } else {
        from_port(hook, port)
    };
    tap::begin(hook, || port);
    // A virtual machine does not pad its frames, and PPPoE's can be shorter than any IP header.
    if hook.length() < START as u32 {
        // SAFETY: the pointer is the program's own context, and no earlier frame is used afterwards.
        unsafe { bpf_skb_change_tail(hook.context().skb.skb, PADDED, 0) };
    }
    tap::end(hook, forward(hook, origin))
}

/// Forwards a frame that an access port has sent through the segmenter.
#[inline(always)]
pub fn segment(hook: Tc<true>, port: Ingress) -> u32 {
    if setting!(vtep) == VtepId::NONE {
        return Tc::<true>::DROP;
    }
    tap::begin(hook, || port.port());
    forward(hook, from_port(hook, port.port()))
}

#[inline(always)]
fn forward<const SEGMENTED: bool>(hook: Tc<SEGMENTED>, origin: Result<Origin, Reason>) -> u32 {
    let origin = match origin {
        Ok(origin) => origin,
        Err(reason) => return dropped(hook, reason),
    };
    // Only a port's frames may have a tag, and they only one.
    let vlan = hook.tag().customer_vlan().unwrap_or(VlanId::NONE);
    if origin.attachment != AttachmentId::NONE {
        hook.set_vlan(VlanId::NONE);
    }
    let headers = hook.headers().and_then(Frame::extend).filter(|_| hook.tag() == Tag::NONE);
    let decided =
        headers.and_then(Packet::of).and_then(|it| Plan::decide(hook, origin, it, hook.length()));
    let (context, length) = (&hook.context(), hook.length());
    // The packet is read afresh, so that the verifier carries nothing over from the decision.
    let (Some((step, plan)), Some(packet)) = (decided, Packet::of(hook.frame())) else {
        return dropped(hook, Reason::Invalid);
    };
    let class = || if packet.is_ip() { packet.class() } else { 0 };
    // Discovery is never merged, so it has been here before if it has been segmented.
    if plan.is_snooped && !SEGMENTED {
        notice::send(hook, 0, length, NoticeKind::Snoop, 0, origin);
    }
    let link = match step {
        Step::Drop => return dropped(hook, ReasonCode(plan.number)),
        // The agent takes single packets with finished checksums.
        Step::Notify if !SEGMENTED && plan.notice == NoticeKind::Tcp => {
            return segmenter::send_to_agent(Tc(hook.0), notice::pack(plan.origin));
        }
        Step::Notify => {
            notice::send(hook, 0, length, plan.notice, plan.number, plan.origin);
            return dropped(hook, Reason::Gateway);
        }
        Step::Tunnel if !SEGMENTED && origin.attachment != AttachmentId::NONE => {
            plan.rewind();
            hook.set_vlan(vlan);
            return segmenter::send(Tc(hook.0));
        }
        Step::Tunnel => {
            if SEGMENTED {
                match vxlan::encapsulate(hook, plan, packet, length, false) {
                    Ok(verdict) => return verdict,
                    // The kernel resolves the next hop, or fragments the outer packet.
                    Err(reason) => count::reason(hook, reason),
                }
            }
            plan.rewrite(hook, packet);
            device::aim(context, TunnelId(plan.number), class())
        }
        Step::Port => {
            plan.rewrite(hook, packet);
            hook.set_vlan(plan.vlan)
                .and(ACCESS.get(PortId(plan.number)))
                .map(|port| port.link.get())
        }
        Step::Flood | Step::Discover => {
            let (is_multicast, class) = (packet.frame.mac::<0>() & 1 == 1, class());
            context.set_mark(MARK);
            let reason = if step == Step::Flood { Reason::Flood } else { Reason::Discovery };
            count::reason(hook, reason.into());
            if step == Step::Discover && !SEGMENTED {
                if discovery::answer(context, origin).is_some() {
                    return hook
                        .set_vlan(vlan)
                        .map_or(Tc::<SEGMENTED>::DROP, |()| redirect(hook.link()));
                }
            } else if is_multicast && !SEGMENTED && requests::is_for_agent(packet, origin) {
                notice::send(hook, 0, length, NoticeKind::Serve, 0, origin);
            }
            if step == Step::Flood || is_multicast {
                flood::flood(hook, origin, plan.hash, class);
            }
            None
        }
    };
    context.set_mark(MARK);
    let Some(link) = link else { return Tc::<SEGMENTED>::DROP };
    tap::note(|record| record.link = link);
    redirect(link)
}

#[inline(always)]
fn from_port<const SEGMENTED: bool>(hook: Tc<SEGMENTED>, port: PortId) -> Result<Origin, Reason> {
    hook.tag()
        .customer_vlan()
        .and_then(|vlan| Origin::of_port(port, vlan))
        .ok_or(Reason::UnknownVlan)
}

#[inline(always)]
fn from_device(hook: Tc<false>) -> Option<Origin> {
    let (vni, vtep) = device::sender(&hook.context())?;
    // The agent sends to its own VTEP. Setting a mark takes the privilege that it has.
    if vtep == VtepId::OWN && field!(hook, mark) == MARK {
        let vtep = if vni.0 & LOCAL_ONLY != 0 { vtep } else { VtepId::NONE };
        return Some(Origin {
            instance: Instance(vni.0 & !LOCAL_ONLY),
            attachment: AttachmentId::NONE,
            vtep,
        });
    }
    Origin::of_tunnel(vni, vtep)
}
