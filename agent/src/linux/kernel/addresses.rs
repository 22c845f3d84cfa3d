//! The host's addresses.

use std::io;

use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use weir_routing::host::Address;
use weir_routing::net::LinkIndex;

use super::rtnl::Rtnl;

/// The host's addresses, primary ones first.
pub fn list(rtnl: &mut Rtnl) -> io::Result<Vec<Address>> {
    let messages = rtnl.list(|handle| handle.address().get().execute())?;
    Ok(messages.into_iter().filter_map(parse).collect())
}

pub fn parse(message: AddressMessage) -> Option<Address> {
    // On a point-to-point link the first is the peer's, and the second this host's.
    let (mut reachable, mut local) = (None, None);
    for attribute in message.attributes {
        match attribute {
            AddressAttribute::Address(address) => reachable = Some(address),
            AddressAttribute::Local(address) => local = Some(address),
            _ => {}
        }
    }
    let subnet = IpNet::new(reachable?, message.header.prefix_len).ok()?.trunc();
    Some(Address { link: LinkIndex(message.header.index), address: local.or(reachable)?, subnet })
}

/// Puts an address where the kernel lists it: last of its link's in IPv4, and first in IPv6.
pub fn insert(all: &mut Vec<Address>, new: Address) {
    let place = |own: &Address| (own.address.is_ipv6(), own.link);
    let is_later = |own: &Address| {
        place(own) > place(&new) || new.address.is_ipv6() && place(own) == place(&new)
    };
    all.insert(all.iter().position(is_later).unwrap_or(all.len()), new);
}
