//! The checks of `[evpn]`.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::Duration;

use weir_bgp::Distinguisher;
use weir_common::overlay::MAX_DOMAINS;

use super::problem::{Checked, section};
use crate::config::{Config, DfAlgorithm, Evpn, IpVrf, Leak, MacVrf, Redundancy, StaticRoute};
use crate::net::is_reserved;

pub fn validate(config: &Config) -> Checked {
    for (name, interface) in &config.interfaces {
        let mut vrfs = config.evpn.iter().flat_map(|evpn| &evpn.ip_vrfs);
        let (here, is_routed) =
            (section("interface").at(name), vrfs.any(|it| it.interfaces.contains(name)));
        let is_bridged = config.is_tenant_port(name) && !is_routed;
        let cause =
            "of a tenant's ports only a routed port takes addresses; a MAC-VRF has `gateway`";
        here.at("addresses").require(interface.addresses.is_empty() || !is_bridged, cause)?;
        let takes_labels = interface.mpls && config.is_tenant_port(name);
        here.at("mpls").require(!takes_labels, "a tenant's port takes no labels")?;
    }
    let (Some(evpn), here) = (&config.evpn, section("evpn")) else { return Ok(()) };
    for (index, neighbor) in config.neighbors.iter().enumerate() {
        let is_inside = neighbor.interface.as_ref().is_some_and(|name| config.is_tenant_port(name));
        let cause = "this is a tenant's port, and BGP runs only in the underlay";
        section("neighbor").at(index).at("interface").require(!is_inside, cause)?;
    }
    let vtep = IpAddr::V4(evpn.vtep);
    here.at("vtep")
        .require(!is_reserved(vtep.into()), format!("{vtep} is not a host's address"))?;
    for (key, mac) in [("router-mac", evpn.router_mac()), ("gateway-mac", evpn.gateway_mac)] {
        here.at(key).require(mac.is_unicast(), format!("{mac} is not a unicast address"))?;
    }
    here.at("mac-age")
        .require(evpn.mac_age.0 >= Duration::from_secs(3), "mac-age is at least 3s")?;
    let routed_ports: usize = evpn.ip_vrfs.iter().map(|vrf| vrf.interfaces.len()).sum();
    let fits = (evpn.mac_vrfs.len() + routed_ports).max(evpn.ip_vrfs.len()) <= MAX_DOMAINS as usize;
    let others = "and as many MAC-VRFs and routed ports together";
    here.require(fits, format!("there may be at most {MAX_DOMAINS} IP-VRFs, {others}"))?;
    identities(config, evpn)?;
    gateways(config, evpn)?;
    segments(evpn)
}

fn identities(config: &Config, evpn: &Evpn) -> Checked {
    let (id, place) = (config.router.id, |kind, index| section("evpn").at(kind).at(index));
    let routed =
        evpn.ip_vrfs.iter().enumerate().map(|(index, it @ IpVrf { name, vni, interfaces, .. })| {
            (place("ip-vrf", index), name, vni, it.distinguisher(id), interfaces)
        });
    let bridged = evpn.mac_vrfs.iter().enumerate().map(
        |(index, it @ MacVrf { name, vni, interfaces, .. })| {
            (place("mac-vrf", index), name, vni, it.distinguisher(id), interfaces)
        },
    );
    let (mut names, mut vnis, mut ports) = (HashSet::new(), HashMap::new(), HashMap::new());
    // The segments' routes have this one.
    let mut distinguishers = HashSet::from([Distinguisher::new(id, 0)]);
    for (here, name, vni, rd, interfaces) in routed.chain(bridged) {
        let is_word = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        let cause = "a name is letters, digits, `-`, `_` and `.`";
        here.at("name").require(is_word && !name.is_empty(), cause)?;
        here.at("name").require(names.insert(name), format!("another VRF is named {name}"))?;
        let rival = vnis.insert(vni, name);
        here.at("vni")
            .require(rival.is_none(), format!("{} has this VNI", rival.unwrap_or(name)))?;
        let cause = format!("the distinguisher {rd} is taken; give {name} an `rd` of its own");
        here.at("rd").require(distinguishers.insert(rd), cause)?;
        for port in interfaces {
            let (here, rival) = (here.at("interfaces"), ports.insert(port, name));
            here.require_interface(port)?;
            let cause = format!("{port} is already in {}", rival.unwrap_or(name));
            here.require(rival.is_none(), cause)?;
        }
    }
    Ok(())
}

