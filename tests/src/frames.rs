//! Test frames, built by etherparse. The last eight bytes of each are a tag that no other has.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};

use etherparse::{
    IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6FlowLabel,
    Ipv6FragmentHeader, Ipv6Header, PacketBuilder, PacketBuilderStep,
};

use crate::{Link, parse};

/// The UDP port that servers listen on.
pub const PORT: u16 = 9000;

/// A new tag.
pub fn tag() -> [u8; 8] {
    static NEXT: AtomicU64 = AtomicU64::new(u64::from_be_bytes(*b"weir\0\0\0\0"));
    NEXT.fetch_add(1, Ordering::Relaxed).to_be_bytes()
}

/// Whether two frames have the same tag, whatever has been done to their headers.
pub fn is_same(first: &[u8], second: &[u8]) -> bool {
    first.last_chunk::<8>() == second.last_chunk()
}

/// Zeros that end in a new tag.
pub fn payload(length: usize) -> Vec<u8> {
    [vec![0; length - 8], tag().into()].concat()
}

/// The headers of a packet, to be varied with `..`.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    /// The source and destination MAC addresses.
    pub macs: ([u8; 6], [u8; 6]),
    /// The source.
    pub from: SocketAddr,
    /// The destination.
    pub to: SocketAddr,
    /// The TTL or hop limit.
    pub ttl: u8,
    /// The IPv6 flow label.
    pub label: u32,
}

impl Packet {
    /// A packet from the near end of a link, through the far end, to a server's address.
    pub fn over(link: &Link, destination: &str) -> Self {
        let to: IpAddr = parse(destination);
        let from = (link.near.address_like(to), 1024).into();
        Self {
            macs: (link.near.mac(), link.far.mac()),
            from,
            to: (to, PORT).into(),
            ttl: 64,
            label: 0,
        }
    }

    /// The same with another source port.
    pub fn flow(self, number: usize) -> Self {
        Self { from: (self.from.ip(), (1024 + number) as u16).into(), ..self }
    }

    /// The packet that would answer it.
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, ..self }
    }

    /// The arguments that ask `weir` about its flow.
    pub fn explain(self, protocol: &str) -> String {
        let Self { from, to, label, .. } = self;
        let source = format!("--source {} --source-port {}", from.ip(), from.port());
        let rest = format!("--protocol {protocol} --port {} --flow-label {label:#x}", to.port());
        format!("explain {} {source} {rest}", to.ip())
    }

    /// A short datagram for each of `count` source ports.
    pub fn flows(self, count: usize) -> Vec<Vec<u8>> {
        (0..count).map(|number| self.flow(number).udp(18)).collect()
    }

    /// `count` short datagrams of one flow.
    pub fn repeated(self, count: usize) -> Vec<Vec<u8>> {
        (0..count).map(|_| self.udp(18)).collect()
    }

    /// `fragment` is an offset in eight-byte units, and whether more follow.
    fn ip(self, fragment: Option<(u16, bool)>) -> PacketBuilderStep<IpHeaders> {
        let fragment = fragment
            .map(|(offset, more)| (IpFragOffset::try_new(offset).expect("an offset"), more));
        let headers = match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(0, self.ttl, IpNumber::UDP, from.octets(), to.octets())
                        .expect("a header");
                header.dont_fragment = fragment.is_none();
                (header.fragment_offset, header.more_fragments) = fragment.unwrap_or_default();
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let mut header = Ipv6Header { hop_limit: self.ttl, ..Default::default() };
                (header.source, header.destination) = (from.octets(), to.octets());
                header.flow_label = Ipv6FlowLabel::try_new(self.label).expect("a label");
                let piece = |(at, more)| Ipv6FragmentHeader::new(IpNumber::UDP, at, more, 7);
                let more = Ipv6Extensions { fragment: fragment.map(piece), ..Default::default() };
                IpHeaders::Ipv6(header, more)
            }
            _ => panic!("{self:?} mixes families"),
        };
        PacketBuilder::ethernet2(self.macs.0, self.macs.1).ip(headers)
    }

    /// A datagram with this payload.
    pub fn udp_with(self, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        let udp = self.ip(None).udp(self.from.port(), self.to.port());
        udp.write(&mut frame, payload).expect("a frame");
        frame
    }

    /// A TCP segment that belongs to no connection.
    pub fn tcp(self) -> Vec<u8> {
        let mut frame = Vec::new();
        let segment = self.ip(None).tcp(self.from.port(), self.to.port(), 1, 0).rst();
        segment.write(&mut frame, &payload(8)).expect("a frame");
        frame
    }

    /// The same with another destination port.
    pub fn to_port(self, port: u16) -> Self {
        Self { to: (self.to.ip(), port).into(), ..self }
    }

    /// A datagram with a payload of this length.
    pub fn udp(self, length: usize) -> Vec<u8> {
        self.udp_with(&payload(length))
    }

    /// A datagram whose IP packet has this length.
    pub fn sized(self, length: usize) -> Vec<u8> {
        self.udp(length - 8 - if self.to.is_ipv4() { 20 } else { 40 })
    }

    /// The three fragments of one datagram.
    pub fn fragments(self) -> Vec<Vec<u8>> {
        let header = [self.from.port(), self.to.port(), 96, 0].map(u16::to_be_bytes).concat();
        let parts = [[header, payload(24)].concat(), [tag(); 4].concat(), [tag(); 4].concat()];
        let fragment = |(index, part): (u16, &Vec<u8>)| {
            let mut frame = Vec::new();
            self.ip(Some((4 * index, index < 2)))
                .write(&mut frame, IpNumber::UDP, part)
                .expect("a frame");
            frame
        };
        (0..).zip(&parts).map(fragment).collect()
    }

    /// An ICMP "too big" about a datagram with the headers of `quoted`.
    pub fn too_big(self, quoted: Self) -> Vec<u8> {
        let (mut frame, quote) = (Vec::new(), &quoted.udp(8)[14..]);
        let written = match self.to {
            SocketAddr::V4(_) => {
                self.ip(None).icmpv4_raw(3, 4, 1400u32.to_be_bytes()).write(&mut frame, quote)
            }
            SocketAddr::V6(_) => {
                self.ip(None).icmpv6_raw(2, 0, 1400u32.to_be_bytes()).write(&mut frame, quote)
            }
        };
        written.expect("a frame");
        frame
    }
}

