//! What drivers can do for XDP, through the `netdev` generic netlink family.

use std::io;

use foldhash::HashMap;
use libc::{
    CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_ATTR_MCAST_GROUPS, CTRL_ATTR_MCAST_GRP_ID,
    CTRL_ATTR_MCAST_GRP_NAME, CTRL_CMD_GETFAMILY, GENL_ID_CTRL,
};
use netlink_sys::protocols::NETLINK_GENERIC;
use weir_routing::net::LinkIndex;

use super::netlink::{Message, Netlink, Request, attribute, attributes, failure, number};

// From include/uapi/linux/netdev.h.
const HEADER: usize = 4;
const DEV_GET: u8 = 1;
const DEV_DELETED: u8 = 3;
const INDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const RX_METADATA_FEATURES: u16 = 5;
const BASIC: u64 = 1;
const REDIRECT: u64 = 2;
const NDO_XMIT: u64 = 4;
const RX_SG: u64 = 32;
const NDO_XMIT_SG: u64 = 64;
const VLAN_TAG: u64 = 4;

/// What a driver says that it can do for XDP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    /// The driver runs XDP programs itself.
    pub native: bool,
    /// The driver's programs can redirect frames.
    pub redirects: bool,
    /// The driver's programs can be given frames that span several buffers.
    pub multi_buffer: bool,
    /// The driver takes redirected frames.
    pub redirect_target: bool,
    /// The driver takes redirected frames that span several buffers.
    pub multi_buffer_target: bool,
    /// The driver tells a program of the VLAN tag that it removed.
    pub vlan_tag: bool,
}

impl XdpFeatures {
    /// What a driver says at this moment; `None` if the kernel does not tell, or the interface has
    /// gone. Many drivers change their answer when a program is attached.
    pub fn read(index: LinkIndex) -> Option<Self> {
        let Netdev { mut requests, family, .. } = Netdev::open().ok()??;
        let request =
            Request(family, 0, vec![DEV_GET, 1, 0, 0]).with(INDEX, &index.0.to_ne_bytes());
        requests.collect::<_, Vec<_>>(request, parse).ok()?.pop()?.1
    }
}

/// A connection to the `netdev` family.
pub struct Netdev {
    requests: Netlink,
    family: u16,
    group: u32,
}

impl Netdev {
    /// Looks the family up; `None` on a kernel without it.
    pub fn open() -> io::Result<Option<Self>> {
        let mut requests = Netlink::open(NETLINK_GENERIC)?;
        let request = Request(GENL_ID_CTRL as u16, 0, vec![CTRL_CMD_GETFAMILY as u8, 1, 0, 0]);
        let request = request.with(CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let (mut family, mut group) = (None, None);
        let outcome = requests.query(request, |reply| {
            let field = |kind: i32| reply.attribute(HEADER, kind as u16).unwrap_or_default();
            family = field(CTRL_ATTR_FAMILY_ID).try_into().ok().map(u16::from_ne_bytes);
            group = attributes(field(CTRL_ATTR_MCAST_GROUPS)).find_map(|it| management_group(it.1));
        });
        let found = family.zip(group).map(|(family, group)| Self { requests, family, group });
        failure(outcome).map_or(Ok(found), Err)
    }

    pub fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::open(NETLINK_GENERIC)?.subscribed(&[self.group])
    }

    pub fn list(&mut self) -> io::Result<HashMap<LinkIndex, Option<XdpFeatures>>> {
        self.requests.collect(Request::dump(self.family, HEADER, &[DEV_GET, 1]), parse)
    }
}

fn management_group(entry: &[u8]) -> Option<u32> {
    let is_management = attribute(entry, CTRL_ATTR_MCAST_GRP_NAME as u16)? == b"mgmt\0";
    number(attribute(entry, CTRL_ATTR_MCAST_GRP_ID as u16)?).filter(|_| is_management)
}

/// The interface that a message is about, and its features unless it has gone.
pub fn parse(message: Message<'_>) -> Option<(LinkIndex, Option<XdpFeatures>)> {
    let field = |kind| message.attribute(HEADER, kind);
    let bits =
        |kind| field(kind).and_then(|value| value.try_into().ok()).map_or(0, u64::from_ne_bytes);
    let features = XdpFeatures {
        native: bits(XDP_FEATURES) & BASIC != 0,
        redirects: bits(XDP_FEATURES) & REDIRECT != 0,
        multi_buffer: bits(XDP_FEATURES) & RX_SG != 0,
        redirect_target: bits(XDP_FEATURES) & NDO_XMIT != 0,
        multi_buffer_target: bits(XDP_FEATURES) & NDO_XMIT_SG != 0,
        vlan_tag: bits(RX_METADATA_FEATURES) & VLAN_TAG != 0,
    };
    let exists = message.payload.first() != Some(&DEV_DELETED);
    Some((LinkIndex(number(field(INDEX)?)?), exists.then_some(features)))
}
