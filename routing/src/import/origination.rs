//! The prefixes that this router originates: announced, connected, the kernel's, aggregates and services'.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::SystemTime;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_bgp::{
    Aggregator, Asn, Attributes, Bandwidth, LinkBandwidthForm, Origin, RouterId, Transitivity,
};

use super::aggregates::Aggregates;
use super::{Import, Store};
use crate::config::{Config, Neighbor, Redistribute};
use crate::host::{Host, KernelRoute, RouteKind};
use crate::net::{PrefixMap, PrefixSet, after};
use crate::policy::Source;
use crate::rib::{Destination, Table};
use crate::route::{DestinationId, OwnRoute, Peer, Route};
use crate::work::Work;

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
    needs_route: bool,
    redistributed: Vec<Redistribute>,
    metric: u32,
    /// Each aggregate's policy, and whether it hides its contributors.
    aggregates: BTreeMap<IpNet, (Import, bool)>,
    /// Whether any policy asks for a route's interface.
    needs_interfaces: bool,
}

impl OriginationRules {
    pub fn new(config: &Config) -> Self {
        let import = |name: &String| {
            Import::new(config, &Neighbor { import: name.clone(), ..Neighbor::default() })
        };
        let aggregates = config.aggregates.iter();
        Self {
            router_id: config.router.id,
            asn: config.public_asn(),
            import: import(&config.router.originate),
            needs_route: config.router.announce_needs_route,
            aggregates: aggregates
                .map(|it| (it.prefix.0, (import(&it.policy), it.summary_only)))
                .collect(),
            needs_interfaces: config.matched_interfaces().next().is_some(),
            announced: config.router.announce.iter().map(|prefix| prefix.0).collect(),
            redistributed: config.router.redistribute.clone(),
            metric: config.kernel.metric.0,
        }
    }

    fn reads_kernel(&self) -> bool {
        self.redistributed.iter().any(|&it| it != Redistribute::Connected)
    }
}

/// What origination depends on, besides the kernel's routes.
pub struct Origination {
    pub peer: Rc<Peer>,
    rules: OriginationRules,
    pub services: BTreeMap<IpNet, Service>,
    /// The routes that the PE has, in a router that speaks for a tenant.
    pub offers: BTreeMap<IpNet, Box<(Source, Attributes)>>,
    /// The subnets of the links that are up, with their names. A loopback address has no route to stand for it.
    subnets: PrefixMap<Vec<String>>,
    aggregates: Aggregates,
    /// The prefixes that new rules may affect, besides the kernel's.
    due: VecDeque<IpNet>,
    /// The last of the kernel's routes that has been looked at, while new rules are being applied to them.
    kernel_due: Option<Option<IpNet>>,
}

impl Origination {
    pub fn new(rules: OriginationRules) -> Self {
        let peer = Peer::local(rules.router_id).into();
        let (services, offers, subnets, aggregates, kernel_due) = Default::default();
        let due = rules.announced.iter().collect();
        Self { peer, due, rules, services, offers, subnets, aggregates, kernel_due }
    }

    /// Every prefix that may be originated.
    pub fn candidates(&self, host: &Host) -> Vec<IpNet> {
        self.listed().chain(host.routes.keys()).chain(self.due.iter().copied()).collect()
    }

    fn listed(&self) -> impl Iterator<Item = IpNet> {
        let others = self
            .services
            .keys()
            .chain(self.offers.keys())
            .chain(self.rules.aggregates.keys())
            .copied();
        self.rules.announced.iter().chain(self.subnets.keys()).chain(others)
    }

    /// Takes new rules. The prefixes that they may affect then come from [`Self::next_due`]. Returns whether
    /// every prefix has to be decided again.
    pub fn configure(&mut self, rules: OriginationRules, table: &Table<IpNet>) -> bool {
        let has_new_aggregates =
            self.aggregates.configure(rules.aggregates.iter().map(|(&prefix, it)| (prefix, it.1)));
        // A new aggregate goes out before its contributors are withdrawn.
        for &prefix in rules.aggregates.keys().filter(|_| has_new_aggregates) {
            let mut inside = table.within(prefix).filter(|(_, it)| it.key != prefix);
            inside
                .find(|(_, it)| contribution(it).is_some())
                .map(|(id, it)| self.note_decision(id, it));
        }
        if rules == self.rules {
            return has_new_aggregates;
        } else if rules.router_id != self.peer.router_id {
            self.peer = Peer::local(rules.router_id).into();
        }
        let old = std::mem::replace(&mut self.rules, rules);
        let dropped = old.announced.iter().filter(|it| !self.rules.announced.contains(it));
        self.due.extend(
            dropped.chain(old.aggregates.keys().copied()).chain(self.listed()).collect::<Vec<_>>(),
        );
        if old.reads_kernel() || self.rules.reads_kernel() {
            self.kernel_due = Some(None);
        }
        has_new_aggregates
    }

    /// Lets a prefix that has been decided contribute to the aggregates. Returns whether one of them hides it.
    #[inline]
    pub fn note_decision(&mut self, id: DestinationId, to: &Destination<IpNet>) -> bool {
        if self.aggregates.is_empty() {
            return false;
        }
        let origin = contribution(to);
        self.aggregates.note((id, to.key), origin, &mut self.due) && origin.is_some()
    }

    /// Has each aggregate looked at again.
    pub fn review_aggregates(&mut self) {
        self.due.extend(self.rules.aggregates.keys());
    }