/// A frame with a VLAN tag of this type put in.
pub fn tagged(frame: &[u8], ether_type: u16, vlan: u16) -> Vec<u8> {
    [&frame[..12], &ether_type.to_be_bytes(), &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// Puts labels, outermost first and each with its TTL, in front of a frame's packet.
pub fn labeled(frame: &[u8], stack: &[(u32, u8)]) -> Vec<u8> {
    let entries = (1..).zip(stack).flat_map(|(count, &(label, ttl))| {
        (label << 12 | u32::from(count == stack.len()) << 8 | u32::from(ttl)).to_be_bytes()
    });
    [&frame[..12], &[0x88, 0x47], &entries.collect::<Vec<_>>(), &frame[14..]].concat()
}

/// A frame's labels, outermost first.
pub fn labels(frame: &[u8]) -> Vec<u32> {
    let entries = frame[14..].as_chunks().0.iter().map(|&bytes| u32::from_be_bytes(bytes));
    let mut goes_on = frame[12..14] == [0x88, 0x47];
    let stack = entries.take_while(|entry| std::mem::replace(&mut goes_on, entry & 0x100 == 0));
    stack.map(|entry| entry >> 12).collect()
}

/// An IPv4 frame with another DSCP and ECN byte.
pub fn with_class(frame: &[u8], class: u8) -> Vec<u8> {
    let (mut header, rest) = Ipv4Header::from_slice(&frame[14..]).expect("an IPv4 header");
    header.dscp = (class >> 2).try_into().expect("six bits");
    header.ecn = (class & 3).try_into().expect("two bits");
    header.header_checksum = header.calc_header_checksum();
    [&frame[..14], &header.to_bytes(), rest].concat()
}

/// An ARP request from a MAC and an IP address for another IP address, sent to all.
pub fn arp_request((mac, address): ([u8; 6], &str), wanted: &str) -> Vec<u8> {
    let [address, wanted] = [address, wanted].map(|it| parse::<std::net::Ipv4Addr>(it).octets());
    [&[0xff; 6][..], &mac, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &mac, &address, &[0; 6], &wanted]
        .concat()
}
