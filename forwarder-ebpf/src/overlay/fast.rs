//! Known unicast, in XDP.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::{bpf_xdp_adjust_head, bpf_xdp_get_buff_len, bpf_xdp_load_bytes};
use aya_ebpf::programs::XdpContext;
use weir_common::flow::rehash;
use weir_common::group::Span;
use weir_common::overlay::{OVERHEAD, VXLAN_PORT};
use weir_common::reason::{Pass, Reason};

use super::device::TTL;
use super::maps::{ACCESS, TUNNEL_CURSORS, TUNNELS};
use super::notice;
use super::origin::Origin;
use super::plan::{Plan, Step};
use crate::exposed::Exposed;
use crate::forward::{self, dropped};
use crate::frame::{ETHERNET, Frame, IPV4};
use crate::maps::{INDEX, NODES, PORTS, on_this_cpu, setting};
use crate::{ipv4, steer};

const IP: usize = ETHERNET;
const UDP: usize = IP + 20;
const VXLAN: usize = UDP + 8;
const INNER: usize = VXLAN + 8;

const PROTOCOL: u8 = 17;

/// The flag that says that there is a VNI.
const HAS_VNI: u8 = 0x08;
/// The ports that carry a flow's entropy (RFC 7348 section 5).
const DYNAMIC_PORTS: u16 = 0xc000;
const CONGESTED: u8 = 3;

/// Takes a frame that the underlay has not forwarded, and gives the verdict.
#[inline(always)]
pub fn frame(context: &XdpContext, pass: Pass) -> u32 {
    if pass != Reason::Local.into() && Origin::of_port(context.ingress_ifindex() as u32).is_none() {
        forward::passed(context, pass)
    } else if pass == Reason::Vlan.into() {
        dropped(Reason::Invalid)
    } else {
        aside(context.ctx)
    }
}

/// Out of line, so that it claims none of the underlay's registers. It is not told the reason,
/// since the verifier would check it again for each.
#[inline(never)]
fn aside(context: *mut xdp_md) -> u32 {
    let context = XdpContext::new(context);
    forward(&context).unwrap_or_else(|pass| forward::passed(&context, pass))
}

#[inline(always)]
fn forward(context: &XdpContext) -> Result<u32, Pass> {
    // SAFETY: the pointer is the program's own context.
    let mut length = unsafe { bpf_xdp_get_buff_len(context.ctx) } as u32;
    let multi_buffer = Frame::new(context).is_shorter_than(length);
    let (mut offset, mut is_congested) = (0, false);
    let origin = match Origin::of_port(context.ingress_ifindex() as u32) {
        Some(origin) => origin,
        None => {
            let outer = Frame::new(context).extend::<INNER>();
            let outer = outer.filter(|&outer| is_vxlan(outer, length)).ok_or(Reason::Local)?;
            let vni = u32::from_be(outer.read::<u32, { VXLAN + 4 }>()) >> 8;
            let origin = Origin::of_tunnel(vni, u32::from_be(outer.read::<u32, { IP + 12 }>()));
            let Some(origin) = origin else { return Ok(dropped(Reason::UnknownTunnel)) };
            offset = INNER;
            length -= INNER as u32;
            is_congested = outer.read::<u8, { IP + 1 }>() & 3 == CONGESTED;
            origin
        }
    };
    let Some(packet) = Exposed::of(Frame::new(context).skip(offset)) else {
        return Ok(dropped(Reason::Invalid));
    };
    let mut plan = Plan::new(origin);
    match plan.decide::<true>(packet, length) {
        Step::Drop => Ok(forward::dropped_for(Pass(plan.number))),
        Step::Kernel => Err(Reason::Multicast.into()),
        Step::Flood => Err(Reason::Flood.into()),
        Step::Discover => Err(Reason::Discovery.into()),
        Step::Tell => {
            // SAFETY: the context is the program's own, and the record has room for `count` bytes.
            let load = |to: *mut u8, count| unsafe {
                bpf_xdp_load_bytes(context.ctx, offset as u32, to.cast(), count)
            };
            notice::send(plan.errand, plan.number, plan.origin, length, load);
            Ok(dropped(Reason::Gateway))
        }
        // From one tunnel into another is rare enough to leave to tc.
        Step::Tunnel if offset != 0 => Err(Reason::Local.into()),
        Step::Tunnel => encapsulate(context, &plan, packet, length, multi_buffer),
        Step::Port => {
            let port = ACCESS.get(plan.number).ok_or(Reason::NoRedirect)?;
            if port.redirect.get() <= multi_buffer.into() {
                return Err(Reason::NoRedirect.into());
            }
            // RFC 6040 section 4.2: what cannot carry the mark is dropped.
            if is_congested && packet.is_ip() {
                if packet.class() & 3 == 0 {
                    return Ok(dropped(Reason::Undeliverable));
                }
                packet.set_congested();
            }
            let verdict = PORTS.redirect(plan.number, 0).map_err(|_| Reason::NoRedirect)?;
            plan.rewrite(packet);
            // SAFETY: the pointer is the program's own context, and no frame is used afterwards.
            let is_bare =
                offset == 0 || unsafe { bpf_xdp_adjust_head(context.ctx, INNER as i32) } == 0;
            Ok(if is_bare { verdict } else { dropped(Reason::Invalid) })
        }
    }
}

