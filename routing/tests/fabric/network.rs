//! Hosts, links that delay and fail, TCP over them, and the virtual clock. One seed decides it all.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ipnet::IpNet;
use weir_routing::host::{Address, Interface, Interfaces, KernelRoute, KernelTable, RouteKind};
use weir_routing::net::{Adjacency, Ends, LinkIndex, PrefixMap, WeightedNextHops};
use weir_routing::rib::Path;
use weir_routing::session::{Plan, SessionId};
use weir_routing::{Event, View, bfd, put};

use crate::node::{Node, Request, Socket};
use crate::parse;

/// The time after which TCP sends lost bytes again.
const RETRANSMISSION: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Working,
    /// Both ends lose carrier.
    Cut,
    /// Nothing gets through, and neither end is told.
    Silent,
}

/// One end of a link. Its interface has the name of the host at the other end.
#[derive(Clone, Copy)]
pub struct End {
    pub host: usize,
    pub v4: Ipv4Addr,
    pub v6: Ipv6Addr,
    pub link_local: Ipv6Addr,
}

impl End {
    fn addresses(&self) -> [(IpAddr, u8); 3] {
        [(self.v4.into(), 24), (self.v6.into(), 64), (self.link_local.into(), 64)]
    }

    pub fn address_like(&self, other: IpAddr) -> IpAddr {
        self.addresses()[usize::from(other.is_ipv6())].0
    }
}

#[derive(Clone, Copy)]
pub struct Link {
    pub index: LinkIndex,
    pub near: End,
    pub far: End,
    pub condition: Condition,
    /// Whether its ends have more than link-local addresses.
    pub is_numbered: bool,
}

/// A router, or without a node a peer that a test speaks for.
#[derive(Default)]
pub struct Host {
    pub name: String,
    pub node: Option<Node>,
    /// The kernel's main table.
    routes: PrefixMap<Arc<KernelRoute>>,
}

/// One direction of a TCP connection.
struct Stream {
    from: usize,
    ends: Ends,
    /// Bytes, or with `None` the end, that the other side has yet to get.
    in_flight: VecDeque<(Option<Bytes>, Option<SessionId>)>,
    /// What has arrived for a peer that a test speaks for.
    received: Vec<u8>,
}

enum Happening {
    Connect(usize, String, Box<Plan>),
    Deliver(Socket),
    Bfd(usize, Adjacency, bfd::Packet),
}

pub struct Network {
    pub hosts: Vec<Host>,
    pub links: Vec<Link>,
    streams: Vec<Stream>,
    /// By time, and then in the order of scheduling.
    agenda: BTreeMap<(Instant, u64), Happening>,
    scheduled: u64,
    began: Instant,
    pub now: Instant,
    random: fastrand::Rng,
    /// All that the routers have sent by TCP, with its time.
    pub trace: Vec<(Duration, Socket, Bytes)>,
}

/// The loopback address of a host, which is also its BGP identifier.
pub fn loopback(host: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xc000_0201 + host as u32)
}

fn kernel_route(kind: RouteKind, protocol: u8, metric: u32) -> Arc<KernelRoute> {
    KernelRoute { kind, metric, plain: true, protocol, mtu: None, is_encapsulated: false }.into()
}

impl Network {
    pub fn new(names: impl IntoIterator<Item = impl ToString>, seed: u64) -> Self {
        #[expect(clippy::disallowed_methods, reason = "an `Instant` can be made in no other way")]
        let (now, random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let hosts =
            names.into_iter().map(|it| Host { name: it.to_string(), ..Host::default() }).collect();
        let (links, streams, agenda, scheduled, trace) = Default::default();
        Self { hosts, links, streams, agenda, scheduled, began: now, now, random, trace }
    }

    /// Lays a 10G link between two hosts, before either has started.
    pub fn connect(&mut self, near: usize, far: usize) -> Link {
        let n = self.links.len() as u16 + 1;
        let end = |host, last: u8| End {
            host,
            v4: Ipv4Addr::new(10, (n >> 8) as u8, n as u8, last),
            v6: Ipv6Addr::new(0xfd00, n, 0, 0, 0, 0, 0, last.into()),
            link_local: Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, last.into()),
        };
        let (index, near, far) = (LinkIndex(n.into()), end(near, 1), end(far, 2));
        let condition = Condition::Working;
        *self.links.push_mut(Link { index, near, far, condition, is_numbered: true })
    }

    /// A host's links, each with the host at its near end.
    pub fn links_of(&self, host: usize) -> impl Iterator<Item = Link> {
        let both =
            self.links.iter().flat_map(|&it| [it, Link { near: it.far, far: it.near, ..it }]);
        both.filter(move |link| link.near.host == host)
    }

