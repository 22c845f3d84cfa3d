//! Whether this PE is in touch with the fabric, and the access ports that are kept down while it is not.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::{info, warn};
use weir_bgp::{EvpnKey, Family, Relation, RouterId, Subject};
use weir_routing::config::Tracking;
use weir_routing::net::{Ends, LinkIndex};
use weir_routing::rib::EvpnPath;
use weir_routing::{Established, View};

use super::{Pe, Underlay};
use crate::linux::bpf::Port;

/// A neighbour that has sent no End-of-RIB by now is taken to have sent its routes.
const QUIET: Duration = Duration::from_secs(5);
/// The longest wait for the routes to be taken in, in a fabric that never rests.
const PATIENCE: Duration = Duration::from_secs(30);
/// The most routers that are remembered.
const REMEMBERED: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    /// The agent has begun with empty tables, and no neighbour has sent its routes yet.
    #[default]
    Starting,
    Connected,
    /// The PE has lost its last EVPN neighbour, or the way to it.
    CutOff,
}

/// What this PE knows of its place in the fabric.
#[derive(Default)]
pub struct Uplinks {
    state: State,
    /// The routers that have been EVPN neighbours, and those that have sent routes of their own.
    neighbors: BTreeSet<RouterId>,
    originators: BTreeSet<RouterId>,
    /// Whether a neighbour has passed another PE's route on, and whether a segment route.
    has_heard_beyond: bool,
    has_heard_of_segments: bool,
    /// Whether the last agent found the PE back to back with another.
    was_back_to_back: bool,
    /// Whether the last agent kept ports down, and no neighbour has sent its routes since.
    was_cut_off: bool,
    /// Whether the fabric passes segment routes on, a neighbour has sent End-of-RIB, and the PE has taken all in.
    pub knows_segments: bool,
}

impl Uplinks {
    /// A restart finds the PE as it was.
    pub fn new(is_restart: bool, was_cut_off: bool, was_back_to_back: bool) -> Self {
        let state = match (is_restart, was_cut_off) {
            (_, true) => State::CutOff,
            (true, false) => State::Connected,
            (false, false) => State::Starting,
        };
        Self { state, was_back_to_back, was_cut_off, ..Self::default() }
    }

    /// Whether the fabric has sent its routes, and has not been lost since.
    pub fn has_routes(&self) -> bool {
        self.state == State::Connected || self.state == State::CutOff && self.is_back_to_back()
    }

    /// Notes who has sent a route, and whose it is.
    pub fn observe(&mut self, key: EvpnKey, paths: &[EvpnPath]) {
        let is_segment = matches!(key.subject, Subject::Segment { .. });
        let telling =
            paths.iter().filter(|_| is_segment || matches!(key.subject, Subject::Multicast { .. }));
        for path in telling.filter(|it| it.next_hop().is_some()) {
            let (peer, attributes) = (&path.route.peer, &path.route.attributes);
            // A distinguisher that is configured need not name its router.
            let is_direct = || {
                attributes.originator.is_none()
                    && attributes.as_path.length()
                        <= usize::from(peer.relation == Relation::External)
            };
            let sender = peer.router_id;
            if key.rd.address() != Some(sender) && (is_segment || !is_direct()) {
                self.has_heard_beyond = true;
                self.has_heard_of_segments |= is_segment;
            } else if self.originators.len() < REMEMBERED {
                self.originators.insert(sender);
            }
        }
    }

    /// Whether this PE has only ever talked to PEs with nothing behind them. Losing those leaves it the one that
    /// their hosts have.
    pub fn is_back_to_back(&self) -> bool {
        let are_pes = if self.neighbors.is_empty() {
            self.was_back_to_back
        } else {
            self.neighbors.is_subset(&self.originators)
        };
        are_pes && !self.has_heard_beyond && !self.was_cut_off
    }

