//! The checks of `[evpn]`.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::time::Duration;

use weir_bgp::Distinguisher;
use weir_common::overlay::MAX_DOMAINS;

use super::problem::{Problem, is_interface_name, require};
use crate::config::{Config, DfAlgorithm, Evpn, Redundancy};
use crate::net::is_reserved;

pub fn validate(config: &Config) -> Result<(), Problem> {
    for (name, interface) in &config.interfaces {
        let is_routed = config
            .evpn
            .iter()
            .flat_map(|evpn| &evpn.ip_vrfs)
            .any(|vrf| vrf.interfaces.contains(name));
        require!(
            interface.addresses.is_empty() || is_routed,
            ["interface", name, "addresses"],
            "only a tenant's routed port takes addresses; add {name} to an [[evpn.ip-vrf]], or use `ip address`"
        );
        require!(
            !interface.mpls || !config.is_tenant_port(name),
            ["interface", name, "mpls"],
            "a tenant's port takes no labels"
        );
    }
    let Some(evpn) = &config.evpn else { return Ok(()) };
    for (index, neighbor) in config.neighbors.iter().enumerate() {
        let is_inside = neighbor.interface.as_ref().is_some_and(|name| config.is_tenant_port(name));
        require!(
            !is_inside,
            ["neighbor", index, "interface"],
            "this is a tenant's port, and BGP runs only in the underlay"
        );
    }
    require!(
        !is_reserved(IpAddr::V4(evpn.vtep).into()),
        ["evpn", "vtep"],
        "{} is not a host's address",
        evpn.vtep
    );
    for (key, mac) in [("router-mac", evpn.router_mac()), ("gateway-mac", evpn.gateway_mac)] {
        require!(mac.is_station(), ["evpn", key], "{mac} is not a unicast address");
    }
    require!(
        evpn.mac_age.0 >= Duration::from_secs(3),
        ["evpn", "mac-age"],
        "mac-age is at least 3s"
    );
    let routed_ports: usize = evpn.ip_vrfs.iter().map(|vrf| vrf.interfaces.len()).sum();
    require!(
        (evpn.mac_vrfs.len() + routed_ports).max(evpn.ip_vrfs.len()) <= MAX_DOMAINS as usize,
        ["evpn"],
        "there may be at most {MAX_DOMAINS} IP-VRFs, and as many MAC-VRFs and routed ports together"
    );
    identities(config, evpn)?;
    gateways(config, evpn)?;
    segments(evpn)
}

fn identities(config: &Config, evpn: &Evpn) -> Result<(), Problem> {
    let id = config.router.id;
    let routed =
        evpn.ip_vrfs.iter().map(|vrf| (&vrf.name, vrf.vni, vrf.distinguisher(id), &vrf.interfaces));
    let bridged = evpn
        .mac_vrfs
        .iter()
        .map(|vrf| (&vrf.name, vrf.vni, vrf.distinguisher(id), &vrf.interfaces));
    let all = routed
        .enumerate()
        .map(|vrf| ("ip-vrf", vrf))
        .chain(bridged.enumerate().map(|vrf| ("mac-vrf", vrf)));
    let (mut names, mut vnis, mut ports) = (HashSet::new(), HashMap::new(), HashMap::new());
    // The segments' routes have this one.
    let mut distinguishers = HashSet::from([Distinguisher::new(id, 0)]);
    for (kind, (index, (name, vni, rd, interfaces))) in all {
        let is_word =
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        require!(
            is_word,
            ["evpn", kind, index, "name"],
            "a name is letters, digits, `-`, `_` and `.`"
        );
        require!(names.insert(name), ["evpn", kind, index, "name"], "another VRF is named {name}");
        let rival = vnis.insert(vni, name);
        require!(
            rival.is_none(),
            ["evpn", kind, index, "vni"],
            "{} has this VNI",
            rival.unwrap_or(name)
        );
        require!(
            distinguishers.insert(rd),
            ["evpn", kind, index, "rd"],
            "the distinguisher {rd} is taken; give {name} an `rd` of its own"
        );
        for port in interfaces {
            require!(
                is_interface_name(port),
                ["evpn", kind, index, "interfaces"],
                "{port:?} is not an interface name"
            );
            let rival = ports.insert(port, name);
            require!(
                rival.is_none(),
                ["evpn", kind, index, "interfaces"],
                "{port} is already in {}",
                rival.unwrap_or(name)
            );
        }
    }
    Ok(())
}

