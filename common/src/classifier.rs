//! Finding which of up to 64 sets of packets a packet is in.
//!
//! Each byte of a packet's headers indexes a table that has a bit for each set, and the packet is in
//! those whose bit is set in all of them. That takes the same time for any number of sets, and has no
//! loop or branch for the verifier to follow.

use crate::Shared;

/// The most sets in one classifier.
pub const MAX_SETS: usize = 64;

/// The bits of [`Key::marks`].
pub mod mark {
    /// The packet is IPv4.
    pub const IPV4: u16 = 1;
    /// The packet is IPv6.
    pub const IPV6: u16 = 1 << 1;
    /// The frame is neither IPv4 nor IPv6.
    pub const NOT_IP: u16 = 1 << 2;
    /// The packet is a fragment. Only the first has ports.
    pub const FRAGMENT: u16 = 1 << 3;
    /// The packet's protocol and ports lie beyond what can be read of it.
    pub const OPAQUE: u16 = 1 << 4;
    /// The packet has arrived on a port, to be forwarded.
    pub const TRANSIT: u16 = 1 << 5;
    /// This host sends the packet.
    pub const OWN: u16 = 1 << 6;
    /// The packet has arrived for this host's VTEP.
    pub const LOCAL: u16 = 1 << 7;
}

/// What a classifier looks at.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Key {
    /// The source, as little-endian loads from the packet see it. IPv4 takes the first four bytes.
    pub source: [u64; 2],
    /// The destination, in the form of [`Self::source`].
    pub destination: [u64; 2],
    /// The protocol, after any extension headers.
    pub protocol: u16,
    /// The source port in the host's order, or zero.
    pub source_port: u16,
    /// The destination port in the host's order, or zero.
    pub destination_port: u16,
    /// The low half of the [`PortId`](crate::id::PortId) that the packet has arrived on.
    pub ingress: u16,
    /// The DSCP.
    pub dscp: u16,
    /// Bits of [`mark`].
    pub marks: u16,
    /// A word that its holder may keep here, out of the verifier's sight.
    pub note: Shared<u32>,
}

/// For each value of a byte, the sets that allow it.
#[repr(C)]
pub struct ByByte(pub [Shared<u64>; 256]);

impl ByByte {
    #[inline(always)]
    fn at(&self, value: impl Into<u64>) -> u64 {
        self.0[usize::from(value.into() as u8)].get()
    }
}

/// The sets that allow each value of a two-byte number, of which each set allows a range.
#[repr(C)]
pub struct ByRange {
    /// By the high byte, the sets whose range has any number with it.
    pub touched: ByByte,
    /// By the high byte, the sets whose range does not start there.
    pub not_first: ByByte,
    /// By the high byte, the sets whose range does not end there.
    pub not_last: ByByte,
    /// By the low byte, the sets whose range starts with that low byte or a lower one.
    pub from_first: ByByte,
    /// By the low byte, the sets whose range ends with that low byte or a higher one.
    pub up_to_last: ByByte,
}

impl ByRange {
    #[inline(always)]
    fn at(&self, value: u16) -> u64 {
        let high = value >> 8;
        self.touched.at(high)
            & (self.not_first.at(high) | self.from_first.at(value))
            & (self.not_last.at(high) | self.up_to_last.at(value))
    }
}

/// Up to [`MAX_SETS`] sets of packets. Zeroed memory holds none.
#[repr(C)]
pub struct Classifier {
    /// The sets that allow each combination of marks.
    pub marks: ByByte,
    /// For each combination of marks, the sets that then allow any protocol and ports.
    pub waivers: ByByte,
    /// The sets that allow each DSCP.
    pub dscps: ByByte,
    /// The sets that allow each protocol.
    pub protocols: ByByte,
    /// The sets that allow each source port.
    pub source_ports: ByRange,
    /// The sets that allow each destination port.
    pub destination_ports: ByRange,
    /// The sets that allow each ingress port.
    pub ingress: ByRange,
    /// For each byte of the source and of the destination, the sets that allow its values.
    pub addresses: [[ByByte; 2]; 16],
}

impl Classifier {
    /// A bit for each set that a packet is in.
    #[inline(never)]
    pub fn sets_of(&self, key: &Key) -> u64 {
        let transport = self.protocols.at(key.protocol)
            & self.source_ports.at(key.source_port)
            & self.destination_ports.at(key.destination_port);
        let sets = self.marks.at(key.marks)
            & (transport | self.waivers.at(key.marks))
            & self.dscps.at(key.dscp)
            & self.ingress.at(key.ingress);
        let sets = sets & self.by_word(key, 0);
        if sets == 0 || key.marks & mark::IPV4 != 0 {
            sets
        } else {
            (1..4).fold(sets, |sets, word| sets & self.by_word(key, word))
        }
    }

    /// The sets that allow one of the four words of both addresses.
    #[inline(never)]
    fn by_word(&self, key: &Key, word: usize) -> u64 {
        let of = |address: &[u64; 2]| address[word / 2 % 2] >> (word % 2 * 32);
        let (source, destination) = (of(&key.source), of(&key.destination));
        let tables = &self.addresses.as_chunks::<4>().0[word % 4];
        let byte = |at: usize| {
            tables[at][0].at(source >> (8 * at)) & tables[at][1].at(destination >> (8 * at))
        };
        byte(0) & byte(1) & byte(2) & byte(3)
    }
}
