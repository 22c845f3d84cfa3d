//! Sorting the destinations that are due for a peer into bundles, each of which shares its attributes.

use std::hash::{BuildHasher, Hash, Hasher};
use std::rc::Rc;

use foldhash::quality::RandomState;
use foldhash::{HashMap, HashSet};
use weir_bgp::{Announcement, Family, Label};

use super::StaleRoutes;
use super::advert::{Advert, AdvertRules};
use super::adverts::Adverts;
use super::ledger::Line;
use super::paths::every_path;
use super::settings::{ExportSettings, Rewritten, Whose};
use super::shunned::Offer;
use crate::config::AddPathSend;
use crate::labels::Labels;
use crate::policy::Accepted;
use crate::rib::{Destination, Table, Verdict};
use crate::route::{DestinationId, Key, Outcomes};
use crate::work::Work;

/// What encoding reads, in any family.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub labels: &'a Labels,
    pub stale: &'a StaleRoutes,
    pub rules: &'a AdvertRules,
    /// The peers that divide sums among themselves.
    pub claimants: &'a [Rc<ExportSettings>],
    pub outcomes: &'a Outcomes,
    /// Makes the digests. No neighbour knows its seed, so none can make two routes look alike.
    pub hasher: &'a RandomState,
}

/// What encoding reads for one kind of key.
pub struct Sources<'a, K: Key> {
    pub table: &'a Table<K>,
    pub adverts: &'a Adverts<K>,
    pub cx: Context<'a>,
}

impl<K: Key> Sources<'_, K> {
    /// Whether the FIB still has a destination as it was before a restart.
    pub fn is_stale(&self, key: K) -> bool {
        key.underlay().is_some_and(|it| self.cx.stale.contains_key(&it))
    }
}

/// Paths that can go in one UPDATE.
pub struct Bundle<K: Key> {
    pub route: Rewritten,
    pub paths: Vec<K::Nlri>,
    announcement: Announcement,
    /// Leaves this router's own next hop out, so that peers on different links have the same.
    digest: u64,
    /// For a labelled family, the label that the paths came with if they keep their next hop.
    label: Option<Option<Label>>,
}

/// All that rewriting an advert for a peer takes from the destination.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Treatment {
    family: Family,
    accepted: Accepted,
    /// The bits of the peer's part of a sum.
    part: u64,
}

/// How often this router's own next hop has changed for one peer: that of IPv4 routes, and that of others.
#[derive(Clone, Copy, Default)]
pub struct Moves([u32; 2]);

impl Moves {
    pub fn of(&mut self, family: Family) -> &mut u32 {
        &mut self.0[usize::from(!family.is_ipv4())]
    }
}

/// A destination with what is to be advertised for it.
type Current<'a, K> = (DestinationId, &'a Destination<K>, &'a Rc<Advert>, <K as Key>::Fields);

/// Makes the bundles of one batch.
pub struct Bundler<'a, K: Key> {
    to: &'a ExportSettings,
    sources: &'a Sources<'a, K>,
    work: &'a Work,
    pub bundles: Vec<Bundle<K>>,
    /// A destination that cannot be sent, since its attributes fill a message.
    pub too_large: Option<K>,
    /// What stands for this router's next hop in a digest. The address would keep peers from sharing pages.
    pub moves: Moves,
    /// Interning makes an advert's address as good as its value.
    index: HashMap<(*const Advert, Treatment), Option<usize>>,
    /// The adverts that have been made for single paths.
    of_paths: HashSet<Rc<Advert>>,
    /// Destinations that arrived together have one advert. Unless a policy tells them apart, the first
    /// answers for the rest.
    last: Option<((*const Advert, Family), Option<usize>)>,
    is_blind: bool,
    current: Option<Current<'a, K>>,
    bytes: usize,
}

impl<'a, K: Key> Bundler<'a, K> {
    pub fn new(to: &'a ExportSettings, sources: &'a Sources<'a, K>, work: &'a Work) -> Self {
        let rivals = sources.cx.claimants.iter().filter(|_| to.claim.is_some()).map(|it| &**it);
        let is_blind = rivals.chain([to]).all(|it| it.policy.is_blind_to_prefixes());
        let (bundles, too_large, index, of_paths, last, current, bytes) = Default::default();
        Self {
            to,
            moves: Moves::default(),
            sources,
            work,
            bundles,
            too_large,
            index,
            of_paths,
            last,
            is_blind,
            current,
            bytes,
        }
    }

    /// The most bytes that the bundles can take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Goes on to a destination, if it is advertised at all.
    #[inline]
    pub fn turn_to(&mut self, id: DestinationId) -> Option<(K, K::Fields)> {
        let Sources { table, adverts, .. } = self.sources;
        let (destination, (advert, fields)) = table.destination(id).zip(adverts.get(id))?;
        self.current = Some((id, destination, advert, *fields));
        Some((destination.key, *fields))
    }

