//! The checks on the routes and neighbours that Weir shares with the rest of the host. Each is listed
//! only when it finds something.

use std::fs;
use std::path::Path;

use weir_bgp::is_link_local;
use weir_routing::config::Config;
use weir_routing::host::RouteKind;
use weir_routing::net::default_prefixes;

use super::Finding;
use crate::api::report::Counters;
use crate::linux::kernel::Host;
use crate::linux::kernel::neighbor_table::{self, NeighborTable};

pub fn examine(config: &Config, host: &Host, agent: Option<&Counters>) -> Vec<Finding> {
    let mut findings = winners(config, host, agent);
    findings.extend(through_tenants(config, host));
    findings.extend(sources(config, host));
    // A running agent's neighbours are in the tables already.
    let expected = if agent.is_some() { 0 } else { config.neighbors.len() as u32 };
    findings.extend(
        neighbor_table::read().unwrap_or_default().into_iter().filter_map(|it| room(it, expected)),
    );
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
        return agent
            .overruling_routes
            .iter()
            .map(|route| finding(route, "wins over BGP's route"))
            .collect();
    }
    let learns = config.neighbors.iter().any(|neighbor| neighbor.import != "none");
    let defaults = default_prefixes()
        .into_iter()
        .filter_map(|prefix| Some((prefix, host.routes.get(&prefix)?)));
    let winning = defaults.filter(|(_, route)| learns && route.metric <= metric);
    winning
        .map(|(prefix, route)| {
            finding(&host.describe(prefix, route), "would win over a default route from BGP")
        })
        .collect()
}

fn through_tenants(config: &Config, host: &Host) -> Option<Finding> {
    let is_tenants = |link| {
        host.links.get(&link).is_some_and(|it| it.names().any(|name| config.is_tenant_port(name)))
    };
    let (prefix, route) = host.routes.iter().find(|(_, route)| match &route.kind {
        _ if route.is_automatic() || config.evpn.is_none() => false,
        RouteKind::Via(weighted) => weighted.hops().any(|hop| is_tenants(hop.to.link)),
        RouteKind::Connected(link) => is_tenants(*link),
        _ => false,
    })?;
    let found = format!(
        "the underlay's `{}` leads through a tenant's port, which drops its packets",
        host.describe(prefix, route)
    );
    Some(Finding::warning(
        "routes",
        found,
        "remove it, and list it as a `route` of the tenant's IP-VRF",
    ))
}

fn sources(config: &Config, host: &Host) -> Vec<Finding> {
    let missing = config.kernel.source.iter().filter(|&&source| !host.can_send_from(source));
    let lacks = |source| {
        Finding::warning(
            "source",
            format!("this host lacks the source {source}"),
            format!("run `ip address add {source} dev lo`"),
        )
    };
    let ports: Vec<_> = config
        .forwarding
        .interfaces
        .iter()
        .filter_map(|name| Some(host.link_named(name)?.0))
        .collect();
    let unused = host.addresses.iter().filter(|own| {
        let is_alike = |other: &std::net::IpAddr| other.is_ipv4() == own.address.is_ipv4();
        let is_numbered =
            |&&link: &&_| host.addresses_on(link).any(|it| is_alike(&it) && !is_link_local(it));
        host.links.get(&own.link).is_some_and(|link| link.name == "lo")
            && config.router.announce.iter().any(|prefix| prefix.0 == own.address.into())
            && !config.kernel.source.iter().any(is_alike)
            && ports.iter().filter(is_numbered).count() > 1
    });
    let advice = unused.take(1).map(|own| {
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
    let entries = directories
        .iter()
        .flat_map(|it| fs::read_dir(it.join("networkd.conf.d")))
        .flatten()
        .flatten();
    // Of drop-ins with one name, that of the later directory counts.
    let drop_ins: std::collections::BTreeMap<_, _> =
        entries.map(|entry| (entry.file_name(), entry.path())).collect();
    let main = directories.iter().rev().map(|it| it.join("networkd.conf")).find(|it| it.exists());
    let files = main
        .into_iter()
        .chain(drop_ins.into_values().filter(|it| it.extension().is_some_and(|end| end == "conf")));
    let text: String =
        files.filter_map(|file| fs::read_to_string(file).ok()).map(|text| text + "\n").collect();
    let value = text
        .lines()
        .filter_map(|line| line.split_once('='))
        .rfind(|(key, _)| key.trim() == "ManageForeignRoutes");
    let is_off = value.is_some_and(|(_, value)| {
        ["no", "n", "false", "f", "off", "0"].contains(&value.trim().to_lowercase().as_str())
    });
    (!is_off).then(|| {
        Finding::warning(
            "networkd",
            "systemd-networkd removes Weir's routes when it configures a link, and the host lacks them until Weir has put them back",
            "set ManageForeignRoutes=no and ManageForeignNextHops=no in [Network] of networkd.conf",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_table_must_have_room_for_the_neighbours_to_come() {
        let table = NeighborTable { family: "ipv4", entries: 400, limit: 1024 };
        assert!(room(table, 500).is_none());
        assert!(
            room(table, 700)
                .unwrap()
                .cure
                .unwrap()
                .contains("net.ipv4.neigh.default.gc_thresh3=4400")
        );
    }

    #[test]
    fn the_kernel_tells_the_size_of_both_tables() {
        let tables = neighbor_table::read().unwrap();
        assert_eq!(tables.iter().map(|it| it.family).collect::<Vec<_>>(), ["ipv4", "ipv6"]);
        assert!(tables.iter().all(|it| it.limit >= 128 && it.entries < 1 << 20), "{tables:?}");
    }
}
