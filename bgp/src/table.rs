//! One row for each path attribute: its flags, who may send it, what an error in it costs
//! (RFC 7606 section 7), and its codec.

use std::net::Ipv4Addr;

use crate::reader::{Decoded, Malformed, Reader, exactly, list};
use crate::{
    Aggregator, Aigp, AsPath, Asn, Attributes, Community, ExtendedCommunity, Family,
    LargeCommunity, Mnh, NegotiatedOptions, NextHop, Nhc, Origin, Pmsi, Relation, WideCommunity,
    as_path, path_record,
};

pub const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
pub const PARTIAL: u8 = 0x20;
pub const LONG: u8 = 0x10;

pub const ORIGIN: u8 = 1;
pub const AS_PATH: u8 = 2;
pub const NEXT_HOP: u8 = 3;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
const AIGP: u8 = 26;
const NHC: u8 = 39;
/// In a row whose type code is a setting.
pub const UNASSIGNED: u8 = 0;

/// The attributes of an UPDATE while it is being read.
#[derive(Default)]
pub struct Received {
    pub attributes: Attributes,
    pub next_hop: Option<Ipv4Addr>,
    /// What was wrong with a part of the last attribute, which stands without it.
    pub skipped: Option<Malformed>,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<Aggregator>,
}

impl Received {
    /// Restores the AS numbers that a two-byte speaker could not carry (RFC 6793 section 4.2.3).
    pub fn finish(mut self) -> Attributes {
        if let Some(wide) = self.as4_aggregator {
            match &mut self.attributes.aggregator {
                Some(narrow) if narrow.asn != Asn::TRANS => return self.attributes,
                Some(narrow) => *narrow = wide,
                None => {}
            }
        }
        if let Some(tail) = self.as4_path {
            self.attributes.as_path.merge(tail);
        }
        self.attributes
    }
}

/// The attributes of an UPDATE that is being written.
pub struct Sent<'a> {
    pub attributes: &'a Attributes,
    pub family: Family,
    pub next_hop: NextHop,
    pub options: &'a NegotiatedOptions,
}

impl Sent<'_> {
    /// The next hop, if it and the routes go in the fields of RFC 4271.
    pub fn classic_next_hop(&self) -> Option<Ipv4Addr> {
        match (self.family, self.next_hop.address) {
            (Family::Ipv4Unicast, std::net::IpAddr::V4(address)) => Some(address),
            _ => None,
        }
    }
}

pub struct Row {
    pub code: u8,
    pub name: &'static str,
    /// The optional and transitive bits that it must have.
    pub flags: u8,
    /// Whether a session has the attribute. If not, it is neither read nor written.
    pub applies: fn(&NegotiatedOptions) -> bool,
    /// What a malformed value costs.
    pub on_error: Outcome,
    pub decode: fn(&[u8], &NegotiatedOptions, &mut Received) -> Decoded<()>,
    /// Writes the value, or returns `None` if the route has none.
    pub encode: fn(&Sent<'_>, &mut Vec<u8>) -> Option<()>,
}

impl Row {
    /// What wrong flags cost (RFC 7606 section 3, RFC 7311 section 3.2).
    pub fn on_wrong_flags(&self) -> Outcome {
        let is_dispensable = matches!(self.code, AIGP | NHC | UNASSIGNED);
        if is_dispensable { Outcome::Discard } else { Outcome::Withdraw }
    }
}

pub fn row(code: u8) -> Option<&'static Row> {
    ROWS.iter().find(|row| row.code == code)
}

/// The rows of a session, by their type code on it.
pub fn rows(options: &NegotiatedOptions) -> impl Iterator<Item = (u8, &'static Row)> + use<> {
    let mut configured = [
        options.mnh.map(|form| (form.code, &MNH)),
        options.path_record.map(|code| (code, &PATH_RECORD)),
    ];
    configured.sort_by_key(|row| row.map(|(code, _)| code));
    ROWS.iter().map(|row| (row.code, row)).chain(configured.into_iter().flatten())
}

fn always(_: &NegotiatedOptions) -> bool {
    true
}

fn inside(options: &NegotiatedOptions) -> bool {
    options.relation != Relation::External
}

fn two_byte(options: &NegotiatedOptions) -> bool {
    !options.four_byte_as
}

