//! The header that follows Ethernet's, be it IPv4, IPv6 or a label.
//!
//! The steps that move the start of a frame read it anew after each move. Plain forwarding does not.

use weir_common::flow::Flow;

use crate::frame::{ETHERNET, Frame, IP, IPV4, IPV6};
use crate::{ipv4, ipv6};

/// The bit of a label stack entry that marks the last.
pub const BOTTOM: u32 = 1 << 8;

/// Long enough for each field that is read or written here.
pub const START: usize = IP + 12;
pub type Start = Frame<START>;

/// A frame, and the type of what follows its Ethernet header.
#[derive(Clone, Copy)]
pub struct Packet {
    pub frame: Start,
    pub ether_type: u16,
}

impl Packet {
    #[inline(always)]
    pub fn of(frame: Frame<0>) -> Option<Self> {
        let frame: Start = frame.extend()?;
        Some(Self { frame, ether_type: frame.ether_type() })
    }

    #[inline(always)]
    pub fn is_ip(self) -> bool {
        self.ether_type == IPV4 || self.ether_type == IPV6
    }

    /// The bytes from this header on. `frame` gives the length of the frame around it.
    #[inline(always)]
    pub fn length(self, frame: impl FnOnce() -> u32) -> u32 {
        match self.ether_type {
            IPV4 => u16::from_be(self.frame.read::<u16, { IP + 2 }>()).into(),
            IPV6 => 40 + u32::from(u16::from_be(self.frame.read::<u16, { IP + 4 }>())),
            _ => frame() - ETHERNET as u32,
        }
    }

    #[inline(always)]
    pub fn ttl(self) -> u8 {
        match self.ether_type {
            IPV4 => self.frame.read::<u8, { IP + 8 }>(),
            IPV6 => self.frame.read::<u8, { IP + 7 }>(),
            _ => self.frame.read::<u8, { IP + 3 }>(),
        }
    }

    #[inline(always)]
    pub fn set_ttl(self, ttl: u8) {
        match self.ether_type {
            IPV4 => self.patch_ipv4::<{ IP + 8 }>(0xff00, ttl.into()),
            IPV6 => self.frame.write::<u8, { IP + 7 }>(ttl),
            _ => self.frame.write::<u8, { IP + 3 }>(ttl),
        }
    }

    /// The DSCP and ECN byte; for a label, its traffic class in the top three bits.
    #[inline(always)]
    pub fn class(self) -> u8 {
        match self.ether_type {
            IPV4 => self.frame.read::<u8, { IP + 1 }>(),
            IPV6 => (u16::from_be(self.frame.read::<u16, IP>()) >> 4) as u8,
            _ => self.frame.read::<u8, { IP + 2 }>() << 4 & 0xe0,
        }
    }

    /// Leaves ECN as it is, and a label alone.
    #[inline(always)]
    pub fn set_dscp(self, dscp: u8) {
        match self.ether_type {
            IPV4 => self.patch_ipv4::<IP>(0x03ff, u16::from(dscp) << 10),
            IPV6 => {
                let kept = u16::from_be(self.frame.read::<u16, IP>()) & 0xf03f;
                self.frame.write::<u16, IP>((kept | u16::from(dscp) << 6).to_be());
            }
            _ => {}
        }
    }

    /// Sets an IP packet's ECN field (RFC 3168).
    #[inline(always)]
    pub fn set_ecn(self, ecn: u8) {
        match self.ether_type {
            IPV4 => self.patch_ipv4::<IP>(0xfcff, u16::from(ecn) << 8),
            _ => self
                .frame
                .write::<u8, { IP + 1 }>(self.frame.read::<u8, { IP + 1 }>() & 0xcf | ecn << 4),
        }
    }

    /// What follows an IP packet's fixed header.
    #[inline(always)]
    pub fn protocol(self) -> u8 {
        match self.ether_type {
            IPV4 => self.frame.read::<u8, { IP + 9 }>(),
            _ => self.frame.read::<u8, { IP + 6 }>(),
        }
    }

    /// Changes a little-endian word of an IPv4 header, and the checksum with it (RFC 1624).
    #[inline(always)]
    fn patch_ipv4<const AT: usize>(self, keep: u16, set: u16) {
        let old = self.frame.read::<u16, AT>();
        let new = old & keep | set;
        self.frame.write::<u16, AT>(new);
        let checksum = self.frame.read::<u16, { IP + 10 }>();
        let sum = u32::from(!checksum) + u32::from(!old) + u32::from(new);
        let sum = (sum & 0xffff) + (sum >> 16);
        self.frame.write::<u16, { IP + 10 }>(!((sum + (sum >> 16)) as u16));
    }

    /// The flow hash. Of a stack it takes the top three labels, which hold any entropy label that
    /// belongs to the first.
    #[inline(always)]
    pub fn hash(self, length: u32, seed: u64) -> u32 {
        match self.ether_type {
            IPV4 => match self.frame.extend() {
                Some(frame) => ipv4::hash(frame, length, seed),
                None => 0,
            },
            IPV6 => match self.frame.extend() {
                Some(frame) => ipv6::hash(frame, length, seed),
                None => 0,
            },
            _ => {
                let first = u32::from_be(self.frame.read::<u32, IP>());
                let second = u32::from_be(self.frame.read::<u32, { IP + 4 }>());
                let third = u32::from_be(self.frame.read::<u32, { IP + 8 }>());
                let second = if first & BOTTOM == 0 { second } else { BOTTOM };
                let third = if second & BOTTOM == 0 { third } else { 0 };
                hash_labels([first >> 12, second >> 12, third >> 12], seed)
            }
        }
    }
}

#[inline(always)]
pub fn hash_labels([source, destination, ports]: [u32; 3], seed: u64) -> u32 {
    Flow { source, destination, protocol: 0, ports }.hash(seed)
}

/// What the new labels keep of the old, laid out as a stack entry: the entropy label or zero, the
/// traffic class, and a bit that says that there were labels.
#[derive(Clone, Copy)]
pub struct Carried(pub u32);

impl Carried {
    pub const NOTHING: Self = Self(0);
    pub const CLASS: u32 = 7 << 9;

    #[inline(always)]
    pub fn entropy(self) -> u32 {
        self.0 >> 12
    }

    /// The traffic class, in its place in an entry.
    #[inline(always)]
    pub fn class(self) -> Option<u32> {
        (self.0 != 0).then_some(self.0 & Self::CLASS)
    }
}
