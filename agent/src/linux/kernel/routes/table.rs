//! Other people's routes and next-hop objects, changed in the ways that the kernel changes them.
//!
//! The kernel drops routes in silence when a link, an address or a next-hop object goes. Each route
//! is indexed by those, so that following such a change costs work only for the routes that it hits.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_REPLACE};
use netlink_packet_route::route::RouteType;
use smallvec::SmallVec;
use weir_routing::host::{KernelRoute, KernelTable, RouteKind};
use weir_routing::net::{Adjacency, LinkIndex, WeightedNextHops};
use weir_routing::put;

use super::entry::{ADVERTISED, Entry, Key, Lifetime};
use crate::linux::kernel::next_hops::{Gateway, Object, ObjectId};

/// What a route can lose.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Need {
    Link(LinkIndex),
    Object(ObjectId),
    Source(IpAddr),
    Time,
}

type Entries = SmallVec<[Entry; 1]>;

fn needs(entries: &Entries) -> impl Iterator<Item = Need> {
    entries.iter().flat_map(|entry| {
        let links = entry.gateways.iter().map(|gateway| Need::Link(gateway.link));
        let source = entry.preferred_source.filter(IpAddr::is_ipv4);
        let time = (entry.lifetime != Lifetime::Endless).then_some(Need::Time);
        links.chain(entry.object.map(Need::Object)).chain(source.map(Need::Source)).chain(time)
    })
}

#[derive(Default)]
pub struct Foreign {
    /// Each prefix's routes. Of those with one metric, the kernel prefers the first.
    routes: HashMap<Key, Entries>,
    objects: HashMap<ObjectId, Object>,
    users: HashMap<Need, HashSet<Key>>,
    /// The links without carrier whose routes the kernel ignores: in IPv4, and in IPv6.
    linkdown: HashMap<LinkIndex, [bool; 2]>,
    /// The earliest time at which a route is to be asked after.
    pub deadline: Option<Instant>,
    /// The prefixes whose best route may have changed since this was last taken.
    pub changed: HashSet<Key>,
}

