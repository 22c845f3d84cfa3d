//! The routes that the kernel makes for the host's addresses, which a tenant's port must not have.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use libc::{RTA_PREFSRC, RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use netlink_packet_route::route::{
    RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use weir_bgp::is_link_local;
use weir_routing::host::Address;

use super::netlink::{Netlink, Request, emit};
use super::rtnl::Rtnl;
use super::{Link, LinkKind, addresses, routes};

/// The metric that the route to each of an interface's subnets had.
pub type Metrics = BTreeMap<IpNet, u32>;

/// Takes the routes that the kernel has made for these addresses out of its tables, which are the
/// underlay's. A VRF device would have moved them.
pub fn hide_routes<'a>(addresses: impl Iterator<Item = &'a Address>) -> io::Result<()> {
    // A request that names no metric and no source matches any.
    let requests: Vec<_> = addresses
        .flat_map(automatic_routes)
        .map(|route| Request(RTM_DELROUTE, 0, emit(&route)))
        .collect();
    for batch in requests.chunks(256) {
        // Most are gone already.
        Netlink::route()?.execute_all(batch)?;
    }
    Ok(())
}

/// Puts those of an interface back.
pub fn restore_routes(name: &str, metrics: &Metrics) -> io::Result<()> {
    let (mut socket, mut rtnl) = (Netlink::route()?, Rtnl::open()?);
    let (link, Link { controller, .. }) = Link::read_named(name)?;
    if controller.is_some_and(|it| Link::read(it).is_ok_and(|it| it.kind == LinkKind::Vrf)) {
        return Ok(());
    }
    let all = rtnl.list(|handle| handle.address().get().set_link_index_filter(link.0).execute())?;
    let mut primaries = BTreeMap::new();
    let mut renewed = Vec::new();
    for message in all {
        let Some(own) = addresses::parse(message.clone()).filter(|it| !is_link_local(it.address))
        else {
            continue;
        };
        let (flags, own_metric) = details(&message);
        let source = *primaries.entry(own.subnet).or_insert(own.address);
        // With this flag, a network manager has added the route in the kernel's name.
        let is_managed = flags.contains(AddressFlags::Noprefixroute);
        for mut route in automatic_routes(&own) {
            let metric = match (route.header.kind, own.address) {
                (RouteType::Unicast, _) if is_managed => metrics.get(&own.subnet).copied(),
                (_, IpAddr::V6(_)) => None,
                (RouteType::Local, _) => Some(0),
                _ if source != own.address => None,
                (RouteType::Unicast, _) => Some(own_metric),
                _ => Some(0),
            };
            let Some(metric) = metric else { continue };
            route.attributes.push(RouteAttribute::Priority(metric));
            route
                .attributes
                .extend(source.is_ipv4().then(|| RouteAttribute::PrefSource(source.into())));
            // One of a link that is down comes back with the link.
            let _ =
                socket.execute(Request(RTM_NEWROUTE, NLM_F_CREATE | NLM_F_APPEND, emit(&route)));
        }
        // In IPv6 this flag marks a temporary address, which comes and goes with another.
        if own.address.is_ipv6() && !flags.contains(AddressFlags::Secondary) {
            renewed.push(message);
        }
    }
    renew(renewed, &mut rtnl, &mut socket)
}

/// Removes and adds IPv6 addresses, since one takes away only the routes that it has made itself.
fn renew(addresses: Vec<AddressMessage>, rtnl: &mut Rtnl, socket: &mut Netlink) -> io::Result<()> {
    let own = addresses.iter().cloned().filter_map(addresses::parse);
    let sourced = routes_from(&own.map(|it| it.address).collect::<Vec<_>>(), socket)?;
    // The kernel lists the newest first.
    for message in addresses.into_iter().rev() {
        // An address that is being checked for duplicates again could be no route's source.
        let mut at_once = message.clone();
        for attribute in &mut at_once.attributes {
            if let AddressAttribute::Flags(flags) = attribute
                && !flags.contains(AddressFlags::Tentative)
            {
                flags.insert(AddressFlags::Nodad);
            }
        }
        rtnl.execute(RouteNetlinkMessage::DelAddress(message.clone()), 0)?;
        rtnl.execute(RouteNetlinkMessage::NewAddress(at_once), NLM_F_CREATE)?;
        rtnl.execute(RouteNetlinkMessage::NewAddress(message), NLM_F_REPLACE)?;
    }
    // The removal has taken these routes' source away.
    let replace = |route| socket.execute(Request(RTM_NEWROUTE, NLM_F_REPLACE, route));
    sourced.into_iter().map(replace).reduce(Result::and).unwrap_or(Ok(()))
}

/// The IPv6 routes that name one of these as their source, as the kernel has sent them. One with a
/// next-hop object keeps its source, and is left out.
fn routes_from(sources: &[IpAddr], socket: &mut Netlink) -> io::Result<Vec<Vec<u8>>> {
    const HEADER: usize = 12;
    let (mut found, mut header) = (Vec::new(), vec![0; HEADER]);
    if sources.is_empty() {
        return Ok(found);
    }
    header[0] = libc::AF_INET6 as u8;
    socket.query(Request(RTM_GETROUTE, NLM_F_DUMP, header), |route| {
        let source = route.attribute(HEADER, RTA_PREFSRC).and_then(|it| it.first_chunk::<16>());
        if source.is_some_and(|&it| sources.contains(&it.into()))
            && route.attribute(HEADER, routes::RTA_NH_ID).is_none()
        {
            found.push(route.payload.into());
        }
    })?;
    Ok(found)
}

/// An address's flags, and the metric of its subnet's route.
fn details(message: &AddressMessage) -> (AddressFlags, u32) {
    let (mut flags, mut metric) = (AddressFlags::empty(), 0);
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Flags(all) => flags = all,
            AddressAttribute::RoutePriority(number) => metric = number,
            _ => {}
        }
    }
    (flags, metric)
}

fn automatic_routes(&Address { link, address, subnet }: &Address) -> Vec<RouteMessage> {
    let route = |(kind, prefix): (RouteType, IpNet)| {
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        header.kind = kind;
        header.protocol = RouteProtocol::Kernel;
        header.destination_prefix_length = prefix.prefix_len();
        header.table =
            if kind == RouteType::Unicast { libc::RT_TABLE_MAIN } else { libc::RT_TABLE_LOCAL };
        message.attributes =
            vec![RouteAttribute::Destination(prefix.addr().into()), RouteAttribute::Oif(link.0)];
        if address.is_ipv4() {
            header.address_family = AddressFamily::Inet;
            header.scope =
                if kind == RouteType::Local { RouteScope::Host } else { RouteScope::Link };
        } else {
            header.address_family = AddressFamily::Inet6;
        }
        message
    };
    let edge = match subnet {
        IpNet::V4(_) => (RouteType::Broadcast, subnet.broadcast().into()),
        IpNet::V6(_) => (RouteType::Anycast, subnet.network().into()),
    };
    let host_bits = usize::from(subnet.max_prefix_len() - subnet.prefix_len());
    // A subnet of one address has a route too, unless that is the host's own IPv4 address.
    let count =
        (host_bits + 1).max(if subnet.addr() == address && address.is_ipv4() { 1 } else { 2 });
    // The local route is first, since the others name its address as their source.
    let all = [(RouteType::Local, address.into()), (RouteType::Unicast, subnet), edge];
    all.into_iter().take(if is_link_local(address) { 0 } else { count }).map(route).collect()
}
