//! Established sessions, and what they bring.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weir_bgp::{Cease, Family, Relation, Update};

use super::event::{Drained, Output};
use super::pipeline::Pipeline;
use super::retained::Retained;
use crate::config::{Config, Neighbor};
use crate::export::{ExportSettings, Hold};
use crate::import::{Arrival, Import, Refusal};
use crate::net::{Adjacency, Ends, LinkIndex};
use crate::rib::Rib;
use crate::route::{Peer, PeerId, PeerRole};
use crate::session::{CloseReason, Closure, Plans, Session, SessionId};
use crate::throttle::Throttle;
use crate::work::Work;
use crate::{bfd, warn_throttled};

/// The most memory that one peer's attributes may take, counted for each path.
const MAX_ATTRIBUTE_BYTES: u64 = 2 << 30;

/// A session, and the router's state for it.
pub struct Established {
    /// The session.
    pub session: Session,
    /// The session as the source of routes.
    pub peer: Rc<Peer>,
    /// The neighbour's configuration.
    pub neighbor: Neighbor,
    /// The paths that import has refused.
    pub refused: u64,
    /// The state of BFD with the peer, if that runs.
    pub bfd: Option<bfd::State>,
    /// How long the peer's BFD waits for this router, while it does.
    pub bfd_patience: Option<Duration>,
    /// The link that the session runs over, if the peer is directly connected.
    pub link: Option<LinkIndex>,
    /// Whether the router has asked for the session to end.
    pub is_ending: bool,
    pub(super) import: Rc<Import>,
    /// When the session began.
    pub since: Instant,
    /// When its last UPDATE came.
    pub(super) heard_at: Instant,
    /// When the peer was last asked for its routes again, for new import rules.
    pub(super) reimported_at: Option<Instant>,
    warnings: Throttle,
}

impl Established {
    /// The peer as a neighbour on a link, if it is directly connected.
    pub fn adjacency(&self) -> Option<Adjacency> {
        Some(Adjacency { link: self.link?, address: self.session.ends.remote })
    }

    /// Whether the peer's BFD is, or would be, multihop. Both ends must agree, and FRR chooses in this way.
    pub fn is_bfd_multihop(&self) -> bool {
        let is_external =
            self.peer.relation != Relation::Internal && self.session.ends.scope.is_none();
        let is_far = self.link.is_none()
            || is_external && self.neighbor.multihop.is_some_and(|hops| hops.0 > 1);
        self.neighbor.bfd_multihop.unwrap_or(is_far)
    }

    fn bfd_key(&self) -> Option<bfd::Key> {
        let Ends { local, remote: address, .. } =
            Some(self.session.ends).filter(|_| self.neighbor.bfd)?;
        if !self.is_bfd_multihop() {
            return Some(bfd::Key { neighbor: self.adjacency()?, local, min_ttl: u8::MAX });
        }
        let min_ttl = self
            .neighbor
            .multihop
            .filter(|_| self.neighbor.ttl_security)
            .map_or(0, |it| (256 - it.0) as u8);
        Some(bfd::Key { neighbor: Adjacency { link: LinkIndex::NONE, address }, local, min_ttl })
    }

    /// Ends the session. Its routes go at once, and are not kept for a restart.
    pub(super) fn close(&mut self, closure: Closure, pipeline: &mut Pipeline) {
        if !std::mem::replace(&mut self.is_ending, true) {
            pipeline.rib.void(&self.peer, self.session.agreement.receive.families);
            pipeline.outputs.push_back(Output::Close(self.session.id, closure));
        }
    }

    /// Ends the session if the peer has sent more than it may.
    fn enforce_limits(&mut self, pipeline: &mut Pipeline) {
        let pause = self.neighbor.max_prefixes_restart.0;
        let closure = if let Some((key, limit)) = self.peer.exceeded(&self.neighbor) {
            Closure::new(Cease::PrefixLimit, &format!("it sent more than {key} ({limit})"))
        } else if self.peer.bytes.get() > MAX_ATTRIBUTE_BYTES {
            Closure::new(Cease::OutOfResources, "the attributes of its paths exceed 2 GiB")
        } else {
            return;
        };
        self.close(Closure { pause, ..closure }, pipeline);
    }

