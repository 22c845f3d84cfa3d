//! What one peer has been sent, and what it has yet to be sent.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use weir_bgp::{AnyNlri, Families, Label, encode_end_of_rib, encode_withdrawals};

use super::adverts::Adverts;
use super::bundles::{Bundler, Moves, Sources};
use super::ledger::{Ledger, Line, Pages};
use super::marks::Pending;
use super::settings::ExportSettings;
use crate::route::{DestinationId, Key};
use crate::throttle::Throttle;
use crate::warn_throttled;
use crate::work::Work;

/// The destinations in one batch of messages.
const BATCH: usize = 4096;
/// The size at which a batch ends early.
const BATCH_BYTES: usize = 256 << 10;
/// The slices of work after which it does.
const BATCH_SLICES: usize = 2;
/// The destinations that cost one unit of work, when they share their attributes.
const PER_UNIT: usize = 8;

/// What a peer is not sent yet, while this router catches up after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// The peer gets everything.
    Nothing,
    /// The peer gets routes, but is not told that they are all.
    EndOfRib,
    /// As [`Self::EndOfRib`], but the peer goes on with the old route to a prefix that is still stale here.
    Stale,
    /// The peer goes on with the routes from before the restart.
    Everything,
}

/// The messages that one peer gets at once.
pub struct Batch {
    pub bytes: Vec<u8>,
    /// The work that making them took.
    pub work: Work,
    pub hold: Hold,
    pub now: Instant,
}

/// One peer's Adj-RIB-Out for one kind of key.
pub struct AdjRibOut<K: Key> {
    pub settings: Rc<ExportSettings>,
    /// The families that the peer is to be sent again, though it has them.
    pub refresh: Families,
    /// Whether every destination has to be looked at again.
    pub needs_review: bool,
    pub pending: Pending,
    /// The pending destinations that are sent even if they have not changed.
    forced: Pending,
    pub ledger: Ledger,
    pub moves: Moves,
    /// Sent in order and before any announcement. A route that comes back is then not withdrawn after
    /// it, and a segment's withdrawal never waits behind its hosts' routes.
    withdrawals: VecDeque<K::Nlri>,
    /// How many of [`Adverts::released`] have been looked at.
    released: usize,
    /// The families whose End-of-RIB follows the first pass over the table.
    unfinished: Families,
    warnings: Throttle,
}

impl<K: Key> AdjRibOut<K> {
    /// `None` if the session has no family with such keys.
    pub fn new(settings: Rc<ExportSettings>) -> Option<Self> {
        let unfinished = settings.options.families & K::FAMILIES.iter().copied().collect();
        let (refresh, pending, forced, ledger, moves, withdrawals, released, warnings) =
            Default::default();
        (!unfinished.is_empty()).then_some(Self {
            settings,
            refresh,
            needs_review: true,
            pending,
            forced,
            ledger,
            moves,
            withdrawals,
            released,
            unfinished,
            warnings,
        })
    }

    pub fn has_work(&self, hold: Hold, adverts: &Adverts<K>) -> bool {
        let has_routes = self.needs_review
            || !self.pending.is_empty()
            || !self.withdrawals.is_empty()
            || !self.refresh.is_empty();
        match hold {
            Hold::Nothing => has_routes || !self.unfinished.is_empty(),
            Hold::EndOfRib | Hold::Stale => has_routes || self.released < adverts.released.len(),
            Hold::Everything => false,
        }
    }

    /// The destination has no best path, and its number may be given to another at once.
    pub fn forget(
        &mut self,
        (id, key): (DestinationId, K),
        fields: K::Fields,
        pages: &mut Pages,
        work: &Work,
    ) {
        self.pending.remove(id);
        self.forced.remove(id);
        self.record((id, key, fields), &[], pages, work);
    }

    /// Notes that the peer has a path to a destination which did not come from here, so that it is replaced
    /// or withdrawn.
    pub fn adopt(&mut self, id: DestinationId, pages: &mut Pages) {
        let others = self.ledger.get(id).iter().copied().filter(|line| line.path_id != 0);
        let lines: Vec<_> =
            [Line { id, path_id: 0, digest: 0 }].into_iter().chain(others).collect();
        self.ledger.set(id, &lines, pages, &Work::default());
        self.pending.insert(id);
    }

    /// Notes the paths that the peer now has for a destination, and withdraws its others.
    #[inline]
    fn record(
        &mut self,
        (id, key, fields): (DestinationId, K, K::Fields),
        now: &[Line],
        pages: &mut Pages,
        work: &Work,
    ) {
        let before = self.ledger.get(id);
        if before == now {
            return;
        }
        for gone in before.iter().filter(|line| find(now, line.path_id).is_none()) {
            self.withdrawals.push_back(withdrawal(&self.settings, key, gone.path_id, fields));
        }
        self.ledger.set(id, now, pages, work);
    }

