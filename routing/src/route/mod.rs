//! Routes, and what they refer to. Each value is shared by every path that has it.

mod footprint;
mod key;
mod legs;
mod next_hop;
mod outcomes;
mod peer;

use std::cell::Ref;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::ops::Deref;
use std::rc::Rc;

pub(crate) use footprint::Footprint;
pub use key::{DestinationId, Index, Key};
pub use legs::{BoundLeg, Instructions, LegState, Standing};
pub(crate) use next_hop::Readiness;
pub use next_hop::{Constraints, Ending, NextHop, NextHopKey, Reach, Resolution};
pub(crate) use outcomes::Outcomes;
pub use peer::{Peer, PeerId, PeerRole, PeerWeights};
use weir_bgp::{Attributes, Label, LinkBandwidthForm, Relation};

use crate::net::Encapsulation;
use crate::policy::{Accepted, Policy, Provenance, SetNextHop, Source};

/// The weight of this router's own routes, as on other routers.
const OWN_WEIGHT: u32 = 32768;

/// Everything about a path but its prefix, after import policy.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Route {
    /// The peer that sent the route.
    pub peer: Rc<Peer>,
    /// The BGP next hop; `None` if this router originates the route.
    pub next_hop: Option<Rc<NextHop>>,
    /// The path attributes.
    pub attributes: Attributes,
    /// Whether a policy set the link bandwidth.
    pub bandwidth_by_policy: bool,
    /// The weight that policy or the neighbour's configuration has given the route.
    pub(crate) weight: Option<u32>,
    /// The label, if the route came in a labelled family.
    pub label: Option<Label>,
    /// What came of the MultiNexthop attribute.
    pub instructions: Option<Box<Instructions>>,
    /// What only some of this router's own routes have.
    pub(crate) own: Option<Box<OwnRoute>>,
    /// The bytes of the attributes' lists, once the route is stored.
    pub(crate) size: usize,
}

/// How a route that this router originates differs from a plain one.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct OwnRoute {
    /// The next hop that policy has set.
    pub next_hop: Option<IpAddr>,
    /// Whether the route is only advertised, and learned paths may carry its traffic.
    pub yields: bool,
    /// Whether the route is for want of a learned one.
    pub is_floating: bool,
    pub source: Source,
    /// Every name of the route's interfaces, if a policy asks for those.
    pub interfaces: Vec<String>,
}

impl OwnRoute {
    pub fn provenance(&self) -> Provenance<'_> {
        Provenance { source: self.source, interfaces: &self.interfaces, next_hop: self.next_hop }
    }
}

/// A stored route, which is equal only to itself. That saves reading its attributes.
#[derive(Clone, Debug)]
pub(crate) struct Shared(pub Rc<Route>);

impl Deref for Shared {
    type Target = Rc<Route>;

    fn deref(&self) -> &Rc<Route> {
        &self.0
    }
}

impl PartialEq for Shared {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(self, other)
    }
}

impl Eq for Shared {}

impl Hash for Shared {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Rc::as_ptr(self).hash(state);
    }
}

impl Route {
    /// A route with no label and no legs.
    pub fn plain(peer: Rc<Peer>, next_hop: Option<Rc<NextHop>>, attributes: Attributes) -> Self {
        let (bandwidth_by_policy, weight, label, instructions, own, size) = Default::default();
        Self {
            peer,
            next_hop,
            attributes,
            bandwidth_by_policy,
            weight,
            label,
            instructions,
            own,
            size,
        }
    }

    /// This router's own route, with the changes of a policy that has accepted it.
    pub(crate) fn originated(
        mut self,
        policy: &Policy,
        accepted: &Accepted,
        form: LinkBandwidthForm,
        mut own: OwnRoute,
    ) -> Self {
        policy.apply(accepted, &mut self.attributes, form, None);
        if let Some(SetNextHop::Address(address)) = policy.next_hop(accepted) {
            own.next_hop = Some(address);
        }
        Self {
            own: (own != OwnRoute::default()).then(|| own.into()),
            bandwidth_by_policy: policy.sets_bandwidth(accepted),
            weight: policy.weight(accepted),
            ..self
        }
    }

