//! Resolving next hops: on a link, over the kernel's routes, or recursively over BGP's.
//!
//! A BGP route is followed by selecting among its paths afresh, and not by reading what is
//! installed. So the outcome depends only on the paths that exist, and two routes that resolve over
//! each other are found out at once instead of taking turns.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use weir_bgp::is_link_local;

use super::weights::{Member, weigh};
use super::{Candidate, Rules, select};
use crate::config::{Config, IpVersion, Tunnel, Versions};
use crate::host::{Host, KernelRoute, RouteKind};
use crate::net::{
    Adjacency, Encapsulation, LinkIndex, ResolvedNextHop, Srv6, Weight, WeightedNextHops,
    is_reserved,
};
use crate::rib::{Destination, Table, Verdict};
use crate::route::{Constraints, Ending, NextHopKey, Reach, Resolution};
use crate::work::Work;

/// The most BGP routes that one resolution passes through.
const MAX_DEPTH: usize = 8;
/// The most paths that one resolution looks at.
const MAX_WORK: usize = 1 << 13;

/// All that resolving takes from the configuration, besides the [`Rules`] for recursive routes.
#[derive(Default, PartialEq)]
pub struct ResolverRules {
    tunnels: Vec<Tunnel>,
    srv6_source: Option<Ipv6Addr>,
    via_default: Versions,
    /// The metric of BGP's routes in the kernel.
    metric: u32,
}

impl ResolverRules {
    pub fn new(config: &Config) -> Self {
        Self {
            tunnels: config.tunnels.clone(),
            srv6_source: config.srv6.source,
            via_default: config.router.resolve_via_default,
            metric: config.kernel.metric.0,
        }
    }
}

/// Something that a resolution has read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Input {
    /// The kernel's routes to an address.
    Kernel(IpAddr),
    /// Whether the host has an address, and where.
    Own(IpAddr),
    Link(LinkIndex),
    /// The global IPv6 addresses, any of which could be a tunnel's source.
    Source,
    /// BGP's routes to an address.
    Bgp(IpAddr),
}

/// Inputs, each with the shortest prefix whose change would matter.
pub type Readings = BTreeMap<Input, u8>;

/// Resolves one next hop, and tells what that depends on.
pub fn resolve(
    key: NextHopKey,
    table: &Table<IpNet>,
    (host, decision): (&Host, &Rules),
    rules: &ResolverRules,
    slice: &Work,
) -> (Resolution, Readings) {
    let (readings, within, dead_ends, work) = Default::default();
    let mut walk = Walk { table, host, rules, decision, readings, within, dead_ends, work };
    let resolution = if key.is_vtep { walk.track_vtep(key) } else { walk.resolve(key) };
    slice.add(4 * walk.work + resolution.reach.iter().flat_map(|it| it.weighted.hops()).count());
    (resolution, walk.readings.into_inner())
}

struct Walk<'a> {
    table: &'a Table<IpNet>,
    host: &'a Host,
    rules: &'a ResolverRules,
    decision: &'a Rules,
    readings: RefCell<Readings>,
    /// The BGP prefixes that are being followed.
    within: Vec<IpNet>,
    /// The prefixes that have led nowhere since one last led somewhere, each with the depth at which it
    /// was tried. Without this, prefixes that cover each other's next hops are tried in every order.
    dead_ends: HashMap<(IpNet, Option<u32>), DeadEnd>,
    work: usize,
}

struct DeadEnd {
    depth: usize,
    via: Vec<IpNet>,
}

impl<'a> Walk<'a> {
    fn read(&self, input: Input, least: u8) {
        let mut readings = self.readings.borrow_mut();
        readings.entry(input).and_modify(|it| *it = least.min(*it)).or_insert(least);
    }

    /// The longest match for an address in the kernel's main table.
    fn kernel_route(&self, address: IpAddr) -> Option<(IpNet, &'a KernelRoute)> {
        let found = self.host.routes.get_lpm(&address.into()).map(|(prefix, it)| (prefix, &**it));
        self.read(Input::Kernel(address), found.map_or(0, |(prefix, _)| prefix.prefix_len()));
        found
    }

