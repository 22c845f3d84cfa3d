//! The cost of forwarding one packet, for Weir and its peers in one run.
//!
//! A socket sender costs ten times what XDP does, so a wall-clock rate would measure the sender.
//! What is measured here is the CPU time of the thread that runs the router's ingress.

use std::net::IpAddr;

use anyhow::Result;
use weir_lab::prefixes::consecutive;
use weir_lab::{TARGETS, parse};

use super::contender::Contender::{
    self, FibLookup, Floor, InTc, Kernel, Labelled, Sampling, Screened, Tagged, Weir, Wide,
};
use super::report::{Report, Samples, progress};
use super::rig::{Job, Rig};
use super::{Options, tables, tunnel};

const FLOWS: usize = 1 << 16;
const HEADINGS: &str = "Load | Router | ns a packet | Times the kernel's rate";

/// Routers that are measured in turn. The first is the kernel.
struct Race<'a> {
    options: &'a Options,
    contenders: &'a [Contender],
    rigs: Vec<Rig>,
}

impl<'a> Race<'a> {
    fn new(options: &'a Options, job: Job<'_>, contenders: &'a [Contender]) -> Result<Self> {
        let stages = std::fs::read(&options.stages)?;
        let build = |&contender| {
            progress(format!("setting up: {contender}"));
            Rig::build(job, contender, &stages)
        };
        Ok(Self { options, contenders, rigs: contenders.iter().map(build).collect::<Result<_>>()? })
    }

    /// Reports each router's cost, and returns it.
    fn run(&self, name: &str, targets: &[IpAddr], report: &mut Report) -> Result<Vec<Samples>> {
        let mut costs = vec![Samples::default(); self.rigs.len()];
        // Round zero warms caches and resolves neighbours.
        for round in 0..=self.options.rounds {
            progress(format!("{name}: round {round} of {}", self.options.rounds));
            for (rig, samples) in self.rigs.iter().zip(&mut costs) {
                let cost = rig.measure(targets, self.options.passes, round > 0)?;
                samples.0.extend((round > 0).then_some(cost));
            }
        }
        for (contender, cost) in self.contenders.iter().zip(&costs) {
            let times = costs[0].over(cost).median();
            report.row(format!("{name} | {contender} | {cost} | {times:.1}"));
        }
        let bars = self.contenders.iter().map(Contender::to_string).zip(costs.clone());
        report.panel(format!("{name}: ns a packet"), bars);
        Ok(costs)
    }
}

fn services() -> impl Iterator<Item = (&'static str, Vec<IpAddr>)> {
    ["IPv4", "IPv6"].into_iter().zip(TARGETS.map(|target| vec![parse(target); FLOWS]))
}

pub fn modes(options: &Options, report: &mut Report) -> Result<()> {
    let modes = ["flow", "packet", "flowlet", "adaptive"].map(Weir);
    let variants = [Labelled, Wide, Screened, Sampling, InTc];
    let contenders = [&[Kernel, FibLookup, Floor][..], &modes, &variants].concat();
    let race = Race::new(options, Job::Route(&[]), &contenders)?;
    report.table("Smallest frames, 65,536 flows, 4 paths.", HEADINGS);
    for (family, destinations) in services() {
        let costs = race.run(family, &destinations, report)?;
        let (kernel, floor, flow) = (&costs[0], &costs[2], &costs[3]);
        for (contender, cost) in contenders.iter().zip(&costs) {
            let what = |ratio| format!("{family}, {contender}: times {ratio}");
            match contender {
                Kernel | FibLookup | Floor | InTc => {}
                Weir("flow" | "packet") | Tagged => {
                    report.target(&what("the kernel's rate"), &kernel.over(cost), 5.0..);
                    report.target(&what("the floor's cost"), &cost.over(floor), ..=1.3);
                }
                Wide => report.target(&what("the cost of 4"), &cost.over(flow), ..=1.15),
                Weir(_) | Labelled | Screened | Sampling => {
                    report.target(&what("flow mode's cost"), &cost.over(flow), ..=1.5)
                }
            }
        }
    }
    Ok(())
}

pub fn full_tables(options: &Options, report: &mut Report) -> Result<()> {
    let title = "The same, with traffic over 65,536 prefixes of a table, or all of a smaller one.";
    report.table(title, HEADINGS);
    let contenders = [Kernel, FibLookup, Floor, Weir("flow"), Weir("packet")];
    for (count, family, has_target) in
        [(100_000, 4, false), (1_000_000, 4, true), (20_000, 6, false), (200_000, 6, true)]
    {
        let table = if family == 4 { consecutive(240, count) } else { tables::scattered(count) };
        let name = format!("{count} IPv{family} prefixes");
        let race = Race::new(options, Job::Route(&table), &contenders)?;
        let costs = race.run(&name, &tables::destinations(&table, FLOWS), report)?;
        for (contender, cost) in contenders.iter().zip(&costs).skip(3).filter(|_| has_target) {
            let what = format!("{name}, {contender}: times the kernel's rate");
            report.target(&what, &costs[0].over(cost), 6.0..);
        }
    }
    Ok(())
}

pub fn vxlan(options: &Options, report: &mut Report) -> Result<()> {
    let contenders = [Kernel, Weir("flow"), Weir("packet"), Tagged];
    let race = Race::new(options, Job::Bridge, &contenders)?;
    report.table("Smallest frames bridged into VXLAN, 65,536 flows, 4 paths.", HEADINGS);
    for (family, destinations) in services() {
        let costs = race.run(&format!("{family} in VXLAN"), &destinations, report)?;
        for (contender, cost) in contenders.iter().zip(&costs).skip(1) {
            let what = format!("{family} in VXLAN, {contender}: times the kernel's rate");
            report.target(&what, &costs[0].over(cost), 5.0..);
        }
    }
    drop(race);
    let times = Samples(
        (0..options.rounds.min(3)).map(|_| tunnel::start_trunks().as_secs_f64() * 1e3).collect(),
    );
    report.table("From the start until the last VLAN floods to every port.", "Trunks | ms");
    report.row(format!("1,000 VLANs on 48 ports | {times}"));
    report.target("1,000 VLANs on 48 ports: ms to start", &times, ..10_000.0);
    Ok(())
}
