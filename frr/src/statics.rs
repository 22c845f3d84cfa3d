//! `ip route` and `ipv6 route`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weir_bgp::{Bounded, is_host_address, is_link_local};
use weir_routing::config::{Discard, Kernel, Prefix, Static};
use weir_routing::net::is_reserved;

use crate::document::{Document, Line};
use crate::interfaces::{Interfaces, is_name};
use crate::output::{Output, differences, keys, table};

/// The administrative distances of FRR's external and internal BGP routes.
pub const EBGP: u32 = 20;
const IBGP: u32 = 200;

/// A prefix, in one word or as an address with its mask, and the words after it.
pub fn prefix<'w, 'a>(words: &'w [&'a str]) -> Option<(IpNet, &'w [&'a str])> {
    let masked = |address: &str, mask: &str| {
        IpNet::with_netmask(address.parse().ok()?, mask.parse::<Ipv4Addr>().ok()?.into()).ok()
    };
    let (prefix, rest) = match words {
        [whole, rest @ ..] if whole.contains('/') => (whole.parse().ok()?, rest),
        [address, "mask", mask, rest @ ..] | [address, mask, rest @ ..] => {
            (masked(address, mask)?, rest)
        }
        _ => return None,
    };
    Some((prefix.trunc(), rest))
}

/// A static route, with its distance and the VRF that its line names.
type Route<'a> = (Static, u32, Option<&'a str>);

/// `None` if the line is about something else.
pub fn parse<'a>(line: &Line<'a>) -> Option<Result<Route<'a>, &'static str>> {
    let ["ip" | "ipv6", "route", ref words @ ..] = line.words[..] else { return None };
    let Some((prefix, words)) = prefix(words).filter(|it| !is_reserved(it.0)) else {
        return Some(Err("this is no prefix that can be routed"));
    };
    let mut route = Static {
        prefix: Prefix(prefix),
        via: None,
        interface: None,
        discard: None,
        weight: Bounded(1),
        metric: Bounded(20),
    };
    let (mut words, mut distance, mut vrf) = (words.iter().copied().enumerate(), 1, None);
    while let Some((at, word)) = words.next() {
        match (word, word.parse::<IpAddr>(), word.parse::<u8>()) {
            ("blackhole" | "Null0" | "null0", ..) => route.discard = Some(Discard::Blackhole),
            ("reject", ..) => route.discard = Some(Discard::Unreachable),
            ("onlink", ..) => {}
            ("tag", ..) => _ = words.next(),
            ("vrf", ..) => vrf = words.next().map(|it| it.1).filter(|&it| it != "default"),
            ("bfd", ..) => {
                return Some(Err(
                    "Weir does not watch a static route with BFD, so the route is left out",
                ));
            }
            ("label" | "table" | "nexthop-vrf" | "color" | "segments" | "from", ..) => {
                return Some(Err("Weir's static routes are plain ones, in one table"));
            }
            (_, Ok(via), _) if at == 0 && is_host_address(via) => route.via = Some(via),
            (_, _, Ok(own @ 1..)) if at > 0 => distance = own.into(),
            (_, Err(_), _) if at == usize::from(route.via.is_some()) && is_name(word) => {
                route.interface = Some(word.into())
            }
            _ => return Some(Err("FRR would not take this line either")),
        }
    }
    let is_whole = route.discard.is_some() != (route.via.is_some() || route.interface.is_some())
        && route.via.is_none_or(|it| {
            (!is_link_local(it) || route.interface.is_some())
                && (it.is_ipv6() || prefix.addr().is_ipv4())
        });
    Some(if is_whole {
        Ok((route, distance, vrf))
    } else {
        Err("the route has no usable next hop")
    })
}

/// The static routes whose gateways have a route of their own that discards, each with that gateway.
pub fn triggers(document: &Document<'_>) -> Vec<(IpNet, IpAddr)> {
    let all =
        document.in_default_vrf().filter_map(|it| parse(it)?.ok().filter(|it| it.2.is_none()));
    let (sinks, others): (Vec<_>, Vec<_>) = all.map(|it| it.0).partition(|it| it.discard.is_some());
    let sinks = BTreeSet::from_iter(sinks.into_iter().map(|it| it.prefix.0));
    let routes = others.into_iter().filter_map(|it| Some((it.prefix.0, it.via?)));
    routes.filter(|&(_, via)| sinks.contains(&via.into())).collect()
}

pub fn translate(
    document: &Document<'_>,
    has_internal: bool,
    interfaces: &mut Interfaces<'_>,
    output: &mut Output,
) {
    let (plain, mut kinds) =
        (table([("weight", 1.into()), ("metric", 20.into())]), BTreeMap::new());
    for line in document.in_default_vrf().filter(|it| !it.is_taken()) {
        let (mut route, distance) = match parse(line) {
            None => continue,
            Some(Ok((route, distance, None))) => (route, distance),
            Some(Ok(_)) => {
                line.note("Weir has routes only in the default VRF and in a tenant's");
                continue;
            }
            Some(Err(reason)) => {
                line.note(reason);
                continue;
            }
        };
        line.take();
        route.metric.0 = distance + if distance <= EBGP { 19 } else { Kernel::default().metric.0 };
        let is_alone =
            route.discard.is_some() || route.via.is_none() && route.prefix.0.addr().is_ipv6();
        let subnets =
            route.interface.as_ref().map(|it| interfaces.addresses(it)).unwrap_or_default();
        let is_off_link = route.via.is_some_and(|via| {
            let own = || subnets.iter().filter(|it| it.addr().is_ipv4() == via.is_ipv4());
            !is_link_local(via) && own().next().is_some() && !own().any(|it| it.contains(&via))
        });
        if distance == 255 {
            continue;
        } else if is_off_link && !line.words.contains(&"onlink") {
            line.note("the gateway is on no subnet of the interface, so the route is left out, as FRR leaves it inactive");
            continue;
        } else if route.interface.as_ref().is_some_and(|it| interfaces.claimed.contains(it)) {
            line.note("the interface is a tenant's, and the route is of the default VRF");
            continue;
        } else if let Some(&earlier) = kinds.get(&(route.prefix.0, distance))
            && (earlier || is_alone)
        {
            line.note("in Linux this route cannot share traffic with the earlier one of the same distance");
            continue;
        } else if has_internal && (EBGP + 1..IBGP).contains(&distance) {
            line.note(
                "the route now yields to internal BGP routes too, and not only to external ones",
            );
        }
        if let Some(other) = interfaces.host.route_before(route.prefix.0, distance) {
            line.note("the kernel has another route to this prefix, which wins in FRR, so this one gets a higher metric");
            route.metric.0 = route.metric.0.saturating_add(other).min(u32::MAX - 2);
        }
        kinds.insert((route.prefix.0, distance), is_alone);
        interfaces.routed.extend(route.interface.clone());
        output.push(&["static"], differences(keys(&route), &plain));
    }
}
