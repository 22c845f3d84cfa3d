//! Whose route a prefix follows: the choice that the kernel would make.

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;
use weir_common::reason::Reason;
use weir_routing::host::{KernelRoute, RouteKind};
use weir_routing::net::{Adjacency, WeightedNextHops};

use super::Fib;
use crate::io::warn_throttled;
use crate::linux::kernel::{Host, Reachability};

/// Whose route a prefix follows.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    /// None may be forwarded to it.
    Reserved(Reason),
    /// Someone else's route in the kernel.
    Kernel(Arc<KernelRoute>),
    /// This router announces it and has no route to it, so only the kernel can know what it is for.
    Announced,
    /// BGP's.
    Bgp(Arc<WeightedNextHops>),
    /// It is a resolved neighbour on a connected subnet.
    Neighbor(Adjacency),
}

impl Fib {
    /// Whose route exactly this prefix follows, if anyone's.
    pub fn source(&self, prefix: IpNet, host: &Host) -> Option<Source> {
        if let Some(route) = host.local.get(&prefix) {
            return Some(Source::Kernel(route.clone()));
        } else if let Some(&reason) = self.reserved.get(&prefix) {
            return Some(Source::Reserved(reason));
        } else if host.local.get_lpm(&prefix).is_some() || self.reserved.get_lpm(&prefix).is_some()
        {
            return None;
        }
        match (host.routes.get(&prefix), self.bgp.get(&prefix)) {
            (Some(route), Some(weighted)) if route.metric > self.metric => {
                Some(Source::Bgp(weighted.clone()))
            }
            (Some(route), _) if !matches!(route.kind, RouteKind::Connected(_)) => {
                Some(Source::Kernel(route.clone()))
            }
            (Some(route), _) => {
                self.neighbor(prefix, host).or_else(|| Some(Source::Kernel(route.clone())))
            }
            (None, Some(weighted)) => Some(Source::Bgp(weighted.clone())),
            (None, None) => self
                .neighbor(prefix, host)
                .or_else(|| self.announced.contains(&prefix).then_some(Source::Announced)),
        }
    }

    /// The kernel's route to a prefix, if it wins over one of BGP's.
    pub fn overruling<'a>(&self, prefix: IpNet, host: &'a Host) -> Option<&'a Arc<KernelRoute>> {
        host.routes
            .get(&prefix)
            .filter(|route| route.metric <= self.metric && self.bgp.contains_key(&prefix))
    }

    /// The prefixes for which that is so, but for the host's own subnets.
    pub fn overruled(&self) -> &BTreeSet<IpNet> {
        &self.overruled
    }

    /// Keeps that list up to date for one prefix, and logs what joins it.
    pub(super) fn note_overruling(&mut self, prefix: IpNet, host: &Host) {
        match self.overruling(prefix, host).filter(|route| !route.is_automatic()) {
            Some(route) if self.overruled.insert(prefix) => warn_throttled!(
                self.overrulings,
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
        let is_resolved = matches!(host.neighbors.get(&adjacency), Some(Reachability::At(_)));
        (route.plain && is_resolved && !outranked).then_some(Source::Neighbor(adjacency))
    }
}
