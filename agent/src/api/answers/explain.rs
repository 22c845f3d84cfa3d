//! Saying where traffic goes, from the tables that packets use.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use weir_common::flow::{self, is_roce, rehash};
use weir_common::group::{GroupId, Span};
use weir_common::overlay::{MacKey, PathList, PathListId, Placement};
use weir_common::reason::Reason;
use weir_common::steering::{RuleFields, Steering, classify};
use weir_routing::config::Mode;
use weir_routing::host::DISCARD_PROTOCOL;
use weir_routing::net::{Selection, is_reserved, mapped};
use weir_routing::statics::AGGREGATE_METRIC;

use super::evpn::explain_tenant;
use super::groups::{group, programmed_shares};
use super::routes::route;
use super::state::State;
use crate::api::report::evpn::{self as tenants, Destination};
use crate::api::report::{self, Exit};
use crate::api::{Answer, Flow};
use crate::fib::Source;
use crate::linux::bpf::bystanders;
use crate::linux::bpf::halves;
use crate::linux::kernel::LinkKind;
use crate::linux::kernel::clsact::Direction;
use crate::linux::ports::Hook;

/// Why traffic goes where it goes: all that is for a destination, or one flow; and from any
/// port, or from the one with this number.
pub fn explain(
    state: &State<'_>,
    destination: IpNet,
    flow: Option<&Flow>,
    port: Option<usize>,
) -> report::Explanation {
    let mut explanation =
        flow.map_or_else(|| explain_route(state, destination), |flow| explain_flow(state, flow));
    let never_forwarded = [Reason::Local, Reason::Multicast, Reason::Martian].map(Reason::name);
    if explanation.passed.as_deref().is_some_and(|it| never_forwarded.contains(&it)) {
        return explanation;
    }
    let ports = state.platform.ports.iter().enumerate();
    let underlay = ports.filter(|(_, it)| it.link.is_some() && it.settings.tenancy.is_none());
    let numbers =
        underlay.map(|(number, _)| number).filter(|&number| port.is_none_or(|it| it == number));
    let packets =
        |number: usize| Selection { ingress: Some(number as u16), ..selection(destination, flow) };
    let outcomes: Vec<_> = numbers
        .map(|number| state.platform.screening.reasons(&packets(number), state.config))
        .collect();
    let first = outcomes.first().and_then(|it| it.certain);
    let certain = first.filter(|_| outcomes.iter().all(|it| it.certain == first));
    if let Some(reason) = certain {
        (explanation.passed, explanation.exit) = (Some(reason.name().into()), None);
    }
    let reasons = outcomes.iter().flat_map(|it| it.possible.iter().chain(&it.certain));
    let others = reasons.filter(|&&it| Some(it) != certain);
    explanation.exceptions =
        others.map(|it| it.name().to_owned()).collect::<BTreeSet<_>>().into_iter().collect();
    explanation
}

fn explain_route(state: &State<'_>, destination: IpNet) -> report::Explanation {
    let (prefix, outcome) = state.fib.lookup(destination);
    let source = prefix.and_then(|prefix| state.fib.sources.of(prefix, &state.platform.host));
    let shortest = prefix.map_or(0, |prefix| prefix.prefix_len());
    let covering = state.router.rib().prefixes.covering(destination);
    let mut routes: Vec<_> = covering.filter(|it| it.key.prefix_len() >= shortest).collect();
    routes.reverse();
    let group = outcome.ok().and_then(|id| group(state, id));
    let passed = outcome.err().or_else(|| match group.as_ref()? {
        report::Group { in_kernel: true, .. } => Some(Reason::KernelRoute),
        report::Group { buckets: 0, .. } => Some(Reason::NoLivePath),
        _ => None,
    });
    let source = source.map(|source| match source {
        Source::Bgp(_) if prefix.is_some_and(|prefix| state.router.is_stale(prefix)) => "stale",
        Source::Bgp(_) => "bgp",
        Source::Kernel(it) if it.protocol == DISCARD_PROTOCOL && it.metric != AGGREGATE_METRIC => {
            "blackholed"
        }
        Source::Kernel(_) => "kernel",
        Source::Neighbor(_) => "neighbor",
        Source::Reserved(_) => "reserved",
        Source::Announced => "announced",
    });
    let underlay = state.platform.ports.iter().filter(|port| port.settings.tenancy.is_none());
    let is_filtered =
        |link| bystanders(link, Direction::Ingress, false, &state.config.router.pin_dir).ahead;
    let ingress = underlay.map(|port| report::Ingress {
        interface: port.settings.name.clone(),
        filtered_first: port.verdict.ingress.is_err() && port.link.is_some_and(is_filtered),
        verdict: (&port.verdict.ingress).into(),
    });
    report::Explanation {
        destination,
        prefix,
        source: source.map(String::from),
        mode: state.config.forwarding.mode,
        passed: passed.map(|reason| reason.name().into()),
        ingress: ingress.collect(),
        exit: None,
        exceptions: Vec::new(),
        group,
        routes: routes.into_iter().map(|destination| route(state, destination, |_| true)).collect(),
    }
}

