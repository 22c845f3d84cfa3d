//! Reports as people read them.

use std::fmt::Display;

use weir_bgp::Bandwidth;
use weir_bgp::text::join;
use weir_common::reason::Reason;
use weir_routing::config::Mode;

use super::table::{Table, row};
use crate::api::Flow;
use crate::api::report::{
    Advertised, Counters, Exit, Explanation, Group, Hook, Ingress, Neighbor, NextHop, Path, Route,
};

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

pub fn rate(bits: Option<f64>) -> String {
    or_dash(bits.and_then(Bandwidth::from_bits))
}

fn age(seconds: u64) -> String {
    match seconds {
        ..86400 => format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
        _ => format!("{}d{:02}h", seconds / 86400, seconds / 3600 % 24),
    }
}

/// Shows a value on the first of its rows only.
pub fn once(index: usize, value: impl Display) -> String {
    if index == 0 { value.to_string() } else { String::new() }
}

pub fn neighbors(neighbors: &[Neighbor]) -> String {
    let mut table =
        Table::new(&["NEIGHBOR", ">AS", "STATE", ">FOR", ">ACCEPTED", ">ADVERTISED", "NOTE"]);
    for neighbor in neighbors {
        let session = neighbor.session.as_ref();
        let said =
            session.map_or(neighbor.last_error.as_ref(), |session| session.hostname.as_ref());
        let notes = [
            neighbor.drained.then(|| "drained".to_owned()),
            (neighbor.stale > 0).then(|| format!("{} stale paths", neighbor.stale)),
            session.and_then(|session| session.bfd).map(|state| format!("BFD {state}")),
        ];
        row!(
            table,
            neighbor.name,
            or_dash(session.map(|session| session.asn)),
            neighbor.state,
            age(neighbor.since_seconds),
            or_dash(session.map(|session| session.accepted)),
            or_dash(session.map(|session| session.advertised)),
            join(neighbor.description.iter().chain(said).chain(notes.iter().flatten()), "; "),
        );
    }
    table.to_string()
}

pub fn routes(routes: &[Route]) -> Table {
    let mut table = Table::new(&[
        "PREFIX",
        "NEIGHBOR",
        "NEXT HOP",
        "VERDICT",
        ">BANDWIDTH",
        ">SHARE",
        "AS PATH",
        "",
    ]);
    for route in routes {
        for (index, path) in route.paths.iter().enumerate() {
            row!(
                table,
                once(index, route.prefix),
                path.neighbor,
                or_dash(path.next_hop),
                path.verdict,
                rate(path.bandwidth),
                or_dash(
                    path.next_hop
                        .filter(|_| path.wanted_share > 0.0)
                        .map(|_| percent(path.wanted_share))
                ),
                path.as_path,
                once(index, overruling(route).unwrap_or_default()),
            );
        }
    }
    table
}

fn overruling(route: &Route) -> Option<String> {
    route.overruled_by.as_ref().map(|winner| format!("the kernel's `{winner}` wins"))
}

pub fn advertised(paths: &[Advertised]) -> Table {
    let mut table =
        Table::new(&["PREFIX", "NEXT HOP", ">BANDWIDTH", ">MED", "AS PATH", "COMMUNITIES"]);
    for path in paths {
        row!(
            table,
            path.prefix,
            path.next_hop,
            rate(path.bandwidth),
            or_dash(path.med),
            path.as_path,
            join(&path.communities, " ")
        );
    }
    table
}

pub fn groups(groups: &[Group]) -> Table {
    let mut table = Table::new(&[
        ">GROUP",
        ">PREFIXES",
        ">BUCKETS",
        "NEXT HOP",
        "INTERFACE",
        "STATE",
        ">WANTED",
        ">PROGRAMMED",
        ">MEASURED",
        "",
    ]);
    for group in groups {
        for (index, member) in group.members.iter().enumerate() {
            row!(
                table,
                once(index, group.id),
                once(index, group.prefixes),
                once(index, group.buckets),
                way(&member.next_hop),
                member.next_hop.interface,
                member.next_hop.state,
                if member.standby { "standby".into() } else { percent(member.wanted_share) },
                or_dash(member.programmed_share.map(percent)),
                or_dash(member.measured_share.map(percent)),
                member
                    .adaptive_share
                    .map(|share| format!("{} of adaptive traffic", percent(share)))
                    .unwrap_or_default(),
            );
        }
    }
    table
}

pub fn way(next_hop: &NextHop) -> String {
    match &next_hop.encapsulation {
        Some(encapsulation) => format!("{} ({encapsulation})", next_hop.address),
        None => next_hop.address.to_string(),
    }
}

