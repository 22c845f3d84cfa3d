//! Following the routing rules, the tables that they name, and the forwarding sysctls.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use ipnet::IpNet;
use libc::{
    RT_TABLE_LOCAL, RT_TABLE_MAIN, RTM_DELROUTE, RTM_DELRULE, RTM_GETROUTE, RTM_GETRULE,
    RTM_NEWROUTE, RTM_NEWRULE,
};
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use socket2::{SockFilter, SockRef};
use weir_common::classifier::mark;

use super::{Authority, Exception};
use crate::kernel::monitor::{Subject, Track};
use crate::kernel::netlink::{Message, Netlink, Request, number, put_attribute};
use crate::kernel::{Change, routes};
use crate::net::{ANY_PORT, LinkIndex, Selection, default_prefixes};

// From include/uapi/linux/fib_rules.h and netconf.h.
const HEADER: usize = 12;
const TABLE_OFFSET: u32 = 4;
/// The prefixes, interfaces, table, VRF, users, protocol and ports.
const READ: [u16; 10] = [1, 2, 3, 15, 17, 19, 20, 22, 23, 24];
/// The priority, the table, padding, and who added the rule.
const NO_CONDITION: [u16; 4] = [6, 15, 18, 21];
/// The kernel reports these with all bits set where they are not in use.
const SUPPRESSIONS: [u16; 2] = [13, 14];
const PORT_MASKS: [u16; 2] = [28, 29];
const NETCONF_HEADER: usize = 4;
const NETCONF_LINK: u16 = 1;

/// A table with more routes than this counts as having one for every destination.
const MAX_ROUTES: usize = 256;

/// How often the tables are read for the routes that the kernel drops in silence, and how soon after
/// it has announced a removal.
const REVIEW: Duration = Duration::from_secs(10);
const SETTLING: Duration = Duration::from_millis(100);

/// A rule that comes before the main table's, and can lead elsewhere.
struct Diversion {
    exception: Exception,
    /// The table that it looks in. Without a route there, the packet goes on to the next rule.
    table: Option<u32>,
}

pub struct Rules {
    requests: Netlink,
    diversions: Vec<Diversion>,
    /// The prefixes of each table that a diversion names, up to one more than [`MAX_ROUTES`].
    tables: BTreeMap<u32, BTreeSet<IpNet>>,
    has_lost_routes: bool,
}

impl Rules {
    pub fn new() -> io::Result<Self> {
        let requests = Netlink::route()?;
        // Only then does the kernel dump one table, and not all.
        requests.socket.set_netlink_get_strict_chk(true)?;
        Ok(Self {
            requests,
            diversions: Vec::new(),
            tables: BTreeMap::new(),
            has_lost_routes: false,
        })
    }

    fn read_rules(&mut self, all: IpNet) -> io::Result<Vec<Diversion>> {
        let (mut found, mut has_reached_main) = (Vec::new(), false);
        let outcome = self.requests.query(Request(RTM_GETRULE, NLM_F_DUMP, header(all)), |rule| {
            match step(rule, all) {
                _ if has_reached_main => {}
                Step::Main => has_reached_main = true,
                Step::Divert(diversion) => found.push(diversion),
                Step::Skip => {}
            }
        });
        match outcome {
            // The kernel has no rules for this family.
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => return Ok(found),
            outcome => outcome?,
        }
        found.extend((!has_reached_main).then(|| everything(all)));
        Ok(found)
    }

