//! The machine that the router runs on, as far as routing depends on it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv6Net};
use weir_bgp::Bandwidth;

use crate::config::{Config, Neighbor};
use crate::net::{Ends, LinkIndex, PrefixMap, WeightedNextHops};

/// The protocol number of the routes that Linux makes by itself.
const RTPROT_KERNEL: u8 = 2;
/// The protocol number of the routes of `[[static]]`.
pub const STATIC_PROTOCOL: u8 = 88;
/// The protocol number of the routes that discard the packets for an aggregate or for a blackholed prefix.
pub const DISCARD_PROTOCOL: u8 = 89;

/// A network interface.
#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    /// The interface's name, and then its alternative names.
    pub names: Vec<String>,
    /// Whether the interface is enabled and has carrier.
    pub is_up: bool,
    /// Whether its addresses are the default routing table's, and not a VRF's or a tenant's.
    pub is_in_underlay: bool,
    /// The MTU.
    pub mtu: u32,
    /// The speed that the driver reports.
    pub speed: Option<Bandwidth>,
}

/// All interfaces and addresses.
#[derive(Clone, Debug, Default)]
pub struct Interfaces {
    /// The interfaces.
    pub links: BTreeMap<LinkIndex, Interface>,
    /// The addresses in the kernel's order: a link's oldest first in IPv4, and its newest first in IPv6.
    pub addresses: Vec<Address>,
}

impl Interfaces {
    /// The interfaces that differ in `other`, and the addresses that only one of the two has.
    pub(crate) fn differences(&self, other: &Self) -> (BTreeSet<LinkIndex>, Vec<Address>) {
        let links = self.links.keys().chain(other.links.keys());
        let [ours, theirs] = [self, other].map(|it| BTreeSet::from_iter(&it.addresses));
        (
            links.filter(|&link| self.links.get(link) != other.links.get(link)).copied().collect(),
            ours.symmetric_difference(&theirs).map(|&&address| address).collect(),
        )
    }
}

/// One of the host's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    /// The interface.
    pub link: LinkIndex,
    /// The address.
    pub address: IpAddr,
    /// The subnet that the address makes directly reachable.
    pub subnet: IpNet,
}

/// The kernel's tables that decide where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KernelTable {
    /// The host's own addresses, which come first.
    Local,
    /// Everything else.
    Main,
}

/// A route in the kernel that is not BGP's.
#[derive(Clone, Debug, PartialEq)]
pub struct KernelRoute {
    /// What the route does with packets.
    pub kind: RouteKind,
    /// The route's metric.
    pub metric: u32,
    /// Whether it has nothing, such as an MTU or an encapsulation, that only the kernel applies.
    pub plain: bool,
    /// The number of the routing protocol that added the route.
    pub protocol: u8,
    /// The route's own MTU.
    pub mtu: Option<u32>,
    /// Whether the route encapsulates packets.
    pub is_encapsulated: bool,
}

impl KernelRoute {
    /// A route as the kernel makes it for one of the host's addresses.
    pub fn automatic(kind: RouteKind) -> Self {
        Self {
            kind,
            metric: 0,
            plain: true,
            protocol: RTPROT_KERNEL,
            mtu: None,
            is_encapsulated: false,
        }
    }

    /// Whether the kernel made it for one of the host's addresses.
    pub fn is_automatic(&self) -> bool {
        self.protocol == RTPROT_KERNEL
    }

    /// Whether it is a `[[static]]`.
    pub fn is_static(&self) -> bool {
        self.protocol == STATIC_PROTOCOL
    }

    /// The links that it sends to.
    pub(crate) fn links(&self) -> Vec<LinkIndex> {
        match &self.kind {
            RouteKind::Connected(link) => vec![*link],
            RouteKind::Via(via) => via.hops().map(|hop| hop.to.link).collect(),
            _ => Vec::new(),
        }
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
    Via(WeightedNextHops),
    /// Discards, or does something that Weir cannot follow.
    Other,
}

/// The configured bandwidth and the IGP cost of interfaces, by name.
#[derive(Default, PartialEq)]
pub(crate) struct LinkSettings(BTreeMap<String, (Option<Bandwidth>, u64)>);

impl LinkSettings {
    pub fn new(config: &Config) -> Self {
        let all = config.interfaces.iter();
        Self(all.map(|(name, it)| (name.clone(), (it.bandwidth, it.cost.0.into()))).collect())
    }
}

/// What the router has been told of its host.
#[derive(Default)]
pub(crate) struct Host {
    pub interfaces: Interfaces,
    pub settings: LinkSettings,
    /// The local table.
    pub local: PrefixMap<Arc<KernelRoute>>,
    /// The main table, without Weir's routes.
    pub routes: PrefixMap<Arc<KernelRoute>>,
    /// The part of each busy port's bandwidth that FARE advertises.
    pub headroom: BTreeMap<LinkIndex, f64>,
}

impl Host {
    pub fn link(&self, link: LinkIndex) -> Option<&Interface> {
        self.interfaces.links.get(&link)
    }

    pub fn is_up(&self, link: LinkIndex) -> bool {
        self.link(link).is_some_and(|link| link.is_up)
    }

    /// Every name of an interface.
    pub fn names(&self, link: LinkIndex) -> &[String] {
        self.link(link).map_or(&[], |link| &link.names)
    }

