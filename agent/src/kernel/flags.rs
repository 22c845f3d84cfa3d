//! Finding an interface by its name, and setting its flags.

use std::io;

use libc::{RTM_GETLINK, RTM_NEWLINK};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};

use super::Link;
use super::links::{self, LINK_HEADER};
use super::netlink::{Netlink, Request, emit};
use crate::net::LinkIndex;

pub fn named(name: &str) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.into()));
    message
}

pub fn find(socket: &mut Netlink, name: &str) -> Option<(LinkIndex, Link, LinkFlags)> {
    let mut found = None;
    let _ = socket.query(Request(RTM_GETLINK, 0, emit(&named(name))), |message| {
        let flags = message.parse(LINK_HEADER, &[]).map(|reply: LinkMessage| reply.header.flags);
        found = links::link(message).zip(flags).map(|((index, link), flags)| (index, link, flags));
    });
    found
}

/// Returns whether that changed the interface.
pub fn set_flag(name: &str, flag: LinkFlags, on: bool) -> io::Result<bool> {
    let mut socket = Netlink::route()?;
    let (.., flags) = find(&mut socket, name).ok_or(io::ErrorKind::NotFound)?;
    let mut request = named(name);
    request.header.change_mask = flag;
    request.header.flags = if on { flag } else { LinkFlags::empty() };
    if flags.contains(flag) != on {
        socket.execute(Request(RTM_NEWLINK, 0, emit(&request)))?;
    }
    Ok(flags.contains(flag) != on)
}

/// Has an interface take frames for any address, or not. Returns whether that changed it.
pub fn set_promiscuous(name: &str, on: bool) -> io::Result<bool> {
    set_flag(name, LinkFlags::Promisc, on)
}
