//! The one task that owns all routing state, and moves routes through the stages:
//!
//! ```text
//! sessions -> rib -> weights -> fib -> BPF maps
//!              |        |        \--> kernel mirror
//!              |        \-> export -> sessions
//!              \-- resolve <-- kernel changes
//! ```
//!
//! It works in slices of a millisecond or so, and between two always takes the kernel's news
//! first. So a lost carrier is acted on at once, however many routes are waiting.

mod decide;
mod host;
mod peers;
mod probe;
mod reports;

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::{Notify, mpsc, watch};

use crate::config::Config;
use crate::control::{Call, Reply, Request};
use crate::dataplane::{Datapath, Pins, Ports, Tables};
use crate::export::Export;
use crate::fib::{Fib, Surroundings};
use crate::intern::Interner;
use crate::kernel::{Change, Host, Kernel, Mirror, Prober};
use crate::net::Spread;
use crate::resolve::Resolver;
use crate::rib::{Import, Peer, Rib};
use crate::session::{self, Board, LiveLinks};
use crate::state::RunDir;
use crate::throttle::Throttle;

const TICK: Duration = Duration::from_secs(1);
/// The time between two sweeps of what no path uses any more.
const SWEEP: Duration = Duration::from_secs(10);

/// The machine that the router runs on.
pub struct Platform {
    /// The kernel's state.
    pub host: Host,
    /// The program.
    pub datapath: Datapath,
    /// Its tables.
    pub tables: Rc<Tables>,
    /// Its ports.
    pub ports: Ports,
    /// Its pins.
    pub pins: Pins,
    /// The record of what has been changed on the host.
    pub run_dir: RunDir,
}

impl Platform {
    /// Attaches the program to every port, or to none.
    pub fn attach(&mut self) -> Result<()> {
        self.ports.attach_all(&mut self.datapath, &self.tables, &self.pins, &self.host)
    }

    fn surroundings(&self) -> Surroundings<'_> {
        Surroundings { host: &self.host, ports: &self.ports, datapath: &self.datapath }
    }
}

/// The router's ends of its channels.
pub struct Channels {
    /// From the sessions.
    pub events: mpsc::Receiver<session::Event>,
    /// Notified when a session has room for more messages.
    pub drained: Arc<Notify>,
    /// To the sessions.
    pub links: watch::Sender<LiveLinks>,
    /// The state of each neighbour.
    pub board: Board,
    /// From the control socket.
    pub calls: mpsc::Receiver<Call>,
}

/// All routing state.
pub struct Router {
    config: Arc<Config>,
    platform: Platform,
    channels: Channels,
    changes: mpsc::Receiver<Vec<Change>>,
    mirror: Mirror,
    prober: Prober,
    probes: probe::Schedule,
    peers: peers::Peers,
    local: Rc<Peer>,
    originating: Import,
    rib: Rib,
    resolver: Resolver,
    spreads: Interner<Arc<Spread>>,
    fib: Fib,
    export: Export,
    loops: Throttle,
    sweep_at: Instant,
}

impl Router {
    /// Fills the tables with the kernel's routes.
    pub fn start(
        config: Arc<Config>,
        platform: Platform,
        kernel: Kernel,
        channels: Channels,
    ) -> Result<Self> {
        let (mode, metric) = (config.forwarding.mode, config.kernel.metric.0);
        let mut router = Self {
            fib: Fib::new(platform.tables.clone(), mode, metric, &platform.surroundings())?,
            local: Peer::local(config.router.asn, config.router.id).into(),
            originating: Import::originating(&config),
            config,
            platform,
            channels,
            changes: kernel.changes,
            mirror: kernel.mirror,
            prober: kernel.prober,
            probes: probe::Schedule::default(),
            peers: peers::Peers::default(),
            rib: Rib::default(),
            resolver: Resolver::default(),
            spreads: Interner::default(),
            export: Export::default(),
            loops: Throttle::default(),
            sweep_at: Instant::now() + SWEEP,
        };
        router.tune_host();
        router.publish_links();
        router.originate_all();
        router.mirror.sweep();
        Ok(router)
    }

    /// Routes until it is asked to unload, and returns the way to answer that. Can be cancelled.
    pub async fn run(&mut self) -> Reply {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let is_busy = self.work();
            let hold_down = self.export.deadline();
            tokio::select! {
                biased;
                Some(changes) = self.changes.recv() => self.kernel_changed(changes),
                _ = ticks.tick() => self.tick(),
                Some(Call { request, reply }) = self.channels.calls.recv() => match request {
                    Request::Unload => return reply,
                    request => self.answer(request, reply),
                },
                Some(event) = self.channels.events.recv() => self.session_event(event),
                () = self.channels.drained.notified() => {}
                () = tokio::time::sleep_until(hold_down.unwrap_or_else(Instant::now).into()), if hold_down.is_some() => {}
                () = tokio::task::yield_now(), if is_busy => {}
            }
        }
    }

    /// Gives up the host, leaving the datapath as it is.
    pub fn into_platform(self) -> Platform {
        self.platform
    }

    /// Does one slice of what is due, and returns whether more is.
    fn work(&mut self) -> bool {
        let now = Instant::now();
        self.resolver.update(&mut self.rib, &self.platform.host, &self.config);
        self.rib.scan();
        self.decide_some(now);
        self.prober.probe(self.fib.settle(&self.platform.surroundings()));
        self.mirror.flush();
        let more_to_send = self.export.flush(&self.rib, &self.config, now);
        more_to_send || self.is_converging()
    }

    fn is_converging(&self) -> bool {
        self.rib.is_busy() || self.resolver.is_busy()
    }

    fn tick(&mut self) {
        let now = Instant::now();
        let interval = self.config.forwarding.probe_interval.0;
        self.prober.probe(self.probes.due(&self.fib, &self.platform, interval, now));
        if now >= self.sweep_at {
            self.sweep_at = now + SWEEP;
            self.export.sweep();
            self.rib.sweep();
            self.spreads.sweep();
        }
    }
}