    fn is_local(&self, address: IpAddr) -> bool {
        self.read(Input::Kernel(address), u8::MAX);
        self.host.is_local(address)
    }

    /// The next hop as a neighbour on the session's own link.
    fn on_link(&self, key: NextHopKey) -> Option<Adjacency> {
        self.read(Input::Own(key.session.local), 0);
        self.kernel_route(key.session.remote);
        let link = self.host.session_link(key.session)?;
        self.read(Input::Link(link), 0);
        let global = key.addresses.address;
        let address = match key.addresses.link_local {
            _ if !is_link_local(global) && self.host.is_on_link(link, global) => global,
            link_local => link_local?.into(),
        };
        let is_own = self.host.addresses_on(link).any(|own| own.address == address);
        (!is_own).then_some(Adjacency { link, address })
    }

    /// Whether a VTEP can be reached, and at what cost. The next hops that lead there are left out, so
    /// that a change among them decides and sends no EVPN route again.
    fn track_vtep(&mut self, mut key: NextHopKey) -> Resolution {
        key.addresses.address = key.addresses.address.to_canonical();
        let vtep = Adjacency { link: LinkIndex::NONE, address: key.addresses.address };
        let (weighted, link, available) = (WeightedNextHops::single(vtep), None, None);
        let reach = self.find(key, None).reach.map(|it| Reach { weighted, link, available, ..it });
        Resolution { reach, ..Resolution::default() }
    }

    fn resolve(&mut self, key: NextHopKey) -> Resolution {
        let Some(Constraints { color, is_direct }) = key.constraints else {
            // RFC 4271 section 6.3 bars this host's address as a next hop, but only from other hosts.
            // A link-local address may be this host's on one link, and a neighbour's on another.
            if key.session.scope.is_none()
                && self.is_local(key.session.remote)
                && self.is_local(key.addresses.address)
            {
                return Resolution { ending: Some(Ending::Local), ..Resolution::default() };
            }
            return self.find(key, None);
        };
        let address = key.addresses.address;
        let connected = self.on_link(key).or_else(|| match self.kernel_route(address)?.1.kind {
            RouteKind::Connected(link) if !self.is_local(address) => {
                Some(Adjacency { link, address })
            }
            _ => None,
        });
        let mut resolution = match (color, connected) {
            (_, None) if is_direct => Resolution::default(),
            (None, Some(adjacency)) if is_direct => {
                Resolution { reach: self.direct(adjacency), ..Resolution::default() }
            }
            _ => self.through_tunnel(key, color).unwrap_or_else(|| self.find(key, color)),
        };
        if let Some(reach) = &mut resolution.reach {
            reach.source = self.source(reach);
        }
        resolution
    }

    /// Over the usable tunnel of a colour that has the longest prefix for the endpoint.
    fn through_tunnel(&mut self, key: NextHopKey, color: Option<u32>) -> Option<Resolution> {
        let leads_there = |it: &&Tunnel| it.to.0.contains(&key.addresses.address);
        let colored = self.rules.tunnels.iter().filter(|tunnel| Some(tunnel.color) == color);
        let mut tunnels: Vec<_> = colored.filter(leads_there).collect();
        tunnels.sort_by_key(|tunnel| std::cmp::Reverse(tunnel.to.0.prefix_len()));
        tunnels.into_iter().find_map(|tunnel| {
            let resolution = self
                .find(NextHopKey { addresses: weir_bgp::NextHop::new(tunnel.via), ..key }, None);
            let reach = resolution.reach?;
            let mut inner = Encapsulation::of_labels(tunnel.labels.iter().copied(), false)?;
            if let Some(sid) = tunnel.sid {
                inner.srv6 = Some(Srv6 { source: self.source(&reach)?, sid });
            }
            Some(Resolution { reach: Some(reach.carrying(inner)?), ..resolution })
        })
    }

    fn source(&self, reach: &Reach) -> Option<Ipv6Addr> {
        self.read(Input::Source, 0);
        let others = self.host.interfaces.links.keys().copied();
        let mut links = reach.weighted.hops().map(|hop| hop.to.link).chain(others);
        let global = |link| self.host.ipv6_on(link, false).next().map(|it| it.addr());
        self.rules.srv6_source.or_else(|| links.find_map(global))
    }

