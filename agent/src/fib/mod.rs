//! The forwarding tables: prefix to group to next hop.
//!
//! BGP's routes are merged here with the kernel's own, so that the datapath makes the choice that
//! the kernel would. Prefixes share groups, so a next hop that dies costs work for each group and
//! none for each prefix.

pub mod adaptive;
mod adopt;
mod buckets;
mod groups;
mod labels;
mod lanes;
pub(crate) mod meter;
mod next_hops;
pub mod overlay;
mod pool;
mod sequence;
mod source;
mod trie;

use std::collections::BTreeSet;
use std::ops::Bound;
use std::rc::Rc;
use std::sync::Arc;

use weir_bgp::Label;
use weir_common::tap::Record;

use crate::linux::platform::Platform;

pub use adopt::AdoptedFib;
pub use groups::Group;
use groups::Groups;
use ipnet::IpNet;
use labels::Labels;
pub use next_hops::NextHop;
use pool::Full;
pub use pool::Usage;
pub use source::Source;
pub use trie::Trie;
use weir_common::Traffic;
use weir_common::group::GroupId;
use weir_common::next_hop::NextHopId;
use weir_common::reason::Reason;
use weir_common::trie::Target;
use weir_routing::config::Config;
use weir_routing::host::{KernelTable, RouteKind};
use weir_routing::net::{
    Adjacency, LinkIndex, PrefixMap, PrefixSet, ResolvedNextHop, WeightedNextHops,
    reserved_prefixes,
};
use weir_routing::throttle::Throttle;

use crate::io::warn_throttled;
use crate::linux::bpf::{Datapath, Grace, Ports, Replica, Tables};
use crate::linux::kernel::{Host, Reachability};

/// How many prefixes may fail to find a group before the rest wait for more room.
const RETRY_FAILURES: usize = 64;

/// What the tables are made from, besides BGP.
pub struct FibContext<'a> {
    /// The kernel's state.
    pub host: &'a Host,
    /// The ports.
    pub ports: &'a Ports,
    /// The counters.
    pub datapath: &'a Datapath,
}

impl<'a> From<&'a Platform> for FibContext<'a> {
    fn from(Platform { host, ports, datapath, .. }: &'a Platform) -> Self {
        Self { host, ports, datapath }
    }
}

/// The tables, and what they are made from.
pub struct Fib {
    tables: Rc<Tables>,
    grace: Rc<Grace>,
    trie: Trie,
    groups: Groups,
    labels: Labels,
    metric: u32,
    bgp: PrefixMap<Arc<WeightedNextHops>>,
    reserved: PrefixMap<Reason>,
    /// The prefixes that this router originates.
    announced: PrefixSet,
    /// See [`Self::overruled`].
    overruled: BTreeSet<IpNet>,
    overrulings: Throttle,
    /// The addresses of the resolved neighbours.
    neighbors: PrefixSet,
    /// The prefixes that an earlier agent had from BGP and left to the kernel, until they are decided.
    held: PrefixSet,
    /// The prefixes for which no group could be made.
    homeless: BTreeSet<IpNet>,
    /// The usage of the group tables when one of those last failed.
    short_at: [u32; 3],
    overflows: u64,
    /// Whether a prefix or a next hop has changed since this was last taken.
    pub has_changed: bool,
    warnings: Throttle,
}

impl Fib {
    /// Fills empty tables with an earlier agent's routes and the host's.
    pub fn new(
        tables: Rc<Tables>,
        config: &Config,
        adopted: Option<AdoptedFib>,
        around: &FibContext<'_>,
    ) -> std::io::Result<Self> {
        let grace = Rc::new(Grace::start()?);
        let mut fib = Self {
            trie: Trie::new(tables.clone(), grace.clone()),
            groups: Groups::new(
                tables.clone(),
                around.datapath.group_ports(),
                grace.clone(),
                config,
            ),
            grace,
            labels: Labels::new(tables.clone()),
            tables,
            metric: config.kernel.metric.0,
            bgp: PrefixMap::new(),
            reserved: reserved_prefixes().collect(),
            announced: PrefixSet::new(),
            overruled: BTreeSet::new(),
            overrulings: Throttle::default(),
            neighbors: PrefixSet::new(),
            held: PrefixSet::new(),
            homeless: BTreeSet::new(),
            short_at: [0; 3],
            overflows: 0,
            has_changed: false,
            warnings: Throttle::default(),
        };
        let host = around.host;
        let resolved = host.neighbors.iter().filter(|(_, state)| **state != Reachability::Failed);
        fib.neighbors = resolved.map(|(adjacency, _)| adjacency.address.into()).collect();
        if let Some(adopted) = adopted {
            fib.adopt(adopted, around);
        }
        let prefixes = reserved_prefixes().map(|(prefix, _)| prefix);
        for prefix in prefixes.chain(host.local.keys()).chain(host.routes.keys()) {
            fib.refresh(prefix, around);
        }
        host.neighbors.keys().for_each(|&adjacency| fib.neighbor_changed(adjacency, around));
        Ok(fib)
    }

