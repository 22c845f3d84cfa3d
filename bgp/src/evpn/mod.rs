//! EVPN routes (RFC 7432 section 7, RFC 9136 section 3.1, RFC 9251 section 9). Each label is a VNI (RFC 8365).

pub(crate) mod communities;
pub(crate) mod ids;
mod interest;
mod pmsi;
mod target;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use derive_more::Display;

use crate::Family;
use crate::nlri::{AnyNlri, Form};
use crate::reader::Decoded;
pub use communities::{DfElection, EvpnCommunity, EvpnWeight, Mobility, NeighborFlags, Units};
pub use interest::Interest;
use ipnet::IpNet;
pub use pmsi::Pmsi;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use target::{Distinguisher, ImportTarget, RouteTarget};

use super::reader::{Malformed, Reader, WRONG_LENGTH, exactly};
use crate::{Esi, Mac, octets};

/// The tag of an auto-discovery route that is about a whole segment.
pub const WHOLE_SEGMENT: u32 = u32::MAX;

const MAC_BITS: u8 = 48;

/// What a route is about. Those that one decision rests on sort together.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, Serialize, JsonSchema,
)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Subject {
    /// Type 1: a PE is on a segment, as a whole or in one MAC-VRF.
    Discovery {
        /// The segment.
        esi: Esi,
    },
    /// Type 2.
    MacIp {
        /// The host's MAC address.
        mac: Mac,
        /// One of the host's IP addresses.
        ip: Option<IpAddr>,
    },
    /// Type 3: a PE wants a MAC-VRF's flooded frames.
    Multicast {
        /// The PE.
        originator: IpAddr,
    },
    /// Type 4: a PE stands for election.
    Segment {
        /// The segment.
        esi: Esi,
        /// The PE.
        originator: IpAddr,
    },
    /// Type 5.
    Prefix {
        /// The prefix.
        #[schemars(with = "String")]
        prefix: IpNet,
    },
    /// Type 6: a PE wants a multicast group.
    SelectiveMulticast(Interest),
    /// Type 7: a host on a segment has joined a multicast group.
    MulticastJoin {
        /// The segment.
        esi: Esi,
        /// The group.
        #[serde(flatten)]
        interest: Interest,
    },
    /// Type 8: a host on a segment has left a multicast group.
    MulticastLeave {
        /// The segment.
        esi: Esi,
        /// The group.
        #[serde(flatten)]
        interest: Interest,
    },
}

/// The fields that tell one route from another.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    Deserialize,
    Serialize,
    JsonSchema,
    Display,
)]
#[display("{subject}")]
pub struct EvpnKey {
    /// What the route advertises.
    #[serde(flatten)]
    pub subject: Subject,
    /// The route's Ethernet tag; zero for type 4, which has none.
    pub tag: u32,
    /// The route distinguisher.
    pub rd: Distinguisher,
}

/// The other fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct EvpnFields {
    /// Of types 2 and 5, the segment.
    pub esi: Esi,
    /// Of type 5, the gateway.
    pub gateway: Option<IpAddr>,
    /// Of types 1, 2 and 5, the label.
    pub vni: u32,
    /// Of type 2, the label for routed packets.
    pub routed_vni: Option<u32>,
    /// Of types 6 to 8, the fields that follow the key, at the end of these bytes.
    pub multicast: [u8; 6],
}

/// One of a peer's paths of an EVPN route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EvpnRoute {
    /// What identifies the route.
    pub key: EvpnKey,
    /// The rest of the NLRI.
    pub fields: EvpnFields,
    /// Zero unless ADD-PATH is in use.
    pub path_id: u32,
}

impl Subject {
    /// The route type.
    pub fn kind(&self) -> u8 {
        match self {
            Self::Discovery { .. } => 1,
            Self::MacIp { .. } => 2,
            Self::Multicast { .. } => 3,
            Self::Segment { .. } => 4,
            Self::Prefix { .. } => 5,
            Self::SelectiveMulticast(_) => 6,
            Self::MulticastJoin { .. } => 7,
            Self::MulticastLeave { .. } => 8,
        }
    }

    /// The tenant's addresses that the route leads to.
    pub fn prefix(&self) -> Option<IpNet> {
        match *self {
            Self::MacIp { ip, .. } => ip.map(IpNet::from),
            Self::Prefix { prefix } => Some(prefix),
            _ => None,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Discovery { esi } => esi.fmt(f),
            Self::MacIp { mac, ip: None } => mac.fmt(f),
            Self::MacIp { mac, ip: Some(ip) } => write!(f, "{mac} {ip}"),
            Self::Multicast { originator } => originator.fmt(f),
            Self::Segment { esi, originator } => write!(f, "{esi} {originator}"),
            Self::Prefix { prefix } => prefix.fmt(f),
            Self::SelectiveMulticast(interest) => interest.fmt(f),
            Self::MulticastJoin { esi, interest } | Self::MulticastLeave { esi, interest } => {
                write!(f, "{esi} {interest}")
            }
        }
    }
}

impl EvpnRoute {
    /// A route without a path identifier.
    pub fn new(key: EvpnKey, fields: EvpnFields) -> Self {
        Self { key, fields, path_id: 0 }
    }

    /// Reads a list. A route of an unknown type is left out (RFC 7606 section 5.4), and so is one
    /// that is malformed within its length, which sets `skipped`.
    pub(super) fn decode_all(
        field: &[u8],
        add_path: bool,
        skipped: &mut Option<Malformed>,
    ) -> Decoded<Vec<Self>> {
        let (mut field, mut all) = (Reader(field), Vec::new());
        while !field.is_empty() {
            let path_id = if add_path { field.u32()? } else { 0 };
            match Self::decode(field.u8()?, Reader(field.short_field()?)) {
                Ok(route) => all.extend(route.map(|route| Self { path_id, ..route })),
                Err(_) => *skipped = Some(Malformed("a malformed EVPN route")),
            }
        }
        Ok(all)
    }

