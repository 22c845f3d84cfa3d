//! Sending a copy of a packet to each member of a group.
//!
//! In XDP the kernel copies a frame to every entry of a device map, and runs a program on each copy as it
//! leaves. A port has as many entries as it may get copies. The program sends a packet's nth copy on
//! a port to the group's nth member there, or drops it.
//!
//! The kernel runs one program on a whole batch for a port, whichever map each frame came by. So
//! ordinary frames meet it too. A copy is told from them by a note in the place of its MAC
//! addresses, in which the source would be a multicast address. tc makes its copies itself, from
//! the same note.

use weir_common::encapsulation::MAX_REPLICAS;
use weir_common::group::Span;
use weir_common::id::{GroupId, LinkIndex, NextHopIndex, PortId};
use weir_common::steering::FRAMING;
use weir_common::{MAX_PORTS, ingress_slot};

use crate::frame::{ETHERNET, Frame};
use crate::hook::{Exit, Hook};
use crate::maps::{COPIES, GROUPS, INDEX, NEXT_HOPS};
use crate::packet::{Carried, Packet};
use crate::{count, encapsulate, steer};

/// The fields of the note: the group, the member that the packet has been counted for, an odd
/// number that the packets of one CPU differ in, and what is carried over from its labels.
pub const GROUP: usize = 0;
const COUNTED: usize = 4;
pub const SERIAL: usize = 6;
const CARRIED: usize = 8;

/// Has the frame copied to each member of a group, of which it has been counted for one.
#[inline(always)]
pub fn broadcast(
    hook: impl Hook,
    group: GroupId,
    id: NextHopIndex,
    carried: Carried,
) -> Option<u32> {
    let frame = hook.frame().extend::<ETHERNET>()?;
    let serial = COPIES.update(PortId(MAX_PORTS), |[serial, _]| {
        *serial = serial.wrapping_add(2);
        *serial
    })?;
    frame.write::<u32, GROUP>(group.0);
    frame.write::<u16, COUNTED>(id.0 as u16);
    frame.write::<u16, SERIAL>(serial | 1);
    frame.write::<u32, CARRIED>(carried.0);
    hook.replicate()
}

/// The buckets of the group that a frame's note names.
#[inline(always)]
pub fn members(frame: Frame<ETHERNET>) -> Option<Span> {
    Some(Span::from_word(GROUPS.get(GroupId(frame.read::<u32, GROUP>()))?.get()))
}

/// The member that a copy is for, as it leaves through an interface in XDP.
#[inline(always)]
pub fn member(frame: Frame<ETHERNET>, link: LinkIndex) -> Option<NextHopIndex> {
    let port = INDEX.get(0)?.ports[ingress_slot(link)].get();
    let serial = frame.read::<u16, SERIAL>();
    let mut rank = COPIES.update(port, |[last, rank]| {
        *rank = if *last == serial { rank.wrapping_add(1) } else { 0 };
        *last = serial;
        *rank
    })?;
    let span = members(frame)?;
    for offset in 0..MAX_REPLICAS {
        if offset == span.len {
            break;
        }
        let id = steer::bucket(span.start + offset)?;
        if NEXT_HOPS.get(id)?.link.get() == link {
            if rank == 0 {
                return Some(id);
            }
            rank -= 1;
        }
    }
    None
}

/// Makes a copy ready to leave for a next hop.
#[inline(always)]
pub fn send<H: Hook>(hook: H, frame: Frame<ETHERNET>, id: NextHopIndex) -> Option<()> {
    let (carried, counted) = (Carried(frame.read::<u32, CARRIED>()), frame.read::<u16, COUNTED>());
    let (next_hop, packet) = (NEXT_HOPS.get(id)?, Packet::of(hook.frame())?);
    let exit @ Exit { neighbor, egress } = Exit::of(next_hop);
    let length = packet.length(|| hook.length());
    if !neighbor.is_resolved() || !neighbor.is_on_port() || length > egress.mtu() {
        return None;
    }
    exit.address(frame);
    if id.0 != counted.into() {
        count::copy(id, length, 1);
        if H::IS_XDP {
            count::load(neighbor.port(), length + ETHERNET as u32 + FRAMING);
        }
    }
    let entropy = encapsulate::entropy(hook, packet, carried);
    encapsulate::apply(hook, packet, &next_hop.encapsulation, carried, entropy)
}
