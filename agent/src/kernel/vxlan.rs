//! The kernel's VXLAN device, and sending the agent's own frames through it.

use std::io;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, anyhow};
use libc::{RTM_DELLINK, RTM_NEWLINK};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVxlan, LinkAttribute, LinkFlags, LinkInfo,
};
use socket2::{Domain, Socket, Type};
use weir_common::overlay::{Instance, MARK, VXLAN_PORT};

use super::flags::{find, named, set_flag};
use super::netlink::{Netlink, Request, emit};
use super::{Change, Host};
use crate::net::LinkIndex;
use crate::tenant::Vtep;

/// The name of the VXLAN device.
const VXLAN_DEVICE: &str = "weir-vxlan";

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
