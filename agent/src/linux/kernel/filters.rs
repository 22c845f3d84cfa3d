//! The netfilter rules that Weir may bypass.

use std::fs;
use std::io::{self, BufRead};
use std::os::fd::AsRawFd;

use libc::{EINVAL, EPROTONOSUPPORT};
use netlink_sys::protocols::NETLINK_NETFILTER;
use socket2::{Domain, Socket, Type};
use weir_bgp::text::escape;

use super::netlink::{Message, Netlink, Request, attribute, number};

/// The packets that a hook sees.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    /// The packets that are forwarded, and perhaps others.
    Forwarded,
    /// Only the packets for the host.
    Input,
    /// Only the host's own packets.
    Output,
}

impl Traffic {
    fn of_hook(number: u32) -> Self {
        match number.cast_signed() {
            libc::NF_INET_LOCAL_IN => Self::Input,
            libc::NF_INET_LOCAL_OUT => Self::Output,
            _ => Self::Forwarded,
        }
    }
}

// From include/uapi/linux/netfilter/nf_tables.h. Its numbers are big-endian.
const HEADER: usize = 4;
const GET_CHAIN: u16 = 10 << 8 | 4;
const GET_FLOWTABLE: u16 = 10 << 8 | 23;
const FLOWTABLE_NAME: u16 = 2;
const TABLE: u16 = 1;
const NAME: u16 = 3;
const HOOK: u16 = 4;
const POLICY: u16 = 5;
/// For a chain on a hook, the number of its rules.
const USE: u16 = 6;
const HOOK_NUMBER: u16 = 1;

/// A chain or a table with rules for some traffic.
pub struct Chain {
    /// The chain's full name, such as `inet filter forward`.
    pub name: String,
    /// Whether the chain drops the packets that no rule accepts.
    pub drops: bool,
}

