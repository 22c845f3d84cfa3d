//! This PE's attachments: their live ports, their weight, and their part in elections.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use tracing::info;
use weir_bgp::{Bandwidth, DfElection, Esi, EvpnWeight, Subject, Units};
use weir_common::overlay::{AttachmentId, Instance, Role};
use weir_routing::config::{DfAlgorithm, Redundancy, Segment};
use weir_routing::decision::weights::evpn::{PeBasis, claim, lowest_terms};

use super::election::{Candidate, Election, number_of};
use super::imports::Remote;
use super::table::EvpnTable;
use super::{Pe, Underlay};
use crate::fib::overlay::{Content, SegmentPaths};
use crate::io::warn_throttled;

/// How far an attachment is on its way into elections (RFC 8584 section 2.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Down,
    /// It learns who the forwarder is before it stands, so as not to preempt (RFC 9785 section 4.3).
    Listening(Instant),
    /// It stands, and gives the others time to hear that.
    Waiting(Instant),
    Ready,
}

/// An attachment's state.
pub struct State {
    pub phase: Phase,
    /// The role from before a restart, until the routes are back or the ports go down.
    inherited: Option<Role>,
    /// The preference that it has taken from the forwarder, so as not to preempt.
    borrowed: Option<u16>,
    pub weight: Option<EvpnWeight>,
    /// The outcome of its last election.
    pub election: Option<Election>,
}

impl State {
    pub fn new(inherited: Option<Role>, now: Instant) -> Self {
        let phase = match inherited {
            Some(Role::Forwarder) => Phase::Ready,
            Some(Role::Member) => Phase::Listening(now),
            _ => Phase::Down,
        };
        Self { phase, inherited, borrowed: None, weight: None, election: None }
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Listening(_) | Phase::Waiting(_))
    }

    /// Whether it has an Ethernet segment route.
    pub fn stands(&self) -> bool {
        matches!(self.phase, Phase::Waiting(_) | Phase::Ready)
    }
}

/// A role in a word.
pub fn role_name(role: Role, is_up: bool) -> &'static str {
    match role {
        Role::Forwarder => "df",
        Role::Member => "non-df",
        Role::Blocked if is_up => "standby",
        Role::Blocked => "down",
    }
}

impl Pe {
    /// Each port of an attachment that has carrier, by its number, with its bandwidth.
    pub(super) fn live_ports(
        &self,
        id: AttachmentId,
        underlay: &Underlay<'_>,
    ) -> Vec<(u16, Option<Bandwidth>)> {
        let (host, ports) = (underlay.around.host, (0..).zip(underlay.around.ports.iter()));
        let links = ports
            .filter(|(_, port)| port.settings.tenancy == Some(id))
            .filter_map(|(slot, port)| Some((slot, port.link?)));
        links
            .filter(|&(_, link)| host.is_up(link))
            .map(|(slot, link)| (slot, host.bandwidth(link, underlay.config)))
            .collect()
    }

    pub(super) fn decide_attachment(
        &mut self,
        id: AttachmentId,
        table: &EvpnTable,
        underlay: &Underlay<'_>,
        now: Instant,
    ) {
        let live = self.live_ports(id, underlay);
        let megabits: Option<Vec<_>> = live
            .iter()
            .map(|(_, rate)| {
                Some((((*rate)?.bits() / 1e6).round() as u64).clamp(1, EvpnWeight::MAX))
            })
            .collect();
        let weights = megabits.clone().map_or(vec![1; live.len()], lowest_terms);
        let ports = Content::Ports(live.iter().map(|(slot, _)| *slot).zip(weights).collect());

        let Some(segment) = self.layout[id].segment.clone() else {
            self.overlay.ways.set(id.way(), ports);
            self.overlay.set_role(id, Role::Forwarder);
            if live.is_empty() {
                self.forget_stations_on(id);
            }
            return;
        };
        let configured = segment
            .weight
            .map(|weight| EvpnWeight { units: Units::Generalized, value: weight.0.into() });
        let summed = megabits.map(|all| EvpnWeight {
            units: Units::Megabits,
            value: all.iter().sum::<u64>().min(EvpnWeight::MAX),
        });
        self.attachments[id.index()].weight = configured.or(summed).filter(|_| !live.is_empty());
        self.advance(id, &segment, !live.is_empty(), table, now);
        let role = self.elect(id, &segment, table);
        if role != self.overlay.role(id) {
            info!("segment {}: this PE is now {}", segment.esi, role_name(role, !live.is_empty()));
            self.overlay.set_role(id, role);
        }
        if role != Role::Blocked {
            self.overlay.ways.set(id.way(), ports);
        } else if !self.is_holding()
            || self.overlay.ways.get(id.way()).is_some_and(|way| way.content.basis().is_none())
        {
            let detour = self.paths(&self.detour(id, &segment, table), table);
            self.overlay.ways.set(id.way(), detour);
        }
        // Those of a segment that is down stay until they age, and keep the other PEs' aliases
        // alive (RFC 7432 section 17.3). On one that stands by, they would draw traffic here.
        if role == Role::Blocked && !live.is_empty() {
            self.forget_stations_on(id);
        }
        self.advertise_segment(id, &segment);
    }

    /// The other PEs, for frames to hosts on a segment that this one cannot send on.
    fn detour(&self, id: AttachmentId, segment: &Segment, table: &EvpnTable) -> SegmentPaths {
        let domain = self.layout[id].domain;
        let forwarder = self.attachments[id.index()]
            .election
            .as_ref()
            .and_then(|election| election.winner(self.layout.tag(domain)));
        let is_wanted = |subject: Subject| {
            segment.mode == Redundancy::AllActive
                || matches!(subject, Subject::Segment { originator, .. } if Some(originator) == forwarder)
        };
        let others: Vec<_> = self
            .standing(table, segment.esi)
            .filter(|remote| is_wanted(remote.key.subject))
            .collect();
        self.segment_paths(segment.esi, Instance::bridged(domain), Some(domain), &others)
    }

