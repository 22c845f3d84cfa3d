//! The Next Hop Dependent Characteristics attribute (draft-ietf-idr-entropy-label-14), with NNHN
//! (draft-wang-idr-next-next-hop-nodes-02) and AMetric (draft-ssangli-idr-bgp-generic-metric-00).

use std::net::IpAddr;

use bytes::BufMut;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::family::put_family;
use crate::reader::{Decoded, Malformed, Reader, exactly, list};
use crate::{Asn, Family, NextHop, RouterId, keywords};

const ELC: u16 = 1;
const NNHN: u16 = 2;
const BGPID: u16 = 3;
const AMETRIC: u16 = 5;

/// The draft has no figure that places AMetric's flags; these are assumed.
const DISCONTINUOUS: u8 = 0x80;
const NORMALIZED: u8 = 0x40;

keywords! {
    /// A kind of characteristic.
    pub enum Characteristic {
        /// ELCv3.
        Elc = "elc",
        /// Next-next-hop nodes.
        Nnhn = "nnhn",
        /// Accumulated metrics.
        Ametric = "ametric",
        /// Any characteristic that Weir does not know.
        Other = "other",
    }
}

impl Characteristic {
    /// Every kind.
    pub const ALL: [Self; 4] = [Self::Elc, Self::Nnhn, Self::Ametric, Self::Other];
}

/// What a next hop can do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema)]
pub struct Nhc {
    /// The family and next hop that it came for, until they have been checked.
    #[serde(skip)]
    pub subject: Option<(Family, IpAddr)>,
    /// Whether the next hop takes entropy labels.
    pub entropy_labels: bool,
    /// Where the next hop sends the traffic.
    pub next_next_hops: Option<NextNextHops>,
    /// Whose link-local address the next hop is.
    pub speaker: Option<(RouterId, Option<Asn>)>,
    /// The distance from the next hop to the prefix, once for each type.
    pub metrics: Vec<Metric>,
    /// The codes and values that Weir does not know.
    pub others: Vec<(u16, Vec<u8>)>,
}

/// NNHN.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema)]
pub struct NextNextHops {
    /// The next hop's identifier.
    pub sender: RouterId,
    /// The BGP identifiers of the next hop's own next hops, ascending.
    pub nodes: Vec<RouterId>,
}

/// AMetric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema)]
pub struct Metric {
    /// The IGP metric type: 0 for cost, 1 for delay, and so on.
    #[serde(rename = "type")]
    pub kind: u8,
    /// The sum so far.
    pub value: u64,
    /// Whether a router on the way did not add to it.
    pub discontinuous: bool,
    /// Whether a router on the way added a converted value.
    pub normalized: bool,
}

impl Nhc {
    /// A malformed characteristic is left out. An error in the framing costs the attribute.
    pub(super) fn decode(value: &[u8], skipped: &mut Option<Malformed>) -> Decoded<Self> {
        let mut value = Reader(value);
        let family = value.family()?.ok_or(Malformed("unknown family"))?;
        let next_hop = NextHop::decode_any(value.short_field()?)?;
        let mut nhc = Self { subject: Some((family, next_hop.address)), ..Self::default() };
        let mut has_seen_nnhn = false;
        while !value.is_empty() {
            let (code, body) = (value.u16()?, value.long_field()?);
            let is_repeat = code == NNHN && std::mem::replace(&mut has_seen_nnhn, true);
            let outcome =
                if is_repeat { Err(Malformed("a second NNHN")) } else { nhc.read(code, body) };
            *skipped = skipped.or(outcome.err());
        }
        Ok(nhc)
    }

    fn read(&mut self, code: u16, body: &[u8]) -> Decoded<()> {
        let mut fields = Reader(body);
        match code {
            ELC => self.entropy_labels = exactly::<0>(body).and(Ok(true))?,
            NNHN => {
                let sender = fields.array()?.into();
                let mut nodes: Vec<_> = list::<4>(fields.0)?.map(RouterId::from).collect();
                nodes.sort_unstable();
                nodes.dedup();
                self.next_next_hops = Some(NextNextHops { sender, nodes });
            }
            BGPID => {
                let id = fields.array()?.into();
                // FRR sends the identifier alone.
                let asn = (!fields.is_empty()).then(|| exactly(fields.0)).transpose()?;
                self.speaker.get_or_insert((id, asn.map(u32::from_be_bytes).map(Asn)));
            }
            AMETRIC => {
                let [kind, flags, value @ ..] = exactly::<10>(body)?;
                if self.metrics.iter().all(|known| known.kind != kind) {
                    self.metrics.push(Metric {
                        kind,
                        value: u64::from_be_bytes(value),
                        discontinuous: flags & DISCONTINUOUS != 0,
                        normalized: flags & NORMALIZED != 0,
                    });
                }
            }
            _ => self.others.push((code, body.into())),
        }
        Ok(())
    }

    pub(super) fn encode(&self, family: Family, next_hop: NextHop, out: &mut Vec<u8>) {
        let mut all = self.others.clone();
        all.extend(self.entropy_labels.then(|| (ELC, Vec::new())));
        all.extend(self.next_next_hops.iter().map(|NextNextHops { sender, nodes }| {
            (NNHN, [sender].into_iter().chain(nodes).flat_map(RouterId::octets).collect())
        }));
        all.extend(self.speaker.map(|(id, asn)| {
            let asn = asn.into_iter().flat_map(|asn| asn.0.to_be_bytes());
            (BGPID, id.octets().into_iter().chain(asn).collect())
        }));
        all.extend(self.metrics.iter().map(|metric| {
            let flags = u8::from(metric.discontinuous) * DISCONTINUOUS
                + u8::from(metric.normalized) * NORMALIZED;
            (AMETRIC, [&[metric.kind, flags][..], &metric.value.to_be_bytes()].concat())
        }));
        all.sort_by_key(|(code, _)| *code);
        all.dedup();
        put_family(out, family);
        next_hop.encode(out);
        for (code, body) in all {
            out.put_u16(code);
            out.put_u16(body.len() as u16);
            out.put_slice(&body);
        }
    }

    /// Keeps the kinds that are listed and suit the family. `None` if nothing is left to say.
    pub fn filtered(mut self, kinds: &[Characteristic], family: Family) -> Option<Box<Self>> {
        let bars = |kind| !kinds.contains(&kind);
        self.entropy_labels &= family.is_labeled() && !bars(Characteristic::Elc);
        self.next_next_hops.take_if(|_| bars(Characteristic::Nnhn));
        self.metrics.retain(|_| !bars(Characteristic::Ametric));
        self.others.retain(|_| !bars(Characteristic::Other));
        let is_empty =
            self == Self { speaker: self.speaker, subject: self.subject, ..Self::default() };
        (!is_empty).then(|| Box::new(Self { subject: None, ..self }))
    }

    pub(super) fn heap_size(&self) -> usize {
        size_of::<Self>()
            + self.next_next_hops.as_ref().map_or(0, |nnhn| size_of_val(&nnhn.nodes[..]))
            + size_of_val(&self.metrics[..])
            + self.others.iter().map(|(_, body)| 32 + body.len()).sum::<usize>()
    }
}
