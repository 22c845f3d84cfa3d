//! The communities that carry a bandwidth:
//!
//! - link bandwidth (draft-ietf-idr-link-bandwidth-12), a 32-bit float of bytes a second;
//! - its extended form (draft-li-idr-link-bandwidth-ext-02), a 64-bit integer, laid out as FRR
//!   sends it;
//! - path bandwidth (draft-xu-idr-fare-01), assumed to be a 16-bit float of gigabytes a second.

use crate::Asn;

/// In an extended community's type, keeps it inside the AS.
pub(crate) const NON_TRANSITIVE: u8 = 0x40;
pub(crate) const LINK_BANDWIDTH: u8 = 0x04;
pub(crate) const EXTENDED_LINK_BANDWIDTH: u8 = 0x06;
pub(crate) const IPV4_ADDRESS_SPECIFIC: u8 = 0x01;

/// The largest path bandwidth, in bytes a second. A leaf originates it, and sums stop at it.
pub const MAX_PATH_BANDWIDTH: f64 = 65504e9;

/// Whether a community may leave the AS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transitivity {
    /// The community may leave the AS.
    Transitive,
    /// The community stays inside the AS.
    NonTransitive,
}

impl Transitivity {
    /// From a setting that says whether a community is transitive.
    pub fn from_flag(transitive: bool) -> Self {
        if transitive { Self::Transitive } else { Self::NonTransitive }
    }

    pub(crate) fn bit(self) -> u8 {
        if self == Self::Transitive { 0 } else { NON_TRANSITIVE }
    }
}

/// How to write a link bandwidth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkBandwidthForm {
    /// The AS field.
    pub asn: Asn,
    /// The transitivity.
    pub transitivity: Transitivity,
    /// The type of the extended form, without the transitivity bit; `None` for the float.
    pub extended_type: Option<u8>,
}
