//! A BGP peer that says exactly what a test tells it to.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};

use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

use crate::bgp::{self, Received};
use crate::{End, Link, eventually, parse, patience};

/// One connection to Weir. Its hold time is zero, so it needs no keepalives.
pub struct Speaker {
    /// The connection.
    pub stream: TcpStream,
    /// Its end of the link, whose addresses are its next hops.
    pub end: End,
    /// Its AS path; empty for an internal peer.
    pub path: Vec<u32>,
    /// The body of Weir's OPEN.
    pub open: Vec<u8>,
    /// The last announcement of each prefix that has been read and not withdrawn.
    pub table: BTreeMap<IpNet, Received>,
    /// The same of each EVPN route, by its bytes.
    pub evpn: BTreeMap<Vec<u8>, Received>,
}

impl Speaker {
    /// Opens a TCP connection from the far end of a link to the near one.
    pub fn dial(link: &Link) -> Self {
        let connect = || {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
            socket.bind(&SocketAddr::from((link.far.v4, 0)).into())?;
            socket.connect(&SocketAddr::from((link.near.v4, 179)).into())?;
            io::Result::Ok(TcpStream::from(socket))
        };
        let stream = eventually(|| link.far.host.enter(connect).map_err(|error| error.to_string()));
        Self::over(stream, &link.far)
    }

    /// Speaks over a connection that exists.
    pub fn over(stream: TcpStream, end: &End) -> Self {
        stream.set_read_timeout(Some(patience())).expect("a socket option");
        stream.set_nodelay(true).expect("a socket option");
        Self {
            stream,
            end: end.clone(),
            path: Vec::new(),
            open: Vec::new(),
            table: BTreeMap::new(),
            evpn: BTreeMap::new(),
        }
    }

    /// Establishes a session from the far end of a link.
    pub fn connect(link: &Link, asn: u32) -> Self {
        Self::connect_with(link, asn, &[])
    }

    /// The same, offering more capabilities.
    pub fn connect_with(link: &Link, asn: u32, capabilities: &[u8]) -> Self {
        eventually(|| {
            let mut speaker = Self::dial(link);
            let open = bgp::open(asn, link.far.v4.octets(), 0, capabilities);
            speaker.handshake(asn, &open).map(|()| speaker).map_err(|error| error.to_string())
        })
    }

    /// Exchanges OPENs and the first KEEPALIVEs.
    pub fn handshake(&mut self, asn: u32, open: &[u8]) -> io::Result<()> {
        self.stream.write_all(&[open, &bgp::message(bgp::KEEPALIVE, &[])].concat())?;
        match (self.read()?, self.read()?) {
            ((bgp::OPEN, open), (bgp::KEEPALIVE, _)) => self.open = open,
            other => return Err(io::Error::other(format!("the handshake went {other:?}"))),
        }
        let is_internal = u32::from(u16::from_be_bytes([self.open[1], self.open[2]])) == asn;
        self.path = if is_internal { Vec::new() } else { vec![asn] };
        Ok(())
    }

    /// Sends bytes.
    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).expect("sending to Weir");
    }

    /// Announces a prefix with this peer as its next hop, and any more attributes.
    #[track_caller]
    pub fn announce(&mut self, prefix: &str, more: &[u8]) {
        self.announce_all(&[parse(prefix)], more);
    }

    /// The same for many prefixes of one family.
    #[track_caller]
    pub fn announce_all(&mut self, prefixes: &[IpNet], more: &[u8]) {
        let attributes = [&bgp::as_path(&self.path), more].concat();
        let next_hop = self.end.address_like(prefixes[0].addr());
        for some in prefixes.chunks(200) {
            self.send(&bgp::announcement(some, next_hop, &attributes));
        }
    }

    /// Announces a prefix with another next hop.
    #[track_caller]
    pub fn announce_via(&mut self, prefix: &str, next_hop: &str, more: &[u8]) {
        let attributes = [&bgp::as_path(&self.path), more].concat();
        self.send(&bgp::announcement(&[parse(prefix)], parse::<IpAddr>(next_hop), &attributes));
    }

    /// Sends End-of-RIB for both families.
    #[track_caller]
    pub fn finish(&mut self) {
        self.send(&bgp::end_of_rib());
    }

    /// Withdraws a prefix.
    #[track_caller]
    pub fn withdraw(&mut self, prefix: &str) {
        self.send(&bgp::withdrawal(prefix));
    }

    /// The next message's type and body.
    pub fn read(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let mut header = [0; 19];
        self.stream.read_exact(&mut header)?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - 19];
        self.stream.read_exact(&mut body)?;
        Ok((header[18], body))
    }

    /// The next UPDATE, which is also applied to the table.
    #[track_caller]
    pub fn next_update(&mut self) -> Received {
        loop {
            match self.read() {
                Ok((bgp::KEEPALIVE | bgp::ROUTE_REFRESH, _)) => {}
                Ok((bgp::UPDATE, body)) => {
                    let update = Received::parse(&body);
                    update.apply(&mut self.table, &mut self.evpn);
                    return update;
                }
                other => panic!(
                    "waiting for an UPDATE: {other:?}; the tables are {:?} and {:x?}",
                    self.table,
                    self.evpn.keys()
                ),
            }
        }
    }

    /// Reads until the last announcement of a prefix passes a test, and returns it.
    #[track_caller]
    pub fn wait_for(&mut self, prefix: &str, test: impl Fn(&Received) -> bool) -> Received {
        loop {
            if let Some(found) = self.table.get(&parse(prefix)).filter(|route| test(route)) {
                return found.clone();
            }
            self.next_update();
        }
    }

    /// Reads until a prefix has been announced.
    #[track_caller]
    pub fn route(&mut self, prefix: &str) -> Received {
        self.wait_for(prefix, |_| true)
    }

    /// Reads until the table does not hold a prefix.
    #[track_caller]
    pub fn wait_for_withdrawal(&mut self, prefix: &str) {
        while self.table.contains_key(&parse(prefix)) {
            self.next_update();
        }
    }

    /// Reads until an EVPN route's last announcement, or its absence, passes a test.
    #[track_caller]
    pub fn wait_for_evpn(
        &mut self,
        route: &[u8],
        test: impl Fn(Option<&Received>) -> bool,
    ) -> Option<Received> {
        while !test(self.evpn.get(route)) {
            self.next_update();
        }
        self.evpn.get(route).cloned()
    }

    /// Reads to the end of the connection, and returns the NOTIFICATION that came before it.
    pub fn last_words(&mut self) -> Option<Vec<u8>> {
        loop {
            match self.read() {
                Ok((bgp::NOTIFICATION, body)) => return Some(body),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    panic!("the connection stays open")
                }
                Err(_) => return None,
            }
        }
    }
}
