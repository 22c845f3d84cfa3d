//! What becomes of a tenant's frame.

use weir_common::flow::Flow;
use weir_common::id::{AttachmentId, GroupId, PathListId, PortId, TunnelId, VrfId};
use weir_common::overlay::{
    Domain, Instance, MAC_BITS, MacEntry, MacKey, NoticeKind, PathList, Placement, Role,
};
use weir_common::reason::Reason;
use weir_common::steering::Steering;

use super::discovery::is_discovery;
use super::maps::{
    ACCESS, ATTACHMENTS, DOMAINS, MAC_TABLE, PATH_LIST_CURSORS, TUNNELS, cell, lookup_v4,
    lookup_v6, path_list,
};
use super::origin::Origin;
use super::{guard, notice};
use crate::frame::{CUSTOMER_TAG, ETHERNET, IPV4, IPV6, SERVICE_TAG};
use crate::hook::Hook;
use crate::packet::Packet;
use crate::settings::setting;
use crate::steer::Cursor;
use crate::{ipv4, ipv6};

const DONT_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Step {
    /// Drop the frame. The number is a [`Reason`].
    Drop,
    /// The frame is for the link. The kernel gets it if it is one of the link's protocols.
    Kernel,
    /// Flood the frame in its domain.
    Flood,
    /// The frame is ARP or neighbour discovery in a domain with a gateway.
    Discover,
    /// Give the frame to the agent. The number is the notice's detail.
    Notify,
    /// Send the frame through a port. The number is a [`PortId`].
    Port,
    /// Send the frame through a tunnel. The number is a [`TunnelId`].
    Tunnel,
}

/// The details of a [`Step`]. One structure serves every step, since the verifier follows that better
/// than it does an enum's payloads.
pub struct Plan {
    pub origin: Origin,
    pub number: u32,
    pub notice: NoticeKind,
    /// The flow's hash, once a path list has been followed.
    pub hash: u32,
    /// The MAC addresses that a routed packet gets. The source is zero if it is bridged.
    pub destination: u64,
    pub source: u64,
    /// What choosing among the path list's members has used up.
    pub cursor: Cursor,
}

impl Plan {
    #[inline(always)]
    pub fn new(origin: Origin) -> Self {
        Self {
            origin,
            number: 0,
            notice: NoticeKind::Learn,
            hash: 0,
            destination: 0,
            source: 0,
            cursor: Cursor::NONE,
        }
    }

    /// Decides on a frame of `length` bytes, and learns from it.
    #[inline(always)]
    pub fn decide(&mut self, hook: impl Hook, packet: Packet, length: u32) -> Step {
        self.try_decide(hook, packet, length).unwrap_or_else(|| self.drop(Reason::Invalid))
    }

    #[inline(always)]
    fn try_decide(&mut self, hook: impl Hook, packet: Packet, length: u32) -> Option<Step> {
        let (origin, destination) = (self.origin, packet.frame.mac::<0>());
        if matches!(packet.ether_type, CUSTOMER_TAG | SERVICE_TAG) {
            return None;
        }
        let mut key = MacKey::new(origin.domain(), destination);
        let mut vrf = origin.instance.vrf();
        if vrf.is_some() {
            if destination != setting!(router_mac) {
                return None;
            }
        } else if guard::is_bridge_local(destination) {
            return (origin.attachment != AttachmentId::NONE).then_some(Step::Kernel);
        } else if origin.attachment != AttachmentId::NONE {
            let domain = DOMAINS.get(origin.domain())?;
            if ATTACHMENTS.get(origin.attachment)?.role.get() == Role::Blocked as u32 {
                return Some(self.drop(Reason::Filtered));
            }
            self.admit(packet, domain)?;
            let (own, is_for_gateway) = (domain.vrf.get(), destination == domain.gateway.get());
            if own.is_some() && (is_for_gateway || destination & 1 == 1) && is_discovery(packet) {
                return Some(Step::Discover);
            }
            vrf = own.filter(|_| is_for_gateway);
        }

        let mut id = PathListId::NONE;
        if let Some(vrf) = vrf {
            self.origin.instance = Instance::routed(vrf);
            id = match self.route(packet, length, vrf)? {
                Ok(id) => id,
                Err(step) => return Some(step),
            };
            let list = path_list(id);
            self.source = setting!(router_mac);
            if list.kind() == PathList::SUBNET {
                return Some(self.notify(NoticeKind::Resolve, list.body() as u32));
            } else if list.kind() == PathList::HOST {
                key = MacKey(list.body());
                id = PathListId::NONE;
                self.destination = key.0 & MAC_BITS;
                self.source = DOMAINS.get(key.domain())?.gateway.get();
            }
        }
        if id == PathListId::NONE && key.0 & 1 == 0 {
            let read = |entry: *const MacEntry| {
                // SAFETY: the element is valid while the program runs.
                Placement(unsafe { (&raw const (*entry).placement).read_volatile() })
            };
            let placement = MAC_TABLE.get_ptr(key).map(read);
            id = placement.and_then(|at| at.path_list(key.domain())).unwrap_or(PathListId::NONE);
        }
        self.follow(hook, id, packet, length)
    }

