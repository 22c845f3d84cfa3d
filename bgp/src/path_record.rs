//! NEXTHOP_PATH_RECORD (draft-hares-idr-nexthop-path-record-00): each next hop that a route has had.
//!
//! The draft assigns no segment types. These, one address to a segment, and a length that counts
//! the whole segment are assumed.

use std::net::IpAddr;

use bytes::BufMut;
use thin_vec::ThinVec;

use crate::octets;
use crate::reader::{Decoded, Malformed, Reader, WRONG_LENGTH, exactly};

const IPV4: u8 = 1;
const IPV6: u8 = 2;
/// The type, the length and a reserved byte.
const HEADER: u16 = 4;

pub fn decode(value: &[u8]) -> Decoded<ThinVec<IpAddr>> {
    let (mut value, mut record) = (Reader(value), ThinVec::new());
    while !value.is_empty() || record.is_empty() {
        let (kind, length, _reserved) = (value.u8()?, value.u16()?, value.u8()?);
        let address = value.bytes(length.checked_sub(HEADER).ok_or(WRONG_LENGTH)?.into())?;
        record.push(match kind {
            IPV4 => exactly::<4>(address)?.into(),
            IPV6 => exactly::<16>(address)?.into(),
            _ => return Err(Malformed("unknown segment type")),
        });
    }
    Ok(record)
}

pub fn encode(record: &[IpAddr], out: &mut Vec<u8>) -> Option<()> {
    for &address in record {
        let bytes = octets(address);
        out.put_u8(if address.is_ipv4() { IPV4 } else { IPV6 });
        out.put_u16(HEADER + bytes.len() as u16);
        out.put_u8(0);
        out.put_slice(&bytes);
    }
    (!record.is_empty()).then_some(())
}
