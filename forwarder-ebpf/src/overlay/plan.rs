//! What becomes of a tenant's frame.

use weir_common::flow::Flow;
use weir_common::group::GroupId;
use weir_common::ingress_slot;
use weir_common::overlay::{
    Domain, Errand, Instance, MAC_BITS, Membership, Placement, Role, Station, StationEntry, Way,
};
use weir_common::reason::{Pass, Reason};
use weir_common::steering::Steering;
use weir_common::trie::Entry;

use super::maps::{
    self, ACCESS, ATTACHMENTS, DOMAINS, MEMBERS, STATIONS, TUNNELS, VRFS, WAY_CURSORS,
};
use super::{discovery, notice};
use crate::exposed::Exposed;
use crate::frame::{CUSTOMER_TAG, ETHERNET, IPV4, IPV6, SERVICE_TAG};
use crate::maps::{INDEX, NODES, on_this_cpu, setting};
use crate::{ipv4, ipv6};

/// In the place of an attachment.
pub const NOWHERE: u32 = u32::MAX;

/// The 16 addresses that no bridge forwards to (IEEE 802.1Q), and the bits that they share.
const BRIDGE_LOCAL: (u64, u64) = (0x00c2_8001, 0xf0ff_ffff_ffff);

const DONT_FRAGMENT: u8 = 0x40;

/// Where a frame came from. With neither an attachment nor a VTEP, it is the agent's.
#[derive(Clone, Copy)]
pub struct Origin {
    pub instance: Instance,
    pub attachment: u32,
    /// Zero for none.
    pub vtep: u32,
}

impl Origin {
    /// `None` unless the interface is an access port.
    #[inline(always)]
    pub fn of_port(link: u32) -> Option<Self> {
        let port = ACCESS.get(INDEX.get(0)?.ports[ingress_slot(link)].get().into())?;
        let attachment =
            port.attachment.get().checked_sub(1).filter(|_| port.link.get() == link)?;
        Some(Self {
            instance: Instance(ATTACHMENTS.get(attachment)?.domain.get()),
            attachment,
            vtep: 0,
        })
    }

    /// `None` unless the VTEP is known in the VNI.
    #[inline(always)]
    pub fn of_tunnel(vni: u32, vtep: u32) -> Option<Self> {
        // SAFETY: the element is valid while the program runs.
        let instance =
            Instance(unsafe { MEMBERS.get_ptr(Membership::of_vni(vni, vtep).0)?.read_volatile() });
        // The element may just have been reused for another key.
        let own = match instance.vrf() {
            Some(vrf) => VRFS.get(vrf)?.vni.get() as u32,
            None => DOMAINS.get(instance.0)?.vni.get(),
        };
        (own == vni).then_some(Self { instance, attachment: NOWHERE, vtep })
    }
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub enum Step {
    /// Drop it. The number is a [`Reason`].
    Drop,
    /// It is for the link, and so for this host's kernel.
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
}

impl Plan {
    #[inline(always)]
    pub fn new(origin: Origin) -> Self {
        Self { origin, number: 0, errand: Errand::Learn, hash: 0, destination: 0, source: 0 }
    }

    /// Decides on a frame of `length` bytes. `IS_XDP` also learns from it, and checks its size:
    /// by tc it may have been merged with others.
    #[inline(always)]
    pub fn decide<const IS_XDP: bool>(&mut self, packet: Exposed, length: u32) -> Step {
        self.try_decide::<IS_XDP>(packet, length).unwrap_or_else(|| self.drop(Reason::Invalid))
    }

    #[inline(always)]
    fn try_decide<const IS_XDP: bool>(&mut self, packet: Exposed, length: u32) -> Option<Step> {
        let (origin, destination) = (self.origin, packet.frame.mac::<0>());
        (!matches!(packet.ether_type, CUSTOMER_TAG | SERVICE_TAG)).then_some(())?;
        let mut station = Station::new(origin.instance.0, destination);
        let mut vrf = origin.instance.vrf();
        if vrf.is_some() {
            (destination == setting!(router_mac)).then_some(())?;
        } else if destination & BRIDGE_LOCAL.1 == BRIDGE_LOCAL.0 {
            return (origin.attachment != NOWHERE).then_some(Step::Kernel);
        } else if origin.attachment != NOWHERE {
            let domain = DOMAINS.get(origin.instance.0)?;
            if ATTACHMENTS.get(origin.attachment)?.role.get() == Role::Blocked as u32 {
                return Some(self.drop(Reason::Filtered));
            }
            self.admit::<IS_XDP>(packet, domain)?;
            let (own, is_for_gateway) = (domain.vrf.get(), destination == domain.gateway.get());
            if own != 0 && (is_for_gateway || destination & 1 == 1) && discovery::is_one(packet) {
                return Some(Step::Discover);
            }
            vrf = own.checked_sub(1).filter(|_| is_for_gateway);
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
            if way.kind() == Way::SUBNET {
                return Some(self.tell(Errand::Resolve, way.body() as u32));
            } else if way.kind() == Way::HOST {
                (station, id) = (Station(way.body()), NOWHERE);
                self.destination = station.0 & MAC_BITS;
                self.source = DOMAINS.get(station.domain())?.gateway.get();
            }
        }
        if id == NOWHERE && station.0 & 1 == 0 {
            let read = |entry: *const StationEntry| {
                // SAFETY: the element is valid while the program runs.
                Placement(unsafe { (&raw const (*entry).placement).read_volatile() })
            };
            id = STATIONS
                .get_ptr(station.0)
                .map(read)
                .and_then(|at| at.way(station.domain()))
                .unwrap_or(NOWHERE);
        }
        self.follow::<IS_XDP>(id, packet, length)
    }

