//! The checks that involve more than one value.

mod evpn;
mod problem;

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

pub use problem::Problem;
use problem::{is_interface_name, require};
use weir_bgp::{Family, is_host_address, is_link_local};
use weir_common::MAX_PORTS;
use weir_common::flow::has_ports;
use weir_common::steering::{MAX_RULES, Steering};
use weir_common::wrapper::MAX_LABELS;

use super::{AdvertiseBandwidth, AdvertiseMnh, Config, Division, FareRole, Neighbor, RemoteAsn};
use crate::net::is_reserved;

/// The most `[[neighbor]]` sections.
const MAX_NEIGHBORS: usize = 4096;
/// What fits into a socket address with the control socket's name.
const MAX_RUN_DIR: usize = 90;

pub fn validate(config: &Config) -> Result<(), Problem> {
    router(config)?;
    forwarding(config)?;
    steering(config)?;
    next_hops(config)?;
    evpn::validate(config)?;
    for (name, rules) in &config.policies {
        require!(
            !is_built_in(name),
            ["policy", name],
            "the policy {name:?} is built in; rename yours"
        );
        for (index, rule) in rules.iter().enumerate() {
            let conflict = rule.conflict();
            require!(
                conflict.is_none(),
                ["policy", name, index],
                "{}",
                conflict.unwrap_or_default()
            );
        }
    }
    require!(
        config.neighbors.len() <= MAX_NEIGHBORS,
        ["neighbor", MAX_NEIGHBORS],
        "there may be at most {MAX_NEIGHBORS} neighbours"
    );
    let mut names = HashSet::new();
    for (index, neighbor) in config.neighbors.iter().enumerate() {
        identity(index, neighbor)?;
        let name = neighbor.name();
        require!(
            names.insert(name.clone()),
            ["neighbor", index],
            "neighbour {name} is listed twice"
        );
        options(config, index, neighbor)?;
    }
    Ok(())
}

fn is_built_in(policy: &str) -> bool {
    matches!(policy, "all" | "none")
}

fn has_policy(config: &Config, name: &str) -> bool {
    is_built_in(name) || config.policies.contains_key(name)
}

fn router(config: &Config) -> Result<(), Problem> {
    let router = &config.router;
    require!(!router.id.is_unspecified(), ["router", "id"], "the identifier may not be 0.0.0.0");
    for (key, path) in [("run-dir", &router.run_dir), ("pin-dir", &router.pin_dir)] {
        let named = path.is_absolute() && path.file_name().is_some();
        require!(
            named,
            ["router", key],
            "{key} must be the absolute path of a directory of its own"
        );
    }
    require!(
        router.run_dir.as_os_str().len() <= MAX_RUN_DIR,
        ["router", "run-dir"],
        "run-dir holds a socket, so it may be at most {MAX_RUN_DIR} bytes long"
    );
    require!(
        !router.run_dir.starts_with(&router.pin_dir),
        ["router", "run-dir"],
        "run-dir may not be in pin-dir, which can hold only BPF objects"
    );
    let originate = &router.originate;
    require!(
        has_policy(config, originate),
        ["router", "originate"],
        "there is no policy {originate:?}"
    );
    for (index, &source) in config.kernel.source.iter().enumerate() {
        require!(
            !is_reserved(source.into()),
            ["kernel", "source", index],
            "{source} cannot be the source of routed packets"
        );
        require!(
            config.kernel.source[..index].iter().all(|other| other.is_ipv4() != source.is_ipv4()),
            ["kernel", "source", index],
            "give one source for each family"
        );
    }
    if let Some(collector) = config.sflow.as_ref().map(|sflow| sflow.address) {
        require!(
            is_host_address(collector) && !is_link_local(collector),
            ["sflow", "address"],
            "{collector} cannot be a collector's address"
        );
    }
    require!(
        config.bandwidth.extended_type.0 != 1,
        ["bandwidth", "extended-type"],
        "the type is 0 (IANA), 2 (FRR) or 3 (the draft)"
    );
    if let Some(confederation) = &config.confederation {
        require!(
            confederation.id != router.asn && !confederation.members.contains(&confederation.id),
            ["confederation", "id"],
            "the confederation's AS must differ from its members'"
        );
    }
    Ok(())
}

fn forwarding(config: &Config) -> Result<(), Problem> {
    let ports = &config.forwarding.interfaces;
    let fit = config.ports().len() <= MAX_PORTS as usize;
    require!(fit, ["forwarding", "interfaces"], "there may be at most {MAX_PORTS} interfaces");
    for (index, name) in ports.iter().enumerate() {
        let valid = is_interface_name(name);
        require!(valid, ["forwarding", "interfaces", index], "{name:?} is not an interface name");
        let first = !ports[..index].contains(name);
        require!(first, ["forwarding", "interfaces", index], "{name} is listed twice");
    }
    for name in config.interfaces.keys() {
        require!(is_interface_name(name), ["interface", name], "{name:?} is not an interface name");
    }
    require!(
        config.forwarding.probe_interval.0 >= Duration::from_secs(1),
        ["forwarding", "probe-interval"],
        "probe-interval is at least 1s"
    );
    Ok(())
}

