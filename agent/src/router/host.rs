//! Following the kernel: links, neighbours, addresses and other people's routes.

use std::net::IpAddr;

use anyhow::Result;
use foldhash::HashSet;
use tracing::warn;

use super::{Platform, Router};
use crate::bypass::{self, Reach};
use crate::kernel::{
    Address, Change, Helper, Link, LinkKind, Table, XdpFeatures, advertised_links, apply_sysctls,
    sysctl,
};
use crate::net::{LinkIndex, is_link_local};
use crate::throttle::warn_throttled;

/// The ports whose unannounced sysctls are read in one tick.
const POLLED: usize = 32;

/// What a batch of the kernel's changes calls for. An interface that Weir has nothing to do with, such
/// as a container's, calls for no work that grows with the tables.
#[derive(Default)]
struct Due {
    /// An interface or an address has changed.
    any: bool,
    /// One of them matters to a port, a next hop or a session.
    links: bool,
    addresses: bool,
    retune: bool,
}

impl Router {
    pub(super) fn kernel_changed(&mut self, changes: Vec<Change>) {
        let (mut due, mut neighbors, mut routes) = (Due::default(), Vec::new(), Vec::new());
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
                Change::FiltersDisturbed(link) => {
                    due.links |= self.platform.ports.doubt_filters(link)
                }
                Change::Addresses(ref new) => self.addresses_changing(new, &mut due),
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
                Change::NextHopsDisturbed(link) => self.mirror.audit_link(link),
                Change::Reread => self.rereads += 1,
                Change::Exceptions(..) | Change::Sysctls(_) => {}
            }
            self.platform.host.apply(change);
        }

        if due.links {
            self.links_changed(due.retune);
        } else if due.retune {
            self.tune_host();
        }
        let concerns = due.links || due.addresses;
        if concerns {
            self.hide_tenant_routes();
            self.platform.screen_ports();
        }
        for adjacency in neighbors {
            self.fib.neighbor_changed(adjacency, &self.platform.surroundings());
        }
        for (table, prefix) in routes {
            self.fib.kernel_route_changed(table, prefix, &self.platform.surroundings());
            self.resolver.kernel_route_changed(prefix);
            match table {
                Table::Main => self.originate(prefix),
                Table::Local if self.config.kernel.source.iter().any(|it| prefix.contains(it)) => {
                    self.choose_sources()
                }
                Table::Local => {}
            }
        }
        if concerns {
            self.with_pe(|pe, _, underlay| pe.host_changed(underlay));
            self.review_peers();
        }
        if due.links {
            self.resolver.host_changed();
        }
        if due.any || concerns {
            self.originate_subnets();
            self.publish_links();
        }
    }

    /// Whether a port, a next hop or a session depends on an interface.
    fn is_concerned_with(&self, index: LinkIndex, link: Option<&Link>) -> bool {
        let carries = |index| self.fib.has_next_hops_on(index) || self.peers.has_any_on(index);
        // A bond or a VLAN is up only while what it runs over is.
        let is_below = |link: &Link| {
            let uppers = self.platform.host.links.iter().filter(
                |(_, it)| matches!(it.kind, LinkKind::Vlan { lower, .. } if lower == Some(index)),
            );
            link.membership.is_some() || uppers.count() > 0
        };
        carries(index)
            || link.is_some_and(|link| {
                self.platform.ports.are_concerned_with(index, link) || is_below(link)
            })
    }

    fn link_changing(&mut self, index: LinkIndex, new: Option<&Link>, due: &mut Due) {
        let old = self.platform.host.links.get(&index);
        let concerns = [old, new].into_iter().any(|link| self.is_concerned_with(index, link));
        (due.any, due.links) = (true, due.links || concerns);
        self.resolver.link_changed(index);
        let Platform { host, ports, datapath, pins, run_dir, .. } = &mut self.platform;
        match (host.links.get(&index), new) {
            (Some(old), Some(new)) => {
                // The kernel's copy of an encapsulated route has an MTU that follows the link's.
                if old.mtu != new.mtu && self.fib.has_next_hops_on(index) {
                    self.rib.reconsider_all();
                }
                due.retune |= old.controller != new.controller && may_hear_routers(new);
                if old.name != new.name && run_dir.state.tuning.knows(&old.name) {
                    run_dir.state.tuning.follow_renames();
                    due.retune = true;
                }
            }
            (Some(_), None) => {
                due.retune |= ports.on(index).is_some();
                ports.forget(index, datapath, pins);
                run_dir.state.tuning.quarantine.forget(index);
                host.ipv6_mtus.remove(&index);
                if let Some(features) = &mut host.features {
                    features.remove(&index);
                }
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
        let [old, new] =
            [&host.addresses[..], new].map(|all| all.iter().copied().collect::<HashSet<_>>());
        for &own in old.symmetric_difference(&new) {
            self.resolver.address_changed(own);
            due.addresses |= !is_link_local(own.address)
                || self.is_concerned_with(own.link, host.links.get(&own.link));
            // A port loses its addresses when IPv6 is turned off on it.
            self.platform.screening.review(Some(own.link));
        }
        due.any = true;
    }

    /// Reads the sysctls of some ports, of which the kernel announces no change. Called each second.
    pub(super) fn poll_ports(&mut self) {
        let Platform { host, ports, screening, .. } = &mut self.platform;
        let links: Vec<_> = ports.iter().filter_map(|port| port.link).collect();
        let mut has_changed = false;
        for &index in links.iter().cycle().skip(self.polled).take(links.len().min(POLLED)) {
            let Some(link) = host.links.get(&index) else { continue };
            let mtu =
                sysctl(&format!("ipv6/conf/{}/mtu", link.name)).ok().and_then(|it| it.parse().ok());
            let mtu = mtu.filter(|&mtu| mtu < link.mtu);
            has_changed |= mtu != host.ipv6_mtus.remove(&index);
            host.ipv6_mtus.extend(mtu.map(|mtu| (index, mtu)));
            screening.review(Some(index));
        }
        self.polled = (self.polled + POLLED) % links.len().max(1);
        if has_changed {
            self.fib.links_changed(&self.platform.surroundings());
        }
    }

    /// Warns when the kernel gets packets that it cannot encapsulate. Called each second.
    pub(super) fn look_for_bare_packets(&mut self) {
        let punted = self.platform.screening.destinations(&self.config);
        let bare = bypass::of_encapsulation(&self.encapsulated, &punted);
        if let Some(new) = bare.as_ref().filter(|_| bare != self.bare) {
            warn!("{new}");
        }
        self.bare = bare;
    }

    /// Gives the kernel's copy of the routes those of the configured sources that the host has.
    pub(super) fn choose_sources(&mut self) {
        let (held, missing): (Vec<IpAddr>, Vec<IpAddr>) =
            self.config.kernel.source.iter().partition(|&&it| self.platform.host.can_send_from(it));
        for source in missing {
            warn_throttled!(
                self.port_faults,
                "this host lacks the source {source}, so its routes have none; run `ip address add {source} dev lo`"
            );
        }
        self.mirror.set_sources(held);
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

    /// Has each next hop sent to by its port's hook, and the ports' carrier and policy watched.
    fn follow_verdicts(&mut self) {
        self.fib.links_changed(&self.platform.surroundings());
        self.platform.follow_replicas(&mut self.fib);
        self.platform.screen_ports();
        self.platform.watch_ports(Reach::of(&self.config));
        self.watched.send_replace(self.platform.ports.watched(&self.platform.host));
    }

    pub(super) fn publish_links(&self) {
        let up = self.platform.host.links.iter().filter(|(_, link)| link.up);
        let names =
            up.flat_map(|(&index, link)| link.names().map(move |name| (name.clone(), index)));
        self.channels.links.send_replace(names.collect());
    }

    /// Records the sysctls and flags that forwarding needs, and then sets them.
    pub(super) fn tune_host(&mut self) {
        let Platform { host, ports, run_dir, datapath, screening, .. } = &mut self.platform;
        let (forwarding, seed) = (&self.config.forwarding, datapath.settings.seed);
        self.watched.send_replace(ports.watched(host));
        run_dir.state.ports = self.config.ports();
        let (tuning, mut plan) = (&mut run_dir.state.tuning, Vec::new());
        tuning.follow_renames();
        tuning.lend(&self.config.evpn.iter().flat_map(|evpn| evpn.ports()).collect());
        let forwards = self.config.kernel.manage_sysctls && !forwarding.interfaces.is_empty();
        if forwards {
            let is_port =
                |link: &Link| forwarding.interfaces.iter().any(|name| link.is_named(name));
            let is_first = !tuning.sysctls.has_forwarding;
            let advertised =
                is_first.then(advertised_links).and_then(Result::ok).unwrap_or_default();
            let names = |test: &dyn Fn(&LinkIndex, &Link) -> bool| {
                let own = host.links.iter().filter(|(_, link)| {
                    let is_helper =
                        Helper::ALL.iter().any(|it| it.names().contains(&link.name.as_str()));
                    link.name != "lo"
                        && !is_helper
                        && !link.names().any(|it| self.config.is_tenant_port(it))
                });
                own.filter(|(index, link)| test(index, link))
                    .map(|it| it.1.name.as_str())
                    .collect::<Vec<_>>()
            };
            // On any other port, one advertisement would take the default route from BGP.
            let leads_out = |index: &LinkIndex, link: &Link| {
                may_hear_routers(link)
                    || link.kind == LinkKind::Bridge
                        && host.members(*index).any(|it| may_hear_routers(it.1))
            };
            let hosts = names(&|index, link| {
                advertised.contains(index) || !is_port(link) && (is_first || leads_out(index, link))
            });
            // An unnumbered neighbour advertises itself in order to be found, and BGP knows better.
            let unnumbered = self.config.neighbors.iter().filter(|it| it.address.is_none());
            let unnumbered: Vec<_> = unnumbered.filter_map(|it| it.interface.as_ref()).collect();
            let peering = names(&|index, link| {
                advertised.contains(index) && unnumbered.iter().any(|it| link.is_named(it))
            });
            tuning.sysctls.plan_fallback(&peering, self.config.kernel.metric.0, &mut plan);
            tuning.sysctls.plan_forwarding(&names(&|_, link| is_port(link)), &hosts, &mut plan);
        }
        if self.config.kernel.manage_sysctls {
            tuning.sysctls.plan_hashing(seed, forwarding.hash_flow_label, &mut plan);
        }
        tuning.follow_renames();
        run_dir.save().unwrap_or_else(|error| warn!("{error:#}"));

        run_dir.state.tuning.make_promiscuous();
        apply_sysctls(plan);
        screening.review(None);
        if forwards && !std::mem::replace(&mut run_dir.state.tuning.sysctls.has_forwarding, true) {
            run_dir.save().unwrap_or_else(|error| warn!("{error:#}"));
        }
        self.hide_tenant_routes();
    }
}

/// Whether an interface leads out of the host, and not to a container or a guest.
fn may_hear_routers(link: &Link) -> bool {
    matches!(link.kind, LinkKind::Device | LinkKind::Vlan { .. } | LinkKind::Bond(_))
}
