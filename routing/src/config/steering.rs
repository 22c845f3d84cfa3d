//! The modes: `[[forwarding.rule]]`, which chooses one or an action, and `[adaptive]`.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use weir_bgp::{keywords, serde_as_text};
use weir_common::steering::{Lanes, Steering};

use super::{Bounded, Config, Interval, Percent, Prefix, section};
use crate::net::{ANY_PORT, Selection};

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
        /// What it steers.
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
    /// The mode.
    pub mode: Option<Mode>,
    /// The action.
    pub action: Option<Action>,
}

impl ForwardingRule {
    /// Its packets: a selection for each pair of a source and a destination prefix of one family.
    pub fn selections(&self) -> impl Iterator<Item = Selection> {
        let each = |list: &Option<Vec<Prefix>>| match list {
            Some(list) => list.iter().map(|prefix| Some(prefix.0)).collect(),
            None => vec![None],
        };
        let ports = |range: &Option<PortRange>| range.clone().map_or(ANY_PORT, |range| range.0);
        let rest = Selection {
            dscps: self
                .dscp
                .as_ref()
                .map_or(u64::MAX, |list| list.iter().fold(0, |bits, dscp| bits | 1 << dscp.0)),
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

/// An IP protocol, by name or by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u8);

const PROTOCOLS: [(&str, u8); 5] =
    [("icmp", 1), ("tcp", 6), ("udp", 17), ("icmpv6", 58), ("sctp", 132)];

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = PROTOCOLS
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text))
            .map(|(_, number)| *number);
        let names = PROTOCOLS.map(|(name, _)| name);
        named
            .or(text.parse().ok())
            .map(Self)
            .ok_or_else(|| format!("{text:?} is neither a number up to 255 nor one of {names:?}"))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PROTOCOLS.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

/// One port, or `"first-last"`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortRange(pub RangeInclusive<u16>);

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1..), Ok(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err(format!(
                "{text:?} is not a port from 1 to 65535, or a range such as \"5000-5999\""
            )),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, last) = (self.0.start(), self.0.end());
        if first == last { first.fmt(f) } else { write!(f, "{first}-{last}") }
    }
}

serde_as_text!(Protocol, PortRange);

impl Config {
    /// A mode as the datapath knows it.
    pub fn steering(&self, mode: Mode) -> Steering {
        match (mode, self.adaptive.unit) {
            (Mode::Flow, _) => Steering::FLOW,
            (Mode::Packet, _) => Steering::PACKET,
            (Mode::Flowlet, _) => Steering::FLOWLET,
            (Mode::Adaptive, Unit::Flowlet) => Steering::FLOWLET.adaptive(),
            (Mode::Adaptive, Unit::Packet) => Steering::PACKET.adaptive(),
        }
    }

    /// Whether the default mode, or that of any rule, passes a test.
    pub fn uses(&self, test: impl Fn(Steering) -> bool) -> bool {
        let modes =
            self.forwarding.rules.iter().filter_map(|rule| rule.mode).chain([self.forwarding.mode]);
        modes.map(|mode| self.steering(mode)).any(test)
    }

    /// Whether any rule has an action.
    pub fn has_actions(&self) -> bool {
        self.forwarding.rules.iter().any(|rule| rule.action.is_some())
    }

    /// Whether a group's first buckets are interleaved, and not laid out so that flows stay put.
    pub fn is_interleaved(&self) -> bool {
        !self.uses(|steering| !steering.is_per_packet())
    }

    /// The lanes of the group table.
    pub fn lanes(&self) -> Lanes {
        let mut last = 0;
        let mut lane = |is_needed: bool| {
            last += u32::from(is_needed) * self.tables.groups.0;
            u32::from(is_needed) * last
        };
        Lanes {
            turns: lane(self.uses(Steering::is_per_packet) && !self.is_interleaved()),
            steered: lane(self.uses(Steering::is_adaptive)),
            members: lane(self.uses(Steering::has_flowlets)),
        }
    }

    /// Whether anything needs the ports' load.
    pub fn measures_load(&self) -> bool {
        self.uses(Steering::is_adaptive)
            || self.neighbors.iter().any(|neighbor| neighbor.send_capacity)
            || self.fare.is_some_and(|fare| fare.available)
    }
}
