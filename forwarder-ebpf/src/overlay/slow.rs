//! What XDP has passed of the tenants' frames, in tc. The kernel's stack sees none of them.

use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_MAC;
use aya_ebpf::bindings::bpf_tunnel_key;
use aya_ebpf::bindings::tcx_action_base::{TCX_DROP, TCX_NEXT};
use aya_ebpf::helpers::generated::{
    bpf_redirect, bpf_skb_change_head, bpf_skb_get_tunnel_key, bpf_skb_load_bytes,
    bpf_skb_load_bytes_relative,
};
use aya_ebpf::programs::TcContext;
use weir_common::overlay::{Errand, Instance, MARK};
use weir_common::reason::{Pass, Reason};

use super::maps::ACCESS;
use super::origin::{NOWHERE, Origin};
use super::plan::{Plan, Step};
use super::{device, discovery, flood, notice};
use crate::exposed::Exposed;
use crate::forward::note;
use crate::frame::{ARP, ETHERNET, Frame, IPV4, IPV6};
use crate::maps::setting;

/// As much as is ever read of a frame: an ICMPv6 error with what it quotes.
const HEADERS: u32 = 128;

#[inline(always)]
pub fn frame(context: &TcContext) -> i32 {
    let Some(origin) = origin(context) else { return dropped(Reason::UnknownTunnel.into()) };
    // SAFETY: the pointer is the program's own context.
    let Some(packet) = headers(context).filter(|_| unsafe { (*context.skb.skb).vlan_present } == 0)
    else {
        return dropped(Reason::Invalid.into());
    };
    let (mut plan, length) = (Plan::new(origin), context.len());
    let step = plan.decide::<false>(packet, length);
    match step {
        Step::Drop => return dropped(Pass(plan.number)),
        Step::Kernel => return TCX_NEXT,
        Step::Tell => {
            tell(context, plan.errand, plan.number, plan.origin);
            return dropped(Reason::Gateway.into());
        }
        _ => context.set_mark(MARK),
    }
    let class = if packet.is_ip() { packet.class() } else { 0 };
    let link = match step {
        Step::Port => {
            plan.rewrite(packet);
            ACCESS.get(plan.number).map(|port| port.link.get())
        }
        Step::Tunnel => {
            plan.rewrite(packet);

            device::aim(context, plan.number, class)
        }
        _ => {
            let is_multicast = packet.frame.mac::<0>() & 1 == 1;
            if step == Step::Discover {
                tell(context, Errand::Snoop, 0, origin);
                if discovery::answer(context, origin).is_some() {
                    return redirect(link_of(context));
                }
            }
            if step == Step::Flood || is_multicast {
                flood::flood(context, origin, plan.hash, class);
            }
            None
        }
    };
    link.map_or(TCX_DROP, redirect)
}

/// Makes the start of the frame readable.
#[inline(always)]
fn headers(context: &TcContext) -> Option<Exposed> {
    let (buffer, mut header) = (context.skb.skb, [0u8; ETHERNET]);
    // When generic XDP has copied a buffer, Linux forgets the length of its Ethernet header, and
    // starts this program after it. Then there are bytes beyond what should be the end.
    let end = Frame::of_buffer(context).first_buffer() as u32;
    let mut load = |offset: u32| {
        // SAFETY: the context is the program's own, and the array has the length given.
        unsafe {
            bpf_skb_load_bytes_relative(
                buffer.cast(),
                offset,
                header.as_mut_ptr().cast(),
                ETHERNET as u32,
                BPF_HDR_START_MAC,
            ) == 0
        }
    };
    if load(end) && load(0) {
        // SAFETY: the pointer is the program's own context.
        if unsafe { bpf_skb_change_head(buffer, ETHERNET as u32, 0) } != 0 {
            return None;
        }
        context.store(0, &header, 0).ok()?;
    }
    context.pull_data(context.len().min(HEADERS)).ok()?;
    Exposed::of(Frame::of_buffer(context))
}

/// Keeps this host's own IP traffic, and what its kernel forwards, out of an access port.
#[inline(always)]
pub fn guard(context: &TcContext) -> i32 {
    // SAFETY: the pointer is the program's own context.
    let (mark, protocol) = unsafe { ((*context.skb.skb).mark, (*context.skb.skb).protocol) };
    if mark != MARK && matches!(protocol as u16, IPV4 | IPV6 | ARP) { TCX_DROP } else { TCX_NEXT }
}

#[inline(always)]
fn link_of(context: &TcContext) -> u32 {
    // SAFETY: the pointer is the program's own context.
    unsafe { (*context.skb.skb).ifindex }
}

#[inline(always)]
fn origin(context: &TcContext) -> Option<Origin> {
    let buffer = context.skb.skb;
    if link_of(context) != setting!(vxlan_link) {
        return Origin::of_port(link_of(context));
    }
    // SAFETY: the key is integers and has the size given, and the context is the program's own.
    let (vni, vtep, mark) = unsafe {
        let mut key: bpf_tunnel_key = core::mem::zeroed();
        if bpf_skb_get_tunnel_key(buffer, &raw mut key, size_of_val(&key) as u32, 0) != 0 {
            return None;
        }
        (key.tunnel_id, key.__bindgen_anon_1.remote_ipv4, (*buffer).mark)
    };
    // The agent sends to its own VTEP. Setting a mark takes the privilege that it has.
    if mark == MARK && vtep == setting!(vtep) {
        return Some(Origin { instance: Instance(vni), attachment: NOWHERE, vtep: 0 });
    }
    Origin::of_tunnel(vni, vtep)
}

#[inline(always)]
fn tell(context: &TcContext, errand: Errand, detail: u32, origin: Origin) {
    // SAFETY: the context is the program's own, and the record has room for `count` bytes.
    let load = |to: *mut u8, count| unsafe {
        bpf_skb_load_bytes(context.skb.skb.cast(), 0, to.cast(), count)
    };
    notice::send(errand, detail, origin, context.len(), load);
}

#[inline(always)]
fn redirect(link: u32) -> i32 {
    // SAFETY: the helper takes no pointer.
    unsafe { bpf_redirect(link, 0) as i32 }
}

#[inline(always)]
fn dropped(reason: Pass) -> i32 {
    note(reason);
    TCX_DROP
}
