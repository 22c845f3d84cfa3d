//! What becomes of a tenant's frame.

use aya_ebpf::macros::map;
use weir_common::flow::{Flow, rehash};
use weir_common::id::{AttachmentId, GroupId, PathListId, PortId, TunnelId, VlanId, VrfId};
use weir_common::overlay::{
    Domain, Instance, MAC_BITS, MacKey, NoticeKind, PathList, Placement, Role,
};
use weir_common::reason::Reason;
use weir_common::steering::Steering;

use super::discovery::is_discovery;
use super::maps::{
    ACCESS, DOMAINS, MAC_TABLE, PATH_LIST_CURSORS, TUNNELS, cell, lookup_v4, lookup_v6, path_list,
    placement,
};
use super::origin::Origin;
use super::{guard, notice};
use crate::frame::{CUSTOMER_TAG, ETHERNET, IPV4, IPV6, SERVICE_TAG, TCP, UDP, forget};
use crate::hook::Hook;
use crate::packet::Packet;
use crate::settings::setting;
use crate::steer::Cursor;
use crate::table::PerCpu;
use crate::{ipv4, ipv6};

const DONT_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Step {
    /// Drop the frame. The number is a [`Reason`].
    Drop,
    /// Flood the frame in its domain.
    Flood,
    /// The frame is ARP or neighbour discovery that this PE may have the answer to.
    Discover,
    /// Give the frame to the agent. The number is the notice's detail.
    Notify,
    /// Send the frame through a port. The number is a [`PortId`].
    Port,
    /// Send the frame through a tunnel. The number is a [`TunnelId`].
    Tunnel,
}

/// The plan for the frame that this CPU has. The verifier knows nothing of what a map holds, so after each
/// [`forget`] it follows what remains once, and not once for each way that has led there.
#[map]
static PLAN: PerCpu<u32, Plan> = PerCpu::new(1);

/// A [`Step`] and its details.
pub struct Plan {
    step: Step,
    /// The IP-VRF that routes the packet, if any does.
    vrf: Option<VrfId>,
    /// The path list that the frame takes, or else the MAC entry that gives one.
    list: PathListId,
    key: MacKey,
    pub origin: Origin,
    pub number: u32,
    pub notice: NoticeKind,
    /// The flow's hash, once a path list has been followed.
    pub hash: u32,
    /// The MAC addresses that a routed packet gets. The source is zero if it is bridged.
    pub destination: u64,
    pub source: u64,
    /// The VLAN that the frame has on its port.
    pub vlan: VlanId,
    /// Whether the agent is to learn from the frame, which is ARP or neighbour discovery.
    pub is_snooped: bool,
    /// The path lists whose cursors have been moved on: for a next hop, and for a port or a tunnel.
    turns: [PathListId; 2],
}

