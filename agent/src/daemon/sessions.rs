//! The router's side of the I/O thread, which has the sessions, the control socket and the metrics.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use tokio::net::UnixListener;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot, watch};
use weir_routing::config::Config;
use weir_routing::host::{Address, Interfaces};
use weir_routing::session::{Plans, SessionId, Start};

use super::reload::Claims;
use crate::api::metrics::Endpoint;
use crate::api::{self, Call};
use crate::io::session::{
    Event, Handle, Listener, LiveLink, LiveLinks, PeerStatus, Shared, Supervisor,
};
use crate::linux::process;

/// Batches of UPDATEs that may wait for the router.
const EVENTS: usize = 16;

/// The router's ends of the channels.
pub struct Sessions {
    pub handles: BTreeMap<SessionId, Handle>,
    pub events: mpsc::Receiver<Event>,
    /// Each session is named here at most as often as it has been sent batches.
    pub room: mpsc::UnboundedReceiver<SessionId>,
    pub calls: mpsc::Receiver<Call>,
    pub links: watch::Sender<LiveLinks>,
    pub plans: watch::Sender<Plans>,
    pub start: watch::Sender<Start>,
    pub status: PeerStatus,
    pub cleared: watch::Sender<String>,
    pub not_before: watch::Sender<BTreeMap<String, Instant>>,
}

impl Sessions {
    /// Tells the neighbours' tasks of the host's interfaces.
    pub fn publish(&self, interfaces: &Interfaces, config: &Config) {
        let is_free = |it: &IpAddr| {
            config.neighbors.iter().all(|to| {
                to.address != Some(*it) && !to.range.is_some_and(|all| all.0.contains(it))
            })
        };
        let pairs =
            interfaces.addresses.iter().rev().filter_map(|own| Some((own.link, partner(own)?)));
        let partners: BTreeMap<_, _> = pairs.collect();
        let up = interfaces.links.iter().filter(|(_, link)| link.is_up);
        let names = up.flat_map(|(&index, link)| {
            let live = LiveLink { index, partner: partners.get(&index).copied().filter(is_free) };
            link.names.iter().map(move |it| (it.clone(), live))
        });
        self.links.send_replace(names.collect());
    }
}

/// The other usable address of a /30 or a /31.
fn partner(own: &Address) -> Option<IpAddr> {
    let IpAddr::V4(address) = own.address else { return None };
    let flipped = match (own.subnet.prefix_len(), address.to_bits() & 3) {
        (31, _) => 1,
        (30, 1 | 2) => 3,
        _ => return None,
    };
    Some(Ipv4Addr::from_bits(address.to_bits() ^ flipped).into())
        .filter(|it| own.subnet.contains(it))
}

/// The I/O thread, before it starts.
pub struct IoThread {
    runtime: Runtime,
    plans: watch::Receiver<Plans>,
    listener: Listener,
    shared: Shared,
    metrics: Option<Endpoint>,
    calls: mpsc::Sender<Call>,
}

impl IoThread {
    /// Takes the TCP ports, and makes the channels.
    pub fn bind(claims: &Claims, plans: Plans, runtime: Runtime) -> Result<(Self, Sessions)> {
        let (inside, plans) = (runtime.enter(), watch::Sender::new(plans));
        let listener = listen(claims, &plans.borrow())?;
        let metrics = claims.metrics.as_ref().map(Endpoint::bind).transpose()?;
        drop(inside);
        let (to_router, events) = mpsc::channel(EVENTS);
        let ((make_room, room), (ask, calls)) = (mpsc::unbounded_channel(), mpsc::channel(1));
        let (handles, links, start, status, cleared, acquainted, not_before) = Default::default();
        let ours = Sessions {
            handles,
            events,
            room,
            calls,
            links,
            plans,
            start,
            status,
            cleared,
            not_before,
        };
        let (links, start, plans) =
            (ours.links.subscribe(), ours.start.subscribe(), ours.plans.subscribe());
        let (status, cleared) = (ours.status.clone(), ours.cleared.subscribe());
        let shared = Shared {
            events: to_router,
            room: make_room,
            links,
            start,
            status,
            acquainted,
            cleared,
            not_before: ours.not_before.subscribe(),
        };
        Ok((Self { runtime, plans, listener, shared, metrics, calls: ask }, ours))
    }

    /// Creates the control socket.
    pub fn control_socket(&self, claims: &Claims) -> Result<UnixListener> {
        let _inside = self.runtime.enter();
        api::listen(&claims.run_dir).context("cannot create the control socket")
    }

    /// Starts the thread. Sending on the result ends the sessions, which the thread confirms.
    pub fn start(self, socket: UnixListener) -> io::Result<oneshot::Sender<oneshot::Sender<()>>> {
        let Self { runtime, mut plans, listener, shared, metrics, calls } = self;
        let (stop, mut asked) = oneshot::channel::<oneshot::Sender<()>>();
        let talk = async move {
            let latest = |plans: &mut watch::Receiver<Plans>| plans.borrow_and_update().clone();
            let mut supervisor = Supervisor::start(latest(&mut plans), listener, shared).await;
            if let Some(endpoint) = metrics {
                tokio::spawn(endpoint.serve(calls.clone()));
            }
            tokio::spawn(api::serve(socket, calls));
            let asked = loop {
                tokio::select! {
                    () = supervisor.serve() => {}
                    Ok(()) = plans.changed() => supervisor.apply(latest(&mut plans)).await,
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
        Ok(stop)
    }
}

fn listen(Claims { port, run_dir, .. }: &Claims, plans: &Plans) -> Result<Listener> {
    Listener::bind(*port, plans).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse if api::is_running(run_dir) => {
            anyhow!("another agent is using {}; stop it first", run_dir.display())
        }
        io::ErrorKind::AddrInUse => {
            anyhow!(
                "TCP port {port} is in use; stop the other BGP daemon, or set `port` in [router]"
            )
        }
        io::ErrorKind::PermissionDenied => anyhow!(
            "missing privileges (CAP_NET_BIND_SERVICE) for TCP port {port}; run weir as root, and in a container add that capability"
        ),
        _ => anyhow!("cannot listen on TCP port {port}: {error}"),
    })
}
