//! The underlay's pipeline, for every hook: check a packet, look it up and transmit it.

use weir_common::Index;
use weir_common::encapsulation::{ENTROPY_INDICATOR, EXPLICIT_NULL};
use weir_common::id::{GroupId, Label, PortId};
use weir_common::reason::{Reason, ReasonCode};
use weir_common::trie::{Root, Target};

use crate::frame::{CUSTOMER_TAG, ETHERNET, Frame, IP, IPV4, IPV6, MPLS, SERVICE_TAG};
use crate::hook::Hook;
use crate::maps::{self, LABELS};
use crate::packet::{BOTTOM, Carried, Packet, hash_labels};
use crate::settings::setting;
use crate::transmit::{self, Sent};
use crate::{ipv4, ipv6, screen, steer};

/// The most label stack entries that come off one packet.
const MAX_POPS: usize = 6;

/// Forwards a frame that is addressed to its port and returns the verdict, or says why not. Such a
/// frame is unchanged, but for this router's labels.
#[inline(always)]
pub fn packet<H: Hook>(
    hook: H,
    frame: Frame<ETHERNET>,
    index: &Index,
    takes_labels: impl FnOnce() -> bool,
    port: impl Fn() -> PortId,
) -> Result<u32, ReasonCode> {
    screen::arrival(hook, &port)?;
    let sent = match frame.ether_type() {
        IPV4 => route_ipv4(hook, frame, &index.ipv4),
        IPV6 => route_ipv6(hook, frame, &index.ipv6),
        MPLS if setting!(takes_labels) == 0 || !takes_labels() => Err(Reason::Labelled.into()),
        MPLS if H::RESHAPES => switch_labels(hook, frame, index, port),
        MPLS => Err(Reason::NoRedirect.into()),
        CUSTOMER_TAG | SERVICE_TAG => Err(Reason::Vlan.into()),
        _ => Err(Reason::NotIp.into()),
    }?;
    Ok(transmit::finish(hook, sent))
}

/// Routes an IPv4 packet (RFC 1812 section 5).
#[inline(always)]
fn route_ipv4(hook: impl Hook, frame: Frame<ETHERNET>, root: &Root) -> Result<Sent, ReasonCode> {
    let frame = frame.extend::<{ ipv4::PAYLOAD }>().ok_or(Reason::Malformed)?;
    match frame.read::<u8, IP>() {
        ipv4::PLAIN_HEADER => {}
        0x46..=0x4f => return Err(Reason::Options.into()),
        _ => return Err(Reason::Malformed.into()),
    }
    let group = maps::lookup_v4(root, ipv4::destination(frame)).get()?;

    let length = hook.ip_length(u16::from_be(frame.read::<u16, { IP + 2 }>()), 0);
    if length < ipv4::HEADER as u32 || !ipv4::checksum_holds(frame) {
        return Err(Reason::Malformed.into());
    }
    if ipv4::has_martian_source(frame) {
        return Err(Reason::Martian.into());
    }
    let ttl = frame.read::<u8, { IP + 8 }>();
    if ttl <= 1 {
        return Err(Reason::TtlExpired.into());
    }

    let (sent, exit) = transmit::to_group(
        hook,
        frame,
        length,
        group,
        steer::of_ipv4(frame, length),
        #[inline(always)]
        |seed| ipv4::hash(frame, length, seed),
    )?;
    exit.address(frame);
    frame.write::<u8, { IP + 8 }>(ttl - 1);
    // RFC 1624. Ones' complement sums hold in either byte order, and here the TTL is a low byte.
    let sum = u32::from(frame.read::<u16, { IP + 10 }>()) + 1;
    frame.write::<u16, { IP + 10 }>((sum + u32::from(sum >= 0xffff)) as u16);
    hook.forwarded_ipv4(frame.read::<u8, { IP + 1 }>());
    Ok(sent)
}

/// Routes an IPv6 packet (RFC 8200).
#[inline(always)]
fn route_ipv6(hook: impl Hook, frame: Frame<ETHERNET>, root: &Root) -> Result<Sent, ReasonCode> {
    let frame = frame.extend::<{ ipv6::PAYLOAD }>().ok_or(Reason::Malformed)?;
    if frame.read::<u8, IP>() >> 4 != 6 {
        return Err(Reason::Malformed.into());
    }
    let group = maps::lookup_v6(root, ipv6::destination(frame)).get()?;

    if frame.read::<u8, { IP + 6 }>() == ipv6::HOP_BY_HOP {
        return Err(Reason::Options.into());
    }
    if ipv6::has_martian_source(frame) {
        return Err(Reason::Martian.into());
    }
    let hop_limit = frame.read::<u8, { IP + 7 }>();
    if hop_limit <= 1 {
        return Err(Reason::TtlExpired.into());
    }

    let length = hook.ip_length(u16::from_be(frame.read::<u16, { IP + 4 }>()), ipv6::HEADER as u32);
    let (sent, exit) = transmit::to_group(
        hook,
        frame,
        length,
        group,
        steer::of_ipv6(frame, length),
        #[inline(always)]
        |seed| ipv6::hash(frame, length, seed),
    )?;
    exit.address(frame);
    frame.write::<u8, { IP + 7 }>(hop_limit - 1);
    hook.forwarded_ipv6();
    Ok(sent)
}

