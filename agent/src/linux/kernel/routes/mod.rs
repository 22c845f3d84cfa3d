//! Following addresses, and the routes and next-hop objects that Weir did not add.
//!
//! Reading the tables takes time for each of Weir's own routes too. So each change is applied by
//! itself, and the tables are read again only for a link that a multipath route of others uses.

mod entry;
mod listing;
mod table;

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use weir_routing::put;

pub use entry::{HEADER, RTA_NH_ID, is_ours, message, parse, place};
use entry::{Key, PROTOCOL_OFFSET};
use foldhash::HashMap;
use libc::{
    RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_GETLINK, RTM_GETROUTE, RTM_NEWADDR, RTM_NEWLINK,
    RTM_NEWNETCONF, RTM_NEWROUTE,
};
pub use listing::{advertised_links, list};
use netlink_packet_core::NLM_F_APPEND;
use netlink_packet_route::RouteNetlinkMessage::{DelAddress, NewAddress};
use nix::net::if_::if_indextoname;
use table::Foreign;
use weir_routing::host::{Address, KernelRoute};
use weir_routing::net::LinkIndex;

use super::monitor::{Known, Subject, Track};
use super::netlink::{Message, Netlink, PROTOCOL, Request, number};
use super::next_hops::{self, Object, ObjectId};
use super::rtnl::{Rtnl, decode};
use super::{Change, addresses, sysctl};

/// Held while routes are dumped or installed. The kernel resumes an IPv6 dump by counting entries,
/// so a deletion under way would make it skip one.
pub type RouteLock = Arc<Mutex<()>>;

// From include/uapi/linux/netconf.h.
const NETCONF_HEADER: usize = 4;
const NETCONF_LINK: u16 = 1;
const NETCONF_LINK_DOWN: u16 = 6;

/// The least and the most time between two readings of the routes that have a lifetime.
const RENEWAL: Duration = Duration::from_millis(500);
const LONGEST_RENEWAL: Duration = Duration::from_secs(10);
/// The kernel walks its whole table for such a reading, which may take a 100th of the time.
const REST_FACTOR: u32 = 100;

/// The flags of a link that routes and next-hop objects depend on.
const LINK_STATE: u32 = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
const SKIP_STATISTICS: u32 = 1 << 3;

pub struct Routes {
    requests: Netlink,
    rtnl: Rtnl,
    installer_port: u32,
    lock: RouteLock,
    addresses: Vec<Address>,
    links: HashMap<LinkIndex, u32>,
    foreign: Foreign,
    best: Known<Key, KernelRoute>,
    /// The least time from the last renewal to the next.
    rest: Duration,
}

impl Routes {
    pub fn new(installer_port: u32, lock: RouteLock) -> io::Result<Self> {
        let (requests, rtnl, rest) = (Netlink::route()?, Rtnl::open()?, RENEWAL);
        let best = Known::new(|(table, prefix), route| Change::Route(table, prefix, route));
        let (addresses, links, foreign) = Default::default();
        Ok(Self { requests, rtnl, installer_port, lock, addresses, links, foreign, best, rest })
    }

    fn read_objects(&mut self) -> io::Result<HashMap<ObjectId, Object>> {
        self.requests.collect(next_hops::dump(), next_hops::foreign)
    }

    /// Follows a link's [`LINK_STATE`], which is `None` once the link has gone.
    fn link_changed(
        &mut self,
        link: LinkIndex,
        state: Option<u32>,
        changes: &mut Vec<Change>,
    ) -> Track {
        let old = put!(self.links, link, state);
        if old == state {
            return Track::Kept;
        }
        changes.push(Change::NextHopsDisturbed(link));
        self.foreign.set_linkdown(link, linkdown(link, state));
        if self.foreign.has_multipath_on(link) {
            return Track::Lost;
        }
        let is_up =
            |state: Option<u32>| state.is_some_and(|flags| flags & libc::IFF_UP as u32 != 0);
        if state.is_none() || is_up(old) && !is_up(state) {
            self.foreign.flush_link(link, |_, entry| state.is_none() || !entry.outlasts_link);
        }
        if self.foreign.has_object_on(link) {
            let Ok(objects) = self.read_objects() else { return Track::Lost };
            self.foreign.set_objects(objects);
        }
        Track::Kept
    }

