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

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use weir_common::group::Span;
use weir_common::next_hop::{Egress, Neighbor};
use weir_common::reason::Reason;
use weir_common::steering::FRAMING;
use weir_common::wrapper::MAX_REPLICAS;
use weir_common::{MAX_PORTS, ingress_slot};

use crate::exposed::Exposed;
use crate::forward::{self, Sent};
use crate::frame::{ETHERNET, Frame};
use crate::hook::Hook;
use crate::maps::{self, COPIES, GROUPS, INDEX, NEXT_HOPS};
use crate::mpls::Carried;
use crate::xdp::Xdp;
use crate::{steer, wrap};

/// The fields of the note: the group, the member that the packet has been counted for, an odd
/// number that the packets of one CPU differ in, and what is carried over from its labels.
pub const GROUP: usize = 0;
const COUNTED: usize = 4;
const SERIAL: usize = 6;
const CARRIED: usize = 8;

/// Has the frame copied.
#[inline(always)]
pub fn broadcast(hook: impl Hook, sent: Sent) -> Option<u32> {
    let frame = hook.frame().extend::<ETHERNET>()?;
    let serial = maps::on_this_cpu(&COPIES, MAX_PORTS, |[serial, _]| {
        *serial = serial.wrapping_add(2);
        *serial
    })?;
    frame.write::<u32, GROUP>(sent.group.0);
    frame.write::<u16, COUNTED>(sent.next_hop as u16);
    frame.write::<u16, SERIAL>(serial | 1);
    frame.write::<u32, CARRIED>(sent.carried.0);
    hook.replicate()
}

/// Finishes a copy, and lets any other frame pass.
#[inline(always)]
pub fn leave(hook: Xdp) -> u32 {
    let Some(frame) = hook.frame().extend::<ETHERNET>() else { return XDP_PASS };
    if frame.read::<u8, SERIAL>() & 1 == 0 {
        return XDP_PASS;
    }
    let Some(id) = member(hook, frame) else { return XDP_DROP };
    match send(hook, frame, id) {
        Some(()) => XDP_PASS,
        None => forward::dropped(hook, Reason::NoCopy),
    }
}

#[inline(always)]
fn member(hook: Xdp, frame: Frame<ETHERNET>) -> Option<u32> {
    // SAFETY: the field is readable in the program of a device map's entry.
    let link = unsafe { (*hook.0).egress_ifindex };
    let port = INDEX.get(0)?.ports[ingress_slot(link)].get();
    let serial = frame.read::<u16, SERIAL>();
    let mut rank = maps::on_this_cpu(&COPIES, port.into(), |[last, rank]| {
        *rank = if *last == serial { rank.wrapping_add(1) } else { 0 };
        *last = serial;
        *rank
    })?;
    let span = Span::from_word(GROUPS.get(frame.read::<u32, GROUP>())?.get());
    for offset in 0..MAX_REPLICAS {
        if offset == span.len {
            break;
        }
        let id = steer::bucket(span.start + offset)?;
        if NEXT_HOPS.get(id)?.link.get() == u64::from(link) {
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
pub fn send<H: Hook>(hook: H, frame: Frame<ETHERNET>, id: u32) -> Option<()> {
    let (carried, counted) = (Carried(frame.read::<u32, CARRIED>()), frame.read::<u16, COUNTED>());
    let (next_hop, packet) = (NEXT_HOPS.get(id)?, Exposed::of(hook.frame())?);
    let (neighbor, egress) = (Neighbor(next_hop.neighbor.get()), Egress(next_hop.egress.get()));
    let length = packet.length(|| hook.length());
    if !neighbor.is_resolved() || !neighbor.is_on_port() || length > egress.mtu() {
        return None;
    }
    frame.set_macs(neighbor.0, egress.0);
    if id != counted.into() {
        forward::count_copy(id, length, 1);
        if H::IS_XDP {
            forward::add_load(neighbor.port(), length + ETHERNET as u32 + FRAMING);
        }
    }
    wrap::wrap(hook, packet, &next_hop.wrapper, carried, wrap::entropy(hook, packet, carried))
}
