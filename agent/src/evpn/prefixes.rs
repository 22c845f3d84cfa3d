//! Where each of an IP-VRF's hosts (RFC 9135) and prefixes (RFC 9136) is routed.

use ipnet::IpNet;
use weir_bgp::{MAX_PATHS, Units};
use weir_common::overlay::{Instance, MacKey, VrfId};
use weir_common::reason::Reason;
use weir_routing::decision::weights::evpn::{agree, claim, settle};
use weir_routing::decision::{Candidate, Rules, select};
use weir_routing::net::is_reserved;

use super::aliasing::{Aliasing, report_weights};
use super::context::Context;
use super::due::Due;
use super::gateway::Gateway;
use super::leaks::Native;
use super::macs::MacTable;
use super::routes::Remote;
use crate::fib::overlay::{Content, PathListKey};

/// The decision on one prefix of an IP-VRF. It keeps no state but what it writes into the tables.
pub struct PrefixDecision<'a> {
    pub vrf: VrfId,
    pub prefix: IpNet,
    pub aliasing: &'a Aliasing,
    pub rules: &'a Rules,
}

impl PrefixDecision<'_> {
    /// Sets the prefix's entry and this PE's routes to it. Returns `false` if the entry did not fit.
    pub fn make(&self, macs: &mut MacTable, gateway: &mut Gateway, cx: &mut Context) -> bool {
        let Self { vrf, prefix, .. } = *self;
        if is_reserved(prefix) {
            return true;
        }
        let address = (prefix.prefix_len() == prefix.max_prefix_len()).then_some(prefix.addr());
        let host = address.and_then(|address| macs.defend(vrf, address, cx));
        let subnet = gateway.subnets.of(vrf).iter().find(|it| it.own.trunc() == prefix).copied();
        let route = cx.layout[vrf].routes.iter().find(|route| route.prefix.0 == prefix).copied();
        let next_hop = route.and_then(|route| cx.overlay.host_at(vrf, route.via));

        let connected = host.map(Content::Host).or(subnet.map(|it| Content::Subnet(it.domain)));
        let own = if address.is_some_and(|address| gateway.subnets.is_own(vrf, address)) {
            Some(Err(Reason::Local))
        } else {
            connected.or(next_hop.map(Content::Host)).map(PathListKey::Constant).map(Ok)
        };
        let weight = next_hop.and(route).and_then(|it| it.weight).or(cx.layout[vrf].weight);
        let advertised = (subnet.is_some() || next_hop.is_some()).then(|| weight.map(|it| it.0));
        let is_held =
            own.is_none() && cx.is_holding && cx.overlay.stale_routes.contains(&(vrf, prefix));
        let native = own.map(|to| Native { to, is_local: true, advertised }).or_else(|| {
            let to = Ok((!is_held).then(|| self.remote_path_list(cx))??);
            Some(Native { to, is_local: false, advertised: None })
        });
        cx.leaks.set((vrf, prefix), native.as_ref(), &mut cx.due);
        let is_local = native.as_ref().is_some_and(|it| it.is_local);
        if !is_local && cx.leaks.awaits_source((vrf, prefix), &cx.due) {
            return true;
        }
        let leaked = cx.leaks.offer((vrf, prefix), &gateway.subnets).cloned();
        let chosen = native.into_iter().chain(leaked).min_by_key(|it| !it.is_local);
        let (advertised, mut fits) = (chosen.as_ref().and_then(|it| it.advertised), true);
        if !is_held || chosen.as_ref().is_some_and(|it| it.is_local) {
            let to = chosen.map(|it| it.to);
            let content = self.aliasing.first_content(to.iter().flatten().next(), cx);
            let lost = address.filter(|_| to.is_none()).and_then(|it| cx.overlay.host_at(vrf, it));
            fits = cx.overlay.set_route((vrf, prefix), to, content);
            // The PE that knew the host may have lost only its own link to it.
            if lost.is_some() {
                gateway.solicit(vrf, prefix.addr(), lost, cx);
            }
        }
        if let Some(address) = address {
            let dependents = cx.layout[vrf].routes.iter().filter(|route| route.via == address);
            cx.due.extend(dependents.map(|route| Due::Prefix(vrf, route.prefix.0)));
            gateway.end_search(vrf, address, cx);
        }
        let to_host =
            host.and_then(|key| cx.originator.host_route(key, address, macs.location(key)?));
        let to_prefix =
            advertised.and_then(|weight| cx.originator.prefix_route(vrf, prefix, weight));
        cx.originator.set(Due::Prefix(vrf, prefix), to_host.into_iter().chain(to_prefix));
        fits
    }

    /// The path list by the other PEs' routes.
    fn remote_path_list(&self, cx: &mut Context) -> Option<PathListKey> {
        let Self { vrf, prefix, .. } = *self;
        let routes = cx.imports.prefix_routes(vrf, prefix);
        if let Some(key) = self.by_host_routes(&routes, cx) {
            return Some(key);
        }
        let content = self.by_prefix_routes(routes, cx)?;
        let before = cx.overlay.path_list_to(vrf, prefix).and_then(|list| list.content.basis());
        let name = &cx.layout[vrf].name;
        report_weights(&mut cx.warnings, format_args!("{name}: {prefix}"), before, &content);
        Some(PathListKey::Constant(content))
    }

    /// The path list by MAC/IP routes.
    fn by_host_routes(&self, routes: &[Remote<'_>], cx: &Context) -> Option<PathListKey> {
        let best = Remote::best(routes)?;
        let (domain, mac) = (cx.imports.domain_for(best, self.vrf), best.mac()?);
        let here = best.esi().and_then(|esi| cx.imports.own_segment(esi, domain?));
        // Without a VNI for routing, the packet is routed here and bridged to the other PE.
        if here.is_some() || !cx.imports.is_routed_in(best, self.vrf) {
            return Some(PathListKey::Constant(Content::Host(MacKey::new(domain?, mac.word()))));
        }
        let Some(esi) = best.esi() else { return best.routed().map(Into::into) };
        let is_alike = |route: &Remote<'_>| route.mac() == Some(mac) && route.is_on(Some(esi));
        let advertisers: Vec<_> = routes.iter().copied().filter(is_alike).collect();
        let list =
            self.aliasing.path_list(esi, Instance::routed(self.vrf), domain, &advertisers, cx);
        Some(PathListKey::Segment(list))
    }

    /// The tunnels by IP prefix routes: BGP's multipath set, by generalised weights.
    fn by_prefix_routes(&self, mut routes: Vec<Remote<'_>>, cx: &Context) -> Option<Content> {
        routes.retain(|it| it.mac().is_none() && cx.overlay.path_lists.tunnels.reaches(it.vtep));
        let candidates = routes.iter().map(|it| Candidate::new(&it.path.route, 0, None, None));
        let verdicts = select(&candidates.collect::<Vec<_>>(), self.rules);
        let members = routes.iter().zip(verdicts).filter(|(_, verdict)| verdict.is_member());
        let mut members: Vec<_> =
            members.filter_map(|(it, _)| Some((it.routed()?, claim(it.attributes())))).collect();
        members.sort_by_key(|(tunnel, _)| *tunnel);
        members.dedup_by_key(|(tunnel, _)| tunnel.vtep);
        let (tunnels, claims): (Vec<_>, Vec<_>) = members.into_iter().take(MAX_PATHS).unzip();
        tunnels.first()?;
        let (weights, basis) = settle(agree(&claims, Some(Units::Generalized)), tunnels.len());
        Some(Content::Tunnels(tunnels.into_iter().zip(weights).collect(), basis))
    }
}
