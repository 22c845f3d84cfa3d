//! Established sessions, what they bring, and what is kept of them while a peer restarts.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weir_bgp::{Cease, EvpnKey, Families, Family, Update};

use super::event::{Drained, Output};
use super::pipeline::Pipeline;
use crate::bfd;
use crate::config::{Config, Neighbor};
use crate::export::{ExportSettings, Hold};
use crate::import::Import;
use crate::net::{Adjacency, LinkIndex};
use crate::rib::Rib;
use crate::route::{Peer, PeerId, PeerRole};
use crate::session::{CloseReason, Closure, Session, SessionId};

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
    /// The link that the session runs over, if the peer is directly connected.
    pub link: Option<LinkIndex>,
    /// Whether the router has asked for the session to end.
    pub is_ending: bool,
    import: Import,
}

impl Established {
    /// The peer as a neighbour on a link, if it is directly connected.
    pub fn adjacency(&self) -> Option<Adjacency> {
        Some(Adjacency { link: self.link?, address: self.session.ends.remote })
    }

    fn bfd_key(&self) -> Option<bfd::Key> {
        let neighbor = self.adjacency().filter(|_| self.neighbor.bfd)?;
        Some(bfd::Key { neighbor, local: self.session.ends.local })
    }

    /// Ends the session. Its routes go at once, and are not kept for a restart.
    pub(super) fn close(&mut self, closure: Closure, pipeline: &mut Pipeline) {
        if !std::mem::replace(&mut self.is_ending, true) {
            pipeline.rib.void(&self.peer, self.session.agreement.receive.families);
            pipeline.outputs.push_back(Output::Close(self.session.id, closure));
        }
    }

    fn export_settings(
        &self,
        config: &Config,
        drained: &Drained,
        pipeline: &Pipeline,
    ) -> ExportSettings {
        let Session { name, section, agreement, .. } = &self.session;
        let (to, is_drained) =
            ((self.peer.clone(), agreement.send), drained.router || drained.has(name, section));
        ExportSettings::new(to, (config, &self.neighbor), &pipeline.host, is_drained)
    }
}

/// The routes of a peer that may be restarting (RFC 4724 section 4.2).
struct Retained {
    peer: Rc<Peer>,
    section: String,
    link: Option<LinkIndex>,
    until: Instant,
}

/// The neighbours that the RIB has routes from.
#[derive(Default)]
pub struct Peers {
    pub up: BTreeMap<SessionId, Established>,
    /// By the neighbour's name.
    retained: BTreeMap<String, Retained>,
    pub drained: Drained,
}

impl Peers {
    /// Whether a session runs over a link, or routes are kept from one that did.
    pub fn has_any_on(&self, link: LinkIndex) -> bool {
        let kept = self.retained.values().map(|kept| kept.link);
        self.up.values().map(|up| up.link).chain(kept).any(|it| it == Some(link))
    }

    /// The paths that are kept from a neighbour's last session.
    pub fn stale_paths(&self, name: &str) -> u32 {
        self.retained.get(name).map_or(0, |retained| retained.peer.paths.get())
    }

    /// When kept routes next expire.
    pub fn deadline(&self) -> Option<Instant> {
        self.retained.values().map(|retained| retained.until).min()
    }

    /// Removes the kept routes whose time is up.
    pub fn expire(&mut self, rib: &mut Rib, now: Instant) {
        self.retain(rib, |retained| retained.until > now && retained.peer.paths.get() > 0);
    }

    /// Removes the kept routes that fail a test.
    fn retain(&mut self, rib: &mut Rib, test: impl Fn(&Retained) -> bool) {
        for (_, gone) in self.retained.extract_if(.., |_, retained| !test(retained)) {
            rib.void(&gone.peer, Families::all());
        }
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
        // With the same identity, the peer's new paths replace the kept ones.
        let mut id = PeerId(id.0);
        if let Some(retained) = self.retained.get_mut(name) {
            let preserved = agreement.graceful_restart.unwrap_or_default().preserved;
            let lost = Families::all().without(preserved & agreement.receive.families);
            pipeline.rib.void(&retained.peer, lost);
            (id, retained.until) = (retained.peer.id, now + neighbor.stale_time.0);
        }
        let (asn, relation, local) =
            (agreement.peer.asn, agreement.send.relation, Peer::local(agreement.peer.id));
        let peer = Rc::new(Peer { id, name: name.clone(), ends: *ends, asn, relation, ..local });
        set_rules(&peer, section, neighbor, &self.drained);
        let (link, import) = (pipeline.host.session_link(*ends), Import::new(config, neighbor));
        if neighbor.bfd && link.is_none() {
            tracing::warn!(neighbor = %name, "neighbour {name}: no BFD, since it is not directly connected");
        }
        let (neighbor, (refused, bfd, is_ending)) = (neighbor.clone(), Default::default());
        let up = Established { session, peer, neighbor, refused, bfd, link, is_ending, import };
        let settings = up.export_settings(config, &self.drained, pipeline);
        pipeline.export.add_peer(up.session.id, settings, hold);
        self.up.insert(up.session.id, up);
        self.review_bfd(pipeline);
    }

