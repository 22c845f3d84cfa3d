//! The checks on each port.

use weir_common::overlay::OVERHEAD;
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

/// A running agent has attached, so its verdicts are given. Without one they are foreseen.
pub fn examine(config: &Config, host: &Host, running: &[report::Port]) -> Vec<Finding> {
    let run_dir = &config.router.run_dir;
    let ours = State::read(run_dir).map(|state| state.ports).unwrap_or_default();
    let (settings, largest) = (Settings::all(config, host), largest_packet(config, host));
    let foreseen = ports::foresee(&settings, host, |name| ours.iter().any(|own| own == name));
    let ((plans, _), mut exposures) = (ports::plan(&settings, host), Vec::new());
    let of_port = |((settings, verdict), plan): ((Settings, ports::Verdict), ports::Plan)| {
        let name = settings.name.clone();
        let (ingress, egress, tense) = match running.iter().find(|port| port.name == name) {
            Some(port) => (port.ingress.clone(), port.egress.clone(), ""),
            None => ((&verdict.ingress).into(), (&verdict.egress).into(), FORESEEN),
        };
        let obstacle = verdict.ingress.as_ref().err();
        let admitted = obstacle.map_or(Ok(()), |obstacle| settings.admit(obstacle));
        let findings = match host.link_named(&name) {
            Some((index, link)) if ingress.hook != Hook::Kernel => {
                let port = Port { config, host, index, link };
                let mut findings = vec![
                    port.state(),
                    match admitted {
                        Ok(()) => finding("xdp", &ingress, "forwards what arrives", tense),
                        refused => Finding::of("xdp", refused, ""),
                    },
                    finding("redirect", &egress, "sends what leaves", tense),
                    port.mtu(largest.as_ref()),
                    port.offloads(ingress.hook == Hook::Xdp && !tense.is_empty()),
                    port.reverse_path(),
                ];
                exposures.push(Exposure {
                    name: name.clone(),
                    link: index,
                    below: bypass::below(index, plan.stack.as_ref().ok(), host),
                    receives_by_xdp: ingress.hook == Hook::Xdp,
                    sends_by_xdp: egress.hook == Hook::Xdp,
                    is_tenants: settings.tenancy.is_some(),
                });
                findings.extend(running.iter().filter(|it| it.name == name).filter_map(refusals));
                if settings.tenancy.is_none() {
                    findings.extend(port.filters_ahead().filter(|_| ingress.hook == Hook::Tc));
                } else {
                    findings.extend(port.bridge_filter());
                    findings.extend(port.seals());
                }
                findings
            }
            _ => {
                let (reason, cure) =
                    (ingress.reason.unwrap_or_default(), ingress.cure.unwrap_or_default());
                let found = format!("Weir leaves it to the kernel, since {reason}");
                vec![match (obstacle, admitted) {
                    (Some(Obstacle::Absent), _) => {
                        Finding::failure("interface", "it does not exist", cure)
                    }
                    (Some(Obstacle::NotEthernet), _) => {
                        Finding::failure("interface", "it is not Ethernet", cure)
                    }
                    (_, Ok(())) if settings.tenancy.is_some() => {
                        Finding::failure("interface", format!("it is closed, since {reason}"), cure)
                    }
                    (_, Ok(())) => Finding::warning("interface", found, cure),
                    (_, refused) => Finding::of("interface", refused, ""),
                }]
            }
        };
        findings
            .into_iter()
            .map(move |finding| Finding { interface: Some(name.clone()), ..finding })
    };
    let mut findings: Vec<_> =
        settings.into_iter().zip(foreseen).zip(plans).flat_map(of_port).collect();
    findings.extend(
        bypass::of_ports(&exposures, &config.router.pin_dir)
            .unwrap_or_default()
            .into_iter()
            .map(Finding::from),
    );
    findings.extend(of_devices(&exposures, host));
    findings
}

/// Qualifies a verdict for XDP that no agent has tried.
const FORESEEN: &str = ", if the driver agrees when Weir attaches";

fn finding(check: &'static str, verdict: &Verdict, work: &str, tense: &str) -> Finding {
    match verdict {
        Verdict { reason: None, .. } => Finding::ok(check, format!("XDP {work}{tense}")),
        Verdict { reason: Some(reason), cure, .. } => {
            let found = format!("tc {work}, since {reason}");
            cure.as_ref().map_or_else(
                || Finding::ok(check, &found),
                |cure| Finding::warning(check, &found, cure),
            )
        }
    }
}

/// The length of the largest packet that the underlay has to carry, and the port that it comes by.
fn largest_packet(config: &Config, host: &Host) -> Option<(u32, String)> {
    let needs = config.ports().into_iter().filter_map(|name| {
        let added = if config.is_tenant_port(&name) { OVERHEAD } else { 0 };
        Some((host.link_named(&name)?.1.mtu + added, name))
    });
    needs.max()
}

