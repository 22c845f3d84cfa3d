//! One neighbour of a tenant's: its state machine, driven by its connections and the clock.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tracing::info;
use weir_routing::Event;
use weir_routing::net;
use weir_routing::session::{
    Action, Agreement, Direction, Input, Machine, Plan, Session, SessionId, Slot, Start, State,
};
use weir_routing::throttle::Throttle;

use super::tcp::{Connection, Ends};
use crate::io::session::Status;

/// How long a handshake may take, and how long a last NOTIFICATION may take to leave.
const HANDSHAKE: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(3);
/// The most connections of one neighbour that are being opened, and that are being closed.
const PENDING: usize = 3;

/// What a peer's work takes from its speaker, and gives to it.
pub struct Turn<'a> {
    pub now: Instant,
    pub start: Start,
    /// Whether the router has room for more of what neighbours send.
    pub may_read: bool,
    pub events: &'a mut VecDeque<Event>,
    /// The IP packets for the tenant's hosts.
    pub packets: &'a mut Vec<Vec<u8>>,
}

struct Established {
    id: SessionId,
    slot: Slot,
    hold_time: Duration,
    /// The router's batches of messages that the connection has had no room for.
    outbox: VecDeque<Bytes>,
}

pub struct Peer {
    /// The neighbour's name in its own IP-VRF, and as the operator sees it.
    name: String,
    pub label: String,
    pub plan: Plan,
    pub status: Status,
    /// This PE's address for connections to the neighbour, if it is to make any.
    pub local: Option<std::net::IpAddr>,
    machine: Machine,
    opening: Vec<(Connection, Direction)>,
    connections: [Option<Connection>; 2],
    closing: Vec<(Connection, Instant)>,
    established: Option<Established>,
    /// When the peer next has work to do.
    pub due_at: Option<Instant>,
    warnings: Throttle,
}

impl Peer {
    pub fn new(name: String, vrf: &str, plan: Plan, now: Instant) -> Self {
        let machine = Machine::new(&plan, fastrand::u64(..), now);
        let status = Status::new(plan.section.clone(), machine.state(), now);
        let (local, opening, connections, closing, established, warnings) = Default::default();
        let label = super::label(&name, vrf);
        Self {
            name,
            label,
            plan,
            status,
            local,
            machine,
            opening,
            connections,
            closing,
            established,
            due_at: Some(now),
            warnings,
        }
    }

    pub fn session(&self) -> Option<SessionId> {
        self.established.as_ref().map(|up| up.id)
    }

    /// Whether the neighbour has no connection of any kind.
    pub fn is_silent(&self) -> bool {
        self.opening.is_empty()
            && self.closing.is_empty()
            && self.connections.iter().all(Option::is_none)
    }

