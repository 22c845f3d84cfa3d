//! The state machine of RFC 4271 section 8, for one neighbour.
//!
//! Events and the time go in, [`Action`]s and a deadline come out. Up to two connections exist at
//! once, until their collision is resolved.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::negotiate::{Agreement, Offer};
use crate::net::Family;
use crate::text::keywords;
use crate::wire::{self, Cease, Dialect, Message, Notification, Open, Update};

/// The hold time until the peer's OPEN arrives (RFC 4271 section 8.2.2).
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);
/// The first wait between attempts. It doubles up to the configured one.
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// A session that lasted this long was not flapping, so the wait starts over.
const STABLE: Duration = Duration::from_secs(10);

/// A connection that comes this soon after a session began is its twin, and no sign of a restart.
const COLLISION: Duration = Duration::from_secs(1);

keywords! {
    /// How far a neighbour is from exchanging routes.
    pub enum State {
        /// Refusing connections for a while.
        Idle = "idle",
        /// Waiting for a connection.
        Active = "active",
        /// Making a connection.
        Connect = "connect",
        /// Waiting for the peer's OPEN.
        OpenSent = "open-sent",
        /// Waiting for the peer's first KEEPALIVE.
        OpenConfirm = "open-confirm",
        /// Exchanging routes.
        Established = "established",
    }
}

/// One of the two places for a connection.
pub type Slot = usize;

/// Who opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outgoing,
    Incoming,
}

/// What the machine needs done, in order.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Start to connect, abandoning any earlier attempt.
    Connect,
    Send(Slot, Bytes),
    /// Close once what was sent has left.
    Close(Slot),
    /// A connection failed or ended, for this reason.
    Report(String),
    Up(Slot, Box<Agreement>),
    Update(Box<Update>),
    Refresh(Family),
    /// The session has ended; `true` if in a way that a restart of the peer would explain.
    Down(bool),
    /// The session has ended, since the peer chose its other connection at the last moment.
    Collided,
}

/// How a session ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Farewell {
    /// This router closed it, with or without a word.
    Ours(Option<Notification>),
    /// The peer sent this.
    Theirs(Notification),
    /// The transport failed.
    #[default]
    Lost,
}

struct Connection {
    direction: Direction,
    /// The OPEN that was sent, and the one that was received.
    opens: [Bytes; 2],
    /// Present from OpenConfirm on.
    agreement: Option<Agreement>,
    established: Option<Instant>,
    opened_at: Instant,
    heard: Instant,
    keepalive_at: Option<Instant>,
}

impl Connection {
    fn state(&self) -> State {
        match (&self.agreement, self.established) {
            (None, _) => State::OpenSent,
            (Some(_), None) => State::OpenConfirm,
            (Some(_), Some(_)) => State::Established,
        }
    }

    fn expires_at(&self) -> Option<Instant> {
        let hold_time = self.agreement.as_ref().map_or(OPEN_HOLD_TIME, |agreed| agreed.hold_time);
        (!hold_time.is_zero()).then(|| self.heard + hold_time)
    }
}

pub struct Machine {
    offer: Offer,
    /// The longest wait between attempts to connect; `None` for a passive neighbour.
    connect_retry: Option<Duration>,
    connections: [Option<Connection>; 2],
    connecting: bool,
    connect_at: Instant,
    retry: Duration,
    idle_until: Option<Instant>,
    jitter: fastrand::Rng,
    actions: VecDeque<Action>,
    /// How the last session ended.
    pub farewell: Farewell,
}

impl Machine {
    pub fn new(offer: Offer, connect_retry: Option<Duration>, seed: u64, now: Instant) -> Self {
        Self {
            offer,
            connect_retry,
            connections: [None, None],
            connecting: false,
            connect_at: now,
            retry: FIRST_RETRY,
            idle_until: None,
            jitter: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
            farewell: Farewell::default(),
        }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn state(&self) -> State {
        let unconnected = match (self.idle_until, self.connecting) {
            (Some(_), _) => State::Idle,
            (None, false) => State::Active,
            (None, true) => State::Connect,
        };
        self.connections.iter().flatten().map(Connection::state).max().unwrap_or(unconnected)
    }

    /// The OPEN that was sent on a connection, and the one that was received.
    pub fn opens(&self, slot: Slot) -> [Bytes; 2] {
        self.connections[slot]
            .as_ref()
            .map(|connection| connection.opens.clone())
            .unwrap_or_default()
    }

    /// When [`Self::tick`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let timers =
            self.connections.iter().flatten().flat_map(|c| [c.expires_at(), c.keepalive_at]);
        let connect = self.wants_to_connect().then_some(self.connect_at);
        timers.chain([self.idle_until, connect]).flatten().min()
    }

    /// An incoming connection that never speaks must not keep this side from trying.
    fn wants_to_connect(&self) -> bool {
        let under_way =
            |c: &Connection| c.direction == Direction::Outgoing || c.agreement.is_some();
        self.connect_retry.is_some()
            && self.idle_until.is_none()
            && !self.connections.iter().flatten().any(under_way)
    }

