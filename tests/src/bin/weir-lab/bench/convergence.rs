//! Taking in a full table from each of four peers, and then one UPDATE more.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use weir_lab::frames::is_same;
use weir_lab::prefixes::consecutive;
use weir_lab::{PATIENCE, SERVICE_V4, Speaker, Star, TARGETS, Tap, Weir, bgp};

use super::Options;
use super::daemon::{Daemon, Kind};
use super::report::{Report, Samples, progress};

const PEERS: usize = 4;

#[derive(Clone, Default)]
struct Figures {
    forwarding: Samples,
    in_kernel: Samples,
    memory: Samples,
    idle: Samples,
}

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let (kinds, rounds) = (Kind::with(&[Kind::Bird, Kind::Frr], options), options.rounds.min(3));
    report.table(
        "Four peers send every prefix, ten in an UPDATE, each UPDATE with attributes of its own.",
        "Prefixes | Router | s until all forward | s until the kernel has all | MB before | MB after",
    );
    let mut by_size = Vec::new();
    let mut delays = Vec::new();
    let mut disturbed = Vec::new();
    let mut listings = Samples::default();
    for count in [100_000, 1_000_000] {
        let (table, mut all) = (consecutive(32, count), vec![Figures::default(); kinds.len()]);
        for round in 1..=rounds {
            for (&kind, figures) in kinds.iter().zip(&mut all) {
                progress(format!("{count} prefixes, {}: round {round} of {rounds}", kind.name()));
                let (star, daemon, mut speakers) = load(kind, &table, figures)?;
                if let (Daemon::Weir(weir), 1_000_000) = (&daemon, count) {
                    speakers[0].path.push(64_999);
                    delays.push(one_update(&star, weir, &mut speakers)?);
                    let (seconds, meanwhile) = std::thread::scope(|scope| {
                        let lister = scope.spawn(|| list(weir, count));
                        let meanwhile = one_update(&star, weir, &mut speakers);
                        (lister.join().expect("the listing"), meanwhile)
                    });
                    listings.0.push(seconds?);
                    disturbed.push(meanwhile?);
                }
            }
        }
        for (kind, Figures { forwarding, in_kernel, memory, idle }) in kinds.iter().zip(&all) {
            let (name, idle) = (kind.name(), idle.median());
            report.row(format!(
                "{count} | {name} | {forwarding:.2} | {in_kernel:.2} | {idle:.0} | {memory}"
            ));
        }
        by_size.push(all);
    }

    let (tenth, full) = (&by_size[0][0], &by_size[1]);
    let bars = |figure: fn(&Figures) -> &Samples| {
        kinds.iter().zip(full).map(move |(kind, its)| (kind.name().into(), figure(its).clone()))
    };
    report.panel("4 × 1M prefixes: s until all forward".into(), bars(|its| &its.forwarding));
    report.panel("4 × 1M prefixes: MB".into(), bars(|its| &its.memory));
    if let [weir, bird, ..] = &full[..] {
        let time = weir.forwarding.over(&bird.forwarding);
        report.target("Full table: times BIRD's time", &time, ..=1.0 / 3.0);
        report.target("Full table: times BIRD's memory", &weir.memory.over(&bird.memory), ..=1.0);
    }
    let time = full[0].forwarding.over(&tenth.forwarding);
    report.target("Full table: times the time for a tenth", &time, ..=10.0);
    let memory = full[0].memory.over(&tenth.memory);
    report.target("Full table: times the memory for a tenth", &memory, ..=10.0);
    report.target("An idle router: MB", &full[0].idle, ..40.0);

    let quantile = |rounds: &[Samples], part| {
        Samples(rounds.iter().map(|delays| delays.quantile(part)).collect())
    };
    let title = "One UPDATE to changed forwarding, with the full table; 1,000 in each round.";
    report.table(title, "The agent is | Median, ms | 99th percentile | Greatest");
    for (state, rounds) in
        [("Idle".into(), &delays), (format!("Listing every route, in {listings:.0} s"), &disturbed)]
    {
        let [median, rare, greatest] = [0.5, 0.99, 1.0].map(|part| quantile(rounds, part));
        report.row(format!("{state} | {median:.2} | {rare:.2} | {greatest:.2}"));
    }
    report.target("One UPDATE: 99th percentile, ms", &quantile(&delays, 0.99), ..1.0);
    Ok(())
}

