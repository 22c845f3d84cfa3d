//! The checks of `[[static]]` and `[[aggregate]]`.

use std::collections::{HashMap, HashSet};

use weir_bgp::{is_host_address, is_link_local};

use super::problem::{Checked, section};
use crate::config::{Aggregate, Config, Static};
use crate::net::is_reserved;

/// The most sections of either kind.
const MAX_ROUTES: usize = 1 << 16;

pub fn validate(config: &Config) -> Checked {
    for (name, count) in [("static", config.statics.len()), ("aggregate", config.aggregates.len())]
    {
        let cause = format!("there may be at most {MAX_ROUTES} sections `[[{name}]]`");
        section(name).at(MAX_ROUTES).require(count <= MAX_ROUTES, cause)?;
    }
    let mut kinds = HashMap::new();
    for (index, Static { prefix, via, interface, discard, metric, .. }) in
        config.statics.iter().enumerate()
    {
        let here = section("static").at(index);
        here.at("prefix").require(!is_reserved(prefix.0), format!("{prefix} cannot be routed"))?;
        let cause = "a static route needs `via`, `interface` or both, or else `discard` alone";
        here.require(discard.is_some() != (via.is_some() || interface.is_some()), cause)?;
        if let Some(name) = interface {
            here.at("interface").require_interface(name)?;
            let cause =
                "this is a tenant's port; a tenant's static route is an `[[evpn.ip-vrf.route]]`";
            here.at("interface").require(!config.is_tenant_port(name), cause)?;
        }
        if let Some(via) = *via {
            let here = here.at("via");
            here.require(is_host_address(via), format!("{via} is not a host's address"))?;
            here.require(
                !is_link_local(via) || interface.is_some(),
                "a link-local gateway needs `interface`",
            )?;
            here.require(
                via.is_ipv6() || prefix.0.addr().is_ipv4(),
                "an IPv6 route needs an IPv6 gateway",
            )?;
        }
        let cause =
            format!("{} is the metric of BGP's routes; choose one below or above it", metric.0);
        here.at("metric").require(metric.0 != config.kernel.metric.0, cause)?;
        // Linux has no route that both discards and forwards, and in IPv6 none with several bare interfaces.
        let is_alone = discard.is_some() || via.is_none() && prefix.0.addr().is_ipv6();
        let earlier = kinds.insert((prefix.0, metric.0), is_alone);
        let cause = format!(
            "{prefix} has another static route with this metric, and the two cannot share its traffic"
        );
        here.require(earlier.is_none_or(|it| !it && !is_alone), cause)?;
    }
    let mut prefixes = HashSet::new();
    for (index, Aggregate { prefix, policy, .. }) in config.aggregates.iter().enumerate() {
        let here = section("aggregate").at(index);
        let has_room = prefix.0.prefix_len() < prefix.0.max_prefix_len() && !is_reserved(prefix.0);
        here.at("prefix").require(has_room, format!("no route can be inside {prefix}"))?;
        here.at("prefix")
            .require(prefixes.insert(prefix.0), format!("{prefix} is listed twice"))?;
        here.at("policy").require_policy(policy, config)?;
    }
    Ok(())
}
