//! Asking the driver for what it holds beside a frame.
//!
//! A call through a small integer compiles to a helper call. The agent points each at a kernel
//! function of the same signature, or makes it fail where the driver has nothing to tell. The
//! verifier refuses the program otherwise.

use aya_ebpf::bindings::xdp_md;
use weir_common::port::Tag;
use weir_common::{TIMESTAMP_PLACEHOLDER, VLAN_TAG_PLACEHOLDER};

use super::Xdp;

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