    /// Sets or removes BGP's route to a prefix. Returns whether that is a change.
    pub fn set_bgp(
        &mut self,
        prefix: IpNet,
        weighted: Option<Arc<WeightedNextHops>>,
        around: &FibContext<'_>,
    ) -> bool {
        let old = match weighted.clone() {
            Some(weighted) => self.bgp.insert(prefix, weighted),
            None => self.bgp.remove(&prefix),
        };
        let is_news = !self.held.is_empty() && self.held.remove(&prefix) || old != weighted;
        if is_news {
            self.refresh(prefix, around);
        }
        if old.is_some() != weighted.is_some() {
            self.refresh_neighbors_in(prefix, around);
        }
        is_news
    }

    /// Says whether this router originates a prefix.
    pub fn set_announced(&mut self, prefix: IpNet, is_announced: bool, around: &FibContext<'_>) {
        if if is_announced { self.announced.insert(prefix) } else { self.announced.remove(&prefix) }
        {
            self.refresh(prefix, around);
        }
    }

    /// Sets or removes this router's label for a prefix.
    pub fn set_label(&mut self, prefix: IpNet, label: Option<Label>, around: &FibContext<'_>) {
        self.labels.set(prefix, label);
        if label.is_some() {
            self.refresh(prefix, around);
        }
    }

    /// The ports that copies leave through, if they may have changed since the last call.
    pub fn take_replicas(&mut self) -> Option<BTreeSet<Replica>> {
        self.groups.next_hops.take_replicas()
    }

    /// Follows a change in one of the kernel's routes.
    pub fn kernel_route_changed(
        &mut self,
        table: KernelTable,
        prefix: IpNet,
        around: &FibContext<'_>,
    ) {
        self.refresh(prefix, around);
        self.refresh_neighbors_in(prefix, around);
        if table == KernelTable::Local {
            let kernel = around.host.routes.children(&prefix).map(|(inside, _)| inside);
            let shadowed: Vec<_> =
                kernel.chain(self.bgp.children(&prefix).map(|(inside, _)| inside)).collect();
            for inside in shadowed {
                self.refresh(inside, around);
            }
        }
    }

    /// Follows a change in what the kernel knows of a neighbour.
    pub fn neighbor_changed(&mut self, adjacency: Adjacency, around: &FibContext<'_>) {
        let prefix = IpNet::from(adjacency.address);
        let is_resolved = |&link| {
            let state = around.host.neighbors.get(&Adjacency { link, ..adjacency });
            matches!(state, Some(Reachability::At(_)))
        };
        if is_resolved(&adjacency.link) || around.host.links.keys().any(is_resolved) {
            self.neighbors.insert(prefix);
        } else {
            self.neighbors.remove(&prefix);
        }
        let mut flipped = false;
        for hop in self.groups.next_hops.to(adjacency) {
            flipped |= self.groups.next_hops.refresh(hop, around);
        }
        self.refresh(prefix, around);
        // A host that has just lost its entry was in no other group.
        if flipped && !self.groups.next_hops.to(adjacency).is_empty() {
            self.groups.repair();
        }
    }

    /// Follows a change in the interfaces. Every group is rid of dead ports when this returns.
    pub fn links_changed(&mut self, around: &FibContext<'_>) {
        self.has_changed = true;
        let all: Vec<_> = self.next_hops().map(|(hop, _)| hop).collect();
        let mut flipped = false;
        for hop in all {
            flipped |= self.groups.next_hops.refresh(hop, around);
        }
        if flipped {
            self.groups.repair();
        }
    }

    /// Takes a dead neighbour out of every group, under each address that it has on its link.
    pub fn bfd_down(&mut self, neighbor: Adjacency, around: &FibContext<'_>) {
        let known = around.host.neighbors.get(&neighbor);
        let is_it = |(hop, next_hop): &(ResolvedNextHop, &NextHop)| {
            let same_mac = next_hop.mac.is_some_and(|mac| known == Some(&Reachability::At(mac)));
            hop.to == neighbor || hop.to.link == neighbor.link && same_mac
        };
        let addresses: Vec<_> = self.next_hops().filter(is_it).map(|(hop, _)| hop.to).collect();
        self.groups.next_hops.held_down.extend(addresses);
        self.links_changed(around);
    }

