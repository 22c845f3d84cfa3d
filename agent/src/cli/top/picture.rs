//! What `weir top` shows, as lines of text.

use std::time::Instant;

use crate::api::report::{Counters, Group, Member, Overview};
use crate::cli::render::{self, or_dash, percent};
use crate::cli::table::{Table, row};

/// What the agent said, and when.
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
    format!(
        "Weir: {} mode, {} prefixes, {up} of {} sessions up",
        counters.mode,
        counters.bgp_prefixes,
        neighbors.len()
    )
}

pub fn lines(before: Option<&Moment>, now: &Moment, width: usize) -> Vec<Line> {
    let Overview { neighbors, counters, groups } = &now.overview;
    // A counter that has gone back belongs to a new agent.
    let per_second = |count: &dyn Fn(&Counters) -> Option<u64>| {
        let before = before?;
        Some(
            count(counters)?.checked_sub(count(&before.overview.counters)?)? as f64
                / (now.time - before.time).as_secs_f64(),
        )
    };
    let whole = |rate: Option<f64>| or_dash(rate.map(f64::round));

    let mut ports = Table::new(&["PORT", "LINK", "XDP", ">PACKETS/S", ">BIT/S", ">OF", ">USED"]);
    for port in &counters.ports {
        let same = |counters: &Counters| {
            counters
                .ports
                .iter()
                .find(|other| other.name == port.name)
                .map(|it| (it.packets, it.bytes))
        };
        let bits = per_second(&|counters| Some(same(counters)?.1)).map(|bytes| bytes * 8.0);
        let used = bits.zip(port.bandwidth).map(|(bits, all)| percent(bits / all));
        let link = if port.up { "up" } else { "down" };
        row!(
            ports,
            port.name,
            link,
            port.xdp,
            whole(per_second(&|counters| Some(same(counters)?.0))),
            rate(bits),
            render::rate(port.bandwidth),
            or_dash(used)
        );
    }
    let mut passed = Table::new(&["PASSED OR DROPPED", ">PACKETS/S", ">PACKETS", "BECAUSE"]);
    for (reason, total) in counters.passed.iter().filter(|(_, total)| **total > 0) {
        row!(
            passed,
            reason,
            whole(per_second(&|counters| counters.passed.get(reason).copied())),
            total,
            render::meaning(reason)
        );
    }

    let mut members = 0;
    let leading = groups.iter().take_while(|group| {
        members += group.members.len();
        members <= LEADING_MEMBERS
    });
    let (first, rest) = groups.split_at(leading.count());
    let others = [ports.to_string(), render::neighbors(neighbors), passed.to_string()];
    let draw = |group| bars(group, width);
    let parts = first.iter().map(draw).chain(others).chain(rest.iter().map(draw));
    let lines = parts.flat_map(|part| {
        let line = |(index, text): (usize, &str)| {
            if index == 0 { Line::Heading(text.into()) } else { Line::Plain(text.into()) }
        };
        part.lines().chain([""]).enumerate().map(line).collect::<Vec<_>>()
    });
    lines.collect()
}

/// A rate to three digits.
fn rate(bits: Option<f64>) -> String {
    render::rate(bits.and_then(|bits| format!("{bits:.2e}").parse().ok()))
}

fn bars(group: &Group, width: usize) -> String {
    let longest =
        |length: fn(&Member) -> usize| group.members.iter().map(length).max().unwrap_or(0);
    let ports = longest(|it| it.next_hop.interface.chars().count());
    let hops = longest(|it| render::way(&it.next_hop).len());
    let room = width.saturating_sub(ports + hops + 24).clamp(10, 60) as f64;
    let traffic = match group.measured_rate {
        _ if group.in_kernel => "forwarded by the kernel".into(),
        None => "idle".into(),
        bits => format!("{}, {} misplaced", rate(bits), or_dash(group.share_error().map(percent))),
    };
    let prefixes = if group.prefixes == 1 { "prefix" } else { "prefixes" };
    let mut text = format!("GROUP {}: {} {prefixes}, {traffic}\n", group.id, group.prefixes);
    for member in &group.members {
        let bar = |share: Option<f64>, cell: &str| {
            format!(
                "{:>7} {}",
                or_dash(share.map(percent)),
                cell.repeat((share.unwrap_or(0.0) * room).round() as usize)
            )
        };
        let (port, hop) = (&member.next_hop.interface, render::way(&member.next_hop));
        let state = if member.standby {
            "standby"
        } else {
            Some(&*member.next_hop.state).filter(|state| *state != "up").unwrap_or("")
        };
        text +=
            &format!("  {port:ports$}  {hop:hops$}  wanted   {}\n", bar(Some(member.aim()), "░"));
        text += &format!(
            "  {state:0$}  measured {1}\n",
            ports + hops + 2,
            bar(member.measured_share, "█")
        );
    }
    text
}
