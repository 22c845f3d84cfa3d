//! The tc hook, on the ingress of each port. It sees a frame as the kernel would route it: after
//! any VLAN, bond or bridge, and with its offloads.

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::bpf_check_mtu_flags::BPF_MTU_CHK_SEGS;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_MAC;
use aya_ebpf::bindings::tcx_action_base::{TCX_DROP, TCX_NEXT};
use aya_ebpf::bindings::{
    __sk_buff, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS, BPF_FIB_LOOKUP_DIRECT,
};
use aya_ebpf::helpers::generated::{
    bpf_check_mtu, bpf_csum_update, bpf_fib_lookup, bpf_get_hash_recalc, bpf_get_prandom_u32,
    bpf_redirect, bpf_skb_adjust_room, bpf_skb_change_head, bpf_skb_load_bytes,
    bpf_skb_load_bytes_relative, bpf_skb_vlan_pop, bpf_skb_vlan_push,
};
use aya_ebpf::programs::TcContext;
use weir_common::id::{LinkIndex, VlanId};
use weir_common::next_hop::{Neighbor, NextHop};
use weir_common::port::Tag;
use weir_common::reason::{Reason, ReasonCode};
use weir_common::tap::Fate;

use crate::frame::{CUSTOMER_TAG, ETHERNET, Frame, IPV4, opaque};
use crate::hook::Hook;
use crate::settings::setting;
use crate::steer::{self, each};
use crate::{count, log, replicate};

/// The verdict that lets a frame go on, to the next program or to the kernel.
pub const NEXT: u32 = TCX_NEXT as u32;

/// Values of a packet's traffic-control index: it is going into the segmenter; it is one member's
/// copy; it has come out, and goes back to its port for the kernel; or it is for the agent.
pub const SENT: u32 = 0x5753;
pub const COPY: u32 = 0x5754;
pub const RETURNED: u32 = 0x5755;
pub const FOR_AGENT: u32 = 0x5756;

/// As much as is ever read of a frame: an ICMPv6 error with what it quotes, below some labels.
const HEADERS: u32 = 128;

/// The most that a segment of a merged buffer has before its payload: IPv6, and TCP with options.
const LONGEST_HEADERS: u32 = 100;

const AF_INET: u32 = 2;

/// The priority that the kernel gives each of the four old type-of-service pairs, a nibble each:
/// best effort, bulk, interactive, and interactive bulk.
const PRIORITIES: u32 = 0x4620;

/// A buffer on a port's hook, or with `SEGMENTED` a single finished packet behind the segmenter.
#[derive(Clone, Copy)]
pub struct Tc<const SEGMENTED: bool>(pub *mut __sk_buff);

/// Reads a field of a hook's buffer.
macro_rules! field {
    ($hook:expr, $field:ident) => {
        $hook.read(|buffer| &buffer.$field)
    };
}

pub(crate) use field;

impl<const SEGMENTED: bool> Hook for Tc<SEGMENTED> {
    const IS_XDP: bool = false;
    const RESHAPES: bool = SEGMENTED;
    const DROP: u32 = TCX_DROP as u32;

    #[inline(always)]
    fn frame(self) -> Frame<0> {
        Frame::of_buffer(&self.context())
    }

    #[inline(always)]
    fn length(self) -> u32 {
        field!(self, len)
    }

    #[inline(always)]
    fn link(self) -> LinkIndex {
        LinkIndex(field!(self, ifindex))
    }

    #[inline(always)]
    fn is_merged(self) -> bool {
        !SEGMENTED && field!(self, gso_size) != 0
    }

    #[inline(always)]
    fn packets(self) -> u32 {
        if self.is_merged() { field!(self, gso_segs).max(1) } else { 1 }
    }

    #[inline(always)]
    unsafe fn load(self, offset: u32, to: *mut u8, count: u32) -> i64 {
        // SAFETY: the context is the program's own, and the caller vouches for the room.
        unsafe { bpf_skb_load_bytes(self.0.cast(), offset, to.cast(), count) }
    }

    /// The kernel takes the new bytes for link-layer headers. A bond therefore still hashes the
    /// flow inside them.
    #[inline(always)]
    fn grow(self, bytes: u32) -> Option<()> {
        // SAFETY: the pointer is the program's own context.
        (unsafe { bpf_skb_change_head(self.0, bytes, 0) } == 0).then_some(())
    }

