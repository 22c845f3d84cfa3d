//! The arithmetic of Highest Random Weight (RFC 8584 section 3.2, and section 6.3.2 of
//! draft-ietf-bess-evpn-unequal-lb-22). The agent elects by tag, and the datapath by multicast flow.

const MULTIPLIER: u32 = 1_103_515_245;
const INCREMENT: u32 = 12_345;
const LOW_BITS: u32 = u32::MAX >> 1;

/// The most tickets in one election.
pub const MAX_TICKETS: u32 = 4096;

/// CRC-32's remainder for each byte. A loop over bits would branch more than the verifier can follow.
static REMAINDERS: [u32; 256] = {
    let (mut table, mut step) = ([0; 256], 0);
    while step < 8 * 256 {
        let state = if step % 8 == 0 { step as u32 / 8 } else { table[step / 8] };
        table[step / 8] = state >> 1 ^ if state & 1 == 1 { 0xedb8_8320 } else { 0 };
        step += 1;
    }
    table
};

/// A CRC-32 that is under way.
#[derive(Clone, Copy, Debug)]
pub struct Digest(pub u32);

impl Digest {
    /// The CRC of no bytes.
    pub const EMPTY: Self = Self(u32::MAX);

    /// Takes in the low `bytes` bytes of a little-endian word.
    #[inline(always)]
    pub fn absorb(self, word: u32, bytes: u32) -> Self {
        Self(
            (0..bytes)
                .fold(self.0 ^ word, |state, _| state >> 8 ^ REMAINDERS[usize::from(state as u8)]),
        )
    }

    /// Takes in a [`subject`], which comes last, and gives the RFC's D.
    #[inline(always)]
    pub fn finish(self, [a, b, c, d]: [u32; 4]) -> u32 {
        !self.absorb(a, 4).absorb(b, 4).absorb(c, 4).absorb(d, 2).0 & LOW_BITS
    }
}

/// An Ethernet tag and a segment's identifier, as [`Digest::finish`] takes them.
pub fn subject(tag: u32, [a, b, c, d, e, f, g, h, i, j]: [u8; 10]) -> [u32; 4] {
    [tag.to_be_bytes(), [a, b, c, d], [e, f, g, h], [i, j, 0, 0]].map(u32::from_le_bytes)
}

/// One of a PE's chances: the part of its affinity that does not depend on what is elected for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub u32);

impl Ticket {
    /// The ticket for a PE's `increment`th bandwidth increment, counted from one.
    pub const fn new(address: u32, increment: u32, is_own: bool) -> Self {
        let seed = MULTIPLIER.wrapping_mul(address).wrapping_mul(increment).wrapping_add(INCREMENT);
        Self(seed & LOW_BITS | (is_own as u32) << 31)
    }

    /// Whether the ticket is this router's.
    #[inline(always)]
    pub const fn is_own(self) -> bool {
        self.0 > LOW_BITS
    }

    /// The ticket's weight for a digest.
    #[inline(always)]
    pub const fn affinity(self, digest: u32) -> u32 {
        MULTIPLIER.wrapping_mul(self.0 ^ digest).wrapping_add(INCREMENT) & LOW_BITS
    }
}
