//! The interfaces: their addresses, and which of them become ports.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weir_routing::config::{Neighbor, SubnetAddress};
use weir_routing::net::is_reserved;

use crate::document::{Block, Document, Line};
use crate::host::{Host, Link, LinkKind};
use crate::output::{Output, table, texts};

/// The interfaces of the host and of the file together.
pub struct Interfaces<'a> {
    pub host: &'a Host,
    /// The `interface` blocks, by name.
    pub blocks: BTreeMap<&'a str, Vec<&'a Block<'a>>>,
    /// The addresses that FRR gives each interface.
    given: BTreeMap<&'a str, Vec<(IpNet, &'a Line<'a>)>>,
    /// The interfaces that belong to tenants, or that Weir takes the place of.
    pub claimed: BTreeSet<String>,
    /// The interfaces of static routes.
    pub routed: BTreeSet<String>,
}

/// Whether Linux would give an interface this name.
pub fn is_name(word: &str) -> bool {
    (1..16).contains(&word.len())
        && word.chars().all(|c| c.is_ascii_graphic() && !"/:,%".contains(c))
        && !matches!(word, "." | ".." | "all")
}

impl<'a> Interfaces<'a> {
    pub fn new(document: &'a Document<'a>, host: &'a Host) -> Self {
        let (mut blocks, mut given) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for block in document.blocks(&["interface"]) {
            let Some(&name) = block.head.words.get(1).filter(|it| is_name(it)) else { continue };
            block.head.take();
            blocks.entry(name).or_default().push(block);
            for line in &block.lines {
                match line.words[..] {
                    ["ip" | "ipv6", "address", address]
                        if let Err(cause) = address.parse::<SubnetAddress>() =>
                    {
                        line.note(format!(
                            "{cause}; add the address in the host's own network configuration"
                        ))
                    }
                    ["ip" | "ipv6", "address", address] => {
                        given
                            .entry(name)
                            .or_default()
                            .extend(address.parse::<SubnetAddress>().map(|it| (it.0, line)));
                    }
                    // An unnumbered neighbour gets router advertisements without being asked.
                    ["description", ..]
                    | ["no", "shutdown"]
                    | ["link-detect"]
                    | ["ipv6", "nd", "ra-interval", ..] => line.take(),
                    _ => {}
                }
            }
        }
        Self { host, blocks, given, claimed: BTreeSet::new(), routed: BTreeSet::new() }
    }

    /// An interface's addresses, each with its subnet's length.
    pub fn addresses(&self, name: &str) -> Vec<IpNet> {
        let given = self.given.get(name).into_iter().flatten().map(|it| it.0);
        let held = self.host.link(name).into_iter().flat_map(|link| link.addresses.iter().copied());
        let mut seen = BTreeSet::new();
        given.chain(held).filter(|it| !is_reserved(it.addr().into()) && seen.insert(*it)).collect()
    }

    /// The same for an interface of a tenant's, whose lines are thereby translated.
    pub fn claim(&mut self, name: &str) -> Vec<IpNet> {
        self.claimed.insert(name.into());
        self.given.get(name).into_iter().flatten().for_each(|(_, line)| line.take());
        self.addresses(name)
            .into_iter()
            .filter(|it| it.to_string().parse::<SubnetAddress>().is_ok())
            .collect()
    }

