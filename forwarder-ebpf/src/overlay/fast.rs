//! Known unicast, in XDP.

use weir_common::flow::rehash;
use weir_common::id::{PortId, VlanId};
use weir_common::port::Tag;
use weir_common::reason::{Reason, ReasonCode};

use super::maps::ACCESS;
use super::notice;
use super::origin::Origin;
use super::plan::{Plan, Step};
use super::vxlan::{self, INNER_V4, INNER_V6};
use crate::count::dropped;
use crate::hook::Hook;
use crate::maps::{OUTLETS, PORTS};
use crate::packet::Packet;
use crate::settings::setting;
use crate::tap;
use crate::xdp::Xdp;

/// The values of the ECN field.
const NOT_CAPABLE: u8 = 0;
const CAPABLE_1: u8 = 1;
const CAPABLE_0: u8 = 2;
const CONGESTED: u8 = 3;

/// Forwards an untagged frame from a tenant's port, or says why tc has to.
#[inline(always)]
pub fn from_port(hook: Xdp, origin: Origin) -> Result<u32, ReasonCode> {
    forward::<0>(hook, origin, hook.length(), NOT_CAPABLE)
}

/// Forwards a packet that is addressed to this host if it is VXLAN, or says why tc has to.
#[inline(always)]
pub fn from_tunnel(hook: Xdp) -> Result<u32, ReasonCode> {
    let (length, is_ipv6) = (hook.length(), setting!(has_ipv6_vtep) != 0);
    let outer = if is_ipv6 {
        vxlan::read_v6(hook.frame(), length)
    } else {
        vxlan::read_v4(hook.frame(), length)
    };
    let outer = outer.ok_or(Reason::Local)?;
    let Some(origin) = Origin::of_tunnel(outer.vni, outer.vtep) else {
        return Ok(dropped(hook, Reason::UnknownTunnel));
    };
    if setting!(has_ipv6_vtep) != 0 {
        forward::<INNER_V6>(hook, origin, length - INNER_V6 as u32, outer.ecn)
    } else {
        forward::<INNER_V4>(hook, origin, length - INNER_V4 as u32, outer.ecn)
    }
}

/// Forwards the tenant's frame of `length` bytes that starts at `OFFSET`.
#[inline(always)]
fn forward<const OFFSET: usize>(
    hook: Xdp,
    origin: Origin,
    length: u32,
    outer_ecn: u8,
) -> Result<u32, ReasonCode> {
    // The packet is read afresh after the decision, so that the verifier carries nothing over from that.
    let packet = || Packet::of(hook.frame().skip(OFFSET));
    // tc pads a frame that is too short to be read.
    let decided = Plan::decide(hook, origin, packet().ok_or(Reason::Local)?, length);
    let (Some((step, plan)), Some(packet)) = (decided, packet()) else {
        return Ok(dropped(hook, Reason::Invalid));
    };
    let multi_buffer = hook.frame().is_shorter_than(length + OFFSET as u32);
    let outcome = match step {
        Step::Drop => Ok(dropped(hook, ReasonCode(plan.number))),
        Step::Flood | Step::Discover => Err(Reason::Flood.into()),
        _ if plan.is_snooped => Err(Reason::Discovery.into()),
        // The agent may send the packet on, and the kernel combines the ECN fields for it.
        Step::Notify if outer_ecn & 1 != 0 => Err(Reason::Local.into()),
        Step::Notify => {
            notice::send(hook, OFFSET as u32, length, plan.notice, plan.number, plan.origin);
            Ok(dropped(hook, Reason::Gateway))
        }
        // From one tunnel into another is rare enough to leave to tc.
        Step::Tunnel if OFFSET != 0 => Err(Reason::Local.into()),
        Step::Tunnel => vxlan::encapsulate(hook, plan, packet, length, multi_buffer),
        Step::Port => to_port::<OFFSET>(hook, plan, packet, multi_buffer, outer_ecn),
    };
    outcome.inspect_err(|_| plan.rewind())
}

#[inline(always)]
fn to_port<const OFFSET: usize>(
    hook: Xdp,
    plan: &Plan,
    packet: Packet,
    multi_buffer: bool,
    outer_ecn: u8,
) -> Result<u32, ReasonCode> {
    let id = PortId(plan.number);
    let port = ACCESS.get(id).ok_or(Reason::NoRedirect)?;
    if port.redirect.get() <= multi_buffer.into() {
        return Err(Reason::NoRedirect.into());
    }
    // RFC 6040 section 4.2. What cannot carry a congestion mark is dropped.
    if outer_ecn & 1 != 0 && packet.is_ip() {
        match (outer_ecn, packet.class() & 3) {
            (CONGESTED, NOT_CAPABLE) => return Ok(dropped(hook, Reason::Undeliverable)),
            (CONGESTED, _) | (CAPABLE_1, CAPABLE_0) => packet.set_ecn(outer_ecn),
            _ => {}
        }
    }
    let verdict = PORTS.redirect(id.0, 0).map_err(|_| Reason::NoRedirect)?;
    tap::note(|record| record.link = port.link.get());
    plan.rewrite(hook, packet);
    let is_bare = OFFSET == 0 || hook.shrink(OFFSET as u32, packet.ether_type).is_some();
    let tag = Tag::new(0x8100, plan.vlan.0 as u16);
    let verdict = match OUTLETS.get(id) {
        _ if !is_bare || plan.vlan != VlanId::NONE && hook.push_tag(tag).is_none() => None,
        Some(stack) if stack.is_stacked.get() != 0 => {
            hook.send_below(id, rehash(plan.hash, setting!(seed)))
        }
        _ => Some(verdict),
    };
    Ok(verdict.unwrap_or_else(|| dropped(hook, Reason::Invalid)))
}
