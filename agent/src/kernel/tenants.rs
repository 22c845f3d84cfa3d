//! What tenants need of the kernel: a VXLAN device, promiscuous ports, and no routes of theirs.

use std::io;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use libc::{RTM_DELLINK, RTM_DELROUTE, RTM_GETADDR, RTM_GETLINK, RTM_NEWLINK, RTM_NEWROUTE};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVxlan, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use socket2::{Domain, Socket, Type};
use weir_common::overlay::{Instance, MARK, VXLAN_PORT};

use super::links::{self, LINK_HEADER};
use super::netlink::{Netlink, Request, emit};
use super::{Address, Change, Host, routes};
use crate::net::{LinkIndex, is_link_local};
use crate::tenant::Vtep;

/// The name of the VXLAN device.
pub const VXLAN_DEVICE: &str = "weir-vxlan";

/// The most that the kernel allows it. The underlay's MTU is what counts.
const MTU: u32 = 65_485;

/// The one VXLAN device, which takes each packet's VNI and VTEP from the tc program. Dropping this
/// removes a device that it made, unless that has been kept.
pub struct Vxlan {
    /// Its index.
    pub link: LinkIndex,
    is_new: bool,
}

impl Vxlan {
    /// Makes sure that it exists and is up, and tells `host`. A new one gets the index `wanted`.
    pub fn ensure(host: &mut Host, wanted: Option<LinkIndex>) -> Result<Self> {
        let mut socket = Netlink::route()?;
        let mut request = named(VXLAN_DEVICE);
        request.header.index = wanted.map_or(0, |link| link.0);
        let settings = vec![
            InfoVxlan::CollectMetadata(true),
            InfoVxlan::Learning(false),
            InfoVxlan::Port(VXLAN_PORT),
            InfoVxlan::PortRange((0xc000, 0xffff)),
        ];
        request.attributes.push(LinkAttribute::Mtu(MTU));
        request.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Vxlan),
            LinkInfo::Data(InfoData::Vxlan(settings)),
        ]));
        let is_new = find(&mut socket, VXLAN_DEVICE).is_none();
        if is_new {
            let made =
                socket.execute(Request(RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, emit(&request)));
            made.context("cannot make a VXLAN device; the kernel needs CONFIG_VXLAN, and no other such device on port 4789")?;
        }
        let (link, ..) = find(&mut socket, VXLAN_DEVICE).context("the VXLAN device has gone")?;
        let device = Self { link, is_new };
        set_flag(VXLAN_DEVICE, LinkFlags::Up, true).map_err(|error| {
            anyhow!("cannot take UDP port {VXLAN_PORT} ({error}); remove the VXLAN device, or stop the program, that has it")
        })?;
        host.apply(Change::Link(link, find(&mut socket, VXLAN_DEVICE).map(|(_, found, _)| found)));
        Ok(device)
    }

    /// Leaves it in place.
    pub fn keep(mut self) {
        self.is_new = false;
    }

    /// Removes it, if it exists.
    pub fn remove() {
        let _ = Netlink::route().and_then(|mut socket| {
            socket.execute(Request(RTM_DELLINK, 0, emit(&named(VXLAN_DEVICE))))
        });
    }
}

impl Drop for Vxlan {
    fn drop(&mut self) {
        if self.is_new {
            Self::remove();
        }
    }
}

fn named(name: &str) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.into()));
    message
}

fn find(socket: &mut Netlink, name: &str) -> Option<(LinkIndex, super::Link, LinkFlags)> {
    let mut found = None;
    let _ = socket.query(Request(RTM_GETLINK, 0, emit(&named(name))), |message| {
        let flags = message.parse(LINK_HEADER, &[]).map(|reply: LinkMessage| reply.header.flags);
        found = links::link(message).zip(flags).map(|((index, link), flags)| (index, link, flags));
    });
    found
}

/// Returns whether that changed the interface.
fn set_flag(name: &str, flag: LinkFlags, on: bool) -> io::Result<bool> {
    let mut socket = Netlink::route()?;
    let (.., flags) = find(&mut socket, name).ok_or(io::ErrorKind::NotFound)?;
    let mut request = named(name);
    (request.header.change_mask, request.header.flags) =
        (flag, if on { flag } else { LinkFlags::empty() });
    if flags.contains(flag) != on {
        socket.execute(Request(RTM_NEWLINK, 0, emit(&request)))?;
    }
    Ok(flags.contains(flag) != on)
}

/// Has an interface take frames for any address, or not. Returns whether that changed it.
pub fn set_promiscuous(name: &str, on: bool) -> io::Result<bool> {
    set_flag(name, LinkFlags::Promisc, on)
}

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
    let (mut socket, mut addresses) = (Netlink::route()?, Vec::new());
    let (link, ..) = find(&mut socket, name).ok_or(io::ErrorKind::NotFound)?;
    socket.dump(RTM_GETADDR, routes::ADDRESS_HEADER, |message| {
        addresses.extend(routes::address(message))
    })?;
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
        (header.kind, header.protocol, header.destination_prefix_length) =
            (kind, RouteProtocol::Kernel, prefix.prefix_len());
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

/// Hands the agent's own frames to the tc program, as VXLAN packets to this router's own VTEP.
pub struct Injector(Socket, SocketAddr);

impl Injector {
    /// Opens the socket.
    pub fn new(vtep: Vtep) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_mark(MARK)?;
        Ok(Self(socket, (IpAddr::V4(vtep), VXLAN_PORT).into()))
    }

    /// Has a frame bridged or routed. It may be lost, as any packet may.
    pub fn send(&self, instance: Instance, frame: &[u8]) {
        // Were the address not this host's, the packet would otherwise leave it.
        let Self(socket, own) = self;
        let is_bound = socket
            .local_addr()
            .is_ok_and(|bound| bound.as_socket().is_some_and(|bound| bound.ip() == own.ip()));
        if is_bound || socket.bind(&SocketAddr::new(own.ip(), 0).into()).is_ok() {
            let header: u64 = 0x08 << 56 | u64::from(instance.0) << 8;
            let _ = socket.send_to(&[&header.to_be_bytes(), frame].concat(), &(*own).into());
        }
    }
}
