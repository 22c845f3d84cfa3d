//! Reading the legs, with the draft's error handling (section 4).
//!
//! The attribute holds TLVs, each with one NFI, which holds FIs (the legs), which hold FAs (their
//! arguments). An invalid part is skipped if its M bit is clear, and otherwise makes the part
//! around it invalid. So does one whose end cannot be found.

use std::net::{IpAddr, Ipv6Addr};

use super::codes::*;
use super::{Leg, LegAction, LegMetric, Proximity};
use crate::reader::{Decoded, Malformed, Reader, WRONG_LENGTH, exactly, list};
use crate::{Bandwidth, Bounded, Label, MAX_LEGS, Srgb, is_host_address};

/// What decides whether an instruction can be carried out.
#[derive(Clone, Copy)]
pub struct Support {
    /// The route's next hop.
    pub next_hop: IpAddr,
    /// Whether the route has a label.
    pub is_labeled: bool,
    /// The labels that SR indexes stand for.
    pub srgb: Option<Srgb>,
}

/// What is valid in an attribute.
#[derive(Debug, Default, PartialEq)]
pub struct Legs {
    /// The legs, primary and repair.
    pub legs: Vec<Leg>,
    /// What was wrong with the first part that was skipped.
    pub skipped: Option<&'static str>,
}

struct Decoder<'a> {
    support: Support,
    admit: &'a mut dyn FnMut(&Leg) -> bool,
    skipped: Option<&'static str>,
}

/// The legs in the TLVs of an attribute. A leg that `admit` refuses is one too many.
pub fn legs(tlvs: &[u8], support: Support, admit: &mut dyn FnMut(&Leg) -> bool) -> Decoded<Legs> {
    let mut decoder = Decoder { support, admit, skipped: None };
    Ok(Legs { legs: decoder.tlvs(Reader(tlvs))?, skipped: decoder.skipped })
}

