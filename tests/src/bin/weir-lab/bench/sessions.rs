//! 256 peers, each of which sends prefixes and is sent everyone else's.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, bail};
use nix::poll::{PollFd, PollFlags, poll};
use weir_lab::prefixes::consecutive;
use weir_lab::{Link, Speaker, Star, bgp};

use super::Options;
use super::daemon::{Daemon, Kind};
use super::report::{Report, Samples, progress};

const PEERS: usize = 256;
/// The first byte of the first prefix.
const FIRST: u32 = 32;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let (kinds, rounds) = (Kind::with(&[Kind::Frr], options), options.rounds.min(3));
    let title = "256 sessions, until every peer and the kernel have every prefix.";
    report.table(title, "Prefixes from each | Router | Seconds | MB");
    for (is_shared, count) in [(true, 1000), (true, 10_000), (false, 1000), (false, 10_000)] {
        let name = format!("{count}, {}", if is_shared { "the same" } else { "its own" });
        let mut times = vec![Samples::default(); kinds.len()];
        let mut memory = vec![Samples::default(); kinds.len()];
        for (round, (at, &kind)) in
            (1..=rounds).flat_map(|round| kinds.iter().enumerate().map(move |it| (round, it)))
        {
            let router = kind.name();
            progress(format!("256 sessions with {name}, {router}: round {round} of {rounds}"));
            let (seconds, megabytes) = measure(kind, count, is_shared)?;
            times[at].0.push(seconds);
            memory[at].0.push(megabytes);
        }
        for ((kind, time), memory) in kinds.iter().zip(&times).zip(&memory) {
            report.row(format!("{name} | {} | {time:.1} | {memory}", kind.name()));
        }
        if let ([weir, frr], 10_000) = (&times[..], count) {
            let what = format!("256 sessions with {name}: times FRR's time");
            report.target(&what, &weir.over(frr), ..1.0);
            let bars = kinds.iter().map(|kind| kind.name().into()).zip(times);
            report.panel(format!("256 sessions with {name}: s"), bars);
        }
    }
    Ok(())
}

/// One peer's progress.
struct Peer {
    speaker: Speaker,
    output: Vec<u8>,
    input: Vec<u8>,
    /// A bit for each prefix that it has, from itself or from the router.
    known: Vec<u64>,
}

fn measure(kind: Kind, count: usize, is_shared: bool) -> Result<(f64, f64)> {
    let star = Star::new(2);
    let far = |peer: usize| star.links[peer % 2].far.with_host(100 + (peer / 2) as u8);
    let link = |peer| Link { far: far(peer), ..star.links[peer % 2].clone() };
    let links: Vec<_> = (0..PEERS).map(link).collect();
    links.iter().for_each(|link| link.far.add_addresses());
    let ends: Vec<_> = links.iter().map(|link| link.far.clone()).zip(64_000..).collect();
    let daemon = Daemon::start(kind, &star, &ends, true);

    let table = consecutive(FIRST, if is_shared { count } else { count * PEERS });
    let connect = |(peer, link): (usize, &Link)| {
        let speaker = Speaker::connect(link, ends[peer].1);
        let first = if is_shared { 0 } else { peer * count };
        speaker.stream.set_nonblocking(true)?;
        let update =
            |some| bgp::announcement(some, link.far.v4.into(), &bgp::as_path(&speaker.path));
        let output =
            table[first..][..count].chunks(500).flat_map(update).chain(bgp::end_of_rib()).collect();
        // Of prefixes that all have, the peer with the best path is sent nothing.
        let mut known = vec![0; table.len().div_ceil(64)];
        for at in (first..first + count).filter(|_| !is_shared) {
            known[at / 64] |= 1 << (at % 64);
        }
        Ok(Peer { speaker, output, input: Vec::new(), known })
    };
    let mut peers = links.iter().enumerate().map(connect).collect::<Result<Vec<_>>>()?;

    let (began, is_over, complete) = (Instant::now(), AtomicBool::new(false), AtomicUsize::new(0));
    let converse = || {
        while !is_over.load(Ordering::Relaxed) {
            let interest = |peer: &Peer| {
                PollFlags::POLLIN
                    | if peer.output.is_empty() { PollFlags::empty() } else { PollFlags::POLLOUT }
            };
            let waits = peers.iter().map(|it| PollFd::new(it.speaker.stream.as_fd(), interest(it)));
            let mut waits: Vec<_> = waits.collect();
            if poll(&mut waits, 300u16)? == 0 {
                let has_all = |peer: &&Peer| {
                    peer.known.iter().map(|word| word.count_ones() as usize).sum::<usize>()
                        == table.len()
                };
                complete.store(peers.iter().filter(has_all).count(), Ordering::Relaxed);
                continue;
            }
            let ready: Vec<_> = waits.iter().map(|wait| wait.any() == Some(true)).collect();
            let mut due = peers.iter_mut().zip(ready).filter(|(_, ready)| *ready);
            due.try_for_each(|(peer, _)| peer.exchange())?;
        }
        anyhow::Ok(())
    };
    let finished = std::thread::scope(|scope| {
        let talker = scope.spawn(converse);
        let is_done = || {
            complete.load(Ordering::Relaxed) >= PEERS - usize::from(is_shared)
                && kernel_prefixes(&star) >= table.len()
        };
        let finished = daemon.finished(|| talker.is_finished() || is_done());
        is_over.store(true, Ordering::Relaxed);
        talker.join().expect("the peers").and(finished)
    })?;
    Ok(((finished - began).as_secs_f64(), daemon.memory()))
}

/// `ip route` cannot list a route with 256 next hops.
fn kernel_prefixes(star: &Star) -> usize {
    let statistics = star.host().read("/proc/thread-self/net/fib_triestat");
    let mut counts = statistics.lines().filter_map(|it| it.trim().strip_prefix("Prefixes:"));
    counts.find_map(|count| count.trim().parse().ok()).unwrap_or(0)
}

impl Peer {
    fn exchange(&mut self) -> Result<()> {
        let stream = &mut self.speaker.stream;
        if !self.output.is_empty() {
            self.output.drain(..stream.write(&self.output).unwrap_or(0));
        }
        match stream.take(1 << 18).read_to_end(&mut self.input) {
            Ok(0) => bail!("the router closed a session"),
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            _ => {}
        }
        let mut rest = &self.input[..];
        let number = |bytes: &[u8]| usize::from(bytes[0]) << 8 | usize::from(bytes[1]);
        while let Some(message) =
            rest.get(16..18).map(number).and_then(|length| rest.split_off(..length))
        {
            if message[18] != bgp::UPDATE {
                continue;
            }
            let (withdrawn, after) = message[21..].split_at(number(&message[19..]));
            for (list, is_there) in [(withdrawn, 0), (&after[2 + number(after)..], 1)] {
                for &[_, a, b, c] in list.as_chunks().0 {
                    let at = u32::from_be_bytes([0, a - FIRST as u8, b, c]) as usize;
                    self.known[at / 64] =
                        self.known[at / 64] & !(1 << (at % 64)) | is_there << (at % 64);
                }
            }
        }
        self.input.drain(..self.input.len() - rest.len());
        Ok(())
    }
}
