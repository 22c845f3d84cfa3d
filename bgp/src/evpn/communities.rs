//! The extended communities of EVPN routes.

use schemars::JsonSchema;

use super::RouteTarget;
use crate::{Attributes, Esi, ExtendedCommunity, Mac, keywords};

const EVPN: u8 = 0x06;
const MOBILITY: u8 = 0x00;
const ESI_LABEL: u8 = 0x01;
const ES_IMPORT: u8 = 0x02;
const ROUTER_MAC: u8 = 0x03;
const DF_ELECTION: u8 = 0x06;
const WEIGHT: u8 = 0x10;
/// The type and sub-type of the encapsulation community (RFC 9012 section 4.1).
const ENCAPSULATION: [u8; 2] = [0x03, 0x0c];
const VXLAN: u8 = 8;

/// How often a MAC address has moved (RFC 7432 section 7.7).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mobility {
    /// It is configured, and may not move.
    pub is_sticky: bool,
    /// Later is greater.
    pub sequence: u32,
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
    /// Its units.
    pub units: Units,
    /// At most [`Self::MAX`].
    pub value: u64,
}

impl EvpnWeight {
    /// The most that five bytes hold.
    pub const MAX: u64 = (1 << 40) - 1;
}

/// How a PE wants the designated forwarder elected (RFC 8584 section 2.2, RFC 9785 section 3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DfElection {
    /// The algorithm's number.
    pub algorithm: u8,
    /// The bitmap.
    pub capabilities: u16,
    /// For the preference algorithm.
    pub preference: u16,
}

impl DfElection {
    /// The capability "don't preempt".
    pub const DONT_PREEMPT: u16 = 0x8000;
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
    /// DF election.
    Election(DfElection),
    /// Link bandwidth.
    Weight(EvpnWeight),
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
            EvpnCommunity::Election(wish) => (
                [EVPN, DF_ELECTION],
                u64::from(wish.algorithm) << 40
                    | u64::from(wish.capabilities) << 24
                    | u64::from(wish.preference),
            ),
            EvpnCommunity::Weight(weight) => {
                ([EVPN, WEIGHT], (weight.units as u64) << 40 | weight.value.min(EvpnWeight::MAX))
            }
        };
        Self((bytes(&kind) << 48 | value).to_be_bytes())
    }
}

impl Attributes {
    fn evpn_values(&self, subtype: u8) -> impl Iterator<Item = [u8; 6]> {
        self.extended.iter().filter_map(move |community| match community.0 {
            [EVPN, kind, value @ ..] if kind == subtype => Some(value),
            _ => None,
        })
    }

    /// Its route targets.
    pub fn targets(&self) -> impl Iterator<Item = RouteTarget> {
        self.extended.iter().copied().filter_map(RouteTarget::of)
    }

    /// Whether it names VXLAN, or no encapsulation at all (RFC 8365 section 6).
    pub fn takes_vxlan(&self) -> bool {
        let mut named =
            self.extended.iter().filter(|community| community.0[..2] == ENCAPSULATION).peekable();
        named.peek().is_none() || named.any(|community| community.0[6..] == [0, VXLAN])
    }

    /// The greatest of its mobility communities.
    pub fn mobility(&self) -> Mobility {
        let read = |[flags, _, sequence @ ..]: [u8; 6]| Mobility {
            is_sticky: flags & 1 != 0,
            sequence: u32::from_be_bytes(sequence),
        };
        self.evpn_values(MOBILITY).map(read).max().unwrap_or_default()
    }

    /// Whether it says that its segment is single-active.
    pub fn is_single_active(&self) -> bool {
        self.evpn_values(ESI_LABEL).any(|value| value[0] & 1 != 0)
    }

    /// The first of its router MAC addresses.
    pub fn router_mac(&self) -> Option<Mac> {
        self.evpn_values(ROUTER_MAC).next().map(Mac).filter(|mac| mac.is_station())
    }

    /// None, or several, stand for the default algorithm (RFC 8584 section 2.2).
    pub fn df_election(&self) -> DfElection {
        match self.evpn_values(DF_ELECTION).collect::<Vec<_>>()[..] {
            [[algorithm, a, b, _, c, d]] => DfElection {
                algorithm: algorithm & 0x1f,
                capabilities: u16::from_be_bytes([a, b]),
                preference: u16::from_be_bytes([c, d]),
            },
            _ => DfElection::default(),
        }
    }

    /// Each of its EVPN link bandwidths; `None` for one of unknown units.
    pub fn evpn_weights(&self) -> impl Iterator<Item = Option<EvpnWeight>> {
        self.evpn_values(WEIGHT).map(|[units, a, b, c, d, e]| {
            let units = *[Units::Megabits, Units::Generalized].get(usize::from(units))?;
            Some(EvpnWeight { units, value: u64::from_be_bytes([0, 0, 0, a, b, c, d, e]) })
        })
    }

    /// Removes those.
    pub fn remove_evpn_weights(&mut self) {
        self.extended.retain(|community| community.0[..2] != [EVPN, WEIGHT]);
    }
}
