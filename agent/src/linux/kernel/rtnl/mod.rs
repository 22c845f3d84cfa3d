//! Requests about links, addresses, neighbours and qdiscs, through `rtnetlink`.
//!
//! The kernel answers a request before the system call that carries it returns. So the library's
//! futures need no runtime: [`Rtnl`] polls them to their end on the calling thread.

mod socket;
mod trim;

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use futures_util::{Stream, StreamExt, TryStreamExt};
use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::LinkMessage;
use rtnetlink::proto::Connection;
use rtnetlink::sys::AsyncSocket;
use rtnetlink::{Error, Handle};
use socket::Socket;
pub use trim::{EGRESS_BLOCK, INGRESS_BLOCK, decode};

/// A connection to the network namespace of the thread that opened it.
pub struct Rtnl {
    connection: Connection<RouteNetlinkMessage, Socket>,
    handle: Handle,
}

impl Rtnl {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(netlink_sys::protocols::NETLINK_ROUTE)?;
        let (connection, handle, _unsolicited) = rtnetlink::from_socket(socket);
        Ok(Self { connection, handle })
    }

    /// Makes a request, and waits for its outcome. A dump that the kernel marks as inconsistent
    /// ends in [`io::ErrorKind::Interrupted`].
    pub fn run<T, F>(&mut self, request: impl FnOnce(Handle) -> F) -> io::Result<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut answer = pin!(request(self.handle.clone()));
        let (mut context, mut is_quiet) = (Context::from_waker(Waker::noop()), false);
        loop {
            if let Poll::Ready(outcome) = answer.as_mut().poll(&mut context) {
                let fault = self.connection.socket_mut().fault.take();
                return fault.map_or_else(|| outcome.map_err(to_io), Err);
            } else if is_quiet {
                return Err(io::Error::other("the kernel's answer cannot be read"));
            }
            let _ = Pin::new(&mut self.connection).poll(&mut context);
            is_quiet = !self.connection.socket_mut().has_moved.take();
        }
    }

    /// Makes a request that is answered with a list, and waits for all of it.
    pub fn list<T, S>(&mut self, request: impl FnOnce(Handle) -> S) -> io::Result<Vec<T>>
    where
        S: Stream<Item = Result<T, Error>>,
    {
        self.run(|handle| request(handle).try_collect())
    }

    /// Sends a message that the library has no builder for, and returns any reply.
    pub fn request(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Option<RouteNetlinkMessage>> {
        let mut message = NetlinkMessage::from(message);
        message.header.flags = NLM_F_REQUEST | flags;
        self.run(async |mut handle| {
            match handle.request(message)?.next().await.map(|it| it.payload) {
                Some(NetlinkPayload::Error(error)) => Err(Error::NetlinkError(error)),
                Some(NetlinkPayload::InnerMessage(reply)) => Ok(Some(reply)),
                _ => Ok(None),
            }
        })
    }

    pub fn set_link(&mut self, change: LinkMessage) -> io::Result<()> {
        self.run(|handle| handle.link().set(change).execute())
    }

    /// Sends a change that the library has no builder for, and waits for its acknowledgement.
    pub fn execute(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.request(message, flags | NLM_F_ACK).map(drop)
    }
}

fn to_io(error: Error) -> io::Error {
    match error {
        Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}