    /// Whether a neighbour with this address has been taken out in that way.
    pub fn is_held_down(&self, address: std::net::IpAddr) -> bool {
        self.groups.next_hops.held_down.iter().any(|to| to.address == address)
    }

    /// Ends that, once no route from those neighbours' sessions is left. Other routers' legs may still
    /// lead to one. It then stays out while `is_fresh`, which gives the probes time to judge it.
    pub fn end_hold_down(&mut self, is_fresh: bool, around: &FibContext<'_>) {
        let next_hops = &mut self.groups.next_hops;
        let before = std::mem::take(&mut next_hops.held_down);
        // A connected host is in one group for its own address.
        let is_routed_to = |&adjacency: &Adjacency| {
            next_hops
                .to(adjacency)
                .into_iter()
                .filter_map(|hop| next_hops.get(hop))
                .map(|entry| entry.groups)
                .sum::<u32>()
                > 1
        };
        next_hops.held_down =
            before.iter().copied().filter(|to| is_fresh && is_routed_to(to)).collect();
        if next_hops.held_down.len() < before.len() {
            self.links_changed(around);
        }
    }

    /// Follows a change in which interfaces are ports.
    pub fn ports_changed(&mut self, around: &FibContext<'_>) {
        let prefixes: Vec<_> = around.host.routes.keys().chain(self.neighbors.iter()).collect();
        for prefix in prefixes {
            self.refresh(prefix, around);
        }
    }

    /// Ends a batch of changes: brings back what overflowed, if there is room now. Returns the
    /// adjacencies that need resolving.
    pub fn settle(&mut self, around: &FibContext<'_>) -> Vec<Adjacency> {
        self.trie.retry();
        if self.group_usage().iter().zip(self.short_at).any(|(now, then)| *now < then) {
            self.groups.repair();
            let (mut after, mut failures) = (Bound::Unbounded, 0);
            while let Some(&prefix) = self.homeless.range((after, Bound::Unbounded)).next()
                && failures < RETRY_FAILURES
            {
                self.refresh(prefix, around);
                failures += usize::from(self.homeless.contains(&prefix));
                after = Bound::Excluded(prefix);
            }
            self.short_at = if self.homeless.is_empty() { [0; 3] } else { self.group_usage() };
        }
        std::mem::take(&mut self.groups.next_hops.unresolved)
    }

    fn group_usage(&self) -> [u32; 3] {
        let (groups, buckets) = self.groups.usage();
        [groups.used, buckets.used, self.groups.next_hops.usage().used]
    }

    fn refresh_neighbors_in(&mut self, prefix: IpNet, around: &FibContext<'_>) {
        let inside: Vec<_> = self.neighbors.children(&prefix).collect();
        for neighbor in inside {
            self.refresh(neighbor, around);
        }
    }

    /// Brings one prefix of the trie into line with its source.
    fn refresh(&mut self, prefix: IpNet, around: &FibContext<'_>) {
        self.has_changed = true;
        let on_port = |adjacency: &Adjacency| around.ports.in_underlay(adjacency.link).is_some();
        let source = self.source(prefix, around.host);
        let is_learned = matches!(source, Some(Source::Bgp(_)));
        if matches!(source, Some(Source::Kernel(_))) || !self.overruled.is_empty() {
            self.note_overruling(prefix, around.host);
        }
        let wanted = source.map(|source| match source {
            Source::Announced => Err(Reason::Announced),
            Source::Reserved(reason) => Err(reason),
            Source::Bgp(weighted) => Ok(weighted),
            Source::Neighbor(adjacency) if on_port(&adjacency) => {
                Ok(WeightedNextHops::single(adjacency).into())
            }
            Source::Neighbor(_) => Err(Reason::KernelRoute),
            Source::Kernel(route) => match &route.kind {
                RouteKind::Via(weighted)
                    if route.plain
                        && weighted.members().iter().any(|(hop, _)| on_port(&hop.to)) =>
                {
                    Ok(weighted.clone().into())
                }
                RouteKind::Local => Err(Reason::Local),
                RouteKind::Multicast => Err(Reason::Multicast),
                RouteKind::Connected(_) => Err(Reason::Connected),
                RouteKind::Via(_) | RouteKind::Other => Err(Reason::KernelRoute),
            },
        });

        // Of such a prefix only the kernel has the route, and a shorter one must not take over.
        let is_held = wanted.is_none() && self.held.contains(&prefix);
        let wanted = if is_held { Some(Err(Reason::TableFull)) } else { wanted };

        let was_homeless = !self.homeless.is_empty() && self.homeless.remove(&prefix);
        let old = self.trie.get(prefix).and_then(|target| target.get().ok());
        let target = wanted.map(|wanted| {
            match wanted.map(|weighted| self.groups.acquire(old, &weighted, around)) {
                Ok(Ok(group)) => Target::group(group),
                Err(reason) => Target::pass(reason),
                Ok(Err(full)) => {
                    self.homeless.insert(prefix);
                    self.short_at = self.group_usage();
                    if !was_homeless {
                        self.overflowed(prefix, full);
                    }
                    Target::pass(Reason::TableFull)
                }
            }
        });
        let target =
            target.map(|target| if is_learned || is_held { target.learned() } else { target });
        self.labels
            .point(prefix, target.filter(|_| is_learned).and_then(|target| target.get().ok()));
        if !self.trie.set(prefix, target) {
            self.overflowed(prefix, Full::Nodes);
        }
        if let Some(group) = old {
            self.groups.release(group);
        }
    }

