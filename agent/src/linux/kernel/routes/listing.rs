//! Asking the kernel for some of its routes, which costs far less than reading all of Weir's.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_core::NLM_F_DUMP;
use weir_routing::net::LinkIndex;

use super::entry::{HEADER, Lifetime, parse};
use super::{ADVERTISED, PROTOCOL_OFFSET};
use crate::linux::kernel::netlink::{Message, Netlink, Request, put_attribute};

/// Passes on the routes of an address family in one table, for as long as `each` returns `true`. With
/// a protocol, only those that it has added.
pub fn list(
    family: i32,
    table: u32,
    protocol: Option<u8>,
    each: impl FnMut(Message<'_>) -> bool,
) -> io::Result<()> {
    let (requests, mut request) = (Netlink::route()?, vec![0; HEADER]);
    // Only then does the kernel heed the filter.
    requests.socket.set_netlink_get_strict_chk(true)?;
    (request[0], request[PROTOCOL_OFFSET]) = (family as u8, protocol.unwrap_or(0));
    put_attribute(&mut request, libc::RTA_TABLE, &table.to_ne_bytes());
    match requests.skim(Request(libc::RTM_GETROUTE, NLM_F_DUMP, request), each) {
        // The table has never had a route.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// The links that have a default route or a prefix from a router advertisement.
pub fn advertised_links() -> io::Result<BTreeSet<LinkIndex>> {
    let mut links = BTreeSet::new();
    for protocol in [ADVERTISED, libc::RTPROT_KERNEL] {
        list(libc::AF_INET6, libc::RT_TABLE_MAIN.into(), Some(protocol), |message| {
            let learned = parse(message)
                .filter(|(_, it)| it.protocol == ADVERTISED || it.lifetime != Lifetime::Endless);
            links.extend(learned.iter().flat_map(|(_, it)| &it.gateways).map(|it| it.link));
            true
        })?;
    }
    Ok(links)
}
