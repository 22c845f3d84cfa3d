//! A prefix as the trie sees it: bits from the top, taken a nibble at a time.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use ipnet::IpNet;

#[derive(Clone, Copy, Debug)]
pub struct Key {
    /// The address, with an IPv4 one in the top 32 bits.
    pub bits: u128,
    pub length: u8,
    /// Whether the family is IPv6.
    pub has_guards: bool,
}

impl From<IpNet> for Key {
    fn from(prefix: IpNet) -> Self {
        let (bits, has_guards) = match prefix.addr() {
            IpAddr::V4(address) => (u128::from(address.to_bits()) << 96, false),
            IpAddr::V6(address) => (address.to_bits(), true),
        };
        Self { bits, length: prefix.prefix_len(), has_guards }
    }
}

impl Key {
    pub fn is_longer_than(self, nibbles: u32) -> bool {
        u32::from(self.length) > 4 * nibbles
    }

    /// The root's entries that the prefix touches.
    pub fn root_cells(self) -> Range<usize> {
        let first = (self.bits >> 112) as usize;
        first..first + (1 << 16u8.saturating_sub(self.length))
    }

    /// The entries that it touches in a branch on this nibble.
    pub fn cells(self, at: u32) -> Range<usize> {
        let first = nibble(self.bits, at);
        first..first + (1 << (4 * at + 4).saturating_sub(self.length.into()))
    }

    pub fn common_nibbles(self, other: u128) -> u32 {
        (self.bits ^ other).leading_zeros() / 4
    }

    pub fn covers(self, address: u128) -> bool {
        (self.bits ^ address).leading_zeros() >= self.length.into()
    }

    /// The prefix of its first nibbles.
    pub fn region(self, nibbles: u32) -> IpNet {
        Self { length: 4 * nibbles as u8, ..self }.prefix()
    }

    pub fn prefix(self) -> IpNet {
        let address = match self.has_guards {
            true => IpAddr::from(Ipv6Addr::from_bits(self.bits)),
            false => IpAddr::from(Ipv4Addr::from_bits((self.bits >> 96) as u32)),
        };
        IpNet::new_assert(address, self.length).trunc()
    }
}

pub fn nibble(bits: u128, at: u32) -> usize {
    (bits << (4 * at) >> 124) as usize
}

/// Ones in the first `nibbles` nibbles, of which there is at least one.
pub fn mask(nibbles: u32) -> u128 {
    u128::MAX << (128 - 4 * nibbles)
}
