//! Keeping the FIB, the ports and the kernel's copy of the routes in step with the host.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use foldhash::HashSet;
use ipnet::IpNet;
use tokio::sync::watch;
use weir_bgp::is_link_local;
use weir_routing::config::Config;
use weir_routing::host::{Address, KernelTable};
use weir_routing::net::{LinkIndex, WeightedNextHops};
use weir_routing::throttle::Throttle;

use super::kernel_copy::KernelCopy;
use crate::evpn::Uplinks;
use crate::fib::{AdoptedFib, Fib, FibContext};
use crate::linux::bpf::Pace;
use crate::linux::bypass::Reach;
use crate::linux::kernel::{Change, Link, LinkKind, XdpFeatures};
use crate::linux::platform::Platform;
use crate::linux::tune::{hide_tenant_routes, may_hear_routers, tune};

/// The ports whose unannounced sysctls are read in one second.
const POLLED: usize = 32;

/// What a batch of the kernel's changes calls for. An interface that Weir has nothing to do with, such
/// as a container's, calls for no work that grows with the tables.
#[derive(Default)]
pub struct Due {
    /// An interface or an address has changed.
    pub any: bool,
    /// A changed interface matters to a port or to a next hop.
    pub links: bool,
    /// A changed address may matter to a port or to a next hop.
    pub addresses: bool,
    /// The kernel's routes that have changed.
    pub routes: Vec<(KernelTable, IpNet)>,
    /// The interfaces that have left.
    pub departed: Vec<LinkIndex>,
    retune: bool,
}

/// All that forwards packets.
pub struct Forwarding {
    pub config: Arc<Config>,
    pub platform: Platform,
    pub fib: Fib,
    pub kernel: KernelCopy,
    /// Whether this PE is in touch with the fabric, if it is a PE.
    pub uplinks: Uplinks,
    /// The interfaces whose loss of carrier must be known at once.
    watched: watch::Sender<Vec<LinkIndex>>,
    /// The port whose sysctls are read first in the next second.
    polled: usize,
    /// The ports whose sysctls are still to be read in this second.
    to_poll: Vec<LinkIndex>,
    /// How often the kernel's route tables have had to be read again.
    pub rereads: u64,
    port_faults: Throttle,
}

impl Forwarding {
    /// Fills the tables with what they adopt and with the kernel's routes.
    pub fn new(
        config: Arc<Config>,
        platform: Platform,
        adopted: Option<AdoptedFib>,
        uplinks: Uplinks,
        (kernel, watched): (KernelCopy, watch::Sender<Vec<LinkIndex>>),
    ) -> Result<Self> {
        let fib = Fib::new(platform.tables.clone(), adopted, &(&platform).into())?;
        let (polled, to_poll, rereads, port_faults) = Default::default();
        let mut new = Self {
            config,
            platform,
            fib,
            kernel,
            uplinks,
            watched,
            polled,
            to_poll,
            rereads,
            port_faults,
        };
        new.follow_replicas();
        new.kernel.routes.follow_outcomes(new.config.kernel.advertise_only_installed);
        new.kernel.set_addresses(None, &new.config, &new.platform.host);
        new.kernel.choose_sources(&new.config.kernel.source, &new.platform.host);
        new.to_poll = new.platform.ports.iter().filter_map(|port| port.link).collect();
        while new.poll_ports(Instant::now()) {}
        Ok(new)
    }

    /// The FIB, with what it is made from.
    pub fn fib(&mut self) -> (&mut Fib, FibContext<'_>) {
        (&mut self.fib, (&self.platform).into())
    }

    /// Takes the outcome of a decision on a prefix.
    pub fn install(&mut self, prefix: IpNet, to: Option<Arc<WeightedNextHops>>, was_stale: bool) {
        let is_news = self.fib.set_bgp(prefix, to.clone(), &(&self.platform).into());
        self.kernel.set(prefix, to, is_news || was_stale, &self.platform.host);
    }

    /// Takes the part of a configuration that needs no new program.
    pub fn configure(&mut self, config: Arc<Config>) {
        self.kernel.choose_sources(&config.kernel.source, &self.platform.host);
        (self.config, self.fib.has_changed) = (config, true);
        self.tune();
    }

