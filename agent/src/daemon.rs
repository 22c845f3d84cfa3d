//! `weir run`: checking the host, wiring the threads together, and stopping.
//!
//! The router has the main thread. Sessions and the control socket have another.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use tokio::net::UnixListener;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{Level, info};
use weir_common::Settings;

use crate::config::{Config, Mode};
use crate::dataplane::{self, Datapath, Pins, Ports};
use crate::kernel::Kernel;
use crate::router::{Channels, Platform, Router};
use crate::session::{self, Listener, Supervisor};
use crate::state::{self, RunDir};
use crate::{control, preflight, unload};

/// Batches of UPDATEs that may wait for the router.
const EVENTS: usize = 16;

/// Routes until a signal or `weir unload`.
pub fn run(config: Config) -> Result<()> {
    let config = Arc::new(config);
    let runtime = || Builder::new_current_thread().enable_all().build();
    let (routing, talking) = (runtime()?, runtime()?);
    let _inside = routing.enter();
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);

    // Nothing on the host changes until all of this has succeeded.
    preflight::kernel()?;
    preflight::privileges()?;
    let (host, kernel) =
        Kernel::open(config.kernel.metric.0).context("cannot read the kernel's network state")?;
    let ports = Ports::new(&config, &host)?;
    let listener = listen(&config, &talking)?;
    let settings = Settings {
        seed: config.forwarding.hash_seed.map_or_else(random_seed, Ok)?,
        per_packet: (config.forwarding.mode == Mode::Packet).into(),
        hash_flow_label: config.forwarding.hash_flow_label.into(),
        log_packets: tracing::enabled!(target: "forwarder", Level::DEBUG).into(),
    };
    let (mut datapath, tables) = Datapath::load(dataplane::OBJECT, settings, &config.tables)?;
    if settings.log_packets != 0 {
        routing.spawn(datapath.log()?);
    }

    let mut run_dir = RunDir::open(&config.router.run_dir)?;
    let pins = match Pins::create(&config.router.pin_dir) {
        Ok(pins) => pins,
        Err(error) => {
            run_dir.leave();
            return Err(error);
        }
    };
    run_dir.state.pin_dir = Some(config.router.pin_dir.clone());
    (run_dir.state.namespace, run_dir.state.seed) = (state::namespace(), settings.seed);
    let mut platform = Platform { host, datapath, tables: tables.into(), ports, pins, run_dir };
    if let Err(error) = platform.attach() {
        let _ = platform.pins.remove_if_empty();
        platform.run_dir.leave();
        return Err(error);
    }

    let (channels, shared, calls) = channels();
    let mut router = Router::start(config.clone(), platform, kernel, channels)?;
    let socket = {
        let _inside = talking.enter();
        control::listen(&config.router.run_dir).context("cannot create the control socket")?
    };
    let farewell =
        Talker { config: config.clone(), listener, shared, socket, calls }.start(talking)?;
    let (forwarding, ports) = (config.forwarding.mode, config.forwarding.interfaces.join(", "));
    info!("AS {} is forwarding in {forwarding} mode on [{ports}]", config.router.asn);

    routing.block_on(async {
        let reply = tokio::select! {
            reply = router.run() => Some(reply),
            _ = interrupt.recv() => None,
            _ = terminate.recv() => None,
        };
        let Platform { pins, run_dir, .. } = router.into_platform();
        let Some(reply) = reply else {
            info!("stopping; forwarding goes on with the present tables until `weir unload`");
            run_dir.leave();
            return Ok(());
        };
        let (done, wait) = oneshot::channel();
        let _ = farewell.send(done);
        let _ = wait.await;
        let outcome = unload::clean_up(Some(pins), run_dir);
        let _ = reply.send(outcome.as_ref().map_err(|error| format!("{error:#}"))).await;
        info!("unloaded");
        outcome
    })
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

fn random_seed() -> io::Result<u64> {
    let mut bytes = [0; 8];
    io::Read::read_exact(&mut std::fs::File::open("/dev/urandom")?, &mut bytes)?;
    Ok(u64::from_ne_bytes(bytes))
}

fn channels() -> (Channels, session::Shared, mpsc::Sender<control::Call>) {
    let (event_sender, events) = mpsc::channel(EVENTS);
    let (call_sender, calls) = mpsc::channel(1);
    let (links, link_receiver) = watch::channel(Default::default());
    let channels =
        Channels { events, drained: Arc::default(), links, board: Default::default(), calls };
    let shared = session::Shared {
        events: event_sender,
        drained: channels.drained.clone(),
        links: link_receiver,
        board: channels.board.clone(),
    };
    (channels, shared, call_sender)
}

/// What the thread of the sessions and the control socket needs.
struct Talker {
    config: Arc<Config>,
    listener: Listener,
    shared: session::Shared,
    socket: UnixListener,
    calls: mpsc::Sender<control::Call>,
}

impl Talker {
    /// Starts the thread. Sending on the result ends the sessions, which the thread confirms.
    fn start(self, runtime: Runtime) -> io::Result<oneshot::Sender<oneshot::Sender<()>>> {
        let (farewell, asked) = oneshot::channel::<oneshot::Sender<()>>();
        let talk = async move {
            let mut supervisor = Supervisor::start(self.config, self.listener, self.shared);
            tokio::spawn(control::serve(self.socket, self.calls));
            tokio::select! {
                () = supervisor.serve() => {}
                Ok(done) = asked => {
                    supervisor.shut_down().await;
                    let _ = done.send(());
                }
            }
            // The control socket still has an answer to write.
            std::future::pending::<()>().await;
        };
        std::thread::Builder::new()
            .name("weir-sessions".into())
            .spawn(move || runtime.block_on(talk))?;
        Ok(farewell)
    }
}
