//! What a rule changes in a route.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use derive_more::Display;
use weir_bgp::{
    AnyCommunity, Asn, Attributes, Bandwidth, Bounded, Leg, LinkBandwidthForm, MAX_LEGS, Mnh,
    Origin, SegmentKind, Transitivity, section, serde_as_text,
};

use super::condition::Size;
use super::list::{Line, permits};
use super::pattern::{AsnRange, Communities};

/// The most AS numbers that one rule prepends.
const MAX_PREPEND: u32 = 32;

section! {
    /// What a rule changes.
    pub struct Changes {
        /// LOCAL_PREF.
        local_preference: Option<u32> = None,
        /// What is added to LOCAL_PREF.
        add_local_preference: Option<i64> = None,
        /// MULTI_EXIT_DISC.
        med: Option<u32> = None,
        /// What is added to MULTI_EXIT_DISC.
        add_med: Option<i64> = None,
        /// The weight, which is compared before anything else and is never sent.
        weight: Option<u32> = None,
        /// ORIGIN.
        origin: Option<Origin> = None,
        /// The AIGP metric.
        aigp: Option<u32> = None,
        /// AS numbers to take out of the path.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        remove_asns: Vec<AsnRange> = Vec::new(),
        /// How often the path's first AS number is put in front of it again.
        repeat_first_as: Option<Bounded<1, MAX_PREPEND>> = None,
        /// AS numbers to put in front of the path.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        prepend: Vec<Asn> = Vec::new(),
        /// Replaces the standard and large communities, and adds any extended ones.
        communities: Option<Vec<AnyCommunity>> = None,
        /// Communities to remove. A pattern reads the standard ones.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        remove_communities: Vec<Line<Communities>> = Vec::new(),
        /// The same, but a pattern reads the large ones.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        remove_large_communities: Vec<Line<Communities>> = Vec::new(),
        /// The same, but a pattern reads the extended ones.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        remove_extended_communities: Vec<Line<Communities>> = Vec::new(),
        /// Communities to add.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        add_communities: Vec<AnyCommunity> = Vec::new(),
        /// The next hop.
        next_hop: Option<SetNextHop> = None,
        /// The link bandwidth.
        bandwidth: Option<SetBandwidth> = None,
        /// The link bandwidth's transitivity.
        bandwidth_transitive: Option<bool> = None,
        /// The link bandwidth's AS field.
        bandwidth_asn: Option<Asn> = None,
        /// The colour, which replaces any others (RFC 9012).
        color: Option<u32> = None,
        /// The MultiNexthop legs. An empty list removes the attribute.
        mnh: Option<Vec<Leg>> = None,
    }
}

/// A next hop that a policy sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub enum SetNextHop {
    /// This router. Has effect on export.
    #[display("self")]
    ThisRouter,
    /// The route's own. Has effect on export.
    #[display("unchanged")]
    Unchanged,
    /// The neighbour's address. Has effect on import.
    #[display("peer")]
    Peer,
    /// This address, for the routes that can have it as their next hop.
    Address(IpAddr),
}

impl FromStr for SetNextHop {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "self" => Ok(Self::ThisRouter),
            "unchanged" => Ok(Self::Unchanged),
            "peer" | "peer-address" => Ok(Self::Peer),
            _ => text.parse().map(Self::Address).map_err(|_| {
                format!("{text:?} is not an address, \"self\", \"unchanged\" or \"peer\"")
            }),
        }
    }
}

/// A link bandwidth that a policy sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetBandwidth {
    /// No link bandwidth at all.
    None,
    /// This rate.
    Fixed(Bandwidth),
    /// The sum over the paths in use that have one. Has effect on export.
    Cumulative,
    /// This rate for each path in use. Has effect on export.
    PerPath(Bandwidth),
}

impl SetBandwidth {
    pub(crate) fn depends_on_paths(self) -> bool {
        matches!(self, Self::Cumulative | Self::PerPath(_))
    }
}

impl FromStr for SetBandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.to_ascii_lowercase().as_str(), text.strip_suffix("per path")) {
            ("none", _) => Ok(Self::None),
            ("cumulative", _) => Ok(Self::Cumulative),
            ("num-multipaths", _) => "1M".parse().map(Self::PerPath),
            (_, Some(rate)) => rate.trim_end().parse().map(Self::PerPath),
            (_, None) => text.parse().map(Self::Fixed),
        }
    }
}

impl fmt::Display for SetBandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Fixed(rate) => rate.fmt(f),
            Self::Cumulative => f.write_str("cumulative"),
            Self::PerPath(rate) => write!(f, "{rate} per path"),
        }
    }
}

serde_as_text!(SetNextHop, SetBandwidth);

