//! Reading the IPv6 header (RFC 8200).

use weir_common::flow::{Flow, has_ports};
use weir_common::steering::RuleFields;

use crate::frame::{Frame, IP};
use crate::ipv4;
use crate::settings::setting;

pub const HEADER: usize = 40;
pub const PAYLOAD: usize = IP + HEADER;
/// Where an ICMPv6 error quotes the packet that caused it.
const QUOTE: usize = PAYLOAD + 8;

pub const HOP_BY_HOP: u8 = 0;
pub const FRAGMENT: u8 = 44;
pub const ICMP: u8 = 58;

/// Whether the source is unspecified, loopback or mapped; link-local; or multicast.
#[inline(always)]
pub fn has_martian_source(frame: Frame<PAYLOAD>) -> bool {
    matches!(u16::from_be(frame.read::<u16, { IP + 8 }>()), 0 | 0xfe80..=0xfebf | 0xff00..)
}

/// The fields that the rules which choose a mode look at.
#[inline(always)]
pub fn rule_fields(frame: Frame<PAYLOAD>, length: u32) -> RuleFields {
    RuleFields {
        destination: destination(frame).map(u64::from_be),
        version: 6,
        dscp: (u16::from_be(frame.read::<u16, IP>()) >> 6) as u8 % 64,
        protocol: frame.read::<u8, { IP + 6 }>(),
        ports: ports(frame, length),
    }
}

/// The halves of the destination, as they lie in the packet.
#[inline(always)]
pub fn destination(frame: Frame<PAYLOAD>) -> [u64; 2] {
    frame.halves::<{ IP + 24 }>()
}

/// Ports are read only straight after the fixed header. A fragment has its own header there, so
/// all fragments of a datagram hash alike.
#[inline(always)]
pub fn ports(frame: Frame<PAYLOAD>, length: u32) -> u32 {
    let are_there = has_ports(frame.read::<u8, { IP + 6 }>()) && length >= HEADER as u32 + 4;
    frame.extend::<{ PAYLOAD + 4 }>().filter(|_| are_there).map_or(0, Frame::read::<u32, PAYLOAD>)
}

#[inline(always)]
pub fn hash(frame: Frame<PAYLOAD>, length: u32, seed: u64) -> u32 {
    let protocol = frame.read::<u8, { IP + 6 }>();
    if protocol == ICMP
        && let Some(hash) = hash_quoted(frame, length, seed)
    {
        return hash;
    }
    let ports = ports(frame, length);
    let more = label(frame.read::<u32, IP>())
        ^ ipv4::queue_pair(frame, PAYLOAD, length - HEADER as u32, (protocol, ports));
    let (source, destination) = (frame.halves::<{ IP + 8 }>(), destination(frame));
    Flow { source, destination, protocol, ports }.hash(seed, more)
}

/// Behind an anycast address, only the server that holds a flow can act on an error about it.
#[inline(always)]
fn hash_quoted(frame: Frame<PAYLOAD>, length: u32, seed: u64) -> Option<u32> {
    const END: usize = QUOTE + HEADER + 4;
    let frame = frame.extend::<END>()?;
    // Destination unreachable, packet too big, time exceeded, parameter problem.
    if !matches!(frame.read::<u8, PAYLOAD>(), 1..=4) || length < (END - IP) as u32 {
        return None;
    }
    let source = frame.halves::<{ QUOTE + 8 }>();
    if source[0] != frame.read::<u64, { IP + 24 }>()
        || source[1] != frame.read::<u64, { IP + 32 }>()
    {
        return None;
    }
    let destination = frame.halves::<{ QUOTE + 24 }>();
    let protocol = frame.read::<u8, { QUOTE + 6 }>();
    let ports = if has_ports(protocol) { frame.read::<u32, { QUOTE + HEADER }>() } else { 0 };
    let quoted = Flow { source, destination, protocol, ports };
    Some(quoted.reversed().hash(seed, label(frame.read::<u32, QUOTE>())))
}

#[inline(always)]
fn label(first_word: u32) -> u32 {
    if setting!(hash_flow_label) != 0 { u32::from_be(first_word) & 0xf_ffff } else { 0 }
}