    /// With a colour, only BGP's paths of that colour count.
    fn find(&mut self, key: NextHopKey, color: Option<u32>) -> Resolution {
        let address = key.addresses.address;
        if color.is_none()
            && !key.is_vtep
            && let Some(adjacency) = self.on_link(key)
        {
            return Resolution { reach: self.direct(adjacency), ..Resolution::default() };
        }
        let mut resolution = Resolution::default();
        if self.is_local(address) || is_reserved(address.into()) {
            return resolution;
        }

        let (table, target) = (self.table, IpNet::from(address));
        let via_default = self.rules.via_default.has(IpVersion::of(address));
        let allowed = |it: IpNet| it.prefix_len() > 0 || via_default;
        let kernel = self.kernel_route(address).filter(|it| allowed(it.0) && color.is_none());
        let outranks_kernel = |bgp: IpNet| {
            kernel.is_none_or(|(prefix, route)| {
                bgp.prefix_len() > prefix.prefix_len()
                    || bgp == prefix && route.metric > self.rules.metric
            })
        };
        let covering = table.covering(target).filter(|d| allowed(d.key) && outranks_kernel(d.key));
        let mut least = kernel.map_or(u8::from(!via_default), |it| it.0.prefix_len());
        for destination in covering.collect::<Vec<_>>().into_iter().rev() {
            resolution.reach = self.follow(destination, color, &mut resolution.via);
            if resolution.reach.is_some() {
                least = destination.key.prefix_len();
                break;
            }
        }
        self.read(Input::Bgp(address), least);
        if let (None, Some((prefix, route))) = (&resolution.reach, kernel) {
            resolution.reach = self.follow_kernel(route, address);
            resolution.ending = swallows(prefix, route, key).then_some(Ending::Blackhole);
            resolution.is_remote =
                !route.is_static() && !matches!(route.kind, RouteKind::Connected(_));
        } else {
            resolution.is_remote = true;
        }
        resolution.via.sort_unstable();
        resolution.via.dedup();
        resolution
    }

    fn follow_kernel(&self, route: &KernelRoute, address: IpAddr) -> Option<Reach> {
        match route.kind {
            RouteKind::Connected(link) => self.direct(Adjacency { link, address }),
            RouteKind::Via(ref weighted) => {
                let hops = weighted
                    .divide(1.0)
                    .filter_map(|(hop, share)| Some((self.over(route, hop.to)?, share)));
                // A static route's metric only ranks it among the routes to its prefix.
                self.reach(hops, if route.is_static() { 0 } else { route.metric.into() })
            }
            RouteKind::Local | RouteKind::Multicast | RouteKind::Other => None,
        }
    }

    /// A neighbour with the MTU of the kernel's route. Weir cannot copy a route's encapsulation.
    fn over(&self, route: &KernelRoute, to: Adjacency) -> Option<ResolvedNextHop> {
        self.read(Input::Link(to.link), 0);
        let is_lower = |mtu: &u32| self.host.link(to.link).is_some_and(|link| *mtu < link.mtu);
        let mut hop = ResolvedNextHop::from(to);
        hop.encapsulation.mtu = route.mtu.filter(is_lower).and_then(|mtu| mtu.try_into().ok());
        Some(hop).filter(|_| !route.is_encapsulated)
    }

    /// Where a BGP prefix leads. Adds to `via` what that depends on.
    fn follow(
        &mut self,
        destination: &Destination<IpNet>,
        color: Option<u32>,
        via: &mut Vec<IpNet>,
    ) -> Option<Reach> {
        let (prefix, depth, first) = (destination.key, self.within.len(), via.len());
        via.push(prefix);
        self.work += 1;
        if self.within.contains(&prefix) || depth == MAX_DEPTH || self.work > MAX_WORK {
            return None;
        } else if let Some(known) =
            self.dead_ends.get(&(prefix, color)).filter(|it| it.depth <= depth)
        {
            via.extend(&known.via);
            return None;
        }
        self.work += destination.paths.iter().map(|it| it.route.next_hops().count()).sum::<usize>();
        let reach = self.select(destination, color, via);
        if reach.is_some() {
            self.dead_ends.clear();
        } else {
            let mut via = via[first..].to_vec();
            via.sort_unstable();
            via.dedup();
            self.dead_ends.insert((prefix, color), DeadEnd { depth, via });
        }
        reach
    }

