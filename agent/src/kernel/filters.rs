//! What the kernel does to forwarded packets besides routing them, all of which XDP bypasses.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::rule::RuleAttribute;
use netlink_sys::protocols::NETLINK_NETFILTER;
use rtnetlink::IpVersion;

use super::netlink::{Message, Netlink, Request, attribute, number};
use super::rtnl::Rtnl;

// From include/uapi/linux/netfilter/nf_tables.h. Its numbers are big-endian.
const HEADER: usize = 4;
const GET_CHAIN: u16 = 10 << 8 | 4;
const TABLE: u16 = 1;
const NAME: u16 = 3;
const HOOK: u16 = 4;
const POLICY: u16 = 5;
/// For a chain on a hook, the number of its rules.
const USE: u16 = 6;
const HOOK_NUMBER: u16 = 1;

/// The nftables chains, iptables-nft's included, that act on forwarded packets: `inet filter forward`.
pub fn chains() -> io::Result<Vec<String>> {
    let mut found = Vec::new();
    let outcome = Netlink::open(NETLINK_NETFILTER).and_then(|mut socket| {
        socket.query(Request(GET_CHAIN, NLM_F_DUMP, vec![0; HEADER]), |message| {
            found.extend(chain(message))
        })
    });
    match outcome {
        // The kernel has no nftables.
        Err(error)
            if matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::EINVAL)) =>
        {
            Ok(found)
        }
        outcome => outcome.map(|()| found),
    }
}

fn chain(message: Message<'_>) -> Option<String> {
    let field = |kind| message.attribute(HEADER, kind);
    let count = |value| number(value).map(u32::from_be);
    let hook = count(attribute(field(HOOK)?, HOOK_NUMBER)?)?;
    // Hooks 1 and 3 of the IP families see only the host's own packets.
    let family = match (i32::from(*message.payload.first()?), hook) {
        (libc::NFPROTO_NETDEV, _) => "netdev",
        (_, 1 | 3) => return None,
        (libc::NFPROTO_INET, _) => "inet",
        (libc::NFPROTO_IPV4, _) => "ip",
        (libc::NFPROTO_IPV6, _) => "ip6",
        _ => return None,
    };
    let acts = count(field(USE)?)? > 0 || count(field(POLICY)?)? == libc::NF_DROP as u32;
    let text =
        |kind| field(kind).map(|name| crate::text::escape(name.strip_suffix(&[0]).unwrap_or(name)));
    acts.then_some(format!("{family} {} {}", text(TABLE)?, text(NAME)?))
}

/// The tables of legacy iptables that are loaded.
pub fn legacy_tables() -> BTreeSet<String> {
    let read =
        |family| std::fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names"));
    ["ip", "ip6"].into_iter().flat_map(read).collect::<String>().lines().map(String::from).collect()
}

/// The priorities of the `ip rule`s beside the kernel's own.
pub fn routing_rules() -> io::Result<BTreeSet<u32>> {
    let (mut rtnl, mut found) = (Rtnl::open()?, BTreeSet::new());
    for version in [IpVersion::V4, IpVersion::V6] {
        let rules = rtnl.list(|handle| handle.rule().get(version).execute())?;
        found.extend(rules.into_iter().flat_map(|rule| rule.attributes).filter_map(
            |it| match it {
                RuleAttribute::Priority(priority @ (1..32766 | 32768..)) => Some(priority),
                _ => None,
            },
        ));
    }
    Ok(found)
}
