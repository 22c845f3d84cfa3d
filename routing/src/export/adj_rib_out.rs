//! What one peer has been sent, and what it has yet to be sent: two bits for each destination.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use smallvec::SmallVec;
use weir_bgp::{
    AnyNlri, Families, Label, encode_announcements, encode_end_of_rib, encode_withdrawals,
};

use super::bundles::{self, Sorted, Sources};
use super::settings::ExportSettings;
use crate::route::{DestinationId, Key};
use crate::throttle::Throttle;
use crate::warn_throttled;

/// The destinations in one batch of messages.
const BATCH: usize = 4096;
/// The size at which a batch ends early.
const BATCH_BYTES: usize = 256 << 10;
/// What rewriting a bundle costs, where a destination costs one.
const BUNDLE_COST: usize = 32;

/// The destinations in one word of a set.
const WORD: usize = usize::BITS as usize;

/// Destinations that are due for many peers, in a form that each takes a word at a time.
#[derive(Default)]
pub struct Marks(Vec<(usize, usize)>);

impl Marks {
    pub fn insert(&mut self, id: DestinationId) {
        let (index, bit) = (id.0 as usize / WORD, 1 << (id.0 as usize % WORD));
        match self.0.last_mut() {
            Some((last, word)) if *last == index => *word |= bit,
            _ => self.0.push((index, bit)),
        }
    }
}

impl FromIterator<DestinationId> for Marks {
    fn from_iter<I: IntoIterator<Item = DestinationId>>(ids: I) -> Self {
        let mut marks = Self::default();
        for id in ids {
            marks.insert(id);
        }
        marks
    }
}

/// What a peer is not sent yet, while this router catches up after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// The peer gets everything.
    Nothing,
    /// The peer gets routes, but is not told that they are all.
    EndOfRib,
    /// The peer goes on with the routes from before the restart.
    Everything,
}

/// The messages that one peer gets at once.
pub struct Batch {
    pub bytes: Vec<u8>,
    /// The work that making them took, in destinations.
    pub cost: usize,
    pub hold: Hold,
    pub now: Instant,
}

/// One peer's Adj-RIB-Out for one kind of key.
pub struct AdjRibOut<K: Key> {
    pub settings: Rc<ExportSettings>,
    /// The families that the peer has asked for again.
    pub refresh: Families,
    pending: FixedBitSet,
    pending_count: usize,
    /// Where the next batch begins, so that churn in low numbers does not starve the high ones.
    cursor: usize,
    pub advertised: FixedBitSet,
    /// With ADD-PATH, the identifiers that each advertised destination was sent with.
    path_ids: HashMap<DestinationId, SmallVec<[u32; 4]>>,
    /// Sent in order and before any announcement. A route that comes back is then not withdrawn after
    /// it, and a segment's withdrawal never waits behind its hosts' routes.
    withdrawals: VecDeque<K::Nlri>,
    /// The families whose End-of-RIB follows the first pass over the table.
    unfinished: Families,
    warnings: Throttle,
}

impl<K: Key> AdjRibOut<K> {
    /// `None` if the session has no family with such keys.
    pub fn new(settings: Rc<ExportSettings>) -> Option<Self> {
        let families = settings.options.families & K::FAMILIES.iter().copied().collect();
        (!families.is_empty()).then(|| Self {
            settings,
            refresh: Families::default(),
            pending: FixedBitSet::new(),
            pending_count: 0,
            cursor: 0,
            advertised: FixedBitSet::new(),
            path_ids: HashMap::default(),
            withdrawals: VecDeque::new(),
            unfinished: families,
            warnings: Throttle::default(),
        })
    }

    pub fn has_work(&self, hold: Hold) -> bool {
        let has_routes =
            self.pending_count > 0 || !self.withdrawals.is_empty() || !self.refresh.is_empty();
        has_routes && hold != Hold::Everything
            || !self.unfinished.is_empty() && hold == Hold::Nothing
    }

    pub fn mark(&mut self, id: DestinationId) {
        self.mark_word(id.0 as usize / WORD, 1 << (id.0 as usize % WORD));
    }

    pub fn mark_all(&mut self, marks: &Marks) {
        marks.0.iter().for_each(|&(index, word)| self.mark_word(index, word));
    }

    fn mark_word(&mut self, index: usize, word: usize) {
        if index * WORD >= self.pending.len() {
            let length = (index + 1).next_power_of_two() * WORD;
            self.pending.grow(length);
            self.advertised.grow(length);
        }
        let pending = &mut self.pending.as_mut_slice()[index];
        self.pending_count += (word & !*pending).count_ones() as usize;
        *pending |= word;
    }

    /// The destination has no best path, and its number may be given to another at once.
    pub fn forget(&mut self, id: DestinationId, key: K, fields: K::Fields) {
        if self.pending.contains(id.0 as usize) {
            self.pending.remove(id.0 as usize);
            self.pending_count -= 1;
        }
        self.record((id, key, fields), &[]);
    }