impl Port<'_> {
    fn state(&self) -> Finding {
        let name = &self.link.name;
        match (self.link.up, self.host.bandwidth(self.index, self.config)) {
            (false, _) => Finding::warning(
                "interface",
                "it is down or has no carrier",
                format!("run `ip link set {name} up`, and check the other end"),
            ),
            (_, None) => Finding::warning(
                "interface",
                "its speed is unknown",
                format!("set `bandwidth` in [interface.{name}]"),
            ),
            (_, Some(rate)) => Finding::ok("interface", format!("it is up at {rate}")),
        }
    }

    /// Filters that run before tc's program see every packet, and keep from Weir what they accept.
    fn filters_ahead(&self) -> Option<Finding> {
        bystanders(self.index, Direction::Ingress, false, &self.config.router.pin_dir).ahead.then(
            || {
                Finding::warning(
                    "tc-filters",
                    "other tc filters come before Weir's, and the kernel forwards what they accept",
                    "have them end in `continue`, or TC_ACT_UNSPEC, for packets that may pass",
                )
            },
        )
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
        (stack.any(is_bridge) && (is_on("iptables") || is_on("ip6tables"))).then(|| {
            Finding::warning(
                "bridge-netfilter",
                "the host's netfilter sees the tenant's packets, and connection tracking joins their fragments into packets that are too big",
                "run `sysctl net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0`",
            )
        })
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

    /// Once XDP has been tried, its verdict names what is in the way.
    fn offloads(&self, is_untried: bool) -> Finding {
        // These turn their merging off by themselves when they are given a program.
        let gives_way = ["virtio_net", "bnxt_en"].contains(&self.link.driver.as_str());
        if is_untried && self.link.merges && !gives_way {
            Finding::warning(
                "offloads",
                "it merges packets before XDP, and most drivers then refuse a program",
                format!("run `ethtool -K {} lro off rx-gro-hw off`", self.link.name),
            )
        } else {
            Finding::ok("offloads", "none is in Weir's way")
        }
    }

    fn reverse_path(&self) -> Finding {
        let (name, has_address) =
            (&self.link.name, self.host.addresses_on(self.index).any(|it| it.is_ipv4()));
        let flags = if self.link.names().any(|it| self.config.is_tenant_port(it)) {
            0
        } else {
            port_flags(name, has_address)
        };
        let found = "drops the packets that come by another path than replies would take";
        let turn_off =
            format!("run `sysctl net/ipv4/conf/all/rp_filter=0 net/ipv4/conf/{name}/rp_filter=0`");
        match flags & (port_flag::LOOSE | port_flag::STRICT) {
            0 => Finding::ok("reverse-path", "packets may come by any path"),
            port_flag::LOOSE => Finding::ok(
                "reverse-path",
                "packets may come by any path if their source has a route, which costs a second lookup",
            ),
            _ if has_address => Finding::warning(
                "reverse-path",
                format!("the strict filter {found}"),
                format!("run `sysctl net/ipv4/conf/{name}/rp_filter=2`"),
            ),
            _ => Finding::warning(
                "reverse-path",
                format!("on a port without an IPv4 address, any rp_filter {found}"),
                turn_off,
            ),
        }
    }
}

/// What the devices of the ports that XDP uses call for.
fn of_devices(exposures: &[Exposure], host: &Host) -> Vec<Finding> {
    let devices = |port: &Exposure| {
        let all = port.below.iter().chain([&port.link]).filter_map(|it| host.links.get(it));
        all.filter(|link| link.kind == LinkKind::Device).collect::<Vec<_>>()
    };
    let receiving = exposures.iter().filter(|port| port.receives_by_xdp);
    let cpus = receiving.flat_map(devices).flat_map(drivers::receiving_cpus).collect();
    let of_port = |port: &Exposure| {
        let queues = |link| {
            drivers::queues(link, drivers::queue_count(link), &cpus).filter(|_| port.sends_by_xdp)
        };
        let each = devices(port).into_iter().flat_map(|link| {
            [queues(link), drivers::restart(link).filter(|_| port.receives_by_xdp)]
        });
        each.flatten()
            .map(|finding| Finding { interface: Some(port.name.clone()), ..finding })
            .collect::<Vec<_>>()
    };
    exposures.iter().flat_map(of_port).collect()
}

fn refusals(port: &report::Port) -> Option<Finding> {
    (port.refused > 0).then(|| {
        Finding::warning(
            "refusals",
            format!("its driver has dropped {} frames that XDP sent to it", port.refused),
            "lower its load or raise its ring by `ethtool -G`; if all are dropped, set redirect = \"never\"",
        )
    })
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
            Port { config: &config, host: &host, index: LinkIndex(1), link: &link }
                .offloads(true)
                .cure
        };
        assert_eq!([cure("mlx5_core", false), cure("virtio_net", true)], [None, None]);
        assert_eq!(cure("mlx5_core", true).unwrap(), "run `ethtool -K eth0 lro off rx-gro-hw off`");
    }
}
