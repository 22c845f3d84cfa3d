//! The checks on each port.

use weir_common::overlay::OVERHEAD;

use super::Finding;
use crate::config::Config;
use crate::control::report::{Counters, Hook, Verdict};
use crate::control::{Request, ask};
use crate::dataplane::{Bystanders, bystanders, check_seals};
use crate::kernel::{Host, Link, LinkKind, sysctl};
use crate::net::LinkIndex;
use crate::ports::{self, Obstacle, Settings};
use crate::resolve::link_bandwidth;
use crate::state::State;

struct Port<'a> {
    config: &'a Config,
    host: &'a Host,
    index: LinkIndex,
    link: &'a Link,
}

/// A running agent has attached, so its verdicts are given. Without one they are foreseen.
pub fn examine(config: &Config, host: &Host) -> Vec<Finding> {
    let run_dir = &config.router.run_dir;
    let ours = State::read(run_dir).map(|state| state.ports).unwrap_or_default();
    let running =
        ask::<Counters>(run_dir, &Request::Counters).map(|it| it.ports).unwrap_or_default();
    let (settings, largest) = (Settings::all(config), largest_packet(config, host));
    let foreseen = ports::foresee(&settings, host, |name| ours.iter().any(|own| own == name));
    let of_port = |(settings, verdict): (Settings, ports::Verdict)| {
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
                findings.extend(port.filters(ingress.hook, settings.tenancy.is_some()));
                if settings.tenancy.is_some() {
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
    settings.into_iter().zip(foreseen).flat_map(of_port).collect()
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
        match (self.link.up, link_bandwidth(self.index, self.host, self.config)) {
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

    fn filters(&self, hook: Hook, is_tenants: bool) -> Option<Finding> {
        let Bystanders { ahead, behind } = bystanders(self.index, is_tenants);
        if behind || ahead && hook == Hook::Xdp {
            let cure = if is_tenants {
                "apply them on the switch or in the guest at the other end"
            } else {
                "set xdp-mode = \"generic\", and put them before Weir's: as tcx programs from Linux 6.6"
            };
            let found = "other tc filters do not see the packets that Weir forwards";
            return Some(Finding::warning("tc-filters", found, cure));
        }
        (ahead && !is_tenants).then(|| {
            Finding::warning(
                "tc-filters",
                "other tc filters come before Weir's, and the kernel forwards what they accept",
                "have them end in `continue`, or TC_ACT_UNSPEC, for packets that may pass",
            )
        })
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

    /// The kernel goes by the higher of the two settings.
    fn reverse_path(&self) -> Finding {
        let name = &self.link.name;
        let settings =
            ["all", name].map(|scope| sysctl(&format!("ipv4/conf/{scope}/rp_filter")).ok());
        if settings.into_iter().flatten().max().is_some_and(|value| value == "1") {
            let found = "the strict filter drops passed packets that come by another path than replies take, and XDP applies none";
            Finding::warning(
                "reverse-path",
                found,
                format!("run `sysctl net/ipv4/conf/{name}/rp_filter=2`"),
            )
        } else {
            Finding::ok("reverse-path", "packets may come by any path")
        }
    }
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
