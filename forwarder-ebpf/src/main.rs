//! Weir's XDP program: parse, look up, choose a next hop, rewrite, redirect.
//!
//! It never builds a packet. Whatever it cannot forward correctly it passes, counted by reason, to
//! the kernel, which holds the same routes. Of the underlay's packets it drops only those that it
//! has begun to encapsulate or copy.
//!
//! The kernel knows nothing of tenants. What XDP passes of theirs, a tc program finishes.
#![cfg_attr(target_arch = "bpf", no_std, no_main)]

mod exposed;
mod forward;
mod frame;
mod host;
mod ipv4;
mod ipv6;
mod log;
mod maps;
mod mpls;
mod overlay;
mod replicate;
mod runtime;
mod steer;
mod wrap;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
#[cfg(not(any(target_arch = "bpf", test)))]
use runtime::main;
use weir_common::VLAN_TAG_PLACEHOLDER;
use weir_common::reason::{Pass, Reason};

/// The program for ports on which a VLAN tag is always in the frame.
#[xdp(frags)]
fn weir(context: XdpContext) -> u32 {
    verdict(&context, forward::frame(&context))
}

/// The program for ports whose driver may hold a VLAN tag beside the frame. Asking the driver
/// requires an instance that is bound to its device.
#[xdp(frags)]
fn weir_bound(context: XdpContext) -> u32 {
    let outcome = if has_offloaded_tag(&context) {
        Err(Reason::Vlan.into())
    } else {
        forward::frame(&context)
    };
    verdict(&context, outcome)
}

/// The program for frames that leave through a port that gets copies.
#[xdp(frags, map = "devmap")]
fn weir_copy(context: XdpContext) -> u32 {
    replicate::leave(&context)
}

/// The program for the egress of the underlay's ports.
#[classifier]
fn weir_host(context: TcContext) -> i32 {
    host::leave(&context)
}

/// The program for the ingress of access ports and of the VXLAN device.
#[classifier]
fn weir_tenant(context: TcContext) -> i32 {
    overlay::slow::frame(&context)
}

/// The program for the egress of access ports.
#[classifier]
fn weir_guard(context: TcContext) -> i32 {
    overlay::slow::guard(&context)
}

#[inline(always)]
fn has_offloaded_tag(context: &XdpContext) -> bool {
    type RxVlanTag = unsafe extern "C" fn(*const xdp_md, *mut u16, *mut u16) -> i32;
    let (mut protocol, mut tag) = (0, 0);
    // SAFETY: a call through a small integer compiles to a helper call, which the agent points
    // at a kernel function of this signature. The verifier refuses the program otherwise.
    unsafe {
        let read_tag = core::mem::transmute::<usize, RxVlanTag>(VLAN_TAG_PLACEHOLDER as usize);
        read_tag(context.ctx, &raw mut protocol, &raw mut tag) == 0
    }
}

#[inline(always)]
fn verdict(context: &XdpContext, outcome: Result<u32, Pass>) -> u32 {
    match outcome {
        Ok(verdict) => verdict,
        // The underlay routes nothing from an access port, or to this router's VTEP.
        Err(pass) if maps::setting!(vtep) != 0 => overlay::fast::frame(context, pass),
        Err(pass) => forward::passed(context, pass),
    }
}
