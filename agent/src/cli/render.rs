//! Reports as people read them.

use weir_bgp::text::join;
use weir_bgp::{AnyCommunity, ExtendedCommunity};
use weir_common::reason::Reason;
use weir_routing::config::Mode;

use super::table::{Table, nested, notes, once, or_dash, percent, rate, table};
use crate::api::Flow;
use crate::api::report::{self, Counters, Exit, Explanation, Hook, Ingress, Neighbor, Path, Route};

pub fn age(seconds: u64) -> String {
    match seconds {
        ..86400 => format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
        _ => format!("{}d{:02}h", seconds / 86400, seconds / 3600 % 24),
    }
}

pub fn neighbors<'a>(neighbors: impl IntoIterator<Item = &'a Neighbor>) -> Table {
    table! { for it in neighbors;
        "NEIGHBOR" => it.name,
        ">AS" => or_dash(it.session.as_ref().map(|session| session.asn)),
        "STATE" => it.state,
        ">FOR" => age(it.since_seconds),
        ">ACCEPTED" => or_dash(it.session.as_ref().map(|session| session.accepted)),
        ">ADVERTISED" => or_dash(it.session.as_ref().map(|session| session.advertised)),
        "NOTE" => note(it),
    }
}

fn note(neighbor: &Neighbor) -> String {
    let session = neighbor.session.as_ref();
    let said = session.map_or(neighbor.last_error.as_ref(), |session| session.hostname.as_ref());
    let notes = [
        neighbor.shutdown.then(|| "shut down".to_owned()),
        neighbor.drained.then(|| "drained".to_owned()),
        (neighbor.stale > 0).then(|| format!("{} stale paths", neighbor.stale)),
        session.and_then(|session| session.bfd).map(|state| format!("BFD {state}")),
    ];
    join(neighbor.description.iter().chain(said).chain(notes.iter().flatten()), "; ")
}

pub fn routes(routes: &[Route]) -> Table {
    let is_used = |path: &Path| path.next_hop.is_some() && path.wanted_share > 0.0;
    table! { for (route, (index, path)) in nested(routes, |it| &it.paths);
        "PREFIX" => once(index, route.prefix),
        "NEIGHBOR" => path.neighbor,
        "NEXT HOP" => or_dash(path.next_hop),
        "VERDICT" => path.verdict,
        ">BANDWIDTH" => rate(path.bandwidth),
        ">SHARE" => or_dash(is_used(path).then(|| percent(path.wanted_share))),
        "AS PATH" => path.as_path,
        "" => once(index, overruling(route).unwrap_or_default()),
    }
}

fn overruling(route: &Route) -> Option<String> {
    route.overruled_by.as_ref().map(|winner| format!("the kernel's `{winner}` wins"))
}

pub fn advertised(paths: &[report::Advertised]) -> Table {
    table! { for path in paths;
        "PREFIX" => path.prefix,
        "NEXT HOP" => path.next_hop,
        ">BANDWIDTH" => rate(path.bandwidth),
        ">MED" => or_dash(path.med),
        "AS PATH" => path.as_path,
        "COMMUNITIES" => join(path.communities.iter().map(community), " "),
    }
}

/// A community, with a link bandwidth as its AS and its rate.
fn community(community: &AnyCommunity) -> String {
    let AnyCommunity::Extended(it @ ExtendedCommunity([kind, _, high, low, ..])) = *community
    else {
        return community.to_string();
    };
    let (asn, note) =
        (u16::from_be_bytes([high, low]), if kind == 0 { "" } else { ":non-transitive" });
    it.link_bandwidth()
        .map_or_else(|| community.to_string(), |rate| format!("bandwidth:{asn}:{rate}{note}"))
}

pub fn fib<'a>(routes: &'a [report::FibRoute]) -> Table {
    let hops = |route: &'a report::FibRoute| {
        route.next_hops.iter().map(Some).chain(route.next_hops.is_empty().then_some(None))
    };
    table! { for (route, (index, hop)) in routes.iter().flat_map(|it| std::iter::repeat(it).zip(hops(it).enumerate()));
        "PREFIX" => once(index, route.prefix),
        "SOURCE" => once(index, &route.source),
        ">METRIC" => once(index, route.metric),
        "NEXT HOP" => hop.map_or("discard".into(), |it| or_dash(it.address)),
        "INTERFACE" => or_dash(hop.map(|it| &it.interface)),
        ">SHARE" => or_dash(hop.map(|it| percent(it.share))),
    }
}

pub fn groups(groups: &[report::Group]) -> Table {
    let adaptive = |share| format!("{} of adaptive traffic", percent(share));
    table! { for (group, (index, member)) in nested(groups, |it| &it.members);
        ">GROUP" => once(index, group.id),
        ">PREFIXES" => once(index, group.prefixes),
        ">BUCKETS" => once(index, group.buckets),
        "NEXT HOP" => next_hop(&member.next_hop),
        "INTERFACE" => member.next_hop.interface,
        "STATE" => member.next_hop.state,
        ">WANTED" => if member.standby { "standby".into() } else { percent(member.wanted_share) },
        ">PROGRAMMED" => or_dash(member.programmed_share.map(percent)),
        ">MEASURED" => or_dash(member.measured_share.map(percent)),
        "" => member.adaptive_share.map(adaptive).unwrap_or_default(),
    }
}

