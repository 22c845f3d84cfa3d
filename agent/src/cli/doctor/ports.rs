//! The checks on each port.

use weir_common::overlay::overhead;
use weir_common::screen::port_flag;
use weir_routing::config::Config;
use weir_routing::net::LinkIndex;

use super::{Finding, drivers};
use crate::api::report::{self, Hook, Verdict};
use crate::linux::bpf::{bystanders, check_seals};
use crate::linux::bypass::{self, Exposure};
use crate::linux::kernel::clsact::Direction;
use crate::linux::kernel::policy::port_flags;
use crate::linux::kernel::{Host, Link, LinkKind, sysctl};
use crate::linux::ports::{self, Obstacle, Settings};
use crate::linux::state::State;

struct Port<'a> {
    config: &'a Config,
    host: &'a Host,
    index: LinkIndex,
    link: &'a Link,
}

/// Checks each port. A running agent's verdicts are `running`; without an agent they are foreseen.
pub fn examine(config: &Config, host: &Host, running: &[report::Port]) -> Vec<Finding> {
    let ours = State::read(&config.router.run_dir).map(|state| state.ports).unwrap_or_default();
    let (settings, largest) = (Settings::all(config, host), largest_packet(config, host));
    let foreseen = ports::foresee(&settings, host, |name| ours.iter().any(|own| own == name));
    let (plans, _) = ports::plan(&settings, host);
    let (mut all, mut exposures) = (Vec::new(), Vec::new());
    for ((settings, verdict), plan) in settings.iter().zip(foreseen).zip(plans) {
        let (name, is_tenants) = (&settings.name, settings.tenancy.is_some());
        let live = running.iter().find(|port| port.name == *name);
        let (ingress, egress, tense) = match live {
            Some(port) => (port.ingress.clone(), port.egress.clone(), ""),
            None => ((&verdict.ingress).into(), (&verdict.egress).into(), FORESEEN),
        };
        let obstacle = verdict.ingress.as_ref().err();
        let admitted = obstacle.map_or(Ok(()), |obstacle| settings.admit(obstacle));
        let Some((index, link)) = host.link_named(name).filter(|_| ingress.hook != Hook::Kernel)
        else {
            all.push(left_alone(ingress, obstacle, admitted, is_tenants).on(name));
            continue;
        };
        let port = Port { config, host, index, link };
        let mut findings = vec![
            port.state(),
            match admitted {
                Ok(()) => finding("xdp", &ingress, "forwards what arrives", tense),
                refused => Finding::of("xdp", refused, ""),
            },
            finding("redirect", &egress, "sends what leaves", tense),
            port.mtu(largest.as_ref()),
            port.offloads(ingress.hook == Hook::Xdp && live.is_none()),
            port.reverse_path(),
        ];
        findings.extend(live.and_then(refusals));
        if is_tenants {
            findings.extend(port.bridge_filter().into_iter().chain(port.seals()));
        } else if ingress.hook == Hook::Tc {
            findings.extend(port.filters_ahead());
        }
        all.extend(findings.into_iter().map(|finding| finding.on(name)));
        exposures.push(Exposure {
            name: name.clone(),
            link: index,
            below: bypass::below(index, plan.stack.as_ref().ok(), host),
            receives_by_xdp: ingress.hook == Hook::Xdp,
            sends_by_xdp: egress.hook == Hook::Xdp,
            is_tenants,
        });
    }
    let bypasses = bypass::of_ports(&exposures, &config.router.pin_dir).unwrap_or_default();
    all.extend(bypasses.into_iter().map(Finding::from).chain(of_devices(&exposures, host)));
    all
}

