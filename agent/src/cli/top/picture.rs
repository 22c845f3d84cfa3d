//! What `weir top` shows, as lines of text.

use std::time::Instant;

use crate::api::report::{Counters, Group, Member, Overview, Port};
use crate::cli::render;
use crate::cli::table::{self, or_dash, percent, table};

/// The agent's answer, and the time at which it came.
pub struct Moment {
    pub overview: Overview,
    pub time: Instant,
}

pub enum Line {
    Heading(String),
    Plain(String),
}

/// The most members that are drawn above the other parts. Further groups come below them.
const LEADING_MEMBERS: usize = 8;

pub fn title(now: &Moment) -> String {
    let Overview { neighbors, counters, .. } = &now.overview;
    let up = neighbors.iter().filter(|neighbor| neighbor.session.is_some()).count();
    let (Counters { mode, bgp_prefixes, .. }, all) = (counters, neighbors.len());
    format!("Weir: {mode} mode, {bgp_prefixes} prefixes, {up} of {all} sessions up")
}

pub fn lines(before: Option<&Moment>, now: &Moment, width: usize) -> Vec<Line> {
    let Overview { neighbors, counters, groups } = &now.overview;
    // A counter that has gone back belongs to a new agent.
    let per_second = |count: &dyn Fn(&Counters) -> Option<u64>| {
        let before = before?;
        let growth = count(counters)?.checked_sub(count(&before.overview.counters)?)?;
        Some(growth as f64 / (now.time - before.time).as_secs_f64())
    };
    let whole = |rate: Option<f64>| or_dash(rate.map(f64::round));
    let sent = |port: &Port, count: fn(&Port) -> u64| {
        per_second(&|counters| counters.ports.iter().find(|it| it.name == port.name).map(count))
    };
    let bits = |port: &Port| sent(port, |it| it.bytes).map(|bytes| bytes * 8.0);
    let ports = table! { for port in &counters.ports;
        "PORT" => port.name,
        "LINK" => if port.up { "up" } else { "down" },
        "XDP" => port.xdp,
        ">PACKETS/S" => whole(sent(port, |it| it.packets)),
        ">BIT/S" => rate(bits(port)),
        ">OF" => table::rate(port.bandwidth),
        ">USED" => or_dash(bits(port).zip(port.bandwidth).map(|(bits, all)| percent(bits / all))),
    };
    let punted = table! { for (reason, total) in counters.passed.iter().filter(|it| *it.1 > 0);
        "PASSED OR DROPPED" => reason,
        ">PACKETS/S" => whole(per_second(&|counters| counters.passed.get(reason).copied())),
        ">PACKETS" => total,
        "BECAUSE" => render::meaning(reason),
    };

    let mut members = 0;
    let leading = groups.iter().take_while(|group| {
        members += group.members.len();
        members <= LEADING_MEMBERS
    });
    let (first, rest) = groups.split_at(leading.count());
    let others = [ports.to_string(), render::neighbors(neighbors).to_string(), punted.to_string()];
    let draw = |group| bars(group, width);
    let mut lines = Vec::new();
    for part in first.iter().map(draw).chain(others).chain(rest.iter().map(draw)) {
        let mut texts = part.lines().chain([""]).map(String::from);
        lines.extend(texts.next().map(Line::Heading).into_iter().chain(texts.map(Line::Plain)));
    }
    lines
}

/// A rate to three digits.
fn rate(bits: Option<f64>) -> String {
    table::rate(bits.and_then(|bits| format!("{bits:.2e}").parse().ok()))
}

fn bars(group: &Group, width: usize) -> String {
    let longest =
        |length: fn(&Member) -> usize| group.members.iter().map(length).max().unwrap_or(0);
    let ports = longest(|it| it.next_hop.interface.chars().count());
    let hops = longest(|it| render::next_hop(&it.next_hop).len());
    let room = width.saturating_sub(ports + hops + 24).clamp(10, 60) as f64;
    let traffic = match group.measured_rate {
        _ if group.in_kernel => "forwarded by the kernel".into(),
        None => "idle".into(),
        bits => format!("{}, {} misplaced", rate(bits), or_dash(group.share_error().map(percent))),
    };
    let prefixes = if group.prefixes == 1 { "prefix" } else { "prefixes" };
    let mut text = format!("GROUP {}: {} {prefixes}, {traffic}\n", group.id, group.prefixes);
    let bar = |share: Option<f64>, cell: &str| {
        let cells = cell.repeat((share.unwrap_or(0.0) * room).round() as usize);
        format!("{:>7} {cells}", or_dash(share.map(percent)))
    };
    for member in &group.members {
        let (port, hop) = (&member.next_hop.interface, render::next_hop(&member.next_hop));
        let state = match &*member.next_hop.state {
            _ if member.standby => "standby",
            "up" => "",
            other => other,
        };
        let (wanted, measured) = (bar(Some(member.aim()), "░"), bar(member.measured_share, "█"));
        text += &format!("  {port:ports$}  {hop:hops$}  wanted   {wanted}\n");
        text += &format!("  {state:0$}  measured {measured}\n", ports + hops + 2);
    }
    text
}
