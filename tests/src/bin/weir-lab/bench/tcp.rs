//! Bulk TCP from the client to a server.

use std::io::{Read, Write};

use std::time::{Duration, Instant};

use anyhow::Result;
use weir_lab::{Connection, Host, Star, TARGETS, parse};

use super::report::{Report, Samples, progress};
use super::{Options, contender};

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let mut stars = [(); 5].map(|()| Star::new(1));
    stars[4].forwarding = "xdp-mode = 'generic'".into();
    stars[..2].iter().for_each(|star| contender::route_in_kernel(star, &[]));
    for star in [&stars[0], &stars[3], &stars[4]] {
        for link in [&star.uplink, &star.links[0]] {
            link.clone().with_default_offloads();
        }
    }
    let _running: Vec<_> = stars[2..].iter().map(|star| star.start_with(&[1.0])).collect();

    let names = [
        "Kernel, default offloads",
        "Kernel",
        "Weir",
        "Weir, default offloads",
        "Weir in tc, default offloads",
    ];
    let rounds = options.rounds.min(5);
    let mut rates = names.map(|_| Samples::default());
    for round in 1..=rounds {
        progress(format!("TCP: round {round} of {rounds}"));
        for (star, rates) in stars.iter().zip(&mut rates) {
            let (from, to) = (&star.uplink.near.host, &star.links[0].far.host);
            rates.0.push(transfer(from, to, Duration::from_secs(1))? / 1e9);
        }
    }
    let title = "Four TCP connections, with both ends on the router's machine.";
    report.table(title, "Router | Gbit/s | Times the kernel's");
    for (name, own) in names.iter().zip(&rates) {
        report.row(format!("{name} | {own:.1} | {:.2}", own.over(&rates[1]).median()));
    }
    report.panel("Bulk TCP: Gbit/s".into(), names.map(String::from).into_iter().zip(rates));
    Ok(())
}

/// The bits a second that four connections deliver to a host that holds the service.
pub fn transfer(from: &Host, to: &Host, time: Duration) -> Result<f64> {
    let connect = |_| {
        let Connection { near, far } = Connection::open(from, to, parse(TARGETS[0]));
        near.set_write_timeout(Some(time / 10)).and(far.set_read_timeout(Some(time / 10)))?;
        // What is left unsent must not take from the next measurement.
        socket2::SockRef::from(&near).set_linger(Some(Duration::ZERO))?;
        anyhow::Ok((near, far))
    };
    let (pairs, end) = ((0..4).map(connect).collect::<Result<Vec<_>>>()?, Instant::now() + time);
    let repeat = |step: &dyn Fn(&mut [u8]) -> std::io::Result<usize>| {
        let mut buffer = vec![0; 1 << 17];
        std::iter::from_fn(|| (Instant::now() < end).then(|| step(&mut buffer).unwrap_or(0)))
            .sum::<usize>()
    };
    let bytes: usize = std::thread::scope(|scope| {
        let readers = Vec::from_iter(pairs.iter().map(|(near, far)| {
            scope.spawn(move || repeat(&|buffer| Write::write(&mut &*near, buffer)));
            scope.spawn(move || repeat(&|buffer| Read::read(&mut &*far, buffer)))
        }));
        readers.into_iter().filter_map(|reader| reader.join().ok()).sum()
    });
    Ok(bytes as f64 * 8.0 / time.as_secs_f64())
}
