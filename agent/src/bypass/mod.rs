//! What the host's owner has set up for forwarded packets, and Weir's packets do not meet.
//!
//! The agent's log, its metrics and `weir doctor` all say what this finds.

mod watch;

use std::io;
use std::path::Path;

pub use watch::Watch;

use crate::control::report::Bypass;
use crate::dataplane::{Bystanders, bystanders};
use crate::kernel::clsact::{self, Direction};
use crate::kernel::{Host, filters};
use crate::net::LinkIndex;
use crate::ports::Stack;
use crate::text::{join, keywords};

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
    }
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 5] =
        [Self::Netfilter, Self::Flowtable, Self::Ipvs, Self::TcFilter, Self::Qdisc];
}

/// The most names in one finding.
const LISTED: usize = 12;

const GIVE_TO_KERNEL: &str = "give the packets that need them, in both directions, to the kernel by a [[forwarding.rule]] with action = \"kernel\"";

/// A port that Weir forwards on.
#[derive(Clone, Debug, PartialEq)]
pub struct Exposure {
    /// Its name in the configuration.
    pub name: String,
    /// Its interface.
    pub link: LinkIndex,
    /// The interfaces below it that XDP would skip as well.
    pub below: Vec<LinkIndex>,
    /// Whether XDP forwards what arrives on it.
    pub receives_by_xdp: bool,
    /// Whether XDP can send through it.
    pub sends_by_xdp: bool,
    /// Whether it is a tenant's.
    pub is_tenants: bool,
}

/// The devices of a stack and their bond, but for the port itself.
pub fn below(port: LinkIndex, stack: Option<&Stack>, host: &Host) -> Vec<LinkIndex> {
    let devices = stack.map_or(&[][..], |stack| &stack.devices);
    let bond = devices.first().and_then(|device| host.links.get(device)?.controller);
    devices.iter().copied().chain(bond).filter(|&link| link != port).collect()
}

fn listed(names: impl ExactSizeIterator<Item = String>) -> String {
    let more = names.len().checked_sub(LISTED).filter(|&more| more > 0);
    join(names.take(LISTED).chain(more.map(|more| format!("and {more} more"))), ", ")
}

/// What netfilter does to forwarded packets. Reading that takes privileges.
pub fn of_netfilter() -> io::Result<Vec<Bypass>> {
    let names = |chains: Vec<filters::Chain>| chains.into_iter().map(|chain| chain.name).collect();
    let lists: [(_, _, Vec<String>); 4] = [
        (Kind::Netfilter, "these chains:", names(filters::chains()?)),
        (Kind::Netfilter, "the rules for forwarded packets in", names(filters::legacy_tables())),
        (Kind::Flowtable, "these flowtables:", filters::flowtables()?),
        (
            Kind::Ipvs,
            "the translation of replies by",
            filters::has_virtual_servers().then(|| "IPVS".into()).into_iter().collect(),
        ),
    ];
    let found =
        lists.into_iter().filter(|(.., names)| !names.is_empty()).map(|(kind, what, names)| {
            Bypass {
                kind,
                interface: None,
                found: format!("Weir bypasses {what} {}", listed(names.into_iter())),
                cure: GIVE_TO_KERNEL.into(),
            }
        });
    Ok(found.collect())
}

/// What traffic control does to the ports' packets.
pub fn of_ports(ports: &[Exposure], pin_dir: &Path) -> io::Result<Vec<Bypass>> {
    let (qdiscs, mut all) = (clsact::chosen_qdiscs()?, Vec::new());
    let has_xdp = ports.iter().any(|port| port.receives_by_xdp);
    for port in ports {
        let mut add = |kind, found: String, cure: String| {
            all.push(Bypass { kind, interface: Some(port.name.clone()), found, cure })
        };
        let links = || port.below.iter().chain([&port.link]);
        let others = |link, direction| bystanders(link, direction, port.is_tenants, pin_dir);
        let has_any = |direction| {
            links()
                .map(|&link| others(link, direction))
                .any(|Bystanders { ahead, behind }| ahead || behind)
        };
        if if port.receives_by_xdp {
            has_any(Direction::Ingress)
        } else {
            others(port.link, Direction::Ingress).behind
        } {
            let cure = match port.is_tenants {
                true => "apply them on the switch or in the guest at the other end".into(),
                false => format!(
                    "set xdp-mode = \"generic\", and put them before Weir's, from Linux 6.6 as tcx programs; or {GIVE_TO_KERNEL}"
                ),
            };
            add(
                Kind::TcFilter,
                "other tc filters do not see the packets that Weir forwards".into(),
                cure,
            );
        }
        if !(has_xdp && port.sends_by_xdp) {
            continue;
        }
        let by_tc = || format!("set redirect = \"never\" in [interface.{}]", port.name);
        if has_any(Direction::Egress) {
            add(
                Kind::TcFilter,
                "other tc filters on the egress do not see the packets that XDP sends".into(),
                by_tc(),
            );
        }
        if let Some(kind) = links().find_map(|link| qdiscs.get(link)) {
            add(
                Kind::Qdisc,
                format!("the packets that XDP sends bypass the {kind} qdisc"),
                by_tc(),
            );
        }
    }
    Ok(all)
}