    /// Selects among a prefix's paths afresh.
    fn select(
        &mut self,
        destination: &Destination<IpNet>,
        color: Option<u32>,
        via: &mut Vec<IpNet>,
    ) -> Option<Reach> {
        let prefix = destination.key;
        self.within.push(prefix);
        let paths: Vec<_> = destination
            .current()
            .filter(|path| color.is_none_or(|color| path.route.attributes.has_color(color)))
            .map(|path| (path, path.route.resolution_by(|to| self.resolve(to.key))))
            .collect();
        self.within.pop();

        let candidates = paths.iter().map(|(path, resolution)| {
            Candidate::new(&path.route, path.path_id, resolution.as_ref(), Some(prefix))
        });
        let verdicts = select(&candidates.collect::<Vec<_>>(), self.decision);
        let best = verdicts.iter().position(|&verdict| verdict == Verdict::Best);
        let judged = || paths.iter().zip(&verdicts);
        // With no usable path, it is the reasons for that which the outcome rests on.
        for ((_, resolution), _) in
            judged().filter(|(_, verdict)| verdict.is_member() || best.is_none())
        {
            via.extend(resolution.iter().flat_map(|resolution| &resolution.via));
        }

        let members: Vec<_> = judged()
            .filter(|(_, verdict)| verdict.is_member())
            .map(|((path, to), _)| Member::new(&path.route, to.as_ref()))
            .collect();
        let (best, resolution) = &paths[best?];
        // RFC 7311 section 4.2: the distance includes the AIGP metric of the resolving route.
        let cost = resolution.as_ref()?.reach.as_ref()?.cost;
        let med = || best.route.attributes.med.unwrap_or(0).into();
        let cost = if self.decision.multipath.med_as_igp_cost { med() } else { cost };
        let cost = cost.saturating_add(best.route.attributes.aigp_metric().unwrap_or(0));
        let weighted = weigh(&members, self.decision).weighted(&members)?;
        let reach = self.reach(weighted.divide(1.0), cost)?;
        Some(Reach { weighted: reach.weighted.with_standby(weighted.divide_standby(1.0)), ..reach })
    }

    fn direct(&self, adjacency: Adjacency) -> Option<Reach> {
        let route = self.kernel_route(adjacency.address);
        let route = route
            .filter(|(prefix, _)| prefix.prefix_len() > 0 && !is_link_local(adjacency.address));
        let hop = route.map_or(Some(adjacency.into()), |(_, it)| self.over(it, adjacency))?;
        self.reach([(hop, 1.0)], self.host.cost(adjacency.link))
    }

    /// The hops whose links have carrier.
    fn reach(&self, weights: impl IntoIterator<Item = Weight>, cost: u64) -> Option<Reach> {
        let is_up = |(hop, _): &Weight| {
            self.read(Input::Link(hop.to.link), 0);
            self.host.is_up(hop.to.link)
        };
        let weighted = WeightedNextHops::new(weights.into_iter().filter(is_up))?;
        let mut links: Vec<_> = weighted.members().iter().map(|(hop, _)| hop.to.link).collect();
        links.dedup();
        let rate = |&link: &LinkIndex| self.host.bandwidth(link);
        let left =
            |link| Some(rate(link)?.part(self.host.headroom.get(link).copied().unwrap_or(1.0)));
        let (link, available) = (links.iter().map(rate).sum(), links.iter().map(left).sum());
        Some(Reach { weighted, cost, link, available, source: None })
    }
}

/// Whether a route is a static one that discards, and is meant for next hops. One that also covers an end of the session
/// is a summary of the network's own addresses, and a next hop that falls to it has only failed.
fn swallows(prefix: IpNet, route: &KernelRoute, key: NextHopKey) -> bool {
    let is_summary = prefix.prefix_len() == 0
        || prefix != key.addresses.address.into()
            && [key.session.local, key.session.remote].iter().any(|it| prefix.contains(it));
    route.is_static() && route.kind == RouteKind::Other && !is_summary
}
