//! The messages of RFC 7854 section 4.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::{BufMut, BytesMut};
use weir_routing::session::{CloseReason, Session};

const VERSION: u8 = 3;
const ROUTE_MONITORING: u8 = 0;
const STATISTICS: u8 = 1;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const INITIATION: u8 = 4;
const TERMINATION: u8 = 5;

const IPV6: u8 = 0x80;
const POST_POLICY: u8 = 0x40;

/// The messages that a collector has yet to read.
#[derive(Default)]
pub struct Messages(pub BytesMut);

impl Messages {
    fn put(&mut self, kind: u8, body: impl FnOnce(&mut BytesMut)) {
        let start = self.0.len();
        self.0.put_slice(&[VERSION, 0, 0, 0, 0, kind]);
        body(&mut self.0);
        let length = (self.0.len() - start) as u32;
        self.0[start + 1..][..4].copy_from_slice(&length.to_be_bytes());
    }

    /// A message with the per-peer header. Without a time it says that none is known.
    fn put_about(
        &mut self,
        kind: u8,
        session: &Session,
        time: Option<SystemTime>,
        body: impl FnOnce(&mut BytesMut),
    ) {
        let time = time.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        self.put(kind, |out| {
            // Neighbours on different links can have one link-local address. The link tells them
            // apart, as the distinguisher of a local instance.
            out.put_u8(if session.ends.scope.is_some() { 2 } else { 0 });
            out.put_u8(POST_POLICY | if session.ends.remote.is_ipv6() { IPV6 } else { 0 });
            out.put_u64(session.ends.scope.map_or(0, |link| link.0.into()));
            put_address(out, session.ends.remote);
            out.put_u32(session.agreement.peer.asn.0);
            out.put_slice(&session.agreement.peer.id.octets());
            out.put_u32(time.as_secs() as u32);
            out.put_u32(time.subsec_micros());
            body(out);
        });
    }

    pub fn initiation(&mut self, name: &str) {
        self.put(INITIATION, |out| {
            put_item(out, 1, concat!("Weir ", env!("CARGO_PKG_VERSION")).as_bytes());
            put_item(out, 2, name.as_bytes());
        });
    }

    /// Says that the operator has ended the session with the collector.
    pub fn termination(&mut self) {
        self.put(TERMINATION, |out| put_item(out, 1, &[0, 0]));
    }

    pub fn peer_up(&mut self, session: &Session, time: Option<SystemTime>) {
        self.put_about(PEER_UP, session, time, |out| {
            put_address(out, session.ends.local);
            session.ports.iter().for_each(|&port| out.put_u16(port));
            session.opens.iter().for_each(|open| out.put_slice(open));
        });
    }

    pub fn peer_down(&mut self, session: &Session, reason: &CloseReason) {
        let (reason, data) = match reason {
            CloseReason::Ours(Some(notification)) => (1, notification.encode()),
            // No event of the state machine is named.
            CloseReason::Ours(None) => (2, [0, 0].as_slice().into()),
            CloseReason::Theirs(notification) => (3, notification.encode()),
            CloseReason::Lost => (4, Default::default()),
        };
        self.put_about(PEER_DOWN, session, Some(SystemTime::now()), |out| {
            out.put_u8(reason);
            out.put_slice(&data);
        });
    }

    /// One message for each of some whole UPDATEs.
    pub fn routes(&mut self, session: &Session, time: Option<SystemTime>, mut updates: &[u8]) {
        while let Some(&[high, low]) = updates.get(16..18)
            && let Some(update) = updates.split_off(..usize::from(u16::from_be_bytes([high, low])))
        {
            self.put_about(ROUTE_MONITORING, session, time, |out| out.put_slice(update));
        }
    }

    pub fn statistics(&mut self, session: &Session, refused: u64, paths: u32) {
        self.put_about(STATISTICS, session, Some(SystemTime::now()), |out| {
            out.put_u32(2);
            // The first is a counter of 32 bits, which wraps.
            put_item(out, 0, &(refused as u32).to_be_bytes());
            put_item(out, 7, &u64::from(paths).to_be_bytes());
        });
    }
}

fn put_address(out: &mut BytesMut, address: IpAddr) {
    out.put_u128(match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    });
}

fn put_item(out: &mut BytesMut, kind: u16, value: &[u8]) {
    out.put_u16(kind);
    out.put_u16(value.len() as u16);
    out.put_slice(value);
}
