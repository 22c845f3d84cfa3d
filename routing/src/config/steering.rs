//! The modes: `[[forwarding.rule]]`, which chooses one or an action, and `[adaptive]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use weir_bgp::{Bounded, keywords, section};
use weir_common::steering::Steering;

use crate::net::{ANY_PORT, PortRange, Protocol, Selection};
use crate::values::{Interval, Percent, Prefix};

keywords! {
    /// How traffic is spread over a group.
    pub enum Mode {
        /// Each flow keeps one path.
        Flow = "flow",
        /// Packets take the paths in turn.
        Packet = "packet",
        /// A flow takes a path anew after each pause.
        Flowlet = "flowlet",
        /// Flowlets or packets, by shares that follow the load.
        Adaptive = "adaptive",
    }
}

keywords! {
    /// What adaptive mode steers.
    pub enum Unit {
        /// Bursts.
        Flowlet = "flowlet",
        /// Single packets.
        Packet = "packet",
    }
}

section! {
    /// How load is measured, and what adaptive mode does about it.
    pub struct Adaptive {
        /// What adaptive mode steers.
        unit: Unit = Unit::Flowlet,
        /// The utilisation up to which a link counts as idle.
        threshold: Percent = Percent::whole(30),
        /// The time between measurements.
        interval: Interval = Interval(Duration::from_millis(50)),
        /// The UDP port of capacity reports, which IANA has not assigned.
        port: Bounded<1, 65535> = Bounded(61179),
    }
}

keywords! {
    /// What a rule does with its packets in the place of forwarding them.
    pub enum Action {
        /// The kernel gets them, with its firewall.
        Kernel = "kernel",
        /// They are dropped.
        Drop = "drop",
    }
}

/// Gives some packets another mode, or keeps them from being forwarded. Every key that is given must hold.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct ForwardingRule {
    /// The destination is in one of these.
    pub prefix: Option<Vec<Prefix>>,
    /// The source is in one of these.
    pub source_prefix: Option<Vec<Prefix>>,
    /// The DSCP is one of these.
    pub dscp: Option<Vec<Bounded<0, 63>>>,
    /// The IP protocol.
    pub protocol: Option<Protocol>,
    /// The destination port.
    pub port: Option<PortRange>,
    /// The source port.
    pub source_port: Option<PortRange>,
    /// The mode that the packets get.
    pub mode: Option<Mode>,
    /// What is done with the packets in the place of forwarding them.
    pub action: Option<Action>,
}

impl ForwardingRule {
    /// The rule's packets: a selection for each pair of a source and a destination prefix of one family.
    pub fn selections(&self) -> impl Iterator<Item = Selection> {
        let each = |list: &Option<Vec<Prefix>>| match list {
            Some(list) => list.iter().map(|prefix| Some(prefix.0)).collect(),
            None => vec![None],
        };
        let ports = |range: &Option<PortRange>| range.clone().map_or(ANY_PORT, |range| range.0);
        let bits = |list: &[Bounded<0, 63>]| list.iter().fold(0, |bits, dscp| bits | 1 << dscp.0);
        let rest = Selection {
            dscps: self.dscp.as_deref().map_or(u64::MAX, bits),
            protocol: self.protocol.map(|protocol| protocol.0),
            source_ports: ports(&self.source_port),
            destination_ports: ports(&self.port),
            ..Selection::ALL
        };
        let sources = each(&self.source_prefix);
        let pairs = each(&self.prefix)
            .into_iter()
            .flat_map(move |to| sources.clone().into_iter().map(move |from| (from, to)));
        pairs
            .map(move |(source, destination)| Selection { source, destination, ..rest.clone() })
            .filter(|it| it.families() != 0)
    }
}

/// What decides each packet's mode or action.
#[derive(Clone, Debug, PartialEq)]
pub struct Modes {
    /// The mode where no rule applies.
    pub default: Mode,
    /// The rules, of which the first to apply counts.
    pub rules: Vec<ForwardingRule>,
    /// What adaptive mode steers.
    pub unit: Unit,
}

impl Modes {
    /// A mode as the datapath knows it.
    pub fn steering(&self, mode: Mode) -> Steering {
        match (mode, self.unit) {
            (Mode::Flow, _) => Steering::FLOW,
            (Mode::Packet, _) => Steering::PACKET,
            (Mode::Flowlet, _) => Steering::FLOWLET,
            (Mode::Adaptive, Unit::Flowlet) => Steering::FLOWLET.adaptive(),
            (Mode::Adaptive, Unit::Packet) => Steering::PACKET.adaptive(),
        }
    }

    /// Whether the default mode, or that of any rule, passes a test.
    pub fn uses(&self, test: impl Fn(Steering) -> bool) -> bool {
        let modes = self.rules.iter().filter_map(|rule| rule.mode).chain([self.default]);
        modes.map(|mode| self.steering(mode)).any(test)
    }

    /// Whether any rule has an action.
    pub fn has_actions(&self) -> bool {
        self.rules.iter().any(|rule| rule.action.is_some())
    }
}
