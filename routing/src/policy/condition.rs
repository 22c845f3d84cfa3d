//! What a rule matches on.

use std::cell::OnceCell;
use std::net::IpAddr;

use foldhash::HashSet;
use ipnet::IpNet;
use weir_bgp::text::join;
use weir_bgp::{AnyCommunity, Attributes, Bandwidth, Bounded, Origin, keywords, section};

use super::list::{Line, Lines, permits};
use super::pattern::{Communities, Pattern, PrefixRange};
use crate::values::IpVersion;

section! {
    /// Every key that is given must hold. A list holds if the first line that fits is no exception.
    pub struct Condition {
        /// Whether the route is of the EVPN family.
        evpn: Option<bool> = None,
        /// The type of an EVPN route.
        #[serde(skip_serializing_if = "Option::is_none")]
        evpn_type: Option<Vec<Bounded<1, 5>>> = None,
        /// The IP version of a route that is not of the EVPN family.
        #[serde(skip_serializing_if = "Option::is_none")]
        family: Option<IpVersion> = None,
        /// The prefix. A tenant's is looked at only with `evpn = true`.
        prefix: Option<Vec<Line<PrefixRange>>> = None,
        /// The AS path.
        as_path: Option<Lines<Pattern>> = None,
        /// Communities of any size. A pattern reads the standard ones.
        community: Option<Vec<Line<Communities>>> = None,
        /// The same, but a pattern reads the large ones.
        #[serde(skip_serializing_if = "Option::is_none")]
        large_community: Option<Vec<Line<Communities>>> = None,
        /// The same, but a pattern reads the extended ones.
        #[serde(skip_serializing_if = "Option::is_none")]
        extended_community: Option<Vec<Line<Communities>>> = None,
        /// Whether there is a valid link bandwidth.
        has_bandwidth: Option<bool> = None,
        /// The least link bandwidth.
        min_bandwidth: Option<Bandwidth> = None,
        /// The greatest link bandwidth.
        max_bandwidth: Option<Bandwidth> = None,
        /// How the router has come by the route.
        #[serde(skip_serializing_if = "Option::is_none")]
        source: Option<Vec<Source>> = None,
        /// The interface of an originated route, or of the session that a route came over.
        #[serde(skip_serializing_if = "Option::is_none")]
        interface: Option<Vec<String>> = None,
        /// The next hop that the route came with, as a host's prefix.
        #[serde(skip_serializing_if = "Option::is_none")]
        next_hop: Option<Vec<Line<PrefixRange>>> = None,
        /// ORIGIN.
        #[serde(skip_serializing_if = "Option::is_none")]
        origin: Option<Origin> = None,
        /// MULTI_EXIT_DISC, which is zero where it is missing.
        #[serde(skip_serializing_if = "Option::is_none")]
        med: Option<u32> = None,
        /// LOCAL_PREF.
        #[serde(skip_serializing_if = "Option::is_none")]
        local_preference: Option<u32> = None,
    }
}

keywords! {
    /// How a router comes by a route.
    #[derive(Default)]
    pub enum Source {
        /// It is in `announce`, or a command or the PE has originated it.
        #[default]
        Announced = "announced" | "announce" | "network",
        /// It is the subnet of one of the host's addresses.
        Connected = "connected",
        /// It is a `[[static]]`.
        Static = "static",
        /// It is another program's route in the kernel.
        Kernel = "kernel",
        /// It is an `[[aggregate]]`.
        Aggregate = "aggregate",
        /// A neighbour outside this router's AS has sent it.
        External = "ebgp" | "external",
        /// A neighbour in this router's AS has sent it.
        Internal = "ibgp" | "internal",
    }
}

/// What a rule can ask about a route besides its destination and its attributes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Provenance<'a> {
    /// How the router has come by the route.
    pub source: Source,
    /// Every name of the route's interfaces.
    pub interfaces: &'a [String],
    /// The next hop that the route came with.
    pub next_hop: Option<IpAddr>,
}

/// What a route leads to.
#[derive(Clone, Copy, Debug)]
pub enum Topic {
    /// A prefix of the underlay.
    Prefix(IpNet),
    /// Something of a tenant's, by the type of its route. It may be a prefix or an address.
    Evpn(u8, Option<IpNet>),
}

impl From<IpNet> for Topic {
    fn from(prefix: IpNet) -> Self {
        Self::Prefix(prefix)
    }
}

/// Half the step between 32-bit floats, so that a rate matches itself after the wire's rounding.
const ROUNDING: f64 = f32::EPSILON as f64 / 2.0;

/// The three sizes of community.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Size {
    Standard,
    Large,
    Extended,
}

impl Size {
    pub(super) fn of(community: AnyCommunity) -> Self {
        match community {
            AnyCommunity::Standard(_) => Self::Standard,
            AnyCommunity::Large(_) => Self::Large,
            AnyCommunity::Extended(_) => Self::Extended,
        }
    }
}

/// The parts of one set of attributes in the form that rules match on. Each is made once.
#[derive(Default)]
pub(super) struct Digested {
    path: OnceCell<String>,
    communities: OnceCell<HashSet<AnyCommunity>>,
    /// The communities of each size in ascending order, as text.
    texts: [OnceCell<String>; 3],
    bits: OnceCell<Option<f64>>,
}

impl Digested {
    fn has(&self, wanted: &Communities, size: Size, attributes: &Attributes) -> bool {
        let text = || {
            let mut all =
                Vec::from_iter(attributes.all_communities().filter(|&it| Size::of(it) == size));
            all.sort_unstable();
            join(all, " ")
        };
        match wanted {
            Communities::Like(pattern) => {
                pattern.is_match(self.texts[size as usize].get_or_init(text))
            }
            Communities::These(all) => {
                let held = self.communities.get_or_init(|| attributes.all_communities().collect());
                all.iter().all(|it| held.contains(it))
            }
        }
    }
}

