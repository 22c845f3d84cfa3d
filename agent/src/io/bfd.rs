//! The thread that drives the BFD sessions with sockets and the clock.

use std::collections::BTreeMap;
use std::io;
use std::thread::JoinHandle;
use std::time::Instant;

use tokio::sync::watch;
use weir_routing::bfd::{Action, Health, Input, Key, Packet, Sessions, Settings};
use weir_routing::net::LinkIndex;

use super::one_hop::{Receiver, Sender};
use super::{maybe, until};
use crate::linux::failover::Failover;
use crate::linux::process;

/// The ports of single-hop and of multihop sessions.
const PORTS: [u16; 2] = [3784, 4784];

/// The most packets that are read from one socket before the timers run.
const BURST: usize = 1024;

/// The router's end of the thread. Dropping it tells every peer that BFD is being switched off.
pub struct Bfd {
    settings: Option<watch::Sender<Settings>>,
    /// The health of each session.
    pub health: watch::Receiver<BTreeMap<Key, Health>>,
    thread: Option<JoinHandle<()>>,
}

impl Bfd {
    /// Starts the thread, which opens no socket until a session needs it.
    pub fn start(failover: Failover) -> io::Result<Self> {
        let (settings, wanted) = watch::channel(Settings::new());
        let (report, health) = watch::channel(BTreeMap::new());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (sessions, (senders, receivers)) =
            (Sessions::new(fastrand::u64(..)), Default::default());
        let driver = Driver { sessions, senders, receivers, report, failover };
        let thread = process::spawn("bfd", move || runtime.block_on(driver.run(wanted)))?;
        Ok(Self { settings: Some(settings), health, thread: Some(thread) })
    }

    /// Says which sessions there should be.
    pub fn configure(&self, wanted: Settings) {
        let replace = |present: &mut Settings| std::mem::replace(present, wanted) != *present;
        self.settings.as_ref().map(|settings| settings.send_if_modified(replace));
    }
}

impl Drop for Bfd {
    fn drop(&mut self) {
        self.settings = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Driver {
    sessions: Sessions,
    senders: BTreeMap<Key, Sender>,
    /// For each of the [`PORTS`], that for IPv6 and that for IPv4.
    receivers: [[Option<Receiver>; 2]; 2],
    report: watch::Sender<BTreeMap<Key, Health>>,
    failover: Failover,
}

impl Driver {
    async fn run(mut self, mut settings: watch::Receiver<Settings>) {
        loop {
            // What came in time must count, even if this thread is late to read it.
            let now = Instant::now();
            for (receivers, is_multihop) in self.receivers.iter().zip([false, true]) {
                let burst = |it: &'_ Receiver| {
                    Vec::from_iter((0..BURST).map_while(|_| it.receive_any(Packet::decode).ok()))
                };
                for (mut sender, ttl, packet) in
                    receivers.iter().flatten().flat_map(burst).flatten()
                {
                    sender.link = if is_multihop { LinkIndex::NONE } else { sender.link };
                    self.sessions.handle(Input::Received(sender, ttl, packet), Instant::now());
                }
            }
            self.handle(Input::Timer, now);
            let readable = |at: usize| {
                maybe(self.receivers.as_flattened()[at].as_ref().map(|it| it.0.readable()))
            };
            let changed = tokio::select! {
                changed = settings.changed() => changed,
                () = until(self.sessions.deadline()) => continue,
                _ = readable(0) => continue,
                _ = readable(1) => continue,
                _ = readable(2) => continue,
                _ = readable(3) => continue,
            };
            match changed {
                Ok(()) => self.configure(settings.borrow_and_update().clone()),
                Err(_) => return self.configure(Settings::new()),
            }
        }
    }

    fn configure(&mut self, mut settings: Settings) {
        settings.retain(|&key, _| {
            let (address, port) = (key.neighbor.address, PORTS[usize::from(key.is_multihop())]);
            let complain = |error: &io::Error| {
                tracing::error!(
                    "no BFD with {address}: {error}; is another daemon using UDP port {port}?"
                );
            };
            self.senders.contains_key(&key) || self.open(key).inspect_err(complain).is_ok()
        });
        self.report.send_modify(|health| health.retain(|key, _| settings.contains_key(key)));
        self.report_the_dead();
        self.handle(Input::Configure(settings.clone()), Instant::now());
        self.senders.retain(|key, _| settings.contains_key(key));
    }

    fn open(&mut self, key: Key) -> io::Result<()> {
        let (ipv4, kind) = (key.local.is_ipv4(), usize::from(key.is_multihop()));
        if let receiver @ None = &mut self.receivers[kind][usize::from(ipv4)] {
            *receiver = Some(Receiver::open(ipv4, PORTS[kind])?);
        }
        self.senders.insert(key, Sender::open(key.neighbor, key.local, PORTS[kind])?);
        Ok(())
    }

    fn handle(&mut self, input: Input, now: Instant) {
        self.sessions.handle(input, now);
        while let Some(action) = self.sessions.poll() {
            match action {
                Action::Send(key, packet) => self.senders[&key].send(&packet.encode()),
                Action::Report(key, new) => {
                    self.report.send_modify(|all| all.extend([(key, new)]));
                    self.report_the_dead();
                }
            }
        }
    }

    /// A failed session stays until the router has taken its neighbour out of every group.
    fn report_the_dead(&self) {
        let failed = self
            .report
            .borrow()
            .iter()
            .filter(|it| it.1.has_failed && !it.0.is_multihop())
            .map(|it| it.0.neighbor)
            .collect();
        self.failover.set_neighbors(failed);
    }
}
