//! The checks that involve more than one value.

mod evpn;
mod gateways;
mod names;
mod neighbor;
mod problem;
mod routes;

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

pub use names::idle_names;
pub use problem::Problem;
use problem::{Checked, section};
use weir_bgp::{is_host_address, is_link_local};
use weir_common::MAX_PORTS;
use weir_common::encapsulation::MAX_LABELS;
use weir_common::flow::has_ports;
use weir_common::steering::MAX_RULES;

use super::Config;
use crate::net::is_reserved;
use crate::policy::Policy;

/// What fits into a socket address with the control socket's name.
const MAX_RUN_DIR: usize = 90;

pub fn validate(config: &Config) -> Checked {
    router(config)?;
    forwarding(config)?;
    neighbor::capacity_reports(config)?;
    next_hops(config)?;
    evpn::validate(config)?;
    routes::validate(config)?;
    for (name, policy) in &config.policies {
        let (here, is_new) = (section("policy").at(name), !Policy::BUILT_IN.contains(&&**name));
        here.require(is_new, format!("the policy {name:?} is built in; rename yours"))?;
        for (index, conflict) in policy.rules().iter().map(|rule| rule.conflict()).enumerate() {
            here.at(index).require(conflict.is_none(), conflict.unwrap_or_default())?;
        }
    }
    neighbor::validate(&section("neighbor"), &config.neighbors, config)
}

fn router(config: &Config) -> Checked {
    let (router, here) = (&config.router, section("router"));
    here.at("id").require(!router.id.is_unspecified(), "the identifier may not be 0.0.0.0")?;
    for (key, path) in [("run-dir", &router.run_dir), ("pin-dir", &router.pin_dir)] {
        let cause = format!("{key} must be the absolute path of a directory of its own");
        here.at(key).require(path.is_absolute() && path.file_name().is_some(), cause)?;
    }
    let cause = format!("run-dir holds a socket, so it may be at most {MAX_RUN_DIR} bytes long");
    here.at("run-dir").require(router.run_dir.as_os_str().len() <= MAX_RUN_DIR, cause)?;
    let cause = "run-dir may not be in pin-dir, which can hold only BPF objects";
    here.at("run-dir").require(!router.run_dir.starts_with(&router.pin_dir), cause)?;
    here.at("originate").require_policy(&router.originate, config)?;
    section("kernel").at("install").require_policy(&config.kernel.install, config)?;

    for (index, &source) in config.kernel.source.iter().enumerate() {
        let (here, earlier) =
            (section("kernel").at("source").at(index), &config.kernel.source[..index]);
        let cause = format!("{source} cannot be the source of routed packets");
        here.require(!is_reserved(source.into()), cause)?;
        let is_first = earlier.iter().all(|other| other.is_ipv4() != source.is_ipv4());
        here.require(is_first, "give one source for each family")?;
    }
    if let Some(to) = config.sflow.as_ref().map(|sflow| sflow.address) {
        let cause = format!("{to} cannot be a collector's address");
        section("sflow").at("address").require(is_host_address(to) && !is_link_local(to), cause)?;
    }
    let (kind, cause) =
        (config.bandwidth.extended_type.0, "the type is 0 (IANA), 2 (FRR) or 3 (the draft)");
    section("bandwidth").at("extended-type").require(kind != 1, cause)?;
    let clashes =
        config.confederation.iter().any(|it| it.id == router.asn || it.members.contains(&it.id));
    let cause = "the confederation's AS must differ from its members'";
    section("confederation").at("id").require(!clashes, cause)
}

