//! Established sessions, what they bring, and what is kept of them while a peer restarts.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use super::Router;
use crate::bfd;
use crate::config::{Config, Neighbor};
use crate::export::Audience;
use crate::load::Partner;
use crate::net::{Adjacency, Families, Family, LinkIndex};
use crate::resolve::session_link;
use crate::rib::{Ends, Import, Peer, PeerId, PeerRules, Rib};
use crate::session::{Closure, Event, Farewell, Session, SessionId};
use crate::wire::{Cease, Update};

/// More than the kernel takes to give up on a neighbour that it probes.
const PROBE_TIME: Duration = Duration::from_secs(5);

/// The most memory that one peer's attributes may take, counted for each path.
const MAX_ATTRIBUTE_BYTES: u64 = 2 << 30;

/// A session, and the router's state for it.
pub struct Established {
    pub session: Session,
    pub peer: Rc<Peer>,
    pub refused: u64,
    /// Its BFD session, and that session's state.
    pub bfd: Option<(bfd::Key, bfd::State)>,
    /// The link that it runs over, if the peer is directly connected.
    pub link: Option<LinkIndex>,
    neighbor: Neighbor,
    import: Import,
    /// Set once the router has asked for the session to end.
    is_ending: bool,
}

impl Established {
    /// Ends the session. Its routes go at once, and are not kept for a restart.
    pub fn close(&mut self, rib: &mut Rib, cease: Option<Cease>, reason: String, pause: Duration) {
        if !std::mem::replace(&mut self.is_ending, true) {
            rib.void(&self.peer, self.session.agreement.receive.families);
            self.session.closer.close(Closure {
                notification: cease.map(Into::into),
                reason,
                pause,
            });
        }
    }
}

/// The routes of a peer that may be restarting (RFC 4724 section 4.2).
struct Retained {
    peer: Rc<Peer>,
    section: String,
    link: Option<LinkIndex>,
    until: Instant,
}

#[derive(Default)]
pub struct Peers {
    up: BTreeMap<SessionId, Established>,
    /// By the neighbour's name.
    retained: BTreeMap<String, Retained>,
}

impl Peers {
    pub fn iter(&self) -> impl Iterator<Item = &Established> {
        self.up.values()
    }

    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Established> {
        self.up.get_mut(&id)
    }

    /// Whether a session runs over a link, or routes are kept from one that did.
    pub fn has_any_on(&self, link: LinkIndex) -> bool {
        self.iter()
            .map(|up| up.link)
            .chain(self.retained.values().map(|kept| kept.link))
            .any(|it| it == Some(link))
    }

    /// The directly connected neighbours.
    pub fn partners(&self) -> Vec<Partner> {
        let partner = |up: &Established| {
            Some(Partner {
                remote: Adjacency { link: up.link?, address: up.session.remote },
                local: up.session.local,
                id: up.peer.router_id,
                is_told: up.neighbor.send_capacity,
                is_heard: up.neighbor.accept_capacity,
            })
        };
        self.iter().filter_map(partner).collect()
    }

    /// The paths that are kept from a neighbour's last session.
    pub fn stale_paths(&self, name: &str) -> u32 {
        self.retained.get(name).map_or(0, |retained| retained.peer.paths())
    }

    /// Removes the kept routes that fail a test.
    fn retain(&mut self, rib: &mut Rib, test: impl Fn(&Retained) -> bool) {
        self.retained.retain(|_, retained| {
            let stays = test(retained);
            if !stays {
                rib.void(&retained.peer, Families::all());
            }
            stays
        });
    }
}

/// The `[[neighbor]]` section of this name.
pub fn section<'a>(config: &'a Config, name: &str) -> Option<&'a Neighbor> {
    config.neighbors.iter().find(|neighbor| neighbor.name() == name)
}

impl Router {
    pub(super) fn session_event(&mut self, event: Event) {
        match event {
            Event::Up(session) => self.session_up(*session),
            Event::Updates(id, updates) => {
                for update in updates {
                    self.receive(id, update);
                }
            }
            Event::Refresh(id, family) => {
                if let Some(established) = self.peers.up.get(&id) {
                    self.export.refresh(established.peer.id, family);
                }
            }
            Event::Down(id, may_be_restart, farewell) => {
                self.tell_down(id, &farewell);
                self.session_down(id, may_be_restart);
            }
            Event::Collided(id) => {
                self.tell_down(id, &Farewell::Theirs(Cease::Collision.into()));
                self.session_collided(id);
            }
        }
    }

    fn tell_down(&mut self, id: SessionId, farewell: &Farewell) {
        if let Some((feed, up)) = self.monitor.feed().zip(self.peers.up.get(&id)) {
            feed.messages.peer_down(&up.session, farewell);
        }
    }