    /// Whether a neighbour from a range has gone, and is not being refused for a while.
    pub fn has_left(&self) -> bool {
        self.plan.is_dynamic() && self.is_silent() && self.machine.state() == State::Active
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Connection> {
        let others = self
            .opening
            .iter_mut()
            .map(|it| &mut it.0)
            .chain(self.closing.iter_mut().map(|it| &mut it.0));
        self.connections.iter_mut().flatten().chain(others)
    }

    /// Gives a packet to the connection that it is for. Returns whether there is one.
    pub fn deliver(&mut self, ends: Ends, packet: &[u8], now: Instant) -> bool {
        self.due_at = Some(now);
        self.all().find(|it| it.ends == ends).map(|it| it.deliver(packet)).is_some()
    }

    /// Takes a SYN. The oldest handshake gives way if there are too many.
    pub fn accept(&mut self, ends: Ends, packet: &[u8], now: Instant) {
        let incoming = |it: &(Connection, Direction)| it.1 == Direction::Incoming;
        if let Some(oldest) =
            self.opening.iter().position(incoming).filter(|_| self.opening.len() >= PENDING)
        {
            self.opening.remove(oldest);
        }
        self.opening.extend(Connection::accept(ends, now).map(|it| (it, Direction::Incoming)));
        self.deliver(ends, packet, now);
    }

    /// Gives the machine an input. What that calls for is done in the peer's next turn.
    pub fn tell(&mut self, input: Input<'_>, now: Instant) {
        self.machine.handle(input, now);
        self.due_at = Some(now);
    }

    /// Takes a batch of the router's messages.
    pub fn send(&mut self, batch: Bytes, now: Instant) {
        self.established.iter_mut().for_each(|up| up.outbox.push_back(batch.clone()));
        self.due_at = Some(now);
    }

    /// Resets every connection, which a neighbour with graceful restart takes for a restart.
    pub fn hang_up(&mut self, now: Instant, packets: &mut Vec<Vec<u8>>) {
        for connection in self.all() {
            connection.abort();
            connection.poll(now, packets);
        }
    }

    /// Does what is due.
    pub fn work(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        self.act(None, turn);
        self.all().for_each(|it| _ = it.poll(now, turn.packets));
        let is_over =
            |it: &mut (Connection, _)| !it.0.is_opening() || now >= it.0.opened_at + HANDSHAKE;
        for (connection, direction) in self.opening.extract_if(.., is_over).collect::<Vec<_>>() {
            if connection.is_open() {
                let start = if turn.start == Start::Cold && self.status.establishments > 0 {
                    Start::Restarted
                } else {
                    turn.start
                };
                self.machine.handle(Input::Connected(direction, start), now);
                self.act(Some(connection), turn);
            } else if direction == Direction::Outgoing {
                self.connect_failed(
                    if connection.is_opening() { "it does not answer" } else { "it refuses" },
                    now,
                );
            }
        }
        for slot in 0..2 {
            let Some(connection) = self.connections[slot].as_mut().filter(|_| turn.may_read) else {
                continue;
            };
            if connection.read() {
                self.machine.handle(Input::Received(slot, &mut connection.input), now);
            }
            if !connection.is_open() {
                self.machine
                    .handle(Input::Lost(slot, "the peer closed the connection".into()), now);
            }
            self.act(None, turn);
        }
        if !turn.may_read {
            self.machine.handle(Input::Resumed, now);
        }
        let stalls_at = self.write(turn);
        self.machine.handle(Input::Timer, now);
        self.act(None, turn);

        let polls: Vec<_> = self.all().filter_map(|it| it.poll(now, turn.packets)).collect();
        self.closing.retain(|(it, until)| !it.has_ended() && now < *until);
        let limits = self
            .opening
            .iter()
            .map(|it| it.0.opened_at + HANDSHAKE)
            .chain(self.closing.iter().map(|it| it.1));
        let others = [self.machine.deadline(), stalls_at, (!turn.may_read).then_some(now)];
        self.due_at = polls.into_iter().chain(limits).chain(others.into_iter().flatten()).min();
        (self.status.state, self.status.messages[1]) =
            (self.machine.state(), self.machine.received_messages());
    }

    /// Moves the router's batches into the connection. Returns when the send hold timer ends, if it runs.
    fn write(&mut self, turn: &mut Turn<'_>) -> Option<Instant> {
        let up = self.established.as_mut()?;
        let connection = self.connections[up.slot].as_mut()?;
        while let Some(batch) = up.outbox.pop_front_if(|_| connection.output.has_room()) {
            connection.output.queue(&batch, turn.now);
            self.status.messages[0].add_all(&batch);
            turn.events.push_back(Event::Room(up.id));
        }
        let end = connection.output.stalled_since()? + self.plan.send_hold_time(up.hold_time);
        if end <= turn.now {
            self.machine.handle(Input::Stalled(up.slot), turn.now);
        }
        Some(end)
    }

    /// Carries out what the machine asks. `offered` is a new connection, which it takes or refuses.
    fn act(&mut self, mut offered: Option<Connection>, turn: &mut Turn<'_>) {
        let (now, label) = (turn.now, self.label.clone());
        while let Some(action) = self.machine.poll() {
            match (action, self.session()) {
                (Action::Connect, _) => self.connect(now),
                (Action::Adopt(slot), _) => self.connections[slot] = offered.take(),
                (Action::Send(slot, bytes), _) => {
                    self.connections[slot].iter_mut().for_each(|it| it.output.queue(&bytes, now));
                    self.status.messages[0].add_all(&bytes);
                }
                (Action::Close(slot), _) => {
                    self.connections[slot].take().into_iter().for_each(|it| self.linger(it, now))
                }
                (Action::Report(reason), _) => {
                    warn_throttled!(self.warnings, neighbor = %label, "neighbour {label}: {reason}");
                    self.status.last_error = Some(reason);
                }
                (Action::Up(slot, agreement, opens), _) => self.up(slot, *agreement, opens, turn),
                (Action::Update(mut update), Some(id)) => {
                    for fault in update.faults.drain(..) {
                        warn_throttled!(self.warnings, neighbor = %label, "neighbour {label}: {fault}");
                    }
                    turn.events.push_back(Event::Update(id, update));
                }
                (Action::Refresh(family), Some(id)) => {
                    turn.events.push_back(Event::Refresh(id, family))
                }
                (Action::Down(reason), Some(id)) => {
                    (self.established, self.status.since) = (None, now);
                    turn.events.push_back(Event::Down(id, reason));
                }
                (Action::Update(_) | Action::Refresh(_) | Action::Down(_), None) => {}
            }
        }
        offered.into_iter().for_each(|refused| self.linger(refused, now));
    }

    fn linger(&mut self, mut connection: Connection, now: Instant) {
        connection.close();
        if self.closing.len() >= PENDING {
            self.closing.remove(0);
        }
        self.closing.push((connection, now + LINGER));
    }

    fn connect(&mut self, now: Instant) {
        self.opening.retain(|it| it.1 == Direction::Incoming);
        let ends = self.local.zip(self.plan.address).map(|(local, remote)| {
            (
                SocketAddr::new(local, fastrand::u16(49_152..)),
                SocketAddr::new(remote, self.plan.transport.port),
            )
        });
        match ends.and_then(|ends| Connection::connect(ends, now)) {
            Some(connection) => self.opening.push((connection, Direction::Outgoing)),
            None => self.connect_failed("it is on none of the IP-VRF's subnets", now),
        }
    }

    fn connect_failed(&mut self, cause: &str, now: Instant) {
        self.status.last_error.get_or_insert_with(|| format!("cannot connect: {cause}"));
        self.machine.handle(Input::ConnectFailed, now);
    }

    fn up(&mut self, slot: Slot, agreement: Agreement, opens: [Bytes; 2], turn: &mut Turn<'_>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let Some((local, remote)) = self.connections[slot].as_ref().map(|it| it.ends) else {
            return;
        };
        if self.warnings.admit(turn.now).is_some() {
            info!(neighbor = %self.label, "neighbour {}: established with AS {}", self.label, agreement.peer.asn);
        }
        let id = SessionId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        self.established =
            Some(Established { id, slot, hold_time: agreement.hold_time, outbox: VecDeque::new() });
        self.opening.retain(|it| it.1 == Direction::Incoming);
        self.status.note_establishment(turn.now);
        let (name, section) = (self.name.clone(), self.plan.section.clone());
        let (ends, ports) = (
            net::Ends { local: local.ip(), remote: remote.ip(), scope: None },
            [local.port(), remote.port()],
        );
        turn.events.push_back(Event::Up(
            Session { id, name, section, ends, ports, opens, agreement }.into(),
        ));
    }
}
