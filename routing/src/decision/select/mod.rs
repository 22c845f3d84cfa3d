//! Choosing the best path (RFC 4271 section 9.1.2) and those that may join it
//! (draft-lapukhov-bgp-ecmp-considerations-12).
//!
//! Each step removes paths from the whole set, and none looks at a path's age, so the outcome does
//! not depend on the order of arrival.

mod contest;
mod copies;
mod defaults;
mod metric;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use smallvec::SmallVec;
use weir_bgp::{Relation, RouterId};

pub use contest::Candidate;
use contest::{Contest, Verdicts};
use metric::compare_metrics;

use super::Rules;
use crate::config::{AsPathRule, ConfederationRule, Multipath};
use crate::rib::{Destination, Verdict};
use crate::route::{Key, Route};

/// Gives each path of a destination its verdict. `is_announced` says that the destination is a default
/// which this router announces.
pub fn judge<K: Key>(destination: &mut Destination<K>, is_announced: bool, rules: &Rules) {
    let prefix = destination.key.underlay();
    let paths = destination.paths.iter();
    let mut candidates: SmallVec<[_; 8]> = paths
        .map(|it| Candidate::new(&it.route, it.path_id, it.route.resolution().as_deref(), prefix))
        .collect();
    // A spine or a reflector passes tunnels' routes on without sending by them, and may have no route
    // to their ends. A PE sends only to the VTEPs that its own FIB reaches.
    if prefix.is_none() && candidates.iter().all(|path| path.cost.is_err()) {
        candidates.iter_mut().for_each(|path| path.cost = Ok(0));
    }
    let family = prefix.filter(|_| is_announced).map(|it| usize::from(it.addr().is_ipv4()));
    let is_mutual = |route: &Route| family.is_some_and(|it| route.peer.hears_default[it].get());
    let mutual = candidates.iter_mut().filter(|it| is_mutual(it.route));
    mutual.for_each(|path| defaults::make_mutual(path, rules));
    let verdicts = select(&candidates, rules);
    drop(candidates);
    destination.paths.iter_mut().zip(verdicts).for_each(|(path, verdict)| path.verdict = verdict);
}

/// Judges the paths to one destination.
pub fn select(
    candidates: &[Candidate<'_>],
    all @ Rules { multipath: rules, ametric, .. }: &Rules,
) -> Verdicts {
    let verdicts: Verdicts =
        candidates.iter().map(|path| path.cost.err().unwrap_or(Verdict::Multipath)).collect();
    let standing = (0..candidates.len()).filter(|&at| verdicts[at].is_member()).collect();
    let mut contest = Contest { candidates, verdicts, standing };
    let cost = |path: &Candidate<'_>| path.cost.unwrap_or_default();

    let count = contest.standing.len();
    contest.keep_least(Verdict::Announced, |path| path.route.yields());
    let is_announced = contest.standing.len() < count;
    if is_announced {
        defaults::before_preference(&mut contest);
    }
    compare_preferences(&mut contest);
    if is_announced {
        defaults::after_preference(&mut contest);
    }
    compare_metrics(&mut contest, rules.aigp_first, ametric.as_ref());
    contest.keep_least(Verdict::AsPathLength, |path| path.route.attributes.as_path.length());
    if rules.compare_confederation_length {
        let length = |path: &Candidate<'_>| path.route.attributes.as_path.confederation_length();
        contest.keep_least(Verdict::ConfederationLength, length);
    }
    contest.keep_least(Verdict::Origin, |path| path.route.attributes.origin);
    contest.keep_least(Verdict::Remote, |path| !path.is_delivered_here);

    // Section 5 of the draft: a mixed set is taken before MEDs are compared.
    let mixed = rules.mix_ebgp_ibgp.then(|| contest.standing.clone());
    contest.compare_med(rules.always_compare_med);
    contest.keep_least(Verdict::Internal, |path| !is_external(path));
    if all.is_next_hop_inside {
        contest.keep_least(Verdict::Internal, |it| it.route.peer.relation == Relation::Internal);
    }
    if !rules.skip_igp_check {
        contest.keep_least(Verdict::IgpCost, cost);
    }
    if rules.compare_cluster_length {
        contest.keep_least(Verdict::ClusterLength, |path| path.route.attributes.clusters.len());
    }
    copies::drop_detours(&mut contest);

    let Some(&best) = contest.standing.iter().min_by_key(|&&at| tie_break(&candidates[at])) else {
        return contest.verdicts;
    };
    if let Some(mixed) = mixed {
        let nearest = std::mem::replace(&mut contest.standing, mixed);
        // Of two routers that would each send through the other, only one may.
        let is_lower = |path: &Candidate<'_>| {
            // A reflector that is itself the next hop may send to any of its clients.
            let is_relay =
                !path.route.attributes.clusters.is_empty() && path.route.may_be_first_hand();
            is_external(path) || tie_break(path).0 < all.router_id && !is_relay
        };
        let is_nearest = |path: &_| nearest.iter().any(|&at| std::ptr::eq(path, &candidates[at]));
        contest.keep(Verdict::MaySendBack, |it| {
            !all.is_next_hop_inside || is_lower(it) || is_nearest(it)
        });
    }
    admit_members(&mut contest, best, rules);
    contest.verdicts
}