    fn export_settings(
        &self,
        config: &Config,
        drained: &Drained,
        pipeline: &Pipeline,
    ) -> ExportSettings {
        let Session { name, section, agreement, .. } = &self.session;
        let is_in_file = config.router.graceful_shutdown || self.neighbor.graceful_shutdown;
        let (to, is_drained) = (
            (self.peer.clone(), agreement.send),
            is_in_file || drained.router || drained.has(name, section),
        );
        ExportSettings::new(to, (config, &self.neighbor), &pipeline.host, is_drained)
    }
}

/// The neighbours that the RIB has routes from.
#[derive(Default)]
pub struct Peers {
    pub up: BTreeMap<SessionId, Established>,
    pub retained: Retained,
    pub drained: Drained,
    /// The plans of the last configuration that was reloaded.
    plans: Plans,
    /// The UPDATE that one slice was not enough for.
    arrival: Option<(SessionId, Arrival)>,
}

impl Peers {
    /// Whether a session runs over a link, or routes are kept from one that did.
    pub fn has_any_on(&self, link: LinkIndex) -> bool {
        self.up.values().any(|up| up.link == Some(link)) || self.retained.has_any_on(link)
    }

    pub fn add(
        &mut self,
        session: Session,
        hold: Hold,
        config: &Config,
        pipeline: &mut Pipeline,
        now: Instant,
    ) {
        let Session { id, name, section, ends, agreement, .. } = &session;
        let Some(neighbor) = config.neighbor(section) else { return };
        let id =
            self.retained.resume(&mut pipeline.rib, name, agreement, now).unwrap_or(PeerId(id.0));
        let (asn, relation, local) =
            (agreement.peer.asn, agreement.send.relation, Peer::local(agreement.peer.id));
        let is_alone = pipeline.host.is_alone_with(neighbor, *ends);
        let link = pipeline.host.session_link(*ends);
        let interface = link.map(|it| pipeline.host.names(it).into()).unwrap_or_default();
        let peer = Rc::new(Peer {
            id,
            name: name.clone(),
            ends: *ends,
            asn,
            relation,
            interface,
            is_alone,
            ..local
        });
        set_rules(&peer, section, neighbor, &self.drained);
        let import = Import::new(config, neighbor).into();
        if neighbor.bfd && neighbor.bfd_multihop == Some(false) && link.is_none() {
            tracing::warn!(neighbor = %name, "neighbour {name}: no BFD, since it is not directly connected");
        }
        let (neighbor, (refused, bfd, is_ending, reimported_at, warnings)) =
            (neighbor.clone(), Default::default());
        let up = Established {
            session,
            peer,
            neighbor,
            refused,
            bfd,
            bfd_patience: None,
            link,
            is_ending,
            import,
            since: now,
            heard_at: now,
            reimported_at,
            warnings,
        };
        let settings = up.export_settings(config, &self.drained, pipeline);
        pipeline.export.add_peer(up.session.id, settings, hold);
        self.up.insert(up.session.id, up);
        self.review_bfd(pipeline);
    }

    pub fn remove(
        &mut self,
        id: SessionId,
        reason: CloseReason,
        config: &Config,
        pipeline: &mut Pipeline,
        now: Instant,
    ) {
        let Some(gone) = self.up.remove(&id) else { return };
        pipeline.export.remove_peer(gone.peer.id);
        self.review_bfd(pipeline);
        self.retained.take(&mut pipeline.rib, gone, &reason, (config, &self.plans), now);
    }

    /// Ends a session at the operator's word, along with what is kept of the neighbour's earlier ones.
    pub fn close(&mut self, id: SessionId, closure: Closure, pipeline: &mut Pipeline) {
        let Some(up) = self.up.get_mut(&id) else { return };
        up.close(closure, pipeline);
        self.retained.remove(&mut pipeline.rib, &up.session.name);
    }

