//! The path attributes of a route, decoded.

use std::net::{IpAddr, Ipv4Addr};

use half::f16;
use thin_vec::ThinVec;

use crate::evpn::communities::{
    DF_ELECTION, ENCAPSULATION, ESI_LABEL, EVPN, LEAKED, MOBILITY, NEIGHBOR_FLAGS, ROUTER_MAC,
    VXLAN, WEIGHT,
};
use crate::link_bandwidth::{
    EXTENDED_LINK_BANDWIDTH, IPV4_ADDRESS_SPECIFIC, LINK_BANDWIDTH, NON_TRANSITIVE,
};
use crate::{
    Aigp, AnyCommunity, AsPath, Asn, Bandwidth, Community, DfElection, EvpnWeight,
    ExtendedCommunity, LargeCommunity, LinkBandwidthForm, MAX_PATH_BANDWIDTH, Mac, Mnh, Mobility,
    NeighborFlags, Nhc, Pmsi, RouteTarget, RouterId, Transitivity, Units, WideCommunity, keywords,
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
    /// The AS of the router that aggregated.
    pub asn: Asn,
    /// The BGP identifier of the router that aggregated.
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

    /// Roughly the bytes that the lists take.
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

    /// Whether the route has a colour (RFC 9012 section 4.3).
    pub fn has_color(&self, color: u32) -> bool {
        self.extended.iter().any(|c| c.0[..2] == COLOR && c.0[4..] == color.to_be_bytes())
    }

    /// Makes this the route's only colour.
    pub fn set_color(&mut self, color: u32) {
        let [a, b, c, d] = color.to_be_bytes();
        self.extended.retain(|community| community.0[..2] != COLOR);
        self.extended.push(ExtendedCommunity([COLOR[0], COLOR[1], 0, 0, a, b, c, d]));
    }

    /// The AIGP metric.
    pub fn aigp_metric(&self) -> Option<u64> {
        self.aigp.as_ref()?.metric
    }

    /// The standard, extended and large communities.
    pub fn all_communities(&self) -> impl Iterator<Item = AnyCommunity> {
        let standard = self.communities.iter().copied().map(AnyCommunity::Standard);
        let extended = self.extended.iter().copied().map(AnyCommunity::Extended);
        standard.chain(extended).chain(self.large.iter().copied().map(AnyCommunity::Large))
    }

    /// Adds a community, unless the route has it.
    pub fn add_community(&mut self, community: AnyCommunity) {
        self.remove_communities(|held| held == community);
        match community {
            AnyCommunity::Standard(new) => self.communities.push(new),
            AnyCommunity::Extended(new) => self.extended.push(new),
            AnyCommunity::Large(new) => self.large.push(new),
        }
    }

    /// Removes the communities that pass a test.
    pub fn remove_communities(&mut self, test: impl Fn(AnyCommunity) -> bool) {
        self.communities.retain(|&held| !test(AnyCommunity::Standard(held)));
        self.extended.retain(|&held| !test(AnyCommunity::Extended(held)));
        self.large.retain(|&held| !test(AnyCommunity::Large(held)));
    }

    /// Removes the extended communities that may not leave the AS.
    pub fn strip_non_transitive(&mut self) {
        self.extended.retain(|community| community.0[0] & NON_TRANSITIVE == 0);
        self.wide.retain(|community| community.0[0] & NON_TRANSITIVE == 0);
    }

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

    /// Rewrites an extended link bandwidth as a float, with the same transitivity and AS. The extended
    /// form overrides a float that the route has already.
    pub fn narrow_link_bandwidth(&mut self) {
        let valued = self.wide.iter().filter_map(|it| Some((it.link_bandwidth()?, it.0)));
        if let Some((rate, [kind, .., a, b, c, d, _, _, _, _])) = valued.min_by_key(|it| it.0) {
            let transitivity = Transitivity::from_flag(kind & NON_TRANSITIVE == 0);
            let asn = Asn(u32::from_be_bytes([a, b, c, d]));
            let form = LinkBandwidthForm { asn, transitivity, extended_type: None };
            self.set_link_bandwidth(Some(rate), form);
        }
    }

    /// Whether the route has a transitive link bandwidth, in either form.
    pub fn has_transitive_link_bandwidth(&self) -> bool {
        let float = self.extended.iter().filter(|c| c.is_link_bandwidth()).map(|c| c.0[0]);
        let wide = self.wide.iter().filter(|c| c.is_link_bandwidth()).map(|c| c.0[0]);
        float.chain(wide).any(|kind| kind & NON_TRANSITIVE == 0)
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

    fn evpn_values(&self, subtype: u8) -> impl Iterator<Item = [u8; 6]> {
        self.extended.iter().filter_map(move |community| match community.0 {
            [EVPN, kind, value @ ..] if kind == subtype => Some(value),
            _ => None,
        })
    }

    /// The route targets.
    pub fn targets(&self) -> impl Iterator<Item = RouteTarget> {
        self.extended.iter().copied().filter_map(RouteTarget::of)
    }

    /// Whether the route names VXLAN, or no encapsulation at all (RFC 8365 section 6).
    pub fn takes_vxlan(&self) -> bool {
        let mut named =
            self.extended.iter().filter(|community| community.0[..2] == ENCAPSULATION).peekable();
        named.peek().is_none() || named.any(|community| community.0[6..] == [0, VXLAN])
    }

    /// The greatest of the MAC mobility communities.
    pub fn mobility(&self) -> Mobility {
        let read = |[flags, _, sequence @ ..]: [u8; 6]| Mobility {
            is_sticky: flags & 1 != 0,
            sequence: u32::from_be_bytes(sequence),
        };
        self.evpn_values(MOBILITY).map(read).max().unwrap_or_default()
    }

    /// The first of the ARP/ND communities.
    pub fn neighbor_flags(&self) -> Option<NeighborFlags> {
        self.evpn_values(NEIGHBOR_FLAGS).next().map(|value| NeighborFlags(value[0]))
    }

    /// Whether the route says that its segment is single-active.
    pub fn is_single_active(&self) -> bool {
        self.evpn_values(ESI_LABEL).any(|value| value[0] & 1 != 0)
    }

    /// Whether a PE has leaked the route from another IP-VRF.
    pub fn is_leaked(&self) -> bool {
        self.extended.iter().any(|it| it.0.starts_with(&LEAKED))
    }

    /// The first of the router MAC addresses.
    pub fn router_mac(&self) -> Option<Mac> {
        self.evpn_values(ROUTER_MAC).next().map(Mac).filter(|mac| mac.is_unicast())
    }

    /// The DF election community. None, or several, stand for the default algorithm (RFC 8584 section 2.2).
    pub fn df_election(&self) -> DfElection {
        match self.evpn_values(DF_ELECTION).collect::<Vec<_>>()[..] {
            [[algorithm, a, b, _, c, d]] => DfElection {
                algorithm: algorithm & 0x1f,
                capabilities: u16::from_be_bytes([a, b]),
                preference: u16::from_be_bytes([c, d]),
            },
            _ => DfElection::default(),
        }
    }

    /// Each of the EVPN link bandwidths; `None` for one of unknown units.
    pub fn evpn_weights(&self) -> impl Iterator<Item = Option<EvpnWeight>> {
        self.evpn_values(WEIGHT).map(|[units, a, b, c, d, e]| {
            let units = *[Units::Megabits, Units::Generalized].get(usize::from(units))?;
            Some(EvpnWeight { units, value: u64::from_be_bytes([0, 0, 0, a, b, c, d, e]) })
        })
    }

    /// Removes the EVPN link bandwidths.
    pub fn remove_evpn_weights(&mut self) {
        self.extended.retain(|community| community.0[..2] != [EVPN, WEIGHT]);
    }
}