    /// Follows the kernel. No packet is sent to a dead port once this returns.
    pub fn kernel_changed(&mut self, changes: Vec<Change>) -> Due {
        let (mut due, mut neighbors) = (Due::default(), Vec::new());
        for mut change in changes {
            match change {
                Change::Link(index, ref new) => self.link_changing(index, new.as_ref(), &mut due),
                Change::Features(index, ref mut new) => {
                    // The news may be older than what was read after attaching.
                    // Those of an interface that has gone stay until the news of that comes.
                    let host = &self.platform.host;
                    let last = host.features.as_ref().and_then(|all| all.get(&index).copied());
                    *new = XdpFeatures::read(index)
                        .or(last.filter(|_| host.links.contains_key(&index)));
                    due.links |= self.is_concerned_with(index, host.links.get(&index));
                }
                Change::FiltersDisturbed(on) => due.links |= self.platform.ports.filters.doubt(on),
                Change::Addresses(ref new) => self.addresses_changing(new, &mut due),
                Change::Neighbor(adjacency, _) => neighbors.push(adjacency),
                Change::Route(table, prefix, ref new) => {
                    // A route with Weir's own metric takes, or frees, the place of Weir's.
                    let old = self.platform.host.routes.get(&prefix).map(|it| &**it);
                    if new.iter().chain(old).any(|it| it.metric == self.config.kernel.metric.0) {
                        self.kernel.routes.audit();
                    }
                    due.routes.push((table, prefix));
                }
                Change::RoutesDisturbed => self.kernel.routes.audit(),
                Change::NextHopsDisturbed(link) => self.kernel.routes.audit_link(link),
                Change::Reread => self.rereads += 1,
                Change::Exceptions(..) | Change::Sysctls(_) => {}
            }
            self.platform.host.apply(change);
        }

        if due.any {
            self.kernel.set_addresses(None, &self.config, &self.platform.host);
        }
        if due.links {
            self.links_changed(due.retune);
        } else if due.retune {
            self.tune();
        }
        if due.links || due.addresses {
            hide_tenant_routes(&mut self.platform);
            self.platform.screen_ports();
        }
        let (context, sources) = (FibContext::from(&self.platform), &self.config.kernel.source);
        self.kernel.are_mirrors_due |= !neighbors.is_empty();
        neighbors.into_iter().for_each(|adjacency| self.fib.neighbor_changed(adjacency, &context));
        for &(table, prefix) in &due.routes {
            self.fib.route_changed(table, prefix, &context);
            if table == KernelTable::Local && sources.iter().any(|it| prefix.contains(it)) {
                self.kernel.choose_sources(sources, context.host);
            }
        }
        due
    }

    /// Whether a port or a next hop depends on an interface.
    fn is_concerned_with(&self, index: LinkIndex, link: Option<&Link>) -> bool {
        let Platform { host, ports, .. } = &self.platform;
        // A bond or a VLAN is up only while what it runs over is.
        let is_on_it =
            |it: &Link| matches!(it.kind, LinkKind::Vlan { lower, .. } if lower == Some(index));
        let is_below = |link: &Link| link.membership.is_some() || host.links.values().any(is_on_it);
        self.fib.groups.next_hops.has_any_on(index)
            || link.is_some_and(|link| ports.are_concerned_with(index, link) || is_below(link))
    }

    fn link_changing(&mut self, index: LinkIndex, new: Option<&Link>, due: &mut Due) {
        let old = self.platform.host.links.get(&index);
        let concerns = [old, new].into_iter().any(|link| self.is_concerned_with(index, link));
        (due.any, due.links) = (true, due.links || concerns);
        let Platform { host, ports, datapath, pins, run_dir, .. } = &mut self.platform;
        match (host.links.get(&index), new) {
            (Some(old), Some(new)) => {
                due.retune |= old.controller != new.controller && may_hear_routers(new);
                due.retune |= old.lacp_system != new.lacp_system;
                if old.name != new.name && run_dir.state.tuning.knows(&old.name) {
                    run_dir.state.tuning.follow_renames();
                    due.retune = true;
                }
            }
            (Some(_), None) => {
                due.retune |= ports.on(index).is_some();
                due.departed.push(index);
                ports.forget(index, datapath, pins);
                run_dir.state.tuning.quarantine.forget(index);
                run_dir.state.tuning.cut_off.remove(&index);
                host.ipv6_mtus.remove(&index);
                host.features.as_mut().map(|features| features.remove(&index));
            }
            (None, Some(new)) => {
                due.retune |= may_hear_routers(new);
                // The kernel may not have announced a new interface's features yet.
                if host.features.is_some() {
                    host.apply(Change::Features(index, XdpFeatures::read(index)));
                }
            }
            (None, None) => {}
        }
    }