    /// Checks the source of a frame from an attachment, and notes that it is there.
    #[inline(always)]
    fn admit(&self, packet: Packet, domain: &Domain) -> Option<()> {
        let (source, origin) = (packet.frame.mac::<6>(), self.origin);
        if source == 0 || source & 1 != 0 || source == domain.gateway.get() {
            return None;
        }
        let here = Placement::new(origin.domain(), origin.attachment.path_list(), true);
        // SAFETY: the element is valid while the program runs, and its words are aligned.
        unsafe {
            match MAC_TABLE.get_ptr_mut(MacKey::new(origin.domain(), source)) {
                Some(entry) if (&raw const (*entry).placement).read_volatile() == here.0 => {
                    // A store with each frame would have the CPUs contend for the line.
                    let (seen, now) = (&raw mut (*entry).seen, notice::tick());
                    if seen.read_volatile() != now {
                        seen.write_volatile(now);
                    }
                }
                _ => notice::learn(origin, packet.frame.extend()?),
            }
        }
        Some(())
    }

    /// The path list for a packet, or what to do in its place. `None` if it may not be routed.
    #[inline(always)]
    fn route(
        &mut self,
        packet: Packet,
        length: u32,
        vrf: VrfId,
    ) -> Option<Result<PathListId, Step>> {
        let (target, is_whole) = match packet.ether_type {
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
                let address = frame.read::<u32, { ETHERNET + 16 }>();
                (lookup_v4(vrf, address)?, claimed + ETHERNET as u32 <= length)
            }
            IPV6 => {
                let frame = packet.frame.extend()?;
                if frame.read::<u8, ETHERNET>() >> 4 != 6 || ipv6::has_martian_source(frame) {
                    return None;
                }
                let claimed = u32::from(u16::from_be(frame.read::<u16, { ETHERNET + 4 }>()));
                (
                    lookup_v6(vrf, ipv6::destination(frame))?,
                    claimed + ETHERNET as u32 + 40 <= length,
                )
            }
            _ => return None,
        };
        if !is_whole {
            return None;
        }
        Some(match target.get() {
            Ok(_) if packet.ttl() <= 1 => Err(self.notify(NoticeKind::Expired, 0)),
            Ok(GroupId(id)) => Ok(PathListId(id)),
            Err(code) if code == Reason::Local => Err(self.notify(NoticeKind::Answer, 0)),
            Err(code) if code == Reason::Martian || code == Reason::Multicast => return None,
            Err(_) => Err(self.notify(NoticeKind::Unreachable, 0)),
        })
    }

    #[inline(always)]
    fn follow(
        &mut self,
        hook: impl Hook,
        id: PathListId,
        packet: Packet,
        length: u32,
    ) -> Option<Step> {
        let (list, is_routed) = (path_list(id), self.source != 0);
        self.hash = hash(packet, length);
        if list.kind() == 0 {
            return Some(if is_routed { self.drop(Reason::Undeliverable) } else { Step::Flood });
        }
        let is_back = if list.kind() == PathList::PORTS {
            id == self.origin.attachment.path_list()
        } else {
            self.origin.is_remote()
        };
        if is_back && !is_routed {
            return Some(self.drop(Reason::Filtered));
        }
        let bucket = if setting!(steering) == Steering::PACKET {
            let (bucket, cursor) = Cursor::take(&PATH_LIST_CURSORS, id, list.span())?;
            self.cursor = cursor;
            bucket
        } else {
            list.span().bucket_of(self.hash)
        };
        self.number = cell(bucket)?;
        let length = length - ETHERNET as u32;
        let (step, mtu, fits) = if list.kind() == PathList::PORTS {
            let port = ACCESS.get(PortId(self.number))?;
            let mtu = port.mtu.get();
            (Step::Port, mtu, hook.fits(length, mtu, || port.link.get()))
        } else {
            let tunnel = TUNNELS.get(TunnelId(self.number))?;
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
            _ if is_atomic => self.notify(NoticeKind::TooBig, mtu),
            // The kernel fragments the outer packet.
            Step::Tunnel => step,
            _ => self.drop(Reason::Undeliverable),
        })
    }

    /// Makes the changes that routing calls for, if the packet is routed.
    #[inline(always)]
    pub fn rewrite(&self, hook: impl Hook, packet: Packet) {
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
    fn notify(&mut self, notice: NoticeKind, detail: u32) -> Step {
        self.notice = notice;
        self.number = detail;
        Step::Notify
    }
}

/// The hash of an IP flow, or else of the MAC addresses.
#[inline(always)]
fn hash(packet: Packet, length: u32) -> u32 {
    let (frame, seed) = (packet.frame, setting!(seed));
    if packet.is_ip() {
        return packet.hash(length - ETHERNET as u32, seed);
    }
    let (source, destination) = (frame.read::<u32, 0>(), frame.read::<u32, 4>());
    Flow { source, destination, protocol: 0, ports: frame.read::<u32, 8>() }.hash(seed)
}
