//! Whether the underlay reaches a VTEP, and with how large a packet.

use ipnet::IpNet;
use weir_bgp::Vtep;
use weir_common::overlay::OVERHEAD;
use weir_common::reason::Reason;
use weir_routing::config::Config;
use weir_routing::host::RouteKind;

use crate::fib::Fib;
use crate::linux::kernel::Host;

impl Fib {
    /// The longest packet of a tenant's that reaches a VTEP whole, if any does.
    pub fn tunnel_mtu(&self, vtep: Vtep, host: &Host, config: &Config) -> Option<u32> {
        let address = IpNet::from(std::net::IpAddr::V4(vtep));
        let (prefix, outcome) = self.lookup(address);
        let mtu = |link| host.links.get(&link).filter(|link| link.up).map(|link| link.mtu);
        let mtu = match outcome {
            _ if prefix.is_some_and(|prefix| prefix.prefix_len() == 0)
                && !config.router.resolve_via_default =>
            {
                None
            }
            Ok(group) => {
                let alive = self
                    .group(group)?
                    .weighted
                    .hops()
                    .filter(|&hop| self.next_hop(hop).is_some_and(|to| to.alive));
                alive
                    .filter_map(|hop| {
                        Some(mtu(hop.to.link)?.saturating_sub(hop.encapsulation.overhead()))
                    })
                    .min()
            }
            Err(Reason::Connected | Reason::KernelRoute) => {
                match &host.routes.get_lpm(&address)?.1.kind {
                    RouteKind::Connected(link) => mtu(*link),
                    RouteKind::Via(weighted) => {
                        weighted.hops().filter_map(|hop| mtu(hop.to.link)).min()
                    }
                    _ => None,
                }
            }
            // Only the kernel knows the way, and it fragments what does not fit.
            Err(Reason::TableFull) => Some(u16::MAX.into()),
            Err(_) => None,
        };
        Some(mtu?.saturating_sub(OVERHEAD))
    }
}
