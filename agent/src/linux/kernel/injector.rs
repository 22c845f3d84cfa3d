//! Sending the agent's own frames to tenants.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use weir_bgp::Vtep;
use weir_common::overlay::{DomainId, Instance, LOCAL_ONLY, MARK, VXLAN_PORT};

/// Hands the agent's own frames to the tc program, as VXLAN packets to this router's own VTEP.
pub struct Injector(Socket, SocketAddr);

impl Injector {
    pub fn new(vtep: Vtep) -> io::Result<Self> {
        let own = SocketAddr::new(vtep, VXLAN_PORT);
        let socket = Socket::new(Domain::for_address(own), Type::DGRAM.nonblocking(), None)?;
        socket.set_mark(MARK)?;
        Ok(Self(socket, own))
    }

    /// Has a frame bridged or routed. It may be lost, as any packet may.
    pub fn send(&self, instance: Instance, frame: &[u8]) {
        self.send_in(instance.0, frame);
    }

    /// Has a frame bridged to this PE's own ports, as if another PE had sent it.
    pub fn send_locally(&self, domain: DomainId, frame: &[u8]) {
        self.send_in(Instance::bridged(domain).0 | LOCAL_ONLY, frame);
    }

    fn send_in(&self, vni: u32, frame: &[u8]) {
        // Were the address not this host's, the packet would otherwise leave it.
        let Self(socket, own) = self;
        let bound = socket.local_addr().ok().and_then(|bound| bound.as_socket());
        let is_bound = bound.is_some_and(|bound| bound.ip() == own.ip());
        if is_bound || socket.bind(&SocketAddr::new(own.ip(), 0).into()).is_ok() {
            let header: u64 = 0x08 << 56 | u64::from(vni) << 8;
            let _ = socket.send_to(&[&header.to_be_bytes(), frame].concat(), &(*own).into());
        }
    }
}
