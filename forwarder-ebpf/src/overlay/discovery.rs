//! Answering ARP (RFC 826) and neighbour solicitations (RFC 4861) for a gateway. The datapath does
//! it, so that hosts keep their gateway while no agent runs.

use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use aya_ebpf::programs::TcContext;
use weir_common::id::VrfId;
use weir_common::reason::Reason;
use weir_common::trie::Target;

use super::maps::{DOMAINS, lookup_v4, lookup_v6};
use super::origin::Origin;
use crate::frame::{ARP, ETHERNET, Frame, IP, IPV6};
use crate::packet::Packet;
use crate::{ipv4, ipv6};

/// The start of an ARP request for IPv4 on Ethernet, and of its reply.
const REQUEST: u64 = u64::from_le_bytes([0, 1, 8, 0, 6, 4, 0, 1]);
const REPLY: u64 = u64::from_le_bytes([0, 1, 8, 0, 6, 4, 0, 2]);

const ICMP: usize = IP + 40;
const TARGET: usize = ICMP + 8;
const OPTION: usize = TARGET + 16;
const END: usize = OPTION + 8;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
/// From a router, solicited, and overriding.
const FLAGS: u32 = 0xe0;

/// Whether a frame is ARP, or a neighbour solicitation or advertisement.
#[inline(always)]
pub fn is_discovery(packet: Packet) -> bool {
    let is_neighbor_message = |frame: Frame<TARGET>| {
        frame.read::<u8, { IP + 6 }>() == ipv6::ICMP
            && matches!(frame.read::<u8, ICMP>(), SOLICITATION | ADVERTISEMENT)
    };
    packet.ether_type == ARP
        || packet.ether_type == IPV6 && packet.frame.extend().is_some_and(is_neighbor_message)
}

/// Turns a request for one of the gateway's addresses into the answer.
#[inline(always)]
pub fn answer(context: &TcContext, origin: Origin) -> Option<()> {
    let domain = DOMAINS.get(origin.domain())?;
    let (vrf, own) = (domain.vrf.get()?, domain.gateway.get());
    let frame = Frame::of_buffer(context).extend::<{ ETHERNET + 28 }>()?;
    if frame.ether_type() == ARP {
        answer_arp(frame, vrf, own)
    } else {
        advertise(context, vrf, own)
    }
}

#[inline(always)]
fn is_local(target: Target) -> bool {
    target.get() == Err(Reason::Local.into())
}

#[inline(always)]
fn answer_arp(frame: Frame<{ ETHERNET + 28 }>, vrf: VrfId, own: u64) -> Option<()> {
    let asker = frame.read::<u32, { ETHERNET + 14 }>();
    let target = frame.read::<u32, { ETHERNET + 24 }>();
    if frame.read::<u64, ETHERNET>() != REQUEST || !is_local(lookup_v4(vrf, target)?) {
        return None;
    }
    let theirs = frame.mac::<{ ETHERNET + 8 }>();
    frame.set_macs(frame.mac::<6>(), own);
    frame.write::<u64, ETHERNET>(REPLY);
    // Each MAC address overshoots into the IP address that is written after it.
    frame.write::<u64, { ETHERNET + 8 }>(own);
    frame.write::<u32, { ETHERNET + 14 }>(target);
    frame.write::<u64, { ETHERNET + 18 }>(theirs);
    frame.write::<u32, { ETHERNET + 24 }>(asker);
    Some(())
}

#[inline(always)]
fn advertise(context: &TcContext, vrf: VrfId, own: u64) -> Option<()> {
    let frame = Frame::of_buffer(context).extend::<OPTION>()?;
    let asker = frame.halves::<{ IP + 8 }>();
    let target = frame.halves::<TARGET>();
    let is_question =
        frame.read::<u16, ICMP>() == SOLICITATION.into() && frame.read::<u8, { IP + 7 }>() == 255;
    if !is_question || asker[0] == 0 || !is_local(lookup_v6(vrf, target)?) {
        return None;
    }
    // SAFETY: the pointer is the program's own context, and no earlier frame is used afterwards.
    if unsafe { bpf_skb_change_tail(context.skb.skb, END as u32, 0) } != 0 {
        return None;
    }

    let frame = Frame::of_buffer(context).extend::<END>()?;
    let (length, option) = ((END - ICMP) as u16, own << 16 | 0x0102);
    let head = u64::from(ADVERTISEMENT) | u64::from(FLAGS) << 32;
    let pseudo_header = u64::from(length.to_be()) + u64::from(u16::from(ipv6::ICMP).to_be());
    let words = [target[0], target[1], asker[0], asker[1], head, target[0], target[1], option];
    let sum =
        words.iter().fold(pseudo_header, |sum, word| sum + (word >> 32) + (word & 0xffff_ffff));
    frame.set_macs(frame.mac::<6>(), own);
    frame.write::<u16, { IP + 4 }>(length.to_be());
    frame.write::<u64, { IP + 8 }>(target[0]);
    frame.write::<u64, { IP + 16 }>(target[1]);
    frame.write::<u64, { IP + 24 }>(asker[0]);
    frame.write::<u64, { IP + 32 }>(asker[1]);
    frame.write::<u64, ICMP>(head | u64::from(!ipv4::fold(sum)) << 16);
    frame.write::<u64, OPTION>(option);
    Some(())
}
