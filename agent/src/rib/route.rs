//! What the table holds. Each of these is shared by every path that has it.

use std::cell::{Cell, Ref, RefCell};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::rc::Rc;

use ipnet::IpNet;

use super::Instructions;
use crate::bandwidth::Bandwidth;
use crate::config::{FareRole, IngressBandwidth, Neighbor};
use crate::encapsulation::Label;
use crate::net::{Asn, Families, Family, LinkIndex, RouterId, Spread};
use crate::wire::{self, Attributes, Relation};

/// Names a neighbour across its sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PeerId(pub u64);

impl PeerId {
    /// This router, as the source of the routes that it originates.
    pub const LOCAL: Self = Self(0);
}

/// The source of routes: one session with a neighbour, or this router.
#[derive(Debug)]
pub struct Peer {
    /// The neighbour.
    pub id: PeerId,
    /// Its name.
    pub name: String,
    /// Its address, and this router's.
    pub ends: Ends,
    /// Its AS.
    pub asn: Asn,
    /// Its identifier.
    pub router_id: RouterId,
    /// How it is related.
    pub relation: Relation,
    /// How its paths are treated.
    pub rules: Cell<PeerRules>,
    /// The families whose paths are void, and only wait to be removed.
    pub(super) void: Cell<Families>,
    /// The families in which it has sent End-of-RIB.
    pub complete: Cell<Families>,
    /// Whether the operator is moving traffic off it.
    pub drained: Cell<bool>,
    paths: Cell<u32>,
    bytes: Cell<u64>,
}

/// The two ends of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ends {
    /// This router's address.
    pub local: IpAddr,
    /// The peer's.
    pub remote: IpAddr,
    /// The link, if they are link-local.
    pub scope: Option<LinkIndex>,
}

/// The part of a neighbour's configuration that applies after import.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PeerRules {
    /// It is a route-reflector client.
    pub client: bool,
    /// The bandwidth of all its paths.
    pub bandwidth: Option<IngressBandwidth>,
    /// The bandwidth of its paths that have none.
    pub default_bandwidth: Option<IngressBandwidth>,
    /// What is done with its path bandwidths.
    pub fare_role: FareRole,
    /// Its capacity reports are taken.
    pub reports_capacity: bool,
}

impl From<&Neighbor> for PeerRules {
    fn from(neighbor: &Neighbor) -> Self {
        let Neighbor { bandwidth, default_bandwidth, fare_role, .. } = *neighbor;
        Self {
            client: neighbor.route_reflector_client,
            bandwidth,
            default_bandwidth,
            fare_role,
            reports_capacity: neighbor.accept_capacity,
        }
    }
}

impl Peer {
    /// A peer that has sent nothing yet.
    pub fn new(
        id: PeerId,
        name: String,
        ends: Ends,
        (asn, router_id): (Asn, RouterId),
        relation: Relation,
        neighbor: &Neighbor,
    ) -> Self {
        let rules = Cell::new(neighbor.into());
        let (void, complete, drained, paths, bytes) = Default::default();
        Self {
            id,
            name,
            ends,
            asn,
            router_id,
            relation,
            rules,
            void,
            complete,
            drained,
            paths,
            bytes,
        }
    }

    /// This router.
    pub fn local(asn: Asn, router_id: RouterId) -> Self {
        let nowhere = Ipv4Addr::UNSPECIFIED.into();
        let ends = Ends { local: nowhere, remote: nowhere, scope: None };
        Self::new(
            PeerId::LOCAL,
            "local".into(),
            ends,
            (asn, router_id),
            Relation::Internal,
            &Neighbor::default(),
        )
    }

    /// The paths that the table holds from it.
    pub fn paths(&self) -> u32 {
        self.paths.get()
    }

