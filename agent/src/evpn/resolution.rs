//! Where a prefix's traffic goes by BGP: the paths of other PEs and of the tenant's own neighbours compete, and the
//! winners' next hops are resolved (RFC 9136 section 3.2).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;

use weir_bgp::{Esi, EvpnWeight, MAX_PATHS, Mac, Units, WHOLE_SEGMENT};
use weir_common::overlay::{DomainId, MacKey, Role, VrfId};
use weir_routing::config::MacVrf;
use weir_routing::decision::weights::evpn::{Claim, PeBasis, agree, claim, lowest_terms, settle};
use weir_routing::decision::weights::{Basis, Member, weigh};
use weir_routing::decision::{Candidate, Rules, select};
use weir_routing::net::FINEST;
use weir_routing::rib::Verdict;
use weir_routing::route::Route;

use super::context::Context;
use super::routes::{OverlayIndex, Remote};
use super::shares::{Leg, divide};
use super::subnets::Subnets;
use crate::fib::overlay::{Content, PathList, PathListKey, Tunnel};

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
        let far = remote.iter().filter(|it| it.mac().is_none());
        let far: Vec<_> = far.filter_map(|it| Some((it, self.leg(it, remote)?))).collect();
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
        let legs = members.map(|((route, leg), _)| (leg.clone(), self.claim(route))).collect();
        Some(Resolved { content: divide(legs, self.cx), best: best.clone(), local: None })
    }

    /// The weight of another PE's prefix route.
    fn claim(&self, route: &Remote<'_>) -> Claim {
        let bandwidth =
            route.attributes().link_bandwidth().filter(|_| self.cx.layout[self.vrf].link_bandwidth);
        match (claim(route.attributes()), bandwidth) {
            (Err(PeBasis::NoWeights), Some(it)) => {
                Ok(EvpnWeight { units: Units::Generalized, value: EvpnWeight::megabits(it.bits()) })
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
            let weight = total.map_or(1, |total| {
                EvpnWeight::megabits(part.share.max(2.0 / FINEST as f64) * total)
            });
            *hosts.entry(path.2).or_default() += weight;
        }
        let (hosts, weights): (Vec<_>, Vec<_>) = hosts.into_iter().unzip();
        (
            Content::Hosts(hosts.into_iter().zip(lowest_terms(weights)).collect()),
            total.map(EvpnWeight::megabits),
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

    /// The PEs that route to a gateway whose subnet this PE does not have.
    fn beyond(&mut self, address: IpAddr) -> Option<Leg> {
        let (cx, vrf) = (self.cx, self.vrf);
        Remote::best(&cx.imports.prefix_routes(vrf, address.into()))?;
        let list = cx.overlay.path_list_to(vrf, address.into())?;
        self.asked.extend(segment_of(list, cx));
        let Content::Tunnels(all, basis) = &list.content else { return None };
        (!all.is_empty()).then(|| Leg::Spread(all.clone(), *basis))
    }

    /// Where one of a prefix's routes leads. One with a VNI and a router's MAC address needs no overlay index, so it
    /// is used as it stands until that resolves.
    fn leg(&mut self, route: &Remote<'_>, all: &[Remote<'_>]) -> Option<Leg> {
        let (imports, vrf) = (&self.cx.imports, self.vrf);
        let domain = imports.importing_domain(route, vrf);
        let indexed = route.overlay_index().and_then(|index| match index {
            OverlayIndex::Gateway(address) => {
                self.gateway(address).map(Leg::Host).or_else(|| self.beyond(address))
            }
            OverlayIndex::Mac(mac) => self.station(mac, domain).map(Leg::Host),
            OverlayIndex::Segment(esi) => self.through_segment(esi, route, domain, all),
        });
        indexed
            .filter(|leg| !matches!(leg, &Leg::Host(host) if !is_reached(host, self.cx, &mut self.asked)))
            .or_else(|| route.routed().filter(|_| imports.is_routed_in(route, vrf)).map(Leg::Direct))
    }

    /// The MAC-VRF that a route with the IP-VRF's target means on a segment: the one that knows the route's MAC
    /// address, or else the only one that is on the segment. `None` if the IP-VRF has A-D routes of its own there.
    fn domain_on(&mut self, esi: Esi, mac: Mac) -> Option<DomainId> {
        let (Context { imports, layout, .. }, routes) = (self.cx, &self.cx.imports.routes);
        if routes.discoveries(esi, layout[self.vrf].targets()).any(|it| it.key.tag != WHOLE_SEGMENT)
        {
            return None;
        }
        let is_on_it = |&domain: &DomainId| {
            let has_routes = |it: &MacVrf| routes.discoveries(esi, it.targets()).next().is_some();
            imports.own_segment(esi, domain).is_some()
                || layout.bridge(domain).is_some_and(has_routes)
        };
        let all = BTreeSet::from_iter(
            self.subnets.of(self.vrf).iter().map(|it| it.domain).filter(is_on_it),
        );
        let known = all.iter().find(|&&it| self.station(mac, Some(it)).is_some());
        known.or(all.first().filter(|_| all.len() == 1)).copied()
    }

    /// The PEs that have a segment's per-EVI routes, by the segment's weights. Each has the MAC address of its own
    /// prefix route, or else of this one (RFC 9136 section 4.3). Where this PE has the segment, that is its own port.
    fn through_segment(
        &mut self,
        esi: Esi,
        route: &Remote<'_>,
        domain: Option<DomainId>,
        all: &[Remote<'_>],
    ) -> Option<Leg> {
        self.asked.push(OverlayIndex::Segment(esi));
        let (cx, mac) = (self.cx, route.attributes().router_mac()?);
        let domain = domain.or_else(|| self.domain_on(esi, mac));
        let is_here = |&it: &DomainId| {
            cx.imports
                .own_segment(esi, it)
                .is_some_and(|on| cx.overlay.role(on, it) != Role::Blocked)
        };
        if let Some(host) = domain.filter(is_here).and_then(|it| self.station(mac, Some(it))) {
            return Some(Leg::Host(host));
        }
        let targets = match domain.and_then(|it| cx.layout.bridge(it)) {
            Some(bridge) => Vec::from_iter(bridge.targets()),
            None => Vec::from_iter(cx.layout[self.vrf].targets()),
        };
        let (attached, serving): (Vec<_>, Vec<_>) =
            cx.imports.routes.discoveries(esi, targets).partition(|it| it.key.tag == WHOLE_SEGMENT);
        let member = |evi: &Remote<'_>| {
            let (vtep, vni) = (evi.vtep, evi.path.fields.vni);
            let per_segment = attached.iter().find(|it| it.vtep == vtep && vni != 0)?;
            let own = all.iter().find(|it| it.vtep == vtep && it.is_on(Some(esi)));
            let router = own.and_then(|it| it.attributes().router_mac()).or(Some(mac));
            // Of a single-active segment's PEs, only one that has the prefix route forwards.
            let is_active =
                own.is_some() || attached.iter().all(|it| !it.attributes().is_single_active());
            is_active.then_some((vtep, (Tunnel { vtep, vni, router }, per_segment)))
        };
        let mut members = BTreeMap::from_iter(serving.iter().filter_map(member));
        let is_drained = |it: &Remote<'_>| it.path.route.preference() == 0;
        if members.values().any(|it| !is_drained(it.1)) {
            members.retain(|_, it| !is_drained(it.1));
        }
        let (tunnels, claims): (Vec<_>, Vec<_>) = members
            .into_values()
            .take(MAX_PATHS)
            .map(|(to, it)| (to, claim(it.attributes())))
            .unzip();
        let (weights, basis) = settle(agree(&claims, None), claims.len());
        (!tunnels.is_empty())
            .then(|| Leg::Spread(tunnels.into_iter().zip(weights).collect(), basis))
    }
}

/// Whether a host's MAC entry leads anywhere. The entry outlasts its segment's mass withdrawal (RFC 7432 section 8.2).
/// Notes what the answer depends on.
pub fn is_reached(host: MacKey, cx: &Context, asked: &mut Vec<OverlayIndex>) -> bool {
    asked.push(OverlayIndex::Mac(Mac::from_word(host.0)));
    let Some(list) = cx.overlay.path_list_of(host) else { return false };
    asked.extend(segment_of(list, cx));
    !list.content.is_dead_end()
}

/// The segment whose routes or ports can change a path list.
fn segment_of(list: &PathList, cx: &Context) -> Option<OverlayIndex> {
    match &list.key {
        PathListKey::Segment(paths) => Some(paths.esi),
        &PathListKey::Circuit(on, _) => cx.layout.esi(on),
        _ => None,
    }
    .map(OverlayIndex::Segment)
}
