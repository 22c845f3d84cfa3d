//! The task that drives one neighbour's state machine with sockets and the clock.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::io::Ready;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::info;
use weir_bgp::Notification;
use weir_routing::net::{Ends, LinkIndex};
use weir_routing::session::{
    Action, Agreement, Closure, Direction, Input, Machine, MessageCounts, Plan, Session, SessionId,
    Slot, Start, State,
};
use weir_routing::throttle::Throttle;

use super::connection::Connection;
use super::{Event, Handle, Liveness, Shared, Status, discovery, socket};
use crate::io::{maybe, until};

/// How long an `interface` neighbour is looked for by its link-local address alone.
const DISCOVERY: Duration = Duration::from_secs(3);
/// The most neighbours that are remembered as having had a session.
const ACQUAINTED: usize = 1 << 14;

/// What the supervisor tells a task.
pub enum Order {
    Accept(TcpStream),
    /// Take a plan that needs no new session.
    Retune(Box<Plan>),
    /// End the task, telling the peer why.
    Quit(Notification),
}

/// The parts of a task that exist while it has a session.
struct Established {
    id: SessionId,
    slot: Slot,
    outbox: mpsc::UnboundedReceiver<Bytes>,
    closures: mpsc::Receiver<Closure>,
    hold_time: Duration,
    /// The descriptor that the session's [`Liveness`] reads.
    _socket: Option<Arc<OwnedFd>>,
}

type Connecting = Pin<Box<dyn Future<Output = io::Result<TcpStream>> + Send>>;

pub struct Task {
    name: String,
    plan: Plan,
    shared: Shared,
    machine: Machine,
    connections: [Option<Connection>; 2],
    connecting: Option<Connecting>,
    established: Option<Established>,
    /// A new connection, until the machine has taken or refused it.
    offered: Option<TcpStream>,
    /// Events that the router has no room for yet. Nothing is read while there are any.
    unsent: VecDeque<Event>,
    discovered: watch::Receiver<Option<Ipv6Addr>>,
    discovery: JoinSet<()>,
    /// Since when attempts to connect have found the interface up.
    looking_since: Option<Instant>,
    /// Whether the next attempt is to the other address of the interface's /30 or /31.
    tries_ipv4: bool,
    lingering: JoinSet<()>,
    sent: MessageCounts,
    faults: Throttle,
    news: Throttle,
}

/// What woke the task.
enum Wake {
    Timer,
    Order(Option<Order>),
    Connected(io::Result<TcpStream>),
    Ready(Slot, io::Result<Ready>),
    Outgoing(Bytes),
    Closure(Closure),
    NetworkChanged,
    Cleared,
    RouterGone,
}

impl Task {
    pub fn new(name: String, plan: Plan, shared: Shared) -> Self {
        let now = Instant::now();
        let (found, discovered) = watch::channel(None);
        let mut discovery = JoinSet::new();
        if let (None, Some(interface), None) = (plan.address, &plan.interface, &plan.shutdown) {
            discovery.spawn(discovery::run(interface.clone(), shared.links.clone(), found));
        }
        let machine = Machine::new(&plan, fastrand::u64(..), now);
        let status = Status::new(plan.section.clone(), machine.state(), now);
        shared.status.lock().insert(name.clone(), status);
        Self {
            name,
            plan,
            shared,
            machine,
            connections: [None, None],
            connecting: None,
            established: None,
            offered: None,
            unsent: VecDeque::new(),
            discovered,
            discovery,
            looking_since: None,
            tries_ipv4: false,
            lingering: JoinSet::new(),
            sent: MessageCounts::default(),
            faults: Throttle::default(),
            news: Throttle::default(),
        }
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        // The connection that the task was started for comes before its first attempt to connect.
        let mut first = self.bide(&mut orders).await.or_else(|| orders.try_recv().ok());
        let has_quit = loop {
            let was_reading = self.unsent.is_empty();
            let wake = match first.take() {
                None => self.wait(&mut orders).await,
                order => Wake::Order(order),
            };
            let now = Instant::now();
            if !was_reading {
                self.machine.handle(Input::Resumed, now);
            }
            let go_on = self.handle(wake, now);
            if go_on {
                self.check_send_hold(now);
                self.machine.handle(Input::Timer, now);
            }
            self.act(now);
            let abandoned = self.plan.is_dynamic() && self.machine.state() == State::Active;
            if !go_on || abandoned && orders.is_empty() {
                break !go_on;
            }
            // Readiness is not subject to tokio's budget, and one busy peer must not starve all.
            tokio::task::yield_now().await;
        };
        orders.close();
        self.discovery.abort_all();
        // The router ends BFD when it hears of this, and BIRD 2.0 then closes without reading the Cease.
        // Until then, BFD takes the traffic off a peer that is dead.
        if self.plan.has_bfd && has_quit {
            while self.lingering.join_next().await.is_some() {}
        }
        for event in self.unsent {
            let _ = self.shared.events.send(event).await;
        }
        while self.lingering.join_next().await.is_some() {}
        self.shared.status.lock().remove(&self.name);
    }