    /// The underlay's interface of this name, if it is up.
    pub fn live_link_named(&self, name: &String) -> Option<LinkIndex> {
        let (&index, link) =
            self.interfaces.links.iter().find(|(_, it)| it.names.contains(name))?;
        (link.is_up && link.is_in_underlay).then_some(index)
    }

    fn configured(&self, link: LinkIndex) -> (Option<Bandwidth>, u64) {
        self.names(link)
            .iter()
            .find_map(|name| self.settings.0.get(name))
            .copied()
            .unwrap_or_default()
    }

    /// What a link can carry: as configured, or else its speed.
    pub fn bandwidth(&self, link: LinkIndex) -> Option<Bandwidth> {
        self.configured(link).0.or(self.link(link)?.speed)
    }

    /// The IGP cost of a next hop on a link.
    pub fn cost(&self, link: LinkIndex) -> u64 {
        self.configured(link).1
    }

    /// Whether an address is this host's.
    pub fn is_local(&self, address: IpAddr) -> bool {
        self.local.get_lpm(&address.into()).is_some_and(|(_, route)| route.kind == RouteKind::Local)
    }

    /// The interface that holds one of the underlay's addresses.
    pub fn link_of(&self, address: IpAddr) -> Option<LinkIndex> {
        let mut holders = self.interfaces.addresses.iter().filter(|own| own.address == address);
        Some(holders.find(|own| self.link(own.link).is_none_or(|it| it.is_in_underlay))?.link)
    }

    /// The interface that a session runs over, if the peer is directly connected.
    pub fn session_link(&self, ends: Ends) -> Option<LinkIndex> {
        let own = || self.link_of(ends.local).filter(|&link| self.is_on_link(link, ends.remote));
        ends.scope.or_else(own).or_else(|| self.routed_link(ends.remote))
    }

    /// The interface on which a kernel route has an address as a neighbour, as on an uplink with a /32.
    pub fn routed_link(&self, address: IpAddr) -> Option<LinkIndex> {
        let (prefix, route) = self.routes.get_lpm(&address.into())?;
        let link = match &route.kind {
            RouteKind::Connected(link) => *link,
            RouteKind::Via(via) => match via.members() {
                [(only, _)] if only.to.address == address => only.to.link,
                _ => return None,
            },
            _ => return None,
        };
        Some(link).filter(|_| prefix.prefix_len() > 0 && !self.is_local(address))
    }

    /// The addresses of one interface.
    pub fn addresses_on(&self, link: LinkIndex) -> impl Iterator<Item = &Address> {
        self.interfaces.addresses.iter().filter(move |own| own.link == link)
    }

    /// Whether an address is in one of a link's subnets.
    pub fn is_on_link(&self, link: LinkIndex, address: IpAddr) -> bool {
        self.addresses_on(link).any(|own| own.subnet.contains(&address))
    }

    /// A link's first IPv4 address that has a meaning for other hosts.
    pub fn ipv4_on(&self, link: LinkIndex) -> Option<IpAddr> {
        self.addresses_on(link).map(|own| own.address).find(|it| it.is_ipv4() && !it.is_loopback())
    }

    /// A link's IPv6 addresses of that kind that are link-local, or that are not.
    pub fn ipv6_on(&self, link: LinkIndex, link_local: bool) -> impl Iterator<Item = Ipv6Net> {
        self.addresses_on(link).filter_map(move |own| match own.address {
            IpAddr::V6(it) if !it.is_loopback() && it.is_unicast_link_local() == link_local => {
                Ipv6Net::new(it, own.subnet.prefix_len()).ok()
            }
            _ => None,
        })
    }

    /// The same, as they suit for a next hop. Those with a subnet come first and then the oldest, because an
    /// address that several hosts serve tends to be a /128 that is added later.
    pub fn ipv6_next_hops(&self, link: LinkIndex, link_local: bool) -> Vec<Ipv6Net> {
        let mut all: Vec<_> = self.ipv6_on(link, link_local).collect();
        all.reverse();
        all.sort_by_key(|it| it.prefix_len() == 128);
        all
    }

    /// Whether a neighbour's session runs over a link that has no third router.
    pub fn is_alone_with(&self, neighbor: &Neighbor, ends: Ends) -> bool {
        let is_pair = |Address { subnet, .. }: &Address| {
            subnet.contains(&ends.remote) && subnet.max_prefix_len() - subnet.prefix_len() <= 2
        };
        self.session_link(ends).is_some_and(|link| {
            neighbor.address.is_none() && neighbor.range.is_none()
                || self.addresses_on(link).any(is_pair)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_address_that_is_added_later_or_has_no_subnet_is_the_last_choice() {
        let (mut host, link) = (Host::default(), LinkIndex(1));
        let newest_first = ["fd00::4/128", "fd00::3/64", "fd00::2/64", "fd00::1/128", "::1/128"];
        for own in newest_first.map(|it| it.parse::<IpNet>().unwrap()) {
            host.interfaces.addresses.push(Address {
                link,
                address: own.addr(),
                subnet: own.trunc(),
            });
        }
        let order = host.ipv6_next_hops(link, false).into_iter().map(|it| it.addr().segments()[7]);
        assert_eq!(Vec::from_iter(order), [2, 3, 1, 4]);
    }
}
