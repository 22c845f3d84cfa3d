//! Encoding UPDATE messages, with as many routes in each as fit.

use bytes::BufMut;

use crate::family::put_family;
use crate::header::{HEADER, UPDATE, put_message};
use crate::nlri::Form;
use crate::table::{LONG, MP_REACH, MP_UNREACH, OPTIONAL, PARTIAL, Sent, TRANSITIVE, rows};
use crate::{AnyNlri, Attributes, Family, NegotiatedOptions, NextHop};

/// The attributes leave no room for a route in a message of this session.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge;

/// The header and the two length fields.
const FRAME: usize = HEADER + 4;

/// Appends UPDATEs that announce `routes`, all of `family`.
pub fn encode_announcements<N: AnyNlri>(
    out: &mut Vec<u8>,
    options: &NegotiatedOptions,
    family: Family,
    (next_hop, attributes): (NextHop, &Attributes),
    routes: &[N],
) -> Result<(), TooLarge> {
    let form = Form { add_path: options.add_path.contains(family), is_withdrawal: false };
    let sent = &Sent { attributes, family, next_hop, options };
    let (classic, attributes) = (sent.classic_next_hop(), encode_attributes(sent));
    let mut reach = Vec::new();
    if classic.is_none() {
        put_family(&mut reach, sent.family);
        sent.next_hop.encode(&mut reach);
        reach.put_u8(0);
    }
    let overhead = FRAME + attributes.len() + if classic.is_some() { 0 } else { 4 + reach.len() };
    let room = sent.options.limit().checked_sub(overhead).filter(|&room| room >= N::LONGEST);
    in_batches(routes, form, room.ok_or(TooLarge)?, |batch| {
        if classic.is_some() {
            put_update(out, &[], &attributes, batch);
        } else {
            // RFC 7606 section 5.1: the routes come first, where an error cannot hide them.
            let mut list = Vec::new();
            put_attribute(&mut list, OPTIONAL, MP_REACH, &[&reach, batch].concat());
            list.put_slice(&attributes);
            put_update(out, &[], &list, &[]);
        }
    });
    Ok(())
}

/// Appends UPDATEs that withdraw `routes`, all of `family`.
pub fn encode_withdrawals(
    out: &mut Vec<u8>,
    options: &NegotiatedOptions,
    family: Family,
    routes: &[impl AnyNlri],
) {
    let form = Form { add_path: options.add_path.contains(family), is_withdrawal: true };
    in_batches(routes, form, options.limit() - FRAME - 7, |it| put_withdrawal(out, family, it));
}

/// Appends the marker that ends a family's first table: a withdrawal of nothing.
pub fn encode_end_of_rib(out: &mut Vec<u8>, family: Family) {
    put_withdrawal(out, family, &[]);
}

fn put_withdrawal(out: &mut Vec<u8>, family: Family, batch: &[u8]) {
    if family == Family::Ipv4Unicast {
        return put_update(out, batch, &[], &[]);
    }
    let (mut value, mut list) = (Vec::new(), Vec::new());
    put_family(&mut value, family);
    value.put_slice(batch);
    put_attribute(&mut list, OPTIONAL, MP_UNREACH, &value);
    put_update(out, &[], &list, &[]);
}

fn in_batches(routes: &[impl AnyNlri], form: Form, room: usize, mut emit: impl FnMut(&[u8])) {
    let mut batch = Vec::new();
    for route in routes {
        let before = batch.len();
        route.encode(form, &mut batch);
        if batch.len() > room {
            emit(&batch[..before]);
            batch.drain(..before);
        }
    }
    if !batch.is_empty() {
        emit(&batch);
    }
}

fn put_update(out: &mut Vec<u8>, withdrawn: &[u8], attributes: &[u8], reachable: &[u8]) {
    put_message(out, UPDATE, |body| {
        for field in [withdrawn, attributes] {
            body.put_u16(field.len() as u16);
            body.put_slice(field);
        }
        body.put_slice(reachable);
    });
}

fn encode_attributes(sent: &Sent<'_>) -> Vec<u8> {
    let (mut list, mut value) = (Vec::new(), Vec::new());
    let mut unknown: Vec<_> = sent.attributes.unknown.iter().collect();
    unknown.sort_by_key(|attribute| attribute.code);
    let mut unknown = unknown.into_iter().peekable();
    let mut put_unknown = |list: &mut Vec<u8>, up_to: u8| {
        while let Some(next) = unknown.next_if(|attribute| attribute.code <= up_to) {
            put_attribute(list, OPTIONAL | TRANSITIVE | PARTIAL, next.code, &next.value);
        }
    };
    for (code, row) in rows(sent.options).filter(|(_, row)| (row.applies)(sent.options)) {
        put_unknown(&mut list, code - 1);
        value.clear();
        if (row.encode)(sent, &mut value).is_some() {
            let is_partial =
                sent.attributes.partial & 1 << row.code != 0 && row.flags & TRANSITIVE != 0;
            let partial = if is_partial { PARTIAL } else { 0 };
            put_attribute(&mut list, row.flags | partial, code, &value);
            // A message has each code once, and another session may have had another use for it.
            put_unknown(&mut Vec::new(), code);
        }
    }
    put_unknown(&mut list, u8::MAX);
    list
}

/// A value too long for its length field also makes the list too long for any message.
fn put_attribute(out: &mut Vec<u8>, flags: u8, code: u8, value: &[u8]) {
    if let Ok(length) = u8::try_from(value.len()) {
        out.put_slice(&[flags, code, length]);
    } else {
        out.put_slice(&[flags | LONG, code]);
        out.put_u16(value.len() as u16);
    }
    out.put_slice(value);
}
