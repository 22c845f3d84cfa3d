//! VXLAN's headers (RFC 7348).

use aya_ebpf::helpers::generated::bpf_csum_diff;
use aya_ebpf::macros::map;
use weir_common::classifier::mark;
use weir_common::flow::rehash;
use weir_common::id::{TunnelId, Vni, VtepId};
use weir_common::overlay::{VXLAN_PORT, overhead};
use weir_common::reason::{Reason, ReasonCode};

use super::device::TTL;
use super::maps::{TUNNEL_CURSORS, TUNNELS, ipv6_address, vtep_at};
use super::plan::Plan;
use crate::count::dropped;
use crate::frame::{ETHERNET, Frame, IP, IPV4, IPV6, UDP, bounded, opaque};
use crate::hook::{Exit, Hook};
use crate::maps::{self, INDEX};
use crate::packet::Packet;
use crate::settings::{SETTINGS, setting};
use crate::steer::{self, Cursor};
use crate::table::PerCpu;
use crate::{ipv4, ipv6, screen, transmit};

/// Where the tenant's frame starts, behind an outer header of each IP version.
pub const INNER_V4: usize = ipv4::PAYLOAD + 16;
pub const INNER_V6: usize = ipv6::PAYLOAD + 16;

/// The flag that says that there is a VNI.
const HAS_VNI: u8 = 0x08;
/// The ports that carry a flow's entropy (RFC 7348 section 5).
const DYNAMIC_PORTS: u16 = 0xc000;

/// The most bytes that the kernel sums at once.
const PIECE: usize = 512;
/// The most pieces of one packet. The kernel sums a longer one.
const PIECES: u32 = 20;

/// A piece of the packet that is being summed, with a word to spare.
#[map]
static SUMMED: PerCpu<u32, [u32; PIECE / 4 + 1]> = PerCpu::new(1);

/// What the outer headers of a VXLAN packet say.
pub struct Outer {
    pub vtep: VtepId,
    pub vni: Vni,
    pub ecn: u8,
}

/// Reads a frame that is one whole VXLAN packet for this VTEP. Anything unusual is left to the kernel.
#[inline(always)]
pub fn read_v4(frame: Frame<0>, length: u32) -> Option<Outer> {
    let frame = frame.extend::<INNER_V4>()?;
    let vni = read_datagram(frame.skip(ipv4::PAYLOAD), length - ipv4::PAYLOAD as u32)?;
    let is_ours = frame.ether_type() == IPV4
        && frame.read::<u8, { IP + 9 }>() == UDP
        && frame.read::<u8, IP>() == ipv4::PLAIN_HEADER
        && frame.read::<u16, { IP + 6 }>() & ipv4::FRAGMENT == 0
        && u32::from_be(frame.read::<u32, { IP + 16 }>()) == setting!(vtep).0
        && u32::from(u16::from_be(frame.read::<u16, { IP + 2 }>())) + IP as u32 == length
        && frame.extend().is_some_and(ipv4::checksum_holds);
    let vtep = VtepId(u32::from_be(frame.read::<u32, { IP + 12 }>()));
    is_ours.then_some(Outer { vtep, vni, ecn: frame.read::<u8, { IP + 1 }>() & 3 })
}

/// The same over IPv6.
#[inline(always)]
pub fn read_v6(frame: Frame<0>, length: u32) -> Option<Outer> {
    let (frame, size) = (frame.extend::<INNER_V6>()?, length - ipv6::PAYLOAD as u32);
    let (vni, to) =
        (read_datagram(frame.skip(ipv6::PAYLOAD), size)?, frame.halves::<{ IP + 24 }>());
    let [high, low] = own_ipv6_address();
    let is_ours = frame.ether_type() == IPV6
        && frame.read::<u8, { IP + 6 }>() == UDP
        && to[0] == high
        && to[1] == low
        && u32::from(u16::from_be(frame.read::<u16, { IP + 4 }>())) == size;
    is_ours.then_some(())?;
    let vtep = vtep_at(frame.halves::<{ IP + 8 }>()).unwrap_or(VtepId::NONE);
    Some(Outer { vtep, vni, ecn: frame.read::<u8, { IP + 1 }>() >> 4 & 3 })
}