    /// Shows `is_news` each path that the peer is to have for the destination, in the order of their
    /// identifiers, and bundles those that it picks.
    #[inline]
    pub fn take(&mut self, mut is_news: impl FnMut(Line) -> bool) {
        let Some((id, destination, advert, fields)) = self.current.take() else { return };
        let key = destination.key;
        let advert = match self.to.offer(advert) {
            _ if self.to.replaces(key) => return,
            Offer::Nothing => return,
            Offer::Learned(learned) => learned,
            Offer::Advert if self.to.sends_every_path(key) => {
                return self.take_paths((id, destination), advert.has_exit, &mut is_news);
            }
            Offer::Advert => advert,
        };
        let kind = (Rc::as_ptr(advert), key.family(false));
        let at = match self.last {
            Some((known, at)) if self.is_blind && known == kind => at,
            _ => self.bundle_for(key, advert),
        };
        self.last = Some((kind, at));
        self.add(at, (id, key, 0, fields), &mut is_news);
    }

    fn take_paths(
        &mut self,
        (id, destination): (DestinationId, &Destination<K>),
        has_exit: bool,
        is_news: &mut impl FnMut(Line) -> bool,
    ) {
        let (to, Sources { adverts, cx, .. }, key) = (self.to, self.sources, destination.key);
        let damped = adverts.paths.get(id).filter(|_| to.sends_sums());
        let wanted =
            |verdict: Verdict| to.add_path == AddPathSend::All || verdict >= Verdict::Announced;
        let fresh =
            damped.is_none().then(|| every_path(destination, wanted, to.sends_sums(), cx.rules));
        let damped = damped.into_iter().flatten().filter(|it| wanted(it.verdict)).cloned();
        for mut path in damped.chain(fresh.into_iter().flatten()) {
            self.work.add(6);
            if has_exit && path.advert.route.next_hop.is_none() {
                Rc::make_mut(&mut path.advert).has_exit = true;
            }
            let advert = self.of_paths.get(&path.advert).cloned().unwrap_or(path.advert);
            let at = self.bundle_for(key, &advert);
            self.of_paths.insert(advert);
            self.add(at, (id, key, u32::from(path.number) + 1, path.fields), is_news);
        }
    }

    #[inline]
    fn add(
        &mut self,
        at: Option<usize>,
        (id, key, path_id, fields): (DestinationId, K, u32, K::Fields),
        is_news: &mut impl FnMut(Line) -> bool,
    ) {
        let Some(bundle) = at.map(|at| &mut self.bundles[at]) else { return };
        let Context { labels, hasher, .. } = self.sources.cx;
        // A label has its meaning at the next hop. Implicit null has packets sent without one.
        let label = self.to.family(key).is_labeled().then(|| {
            let own = || key.underlay().and_then(|it| labels.get(it));
            bundle.label.unwrap_or_else(own).unwrap_or(Label::IMPLICIT_NULL)
        });
        let digest = match label {
            None if size_of::<K::Fields>() == 0 => bundle.digest,
            _ => hasher.hash_one((bundle.digest, label, fields)),
        };
        if is_news(Line { id, path_id, digest }) {
            self.bytes += bundle.announcement.growth::<K::Nlri>(bundle.paths.len());
            bundle.paths.push(key.join(path_id, label, fields));
        }
    }

    /// `None` if the peer is not sent the route.
    fn bundle_for(&mut self, key: K, advert: &Rc<Advert>) -> Option<usize> {
        let (to, Context { outcomes, hasher, .. }) = (self.to, self.sources.cx);
        self.work.add(1);
        let treatment = Treatment {
            family: to.family(key),
            accepted: to.admits(key, &advert.route, outcomes, self.work)?,
            part: self.part_of_sum(key, advert).to_bits(),
        };
        *self.index.entry((Rc::as_ptr(advert), treatment)).or_insert_with_key(|(_, treatment)| {
            let Treatment { family, accepted, part } = treatment;
            self.work.add(8 + advert.route.size / 32);
            let (route, whose) = to.rewrite(advert, *family, accepted, f64::from_bits(*part))?;
            let encoded = Announcement::new::<K::Nlri>(&to.options, *family, (route.0, &route.1));
            let announcement = encoded.inspect_err(|_| self.too_large = Some(key)).ok()?;
            let mut state = hasher.build_hasher();
            announcement.hash_attributes(&mut state);
            match whose {
                Whose::Own => self.moves.of(*family).hash(&mut state),
                _ => route.0.hash(&mut state),
            }
            let label = (whose == Whose::Received).then_some(advert.route.label);
            let (paths, digest) = (Vec::new(), state.finish());
            self.bundles.push(Bundle { route, paths, announcement, digest, label });
            Some(self.bundles.len() - 1)
        })
    }

    /// The peer's claim against those of all that are sent the route and might send traffic by it.
    fn part_of_sum(&self, key: K, advert: &Advert) -> f64 {
        let Some((division, claim)) = self.to.claim else { return 1.0 };
        let Context { claimants, outcomes, .. } = self.sources.cx;
        self.work.add(claimants.len() / 2);
        let rivals = claimants.iter().filter(|other| {
            other.peer.id != self.to.peer.id
                && !advert.downstream.contains(&other.peer.id)
                && !other.carries(advert)
                && other.admits(key, &advert.route, outcomes, self.work).is_some()
        });
        let claims = rivals.filter_map(|other| other.claim).filter(|it| it.0 == division);
        claim / (claim + claims.map(|(_, claim)| claim).sum::<f64>())
    }

    /// Appends the bundles' UPDATEs.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.bundles.iter().for_each(|it| it.announcement.encode(out, &it.paths));
    }
}
