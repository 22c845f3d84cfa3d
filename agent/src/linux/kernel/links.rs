//! Following interfaces and neighbours.

use std::io;
use std::time::{Duration, Instant};

use libc::{
    RTM_DELLINK, RTM_DELNEIGH, RTM_DELQDISC, RTM_DELTFILTER, RTM_NEWLINK, RTM_NEWNEIGH,
    RTM_NEWTFILTER, RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_TC,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tokio::sync::watch;
use weir_routing::net::{Adjacency, LinkIndex};

use super::monitor::{Known, Subject, Track};
use super::netlink::{Message, Netlink};
use super::rtnl::{Rtnl, decode};
use super::{Change, Link, LinkKind, Reachability, ethtool, link};

/// How often up to 20 ports are asked for their carrier. More are asked less often.
const CARRIER_POLL: Duration = Duration::from_millis(20);

pub struct Links {
    requests: Rtnl,
    watched: watch::Receiver<Vec<LinkIndex>>,
    links: Known<LinkIndex, Link>,
    neighbors: Known<Adjacency, Reachability>,
}

impl Links {
    pub fn new(watched: watch::Receiver<Vec<LinkIndex>>) -> io::Result<Self> {
        Ok(Self {
            watched,
            requests: Rtnl::open()?,
            links: Known::new(Change::Link),
            neighbors: Known::new(Change::Neighbor),
        })
    }

    fn set_link(&mut self, index: LinkIndex, link: Option<Link>, changes: &mut Vec<Change>) {
        // A bond's speed is that of its live members, and it says nothing when that changes.
        let owner = link.iter().chain(self.links.get(&index)).find_map(|link| link.controller);
        if let Some((index, bond)) = owner.and_then(|index| Some((index, self.links.get(&index)?)))
        {
            let bond = Link { speed: ethtool::speed(&bond.name), ..bond.clone() };
            self.set_with_vlans(index, bond, changes);
        }
        match link {
            Some(link) => self.set_with_vlans(index, link, changes),
            None => self.links.set(index, None, changes),
        }
    }

    /// A VLAN has the speed of what carries it, and says nothing either.
    fn set_with_vlans(&mut self, index: LinkIndex, link: Link, changes: &mut Vec<Change>) {
        if self.links.get(&index).is_some_and(|old| old.speed != link.speed) {
            let is_on_it = |vlan: &Link| matches!(vlan.kind, LinkKind::Vlan { lower, .. } if lower == Some(index));
            let vlans = self.links.iter().filter(|(_, vlan)| is_on_it(vlan));
            let vlans = vlans.map(|(at, vlan)| (at, Link { speed: link.speed, ..vlan.clone() }));
            for (at, vlan) in vlans.collect::<Vec<_>>() {
                self.links.set(at, Some(vlan), changes);
            }
        }
        self.links.set(index, Some(link), changes);
    }
}

impl Subject for Links {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::route()?.subscribed(&[RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_TC])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let links = link::list(&mut self.requests, |all| all)?;
        let links = links.map(|(index, link)| (index, link.with_driver())).collect();
        let mut neighbors = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            neighbors.extend(
                self.requests.list(|handle| {
                    handle.neighbours().get().set_address_family(family).execute()
                })?,
            );
        }
        let neighbors = neighbors.into_iter().filter_map(neighbor);
        self.links.replace(links, changes);
        self.neighbors
            .replace(neighbors.filter_map(|(who, state)| Some((who, state?))).collect(), changes);
        Ok(())
    }

    fn due(&self, polled: Instant) -> Option<Instant> {
        let ports = self.watched.borrow().len() as u32;
        Some(polled + (CARRIER_POLL / 20 * ports).max(CARRIER_POLL))
    }

    /// The kernel announces most changes of carrier at most once a second, and not every change in
    /// a bond, but tells when asked.
    fn poll(&mut self, changes: &mut Vec<Change>) {
        let watched = self.watched.borrow().clone();
        for index in watched {
            let can_change = |link: &&Link| link.has_carrier || link.membership.is_some();
            let Some(known) = self.links.get(&index).filter(can_change) else { continue };
            let Ok((_, now)) = link::find(&mut self.requests, |all| all.match_index(index.0))
            else {
                continue;
            };
            if (now.has_carrier, now.membership) != (known.has_carrier, known.membership) {
                self.set_link(index, Some(now.with_driver()), changes);
            }
        }
    }

    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        let family = message.payload.first().map(|&family| i32::from(family));
        let is_read = match message.kind {
            RTM_NEWNEIGH | RTM_DELNEIGH => matches!(family, Some(libc::AF_INET | libc::AF_INET6)),
            RTM_NEWTFILTER | RTM_DELTFILTER | RTM_DELQDISC => {
                // The interface follows the family and its padding.
                let index = message.payload.get(4..).and_then(|rest| rest.first_chunk());
                let link = index.map(|&index| LinkIndex(u32::from_ne_bytes(index)));
                changes.push(Change::FiltersDisturbed(link));
                false
            }
            kind => matches!(kind, RTM_NEWLINK | RTM_DELLINK),
        };
        let exists = matches!(message.kind, RTM_NEWLINK | RTM_NEWNEIGH);
        match is_read.then(|| decode(message)).flatten() {
            Some(RouteNetlinkMessage::NewLink(it) | RouteNetlinkMessage::DelLink(it)) => {
                if let Some((index, link)) = Link::of(it) {
                    self.set_link(index, exists.then(|| link.with_driver()), changes);
                }
            }
            Some(RouteNetlinkMessage::NewNeighbour(it) | RouteNetlinkMessage::DelNeighbour(it)) => {
                if let Some((who, state)) = neighbor(it) {
                    self.neighbors.set(who, state.filter(|_| exists), changes);
                }
            }
            _ => {}
        }
        Track::Kept
    }

    fn overrun(&self, changes: &mut Vec<Change>) {
        changes.push(Change::FiltersDisturbed(None));
    }
}

/// An ARP or neighbour-discovery entry, unless it is a proxy's.
fn neighbor(entry: NeighbourMessage) -> Option<(Adjacency, Option<Reachability>)> {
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
        _ if entry.header.flags.contains(NeighbourFlags::Proxy) => return None,
        NeighbourState::Failed => Some(Reachability::Failed),
        // The kernel gives an address only while it is valid.
        _ => mac.filter(|mac| mac[0] & 1 == 0).map(Reachability::At),
    };
    Some((Adjacency { link: LinkIndex(entry.header.ifindex), address: address? }, state))
}
