//! Asking the kernel for some of its routes, which costs far less than reading all of Weir's.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_route::AddressFamily;
use weir_routing::net::LinkIndex;

use super::entry::{ADVERTISED, Entry, HEADER, Key, Lifetime, PROTOCOL_OFFSET, parse};
use crate::linux::kernel::netlink::{Message, Netlink, Request, failure};

/// Passes on the routes of an address family in one table, for as long as `each` returns `true`. With
/// a protocol, only those that it has added.
pub fn list(
    family: AddressFamily,
    table: u32,
    protocol: Option<u8>,
    each: impl FnMut(Message<'_>) -> bool,
) -> io::Result<()> {
    let mut requests = Netlink::route()?;
    let mut request = Request::dump(libc::RTM_GETROUTE, HEADER, &[family.into()]);
    // Only then does the kernel heed the filter.
    requests.socket.set_netlink_get_strict_chk(true)?;
    request.2[PROTOCOL_OFFSET] = protocol.unwrap_or(0);
    let outcome = requests.query_while(request.with(libc::RTA_TABLE, &table.to_ne_bytes()), each);
    // A table that has never had a route is not found.
    failure(outcome).map_or(Ok(()), Err)
}

/// Adds the IPv6 routes of the main table that a protocol has made to `found`.
pub fn list_ipv6(protocol: u8, found: &mut Vec<(Key, Entry)>) -> io::Result<()> {
    list(AddressFamily::Inet6, libc::RT_TABLE_MAIN.into(), Some(protocol), |message| {
        found.extend(parse(message));
        true
    })
}

/// The links that have a default route or a prefix from a router advertisement.
pub fn advertised_links() -> io::Result<BTreeSet<LinkIndex>> {
    let mut found = Vec::new();
    list_ipv6(ADVERTISED, &mut found)?;
    list_ipv6(libc::RTPROT_KERNEL, &mut found)?;
    found.retain(|(_, it)| it.protocol == ADVERTISED || it.lifetime != Lifetime::Endless);
    Ok(found.iter().flat_map(|(_, it)| &it.gateways).map(|it| it.link).collect())
}
