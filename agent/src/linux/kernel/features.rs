//! Following what drivers can do for XDP, through the `netdev` generic netlink family.

use std::io;

use foldhash::HashMap;
use libc::{
    CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_ATTR_MCAST_GROUPS, CTRL_ATTR_MCAST_GRP_ID,
    CTRL_ATTR_MCAST_GRP_NAME, CTRL_CMD_GETFAMILY, GENL_ID_CTRL,
};
use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_GENERIC;
use weir_routing::net::LinkIndex;

use super::monitor::{Known, Subject, Track};
use super::netlink::{Message, Netlink, Request, attribute, attributes, number, put_attribute};
use super::{Change, XdpFeatures};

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

pub struct Features {
    requests: Netlink,
    family: u16,
    group: u32,
    known: Known<LinkIndex, XdpFeatures>,
}

impl Features {
    /// `None` on a kernel without the family.
    pub fn new() -> io::Result<Option<Self>> {
        let mut requests = Netlink::open(NETLINK_GENERIC)?;
        let mut payload = vec![CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        put_attribute(&mut payload, CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let (mut family, mut group) = (None, None);
        let outcome = requests.query(Request(GENL_ID_CTRL as u16, 0, payload), |message| {
            for (kind, value) in message.attributes(HEADER) {
                match kind.into() {
                    CTRL_ATTR_FAMILY_ID => family = value.try_into().ok().map(u16::from_ne_bytes),
                    CTRL_ATTR_MCAST_GROUPS => {
                        group = attributes(value).find_map(|(_, entry)| management_group(entry));
                    }
                    _ => {}
                }
            }
        });
        match outcome {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(family.zip(group).map(|(family, group)| Self {
                requests,
                family,
                group,
                known: Known::new(Change::Features),
            })),
        }
    }
}

impl XdpFeatures {
    /// What a driver says at this moment; `None` if the kernel does not tell, or the interface has
    /// gone. Many drivers change their answer when a program is attached.
    pub fn read(index: LinkIndex) -> Option<Self> {
        let Features { mut requests, family, .. } = Features::new().ok()??;
        let (mut payload, mut found) = (vec![DEV_GET, 1, 0, 0], None);
        put_attribute(&mut payload, INDEX, &index.0.to_ne_bytes());
        requests.query(Request(family, 0, payload), |message| found = features(message)).ok()?;
        Some(found?.1)
    }
}

fn management_group(entry: &[u8]) -> Option<u32> {
    let is_management = attribute(entry, CTRL_ATTR_MCAST_GRP_NAME as u16)? == b"mgmt\0";
    number(attribute(entry, CTRL_ATTR_MCAST_GRP_ID as u16)?).filter(|_| is_management)
}

impl Subject for Features {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::open(NETLINK_GENERIC)?.subscribed(&[self.group])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let mut all = HashMap::default();
        let request = Request(self.family, NLM_F_DUMP, vec![DEV_GET, 1, 0, 0]);
        self.requests.query(request, |message| all.extend(features(message)))?;
        self.known.replace(all, changes);
        Ok(())
    }

    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        if let Some((index, features)) = features(message) {
            let exists = message.payload.first() != Some(&DEV_DELETED);
            self.known.set(index, exists.then_some(features), changes);
        }
        Track::Kept
    }
}

fn features(message: Message<'_>) -> Option<(LinkIndex, XdpFeatures)> {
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
    Some((LinkIndex(number(field(INDEX)?)?), features))
}