/// The steps that the operator's own preferences decide.
fn compare_preferences(contest: &mut Contest<'_>) {
    let (candidates, weight) =
        (contest.candidates, |path: &Candidate<'_>| Reverse(path.route.weight()));
    let own =
        contest.standing.iter().map(|&at| &candidates[at]).find(|it| it.route.next_hop.is_none());
    if let Some(own) = own.filter(|it| !it.route.is_floating())
        && contest
            .standing
            .iter()
            .all(|&at| std::ptr::eq(own, &candidates[at]) || weight(&candidates[at]) > weight(own))
    {
        return contest.keep(Verdict::NotLocal, |path| std::ptr::eq(own, path));
    }
    own.inspect(|_| contest.keep_least(Verdict::Floating, |path| path.route.is_floating()));
    contest.keep_least(Verdict::Weight, weight);
    contest.keep_least(Verdict::LocalPreference, |path| Reverse(path.route.preference()));
    own.inspect(|_| contest.keep_least(Verdict::NotLocal, |path| path.route.next_hop.is_some()));
}

/// Narrows the standing paths to those that may share traffic with the best.
fn admit_members(contest: &mut Contest<'_>, best: usize, rules: &Multipath) {
    let candidates = contest.candidates;
    let model = &candidates[best].route.attributes.as_path;
    let rule =
        rules.as_path_ibgp.filter(|_| !is_external(&candidates[best])).unwrap_or(rules.as_path);
    contest.keep(Verdict::AsPathDiffers, |path| {
        let as_path = &path.route.attributes.as_path;
        match rule {
            AsPathRule::Strict => as_path.outside().eq(model.outside()),
            AsPathRule::SamePeerAs => as_path.neighbor() == model.neighbor(),
            AsPathRule::Relaxed => true,
        }
    });
    contest.keep(Verdict::ConfederationDiffers, |path| {
        let as_path = &path.route.attributes.as_path;
        match rules.confederation_path {
            ConfederationRule::Strict => as_path.inside().eq(model.inside()),
            ConfederationRule::SameMemberAs => {
                as_path.confederation_neighbor() == model.confederation_neighbor()
            }
            ConfederationRule::Relaxed => true,
        }
    });

    copies::drop_copies(contest, best);

    let (ebgp, ibgp) = (rules.max_paths_ebgp.0, rules.max_paths_ibgp.0);
    let limit = if is_external(&candidates[best]) { ebgp } else { ibgp };
    if contest.standing.len() > limit as usize {
        let verdicts = &contest.verdicts;
        contest
            .standing
            .sort_by_key(|&at| (at != best, Reverse(verdicts[at]), tie_break(&candidates[at])));
    }
    for (rank, &at) in (0..).zip(&contest.standing) {
        contest.verdicts[at] = if rank < limit { Verdict::Multipath } else { Verdict::MaxPaths };
    }
    contest.verdicts[best] = Verdict::Best;
}

/// RFC 5065 section 5.3: a path from another member AS counts as internal.
fn is_external(path: &Candidate<'_>) -> bool {
    path.route.peer.relation == Relation::External
}

/// RFC 4271 steps f and g, with RFC 4456 section 9, and then enough to make the order total.
fn tie_break(path: &Candidate<'_>) -> (RouterId, impl Ord + use<>) {
    let Route { peer, attributes, .. } = path.route;
    let identifier = attributes.originator.unwrap_or(peer.router_id);
    (identifier, (attributes.clusters.len(), peer.ends.remote, peer.ends.scope, path.path_id))
}
