//! The socket below the library: it never waits, and notes what the library would not pass on.

use std::cell::Cell;
use std::io;
use std::task::{Context, Poll};

use bytes::BufMut;
use netlink_packet_core::NLM_F_DUMP_INTR;
use netlink_sys::{AsyncSocket, SocketAddr};

use super::trim::trimmed;
use crate::linux::kernel::netlink::messages;

/// The kernel fills no datagram beyond 32 KiB, but one large message can exceed that.
const DATAGRAM: usize = 64 << 10;

type Polled<T> = Poll<io::Result<T>>;

pub struct Socket {
    socket: netlink_sys::Socket,
    /// Whether anything has been sent or received since this was last taken.
    pub has_moved: Cell<bool>,
    /// Why the last answer is incomplete, if it is.
    pub fault: Cell<Option<io::Error>>,
}

impl Socket {
    fn progress<T>(&self, outcome: io::Result<T>) -> Polled<T> {
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
            outcome => {
                self.has_moved.set(true);
                Poll::Ready(outcome)
            }
        }
    }

    fn receive(&self) -> io::Result<(Vec<u8>, SocketAddr)> {
        let (mut datagram, mut kept) = (Vec::with_capacity(DATAGRAM), Vec::new());
        let (_, from) = self.socket.recv_from(&mut datagram, libc::MSG_DONTWAIT)?;
        for message in messages(&datagram) {
            if message.flags & NLM_F_DUMP_INTR != 0 {
                self.fault.set(Some(io::ErrorKind::Interrupted.into()));
            } else if let Some(Err(error)) = message.outcome() {
                self.fault.set(Some(error));
            }
            message.emit_with(&trimmed(message), &mut kept);
        }
        Ok((kept, from))
    }
}

impl AsyncSocket for Socket {
    fn socket_ref(&self) -> &netlink_sys::Socket {
        &self.socket
    }

    fn socket_mut(&mut self) -> &mut netlink_sys::Socket {
        &mut self.socket
    }

    fn new(protocol: isize) -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, has_moved: Cell::default(), fault: Cell::default() })
    }

    fn poll_send(&self, _: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        self.progress(self.socket.send(bytes, 0))
    }

    fn poll_send_to(&self, _: &mut Context<'_>, bytes: &[u8], to: &SocketAddr) -> Polled<usize> {
        self.progress(self.socket.send_to(bytes, to, 0))
    }

    fn poll_recv<B: BufMut>(&self, cx: &mut Context<'_>, to: &mut B) -> Polled<()> {
        self.poll_recv_from(cx, to).map_ok(drop)
    }

    fn poll_recv_from<B: BufMut>(&self, cx: &mut Context<'_>, to: &mut B) -> Polled<SocketAddr> {
        self.poll_recv_from_full(cx).map_ok(|(bytes, from)| {
            to.put_slice(&bytes);
            from
        })
    }

    fn poll_recv_from_full(&self, _: &mut Context<'_>) -> Polled<(Vec<u8>, SocketAddr)> {
        self.progress(self.receive())
    }
}
