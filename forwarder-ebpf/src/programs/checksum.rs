//! Finding the packets whose sender has left a checksum for a NIC to finish.
//!
//! Over a veth no NIC does. The kernel remembers the debt beside the packet, where XDP cannot see
//! it and a redirect would lose it. So XDP keeps only the packets that it can vouch for, and tc
//! forwards the others with their offloads.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_csum_diff;
use weir_common::encapsulation::MAX_LABELS;

use super::metadata;
use crate::frame::{ETHERNET, IPV4, IPV6, MPLS, TCP, UDP, bounded};
use crate::hook::Hook;
use crate::packet::BOTTOM;
use crate::xdp::Xdp;
use crate::{ipv4, ipv6};

/// Where TCP has its checksum.
const TCP_CHECKSUM: u32 = 16;
/// A shorter datagram has no room for a tunnel's inner IP and UDP headers.
const SHORTEST_TUNNEL: u32 = 8 + 20 + 8;

/// A datagram is summed in so many pieces of so many bytes, which holds a jumbo frame.
const PIECES: u32 = 72;
const PIECE: u32 = 128;

#[inline(always)]
pub fn may_be_unfinished(hook: Xdp) -> bool {
    metadata::is_from_a_kernel(hook) && !is_finished(hook.0)
}

#[inline(never)]
fn is_finished(context: *mut xdp_md) -> bool {
    examine(Xdp(context)).is_some()
}

#[inline(always)]
fn read<T>(hook: Xdp, offset: u32) -> Option<T> {
    let mut value = core::mem::MaybeUninit::<T>::zeroed();
    // SAFETY: each `T` here is integers, and the value has the size given.
    unsafe {
        (hook.load(offset, value.as_mut_ptr().cast(), size_of::<T>() as u32) == 0)
            .then(|| value.assume_init())
    }
}

/// `Some` if no checksum in the frame can be unfinished.
#[inline(always)]
fn examine(hook: Xdp) -> Option<()> {
    let ip = match read::<u16>(hook, 12)? {
        IPV4 | IPV6 => ETHERNET as u32,
        MPLS => {
            (0..2 * MAX_LABELS as u32).map(|at| ETHERNET as u32 + 4 * at).find(|&at| {
                read::<u32>(hook, at).is_some_and(|entry| u32::from_be(entry) & BOTTOM != 0)
            })? + 4
        }
        _ => return Some(()),
    };
    let [a, b, c, d, e] = read::<[u32; 5]>(hook, ip)?;
    let (protocol, header, length, addresses) = if a as u8 == ipv4::PLAIN_HEADER {
        if (b >> 16) as u16 & ipv4::FRAGMENT != 0 {
            return Some(());
        }
        let length = u32::from(u16::from_be((a >> 16) as u16)).checked_sub(20)?;
        ((c >> 8) as u8, 20, length, u64::from(d) + u64::from(e))
    } else if a as u8 >> 4 == 6 {
        let words = read::<[u32; 8]>(hook, ip + 8)?;
        let addresses = words.iter().fold(0, |sum, &word| sum + u64::from(word));
        ((b >> 16) as u8, 40, u16::from_be(b as u16).into(), addresses)
    } else {
        return None;
    };
    let pseudo_header =
        ipv4::fold(addresses + (u64::from(protocol) << 8) + u64::from((length as u16).to_be()));
    let start = ip + header;
    let holds = match protocol {
        ipv4::ICMP | ipv6::ICMP | ipv6::FRAGMENT => true,
        // An unfinished checksum is the pseudo-header's sum alone.
        TCP => read::<u16>(hook, start + TCP_CHECKSUM)? != pseudo_header,
        // UDP may be a tunnel, and then the unfinished checksum lies anywhere inside.
        UDP => match read::<u16>(hook, start + 6)? {
            0 => length < SHORTEST_TUNNEL,
            _ => sum(hook, start, length, pseudo_header)? == 0xffff,
        },
        _ => false,
    };
    holds.then_some(())
}

/// The ones' complement sum of `length` bytes from `start` on, and of `seed`.
#[inline(always)]
fn sum(hook: Xdp, start: u32, length: u32, seed: u16) -> Option<u16> {
    let (mut sum, mut done) = (u32::from(seed), 0);
    for _ in 0..PIECES {
        let (mut piece, left) = ([0u32; PIECE as usize / 4], length.checked_sub(done)?);
        // SAFETY: the array has room for the longest piece, and the helper only reads it.
        unsafe {
            let count = bounded(left, PIECE as usize)?;
            (hook.load(start + done, piece.as_mut_ptr().cast(), count) == 0).then_some(())?;
            sum = bpf_csum_diff(core::ptr::null_mut(), 0, piece.as_mut_ptr(), PIECE, sum) as u32;
        }
        if left <= PIECE {
            return Some(ipv4::fold(sum.into()));
        }
        done += PIECE;
    }
    None
}