    fn read_table(&mut self, table: u32) -> io::Result<BTreeSet<IpNet>> {
        let mut prefixes = BTreeSet::new();
        for all in default_prefixes() {
            let mut request = header(all);
            put_attribute(&mut request, libc::RTA_TABLE, &table.to_ne_bytes());
            let outcome =
                self.requests.query(Request(RTM_GETROUTE, NLM_F_DUMP, request), |route| {
                    if prefixes.len() <= MAX_ROUTES {
                        prefixes
                            .extend(routes::place(route).filter(|it| it.0 == table).map(|it| it.1));
                    }
                });
            outcome.or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
            })?;
        }
        Ok(prefixes)
    }

    fn report(&self, changes: &mut Vec<Change>) {
        let narrow = |Diversion { exception, table }: &Diversion| {
            let Some(routes) =
                table.and_then(|it| self.tables.get(&it)).filter(|it| it.len() <= MAX_ROUTES)
            else {
                return vec![exception.clone()];
            };
            let to = exception.packets.destination.unwrap_or_default();
            if routes.iter().any(|route| route.contains(&to)) {
                return vec![exception.clone()];
            }
            let within = |&route: &IpNet| Exception {
                packets: Selection { destination: Some(route), ..exception.packets.clone() },
                ..exception.clone()
            };
            routes.iter().filter(|&route| to.contains(route)).map(within).collect()
        };
        changes.retain(|change| !matches!(change, Change::Exceptions(..)));
        changes.push(Change::Exceptions(
            Authority::Rules,
            self.diversions.iter().flat_map(narrow).collect(),
        ));
    }
}

impl Subject for Rules {
    fn subscribe(&self) -> io::Result<Netlink> {
        let events = Netlink::route()?;
        SockRef::from(&events.socket).attach_filter(&ignore_usual_tables())?;
        events.subscribed(&[
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
        ])
    }

    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        let mut diversions = Vec::new();
        for all in default_prefixes() {
            diversions.extend(self.read_rules(all)?);
        }
        let mut tables = BTreeMap::new();
        for table in diversions.iter().filter_map(|it| it.table).collect::<BTreeSet<_>>() {
            // Reading a large table again would hold up the news of a rule.
            let large = self.tables.get(&table).filter(|it| it.len() > MAX_ROUTES).cloned();
            tables.insert(table, large.map_or_else(|| self.read_table(table), Ok)?);
        }
        (self.diversions, self.tables, self.has_lost_routes) = (diversions, tables, false);
        self.report(changes);
        Ok(())
    }

    fn notified(&mut self, message: Message<'_>, _: bool, changes: &mut Vec<Change>) -> Track {
        match message.kind {
            RTM_NEWRULE | RTM_DELRULE => return Track::Lost,
            RTM_NEWROUTE | RTM_DELROUTE => {
                let Some((table, prefix)) = routes::place(message) else { return Track::Kept };
                match self.tables.get_mut(&table).filter(|it| it.len() <= MAX_ROUTES) {
                    Some(_) if message.kind == RTM_DELROUTE => self.has_lost_routes = true,
                    Some(prefixes) => {
                        prefixes.insert(prefix);
                        self.report(changes);
                    }
                    None => {}
                }
            }
            libc::RTM_NEWNETCONF => {
                // "All" and "default" have negative numbers.
                let link = message.attribute(NETCONF_HEADER, NETCONF_LINK).and_then(number);
                changes
                    .push(Change::Sysctls(link.filter(|&it| it.cast_signed() > 0).map(LinkIndex)));
            }
            _ => {}
        }
        Track::Kept
    }

    fn period(&self) -> Option<Duration> {
        (!self.tables.is_empty()).then_some(if self.has_lost_routes { SETTLING } else { REVIEW })
    }

    fn poll(&mut self, changes: &mut Vec<Change>) {
        // After a failure the next period tries again.
        let _ = self.read_all(changes);
    }

    fn overrun(&self, changes: &mut Vec<Change>) {
        changes.push(Change::Sysctls(None));
    }
}

fn header(all: IpNet) -> Vec<u8> {
    let mut header = vec![0; HEADER];
    header[0] = if all.addr().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8;
    header
}

/// What a rule means for the packets that Weir routes by the main table.
enum Step {
    /// It sends every packet to the main table.
    Main,
    Divert(Diversion),
    Skip,
}

fn everything(all: IpNet) -> Diversion {
    let packets = Selection { source: Some(all), destination: Some(all), ..Selection::ALL };
    Diversion { exception: Exception::new(packets, mark::OWN | mark::TRANSIT), table: None }
}

