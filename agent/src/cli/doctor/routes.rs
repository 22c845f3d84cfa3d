//! The checks on the routes and neighbours that Weir shares with the rest of the host. Each is listed
//! only when it finds something.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use weir_bgp::is_link_local;
use weir_bgp::text::join;
use weir_routing::config::Config;
use weir_routing::net::default_prefixes;

use super::Finding;
use crate::api::report::Counters;
use crate::linux::kernel::neighbor_table::{self, NeighborTable};
use crate::linux::kernel::{Host, leads_through};

pub fn examine(config: &Config, host: &Host, agent: Option<&Counters>) -> Vec<Finding> {
    let mut findings = winners(config, host, agent);
    findings.extend(through_tenants(config, host));
    findings.extend(sources(config, host));
    // A running agent's neighbours are in the tables already.
    let expected = if agent.is_some() { 0 } else { config.neighbors.len() as u32 };
    let tables = neighbor_table::read().unwrap_or_default();
    findings.extend(tables.into_iter().filter_map(|it| room(it, expected)));
    findings.extend(networkd(Path::new("/")));
    findings
}

/// The kernel's routes that win over BGP's. Without an agent, the defaults that would.
fn winners(config: &Config, host: &Host, agent: Option<&Counters>) -> Vec<Finding> {
    let metric = config.kernel.metric.0;
    let finding = |route: &str, verb: &str| {
        let cure = format!(
            "unless that is meant, give it a metric above {metric}, or set a lower `metric` in [kernel]"
        );
        Finding::warning("routes", format!("the kernel's `{route}` {verb}"), cure)
    };
    if let Some(agent) = agent {
        let routes = agent.overruling_routes.iter();
        return routes.map(|route| finding(route, "wins over BGP's route")).collect();
    }
    let learns = config.neighbors.iter().any(|neighbor| neighbor.import != "none");
    let winning = |prefix| {
        let route = host.routes.get(&prefix).filter(|route| learns && route.metric <= metric)?;
        Some(finding(&host.describe(prefix, route), "would win over a default route from BGP"))
    };
    default_prefixes().into_iter().filter_map(winning).collect()
}

fn through_tenants(config: &Config, host: &Host) -> Option<Finding> {
    config.evpn.as_ref()?;
    let is_tenants = |link| host.links.get(&link).is_some_and(|it| it.is_tenant_port(config));
    let mut routes = host.routes.iter().filter(|(_, route)| !route.is_automatic());
    let (prefix, route) = routes.find(|(_, route)| leads_through(route, is_tenants))?;
    let route = host.describe(prefix, route);
    let found =
        format!("the underlay's `{route}` leads through a tenant's port, which drops its packets");
    let cure = "remove it, and list it as a `route` of the tenant's IP-VRF";
    Some(Finding::warning("routes", found, cure))
}

fn sources(config: &Config, host: &Host) -> Vec<Finding> {
    let missing = config.kernel.source.iter().filter(|&&source| !host.can_send_from(source));
    let lacks = |source| {
        let found = format!("this host lacks the source {source}");
        Finding::warning("source", found, format!("run `ip address add {source} dev lo`"))
    };
    let ports = config.forwarding.interfaces.iter().filter_map(|name| host.link_named(name));
    let unused = host.addresses.iter().find(|own| {
        let is_alike = |other: &std::net::IpAddr| other.is_ipv4() == own.address.is_ipv4();
        let is_numbered =
            |link| host.addresses_on(link).any(|it| is_alike(&it) && !is_link_local(it));
        host.links.get(&own.link).is_some_and(|link| link.name == "lo")
            && config.router.announce.iter().any(|prefix| prefix.0 == own.address.into())
            && !config.kernel.source.iter().any(is_alike)
            && ports.clone().filter(|(link, _)| is_numbered(*link)).count() > 1
    });
    let advice = unused.map(|own| {
        let found =
            "this host's own connections take one uplink's address, and leave by the others too";
        Finding::warning("source", found, format!("set source = [\"{}\"] in [kernel]", own.address))
    });
    missing.map(lacks).chain(advice).collect()
}

fn room(NeighborTable { family, entries, limit }: NeighborTable, expected: u32) -> Option<Finding> {
    let needed = entries.saturating_add(expected);
    (needed > limit / 10 * 9).then(|| {
        Finding::warning(
            "neighbor-table",
            format!("the kernel's {family} table has room for {limit} neighbours, and about {needed} are needed"),
            format!("run `sysctl net.{family}.neigh.default.gc_thresh3={}` in the host's first network namespace", needed.saturating_mul(4)),
        )
    })
}

/// systemd-networkd removes the routes and next hops of others from each link that it configures.
fn networkd(root: &Path) -> Option<Finding> {
    root.join("run/systemd/netif/state").exists().then_some(())?;
    let directories =
        ["usr/lib", "usr/local/lib", "run", "etc"].map(|it| root.join(it).join("systemd"));
    let lists = directories.iter().flat_map(|it| fs::read_dir(it.join("networkd.conf.d")));
    // Of drop-ins with one name, that of the later directory counts.
    let mut drop_ins: BTreeMap<_, _> =
        lists.flatten().flatten().map(|entry| (entry.file_name(), entry.path())).collect();
    drop_ins.retain(|_, path| path.extension().is_some_and(|end| end == "conf"));
    let main = directories.iter().rev().map(|it| it.join("networkd.conf")).find(|it| it.exists());
    let text = join(main.iter().chain(drop_ins.values()).flat_map(fs::read_to_string), "\n");
    let mut settings = text.lines().filter_map(|line| line.split_once('='));
    let value = settings.rfind(|(key, _)| key.trim() == "ManageForeignRoutes");
    let is_off = value.is_some_and(|(_, value)| {
        ["no", "n", "false", "f", "off", "0"].contains(&value.trim().to_lowercase().as_str())
    });
    let found = "systemd-networkd removes Weir's routes when it configures a link, and the host lacks them until Weir has put them back";
    let cure =
        "set ManageForeignRoutes=no and ManageForeignNextHops=no in [Network] of networkd.conf";
    (!is_off).then(|| Finding::warning("networkd", found, cure))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_table_must_have_room_for_the_neighbours_to_come() {
        let table = NeighborTable { family: "ipv4", entries: 400, limit: 1024 };
        assert!(room(table, 500).is_none());
        let cure = room(table, 700).unwrap().cure.unwrap();
        assert!(cure.contains("net.ipv4.neigh.default.gc_thresh3=4400"));
    }

    #[test]
    fn the_kernel_tells_the_size_of_both_tables() {
        let tables = neighbor_table::read().unwrap();
        assert_eq!(tables.iter().map(|it| it.family).collect::<Vec<_>>(), ["ipv4", "ipv6"]);
        assert!(tables.iter().all(|it| it.limit >= 128 && it.entries < 1 << 20), "{tables:?}");
    }
}