    fn decode(kind: u8, mut body: Reader<'_>) -> Decoded<Option<Self>> {
        if !(1..=8).contains(&kind) {
            return Ok(None);
        }
        let (rd, mut fields) = (Distinguisher(body.array()?), EvpnFields::default());
        let esi = if matches!(kind, 3 | 6) { Esi::default() } else { Esi(body.array()?) };
        let tag = if kind == 4 { 0 } else { body.u32()? };
        let subject = match kind {
            1 => Subject::Discovery { esi },
            2 if body.u8()? != MAC_BITS => return Err(WRONG_LENGTH),
            2 => Subject::MacIp { mac: Mac(body.array()?), ip: sized_address(&mut body)? },
            3 => Subject::Multicast { originator: sized_address(&mut body)?.ok_or(WRONG_LENGTH)? },
            4 => {
                Subject::Segment { esi, originator: sized_address(&mut body)?.ok_or(WRONG_LENGTH)? }
            }
            6 => Subject::SelectiveMulticast(Interest::decode(&mut body)?),
            7 => Subject::MulticastJoin { esi, interest: Interest::decode(&mut body)? },
            8 => Subject::MulticastLeave { esi, interest: Interest::decode(&mut body)? },
            _ => {
                // Two addresses of one family, and a label.
                let (length, size) = (body.u8()?, body.0.len().saturating_sub(3) / 2);
                let prefix =
                    IpNet::new(address(body.bytes(size)?)?, length).map_err(|_| WRONG_LENGTH)?;
                fields.gateway =
                    Some(address(body.bytes(size)?)?).filter(|gateway| !gateway.is_unspecified());
                Subject::Prefix { prefix: prefix.trunc() }
            }
        };
        if matches!(kind, 2 | 5) {
            fields.esi = esi;
        }
        if matches!(kind, 1 | 2 | 5) {
            fields.vni = body.u24()?;
        }
        if kind == 2 && !body.is_empty() {
            fields.routed_vni = Some(body.u24()?);
        }
        // Those fields are no part of the key, and some speakers withdraw a route without them.
        if kind >= 6 && !body.is_empty() {
            let at = interest::fields_at(kind);
            fields.multicast[at..].copy_from_slice(body.bytes(6 - at)?);
        }
        exactly::<0>(body.0)?;
        Ok(Some(Self::new(EvpnKey { subject, tag, rd }, fields)))
    }
}

impl AnyNlri for EvpnRoute {
    const LONGEST: usize = 85;

    fn family(&self) -> Family {
        Family::Evpn
    }

    fn encode(&self, form: Form, out: &mut Vec<u8>) {
        let Self { key: EvpnKey { subject, tag, rd }, fields, path_id } = *self;
        if form.add_path {
            out.put_u32(path_id);
        }
        let start = out.len();
        out.put_slice(&[subject.kind(), 0]);
        out.put_slice(&rd.0);
        match subject {
            Subject::Discovery { esi }
            | Subject::Segment { esi, .. }
            | Subject::MulticastJoin { esi, .. }
            | Subject::MulticastLeave { esi, .. } => out.put_slice(&esi.0),
            Subject::MacIp { .. } | Subject::Prefix { .. } => out.put_slice(&fields.esi.0),
            Subject::Multicast { .. } | Subject::SelectiveMulticast(_) => {}
        }
        if !matches!(subject, Subject::Segment { .. }) {
            out.put_u32(tag);
        }
        let sized = |address: Option<IpAddr>| {
            let bytes = address.map(octets).unwrap_or_default();
            [vec![8 * bytes.len() as u8], bytes].concat()
        };
        match subject {
            Subject::Discovery { .. } => {}
            Subject::MacIp { mac, ip } => {
                out.extend([&[MAC_BITS], &mac.0[..], &sized(ip)].concat())
            }
            Subject::Multicast { originator } | Subject::Segment { originator, .. } => {
                out.extend(sized(Some(originator)))
            }
            Subject::Prefix { prefix } => {
                let own = octets(prefix.addr());
                let gateway = fields.gateway.map_or(vec![0; own.len()], octets);
                out.extend([vec![prefix.prefix_len()], own, gateway].concat());
            }
            Subject::SelectiveMulticast(it)
            | Subject::MulticastJoin { interest: it, .. }
            | Subject::MulticastLeave { interest: it, .. } => {
                out.extend([it.source, it.group, Some(it.originator)].map(sized).concat());
                out.put_slice(&fields.multicast[interest::fields_at(subject.kind())..]);
            }
        }
        if matches!(subject.kind(), 1 | 2 | 5) {
            for vni in [fields.vni].into_iter().chain(fields.routed_vni) {
                out.put_uint(vni.into(), 3);
            }
        }
        out[start + 1] = (out.len() - start - 2) as u8;
    }
}

fn address(bytes: &[u8]) -> Decoded<IpAddr> {
    let ipv4 = exactly::<4>(bytes).map(|bytes| Ipv4Addr::from(bytes).into());
    ipv4.or_else(|_| exactly::<16>(bytes).map(|bytes| Ipv6Addr::from(bytes).into()))
}

/// An address that follows its length in bits, which may be zero.
fn sized_address(body: &mut Reader<'_>) -> Decoded<Option<IpAddr>> {
    match body.u8()? {
        0 => Ok(None),
        bits @ (32 | 128) => address(body.bytes((bits / 8).into())?).map(Some),
        _ => Err(WRONG_LENGTH),
    }
}
