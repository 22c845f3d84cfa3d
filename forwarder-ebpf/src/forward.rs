//! The steps that both families share.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::generated::bpf_xdp_get_buff_len;
use aya_ebpf::programs::XdpContext;
use weir_common::group::GroupId;
use weir_common::next_hop::{Egress, Neighbor};
use weir_common::reason::{Pass, Reason};
use weir_common::sample::{self, Sample};
use weir_common::steering::{FRAMING, Steering};
use weir_common::wrapper::Shape;
use weir_common::{ingress_slot, ingress_word};

use crate::frame::{CUSTOMER_TAG, ETHERNET, Frame, IPV4, IPV6, MPLS, SERVICE_TAG};
use crate::maps::{self, FORWARDED, INDEX, LOAD, NEXT_HOPS, PORTS, SAMPLES, setting};
use crate::mpls::Carried;
use crate::{ipv4, ipv6, log, mpls, replicate, steer, wrap};

/// A packet that has its port and its MAC addresses.
#[derive(Clone, Copy)]
pub struct Sent {
    pub verdict: u32,
    pub is_wrapped: bool,
    pub next_hop: u32,
    pub group: GroupId,
    pub carried: Carried,
}

/// Forwards a frame and returns the verdict, or says why not. Such a frame is unchanged, but for
/// this router's labels.
#[inline(always)]
pub fn frame(context: &XdpContext) -> Result<u32, Pass> {
    let frame = Frame::new(context).extend::<ETHERNET>().ok_or(Reason::Malformed)?;
    let index = INDEX.get(0).ok_or(Reason::NoRoute)?;
    let slot = ingress_slot(context.ingress_ifindex() as u32);
    let ours = index.ingress[slot].get();
    let destination = frame.read::<u64, 0>();
    if ingress_word(destination) != ours {
        return Err(if destination & 1 == 1 { Reason::Multicast } else { Reason::OtherMac }.into());
    }
    let sent = match frame.read::<u16, 12>() {
        IPV4 => ipv4::forward(context, frame, &index.ipv4),
        IPV6 => ipv6::forward(context, frame, &index.ipv6),
        MPLS if setting!(takes_labels) != 0 && index.takes_labels[slot].get() != 0 => {
            mpls::forward(context, frame, index)
        }
        MPLS => Err(Reason::Labelled.into()),
        CUSTOMER_TAG | SERVICE_TAG => Err(Reason::Vlan.into()),
        _ => Err(Reason::NotIp.into()),
    }?;
    Ok(finish(context, sent))
}

/// Does what the next hop asks for beyond forwarding, and gives the verdict.
#[inline(always)]
pub fn finish(context: &XdpContext, sent: Sent) -> u32 {
    if !sent.is_wrapped {
        return sent.verdict;
    }
    match encapsulate(context, sent) {
        Some(verdict) => verdict,
        None => dropped(Reason::NoWrap),
    }
}

#[inline(always)]
fn encapsulate(context: &XdpContext, sent: Sent) -> Option<u32> {
    let wrapper = &NEXT_HOPS.get(sent.next_hop)?.wrapper;
    if Shape(wrapper.shape.get()).is_replica() {
        return replicate::broadcast(context, sent);
    }
    wrap::wrap(context, wrapper, sent.carried).and(Some(sent.verdict))
}

#[inline(always)]
pub fn passed(context: &XdpContext, reason: Pass) -> u32 {
    log::passed(context, reason.0);
    note(reason);
    XDP_PASS
}

#[inline(always)]
pub fn dropped(reason: Reason) -> u32 {
    dropped_for(reason.into())
}

#[inline(always)]
pub fn dropped_for(reason: Pass) -> u32 {
    note(reason);
    XDP_DROP
}

/// Counts a packet that is passed or dropped.
#[inline(always)]
pub fn note(Pass(reason): Pass) {
    maps::on_this_cpu(&maps::PASSED, reason, |count| *count += 1);
}

/// Sends a packet of `length` bytes to a member of `group`. On success the caller only has to
/// lower the TTL.
#[inline(always)]
pub fn to_group<const N: usize>(
    context: &XdpContext,
    frame: Frame<N>,
    length: u32,
    group: GroupId,
    steering: Steering,
    hash: impl FnOnce(u64) -> u32,
) -> Result<Sent, Pass> {
    let multi_buffer = frame.is_shorter_than(length + ETHERNET as u32);
    // SAFETY: the pointer is the program's own context.
    let whole_frame = || unsafe { bpf_xdp_get_buff_len(context.ctx) } as u32;
    if multi_buffer && length + ETHERNET as u32 > whole_frame() {
        return Err(Reason::Malformed.into());
    }

    let id = steer::choose(group, steer::in_xdp(group)?, steering, hash, steer::in_turn)
        .ok_or(Reason::NoLivePath)?;
    let (sent, neighbor, egress) = to_next_hop(context, group, id, length, multi_buffer)?;
    frame.set_macs(neighbor.0, egress.0);
    Ok(sent)
}

/// Has the frame leave for a next hop, and counts it. The caller gives it its MAC addresses.
#[inline(always)]
pub fn to_next_hop(
    context: &XdpContext,
    group: GroupId,
    id: u32,
    length: u32,
    multi_buffer: bool,
) -> Result<(Sent, Neighbor, Egress), Pass> {
    let next_hop = NEXT_HOPS.get(id).ok_or(Reason::NoLivePath)?;
    let neighbor = Neighbor(next_hop.neighbor.get());
    let egress = Egress(next_hop.egress.get());
    if !neighbor.takes_redirect(multi_buffer) {
        return Err(Reason::NoRedirect.into());
    }
    if length > egress.mtu() {
        return Err(Reason::Mtu.into());
    }
    if !neighbor.is_resolved() {
        return Err(Reason::Unresolved.into());
    }
    // This only notes the port. The frame leaves when the program has returned.
    let verdict = PORTS.redirect(neighbor.port(), 0).map_err(|_| Reason::NoRedirect)?;

    count(group, id, length);
    add_load(neighbor.port(), length + ETHERNET as u32 + FRAMING);
    log::forwarded(context, length, id);
    let is_wrapped = neighbor.is_wrapped();
    Ok((
        Sent { verdict, is_wrapped, next_hop: id, group, carried: Carried::NOTHING },
        neighbor,
        egress,
    ))
}

/// Counts a packet against its next hop, and now and then against its group.
#[inline(always)]
pub fn count(group: GroupId, next_hop: u32, length: u32) {
    if count_copy(next_hop, length).is_some_and(sample::is_taken) {
        maps::on_this_cpu(&SAMPLES, 0, |ring| ring.push(Sample::new(group, next_hop, length)));
    }
}

/// Counts a packet against its next hop alone, and returns its number there.
#[inline(always)]
pub fn count_copy(next_hop: u32, length: u32) -> Option<u64> {
    maps::on_this_cpu(&FORWARDED, next_hop, |traffic| {
        traffic.packets += 1;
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
