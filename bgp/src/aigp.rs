//! The AIGP attribute (RFC 7311 section 3).

use bytes::BufMut;
use thin_vec::ThinVec;

use crate::reader::{Decoded, Malformed, Reader, WRONG_LENGTH, exactly};

const AIGP_TLV: u8 = 1;

/// The accumulated IGP metric (RFC 7311).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Aigp {
    /// The value of the first AIGP TLV.
    pub metric: Option<u64>,
    /// The other TLVs, which are passed on as they came.
    pub others: ThinVec<u8>,
}

impl Aigp {
    pub(super) fn decode(value: &[u8]) -> Decoded<Self> {
        let mut value = Reader(value);
        let mut aigp = Self::default();
        while !value.is_empty() {
            // The length counts the type and itself.
            let (kind, length) = (value.u8()?, value.u16()?);
            let body = value.bytes(length.checked_sub(3).ok_or(WRONG_LENGTH)?.into())?;
            if kind == AIGP_TLV && aigp.metric.is_none() {
                aigp.metric = Some(u64::from_be_bytes(exactly(body)?));
            } else {
                aigp.others.extend([kind].iter().chain(&length.to_be_bytes()).chain(body).copied());
            }
        }
        if aigp.metric == Some(u64::MAX) { Err(Malformed("metric cannot grow")) } else { Ok(aigp) }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        if let Some(metric) = self.metric {
            out.put_slice(&[AIGP_TLV, 0, 11]);
            out.put_u64(metric);
        }
        out.put_slice(&self.others);
    }
}
