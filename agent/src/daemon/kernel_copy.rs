//! The kernel's copy of BGP's routes, for the host's own packets and for those that are punted.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use weir_common::reason::Reason;
use weir_routing::config::Config;
use weir_routing::host::Address;
use weir_routing::intern::Interner;
use weir_routing::net::{Adjacency, PrefixSet, ResolvedNextHop, WeightedNextHops, mapped};
use weir_routing::throttle::Throttle;

use crate::api::report::Bypass;
use crate::linux::bypass;
use crate::linux::kernel::{
    Check, Host, InstalledRoute, KernelRoutes, KernelStatics, Reachability,
};

/// What the kernel is given of each route.
pub struct KernelCopy {
    pub routes: KernelRoutes,
    pub statics: KernelStatics,
    /// The next hops of the routes that the kernel cannot hold as they are.
    pub plain: Interner<Arc<WeightedNextHops>>,
    /// The prefixes whose copy lacks an encapsulation.
    encapsulated: PrefixSet,
    /// The warning that the kernel gets packets for a prefix in `encapsulated`.
    pub bare: Option<Bypass>,
    /// The IPv4 neighbours that IPv6 routes have led to.
    mirrors: BTreeSet<Adjacency>,
    /// Whether one of those may have to be mirrored.
    pub are_mirrors_due: bool,
    warnings: Throttle,
}

impl KernelCopy {
    pub fn new(routes: KernelRoutes, statics: KernelStatics) -> Self {
        let (plain, encapsulated, bare, mirrors, are_mirrors_due, warnings) = Default::default();
        Self { routes, statics, plain, encapsulated, bare, mirrors, are_mirrors_due, warnings }
    }

    /// Takes the outcome of a decision.
    pub fn set(
        &mut self,
        prefix: IpNet,
        to: Option<Arc<WeightedNextHops>>,
        is_news: bool,
        host: &Host,
    ) {
        // An IPv6 route of the kernel's can name an IPv4 neighbour only by its mapped address.
        let suits = |hop: &ResolvedNextHop| prefix.addr().is_ipv4() || hop.to.address.is_ipv6();
        let is_plain = |to: &WeightedNextHops| {
            to.standby().is_empty()
                && to.hops().all(|hop| hop.encapsulation.is_plain() && suits(&hop))
        };
        if to.as_ref().is_some_and(|it| it.hops().any(|hop| hop.encapsulation.reshapes())) {
            self.encapsulated.insert(prefix);
        } else {
            self.encapsulated.remove(&prefix);
        }
        match to {
            // The MTU may be news though the next hops are not.
            Some(to) if !is_plain(&to) => {
                let hops = to.members().iter().map(|(hop, _)| hop);
                let limited = hops
                    .filter(|it| it.encapsulation.overhead() > 0 || it.encapsulation.mtu.is_some());
                let room = |it: &ResolvedNextHop| {
                    Some(it.encapsulation.room(host.links.get(&it.to.link)?.mtu))
                };
                let mtu = limited.filter_map(room).min();
                let neighbor = |hop: ResolvedNextHop| match suits(&hop) {
                    true => hop.to,
                    false => Adjacency { address: mapped(hop.to.address).into(), ..hop.to },
                };
                // An encapsulated packet would be of no use to such a neighbour bare.
                let usable = || {
                    to.divide(1.0).filter(|(hop, _)| suits(hop) || !hop.encapsulation.reshapes())
                };
                for (hop, _) in
                    usable().filter(|(hop, _)| !suits(hop) && host.links.contains_key(&hop.to.link))
                {
                    self.are_mirrors_due |= self.mirrors.insert(hop.to);
                }
                let plain =
                    WeightedNextHops::new(usable().map(|(hop, share)| (neighbor(hop), share)));
                let route = plain.map(|it| InstalledRoute { weighted: self.plain.intern(it), mtu });
                self.routes.set(prefix, route);
            }
            _ if is_news => {
                self.routes.set(prefix, to.map(|weighted| InstalledRoute { weighted, mtu: None }))
            }
            _ => {}
        }
    }

    /// The entries that the kernel lacks for IPv4 neighbours of IPv6 routes. `is_used` tells whether the FIB
    /// still has a neighbour.
    pub fn mirrors(
        &mut self,
        host: &Host,
        is_used: impl Fn(Adjacency) -> bool,
    ) -> Vec<(Adjacency, Check)> {
        let mut due = Vec::new();
        if std::mem::take(&mut self.are_mirrors_due) {
            self.mirrors.retain(|&to| is_used(to));
            for &to in &self.mirrors {
                let mirror = Adjacency { address: mapped(to.address).into(), ..to };
                let (real, copy) = (host.neighbors.get(&to), host.neighbors.get(&mirror));
                if let Some(&Reachability::At(mac)) = real.filter(|_| real != copy) {
                    due.push((to, Check::Mirror(mac)));
                }
            }
        }
        due
    }

    /// Has the configured addresses added that the host lacks, and those removed that are no longer configured.
    pub fn set_addresses(&self, old: Option<&Config>, new: &Config, host: &Host) {
        let on_links = |config: &Config| {
            BTreeSet::from_iter(
                config
                    .underlay_addresses()
                    .filter_map(|(name, it)| Some((host.link_named(name)?.0, it.0))),
            )
        };
        let wanted = on_links(new);
        for &(link, address) in old.map(on_links).unwrap_or_default().difference(&wanted) {
            self.statics.set_address(link, address, false);
        }
        for (link, own) in wanted {
            if !host.addresses.contains(&Address { link, address: own.addr(), subnet: own.trunc() })
            {
                self.statics.set_address(link, own, true);
            }
        }
    }

    /// Gives the routes those of the configured sources that the host has.
    pub fn choose_sources(&mut self, wanted: &[IpAddr], host: &Host) {
        let (held, missing): (Vec<IpAddr>, Vec<IpAddr>) =
            wanted.iter().partition(|&&it| host.can_send_from(it));
        for source in missing {
            warn_throttled!(
                self.warnings,
                "this host lacks the source {source}, so its routes have none; run `ip address add {source} dev lo`"
            );
        }
        self.routes.set_sources(held);
    }

    /// Warns when the kernel gets packets that it cannot encapsulate.
    pub fn look_for_bare_packets(&mut self, punted: &[(IpNet, Reason)]) {
        let bare = bypass::of_encapsulation(&self.encapsulated, punted);
        if let Some(new) = bare.as_ref().filter(|_| bare != self.bare) {
            tracing::warn!("{new}");
        }
        self.bare = bare;
    }
}
