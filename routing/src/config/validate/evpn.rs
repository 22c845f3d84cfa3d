//! The checks of `[evpn]`.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use weir_bgp::{Distinguisher, ImportTarget};
use weir_common::id::VlanId;
use weir_common::overlay::MAX_DOMAINS;

use super::gateways;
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
        let cause =
            "this is a tenant's port; a tenant's neighbour is an `[[evpn.ip-vrf.neighbor]]`";
        section("neighbor").at(index).at("interface").require(!is_inside, cause)?;
    }
    let vtep = evpn.vtep;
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
    ports(evpn)?;
    subnets(config, evpn)?;
    gateways::validate(config, evpn)?;
    segments(evpn)
}

fn identities(config: &Config, evpn: &Evpn) -> Checked {
    let place = |kind, index| section("evpn").at(kind).at(index);
    let routed =
        evpn.ip_vrfs.iter().enumerate().map(|(index, it @ IpVrf { name, vni, rd, .. })| {
            (place("ip-vrf", index), name, vni, rd, it.route_target, it.targets().next())
        });
    let bridged =
        evpn.mac_vrfs.iter().enumerate().map(|(index, it @ MacVrf { name, vni, rd, .. })| {
            (place("mac-vrf", index), name, vni, rd, it.route_target, it.targets().next())
        });
    let all: Vec<_> = routed.chain(bridged).collect();
    let numbers: HashMap<_, _> = all.iter().filter_map(|it| Some((it.4?.number(), it.1))).collect();
    let (mut names, mut vnis) = (HashSet::new(), HashMap::new());
    // The segments' routes have this one.
    let mut distinguishers = HashSet::from([Distinguisher::new(config.router.id, 0)]);
    for (here, name, vni, rd, target, imported) in all {
        let is_word = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        let cause = "a name is letters, digits, `-`, `_` and `.`";
        here.at("name").require(is_word && !name.is_empty(), cause)?;
        here.at("name").require(names.insert(name), format!("another VRF is named {name}"))?;
        let rival = vnis.insert(vni, name);
        here.at("vni")
            .require(rival.is_none(), format!("{} has this VNI", rival.unwrap_or(name)))?;
        if let Some(rd) = *rd {
            let cause = format!("the distinguisher {rd} is taken; give {name} an `rd` of its own");
            here.at("rd").require(distinguishers.insert(rd), cause)?;
        }
        let is_derived = target.is_none() && imported == Some(ImportTarget::Numbered(vni.0));
        if let Some(other) = numbers.get(&vni.0).filter(|_| is_derived) {
            let cause = format!(
                "the target that is derived from this VNI would import the routes of {other}; give {name} a `route-target`"
            );
            here.at("vni").require(false, cause)?;
        }
    }
    Ok(())
}

/// Checks that each VLAN of a port, and its untagged frames, belong to one VRF.
fn ports(evpn: &Evpn) -> Checked {
    let (mut routed, mut owners) = (HashMap::new(), HashMap::new());
    for (index, vrf) in evpn.ip_vrfs.iter().enumerate() {
        let here = section("evpn").at("ip-vrf").at(index).at("interfaces");
        for port in &vrf.interfaces {
            here.require_interface(port)?;
            let rival = routed.insert(port, &vrf.name);
            here.require(
                rival.is_none(),
                format!("{port} is already in {}", rival.unwrap_or(&vrf.name)),
            )?;
        }
    }
    for port in evpn.ports().filter(|it| !routed.contains_key(it)) {
        owners.insert(port, HashMap::new());
    }
    for (index, vrf) in evpn.mac_vrfs.iter().enumerate() {
        let mut own = HashSet::new();
        for (at, (port, vlan)) in vrf.ports().enumerate() {
            let key = if at < vrf.interfaces.len() { "interfaces" } else { "untagged" };
            let here = || section("evpn").at("mac-vrf").at(index).at(key);
            let Some(vlans) = owners.get_mut(port) else {
                return here().require(false, format!("{port} is already in {}", routed[port]));
            };
            if vlans.is_empty() {
                here().require_interface(port)?;
            }
            let cause = match vlans.insert(vlan, &vrf.name) {
                _ if !own.insert(port) => format!("{port} is already in {}", vrf.name),
                Some(rival) if vlan == VlanId::NONE => {
                    format!(
                        "{port} is already in {rival}; a port carries at most one MAC-VRF without a `vlan`"
                    )
                }
                Some(rival) => format!("{rival} already has VLAN {} on {port}", vlan.0),
                None => continue,
            };
            here().require(false, cause)?;
        }
    }
    Ok(())
}

fn subnets(config: &Config, evpn: &Evpn) -> Checked {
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
    let mut circuits = HashMap::<_, Vec<_>>::new();
    for (at, vrf) in evpn.mac_vrfs.iter().enumerate().filter(|_| !evpn.segments.is_empty()) {
        vrf.ports().for_each(|(port, vlan)| circuits.entry(port).or_default().push((at, vlan)));
    }
    for (index, it) in evpn.segments.iter().enumerate() {
        let (here, esi, ports) =
            (section("evpn").at("segment").at(index), it.esi(), &it.interfaces);
        here.require(
            it.esi.is_some() || it.system_mac.is_some(),
            "a segment needs `esi` or `system-mac`",
        )?;
        let cause = "a system address must be a unicast address";
        here.at("system-mac").require(it.system_mac.is_none_or(|mac| mac.is_unicast()), cause)?;
        here.at("esi").require(esi.segment().is_some(), format!("{esi} is reserved"))?;
        let cure = if it.esi.is_none() {
            "; give each segment of one `system-mac` its own `discriminator`"
        } else {
            ""
        };
        here.at("esi").require(identifiers.insert(esi), format!("{esi} is listed twice{cure}"))?;
        let own = ports.first().and_then(|port| circuits.get(port));
        let cause = "a segment needs ports, which must all be in the `interfaces` of one MAC-VRF, or of the same ones";
        here.at("interfaces")
            .require(own.is_some() && ports.iter().all(|port| circuits.get(port) == own), cause)?;
        for port in ports {
            let cause = format!("{port} is already in a segment");
            here.at("interfaces").require(members.insert(port), cause)?;
        }
        let has_preference = it.df_dont_preempt || it.df_preference != 32767;
        let cause = "df-preference and df-dont-preempt need df-algorithm = \"preference\" or \"lowest-preference\"";
        here.require(it.df_algorithm.has_preference() || !has_preference, cause)?;
        let suits = it.df_algorithm != DfAlgorithm::HrwPerFlow || it.mode == Redundancy::AllActive;
        let cause = "a single-active segment has one forwarder for all flows; use \"hrw\"";
        here.at("df-algorithm").require(suits, cause)?;
        let has_aliasing = own.into_iter().flatten().all(|&(at, _)| evpn.mac_vrfs[at].aliasing);
        let suits =
            !it.df_ac_influenced || has_aliasing && it.df_algorithm != DfAlgorithm::HrwPerFlow;
        let cause = "df-ac-influenced needs `aliasing` in the segment's MAC-VRFs, and an algorithm other than \"hrw-per-flow\"";
        here.at("df-ac-influenced").require(suits, cause)?;
    }
    Ok(())
}