    /// The other PEs' Ethernet segment routes.
    fn standing<'a>(&self, table: &'a EvpnTable, esi: Esi) -> impl Iterator<Item = Remote<'a>> {
        let first = Subject::Segment { esi, originator: Ipv4Addr::UNSPECIFIED.into() };
        self.imports.scan(
            table,
            first,
            move |subject| matches!(subject, Subject::Segment { esi: own, .. } if *own == esi),
        )
    }

    fn rivals(&self, table: &EvpnTable, esi: Esi) -> Vec<Candidate> {
        let candidate = |remote: Remote<'_>| match remote.key.subject {
            Subject::Segment { originator, .. } if originator != self.settings.vtep => {
                Some(Candidate {
                    address: originator,
                    wish: remote.attributes().df_election(),
                    claim: claim(remote.attributes()),
                })
            }
            _ => None,
        };
        self.standing(table, esi).filter_map(candidate).collect()
    }

    /// How this PE asks for the forwarder to be elected.
    pub(super) fn wish(&self, id: AttachmentId, segment: &Segment) -> DfElection {
        let borrowed = self.attachments[id.index()].borrowed;
        let flag = |is_set: bool, bit: u16| if is_set { bit } else { 0 };
        DfElection {
            algorithm: number_of(segment.df_algorithm, self.settings.df_per_flow_code.0 as u8),
            capabilities: flag(segment.df_bandwidth, DfElection::BANDWIDTH)
                | flag(segment.df_dont_preempt && borrowed.is_none(), DfElection::DONT_PREEMPT),
            preference: flag(
                segment.df_algorithm == DfAlgorithm::Preference,
                borrowed.unwrap_or(segment.df_preference),
            ),
        }
    }

    fn advance(
        &mut self,
        id: AttachmentId,
        segment: &Segment,
        is_up: bool,
        table: &EvpnTable,
        now: Instant,
    ) {
        let rivals = self.rivals(table, segment.esi);
        let is_holding = self.is_holding();
        let wait = self.settings.df_wait.0;
        let state = &mut self.attachments[id.index()];
        if !is_up {
            return *state = State::new(None, now);
        } else if state.phase == Phase::Down {
            state.phase = Phase::Listening(if segment.df_dont_preempt { now + wait } else { now });
        }
        let is_deaf = segment.df_dont_preempt && is_holding;
        if matches!(state.phase, Phase::Listening(until) if until <= now && !is_deaf) {
            let highest = rivals
                .iter()
                .max_by_key(|rival| (rival.wish.preference, rival.holds_on()))
                .filter(|rival| rival.holds_on());
            state.borrowed = highest
                .map(|rival| rival.wish.preference)
                .filter(|&theirs| segment.df_dont_preempt && theirs <= segment.df_preference);
            // After a restart the others have known of it all along.
            state.phase = Phase::Waiting(if state.inherited == Some(Role::Member) {
                now
            } else {
                now + wait
            });
        }
        if matches!(state.phase, Phase::Waiting(until) if until <= now) {
            state.phase = Phase::Ready;
        }
        state.inherited.take_if(|_| !is_holding);
    }

    /// Holds the election, and gives this PE's role.
    fn elect(&mut self, id: AttachmentId, segment: &Segment, table: &EvpnTable) -> Role {
        let own = IpAddr::from(self.settings.vtep);
        let tag = self.layout.tag(self.layout[id].domain);
        let hold = |pe: &Self| {
            let state = &pe.attachments[id.index()];
            let mut candidates = pe.rivals(table, segment.esi);
            let claim = state.weight.ok_or(PeBasis::NoWeights);
            candidates.extend(state.stands().then(|| Candidate {
                address: own,
                wish: pe.wish(id, segment),
                claim,
            }));
            Election::new(segment.esi, candidates, pe.settings.df_per_flow_code.0 as u8)
        };
        let mut election = hold(self);
        if election.winner(tag) == Some(own)
            && self.attachments[id.index()].borrowed.take().is_some()
        {
            election = hold(self);
        }
        self.report_election(id, segment.esi, &election);
        let state = &mut self.attachments[id.index()];
        let (is_ready, election) = (state.phase == Phase::Ready, state.election.insert(election));
        if let Some(role) = state.inherited {
            return role;
        }
        let is_per_flow = is_ready && election.algorithm == DfAlgorithm::HrwPerFlow;
        let tickets = is_per_flow.then(|| election.tickets(own).map(|(_, ticket)| ticket));
        self.overlay
            .ways
            .set(self.layout.ticket_way(id), Content::tickets(tickets.into_iter().flatten()));
        match segment.mode {
            _ if is_ready && election.winner(tag) == Some(own) => Role::Forwarder,
            Redundancy::AllActive if state.phase != Phase::Down => Role::Member,
            _ => Role::Blocked,
        }
    }

    fn report_election(&mut self, id: AttachmentId, esi: Esi, new: &Election) {
        let old = self.attachments[id.index()].election.as_ref();
        if new.is_disputed && old.is_none_or(|old| !old.is_disputed) {
            warn_throttled!(
                self.warnings,
                "segment {esi}: the PEs ask for different DF elections, so the default is used"
            );
        }
        if let Some(fault) = new
            .basis
            .filter(|_| old.is_none_or(|old| old.basis != new.basis))
            .and_then(PeBasis::fault)
        {
            warn_throttled!(
                self.warnings,
                "segment {esi}: the DF election is not weighted, since {fault}"
            );
        }
    }
}
