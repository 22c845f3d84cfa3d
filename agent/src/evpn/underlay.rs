//! What the PE needs to know of the underlay and of the host.

use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::{Bandwidth, Vtep};
use weir_common::overlay::{AttachmentId, overhead};
use weir_common::reason::Reason;
use weir_routing::config::{Config, IpVersion};
use weir_routing::decision::Rules;
use weir_routing::host::RouteKind;
use weir_routing::net::LinkIndex;

use crate::fib::Fib;
use crate::linux::kernel::{BondPolicy, LinkKind, Membership};
use crate::linux::platform::Platform;

/// What the PE reads, besides the EVPN routes.
pub struct Underlay<'a> {
    pub fib: &'a Fib,
    pub platform: &'a Platform,
    pub config: &'a Config,
    pub rules: &'a Rules,
    /// Whether the fabric has sent its EVPN routes, and has not been lost since.
    pub has_routes: bool,
}

impl Underlay<'_> {
    /// The longest packet of a tenant's that reaches a VTEP whole, if any does.
    pub fn tunnel_mtu(&self, vtep: Vtep) -> Option<u32> {
        let version = if vtep.is_ipv4() { IpVersion::V4 } else { IpVersion::V6 };
        let mtu = self.mtu(vtep, self.config.router.resolve_via_default.has(version))?;
        Some(mtu.saturating_sub(overhead(vtep.is_ipv6())))
    }

    /// Whether any live route leads to an address, or this host has it.
    pub fn reaches(&self, address: IpAddr) -> bool {
        self.mtu(address, true).is_some() || self.platform.host.is_local(address)
    }

    fn mtu(&self, address: IpAddr, takes_default: bool) -> Option<u32> {
        let (host, address) = (&self.platform.host, IpNet::from(address));
        let (prefix, outcome) = self.fib.lookup(address);
        let is_default = prefix.is_some_and(|prefix| prefix.prefix_len() == 0);
        let mtu = |link| host.links.get(&link).filter(|link| link.up).map(|link| link.mtu);
        match outcome {
            _ if is_default && !takes_default => None,
            Ok(group) => {
                let hops = self.fib.group(group)?.weighted.hops();
                let alive = hops.filter(|&hop| self.fib.next_hop(hop).is_some_and(|to| to.alive));
                alive
                    .filter_map(|it| {
                        Some(mtu(it.to.link)?.saturating_sub(it.encapsulation.overhead()))
                    })
                    .min()
            }
            Err(Reason::Connected | Reason::KernelRoute) => {
                match &host.routes.get_lpm(&address)?.1.kind {
                    RouteKind::Connected(link) => mtu(*link),
                    RouteKind::Via(via) => via.hops().filter_map(|hop| mtu(hop.to.link)).min(),
                    _ => None,
                }
            }
            // Only the kernel knows the route, and it fragments what does not fit.
            Err(Reason::TableFull) => Some(u16::MAX.into()),
            Err(_) => None,
        }
    }

    /// The number and the bandwidth of each port of an attachment that can carry traffic.
    pub fn live_ports(&self, id: AttachmentId) -> (Vec<u16>, Vec<Option<Bandwidth>>) {
        let Platform { host, ports, .. } = self.platform;
        let needs_partner = self.platform.datapath.config.layout[id]
            .segment
            .as_ref()
            .is_some_and(|it| it.system_mac.is_some());
        let own = (0..).zip(ports.iter()).filter(|(_, port)| port.settings.tenancy == Some(id));
        own.filter_map(|(slot, port)| Some((slot, port.link.filter(|&link| host.is_up(link))?)))
            .filter_map(|(slot, link)| Some((slot, self.live_bandwidth(link, needs_partner)?)))
            .unzip()
    }

    /// What a port that has carrier can carry, if that is known. `None` for a bond with no member in use.
    fn live_bandwidth(&self, port: LinkIndex, needs_partner: bool) -> Option<Option<Bandwidth>> {
        let (host, link) = (&self.platform.host, self.platform.host.links.get(&port)?);
        if !matches!(link.kind, LinkKind::Bond(_)) {
            return Some(host.bandwidth(port, self.config));
        }
        // The bond's own speed is out of date until its monitor next looks.
        let members = || host.members(port);
        let live = members().filter(|(_, it)| it.up && it.membership == Some(Membership::Active));
        let live = live.filter(|(_, it)| !(needs_partner && it.lacks_partner));
        let rates: Vec<_> = live.map(|(member, _)| host.bandwidth(member, self.config)).collect();
        let whole = if link.kind == LinkKind::Bond(BondPolicy::ActiveBackup) {
            1
        } else {
            members().count()
        };
        let configured = self.config.interface(link.names()).and_then(|it| it.bandwidth);
        let part = configured.map(|rate| rate.part(rates.len() as f64 / whole as f64));
        // An active-backup bond with a member that has carrier is about to fail over.
        let is_failing_over = whole == 1 && link.lacp_system.is_none();
        match rates.is_empty() {
            true => is_failing_over.then(|| host.bandwidth(port, self.config)),
            false => Some(part.or_else(|| rates.into_iter().sum())),
        }
    }
}
