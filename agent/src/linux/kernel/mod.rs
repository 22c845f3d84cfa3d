//! Everything that speaks netlink, and the kernel's other network settings.
//!
//! Three threads follow the kernel and report [`Change`]s, from which the router keeps a [`Host`].
//! They are separate so that reading a large route table never delays news of a lost carrier.
//! Two others follow the host's [`policy`], and never wait for the router.
//! Two more write to it: the [`KernelRoutes`] and the [`Prober`]. Each uses a blocking socket.

mod addresses;
mod automatic;
mod btf;
pub mod clsact;
mod ethtool;
mod features;
pub mod filters;
mod helpers;
mod host;
mod injector;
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
mod sysctls;
mod tuning;

use std::io;
use std::sync::{Arc, Mutex};

pub use automatic::hide_routes;
pub use btf::Btf;
pub use ethtool::{Offload, stripping_bits};
pub use helpers::{Helper, Made};
pub use host::{Change, Host, Reachability, XdpFeatures};
pub use injector::Injector;
pub use installer::{InstalledRoute, KernelRoutes, remove_routes};
pub use link::{BondPolicy, Link, LinkKind, Membership, with_mtu};
pub use prober::{Check, Prober};
pub use quarantine::Quarantine;
pub use routes::advertised_links;
pub use sysctls::{apply_sysctls, sysctl};
use tokio::sync::{mpsc, watch};
pub use tuning::Tuning;

use weir_bgp::is_link_local;
use weir_routing::net::LinkIndex;

/// The protocol number on Weir's routes and next hops. No other daemon has registered it.
pub const PROTOCOL: u8 = 87;

/// Held while routes are dumped or mirrored. The kernel resumes an IPv6 dump by counting entries,
/// so a deletion under way would make it skip one.
type RouteLock = Arc<Mutex<()>>;

/// The means to follow and to program the kernel.
pub struct Kernel {
    /// What happens in it from now on.
    pub changes: mpsc::Receiver<Vec<Change>>,
    /// Copies routes into the kernel. It does nothing until it is given some.
    pub routes: KernelRoutes,
    /// Resolves neighbours.
    pub prober: Prober,
    /// Takes the interfaces whose loss of carrier must be known at once.
    pub watched: watch::Sender<Vec<LinkIndex>>,
}

impl Kernel {
    /// Reads the kernel's state and starts the threads. Changes nothing.
    pub fn open(metric: u32) -> io::Result<(Host, Self)> {
        let (sender, changes) = mpsc::channel(64);
        let lock = RouteLock::default();
        let mirror = KernelRoutes::start(metric, lock.clone())?;
        let watched = watch::Sender::default();
        let host = Host::gather(
            links::Links::new(watched.subscribe())?,
            routes::Routes::new(mirror.port(), lock)?,
            |name, subject| {
                let sender = sender.clone();
                monitor::start(name, subject, move |changes| sender.blocking_send(changes).is_ok())
            },
        )?;
        Ok((host, Self { changes, routes: mirror, prober: Prober::start()?, watched }))
    }
}

impl Host {
    /// Reads the kernel's state once. Needs no privilege.
    pub fn read() -> io::Result<Self> {
        Self::gather(
            links::Links::new(watch::channel(Vec::new()).1)?,
            routes::Routes::new(0, RouteLock::default())?,
            |_, mut subject| monitor::read(&mut *subject),
        )
    }

    /// Puts together what `read` gives for each part of the kernel's state.
    fn gather(
        links: links::Links,
        routes: routes::Routes,
        read: impl Fn(&'static str, Box<dyn monitor::Subject>) -> io::Result<Vec<Change>>,
    ) -> io::Result<Self> {
        let mut changes = read("links", Box::new(links))?;
        changes.extend(read("routes", Box::new(routes))?);
        let mut host = Self { has_btf: Btf::is_usable(), ..Self::default() };
        if let Some(features) = features::Features::new()? {
            host.features = Some(Default::default());
            changes.extend(read("features", Box::new(features))?);
        }
        for change in changes {
            host.apply(change);
        }
        Ok(host)
    }

    /// The interfaces that could be ports: Ethernet of the host's own, and no tunnel. A bridge is one
    /// only if it has an address and a NIC, which those that are made for containers have not.
    pub fn possible_ports(&self) -> impl Iterator<Item = (LinkIndex, &Link)> {
        let is_suitable = |index: LinkIndex, link: &Link| match &link.kind {
            LinkKind::Other(kind) => !["vxlan", "dummy", "ifb", "tun"].contains(&kind.as_str()),
            LinkKind::Bridge => {
                self.addresses.iter().any(|own| own.link == index && !is_link_local(own.address))
                    && self.members(index).any(|(_, member)| {
                        !matches!(member.kind, LinkKind::Veth | LinkKind::Other(_))
                    })
            }
            LinkKind::Vrf => false,
            _ => !Helper::Segmenter.names().contains(&link.name.as_str()),
        };
        let links = self.links.iter().map(|(&index, link)| (index, link));
        links.filter(move |&(index, link)| {
            link.mac.is_some() && link.controller.is_none() && is_suitable(index, link)
        })
    }
}