impl Foreign {
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.routes.keys().copied()
    }

    fn edit(&mut self, key: Key, change: impl FnOnce(&mut Entries)) {
        let mut entries = self.routes.remove(&key).unwrap_or_default();
        let before: HashSet<_> = needs(&entries).collect();
        change(&mut entries);
        let after: HashSet<_> = needs(&entries).collect();
        for need in before.difference(&after) {
            if self.users.get_mut(need).is_some_and(|keys| keys.remove(&key) && keys.is_empty()) {
                self.users.remove(need);
            }
        }
        for &need in after.difference(&before) {
            self.users.entry(need).or_default().insert(key);
        }
        if !entries.is_empty() {
            self.routes.insert(key, entries);
        }
        self.changed.insert(key);
    }

    fn users_of(&self, need: Need) -> Vec<Key> {
        self.users.get(&need).into_iter().flatten().copied().collect()
    }

    /// Every route to the prefixes that have a route with this need.
    fn routes_near(&self, need: Need) -> impl Iterator<Item = &Entry> {
        self.users.get(&need).into_iter().flatten().flat_map(|key| &self.routes[key])
    }

    fn remove_where(&mut self, need: Need, goes: impl Fn(Key, &Entry) -> bool) {
        for key in self.users_of(need) {
            self.edit(key, |entries| entries.retain(|entry| !goes(key, entry)));
        }
    }

    /// Takes in a route that has been added with these flags. One that is known changes nothing.
    pub fn add(&mut self, key: Key, new: Entry, flags: u16) {
        let is_ipv6 = key.1.addr().is_ipv6();
        self.deadline = self.deadline.into_iter().chain(deadline(&new)).min();
        self.edit(key, |entries| {
            let find = |test: &dyn Fn(&Entry) -> bool| {
                entries.iter().position(|old| is_rival(old, &new) && test(old))
            };
            let replaced = match find(&|old| *old == new) {
                None if flags & NLM_F_REPLACE != 0 => {
                    find(&|old| !is_ipv6 || can_be_joined(old) == can_be_joined(&new))
                        .or(find(&|_| true))
                }
                // IPv6 reports a multipath route whole when it gains a gateway.
                None if is_ipv6 => find(&|old| overlaps(old, &new)),
                known => known,
            };
            match replaced {
                Some(at) => entries[at] = new,
                None if is_ipv6 || flags & NLM_F_APPEND != 0 => entries.push(new),
                None => entries.insert(0, new),
            }
        });
    }

    /// Takes in the removal of a route, or in IPv6 of some of its gateways.
    pub fn remove(&mut self, key: Key, gone: &Entry) {
        self.edit(key, |entries| {
            let alike =
                || entries.iter().position(|old| is_rival(old, gone) && overlaps(old, gone));
            let Some(at) = entries.iter().position(|old| old == gone).or_else(alike) else {
                return;
            };
            let left = &mut entries[at].gateways;
            let is_ipv6 = key.1.addr().is_ipv6();
            left.retain(|old| is_ipv6 && !gone.gateways.iter().any(|it| it.is_same(old)));
            if left.is_empty() {
                entries.remove(at);
            }
        });
    }

    /// The routes that have a lifetime.
    pub fn expiring(&self) -> impl Iterator<Item = &Entry> {
        self.routes_near(Need::Time).filter(|it| it.lifetime != Lifetime::Endless)
    }

    /// Takes in the present lifetimes of known routes.
    pub fn renew(&mut self, all: Vec<(Key, Entry)>) {
        for (key, new) in all {
            self.edit(key, |entries| {
                let same =
                    entries.iter_mut().filter(|old| is_rival(old, &new) && overlaps(old, &new));
                same.for_each(|old| old.lifetime = new.lifetime);
            });
        }
        self.deadline = self.expiring().filter_map(deadline).min();
    }

    /// Sets in which families the kernel ignores a link's routes, and returns whether that is news.
    pub fn set_linkdown(&mut self, link: LinkIndex, families: [bool; 2]) -> bool {
        let old = put!(self.linkdown, link, Some(families).filter(|it| it.contains(&true)));
        let is_news = old.unwrap_or_default() != families;
        if is_news {
            self.changed.extend(self.users_of(Need::Link(link)));
        }
        is_news
    }

    pub fn has_ipv6_on(&self, link: LinkIndex) -> bool {
        self.users.get(&Need::Link(link)).into_iter().flatten().any(|key| key.1.addr().is_ipv6())
    }

    /// Whether a route has a link among several. The kernel marks such gateways dead, and brings
    /// them back, by rules that only reading the tables again can follow.
    pub fn has_multipath_on(&self, link: LinkIndex) -> bool {
        self.routes_near(Need::Link(link)).any(|it| it.gateways.len() > 1 && it.is_on(link))
    }

    pub fn has_object_on(&self, link: LinkIndex) -> bool {
        self.objects.values().any(|object| matches!(object, Object::Single(it) if it.link == link))
    }

    /// Removes the routes through a link for which `goes` holds.
    pub fn flush_link(&mut self, link: LinkIndex, goes: impl Fn(Key, &Entry) -> bool) {
        self.remove_where(Need::Link(link), |key, entry| entry.is_on(link) && goes(key, entry));
    }

    /// Removes the IPv4 routes that prefer an address as their source, now that a link has lost it,
    /// unless another local route still makes it this host's.
    pub fn flush_source(&mut self, address: IpAddr, link: LinkIndex) {
        let own = IpNet::from(address);
        let keeps_it = |prefix: IpNet| {
            let is_lost =
                |it: &Entry| (prefix, it.protocol) == (own, libc::RTPROT_KERNEL) && it.is_on(link);
            let mut entries = self.routes.get(&(KernelTable::Local, prefix)).into_iter().flatten();
            entries.any(|entry| entry.kind == RouteType::Local && !is_lost(entry))
        };
        if !std::iter::successors(Some(own), IpNet::supernet).any(keeps_it) {
            self.remove_where(Need::Source(address), |(table, _), entry| {
                table == KernelTable::Main && entry.preferred_source == Some(address)
            });
        }
    }

    /// Sets a next-hop object, or removes it with its routes.
    pub fn set_object(&mut self, id: ObjectId, object: Option<Object>) {
        if self.objects.get(&id) == object.as_ref() {
            return;
        }
        let has_it = |group: &Object| matches!(group, Object::Group(members) if members.iter().any(|it| it.0 == id));
        let groups = self.objects.iter().filter(|(_, group)| has_it(group)).map(|(&id, _)| id);
        let users: Vec<_> =
            groups.chain([id]).flat_map(|id| self.users_of(Need::Object(id))).collect();
        self.changed.extend(users);
        if object.is_none() {
            self.remove_where(Need::Object(id), |_, entry| entry.object == Some(id));
        }
        put!(self.objects, id, object);
    }

    /// Makes these all the objects.
    pub fn set_objects(&mut self, all: HashMap<ObjectId, Object>) {
        if self.routes.is_empty() {
            return self.objects = all;
        }
        let gone: Vec<_> =
            self.objects.keys().filter(|id| !all.contains_key(id)).copied().collect();
        gone.into_iter().for_each(|id| self.set_object(id, None));
        all.into_iter().for_each(|(id, object)| self.set_object(id, Some(object)));
    }

    /// The route to a prefix that the kernel prefers.
    pub fn best(&self, key: Key) -> Option<KernelRoute> {
        let entries: SmallVec<[_; 2]> =
            self.routes.get(&key)?.iter().filter(|entry| self.is_usable(key, entry)).collect();
        let best = entries.iter().min_by_key(|entry| entry.metric)?;
        let gateways = best.object.map_or_else(|| best.gateways.to_vec(), |id| self.expand(id));
        let kind = match best.kind {
            RouteType::Local | RouteType::Anycast => RouteKind::Local,
            RouteType::Broadcast | RouteType::Multicast => RouteKind::Multicast,
            RouteType::Unicast => unicast(&gateways).unwrap_or(RouteKind::Other),
            _ => RouteKind::Other,
        };
        // A route for some sources or one type of service comes first for those, whatever its metric.
        let is_qualified = entries.iter().any(|entry| entry.qualifier != (0, None));
        // Among IPv6 routers that were not joined, the kernel picks by preference and reachability.
        let is_tied = key.1.addr().is_ipv6()
            && matches!(kind, RouteKind::Via(_))
            && entries.iter().filter(|entry| entry.metric == best.metric).count() > 1;
        let is_encapsulated = gateways.iter().any(|gateway| gateway.is_encapsulated);
        Some(KernelRoute {
            kind,
            metric: if is_qualified { 0 } else { best.metric },
            plain: !is_qualified && !is_tied && !is_encapsulated && best.mtu.is_none(),
            protocol: best.protocol,
            mtu: best.mtu,
            is_encapsulated,
        })
    }

    fn is_usable(&self, (table, prefix): Key, entry: &Entry) -> bool {
        let is_dead = |gateway: &Gateway| {
            let families = self.linkdown.get(&gateway.link).filter(|_| table == KernelTable::Main);
            gateway.is_dead || families.is_some_and(|it| it[usize::from(prefix.addr().is_ipv6())])
        };
        entry.lifetime != Lifetime::Over
            && (entry.gateways.is_empty() || !entry.gateways.iter().all(is_dead))
    }

    /// The gateways of a next-hop object; none for a blackhole.
    fn expand(&self, id: ObjectId) -> Vec<Gateway> {
        let single = |&(id, weight): &(ObjectId, u32)| match self.objects.get(&id)? {
            Object::Single(gateway) => Some(Gateway { weight, ..*gateway }),
            Object::Group(_) | Object::Blackhole => None,
        };
        match self.objects.get(&id) {
            Some(Object::Group(members)) => members.iter().filter_map(single).collect(),
            _ => single(&(id, 1)).into_iter().collect(),
        }
    }
}

