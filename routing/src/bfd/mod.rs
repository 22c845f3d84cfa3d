//! BFD (RFC 5880), over one hop (RFC 5881) or several (RFC 5883).
//!
//! [`Sessions`] is apart from the router so that another thread can drive it. No amount of BGP can
//! then make it late. The router says which sessions it wants, and hears of their health.

mod machine;
mod packet;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

pub use machine::{Machine, Timers};
pub use packet::{Packet, State};

use crate::net::{Adjacency, LinkIndex};
use crate::session::SessionId;

/// Names a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// The other end. That of a multihop session has no link.
    pub neighbor: Adjacency,
    /// This end's address.
    pub local: IpAddr,
    /// The least TTL of the other end's packets.
    pub min_ttl: u8,
}

impl Key {
    /// Whether the session is a multihop one.
    pub fn is_multihop(&self) -> bool {
        self.neighbor.link == LinkIndex::NONE
    }
}

/// The sessions that there should be, each with its timers and the BGP session that it serves.
/// Another BGP session starts BFD afresh, so that it is never charged with an earlier failure.
pub type Settings = BTreeMap<Key, (Timers, SessionId)>;

/// How a session is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Health {
    /// The BGP session that the BFD session serves.
    pub owner: SessionId,
    /// The BFD state.
    pub state: State,
    /// Whether the path has ever failed.
    pub has_failed: bool,
    /// The peer's detection time, while the session is up.
    pub patience: Option<Duration>,
}

/// What happens to the sessions.
#[derive(Debug)]
pub enum Input {
    /// The deadline may have come. This also follows every other input.
    Timer,
    /// The router wants these sessions.
    Configure(Settings),
    /// A neighbour's packet has come with a TTL. For the multihop port, the neighbour has no link.
    Received(Adjacency, u8, Packet),
}

/// What the sessions need done.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Send a packet.
    Send(Key, Packet),
    /// Tell the router of a session's new health.
    Report(Key, Health),
}

/// All of a router's BFD sessions.
pub struct Sessions {
    all: BTreeMap<Key, (Machine, Health)>,
    seeds: fastrand::Rng,
    actions: VecDeque<Action>,
}

impl Sessions {
    /// No sessions. The seed gives later ones their discriminators and their jitter.
    pub fn new(seed: u64) -> Self {
        Self { all: BTreeMap::new(), seeds: fastrand::Rng::with_seed(seed), actions: [].into() }
    }

    /// Takes one input.
    pub fn handle(&mut self, input: Input, now: Instant) {
        match input {
            Input::Timer => self.run_timers(now),
            Input::Configure(settings) => self.configure(settings),
            Input::Received(sender, ttl, packet) => {
                let mut on_link = self
                    .all
                    .iter_mut()
                    .filter(|it| it.0.neighbor.link == sender.link && it.0.min_ttl <= ttl);
                let found = on_link.find(|(key, (machine, _))| match packet.yours {
                    0 => key.neighbor == sender,
                    // Anybody can reach the multihop port.
                    yours => {
                        yours == machine.discriminator()
                            && (!key.is_multihop() || key.neighbor == sender)
                    }
                });
                found.into_iter().for_each(|(_, (machine, _))| machine.received(packet, now));
            }
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`Input::Timer`] is next due, given that it was the last input.
    pub fn deadline(&self) -> Option<Instant> {
        self.all.values().filter_map(|(machine, _)| machine.deadline()).min()
    }

    fn configure(&mut self, settings: Settings) {
        self.all.retain(|key, (machine, health)| {
            let timers = settings.get(key).filter(|it| it.1 == health.owner).map(|it| it.0);
            let stays = timers.inspect(|&it| machine.set_timers(it)).is_some();
            // After a failure the peer should come to its own conclusion.
            if !stays && !health.has_failed {
                self.actions.push_back(Action::Send(*key, machine.admin_down()));
            }
            stays
        });
        for (key, (timers, owner)) in settings {
            self.all.entry(key).or_insert_with(|| {
                let machine = Machine::new(timers, self.seeds.u64(..));
                // The peer may still have a session with an agent that was killed, and would take a
                // plain "down" for a failure of the link.
                self.actions.push_back(Action::Send(key, machine.admin_down()));
                (machine, Health { owner, state: State::Down, has_failed: false, patience: None })
            });
        }
    }

    fn run_timers(&mut self, now: Instant) {
        for (&key, (machine, health)) in &mut self.all {
            let packets = std::iter::from_fn(|| machine.poll(now));
            self.actions.extend(packets.map(|packet| Action::Send(key, packet)));
            let has_failed = machine.take_failure() || health.has_failed;
            let latest = Health {
                state: machine.state(),
                has_failed,
                patience: machine.patience(),
                ..*health
            };
            if std::mem::replace(health, latest) != latest {
                self.actions.push_back(Action::Report(key, latest));
            }
        }
    }
}
