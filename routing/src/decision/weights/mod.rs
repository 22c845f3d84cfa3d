//! From a multipath set to shares, with the reason.
//!
//! A path's bandwidth is the first of these that it has:
//!
//! 1. what import policy set;
//! 2. its neighbour's `bandwidth`;
//! 3. its path bandwidth (FARE), capped by the link's;
//! 4. its extended link bandwidth;
//! 5. the lowest of its valid link bandwidths;
//! 6. its neighbour's `default-bandwidth`.
//!
//! Once any path of the set has a path bandwidth, 4 to 6 apply to none of them.

pub mod evpn;
#[cfg(test)]
mod tests;

use smallvec::SmallVec;
use weir_bgp::{Bandwidth, NextNextHops, Transitivity, keywords};

use super::Rules;
use crate::config::{FareRole, IngressBandwidth, MissingBandwidth, ZeroBandwidth};
use crate::net::{Adjacency, Beyond, ResolvedNextHop, WeightedNextHops};
use crate::route::{Reach, Resolution, Route};

keywords! {
    /// Where a path's bandwidth came from.
    pub enum Source {
        /// Import policy.
        Policy = "policy",
        /// The neighbour's configuration.
        Neighbor = "neighbor",
        /// The link, by the neighbour's configuration.
        Link = "link",
        /// The path bandwidth community, or the link where that is slower.
        PathBandwidth = "path-bandwidth",
        /// The 64-bit community.
        Extended = "extended-link-bandwidth",
        /// The link bandwidth community.
        Community = "link-bandwidth",
    }
}

keywords! {
    /// Why the shares are what they are.
    pub enum Basis {
        /// They follow the bandwidths.
        Weighted = "weighted",
        /// They follow the counts of next-next hops.
        NextNextHops = "next-next-hops",
        /// No path has a bandwidth.
        NoBandwidth = "no-bandwidth",
        /// Some path has none.
        Missing = "missing-bandwidth",
        /// Some path has no path bandwidth.
        MissingPathBandwidth = "missing-path-bandwidth",
        /// Some path has zero.
        Zero = "zero-bandwidth",
        /// The configuration has bandwidths ignored.
        Ignored = "ignored",
    }
}

impl Basis {
    /// The basis in words.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Weighted => "shares follow the bandwidths",
            Self::NextNextHops => {
                "shares follow the counts of next-next hops, since no path has a bandwidth"
            }
            Self::NoBandwidth => "shares are equal, since no path has a bandwidth",
            Self::Missing => {
                "bandwidths are ignored and shares equal, since a path has no valid one"
            }
            Self::MissingPathBandwidth => {
                "path bandwidths are ignored and shares equal, since a path has none"
            }
            Self::Zero => "bandwidths are ignored and shares equal, since one is zero",
            Self::Ignored => "shares are equal, since `ignore` is set in [bandwidth]",
        }
    }
}

/// A path of the multipath set.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    /// The member's route.
    pub route: &'a Route,
    /// How its next hop is reached; `None` for a route that this router originates.
    pub reach: Option<&'a Reach>,
}

/// What became of one member.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Part {
    /// The member's bandwidth, and where that came from.
    pub bandwidth: Option<(Bandwidth, Source)>,
    /// The member's part of the traffic, between zero and one.
    pub share: f64,
}

/// The shares of a multipath set.
#[derive(Clone, Debug, PartialEq)]
pub struct Weighing {
    /// One for each member.
    pub parts: SmallVec<[Part; 8]>,
    /// Why.
    pub basis: Basis,
    /// The summed bandwidth of the members in use, if each has one.
    pub total: Option<Bandwidth>,
    /// Whether the set is weighed by path bandwidth.
    pub is_fare: bool,
}