    /// Follows a change in the name of an interface.
    pub fn link_renamed(&mut self) {
        if self.rules.needs_interfaces && self.rules.reads_kernel() {
            self.kernel_due = Some(None);
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.due.is_empty() || self.kernel_due.is_some()
    }

    /// The next prefix that has to be looked at again.
    pub fn next_due(&mut self, host: &Host) -> Option<IpNet> {
        self.due.pop_front().or_else(|| {
            let next = after(&host.routes, self.kernel_due?).next().map(|it| it.0);
            self.kernel_due = next.map(Some);
            next
        })
    }

    /// Follows the host's addresses and links, and returns the subnets that have come or gone.
    pub fn follow_subnets(&mut self, host: &Host) -> Vec<IpNet> {
        let is_live = |link| host.link(link).is_some_and(|it| it.is_up && it.is_in_underlay);
        let live = host.interfaces.addresses.iter().filter(|own| is_live(own.link));
        let old = std::mem::take(&mut self.subnets);
        for own in live {
            self.subnets.entry(own.subnet).or_default().extend_from_slice(host.names(own.link));
        }
        let either = old.keys().chain(self.subnets.keys());
        either.filter(|it| old.get(it) != self.subnets.get(it)).collect()
    }

    /// This router's route to a prefix, if it is to have one.
    pub fn route(
        &self,
        prefix: IpNet,
        host: &Host,
        store: &mut Store,
        work: &Work,
    ) -> Option<Rc<Route>> {
        let make = |source, bandwidth| self.route_from(source, bandwidth, prefix, host, work);
        let route = match self.services.get(&prefix) {
            None if let Some(offer) = self.offers.get(&prefix) => {
                let own = OwnRoute {
                    next_hop: None,
                    yields: false,
                    is_floating: false,
                    source: offer.0,
                    interfaces: Vec::new(),
                };
                self.rules.import.originate(
                    prefix,
                    Route::plain(self.peer.clone(), None, offer.1.clone()),
                    own,
                    work,
                )
            }
            None => self.sources(prefix, host).find_map(|source| make(source, None)),
            Some(Service::Withdrawn) => None,
            Some(&Service::Announced { bandwidth, .. }) => make(Source::Announced, bandwidth),
        };
        route.map(|route| store.intern(route))
    }

    fn route_from(
        &self,
        source: Source,
        bandwidth: Option<Bandwidth>,
        prefix: IpNet,
        host: &Host,
        work: &Work,
    ) -> Option<Route> {
        let (mut attributes, mut import) = (Attributes::default(), &self.rules.import);
        let (asn, transitivity) = (self.rules.asn, Transitivity::Transitive);
        attributes.set_link_bandwidth(
            bandwidth,
            LinkBandwidthForm { asn, transitivity, extended_type: None },
        );
        // A default promises a way out, not that this host is the destination.
        attributes.atomic_aggregate = prefix.prefix_len() == 0 || source == Source::Aggregate;
        if source == Source::Aggregate {
            import = &self.rules.aggregates.get(&prefix)?.0;
            attributes.origin = self.aggregates.origin(prefix)?;
            attributes.aggregator = Some(Aggregator { asn, id: self.rules.router_id });
        } else if source != Source::Announced {
            attributes.origin = Origin::Incomplete;
        }
        let is_floating = source == Source::Static && !self.is_in_kernel(prefix, host);
        let interfaces = match source {
            _ if !self.rules.needs_interfaces => Vec::new(),
            Source::Connected => self.subnets.get(&prefix)?.clone(),
            Source::Static | Source::Kernel => host
                .routes
                .get(&prefix)?
                .links()
                .into_iter()
                .flat_map(|it| host.names(it))
                .cloned()
                .collect(),
            _ => Vec::new(),
        };
        let yields = prefix.prefix_len() == 0 && !is_floating && !self.is_in_kernel(prefix, host);
        let own = OwnRoute { next_hop: None, yields, is_floating, source, interfaces };
        import.originate(prefix, Route::plain(self.peer.clone(), None, attributes), own, work)
    }

    /// The kernel's route to a prefix, unless that only stands for a subnet.
    fn kernel_route(prefix: IpNet, host: &Host) -> Option<&KernelRoute> {
        let is_subnet =
            |it: &KernelRoute| it.is_automatic() && matches!(it.kind, RouteKind::Connected(_));
        host.routes.get(&prefix).map(|it| &**it).filter(|it| !is_subnet(it))
    }

    /// Whether the kernel has a route that outranks BGP's. One that does not must not do so here either.
    fn is_in_kernel(&self, prefix: IpNet, host: &Host) -> bool {
        Self::kernel_route(prefix, host).is_some_and(|route| route.metric <= self.rules.metric)
    }

    /// The ways in which the configuration has a prefix originated, the preferred first.
    pub fn sources(&self, prefix: IpNet, host: &Host) -> impl Iterator<Item = Source> {
        let wants = |kind| self.rules.redistributed.contains(&kind);
        let (route, is_subnet) =
            (Self::kernel_route(prefix, host), self.subnets.contains_key(&prefix));
        let is_static = route.is_some_and(KernelRoute::is_static);
        let may_announce = !self.rules.needs_route || is_subnet || route.is_some();
        let all = [
            (Source::Announced, may_announce && self.rules.announced.contains(&prefix)),
            (Source::Aggregate, self.aggregates.origin(prefix).is_some()),
            (Source::Connected, is_subnet && wants(Redistribute::Connected)),
            (Source::Static, is_static && wants(Redistribute::Static)),
            (
                Source::Kernel,
                !is_static && wants(Redistribute::Kernel) && self.is_in_kernel(prefix, host),
            ),
        ];
        all.into_iter().filter_map(|(source, applies)| applies.then_some(source))
    }
}

/// The origin that a prefix contributes to an aggregate. One aggregate contributes nothing to another.
fn contribution(to: &Destination<IpNet>) -> Option<Origin> {
    let best = to.best().filter(|it| it.route.provenance().source != Source::Aggregate)?;
    Some(best.route.attributes.origin)
}
