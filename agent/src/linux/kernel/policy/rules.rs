//! Following the routing rules, the tables that they name, and the forwarding sysctls.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use libc::{
    RT_TABLE_LOCAL, RT_TABLE_MAIN, RTM_DELROUTE, RTM_DELRULE, RTM_GETRULE, RTM_NEWROUTE,
    RTM_NEWRULE,
};
use netlink_packet_route::rule::{
    RuleAction, RuleAttribute, RuleFlags, RuleMessage, RulePortRange,
};
use weir_common::classifier::mark;
use weir_routing::net::{ANY_PORT, Selection, default_prefixes, supernet};

use super::{Authority, Exception};
use crate::linux::kernel::monitor::{Subject, Track};
use crate::linux::kernel::netlink::{Message, Netlink, Request, family_of};
use crate::linux::kernel::{Change, routes};

// From include/uapi/linux/fib_rules.h.
const HEADER: usize = 12;
const TABLE_OFFSET: u32 = 4;
const FLAGS_OFFSET: usize = 8;
/// The prefixes, interfaces, table, VRF, users, protocol and ports.
const READ: [u16; 10] = [1, 2, 3, 15, 17, 19, 20, 22, 23, 24];
/// The priority, the table, padding, and who added the rule.
const NO_CONDITION: [u16; 4] = [6, 15, 18, 21];
const SUPPRESSIONS: [u16; 2] = [13, 14];
const PORT_MASKS: [u16; 2] = [28, 29];