fn steering(config: &Config) -> Result<(), Problem> {
    require!(
        (Duration::from_micros(1)..=Duration::from_secs(10))
            .contains(&config.forwarding.flowlet_gap.0),
        ["forwarding", "flowlet-gap"],
        "flowlet-gap is from 1us to 10s"
    );
    require!(
        (Duration::from_millis(10)..=Duration::from_secs(1)).contains(&config.adaptive.interval.0),
        ["adaptive", "interval"],
        "the interval is from 10ms to 1s"
    );
    let mut count = 0;
    for (index, rule) in config.forwarding.rules.iter().enumerate() {
        require!(
            rule.mode.is_some() != rule.action.is_some(),
            ["forwarding", "rule", index],
            "a rule needs `mode` or `action`, and not both"
        );
        require!(
            rule.source_prefix.is_none() || rule.action.is_some(),
            ["forwarding", "rule", index, "source-prefix"],
            "only a rule with an `action` takes source-prefix"
        );
        count += rule.selections().take(MAX_RULES + 1).count();
        require!(
            count <= MAX_RULES,
            ["forwarding", "rule", index],
            "there may be at most {MAX_RULES} rules, each counted once for each of its prefixes"
        );
        require!(
            [&rule.prefix, &rule.source_prefix].into_iter().flatten().all(|list| !list.is_empty())
                && rule.dscp.as_ref().is_none_or(|list| !list.is_empty()),
            ["forwarding", "rule", index],
            "an empty list matches nothing; leave the key out to match anything"
        );
        require!(
            rule.selections().next().is_some(),
            ["forwarding", "rule", index, "source-prefix"],
            "no source prefix is of the same family as a destination prefix, so the rule matches nothing"
        );
        require!(
            rule.port.is_none() && rule.source_port.is_none()
                || rule.protocol.is_none_or(|protocol| has_ports(protocol.0)),
            ["forwarding", "rule", index, "protocol"],
            "this protocol has no ports"
        );
    }
    for (index, neighbor) in config.neighbors.iter().enumerate() {
        require!(
            !neighbor.send_capacity || neighbor.send_nnhn,
            ["neighbor", index, "send-capacity"],
            "send-capacity needs send-nnhn, by which the neighbour joins it to routes"
        );
        require!(
            !neighbor.accept_capacity || config.uses(Steering::is_adaptive),
            ["neighbor", index, "accept-capacity"],
            "accept-capacity needs mode = \"adaptive\", as the default or in a rule"
        );
    }
    Ok(())
}

fn next_hops(config: &Config) -> Result<(), Problem> {
    for (name, interface) in &config.interfaces {
        require!(
            !interface.mpls || config.forwarding.interfaces.contains(name),
            ["interface", name, "mpls"],
            "only a port takes labels; add {name} to [forwarding] interfaces"
        );
    }
    require!(
        config.path_record.is_none_or(|record| record.code != config.mnh.code),
        ["path-record", "code"],
        "MultiNexthop has this code; choose another, or change `code` in [mnh]"
    );
    let is_global = |address: Ipv6Addr| !is_reserved(IpAddr::V6(address).into());
    require!(
        config.srv6.source.is_none_or(is_global),
        ["srv6", "source"],
        "the source must be a global address"
    );
    for (index, tunnel) in config.tunnels.iter().enumerate() {
        let fits = tunnel.labels.len() <= MAX_LABELS;
        require!(fits, ["tunnel", index, "labels"], "a tunnel has at most {MAX_LABELS} labels");
        require!(
            tunnel.sid.is_none_or(is_global),
            ["tunnel", index, "sid"],
            "a SID must be a global address"
        );
        require!(
            !is_link_local(tunnel.via),
            ["tunnel", index, "via"],
            "`via` may not be link-local"
        );
    }
    let Some(rules) = &config.ametric else { return Ok(()) };
    for (index, rule) in rules.normalize.iter().enumerate() {
        let is_valid = rule.factor.is_finite() && rule.factor >= 0.0;
        require!(is_valid, ["ametric", "normalize", index], "a factor is a number from 0 up");
        let is_first = rules.normalize[..index].iter().all(|other| other.kind != rule.kind);
        let kind = rule.kind;
        require!(
            is_first && kind != rules.igp_type,
            ["ametric", "normalize", index],
            "type {kind} is already understood"
        );
    }
    for &kind in &rules.originate {
        require!(
            rules.convert(0, kind).is_some(),
            ["ametric", "originate"],
            "type {kind} is neither `igp-type` nor listed in `normalize`"
        );
    }
    Ok(())
}

