//! The few packets that a gateway reads and writes itself: ARP, neighbour discovery, ICMP and UDP.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{
    ArpEthIpv4Packet, ArpOperation, Icmpv6Slice, IpNumber, LaxNetSlice, LaxSlicedPacket,
    PacketBuilder, TransportSlice,
};
use weir_bgp::{Mac, octets};

const ETHERNET: usize = 14;
const TTL: u8 = 64;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const FROM_ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDES: u8 = 0x20;
/// The options that hold a MAC address.
const SOURCE_ADDRESS: u8 = 1;
const TARGET_ADDRESS: u8 = 2;
/// The prefix of the solicited-node multicast addresses (RFC 4291 section 2.7.1).
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
/// The most of a packet that an error quotes (RFC 1812 section 4.3.2.3, RFC 4443 section 2.4).
const QUOTED_V4: usize = 576 - 28;
const QUOTED_V6: usize = 1280 - 48;

/// What an ICMP error says.
#[derive(Clone, Copy)]
pub enum IcmpError {
    NoRoute,
    NoHost,
    Expired,
    TooBig(u32),
}

/// The destination and the source of a frame.
pub fn macs(frame: &[u8]) -> Option<(Mac, Mac)> {
    Some((Mac(*frame.first_chunk()?), Mac(*frame.get(6..)?.first_chunk()?)))
}

/// A tenant's IP packet, perhaps cut short.
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    /// The packet from its IP header on.
    pub bytes: &'a [u8],
    /// The ICMP message that the packet carries, if any.
    pub icmp: Option<&'a [u8]>,
    /// The destination port and the payload of the UDP datagram that the packet carries, if any.
    pub udp: Option<(u16, &'a [u8])>,
    is_later_fragment: bool,
}

impl<'a> Packet<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let sliced = LaxSlicedPacket::from_ethernet(frame).ok()?;
        let udp = match &sliced.transport {
            Some(TransportSlice::Udp(udp)) => Some((udp.destination_port(), udp.payload())),
            _ => None,
        };
        let net = sliced.net?;
        let (source, destination, ttl, length): (IpAddr, _, _, _) = match &net {
            LaxNetSlice::Ipv4(ip) => {
                let ip = ip.header();
                (ip.source().into(), ip.destination().into(), ip.ttl(), ip.total_len().into())
            }
            LaxNetSlice::Ipv6(ip) => {
                let (ip, length) = (ip.header(), 40 + usize::from(ip.header().payload_length()));
                (ip.source().into(), ip.destination().into(), ip.hop_limit(), length)
            }
            LaxNetSlice::Arp(_) => return None,
        };
        let is_later_fragment =
            matches!(&net, LaxNetSlice::Ipv4(ip) if ip.header().fragments_offset().value() != 0);
        let protocol = if source.is_ipv4() { IpNumber::ICMP } else { IpNumber::IPV6_ICMP };
        let payload = net.ip_payload_ref().filter(|it| it.ip_number == protocol && !it.fragmented);
        let icmp = payload.map(|payload| payload.payload);
        let bytes = &frame[ETHERNET..frame.len().min(ETHERNET + length)];
        Some(Self { source, destination, ttl, bytes, icmp, udp, is_later_fragment })
    }

    /// The echo reply, if the packet is an echo request.
    pub fn echo(&self, macs: (Mac, Mac)) -> Option<Vec<u8>> {
        let (request, reply) = if self.source.is_ipv4() { (8, 0) } else { (128, 129) };
        let (&[kind, 0, _, _, ref rest @ ..], data) = self.icmp?.split_first_chunk::<8>()? else {
            return None;
        };
        (kind == request)
            .then(|| icmp(macs, (self.destination, self.source), TTL, (reply, 0, *rest), data))?
    }

    /// An ICMP error about the packet, unless it may not have one (RFC 1812 section 4.3.2.7).
    pub fn error(&self, error: IcmpError, from: IpAddr, macs: (Mac, Mac)) -> Option<Vec<u8>> {
        let is_ipv4 = self.source.is_ipv4();
        let is_error = self.icmp.and_then(<[u8]>::first).is_some_and(|&kind| {
            if is_ipv4 { matches!(kind, 3..=5 | 11 | 12) } else { kind < 128 }
        });
        if is_error || self.is_later_fragment || self.destination.is_multicast() {
            return None;
        }
        let ([v4, v6], detail) = match error {
            IcmpError::NoRoute => ([(3, 0), (1, 0)], 0),
            IcmpError::NoHost => ([(3, 1), (1, 3)], 0),
            IcmpError::Expired => ([(11, 0), (3, 0)], 0),
            IcmpError::TooBig(mtu) => ([(3, 4), (2, 0)], mtu.min(0xffff)),
        };
        let ((kind, code), most) = if is_ipv4 { (v4, QUOTED_V4) } else { (v6, QUOTED_V6) };
        let quoted = &self.bytes[..self.bytes.len().min(most)];
        icmp(macs, (from, self.source), TTL, (kind, code, detail.to_be_bytes()), quoted)
    }
}