/// The VNI of a UDP datagram of this length, if it is VXLAN.
#[inline(always)]
fn read_datagram(datagram: Frame<0>, length: u32) -> Option<Vni> {
    let datagram = datagram.extend::<16>()?;
    let is_vxlan = datagram.read::<u16, 2>() == VXLAN_PORT.to_be()
        && u32::from(u16::from_be(datagram.read::<u16, 4>())) == length
        && datagram.read::<u8, 8>() & HAS_VNI != 0;
    is_vxlan.then_some(Vni(u32::from_be(datagram.read::<u32, 12>()) >> 8))
}

#[inline(always)]
pub fn own_ipv6_address() -> [u64; 2] {
    SETTINGS.vtep_ipv6.each_ref().map(opaque)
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
    let (id, is_ipv6) = (TunnelId(plan.number), || setting!(has_ipv6_vtep) != 0);
    let tunnel = TUNNELS.get(id).ok_or(Reason::NoRoute)?;
    let (vtep, size) = (tunnel.vtep.get(), length + overhead(is_ipv6()) - ETHERNET as u32);
    let ports = u32::from(plan.hash as u16 | DYNAMIC_PORTS) << 16 | u32::from(VXLAN_PORT);
    let index = INDEX.get(0).ok_or(Reason::NoRoute)?;
    let target = if is_ipv6() {
        if setting!(sums_vxlan) != 0 && size > PIECES * PIECE as u32 {
            return Err(Reason::NoRedirect.into());
        }
        let address = ipv6_address(vtep).ok_or(Reason::NoRoute)?;
        screen::tunnel(|| [own_ipv6_address(), address], mark::IPV6, UDP, ports)?;
        maps::lookup_v6(&index.ipv6, address)
    } else {
        let ends = || [setting!(vtep), vtep].map(|it| [it.0.to_be().into(), 0]);
        screen::tunnel(ends, mark::IPV4, UDP, ports)?;
        maps::lookup_v4(&index.ipv4, vtep.0)
    };
    let group = target.get()?;
    let (steering, first) = (setting!(steering), steer::flow_table(group)?);
    let hash = |seed| rehash(plan.hash, seed);
    let step = |_, span| Cursor::take(&TUNNEL_CURSORS, id, span);
    let choice = steer::choose(group, first, steering, hash, step).ok_or(Reason::NoLivePath)?;
    let (sent, exit) = transmit::to_next_hop(hook, group, choice, steering, size, multi_buffer)?;

    // Keeping the VTEP until here would take a word of the stack, and Linux 6.1 has none to spare in the segmenter.
    let (class, vtep) = (if packet.is_ip() { packet.class() } else { 0 }, tunnel.vtep.get());
    plan.rewrite(hook, packet);
    let headers = Headers { exit, vtep, vni: tunnel.vni.get(), size, class, hash: plan.hash };
    match if is_ipv6() { headers.write_v6(hook) } else { headers.write_v4(hook) } {
        Some(()) => Ok(transmit::finish(hook, sent)),
        None => Ok(dropped(hook, Reason::NoEncapsulation)),
    }
}

/// What goes into the outer headers.
struct Headers {
    exit: Exit,
    vtep: VtepId,
    vni: Vni,
    /// The length of the outer IP packet.
    size: u32,
    class: u8,
    hash: u32,
}

