//! How the host's bridges, VXLAN devices and macvlans are put together. Only a translation from FRR asks.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;

use libc::{
    IFLA_AF_SPEC, IFLA_EXT_MASK, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_LINK, IFLA_LINKINFO,
    RTM_GETLINK,
};
use weir_routing::net::LinkIndex;

use super::netlink::{Message, Netlink, Request, attribute, attributes, number};

/// The bytes of a link's header, and where in that its index is.
const HEADER: usize = 16;
const INDEX: usize = 4;

// From include/uapi/linux/if_link.h, if_bridge.h and rtnetlink.h.
const VXLAN_ID: u16 = 1;
const VXLAN_LOCAL: u16 = 4;
const VLAN_FILTERING: u16 = 7;
const WITH_VLANS: u32 = 1 << 1;
const VLAN_INFO: u16 = 2;
const TUNNEL_INFO: u16 = 3;
const TUNNEL_ID: u16 = 1;
const TUNNEL_VLAN: u16 = 2;
const IS_PVID: u16 = 1 << 1;

/// What one interface has to do with bridging.
#[derive(Debug, Default)]
pub struct Bridging {
    /// The interface that this one is made on.
    pub lower: Option<LinkIndex>,
    /// Whether it is a bridge that filters VLANs.
    pub filters_vlans: bool,
    /// The VNI of a VXLAN device that has only one.
    pub vni: Option<u32>,
    /// The source address of a VXLAN device.
    pub local: Option<Ipv4Addr>,
    /// The VLAN of a bridge port's untagged frames.
    pub untagged: Option<u16>,
    /// A bridge port's other VLANs.
    pub tagged: Vec<u16>,
    /// The VNIs of a VXLAN device that has one for each VLAN, with those VLANs.
    pub tunnels: Vec<(u32, u16)>,
}

fn short(value: &[u8]) -> Option<u16> {
    value.first_chunk().copied().map(u16::from_ne_bytes)
}

impl Bridging {
    /// Reads that of every interface.
    pub fn read_all() -> io::Result<BTreeMap<LinkIndex, Self>> {
        let (mut socket, mut all) = (Netlink::route()?, BTreeMap::<_, Self>::new());
        let vlans = Request::dump(RTM_GETLINK, HEADER, &[libc::AF_BRIDGE as u8])
            .with(IFLA_EXT_MASK, &WITH_VLANS.to_ne_bytes());
        for request in [Request::dump(RTM_GETLINK, HEADER, &[]), vlans] {
            socket.query(request, |message| {
                let Some(own) =
                    message.word(INDEX).map(|index| all.entry(LinkIndex(index)).or_default())
                else {
                    return;
                };
                if message.family() == libc::AF_BRIDGE {
                    own.take_vlans(message)
                } else {
                    own.take_link(message)
                }
            })?;
        }
        Ok(all)
    }

    fn take_link(&mut self, message: Message<'_>) {
        self.lower = message.attribute(HEADER, IFLA_LINK).and_then(number).map(LinkIndex);
        let info = message.attribute(HEADER, IFLA_LINKINFO).unwrap_or_default();
        let value = |kind| attribute(attribute(info, IFLA_INFO_DATA)?, kind);
        match attribute(info, IFLA_INFO_KIND) {
            Some(b"bridge\0") => self.filters_vlans = value(VLAN_FILTERING) == Some(&[1]),
            Some(b"vxlan\0") => {
                self.vni = value(VXLAN_ID).and_then(number).filter(|&it| it != 0);
                self.local =
                    value(VXLAN_LOCAL).and_then(|it| it.first_chunk().copied()).map(Ipv4Addr::from);
            }
            _ => {}
        }
    }

    fn take_vlans(&mut self, message: Message<'_>) {
        for (kind, value) in attributes(message.attribute(HEADER, IFLA_AF_SPEC).unwrap_or_default())
        {
            match (kind, short(value), value.get(2..).and_then(short)) {
                (VLAN_INFO, Some(flags), vlan) if flags & IS_PVID != 0 => self.untagged = vlan,
                (VLAN_INFO, _, vlan) => self.tagged.extend(vlan),
                (TUNNEL_INFO, ..) => self.take_tunnel(value),
                _ => {}
            }
        }
    }

    /// The kernel gives a run of tunnels by its first and its last.
    fn take_tunnel(&mut self, value: &[u8]) {
        const TUNNEL_FLAGS: u16 = 3;
        const ENDS_RANGE: u16 = 1 << 4;
        let Some((vni, vlan)) = attribute(value, TUNNEL_ID)
            .and_then(number)
            .zip(attribute(value, TUNNEL_VLAN).and_then(short))
        else {
            return;
        };
        let ends_range =
            attribute(value, TUNNEL_FLAGS).and_then(short).is_some_and(|it| it & ENDS_RANGE != 0);
        match self.tunnels.last().copied().filter(|_| ends_range) {
            Some((first, from)) => self.tunnels.extend((first + 1..=vni).zip(from + 1..=vlan)),
            None => self.tunnels.push((vni, vlan)),
        }
    }
}
