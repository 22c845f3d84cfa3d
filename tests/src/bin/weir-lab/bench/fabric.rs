//! The modes on a fabric whose spines have shaped links of unequal rates to the far leaf.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use weir_lab::{Fabric, Stream, TARGETS, Tap};

use super::report::{Report, Samples, progress};
use super::{Options, tcp};

const SPINES: [(&str, f64); 3] = [("spine1", 20.0), ("spine2", 40.0), ("spine3", 80.0)];
const CAPACITY: f64 = 140.0;
const FLOWS: u32 = 4;
const MODES: [&str; 5] = ["equal-cost", "weighted", "flowlet", "adaptive", "packet"];
/// The seconds that adaptive mode gets to settle, and those that are then measured.
const SETTLING: f64 = 1.0;
const MEASURED: f64 = 2.0;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let (mut udp, mut tcp) = (Vec::new(), Vec::new());
    for mode in MODES {
        let (fabric, rounds) = (build(mode), options.rounds.min(5));
        let (mut datagrams, mut streams) = (Vec::new(), Vec::new());
        for round in 1..=rounds {
            progress(format!("fabric, {mode}: round {round} of {rounds}"));
            datagrams.push(over_udp(&fabric, round));
            streams.push(over_tcp(&fabric)?);
        }
        let columns = |rows: Vec<[f64; 3]>| {
            [0, 1, 2].map(|at| Samples(rows.iter().map(|row| 100.0 * row[at]).collect()))
        };
        udp.push(columns(datagrams));
        tcp.push(columns(streams));
    }
    report.table(
        "Four flows over links shaped to 20, 40 and 80 Mbit/s.",
        "Traffic | Mode | Goodput, % of capacity | Lost or sent again, % | Out of order, %",
    );
    for (traffic, results) in [("UDP", &udp), ("TCP", &tcp)] {
        for (mode, [goodput, lost, reordered]) in MODES.iter().zip(results) {
            report.row(format!("{traffic} | {mode} | {goodput} | {lost:.1} | {reordered:.1}"));
        }
        let goodputs = results.iter().map(|[goodput, ..]| goodput.clone());
        let bars = MODES.iter().map(|mode| format!("Weir, {mode}")).zip(goodputs);
        report.panel(format!("{traffic} on unequal links: % of capacity"), bars);
    }
    report.target("UDP in packet mode: % of the fabric's capacity", &udp[4][0], 95.0..);
    Ok(())
}

fn build(mode: &str) -> Fabric {
    let mut fabric = Fabric::new("leaf1");
    fabric.serve("leaf2");
    if !MODES[..2].contains(&mode) {
        fabric.set_forwarding("leaf1", &format!("mode = '{mode}'"));
    }
    let (is_weighted, adapts) = (mode != "equal-cost", mode == "adaptive");
    for (spine, rate) in SPINES {
        let advertised = if is_weighted { format!("{rate}M") } else { "none".into() };
        let keys = format!(
            "advertise-bandwidth = '{advertised}'\nsend-nnhn = true\nsend-capacity = {adapts}"
        );
        fabric.peer(("leaf1", &format!("accept-capacity = {adapts}")), (spine, &keys));
        fabric.peer((spine, ""), ("leaf2", ""));
        // XDP would bypass the shaper.
        let section = format!("[interface.leaf2]\nredirect = 'never'\nbandwidth = '{rate}M'");
        fabric.add_sections(spine, &section);
        fabric.host(spine).run(&format!(
            "tc qdisc add dev leaf2 root tbf rate {rate}mbit burst 32k latency 20ms"
        ));
    }
    fabric.start();
    let weights = SPINES.map(|(spine, rate)| (spine, if is_weighted { rate } else { 1.0 }));
    fabric.wait_for("leaf1", &weights);
    let client = fabric.uplink.near.v4.to_string();
    fabric.weir("leaf2").wait_for_weights(&client, &SPINES.map(|(spine, _)| (spine, 1.0)));
    fabric.routers().for_each(weir_lab::Weir::wait_until_settled);
    fabric
}

/// Offers the whole capacity. Each round has other ports, and so other luck with the hash.
fn over_udp(fabric: &Fabric, round: u32) -> [f64; 3] {
    let tap = [Tap::everywhere(&fabric.weir("leaf2").host)];
    let flow = move |number: u32| (round * FLOWS + number % FLOWS) as usize;
    let stream = Stream::start(&fabric.uplink.near, CAPACITY, fabric.packet(TARGETS[0]), flow);
    let numbers = stream.between(SETTLING, SETTLING + MEASURED);
    let arrivals = stream.arrivals(&tap, numbers.clone(), stream.between(0.0, 0.1).end);

    let mut highest = HashMap::new();
    let late = arrivals.iter().filter(|&&(_, number)| {
        let highest = highest.entry(flow(number)).or_default();
        *highest = number.max(*highest);
        number < *highest
    });
    let (late, delivered) = (late.count() as f64, arrivals.len() as f64 / numbers.len() as f64);
    [delivered, 1.0 - delivered, late / arrivals.len() as f64]
}

fn over_tcp(fabric: &Fabric) -> Result<[f64; 3]> {
    /// A segment's payload, with timestamps, as a part of its frame.
    const PAYLOAD: f64 = 1448.0 / 1514.0;
    let (from, to) = (&fabric.uplink.near.host, &fabric.weir("leaf2").host);
    let names = ["TcpOutSegs", "TcpRetransSegs", "TcpInSegs", "TcpExtTCPOFOQueue"];
    let counts = || [0, 1, 2, 3].map(|at| [from, to][at / 2].counter(names[at]) as f64);
    let before = counts();
    let rate = tcp::transfer(from, to, Duration::from_secs_f64(SETTLING + MEASURED))?;
    let after = counts();
    let [sent, resent, received, early] = [0, 1, 2, 3].map(|at| after[at] - before[at]);
    Ok([rate / PAYLOAD / (CAPACITY * 1e6), resent / (sent + resent), early / received])
}
