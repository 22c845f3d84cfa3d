//! One of this PE's attachments: its live ports, its weight, and its part in the DF election.

use std::net::IpAddr;
use std::time::Instant;

use tracing::info;
use weir_bgp::{Bandwidth, DfElection, Esi, EvpnWeight, Subject, Units};
use weir_common::overlay::{AttachmentId, Instance, Role};
use weir_routing::config::{DfAlgorithm, Redundancy, Segment};
use weir_routing::decision::weights::evpn::{PeBasis, claim, lowest_terms};

use super::aliasing::Aliasing;
use super::context::Context;
use super::due::Due;
use super::election::{Candidate, Election, number_of};
use super::routes::Remote;
use super::underlay::Underlay;
use crate::fib::overlay::Content;

/// How far an attachment has come towards taking part in elections (RFC 8584 section 2.1).
#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Down,
    /// The PE learns who the DF is before it stands, so as not to preempt (RFC 9785 section 4.3).
    Listening(Instant),
    /// The PE stands, and gives the others time to hear that.
    Waiting(Instant),
    Ready,
}

/// The state of an access port, or of this PE's side of a segment.
pub struct Attachment {
    pub id: AttachmentId,
    phase: Phase,
    /// The role from before a restart, until the routes are back or the ports go down.
    adopted: Option<Role>,
    /// The preference that this PE has taken from the DF, so as not to preempt.
    borrowed: Option<u16>,
    pub weight: Option<EvpnWeight>,
    /// The outcome of the last DF election.
    pub election: Option<Election>,
}

impl Attachment {
    pub fn new(id: AttachmentId, adopted: Option<Role>, now: Instant) -> Self {
        let phase = match adopted {
            Some(Role::Forwarder) => Phase::Ready,
            Some(Role::Member) => Phase::Listening(now),
            _ => Phase::Down,
        };
        Self { id, phase, adopted, borrowed: None, weight: None, election: None }
    }

    /// Whether the segment has a live port.
    pub fn is_up(&self) -> bool {
        self.phase != Phase::Down
    }

