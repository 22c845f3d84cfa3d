//! The static routes, and the routes that discard what is for an aggregate's gaps or a blackholed prefix.
//!
//! They go into the kernel, and come back as its routes. From there on they are followed like anybody's,
//! and so outlast a restart.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Bound;
use std::rc::Rc;

use ipnet::IpNet;

use crate::config::{Config, Discard, Static};
use crate::host::{DISCARD_PROTOCOL, Host, KernelRoute};
use crate::net::{Ends, LinkIndex, PrefixSet};
use crate::rib::Rib;
use crate::route::{Ending, NextHop, NextHopKey, Readiness};
use crate::work::Work;

/// The metric of an aggregate's route, which yields to any other.
pub const AGGREGATE_METRIC: u32 = u32::MAX - 1;

/// The most static routes that are followed in search of a circle.
const MAX_CHAIN: usize = 64;

/// What tells one of these routes from the others in the kernel: its prefix and its metric.
pub type StaticKey = (IpNet, u32);

/// What one of these routes does.
#[derive(Clone, Debug, PartialEq)]
pub enum StaticTarget {
    /// It discards packets.
    Discard(Discard),
    /// It discards packets for an aggregate, or for a prefix whose best path is blackholed.
    Derived,
    /// It divides them among links, each with its gateway if it has one, and with its weight.
    Via(Vec<(LinkIndex, Option<IpAddr>, f64)>),
}

/// A route that the kernel is to have, or no longer to have.
pub type StaticChange = (StaticKey, Option<StaticTarget>);

/// One `[[static]]`, with its gateway if that has to be resolved.
type Leg = (Static, Option<Rc<NextHop>>);

/// The routes, as they are configured and as the kernel has been given them.
#[derive(Default)]
pub(crate) struct Statics {
    configured: BTreeMap<StaticKey, Vec<Leg>>,
    prefixes: PrefixSet,
    gateways: PrefixSet,
    /// The subnets of the links that are up. Linux gives an IPv6 subnet a metric that a static route would beat.
    connected: PrefixSet,
    /// The prefixes whose best path is blackholed.
    pub blackholed: PrefixSet,
    /// The metric of their routes. It is just behind BGP's, so that neither has to wait for the other's place.
    blackhole_metric: u32,
    given: BTreeMap<StaticKey, StaticTarget>,
    /// Where the present look at every route goes on, and whether another has to follow.
    walk: Option<(Bound<StaticKey>, bool)>,
    /// The RIB's epoch when the last look began.
    epoch: u64,
    pub changes: VecDeque<StaticChange>,
}

impl Statics {
    pub fn configure(&mut self, config: &Config, rib: &mut Rib, host: &Host) {
        let mut configured = BTreeMap::<_, Vec<_>>::new();
        for it in &config.statics {
            let gateway = it.via.filter(|_| it.interface.is_none()).and_then(|remote| {
                let session = Ends { local: Ipv4Addr::UNSPECIFIED.into(), remote, scope: None };
                let addresses = weir_bgp::NextHop::new(remote);
                rib.store.next_hop(
                    NextHopKey { addresses, session, constraints: None, is_vtep: false },
                    1,
                )
            });
            configured.entry((it.prefix.0, it.metric.0)).or_default().push((it.clone(), gateway));
        }
        self.prefixes = config.statics.iter().map(|it| it.prefix.0).collect();
        self.gateways = config.statics.iter().filter_map(|it| it.via).map(IpNet::from).collect();
        let mut freed =
            Vec::from_iter(std::mem::replace(&mut self.configured, configured).into_keys());
        let metrics = [self.blackhole_metric, config.kernel.metric.0.saturating_add(1)];
        if metrics[0] != metrics[1] {
            self.blackhole_metric = metrics[1];
            freed.extend(self.blackholed.iter().flat_map(|prefix| metrics.map(|it| (prefix, it))));
        }
        for key @ (prefix, metric) in freed {
            self.derive(key, metric == self.blackhole_metric && self.blackholed.contains(&prefix));
        }
        self.interfaces_changed(host);
    }

