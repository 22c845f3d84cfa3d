//! From a link's utilisation to how much adaptive traffic avoids it.
//!
//! A path's share is its BGP weight times `e` to the minus its congestion penalty. That creeps toward a
//! high multiple of the utilisation, so links that differ a little in load differ much in share, and
//! traffic moves until they are nearly even.
//!
//! That is a feedback loop, and [`GAIN`] times [`STEP`] is the part of an imbalance that one
//! measurement removes. It does not depend on how many routers share the link, since their traffic
//! together is at most what the link carries, and it is low enough for a delay of three intervals.

/// The penalty of a link at 100% over the threshold.
const GAIN: f64 = 24.0;
/// The part of the way that a penalty goes with each measurement.
const STEP: f64 = 0.012;
/// The step once the link has been idle for [`QUIET`] measurements, when there is no loop to upset.
const IDLE_STEP: f64 = 0.15;
const QUIET: u32 = 10;
/// More than this counts as this, which bounds the loop's gain.
const OVERLOAD: f64 = 1.25;
/// A smaller change is not acted on.
const HYSTERESIS: f64 = 0.05;

/// One link's congestion penalty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Penalty {
    smoothed: f64,
    current: f64,
    idle_for: u32,
}

impl Penalty {
    /// The penalty that traffic is steered by.
    pub fn get(self) -> f64 {
        self.current
    }

    /// Takes in a measurement.
    pub fn update(&mut self, utilization: f64, threshold: f64) {
        let excess = (utilization.min(OVERLOAD) - threshold).max(0.0);
        self.idle_for = if excess > 0.0 { 0 } else { self.idle_for.saturating_add(1) };
        self.smoothed +=
            (GAIN * excess - self.smoothed) * if self.idle_for > QUIET { IDLE_STEP } else { STEP };
        if self.smoothed < HYSTERESIS && self.idle_for > QUIET {
            self.smoothed = 0.0;
            self.current = 0.0;
        } else if (self.smoothed - self.current).abs() >= HYSTERESIS {
            self.current = self.smoothed;
        }
    }
}

/// The part of a link's bandwidth that FARE advertises. Each change is an UPDATE for many prefixes,
/// and moves flows elsewhere, so it follows the load slowly and in steps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Headroom {
    smoothed: f64,
    /// The part in use, in tenths. The last tenth is never given up, since zero would mean equal shares.
    used: u8,
}

impl Headroom {
    /// The part of the way that the headroom goes each second.
    const STEP: f64 = 0.2;

    /// The part that is left.
    pub fn get(self) -> f64 {
        f64::from(10 - self.used) / 10.0
    }

    /// Takes in the mean utilisation of one second.
    pub fn update(&mut self, utilization: f64) {
        self.smoothed += (utilization.min(1.0) - self.smoothed) * Self::STEP;
        if (self.smoothed * 10.0 - f64::from(self.used)).abs() > 0.75 {
            self.used = ((self.smoothed * 10.0).round() as u8).min(9);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Routers that each divide their load between the same two links, and hear of them so many
    /// intervals late. Gives the second link's part of that load in each interval.
    fn simulate(pinned: f64, routers: &[(f64, usize)], intervals: usize) -> Vec<f64> {
        let mut penalties = vec![[Penalty::default(); 2]; routers.len()];
        let mut history = Vec::<[f64; 2]>::new();
        let free = routers.iter().map(|(load, _)| load).sum::<f64>();
        let mut noise = fastrand::Rng::with_seed(1);
        let step = |_| {
            let part =
                |[first, second]: &[Penalty; 2]| 1.0 / (1.0 + (second.get() - first.get()).exp());
            let second: f64 =
                routers.iter().zip(&penalties).map(|((load, _), own)| load * part(own)).sum();
            history.push(
                [pinned + free - second, second].map(|load| load * (0.97 + 0.06 * noise.f64())),
            );
            for (own, &(_, delay)) in penalties.iter_mut().zip(routers) {
                let heard = history.iter().rev().nth(delay).copied().unwrap_or_default();
                own.iter_mut().zip(heard).for_each(|(penalty, load)| penalty.update(load, 0.3));
            }
            second / free
        };
        (0..intervals).map(step).collect()
    }

    #[test]
    fn free_traffic_leaves_a_busy_link_and_stays_away() {
        assert!(simulate(0.8, &[(0.8, 0)], 2000)[30..].iter().all(|&part| part > 0.87));
    }

    #[test]
    fn many_routers_with_late_news_settle_without_swinging() {
        for (pinned, each) in [(0.4, 0.08), (0.1, 0.11), (0.6, 0.05)] {
            let routers: Vec<_> = (0..16).map(|router| (each, 1 + router % 3)).collect();
            let parts = simulate(pinned, &routers, 2000);
            let (least, most) = parts[100..]
                .iter()
                .fold((1.0, 0.0), |(a, b): (f64, f64), &part| (a.min(part), b.max(part)));
            let even = (pinned / (16.0 * each) + 1.0) / 2.0;
            assert!(
                most - least < 0.07 && least > even - 0.1 && most < even + 0.03,
                "{least} to {most}, not {even}"
            );
        }
    }

    #[test]
    fn a_penalty_is_zero_under_the_threshold_and_returns_there() {
        let mut penalty = Penalty::default();
        for (load, intervals, is_free) in [(0.29, 500, true), (2.0, 500, false), (0.1, 60, true)] {
            for _ in 0..intervals {
                penalty.update(load, 0.3);
            }
            assert_eq!(penalty.get() == 0.0, is_free);
        }
    }

    #[test]
    fn headroom_ignores_a_wobble_and_never_reaches_zero() {
        let mut headroom = Headroom::default();
        let mut run = |loads: [f64; 2]| {
            let seconds =
                (0..100).map(|second| (headroom.update(loads[second % 2]), headroom.get()).1);
            seconds.skip(40).collect::<Vec<_>>()
        };
        assert!(run([0.4, 0.7]).windows(2).all(|pair| pair[0] == pair[1]));
        assert_eq!((run([1.5; 2])[0], run([0.0; 2])[0]), (0.1, 1.0));
    }
}
