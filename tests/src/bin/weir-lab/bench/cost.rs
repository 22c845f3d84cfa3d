//! The cost of forwarding one packet, for Weir, the kernel and the floor in one run.
//!
//! A socket sender costs ten times what XDP does, so a wall-clock rate would measure the sender.
//! What is measured here is the CPU time of the thread that runs the router's ingress.

use std::io::Write;

use anyhow::Result;
use weir_lab::TARGETS;

use super::rig::{Contender, Job, Rig};
use super::{Options, Samples};

const FLOWS: usize = 1 << 16;

pub fn run(options: &Options, job: Job) -> Result<()> {
    let stages = std::fs::read(&options.stages)?;
    let contenders =
        [Contender::Kernel, Contender::Floor, Contender::Weir("flow"), Contender::Weir("packet")];
    let rigs =
        contenders.iter().map(|&who| Rig::build(job, who, &stages)).collect::<Result<Vec<_>>>()?;
    let what = if job == Job::Bridge { " into VXLAN" } else { "" };
    println!(
        "\nSmallest frames{what}, {FLOWS} flows, 4 paths; median of {} rounds.\n",
        options.rounds
    );
    println!(
        "| Family | Router | ns a packet (least to greatest) | Times the kernel's rate | Times the floor's cost |"
    );
    println!("|---|---|---|---|---|");
    for (family, target) in ["IPv4", "IPv6"].into_iter().zip(TARGETS) {
        let loads: Vec<_> = rigs.iter().map(|rig| rig.load(target, FLOWS)).collect();
        let mut costs: Vec<_> = rigs.iter().map(|_| Samples(Vec::new())).collect();
        // Round zero warms caches and resolves neighbours.
        for round in 0..=options.rounds {
            eprint!("\r{family}: round {round} of {} ", options.rounds);
            for ((rig, load), samples) in rigs.iter().zip(&loads).zip(&mut costs) {
                let cost = rig.measure(load, options.passes, round > 0)?;
                samples.0.extend((round > 0).then_some(cost));
            }
        }
        eprint!("\r{:30}\r", "");
        let [kernel, floor] = [0, 1].map(|at| costs[at].summary()[1]);
        for (contender, samples) in contenders.iter().zip(&costs) {
            let [least, median, greatest] = samples.summary();
            let (rate, cost) = (kernel / median, median / floor);
            println!(
                "| {family} | {contender} | {median:.0} ({least:.0} to {greatest:.0}) | {rate:.1} | {cost:.2} |"
            );
        }
        std::io::stdout().flush()?;
    }
    Ok(())
}
