//! The state machine of RFC 4271 section 8, for one neighbour.
//!
//! Events and the time go in, [`Action`]s and a deadline come out. Up to two connections exist at
//! once, until their collision is resolved.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use weir_bgp::{Cease, Family, Message, Notification, Open, Update, keywords};

use super::counts::{HEADER, MessageCounts};
use super::negotiate::{Agreement, Offer};
use super::plan::Plan;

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
    /// This router.
    Outgoing,
    /// The neighbour.
    Incoming,
}

/// How this agent began, which its OPENs tell peers (RFC 4724).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Start {
    /// With empty tables.
    #[default]
    Cold,
    /// With its predecessor's, and it is still waiting for its neighbours' routes.
    Restarting,
    /// With its predecessor's, and it has caught up.
    Restarted,
}

/// Why the router ends a session.
#[derive(Debug, PartialEq)]
pub struct Closure {
    /// What to tell the peer, if it can still be reached.
    pub notification: Option<Notification>,
    /// What to tell the operator.
    pub reason: String,
    /// How long to refuse a new session.
    pub pause: Duration,
}

impl Closure {
    /// Tells the peer why, and takes a new session at once.
    pub fn new(cease: Cease, reason: &str) -> Self {
        Self { notification: Some(cease.into()), reason: reason.into(), pause: Duration::ZERO }
    }
}

/// What happens to a neighbour's machine.
#[derive(Debug)]
pub enum Input<'a> {
    /// The deadline may have come.
    Timer,
    /// A connection has been made. Unless [`Action::Adopt`] follows, it is refused.
    Connected(Direction, Start),
    /// The attempt to connect has failed.
    ConnectFailed,
    /// Bytes have arrived. The machine takes the whole messages out of the buffer.
    Received(Slot, &'a mut BytesMut),
    /// A connection has failed, for this reason.
    Lost(Slot, String),
    /// The peer has refused to read for its send hold time (RFC 9687).
    Stalled(Slot),
    /// This side has not been reading, so the peer's silence does not count against it.
    Resumed,
    /// The network has changed, so an attempt to connect is worth making at once.
    NetworkChanged,
    /// The operator has cleared the neighbour, which ends any wait before the next attempt.
    Cleared,
    /// The plan has changed in a way that needs no new session.
    Revised(&'a Plan),
    /// Every connection is to end.
    Close(Closure),
}

/// What the machine needs done, in order.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Start to connect, abandoning any earlier attempt.
    Connect,
    /// Keep the new connection in this slot.
    Adopt(Slot),
    /// Send a message.
    Send(Slot, Bytes),
    /// Close a connection once what was sent on it has left.
    Close(Slot),
    /// Tell the operator why a connection failed or ended.
    Report(String),
    /// Tell the router of a new session, with the OPENs that were sent and received.
    Up(Slot, Box<Agreement>, [Bytes; 2]),
    /// Give the router an UPDATE.
    Update(Box<Update>),
    /// Tell the router that the peer asks for a family again.
    Refresh(Family),
    /// Tell the router that the session has ended.
    Down(CloseReason),
}

/// How a session ended.
#[derive(Clone, Debug, PartialEq)]
pub enum CloseReason {
    /// This router closed the session, with or without a NOTIFICATION.
    Ours(Option<Notification>),
    /// The peer sent this NOTIFICATION.
    Theirs(Notification),
    /// The transport failed, which a restart of the peer would explain.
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

/// The state machine of one neighbour.
pub struct Machine {
    offer: Offer,
    connect_retry: Option<Duration>,
    limit: ([u32; 4], Duration),
    is_shut_down: bool,
    connections: [Option<Connection>; 2],
    connecting: bool,
    connect_at: Instant,
    /// Until when the next attempt waits for the OPEN on a connection that the peer has made.
    defer_until: Option<Instant>,
    retry: Duration,
    idle_until: Option<Instant>,
    has_been_up: bool,
    counts: MessageCounts,
    jitter: fastrand::Rng,
    actions: VecDeque<Action>,
}

impl Machine {
    /// A machine without a connection. The seed gives its timers their jitter.
    pub fn new(plan: &Plan, seed: u64, now: Instant) -> Self {
        Self {
            offer: plan.offer.clone(),
            connect_retry: plan.connect_retry,
            limit: plan.limit,
            is_shut_down: plan.shutdown.is_some(),
            connections: [None, None],
            connecting: false,
            connect_at: now,
            defer_until: None,
            retry: FIRST_RETRY,
            idle_until: None,
            has_been_up: false,
            counts: MessageCounts::default(),
            jitter: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
        }
    }

