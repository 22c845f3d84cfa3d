//! Finding the names that nothing else in the file refers to. They are no errors, but may be slips.

use std::collections::BTreeSet;
use std::iter::successors;

use ipnet::IpNet;

use super::problem::{Problem, section};
use crate::config::advice::nearest;
use crate::config::{Config, Interface};
use crate::policy::{Line, Policy, PrefixRange, Rule, permits};

/// The sections that have no effect, as far as the file alone can tell.
pub fn idle_names(config: &Config) -> Vec<Problem> {
    let ports = config.ports();
    let sessions = config.neighbors.iter().filter_map(|it| it.interface.as_ref());
    let statics = config.statics.iter().filter_map(|it| it.interface.as_ref());
    let interfaces: BTreeSet<&str> =
        ports.iter().chain(sessions).chain(statics).map(|it| &**it).collect();
    let is_idle = |(name, it): &(&String, &Interface)| {
        !interfaces.contains(name.as_str()) && it.addresses.is_empty()
    };
    let idle = config.interfaces.iter().filter(is_idle).map(|(name, _)| {
        let guess =
            nearest(name, interfaces.iter().copied()).map(|it| format!("; did you mean {it}?"));
        let cause = format!("no port and no neighbour's interface is called {name} in this file");
        section("interface").at(name).problem(cause + &guess.unwrap_or_default())
    });

    let sessions = config
        .neighbors
        .iter()
        .flat_map(|it| [&it.import, &it.export, &it.default_originate_policy]);
    let calls = config.policies.values().flat_map(Policy::rules).filter_map(|it| it.call.as_ref());
    let others = config
        .aggregates
        .iter()
        .map(|it| &it.policy)
        .chain([&config.router.originate, &config.kernel.install]);
    let used: BTreeSet<_> = sessions.chain(calls).chain(others).collect();
    let unused = config.policies.keys().filter(|name| !used.contains(name));
    let unused = unused.map(|name| {
        section("policy").at(name).problem(format!("nothing uses the policy {name:?}"))
    });
    let joined = config
        .neighbors
        .iter()
        .enumerate()
        .filter(|(_, it)| it.interface.iter().any(|it| it.contains(',')));
    let cause = "this is the name of one interface; each needs a `[[neighbor]]` of its own";
    let joined =
        joined.map(|(index, _)| section("neighbor").at(index).at("interface").problem(cause));
    idle.chain(joined)
        .chain(unused)
        .chain(idle_rules(config))
        .chain(idle_exceptions(config))
        .collect()
}

/// The keys of rules that can have no effect.
fn idle_rules(config: &Config) -> Vec<Problem> {
    let calls = config.policies.values().flat_map(Policy::rules).filter_map(|it| it.call.as_ref());
    let calls = BTreeSet::from_iter(calls);
    let [imports, exports] = [false, true].map(|is_export| {
        BTreeSet::from_iter(
            config.neighbors.iter().map(|it| if is_export { &it.export } else { &it.import }),
        )
    });
    let mut problems = Vec::new();
    for (name, policy) in &config.policies {
        let is_only = |these: &BTreeSet<_>, not: &BTreeSet<_>| {
            these.contains(name) && !not.contains(name) && !calls.contains(name)
        };
        for (index, Rule { condition, set, .. }) in policy.rules().iter().enumerate() {
            let mut report = |part, key, cause: &str| {
                problems.push(section("policy").at(name).at(index).at(part).at(key).problem(cause))
            };
            let lacks_hosts =
                |it: &&Line<PrefixRange>| *it.item.lengths.end() < it.item.within.max_prefix_len();
            if let Some(Line { item: PrefixRange { within, .. }, .. }) =
                condition.next_hop.iter().flatten().find(lacks_hosts)
            {
                let most = within.max_prefix_len();
                report(
                    "match",
                    "next-hop",
                    &format!(
                        "no next hop fits this; the addresses of a subnet are \"{within} le {most}\""
                    ),
                );
            }
            if set.weight.is_some() && is_only(&exports, &imports) {
                report("set", "weight", "a weight is never sent, so it has no effect on export");
            }
            if set.bandwidth.is_some_and(|it| it.depends_on_paths()) && is_only(&imports, &exports)
            {
                report(
                    "set",
                    "bandwidth",
                    "a bandwidth that depends on the paths in use has no effect on import",
                );
            }
        }
    }
    problems
}

/// The leaks that deny an address and take its subnet.
fn idle_exceptions(config: &Config) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (index, vrf) in config.evpn.iter().flat_map(|it| &it.ip_vrfs).enumerate() {
        for (at, lines) in
            vrf.leaks.iter().enumerate().filter_map(|(at, it)| Some((at, it.prefix.as_ref()?)))
        {
            let is_host = |it: &IpNet| it.prefix_len() == it.max_prefix_len();
            let mut denied =
                lines.iter().filter(|it| it.is_denied).map(|it| it.item.within).filter(is_host);
            let is_covered = |host: &IpNet| {
                successors(host.supernet(), IpNet::supernet)
                    .any(|subnet| permits(lines, |it| it.contains(subnet)))
            };
            let here = section("evpn").at("ip-vrf").at(index).at("leak").at(at).at("prefix");
            problems.extend(denied.find(is_covered).map(|it| {
                here.problem(format!(
                    "{} is still reached through any leaked route that covers it",
                    it.addr()
                ))
            }));
        }
    }
    problems
}