    /// Waits until the neighbour may have a session. Returns the last connection that it has made meanwhile,
    /// or an order to quit.
    async fn bide(&mut self, orders: &mut mpsc::Receiver<Order>) -> Option<Order> {
        let end =
            *self.shared.not_before.borrow().get(&self.name).filter(|&&it| it > Instant::now())?;
        let mut last = None;
        loop {
            match tokio::time::timeout_at(end.into(), orders.recv()).await {
                Ok(Some(order @ Order::Accept(_))) => last = Some(order),
                Ok(order @ Some(Order::Retune(_))) => {
                    _ = self.handle(Wake::Order(order), Instant::now())
                }
                Ok(quit) => return quit,
                Err(_) => return last,
            }
        }
    }

    async fn wait(&mut self, orders: &mut mpsc::Receiver<Order>) -> Wake {
        let deadline = self.machine.deadline().into_iter().chain(self.stall_deadline()).min();
        let read = self.unsent.is_empty();
        let [first, second] = &self.connections;
        let has_room =
            |slot: Slot| self.connections[slot].as_ref().is_some_and(|it| it.output.has_room());
        let (outbox, closures) = match &mut self.established {
            Some(up) => (has_room(up.slot).then_some(&mut up.outbox), Some(&mut up.closures)),
            None => (None, None),
        };
        tokio::select! {
            () = until(deadline) => Wake::Timer,
            order = orders.recv() => Wake::Order(order),
            result = maybe(self.connecting.as_mut()) => Wake::Connected(result),
            ready = maybe(first.as_ref().map(|c| c.ready(read))) => Wake::Ready(0, ready),
            ready = maybe(second.as_ref().map(|c| c.ready(read))) => Wake::Ready(1, ready),
            Some(bytes) = maybe(outbox.map(mpsc::UnboundedReceiver::recv)) => Wake::Outgoing(bytes),
            Some(closure) = maybe(closures.map(mpsc::Receiver::recv)) => Wake::Closure(closure),
            Ok(()) = self.shared.links.changed() => Wake::NetworkChanged,
            Ok(()) = self.discovered.changed() => Wake::NetworkChanged,
            Ok(()) = self.shared.cleared.changed() => Wake::Cleared,
            permit = self.shared.events.reserve(), if !read => match (permit, self.unsent.pop_front()) {
                (Ok(permit), Some(event)) => {
                    permit.send(event);
                    Wake::Timer
                }
                _ => Wake::RouterGone,
            },
        }
    }

    /// Returns whether the task goes on.
    fn handle(&mut self, wake: Wake, now: Instant) -> bool {
        match wake {
            Wake::Timer => {}
            Wake::NetworkChanged => self.machine.handle(Input::NetworkChanged, now),
            Wake::Cleared => {
                if [&self.name, &self.plan.section].contains(&&*self.shared.cleared.borrow()) {
                    self.machine.handle(Input::Cleared, now);
                }
            }
            Wake::Order(Some(Order::Accept(new))) => self.adopt(new, Direction::Incoming, now),
            Wake::Order(Some(Order::Retune(plan))) => {
                self.machine.handle(Input::Revised(&plan), now);
                self.plan = *plan;
            }
            Wake::Order(Some(Order::Quit(notification))) => {
                let (reason, pause) = (format!("sent {notification}"), Duration::ZERO);
                let closure = Closure { notification: Some(notification), reason, pause };
                self.machine.handle(Input::Close(closure), now);
                return false;
            }
            Wake::Order(None) | Wake::RouterGone => return false,
            Wake::Connected(result) => {
                self.connecting = None;
                match result {
                    Ok(stream) => self.adopt(stream, Direction::Outgoing, now),
                    Err(error) => self.connect_failed(&error.to_string(), now),
                }
            }
            Wake::Ready(slot, ready) => {
                if let Err(error) = ready.and_then(|ready| self.transfer(slot, ready, now)) {
                    self.machine.handle(Input::Lost(slot, error.to_string()), now);
                }
            }
            Wake::Outgoing(bytes) => {
                if let Some(Established { id, slot, .. }) = self.established {
                    self.queue(slot, &bytes, now);
                    let _ = self.shared.room.send(id);
                }
            }
            Wake::Closure(closure) => self.machine.handle(Input::Close(closure), now),
        }
        true
    }

