//! The task that drives one neighbour's state machine with sockets and the clock.

use std::collections::VecDeque;
use std::future::pending;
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

use super::connection::Connection;
use super::machine::{Action, Direction, Machine, Slot, State};
use super::negotiate::Agreement;
use super::plan::Plan;
use super::{Closer, Closure, Event, Pulse, Session, SessionId, Shared, Start, Status, discovery};
use crate::net::LinkIndex;
use crate::throttle::{Throttle, warn_throttled};
use crate::wire::Notification;

/// Batches of UPDATEs that may wait for one peer.
const OUTBOX: usize = 2;

/// What the supervisor tells a task.
pub enum Order {
    Accept(TcpStream),
    /// Take a plan for which [`Plan::can_become`] holds.
    Retune(Box<Plan>),
    /// End the task, telling the peer why.
    Quit(Notification),
}

/// The parts of a task that exist while it has a session.
struct Established {
    id: SessionId,
    slot: Slot,
    outbox: mpsc::Receiver<Bytes>,
    closures: mpsc::Receiver<Closure>,
    hold_time: Duration,
    send_hold_time: Duration,
    /// The descriptor that the session's [`Pulse`] reads.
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
    has_been_up: bool,
    /// Events that the router has no room for yet. Nothing is read while there are any.
    unsent: VecDeque<Event>,
    discovered: watch::Receiver<Option<Ipv6Addr>>,
    discovery: JoinSet<()>,
    lingering: JoinSet<()>,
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
    RouterGone,
}

impl Task {
    pub fn new(name: String, plan: Plan, shared: Shared) -> Self {
        let now = Instant::now();
        let (found, discovered) = watch::channel(None);
        let mut discovery = JoinSet::new();
        if let (None, Some(interface)) = (plan.address, &plan.interface) {
            discovery.spawn(discovery::run(interface.clone(), shared.links.clone(), found));
        }
        let machine = Machine::new(plan.offer.clone(), plan.connect_retry, fastrand::u64(..), now);
        let status = Status {
            section: plan.section.clone(),
            state: machine.state(),
            since: now,
            establishments: 0,
            last_error: None,
        };
        shared.board.lock().insert(name.clone(), status);
        Self {
            name,
            plan,
            shared,
            machine,
            connections: [None, None],
            connecting: None,
            established: None,
            has_been_up: false,
            unsent: VecDeque::new(),
            discovered,
            discovery,
            lingering: JoinSet::new(),
            faults: Throttle::default(),
            news: Throttle::default(),
        }
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        loop {
            let was_reading = self.unsent.is_empty();
            let wake = self.wait(&mut orders).await;
            let now = Instant::now();
            if !was_reading {
                self.machine.excuse_silence(now);
            }
            let go_on = self.handle(wake, now);
            if go_on {
                self.check_send_hold(now);
                self.machine.tick(now);
            }
            self.act(now);
            let abandoned = self.plan.is_dynamic() && self.machine.state() == State::Active;
            if !go_on || abandoned && orders.is_empty() {
                break;
            }
            // Readiness is not subject to tokio's budget, and one busy peer must not starve all.
            tokio::task::yield_now().await;
        }
        orders.close();
        self.discovery.abort_all();
        for event in self.unsent {
            let _ = self.shared.events.send(event).await;
        }
        while self.lingering.join_next().await.is_some() {}
        self.shared.board.lock().remove(&self.name);
    }

