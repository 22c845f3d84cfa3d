//! The DHCP relay, for IPv4 (RFC 2131, RFC 1542) and for IPv6 (RFC 8415 section 19).
//!
//! A request is relayed from the anycast gateway's address, so its reply may come to any PE that has the subnet. The
//! relay therefore keeps no state: a reply itself names the client, and is bridged to it from wherever it arrives.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use weir_bgp::Mac;
use weir_common::overlay::{DomainId, Instance};

use super::context::Context;
use super::gateway::{Gateway, routed_macs};
use super::packets::{self, Packet};
use crate::linux::bpf::Notice;

/// The UDP ports of servers and relays, and of clients.
const PORTS_V4: (u16, u16) = (67, 68);
const PORTS_V6: (u16, u16) = (547, 546);
/// The most relays that a request may have passed.
const HOPS: u8 = 8;

/// Where BOOTP's fields are, and the length of its fixed part.
mod bootp {
    pub const HOPS: usize = 3;
    pub const FLAGS: usize = 10;
    pub const CLIENT: usize = 12;
    pub const OFFERED: usize = 16;
    pub const RELAY: usize = 24;
    pub const HARDWARE: usize = 28;
    pub const LENGTH: usize = 236;
    pub const REQUEST: u8 = 1;
    pub const REPLY: u8 = 2;
    pub const BROADCAST: u8 = 0x80;
}

/// DHCPv6's messages that only servers send, the relays' own, and the options that they use.
const FROM_SERVERS: [u8; 4] = [2, 7, 10, RELAY_REPLY];
const RELAY_FORWARD: u8 = 12;
const RELAY_REPLY: u8 = 13;
const RELAY_MESSAGE: u16 = 9;
const INTERFACE_ID: u16 = 18;
const CLIENT_LINK_ADDRESS: u16 = 79;

/// Relays a frame to a MAC-VRF's servers, if it is a client's request.
pub fn request(domain: DomainId, notice: &Notice, gateway: &Gateway, cx: &Context) -> Option<()> {
    let (bridge, vrf) = (cx.layout.bridge(domain)?, cx.layout.vrf_of(domain)?);
    let packet = Packet::parse(&notice.frame).filter(|_| notice.is_whole)?;
    let own = bridge
        .gateway
        .iter()
        .map(|it| it.0.addr())
        .find(|it| it.is_ipv4() == packet.source.is_ipv4())?;
    let (port, message) = packet.udp?;
    let relayed = match (own, packet.source) {
        (IpAddr::V4(own), _) if port == PORTS_V4.0 => forward_v4(message, own)?,
        (IpAddr::V6(own), IpAddr::V6(client)) if port == PORTS_V6.0 => {
            forward_v6(message, own, (packets::macs(&notice.frame)?.1, client))?
        }
        _ => return None,
    };
    for &server in bridge.dhcp_relay.iter().filter(|server| server.is_ipv4() == own.is_ipv4()) {
        gateway.injector.send(
            Instance::routed(vrf),
            &packets::udp(routed_macs(cx), (own, server), (port, port), &relayed)?,
        );
    }
    Some(())
}

/// Relays a frame to its client, if it is a server's reply to a gateway.
pub fn reply(notice: &Notice, gateway: &Gateway, cx: &Context) -> Option<()> {
    let packet = Packet::parse(&notice.frame).filter(|_| notice.is_whole)?;
    let (port, message) = packet.udp?;
    // A server in a shared IP-VRF reaches the gateway by a leaked route.
    let vrf = notice.instance.vrf()?;
    let owner = match gateway.subnets.is_own(vrf, packet.destination) {
        true => vrf,
        false => cx.leaks.offer((vrf, packet.destination.into()), &gateway.subnets)?.0,
    };
    let domain =
        gateway.subnets.of(owner).iter().find(|it| it.own.addr() == packet.destination)?.domain;
    cx.layout.bridge(domain).filter(|it| !it.dhcp_relay.is_empty())?;
    let own = cx.settings.gateway_mac;
    let frame = if packet.source.is_ipv4() && port == PORTS_V4.0 {
        let (mac, client) = client_v4(message, packet.destination)?;
        packets::udp((mac, own), (packet.destination, client.into()), PORTS_V4, message)
    } else if packet.source.is_ipv6() && port == PORTS_V6.0 {
        let (mac, client, inner) = client_v6(message)?;
        let port = if inner.first() == Some(&RELAY_REPLY) { PORTS_V6.0 } else { PORTS_V6.1 };
        packets::udp(
            (mac, own),
            (packets::link_local(own), client.into()),
            (PORTS_V6.0, port),
            inner,
        )
    } else {
        None
    };
    gateway.injector.send(Instance::bridged(domain), &frame?);
    Some(())
}

