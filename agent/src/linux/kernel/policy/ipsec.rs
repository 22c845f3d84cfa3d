//! Following the xfrm policies. The layouts are those of include/uapi/linux/xfrm.h.

use std::io;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_XFRM;
use weir_bgp::from_octets;
use weir_common::classifier::mark;
use weir_common::flow::has_ports;
use weir_routing::net::{ANY_PORT, Selection, default_prefixes};

use super::{Authority, Exception};
use crate::linux::kernel::Change;
use crate::linux::kernel::monitor::{Subject, Track};
use crate::linux::kernel::netlink::{Message, Netlink, Request, number};

const NEW_POLICY: u16 = 0x13;
const GET_POLICY: u16 = 0x15;
const UPDATE_POLICY: u16 = 0x19;
const STATE_EXPIRED: u16 = 0x18;
const GET_DEFAULT: u16 = 0x28;
const EXPIRY_GROUP: u32 = 2;
const POLICY_GROUP: u32 = 4;

/// The length of an `xfrm_userpolicy_info`, and where its fields are.
const HEADER: usize = 168;
const DESTINATION: usize = 0;
const SOURCE: usize = 16;
const DESTINATION_PORT: usize = 32;
const SOURCE_PORT: usize = 36;
const FAMILY: usize = 40;
const DESTINATION_LENGTH: usize = 42;
const SOURCE_LENGTH: usize = 43;
const PROTOCOL: usize = 44;
const DIRECTION: usize = 160;
const ACTION: usize = 161;
const FLAGS: usize = 162;

const TEMPLATES: u16 = 5;
const INTERFACE_ID: u16 = 31;
const ALLOW: u8 = 0;
const COVERS_ICMP_ERRORS: u8 = 2;
const BLOCK_BY_DEFAULT: u8 = 1;

/// The packets that the policies of the directions in, out and fwd apply to.
const SCOPES: [u16; 3] = [mark::LOCAL, mark::OWN | mark::TRANSIT, mark::TRANSIT];

/// How long a policy that has gone may still keep its packets in the kernel.
const SETTLING: Duration = Duration::from_millis(100);

pub struct Ipsec {
    requests: Netlink,
    known: HashSet<Exception>,
    /// Whether some of the known policies may have gone.
    is_stale: bool,
}

impl Ipsec {
    /// Opens the socket; `None` on a kernel without xfrm.
    pub fn new() -> io::Result<Option<Self>> {
        match Netlink::open(NETLINK_XFRM) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            requests => {
                Ok(Some(Self { requests: requests?, known: HashSet::default(), is_stale: false }))
            }
        }
    }

    fn report(&self, changes: &mut Vec<Change>) {
        changes.push(Change::Exceptions(Authority::Ipsec, self.known.iter().cloned().collect()));
    }
}

impl Subject for Ipsec {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::open(NETLINK_XFRM)?.subscribed(&[POLICY_GROUP, EXPIRY_GROUP])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let mut all: HashSet<_> =
            self.requests.collect(Request::dump(GET_POLICY, 0, &[]), exceptions)?;
        self.requests.query(Request(GET_DEFAULT, 0, vec![0; 4]), |it| all.extend(defaults(it)))?;
        (self.known, self.is_stale) = (all, false);
        self.report(changes);
        Ok(())
    }

    /// A new policy takes effect at once. Any other news only frees packets, which can wait.
    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        let mut new = match message.kind {
            NEW_POLICY | UPDATE_POLICY => exceptions(message),
            GET_DEFAULT => defaults(message),
            _ => Vec::new(),
        };
        self.is_stale |= !matches!(message.kind, NEW_POLICY | STATE_EXPIRED);
        new.retain(|it| self.known.insert(it.clone()));
        for exception in new {
            match changes.last_mut() {
                Some(Change::Exceptions(_, all)) => all.push(exception),
                _ => self.report(changes),
            }
        }
        Track::Kept
    }

    fn due(&self, polled: Instant) -> Option<Instant> {
        self.is_stale.then_some(polled + SETTLING)
    }
}

fn exceptions(policy: Message<'_>) -> Vec<Exception> {
    let Some(info) = policy.payload.first_chunk::<HEADER>() else { return Vec::new() };
    let protects = info[ACTION] != ALLOW || policy.attribute(HEADER, TEMPLATES).is_some();
    // Such a policy applies only to what is routed into an xfrm interface, which is no port.
    let has_interface =
        policy.attribute(HEADER, INTERFACE_ID).and_then(number).is_some_and(|id| id != 0);
    // The further directions are those of single sockets.
    let scopes = SCOPES.get(usize::from(info[DIRECTION])).filter(|_| protects && !has_interface);
    let Some((&scopes, packets)) = scopes.zip(selector(info)) else { return Vec::new() };
    let errors = packets.destination.filter(|_| info[FLAGS] & COVERS_ICMP_ERRORS != 0).map(|to| {
        let protocol = if to.addr().is_ipv4() { libc::IPPROTO_ICMP } else { libc::IPPROTO_ICMPV6 };
        Selection {
            source: IpNet::new(to.addr(), 0).ok().map(|it| it.trunc()),
            destination: Some(to),
            protocol: Some(protocol as u8),
            ..Selection::ALL
        }
    });
    [packets].into_iter().chain(errors).map(|packets| Exception::new(packets, scopes)).collect()
}

fn selector(info: &[u8; HEADER]) -> Option<Selection> {
    let is_ipv4 = i32::from(u16::from_ne_bytes([info[FAMILY], info[FAMILY + 1]])) == libc::AF_INET;
    let prefix = |at: usize, length: usize| {
        let address = from_octets(&info[at..][..if is_ipv4 { 4 } else { 16 }])?;
        IpNet::new(address, info[length]).ok().map(|prefix| prefix.trunc())
    };
    // For other protocols the ports hold an ICMP type or a GRE key.
    let ports = |at: usize| -> RangeInclusive<u16> {
        let [port, mask] = [at, at + 2].map(|at| u16::from_be_bytes([info[at], info[at + 1]]));
        if has_ports(info[PROTOCOL]) { port & mask..=port | !mask } else { ANY_PORT }
    };
    Some(Selection {
        source: Some(prefix(SOURCE, SOURCE_LENGTH)?),
        destination: Some(prefix(DESTINATION, DESTINATION_LENGTH)?),
        protocol: Some(info[PROTOCOL]).filter(|&protocol| protocol != 0),
        source_ports: ports(SOURCE_PORT),
        destination_ports: ports(DESTINATION_PORT),
        ..Selection::ALL
    })
}

/// Every packet of each direction that is blocked where no policy applies.
fn defaults(message: Message<'_>) -> Vec<Exception> {
    let order = [SCOPES[0], SCOPES[2], SCOPES[1]];
    let blocked =
        message.payload.iter().zip(order).filter(|(default, _)| **default == BLOCK_BY_DEFAULT);
    let totals = |(_, scopes)| default_prefixes().map(|all| Exception::total(all, scopes));
    blocked.flat_map(totals).collect()
}
