//! The sections for the next-hop attributes and for encapsulation.

use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};
use serde_inline_default::serde_inline_default;
use weir_bgp::{Label, Srgb, keywords};

use super::{Bounded, Prefix, section};

/// A path attribute's type code, above those that Weir knows by their assigned one.
pub type AttributeCode = Bounded<41, 255>;

section! {
    /// MultiNexthop, which each neighbour enables for itself.
    pub struct MnhRules {
        /// The attribute's type code, which IANA has not assigned.
        code: AttributeCode = Bounded(255),
    }
}

/// NEXTHOP_PATH_RECORD.
#[serde_inline_default]
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct PathRecord {
    /// The attribute's type code, which IANA has not assigned.
    pub code: AttributeCode,
    /// Whether a route without a record gets one when this router becomes its next hop.
    #[serde_inline_default(true)]
    pub originate: bool,
}

section! {
    /// Labels.
    pub struct Mpls {
        /// The first and last label that SR indexes stand for.
        srgb: Option<Srgb> = None,
        /// Whether this router asks for entropy labels and inserts them.
        entropy_labels: bool = true,
        /// Whether its own prefixes are advertised with the implicit null label.
        penultimate_hop_popping: bool = false,
    }
}

section! {
    /// SRv6.
    pub struct Srv6 {
        /// The source of outer headers; by default an address of the egress link, or of the host.
        source: Option<Ipv6Addr> = None,
    }
}

/// One `[[tunnel]]`: a path to some endpoints for the legs of one colour.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Tunnel {
    /// The colour.
    pub color: u32,
    /// The endpoints that the tunnel leads to.
    pub to: Prefix,
    /// Where the tunnel's packets are sent.
    pub via: IpAddr,
    /// The labels to push, outermost first.
    #[serde(default)]
    pub labels: Vec<Label>,
    /// The SRv6 SID to encapsulate to.
    pub sid: Option<Ipv6Addr>,
}

section! {
    /// Accumulated metrics (draft-ssangli-idr-bgp-generic-metric-00).
    pub struct Ametric {
        /// The type of metric that this router's IGP costs are in.
        igp_type: u8 = 0,
        /// The other metric types that this router understands.
        normalize: Vec<Normalization> = Vec::new(),
        /// The types that it starts, on routes of its own AS.
        originate: Vec<u8> = Vec::new(),
        /// The least change in an IGP cost that is advertised.
        update_threshold: u32 = 0,
        /// What a metric with the D flag counts for.
        discontinuous: Discontinuous = Discontinuous::Last,
        /// Whether AIGP wins over a metric that it cannot be compared with.
        prefer_aigp: bool = false,
    }
}

/// How an IGP cost becomes a metric of another type.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Normalization {
    /// The metric type that is converted.
    #[serde(rename = "type")]
    pub kind: u8,
    /// What the cost is multiplied by.
    pub factor: f64,
}

keywords! {
    /// What a metric counts for if a router on the way did not add to it.
    pub enum Discontinuous {
        /// Less than any whole metric, and more than none.
        Last = "last",
        /// Nothing.
        Ignore = "ignore",
        /// As much as any other.
        Use = "use",
    }
}

impl Ametric {
    /// An IGP cost as a metric of a type, if that is understood.
    pub fn convert(&self, cost: u64, kind: u8) -> Option<u64> {
        let factor = || Some(self.normalize.iter().find(|rule| rule.kind == kind)?.factor);
        Some(if kind == self.igp_type { cost } else { (cost as f64 * factor()?).ceil() as u64 })
    }
}
