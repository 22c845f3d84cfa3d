//! Known unicast, in XDP.

use weir_common::flow::rehash;
use weir_common::reason::{Pass, Reason};

use super::maps::ACCESS;
use super::notice;
use super::origin::Origin;
use super::plan::{Plan, Step};
use super::vxlan::{self, INNER, IP, VXLAN};
use crate::exposed::Exposed;
use crate::forward::dropped;
use crate::hook::Hook;
use crate::maps::{OUTLETS, PORTS, setting};
use crate::tap;
use crate::xdp::Xdp;

const CONGESTED: u8 = 3;

/// Forwards a frame from the tenant's port with this number, or says why tc has to.
#[inline(always)]
pub fn from_port(hook: Xdp, port: u32) -> Result<u32, Pass> {
    forward::<0>(hook, Origin::of_port(port).ok_or(Reason::Invalid)?, hook.length(), false)
}

/// The same for a packet that is addressed to this host, and may be VXLAN.
#[inline(always)]
pub fn from_tunnel(hook: Xdp) -> Result<u32, Pass> {
    let (length, outer) = (hook.length(), hook.frame().extend::<INNER>());
    let outer = outer.filter(|&outer| vxlan::is_vxlan(outer, length)).ok_or(Reason::Local)?;
    let vni = u32::from_be(outer.read::<u32, { VXLAN + 4 }>()) >> 8;
    let origin = Origin::of_tunnel(vni, u32::from_be(outer.read::<u32, { IP + 12 }>()));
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
) -> Result<u32, Pass> {
    let multi_buffer = hook.frame().is_shorter_than(length + OFFSET as u32);
    let Some(packet) = Exposed::of(hook.frame().skip(OFFSET)) else {
        return Ok(dropped(hook, Reason::Invalid));
    };
    let mut plan = Plan::new(origin);
    let outcome = match plan.decide(hook, packet, length) {
        Step::Drop => Ok(dropped(hook, Pass(plan.number))),
        Step::Kernel | Step::Flood | Step::Discover => Err(Reason::Flood.into()),
        Step::Tell => {
            notice::send(hook, OFFSET as u32, length, plan.errand, plan.number, plan.origin);
            Ok(dropped(hook, Reason::Gateway))
        }
        // From one tunnel into another is rare enough to leave to tc.
        Step::Tunnel if OFFSET != 0 => Err(Reason::Local.into()),
        Step::Tunnel => vxlan::encapsulate(hook, &plan, packet, length, multi_buffer),
        Step::Port => to_port::<OFFSET>(hook, &plan, packet, multi_buffer, is_congested),
    };
    outcome.inspect_err(|_| plan.turn.give_back())
}

#[inline(always)]
fn to_port<const OFFSET: usize>(
    hook: Xdp,
    plan: &Plan,
    packet: Exposed,
    multi_buffer: bool,
    is_congested: bool,
) -> Result<u32, Pass> {
    let port = ACCESS.get(plan.number).ok_or(Reason::NoRedirect)?;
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
    let verdict = PORTS.redirect(plan.number, 0).map_err(|_| Reason::NoRedirect)?;
    tap::note(|record| record.link = port.link.get());
    plan.rewrite(hook, packet);
    let is_bare = OFFSET == 0 || hook.shrink(OFFSET as u32, packet.ether_type).is_some();
    let verdict = match OUTLETS.get(plan.number) {
        _ if !is_bare => None,
        Some(outlet) if outlet.is_stacked.get() != 0 => {
            hook.send_below(plan.number, rehash(plan.hash, setting!(seed)))
        }
        _ => Some(verdict),
    };
    Ok(verdict.unwrap_or_else(|| dropped(hook, Reason::Invalid)))
}
