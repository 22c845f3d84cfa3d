//! `weir run`: checking the host, wiring the threads together, and stopping.
//!
//! The [`agent`] has the main thread. Sessions, the control socket and the metrics have another.

mod adapt;
mod agent;
mod commands;
mod forwarding;
mod kernel_copy;
mod probe;
mod reload;
mod requests;
mod sessions;
mod stop;
mod succession;
mod tenants;
pub mod unload;

use std::path::Path;
use std::sync::Arc;

use agent::Agent;
use anyhow::{Context, Result};
use reload::Claims;
use sd_notify::NotifyState;
use sessions::IoThread;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tracing::info;
use weir_routing::session::Plans;

use crate::io::config_file;
use crate::linux::bpf::{DatapathConfig, Helpers, Ports};
use crate::linux::kernel::Kernel;
use crate::linux::platform::Platform;
use crate::linux::state::State;
use crate::linux::{preflight, process};

/// Routes until a signal or `weir unload`. With `allow_absent`, a port need not exist yet.
pub fn run(config_file: &Path, allow_absent: bool) -> Result<()> {
    let config = Arc::new(config_file::load(config_file)?);
    let runtime = || Builder::new_current_thread().enable_all().build();
    let (routing, talking) = (runtime()?, runtime()?);
    let _inside = routing.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;

    preflight::kernel(&config)?;
    preflight::privileges()?;
    process::raise_descriptor_limit();
    process::free_evenly();
    let (claims, datapath) = (Claims::new(&config), DatapathConfig::new(&config));
    let (mut host, kernel) =
        Kernel::open(claims.metric).context("cannot read the kernel's network state")?;
    let known = State::read(&claims.run_dir)?.ports;
    let ports = Ports::new(&config, &host, &if allow_absent { config.ports() } else { known })?;
    let (io_thread, sessions) = IoThread::bind(&claims, Plans::new(&config), talking)?;
    let helpers = Helpers::ensure(&datapath, &mut host)?;
    let directories = (&*claims.run_dir, &*claims.pin_dir);
    let (platform, pinned) = Platform::occupy(&datapath, directories, host, ports, &helpers)?;
    helpers.keep();

    let file = std::path::absolute(config_file)?;
    let mut agent = Agent::start((config.clone(), file), platform, pinned, kernel, sessions)?;
    let socket = io_thread.control_socket(&claims)?;
    process::restrict();
    process::release_free_memory();
    let stop = io_thread.start(socket)?;
    let (mode, ports) = (config.forwarding.mode, config.ports().join(", "));
    info!("AS {} is forwarding in {mode} mode on [{ports}]", config.router.asn);
    process::tell_manager(NotifyState::Ready);

    routing.block_on(async {
        let reply = loop {
            tokio::select! {
                reply = agent.run() => break Some(reply),
                _ = interrupt.recv() => break None,
                _ = terminate.recv() => break None,
                _ = hangup.recv() => agent.reloads.request(None),
            }
        };
        process::tell_manager(NotifyState::Stopping);
        agent.settle().await;
        // A Cease would defeat graceful restart, so it is sent only if forwarding ends too.
        let is_final = reply.is_some() || process::is_host_stopping();
        if !is_final {
            agent.retire().await;
            agent.hang_up().await;
        }
        agent.dismiss_tenants(is_final);
        let Platform { pins, run_dir, .. } = agent.into_platform();
        if is_final {
            let (done, wait) = oneshot::channel();
            let _ = stop.send(done);
            let _ = wait.await;
        }
        let Some(reply) = reply else {
            info!("stopping; forwarding goes on with the present tables until `weir unload`");
            run_dir.leave();
            return Ok(());
        };
        let outcome = unload::clean_up(Some(pins), run_dir);
        let answer =
            outcome.as_ref().map(|()| &claims.pin_dir).map_err(|error| format!("{error:#}"));
        let _ = reply.send(answer).await;
        outcome.inspect(|()| info!("unloaded"))
    })
}
