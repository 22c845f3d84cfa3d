//! Each MAC-VRF on each of this PE's segments: its DF role, the PEs that it shares local bias with, and where its
//! hosts' frames go.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tracing::info;
use weir_bgp::{Subject, Vtep, WHOLE_SEGMENT};
use weir_common::overlay::{AttachmentId, DomainId, Instance, Role};
use weir_routing::config::{MacVrf, Redundancy, Segment};

use super::aliasing::Aliasing;
use super::attachment::Attachment;
use super::context::Context;
use super::due::Due;
use super::election::Election;
use super::routes::{OverlayIndex, Remote};
use crate::fib::overlay::{Content, PathListKey, Scope};

/// The time that the other PEs get to hear of a new circuit, unless `df-wait` is shorter. Until they have, local
/// bias would deliver a broadcast twice, or back to its sender.
const JOINING: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Circuit {
    /// The PEs that flood into the segment themselves (RFC 8365 section 8.3.1).
    peers: Vec<Vtep>,
    /// When the other PEs know of the circuit, if it is up.
    known_at: Option<Instant>,
    df: Option<IpAddr>,
}

/// The circuits of all segments.
#[derive(Default)]
pub struct Circuits(HashMap<(AttachmentId, DomainId), Circuit>);

/// The word for a role, on an attachment that is up or not.
pub fn role_name(role: Role, is_up: bool) -> &'static str {
    match role {
        Role::Forwarder => "df",
        Role::Member => "non-df",
        Role::Joining => "waiting",
        Role::Blocked if is_up => "standby",
        Role::Blocked => "down",
    }
}

impl Circuits {
    /// Starts from the peers that the adopted tables had.
    pub fn adopt(members: &[(Scope, Vtep)], cx: &mut Context) -> Self {
        let mut all = Self::default();
        for &(scope, vtep) in members {
            if let Scope::Circuit(on, domain) = scope {
                cx.add_member(scope, vtep);
                all.0.entry((on, domain)).or_default().peers.push(vtep);
            }
        }
        all
    }

    /// A circuit's designated forwarder.
    pub fn df(&self, on: AttachmentId, domain: DomainId) -> Option<IpAddr> {
        self.0.get(&(on, domain))?.df
    }

    /// Sets a circuit's role, peers, path list and route. Returns whether the MAC addresses that were learned on
    /// it must be flushed.
    pub fn decide(
        &mut self,
        attachment: &Attachment,
        domain: DomainId,
        aliasing: &Aliasing,
        cx: &mut Context,
    ) -> bool {
        let (on, layout, standing) = (attachment.id, cx.layout.clone(), &attachment.standing);
        let (Some(segment), Some(bridge)) = (&layout[on].segment, layout.bridge(domain)) else {
            return false;
        };
        let (circuit, due, is_up) =
            (self.0.entry((on, domain)).or_default(), Due::Circuit(on, domain), attachment.is_up());
        let (peers, df) = survey(attachment, segment, (domain, bridge), cx);
        circuit.df = df;
        circuit.set_peers(Scope::Circuit(on, domain), peers, cx);

        let before = cx.overlay.role(on, domain);
        if is_up != circuit.known_at.is_some() {
            let is_known =
                standing.is_adopted && before != Role::Blocked || circuit.peers.is_empty();
            let wait = if is_known { Duration::ZERO } else { JOINING.min(cx.settings.df_wait.0) };
            circuit.known_at = is_up.then(|| cx.now + wait);
            cx.timers.extend(circuit.known_at.filter(|&at| at > cx.now).map(|at| (at, due)));
            let route = (is_up && bridge.aliasing)
                .then(|| cx.originator.per_evi_route(segment.esi(), bridge));
            cx.originator.set(due, route);
        }
        let role = match segment.mode {
            _ if !is_up => Role::Blocked,
            _ if standing.is_adopted && (before != Role::Joining) => before,
            Redundancy::AllActive if circuit.known_at > Some(cx.now) => Role::Joining,
            _ if standing.is_ready && df == Some(cx.settings.vtep) => Role::Forwarder,
            Redundancy::AllActive => Role::Member,
            Redundancy::SingleActive => Role::Blocked,
        };
        if role != before {
            cx.overlay.set_role(on, domain, role);
            cx.due.extend(
                cx.dependents.of(OverlayIndex::Segment(segment.esi()), layout.vrf_of(domain)),
            );
            // A trunk's thousand lines would bury everything else.
            if layout[on].circuits.keys().next() == Some(&domain) {
                info!(
                    "segment {}: this PE is now {} in {}",
                    segment.esi(),
                    role_name(role, is_up),
                    bridge.name
                );
            }
        }
        if let Some(id) = cx.overlay.path_lists.find(&PathListKey::Circuit(on, domain)) {
            let has_detour =
                cx.overlay.path_lists.get(id).is_some_and(|list| list.content.basis().is_some());
            if role != Role::Blocked {
                cx.overlay.path_lists.set(id, Content::Ports(standing.ports.clone()));
            } else if !cx.is_holding_segments || !has_detour {
                let detour = detour(segment, domain, df, aliasing, cx);
                cx.overlay.path_lists.set(id, detour);
            }
        }
        // The addresses on a segment that is down stay until they age, and keep the other PEs' aliases
        // alive (RFC 7432 section 17.3). On one that stands by, they would draw traffic here.
        role == Role::Blocked && is_up
    }
}

