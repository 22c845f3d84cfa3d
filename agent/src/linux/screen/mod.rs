//! Keeping the datapath's screen in step with the host's policy.
//!
//! The threads that follow the policy write the screen themselves. Until they have, a packet that a
//! new IPsec policy covers leaves in clear, so they must not wait for the router.

mod merge;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use ipnet::IpNet;
use tracing::info;
use weir_bgp::text::join;
use weir_common::classifier::{MAX_SETS, mark};
use weir_common::reason::Reason;
use weir_common::screen::port_flag;
use weir_routing::config::{Action, Config};
use weir_routing::net::{LinkIndex, Selection, default_prefixes};
use weir_routing::throttle::Throttle;

use crate::api::report;
use crate::linux::bpf::{CLOSED, ScreenTable};
use crate::linux::kernel::policy::{self, Authority, Exception};
use crate::linux::kernel::{Change, Host};

/// A port, as far as the host's policy goes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inlet {
    link: Option<LinkIndex>,
    /// Its interface's name, and then the alternative ones.
    names: Vec<String>,
    has_ipv4_address: bool,
    is_tenants: bool,
}

impl Inlet {
    /// The port that has this interface, or has none.
    pub fn new(link: Option<LinkIndex>, is_tenants: bool, host: &Host) -> Self {
        let names = link.and_then(|it| host.links.get(&it)).into_iter().flat_map(|it| it.names());
        Self {
            link,
            names: names.cloned().collect(),
            has_ipv4_address: link.is_some_and(|it| host.addresses_on(it).any(|own| own.is_ipv4())),
            is_tenants,
        }
    }

    fn read_flags(&self) -> u16 {
        match self.names.first() {
            _ if self.is_tenants => 0,
            Some(name) => policy::port_flags(name, self.has_ipv4_address),
            None => CLOSED,
        }
    }
}

/// The host's policy, as it bears on one set of ports.
#[derive(Default)]
pub struct Survey {
    ports: Vec<Inlet>,
    flags: Vec<u16>,
    exceptions: Vec<(Selection, Reason)>,
}

type Policy = BTreeMap<Authority, Vec<Exception>>;

impl Survey {
    /// Reads the policy once.
    pub fn read(ports: Vec<Inlet>) -> io::Result<Self> {
        let mut policy = Policy::new();
        for change in policy::read()? {
            if let Change::Exceptions(authority, all) = change {
                policy.insert(authority, all);
            }
        }
        let mut survey = Self {
            flags: ports.iter().map(Inlet::read_flags).collect(),
            ports,
            exceptions: Vec::new(),
        };
        survey.compile(&policy);
        Ok(survey)
    }

    fn compile(&mut self, policy: &Policy) {
        let filters_paths = self.flags.iter().any(|flags| flags & !CLOSED != 0);
        let mut groups = Vec::new();
        for (&authority, all) in policy {
            let mut members: Vec<_> = all.iter().filter_map(|it| self.place(it)).collect();
            if authority == Authority::Rules && filters_paths {
                // The reverse-path check routes a reply by the rules.
                let transit = members
                    .iter()
                    .filter(|it| it.families() == mark::IPV4 && it.barred & mark::TRANSIT == 0);
                let replies = transit.map(|it| Selection {
                    ingress: None,
                    barred: mark::OWN,
                    ..it.reversed()
                });
                members.extend(replies.collect::<Vec<_>>());
            }
            members.sort_by_key(|it| (it.destination, it.source, it.protocol, it.barred));
            members.dedup();
            let reason =
                if authority == Authority::Ipsec { Reason::Ipsec } else { Reason::RoutingRule };
            let (ipv4, ipv6) = members.into_iter().partition(|it| it.families() == mark::IPV4);
            groups.extend([(ipv4, reason), (ipv6, reason)]);
        }
        self.exceptions = merge::fit(groups, MAX_SETS);
    }

    /// `None` if no packet of Weir's can be among an exception's.
    fn place(&self, Exception { packets, interface }: &Exception) -> Option<Selection> {
        let number = |name: &String| self.ports.iter().position(|port| port.names.contains(name));
        let scopes = mark::TRANSIT | mark::OWN | mark::LOCAL;
        let ingress = match interface {
            _ if packets.barred & scopes == scopes => return None,
            Some(name) => Some(number(name)? as u16),
            None => None,
        };
        Some(Selection { ingress, ..packets.clone() })
    }

