//! Sorting the destinations that are due for a peer into bundles, each of which shares its attributes.

use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{Family, Label};

use super::advert::{Advert, AdvertRules};
use super::settings::{ExportSettings, Rewritten};
use crate::config::AddPathSend;
use crate::decision::weights::with_weighing;
use crate::intern::Interner;
use crate::labels::Labels;
use crate::policy::Accepted;
use crate::rib::{Destination, Table};
use crate::route::{DestinationId, Key};

/// The advert of each destination by its number, with the best path's fields.
pub type Adverts<K> = Vec<Option<(Rc<Advert>, <K as Key>::Fields)>>;

/// What encoding reads, in any family.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub labels: &'a Labels,
    pub rules: &'a AdvertRules,
    /// The peers that divide sums among themselves.
    pub claimants: &'a [Rc<ExportSettings>],
}

/// What encoding reads for one kind of key.
pub struct Sources<'a, K: Key> {
    pub table: &'a Table<K>,
    pub adverts: &'a Adverts<K>,
    pub cx: Context<'a>,
}

/// Paths that can go in one UPDATE.
pub struct Bundle<K: Key> {
    advert: Rc<Advert>,
    pub treatment: Treatment,
    pub ids: Vec<DestinationId>,
    pub paths: Vec<K::Nlri>,
}

/// All that rewriting an advert for a peer takes from the destination.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Treatment {
    pub family: Family,
    accepted: Accepted,
    /// The bits of the peer's part of a sum.
    part: u64,
}

/// A batch of destinations.
pub struct Sorted<K: Key> {
    pub bundles: Vec<Bundle<K>>,
    /// The destinations for which the peer may have a path that is in no bundle.
    pub unsent: Vec<(DestinationId, K, K::Fields)>,
}

pub fn sort<K: Key>(
    to: &ExportSettings,
    ids: &[DestinationId],
    sources: &Sources<'_, K>,
) -> Sorted<K> {
    let (mut bundles, mut unsent) = (Vec::<Bundle<K>>::new(), Vec::new());
    let Context { rules, claimants, .. } = sources.cx;
    // Interning makes an advert's address as good as its value, and its bundle keeps it alive.
    let mut index = HashMap::default();
    let mut bundle_for = |bundles: &mut Vec<_>, key: K, advert: &Rc<Advert>| {
        let treatment = Treatment {
            family: to.family(key),
            accepted: to.admits(key, &advert.route)?,
            part: part_of_sum(to, key, advert, claimants).to_bits(),
        };
        Some(*index.entry((Rc::as_ptr(advert), treatment)).or_insert_with_key(|(_, treatment)| {
            let (advert, treatment) = (advert.clone(), treatment.clone());
            bundles.push(Bundle { advert, treatment, ids: Vec::new(), paths: Vec::new() });
            bundles.len() - 1
        }))
    };
    // Destinations that arrived together have one advert. Unless a policy tells them apart, the
    // first answers for the rest.
    let rivals = claimants.iter().filter(|_| to.claim.is_some()).map(|rival| &**rival);
    let is_blind = rivals.chain([to]).all(|it| it.policy.is_blind_to_prefixes());
    let (mut last, mut of_paths) = (None, Interner::<Rc<Advert>>::default());
    for &id in ids {
        let (Some(destination), Some(Some((advert, fields)))) =
            (sources.table.destination(id), sources.adverts.get(id.0 as usize))
        else {
            continue;
        };
        let key = destination.key;
        let bundle = if to.sends_every_path(key) {
            for (path, advert) in every_path(to, destination, rules) {
                if let Some(at) = bundle_for(&mut bundles, key, &of_paths.intern(advert)) {
                    bundles[at].add(id, path);
                }
            }
            None
        } else {
            let kind = (Rc::as_ptr(advert), key.family(false));
            match last {
                Some((known, bundle)) if is_blind && known == kind => bundle,
                _ => last.insert((kind, bundle_for(&mut bundles, key, advert))).1,
            }
        };
        match bundle {
            Some(at) => bundles[at].add(id, key.join(0, None, *fields)),
            None => unsent.push((id, key, *fields)),
        }
    }
    Sorted { bundles, unsent }
}

impl<K: Key> Bundle<K> {
    #[inline]
    fn add(&mut self, id: DestinationId, path: K::Nlri) {
        self.ids.push(id);
        self.paths.push(path);
    }

    /// Gives the paths their labels, and returns what else the peer is told of them. `None` if the
    /// peer can be given no next hop.
    pub fn rewrite(&mut self, to: &ExportSettings, labels: &Labels) -> Option<Rewritten> {
        let (Treatment { family, accepted, part }, route) = (&self.treatment, &self.advert.route);
        let (next_hop, attributes) =
            to.rewrite(&self.advert, *family, accepted, f64::from_bits(*part))?;
        // A label has its meaning at the next hop. Implicit null has packets sent without one.
        let is_kept = route.next_hop_address() == Some(next_hop.address);
        for path in self.paths.iter_mut().take_while(|_| family.is_labeled()) {
            let (key, path_id, _, fields) = K::split(*path);
            let label =
                if is_kept { route.label } else { key.underlay().and_then(|it| labels.get(it)) };
            *path = key.join(path_id, label.or(Some(Label::IMPLICIT_NULL)), fields);
        }
        Some((next_hop, attributes))
    }
}

/// The paths that a peer with ADD-PATH might be sent. The peer adds them up itself, so each carries
/// only its own bandwidth.
fn every_path<K: Key>(
    to: &ExportSettings,
    destination: &Destination<K>,
    rules: &AdvertRules,
) -> impl Iterator<Item = (K::Nlri, Advert)> {
    let wanted = destination.current().filter(|path| match to.add_path {
        AddPathSend::Multipath => path.verdict.is_member(),
        AddPathSend::All => path.verdict.is_usable(),
    });
    wanted.map(move |path| {
        let alone =
            with_weighing([&*path.route].into_iter(), &rules.decision, |members, weighing| {
                Advert::new(&path.route, members, weighing, rules)
            });
        (destination.key.join(u32::from(path.number) + 1, None, path.fields), alone)
    })
}

/// A peer's claim against those of all that are sent the route and might send traffic by it.
fn part_of_sum(
    to: &ExportSettings,
    key: impl Key,
    advert: &Advert,
    all: &[Rc<ExportSettings>],
) -> f64 {
    let Some((division, claim)) = to.claim else { return 1.0 };
    let rivals = all.iter().filter(|other| {
        other.peer.id != to.peer.id
            && !advert.downstream.contains(&other.peer.id)
            && other.admits(key, &advert.route).is_some()
    });
    let claims = rivals.filter_map(|other| other.claim).filter(|(theirs, _)| *theirs == division);
    claim / (claim + claims.map(|(_, claim)| claim).sum::<f64>())
}