    pub fn tick(&mut self, now: Instant) {
        self.idle_until.take_if(|until| *until <= now);
        for slot in 0..2 {
            let Some(connection) = &self.connections[slot] else { continue };
            if connection.expires_at().is_some_and(|at| at <= now) {
                self.fail(slot, Notification::HOLD_TIMER_EXPIRED, now);
            } else if connection.keepalive_at.is_some_and(|at| at <= now) {
                self.send_keepalive(slot, now);
            }
        }
        if self.wants_to_connect() && self.connect_at <= now {
            self.connecting = true;
            self.connect_at = now + self.jittered(self.connect_retry.unwrap_or_default());
            self.actions.push_back(Action::Connect);
        }
    }

    /// Sets what the next OPENs say of graceful restart.
    pub fn set_restart_state(&mut self, restarting: bool, preserved: bool) {
        if let Some(restart) = &mut self.offer.open.capabilities.graceful_restart {
            restart.restarting = restarting;
            restart.preserved = if preserved { restart.families } else { Default::default() };
        }
    }

    pub fn set_connect_retry(&mut self, connect_retry: Option<Duration>) {
        self.connect_retry = connect_retry;
    }

    /// The network has changed, so an attempt to connect is worth making at once.
    pub fn retry_now(&mut self, now: Instant) {
        self.connect_at = now;
        self.retry = FIRST_RETRY;
    }

    pub fn connect_failed(&mut self, now: Instant) {
        self.connecting = false;
        self.back_off(now);
    }

    /// Takes a new connection and says where it goes, or refuses it. The actions that this
    /// queues to close an older connection come before the first that sends on the new one.
    pub fn connected(&mut self, direction: Direction, now: Instant) -> Option<Slot> {
        if direction == Direction::Outgoing {
            self.connecting = false;
        }
        if self.idle_until.is_some() {
            return None;
        }
        let superseded = |c: &Connection| c.direction == direction && c.established.is_none();
        if let Some(older) = self.find(superseded) {
            self.give_way(older, now);
        }
        let slot = self.connections.iter().position(Option::is_none)?;
        let open = self.offer.open.encode();
        self.connections[slot] = Some(Connection {
            direction,
            opens: [open.clone(), Bytes::new()],
            agreement: None,
            established: None,
            opened_at: now,
            heard: now,
            keepalive_at: None,
        });
        self.actions.push_back(Action::Send(slot, open));
        Some(slot)
    }

    /// Consumes the whole messages in `input`.
    pub fn received(&mut self, slot: Slot, input: &mut BytesMut, now: Instant) {
        while let Some(connection) = &mut self.connections[slot] {
            let dialect =
                connection.agreement.as_ref().map_or_else(Dialect::default, |a| a.receive);
            let before = connection.agreement.is_none().then(|| input.clone());
            match Message::take(input, &dialect) {
                Ok(None) => break,
                Ok(Some(message)) => {
                    if let Some(before) = before {
                        connection.opens[1] =
                            Bytes::copy_from_slice(&before[..before.len() - input.len()]);
                    }
                    connection.heard = now;
                    let state = connection.state();
                    self.handle(slot, state, message, now);
                }
                Err(error) => self.fail(slot, error, now),
            }
        }
    }