    /// The kernel takes bytes only out of what it believes to be IP.
    #[inline(always)]
    fn shrink(self, bytes: u32, ether_type: u16) -> Option<()> {
        self.set_protocol(IPV4)?;
        // SAFETY: the pointer is the program's own context.
        (unsafe { bpf_skb_adjust_room(self.0, -(bytes as i32), BPF_ADJ_ROOM_MAC, 0) } == 0)
            .then_some(())?;
        self.set_protocol(ether_type)
    }

    #[inline(always)]
    fn fits(self, length: u32, mtu: u32, link: impl FnOnce() -> LinkIndex) -> bool {
        let mut found = 0;
        // SAFETY: the context is the program's own, and the number outlives the call.
        let each_fits = || unsafe {
            bpf_check_mtu(self.0.cast(), link().0, &raw mut found, 0, BPF_MTU_CHK_SEGS.into()) == 0
        };
        // The kernel holds the segments against the interface's MTU, and a route's may be lower.
        length <= mtu
            || self.is_merged()
                && each_fits()
                && (found <= mtu || field!(self, gso_size) + LONGEST_HEADERS <= mtu)
    }

    #[inline(always)]
    fn draw(self, is_random: bool) -> u32 {
        // SAFETY: the pointer is the program's own context.
        unsafe { if is_random { bpf_get_prandom_u32() } else { bpf_get_hash_recalc(self.0) } }
    }