/// Divides traffic among the members.
pub fn weigh(members: &[Member<'_>], rules: &Rules) -> Weighing {
    let subtype = rules.fare.filter(|&subtype| {
        let has = |member: &Member<'_>, kind| {
            member.route.attributes.path_bandwidth(subtype, kind).is_some()
        };
        members
            .iter()
            .any(|m| has(m, Transitivity::Transitive) || has(m, Transitivity::NonTransitive))
    });
    let part = |member: &Member<'_>| Part { bandwidth: member.bandwidth(subtype), share: 0.0 };
    let mut parts: SmallVec<[_; 8]> = members.iter().map(part).collect();
    share_links(members, &mut parts);
    let bits = |part: &Part| part.bandwidth.map(|(rate, _)| rate.bits());
    let any = |value: Option<f64>| parts.iter().any(|part| bits(part) == value);
    let sum: Bandwidth = parts.iter().filter_map(|part| Some(part.bandwidth?.0)).sum();

    let skips = rules.missing == MissingBandwidth::Skip && subtype.is_none();
    let drains = rules.zero == ZeroBandwidth::Drain;
    let is_minimal = rules.missing == MissingBandwidth::Minimal && subtype.is_none()
        || rules.zero == ZeroBandwidth::Minimal && (skips || !any(None));
    let has_minimum = is_minimal && sum > Bandwidth::ZERO;
    let fan_outs = members.iter().map(|it| it.fan_out().filter(|_| rules.multipath.weigh_by_nnhn));
    let fan_out: Option<f64> = fan_outs.sum();
    let basis = match (any(None), any(Some(0.0))) {
        _ if rules.ignores_bandwidth => Basis::Ignored,
        _ if has_minimum => Basis::Weighted,
        (true, _) if subtype.is_some() => Basis::MissingPathBandwidth,
        _ if parts.iter().all(|part| part.bandwidth.is_none()) => {
            fan_out.filter(|&sum| sum > 0.0).map_or(Basis::NoBandwidth, |_| Basis::NextNextHops)
        }
        (true, _) if !skips => Basis::Missing,
        (_, true) if !drains || sum == Bandwidth::ZERO => Basis::Zero,
        _ => Basis::Weighted,
    };
    // Skipping and draining hold even where the rest get equal shares.
    let takes_part = |part: &Part| match bits(part) {
        _ if sum == Bandwidth::ZERO || rules.ignores_bandwidth => true,
        None => !skips,
        Some(bits) => bits > 0.0 || !drains,
    };
    let count = parts.iter().filter(|part| takes_part(part)).count() as f64;
    let is_complete =
        has_minimum || parts.iter().all(|part| part.bandwidth.is_some() || !takes_part(part));
    let least =
        |part: &Part| if has_minimum && takes_part(part) { sum.bits() / 100.0 } else { 0.0 };
    let weight = |part: &Part| bits(part).filter(|&it| it > 0.0).unwrap_or_else(|| least(part));
    let whole = if has_minimum { parts.iter().map(weight).sum() } else { sum.bits() };
    for (part, member) in parts.iter_mut().zip(members) {
        part.share = match basis {
            Basis::Weighted => weight(part) / whole,
            Basis::NextNextHops => member.fan_out().zip(fan_out).map_or(0.0, |(it, all)| it / all),
            _ => f64::from(u8::from(takes_part(part))) / count,
        };
    }
    Weighing { parts, basis, total: is_complete.then_some(sum), is_fare: subtype.is_some() }
}

