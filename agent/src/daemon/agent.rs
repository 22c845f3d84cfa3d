//! The loop that gives the router its events, and carries out what it asks.
//!
//! A step is one event, and then a slice of each kind of work that is due. Each slice ends after a
//! millisecond or two, and news of links and of BFD comes before any other event.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::sync::mpsc;
use tracing::{error, info, warn};
use weir_routing::config::Config;
use weir_routing::host::KernelTable;
use weir_routing::session::{SessionId, Start};
use weir_routing::work::Work;
use weir_routing::{Adopted, Established, Event, Output, Router};

use super::adapt::Adaptation;
use super::commands::Operator;
use super::forwarding::Forwarding;
use super::kernel_copy::KernelCopy;
use super::probe::Probes;
use super::reload::Reloads;
use super::sessions::Sessions;
use super::succession;
use crate::api::answers::{Capture, LongestStep, State};
use crate::api::{Call, Reply, Request};
use crate::evpn::{Pe, Underlay, Uplinks};
use crate::fib::AdoptedFib;
use crate::fib::meter::Meter;
use crate::io::bfd::Bfd;
use crate::io::bmp::{Monitor, Pending};
use crate::io::session::{self, Liveness};
use crate::io::sflow::Sampler;
use crate::io::{maybe, until};
use crate::linux::bpf::{Pace, PinnedState};
use crate::linux::kernel::{Change, Kernel, Reachability};
use crate::linux::platform::Platform;
use crate::linux::shutter::Shutter;
use crate::linux::{chore, process};

const TICK: Duration = Duration::from_secs(1);
/// The time after which work that can stop anywhere leaves the rest for the next step.
pub(super) const SLICE: Duration = Duration::from_millis(1);
/// The time between two looks at whether freed slots of the tables can be used again.
pub(super) const PRESSED: Duration = Duration::from_millis(1);
/// How long requests wait while programs are being attached, so that an answer seldom tells of a port as it
/// is about to be.
const ATTACHING: Duration = Duration::from_millis(250);
/// The decisions after which there is memory worth giving back.
const MANY_DECISIONS: usize = 50_000;

/// The router, and all that it is connected to.
pub struct Agent {
    pub reloads: Reloads,
    pub(super) router: Router,
    pub(super) sessions: Sessions,
    bfd: Bfd,
    changes: mpsc::Receiver<Vec<Change>>,
    route_changes: mpsc::Receiver<Vec<Change>>,
    /// The rest of a batch of the sessions' events.
    held: VecDeque<Event>,
    /// What the collector is told once the UPDATE that is being applied has been.
    monitored: Option<Pending>,
    pub(super) forwarding: Forwarding,
    probes: Probes,
    pub(super) pe: Option<Pe>,
    pub(super) shutter: Shutter,
    /// Whether the ports that are kept down may have to change.
    pub(super) are_ports_due: bool,
    adaptation: Adaptation,
    pub(super) observers: Observers,
    /// Whether an earlier agent's program forwards until the restart is over, because its tables could
    /// not be read.
    pub(super) defers_switch: bool,
    /// The prefixes decided since memory was last given back.
    decisions: usize,
    /// Whether memory is to be given back once the router and the kernel's copy have been swept.
    is_sweeping: bool,
    longest_step: LongestStep,
}

/// The event that begins a step.
enum Wake {
    Kernel(Vec<Change>),
    Bfd,
    Failover,
    Tick,
    Call(Call),
    Session(session::Event),
    Room(SessionId),
    Work,
}

impl Wake {
    /// The kind of event, as the operator is told it.
    fn cause(&self) -> &'static str {
        match self {
            Self::Kernel(_) => "kernel",
            Self::Bfd | Self::Failover => "failure",
            Self::Tick => "timer",
            Self::Call(_) => "request",
            Self::Session(_) | Self::Room(_) => "session",
            Self::Work => "work",
        }
    }
}

/// What watches routes and packets, and changes neither.
pub(super) struct Observers {
    meter: Meter,
    pub(super) bmp: Monitor,
    pub(super) sflow: Sampler,
    pub(super) capture: Capture,
}

