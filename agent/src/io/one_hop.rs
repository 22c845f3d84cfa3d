//! UDP between routers, as BFD has it (RFC 5881, RFC 5883).

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use weir_routing::net::{Adjacency, LinkIndex};

/// The longest datagram that is read whole.
pub const LONGEST: usize = 1232;
/// DSCP CS6, for network control.
const TRAFFIC_CLASS: u32 = 0xc0;
const SOURCE_PORTS: std::ops::RangeInclusive<u16> = 49152..=65535;
/// A packet with any other has crossed a router (section 5).
const TTL: u8 = 255;

fn open(ipv4: bool) -> io::Result<Socket> {
    Socket::new(if ipv4 { Domain::IPV4 } else { Domain::IPV6 }, Type::DGRAM.nonblocking(), None)
}

/// The socket on which one family's packets arrive.
pub struct Receiver(pub UdpSocket);

impl Receiver {
    pub fn open(ipv4: bool, port: u16) -> io::Result<Self> {
        let socket = open(ipv4)?;
        let any = if ipv4 {
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            IpAddr::from(Ipv4Addr::UNSPECIFIED)
        } else {
            socket.set_only_v6(true).and(socket.set_recv_hoplimit_v6(true))?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            IpAddr::from(Ipv6Addr::UNSPECIFIED)
        };
        socket.bind(&SocketAddr::new(any, port).into())?;
        UdpSocket::from_std(socket.into()).map(Self)
    }

    /// The next datagram, decoded and with its sender if it is valid and has crossed no router. Fails when
    /// there is none.
    pub fn receive<T>(&self, decode: fn(&[u8]) -> Option<T>) -> io::Result<Option<(Adjacency, T)>> {
        Ok(self.receive_any(decode)?.filter(|it| it.1 == TTL).map(|(sender, _, it)| (sender, it)))
    }

    /// The same from any distance, with the TTL.
    pub fn receive_any<T>(
        &self,
        decode: fn(&[u8]) -> Option<T>,
    ) -> io::Result<Option<(Adjacency, u8, T)>> {
        // Tokio may not know yet of what came while this thread was not running.
        let outcome = self.read(decode);
        if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            return self.0.try_io(Interest::READABLE, || self.read(decode));
        }
        outcome
    }

    fn read<T>(&self, decode: fn(&[u8]) -> Option<T>) -> io::Result<Option<(Adjacency, u8, T)>> {
        let mut bytes = [0; LONGEST];
        let mut control = nix::cmsg_space!(libc::c_int, libc::in6_pktinfo);
        let mut buffers = [IoSliceMut::new(&mut bytes)];
        let (socket, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrStorage>(socket, &mut buffers, Some(&mut control), flags)?;
        let (mut ttl, mut link) = (0, 0);
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => {
                    ttl = value
                }
                ControlMessageOwned::Ipv4PacketInfo(info) => link = info.ipi_ifindex as u32,
                ControlMessageOwned::Ipv6PacketInfo(info) => link = info.ipi6_ifindex,
                _ => {}
            }
        }
        let address = message.address.and_then(|from| {
            from.as_sockaddr_in()
                .map(|v4| v4.ip().into())
                .or(from.as_sockaddr_in6().map(|v6| v6.ip().into()))
        });
        let sender = address.map(|address| Adjacency { link: LinkIndex(link), address });
        let length = message.bytes;
        Ok(sender.zip(decode(&bytes[..length])).map(|(sender, it)| (sender, ttl as u8, it)))
    }
}

/// The socket from which one session sends.
pub struct Sender(Socket, SocketAddr);

impl Sender {
    /// A neighbour without a link is reached as the kernel routes it.
    pub fn open(neighbor: Adjacency, local: IpAddr, port: u16) -> io::Result<Self> {
        let (socket, link) = (open(local.is_ipv4())?, neighbor.link.0);
        let at = |address, port| match address {
            IpAddr::V4(_) => SocketAddr::new(address, port),
            IpAddr::V6(v6) => SocketAddrV6::new(v6, port, 0, link).into(),
        };
        set_outgoing(&socket, local.is_ipv4(), TTL)?;
        socket.bind_device_by_index_v4(link.try_into().ok())?;
        let mut outcome = Ok(());
        for _ in 0..100 {
            outcome = socket.bind(&at(local, fastrand::u16(SOURCE_PORTS)).into());
            if !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
                break;
            }
        }
        outcome.map(|()| Self(socket, at(neighbor.address, port)))
    }

    /// A datagram that cannot be sent is a lost one, which its receiver is there to notice.
    pub fn send(&self, datagram: &[u8]) {
        let _ = self.0.send_to(datagram, &self.1.into());
    }
}

/// Sets the TTL of a socket's packets, and marks them as network control.
pub fn set_outgoing(socket: &Socket, ipv4: bool, ttl: u8) -> io::Result<()> {
    if ipv4 {
        socket.set_ttl_v4(ttl.into()).and(socket.set_tos_v4(TRAFFIC_CLASS))
    } else {
        socket.set_unicast_hops_v6(ttl.into()).and(socket.set_tclass_v6(TRAFFIC_CLASS))
    }
}
