//! The bytes here are written by hand from the RFCs and drafts.

mod codec;
mod errors;
mod independent;

use bytes::BytesMut;

use super::*;
use crate::testing::bytes;

const ORIGIN: &str = "40 01 01 00";
/// AS 65001.
const PATH: &str = "40 02 06 0201 0000fde9";
const HOP: &str = "40 03 04 c0000201";
/// 10.1.0.0/16.
const PREFIX: &str = "10 0a01";
/// fd99::/32 by 2001:db8::1.
const REACH: &str = "80 0e 1a 0002 01 10 20010db8000000000000000000000001 00 20 fd990000";

fn external() -> NegotiatedOptions {
    NegotiatedOptions {
        families: Family::ALL.into_iter().collect(),
        four_byte_as: true,
        ..NegotiatedOptions::default()
    }
}

fn internal() -> NegotiatedOptions {
    NegotiatedOptions { relation: Relation::Internal, aigp: true, ..external() }
}

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

fn update_frame(withdrawn: &str, attributes: &[&str], reachable: &str) -> Vec<u8> {
    let field =
        |digits: &str| [&(bytes(digits).len() as u16).to_be_bytes()[..], &bytes(digits)].concat();
    frame(2, &[field(withdrawn), field(&attributes.concat()), bytes(reachable)].concat())
}

/// Every message in some bytes.
fn read_all(input: &[u8], options: &NegotiatedOptions) -> Result<Vec<Message>, Notification> {
    let mut input = BytesMut::from(input);
    std::iter::from_fn(|| Message::take(&mut input, options).transpose()).collect()
}

fn read_update(input: &[u8], options: &NegotiatedOptions) -> Result<Update, Notification> {
    match read_all(input, options)?.pop() {
        Some(Message::Update(update)) => Ok(*update),
        other => panic!("{other:?}"),
    }
}

fn nlri(prefix: &str) -> Nlri {
    Nlri { prefix: prefix.parse().unwrap(), path_id: 0, label: None }
}

/// Encodes what a decoded UPDATE announces.
fn write_update(update: &Update, options: &NegotiatedOptions) -> Vec<u8> {
    let mut out = Vec::new();
    for (next_hop, paths) in &update.prefixes.announced {
        let family = paths[0].family();
        encode_announcements(&mut out, options, family, (*next_hop, &update.attributes), paths)
            .unwrap();
    }
    out
}

/// One of every attribute that an internal peer can send, in order.
const EVERYTHING: [&str; 15] = [
    "40 01 01 02",
    "40 02 14 0202 0000fde9 00011170 0102 00000007 00000008",
    HOP,
    "80 04 04 00000032",
    "40 05 04 000000c8",
    "40 06 00",
    "c0 07 08 00011170 c0000209",
    "e0 08 08 fde80001 ffffff01",
    "80 09 04 c0000207",
    "80 0a 08 c0000205 c0000206",
    "c0 10 10 0002fde800000064 0004fde8513a43b7",
    "c0 19 14 0206 0000 000000174876e800 0000fde8 00000000",
    "80 1a 0f 01 000b 000000000000002a 09 0004 ff",
    "c0 20 0c 0000fde8 00000001 00000002",
    "e0 c8 03 010203",
];
