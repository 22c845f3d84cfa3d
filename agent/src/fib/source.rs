//! Whose route a prefix follows: the choice that the kernel would make.

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;
use weir_common::reason::Reason;
use weir_routing::host::{KernelRoute, RouteKind};
use weir_routing::net::{Adjacency, PrefixMap, PrefixSet, WeightedNextHops, reserved_prefixes};
use weir_routing::throttle::Throttle;

use crate::linux::bpf::Ports;
use crate::linux::kernel::{Host, Reachability};

/// Whose route a prefix follows.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    /// No packet may be forwarded to the prefix.
    Reserved(Reason),
    /// Someone else's route in the kernel.
    Kernel(Arc<KernelRoute>),
    /// This router announces the prefix without a route, so only the kernel knows what it is for.
    Announced,
    /// BGP's route.
    Bgp(Arc<WeightedNextHops>),
    /// The prefix is a resolved neighbour on a connected subnet.
    Neighbor(Adjacency),
}

impl Source {
    /// The next hops that the datapath sends to, or why it punts.
    pub(super) fn next_hops(self, ports: &Ports) -> Result<Arc<WeightedNextHops>, Reason> {
        let on_port = |to: Adjacency| ports.in_underlay(to.link).is_some();
        let uses_port = |via: &WeightedNextHops| via.members().iter().any(|it| on_port(it.0.to));
        match self {
            Self::Announced => Err(Reason::Announced),
            Self::Reserved(reason) => Err(reason),
            Self::Bgp(weighted) => Ok(weighted),
            Self::Neighbor(to) if on_port(to) => Ok(WeightedNextHops::single(to).into()),
            Self::Neighbor(_) => Err(Reason::KernelRoute),
            Self::Kernel(route) => match &route.kind {
                RouteKind::Via(via) if route.plain && uses_port(via) => Ok(via.clone().into()),
                RouteKind::Local => Err(Reason::Local),
                RouteKind::Multicast => Err(Reason::Multicast),
                RouteKind::Connected(_) => Err(Reason::Connected),
                RouteKind::Via(_) | RouteKind::Other => Err(Reason::KernelRoute),
            },
        }
    }
}

/// The routes that compete with the kernel's.
#[derive(Default)]
pub struct Sources {
    metric: u32,
    reserved: PrefixMap<Reason>,
    pub(super) bgp: PrefixMap<Arc<WeightedNextHops>>,
    /// The prefixes that this router originates.
    pub(super) announced: PrefixSet,
    /// The addresses of the resolved neighbours.
    pub(super) neighbors: PrefixSet,
    /// The prefixes for which the kernel's route wins over BGP's, but for the host's own subnets.
    pub overruled: BTreeSet<IpNet>,
    warnings: Throttle,
}

impl Sources {
    /// Starts with the host's neighbours. BGP's routes will have this metric.
    pub(super) fn new(metric: u32, host: &Host) -> Self {
        let resolved = host.neighbors.iter().filter(|(_, state)| **state != Reachability::Failed);
        let neighbors = resolved.map(|(adjacency, _)| adjacency.address.into()).collect();
        Self { metric, reserved: reserved_prefixes().collect(), neighbors, ..Self::default() }
    }

    /// Follows a change in what the kernel knows of a neighbour. Other links may have its address too.
    pub(super) fn neighbor_changed(&mut self, adjacency: Adjacency, host: &Host) {
        let is_resolved_on = |&link| is_resolved(Adjacency { link, ..adjacency }, host);
        if is_resolved_on(&adjacency.link) || host.links.keys().any(is_resolved_on) {
            self.neighbors.insert(adjacency.address.into());
        } else {
            self.neighbors.remove(&adjacency.address.into());
        }
    }

    /// BGP's routes.
    pub fn bgp(&self) -> &PrefixMap<Arc<WeightedNextHops>> {
        &self.bgp
    }

    /// Whose route exactly this prefix follows, if anyone's.
    pub fn of(&self, prefix: IpNet, host: &Host) -> Option<Source> {
        if let Some(route) = host.local.get(&prefix) {
            return Some(Source::Kernel(route.clone()));
        } else if let Some(&reason) = self.reserved.get(&prefix) {
            return Some(Source::Reserved(reason));
        }
        if host.local.get_lpm(&prefix).is_some() || self.reserved.get_lpm(&prefix).is_some() {
            return None;
        }
        let (route, bgp) = (host.routes.get(&prefix), self.bgp.get(&prefix));
        if let Some(bgp) = bgp.filter(|_| route.is_none_or(|route| route.metric > self.metric)) {
            return Some(Source::Bgp(bgp.clone()));
        }
        let may_be_neighbor = route.is_none_or(|it| matches!(it.kind, RouteKind::Connected(_)));
        let neighbor = may_be_neighbor.then(|| self.neighbor(prefix, host)).flatten();
        let announced = || self.announced.contains(&prefix).then_some(Source::Announced);
        neighbor.or_else(|| route.cloned().map(Source::Kernel)).or_else(announced)
    }

    /// The kernel's route to a prefix, if it wins over one of BGP's.
    pub fn overruling<'a>(&self, prefix: IpNet, host: &'a Host) -> Option<&'a Arc<KernelRoute>> {
        let route = host.routes.get(&prefix)?;
        (route.metric <= self.metric && self.bgp.contains_key(&prefix)).then_some(route)
    }

    /// Keeps [`Self::overruled`] up to date for one prefix, and logs what joins it.
    pub(super) fn note_overruling(&mut self, prefix: IpNet, host: &Host) {
        match self.overruling(prefix, host).filter(|route| !route.is_automatic()) {
            Some(route) if self.overruled.insert(prefix) => warn_throttled!(
                self.warnings,
                %prefix, "{prefix}: the kernel's route `{}` wins over BGP's, whose metric is {}",
                host.describe(prefix, route), self.metric
            ),
            Some(_) => {}
            None => drop(self.overruled.remove(&prefix)),
        }
    }

    /// A host is reached directly only if its longest match is a connected route.
    fn neighbor(&self, prefix: IpNet, host: &Host) -> Option<Source> {
        let (subnet, route) =
            host.routes.get_lpm(&prefix).filter(|_| self.neighbors.contains(&prefix))?;
        let RouteKind::Connected(link) = route.kind else { return None };
        let outranked = self.bgp.get_lpm_prefix(&prefix).is_some_and(|bgp| {
            bgp.prefix_len() > subnet.prefix_len() || bgp == subnet && route.metric > self.metric
        });
        let adjacency = Adjacency { link, address: prefix.addr() };
        let is_direct = route.plain && is_resolved(adjacency, host) && !outranked;
        is_direct.then_some(Source::Neighbor(adjacency))
    }
}

fn is_resolved(adjacency: Adjacency, host: &Host) -> bool {
    matches!(host.neighbors.get(&adjacency), Some(Reachability::At(_)))
}
