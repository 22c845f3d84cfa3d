//! The EVPN reports as people read them.

use weir_bgp::text::join;
use weir_bgp::{Bandwidth, EvpnWeight, Units, WHOLE_SEGMENT};
use weir_routing::decision::weights::evpn::PeBasis;

use super::render::{self, once, or_dash, percent};
use super::table::{Table, row};
use crate::api::report::evpn::{
    Destination, Explanation, Member, Route, Segment, Station, TenantRoute, Way,
};

fn weight(weight: Option<EvpnWeight>) -> String {
    or_dash(weight.map(|weight| match weight.units {
        Units::Megabits => or_dash(Bandwidth::from_bits(weight.value as f64 * 1e6)),
        Units::Generalized => weight.value.to_string(),
    }))
}

fn place(member: &Member) -> String {
    member.interface.clone().unwrap_or_else(|| or_dash(member.vtep))
}

/// Such as `192.0.2.1 50.00%, 192.0.2.2 50.00%`.
fn summary(way: Option<&Way>) -> String {
    match way.map_or(&[][..], |way| &way.members) {
        [] => "-".into(),
        [only] if only.programmed_share == 1.0 => place(only),
        members => join(
            members
                .iter()
                .map(|member| format!("{} {}", place(member), percent(member.programmed_share))),
            ", ",
        ),
    }
}

fn election(segment: &Segment) -> Option<String> {
    let local = segment.local.as_ref()?;
    let manner = match local.basis {
        _ if local.disputed => ", since the PEs disagree".into(),
        Some(PeBasis::Weighted) => " and bandwidth".into(),
        basis => basis
            .and_then(PeBasis::fault)
            .map(|fault| format!(", unweighted since {fault}"))
            .unwrap_or_default(),
    };
    Some(format!(
        "{} in {}; the DF for tag {} is {}, by {}{manner}",
        local.role,
        local.vrf,
        local.tag,
        or_dash(local.df),
        local.algorithm
    ))
}

pub fn segments(segments: &[Segment]) -> Table {
    let mut table = Table::new(&["SEGMENT", "MODE", "PE", ">WEIGHT", ">SHARE", ">DF TAGS", "HERE"]);
    for segment in segments {
        let pes = segment.pes.iter().map(Some).chain(segment.pes.is_empty().then_some(None));
        let faults = segment
            .ways
            .iter()
            .filter_map(|way| way.basis?.fault())
            .map(|fault| format!("shares are equal, since {fault}"));
        let note = join(election(segment).into_iter().chain(faults.take(1)), "; ");
        for (index, pe) in pes.enumerate() {
            let mut members = segment.ways.iter().flat_map(|way| &way.members);
            let member = pe.and_then(|pe| {
                members.find(|member| member.vtep.is_some_and(|vtep| vtep == pe.vtep))
            });
            row!(
                table,
                once(index, segment.esi),
                once(index, segment.mode),
                or_dash(pe.map(|pe| pe.vtep)),
                weight(pe.and_then(|pe| pe.weight)),
                or_dash(member.map(|member| percent(member.programmed_share))),
                or_dash(pe.and_then(|pe| pe.df_tags)),
                once(index, &note),
            );
        }
    }
    table
}

pub fn macs(stations: &[Station]) -> Table {
    let mut table =
        Table::new(&["VRF", "MAC", "SOURCE", "SEGMENT", ">SEQUENCE", "ADDRESSES", "SENT TO"]);
    for station in stations {
        let notes = [(station.sticky, ", static"), (station.duplicate, ", duplicate")];
        row!(
            table,
            station.vrf,
            station.mac,
            station.source.clone()
                + &join(notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)), ""),
            or_dash(station.esi),
            station.sequence,
            join(&station.addresses, " "),
            summary(station.way.as_ref()),
        );
    }
    table
}

