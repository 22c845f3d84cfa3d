//! The path attributes of a route, decoded.

use std::net::{IpAddr, Ipv4Addr};

use thin_vec::ThinVec;

use crate::{
    Aigp, AsPath, Asn, Community, ExtendedCommunity, LargeCommunity, Mnh, Nhc, Pmsi, RouterId,
    WideCommunity, keywords,
};

/// The type and sub-type of the colour extended community.
const COLOR: [u8; 2] = [0x03, 0x0b];

keywords! {
    /// How a route entered BGP. Earlier is better.
    #[derive(Default)]
    pub enum Origin {
        /// Announced on purpose.
        #[default]
        Igp = "igp",
        /// Learned from EGP.
        Egp = "egp",
        /// Redistributed.
        Incomplete = "incomplete",
    }
}

/// Who formed an aggregate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Aggregator {
    /// Its AS.
    pub asn: Asn,
    /// Its identifier.
    pub id: RouterId,
}

/// An optional transitive attribute that Weir passes on without understanding it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UnknownAttribute {
    /// The type code.
    pub code: u8,
    /// The value.
    pub value: ThinVec<u8>,
}

/// Everything about a route but its prefix and next hop. Empty lists cost one word each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attributes {
    /// ORIGIN.
    pub origin: Origin,
    /// AS_PATH, merged with AS4_PATH.
    pub as_path: AsPath,
    /// MULTI_EXIT_DISC.
    pub med: Option<u32>,
    /// LOCAL_PREF.
    pub local_preference: Option<u32>,
    /// ATOMIC_AGGREGATE.
    pub atomic_aggregate: bool,
    /// AGGREGATOR, merged with AS4_AGGREGATOR.
    pub aggregator: Option<Aggregator>,
    /// COMMUNITIES (RFC 1997).
    pub communities: ThinVec<Community>,
    /// ORIGINATOR_ID (RFC 4456).
    pub originator: Option<RouterId>,
    /// CLUSTER_LIST (RFC 4456).
    pub clusters: ThinVec<Ipv4Addr>,
    /// EXTENDED COMMUNITIES (RFC 4360).
    pub extended: ThinVec<ExtendedCommunity>,
    /// IPv6 Address Specific Extended Communities (RFC 5701).
    pub wide: ThinVec<WideCommunity>,
    /// PMSI_TUNNEL (RFC 6514).
    pub pmsi: Option<Box<Pmsi>>,
    /// AIGP.
    pub aigp: Option<Box<Aigp>>,
    /// LARGE_COMMUNITY (RFC 8092).
    pub large: ThinVec<LargeCommunity>,
    /// Next Hop Dependent Characteristics.
    pub nhc: Option<Box<Nhc>>,
    /// MultiNexthop.
    pub mnh: Option<Box<Mnh>>,
    /// NEXTHOP_PATH_RECORD, from the origin on.
    pub path_record: ThinVec<IpAddr>,
    /// Unknown transitive attributes.
    pub unknown: ThinVec<UnknownAttribute>,
    /// A bit for each known type code that arrived marked partial, which it must stay.
    pub partial: u64,
}

impl Attributes {
    /// The local preference of a route that has none.
    pub const DEFAULT_PREFERENCE: u32 = 100;

    /// The local preference, or its default.
    pub fn preference(&self) -> u32 {
        self.local_preference.unwrap_or(Self::DEFAULT_PREFERENCE)
    }

    /// Roughly the bytes that its lists take.
    pub fn heap_size(&self) -> usize {
        let segments = self.as_path.0.iter().map(|segment| 32 + size_of_val(&segment.members[..]));
        let unknown = self.unknown.iter().map(|attribute| 32 + attribute.value.len());
        segments.chain(unknown).sum::<usize>()
            + size_of_val(&self.communities[..])
            + size_of_val(&self.clusters[..])
            + size_of_val(&self.extended[..])
            + size_of_val(&self.wide[..])
            + size_of_val(&self.large[..])
            + self.aigp.as_ref().map_or(0, |aigp| aigp.others.len())
            + self.pmsi.as_ref().map_or(0, |pmsi| pmsi.heap_size())
            + self.nhc.as_ref().map_or(0, |nhc| nhc.heap_size())
            + self.mnh.as_ref().map_or(0, |mnh| mnh.heap_size())
            + size_of_val(&self.path_record[..])
    }

    /// Whether it has a colour (RFC 9012 section 4.3).
    pub fn has_color(&self, color: u32) -> bool {
        self.extended.iter().any(|c| c.0[..2] == COLOR && c.0[4..] == color.to_be_bytes())
    }

    /// Makes this its only colour.
    pub fn set_color(&mut self, color: u32) {
        let [a, b, c, d] = color.to_be_bytes();
        self.extended.retain(|community| community.0[..2] != COLOR);
        self.extended.push(ExtendedCommunity([COLOR[0], COLOR[1], 0, 0, a, b, c, d]));
    }

    /// The AIGP metric.
    pub fn aigp_metric(&self) -> Option<u64> {
        self.aigp.as_ref()?.metric
    }
}
