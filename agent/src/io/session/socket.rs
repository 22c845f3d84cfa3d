//! TCP for BGP: hop limits (RFC 5082) and signatures (RFC 2385).

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, AsRawFd};

use ipnet::IpNet;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use weir_routing::config::Secret;
use weir_routing::net::LinkIndex;
use weir_routing::session::Transport;

use crate::io::one_hop::set_outgoing;

/// The connections that may wait to be accepted.
pub const BACKLOG: i32 = 1024;

/// Connects to a neighbour.
pub async fn connect(
    transport: Transport,
    address: IpAddr,
    scope: Option<LinkIndex>,
) -> io::Result<TcpStream> {
    let remote = match (address, scope) {
        (IpAddr::V6(v6), Some(link)) => SocketAddrV6::new(v6, transport.port, 0, link.0).into(),
        _ => SocketAddr::new(address, transport.port),
    };
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    configure(&transport, &socket, address)?;
    if let Some(password) = &transport.password {
        set_key(&socket, address.into(), Some(password))?;
    }
    if let Some(local) = transport.local {
        socket.bind(SocketAddr::new(local, 0))?;
    }
    socket.connect(remote).await
}

/// Sets the options of a connection to or from `remote`.
pub fn configure(transport: &Transport, socket: &impl AsFd, remote: IpAddr) -> io::Result<()> {
    let min_ttl = i32::from(transport.min_ttl);
    set_outgoing(&SockRef::from(socket), remote.is_ipv4(), transport.ttl)?;
    SockRef::from(socket).set_tcp_nodelay(true)?;
    if remote.is_ipv4() {
        set_option(socket, libc::IPPROTO_IP, libc::IP_MINTTL, &min_ttl)
    } else {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, &min_ttl)
    }
}

/// Listens on every address of one family.
pub fn listen(ipv4: bool, port: u16) -> io::Result<TcpListener> {
    let socket = listening_socket(ipv4)?;
    let any = if ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Listens for IPv6 on one link, where it takes precedence over `general`. A key on a listener
/// is chosen by address alone, and neighbours on two links may have the same link-local address.
pub fn listen_on_link(general: &TcpListener, link: LinkIndex) -> io::Result<TcpListener> {
    // Set only now, so that the general listener's own bind found any other BGP daemon.
    SockRef::from(general).set_reuse_port(true)?;
    let socket = listening_socket(false)?;
    socket.set_reuse_port(true)?;
    socket.bind_device_by_index_v6(link.0.try_into().ok())?;
    socket.bind(&general.local_addr()?.into())?;
    socket.listen(16)?;
    TcpListener::from_std(socket.into())
}

fn listening_socket(ipv4: bool) -> io::Result<Socket> {
    let domain = if ipv4 { Domain::IPV4 } else { Domain::IPV6 };
    let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if !ipv4 {
        socket.set_only_v6(true)?;
    }
    // The handshake must satisfy a peer that checks the TTL.
    set_outgoing(&socket, ipv4, 255)?;
    Ok(socket)
}

/// `struct tcp_md5sig`.
#[repr(C)]
struct Md5Key {
    address: [u8; 128],
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// Sets or removes the key for connections with addresses in `remote`.
pub fn set_key(socket: &impl AsFd, remote: IpNet, key: Option<&Secret>) -> io::Result<()> {
    const FLAG_PREFIX: u8 = 1;
    let key = key.map_or(&[][..], Secret::expose);
    let mut option = Md5Key {
        address: [0; 128],
        flags: FLAG_PREFIX,
        prefix_length: remote.prefix_len(),
        key_length: key.len() as u16,
        interface: 0,
        key: [0; _],
    };
    option.key[..key.len()].copy_from_slice(key);
    // The family and address of a `sockaddr_in` or `sockaddr_in6`.
    let family = if remote.addr().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    option.address[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    match remote.addr() {
        IpAddr::V4(address) => option.address[4..8].copy_from_slice(&address.octets()),
        IpAddr::V6(address) => option.address[8..24].copy_from_slice(&address.octets()),
    }
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &option)
}

/// Sets a socket option that socket2 lacks.
pub fn set_option<T>(socket: &impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (descriptor, length) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads no more than `length` bytes, which `value` has.
    let result = unsafe {
        libc::setsockopt(descriptor, level, name, std::ptr::from_ref(value).cast(), length)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