fn explain_flow(state: &State<'_>, flow: &Flow) -> report::Explanation {
    let mut explanation = explain_route(state, flow.destination.ip().into());
    let settings = &state.platform.datapath.settings;
    let rule =
        classify(&state.fib.tables().index().rules, settings.rules.into(), &rule_fields(flow));
    let steering = rule.unwrap_or(settings.steering);
    let modes = [Mode::Flow, Mode::Packet, Mode::Flowlet, Mode::Adaptive];
    let is_chosen = |&mode: &Mode| state.platform.datapath.config.modes.steering(mode) == steering;
    explanation.mode = modes.into_iter().find(is_chosen).unwrap_or(explanation.mode);
    if explanation.passed.is_none() && is_reserved(flow.source.ip().into()) {
        explanation.passed = Some(Reason::Martian.name().into());
    }
    let group = explanation.group.as_ref().filter(|_| explanation.passed.is_none());
    explanation.exit =
        group.and_then(|group| exit(state, GroupId(group.id), steering, hash(state, flow)));
    explanation
}

/// Either, for the packets that arrive on one interface.
pub fn explain_from(
    state: &State<'_>,
    interface: &str,
    destination: IpNet,
    flow: Option<&Flow>,
) -> Answer<report::Explanation> {
    let number = state.platform.ports.number_of(interface, &state.platform.host);
    let interface = number
        .and_then(|it| state.platform.ports.iter().nth(it))
        .map_or(interface, |port| &port.settings.name);
    if state.config.is_tenant_port(interface) {
        return Err(format!("{interface} is a tenant's port; name its VRF with --vrf"));
    }
    let mut explanation = explain(state, destination, flow, Some(number.unwrap_or(usize::MAX)));
    explanation.ingress.retain(|ingress| ingress.interface == interface);
    if explanation.ingress.is_empty() {
        let host = &state.platform.host;
        let (_, link) =
            host.link_named(interface).ok_or(format!("there is no interface {interface:?}"))?;
        // A member's frames arrive on its bond or bridge.
        let owner = link.controller.and_then(|owner| host.links.get(&owner));
        if let Some(owner) = owner.filter(|owner| owner.kind != LinkKind::Vrf) {
            return explain_from(state, &owner.name, destination, flow);
        }
        let verdict = report::Verdict {
            hook: Hook::Kernel,
            reason: Some("the interface is not a port".into()),
            cure: Some("add it to `interfaces` in [forwarding]".into()),
        };
        explanation.ingress.push(report::Ingress {
            interface: interface.into(),
            filtered_first: false,
            verdict,
        });
    }
    if explanation.ingress.iter().any(|ingress| ingress.verdict.hook == Hook::Kernel) {
        explanation.exit = None;
    }
    Ok(explanation)
}

pub fn explain_tenant_flow(
    state: &State<'_>,
    vrf: &str,
    flow: &Flow,
) -> Answer<tenants::Explanation> {
    let mut explanation =
        explain_tenant(state, Some(vrf), Destination::Prefix(flow.destination.ip().into()))?;
    explanation.exit =
        explanation.way().and_then(|way| tenant_exit(state, PathListId(way.id), hash(state, flow)));
    Ok(explanation)
}