fn gateways(config: &Config, evpn: &Evpn) -> Checked {
    let mut subnets = HashMap::new();
    for (index, vrf) in evpn.ip_vrfs.iter().enumerate() {
        for (port, own) in config.interfaces.iter().filter(|it| vrf.interfaces.contains(it.0)) {
            for subnet in own.addresses.iter().map(|own| own.0.trunc()) {
                let first = *subnets.entry((&vrf.name, subnet)).or_insert(port);
                let here = section("interface").at(port).at("addresses");
                here.require(first == port, format!("{subnet} is already on {first}"))?;
            }
        }
        for (at, Leak { from, .. }) in vrf.leaks.iter().enumerate() {
            let here = section("evpn").at("ip-vrf").at(index).at("leak").at(at).at("from");
            let exists = evpn.ip_vrfs.iter().any(|other| other.name == *from);
            here.require(
                exists && *from != vrf.name,
                format!("there is no other IP-VRF {from:?}"),
            )?;
        }
        for (at, &StaticRoute { prefix, via, .. }) in vrf.routes.iter().enumerate() {
            let here = section("evpn").at("ip-vrf").at(index).at("route").at(at);
            let is_first = vrf.routes[..at].iter().all(|other| other.prefix != prefix);
            here.require(is_first, format!("{prefix} is listed twice"))?;
            let cause = format!("{via} is itself a route; `via` is a host on a subnet");
            here.require(vrf.routes.iter().all(|other| other.prefix.0 != via.into()), cause)?;
            let cause = "the prefix and `via` must be unicast and not link-local";
            here.require(!is_reserved(prefix.0) && !is_reserved(via.into()), cause)?;
        }
    }
    for (index, vrf) in evpn.mac_vrfs.iter().enumerate() {
        let here = section("evpn").at("mac-vrf").at(index);
        let cause = "a MAC-VRF that is routed needs both `ip-vrf` and `gateway`";
        here.require(vrf.ip_vrf.is_none() == vrf.gateway.is_empty(), cause)?;
        let Some(router) = &vrf.ip_vrf else { continue };
        let exists = evpn.ip_vrfs.iter().any(|other| other.name == *router);
        here.at("ip-vrf").require(exists, format!("there is no IP-VRF {router:?}"))?;
        for subnet in vrf.gateway.iter().map(|own| own.0.trunc()) {
            let first = *subnets.entry((router, subnet)).or_insert(&vrf.name);
            let cause = format!("{subnet} is already on {first}");
            here.at("gateway").require(std::ptr::eq(first, &vrf.name), cause)?;
        }
    }
    Ok(())
}

fn segments(evpn: &Evpn) -> Checked {
    let (mut identifiers, mut members) = (HashSet::new(), HashSet::new());
    for (index, it) in evpn.segments.iter().enumerate() {
        let (here, esi, ports) = (section("evpn").at("segment").at(index), it.esi, &it.interfaces);
        here.at("esi").require(esi.segment().is_some(), format!("{esi} is reserved"))?;
        here.at("esi").require(identifiers.insert(esi), format!("{esi} is listed twice"))?;
        let has_all = |vrf: &MacVrf| ports.iter().all(|port| vrf.interfaces.contains(port));
        let cause = "a segment needs ports, which must all be in the `interfaces` of one MAC-VRF";
        here.at("interfaces")
            .require(!ports.is_empty() && evpn.mac_vrfs.iter().any(has_all), cause)?;
        for port in ports {
            let cause = format!("{port} is already in a segment");
            here.at("interfaces").require(members.insert(port), cause)?;
        }
        let has_preference = it.df_dont_preempt || it.df_preference != 32767;
        let cause = "df-preference and df-dont-preempt need df-algorithm = \"preference\"";
        here.require(it.df_algorithm == DfAlgorithm::Preference || !has_preference, cause)?;
        let suits = it.df_algorithm != DfAlgorithm::HrwPerFlow || it.mode == Redundancy::AllActive;
        let cause = "a single-active segment has one forwarder for all flows; use \"hrw\"";
        here.at("df-algorithm").require(suits, cause)?;
    }
    Ok(())
}