fn identity(index: usize, neighbor: &Neighbor) -> Result<(), Problem> {
    let Neighbor { address, interface, range, .. } = neighbor;
    require!(
        range.is_some() != (address.is_some() || interface.is_some()),
        ["neighbor", index],
        "a neighbour needs `address` or `interface`, or else `range` alone"
    );
    if let Some(name) = interface {
        let valid = is_interface_name(name);
        require!(valid, ["neighbor", index, "interface"], "{name:?} is not an interface name");
    }
    if let Some(address) = *address {
        let is_host = !address.is_unspecified() && !address.is_multicast();
        require!(
            is_host && address == address.to_canonical(),
            ["neighbor", index, "address"],
            "{address} is not a host's address"
        );
        require!(
            interface.is_some() == is_link_local(address),
            ["neighbor", index, "address"],
            "a link-local address needs `interface`, and no other address takes it"
        );
    }
    require!(
        !range.is_some_and(|range| is_link_local(range.0.addr())),
        ["neighbor", index, "range"],
        "link-local neighbours are configured by `interface`"
    );
    let remote = address.or(range.map(|range| range.0.addr()));
    require!(
        neighbor.local_address.is_none_or(|local| {
            !is_link_local(local) && remote.as_ref().map(IpAddr::is_ipv4) == Some(local.is_ipv4())
        }),
        ["neighbor", index, "local-address"],
        "local-address must be a global address of the neighbour's family"
    );
    Ok(())
}

fn options(config: &Config, index: usize, neighbor: &Neighbor) -> Result<(), Problem> {
    require!(neighbor.remote_asn.is_some(), ["neighbor", index], "missing key `remote-asn`");
    require!(
        neighbor.password.is_none() || neighbor.password_file.is_none(),
        ["neighbor", index, "password-file"],
        "give `password` or `password-file`, and not both"
    );
    let hold = neighbor.hold_time.0;
    require!(
        hold.subsec_nanos() == 0 && matches!(hold.as_secs(), 0 | 3..=65535),
        ["neighbor", index, "hold-time"],
        "hold-time is 0s, or whole seconds from 3s to 65535s"
    );
    require!(
        neighbor.send_hold_time.is_none_or(|limit| limit.0 > hold),
        ["neighbor", index, "send-hold-time"],
        "send-hold-time must be longer than hold-time"
    );
    require!(
        neighbor.connect_retry.0 >= Duration::from_millis(100),
        ["neighbor", index, "connect-retry"],
        "connect-retry is at least 100ms"
    );
    require!(
        neighbor.restart_time.0.as_secs() <= 4095,
        ["neighbor", index, "restart-time"],
        "restart-time is at most 4095s"
    );
    require!(
        (Duration::from_millis(10)..=Duration::from_secs(60)).contains(&neighbor.bfd_interval.0),
        ["neighbor", index, "bfd-interval"],
        "bfd-interval is from 10ms to 60s"
    );
    require!(
        !neighbor.bfd || neighbor.multihop.is_none_or(|hops| hops.0 == 1),
        ["neighbor", index, "bfd"],
        "BFD is for a directly connected neighbour, not a multihop one"
    );
    require!(!neighbor.families.is_empty(), ["neighbor", index, "families"], "list a family");
    for (key, name) in [("import", &neighbor.import), ("export", &neighbor.export)] {
        require!(
            has_policy(config, name),
            ["neighbor", index, key],
            "there is no policy {name:?}; write \"all\" or \"none\", or add `[[policy.{name}]]`"
        );
    }
    let internal = [RemoteAsn::Internal, RemoteAsn::Exactly(config.router.asn)].map(Some);
    require!(
        !neighbor.route_reflector_client || internal.contains(&neighbor.remote_asn),
        ["neighbor", index, "route-reflector-client"],
        "only an internal neighbour can be a route-reflector client"
    );
    require!(
        neighbor.divide_bandwidth == Division::None
            || neighbor.advertise_bandwidth == AdvertiseBandwidth::Cumulative,
        ["neighbor", index, "divide-bandwidth"],
        "divide-bandwidth needs advertise-bandwidth = \"cumulative\""
    );
    require!(
        neighbor.fare_role == FareRole::Sum || config.fare.is_some(),
        ["neighbor", index, "fare-role"],
        "fare-role needs a `[fare]` section with `sub-type`"
    );
    for family in &neighbor.mnh {
        require!(
            *family != Family::Evpn,
            ["neighbor", index, "mnh"],
            "{family} has no MultiNexthop"
        );
        require!(
            neighbor.families.contains(family),
            ["neighbor", index, "mnh"],
            "{family} is not in `families`"
        );
    }
    require!(
        neighbor.advertise_mnh == AdvertiseMnh::Keep || !neighbor.mnh.is_empty(),
        ["neighbor", index, "advertise-mnh"],
        "advertise-mnh needs a family in `mnh`"
    );
    Ok(())
}
