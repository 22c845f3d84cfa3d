//! What `weir status` and `weir show neighbors NAME` print.

use weir_bgp::text::join;
use weir_routing::session::{MessageCounts, State};

use super::render::{self, age};
use super::table::{Table, or_dash, rate, table};
use crate::api::report::{Capabilities, Neighbor, Port, Status};

/// The lines of a screen.
const SCREEN: usize = 24;

pub fn summary(status: &Status) -> String {
    let Status { version, asn, router_id, mode, neighbors, ports, attention, .. } = status;
    let Status { bgp_prefixes, originated_prefixes: own, datapath_prefixes, evpn_routes, .. } =
        status;
    let established = neighbors.iter().filter(|it| it.state == State::Established).count();
    let evpn =
        if *evpn_routes > 0 { format!(", {evpn_routes} EVPN routes") } else { String::new() };
    let head = format!(
        "Weir {version}, AS {asn}, router ID {router_id}, {mode} mode\n\
         Sessions: {established} of {} established\n\
         Routes:   {bgp_prefixes} BGP prefixes ({own} originated here), {datapath_prefixes} in the FIB{evpn}{}\n\
         Ports:    {} of {} up\n",
        neighbors.len(),
        if status.converging { "; converging" } else { "" },
        ports.iter().filter(|it| it.up).count(),
        ports.len(),
    );
    let tail = match attention.is_empty() {
        true => "\nNothing needs attention.\n".into(),
        false => format!(
            "\nNeeds attention:\n{}",
            String::from_iter(attention.iter().map(|it| format!("  {it}\n")))
        ),
    };
    // Each table takes two more lines than its rows. What is not well comes first.
    let room = SCREEN.saturating_sub(head.lines().count() + tail.lines().count() + 4).max(4);
    let for_ports = ports.len().min((room / 2).max(room.saturating_sub(neighbors.len())));
    let (mut neighbors, mut ports) = (Vec::from_iter(neighbors), Vec::from_iter(ports));
    neighbors.sort_by_key(|it| it.state == State::Established);
    ports.sort_by_key(|it| it.up);
    let neighbors = cut(render::neighbors(neighbors), room - for_ports, "weir show neighbors");
    format!("{head}{neighbors}{}{tail}", cut(port_table(&ports), for_ports, "weir show counters"))
}

fn port_table(ports: &[&Port]) -> Table {
    table! { for port in ports;
        "PORT" => port.name,
        "LINK" => if port.up { "up" } else { "down" },
        ">BANDWIDTH" => rate(port.bandwidth),
        "FORWARDED BY" => port.ingress.hook,
        ">PACKETS SENT" => port.packets,
    }
}

/// A table in at most so many lines below its header.
fn cut(mut table: Table, lines: usize, command: &str) -> String {
    match table.rows.len() {
        0 => String::new(),
        rows if rows <= lines => format!("\n{table}"),
        rows => {
            table.rows.truncate(lines - 1);
            format!("\n{table}and {} more; see `{command}`\n", rows + 1 - lines)
        }
    }
}

/// All that is known of one neighbour.
pub fn neighbor(it: &Neighbor) -> String {
    let mut rows = Vec::new();
    let mut add = |name: &str, value: String| rows.push(format!("  {name:<18} {value}\n"));
    add(
        "State",
        format!(
            "{} for {}; established {} times",
            it.state,
            age(it.since_seconds),
            it.establishments
        ),
    );
    add("Last error", it.last_error.clone().unwrap_or("none".into()));
    if let Some(own) = &it.configured {
        add("Configured AS", own.remote_asn.clone());
        add("Policies", format!("import {}, export {}", own.import, own.export));
        add(
            "Configured timers",
            format!(
                "hold time {}s, connect retry {}s",
                own.hold_time_seconds, own.connect_retry_seconds
            ),
        );
    }
    if let Some(up) = &it.session {
        add(
            "Session",
            format!(
                "{} to {}, AS {}, router ID {}",
                up.local_address, up.address, up.asn, up.router_id
            ),
        );
        add(
            "Agreed timers",
            format!(
                "hold time {}s, keepalive every {}s",
                up.hold_time_seconds,
                up.hold_time_seconds / 3
            ),
        );
        add(
            "Families",
            format!(
                "{}; End-of-RIB in {}",
                join(&up.families, ", "),
                or_none(join(&up.end_of_rib, ", "))
            ),
        );
        add("Capabilities", up.capabilities.as_ref().map_or("-".into(), capabilities));
        let kind = if up.bfd_multihop { "multihop" } else { "single-hop" };
        add("BFD", up.bfd.map_or("off".into(), |state| format!("{state}, {kind}")));
        add(
            "Paths",
            format!(
                "{} accepted, {} refused, {} advertised",
                up.accepted, up.refused, up.advertised
            ),
        );
    }
    let count = |of: fn(&MessageCounts) -> u64| {
        [it.messages_sent, it.messages_received].map(|it| or_dash(it.as_ref().map(of)))
    };
    let all = [
        ("open", count(|it| it.open)),
        ("update", count(|it| it.update)),
        ("keepalive", count(|it| it.keepalive)),
        ("route refresh", count(|it| it.route_refresh)),
        ("notification", count(|it| it.notification)),
    ];
    let messages = table! { for (kind, [sent, received]) in all;
        "MESSAGES" => kind,
        ">SENT" => sent,
        ">RECEIVED" => received,
    };
    format!("{}\n{}\n{messages}", render::neighbors([it]), rows.concat())
}

fn or_none(list: String) -> String {
    if list.is_empty() { "none".into() } else { list }
}

fn capabilities(it: &Capabilities) -> String {
    let of = |name: &str, families: &[_]| {
        (!families.is_empty()).then(|| format!("{name} ({})", join(families, ", ")))
    };
    let all = [
        it.four_byte_as.then(|| "four-byte AS".into()),
        it.route_refresh.then(|| "route refresh".into()),
        it.extended_next_hop.then(|| "extended next hop".into()),
        it.extended_messages.then(|| "extended messages".into()),
        of("ADD-PATH to it", &it.add_path_send),
        of("ADD-PATH from it", &it.add_path_receive),
        it.restart_time_seconds.map(|time| format!("graceful restart ({time}s)")),
        it.graceful_notification.then(|| "graceful notification".into()),
    ];
    or_none(join(all.into_iter().flatten(), ", "))
}
