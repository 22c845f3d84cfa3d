//! The checks on each port.

use weir_common::overlay::OVERHEAD;

use super::Finding;
use crate::config::{Config, Redirect, XdpMode};
use crate::kernel::{Host, Link, XdpFeatures, driver, offloads, sysctl};
use crate::net::LinkIndex;
use crate::resolve::link_bandwidth;
use crate::state::State;

/// The largest MTU whose frames fit a page of 4 KiB with XDP's headroom, on most drivers.
const ONE_BUFFER: u32 = 3498;

struct Port<'a> {
    config: &'a Config,
    host: &'a Host,
    index: LinkIndex,
    link: &'a Link,
    /// `None` on a kernel that does not tell.
    features: Option<XdpFeatures>,
}

pub fn examine(config: &Config, host: &Host) -> Vec<Finding> {
    let ours = State::read(&config.router.run_dir).map(|state| state.ports).unwrap_or_default();
    let largest = largest_packet(config, host);
    let of_port = |name: String| {
        let findings = match host.link_named(&name) {
            None => vec![Finding::failure(
                "interface",
                "it does not exist",
                "create it, or correct the configuration",
            )],
            Some((_, Link { mac: None, .. })) => vec![Finding::failure(
                "interface",
                "it is not Ethernet",
                "take it out of the configuration",
            )],
            Some((index, link)) => {
                let port = Port::new(config, host, index, link);
                vec![
                    port.state(),
                    port.xdp(ours.contains(&name)),
                    port.redirect(),
                    port.mtu(largest.as_ref()),
                    port.offloads(&offloads(&name).unwrap_or_default()),
                    port.reverse_path(),
                ]
            }
        };
        findings
            .into_iter()
            .map(move |finding| Finding { interface: Some(name.clone()), ..finding })
    };
    config.ports().into_iter().flat_map(of_port).collect()
}

/// The length of the largest packet that the underlay has to carry, and the port that it comes by.
fn largest_packet(config: &Config, host: &Host) -> Option<(u32, String)> {
    let needs = config.ports().into_iter().filter_map(|name| {
        let added = if config.is_tenant_port(&name) { OVERHEAD } else { 0 };
        Some((host.link_named(&name)?.1.mtu + added, name))
    });
    needs.max()
}

impl<'a> Port<'a> {
    fn new(config: &'a Config, host: &'a Host, index: LinkIndex, link: &'a Link) -> Self {
        let features =
            host.features.as_ref().map(|all| all.get(&index).copied().unwrap_or_default());
        Self { config, host, index, link, features }
    }

    fn state(&self) -> Finding {
        let name = &self.link.name;
        let bandwidth = link_bandwidth(self.index, self.host, self.config);
        match (self.link.controller, self.link.up, bandwidth) {
            (Some(owner), ..) => {
                let owner = self.host.link_name(owner);
                Finding::warning(
                    "interface",
                    format!("it belongs to {owner}, so the kernel gets all its frames"),
                    format!("list {owner} in its place, or run `ip link set {name} nomaster`"),
                )
            }
            (_, false, _) => Finding::warning(
                "interface",
                "it is down or has no carrier",
                format!("run `ip link set {name} up`, and check the other end"),
            ),
            (_, _, None) => Finding::warning(
                "interface",
                "its speed is unknown",
                format!("set `bandwidth` in [interface.{name}]"),
            ),
            (_, _, Some(rate)) => Finding::ok("interface", format!("it is up at {rate}")),
        }
    }

    fn xdp(&self, is_ours: bool) -> Finding {
        let (name, driver) =
            (&self.link.name, driver(&self.link.name).unwrap_or_else(|| "its driver".into()));
        let lacking = format!("{driver} cannot run XDP and redirect");
        match (self.features, self.config.forwarding.xdp_mode) {
            _ if self.link.xdp_program.is_some() && !is_ours => Finding::failure(
                "xdp",
                "it has an XDP program that this configuration's run-dir has no record of",
                format!("stop that program's owner, or run `ip link set {name} xdp off`"),
            ),
            (_, XdpMode::Generic) => Finding::warning(
                "xdp",
                "generic mode is much slower than a driver's",
                "set xdp-mode = \"auto\"",
            ),
            (None, _) => Finding::warning(
                "xdp",
                format!("this kernel does not say what {driver} can do"),
                "boot Linux 6.3 or later, or read the log of `weir run`",
            ),
            (Some(XdpFeatures { native: true, redirects: true, .. }), _) => {
                Finding::ok("xdp", format!("{driver} runs XDP"))
            }
            (_, XdpMode::Native) => {
                Finding::failure("xdp", lacking, "set xdp-mode = \"auto\", or use another NIC")
            }
            (_, XdpMode::Auto) => Finding::warning(
                "xdp",
                lacking,
                "use a NIC whose driver can; generic mode is much slower",
            ),
        }
    }