    #[inline(always)]
    fn reaches(self, neighbor: Neighbor, _: bool) -> Result<(), ReasonCode> {
        if !neighbor.is_on_port() {
            Err(Reason::KernelRoute.into())
        } else if !SEGMENTED && neighbor.is_encapsulated() {
            Err(Reason::NoRedirect.into())
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn redirect(self, next_hop: &NextHop, _: Neighbor) -> Result<u32, ReasonCode> {
        Ok(redirect(next_hop.link.get()))
    }

    #[inline(always)]
    fn fate(self, verdict: u32) -> Option<Fate> {
        match (verdict, field!(self, tc_index)) {
            (NEXT, _) | (_, RETURNED) => Some(Fate::Punted),
            (_, SENT | FOR_AGENT) => None,
            _ if verdict == Self::DROP => Some(Fate::Dropped),
            _ => Some(Fate::Sent),
        }
    }

    #[inline(always)]
    fn kernel_route(self, destination: u32) -> Option<LinkIndex> {
        // The words of a `struct bpf_fib_lookup`. Its packet of one byte fits any route.
        let mut query = [0u32; 16];
        (query[0], query[1], query[2], query[8]) = (AF_INET, 1 << 16, self.link().0, destination);
        // SAFETY: the context is the program's own, and the array has the length given.
        let outcome = unsafe {
            let length = size_of_val(&query) as i32;
            bpf_fib_lookup(self.0.cast(), query.as_mut_ptr().cast(), length, BPF_FIB_LOOKUP_DIRECT)
        };
        matches!(outcome as u32, BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH)
            .then_some(LinkIndex(query[2]))
    }

    /// Qdiscs and a VLAN's egress map go by the priority.
    #[inline(always)]
    fn forwarded_ipv4(self, type_of_service: u8) {
        if setting!(sets_priority) != 0 {
            // SAFETY: the pointer is the program's own context.
            unsafe { (*self.0).priority = PRIORITIES >> (4 * (type_of_service >> 3 & 3)) & 15 };
        }
    }

    /// A NIC may have left the sum of the whole packet beside it. IPv4's header checksum makes up
    /// for its TTL, and IPv6 has none.
    #[inline(always)]
    fn forwarded_ipv6(self) {
        // SAFETY: the pointer is the program's own context.
        unsafe { bpf_csum_update(self.0, !u32::from(1u16.to_be())) };
    }

    /// Sends a copy for each member through the segmenter once more, since each needs headers of its
    /// own. A copy names its next hop where the original names the group.
    #[inline(always)]
    fn replicate(self) -> Option<u32> {
        let frame = self.frame().extend()?;
        self.set_index(COPY);
        each(replicate::members(frame)?, move |at| {
            self.context().store(replicate::GROUP, &steer::bucket(at)?, 0).ok()?;
            self.context().clone_redirect(setting!(segmenter_link).0, 0).ok()
        });
        Some(Self::DROP)
    }
}

impl<const SEGMENTED: bool> Tc<SEGMENTED> {
    #[inline(always)]
    pub fn context(self) -> TcContext {
        TcContext::new(self.0)
    }

    /// The read is volatile, so that the compiler neither narrows it nor moves it past a helper.
    #[inline(always)]
    pub fn read(self, field: impl FnOnce(&__sk_buff) -> &u32) -> u32 {
        // SAFETY: the pointer is the program's own context.
        opaque(field(unsafe { &*self.0 }))
    }

    #[inline(always)]
    pub fn set_index(self, index: u32) {
        // SAFETY: the pointer is the program's own context.
        unsafe { (*self.0).tc_index = index };
    }

    /// The VLAN tag, which the kernel has taken out of the frame by now.
    #[inline(always)]
    pub fn tag(self) -> Tag {
        if field!(self, vlan_present) == 0 {
            return Tag::NONE;
        }
        Tag::new(u16::from_be(field!(self, vlan_proto) as u16), field!(self, vlan_tci) as u16)
    }

    /// Takes the frame's outer tag off, and gives it that of a VLAN, if any.
    #[inline(always)]
    pub fn set_vlan(self, vlan: VlanId) -> Option<()> {
        // SAFETY: the pointer is the program's own context.
        let is_done = unsafe {
            (field!(self, vlan_present) == 0 || bpf_skb_vlan_pop(self.0) == 0)
                && (vlan == VlanId::NONE
                    || bpf_skb_vlan_push(self.0, CUSTOMER_TAG, vlan.0 as u16) == 0)
        };
        is_done.then_some(())
    }

    /// Makes the start of the frame readable.
    #[inline(always)]
    pub fn headers(self) -> Option<Frame<ETHERNET>> {
        let first = self.frame().extend::<ETHERNET>();
        if first.is_none_or(|frame| frame.ether_type() != field!(self, protocol) as u16) {
            self.restore_ethernet()?;
        }
        self.pull(HEADERS)?;
        self.frame().extend()
    }

    /// Brings up to so many bytes of the frame into its first buffer.
    #[inline(always)]
    pub fn pull(self, bytes: u32) -> Option<()> {
        let wanted = self.length().min(bytes);
        if self.frame().is_shorter_than(wanted) {
            self.context().pull_data(wanted).ok()?;
        }
        Some(())
    }

    /// When someone's generic XDP has copied a buffer, Linux forgets the length of its Ethernet
    /// header, and starts this program after it. Then there are bytes beyond what should be the end.
    #[inline(always)]
    fn restore_ethernet(self) -> Option<()> {
        let (end, mut header) = (self.frame().first_buffer() as u32, [0u8; ETHERNET]);
        // SAFETY: the context is the program's own, and the array has the length given.
        let mut load = |offset: u32| unsafe {
            let (to, count) = (header.as_mut_ptr().cast(), ETHERNET as u32);
            bpf_skb_load_bytes_relative(self.0.cast(), offset, to, count, BPF_HDR_START_MAC) == 0
        };
        if load(end) && load(0) {
            self.grow(ETHERNET as u32)?;
            self.context().store(0, &header, 0).ok()?;
        }
        Some(())
    }

    /// Sets the frame's type, and the kernel's note of it. No helper does that, but the kernel
    /// reads the type anew from behind a tag that it takes out. The second of two tags that are
    /// pushed puts the first into the frame.
    #[inline(always)]
    fn set_protocol(self, ether_type: u16) -> Option<()> {
        // SAFETY: the pointer is the program's own context.
        let push = || unsafe { bpf_skb_vlan_push(self.0, CUSTOMER_TAG, 0) == 0 };
        // SAFETY: as above.
        let pop = || unsafe { bpf_skb_vlan_pop(self.0) == 0 };
        (push() && push() && self.context().store(16, &ether_type, 0).is_ok() && pop() && pop())
            .then_some(())
    }

    /// Counts a frame that is punted to the kernel.
    #[inline(always)]
    pub fn punt(self, reason: ReasonCode) -> u32 {
        log::punted(self, reason);
        count::reason(self, reason);
        NEXT
    }
}

/// The verdict that sends a frame out through an interface.
#[inline(always)]
pub fn redirect(link: LinkIndex) -> u32 {
    // SAFETY: the helper takes no pointer.
    unsafe { bpf_redirect(link.0, 0) as u32 }
}
