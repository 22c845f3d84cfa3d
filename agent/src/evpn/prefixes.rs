//! Where each of an IP-VRF's hosts (RFC 9135) and prefixes (RFC 9136) is routed.

use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::Relation;
use weir_common::overlay::{Instance, MacKey, VrfId};
use weir_common::reason::Reason;
use weir_routing::decision::Rules;
use weir_routing::net::is_reserved;
use weir_routing::policy::Source;

use super::aliasing::{Aliasing, report_weights};
use super::context::Context;
use super::due::Due;
use super::gateway::Gateway;
use super::leaks::Native;
use super::macs::MacTable;
use super::originate::{Advertised, carried};
use super::resolution::{Resolved, Resolver, is_reached};
use super::routes::{OverlayIndex, Remote};
use super::speakers::Speakers;
use super::subnets::Subnets;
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
    pub fn make(
        &self,
        macs: &mut MacTable,
        gateway: &mut Gateway,
        speakers: &mut Speakers,
        cx: &mut Context,
    ) -> bool {
        let Self { vrf, prefix, .. } = *self;
        if is_reserved(prefix) {
            return true;
        }
        let address = (prefix.prefix_len() == prefix.max_prefix_len()).then_some(prefix.addr());
        let binding = address.and_then(|address| macs.defend(Instance::routed(vrf), address, cx));
        let subnet = gateway.subnets.of(vrf).iter().find(|it| it.own.trunc() == prefix).copied();
        let route = cx.layout[vrf].routes.iter().find(|route| route.prefix.0 == prefix).copied();
        let (mut asked, before) = (Vec::new(), cx.overlay.route(vrf, prefix));
        let next_hop = route.and_then(|it| self.next_hop(it.via, &gateway.subnets, &mut asked, cx));
        let is_gateways = address.is_some_and(|address| gateway.subnets.is_own(vrf, address));

        // The next hops are looked for even while the adopted entry stands.
        let is_configured = is_gateways || subnet.is_some() || next_hop.is_some();
        let is_open = !is_configured && (binding.is_none() || self.is_announced(speakers, cx));
        let learned = is_open.then(|| self.by_bgp(gateway, speakers, &mut asked, cx)).flatten();
        // A route to exactly one address wins over the host that answers ARP for it.
        let is_overridden = next_hop.and(route).is_some_and(|it| Some(it.via) != address)
            || learned.as_ref().is_some_and(|it| it.is_local)
            || speakers.holds((vrf, prefix)) && speakers.awaited.contains(&(vrf, prefix));
        let binding = binding.filter(|_| {
            macs.bindings.routes((Instance::routed(vrf), prefix.addr()), is_overridden, cx)
        });
        let connected = binding
            .map(|it| Content::Host(it.host))
            .or(subnet.map(|it| Content::Subnet(it.domain)));
        let own = if is_gateways {
            Some(Err(Reason::Local))
        } else {
            connected.or(next_hop.map(Content::Host)).map(PathListKey::Constant).map(Ok)
        };
        let weight = next_hop.and(route).and_then(|it| it.weight).or(cx.layout[vrf].weight);
        let weight = weight.map(|it| it.0.into());
        let advertised = (subnet.is_some() || next_hop.is_some()).then_some(Advertised {
            weight,
            path: None,
            source: None,
        });
        let source = if subnet.is_some() { Source::Connected } else { Source::Static };
        let offered = advertised.as_ref().map(|_| (source, Default::default()).into());
        let is_held = own.is_none()
            && (cx.holds(learned.is_some()) || speakers.holds((vrf, prefix)))
            && cx.overlay.stale_routes.contains(&(vrf, prefix));
        cx.dependents.set((vrf, prefix), asked);
        if learned.as_ref().is_some_and(|it| it.is_local) {
            speakers.awaited.remove(&(vrf, prefix));
        }
        let native = own
            .map(|to| Native { to, is_local: true, is_leaked: false, advertised, offered })
            .or(learned.filter(|_| !is_held));
        cx.leaks.set((vrf, prefix), native.as_ref(), &mut cx.due);
        let is_local = native.as_ref().is_some_and(|it| it.is_local);
        if !is_local && cx.leaks.awaits_source((vrf, prefix), &cx.due) {
            return true;
        }
        // The neighbours of this IP-VRF have not heard what those of another have sent.
        let leaked = cx.leaks.offer((vrf, prefix), &gateway.subnets).map(|(source, it)| {
            let mut it = it.clone();
            it.advertised.iter_mut().for_each(|it| it.source = Some(source));
            let path = it.advertised.as_ref().and_then(|it| it.path.as_ref());
            Native {
                offered: path
                    .map(|path| (Source::External, carried(&path.attributes)).into())
                    .or(it.offered),
                ..it
            }
        });
        let chosen = native.into_iter().chain(leaked).min_by_key(|it| !it.is_local);
        let (advertised, mut fits) = (chosen.as_ref().and_then(|it| it.advertised.clone()), true);
        speakers.offer(
            &cx.layout[vrf].name,
            prefix,
            chosen.as_ref().and_then(|it| it.offered.clone()),
            cx.now,
        );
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
            if cx.overlay.route(vrf, prefix) != before {
                cx.due.extend(cx.dependents.of(OverlayIndex::Gateway(address), Some(vrf)));
            }
            gateway.end_search(vrf, address, cx);
        }
        let to_host = binding.zip(address).and_then(|(it, address)| {
            cx.originator.host_route(
                it.host,
                Some((address, it.flags(address))),
                macs.location(it.host)?,
            )
        });
        // What a tenant sends is advertised only if this PE can forward it.
        let advertised = advertised.filter(|it| fits || it.path.is_none());
        let to_prefix = advertised.and_then(|it| cx.originator.prefix_route(vrf, prefix, &it));
        cx.originator.set(Due::Prefix(vrf, prefix), to_host.into_iter().chain(to_prefix));
        fits
    }

    /// The host that a static route leads to. Where that host's own PE advertises the prefix, its route is used.
    fn next_hop(
        &self,
        via: IpAddr,
        subnets: &Subnets,
        asked: &mut Vec<OverlayIndex>,
        cx: &Context,
    ) -> Option<MacKey> {
        if let Some(host) = cx.overlay.host_at(self.vrf, via) {
            return is_reached(host, cx, asked).then_some(host);
        }
        let host = subnets.neighbor(self.vrf, via, cx);
        let host = host.filter(|&it| !cx.is_holding_segments && is_reached(it, cx, asked))?;
        let Content::Tunnels(pes, _) = &cx.overlay.path_list_of(host)?.content else {
            return Some(host);
        };
        let is_its_pes = |route: &Remote<'_>| {
            route.mac().is_none() && pes.iter().any(|(to, _)| to.vtep == route.vtep)
        };
        (!cx.imports.prefix_routes(self.vrf, self.prefix).iter().any(is_its_pes)).then_some(host)
    }

    /// Whether the tenant's neighbours have sent the prefix, and none as its own next hop.
    fn is_announced(&self, speakers: &Speakers, cx: &Context) -> bool {
        let paths = speakers.paths(&cx.layout[self.vrf].name, self.prefix);
        let mut next_hops = paths.iter().filter_map(|it| it.0.next_hop_address());
        !paths.is_empty() && next_hops.all(|it| it.to_canonical() != self.prefix.addr())
    }

    /// The route by the paths of other PEs and of the tenant's neighbours. Adds the next hops that it depends on.
    fn by_bgp(
        &self,
        gateway: &Gateway,
        speakers: &Speakers,
        watched: &mut Vec<OverlayIndex>,
        cx: &mut Context,
    ) -> Option<Native> {
        let Self { vrf, prefix, rules, .. } = *self;
        let routes = cx.imports.prefix_routes(vrf, prefix);
        let to_host = self.by_host_routes(&routes, watched, cx).map(|key| Native {
            to: Ok(key),
            is_local: false,
            is_leaked: false,
            advertised: None,
            offered: None,
        });
        if to_host.is_some() && !self.is_announced(speakers, cx) {
            return to_host;
        }
        let is_leaked = routes.iter().any(|it| it.attributes().is_leaked());
        let mut resolver = Resolver {
            vrf,
            subnets: &gateway.subnets,
            rules,
            cx,
            asked: Vec::new(),
            missing: Vec::new(),
        };
        let resolved = resolver.choose(&routes, &speakers.paths(&cx.layout[vrf].name, prefix));
        let Resolver { asked, missing, .. } = resolver;
        for &index in &asked {
            if let OverlayIndex::Gateway(address) = index {
                if !missing.contains(&address) {
                    cx.dependents.sought.remove(&(vrf, address));
                } else if cx.dependents.sought.insert((vrf, address)) {
                    gateway.solicit(vrf, address, None, cx);
                }
            }
        }
        watched.extend(asked);

        let resolved = resolved.filter(|it| it.local.is_some() || to_host.is_none());
        let Some(Resolved { content, best, local }) = resolved else { return to_host };
        let before = cx.overlay.path_list_to(vrf, prefix).and_then(|list| list.content.basis());
        let name = &cx.layout[vrf].name;
        report_weights(&mut cx.warnings, format_args!("{name}: {prefix}"), before, &content);
        let source = if best.peer.relation == Relation::Internal {
            Source::Internal
        } else {
            Source::External
        };
        let offered = (local.is_none() && speakers.are_any())
            .then(|| (source, carried(&best.attributes)).into());
        let weight = |total: Option<u64>| total.or(cx.layout[vrf].weight.map(|it| it.0.into()));
        let advertised =
            local.map(|total| Advertised { weight: weight(total), path: Some(best), source: None });
        Some(Native {
            to: Ok(PathListKey::Constant(content)),
            is_local: local.is_some(),
            is_leaked: is_leaked && local.is_none(),
            advertised,
            offered,
        })
    }

    /// The path list by MAC/IP routes. They do not count while no PE of the host's segment can be sent to (RFC 7432
    /// section 8.2), and the segment is then added to what is `watched`.
    fn by_host_routes(
        &self,
        routes: &[Remote<'_>],
        watched: &mut Vec<OverlayIndex>,
        cx: &Context,
    ) -> Option<PathListKey> {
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
        let key = Some(PathListKey::Segment(list)).filter(|it| !self.aliasing.is_dead_end(it, cx));
        watched.extend(key.is_none().then_some(OverlayIndex::Segment(esi)));
        key
    }
}