/// A condition that is not read here, such as a mark that the firewall may set, is taken to hold.
fn step(raw: Message<'_>, all: IpNet) -> Step {
    let mut diversion = everything(all);
    let Some(RuleMessage { header, attributes, .. }) = raw.parse(HEADER, &READ) else {
        return Step::Divert(diversion);
    };
    let (is_inverted, mut table) =
        (header.flags.contains(RuleFlags::Invert), u32::from(header.table));
    let has_masks =
        raw.attributes(HEADER).any(|(kind, mask)| PORT_MASKS.contains(&kind) && mask != [0xff; 2]);
    let Exception { packets, interface } = &mut diversion.exception;
    for attribute in attributes {
        let prefix =
            |address, length| IpNet::new(address, length).ok().map(|it| it.trunc()).or(Some(all));
        let ports = |first, last| if has_masks { ANY_PORT } else { first..=last };
        match attribute {
            RuleAttribute::Table(number) => table = number,
            _ if is_inverted => {}
            RuleAttribute::Source(address) => packets.source = prefix(address, header.src_len),
            RuleAttribute::Destination(address) => {
                packets.destination = prefix(address, header.dst_len)
            }
            RuleAttribute::IpProtocol(protocol) => {
                packets.protocol = Some(i32::from(protocol) as u8)
            }
            RuleAttribute::SourcePortRange(it) => packets.source_ports = ports(it.start, it.end),
            RuleAttribute::DestinationPortRange(it) => {
                packets.destination_ports = ports(it.start, it.end)
            }
            // The kernel routes its own packets as if they came from the loopback interface.
            RuleAttribute::Iifname(name) if name == "lo" => packets.barred |= mark::TRANSIT,
            RuleAttribute::Iifname(name) => {
                packets.barred |= mark::OWN;
                *interface = Some(name);
            }
            // A forwarded packet counts as root's.
            RuleAttribute::UidRange(users) if users.start > 0 => packets.barred |= mark::TRANSIT,
            // Weir leaves alone a port in a VRF, and a socket that is bound to an interface.
            RuleAttribute::Oifname(_) | RuleAttribute::L3MDev(true) => return Step::Skip,
            _ => {}
        }
    }
    let is_no_condition = |(kind, value): (u16, &[u8])| {
        NO_CONDITION.contains(&kind) || SUPPRESSIONS.contains(&kind) && value == [0xff; 4]
    };
    let is_unconditional =
        !is_inverted && header.tos == 0 && raw.attributes(HEADER).all(is_no_condition);
    match (header.action, u8::try_from(table)) {
        (RuleAction::ToTable, Ok(RT_TABLE_MAIN)) if is_unconditional => Step::Main,
        (RuleAction::ToTable, Ok(RT_TABLE_MAIN | RT_TABLE_LOCAL)) | (RuleAction::Nop, _) => {
            Step::Skip
        }
        (RuleAction::ToTable, _) => {
            Step::Divert(Diversion { table: Some(table).filter(|&it| it != 0), ..diversion })
        }
        _ => Step::Divert(diversion),
    }
}

/// A socket filter that drops the news of routes in the main and the local table.
fn ignore_usual_tables() -> [SockFilter; 7] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
    let step = |code: u32, yes, no, value| SockFilter::new(code as u16, yes, no, value);
    // Loads are big-endian, and netlink is not.
    [
        step(BPF_LD | BPF_ABS | BPF_H, 0, 0, 4),
        step(BPF_JMP | BPF_JEQ, 1, 0, RTM_NEWROUTE.to_be().into()),
        step(BPF_JMP | BPF_JEQ, 0, 3, RTM_DELROUTE.to_be().into()),
        step(BPF_LD | BPF_ABS | BPF_B, 0, 0, 16 + TABLE_OFFSET),
        step(BPF_JMP | BPF_JGE, 0, 1, RT_TABLE_MAIN.into()),
        step(BPF_RET, 0, 0, 0),
        step(BPF_RET, 0, 0, u32::MAX),
    ]
}
