//! Bounding the updates that changing sums cause.

use std::collections::VecDeque;
use std::time::Instant;

use foldhash::HashMap;
use weir_bgp::Bandwidth;

use super::advert::{AdvertRules, PathBandwidth, Sums};
use crate::route::DestinationId;

/// The destinations whose sums have changed lately.
#[derive(Default)]
pub struct Damping {
    /// The sums that wait for each hold to end.
    held: HashMap<DestinationId, Option<Sums>>,
    /// In order of time, since every hold is equally long.
    expiries: VecDeque<(Instant, DestinationId)>,
}

impl Damping {
    /// The sums to advertise, given those that were and those that are true.
    pub fn filter(
        &mut self,
        id: DestinationId,
        sent: Sums,
        actual: Sums,
        rules: &AdvertRules,
        now: Instant,
    ) -> Sums {
        let matters = matters(sent, actual, rules.threshold);
        if let Some(waiting) = self.held.get_mut(&id) {
            *waiting = matters.then_some(actual);
            return sent;
        }
        if matters && !rules.hold_down.is_zero() {
            self.held.insert(id, None);
            self.expiries.push_back((now + rules.hold_down, id));
        }
        if matters { actual } else { sent }
    }

    /// The destination is being advertised afresh or withdrawn, so nothing waits for it.
    pub fn cancel(&mut self, id: DestinationId) {
        if let Some(waiting) = self.held.get_mut(&id) {
            *waiting = None;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.front().map(|(until, _)| *until)
    }

    /// The next destination whose hold has ended with sums waiting.
    pub fn expired(&mut self, now: Instant) -> Option<(DestinationId, Sums)> {
        while let Some((_, id)) = self.expiries.pop_front_if(|(until, _)| *until <= now) {
            if let Some(Some(sums)) = self.held.remove(&id) {
                return Some((id, sums));
            }
        }
        None
    }
}

/// Appearing, disappearing and reaching zero always matter.
fn matters(sent: Sums, actual: Sums, threshold: f64) -> bool {
    let far = |sent: Option<Bandwidth>, actual: Option<Bandwidth>| match sent.zip(actual) {
        Some((a, b)) if a != b => (a.bits() - b.bits()).abs() >= a.bits() * threshold,
        _ => sent != actual,
    };
    far(sent.link, actual.link)
        || match (sent.path, actual.path) {
            (PathBandwidth::Replace(a), PathBandwidth::Replace(b))
            | (PathBandwidth::Keep(a), PathBandwidth::Keep(b)) => far(a, b),
            _ => true,
        }
}
