//! Single-hop BFD (RFC 5880, RFC 5881).
//!
//! It has a thread of its own, so that no amount of BGP can make it late. The router says which
//! sessions it wants, and hears of their states.

mod machine;
mod packet;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::future::pending;
use std::io;
use std::net::IpAddr;
use std::thread::JoinHandle;
use std::time::Instant;

pub use machine::{Machine, Timers};
pub use packet::{Packet, State};
use tokio::sync::watch;

use crate::net::Adjacency;
use crate::one_hop::{Inlet, Outlet};

const PORT: u16 = 3784;

/// The most packets that are read from one socket before the timers run.
const BURST: usize = 1024;

/// Names a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// The other end.
    pub neighbor: Adjacency,
    /// This end's address.
    pub local: IpAddr,
}

/// What the router wants of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wish {
    /// Its timers.
    pub timers: Timers,
    /// Any number. Another starts the session afresh, so that a failure is never charged to a
    /// BGP session that began after it.
    pub owner: u64,
}

/// How a session is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Health {
    /// The owner that it was started for.
    pub owner: u64,
    /// Its state.
    pub state: State,
    /// Whether it has ever failed.
    pub has_failed: bool,
}

/// The router's end of the thread. Dropping it tells every peer that BFD is being switched off.
pub struct Bfd {
    wishes: Option<watch::Sender<BTreeMap<Key, Wish>>>,
    /// The health of each session.
    pub health: watch::Receiver<BTreeMap<Key, Health>>,
    thread: Option<JoinHandle<()>>,
}

impl Bfd {
    /// Starts the thread, which opens no socket until a session needs it.
    pub fn start() -> io::Result<Self> {
        let (wishes, wished) = watch::channel(BTreeMap::new());
        let (report, health) = watch::channel(BTreeMap::new());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let sessions = Sessions { all: BTreeMap::new(), inlets: [None, None], report };
        let thread = crate::process::spawn("bfd", move || runtime.block_on(sessions.run(wished)))?;
        Ok(Self { wishes: Some(wishes), health, thread: Some(thread) })
    }

    /// Says which sessions there should be.
    pub fn want(&self, wanted: BTreeMap<Key, Wish>) {
        let replace = |present: &mut BTreeMap<_, _>| std::mem::replace(present, wanted) != *present;
        self.wishes.as_ref().map(|wishes| wishes.send_if_modified(replace));
    }
}

impl Drop for Bfd {
    fn drop(&mut self) {
        self.wishes = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Session {
    machine: Machine,
    outlet: Outlet,
    health: Health,
}

impl Drop for Session {
    /// After a failure the peer should come to its own conclusion.
    fn drop(&mut self) {
        if !self.health.has_failed {
            self.outlet.send(&self.machine.farewell().encode());
        }
    }
}

struct Sessions {
    all: BTreeMap<Key, Session>,
    /// For IPv6 and for IPv4.
    inlets: [Option<Inlet>; 2],
    report: watch::Sender<BTreeMap<Key, Health>>,
}

impl Sessions {
    async fn run(mut self, mut wishes: watch::Receiver<BTreeMap<Key, Wish>>) {
        loop {
            // What came in time must count, even if this thread is late to read it.
            let now = Instant::now();
            self.read();
            self.run_timers(now);
            let deadline = self.all.values().filter_map(|session| session.machine.deadline()).min();
            let readable = async |inlet: &Option<Inlet>| match inlet {
                Some(inlet) => drop(inlet.0.readable().await),
                None => pending().await,
            };
            tokio::select! {
                changed = wishes.changed() => match changed {
                    Ok(()) => self.follow(&wishes.borrow_and_update().clone()),
                    Err(_) => return,
                },
                () = tokio::time::sleep_until(deadline.unwrap_or(now).into()), if deadline.is_some() => {}
                () = readable(&self.inlets[0]) => {}
                () = readable(&self.inlets[1]) => {}
            }
        }
    }

    fn follow(&mut self, wishes: &BTreeMap<Key, Wish>) {
        self.all.retain(|key, session| {
            wishes.get(key)
                == Some(&Wish { timers: session.machine.timers(), owner: session.health.owner })
        });
        self.report.send_modify(|health| health.retain(|key, _| self.all.contains_key(key)));
        for (&key, &wish) in wishes {
            if !self.all.contains_key(&key)
                && let Err(error) = self.add(key, wish)
            {
                let address = key.neighbor.address;
                tracing::error!(
                    "no BFD with {address}: {error}; is another daemon using UDP port 3784?"
                );
            }
        }
    }

    fn add(&mut self, key: Key, Wish { timers, owner }: Wish) -> io::Result<()> {
        let ipv4 = key.local.is_ipv4();
        if let inlet @ None = &mut self.inlets[usize::from(ipv4)] {
            *inlet = Some(Inlet::open(ipv4, PORT)?);
        }
        let machine = Machine::new(timers, fastrand::u64(..));
        let outlet = Outlet::open(key.neighbor, key.local, PORT)?;
        // The peer may still have a session with an agent that was killed, and would take a
        // plain "down" for a failure of the link.
        outlet.send(&machine.farewell().encode());
        let health = Health { owner, state: machine.state(), has_failed: false };
        self.all.insert(key, Session { machine, outlet, health });
        Ok(())
    }

    fn read(&mut self) {
        let datagrams = self
            .inlets
            .iter()
            .flatten()
            .flat_map(|inlet| (0..BURST).map_while(|_| inlet.receive(Packet::decode).ok()));
        for (sender, packet) in datagrams.flatten() {
            let is_its = |(key, session): &(&Key, &mut Session)| match packet.yours {
                0 => key.neighbor == sender,
                yours => {
                    yours == session.machine.discriminator() && key.neighbor.link == sender.link
                }
            };
            if let Some((_, session)) = self.all.iter_mut().find(is_its) {
                session.machine.received(packet, Instant::now());
            }
        }
    }

    fn run_timers(&mut self, now: Instant) {
        for (&key, Session { machine, outlet, health }) in &mut self.all {
            while let Some(packet) = machine.poll(now) {
                outlet.send(&packet.encode());
            }
            let has_failed = machine.take_failure() || health.has_failed;
            let latest = Health { state: machine.state(), has_failed, ..*health };
            if std::mem::replace(health, latest) != latest {
                self.report.send_modify(|all| all.extend([(key, latest)]));
            }
        }
    }
}
