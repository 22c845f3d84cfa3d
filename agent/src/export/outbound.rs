//! What one peer has been sent, and what it has yet to be sent: two bits for each prefix.

use std::rc::Rc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use super::bundles::{self, Sorted, Sources};
use super::evpn::Feed;
use super::rewrite::Audience;
use crate::encapsulation::Label;
use crate::net::{Families, Family};
use crate::rib::DestinationId;
use crate::throttle::{Throttle, warn_throttled};
use crate::wire::{Nlri, encode_end_of_rib, encode_withdrawals, route_refresh};

/// The prefixes in one batch of messages.
pub const BATCH: usize = 4096;
/// The size at which a batch ends early.
pub const BATCH_BYTES: usize = 256 << 10;

/// The prefixes in one word of a set.
const WORD: usize = usize::BITS as usize;

/// Prefixes that are due for many peers, in a form that each takes a word at a time.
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
    /// It gets everything.
    Nothing,
    /// It gets routes, but is not told that they are all.
    EndOfRib,
    /// It goes on with the routes from before the restart.
    Everything,
}

pub struct Outbound {
    pub audience: Rc<Audience>,
    pub hold: Hold,
    pub evpn: Feed,
    /// The families that the peer has asked for again.
    pub refresh_asked: Families,
    /// The families that the peer is to be asked for again.
    pub refresh_wanted: Families,
    pending: FixedBitSet,
    pending_count: usize,
    /// Where the next batch begins.
    cursor: usize,
    advertised: FixedBitSet,
    /// With ADD-PATH, the identifiers that each advertised prefix was sent with.
    path_ids: HashMap<DestinationId, SmallVec<[u32; 4]>>,
    /// Sent before any announcement, so a prefix that comes back is not withdrawn after it.
    withdrawals: Vec<Nlri>,
    /// The families whose End-of-RIB follows the first pass over the table.
    unfinished: Families,
    warnings: Throttle,
}

impl Outbound {
    pub fn new(audience: Audience, hold: Hold) -> Self {
        Self {
            hold,
            evpn: Feed::new(&audience),
            refresh_asked: Families::default(),
            refresh_wanted: Families::default(),
            unfinished: audience.dialect.families.of_prefixes(),
            audience: audience.into(),
            pending: FixedBitSet::new(),
            pending_count: 0,
            cursor: 0,
            advertised: FixedBitSet::new(),
            path_ids: HashMap::default(),
            withdrawals: Vec::new(),
            warnings: Throttle::default(),
        }
    }

    pub fn advertised(&self) -> usize {
        self.advertised.count_ones(..) + self.evpn.advertised()
    }

    /// Whether the peer has been sent a prefix.
    pub fn has(&self, id: DestinationId) -> bool {
        self.advertised.contains(id.0 as usize)
    }

