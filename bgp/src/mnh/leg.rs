//! One forwarding instruction.

use std::net::{IpAddr, Ipv6Addr};

use weir_common::encapsulation::{ENTROPY_INDICATOR, MAX_LABELS};

use super::codes::Kind;
use crate::{Bandwidth, Bounded, Label, is_host_address, keywords, section};

keywords! {
    /// What a leg does with a packet, in the order of the draft's codes.
    pub enum LegAction {
        /// Send it on as the route says, below any labels of the leg.
        Forward = "forward",
        /// Remove this router's label, and not add the route's.
        PopAndForward = "pop-and-forward",
        /// Replace this router's label with the leg's.
        Swap = "swap",
        /// Add the leg's labels above the route's.
        Push = "push",
        /// Remove this router's label, and look up what it covered.
        PopAndLookup = "pop-and-lookup",
        /// Send a copy on each such leg.
        Replicate = "replicate",
    }
}

keywords! {
    /// How far away a leg's endpoint may be.
    pub enum Proximity {
        /// On a connected subnet.
        Direct = "direct",
        /// Anywhere.
        Multihop = "multihop",
    }
}

section! {
    /// One forwarding instruction.
    #[derive(Eq, Hash, schemars::JsonSchema)]
    #[schemars(rename = "Instruction")]
    pub struct Leg {
        /// Where packets go.
        endpoint: Option<IpAddr> = None,
        /// What is done with the packets.
        action: LegAction = LegAction::Forward,
        /// Whether it is used only when no primary leg can be.
        repair: bool = false,
        /// Of the usable legs, those with the lowest carry the traffic.
        preference: u16 = 0,
        /// The leg's weight among the legs of its preference.
        factor: Option<u16> = None,
        /// The leg's weight where factors are missing.
        bandwidth: Option<Bandwidth> = None,
        /// By default direct on an external session, and multihop on others.
        proximity: Option<Proximity> = None,
        /// The colour of the routes and tunnels that may lead to the endpoint.
        color: Option<u32> = None,
        /// The labels to push, outermost first.
        labels: Vec<Label> = Vec::new(),
        /// Whether an entropy label may follow the labels.
        entropy_label: bool = false,
        /// An index into the SRGB, whose label goes above those.
        sr_index: Option<u32> = None,
        /// The SRv6 SID to encapsulate to.
        sid: Option<Ipv6Addr> = None,
        /// The DSCP to set.
        dscp: Option<Bounded<0, 63>> = None,
        /// The distance from the endpoint to the prefix.
        metrics: Vec<LegMetric> = Vec::new(),
        /// The arguments that ask to be accumulated and that have no rule for it.
        #[serde(skip)]
        unaccumulated: Vec<Kind> = Vec::new(),
    }
}

section! {
    /// An accumulated metric.
    #[derive(Copy, Eq, Hash, schemars::JsonSchema)]
    pub struct LegMetric {
        /// 0 for IGP cost, 1 for delay.
        #[serde(rename = "type")]
        kind: u8 = 0,
        /// The sum so far.
        value: u32 = 0,
        /// The C bit: whether each router that makes itself the next hop adds to it.
        cumulative: bool = true,
        /// The E bit: whether the sum began at the route's origin.
        from_egress: bool = false,
    }
}

impl Leg {
    /// Why it cannot be carried out on any route, if so.
    pub fn conflict(&self) -> Option<&'static str> {
        let depth = self.labels.len() + usize::from(self.sr_index.is_some());
        if self.endpoint.is_none() && self.action != LegAction::PopAndLookup {
            Some("a leg has no endpoint")
        } else if self.endpoint.is_some_and(|address| !is_host_address(address)) {
            Some("a leg's endpoint is not a host address")
        } else if depth == 0 && matches!(self.action, LegAction::Swap | LegAction::Push) {
            Some("a leg that swaps or pushes has no label")
        } else if self.labels.iter().any(|label| label.get() == ENTROPY_INDICATOR) {
            Some("a leg has label 7, which only an entropy label may follow")
        } else if depth >= MAX_LABELS {
            Some("a leg has more than 7 labels")
        } else if depth > 0 && self.sid.is_some() {
            Some("a leg has both labels and a SID")
        } else {
            None
        }
    }
}