    /// Follows a change of `ignore_routes_with_linkdown` for a link, or for any.
    fn linkdown_changed(&mut self, meant: Option<LinkIndex>) -> Track {
        let mut track = Track::Kept;
        for (&link, &state) in self.links.iter().filter(|it| meant.is_none_or(|own| own == *it.0)) {
            if self.foreign.set_linkdown(link, linkdown(link, Some(state)))
                && self.foreign.has_multipath_on(link)
            {
                track = Track::Lost;
            }
        }
        track
    }

    fn address_changed(&mut self, own: Address, exists: bool, changes: &mut Vec<Change>) -> Track {
        let had_ipv4 = self.has_ipv4(own.link);
        match (self.addresses.iter().position(|&known| known == own), exists) {
            (None, true) => addresses::insert(&mut self.addresses, own),
            (Some(at), false) => drop(self.addresses.remove(at)),
            _ => return Track::Kept,
        }
        changes.push(Change::Addresses(self.addresses.clone()));
        changes.push(Change::NextHopsDisturbed(own.link));
        let mut left = self.addresses.iter().filter(|other| other.link == own.link);
        if left.clone().all(|other| other.address != own.address) {
            self.foreign.flush_source(own.address, own.link);
        }
        // IPv6 may have been turned off on the link.
        if own.address.is_ipv6()
            && left.all(|other| other.address.is_ipv4())
            && self.foreign.has_ipv6_on(own.link)
            && is_on("ipv6/route/skip_notify_on_dev_down")
        {
            return Track::Lost;
        }
        // Without an address, IPv4 is off on a link.
        if had_ipv4 != self.has_ipv4(own.link) && self.foreign.has_multipath_on(own.link) {
            return Track::Lost;
        } else if had_ipv4 && !self.has_ipv4(own.link) {
            self.foreign.flush_link(own.link, |(_, prefix), _| prefix.addr().is_ipv4());
        }
        Track::Kept
    }

    fn report(&mut self, changes: &mut Vec<Change>) {
        for key in std::mem::take(&mut self.foreign.changed) {
            self.best.set(key, self.foreign.best(key), changes);
        }
    }

    fn has_ipv4(&self, link: LinkIndex) -> bool {
        self.addresses.iter().any(|own| own.link == link && own.address.is_ipv4())
    }

    /// Follows a change of a route that is not Weir's.
    fn route_changed(&mut self, message: Message<'_>, racing: bool) -> Track {
        match parse(message) {
            Some((key, entry)) if message.kind == RTM_NEWROUTE => {
                self.foreign.add(key, entry, message.flags)
            }
            // The kernel resumes an IPv6 dump by counting entries, so this may have made it skip one.
            Some(((_, prefix), _)) if racing && prefix.addr().is_ipv6() => return Track::Lost,
            Some((key, entry)) => self.foreign.remove(key, &entry),
            None => {}
        }
        Track::Kept
    }
}

