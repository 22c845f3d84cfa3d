//! The EVPN reports as people read them.

use std::slice;

use weir_bgp::text::join;
use weir_bgp::{EvpnWeight, Units, WHOLE_SEGMENT};
use weir_routing::decision::weights::evpn::PeBasis;

use super::render;
use super::table::{Table, nested, notes, once, or_dash, percent, rate, table};
use crate::api::report::evpn::{
    self, Destination, Explanation, MacEntry, Member, PathList, Segment,
};

fn weight(weight: Option<EvpnWeight>) -> String {
    or_dash(weight.map(|weight| match weight.units {
        Units::Megabits => rate(Some(weight.value as f64 * 1e6)),
        Units::Generalized => weight.value.to_string(),
    }))
}

fn place(member: &Member) -> String {
    member
        .interface
        .clone()
        .or(member.mac.map(|it| it.to_string()))
        .unwrap_or_else(|| or_dash(member.vtep))
}

/// A path list in one cell, such as `192.0.2.1 50.00%, 192.0.2.2 50.00%`.
fn summary(path_list: Option<&PathList>) -> String {
    let with_share = |it: &Member| format!("{} {}", place(it), percent(it.programmed_share));
    match path_list.map_or(&[][..], |list| &list.members) {
        [] => "-".into(),
        [only] if only.programmed_share == 1.0 => place(only),
        members => join(members.iter().map(with_share), ", "),
    }
}

fn election(segment: &Segment) -> Option<String> {
    let evpn::Attachment { role, vrf, tag, df, algorithm, disputed, basis, circuits, .. } =
        segment.local.as_ref()?;
    let manner = match basis {
        _ if *disputed => ", since the PEs disagree".into(),
        Some(PeBasis::Weighted) => " and bandwidth".into(),
        _ if let Some(why) = basis.and_then(PeBasis::fault) => {
            format!(", unweighted since {why}")
        }
        _ => String::new(),
    };
    if circuits.len() > 1 && !["down", "waiting"].contains(&&**role) {
        let won = circuits.iter().filter(|it| it.role == "df").count();
        return Some(format!("df in {won} of {} MAC-VRFs, by {algorithm}{manner}", circuits.len()));
    }
    let df = or_dash(*df);
    Some(format!("{role} in {vrf}; the DF for tag {tag} is {df}, by {algorithm}{manner}"))
}

pub fn segments(segments: &[Segment]) -> Table {
    let note = |segment: &Segment| {
        let fault = segment.ways.iter().find_map(|list| list.basis?.fault());
        let fault = fault.map(|fault| format!("shares are equal, since {fault}"));
        join(election(segment).into_iter().chain(fault), "; ")
    };
    let share = |segment: &Segment, pe: &evpn::Pe| {
        let mut members = segment.ways.iter().flat_map(|list| &list.members);
        Some(members.find(|it| it.vtep.is_some_and(|vtep| vtep == pe.vtep))?.programmed_share)
    };
    // A segment without PEs has a row too.
    let pes =
        nested(segments, |it| it.pes.iter().map(Some).chain(it.pes.is_empty().then_some(None)));
    table! { for (segment, (index, pe)) in pes;
        "SEGMENT" => once(index, segment.esi),
        "MODE" => once(index, segment.mode),
        "PE" => or_dash(pe.map(|pe| pe.vtep)),
        ">WEIGHT" => weight(pe.and_then(|pe| pe.weight)),
        ">SHARE" => or_dash(pe.and_then(|pe| share(segment, pe)).map(percent)),
        ">DF TAGS" => or_dash(pe.and_then(|pe| pe.df_tags)),
        "HERE" => once(index, note(segment)),
    }
}

pub fn macs(entries: &[MacEntry]) -> Table {
    let flags = |it: &MacEntry| notes([(it.sticky, ", static"), (it.duplicate, ", duplicate")]);
    table! { for entry in entries;
        "VRF" => entry.vrf,
        "MAC" => entry.mac,
        "SOURCE" => entry.source.clone() + &flags(entry),
        "SEGMENT" => or_dash(entry.esi),
        ">SEQUENCE" => entry.sequence,
        "ADDRESSES" => join(&entry.addresses, " "),
        "SENT TO" => summary(entry.way.as_ref()),
    }
}

