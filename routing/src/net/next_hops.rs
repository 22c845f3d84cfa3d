//! How a prefix's traffic is divided.

use weir_bgp::{MAX_PATHS, RouterId};
use weir_common::encapsulation::MAX_REPLICAS;

use super::Adjacency;
use crate::net::Encapsulation;

/// The most buckets in a table. With this many, 15 tiny shares that each hold one still cost the
/// 16th under 0.1 point.
pub const FINEST: usize = 1 << 15;

/// A neighbour and an encapsulation. Those of one neighbour sort together, the plain one first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ResolvedNextHop {
    /// The neighbour.
    pub to: Adjacency,
    /// What is done to packets before they are sent to the neighbour.
    pub encapsulation: Encapsulation,
}

impl From<Adjacency> for ResolvedNextHop {
    fn from(to: Adjacency) -> Self {
        Self { to, encapsulation: Encapsulation::default() }
    }
}

/// A positive part of a prefix's traffic, in billionths so that equal shares compare equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Share(u32);

impl Share {
    const WHOLE: f64 = 1e9;

    fn new(fraction: f64) -> Self {
        Self(((fraction * Self::WHOLE).round() as u32).max(1))
    }

    /// The share as a number between zero and one.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / Self::WHOLE
    }
}

/// How a prefix's traffic should be divided among hops. It is never empty, and two spreads with
/// the same ratios are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct WeightedNextHops {
    members: Box<[(ResolvedNextHop, Share)]>,
    standby: Box<[(ResolvedNextHop, Share)]>,
    beyond: Box<[(ResolvedNextHop, Beyond)]>,
}

/// Where a neighbour that reports its capacity sends a prefix's traffic on.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Beyond {
    /// The neighbour's own address in the session.
    pub reporter: Adjacency,
    /// The BGP identifiers of the member's own next hops.
    pub nodes: Box<[RouterId]>,
}

/// A next hop with a weight of any scale.
pub type Weight = (ResolvedNextHop, f64);

impl WeightedNextHops {
    /// Adds up the positive weights of each hop, and keeps the [`MAX_PATHS`] heaviest. If some
    /// replicate, it keeps only those.
    pub fn new(given: impl IntoIterator<Item = (impl Into<ResolvedNextHop>, f64)>) -> Option<Self> {
        let members = shares(given.into_iter().map(|(hop, weight)| (hop.into(), weight)));
        (!members.is_empty()).then(|| Self { members, standby: [].into(), beyond: [].into() })
    }

    /// All traffic to one neighbour.
    pub fn single(adjacency: Adjacency) -> Self {
        let members = [(adjacency.into(), Share::new(1.0))].into();
        Self { members, standby: [].into(), beyond: [].into() }
    }

    /// Sets the hops that take over once every member is dead.
    pub fn with_standby(self, weights: impl IntoIterator<Item = Weight>) -> Self {
        let others = weights.into_iter().filter(|(hop, _)| !self.has(hop));
        Self { standby: shares(others), ..self }
    }

    /// Sets what lies beyond some members. Prefixes that differ in it do not share a group.
    pub fn with_beyond(self, mut beyond: Vec<(ResolvedNextHop, Beyond)>) -> Self {
        beyond.sort_unstable();
        beyond.dedup_by_key(|(hop, _)| *hop);
        Self { beyond: beyond.into(), ..self }
    }

    /// What lies beyond a member.
    pub fn beyond(&self, hop: ResolvedNextHop) -> Option<&Beyond> {
        let at = self.beyond.binary_search_by_key(&hop, |(member, _)| *member).ok()?;
        Some(&self.beyond[at].1)
    }

    /// The members, in order.
    pub fn members(&self) -> &[(ResolvedNextHop, Share)] {
        &self.members
    }

    /// The hops that wait for the members to die.
    pub fn standby(&self) -> &[(ResolvedNextHop, Share)] {
        &self.standby
    }

    /// The members, and then those on standby.
    pub fn hops(&self) -> impl Iterator<Item = ResolvedNextHop> {
        self.members.iter().chain(&self.standby).map(|(hop, _)| *hop)
    }

