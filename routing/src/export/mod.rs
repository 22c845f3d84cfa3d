//! Export: advertising the routes of every family.
//!
//! A change only sets a bit for each peer. Messages are encoded when a peer has room for them, from
//! the state at that time, so a slow peer skips what has changed again and costs no memory. A path that
//! would be sent just as the peer has it is not sent.

mod adj_rib_out;
mod advert;
mod adverts;
mod bundles;
mod ledger;
mod marks;
mod damping;
mod next_hop;
mod onward;
mod originated;
mod paths;
mod settings;
mod shunned;
mod table;
mod vicinity;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use adj_rib_out::Batch;
pub use adj_rib_out::Hold;
pub use advert::{Advert, AdvertRules};
use bundles::{Bundler, Context, Sources};
use bytes::Bytes;
use foldhash::quality::RandomState;
use ipnet::IpNet;
use originated::{Conditions, Sent};
pub use settings::{ExportSettings, Rewritten};
pub use shunned::Shunned;
pub use table::ExportTable;
use weir_bgp::{EvpnKey, Families, Family, Nlri, route_refresh};

use crate::config::{IpVersion, Versions};
use crate::labels::Labels;
use crate::net::{PrefixMap, WeightedNextHops};
use crate::rib::{Rib, Table};
use crate::route::{DestinationId, Outcomes, PeerId};
use crate::session::SessionId;
use crate::work::Work;

/// The batches that may wait for one peer.
const WINDOW: usize = 2;

/// Routes that the FIB has from before a restart. One that did not fit into the FIB has no next hops there.
pub type StaleRoutes = PrefixMap<Option<Arc<WeightedNextHops>>>;

/// What export reads of the other stages.
#[derive(Clone, Copy)]
pub struct Stages<'a> {
    pub rib: &'a Rib,
    pub labels: &'a Labels,
    pub stale: &'a StaleRoutes,
}

struct Recipient {
    session: SessionId,
    settings: Rc<ExportSettings>,
    hold: Hold,
    /// The batches that the session has room for.
    room: usize,
    /// The families that the peer is to be asked for again.
    wanted: Families,
    /// What the peer has of `default-originate`, by IP version.
    defaults: [Sent; 2],
    /// Whether that may have to change.
    are_defaults_due: bool,
}

/// What is advertised, and to whom.
pub struct Export {
    pub rules: AdvertRules,
    pub prefixes: ExportTable<IpNet>,
    pub evpn: ExportTable<EvpnKey>,
    pub conditions: Conditions,
    recipients: BTreeMap<PeerId, Recipient>,
    /// Whether the router is stopping, and originates no default any more.
    is_retired: bool,
    /// The peer at which the last flush stopped.
    next_turn: Option<PeerId>,
    pub outcomes: Outcomes,
    hasher: RandomState,
}

impl Export {
    pub fn new(rules: AdvertRules) -> Self {
        let (prefixes, evpn, conditions, recipients, is_retired, next_turn, outcomes, hasher) =
            Default::default();
        Self {
            rules,
            prefixes,
            evpn,
            conditions,
            recipients,
            is_retired,
            next_turn,
            outcomes,
            hasher,
        }
    }

    /// Starts advertising to a peer.
    pub fn add_peer(&mut self, session: SessionId, settings: ExportSettings, hold: Hold) {
        let (settings, wanted) = (Rc::new(settings), Families::default());
        settings.warn_of_next_hops(None);
        self.remove_peer(settings.peer.id);
        self.take_settings(&settings, false);
        let (id, defaults, are_defaults_due) =
            (settings.peer.id, Default::default(), settings.defaults != Versions::default());
        self.recipients.insert(
            id,
            Recipient { session, settings, hold, room: WINDOW, wanted, defaults, are_defaults_due },
        );
    }

    /// Stops advertising to a peer.
    pub fn remove_peer(&mut self, id: PeerId) {
        self.prefixes.peers.remove(&id);
        self.evpn.peers.remove(&id);
        if self.recipients.remove(&id).is_some_and(|gone| gone.settings.claim.is_some()) {
            self.prefixes.review(|to| to.claim.is_some());
        }
    }

    /// Takes a peer's present settings, and sends it what they change.
    pub fn review(&mut self, new: ExportSettings) {
        if let Some(to) = self.recipients.get_mut(&new.peer.id).filter(|to| *to.settings != new) {
            let new = Rc::new(new);
            let old = std::mem::replace(&mut to.settings, new.clone());
            new.warn_of_next_hops(Some(&old));
            for version in IpVersion::ALL
                .into_iter()
                .filter(|&it| new.defaults.has(it) && !old.defaults.has(it))
            {
                to.defaults[version as usize] = Sent::Unknown;
            }
            to.are_defaults_due |= [&old, &new].iter().any(|it| it.defaults != Versions::default());
            self.take_settings(&new, old.claim.is_some());
        }
    }

