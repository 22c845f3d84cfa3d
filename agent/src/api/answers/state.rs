//! All that answers are made from.

use std::sync::Arc;
use std::time::Duration;

use weir_routing::config::{Config, Neighbor};
use weir_routing::{Established, View, session};

use crate::api::report::Bypass;
use crate::api::{Answer, no_such_neighbor};
use crate::evpn::{Pe, TenantBgp, Uplinks};
use crate::fib::Fib;
use crate::fib::adaptive::Load;
use crate::fib::meter::Meter;
use crate::io::bmp::Monitor;
use crate::io::session::{PeerStatus, Status};
use crate::io::sflow::Sampler;
use crate::linux::kernel::{KernelRoutes, KernelStatics};
use crate::linux::platform::Platform;

/// The longest time for which the router's thread has not looked at its events.
#[derive(Clone, Copy, Default)]
pub struct LongestStep {
    pub duration: Duration,
    /// The event that the step began with.
    pub cause: &'static str,
}

/// The agent's state at one moment.
pub struct State<'a> {
    pub config: &'a Arc<Config>,
    pub router: View<'a>,
    pub status: &'a PeerStatus,
    pub platform: &'a Platform,
    pub fib: &'a Fib,
    pub pe: Option<&'a Pe>,
    pub uplinks: &'a Uplinks,
    pub load: &'a Load,
    pub meter: &'a Meter,
    pub bmp: &'a Monitor,
    pub sflow: &'a Sampler,
    pub kernel_routes: &'a KernelRoutes,
    pub statics: &'a KernelStatics,
    /// The warning that the kernel gets packets which it cannot encapsulate.
    pub bare: Option<&'a Bypass>,
    /// How often the kernel's route tables have had to be read again.
    pub rereads: u64,
    /// Whether an earlier agent's programs still forward.
    pub defers_switch: bool,
    /// Whether events that have come are still to be taken.
    pub is_behind: bool,
    pub longest_step: LongestStep,
}

impl<'a> State<'a> {
    /// Whether routing, the FIB or the PE has work still to do.
    pub fn is_converging(&self) -> bool {
        self.is_behind
            || self.router.is_converging()
            || self.fib.is_busy()
            || self.pe.is_some_and(Pe::is_busy)
    }

    /// The BGP instances of the IP-VRFs that have neighbours.
    pub fn tenants(&self) -> impl Iterator<Item = TenantBgp<'a>> + use<'a> {
        self.pe.into_iter().flat_map(|pe| pe.speakers.instances())
    }

    /// The instance that a name such as `10.1.0.5@blue` is in, and the neighbour's name there.
    pub fn tenant_of<'n>(&self, name: &'n str) -> Option<(TenantBgp<'a>, &'n str)> {
        let (own, vrf) = name.rsplit_once('@')?;
        Some((self.tenants().find(|it| it.vrf == vrf)?, own))
    }

    /// The state with a tenant's BGP instance in the place of the underlay's.
    pub fn within<'t>(&self, tenant: &'t TenantBgp<'a>) -> State<'t>
    where
        'a: 't,
    {
        State { config: tenant.config, router: tenant.router, status: &tenant.status, ..*self }
    }

    /// The sessions of a neighbour or of a range, or why there is none.
    pub fn sessions_named(&self, name: &str) -> Answer<Vec<&'a Established>> {
        let is_meant = |up: &&Established| up.session.name == name || up.session.section == name;
        let found: Vec<_> = self.router.sessions().filter(is_meant).collect();
        if found.is_empty() {
            self.check_neighbor(name)?;
            return Err(format!("{name} has no session; `weir show neighbors` says why"));
        }
        Ok(found)
    }

    /// Whether routes are kept for a neighbour or a range, or one is refused for a while.
    pub fn is_held(&self, name: &str) -> bool {
        let is_paused = |(own, it): (&String, &Status)| {
            it.state == session::State::Idle && (own == name || it.section == name)
        };
        self.router.keeps_routes_of(name) || self.status.lock().iter().any(is_paused)
    }

    /// The name that a neighbour is configured under, given any name of its interface.
    pub fn neighbor_name(&self, name: String) -> String {
        let (address, interface) = name
            .split_once('%')
            .map_or((None, &*name), |(address, interface)| (address.parse().ok(), interface));
        let Some((_, link)) = self.platform.host.link_named(interface) else { return name };
        let is_meant = |it: &&Neighbor| {
            it.address == address && it.interface.as_ref().is_some_and(|own| link.is_named(own))
        };
        self.config.neighbors.iter().find(is_meant).map_or(name, Neighbor::name)
    }

    /// Says so if the file keeps a neighbour drained, or without a name anything.
    pub fn check_undrain(&self, name: Option<&str>) -> Answer<()> {
        let section =
            name.map(|it| self.status.lock().get(it).map_or(it.into(), |it| it.section.clone()));
        let is_meant = |it: &&Neighbor| section.as_ref().is_none_or(|name| it.name() == *name);
        let is_in_file = self.config.router.graceful_shutdown
            || self.config.neighbors.iter().filter(is_meant).any(|it| it.graceful_shutdown);
        let cure =
            "`graceful-shutdown` in the configuration still drains it; take that out, and reload";
        if is_in_file { Err(cure.into()) } else { Ok(()) }
    }

    /// Refuses a name that no neighbour has.
    pub fn check_neighbor(&self, name: &str) -> Answer<()> {
        let is_known =
            self.config.neighbor(name).is_some() || self.status.lock().contains_key(name);
        if is_known { Ok(()) } else { Err(no_such_neighbor(name)) }
    }
}
