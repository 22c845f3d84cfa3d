//! A blocking netlink socket, for notifications and for what `rtnetlink` does not serve: routes and
//! next hops in bulk, and the families other than the routing one.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkBuffer,
    NlasIterator, Parseable,
};
use netlink_packet_route::AddressFamily;
use netlink_sys::{Socket, SocketAddr};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{SockFilter, SockRef};

/// The protocol number on Weir's routes and next hops. No other daemon has registered it.
pub const PROTOCOL: u8 = 87;

const HEADER: usize = 16;
const ERROR: u16 = libc::NLMSG_ERROR as u16;
const DONE: u16 = libc::NLMSG_DONE as u16;

/// A message from the kernel.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    pub port: u32,
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The type and value of each attribute after a header of this length.
    pub fn attributes(self, header: usize) -> impl Iterator<Item = (u16, &'a [u8])> {
        attributes(self.payload.get(header..).unwrap_or_default())
    }

    /// The value of the first attribute that has this type.
    pub fn attribute(self, header: usize, kind: u16) -> Option<&'a [u8]> {
        attribute(self.payload.get(header..)?, kind)
    }

    /// The 32-bit number at an offset into the payload.
    pub fn word(self, at: usize) -> Option<u32> {
        number(self.payload.get(at..)?)
    }

    /// The address family, which starts most headers.
    pub fn family(self) -> i32 {
        self.payload.first().map_or(libc::AF_UNSPEC, |&family| family.into())
    }

    /// Parses the header and the `wanted` attributes. Leaving out the rest keeps an attribute that
    /// a newer kernel has changed from hiding the whole message.
    pub fn parse<T: Parseable<[u8]>>(self, header: usize, wanted: &[u16]) -> Option<T> {
        let (header, list) = self.payload.split_at_checked(header)?;
        T::parse(&[header, &keep(list, wanted)].concat())
            .inspect_err(|error| tracing::warn!("unreadable netlink message: {error}"))
            .ok()
    }

    /// The outcome that an acknowledgement or the end of a dump reports.
    pub fn outcome(self) -> Option<io::Result<()>> {
        let code = self.word(0).map_or(0, u32::cast_signed);
        let outcome = || if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(-code)) };
        matches!(self.kind, ERROR | DONE).then(outcome)
    }

    /// Appends the message, with another payload.
    pub fn emit_with(self, payload: &[u8], out: &mut Vec<u8>) {
        let mut header = NetlinkBuffer::new([0; HEADER]);
        header.set_length((HEADER + payload.len()) as u32);
        header.set_message_type(self.kind);
        header.set_flags(self.flags);
        header.set_sequence_number(self.sequence);
        header.set_port_number(self.port);
        out.extend(header.into_inner());
        out.extend(payload);
    }
}

/// The messages in a datagram.
pub fn messages(mut rest: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let frame = NetlinkBuffer::new_checked(rest).ok()?;
        rest = rest.get((frame.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(Message {
            kind: frame.message_type(),
            flags: frame.flags(),
            sequence: frame.sequence_number(),
            port: frame.port_number(),
            payload: frame.payload(),
        })
    })
}

/// A list with only the attributes of these types.
pub fn keep(list: &[u8], wanted: &[u16]) -> Vec<u8> {
    let mut kept = Vec::new();
    for (kind, value) in attributes(list).filter(|(kind, _)| wanted.contains(kind)) {
        put_attribute(&mut kept, kind, value);
    }
    kept
}

/// The type and value of each attribute in a list.
pub fn attributes(list: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(list).map_while(Result::ok).map(|attribute| {
        let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
        (kind, &attribute.into_inner()[4..length])
    })
}