    async fn wait(&mut self, orders: &mut mpsc::Receiver<Order>) -> Wake {
        let deadline = self.machine.deadline().into_iter().chain(self.stall_deadline()).min();
        let read = self.unsent.is_empty();
        let [first, second] = &self.connections;
        let has_room =
            |slot: Slot| self.connections[slot].as_ref().is_some_and(Connection::has_room);
        let (outbox, closures) = match &mut self.established {
            Some(up) => (has_room(up.slot).then_some(&mut up.outbox), Some(&mut up.closures)),
            None => (None, None),
        };
        tokio::select! {
            () = maybe(deadline.map(|at| tokio::time::sleep_until(at.into()))) => Wake::Timer,
            order = orders.recv() => Wake::Order(order),
            result = maybe(self.connecting.as_mut()) => Wake::Connected(result),
            ready = maybe(first.as_ref().map(|c| c.ready(read))) => Wake::Ready(0, ready),
            ready = maybe(second.as_ref().map(|c| c.ready(read))) => Wake::Ready(1, ready),
            Some(bytes) = maybe(outbox.map(mpsc::Receiver::recv)) => Wake::Outgoing(bytes),
            Some(closure) = maybe(closures.map(mpsc::Receiver::recv)) => Wake::Closure(closure),
            Ok(()) = self.shared.links.changed() => Wake::NetworkChanged,
            Ok(()) = self.discovered.changed() => Wake::NetworkChanged,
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
            Wake::NetworkChanged => self.machine.retry_now(now),
            Wake::Order(Some(Order::Accept(stream))) => {
                self.adopt(stream, Direction::Incoming, now)
            }
            Wake::Order(Some(Order::Retune(plan))) => {
                self.machine.set_connect_retry(plan.connect_retry);
                self.plan = *plan;
                if let Some(up) = &mut self.established {
                    up.send_hold_time = self.plan.send_hold_time(up.hold_time);
                }
            }
            Wake::Order(Some(Order::Quit(notification))) => {
                let reason = format!("sent {notification}");
                self.machine.stop(Some(notification), &reason, Duration::ZERO, now);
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
                    self.machine.lost(slot, error.to_string(), now);
                }
            }
            Wake::Outgoing(bytes) => {
                if let Some(slot) = self.established.as_ref().map(|up| up.slot) {
                    self.queue(slot, &bytes, now);
                }
                self.shared.drained.notify_one();
            }
            Wake::Closure(Closure { notification, reason, pause }) => {
                self.machine.stop(notification, &reason, pause, now);
            }
        }
        true
    }

    fn adopt(&mut self, stream: TcpStream, direction: Direction, now: Instant) {
        let start = *self.shared.start.borrow();
        self.machine.set_restart_state(
            start == Start::Restarting,
            start != Start::Cold || self.has_been_up,
        );
        let Some(slot) = self.machine.connected(direction, now) else { return };
        // Whatever held the slot is closed first; the OPEN for the new connection comes last.
        while let Some(action) = self.machine.next_action() {
            if self.connections[slot].is_none()
                && matches!(action, Action::Send(to, _) if to == slot)
            {
                self.connections[slot] = Some(Connection::new(stream, now));
                return self.perform(action, now);
            }
            self.perform(action, now);
        }
    }

    fn transfer(&mut self, slot: Slot, ready: Ready, now: Instant) -> io::Result<()> {
        let Some(connection) = &mut self.connections[slot] else { return Ok(()) };
        // Reading comes first: a NOTIFICATION says more than the failed write that follows it.
        if ready.is_readable() {
            connection.read(|input| self.machine.received(slot, input, now))?;
        }
        if ready.is_writable() { connection.write(now) } else { Ok(()) }
    }

    fn queue(&mut self, slot: Slot, bytes: &[u8], now: Instant) {
        if let Some(connection) = &mut self.connections[slot] {
            connection.queue(bytes, now);
        }
    }

    fn stall_deadline(&self) -> Option<Instant> {
        let up = self.established.as_ref()?;
        Some(self.connections[up.slot].as_ref()?.stalled_since()? + up.send_hold_time)
    }

    fn check_send_hold(&mut self, now: Instant) {
        if let Some(up) = &self.established
            && self.stall_deadline().is_some_and(|at| at <= now)
        {
            self.machine.fail(up.slot, Notification::SEND_HOLD_TIMER_EXPIRED, now);
        }
    }

    fn act(&mut self, now: Instant) {
        while let Some(action) = self.machine.next_action() {
            self.perform(action, now);
        }
        let state = self.machine.state();
        self.note(|status| status.state = state);
    }

    fn perform(&mut self, action: Action, now: Instant) {
        let session = self.established.as_ref().map(|up| up.id);
        match (action, session) {
            (Action::Connect, _) => self.connect(now),
            (Action::Send(slot, bytes), _) => self.queue(slot, &bytes, now),
            (Action::Close(slot), _) => self.close(slot),
            (Action::Report(reason), _) => {
                warn_throttled!(self.news, neighbor = %self.name, "neighbour {}: {reason}", self.name);
                self.note(|status| status.last_error = Some(reason));
            }
            (Action::Up(slot, agreement), _) => self.up(slot, *agreement, now),
            (Action::Update(mut update), Some(id)) => {
                for fault in update.faults.drain(..) {
                    warn_throttled!(self.faults, neighbor = %self.name, "neighbour {}: {fault}", self.name);
                }
                match self.unsent.back_mut() {
                    Some(Event::Updates(_, updates)) => updates.push(*update),
                    _ => self.unsent.push_back(Event::Updates(id, vec![*update])),
                }
            }
            (Action::Refresh(family), Some(id)) => {
                self.unsent.push_back(Event::Refresh(id, family))
            }
            (Action::Down(may_be_restart), Some(id)) => {
                self.down(Event::Down(id, may_be_restart, self.machine.farewell.clone()), now)
            }
            (Action::Collided, Some(id)) => self.down(Event::Collided(id), now),
            (Action::Update(_) | Action::Refresh(_) | Action::Down(_) | Action::Collided, None) => {
            }
        }
    }

    fn down(&mut self, event: Event, now: Instant) {
        self.established = None;
        self.unsent.push_back(event);
        self.note(|status| status.since = now);
    }

    fn connect(&mut self, now: Instant) {
        let scope = match &self.plan.interface {
            Some(name) => self.shared.links.borrow().get(name).copied().map(Some),
            None => Some(None),
        };
        let address = self.plan.address.or(self.discovered.borrow().map(IpAddr::from));
        self.connecting = None;
        match (scope, address) {
            (Some(scope), Some(address)) => {
                self.connecting =
                    Some(Box::pin(self.plan.transport.clone().connect(address, scope)));
            }
            (None, _) => self.connect_failed("the interface is missing or has no carrier", now),
            (_, None) => self.connect_failed("no router advertisement has been heard", now),
        }
    }

    fn connect_failed(&mut self, cause: &str, now: Instant) {
        tracing::debug!(neighbor = %self.name, "neighbour {}: cannot connect: {cause}", self.name);
        // What ended the last session says more than the refusals that follow it.
        self.note(|status| {
            status.last_error.get_or_insert_with(|| format!("cannot connect: {cause}"));
        });
        self.machine.connect_failed(now);
    }

    fn close(&mut self, slot: Slot) {
        let Some(connection) = self.connections[slot].take() else { return };
        while self.lingering.try_join_next().is_some() {}
        if connection.stalled_since().is_some() && self.lingering.len() < 4 {
            self.lingering.spawn(connection.linger());
        }
    }

    fn up(&mut self, slot: Slot, agreement: Agreement, now: Instant) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let ends =
            self.connections[slot].as_ref().map(|c| (c.stream.local_addr(), c.stream.peer_addr()));
        let Some((Ok(local), Ok(remote))) = ends else {
            return self.machine.lost(slot, "the peer reset the connection".into(), now);
        };
        if self.news.admit(now).is_some() {
            info!(neighbor = %self.name, "neighbour {}: established with AS {}", self.name, agreement.peer.asn);
        }
        let id = SessionId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        let (sender, outbox) = mpsc::channel(OUTBOX);
        let (closer, closures) = mpsc::channel(1);
        let (hold_time, send_hold_time) =
            (agreement.hold_time, self.plan.send_hold_time(agreement.hold_time));
        self.has_been_up = true;
        let socket = self.connections[slot]
            .as_ref()
            .and_then(|it| it.stream.as_fd().try_clone_to_owned().ok().map(Arc::new));
        let pulse = Pulse::new(socket.as_ref().map(Arc::downgrade).unwrap_or_default());
        self.established = Some(Established {
            id,
            slot,
            outbox,
            closures,
            hold_time,
            send_hold_time,
            _socket: socket,
        });
        self.connecting = None;
        self.unsent.push_back(Event::Up(Box::new(Session {
            id,
            name: self.name.clone(),
            section: self.plan.section.clone(),
            local: local.ip(),
            remote: remote.ip(),
            scope: scope_of(remote),
            ports: [local.port(), remote.port()],
            opens: self.machine.opens(slot),
            agreement,
            outbox: sender,
            closer: Closer(closer),
            pulse,
        })));
        self.note(|status| {
            status.since = now;
            status.establishments += 1;
            status.last_error.take_if(|error| error.starts_with("cannot connect"));
        });
    }

    fn note(&self, change: impl FnOnce(&mut Status)) {
        self.shared.board.lock().get_mut(&self.name).map(change);
    }
}

/// The link of a link-local address.
pub fn scope_of(address: SocketAddr) -> Option<LinkIndex> {
    match address {
        SocketAddr::V6(v6) if v6.scope_id() != 0 => Some(LinkIndex(v6.scope_id())),
        _ => None,
    }
}

/// Waits for a future, or for ever if there is none.
async fn maybe<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