    fn overflowed(&mut self, prefix: IpNet, full: Full) {
        self.overflows += 1;
        let key = full.key();
        warn_throttled!(
            self.warnings,
            "a table is full, so the kernel forwards {prefix}; raise `{key}` in [tables]"
        );
    }

    /// The prefix that a destination matches, and its group or why it has none.
    pub fn lookup(&self, destination: IpNet) -> (Option<IpNet>, Result<GroupId, Reason>) {
        self.trie.lookup(destination)
    }

    /// The group of exactly this prefix.
    pub fn group_of(&self, prefix: IpNet) -> Option<GroupId> {
        self.trie.get(prefix)?.get().ok()
    }

    /// A group.
    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.get(id)
    }

    /// Every group, in no order.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        self.groups.iter()
    }

    /// Divides a group's adaptive traffic by its members' prices. Returns whether that wrote a table.
    pub fn steer(
        &mut self,
        id: GroupId,
        penalty: impl Fn(&WeightedNextHops, ResolvedNextHop) -> f64,
    ) -> bool {
        self.steered_lane(id).is_some() && self.groups.steer(id, penalty)
    }

    /// Where a group's word for adaptive traffic is, if that mode is in use.
    pub fn steered_lane(&self, id: GroupId) -> Option<GroupId> {
        self.groups.lanes.steered(id)
    }

    /// The tables themselves.
    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    /// The entry for a hop.
    pub fn next_hop(&self, hop: ResolvedNextHop) -> Option<&NextHop> {
        self.groups.next_hops.get(hop)
    }

    /// The next hop that a copied frame was sent to.
    pub fn next_hop_of(&self, record: &Record) -> Option<ResolvedNextHop> {
        next_hops::hop_of(&self.tables, NextHopId(record.next_hop.try_into().ok()?))
    }

    /// Whether any entry is on a link.
    pub fn has_next_hops_on(&self, link: LinkIndex) -> bool {
        self.groups.next_hops.has_any_on(link)
    }

    /// Every entry, in order.
    pub fn next_hops(&self) -> impl Iterator<Item = (ResolvedNextHop, &NextHop)> {
        self.groups.next_hops.iter()
    }

    /// What each entry of the next-hop table that was ever used has counted, by its index.
    pub fn forwarded(&self, datapath: &Datapath) -> Vec<Traffic> {
        self.groups.next_hops.forwarded(datapath)
    }

    /// Adds those up by link, with what hops that have gone had sent.
    pub fn traffic_by_link(&self, forwarded: &[Traffic]) -> foldhash::HashMap<LinkIndex, Traffic> {
        self.groups.next_hops.traffic_by_link(forwarded)
    }

    /// How full the tables are, and how often that has cost something.
    pub fn statistics(&self) -> Statistics {
        let (groups, buckets) = self.groups.usage();
        Statistics {
            tables: [
                (Full::Nodes.key(), self.trie.usage()),
                (Full::Groups.key(), groups),
                (Full::Buckets.key(), buckets),
                (Full::NextHops.key(), self.groups.next_hops.usage()),
                ("labels", self.labels.usage()),
            ],
            prefixes: self.trie.prefixes(),
            overflowed: self.trie.overflowed() + self.homeless.len(),
            overflows: self.overflows,
            compromises: self.groups.compromises,
        }
    }
}

/// See [`Fib::statistics`].
pub struct Statistics {
    /// Each table, by its key in `[tables]`.
    pub tables: [(&'static str, Usage); 5],
    /// The prefixes in the trie.
    pub prefixes: usize,
    /// The prefixes and regions that are now left to the kernel for want of room.
    pub overflowed: usize,
    /// How often a prefix has not fitted.
    pub overflows: u64,
    /// How often a change moved more flows than necessary, to bound the number of groups.
    pub compromises: u64,
}
