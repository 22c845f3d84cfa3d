//! `weir run`: checking the host, wiring the threads together, and stopping.
//!
//! The router has the main thread. Sessions, the control socket and the metrics have another.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use sd_notify::NotifyState;
use tokio::net::UnixListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{Level, info};

use crate::bypass::Watch;
use crate::config::Config;
use crate::dataplane::{self, Datapath, Helpers, Inheritance, Pins, Ports};
use crate::kernel::{Host, Kernel};
use crate::metrics::Endpoint;
use crate::router::{Channels, Platform, Router};
use crate::screen::Screening;
use crate::session::{self, Listener, Supervisor};
use crate::state::{self, RunDir, State};
use crate::{control, preflight, process, unload};

/// Batches of UPDATEs that may wait for the router.
const EVENTS: usize = 16;

/// Routes until a signal or `weir unload`. With `allow_absent`, a port need not exist yet.
pub fn run(config_file: &Path, allow_absent: bool) -> Result<()> {
    let config = Arc::new(Config::load(config_file)?);
    let runtime = || Builder::new_current_thread().enable_all().build();
    let (routing, talking) = (runtime()?, runtime()?);
    let _inside = routing.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;

    preflight::kernel(&config)?;
    preflight::privileges()?;
    process::raise_descriptor_limit();
    let (mut host, kernel) =
        Kernel::open(config.kernel.metric.0).context("cannot read the kernel's network state")?;
    let known = State::read(&config.router.run_dir)?.ports;
    let ports = Ports::new(&config, &host, &if allow_absent { config.ports() } else { known })?;
    let listener = listen(&config, &talking)?;
    let metrics = {
        let _inside = talking.enter();
        config.metrics.as_ref().map(Endpoint::bind).transpose()?
    };
    let helpers = Helpers::ensure(&config, &mut host)?;
    let (platform, inheritance) = occupy(&config, host, ports, &helpers)?;
    helpers.keep();

    let (channels, shared, calls) = channels(config.clone());
    let configs = channels.config.subscribe();
    let mut router =
        Router::start(std::path::absolute(config_file)?, platform, inheritance, kernel, channels)?;
    let socket = {
        let _inside = talking.enter();
        control::listen(&config.router.run_dir).context("cannot create the control socket")?
    };
    process::restrict();
    process::release_free_memory();
    let farewell = Talker { configs, listener, shared, socket, metrics, calls }.start(talking)?;
    let (mode, ports) = (config.forwarding.mode, config.ports().join(", "));
    info!("AS {} is forwarding in {mode} mode on [{ports}]", config.router.asn);
    process::tell_manager(NotifyState::Ready);

    routing.block_on(async {
        let reply = loop {
            tokio::select! {
                reply = router.run() => break Some(reply),
                _ = interrupt.recv() => break None,
                _ = terminate.recv() => break None,
                // It logs its own failure.
                _ = hangup.recv() => drop(router.reload()),
            }
        };
        process::tell_manager(NotifyState::Stopping);
        // A Cease would defeat graceful restart, so it is sent only if forwarding ends too.
        let is_final = reply.is_some() || process::is_host_stopping();
        if !is_final {
            router.retire().await;
        }
        let Platform { pins, run_dir, .. } = router.into_platform();
        if is_final {
            let (done, wait) = oneshot::channel();
            let _ = farewell.send(done);
            let _ = wait.await;
        }
        let Some(reply) = reply else {
            info!("stopping; forwarding goes on with the present tables until `weir unload`");
            run_dir.leave();
            return Ok(());
        };
        let outcome = unload::clean_up(Some(pins), run_dir);
        let answer =
            outcome.as_ref().map(|()| &config.router.pin_dir).map_err(|error| format!("{error:#}"));
        let _ = reply.send(answer).await;
        outcome.inspect(|()| info!("unloaded"))
    })
}

