//! Export: advertising the routes of every family.
//!
//! A change only sets a bit for each peer. Messages are encoded when a peer has room for them, from
//! the state at that time, so a slow peer skips what has changed again and costs no memory.

mod adj_rib_out;
mod advert;
mod bundles;
mod damping;
mod next_hop;
mod onward;
mod settings;
mod table;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use adj_rib_out::Batch;
pub use adj_rib_out::Hold;
pub use advert::{Advert, AdvertRules};
use bundles::{Context, Sources};
use bytes::Bytes;
use ipnet::IpNet;
pub use settings::{ExportSettings, Rewritten};
pub use table::ExportTable;
use weir_bgp::{EvpnKey, Families, Family, Nlri, route_refresh};

use crate::labels::Labels;
use crate::rib::Rib;
use crate::route::{DestinationId, PeerId};
use crate::session::SessionId;

/// The batches that may wait for one peer.
const WINDOW: usize = 2;
/// The work after which a flush leaves the remaining peers for the next, in destinations.
const SLICE: usize = 1 << 15;

struct Recipient {
    session: SessionId,
    settings: Rc<ExportSettings>,
    hold: Hold,
    /// The batches that the session has room for.
    room: usize,
    /// The families that the peer is to be asked for again.
    wanted: Families,
}

/// What is advertised, and to whom.
pub struct Export {
    pub rules: AdvertRules,
    pub prefixes: ExportTable<IpNet>,
    pub evpn: ExportTable<EvpnKey>,
    recipients: BTreeMap<PeerId, Recipient>,
    /// The peer at which the last flush stopped.
    next_turn: Option<PeerId>,
}

impl Export {
    pub fn new(rules: AdvertRules) -> Self {
        let (prefixes, evpn, recipients, next_turn) = Default::default();
        Self { rules, prefixes, evpn, recipients, next_turn }
    }

    /// Starts advertising to a peer.
    pub fn add_peer(&mut self, session: SessionId, settings: ExportSettings, hold: Hold) {
        let (settings, wanted) = (Rc::new(settings), Families::default());
        let mut ipv4 = settings.options.families.iter().filter(|family| family.is_ipv4());
        if ipv4.any(|family| settings.own_next_hop(family).is_none()) {
            let name = &settings.peer.name;
            tracing::warn!(
                neighbor = %name, "neighbour {name}: takes no IPv6 next hop for IPv4 routes, and the link has no IPv4 address"
            );
        }
        self.remove_peer(settings.peer.id);
        self.take_settings(&settings, false);
        self.recipients
            .insert(settings.peer.id, Recipient { session, settings, hold, room: WINDOW, wanted });
    }

    /// Stops advertising to a peer.
    pub fn remove_peer(&mut self, id: PeerId) {
        self.prefixes.peers.remove(&id);
        self.evpn.peers.remove(&id);
        if self.recipients.remove(&id).is_some_and(|gone| gone.settings.claim.is_some()) {
            self.prefixes.resend(None, |to| to.claim.is_some());
        }
    }

    /// Takes a peer's present settings, and sends it everything again if they have changed.
    pub fn review(&mut self, new: ExportSettings) {
        if let Some(to) = self.recipients.get_mut(&new.peer.id).filter(|to| *to.settings != new) {
            let new = Rc::new(new);
            let old = std::mem::replace(&mut to.settings, new.clone());
            self.take_settings(&new, old.claim.is_some());
        }
    }

    /// A peer's claim on a sum changes the parts of all who divide sums.
    fn take_settings(&mut self, new: &Rc<ExportSettings>, had_claim: bool) {
        let claims = had_claim || new.claim.is_some();
        let is_it = |to: &ExportSettings| to.peer.id == new.peer.id;
        self.prefixes.resend(Some(new), |to| is_it(to) || claims && to.claim.is_some());
        self.evpn.resend(Some(new), is_it);
    }

    /// Sends every peer everything again.
    pub fn resend_all(&mut self) {
        self.prefixes.resend(None, |_| true);
        self.evpn.resend(None, |_| true);
    }

    /// Sends a peer all its routes of a family again.
    pub fn refresh(&mut self, id: PeerId, family: Family) {
        let asked = match family {
            Family::Evpn => self.evpn.peers.get_mut(&id).map(|to| &mut to.refresh),
            _ => self.prefixes.peers.get_mut(&id).map(|to| &mut to.refresh),
        };
        asked.into_iter().for_each(|asked| asked.insert(family));
    }