impl Topic {
    /// The number of kinds of topic that a rule can tell apart without a prefix list.
    pub(super) const KINDS: usize = 7;

    pub(super) fn kind(self) -> usize {
        match self {
            Self::Prefix(prefix) => IpVersion::of(prefix.addr()) as usize,
            Self::Evpn(kind, _) => 1 + usize::from(kind.clamp(1, 5)),
        }
    }

    pub(super) fn prefix(self) -> Option<IpNet> {
        match self {
            Self::Prefix(prefix) => Some(prefix),
            Self::Evpn(_, prefix) => prefix,
        }
    }
}

impl Condition {
    /// Whether one route meets the condition. A [`Policy`](super::Policy) is faster for many.
    pub fn holds(&self, topic: Topic, attributes: &Attributes, from: Provenance<'_>) -> bool {
        let is_in = |range: &PrefixRange| topic.prefix().is_some_and(|it| range.contains(it));
        self.suits_family(topic)
            && self.prefix.as_ref().is_none_or(|lines| permits(lines, is_in))
            && self.suits_route(attributes, from, &Digested::default())
    }

    pub(super) fn suits_family(&self, topic: Topic) -> bool {
        match topic {
            Topic::Prefix(prefix) => {
                self.evpn != Some(true)
                    && self.evpn_type.is_none()
                    && self.family.is_none_or(|it| it == IpVersion::of(prefix.addr()))
            }
            Topic::Evpn(kind, _) => {
                self.evpn.unwrap_or(self.prefix.is_none() || self.evpn_type.is_some())
                    && self.family.is_none()
                    && self.evpn_type.as_ref().is_none_or(|all| all.contains(&Bounded(kind.into())))
            }
        }
    }

    pub(super) fn reads_bandwidth(&self) -> bool {
        self.has_bandwidth.is_some()
            || self.min_bandwidth.or(self.max_bandwidth).is_some()
            || self.extended_community.is_some()
    }

    fn community_lists(&self) -> impl Iterator<Item = (Size, &[Line<Communities>])> {
        let lists = [&self.community, &self.large_community, &self.extended_community];
        let sized = [Size::Standard, Size::Large, Size::Extended].into_iter().zip(lists);
        sized.filter_map(|(size, lines)| Some((size, lines.as_deref()?)))
    }

    /// Whether the condition looks at more than a route's destination.
    pub(super) fn reads_route(&self) -> bool {
        self.as_path.is_some()
            || self.community_lists().next().is_some()
            || self.reads_bandwidth()
            || self.source.is_some()
            || self.interface.is_some()
            || self.next_hop.is_some()
            || self.origin.is_some()
            || self.med.or(self.local_preference).is_some()
    }

    /// The passes over a route's attributes that the condition may take, and the lines that take none.
    pub(super) fn cost(&self) -> (usize, usize) {
        let lines = || self.community_lists().flat_map(|it| it.1);
        let patterns = lines().filter(|it| matches!(it.item, Communities::Like(_))).count();
        let paths = self.as_path.as_ref().map_or(0, |it| it.0.len());
        ((patterns + paths).max(1), lines().count() + self.next_hop.as_ref().map_or(0, Vec::len))
    }

    pub(super) fn suits_route(
        &self,
        attributes: &Attributes,
        from: Provenance<'_>,
        parts: &Digested,
    ) -> bool {
        let bits = || *parts.bits.get_or_init(|| attributes.link_bandwidth().map(Bandwidth::bits));
        let at_least = |min: Bandwidth| bits().is_some_and(|b| b >= min.bits() * (1.0 - ROUNDING));
        let at_most = |max: Bandwidth| bits().is_some_and(|b| b <= max.bits() * (1.0 + ROUNDING));
        let path = || parts.path.get_or_init(|| attributes.as_path.to_string());
        let is_next_hop =
            |range: &PrefixRange| from.next_hop.is_some_and(|it| range.contains(it.into()));
        self.source.as_ref().is_none_or(|all| all.contains(&from.source))
            && self
                .interface
                .as_ref()
                .is_none_or(|all| all.iter().any(|it| from.interfaces.contains(it)))
            && self.next_hop.as_ref().is_none_or(|lines| permits(lines, is_next_hop))
            && self.origin.is_none_or(|it| it == attributes.origin)
            && self.med.is_none_or(|it| it == attributes.med.unwrap_or(0))
            && self.local_preference.is_none_or(|it| it == attributes.preference())
            && self
                .community_lists()
                .all(|(size, all)| permits(all, |it| parts.has(it, size, attributes)))
            && self.has_bandwidth.is_none_or(|wanted| wanted == bits().is_some())
            && self.min_bandwidth.is_none_or(at_least)
            && self.max_bandwidth.is_none_or(at_most)
            && self.as_path.as_ref().is_none_or(|lines| permits(&lines.0, |it| it.is_match(path())))
    }

    pub(super) fn conflict(&self) -> Option<&'static str> {
        let is_evpn = self.evpn == Some(true) || self.evpn_type.is_some();
        if self.min_bandwidth.zip(self.max_bandwidth).is_some_and(|(min, max)| min > max) {
            Some("min-bandwidth is above max-bandwidth, so nothing can match")
        } else if is_evpn && (self.family.is_some() || self.evpn == Some(false)) {
            Some("a route cannot be both of EVPN and of another family, so nothing can match")
        } else {
            None
        }
    }
}