    /// Starts a router, or kills and restarts it with the FIB that it has.
    pub fn start(&mut self, host: usize, config: &str) {
        let fib = self.hosts[host].node.take().map(|mut node| {
            node.fib.dynamic_neighbors = node.router.view().dynamic_neighbors().collect();
            node.fib.announced = node.router.view().originated(usize::MAX).collect();
            node.fib
        });
        let own = (0..self.streams.len()).filter(|&it| self.streams[it].from == host);
        for socket in own.collect::<Vec<_>>() {
            self.send(socket, None, None);
        }
        self.hosts[host].node =
            Some(Node::new(Arc::new(parse(config)), fib, self.random.fork(), self.now));
        for (prefix, route) in self.hosts[host].routes.clone() {
            self.tell(host, Event::KernelRoute(KernelTable::Main, prefix, Some(route)));
        }
        self.publish(host);
    }

    pub fn reload(&mut self, host: usize, config: &str) {
        self.with(host, |node| node.configure(Arc::new(parse(config))));
    }

    pub fn tell(&mut self, host: usize, event: Event) {
        self.with(host, |node| node.tell(event));
    }

    pub fn set_condition(&mut self, link: usize, condition: Condition) {
        self.links[link].condition = condition;
        [self.links[link].near, self.links[link].far].iter().for_each(|end| self.publish(end.host));
    }

    /// Gives a host a static route, over the far end of a link.
    pub fn add_route(&mut self, link: Link, to: &str, metric: u32) {
        self.add_route_via(link, to, link.far.v4.into(), metric);
    }

    pub fn add_route_via(&mut self, link: Link, to: &str, address: IpAddr, metric: u32) {
        let via = WeightedNextHops::single(Adjacency { link: link.index, address });
        let route = kernel_route(RouteKind::Via(via), 4, metric);
        self.set_route(link.near.host, parse::<weir_routing::config::Prefix>(to).0, Some(route));
    }

    /// Gives a host a route that has an address as a neighbour on a link.
    pub fn add_direct_route(&mut self, link: Link, to: IpAddr) {
        self.set_route(
            link.near.host,
            to.into(),
            Some(kernel_route(RouteKind::Connected(link.index), 4, 0)),
        );
    }

    fn set_route(&mut self, host: usize, prefix: IpNet, route: Option<Arc<KernelRoute>>) {
        put!(self.hosts[host].routes, prefix, route.clone());
        self.tell(host, Event::KernelRoute(KernelTable::Main, prefix, route));
    }

    /// Tells a router of its interfaces, and of the routes that Linux makes for them.
    fn publish(&mut self, host: usize) {
        let (mut all, own) = (Interfaces::default(), IpAddr::from(loopback(host)));
        all.addresses.push(Address { link: LinkIndex(0), address: own, subnet: own.into() });
        for loop_address in [Ipv4Addr::LOCALHOST.into(), IpAddr::from(Ipv6Addr::LOCALHOST)] {
            all.addresses.insert(
                0,
                Address { link: LinkIndex(0), address: loop_address, subnet: loop_address.into() },
            );
        }
        let mut add = |index, name: &str, is_up| {
            let (names, speed) = (vec![name.into()], Some(parse("10G")));
            all.links
                .insert(index, Interface { names, is_up, is_in_underlay: true, mtu: 1500, speed })
        };
        add(LinkIndex(0), "lo", true);
        let links: Vec<_> = self.links_of(host).collect();
        for Link { index: link, near, far, condition, is_numbered } in links {
            add(link, &self.hosts[far.host].name, condition != Condition::Cut);
            for &(address, length) in &near.addresses()[if is_numbered { 0 } else { 2 }..] {
                let subnet = IpNet::new_assert(address, length).trunc();
                all.addresses.push(Address { link, address, subnet });
                let route = kernel_route(RouteKind::Connected(link), 2, 0);
                self.set_route(host, subnet, (condition != Condition::Cut).then_some(route));
            }
        }
        for own in &all.addresses {
            let route = Some(kernel_route(RouteKind::Local, 2, 0));
            self.tell(host, Event::KernelRoute(KernelTable::Local, own.address.into(), route));
        }
        self.tell(host, Event::Interfaces(all));
        self.with(host, Node::network_changed);
    }