fn gateways(config: &Config, evpn: &Evpn) -> Result<(), Problem> {
    let mut subnets = HashMap::new();
    for (index, vrf) in evpn.ip_vrfs.iter().enumerate() {
        for (port, interface) in
            config.interfaces.iter().filter(|(name, _)| vrf.interfaces.contains(name))
        {
            for subnet in interface.addresses.iter().map(|own| own.0.trunc()) {
                let first = *subnets.entry((&vrf.name, subnet)).or_insert(port);
                require!(
                    first == port,
                    ["interface", port, "addresses"],
                    "{subnet} is already on {first}"
                );
            }
        }
        for (at, route) in vrf.routes.iter().enumerate() {
            let is_first = vrf.routes[..at].iter().all(|other| other.prefix != route.prefix);
            require!(
                is_first,
                ["evpn", "ip-vrf", index, "route", at],
                "{} is listed twice",
                route.prefix
            );
            let is_direct = vrf.routes.iter().all(|other| other.prefix.0 != route.via.into());
            require!(
                is_direct,
                ["evpn", "ip-vrf", index, "route", at],
                "{} is itself a route; `via` is a host on a subnet",
                route.via
            );
            require!(
                !is_reserved(route.prefix.0) && !is_reserved(route.via.into()),
                ["evpn", "ip-vrf", index, "route", at],
                "the prefix and `via` must be unicast and not link-local"
            );
        }
    }
    for (index, vrf) in evpn.mac_vrfs.iter().enumerate() {
        require!(
            vrf.ip_vrf.is_none() == vrf.gateway.is_empty(),
            ["evpn", "mac-vrf", index],
            "a MAC-VRF that is routed needs both `ip-vrf` and `gateway`"
        );
        let Some(router) = &vrf.ip_vrf else { continue };
        let exists = evpn.ip_vrfs.iter().any(|other| other.name == *router);
        require!(exists, ["evpn", "mac-vrf", index, "ip-vrf"], "there is no IP-VRF {router:?}");
        for subnet in vrf.gateway.iter().map(|own| own.0.trunc()) {
            let first = *subnets.entry((router, subnet)).or_insert(&vrf.name);
            require!(
                std::ptr::eq(first, &vrf.name),
                ["evpn", "mac-vrf", index, "gateway"],
                "{subnet} is already on {first}"
            );
        }
    }
    Ok(())
}

fn segments(evpn: &Evpn) -> Result<(), Problem> {
    let (mut identifiers, mut members) = (HashSet::new(), HashSet::new());
    for (index, segment) in evpn.segments.iter().enumerate() {
        let (esi, ports) = (segment.esi, &segment.interfaces);
        require!(esi.segment().is_some(), ["evpn", "segment", index, "esi"], "{esi} is reserved");
        require!(
            identifiers.insert(esi),
            ["evpn", "segment", index, "esi"],
            "{esi} is listed twice"
        );
        require!(
            !ports.is_empty()
                && evpn
                    .mac_vrfs
                    .iter()
                    .any(|vrf| ports.iter().all(|port| vrf.interfaces.contains(port))),
            ["evpn", "segment", index, "interfaces"],
            "a segment needs ports, which must all be in the `interfaces` of one MAC-VRF"
        );
        for port in ports {
            require!(
                members.insert(port),
                ["evpn", "segment", index, "interfaces"],
                "{port} is already in a segment"
            );
        }
        require!(
            segment.df_algorithm == DfAlgorithm::Preference
                || !segment.df_dont_preempt && segment.df_preference == 32767,
            ["evpn", "segment", index],
            "df-preference and df-dont-preempt need df-algorithm = \"preference\""
        );
        require!(
            segment.df_algorithm != DfAlgorithm::HrwPerFlow
                || segment.mode == Redundancy::AllActive,
            ["evpn", "segment", index, "df-algorithm"],
            "a single-active segment has one forwarder for all flows; use \"hrw\""
        );
    }
    Ok(())
}
