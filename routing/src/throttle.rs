//! A bound on how often something from the network can be logged.

use std::time::{Duration, Instant};

const BURST: u32 = 10;
const PERIOD: Duration = Duration::from_secs(30);

/// Lets ten events through in each 30 seconds, and counts the rest.
#[derive(Debug, Default)]
pub struct Throttle {
    since: Option<Instant>,
    passed: u32,
    suppressed: u64,
}

impl Throttle {
    /// If this event may be logged, how many before it were not.
    pub fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.since.is_none_or(|since| now >= since + PERIOD) {
            self.since = Some(now);
            self.passed = 0;
        }
        if self.passed == BURST {
            self.suppressed += 1;
            return None;
        }
        self.passed += 1;
        Some(std::mem::take(&mut self.suppressed))
    }
}

/// Logs a warning if the throttle admits it.
#[macro_export]
macro_rules! warn_throttled {
    ($throttle:expr, $now:expr, $($message:tt)*) => {
        match $throttle.admit($now) {
            Some(0) => tracing::warn!($($message)*),
            Some(suppressed) => tracing::warn!(suppressed, $($message)*),
            None => {}
        }
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_counted_in_the_next_period() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..1000).filter_map(|_| throttle.admit(start)).count(), 10);
        assert_eq!(throttle.admit(start + PERIOD), Some(990));
    }
}
