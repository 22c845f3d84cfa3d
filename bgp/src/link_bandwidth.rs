//! The communities that carry a bandwidth:
//!
//! - link bandwidth (draft-ietf-idr-link-bandwidth-12), a 32-bit float of bytes a second;
//! - its extended form (draft-li-idr-link-bandwidth-ext-02), a 64-bit integer, laid out as FRR
//!   sends it;
//! - path bandwidth (draft-xu-idr-fare-01), assumed to be a 16-bit float of gigabytes a second.

use half::f16;

use crate::community::NON_TRANSITIVE;
use crate::{Asn, Attributes, Bandwidth, ExtendedCommunity, RouterId, WideCommunity};

const LINK_BANDWIDTH: u8 = 0x04;
const EXTENDED_LINK_BANDWIDTH: u8 = 0x06;
const IPV4_ADDRESS_SPECIFIC: u8 = 0x01;

/// The largest path bandwidth, in bytes a second. A leaf originates it, and sums stop at it.
pub const MAX_PATH_BANDWIDTH: f64 = 65504e9;

/// Whether a community may leave the AS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transitivity {
    /// It may.
    Transitive,
    /// It may not.
    NonTransitive,
}

impl Transitivity {
    /// From a setting that says whether a community is transitive.
    pub fn from_flag(transitive: bool) -> Self {
        if transitive { Self::Transitive } else { Self::NonTransitive }
    }

