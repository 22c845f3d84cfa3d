//! How routes from one peer enter the RIB.

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{
    Asn, Attributes, Community, Label, LinkBandwidthForm, NextHop, Relation, RouterId, Routes,
    Transitivity,
};

use super::Store;
use super::validator::Validator;
use crate::config::{Config, Neighbor};
use crate::policy::{Accepted, Policy, SetNextHop};
use crate::route::{Key, NextHopKey, Peer, Route};

/// The most next hops from one session. Each is resolved again when the host changes.
const MAX_NEXT_HOPS: usize = 1 << 16;
/// The most bytes of attributes that one UPDATE becomes. Each label in it takes a copy of them.
const MAX_COPIES: usize = 64 << 20;

/// All that import takes from the configuration for one peer.
#[derive(Clone, Debug, PartialEq)]
pub struct Import {
    policy: Policy,
    form: LinkBandwidthForm,
    member_asn: Asn,
    public_asn: Asn,
    router_id: RouterId,
    cluster_id: Ipv4Addr,
    allow_own_as: usize,
    enforce_first_as: bool,
    validator: Validator,
}

impl Import {
    /// The rules for a neighbour.
    pub fn new(config: &Config, neighbor: &Neighbor) -> Self {
        Self {
            policy: config.policy(&neighbor.import),
            form: LinkBandwidthForm {
                asn: neighbor.bandwidth_asn.unwrap_or(config.public_asn()),
                transitivity: Transitivity::from_flag(neighbor.bandwidth_transitive),
                extended_type: None,
            },
            member_asn: config.router.asn,
            public_asn: config.public_asn(),
            router_id: config.router.id,
            cluster_id: config.cluster_id(),
            allow_own_as: neighbor.allow_own_as.0 as usize,
            enforce_first_as: neighbor.enforce_first_as,
            validator: Validator::new(config, neighbor),
        }
    }

    /// Whether an UPDATE's attributes pass the checks that come before policy.
    pub fn admit(&self, peer: &Peer, attributes: &mut Attributes) -> bool {
        // RFC 8326. Policy comes later, and can overrule it.
        if attributes.communities.contains(&Community::GRACEFUL_SHUTDOWN) {
            attributes.local_preference = Some(0);
        }
        !self.has_looped(attributes) && self.has_right_first_as(peer, attributes)
    }

    /// Hands each path of an UPDATE to `set`, with its route or as withdrawn, and returns how many
    /// were refused. Without attributes all are. `set` tells whether the RIB has kept the route.
    pub fn receive<K: Key>(
        &self,
        store: &mut Store,
        peer: &Rc<Peer>,
        (routes, attributes): (Routes<K::Nlri>, Option<&Attributes>),
        mut set: impl FnMut(K::Nlri, Option<Rc<Route>>) -> bool,
    ) -> u64 {
        routes.withdrawn.into_iter().for_each(|path| _ = set(path, None));
        let mut refused = 0;
        for (next_hop, paths) in routes.announced {
            let mut made = Made::default();
            for path in paths {
                let offer =
                    |it| self.offer::<K>(store, peer, path, (Some(next_hop), it), &mut made);
                refused += u64::from(!set(path, attributes.and_then(offer)));
            }
        }
        refused
    }

    /// The route of one path, unless it is refused.
    pub(super) fn offer<K: Key>(
        &self,
        store: &mut Store,
        peer: &Rc<Peer>,
        path: K::Nlri,
        (next_hop, attributes): (Option<NextHop>, &Attributes),
        made: &mut Made,
    ) -> Option<Rc<Route>> {
        let (key, _, label, _) = Some(K::split(path)).filter(|it| it.0.is_valid(it.3))?;
        let variant = (self.policy.evaluate(key.topic(), attributes)?, label);
        if made.len() * attributes.heap_size() > MAX_COPIES && !made.contains_key(&variant) {
            return None;
        }
        let route = made.entry(variant).or_insert_with_key(|(accepted, _)| {
            let plain = Route { label, ..Route::plain(peer.clone(), None, attributes.clone()) };
            self.finish(store, key, plain, next_hop, accepted).map(|route| store.intern(route))
        });
        route.clone()
    }

    /// Gives a route its next hop and policy's changes. `None` if the session has too many next hops.
    fn finish(
        &self,
        store: &mut Store,
        key: impl Key,
        mut route: Route,
        given: Option<NextHop>,
        accepted: &Accepted,
    ) -> Option<Route> {
        let Route { peer, attributes, label, next_hop, .. } = &mut route;
        if let Some(given) = given {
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
            // RFC 4798: labelled IPv6 packets can cross an IPv4 network.
            if label.is_some() {
                addresses.address = addresses.address.to_canonical();
            }
            let is_vtep = key.underlay().is_none();
            let key = NextHopKey { addresses, session: peer.ends, constraints: None, is_vtep };
            *next_hop = Some(store.next_hop(key, MAX_NEXT_HOPS)?);
        }
        self.policy.apply(accepted, attributes, self.form);
        route.instructions = key.underlay().and(next_hop.as_ref()).and_then(|to| {
            self.validator.instructions(store, attributes, (to.key.addresses.address, *label), peer)
        });
        route.bandwidth_by_policy = self.policy.sets_bandwidth(accepted);
        Some(route)
    }

    /// RFC 4271 section 9.1.2, RFC 4456 section 8 and RFC 5065 section 4.
    fn has_looped(&self, attributes: &Attributes) -> bool {
        let own = attributes.as_path.0.iter().map(|segment| {
            let own = if segment.is_confederation() { self.member_asn } else { self.public_asn };
            segment.members.iter().filter(|&&asn| asn == own).count()
        });
        own.sum::<usize>() > self.allow_own_as
            || attributes.originator == Some(self.router_id)
            || attributes.clusters.contains(&self.cluster_id)
    }

    fn has_right_first_as(&self, peer: &Peer, attributes: &Attributes) -> bool {
        let applies = self.enforce_first_as && peer.relation == Relation::External;
        !applies || attributes.as_path.neighbor() == Some(peer.asn)
    }
}

/// The routes made so far for one next hop of an UPDATE, by the rules that matched and the label.
type Made = HashMap<(Accepted, Option<Label>), Option<Rc<Route>>>;
