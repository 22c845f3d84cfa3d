//! Following interfaces, their XDP features, and neighbours.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use libc::{
    AF_INET, AF_INET6, RTM_DELLINK, RTM_DELNEIGH, RTM_DELQDISC, RTM_DELTFILTER, RTM_NEWLINK,
    RTM_NEWNEIGH, RTM_NEWTFILTER, RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_TC,
};
use netlink_packet_route::neighbour::NeighbourAttribute::{Destination, LinkLayerAddress};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tokio::sync::watch;
use weir_routing::net::{Adjacency, LinkIndex};

use super::features::{self, Netdev};
use super::monitor::{Known, Subject, Track};
use super::netlink::{Message, Netlink};
use super::rtnl::{Rtnl, decode};
use super::{CarrierCounts, Change, Link, Reachability, XdpFeatures, ethtool, link};

/// How often up to 20 ports are asked for their carrier. More are asked less often.
const CARRIER_POLL: Duration = Duration::from_millis(20);

pub struct Links {
    requests: Rtnl,
    watched: watch::Receiver<Vec<LinkIndex>>,
    /// The counts of each watched interface, and its changes of carrier as of the last question about it.
    asked: BTreeMap<LinkIndex, (Option<CarrierCounts>, Option<i64>)>,
    links: Known<LinkIndex, Link>,
    neighbors: Known<Adjacency, Reachability>,
}

impl Links {
    pub fn new(watched: watch::Receiver<Vec<LinkIndex>>) -> io::Result<Self> {
        let (links, neighbors) = (Known::new(Change::Link), Known::new(Change::Neighbor));
        Ok(Self { requests: Rtnl::open()?, watched, asked: BTreeMap::new(), links, neighbors })
    }

    fn set_link(&mut self, index: LinkIndex, link: Option<Link>, changes: &mut Vec<Change>) {
        self.asked.remove(&index);
        // A bond's speed is that of its live members, and it says nothing when that changes.
        let owner = link.iter().chain(self.links.values.get(&index)).find_map(|it| it.controller);
        if let Some((index, bond)) = owner.and_then(|it| self.links.values.get_key_value(&it)) {
            let bond = Link { speed: ethtool::speed(&bond.name), ..bond.clone() };
            self.set_with_vlans(*index, Some(bond), changes);
        }
        self.set_with_vlans(index, link, changes);
    }

    /// Records a link, and gives its speed to its VLANs, which announce no change in that either.
    fn set_with_vlans(&mut self, index: LinkIndex, link: Option<Link>, changes: &mut Vec<Change>) {
        if let Some(Link { speed, .. }) = link
            && self.links.values.get(&index).is_some_and(|old| old.speed != speed)
        {
            let vlans = self.links.values.iter().filter(|(_, it)| it.is_vlan_of(index));
            for (at, vlan) in Vec::from_iter(vlans.map(|(&at, vlan)| (at, vlan.clone()))) {
                self.links.set(at, Some(Link { speed, ..vlan }), changes);
            }
        }
        self.links.set(index, link, changes);
    }
}

impl Subject for Links {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::route()?.subscribed(&[RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_TC])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let links = link::list(&mut self.requests)?;
        let links = links.map(|(index, link)| (index, Some(link.with_driver()))).collect();
        let mut list = |family| {
            self.requests.list(|it| it.neighbours().get().set_address_family(family).execute())
        };
        let neighbors = list(AddressFamily::Inet)?.into_iter().chain(list(AddressFamily::Inet6)?);
        self.asked.clear();
        self.links.replace(links, changes);
        self.neighbors.replace(neighbors.filter_map(neighbor).collect(), changes);
        Ok(())
    }

    fn due(&self, polled: Instant) -> Option<Instant> {
        let ports = self.watched.borrow().len() as u32;
        Some(polled + (CARRIER_POLL / 20 * ports).max(CARRIER_POLL))
    }

    /// The kernel announces most changes of carrier at most once a second, and not every change in
    /// a bond, but tells when asked.
    fn poll(&mut self, changes: &mut Vec<Change>) {
        let watched = BTreeSet::from_iter(self.watched.borrow().iter().copied());
        let state = |it: &Link| (it.has_carrier, it.membership, it.lacks_partner);
        self.asked.retain(|index, _| watched.contains(index));
        for index in watched {
            let can_change = |link: &&Link| link.has_carrier || link.membership.is_some();
            let Some(known) = self.links.values.get(&index).filter(can_change) else { continue };
            // A question costs many times what a look at the count does, but the count misses changes in a bond.
            let count_of = || CarrierCounts::open(index, &known.name, known.mac);
            let open = || (known.membership.is_none().then(count_of).flatten(), None);
            let (counts, last) = self.asked.entry(index).or_insert_with(open);
            let count = counts.as_ref().and_then(CarrierCounts::changes);
            if count.is_some() && count == *last {
                continue;
            }
            let Ok((_, now)) = link::find(&mut self.requests, |all| all.match_index(index.0))
            else {
                continue;
            };
            *last = count;
            if state(&now) != state(known) {
                self.set_link(index, Some(now.with_driver()), changes);
            }
        }
    }

    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        let is_read = match message.kind {
            RTM_NEWNEIGH | RTM_DELNEIGH => matches!(message.family(), AF_INET | AF_INET6),
            RTM_NEWTFILTER | RTM_DELTFILTER | RTM_DELQDISC => {
                // The interface follows the family and its padding.
                changes.push(Change::FiltersDisturbed(message.word(4).map(LinkIndex)));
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

/// What each driver can do for XDP.
pub struct Features(pub Netdev, pub Known<LinkIndex, XdpFeatures>);

impl Subject for Features {
    fn subscribe(&self) -> io::Result<Netlink> {
        self.0.subscribe()
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        self.0.list().map(|all| self.1.replace(all, changes))
    }

    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        if let Some((index, features)) = features::parse(message) {
            self.1.set(index, features, changes);
        }
        Track::Kept
    }
}

/// Reads an ARP or neighbour-discovery entry, unless it is a proxy's.
fn neighbor(entry: NeighbourMessage) -> Option<(Adjacency, Option<Reachability>)> {
    let (mut address, mut mac) = (None, None);
    for attribute in entry.attributes {
        match attribute {
            Destination(NeighbourAddress::Inet(v4)) => address = Some(v4.into()),
            Destination(NeighbourAddress::Inet6(v6)) => address = Some(v6.into()),
            LinkLayerAddress(bytes) => mac = <[u8; 6]>::try_from(bytes).ok(),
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
