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
//! and BFD's first. So a dead link is acted on at once, however many routes are waiting.

mod adapt;
mod decide;
mod evpn;
mod explain;
mod host;
mod listing;
mod monitor;
mod operate;
mod originate;
mod peers;
mod platform;
mod probe;
mod recovery;
mod reports;
mod stop;
mod taps;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use decide::Labeling;
use originate::Origination;
pub use platform::Platform;
use recovery::Recovery;
use sd_notify::NotifyState;
use tokio::sync::{Notify, mpsc, watch};
use tracing::{info, warn};

use crate::bfd::Bfd;
use crate::config::Config;
use crate::control::report::Bypass;
use crate::control::{Call, Reply, Request};
use crate::dataplane::Inheritance;
use crate::evpn::Pe;
use crate::export::Export;
use crate::fib::{Fib, Legacy};
use crate::intern::Interner;
use crate::kernel::{Change, Check, Kernel, Mirror, Prober};
use crate::meter::Meter;
use crate::net::{LinkIndex, PrefixSet, Spread};
use crate::process;
use crate::resolve::Resolver;
use crate::rib::Rib;
use crate::session::{self, Board, LiveLinks, Start};
use crate::throttle::Throttle;

const TICK: Duration = Duration::from_secs(1);
/// The time between two sweeps of what no path uses any more.
const SWEEP: Duration = Duration::from_secs(10);

/// The decisions after which there is memory worth giving back.
const MANY_DECISIONS: usize = 50_000;

/// The router's ends of its channels.
pub struct Channels {
    /// From the sessions.
    pub events: mpsc::Receiver<session::Event>,
    /// Notified when a session has room for more messages.
    pub drained: Arc<Notify>,
    /// To the sessions.
    pub links: watch::Sender<LiveLinks>,
    /// To the sessions.
    pub config: watch::Sender<Arc<Config>>,
    /// To the sessions.
    pub start: watch::Sender<Start>,
    /// The state of each neighbour.
    pub board: Board,
    /// From the control socket.
    pub calls: mpsc::Receiver<Call>,
}

/// All routing state.
pub struct Router {
    config: Arc<Config>,
    config_file: PathBuf,
    recovery: Option<Recovery>,
    platform: Platform,
    channels: Channels,
    changes: mpsc::Receiver<Vec<Change>>,
    mirror: Mirror,
    prober: Prober,
    watched: watch::Sender<Vec<LinkIndex>>,
    bfd: Bfd,
    probes: probe::Schedule,
    peers: peers::Peers,
    origination: Origination,
    labeling: Labeling,
    rib: Rib,
    resolver: Resolver,
    spreads: Interner<Arc<Spread>>,
    fib: Fib,
    export: Export,
    pe: Option<Pe>,
    meter: Meter,
    monitor: monitor::Monitor,
    adaptation: adapt::Adaptation,
    taps: taps::Taps,
    /// The prefixes whose copy in the kernel lacks an encapsulation.
    encapsulated: PrefixSet,
    /// That the kernel gets packets for one of them.
    bare: Option<Bypass>,
    /// The port whose sysctls are read next.
    polled: usize,
    /// How often the kernel's route tables have had to be read again.
    rereads: u64,
    unused_paths: Throttle,
    port_faults: Throttle,
    /// Until when a neighbour that BFD found dead gets no traffic by other neighbours' routes.
    condemned_until: Option<Instant>,
    sweep_at: Instant,
    /// The prefixes decided since memory was last given back.
    decisions: usize,
}

impl Router {
    /// Fills the tables with what it inherits and with the kernel's routes, and takes over.
    pub fn start(
        config_file: PathBuf,
        mut platform: Platform,
        inheritance: Option<Inheritance>,
        kernel: Kernel,
        channels: Channels,
    ) -> Result<Self> {
        let (config, is_restart) = (channels.config.borrow().clone(), inheritance.is_some());
        let earlier = inheritance.and_then(|inherited| inherited.tables);
        let legacy = earlier.as_ref().and_then(Legacy::read);
        let defers_switch = is_restart && legacy.is_none();
        let mut fib = Fib::new(platform.tables.clone(), &config, legacy, &platform.surroundings())?;
        platform.follow_replicas(&mut fib);
        if is_restart {
            info!("restarting with {} inherited prefixes", fib.stale_count());
            channels.start.send_replace(Start::Restarting);
        }
        let mut router = Self {
            recovery: Some(Recovery::new(&config, &fib, is_restart, defers_switch)),
            fib,
            origination: Origination::new(&config),
            labeling: Labeling::new(&config),
            config,
            config_file,
            platform,
            channels,
            changes: kernel.changes,
            mirror: kernel.mirror,
            prober: kernel.prober,
            watched: kernel.watched,
            bfd: Bfd::start()?,
            probes: probe::Schedule::default(),
            peers: peers::Peers::default(),
            rib: Rib::default(),
            resolver: Resolver::default(),
            spreads: Interner::default(),
            export: Export::default(),
            pe: None,
            meter: Meter::new(Instant::now()),
            monitor: Default::default(),
            adaptation: Default::default(),
            taps: Default::default(),
            encapsulated: PrefixSet::new(),
            bare: None,
            polled: 0,
            rereads: 0,
            unused_paths: Throttle::default(),
            port_faults: Throttle::default(),
            condemned_until: None,
            sweep_at: Instant::now() + SWEEP,
            decisions: 0,
        };
        router.start_pe(earlier.as_ref())?;
        router.open_taps(true)?;
        router.choose_sources();
        // From its first packet on, the program knows what is announced and what the host's policy is.
        router.originate_all();
        router.poll_ports();
        if defers_switch {
            warn!(
                "the running program's tables cannot be adopted; it stays until new ones are built beside it"
            );
        } else {
            router.take_over()?;
        }
        router.monitor.configure(router.config.bmp.as_ref());
        router.tune_host();
        router.platform.screen_ports();
        router.platform.screening.start_logging();
        router.publish_links();
        router.originate_subnets();
        Ok(router)
    }