    /// Follows a change in the host's links or addresses.
    pub fn interfaces_changed(&mut self, host: &Host) {
        let live = host.interfaces.addresses.iter().filter(|own| {
            self.prefixes.contains(&own.subnet)
                && host.link(own.link).is_some_and(|it| it.is_up && it.is_in_underlay)
        });
        self.connected = live.map(|own| own.subnet).collect();
        self.review();
    }

    /// Has every route looked at again.
    fn review(&mut self) {
        let first = (!self.configured.is_empty()).then_some((Bound::Unbounded, false));
        self.walk = self.walk.map(|(from, _)| (from, true)).or(first);
    }

    pub fn is_busy(&self) -> bool {
        self.walk.is_some() || !self.changes.is_empty()
    }

    /// Follows the best of the kernel's routes to a prefix. If that is worse than one of these, the kernel
    /// has lost the route.
    pub fn route_changed(&mut self, prefix: IpNet, best: Option<&KernelRoute>) {
        let own = self.given.range((prefix, 0)..=(prefix, u32::MAX));
        let lost = own.filter(|((_, metric), _)| best.is_none_or(|it| it.metric > *metric));
        self.changes.extend(lost.map(|(&key, target)| (key, Some(target.clone()))));
        if self.gateways.children(&prefix).next().is_some() {
            self.review();
        }
    }

    /// Says whether a prefix is originated as an aggregate.
    pub fn set_aggregate(&mut self, prefix: IpNet, is_originated: bool) {
        self.derive((prefix, AGGREGATE_METRIC), is_originated);
    }

    /// Says whether a prefix's best path is blackholed.
    #[inline]
    pub fn set_blackholed(&mut self, prefix: IpNet, is_it: bool) {
        let all = &mut self.blackholed;
        if if is_it { all.insert(prefix) } else { !all.is_empty() && all.remove(&prefix) } {
            self.derive((prefix, self.blackhole_metric), is_it);
        }
    }

    /// Whether a route in the kernel is that of a blackholed prefix, but not of one that is known to be so now.
    pub fn is_earlier_blackhole(&self, prefix: IpNet, route: &KernelRoute) -> bool {
        (route.protocol, route.metric) == (DISCARD_PROTOCOL, self.blackhole_metric)
            && !self.blackholed.contains(&prefix)
    }

    /// Sets or removes a route that is not configured, unless one that is has its place.
    fn derive(&mut self, key: StaticKey, is_wanted: bool) {
        if !self.configured.contains_key(&key) {
            self.give(key, is_wanted.then_some(StaticTarget::Derived));
        }
    }

    fn give(&mut self, key: StaticKey, target: Option<StaticTarget>) {
        if put!(self.given, key, target.clone()) != target {
            self.changes.push_back((key, target));
        }
    }

    /// The prefixes none of whose configured routes has a usable next hop.
    pub fn unusable(&self) -> impl Iterator<Item = IpNet> {
        let is_given = |&prefix: &IpNet| {
            let mut all = self.given.range((prefix, 0)..=(prefix, u32::MAX));
            all.any(|it| *it.1 != StaticTarget::Derived)
        };
        self.prefixes.iter().filter(move |it| !is_given(it) && !self.connected.contains(it))
    }

    /// Looks at one slice of the routes, if anything that they depend on has changed.
    pub fn update(&mut self, rib: &Rib, host: &Host) {
        if std::mem::replace(&mut self.epoch, rib.epoch()) != rib.epoch()
            && !self.gateways.is_empty()
        {
            self.review();
        }
        let work = Work::default();
        while !work.is_spent()
            && let Some((from, again)) = self.walk
        {
            let Some((&key, legs)) = self.configured.range((from, Bound::Unbounded)).next() else {
                self.walk = again.then_some((Bound::Unbounded, false));
                continue;
            };
            if legs.iter().flat_map(|it| &it.1).any(|it| it.readiness.get() != Readiness::Resolved)
            {
                return;
            }
            work.add(legs.len() * (4 + host.interfaces.links.len() / 16));
            self.walk = Some((Bound::Excluded(key), again));
            let is_connected = self.connected.contains(&key.0) && key.0.addr().is_ipv6();
            self.give(key, self.target(legs, rib, host).filter(|_| !is_connected));
        }
    }