    /// What the kernel gets, and why.
    pub fn report(&self) -> Vec<report::Exception> {
        let name = |number: usize| self.ports.get(number)?.names.first().cloned();
        let of_policy = self.exceptions.iter().map(|(packets, reason)| {
            let scopes =
                [(mark::TRANSIT, "forwarded"), (mark::OWN, "own"), (mark::LOCAL, "arriving VXLAN")];
            let scopes =
                scopes.into_iter().filter(|(mark, _)| packets.barred & mark == 0).map(|it| it.1);
            let is_wide = [packets.source, packets.destination]
                .iter()
                .flatten()
                .all(|it| it.prefix_len() == 0);
            let mut interface = packets.ingress.and_then(|number| name(number.into()));
            let way_out = interface.take_if(|_| packets.barred & mark::TRANSIT != 0);
            let way_out = way_out.map(|name| format!(" that leave by {name}")).unwrap_or_default();
            report::Exception {
                reason: reason.name().into(),
                interface,
                packets: format!("{} packets {packets}{way_out}", join(scopes, " and ")),
                is_total: is_wide
                    && packets.protocol.is_none()
                    && !packets.has_ports()
                    && packets.barred & mark::TRANSIT == 0,
            }
        });
        let of_ports = self.flags.iter().enumerate().flat_map(|(number, &flags)| {
            let off = [(port_flag::NO_IPV4, "IPv4"), (port_flag::NO_IPV6, "IPv6")];
            off.into_iter().filter(move |(flag, _)| flags & flag != 0).filter_map(
                move |(_, family)| {
                    Some(report::Exception {
                        reason: Reason::ForwardingOff.name().into(),
                        interface: Some(name(number)?),
                        packets: format!("all {family} packets"),
                        is_total: true,
                    })
                },
            )
        });
        of_policy.chain(of_ports).collect()
    }
}

/// Why packets are kept from the tables.
#[derive(Default)]
pub struct Reasons {
    /// What holds for all of them that nothing earlier holds for.
    pub certain: Option<Reason>,
    /// What holds for only some.
    pub possible: Vec<Reason>,
}

impl Reasons {
    /// Goes through a list in which the first entry that holds a packet decides on it.
    fn take(
        &mut self,
        packets: &Selection,
        list: impl Iterator<Item = (Selection, Option<Reason>)>,
    ) {
        let (mut is_shielded, is_open) = (false, self.certain.is_none());
        for (entry, reason) in list.filter(|(entry, _)| is_open && entry.overlaps(packets)) {
            let is_whole = entry.contains(packets);
            match reason {
                Some(_) if is_whole && !is_shielded => self.certain = reason,
                Some(reason) => self.possible.push(reason),
                None => is_shielded = true,
            }
            if is_whole {
                break;
            }
        }
    }
}

#[derive(Default)]
struct State {
    policy: Policy,
    /// The newest program is last. Earlier ones may still run on some ports.
    programs: Vec<(Survey, ScreenTable)>,
    /// What the log has last said; `None` until Weir has set its own sysctls.
    logged: Option<Vec<report::Exception>>,
    news: Throttle,
}

impl State {
    fn write(&mut self) {
        for (survey, table) in &mut self.programs {
            survey.compile(&self.policy);
            table.write(&survey.flags, &survey.exceptions);
        }
        self.log();
    }

    fn report(&self) -> Vec<report::Exception> {
        self.programs.last().map(|(survey, _)| survey.report()).unwrap_or_default()
    }

    fn log(&mut self) {
        let all = self.report();
        let Some(logged) = &mut self.logged else { return };
        for new in all.iter().filter(|it| !logged.contains(it)) {
            if self.news.admit(Instant::now()).is_some() {
                info!("the kernel gets {new}");
            }
        }
        *logged = all;
    }

    /// Reads the sysctls of the ports for which `is_meant` holds. Returns whether any has changed.
    fn read_flags(&mut self, is_meant: impl Fn(&Inlet) -> bool) -> bool {
        let all = self
            .programs
            .iter_mut()
            .flat_map(|(survey, _)| survey.ports.iter().zip(&mut survey.flags));
        let changed = all.filter(|(port, _)| is_meant(port)).map(|(port, flags)| {
            let new = port.read_flags();
            std::mem::replace(flags, new) != new
        });
        changed.fold(false, |any, one| any | one)
    }