/// When to ask after a route. One that has expired may come back until the kernel removes it.
fn deadline(entry: &Entry) -> Option<Instant> {
    match entry.lifetime {
        Lifetime::Endless => None,
        Lifetime::Until(end) => Some(end),
        Lifetime::Over => Some(Instant::now() + Duration::from_secs(2)),
    }
}

fn unicast(gateways: &[Gateway]) -> Option<RouteKind> {
    if let [Gateway { link, address: None, .. }] = *gateways {
        return Some(RouteKind::Connected(link));
    }
    let live = gateways.iter().filter(|gateway| !gateway.is_dead);
    let weights = live
        .map(|it| Some((Adjacency { link: it.link, address: it.address? }, f64::from(it.weight))));
    WeightedNextHops::new(weights.collect::<Option<Vec<_>>>()?).map(RouteKind::Via)
}

/// Whether two routes to a prefix have the same rank.
fn is_rival(first: &Entry, second: &Entry) -> bool {
    (first.metric, first.qualifier) == (second.metric, second.qualifier)
}

fn overlaps(first: &Entry, second: &Entry) -> bool {
    let shares =
        || first.gateways.iter().any(|one| second.gateways.iter().any(|other| one.is_same(other)));
    (first.object, first.kind) == (second.object, second.kind)
        && (first.gateways.is_empty() && second.gateways.is_empty() || shares())
}

/// Whether IPv6 would make a route part of a multipath route.
fn can_be_joined(entry: &Entry) -> bool {
    entry.protocol != ADVERTISED && entry.gateways.iter().any(|gateway| gateway.address.is_some())
}
