//! IPv6 forwarding (RFC 8200).

use weir_common::flow::{Flow, has_ports};
use weir_common::reason::{Pass, Reason};
use weir_common::steering::{Steering, Traits};
use weir_common::trie::Root;

use crate::forward::{self, Sent};
use crate::frame::{ETHERNET, Frame};
use crate::hook::Hook;
use crate::maps::{NODES, setting};
use crate::{ipv4, steer};

const IP: usize = ETHERNET;
const HEADER: usize = 40;
const PAYLOAD: usize = IP + HEADER;
/// Where an ICMPv6 error quotes the packet that caused it.
const QUOTE: usize = PAYLOAD + 8;

const HOP_BY_HOP: u8 = 0;
pub const ICMP: u8 = 58;

#[inline(always)]
pub fn forward(hook: impl Hook, frame: Frame<ETHERNET>, root: &Root) -> Result<Sent, Pass> {
    let frame = frame.extend::<PAYLOAD>().ok_or(Reason::Malformed)?;
    if frame.read::<u8, IP>() >> 4 != 6 {
        return Err(Reason::Malformed.into());
    }
    let group = root.lookup_v6(destination(frame), |node| NODES.get(node)).target().get()?;

    if frame.read::<u8, { IP + 6 }>() == HOP_BY_HOP {
        return Err(Reason::Options.into());
    }
    if has_martian_source(frame) {
        return Err(Reason::Martian.into());
    }
    let hop_limit = frame.read::<u8, { IP + 7 }>();
    if hop_limit <= 1 {
        return Err(Reason::TtlExpired.into());
    }

    let length = hook.ip_length(u16::from_be(frame.read::<u16, { IP + 4 }>()), HEADER as u32);
    let (sent, exit) = forward::to_group(
        hook,
        frame,
        length,
        group,
        steering(frame, length),
        #[inline(always)]
        |seed| hash(frame, length, seed),
    )?;
    exit.address(frame);
    frame.write::<u8, { IP + 7 }>(hop_limit - 1);
    hook.forwarded_ipv6();
    Ok(sent)
}

/// Unspecified, loopback and mapped; link-local; multicast.
#[inline(always)]
pub fn has_martian_source(frame: Frame<PAYLOAD>) -> bool {
    matches!(u16::from_be(frame.read::<u16, { IP + 8 }>()), 0 | 0xfe80..=0xfebf | 0xff00..)
}

#[inline(always)]
pub fn steering(frame: Frame<PAYLOAD>, length: u32) -> Steering {
    steer::steering(
        #[inline(always)]
        || Traits {
            destination: destination(frame),
            version: 6,
            dscp: (u16::from_be(frame.read::<u16, IP>()) >> 6) as u8 % 64,
            protocol: frame.read::<u8, { IP + 6 }>(),
            ports: ports(frame, length),
        },
    )
}

#[inline(always)]
pub fn destination(frame: Frame<PAYLOAD>) -> [u64; 2] {
    [u64::from_be(frame.read::<u64, { IP + 24 }>()), u64::from_be(frame.read::<u64, { IP + 32 }>())]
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
    let source = [frame.read::<u64, { IP + 8 }>(), frame.read::<u64, { IP + 16 }>()];
    let destination = [frame.read::<u64, { IP + 24 }>(), frame.read::<u64, { IP + 32 }>()];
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
    let source = [frame.read::<u64, { QUOTE + 8 }>(), frame.read::<u64, { QUOTE + 16 }>()];
    if source[0] != frame.read::<u64, { IP + 24 }>()
        || source[1] != frame.read::<u64, { IP + 32 }>()
    {
        return None;
    }
    let destination = [frame.read::<u64, { QUOTE + 24 }>(), frame.read::<u64, { QUOTE + 32 }>()];
    let protocol = frame.read::<u8, { QUOTE + 6 }>();
    let ports = if has_ports(protocol) { frame.read::<u32, { QUOTE + HEADER }>() } else { 0 };
    let quoted = Flow { source, destination, protocol, ports };
    Some(quoted.reversed().hash(seed, label(frame.read::<u32, QUOTE>())))
}

#[inline(always)]
fn label(first_word: u32) -> u32 {
    if setting!(hash_flow_label) != 0 { u32::from_be(first_word) & 0xf_ffff } else { 0 }
}