    /// Every interface's name.
    pub fn names(&self) -> BTreeSet<&'a str> {
        self.host.links.iter().map(|link| &*link.name).chain(self.blocks.keys().copied()).collect()
    }

    /// The VRF that an interface is in, unless that is the default one.
    pub fn vrf_of(&self, name: &str) -> Option<&'a str> {
        let written = self
            .blocks
            .get(name)
            .into_iter()
            .flatten()
            .find_map(|it| it.head.words.get(3).copied());
        let on_host = self.host.link(name).and_then(|link| self.host.vrf_of(link));
        on_host.or(written).filter(|&vrf| vrf != "default")
    }

    /// The identifier that zebra would choose: the highest address on `lo`, or else on any interface.
    pub fn router_id(&self) -> Option<Ipv4Addr> {
        let names = self.names().into_iter().filter(|name| self.vrf_of(name).is_none());
        let all = names.flat_map(|name| {
            self.addresses(name).into_iter().map(move |it| (name == "lo", it.addr()))
        });
        all.filter_map(
            |(is_loopback, it)| {
                if let IpAddr::V4(id) = it { Some((is_loopback, id)) } else { None }
            },
        )
        .max()
        .map(|it| it.1)
    }

    /// Whether a neighbour is on an interface.
    fn has(&self, name: &str, neighbor: &Neighbor) -> bool {
        let is_on = |subnet: IpNet| {
            neighbor.address.is_some_and(|it| subnet.contains(&it))
                || neighbor
                    .range
                    .is_some_and(|it| it.0.contains(&subnet.addr()) || subnet.contains(&it.0))
        };
        neighbor.interface.as_deref() == Some(name) || self.addresses(name).into_iter().any(is_on)
    }

    /// Writes the ports, and the addresses of the underlay.
    pub fn translate(&self, document: &Document<'_>, neighbors: &[Neighbor], output: &mut Output) {
        let is_underlay =
            |name: &&str| !self.claimed.contains(*name) && self.vrf_of(name).is_none();
        for (&name, all) in
            self.given.iter().filter(|it| !it.1.is_empty() && !self.claimed.contains(*it.0))
        {
            if is_underlay(&name) {
                all.iter().for_each(|(_, line)| line.take());
                output.set(&["interface", name, "addresses"], texts(all.iter().map(|it| it.0)));
            } else {
                all.iter().for_each(|(_, line)| {
                    line.note("Weir gives addresses only in the default VRF and in a tenant's")
                });
            }
        }
        let peers_on = |name: &str| neighbors.iter().any(|it| self.has(name, it));
        for (name, line) in self
            .blocks
            .iter()
            .flat_map(|(name, all)| all.iter().flat_map(|it| &it.lines).map(move |it| (name, it)))
        {
            match line.words[..] {
                ["no", "ipv6", "nd", "suppress-ra"] if peers_on(name) => line.take(),
                ["no", "ipv6", "nd", "suppress-ra"] | ["ipv6", "nd", ..] if !line.is_taken() => {
                    line.note("Weir sends router advertisements only to unnumbered neighbours; use radvd for hosts");
                }
                ["shutdown"] => line.note("Weir does not take interfaces down; use `ip link set`"),
                _ => {}
            }
        }

        let is_routed = |name: &str| {
            self.given.contains_key(name) || self.routed.contains(name) || peers_on(name)
        };
        let is_wanted = |link: &Link| {
            // A veth without an address is taken for a container's, which will not last.
            let is_lasting = link.kind != LinkKind::Veth || !link.addresses.is_empty();
            link.can_be_port
                && (is_routed(&link.name)
                    || is_lasting && !link.has_default_route && !link.addresses.is_empty())
        };
        let named = neighbors
            .iter()
            .filter_map(|it| it.interface.as_deref())
            .chain(self.blocks.keys().copied().filter(|it| is_routed(it)));
        let absent = BTreeSet::from_iter(
            named
                .filter(is_underlay)
                .filter(|&name| name != "lo" && self.host.link(name).is_none()),
        );
        let present = self
            .host
            .links
            .iter()
            .filter(|it| is_wanted(it))
            .map(|it| &*it.name)
            .filter(is_underlay);
        let mut ports = Vec::from_iter(present.chain(absent.iter().copied()));

        let (mut is_off, mut is_said) = (self.host.is_forwarding_off, [false; 2]);
        for line in document.in_default_vrf() {
            if let (&[version @ ("ip" | "ipv6"), "forwarding"], is_on) = line.command() {
                let at = usize::from(version == "ipv6");
                (is_off[at], is_said[at]) = (!is_on, true);
                line.take();
            }
        }
        for (at, (name, word)) in [("IPv4", "ip"), ("IPv6", "ipv6")].into_iter().enumerate() {
            if is_off[at] && !is_said[at] {
                document.advise(format!("this host does not forward {name}, so neither will Weir; if it should, add `{word} forwarding` to FRR's file and translate again"));
            }
        }
        if is_off == [true; 2] && self.claimed.is_empty() {
            ports.clear();
            output.comment(
                "forwarding",
                "FRR forwards neither IPv4 nor IPv6 on this host, so Weir has no ports.",
            );
            output.set(&["kernel", "manage-sysctls"], false);
        } else {
            output.comment(
                "forwarding",
                "Weir forwards between these interfaces, and such packets bypass the firewall.",
            );
            for (_, prefix) in is_off.into_iter().zip(["0.0.0.0/0", "::/0"]).filter(|it| it.0) {
                output.comment(
                    "forwarding",
                    &format!("FRR has forwarding off for {prefix}, so a rule drops those packets."),
                );
                output.push(
                    &["forwarding", "rule"],
                    table([("prefix", texts([prefix])), ("action", "drop".into())]),
                );
            }
            if !absent.is_empty() {
                let names = weir_bgp::text::listed(&Vec::from_iter(absent), 8);
                document.advise(format!("this host has no interface {names}; translate on the router itself, or start with `weir run --allow-absent`"));
            }
        }
        output.set(&["forwarding", "interfaces"], texts(ports));
    }
}
