//! Where a prefix's traffic goes by BGP: the paths of other PEs and of the tenant's own neighbours compete, and the
//! winners' next hops are resolved (RFC 9136 section 3.2).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;

use weir_bgp::{Esi, EvpnWeight, MAX_PATHS, Mac, Units, WHOLE_SEGMENT};
use weir_common::overlay::{DomainId, MacKey, Role, VrfId};
use weir_routing::decision::weights::evpn::{Claim, PeBasis, agree, claim, lowest_terms, settle};
use weir_routing::decision::weights::{Basis, Member, weigh};
use weir_routing::decision::{Candidate, Rules, select};
use weir_routing::net::FINEST;
use weir_routing::rib::Verdict;
use weir_routing::route::Route;

use super::context::Context;
use super::routes::{OverlayIndex, Remote};
use super::subnets::Subnets;
use crate::fib::overlay::{Content, Exit, Tunnel};

/// The outcome for a prefix.
pub struct Resolved {
    pub content: Content,
    /// The best path.
    pub best: Rc<Route>,
    /// For paths of the tenant's own neighbours, their summed bandwidth in Mbit/s if each has one.
    pub local: Option<Option<u64>>,
}

/// Resolves the paths of one prefix, and notes what it has asked about.
pub struct Resolver<'a> {
    pub vrf: VrfId,
    pub subnets: &'a Subnets,
    pub rules: &'a Rules,
    pub cx: &'a Context,
    pub asked: Vec<OverlayIndex>,
    /// The gateways that are on a subnet and have not been found.
    pub missing: Vec<IpAddr>,
}