/// A bandwidth that describes a link or a neighbour is there once, however many paths lead over it.
fn share_links(members: &[Member<'_>], parts: &mut [Part]) {
    let bottleneck = |(at, (member, part)): (usize, (&Member<'_>, &Part))| {
        let hops =
            || member.reach.iter().flat_map(|it| it.weighted.members()).map(|it| it.0.to.link);
        let (rate, source) = part.bandwidth?;
        let (mut links, neighbor, capacity): (SmallVec<[_; 2]>, _, _) = match source {
            Source::Link | Source::PathBandwidth => (hops().collect(), None, member.link()?),
            Source::Neighbor => (
                hops().collect(),
                Some((member.route.peer.id, member.route.next_hop_address()?)),
                rate,
            ),
            _ => return None,
        };
        links.sort_unstable();
        links.dedup();
        Some(((links, neighbor), at, rate, capacity))
    };
    let mut limited: Vec<_> =
        members.iter().zip(&*parts).enumerate().filter_map(bottleneck).collect();
    limited.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    for sharers in limited.chunk_by(|a, b| a.0 == b.0).filter(|it| it.len() > 1) {
        let sum: f64 = sharers.iter().map(|it| it.2.bits()).sum();
        for &(_, at, rate, capacity) in sharers.iter().filter(|it| it.3.bits() < sum) {
            parts[at].bandwidth.iter_mut().for_each(|it| it.0 = rate.part(capacity.bits() / sum));
        }
    }
}

impl Weighing {
    /// Each member's share, multiplied through the adjacencies of its next hop.
    pub fn weighted(&self, members: &[Member<'_>]) -> Option<WeightedNextHops> {
        let reached =
            members.iter().zip(&self.parts).filter_map(|(m, part)| Some((m.reach?, part.share)));
        let weighted = WeightedNextHops::new(
            reached.clone().flat_map(|(reach, share)| reach.weighted.divide(share)),
        )?;
        let standby = reached.flat_map(|(reach, share)| reach.weighted.divide_standby(share));
        let beyond = members.iter().filter_map(Member::beyond).collect();
        Some(weighted.with_standby(standby).with_beyond(beyond))
    }
}

impl<'a> Member<'a> {
    /// A path whose route resolves as given.
    pub fn new(route: &'a Route, to: Option<&'a Resolution>) -> Self {
        Self { route, reach: to.and_then(|to| to.reach.as_ref()) }
    }

    /// The bandwidth of the links to its next hop.
    pub fn link(&self) -> Option<Bandwidth> {
        self.reach?.link
    }

    /// Where its next hop sends on, if that is a neighbour whose capacity reports are taken.
    fn beyond(&self) -> Option<(ResolvedNextHop, Beyond)> {
        let peer = Some(&self.route.peer).filter(|peer| peer.weights.get().reports_capacity)?;
        let nnhn = self.next_next_hops().filter(|nnhn| nnhn.sender == peer.router_id)?;
        let &[(hop, _)] = self.reach?.weighted.members() else { return None };
        let reporter = Adjacency { link: hop.to.link, address: peer.ends.remote };
        Some((hop, Beyond { reporter, nodes: nnhn.nodes[..].into() }))
    }

    /// How many routers its next hop spreads over.
    fn fan_out(&self) -> Option<f64> {
        Some(self.next_next_hops()?.nodes.len() as f64)
    }

    fn next_next_hops(&self) -> Option<&NextNextHops> {
        self.route.attributes.nhc.as_ref()?.next_next_hops.as_ref()
    }

    /// Its bandwidth, if it had its links to itself.
    pub(crate) fn bandwidth(&self, fare_subtype: Option<u8>) -> Option<(Bandwidth, Source)> {
        let (attributes, rules) = (&self.route.attributes, self.route.peer.weights.get());
        let configured = |setting| match setting? {
            IngressBandwidth::Fixed(rate) => Some((rate, Source::Neighbor)),
            IngressBandwidth::Link => Some((self.link()?, Source::Link)),
        };
        if self.route.bandwidth_by_policy {
            return Some((attributes.link_bandwidth()?, Source::Policy));
        } else if let Some(given) = configured(rules.bandwidth) {
            return Some(given);
        } else if let Some(subtype) = fare_subtype {
            let kind = Transitivity::from_flag(rules.fare_role != FareRole::RemoteSpine);
            let advertised = attributes.path_bandwidth(subtype, kind)?;
            let rate = self.link().map_or(advertised, |link| link.min(advertised));
            return Some((rate, Source::PathBandwidth));
        }
        (attributes.extended_link_bandwidth().map(|rate| (rate, Source::Extended)))
            .or_else(|| Some((attributes.float_link_bandwidth()?, Source::Community)))
            .or_else(|| configured(rules.default_bandwidth))
    }
}

/// Weighs paths by their next hops' present resolutions, and hands the outcome to `then`.
pub fn with_weighing<'a, R>(
    routes: impl Iterator<Item = &'a Route>,
    rules: &Rules,
    then: impl FnOnce(&[Member<'_>], &Weighing) -> R,
) -> R {
    let held: SmallVec<[_; 8]> = routes.map(|route| (route, route.resolution())).collect();
    let members: SmallVec<[_; 8]> =
        held.iter().map(|(route, to)| Member::new(route, to.as_deref())).collect();
    then(&members, &weigh(&members, rules))
}
