//! VXLAN's headers (RFC 7348).

use weir_common::classifier::mark;
use weir_common::flow::rehash;
use weir_common::id::TunnelId;
use weir_common::overlay::{OVERHEAD, VXLAN_PORT};
use weir_common::reason::{Reason, ReasonCode};

use super::device::TTL;
use super::maps::{TUNNEL_CURSORS, TUNNELS};
use super::plan::Plan;
use crate::count::dropped;
use crate::frame::{ETHERNET, Frame, IP, IPV4, UDP};
use crate::hook::Hook;
use crate::maps::{self, INDEX};
use crate::packet::Packet;
use crate::settings::setting;
use crate::steer::{self, Cursor};
use crate::{ipv4, screen, transmit};

const DATAGRAM: usize = IP + 20;
pub const VXLAN: usize = DATAGRAM + 8;
pub const INNER: usize = VXLAN + 8;

/// The flag that says that there is a VNI.
const HAS_VNI: u8 = 0x08;
/// The ports that carry a flow's entropy (RFC 7348 section 5).
const DYNAMIC_PORTS: u16 = 0xc000;

/// Whether a frame is one whole VXLAN packet for this VTEP. Anything unusual is left to the kernel.
#[inline(always)]
pub fn is_vxlan(frame: Frame<INNER>, length: u32) -> bool {
    frame.ether_type() == IPV4
        && frame.read::<u16, { DATAGRAM + 2 }>() == VXLAN_PORT.to_be()
        && frame.read::<u8, { IP + 9 }>() == UDP
        && frame.read::<u8, IP>() == ipv4::PLAIN_HEADER
        && frame.read::<u16, { IP + 6 }>() & ipv4::FRAGMENT == 0
        && u32::from_be(frame.read::<u32, { IP + 16 }>()) == setting!(vtep).0
        && u32::from(u16::from_be(frame.read::<u16, { IP + 2 }>())) + IP as u32 == length
        && u32::from(u16::from_be(frame.read::<u16, { DATAGRAM + 4 }>())) + DATAGRAM as u32
            == length
        && frame.read::<u8, VXLAN>() & HAS_VNI != 0
        && frame.extend().is_some_and(ipv4::checksum_holds)
}

/// Sends a frame to a VTEP by the underlay's weights, or leaves it as it was.
#[inline(always)]
pub fn encapsulate(
    hook: impl Hook,
    plan: &Plan,
    packet: Packet,
    length: u32,
    multi_buffer: bool,
) -> Result<u32, ReasonCode> {
    let id = TunnelId(plan.number);
    let tunnel = TUNNELS.get(id).ok_or(Reason::NoRoute)?;
    let (vtep, size) = (tunnel.vtep.get().0, length + OVERHEAD - ETHERNET as u32);
    let ports = u32::from(plan.hash as u16 | DYNAMIC_PORTS) << 16 | u32::from(VXLAN_PORT);
    let ends = || [setting!(vtep).0, vtep].map(|it| [it.to_be().into(), 0]);
    screen::tunnel(ends, mark::IPV4, UDP, ports)?;
    let root = &INDEX.get(0).ok_or(Reason::NoRoute)?.ipv4;
    let group = maps::lookup_v4(root, vtep).get()?;
    let (steering, first) = (setting!(steering), steer::flow_table(group)?);
    let hash = |seed| rehash(plan.hash, seed);
    let step = |_, span| Cursor::take(&TUNNEL_CURSORS, id, span);
    let choice = steer::choose(group, first, steering, hash, step).ok_or(Reason::NoLivePath)?;
    let (sent, exit) = transmit::to_next_hop(hook, group, choice, steering, size, multi_buffer)?;

    let class = if packet.is_ip() { packet.class() } else { 0 };
    plan.rewrite(hook, packet);

    let Some(outer) = hook.grow(INNER as u32).and_then(|()| hook.frame().extend::<INNER>()) else {
        return Ok(dropped(hook, Reason::NoEncapsulation));
    };
    exit.address(outer);
    outer.write::<u16, 12>(IPV4);
    let first_word = u32::from(ipv4::PLAIN_HEADER) << 24 | u32::from(class) << 16 | size;
    outer.write::<u32, IP>(first_word.to_be());
    // It may not be fragmented, so it needs no identifier (RFC 6864).
    outer.write::<u32, { IP + 4 }>(0x4000u32.to_be());
    outer.write::<u32, { IP + 8 }>(u32::from_le_bytes([TTL, UDP, 0, 0]));
    outer.write::<u32, { IP + 12 }>(setting!(vtep).0.to_be());
    outer.write::<u32, { IP + 16 }>(vtep.to_be());
    outer.write::<u16, { IP + 10 }>(!outer.extend().map_or(0, ipv4::header_sum));
    outer.write::<u16, DATAGRAM>((plan.hash as u16 | DYNAMIC_PORTS).to_be());
    outer.write::<u16, { DATAGRAM + 2 }>(VXLAN_PORT.to_be());
    outer.write::<u32, { DATAGRAM + 4 }>(((size - 20) << 16).to_be());
    outer.write::<u32, VXLAN>(HAS_VNI.into());
    outer.write::<u32, { VXLAN + 4 }>((tunnel.vni.get().0 << 8).to_be());
    Ok(transmit::finish(hook, sent))
}
