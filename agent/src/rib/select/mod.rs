//! Choosing the best path (RFC 4271 section 9.1.2) and those that may join it
//! (draft-lapukhov-bgp-ecmp-considerations-12).
//!
//! Each step removes paths from the whole set, and none looks at a path's age, so the outcome does
//! not depend on the order of arrival.

mod metric;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::{Ending, Resolution, Route};
use crate::config::{AsPathRule, ConfederationRule, Config, Multipath};
use crate::wire::Relation;

macro_rules! verdicts {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// What selection made of a path. The steps are in order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Verdict {
            $(#[doc = $meaning] $variant,)*
        }

        impl Verdict {
            /// A word for scripts.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The verdict in words.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

verdicts! {
    Pending "pending" "it has only just arrived",
    InvalidMnh "invalid-mnh" "its MultiNexthop attribute is mandatory and invalid",
    Unresolved "unresolved" "its next hop cannot be reached",
    ResolutionLoop "resolution-loop" "its next hop resolves over this very prefix",
    NotLocal "not-local" "this router originates the prefix",
    LocalPreference "local-preference" "another path has a higher local preference",
    Aigp "aigp" "another path has a lower AIGP metric",
    Ametric "ametric" "another path has a better accumulated metric",
    AsPathLength "as-path-length" "another path has a shorter AS path",
    ConfederationLength "confederation-length" "another path crosses fewer member systems",
    Origin "origin" "another path has a better origin",
    Med "med" "another path has a lower MED",
    Internal "internal" "an external path is preferred",
    IgpCost "igp-cost" "another path has a nearer next hop",
    ClusterLength "cluster-length" "another path has a shorter cluster list",
    AsPathDiffers "as-path-differs" "its AS path does not agree with the best path's",
    ConfederationDiffers "confederation-differs" "its member systems do not agree with the best path's",
    MaxPaths "max-paths" "the multipath set is full",
    Multipath "multipath" "it is as good as the best path",
    Best "best" "it is the best path",
}

impl Verdict {
    /// Whether the path is in the multipath set.
    pub fn is_member(self) -> bool {
        self >= Self::Multipath
    }

    /// Whether the path could be used if the others went away.
    pub fn is_usable(self) -> bool {
        self > Self::ResolutionLoop
    }
}

/// A path as selection sees it.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    /// The route.
    pub route: &'a Route,
    /// Its ADD-PATH identifier.
    pub path_id: u32,
    /// The IGP cost of its next hop, or why it cannot be used.
    pub cost: Result<u64, Verdict>,
}

impl Resolution {
    /// The IGP cost for a path to `prefix`, or why that path cannot be used.
    pub fn cost_for(&self, prefix: IpNet) -> Result<u64, Verdict> {
        match &self.reach {
            _ if self.via.contains(&prefix) => Err(Verdict::ResolutionLoop),
            Some(reach) => Ok(reach.cost),
            None => match self.ending {
                Some(Ending::Lookup) => Ok(0),
                Some(Ending::Invalid) => Err(Verdict::InvalidMnh),
                None => Err(Verdict::Unresolved),
            },
        }
    }
}

/// One verdict for each candidate.
pub type Verdicts = SmallVec<[Verdict; 16]>;

struct Contest<'a> {
    candidates: &'a [Candidate<'a>],
    verdicts: Verdicts,
    standing: SmallVec<[usize; 16]>,
}

impl Contest<'_> {
    /// Keeps the paths with the least key.
    fn keep_least<K: Ord>(&mut self, step: Verdict, key: impl Fn(&Candidate<'_>) -> K) {
        if self.standing.len() > 1 {
            let least = self.standing.iter().map(|&at| key(&self.candidates[at])).min();
            self.keep(step, |path| Some(key(path)) == least);
        }
    }

    fn keep(&mut self, step: Verdict, test: impl Fn(&Candidate<'_>) -> bool) {
        self.standing.retain(|&mut at| {
            let stays = test(&self.candidates[at]);
            if !stays {
                self.verdicts[at] = step;
            }
            stays
        });
    }

    /// A path loses only to a lower MED from the same neighbouring AS.
    fn compare_med(&mut self, always: bool) {
        let key = |path: &Candidate<'_>| {
            let attributes = &path.route.attributes;
            (attributes.as_path.neighbor().filter(|_| !always), attributes.med.unwrap_or(0))
        };
        let mut lowest: SmallVec<[_; 16]> =
            self.standing.iter().map(|&at| key(&self.candidates[at])).collect();
        if lowest.iter().any(|(_, med)| *med > 0) {
            lowest.sort_unstable();
            lowest.dedup_by_key(|(neighbor, _)| *neighbor);
            self.keep(Verdict::Med, |path| lowest.binary_search(&key(path)).is_ok());
        }
    }
}

/// Judges the paths to one prefix.
pub fn select(candidates: &[Candidate<'_>], config: &Config) -> Verdicts {
    let rules = &config.multipath;
    let verdicts: Verdicts =
        candidates.iter().map(|path| path.cost.err().unwrap_or(Verdict::Multipath)).collect();
    let standing = (0..candidates.len()).filter(|&at| verdicts[at].is_member()).collect();
    let mut contest = Contest { candidates, verdicts, standing };
    let cost = |path: &Candidate<'_>| path.cost.unwrap_or_default();

    contest.keep_least(Verdict::NotLocal, |path| path.route.next_hop.is_some());
    contest.keep_least(Verdict::LocalPreference, |path| Reverse(path.route.preference()));
    contest.compare_metrics(rules.aigp_first, config.ametric.as_ref());
    contest.keep_least(Verdict::AsPathLength, |path| path.route.attributes.as_path.length());
    if rules.compare_confederation_length {
        let length = |path: &Candidate<'_>| path.route.attributes.as_path.confederation_length();
        contest.keep_least(Verdict::ConfederationLength, length);
    }
    contest.keep_least(Verdict::Origin, |path| path.route.attributes.origin);

    // Section 5 of the draft: a mixed set is taken before MEDs are compared.
    let mixed = rules.mix_ebgp_ibgp.then(|| contest.standing.clone());
    contest.compare_med(rules.always_compare_med);
    contest.keep_least(Verdict::Internal, |path| !is_external(path));
    if !rules.skip_igp_check {
        contest.keep_least(Verdict::IgpCost, cost);
    }
    if rules.compare_cluster_length {
        contest.keep_least(Verdict::ClusterLength, |path| path.route.attributes.clusters.len());
    }

    let Some(&best) = contest.standing.iter().min_by_key(|&&at| tie_break(&candidates[at])) else {
        return contest.verdicts;
    };
    contest.standing = mixed.unwrap_or(contest.standing);
    admit_members(&mut contest, best, rules);
    contest.verdicts
}

/// Narrows the standing paths to those that may share traffic with the best.
fn admit_members(contest: &mut Contest<'_>, best: usize, rules: &Multipath) {
    let candidates = contest.candidates;
    let model = &candidates[best].route.attributes.as_path;
    contest.keep(Verdict::AsPathDiffers, |path| {
        let as_path = &path.route.attributes.as_path;
        match rules.as_path {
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

    let limit = if is_external(&candidates[best]) {
        rules.max_paths_ebgp.0
    } else {
        rules.max_paths_ibgp.0
    };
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
fn tie_break(path: &Candidate<'_>) -> impl Ord + use<> {
    let Route { peer, attributes, .. } = path.route;
    let identifier = attributes.originator.unwrap_or(peer.router_id);
    (identifier, attributes.clusters.len(), peer.ends.remote, peer.ends.scope, path.path_id)
}
