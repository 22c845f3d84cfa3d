//! The routes that the kernel makes for the host's addresses, which a tenant's port must not have.

use std::io;

use ipnet::IpNet;
use libc::{RTM_DELROUTE, RTM_NEWROUTE};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};

use super::netlink::{Netlink, Request, emit};
use super::rtnl::Rtnl;
use super::{Address, Link, routes};
use crate::net::is_link_local;

/// Takes the routes that the kernel has made for these addresses out of its tables, which are the
/// underlay's. A VRF device would have moved them.
pub fn hide_routes<'a>(addresses: impl Iterator<Item = &'a Address>) -> io::Result<()> {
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
pub fn restore_routes(name: &str) -> io::Result<()> {
    let (mut socket, (link, _)) = (Netlink::route()?, Link::read_named(name)?);
    let addresses = routes::addresses(&mut Rtnl::open()?)?;
    for route in addresses.iter().filter(|own| own.link == link).flat_map(automatic_routes) {
        // One of a link that is down comes back with the link.
        let _ = socket.execute(Request(RTM_NEWROUTE, NLM_F_CREATE | NLM_F_APPEND, emit(&route)));
    }
    Ok(())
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
            message.attributes.push(RouteAttribute::PrefSource(address.into()));
        } else {
            header.address_family = AddressFamily::Inet6;
            message
                .attributes
                .extend((kind == RouteType::Unicast).then_some(RouteAttribute::Priority(256)));
        }
        message
    };
    let edge = match subnet {
        IpNet::V4(_) => (RouteType::Broadcast, subnet.broadcast().into()),
        IpNet::V6(_) => (RouteType::Anycast, subnet.network().into()),
    };
    let host_bits = usize::from(subnet.max_prefix_len() - subnet.prefix_len());
    // The local route is first, since the others name its address as their source.
    let all = [(RouteType::Local, address.into()), (RouteType::Unicast, subnet), edge];
    all.into_iter()
        .take(if is_link_local(address) { 0 } else { host_bits + 1 })
        .map(route)
        .collect()
}
