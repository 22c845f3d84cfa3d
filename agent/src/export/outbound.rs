//! What one peer has been sent, and what it has yet to be sent: two bits for each prefix.

use std::rc::Rc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use super::advert::Advert;
use super::evpn::Feed;
use super::rewrite::Audience;
use crate::config::{AddPathSend, Config};
use crate::encapsulation::Label;
use crate::fib::Labels;
use crate::net::{Families, Family};
use crate::policy::Accepted;
use crate::rib::{Destination, DestinationId, Rib};
use crate::throttle::{Throttle, warn_throttled};
use crate::weights::with_weighing;
use crate::wire::{
    Nlri, encode_announcements, encode_end_of_rib, encode_withdrawals, route_refresh,
};

/// The prefixes in one batch of messages.
pub const BATCH: usize = 2048;
/// The size at which a batch ends early.
pub const BATCH_BYTES: usize = 256 << 10;

/// What encoding reads.
pub struct Sources<'a> {
    pub rib: &'a Rib,
    pub labels: &'a Labels,
    pub config: &'a Config,
    pub adverts: &'a [Option<Rc<Advert>>],
    /// The peers that divide sums among themselves.
    pub claimants: &'a [Rc<Audience>],
}

/// Routes that can share their attributes. The last field is the peer's part of a sum, in bits.
type Likeness = (ByAddress, Family, Accepted, u64);

/// Compares an advert by identity, which interning makes the same as by value.
struct ByAddress(Rc<Advert>);

impl PartialEq for ByAddress {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for ByAddress {}

impl std::hash::Hash for ByAddress {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        Rc::as_ptr(&self.0).hash(state);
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
        let bit = id.0 as usize;
        if bit >= self.pending.len() {
            let length = (bit + 1).next_power_of_two();
            self.pending.grow(length);
            self.advertised.grow(length);
        }
        self.pending_count += usize::from(!self.pending.put(bit));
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
        std::mem::take(&mut self.refresh_wanted)
            .iter()
            .for_each(|family| out.extend(route_refresh(family)));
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
        let batch = self.withdrawals.split_off(self.withdrawals.len().saturating_sub(4 * BATCH));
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
            std::mem::take(&mut self.unfinished)
                .iter()
                .for_each(|family| encode_end_of_rib(&mut out, family));
        }
        out
    }

    /// The pending prefixes from the cursor on, as many as make a batch.
    fn take_pending(&mut self) -> Vec<DestinationId> {
        const WORD: usize = usize::BITS as usize;
        let mut ids = Vec::new();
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
        let destinations = || ids.iter().filter_map(|&id| Some((id, sources.rib.destination(id)?)));
        let mut alike = HashMap::<Likeness, Vec<(DestinationId, Nlri)>>::default();
        for (id, destination) in destinations() {
            let prefix = destination.prefix;
            for (path_id, advert) in self.offers(id, destination, sources) {
                let Some(accepted) = audience.admits(prefix, &advert.route) else { continue };
                let part = part_of_sum(&audience, prefix, &advert, sources.claimants);
                let likeness = (
                    ByAddress(advert),
                    audience.dialect.family_for(prefix),
                    accepted,
                    part.to_bits(),
                );
                alike
                    .entry(likeness)
                    .or_default()
                    .push((id, Nlri { prefix, path_id, label: None }));
            }
        }

        let mut sent = HashMap::<DestinationId, SmallVec<[u32; 4]>>::default();
        let mut is_whole = true;
        for ((ByAddress(advert), family, accepted, part), routes) in alike {
            // With ADD-PATH a prefix is in several of these, and must be sent whole.
            if out.len() >= BATCH_BYTES && !audience.dialect.add_path.contains(family) {
                routes.iter().for_each(|&(id, _)| self.mark(id));
                (self.cursor, is_whole) = (self.cursor.min(routes[0].0.0 as usize), false);
                continue;
            }
            let rewritten =
                audience.rewrite(&advert, family, &accepted, f64::from_bits(part), sources.config);
            let Some((next_hop, attributes)) = rewritten else { continue };
            // A label has its meaning at the next hop. Implicit null has packets sent without one.
            let is_kept = advert
                .route
                .next_hop
                .as_ref()
                .is_some_and(|to| to.key.addresses.address == next_hop.address);
            let label = |prefix| {
                let label = if is_kept { advert.route.label } else { sources.labels.get(prefix) };
                label.unwrap_or(Label::IMPLICIT_NULL)
            };
            let paths: Vec<_> = routes
                .iter()
                .map(|&(_, path)| Nlri {
                    label: family.is_labeled().then(|| label(path.prefix)),
                    ..path
                })
                .collect();
            if encode_announcements(out, &audience.dialect, family, (next_hop, &attributes), &paths)
                .is_err()
            {
                let (name, prefix) = (&audience.peer.name, paths[0].prefix);
                warn_throttled!(
                    self.warnings,
                    "neighbour {name}: the attributes of {prefix} are too large to send"
                );
                continue;
            }
            routes.iter().for_each(|(id, path)| sent.entry(*id).or_default().push(path.path_id));
        }
        for (id, destination) in destinations() {
            if !self.pending.contains(id.0 as usize) {
                self.record(id, destination.prefix, sent.get(&id).map_or(&[], |path_ids| path_ids));
            }
        }
        is_whole
    }

    /// The paths to a prefix that this peer might be sent, by their identifier.
    fn offers(
        &self,
        id: DestinationId,
        destination: &Destination,
        sources: &Sources<'_>,
    ) -> SmallVec<[(u32, Rc<Advert>); 1]> {
        if !self.audience.sends_every_path(destination.prefix) {
            let best = sources.adverts.get(id.0 as usize).cloned().flatten();
            return best.map(|advert| (0, advert)).into_iter().collect();
        }
        let wanted =
            destination.current().filter(|path| match self.audience.neighbor.add_path_send {
                AddPathSend::Multipath => path.verdict.is_member(),
                AddPathSend::All => path.verdict.is_usable(),
            });
        // The peer adds these up itself, so each carries only its own bandwidth.
        let alone = |route: &Rc<_>| {
            with_weighing([&**route].into_iter(), sources.config, |members, weighing| {
                Advert::new(route, members, weighing, sources.config)
            })
        };
        wanted.map(|path| (u32::from(path.number) + 1, alone(&path.route).into())).collect()
    }
}

/// A peer's claim against those of all that are sent the route and might send traffic by it.
fn part_of_sum(
    audience: &Audience,
    prefix: IpNet,
    advert: &Advert,
    claimants: &[Rc<Audience>],
) -> f64 {
    let Some(claim) = audience.claim else { return 1.0 };
    let rivals = claimants.iter().filter(|other| {
        other.peer.id != audience.peer.id
            && other.neighbor.divide_bandwidth == audience.neighbor.divide_bandwidth
            && !advert.downstream.contains(&other.peer.id)
            && other.admits(prefix, &advert.route).is_some()
    });
    claim / (claim + rivals.filter_map(|other| other.claim).sum::<f64>())
}
