//! What a path list is for, and where it leads.

use weir_bgp::{Esi, ImportTarget, Vtep};
use weir_common::overlay::{AttachmentId, DomainId, Instance, MacKey, PathListId};
use weir_routing::config::Layout;
use weir_routing::decision::weights::evpn::PeBasis;

use super::tunnels::{Exit, Tunnel};

/// The PEs of a segment, as some VRF's hosts are reached through them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentPaths {
    /// The segment that the hosts are on.
    pub esi: Esi,
    /// The VRF that the hosts are reached in.
    pub instance: Instance,
    /// A PE counts if its auto-discovery routes have one of these targets.
    pub targets: Vec<ImportTarget>,
    /// A per-EVI route counts if it has this Ethernet tag, or none.
    pub tag: u32,
    /// For routed hosts, the VNI of their routes, and their MAC-VRF if this PE has it.
    pub routed: Option<(u32, Option<DomainId>)>,
    /// The tunnels that the hosts' own routes name, where those are not what a PE would get anyway.
    /// Hosts whose routes are alike therefore share a list, whichever PEs have advertised them.
    pub exceptions: Vec<Tunnel>,
    /// Without aliasing, the PEs that have advertised the hosts.
    pub among: Option<Vec<Vtep>>,
}

/// What a path list is for. Entries that name the same key share one list.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathListKey {
    /// A segment's PEs, whoever they are at the time.
    Segment(SegmentPaths),
    /// The hosts of a MAC-VRF on one of this PE's segments: its own ports, or else the segment's other PEs.
    Circuit(AttachmentId, DomainId),
    /// A content that never changes.
    Constant(Content),
    /// One of the path lists that always exist.
    Fixed(PathListId),
    /// An adopted path list, by its number in the earlier tables.
    Adopted(PathListId),
}

impl PathListKey {
    /// The key for the hosts on a circuit. Only a segment's ever lead elsewhere than its attachment's own list does.
    pub fn of_circuit(layout: &Layout, on: AttachmentId, domain: DomainId) -> Self {
        if layout[on].segment.is_some() {
            Self::Circuit(on, domain)
        } else {
            Self::Fixed(on.path_list())
        }
    }

    /// The segment's PEs that the key names, if it names some.
    pub fn segment(&self) -> Option<&SegmentPaths> {
        if let Self::Segment(paths) = self { Some(paths) } else { None }
    }
}

impl From<Tunnel> for PathListKey {
    fn from(tunnel: Tunnel) -> Self {
        Self::Constant(Content::Tunnels(vec![(tunnel, 1)], PeBasis::NoWeights))
    }
}

/// Where a path list leads.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    /// A frame leaves by one of these ports, by weight.
    Ports(Vec<(u16, u64)>),
    /// A frame enters one of these tunnels, by weight.
    Tunnels(Vec<(Tunnel, u64)>, PeBasis),
    /// A BUM frame is copied into each of these tunnels.
    Flood(Vec<Tunnel>),
    /// The list leads nowhere, and only holds the words of DF election tickets.
    Tickets(Vec<u32>),
    /// A routed packet is delivered to this MAC entry.
    Host(MacKey),
    /// A routed packet is delivered to one of these MAC entries, by weight.
    Hosts(Vec<(MacKey, u64)>),
    /// A routed packet is for a host of this domain that has yet to be found.
    Subnet(DomainId),
}

impl Content {
    /// The content of a list that has no path.
    pub const NOWHERE: Self = Self::Ports(Vec::new());

    /// Whether the list is one of ports or of tunnels, and has none.
    pub fn is_dead_end(&self) -> bool {
        match self {
            Self::Ports(all) => all.is_empty(),
            Self::Tunnels(all, _) => all.is_empty(),
            _ => false,
        }
    }

    /// Why the PEs have their weights, if the list leads to PEs.
    pub fn basis(&self) -> Option<PeBasis> {
        if let Self::Tunnels(_, basis) = self { Some(*basis) } else { None }
    }

    /// The entries of the tunnel table that the content names, with their weights.
    pub(super) fn exits(&self) -> Vec<(Exit, u64)> {
        match self {
            Self::Tunnels(all, _) => {
                all.iter().map(|&(to, weight)| (Exit::Tunnel(to), weight)).collect()
            }
            Self::Hosts(all) => all.iter().map(|&(to, weight)| (Exit::Host(to), weight)).collect(),
            Self::Flood(all) => all.iter().map(|&to| (Exit::Tunnel(to), 1)).collect(),
            _ => Vec::new(),
        }
    }
}
