//! One route, as the kernel reports it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use libc::{
    RTA_CACHEINFO, RTA_DST, RTA_FLOW, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREF,
    RTA_PREFSRC, RTA_PRIORITY, RTA_SRC, RTA_TABLE,
};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteScope,
    RouteType, RouteVia,
};
use smallvec::SmallVec;
use weir_routing::host::KernelTable;
use weir_routing::net::LinkIndex;

use crate::linux::kernel::netlink::{Message, PROTOCOL, attribute, family_of, number};
use crate::linux::kernel::next_hops::{Gateway, ObjectId};

pub const HEADER: usize = 12;
pub const PROTOCOL_OFFSET: usize = 5;
/// The protocol of the routes from router advertisements.
pub const ADVERTISED: u8 = 9;
const RTA_VIA: u16 = 18;
pub const RTA_NH_ID: u16 = 30;
const RTA_ENCAP: u16 = 22;
const RTAX_MTU: u16 = 2;
/// Where an `rta_cacheinfo` has the time that a route has left, and its unit.
const EXPIRES: usize = 8;
const TICK: Duration = Duration::from_millis(10);

/// The attributes that give a route its place, and then those that say where it leads.
const READ: [u16; 10] = [
    RTA_DST,
    RTA_SRC,
    RTA_PRIORITY,
    RTA_TABLE,
    RTA_NH_ID,
    RTA_PREFSRC,
    RTA_OIF,
    RTA_GATEWAY,
    RTA_MULTIPATH,
    RTA_VIA,
];
const PLACE: usize = 6;
/// Attributes that add nothing to a forwarded packet.
const HARMLESS: [u16; 4] = [RTA_METRICS, RTA_CACHEINFO, RTA_PREF, RTA_FLOW];

/// A table and a prefix, which can have several routes.
pub type Key = (KernelTable, IpNet);

/// For how long the kernel uses a route. It removes one only some time after that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    Endless,
    /// A router advertisement may change the time, which the kernel does not announce.
    Until(Instant),
    Over,
}

/// A route of the main or the local table.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub metric: u32,
    /// The type of service and the source prefix that it is limited to.
    pub qualifier: (u8, Option<IpNet>),
    pub kind: RouteType,
    pub protocol: u8,
    /// Whether it stays while its link is down, as IPv4's routes to the host itself do.
    pub outlasts_link: bool,
    /// The next-hop object that stands in the place of `gateways`.
    pub object: Option<ObjectId>,
    pub gateways: SmallVec<[Gateway; 1]>,
    pub preferred_source: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub lifetime: Lifetime,
    /// A hash of whatever else tells it from another route.
    pub rest: u64,
}

impl Entry {
    /// Whether one of the route's gateways is on a link.
    pub fn is_on(&self, link: LinkIndex) -> bool {
        self.gateways.iter().any(|it| it.link == link)
    }
}

/// The start of a request about a route.
pub fn message(prefix: IpNet, table: u8, protocol: u8) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family_of(prefix.addr());
    message.header.destination_prefix_length = prefix.prefix_len();
    message.header.table = table;
    message.header.protocol = protocol.into();
    message.attributes.push(RouteAttribute::Destination(prefix.addr().into()));
    message
}

pub fn is_ours(message: Message<'_>) -> bool {
    message.payload.get(PROTOCOL_OFFSET) == Some(&PROTOCOL)
}

/// A route's table number and prefix, unless it is of another family or only cached.
pub fn place(raw: Message<'_>) -> Option<(u32, IpNet)> {
    locate(&raw.parse(HEADER, &[RTA_DST, RTA_TABLE])?)
}

fn locate(message: &RouteMessage) -> Option<(u32, IpNet)> {
    let header = &message.header;
    let mut destination = match header.address_family {
        _ if header.flags.contains(RouteFlags::Cloned) => return None,
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        AddressFamily::Inet6 => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        _ => return None,
    };
    let mut table = header.table.into();
    for attribute in &message.attributes {
        match *attribute {
            RouteAttribute::Destination(ref address) => destination = ip(address)?,
            RouteAttribute::Table(number) => table = number,
            _ => {}
        }
    }
    Some((table, IpNet::new(destination, header.destination_prefix_length).ok()?.trunc()))
}