    /// Takes one input.
    pub fn handle(&mut self, input: Input<'_>, now: Instant) {
        match input {
            Input::Timer => self.run_timers(now),
            Input::Connected(direction, start) => self.connected(direction, start, now),
            Input::ConnectFailed => {
                self.connecting = false;
                self.back_off(now);
            }
            Input::Received(slot, bytes) => self.received(slot, bytes, now),
            Input::Lost(slot, why) => self.close(slot, CloseReason::Lost, Some(why), now),
            Input::Stalled(slot) => self.fail(slot, Notification::SEND_HOLD_TIMER_EXPIRED, now),
            Input::Resumed => self.connections.iter_mut().flatten().for_each(|it| it.heard = now),
            Input::NetworkChanged => (self.connect_at, self.retry) = (now, FIRST_RETRY),
            Input::Cleared => {
                (self.idle_until, self.connect_at, self.retry) = (None, now, FIRST_RETRY)
            }
            Input::Revised(plan) => self.revise(plan, now),
            Input::Close(Closure { notification, reason, pause }) => {
                let how = CloseReason::Ours(notification);
                (0..2).for_each(|slot| self.close(slot, how.clone(), Some(reason.clone()), now));
                self.idle_until = (!pause.is_zero()).then(|| now + pause);
            }
        }
    }