/// The value of the first attribute in a list that has this type.
pub fn attribute(list: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(list).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

pub fn put_attribute(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.extend(emit(&DefaultNla::new(kind, value.into())));
}

pub fn emit(message: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}

/// An attribute's value as a number.
pub fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn family_of(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// The error of an operation, unless it says only that the object does not exist.
pub fn failure<T>(outcome: io::Result<T>) -> Option<io::Error> {
    outcome.err().filter(|error| error.kind() != io::ErrorKind::NotFound)
}

/// A request's type, flags and payload.
pub struct Request(pub u16, pub u16, pub Vec<u8>);

impl Request {
    /// Asks for every object of a kind, with a header of this length that is zero after `start`.
    pub fn dump(kind: u16, header: usize, start: &[u8]) -> Self {
        let mut payload = start.to_vec();
        payload.resize(header, 0);
        Self(kind, NLM_F_DUMP, payload)
    }

    /// Appends an attribute.
    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        put_attribute(&mut self.2, kind, value);
        self
    }
}

pub struct Netlink {
    pub socket: Socket,
    /// The socket's address, which notifications of its own changes carry.
    pub port: u32,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        // Without the privilege the default stays, and overruns are merely more frequent.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20));
        Ok(Self { socket, port, sequence: 0, buffer: Vec::with_capacity(64 << 10) })
    }

    pub fn route() -> io::Result<Self> {
        Self::open(netlink_sys::protocols::NETLINK_ROUTE)
    }

    /// Attaches a classic BPF filter. Each instruction is a code, two jumps and a value.
    pub fn filtered(self, program: &[(u32, u8, u8, u32)]) -> io::Result<Self> {
        let each =
            |&(code, yes, no, value): &(u32, _, _, _)| SockFilter::new(code as u16, yes, no, value);
        SockRef::from(&self.socket).attach_filter(&Vec::from_iter(program.iter().map(each)))?;
        Ok(self)
    }

    /// Joins notification groups.
    pub fn subscribed(self, groups: &[u32]) -> io::Result<Self> {
        groups.iter().try_for_each(|&group| self.socket.add_membership(group))?;
        Ok(self)
    }

    /// Reads one datagram. Returns `false` if there is none and `wait` is not set.
    pub fn receive(&mut self, wait: bool, each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        self.buffer.clear();
        match self.socket.recv(&mut self.buffer, if wait { 0 } else { libc::MSG_DONTWAIT }) {
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(true),
            Err(error) => return Err(error),
        }
        messages(&self.buffer).for_each(each);
        Ok(true)
    }

    /// Sends a request, passes on the replies, and waits for the outcome. A dump that the kernel
    /// marks as inconsistent ends in [`io::ErrorKind::Interrupted`].
    pub fn query(&mut self, request: Request, mut each: impl FnMut(Message<'_>)) -> io::Result<()> {
        self.query_while(request, |message| {
            each(message);
            true
        })
    }

    /// Sends a request, and gathers what `read` finds in each reply.
    pub fn collect<I: IntoIterator, C: Default + Extend<I::Item>>(
        &mut self,
        request: Request,
        read: impl Fn(Message<'_>) -> I,
    ) -> io::Result<C> {
        let mut found = C::default();
        self.query(request, |message| found.extend(read(message))).map(|()| found)
    }

    /// Passes on a request's replies for as long as `each` returns `true`. Only closing the socket
    /// ends a dump early, so a socket on which `each` has stopped one is of no further use.
    pub fn query_while(
        &mut self,
        request: Request,
        mut each: impl FnMut(Message<'_>) -> bool,
    ) -> io::Result<()> {
        let Request(kind, flags, payload) = request;
        self.send(&[Request(kind, flags | NLM_F_ACK, payload)])?;
        let (sequence, mut outcome, mut torn) = (self.sequence, None, false);
        loop {
            self.receive(true, |message| {
                if message.sequence == sequence && outcome.is_none() {
                    torn |= message.flags & NLM_F_DUMP_INTR != 0;
                    outcome = message.outcome().or_else(|| (!each(message)).then_some(Ok(())));
                }
            })?;
            match outcome.take() {
                Some(Ok(())) if torn => return Err(io::ErrorKind::Interrupted.into()),
                Some(outcome) => return outcome,
                None => {}
            }
        }
    }

    pub fn execute(&mut self, request: Request) -> io::Result<()> {
        self.query(request, |_| {})
    }

    /// Executes requests with one system call, and returns the index and error of each failure.
    pub fn execute_all(&mut self, requests: &[Request]) -> io::Result<Vec<(usize, io::Error)>> {
        let first = self.sequence.wrapping_add(1);
        let mut failures = Vec::new();
        if requests.is_empty() {
            return Ok(failures);
        }
        // The kernel has handled every request by the time that the call returns.
        self.send(requests)?;
        while self.receive(false, |message| {
            let index = message.sequence.wrapping_sub(first) as usize;
            if let Some(Err(error)) = message.outcome().filter(|_| index < requests.len()) {
                failures.push((index, error));
            }
        })? {}
        Ok(failures)
    }

    fn send(&mut self, requests: &[Request]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for Request(kind, flags, payload) in requests {
            self.sequence = self.sequence.wrapping_add(1);
            let (kind, flags, sequence) = (*kind, flags | NLM_F_REQUEST, self.sequence);
            Message { kind, flags, sequence, port: 0, payload }.emit_with(payload, &mut bytes);
        }
        self.socket.send(&bytes, 0).map(drop)
    }
}
