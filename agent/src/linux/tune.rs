//! The sysctls, flags and routes that the host needs for Weir to forward.

use std::collections::BTreeSet;

use weir_bgp::Mac;
use weir_routing::config::Config;
use weir_routing::host::RouteKind;
use weir_routing::net::LinkIndex;

use super::kernel::{
    Helper, Host, Link, LinkKind, Tuning, advertised_links, apply_sysctls, hide_routes,
};
use super::platform::Platform;

/// Records the sysctls and flags that forwarding needs, and then sets them.
pub fn tune(platform: &mut Platform, config: &Config) {
    let Platform { host, run_dir, datapath, screening, .. } = platform;
    let (forwarding, seed) = (&config.forwarding, datapath.settings.seed);
    run_dir.state.ports = config.ports();
    let (tuning, mut plan) = (&mut run_dir.state.tuning, Vec::new());
    tuning.follow_renames();
    let promiscuous =
        host.links.values().filter(|it| it.is_promiscuous).flat_map(Link::names).collect();
    let tenants = config.evpn.iter().flat_map(|evpn| evpn.ports()).collect();
    tuning.set_tenant_ports(&tenants, &promiscuous);
    let bonds = lacp_bonds(host, config);
    tuning.note_lacp_systems(bonds.iter().map(|&(name, present, _)| (name, present)).collect());
    let forwards = config.kernel.manage_sysctls && !forwarding.interfaces.is_empty();
    if forwards {
        let [ports, hosts, peering] = roles(host, config, &tenants, !tuning.sysctls.has_forwarding);
        tuning.sysctls.plan_fallback(&peering, config.kernel.metric.0, &mut plan);
        tuning.sysctls.plan_forwarding(&ports, &hosts, &mut plan);
    }
    if config.kernel.manage_sysctls {
        tuning.sysctls.plan_hashing(seed, forwarding.hash_flow_label, &mut plan);
    }
    tuning.follow_renames();
    run_dir.save_or_warn();

    run_dir.state.tuning.make_promiscuous(&promiscuous);
    for (name, _, wanted) in bonds.into_iter().filter(|(_, present, wanted)| present != wanted) {
        Tuning::set_lacp_system(name, wanted);
    }
    let turns_forwarding_on = plan.iter().any(|(name, _)| name.contains("forward"));
    apply_sysctls(plan);
    if turns_forwarding_on {
        screening.review(None);
    }
    if forwards && !std::mem::replace(&mut run_dir.state.tuning.sysctls.has_forwarding, true) {
        run_dir.save_or_warn();
    }
    hide_tenant_routes(platform);
}

/// The LACP bonds of the segments that have a `system-mac`, each with the address that it has and with that one.
fn lacp_bonds<'a>(host: &Host, config: &'a Config) -> Vec<(&'a String, Mac, Mac)> {
    let segments = config.evpn.iter().flat_map(|evpn| &evpn.segments);
    let ports = segments.flat_map(|it| it.interfaces.iter().zip(it.system_mac.into_iter().cycle()));
    ports
        .filter_map(|(name, wanted)| {
            Some((name, Mac(host.link_named(name)?.1.lacp_system?), wanted))
        })
        .collect()
}

/// The names of the ports, of the interfaces that are to go on taking router advertisements, and of
/// those on which an unnumbered neighbour's advertisements have given the host a route.
fn roles<'a>(
    host: &'a Host,
    config: &Config,
    tenants: &BTreeSet<&String>,
    is_first: bool,
) -> [Vec<&'a str>; 3] {
    let ports = BTreeSet::from_iter(&config.forwarding.interfaces);
    let is_port = |link: &Link| link.names().any(|name| ports.contains(name));
    let advertised = is_first.then(advertised_links).and_then(Result::ok).unwrap_or_default();
    let names = |test: &dyn Fn(&LinkIndex, &Link) -> bool| {
        let own = host.links.iter().filter(|(_, link)| {
            let is_helper = Helper::ALL.iter().any(|it| it.names().contains(&link.name.as_str()));
            link.name != "lo" && !is_helper && !link.names().any(|name| tenants.contains(name))
        });
        own.filter(|(index, link)| test(index, link)).map(|it| it.1.name.as_str()).collect()
    };
    // On any other port, one advertisement would take the default route from BGP.
    let leads_out = |index: &LinkIndex, link: &Link| {
        may_hear_routers(link)
            || link.kind == LinkKind::Bridge
                && host.members(*index).any(|it| may_hear_routers(it.1))
    };
    let hosts = names(&|index, link| {
        advertised.contains(index) || !is_port(link) && (is_first || leads_out(index, link))
    });
    // An unnumbered neighbour advertises itself in order to be found, and BGP knows better.
    let unnumbered = config.neighbors.iter().filter(|it| it.address.is_none());
    let unnumbered: Vec<_> = unnumbered.filter_map(|it| it.interface.as_ref()).collect();
    let peering = names(&|index, link| {
        advertised.contains(index) && unnumbered.iter().any(|it| link.is_named(it))
    });
    [names(&|_, link| is_port(link)), hosts, peering]
}

/// Whether an interface leads out of the host, and not to a container or a guest.
pub fn may_hear_routers(link: &Link) -> bool {
    matches!(link.kind, LinkKind::Device | LinkKind::Vlan { .. } | LinkKind::Bond(_))
}

/// Keeps the kernel without routes to the addresses of the tenants' ports.
pub fn hide_tenant_routes(Platform { host, ports, run_dir, .. }: &mut Platform) {
    let ports = ports.iter().filter(|port| port.settings.tenancy.is_some());
    let links: BTreeSet<_> = ports.filter_map(|port| port.named()).collect();
    let addresses = || host.addresses.iter().filter(|own| links.contains(&own.link));
    let mut is_news = false;
    for own in addresses() {
        let route = host.routes.get(&own.subnet);
        if let Some(route) = route.filter(|it| it.kind == RouteKind::Connected(own.link)) {
            let name = host.link_name(own.link);
            is_news |= route.is_automatic()
                && run_dir.state.tuning.note_route(name, own.subnet, route.metric);
        }
    }
    if is_news {
        run_dir.save_or_warn();
    }
    if let Err(error) = hide_routes(addresses()) {
        tracing::warn!("cannot take the tenants' routes out of the kernel: {error}");
    }
}