pub fn meaning(reason: &str) -> &'static str {
    Reason::ALL.iter().find(|known| known.name() == reason).map_or("", |known| known.meaning())
}

pub fn counters(counters: &Counters) -> String {
    let mut ports =
        Table::new(&["PORT", "XDP", "LINK", "SENDS BY", ">BANDWIDTH", ">LOAD", "BECAUSE"]);
    for port in &counters.ports {
        row!(
            ports,
            port.name,
            port.xdp,
            if port.up { "up" } else { "down" },
            port.egress.hook,
            rate(port.bandwidth),
            rate(port.load.map(|load| (load / 1e3).round() * 1e3)),
            port.ingress.reason.as_ref().or(port.egress.reason.as_ref()).map_or("", String::as_str)
        );
    }
    let mut next_hops =
        Table::new(&["NEXT HOP", "INTERFACE", "MAC", "STATE", ">PACKETS", ">BYTES"]);
    for to in &counters.next_hops {
        row!(
            next_hops,
            way(to),
            to.interface,
            or_dash(to.mac.as_ref()),
            to.state,
            to.packets,
            to.bytes
        );
    }
    let mut passed = Table::new(&["PASSED OR DROPPED", ">PACKETS", "BECAUSE"]);
    for (reason, packets) in &counters.passed {
        row!(passed, reason, packets, meaning(reason));
    }
    let mut tables = Table::new(&["TABLE", ">USED", ">SIZE"]);
    for (name, table) in &counters.tables {
        row!(tables, name, table.used, table.size);
    }
    let Counters {
        mode,
        bgp_prefixes,
        datapath_prefixes,
        overflowed,
        overflows,
        regroupings,
        mirror_backlog,
        ..
    } = counters;
    let restart = match counters.restarting {
        true => format!(
            "waiting for the neighbours after a restart, with {} stale prefixes\n",
            counters.stale_prefixes
        ),
        false => String::new(),
    };
    let refusals = counters.ports.iter().filter(|port| port.refused > 0);
    let notes: String = (refusals
        .map(|port| format!("{}: the driver has refused {} frames\n", port.name, port.refused)))
    .chain(counters.exceptions.iter().map(|it| format!("the kernel gets {it}\n")))
    .chain(counters.bypasses.iter().map(|it| format!("{it}\n")))
    .chain(
        counters
            .overruling_routes
            .iter()
            .map(|it| format!("the kernel's `{it}` wins over BGP's route\n")),
    )
    .collect();
    format!(
        "{ports}\n{next_hops}\n{passed}\n{tables}\n\
         mode {mode}; {bgp_prefixes} BGP prefixes, {datapath_prefixes} in the datapath, \
         {mirror_backlog} waiting for the kernel\n\
         {overflowed} overflowed now, {overflows} overflows and {regroupings} regroupings in all\n{restart}{notes}"
    )
}

/// Where one flow goes.
pub fn exit(exit: Option<&Exit>, mode: Mode, flow: &Flow) -> String {
    let Some(Exit { interface, next_hop, vtep }) = exit else {
        let cause = if mode == Mode::Flow {
            "it is copied, or left to the kernel".into()
        } else {
            format!("it is in {mode} mode")
        };
        return format!("The flow has no one port, since {cause}.\n\n");
    };
    let next_hop = next_hop.map(|address| format!(" for {address}")).unwrap_or_default();
    let vtep = vtep.map(|address| format!(", in VXLAN to {address}")).unwrap_or_default();
    let label = if flow.source.is_ipv6() {
        format!("With flow label {:#x}, the", flow.label)
    } else {
        "The".into()
    };
    format!("{label} flow leaves by {interface}{next_hop}{vtep}.\n\n")
}

pub fn explanation(explanation: &Explanation) -> String {
    let Explanation { destination, mode, .. } = explanation;
    let is_address = destination.prefix_len() == destination.max_prefix_len();
    let mut text =
        if is_address { destination.addr().to_string() } else { destination.to_string() };
    if let Some(prefix) = explanation.prefix {
        let whose = match explanation.source.as_deref() {
            Some("bgp") => "learned over BGP",
            Some("stale") => "kept from before the agent restarted",
            Some("neighbor") => "a host on a connected subnet",
            Some("announced") => "a prefix that this router announces",
            Some("reserved") => "a reserved range",
            _ => "a route of the kernel's",
        };
        text += &format!(" matches {prefix}, {whose}, and");
    }
    text += &match &explanation.passed {
        Some(reason) if reason == Reason::RuleDrop.name() => {
            " is dropped by a forwarding rule.\n".into()
        }
        Some(reason) => format!(" is passed to the kernel ({reason}): {}.\n", meaning(reason)),
        None => hooks(explanation, *mode),
    };
    for reason in &explanation.exceptions {
        text += &format!("Some of its packets are not ({reason}): {}.\n", meaning(reason));
    }
    for route in &explanation.routes {
        text += &format!("\n{}", weighing(route));
    }
    if let Some(group) = &explanation.group {
        text += &format!("\n{}", groups(std::slice::from_ref(group)));
    }
    text
}