/// Builds an ICMP frame. The MAC addresses are destination and source, and the IP addresses the reverse.
pub fn icmp(
    (to, from): (Mac, Mac),
    addresses: (IpAddr, IpAddr),
    ttl: u8,
    (kind, code, rest): (u8, u8, [u8; 4]),
    body: &[u8],
) -> Option<Vec<u8>> {
    let (ethernet, mut frame) = (PacketBuilder::ethernet2(from.0, to.0), Vec::new());
    let written = match addresses {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet
            .ipv4(from.octets(), to.octets(), ttl)
            .icmpv4_raw(kind, code, rest)
            .write(&mut frame, body),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet
            .ipv6(from.octets(), to.octets(), ttl)
            .icmpv6_raw(kind, code, rest)
            .write(&mut frame, body),
        _ => return None,
    };
    written.ok().map(|()| frame)
}

/// Builds a UDP frame, with the addresses in the order of [`icmp`].
pub fn udp(
    (to, from): (Mac, Mac),
    addresses: (IpAddr, IpAddr),
    ports: (u16, u16),
    body: &[u8],
) -> Option<Vec<u8>> {
    let (ethernet, mut frame) = (PacketBuilder::ethernet2(from.0, to.0), Vec::new());
    let ip = match addresses {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), TTL),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), TTL),
        _ => return None,
    };
    ip.udp(ports.0, ports.1).write(&mut frame, body).ok().map(|()| frame)
}

