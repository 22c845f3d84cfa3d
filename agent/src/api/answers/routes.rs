//! Listing routes, as they are received and as they are advertised.

use ipnet::IpNet;
use weir_bgp::{Community, Nlri, Relation};
use weir_routing::decision::weights::{Part, with_weighing};
use weir_routing::rib::{Destination, Path, Verdict};
use weir_routing::route::Standing;

use super::groups::programmed_shares;
use super::state::State;
use crate::api::{Answer, LINE, Page, Query, report};
use crate::fib::Source;

pub fn list_routes(state: &State<'_>, query: &Query) -> Answer<Page<report::Route, IpNet>> {
    let sender = query.neighbor.as_deref();
    sender
        .filter(|&name| name != state.router.local().name)
        .map_or(Ok(()), |name| state.check_neighbor(name))?;
    let range = sender.and_then(|name| name.parse::<IpNet>().ok());
    let is_shown = |prefix: IpNet, Path { route, verdict, .. }: &Path<IpNet>| {
        let is_in_range = range.is_some_and(|range| range.contains(&route.peer.ends.remote));
        (is_in_range || sender.is_none_or(|name| route.peer.name == name))
            && (!query.in_use || verdict.is_member())
            && query.condition.holds(prefix.into(), &route.attributes, route.provenance())
    };
    let entry = |to: &Destination<IpNet>| {
        let lines = to.current().filter(|path| is_shown(to.key, path)).count();
        let shown = (lines > 0).then(|| route(state, to, |path| is_shown(to.key, path)));
        (to.key, shown, lines * LINE + to.paths.len() - lines)
    };
    let table = &state.router.rib().prefixes;
    Ok(match query.covering {
        None => Page::fill(table.after(query.after).map(|(_, to)| entry(to))),
        Some(address) => {
            let longest = table.covering(address.into()).filter_map(|to| entry(to).1).last();
            Page { items: Vec::from_iter(longest), next: None }
        }
    })
}

pub fn list_advertised(
    state: &State<'_>,
    query: &Query,
) -> Answer<Page<report::Advertised, IpNet>> {
    let name = query.neighbor.as_deref().unwrap_or_default();
    let [to] = state.sessions_named(name)?[..] else {
        return Err(format!("{name} has several sessions; name one"));
    };
    let table = &state.router.rib().prefixes;
    let Page { items: ids, next } = match query.covering {
        None => Page::fill(
            table.after(query.after).map(|(id, to)| (to.key, Some(id), LINE.max(to.paths.len()))),
        ),
        Some(address) => Page {
            items: table.covering(address.into()).filter_map(|it| table.find(it.key)).collect(),
            next: None,
        },
    };
    let (mut items, defaults) =
        (Vec::new(), state.router.defaults_sent(&to.peer).filter(|_| query.after.is_none()));
    for (paths, (next_hop, attributes)) in defaults.chain(state.router.sent(&to.peer, ids)) {
        let shown = paths.into_iter().filter(|Nlri { prefix, .. }| {
            query.covering.is_none_or(|it| prefix.contains(&it))
                && query.condition.holds((*prefix).into(), &attributes, Default::default())
        });
        items.extend(shown.map(|path| report::Advertised {
            prefix: path.prefix,
            path_id: path.path_id,
            next_hop: next_hop.address,
            bandwidth: attributes.link_bandwidth().map(|rate| rate.bits()),
            as_path: attributes.as_path.to_string(),
            origin: attributes.origin,
            local_preference:
                (to.peer.relation != Relation::External).then(|| attributes.preference()),
            med: attributes.med,
            communities: attributes.all_communities().collect(),
            label: path.label,
        }));
    }
    items.sort_by_key(|path| (path.prefix, path.path_id));
    let longest =
        items.iter().map(|it| it.prefix.prefix_len()).max().filter(|_| query.covering.is_some());
    items.retain(|it| longest.is_none_or(|length| it.prefix.prefix_len() == length));
    Ok(Page { items, next })
}

/// The kernel's route that wins over BGP's to a prefix, in words.
pub fn overruling(state: &State<'_>, prefix: IpNet) -> Option<String> {
    let host = &state.platform.host;
    Some(host.describe(prefix, state.fib.sources.overruling(prefix, host)?))
}

