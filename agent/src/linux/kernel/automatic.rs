//! The routes that the kernel makes for the host's addresses, which a tenant's port must not have.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use libc::{RT_TABLE_LOCAL, RT_TABLE_MAIN, RTA_PREFSRC, RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteScope, RouteType};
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
    let deletion = |route| Request(RTM_DELROUTE, 0, emit(&route));
    let requests: Vec<_> = addresses.flat_map(automatic_routes).map(deletion).collect();
    for batch in requests.chunks(256) {
        // Most are gone already.
        Netlink::route()?.execute_all(batch)?;
    }
    Ok(())
}

/// Puts the routes of an interface's addresses back.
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
        let own = addresses::parse(message.clone()).filter(|it| !is_link_local(it.address));
        let Some(own) = own else { continue };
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
            let preferred = source.is_ipv4().then(|| RouteAttribute::PrefSource(source.into()));
            route.attributes.extend(preferred);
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
    if sources.is_empty() {
        return Ok(Vec::new());
    }
    socket.collect(Request::dump(RTM_GETROUTE, routes::HEADER, &[libc::AF_INET6 as u8]), |route| {
        let field = |kind| route.attribute(routes::HEADER, kind);
        let is_sourced = sources.contains(&(*field(RTA_PREFSRC)?.first_chunk::<16>()?).into());
        (is_sourced && field(routes::RTA_NH_ID).is_none()).then(|| route.payload.to_vec())
    })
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
        let table = if kind == RouteType::Unicast { RT_TABLE_MAIN } else { RT_TABLE_LOCAL };
        let mut message = routes::message(prefix, table, libc::RTPROT_KERNEL);
        message.attributes.push(RouteAttribute::Oif(link.0));
        message.header.kind = kind;
        if address.is_ipv4() {
            message.header.scope =
                if kind == RouteType::Local { RouteScope::Host } else { RouteScope::Link };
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