/// Whether a frame is one whole VXLAN packet for this VTEP. Anything unusual is left to the kernel.
#[inline(always)]
fn is_vxlan(frame: Frame<INNER>, length: u32) -> bool {
    frame.read::<u16, 12>() == IPV4
        && frame.read::<u16, { UDP + 2 }>() == VXLAN_PORT.to_be()
        && frame.read::<u8, { IP + 9 }>() == PROTOCOL
        && frame.read::<u8, IP>() == ipv4::PLAIN_HEADER
        && frame.read::<u16, { IP + 6 }>() & ipv4::FRAGMENT == 0
        && u32::from_be(frame.read::<u32, { IP + 16 }>()) == setting!(vtep)
        && u32::from(u16::from_be(frame.read::<u16, { IP + 2 }>())) + IP as u32 == length
        && u32::from(u16::from_be(frame.read::<u16, { UDP + 4 }>())) + UDP as u32 == length
        && frame.read::<u8, VXLAN>() & HAS_VNI != 0
        && frame.extend().is_some_and(ipv4::checksum_holds)
}

/// Sends a frame to a VTEP by the underlay's weights, or leaves it as it was.
#[inline(always)]
fn encapsulate(
    context: &XdpContext,
    plan: &Plan,
    packet: Exposed,
    length: u32,
    multi_buffer: bool,
) -> Result<u32, Pass> {
    let tunnel = TUNNELS.get(plan.number).ok_or(Reason::NoRoute)?;
    let (vtep, size) = (tunnel.vtep.get(), length + OVERHEAD - ETHERNET as u32);
    let root = &INDEX.get(0).ok_or(Reason::NoRoute)?.ipv4;
    let group = root.lookup_v4(vtep, |node| NODES.get(node)).target().get()?;
    let step = |_, span: Span| {
        on_this_cpu(&TUNNEL_CURSORS, plan.number, |cursor| span.next_bucket(cursor))
    };
    let id = steer::choose(
        group,
        steer::in_xdp(group)?,
        setting!(steering),
        |seed| rehash(plan.hash, seed),
        step,
    );
    let id = id.ok_or(Reason::NoLivePath)?;
    let (sent, neighbor, egress) = forward::to_next_hop(context, group, id, size, multi_buffer)?;

    let class = if packet.is_ip() { packet.class() } else { 0 };
    plan.rewrite(packet);

    // SAFETY: the pointer is the program's own context, and no earlier frame is used afterwards.
    let has_room = unsafe { bpf_xdp_adjust_head(context.ctx, -(INNER as i32)) } == 0;
    let Some(outer) = Frame::new(context).extend::<INNER>().filter(|_| has_room) else {
        return Ok(dropped(Reason::NoWrap));
    };
    outer.set_macs(neighbor.0, egress.0);
    outer.write::<u16, 12>(IPV4);
    outer.write::<u32, IP>(
        (u32::from(ipv4::PLAIN_HEADER) << 24 | u32::from(class) << 16 | size).to_be(),
    );
    // It may not be fragmented, so it needs no identifier (RFC 6864).
    outer.write::<u32, { IP + 4 }>(0x4000u32.to_be());
    outer.write::<u32, { IP + 8 }>(u32::from_le_bytes([TTL, PROTOCOL, 0, 0]));
    outer.write::<u32, { IP + 12 }>(setting!(vtep).to_be());
    outer.write::<u32, { IP + 16 }>(vtep.to_be());
    outer.write::<u16, { IP + 10 }>(!outer.extend().map_or(0, ipv4::header_sum));
    outer.write::<u16, UDP>((plan.hash as u16 | DYNAMIC_PORTS).to_be());
    outer.write::<u16, { UDP + 2 }>(VXLAN_PORT.to_be());
    outer.write::<u32, { UDP + 4 }>(((size - 20) << 16).to_be());
    outer.write::<u32, VXLAN>(HAS_VNI.into());
    outer.write::<u32, { VXLAN + 4 }>((tunnel.vni.get() << 8).to_be());
    Ok(forward::finish(context, sent))
}