/// The finding on a port that Weir does not forward on.
fn left_alone(
    ingress: Verdict,
    obstacle: Option<&Obstacle>,
    admitted: anyhow::Result<()>,
    is_tenants: bool,
) -> Finding {
    let (reason, cure) = (ingress.reason.unwrap_or_default(), ingress.cure.unwrap_or_default());
    let failure = |found: &str| Finding::failure("interface", found, &cure);
    let left = format!("Weir leaves it to the kernel, since {reason}");
    match (obstacle, admitted) {
        (Some(Obstacle::Absent), _) => failure("it does not exist"),
        (Some(Obstacle::NotEthernet), _) => failure("it is not Ethernet"),
        (_, Ok(())) if is_tenants => failure(&format!("it is closed, since {reason}")),
        (_, Ok(())) => Finding::warning("interface", left, &cure),
        (_, refused) => Finding::of("interface", refused, ""),
    }
}

/// Qualifies a verdict for XDP that no agent has tried.
const FORESEEN: &str = ", if the driver agrees when Weir attaches";

fn finding(check: &'static str, verdict: &Verdict, work: &str, tense: &str) -> Finding {
    let by_tc = |reason| format!("tc {work}, since {reason}");
    match (&verdict.reason, &verdict.cure) {
        (None, _) => Finding::ok(check, format!("XDP {work}{tense}")),
        (Some(reason), None) => Finding::ok(check, by_tc(reason)),
        (Some(reason), Some(cure)) => Finding::warning(check, by_tc(reason), cure),
    }
}

/// The length of the largest packet that the underlay has to carry, and the port that it comes by.
fn largest_packet(config: &Config, host: &Host) -> Option<(u32, String)> {
    let needs = config.ports().into_iter().filter_map(|name| {
        let evpn = config.evpn.as_ref().filter(|_| config.is_tenant_port(&name));
        let added = evpn.map_or(0, |evpn| overhead(evpn.vtep.is_ipv6()));
        Some((host.link_named(&name)?.1.mtu + added, name))
    });
    needs.max()
}

impl Port<'_> {
    fn state(&self) -> Finding {
        let name = &self.link.name;
        let enable = format!("run `ip link set {name} up`, and check the other end");
        let configure = format!("set `bandwidth` in [interface.{name}]");
        match (self.link.up, self.host.bandwidth(self.index, self.config)) {
            (false, _) => Finding::warning("interface", "it is down or has no carrier", enable),
            (_, None) => Finding::warning("interface", "its speed is unknown", configure),
            (_, Some(rate)) => Finding::ok("interface", format!("it is up at {rate}")),
        }
    }

    /// Filters that run before tc's program see every packet, and keep from Weir what they accept.
    fn filters_ahead(&self) -> Option<Finding> {
        let others = bystanders(self.index, Direction::Ingress, false, &self.config.router.pin_dir);
        let found = "other tc filters come before Weir's, and the kernel forwards what they accept";
        let cure = "have them end in `continue`, or TC_ACT_UNSPEC, for packets that may pass";
        others.ahead.then(|| Finding::warning("tc-filters", found, cure))
    }

    fn seals(&self) -> Option<Finding> {
        let refused = check_seals(self.index, self.host).err()?;
        Some(Finding::of("isolation", Err(refused), ""))
    }

    /// br_netfilter shows a bridge's packets to the host's netfilter before tc sees them.
    fn bridge_filter(&self) -> Option<Finding> {
        let mut stack = ports::lower_links(self.index, self.host).into_iter().chain([self.index]);
        let is_bridge = |it| self.host.links.get(&it).is_some_and(|it| it.kind == LinkKind::Bridge);
        let is_on = |it| sysctl(&format!("bridge/bridge-nf-call-{it}")).is_ok_and(|it| it == "1");
        let found = "the host's netfilter sees the tenant's packets, and connection tracking joins their fragments into packets that are too big";
        let cure = "run `sysctl net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0`";
        let is_seen = stack.any(is_bridge) && (is_on("iptables") || is_on("ip6tables"));
        is_seen.then(|| Finding::warning("bridge-netfilter", found, cure))
    }

    fn mtu(&self, largest: Option<&(u32, String)>) -> Finding {
        let Link { name, mtu, .. } = self.link;
        match largest.filter(|(needed, _)| needed > mtu && !self.config.is_tenant_port(name)) {
            Some((needed, other)) => Finding::warning(
                "mtu",
                format!("the largest packets from {other} do not fit its {mtu} bytes"),
                format!(
                    "run `ip link set {name} mtu {needed}` and the same at the other end, or lower {other}'s"
                ),
            ),
            None => Finding::ok("mtu", format!("its {mtu} bytes hold what other ports bring")),
        }
    }

    /// Checks the offloads before XDP has been tried. Afterwards its verdict names any obstacle.
    fn offloads(&self, is_untried: bool) -> Finding {
        // These turn their merging off by themselves when they are given a program.
        let gives_way = ["virtio_net", "bnxt_en"].contains(&self.link.driver.as_str());
        if !is_untried || !self.link.merges || gives_way {
            return Finding::ok("offloads", "none is in Weir's way");
        }
        let found = "it merges packets before XDP, and most drivers then refuse a program";
        let cure = format!("run `ethtool -K {} lro off rx-gro-hw off`", self.link.name);
        Finding::warning("offloads", found, cure)
    }

    fn reverse_path(&self) -> Finding {
        let name = &self.link.name;
        let has_address = self.host.addresses_on(self.index).any(|it| it.is_ipv4());
        let is_tenants = self.link.is_tenant_port(self.config);
        let flags = if is_tenants { 0 } else { port_flags(name, has_address) };
        let ok =
            |proviso| Finding::ok("reverse-path", format!("packets may come by any path{proviso}"));
        let own = format!("net/ipv4/conf/{name}/rp_filter");
        let (filter, settings) = match flags & (port_flag::LOOSE | port_flag::STRICT) {
            0 => return ok(""),
            port_flag::LOOSE => {
                return ok(" if their source has a route, which costs a second lookup");
            }
            _ if has_address => ("the strict filter", format!("{own}=2")),
            _ => (
                "on a port without an IPv4 address, any rp_filter",
                format!("net/ipv4/conf/all/rp_filter=0 {own}=0"),
            ),
        };
        let found =
            format!("{filter} drops the packets that come by another path than replies would take");
        Finding::warning("reverse-path", found, format!("run `sysctl {settings}`"))
    }
}

