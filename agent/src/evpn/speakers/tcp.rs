//! One TCP connection with a tenant's host. The host's own stack never sees a tenant's packets, so the agent has
//! smoltcp, with an interface for each connection.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::wire::{HardwareAddress, IpCidr};

use crate::io::session::Backlog;

/// The size of each of a connection's buffers.
const BUFFER: usize = 32 << 10;
/// The longest packet, which fits any tunnel's MTU and what the datapath hands over.
const MTU: usize = 1400;
/// The most packets that wait for a connection.
const BACKLOG: usize = 64;
/// Enough for a multihomed host whose other PE routes the packets.
const HOP_LIMIT: u8 = 255;

/// This PE's end of a connection, and the host's.
pub type Ends = (SocketAddr, SocketAddr);

/// The IP packets on their way into a connection and out of it.
#[derive(Default)]
struct Wire {
    incoming: VecDeque<Vec<u8>>,
    outgoing: Vec<Vec<u8>>,
}

struct Received(Vec<u8>);
struct Sender<'a>(&'a mut Vec<Vec<u8>>);

impl phy::Device for Wire {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sender<'a>;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Received, Sender<'_>)> {
        Some((Received(self.incoming.pop_front()?), Sender(&mut self.outgoing)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Sender<'_>> {
        Some(Sender(&mut self.outgoing))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, MTU);
        capabilities
    }
}

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        write(self.0.push_mut(vec![0; length]))
    }
}

/// A connection, with what has been read from it and what is still to be written.
pub struct Connection {
    pub ends: Ends,
    pub input: BytesMut,
    pub output: Backlog,
    interface: Interface,
    sockets: SocketSet<'static>,
    socket: SocketHandle,
    wire: Wire,
    pub opened_at: Instant,
    is_closing: bool,
}

impl Connection {
    /// One that neither listens nor connects, and so resets whatever it is given.
    pub fn closed(ends: Ends, now: Instant) -> Self {
        Self::with_buffers(ends, 0, now)
    }

    /// One that waits for the host's SYN.
    pub fn accept(ends: Ends, now: Instant) -> Option<Self> {
        let mut new = Self::with_buffers(ends, BUFFER, now);
        new.socket_mut().listen(ends.0).ok().map(|()| new)
    }

    /// One that sends a SYN.
    pub fn connect(ends: Ends, now: Instant) -> Option<Self> {
        let mut new = Self::with_buffers(ends, BUFFER, now);
        let outcome = new.sockets.get_mut::<Socket<'_>>(new.socket).connect(
            new.interface.context(),
            ends.1,
            ends.0,
        );
        outcome.ok().map(|()| new)
    }

    fn with_buffers(ends: Ends, size: usize, now: Instant) -> Self {
        let (mut wire, mut config) = (Wire::default(), Config::new(HardwareAddress::Ip));
        config.random_seed = fastrand::u64(..);
        let mut interface = Interface::new(config, &mut wire, smoltcp::time::Instant::ZERO);
        // With a subnet of everything, the interface needs no route.
        interface.update_ip_addrs(|all| _ = all.push(IpCidr::new(ends.0.ip().into(), 0)));
        let mut socket =
            Socket::new(SocketBuffer::new(vec![0; size]), SocketBuffer::new(vec![0; size]));
        socket.set_nagle_enabled(false);
        socket.set_hop_limit(Some(HOP_LIMIT));
        let mut sockets = SocketSet::new(Vec::new());
        let (socket, input, output) = (sockets.add(socket), BytesMut::new(), Backlog::new(now));
        Self {
            ends,
            input,
            output,
            interface,
            sockets,
            socket,
            wire,
            opened_at: now,
            is_closing: false,
        }
    }

    fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.socket)
    }

    fn state(&self) -> State {
        self.sockets.get::<Socket<'_>>(self.socket).state()
    }

    /// Whether the handshake is still under way.
    pub fn is_opening(&self) -> bool {
        matches!(self.state(), State::SynSent | State::SynReceived)
    }

    /// Whether the host may still send, or has sent what has not been read.
    pub fn is_open(&self) -> bool {
        self.sockets.get::<Socket<'_>>(self.socket).may_recv()
    }

    /// Whether nothing is left to do.
    pub fn has_ended(&self) -> bool {
        matches!(self.state(), State::Closed | State::Listen | State::TimeWait)
    }

    /// Takes an IP packet from the host.
    pub fn deliver(&mut self, packet: &[u8]) {
        if self.wire.incoming.len() < BACKLOG {
            self.wire.incoming.push_back(packet.into());
        }
    }

    /// Closes the connection once its output has left.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    /// Resets the connection.
    pub fn abort(&mut self) {
        self.socket_mut().abort();
    }

    /// Moves what the host has sent into [`Self::input`], and returns whether there was anything.
    pub fn read(&mut self) -> bool {
        let socket = self.sockets.get_mut::<Socket<'_>>(self.socket);
        let mut take =
            || socket.recv(|bytes| (bytes.len(), self.input.extend_from_slice(bytes))).is_ok();
        let _ = take() && take();
        !self.input.is_empty()
    }

    /// Takes in the packets that wait and writes what there is room for. Adds the packets for the host to `out`,
    /// and returns when it next has to be called.
    pub fn poll(&mut self, now: Instant, out: &mut Vec<Vec<u8>>) -> Option<Instant> {
        let clock = smoltcp::time::Instant::from_micros((now - self.opened_at).as_micros() as i64);
        self.interface.poll(clock, &mut self.wire, &mut self.sockets);
        let socket = self.sockets.get_mut::<Socket<'_>>(self.socket);
        if let Ok(written @ 1..) = socket.send_slice(&self.output) {
            self.output.advance(written, now);
        }
        if self.is_closing && self.output.is_empty() {
            socket.close();
        }
        self.interface.poll(clock, &mut self.wire, &mut self.sockets);
        out.append(&mut self.wire.outgoing);
        self.interface.poll_delay(clock, &self.sockets).map(|delay| now + Duration::from(delay))
    }
}
