//! Cutting the kernel's messages down to the attributes that Weir reads.
//!
//! The library drops a whole message if it cannot parse one attribute. An attribute that a newer
//! kernel has changed would then hide an interface.

use libc::{
    IFA_ADDRESS, IFA_CACHEINFO, IFA_FLAGS, IFA_LOCAL, IFLA_ADDRESS, IFLA_IFNAME, IFLA_INFO_DATA,
    IFLA_INFO_KIND, IFLA_INFO_SLAVE_DATA, IFLA_INFO_SLAVE_KIND, IFLA_LINK, IFLA_LINK_NETNSID,
    IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU, IFLA_XDP, NDA_DST, NDA_LLADDR, RTM_DELADDR, RTM_DELLINK,
    RTM_DELNEIGH, RTM_DELQDISC, RTM_DELTFILTER, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWNEIGH,
    RTM_NEWQDISC, RTM_NEWTFILTER, TCA_KIND, TCA_OPTIONS,
};
use netlink_packet_core::ParseableParametrized;
use netlink_packet_route::RouteNetlinkMessage;

use crate::linux::kernel::netlink::{Message, attribute, keep, put_attribute};

const LINK: [u16; 8] = [
    IFLA_ADDRESS,
    IFLA_IFNAME,
    IFLA_MTU,
    IFLA_MASTER,
    IFLA_XDP,
    IFLA_LINK,
    IFLA_LINK_NETNSID,
    libc::IFLA_PROP_LIST,
];

// From include/uapi/linux/if_link.h, if_addr.h, neighbour.h and rtnetlink.h.
const NDA_PROTOCOL: u16 = 12;
const VLAN_ID_FLAGS_EGRESS_MAP_AND_PROTOCOL: [u16; 4] = [1, 2, 3, 5];
const BOND_MODE_ARP_INTERVAL_AND_SYSTEM: [u16; 3] = [1, 7, 26];
const VXLAN_TAKES_NO_CHECKSUM: [u16; 1] = [20];
const MEMBER_STATE_MII_STATUS_AND_LACP_STATE: [u16; 3] = [1, 2, 7];
const ADDRESS_METRIC: u16 = 9;
const ADDRESS_PROTOCOL: u16 = 11;
const FILTER_CHAIN: u16 = 11;
pub const INGRESS_BLOCK: u16 = 13;
pub const EGRESS_BLOCK: u16 = 14;

/// All that it takes to add an IPv6 address again.
const ADDRESS: [u16; 6] =
    [IFA_ADDRESS, IFA_LOCAL, IFA_CACHEINFO, IFA_FLAGS, ADDRESS_METRIC, ADDRESS_PROTOCOL];

/// Parses a notification.
pub fn decode(message: Message<'_>) -> Option<RouteNetlinkMessage> {
    RouteNetlinkMessage::parse_with_param(&trimmed(message), message.kind)
        .inspect_err(|error| tracing::warn!("unreadable netlink message: {error}"))
        .ok()
}

/// A message's header and the attributes that are read.
pub fn trimmed(message: Message<'_>) -> Vec<u8> {
    let is_bpf = || message.attribute(20, TCA_KIND) == Some(b"bpf\0");
    let (header, wanted): (_, &[u16]) = match message.kind {
        RTM_NEWLINK | RTM_DELLINK => (16, &LINK),
        RTM_NEWADDR | RTM_DELADDR => (8, &ADDRESS),
        RTM_NEWNEIGH | RTM_DELNEIGH => (12, &[NDA_DST, NDA_LLADDR, NDA_PROTOCOL]),
        RTM_NEWTFILTER if is_bpf() => (20, &[TCA_KIND, FILTER_CHAIN, TCA_OPTIONS]),
        RTM_NEWTFILTER | RTM_DELTFILTER => (20, &[TCA_KIND, FILTER_CHAIN]),
        RTM_NEWQDISC | RTM_DELQDISC => (20, &[TCA_KIND, INGRESS_BLOCK, EGRESS_BLOCK]),
        _ => return message.payload.into(),
    };
    let (header, list) = message.payload.split_at_checked(header).unwrap_or_default();
    let mut kept = [header, &keep(list, wanted)].concat();
    if let (RTM_NEWLINK | RTM_DELLINK, Some(info)) = (message.kind, attribute(list, IFLA_LINKINFO))
    {
        put_attribute(&mut kept, IFLA_LINKINFO, &link_info(info));
    }
    kept
}

fn link_info(list: &[u8]) -> Vec<u8> {
    let mut kept = keep(list, &[IFLA_INFO_KIND, IFLA_INFO_SLAVE_KIND]);
    let details: [(_, &[u8], _, &[u16]); 4] = [
        (IFLA_INFO_KIND, b"vlan\0", IFLA_INFO_DATA, &VLAN_ID_FLAGS_EGRESS_MAP_AND_PROTOCOL),
        (IFLA_INFO_KIND, b"bond\0", IFLA_INFO_DATA, &BOND_MODE_ARP_INTERVAL_AND_SYSTEM),
        (IFLA_INFO_KIND, b"vxlan\0", IFLA_INFO_DATA, &VXLAN_TAKES_NO_CHECKSUM),
        (
            IFLA_INFO_SLAVE_KIND,
            b"bond\0",
            IFLA_INFO_SLAVE_DATA,
            &MEMBER_STATE_MII_STATUS_AND_LACP_STATE,
        ),
    ];
    for (kind, name, data, wanted) in details {
        if let Some(value) = attribute(list, data).filter(|_| attribute(list, kind) == Some(name)) {
            put_attribute(&mut kept, data, &keep(value, wanted));
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::LinkAttribute;

    use super::*;

    #[test]
    fn an_attribute_that_the_library_cannot_parse_does_not_hide_an_interface() {
        let mut payload = vec![0; 16];
        put_attribute(&mut payload, libc::IFLA_TXQLEN, &[1]);
        put_attribute(&mut payload, IFLA_IFNAME, b"eth0\0");
        assert!(RouteNetlinkMessage::parse_with_param(&payload, RTM_NEWLINK).is_err());
        let message =
            Message { kind: RTM_NEWLINK, flags: 0, sequence: 0, port: 0, payload: &payload };
        let Some(RouteNetlinkMessage::NewLink(link)) = decode(message) else { panic!("no link") };
        assert_eq!(link.attributes, [LinkAttribute::IfName("eth0".into())]);
    }
}