/// Forwards a labelled packet (RFC 3032, RFC 6790), with the uniform TTL model of RFC 3443.
///
/// This router's labels always come off. A swap is that, and a next hop that pushes. So a packet
/// that has to be punted reaches the kernel as IP, and its sender gets the ICMP error.
#[inline(always)]
fn switch_labels<H: Hook>(
    hook: H,
    frame: Frame<ETHERNET>,
    index: &Index,
    port: impl FnOnce() -> PortId,
) -> Result<Sent, ReasonCode> {
    let top = frame.word_at(ETHERNET).ok_or(Reason::Malformed)?;
    let (mut carried, mut group) = (Carried(top & Carried::CLASS | 1), None::<GroupId>);
    let (mut popped, mut is_entropy, mut is_bottom) = (0, false, false);
    while popped < MAX_POPS && !is_bottom {
        let entry = frame.word_at(ETHERNET + 4 * popped).ok_or(Reason::Malformed)?;
        let label = entry >> 12;
        if is_entropy {
            carried.0 = carried.0 & 0xfff | label << 12;
            is_entropy = false;
        } else if label == ENTROPY_INDICATOR {
            is_entropy = true;
        } else if group.is_some() {
            break;
        } else if label != EXPLICIT_NULL[0] && label != EXPLICIT_NULL[1] {
            let known = LABELS.get(Label(label)).ok_or(Reason::UnknownLabel)?;
            group = match Target::from_word(known.target.get()).get() {
                Ok(group) => Some(group),
                Err(reason) if reason == Reason::Local => None,
                Err(_) => return Err(Reason::UnknownLabel.into()),
            };
        }
        popped += 1;
        is_bottom = entry & BOTTOM != 0;
    }
    if is_entropy || !is_bottom && group.is_none() {
        return Err(Reason::Malformed.into());
    }
    let ether_type = match frame.word_at(ETHERNET + 4 * popped).ok_or(Reason::Malformed)? >> 28 {
        _ if !is_bottom => MPLS,
        4 => IPV4,
        6 => IPV6,
        _ => return Err(Reason::NotIp.into()),
    };

    let bytes = 4 * popped as u32;
    let pop = |ttl: u8| {
        hook.pop(bytes, ether_type)?;
        let packet = Packet::of(hook.frame())?;
        packet.set_ttl(ttl);
        Some(packet.frame)
    };
    let below = Packet::of(frame.skip(bytes as usize)).ok_or(Reason::Malformed)?;
    let below = Packet { ether_type, ..below };
    let ttl = below.ttl().min(top as u8);
    let Some(group) = group else {
        let frame = pop(ttl).and_then(Frame::extend).ok_or(Reason::Malformed)?;
        screen::arrival(hook, port)?;
        return match ether_type {
            IPV4 => route_ipv4(hook, frame, &index.ipv4),
            _ => route_ipv6(hook, frame, &index.ipv6),
        };
    };
    let length = below.length(|| hook.length() - bytes);
    let outcome = match ttl {
        0 | 1 => Err(Reason::TtlExpired.into()),
        _ if length + bytes + ETHERNET as u32 > hook.length() => Err(Reason::Malformed.into()),
        _ => transmit::to_group(
            hook,
            below.frame,
            length,
            group,
            setting!(steering),
            #[inline(always)]
            |seed| match carried.entropy() {
                0 => below.hash(length, seed),
                entropy => hash_labels([entropy, 0, 0], seed),
            },
        ),
    };
    match outcome {
        Ok((sent, exit)) => {
            exit.address(pop(ttl - 1).ok_or(Reason::Malformed)?);
            Ok(Sent { carried, ..sent })
        }
        // Only the label says where the packet goes, so tc must get it with the label on.
        Err(reason) if H::IS_XDP => Err(reason),
        Err(reason) => Err(pop(ttl).map_or(Reason::Malformed.into(), |_| reason)),
    }
}
