//! Following interfaces and neighbours.

use std::io;
use std::time::Duration;

use foldhash::HashMap;
use libc::{RTM_DELLINK, RTM_DELNEIGH, RTM_GETLINK, RTM_GETNEIGH, RTM_NEWLINK, RTM_NEWNEIGH};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{
    LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, LinkXdp, XdpAttached,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use tokio::sync::watch;

use super::monitor::{Known, Subject, Track};
use super::netlink::{Message, Netlink, Request, emit, put_attribute};
use super::{Change, Link, Reachability, ethtool};
use crate::net::{Adjacency, LinkIndex};

pub const LINK_HEADER: usize = 16;
const NEIGHBOR_HEADER: usize = 12;

/// How often up to 20 ports are asked for their carrier. More are asked less often.
const CARRIER_POLL: Duration = Duration::from_millis(20);

pub struct Links {
    requests: Netlink,
    watched: watch::Receiver<Vec<LinkIndex>>,
    links: Known<LinkIndex, Link>,
    neighbors: Known<Adjacency, Reachability>,
}

impl Links {
    pub fn new(watched: watch::Receiver<Vec<LinkIndex>>) -> io::Result<Self> {
        Ok(Self {
            watched,
            requests: Netlink::route()?,
            links: Known::new(Change::Link),
            neighbors: Known::new(Change::Neighbor),
        })
    }
}

impl Subject for Links {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::route()?.subscribed(&[libc::RTNLGRP_LINK, libc::RTNLGRP_NEIGH])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let (mut links, mut neighbors) = (HashMap::default(), HashMap::default());
        self.requests.dump(RTM_GETLINK, LINK_HEADER, |message| links.extend(link(message)))?;
        self.requests.dump(RTM_GETNEIGH, NEIGHBOR_HEADER, |message| {
            neighbors.extend(neighbor(message).and_then(|(who, state)| Some((who, state?))));
        })?;
        self.links.replace(links, changes);
        self.neighbors.replace(neighbors, changes);
        Ok(())
    }

    fn patience(&self) -> Option<Duration> {
        let ports = self.watched.borrow().len() as u32;
        Some((CARRIER_POLL / 20 * ports).max(CARRIER_POLL))
    }

    /// The kernel announces most changes of carrier at most once a second, but tells when asked.
    fn idle(&mut self, changes: &mut Vec<Change>) {
        const SKIP_STATISTICS: u32 = 1 << 3;
        for index in self.watched.borrow().clone() {
            let Some(known) = self.links.get(&index).filter(|link| link.up) else { continue };
            let mut request = LinkMessage::default();
            request.header.index = index.0;
            let mut payload = emit(&request);
            put_attribute(&mut payload, libc::IFLA_EXT_MASK, &SKIP_STATISTICS.to_ne_bytes());
            let mut up = true;
            let _ = self.requests.query(Request(RTM_GETLINK, 0, payload), |message| {
                up = message
                    .parse(LINK_HEADER, &[])
                    .is_none_or(|reply: LinkMessage| is_up(reply.header.flags));
            });
            if !up {
                self.links.set(index, Some(Link { up, ..known.clone() }), changes);
            }
        }
    }

    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        let exists = matches!(message.kind, RTM_NEWLINK | RTM_NEWNEIGH);
        if let (RTM_NEWLINK | RTM_DELLINK, Some((index, link))) = (message.kind, link(message)) {
            // A bond's speed is that of its live members, and it says nothing when that changes.
            let controller = link.controller.or_else(|| self.links.get(&index)?.controller);
            if let Some((index, bond)) =
                controller.and_then(|index| Some((index, self.links.get(&index)?)))
            {
                self.links.set(
                    index,
                    Some(Link { speed: ethtool::speed(&bond.name), ..bond.clone() }),
                    changes,
                );
            }
            self.links.set(index, exists.then_some(link), changes);
        }
        if let (RTM_NEWNEIGH | RTM_DELNEIGH, Some((who, state))) = (message.kind, neighbor(message))
        {
            self.neighbors.set(who, state.filter(|_| exists), changes);
        }
        Track::Kept
    }
}

fn is_up(flags: LinkFlags) -> bool {
    flags.contains(LinkFlags::Up | LinkFlags::LowerUp)
}

pub fn link(message: Message<'_>) -> Option<(LinkIndex, Link)> {
    use libc::{IFLA_ADDRESS, IFLA_IFNAME, IFLA_MASTER, IFLA_MTU, IFLA_XDP};
    if !matches!(message.kind, RTM_NEWLINK | RTM_DELLINK) {
        return None;
    }
    let wanted = [IFLA_ADDRESS, IFLA_IFNAME, IFLA_MTU, IFLA_MASTER, IFLA_XDP];
    let LinkMessage { header, attributes, .. } = message.parse(LINK_HEADER, &wanted)?;
    // A bridge reports on its ports in messages of the same type.
    if header.interface_family != AddressFamily::Unspec {
        return None;
    }
    let up = is_up(header.flags);
    let mut link = Link { up, ..Link::default() };
    for attribute in attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Controller(index) => {
                link.controller = (index != 0).then_some(LinkIndex(index))
            }
            LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.try_into().ok();
            }
            LinkAttribute::Xdp(details) => {
                link.xdp_generic = details.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer));
                link.xdp_program = details.iter().find_map(|detail| match detail {
                    LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) => Some(*id),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    link.speed = ethtool::speed(&link.name);
    link.veth = ethtool::driver(&link.name).is_some_and(|name| name == "veth");
    Some((LinkIndex(header.index), link))
}

fn neighbor(message: Message<'_>) -> Option<(Adjacency, Option<Reachability>)> {
    let entry = neighbor_entry(message)?;
    let (mut address, mut mac) = (None, None);
    for attribute in entry.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                address = Some(v4.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                address = Some(v6.into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = <[u8; 6]>::try_from(bytes).ok(),
            _ => {}
        }
    }
    let state = match entry.header.state {
        NeighbourState::Failed => Some(Reachability::Failed),
        // The kernel gives an address only while it is valid.
        _ => mac.filter(|mac| mac[0] & 1 == 0).map(Reachability::At),
    };
    Some((Adjacency { link: LinkIndex(entry.header.ifindex), address: address? }, state))
}

/// An ARP or neighbour-discovery entry, and not a bridge's or a proxy's.
pub fn neighbor_entry(message: Message<'_>) -> Option<NeighbourMessage> {
    use netlink_packet_route::neighbour::NeighbourFlags;
    let is_ip =
        matches!(message.payload.first().map(|&f| f.into()), Some(libc::AF_INET | libc::AF_INET6));
    if !matches!(message.kind, RTM_NEWNEIGH | RTM_DELNEIGH) || !is_ip {
        return None;
    }
    let entry: NeighbourMessage =
        message.parse(NEIGHBOR_HEADER, &[libc::NDA_DST, libc::NDA_LLADDR])?;
    (!entry.header.flags.contains(NeighbourFlags::Proxy)).then_some(entry)
}
