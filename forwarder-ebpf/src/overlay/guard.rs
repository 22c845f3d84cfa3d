//! What may pass between a tenant's port and this host's kernel: the link's own protocols alone.

use weir_common::overlay::MARK;
use weir_common::reason::Reason;

use crate::count::dropped;
use crate::frame::{ARP, ETHERNET, IPV4, IPV6, MPLS};
use crate::hook::Hook;
use crate::ipv6::{self, HOP_BY_HOP};
use crate::tc::{NEXT, Tc, field};

/// The 16 addresses that no bridge forwards to (IEEE 802.1Q), and the bits that they share.
const BRIDGE_LOCAL: (u64, u64) = (0x00c2_8001, 0xf0ff_ffff_ffff);

/// A lower value in the place of the type is a length, and LLC follows.
const FIRST_TYPE: u16 = 0x0600;
const LACP: u16 = 0x8809;
const EAPOL: u16 = 0x888e;
const LLDP: u16 = 0x88cc;
const PTP: u16 = 0x88f7;

const IGMP: u8 = 2;
const IGMP_QUERY: u8 = 0x11;
const MLD_QUERY: u8 = 130;

#[inline(always)]
pub fn is_bridge_local(destination: u64) -> bool {
    destination & BRIDGE_LOCAL.1 == BRIDGE_LOCAL.0
}

/// The verdict on a frame for a bridge-local address. Linux takes IP in at any multicast address,
/// so the type decides, as the kernel has read it.
#[inline(always)]
pub fn for_the_link(hook: Tc<false>) -> u32 {
    let is_link_protocol =
        matches!(u16::from_be(field!(hook, protocol) as u16), ..FIRST_TYPE | LACP | EAPOL | LLDP);
    if is_link_protocol && field!(hook, vlan_present) == 0 {
        hook.punt(Reason::Multicast.into())
    } else {
        dropped(hook, Reason::Invalid)
    }
}

/// Guards a member of a bridge or a bond. Those can give a frame for a bridge-local address to the
/// kernel on the member itself, so that the port's own hook never sees it.
#[inline(always)]
pub fn member(hook: Tc<false>) -> u32 {
    match hook.headers() {
        Some(frame) if !is_bridge_local(frame.mac::<0>()) => NEXT,
        _ => for_the_link(hook),
    }
}

/// Guards a member of a bridge that carries the underlay too, and perhaps its clock.
#[inline(always)]
pub fn shared_member(hook: Tc<false>) -> u32 {
    if u16::from_be(field!(hook, protocol) as u16) == PTP { NEXT } else { member(hook) }
}

/// Keeps this host's own IP traffic, and what its kernel forwards, out of an access port.
#[inline(always)]
pub fn egress(hook: Tc<false>) -> u32 {
    let is_ip = matches!(field!(hook, protocol) as u16, IPV4 | IPV6 | ARP | MPLS);
    if is_ip && field!(hook, mark) != MARK { Tc::<false>::DROP } else { NEXT }
}

/// Guards the egress of a member of an access port. What its bridge forwards has come in somewhere.
#[inline(always)]
pub fn member_egress(hook: Tc<false>) -> u32 {
    if field!(hook, ingress_ifindex) == 0 && !is_query(hook) { egress(hook) } else { NEXT }
}

/// Whether this is a multicast query as a Linux bridge sends it, with a Router Alert option. Without
/// its queries, a snooping bridge forgets who listens, and so stops neighbour discovery too.
#[inline(always)]
fn is_query(hook: Tc<false>) -> bool {
    let byte = |at: u32| {
        let mut value = 0;
        // SAFETY: there is room for the one byte.
        (unsafe { hook.load(ETHERNET as u32 + at, &raw mut value, 1) } == 0).then_some(value)
    };
    match field!(hook, protocol) as u16 {
        IPV4 => byte(9) == Some(IGMP) && byte(24) == Some(IGMP_QUERY),
        IPV6 => {
            byte(6) == Some(HOP_BY_HOP)
                && byte(40) == Some(ipv6::ICMP)
                && byte(48) == Some(MLD_QUERY)
        }
        _ => false,
    }
}
