//! The machine that the figures come from, and how much of it the benchmark had.

use anyhow::{Context, Result};

pub fn describe() -> String {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{}, {cores} cores, Linux {}, veth.", model.unwrap_or("An unknown CPU"), release.trim())
}

/// Clock ticks since boot, over all cores.
#[derive(Clone, Copy)]
pub struct CpuTicks {
    worked: u64,
    /// A core had work, but the hypervisor ran something else.
    stolen: u64,
}

impl CpuTicks {
    pub fn now() -> Result<Self> {
        Self::parse(&std::fs::read_to_string("/proc/stat")?).context("no times in /proc/stat")
    }

    fn parse(stat: &str) -> Option<Self> {
        let fields = stat.lines().next()?.strip_prefix("cpu ")?.split_whitespace();
        let ticks: Vec<u64> = fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
        let &[user, nice, system, _idle, _iowait, irq, softirq, stolen] = ticks.first_chunk()?;
        Some(Self { worked: user + nice + system + irq + softirq, stolen })
    }

    /// The part of the time wanted since then that the hypervisor withheld.
    pub fn stolen_since(self, earlier: Self) -> f64 {
        let (worked, stolen) = (self.worked - earlier.worked, self.stolen - earlier.stolen);
        stolen as f64 / (worked + stolen).max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stolen_time_is_a_part_of_the_time_wanted_and_not_of_idle_time() {
        let before = CpuTicks::parse("cpu  10 0 10 500 5 0 0 7 0 0\ncpu0 1 0 1 1 0 0 0 0 0 0\n");
        let after = CpuTicks::parse("cpu  40 5 40 900 50 4 6 32 0 0\n");
        assert_eq!(after.unwrap().stolen_since(before.unwrap()), 0.25);
    }
}