/// Checks the drivers of the devices that XDP uses.
fn of_devices(exposures: &[Exposure], host: &Host) -> Vec<Finding> {
    let devices = |port: &Exposure| {
        let all = port.below.iter().chain([&port.link]).filter_map(|it| host.links.get(it));
        all.filter(|link| link.kind == LinkKind::Device).collect::<Vec<_>>()
    };
    let receiving = exposures.iter().filter(|port| port.receives_by_xdp);
    let cpus = receiving.flat_map(devices).flat_map(drivers::receiving_cpus).collect();
    let mut findings = Vec::new();
    for port in exposures {
        for link in devices(port) {
            let queues = drivers::queues(link, drivers::queue_count(link), &cpus);
            let restart = drivers::restart(link).filter(|_| port.receives_by_xdp);
            let found = queues.filter(|_| port.sends_by_xdp).into_iter().chain(restart);
            findings.extend(found.map(|finding| finding.on(&port.name)));
        }
    }
    findings
}

fn refusals(port: &report::Port) -> Option<Finding> {
    let found = format!("its driver has dropped {} frames that XDP sent to it", port.refused);
    let cure = "lower its load or raise its ring by `ethtool -G`; if all are dropped, set redirect = \"never\"";
    (port.refused > 0).then(|| Finding::warning("refusals", found, cure))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offloads_that_merge_packets_are_to_be_turned_off_unless_the_driver_does_so() {
        let (config, host) =
            ("[router]\nasn = 1\nid = '192.0.2.1'".parse().unwrap(), Host::default());
        let cure = |driver: &str, merges| {
            let link =
                Link { name: "eth0".into(), driver: driver.into(), merges, ..Link::default() };
            let port = Port { config: &config, host: &host, index: LinkIndex(1), link: &link };
            port.offloads(true).cure
        };
        assert_eq!([cure("mlx5_core", false), cure("virtio_net", true)], [None, None]);
        assert_eq!(cure("mlx5_core", true).unwrap(), "run `ethtool -K eth0 lro off rx-gro-hw off`");
    }
}