    /// Notes the paths that the peer now has for a destination, and withdraws its others.
    fn record(&mut self, (id, key, fields): (DestinationId, K, K::Fields), now: &[u32]) {
        if !self.advertised.contains(id.0 as usize) && now.is_empty() {
            return;
        }
        self.advertised.set(id.0 as usize, !now.is_empty());
        let before = match self.settings.sends_every_path(key) {
            false => Some([0].as_slice().into()),
            true if now.is_empty() => self.path_ids.remove(&id),
            true => self.path_ids.insert(id, now.into()),
        };
        let gone = before.into_iter().flatten().filter(|path_id| !now.contains(path_id));
        let label = self.settings.family(key).is_labeled().then_some(Label::IMPLICIT_NULL);
        self.withdrawals.extend(gone.map(|path_id| key.join(path_id, label, fields)));
    }

    /// Encodes some of what is due. That may be nothing, though work remains.
    pub fn fill(&mut self, batch: &mut Batch, sources: &Sources<'_, K>) {
        // However often a peer asks, it costs one pass over the table for each that it has read.
        if self.pending_count == 0 && !self.refresh.is_empty() {
            let asked = std::mem::take(&mut self.refresh);
            for id in (0..sources.adverts.len() as u32).map(DestinationId) {
                let family = sources.table.destination(id).map(|it| self.settings.family(it.key));
                if sources.adverts[id.0 as usize].is_some()
                    && family.is_some_and(|it| asked.contains(it))
                {
                    self.mark(id);
                }
            }
        }
        let mut is_through = false;
        if self.withdrawals.is_empty() {
            let ids = self.take_pending();
            is_through = self.announce(&ids, sources, batch) && ids.len() < BATCH;
        }
        let gone: Vec<_> =
            self.withdrawals.drain(..self.withdrawals.len().min(2 * BATCH)).collect();
        batch.cost += gone.len();
        if self.withdrawals.is_empty() {
            self.withdrawals = VecDeque::new();
        }
        for &family in K::FAMILIES {
            let paths: Vec<_> = gone.iter().copied().filter(|it| it.family() == family).collect();
            encode_withdrawals(&mut batch.bytes, &self.settings.options, family, &paths);
        }
        if is_through {
            self.cursor = 0;
        }
        if is_through && batch.hold == Hold::Nothing {
            let unfinished = std::mem::take(&mut self.unfinished);
            unfinished.iter().for_each(|family| encode_end_of_rib(&mut batch.bytes, family));
        }
    }

    /// The pending destinations from the cursor on, as many as make a batch.
    fn take_pending(&mut self) -> Vec<DestinationId> {
        let mut ids = Vec::with_capacity(BATCH.min(self.pending_count));
        for (index, &(mut word)) in
            self.pending.as_slice().iter().enumerate().skip(self.cursor / WORD)
        {
            while word != 0 && ids.len() < BATCH {
                ids.push(DestinationId((index * WORD) as u32 + word.trailing_zeros()));
                word &= word - 1;
            }
            if ids.len() == BATCH.min(self.pending_count) {
                break;
            }
        }
        ids.iter().for_each(|id| self.pending.remove(id.0 as usize));
        self.pending_count -= ids.len();
        self.cursor = ids.last().map_or(self.cursor, |last| last.0 as usize);
        ids
    }

    /// Returns `false` if the batch grew too large, and some destinations are pending again.
    fn announce(
        &mut self,
        ids: &[DestinationId],
        from: &Sources<'_, K>,
        batch: &mut Batch,
    ) -> bool {
        let to = self.settings.clone();
        let Sorted { bundles, mut unsent } = bundles::sort(&to, ids, from);
        batch.cost += ids.len() + BUNDLE_COST * bundles.len();
        let mut sent = HashMap::<DestinationId, SmallVec<[u32; 4]>>::default();
        let mut is_whole = true;
        for mut bundle in bundles {
            // With ADD-PATH a destination is in several bundles, and must be sent whole.
            let family = bundle.treatment.family;
            let has_path_ids = to.options.add_path.contains(family);
            if batch.bytes.len() >= BATCH_BYTES && !has_path_ids {
                bundle.ids.iter().for_each(|&id| self.mark(id));
                self.cursor = self.cursor.min(bundle.ids[0].0 as usize);
                is_whole = false;
                continue;
            }
            let (rewritten, out) = (bundle.rewrite(&to, from.cx.labels), &mut batch.bytes);
            let outcome = rewritten.map(|(next_hop, sent)| {
                encode_announcements(out, &to.options, family, (next_hop, &sent), &bundle.paths)
            });
            if let Some(Err(_)) = outcome {
                let (name, key) = (&to.peer.name, K::split(bundle.paths[0]).0);
                warn_throttled!(
                    self.warnings, batch.now,
                    neighbor = %name, "neighbour {name}: the attributes of {key} are too large to send"
                );
            }
            let paths = bundle.ids.iter().copied().zip(bundle.paths.iter().copied().map(K::split));
            match (outcome == Some(Ok(())), has_path_ids) {
                (true, true) => paths.for_each(|(id, it)| sent.entry(id).or_default().push(it.1)),
                (true, false) => {
                    bundle.ids.iter().for_each(|id| self.advertised.insert(id.0 as usize))
                }
                (false, true) => {}
                (false, false) => unsent.extend(paths.map(|(id, (key, .., rest))| (id, key, rest))),
            }
        }
        for destination in unsent {
            self.record(destination, sent.get(&destination.0).map_or(&[], |path_ids| path_ids));
        }
        is_whole
    }
}
