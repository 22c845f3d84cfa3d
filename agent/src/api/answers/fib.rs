//! Listing the routes that packets follow, whoever has made them.

use ipnet::IpNet;
use weir_routing::host::{DISCARD_PROTOCOL, RouteKind};
use weir_routing::net::{WeightedNextHops, after, is_reserved};
use weir_routing::statics::AGGREGATE_METRIC;

use super::state::State;
use crate::api::{LINE, Page, Query, report};
use crate::fib::Source;
use crate::linux::kernel::protocol_name;

pub fn list(state: &State<'_>, query: &Query) -> Page<report::FibRoute, IpNet> {
    let (kernel, bgp) = (&state.platform.host.routes, state.fib.sources.bgp());
    if let Some(host) = query.covering.map(IpNet::from) {
        let covering = std::iter::successors(Some(host), IpNet::supernet);
        let mut routed = covering.filter(|it| kernel.contains_key(it) || bgp.contains_key(it));
        return Page {
            items: Vec::from_iter(routed.find_map(|it| describe(state, it))),
            next: None,
        };
    }
    let (mut of_kernel, mut of_bgp) = (
        after(kernel, query.after).map(|it| it.0).peekable(),
        after(bgp, query.after).map(|it| it.0).peekable(),
    );
    let merged = std::iter::from_fn(|| {
        let next = of_kernel.peek().into_iter().chain(of_bgp.peek()).copied().min()?;
        of_kernel.next_if_eq(&next);
        of_bgp.next_if_eq(&next);
        Some(next)
    });
    Page::fill(merged.map(|prefix| {
        let is_shown =
            query.condition.holds(prefix.into(), &Default::default(), Default::default());
        let route = is_shown.then(|| describe(state, prefix)).flatten();
        let lines = route.as_ref().map_or(0, |it| it.next_hops.len().max(1));
        (prefix, route, lines * LINE)
    }))
}

fn describe(state: &State<'_>, prefix: IpNet) -> Option<report::FibRoute> {
    let host = &state.platform.host;
    let hops = |weighted: &WeightedNextHops| {
        Vec::from_iter(weighted.divide(1.0).map(|(hop, share)| report::FibHop {
            address: Some(hop.to.address),
            interface: host.link_name(hop.to.link),
            share,
        }))
    };
    if let Some(Source::Bgp(weighted)) = state.fib.sources.of(prefix, host) {
        let (source, metric) = ("bgp".into(), state.config.kernel.metric.0);
        return Some(report::FibRoute { prefix, source, metric, next_hops: hops(&weighted) });
    }
    let route = host.routes.get(&prefix).filter(|_| !is_reserved(prefix))?;
    let source = match route.protocol {
        _ if route.is_automatic() => "connected".into(),
        _ if route.is_static() => "static".into(),
        DISCARD_PROTOCOL if route.metric == AGGREGATE_METRIC => "aggregate".into(),
        DISCARD_PROTOCOL => "bgp".into(),
        _ => format!("kernel ({})", protocol_name(route)),
    };
    let next_hops = match &route.kind {
        RouteKind::Via(weighted) => hops(weighted),
        &RouteKind::Connected(link) => {
            vec![report::FibHop { address: None, interface: host.link_name(link), share: 1.0 }]
        }
        _ => Vec::new(),
    };
    Some(report::FibRoute { prefix, source, metric: route.metric, next_hops })
}