    /// Begins to apply an UPDATE. The last one must be finished.
    pub fn receive(
        &mut self,
        id: SessionId,
        update: Update,
        pipeline: &mut Pipeline,
        now: Instant,
    ) {
        let Some(from) = self.up.get_mut(&id) else { return };
        from.heard_at = now;
        self.arrival = Some((id, Arrival::new(from.import.clone(), from.peer.clone(), update)));
        self.advance(pipeline, now);
    }

    /// Whether an UPDATE is only partly applied.
    pub fn is_receiving(&self) -> bool {
        self.arrival.is_some()
    }

    /// Applies one slice of an unfinished UPDATE.
    pub fn advance(&mut self, pipeline: &mut Pipeline, now: Instant) {
        let Some((id, arrival)) = &mut self.arrival else { return };
        let Some(from) = self.up.get_mut(id).filter(|from| !from.is_ending) else {
            return self.arrival = None;
        };
        let (Rib { prefixes, evpn, store, .. }, work) = (&mut pipeline.rib, &Work::default());
        let (source, mut limit) = (from.peer.id, None);
        let mut refuse =
            |why: Refusal| (from.refused, limit) = (from.refused + 1, why.limit().or(limit));
        let mut set_prefix = |path, route| prefixes.set(source, path, route, work);
        let mut set_evpn = |path, route| evpn.set(source, path, route, work);
        if arrival.advance(store, (&mut set_prefix, &mut set_evpn), &mut refuse, work) {
            self.arrival = None;
        }
        if let Some(limit) = limit {
            let name = &from.session.name;
            warn_throttled!(from.warnings, now, neighbor = %name, "neighbour {name}: paths are refused, since {limit}");
        }
        from.enforce_limits(pipeline);
    }

    /// Takes a peer's End-of-RIB, and returns whether that is news.
    pub fn complete(&mut self, id: SessionId, family: Family, rib: &mut Rib) -> bool {
        let Some(Established { peer, session, is_ending: false, .. }) = self.up.get(&id) else {
            return false;
        };
        let mut complete = peer.complete.get();
        if complete.contains(family) || !session.agreement.receive.families.contains(family) {
            return false;
        }
        complete.insert(family);
        peer.complete.set(complete);
        self.retained.void(rib, &peer.name, complete);
        true
    }

    /// Has a neighbour whose BFD has failed taken out of every group, and then ends its session.
    pub fn bfd_changed(&mut self, key: bfd::Key, health: bfd::Health, pipeline: &mut Pipeline) {
        let owner = self.up.get_mut(&health.owner);
        let Some(up) = owner.filter(|up| !up.is_ending && up.bfd_key() == Some(key)) else {
            return;
        };
        (up.bfd, up.bfd_patience) = (Some(health.state), health.patience);
        if health.has_failed {
            pipeline.outputs.extend((!key.is_multihop()).then_some(Output::BfdDown(key.neighbor)));
            up.close(Closure::new(Cease::BfdDown, "BFD went down"), pipeline);
        }
    }

    fn review_bfd(&mut self, pipeline: &mut Pipeline) {
        let mut settings = bfd::Settings::new();
        for up in self.up.values_mut() {
            let (key, Neighbor { bfd_interval, bfd_multiplier, .. }) = (up.bfd_key(), &up.neighbor);
            let timers =
                bfd::Timers { interval: bfd_interval.0, multiplier: bfd_multiplier.0 as u8 };
            settings.extend(key.map(|key| (key, (timers, up.session.id))));
            up.bfd = key.and(up.bfd.or(Some(bfd::State::Down)));
            up.bfd_patience = key.and(up.bfd_patience);
        }
        pipeline.outputs.push_back(Output::Bfd(settings));
    }