impl Decoder<'_> {
    /// Applies a part's M bit to the outcome of reading it.
    fn judge<T>(&mut self, flags: u8, part: Decoded<T>) -> Decoded<Option<T>> {
        match part {
            Err(Malformed(problem)) if flags & MANDATORY == 0 => {
                self.skipped.get_or_insert(problem);
                Ok(None)
            }
            part => part.map(Some),
        }
    }

    fn tlvs(&mut self, mut list: Reader<'_>) -> Decoded<Vec<Leg>> {
        let (mut legs, mut seen) = (Vec::new(), [false; 256]);
        while !list.is_empty() {
            let (flags, kind, value) = (list.u8()?, list.u8()?, list.long_field()?);
            if kind != 0 && !std::mem::replace(&mut seen[usize::from(kind)], true) {
                let tlv = self.tlv(kind, Reader(value));
                legs.extend(self.judge(flags, tlv)?.into_iter().flatten());
            }
        }
        Ok(legs)
    }

    fn tlv(&mut self, kind: u8, mut value: Reader<'_>) -> Decoded<Vec<Leg>> {
        if kind != PRIMARY && kind != REPAIR {
            return Err(Malformed("unknown TLV type"));
        }
        let flags = value.u8()?;
        let information = self.information(kind == REPAIR, value);
        Ok(self.judge(flags, information)?.unwrap_or_default())
    }

    fn information(&mut self, repair: bool, mut list: Reader<'_>) -> Decoded<Vec<Leg>> {
        const TOO_MANY: Malformed = Malformed("too many legs");
        let (count, mut legs) = (list.u16()?, Vec::new());
        if usize::from(count) > MAX_LEGS {
            return Err(TOO_MANY);
        }
        for _ in 0..count {
            let (flags, preference, action) = (list.u8()?, list.u16()?, list.u8()?);
            let arguments = Reader(list.long_field()?);
            if action != 0 {
                let leg = self.instruction(action, arguments);
                legs.extend(self.judge(flags, leg)?.map(|leg| Leg { repair, preference, ..leg }));
            }
        }
        if count > 0 && !list.is_empty() {
            return Err(Malformed("more legs than their count"));
        }
        if legs.iter().all(&mut *self.admit) { Ok(legs) } else { Err(TOO_MANY) }
    }

    fn instruction(&mut self, action: u8, mut list: Reader<'_>) -> Decoded<Leg> {
        use LegAction::*;
        let actions = [Forward, PopAndForward, Swap, Push, PopAndLookup, Replicate];
        let action = *actions.get(usize::from(action) - 1).ok_or(Malformed("unknown action"))?;
        if matches!(action, PopAndForward | Swap | PopAndLookup) && !self.support.is_labeled {
            return Err(Malformed("an action on labels, for a route that has none"));
        }
        let (mut leg, mut seen) = (Leg { action, ..Leg::default() }, Vec::new());
        let mut endpoint_label = None;
        while !list.is_empty() {
            let (flags, kind, value) = (list.u8()?, list.u16()?, list.long_field()?);
            // One argument of each sub-type counts, and one metric of each type.
            let is_metric = value.first().is_some_and(|&sub| (kind, sub) == METRIC);
            let key = (kind, value.first(), value.get(1).filter(|_| is_metric));
            if kind != 0 && !seen.contains(&key) {
                let argument = self.argument(&mut leg, &mut endpoint_label, (flags, kind), value);
                seen.extend(self.judge(flags, argument)?.and(Some(key)));
            }
        }
        // A label as endpoint has its meaning at the leg's address, or else at the route's next hop.
        if let Some(label) = endpoint_label {
            leg.labels.push(label);
            leg.endpoint.get_or_insert(self.support.next_hop);
        }
        leg.conflict().map_or(Ok(leg), |problem| Err(Malformed(problem)))
    }

    /// Changes nothing unless the argument is valid.
    fn argument(
        &self,
        leg: &mut Leg,
        endpoint_label: &mut Option<Label>,
        (flags, kind): (u8, u16),
        value: &[u8],
    ) -> Decoded<()> {
        let mut value = Reader(value);
        let kind = (kind, value.u8()?);
        let metric_type = if kind == METRIC { value.u8()? } else { 0 };
        let body =
            if kind.0 == ENCAPSULATION { value.long_field()? } else { value.short_field()? };
        if !value.is_empty() {
            return Err(WRONG_LENGTH);
        }
        let mut fields = Reader(body);
        match kind {
            ENDPOINT_IPV4 => drop(leg.endpoint.get_or_insert(exactly::<4>(body)?.into())),
            ENDPOINT_IPV6 => {
                leg.endpoint.get_or_insert(Ipv6Addr::from(exactly::<16>(body)?).to_canonical());
            }
            ENDPOINT_LABEL => {
                let number = u32::from_be_bytes(exactly(body)?) & 0xf_ffff;
                *endpoint_label = Label::try_from(number).ok();
            }
            ENDPOINT_RD | ENDPOINT_RT => return Err(Malformed("an RD or RT names no local table")),
            PROXIMITY => {
                leg.proximity = match u16::from_be_bytes(exactly(body)?) {
                    bits if bits & MULTIHOP != 0 => Some(Proximity::Multihop),
                    bits => (bits & SINGLE_HOP != 0).then_some(Proximity::Direct),
                };
            }
            COLOR => leg.color = Some(u32::from_be_bytes(exactly(body)?)),
            FACTOR => leg.factor = Some(u16::from_be_bytes(exactly(body)?)),
            LABELS => {
                let bits = fields.u16()?;
                leg.labels = list(fields.0)?.map(Label::from_bytes).collect();
                leg.entropy_label = bits & TAKES_ENTROPY != 0;
            }
            SR_INDEX => {
                let [_reserved, _, _, index @ ..] = exactly::<7>(body)?;
                let index = u32::from_be_bytes(index);
                let label = self.support.srgb.and_then(|block| block.label(index));
                leg.sr_index = Some(
                    label.and(Some(index)).ok_or(Malformed("an SR index is outside the SRGB"))?,
                );
            }
            SRV6 => leg.sid = Some(sid(fields)?),
            DSCP => leg.dscp = Some(Bounded((exactly::<1>(body)?[0] >> 2).into())),
            BANDWIDTH => {
                leg.bandwidth = Bandwidth::from_bits(u64::from_be_bytes(exactly(body)?) as f64)
            }
            METRIC => leg.metrics.push(LegMetric {
                kind: metric_type,
                value: u32::from_be_bytes(exactly(body)?),
                cumulative: flags & CUMULATIVE != 0,
                from_egress: flags & CUMULATIVE != 0 && flags & FROM_EGRESS != 0,
            }),
            _ => return Err(Malformed("unknown argument")),
        }
        leg.unaccumulated.extend((flags & CUMULATIVE != 0 && kind != METRIC).then_some(kind));
        Ok(())
    }
}

/// The SID Information sub-TLV of RFC 9252 section 3.1, whose own header is assumed to be there.
fn sid(mut fields: Reader<'_>) -> Decoded<Ipv6Addr> {
    const STRUCTURE: u8 = 1;
    let (_kind, mut fields) = (fields.u8()?, Reader(fields.long_field()?));
    let (_reserved, sid) = (fields.u8()?, Ipv6Addr::from(fields.array::<16>()?));
    let _flags_behaviour_and_reserved = fields.array::<4>()?;
    while !fields.is_empty() {
        if let (STRUCTURE, [_, _, _, _, 1..=255, _]) = (fields.u8()?, fields.long_field()?) {
            return Err(Malformed("a SID is transposed into a label"));
        }
    }
    is_host_address(sid.into()).then_some(sid).ok_or(Malformed("a SID is not a host address"))
}
