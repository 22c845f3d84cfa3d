//! From a received UPDATE to paths in the table: loop checks and import policy.

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;

use super::vetting::Vetting;
use super::{MAX_NEXT_HOPS, NextHopKey, Peer, Rib, Route};
use crate::config::{Config, Neighbor};
use crate::encapsulation::Label;
use crate::net::{Asn, Family, RouterId, is_reserved};
use crate::policy::{Accepted, Policy, SetNextHop, Topic};
use crate::wire::{
    Attributes, Community, EvpnRoute, LinkBandwidthForm, NextHop, Nlri, Relation, Transitivity,
    Update,
};

/// The most bytes of attributes that one UPDATE becomes. Each label in it takes a copy of them.
const MAX_COPIES: usize = 64 << 20;

/// How routes from one peer enter the table.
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
    vetting: Vetting,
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
            vetting: Vetting::new(config, neighbor),
        }
    }

    /// The rules for the routes that this router originates.
    pub fn originating(config: &Config) -> Self {
        Self::new(
            config,
            &Neighbor { import: config.router.originate.clone(), ..Neighbor::default() },
        )
    }

    /// Applies an UPDATE, and returns how many of its paths were refused. A refused path also
    /// withdraws the one that it would have replaced.
    pub fn receive(&self, rib: &mut Rib, peer: &Rc<Peer>, update: Update) -> u64 {
        let Update { withdrawn, announced, evpn_withdrawn, evpn_announced, mut attributes, .. } =
            update;
        for path in withdrawn {
            rib.withdraw(peer.id, path);
        }
        evpn_withdrawn.iter().for_each(|route| rib.garbage += rib.evpn.withdraw(peer.id, &route.0));
        let acceptable =
            !self.has_looped(&attributes) && self.has_right_first_as(peer, &attributes);
        // RFC 8326. Policy comes later, and can overrule it.
        if attributes.communities.contains(&Community::GRACEFUL_SHUTDOWN) {
            attributes.local_preference = Some(0);
        }
        let mut refused = 0;
        for (next_hop, paths) in announced {
            let mut routes = Routes::default();
            for path in paths {
                let candidate = Some(&attributes).filter(|_| acceptable);
                refused +=
                    u64::from(!self.offer(rib, peer, path, Some(next_hop), candidate, &mut routes));
            }
        }
        if let Some((next_hop, routes)) = evpn_announced {
            self.vetting.check(&mut attributes, Family::Evpn, next_hop.address, peer);
            refused += self.offer_evpn(
                rib,
                peer,
                next_hop,
                Some(&attributes).filter(|_| acceptable),
                routes,
            );
        }
        refused
    }

    fn offer_evpn(
        &self,
        rib: &mut Rib,
        peer: &Rc<Peer>,
        addresses: NextHop,
        attributes: Option<&Attributes>,
        routes: Vec<EvpnRoute>,
    ) -> u64 {
        // Nothing resolves it, so the table of next hops does not need it.
        let next_hop = Rc::new(super::NextHop::new(NextHopKey {
            addresses,
            session: peer.ends,
            constraints: None,
        }));
        let (mut made, mut refused) = (HashMap::<Accepted, Rc<Route>>::default(), 0);
        for route @ EvpnRoute(key, fields) in routes {
            // RFC 9136 section 3.2: a route has at most one overlay index.
            let attributes =
                attributes.filter(|_| fields.esi.segment().is_none() || fields.gateway.is_none());
            let shared = attributes.and_then(|attributes| {
                let accepted =
                    self.policy.evaluate(Topic::Evpn(key.subject.prefix()), attributes)?;
                let shared = made.entry(accepted).or_insert_with_key(|accepted| {
                    let mut attributes = attributes.clone();
                    self.policy.apply(accepted, &mut attributes, self.form);
                    rib.intern(Route::plain(peer.clone(), Some(next_hop.clone()), attributes))
                });
                Some(shared.clone())
            });
            refused += u64::from(shared.is_none());
            rib.garbage += match shared {
                Some(shared) => rib.evpn.announce(route, shared),
                None => rib.evpn.withdraw(peer.id, &key),
            };
        }
        refused
    }

    /// Originates a prefix, or with `None` stops doing so.
    pub fn originate(
        &self,
        rib: &mut Rib,
        local: &Rc<Peer>,
        prefix: IpNet,
        attributes: Option<&Attributes>,
    ) {
        self.offer(
            rib,
            local,
            Nlri { prefix, path_id: 0, label: None },
            None,
            attributes,
            &mut Routes::default(),
        );
    }

    fn offer(
        &self,
        rib: &mut Rib,
        peer: &Rc<Peer>,
        path: Nlri,
        next_hop: Option<NextHop>,
        attributes: Option<&Attributes>,
        routes: &mut Routes,
    ) -> bool {
        let is_routable = !is_reserved(path.prefix);
        let stored = attributes.filter(|_| is_routable).is_some_and(|attributes| {
            let Some(accepted) = self.policy.evaluate(path.prefix, attributes) else {
                return false;
            };
            let key = (accepted, path.label);
            if routes.len() * attributes.heap_size() > MAX_COPIES && !routes.contains_key(&key) {
                return false;
            }
            let route = routes.entry(key).or_insert_with_key(|(accepted, _)| {
                let route = self.route(rib, peer, path, next_hop, attributes.clone(), accepted)?;
                Some(rib.intern(route))
            });
            route.clone().is_some_and(|route| rib.announce(path, route))
        });
        if !stored {
            rib.withdraw(peer.id, path);
        }
        stored
    }

    /// `None` if the session has too many next hops.
    fn route(
        &self,
        rib: &mut Rib,
        peer: &Rc<Peer>,
        path: Nlri,
        given: Option<NextHop>,
        mut attributes: Attributes,
        accepted: &Accepted,
    ) -> Option<Route> {
        let mut next_hop = None;
        if let Some(given) = given {
            self.vetting.check(&mut attributes, path.family(), given.address, peer);
            let mut addresses = self.next_hop(accepted, given, peer, path.prefix);
            if addresses != given {
                attributes.mnh = None;
                attributes.nhc = None;
            }
            // RFC 4798: labelled IPv6 packets can cross an IPv4 network.
            if path.label.is_some() {
                addresses.address = addresses.address.to_canonical();
            }
            let key = NextHopKey { addresses, session: peer.ends, constraints: None };
            next_hop = Some(rib.next_hop(key, MAX_NEXT_HOPS)?);
        }
        self.policy.apply(accepted, &mut attributes, self.form);
        let instructions = next_hop.as_ref().and_then(|to| {
            self.vetting.instructions(
                rib,
                &mut attributes,
                (to.key.addresses.address, path.label),
                peer,
            )
        });
        let bandwidth_by_policy = self.policy.sets_bandwidth(accepted);
        Some(Route {
            peer: peer.clone(),
            next_hop,
            attributes,
            bandwidth_by_policy,
            label: path.label,
            instructions,
        })
    }

    fn next_hop(&self, accepted: &Accepted, given: NextHop, peer: &Peer, prefix: IpNet) -> NextHop {
        let wanted = match self.policy.next_hop(accepted) {
            Some(SetNextHop::Address(address)) => Some(address),
            Some(SetNextHop::Peer) => Some(peer.ends.remote),
            _ => None,
        };
        let suits = |address: &IpAddr| address.is_ipv6() || prefix.addr().is_ipv4();
        wanted.filter(suits).map_or(given, NextHop::new)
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
type Routes = HashMap<(Accepted, Option<Label>), Option<Rc<Route>>>;