    fn session_up(&mut self, session: Session) {
        let Some(neighbor) = section(&self.config, &session.section).cloned() else { return };
        let (agreement, name) = (&session.agreement, session.name.clone());
        // With the same identity, its new paths replace the kept ones.
        let mut id = PeerId(session.id.0);
        if let Some(retained) = self.peers.retained.get_mut(&name) {
            let preserved = agreement.graceful_restart.unwrap_or_default().preserved
                & agreement.receive.families;
            self.rib.void(&retained.peer, Families::all().without(preserved));
            id = retained.peer.id;
            retained.until = Instant::now() + neighbor.stale_time.0;
        }
        let ends = Ends { local: session.local, remote: session.remote, scope: session.scope };
        let identity = (agreement.peer.asn, agreement.peer.id);
        let peer = Rc::new(Peer::new(id, name, ends, identity, agreement.send.relation, &neighbor));
        peer.drained.set(self.is_drained_alone(&session.name, &session.section));
        let up = Established {
            peer,
            refused: 0,
            bfd: None,
            link: session_link(ends, &self.platform.host),
            import: Import::new(&self.config, &neighbor),
            neighbor,
            is_ending: false,
            session,
        };
        if up.neighbor.bfd && up.link.is_none() {
            tracing::warn!(
                neighbor = %up.session.name, "neighbour {}: no BFD, since it is not directly connected",
                up.session.name
            );
        }
        if self.fib.is_condemned(up.session.remote) {
            self.condemned_until = None;
        }
        self.export.add_peer(self.audience(&up), self.hold_for(&up), up.session.outbox.clone());
        if let Some(feed) = self.monitor.feed() {
            feed.messages.peer_up(&up.session, Some(SystemTime::now()));
        }
        self.peers.up.insert(up.session.id, up);
        self.review_bfd();
    }

    /// A restarting peer and this router often connect at once, and one connection can be
    /// established here before the peer gives it up. That must not cost the routes kept for it.
    fn session_collided(&mut self, id: SessionId) {
        if self.peers.up.get(&id).is_some_and(|up| up.peer.paths() > 0) {
            self.session_down(id, false);
        } else if let Some(gone) = self.peers.up.remove(&id) {
            self.export.remove_peer(gone.peer.id);
            self.review_bfd();
        }
    }

    fn session_down(&mut self, id: SessionId, may_be_restart: bool) {
        let Some(gone) = self.peers.up.remove(&id) else { return };
        let Established { session: Session { name, section, agreement, .. }, peer, link, .. } =
            gone;
        self.export.remove_peer(peer.id);
        self.review_bfd();
        // Routes are kept through one restart, and not through a second before End-of-RIB.
        self.peers.retain(&mut self.rib, |retained| retained.peer.id != peer.id);
        let others =
            self.peers.retained.values().filter(|retained| retained.section == section).count();
        let may_keep =
            may_be_restart && !gone.is_ending && others < gone.neighbor.range_limit.0 as usize;
        let restart = agreement.graceful_restart.filter(|_| may_keep).unwrap_or_default();
        self.rib.void(&peer, Families::all().without(restart.families));
        if !restart.families.is_empty() && peer.paths() > 0 {
            let until = Instant::now() + Duration::from_secs(restart.restart_time.into());
            self.peers.retained.insert(name, Retained { peer, section, link, until });
        }
    }

    fn receive(&mut self, id: SessionId, update: Update) {
        let Some(from) = self.peers.up.get_mut(&id).filter(|from| !from.is_ending) else { return };
        if let Some(family) = update.end_of_rib {
            return self.end_of_rib(id, family);
        }
        let named = self.monitor.expect(&update);
        from.refused += from.import.receive(&mut self.rib, &from.peer, update);
        if let Some(named) = named {
            self.monitor.tell(named, from, &self.rib);
        }
        let (limit, pause) = (from.neighbor.max_prefixes.0, from.neighbor.max_prefixes_restart.0);
        if from.peer.paths() > limit {
            let reason = format!("it sent more than max-prefixes ({limit})");
            from.close(&mut self.rib, Some(Cease::PrefixLimit), reason, pause);
        } else if from.peer.bytes() > MAX_ATTRIBUTE_BYTES {
            let reason = "the attributes of its paths exceed 2 GiB".into();
            from.close(&mut self.rib, Some(Cease::OutOfResources), reason, pause);
        }
    }

    fn end_of_rib(&mut self, id: SessionId, family: Family) {
        let Some(Established { peer, session, .. }) = self.peers.up.get(&id) else { return };
        let mut complete = peer.complete.get();
        if complete.contains(family) || !session.agreement.receive.families.contains(family) {
            return;
        }
        complete.insert(family);
        peer.complete.set(complete);
        self.monitor.tell_end(session, family);
        if let Some(retained) = self.peers.retained.get(&peer.name) {
            self.rib.void(&retained.peer, complete);
        }
        if self.fib.stale_count() > 0 {
            self.rib.reconsider_all();
        }
        self.check_recovery(Instant::now());
    }