    /// Has the running timers follow a plan.
    fn revise(&mut self, plan: &Plan, now: Instant) {
        let ((most, pause), (old_most, old_pause)) =
            (plan.limit, std::mem::replace(&mut self.limit, plan.limit));
        let revised = |until: Instant| (until + pause).checked_sub(old_pause);
        self.idle_until = self
            .idle_until
            .filter(|_| most.iter().zip(&old_most).all(|(new, old)| new <= old))
            .and_then(revised);
        if std::mem::replace(&mut self.connect_retry, plan.connect_retry) != plan.connect_retry {
            let longest = plan.connect_retry.unwrap_or_default();
            self.connect_at = self.connect_at.min(now + self.jittered(longest));
            self.retry = self.retry.min(longest).max(FIRST_RETRY);
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// How far the neighbour is from exchanging routes.
    pub fn state(&self) -> State {
        let unconnected = match (self.is_idle(), self.connecting) {
            (true, _) => State::Idle,
            (false, false) => State::Active,
            (false, true) => State::Connect,
        };
        self.connections.iter().flatten().map(Connection::state).max().unwrap_or(unconnected)
    }

    fn is_idle(&self) -> bool {
        self.is_shut_down || self.idle_until.is_some()
    }

    /// The messages that the neighbour has sent.
    pub fn received_messages(&self) -> MessageCounts {
        self.counts
    }

    /// When [`Input::Timer`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        let timers =
            self.connections.iter().flatten().flat_map(|c| [c.expires_at(), c.keepalive_at]);
        timers.chain([self.idle_until, self.next_attempt()]).flatten().min()
    }

    /// When to connect, if at all. A collision can end both connections, and FRR then drops the routes
    /// that it has kept for a restart. So an incoming connection delays each attempt, but only once,
    /// since connections that never speak must not keep this side from trying.
    fn next_attempt(&self) -> Option<Instant> {
        let under_way =
            |c: &Connection| c.direction == Direction::Outgoing || c.agreement.is_some();
        let is_wanted = self.connect_retry.is_some()
            && !self.is_idle()
            && !self.connections.iter().flatten().any(under_way);
        Some(self.connect_at).max(self.defer_until).filter(|_| is_wanted)
    }

    fn run_timers(&mut self, now: Instant) {
        self.idle_until.take_if(|until| *until <= now);
        for slot in 0..2 {
            let Some(connection) = &self.connections[slot] else { continue };
            if connection.expires_at().is_some_and(|at| at <= now) {
                self.fail(slot, Notification::HOLD_TIMER_EXPIRED, now);
            } else if connection.keepalive_at.is_some_and(|at| at <= now) {
                self.send_keepalive(slot, now);
            }
        }
        let is_due = |machine: &Self| machine.next_attempt().is_some_and(|at| at <= now);
        let theirs = self.connections.iter().flatten().map(|c| c.opened_at + FIRST_RETRY).max();
        self.defer_until = self.defer_until.or(theirs.filter(|_| is_due(self)));
        if is_due(self) {
            (self.connecting, self.defer_until) = (true, None);
            self.connect_at = now + self.jittered(self.connect_retry.unwrap_or_default());
            self.actions.push_back(Action::Connect);
        }
    }

    fn connected(&mut self, direction: Direction, start: Start, now: Instant) {
        self.connecting &= direction == Direction::Incoming;
        if self.is_idle() {
            return;
        }
        let superseded = |c: &Connection| c.direction == direction && c.established.is_none();
        if let Some(older) = self.find(superseded) {
            self.give_way(older, now);
        }
        let Some(slot) = self.connections.iter().position(Option::is_none) else { return };
        if let Some(restart) = &mut self.offer.open.capabilities.graceful_restart {
            let is_preserved = start != Start::Cold || self.has_been_up;
            restart.restarting = start == Start::Restarting;
            restart.preserved = if is_preserved { restart.families } else { Default::default() };
        }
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
        self.actions.extend([Action::Adopt(slot), Action::Send(slot, open)]);
    }

    fn received(&mut self, slot: Slot, input: &mut BytesMut, now: Instant) {
        while let Some(connection) = &mut self.connections[slot] {
            let options = connection.agreement.as_ref().map(|it| it.receive).unwrap_or_default();
            let before = connection.agreement.is_none().then(|| input.clone());
            let kind = input.get(HEADER - 1).copied();
            match Message::take(input, &options) {
                Ok(None) => break,
                Ok(Some(message)) => {
                    kind.inspect(|&kind| self.counts.add(kind));
                    if let Some(before) = before {
                        connection.opens[1] =
                            Bytes::copy_from_slice(&before[..before.len() - input.len()]);
                    }
                    connection.heard = now;
                    let state = connection.state();
                    self.take(slot, state, message, now);
                }
                Err(error) => self.fail(slot, error, now),
            }
        }
    }

    /// Ends a connection with an error.
    fn fail(&mut self, slot: Slot, error: Notification, now: Instant) {
        let reason = format!("sent {error}");
        self.close(slot, CloseReason::Ours(Some(error)), Some(reason), now);
    }

    fn take(&mut self, slot: Slot, state: State, message: Message, now: Instant) {
        match (state, message) {
            (_, Message::Notification(error)) => {
                let is_routine = error == Cease::Collision.into() && state != State::Established;
                let why = (!is_routine).then(|| format!("received {error}"));
                self.close(slot, CloseReason::Theirs(error), why, now);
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
                return self.close(slot, CloseReason::Ours(Some(error)), Some(reason), now);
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
            self.close(other, CloseReason::Lost, Some("the peer has restarted".into()), now);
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
        (self.connecting, self.has_been_up) = (false, true);
        let up = |agreement| Action::Up(slot, Box::new(agreement), connection.opens.clone());
        self.actions.extend(connection.agreement.clone().map(up));
    }

    fn send_keepalive(&mut self, slot: Slot, now: Instant) {
        let agreement = self.connections[slot].as_ref().and_then(|c| c.agreement.as_ref());
        let hold_time = agreement.map_or(Duration::ZERO, |agreed| agreed.hold_time);
        // Section 4.4: never more often than once a second.
        let interval = self.jittered(hold_time / 3).max(Duration::from_secs(1));
        if let Some(connection) = &mut self.connections[slot] {
            connection.keepalive_at = (!hold_time.is_zero()).then(|| now + interval);
            self.actions.push_back(Action::Send(slot, weir_bgp::keepalive()));
        }
    }

    fn give_way(&mut self, slot: Slot, now: Instant) {
        self.close(slot, CloseReason::Ours(Some(Cease::Collision.into())), None, now);
    }

    fn close(&mut self, slot: Slot, mut how: CloseReason, why: Option<String>, now: Instant) {
        let Some(connection) = self.connections[slot].take() else { return };
        if let CloseReason::Ours(Some(error)) = &mut how {
            if connection.agreement.as_ref().is_some_and(Agreement::has_graceful_notifications) {
                *error = error.clone().for_graceful_peer();
            }
            self.actions.push_back(Action::Send(slot, error.encode()));
        }
        self.actions.push_back(Action::Close(slot));
        if connection.established.is_some() || self.state() != State::Established {
            self.actions.extend(why.map(Action::Report));
        }
        if let Some(since) = connection.established {
            self.actions.push_back(Action::Down(how));
            self.defer_until = None;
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
