//! The prefixes that this router originates: announced, connected, the kernel's and services'.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::SystemTime;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_bgp::{Asn, Attributes, Bandwidth, LinkBandwidthForm, Origin, RouterId, Transitivity};

use super::{Import, Store};
use crate::config::{Config, Neighbor, Redistribute};
use crate::host::{Host, RouteKind};
use crate::net::PrefixSet;
use crate::route::{Key, Peer, Route};

/// A prefix's state, whatever the configuration says of it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Service {
    /// The prefix is originated.
    Announced {
        /// The link bandwidth that the prefix is announced with.
        bandwidth: Option<Bandwidth>,
        /// When the agent withdraws the prefix, unless it is announced again.
        until: Option<SystemTime>,
    },
    /// The prefix is not originated.
    Withdrawn,
}

/// All that origination takes from the configuration.
#[derive(PartialEq)]
pub struct OriginationRules {
    router_id: RouterId,
    asn: Asn,
    import: Import,
    announced: PrefixSet,
    redistributed: Vec<Redistribute>,
    metric: u32,
}

impl OriginationRules {
    pub fn new(config: &Config) -> Self {
        let as_neighbor =
            Neighbor { import: config.router.originate.clone(), ..Neighbor::default() };
        Self {
            router_id: config.router.id,
            asn: config.public_asn(),
            import: Import::new(config, &as_neighbor),
            announced: config.router.announce.iter().map(|prefix| prefix.0).collect(),
            redistributed: config.router.redistribute.clone(),
            metric: config.kernel.metric.0,
        }
    }
}

/// What origination depends on, besides the kernel's routes.
pub struct Origination {
    pub peer: Rc<Peer>,
    rules: OriginationRules,
    pub services: BTreeMap<IpNet, Service>,
    /// The subnets of the links that are up. A loopback address has no route to stand for it.
    subnets: PrefixSet,
}

impl Origination {
    pub fn new(rules: OriginationRules) -> Self {
        let peer = Peer::local(rules.router_id).into();
        Self { peer, rules, services: BTreeMap::new(), subnets: PrefixSet::new() }
    }

    /// Every prefix that may be originated.
    pub fn candidates(&self, host: &Host) -> Vec<IpNet> {
        let own = self.rules.announced.iter().chain(self.subnets.iter());
        own.chain(host.routes.keys()).chain(self.services.keys().copied()).collect()
    }

    /// Takes new rules, and returns the prefixes that they may affect.
    pub fn configure(&mut self, rules: OriginationRules, host: &Host) -> Vec<IpNet> {
        if rules == self.rules {
            return Vec::new();
        } else if rules.router_id != self.peer.router_id {
            self.peer = Peer::local(rules.router_id).into();
        }
        let old = std::mem::replace(&mut self.rules, rules);
        old.announced.iter().chain(self.candidates(host)).collect()
    }

    /// Follows the host's addresses and links, and returns the subnets that have come or gone.
    pub fn follow_subnets(&mut self, host: &Host) -> Vec<IpNet> {
        let is_live = |link| host.link(link).is_some_and(|it| it.is_up && it.is_in_underlay);
        let live = host.interfaces.addresses.iter().filter(|own| is_live(own.link));
        let old = std::mem::replace(&mut self.subnets, live.map(|own| own.subnet).collect());
        let either = old.iter().chain(self.subnets.iter());
        either.filter(|it| old.contains(it) != self.subnets.contains(it)).collect()
    }

    /// This router's route to a prefix, if it is to have one.
    pub fn route(&self, prefix: IpNet, host: &Host, store: &mut Store) -> Option<Rc<Route>> {
        let mut attributes = Attributes::default();
        match self.services.get(&prefix) {
            None => attributes.origin = self.configured_origin(prefix, host)?,
            Some(Service::Withdrawn) => return None,
            Some(&Service::Announced { bandwidth, .. }) => {
                let (asn, transitivity) = (self.rules.asn, Transitivity::Transitive);
                let form = LinkBandwidthForm { asn, transitivity, extended_type: None };
                attributes.set_link_bandwidth(bandwidth, form);
            }
        }
        let (path, made) = (prefix.join(0, None, ()), &mut Default::default());
        self.rules.import.offer::<IpNet>(store, &self.peer, path, (None, &attributes), made)
    }

    /// `None` unless the configuration has a prefix originated.
    pub fn configured_origin(&self, prefix: IpNet, host: &Host) -> Option<Origin> {
        let wants = |kind| self.rules.redistributed.contains(&kind);
        // A route that BGP's would outrank in the kernel must not outrank it here.
        let is_in_kernel = host.routes.get(&prefix).is_some_and(|route| {
            let is_subnet = route.is_automatic() && matches!(route.kind, RouteKind::Connected(_));
            route.metric <= self.rules.metric && !is_subnet
        });
        let is_redistributed = wants(Redistribute::Connected) && self.subnets.contains(&prefix)
            || wants(Redistribute::Kernel) && is_in_kernel;
        let announced = self.rules.announced.contains(&prefix).then_some(Origin::Igp);
        announced.or(is_redistributed.then_some(Origin::Incomplete))
    }
}
