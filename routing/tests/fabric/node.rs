//! One router of the fabric: routing's three machines, joined as the agent joins them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use ipnet::IpNet;
use weir_bgp::{EvpnKey, Label};
use weir_routing::config::Config;
use weir_routing::host::{DISCARD_PROTOCOL, KernelRoute, KernelTable, RouteKind, STATIC_PROTOCOL};
use weir_routing::net::{Adjacency, Ends, PrefixMap, PrefixSet, WeightedNextHops};
use weir_routing::rib::EvpnPath;
use weir_routing::session::{
    Action, Closure, Direction, Input, Machine, Plan, Plans, Session, SessionId, Slot, Start,
};
use weir_routing::statics::{StaticChange, StaticKey, StaticTarget};
use weir_routing::{Adopted, Event, Output, Router, bfd, put};

/// One end of a TCP connection. The other end's number differs in the lowest bit.
pub type Socket = usize;

/// What a node asks of the network.
#[derive(Debug)]
pub enum Request {
    Connect(String, Box<Plan>),
    /// With a session, the router is to hear when the bytes have arrived.
    Send(Socket, Bytes, Option<SessionId>),
    Close(Socket),
    Bfd(bfd::Key, bfd::Packet),
}

struct Neighbor {
    plan: Plan,
    machine: Machine,
    connections: [Option<(Socket, Ends, BytesMut)>; 2],
    session: Option<(SessionId, Slot)>,
}

/// What routing has programmed, which outlasts a restart.
#[derive(Debug, Default)]
pub struct Fib {
    /// The static routes and the aggregates in the kernel.
    pub statics: BTreeMap<StaticKey, StaticTarget>,
    /// What the state file keeps beside the tables.
    pub dynamic_neighbors: BTreeSet<IpAddr>,
    pub announced: Vec<IpNet>,
    pub routes: PrefixMap<Arc<WeightedNextHops>>,
    /// The prefixes whose traffic is for the host.
    pub delivered: PrefixSet,
    pub labels: BTreeMap<IpNet, Label>,
    pub evpn: BTreeMap<EvpnKey, Vec<EvpnPath>>,
}

pub struct Node {
    pub router: Router,
    pub fib: Fib,
    pub requests: Vec<Request>,
    /// The slices of work that the router has done, and the prefixes that it has decided in them.
    pub slices: usize,
    pub decisions: usize,
    plans: Plans,
    neighbors: BTreeMap<String, Neighbor>,
    bfd: bfd::Sessions,
    start: Start,
    sessions: u64,
    rng: fastrand::Rng,
    /// The network sets this before it calls anything.
    pub now: Instant,
}

impl Node {
    /// Starts a router, which is restarting if it is given a FIB.
    pub fn new(
        config: Arc<Config>,
        fib: Option<Fib>,
        mut rng: fastrand::Rng,
        now: Instant,
    ) -> Self {
        let adopted =
            fib.as_ref().map(|Fib { routes, labels, dynamic_neighbors, announced, .. }| Adopted {
                announced: announced.clone(),
                dynamic_neighbors: dynamic_neighbors.clone(),
                routes: routes.iter().map(|(prefix, to)| (prefix, Some(to.clone()))).collect(),
                labels: labels.iter().map(|(&prefix, &label)| (label, prefix)).collect(),
            });
        let mut node = Self {
            start: if fib.is_some() { Start::Restarting } else { Start::Cold },
            router: Router::new(config.clone(), adopted, now),
            fib: Fib {
                evpn: BTreeMap::new(),
                delivered: PrefixSet::new(),
                ..fib.unwrap_or_default()
            },
            requests: Vec::new(),
            slices: 0,
            decisions: 0,
            plans: Plans::new(&config),
            neighbors: BTreeMap::new(),
            bfd: bfd::Sessions::new(rng.u64(..)),
            sessions: 0,
            rng,
            now,
        };
        node.follow_plans();
        node
    }

    pub fn configure(&mut self, config: Arc<Config>) {
        self.plans = Plans::new(&config);
        self.tell(Event::Configure(config));
        self.follow_plans();
    }

