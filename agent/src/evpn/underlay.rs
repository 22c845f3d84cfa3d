//! What the PE needs to know of the underlay and of the host.

use ipnet::IpNet;
use weir_bgp::{Bandwidth, Vtep};
use weir_common::overlay::{AttachmentId, OVERHEAD};
use weir_common::reason::Reason;
use weir_routing::config::{Config, IpVersion};
use weir_routing::decision::Rules;
use weir_routing::host::RouteKind;

use crate::fib::Fib;
use crate::linux::platform::Platform;

/// What the PE reads, besides the EVPN routes.
pub struct Underlay<'a> {
    pub fib: &'a Fib,
    pub platform: &'a Platform,
    pub config: &'a Config,
    pub rules: &'a Rules,
}

impl Underlay<'_> {
    /// The longest packet of a tenant's that reaches a VTEP whole, if any does.
    pub fn tunnel_mtu(&self, vtep: Vtep) -> Option<u32> {
        let (host, address) = (&self.platform.host, IpNet::from(std::net::IpAddr::V4(vtep)));
        let (prefix, outcome) = self.fib.lookup(address);
        let is_default = prefix.is_some_and(|prefix| prefix.prefix_len() == 0);
        let mtu = |link| host.links.get(&link).filter(|link| link.up).map(|link| link.mtu);
        let mtu = match outcome {
            _ if is_default && !self.config.router.resolve_via_default.has(IpVersion::V4) => None,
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
        };
        Some(mtu?.saturating_sub(OVERHEAD))
    }

    /// The number and the bandwidth of each port of an attachment that has carrier.
    pub fn live_ports(&self, id: AttachmentId) -> (Vec<u16>, Vec<Option<Bandwidth>>) {
        let Platform { host, ports, .. } = self.platform;
        let own = (0..).zip(ports.iter()).filter(|(_, port)| port.settings.tenancy == Some(id));
        own.filter_map(|(slot, port)| Some((slot, port.link.filter(|&link| host.is_up(link))?)))
            .map(|(slot, link)| (slot, host.bandwidth(link, self.config)))
            .unzip()
    }
}