/// In order of type code. The two multiprotocol attributes hold routes, and are read with them.
static ROWS: &[Row] = &[
    Row {
        code: ORIGIN,
        name: "ORIGIN",
        flags: TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| {
            let origins = [Origin::Igp, Origin::Egp, Origin::Incomplete];
            let origin = origins.get(usize::from(exactly::<1>(value)?[0]));
            set(&mut into.attributes.origin, *origin.ok_or(Malformed("undefined value"))?)
        },
        encode: |sent, out| put(out, [[sent.attributes.origin as u8]]),
    },
    Row {
        code: AS_PATH,
        name: "AS_PATH",
        flags: TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, form, into| set(&mut into.attributes.as_path, decode_path(value, form)?),
        encode: |sent, out| {
            as_path::encode(sent.attributes.as_path.0.iter(), sent.options.four_byte_as, out);
            Some(())
        },
    },
    Row {
        code: NEXT_HOP,
        name: "NEXT_HOP",
        flags: TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| set(&mut into.next_hop, Some(exactly(value)?.into())),
        encode: |sent, out| put(out, sent.classic_next_hop().map(|address| address.octets())),
    },
    Row {
        code: 4,
        name: "MULTI_EXIT_DISC",
        flags: OPTIONAL,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| set(&mut into.attributes.med, number(value)?),
        encode: |sent, out| put(out, sent.attributes.med.map(u32::to_be_bytes)),
    },
    Row {
        code: 5,
        name: "LOCAL_PREF",
        flags: TRANSITIVE,
        applies: inside,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| set(&mut into.attributes.local_preference, number(value)?),
        encode: |sent, out| put(out, [sent.attributes.preference().to_be_bytes()]),
    },
    Row {
        code: 6,
        name: "ATOMIC_AGGREGATE",
        flags: TRANSITIVE,
        applies: always,
        on_error: Outcome::Discard,
        decode: |value, _, into| {
            exactly::<0>(value)?;
            set(&mut into.attributes.atomic_aggregate, true)
        },
        encode: |sent, _| sent.attributes.atomic_aggregate.then_some(()),
    },
    Row {
        code: 7,
        name: "AGGREGATOR",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Discard,
        decode: |value, options, into| {
            set(&mut into.attributes.aggregator, decode_aggregator(value, options.four_byte_as)?)
        },
        encode: |it, out| put_aggregator(out, it.attributes.aggregator?, it.options.four_byte_as),
    },
    Row {
        code: 8,
        name: "COMMUNITIES",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| {
            let communities = list(value)?.map(u32::from_be_bytes).map(Community);
            set(&mut into.attributes.communities, communities.collect())
        },
        encode: |sent, out| put(out, sent.attributes.communities.iter().map(|c| c.0.to_be_bytes())),
    },
    Row {
        code: 9,
        name: "ORIGINATOR_ID",
        flags: OPTIONAL,
        applies: inside,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| set(&mut into.attributes.originator, Some(exactly(value)?.into())),
        encode: |sent, out| put(out, sent.attributes.originator.map(|id| id.octets())),
    },
    Row {
        code: 10,
        name: "CLUSTER_LIST",
        flags: OPTIONAL,
        applies: inside,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| {
            set(&mut into.attributes.clusters, list(value)?.map(Ipv4Addr::from).collect())
        },
        encode: |sent, out| put(out, sent.attributes.clusters.iter().map(Ipv4Addr::octets)),
    },
    Row {
        code: 16,
        name: "EXTENDED_COMMUNITIES",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, options, into| {
            let communities = list(value)?.map(ExtendedCommunity);
            let converted = communities
                .map(|c| if options.integer_bandwidth { c.integer_to_float() } else { c });
            set(&mut into.attributes.extended, converted.collect())
        },
        encode: |sent, out| {
            let integer = sent.options.integer_bandwidth;
            let communities = sent.attributes.extended.iter();
            put(out, communities.map(|c| if integer { c.float_to_integer().0 } else { c.0 }))
        },
    },
    Row {
        code: 17,
        name: "AS4_PATH",
        flags: OPTIONAL | TRANSITIVE,
        applies: two_byte,
        on_error: Outcome::Discard,
        decode: |value, _, into| set(&mut into.as4_path, Some(AsPath::decode(value, true)?)),
        encode: |sent, out| {
            let path = &sent.attributes.as_path;
            path.needs_four_bytes().then(|| as_path::encode(path.outside(), true, out))
        },
    },
    Row {
        code: 18,
        name: "AS4_AGGREGATOR",
        flags: OPTIONAL | TRANSITIVE,
        applies: two_byte,
        on_error: Outcome::Discard,
        decode: |value, _, into| set(&mut into.as4_aggregator, decode_aggregator(value, true)?),
        encode: |sent, out| {
            put_aggregator(out, sent.attributes.aggregator.filter(|by| by.asn.0 > 0xffff)?, true)
        },
    },
    Row {
        code: 22,
        name: "PMSI_TUNNEL",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| set(&mut into.attributes.pmsi, Some(Pmsi::decode(value)?.into())),
        encode: |sent, out| sent.attributes.pmsi.as_ref().map(|pmsi| pmsi.encode(out)),
    },
    Row {
        code: 25,
        name: "IPV6_EXTENDED_COMMUNITIES",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| {
            set(&mut into.attributes.wide, list(value)?.map(WideCommunity).collect())
        },
        encode: |sent, out| put(out, sent.attributes.wide.iter().map(|community| community.0)),
    },
    Row {
        code: AIGP,
        name: "AIGP",
        flags: OPTIONAL,
        applies: |options| options.aigp,
        on_error: Outcome::Discard,
        decode: |value, _, into| set(&mut into.attributes.aigp, Some(Aigp::decode(value)?.into())),
        encode: |sent, out| sent.attributes.aigp.as_ref().map(|aigp| aigp.encode(out)),
    },
    Row {
        code: 28,
        name: "ENTROPY_LABEL_CAPABILITY",
        flags: OPTIONAL | TRANSITIVE,
        // RFC 7447: it may have passed routers that did not know what it promised.
        applies: |_| false,
        on_error: Outcome::Discard,
        decode: |_, _, _| Ok(()),
        encode: |_, _| None,
    },
    Row {
        code: 32,
        name: "LARGE_COMMUNITY",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Withdraw,
        decode: |value, _, into| {
            // RFC 8092 section 3: a receiver removes duplicates.
            let mut seen = foldhash::HashSet::default();
            let communities = list::<12>(value)?.filter(|bytes| seen.insert(*bytes)).map(|bytes| {
                let words = bytes.as_chunks().0;
                LargeCommunity(std::array::from_fn(|index| u32::from_be_bytes(words[index])))
            });
            set(&mut into.attributes.large, communities.collect())
        },
        encode: |sent, out| {
            put(out, sent.attributes.large.iter().flat_map(|large| large.0.map(u32::to_be_bytes)))
        },
    },
    Row {
        code: NHC,
        name: "NHC",
        flags: OPTIONAL | TRANSITIVE,
        applies: always,
        on_error: Outcome::Discard,
        decode: |value, _, into| {
            let nhc = Nhc::decode(value, &mut into.skipped)?;
            set(&mut into.attributes.nhc, Some(nhc.into()))
        },
        encode: |sent, out| {
            sent.attributes.nhc.as_ref().map(|nhc| nhc.encode(sent.family, sent.next_hop, out))
        },
    },
];