impl Resolver<'_> {
    /// Chooses among other PEs' IP prefix routes and the paths that the tenant's neighbours have sent.
    pub fn choose(
        &mut self,
        remote: &[Remote<'_>],
        learned: &[(&Rc<Route>, u32)],
    ) -> Option<Resolved> {
        let local = learned.iter().filter_map(|&(route, id)| {
            let host = self.gateway(route.next_hop_address()?.to_canonical())?;
            self.is_attached(host).then_some((route, id, host))
        });
        let local: Vec<_> = local.collect();
        let far =
            remote.iter().filter(|it| it.mac().is_none()).map(|it| (it, self.exits(it, remote)));
        let far: Vec<_> = far.filter(|(_, exits)| !exits.is_empty()).collect();
        let paths =
            local.iter().map(|it| (it.0, it.1)).chain(far.iter().map(|it| (&it.0.path.route, 0)));
        let verdicts = select(
            &Vec::from_iter(paths.clone().map(|(route, id)| Candidate::new(route, id, None, None))),
            self.rules,
        );
        let best = paths.zip(&verdicts).find(|(_, verdict)| **verdict == Verdict::Best)?.0.0;

        // Local paths that are as good as another PE's are used alone, since that PE would send its share back.
        let members: Vec<_> =
            local.iter().zip(&verdicts).filter(|it| it.1.is_member()).map(|it| it.0).collect();
        if let Some(first) = members.first() {
            let best = members
                .iter()
                .map(|it| it.0)
                .find(|&it| Rc::ptr_eq(it, best))
                .unwrap_or(first.0)
                .clone();
            let (content, total) = self.weigh_local(&members);
            return Some(Resolved { content, best, local: Some(total) });
        }
        let members = far.iter().zip(&verdicts[local.len()..]).filter(|it| it.1.is_member());
        let exits = members
            .flat_map(|((route, exits), _)| exits.iter().map(|&exit| (exit, self.claim(route))));
        Some(Resolved { content: weigh_remote(exits), best: best.clone(), local: None })
    }

    /// The weight of another PE's prefix route.
    fn claim(&self, route: &Remote<'_>) -> Claim {
        let bandwidth =
            route.attributes().link_bandwidth().filter(|_| self.cx.layout[self.vrf].link_bandwidth);
        match (claim(route.attributes()), bandwidth) {
            (Err(PeBasis::NoWeights), Some(it)) => {
                Ok(EvpnWeight { units: Units::Generalized, value: megabits(it.bits()) })
            }
            (own, _) => own,
        }
    }

    /// The tenant's own next hops, by their link bandwidths.
    fn weigh_local(&self, paths: &[&(&Rc<Route>, u32, MacKey)]) -> (Content, Option<u64>) {
        let resolutions: Vec<_> = paths.iter().map(|it| it.0.resolution()).collect();
        let members = paths.iter().zip(&resolutions).map(|(path, to)| Member {
            route: path.0,
            reach: to.as_ref().and_then(|it| it.reach.as_ref()),
        });
        let weighing = weigh(&members.collect::<Vec<_>>(), self.rules);
        let total =
            weighing.total.filter(|_| weighing.basis == Basis::Weighted).map(|it| it.bits());
        let mut hosts = BTreeMap::<_, u64>::new();
        for (path, part) in paths.iter().zip(&weighing.parts).filter(|it| it.1.share > 0.0) {
            // The least share that buckets can give is also the least that a next hop gets.
            let weight =
                total.map_or(1, |total| megabits(part.share.max(2.0 / FINEST as f64) * total));
            *hosts.entry(path.2).or_default() += weight;
        }
        let (hosts, weights): (Vec<_>, Vec<_>) = hosts.into_iter().unzip();
        (
            Content::Hosts(hosts.into_iter().zip(lowest_terms(weights)).collect()),
            total.map(megabits),
        )
    }

    /// The host that has a next hop's address.
    fn gateway(&mut self, address: IpAddr) -> Option<MacKey> {
        self.asked.push(OverlayIndex::Gateway(address));
        let found =
            self.cx.overlay.neighbor((self.subnets.of_host(self.vrf, address)?.domain, address));
        self.missing.extend(found.is_none().then_some(address));
        found
    }

    /// Whether a host is not on a segment that is down or stands by here. A session with such a host may live on
    /// through another PE, or may not have timed out yet.
    fn is_attached(&mut self, host: MacKey) -> bool {
        let on = self.cx.overlay.fdb().get(&host).and_then(|it| it.on);
        let Some((on, esi)) = on.and_then(|on| Some((on, self.cx.layout.esi(on)?))) else {
            return true;
        };
        self.asked.push(OverlayIndex::Segment(esi));
        self.cx.overlay.role(on, host.domain()) != Role::Blocked
    }

    /// The MAC entry of a MAC address in a domain, or else in any of the IP-VRF's.
    fn station(&mut self, mac: Mac, domain: Option<DomainId>) -> Option<MacKey> {
        self.asked.push(OverlayIndex::Mac(mac));
        let domains = self
            .subnets
            .of(self.vrf)
            .iter()
            .map(|it| it.domain)
            .filter(|&it| domain.is_none_or(|own| own == it));
        domains
            .map(|it| MacKey::new(it, mac.word()))
            .find(|key| self.cx.overlay.fdb().contains_key(key))
    }

    /// Where one of a prefix's routes leads. One with a VNI and a router's MAC address needs no overlay index, so it
    /// is used as it stands until that resolves.
    fn exits(&mut self, route: &Remote<'_>, all: &[Remote<'_>]) -> Vec<Exit> {
        let (imports, vrf) = (&self.cx.imports, self.vrf);
        let domain = imports.importing_domain(route, vrf);
        let mut exits = match route.overlay_index() {
            Some(OverlayIndex::Gateway(address)) => {
                Vec::from_iter(self.gateway(address).map(Exit::Host))
            }
            Some(OverlayIndex::Mac(mac)) => {
                Vec::from_iter(self.station(mac, domain).map(Exit::Host))
            }
            Some(OverlayIndex::Segment(esi)) => self.through_segment(esi, route, domain, all),
            None => Vec::new(),
        };
        if exits.is_empty() && imports.is_routed_in(route, vrf) {
            exits.extend(route.routed().map(Exit::Tunnel));
        }
        exits
    }

    /// The PEs that have a segment's per-EVI routes, each with the MAC address that its own prefix route has, or else
    /// this one (RFC 9136 section 4.3). Where this PE has the segment, that is its own port.
    fn through_segment(
        &mut self,
        esi: Esi,
        route: &Remote<'_>,
        domain: Option<DomainId>,
        all: &[Remote<'_>],
    ) -> Vec<Exit> {
        self.asked.push(OverlayIndex::Segment(esi));
        let (cx, Some(mac)) = (self.cx, route.attributes().router_mac()) else { return Vec::new() };
        let is_here = |&it: &DomainId| {
            cx.imports
                .own_segment(esi, it)
                .is_some_and(|on| cx.overlay.role(on, it) != Role::Blocked)
        };
        if let Some(host) = domain.filter(is_here).and_then(|it| self.station(mac, Some(it))) {
            return vec![Exit::Host(host)];
        }
        let targets = match domain.and_then(|it| cx.layout.bridge(it)) {
            Some(bridge) => Vec::from_iter(bridge.targets()),
            None => Vec::from_iter(cx.layout[self.vrf].targets()),
        };
        let (attached, serving): (Vec<_>, Vec<_>) =
            cx.imports.routes.discoveries(esi, targets).partition(|it| it.key.tag == WHOLE_SEGMENT);
        let serving = serving
            .iter()
            .filter(|it| it.path.fields.vni != 0 && attached.iter().any(|own| own.vtep == it.vtep));
        let tunnel = |evi: &Remote<'_>| {
            let own = all.iter().find(|it| it.vtep == evi.vtep && it.is_on(Some(esi)));
            let router = own.and_then(|it| it.attributes().router_mac()).or(Some(mac));
            // Of a single-active segment's PEs, only one that has the prefix route forwards.
            let is_active =
                own.is_some() || attached.iter().all(|it| !it.attributes().is_single_active());
            is_active.then_some(Exit::Tunnel(Tunnel {
                vtep: evi.vtep,
                vni: evi.path.fields.vni,
                router,
            }))
        };
        serving.filter_map(tunnel).collect()
    }
}

/// A rate as a generalised weight.
fn megabits(bits: f64) -> u64 {
    ((bits / 1e6).round() as u64).clamp(1, EvpnWeight::MAX)
}

/// Other PEs' exits by their generalised weights. Hosts and tunnels do not mix, and the hosts win.
fn weigh_remote(exits: impl Iterator<Item = (Exit, Claim)>) -> Content {
    let (mut hosts, mut tunnels) = (BTreeMap::new(), Vec::new());
    for (exit, claim) in exits {
        match exit {
            Exit::Host(host) => _ = hosts.entry(host).or_insert(claim),
            Exit::Tunnel(tunnel) => tunnels.push((tunnel, claim)),
        }
    }
    let weights =
        |claims: Vec<Claim>| settle(agree(&claims, Some(Units::Generalized)), claims.len());
    if !hosts.is_empty() {
        let (hosts, claims): (Vec<_>, Vec<_>) = hosts.into_iter().take(MAX_PATHS).unzip();
        return Content::Hosts(hosts.into_iter().zip(weights(claims).0).collect());
    }
    tunnels.sort_by_key(|(tunnel, _)| *tunnel);
    tunnels.dedup_by_key(|(tunnel, _)| tunnel.vtep);
    let (tunnels, claims): (Vec<_>, Vec<_>) = tunnels.into_iter().take(MAX_PATHS).unzip();
    let (weights, basis) = weights(claims);
    Content::Tunnels(tunnels.into_iter().zip(weights).collect(), basis)
}
