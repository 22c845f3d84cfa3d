//! The routes that this router originates: announced, connected and the kernel's.

use std::rc::Rc;

use ipnet::IpNet;

use super::Router;
use crate::config::{Config, Redistribute};
use crate::kernel::RouteKind;
use crate::net::PrefixSet;
use crate::rib::{Import, Peer};
use crate::wire::{Attributes, Origin};

/// What origination depends on, besides the kernel's routes.
pub struct Origination {
    pub peer: Rc<Peer>,
    rules: Import,
    announced: PrefixSet,
    /// The subnets of the links that are up. A loopback address has no route to stand for it.
    subnets: PrefixSet,
}

impl Origination {
    pub fn new(config: &Config) -> Self {
        Self {
            peer: Peer::local(config.router.asn, config.router.id).into(),
            rules: Import::originating(config),
            announced: config.router.announce.iter().map(|prefix| prefix.0).collect(),
            subnets: PrefixSet::new(),
        }
    }
}

impl Router {
    /// Brings all originated routes into line with the configuration.
    pub(super) fn originate_all(&mut self) {
        let peer = self.origination.peer.clone();
        let old = std::mem::replace(
            &mut self.origination,
            Origination { peer, ..Origination::new(&self.config) },
        );
        self.originate_subnets();
        let current = self.origination.announced.iter().chain(self.platform.host.routes.keys());
        let prefixes: Vec<_> =
            old.announced.iter().chain(old.subnets.iter()).chain(current).collect();
        prefixes.into_iter().for_each(|prefix| self.originate(prefix));
    }

    /// Follows a change in the host's addresses or links.
    pub(super) fn originate_subnets(&mut self) {
        let host = &self.platform.host;
        let subnets = host
            .addresses
            .iter()
            .filter(|own| {
                host.is_up(own.link)
                    && self.platform.ports.on(own.link).is_none_or(|port| port.tenancy.is_none())
            })
            .map(|own| own.subnet);
        let old = std::mem::replace(&mut self.origination.subnets, subnets.collect());
        let prefixes: Vec<_> = old.iter().chain(self.origination.subnets.iter()).collect();
        prefixes.into_iter().for_each(|prefix| self.originate(prefix));
    }

    /// Originates a prefix, or stops doing so.
    pub(super) fn originate(&mut self, prefix: IpNet) {
        let Origination { peer, rules, announced, subnets } = &self.origination;
        let wants = |kind| self.config.router.redistribute.contains(&kind);
        // A route that BGP's would outrank in the kernel must not outrank it here.
        let is_in_kernel = self.platform.host.routes.get(&prefix).is_some_and(|route| {
            let is_subnet = route.automatic && matches!(route.kind, RouteKind::Connected(_));
            route.metric <= self.config.kernel.metric.0 && !is_subnet
        });
        let is_redistributed = wants(Redistribute::Connected) && subnets.contains(&prefix)
            || wants(Redistribute::Kernel) && is_in_kernel;
        let origin = if announced.contains(&prefix) {
            Some(Origin::Igp)
        } else {
            is_redistributed.then_some(Origin::Incomplete)
        };
        let attributes = origin.map(|origin| Attributes { origin, ..Attributes::default() });
        rules.originate(&mut self.rib, peer, prefix, attributes.as_ref());
    }
}