    /// Whether the segment is up, and its wait for the first election has not ended.
    pub fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Listening(_) | Phase::Waiting(_))
    }

    /// The word for a role of this attachment's.
    pub fn role_name(&self, role: Role) -> &'static str {
        match role {
            Role::Forwarder => "df",
            Role::Member => "non-df",
            Role::Blocked if self.is_up() => "standby",
            Role::Blocked => "down",
        }
    }

    /// Sets the attachment's role, its path list and its routes. Returns whether the MAC addresses
    /// that were learned on it must be flushed.
    pub fn decide(
        &mut self,
        aliasing: &Aliasing,
        cx: &mut Context,
        underlay: &Underlay<'_>,
    ) -> bool {
        let (id, (slots, rates)) = (self.id, underlay.live_ports(self.id));
        let round =
            |rate: Bandwidth| ((rate.bits() / 1e6).round() as u64).clamp(1, EvpnWeight::MAX);
        let megabits: Option<Vec<_>> = rates.into_iter().map(|rate| rate.map(round)).collect();
        let weights = megabits.clone().map_or(vec![1; slots.len()], lowest_terms);
        let is_up = !slots.is_empty();
        let ports = Content::Ports(slots.into_iter().zip(weights).collect());

        let Some(segment) = &cx.layout[id].segment.clone() else {
            cx.overlay.path_lists.set(id.path_list(), ports);
            cx.overlay.set_role(id, Role::Forwarder);
            return !is_up;
        };
        let configured = segment.weight.map(|weight| (Units::Generalized, weight.0.into()));
        let summed = megabits.map(|all| (Units::Megabits, EvpnWeight::MAX.min(all.iter().sum())));
        self.weight = configured.or(summed).map(|(units, value)| EvpnWeight { units, value });
        if is_up {
            self.advance(segment, cx);
        } else {
            *self = Self::new(id, None, cx.now);
        }
        let role = self.elect(segment, cx);
        if role != cx.overlay.role(id) {
            info!("segment {}: this PE is now {}", segment.esi, self.role_name(role));
            cx.overlay.set_role(id, role);
        }
        let current = cx.overlay.path_lists.get(id.path_list());
        if role != Role::Blocked {
            cx.overlay.path_lists.set(id.path_list(), ports);
        } else if !cx.is_holding || current.is_some_and(|list| list.content.basis().is_none()) {
            let detour = self.detour(segment, aliasing, cx);
            cx.overlay.path_lists.set(id.path_list(), detour);
        }
        self.advertise(segment, cx);
        // The addresses on a segment that is down stay until they age, and keep the other PEs' aliases
        // alive (RFC 7432 section 17.3). On one that stands by, they would draw traffic here.
        role == Role::Blocked && is_up
    }

    /// Moves on to the next phases whose time has come.
    fn advance(&mut self, segment: &Segment, cx: &Context) {
        let after_wait = cx.now + cx.settings.df_wait.0;
        if self.phase == Phase::Down {
            self.phase =
                Phase::Listening(if segment.df_dont_preempt { after_wait } else { cx.now });
        }
        let lacks_routes = segment.df_dont_preempt && cx.is_holding;
        if matches!(self.phase, Phase::Listening(until) if until <= cx.now && !lacks_routes) {
            let rivals =
                rivals(segment.esi, cx).map(|pe| (pe.settings.preference, pe.dont_preempt()));
            let theirs = rivals.max().and_then(|(it, dont_preempt)| dont_preempt.then_some(it));
            self.borrowed =
                theirs.filter(|&it| segment.df_dont_preempt && it <= segment.df_preference);
            // After a restart the others have known of this PE all along.
            let is_known = self.adopted == Some(Role::Member);
            self.phase = Phase::Waiting(if is_known { cx.now } else { after_wait });
        }
        if matches!(self.phase, Phase::Waiting(until) if until <= cx.now) {
            self.phase = Phase::Ready;
        }
        self.adopted.take_if(|_| !cx.is_holding);
    }

    /// The DF election settings that this PE advertises, if it stands.
    fn df_settings(&self, segment: &Segment, cx: &Context) -> Option<DfElection> {
        let only_if = |is_set: bool, value: u16| if is_set { value } else { 0 };
        let dont_preempt = segment.df_dont_preempt && self.borrowed.is_none();
        let preference = self.borrowed.unwrap_or(segment.df_preference);
        matches!(self.phase, Phase::Waiting(_) | Phase::Ready).then(|| DfElection {
            algorithm: number_of(segment.df_algorithm, cx.settings.df_per_flow_code.0 as u8),
            capabilities: only_if(segment.df_bandwidth, DfElection::BANDWIDTH)
                | only_if(dont_preempt, DfElection::DONT_PREEMPT),
            preference: only_if(segment.df_algorithm == DfAlgorithm::Preference, preference),
        })
    }

    /// The election among the other PEs, and this one if it stands.
    fn hold_election(&self, segment: &Segment, cx: &Context) -> Election {
        let (address, claim) = (cx.settings.vtep.into(), self.weight.ok_or(PeBasis::NoWeights));
        let own =
            self.df_settings(segment, cx).map(|settings| Candidate { address, settings, claim });
        let candidates = rivals(segment.esi, cx).chain(own).collect();
        Election::new(segment.esi, candidates, cx.settings.df_per_flow_code.0 as u8)
    }

    /// Elects the DF, and returns this PE's role.
    fn elect(&mut self, segment: &Segment, cx: &mut Context) -> Role {
        let (own, tag) = (IpAddr::from(cx.settings.vtep), cx.layout.tag(cx.layout[self.id].domain));
        let mut election = self.hold_election(segment, cx);
        if election.winner(tag) == Some(own) && self.borrowed.take().is_some() {
            election = self.hold_election(segment, cx);
        }
        self.report_election(segment.esi, &election, cx);
        let (is_ready, election) = (self.phase == Phase::Ready, self.election.insert(election));
        if let Some(role) = self.adopted {
            return role;
        }
        let is_per_flow = is_ready && election.algorithm == DfAlgorithm::HrwPerFlow;
        let tickets = is_per_flow.then(|| election.tickets(own).map(|(_, it)| it.0).collect());
        let tickets = Content::Tickets(tickets.unwrap_or_default());
        cx.overlay.path_lists.set(cx.layout.ticket_list(self.id), tickets);
        match segment.mode {
            _ if is_ready && election.winner(tag) == Some(own) => Role::Forwarder,
            Redundancy::AllActive if self.is_up() => Role::Member,
            _ => Role::Blocked,
        }
    }

    fn report_election(&self, esi: Esi, new: &Election, cx: &mut Context) {
        let old = self.election.as_ref();
        if new.is_disputed && old.is_none_or(|old| !old.is_disputed) {
            warn_throttled!(
                cx.warnings,
                "segment {esi}: the PEs ask for different DF elections, so the default is used"
            );
        }
        let basis = new.basis.filter(|_| old.is_none_or(|old| old.basis != new.basis));
        if let Some(fault) = basis.and_then(PeBasis::fault) {
            warn_throttled!(
                cx.warnings,
                "segment {esi}: the DF election is not weighted, since {fault}"
            );
        }
    }

    /// The other PEs, for frames to hosts on a segment that this one cannot send on.
    fn detour(&self, segment: &Segment, aliasing: &Aliasing, cx: &Context) -> Content {
        let (esi, domain) = (segment.esi, cx.layout[self.id].domain);
        let df = self.election.as_ref().and_then(|election| election.winner(cx.layout.tag(domain)));
        let forwards = |route: &Remote<'_>| {
            segment.mode == Redundancy::AllActive
                || matches!(route.key.subject, Subject::Segment { originator, .. } if Some(originator) == df)
        };
        let others: Vec<_> = cx.imports.routes.of_segment(esi).filter(forwards).collect();
        let list = aliasing.path_list(esi, Instance::bridged(domain), Some(domain), &others, cx);
        aliasing.resolve(&list, &cx.imports)
    }

    fn advertise(&self, segment: &Segment, cx: &mut Context) {
        let bridge = cx.layout.bridge(cx.layout[self.id].domain).filter(|_| self.is_up());
        let discovery = bridge.map(|it| cx.originator.discovery_routes(segment, it, self.weight));
        let df = self.df_settings(segment, cx);
        let candidacy = df.map(|df| cx.originator.segment_route(segment.esi, df, self.weight));
        cx.originator
            .set(Due::Attachment(self.id), discovery.into_iter().flatten().chain(candidacy));
    }
}

/// The other PEs that stand in a segment's DF election.
fn rivals(esi: Esi, cx: &Context) -> impl Iterator<Item = Candidate> {
    cx.imports.routes.of_segment(esi).filter_map(|route| {
        let Subject::Segment { originator: address, .. } = route.key.subject else { return None };
        let (settings, claim) = (route.attributes().df_election(), claim(route.attributes()));
        (address != cx.settings.vtep).then_some(Candidate { address, settings, claim })
    })
}