    /// Calls on a host's router, if it runs one, and carries out what that asks of the network.
    fn with(&mut self, host: usize, call: impl FnOnce(&mut Node)) {
        let Some(node) = &mut self.hosts[host].node else { return };
        node.now = self.now;
        call(node);
        for request in std::mem::take(&mut node.requests) {
            match request {
                Request::Connect(name, plan) => {
                    self.schedule(Duration::ZERO, Happening::Connect(host, name, plan))
                }
                Request::Close(socket) => self.send(socket, None, None),
                Request::Send(socket, mut bytes, session) => {
                    self.trace.push((self.now - self.began, socket, bytes.clone()));
                    // TCP keeps no boundaries between messages.
                    let first = bytes.split_to(self.random.usize(..bytes.len()));
                    self.send(socket, Some(first), None);
                    self.send(socket, Some(bytes), session);
                }
                Request::Bfd(key, packet) if key.is_multihop() => {
                    let sender = Adjacency { link: LinkIndex::NONE, address: key.local };
                    if let Some((_, target)) = self.route_to(host, key.neighbor.address, None) {
                        self.schedule(Duration::ZERO, Happening::Bfd(target, sender, packet));
                    }
                }
                Request::Bfd(key, packet) => {
                    let link =
                        self.links_of(host).find(|it| it.index == key.neighbor.link).unwrap();
                    let sender = Adjacency { link: link.index, address: key.local };
                    if link.condition == Condition::Working {
                        let arrival = Happening::Bfd(link.far.host, sender, packet);
                        self.schedule(Duration::ZERO, arrival);
                    }
                }
            }
        }
    }

    /// Has something happen after a wait, and the delay of a link on top of that.
    fn schedule(&mut self, wait: Duration, happening: Happening) {
        let delay = Duration::from_micros(self.random.u64(50..2000));
        self.scheduled += 1;
        self.agenda.insert((self.now + wait + delay, self.scheduled), happening);
    }

    /// Sends bytes on a connection, or with `None` closes it.
    pub fn send(&mut self, socket: Socket, bytes: Option<Bytes>, session: Option<SessionId>) {
        self.streams[socket].in_flight.push_back((bytes, session));
        self.schedule(Duration::ZERO, Happening::Deliver(socket));
    }

    /// Takes the bytes that have arrived for a peer that a test speaks for.
    pub fn received(&mut self, socket: Socket) -> Vec<u8> {
        std::mem::take(&mut self.streams[socket].received)
    }

    /// The link by which a host sends to an address first, and the host that has the address. `None`
    /// if packets do not get there.
    fn route_to(&self, from: usize, to: IpAddr, scope: Option<LinkIndex>) -> Option<(Link, usize)> {
        let (mut at, mut first) = (from, None);
        for _ in 0..self.hosts.len() {
            let Host { node, routes, .. } = &self.hosts[at];
            let is_there = |end: End| end.addresses().iter().any(|(own, _)| *own == to);
            let mut in_scope =
                self.links_of(at).filter(|it| scope.is_none_or(|own| own == it.index));
            let direct = routes.get(&to.into()).map(|route| &route.kind);
            let attached = in_scope
                .find(|it| is_there(it.far) || direct == Some(&RouteKind::Connected(it.index)));
            let fixed = routes.get_lpm(&to.into()).and_then(|(prefix, route)| match &route.kind {
                RouteKind::Via(via) => Some((prefix.prefix_len(), via)),
                _ => None,
            });
            let learned = node.as_ref().and_then(|it| it.lookup(to));
            let longest = learned.into_iter().chain(fixed).max_by_key(|it| it.0);
            let egress = longest.map(|(_, via)| via.members()[0].0.to.link);
            let routed = || self.links_of(at).find(|it| Some(it.index) == egress);
            let link = attached.or_else(routed).filter(|it| it.condition == Condition::Working)?;
            (at, first) = (link.far.host, first.or(Some(link)));
            if to == loopback(at) || self.links_of(at).any(|it| is_there(it.near)) {
                return Some((first?, at));
            }
        }
        None
    }

    /// Opens a connection, and returns its near end.
    pub fn dial(
        &mut self,
        from: usize,
        to: IpAddr,
        local: Option<IpAddr>,
        scope: Option<LinkIndex>,
    ) -> Option<(Socket, Ends)> {
        let (link, target) = self.route_to(from, to, scope)?;
        let link_local = scope.map(|_| link.near.link_local.into());
        let local = local.or(link_local).unwrap_or(link.near.address_like(to));
        self.route_to(target, local, scope)?;
        let (ours, theirs) =
            (Ends { local, remote: to, scope }, Ends { local: to, remote: local, scope });
        for (from, ends) in [(from, ours), (target, theirs)] {
            self.streams.push(Stream { from, ends, in_flight: [].into(), received: Vec::new() });
        }
        let (socket, interface) =
            (self.streams.len() - 2, scope.map(|_| self.hosts[from].name.clone()));
        self.with(target, |node| node.accept(socket + 1, theirs, interface.as_deref()));
        Some((socket, ours))
    }

    /// Connects to a router from its own loopback address, and returns the router's end. What it sends is lost.
    pub fn dial_itself(&mut self, host: usize) -> Socket {
        let ends =
            Ends { local: loopback(host).into(), remote: loopback(host).into(), scope: None };
        for _ in 0..2 {
            self.streams.push(Stream {
                from: host,
                ends,
                in_flight: [].into(),
                received: Vec::new(),
            });
        }
        let socket = self.streams.len() - 1;
        self.with(host, |node| node.accept(socket, ends, None));
        socket
    }

