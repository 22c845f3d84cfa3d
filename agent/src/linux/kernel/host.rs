//! The kernel's network state, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_route::route::RouteProtocol;
use weir_bgp::Bandwidth;
use weir_routing::config::Config;
use weir_routing::host::{Address, Interface, Interfaces, KernelRoute, KernelTable, RouteKind};
use weir_routing::net::{Adjacency, LinkIndex, PrefixMap, ResolvedNextHop};
use weir_routing::put;

use super::features::Netdev;
use super::links::{Features, Links};
use super::monitor::{self, Known, Subject};
use super::routes::{RouteLock, Routes};
use super::{Btf, Change, Link, LinkKind, Reachability, XdpFeatures};

/// The kernel's network state.
#[derive(Debug, Default)]
pub struct Host {
    pub links: BTreeMap<LinkIndex, Link>,
    /// Each interface's XDP features; `None` before Linux 6.3, which does not report them.
    pub features: Option<HashMap<LinkIndex, XdpFeatures>>,
    /// Whether a BPF program can read the kernel's structures, by their BTF.
    pub has_btf: bool,
    /// The names of the tenants' ports.
    pub tenant_ports: BTreeSet<String>,
    /// The entries of ARP and neighbour discovery.
    pub neighbors: HashMap<Adjacency, Reachability>,
    /// The host's addresses, primary ones first.
    pub addresses: Vec<Address>,
    /// The local table.
    pub local: PrefixMap<Arc<KernelRoute>>,
    /// The main table, without Weir's routes.
    pub routes: PrefixMap<Arc<KernelRoute>>,
    /// The IPv6 MTU of each port on which that is below the link's. The agent asks for it.
    pub ipv6_mtus: HashMap<LinkIndex, u32>,
}

impl Host {
    /// Reads the kernel's state once. Needs no privilege.
    pub fn read() -> io::Result<Self> {
        let links = Links::new(tokio::sync::watch::channel(Vec::new()).1)?;
        Self::gather(links, Routes::new(0, RouteLock::default())?, |_, mut it| {
            monitor::read(&mut *it)
        })
    }

    /// A copy of the interfaces and their addresses, without routes and neighbours.
    pub fn without_routes(&self) -> Self {
        let Self { links, features, has_btf, tenant_ports, addresses, .. } = self;
        let (links, features, addresses) = (links.clone(), features.clone(), addresses.clone());
        Self {
            links,
            features,
            has_btf: *has_btf,
            tenant_ports: tenant_ports.clone(),
            addresses,
            ..Self::default()
        }
    }

    /// Puts together what `read` gives for each part of the kernel's state.
    pub(super) fn gather(
        links: Links,
        routes: Routes,
        read: impl Fn(&'static str, Box<dyn Subject>) -> io::Result<Vec<Change>>,
    ) -> io::Result<Self> {
        let mut changes = read("links", Box::new(links))?;
        changes.extend(read("routes", Box::new(routes))?);
        let mut host = Self { has_btf: Btf::is_usable(), ..Self::default() };
        if let Some(netdev) = Netdev::open()? {
            host.features = Some(Default::default());
            let features = Features(netdev, Known::new(Change::Features));
            changes.extend(read("features", Box::new(features))?);
        }
        changes.into_iter().for_each(|change| host.apply(change));
        Ok(host)
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Link(index, link) => {
                let owner = self.links.get(&index).and_then(|old| old.controller);
                put!(self.links, index, link);
                [index].into_iter().chain(owner).for_each(|index| self.derive_up(index));
            }
            Change::Features(index, new) => {
                put!(self.features.get_or_insert_default(), index, new);
            }
            Change::Neighbor(adjacency, state) => _ = put!(self.neighbors, adjacency, state),
            Change::Addresses(addresses) => self.addresses = addresses,
            Change::Route(table, prefix, route) => {
                let routes =
                    if table == KernelTable::Local { &mut self.local } else { &mut self.routes };
                put!(routes, prefix, route.map(Arc::new));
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
        let vlans = self.links.iter().filter(|(_, it)| it.is_vlan_of(index)).map(|(&at, _)| at);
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
                && !link.names().any(|name| self.tenant_ports.contains(name))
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
        format!("{prefix}{target} proto {} metric {}", protocol_name(route), route.metric)
    }

    /// What a link can carry: as configured, or else its speed.
    pub fn bandwidth(&self, link: LinkIndex, config: &Config) -> Option<Bandwidth> {
        let link = self.links.get(&link)?;
        config.interface(link.names()).and_then(|interface| interface.bandwidth).or(link.speed)
    }

    /// The interfaces and their addresses, as routing sees them.
    pub fn interfaces(&self) -> Interfaces {
        let describe = |(&index, link): (&LinkIndex, &Link)| {
            let Link { up: is_up, mtu, speed, .. } = *link;
            let (names, is_in_underlay) =
                (link.names().cloned().collect(), self.is_in_underlay(index));
            (index, Interface { names, is_up, is_in_underlay, mtu, speed })
        };
        let links = self.links.iter().map(describe).collect();
        Interfaces { links, addresses: self.addresses.clone() }
    }

    pub fn table(&self, table: KernelTable) -> &PrefixMap<Arc<KernelRoute>> {
        if table == KernelTable::Local { &self.local } else { &self.routes }
    }
}

/// Whether a route leads through a link for which `test` holds.
pub fn leads_through(route: &KernelRoute, test: impl Fn(LinkIndex) -> bool) -> bool {
    match &route.kind {
        RouteKind::Via(weighted) => weighted.hops().any(|hop| test(hop.to.link)),
        RouteKind::Connected(link) => test(*link),
        _ => false,
    }
}

/// The protocol that has added a route, as `ip route` prints it.
pub fn protocol_name(route: &KernelRoute) -> String {
    RouteProtocol::from(route.protocol).to_string().to_lowercase()
}
