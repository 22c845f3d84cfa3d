//! The step of selection that compares accumulated metrics: AIGP (RFC 7311 section 4.1) and
//! AMetric (draft-ssangli-idr-bgp-generic-metric-00 section 9).

use super::contest::{Candidate, Contest};
use crate::config::{Ametric, Discontinuous};
use crate::rib::Verdict;

/// The metric type that AIGP is in.
const IGP: u8 = 0;

/// Whether it counts for less, its type, and the distance from this router. Less is better.
type Distance = (bool, u8, u64);

/// A path without a metric loses to any that has one.
pub fn compare_metrics(contest: &mut Contest<'_>, by_aigp: bool, rules: Option<&Ametric>) {
    let aigp = |path: &Candidate<'_>| {
        let metric = path.route.attributes.aigp_metric().filter(|_| by_aigp)?;
        Some(metric.saturating_add(path.cost.unwrap_or_default()))
    };
    let best = rules.and_then(|rules| {
        let distances =
            contest.standing.iter().filter_map(|&at| distance(&contest.candidates[at], rules));
        Some((rules, distances.min()?))
    });
    let Some((rules, (_, best_type, _))) = best else {
        return contest.keep_least(Verdict::Aigp, |path| (aigp(path).is_none(), aigp(path)));
    };
    let aigp_rank = if best_type == IGP || rules.prefer_aigp { IGP.into() } else { u16::MAX };
    contest.keep_least(Verdict::Ametric, |path| {
        let own =
            distance(path, rules).map(|(is_lesser, kind, value)| (is_lesser, kind.into(), value));
        let least = own.into_iter().chain(aigp(path).map(|value| (false, aigp_rank, value))).min();
        (least.is_none(), least)
    });
}

/// The best of a path's metrics whose type is understood.
fn distance(path: &Candidate<'_>, rules: &Ametric) -> Option<Distance> {
    let metrics = path.route.attributes.nhc.as_ref()?.metrics.iter();
    let distances = metrics.filter_map(|metric| {
        let is_lesser = match rules.discontinuous {
            Discontinuous::Ignore if metric.discontinuous => return None,
            rule => metric.discontinuous && rule == Discontinuous::Last,
        };
        let own = rules.convert(path.cost.ok()?, metric.kind)?;
        Some((is_lesser, metric.kind, metric.value.saturating_add(own)))
    });
    distances.min()
}
