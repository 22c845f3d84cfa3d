//! Resolving next hops: on a link, over the kernel's routes, or recursively over BGP's.
//!
//! A BGP route is followed by selecting among its paths afresh, and not by reading what is
//! installed. So the outcome depends only on the paths that exist, and two routes that resolve over
//! each other are found out at once instead of taking turns.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;

use foldhash::HashSet;
use ipnet::IpNet;

use crate::bandwidth::Bandwidth;
use crate::config::Config;
use crate::encapsulation::{Encapsulation, Srv6};
use crate::kernel::{Address, Host, KernelRoute, RouteKind};
use crate::net::{Adjacency, Hop, LinkIndex, PrefixSet, Spread, is_link_local, is_reserved};
use crate::rib::{
    Candidate, Constraints, Destination, Ends, NextHop, NextHopKey, Reach, Resolution, Rib,
    Verdict, select,
};
use crate::weights::{Member, weigh};
use crate::wire;

/// The most BGP routes that one resolution passes through.
const MAX_DEPTH: usize = 8;
/// The most paths that one resolution looks at.
const MAX_WORK: usize = 1 << 14;

/// Keeps the table's next hops resolved.
#[derive(Default)]
pub struct Resolver {
    /// The next-hop addresses that are not on a link, whose resolution a BGP route can change.
    distant: PrefixSet,
    /// The others, whose resolution only a kernel route can change.
    near: PrefixSet,
    reliance: RefCell<Reliance>,
    is_stale: bool,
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

    /// Notes a change in one interface.
    pub fn link_changed(&mut self, link: LinkIndex) {
        self.is_stale |= self.reliance.get_mut().links.contains(&link);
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
    }

    /// Whether [`Self::update`] has something to do.
    pub fn is_busy(&self) -> bool {
        self.is_stale
    }

    /// Resolves the new next hops, and all others if they may have changed.
    pub fn update(&mut self, rib: &mut Rib, host: &Host, config: &Config) {
        for next_hop in rib.take_new_next_hops() {
            self.resolve(&next_hop, true, rib, host, config);
        }
        if std::mem::take(&mut self.is_stale) {
            *self = Self::default();
            for next_hop in rib.next_hops().cloned().collect::<Vec<Rc<NextHop>>>() {
                self.resolve(&next_hop, false, rib, host, config);
            }
        }
    }

    fn resolve(
        &mut self,
        next_hop: &NextHop,
        is_new: bool,
        rib: &mut Rib,
        host: &Host,
        config: &Config,
    ) {
        let mut walk =
            Walk { rib, host, config, reliance: &self.reliance, within: Vec::new(), work: 0 };
        let key = next_hop.key;
        let color = key.constraints.and_then(|constraints| constraints.color);
        let tunnels = config.tunnels.iter().filter(|tunnel| Some(tunnel.color) == color);
        for tunnel in tunnels {
            self.distant.insert(tunnel.via.into());
        }
        let address = key.addresses.address;
        if color.is_some() || walk.on_link(key).is_none() {
            self.distant.insert(address.into());
        } else if !is_link_local(address) {
            self.near.insert(address.into());
        }
        let resolution = walk.resolve(next_hop.key);
        rib.set_resolution(next_hop, resolution, is_new);
    }
}

/// The interface that a session runs over, if the peer is directly connected.
pub fn session_link(ends: Ends, host: &Host) -> Option<LinkIndex> {
    let own = || host.link_of(ends.local).filter(|&link| host.is_on_link(link, ends.remote));
    ends.scope.or_else(own)
}

/// What a link can carry: as configured, or else its speed.
pub fn link_bandwidth(link: LinkIndex, host: &Host, config: &Config) -> Option<Bandwidth> {
    let link = host.links.get(&link)?;
    config.interface(link.names()).and_then(|interface| interface.bandwidth).or(link.speed)
}

struct Walk<'a> {
    rib: &'a Rib,
    host: &'a Host,
    config: &'a Config,
    reliance: &'a RefCell<Reliance>,
    /// The BGP prefixes that are being followed.
    within: Vec<IpNet>,
    work: usize,
}

