//! One of this PE's attachments: its live ports, its weight, and its part in the DF election.

use std::net::IpAddr;
use std::time::Instant;

use tracing::info;
use weir_bgp::{Bandwidth, DfElection, Esi, EvpnWeight, Subject, Units, Vtep};
use weir_common::overlay::{AttachmentId, Role};
use weir_routing::config::{DfAlgorithm, Segment};
use weir_routing::decision::weights::evpn::{PeBasis, claim, lowest_terms};

use super::context::Context;
use super::due::Due;
use super::election::{Candidate, Election, merit, number_of};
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

/// What the decisions on a segment's circuits take from the segment. They are made again only when this changes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standing {
    /// The live ports, by weight.
    pub ports: Vec<(u16, u64)>,
    /// Whether this PE may act on an election that it wins.
    pub is_ready: bool,
    /// Whether the roles are those from before a restart, until the routes are back or the ports go down.
    pub is_adopted: bool,
    /// The outcome of the last DF election.
    pub election: Option<Election>,
    /// The VTEP of each other PE in the election, by the address that it stands with.
    pub vteps: Vec<(IpAddr, Vtep)>,
    /// Those of them that have no per-ES route to say which MAC-VRFs they have here.
    pub silent: Vec<Vtep>,
    /// The number of circuits, which a reload can raise.
    circuits: usize,
}

/// The state of an access port, or of this PE's side of a segment.
pub struct Attachment {
    pub id: AttachmentId,
    phase: Phase,
    /// The best of the circuits' roles from before a restart, for as long as those stand.
    adopted: Option<Role>,
    /// The preference that this PE has taken from the DF, so as not to preempt.
    borrowed: Option<u16>,
    /// Whether the operator has just changed the preference, which preempts (RFC 9785 section 4.1).
    is_reranked: bool,
    pub weight: Option<EvpnWeight>,
    pub standing: Standing,
    /// What the segment's routes were last made from.
    advertised: Option<(Option<DfElection>, Option<EvpnWeight>, usize)>,
}

impl Attachment {
    pub fn new(id: AttachmentId, adopted: Option<Role>, is_reranked: bool, now: Instant) -> Self {
        let phase = match adopted {
            Some(Role::Forwarder) => Phase::Ready,
            Some(Role::Member | Role::Joining) => Phase::Listening(now),
            _ => Phase::Down,
        };
        let (borrowed, weight, standing, advertised) = Default::default();
        Self { id, phase, adopted, borrowed, is_reranked, weight, standing, advertised }
    }

    /// Whether the segment has a live port.
    pub fn is_up(&self) -> bool {
        self.phase != Phase::Down
    }

