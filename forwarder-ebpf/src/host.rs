//! What the kernel sends, which XDP never sees: counting it, and spreading the host's own.
//!
//! The kernel has already routed the packet by its copy of the weights. This chooses again, in the
//! packet's mode, and leaves the kernel's choice wherever it cannot do better.

use aya_ebpf::bindings::tcx_action_base::TCX_NEXT;
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::programs::TcContext;
use weir_common::next_hop::{Egress, Neighbor};
use weir_common::port::{Ingress, Tag};
use weir_common::steering::FRAMING;
use weir_common::{Index, ingress_word};

use crate::exposed::Exposed;
use crate::frame::{ETHERNET, Frame, IPV4, IPV6};
use crate::maps::{self, INDEX, NEXT_HOPS, NODES, setting};
use crate::tc::Tc;
use crate::{forward, ipv4, ipv6, screen, steer, tap};

/// The traffic-control index of a packet on its way from one port's hook to another's.
const STEERED: u32 = 0x5752;

/// As much as is ever read of a frame: up to RoCE's queue pair, over IPv6.
const HEADERS: u32 = 72;

const TCP: u8 = 6;
const UDP: u8 = 17;
const BGP: u16 = 179;
/// Single hop, echo and multihop.
const BFD: [u16; 3] = [3784, 3785, 4784];

#[inline(always)]
pub fn leave(context: &TcContext) -> i32 {
    let Some(index) = INDEX.get(0) else { return TCX_NEXT };
    // SAFETY: the pointer is the program's own context.
    let (mark, link) = unsafe { ((*context.skb.skb).tc_index, (*context.skb.skb).ifindex) };
    if mark != STEERED
        && setting!(steers_host) != 0
        && is_free(context)
        && let Some(other) = reroute(context, index, link).filter(|&other| other != link)
    {
        set_mark(context, STEERED);
        // SAFETY: the helper takes no pointer.
        return unsafe { bpf_redirect(other, 0) } as i32;
    }
    let port = maps::ingress(link, Tag::NONE);
    // The port below a macvlan must not choose again.
    if port.is_some_and(|port| port.has(Ingress::SHARES)) {
        set_mark(context, STEERED);
    } else if mark == STEERED {
        set_mark(context, 0);
    }
    // SAFETY: the pointer is the program's own context.
    let (bytes, segments) = unsafe { ((*context.skb.skb).wire_len, (*context.skb.skb).gso_segs) };
    if let Some(port) = port.filter(|_| setting!(measures_load) != 0) {
        forward::add_load(port.port(), bytes + FRAMING * segments.max(1));
    }
    TCX_NEXT
}

#[inline(always)]
fn set_mark(context: &TcContext, mark: u32) {
    // SAFETY: the pointer is the program's own context.
    unsafe { (*context.skb.skb).tc_index = mark };
}

/// Whether a packet is the host's own, untagged, and from no socket that is bound to a device.
#[inline(always)]
fn is_free(context: &TcContext) -> bool {
    let buffer = context.skb.skb;
    // SAFETY: the pointer is the program's own context, and its socket is checked before it is read.
    unsafe {
        (*buffer).ingress_ifindex == 0
            && (*buffer).vlan_present == 0
            && (*buffer).__bindgen_anon_2.sk.as_ref().is_none_or(|socket| socket.bound_dev_if == 0)
    }
}

/// Gives a packet the MAC addresses of its next hop, and returns the interface.
#[inline(always)]
fn reroute(context: &TcContext, index: &Index, link: u32) -> Option<u32> {
    let wanted = context.len().min(HEADERS);
    if Frame::of_buffer(context).is_shorter_than(wanted) {
        context.pull_data(wanted).ok()?;
    }
    // A container on a macvlan or an ipvlan sends through the port too, and has routes of its own.
    let (hook, port) = (Tc::<false>(context.skb.skb), maps::ingress(link, Tag::NONE)?);
    let packet = Exposed::of(Frame::of_buffer(context))
        .filter(|_| screen::is_free_and_own(hook, port.port()))?;
    let length = context.len() - ETHERNET as u32;
    let (leaf, protocol, ports, steering) = match packet.ether_type {
        IPV4 => {
            let frame = packet
                .frame
                .extend()
                .filter(|frame| frame.read::<u8, ETHERNET>() == ipv4::PLAIN_HEADER)?;
            let leaf = index
                .ipv4
                .lookup_v4(u32::from_be(frame.read::<u32, { ETHERNET + 16 }>()), |node| {
                    NODES.get(node)
                });
            (
                leaf,
                frame.read::<u8, { ETHERNET + 9 }>(),
                ipv4::ports(frame, length),
                ipv4::steering(frame, length),
            )
        }
        IPV6 => {
            let frame = packet.frame.extend()?;
            let leaf = index.ipv6.lookup_v6(ipv6::destination(frame), |node| NODES.get(node));
            (
                leaf,
                frame.read::<u8, { ETHERNET + 6 }>(),
                ipv6::ports(frame, length),
                ipv6::steering(frame, length),
            )
        }
        _ => return None,
    };
    let ports = [ports as u16, (ports >> 16) as u16].map(u16::from_be);
    let is_spread = match protocol {
        TCP => ports.iter().all(|&port| port != BGP && port != setting!(bgp_port)),
        UDP => BFD.iter().all(|&port| port != ports[1]),
        _ => false,
    };
    // With these hop limits a packet is meant for one link. Connected subnets are not BGP's.
    if !is_spread || matches!(packet.ttl(), 1 | 255) || !leaf.target().is_learned() {
        return None;
    }
    // A container on a macvlan may have one of the host's addresses all the same.
    if ingress_word(packet.frame.mac::<6>()) != ingress_word(port.0) {
        return None;
    }

    let group = leaf.target().get().ok()?;
    let hash = |seed| packet.hash(length, seed);
    let id = steer::choose(group, steer::lane(group.0)?, steering, hash, steer::in_turn)?.next_hop;
    let next_hop = NEXT_HOPS.get(id)?;
    let (neighbor, egress) = (Neighbor(next_hop.neighbor.get()), Egress(next_hop.egress.get()));
    if !neighbor.is_resolved() || neighbor.is_wrapped() || segment(context) > egress.mtu() {
        return None;
    }
    packet.frame.set_macs(neighbor.0, egress.0);
    tap::begin_own();
    forward::count(hook, group, id, length, 1);
    Some(next_hop.link.get() as u32)
}

/// The length of the IP packets that a buffer leaves as.
#[inline(always)]
fn segment(context: &TcContext) -> u32 {
    let buffer = context.skb.skb;
    // SAFETY: the pointer is the program's own context.
    let (length, on_wire, count, size) =
        unsafe { ((*buffer).len, (*buffer).wire_len, (*buffer).gso_segs, (*buffer).gso_size) };
    // Each segment but the first adds its headers to the length on the wire.
    let frame =
        if count > 1 && size > 0 { size + (on_wire - length) / (count - 1) } else { length };
    frame - ETHERNET as u32
}