pub fn next_hop(report::NextHop { address, encapsulation, .. }: &report::NextHop) -> String {
    encapsulation.as_ref().map_or_else(|| address.to_string(), |it| format!("{address} ({it})"))
}

pub fn meaning(reason: &str) -> &'static str {
    Reason::ALL.iter().find(|known| known.name() == reason).map_or("", |known| known.meaning())
}

pub fn counters(counters: &Counters) -> String {
    let ports = table! { for port in &counters.ports;
        "PORT" => port.name,
        "XDP" => port.xdp,
        "LINK" => if port.up { "up" } else { "down" },
        "SENDS BY" => port.egress.hook,
        ">BANDWIDTH" => rate(port.bandwidth),
        ">LOAD" => rate(port.load.map(|load| (load / 1e3).round() * 1e3)),
        "BECAUSE" => port.ingress.reason.as_deref().or(port.egress.reason.as_deref()).unwrap_or(""),
    };
    let next_hops = table! { for to in &counters.next_hops;
        "NEXT HOP" => next_hop(to),
        "INTERFACE" => to.interface,
        "MAC" => or_dash(to.mac.as_ref()),
        "STATE" => to.state,
        ">PACKETS" => to.packets,
        ">BYTES" => to.bytes,
    };
    let punted = table! { for (reason, packets) in &counters.passed;
        "PASSED OR DROPPED" => reason,
        ">PACKETS" => packets,
        "BECAUSE" => meaning(reason),
    };
    let tables = table! { for (name, table) in &counters.tables;
        "TABLE" => name,
        ">USED" => table.used,
        ">SIZE" => table.size,
    };
    let Counters { mode, bgp_prefixes, datapath_prefixes, mirror_backlog: backlog, .. } = counters;
    let Counters { overflowed, overflows, regroupings, stale_prefixes: stale, .. } = counters;
    let mut text = format!(
        "{ports}\n{next_hops}\n{punted}\n{tables}\n\
         mode {mode}; {bgp_prefixes} BGP prefixes, {datapath_prefixes} in the datapath, \
         {backlog} waiting for the kernel\n\
         {overflowed} overflowed now, {overflows} overflows and {regroupings} regroupings in all\n"
    );
    if counters.restarting {
        text +=
            &format!("waiting for the neighbours after a restart, with {stale} stale prefixes\n");
    }
    for port in counters.ports.iter().filter(|port| port.refused > 0) {
        text += &format!("{}: the driver has refused {} frames\n", port.name, port.refused);
    }
    text.extend(counters.exceptions.iter().map(|it| format!("the kernel gets {it}\n")));
    text.extend(counters.bypasses.iter().map(|it| format!("{it}\n")));
    for route in &counters.overruling_routes {
        text += &format!("the kernel's `{route}` wins over BGP's route\n");
    }
    text
}

/// Says where one flow goes.
pub fn exit(exit: Option<&Exit>, mode: Mode, flow: &Flow) -> String {
    let Some(Exit { interface, next_hop, vtep }) = exit else {
        let cause = match mode {
            Mode::Flow => "it is copied, or left to the kernel".into(),
            _ => format!("it is in {mode} mode"),
        };
        return format!("The flow has no one port, since {cause}.\n\n");
    };
    let next_hop = next_hop.map(|address| format!(" for {address}")).unwrap_or_default();
    let vtep = vtep.map(|address| format!(", in VXLAN to {address}")).unwrap_or_default();
    let label = match flow.source.is_ipv6() {
        true => format!("With flow label {:#x}, the", flow.label),
        false => "The".into(),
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
            Some("blackholed") => "which its best path's next hop blackholes",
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
        Some(reason)
            if reason == Reason::KernelRoute.name()
                && explanation.source.as_deref() == Some("blackholed") =>
        {
            " is discarded by the kernel.\n".into()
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

/// Says which hook forwards the packets, and why wherever that is not XDP.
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
        let name = |to: &&report::NextHop| format!("{} on {}", next_hop(to), to.interface);
        let next_hops = join(by_tc.iter().map(name), ", ");
        text += &format!("XDP leaves the packets for {next_hops} to tc.\n");
    }
    text
}

fn weighing(route: &Route) -> String {
    let table = table! { for path in &route.paths;
        "NEIGHBOR" => path.neighbor,
        "NEXT HOP" => or_dash(path.next_hop),
        ">BANDWIDTH" => rate(path.bandwidth),
        "SOURCE" => or_dash(path.bandwidth_source),
        ">WANTED" => percent(path.wanted_share),
        ">PROGRAMMED" => or_dash(path.programmed_share.map(percent)),
        "VERDICT" => verdict(path),
    };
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
    let is_unused = is_member && path.wanted_share == 0.0;
    let resolved = format!("; resolved over {}", join(&path.resolved_via, ", "));
    let verdict = if is_member { path.verdict.clone() } else { format!("lost: {}", path.reason) };
    let notes = notes([
        (is_unused && path.bandwidth.is_some(), "; drained by its zero"),
        (is_unused && path.bandwidth.is_none(), "; skipped for want of a bandwidth"),
        (path.invalid_bandwidth, "; an invalid bandwidth was ignored"),
        (is_member && !path.resolved_via.is_empty(), &resolved),
    ]);
    verdict + &notes
}
