//! Having the kernel resolve neighbours and confirm them.
//!
//! The kernel checks a neighbour only when it sends to it. Packets that XDP forwards never reach
//! that code, so without help a changed MAC address would go unnoticed.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{self, SyncSender};

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use weir_routing::net::Adjacency;
use weir_routing::throttle::Throttle;

use super::rtnl::Rtnl;
use crate::io::warn_throttled;

/// What is done about a neighbour's entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    /// The neighbour has to answer ARP or a solicitation.
    Ask,
    /// It has just shown in another way that it gets what is sent to its address (RFC 4861
    /// section 7.3.1). Asking could only cost the host an entry that works.
    Confirm,
}

/// The router's end of the thread that probes.
pub struct Prober(SyncSender<Vec<(Adjacency, Check)>>);

impl Prober {
    pub(super) fn start() -> io::Result<Self> {
        let (sender, batches) = mpsc::sync_channel::<Vec<(Adjacency, Check)>>(256);
        let mut socket = Rtnl::open()?;
        crate::linux::process::spawn("prober", move || {
            let mut warnings = Throttle::default();
            for (adjacency @ Adjacency { address, .. }, check) in batches.iter().flatten() {
                match probe(&mut socket, adjacency, check) {
                    Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => warn_throttled!(
                        warnings,
                        "cannot resolve {address}, since the kernel's neighbour table is full; raise its gc_thresh3"
                    ),
                    Err(error) => tracing::debug!("cannot probe {address}: {error}"),
                    Ok(()) => {}
                }
            }
        })?;
        Ok(Self(sender))
    }

    /// Probes these neighbours, unless the thread is far behind; the router asks again regularly.
    pub fn probe(&self, checks: Vec<(Adjacency, Check)>) {
        if !checks.is_empty() {
            let _ = self.0.try_send(checks);
        }
    }
}

fn probe(socket: &mut Rtnl, adjacency: Adjacency, check: Check) -> io::Result<()> {
    let mut message = NeighbourMessage::default();
    let (family, address) = match adjacency.address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    message.header.family = family;
    message.header.ifindex = adjacency.link.0;
    message.attributes.push(NeighbourAttribute::Destination(address));

    // Either request would demote a permanent entry, so the state is read at the last moment.
    let (state, flags) = match socket.request(RouteNetlinkMessage::GetNeighbour(message.clone()), 0)
    {
        Ok(Some(RouteNetlinkMessage::NewNeighbour(entry))) => {
            (entry.header.state, entry.header.flags)
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        _ => Default::default(),
    };
    match state {
        _ if flags.contains(NeighbourFlags::ExtLearned) => return Ok(()),
        NeighbourState::None | NeighbourState::Failed => message.header.flags = NeighbourFlags::Use,
        NeighbourState::Reachable
        | NeighbourState::Stale
        | NeighbourState::Delay
        | NeighbourState::Probe
            if check == Check::Confirm =>
        {
            message.header.state = NeighbourState::Reachable;
            message.header.flags = flags;
        }
        // The address stays usable while the kernel asks the neighbour to confirm it.
        NeighbourState::Reachable | NeighbourState::Stale | NeighbourState::Delay => {
            message.header.state = NeighbourState::Probe;
            message.header.flags = flags;
        }
        _ => return Ok(()),
    }
    socket.execute(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE)
}