    /// Removes the kept routes whose time is up.
    pub(super) fn expire_retained(&mut self, now: Instant) {
        self.peers
            .retain(&mut self.rib, |retained| retained.until > now && retained.peer.paths() > 0);
    }

    /// There is no need to wait for the hold timer of a peer whose link is gone.
    pub(super) fn close_sessions_without_carrier(&mut self) {
        let has_carrier =
            |link: Option<LinkIndex>| link.is_none_or(|link| self.platform.host.is_up(link));
        for up in self.peers.up.values_mut().filter(|up| !has_carrier(up.link)) {
            up.close(&mut self.rib, None, "the link lost carrier".into(), Duration::ZERO);
        }
        self.peers.retain(&mut self.rib, |retained| has_carrier(retained.link));
    }

    /// Takes each neighbour whose BFD has failed out of every group, and then ends its session.
    pub(super) fn bfd_changed(&mut self) {
        let health = self.bfd.health.borrow_and_update().clone();
        for up in self.peers.up.values_mut().filter(|up| !up.is_ending) {
            let Some((key, state)) = &mut up.bfd else { continue };
            let Some(health) = health.get(key).filter(|health| health.owner == up.session.id.0)
            else {
                continue;
            };
            *state = health.state;
            if health.has_failed {
                let probing = self.config.forwarding.probe_interval.0 + PROBE_TIME;
                self.condemned_until = Some(Instant::now() + probing);
                self.fib.condemn(key.neighbor, &self.platform.surroundings());
                up.close(
                    &mut self.rib,
                    Some(Cease::BfdDown),
                    "BFD went down".into(),
                    Duration::ZERO,
                );
            }
        }
    }

    fn review_bfd(&mut self) {
        let mut wishes = BTreeMap::new();
        for up in self.peers.up.values_mut() {
            let neighbor = up
                .link
                .filter(|_| up.neighbor.bfd)
                .map(|link| Adjacency { link, address: up.session.remote });
            let key = neighbor.map(|neighbor| bfd::Key { neighbor, local: up.session.local });
            up.bfd = key.map(|key| (key, up.bfd.map_or(bfd::State::Down, |(_, state)| state)));
            let timers = bfd::Timers {
                interval: up.neighbor.bfd_interval.0,
                multiplier: up.neighbor.bfd_multiplier.0 as u8,
            };
            wishes.extend(key.map(|key| (key, bfd::Wish { timers, owner: up.session.id.0 })));
        }
        self.bfd.want(wishes);
    }

    fn audience(&self, up: &Established) -> Audience {
        let (peer, dialect) = (up.peer.clone(), up.session.agreement.send);
        let mut audience =
            Audience::new(peer, dialect, &up.neighbor, &self.platform.host, &self.config);
        audience.is_drained = self.is_drained(&up.session.name, &up.session.section);
        audience
    }

    /// Follows a change in the addresses or links that sessions run over, or in what is drained.
    pub(super) fn review_peers(&mut self) {
        for up in self.peers.up.values_mut() {
            up.link = session_link(up.peer.ends, &self.platform.host).or(up.link);
        }
        let sessions = self.peers.iter().map(|up| (&up.peer, &up.session.section));
        let mut has_changed = false;
        for (peer, section) in
            sessions.chain(self.peers.retained.values().map(|kept| (&kept.peer, &kept.section)))
        {
            let is_drained = self.is_drained_alone(&peer.name, section);
            has_changed |= peer.drained.replace(is_drained) != is_drained;
        }
        if has_changed {
            self.rib.reconsider_all();
            self.export.resend_all();
        }
        for up in self.peers.iter() {
            self.export.review(self.audience(up));
        }
        self.review_bfd();
    }

    /// Follows a new configuration, for the sessions that outlast it.
    pub(super) fn reconfigure_peers(&mut self) {
        let sections: BTreeMap<_, _> =
            self.config.neighbors.iter().map(|n| (n.name(), n)).collect();
        self.peers.retain(&mut self.rib, |retained| sections.contains_key(&retained.section));
        for up in self.peers.up.values_mut() {
            let Some(&neighbor) = sections.get(&up.session.section) else { continue };
            up.neighbor = neighbor.clone();
            let rules = PeerRules::from(neighbor);
            // Which of its routes are reflected depends on this.
            if up.peer.rules.replace(rules).client != rules.client {
                self.export.resend_all();
            }
            // The table holds paths as policy left them, so a new policy needs them again.
            let import = Import::new(&self.config, neighbor);
            if std::mem::replace(&mut up.import, import) == up.import {
                continue;
            } else if up.session.agreement.peer.capabilities.route_refresh {
                self.export.ask_for_refresh(up.peer.id);
            } else {
                let reason = "its import rules changed, and it has no route refresh".into();
                up.close(&mut self.rib, Some(Cease::Reconfigured), reason, Duration::ZERO);
            }
        }
        self.review_peers();
    }
}
