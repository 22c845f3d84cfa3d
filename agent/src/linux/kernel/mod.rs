//! Everything that speaks netlink, and the kernel's other network settings.
//!
//! Three threads follow the kernel and report [`Change`]s, from which the router keeps a [`Host`].
//! They are separate so that reading a large route table never delays news of a lost carrier.
//! Two others follow the host's [`policy`], and never wait for the router.
//! Three more write to it: the [`KernelRoutes`], the [`KernelStatics`] and the [`Prober`]. Each uses a blocking socket.

mod addresses;
mod automatic;
mod bridging;
mod btf;
mod carrier_counts;
mod change;
pub mod clsact;
mod ethtool;
mod features;
pub mod filters;
mod helpers;
mod host;
mod injector;
mod inquirer;
mod installer;
mod link;
mod links;
mod monitor;
pub mod neighbor_table;
mod netlink;
mod next_hops;
pub mod policy;
mod prober;
mod quarantine;
mod routes;
mod rtnl;
mod statics;
mod sysctls;
mod tuning;

use std::io;

pub use automatic::hide_routes;
pub use bridging::Bridging;
pub use btf::Btf;
pub use carrier_counts::CarrierCounts;
pub use change::{Change, Reachability};
pub use ethtool::{Offload, stripping_bits};
pub use features::XdpFeatures;
pub use helpers::{Helper, Made};
pub use host::{Host, leads_through, protocol_name};
pub use injector::Injector;
pub use inquirer::Inquirer;
pub use installer::{InstalledRoute, KernelRoutes, remove_routes};
pub use link::{BondPolicy, Link, LinkKind, Membership, with_mtu};
pub use prober::{Check, Prober};
pub use quarantine::{Quarantine, switch};
pub use routes::advertised_links;
pub use statics::KernelStatics;
pub use sysctls::{apply_sysctls, sysctl};
use tokio::sync::{mpsc, watch};
pub use tuning::Tuning;

use weir_routing::net::LinkIndex;

/// The most changes that the router takes in one step.
const BATCH: usize = 1024;

/// The means to follow and to program the kernel.
pub struct Kernel {
    /// The changes in the kernel's state since it was read, but for those of its routes.
    pub changes: mpsc::Receiver<Vec<Change>>,
    /// The changes of its routes, which can be very many.
    pub route_changes: mpsc::Receiver<Vec<Change>>,
    /// Installs routes in the kernel. It does nothing until it is given some.
    pub routes: KernelRoutes,
    /// Installs static routes and addresses.
    pub statics: KernelStatics,
    /// Resolves neighbours.
    pub prober: Prober,
    /// Takes the interfaces whose loss of carrier must be known at once.
    pub watched: watch::Sender<Vec<LinkIndex>>,
}

impl Kernel {
    /// Reads the kernel's state and starts the threads. Changes nothing.
    pub fn open(metric: u32) -> io::Result<(Host, Self)> {
        let ((sender, changes), (route_sender, route_changes)) =
            (mpsc::channel(64), mpsc::channel(64));
        let (lock, watched) = (routes::RouteLock::default(), watch::Sender::default());
        let routes = KernelRoutes::start(metric, lock.clone())?;
        let links = links::Links::new(watched.subscribe())?;
        let host =
            Host::gather(links, routes::Routes::new(routes.port, lock)?, |name, subject| {
                let sender = if name == "routes" { &route_sender } else { &sender }.clone();
                monitor::start(name, subject, move |changes| {
                    let mut changes = changes.into_iter().peekable();
                    let mut batches = std::iter::from_fn(|| {
                        changes.peek().is_some().then(|| changes.by_ref().take(BATCH).collect())
                    });
                    batches.all(|batch| sender.blocking_send(batch).is_ok())
                })
            })?;
        let (statics, prober) = (KernelStatics::start()?, Prober::start()?);
        Ok((host, Self { changes, route_changes, routes, statics, prober, watched }))
    }
}
