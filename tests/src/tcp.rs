//! TCP between two hosts.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};

use crate::{Host, patience};

/// Both ends of a connection.
pub struct Connection {
    /// The end that opened it.
    pub near: TcpStream,
    /// The other.
    pub far: TcpStream,
}

impl Connection {
    /// Connects a host to an address that another holds.
    #[track_caller]
    pub fn open(from: &Host, to: &Host, address: IpAddr) -> Self {
        let any = if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        let listener = to.enter(|| TcpListener::bind(any)).expect("a listener");
        let server = (address, listener.local_addr().expect("an address").port()).into();
        let near = from.enter(|| TcpStream::connect_timeout(&server, patience()));
        Self { near: near.expect("a connection"), far: listener.accept().expect("a connection").0 }
    }

    /// Sends so many bytes in each direction, and checks that they arrive intact.
    #[track_caller]
    pub fn assert_converses(mut self, bytes: usize) {
        self.assert_carries(bytes);
        Self { near: self.far, far: self.near }.assert_carries(bytes);
    }

    /// Sends so many bytes to the far end, and checks that they arrive intact.
    #[track_caller]
    pub fn assert_carries(&mut self, bytes: usize) {
        let mut sent = vec![0; bytes];
        let mut received = sent.clone();
        fastrand::Rng::with_seed(1).fill(&mut sent);
        self.near.set_write_timeout(Some(patience())).expect("a socket option");
        self.far.set_read_timeout(Some(patience())).expect("a socket option");
        std::thread::scope(|scope| {
            scope.spawn(|| self.near.write_all(&sent).expect("sending"));
            self.far.read_exact(&mut received).expect("receiving");
        });
        assert!(received == sent, "TCP changed the data");
    }
}