impl Observers {
    /// Forgets what was seen of tables that have been replaced. A client's next request starts its capture
    /// again.
    pub(super) fn restart(&mut self) {
        (self.meter, self.capture) = (Meter::new(Instant::now()), Capture::default());
    }
}

pub(super) fn underlay<'a>(forwarding: &'a Forwarding, router: &'a Router) -> Underlay<'a> {
    let Forwarding { config, platform, fib, uplinks, .. } = forwarding;
    Underlay {
        fib,
        platform,
        config,
        rules: router.view().rules(),
        has_routes: uplinks.has_routes(),
    }
}

impl Agent {
    /// Fills the tables with what it adopts and with the kernel's routes, and takes over.
    pub fn start(
        (config, config_file): (Arc<Config>, PathBuf),
        platform: Platform,
        pinned: Option<PinnedState>,
        kernel: Kernel,
        sessions: Sessions,
    ) -> Result<Self> {
        let (is_restart, earlier) = (pinned.is_some(), pinned.and_then(|pinned| pinned.tables));
        let adopted = earlier.as_ref().and_then(AdoptedFib::read);
        let (defers_switch, now) = (is_restart && adopted.is_none(), Instant::now());
        let channels = (KernelCopy::new(kernel.routes, kernel.statics), kernel.watched);
        let saved = &platform.run_dir.state;
        let uplinks =
            Uplinks::new(is_restart, !saved.tuning.cut_off.is_empty(), saved.back_to_back);
        let forwarding = Forwarding::new(config.clone(), platform, adopted, uplinks, channels)?;
        let state = &forwarding.platform.run_dir.state;
        let adopted = is_restart.then(|| Adopted {
            dynamic_neighbors: state.dynamic_neighbors.clone(),
            announced: state.announced.clone(),
            ..forwarding.fib.adopted()
        });
        sessions.not_before.send_replace(succession::bfd_expiries(state, now));
        let router = Router::new(config.clone(), adopted, now);
        if is_restart {
            info!("restarting with {} adopted prefixes", router.view().stale_prefixes());
            sessions.start.send_replace(Start::Restarting);
        }
        let (bmp, sflow, capture, pe, adaptation, decisions) = Default::default();
        let (held, monitored, is_sweeping, longest_step) = Default::default();
        let (bfd, probes) =
            (Bfd::start(forwarding.platform.failover.clone())?, Probes::new(kernel.prober));
        let observers = Observers { meter: Meter::new(now), bmp, sflow, capture };
        let mut agent = Self {
            reloads: Reloads::new(config_file),
            router,
            sessions,
            bfd,
            changes: kernel.changes,
            route_changes: kernel.route_changes,
            held,
            monitored,
            is_sweeping,
            longest_step,
            forwarding,
            probes,
            pe,
            shutter: Shutter::default(),
            are_ports_due: true,
            adaptation,
            observers,
            defers_switch,
            decisions,
        };
        agent.start_pe(earlier)?;
        agent.observers.sflow.open(&config, &agent.forwarding.platform.datapath)?;
        // From its first packet on, the program knows what is announced and what the host's policy is.
        agent.operator().restore();
        for table in [KernelTable::Local, KernelTable::Main] {
            for (prefix, route) in agent.forwarding.platform.host.table(table) {
                agent.router.handle(Event::KernelRoute(table, prefix, Some(route.clone())), now);
            }
        }
        agent.publish_interfaces();
        while !agent.carry_out() {}
        if defers_switch {
            warn!(
                "the running program's tables cannot be adopted; it stays until new ones are built beside it"
            );
        } else {
            agent.forwarding.take_over(Pace::AtOnce)?;
        }
        agent.observers.bmp.configure(config.bmp.as_ref());
        agent.forwarding.tune();
        agent.forwarding.platform.screen_ports();
        agent.forwarding.platform.screening.start_logging();
        agent.publish_interfaces();
        Ok(agent)
    }

