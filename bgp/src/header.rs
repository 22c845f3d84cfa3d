//! The header of every message, and the messages that are little more.

use bytes::{BufMut, Bytes};

use crate::Family;
use crate::family::codes_of;

pub(crate) const MARKER: [u8; 16] = [0xff; 16];
pub(crate) const HEADER: usize = 19;

pub(crate) const OPEN: u8 = 1;
pub(crate) const UPDATE: u8 = 2;
pub(crate) const NOTIFICATION: u8 = 3;
pub(crate) const KEEPALIVE: u8 = 4;
pub(crate) const ROUTE_REFRESH: u8 = 5;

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

pub(crate) fn message(kind: u8, body: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut out = Vec::new();
    put_message(&mut out, kind, body);
    out.into()
}

pub(crate) fn put_message(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_slice(&MARKER);
    out.put_slice(&[0, 0, kind]);
    body(out);
    let length = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&length.to_be_bytes());
}
