//! The IP-VRFs: subnets, hosts (RFC 9135) and prefixes (RFC 9136), and where each is routed.

use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use weir_common::overlay::{Instance, Station};
use weir_common::reason::Reason;

use super::imports::Remote;
use super::paths::only;
use super::stations::{is_on, rank};
use super::{Due, Pe, Underlay};
use crate::config::Config;
use crate::fib::overlay::{Content, WayKey};
use crate::net::{MAX_PATHS, is_reserved};
use crate::rib::{EvpnTable, Rib, select};
use crate::tenant::Mac;
use crate::weights::evpn::{agree, claim, settle};
use crate::wire::{Subject, Units};

/// One of a gateway's addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Subnet {
    /// The address, with the subnet's length.
    pub own: IpNet,
    pub domain: u32,
}

/// A host's address that this PE has heard it claim.
pub struct Binding {
    pub station: Station,
    heard: Instant,
}

fn mac_of(remote: &Remote<'_>) -> Option<Mac> {
    if let Subject::MacIp { mac, .. } = remote.key.subject { Some(mac) } else { None }
}

impl Pe {
    /// Takes the gateways' addresses from the configuration, and a routed port's from the host too.
    pub(super) fn review_subnets(&mut self, underlay: &Underlay<'_>) {
        let (host, mut all) = (underlay.around.host, vec![Vec::new(); self.subnets.len()]);
        for (id, domain) in (0..).zip(&self.layout.domains) {
            let Some(vrf) = domain.vrf else { continue };
            let mut own: Vec<_> = domain
                .bridge
                .iter()
                .flat_map(|bridge| &bridge.gateway)
                .map(|address| address.0)
                .collect();
            let name = self.layout.name(Instance(id));
            if domain.bridge.is_some() {
                self.overlay.set_gateway(id, self.settings.gateway_mac);
            } else if let Some((index, link)) = host.link_named(name).filter(|(_, link)| link.up) {
                self.overlay.set_gateway(id, Mac(link.mac.unwrap_or_default()));
                own.extend(
                    underlay
                        .config
                        .interfaces
                        .get(name)
                        .iter()
                        .flat_map(|port| &port.addresses)
                        .map(|address| address.0),
                );
                let held = host
                    .addresses
                    .iter()
                    .filter(|held| held.link == index && !is_reserved(held.address.into()));
                own.extend(
                    held.filter_map(|held| IpNet::new(held.address, held.subnet.prefix_len()).ok()),
                );
            }
            all[vrf as usize].extend(own.into_iter().map(|own| Subnet { own, domain: id }));
        }
        for (vrf, (old, new)) in
            (0..).zip(self.subnets.iter().zip(&all)).filter(|(_, (old, new))| old != new)
        {
            let prefixes = old
                .iter()
                .chain(new)
                .flat_map(|subnet| [subnet.own.trunc(), subnet.own.addr().into()]);
            self.due.extend(prefixes.map(|prefix| Due::Prefix(vrf, prefix)));
        }
        self.subnets = all;
    }

    /// The longest of an IP-VRF's subnets that has a host's address.
    pub(super) fn subnet_of(&self, vrf: u32, address: IpAddr) -> Option<Subnet> {
        let subnets =
            self.subnets[vrf as usize].iter().filter(|subnet| subnet.own.contains(&address));
        let subnet = subnets
            .max_by_key(|subnet| subnet.own.prefix_len())
            .filter(|_| !self.is_own(vrf, address))?;
        let is_broadcast =
            address.is_ipv4() && subnet.own.prefix_len() < 31 && address == subnet.own.broadcast();
        (!is_broadcast).then_some(*subnet)
    }

    pub(super) fn is_own(&self, vrf: u32, address: IpAddr) -> bool {
        self.subnets[vrf as usize].iter().any(|subnet| subnet.own.addr() == address)
    }

    /// What other PEs say of a prefix.
    pub(super) fn offers<'a>(
        &self,
        vrf: u32,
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

    fn is_routed_in(&self, remote: &Remote<'_>, vrf: u32) -> bool {
        remote.routed().is_some()
            && self.imports.importers(remote.attributes()).contains(&Instance::routed(vrf))
    }

    /// The MAC-VRF of an IP-VRF's that imports a host's route.
    fn domain_for(&self, remote: &Remote<'_>, vrf: u32) -> Option<u32> {
        let domains = self
            .imports
            .importers(remote.attributes())
            .into_iter()
            .filter(|instance| instance.vrf().is_none());
        let is_it = |&domain: &u32| {
            mac_of(remote).is_some()
                && self.vrf_of(domain) == Some(vrf)
                && self.is_bridged_in(remote, domain)
        };
        domains.map(|instance| instance.0).find(is_it)
    }

