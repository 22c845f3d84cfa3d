//! One IP-VRF's BGP instance: a router of its own, and its neighbours.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use ipnet::IpNet;
use weir_bgp::{Cease, Notification};
use weir_routing::config::Config;
use weir_routing::host::{Address, Interfaces, KernelRoute, KernelTable, RouteKind};
use weir_routing::session::{Closure, Input, Plans, SessionId, Start};
use weir_routing::{Adopted, Event, Output, PeProgress, Router};

use super::peer::{Peer, Turn};
use super::tcp::Connection;

/// The TCP port that a tenant's neighbours connect to.
const PORT: u16 = 179;
/// The most outputs of the router that are carried out in one turn.
const OUTPUTS: usize = 1024;

pub struct Speaker {
    vrf: String,
    pub config: Arc<Config>,
    /// The most paths of all neighbours together.
    max_paths: u32,
    pub router: Router,
    plans: Plans,
    pub peers: BTreeMap<String, Peer>,
    /// The peers that are no longer configured, until they have been told.
    leaving: Vec<Peer>,
    /// The IP-VRF's addresses, with those that only this PE has first.
    addresses: Vec<Address>,
    start: Start,
    progress: PeProgress,
    /// What the neighbours have sent, and the router has yet to take.
    events: VecDeque<Event>,
    /// The IP packets for the tenant's hosts.
    pub packets: Vec<Vec<u8>>,
    /// When the speaker next has work to do.
    pub due_at: Instant,
}

impl Speaker {
    pub fn new(
        vrf: &str,
        (config, max_paths): (Arc<Config>, u32),
        is_restart: bool,
        now: Instant,
    ) -> Self {
        let router = Router::new(config.clone(), is_restart.then(Adopted::default), now);
        let start = if is_restart { Start::Restarting } else { Start::Cold };
        let (plans, peers, leaving, addresses, progress, events, packets) = Default::default();
        let mut new = Self {
            vrf: vrf.into(),
            config,
            max_paths,
            router,
            plans,
            peers,
            leaving,
            addresses,
            start,
            progress,
            events,
            packets,
            due_at: now,
        };
        new.follow_plans(now);
        new
    }

    /// Gives the router an event.
    pub fn tell(&mut self, event: Event, now: Instant) {
        self.router.handle(event, now);
        self.due_at = now;
    }

    /// Takes a new configuration, and resets only the sessions that it would have made otherwise.
    pub fn configure(&mut self, (config, max_paths): (Arc<Config>, u32), now: Instant) {
        (self.max_paths, self.due_at) = (max_paths, now);
        if config != self.config {
            self.config = config.clone();
            self.router.handle(Event::Configure(config), now);
            self.follow_plans(now);
        }
    }

    fn follow_plans(&mut self, now: Instant) {
        self.plans = Plans::new(&self.config);
        for (name, mut peer) in std::mem::take(&mut self.peers) {
            match self.plans.revise(&name, &peer.plan) {
                Ok(plan) => {
                    peer.tell(Input::Revised(plan), now);
                    peer.plan = plan.clone();
                    self.peers.insert(name, peer);
                }
                Err(notification) => {
                    peer.tell(Input::Close(farewell(notification)), now);
                    self.leaving.push(peer);
                }
            }
        }
        for (name, plan) in self.plans.0.iter().filter(|it| !it.1.is_dynamic()) {
            self.peers
                .entry(name.clone())
                .or_insert_with(|| Peer::new(name.clone(), &self.vrf, plan.clone(), now));
        }
        self.choose_local_addresses(now);
    }

    /// Whether the speaker has no neighbour left to talk to.
    pub fn is_finished(&self) -> bool {
        self.plans.0.is_empty() && self.leaving.is_empty() && !self.is_converging()
    }

    /// Takes the IP-VRF's subnets, as interfaces of the router's host.
    pub fn set_interfaces(&mut self, interfaces: Interfaces, now: Instant) {
        let old = std::mem::replace(&mut self.addresses, interfaces.addresses.clone());
        let routes = |own: &Address| {
            [
                (KernelTable::Local, IpNet::from(own.address), RouteKind::Local),
                (KernelTable::Main, own.subnet, RouteKind::Connected(own.link)),
            ]
        };
        let changes =
            old.iter().map(|it| (it, false)).chain(self.addresses.iter().map(|it| (it, true)));
        for (own, exists) in changes.filter(|_| old != self.addresses) {
            for (table, prefix, kind) in routes(own) {
                self.router.handle(
                    Event::KernelRoute(
                        table,
                        prefix,
                        exists.then(|| KernelRoute::automatic(kind).into()),
                    ),
                    now,
                );
            }
        }
        self.tell(Event::Interfaces(interfaces), now);
        self.choose_local_addresses(now);
    }

    fn choose_local_addresses(&mut self, now: Instant) {
        for peer in self.peers.values_mut() {
            let nearest = self
                .addresses
                .iter()
                .find(|own| peer.plan.address.is_some_and(|it| own.subnet.contains(&it)));
            let local = nearest.map(|own| peer.plan.transport.local.unwrap_or(own.address));
            if std::mem::replace(&mut peer.local, local) != local {
                peer.tell(Input::NetworkChanged, now);
            }
        }
    }