impl Walk<'_> {
    /// The next hop as a neighbour on the session's own link.
    fn on_link(&self, key: NextHopKey) -> Option<Adjacency> {
        self.reliance.borrow_mut().addresses.insert(key.session.local);
        let link = session_link(key.session, self.host)?;
        self.reliance.borrow_mut().links.insert(link);
        let global = key.addresses.address;
        let address = match key.addresses.link_local {
            _ if !is_link_local(global) && self.host.is_on_link(link, global) => global,
            link_local => link_local?.into(),
        };
        let is_own =
            self.host.addresses.iter().any(|own| (own.link, own.address) == (link, address));
        (!is_own).then_some(Adjacency { link, address })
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
        let mut tunnels: Vec<_> = self
            .config
            .tunnels
            .iter()
            .filter(|tunnel| {
                Some(tunnel.color) == color && tunnel.to.0.contains(&key.addresses.address)
            })
            .collect();
        tunnels.sort_by_key(|tunnel| std::cmp::Reverse(tunnel.to.0.prefix_len()));
        tunnels.into_iter().find_map(|tunnel| {
            let resolution =
                self.find(NextHopKey { addresses: wire::NextHop::new(tunnel.via), ..key }, None);
            let reach = resolution.reach?;
            let mut inner = Encapsulation::of_labels(tunnel.labels.iter().copied(), false)?;
            if let Some(sid) = tunnel.sid {
                inner.srv6 = Some(Srv6 { source: self.source(&reach)?, sid });
            }
            Some(Resolution { reach: Some(reach.carrying(inner)?), ..resolution })
        })
    }

    fn source(&self, reach: &Reach) -> Option<Ipv6Addr> {
        self.reliance.borrow_mut().has_sought_source |= self.config.srv6.source.is_none();
        let mut links =
            reach.spread.hops().map(|hop| hop.to.link).chain(self.host.links.keys().copied());
        let global = |link| self.host.ipv6_on(link, false).filter(|address| !address.is_loopback());
        self.config.srv6.source.or_else(|| links.find_map(global))
    }

    /// With a colour, only BGP's paths of that colour count.
    fn find(&mut self, key: NextHopKey, color: Option<u32>) -> Resolution {
        let address = key.addresses.address;
        if let Some(adjacency) = self.on_link(key).filter(|_| color.is_none()) {
            return Resolution { reach: self.direct(adjacency), ..Resolution::default() };
        }
        let mut resolution = Resolution::default();
        if self.host.is_local(address) || is_reserved(address.into()) {
            return resolution;
        }

        let (rib, target) = (self.rib, IpNet::from(address));
        let allowed =
            |prefix: IpNet| prefix.prefix_len() > 0 || self.config.router.resolve_via_default;
        let kernel = self
            .host
            .routes
            .get_lpm(&target)
            .filter(|(prefix, _)| allowed(*prefix) && color.is_none());
        let outranks_kernel = |bgp: IpNet| {
            kernel.is_none_or(|(prefix, route)| {
                bgp.prefix_len() > prefix.prefix_len()
                    || bgp == prefix && route.metric > self.config.kernel.metric.0
            })
        };
        let covering =
            rib.covering(target).filter(|d| allowed(d.prefix) && outranks_kernel(d.prefix));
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
            RouteKind::Via(ref spread) => {
                let hops = spread
                    .divide(1.0)
                    .filter_map(|(hop, share)| Some((self.over(route, hop.to)?, share)));
                self.reach(hops, route.metric.into())
            }
            RouteKind::Local | RouteKind::Multicast | RouteKind::Other => None,
        }
    }

    /// A neighbour with the MTU of the kernel's route. Weir cannot copy a route's encapsulation.
    fn over(&self, route: &KernelRoute, to: Adjacency) -> Option<Hop> {
        let is_lower =
            |mtu: &u32| self.host.links.get(&to.link).is_some_and(|link| *mtu < link.mtu);
        let mut hop = Hop::from(to);
        hop.encapsulation.mtu = route.mtu.filter(is_lower).and_then(|mtu| mtu.try_into().ok());
        Some(hop).filter(|_| !route.is_encapsulated)
    }

    /// Where a BGP prefix leads. Adds to `via` what that depends on.
    fn follow(
        &mut self,
        destination: &Destination,
        color: Option<u32>,
        via: &mut Vec<IpNet>,
    ) -> Option<Reach> {
        let prefix = destination.prefix;
        via.push(prefix);
        self.work += destination
            .paths
            .iter()
            .map(|path| path.route.next_hops().count().max(1))
            .sum::<usize>();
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

        let candidates = paths.iter().map(|(path, resolution)| Candidate {
            route: &path.route,
            path_id: path.path_id,
            cost: resolution.as_ref().map_or(Ok(0), |resolution| resolution.cost_for(prefix)),
        });
        let verdicts = select(&candidates.collect::<Vec<_>>(), self.config);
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
            .map(|((path, r), _)| Member {
                route: &path.route,
                reach: r.as_ref().and_then(|r| r.reach.as_ref()),
            })
            .collect();
        let (best, resolution) = &paths[best?];
        // RFC 7311 section 4.2: the distance includes the AIGP metric of the resolving route.
        let cost = resolution.as_ref()?.reach.as_ref()?.cost;
        let cost = cost.saturating_add(best.route.attributes.aigp_metric().unwrap_or(0));
        let spread = weigh(&members, self.config).spread(&members)?;
        let reach = self.reach(spread.divide(1.0), cost)?;
        Some(Reach { spread: reach.spread.with_standby(spread.divide_standby(1.0)), ..reach })
    }

    fn direct(&self, adjacency: Adjacency) -> Option<Reach> {
        self.reliance.borrow_mut().links.insert(adjacency.link);
        let interface = self.config.interface(self.host.links.get(&adjacency.link)?.names());
        let route = self.host.routes.get_lpm(&adjacency.address.into());
        let route = route
            .filter(|(prefix, _)| prefix.prefix_len() > 0 && !is_link_local(adjacency.address));
        self.reach(
            [(
                route.map_or(Some(adjacency.into()), |(_, route)| self.over(route, adjacency))?,
                1.0,
            )],
            interface.map_or(0, |interface| interface.cost.0.into()),
        )
    }

    /// The hops whose links have carrier.
    fn reach(&self, weights: impl IntoIterator<Item = (Hop, f64)>, cost: u64) -> Option<Reach> {
        let is_up = |(hop, _): &(Hop, f64)| {
            self.reliance.borrow_mut().links.insert(hop.to.link);
            self.host.is_up(hop.to.link)
        };
        let spread = Spread::new(weights.into_iter().filter(is_up))?;
        let mut links: Vec<_> = spread.members().iter().map(|(hop, _)| hop.to.link).collect();
        links.dedup();
        let rate = |&link: &LinkIndex| link_bandwidth(link, self.host, self.config);
        let left =
            |link| Some(rate(link)?.part(self.host.headroom.get(link).copied().unwrap_or(1.0)));
        Some(Reach {
            spread,
            cost,
            link: links.iter().map(rate).sum(),
            available: links.iter().map(left).sum(),
            source: None,
        })
    }
}