    /// A peer's claim on a sum changes the parts of all who divide sums.
    fn take_settings(&mut self, new: &Rc<ExportSettings>, had_claim: bool) {
        self.prefixes.take_settings(new);
        self.evpn.take_settings(new);
        if had_claim || new.claim.is_some() {
            self.prefixes.review(|to| to.claim.is_some());
        }
    }

    /// Looks at every destination again for every peer.
    pub fn review_all(&mut self) {
        self.prefixes.review(|_| true);
        self.evpn.review(|_| true);
    }

    /// Sends a peer all its routes of a family again.
    pub fn refresh(&mut self, id: PeerId, family: Family) {
        let asked = match family {
            Family::Evpn => self.evpn.peers.get_mut(&id).map(|to| &mut to.refresh),
            _ => self.prefixes.peers.get_mut(&id).map(|to| &mut to.refresh),
        };
        asked.into_iter().for_each(|asked| asked.insert(family));
        let version = if family.is_ipv4() { IpVersion::V4 } else { IpVersion::V6 };
        let to = self.recipients.get_mut(&id).filter(|_| family != Family::Evpn);
        if let Some(to) = to.filter(|to| to.defaults[version as usize] != Sent::Nothing) {
            (to.defaults[version as usize], to.are_defaults_due) = (Sent::Unknown, true);
        }
    }

    /// Withdraws the defaults of this router's making for good.
    pub fn retire(&mut self) {
        (self.is_retired, self.conditions.has_changed) = (true, true);
    }

    /// The defaults of this router's making that a peer has.
    pub fn defaults(&self, id: PeerId) -> impl Iterator<Item = (Nlri, &Rewritten)> {
        self.recipients.get(&id).into_iter().flat_map(|to| {
            IpVersion::ALL.into_iter().filter_map(|version| match &to.defaults[version as usize] {
                Sent::Route(route) => Some((originated::path(&to.settings, version), &**route)),
                _ => None,
            })
        })
    }

    /// Asks a peer for all its routes again.
    pub fn ask_for_refresh(&mut self, id: PeerId) {
        self.recipients.entry(id).and_modify(|to| to.wanted = to.settings.options.families);
    }

    /// Changes what a peer is not sent yet.
    pub fn set_hold(&mut self, id: PeerId, hold: Hold) {
        let Some(to) = self.recipients.get_mut(&id).filter(|to| to.hold != hold) else { return };
        if std::mem::replace(&mut to.hold, hold) == Hold::Stale {
            self.prefixes.review(|to| to.peer.id == id);
        }
    }

    /// Notes that peers may have routes from before a restart.
    pub fn begin_restart(&mut self) {
        self.prefixes.is_restarting = true;
    }

    /// Frees what only a restart needs.
    pub fn end_restart(&mut self) {
        self.prefixes.is_restarting = false;
        self.prefixes.adverts.released = Vec::new();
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
        self.prefixes.advertised(id) + self.evpn.advertised(id) + self.defaults(id).count()
    }

    /// What a peer has been sent of some prefixes, or is about to be in its place.
    pub fn sent(
        &self,
        id: PeerId,
        ids: &[DestinationId],
        from: Stages<'_>,
    ) -> Vec<(Vec<Nlri>, Rewritten)> {
        let Some(to) = self.prefixes.peers.get(&id) else { return Vec::new() };
        let (Self { rules, outcomes, hasher, .. }, Stages { rib, labels, stale }) = (self, from);
        let cx = Context { labels, stale, rules, claimants: &self.claimants(), outcomes, hasher };
        let (sources, work) = (
            Sources { table: &rib.prefixes, adverts: &self.prefixes.adverts, cx },
            Work::default(),
        );
        let mut bundler = Bundler::new(&to.settings, &sources, &work);
        for &id in ids.iter().filter(|&&id| !to.ledger.get(id).is_empty()) {
            bundler.turn_to(id);
            bundler.take(|_| true);
        }
        bundler.bundles.into_iter().map(|it| (it.paths, it.route)).collect()
    }

    fn claimants(&self) -> Vec<Rc<ExportSettings>> {
        let all = self.recipients.values().map(|to| &to.settings);
        all.filter(|settings| settings.claim.is_some()).cloned().collect()
    }