    /// Follows the sessions and the underlay. Returns whether the PE's segments have to be decided again.
    pub fn follow(
        &mut self,
        router: View<'_>,
        pe: &Pe,
        underlay: &Underlay<'_>,
        now: Instant,
    ) -> bool {
        let (host, before) = (&underlay.platform.host, self.state);
        let is_reached = |Ends { remote, scope, .. }: Ends| {
            scope.map_or_else(|| underlay.reaches(remote), |link| host.is_up(link))
        };
        let has_evpn =
            |up: &&Established| up.session.agreement.send.families.contains(Family::Evpn);
        let live = || router.sessions().filter(has_evpn).filter(|up| is_reached(up.session.ends));
        // A default route of the management network may still lead to a reflector.
        let mut ports = underlay.platform.ports.iter().filter(|port| !port.is_tenants()).peekable();
        let has_lost_carrier = ports.peek().is_some()
            && !ports.any(|port| port.link.is_some_and(|it| host.is_up(it)))
            && !pe.reaches_any();
        let is_needed =
            underlay.config.neighbors.iter().any(|it| it.families.contains(&Family::Evpn));
        let has_ended = |up: &Established| up.peer.complete.get().contains(Family::Evpn);
        let has_sent_all = |up: &Established| has_ended(up) || now >= up.since + QUIET;

        let is_settled = !router.is_converging() && !pe.is_busy();
        self.knows_segments = self.has_heard_of_segments && is_settled && live().any(has_ended);
        self.state = match self.state {
            _ if !is_needed && self.neighbors.is_empty() => State::Connected,
            State::Connected => {
                // Routes are kept after a hold timer too, but only a neighbour that restarts still forwards.
                let is_kept = || {
                    router.retained().any(|peer| peer.evpn_paths() > 0 && is_reached(peer.ends))
                        && !pe.has_lost_all()
                };
                let is_in_touch = live().next().is_some() || router.is_restarting() || is_kept();
                if is_in_touch && !has_lost_carrier { State::Connected } else { State::CutOff }
            }
            _ if !has_lost_carrier
                && live()
                    .any(|up| has_sent_all(up) && (is_settled || now >= up.since + PATIENCE)) =>
            {
                State::Connected
            }
            State::Starting if has_lost_carrier => State::CutOff,
            waiting => waiting,
        };
        self.was_cut_off &= self.state != State::Connected;
        // One neighbour that is no PE settles the matter.
        if self.neighbors.is_subset(&self.originators) && self.neighbors.len() < REMEMBERED {
            self.neighbors.extend(live().map(|up| up.peer.router_id));
        }
        match (before, self.state) {
            (State::Connected | State::Starting, State::CutOff) => {
                warn!("this PE has no uplink, or has lost all its EVPN neighbours")
            }
            (State::CutOff, State::Connected) => info!("this PE is in touch with the fabric again"),
            _ => {}
        }
        self.state != before
    }

    /// Whether the PE has lost the fabric.
    pub fn is_cut_off(&self) -> bool {
        self.state == State::CutOff
    }

    /// The access ports that are to be down. Until a new PE has its routes, those are the LACP bonds' alone, whose
    /// hosts would otherwise begin to send to it.
    pub fn ports_to_hold(
        &self,
        Underlay { platform, config, .. }: &Underlay<'_>,
    ) -> Vec<LinkIndex> {
        let tracking = config.evpn.as_ref().map_or(Tracking::None, |evpn| evpn.track_uplinks);
        if self.has_routes() || tracking == Tracking::None {
            return Vec::new();
        }
        let layout = &platform.datapath.config.layout;
        let is_held = |port: &&Port| {
            let Some(attachment) =
                port.settings.tenancy.and_then(|id| layout.attachments.get(id.index()))
            else {
                return false;
            };
            match self.state {
                State::Starting => {
                    attachment.segment.as_ref().is_some_and(|it| it.system_mac.is_some())
                }
                _ => attachment.segment.is_some() || tracking == Tracking::All,
            }
        };
        platform.ports.iter().filter(is_held).filter_map(Port::named).collect()
    }
}
