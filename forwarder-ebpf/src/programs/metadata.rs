//! Asking the driver for what it holds beside a frame.
//!
//! A call through a small integer compiles to a helper call. The agent points each at a function of
//! the same signature, or makes it fail where the driver has nothing to tell. The verifier refuses
//! the program otherwise.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use weir_common::port::{DRAIN_SLOTS, Tag};
use weir_common::reason::Reason;
use weir_common::{STRIPPING_PLACEHOLDER, TIMESTAMP_PLACEHOLDER, VLAN_TAG_PLACEHOLDER};

use crate::count::dropped;
use crate::hook::Hook;
use crate::maps::DRAINING;
use crate::xdp::Xdp;

/// The tag that the driver has taken out of the frame, if it has.
#[inline(always)]
pub fn stripped_tag(hook: Xdp) -> Tag {
    type RxVlanTag = unsafe extern "C" fn(*const xdp_md, *mut u16, *mut u16) -> i32;
    let (mut protocol, mut control) = (0, 0);
    // SAFETY: see the module's description.
    let outcome = unsafe {
        let read = core::mem::transmute::<usize, RxVlanTag>(VLAN_TAG_PLACEHOLDER as usize);
        read(hook.0, &raw mut protocol, &raw mut control)
    };
    if outcome == 0 { Tag::new(u16::from_be(protocol), control) } else { Tag::NONE }
}

/// The verdict on a frame that may have lost a tag which its driver cannot report.
#[inline(always)]
pub fn if_tag_is_hidden(hook: Xdp) -> Option<u32> {
    type Stripping = unsafe extern "C" fn(*const xdp_md) -> i64;
    // SAFETY: see the module's description.
    let strips =
        unsafe { core::mem::transmute::<usize, Stripping>(STRIPPING_PLACEHOLDER as usize)(hook.0) };
    if strips != 0 {
        return (strips > 0).then_some(XDP_PASS);
    }
    let end = DRAINING.get_ptr_mut(hook.link().0 % DRAIN_SLOTS)?;
    // SAFETY: the element is one word, which lives as long as the map. The helper takes nothing.
    unsafe {
        let until = Some(end.read_volatile()).filter(|until| *until != 0)?;
        if bpf_ktime_get_coarse_ns() < until {
            return Some(dropped(hook, Reason::Stripped));
        }
        // Later frames need not read the clock.
        end.write_volatile(0);
    }
    None
}

/// Whether the device is a veth, and the frame comes from the kernel at its other end.
#[inline(always)]
pub fn is_from_a_kernel(hook: Xdp) -> bool {
    type RxTimestamp = unsafe extern "C" fn(*const xdp_md, *mut u64) -> i32;
    let mut time = 0;
    // SAFETY: see the module's description.
    unsafe {
        let read = core::mem::transmute::<usize, RxTimestamp>(TIMESTAMP_PLACEHOLDER as usize);
        read(hook.0, &raw mut time) == 0
    }
}
