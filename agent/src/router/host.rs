//! Following the kernel: links, neighbours, addresses and other people's routes.

use tracing::warn;

use super::{Platform, Router};
use crate::kernel::{Change, Table};

impl Router {
    pub(super) fn kernel_changed(&mut self, changes: Vec<Change>) {
        let (mut links, mut addresses) = (false, false);
        let (mut neighbors, mut routes) = (Vec::new(), Vec::new());
        for change in changes {
            match change {
                Change::Link(index, ref new) => {
                    // The kernel's copy of an encapsulated route has an MTU that follows the link's.
                    let old = self.platform.host.links.get(&index);
                    if old.zip(new.as_ref()).is_some_and(|(old, new)| old.mtu != new.mtu) {
                        self.rib.reconsider_all();
                    }
                    links = true;
                }
                Change::Features(..) => links = true,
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

        if links || addresses {
            self.tend_tenant_links();
        }
        if links {
            self.links_changed();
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

    fn links_changed(&mut self) {
        let Platform { host, datapath, tables, ports, pins, .. } = &mut self.platform;
        let attached = ports.follow(datapath, tables, pins, host);
        self.fib.links_changed(&self.platform.surroundings());
        if attached {
            self.tune_host();
            self.fib.ports_changed(&self.platform.surroundings());
        }
        self.close_sessions_without_carrier();
    }

    pub(super) fn publish_links(&self) {
        let up = self.platform.host.links.iter().filter(|(_, link)| link.up);
        self.channels
            .links
            .send_replace(up.map(|(&index, link)| (link.name.clone(), index)).collect());
    }

    /// Sets the sysctls and offloads that forwarding needs, and records what they were.
    /// Also has the ports' carrier watched.
    pub(super) fn tune_host(&mut self) {
        let Platform { host, ports, run_dir, datapath, .. } = &mut self.platform;
        let (forwarding, seed) = (&self.config.forwarding, datapath.settings.seed);
        self.watched
            .send_replace(ports.iter().filter_map(|port| Some(port.attachment?.link)).collect());
        run_dir.state.ports = self.config.ports();
        let tuning = &mut run_dir.state.tuning;
        tuning.lend(&self.config.evpn.iter().flat_map(|evpn| evpn.ports()).collect());
        if self.config.kernel.manage_sysctls {
            if !forwarding.interfaces.is_empty() {
                tuning.enable_forwarding(&forwarding.interfaces);
            }
            tuning.hash_flows(seed, forwarding.hash_flow_label);
        }
        for (name, on) in ports.iter().filter_map(|port| Some((&port.name, port.attachment?))) {
            let is_veth = host.links.get(&on.link).is_some_and(|link| link.veth);
            if is_veth && let Err(error) = tuning.finish_checksums(name) {
                warn!(
                    interface = %name, "{name}: cannot turn off TX checksum offload ({error}); the host's own packets may not cross XDP at the other end"
                );
            }
            if on.sees_offloaded_tags {
                continue;
            } else if is_veth {
                warn!(
                    interface = %name, "{name}: XDP cannot see offloaded VLAN tags here; if the other end sends any, run `ethtool -K PEER txvlan off` there"
                );
            } else if let Err(error) = tuning.keep_vlan_tags(name) {
                warn!(
                    interface = %name, "{name}: cannot turn off VLAN offload ({error}); do not send tagged frames to this port"
                );
            }
        }
        if let Err(error) = run_dir.save() {
            warn!("{error:#}");
        }
        self.tend_tenant_links();
    }
}