    /// Notes that a local station has claimed an address, if that is on its subnet.
    pub(super) fn bind(&mut self, station: Station, address: IpAddr, now: Instant) {
        let Some(vrf) =
            self.vrf_of(station.domain()).filter(|_| self.stations.contains_key(&station))
        else {
            return;
        };
        if self.subnet_of(vrf, address).is_none_or(|subnet| subnet.domain != station.domain()) {
            return;
        } else if self.hosts.len() >= self.overlay.most_stations()
            && !self.hosts.contains_key(&(vrf, address))
        {
            return self.report_full();
        }
        if self.hosts.get(&(vrf, address)).is_none_or(|old| old.station != station) {
            self.unbind(vrf, address);
            self.stations.entry(station).and_modify(|local| _ = local.addresses.insert(address));
        }
        self.hosts.insert((vrf, address), Binding { station, heard: now });
    }

    /// The same for a claim that has just been heard. An address that has moved to another MAC
    /// address takes a higher sequence number than it had (RFC 9721).
    pub(super) fn claim_address(
        &mut self,
        station: Station,
        address: IpAddr,
        table: &EvpnTable,
        now: Instant,
    ) {
        self.bind(station, address, now);
        let Some(vrf) =
            self.vrf_of(station.domain()).filter(|&vrf| self.hosts.contains_key(&(vrf, address)))
        else {
            return;
        };
        let rivals = self.offers(vrf, address.into(), table);
        let rivals = rivals
            .iter()
            .filter(|remote| mac_of(remote).is_some_and(|mac| mac != Mac::from_word(station.0)));
        let least = rivals
            .map(|remote| remote.attributes().mobility().sequence.saturating_add(1))
            .max()
            .unwrap_or(0);
        if let Some(local) = self.stations.get_mut(&station).filter(|local| local.sequence < least)
        {
            local.sequence = least;
            self.station_changed(station);
        }
    }

    fn unbind(&mut self, vrf: u32, address: IpAddr) {
        self.due.insert(Due::Prefix(vrf, address.into()));
        if let Some(old) = self.hosts.remove(&(vrf, address)) {
            self.stations
                .entry(old.station)
                .and_modify(|local| _ = local.addresses.remove(&address));
        }
    }

    /// Asks hosts to confirm their addresses in the last seconds before those age, and the next
    /// hops of static routes until they answer.
    pub(super) fn age_hosts(&mut self, now: Instant) {
        let age = self.settings.mac_age.0;
        let warning = age - (age / 2).min(std::time::Duration::from_secs(10));
        let old = self.hosts.iter().filter(|(_, binding)| binding.heard + warning <= now);
        for ((vrf, address), station, heard) in
            old.map(|(&key, binding)| (key, binding.station, binding.heard)).collect::<Vec<_>>()
        {
            if heard + age <= now {
                self.unbind(vrf, address);
            } else {
                self.solicit(vrf, address, Some(Mac::from_word(station.0)));
            }
        }
        for (vrf, settings) in (0..).zip(&self.layout.vrfs) {
            let unresolved =
                settings.routes.iter().filter(|route| self.station_at(vrf, route.via).is_none());
            unresolved.for_each(|route| self.solicit(vrf, route.via, None));
        }
    }

    /// The station that a host's packets are handed to by this PE.
    fn station_at(&self, vrf: u32, address: IpAddr) -> Option<Station> {
        match self.overlay.ways.get(self.overlay.route(vrf, address.into())?)?.content {
            Content::Host(station) => Some(station),
            _ => None,
        }
    }

