//! The gateways' subnets, and which local station has each address on them (RFC 9135).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weir_bgp::Mac;
use weir_common::overlay::{DomainId, Instance, MacKey, VrfId};
use weir_routing::net::is_reserved;

use super::imports::Remote;
use super::stations::rank;
use super::table::EvpnTable;
use super::{Due, Pe, Underlay};
use crate::fib::overlay::Content;

/// One of a gateway's addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Subnet {
    /// The address, with the subnet's length.
    pub own: IpNet,
    pub domain: DomainId,
}

/// A host's address that this PE has heard it claim.
pub struct Binding {
    pub station: MacKey,
    heard: Instant,
}

/// The routes that give an address to another station than this one.
fn rivals<'a>(offers: &'a [Remote<'a>], station: MacKey) -> impl Iterator<Item = &'a Remote<'a>> {
    let own = Mac::from_word(station.0);
    offers.iter().filter(move |remote| remote.mac().is_some_and(|mac| mac != own))
}

impl Pe {
    /// Takes the gateways' addresses from the configuration, and a routed port's from the host too.
    pub(super) fn review_subnets(&mut self, underlay: &Underlay<'_>) {
        let (host, mut all) = (underlay.around.host, vec![Vec::new(); self.subnets.len()]);
        for (id, domain) in DomainId::all().zip(&self.layout.domains) {
            let Some(vrf) = domain.vrf else { continue };
            let mut own: Vec<_> = domain
                .bridge
                .iter()
                .flat_map(|bridge| &bridge.gateway)
                .map(|address| address.0)
                .collect();
            let name = self.layout.name(Instance::bridged(id));
            if domain.bridge.is_some() {
                self.overlay.set_gateway(id, self.settings.gateway_mac);
            } else if let Some((index, link)) = host.link_named(name).filter(|(_, link)| link.up) {
                self.overlay.set_gateway(id, Mac(link.mac.unwrap_or_default()));
                own.extend(
                    underlay
                        .config
                        .interface(link.names())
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
            all[vrf.index()].extend(own.into_iter().map(|own| Subnet { own, domain: id }));
        }
        for (vrf, (old, new)) in
            VrfId::all().zip(self.subnets.iter().zip(&all)).filter(|(_, (old, new))| old != new)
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
    pub(super) fn subnet_of(&self, vrf: VrfId, address: IpAddr) -> Option<Subnet> {
        let subnets =
            self.subnets[vrf.index()].iter().filter(|subnet| subnet.own.contains(&address));
        let subnet = subnets
            .max_by_key(|subnet| subnet.own.prefix_len())
            .filter(|_| !self.is_own(vrf, address))?;
        let is_broadcast =
            address.is_ipv4() && subnet.own.prefix_len() < 31 && address == subnet.own.broadcast();
        (!is_broadcast).then_some(*subnet)
    }

    pub(super) fn is_own(&self, vrf: VrfId, address: IpAddr) -> bool {
        self.subnets[vrf.index()].iter().any(|subnet| subnet.own.addr() == address)
    }

    /// Notes that a local station has claimed an address, if that is on its subnet.
    pub(super) fn bind(&mut self, station: MacKey, address: IpAddr, now: Instant) {
        let Some(vrf) =
            self.layout.vrf_of(station.domain()).filter(|_| self.stations.contains_key(&station))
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
        station: MacKey,
        address: IpAddr,
        table: &EvpnTable,
        now: Instant,
    ) {
        self.bind(station, address, now);
        let Some(vrf) = self
            .layout
            .vrf_of(station.domain())
            .filter(|&vrf| self.hosts.contains_key(&(vrf, address)))
        else {
            return;
        };
        let offers = self.offers(vrf, address.into(), table);
        let least = rivals(&offers, station)
            .map(|remote| remote.attributes().mobility().sequence.saturating_add(1))
            .max()
            .unwrap_or(0);
        if let Some(local) = self.stations.get_mut(&station).filter(|local| local.sequence < least)
        {
            local.sequence = least;
            self.station_changed(station);
        }
    }

    /// The local station that has an address, unless another has a later claim to it.
    pub(super) fn defend(
        &mut self,
        vrf: VrfId,
        address: IpAddr,
        offers: &[Remote<'_>],
    ) -> Option<MacKey> {
        let station = self.hosts.get(&(vrf, address))?.station;
        let own = self.own_rank(self.stations.get(&station)?.sequence);
        if rivals(offers, station).map(rank).max() > Some(own)
            && self.layout.bridge(station.domain()).is_some()
        {
            self.unbind(vrf, address);
            return None;
        }
        Some(station)
    }

    fn unbind(&mut self, vrf: VrfId, address: IpAddr) {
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
        let warning = age - (age / 2).min(Duration::from_secs(10));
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
        for (vrf, settings) in VrfId::all().zip(&self.layout.vrfs) {
            let unresolved =
                settings.routes.iter().filter(|route| self.station_at(vrf, route.via).is_none());
            unresolved.for_each(|route| self.solicit(vrf, route.via, None));
        }
    }

    /// The station that a host's packets are handed to by this PE.
    pub(super) fn station_at(&self, vrf: VrfId, address: IpAddr) -> Option<MacKey> {
        match self.overlay.ways.get(self.overlay.route(vrf, address.into())?)?.content {
            Content::Host(station) => Some(station),
            _ => None,
        }
    }
}
