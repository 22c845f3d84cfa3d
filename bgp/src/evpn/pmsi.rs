//! The attribute by which a PE asks for flooded frames.

use bytes::BufMut;
use thin_vec::ThinVec;

use crate::reader::{Decoded, Reader};
use crate::{Vtep, octets};

/// The PMSI tunnel attribute (RFC 6514 section 5).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pmsi {
    flags: u8,
    kind: u8,
    vni: u32,
    identifier: ThinVec<u8>,
}

impl Pmsi {
    const INGRESS_REPLICATION: u8 = 6;

    /// Asks for a copy of each flooded frame.
    pub fn replicating(vtep: Vtep, vni: u32) -> Self {
        Self { flags: 0, kind: Self::INGRESS_REPLICATION, vni, identifier: octets(vtep).into() }
    }

    /// Where such a copy goes, and with which VNI.
    pub fn replica(&self) -> Option<(Vtep, u32)> {
        let vtep = super::address(&self.identifier)
            .ok()
            .filter(|_| self.kind == Self::INGRESS_REPLICATION)?;
        Some((vtep.to_canonical(), self.vni))
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.identifier.len()
    }

    pub(crate) fn decode(value: &[u8]) -> Decoded<Self> {
        let mut value = Reader(value);
        Ok(Self {
            flags: value.u8()?,
            kind: value.u8()?,
            vni: value.u24()?,
            identifier: value.0.into(),
        })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&[self.flags, self.kind]);
        out.put_uint(self.vni.into(), 3);
        out.put_slice(&self.identifier);
    }
}
