//! Reading the IPv4 header (RFC 791).

use weir_common::flow::{Flow, has_ports, is_roce};
use weir_common::steering::RuleFields;

use crate::frame::{Frame, IP};
use crate::settings::setting;

pub const HEADER: usize = 20;
pub const PAYLOAD: usize = IP + HEADER;
/// Where an ICMP error quotes the packet that caused it.
const QUOTE: usize = PAYLOAD + 8;

/// Version 4, five words long.
pub const PLAIN_HEADER: u8 = 0x45;
/// The more-fragments flag and the fragment offset.
pub const FRAGMENT: u16 = 0x3fffu16.to_be();
pub const ICMP: u8 = 1;

/// The destination, in the host's order.
#[inline(always)]
pub fn destination(frame: Frame<PAYLOAD>) -> u32 {
    u32::from_be(frame.read::<u32, { IP + 16 }>())
}

#[inline(always)]
pub fn has_martian_source(frame: Frame<PAYLOAD>) -> bool {
    matches!(frame.read::<u8, { IP + 12 }>(), 0 | 127 | 224..=239 | 255)
}

#[inline(always)]
pub fn checksum_holds(frame: Frame<PAYLOAD>) -> bool {
    header_sum(frame) == 0xffff
}

/// The ones' complement sum of a header without options.
#[inline(always)]
pub fn header_sum(frame: Frame<PAYLOAD>) -> u16 {
    let sum = u64::from(frame.read::<u32, IP>())
        + u64::from(frame.read::<u32, { IP + 4 }>())
        + u64::from(frame.read::<u32, { IP + 8 }>())
        + u64::from(frame.read::<u32, { IP + 12 }>())
        + u64::from(frame.read::<u32, { IP + 16 }>());
    fold(sum)
}

/// Brings a sum of 32-bit words down to 16 bits.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// The fields that the rules which choose a mode look at.
#[inline(always)]
pub fn rule_fields(frame: Frame<PAYLOAD>, length: u32) -> RuleFields {
    RuleFields {
        destination: [0, 0xffff << 32 | u64::from(destination(frame))],
        version: 4,
        dscp: frame.read::<u8, { IP + 1 }>() >> 2,
        protocol: frame.read::<u8, { IP + 9 }>(),
        ports: ports(frame, length),
    }
}

/// Only the first fragment has ports, and all must take one path.
#[inline(always)]
pub fn ports(frame: Frame<PAYLOAD>, length: u32) -> u32 {
    let is_whole = frame.read::<u16, { IP + 6 }>() & FRAGMENT == 0 && length >= HEADER as u32 + 4;
    let frame = frame
        .extend::<{ PAYLOAD + 4 }>()
        .filter(|_| is_whole && has_ports(frame.read::<u8, { IP + 9 }>()));
    frame.map_or(0, Frame::read::<u32, PAYLOAD>)
}

#[inline(always)]
pub fn hash(frame: Frame<PAYLOAD>, length: u32, seed: u64) -> u32 {
    let flow = flow(frame, length);
    let more = queue_pair(frame, PAYLOAD, length - HEADER as u32, (flow.protocol, flow.ports));
    flow.hash_with(seed, more)
}

/// The destination queue pair in the `length` bytes at an offset, if they are RoCE and that is hashed.
#[inline(always)]
pub fn queue_pair<const N: usize>(
    frame: Frame<N>,
    offset: usize,
    length: u32,
    (protocol, ports): (u8, u32),
) -> u32 {
    // It ends the second word of the header that follows UDP's.
    let applies = setting!(hash_queue_pair) != 0 && is_roce(protocol, ports) && length >= 16;
    if applies { frame.word_at(offset + 12).unwrap_or(0) & 0xff_ffff } else { 0 }
}

#[inline(always)]
fn flow(frame: Frame<PAYLOAD>, length: u32) -> Flow<u32> {
    let flow = Flow {
        source: frame.read::<u32, { IP + 12 }>(),
        destination: frame.read::<u32, { IP + 16 }>(),
        protocol: frame.read::<u8, { IP + 9 }>(),
        ports: ports(frame, length),
    };
    if flow.protocol == ICMP
        && frame.read::<u16, { IP + 6 }>() & FRAGMENT == 0
        && let Some(quoted) = quoted_flow(frame, length)
        && quoted.source == flow.destination
    {
        // Behind an anycast address, only the server that holds the flow can act on the error.
        return quoted.reversed();
    }
    flow
}

#[inline(always)]
fn quoted_flow(frame: Frame<PAYLOAD>, length: u32) -> Option<Flow<u32>> {
    const END: usize = QUOTE + HEADER + 4;
    let frame = frame.extend::<END>()?;
    // Destination unreachable, time exceeded, parameter problem.
    let is_error = matches!(frame.read::<u8, PAYLOAD>(), 3 | 11 | 12);
    if !is_error || length < (END - IP) as u32 || frame.read::<u8, QUOTE>() != PLAIN_HEADER {
        return None;
    }
    let protocol = frame.read::<u8, { QUOTE + 9 }>();
    let with_ports = has_ports(protocol) && frame.read::<u16, { QUOTE + 6 }>() & FRAGMENT == 0;
    Some(Flow {
        source: frame.read::<u32, { QUOTE + 12 }>(),
        destination: frame.read::<u32, { QUOTE + 16 }>(),
        protocol,
        ports: if with_ports { frame.read::<u32, { QUOTE + HEADER }>() } else { 0 },
    })
}
