//! What becomes of a tenant's frame.

use weir_common::flow::Flow;
use weir_common::group::GroupId;

use weir_common::overlay::{
    Domain, DomainId, Errand, Instance, MAC_BITS, MacEntry, MacKey, PathList, PathListId,
    Placement, Role, VrfId,
};
use weir_common::reason::{Pass, Reason};
use weir_common::steering::Steering;

use super::maps::{
    self, ACCESS, ATTACHMENTS, DOMAINS, STATIONS, TUNNELS, WAY_CURSORS, lookup_v4, lookup_v6,
};
use super::origin::{NOWHERE, Origin};
use super::{discovery, guard, notice};
use crate::exposed::Exposed;
use crate::frame::{CUSTOMER_TAG, ETHERNET, IPV4, IPV6, SERVICE_TAG};
use crate::hook::Hook;
use crate::maps::setting;
use crate::steer::Turn;
use crate::{ipv4, ipv6};

const DONT_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Step {
    /// Drop it. The number is a [`Reason`].
    Drop,
    /// It is for the link. The kernel gets it if it is one of the link's protocols.
    Kernel,
    Flood,
    /// It is ARP or neighbour discovery in a domain with a gateway.
    Discover,
    /// Give it to the agent. The number is the errand's detail.
    Tell,
    /// Send it through the port with that number.
    Port,
    /// Send it through the tunnel with that number.
    Tunnel,
}

/// The outcome. One structure serves every step, since the verifier follows that better than it
/// does an enum's payloads.
pub struct Plan {
    pub origin: Origin,
    pub number: u32,
    pub errand: Errand,
    /// The flow's hash, once a way has been taken.
    pub hash: u32,
    /// The MAC addresses that a routed packet gets. The source is zero if it is bridged.
    pub destination: u64,
    pub source: u64,
    /// What choosing among the way's members has used up.
    pub turn: Turn,
}

impl Plan {
    #[inline(always)]
    pub fn new(origin: Origin) -> Self {
        Self {
            origin,
            number: 0,
            errand: Errand::Learn,
            hash: 0,
            destination: 0,
            source: 0,
            turn: Turn::NONE,
        }
    }

    /// Decides on a frame of `length` bytes, and learns from it.
    #[inline(always)]
    pub fn decide(&mut self, hook: impl Hook, packet: Exposed, length: u32) -> Step {
        self.try_decide(hook, packet, length).unwrap_or_else(|| self.drop(Reason::Invalid))
    }

    #[inline(always)]
    fn try_decide(&mut self, hook: impl Hook, packet: Exposed, length: u32) -> Option<Step> {
        let (origin, destination) = (self.origin, packet.frame.mac::<0>());
        if matches!(packet.ether_type, CUSTOMER_TAG | SERVICE_TAG) {
            return None;
        }
        let mut station = MacKey::new(DomainId(origin.instance.0), destination);
        let mut vrf = origin.instance.vrf();
        if vrf.is_some() {
            if destination != setting!(router_mac) {
                return None;
            }
        } else if guard::is_bridge_local(destination) {
            return (origin.attachment != NOWHERE).then_some(Step::Kernel);
        } else if origin.attachment != NOWHERE {
            let domain = DOMAINS.get(origin.instance.0)?;
            if ATTACHMENTS.get(origin.attachment)?.role.get() == Role::Blocked as u32 {
                return Some(self.drop(Reason::Filtered));
            }
            self.admit(packet, domain)?;
            let (own, is_for_gateway) = (domain.vrf.get(), destination == domain.gateway.get());
            if own != 0 && (is_for_gateway || destination & 1 == 1) && discovery::is_one(packet) {
                return Some(Step::Discover);
            }
            vrf = own.checked_sub(1).filter(|_| is_for_gateway).map(VrfId);
        }

        let mut id = NOWHERE;
        if let Some(vrf) = vrf {
            self.origin.instance = Instance::routed(vrf);
            id = match self.route(packet, length, vrf)? {
                Ok(id) => id,
                Err(step) => return Some(step),
            };
            let way = maps::way(id);
            self.source = setting!(router_mac);
            if way.kind() == PathList::SUBNET {
                return Some(self.tell(Errand::Resolve, way.body() as u32));
            } else if way.kind() == PathList::HOST {
                station = MacKey(way.body());
                id = NOWHERE;
                self.destination = station.0 & MAC_BITS;
                self.source = DOMAINS.get(station.domain().0)?.gateway.get();
            }
        }
        if id == NOWHERE && station.0 & 1 == 0 {
            let read = |entry: *const MacEntry| {
                // SAFETY: the element is valid while the program runs.
                Placement(unsafe { (&raw const (*entry).placement).read_volatile() })
            };
            id = STATIONS
                .get_ptr(station.0)
                .map(read)
                .and_then(|at| at.way(station.domain()))
                .map_or(NOWHERE, |way| way.0);
        }
        self.follow(hook, id, packet, length)
    }

    /// Checks the source of a frame from an attachment, and notes that it is there.
    #[inline(always)]
    fn admit(&self, packet: Exposed, domain: &Domain) -> Option<()> {
        let (source, Origin { instance, attachment, .. }) = (packet.frame.mac::<6>(), self.origin);
        if source == 0 || source & 1 != 0 || source == domain.gateway.get() {
            return None;
        }
        let here = Placement::new(DomainId(instance.0), PathListId(attachment), true);
        // SAFETY: the element is valid while the program runs, and its words are aligned.
        unsafe {
            match STATIONS.get_ptr_mut(MacKey::new(DomainId(instance.0), source).0) {
                Some(entry) if (&raw const (*entry).placement).read_volatile() == here.0 => {
                    // A store with each frame would have the CPUs contend for the line.
                    let (seen, now) = (&raw mut (*entry).seen, notice::tick());
                    if seen.read_volatile() != now {
                        seen.write_volatile(now);
                    }
                }
                _ => notice::learn(self.origin, packet.frame.extend()?),
            }
        }
        Some(())
    }