    fn redirect(&self) -> Finding {
        let setting = self
            .config
            .interfaces
            .get(&self.link.name)
            .map_or(Redirect::Auto, |port| port.redirect);
        let found = "it takes no redirected frames, so the kernel would forward to it";
        match self.features {
            _ if setting != Redirect::Auto => {
                Finding::ok("redirect", format!("it is set to {setting}"))
            }
            _ if self.config.forwarding.xdp_mode == XdpMode::Generic => {
                Finding::ok("redirect", "generic mode sends through any interface")
            }
            Some(XdpFeatures { redirect_target: true, .. }) => {
                Finding::ok("redirect", "it takes redirected frames")
            }
            _ if self.link.veth => Finding::warning(
                "redirect",
                found,
                "run `ethtool -K PEER gro on` on the other end while it is up",
            ),
            // Most drivers make their XDP queues only with a program.
            None | Some(XdpFeatures { native: true, .. }) if self.link.xdp_program.is_none() => {
                Finding::warning(
                    "redirect",
                    "it does not take redirected frames yet",
                    "run `weir doctor` again once Weir runs; most drivers wait for a program",
                )
            }
            _ => Finding::warning(
                "redirect",
                found,
                "use a driver that is a redirect target, or set xdp-mode = \"generic\"",
            ),
        }
    }

    fn mtu(&self, largest: Option<&(u32, String)>) -> Finding {
        let Link { name, mtu, .. } = self.link;
        match largest.filter(|(needed, _)| needed > mtu && !self.config.is_tenant_port(name)) {
            _ if *mtu > ONE_BUFFER
                && self.features.is_some_and(|it| it.native && !it.multi_buffer) =>
            {
                Finding::warning(
                    "mtu",
                    format!(
                        "its driver runs XDP only on single buffers, which {mtu} bytes may not fit"
                    ),
                    format!("run `ip link set {name} mtu {ONE_BUFFER}`, or use a newer driver"),
                )
            }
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

    fn offloads(&self, on: &[String]) -> Finding {
        let name = &self.link.name;
        let is_on = |feature: &str| on.iter().any(|other| other == feature);
        if let Some(merging) = ["rx-lro", "rx-gro-hw"].into_iter().find(|feature| is_on(feature)) {
            Finding::warning(
                "offloads",
                format!(
                    "{merging} merges packets before XDP, and most drivers then refuse a program"
                ),
                format!("run `ethtool -K {name} {merging} off`"),
            )
        } else if self.link.veth && is_on("tx-checksum-ip-generic") {
            Finding::warning(
                "offloads",
                "it leaves checksums unfinished, and XDP would forward such packets from the other end as they are",
                "run `ethtool -K PEER tx off` on the other end; Weir does so on this one",
            )
        } else {
            Finding::ok("offloads", "none is in XDP's way")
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
    use crate::doctor::Severity;

    /// The cure that a check gives for a NIC, which is what a veth cannot stand in for.
    fn cure(mtu: u32, multi_buffer: bool, check: impl Fn(&Port<'_>) -> Finding) -> Option<String> {
        let config = "[router]\nasn = 1\nid = '192.0.2.1'".parse().unwrap();
        let finding = check(&Port {
            config: &config,
            host: &Host::default(),
            index: LinkIndex(1),
            link: &Link { name: "eth0".into(), mtu, ..Link::default() },
            features: Some(XdpFeatures { native: true, multi_buffer, ..XdpFeatures::default() }),
        });
        assert_ne!(finding.severity, Severity::Failure);
        finding.cure
    }

    #[test]
    fn jumbo_frames_need_a_driver_that_takes_several_buffers() {
        let of = |mtu, multi_buffer| cure(mtu, multi_buffer, |port| port.mtu(None));
        assert_eq!([of(9000, true), of(3498, false)], [None, None]);
        assert!(of(3499, false).unwrap().contains("`ip link set eth0 mtu 3498`"));
    }

    #[test]
    fn offloads_that_merge_packets_are_to_be_turned_off() {
        let of = |offload: &str| cure(1500, true, |port| port.offloads(&[offload.into()]));
        assert_eq!([of("rx-gro"), of("tx-checksum-ip-generic")], [None, None]);
        assert_eq!(of("rx-lro").unwrap(), "run `ethtool -K eth0 rx-lro off`");
        assert_eq!(of("rx-gro-hw").unwrap(), "run `ethtool -K eth0 rx-gro-hw off`");
    }
}