    fn addresses_changing(&mut self, new: &[Address], due: &mut Due) {
        let host = &self.platform.host;
        let [old, new] = [&host.addresses[..], new].map(HashSet::from_iter);
        for own in old.symmetric_difference(&new) {
            due.addresses |= !is_link_local(own.address)
                || self.is_concerned_with(own.link, host.links.get(&own.link));
            // A port loses its addresses when IPv6 is turned off on it.
            self.platform.screening.review(Some(own.link));
        }
        due.any = true;
    }

    /// Looks at what the kernel sends no news of, each second. Returns whether the links were followed.
    pub fn tick(&mut self) -> bool {
        let links: Vec<_> = self.platform.ports.iter().filter_map(|port| port.link).collect();
        self.to_poll =
            links.iter().cycle().skip(self.polled).take(links.len().min(POLLED)).copied().collect();
        self.polled = (self.polled + POLLED) % links.len().max(1);
        self.kernel.look_for_bare_packets(&self.platform.screening.destinations(&self.config));
        let needs_repair = self.platform.maintain();
        if needs_repair {
            self.links_changed(false);
        }
        hide_tenant_routes(&mut self.platform);
        needs_repair
    }

    /// Reads the sysctls of the ports whose turn it is, and of at least one. Returns whether any are left.
    pub fn poll_ports(&mut self, until: Instant) -> bool {
        while let Some(link) = self.to_poll.pop() {
            if self.platform.poll_port(link) {
                self.fib.links_changed(&(&self.platform).into());
            }
            if Instant::now() >= until {
                break;
            }
        }
        !self.to_poll.is_empty()
    }

    pub fn links_changed(&mut self, retune: bool) {
        // Groups are rid of dead ports first.
        self.fib.links_changed(&(&self.platform).into());
        let links = |it: &Platform| Vec::from_iter(it.ports.iter().map(|port| port.link));
        let before = links(&self.platform);
        self.follow_ports();
        if retune || links(&self.platform) != before {
            self.tune();
            self.fib.ports_changed();
        }
    }

    /// Brings the ports into line with the host's interfaces, and the next hops with the ports.
    pub fn follow_ports(&mut self) {
        if let Err(error) = self.platform.follow_ports() {
            warn_throttled!(self.port_faults, "{error:#}");
        }
        self.follow_verdicts();
    }

    /// Puts the programs in the place of any earlier ones.
    pub fn take_over(&mut self, pace: Pace) -> Result<()> {
        let outcome = self.platform.take_over(pace);
        self.follow_verdicts();
        outcome
    }

    /// Has each next hop sent to by its port's hook, and the ports' carrier and policy watched.
    fn follow_verdicts(&mut self) {
        self.fib.links_changed(&(&self.platform).into());
        self.follow_replicas();
        self.platform.screen_ports();
        self.platform.watch_ports(Reach::of(&self.config));
        self.watch_carrier();
    }

    fn watch_carrier(&mut self) {
        self.watched.send_replace(self.platform.ports.watched(&self.platform.host));
        self.platform.watch_carrier();
    }

    pub fn follow_replicas(&mut self) {
        let ports = self.fib.groups.next_hops.take_replicas();
        if let Some(Err(error)) = ports.map(|it| self.platform.datapath.set_replicas(&it)) {
            tracing::warn!("some copies of replicated packets will not be sent: {error:#}");
        }
    }

    pub fn tune(&mut self) {
        self.watch_carrier();
        tune(&mut self.platform, &self.config);
    }
}
