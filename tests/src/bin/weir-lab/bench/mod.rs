//! The benchmarks. Each prints a Markdown table.

mod cost;
mod repair;
mod rig;
mod tunnel;

use std::path::PathBuf;

use anyhow::Result;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Case {
    /// The cost of a packet, beside the kernel's and the floor's
    Cost,
    /// The cost of bridging a frame into VXLAN, beside the kernel's
    Vxlan,
    /// The time from a failure until traffic avoids it
    Repair,
}

#[derive(clap::Args)]
pub struct Options {
    /// What to measure
    #[arg(default_values = ["cost", "vxlan", "repair"])]
    cases: Vec<Case>,
    /// The object with the programs that surround the router
    #[arg(long, value_name = "FILE")]
    stages: PathBuf,
    /// Measurements of each router, taken in turn
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Passes over the 65,536 flows in each measurement
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=200))]
    passes: u32,
}

/// Measurements of one thing.
struct Samples(Vec<f64>);

impl Samples {
    /// The least, the median and the greatest.
    fn summary(&self) -> [f64; 3] {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        [0, sorted.len() / 2, sorted.len() - 1].map(|at| sorted[at])
    }
}

pub fn run(options: &Options) -> Result<()> {
    println!("{}", machine());
    options.cases.iter().try_for_each(|case| match case {
        Case::Cost => cost::run(options, rig::Job::Route),
        Case::Vxlan => cost::run(options, rig::Job::Bridge),
        Case::Repair => repair::run(options),
    })
}

fn machine() -> String {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("{}, Linux {}, veth.", model.unwrap_or("An unknown CPU"), release.trim())
}