    /// What policy can ask about the route besides its attributes.
    pub fn provenance(&self) -> Provenance<'_> {
        match (self.next_hop_address(), &self.own) {
            (Some(next_hop), _) => self.peer.provenance(next_hop),
            (None, own) => own.as_deref().map(OwnRoute::provenance).unwrap_or_default(),
        }
    }

    /// The weight that selection uses.
    pub fn weight(&self) -> u32 {
        let by_default = if self.next_hop.is_none() { OWN_WEIGHT } else { 0 };
        if self.is_drained() { 0 } else { self.weight.unwrap_or(by_default) }
    }

    /// Whether the operator is moving traffic off the neighbour that sent the route.
    pub fn is_drained(&self) -> bool {
        self.peer.role.get().is_drained
    }

    /// Whether the route is a floating static one.
    pub(crate) fn is_floating(&self) -> bool {
        self.own.as_ref().is_some_and(|own| own.is_floating)
    }

    /// Whether the neighbour that sent the route is its next hop, under the session's own address.
    pub(crate) fn is_first_hand(&self) -> bool {
        self.next_hop.as_ref().is_some_and(|it| it.key.names(self.peer.ends.remote))
    }

    /// Whether that neighbour may be its next hop. Nothing says whose an address of the other family is.
    pub(crate) fn may_be_first_hand(&self) -> bool {
        let is_other = |it: IpAddr| it.to_canonical().is_ipv4() != self.peer.ends.remote.is_ipv4();
        self.is_first_hand() || self.next_hop_address().is_some_and(is_other)
    }

    /// Whether that neighbour is taken to forward the route's traffic. An address of the other family is
    /// not taken for a reflector's own, unless it is the only neighbour that the address can be.
    pub(crate) fn depends_on_sender(&self, is_adjacent: bool) -> bool {
        let is_other = self.attributes.originator.is_some() && !(is_adjacent && self.peer.is_alone);
        self.is_first_hand() || self.may_be_first_hand() && !is_other
    }

    /// Whether packets are handed to the route's next hop itself.
    pub(crate) fn is_adjacent(&self) -> bool {
        let Some((next_hop, to)) = self.next_hop.as_ref().zip(self.resolution()) else {
            return false;
        };
        let mut hops = to.reach.iter().flat_map(|it| it.weighted.members());
        hops.all(|(hop, _)| next_hop.key.names(hop.to.address))
    }

    /// Whether this router only advertises the route, and lets learned paths carry its traffic.
    pub(crate) fn yields(&self) -> bool {
        self.own.as_ref().is_some_and(|own| own.yields)
    }

    /// Whether the route began as a summary, so that its AS path says nothing of the way beyond that.
    pub(crate) fn is_summary(&self) -> bool {
        self.attributes.atomic_aggregate
    }

    /// Whether the route is the announced default of a router of this AS that has no way out of its own.
    pub(crate) fn is_hollow(&self) -> bool {
        self.is_summary()
            && self.peer.relation != Relation::External
            && self.began_at_neighbor()
            && self.attributes.aggregator.is_none()
    }

    /// Whether no AS but the neighbour's and no reflector has passed the route on.
    pub(crate) fn began_at_neighbor(&self) -> bool {
        let mut systems = self.attributes.as_path.0.iter().flat_map(|it| &it.members);
        self.attributes.originator.is_none() && systems.all(|&asn| asn == self.peer.asn)
    }

    /// Whether a speaker on this host has named the host itself as the route's next hop.
    pub(crate) fn is_delivered_here(&self) -> bool {
        self.resolution().is_some_and(|to| to.ending == Some(Ending::Local))
    }

    /// Whether the route's next hop resolves over a blackhole.
    pub(crate) fn is_blackholed(&self) -> bool {
        self.resolution().is_some_and(|to| to.ending == Some(Ending::Blackhole))
    }

    /// The local preference that selection uses (RFC 8326 section 4).
    pub fn preference(&self) -> u32 {
        if self.is_drained() { 0 } else { self.attributes.preference() }
    }

    /// The address of its next hop; `None` if this router originates it.
    pub fn next_hop_address(&self) -> Option<IpAddr> {
        Some(self.next_hop.as_ref()?.key.addresses.address)
    }

    /// Where it leads now; `None` if this router originates it.
    pub fn resolution(&self) -> Option<Resolved<'_>> {
        if self.label.is_none() && self.instructions.is_none() {
            return Some(Resolved::Shared(self.next_hop.as_ref()?.resolution()));
        }
        Some(Resolved::Own(self.resolution_by(|to| to.resolution().clone())?.into()))
    }

    /// How the route is reached, with its next hops resolved by the caller.
    pub fn resolution_by(
        &self,
        mut resolve: impl FnMut(&NextHop) -> Resolution,
    ) -> Option<Resolution> {
        let next_hop = self.next_hop.as_ref()?;
        Some(match self.instructions.as_deref() {
            Some(Instructions { is_fatal: true, .. }) => {
                Resolution { ending: Some(Ending::Invalid), ..Resolution::default() }
            }
            Some(instructions) if !instructions.legs.is_empty() => instructions.resolution(resolve),
            _ => {
                let resolution = resolve(next_hop);
                let inner = Encapsulation::of_labels(self.label, self.takes_entropy_labels())?;
                Resolution {
                    reach: resolution.reach.and_then(|reach| reach.carrying(inner)),
                    ..resolution
                }
            }
        })
    }

    /// Whether its next hop has said that it does.
    pub fn takes_entropy_labels(&self) -> bool {
        self.attributes.nhc.as_ref().is_some_and(|nhc| nhc.entropy_labels)
    }

    /// Every next hop that the route depends on.
    pub fn next_hops(&self) -> impl Iterator<Item = &Rc<NextHop>> {
        let legs = self.instructions.iter().flat_map(|instructions| &instructions.legs);
        self.next_hop.iter().chain(legs.filter_map(|bound| bound.next_hop.as_ref()))
    }
}

/// A route's resolution. That of a plain route is its next hop's, and costs no copy.
pub enum Resolved<'a> {
    /// The next hop's.
    Shared(Ref<'a, Resolution>),
    /// One made for the route.
    Own(Box<Resolution>),
}

impl Deref for Resolved<'_> {
    type Target = Resolution;

    fn deref(&self) -> &Resolution {
        match self {
            Self::Shared(shared) => shared,
            Self::Own(own) => own,
        }
    }
}
