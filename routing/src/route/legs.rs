//! Where a route leads, given where its next hop or its MultiNexthop legs do.

use std::rc::Rc;

use weir_bgp::{Leg, LegAction, keywords};

use super::{Ending, NextHop, Reach, Resolution};
use crate::net::{Encapsulation, Srv6, WeightedNextHops};

/// What came of a route's MultiNexthop attribute.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Instructions {
    /// The legs. With none, the route's next hop applies.
    pub legs: Vec<BoundLeg>,
    /// What was wrong with the attribute, or with a part of it.
    pub problem: Option<&'static str>,
    /// Whether that makes the route unusable.
    pub is_fatal: bool,
}

/// A leg, ready to be resolved.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct BoundLeg {
    /// The leg as it was received.
    pub leg: Leg,
    /// The leg's endpoint; `None` if the leg pops and looks up.
    pub next_hop: Option<Rc<NextHop>>,
    /// The leg's encapsulation, but for the SRv6 header, whose source depends on the path.
    pub encapsulation: Encapsulation,
}

keywords! {
    /// What a leg is doing.
    pub enum LegState {
        /// The leg carries traffic.
        Active = "active",
        /// The leg is programmed, and takes over when the active legs are dead.
        Standby = "standby",
        /// Other legs are preferred.
        Idle = "idle",
        /// The leg's endpoint cannot be reached within its constraints.
        Unresolved = "unresolved",
    }
}

/// A leg as it stands now.
pub struct Standing<'a> {
    /// The leg.
    pub bound: &'a BoundLeg,
    /// Whether the leg carries traffic.
    pub state: LegState,
    /// The leg's part of the traffic, now or once it takes over.
    pub share: f64,
    /// How the leg's endpoint is reached.
    pub resolution: Resolution,
}

impl Instructions {
    /// Puts each leg in its place: repair after primary, and then by preference.
    pub fn standings(&self, mut resolve: impl FnMut(&NextHop) -> Resolution) -> Vec<Standing<'_>> {
        let mut all = Vec::with_capacity(self.legs.len());
        for bound in &self.legs {
            let mut resolution = bound.next_hop.as_deref().map(&mut resolve).unwrap_or_default();
            resolution.reach = resolution.reach.and_then(|reach| {
                let srv6 = match bound.leg.sid {
                    Some(sid) => Some(Srv6 { source: reach.source?, sid }),
                    None => None,
                };
                let mut encapsulation = bound.encapsulation;
                encapsulation.srv6 = srv6;
                reach.carrying(encapsulation)
            });
            let is_usable = resolution.reach.is_some() || bound.next_hop.is_none();
            let state = if is_usable { LegState::Idle } else { LegState::Unresolved };
            all.push(Standing { bound, state, share: 0.0, resolution });
        }
        let rank =
            |standing: &Standing<'_>| (standing.bound.leg.repair, standing.bound.leg.preference);
        for state in [LegState::Active, LegState::Standby] {
            let least = all.iter().filter(|leg| leg.state == LegState::Idle).map(rank).min();
            let is_next =
                |leg: &&mut Standing<'_>| leg.state == LegState::Idle && Some(rank(leg)) == least;
            let tier: Vec<_> = all.iter_mut().filter(is_next).collect();
            let shares = shares(&tier.iter().map(|leg| &leg.bound.leg).collect::<Vec<_>>());
            for (leg, share) in tier.into_iter().zip(shares) {
                leg.state = state;
                leg.share = share;
            }
        }
        all
    }

    pub(super) fn resolution(&self, resolve: impl FnMut(&NextHop) -> Resolution) -> Resolution {
        let all = self.standings(resolve);
        let tier = |state| all.iter().filter(move |leg| leg.state == state);
        let reached =
            |state| tier(state).filter_map(|leg| Some((leg.resolution.reach.as_ref()?, leg.share)));
        let hops = |state| reached(state).flat_map(|(reach, share)| reach.weighted.divide(share));
        let reach = WeightedNextHops::new(hops(LegState::Active)).map(|weighted| {
            let primary =
                all.iter().filter(|leg| !leg.bound.leg.repair).chain(tier(LegState::Active));
            let costs = primary.filter_map(|leg| Some(leg.resolution.reach.as_ref()?.cost));
            Reach {
                weighted: weighted.with_standby(hops(LegState::Standby)),
                // Section 4.7.1 of the draft: a route is as far away as its farthest leg.
                cost: costs.max().unwrap_or(0),
                link: reached(LegState::Active).map(|(reach, _)| reach.link).sum(),
                available: reached(LegState::Active).map(|(reach, _)| reach.available).sum(),
                source: reached(LegState::Active).find_map(|(reach, _)| reach.source),
            }
        });
        let relevant = all.iter().filter(|leg| leg.state <= LegState::Standby || reach.is_none());
        let mut via: Vec<_> = relevant.flat_map(|leg| &leg.resolution.via).copied().collect();
        via.sort_unstable();
        via.dedup();
        let ending =
            tier(LegState::Active).next().filter(|_| reach.is_none()).map(|_| Ending::Lookup);
        Resolution { reach, via, ending, is_remote: false }
    }
}

/// By factor if every leg has one, else by bandwidth if every leg has one, else equally.
fn shares(legs: &[&Leg]) -> Vec<f64> {
    let by = |weight: fn(&Leg) -> Option<f64>| {
        let weights: Vec<_> = legs.iter().map(|leg| weight(leg)).collect::<Option<_>>()?;
        let total: f64 = weights.iter().sum();
        (total > 0.0).then(|| weights.iter().map(|weight| weight / total).collect())
    };
    let replicates = legs.iter().any(|leg| leg.action == LegAction::Replicate);
    let weighted =
        by(|leg| leg.factor.map(f64::from)).or_else(|| by(|leg| Some(leg.bandwidth?.bits())));
    weighted.filter(|_| !replicates).or_else(|| by(|_| Some(1.0))).unwrap_or_default()
}