    pub fn has_work(&self) -> bool {
        let has_routes = self.pending_count > 0
            || !self.withdrawals.is_empty()
            || !self.refresh_asked.is_empty();
        self.evpn.has_work(self.hold)
            || !self.refresh_wanted.is_empty()
            || has_routes && self.hold != Hold::Everything
            || !self.unfinished.is_empty() && self.hold == Hold::Nothing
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

    /// The prefix has no best path, and its number may be given to another at once.
    pub fn forget(&mut self, id: DestinationId, prefix: IpNet) {
        if self.pending.contains(id.0 as usize) {
            self.pending.remove(id.0 as usize);
            self.pending_count -= 1;
        }
        self.record(id, prefix, &[]);
    }

    /// Notes the paths that the peer now has for a prefix, and withdraws its others.
    fn record(&mut self, id: DestinationId, prefix: IpNet, now: &[u32]) {
        let bit = id.0 as usize;
        if !self.advertised.contains(bit) && now.is_empty() {
            return;
        }
        self.advertised.set(bit, !now.is_empty());
        let before = match self.audience.sends_every_path(prefix) {
            false => Some([0].as_slice().into()),
            true if now.is_empty() => self.path_ids.remove(&id),
            true => self.path_ids.insert(id, now.into()),
        };
        let gone = before.into_iter().flatten().filter(|path_id| !now.contains(path_id));
        let label =
            self.audience.dialect.family_for(prefix).is_labeled().then_some(Label::IMPLICIT_NULL);
        self.withdrawals.extend(gone.map(|path_id| Nlri { prefix, path_id, label }));
    }

    /// Encodes some of what is due. May be empty though work remains.
    pub fn next_batch(&mut self, sources: &Sources<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        for family in std::mem::take(&mut self.refresh_wanted).iter() {
            out.extend(route_refresh(family));
        }
        if self.hold == Hold::Everything {
            return out;
        }
        self.evpn.next_batch(
            &self.audience,
            self.hold,
            &sources.rib.evpn,
            sources.config,
            &mut out,
        );
        // However often a peer asks, it costs one pass over the table for each that it has read.
        if self.pending_count == 0 && !self.refresh_asked.is_empty() {
            let asked = std::mem::take(&mut self.refresh_asked);
            let dialect = self.audience.dialect;
            let is_asked = |&id: &_| {
                sources
                    .rib
                    .destination(id)
                    .is_some_and(|d| asked.contains(dialect.family_for(d.prefix)))
            };
            super::advertised_ids(sources.adverts).filter(is_asked).for_each(|id| self.mark(id));
        }
        let mut finished = false;
        if self.withdrawals.is_empty() {
            let ids = self.take_pending();
            finished = ids.len() < BATCH;
            finished &= self.announce(&ids, sources, &mut out);
        }
        let batch = self.withdrawals.split_off(self.withdrawals.len().saturating_sub(2 * BATCH));
        if self.withdrawals.is_empty() {
            self.withdrawals = Vec::new();
        }
        for family in Family::ALL {
            let paths: Vec<_> =
                batch.iter().copied().filter(|path| path.family() == family).collect();
            encode_withdrawals(&mut out, &self.audience.dialect, family, &paths);
        }
        if finished {
            self.cursor = 0;
        }
        if finished && self.hold == Hold::Nothing {
            for family in std::mem::take(&mut self.unfinished).iter() {
                encode_end_of_rib(&mut out, family);
            }
        }
        out
    }

    /// The pending prefixes from the cursor on, as many as make a batch.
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

    /// Returns `false` if the batch grew too large, and some prefixes are pending again.
    fn announce(
        &mut self,
        ids: &[DestinationId],
        sources: &Sources<'_>,
        out: &mut Vec<u8>,
    ) -> bool {
        let audience = self.audience.clone();
        let Sorted { bundles, mut unsent } = bundles::sort(&audience, ids, sources);
        let mut sent = HashMap::<DestinationId, SmallVec<[u32; 4]>>::default();
        let mut is_whole = true;
        for mut bundle in bundles {
            // With ADD-PATH a prefix is in several bundles, and must be sent whole.
            let has_path_ids = audience.dialect.add_path.contains(bundle.family());
            if out.len() >= BATCH_BYTES && !has_path_ids {
                bundle.ids.iter().for_each(|&id| self.mark(id));
                self.cursor = self.cursor.min(bundle.ids[0].0 as usize);
                is_whole = false;
                continue;
            }
            let is_sent = bundle.encode(&audience, sources, out).unwrap_or_else(|_| {
                let (name, prefix) = (&audience.peer.name, bundle.paths[0].prefix);
                warn_throttled!(
                    self.warnings,
                    neighbor = %name, "neighbour {name}: the attributes of {prefix} are too large to send"
                );
                false
            });
            let routes = bundle.ids.iter().copied().zip(&bundle.paths);
            match (is_sent, has_path_ids) {
                (true, true) => {
                    routes.for_each(|(id, path)| sent.entry(id).or_default().push(path.path_id))
                }
                (true, false) => {
                    bundle.ids.iter().for_each(|id| self.advertised.insert(id.0 as usize))
                }
                (false, true) => {}
                (false, false) => unsent.extend(routes.map(|(id, path)| (id, path.prefix))),
            }
        }
        for (id, prefix) in unsent {
            self.record(id, prefix, sent.get(&id).map_or(&[], |path_ids| path_ids));
        }
        is_whole
    }
}
