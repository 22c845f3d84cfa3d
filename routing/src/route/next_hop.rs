//! The next hops that routes share, and how each is reached.

use std::cell::{Cell, Ref, RefCell};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use weir_bgp::Bandwidth;

use super::Footprint;
use crate::net::{Encapsulation, Ends, WeightedNextHops};

/// A next hop, and the session that gives its link-local address a meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NextHopKey {
    /// The addresses.
    pub addresses: weir_bgp::NextHop,
    /// The session.
    pub session: Ends,
    /// Present if it is the endpoint of a MultiNexthop leg.
    pub constraints: Option<Constraints>,
    /// Whether it is the VTEP of an EVPN route.
    pub is_vtep: bool,
}

impl NextHopKey {
    /// The account that the next hop is counted against.
    pub(crate) fn account(&self) -> (Ends, bool) {
        (self.session, self.constraints.is_some())
    }

    /// Whether an address is one of the next hop's.
    pub(crate) fn names(&self, address: IpAddr) -> bool {
        let weir_bgp::NextHop { address: global, link_local } = self.addresses;
        global == address || link_local.is_some_and(|it| address == it)
    }
}

/// How a leg's endpoint may be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Constraints {
    /// Only over routes and tunnels of this colour.
    pub color: Option<u32>,
    /// Whether the next hop has to be on a connected subnet.
    pub is_direct: bool,
}

/// How a next hop is reached.
#[derive(Clone, Debug, PartialEq)]
pub struct Reach {
    /// The adjacencies, with their parts.
    pub weighted: WeightedNextHops,
    /// The IGP cost.
    pub cost: u64,
    /// The summed bandwidth of the links to them, if each is known.
    pub link: Option<Bandwidth>,
    /// What those links have left, where that is advertised; otherwise the same.
    pub available: Option<Bandwidth>,
    /// For a leg, the source of an outer IPv6 header.
    pub source: Option<Ipv6Addr>,
}

impl Reach {
    /// The same next hops, for packets that get `inner` first.
    pub fn carrying(self, inner: Encapsulation) -> Option<Self> {
        Some(Self { weighted: self.weighted.carrying(inner)?, ..self })
    }
}

/// The outcome of resolving a next hop.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resolution {
    /// The next hops that lead there; `None` if there are none.
    pub reach: Option<Reach>,
    /// The BGP prefixes that the outcome rests on. A path to one of them would resolve over itself.
    pub via: Vec<IpNet>,
    /// Present if a route leads nowhere for another reason than that.
    pub ending: Option<Ending>,
    /// Whether the next hop is neither on a connected subnet nor behind a static route.
    pub is_remote: bool,
}

/// Why a route leads to no neighbour.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The route's packets lose their label here, and are looked up again.
    Lookup,
    /// The route's MultiNexthop attribute is mandatory and invalid.
    Invalid,
    /// A speaker on this host has given one of the host's addresses as the next hop.
    Local,
    /// The next hop resolves over a static route that discards, and so does the route.
    Blackhole,
}

/// Whether a next hop has been resolved for the first time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Readiness {
    #[default]
    New,
    /// The next hop is new, and the decision on a destination has been put off for it.
    Awaited,
    Resolved,
}

/// A next hop that routes share, so that it is resolved once.
#[derive(Debug)]
pub struct NextHop {
    /// The addresses, and what gives them their meaning.
    pub key: NextHopKey,
    pub(crate) resolution: RefCell<Resolution>,
    /// The RIB's epoch when the resolution last changed.
    pub(crate) changed_in: Cell<u64>,
    pub(crate) readiness: Cell<Readiness>,
    pub(crate) footprint: Footprint,
}

impl NextHop {
    /// A next hop that has yet to be resolved.
    pub fn new(key: NextHopKey) -> Self {
        let (resolution, changed_in, readiness, footprint) = Default::default();
        Self { key, resolution, changed_in, readiness, footprint }
    }

    /// How the next hop is reached.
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