    /// The size of their attributes, as if no two shared any.
    pub fn bytes(&self) -> u64 {
        self.bytes.get()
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

/// A next hop, and the session that gives its link-local address a meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHopKey {
    /// The addresses.
    pub addresses: wire::NextHop,
    /// The session.
    pub session: Ends,
    /// Present if it is the endpoint of a MultiNexthop leg.
    pub constraints: Option<Constraints>,
}

impl NextHopKey {
    /// What it is counted against.
    pub(super) fn account(&self) -> (Ends, bool) {
        (self.session, self.constraints.is_some())
    }
}

/// How a leg's endpoint may be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Constraints {
    /// Only over routes and tunnels of this colour.
    pub color: Option<u32>,
    /// Only if it is on a connected subnet.
    pub is_direct: bool,
}

/// How a next hop is reached.
#[derive(Clone, Debug, PartialEq)]
pub struct Reach {
    /// The adjacencies, with their parts.
    pub spread: Spread,
    /// The IGP cost.
    pub cost: u64,
    /// The summed bandwidth of the links to them, if each is known.
    pub link: Option<Bandwidth>,
    /// What those links have left, where that is advertised; otherwise the same.
    pub available: Option<Bandwidth>,
    /// For a leg, the source of an outer IPv6 header.
    pub source: Option<Ipv6Addr>,
}

/// The outcome of resolving a next hop.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resolution {
    /// `None` if it cannot be reached.
    pub reach: Option<Reach>,
    /// The BGP prefixes that the outcome rests on. A path to one of them would resolve over itself.
    pub via: Vec<IpNet>,
    /// Present if a route leads nowhere for another reason than that.
    pub ending: Option<Ending>,
}

/// Why a route leads to no neighbour.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Its packets lose their label here, and are looked up again.
    Lookup,
    /// Its MultiNexthop attribute is mandatory and invalid.
    Invalid,
}

/// A next hop that routes share, so that it is resolved once.
#[derive(Debug)]
pub struct NextHop {
    /// Which.
    pub key: NextHopKey,
    pub(super) resolution: RefCell<Resolution>,
    /// The table's epoch when the resolution last changed.
    pub(super) changed_in: Cell<u64>,
}

impl NextHop {
    /// A next hop that has yet to be resolved.
    pub fn new(key: NextHopKey) -> Self {
        Self { key, resolution: RefCell::default(), changed_in: Cell::new(0) }
    }

    /// How it is reached.
    pub fn resolution(&self) -> Ref<'_, Resolution> {
        self.resolution.borrow()
    }
}

impl PartialEq for NextHop {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for NextHop {}

impl Hash for NextHop {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

/// Everything about a path but its prefix, after import policy.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Route {
    /// Who sent it.
    pub peer: Rc<Peer>,
    /// Its next hop; `None` if this router originates it.
    pub next_hop: Option<Rc<NextHop>>,
    /// Its attributes.
    pub attributes: Attributes,
    /// Whether a policy set its link bandwidth.
    pub bandwidth_by_policy: bool,
    /// Its label, if it came in a labelled family.
    pub label: Option<Label>,
    /// What came of its MultiNexthop attribute.
    pub instructions: Option<Box<Instructions>>,
}

impl Route {
    /// A route with no label and no legs.
    pub fn plain(peer: Rc<Peer>, next_hop: Option<Rc<NextHop>>, attributes: Attributes) -> Self {
        Self {
            peer,
            next_hop,
            attributes,
            bandwidth_by_policy: false,
            label: None,
            instructions: None,
        }
    }

    /// The family that it came in, as a route to `prefix`.
    pub fn family(&self, prefix: IpNet) -> Family {
        Family::of(prefix, self.label.is_some())
    }

    /// The local preference that selection uses (RFC 8326 section 4).
    pub fn preference(&self) -> u32 {
        if self.peer.drained.get() { 0 } else { self.attributes.preference() }
    }

    /// Counts a new path with this route against its peer.
    pub(super) fn charge(&self) {
        self.peer.paths.update(|count| count + 1);
        self.peer.bytes.update(|bytes| bytes + self.attributes.heap_size() as u64);
    }

    /// Counts a path less, and returns the bytes that may now be garbage.
    pub(super) fn refund(&self) -> usize {
        let size = self.attributes.heap_size();
        self.peer.paths.update(|count| count - 1);
        self.peer.bytes.update(|bytes| bytes - size as u64);
        size + 1
    }
}