    /// Follows a change in a kernel route, which may put a peer on a link.
    pub fn route_changed(&mut self, prefix: IpNet, config: &Config, pipeline: &mut Pipeline) {
        let has_moved = |up: &Established| {
            prefix.contains(&up.session.ends.remote)
                && pipeline.host.session_link(up.session.ends).is_some_and(|it| up.link != Some(it))
        };
        if self.up.values().any(has_moved) {
            self.host_changed(config, pipeline);
        }
    }

    /// Follows a change in the host's links or addresses.
    pub fn host_changed(&mut self, config: &Config, pipeline: &mut Pipeline) {
        // There is no need to wait for the hold timer of a peer whose link is gone.
        for up in self.up.values_mut() {
            let link = pipeline.host.session_link(up.session.ends);
            // A session that has come to run over another link, which is up, has lost nothing.
            up.link = link.filter(|&it| pipeline.host.is_up(it)).or(up.link).or(link);
            if up.link.is_some_and(|link| !pipeline.host.is_up(link)) {
                let closure = Closure::new(Cease::Reset, "the link lost carrier");
                up.close(Closure { notification: None, ..closure }, pipeline);
            }
        }
        self.retained.retain_links(&mut pipeline.rib, |link| pipeline.host.is_up(link));
        self.review_export(config, pipeline);
    }

    fn review_export(&mut self, config: &Config, pipeline: &mut Pipeline) {
        for up in self.up.values() {
            pipeline.export.review(up.export_settings(config, &self.drained, pipeline));
        }
        self.review_bfd(pipeline);
    }

    /// Gives each stage its part of a configuration and of what is drained, for the sessions that
    /// outlast the change.
    pub fn configure(&mut self, config: &Config, pipeline: &mut Pipeline, now: Instant) {
        let sections: BTreeMap<_, _> = config.neighbors.iter().map(|it| (it.name(), it)).collect();
        // They matter only for neighbours from ranges.
        let has_ranges = config.neighbors.iter().any(|it| it.range.is_some());
        self.plans = if has_ranges { Plans::new(config) } else { Plans::default() };
        self.retained.configure(&mut pipeline.rib, (config, &self.plans), &sections);
        let kept = self.retained.peers();
        for (peer, section) in
            self.up.values().map(|up| (&up.peer, &up.session.section)).chain(kept)
        {
            let Some(neighbor) = sections.get(section) else { continue };
            let (has_new_weights, has_new_role) = set_rules(peer, section, neighbor, &self.drained);
            if has_new_weights || has_new_role {
                pipeline.resolver.host_changed();
                pipeline.rib.reconsider_all();
            }
            if has_new_role {
                pipeline.export.review_all();
            }
        }
        for up in self.up.values_mut() {
            let Some(&neighbor) = sections.get(&up.session.section) else { continue };
            up.neighbor = neighbor.clone();
            up.enforce_limits(pipeline);
            // The RIB holds paths as policy left them, so a new policy needs them again.
            if std::mem::replace(&mut up.import, Import::new(config, neighbor).into()) == up.import
            {
                continue;
            } else if up.session.agreement.peer.capabilities.route_refresh {
                pipeline.export.ask_for_refresh(up.peer.id);
                up.reimported_at = Some(now);
            } else {
                let reason = "its import rules changed, and it has no route refresh";
                up.close(Closure::new(Cease::Reconfigured, reason), pipeline);
            }
        }
        self.review_export(config, pipeline);
        pipeline.reconsider_defaults();
    }
}

/// Sets what holds for all of a peer's routes. Returns whether its weights and its role have changed.
fn set_rules(peer: &Peer, section: &str, neighbor: &Neighbor, drained: &Drained) -> (bool, bool) {
    let is_drained = neighbor.graceful_shutdown || drained.has(&peer.name, section);
    let Neighbor { route_reflector_client: is_client, connected_check, .. } = *neighbor;
    let role = PeerRole { is_client, is_drained, has_connected_check: connected_check };
    let weights = neighbor.into();
    (peer.weights.replace(weights) != weights, peer.role.replace(role) != role)
}
