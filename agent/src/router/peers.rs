//! Established sessions, and what they bring.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::Router;
use crate::config::{Config, Neighbor};
use crate::net::{Families, LinkIndex};
use crate::resolve::session_link;
use crate::rib::{Ends, Import, Peer, PeerId};
use crate::session::{Closure, Event, Session, SessionId};
use crate::wire::{Cease, Notification, Update};

/// A session, and the router's state for it.
pub struct Established {
    pub session: Session,
    pub peer: Rc<Peer>,
    /// The link that it runs over, if the peer is directly connected.
    pub link: Option<LinkIndex>,
    pub end_of_rib: Families,
    pub refused: u64,
    import: Import,
    max_prefixes: u32,
    /// Set once the router has asked for the session to end.
    is_ending: bool,
}

#[derive(Default)]
pub struct Peers(BTreeMap<SessionId, Established>);

impl Peers {
    pub fn iter(&self) -> impl Iterator<Item = &Established> {
        self.0.values()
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
                updates.into_iter().for_each(|update| self.receive(id, update))
            }
            Event::Refresh(id, family) => {
                if let Some(established) = self.peers.0.get(&id) {
                    self.export.refresh(established.peer.id, family, &self.rib);
                }
            }
            Event::Down(id) => {
                if let Some(gone) = self.peers.0.remove(&id) {
                    self.rib.void(&gone.peer, gone.session.agreement.receive.families);
                    self.export.remove_peer(gone.peer.id);
                }
            }
        }
    }

    fn session_up(&mut self, session: Session) {
        let (config, host) = (&self.config, &self.platform.host);
        let Some(neighbor) = section(config, &session.section) else { return };
        let (agreement, name) = (&session.agreement, session.name.clone());
        let ends = Ends { local: session.local, remote: session.remote, scope: session.scope };
        let identity = (agreement.peer.asn, agreement.peer.id);
        let peer = Rc::new(Peer::new(
            PeerId(session.id.0),
            name,
            ends,
            identity,
            agreement.send.relation,
            neighbor,
        ));
        self.export.add_peer(
            peer.clone(),
            (agreement.send, session.outbox.clone()),
            neighbor,
            host,
            config,
        );
        let established = Established {
            peer,
            link: session_link(ends, host),
            end_of_rib: Families::default(),
            refused: 0,
            import: Import::new(config, neighbor),
            max_prefixes: neighbor.max_prefixes.0,
            is_ending: false,
            session,
        };
        self.peers.0.insert(established.session.id, established);
    }

    fn receive(&mut self, id: SessionId, update: Update) {
        let Some(from) = self.peers.0.get_mut(&id).filter(|from| !from.is_ending) else { return };
        update.end_of_rib.into_iter().for_each(|family| from.end_of_rib.insert(family));
        from.refused += from.import.receive(&mut self.rib, &from.peer, update);
        if from.peer.paths() > from.max_prefixes
            && let Some(neighbor) = section(&self.config, &from.session.section)
        {
            // Its routes go at once, so that the excess is never used or passed on.
            from.is_ending = true;
            self.rib.void(&from.peer, from.session.agreement.receive.families);
            from.session.closer.close(Closure {
                notification: Some(Notification::from(Cease::PrefixLimit)),
                reason: format!("it sent more than max-prefixes ({})", from.max_prefixes),
                pause: neighbor.max_prefixes_restart.0,
            });
        }
    }

    /// Follows a change in the addresses or links that sessions run over.
    pub(super) fn review_peers(&mut self) {
        let (config, host) = (&self.config, &self.platform.host);
        let sections: BTreeMap<_, _> = config.neighbors.iter().map(|n| (n.name(), n)).collect();
        for established in self.peers.0.values_mut() {
            established.link = session_link(established.peer.ends, host).or(established.link);
            if let Some(neighbor) = sections.get(&established.session.section) {
                self.export.review(established.peer.id, neighbor, host, config);
            }
        }
    }
}
