//! The sources of routes.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr};

use weir_bgp::{Asn, Families, Relation, RouterId};

use super::Footprint;
use crate::config::{FareRole, IngressBandwidth, Neighbor};
use crate::net::Ends;
use crate::policy::{Provenance, Source};

/// Names a neighbour across its sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PeerId(pub u64);

impl PeerId {
    /// This router, as the source of the routes that it originates.
    pub const LOCAL: Self = Self(0);
}

/// What weights take from a neighbour's configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerWeights {
    /// The bandwidth of all the neighbour's paths.
    pub bandwidth: Option<IngressBandwidth>,
    /// The bandwidth of the peer's paths that carry none.
    pub default_bandwidth: Option<IngressBandwidth>,
    /// What is done with their path bandwidths.
    pub fare_role: FareRole,
    /// Whether the neighbour's capacity reports are taken.
    pub reports_capacity: bool,
}

impl From<&Neighbor> for PeerWeights {
    fn from(neighbor: &Neighbor) -> Self {
        let Neighbor { bandwidth, default_bandwidth, fare_role, .. } = *neighbor;
        Self { bandwidth, default_bandwidth, fare_role, reports_capacity: neighbor.accept_capacity }
    }
}

/// What selection and export take from the neighbour that a route came from.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerRole {
    /// Whether the neighbour is a route-reflector client.
    pub is_client: bool,
    /// Whether the operator is moving traffic off the neighbour.
    pub is_drained: bool,
    /// Whether the neighbour's next hops must be on a connected subnet or behind a static route.
    pub has_connected_check: bool,
}

/// The source of routes: one session with a neighbour, or this router.
#[derive(Debug)]
pub struct Peer {
    /// The neighbour.
    pub id: PeerId,
    /// The neighbour's name.
    pub name: String,
    /// The neighbour's address, and this router's.
    pub ends: Ends,
    /// The neighbour's BGP identifier.
    pub router_id: RouterId,
    pub(crate) asn: Asn,
    /// How the neighbour is related to this router.
    pub relation: Relation,
    /// The names of the link that the session began on, if the neighbour is directly connected.
    pub(crate) interface: Vec<String>,
    pub(crate) weights: Cell<PeerWeights>,
    pub(crate) role: Cell<PeerRole>,
    /// Whether the session has ended, and the neighbour does not answer on its link either.
    pub(crate) is_unreachable: Cell<bool>,
    /// Whether the session runs over a link that has no third router.
    pub(crate) is_alone: bool,
    /// Whether the neighbour is sent this router's announced default, in IPv6 and in IPv4. That outlasts the
    /// session, as its routes may.
    pub(crate) hears_default: [Cell<bool>; 2],
    /// The families whose paths are void, and only wait to be removed.
    pub(crate) void: Cell<Families>,
    /// The families in which the neighbour has sent End-of-RIB.
    pub complete: Cell<Families>,
    /// The number of the peer's paths in the RIB.
    pub paths: Cell<u32>,
    /// How many of those are of IPv4, of IPv6 and of EVPN.
    pub(crate) paths_by_family: [Cell<u32>; 3],
    /// The size of their attributes, as if no two shared any.
    pub(crate) bytes: Cell<u64>,
    /// Where its paths are among the prefixes, and among the EVPN routes.
    pub(crate) footprints: [Footprint; 2],
}

impl Peer {
    /// This router. A neighbour that has sent nothing yet differs from it only in who it is.
    pub(crate) fn local(router_id: RouterId) -> Self {
        let nowhere = Ipv4Addr::UNSPECIFIED.into();
        Self {
            id: PeerId::LOCAL,
            name: "local".into(),
            ends: Ends { local: nowhere, remote: nowhere, scope: None },
            router_id,
            asn: Asn(0),
            relation: Relation::Internal,
            interface: Vec::new(),
            weights: Cell::default(),
            role: Cell::default(),
            is_unreachable: Cell::default(),
            is_alone: false,
            hears_default: Default::default(),
            void: Cell::default(),
            complete: Cell::default(),
            paths: Cell::default(),
            paths_by_family: Default::default(),
            bytes: Cell::default(),
            footprints: Default::default(),
        }
    }

    /// What policy is told of a route that the peer has sent with a next hop.
    pub(crate) fn provenance(&self, next_hop: IpAddr) -> Provenance<'_> {
        let source =
            if self.relation == Relation::Internal { Source::Internal } else { Source::External };
        Provenance { source, interfaces: &self.interface, next_hop: Some(next_hop.to_canonical()) }
    }

    /// The number of the peer's paths that are not EVPN's.
    pub fn prefix_paths(&self) -> u32 {
        self.paths_by_family[0].get() + self.paths_by_family[1].get()
    }

    /// The number of the peer's EVPN paths.
    pub fn evpn_paths(&self) -> u32 {
        self.paths_by_family[2].get()
    }

    /// A limit of the neighbour's that the peer's paths exceed, with its key.
    pub(crate) fn exceeded(&self, neighbor: &Neighbor) -> Option<(&'static str, u32)> {
        let counts = self.paths_by_family.iter().chain([&self.paths]).map(Cell::get);
        neighbor
            .limits()
            .into_iter()
            .zip(counts)
            .find(|((_, limit), count)| count > limit)
            .map(|it| it.0)
    }
}

/// Each session is a peer of its own.
impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Peer {}

impl Hash for Peer {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}
