//! The gateways' addresses, and the subnets that those are on (RFC 9135).

use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::Mac;
use weir_common::overlay::{DomainId, Instance, MacKey, VrfId};
use weir_routing::net::is_reserved;

use super::context::Context;
use super::due::Due;
use super::underlay::Underlay;

/// One of a gateway's addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Subnet {
    /// The address, with the subnet's length.
    pub own: IpNet,
    pub domain: DomainId,
    /// Whether only this PE has the address, in a MAC-VRF whose gateway has the subnet.
    pub is_private: bool,
}

/// The gateways' addresses, by IP-VRF.
#[derive(Default)]
pub struct Subnets(Vec<Vec<Subnet>>);

impl Subnets {
    /// Takes the gateways' addresses from the configuration, and a routed port's from the host too.
    pub fn review(&mut self, cx: &mut Context, underlay: &Underlay<'_>) {
        let (host, mut all) = (&underlay.platform.host, vec![Vec::new(); cx.layout.vrfs.len()]);
        for domain in cx.layout.domain_ids() {
            let Some(vrf) = cx.layout.vrf_of(domain) else { continue };
            let mut add =
                |own, is_private| all[vrf.index()].push(Subnet { own, domain, is_private });
            let name = cx.layout.name(Instance::bridged(domain));
            if let Some(bridge) = cx.layout.bridge(domain) {
                cx.overlay.set_gateway(domain, cx.settings.gateway_mac);
                bridge.gateway.iter().for_each(|address| add(address.0, false));
                let with_subnet = |&own| {
                    IpNet::new(
                        own,
                        bridge.gateway.iter().find(|it| it.0.contains(&own))?.0.prefix_len(),
                    )
                    .ok()
                };
                bridge.addresses.iter().filter_map(with_subnet).for_each(|own| add(own, true));
            } else if let Some((index, link)) = host.link_named(name).filter(|(_, link)| link.up) {
                cx.overlay.set_gateway(domain, Mac(link.mac.unwrap_or_default()));
                let port = underlay.config.interface(link.names());
                port.iter()
                    .flat_map(|port| &port.addresses)
                    .for_each(|address| add(address.0, false));
                let held = host.addresses.iter().filter(|held| held.link == index);
                held.filter(|held| !is_reserved(held.address.into()))
                    .filter_map(|held| IpNet::new(held.address, held.subnet.prefix_len()).ok())
                    .for_each(|own| add(own, false));
            }
        }
        for (vrf, new) in VrfId::all().zip(&all).filter(|&(vrf, new)| self.of(vrf) != new) {
            cx.due.extend(cx.dependents.in_vrf(vrf));
            for Subnet { own, .. } in self.of(vrf).iter().chain(new) {
                cx.due.extend([own.trunc(), own.addr().into()].map(|it| Due::Prefix(vrf, it)));
                cx.due.extend(cx.leaks.inside(vrf, own.trunc()));
            }
        }
        self.0 = all;
    }

    /// The subnets of an IP-VRF.
    pub fn of(&self, vrf: VrfId) -> &[Subnet] {
        self.0.get(vrf.index()).map_or(&[], Vec::as_slice)
    }

    /// The longest of an IP-VRF's subnets that has an address, if a host may have the address.
    pub fn of_host(&self, vrf: VrfId, address: IpAddr) -> Option<Subnet> {
        let subnets = self.of(vrf).iter().filter(|it| !it.is_private && it.own.contains(&address));
        let subnet = subnets.max_by_key(|subnet| subnet.own.prefix_len())?;
        let is_broadcast =
            address.is_ipv4() && subnet.own.prefix_len() < 31 && address == subnet.own.broadcast();
        (!is_broadcast && !self.is_own(vrf, address)).then_some(*subnet)
    }

    /// The host that has an address on one of an IP-VRF's subnets, behind this PE or another.
    pub fn neighbor(&self, vrf: VrfId, address: IpAddr, cx: &Context) -> Option<MacKey> {
        cx.overlay.neighbor((self.of_host(vrf, address)?.domain, address))
    }

    /// Whether an address is a gateway's.
    pub fn is_own(&self, vrf: VrfId, address: IpAddr) -> bool {
        self.of(vrf).iter().any(|subnet| subnet.own.addr() == address)
    }
}
