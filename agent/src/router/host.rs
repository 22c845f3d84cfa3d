//! Following the kernel: links, neighbours, addresses and other people's routes.

use anyhow::Result;
use tracing::warn;

use super::{Platform, Router};
use crate::kernel::{Change, Table, XdpFeatures};
use crate::net::LinkIndex;
use crate::throttle::warn_throttled;

impl Router {
    pub(super) fn kernel_changed(&mut self, changes: Vec<Change>) {
        let (mut links, mut addresses, mut retune) = (false, false, false);
        let (mut neighbors, mut routes) = (Vec::new(), Vec::new());
        for mut change in changes {
            match change {
                Change::Link(index, ref new) => {
                    // The kernel's copy of an encapsulated route has an MTU that follows the link's.
                    let Platform { host, ports, datapath, pins, run_dir, .. } = &mut self.platform;
                    let old = host.links.get(&index);
                    if old.zip(new.as_ref()).is_some_and(|(old, new)| old.mtu != new.mtu) {
                        self.rib.reconsider_all();
                    }
                    match (old, new) {
                        (Some(old), Some(new)) if old.name != new.name => {
                            run_dir.state.tuning.rename(&old.name, &new.name);
                            retune = true;
                        }
                        (Some(_), None) => {
                            retune |= ports.on(index).is_some();
                            ports.forget(index, datapath, pins);
                            run_dir.state.tuning.quarantine.forget(index);
                            if let Some(features) = &mut host.features {
                                features.remove(&index);
                            }
                        }
                        // The kernel may not have announced a new interface's features yet.
                        (None, Some(_)) if host.features.is_some() => {
                            host.apply(Change::Features(index, XdpFeatures::read(index)));
                        }
                        _ => {}
                    }
                    links = true;
                }
                Change::Features(index, ref mut new) => {
                    // The news may be older than what was read after attaching.
                    // Those of an interface that has gone stay until the news of that comes.
                    let host = &self.platform.host;
                    let last = host.features.as_ref().and_then(|all| all.get(&index).copied());
                    *new = XdpFeatures::read(index)
                        .or(last.filter(|_| host.links.contains_key(&index)));
                    links = true;
                }
                Change::FiltersDisturbed(link) => links |= self.platform.ports.doubt_filters(link),
                Change::Addresses(_) => addresses = true,
                Change::Neighbor(adjacency, _) => neighbors.push(adjacency),
                Change::Route(table, prefix, ref new) => {
                    // A route with Weir's own metric takes, or frees, the mirrored route's place.
                    let mut either = new.iter().chain(self.platform.host.routes.get(&prefix));
                    if either.any(|route| route.metric == self.config.kernel.metric.0) {
                        self.mirror.audit();
                    }
                    routes.push((table, prefix));
                }
                Change::MirrorDisturbed => self.mirror.audit(),
            }
            self.platform.host.apply(change);
        }

        if links {
            self.links_changed(retune);
        }
        if links || addresses {
            self.hide_tenant_routes();
        }
        for adjacency in neighbors {
            self.fib.neighbor_changed(adjacency, &self.platform.surroundings());
        }
        for (table, prefix) in routes {
            self.fib.kernel_route_changed(table, prefix, &self.platform.surroundings());
            self.resolver.prefix_changed(prefix);
            if table == Table::Main {
                self.originate(prefix);
            }
        }
        if links || addresses {
            self.with_pe(|pe, _, underlay| pe.host_changed(underlay));
            self.resolver.host_changed();
            self.originate_subnets();
            self.review_peers();
            self.publish_links();
        }
    }

    pub(super) fn links_changed(&mut self, retune: bool) {
        // Groups are rid of dead ports first, since attaching to a new one can take a while.
        self.fib.links_changed(&self.platform.surroundings());
        let links = |platform: &Platform| -> Vec<Option<LinkIndex>> {
            platform.ports.iter().map(|port| port.link).collect()
        };
        let before = links(&self.platform);
        if let Err(error) = self.platform.follow_ports() {
            warn_throttled!(self.port_faults, "{error:#}");
        }
        self.follow_verdicts();
        if retune || links(&self.platform) != before {
            self.tune_host();
            self.fib.ports_changed(&self.platform.surroundings());
        }
        self.close_sessions_without_carrier();
    }

    /// Puts the programs in the place of any earlier ones.
    pub(super) fn take_over(&mut self) -> Result<()> {
        let outcome = self.platform.take_over();
        self.follow_verdicts();
        outcome
    }

    /// Has each next hop sent to by its port's hook, and the ports' carrier watched.
    fn follow_verdicts(&mut self) {
        self.fib.links_changed(&self.platform.surroundings());
        self.platform.follow_replicas(&mut self.fib);
        self.watched.send_replace(self.platform.ports.watched(&self.platform.host));
    }

    pub(super) fn publish_links(&self) {
        let up = self.platform.host.links.iter().filter(|(_, link)| link.up);
        self.channels
            .links
            .send_replace(up.map(|(&index, link)| (link.name.clone(), index)).collect());
    }

    /// Sets the sysctls and flags that forwarding needs, and records what they were.
    pub(super) fn tune_host(&mut self) {
        let Platform { host, ports, run_dir, datapath, .. } = &mut self.platform;
        let (forwarding, seed) = (&self.config.forwarding, datapath.settings.seed);
        self.watched.send_replace(ports.watched(host));
        run_dir.state.ports = self.config.ports();
        let tuning = &mut run_dir.state.tuning;
        tuning.lend(&self.config.evpn.iter().flat_map(|evpn| evpn.ports()).collect());
        if self.config.kernel.manage_sysctls {
            if !forwarding.interfaces.is_empty() {
                tuning.enable_forwarding(&forwarding.interfaces);
            }
            tuning.hash_flows(seed, forwarding.hash_flow_label);
        }
        if let Err(error) = run_dir.save() {
            warn!("{error:#}");
        }
        self.hide_tenant_routes();
    }
}