    fn take(&mut self, changes: Vec<Change>) {
        let mut is_news = false;
        for change in changes {
            is_news |= match change {
                Change::Exceptions(authority, all) => {
                    self.policy.insert(authority, all).as_ref() != self.policy.get(&authority)
                }
                Change::Sysctls(link) => {
                    self.read_flags(|port| link.is_none() || port.link == link)
                }
                _ => false,
            };
        }
        if is_news {
            self.write();
        }
    }
}

/// The router's end of the threads that follow the host's policy.
#[derive(Clone, Default)]
pub struct Screening(Arc<Mutex<State>>);

impl Screening {
    /// Reads the policy, and starts following it.
    pub fn start() -> io::Result<Self> {
        let screening = Self::default();
        let theirs = screening.clone();
        policy::follow(move |changes| theirs.lock().take(changes)).map(|()| screening)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes on a new program's screen, which stays closed until [`Self::set_ports`].
    pub fn add(&self, table: ScreenTable) {
        self.lock().programs.push((Survey::default(), table));
    }

    /// Lets go of all but the newest, which has taken over.
    pub fn retire(&self) {
        let programs = &mut self.lock().programs;
        programs.drain(..programs.len().saturating_sub(1));
    }

    /// Gives the newest program its ports, each at its number.
    pub fn set_ports(&self, ports: Vec<Inlet>) {
        let mut state = self.lock();
        let Some((survey, _)) = state.programs.last_mut().filter(|it| it.0.ports != ports) else {
            return;
        };
        survey.flags = ports.iter().map(Inlet::read_flags).collect();
        survey.ports = ports;
        state.write();
    }

    /// Reads the sysctls of one port, or of all. The kernel announces only some of them.
    pub fn review(&self, link: Option<LinkIndex>) {
        self.lock().take(vec![Change::Sysctls(link)]);
    }

    /// Logs what the kernel gets, now and whenever that grows.
    pub fn start_logging(&self) {
        let mut state = self.lock();
        state.logged = Some(Vec::new());
        state.log();
    }

    /// Why the newest program would keep some forwarded packets of one port from its tables.
    pub fn reasons(&self, packets: &Selection, config: &Config) -> Reasons {
        let (state, mut reasons) = (self.lock(), Reasons::default());
        let Some((survey, _)) = state.programs.last() else { return reasons };
        let flags = packets
            .ingress
            .and_then(|number| survey.flags.get(usize::from(number)))
            .copied()
            .unwrap_or(0);
        let rules = config.forwarding.rules.iter().flat_map(|rule| {
            let reason = rule.action.map(|action| {
                if action == Action::Drop { Reason::RuleDrop } else { Reason::RuleKernel }
            });
            rule.selections().map(move |it| (it, reason))
        });
        reasons.take(packets, rules);
        let transit = survey.exceptions.iter().filter(|(it, _)| it.barred & mark::TRANSIT == 0);
        let off = (flags & CLOSED & packets.families() != 0)
            .then_some((Selection::ALL, Some(Reason::ForwardingOff)));
        reasons.take(packets, transit.map(|(it, reason)| (it.clone(), Some(*reason))).chain(off));
        if flags & !CLOSED != 0 && packets.families() == mark::IPV4 && reasons.certain.is_none() {
            reasons.possible.push(Reason::ReversePath);
        }
        reasons
    }

    /// The destinations of which the newest program leaves some forwarded packets to the kernel, each
    /// with the reason.
    pub fn destinations(&self, config: &Config) -> Vec<(IpNet, Reason)> {
        let state = self.lock();
        let of_host = state.programs.last().into_iter().flat_map(|(survey, _)| &survey.exceptions);
        let rules = config.forwarding.rules.iter().filter(|it| it.action == Some(Action::Kernel));
        let of_rules = rules.flat_map(|it| it.selections()).map(|it| (it, Reason::RuleKernel));
        let transit =
            of_host.filter(|(it, _)| it.barred & mark::TRANSIT == 0).cloned().chain(of_rules);
        let prefixes = |(packets, reason): (Selection, Reason)| {
            let to = packets.destination;
            let is_held = move |&all: &IpNet| {
                packets.overlaps(&Selection { destination: Some(all), ..Selection::ALL })
            };
            default_prefixes()
                .into_iter()
                .filter(is_held)
                .map(move |all| (to.unwrap_or(all), reason))
        };
        transit.flat_map(prefixes).collect()
    }

    /// What the newest program leaves to the kernel.
    pub fn report(&self) -> Vec<report::Exception> {
        self.lock().report()
    }
}