    fn adopt(&mut self, stream: TcpStream, direction: Direction, now: Instant) {
        let is_known = self.shared.acquainted.lock().is_ok_and(|all| all.contains(&self.name));
        let start = match *self.shared.start.borrow() {
            Start::Cold if is_known => Start::Restarted,
            start => start,
        };
        self.machine.handle(Input::Connected(direction, start), now);
        self.offered = Some(stream);
        self.act(now);
        self.offered = None;
    }

    fn transfer(&mut self, slot: Slot, ready: Ready, now: Instant) -> io::Result<()> {
        let Some(connection) = &mut self.connections[slot] else { return Ok(()) };
        if ready.is_readable() {
            connection.read(|input| self.machine.handle(Input::Received(slot, input), now))?;
        }
        if ready.is_writable() {
            connection.write(now);
        }
        Ok(())
    }

    fn queue(&mut self, slot: Slot, bytes: &[u8], now: Instant) {
        if let Some(connection) = &mut self.connections[slot] {
            connection.output.queue(bytes, now);
            self.sent.add_all(bytes);
        }
    }

    fn stall_deadline(&self) -> Option<Instant> {
        let up = self.established.as_ref()?;
        let since = self.connections[up.slot].as_ref()?.output.stalled_since()?;
        Some(since + self.plan.send_hold_time(up.hold_time))
    }

    fn check_send_hold(&mut self, now: Instant) {
        if let Some(up) = &self.established
            && self.stall_deadline().is_some_and(|at| at <= now)
        {
            self.machine.handle(Input::Stalled(up.slot), now);
        }
    }

    fn act(&mut self, now: Instant) {
        while let Some(action) = self.machine.poll() {
            self.perform(action, now);
        }
        let latest = (self.machine.state(), [self.sent, self.machine.received_messages()]);
        self.note(|status| (status.state, status.messages) = latest);
    }

    fn perform(&mut self, action: Action, now: Instant) {
        let session = self.established.as_ref().map(|up| up.id);
        match (action, session) {
            (Action::Connect, _) => self.connect(now),
            (Action::Adopt(slot), _) => {
                self.connections[slot] = self.offered.take().map(|it| Connection::new(it, now))
            }
            (Action::Send(slot, bytes), _) => self.queue(slot, &bytes, now),
            (Action::Close(slot), _) => self.close(slot),
            (Action::Report(reason), _) => {
                warn_throttled!(self.news, neighbor = %self.name, "neighbour {}: {reason}", self.name);
                self.note(|status| status.last_error = Some(reason));
            }
            (Action::Up(slot, agreement, opens), _) => self.up(slot, *agreement, opens, now),
            (Action::Update(mut update), Some(id)) => {
                for fault in update.faults.drain(..) {
                    warn_throttled!(self.faults, neighbor = %self.name, "neighbour {}: {fault}", self.name);
                }
                self.tell(weir_routing::Event::Update(id, update));
            }
            (Action::Refresh(it), Some(id)) => self.tell(weir_routing::Event::Refresh(id, it)),
            (Action::Down(reason), Some(id)) => {
                self.established = None;
                self.tell(weir_routing::Event::Down(id, reason));
                self.note(|status| status.since = now);
            }
            (Action::Update(_) | Action::Refresh(_) | Action::Down(_), None) => {}
        }
    }

    fn tell(&mut self, event: weir_routing::Event) {
        match self.unsent.back_mut() {
            Some(Event::Others(events)) => events.push(event),
            _ => self.unsent.push_back(Event::Others(vec![event])),
        }
    }