    /// The way for a packet, or what to do in its place. `None` if it may not be routed.
    #[inline(always)]
    fn route(&mut self, packet: Exposed, length: u32, vrf: VrfId) -> Option<Result<u32, Step>> {
        let (leaf, is_whole) = match packet.ether_type {
            IPV4 => {
                let frame = packet.frame.extend()?;
                let is_sound = match frame.read::<u8, ETHERNET>() {
                    ipv4::PLAIN_HEADER => ipv4::checksum_holds(frame),
                    first => matches!(first, 0x46..=0x4f),
                };
                if !is_sound || ipv4::has_martian_source(frame) {
                    return None;
                }
                let claimed = u32::from(u16::from_be(frame.read::<u16, { ETHERNET + 2 }>()));
                (
                    lookup_v4(vrf, frame.read::<u32, { ETHERNET + 16 }>())?,
                    claimed + ETHERNET as u32 <= length,
                )
            }
            IPV6 => {
                let frame = packet.frame.extend()?;
                if frame.read::<u8, ETHERNET>() >> 4 != 6 || ipv6::has_martian_source(frame) {
                    return None;
                }
                let claimed = u32::from(u16::from_be(frame.read::<u16, { ETHERNET + 4 }>()));
                let address = [
                    frame.read::<u64, { ETHERNET + 24 }>(),
                    frame.read::<u64, { ETHERNET + 32 }>(),
                ];
                (lookup_v6(vrf, address)?, claimed + ETHERNET as u32 + 40 <= length)
            }
            _ => return None,
        };
        if !is_whole {
            return None;
        }
        Some(match leaf.target().get() {
            Ok(_) if packet.ttl() <= 1 => Err(self.tell(Errand::Expired, 0)),
            Ok(GroupId(id)) => Ok(id),
            Err(Pass(reason)) if reason == Reason::Local as u32 => {
                Err(self.tell(Errand::Answer, 0))
            }
            Err(Pass(reason))
                if reason == Reason::Martian as u32 || reason == Reason::Multicast as u32 =>
            {
                return None;
            }
            Err(_) => Err(self.tell(Errand::Unreachable, 0)),
        })
    }

    #[inline(always)]
    fn follow(&mut self, hook: impl Hook, id: u32, packet: Exposed, length: u32) -> Option<Step> {
        let (way, is_routed) = (maps::way(id), self.source != 0);
        self.hash = hash(packet, length);
        if way.kind() == 0 {
            return Some(if is_routed { self.drop(Reason::Undeliverable) } else { Step::Flood });
        }
        let is_back = if way.kind() == PathList::PORTS {
            id == self.origin.attachment
        } else {
            self.origin.vtep != 0
        };
        if is_back && !is_routed {
            return Some(self.drop(Reason::Filtered));
        }
        let bucket = if setting!(steering) == Steering::PACKET {
            let (bucket, turn) = Turn::take(&WAY_CURSORS, id, way.span())?;
            self.turn = turn;
            bucket
        } else {
            way.span().bucket_of(self.hash)
        };
        self.number = maps::cell(bucket)?;
        let length = length - ETHERNET as u32;
        let (step, mtu, fits) = if way.kind() == PathList::PORTS {
            let port = ACCESS.get(self.number)?;
            let mtu = port.mtu.get();
            (Step::Port, mtu, hook.fits(length, mtu, || port.link.get()))
        } else {
            let tunnel = TUNNELS.get(self.number)?;
            self.destination |= tunnel.router.get();
            // The packets of a merged buffer are measured once it has been segmented.
            let mtu = tunnel.mtu.get() as u32;
            (Step::Tunnel, mtu, length <= mtu || hook.is_merged())
        };
        if fits {
            return Some(step);
        }
        let is_atomic = packet.ether_type == IPV6
            || packet.ether_type == IPV4
                && packet.frame.read::<u8, { ETHERNET + 6 }>() & DONT_FRAGMENT != 0;
        Some(match step {
            _ if is_atomic => self.tell(Errand::TooBig, mtu),
            // The kernel fragments the outer packet.
            Step::Tunnel => step,
            _ => self.drop(Reason::Undeliverable),
        })
    }

    /// Makes the changes that routing calls for, if the packet is routed.
    #[inline(always)]
    pub fn rewrite(&self, hook: impl Hook, packet: Exposed) {
        if self.source != 0 {
            packet.frame.set_macs(self.destination, self.source);
            packet.set_ttl(packet.ttl() - 1);
            if packet.ether_type == IPV6 {
                hook.forwarded_ipv6();
            }
        }
    }

    #[inline(always)]
    fn drop(&mut self, reason: Reason) -> Step {
        self.number = reason as u32;
        Step::Drop
    }

    #[inline(always)]
    fn tell(&mut self, errand: Errand, detail: u32) -> Step {
        self.errand = errand;
        self.number = detail;
        Step::Tell
    }
}

/// The hash of an IP flow, or else of the MAC addresses.
#[inline(always)]
fn hash(packet: Exposed, length: u32) -> u32 {
    let (frame, seed) = (packet.frame, setting!(seed));
    if packet.is_ip() {
        return packet.hash(length - ETHERNET as u32, seed);
    }
    let (source, destination) = (frame.read::<u32, 0>(), frame.read::<u32, 4>());
    Flow { source, destination, protocol: 0, ports: frame.read::<u32, 8>() }.hash(seed)
}
