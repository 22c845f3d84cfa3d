//! What the other things on a busy host cost the agent, and what they cost its routes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};
use weir_lab::frames::is_same;
use weir_lab::prefixes::consecutive;
use weir_lab::{Star, TARGETS, Tap, Weir, parse, stay_on_one_cpu, until};

use super::report::{Report, Samples, progress};
use super::{Options, repair};

/// Something that is done to a host.
type Change = fn(&Star);

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    report.table("A host with other things on it.", "What | ms");
    let (rounds, mut star) = (options.rounds, Star::new(2));
    star.neighbors = vec!["export = 'none'".into(), "export = 'none'\nbfd = true".into()];
    delay_news_of_carrier(&star);
    let (weir, prefixes) = (Weir::start(star.host(), &star.config()), consecutive(32, 100_000));
    let _first = repair::load(&star, &weir, 0, &prefixes);

    progress("containers");
    star.host().run("ip link add docker0 up type bridge; ip address add 10.95.0.1/24 dev docker0");
    let containers = Samples((0..rounds).map(|_| container(&star, &weir)).collect());
    report.row(format!("The agent's CPU time for a container's start and stop, with 100,000 routes | {containers:.1}"));
    report.target("A container's start and stop: ms of CPU", &containers, ..20.0);

    progress("IPsec policies");
    let moments = Samples((0..rounds).map(|_| new_policy(&star, &weir)).collect::<Result<_>>()?);
    report
        .row(format!("From a new IPsec policy until its packets go to the kernel | {moments:.2}"));

    for (what, change) in
        [("", None), (", while a neighbour changes every 5 ms", Some(change_neighbor as Change))]
    {
        progress(format!("repair{what}"));
        let repair = |_| {
            let time = meanwhile(change.map(|change| (&star, change)), || {
                repair::measure(&star, &weir, &prefixes[..1000], false)
            })?;
            Ok(time.as_secs_f64() * 1e3)
        };
        let times = Samples((0..rounds.min(5)).map(repair).collect::<Result<_>>()?);
        report
            .row(format!("Repair of a link whose carrier has to be asked for{what} | {times:.1}"));
    }

    for (what, change) in
        [("", None), (", while a veth comes and goes twice a second", Some(change_veth as Change))]
    {
        progress(format!("200,000 routes{what}"));
        let load = |_| {
            let mut star = Star::new(1);
            star.neighbors.fill("export = 'none'".into());
            let (weir, prefixes) =
                (Weir::start(star.host(), &star.config()), consecutive(32, 200_000));
            meanwhile(change.map(|change| (&star, change)), || {
                let began = Instant::now();
                let _speaker = repair::load(&star, &weir, 0, &prefixes);
                began.elapsed().as_secs_f64() * 1e3
            })
        };
        let times = Samples((0..rounds.min(3)).map(load).collect());
        report.row(format!("Until the kernel has 200,000 routes{what} | {times}"));
    }
    Ok(())
}

/// Makes the second link anew with one index at both ends. The kernel then treats its carrier as it
/// does a NIC's, and announces a change only a second after the one before.
fn delay_news_of_carrier(star: &Star) {
    let link = &star.links[1];
    let peer = format!("peer router index 9000 netns {}", link.far.host.namespace());
    star.host().run(&format!("ip link delete s1; ip link add s1 index 9000 up type veth {peer}"));
    for end in [&link.near, &link.far] {
        end.host.run(&format!("ip link set {0} up; ethtool -K {0} tx off gro on", end.interface));
        end.add_addresses();
    }
    link.reversed().use_as_gateway();
}

/// Runs `work` while a change is made again and again.
fn meanwhile<T>(change: Option<(&Star, Change)>, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        if let Some((star, change)) = change {
            let rounds = (0..1000).take_while(|_| !is_done.load(Ordering::Relaxed));
            scope.spawn(move || rounds.for_each(|_| change(star)));
        }
        let outcome = work();
        is_done.store(true, Ordering::Relaxed);
        outcome
    })
}

fn change_neighbor(star: &Star) {
    star.host().run(
        "for n in $(seq 10 99); do echo neighbor replace 10.0.0.9 lladdr 02:00:00:00:00:$n dev client; sleep 0.004; done | ip -batch -",
    );
}

fn change_veth(star: &Star) {
    star.host().run("ip link add one up type veth peer other; ip link set other up; sleep 0.25; ip link delete one; sleep 0.2");
}

/// The CPU time of all of the agent's threads, in milliseconds.
fn cpu_time(weir: &Weir) -> f64 {
    let tasks = format!("/proc/{}/task", weir.process.id());
    let threads = std::fs::read_dir(tasks).into_iter().flatten().flatten();
    let statistics =
        threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
    statistics.filter_map(|text| text.split(' ').next().map(parse::<f64>)).sum::<f64>() / 1e6
}

/// This includes what the agent does anyway in that time.
fn container(star: &Star, weir: &Weir) -> f64 {
    let (container, before) = (star.host().sibling("container"), cpu_time(weir));
    let peer = format!("peer eth0 netns {}", container.namespace());
    star.host().run(&format!("ip link add veth0 master docker0 up type veth {peer}"));
    container
        .run("ip link set eth0 up; ip address add 10.95.0.2/24 dev eth0; ping -c1 -w30 10.95.0.1");
    star.host().run("ip link delete veth0");
    // The agent has rested for a while when it has taken in the last of the news.
    let rests = || {
        let before = cpu_time(weir);
        std::thread::sleep(Duration::from_millis(50));
        cpu_time(weir) - before
    };
    until(rests, |used| *used < 2.0);
    cpu_time(weir) - before
}

/// From the start of the system call that adds a blocking policy to the first frame that it stops.
fn new_policy(star: &Star, weir: &Weir) -> Result<f64> {
    // A request for an `xfrm_userpolicy_info` that blocks all of IPv4 to the service on its way out.
    let mut request = [0; 16 + 168];
    request[..8].copy_from_slice(&[184, 0, 0, 0, 0x13, 0, 1, 0]);
    request[16..20].copy_from_slice(&[10, 99, 0, 0]);
    (request[16 + 40], request[16 + 42], request[16 + 160], request[16 + 161]) =
        (libc::AF_INET as u8, 16, 1, 1);
    let netlink = star.host().enter(|| {
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(libc::NETLINK_XFRM.into()))
    })?;
    let (sender, tap) = (Tap::sender(&star.uplink.near), Tap::open(&star.links[0].far));
    let frame = star.packet(TARGETS[0]).udp(18);
    let time = std::thread::scope(|scope| {
        let measure = || {
            stay_on_one_cpu();
            // A frame crosses the lab within the call that sends it.
            let crosses = || {
                sender.send(&frame);
                std::thread::sleep(Duration::from_micros(20));
                tap.drain().iter().any(|seen| is_same(seen, &frame))
            };
            assert!(crosses(), "the frame does not arrive even without a policy");
            let began = Instant::now();
            netlink.send(&request).ok()?;
            (0..100_000).find_map(|_| Some(began.elapsed()).filter(|_| !crosses()))
        };
        scope.spawn(measure).join().ok().flatten()
    });
    star.host().run("ip xfrm policy flush");
    until(|| weir.counters().exceptions, Vec::is_empty);
    Ok(time.context("the policy never took effect")?.as_secs_f64() * 1e3)
}
