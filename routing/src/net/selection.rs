//! A set of packets, as the datapath's classifiers hold one.

use std::fmt;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use weir_common::classifier::mark;

use super::transport::{PortRange, Protocol};

/// Every source or destination port.
pub const ANY_PORT: RangeInclusive<u16> = 0..=u16::MAX;

/// The IP packets for which every field holds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Selection {
    /// The prefix that the source address is in.
    pub source: Option<IpNet>,
    /// The prefix that the destination address is in.
    pub destination: Option<IpNet>,
    /// A bit for each DSCP.
    pub dscps: u64,
    /// The protocol.
    pub protocol: Option<u8>,
    /// The source ports.
    pub source_ports: RangeInclusive<u16>,
    /// The destination ports.
    pub destination_ports: RangeInclusive<u16>,
    /// The number of the port that they arrive on, or that the host's own leave by.
    pub ingress: Option<u16>,
    /// The [`mark`]s that a packet may not have.
    pub barred: u16,
    /// The [`mark`]s with which a packet may have any protocol and ports.
    pub waived: u16,
}

impl Selection {
    /// Every IP packet.
    pub const ALL: Self = Self {
        source: None,
        destination: None,
        dscps: u64::MAX,
        protocol: None,
        source_ports: ANY_PORT,
        destination_ports: ANY_PORT,
        ingress: None,
        barred: 0,
        waived: 0,
    };

    /// The marks of the families that it can have packets of.
    pub fn families(&self) -> u16 {
        let own = |prefix: Option<IpNet>| match prefix {
            Some(IpNet::V4(_)) => mark::IPV4,
            Some(IpNet::V6(_)) => mark::IPV6,
            None => mark::IPV4 | mark::IPV6,
        };
        own(self.source) & own(self.destination) & !self.barred
    }

    /// Whether the selection holds only some ports.
    pub fn has_ports(&self) -> bool {
        self.source_ports != ANY_PORT || self.destination_ports != ANY_PORT
    }

    /// Whether it has every packet of another, their marks aside.
    pub fn contains(&self, other: &Self) -> bool {
        let prefix = |own: Option<IpNet>, theirs: Option<IpNet>| {
            own.is_none_or(|own| theirs.map_or(own.prefix_len() == 0, |it| own.contains(&it)))
        };
        let range = |own: &RangeInclusive<u16>, theirs: &RangeInclusive<u16>| {
            own.contains(theirs.start()) && own.contains(theirs.end())
        };
        other.families() & !self.families() == 0
            && prefix(self.source, other.source)
            && prefix(self.destination, other.destination)
            && other.dscps & !self.dscps == 0
            && [None, other.protocol].contains(&self.protocol)
            && [None, other.ingress].contains(&self.ingress)
            && range(&self.source_ports, &other.source_ports)
            && range(&self.destination_ports, &other.destination_ports)
    }

    /// Whether it has any packet of another, their marks aside.
    pub fn overlaps(&self, other: &Self) -> bool {
        let prefix = |own: Option<IpNet>, theirs: Option<IpNet>| {
            own.zip(theirs)
                .is_none_or(|(own, theirs)| own.contains(&theirs) || theirs.contains(&own))
        };
        let range = |own: &RangeInclusive<u16>, theirs: &RangeInclusive<u16>| {
            own.start() <= theirs.end() && theirs.start() <= own.end()
        };
        self.families() & other.families() != 0
            && prefix(self.source, other.source)
            && prefix(self.destination, other.destination)
            && self.dscps & other.dscps != 0
            && self.protocol.zip(other.protocol).is_none_or(|(own, theirs)| own == theirs)
            && self.ingress.zip(other.ingress).is_none_or(|(own, theirs)| own == theirs)
            && range(&self.source_ports, &other.source_ports)
            && range(&self.destination_ports, &other.destination_ports)
    }

    /// The packets that go the other way.
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            source_ports: self.destination_ports.clone(),
            destination_ports: self.source_ports.clone(),
            ..self.clone()
        }
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (word, prefix, ports) in [
            ("from", self.source, &self.source_ports),
            (" to", self.destination, &self.destination_ports),
        ] {
            write!(f, "{word} {}", prefix.map_or("any".into(), |prefix| prefix.to_string()))?;
            if *ports != ANY_PORT {
                write!(f, " port {}", PortRange(ports.clone()))?;
            }
        }
        self.protocol.map_or(Ok(()), |number| write!(f, " protocol {}", Protocol(number)))
    }
}
