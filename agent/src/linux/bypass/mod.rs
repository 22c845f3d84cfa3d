//! What the host's owner has set up for forwarded packets, and Weir's packets do not meet.
//!
//! The agent's log, its metrics and `weir doctor` all say what this finds.

mod watch;

use std::path::Path;
use std::{fmt, io};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::linux::preflight::steers_host;
pub use watch::Watch;
use weir_bgp::keywords;
use weir_bgp::text::listed;
use weir_common::reason::Reason;
use weir_routing::config::Config;
use weir_routing::net::{LinkIndex, PrefixSet};

use crate::linux::bpf::bystanders;
use crate::linux::kernel::Host;
use crate::linux::kernel::clsact::{self, Direction};
use crate::linux::kernel::filters::{self, Traffic};
use crate::linux::ports::Stack;

keywords! {
    /// A kind of thing that Weir bypasses.
    pub enum Kind {
        /// Chains of nftables or iptables.
        Netfilter = "netfilter",
        /// The flowtables of nftables.
        Flowtable = "flowtable",
        /// The services of IPVS.
        Ipvs = "ipvs",
        /// Other tc programs and filters.
        TcFilter = "tc-filter",
        /// A qdisc that is not the default.
        Qdisc = "qdisc",
        /// The encapsulation of a route of Weir's, which the packets that the kernel gets do not meet.
        Encapsulation = "encapsulation",
    }
}

impl Kind {
    /// Every kind, each of which the metrics count.
    pub const ALL: [Self; 6] = [
        Self::Netfilter,
        Self::Flowtable,
        Self::Ipvs,
        Self::TcFilter,
        Self::Qdisc,
        Self::Encapsulation,
    ];
}

/// Something on the host, such as a firewall chain, that the packets Weir forwards bypass.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Bypass {
    /// The kind of thing that is bypassed.
    pub kind: Kind,
    /// The port that the bypass concerns, if there is one.
    pub interface: Option<String>,
    /// What is bypassed, in words.
    pub found: String,
    /// What the operator can do about the bypass.
    pub cure: String,
}

impl fmt::Display for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.interface.as_ref().map(|name| format!("{name}: "));
        write!(f, "{}{}; {}", place.unwrap_or_default(), self.found, self.cure)
    }
}

/// The most names in one finding.
const LISTED: usize = 12;

const GIVE_TO_KERNEL: &str = "give the packets that need them, in both directions, to the kernel by a [[forwarding.rule]] with action = \"kernel\"";

/// A port that Weir forwards on.
#[derive(Clone, Debug, PartialEq)]
pub struct Exposure {
    /// The port's name in the configuration.
    pub name: String,
    pub link: LinkIndex,
    /// The interfaces below the port that XDP would skip as well.
    pub below: Vec<LinkIndex>,
    /// Whether XDP forwards what arrives on the port.
    pub receives_by_xdp: bool,
    pub sends_by_xdp: bool,
    pub is_tenants: bool,
}

/// The devices of a stack and their bond, but for the port itself.
pub fn below(port: LinkIndex, stack: Option<&Stack>, host: &Host) -> Vec<LinkIndex> {
    let devices = stack.map_or(&[][..], |stack| &stack.devices);
    let bond = devices.first().and_then(|device| host.links.get(device)?.controller);
    devices.iter().copied().chain(bond).filter(|&link| link != port).collect()
}

/// The packets beside forwarded ones that Weir handles.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reach {
    has_vxlan: bool,
    steers_host: bool,
}

impl Reach {
    /// The packets that Weir handles under a configuration.
    pub fn of(config: &Config) -> Self {
        Self { has_vxlan: config.evpn.is_some(), steers_host: steers_host(config) }
    }
}