    /// Checks the source of a frame from an attachment, and notes that it is there.
    #[inline(always)]
    fn admit<const IS_XDP: bool>(&self, packet: Exposed, domain: &Domain) -> Option<()> {
        let (source, Origin { instance, attachment, .. }) = (packet.frame.mac::<6>(), self.origin);
        (source != 0 && source & 1 == 0 && source != domain.gateway.get()).then_some(())?;
        if !IS_XDP {
            return Some(());
        }
        let here = Placement::new(instance.0, attachment, true);
        // SAFETY: the element is valid while the program runs, and its words are aligned.
        unsafe {
            match STATIONS.get_ptr_mut(Station::new(instance.0, source).0) {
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
    fn route(&mut self, packet: Exposed, length: u32, vrf: u32) -> Option<Result<u32, Step>> {
        let (leaf, is_whole) = match packet.ether_type {
            IPV4 => {
                let frame = packet.frame.extend()?;
                let is_sound = match frame.read::<u8, ETHERNET>() {
                    ipv4::PLAIN_HEADER => ipv4::checksum_holds(frame),
                    first => matches!(first, 0x46..=0x4f),
                };
                (is_sound && !ipv4::has_martian_source(frame)).then_some(())?;
                let claimed = u32::from(u16::from_be(frame.read::<u16, { ETHERNET + 2 }>()));
                (
                    lookup_v4(vrf, frame.read::<u32, { ETHERNET + 16 }>())?,
                    claimed + ETHERNET as u32 <= length,
                )
            }
            IPV6 => {
                let frame = packet.frame.extend()?;
                (frame.read::<u8, ETHERNET>() >> 4 == 6 && !ipv6::has_martian_source(frame))
                    .then_some(())?;
                let claimed = u32::from(u16::from_be(frame.read::<u16, { ETHERNET + 4 }>()));
                let address = [
                    frame.read::<u64, { ETHERNET + 24 }>(),
                    frame.read::<u64, { ETHERNET + 32 }>(),
                ];
                (lookup_v6(vrf, address)?, claimed + ETHERNET as u32 + 40 <= length)
            }
            _ => return None,
        };
        is_whole.then_some(())?;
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
    fn follow<const IS_XDP: bool>(
        &mut self,
        id: u32,
        packet: Exposed,
        length: u32,
    ) -> Option<Step> {
        let (way, is_routed) = (maps::way(id), self.source != 0);
        self.hash = hash(packet, length);
        if way.kind() == 0 {
            return Some(if is_routed { self.drop(Reason::Undeliverable) } else { Step::Flood });
        }
        let is_back = if way.kind() == Way::PORTS {
            id == self.origin.attachment
        } else {
            self.origin.vtep != 0
        };
        if is_back && !is_routed {
            return Some(self.drop(Reason::Filtered));
        }
        let bucket = if setting!(steering) == Steering::PACKET {
            on_this_cpu(&WAY_CURSORS, id, |cursors| {
                way.span().next_bucket(&mut cursors[usize::from(IS_XDP)])
            })?
        } else {
            way.span().bucket_of(self.hash)
        };
        self.number = maps::cell(bucket)?;
        let (step, mtu) = if way.kind() == Way::PORTS {
            (Step::Port, ACCESS.get(self.number)?.mtu.get())
        } else {
            let tunnel = TUNNELS.get(self.number)?;
            self.destination |= tunnel.router.get();
            (Step::Tunnel, tunnel.mtu.get() as u32)
        };
        if !IS_XDP || length - ETHERNET as u32 <= mtu {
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
    pub fn rewrite(&self, packet: Exposed) {
        if self.source != 0 {
            packet.frame.set_macs(self.destination, self.source);
            packet.set_ttl(packet.ttl() - 1);
        }
    }

    #[inline(always)]
    fn drop(&mut self, reason: Reason) -> Step {
        self.number = reason as u32;
        Step::Drop
    }

    #[inline(always)]
    fn tell(&mut self, errand: Errand, detail: u32) -> Step {
        (self.errand, self.number) = (errand, detail);
        Step::Tell
    }
}

/// Looks up an address as it lies in a packet.
#[inline(always)]
pub fn lookup_v4(vrf: u32, address: u32) -> Option<Entry> {
    Some(VRFS.get(vrf)?.ipv4.lookup_v4(u32::from_be(address), |node| NODES.get(node)))
}

#[inline(always)]
pub fn lookup_v6(vrf: u32, [high, low]: [u64; 2]) -> Option<Entry> {
    Some(
        VRFS.get(vrf)?
            .ipv6
            .lookup_v6([u64::from_be(high), u64::from_be(low)], |node| NODES.get(node)),
    )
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
