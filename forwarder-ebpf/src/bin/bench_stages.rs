//! The programs that the benchmark puts around, and in place of, the router.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]

#[expect(dead_code, reason = "the stages need only part of what the forwarder does")]
#[path = "../frame.rs"]
mod frame;
#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_SUCCESS, bpf_fib_lookup as Query};
use aya_ebpf::helpers::generated::{bpf_fib_lookup, bpf_redirect};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, DevMap, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use frame::Frame;
#[cfg(not(any(target_arch = "bpf", test)))]
use runtime::main;
use weir_common::flow::Flow;

const PATHS: u32 = 4;

#[map]
static PORTS: DevMap = DevMap::with_max_entries(PATHS, 0);

/// The first twelve bytes of a frame, for each port.
#[map]
static ADDRESSES: Array<[u32; 3]> = Array::with_max_entries(PATHS, 0);

#[map]
static DELIVERED: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// Whether a frame is the benchmark's, UDP, labelled or tagged, which the lab's control traffic never is.
#[inline(always)]
fn is_load(context: &XdpContext) -> bool {
    Frame::new(context).extend::<34>().is_some_and(|frame| match frame.ether_type() {
        frame::IPV4 => frame.read::<u8, 23>() == frame::UDP,
        frame::IPV6 => frame.read::<u8, 20>() == frame::UDP,
        other => other == frame::MPLS || other == frame::CUSTOMER_TAG,
    })
}

/// Redirects the load, so that the router gets native frames as from a NIC.
#[xdp]
fn front(context: XdpContext) -> u32 {
    if is_load(&context) { PORTS.redirect(0, 0).unwrap_or(XDP_DROP) } else { XDP_PASS }
}

/// Counts and drops the load.
#[xdp]
fn sink(context: XdpContext) -> u32 {
    if !is_load(&context) {
        return XDP_PASS;
    }
    if let Some(count) = DELIVERED.get_ptr_mut(0) {
        // SAFETY: the element belongs to this CPU, on which XDP runs with bottom halves off.
        unsafe { *count += 1 };
    }
    XDP_DROP
}

/// Leaves routing to the kernel.
#[xdp]
fn pass(_: XdpContext) -> u32 {
    XDP_PASS
}

/// Forwards by the kernel's routes and neighbours.
#[xdp]
fn fib_lookup(context: XdpContext) -> u32 {
    ask_the_kernel(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn ask_the_kernel(context: &XdpContext) -> Option<u32> {
    let frame = Frame::new(context).extend::<58>().filter(|_| is_load(context))?;
    let is_ipv4 = frame.ether_type() == frame::IPV4;
    // The words of a `struct bpf_fib_lookup`: family and protocol, ports, interface, addresses.
    let mut query = [0u32; size_of::<Query>() / 4];
    let (family, ports) =
        if is_ipv4 { (2, frame.read::<u32, 34>()) } else { (10, frame.read::<u32, 54>()) };
    query[0] = family | 17 << 8 | ports << 16;
    query[1] = ports >> 16;
    query[2] = context.ingress_ifindex() as u32;
    if is_ipv4 {
        query[4] = frame.read::<u32, 26>();
        query[8] = frame.read::<u32, 30>();
    } else {
        let halves = [frame.halves::<22>(), frame.halves::<38>()];
        for at in 0..8 {
            query[4 + at] = (halves.as_flattened()[at / 2] >> (at % 2 * 32)) as u32;
        }
    }
    // SAFETY: the context is the program's own, and the query has the size that is given.
    let outcome = unsafe {
        bpf_fib_lookup(context.ctx.cast(), query.as_mut_ptr().cast(), size_of::<Query>() as i32, 0)
    };
    if outcome as u32 != BPF_FIB_LKUP_RET_SUCCESS {
        return None;
    }

    // The answer ends in the source's and then the destination's MAC address.
    let source = u64::from(query[13]) | u64::from(query[14]) << 32;
    frame.set_macs(u64::from(query[14] >> 16) | u64::from(query[15]) << 16, source);
    if is_ipv4 {
        let sum = u32::from(frame.read::<u16, 24>()) + 1;
        frame.write::<u8, 22>(frame.read::<u8, 22>() - 1);
        frame.write::<u16, 24>((sum + u32::from(sum >= 0xffff)) as u16);
    } else {
        frame.write::<u8, 21>(frame.read::<u8, 21>() - 1);
    }
    // SAFETY: the helper only notes the interface.
    Some(unsafe { bpf_redirect(query[2], 0) } as u32)
}

/// The least that any router does: hash, rewrite and redirect, with no lookup.
#[xdp]
fn floor(context: XdpContext) -> u32 {
    spread(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn spread(context: &XdpContext) -> Option<u32> {
    let frame = Frame::new(context).extend::<58>().filter(|_| is_load(context))?;
    let ports = if frame.ether_type() == frame::IPV4 {
        frame.read::<u32, 34>()
    } else {
        frame.read::<u32, 54>()
    };
    let (source, destination) = (frame.read::<u32, 26>(), frame.read::<u32, 30>());
    let port = Flow { source, destination, protocol: 17, ports }.hash(0) % PATHS;
    let addresses = ADDRESSES.get(port)?;
    frame.write::<u32, 0>(addresses[0]);
    frame.write::<u32, 4>(addresses[1]);
    frame.write::<u32, 8>(addresses[2]);
    PORTS.redirect(port, 0).ok()
}
