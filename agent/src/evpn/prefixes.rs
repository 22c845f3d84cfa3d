//! Where each of an IP-VRF's hosts (RFC 9135) and prefixes (RFC 9136) is routed.

use ipnet::IpNet;
use weir_bgp::{MAX_PATHS, Mac, Units};
use weir_common::overlay::{DomainId, Instance, MacKey, VrfId};
use weir_common::reason::Reason;
use weir_routing::decision::weights::evpn::{agree, claim, settle};
use weir_routing::decision::{Candidate, Rules, select};
use weir_routing::net::is_reserved;

use super::imports::Remote;
use super::paths::only;
use super::stations::{is_on, rank};
use super::table::EvpnTable;
use super::{Due, Pe};
use crate::fib::overlay::{Content, PathListKey};

impl Pe {
    /// What other PEs say of a prefix.
    pub(super) fn offers<'a>(
        &self,
        vrf: VrfId,
        prefix: IpNet,
        table: &'a EvpnTable,
    ) -> Vec<Remote<'a>> {
        let all =
            self.imports.leading_to(vrf, prefix).flat_map(|key| self.imports.paths(table, key));
        all.filter(|remote| {
            self.is_routed_in(remote, vrf) || self.domain_for(remote, vrf).is_some()
        })
        .collect()
    }

    pub(super) fn is_routed_in(&self, remote: &Remote<'_>, vrf: VrfId) -> bool {
        remote.routed().is_some()
            && self.imports.importers(remote.attributes()).contains(&Instance::routed(vrf))
    }

    /// The MAC-VRF of an IP-VRF's that imports a host's route.
    pub(super) fn domain_for(&self, remote: &Remote<'_>, vrf: VrfId) -> Option<DomainId> {
        let instances = self.imports.importers(remote.attributes());
        let is_it = |&domain: &DomainId| {
            remote.mac().is_some()
                && self.layout.vrf_of(domain) == Some(vrf)
                && self.is_bridged_in(remote, domain)
        };
        instances.into_iter().filter_map(Instance::domain).find(is_it)
    }

    /// Returns `false` if the prefix did not fit into the tables.
    pub(super) fn decide_prefix(
        &mut self,
        vrf: VrfId,
        prefix: IpNet,
        table: &EvpnTable,
        rules: &Rules,
    ) -> bool {
        if is_reserved(prefix) {
            return true;
        }
        let address =
            Some(prefix.addr()).filter(|_| prefix.prefix_len() == prefix.max_prefix_len());
        let offers = self.offers(vrf, prefix, table);
        let host = address.and_then(|address| self.defend(vrf, address, &offers));
        let subnet = self.subnets[vrf.index()]
            .iter()
            .find(|subnet| subnet.own.trunc() == prefix)
            .map(|subnet| subnet.domain);
        let route = self.layout[vrf].routes.iter().find(|route| route.prefix.0 == prefix);
        let route = route.and_then(|route| Some((*route, self.station_at(vrf, route.via)?)));

        let own = host
            .map(Content::Host)
            .or(subnet.map(Content::Subnet))
            .or(route.map(|(_, station)| Content::Host(station)));
        let own = if address.is_some_and(|address| self.is_own(vrf, address)) {
            Some(Err(Reason::Local))
        } else {
            own.map(|content| Ok(PathListKey::Constant(content)))
        };
        let mut fits = true;
        if own.is_some()
            || !self.is_holding()
            || !self.overlay.stale_routes.contains(&(vrf, prefix))
        {
            let key = own.or_else(|| {
                self.way_by_host(vrf, &offers)
                    .or_else(|| self.way_by_prefix(vrf, prefix, &offers, rules))
                    .map(Ok)
            });
            let content = self.content_for(key.as_ref().and_then(|key| key.as_ref().ok()), table);
            let was_at = address.and_then(|address| self.station_at(vrf, address));
            let is_gone = key.is_none();
            fits = self.overlay.set_route((vrf, prefix), key, content);
            // The PE that knew the host may have lost only its own link to it.
            if let Some((address, station)) = address.zip(was_at).filter(|_| is_gone) {
                self.solicit(vrf, address, Some(Mac::from_word(station.0)));
            }
        }
        if let Some(address) = address {
            let dependents = self.layout[vrf].routes.iter().filter(|route| route.via == address);
            self.due.extend(dependents.map(|route| Due::Prefix(vrf, route.prefix.0)));
            self.end_search(vrf, address);
        }
        let mut routes = Vec::from_iter(host.and_then(|station| self.host_route(station, address)));
        if subnet.is_some() || route.is_some() {
            let weight = route.and_then(|(route, _)| route.weight).or(self.layout[vrf].weight);
            routes.push(self.prefix_route(vrf, prefix, weight.map(|weight| weight.0)));
        }
        self.originator.set(Due::Prefix(vrf, prefix), routes);
        fits
    }

    /// The way by MAC/IP routes.
    fn way_by_host(&self, vrf: VrfId, offers: &[Remote<'_>]) -> Option<PathListKey> {
        let best = offers
            .iter()
            .filter(|remote| remote.mac().is_some())
            .max_by_key(|remote| rank(remote))?;
        let (domain, mac) = (self.domain_for(best, vrf), best.mac()?);
        let is_here = best
            .esi()
            .zip(domain)
            .is_some_and(|(esi, domain)| self.own_segment(esi, domain).is_some());
        // Without a VNI for routing, the packet is routed here and bridged to the other PE.
        if is_here || !self.is_routed_in(best, vrf) {
            return Some(PathListKey::Constant(Content::Host(MacKey::new(domain?, mac.word()))));
        }
        let Some(esi) = best.esi() else { return best.routed().map(only) };
        let advertisers: Vec<_> = offers
            .iter()
            .copied()
            .filter(|remote| remote.mac() == Some(mac) && is_on(remote, Some(esi)))
            .collect();
        Some(PathListKey::Segment(self.segment_paths(
            esi,
            Instance::routed(vrf),
            domain,
            &advertisers,
        )))
    }

    /// The way by IP prefix routes: BGP's multipath set, by generalised weights.
    fn way_by_prefix(
        &mut self,
        vrf: VrfId,
        prefix: IpNet,
        offers: &[Remote<'_>],
        rules: &Rules,
    ) -> Option<PathListKey> {
        let usable: Vec<_> = offers
            .iter()
            .filter(|remote| {
                remote.mac().is_none() && self.overlay.ways.tunnels.reaches(remote.vtep)
            })
            .collect();
        let verdicts = select(
            &usable
                .iter()
                .map(|remote| Candidate::new(&remote.path.route, 0, None, None))
                .collect::<Vec<_>>(),
            rules,
        );
        let members = usable.iter().zip(verdicts).filter(|(_, verdict)| verdict.is_member());
        let mut members: Vec<_> = members
            .filter_map(|(remote, _)| Some((remote.routed()?, claim(remote.attributes()))))
            .collect();
        members.sort_by_key(|(tunnel, _)| *tunnel);
        members.dedup_by_key(|(tunnel, _)| tunnel.vtep);
        let (tunnels, claims): (Vec<_>, Vec<_>) = members.into_iter().take(MAX_PATHS).unzip();
        tunnels.first()?;
        let (weights, basis) = settle(agree(&claims, Some(Units::Generalized)), tunnels.len());
        let content = Content::Tunnels(tunnels.into_iter().zip(weights).collect(), basis);
        let before = self
            .overlay
            .route(vrf, prefix)
            .and_then(|id| self.overlay.ways.get(id)?.content.basis());
        let name = self.layout.name(Instance::routed(vrf)).to_owned();
        self.report_weights(&content, before, || format!("{name}: {prefix}"));
        Some(PathListKey::Constant(content))
    }
}