pub fn parse(raw: Message<'_>) -> Option<(Key, Entry)> {
    if !matches!(raw.family(), libc::AF_INET | libc::AF_INET6) {
        return None;
    }
    // A route whose next hops cannot be read must still keep its place.
    let message: RouteMessage =
        raw.parse(HEADER, &READ).or_else(|| raw.parse(HEADER, &READ[..PLACE]))?;
    let ((table, prefix), header) = (locate(&message)?, &message.header);
    let table = match u8::try_from(table).ok()? {
        libc::RT_TABLE_MAIN => KernelTable::Main,
        libc::RT_TABLE_LOCAL => KernelTable::Local,
        _ => return None,
    };
    let mtu = raw.attribute(HEADER, RTA_METRICS).and_then(|all| number(attribute(all, RTAX_MTU)?));
    let mut entry = Entry {
        metric: 0,
        qualifier: (header.tos, None),
        kind: header.kind,
        protocol: header.protocol.into(),
        outlasts_link: header.scope == RouteScope::Host && prefix.addr().is_ipv4(),
        object: None,
        gateways: SmallVec::new(),
        preferred_source: None,
        mtu: mtu.filter(|&mtu| mtu != 0),
        lifetime: lifetime(raw),
        rest: rest(raw, &message),
    };
    // Whatever Weir does not know of counts as an encapsulation.
    let is_encapsulated =
        raw.attributes(HEADER).any(|(kind, _)| !READ.contains(&kind) && !HARMLESS.contains(&kind));
    for attribute in &message.attributes {
        match *attribute {
            RouteAttribute::Priority(number) => entry.metric = number,
            RouteAttribute::NhId(id) => entry.object = Some(ObjectId(id)),
            RouteAttribute::PrefSource(ref address) => entry.preferred_source = ip(address),
            RouteAttribute::Source(ref address) => {
                entry.qualifier.1 = IpNet::new(ip(address)?, header.source_prefix_length).ok()
            }
            RouteAttribute::Oif(index) => entry.gateways.push(Gateway {
                link: LinkIndex(index),
                address: gateway(&message.attributes),
                weight: 1,
                is_dead: false,
                is_encapsulated,
            }),
            RouteAttribute::MultiPath(ref hops) => entry.gateways.extend(hops.iter().map(|hop| {
                let address = gateway(&hop.attributes);
                Gateway {
                    link: LinkIndex(hop.interface_index),
                    address,
                    weight: u32::from(hop.hops) + 1,
                    is_dead: hop.flags.contains(RouteNextHopFlags::Dead),
                    is_encapsulated: is_encapsulated
                        || hop.attributes.len() > address.is_some().into(),
                }
            })),
            _ => {}
        }
    }
    // Each gateway has a lifetime of its own, and the kernel uses it until it announces its removal.
    if entry.gateways.len() > 1 {
        entry.lifetime = Lifetime::Endless;
    }
    // The kernel repeats what the object holds, or not, as `nexthop_compat_mode` says.
    if entry.object.is_some() {
        entry.gateways.clear();
        if entry.kind == RouteType::BlackHole {
            entry.kind = RouteType::Unicast;
        }
    }
    Some(((table, prefix), entry))
}

fn lifetime(raw: Message<'_>) -> Lifetime {
    let ticks = raw.attribute(HEADER, RTA_CACHEINFO).and_then(|it| number(it.get(EXPIRES..)?));
    match ticks.map_or(0, u32::cast_signed) {
        0 => Lifetime::Endless,
        ..0 => Lifetime::Over,
        // In the last tick the kernel would report no limit at all.
        left => Lifetime::Until(Instant::now() + TICK * (left.cast_unsigned() + 3)),
    }
}

fn rest(raw: Message<'_>, RouteMessage { header, .. }: &RouteMessage) -> u64 {
    let mut hasher = DefaultHasher::new();
    (u8::from(header.scope), header.flags.contains(RouteFlags::Onlink)).hash(&mut hasher);
    [RTA_METRICS, RTA_FLOW, RTA_ENCAP].map(|kind| raw.attribute(HEADER, kind)).hash(&mut hasher);
    hasher.finish()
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
