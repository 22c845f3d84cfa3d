//! The BGP codec: bytes to messages and back, with no sockets and no state.
//!
//! Decoding never panics and allocates no more than a small multiple of its input. An error that
//! must end the session is returned as the [`Notification`] to send. Lesser errors in an UPDATE
//! are handled as RFC 7606 says and listed in [`Update::faults`].

mod aigp;
mod as_path;
mod attributes;
mod community;
mod encode;
mod evpn;
mod link_bandwidth;
mod mnh;
mod nhc;
mod nlri;
mod notification;
mod open;
mod path_record;
mod reader;
mod table;
#[cfg(test)]
mod tests;
mod update;

pub use aigp::Aigp;
pub use as_path::{AsPath, Segment, SegmentKind};
pub use attributes::{Aggregator, Attributes, Origin, UnknownAttribute};
use bytes::{BufMut, Bytes, BytesMut};
pub use community::{AnyCommunity, Community, ExtendedCommunity, LargeCommunity, WideCommunity};
pub use encode::{
    TooLarge, encode_announcements, encode_end_of_rib, encode_evpn_announcements,
    encode_evpn_withdrawals, encode_withdrawals,
};
pub use evpn::{
    DfElection, Distinguisher, EvpnCommunity, EvpnFields, EvpnKey, EvpnRoute, EvpnWeight, Mobility,
    Pmsi, RouteTarget, Subject, Units, WHOLE_SEGMENT,
};
pub use link_bandwidth::{LinkBandwidthForm, MAX_PATH_BANDWIDTH, Transitivity};
pub use mnh::{
    Advertiser, Leg, LegAction, LegMetric, Legs, Mnh, MnhForm, MnhHeader, Proximity, Support,
};
pub use nhc::{Characteristic, Metric, NextNextHops, Nhc};
pub use nlri::{NextHop, Nlri};
pub use notification::{Cease, Notification};
pub use open::{Capabilities, GracefulRestart, Open};
use reader::Reader;
pub use update::{Fault, Outcome, Update};

use crate::net::{Families, Family};

const MARKER: [u8; 16] = [0xff; 16];
const HEADER: usize = 19;
const PLAIN_LIMIT: usize = 4096;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// How a peer is related to this router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Relation {
    /// In another AS.
    #[default]
    External,
    /// In another member AS of the same confederation (RFC 5065).
    Confederation,
    /// In the same AS.
    Internal,
}

/// What a session has agreed on, as far as it changes the bytes in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialect {
    /// How the peer is related.
    pub relation: Relation,
    /// The families in use. Routes of others are ignored.
    pub families: Families,
    /// AS numbers have four bytes (RFC 6793).
    pub four_byte_as: bool,
    /// The families whose routes have a path identifier (RFC 7911).
    pub add_path: Families,
    /// IPv4 routes may have IPv6 next hops (RFC 8950).
    pub extended_next_hop: bool,
    /// Messages may be up to 65,535 bytes long (RFC 8654).
    pub extended_messages: bool,
    /// The AIGP attribute is in use (RFC 7311).
    pub aigp: bool,
    /// Link bandwidth is an integer where the standard has a float.
    pub integer_bandwidth: bool,
    /// How MultiNexthop is carried, if it is.
    pub mnh: Option<MnhForm>,
    /// The type code of NEXTHOP_PATH_RECORD, if that is known.
    pub path_record: Option<u8>,
}

impl Dialect {
    /// The family that a prefix is sent in: the labelled one wherever that is in use.
    pub fn family_for(&self, prefix: ipnet::IpNet) -> Family {
        Family::of(prefix, self.families.contains(Family::of(prefix, true)))
    }

    fn limit(&self) -> usize {
        if self.extended_messages { u16::MAX.into() } else { PLAIN_LIMIT }
    }
}

/// A decoded message.
#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    /// The first message on a connection.
    Open(Open),
    /// Routes.
    Update(Box<Update>),
    /// The last message on a connection.
    Notification(Notification),
    /// A sign of life.
    Keepalive,
    /// A request to send a family again (RFC 2918), or `None` for one to be ignored.
    RouteRefresh(Option<Family>),
}

impl Message {
    /// Takes the next message off `input`, if all of it has arrived.
    pub fn take(input: &mut BytesMut, dialect: &Dialect) -> Result<Option<Self>, Notification> {
        let Some(&[ref marker @ .., high, low, kind]) = input.first_chunk::<HEADER>() else {
            return Ok(None);
        };
        if *marker != MARKER {
            return Err(Notification::NOT_SYNCHRONIZED);
        }
        let length = usize::from(u16::from_be_bytes([high, low]));
        let allowed = match kind {
            OPEN => 29..=PLAIN_LIMIT,
            UPDATE => 23..=dialect.limit(),
            NOTIFICATION => 21..=dialect.limit(),
            KEEPALIVE => HEADER..=HEADER,
            ROUTE_REFRESH => 23..=dialect.limit(),
            _ => return Err(Notification::BAD_TYPE.with(&[kind])),
        };
        if !allowed.contains(&length) {
            return Err(Notification::BAD_LENGTH.with(&[high, low]));
        }
        let Some(body) = input.get(HEADER..length) else { return Ok(None) };
        let message = match kind {
            OPEN => Self::Open(Open::decode(body)?),
            UPDATE => Self::Update(Box::new(Update::decode(body, dialect)?)),
            NOTIFICATION => Self::Notification(Notification::decode(body)),
            KEEPALIVE => Self::Keepalive,
            _ => Self::RouteRefresh(match *body {
                // Other subtypes belong to enhanced route refresh, which is not offered.
                [high, low, 0, safi, ..] => family_of(u16::from_be_bytes([high, low]), safi),
                _ => None,
            }),
        };
        bytes::Buf::advance(input, length);
        Ok(Some(message))
    }
}

/// A KEEPALIVE message.
pub fn keepalive() -> Bytes {
    message(KEEPALIVE, |_| {})
}

/// A ROUTE-REFRESH message.
pub fn route_refresh(family: Family) -> Bytes {
    let (afi, safi) = codes_of(family);
    message(ROUTE_REFRESH, |body| {
        body.put_u16(afi);
        body.put_u16(safi.into());
    })
}

fn message(kind: u8, body: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut out = Vec::new();
    put_message(&mut out, kind, body);
    out.into()
}

fn put_message(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_slice(&MARKER);
    out.put_slice(&[0, 0, kind]);
    body(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}

/// A family's AFI and SAFI.
fn codes_of(family: Family) -> (u16, u8) {
    match family {
        Family::Ipv4Unicast => (1, 1),
        Family::Ipv6Unicast => (2, 1),
        Family::Ipv4Labeled => (1, 4),
        Family::Ipv6Labeled => (2, 4),
        Family::Evpn => (25, 70),
    }
}

fn family_of(afi: u16, safi: u8) -> Option<Family> {
    Family::ALL.into_iter().find(|&family| codes_of(family) == (afi, safi))
}

/// Writes an AFI and a SAFI.
fn put_family(out: &mut Vec<u8>, family: Family) {
    let (afi, safi) = codes_of(family);
    out.put_u16(afi);
    out.put_u8(safi);
}

impl Reader<'_> {
    /// Reads an AFI and a SAFI, which may be of an unknown family.
    fn family(&mut self) -> Result<Option<Family>, reader::Malformed> {
        Ok(family_of(self.u16()?, self.u8()?))
    }
}
