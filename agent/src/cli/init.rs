//! `weir init`: a first configuration, from the host's interfaces.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weir_bgp::Asn;
use weir_bgp::text::join;
use weir_routing::host::{Address, RouteKind};
use weir_routing::net::{LinkIndex, is_reserved};

use crate::linux::kernel::{Host, Link};

/// The private AS numbers of four bytes (RFC 6996).
const PRIVATE: std::ops::Range<u32> = 4_200_000_000..4_294_967_295;

/// A commented configuration. It peers only over links that have room for no other host.
pub fn configuration(host: &Host, asn: Option<Asn>) -> String {
    let (mut spared, mut ports): (Vec<_>, Vec<_>) =
        host.possible_ports().partition(|&(index, _)| has_default_route(host, index));
    if ports.is_empty() {
        std::mem::swap(&mut ports, &mut spared);
    }
    let loopback =
        host.link_named("lo").map(|(index, _)| addresses(host, index)).unwrap_or_default();
    let id = identifier(host, &loopback);
    let asn = asn.unwrap_or(Asn(PRIVATE.start + id.to_bits() % PRIVATE.len() as u32));
    let announce = list(loopback.iter().map(|own| IpNet::from(own.address)));
    let interfaces = list(ports.iter().map(|(_, link)| &link.name));
    let spared: String = spared
        .iter()
        .map(|(_, link)| format!("# {} is left out, since the default route uses it.\n", link.name))
        .collect();
    let neighbors: String =
        ports.iter().map(|&(index, link)| neighbor(link, &addresses(host, index))).collect();
    format!(
        r#"# Weir's configuration. Read it through, then run `weir check` and `weir doctor`.

[router]
# In a fabric each router has an AS of its own.
asn = {asn}
id = "{id}"
# The prefixes that this router tells its neighbours of. These are the addresses on lo.
announce = {announce}

[forwarding]
# Weir forwards between these, and such packets bypass the firewall.
{spared}interfaces = {interfaces}
# Or "packet", "flowlet" or "adaptive".
mode = "flow"

# Prometheus metrics, on 127.0.0.1 port 9587.
# [metrics]

[group.fabric]
# Any AS but this router's.
remote-asn = "external"
# A path that comes without a bandwidth is weighed by its link's.
default-bandwidth = "link"
# Neighbours are told the sum over this router's paths.
advertise-bandwidth = "cumulative"
{neighbors}"#
    )
}

fn quoted(text: impl ToString) -> toml::Value {
    text.to_string().into()
}

fn list(items: impl Iterator<Item = impl ToString>) -> toml::Value {
    items.map(quoted).collect::<Vec<_>>().into()
}

fn addresses(host: &Host, link: LinkIndex) -> Vec<Address> {
    host.addresses
        .iter()
        .copied()
        .filter(|own| own.link == link && !is_reserved(own.address.into()))
        .collect()
}

fn has_default_route(host: &Host, link: LinkIndex) -> bool {
    host.routes.iter().filter(|(prefix, _)| prefix.prefix_len() == 0).any(|(_, route)| match &route
        .kind
    {
        RouteKind::Via(weighted) => weighted.hops().any(|hop| hop.to.link == link),
        kind => *kind == RouteKind::Connected(link),
    })
}

/// An IPv4 address on lo, else the highest elsewhere, else the end of a MAC address.
fn identifier(host: &Host, loopback: &[Address]) -> Ipv4Addr {
    let usable = |own: &Address| match own.address {
        IpAddr::V4(address) if !is_reserved(own.address.into()) => Some(address),
        _ => None,
    };
    let from_mac = || {
        host.links
            .values()
            .find_map(|link| link.mac)
            .map(|[.., a, b, c]| Ipv4Addr::new(10, a, b, c))
    };
    let own =
        loopback.iter().find_map(usable).or_else(|| host.addresses.iter().filter_map(usable).max());
    own.or_else(from_mac).unwrap_or(Ipv4Addr::new(192, 0, 2, 1))
}

fn neighbor(link: &Link, addresses: &[Address]) -> String {
    let name = &link.name;
    let speed = match link.speed {
        Some(rate) => format!("\n# {name} runs at {rate}."),
        None => format!(
            "\n# The speed of {name} is unknown. Give it here:\n# [interface.{}]\n# bandwidth = \"100G\"",
            quoted(name)
        ),
    };
    let subnets = || join(addresses.iter().map(|own| own.subnet), " and ");
    match addresses.iter().find_map(other_end) {
        Some(peer) => format!(
            "{speed}\n# Its subnet has room for one other host.\n[[neighbor]]\naddress = \"{peer}\"\ngroup = \"fabric\"\n"
        ),
        None if addresses.is_empty() => format!(
            "{speed}\n# It has no address, so its neighbour is found by router advertisement.\n[[neighbor]]\ninterface = {}\ngroup = \"fabric\"\n",
            quoted(name)
        ),
        None => format!(
            "{speed}\n# It is on {}. If hosts are there, add that to `announce`.\n# If a router is, give its address:\n# [[neighbor]]\n# address = \"\"\n# group = \"fabric\"\n",
            subnets()
        ),
    }
}

/// The only other host that an address's subnet has room for.
fn other_end(own: &Address) -> Option<IpAddr> {
    let host_bits = own.subnet.max_prefix_len() - own.subnet.prefix_len();
    let is_pair = host_bits < 2 || host_bits == 2 && own.address.is_ipv4();
    own.subnet.hosts().take_while(|_| is_pair).find(|&other| other != own.address)
}