/// A prefix with those of its paths that pass a test.
pub fn route(
    state: &State<'_>,
    destination: &Destination<IpNet>,
    is_shown: impl Fn(&Path<IpNet>) -> bool,
) -> report::Route {
    let prefix = destination.key;
    let is_followed =
        matches!(state.fib.sources.of(prefix, &state.platform.host), Some(Source::Bgp(_)));
    let group = state.fib.group_of(prefix).filter(|_| is_followed);
    let shares = group.and_then(|id| programmed_shares(state, id));
    let paths = destination.ranked();
    let members = paths.iter().filter(|path| path.verdict.is_member()).map(|path| &*path.route);

    with_weighing(members, state.router.rules(), |members, weighing| {
        let wanted = weighing.weighted(members);
        // A hop's buckets are divided among the paths that lead to it.
        let programmed = |at: usize| {
            let (shares, wanted) = (shares.as_ref()?, wanted.as_ref()?.members());
            let through = members.get(at).and_then(|member| member.reach).into_iter();
            let parts = through.flat_map(|reach| reach.weighted.divide(weighing.parts[at].share));
            let programmed = parts.filter_map(|(hop, part)| {
                let (_, whole) = wanted.iter().find(|(member, _)| *member == hop)?;
                Some(shares.get(&hop)? * part / whole.fraction())
            });
            Some(programmed.fold(0.0, |sum, share| sum + share))
        };
        let alone =
            |route| with_weighing([route].into_iter(), state.router.rules(), |_, w| w.parts[0]);
        let paths = paths.iter().enumerate().filter(|(_, path)| is_shown(path));
        let paths = paths.map(|(at, path)| {
            let unused = || Part { share: 0.0, ..alone(&*path.route) };
            describe(path, weighing.parts.get(at).copied().unwrap_or_else(unused), programmed(at))
        });
        report::Route {
            prefix,
            group: group.map(|id| id.0),
            overruled_by: overruling(state, prefix),
            local_label: state.router.label(prefix),
            basis: weighing.basis,
            total_bandwidth: weighing.total.filter(|_| !members.is_empty()).map(|it| it.bits()),
            paths: paths.collect(),
        }
    })
}

fn reason(Path { verdict, route, .. }: &Path<IpNet>) -> &'static str {
    let is_leaving = route.preference() == 0
        && route.attributes.communities.contains(&Community::GRACEFUL_SHUTDOWN);
    match verdict {
        Verdict::Weight | Verdict::LocalPreference if route.is_drained() => {
            "its neighbour is drained"
        }
        Verdict::LocalPreference if is_leaving => {
            "it is being drained, by the graceful-shutdown community"
        }
        _ => verdict.meaning(),
    }
}

fn describe(path: &Path<IpNet>, part: Part, programmed_share: Option<f64>) -> report::Path {
    let (route, attributes) = (&path.route, &path.route.attributes);
    let instructions = route.instructions.as_deref();
    let standings =
        instructions.into_iter().flat_map(|own| own.standings(|to| to.resolution().clone()));
    let leg = |Standing { state, share, bound, .. }| report::Leg {
        state,
        share,
        instruction: bound.leg.clone(),
    };
    report::Path {
        neighbor: route.peer.name.clone(),
        path_id: path.path_id,
        next_hop: route.next_hop_address(),
        resolved_via: route.resolution().map(|to| to.via.clone()).unwrap_or_default(),
        verdict: path.verdict.name().into(),
        reason: reason(path).into(),
        bandwidth: part.bandwidth.map(|(rate, _)| rate.bits()),
        bandwidth_source: part.bandwidth.map(|(_, source)| source),
        invalid_bandwidth: attributes.has_invalid_link_bandwidth(),
        wanted_share: part.share,
        programmed_share,
        as_path: attributes.as_path.to_string(),
        origin: attributes.origin,
        weight: route.weight(),
        local_preference: route.preference(),
        med: attributes.med,
        aigp: attributes.aigp_metric(),
        originator: attributes.originator,
        cluster_list: attributes.clusters.to_vec(),
        communities: attributes.all_communities().collect(),
        label: route.label,
        legs: standings.map(leg).collect(),
        mnh_problem: instructions.and_then(|own| own.problem).map(String::from),
        nhc: attributes.nhc.as_deref().cloned(),
        path_record: attributes.path_record.to_vec(),
    }
}