    fn follow_plans(&mut self) {
        for name in self.names() {
            match self.plans.revise(&name, &self.neighbors[&name].plan).cloned() {
                Ok(plan) => self.drive(&name, Input::Revised(&plan), None),
                Err(why) => {
                    let closure = Closure {
                        notification: Some(why),
                        ..Closure::new(weir_bgp::Cease::Reset, "reloaded")
                    };
                    self.drive(&name, Input::Close(closure), None);
                    self.neighbors.remove(&name);
                }
            }
        }
        for (name, plan) in self.plans.0.clone().into_iter().filter(|it| !it.1.is_dynamic()) {
            self.add(name, plan);
        }
    }

    fn add(&mut self, name: String, plan: Plan) {
        let machine = Machine::new(&plan, self.rng.u64(..), self.now);
        let new = Neighbor { plan, machine, connections: [None, None], session: None };
        self.neighbors.entry(name).or_insert(new);
    }

    fn names(&self) -> Vec<String> {
        self.neighbors.keys().cloned().collect()
    }

    pub fn deadline(&self) -> Instant {
        let machines = self.neighbors.values().filter_map(|it| it.machine.deadline());
        machines.chain(self.bfd.deadline()).fold(self.router.deadline(), Instant::min)
    }

    pub fn run_timers(&mut self) {
        self.names().iter().for_each(|name| self.drive(name, Input::Timer, None));
        self.tell_bfd(bfd::Input::Timer);
        self.tell(Event::Timer);
    }

    pub fn network_changed(&mut self) {
        self.names().iter().for_each(|name| self.drive(name, Input::NetworkChanged, None));
    }

    /// Takes an incoming connection, if a neighbour is configured for it.
    pub fn accept(&mut self, socket: Socket, ends: Ends, interface: Option<&str>) {
        let Some(plan) = self.plans.find(ends.remote, |it| it == interface).cloned() else {
            return self.requests.push(Request::Close(socket));
        };
        let name = if plan.is_dynamic() { ends.remote.to_string() } else { plan.section.clone() };
        self.add(name.clone(), plan);
        self.drive(&name, Input::Connected(Direction::Incoming, self.start), Some((socket, ends)));
    }

    /// Takes the outcome of an attempt to connect.
    pub fn connected(&mut self, name: &str, outcome: Option<(Socket, Ends)>) {
        let made = Input::Connected(Direction::Outgoing, self.start);
        self.drive(name, if outcome.is_some() { made } else { Input::ConnectFailed }, outcome);
    }

    /// Takes bytes from a connection, or with `None` its end.
    pub fn receive(&mut self, socket: Socket, bytes: Option<Bytes>) {
        let mut all = self.neighbors.iter_mut();
        let found = all.find_map(|(name, it)| {
            let mut open = it.connections.iter_mut().enumerate();
            open.find_map(|(slot, it)| {
                Some((name.clone(), slot, it.as_mut().filter(|it| it.0 == socket)?.2.split()))
            })
        });
        let Some((name, slot, mut buffer)) = found else { return };
        let Some(bytes) = bytes else {
            return self.drive(&name, Input::Lost(slot, "closed".into()), None);
        };
        buffer.extend(bytes);
        self.drive(&name, Input::Received(slot, &mut buffer), None);
        if let Some((_, _, rest)) = &mut self.neighbors.get_mut(&name).unwrap().connections[slot] {
            *rest = buffer;
        }
    }

    /// Gives a neighbour's machine an input, and perhaps a connection to adopt.
    fn drive(&mut self, name: &str, input: Input<'_>, mut offered: Option<(Socket, Ends)>) {
        if let Some(it) = self.neighbors.get_mut(name) {
            it.machine.handle(input, self.now)
        }
        while let Some(Neighbor { plan, machine, connections, session }) =
            self.neighbors.get_mut(name)
            && let Some(action) = machine.poll()
        {
            let (id, asked) = (session.map(|it| it.0), &mut self.requests);
            let socket = |slot: Slot| connections[slot].as_ref().unwrap().0;
            match action {
                Action::Connect => asked.push(Request::Connect(name.into(), plan.clone().into())),
                Action::Adopt(at) => {
                    connections[at] = offered.take().map(|it| (it.0, it.1, "".into()))
                }
                Action::Send(slot, it) => asked.push(Request::Send(socket(slot), it, None)),
                Action::Close(at) => {
                    asked.extend(connections[at].take().map(|it| Request::Close(it.0)))
                }
                Action::Report(_) => {}
                Action::Up(slot, agreement, opens) => {
                    self.sessions += 1;
                    let (id, ends) =
                        (SessionId(self.sessions), connections[slot].as_ref().unwrap().1);
                    let (name, section, agreement) =
                        (name.into(), plan.section.clone(), *agreement);
                    *session = Some((id, slot));
                    let session =
                        Session { id, name, section, ends, ports: [179; 2], opens, agreement };
                    self.tell(Event::Up(session.into()));
                }
                Action::Update(update) => self.tell(Event::Update(id.unwrap(), update)),
                Action::Refresh(family) => self.tell(Event::Refresh(id.unwrap(), family)),
                Action::Down(reason) => {
                    *session = None;
                    self.tell(Event::Down(id.unwrap(), reason));
                }
            }
        }
        self.requests.extend(offered.map(|(socket, _)| Request::Close(socket)));
    }

