//! The summary of `weir status`, with all that may need the operator's attention.

use std::collections::BTreeSet;

use weir_bgp::text::listed;
use weir_routing::config::nearest;
use weir_routing::{bfd, session};

use super::counters::counters;
use super::neighbors::neighbors;
use super::state::State;
use crate::api::report::{self, Counters, Hook, Neighbor};

/// The most things that one line names.
const NAMED: usize = 4;

pub fn status(state: &State<'_>) -> report::Status {
    let (neighbors, counters, config) = (neighbors(state), counters(state), state.config);
    let attention = [
        of_uplinks(state),
        of_neighbors(&neighbors),
        of_ports(&counters),
        of_routes(state, &counters),
        of_names(state),
    ];
    report::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        asn: config.router.asn,
        router_id: config.router.id,
        mode: counters.mode,
        bgp_prefixes: counters.bgp_prefixes,
        originated_prefixes: state.router.local().prefix_paths(),
        datapath_prefixes: counters.datapath_prefixes,
        evpn_routes: counters.evpn_routes,
        converging: counters.converging,
        attention: attention.concat(),
        neighbors,
        ports: counters.ports,
    }
}

/// A line about some things, if there are any.
fn line(what: &str, things: impl IntoIterator<Item = impl std::fmt::Display>) -> Option<String> {
    let things = Vec::from_iter(things);
    (!things.is_empty()).then(|| format!("{what}: {}", listed(&things, NAMED)))
}

fn of_uplinks(state: &State<'_>) -> Vec<String> {
    let (host, held) = (&state.platform.host, &state.platform.run_dir.state.tuning.cut_off);
    let lines = [
        state
            .pe
            .filter(|_| state.uplinks.is_cut_off())
            .map(|_| "this PE is cut off from the fabric".into()),
        line(
            "kept down until the fabric has sent its routes",
            held.iter().map(|&link| host.link_name(link)),
        ),
    ];
    lines.into_iter().flatten().collect()
}

fn of_neighbors(all: &[Neighbor]) -> Vec<String> {
    let named =
        |test: fn(&Neighbor) -> bool| all.iter().filter(move |it| test(it)).map(|it| &it.name);
    let lines = [
        line("no session", named(|it| it.state != session::State::Established && !it.shutdown)),
        line(
            "BFD is not up",
            named(|it| it.session.iter().any(|it| it.bfd.is_some_and(|it| it != bfd::State::Up))),
        ),
        line(
            "every path is refused",
            named(|it| it.session.iter().any(|it| it.accepted == 0 && it.refused > 0)),
        ),
        line("routes are kept for a restart", named(|it| it.stale > 0)),
        line("drained", named(|it| it.drained && !it.shutdown)),
    ];
    lines.into_iter().flatten().collect()
}

fn of_ports(Counters { ports, next_hops, bypasses, exceptions, .. }: &Counters) -> Vec<String> {
    let named = |test: fn(&report::Port) -> bool| {
        ports.iter().filter(move |it| test(it)).map(|it| &it.name)
    };
    let unresolved = next_hops.iter().filter(|it| it.state == "unresolved" || it.state == "down");
    let lines = [
        line("no carrier", named(|it| !it.up)),
        line(
            "the kernel forwards, and not Weir (see `weir show counters`)",
            named(|it| it.up && it.ingress.hook == Hook::Kernel),
        ),
        line("the driver has refused frames", named(|it| it.refused > 0)),
        line(
            "next hops that do not answer",
            unresolved.map(|it| format!("{} on {}", it.address, it.interface)),
        ),
        line("the kernel gets", exceptions),
    ];
    lines
        .into_iter()
        .flatten()
        .chain(bypasses.iter().take(NAMED).map(ToString::to_string))
        .collect()
}

fn of_routes(state: &State<'_>, counters: &Counters) -> Vec<String> {
    let full = counters
        .tables
        .iter()
        .filter(|(_, it)| it.used > 0 && u64::from(it.used) * 10 >= u64::from(it.size) * 9);
    let (stale, overflowed) = (counters.stale_prefixes, counters.overflowed);
    let unsent = state.config.router.announce.iter().filter(|it| !state.router.is_originated(it.0));
    let lines = [
        counters.restarting.then(|| format!("restarting, with {stale} stale prefixes")),
        (overflowed > 0).then(|| format!("{overflowed} prefixes do not fit into the tables")),
        line("nearly full, in [tables]", full.map(|it| it.0)),
        line("the kernel's routes win over BGP's", &counters.overruling_routes),
        line("static routes without a usable next hop", state.router.unusable_statics()),
        state.router.blackholed().map(|(count, first)| match count {
            1 => format!("blackholed by its next hop: {first}"),
            _ => format!("blackholed by their next hops: {first} and {} more", count - 1),
        }),
        line("in `announce`, but not originated", unsent),
        (counters.bmp_connected == Some(false))
            .then(|| "the BMP collector is not connected".into()),
    ];
    lines.into_iter().flatten().chain(state.statics.refusals(NAMED)).collect()
}

/// The interfaces that the configuration names and the host does not have.
fn of_names(State { config, platform, .. }: &State<'_>) -> Vec<String> {
    let present: BTreeSet<&str> =
        platform.host.links.values().flat_map(|it| it.names()).map(|it| &**it).collect();
    let missing = config.named_interfaces().into_iter().filter(|name| !present.contains(&**name));
    let with_guess = missing.enumerate().map(|(index, name)| {
        let guess = (index < NAMED).then(|| nearest(&name, present.iter().copied())).flatten();
        guess.map_or_else(|| name.clone(), |other| format!("{name} (but there is {other})"))
    });
    Vec::from_iter(line("the host has no interface", with_guess))
}