    /// Routes until it is asked to unload, and returns the channel for that answer. Can be cancelled.
    pub async fn run(&mut self) -> Reply {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut began, mut cause) = (Instant::now(), "start");
        loop {
            if !self.reloads.is_idle() && cause == "work" {
                cause = "reload";
            }
            let (is_due, now) = (self.work(), Instant::now());
            if now - began > self.longest_step.duration {
                self.longest_step = LongestStep { duration: now - began, cause };
            }
            let attaching_since = self.forwarding.platform.ports.attaching_since();
            let answers_at = attaching_since.map(|since| since + ATTACHING).filter(|&at| at > now);
            let timers = [
                Some(self.router.deadline()),
                self.adaptation.due,
                self.observers.sflow.due,
                answers_at,
                self.pe.as_ref().and_then(Pe::deadline),
            ];
            let is_pressed = self.forwarding.fib.is_pressed();
            let wake_at =
                if is_pressed { Some(now + PRESSED) } else { timers.into_iter().flatten().min() };
            let is_busy = is_due && !is_pressed;
            let wake = tokio::select! {
                biased;
                Some(changes) = self.changes.recv() => Wake::Kernel(changes),
                Ok(()) = self.bfd.health.changed() => Wake::Bfd,
                () = self.forwarding.platform.failover.changed() => Wake::Failover,
                () = chore::finished() => Wake::Work,
                _ = ticks.tick() => Wake::Tick,
                Some(call) = self.sessions.calls.recv(), if !self.reloads.holds_pe() && answers_at.is_none() => Wake::Call(call),
                Some(changes) = self.route_changes.recv(), if !is_pressed && !self.reloads.holds_routes() => Wake::Kernel(changes),
                Some(event) = self.sessions.events.recv(), if self.held.is_empty() => Wake::Session(event),
                Some(id) = self.sessions.room.recv() => Wake::Room(id),
                () = self.observers.bmp.ready() => Wake::Work,
                () = maybe(self.pe.as_mut().map(Pe::noticed)), if !is_pressed && !self.reloads.holds_pe() => Wake::Work,
                () = tokio::task::yield_now(), if is_busy => Wake::Work,
                () = until(wake_at), if !is_busy => Wake::Work,
            };
            (began, cause) = (Instant::now(), wake.cause());
            match wake {
                Wake::Kernel(changes) => self.kernel_changed(changes),
                Wake::Bfd => {
                    let health = self.bfd.health.borrow_and_update().clone();
                    health.into_iter().for_each(|(key, health)| self.tell(Event::Bfd(key, health)));
                    self.record_for_restart();
                }
                Wake::Failover => {
                    let (fib, context) = self.forwarding.fib();
                    fib.links_changed(&context);
                }
                Wake::Tick => self.tick(),
                Wake::Call(Call { request: Request::Unload, reply }) => return reply,
                Wake::Call(Call { request, reply }) => self.answer(request, reply),
                Wake::Session(event) => self.session_event(event),
                Wake::Room(id) => self.tell(Event::Room(id)),
                Wake::Work => {}
            }
        }
    }

    /// Gives up the host, leaving the datapath as it is.
    pub fn into_platform(self) -> Platform {
        self.forwarding.platform
    }

    pub(super) fn tell(&mut self, event: Event) {
        self.router.handle(event, Instant::now());
    }

    /// Carries out one slice of what the router asks, and returns whether that was all.
    fn carry_out(&mut self) -> bool {
        let until = Instant::now() + SLICE;
        while Instant::now() < until && !self.forwarding.fib.is_pressed() {
            let Some(output) = self.router.poll() else { return true };
            let ((fib, context), handles) = (self.forwarding.fib(), &self.sessions.handles);
            match output {
                Output::Route { prefix, next_hops, was_stale } => {
                    self.decisions += 1;
                    self.forwarding.install(prefix, next_hops, was_stale);
                }
                Output::Static(change) => self.forwarding.kernel.statics.set_route(*change),
                Output::Label(prefix, label) => fib.set_label(prefix, label, &context),
                Output::Announced(prefix, is_own) => fib.set_announced(prefix, is_own, &context),
                Output::Evpn(new) => {
                    self.forwarding.uplinks.observe(new.0, &new.1);
                    self.with_pe(|pe, it| pe.route_changed(new.0, new.1, it));
                }
                Output::Send(id, bytes) => _ = handles.get(&id).map(|to| to.outbox.send(bytes)),
                Output::Close(id, how) => _ = handles.get(&id).map(|to| to.closer.try_send(how)),
                Output::Bfd(settings) => self.bfd.configure(settings),
                Output::BfdDown(neighbor) => self.probes.bfd_down(neighbor, &mut self.forwarding),
                Output::CaughtUp => self.caught_up(),
            }
        }
        false
    }

    /// Does one slice of what is due, and returns whether more is.
    pub(super) fn work(&mut self) -> bool {
        while let Ok(id) = self.sessions.room.try_recv() {
            self.tell(Event::Room(id));
        }
        // What has to do with the ports takes a step of its own.
        let Platform { ports, datapath, .. } = &mut self.forwarding.platform;
        let has_news = ports.has_news(datapath);
        if has_news {
            self.forwarding.links_changed(false);
            self.defers_switch &= !self.forwarding.platform.ports.has_taken_over();
            self.publish_interfaces();
            self.with_pe(|pe, underlay| pe.host_changed(underlay));
        }
        let has_more = has_news || self.work_on_reload();
        self.take_held();
        let outcomes = self.forwarding.kernel.routes.take_outcomes();
        let has_more = has_more || !outcomes.is_empty();
        outcomes.into_iter().for_each(|(prefix, is_so)| self.tell(Event::Installed(prefix, is_so)));
        let (fib, context) = self.forwarding.fib();
        fib.work(Instant::now() + SLICE, &context);
        let (mut is_busy, progress) = (true, self.pe.as_ref().map(Pe::progress));
        if !self.reloads.holds_routes() && self.carry_out() {
            self.tell(Event::Pe(progress.unwrap_or_default()));
            self.tell(Event::Timer);
            is_busy = !self.carry_out() || !self.held.is_empty();
        }
        self.monitor();
        is_busy |= self.forwarding.poll_ports(Instant::now() + SLICE);
        let now = Instant::now();
        is_busy |= self.work_on_evpn(now) | self.give_memory_back();
        is_busy |= self.pe.as_ref().map(Pe::progress) != progress;
        is_busy |= self.adaptation.work(&mut self.forwarding, &mut self.router, now);
        let is_converging = self.state().is_converging();
        self.probes.settle(&mut self.forwarding, is_converging, now);
        self.observers.sflow.work(&self.forwarding.platform, &self.forwarding.fib, now);
        self.forwarding.follow_replicas();
        self.forwarding.kernel.routes.flush();
        is_busy |= self.observers.bmp.work(self.router.view(), now);
        is_busy || has_more || is_converging || self.router.deadline() <= Instant::now()
    }

    /// Takes the giving back of memory a step further, and returns whether more is to be done.
    fn give_memory_back(&mut self) -> bool {
        if self.is_sweeping
            && !self.router.view().is_sweeping()
            && self.forwarding.kernel.plain.sweep(&Work::default())
        {
            self.is_sweeping = false;
            process::release_free_memory();
        }
        self.is_sweeping
    }

    fn tick(&mut self) {
        let now = Instant::now();
        let absent = Vec::from_iter(self.router.view().absent_neighbors());
        self.probes.tick(
            &self.forwarding,
            &connections(&self.router, &self.sessions),
            &absent,
            now,
        );
        if !absent.is_empty() {
            let known = &self.forwarding.platform.host.neighbors;
            let has_failed = |it: &_| matches!(known.get(it), Some(Reachability::Failed));
            self.tell(Event::Unreachable(absent.into_iter().filter(has_failed).collect()));
        }
        self.record_for_restart();
        if self.forwarding.tick() {
            self.publish_interfaces();
        }
        self.with_pe(|pe, _| pe.tick(now));
        self.are_ports_due = true;
        self.operator().expire_services();
        let Forwarding { platform, fib, kernel, .. } = &mut self.forwarding;
        let samples = platform.datapath.take_samples();
        self.observers.meter.add(&samples, |id| fib.group(id).is_some(), now);
        process::tell_manager(NotifyState::Watchdog);
        if self.decisions > MANY_DECISIONS
            && kernel.routes.backlog() == 0
            && !self.state().is_converging()
        {
            self.decisions = 0;
            self.tell(Event::Sweep);
            self.forwarding.kernel.plain.start_sweep();
            self.is_sweeping = true;
        }
    }

    pub(super) fn record_for_restart(&mut self) {
        succession::record(self.router.view(), &mut self.forwarding.platform.run_dir);
    }

    fn kernel_changed(&mut self, changes: Vec<Change>) {
        let due = self.forwarding.kernel_changed(changes);
        due.departed.iter().for_each(|&link| self.reloads.forget(link));
        if due.any || due.links {
            self.publish_interfaces();
        }
        for (table, prefix) in due.routes {
            let route = self.forwarding.platform.host.table(table).get(&prefix).cloned();
            self.tell(Event::KernelRoute(table, prefix, route));
        }
        if due.links || due.addresses {
            self.with_pe(|pe, underlay| pe.host_changed(underlay));
        }
    }

    /// Tells the sessions and the router of the host's interfaces.
    pub(super) fn publish_interfaces(&mut self) {
        let interfaces = self.forwarding.platform.host.interfaces();
        self.sessions.publish(&interfaces, &self.forwarding.config);
        self.tell(Event::Interfaces(interfaces));
    }

    fn session_event(&mut self, event: session::Event) {
        let events = match event {
            session::Event::Up(session, handle) => {
                self.probes.session_up(session.ends.remote, &self.forwarding);
                self.sessions.handles.insert(session.id, handle);
                vec![Event::Up(session)]
            }
            session::Event::Others(events) => events,
        };
        self.held.extend(events);
    }

    /// Gives the router one slice of the sessions' events.
    fn take_held(&mut self) {
        let until = Instant::now() + SLICE;
        while !self.router.view().is_receiving()
            && Instant::now() < until
            && let Some(event) = self.held.pop_front()
        {
            if let Event::Down(id, _) = event {
                self.sessions.handles.remove(&id);
            }
            self.monitored = self.observers.bmp.before(&event, self.router.view());
            self.tell(event);
            self.monitor();
        }
    }

    /// Tells the collector of the last event, if the router is done with it.
    fn monitor(&mut self) {
        let view = self.router.view();
        self.monitored
            .take_if(|_| !view.is_receiving())
            .inspect(|it| self.observers.bmp.after(it, view));
    }

    /// Removes what is left of an earlier agent.
    fn caught_up(&mut self) {
        self.forwarding.kernel.routes.sweep();
        self.forwarding.kernel.statics.sweep();
        if self.defers_switch {
            self.forwarding
                .take_over(Pace::InBackground)
                .unwrap_or_else(|error| error!("{error:#}"));
            self.forwarding.tune();
        }
        if *self.sessions.start.borrow() == Start::Restarting {
            self.sessions.start.send_replace(Start::Restarted);
            info!("caught up with the neighbours after the restart");
        }
    }

    pub(super) fn operator(&mut self) -> Operator<'_> {
        Operator { router: &mut self.router, run_dir: &mut self.forwarding.platform.run_dir }
    }

    pub(super) fn state(&self) -> State<'_> {
        let Forwarding { config, platform, fib, kernel, rereads, .. } = &self.forwarding;
        State {
            config,
            router: self.router.view(),
            status: &self.sessions.status,
            platform,
            fib,
            pe: self.pe.as_ref(),
            uplinks: &self.forwarding.uplinks,
            load: &self.adaptation.load,
            meter: &self.observers.meter,
            bmp: &self.observers.bmp,
            sflow: &self.observers.sflow,
            kernel_routes: &kernel.routes,
            statics: &kernel.statics,
            bare: kernel.bare.as_ref(),
            rereads: *rereads,
            defers_switch: self.defers_switch,
            is_behind: !self.held.is_empty() || !self.route_changes.is_empty(),
            longest_step: self.longest_step,
        }
    }
}

/// Each session, with what its connection shows.
pub(super) fn connections<'a>(
    router: &'a Router,
    sessions: &'a Sessions,
) -> Vec<(&'a Established, &'a Liveness)> {
    let paired = |up: &'a Established| Some((up, &sessions.handles.get(&up.session.id)?.liveness));
    router.view().sessions().filter_map(paired).collect()
}
