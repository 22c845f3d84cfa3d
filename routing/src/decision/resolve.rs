//! Resolving next hops: on a link, over the kernel's routes, or recursively over BGP's.
//!
//! A BGP route is followed by selecting among its paths afresh, and not by reading what is
//! installed. So the outcome depends only on the paths that exist, and two routes that resolve over
//! each other are found out at once instead of taking turns.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv6Addr};

use foldhash::HashSet;
use ipnet::IpNet;
use weir_bgp::is_link_local;

use super::vteps::Vteps;
use super::weights::{Member, weigh};
use super::{Candidate, Rules, select};
use crate::config::{Config, Tunnel};
use crate::host::{Address, Host, KernelRoute, RouteKind};
use crate::net::{
    Adjacency, Encapsulation, LinkIndex, PrefixSet, ResolvedNextHop, Srv6, Weight,
    WeightedNextHops, default_prefixes, is_reserved,
};
use crate::rib::{Destination, Rib, Table, Verdict};
use crate::route::{Constraints, NextHopKey, Reach, Resolution};

/// The most BGP routes that one resolution passes through.
const MAX_DEPTH: usize = 8;
/// The most paths that one resolution looks at.
const MAX_WORK: usize = 1 << 14;

/// All that resolving takes from the configuration, besides the [`Rules`] for recursive routes.
#[derive(Default, PartialEq)]
pub struct ResolverRules {
    tunnels: Vec<Tunnel>,
    srv6_source: Option<Ipv6Addr>,
    via_default: bool,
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

/// Keeps the next hops of every family resolved.
#[derive(Default)]
pub struct Resolver {
    pub rules: ResolverRules,
    /// The next-hop addresses that are not on a link, whose resolution a BGP route can change.
    distant: PrefixSet,
    /// The others, whose resolution only a kernel route can change.
    near: PrefixSet,
    reliance: RefCell<Reliance>,
    is_stale: bool,
    pub vteps: Vteps,
}

/// What of the host the resolutions have looked at. A change in anything else costs no work.
#[derive(Default)]
struct Reliance {
    links: HashSet<LinkIndex>,
    /// This end's addresses of the sessions.
    addresses: HashSet<IpAddr>,
    /// Whether any global IPv6 address could have become a tunnel's source.
    has_sought_source: bool,
}

impl Resolver {
    /// Notes a change in the host that any next hop may depend on.
    pub fn host_changed(&mut self) {
        self.is_stale = true;
    }

    /// Notes a change in one interface, and returns whether any next hop depends on it.
    pub fn link_changed(&mut self, link: LinkIndex) -> bool {
        let matters = self.reliance.get_mut().links.contains(&link);
        self.is_stale |= matters;
        matters
    }

    /// Notes that one of the host's addresses has come or gone.
    pub fn address_changed(&mut self, Address { link, address, .. }: Address) {
        let Reliance { addresses, has_sought_source, .. } = self.reliance.get_mut();
        self.is_stale |= addresses.contains(&address)
            || *has_sought_source && address.is_ipv6() && !is_link_local(address);
        self.link_changed(link);
    }

    /// Notes that the kernel's route to a prefix has changed.
    pub fn kernel_route_changed(&mut self, prefix: IpNet) {
        self.is_stale |= self.near.children(&prefix).next().is_some();
        self.prefix_changed(prefix);
    }

    /// Notes that a prefix's routes have changed.
    pub fn prefix_changed(&mut self, prefix: IpNet) {
        self.is_stale |=
            !self.distant.is_empty() && self.distant.children(&prefix).next().is_some();
        self.vteps.mark(prefix);
    }

    /// Whether [`Self::update`] has something to do.
    pub fn is_busy(&self) -> bool {
        self.is_stale || self.vteps.is_busy()
    }

    /// Resolves the new next hops, all others if they may have changed, and one slice of the VTEPs.
    pub fn update(&mut self, rib: &mut Rib, host: &Host, decision: &Rules) {
        let new = std::mem::take(&mut rib.store.unresolved).into_iter().map(|it| (it, true));
        let mut old = Vec::new();
        if self.is_stale {
            (self.distant, self.near, self.reliance, self.is_stale) = Default::default();
            default_prefixes().into_iter().for_each(|all| self.vteps.mark(all));
            old = rib.store.underlay_next_hops();
        }
        let Self { rules, reliance, distant, near, vteps, .. } = self;
        let track = |table: &Table<IpNet>, key| {
            let within = Vec::new();
            Walk { table, host, rules, decision, reliance, within, work: 0 }.track_vtep(key)
        };
        for (next_hop, is_new) in new.chain(old.into_iter().map(|it| (it, false))) {
            let (table, within, key) = (&rib.prefixes, Vec::new(), next_hop.key);
            if key.is_vtep {
                vteps.add(&next_hop, rib, &track);
                continue;
            }
            let mut walk = Walk { table, host, rules, decision, reliance, within, work: 0 };
            let color = key.constraints.and_then(|constraints| constraints.color);
            for tunnel in rules.tunnels.iter().filter(|tunnel| Some(tunnel.color) == color) {
                distant.insert(tunnel.via.into());
            }
            let address = key.addresses.address;
            if color.is_some() || walk.on_link(key).is_none() {
                distant.insert(address.into());
            } else if !is_link_local(address) {
                near.insert(address.into());
            }
            let resolution = walk.resolve(key);
            rib.set_resolution(&next_hop, resolution, is_new);
        }
        vteps.update(rib, &track);
    }
}

struct Walk<'a> {
    table: &'a Table<IpNet>,
    host: &'a Host,
    rules: &'a ResolverRules,
    decision: &'a Rules,
    reliance: &'a RefCell<Reliance>,
    /// The BGP prefixes that are being followed.
    within: Vec<IpNet>,
    work: usize,
}