    fn target(&self, legs: &[Leg], rib: &Rib, host: &Host) -> Option<StaticTarget> {
        let (mut hops, mut blackhole) = (BTreeMap::new(), None);
        let mut add = |link, gateway, weight| *hops.entry((link, gateway)).or_default() += weight;
        for (Static { prefix, via, interface, discard, weight, .. }, gateway) in legs {
            if let Some(discard) = *discard {
                return Some(StaticTarget::Discard(discard));
            } else if let Some(link) =
                interface.as_ref().and_then(|name| host.live_link_named(name))
            {
                add(link, *via, f64::from(weight.0));
            } else if let Some(gateway) =
                gateway.as_ref().filter(|it| self.may_resolve(prefix.0, it, rib, host))
            {
                let resolution = gateway.resolution();
                if resolution.ending == Some(Ending::Blackhole) {
                    blackhole = Some(StaticTarget::Discard(Discard::Blackhole));
                }
                for (hop, share) in
                    resolution.reach.iter().flat_map(|it| it.weighted.divide(weight.0.into()))
                {
                    if !hop.encapsulation.reshapes()
                        && (prefix.0.addr().is_ipv4() || hop.to.address.is_ipv6())
                    {
                        add(hop.to.link, Some(hop.to.address), share);
                    }
                }
            }
        }
        let hops = Vec::from_iter(
            hops.into_iter().map(|((link, gateway), weight)| (link, gateway, weight)),
        );
        (!hops.is_empty()).then_some(StaticTarget::Via(hops)).or(blackhole)
    }

    /// Whether a static route may rest on another, by way of any routes that cover their gateways.
    fn may_rest_on(&self, from: IpNet, to: IpNet) -> bool {
        let (mut seen, mut due) = (BTreeSet::from([from]), vec![from]);
        while let Some(prefix) = due.pop() {
            if prefix == to || seen.len() > MAX_CHAIN {
                return true;
            }
            let legs = self.configured.range((prefix, 0)..=(prefix, u32::MAX)).flat_map(|it| it.1);
            for gateway in legs.filter_map(|it| it.1.as_ref()) {
                let address = IpNet::from(gateway.key.addresses.address);
                due.extend(self.prefixes.cover(&address).filter(|&it| seen.insert(it)));
            }
        }
        false
    }

    /// No static route may come to rest on itself. Every circle of them has a step to a prefix that is no longer,
    /// and that step is barred.
    fn may_resolve(&self, prefix: IpNet, gateway: &NextHop, rib: &Rib, host: &Host) -> bool {
        let to = IpNet::from(gateway.key.addresses.address);
        let is_rival =
            |it: &IpNet| it.prefix_len() <= prefix.prefix_len() && self.may_rest_on(*it, prefix);
        if Self::returns_through_bgp(prefix, &gateway.resolution().via, rib, host) {
            return false;
        }
        let Some(rival) = self.prefixes.cover(&to).filter(is_rival).max_by_key(IpNet::prefix_len)
        else {
            return true;
        };
        host.routes
            .cover(&to)
            .any(|(own, it)| own.prefix_len() >= rival.prefix_len() + u8::from(it.is_static()))
            || rib.prefixes.covering(to).any(|it| {
                it.key.prefix_len() > rival.prefix_len()
                    && it.best().is_some_and(|it| it.route.next_hop.is_some())
            })
    }

    /// Whether a static route would take the next hop of one of the BGP routes that it resolves over.
    fn returns_through_bgp(prefix: IpNet, via: &[IpNet], rib: &Rib, host: &Host) -> bool {
        let routes = via
            .iter()
            .filter_map(|&it| rib.prefixes.covering(it).find(|own| own.key == it)?.best());
        let next_hops = routes.filter_map(|it| it.route.next_hop_address());
        next_hops.filter(|&it| prefix.contains(&it) && !weir_bgp::is_link_local(it)).any(
            |address| {
                let is_closer =
                    |it: IpNet| it.prefix_len() > prefix.prefix_len() && it.contains(&address);
                let in_kernel = host.routes.get_lpm(&address.into());
                !via.iter().copied().any(is_closer)
                    && !in_kernel
                        .is_some_and(|(own, it)| is_closer(own) || own == prefix && !it.is_static())
            },
        )
    }
}
