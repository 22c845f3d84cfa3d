//! Writing legs. What a packet cannot do without is marked mandatory, and hints are not.

use std::net::{IpAddr, Ipv6Addr};

use bytes::BufMut;

use super::codes::*;
use super::{Leg, Proximity};
use crate::octets;

/// The TLVs that hold some legs.
pub fn tlvs(legs: &[Leg]) -> Vec<u8> {
    let mut tlvs = Vec::new();
    for (kind, repair) in [(PRIMARY, false), (REPAIR, true)] {
        let legs: Vec<_> = legs.iter().filter(|leg| leg.repair == repair).collect();
        if legs.is_empty() {
            continue;
        }
        tlvs.put_slice(&[if repair { 0 } else { MANDATORY }, kind]);
        with_length(&mut tlvs, |out| {
            out.put_u8(MANDATORY);
            out.put_u16(legs.len() as u16);
            legs.iter().for_each(|leg| put_leg(leg, out));
        });
    }
    tlvs
}

fn put_leg(leg: &Leg, out: &mut Vec<u8>) {
    out.put_u8(MANDATORY);
    out.put_u16(leg.preference);
    out.put_u8(leg.action as u8 + 1);
    with_length(out, |out| {
        let passable = arguments(leg).filter(|(_, kind, _)| !leg.unaccumulated.contains(kind));
        for (flags, kind, body) in passable {
            put_argument(out, flags, kind, &[], &body);
        }
        for metric in &leg.metrics {
            let marks = CUMULATIVE + u8::from(metric.from_egress) * FROM_EGRESS;
            let flags = if metric.cumulative { marks } else { 0 };
            put_argument(out, flags, METRIC, &[metric.kind], &metric.value.to_be_bytes());
        }
    });
}

/// The flags, kind and body of each argument but the metrics.
fn arguments(leg: &Leg) -> impl Iterator<Item = (u8, Kind, Vec<u8>)> {
    let endpoint = |address: IpAddr| {
        (MANDATORY, if address.is_ipv4() { ENDPOINT_IPV4 } else { ENDPOINT_IPV6 }, octets(address))
    };
    let proximity = |proximity| match proximity {
        Proximity::Direct => SINGLE_HOP.to_be_bytes(),
        Proximity::Multihop => MULTIHOP.to_be_bytes(),
    };
    let labels = || {
        let flags = if leg.entropy_label { TAKES_ENTROPY } else { 0 };
        let stack = (1..).zip(&leg.labels);
        let stack = stack.flat_map(|(count, label)| label.to_bytes(count == leg.labels.len()));
        (MANDATORY, LABELS, flags.to_be_bytes().into_iter().chain(stack).collect())
    };
    // The sub-TLV's type and length, the SID, no flags, and the opaque behaviour.
    let sid = |sid: Ipv6Addr| [&[1, 0, 21, 0][..], &sid.octets(), &[0, 0xff, 0xff, 0]].concat();
    let index = |index: u32| [&[0; 3][..], &index.to_be_bytes()].concat();
    let arguments = [
        leg.endpoint.map(endpoint),
        leg.proximity.map(|value| (MANDATORY, PROXIMITY, proximity(value).into())),
        leg.color.map(|color| (MANDATORY, COLOR, color.to_be_bytes().into())),
        leg.factor.map(|factor| (0, FACTOR, factor.to_be_bytes().into())),
        (!leg.labels.is_empty()).then(labels),
        leg.sr_index.map(|value| (MANDATORY, SR_INDEX, index(value))),
        leg.sid.map(|value| (MANDATORY, SRV6, sid(value))),
        leg.dscp.map(|dscp| (0, DSCP, vec![(dscp.0 as u8) << 2])),
        leg.bandwidth.map(|rate| (0, BANDWIDTH, (rate.bits() as u64).to_be_bytes().into())),
    ];
    arguments.into_iter().flatten()
}

fn put_argument(out: &mut Vec<u8>, flags: u8, (kind, subtype): Kind, lead: &[u8], body: &[u8]) {
    out.put_u8(flags);
    out.put_u16(kind);
    with_length(out, |out| {
        out.put_u8(subtype);
        out.put_slice(lead);
        out.put_uint(body.len() as u64, if kind == ENCAPSULATION { 2 } else { 1 });
        out.put_slice(body);
    });
}

fn with_length(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let mut value = Vec::new();
    fill(&mut value);
    out.put_u16(value.len() as u16);
    out.put_slice(&value);
}
