//! The XDP hook, on the devices that frames arrive by. It counts only what it hands to tc to
//! forward. For anything else that it passes, tc finds the reason again and counts that.

mod checksum;
mod metadata;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_md};
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::helpers::generated::{
    bpf_redirect, bpf_redirect_map, bpf_xdp_adjust_head, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
};
use aya_ebpf::programs::XdpContext;
use weir_common::next_hop::{Neighbor, NextHop};
use weir_common::port::{Ingress, OPEN_TO_TENANT, OUTLET_CELLS, Tag};
use weir_common::reason::{Pass, Reason};
use weir_common::tap::Fate;
use weir_common::{Index, ingress_slot, ingress_word};

use crate::frame::{CUSTOMER_TAG, ETHERNET, Frame, SERVICE_TAG};
use crate::hook::Hook;
use crate::maps::{self, INDEX, OUTLETS, PORTS, REPLICAS, setting};
use crate::{exposed, forward, overlay, tap};

/// The length of a VLAN tag.
const TAG: usize = 4;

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
    fn link(self) -> u32 {
        XdpContext::new(self.0).ingress_ifindex() as u32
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
    fn fits(self, length: u32, mtu: u32, _: impl FnOnce() -> u32) -> bool {
        length <= mtu
    }

    #[inline(always)]
    fn reaches(self, neighbor: Neighbor, multi_buffer: bool) -> Result<(), Pass> {
        if neighbor.takes_redirect(multi_buffer) { Ok(()) } else { Err(Reason::NoRedirect.into()) }
    }

    /// This only notes the port. The frame leaves when the program has returned.
    #[inline(always)]
    fn redirect(self, _: &NextHop, neighbor: Neighbor) -> Result<u32, Pass> {
        PORTS.redirect(neighbor.port(), 0).map_err(|_| Reason::NoRedirect.into())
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
    fn send_below(self, port: u32, pick: u32) -> Option<u32> {
        let outlet = OUTLETS.get(port)?;
        let tag = Tag(outlet.tag.get());
        if tag != Tag::NONE {
            self.push_tag(tag)?;
        }
        // The barrier keeps the bounds check, which the verifier cannot infer from a remainder.
        let cell = outlet.cells.get(maps::opaque(&(pick as usize % OUTLET_CELLS)))?;
        let bond = outlet.bond.get() as u32;
        // SAFETY: the helpers take no pointer.
        Some(unsafe {
            let has_lapsed = bond != 0 && bpf_ktime_get_coarse_ns() > outlet.lapses_at.get();
            bpf_redirect(if has_lapsed { bond } else { cell.get() }, 0)
        } as u32)
    }
}

impl Xdp {
    #[inline(always)]
    fn push_tag(self, tag: Tag) -> Option<()> {
        exposed::push(self, TAG as u32, tag.0 as u16)?;
        self.frame().extend::<{ ETHERNET + 2 }>()?.write::<u16, ETHERNET>((tag.0 >> 16) as u16);
        Some(())
    }

    /// Forwards the untagged frames of a device in the underlay. `ASKS` has the driver asked for
    /// what it holds beside the frame.
    #[inline(always)]
    pub fn untagged<const ASKS: bool>(self) -> u32 {
        if ASKS && let Some(verdict) = metadata::if_tag_is_hidden(self) {
            return verdict;
        }
        let Some(index) = INDEX.get(0) else { return XDP_PASS };
        if ASKS && metadata::stripped_tag(self) != Tag::NONE {
            return XDP_PASS;
        }
        let slot = ingress_slot(self.link());
        let port = || index.ports[ingress_slot(self.link())].get().into();
        self.route::<ASKS>(
            index,
            index.ingress[slot].get(),
            || index.takes_labels[slot].get() != 0,
            port,
        )
    }

    /// The same for a device that also carries ports which are VLANs.
    #[inline(always)]
    pub fn trunk(self) -> u32 {
        if let Some(verdict) = metadata::if_tag_is_hidden(self) {
            return verdict;
        }
        let (Some(index), Some(frame)) =
            (INDEX.get(0), self.frame().extend::<{ ETHERNET + TAG }>())
        else {
            return XDP_PASS;
        };
        let stripped = metadata::stripped_tag(self);
        let in_frame = match frame.read::<u16, 12>() {
            CUSTOMER_TAG | SERVICE_TAG if stripped == Tag::NONE => Tag(frame.read::<u32, 12>()),
            _ => Tag::NONE,
        };
        let (ours, takes_labels, port) = match Tag(stripped.0 | in_frame.0) {
            Tag::NONE => {
                let slot = ingress_slot(self.link());
                (
                    index.ingress[slot].get(),
                    index.takes_labels[slot].get() != 0,
                    index.ports[slot].get().into(),
                )
            }
            tag => match maps::ingress(self.link(), tag).filter(|port| port.has(Ingress::XDP)) {
                Some(port) => (ingress_word(port.0), port.has(Ingress::LABELS), port.port()),
                None => return XDP_PASS,
            },
        };
        if in_frame != Tag::NONE
            && exposed::pop(self, TAG as u32, frame.read::<u16, { ETHERNET + 2 }>()).is_none()
        {
            return XDP_PASS;
        }
        // The verifier would go through all that follows once for each value that it knows of these.
        let blur = |value: u32| maps::opaque(&(value ^ self.link())) ^ self.link();
        let (in_frame, takes_labels) = (Tag(blur(in_frame.0)), blur(takes_labels.into()));
        let verdict = self.route::<true>(index, ours, || takes_labels != 0, || port);
        if verdict == XDP_PASS && in_frame != Tag::NONE && self.push_tag(in_frame).is_none() {
            return XDP_DROP;
        }
        verdict
    }

    /// Forwards the frames of a tenant's device. No path leads from here into the underlay's routing.
    #[inline(always)]
    pub fn access(self) -> u32 {
        if let Some(verdict) = metadata::if_tag_is_hidden(self) {
            return verdict;
        }
        let Some(index) = INDEX.get(0) else { return XDP_PASS };
        let slot = ingress_slot(self.link());
        if index.ingress[slot].get() != OPEN_TO_TENANT || metadata::stripped_tag(self) != Tag::NONE
        {
            return XDP_PASS;
        }
        if checksum::may_be_unfinished(self) {
            return self.pass(Reason::Offloaded.into());
        }
        let port = index.ports[slot].get().into();
        tap::begin(self, || port);
        tap::end(self, overlay::fast::from_port(self, port).unwrap_or_else(|pass| self.pass(pass)))
    }

    /// `ours` is the ingress word of the port that the frame has come in by.
    #[inline(always)]
    fn route<const ASKS: bool>(
        self,
        index: &Index,
        ours: u64,
        takes_labels: impl FnOnce() -> bool,
        port: impl Fn() -> u32,
    ) -> u32 {
        if ASKS && checksum::may_be_unfinished(self) {
            return self.pass(Reason::Offloaded.into());
        }
        let frame = self.frame().extend::<ETHERNET>();
        let Some(frame) = frame.filter(|frame| ingress_word(frame.read::<u64, 0>()) == ours) else {
            return XDP_PASS;
        };
        tap::begin(self, &port);
        let verdict = match forward::packet(self, frame, index, takes_labels, port) {
            Ok(verdict) => verdict,
            Err(pass) if setting!(vtep) != 0 && pass == Reason::Local.into() => decapsulate(self.0),
            Err(pass) if setting!(actions) != 0 && pass == Reason::RuleDrop.into() => {
                forward::dropped(self, pass)
            }
            Err(pass) => self.pass(pass),
        };
        tap::end(self, verdict)
    }

    #[inline(always)]
    fn pass(self, pass: Pass) -> u32 {
        if pass == Reason::NoRedirect.into() || pass == Reason::Offloaded.into() {
            forward::note(self, pass);
        }
        XDP_PASS
    }
}

/// Out of line, so that it claims none of the underlay's registers.
#[inline(never)]
fn decapsulate(context: *mut xdp_md) -> u32 {
    let hook = Xdp(context);
    overlay::fast::from_tunnel(hook).unwrap_or_else(|pass| hook.pass(pass))
}