    /// Takes an IP packet for one of the IP-VRF's addresses.
    pub fn receive(&mut self, packet: &[u8], now: Instant) -> Option<()> {
        let SlicedPacket { net, transport, .. } = SlicedPacket::from_ip(packet).ok()?;
        let (from, to): (IpAddr, IpAddr) = match net? {
            NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Arp(_) => return None,
        };
        let TransportSlice::Tcp(tcp) = transport? else { return None };
        self.addresses.iter().find(|own| own.address == to && own.subnet.contains(&from))?;
        let (ends, name) = (
            (SocketAddr::new(to, tcp.destination_port()), SocketAddr::new(from, tcp.source_port())),
            from.to_string(),
        );
        self.due_at = now;
        if self
            .peers
            .get_mut(&name)
            .into_iter()
            .chain(&mut self.leaving)
            .any(|peer| peer.deliver(ends, packet, now))
        {
            return Some(());
        }
        let plan = self.plans.find(from, |interface| interface.is_none())?;
        let held = || self.peers.values().filter(|it| it.plan.section == plan.section).count();
        let has_room = self.peers.contains_key(&name) || held() < plan.range_limit;
        if tcp.syn() && !tcp.ack() && ends.0.port() == PORT && plan.shutdown.is_none() && has_room {
            let peer = self
                .peers
                .entry(name.clone())
                .or_insert_with(|| Peer::new(name, &self.vrf, plan.clone(), now));
            peer.accept(ends, packet, now);
        } else {
            // The neighbour may still have a connection with an earlier agent.
            let mut none = Connection::closed(ends, now);
            none.deliver(packet);
            none.poll(now, &mut self.packets);
        }
        Some(())
    }

    /// Whether the router or the neighbours have work to do at once.
    pub fn is_converging(&self) -> bool {
        !self.events.is_empty() || self.router.view().is_converging()
    }

    /// Tells the router how far the PE is, which it waits for after a restart.
    pub fn follow(&mut self, progress: PeProgress, now: Instant) {
        if self.start == Start::Restarting
            && std::mem::replace(&mut self.progress, progress) != progress
        {
            self.tell(Event::Pe(progress), now);
        }
    }

    /// Does one slice of what is due, and adds the prefixes whose paths may have changed to `decided`.
    pub fn work(&mut self, now: Instant, decided: &mut Vec<IpNet>) {
        let Self { peers, leaving, events, packets, start, .. } = self;
        let mut turn = Turn { now, start: *start, may_read: events.is_empty(), events, packets };
        for peer in peers
            .values_mut()
            .chain(leaving.iter_mut())
            .filter(|it| it.due_at.is_some_and(|at| at <= now))
        {
            peer.work(&mut turn);
        }
        peers.retain(|_, peer| !peer.has_left());
        leaving.retain(|peer| !peer.is_silent());
        for _ in 0..OUTPUTS {
            let Some(event) = self.events.pop_front_if(|_| !self.router.view().is_receiving())
            else {
                break;
            };
            self.router.handle(event, now);
        }
        self.limit_paths(now);
        let mut is_busy = !self.carry_out(now, decided);
        if !is_busy {
            self.router.handle(Event::Timer, now);
            is_busy = !self.carry_out(now, decided) || !self.events.is_empty();
        }
        let peers = self.peers.values().chain(&self.leaving).filter_map(|peer| peer.due_at);
        self.due_at = if is_busy { now } else { peers.fold(self.router.deadline(), Instant::min) };
    }

    /// Ends the session that has sent the most, if all together have sent too much.
    fn limit_paths(&mut self, now: Instant) {
        let sessions = || self.router.view().sessions().filter(|up| !up.is_ending);
        let total: u64 = sessions().map(|up| u64::from(up.peer.paths.get())).sum();
        if let Some(up) = sessions()
            .max_by_key(|up| up.peer.paths.get())
            .filter(|_| total > self.max_paths.into())
        {
            let reason = format!(
                "the neighbours of {} sent more than its max-prefixes ({})",
                self.vrf, self.max_paths
            );
            let closure = Closure {
                pause: up.neighbor.max_prefixes_restart.0,
                ..Closure::new(Cease::PrefixLimit, &reason)
            };
            self.router.handle(Event::Close(up.session.id, closure), now);
        }
    }

    /// Carries out one slice of what the router asks, and returns whether that was all.
    fn carry_out(&mut self, now: Instant, decided: &mut Vec<IpNet>) -> bool {
        for _ in 0..OUTPUTS {
            let Some(output) = self.router.poll() else { return true };
            match output {
                Output::Route { prefix, .. } => decided.push(prefix),
                Output::Send(id, batch) => _ = self.peer_of(id).map(|it| it.send(batch, now)),
                Output::Close(id, closure) => {
                    _ = self.peer_of(id).map(|it| it.tell(Input::Close(closure), now))
                }
                Output::CaughtUp if self.start == Start::Restarting => {
                    self.start = Start::Restarted
                }
                _ => {}
            }
        }
        false
    }

    fn peer_of(&mut self, session: SessionId) -> Option<&mut Peer> {
        self.peers.values_mut().find(|peer| peer.session() == Some(session))
    }

    /// Ends every connection at once: with a Cease if forwarding ends too, and otherwise as a restart.
    pub fn stop(&mut self, is_final: bool, now: Instant) {
        for peer in self.peers.values_mut() {
            if is_final {
                peer.tell(Input::Close(farewell(Cease::Shutdown.into())), now);
                peer.work(&mut Turn {
                    now,
                    start: self.start,
                    may_read: false,
                    events: &mut self.events,
                    packets: &mut self.packets,
                });
            } else {
                peer.hang_up(now, &mut self.packets);
            }
        }
    }
}

/// Ends a neighbour's sessions for good.
fn farewell(notification: Notification) -> Closure {
    Closure {
        reason: format!("sent {notification}"),
        notification: Some(notification),
        pause: std::time::Duration::from_secs(3600),
    }
}