/// What netfilter does to Weir's packets. Reading that takes privileges.
pub fn of_netfilter(reach: Reach) -> io::Result<Vec<Bypass>> {
    let mut all = Vec::new();
    let mut add = |kind, what: &str, names: Vec<String>, cure: &str| {
        let found = format!("{what} {}", listed(&names, LISTED));
        let bypass = Bypass { kind, interface: None, found, cure: cure.into() };
        all.extend((!names.is_empty()).then_some(bypass))
    };
    let chains = |traffic: &[Traffic]| {
        io::Result::Ok(filters::chains(traffic)?.into_iter().map(|chain| chain.name).collect())
    };
    let forwarded = chains(&[Traffic::Forwarded])?;
    add(Kind::Netfilter, "Weir bypasses these chains:", forwarded, GIVE_TO_KERNEL);
    if reach.has_vxlan {
        add(
            Kind::Netfilter,
            "the VXLAN that Weir sends and receives bypasses these chains:",
            chains(&[Traffic::Input, Traffic::Output])?,
            "Weir takes VXLAN only from the VTEPs that EVPN names, so filter their routes",
        );
    }
    if reach.steers_host {
        add(
            Kind::Netfilter,
            "the host's own packets may leave by another port than these chains see:",
            chains(&[Traffic::Output])?,
            "if a rule there tests the output interface, set host-traffic = false in [forwarding]",
        );
    }
    add(Kind::Flowtable, "Weir bypasses these flowtables:", filters::flowtables()?, GIVE_TO_KERNEL);
    let services = filters::has_virtual_servers().then(|| "IPVS".into()).into_iter().collect();
    add(Kind::Ipvs, "Weir bypasses the translation of replies by", services, GIVE_TO_KERNEL);
    Ok(all)
}

/// Finds punted packets for one of the `encapsulated` prefixes, which the kernel sends bare.
pub fn of_encapsulation(encapsulated: &PrefixSet, punted: &[(IpNet, Reason)]) -> Option<Bypass> {
    punted.iter().find_map(|(to, reason)| {
        let prefix = encapsulated.get_lpm(to).or_else(|| encapsulated.children(to).next())?;
        Some(Bypass {
            kind: Kind::Encapsulation,
            interface: None,
            found: format!(
                "the kernel gets packets to {to} ({}), and lacks the labels, SIDs, DSCP and copies of the route to {prefix}",
                reason.name()
            ),
            cure: "limit that rule or policy to other destinations, unless it sends these packets elsewhere".into(),
        })
    })
}

/// What traffic control does to the ports' packets.
pub fn of_ports(ports: &[Exposure], pin_dir: &Path) -> io::Result<Vec<Bypass>> {
    let (qdiscs, mut all) = (clsact::chosen_qdiscs()?, Vec::new());
    let has_xdp = ports.iter().any(|port| port.receives_by_xdp);
    for port in ports {
        let mut add = |kind, found: &str, cure: &str| {
            let interface = Some(port.name.clone());
            all.push(Bypass { kind, interface, found: found.into(), cure: cure.into() })
        };
        let links = || port.below.iter().chain([&port.link]);
        let others = |link, direction| bystanders(link, direction, port.is_tenants, pin_dir);
        let has_any = |side| links().map(|&it| others(it, side)).any(|it| it.ahead || it.behind);
        let skips_filters = match port.receives_by_xdp {
            true => has_any(Direction::Ingress),
            false => others(port.link, Direction::Ingress).behind,
        };
        if skips_filters {
            let cure = match port.is_tenants {
                true => "apply them on the switch or in the guest at the other end",
                false => &format!(
                    "set xdp-mode = \"generic\", and put them before Weir's, from Linux 6.6 as tcx programs; or {GIVE_TO_KERNEL}"
                ),
            };
            add(Kind::TcFilter, "other tc filters do not see the packets that Weir forwards", cure);
        }
        if !(has_xdp && port.sends_by_xdp) {
            continue;
        }
        let by_tc = format!("set redirect = \"never\" in [interface.{}]", port.name);
        if has_any(Direction::Egress) {
            let found = "other tc filters on the egress do not see the packets that XDP sends";
            add(Kind::TcFilter, found, &by_tc);
        }
        if let Some(kind) = links().find_map(|link| qdiscs.get(link)) {
            let found = format!("the packets that XDP sends bypass the {kind} qdisc");
            add(Kind::Qdisc, &found, &by_tc);
        }
    }
    Ok(all)
}