/// The paths that carry the traffic of a route that is being exported.
#[derive(Clone, Copy, Debug)]
pub struct InUse {
    /// How many there are.
    pub count: usize,
    /// The sum of their bandwidths.
    pub sum: Option<Bandwidth>,
}

impl Changes {
    pub(super) fn conflict(&self) -> Option<&'static str> {
        if self.prepend.len() > MAX_PREPEND as usize {
            Some("a rule prepends at most 32 AS numbers")
        } else if self.mnh.as_ref().is_some_and(|legs| legs.len() > MAX_LEGS) {
            Some("a route has at most 256 legs")
        } else {
            self.mnh.iter().flatten().find_map(Leg::conflict)
        }
    }

    /// Whether the link bandwidth's value or its form is changed.
    pub fn touches_bandwidth(&self) -> bool {
        self.bandwidth.is_some()
            || self.bandwidth_transitive.is_some()
            || self.bandwidth_asn.is_some()
    }

    pub(super) fn apply(
        &self,
        to: &mut Attributes,
        form: &mut LinkBandwidthForm,
        paths: Option<InUse>,
    ) {
        let plus = |old: u32, more: i64| {
            i64::from(old).saturating_add(more).clamp(0, u32::MAX.into()) as u32
        };
        to.local_preference = self.local_preference.or(to.local_preference);
        to.local_preference =
            self.add_local_preference.map(|it| plus(to.preference(), it)).or(to.local_preference);
        to.med = self.med.or(to.med);
        to.med = self.add_med.map(|it| plus(to.med.unwrap_or(0), it)).or(to.med);
        to.origin = self.origin.unwrap_or(to.origin);
        if let Some(metric) = self.aigp {
            to.aigp.get_or_insert_default().metric = Some(metric.into());
        }
        if let Some(color) = self.color {
            to.set_color(color);
        }
        if let Some(legs) = &self.mnh {
            to.mnh = (!legs.is_empty()).then(|| Mnh::new(legs).into());
        }
        self.change_path(to);
        self.change_communities(to);
        if self.touches_bandwidth() {
            self.change_bandwidth(to, form, paths);
        }
    }

    fn change_path(&self, to: &mut Attributes) {
        let path = &mut to.as_path;
        if !self.remove_asns.is_empty() {
            let stays = |asn: &Asn| !self.remove_asns.iter().any(|it| it.0.contains(asn));
            path.0
                .iter_mut()
                .filter(|it| !it.is_confederation())
                .for_each(|it| it.members.retain(stays));
            path.0.retain(|segment| !segment.members.is_empty());
        }
        let again = self.repeat_first_as.zip(path.neighbor());
        let again =
            again.into_iter().flat_map(|(count, asn)| std::iter::repeat_n(asn, count.0 as usize));
        for asn in again.chain(self.prepend.iter().rev().copied()) {
            path.prepend(SegmentKind::Sequence, asn);
        }
    }

    fn change_communities(&self, to: &mut Attributes) {
        if self.communities.is_some() {
            to.communities.clear();
            to.large.clear();
        }
        for (size, lines) in [
            (Size::Standard, &self.remove_communities),
            (Size::Large, &self.remove_large_communities),
            (Size::Extended, &self.remove_extended_communities),
        ] {
            let is_listed = |it: AnyCommunity| {
                permits(lines, |line| match line {
                    Communities::These(all) => all.contains(&it),
                    Communities::Like(pattern) => {
                        Size::of(it) == size && pattern.is_match(&it.to_string())
                    }
                })
            };
            if !lines.is_empty() {
                to.remove_communities(is_listed);
            }
        }
        for &community in self.communities.iter().flatten().chain(&self.add_communities) {
            to.add_community(community);
        }
    }

    fn change_bandwidth(
        &self,
        to: &mut Attributes,
        form: &mut LinkBandwidthForm,
        paths: Option<InUse>,
    ) {
        let value = match (self.bandwidth, paths) {
            (None, _) => to.link_bandwidth(),
            (Some(SetBandwidth::None), _) => None,
            (Some(SetBandwidth::Fixed(rate)), _) => Some(rate),
            (Some(SetBandwidth::Cumulative), Some(InUse { sum: sum @ Some(_), .. })) => sum,
            (Some(SetBandwidth::PerPath(rate)), Some(InUse { count, .. })) => {
                Some(std::iter::repeat_n(rate, count.max(1)).sum())
            }
            (Some(SetBandwidth::Cumulative | SetBandwidth::PerPath(_)), _) => return,
        };
        form.asn = self.bandwidth_asn.unwrap_or(form.asn);
        form.transitivity =
            self.bandwidth_transitive.map_or(form.transitivity, Transitivity::from_flag);
        to.set_link_bandwidth(value, *form);
    }
}
