//! The routes of peers that may be restarting (RFC 4724 section 4.2, RFC 8538 section 4).

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use weir_bgp::{Cease, Families};

use super::peers::Established;
use crate::config::{Config, GracefulRestart, Neighbor, RemoteAsn};
use crate::import::Import;
use crate::net::{Adjacency, LinkIndex};
use crate::rib::Rib;
use crate::route::{Peer, PeerId};
use crate::session::{Agreement, CloseReason, Plans};

/// The most sessions of one neighbour whose routes are kept at once.
const GENERATIONS: usize = 4;
/// How long a peer is given to send its routes again for new import rules. Until then they may be as the
/// old rules left them, and are not kept.
const REFRESH: Duration = Duration::from_secs(30);

/// What is left of one session.
struct Generation {
    peer: Rc<Peer>,
    import: Rc<Import>,
    /// When the next session began, which starts the stale timer.
    resumed_at: Option<Instant>,
    /// Whether only RFC 8538 lets the routes be kept.
    needs_n_bit: bool,
}

/// What is kept of one neighbour.
struct Kept {
    section: String,
    link: Option<LinkIndex>,
    /// When the restart time ends, while there is no session.
    until: Option<Instant>,
    stale_time: Duration,
    /// The oldest first, and never empty.
    generations: Vec<Generation>,
}

impl Kept {
    fn deadline(&self, of: &Generation) -> Option<Instant> {
        self.until.into_iter().chain(of.resumed_at.map(|at| at + self.stale_time)).min()
    }
}

/// The kept routes, by the neighbour's name.
#[derive(Default)]
pub struct Retained(BTreeMap<String, Kept>);

impl Retained {
    /// The sessions that routes are kept from, each with its section.
    pub fn peers(&self) -> impl Iterator<Item = (&Rc<Peer>, &String)> {
        self.0.values().flat_map(|kept| kept.generations.iter().map(|it| (&it.peer, &kept.section)))
    }

    pub fn has_any_on(&self, link: LinkIndex) -> bool {
        self.0.values().any(|kept| kept.link == Some(link))
    }

    /// The sessions that routes are kept from, of the directly connected neighbours that have none now.
    pub fn absent(&self) -> impl Iterator<Item = (Adjacency, &Peer)> {
        let links = self.0.values().filter_map(|kept| Some((kept.until.and(kept.link)?, kept)));
        links.flat_map(|(link, kept)| {
            kept.generations
                .iter()
                .map(move |it| (Adjacency { link, address: it.peer.ends.remote }, &*it.peer))
        })
    }

    /// Says which of those neighbours do not answer. A kept route through one cannot be used (RFC 4271
    /// section 9.1.2.1).
    pub fn set_unreachable(&self, rib: &mut Rib, neighbors: &BTreeSet<Adjacency>) {
        for (at, peer) in self.absent() {
            set_unreachable(rib, peer, neighbors.contains(&at));
        }
    }

    fn of(&self, name: &str) -> impl Iterator<Item = &Peer> {
        self.0.get(name).into_iter().flat_map(|kept| &kept.generations).map(|it| &*it.peer)
    }

    /// The paths that are kept from a neighbour's earlier sessions.
    pub fn paths(&self, name: &str) -> u32 {
        self.of(name).map(|peer| peer.paths.get()).sum()
    }

    /// When kept routes next expire.
    pub fn deadline(&self) -> Option<Instant> {
        self.0
            .values()
            .flat_map(|kept| kept.generations.iter().filter_map(|it| kept.deadline(it)))
            .min()
    }

    /// Removes the routes whose time is up.
    pub fn expire(&mut self, rib: &mut Rib, now: Instant) {
        self.retain(rib, |_, kept, it| kept.deadline(it) > Some(now) && it.peer.paths.get() > 0);
    }

    /// Removes the routes of a neighbour, or of every neighbour from a range.
    pub fn remove(&mut self, rib: &mut Rib, name: &str) {
        self.retain(rib, |own, kept, _| own != name && kept.section != name);
    }

    /// Removes the routes whose link fails a test.
    pub fn retain_links(&mut self, rib: &mut Rib, test: impl Fn(LinkIndex) -> bool) {
        self.retain(rib, |_, kept, _| kept.link.is_none_or(&test));
    }

    fn retain(&mut self, rib: &mut Rib, test: impl Fn(&str, &Kept, &Generation) -> bool) {
        self.0.retain(|name, kept| {
            let mut generations = std::mem::take(&mut kept.generations);
            for gone in generations.extract_if(.., |it| !test(name, kept, it)) {
                rib.void(&gone.peer, Families::all());
            }
            kept.generations = generations;
            !kept.generations.is_empty()
        });
    }

    /// Removes a neighbour's routes of some families.
    pub fn void(&self, rib: &mut Rib, name: &str, families: Families) {
        self.of(name).for_each(|peer| rib.void(peer, families));
    }

