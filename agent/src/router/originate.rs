//! The routes that this router originates: announced, connected, the kernel's and services'.

use std::rc::Rc;
use std::time::SystemTime;

use ipnet::IpNet;
use tracing::{info, warn};

use super::Router;
use crate::config::{Config, Redistribute};
use crate::kernel::RouteKind;
use crate::net::{PrefixSet, is_reserved};
use crate::rib::{Import, Peer, PeerId};
use crate::state::Service;
use crate::wire::{Attributes, LinkBandwidthForm, Nlri, Origin, Transitivity};

/// The most prefixes that commands may set. Each change writes them all to the run directory.
const MAX_SERVICES: usize = 1024;

/// What origination depends on, besides the kernel's routes.
pub struct Origination {
    pub peer: Rc<Peer>,
    rules: Import,
    announced: PrefixSet,
    /// The subnets of the links that are up. A loopback address has no route to stand for it.
    subnets: PrefixSet,
    /// What it originated before it began to stop, if it has.
    retired: Option<PrefixSet>,
}

impl Origination {
    pub fn new(config: &Config) -> Self {
        Self {
            peer: Peer::local(config.router.asn, config.router.id).into(),
            rules: Import::originating(config),
            announced: config.router.announce.iter().map(|prefix| prefix.0).collect(),
            subnets: PrefixSet::new(),
            retired: None,
        }
    }

    /// Whether a prefix is being withdrawn. Another node's route to it must not take its place, since
    /// that would go on drawing its packets to this host.
    pub fn has_retired(&self, prefix: IpNet) -> bool {
        self.retired.as_ref().is_some_and(|all| all.contains(&prefix))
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
        let current = self
            .origination
            .announced
            .iter()
            .chain(self.platform.host.routes.keys())
            .chain(self.platform.run_dir.state.services.keys().copied());
        let prefixes: Vec<_> =
            old.announced.iter().chain(old.subnets.iter()).chain(current).collect();
        for prefix in prefixes {
            self.originate(prefix);
        }
    }

    /// Follows a change in the host's addresses or links.
    pub(super) fn originate_subnets(&mut self) {
        let host = &self.platform.host;
        let subnets = host
            .addresses
            .iter()
            .filter(|own| host.is_up(own.link) && host.is_in_underlay(own.link))
            .map(|own| own.subnet);
        let old = std::mem::replace(&mut self.origination.subnets, subnets.collect());
        let new = &self.origination.subnets;
        let changed = old
            .iter()
            .filter(|it| !new.contains(it))
            .chain(new.iter().filter(|it| !old.contains(it)));
        for prefix in changed.collect::<Vec<_>>() {
            self.originate(prefix);
        }
    }

    /// Withdraws every originated route, and leaves the record of services for the next agent.
    pub(super) fn stop_originating(&mut self) {
        let Origination { announced, subnets, .. } = &self.origination;
        let services = self.platform.run_dir.state.services.keys().copied();
        let all = announced
            .iter()
            .chain(subnets.iter())
            .chain(self.platform.host.routes.keys())
            .chain(services);
        let all: Vec<_> = all.filter(|&prefix| self.is_originated(prefix)).collect();
        self.origination.retired = Some(all.iter().copied().collect());
        for prefix in all {
            self.originate(prefix);
        }
    }

    fn is_originated(&self, prefix: IpNet) -> bool {
        self.rib.path(PeerId::LOCAL, Nlri { prefix, path_id: 0, label: None }).is_some()
    }

    /// Originates a prefix, or stops doing so.
    pub(super) fn originate(&mut self, prefix: IpNet) {
        let attributes = match self.platform.run_dir.state.services.get(&prefix) {
            _ if self.origination.retired.is_some() => None,
            None => self
                .configured_origin(prefix)
                .map(|origin| Attributes { origin, ..Attributes::default() }),
            Some(Service::Withdrawn) => None,
            Some(&Service::Announced { bandwidth, .. }) => {
                let (asn, mut attributes) = (self.config.public_asn(), Attributes::default());
                let form = LinkBandwidthForm {
                    asn,
                    transitivity: Transitivity::Transitive,
                    extended_type: None,
                };
                attributes.set_link_bandwidth(bandwidth, form);
                Some(attributes)
            }
        };
        let Origination { peer, rules, .. } = &self.origination;
        rules.originate(&mut self.rib, peer, prefix, attributes.as_ref());
        if self.origination.retired.is_none() {
            self.fib.set_announced(
                prefix,
                self.is_originated(prefix),
                &self.platform.surroundings(),
            );
        }
    }