    pub fn tell_bfd(&mut self, input: bfd::Input) {
        self.bfd.handle(input, self.now);
        self.bfd.handle(bfd::Input::Timer, self.now);
        while let Some(action) = self.bfd.poll() {
            match action {
                bfd::Action::Send(key, packet) => self.requests.push(Request::Bfd(key, packet)),
                bfd::Action::Report(key, health) => self.tell(Event::Bfd(key, health)),
            }
        }
    }

    /// Gives the router an event, and carries out what it then asks.
    pub fn tell(&mut self, event: Event) {
        self.slices += usize::from(matches!(event, Event::Timer));
        self.router.handle(event, self.now);
        while let Some(output) = self.router.poll() {
            self.decisions += usize::from(matches!(output, Output::Route { .. }));
            let of = |id| {
                self.neighbors.iter().find_map(|(name, it)| {
                    let (_, slot) = it.session.filter(|session| session.0 == id)?;
                    Some((name.clone(), it.connections[slot].as_ref()?.0))
                })
            };
            let Fib { routes, delivered, labels, evpn, .. } = &mut self.fib;
            match output {
                Output::Route { prefix, next_hops, .. } => _ = put!(routes, prefix, next_hops),
                Output::Static(change) => self.install_static(*change),
                Output::Label(prefix, label) => _ = put!(labels, prefix, label),
                Output::Evpn(route) if route.1.is_empty() => _ = evpn.remove(&route.0),
                Output::Evpn(route) => _ = evpn.insert(route.0, route.1),
                Output::Send(id, bytes) => {
                    self.requests.extend(of(id).map(|it| Request::Send(it.1, bytes, Some(id))))
                }
                Output::Close(id, how) => {
                    _ = of(id).map(|it| self.drive(&it.0, Input::Close(how), None))
                }
                Output::Bfd(settings) => self.tell_bfd(bfd::Input::Configure(settings)),
                Output::CaughtUp if self.start != Start::Cold => self.start = Start::Restarted,
                Output::Announced(prefix, true) => _ = delivered.insert(prefix),
                Output::Announced(prefix, false) => _ = delivered.remove(&prefix),
                Output::CaughtUp | Output::BfdDown(_) => {}
            }
        }
    }

    /// Does as the kernel does, which tells of its best route to the prefix.
    fn install_static(&mut self, (key @ (prefix, _), target): StaticChange) {
        put!(self.fib.statics, key, target);
        let best = self.fib.statics.range((prefix, 0)..=(prefix, u32::MAX)).next();
        let route = best.map(|(&(_, metric), target)| {
            let kind = match target {
                StaticTarget::Via(hops) => {
                    let via = hops.iter().filter_map(|&(link, to, weight)| {
                        Some((Adjacency { link, address: to? }, weight))
                    });
                    WeightedNextHops::new(via)
                        .map_or(RouteKind::Connected(hops[0].0), RouteKind::Via)
                }
                _ => RouteKind::Other,
            };
            let protocol =
                if *target == StaticTarget::Derived { DISCARD_PROTOCOL } else { STATIC_PROTOCOL };
            Arc::new(KernelRoute {
                kind,
                metric,
                plain: true,
                protocol,
                mtu: None,
                is_encapsulated: false,
            })
        });
        self.router.handle(Event::KernelRoute(KernelTable::Main, prefix, route), self.now);
    }

    /// Where the FIB sends an address, with the length of the prefix that says so.
    pub fn lookup(&self, address: IpAddr) -> Option<(u8, &WeightedNextHops)> {
        self.fib.routes.get_lpm(&address.into()).map(|(prefix, to)| (prefix.prefix_len(), &**to))
    }
}
