//! How each group's traffic has lately been divided, from the datapath's samples.

use std::time::Instant;

use foldhash::HashMap;
use weir_common::group::GroupId;
use weir_common::next_hop::NextHopId;
use weir_common::sample::{self, Sample};

/// The weight that a sample keeps after a second.
const MEMORY: f64 = 0.75;
/// The share below which a member is forgotten.
const NEGLIGIBLE: f64 = 1e-5;
/// With fewer samples a group counts as idle.
const FEWEST: f64 = 4.0;

/// A group's traffic. Each figure is a sum in which older samples weigh less.
#[derive(Default)]
pub struct Reading {
    pub samples: f64,
    bytes: HashMap<NextHopId, f64>,
    total: f64,
}

impl Reading {
    /// A next hop's part of the bytes.
    pub fn share(&self, next_hop: NextHopId) -> f64 {
        self.bytes.get(&next_hop).map_or(0.0, |bytes| bytes / self.total)
    }
}

pub struct Meter {
    groups: HashMap<GroupId, Reading>,
    /// The time that the readings cover, weighed as they are.
    seconds: f64,
    read_at: Instant,
}

impl Meter {
    pub fn new(now: Instant) -> Self {
        Self { groups: HashMap::default(), seconds: 0.0, read_at: now }
    }

    /// Takes in the samples since the last call, and forgets the groups that no longer exist.
    pub fn add(&mut self, new: &[(Sample, f64)], exists: impl Fn(GroupId) -> bool, now: Instant) {
        let elapsed = (now - std::mem::replace(&mut self.read_at, now)).as_secs_f64();
        let kept = MEMORY.powf(elapsed);
        self.seconds = self.seconds * kept + elapsed;
        for reading in self.groups.values_mut() {
            reading.samples *= kept;
            reading.total *= kept;
            reading.bytes.values_mut().for_each(|bytes| *bytes *= kept);
            reading.bytes.retain(|_, bytes| *bytes > reading.total * NEGLIGIBLE);
        }
        for &(sample, weight) in new {
            let reading = self.groups.entry(sample.group()).or_default();
            let bytes = f64::from(sample.length()) * weight;
            reading.samples += 1.0;
            reading.total += bytes;
            *reading.bytes.entry(sample.next_hop()).or_default() += bytes;
        }
        self.groups.retain(|&id, reading| reading.samples > 0.1 && exists(id));
    }

    /// A group's traffic; `None` for an idle group.
    pub fn reading(&self, group: GroupId) -> Option<&Reading> {
        self.groups.get(&group).filter(|reading| reading.samples >= FEWEST)
    }

    /// A group's traffic in bits a second.
    pub fn rate(&self, group: GroupId) -> Option<f64> {
        self.reading(group)
            .map(|reading| reading.total * 8.0 * f64::from(sample::ONE_IN) / self.seconds)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use weir_common::id::NextHopIndex;

    use super::*;

    #[test]
    fn groups_that_take_turns_on_one_next_hop_are_sampled_alike() {
        for groups in [2, 3, 16, 64] {
            let mut counts = vec![0u32; groups];
            let taken = (1..=6400 * groups)
                .filter(|&number| sample::draw(number as u64) < sample::threshold(sample::ONE_IN));
            taken.for_each(|number| counts[number % groups] += 1);
            assert!(counts.iter().all(|count| count.abs_diff(100) < 10), "{counts:?}");
        }
    }

    #[test]
    fn a_steady_stream_reads_as_its_rate_and_fades_when_it_ends() {
        let (start, group) = (Instant::now(), GroupId(7));
        let second = |number| start + Duration::from_secs(number);
        let to =
            |next_hop, weight| [(Sample::new(group, NextHopIndex(next_hop), 1000), weight); 10];
        let mut meter = Meter::new(start);
        for number in 1..=3 {
            meter.add(&[to(1, 1.0), to(2, 3.0)].concat(), |_| true, second(number))
        }
        assert_eq!(meter.reading(group).unwrap().share(NextHopId(2)), 0.75);
        assert_eq!(meter.rate(group).unwrap().round(), 40.0 * 64.0 * 8000.0);
        meter.add(&[], |_| true, second(30));
        assert!(meter.groups.is_empty());
    }
}
