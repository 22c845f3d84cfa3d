//! Answering ARP (RFC 826) and neighbour solicitations (RFC 4861): for a gateway, and in the place of a host
//! that is known (RFC 9161). The datapath does it, so that hosts keep their gateway while no agent runs.

use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use aya_ebpf::programs::TcContext;
use weir_common::overlay::{MAC_BITS, MacKey, NeighborEntry, NeighborKey};
use weir_common::reason::Reason;

use super::maps::{DOMAINS, NEIGHBORS, lookup_v4, lookup_v6, placement};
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
/// The flags of an advertisement.
const FROM_ROUTER: u64 = 0x80;
const SOLICITED: u64 = 0x40;
const OVERRIDES: u64 = 0x20;
/// The address of all nodes on a link, and its MAC address.
const ALL_NODES: ([u64; 2], u64) = ([0x02ff, 1 << 56], 0x0100_0000_3333);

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

/// Turns a request into its answer, if this PE has that.
#[inline(always)]
pub fn answer(context: &TcContext, origin: Origin) -> Option<()> {
    let frame = Frame::of_buffer(context).extend::<{ ETHERNET + 28 }>()?;
    if frame.ether_type() == ARP { answer_arp(frame, origin) } else { advertise(context, origin) }
}

/// Who has an address, if this PE is to say so. A host answers for itself when it is asked directly, and
/// when another probes for a duplicate or announces the address.
#[inline(always)]
fn owner(key: NeighborKey, origin: Origin, may_proxy: bool, asker: u64) -> Option<NeighborEntry> {
    // SAFETY: the element is valid while the program runs.
    let entry = NEIGHBORS.get_ptr(key).map(|entry| unsafe { entry.read_volatile() });
    // The element may just have been reused for another key.
    let entry =
        entry.filter(|entry| entry.host().domain() == key.domain).unwrap_or(NeighborEntry(0));
    if entry.has(NeighborEntry::OWN) {
        return Some(entry);
    }
    let domain = DOMAINS.get(key.domain)?;
    let route = domain.vrf.get().and_then(|vrf| match key.version {
        4 => lookup_v4(vrf, key.address[0] as u32),
        _ => lookup_v6(vrf, key.address),
    });
    if route.is_some_and(|target| target.get() == Err(Reason::Local.into())) {
        return Some(NeighborEntry::new(MacKey(domain.gateway.get()), NeighborEntry::ROUTER));
    }
    let is_proxied = may_proxy && entry.has(NeighborEntry::PROXIED) && entry.0 & MAC_BITS != asker;
    // A host behind the same port has heard the request itself.
    (is_proxied && placement(entry.host())?.attachment() != origin.attachment).then_some(entry)
}

/// Whether an asker's own address is known as another host's. Its target then has to hear the request, and so
/// learn of the move, before it asks in turn and is told of the old host.
#[inline(always)]
fn has_moved(own: NeighborKey, asker: u64) -> bool {
    // SAFETY: the element is valid while the program runs.
    NEIGHBORS
        .get_ptr(own)
        .is_some_and(|entry| unsafe { entry.read_volatile() }.0 & MAC_BITS != asker)
}

#[inline(always)]
fn answer_arp(frame: Frame<{ ETHERNET + 28 }>, origin: Origin) -> Option<()> {
    let asker = frame.read::<u32, { ETHERNET + 14 }>();
    let target = frame.read::<u32, { ETHERNET + 24 }>();
    if frame.read::<u64, ETHERNET>() != REQUEST {
        return None;
    }
    let key = NeighborKey { address: [target.into(), 0], domain: origin.domain(), version: 4 };
    let may_proxy = frame.read::<u8, 0>() & 1 == 1
        && asker != 0
        && asker != target
        && !has_moved(
            NeighborKey { address: [asker.into(), 0], ..key },
            frame.mac::<{ ETHERNET + 8 }>(),
        );
    let own = owner(key, origin, may_proxy, frame.mac::<6>())?.0 & MAC_BITS;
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
fn advertise(context: &TcContext, origin: Origin) -> Option<()> {
    let frame = Frame::of_buffer(context).extend::<OPTION>()?;
    let asker = frame.halves::<{ IP + 8 }>();
    let target = frame.halves::<TARGET>();
    let is_question =
        frame.read::<u16, ICMP>() == SOLICITATION.into() && frame.read::<u8, { IP + 7 }>() == 255;
    if !is_question {
        return None;
    }
    let (key, is_probe) =
        (NeighborKey { address: target, domain: origin.domain(), version: 6 }, asker[0] == 0);
    let may_proxy = frame.read::<u8, 0>() & 1 == 1
        && !is_probe
        && !has_moved(NeighborKey { address: asker, ..key }, frame.mac::<6>());
    let owner = owner(key, origin, may_proxy, frame.mac::<6>())?;
    // Duplicate address detection is answered to all nodes (RFC 4861 section 7.2.4).
    let (asker, to) = if is_probe { ALL_NODES } else { (asker, frame.mac::<6>()) };
    let flags = OVERRIDES
        | if is_probe { 0 } else { SOLICITED }
        | if owner.has(NeighborEntry::ROUTER) { FROM_ROUTER } else { 0 };
    let own = owner.0 & MAC_BITS;
    // SAFETY: the pointer is the program's own context, and no earlier frame is used afterwards.
    if unsafe { bpf_skb_change_tail(context.skb.skb, END as u32, 0) } != 0 {
        return None;
    }

    let frame = Frame::of_buffer(context).extend::<END>()?;
    let (length, option) = ((END - ICMP) as u16, own << 16 | 0x0102);
    let head = u64::from(ADVERTISEMENT) | flags << 32;
    let pseudo_header = u64::from(length.to_be()) + u64::from(u16::from(ipv6::ICMP).to_be());
    let words = [target[0], target[1], asker[0], asker[1], head, target[0], target[1], option];
    let sum =
        words.iter().fold(pseudo_header, |sum, word| sum + (word >> 32) + (word & 0xffff_ffff));
    frame.set_macs(to, own);
    frame.write::<u16, { IP + 4 }>(length.to_be());
    frame.write::<u64, { IP + 8 }>(target[0]);
    frame.write::<u64, { IP + 16 }>(target[1]);
    frame.write::<u64, { IP + 24 }>(asker[0]);
    frame.write::<u64, { IP + 32 }>(asker[1]);
    frame.write::<u64, ICMP>(head | u64::from(!ipv4::fold(sum)) << 16);
    frame.write::<u64, OPTION>(option);
    Some(())
}