impl Walk<'_> {
    /// The next hop as a neighbour on the session's own link.
    fn on_link(&self, key: NextHopKey) -> Option<Adjacency> {
        self.reliance.borrow_mut().addresses.insert(key.session.local);
        let link = self.host.session_link(key.session)?;
        self.reliance.borrow_mut().links.insert(link);
        let global = key.addresses.address;
        let address = match key.addresses.link_local {
            _ if !is_link_local(global) && self.host.is_on_link(link, global) => global,
            link_local => link_local?.into(),
        };
        let is_own = self.host.addresses_on(link).any(|own| own.address == address);
        (!is_own).then_some(Adjacency { link, address })
    }

    /// Whether a VTEP can be reached and at what cost, and the paths that were looked at. The next hops
    /// that lead there are left out, so that a change among them decides and sends no EVPN route again.
    fn track_vtep(mut self, mut key: NextHopKey) -> (Resolution, usize) {
        key.addresses.address = key.addresses.address.to_canonical();
        let vtep = Adjacency { link: LinkIndex::NONE, address: key.addresses.address };
        let (weighted, link, available) = (WeightedNextHops::single(vtep), None, None);
        let reach = self.find(key, None).reach.map(|it| Reach { weighted, link, available, ..it });
        (Resolution { reach, ..Resolution::default() }, self.work)
    }

    fn resolve(&mut self, key: NextHopKey) -> Resolution {
        let Some(Constraints { color, is_direct }) = key.constraints else {
            return self.find(key, None);
        };
        let address = key.addresses.address;
        let connected =
            self.on_link(key).or_else(|| match self.host.routes.get_lpm(&address.into())?.1.kind {
                RouteKind::Connected(link) if !self.host.is_local(address) => {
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
        self.reliance.borrow_mut().has_sought_source |= self.rules.srv6_source.is_none();
        let others = self.host.interfaces.links.keys().copied();
        let mut links = reach.weighted.hops().map(|hop| hop.to.link).chain(others);
        let global = |link| self.host.ipv6_on(link, false).filter(|address| !address.is_loopback());
        self.rules.srv6_source.or_else(|| links.find_map(global))
    }

    /// With a colour, only BGP's paths of that colour count.
    fn find(&mut self, key: NextHopKey, color: Option<u32>) -> Resolution {
        let address = key.addresses.address;
        if let Some(adjacency) = self.on_link(key).filter(|_| color.is_none() && !key.is_vtep) {
            return Resolution { reach: self.direct(adjacency), ..Resolution::default() };
        }
        let mut resolution = Resolution::default();
        if self.host.is_local(address) || is_reserved(address.into()) {
            return resolution;
        }

        let (table, target) = (self.table, IpNet::from(address));
        let allowed = |it: IpNet| it.prefix_len() > 0 || self.rules.via_default;
        let kernel =
            self.host.routes.get_lpm(&target).filter(|it| allowed(it.0) && color.is_none());
        let outranks_kernel = |bgp: IpNet| {
            kernel.is_none_or(|(prefix, route)| {
                bgp.prefix_len() > prefix.prefix_len()
                    || bgp == prefix && route.metric > self.rules.metric
            })
        };
        let covering = table.covering(target).filter(|d| allowed(d.key) && outranks_kernel(d.key));
        for destination in covering.collect::<Vec<_>>().into_iter().rev() {
            resolution.reach = self.follow(destination, color, &mut resolution.via);
            if resolution.reach.is_some() {
                break;
            }
        }
        if let (None, Some((_, route))) = (&resolution.reach, kernel) {
            resolution.reach = self.follow_kernel(route, address);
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
                self.reach(hops, route.metric.into())
            }
            RouteKind::Local | RouteKind::Multicast | RouteKind::Other => None,
        }
    }

    /// A neighbour with the MTU of the kernel's route. Weir cannot copy a route's encapsulation.
    fn over(&self, route: &KernelRoute, to: Adjacency) -> Option<ResolvedNextHop> {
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
        let prefix = destination.key;
        via.push(prefix);
        self.work += destination.weight();
        if self.within.contains(&prefix) || self.within.len() == MAX_DEPTH || self.work > MAX_WORK {
            return None;
        }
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
        let cost = cost.saturating_add(best.route.attributes.aigp_metric().unwrap_or(0));
        let weighted = weigh(&members, self.decision).weighted(&members)?;
        let reach = self.reach(weighted.divide(1.0), cost)?;
        Some(Reach { weighted: reach.weighted.with_standby(weighted.divide_standby(1.0)), ..reach })
    }

    fn direct(&self, adjacency: Adjacency) -> Option<Reach> {
        self.reliance.borrow_mut().links.insert(adjacency.link);
        let route = self.host.routes.get_lpm(&adjacency.address.into());
        let route = route
            .filter(|(prefix, _)| prefix.prefix_len() > 0 && !is_link_local(adjacency.address));
        let hop = route.map_or(Some(adjacency.into()), |(_, it)| self.over(it, adjacency))?;
        self.reach([(hop, 1.0)], self.host.cost(adjacency.link))
    }

    /// The hops whose links have carrier.
    fn reach(&self, weights: impl IntoIterator<Item = Weight>, cost: u64) -> Option<Reach> {
        let is_up = |(hop, _): &Weight| {
            self.reliance.borrow_mut().links.insert(hop.to.link);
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