    /// When a hold-down next ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.prefixes.deadline(&self.rules).into_iter().chain(self.evpn.deadline(&self.rules)).min()
    }

    /// Gives the peers that have room a batch of messages each, in turn. Returns whether more could
    /// be done now.
    pub fn flush(
        &mut self,
        Stages { rib, labels, stale }: Stages<'_>,
        now: Instant,
        mut send: impl FnMut(SessionId, Bytes),
    ) -> bool {
        let claimants = &self.claimants();
        let Self {
            rules,
            prefixes,
            evpn,
            conditions,
            recipients,
            is_retired,
            next_turn,
            outcomes,
            hasher,
        } = self;
        if std::mem::take(&mut conditions.has_changed) {
            recipients
                .values_mut()
                .for_each(|to| to.are_defaults_due |= to.settings.defaults != Versions::default());
        }
        prefixes.prepare(&rib.prefixes, rules, now);
        evpn.prepare(&rib.evpn, rules, now);
        let (cx, first) =
            (Context { labels, stale, rules, claimants, outcomes, hasher }, next_turn.take());
        let (mut more, work) = (first.is_some(), Work::default());
        for (&id, to) in recipients.range_mut(first.unwrap_or(PeerId::LOCAL)..) {
            if !to.is_due(prefixes, evpn) {
                continue;
            } else if work.is_spent() {
                *next_turn = Some(id);
                return true;
            }
            let bytes = std::mem::take(&mut to.wanted).iter().flat_map(route_refresh).collect();
            let mut batch = Batch { bytes, work: Work::default(), hold: to.hold(), now };
            if to.has_defaults_due() {
                let wanted =
                    |to: &_, version| conditions.route(to, version, rules).filter(|_| !*is_retired);
                let is_known = |it: &Option<_>| it.is_some() || !conditions.is_new;
                to.send_defaults(&mut batch, (prefixes, &rib.prefixes), |to, it| {
                    Some(wanted(to, it)).filter(is_known)
                });
            }
            evpn.fill(id, &mut batch, &rib.evpn, cx);
            prefixes.fill(id, &mut batch, &rib.prefixes, cx);
            work.add(4 + batch.work.spent());
            if !batch.bytes.is_empty() {
                to.room -= 1;
                send(to.session, batch.bytes.into());
            }
            more |= to.is_due(prefixes, evpn);
        }
        more
    }

    /// Begins to free what no destination and no peer has any more.
    pub fn start_sweep(&mut self) {
        self.outcomes.clear();
        self.prefixes.start_sweep();
        self.evpn.start_sweep();
    }

    /// Takes a sweep as far as the slice allows, and returns whether it is over.
    pub fn sweep(&mut self, work: &Work) -> bool {
        self.prefixes.sweep(work) && self.evpn.sweep(work)
    }
}

impl Recipient {
    /// A peer that is sent no routes has nothing to wait for, and End-of-RIB takes its old ones away.
    fn hold(&self) -> Hold {
        if self.settings.policy.rules().is_empty() { Hold::Nothing } else { self.hold }
    }

    fn has_defaults_due(&self) -> bool {
        self.are_defaults_due && self.hold() != Hold::Everything
    }

    /// Brings the peer's defaults into line with those that are `wanted`, as far as that is known.
    fn send_defaults(
        &mut self,
        batch: &mut Batch,
        (prefixes, table): (&mut ExportTable<IpNet>, &Table<IpNet>),
        wanted: impl Fn(&ExportSettings, IpVersion) -> Option<Option<Rewritten>>,
    ) {
        let to = &*self.settings;
        self.are_defaults_due = false;
        for (version, sent) in IpVersion::ALL.into_iter().zip(&mut self.defaults) {
            batch.work.add(16);
            let Some(route) = wanted(to, version) else { continue };
            let new = route.clone().map_or(Sent::Nothing, |it| Sent::Route(it.into()));
            // The RIB's default may take the place of one that is no longer configured, with no gap.
            let of_rib = table.find(version.default_prefix()).filter(|_| !to.defaults.has(version));
            if std::mem::replace(sent, new) != *sent
                && !of_rib.is_some_and(|id| prefixes.adopt(to.peer.id, id))
            {
                originated::encode(&mut batch.bytes, to, version, route.as_ref());
            }
        }
    }

    /// Whether the peer is to be sent something, and has room for that.
    fn is_due(&self, prefixes: &ExportTable<IpNet>, evpn: &ExportTable<EvpnKey>) -> bool {
        let id = self.settings.peer.id;
        self.room > 0
            && (!self.wanted.is_empty()
                || self.has_defaults_due()
                || prefixes.has_work(id, self.hold())
                || evpn.has_work(id, self.hold()))
    }
}