    /// `None` unless the configuration has a prefix originated.
    fn configured_origin(&self, prefix: IpNet) -> Option<Origin> {
        let wants = |kind| self.config.router.redistribute.contains(&kind);
        // A route that BGP's would outrank in the kernel must not outrank it here.
        let is_in_kernel = self.platform.host.routes.get(&prefix).is_some_and(|route| {
            let is_subnet = route.is_automatic() && matches!(route.kind, RouteKind::Connected(_));
            route.metric <= self.config.kernel.metric.0 && !is_subnet
        });
        let is_redistributed = wants(Redistribute::Connected)
            && self.origination.subnets.contains(&prefix)
            || wants(Redistribute::Kernel) && is_in_kernel;
        if self.origination.announced.contains(&prefix) {
            Some(Origin::Igp)
        } else {
            is_redistributed.then_some(Origin::Incomplete)
        }
    }

    /// Follows `weir announce` or `weir withdraw`.
    pub(super) fn serve(&mut self, prefix: IpNet, service: Service) -> Result<(), String> {
        let is_announced = service != Service::Withdrawn;
        let new = (is_announced || self.configured_origin(prefix).is_some()).then_some(service);
        let services = &self.platform.run_dir.state.services;
        if is_reserved(prefix) || prefix != prefix.trunc() {
            return Err(format!("{prefix} cannot be routed"));
        } else if new.is_some() && services.len() >= MAX_SERVICES && !services.contains_key(&prefix)
        {
            return Err(format!(
                "{MAX_SERVICES} prefixes are already set this way; list more in `announce`"
            ));
        }
        let old = self.set_service(prefix, new);
        if is_announced && !self.is_originated(prefix) {
            self.set_service(prefix, old);
            return Err(format!("the policy {:?} rejects {prefix}", self.config.router.originate));
        }
        match (old, new) {
            _ if old == new => return Ok(()),
            (
                Some(Service::Announced { bandwidth: before, .. }),
                Some(Service::Announced { bandwidth, .. }),
            ) if before == bandwidth => {}
            (_, Some(Service::Announced { bandwidth: Some(rate), .. })) => {
                info!(%prefix, "{prefix}: announced at {rate}")
            }
            _ => {
                info!(%prefix, "{prefix}: {}", if is_announced { "announced" } else { "withdrawn" })
            }
        }
        self.platform
            .run_dir
            .save()
            .map_err(|error| format!("{error:#}; this will not outlast a restart"))
    }

    fn set_service(&mut self, prefix: IpNet, new: Option<Service>) -> Option<Service> {
        let services = &mut self.platform.run_dir.state.services;
        let old = match new {
            Some(new) => services.insert(prefix, new),
            None => services.remove(&prefix),
        };
        self.originate(prefix);
        old
    }

    /// Withdraws what has not been announced again in time.
    pub(super) fn expire_services(&mut self) {
        let (now, services) = (SystemTime::now(), self.platform.run_dir.state.services.iter());
        let is_over = |service: &Service| matches!(*service, Service::Announced { until: Some(until), .. } if until <= now);
        let expired: Vec<_> =
            services.filter(|(_, service)| is_over(service)).map(|(&prefix, _)| prefix).collect();
        for &prefix in &expired {
            warn!(%prefix, "{prefix}: withdrawn, since it was not announced again in time");
            self.set_service(prefix, self.configured_origin(prefix).map(|_| Service::Withdrawn));
        }
        if !expired.is_empty() {
            self.platform.run_dir.save().unwrap_or_else(|error| warn!("{error:#}"));
        }
    }
}