fn list<T>(kind: u16, read: impl Fn(Message<'_>) -> Option<T>) -> io::Result<Vec<T>> {
    let request = Request::dump(kind, HEADER, &[]);
    match Netlink::open(NETLINK_NETFILTER).and_then(|mut socket| socket.collect(request, read)) {
        // The kernel has no nftables.
        Err(error) if let Some(EPROTONOSUPPORT | EINVAL) = error.raw_os_error() => Ok(Vec::new()),
        outcome => outcome,
    }
}

/// The chains of nftables, iptables-nft's included, and then the tables of legacy iptables.
pub fn chains(traffic: &[Traffic]) -> io::Result<Vec<Chain>> {
    let nftables = list(GET_CHAIN, |message| {
        let field = |kind| message.attribute(HEADER, kind);
        let count = |value| number(value).map(u32::from_be);
        let hook = count(attribute(field(HOOK)?, HOOK_NUMBER)?)?;
        let is_for_devices = message.family() == libc::NFPROTO_NETDEV;
        let drops = count(field(POLICY)?)? == libc::NF_DROP as u32;
        let seen = if is_for_devices { Traffic::Forwarded } else { Traffic::of_hook(hook) };
        let acts = traffic.contains(&seen) && (drops || count(field(USE)?)? > 0);
        acts.then_some(Chain { name: full_name(message, NAME)?, drops })
    })?;
    Ok(nftables.into_iter().chain(legacy_tables(traffic)).collect())
}

pub fn flowtables() -> io::Result<Vec<String>> {
    list(GET_FLOWTABLE, |message| full_name(message, FLOWTABLE_NAME))
}

/// An object's family, table and name, unless it is a bridge's or ARP's, which Weir does not bypass.
fn full_name(message: Message<'_>, name: u16) -> Option<String> {
    let family = match message.family() {
        libc::NFPROTO_NETDEV => "netdev",
        libc::NFPROTO_INET => "inet",
        libc::NFPROTO_IPV4 => "ip",
        libc::NFPROTO_IPV6 => "ip6",
        _ => return None,
    };
    let text = |kind| {
        message.attribute(HEADER, kind).map(|it| escape(it.strip_suffix(&[0]).unwrap_or(it)))
    };
    Some(format!("{family} {} {}", text(TABLE)?, text(name)?))
}

/// The tables of legacy iptables that have rules for this traffic, or that cannot be read.
fn legacy_tables(traffic: &[Traffic]) -> Vec<Chain> {
    let mut found = Vec::new();
    for (family, domain) in [("ip", Domain::IPV4), ("ip6", Domain::IPV6)] {
        let names = fs::read_to_string(format!("/proc/thread-self/net/{family}_tables_names"));
        for name in names.unwrap_or_default().lines() {
            let (has_rules, drops) = legacy_table(domain, name, traffic).unwrap_or((true, false));
            let name = format!("{family}tables-legacy {name}");
            found.extend((has_rules || drops).then_some(Chain { name, drops }));
        }
    }
    found
}

/// Whether a table has rules on the hooks of this traffic, and whether a policy there drops. The
/// layouts are those of include/uapi/linux/netfilter_ipv4/ip_tables.h, and of its IPv6 twin.
fn legacy_table(domain: Domain, name: &str, traffic: &[Traffic]) -> Option<(bool, bool)> {
    const GET_INFO: i32 = 64;
    const GET_ENTRIES: i32 = 65;
    const NAME_BYTES: usize = 32;
    /// The words of `ipt_getinfo` after the name, and the start of the rules in `ipt_get_entries`.
    const HOOKS: usize = 0;
    const FIRST_RULES: usize = 1;
    const POLICIES: usize = 6;
    const SIZE: usize = 12;
    const RULES: usize = 40;
    const DROP: u32 = u32::MAX;

    let (level, rule_bytes) =
        if domain == Domain::IPV4 { (libc::SOL_IP, 112) } else { (libc::SOL_IPV6, 168) };
    let socket = Socket::new(domain, Type::RAW, Some(libc::IPPROTO_RAW.into())).ok()?;
    let get = |option, tail: &[u8], length: usize| {
        let mut buffer = name.as_bytes().to_vec();
        buffer.resize(NAME_BYTES, 0);
        buffer.extend(tail);
        buffer.resize(length, 0);
        let (fd, mut length) = (socket.as_raw_fd(), length as libc::socklen_t);
        // SAFETY: the buffer has the length given, and both outlive the call.
        let result = unsafe {
            libc::getsockopt(fd, level, option, buffer.as_mut_ptr().cast(), &raw mut length)
        };
        (result == 0).then_some(buffer)
    };
    let info = get(GET_INFO, &[], NAME_BYTES + 4 * (SIZE + 1))?;
    let word = |at: usize| number(&info[NAME_BYTES + 4 * at..]).unwrap_or(0);
    let rules = get(GET_ENTRIES, &word(SIZE).to_ne_bytes(), RULES + word(SIZE) as usize)?;
    // A policy is a rule without matches, whose verdict follows the header of its target.
    let verdict_at = RULES + rule_bytes + 32;
    let verdict = |hook| number(rules.get(verdict_at + word(POLICIES + hook) as usize..)?);
    let is_asked =
        |hook: u32| word(HOOKS) >> hook & 1 == 1 && traffic.contains(&Traffic::of_hook(hook));
    let hooks = || (0..5).filter(|&hook| is_asked(hook as u32));
    let has_rules = hooks().any(|hook| word(FIRST_RULES + hook) != word(POLICIES + hook));
    Some((has_rules, hooks().any(|hook| verdict(hook) == Some(DROP))))
}

/// Whether IPVS has a service. It translates the replies of its servers as they are forwarded.
pub fn has_virtual_servers() -> bool {
    const HEADING: usize = 3;
    let table = fs::File::open("/proc/thread-self/net/ip_vs").map(io::BufReader::new);
    table.is_ok_and(|table| table.lines().nth(HEADING).is_some())
}
