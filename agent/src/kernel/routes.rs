//! Following addresses, and the routes that Weir did not add.
//!
//! Notifications do not tell the whole story: the kernel drops IPv4 routes in silence when a link
//! or an address goes, and "replace" and "append" depend on an order that it does not report. So
//! only the plain cases are applied directly, and every other one reads the tables again.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::PoisonError;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use libc::{
    RTA_CACHEINFO, RTA_DST, RTA_FLOW, RTA_GATEWAY, RTA_MULTIPATH, RTA_OIF, RTA_PREF, RTA_PREFSRC,
    RTA_PRIORITY, RTA_TABLE, RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE,
};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteProtocol,
    RouteType, RouteVia,
};
use socket2::{SockFilter, SockRef};

use super::monitor::{Known, Subject, Track};
use super::netlink::{Message, Netlink};
use super::rtnl::Rtnl;
use super::{Address, Change, KernelRoute, PROTOCOL, RouteKind, RouteLock, Table, next_hops};
use crate::net::{Adjacency, LinkIndex, Spread};

pub const HEADER: usize = 12;
const PROTOCOL_OFFSET: usize = 5;
const RTA_VIA: u16 = 18;
pub(super) const RTA_NH_ID: u16 = 30;

const READ: [u16; 8] =
    [RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_MULTIPATH, RTA_TABLE, RTA_VIA, RTA_NH_ID];
/// Attributes that have no bearing on a forwarded packet.
const HARMLESS: [u16; 4] = [RTA_PREFSRC, RTA_CACHEINFO, RTA_PREF, RTA_FLOW];

type Key = (Table, IpNet);

pub struct Routes {
    requests: Netlink,
    rtnl: Rtnl,
    mirror_port: u32,
    lock: RouteLock,
    addresses: Vec<Address>,
    best: Known<Key, KernelRoute>,
    /// The prefixes that have more than one route.
    contested: HashSet<Key>,
}

impl Routes {
    pub fn new(mirror_port: u32, lock: RouteLock) -> io::Result<Self> {
        Ok(Self {
            requests: Netlink::route()?,
            rtnl: Rtnl::open()?,
            mirror_port,
            lock,
            addresses: Vec::new(),
            best: Known::new(|(table, prefix), route| Change::Route(table, prefix, route)),
            contested: HashSet::default(),
        })
    }
}

impl Subject for Routes {
    fn subscribe(&self) -> io::Result<Netlink> {
        let events = Netlink::route()?;
        SockRef::from(&events.socket).attach_filter(&ignore_own_changes(self.mirror_port))?;
        events.subscribed(&[
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_NEXTHOP,
        ])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let _still = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        let addresses = addresses(&mut self.rtnl)?;
        let mut best = HashMap::<Key, KernelRoute>::default();
        let mut contested = HashSet::default();
        self.requests.dump(RTM_GETROUTE, HEADER, |message| {
            let Some((key, route)) = foreign_route(message) else { return };
            let Some(first) = best.get_mut(&key) else { return drop(best.insert(key, route)) };
            contested.insert(key);
            if route.metric < first.metric {
                *first = route;
            } else if route.metric == first.metric {
                first.plain &= route.plain;
            }
        })?;
        if addresses != self.addresses {
            self.addresses.clone_from(&addresses);
            changes.push(Change::Addresses(addresses));
        }
        self.best.replace(best, changes);
        self.contested = contested;
        Ok(())
    }

    fn notified(&mut self, message: Message<'_>, racing: bool, changes: &mut Vec<Change>) -> Track {
        if !matches!(message.kind, RTM_NEWROUTE | RTM_DELROUTE) || racing {
            return Track::Lost;
        }
        if is_ours(message) {
            changes.push(Change::MirrorDisturbed);
        }
        let Some((key, route)) = foreign_route(message) else { return Track::Kept };
        let replaces = message.flags & netlink_packet_core::NLM_F_REPLACE != 0;
        let sole = self.best.get(&key).filter(|_| !self.contested.contains(&key));
        match message.kind {
            RTM_NEWROUTE if self.best.get(&key).is_none() => {
                self.best.set(key, Some(route), changes)
            }
            RTM_NEWROUTE if replaces && sole.is_some_and(|old| old.metric == route.metric) => {
                self.best.set(key, Some(route), changes);
            }
            RTM_DELROUTE if sole == Some(&route) => self.best.set(key, None, changes),
            _ => return Track::Lost,
        }
        Track::Kept
    }

    fn overrun(&self, changes: &mut Vec<Change>) {
        changes.push(Change::MirrorDisturbed);
    }
}

/// A socket filter that drops the echo of the mirror's work, which would overrun any buffer.
fn ignore_own_changes(mirror_port: u32) -> [SockFilter; 8] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let load =
        |size: u32, offset: u32| SockFilter::new((BPF_LD | BPF_ABS | size) as u16, 0, 0, offset);
    let equals = |value: u32, yes, no| SockFilter::new((BPF_JMP | BPF_JEQ) as u16, yes, no, value);
    let keep = |bytes: u32| SockFilter::new(BPF_RET as u16, 0, 0, bytes);
    // Loads are big-endian, and netlink is not.
    [
        load(BPF_W, 12),
        equals(mirror_port.to_be(), 4, 0),
        load(BPF_H, 4),
        equals(RTM_NEWROUTE.to_be().into(), 0, 3),
        load(BPF_B, 16 + PROTOCOL_OFFSET as u32),
        equals(PROTOCOL.into(), 0, 1),
        keep(0),
        keep(u32::MAX),
    ]
}