fn tenant_exit(state: &State<'_>, id: PathListId, hash: u32) -> Option<Exit> {
    let (tables, settings) = (&state.fib.tables().overlay, &state.platform.datapath.settings);
    let (list, cells) = (tables.path_list(id), tables.cells(id));
    let is_fixed = settings.steering != Steering::PACKET || cells.len() == 1;
    let own_hash = if list.kind() == PathList::HOSTS { rehash(hash, !settings.seed) } else { hash };
    let cell = *cells
        .get(Span { start: 0, ..list.span() }.bucket_of(own_hash) as usize)
        .filter(|_| is_fixed)? as usize;
    if list.kind() == PathList::HOSTS {
        let host = MacKey(tables.tunnels.get(cell)?.router.get());
        return tenant_exit(
            state,
            Placement(tables.mac_entry(host)?.placement).path_list(host.domain())?,
            hash,
        );
    }
    if list.kind() == PathList::PORTS {
        let interface = state.platform.ports.iter().nth(cell)?.settings.name.clone();
        return Some(Exit { interface, next_hop: None, vtep: None });
    }
    let vtep = tables.vtep(tables.tunnels.get(cell)?.vtep.get())?;
    let (_, outcome) = state.fib.lookup(vtep.into());
    let group = outcome.ok().filter(|&id| programmed_shares(state, id).is_some())?;
    let exit = exit(state, group, settings.steering, rehash(hash, settings.seed))?;
    Some(Exit { vtep: Some(vtep), ..exit })
}

/// The member that a group always gives to a hash, if there is one.
fn exit(state: &State<'_>, group: GroupId, steering: Steering, hash: u32) -> Option<Exit> {
    let buckets = state.fib.tables().buckets_of(group);
    let is_fixed = steering == Steering::FLOW || buckets.len() == 1;
    let id = *buckets
        .get(Span { start: 0, len: buckets.len() as u32 }.bucket_of(hash) as usize)
        .filter(|_| is_fixed)?;
    let mut next_hops = state.fib.groups.next_hops.iter();
    let (hop, _) =
        next_hops.find(|(hop, entry)| entry.id == id && !hop.encapsulation.is_replica)?;
    Some(Exit {
        interface: state.platform.ports.name_of(hop.to.link, &state.platform.host),
        next_hop: Some(hop.to.address),
        vtep: None,
    })
}

fn hash(state: &State<'_>, flow: &Flow) -> u32 {
    let settings = &state.platform.datapath.settings;
    let RuleFields { protocol, ports, .. } = rule_fields(flow);
    let more =
        if settings.hash_queue_pair != 0 && is_roce(protocol, ports) { flow.queue_pair } else { 0 };
    if let (IpAddr::V4(source), IpAddr::V4(destination)) = (flow.source.ip(), flow.destination.ip())
    {
        let [source, destination] =
            [source, destination].map(|address| u32::from_le_bytes(address.octets()));
        return flow::Flow { source, destination, protocol, ports }.hash_with(settings.seed, more);
    }
    let [source, destination] =
        [flow.source, flow.destination].map(|end| halves(mapped(end.ip())).map(u64::swap_bytes));
    let label = if settings.hash_flow_label != 0 { flow.label } else { 0 };
    flow::Flow { source, destination, protocol, ports }.hash(settings.seed, label ^ more)
}

fn selection(destination: IpNet, flow: Option<&Flow>) -> Selection {
    let any = Selection { destination: Some(destination), ..Selection::ALL };
    let Some(&Flow { source, destination, protocol, dscp, .. }) = flow else { return any };
    Selection {
        source: Some(source.ip().into()),
        dscps: 1 << (dscp % 64),
        protocol: Some(protocol),
        source_ports: source.port()..=source.port(),
        destination_ports: destination.port()..=destination.port(),
        ..any
    }
}

fn rule_fields(flow: &Flow) -> RuleFields {
    let ports = u32::from(flow.source.port()) << 16 | u32::from(flow.destination.port());
    RuleFields {
        destination: halves(mapped(flow.destination.ip())),
        version: if flow.destination.is_ipv4() { 4 } else { 6 },
        dscp: flow.dscp,
        protocol: flow.protocol,
        ports: ports.swap_bytes(),
    }
}
