//! The tenants' frames in tc: all that XDP has not sent. The kernel's stack gets none of them.

use aya_ebpf::bindings::bpf_tunnel_key;
use aya_ebpf::helpers::generated::bpf_skb_get_tunnel_key;
use weir_common::id::{AttachmentId, PortId, TunnelId, Vni, VtepAddress};
use weir_common::overlay::{Instance, MARK, NoticeKind};
use weir_common::port::{Ingress, Tag};
use weir_common::reason::{Reason, ReasonCode};
use weir_common::steering::Steering;

use super::maps::ACCESS;
use super::origin::Origin;
use super::plan::{Plan, Step};
use super::{device, discovery, flood, guard, notice, vxlan};
use crate::count::{self, dropped};
use crate::frame::Frame;
use crate::hook::Hook;
use crate::packet::Packet;
use crate::settings::setting;
use crate::tc::{Tc, field, redirect};
use crate::{maps, segmenter, tap};

/// Forwards a frame from an access port, or from the VXLAN device.
#[inline(always)]
pub fn frame(hook: Tc<false>) -> u32 {
    let Some(origin) = origin(hook) else { return dropped(hook, Reason::UnknownTunnel) };
    let is_sprayed = setting!(steering) == Steering::PACKET;
    if is_sprayed
        && hook.is_merged()
        && origin.attachment != AttachmentId::NONE
        && hook.tag() == Tag::NONE
    {
        return segmenter::send(hook);
    }
    tap::begin(hook, || maps::ingress(hook.link(), Tag::NONE).map_or(PortId::NONE, Ingress::port));
    tap::end(hook, forward(hook, origin))
}

/// Forwards a frame that an access port has sent through the segmenter.
#[inline(always)]
pub fn segment(hook: Tc<true>, port: Ingress) -> u32 {
    match Origin::of_port(port.port()).filter(|_| setting!(vtep) != VtepAddress::NONE) {
        Some(origin) => {
            tap::begin(hook, || port.port());
            forward(hook, origin)
        }
        None => Tc::<true>::DROP,
    }
}

#[inline(always)]
fn forward<const SEGMENTED: bool>(hook: Tc<SEGMENTED>, origin: Origin) -> u32 {
    let headers = hook.headers().and_then(Frame::extend).filter(|_| hook.tag() == Tag::NONE);
    let Some(packet) = headers.and_then(Packet::of) else {
        return dropped(hook, Reason::Invalid);
    };
    let (context, mut plan, length) = (&hook.context(), Plan::new(origin), hook.length());
    let step = plan.decide(hook, packet, length);
    let class = if packet.is_ip() { packet.class() } else { 0 };
    let link = match step {
        Step::Drop => return dropped(hook, ReasonCode(plan.number)),
        Step::Kernel if SEGMENTED => return dropped(hook, Reason::Invalid),
        Step::Kernel => return guard::for_the_link(Tc(hook.0)),
        Step::Notify => {
            notice::send(hook, 0, length, plan.notice, plan.number, plan.origin);
            return dropped(hook, Reason::Gateway);
        }
        Step::Tunnel if !SEGMENTED && origin.attachment != AttachmentId::NONE => {
            plan.cursor.rewind();
            return segmenter::send(Tc(hook.0));
        }
        Step::Tunnel => {
            if SEGMENTED {
                match vxlan::encapsulate(hook, &plan, packet, length, false) {
                    Ok(verdict) => return verdict,
                    // The kernel resolves the next hop, or fragments the outer packet.
                    Err(reason) => count::reason(hook, reason),
                }
            }
            plan.rewrite(hook, packet);
            device::aim(context, TunnelId(plan.number), class)
        }
        Step::Port => {
            plan.rewrite(hook, packet);
            ACCESS.get(PortId(plan.number)).map(|port| port.link.get())
        }
        Step::Flood | Step::Discover => {
            let is_multicast = packet.frame.mac::<0>() & 1 == 1;
            context.set_mark(MARK);
            let reason = if step == Step::Flood { Reason::Flood } else { Reason::Discovery };
            count::reason(hook, reason.into());
            // Discovery is never merged, and so is never segmented.
            if step == Step::Discover && !SEGMENTED {
                notice::send(hook, 0, length, NoticeKind::Snoop, 0, origin);
                if discovery::answer(context, origin).is_some() {
                    return redirect(hook.link());
                }
            }
            if step == Step::Flood || is_multicast {
                flood::flood(context, origin, plan.hash, class);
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
fn origin(hook: Tc<false>) -> Option<Origin> {
    if hook.link() != setting!(vxlan_link) {
        return Origin::of_port(maps::ingress(hook.link(), Tag::NONE)?.port());
    }
    // SAFETY: the key is integers and has the size given, and the context is the program's own.
    let (vni, vtep) = unsafe {
        let mut key: bpf_tunnel_key = core::mem::zeroed();
        if bpf_skb_get_tunnel_key(hook.0, &raw mut key, size_of_val(&key) as u32, 0) != 0 {
            return None;
        }
        (Vni(key.tunnel_id), VtepAddress(key.__bindgen_anon_1.remote_ipv4))
    };
    // The agent sends to its own VTEP. Setting a mark takes the privilege that it has.
    if field!(hook, mark) == MARK && vtep == setting!(vtep) {
        let instance = Instance(vni.0);
        return Some(Origin { instance, attachment: AttachmentId::NONE, vtep: VtepAddress::NONE });
    }
    Origin::of_tunnel(vni, vtep)
}