    fn bit(self) -> u8 {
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

impl ExtendedCommunity {
    /// The four value bytes, if this is a link bandwidth of either transitivity.
    fn link_bandwidth_value(&mut self) -> Option<&mut [u8; 4]> {
        if self.is_link_bandwidth() { self.0.last_chunk_mut() } else { None }
    }

    fn is_link_bandwidth(&self) -> bool {
        self.0[0] & !NON_TRANSITIVE == 0 && self.0[1] == LINK_BANDWIDTH
    }

    /// The link bandwidth, if this is one and it is valid.
    pub fn link_bandwidth(mut self) -> Option<Bandwidth> {
        Bandwidth::from_float(f32::from_be_bytes(*self.link_bandwidth_value()?))
    }

    /// Converts from the integer that FRR 7.4 to 8.0 send in place of the float.
    pub(super) fn integer_to_float(mut self) -> Self {
        if let Some(value) = self.link_bandwidth_value() {
            *value = (u32::from_be_bytes(*value) as f32).to_be_bytes();
        }
        self
    }

    /// Converts to that integer, which stops at 34 Gbit/s.
    pub(super) fn float_to_integer(mut self) -> Self {
        if let Some(value) = self.link_bandwidth_value() {
            *value = (f32::from_be_bytes(*value) as u32).to_be_bytes();
        }
        self
    }

    fn is_path_bandwidth(&self, subtype: u8, transitivity: Transitivity) -> bool {
        self.0[..2] == [IPV4_ADDRESS_SPECIFIC | transitivity.bit(), subtype]
    }
}

impl WideCommunity {
    /// IANA, FRR and the draft give it the types 0, 2 and 3.
    fn is_link_bandwidth(&self) -> bool {
        matches!(self.0[0] & !NON_TRANSITIVE, 0 | 2 | 3) && self.0[1] == EXTENDED_LINK_BANDWIDTH
    }

    fn link_bandwidth(&self) -> Option<Bandwidth> {
        let value = self.0[4..].first_chunk().filter(|_| self.is_link_bandwidth())?;
        Bandwidth::from_bytes(u64::from_be_bytes(*value) as f64)
    }
}

impl Attributes {
    /// The lowest valid value of the float form, whatever its transitivity.
    pub fn float_link_bandwidth(&self) -> Option<Bandwidth> {
        self.extended.iter().filter_map(|community| community.link_bandwidth()).min()
    }

    /// The lowest value of the extended form.
    pub fn extended_link_bandwidth(&self) -> Option<Bandwidth> {
        self.wide.iter().filter_map(WideCommunity::link_bandwidth).min()
    }

    /// The link bandwidth that counts: the extended form overrides the float.
    pub fn link_bandwidth(&self) -> Option<Bandwidth> {
        self.extended_link_bandwidth().or_else(|| self.float_link_bandwidth())
    }

    /// Whether a link bandwidth is present that is negative, infinite or not a number.
    pub fn has_invalid_link_bandwidth(&self) -> bool {
        self.extended.iter().any(|c| c.is_link_bandwidth() && c.link_bandwidth().is_none())
    }

    /// Whether two routes have the same link-bandwidth communities, byte for byte.
    pub fn has_same_link_bandwidths(&self, other: &Self) -> bool {
        let float = |c: &&ExtendedCommunity| c.is_link_bandwidth();
        let wide = |c: &&WideCommunity| c.is_link_bandwidth();
        self.extended.iter().filter(float).eq(other.extended.iter().filter(float))
            && self.wide.iter().filter(wide).eq(other.wide.iter().filter(wide))
    }

    /// Replaces every link bandwidth, of each form and transitivity, by at most one.
    pub fn set_link_bandwidth(&mut self, new: Option<Bandwidth>, form: LinkBandwidthForm) {
        self.extended.retain(|community| !community.is_link_bandwidth());
        self.wide.retain(|community| !community.is_link_bandwidth());
        let Some(new) = new else { return };
        if let Some(kind) = form.extended_type {
            let mut bytes = [0; 20];
            bytes[..2].copy_from_slice(&[kind | form.transitivity.bit(), EXTENDED_LINK_BANDWIDTH]);
            bytes[4..12].copy_from_slice(&(new.bytes().ceil() as u64).to_be_bytes());
            bytes[12..16].copy_from_slice(&form.asn.0.to_be_bytes());
            self.wide.push(WideCommunity(bytes));
        } else {
            let [high, low] = form.asn.narrow().to_be_bytes();
            let [a, b, c, d] = (new.bytes() as f32).min(f32::MAX).to_be_bytes();
            let kind = form.transitivity.bit();
            self.extended.push(ExtendedCommunity([kind, LINK_BANDWIDTH, high, low, a, b, c, d]));
        }
    }

    /// The non-transitive link bandwidths alone, for a peer that is to get them all the same.
    pub fn non_transitive_link_bandwidths(&self) -> (Vec<ExtendedCommunity>, Vec<WideCommunity>) {
        let float = self.extended.iter().filter(|c| c.is_link_bandwidth() && c.0[0] != 0);
        let wide =
            self.wide.iter().filter(|c| c.is_link_bandwidth() && c.0[0] & NON_TRANSITIVE != 0);
        (float.copied().collect(), wide.copied().collect())
    }

    /// The lowest valid path bandwidth of one transitivity.
    pub fn path_bandwidth(&self, subtype: u8, transitivity: Transitivity) -> Option<Bandwidth> {
        let matching = self.extended.iter().filter(|c| c.is_path_bandwidth(subtype, transitivity));
        let gigabytes = matching.map(|c| f16::from_be_bytes([c.0[6], c.0[7]]).to_f64());
        gigabytes.filter_map(|value| Bandwidth::from_bytes(value * 1e9)).min()
    }

    /// Replaces the path bandwidth of one transitivity.
    pub fn set_path_bandwidth(
        &mut self,
        subtype: u8,
        transitivity: Transitivity,
        new: Option<(RouterId, Bandwidth)>,
    ) {
        self.extended.retain(|community| !community.is_path_bandwidth(subtype, transitivity));
        if let Some((router, bandwidth)) = new {
            let [a, b, c, d] = router.octets();
            let gigabytes = bandwidth.bytes().min(MAX_PATH_BANDWIDTH) / 1e9;
            let [high, low] = f16::from_f64(gigabytes).to_be_bytes();
            let kind = IPV4_ADDRESS_SPECIFIC | transitivity.bit();
            self.extended.push(ExtendedCommunity([kind, subtype, a, b, c, d, high, low]));
        }
    }
}
