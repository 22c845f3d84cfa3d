//! How routes from one peer enter the RIB.

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use weir_bgp::{
    Asn, Attributes, Community, Label, LinkBandwidthForm, NextHop, Relation, RouterId, SegmentKind,
    Transitivity,
};

use super::Store;
use super::validator::Validator;
use crate::config::{Config, Neighbor, OwnAs};
use crate::policy::{Accepted, Findings, Policy, SetNextHop};
use crate::route::{Key, NextHopKey, OwnRoute, Peer, Route};
use crate::work::Work;

/// The most AS numbers in a path. The longest on the Internet have had a few hundred.
const MAX_AS_PATH: usize = 4096;
/// The most next hops from one session.
const MAX_NEXT_HOPS: usize = 1 << 16;
/// The most bytes of attributes that one UPDATE becomes. Each label in it takes a copy of them.
const MAX_COPIES: usize = 64 << 20;

/// Why a path is not accepted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// Policy or a loop check has rejected the path, which is routine.
    Rule,
    LongAsPath,
    TooManyNextHops,
    TooManyCopies,
    TooManyPaths,
}

impl Refusal {
    /// The limit that the path is beyond, in words.
    pub fn limit(self) -> Option<&'static str> {
        Some(match self {
            Self::Rule => return None,
            Self::LongAsPath => "their AS path has more than 4,096 numbers",
            Self::TooManyNextHops => "it has sent more than 65,536 next hops",
            Self::TooManyCopies => "the labels of one UPDATE multiply its attributes beyond 64 MiB",
            Self::TooManyPaths => "it has sent more than 1,024 paths to one destination",
        })
    }
}

/// All that import takes from the configuration for one peer.
#[derive(Clone, Debug, PartialEq)]
pub struct Import {
    policy: Policy,
    form: LinkBandwidthForm,
    member_asn: Asn,
    public_asn: Asn,
    router_id: RouterId,
    cluster_id: Ipv4Addr,
    allow_own_as: OwnAs,
    weight: u32,
    enforce_first_as: bool,
    heed_graceful_shutdown: bool,
    validator: Validator,
}

impl Import {
    /// The rules for a neighbour.
    pub fn new(config: &Config, neighbor: &Neighbor) -> Self {
        let policy = config.policy(&neighbor.import);
        // Where no rule sets a bandwidth, a change in its form is no change in import.
        let setter = policy.touches_bandwidth().then_some(neighbor);
        Self {
            policy,
            form: LinkBandwidthForm {
                asn: setter.and_then(|it| it.bandwidth_asn).unwrap_or(config.public_asn()),
                transitivity: Transitivity::from_flag(
                    setter.is_none_or(|it| it.bandwidth_transitive),
                ),
                extended_type: None,
            },
            member_asn: config.router.asn,
            public_asn: config.public_asn(),
            router_id: config.router.id,
            cluster_id: config.cluster_id(),
            allow_own_as: neighbor.allow_own_as,
            weight: neighbor.weight,
            enforce_first_as: neighbor.enforce_first_as,
            heed_graceful_shutdown: neighbor.heed_graceful_shutdown,
            validator: Validator::new(config, neighbor),
        }
    }

    /// Makes the checks on an UPDATE's attributes that come before policy.
    pub(super) fn admit(&self, peer: &Peer, attributes: &mut Attributes) -> Result<(), Refusal> {
        // RFC 8326. Policy comes later, and can overrule it.
        if self.heed_graceful_shutdown
            && attributes.communities.contains(&Community::GRACEFUL_SHUTDOWN)
        {
            attributes.local_preference = Some(0);
        }
        if attributes.as_path.0.iter().map(|it| it.members.len()).sum::<usize>() > MAX_AS_PATH {
            Err(Refusal::LongAsPath)
        } else if self.has_looped(attributes) || !self.has_right_first_as(peer, attributes) {
            Err(Refusal::Rule)
        } else {
            Ok(())
        }
    }

