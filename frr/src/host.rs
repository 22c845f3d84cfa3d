//! What a translation needs to know of the host, since FRR's configuration does not say it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::IpNet;

/// The host that FRR runs on.
#[derive(Debug, Default)]
pub struct Host {
    /// The interfaces.
    pub links: Vec<Link>,
    /// The metrics of the kernel's routes that are not FRR's.
    pub routes: BTreeMap<IpNet, u32>,
    /// Those of them that discard packets.
    pub discarding: Vec<IpNet>,
    /// Whether the kernel has forwarding off, for IPv4 and for IPv6.
    pub is_forwarding_off: [bool; 2],
}

/// One interface.
#[derive(Debug, Default)]
pub struct Link {
    /// The name.
    pub name: String,
    /// What kind of interface it is.
    pub kind: LinkKind,
    /// The MAC address.
    pub mac: Option<[u8; 6]>,
    /// The name of the bridge, the bond or the VRF that the interface is in.
    pub controller: Option<String>,
    /// The addresses, each with its subnet's length, but for link-local ones.
    pub addresses: Vec<IpNet>,
    /// Whether Weir can forward on the interface.
    pub can_be_port: bool,
    /// Whether a default route that is not FRR's leads through the interface.
    pub has_default_route: bool,
    /// As a port of a bridge that filters VLANs, the VLAN of its untagged frames.
    pub untagged: Option<u16>,
    /// As such a port, its other VLANs.
    pub tagged: Vec<u16>,
}

/// The kinds of interface that matter to a translation.
#[derive(Debug, Default, PartialEq)]
pub enum LinkKind {
    /// A NIC, a bond, or any kind that is not named here.
    #[default]
    Other,
    /// One end of a veth pair.
    Veth,
    /// A bridge.
    Bridge,
    /// A VRF.
    Vrf,
    /// A VLAN of the interface with this name.
    Vlan(String, u16),
    /// A macvlan on the interface with this name.
    Macvlan(String),
    /// A VXLAN device.
    Vxlan {
        /// Each VNI, with its VLAN if the device is in a bridge that filters those.
        vnis: Vec<(u32, Option<u16>)>,
        /// The source address of its packets.
        local: Option<Ipv4Addr>,
    },
}

impl Host {
    pub(crate) fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// The metric of the kernel's route to a prefix, if FRR prefers that to one of its own with some distance.
    /// FRR reads the top byte of a metric as the distance.
    pub(crate) fn route_before(&self, prefix: IpNet, distance: u32) -> Option<u32> {
        self.routes.get(&prefix).copied().filter(|metric| metric >> 24 < distance)
    }

    /// The interfaces in a bridge or in a VRF.
    pub(crate) fn members(&self, owner: &str) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(move |link| link.controller.as_deref() == Some(owner))
    }

    /// The VRF that an interface is in.
    pub(crate) fn vrf_of<'a>(&self, link: &'a Link) -> Option<&'a str> {
        link.controller
            .as_deref()
            .filter(|name| self.link(name).is_some_and(|it| it.kind == LinkKind::Vrf))
    }
}
