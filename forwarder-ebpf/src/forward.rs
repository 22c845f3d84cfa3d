//! The steps that both families, and every hook, share.

use weir_common::Index;
use weir_common::flow::rehash;
use weir_common::group::GroupId;
use weir_common::next_hop::{Egress, Neighbor};
use weir_common::reason::{Pass, Reason};
use weir_common::sample::{self, Sample};
use weir_common::steering::{FRAMING, Steering};
use weir_common::wrapper::Shape;

use crate::exposed::Exposed;
use crate::frame::{CUSTOMER_TAG, ETHERNET, Frame, IPV4, IPV6, MPLS, SERVICE_TAG};
use crate::hook::{Exit, Hook};
use crate::maps::{self, FORWARDED, LOAD, NEXT_HOPS, SAMPLES, setting};
use crate::mpls::Carried;
use crate::steer::Choice;
use crate::{ipv4, ipv6, log, mpls, replicate, screen, steer, tap, wrap};

/// A packet that has its next hop and has been counted.
#[derive(Clone, Copy)]
pub struct Sent {
    pub verdict: u32,
    /// Whether its MAC addresses are all that it needs.
    pub is_plain: bool,
    pub next_hop: u32,
    pub group: GroupId,
    pub steering: Steering,
    pub carried: Carried,
}

/// Forwards a frame that is addressed to its port and returns the verdict, or says why not. Such a
/// frame is unchanged, but for this router's labels.
#[inline(always)]
pub fn packet<H: Hook>(
    hook: H,
    frame: Frame<ETHERNET>,
    index: &Index,
    takes_labels: impl FnOnce() -> bool,
    port: impl Fn() -> u32,
) -> Result<u32, Pass> {
    screen::arrival(hook, &port)?;
    let sent = match frame.read::<u16, 12>() {
        IPV4 => ipv4::forward(hook, frame, &index.ipv4),
        IPV6 => ipv6::forward(hook, frame, &index.ipv6),
        MPLS if setting!(takes_labels) == 0 || !takes_labels() => Err(Reason::Labelled.into()),
        MPLS if H::RESHAPES => mpls::forward(hook, frame, index, port),
        MPLS => Err(Reason::NoRedirect.into()),
        CUSTOMER_TAG | SERVICE_TAG => Err(Reason::Vlan.into()),
        _ => Err(Reason::NotIp.into()),
    }?;
    Ok(finish(hook, sent))
}

/// Does what the next hop and its port ask for beyond forwarding, and gives the verdict.
#[inline(always)]
pub fn finish<H: Hook>(hook: H, sent: Sent) -> u32 {
    if sent.is_plain || !H::RESHAPES {
        return sent.verdict;
    }
    encapsulate(hook, sent).unwrap_or_else(|| dropped(hook, Reason::NoWrap))
}

#[inline(always)]
fn encapsulate<H: Hook>(hook: H, sent: Sent) -> Option<u32> {
    let next_hop = NEXT_HOPS.get(sent.next_hop)?;
    if Shape(next_hop.wrapper.shape.get()).is_replica() {
        return replicate::broadcast(hook, sent);
    }
    let packet = Exposed::of(hook.frame())?;
    let entropy = wrap::entropy(hook, packet, sent.carried);
    wrap::wrap(hook, packet, &next_hop.wrapper, sent.carried, entropy)?;
    let neighbor = Neighbor(next_hop.neighbor.get());
    if !H::IS_XDP || !neighbor.is_stacked() {
        return Some(sent.verdict);
    }
    // A bond's member is picked as the next hop was: in turn, or by a hash of the flow.
    let pick = match sent.steering.is_per_packet() {
        true => FORWARDED.get(sent.next_hop)?.packets as u32,
        false => rehash(entropy, setting!(seed)),
    };
    hook.send_below(neighbor.port(), pick)
}

#[inline(always)]
pub fn dropped<H: Hook>(hook: H, reason: impl Into<Pass>) -> u32 {
    note(hook, reason.into());
    H::DROP
}

/// Counts a frame that is passed on or dropped.
#[inline(always)]
pub fn note(hook: impl Hook, Pass(reason): Pass) {
    maps::on_this_cpu(&maps::PASSED, reason, |count| *count += u64::from(hook.packets()));
    tap::note(|record| record.reason = reason);
}

