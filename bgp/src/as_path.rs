//! AS paths (RFC 4271 section 5.1.2, RFC 5065, RFC 6793).

use std::fmt;

use bytes::BufMut;
use thin_vec::{ThinVec, thin_vec};

use crate::Asn;
use crate::reader::{Decoded, Malformed, Reader};
use crate::text::join;

/// The kinds of segment, by their number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SegmentKind {
    /// The unordered sources of an aggregate.
    Set = 1,
    /// The systems crossed, nearest first.
    Sequence = 2,
    /// The member systems crossed within a confederation.
    ConfederationSequence = 3,
    /// The unordered member systems of an aggregate.
    ConfederationSet = 4,
}

/// A run of one to 255 AS numbers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Segment {
    /// What the numbers mean.
    pub kind: SegmentKind,
    /// The numbers.
    pub members: ThinVec<Asn>,
}

impl Segment {
    /// Whether the segment describes the inside of a confederation.
    pub fn is_confederation(&self) -> bool {
        matches!(self.kind, SegmentKind::ConfederationSequence | SegmentKind::ConfederationSet)
    }

    fn hops(&self) -> usize {
        match self.kind {
            SegmentKind::Set | SegmentKind::ConfederationSet => 1,
            _ => self.members.len(),
        }
    }
}

/// The autonomous systems that a route has crossed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AsPath(pub ThinVec<Segment>);

impl AsPath {
    /// The segments outside any confederation.
    pub fn outside(&self) -> impl Iterator<Item = &Segment> {
        self.0.iter().filter(|segment| !segment.is_confederation())
    }

    /// The segments inside the confederation.
    pub fn inside(&self) -> impl Iterator<Item = &Segment> {
        self.0.iter().filter(|segment| segment.is_confederation())
    }

    /// The length for path selection: a set counts one, a confederation nothing.
    pub fn length(&self) -> usize {
        self.outside().map(Segment::hops).sum()
    }

    /// The length of the part inside the confederation.
    pub fn confederation_length(&self) -> usize {
        self.inside().map(Segment::hops).sum()
    }

    /// The AS that the route entered from, unless it started here or is an aggregate.
    pub fn neighbor(&self) -> Option<Asn> {
        let first = self.outside().next().filter(|segment| segment.kind == SegmentKind::Sequence);
        first?.members.first().copied()
    }

    /// The member AS that the route entered this one from.
    pub fn confederation_neighbor(&self) -> Option<Asn> {
        self.inside().next()?.members.first().copied()
    }

    /// Puts an AS in front, in a segment of the given kind.
    pub fn prepend(&mut self, kind: SegmentKind, asn: Asn) {
        // Confederation segments stay first, where the border router expects to remove them.
        let at = match kind {
            SegmentKind::Sequence => self.0.iter().take_while(|s| s.is_confederation()).count(),
            _ => 0,
        };
        match self.0.get_mut(at) {
            Some(it) if it.kind == kind && it.members.len() < 255 => {
                it.members.insert(0, asn);
            }
            _ => self.0.insert(at, Segment { kind, members: thin_vec![asn] }),
        }
    }

    /// Removes what only the confederation should see.
    pub fn strip_confederation(&mut self) {
        self.0.retain(|segment| !segment.is_confederation());
    }

    /// Whether a two-byte speaker needs AS4_PATH to learn the whole path.
    pub(super) fn needs_four_bytes(&self) -> bool {
        self.outside().flat_map(|segment| &segment.members).any(|asn| asn.0 > 0xffff)
    }

    /// Replaces the tail that came through two-byte speakers (RFC 6793 section 4.2.3).
    pub(super) fn merge(&mut self, mut tail: Self) {
        tail.strip_confederation();
        let Some(mut keep) = self.length().checked_sub(tail.length()) else { return };
        let mut head = ThinVec::new();
        for mut segment in self.0.drain(..) {
            if !segment.is_confederation() {
                if keep == 0 {
                    break;
                }
                if segment.kind == SegmentKind::Sequence {
                    segment.members.truncate(keep);
                }
                keep -= segment.hops();
            }
            head.push(segment);
        }
        head.extend(tail.0);
        *self = Self::joined(head);
    }

    /// Joins neighbouring sequences, so that equal paths compare equal.
    fn joined(mut segments: ThinVec<Segment>) -> Self {
        segments.dedup_by(|later, first| {
            let sequences =
                (first.kind, later.kind) == (SegmentKind::Sequence, SegmentKind::Sequence);
            let fits = sequences && first.members.len() + later.members.len() <= 255;
            if fits {
                first.members.append(&mut later.members);
            }
            fits
        });
        Self(segments)
    }

    pub(super) fn decode(value: &[u8], four_bytes: bool) -> Decoded<Self> {
        let mut value = Reader(value);
        let mut segments = ThinVec::with_capacity(usize::from(!value.is_empty()));
        while !value.is_empty() {
            let kind = match value.u8()? {
                1 => SegmentKind::Set,
                2 => SegmentKind::Sequence,
                3 => SegmentKind::ConfederationSequence,
                4 => SegmentKind::ConfederationSet,
                _ => return Err(Malformed("unknown segment type")),
            };
            let count = value.u8()?;
            if count == 0 {
                return Err(Malformed("empty segment"));
            }
            let mut members = ThinVec::with_capacity(count.into());
            for _ in 0..count {
                members.push(read_asn(&mut value, four_bytes)?);
            }
            segments.push(Segment { kind, members });
        }
        Ok(Self::joined(segments))
    }
}

pub(super) fn encode<'a>(
    all: impl Iterator<Item = &'a Segment>,
    four_bytes: bool,
    out: &mut Vec<u8>,
) {
    for segment in all {
        out.put_slice(&[segment.kind as u8, segment.members.len() as u8]);
        for &asn in &segment.members {
            put_asn(out, asn, four_bytes);
        }
    }
}

pub(super) fn read_asn(from: &mut Reader<'_>, four_bytes: bool) -> Decoded<Asn> {
    match if four_bytes { from.u32()? } else { from.u16()?.into() } {
        0 => Err(Malformed("AS 0 is reserved (RFC 7607)")),
        asn => Ok(Asn(asn)),
    }
}

pub(super) fn put_asn(out: &mut Vec<u8>, asn: Asn, four_bytes: bool) {
    if four_bytes { out.put_u32(asn.0) } else { out.put_u16(asn.narrow()) }
}

/// As other routers print it: `(65010) 65001 65002 {65003 65004}`.
impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.0.iter().map(|segment| {
            let members = join(&segment.members, " ");
            match segment.kind {
                SegmentKind::Sequence => members,
                SegmentKind::Set => format!("{{{members}}}"),
                SegmentKind::ConfederationSequence => format!("({members})"),
                SegmentKind::ConfederationSet => format!("[{members}]"),
            }
        });
        f.write_str(&join(segments, " "))
    }
}