fn forwarding(config: &Config) -> Checked {
    let (forwarding, here) = (&config.forwarding, section("forwarding"));
    let cause = format!("there may be at most {MAX_PORTS} interfaces");
    here.at("interfaces").require(config.ports().len() <= MAX_PORTS as usize, cause)?;
    for (index, name) in forwarding.interfaces.iter().enumerate() {
        let (here, earlier) = (here.at("interfaces").at(index), &forwarding.interfaces[..index]);
        here.require_interface(name)?;
        here.require(!earlier.contains(name), format!("{name} is listed twice"))?;
    }
    let sections = section("interface");
    config.interfaces.keys().try_for_each(|it| sections.at(it).require_interface(it))?;
    let (millis, second) = (Duration::from_millis, Duration::from_secs(1));
    let is_in_range = forwarding.probe_interval.0 >= second;
    here.at("probe-interval").require(is_in_range, "probe-interval is at least 1s")?;
    let is_in_range = (Duration::from_micros(1)..=10 * second).contains(&forwarding.flowlet_gap.0);
    here.at("flowlet-gap").require(is_in_range, "flowlet-gap is from 1us to 10s")?;
    let is_in_range = (millis(10)..=second).contains(&config.adaptive.interval.0);
    section("adaptive").at("interval").require(is_in_range, "the interval is from 10ms to 1s")?;

    let mut count = 0;
    for (index, rule) in forwarding.rules.iter().enumerate() {
        let (here, has_action) = (here.at("rule").at(index), rule.action.is_some());
        let cause = "a rule needs `mode` or `action`, and not both";
        here.require(rule.mode.is_some() != has_action, cause)?;
        let cause = "only a rule with an `action` takes source-prefix";
        here.at("source-prefix").require(rule.source_prefix.is_none() || has_action, cause)?;
        count += rule.selections().take(MAX_RULES + 1).count();
        let each = "each counted once for each of its prefixes";
        let cause = format!("there may be at most {MAX_RULES} rules, {each}");
        here.require(count <= MAX_RULES, cause)?;
        let lacks_prefix =
            [&rule.prefix, &rule.source_prefix].into_iter().flatten().any(Vec::is_empty);
        let cause = "an empty list matches nothing; leave the key out to match anything";
        here.require(!lacks_prefix && !rule.dscp.iter().any(Vec::is_empty), cause)?;
        let cause = "no source prefix is of the same family as a destination prefix, so the rule matches nothing";
        here.at("source-prefix").require(rule.selections().next().is_some(), cause)?;
        let needs_ports = rule.port.is_some() || rule.source_port.is_some();
        let has_ports = rule.protocol.is_none_or(|protocol| has_ports(protocol.0));
        here.at("protocol").require(has_ports || !needs_ports, "this protocol has no ports")?;
    }
    Ok(())
}

fn next_hops(config: &Config) -> Checked {
    for (name, _) in config.interfaces.iter().filter(|(_, interface)| interface.mpls) {
        let cause = format!("only a port takes labels; add {name} to [forwarding] interfaces");
        let is_port = config.forwarding.interfaces.contains(name);
        section("interface").at(name).at("mpls").require(is_port, cause)?;
    }
    let is_free = config.path_record.is_none_or(|record| record.code != config.mnh.code);
    let cause = "MultiNexthop has this code; choose another, or change `code` in [mnh]";
    section("path-record").at("code").require(is_free, cause)?;
    let is_global = |it: Option<Ipv6Addr>| it.is_none_or(|it| !is_reserved(IpAddr::V6(it).into()));
    let cause = "the source must be a global address";
    section("srv6").at("source").require(is_global(config.srv6.source), cause)?;
    for (index, tunnel) in config.tunnels.iter().enumerate() {
        let (here, fits) = (section("tunnel").at(index), tunnel.labels.len() <= MAX_LABELS);
        here.at("labels").require(fits, format!("a tunnel has at most {MAX_LABELS} labels"))?;
        here.at("sid").require(is_global(tunnel.sid), "a SID must be a global address")?;
        here.at("via").require(!is_link_local(tunnel.via), "`via` may not be link-local")?;
    }
    let Some(rules) = &config.ametric else { return Ok(()) };
    for (index, rule) in rules.normalize.iter().enumerate() {
        let (here, kind) = (section("ametric").at("normalize").at(index), rule.kind);
        let is_valid = rule.factor.is_finite() && rule.factor >= 0.0;
        here.require(is_valid, "a factor is a number from 0 up")?;
        let is_known =
            kind == rules.igp_type || rules.normalize[..index].iter().any(|it| it.kind == kind);
        here.require(!is_known, format!("type {kind} is already understood"))?;
    }
    rules.originate.iter().try_for_each(|&kind| {
        let cause = format!("type {kind} is neither `igp-type` nor listed in `normalize`");
        section("ametric").at("originate").require(rules.convert(0, kind).is_some(), cause)
    })
}