/// Which hook forwards the packets, and where that is not XDP, why.
fn hooks(explanation: &Explanation, mode: Mode) -> String {
    let members = explanation.group.iter().flat_map(|group| &group.members);
    let used = members.filter(|member| member.programmed_share != Some(0.0));
    let (by_tc, by_xdp): (Vec<_>, Vec<_>) =
        used.map(|member| &member.next_hop).partition(|to| to.hook == Hook::Tc);
    let receives = |hook| explanation.ingress.iter().any(|it| it.verdict.hook == hook);
    let in_xdp = receives(Hook::Xdp) && !by_xdp.is_empty();
    let in_tc = receives(Hook::Tc) || receives(Hook::Xdp) && !by_tc.is_empty();
    let mut text = match (in_xdp, in_tc) {
        (true, false) => format!(" is forwarded by XDP in {mode} mode.\n"),
        (true, true) => format!(" is forwarded by XDP and tc in {mode} mode.\n"),
        (false, true) => format!(" is forwarded by tc in {mode} mode.\n"),
        (false, false) => " is left to the kernel.\n".into(),
    };
    for Ingress { interface, filtered_first, verdict } in &explanation.ingress {
        if *filtered_first {
            text += &format!(
                "On {interface}, other tc filters come before Weir's, and the kernel gets what they accept.\n"
            );
        }
        let Some(reason) = &verdict.reason else { continue };
        let hook = if verdict.hook == Hook::Tc { "tc forwards" } else { "the kernel gets" };
        text += &format!("On {interface}, {hook} what arrives, since {reason}.\n");
    }
    if receives(Hook::Xdp) && !by_tc.is_empty() {
        let next_hops =
            join(by_tc.iter().map(|to| format!("{} on {}", way(to), to.interface)), ", ");
        text += &format!("XDP leaves the packets for {next_hops} to tc.\n");
    }
    text
}

fn weighing(route: &Route) -> String {
    let mut table = Table::new(&[
        "NEIGHBOR",
        "NEXT HOP",
        ">BANDWIDTH",
        "SOURCE",
        ">WANTED",
        ">PROGRAMMED",
        "VERDICT",
    ]);
    for path in &route.paths {
        row!(
            table,
            path.neighbor,
            or_dash(path.next_hop),
            rate(path.bandwidth),
            or_dash(path.bandwidth_source),
            percent(path.wanted_share),
            or_dash(path.programmed_share.map(percent)),
            verdict(path),
        );
    }
    let summary = match route.paths.first().filter(|best| best.verdict == "best") {
        None => "no path is usable",
        Some(Path { next_hop: None, .. }) => "this router originates it",
        Some(best) if !best.legs.is_empty() && best.wanted_share == 1.0 => {
            "shares follow the legs of one path"
        }
        Some(_) => route.basis.meaning(),
    };
    let label = route.local_label.map(|label| format!(" Its label here is {}.", label.get()));
    let details: String = route.paths.iter().map(super::details::of).collect();
    let winner = overruling(route).map(|text| format!(" But {text}.")).unwrap_or_default();
    format!("{}: {summary}.{}{winner}\n{table}{details}", route.prefix, label.unwrap_or_default())
}

fn verdict(path: &Path) -> String {
    let is_member = matches!(path.verdict.as_str(), "best" | "multipath");
    let mut notes =
        vec![if is_member { path.verdict.clone() } else { format!("lost: {}", path.reason) }];
    if is_member && path.wanted_share == 0.0 {
        notes.push(
            if path.bandwidth.is_some() {
                "drained by its zero"
            } else {
                "skipped for want of a bandwidth"
            }
            .into(),
        );
    }
    if path.invalid_bandwidth {
        notes.push("an invalid bandwidth was ignored".into());
    }
    if is_member && !path.resolved_via.is_empty() {
        notes.push(format!("resolved over {}", join(&path.resolved_via, ", ")));
    }
    notes.join("; ")
}
