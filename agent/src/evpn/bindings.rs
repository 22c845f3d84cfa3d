//! ARP and ND bindings: which local MAC address has each IP address (RFC 9135, RFC 9161).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use weir_bgp::NeighborFlags;
use weir_common::overlay::{AttachmentId, Instance, MacKey};

use super::context::Context;
use super::due::Due;
use super::gateway::Gateway;
use crate::fib::overlay::{Holder, Quota};

/// A gateway checks a silent binding after a tenth of `mac-age`, or at most this long.
const CHECK_AFTER: Duration = Duration::from_secs(30);
/// The requests to the host itself, before all hosts are asked (RFC 4861 section 7.3.3).
const PROBES: u8 = 3;
/// The most bindings that are checked in one tick.
const CHECKS: usize = 256;

/// What a local host has claimed an IP address with.
#[derive(Clone, Copy)]
pub struct Binding {
    pub host: MacKey,
    /// Whether the host is an IPv6 router. Only its advertisements say.
    pub is_router: Option<bool>,
    /// Whether other hosts may have the address too.
    is_anycast: bool,
    /// When the host last claimed the address.
    heard: Instant,
    /// When the host is next asked whether it still has the address, and how often it has not answered.
    check: (Instant, u8),
    /// Whether the address is routed by a static route or a tenant's BGP instead.
    is_overridden: bool,
    holder: Holder,
}

impl Binding {
    /// Whether the host is a router, if a PE can answer in its place.
    pub fn answer(&self) -> Option<bool> {
        self.is_router.filter(|_| !self.is_anycast)
    }

    /// The flags for the binding's route. No flag at all tells other PEs not to answer for the host, which a
    /// wrong answer would take out of its neighbours' lists of routers.
    pub fn flags(&self, address: IpAddr) -> Option<NeighborFlags> {
        let router =
            |is_router| NeighborFlags::OVERRIDE | if is_router { NeighborFlags::ROUTER } else { 0 };
        address.is_ipv6().then(|| NeighborFlags(self.answer().map_or(0, router)))
    }
}

/// The IP addresses that this PE has heard local hosts claim. Each is an address of a tenant: of an IP-VRF, or of
/// a MAC-VRF that has none.
pub struct Bindings {
    by_address: BTreeMap<(Instance, IpAddr), Binding>,
    by_mac: BTreeSet<(MacKey, IpAddr)>,
    quota: Quota,
    /// The last binding that was checked, if others had to wait.
    last_checked: Option<(Instance, IpAddr)>,
}

fn next_check(cx: &Context) -> (Instant, u8) {
    (cx.now + CHECK_AFTER.min(cx.settings.mac_age.0 / 10), 0)
}

/// The tenant that a host's addresses belong to.
pub fn tenant_of(host: MacKey, cx: &Context) -> Instance {
    cx.layout.tenant(Instance::bridged(host.domain()))
}

/// Marks the decisions that a binding bears on.
pub fn mark(host: MacKey, address: IpAddr, cx: &mut Context) {
    cx.due.insert(Due::Neighbor(host.domain(), address));
    cx.due.extend(cx.layout.vrf_of(host.domain()).map(|vrf| Due::Prefix(vrf, address.into())));
}

impl Bindings {
    pub fn new(size: u32) -> Self {
        let (by_address, by_mac, last_checked) = Default::default();
        Self { by_address, by_mac, quota: Quota::new(size), last_checked }
    }

    pub fn get(&self, tenant: Instance, address: IpAddr) -> Option<Binding> {
        self.by_address.get(&(tenant, address)).copied()
    }

    /// The IP addresses that are bound to a MAC address.
    pub fn of(&self, key: MacKey) -> impl Iterator<Item = IpAddr> {
        let from_first = self.by_mac.range((key, IpAddr::from([0; 4]))..);
        from_first.map_while(move |&(own, address)| (own == key).then_some(address))
    }

