//! The kernel's network state, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_route::route::RouteProtocol;
use weir_bgp::Bandwidth;
use weir_routing::config::Config;
use weir_routing::host::{Address, Interface, Interfaces, KernelRoute, KernelTable, RouteKind};
use weir_routing::net::{Adjacency, LinkIndex, PrefixMap, ResolvedNextHop};

use super::policy::{Authority, Exception};
use super::{Link, LinkKind};

/// What a driver says that it can do for XDP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    /// It runs programs itself.
    pub native: bool,
    /// Those can redirect frames.
    pub redirects: bool,
    /// They can be given frames that span several buffers.
    pub multi_buffer: bool,
    /// It takes redirected frames.
    pub redirect_target: bool,
    /// It takes those that span several buffers.
    pub multi_buffer_target: bool,
    /// It tells a program of the VLAN tag that it removed.
    pub vlan_tag: bool,
}

/// What the kernel knows of a neighbour, when it knows anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// Its MAC address.
    At([u8; 6]),
    /// It did not answer.
    Failed,
}

/// Something that happened in the kernel.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// An interface came, changed or went.
    Link(LinkIndex, Option<Link>),
    /// An interface's XDP features changed.
    Features(LinkIndex, Option<XdpFeatures>),
    /// A neighbour's state changed.
    Neighbor(Adjacency, Option<Reachability>),
    /// These are now the host's addresses.
    Addresses(Vec<Address>),
    /// This is now the best of other people's routes to a prefix.
    Route(KernelTable, IpNet, Option<KernelRoute>),
    /// Something that Weir mirrored may have been removed.
    RoutesDisturbed,
    /// The kernel may have dropped Weir's next hops on this interface, or may take them again.
    NextHopsDisturbed(LinkIndex),
    /// The route tables had to be read again.
    Reread,
    /// These are now the packets that one part of the host's policy has a say in.
    Exceptions(Authority, Vec<Exception>),
    /// The forwarding sysctls of this interface, or of any, have changed.
    Sysctls(Option<LinkIndex>),
    /// A tc filter may have been removed from this interface, or from any.
    FiltersDisturbed(Option<LinkIndex>),
}

/// The kernel's network state.
#[derive(Debug, Default)]
pub struct Host {
    /// Interfaces.
    pub links: BTreeMap<LinkIndex, Link>,
    /// Their XDP features; `None` before Linux 6.3, which does not report them.
    pub features: Option<HashMap<LinkIndex, XdpFeatures>>,
    /// Whether a BPF program can read the kernel's structures, by their BTF.
    pub has_btf: bool,
    /// The names of the tenants' ports.
    pub lent: BTreeSet<String>,
    /// ARP and neighbour discovery.
    pub neighbors: HashMap<Adjacency, Reachability>,
    /// Addresses, primary ones first.
    pub addresses: Vec<Address>,
    /// The local table.
    pub local: PrefixMap<Arc<KernelRoute>>,
    /// The main table, without Weir's routes.
    pub routes: PrefixMap<Arc<KernelRoute>>,
    /// The IPv6 MTU of each port on which that is below the link's. The agent asks for it.
    pub ipv6_mtus: HashMap<LinkIndex, u32>,
}

impl Host {
    /// Records a change.
    pub fn apply(&mut self, change: Change) {
        macro_rules! put {
            ($map:expr, $key:expr, $value:expr) => {{
                match $value {
                    Some(value) => $map.insert($key, value),
                    None => $map.remove(&$key),
                };
            }};
        }
        match change {
            Change::Link(index, link) => {
                let owner = self.links.get(&index).and_then(|old| old.controller);
                put!(self.links, index, link);
                [index].into_iter().chain(owner).for_each(|index| self.derive_up(index));
            }
            Change::Features(index, new) => put!(self.features.get_or_insert_default(), index, new),
            Change::Neighbor(adjacency, state) => put!(self.neighbors, adjacency, state),
            Change::Addresses(addresses) => self.addresses = addresses,
            Change::Route(KernelTable::Local, prefix, route) => {
                put!(self.local, prefix, route.map(Arc::new))
            }
            Change::Route(KernelTable::Main, prefix, route) => {
                put!(self.routes, prefix, route.map(Arc::new))
            }
            Change::RoutesDisturbed
            | Change::NextHopsDisturbed(_)
            | Change::Reread
            | Change::Exceptions(..)
            | Change::Sysctls(_)
            | Change::FiltersDisturbed(_) => {}
        }
    }

