//! The entry of each IP address in a domain, by which the datapath answers ARP and neighbour solicitations
//! (RFC 9161) and prefixes find their gateways.

use std::net::IpAddr;

use weir_bgp::{Mac, NeighborFlags};
use weir_common::overlay::{DomainId, Instance, MacKey, NeighborEntry};

use super::context::Context;
use super::due::Due;
use super::macs::MacTable;
use super::packets::link_local;
use super::routes::{OverlayIndex, Remote};

/// The decisions on a MAC-VRF's own addresses.
pub fn own(domain: DomainId, cx: &Context) -> Vec<Due> {
    let routed = cx.layout.bridge(domain).filter(|bridge| !bridge.gateway.is_empty());
    let addresses = routed
        .into_iter()
        .flat_map(|it| it.addresses.iter().copied().chain([link_local(cx.settings.gateway_mac)]));
    addresses.map(|address| Due::Neighbor(domain, address)).collect()
}

/// Sets an address's entry, and its route unless that is a routed host's. Returns `false` if the entry did not fit.
pub fn decide(domain: DomainId, address: IpAddr, macs: &mut MacTable, cx: &mut Context) -> bool {
    let (layout, mut route) = (cx.layout.clone(), None);
    let (bridge, tenant) = (layout.bridge(domain), layout.tenant(Instance::bridged(domain)));
    let flag = |flag, is_set: bool| if is_set { flag } else { 0 };
    let suppresses =
        bridge.is_some_and(|it| it.arp_suppression) && !cx.doubts.has((domain, address));
    let own = |mac: Mac| {
        NeighborEntry::new(
            MacKey::new(domain, mac.word()),
            NeighborEntry::OWN | NeighborEntry::ROUTER,
        )
    };

    let entry = if bridge.is_some_and(|it| it.addresses.contains(&address)) {
        let entry = own(cx.settings.router_mac());
        route = cx.originator.own_route(entry.host(), address);
        Some(entry)
    } else if bridge.is_some()
        && tenant.vrf().is_some()
        && address == link_local(cx.settings.gateway_mac)
    {
        Some(own(cx.settings.gateway_mac))
    } else if let Some(it) =
        macs.defend(tenant, address, cx).filter(|it| it.host.domain() == domain)
    {
        let at = macs.location(it.host).filter(|_| tenant.vrf().is_none());
        route = at.and_then(|at| {
            cx.originator.host_route(it.host, Some((address, it.flags(address))), at)
        });
        let flags = flag(
            NeighborEntry::HEARD | flag(NeighborEntry::PROXIED, suppresses),
            it.answer().is_some(),
        );
        Some(NeighborEntry::new(
            it.host,
            flags | flag(NeighborEntry::ROUTER, it.is_router == Some(true)),
        ))
    } else {
        Remote::best(&cx.imports.address_routes(domain, address)).and_then(|best| {
            let said = best.attributes().neighbor_flags();
            let has = |flags| said.is_some_and(|it| it.has(flags));
            let is_known = address.is_ipv4()
                || said.is_none()
                || has(NeighborFlags::OVERRIDE | NeighborFlags::ROUTER);
            // A PE's own address has nobody else to answer for it.
            let flags =
                NeighborEntry::PROXIED | flag(NeighborEntry::ROUTER, has(NeighborFlags::ROUTER));
            let flags = flag(flags, suppresses && is_known || has(NeighborFlags::IMMUTABLE));
            Some(NeighborEntry::new(MacKey::new(domain, best.mac()?.word()), flags))
        })
    };
    let before = cx.overlay.neighbor((domain, address));
    let fits = cx.overlay.set_neighbor((domain, address), entry);
    if let Some(vrf) = tenant.vrf().filter(|_| cx.overlay.neighbor((domain, address)) != before) {
        cx.due.extend(cx.dependents.of(OverlayIndex::Gateway(address), Some(vrf)));
    }
    cx.originator.set(Due::Neighbor(domain, address), route);
    fits
}
