//! What a session has negotiated.

use crate::{Families, keywords};

/// The most paths that share one prefix's traffic.
pub const MAX_PATHS: usize = 514;

/// The most MultiNexthop legs of one route.
pub const MAX_LEGS: usize = 256;

/// The longest message without RFC 8654.
pub(crate) const PLAIN_LIMIT: usize = 4096;

/// How a peer is related to this router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Relation {
    /// In another AS.
    #[default]
    External,
    /// In another member AS of the same confederation (RFC 5065).
    Confederation,
    /// In the same AS.
    Internal,
}

/// What a session has agreed on, as far as it changes the bytes in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NegotiatedOptions {
    /// How the peer is related.
    pub relation: Relation,
    /// The families in use. Routes of others are ignored.
    pub families: Families,
    /// AS numbers have four bytes (RFC 6793).
    pub four_byte_as: bool,
    /// The families whose routes have a path identifier (RFC 7911).
    pub add_path: Families,
    /// IPv4 routes may have IPv6 next hops (RFC 8950).
    pub extended_next_hop: bool,
    /// Messages may be up to 65,535 bytes long (RFC 8654).
    pub extended_messages: bool,
    /// The AIGP attribute is in use (RFC 7311).
    pub aigp: bool,
    /// Link bandwidth is an integer where the standard has a float.
    pub integer_bandwidth: bool,
    /// How MultiNexthop is carried, if it is.
    pub mnh: Option<MnhForm>,
    /// The type code of NEXTHOP_PATH_RECORD, if that is known.
    pub path_record: Option<u8>,
}

impl NegotiatedOptions {
    pub(crate) fn limit(&self) -> usize {
        if self.extended_messages { u16::MAX.into() } else { PLAIN_LIMIT }
    }
}

keywords! {
    /// The revision of the MultiNexthop draft whose header a session uses. Both say version 0.
    pub enum MnhHeader {
        /// The header holds the next hop.
        Draft01 = "draft-01",
        /// The header holds a router ID.
        Draft05 = "draft-05",
    }
}

/// How a session carries MultiNexthop. Whether it is enabled is for import and export to say, so
/// that changing that resets no session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MnhForm {
    /// The attribute's type code, which IANA has not assigned.
    pub code: u8,
    /// The header.
    pub header: MnhHeader,
}