/// A table with more routes than this counts as having one for every destination.
const MAX_ROUTES: usize = 256;
/// About the most exceptions that the rules share between them. Each makes a change take longer.
const MAX_EXCEPTIONS: usize = 2048;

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
        let (diversions, tables, has_lost_routes) = Default::default();
        Ok(Self { requests: Netlink::route()?, diversions, tables, has_lost_routes })
    }

    fn read_rules(&mut self, all: IpNet) -> io::Result<Vec<Diversion>> {
        let (mut found, mut settled, mut has_reached_main) = (Vec::new(), BTreeSet::new(), false);
        let request = Request::dump(RTM_GETRULE, HEADER, &[family_of(all.addr()).into()]);
        let outcome = self.requests.query(request, |rule| {
            let conditions = Conditions::of(rule);
            match step(rule, all) {
                _ if has_reached_main || settled.contains(&conditions) => {}
                Step::Main if conditions == Conditions::default() => has_reached_main = true,
                Step::Main => drop(settled.insert(conditions)),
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

    fn report(&self, changes: &mut Vec<Change>) {
        let share = MAX_EXCEPTIONS / self.diversions.len().max(1);
        let narrow = |Diversion { exception, table }: &Diversion| {
            let to = exception.packets.destination.unwrap_or_default();
            let is_narrower = |routes: &&BTreeSet<IpNet>| {
                routes.len() <= MAX_ROUTES && !routes.iter().any(|route| route.contains(&to))
            };
            let Some(routes) = table.and_then(|it| self.tables.get(&it)).filter(is_narrower) else {
                return vec![exception.clone()];
            };
            let within = |&route: &IpNet| Exception {
                packets: Selection { destination: Some(route), ..exception.packets.clone() },
                ..exception.clone()
            };
            let inside = routes.iter().filter(|&route| to.contains(route));
            if inside.clone().count() <= share {
                return inside.map(within).collect();
            }
            inside.copied().reduce(supernet).iter().map(within).collect()
        };
        changes.retain(|change| !matches!(change, Change::Exceptions(..)));
        let all = self.diversions.iter().flat_map(narrow).collect();
        changes.push(Change::Exceptions(Authority::Rules, all));
    }
}

impl Subject for Rules {
    fn subscribe(&self) -> io::Result<Netlink> {
        Netlink::route()?.filtered(&ignore_usual_tables())?.subscribed(&[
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
            tables.insert(table, read_table(table)?);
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
                let Some(prefixes) = self.tables.get_mut(&table) else { return Track::Kept };
                if message.kind == RTM_DELROUTE {
                    self.has_lost_routes = true;
                } else if prefixes.len() <= MAX_ROUTES && prefixes.insert(prefix) {
                    self.report(changes);
                }
            }
            libc::RTM_NEWNETCONF => {
                changes.push(Change::Sysctls(routes::reconfigured_link(message)))
            }
            _ => {}
        }
        Track::Kept
    }

    fn due(&self, polled: Instant) -> Option<Instant> {
        let period = if self.has_lost_routes { SETTLING } else { REVIEW };
        (!self.tables.is_empty()).then_some(polled + period)
    }

    fn overrun(&self, changes: &mut Vec<Change>) {
        changes.push(Change::Sysctls(None));
    }
}

/// A table's prefixes, up to one more than [`MAX_ROUTES`].
fn read_table(table: u32) -> io::Result<BTreeSet<IpNet>> {
    let mut prefixes = BTreeSet::new();
    for all in default_prefixes() {
        routes::list(family_of(all.addr()), table, None, |route| {
            prefixes.extend(routes::place(route).filter(|it| it.0 == table).map(|it| it.1));
            prefixes.len() <= MAX_ROUTES
        })?;
    }
    Ok(prefixes)
}

/// All that a rule asks of a packet, whether that is understood here or not.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Conditions {
    /// The lengths of its prefixes, and its type of service.
    header: [u8; 3],
    is_inverted: bool,
    attributes: Vec<(u16, Vec<u8>)>,
}

impl Conditions {
    fn of(raw: Message<'_>) -> Self {
        let header = raw.payload.first_chunk().copied().unwrap_or([0; HEADER]);
        let flags = raw.word(FLAGS_OFFSET).map(RuleFlags::from_bits_retain);
        let is_condition = |kind| !NO_CONDITION.contains(&kind) && !SUPPRESSIONS.contains(&kind);
        let attributes = raw.attributes(HEADER).filter(|(kind, _)| is_condition(*kind));
        Self {
            header: [header[1], header[2], header[3]],
            is_inverted: flags.is_some_and(|flags| flags.contains(RuleFlags::Invert)),
            attributes: attributes.map(|(kind, value)| (kind, value.into())).collect(),
        }
    }
}

/// What a rule means for the packets that Weir routes by the main table.
enum Step {
    /// Its packets get the main table's route, and meet no later rule.
    Main,
    Divert(Diversion),
    Skip,
}

fn everything(all: IpNet) -> Diversion {
    Diversion { exception: Exception::total(all, mark::OWN | mark::TRANSIT), table: None }
}

/// Reads a rule. A condition that is not read here, such as a mark that the firewall may set, is taken
/// to hold.
fn step(raw: Message<'_>, all: IpNet) -> Step {
    let mut diversion = everything(all);
    let Some(RuleMessage { header, attributes, .. }) = raw.parse(HEADER, &READ) else {
        return Step::Divert(diversion);
    };
    let (is_inverted, mut table) =
        (header.flags.contains(RuleFlags::Invert), u32::from(header.table));
    // The kernel reports an attribute that is not in use with all bits set.
    let uses = |kinds: [u16; 2]| {
        raw.attributes(HEADER)
            .any(|(kind, value)| kinds.contains(&kind) && value.iter().any(|it| *it != 0xff))
    };
    let ports = |it: RulePortRange| if uses(PORT_MASKS) { ANY_PORT } else { it.start..=it.end };
    let Exception { packets, interface } = &mut diversion.exception;
    for attribute in attributes {
        let prefix =
            |address, length| IpNet::new(address, length).ok().map(|it| it.trunc()).or(Some(all));
        match attribute {
            RuleAttribute::Table(number) => table = number,
            _ if is_inverted => {}
            RuleAttribute::Source(address) => packets.source = prefix(address, header.src_len),
            RuleAttribute::Destination(to) => packets.destination = prefix(to, header.dst_len),
            RuleAttribute::IpProtocol(number) => packets.protocol = Some(i32::from(number) as u8),
            RuleAttribute::SourcePortRange(range) => packets.source_ports = ports(range),
            RuleAttribute::DestinationPortRange(range) => packets.destination_ports = ports(range),
            // The kernel routes its own packets as if they came from the loopback interface.
            RuleAttribute::Iifname(name) if name == "lo" => packets.barred |= mark::TRANSIT,
            RuleAttribute::Iifname(name) => {
                packets.barred |= mark::OWN;
                *interface = Some(name);
            }
            // A forwarded packet counts as root's.
            RuleAttribute::UidRange(users) if users.start > 0 => packets.barred |= mark::TRANSIT,
            // Only a sender on this host names the interface to leave by.
            RuleAttribute::Oifname(name) => {
                packets.barred |= mark::TRANSIT;
                *interface = Some(name);
            }
            // Weir leaves alone a port in a VRF.
            RuleAttribute::L3MDev(true) => return Step::Skip,
            _ => {}
        }
    }
    match (header.action, u8::try_from(table)) {
        (RuleAction::ToTable, Ok(RT_TABLE_MAIN)) if !uses(SUPPRESSIONS) => Step::Main,
        (RuleAction::ToTable, Ok(RT_TABLE_MAIN | RT_TABLE_LOCAL)) => Step::Skip,
        (RuleAction::Nop, _) => Step::Skip,
        (RuleAction::ToTable, _) if table != 0 => {
            Step::Divert(Diversion { table: Some(table), ..diversion })
        }
        _ => Step::Divert(diversion),
    }
}

/// A socket filter that drops the news of routes in the main and the local table.
fn ignore_usual_tables() -> [(u32, u8, u8, u32); 7] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
    // Loads are big-endian, and netlink is not.
    [
        (BPF_LD | BPF_ABS | BPF_H, 0, 0, 4),
        (BPF_JMP | BPF_JEQ, 1, 0, RTM_NEWROUTE.to_be().into()),
        (BPF_JMP | BPF_JEQ, 0, 3, RTM_DELROUTE.to_be().into()),
        (BPF_LD | BPF_ABS | BPF_B, 0, 0, 16 + TABLE_OFFSET),
        (BPF_JMP | BPF_JGE, 0, 1, RT_TABLE_MAIN.into()),
        (BPF_RET, 0, 0, 0),
        (BPF_RET, 0, 0, u32::MAX),
    ]
}
