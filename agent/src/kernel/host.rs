//! The kernel's network state, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use netlink_packet_route::route::RouteProtocol;

use super::policy::{Authority, Exception};
use super::{Link, LinkKind};
use crate::net::{Adjacency, Hop, LinkIndex, PrefixMap, Spread};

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

/// One of the host's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// The interface.
    pub link: LinkIndex,
    /// The address.
    pub address: IpAddr,
    /// What it makes directly reachable.
    pub subnet: IpNet,
}

/// What the kernel knows of a neighbour, when it knows anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// Its MAC address.
    At([u8; 6]),
    /// It did not answer.
    Failed,
}

/// The kernel's tables that decide where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Table {
    /// The host's own addresses, which come first.
    Local,
    /// Everything else.
    Main,
}

/// A route that Weir did not add.
#[derive(Clone, Debug, PartialEq)]
pub struct KernelRoute {
    /// What it does.
    pub kind: RouteKind,
    /// Its metric.
    pub metric: u32,
    /// Whether it has nothing, such as an MTU or an encapsulation, that only the kernel applies.
    pub plain: bool,
    /// The number of whoever added it.
    pub protocol: u8,
    /// Its own MTU.
    pub mtu: Option<u32>,
    /// Whether it puts a header around packets.
    pub is_encapsulated: bool,
}

impl KernelRoute {
    /// Whether the kernel made it for one of the host's addresses.
    pub fn is_automatic(&self) -> bool {
        self.protocol == libc::RTPROT_KERNEL
    }

    /// The route much as `ip route` would print it.
    pub fn describe(&self, prefix: IpNet, host: &Host) -> String {
        let via = |hop: Hop| format!(" via {} dev {}", hop.to.address, host.link_name(hop.to.link));
        let target = match &self.kind {
            RouteKind::Via(spread) => spread.hops().take(4).map(via).collect(),
            RouteKind::Connected(link) => format!(" dev {}", host.link_name(*link)),
            RouteKind::Local => " local".into(),
            RouteKind::Multicast | RouteKind::Other => String::new(),
        };
        format!(
            "{prefix}{target} proto {} metric {}",
            RouteProtocol::from(self.protocol).to_string().to_lowercase(),
            self.metric
        )
    }
}

/// What a kernel route does.
#[derive(Clone, Debug, PartialEq)]
pub enum RouteKind {
    /// Delivers to this host.
    Local,
    /// Is for broadcast or multicast.
    Multicast,
    /// Sends to the destination itself, on a link.
    Connected(LinkIndex),
    /// Sends to gateways.
    Via(Spread),
    /// Discards, or does something that Weir cannot follow.
    Other,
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
    Route(Table, IpNet, Option<KernelRoute>),
    /// Something that Weir mirrored may have been removed.
    MirrorDisturbed,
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
    pub local: PrefixMap<KernelRoute>,
    /// The main table, without Weir's routes.
    pub routes: PrefixMap<KernelRoute>,
    /// The IPv6 MTU of each port on which that is below the link's. The agent asks for it.
    pub ipv6_mtus: HashMap<LinkIndex, u32>,
    /// The part of each busy port's bandwidth that FARE advertises. The agent measures it.
    pub headroom: HashMap<LinkIndex, f64>,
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
            Change::Route(Table::Local, prefix, route) => put!(self.local, prefix, route),
            Change::Route(Table::Main, prefix, route) => put!(self.routes, prefix, route),
            Change::MirrorDisturbed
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

    /// Whether an address is in one of a link's subnets.
    pub fn is_on_link(&self, link: LinkIndex, address: IpAddr) -> bool {
        self.addresses.iter().any(|held| held.link == link && held.subnet.contains(&address))
    }

    /// A link's first IPv4 address.
    pub fn ipv4_on(&self, link: LinkIndex) -> Option<Ipv4Addr> {
        self.addresses.iter().find_map(|held| match held.address {
            IpAddr::V4(address) if held.link == link => Some(address),
            _ => None,
        })
    }

    /// A link's first IPv6 address that is link-local, or that is not.
    pub fn ipv6_on(&self, link: LinkIndex, link_local: bool) -> Option<Ipv6Addr> {
        self.addresses.iter().filter(|held| held.link == link).find_map(|held| match held.address {
            IpAddr::V6(address) if address.is_unicast_link_local() == link_local => Some(address),
            _ => None,
        })
    }
}