    /// Encodes some of what is due. That may be nothing, though work remains.
    pub fn fill(&mut self, batch: &mut Batch, sources: &Sources<'_, K>, pages: &mut Pages) {
        self.mark_wholesale(sources.adverts, &batch.work);
        let is_through = self.withdrawals.is_empty() && self.announce(sources, pages, batch);
        if is_through && batch.hold != Hold::Nothing && self.pending.is_empty() {
            self.withdraw_vanished(sources, &batch.work);
        }
        let gone = self.withdrawals.drain(..self.withdrawals.len().min(2 * BATCH));
        let is_replaced =
            |(key, path_id, ..): (K, u32, _, _)| path_id == 0 && self.settings.replaces(key);
        let gone: Vec<_> = gone.filter(|&it| !is_replaced(K::split(it))).collect();
        batch.work.add(gone.len() / PER_UNIT);
        if self.withdrawals.is_empty() {
            self.withdrawals = VecDeque::new();
        }
        for &family in K::FAMILIES {
            let paths: Vec<_> = gone.iter().copied().filter(|it| it.family() == family).collect();
            encode_withdrawals(&mut batch.bytes, &self.settings.options, family, &paths);
        }
        if is_through && batch.hold == Hold::Nothing {
            let unfinished = std::mem::take(&mut self.unfinished);
            unfinished.iter().for_each(|family| encode_end_of_rib(&mut batch.bytes, family));
        }
    }

    fn mark_wholesale(&mut self, adverts: &Adverts<K>, work: &Work) {
        // However often a peer asks, it costs one pass over the table for each that it has read.
        let asked = if self.forced.is_empty() {
            std::mem::take(&mut self.refresh)
        } else {
            Families::default()
        };
        let needs_review = std::mem::take(&mut self.needs_review);
        for family in self.settings.options.families.iter().filter(|it| K::FAMILIES.contains(it)) {
            let set = adverts.of_family(family);
            if needs_review || asked.contains(family) {
                work.add(set.as_slice().len() / 64);
                self.pending.insert_set(set);
            }
            if asked.contains(family) {
                self.forced.insert_set(set);
            }
        }
        // End-of-RIB must not follow a pass that began in the middle.
        if needs_review && !self.unfinished.is_empty() {
            self.pending.rewind();
        }
    }

    /// Encodes the pending destinations that have changed, and returns whether a pass has ended.
    fn announce(&mut self, from: &Sources<'_, K>, pages: &mut Pages, batch: &mut Batch) -> bool {
        let (to, work) = (self.settings.clone(), &batch.work);
        let (mut bundler, mut lines) = (Bundler::new(&to, from, work), Vec::new());
        bundler.moves = self.moves;
        let (mut count, mut is_through) = (0, false);
        while count < BATCH && bundler.bytes() < BATCH_BYTES && !work.exceeds(BATCH_SLICES) {
            let Some(id) = self.pending.take_next() else {
                is_through = true;
                break;
            };
            count += 1;
            let is_forced = self.forced.remove(id);
            let Some((key, fields)) = bundler.turn_to(id) else { continue };
            if batch.hold == Hold::Stale && from.is_stale(key) {
                continue;
            }
            let before = if is_forced { &[] } else { self.ledger.get(id) };
            lines.clear();
            bundler.take(|line| {
                lines.push(line);
                find(before, line.path_id) != Some(&line)
            });
            self.record((id, key, fields), &lines, pages, work);
        }
        work.add(count / PER_UNIT);
        if let Some(key) = bundler.too_large {
            let name = &to.peer.name;
            warn_throttled!(
                self.warnings, batch.now,
                neighbor = %name, "neighbour {name}: the attributes of {key} are too large to send"
            );
        }
        bundler.encode(&mut batch.bytes);
        is_through
    }

    /// Withdraws prefixes from before a restart that the peer is not sent now. End-of-RIB would do that, but
    /// has to wait. With ADD-PATH the identifiers that the peer has are not known.
    fn withdraw_vanished(&mut self, from: &Sources<'_, K>, work: &Work) {
        let to = &self.settings;
        for &(key, fields) in from.adverts.released.iter().skip(self.released).take(BATCH) {
            self.released += 1;
            work.add(1);
            if to.may_send(key)
                && !to.sends_every_path(key)
                && !from.is_stale(key)
                && from.table.find(key).is_none_or(|id| self.ledger.get(id).is_empty())
            {
                self.withdrawals.push_back(withdrawal(to, key, 0, fields));
            }
        }
    }
}

/// The line of one path, among those of its destination. They are in the order of their identifiers.
#[inline]
fn find(lines: &[Line], path_id: u32) -> Option<&Line> {
    lines.get(lines.binary_search_by_key(&path_id, |line| line.path_id).ok()?)
}

fn withdrawal<K: Key>(to: &ExportSettings, key: K, path_id: u32, fields: K::Fields) -> K::Nlri {
    key.join(path_id, to.family(key).is_labeled().then_some(Label::IMPLICIT_NULL), fields)
}
