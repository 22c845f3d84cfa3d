//! What the paths of a multipath set say together of where traffic goes next.

use weir_bgp::{Leg, LegAction, MAX_LEGS, Proximity, RouterId, is_link_local};

use crate::decision::weights::{Member, Weighing};
use crate::net::exact_total;
use crate::route::{LegState, Route};

/// The sum of the factors where shares are not whole percentages.
const FINE_TOTAL: u32 = 10_000;

/// What the paths in use say together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Onward {
    /// The BGP identifiers of the peers that the paths came from, ascending.
    pub nodes: Box<[RouterId]>,
    /// Whether each takes entropy labels.
    pub take_entropy_labels: bool,
    /// The paths' next hops and legs, if any neighbour is sent those.
    pub legs: Box<[Leg]>,
}

impl Onward {
    pub fn new(members: &[Member<'_>], weighing: &Weighing, needs_legs: bool) -> Self {
        let weighed =
            members.iter().zip(&weighing.parts).map(|(member, part)| (member.route, part.share));
        let learned = weighed.filter(|(route, share)| *share > 0.0 && route.next_hop.is_some());
        let mut nodes: Vec<_> = learned.clone().map(|(route, _)| route.peer.router_id).collect();
        nodes.sort_unstable();
        nodes.dedup();
        Self {
            nodes: nodes.into(),
            take_entropy_labels: learned.clone().all(|(route, _)| route.takes_entropy_labels()),
            legs: if needs_legs { legs(learned) } else { Box::default() },
        }
    }
}

/// Appendix A.1 of the MultiNexthop draft: each path that traffic takes, with its share as factor.
fn legs<'a>(routes: impl Iterator<Item = (&'a Route, f64)>) -> Box<[Leg]> {
    let mut all = Vec::new();
    for (route, share) in routes {
        let standings =
            route.instructions.iter().flat_map(|own| own.standings(|to| to.resolution().clone()));
        let mut own: Vec<_> = standings
            .filter(|leg| leg.state <= LegState::Standby)
            .map(|leg| {
                let repair = leg.state == LegState::Standby;
                (Leg { repair, preference: 0, ..leg.bound.leg.clone() }, leg.share * share)
            })
            .collect();
        if own.is_empty() {
            let endpoint = route.next_hop_address();
            let labels = route.label.into_iter().collect();
            own.push((Leg { endpoint, labels, ..Leg::default() }, share));
        }
        // Each path has a label of its own, so a leg's replaces the route's.
        for (leg, _) in own.iter_mut().filter(|_| route.label.is_some()) {
            if matches!(leg.action, LegAction::Forward | LegAction::Push) && leg.sid.is_none() {
                let has_legs = route.instructions.as_ref().is_some_and(|own| !own.legs.is_empty());
                leg.labels.extend(route.label.filter(|_| has_legs));
                leg.action = LegAction::Swap;
            }
        }
        all.extend(own);
    }
    // A link-local address means nothing elsewhere, and without it the shares would be wrong.
    if all.iter().any(|(leg, _)| leg.endpoint.is_some_and(is_link_local)) {
        return Box::default();
    }
    all.sort_by_key(|(leg, _)| (leg.repair, leg.endpoint));
    all.truncate(MAX_LEGS);
    let shares = all.iter().map(|(_, share)| *share).filter(|&share| share > 0.0);
    let total = f64::from(exact_total(shares, [100].into_iter()).unwrap_or(FINE_TOTAL));
    let finish = |(leg, share): (Leg, f64)| Leg {
        factor: Some(((share * total).round() as u16).max((share > 0.0).into())),
        proximity: Some(Proximity::Multihop),
        ..leg
    };
    all.into_iter().map(finish).collect()
}