impl Subject for Routes {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::route()?.filtered(&ignore_own_changes(self.installer_port))?.subscribed(&[
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_NEXTHOP,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
        ])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        // The kernel announces a link's change before it has flushed the routes. This waits for that.
        let lean = SKIP_STATISTICS.to_ne_bytes();
        let request = Request::dump(RTM_GETLINK, 16, &[]).with(libc::IFLA_EXT_MASK, &lean);
        let links: HashMap<_, _> = self.requests.collect(request, link_state)?;
        let (addresses, mut foreign) = (addresses::list(&mut self.rtnl)?, Foreign::default());
        foreign.set_objects(self.read_objects()?);
        for (&link, &state) in &links {
            foreign.set_linkdown(link, linkdown(link, Some(state)));
        }
        let _still = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.requests.query(Request::dump(RTM_GETROUTE, HEADER, &[]), |message| {
            if let Some((key, entry)) = Some(message).filter(|&it| !is_ours(it)).and_then(parse) {
                foreign.add(key, entry, NLM_F_APPEND);
            }
        })?;
        if addresses != self.addresses {
            self.addresses.clone_from(&addresses);
            changes.push(Change::Addresses(addresses));
        }
        self.best.replace(foreign.keys().map(|key| (key, foreign.best(key))).collect(), changes);
        foreign.changed = Default::default();
        (self.links, self.foreign) = (links, foreign);
        Ok(())
    }

    fn notified(&mut self, message: Message<'_>, racing: bool, changes: &mut Vec<Change>) -> Track {
        let exists = matches!(message.kind, RTM_NEWLINK | RTM_NEWADDR | next_hops::NEW);
        let mut track = Track::Kept;
        match message.kind {
            RTM_NEWROUTE | RTM_DELROUTE if is_ours(message) => {
                changes.push(Change::RoutesDisturbed)
            }
            RTM_NEWROUTE | RTM_DELROUTE => track = self.route_changed(message, racing),
            RTM_NEWLINK | RTM_DELLINK if let Some((link, state)) = link_state(message) => {
                track = self.link_changed(link, exists.then_some(state), changes)
            }
            RTM_NEWADDR | RTM_DELADDR => match decode(message) {
                Some(NewAddress(it) | DelAddress(it)) => {
                    track = addresses::parse(it)
                        .map_or(track, |own| self.address_changed(own, exists, changes))
                }
                _ => track = Track::Lost,
            },
            next_hops::NEW | next_hops::DELETE => match next_hops::foreign(message) {
                Some((id, object)) => self.foreign.set_object(id, exists.then_some(object)),
                None => changes.push(Change::RoutesDisturbed),
            },
            RTM_NEWNETCONF if message.attribute(NETCONF_HEADER, NETCONF_LINK_DOWN).is_some() => {
                track = self.linkdown_changed(reconfigured_link(message))
            }
            _ => {}
        }
        self.report(changes);
        track
    }

    fn due(&self, polled: Instant) -> Option<Instant> {
        Some(self.foreign.deadline?.clamp(polled + self.rest, polled + LONGEST_RENEWAL))
    }

    fn poll(&mut self, changes: &mut Vec<Change>) {
        let (mut found, started) = (Vec::new(), Instant::now());
        for protocol in self.foreign.expiring().map(|it| it.protocol).collect::<BTreeSet<_>>() {
            // After a failure the next poll tries again.
            let _ = listing::list_ipv6(protocol, &mut found);
        }
        self.rest = (started.elapsed() * REST_FACTOR).clamp(RENEWAL, LONGEST_RENEWAL);
        self.foreign.renew(found);
        self.report(changes);
    }

    fn overrun(&self, changes: &mut Vec<Change>) {
        changes.extend([Change::RoutesDisturbed, Change::Reread]);
    }
}

/// The link whose sysctls a notification is about, unless they are `all` or `default`.
pub fn reconfigured_link(message: Message<'_>) -> Option<LinkIndex> {
    let link = number(message.attribute(NETCONF_HEADER, NETCONF_LINK)?)?;
    (link.cast_signed() > 0).then_some(LinkIndex(link))
}

fn is_on(name: &str) -> bool {
    sysctl(name).is_ok_and(|value| value != "0")
}

/// Whether the kernel ignores the routes of a link in this state, in IPv4 and in IPv6.
fn linkdown(link: LinkIndex, state: Option<u32>) -> [bool; 2] {
    if state != Some(libc::IFF_UP as u32) {
        return [false; 2];
    }
    let name = if_indextoname(link.0).unwrap_or_default();
    let name = name.to_string_lossy();
    let ignores =
        |family, scope| is_on(&format!("{family}/conf/{scope}/ignore_routes_with_linkdown"));
    [ignores("ipv4", "all") || ignores("ipv4", &name), ignores("ipv6", &name)]
}

/// A link's index and its [`LINK_STATE`]. A bridge reports on its ports in another family.
fn link_state(message: Message<'_>) -> Option<(LinkIndex, u32)> {
    let state = (LinkIndex(message.word(4)?), message.word(8)? & LINK_STATE);
    (message.family() == libc::AF_UNSPEC).then_some(state)
}

/// A socket filter that drops the echo of the installer's work, which would overrun any buffer.
fn ignore_own_changes(installer_port: u32) -> [(u32, u8, u8, u32); 8] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    // Loads are big-endian, and netlink is not.
    [
        (BPF_LD | BPF_ABS | BPF_W, 0, 0, 12),
        (BPF_JMP | BPF_JEQ, 4, 0, installer_port.to_be()),
        (BPF_LD | BPF_ABS | BPF_H, 0, 0, 4),
        (BPF_JMP | BPF_JEQ, 0, 3, RTM_NEWROUTE.to_be().into()),
        (BPF_LD | BPF_ABS | BPF_B, 0, 0, 16 + PROTOCOL_OFFSET as u32),
        (BPF_JMP | BPF_JEQ, 0, 1, PROTOCOL.into()),
        (BPF_RET, 0, 0, 0),
        (BPF_RET, 0, 0, u32::MAX),
    ]
}