    /// Whether a hop is a member.
    pub fn has(&self, hop: &ResolvedNextHop) -> bool {
        self.members.binary_search_by(|(member, _)| member.cmp(hop)).is_ok()
    }

    /// The members with their parts of `weight`.
    pub fn divide(&self, weight: f64) -> impl Iterator<Item = Weight> {
        parts(&self.members, weight)
    }

    /// Divides a weight among the next hops on standby.
    pub fn divide_standby(&self, weight: f64) -> impl Iterator<Item = Weight> {
        parts(&self.standby, weight)
    }

    /// The spread for packets that get `inner` first, without the hops that cannot do both.
    pub fn carrying(&self, inner: Encapsulation) -> Option<Self> {
        let carry = |(hop, weight): Weight| {
            let encapsulation = hop.encapsulation.around(inner)?;
            Some((ResolvedNextHop { encapsulation, ..hop }, weight))
        };
        let members = Self::new(self.divide(1.0).filter_map(carry))?;
        Some(members.with_standby(self.divide_standby(1.0).filter_map(carry)))
    }
}

fn parts(shares: &[(ResolvedNextHop, Share)], weight: f64) -> impl Iterator<Item = Weight> {
    shares.iter().map(move |&(hop, share)| (hop, share.fraction() * weight))
}

fn shares(weights: impl Iterator<Item = Weight>) -> Box<[(ResolvedNextHop, Share)]> {
    let mut weights: Vec<_> = weights.filter(|(_, weight)| *weight > 0.0).collect();
    weights.sort_by_key(|(hop, _)| *hop);
    weights.dedup_by(|later, first| {
        let same = later.0 == first.0;
        if same {
            first.1 += later.1;
        }
        same
    });
    if weights.iter().any(|(hop, _)| hop.encapsulation.is_replica) {
        weights.retain(|(hop, _)| hop.encapsulation.is_replica);
        weights.truncate(MAX_REPLICAS as usize);
        weights.iter_mut().for_each(|(_, weight)| *weight = 1.0);
    }
    if weights.len() > MAX_PATHS {
        weights.sort_by(|a, b| b.1.total_cmp(&a.1));
        weights.truncate(MAX_PATHS);
        weights.sort_by_key(|(hop, _)| *hop);
    }
    let total: f64 = weights.iter().map(|(_, weight)| weight).sum();
    weights.iter().map(|&(hop, weight)| (hop, Share::new(weight / total))).collect()
}

/// The least of `totals` that `fractions` divide into whole, non-zero parts, allowing for the
/// rounding of bandwidths on the wire.
pub fn exact_total(
    fractions: impl Iterator<Item = f64> + Clone,
    mut totals: impl Iterator<Item = u32>,
) -> Option<u32> {
    const ROUNDING: f64 = 3e-7;
    totals.find(|&total| {
        let mut parts = fractions.clone().map(|fraction| fraction * f64::from(total));
        parts.all(|it| it >= 0.5 && (it - it.round()).abs() <= ROUNDING * f64::from(total))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::LinkIndex;

    fn on(link: u32) -> Adjacency {
        Adjacency { link: LinkIndex(link), address: "fe80::1".parse().unwrap() }
    }

    #[test]
    fn spreads_with_the_same_ratios_are_equal() {
        let merged =
            WeightedNextHops::new([(on(2), 1.0), (on(1), 1.0), (on(2), 2.0), (on(3), 0.0)]);
        assert_eq!(merged, WeightedNextHops::new([(on(1), 100e9), (on(2), 300e9)]));
        assert_eq!(merged.unwrap().members()[1].1.fraction(), 0.75);
    }

    #[test]
    fn a_spread_keeps_its_heaviest_members() {
        let weighted =
            WeightedNextHops::new((1..=600).map(|link| (on(link), f64::from(link)))).unwrap();
        assert_eq!(weighted.members().len(), MAX_PATHS);
        assert_eq!(weighted.members()[0].0.to, on(87));
    }
}