    /// Returns `false` if the prefix did not fit into the tables.
    pub(super) fn decide_prefix(
        &mut self,
        vrf: u32,
        prefix: IpNet,
        rib: &mut Rib,
        config: &Config,
    ) -> bool {
        if is_reserved(prefix) {
            return true;
        }
        let address =
            Some(prefix.addr()).filter(|_| prefix.prefix_len() == prefix.max_prefix_len());
        let offers = self.offers(vrf, prefix, &rib.evpn);
        let host = address.and_then(|address| self.defend(vrf, address, &offers));
        let subnet = self.subnets[vrf as usize]
            .iter()
            .find(|subnet| subnet.own.trunc() == prefix)
            .map(|subnet| subnet.domain);
        let route =
            self.layout.vrfs[vrf as usize].routes.iter().find(|route| route.prefix.0 == prefix);
        let route = route.and_then(|route| Some((*route, self.station_at(vrf, route.via)?)));

        let own = host
            .map(Content::Host)
            .or(subnet.map(Content::Subnet))
            .or(route.map(|(_, station)| Content::Host(station)));
        let own = if address.is_some_and(|address| self.is_own(vrf, address)) {
            Some(Err(Reason::Local))
        } else {
            own.map(|content| Ok(WayKey::Constant(content)))
        };
        let mut fits = true;
        if own.is_some()
            || !self.is_holding()
            || !self.overlay.stale_routes.contains(&(vrf, prefix))
        {
            let key = own.or_else(|| {
                self.way_by_host(vrf, &offers)
                    .or_else(|| self.way_by_prefix(vrf, prefix, &offers, config))
                    .map(Ok)
            });
            let content =
                self.content_for(key.as_ref().and_then(|key| key.as_ref().ok()), &rib.evpn);
            let was_at = address.and_then(|address| self.station_at(vrf, address));
            let is_gone = key.is_none();
            fits = self.overlay.set_route((vrf, prefix), key, content);
            // The PE that knew the host may have lost only its own link to it.
            if let Some((address, station)) = address.zip(was_at).filter(|_| is_gone) {
                self.solicit(vrf, address, Some(Mac::from_word(station.0)));
            }
        }
        if let Some(address) = address {
            let dependents =
                self.layout.vrfs[vrf as usize].routes.iter().filter(|route| route.via == address);
            self.due.extend(dependents.map(|route| Due::Prefix(vrf, route.prefix.0)));
            self.end_search(vrf, address);
        }
        let weight =
            route.and_then(|(route, _)| route.weight).or(self.layout.vrfs[vrf as usize].weight);
        self.advertise_prefix(
            vrf,
            prefix,
            host,
            (subnet.is_some() || route.is_some()).then_some(weight.map(|weight| weight.0)),
            rib,
        );
        fits
    }

    /// The local station that has an address, unless another has a later claim to it.
    fn defend(&mut self, vrf: u32, address: IpAddr, offers: &[Remote<'_>]) -> Option<Station> {
        let station = self.hosts.get(&(vrf, address))?.station;
        let own = self.own_rank(self.stations.get(&station)?.sequence);
        let rivals = offers
            .iter()
            .filter(|remote| mac_of(remote).is_some_and(|mac| mac != Mac::from_word(station.0)));
        if rivals.map(rank).max() > Some(own) && self.layout.bridge(station.domain()).is_some() {
            self.unbind(vrf, address);
            return None;
        }
        Some(station)
    }

    /// The way by MAC/IP routes.
    fn way_by_host(&self, vrf: u32, offers: &[Remote<'_>]) -> Option<WayKey> {
        let best = offers
            .iter()
            .filter(|remote| mac_of(remote).is_some())
            .max_by_key(|remote| rank(remote))?;
        let (domain, mac) = (self.domain_for(best, vrf), mac_of(best)?);
        let is_here = best
            .esi()
            .zip(domain)
            .is_some_and(|(esi, domain)| self.own_segment(esi, domain).is_some());
        // Without a VNI for routing, the packet is routed here and bridged to the other PE.
        if is_here || !self.is_routed_in(best, vrf) {
            return Some(WayKey::Constant(Content::Host(Station::new(domain?, mac.word()))));
        }
        let Some(esi) = best.esi() else { return best.routed().map(only) };
        let advertisers: Vec<_> = offers
            .iter()
            .copied()
            .filter(|remote| mac_of(remote) == Some(mac) && is_on(remote, Some(esi)))
            .collect();
        Some(WayKey::Segment(self.path_list(esi, Instance::routed(vrf), domain, &advertisers)))
    }

    /// The way by IP prefix routes: BGP's multipath set, by generalised weights.
    fn way_by_prefix(
        &mut self,
        vrf: u32,
        prefix: IpNet,
        offers: &[Remote<'_>],
        config: &Config,
    ) -> Option<WayKey> {
        let usable: Vec<_> = offers
            .iter()
            .filter(|remote| {
                mac_of(remote).is_none() && self.overlay.ways.tunnels.reaches(remote.vtep)
            })
            .collect();
        let verdicts = select(
            &usable.iter().map(|remote| remote.path.candidate()).collect::<Vec<_>>(),
            config,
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
        let name = self.name(Instance::routed(vrf)).to_owned();
        self.report_weights(&content, before, || format!("{name}: {prefix}"));
        Some(WayKey::Constant(content))
    }
}
