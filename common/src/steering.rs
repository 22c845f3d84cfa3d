//! How a packet picks among its group's members: the modes, the rules that choose one, and flowlets.

use crate::Shared;
use crate::id::NextHopIndex;

/// A mode, as the datapath knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Steering(pub u16);

impl Steering {
    /// Picks a member by the flow's hash.
    pub const FLOW: Self = Self(0);
    /// Picks members round-robin.
    pub const PACKET: Self = Self(1);
    /// Picks a member at random after each pause.
    pub const FLOWLET: Self = Self(2);
    const ADAPTIVE: u16 = 4;

    /// This mode, with shares that follow the load.
    pub const fn adaptive(self) -> Self {
        Self(self.0 | Self::ADAPTIVE)
    }

    /// Whether the mode's shares follow the load.
    #[inline(always)]
    pub const fn is_adaptive(self) -> bool {
        self.0 & Self::ADAPTIVE != 0
    }

    /// Whether the mode is [`Self::PACKET`], adaptive or not.
    #[inline(always)]
    pub const fn is_per_packet(self) -> bool {
        self.0 & Self::PACKET.0 != 0
    }

    /// Whether the mode is [`Self::FLOWLET`], adaptive or not.
    #[inline(always)]
    pub const fn has_flowlets(self) -> bool {
        self.0 & Self::FLOWLET.0 != 0
    }
}

/// Where a group's per-mode bucket tables are in the group table, counted from its first word. There
/// are only the tables that the modes in use need, and the offset of any other is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct TableOffsets {
    /// The round-robin table, whose buckets are evenly interleaved and not laid out for flows.
    pub round_robin: u32,
    /// The adaptive table, which interleaves buckets by the shares that follow the load.
    pub adaptive: u32,
    /// The member set: each live member at its number modulo the length, which is a power of two.
    pub members: u32,
}

/// The most rules, once each has been repeated for each of its prefixes.
pub const MAX_RULES: usize = 32;

/// What rules look at.
#[derive(Clone, Copy, Debug)]
pub struct RuleFields {
    /// The destination's upper and lower half, with IPv4 mapped into IPv6.
    pub destination: [u64; 2],
    /// The IP version.
    pub version: u8,
    /// The DSCP.
    pub dscp: u8,
    /// The IP protocol.
    pub protocol: u8,
    /// The ports, as in [`Flow::ports`](crate::flow::Flow::ports).
    pub ports: u32,
}

/// A rule that chooses a mode.
#[repr(C)]
pub struct Rule {
    /// The prefix, as in [`RuleFields::destination`].
    pub address: [Shared<u64>; 2],
    /// The prefix's mask.
    pub mask: [Shared<u64>; 2],
    /// A bit for each DSCP.
    pub dscps: Shared<u64>,
    /// The first source port, and how many follow it; then both numbers for destination ports.
    pub ports: [Shared<u16>; 4],
    /// The first protocol, and how many follow it.
    pub protocols: [Shared<u16>; 2],
    /// A [`Steering`].
    pub steering: Shared<u16>,
    /// The IP version, or zero for either. The mask of `::/0` would take in IPv4.
    pub version: Shared<u16>,
}

impl Rule {
    /// The mode, if the rule applies.
    #[inline(always)]
    pub fn apply(&self, rule_fields: &RuleFields) -> Option<Steering> {
        let is_in = |value: u16, first: &Shared<u16>, more: &Shared<u16>| {
            value.wrapping_sub(first.get()) <= more.get()
        };
        let differs = |half: usize| {
            (rule_fields.destination[half] ^ self.address[half].get()) & self.mask[half].get()
        };
        let applies =
            is_in(u16::from_be((rule_fields.ports >> 16) as u16), &self.ports[2], &self.ports[3])
                && is_in(u16::from_be(rule_fields.ports as u16), &self.ports[0], &self.ports[1])
                && is_in(rule_fields.protocol.into(), &self.protocols[0], &self.protocols[1])
                && (self.version.get() == 0 || self.version.get() == rule_fields.version.into())
                && differs(0) | differs(1) | !self.dscps.get() >> (rule_fields.dscp % 64) & 1 == 0;
        applies.then(|| Steering(self.steering.get()))
    }
}

/// The mode that the first of `count` rules to apply gives, if any does.
#[inline(always)]
pub fn classify(
    rules: &[Rule; MAX_RULES],
    count: usize,
    rule_fields: &RuleFields,
) -> Option<Steering> {
    rules.iter().take(count).find_map(|rule| rule.apply(rule_fields))
}

/// One slot of the flowlet table. It is read and written whole, so it needs no lock.
///
/// Its time is even. An odd time holds the flowlet open for a packet that one hook has chosen a
/// path for and left to the next, which must come to the same path however late it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flowlet(pub u64);

impl Flowlet {
    /// A flowlet's clock counts in steps of 2^8 ns, and wraps after 18 minutes.
    pub const CLOCK_SHIFT: u32 = 8;

    /// A flowlet that has just begun. `tag` tells its flow from most others of the slot.
    #[inline(always)]
    pub const fn new(next_hop: NextHopIndex, tag: u16, now: u32) -> Self {
        Self((next_hop.0 as u64) << 48 | (tag as u64) << 32).continued(now)
    }

    /// This flowlet, after one more packet.
    #[inline(always)]
    pub const fn continued(self, now: u32) -> Self {
        Self(self.0 >> 32 << 32 | (now & !1) as u64)
    }

    /// Whether the flowlet has paused for less than `gap`. Another CPU may have written a later time.
    #[inline(always)]
    pub const fn is_running(self, now: u32, gap: u32) -> bool {
        self.0 & 1 == 1 || now.wrapping_sub(self.0 as u32).wrapping_add(gap) < 2 * gap
    }

    /// The flowlet's next hop.
    #[inline(always)]
    pub const fn next_hop(self) -> NextHopIndex {
        NextHopIndex((self.0 >> 48) as u32)
    }

    /// The tag that tells the flowlet's flow from most others of the slot.
    #[inline(always)]
    pub const fn tag(self) -> u16 {
        (self.0 >> 32) as u16
    }
}

/// The bytes that a frame takes on the wire beyond its own: preamble, checksum and gap.
pub const FRAMING: u32 = 24;