    /// Routes until it is asked to unload, and returns the way to answer that. Can be cancelled.
    pub async fn run(&mut self) -> Reply {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let is_busy = self.work();
            let due = self
                .export
                .deadline()
                .into_iter()
                .chain(self.adaptation.due)
                .chain(self.taps.due)
                .min();
            tokio::select! {
                biased;
                Some(changes) = self.changes.recv() => self.kernel_changed(changes),
                Ok(()) = self.bfd.health.changed() => self.bfd_changed(),
                () = self.platform.datapath.has_loaded() => self.links_changed(false),
                _ = ticks.tick() => self.tick(),
                Some(Call { request, reply }) = self.channels.calls.recv() => match request {
                    Request::Unload => return reply,
                    request => self.answer(request, reply),
                },
                Some(event) = self.channels.events.recv() => self.session_event(event),
                () = self.channels.drained.notified() => {}
                Some(()) = self.monitor.ready() => {}
                Some(()) = async { self.pe.as_mut()?.noticed().await; Some(()) } => {}
                () = tokio::time::sleep_until(due.unwrap_or_else(Instant::now).into()), if due.is_some() => {}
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
        let more_to_hear = self.work_on_evpn(now);
        let more_to_steer = self.adapt(now);
        let more_to_remove = self.continue_recovery();
        if !self.is_converging() {
            let is_fresh = self.condemned_until.is_some_and(|until| now < until);
            self.fib.pardon(is_fresh, &self.platform.surroundings());
        }
        if self.rib.needs_sweep() {
            self.sweep(now);
        }
        let unresolved = self.fib.settle(&self.platform.surroundings());
        self.prober.probe(unresolved.into_iter().map(|it| (it, Check::Ask)).collect());
        self.export_samples(now);
        self.platform.follow_replicas(&mut self.fib);
        self.mirror.flush();
        let more_to_send = self.export.flush(&self.rib, &self.fib.labels, &self.config, now);
        let more_to_tell = self.monitor(now);
        more_to_send
            || more_to_tell
            || more_to_remove
            || more_to_hear
            || more_to_steer
            || self.is_converging()
    }

    fn is_converging(&self) -> bool {
        self.is_deciding() || self.pe.as_ref().is_some_and(Pe::is_busy)
    }

    /// Whether BGP's own decisions are still to be made.
    fn is_deciding(&self) -> bool {
        self.rib.is_busy() || self.resolver.is_busy() || self.rib.evpn.is_busy()
    }

    fn tick(&mut self) {
        let now = Instant::now();
        self.probe(now);
        self.poll_ports();
        self.look_for_bare_packets();
        let Platform { datapath, host, ports, run_dir, .. } = &mut self.platform;
        datapath.renew_outlets();
        datapath.helpers().for_each(|(helper, _)| helper.maintain());
        let lacks_helper = !datapath.helpers().all(|(helper, _)| helper.is_up(host));
        // The kernel sends no news when a tcx program comes or goes.
        if ports.needs_repair() || run_dir.state.tuning.quarantine.is_active() || lacks_helper {
            self.links_changed(false);
        }
        self.hide_tenant_routes();
        self.with_pe(|pe, _, _| pe.tick(now));
        self.check_recovery(now);
        self.expire_retained(now);
        self.expire_services();
        let samples = self.platform.datapath.take_samples();
        self.meter.add(&samples, |id| self.fib.group(id).is_some(), now);
        process::tell_manager(NotifyState::Watchdog);
        if self.decisions > MANY_DECISIONS && !self.is_converging() && self.mirror.backlog() == 0 {
            self.decisions = 0;
            self.sweep(now);
            process::release_free_memory();
        } else if now >= self.sweep_at {
            self.sweep(now);
        }
    }

    fn sweep(&mut self, now: Instant) {
        self.sweep_at = now + SWEEP;
        self.export.sweep();
        self.rib.sweep();
        self.spreads.sweep();
    }
}
