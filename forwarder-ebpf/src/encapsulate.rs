//! Encapsulating a packet that is otherwise ready to leave: DSCP, SRv6 (RFC 8986), then labels.

use weir_common::Shared;
use weir_common::classifier::mark;
use weir_common::encapsulation::{ENTROPY, EncapsulationEntry, FIRST_LABEL, MAX_LABELS, Shape};
use weir_common::reason::Reason;

use crate::frame::{ETHERNET, IPV4, IPV6, MPLS};
use crate::hook::Hook;
use crate::packet::{BOTTOM, Carried, Packet};
use crate::screen;
use crate::settings::{has_segmenter, setting};

const OUTER_HOP_LIMIT: u8 = 64;

/// The label that stands for a packet's flow: the one that it came with, or else its hash.
#[inline(always)]
pub fn entropy(hook: impl Hook, packet: Packet, carried: Carried) -> u32 {
    match carried.entropy() {
        0 => (packet.hash(packet.length(|| hook.length()), setting!(seed)) & 0xf_ffff)
            .max(FIRST_LABEL),
        entropy => entropy,
    }
}

/// Puts a next hop's headers around a packet. `None` if the driver has left no room for them, or
/// they cannot go around this packet.
#[inline(always)]
pub fn apply(
    hook: impl Hook,
    packet: Packet,
    entry: &EncapsulationEntry,
    carried: Carried,
    entropy: u32,
) -> Option<()> {
    let shape = Shape(entry.shape.get());
    if let Some(dscp) = shape.dscp() {
        packet.set_dscp(dscp);
    }
    if shape.overhead() == 0 {
        return Some(());
    }
    let (class, is_ip) = (packet.class(), packet.is_ip());
    let mut ttl = packet.ttl();

    if shape.is_tunnel() {
        if !is_ip {
            return None;
        }
        let next_header: u8 = if packet.ether_type == IPV4 { 4 } else { 41 };
        let halves = |[high, low]: &[Shared<u64>; 2]| [high.get().to_be(), low.get().to_be()];
        let ends = || [halves(&entry.source), halves(&entry.sid)];
        // The kernel's copy of the route has no encapsulation, so it could not protect this either.
        // Without a segmenter no route has a SID, and the verifier is spared the check.
        if has_segmenter()
            && screen::tunnel(ends, mark::IPV6, next_header, 0) == Err(Reason::Ipsec.into())
        {
            return None;
        }
        let length = packet.length(|| hook.length());
        hook.push(40, IPV6)?;
        // With one segment the routing header is left out (H.Encaps.Red).
        let frame = hook.frame().extend::<{ ETHERNET + 40 }>()?;
        frame.write::<u32, ETHERNET>((6 << 28 | u32::from(class) << 20 | entropy).to_be());
        frame.write::<u16, { ETHERNET + 4 }>((length as u16).to_be());
        frame.write::<u8, { ETHERNET + 6 }>(next_header);
        frame.write::<u8, { ETHERNET + 7 }>(OUTER_HOP_LIMIT);
        frame.write::<u64, { ETHERNET + 8 }>(entry.source[0].get().to_be());
        frame.write::<u64, { ETHERNET + 16 }>(entry.source[1].get().to_be());
        frame.write::<u64, { ETHERNET + 24 }>(entry.sid[0].get().to_be());
        frame.write::<u64, { ETHERNET + 32 }>(entry.sid[1].get().to_be());
        ttl = OUTER_HOP_LIMIT;
    }

    let count = shape.labels().min(MAX_LABELS);
    if count == 0 {
        return Some(());
    }
    let class = match carried.class() {
        Some(class) if shape.dscp().is_none() => class,
        _ => u32::from(class >> 5) << 9,
    };
    hook.push(4 * count as u32, MPLS)?;
    let frame = hook.frame();
    for (at, label) in entry.labels.iter().enumerate() {
        if at == count {
            break;
        }
        // RFC 6790 section 4.2: an entropy label has a TTL of zero.
        let word = match label.get().0 {
            ENTROPY => entropy << 12,
            label => label << 12 | class | u32::from(ttl),
        };
        let bottom = if is_ip && at + 1 == count { BOTTOM } else { 0 };
        frame.set_word_at(ETHERNET + 4 * at, word | bottom)?;
    }
    Some(())
}