    pub fn remove(
        &mut self,
        id: SessionId,
        reason: CloseReason,
        pipeline: &mut Pipeline,
        now: Instant,
    ) {
        let Some(gone) = self.up.remove(&id) else { return };
        let Established { session: Session { name, section, agreement, .. }, peer, link, .. } =
            gone;
        pipeline.export.remove_peer(peer.id);
        self.review_bfd(pipeline);
        // A restarting peer and this router often connect at once, and one connection can be
        // established here before the peer gives it up. That must not cost the routes kept for it.
        if reason == CloseReason::Theirs(Cease::Collision.into()) && peer.paths.get() == 0 {
            return;
        }
        // Routes are kept through one restart, and not through a second before End-of-RIB.
        self.retain(&mut pipeline.rib, |retained| retained.peer.id != peer.id);
        let others = self.retained.values().filter(|kept| kept.section == section).count();
        let has_room = others < gone.neighbor.range_limit.0 as usize;
        let may_keep = reason == CloseReason::Lost && !gone.is_ending && has_room;
        let restart = agreement.graceful_restart.filter(|_| may_keep).unwrap_or_default();
        pipeline.rib.void(&peer, Families::all().without(restart.families));
        if !restart.families.is_empty() && peer.paths.get() > 0 {
            let until = now + Duration::from_secs(restart.restart_time.into());
            self.retained.insert(name, Retained { peer, section, link, until });
        }
    }

    /// Applies an UPDATE. A refused path also withdraws the one that it would have replaced.
    pub fn receive(&mut self, id: SessionId, update: Update, pipeline: &mut Pipeline) {
        let Some(from) = self.up.get_mut(&id).filter(|from| !from.is_ending) else { return };
        let (Established { peer, import, .. }, Rib { prefixes, evpn, store, .. }) =
            (&*from, &mut pipeline.rib);
        let mut attributes = update.attributes;
        let attributes = import.admit(peer, &mut attributes).then_some(&attributes);
        let (of_prefixes, of_evpn) = ((update.prefixes, attributes), (update.evpn, attributes));
        from.refused += import
            .receive::<IpNet>(store, peer, of_prefixes, |it, to| prefixes.set(peer.id, it, to))
            + import.receive::<EvpnKey>(store, peer, of_evpn, |it, to| evpn.set(peer.id, it, to));

        let (limit, pause) = (from.neighbor.max_prefixes.0, from.neighbor.max_prefixes_restart.0);
        let closure = if from.peer.paths.get() > limit {
            Closure::new(Cease::PrefixLimit, &format!("it sent more than max-prefixes ({limit})"))
        } else if from.peer.bytes.get() > MAX_ATTRIBUTE_BYTES {
            Closure::new(Cease::OutOfResources, "the attributes of its paths exceed 2 GiB")
        } else {
            return;
        };
        from.close(Closure { pause, ..closure }, pipeline);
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
        self.retained.get(&peer.name).inspect(|retained| rib.void(&retained.peer, complete));
        true
    }

    /// Has a neighbour whose BFD has failed taken out of every group, and then ends its session.
    pub fn bfd_changed(&mut self, key: bfd::Key, health: bfd::Health, pipeline: &mut Pipeline) {
        let owner = self.up.get_mut(&health.owner);
        let Some(up) = owner.filter(|up| !up.is_ending && up.bfd_key() == Some(key)) else {
            return;
        };
        up.bfd = Some(health.state);
        if health.has_failed {
            pipeline.outputs.push_back(Output::BfdDown(key.neighbor));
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
        }
        pipeline.outputs.push_back(Output::Bfd(settings));
    }

    /// Follows a change in the host's links or addresses.
    pub fn host_changed(&mut self, config: &Config, pipeline: &mut Pipeline) {
        // There is no need to wait for the hold timer of a peer whose link is gone.
        for up in self.up.values_mut() {
            if up.link.is_some_and(|link| !pipeline.host.is_up(link)) {
                let closure = Closure::new(Cease::Reset, "the link lost carrier");
                up.close(Closure { notification: None, ..closure }, pipeline);
            }
            up.link = pipeline.host.session_link(up.session.ends).or(up.link);
        }
        let Pipeline { rib, host, .. } = pipeline;
        self.retain(rib, |retained| retained.link.is_none_or(|link| host.is_up(link)));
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
    pub fn configure(&mut self, config: &Config, pipeline: &mut Pipeline) {
        let sections: BTreeMap<_, _> = config.neighbors.iter().map(|it| (it.name(), it)).collect();
        self.retain(&mut pipeline.rib, |retained| sections.contains_key(&retained.section));
        let kept = self.retained.values().map(|kept| (&kept.peer, &kept.section));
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
                pipeline.export.resend_all();
            }
        }
        for up in self.up.values_mut() {
            let Some(&neighbor) = sections.get(&up.session.section) else { continue };
            up.neighbor = neighbor.clone();
            // The RIB holds paths as policy left them, so a new policy needs them again.
            if std::mem::replace(&mut up.import, Import::new(config, neighbor)) == up.import {
                continue;
            } else if up.session.agreement.peer.capabilities.route_refresh {
                pipeline.export.ask_for_refresh(up.peer.id);
            } else {
                let reason = "its import rules changed, and it has no route refresh";
                up.close(Closure::new(Cease::Reconfigured, reason), pipeline);
            }
        }
        self.review_export(config, pipeline);
    }
}

/// Sets what holds for all of a peer's routes. Returns whether its weights and its role have changed.
fn set_rules(peer: &Peer, section: &str, neighbor: &Neighbor, drained: &Drained) -> (bool, bool) {
    let is_drained = drained.has(&peer.name, section);
    let (weights, role) =
        (neighbor.into(), PeerRole { is_client: neighbor.route_reflector_client, is_drained });
    (peer.weights.replace(weights) != weights, peer.role.replace(role) != role)
}
