//! The paths to one destination, as the steps of selection narrow them down.

use ipnet::IpNet;
use smallvec::SmallVec;

use crate::net::Adjacency;
use crate::rib::Verdict;
use crate::route::{Ending, Resolution, Route};

/// A path as selection sees it.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    /// The route.
    pub route: &'a Route,
    /// The path's ADD-PATH identifier.
    pub path_id: u32,
    /// The IGP cost of its next hop, or why it cannot be used.
    pub cost: Result<u64, Verdict>,
    /// The next hop as a neighbour, if it is on one of this router's links.
    pub(super) direct: Option<Adjacency>,
    /// Whether the next hop is this host.
    pub(super) is_delivered_here: bool,
    /// Whether the path is a default from a neighbour that is sent this router's announced one.
    pub(super) is_mutual: bool,
}

impl<'a> Candidate<'a> {
    /// A path whose route resolves as given. `prefix` is its destination, if the underlay has that.
    pub fn new(
        route: &'a Route,
        path_id: u32,
        to: Option<&Resolution>,
        prefix: Option<IpNet>,
    ) -> Self {
        let direct = match to.and_then(|to| to.reach.as_ref()).map(|it| it.weighted.members()) {
            Some([(only, _)]) => Some(only.to),
            _ => None,
        };
        let direct = direct.filter(|to| route.next_hop.iter().any(|it| it.key.names(to.address)));
        let cost = to.map_or(Ok(0), |to| match (&to.reach, to.ending) {
            _ if prefix.is_some_and(|it| to.via.contains(&it)) => Err(Verdict::ResolutionLoop),
            _ if route.peer.is_unreachable.get()
                && prefix.is_some()
                && route.depends_on_sender(direct.is_some()) =>
            {
                Err(Verdict::Unresolved)
            }
            (Some(_), _) if to.is_remote && route.peer.role.get().has_connected_check => {
                Err(Verdict::NotConnected)
            }
            (Some(reach), _) => Ok(reach.cost),
            // Of paths that are otherwise as good, one that delivers its packets is better.
            (None, Some(Ending::Blackhole)) => Ok(u64::MAX),
            (None, Some(Ending::Lookup | Ending::Local)) => Ok(0),
            (None, Some(Ending::Invalid)) => Err(Verdict::InvalidMnh),
            (None, None) => Err(Verdict::Unresolved),
        });
        let is_delivered_here = to.is_some_and(|to| to.ending == Some(Ending::Local));
        Self { route, path_id, cost, direct, is_delivered_here, is_mutual: false }
    }
}

/// One verdict for each candidate.
pub type Verdicts = SmallVec<[Verdict; 16]>;

pub struct Contest<'a> {
    pub candidates: &'a [Candidate<'a>],
    pub verdicts: Verdicts,
    pub standing: SmallVec<[usize; 16]>,
}

impl<'a> Contest<'a> {
    /// Keeps the paths with the least key.
    pub fn keep_least<K: Ord>(&mut self, step: Verdict, key: impl Fn(&Candidate<'_>) -> K) {
        if self.standing.len() > 1 {
            let least = self.standing.iter().map(|&at| key(&self.candidates[at])).min();
            self.keep(step, |path| Some(key(path)) == least);
        }
    }

    pub fn keep(&mut self, step: Verdict, mut test: impl FnMut(&Candidate<'a>) -> bool) {
        self.standing.retain(|&mut at| {
            let stays = test(&self.candidates[at]);
            if !stays {
                self.verdicts[at] = step;
            }
            stays
        });
    }

    /// A path loses only to a lower MED from the same neighbouring AS.
    pub fn compare_med(&mut self, always: bool) {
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