pub fn is_ours(message: Message<'_>) -> bool {
    message.payload.get(PROTOCOL_OFFSET) == Some(&PROTOCOL)
}

/// A route of the main or local table, with the fields that identify it.
pub struct Parsed {
    pub key: Key,
    pub metric: u32,
    pub next_hop_id: Option<next_hops::ObjectId>,
    message: RouteMessage,
}

pub fn parse(message: Message<'_>) -> Option<Parsed> {
    let mut destination = match message.payload.first().map(|&family| family.into())? {
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        _ => return None,
    };
    // A route whose next hops cannot be read must still keep its place.
    let message: RouteMessage = (message.parse(HEADER, &READ))
        .or_else(|| message.parse(HEADER, &[RTA_DST, RTA_PRIORITY, RTA_TABLE]))?;
    let (mut table, mut metric, mut next_hop_id) = (message.header.table.into(), 0, None);
    for attribute in &message.attributes {
        match *attribute {
            RouteAttribute::Destination(ref address) => destination = ip(address)?,
            RouteAttribute::Table(number) => table = number,
            RouteAttribute::Priority(number) => metric = number,
            RouteAttribute::NhId(id) => next_hop_id = Some(next_hops::ObjectId(id)),
            _ => {}
        }
    }
    let table = match u8::try_from(table).ok()? {
        _ if message.header.flags.contains(RouteFlags::Cloned) => return None,
        libc::RT_TABLE_MAIN => Table::Main,
        libc::RT_TABLE_LOCAL => Table::Local,
        _ => return None,
    };
    let prefix = IpNet::new(destination, message.header.destination_prefix_length).ok()?;
    Some(Parsed { key: (table, prefix.trunc()), metric, next_hop_id, message })
}

fn foreign_route(raw: Message<'_>) -> Option<(Key, KernelRoute)> {
    let Parsed { key, metric, message, .. } =
        Some(raw).filter(|&raw| !is_ours(raw)).and_then(parse)?;
    let header = &message.header;
    let mut plain = header.tos == 0
        && header.source_prefix_length == 0
        && raw.attributes(HEADER).all(|(kind, _)| READ.contains(&kind) || HARMLESS.contains(&kind));
    let kind = match header.kind {
        RouteType::Local | RouteType::Anycast => RouteKind::Local,
        RouteType::Broadcast | RouteType::Multicast => RouteKind::Multicast,
        RouteType::Unicast => unicast(&message.attributes, &mut plain).unwrap_or(RouteKind::Other),
        _ => RouteKind::Other,
    };
    Some((
        key,
        KernelRoute { kind, metric, plain, automatic: header.protocol == RouteProtocol::Kernel },
    ))
}

fn unicast(attributes: &[RouteAttribute], plain: &mut bool) -> Option<RouteKind> {
    attributes.iter().find_map(|attribute| match attribute {
        &RouteAttribute::Oif(index) => Some(match gateway(attributes) {
            Some(address) => {
                RouteKind::Via(Spread::single(Adjacency { link: LinkIndex(index), address }))
            }
            None => RouteKind::Connected(LinkIndex(index)),
        }),
        RouteAttribute::MultiPath(hops) => {
            *plain &= hops.iter().all(|hop| hop.attributes.len() == 1);
            let live = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
            let weights = live.map(|hop| {
                let address = gateway(&hop.attributes)?;
                Some((
                    Adjacency { link: LinkIndex(hop.interface_index), address },
                    f64::from(hop.hops) + 1.0,
                ))
            });
            Spread::new(weights.collect::<Option<Vec<_>>>()?).map(RouteKind::Via)
        }
        _ => None,
    })
}

fn gateway(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match *attribute {
        RouteAttribute::Gateway(ref address) => ip(address),
        RouteAttribute::Via(RouteVia::Inet6(address)) => Some(address.into()),
        _ => None,
    })
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

/// The host's addresses, primary ones first.
pub fn addresses(rtnl: &mut Rtnl) -> io::Result<Vec<Address>> {
    let messages = rtnl.list(|handle| handle.address().get().execute())?;
    Ok(messages.into_iter().filter_map(address).collect())
}

pub fn address(message: AddressMessage) -> Option<Address> {
    // On a point-to-point link the first is the peer's, and the second this host's.
    let (mut reachable, mut local) = (None, None);
    for attribute in message.attributes {
        match attribute {
            AddressAttribute::Address(address) => reachable = Some(address),
            AddressAttribute::Local(address) => local = Some(address),
            _ => {}
        }
    }
    let subnet = IpNet::new(reachable?, message.header.prefix_len).ok()?.trunc();
    Some(Address { link: LinkIndex(message.header.index), address: local.or(reachable)?, subnet })
}
