//! The broadcast domains that Linux's bridges and VXLAN devices make. FRR finds its VNIs there.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::host::{Host, Link, LinkKind};

/// One VNI of the host.
#[derive(Default)]
pub struct Domain<'a> {
    pub vtep: Option<Ipv4Addr>,
    /// The VXLAN device and its bridge, which Weir takes the place of.
    pub devices: Vec<&'a str>,
    /// The domain's VLAN in a bridge that filters those.
    pub vlan: Option<u16>,
    /// The untagged ports.
    pub ports: Vec<&'a str>,
    /// The ports that carry the domain tagged.
    pub trunks: Vec<&'a str>,
    /// The interface that routes for the domain, and any macvlan on it.
    pub gateways: Vec<&'a Link>,
}

/// The host's domains, by VNI.
pub fn find(host: &Host) -> BTreeMap<u32, Domain<'_>> {
    let mut domains = BTreeMap::new();
    for device in &host.links {
        let LinkKind::Vxlan { vnis, local } = &device.kind else { continue };
        let Some(bridge) = device
            .controller
            .as_deref()
            .and_then(|it| host.link(it))
            .filter(|it| it.kind == LinkKind::Bridge)
        else {
            continue;
        };
        for &(vni, vlan) in vnis {
            let members = || {
                host.members(&bridge.name).filter(|it| !matches!(it.kind, LinkKind::Vxlan { .. }))
            };
            let svi = match vlan {
                Some(vlan) => {
                    let tagged = host
                        .links
                        .iter()
                        .find(|it| it.kind == LinkKind::Vlan(bridge.name.clone(), vlan));
                    tagged.or(Some(bridge).filter(|it| it.untagged == Some(vlan)))
                }
                None => Some(bridge),
            };
            let macvlans = host
                .links
                .iter()
                .filter(|it| svi.is_some_and(|svi| it.kind == LinkKind::Macvlan(svi.name.clone())));
            let domain = Domain {
                vtep: *local,
                vlan,
                devices: vec![&device.name, &bridge.name],
                ports: members()
                    .filter(|it| vlan.is_none() || it.untagged == vlan)
                    .map(|it| &*it.name)
                    .collect(),
                trunks: members()
                    .filter(|it| vlan.is_some_and(|vlan| it.tagged.contains(&vlan)))
                    .map(|it| &*it.name)
                    .collect(),
                gateways: svi.into_iter().chain(macvlans).collect(),
            };
            domains.insert(vni, domain);
        }
    }
    domains
}