    /// Keeps the hold timers from running while this side is not reading.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.connections.iter_mut().flatten().for_each(|connection| connection.heard = now);
    }

    /// The transport has failed.
    pub fn lost(&mut self, slot: Slot, reason: String, now: Instant) {
        let was_up = self.connections[slot].as_ref().is_some_and(|c| c.established.is_some());
        self.close(slot, None, Some(reason), now);
        if let Some(Action::Down(may_be_restart)) = self.actions.back_mut().filter(|_| was_up) {
            *may_be_restart = true;
            self.farewell = Farewell::Lost;
        }
    }

    /// Ends a connection with an error.
    pub fn fail(&mut self, slot: Slot, error: Notification, now: Instant) {
        let reason = format!("sent {error}");
        self.close(slot, Some(error), Some(reason), now);
    }

    /// Ends every connection, and refuses new ones for `pause`.
    pub fn stop(
        &mut self,
        tell: Option<Notification>,
        reason: &str,
        pause: Duration,
        now: Instant,
    ) {
        for slot in 0..2 {
            self.close(slot, tell.clone(), Some(reason.into()), now);
        }
        self.idle_until = (!pause.is_zero()).then(|| now + pause);
    }

    fn handle(&mut self, slot: Slot, state: State, message: Message, now: Instant) {
        match (state, message) {
            (_, Message::Notification(error))
                if error == Cease::Collision.into() && state != State::Established =>
            {
                self.close(slot, None, None, now);
            }
            (_, Message::Notification(error)) => {
                self.close(slot, None, Some(format!("received {error}")), now);
                if state == State::Established {
                    self.farewell = Farewell::Theirs(error.clone());
                }
                if let Some(down @ Action::Down(_)) =
                    self.actions.back_mut().filter(|_| error == Cease::Collision.into())
                {
                    *down = Action::Collided;
                }
            }
            (State::OpenSent, Message::Open(open)) => self.opened(slot, open, now),
            (State::OpenSent, _) => self.fail(slot, Notification::UNEXPECTED_IN_OPEN_SENT, now),
            (State::OpenConfirm, Message::Keepalive) => self.establish(slot, now),
            (State::OpenConfirm, _) => {
                self.fail(slot, Notification::UNEXPECTED_IN_OPEN_CONFIRM, now)
            }
            (_, Message::Open(_)) => self.fail(slot, Notification::UNEXPECTED_IN_ESTABLISHED, now),
            (_, Message::Update(update)) => self.actions.push_back(Action::Update(update)),
            (_, Message::RouteRefresh(family)) => self.actions.extend(family.map(Action::Refresh)),
            (_, Message::Keepalive) => {}
        }
    }

    fn opened(&mut self, slot: Slot, open: Open, now: Instant) {
        let (asn, id) = (open.asn, open.id);
        let opened_at = self.connections[slot].as_ref().map_or(now, |c| c.opened_at);
        let agreement = match self.offer.agree(open) {
            Ok(agreement) => agreement,
            Err(error) => {
                let reason = format!("sent {error} to AS {asn}, identifier {id}");
                return self.close(slot, Some(error), Some(reason), now);
            }
        };
        // Section 6.8. A rival that has heard no OPEN may be dead, so it is left to prove itself.
        let other = 1 - slot;
        // RFC 4724 section 4.2: a peer that opens again has restarted, and the old connection is dead.
        let can_restart =
            |c: &Connection| c.agreement.as_ref().is_some_and(|a| a.graceful_restart.is_some());
        let is_settled =
            |c: &Connection| c.established.is_some_and(|since| since + COLLISION < opened_at);
        if self.connections[other].as_ref().is_some_and(|c| is_settled(c) && can_restart(c)) {
            self.lost(other, "the peer has restarted".into(), now);
        }
        if let Some(rival) = self.connections[other].as_ref().filter(|c| c.agreement.is_some()) {
            let ours = rival.direction == Direction::Outgoing;
            if rival.established.is_some() || ours == self.offer.outranks(&agreement.peer) {
                return self.give_way(slot, now);
            }
            self.give_way(other, now);
        }
        if let Some(connection) = &mut self.connections[slot] {
            connection.agreement = Some(agreement);
        }
        self.send_keepalive(slot, now);
    }

    fn establish(&mut self, slot: Slot, now: Instant) {
        let Some(connection) = &mut self.connections[slot] else { return };
        connection.established = Some(now);
        self.connecting = false;
        self.actions.extend(connection.agreement.clone().map(|a| Action::Up(slot, Box::new(a))));
    }

    fn send_keepalive(&mut self, slot: Slot, now: Instant) {
        let agreement = self.connections[slot].as_ref().and_then(|c| c.agreement.as_ref());
        let hold_time = agreement.map_or(Duration::ZERO, |agreed| agreed.hold_time);
        // Section 4.4: never more often than once a second.
        let interval = self.jittered(hold_time / 3).max(Duration::from_secs(1));
        if let Some(connection) = &mut self.connections[slot] {
            connection.keepalive_at = (!hold_time.is_zero()).then(|| now + interval);
            self.actions.push_back(Action::Send(slot, wire::keepalive()));
        }
    }

    fn give_way(&mut self, slot: Slot, now: Instant) {
        self.close(slot, Some(Cease::Collision.into()), None, now);
    }

    fn close(&mut self, slot: Slot, tell: Option<Notification>, why: Option<String>, now: Instant) {
        let Some(connection) = self.connections[slot].take() else { return };
        self.actions.extend(tell.as_ref().map(|error| Action::Send(slot, error.encode())));
        self.actions.push_back(Action::Close(slot));
        if connection.established.is_some() || self.state() != State::Established {
            self.actions.extend(why.map(Action::Report));
        }
        if let Some(since) = connection.established {
            self.farewell = Farewell::Ours(tell);
            self.actions.push_back(Action::Down(false));
            if now >= since + STABLE {
                self.retry = FIRST_RETRY;
            }
        }
        if connection.established.is_some() || connection.direction == Direction::Outgoing {
            self.back_off(now);
        }
    }

    fn back_off(&mut self, now: Instant) {
        let longest = self.connect_retry.unwrap_or_default();
        self.connect_at = now + self.jittered(self.retry.min(longest));
        self.retry = (self.retry * 2).min(longest);
    }

    /// Section 10: between three quarters and the whole.
    fn jittered(&mut self, interval: Duration) -> Duration {
        interval.mul_f64(1.0 - self.jitter.f64() / 4.0)
    }

    fn find(&self, test: impl Fn(&Connection) -> bool) -> Option<Slot> {
        self.connections.iter().position(|connection| connection.as_ref().is_some_and(&test))
    }
}
