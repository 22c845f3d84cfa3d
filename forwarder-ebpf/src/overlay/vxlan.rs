//! VXLAN's headers (RFC 7348).

use weir_common::classifier::mark;
use weir_common::flow::rehash;
use weir_common::overlay::{OVERHEAD, VXLAN_PORT};
use weir_common::reason::{Pass, Reason};

use super::device::TTL;
use super::maps::{TUNNEL_CURSORS, TUNNELS};
use super::plan::Plan;
use crate::exposed::Exposed;
use crate::forward::{self, dropped};
use crate::frame::{ETHERNET, Frame, IPV4};
use crate::hook::Hook;
use crate::maps::{INDEX, NODES, setting};
use crate::steer::Turn;
use crate::{ipv4, screen, steer};

pub const IP: usize = ETHERNET;
const UDP: usize = IP + 20;
pub const VXLAN: usize = UDP + 8;
pub const INNER: usize = VXLAN + 8;

const PROTOCOL: u8 = 17;

/// The flag that says that there is a VNI.
const HAS_VNI: u8 = 0x08;
/// The ports that carry a flow's entropy (RFC 7348 section 5).
const DYNAMIC_PORTS: u16 = 0xc000;

/// Whether a frame is one whole VXLAN packet for this VTEP. Anything unusual is left to the kernel.
#[inline(always)]
pub fn is_vxlan(frame: Frame<INNER>, length: u32) -> bool {
    frame.read::<u16, 12>() == IPV4
        && frame.read::<u16, { UDP + 2 }>() == VXLAN_PORT.to_be()
        && frame.read::<u8, { IP + 9 }>() == PROTOCOL
        && frame.read::<u8, IP>() == ipv4::PLAIN_HEADER
        && frame.read::<u16, { IP + 6 }>() & ipv4::FRAGMENT == 0
        && u32::from_be(frame.read::<u32, { IP + 16 }>()) == setting!(vtep)
        && u32::from(u16::from_be(frame.read::<u16, { IP + 2 }>())) + IP as u32 == length
        && u32::from(u16::from_be(frame.read::<u16, { UDP + 4 }>())) + UDP as u32 == length
        && frame.read::<u8, VXLAN>() & HAS_VNI != 0
        && frame.extend().is_some_and(ipv4::checksum_holds)
}

/// Sends a frame to a VTEP by the underlay's weights, or leaves it as it was.
#[inline(always)]
pub fn encapsulate(
    hook: impl Hook,
    plan: &Plan,
    packet: Exposed,
    length: u32,
    multi_buffer: bool,
) -> Result<u32, Pass> {
    let tunnel = TUNNELS.get(plan.number).ok_or(Reason::NoRoute)?;
    let (vtep, size) = (tunnel.vtep.get(), length + OVERHEAD - ETHERNET as u32);
    let ports = u32::from(plan.hash as u16 | DYNAMIC_PORTS) << 16 | u32::from(VXLAN_PORT);
    screen::tunnel(
        || [setting!(vtep), vtep].map(|it| [it.to_be().into(), 0]),
        mark::IPV4,
        PROTOCOL,
        ports,
    )?;
    let root = &INDEX.get(0).ok_or(Reason::NoRoute)?.ipv4;
    let group = root.lookup_v4(vtep, |node| NODES.get(node)).target().get()?;
    let steering = setting!(steering);
    let choice = steer::choose(
        group,
        steer::first_lane(group)?,
        steering,
        |seed| rehash(plan.hash, seed),
        |_, span| Turn::take(&TUNNEL_CURSORS, plan.number, span),
    );
    let choice = choice.ok_or(Reason::NoLivePath)?;
    let (sent, exit) = forward::to_next_hop(hook, group, choice, steering, size, multi_buffer)?;

    let class = if packet.is_ip() { packet.class() } else { 0 };
    plan.rewrite(hook, packet);

    let Some(outer) = hook.grow(INNER as u32).and_then(|()| hook.frame().extend::<INNER>()) else {
        return Ok(dropped(hook, Reason::NoWrap));
    };
    exit.address(outer);
    outer.write::<u16, 12>(IPV4);
    outer.write::<u32, IP>(
        (u32::from(ipv4::PLAIN_HEADER) << 24 | u32::from(class) << 16 | size).to_be(),
    );
    // It may not be fragmented, so it needs no identifier (RFC 6864).
    outer.write::<u32, { IP + 4 }>(0x4000u32.to_be());
    outer.write::<u32, { IP + 8 }>(u32::from_le_bytes([TTL, PROTOCOL, 0, 0]));
    outer.write::<u32, { IP + 12 }>(setting!(vtep).to_be());
    outer.write::<u32, { IP + 16 }>(vtep.to_be());
    outer.write::<u16, { IP + 10 }>(!outer.extend().map_or(0, ipv4::header_sum));
    outer.write::<u16, UDP>((plan.hash as u16 | DYNAMIC_PORTS).to_be());
    outer.write::<u16, { UDP + 2 }>(VXLAN_PORT.to_be());
    outer.write::<u32, { UDP + 4 }>(((size - 20) << 16).to_be());
    outer.write::<u32, VXLAN>(HAS_VNI.into());
    outer.write::<u32, { VXLAN + 4 }>((tunnel.vni.get() << 8).to_be());
    Ok(forward::finish(hook, sent))
}
