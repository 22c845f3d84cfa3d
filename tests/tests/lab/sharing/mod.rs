//! A host that has other things on it: a firewall, IPsec, policy routing, containers and daemons.

mod busy;
mod bypasses;
mod comparison;
mod names;
mod policy;
mod routes;
mod rules;
mod server;
mod traces;

use weir_lab::frames::Packet;
use weir_lab::{Star, Weir, parse, stay_on_one_cpu, until};

/// The server at which each of the client's frames arrives, if any does.
fn fates(star: &Star, frames: &[Vec<u8>]) -> Vec<Option<usize>> {
    stay_on_one_cpu();
    let all = star.fates(&star.uplink.near, frames);
    all.into_iter().map(|arrival| arrival.map(|it| it.tap)).collect()
}

/// Waits until a packet has this fate, and Weir counts it under this reason. With none, Weir forwards it.
#[track_caller]
fn wait_for_fate(
    star: &Star,
    weir: &Weir,
    packet: Packet,
    fate: Option<usize>,
    reason: Option<&str>,
) {
    let count = || match reason {
        Some(reason) => weir.passed(reason),
        None => weir.counters().ports.iter().map(|port| port.packets).sum(),
    };
    let outcome = || {
        let before = count();
        (fates(star, &packet.repeated(10)), count() - before)
    };
    until(outcome, |(fates, counted)| *fates == [fate; 10] && *counted >= 10);
}

fn from(packet: Packet, source: &str) -> Packet {
    Packet { from: (parse::<std::net::IpAddr>(source), packet.from.port()).into(), ..packet }
}
