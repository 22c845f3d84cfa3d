//! The extended communities of EVPN routes.

use std::cmp::Ordering;

use schemars::JsonSchema;

use crate::{Esi, ExtendedCommunity, Mac, Vni, keywords};

pub(crate) const EVPN: u8 = 0x06;
pub(crate) const MOBILITY: u8 = 0x00;
pub(crate) const ESI_LABEL: u8 = 0x01;
pub(crate) const ES_IMPORT: u8 = 0x02;
pub(crate) const ROUTER_MAC: u8 = 0x03;
pub(crate) const DF_ELECTION: u8 = 0x06;
pub(crate) const NEIGHBOR_FLAGS: u8 = 0x08;
pub(crate) const WEIGHT: u8 = 0x10;
/// The type and sub-type of the encapsulation community (RFC 9012 section 4.1).
pub(crate) const ENCAPSULATION: [u8; 2] = [0x03, 0x0c];
pub(crate) const VXLAN: u8 = 8;
/// A route origin community (RFC 4360 section 5) up to its number. It has the reserved AS 0, which names no site.
pub(crate) const LEAKED: [u8; 4] = [0x00, 0x03, 0, 0];

/// How often a MAC address has moved (RFC 7432 section 7.7).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mobility {
    /// Whether the MAC address is configured, and may not move.
    pub is_sticky: bool,
    /// Later is greater.
    pub sequence: u32,
}

impl Mobility {
    /// How this claim to an address compares with another. A sequence number in the lowest quarter of the range
    /// has wrapped around, and follows one in the highest (RFC 7432 section 15).
    pub fn compare(self, other: Self) -> Ordering {
        let by_sequence = match (self.sequence >> 30, other.sequence >> 30) {
            (0, 3) => Ordering::Greater,
            (3, 0) => Ordering::Less,
            _ => self.sequence.cmp(&other.sequence),
        };
        self.is_sticky.cmp(&other.is_sticky).then(by_sequence)
    }
}

/// What a MAC/IP route says of its binding (RFC 9047).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NeighborFlags(pub u8);

impl NeighborFlags {
    /// The IPv6 host is a router.
    pub const ROUTER: u8 = 0x01;
    /// An advertisement for the IPv6 address overrides what its receiver knows.
    pub const OVERRIDE: u8 = 0x02;
    /// The binding is configured, and does not change.
    pub const IMMUTABLE: u8 = 0x08;

    /// Whether any of some flags is set.
    pub fn has(self, flags: u8) -> bool {
        self.0 & flags != 0
    }
}

keywords! {
    /// What a weight counts.
    pub enum Units {
        /// Megabits a second.
        Megabits = "mbit/s",
        /// Whatever the operator likes.
        Generalized = "generalized",
    }
}

/// The value of the EVPN link bandwidth community (draft-ietf-bess-evpn-unequal-lb-22).
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Deserialize, serde::Serialize, JsonSchema,
)]
pub struct EvpnWeight {
    /// The units of the weight.
    pub units: Units,
    /// At most [`Self::MAX`].
    pub value: u64,
}

impl EvpnWeight {
    /// The most that five bytes hold.
    pub const MAX: u64 = (1 << 40) - 1;

    /// The value for a rate in bits per second: whole Mbit/s, and at least 1.
    pub fn megabits(bits: f64) -> u64 {
        ((bits / 1e6).round() as u64).clamp(1, Self::MAX)
    }
}

/// How a PE wants the designated forwarder elected (RFC 8584 section 2.2, RFC 9785 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DfElection {
    /// The algorithm's number.
    pub algorithm: u8,
    /// The bitmap.
    pub capabilities: u16,
    /// The PE's preference, under the preference algorithm.
    pub preference: u16,
}

impl DfElection {
    /// The capability "don't preempt".
    pub const DONT_PREEMPT: u16 = 0x8000;
    /// The capability to leave out a PE that lacks the attachment circuit (RFC 8584 section 4).
    pub const AC_INFLUENCED: u16 = 0x4000;
    /// The capability to elect by bandwidth.
    pub const BANDWIDTH: u16 = 0x0800;
}

/// A community that a PE attaches.
#[derive(Clone, Copy, Debug)]
pub enum EvpnCommunity {
    /// The tunnels are VXLAN.
    Vxlan,
    /// MAC mobility.
    Mobility(Mobility),
    /// The ESI label, of which VXLAN uses only the flag for a single-active segment.
    SingleActive(bool),
    /// The ES-Import route target of a segment.
    Import(Esi),
    /// The MAC address for routed packets (RFC 9135 section 8.1).
    RouterMac(Mac),
    /// ARP and neighbour discovery.
    Neighbor(NeighborFlags),
    /// DF election.
    Election(DfElection),
    /// Link bandwidth.
    Weight(EvpnWeight),
    /// The route has been leaked from the IP-VRF with this VNI.
    Leaked(Vni),
}

impl From<EvpnCommunity> for ExtendedCommunity {
    fn from(community: EvpnCommunity) -> Self {
        let bytes = |six: &[u8]| six.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        let (kind, value) = match community {
            EvpnCommunity::Vxlan => (ENCAPSULATION, VXLAN.into()),
            EvpnCommunity::Mobility(moved) => {
                ([EVPN, MOBILITY], u64::from(moved.is_sticky) << 40 | u64::from(moved.sequence))
            }
            EvpnCommunity::SingleActive(flag) => ([EVPN, ESI_LABEL], u64::from(flag) << 40),
            EvpnCommunity::Import(esi) => ([EVPN, ES_IMPORT], bytes(&esi.0[1..7])),
            EvpnCommunity::RouterMac(mac) => ([EVPN, ROUTER_MAC], bytes(&mac.0)),
            EvpnCommunity::Neighbor(flags) => ([EVPN, NEIGHBOR_FLAGS], u64::from(flags.0) << 40),
            EvpnCommunity::Election(election) => (
                [EVPN, DF_ELECTION],
                u64::from(election.algorithm) << 40
                    | u64::from(election.capabilities) << 24
                    | u64::from(election.preference),
            ),
            EvpnCommunity::Leaked(source) => ([LEAKED[0], LEAKED[1]], source.0.into()),
            EvpnCommunity::Weight(weight) => {
                ([EVPN, WEIGHT], (weight.units as u64) << 40 | weight.value.min(EvpnWeight::MAX))
            }
        };
        Self((bytes(&kind) << 48 | value).to_be_bytes())
    }
}