    /// The route of one path.
    pub(super) fn offer<K: Key>(
        &self,
        store: &mut Store,
        peer: &Rc<Peer>,
        path: K::Nlri,
        (next_hop, attributes): (NextHop, &Attributes),
        (findings, made): (&mut Findings, &mut Made),
        work: &Work,
    ) -> Result<Rc<Route>, Refusal> {
        let (key, _, label, fields) = K::split(path);
        let subject = (attributes, peer.provenance(next_hop.address));
        let evaluate = || self.policy.evaluate(key.topic(), subject, findings, work);
        let variant = (key.is_valid(fields).then(evaluate).flatten().ok_or(Refusal::Rule)?, label);
        if let Some(known) = made.get(&variant) {
            return known.clone();
        } else if made.len() * attributes.heap_size() > MAX_COPIES {
            return Err(Refusal::TooManyCopies);
        }
        work.add(8 + attributes.heap_size() / 64);
        let plain = Route { label, ..Route::plain(peer.clone(), None, attributes.clone()) };
        let route = self.finish(store, key, plain, next_hop, &variant.0);
        let route = route.map(|route| store.intern(route)).ok_or(Refusal::TooManyNextHops);
        made.insert(variant, route.clone());
        route
    }

    /// This router's own route to a prefix, unless policy rejects it.
    pub(super) fn originate(
        &self,
        prefix: IpNet,
        route: Route,
        own: OwnRoute,
        work: &Work,
    ) -> Option<Route> {
        let (subject, findings) = ((&route.attributes, own.provenance()), &mut Findings::default());
        let accepted = self.policy.evaluate(prefix.into(), subject, findings, work)?;
        prefix.is_valid(()).then(|| route.originated(&self.policy, &accepted, self.form, own))
    }

    /// Gives a route its next hop and policy's changes. `None` if the session has too many next hops.
    fn finish(
        &self,
        store: &mut Store,
        key: impl Key,
        mut route: Route,
        given: NextHop,
        accepted: &Accepted,
    ) -> Option<Route> {
        let Route { peer, attributes, label, next_hop, .. } = &mut route;
        self.validator.check(attributes, key.family(label.is_some()), given.address, peer);
        let wanted = match self.policy.next_hop(accepted) {
            Some(SetNextHop::Address(address)) => Some(address),
            Some(SetNextHop::Peer) => Some(peer.ends.remote),
            _ => None,
        };
        let suits =
            |to: &IpAddr| key.underlay().is_some_and(|it| to.is_ipv6() || it.addr().is_ipv4());
        let mut addresses = wanted.filter(suits).map_or(given, NextHop::new);
        if addresses != given {
            (attributes.mnh, attributes.nhc) = (None, None);
        }
        let is_vtep = key.underlay().is_none();
        // RFC 4798: an IPv4-mapped address names an IPv4 router.
        if !is_vtep {
            addresses.address = addresses.address.to_canonical();
        }
        let to = NextHopKey { addresses, session: peer.ends, constraints: None, is_vtep };
        *next_hop = Some(store.next_hop(to, MAX_NEXT_HOPS)?);
        self.policy.apply(accepted, attributes, self.form, None);
        route.instructions = key.underlay().and(next_hop.as_ref()).and_then(|to| {
            self.validator.instructions(store, attributes, (to.key.addresses.address, *label), peer)
        });
        route.bandwidth_by_policy = self.policy.sets_bandwidth(accepted);
        route.weight = self.policy.weight(accepted).or(Some(self.weight));
        Some(route)
    }

    /// RFC 4271 section 9.1.2, RFC 4456 section 8 and RFC 5065 section 4.
    fn has_looped(&self, attributes: &Attributes) -> bool {
        let own = attributes.as_path.0.iter().map(|segment| {
            let own = if segment.is_confederation() { self.member_asn } else { self.public_asn };
            segment.members.iter().filter(|&&asn| asn == own).count()
        });
        let last =
            attributes.as_path.outside().last().filter(|it| it.kind == SegmentKind::Sequence);
        let allowed = match self.allow_own_as {
            OwnAs::Times(times) => times.into(),
            OwnAs::Origin if last.and_then(|it| it.members.last()) == Some(&self.public_asn) => {
                usize::MAX
            }
            OwnAs::Origin => 0,
        };
        own.sum::<usize>() > allowed
            || attributes.originator == Some(self.router_id)
            || attributes.clusters.contains(&self.cluster_id)
    }

    fn has_right_first_as(&self, peer: &Peer, attributes: &Attributes) -> bool {
        let applies = self.enforce_first_as && peer.relation == Relation::External;
        !applies || attributes.as_path.neighbor() == Some(peer.asn)
    }
}

/// The routes made so far for one next hop of an UPDATE, by the rules that matched and the label.
pub type Made = HashMap<(Accepted, Option<Label>), Result<Rc<Route>, Refusal>>;