/// A peer's UPDATEs. Each has an AS path of its own, and one of sixteen sets of bandwidths.
fn updates(speaker: &Speaker, peer: usize, table: &[IpNet]) -> Vec<u8> {
    let update = |(number, some): (usize, &[IpNet])| {
        let path = [speaker.path[0], 1000 + number as u32 % 500, 100_000 + number as u32];
        let attributes =
            [bgp::as_path(&path), bgp::gigabits((1 + peer + 4 * (number >> peer & 1)) as f64)];
        bgp::announcement(some, speaker.end.v4.into(), &attributes.concat())
    };
    table.chunks(10).enumerate().flat_map(update).chain(bgp::end_of_rib()).collect()
}

fn load(kind: Kind, table: &[IpNet], into: &mut Figures) -> Result<(Star, Daemon, Vec<Speaker>)> {
    let star = Star::new(PEERS);
    let peers: Vec<_> =
        star.links.iter().map(|link| link.far.clone()).zip(star.asns.clone()).collect();
    let daemon = Daemon::start(kind, &star, &peers, false);
    let mut speakers = star.speakers();
    let streams: Vec<_> =
        speakers.iter().enumerate().map(|(peer, speaker)| updates(speaker, peer, table)).collect();
    into.idle.0.push(daemon.memory());

    let (began, paths) = (Instant::now(), PEERS * table.len());
    let (forwarding, in_kernel) = std::thread::scope(|scope| {
        for (speaker, stream) in speakers.iter_mut().zip(&streams) {
            scope.spawn(|| speaker.send(stream));
        }
        let forwarding =
            if let Daemon::Weir(weir) = &daemon { Some(programmed(weir, paths)?) } else { None };
        let in_kernel = daemon.finished(|| kernel_paths(&star) == paths)?;
        anyhow::Ok((forwarding.unwrap_or(in_kernel), in_kernel))
    })?;
    into.forwarding.0.push((forwarding - began).as_secs_f64());
    into.in_kernel.0.push((in_kernel - began).as_secs_f64());
    into.memory.0.push(daemon.memory());
    Ok((star, daemon, speakers))
}

/// The seconds that listing so many prefixes takes.
fn list(weir: &Weir, count: usize) -> Result<f64> {
    let began = Instant::now();
    let lines: usize = weir_lab::parse(weir.cli("show routes | wc -l").trim());
    ensure!(lines > PEERS * count, "only {lines} paths were listed");
    Ok(began.elapsed().as_secs_f64())
}

/// How many next hops the kernel's routes have in all.
fn kernel_paths(star: &Star) -> usize {
    weir_lab::parse(star.host().run("ip -4 route show | grep -c 'via ' || true").trim())
}

/// When the tables hold the outcome of so many paths.
pub fn programmed(weir: &Weir, paths: usize) -> Result<Instant> {
    let deadline = Instant::now() + PATIENCE;
    let sessions = || weir.neighbors().into_iter().flat_map(|it| it.session);
    while sessions().map(|it| it.accepted as usize).sum::<usize>() < paths
        || weir.counters().converging
    {
        ensure!(Instant::now() < deadline, "Weir did not take in all paths");
        std::thread::sleep(Duration::from_millis(5));
    }
    let now = Instant::now();
    ensure!(weir.counters().overflows == 0, "some prefixes did not fit");
    Ok(now)
}

/// The milliseconds from writing an UPDATE until a packet takes the path that it calls for.
fn one_update(star: &Star, weir: &Weir, speakers: &mut [Speaker]) -> Result<Samples> {
    // The first peer's path is the longer, so it is used only while the second's is withdrawn.
    speakers[..2].iter_mut().for_each(|speaker| speaker.announce(SERVICE_V4, &[]));
    weir.wait_for_paths(SERVICE_V4, 2);
    star.wait_for_target(weir, TARGETS[0], &[0.0, 1.0]);
    let (sender, taps) = (Tap::sender(&star.uplink.near), star.taps());
    let (frame, next_hop) = (star.packet(TARGETS[0]).udp(18), speakers[1].end.v4.into());
    let path = bgp::as_path(&speakers[1].path);
    let announcement = bgp::announcement(&[weir_lab::parse(SERVICE_V4)], next_hop, &path);
    let messages = [bgp::withdrawal(SERVICE_V4), announcement];
    let delay = |tap: usize| {
        std::thread::sleep(Duration::from_millis(2));
        for tap in taps.iter() {
            tap.drain();
        }
        let began = Instant::now();
        speakers[1].send(&messages[tap]);
        while !taps[tap].drain().iter().any(|seen| is_same(seen, &frame)) {
            ensure!(began.elapsed() < Duration::from_secs(1), "forwarding did not change");
            std::thread::yield_now();
            sender.send(&frame);
        }
        Ok(began.elapsed().as_secs_f64() * 1e3)
    };
    (0..1000).map(|round| round % 2).map(delay).collect::<Result<_>>().map(Samples)
}
