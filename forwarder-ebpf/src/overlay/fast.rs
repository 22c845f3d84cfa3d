//! Known unicast, in XDP.

use weir_common::flow::rehash;
use weir_common::id::{PortId, Vni, VtepAddress};
use weir_common::reason::{Reason, ReasonCode};

use super::maps::ACCESS;
use super::notice;
use super::origin::Origin;
use super::plan::{Plan, Step};
use super::vxlan::{self, INNER, VXLAN};
use crate::count::dropped;
use crate::frame::IP;
use crate::hook::Hook;
use crate::maps::{OUTLETS, PORTS};
use crate::packet::Packet;
use crate::settings::setting;
use crate::tap;
use crate::xdp::Xdp;

const CONGESTED: u8 = 3;

/// Forwards a frame from a tenant's port, or says why tc has to.
#[inline(always)]
pub fn from_port(hook: Xdp, port: PortId) -> Result<u32, ReasonCode> {
    forward::<0>(hook, Origin::of_port(port).ok_or(Reason::Invalid)?, hook.length(), false)
}

/// Forwards a packet that is addressed to this host if it is VXLAN, or says why tc has to.
#[inline(always)]
pub fn from_tunnel(hook: Xdp) -> Result<u32, ReasonCode> {
    let (length, outer) = (hook.length(), hook.frame().extend::<INNER>());
    let outer = outer.filter(|&outer| vxlan::is_vxlan(outer, length)).ok_or(Reason::Local)?;
    let vni = Vni(u32::from_be(outer.read::<u32, { VXLAN + 4 }>()) >> 8);
    let origin =
        Origin::of_tunnel(vni, VtepAddress(u32::from_be(outer.read::<u32, { IP + 12 }>())));
    let Some(origin) = origin else { return Ok(dropped(hook, Reason::UnknownTunnel)) };
    let is_congested = outer.read::<u8, { IP + 1 }>() & 3 == CONGESTED;
    forward::<INNER>(hook, origin, length - INNER as u32, is_congested)
}

/// Forwards the tenant's frame of `length` bytes that starts at `OFFSET`.
#[inline(always)]
fn forward<const OFFSET: usize>(
    hook: Xdp,
    origin: Origin,
    length: u32,
    is_congested: bool,
) -> Result<u32, ReasonCode> {
    let multi_buffer = hook.frame().is_shorter_than(length + OFFSET as u32);
    let Some(packet) = Packet::of(hook.frame().skip(OFFSET)) else {
        return Ok(dropped(hook, Reason::Invalid));
    };
    let mut plan = Plan::new(origin);
    let outcome = match plan.decide(hook, packet, length) {
        Step::Drop => Ok(dropped(hook, ReasonCode(plan.number))),
        Step::Kernel | Step::Flood | Step::Discover => Err(Reason::Flood.into()),
        Step::Notify => {
            notice::send(hook, OFFSET as u32, length, plan.notice, plan.number, plan.origin);
            Ok(dropped(hook, Reason::Gateway))
        }
        // From one tunnel into another is rare enough to leave to tc.
        Step::Tunnel if OFFSET != 0 => Err(Reason::Local.into()),
        Step::Tunnel => vxlan::encapsulate(hook, &plan, packet, length, multi_buffer),
        Step::Port => to_port::<OFFSET>(hook, &plan, packet, multi_buffer, is_congested),
    };
    outcome.inspect_err(|_| plan.cursor.rewind())
}

#[inline(always)]
fn to_port<const OFFSET: usize>(
    hook: Xdp,
    plan: &Plan,
    packet: Packet,
    multi_buffer: bool,
    is_congested: bool,
) -> Result<u32, ReasonCode> {
    let id = PortId(plan.number);
    let port = ACCESS.get(id).ok_or(Reason::NoRedirect)?;
    if port.redirect.get() <= multi_buffer.into() {
        return Err(Reason::NoRedirect.into());
    }
    // RFC 6040 section 4.2: what cannot carry the mark is dropped.
    if is_congested && packet.is_ip() {
        if packet.class() & 3 == 0 {
            return Ok(dropped(hook, Reason::Undeliverable));
        }
        packet.set_congested();
    }
    let verdict = PORTS.redirect(id.0, 0).map_err(|_| Reason::NoRedirect)?;
    tap::note(|record| record.link = port.link.get());
    plan.rewrite(hook, packet);
    let is_bare = OFFSET == 0 || hook.shrink(OFFSET as u32, packet.ether_type).is_some();
    let verdict = match OUTLETS.get(id) {
        _ if !is_bare => None,
        Some(stack) if stack.is_stacked.get() != 0 => {
            hook.send_below(id, rehash(plan.hash, setting!(seed)))
        }
        _ => Some(verdict),
    };
    Ok(verdict.unwrap_or_else(|| dropped(hook, Reason::Invalid)))
}
