//! Keeping from the tables the packets that a rule, or the host's own policy, has a say in.
//!
//! The checks are out of line and behind a gate, which is shut while there is nothing to check.

use weir_common::classifier::{Key, mark};
use weir_common::id::PortId;
use weir_common::next_hop::Neighbor;
use weir_common::port::Tag;
use weir_common::reason::{Reason, ReasonCode};
use weir_common::screen::port_flag;
use weir_common::trie::Target;

use crate::frame::{ETHERNET, IPV4, IPV6};
use crate::hook::Hook;
use crate::maps::{self, GROUP_PORTS, INDEX, NEXT_HOPS, SCREEN};
use crate::settings::{SCREEN_GATE, setting};
use crate::{key, steer};

/// Stands for no reason, where a function has to return a plain number.
const CLEAR: ReasonCode = ReasonCode(Reason::SLOTS);

#[inline(always)]
fn outcome(reason: ReasonCode) -> Result<(), ReasonCode> {
    if reason == CLEAR { Ok(()) } else { Err(reason) }
}

/// Checks a frame that has arrived on this port.
#[inline(always)]
pub fn arrival(hook: impl Hook, port: impl FnOnce() -> PortId) -> Result<(), ReasonCode> {
    if SCREEN_GATE.get() != 0 { outcome(examine(hook, port())) } else { Ok(()) }
}

/// Whether a packet that leaves by this port has one of this host's addresses as its
/// source, and none of the host's policy has a say in it.
#[inline(never)]
pub fn is_free_and_own(hook: impl Hook, port: PortId) -> bool {
    let Some(key) = key::of(hook.frame(), port, mark::OWN) else { return false };
    (SCREEN_GATE.get() == 0 || by_rules(key) == CLEAR)
        && route(&key.source, key.marks).get() == Err(Reason::Local.into())
}

/// Checks the outer header that a packet is about to get. `ports` has the source's in its upper half.
#[inline(always)]
pub fn tunnel(
    ends: impl FnOnce() -> [[u64; 2]; 2],
    family: u16,
    protocol: u8,
    ports: u32,
) -> Result<(), ReasonCode> {
    if SCREEN_GATE.get() == 0 {
        return Ok(());
    }
    let [source, destination] = ends();
    let key = key::holding(Key {
        source,
        destination,
        protocol: protocol.into(),
        source_port: (ports >> 16) as u16,
        destination_port: ports as u16,
        ingress: PortId::NONE.0 as u16,
        marks: family | mark::OWN,
        ..Key::default()
    });
    key.map_or(Ok(()), |key| outcome(exception(key)))
}

#[inline(never)]
fn exception(key: &Key) -> ReasonCode {
    SCREEN.get(0).and_then(|screen| screen.exception(key)).unwrap_or(CLEAR)
}

/// The operator's rules, and then the host's exceptions.
#[inline(always)]
fn by_rules(key: &Key) -> ReasonCode {
    let action =
        SCREEN.get(0).filter(|_| setting!(actions) != 0).and_then(|screen| screen.action(key));
    action.unwrap_or_else(|| exception(key))
}

#[inline(never)]
fn examine(hook: impl Hook, port: PortId) -> ReasonCode {
    find_reason(hook, port).unwrap_or(CLEAR)
}

#[inline(always)]
fn find_reason<H: Hook>(hook: H, port: PortId) -> Option<ReasonCode> {
    let (screen, frame) = (SCREEN.get(0)?, hook.frame().extend::<ETHERNET>()?);
    let family = match frame.ether_type() {
        IPV4 => mark::IPV4,
        IPV6 => mark::IPV6,
        _ => 0,
    };
    if screen.families.get() as u16 & family == 0 {
        return None;
    }
    let key = key::of(frame, port, 0)?;
    let vtep = u64::from(setting!(vtep).0.to_be());
    let is_for_vtep = vtep != 0 && key.marks & mark::IPV4 != 0 && key.destination[0] == vtep;
    key.marks |= if is_for_vtep { mark::LOCAL } else { mark::TRANSIT };
    let flags = screen.flags(key);
    let reason = match outcome(by_rules(key)) {
        Err(reason) => reason,
        Ok(()) if flags & family != 0 && !is_for_vtep => Reason::ForwardingOff.into(),
        Ok(()) if !has_reverse_path(key, flags) && !is_vouched_for(hook, key, flags) => {
            Reason::ReversePath.into()
        }
        Ok(()) => return None,
    };
    // What is for this host goes to the kernel anyway, under its own reason, and no rule drops it.
    // XDP leaves the reason to tc.
    let is_settled =
        is_for_vtep || H::IS_XDP && (setting!(actions) == 0 || reason != Reason::RuleDrop);
    let is_routed = || {
        let target = route(&key.destination, key.marks).get();
        target != Err(Reason::Local.into()) && target != Err(Reason::Multicast.into())
    };
    // The verifier would otherwise follow the lookup once for each reason.
    key.note.set(reason.0);
    (is_settled || is_routed()).then(|| ReasonCode(key.note.get()))
}

#[inline(never)]
fn route(address: &[u64; 2], marks: u16) -> Target {
    let Some(index) = INDEX.get(0) else { return Target::punt(Reason::NoRoute) };
    match marks & mark::IPV4 {
        0 => maps::lookup_v6(&index.ipv6, *address),
        _ => route_ipv4(address),
    }
}

#[inline(always)]
fn route_ipv4(address: &[u64; 2]) -> Target {
    let Some(index) = INDEX.get(0) else { return Target::punt(Reason::NoRoute) };
    maps::lookup_v4(&index.ipv4, u32::from_be(address[0] as u32))
}

/// Whether the kernel's own table shows that a packet passes its port's `rp_filter`. Such a packet has
/// to stay with Weir, or it would lose its labels.
#[inline(always)]
fn is_vouched_for<H: Hook>(hook: H, key: &Key, flags: u16) -> bool {
    if H::IS_XDP || route(&key.source, key.marks).get() == Err(Reason::Local.into()) {
        return false;
    }
    let is_own_port =
        |link| maps::ingress(link, Tag::NONE).is_some_and(|it| it.port().0 == key.ingress.into());
    hook.kernel_route(key.source[0] as u32)
        .is_some_and(|link| flags & port_flag::STRICT == 0 || is_own_port(link))
}

/// Whether Weir's own tables show that a packet passes its port's `rp_filter`.
#[inline(never)]
fn has_reverse_path(key: &Key, flags: u16) -> bool {
    if flags & (port_flag::LOOSE | port_flag::STRICT) == 0 || key.marks & mark::IPV4 == 0 {
        return true;
    }
    let is_loose = flags & port_flag::STRICT == 0;
    let group = match route_ipv4(&key.source).get() {
        Ok(group) => group,
        Err(reason) => return is_loose && reason == Reason::Connected,
    };
    let (Some(span), port) = (steer::table(group, 0), u32::from(key.ingress)) else { return false };
    let is_first = || {
        let neighbor = Neighbor(NEXT_HOPS.get(steer::bucket(span.start)?)?.neighbor.get());
        Some(neighbor.is_on_port() && neighbor.port().0 == port)
    };
    is_loose
        || port < 64 && GROUP_PORTS.get(group).is_some_and(|ports| ports >> port & 1 == 1)
        || is_first() == Some(true)
}
