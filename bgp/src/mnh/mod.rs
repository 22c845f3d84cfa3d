//! The MultiNexthop attribute (draft-ietf-idr-multinexthop-attribute-01).
//!
//! A session reads only the header. The rest is kept as it came, so that it can be passed on
//! unchanged, and is read on import, where it is known what this router can do.

mod codes;
mod decode;
mod encode;
mod leg;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use bytes::BufMut;
use codes::MANDATORY;

use crate::MnhHeader;
use crate::reader::Decoded;
pub use decode::{Legs, Support};
pub use leg::{Leg, LegAction, LegMetric, Proximity};

use super::NextHop;
use super::reader::{Malformed, Reader};
use crate::{RouterId, octets};

const VERSION: u8 = 0xc0;
/// Whom the header names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Advertiser {
    /// The next hop that the attribute was made for.
    NextHop(IpAddr),
    /// The router that made the attribute.
    Router(RouterId),
    /// Nobody yet: this router made the attribute.
    Local,
    /// The header is cut short.
    Garbled,
}

/// The attribute.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Mnh {
    /// Whether the route is unusable if the attribute is invalid.
    pub is_mandatory: bool,
    /// Whom the header names.
    pub advertiser: Advertiser,
    tlvs: Vec<u8>,
}

impl Mnh {
    /// An attribute of this router's making. A receiver that cannot read it falls back on the next
    /// hop, unless a leg does more than forward.
    pub fn new(legs: &[Leg]) -> Self {
        let is_special = |leg: &Leg| {
            let encapsulates =
                !leg.labels.is_empty() || leg.sr_index.is_some() || leg.sid.is_some();
            encapsulates || leg.action != LegAction::Forward || leg.color.is_some()
        };
        let tlvs = encode::tlvs(legs);
        Self { is_mandatory: legs.iter().any(is_special), advertiser: Advertiser::Local, tlvs }
    }

    /// The legs, or why the attribute is invalid. A leg that `admit` refuses is one too many.
    pub fn legs(
        &self,
        support: Support,
        admit: &mut dyn FnMut(&Leg) -> bool,
    ) -> Result<Legs, &'static str> {
        if self.advertiser == Advertiser::Garbled {
            return Err("the header is malformed");
        }
        decode::legs(&self.tlvs, support, admit).map_err(|Malformed(problem)| problem)
    }

    pub(super) fn decode(value: &[u8], header: MnhHeader) -> Decoded<Self> {
        let mut value = Reader(value);
        let flags = value.u8()?;
        if flags & VERSION != 0 {
            return Err(Malformed("unknown version"));
        }
        let advertiser = match header {
            MnhHeader::Draft01 => (value.short_field().and_then(NextHop::decode_any))
                .map(|next_hop| Advertiser::NextHop(next_hop.address)),
            MnhHeader::Draft05 => value.array().map(|id| Advertiser::Router(id.into())),
        };
        let advertiser = advertiser.unwrap_or(Advertiser::Garbled);
        Ok(Self { is_mandatory: flags & MANDATORY != 0, advertiser, tlvs: value.0.into() })
    }

    pub(super) fn encode(&self, header: MnhHeader, next_hop: IpAddr, out: &mut Vec<u8>) {
        out.put_u8(if self.is_mandatory { MANDATORY } else { 0 });
        match (header, self.advertiser) {
            (MnhHeader::Draft01, _) => {
                let address = octets(next_hop);
                out.put_u8(address.len() as u8);
                out.put_slice(&address);
            }
            (MnhHeader::Draft05, Advertiser::Router(id)) => out.put_slice(&id.octets()),
            (MnhHeader::Draft05, _) => out.put_u32(0),
        }
        out.put_slice(&self.tlvs);
    }

    /// With the legs that are read from it, which are several times as large.
    pub(super) fn heap_size(&self) -> usize {
        size_of::<Self>() + 16 * self.tlvs.len()
    }
}