pub fn tenant_routes(routes: &[TenantRoute]) -> Table {
    let mut table = Table::new(&["VRF", "PREFIX", "SOURCE", "DOMAIN", "MAC", "SENT TO"]);
    for route in routes {
        row!(
            table,
            route.vrf,
            route.prefix,
            route.source,
            or_dash(route.domain.as_ref()),
            or_dash(route.mac),
            summary(route.way.as_ref())
        );
    }
    table
}

pub fn routes(routes: &[Route]) -> Table {
    let mut table = Table::new(&[
        "TYPE", "RD", "TAG", "ROUTE", "NEIGHBOR", "NEXT HOP", "VERDICT", "VNI", ">WEIGHT",
        "AS PATH",
    ]);
    for Route { key, paths } in routes {
        for (index, path) in paths.iter().enumerate() {
            row!(
                table,
                once(index, key.subject.kind()),
                once(index, key.rd),
                once(
                    index,
                    if key.tag == WHOLE_SEGMENT { "all".into() } else { key.tag.to_string() }
                ),
                once(index, key.subject),
                path.neighbor,
                or_dash(path.next_hop),
                path.verdict,
                join(&path.vnis, "/"),
                weight(path.weight),
                path.as_path,
            );
        }
    }
    table
}

pub fn explanation(explanation: &Explanation) -> String {
    let mut parts =
        vec![match (explanation.destination, &explanation.route, &explanation.station) {
            (Destination::Prefix(asked), Some(route), _) => {
                let what = match route.source.as_str() {
                    "gateway" => "the gateway's own address",
                    "connected" => "a subnet on which the host has yet to be found",
                    "host" => "which this PE hands to a station",
                    "evpn" => "learned from other PEs",
                    "stale" => "kept from before the agent restarted",
                    "table-full" => "which did not fit into the tables",
                    _ => "a reserved range",
                };
                format!("{asked} matches {} in {}, {what}.\n", route.prefix, route.vrf)
            }
            (Destination::Prefix(asked), ..) => {
                format!("{asked} matches no route, and the sender is told so.\n")
            }
            (Destination::Mac(mac), _, Some(station)) => {
                format!("{mac} is known in {}.\n", station.vrf)
            }
            (Destination::Mac(mac), ..) => {
                format!("{mac} is not known, so frames to it are flooded.\n")
            }
            (Destination::Segment(esi), ..) => {
                format!(
                    "{esi} has {} PEs.\n",
                    explanation.segment.as_ref().map_or(0, |segment| segment.pes.len())
                )
            }
        }];
    parts.extend(
        explanation.station.iter().map(|station| macs(std::slice::from_ref(station)).to_string()),
    );
    parts.extend(explanation.way().map(|way| shares(way, explanation)));
    parts.extend(
        explanation
            .segment
            .iter()
            .map(|segment| segments(std::slice::from_ref(segment)).to_string()),
    );
    for (vtep, group) in &explanation.underlay {
        parts.push(match group {
            Some(group) => {
                format!("The underlay to {vtep}:\n{}", render::groups(std::slice::from_ref(group)))
            }
            None => format!("XDP has no path to {vtep}.\n"),
        });
    }
    parts.join("\n")
}

fn shares(way: &Way, explanation: &Explanation) -> String {
    let mut table = Table::new(&["SENT TO", ">VNI", ">WANTED", ">PROGRAMMED"]);
    for member in &way.members {
        row!(
            table,
            place(member),
            or_dash(member.vni),
            percent(member.wanted_share),
            percent(member.programmed_share)
        );
    }
    let why = match way.basis {
        _ if way.members.is_empty() => "It has no live path".into(),
        None => "Shares follow the ports' bandwidths".into(),
        Some(PeBasis::Weighted) => "Shares follow the PEs' weights".to_owned(),
        Some(basis) => {
            format!("Shares are equal, since {}", basis.fault().unwrap_or("no PE has a weight"))
        }
    };
    format!(
        "{why}. Way {}, in {} mode, has {} users.\n{table}",
        way.id, explanation.mode, way.users
    )
}