    /// Gives a router bytes on one of its connections at once.
    pub fn deliver(&mut self, host: usize, socket: Socket, bytes: Vec<u8>) {
        self.with(host, |node| node.receive(socket, Some(bytes.into())));
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Connect(host, name, plan) => {
                let name_of = |link: &Link| Some(&self.hosts[link.far.host].name);
                let link = self.links_of(host).find(|it| name_of(it) == plan.interface.as_ref());
                let to = plan.address.or(link.map(|it| it.far.link_local.into()));
                let scope = link.map(|it| it.index);
                let made = to.and_then(|to| self.dial(host, to, plan.transport.local, scope));
                self.with(host, |node| node.connected(&name, made));
            }
            Happening::Deliver(socket) => {
                let Stream { from, ends, .. } = self.streams[socket];
                let to = self.streams[socket ^ 1].from;
                if self.route_to(from, ends.remote, ends.scope).is_none() {
                    return self.schedule(RETRANSMISSION, Happening::Deliver(socket));
                }
                let (bytes, session) = self.streams[socket].in_flight.pop_front().unwrap();
                if self.hosts[to].node.is_none() {
                    self.streams[socket ^ 1].received.extend(bytes.iter().flatten());
                }
                self.with(to, |node| node.receive(socket ^ 1, bytes));
                session.into_iter().for_each(|id| self.tell(from, Event::Room(id)));
            }
            Happening::Bfd(host, sender, packet) => {
                self.with(host, |node| node.tell_bfd(bfd::Input::Received(sender, 255, packet)));
            }
        }
    }

    /// Lets so many milliseconds of virtual time pass.
    pub fn run(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        loop {
            let hosts = self.hosts.iter().enumerate();
            let nodes = hosts.filter_map(|(at, it)| Some((it.node.as_ref()?.deadline(), Some(at))));
            let next = nodes.chain(self.agenda.keys().next().map(|key| (key.0, None))).min();
            let Some((time, host)) = next.filter(|it| it.0 <= end) else { return self.now = end };
            self.now = self.now.max(time);
            match host {
                Some(host) => self.with(host, Node::run_timers),
                None => _ = self.agenda.pop_first().map(|(_, happening)| self.happen(happening)),
            }
        }
    }

    pub fn node(&self, host: usize) -> &Node {
        self.hosts[host].node.as_ref().unwrap()
    }

    pub fn view(&self, host: usize) -> View<'_> {
        self.node(host).router.view()
    }

    /// A router's paths to a prefix, the best first.
    pub fn paths(&self, host: usize, prefix: &str) -> Vec<&Path<IpNet>> {
        let mut covering = self.view(host).rib().prefixes.covering(parse(prefix));
        covering.find(|it| it.key == parse(prefix)).map(|it| it.ranked()).unwrap_or_default()
    }

    /// The hosts that a router sends a prefix's traffic to, each with its percentage.
    pub fn shares(&self, host: usize, prefix: &str) -> Vec<(&str, f64)> {
        let name = |index| {
            &*self.hosts[self.links_of(host).find(|it| it.index == index).unwrap().far.host].name
        };
        let route = self.node(host).fib.routes.get(&parse(prefix));
        let all = route.into_iter().flat_map(|it| it.divide(100.0));
        all.map(|(hop, share)| (name(hop.to.link), share.round())).collect()
    }

    /// Follows every next hop for a prefix from the last router of `path` on, until it is delivered. The
    /// routers' names are `r0`, `r1` and so on.
    pub fn follow(&self, prefix: &str, path: Vec<usize>) {
        let at = path[path.len() - 1];
        let next = self.shares(at, prefix);
        let has_arrived = self.view(at).is_originated(parse(prefix));
        assert!(path.len() == 1 || !next.is_empty() || has_arrived, "{prefix} is lost on {path:?}");
        for host in next.iter().map(|(name, _)| parse(&name[1..])) {
            assert!(!path.contains(&host), "{prefix} loops from {path:?} to {host}");
            self.follow(prefix, [&path[..], &[host]].concat());
        }
    }

    /// The start of a router's configuration, in AS 65000 plus its number.
    pub fn identity(host: usize) -> String {
        format!("[router]\nasn = {}\nid = '{}'\n", 65000 + host, loopback(host))
    }

    /// A `[[neighbor]]` for each of a host's links, with the keys for the host at the other end.
    pub fn neighbors(&self, host: usize, keys: impl Fn(usize) -> String) -> String {
        let links = self.links_of(host).map(|link| (link.far.v4, keys(link.far.host)));
        let section = |(to, keys)| {
            format!("[[neighbor]]\naddress = '{to}'\nremote-asn = 'external'\n{keys}\n")
        };
        links.map(section).collect()
    }
}