static MNH: Row = Row {
    code: UNASSIGNED,
    name: "MultiNexthop",
    flags: OPTIONAL,
    applies: always,
    on_error: Outcome::Discard,
    decode: |value, options, into| {
        let mnh = options.mnh.map(|form| Mnh::decode(value, form.header)).transpose()?;
        set(&mut into.attributes.mnh, mnh.map(Box::new))
    },
    encode: |sent, out| {
        let form = sent.options.mnh?;
        sent.attributes.mnh.as_ref().map(|mnh| mnh.encode(form.header, sent.next_hop.address, out))
    },
};

static PATH_RECORD: Row = Row {
    code: UNASSIGNED,
    name: "NEXTHOP_PATH_RECORD",
    flags: OPTIONAL | TRANSITIVE,
    applies: always,
    on_error: Outcome::Discard,
    decode: |value, _, into| set(&mut into.attributes.path_record, path_record::decode(value)?),
    encode: |sent, out| path_record::encode(&sent.attributes.path_record, out),
};

fn set<T>(field: &mut T, value: T) -> Decoded<()> {
    *field = value;
    Ok(())
}

/// Writes the items; an attribute with none is left out.
fn put<const N: usize>(out: &mut Vec<u8>, items: impl IntoIterator<Item = [u8; N]>) -> Option<()> {
    let before = out.len();
    out.extend(items.into_iter().flatten());
    (out.len() > before).then_some(())
}

fn number(value: &[u8]) -> Decoded<Option<u32>> {
    Ok(Some(u32::from_be_bytes(exactly(value)?)))
}

/// RFC 5065 section 5: confederation segments come from members, and always from other members.
fn decode_path(value: &[u8], options: &NegotiatedOptions) -> Decoded<AsPath> {
    let path = AsPath::decode(value, options.four_byte_as)?;
    let first = path.0.first().map(|segment| segment.kind);
    match options.relation {
        Relation::External if path.inside().next().is_some() => {
            Err(Malformed("confederation segment from outside"))
        }
        Relation::Confederation if first != Some(crate::SegmentKind::ConfederationSequence) => {
            Err(Malformed("no confederation sequence from a member"))
        }
        _ => Ok(path),
    }
}

fn decode_aggregator(value: &[u8], four_bytes: bool) -> Decoded<Option<Aggregator>> {
    let mut value = Reader(value);
    let asn = as_path::read_asn(&mut value, four_bytes)?;
    Ok(Some(Aggregator { asn, id: exactly(value.0)?.into() }))
}

fn put_aggregator(out: &mut Vec<u8>, by: Aggregator, four_bytes: bool) -> Option<()> {
    as_path::put_asn(out, by.asn, four_bytes);
    put(out, [by.id.octets()])
}

/// What an error costs, short of the session. Later is stronger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// A part of the attribute is dropped.
    Skip,
    /// The attribute is dropped and the routes stand.
    Discard,
    /// The message's routes are treated as withdrawn.
    Withdraw,
}