impl Circuit {
    /// Adopted peers stay until the neighbours have sent their routes.
    fn set_peers(&mut self, scope: Scope, mut new: BTreeSet<Vtep>, cx: &mut Context) {
        new.extend(self.peers.iter().filter(|_| cx.is_holding_segments));
        new.iter()
            .filter(|it| !self.peers.contains(it))
            .for_each(|&vtep| cx.add_member(scope, vtep));
        self.peers
            .iter()
            .filter(|it| !new.contains(it))
            .for_each(|&vtep| cx.overlay.remove_member(scope, vtep));
        self.peers = new.into_iter().collect();
    }
}

/// The other PEs that flood into a circuit's segment themselves, and the circuit's DF.
fn survey(
    Attachment { standing, .. }: &Attachment,
    segment: &Segment,
    (domain, bridge): (DomainId, &MacVrf),
    cx: &Context,
) -> (BTreeSet<Vtep>, Option<IpAddr>) {
    let routes = Vec::from_iter(cx.imports.routes.discoveries(segment.esi(), bridge.targets()));
    let attached = || routes.iter().filter(|it| it.key.tag == WHOLE_SEGMENT);
    let has_circuit = |vtep: Vtep| {
        attached().any(|it| it.vtep == vtep)
            && routes.iter().any(|it| it.vtep == vtep && [0, bridge.vni.0].contains(&it.key.tag))
    };
    let pruned = standing.election.as_ref().filter(|it| it.is_ac_influenced).map(|election| {
        let lacks_circuit =
            |pe: IpAddr| standing.vteps.iter().any(|&(it, vtep)| it == pe && !has_circuit(vtep));
        let candidates =
            election.candidates.iter().map(|it| it.0).filter(|pe| !lacks_circuit(pe.address));
        Election::new(segment.esi(), candidates.collect(), cx.settings.df_per_flow_code.0 as u8)
    });
    // Local bias is for all-active segments. A PE that stands by delivers nothing, so the DF must.
    let active = attached().filter(|it| !it.attributes().is_single_active()).map(|it| it.vtep);
    let peers = active
        .filter(|&vtep| pruned.is_none() || has_circuit(vtep))
        .chain(standing.silent.iter().copied());
    let peers = peers.filter(|_| segment.mode == Redundancy::AllActive).collect();
    (
        peers,
        pruned
            .as_ref()
            .or(standing.election.as_ref())
            .and_then(|it| it.winner(cx.layout.tag(domain))),
    )
}

/// The other PEs, for frames to hosts on a circuit that this PE cannot send on.
fn detour(
    segment: &Segment,
    domain: DomainId,
    df: Option<IpAddr>,
    aliasing: &Aliasing,
    cx: &Context,
) -> Content {
    let forwards = |route: &Remote<'_>| {
        segment.mode == Redundancy::AllActive
            || matches!(route.key.subject, Subject::Segment { originator, .. } if Some(originator) == df)
    };
    let others: Vec<_> = cx.imports.routes.of_segment(segment.esi()).filter(forwards).collect();
    let list =
        aliasing.path_list(segment.esi(), Instance::bridged(domain), Some(domain), &others, cx);
    aliasing.resolve(&list, &cx.imports)
}
