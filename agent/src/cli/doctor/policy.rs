//! The checks on what the host's owner has set up for forwarded packets.

use weir_bgp::text::{join, listed};
use weir_common::reason::Reason;
use weir_common::screen::port_flag;
use weir_routing::config::Config;

use super::Finding;
use crate::linux::bypass::{self, Reach};
use crate::linux::kernel::filters::{self, Traffic};
use crate::linux::kernel::{Host, sysctl};
use crate::linux::ports::Settings;
use crate::linux::screen::{Exception, ScreenedPort, Survey};
use crate::linux::state::State;

/// The most exceptions in one finding.
const LISTED: usize = 4;

pub fn examine(config: &Config, host: &Host) -> Vec<Finding> {
    let screened = |port: Settings| {
        ScreenedPort::new(host.link_named(&port.name).map(|it| it.0), port.tenancy.is_some(), host)
    };
    let survey = match Survey::read(Settings::all(config, host).into_iter().map(screened).collect())
    {
        Ok(survey) => survey,
        Err(why) => {
            return unreadable("the host's firewall, IPsec policies and routing rules", why);
        }
    };
    let exceptions = survey.report();
    let of =
        |reason: Reason| Vec::from_iter(exceptions.iter().filter(|it| it.reason == reason.name()));
    let narrow_rule = "limit the rule by `from`, `to` or `iif`, since Weir cannot tell what mark a packet will get";
    let narrow_policy = "narrow the policy's selector, or give it an xfrm interface (`if_id`)";
    let rules = punted("routing-rules", &of(Reason::RoutingRule), narrow_rule);
    let mut findings = vec![forwarding(config, host, &survey)];
    findings.extend(firewall(config));
    findings.push(rules.unwrap_or(Finding::ok("routing-rules", "only the main table routes")));
    findings.extend(punted("ipsec", &of(Reason::Ipsec), narrow_policy));
    findings
}

fn unreadable(what: &str, error: std::io::Error) -> Vec<Finding> {
    let found = format!("cannot read {what}: {error}");
    vec![Finding::warning("firewall", found, "run `weir doctor` as root")]
}

fn punted(check: &'static str, exceptions: &[&Exception], cure: &str) -> Option<Finding> {
    Some(match exceptions.iter().find(|it| it.is_total) {
        Some(all) => Finding::warning(check, format!("the kernel gets {all}, which is slow"), cure),
        None if exceptions.is_empty() => return None,
        None => Finding::ok(check, format!("the kernel gets {}", listed(exceptions, LISTED))),
    })
}

fn forwarding(config: &Config, host: &Host, survey: &Survey) -> Finding {
    let ports =
        config.forwarding.interfaces.iter().filter_map(|name| host.link_named(name)).count();
    let is_seen_to =
        State::read(&config.router.run_dir).is_ok_and(|state| state.tuning.sysctls.has_forwarding);
    let (mut all_off, mut some_off) = (Vec::new(), Vec::new());
    for (family, flag, global) in [
        ("IPv4", port_flag::NO_IPV4, "ipv4/ip_forward"),
        ("IPv6", port_flag::NO_IPV6, "ipv6/conf/all/forwarding"),
    ] {
        let names = survey.ports_with(flag);
        if names.len() >= ports && sysctl(global).is_ok_and(|value| value == "0") {
            all_off.push(format!("net/{global}=1"));
        } else if !names.is_empty() {
            some_off.push(format!("{family} that arrives on {}", join(names, ", ")));
        }
    }
    let turn_on = format!("run `sysctl {}`", join(&all_off, " "));
    let off = |state| format!("it {state} off, so neither Weir nor the kernel forwards");
    let failure = |state, cure: String| Finding::failure("forwarding", off(state), cure);
    let ok = |found: &str| Finding::ok("forwarding", found);
    let some = some_off.join(", or ");
    match (all_off.is_empty() || ports == 0, config.kernel.manage_sysctls) {
        (false, false) => failure("is", turn_on + ", or set manage-sysctls = true"),
        (false, true) if is_seen_to => failure("has been turned", turn_on),
        _ if !some_off.is_empty() => Finding::warning(
            "forwarding",
            format!("the sysctls keep Weir and the kernel from forwarding {some}"),
            "unless that is meant, set the port's `forwarding` to 1 in IPv4, or its `disable_ipv6` to 0",
        ),
        (false, true) => ok("it is off, and Weir turns it on"),
        _ if let Some(name) = dropping_chain() => ok(&format!(
            "it is on, but `{name}` drops what Weir passes to the kernel unless a rule accepts it"
        )),
        _ => ok("the kernel forwards what XDP punts to it"),
    }
}

/// The name of a chain whose policy is to drop, as Docker makes it.
fn dropping_chain() -> Option<String> {
    let all = filters::chains(&[Traffic::Forwarded]).ok()?;
    all.into_iter().find(|chain| chain.drops).map(|chain| chain.name)
}

fn firewall(config: &Config) -> Vec<Finding> {
    let mut findings: Vec<Finding> = match bypass::of_netfilter(Reach::of(config)) {
        Ok(found) => found.into_iter().map(Finding::from).collect(),
        Err(error) => return unreadable("the rules", error),
    };
    if findings.is_empty() {
        return vec![Finding::ok("firewall", "no rule applies to forwarded packets")];
    }
    if let Some((name, Finding { found, cure: Some(cure), .. })) =
        dropping_chain().zip(findings.first_mut())
    {
        *found += &format!(
            "; and the policy of `{name}` drops the packets that Weir punts to the kernel, such as those for an unresolved host"
        );
        *cure = format!("accept the traffic between the ports there, and {cure}");
    }
    findings
}