pub fn tenant_routes(routes: &[evpn::TenantRoute]) -> Table {
    table! { for route in routes;
        "VRF" => route.vrf,
        "PREFIX" => route.prefix,
        "SOURCE" => route.source,
        "DOMAIN" => or_dash(route.domain.as_ref()),
        "MAC" => or_dash(route.mac),
        "SENT TO" => summary(route.way.as_ref()),
    }
}

pub fn routes(routes: &[evpn::Route]) -> Table {
    let tag = |tag| if tag == WHOLE_SEGMENT { "all".into() } else { format!("{tag}") };
    table! { for (evpn::Route { key, .. }, (index, path)) in nested(routes, |it| &it.paths);
        "TYPE" => once(index, key.subject.kind()),
        "RD" => once(index, key.rd),
        "TAG" => once(index, tag(key.tag)),
        "ROUTE" => once(index, key.subject),
        "NEIGHBOR" => path.neighbor,
        "NEXT HOP" => or_dash(path.next_hop),
        "VERDICT" => path.verdict,
        "VNI" => join(&path.vnis, "/"),
        ">WEIGHT" => weight(path.weight),
        "AS PATH" => path.as_path,
    }
}

pub fn explanation(explanation: &Explanation) -> String {
    let Explanation { destination, route, station: entry, segment, .. } = explanation;
    let pes = segment.as_ref().map_or(0, |segment| segment.pes.len());
    let mut parts = vec![match (destination, route, entry) {
        (Destination::Prefix(asked), Some(route), _) => {
            let what = match route.source.as_str() {
                "gateway" => "the gateway's own address",
                "connected" => "a subnet on which the host has yet to be found",
                "host" => "which this PE delivers to a local MAC address",
                "evpn" => "learned from other PEs",
                "bgp" => "learned from the tenant's own BGP neighbours",
                "stale" => "kept from before the agent restarted",
                "table-full" => "which did not fit into the tables",
                _ => "a reserved range",
            };
            format!("{asked} matches {} in {}, {what}.\n", route.prefix, route.vrf)
        }
        (Destination::Prefix(asked), ..) => {
            format!("{asked} matches no route, and the sender is told so.\n")
        }
        (Destination::Mac(mac), _, Some(entry)) => format!("{mac} is known in {}.\n", entry.vrf),
        (Destination::Mac(mac), ..) => {
            format!("{mac} is not known, so frames to it are flooded.\n")
        }
        (Destination::Segment(esi), ..) => format!("{esi} has {pes} PEs.\n"),
    }];
    parts.extend(entry.iter().map(|it| macs(slice::from_ref(it)).to_string()));
    parts.extend(explanation.way().map(|path_list| shares(path_list, explanation)));
    parts.extend(segment.iter().map(|it| segments(slice::from_ref(it)).to_string()));
    parts.extend(explanation.underlay.iter().map(|(vtep, group)| match group {
        Some(_) => format!("The underlay to {vtep}:\n{}", render::groups(group.as_slice())),
        None => format!("XDP has no path to {vtep}.\n"),
    }));
    parts.join("\n")
}

fn shares(
    PathList { id, users, basis, members, .. }: &PathList,
    explanation: &Explanation,
) -> String {
    let table = table! { for member in members;
        "SENT TO" => place(member),
        ">VNI" => or_dash(member.vni),
        ">WANTED" => percent(member.wanted_share),
        ">PROGRAMMED" => percent(member.programmed_share),
    };
    let why = match basis {
        _ if members.is_empty() => "It has no live path".into(),
        None if members[0].mac.is_some() => "Shares follow the next hops' weights".into(),
        None => "Shares follow the ports' bandwidths".into(),
        Some(PeBasis::Weighted) => "Shares follow the PEs' weights".to_owned(),
        Some(basis) => {
            format!("Shares are equal, since {}", basis.fault().unwrap_or("no PE has a weight"))
        }
    };
    format!("{why}. Path list {id}, in {} mode, has {users} users.\n{table}", explanation.mode)
}
