//! The aggregates, and the routes that contribute to each (RFC 4271 section 9.2.2.2).

use std::collections::BTreeSet;

use ipnet::IpNet;
use weir_bgp::Origin;

use crate::net::PrefixMap;
use crate::route::DestinationId;

const ORIGINS: [Origin; 3] = [Origin::Igp, Origin::Egp, Origin::Incomplete];

struct Aggregate {
    is_summary_only: bool,
    /// The longer prefixes that have a best path, by its origin.
    contributors: [BTreeSet<u32>; 3],
}

impl Aggregate {
    /// The worst origin among the contributors.
    fn origin(&self) -> Option<Origin> {
        self.contributors.iter().rposition(|it| !it.is_empty()).map(|at| ORIGINS[at])
    }
}

/// The configured aggregates.
#[derive(Default)]
pub struct Aggregates(PrefixMap<Aggregate>);

impl Aggregates {
    /// Takes each prefix with whether it hides its contributors. Returns whether every prefix has to be
    /// decided again.
    pub fn configure(&mut self, wanted: impl Iterator<Item = (IpNet, bool)>) -> bool {
        let (mut old, mut has_changed) = (std::mem::take(&mut self.0), false);
        for (prefix, is_summary_only) in wanted {
            let known = old.remove(&prefix);
            has_changed |= known.as_ref().is_none_or(|it| it.is_summary_only != is_summary_only);
            let contributors = known.map(|it| it.contributors).unwrap_or_default();
            self.0.insert(prefix, Aggregate { is_summary_only, contributors });
        }
        has_changed || !old.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The origin of an aggregate that has a contributor.
    pub fn origin(&self, prefix: IpNet) -> Option<Origin> {
        self.0.get(&prefix)?.origin()
    }

    /// Takes the origin of a prefix's best path, or that it has none. Adds the aggregates that this changes
    /// to `due`, and returns whether the prefix is hidden from neighbours.
    pub fn note(
        &mut self,
        (id, prefix): (DestinationId, IpNet),
        origin: Option<Origin>,
        due: &mut impl Extend<IpNet>,
    ) -> bool {
        let mut is_hidden = false;
        let covering: smallvec::SmallVec<[_; 2]> =
            self.0.cover_keys(&prefix).filter(|&it| it != prefix).collect();
        for wider in covering {
            let Some(aggregate) = self.0.get_mut(&wider) else { continue };
            let before = aggregate.origin();
            for (all, own) in aggregate.contributors.iter_mut().zip(ORIGINS) {
                _ = if origin == Some(own) { all.insert(id.0) } else { all.remove(&id.0) };
            }
            due.extend((aggregate.origin() != before).then_some(wider));
            is_hidden |= aggregate.is_summary_only;
        }
        is_hidden
    }
}