    fn connect(&mut self, now: Instant) {
        let link =
            self.plan.interface.as_ref().map(|name| self.shared.links.borrow().get(name).copied());
        let scope = link.map_or(Some(None), |link| link.map(|it| Some(it.index)));
        self.looking_since = scope.map(|_| self.looking_since.unwrap_or(now));
        // FRR peers over IPv4 on such a link, and another Weir by its link-local address.
        let partner = link
            .flatten()
            .and_then(|it| it.partner)
            .filter(|_| self.plan.transport.local.is_none_or(|it| it.is_ipv4()));
        let (partner, found) =
            (partner.filter(|_| self.tries_ipv4), self.discovered.borrow().map(IpAddr::from));
        let address = self.plan.address.or(partner).or(found);
        let has_looked = self.looking_since.is_some_and(|since| now >= since + DISCOVERY);
        self.tries_ipv4 = has_looked && (found.is_none() || !self.tries_ipv4);
        self.connecting = None;
        match (scope, address) {
            (Some(scope), Some(address)) => {
                let transport = self.plan.transport.clone();
                self.connecting = Some(Box::pin(socket::connect(transport, address, scope)));
            }
            (None, _) => self.connect_failed("the interface is missing or has no carrier", now),
            (_, None) => self.connect_failed("no router advertisement has been heard", now),
        }
    }

    fn connect_failed(&mut self, cause: &str, now: Instant) {
        tracing::debug!(neighbor = %self.name, "neighbour {}: cannot connect: {cause}", self.name);
        // What ended the last session says more than the refusals that follow it.
        self.note(|it| _ = it.last_error.get_or_insert_with(|| format!("cannot connect: {cause}")));
        self.machine.handle(Input::ConnectFailed, now);
    }

    fn close(&mut self, slot: Slot) {
        let Some(connection) = self.connections[slot].take() else { return };
        while self.lingering.try_join_next().is_some() {}
        if connection.output.stalled_since().is_some() && self.lingering.len() < 4 {
            self.lingering.spawn(connection.linger());
        }
    }

    fn up(&mut self, slot: Slot, agreement: Agreement, opens: [Bytes; 2], now: Instant) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let ends =
            self.connections[slot].as_ref().map(|c| (c.stream.local_addr(), c.stream.peer_addr()));
        let Some((Ok(local), Ok(remote))) = ends else {
            let lost = Input::Lost(slot, "the peer reset the connection".into());
            return self.machine.handle(lost, now);
        };
        if self.news.admit(now).is_some() {
            info!(neighbor = %self.name, "neighbour {}: established with AS {}", self.name, agreement.peer.asn);
        }
        let id = SessionId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        let (sender, outbox) = mpsc::unbounded_channel();
        let (closer, closures) = mpsc::channel(1);
        let hold_time = agreement.hold_time;
        let socket = self.connections[slot]
            .as_ref()
            .and_then(|it| it.stream.as_fd().try_clone_to_owned().ok().map(Arc::new));
        let liveness = Liveness::new(socket.as_ref().map(Arc::downgrade).unwrap_or_default());
        self.established =
            Some(Established { id, slot, outbox, closures, hold_time, _socket: socket });
        self.connecting = None;
        self.tries_ipv4 = remote.is_ipv4();
        if let Some(mut all) =
            self.shared.acquainted.lock().ok().filter(|all| all.len() < ACQUAINTED)
        {
            all.insert(self.name.clone());
        }
        let ends = Ends { local: local.ip(), remote: remote.ip(), scope: scope_of(remote) };
        let (name, section) = (self.name.clone(), self.plan.section.clone());
        let ports = [local.port(), remote.port()];
        let session = Session { id, name, section, ends, ports, opens, agreement };
        self.unsent
            .push_back(Event::Up(session.into(), Handle { outbox: sender, closer, liveness }));
        self.note(|status| status.note_establishment(now));
    }

    fn note(&self, change: impl FnOnce(&mut Status)) {
        self.shared.status.lock().get_mut(&self.name).map(change);
    }
}

/// The link of a link-local address.
pub fn scope_of(address: SocketAddr) -> Option<LinkIndex> {
    match address {
        SocketAddr::V6(v6) if v6.scope_id() != 0 => Some(LinkIndex(v6.scope_id())),
        _ => None,
    }
}