    /// Works out whether an interface is up, and then whether those that run over it are.
    fn derive_up(&mut self, index: LinkIndex) {
        let Some(link) = self.links.get(&index) else { return };
        let is_carried = match link.kind {
            LinkKind::Vlan { lower: Some(lower), .. } => self.is_up(lower),
            LinkKind::Bond(_) => self.members(index).any(|(_, member)| member.up),
            _ => true,
        };
        let (up, bond) = (link.has_carrier && is_carried, link.membership.and(link.controller));
        self.links.entry(index).and_modify(|link| link.up = up);
        let is_on_it =
            |link: &Link| matches!(link.kind, LinkKind::Vlan { lower, .. } if lower == Some(index));
        let vlans = self.links.iter().filter(|(_, link)| is_on_it(link)).map(|(&at, _)| at);
        let is_stale = |at: &LinkIndex| self.is_up(*at) != (up && self.links[at].has_carrier);
        let bond = bond.filter(|at| self.links.contains_key(at));
        for upper in vlans.chain(bond).filter(is_stale).collect::<Vec<_>>() {
            self.derive_up(upper);
        }
    }

    /// The members of a bond or a bridge.
    pub fn members(&self, owner: LinkIndex) -> impl Iterator<Item = (LinkIndex, &Link)> {
        let owned = self.links.iter().filter(move |(_, link)| link.controller == Some(owner));
        owned.map(|(&index, link)| (index, link))
    }

    /// The interface with this name, or this alternative name.
    pub fn link_named(&self, name: &str) -> Option<(LinkIndex, &Link)> {
        self.links.iter().find(|(_, link)| link.is_named(name)).map(|(&index, link)| (index, link))
    }

    /// An interface's name, or its number if it has gone.
    pub fn link_name(&self, index: LinkIndex) -> String {
        self.links.get(&index).map_or_else(|| format!("if{}", index.0), |link| link.name.clone())
    }

    /// Whether an interface exists, is enabled and has carrier.
    pub fn is_up(&self, index: LinkIndex) -> bool {
        self.links.get(&index).is_some_and(|link| link.up)
    }

    /// Whether an address is this host's.
    pub fn is_local(&self, address: IpAddr) -> bool {
        self.local.get_lpm(&address.into()).is_some_and(|(_, route)| route.kind == RouteKind::Local)
    }

    /// Whether the kernel takes an address as a route's source. IPv6 wants it on an interface, and
    /// gives it a local route once it is no longer tentative.
    pub fn can_send_from(&self, address: IpAddr) -> bool {
        let is_assigned =
            || self.link_of(address).is_some() && self.local.contains_key(&address.into());
        self.is_local(address) && (address.is_ipv4() || is_assigned())
    }

    /// Whether an interface's addresses are the default routing table's: not a VRF's or a tenant's.
    pub fn is_in_underlay(&self, index: LinkIndex) -> bool {
        let is_vrf = |it| self.links.get(&it).is_some_and(|it| it.kind == LinkKind::Vrf);
        self.links.get(&index).is_none_or(|link| {
            !is_vrf(index)
                && !link.controller.is_some_and(is_vrf)
                && !link.names().any(|name| self.lent.contains(name))
        })
    }

    /// The interface that holds one of the underlay's addresses.
    pub fn link_of(&self, address: IpAddr) -> Option<LinkIndex> {
        let holders = self.addresses.iter().filter(|held| held.address == address);
        holders.map(|held| held.link).find(|&link| self.is_in_underlay(link))
    }

    /// A link's addresses, primary ones first.
    pub fn addresses_on(&self, link: LinkIndex) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().filter(move |own| own.link == link).map(|own| own.address)
    }

    /// A route much as `ip route` would print it.
    pub fn describe(&self, prefix: IpNet, route: &KernelRoute) -> String {
        let via = |hop: ResolvedNextHop| {
            format!(" via {} dev {}", hop.to.address, self.link_name(hop.to.link))
        };
        let target = match &route.kind {
            RouteKind::Via(weighted) => weighted.hops().take(4).map(via).collect(),
            RouteKind::Connected(link) => format!(" dev {}", self.link_name(*link)),
            RouteKind::Local => " local".into(),
            RouteKind::Multicast | RouteKind::Other => String::new(),
        };
        format!(
            "{prefix}{target} proto {} metric {}",
            RouteProtocol::from(route.protocol).to_string().to_lowercase(),
            route.metric
        )
    }

    /// What a link can carry: as configured, or else its speed.
    pub fn bandwidth(&self, link: LinkIndex, config: &Config) -> Option<Bandwidth> {
        let link = self.links.get(&link)?;
        config.interface(link.names()).and_then(|interface| interface.bandwidth).or(link.speed)
    }

    /// The interfaces and their addresses, as routing sees them.
    pub fn interfaces(&self) -> Interfaces {
        let describe = |(&index, link): (&LinkIndex, &Link)| {
            let (names, is_in_underlay) =
                (link.names().cloned().collect(), self.is_in_underlay(index));
            (
                index,
                Interface {
                    names,
                    is_up: link.up,
                    is_in_underlay,
                    mtu: link.mtu,
                    speed: link.speed,
                },
            )
        };
        Interfaces {
            links: self.links.iter().map(describe).collect(),
            addresses: self.addresses.clone(),
        }
    }

    /// One of the route tables.
    pub fn table(&self, table: KernelTable) -> &PrefixMap<Arc<KernelRoute>> {
        if table == KernelTable::Local { &self.local } else { &self.routes }
    }
}