/// Picks the member of `group` for a packet of `length` bytes, which starts after `frame`'s
/// Ethernet header. On success the caller only has to set the MAC addresses and lower the TTL.
#[inline(always)]
pub fn to_group<H: Hook, const N: usize>(
    hook: H,
    frame: Frame<N>,
    length: u32,
    group: GroupId,
    steering: Steering,
    hash: impl FnOnce(u64) -> u32,
) -> Result<(Sent, Exit), Pass> {
    let multi_buffer = frame.is_shorter_than(length + ETHERNET as u32);
    if multi_buffer && length + ETHERNET as u32 > hook.length() {
        return Err(Reason::Malformed.into());
    }
    let first = steer::first_lane(group)?;
    if steering.is_per_packet() && first.len > 1 && hook.is_merged() {
        return Err(Reason::NoRedirect.into());
    }
    let choice =
        steer::choose(group, first, steering, hash, steer::in_turn).ok_or(Reason::NoLivePath)?;
    to_next_hop(hook, group, choice, steering, length, multi_buffer)
}

/// Has the frame leave for the chosen next hop, and counts it. If a later hook is to choose again,
/// the choice is given back, so that the packet draws only once.
#[inline(always)]
pub fn to_next_hop<H: Hook>(
    hook: H,
    group: GroupId,
    Choice { next_hop: id, turn }: Choice,
    steering: Steering,
    length: u32,
    multi_buffer: bool,
) -> Result<(Sent, Exit), Pass> {
    let (verdict, exit) = aim(hook, id, length, multi_buffer).inspect_err(
        #[inline(always)]
        |&pass| {
            if H::IS_XDP || pass == Reason::NoRedirect.into() {
                turn.give_back();
            }
        },
    )?;
    count(hook, group, id, length, hook.packets());
    tap::note(|record| {
        let link = NEXT_HOPS.get(id).map_or(0, |next_hop| next_hop.link.get() as u32);
        (record.group, record.next_hop, record.link) = (group.0, id, link);
    });
    // What tc sends is counted as load on the port's egress.
    if H::IS_XDP {
        add_load(exit.neighbor.port(), length + ETHERNET as u32 + FRAMING);
    }
    log::forwarded(length, id);
    let is_plain = exit.neighbor.is_plain();
    Ok((Sent { verdict, is_plain, next_hop: id, group, steering, carried: Carried::NOTHING }, exit))
}

#[inline(always)]
fn aim(hook: impl Hook, id: u32, length: u32, multi_buffer: bool) -> Result<(u32, Exit), Pass> {
    let next_hop = NEXT_HOPS.get(id).ok_or(Reason::NoLivePath)?;
    let neighbor = Neighbor(next_hop.neighbor.get());
    let egress = Egress(next_hop.egress.get());
    hook.reaches(neighbor, multi_buffer)?;
    if !hook.fits(length, egress.mtu(), || next_hop.link.get() as u32) {
        return Err(Reason::Mtu.into());
    }
    if !neighbor.is_resolved() {
        return Err(Reason::Unresolved.into());
    }
    Ok((hook.redirect(next_hop, neighbor)?, Exit { neighbor, egress }))
}

/// Counts a buffer of so many packets against its next hop, and now and then against its group.
#[inline(always)]
pub fn count(hook: impl Hook, group: GroupId, next_hop: u32, length: u32, packets: u32) {
    let Some(number) = count_copy(next_hop, length, packets) else { return };
    // Each next hop has a stretch of the draws to itself, or none would have its first packets sampled.
    let draw = sample::draw(number + u64::from(next_hop << 16));
    if draw < sample::threshold(sample::ONE_IN) {
        maps::on_this_cpu(&SAMPLES, 0, |ring| ring.push(Sample::new(group, next_hop, length)));
        if setting!(sflow_threshold) != 0 && u64::from(draw) < setting!(sflow_threshold) {
            tap::sample(hook, group, next_hop);
        }
    }
}

/// Counts it against its next hop alone, and returns its number there.
#[inline(always)]
pub fn count_copy(next_hop: u32, length: u32, packets: u32) -> Option<u64> {
    maps::on_this_cpu(&FORWARDED, next_hop, |traffic| {
        traffic.packets += u64::from(packets);
        traffic.bytes += u64::from(length);
        traffic.packets
    })
}

/// Counts bytes on the wire against a port.
#[inline(always)]
pub fn add_load(port: u32, bytes: u32) {
    if setting!(measures_load) != 0 {
        maps::on_this_cpu(&LOAD, port, |load| *load += u64::from(bytes));
    }
}
