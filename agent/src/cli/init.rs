//! `weir init`: a first configuration, from the host's interfaces.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weir_bgp::text::join;
use weir_bgp::{Asn, is_link_local};
use weir_routing::host::Address;
use weir_routing::net::{LinkIndex, default_prefixes, is_reserved};

use crate::linux::kernel::{Helper, Host, Link, LinkKind, leads_through};

/// The private AS numbers of four bytes (RFC 6996).
const PRIVATE: std::ops::Range<u32> = 4_200_000_000..4_294_967_295;

/// A commented configuration. It peers only over links that have room for no other host.
pub fn configuration(host: &Host, asn: Option<Asn>) -> String {
    let possible = host.links.iter().filter(|(index, link)| could_be_port(host, **index, link));
    let (mut spared, mut ports): (Vec<_>, Vec<_>) =
        possible.partition(|(index, _)| has_default_route(host, **index));
    if ports.is_empty() {
        std::mem::swap(&mut ports, &mut spared);
    }
    let loopback =
        host.link_named("lo").map(|(index, _)| addresses(host, index)).unwrap_or_default();
    let id = identifier(host, &loopback);
    let asn = asn.unwrap_or(Asn(PRIVATE.start + id.to_bits() % PRIVATE.len() as u32));
    let announce = list(loopback.iter().map(|own| IpNet::from(own.address)));
    let interfaces = list(ports.iter().map(|(_, link)| &link.name));
    let left_out = |name| format!("# {name} is left out, since the default route uses it.\n");
    let spared: String = spared.iter().map(|(_, link)| left_out(&link.name)).collect();
    let neighbors: String =
        ports.iter().map(|&(&index, link)| neighbor(link, &addresses(host, index))).collect();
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

/// Whether an interface is Ethernet of the host's own, and no tunnel. A bridge counts only if it has
/// an address and a NIC, which those that are made for containers have not.
pub fn could_be_port(host: &Host, index: LinkIndex, link: &Link) -> bool {
    let is_nic = |member: &Link| !matches!(member.kind, LinkKind::Veth | LinkKind::Other(_));
    let is_suitable = match &link.kind {
        LinkKind::Other(kind) => !["vxlan", "dummy", "ifb", "tun"].contains(&kind.as_str()),
        LinkKind::Bridge => {
            !host.addresses_on(index).all(is_link_local)
                && host.members(index).any(|(_, member)| is_nic(member))
        }
        LinkKind::Vrf => false,
        _ => !Helper::Segmenter.names().contains(&link.name.as_str()),
    };
    link.mac.is_some() && link.controller.is_none() && is_suitable
}

pub fn addresses(host: &Host, link: LinkIndex) -> Vec<Address> {
    let all = host.addresses.iter().copied();
    all.filter(|own| own.link == link && !is_reserved(own.address.into())).collect()
}

pub fn has_default_route(host: &Host, link: LinkIndex) -> bool {
    let mut defaults = default_prefixes().into_iter().filter_map(|it| host.routes.get(&it));
    defaults.any(|route| leads_through(route, |it| it == link))
}

/// The router identifier: an IPv4 address on lo, else the highest elsewhere, else the end of a MAC address.
fn identifier(host: &Host, loopback: &[Address]) -> Ipv4Addr {
    let usable = |own: &Address| match own.address {
        IpAddr::V4(address) if !is_reserved(own.address.into()) => Some(address),
        _ => None,
    };
    let mac = host.links.values().find_map(|link| link.mac);
    let from_mac = mac.map(|[.., a, b, c]| Ipv4Addr::new(10, a, b, c));
    let own =
        loopback.iter().find_map(usable).or_else(|| host.addresses.iter().filter_map(usable).max());
    own.or(from_mac).unwrap_or(Ipv4Addr::new(192, 0, 2, 1))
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
    let subnets = join(addresses.iter().map(|own| own.subnet), " and ");
    match addresses.iter().find_map(other_end) {
        Some(peer) => format!(
            "{speed}\n# Its subnet has room for one other host.\n[[neighbor]]\naddress = \"{peer}\"\ngroup = \"fabric\"\n"
        ),
        None if addresses.is_empty() => format!(
            "{speed}\n# It has no address, so its neighbour is found by router advertisement.\n[[neighbor]]\ninterface = {}\ngroup = \"fabric\"\n",
            quoted(name)
        ),
        None => format!(
            "{speed}\n# It is on {subnets}. If hosts are there, add that to `announce`.\n# If a router is, give its address:\n# [[neighbor]]\n# address = \"\"\n# group = \"fabric\"\n"
        ),
    }
}

/// The only other host that an address's subnet has room for.
fn other_end(own: &Address) -> Option<IpAddr> {
    let host_bits = own.subnet.max_prefix_len() - own.subnet.prefix_len();
    let is_pair = host_bits < 2 || host_bits == 2 && own.address.is_ipv4();
    own.subnet.hosts().take_while(|_| is_pair).find(|&other| other != own.address)
}