    /// Whether the segment is up, and its wait for the first election has not ended.
    pub fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Listening(_) | Phase::Waiting(_))
    }

    /// Sets the attachment's path list and its routes, and marks its circuits if they are affected. Returns
    /// whether it is a plain port that is down, whose MAC addresses must be flushed.
    pub fn decide(&mut self, cx: &mut Context, underlay: &Underlay<'_>) -> bool {
        let (id, (slots, rates), layout) =
            (self.id, underlay.live_ports(self.id), cx.layout.clone());
        let round = |rate: Bandwidth| EvpnWeight::megabits(rate.bits());
        let megabits: Option<Vec<_>> = rates.into_iter().map(|rate| rate.map(round)).collect();
        let weights = megabits.clone().map_or(vec![1; slots.len()], lowest_terms);
        let (is_up, ports) = (!slots.is_empty(), Vec::from_iter(slots.into_iter().zip(weights)));
        cx.overlay.path_lists.set(id.path_list(), Content::Ports(ports.clone()));
        let Some(segment) = &layout[id].segment else { return !is_up };

        let configured = segment.weight.map(|weight| (Units::Generalized, weight.0.into()));
        let summed = megabits.map(|all| (Units::Megabits, EvpnWeight::MAX.min(all.iter().sum())));
        let weight = configured.or(summed).map(|(units, value)| EvpnWeight { units, value });
        self.weight = weight.filter(|_| is_up);
        if is_up {
            self.advance(segment, underlay.has_routes, cx);
        } else {
            (self.phase, self.adopted, self.borrowed) = (Phase::Down, None, None);
            self.is_reranked = false;
        }
        let election = self.elect(segment, cx);
        let (routes, esi) = (&cx.imports.routes, segment.esi());
        let vteps: Vec<_> = rivals(esi, cx).map(|(pe, vtep)| (pe.address, vtep)).collect();
        let is_silent = |vtep: &Vtep| routes.per_segment(esi).all(|route| route.vtep != *vtep);
        let new = Standing {
            ports,
            is_ready: self.phase == Phase::Ready,
            is_adopted: self.adopted.is_some(),
            election: Some(election),
            silent: vteps.iter().map(|it| it.1).filter(is_silent).collect(),
            vteps,
            circuits: layout[id].circuits.len(),
        };
        if new != self.standing {
            if new.ports.len() != self.standing.ports.len() {
                info!(
                    "segment {esi}: {} of its {} ports here are up",
                    new.ports.len(),
                    segment.interfaces.len()
                );
            }
            self.standing = new;
            self.mark_circuits(cx);
        }
        self.advertise(segment, cx);
        false
    }

    /// Has each circuit decided again, if the attachment is a segment.
    pub fn mark_circuits(&self, cx: &mut Context) {
        let attachment = &cx.layout[self.id];
        let domains = attachment.segment.iter().flat_map(|_| attachment.circuits.keys());
        cx.due.extend(domains.map(|&domain| Due::Circuit(self.id, domain)));
    }

    /// Moves on to the next phases whose time has come.
    fn advance(&mut self, segment: &Segment, has_routes: bool, cx: &mut Context) {
        let (after_wait, before) = (cx.now + cx.settings.df_wait.0, self.phase);
        // A PE that does not hear the others cannot know who has taken over, and listens anew when it does.
        let lacks_routes = segment.df_dont_preempt && (cx.is_holding_segments || !has_routes);
        if self.phase == Phase::Down || lacks_routes && self.adopted.is_none() {
            self.phase =
                Phase::Listening(if segment.df_dont_preempt { after_wait } else { cx.now });
        }
        if matches!(self.phase, Phase::Listening(until) if until <= cx.now && !lacks_routes) {
            let merit = |preference| merit(segment.df_algorithm, preference);
            let rivals = rivals(segment.esi(), cx)
                .map(|(pe, _)| (merit(pe.settings.preference), pe.dont_preempt()));
            let theirs = rivals.max().and_then(|(it, dont_preempt)| dont_preempt.then_some(it));
            let yields = segment.df_dont_preempt && !std::mem::take(&mut self.is_reranked);
            self.borrowed =
                theirs.filter(|&it| yields && it <= merit(segment.df_preference)).map(merit);
            // After a restart the others have known of this PE all along.
            let is_known = self.adopted == Some(Role::Member);
            self.phase = Phase::Waiting(if is_known { cx.now } else { after_wait });
        }
        match self.phase {
            Phase::Waiting(until) if until <= cx.now => self.phase = Phase::Ready,
            Phase::Listening(until) | Phase::Waiting(until)
                if self.phase != before && !lacks_routes =>
            {
                cx.timers.insert((until, Due::Attachment(self.id)));
            }
            _ => {}
        }
        self.adopted.take_if(|_| !cx.is_holding_segments);
    }

    /// The DF election settings that this PE advertises, if it stands.
    fn df_settings(&self, segment: &Segment, cx: &Context) -> Option<DfElection> {
        let only_if = |is_set: bool, value: u16| if is_set { value } else { 0 };
        let dont_preempt = segment.df_dont_preempt && self.borrowed.is_none();
        let preference = self.borrowed.unwrap_or(segment.df_preference);
        matches!(self.phase, Phase::Waiting(_) | Phase::Ready).then(|| DfElection {
            algorithm: number_of(segment.df_algorithm, cx.settings.df_per_flow_code.0 as u8),
            capabilities: only_if(segment.df_bandwidth, DfElection::BANDWIDTH)
                | only_if(segment.df_ac_influenced, DfElection::AC_INFLUENCED)
                | only_if(dont_preempt, DfElection::DONT_PREEMPT),
            preference: only_if(segment.df_algorithm.has_preference(), preference),
        })
    }

    /// The election among the other PEs, and this one if it stands.
    fn hold_election(&self, segment: &Segment, cx: &Context) -> Election {
        let (address, claim) = (cx.settings.vtep, self.weight.ok_or(PeBasis::NoWeights));
        let own =
            self.df_settings(segment, cx).map(|settings| Candidate { address, settings, claim });
        let candidates = rivals(segment.esi(), cx).map(|it| it.0).chain(own).collect();
        Election::new(segment.esi(), candidates, cx.settings.df_per_flow_code.0 as u8)
    }

    /// Holds the election for all circuits, and gives the datapath its tickets if it elects for each flow.
    fn elect(&mut self, segment: &Segment, cx: &mut Context) -> Election {
        let (own, mut election) = (cx.settings.vtep, self.hold_election(segment, cx));
        // By preference, every tag has the same winner.
        if election.winner(0) == Some(own) && self.borrowed.take().is_some() {
            election = self.hold_election(segment, cx);
        }
        self.report_election(segment.esi(), &election, cx);
        if self.adopted.is_none() {
            let is_per_flow =
                self.phase == Phase::Ready && election.algorithm == DfAlgorithm::HrwPerFlow;
            let tickets = is_per_flow.then(|| election.tickets(own).map(|(_, it)| it.0).collect());
            let tickets = Content::Tickets(tickets.unwrap_or_default());
            cx.overlay.path_lists.set(cx.layout.ticket_list(self.id), tickets);
        }
        election
    }

    fn report_election(&self, esi: Esi, new: &Election, cx: &mut Context) {
        let old = self.standing.election.as_ref();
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

    fn advertise(&mut self, segment: &Segment, cx: &mut Context) {
        let df = self.df_settings(segment, cx);
        let new = self.is_up().then_some((df, self.weight, self.standing.circuits));
        if std::mem::replace(&mut self.advertised, new) != new {
            let discovery =
                new.map(|_| cx.originator.per_segment_routes(self.id, segment, self.weight));
            let candidacy =
                df.map(|df| cx.originator.segment_route(segment.esi(), df, self.weight));
            cx.originator
                .set(Due::Attachment(self.id), discovery.into_iter().flatten().chain(candidacy));
        }
    }
}

/// The other PEs that stand in a segment's DF election, each with its VTEP.
fn rivals(esi: Esi, cx: &Context) -> impl Iterator<Item = (Candidate, Vtep)> {
    cx.imports.routes.of_segment(esi).filter_map(|route| {
        let Subject::Segment { originator: address, .. } = route.key.subject else { return None };
        let (settings, claim) = (route.attributes().df_election(), claim(route.attributes()));
        (address != cx.settings.vtep)
            .then_some((Candidate { address, settings, claim }, route.vtep))
    })
}
