//! The checks on what the host's owner has set up for forwarded packets.

use weir_bgp::text::{join, listed};
use weir_common::reason::Reason;
use weir_routing::config::Config;

use super::Finding;
use crate::api::report::Exception;
use crate::linux::bypass::{self, Reach};
use crate::linux::kernel::Host;
use crate::linux::kernel::filters::{self, Traffic};
use crate::linux::ports::Settings;
use crate::linux::screen::{Inlet, Survey};
use crate::linux::state::State;

/// The most exceptions in one finding.
const LISTED: usize = 4;

pub fn examine(config: &Config, host: &Host) -> Vec<Finding> {
    let inlet = |port: Settings| {
        Inlet::new(host.link_named(&port.name).map(|it| it.0), port.tenancy.is_some(), host)
    };
    let exceptions =
        match Survey::read(Settings::all(config, host).into_iter().map(inlet).collect()) {
            Ok(survey) => survey.report(),
            Err(error) => {
                let found = format!(
                    "cannot read the host's firewall, IPsec policies and routing rules: {error}"
                );
                return vec![Finding::warning("firewall", found, "run `weir doctor` as root")];
            }
        };
    let of = |reason: Reason| {
        exceptions.iter().filter(|it| it.reason == reason.name()).collect::<Vec<_>>()
    };
    let mut findings = vec![forwarding(config, host, &of(Reason::ForwardingOff))];
    findings.extend(firewall(config));
    let narrow_rule = "limit the rule by `from`, `to` or `iif`, since Weir cannot tell what mark a packet will get";
    findings.push(
        honoured("routing-rules", &of(Reason::RoutingRule), narrow_rule)
            .unwrap_or_else(|| Finding::ok("routing-rules", "only the main table routes")),
    );
    findings.extend(honoured(
        "ipsec",
        &of(Reason::Ipsec),
        "narrow the policy's selector, or give it an xfrm interface (`if_id`)",
    ));
    findings
}

fn honoured(check: &'static str, exceptions: &[&Exception], cure: &str) -> Option<Finding> {
    if let Some(total) = exceptions.iter().find(|it| it.is_total) {
        return Some(Finding::warning(
            check,
            format!("the kernel gets {total}, which is slow"),
            cure,
        ));
    }
    (!exceptions.is_empty())
        .then(|| Finding::ok(check, format!("the kernel gets {}", listed(exceptions, LISTED))))
}

fn forwarding(config: &Config, host: &Host, off: &[&Exception]) -> Finding {
    let ports =
        config.forwarding.interfaces.iter().filter_map(|name| host.link_named(name)).count();
    let is_seen_to =
        State::read(&config.router.run_dir).is_ok_and(|state| state.tuning.sysctls.has_forwarding);
    let (mut all_off, mut some_off) = (Vec::new(), Vec::new());
    for (family, global) in [("IPv4", "ipv4/ip_forward"), ("IPv6", "ipv6/conf/all/forwarding")] {
        let names: Vec<_> = off
            .iter()
            .filter(|it| it.packets.contains(family))
            .filter_map(|it| it.interface.as_deref())
            .collect();
        if names.len() >= ports
            && crate::linux::kernel::sysctl(global).is_ok_and(|value| value == "0")
        {
            all_off.push(format!("net/{global}=1"));
        } else if !names.is_empty() {
            some_off.push(format!("{family} that arrives on {}", join(names, ", ")));
        }
    }
    let turn_on = format!("run `sysctl {}`", join(&all_off, " "));
    match (all_off.is_empty() || ports == 0, config.kernel.manage_sysctls) {
        (false, false) => Finding::failure(
            "forwarding",
            "it is off, so neither Weir nor the kernel forwards",
            format!("{turn_on}, or set manage-sysctls = true"),
        ),
        (false, true) if is_seen_to => Finding::failure(
            "forwarding",
            "it has been turned off, so neither Weir nor the kernel forwards",
            turn_on,
        ),
        _ if !some_off.is_empty() => Finding::warning(
            "forwarding",
            format!(
                "the sysctls keep Weir and the kernel from forwarding {}",
                join(some_off, ", or ")
            ),
            "unless that is meant, set the port's `forwarding` to 1 in IPv4, or its `disable_ipv6` to 0",
        ),
        (false, true) => Finding::ok("forwarding", "it is off, and Weir turns it on"),
        (true, _) => Finding::ok(
            "forwarding",
            match dropping_chain() {
                Some(name) => format!(
                    "it is on, but `{name}` drops what Weir passes to the kernel unless a rule accepts it"
                ),
                None => "the kernel forwards what XDP passes to it".into(),
            },
        ),
    }
}

/// A chain whose policy is to drop, as Docker makes it.
fn dropping_chain() -> Option<String> {
    let all = filters::chains(&[Traffic::Forwarded]).ok()?;
    all.into_iter().find(|chain| chain.drops).map(|chain| chain.name)
}

fn firewall(config: &Config) -> Vec<Finding> {
    let mut findings: Vec<Finding> = match bypass::of_netfilter(Reach::of(config)) {
        Ok(found) if found.is_empty() => {
            return vec![Finding::ok("firewall", "no rule applies to forwarded packets")];
        }
        Ok(found) => found.into_iter().map(Finding::from).collect(),
        Err(error) => {
            return vec![Finding::warning(
                "firewall",
                format!("cannot read the rules: {error}"),
                "run `weir doctor` as root",
            )];
        }
    };
    if let Some((name, Finding { found, cure: Some(cure), .. })) =
        dropping_chain().zip(findings.first_mut())
    {
        *found += &format!(
            "; and the policy of `{name}` drops the packets that Weir passes to the kernel, such as those for an unresolved host"
        );
        *cure = format!("accept the traffic between the ports there, and {cure}");
    }
    findings
}