    /// Makes or renews a binding, if there is room.
    pub fn bind(
        &mut self,
        (host, on): (MacKey, AttachmentId),
        address: IpAddr,
        is_router: Option<bool>,
        cx: &mut Context,
    ) {
        let (tenant, holder) = (tenant_of(host, cx), cx.overlay.holder(host, Some(on)));
        let old = self.get(tenant, address);
        if old.is_none() && !self.quota.admits(holder, 1) {
            return cx.report_full();
        }
        let same = old.filter(|old| old.host == host);
        let is_router =
            is_router.or(same.and_then(|old| old.is_router)).or(address.is_ipv4().then_some(false));
        if same.is_none_or(|old| old.is_router != is_router) {
            self.unbind(tenant, address, cx);
            self.by_mac.insert((host, address));
            mark(host, address, cx);
        }
        let is_anycast = same.is_some_and(|old| old.is_anycast);
        let (is_overridden, check) = (same.is_some_and(|old| old.is_overridden), next_check(cx));
        let new =
            Binding { host, is_router, is_anycast, heard: cx.now, check, is_overridden, holder };
        self.by_address
            .insert((tenant, address), new)
            .inspect(|old| self.quota.remove(old.holder, 1));
        self.quota.add(holder, 1);
    }

    /// Notes whether a bound address may be other hosts' too.
    pub fn set_anycast(
        &mut self,
        tenant: Instance,
        address: IpAddr,
        is_anycast: bool,
        cx: &mut Context,
    ) {
        if let Some(binding) =
            self.by_address.get_mut(&(tenant, address)).filter(|it| it.is_anycast != is_anycast)
        {
            binding.is_anycast = is_anycast;
            mark(binding.host, address, cx);
        }
    }

    /// Notes whether another route overrides a binding, and returns whether the binding is the route. A binding
    /// ends with the route that has overridden it, since its host may have given the address up.
    pub fn routes(
        &mut self,
        at: (Instance, IpAddr),
        is_overridden: bool,
        cx: &mut Context,
    ) -> bool {
        let Some(binding) = self.by_address.get_mut(&at) else { return false };
        let was = std::mem::replace(&mut binding.is_overridden, is_overridden);
        if was && !is_overridden {
            self.unbind(at.0, at.1, cx);
        }
        !was && !is_overridden
    }

    /// Removes an address's binding, and marks what that bears on.
    pub fn unbind(&mut self, tenant: Instance, address: IpAddr, cx: &mut Context) {
        if let Some(old) = self.by_address.remove(&(tenant, address)) {
            self.by_mac.remove(&(old.host, address));
            self.quota.remove(old.holder, 1);
            mark(old.host, address, cx);
        }
    }

    /// Asks the routed hosts that have been silent whether they still have their addresses, and asks all hosts where
    /// one does not answer. A host that has taken an address over without a word would get no routed packet otherwise.
    pub fn check(&mut self, gateway: &Gateway, cx: &Context) {
        let start = self.last_checked.take().map_or(Bound::Unbounded, Bound::Excluded);
        let all = self.by_address.range_mut((start, Bound::Unbounded));
        let due = all.filter(|(_, it)| it.check.0 <= cx.now);
        let due = due.filter_map(|(&(tenant, address), it)| Some((tenant.vrf()?, address, it)));
        for (at, (vrf, address, binding)) in (1..=CHECKS).zip(due) {
            let host = Some(binding.host).filter(|_| binding.check.1 < PROBES);
            gateway.solicit(vrf, address, host, cx);
            binding.check = host.map_or(next_check(cx), |_| (cx.now, binding.check.1 + 1));
            self.last_checked = (at == CHECKS).then_some((Instance::routed(vrf), address));
        }
    }

    /// Removes the bindings that have aged. A gateway asks its hosts to confirm theirs in the last seconds before.
    pub fn age(&mut self, gateway: &Gateway, cx: &mut Context) {
        let age = cx.settings.mac_age.0;
        let probe_after = age - (age / 2).min(Duration::from_secs(10));
        let old = self.by_address.iter().filter(|(_, it)| it.heard + probe_after <= cx.now);
        for ((tenant, address), binding) in old.map(|(&at, &it)| (at, it)).collect::<Vec<_>>() {
            if binding.heard + age <= cx.now {
                self.unbind(tenant, address, cx);
            } else if let Some(vrf) = tenant.vrf() {
                gateway.solicit(vrf, address, Some(binding.host), cx);
            }
        }
    }
}