impl Headers {
    #[inline(always)]
    fn write_v4(&self, hook: impl Hook) -> Option<()> {
        hook.grow(INNER_V4 as u32)?;
        let outer = hook.frame().extend::<INNER_V4>()?;
        self.exit.address(outer);
        outer.write::<u16, 12>(IPV4);
        let first_word =
            u32::from(ipv4::PLAIN_HEADER) << 24 | u32::from(self.class) << 16 | self.size;
        outer.write::<u32, IP>(first_word.to_be());
        // It may not be fragmented, so it needs no identifier (RFC 6864).
        outer.write::<u32, { IP + 4 }>(0x4000u32.to_be());
        outer.write::<u32, { IP + 8 }>(u32::from_le_bytes([TTL, UDP, 0, 0]));
        outer.write::<u32, { IP + 12 }>(setting!(vtep).0.to_be());
        outer.write::<u32, { IP + 16 }>(self.vtep.0.to_be());
        outer.write::<u16, { IP + 10 }>(!outer.extend().map_or(0, ipv4::header_sum));
        self.write_datagram(outer.skip(ipv4::PAYLOAD), self.size - ipv4::HEADER as u32)
    }

    /// The flow label carries the flow's hash too (RFC 6438).
    #[inline(always)]
    fn write_v6(&self, hook: impl Hook) -> Option<()> {
        hook.grow(INNER_V6 as u32)?;
        let (outer, length) = (hook.frame().extend::<INNER_V6>()?, self.size - ipv6::HEADER as u32);
        let (from, to) = (own_ipv6_address(), ipv6_address(self.vtep)?);
        self.exit.address(outer);
        outer.write::<u16, 12>(IPV6);
        outer.write::<u32, IP>((6 << 28 | u32::from(self.class) << 20 | self.hash >> 12).to_be());
        outer.write::<u32, { IP + 4 }>(
            (length << 16 | u32::from(UDP) << 8 | u32::from(TTL)).to_be(),
        );
        outer.write::<u64, { IP + 8 }>(from[0]);
        outer.write::<u64, { IP + 16 }>(from[1]);
        outer.write::<u64, { IP + 24 }>(to[0]);
        outer.write::<u64, { IP + 32 }>(to[1]);
        self.write_datagram(outer.skip(ipv6::PAYLOAD), length)?;
        if setting!(sums_vxlan) != 0 {
            let checksum = udp_checksum(hook, length)?;
            hook.frame().extend::<INNER_V6>()?.write::<u16, { ipv6::PAYLOAD + 6 }>(checksum);
        }
        Some(())
    }

    #[inline(always)]
    fn write_datagram(&self, datagram: Frame<0>, length: u32) -> Option<()> {
        let datagram = datagram.extend::<16>()?;
        datagram.write::<u16, 0>((self.hash as u16 | DYNAMIC_PORTS).to_be());
        datagram.write::<u16, 2>(VXLAN_PORT.to_be());
        datagram.write::<u32, 4>((length << 16).to_be());
        datagram.write::<u32, 8>(HAS_VNI.into());
        datagram.write::<u32, 12>((self.vni.0 << 8).to_be());
        Some(())
    }
}

/// The checksum of the datagram of this length that follows an IPv6 header.
#[inline(always)]
fn udp_checksum(hook: impl Hook, length: u32) -> Option<u16> {
    // The addresses of the pseudo-header come straight before the datagram.
    const START: u32 = IP as u32 + 8;
    let (total, mut sum) = (length + 32, u32::from(UDP).to_be() >> 16);
    sum += u32::from((length as u16).to_be());
    let piece = SUMMED.element(0)?;
    // XDP's programs are loaded without BTF, which `bpf_loop` would need.
    for at in 0..PIECES {
        let done = at * PIECE as u32;
        if done >= total {
            break;
        }
        let count = bounded(total - done, PIECE)?;
        *piece.get_mut(count as usize / 4)? = 0;
        let (bytes, words) = (piece.as_mut_ptr(), bounded(count.next_multiple_of(4), PIECE)?);
        // SAFETY: the array has room for the longest piece, and the helper only reads it.
        unsafe {
            (hook.load(START + done, bytes.cast(), count) == 0).then_some(())?;
            sum = bpf_csum_diff(core::ptr::null_mut(), 0, bytes, words, sum) as u32;
        }
    }
    // Zero would say that there is none.
    Some(match !ipv4::fold(sum.into()) {
        0 => u16::MAX,
        checksum => checksum,
    })
}