    /// Asks a peer for all its routes again.
    pub fn ask_for_refresh(&mut self, id: PeerId) {
        self.recipients.entry(id).and_modify(|to| to.wanted = to.settings.options.families);
    }

    /// Changes what a peer is not sent yet.
    pub fn set_hold(&mut self, id: PeerId, hold: Hold) {
        self.recipients.entry(id).and_modify(|to| to.hold = hold);
    }

    /// Notes that a peer's session has taken a batch.
    pub fn make_room(&mut self, id: PeerId) {
        self.recipients.entry(id).and_modify(|to| to.room += 1);
    }

    /// Whether a peer's session has taken every batch.
    pub fn is_taken(&self, id: PeerId) -> bool {
        self.recipients.get(&id).is_none_or(|to| to.room == WINDOW)
    }

    /// The number of destinations that a peer has been sent.
    pub fn advertised(&self, id: PeerId) -> usize {
        self.prefixes.advertised(id) + self.evpn.advertised(id)
    }

    /// What a peer has been sent of some prefixes, or is about to be in its place.
    pub fn sent(
        &self,
        id: PeerId,
        mut ids: Vec<DestinationId>,
        rib: &Rib,
        labels: &Labels,
    ) -> Vec<(Vec<Nlri>, Rewritten)> {
        let Some(to) = self.prefixes.peers.get(&id) else { return Vec::new() };
        ids.retain(|id| to.advertised.contains(id.0 as usize));
        let cx = Context { labels, rules: &self.rules, claimants: &self.claimants() };
        let sources = Sources { table: &rib.prefixes, adverts: &self.prefixes.adverts, cx };
        let bundles = bundles::sort(&to.settings, &ids, &sources).bundles.into_iter();
        bundles
            .filter_map(|mut it| it.rewrite(&to.settings, labels).map(|rest| (it.paths, rest)))
            .collect()
    }

    fn claimants(&self) -> Vec<Rc<ExportSettings>> {
        let all = self.recipients.values().map(|to| &to.settings);
        all.filter(|settings| settings.claim.is_some()).cloned().collect()
    }

    /// When a hold-down next ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.prefixes.damping.deadline().into_iter().chain(self.evpn.damping.deadline()).min()
    }

    /// Gives the peers that have room a batch of messages each, in turn. Returns whether more could
    /// be done now.
    pub fn flush(
        &mut self,
        rib: &Rib,
        labels: &Labels,
        now: Instant,
        mut send: impl FnMut(SessionId, Bytes),
    ) -> bool {
        let claimants = &self.claimants();
        let Self { rules, prefixes, evpn, recipients, next_turn } = self;
        prefixes.prepare(&rib.prefixes, rules, now);
        evpn.prepare(&rib.evpn, rules, now);
        let (cx, first) = (Context { labels, rules, claimants }, next_turn.take());
        let (mut more, mut cost) = (first.is_some(), 0);
        for (&id, to) in recipients.range_mut(first.unwrap_or(PeerId::LOCAL)..) {
            if !to.is_due(prefixes, evpn) {
                continue;
            } else if cost > SLICE {
                *next_turn = Some(id);
                return true;
            }
            let bytes = std::mem::take(&mut to.wanted).iter().flat_map(route_refresh).collect();
            let mut batch = Batch { bytes, cost: 0, hold: to.hold, now };
            evpn.fill(id, &mut batch, &rib.evpn, cx);
            prefixes.fill(id, &mut batch, &rib.prefixes, cx);
            cost += batch.cost;
            if !batch.bytes.is_empty() {
                to.room -= 1;
                send(to.session, batch.bytes.into());
            }
            more |= to.is_due(prefixes, evpn);
        }
        more
    }

    /// Frees the adverts that no destination has any more.
    pub fn sweep(&mut self) {
        self.prefixes.interner.sweep();
        self.evpn.interner.sweep();
    }
}

impl Recipient {
    /// Whether the peer is to be sent something, and has room for that.
    fn is_due(&self, prefixes: &ExportTable<IpNet>, evpn: &ExportTable<EvpnKey>) -> bool {
        let id = self.settings.peer.id;
        self.room > 0
            && (!self.wanted.is_empty()
                || prefixes.peers.get(&id).is_some_and(|to| to.has_work(self.hold))
                || evpn.peers.get(&id).is_some_and(|to| to.has_work(self.hold)))
    }
}