fn forward_v4(message: &[u8], own: Ipv4Addr) -> Option<Vec<u8>> {
    let fixed = message
        .first_chunk::<{ bootp::LENGTH }>()
        .filter(|it| it[0] == bootp::REQUEST && it[bootp::HOPS] <= HOPS)?;
    let mut relayed = message.to_vec();
    relayed[bootp::HOPS] += 1;
    if address_at(fixed, bootp::RELAY).is_unspecified() {
        relayed[bootp::RELAY..][..4].copy_from_slice(&own.octets());
    }
    Some(relayed)
}

/// Where a reply to this relay goes (RFC 1542 section 4.1.2).
fn client_v4(message: &[u8], own: IpAddr) -> Option<(Mac, Ipv4Addr)> {
    let fixed = message
        .first_chunk::<{ bootp::LENGTH }>()
        .filter(|it| it[0] == bootp::REPLY && address_at(it, bootp::RELAY) == own)?;
    let mac = Some(Mac(*fixed[bootp::HARDWARE..].first_chunk()?))
        .filter(|mac| fixed[1..3] == [1, 6] && mac.is_unicast());
    let address = [bootp::OFFERED, bootp::CLIENT]
        .into_iter()
        .map(|at| address_at(fixed, at))
        .find(|it| !it.is_unspecified());
    let unicast = mac.zip(address).filter(|_| fixed[bootp::FLAGS] & bootp::BROADCAST == 0);
    Some(unicast.unwrap_or((Mac::BROADCAST, Ipv4Addr::BROADCAST)))
}

fn address_at(fixed: &[u8; bootp::LENGTH], at: usize) -> Ipv4Addr {
    std::array::from_fn(|byte| fixed[at + byte]).into()
}

/// The interface identifier, which the server sends back, is the client's MAC address.
fn forward_v6(message: &[u8], own: Ipv6Addr, (mac, client): (Mac, Ipv6Addr)) -> Option<Vec<u8>> {
    let &[kind, second, ..] = message.first_chunk::<4>()?;
    let hops = if kind == RELAY_FORWARD { second.saturating_add(1) } else { 0 };
    if FROM_SERVERS.contains(&kind) || hops > HOPS {
        return None;
    }
    let option = |code: u16, value: &[u8]| {
        [&code.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
    };
    let mut relayed = [
        &[RELAY_FORWARD, hops][..],
        &own.octets(),
        &client.octets(),
        &option(INTERFACE_ID, &mac.0),
    ]
    .concat();
    // RFC 6939, with Ethernet's hardware type.
    if kind != RELAY_FORWARD {
        relayed.extend(option(CLIENT_LINK_ADDRESS, &[&[0, 1][..], &mac.0].concat()));
    }
    relayed.extend(option(RELAY_MESSAGE, message));
    Some(relayed)
}

/// The client that a reply to this relay is for, and the message for it.
fn client_v6(message: &[u8]) -> Option<(Mac, Ipv6Addr, &[u8])> {
    let (head, mut options) =
        message.split_first_chunk::<34>().filter(|it| it.0[0] == RELAY_REPLY)?;
    let (mut mac, mut inner) = (None, None);
    while let Some((&[a, b, c, d], rest)) = options.split_first_chunk() {
        let value;
        (value, options) = rest.split_at_checked(u16::from_be_bytes([c, d]).into())?;
        match u16::from_be_bytes([a, b]) {
            INTERFACE_ID => mac = value.try_into().ok().map(Mac),
            RELAY_MESSAGE => inner = Some(value),
            _ => {}
        }
    }
    Some((mac.filter(|mac| mac.is_unicast())?, (*head.last_chunk::<16>()?).into(), inner?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn whatever_a_client_sends_comes_back_to_that_client(kind in 0..16u8, rest in prop::collection::vec(any::<u8>(), 0..300)) {
            let (message, client) = ([vec![kind], rest].concat(), (Mac([2, 0, 0, 0, 0, 1]), Ipv6Addr::from_bits(7)));
            let _ = (forward_v4(&message, Ipv4Addr::LOCALHOST), client_v4(&message, Ipv4Addr::LOCALHOST.into()), client_v6(&message));
            if let Some(mut relayed) = forward_v6(&message, Ipv6Addr::LOCALHOST, client) {
                prop_assert_eq!(client_v6(&relayed), None);
                relayed[0] = RELAY_REPLY;
                prop_assert_eq!(client_v6(&relayed), Some((client.0, client.1, &message[..])));
            }
        }
    }
}