    /// Takes a neighbour's new session. Returns the identity under which its paths replace the kept ones.
    pub fn resume(
        &mut self,
        rib: &mut Rib,
        name: &str,
        agreement: &Agreement,
        now: Instant,
    ) -> Option<PeerId> {
        let preserved =
            agreement.graceful_restart.unwrap_or_default().preserved & agreement.receive.families;
        self.void(rib, name, Families::all().without(preserved));
        let kept = self.0.get_mut(name)?;
        kept.until = None;
        kept.generations.iter().for_each(|it| set_unreachable(rib, &it.peer, false));
        kept.generations.iter_mut().for_each(|it| _ = it.resumed_at.get_or_insert(now));
        let id = kept.generations.first().map(|it| it.peer.id);
        self.retain(rib, |own, _, it| own != name || it.peer.asn == agreement.peer.asn);
        id
    }

    /// Keeps the routes of a session that has ended, as far as the end may be a restart.
    pub fn take(
        &mut self,
        rib: &mut Rib,
        gone: Established,
        reason: &CloseReason,
        (config, plans): (&Config, &Plans),
        now: Instant,
    ) {
        let Established { session, peer, neighbor, import, .. } = &gone;
        let (name, has_n_bit) = (&session.name, session.agreement.has_graceful_notifications());
        // A restarting peer and this router often connect at once, and one connection can be
        // established here before the peer gives it up. That must not cost the routes kept for it.
        let is_collision =
            *reason == CloseReason::Theirs(Cease::Collision.into()) && peer.paths.get() == 0;
        let is_graceful = match reason {
            CloseReason::Lost => true,
            CloseReason::Ours(Some(it)) | CloseReason::Theirs(it) => {
                has_n_bit && !it.is_hard_reset()
            }
            CloseReason::Ours(None) => false,
        };
        let others =
            self.0.iter().filter(|(own, kept)| *own != name && kept.section == session.section);
        let may_keep = (is_graceful || is_collision)
            && !gone.is_ending
            && !plans.displaces(name, &session.section)
            && gone.reimported_at.is_none_or(|at| now >= at + REFRESH)
            && others.count() < neighbor.range_limit.0 as usize;
        let restart = session.agreement.graceful_restart.filter(|_| may_keep).unwrap_or_default();
        // Without the N bit, routes are kept through one restart and not through a second before End-of-RIB.
        if !may_keep || !has_n_bit && !is_collision {
            self.remove(rib, name);
        }
        let kept = self.0.entry(name.clone()).or_insert_with(|| Kept {
            section: session.section.clone(),
            link: None,
            until: None,
            stale_time: neighbor.stale_time.0,
            generations: Vec::new(),
        });
        (kept.link, kept.until) =
            (gone.link, Some(now + Duration::from_secs(restart.restart_time.into())));
        kept.generations.iter_mut().for_each(|it| it.needs_n_bit |= !is_collision);
        kept.generations.push(Generation {
            peer: peer.clone(),
            import: import.clone(),
            resumed_at: None,
            needs_n_bit: *reason != CloseReason::Lost,
        });
        kept.generations.retain(|it| it.peer.paths.get() > 0);
        if kept.generations.len() > GENERATIONS {
            rib.void(&kept.generations.remove(0).peer, Families::all());
        }
        self.void(rib, name, Families::all().without(restart.families));
        let is_wanted = |it: &Generation| {
            config.neighbor(&session.section).is_some_and(|to| it.suits(config, to))
        };
        self.retain(rib, |own, _, it| own != name || !restart.families.is_empty() && is_wanted(it));
    }

    /// Removes the routes that a new configuration would not have taken, and follows its timers.
    pub fn configure(
        &mut self,
        rib: &mut Rib,
        (config, plans): (&Config, &Plans),
        sections: &BTreeMap<String, &Neighbor>,
    ) {
        self.retain(rib, |name, kept, it| {
            sections.get(&kept.section).is_some_and(|to| it.suits(config, to))
                && !plans.displaces(name, &kept.section)
        });
        for kept in self.0.values_mut() {
            let Some(neighbor) = sections.get(&kept.section) else { continue };
            kept.stale_time = neighbor.stale_time.0;
            let dropped = Families::all().without(neighbor.families.iter().copied().collect());
            kept.generations.iter().for_each(|it| rib.void(&it.peer, dropped));
        }
    }
}

fn set_unreachable(rib: &mut Rib, peer: &Peer, is_so: bool) {
    if peer.is_unreachable.replace(is_so) != is_so {
        rib.reconsider_all();
    }
}

impl Generation {
    /// The routes are as import left them, and nobody is there to send them again.
    fn suits(&self, config: &Config, neighbor: &Neighbor) -> bool {
        let is_other_as =
            matches!(neighbor.remote_asn, Some(RemoteAsn::Exactly(it)) if it != self.peer.asn);
        neighbor.graceful_restart != GracefulRestart::Off
            && !neighbor.shutdown
            && (neighbor.graceful_notification || !self.needs_n_bit)
            && !is_other_as
            && config.relation(neighbor) == self.peer.relation
            && self.peer.exceeded(neighbor).is_none()
            && *self.import == Import::new(config, neighbor)
    }
}
