//! The MultiNexthop attribute (draft-ietf-idr-multinexthop-attribute-01).
//!
//! A session reads only the header. The rest is kept as it came, so that it can be passed on
//! unchanged, and is read on import, where it is known what this router can do.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv6Addr};

use bytes::BufMut;
pub use decode::{Legs, Support};

use weir_common::wrapper::{ENTROPY_INDICATOR, MAX_LABELS};

use super::NextHop;
use super::reader::{Malformed, Reader};
use crate::{Bandwidth, Bounded, Label, RouterId, is_host_address, keywords, octets, section};

const VERSION: u8 = 0xc0;
const MANDATORY: u8 = 0x01;
const CUMULATIVE: u8 = 0x02;
const FROM_EGRESS: u8 = 0x04;

const PRIMARY: u8 = 1;
const REPAIR: u8 = 2;

/// The type and sub-type of a forwarding argument.
type Kind = (u16, u8);
const ENDPOINT_IPV4: Kind = (1, 1);
const ENDPOINT_IPV6: Kind = (1, 2);
const ENDPOINT_LABEL: Kind = (1, 3);
const ENDPOINT_RD: Kind = (1, 4);
const ENDPOINT_RT: Kind = (1, 5);
const PROXIMITY: Kind = (2, 1);
const COLOR: Kind = (2, 2);
const FACTOR: Kind = (2, 3);
const LABELS: Kind = (ENCAPSULATION, 1);
const SR_INDEX: Kind = (ENCAPSULATION, 2);
const SRV6: Kind = (ENCAPSULATION, 3);
const DSCP: Kind = (ENCAPSULATION, 4);
const BANDWIDTH: Kind = (4, 1);
const METRIC: Kind = (4, 2);
/// The one type whose sub-types have two bytes of length.
const ENCAPSULATION: u16 = 3;

const SINGLE_HOP: u16 = 0x8000;
const MULTIHOP: u16 = 0x4000;
const TAKES_ENTROPY: u16 = 0x8000;

keywords! {
    /// The revision of the draft whose header a session uses. Both say version 0.
    pub enum MnhHeader {
        /// It holds the next hop.
        Draft01 = "draft-01",
        /// It holds a router ID.
        Draft05 = "draft-05",
    }
}

/// How a session carries the attribute. Whether it is enabled is for import and export to say, so
/// that changing that resets no session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MnhForm {
    /// The attribute's type code, which IANA has not assigned.
    pub code: u8,
    /// The header.
    pub header: MnhHeader,
}

/// Whom the header names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Advertiser {
    /// The next hop that the attribute was made for.
    NextHop(IpAddr),
    /// The router that made it.
    Router(RouterId),
    /// Nobody yet: this router made it.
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
    pub(super) fn decode(value: &[u8], header: MnhHeader) -> Result<Self, Malformed> {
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

keywords! {
    /// What a leg does with a packet, in the order of the draft's codes.
    pub enum LegAction {
        /// Send it on as the route says, below any labels of the leg.
        Forward = "forward",
        /// Remove this router's label, and not add the route's.
        PopAndForward = "pop-and-forward",
        /// Replace this router's label with the leg's.
        Swap = "swap",
        /// Add the leg's labels above the route's.
        Push = "push",
        /// Remove this router's label, and look up what it covered.
        PopAndLookup = "pop-and-lookup",
        /// Send a copy on each such leg.
        Replicate = "replicate",
    }
}

keywords! {
    /// How far away a leg's endpoint may be.
    pub enum Proximity {
        /// On a connected subnet.
        Direct = "direct",
        /// Anywhere.
        Multihop = "multihop",
    }
}

section! {
    /// One forwarding instruction.
    #[derive(Eq, Hash, schemars::JsonSchema)]
    #[schemars(rename = "Instruction")]
    pub struct Leg {
        /// Where packets go.
        endpoint: Option<IpAddr> = None,
        /// What is done with them.
        action: LegAction = LegAction::Forward,
        /// Whether it is used only when no primary leg can be.
        repair: bool = false,
        /// Of the usable legs, those with the lowest carry the traffic.
        preference: u16 = 0,
        /// Its weight among those.
        factor: Option<u16> = None,
        /// Its weight where factors are missing.
        bandwidth: Option<Bandwidth> = None,
        /// By default direct on an external session, and multihop on others.
        proximity: Option<Proximity> = None,
        /// The colour of the routes and tunnels that may lead to the endpoint.
        color: Option<u32> = None,
        /// The labels to push, outermost first.
        labels: Vec<Label> = Vec::new(),
        /// Whether an entropy label may follow them.
        entropy_label: bool = false,
        /// An index into the SRGB, whose label goes above those.
        sr_index: Option<u32> = None,
        /// The SRv6 SID to encapsulate to.
        sid: Option<Ipv6Addr> = None,
        /// The DSCP to set.
        dscp: Option<Bounded<0, 63>> = None,
        /// The distance from the endpoint to the prefix.
        metrics: Vec<LegMetric> = Vec::new(),
        /// The arguments that ask to be accumulated and that have no rule for it.
        #[serde(skip)]
        unaccumulated: Vec<Kind> = Vec::new(),
    }
}

section! {
    /// An accumulated metric.
    #[derive(Copy, Eq, Hash, schemars::JsonSchema)]
    pub struct LegMetric {
        /// 0 for IGP cost, 1 for delay.
        #[serde(rename = "type")]
        kind: u8 = 0,
        /// The sum so far.
        value: u32 = 0,
        /// The C bit: whether each router that makes itself the next hop adds to it.
        cumulative: bool = true,
        /// The E bit: whether the sum began at the route's origin.
        from_egress: bool = false,
    }
}

impl Leg {
    /// Why it cannot be carried out on any route, if so.
    pub fn conflict(&self) -> Option<&'static str> {
        let depth = self.labels.len() + usize::from(self.sr_index.is_some());
        if self.endpoint.is_none() && self.action != LegAction::PopAndLookup {
            Some("a leg has no endpoint")
        } else if self.endpoint.is_some_and(|address| !is_host_address(address)) {
            Some("a leg's endpoint is not a host address")
        } else if depth == 0 && matches!(self.action, LegAction::Swap | LegAction::Push) {
            Some("a leg that swaps or pushes has no label")
        } else if self.labels.iter().any(|label| label.get() == ENTROPY_INDICATOR) {
            Some("a leg has label 7, which only an entropy label may follow")
        } else if depth >= MAX_LABELS {
            Some("a leg has more than 7 labels")
        } else if depth > 0 && self.sid.is_some() {
            Some("a leg has both labels and a SID")
        } else {
            None
        }
    }
}