/// The link-local address that is made from a MAC address (RFC 4291 appendix A).
pub fn link_local(Mac([a, b, c, d, e, f]): Mac) -> IpAddr {
    [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
}

/// What the sender of an ARP or neighbour-discovery message says of itself.
#[derive(Debug, PartialEq)]
pub struct Claim {
    pub address: IpAddr,
    /// The MAC address in the message, which need not be the frame's source.
    pub mac: Option<Mac>,
    /// Whether the sender is a router, if the message tells.
    pub is_router: Option<bool>,
    /// Whether others may have the address too, if the message tells (RFC 4861 section 7.2.7).
    pub is_anycast: Option<bool>,
}

fn arp(frame: &[u8]) -> Option<ArpEthIpv4Packet> {
    let LaxNetSlice::Arp(arp) = LaxSlicedPacket::from_ethernet(frame).ok()?.net? else {
        return None;
    };
    arp.to_packet().try_eth_ipv4().ok()
}

impl<'a> Packet<'a> {
    /// The type, the flags and the body of a message of neighbour discovery that is valid (RFC 4861 section 7.1).
    pub fn discovery(&self) -> Option<(u8, u8, &'a [u8])> {
        let (IpAddr::V6(from), IpAddr::V6(to), 255) = (self.source, self.destination, self.ttl)
        else {
            return None;
        };
        let (&[kind, 0, _, _, flags, ..], body) = self.icmp?.split_first_chunk::<8>()? else {
            return None;
        };
        let message = Icmpv6Slice::from_slice(self.icmp?).ok()?;
        message.is_checksum_valid(from.octets(), to.octets()).then_some((kind, flags, body))
    }
}

/// The claim in an ARP or neighbour-discovery message.
pub fn claim(frame: &[u8]) -> Option<Claim> {
    if let Some(arp) = arp(frame) {
        return Some(Claim {
            address: arp.sender_ipv4.into(),
            mac: Some(Mac(arp.sender_mac)),
            is_router: None,
            is_anycast: None,
        });
    }
    let packet = Packet::parse(frame)?;
    let (kind, flags, body) = packet.discovery()?;
    let (&target, mut options) = body.split_first_chunk::<16>()?;
    let (address, wanted) = match kind {
        SOLICITATION => (packet.source, SOURCE_ADDRESS),
        ADVERTISEMENT => (target.into(), TARGET_ADDRESS),
        _ => return None,
    };
    let mut mac = None;
    while let Some(&[option, length, ref value @ ..]) = options.first_chunk::<8>() {
        mac = mac.or((option == wanted).then_some(Mac(*value)));
        options = options.get(8 * usize::from(length)..).filter(|_| length > 0)?;
    }
    let flag = |flag| (kind == ADVERTISEMENT).then_some(flags & flag != 0);
    Some(Claim {
        address,
        mac,
        is_router: flag(FROM_ROUTER),
        is_anycast: mac.and(flag(OVERRIDES)).map(|it| !it),
    })
}

/// The address that a frame asks for, if it is a unicast ARP request or solicitation.
pub fn checked(frame: &[u8]) -> Option<IpAddr> {
    macs(frame).filter(|(to, _)| to.is_unicast())?;
    if let Some(arp) = arp(frame) {
        return (arp.operation == ArpOperation::REQUEST).then_some(arp.target_ipv4.into());
    }
    let (SOLICITATION, _, body) = Packet::parse(frame)?.discovery()? else { return None };
    Some((*body.first_chunk::<16>()?).into())
}

/// The answer of a router with this MAC address to a unicast request for one of these addresses.
pub fn confirmation(frame: &[u8], own: Mac, addresses: &[IpAddr]) -> Option<Vec<u8>> {
    let (asker, target) = (macs(frame)?.1, checked(frame).filter(|it| addresses.contains(it))?);
    if let Some(request) = arp(frame) {
        let reply = ArpEthIpv4Packet {
            operation: ArpOperation::REPLY,
            sender_mac: own.0,
            sender_ipv4: request.target_ipv4,
            target_mac: request.sender_mac,
            target_ipv4: request.sender_ipv4,
        };
        return arp_frame(asker, reply);
    }
    let source = Packet::parse(frame).filter(|it| !it.source.is_unspecified())?.source;
    let head = (ADVERTISEMENT, 0, [FROM_ROUTER | SOLICITED | OVERRIDES, 0, 0, 0]);
    icmp(
        (asker, own),
        (target, source),
        255,
        head,
        &[&octets(target)[..], &[TARGET_ADDRESS, 1], &own.0].concat(),
    )
}

fn arp_frame(to: Mac, message: ArpEthIpv4Packet) -> Option<Vec<u8>> {
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(message.sender_mac, to.0)
        .arp(message.into())
        .write(&mut frame)
        .ok()
        .map(|()| frame)
}

/// Asks who has an address: everyone, or the host that is thought to.
pub fn solicitation(
    (own_mac, own): (Mac, IpAddr),
    target: IpAddr,
    known: Option<Mac>,
) -> Option<Vec<u8>> {
    match (own, target) {
        (IpAddr::V4(own), IpAddr::V4(target)) => {
            let request = ArpEthIpv4Packet {
                operation: ArpOperation::REQUEST,
                sender_mac: own_mac.0,
                sender_ipv4: own.octets(),
                target_mac: [0; 6],
                target_ipv4: target.octets(),
            };
            arp_frame(known.unwrap_or(Mac::BROADCAST), request)
        }
        (_, IpAddr::V6(address)) => {
            let [.., a, b, c] = address.octets();
            let group =
                Ipv6Addr::from_bits(SOLICITED_NODES.to_bits() | address.to_bits() & 0xff_ffff);
            let (mac, to) =
                known.map_or((Mac([0x33, 0x33, 0xff, a, b, c]), group.into()), |mac| (mac, target));
            let body = [&address.octets()[..], &[SOURCE_ADDRESS, 1], &own_mac.0].concat();
            icmp((mac, own_mac), (own, to), 255, (SOLICITATION, 0, [0; 4]), &body)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn an_advertisement_claims_what_its_option_and_its_flags_say() {
        let (address, source, named) =
            ("fd00::2".parse::<Ipv6Addr>().unwrap(), Mac([2; 6]), Mac([0, 0, 0x5e, 0, 2, 1]));
        let nonce = [14, 1, 9, 9, 9, 9, 9, 9];
        let advertisement = |flags, options: &[u8]| {
            let body = [&address.octets(), options].concat();
            icmp(
                (source, source),
                (address.into(), address.into()),
                255,
                (136, 0, [flags, 0, 0, 0]),
                &body,
            )
            .unwrap()
        };
        let option = [&nonce[..], &[2, 1], &named.0].concat();
        for (flags, options, mac, is_router, is_anycast) in [
            (0xa0, &option[..], Some(named), true, Some(false)),
            (0x40, &option, Some(named), false, Some(true)),
            (0x40, &nonce, None, false, None),
        ] {
            let expected =
                Claim { address: address.into(), mac, is_router: Some(is_router), is_anycast };
            assert_eq!(claim(&advertisement(flags, options)), Some(expected));
        }
        let mut damaged = advertisement(0x20, &option);
        *damaged.last_mut().unwrap() ^= 1;
        assert_eq!(
            [claim(&damaged), claim(&advertisement(0x20, &[2, 0, 0, 0, 0, 0, 0, 0]))],
            [None, None]
        );
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn no_damage_to_a_frame_panics_a_gateway(
            target in prop::sample::select(vec!["10.0.0.2", "fd00::2"]),
            is_icmp: bool,
            changes in prop::collection::vec((12usize..90, any::<u8>()), 0..4),
            length in 0usize..120,
        ) {
            let (address, mac) = (target.parse().unwrap(), Mac([2; 6]));
            let echo = || icmp((mac, mac), (address, address), 64, (8, 0, [0; 4]), &[0; 40]);
            let mut frame = if is_icmp { echo() } else { solicitation((mac, address), address, None) }.unwrap();
            let expected = Claim { address, mac: Some(mac), is_router: None, is_anycast: None };
            prop_assert!(is_icmp || claim(&frame) == Some(expected));
            for (at, byte) in changes {
                if let Some(old) = frame.get_mut(at) {
                    *old = byte;
                }
            }
            frame.truncate(length);
            claim(&frame);
            checked(&frame);
            confirmation(&frame, mac, &[address]);
            if let Some(packet) = Packet::parse(&frame) {
                let answers = [packet.echo((mac, mac)), packet.error(IcmpError::Expired, address, (mac, mac))];
                prop_assert!(answers.iter().flatten().all(|answer| Packet::parse(answer).is_some()));
            }
        }
    }
}
