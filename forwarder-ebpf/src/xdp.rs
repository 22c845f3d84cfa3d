//! The XDP hook, on the devices that frames arrive by.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_md};
use aya_ebpf::helpers::generated::{
    bpf_ktime_get_coarse_ns, bpf_redirect, bpf_redirect_map, bpf_xdp_adjust_head,
    bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
};
use aya_ebpf::programs::XdpContext;
use weir_common::id::{LinkIndex, PortId};
use weir_common::next_hop::{Neighbor, NextHop};
use weir_common::port::{STACK_CELLS, Tag};
use weir_common::reason::{Reason, ReasonCode};
use weir_common::tap::Fate;

use crate::frame::{ETHERNET, Frame, opaque};
use crate::hook::Hook;
use crate::maps::{OUTLETS, PORTS, REPLICAS};

/// The length of a VLAN tag.
pub const TAG: usize = 4;

/// A frame in XDP.
#[derive(Clone, Copy)]
pub struct Xdp(pub *mut xdp_md);

impl Hook for Xdp {
    const IS_XDP: bool = true;
    const RESHAPES: bool = true;
    const DROP: u32 = XDP_DROP;

    #[inline(always)]
    fn frame(self) -> Frame<0> {
        Frame::new(&XdpContext::new(self.0))
    }

    #[inline(always)]
    fn length(self) -> u32 {
        // SAFETY: the pointer is the program's own context.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn link(self) -> LinkIndex {
        LinkIndex(XdpContext::new(self.0).ingress_ifindex() as u32)
    }

    #[inline(always)]
    fn is_merged(self) -> bool {
        false
    }

    #[inline(always)]
    fn packets(self) -> u32 {
        1
    }

    #[inline(always)]
    unsafe fn load(self, offset: u32, to: *mut u8, count: u32) -> i64 {
        // SAFETY: the context is the program's own, and the caller vouches for the room.
        unsafe { bpf_xdp_load_bytes(self.0, offset, to.cast(), count) }
    }

    #[inline(always)]
    fn grow(self, bytes: u32) -> Option<()> {
        // SAFETY: the pointer is the program's own context.
        (unsafe { bpf_xdp_adjust_head(self.0, -(bytes as i32)) } == 0).then_some(())
    }

    #[inline(always)]
    fn shrink(self, bytes: u32, _: u16) -> Option<()> {
        // SAFETY: the pointer is the program's own context.
        (unsafe { bpf_xdp_adjust_head(self.0, bytes as i32) } == 0).then_some(())
    }

    #[inline(always)]
    fn fits(self, length: u32, mtu: u32, _: impl FnOnce() -> LinkIndex) -> bool {
        length <= mtu
    }

    #[inline(always)]
    fn reaches(self, neighbor: Neighbor, multi_buffer: bool) -> Result<(), ReasonCode> {
        if neighbor.takes_redirect(multi_buffer) { Ok(()) } else { Err(Reason::NoRedirect.into()) }
    }

    /// This only notes the port. The frame leaves when the program has returned.
    #[inline(always)]
    fn redirect(self, _: &NextHop, neighbor: Neighbor) -> Result<u32, ReasonCode> {
        PORTS.redirect(neighbor.port().0, 0).map_err(|_| Reason::NoRedirect.into())
    }

    #[inline(always)]
    fn fate(self, verdict: u32) -> Option<Fate> {
        match verdict {
            XDP_PASS => None,
            XDP_DROP => Some(Fate::Dropped),
            _ => Some(Fate::Sent),
        }
    }

    #[inline(always)]
    fn replicate(self) -> Option<u32> {
        let map = (&raw const REPLICAS).cast_mut().cast();
        // SAFETY: a map's address is that of its definition, which is all that the type holds.
        Some(unsafe { bpf_redirect_map(map, 0, BPF_F_BROADCAST.into()) } as u32)
    }

    #[inline(always)]
    fn send_below(self, port: PortId, pick: u32) -> Option<u32> {
        let stack = OUTLETS.get(port)?;
        let tag = Tag(stack.tag.get());
        if tag != Tag::NONE {
            self.push_tag(tag)?;
        }
        // The barrier keeps the bounds check, which the verifier cannot infer from a remainder.
        let cell = stack.cells.get(opaque(&(pick as usize % STACK_CELLS)))?;
        let bond = stack.bond.get();
        // SAFETY: the helpers take no pointer.
        Some(unsafe {
            let has_lapsed =
                bond != LinkIndex::NONE && bpf_ktime_get_coarse_ns() > stack.lapses_at.get();
            bpf_redirect(if has_lapsed { bond } else { cell.get() }.0, 0)
        } as u32)
    }
}

impl Xdp {
    #[inline(always)]
    pub fn push_tag(self, tag: Tag) -> Option<()> {
        self.push(TAG as u32, tag.0 as u16)?;
        self.frame().extend::<{ ETHERNET + 2 }>()?.write::<u16, ETHERNET>((tag.0 >> 16) as u16);
        Some(())
    }
}