/// Loads the program, claims the two directories and attaches, or leaves the host as it was.
fn occupy(
    config: &Config,
    host: Host,
    ports: Ports,
    helpers: &Helpers,
) -> Result<(Platform, Option<Inheritance>)> {
    let pin_dir = &config.router.pin_dir;
    let found = Pins::open(pin_dir)?;
    let inheritance = found.as_ref().map(|pins| pins.inherit(&host)).transpose()?.flatten();
    let log_packets = tracing::enabled!(target: "forwarder", Level::DEBUG);
    let settings = dataplane::settings(
        config,
        inheritance.as_ref().and_then(|earlier| earlier.seed),
        log_packets,
        helpers,
    )?;
    let (mut datapath, tables) = Datapath::load(dataplane::OBJECT, settings, config)?;
    if log_packets {
        tokio::spawn(datapath.log()?);
    }

    // Without ports there is no packet to keep from the tables, but a reload can bring some.
    let screening =
        Screening::start().context("cannot read the host's IPsec policies and routing rules")?;
    screening.add(datapath.screen()?);
    let bypasses = Watch::start(pin_dir.clone())?;

    let mut run_dir = RunDir::open(&config.router.run_dir)?;
    let pins = match found.map_or_else(|| Pins::create(pin_dir), Ok) {
        Ok(pins) => pins,
        Err(error) => {
            run_dir.leave();
            return Err(error);
        }
    };
    run_dir.state.pin_dir = Some(pin_dir.clone());
    run_dir.state.namespace = state::namespace();
    run_dir.state.tuning.follow_renames();
    let mut platform = Platform {
        host,
        datapath,
        tables: tables.into(),
        ports,
        pins,
        run_dir,
        screening,
        bypasses,
    };
    if let Err(error) = platform.attach() {
        let _ = platform.pins.remove_if_empty();
        platform.run_dir.leave();
        return Err(error);
    }
    platform.run_dir.save()?;
    Ok((platform, inheritance))
}

fn listen(config: &Config, runtime: &Runtime) -> Result<Listener> {
    let (_inside, port) = (runtime.enter(), config.router.port.0);
    Listener::bind(config).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse if control::is_running(&config.router.run_dir) => {
            anyhow!("another agent is using {}; stop it first", config.router.run_dir.display())
        }
        io::ErrorKind::AddrInUse => {
            anyhow!(
                "TCP port {port} is in use; stop the other BGP daemon, or set `port` in [router]"
            )
        }
        io::ErrorKind::PermissionDenied => anyhow!(
            "missing privileges (CAP_NET_BIND_SERVICE) for TCP port {port}; run weir as root"
        ),
        _ => anyhow!("cannot listen on TCP port {port}: {error}"),
    })
}

fn channels(config: Arc<Config>) -> (Channels, session::Shared, mpsc::Sender<control::Call>) {
    let (event_sender, events) = mpsc::channel(EVENTS);
    let (call_sender, calls) = mpsc::channel(1);
    let (drained, links, start, board) = Default::default();
    let channels = Channels {
        events,
        drained,
        links,
        config: watch::Sender::new(config),
        start,
        board,
        calls,
    };
    let shared = session::Shared {
        events: event_sender,
        drained: channels.drained.clone(),
        links: channels.links.subscribe(),
        start: channels.start.subscribe(),
        board: channels.board.clone(),
    };
    (channels, shared, call_sender)
}

/// What the thread of the sessions and the control socket needs.
struct Talker {
    configs: watch::Receiver<Arc<Config>>,
    listener: Listener,
    shared: session::Shared,
    socket: UnixListener,
    metrics: Option<Endpoint>,
    calls: mpsc::Sender<control::Call>,
}

impl Talker {
    /// Starts the thread. Sending on the result ends the sessions, which the thread confirms.
    fn start(self, runtime: Runtime) -> io::Result<oneshot::Sender<oneshot::Sender<()>>> {
        let Self { mut configs, listener, shared, socket, metrics, calls } = self;
        let (farewell, mut asked) = oneshot::channel::<oneshot::Sender<()>>();
        let talk = async move {
            let latest =
                |configs: &mut watch::Receiver<Arc<Config>>| configs.borrow_and_update().clone();
            let mut supervisor = Supervisor::start(latest(&mut configs), listener, shared).await;
            if let Some(endpoint) = metrics {
                tokio::spawn(endpoint.serve(calls.clone()));
            }
            tokio::spawn(control::serve(socket, calls));
            let asked = loop {
                tokio::select! {
                    () = supervisor.serve() => {}
                    Ok(()) = configs.changed() => supervisor.apply(latest(&mut configs)).await,
                    asked = &mut asked => break asked,
                }
            };
            if let Ok(done) = asked {
                supervisor.shut_down().await;
                let _ = done.send(());
            }
            // The control socket may still have an answer to write.
            std::future::pending::<()>().await;
        };
        process::spawn("sessions", move || runtime.block_on(talk))?;
        Ok(farewell)
    }
}