impl Plan {
    /// Decides on a frame of `length` bytes, and learns from it.
    #[inline(always)]
    pub fn decide<'a>(
        hook: impl Hook,
        origin: Origin,
        packet: Packet,
        length: u32,
    ) -> Option<(Step, &'a Self)> {
        let plan = PLAN.element(0)?;
        (plan.destination, plan.source, plan.is_snooped) = (0, 0, false);
        (plan.origin, plan.hash, plan.list) = (origin, 0, PathListId::NONE);
        if setting!(steering) == Steering::PACKET {
            plan.turns = [PathListId::NONE; 2];
        }
        plan.step =
            plan.try_decide(hook, packet, length).unwrap_or_else(|| plan.drop(Reason::Invalid));
        forget(plan);
        Some((plan.step, plan))
    }

    /// Has the next hook make the same choices.
    #[inline(always)]
    pub fn rewind(&self) {
        self.rewind_one::<0>();
        self.rewind_one::<1>();
    }

    #[inline(always)]
    fn rewind_one<const LEVEL: usize>(&self) {
        if setting!(steering) == Steering::PACKET {
            PATH_LIST_CURSORS.update(self.turns[LEVEL], |cursor| *cursor = cursor.wrapping_sub(1));
        }
    }

    #[inline(always)]
    fn try_decide(&mut self, hook: impl Hook, packet: Packet, length: u32) -> Option<Step> {
        let (origin, destination) = (self.origin, packet.frame.mac::<0>());
        if matches!(packet.ether_type, CUSTOMER_TAG | SERVICE_TAG) {
            return None;
        }
        self.key = MacKey::new(origin.domain(), destination);
        let mut vrf = origin.instance.vrf();
        if vrf.is_some() {
            if destination != setting!(router_mac) {
                return None;
            }
        } else if guard::is_bridge_local(destination) {
            return None;
        } else if origin.attachment != AttachmentId::NONE {
            let domain = DOMAINS.get(origin.domain())?;
            if domain.circuit(origin.attachment).is(Role::Blocked) {
                return Some(self.drop(Reason::Filtered));
            }
            self.admit(packet, domain)?;
            if destination == domain.gateway.get() || destination == setting!(router_mac) {
                vrf = domain.vrf.get();
            }
            if is_discovery(packet) && domain.snoops.get() != 0 {
                self.is_snooped = true;
                if vrf.is_some() || destination & 1 == 1 {
                    return Some(Step::Discover);
                }
            }
        } else if destination == setting!(router_mac) {
            // A host's bond may send what is for this PE's own address to another PE.
            if is_discovery(packet) {
                return Some(self.notify(NoticeKind::Answer, 0));
            }
            vrf = DOMAINS.get(origin.domain())?.vrf.get();
        } else if destination & 1 == 1 && is_discovery(packet) {
            // Where nobody routes, the other PE need not advertise an address that has moved there.
            let domain = DOMAINS.get(origin.domain())?;
            self.is_snooped = domain.snoops.get() != 0 && domain.vrf.get().is_none();
        }

        self.vrf = vrf;
        forget(self);
        self.hash = hash(packet, length);
        forget(self);
        if let Some(vrf) = self.vrf {
            self.list = match self.route(packet, length, vrf)? {
                Ok(id) => id,
                Err(step) => return Some(step),
            };
            forget(self);
            let list = path_list(self.list);
            self.source = setting!(router_mac);
            if list.kind() == PathList::SUBNET {
                return Some(self.notify(NoticeKind::Resolve, list.body() as u32));
            } else if list.kind() == PathList::HOST || list.kind() == PathList::HOSTS {
                self.key = MacKey(list.body());
                if list.kind() == PathList::HOSTS {
                    // The host's own path list picks by the hash too.
                    let host = self.pick::<0>(list, rehash(self.hash, !setting!(seed)))?;
                    self.key = MacKey(TUNNELS.get(TunnelId(host))?.router.get());
                }
                (self.list, self.destination) = (PathListId::NONE, self.key.0 & MAC_BITS);
                self.source = DOMAINS.get(self.key.domain())?.gateway.get();
            }
            forget(self);
        }
        if self.list == PathListId::NONE && self.key.0 & 1 == 0 {
            let list = placement(self.key).and_then(|at| at.path_list(self.key.domain()));
            self.list = list.unwrap_or(PathListId::NONE);
            forget(self);
        }
        self.follow(hook, packet, length)
    }

    /// Checks the source of a frame from an attachment, and notes that it is there.
    #[inline(always)]
    fn admit(&self, packet: Packet, domain: &Domain) -> Option<()> {
        let (source, origin) = (packet.frame.mac::<6>(), self.origin);
        if source == 0
            || source & 1 != 0
            || source == domain.gateway.get()
            || source == setting!(router_mac)
        {
            return None;
        }
        let is_here = |word| Placement(word).is_learned_on(origin.domain(), origin.attachment);
        // SAFETY: the element is valid while the program runs, and its words are aligned.
        unsafe {
            match MAC_TABLE.get_ptr_mut(MacKey::new(origin.domain(), source)) {
                Some(entry) if is_here((&raw const (*entry).placement).read_volatile()) => {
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
        let link = core::mem::replace(&mut self.origin.instance, Instance::routed(vrf));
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
                if matches!(u16::from_be(frame.read::<u16, { ETHERNET + 24 }>()), 0xfe80..=0xfebf) {
                    self.origin.instance = link;
                    return Some(Err(self.notify(NoticeKind::Answer, 0)));
                } else if frame.read::<u8, ETHERNET>() >> 4 != 6 || ipv6::has_martian_source(frame)
                {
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
            Err(code) if code == Reason::Local => Err(match packet.protocol() {
                TCP => self.notify(NoticeKind::Tcp, 0),
                UDP => self.notify(NoticeKind::Answer, relay_of(packet)?),
                _ => self.notify(NoticeKind::Answer, 0),
            }),
            Err(code) if code == Reason::Martian || code == Reason::Multicast => return None,
            Err(_) => Err(self.notify(NoticeKind::Unreachable, 0)),
        })
    }

    /// The cell of a path list that the frame gets.
    #[inline(always)]
    fn pick<const LEVEL: usize>(&mut self, list: PathList, hash: u32) -> Option<u32> {
        if setting!(steering) != Steering::PACKET {
            return cell(list.span().bucket_of(hash));
        }
        self.turns[LEVEL] = self.list;
        cell(Cursor::take(&PATH_LIST_CURSORS, self.list, list.span())?.0)
    }

    /// Sends by the path list.
    #[inline(always)]
    fn follow(&mut self, hook: impl Hook, packet: Packet, length: u32) -> Option<Step> {
        let (list, is_routed) = (path_list(self.list), self.source != 0);
        if list.kind() == 0 {
            return Some(if is_routed { self.drop(Reason::Undeliverable) } else { Step::Flood });
        }
        if list.kind() != PathList::PORTS && self.origin.is_remote() && !is_routed {
            return Some(self.drop(Reason::Filtered));
        }
        self.number = self.pick::<1>(list, self.hash)?;
        forget(self);
        let length = length - ETHERNET as u32;
        let (step, mtu, fits) = if list.kind() == PathList::PORTS {
            let port = ACCESS.get(PortId(self.number))?;
            let attachment = port.attachment.get()?;
            let circuit = DOMAINS.get(self.key.domain())?.circuit(attachment);
            if circuit.is(Role::Blocked) || attachment == self.origin.attachment && !is_routed {
                self.rewind_one::<1>();
                return Some(self.drop(Reason::Filtered));
            }
            self.vlan = circuit.vlan();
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
            // The kernel fragments the outer packet, unless that is IPv6. The sender then has to.
            Step::Tunnel if setting!(has_ipv6_vtep) == 0 => step,
            Step::Tunnel => self.notify(NoticeKind::TooBig, mtu),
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

/// A number for the gateway that a DHCP server answers. The tenants that share a server differ in nothing else.
#[inline(always)]
fn relay_of(packet: Packet) -> Option<u32> {
    if packet.ether_type == IPV4 {
        return Some(packet.frame.extend::<{ ETHERNET + 20 }>()?.read::<u32, { ETHERNET + 16 }>());
    }
    let [subnet, host] = ipv6::destination(packet.frame.extend()?);
    Some(((subnet ^ host.rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32)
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
