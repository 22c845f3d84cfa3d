//! Sorting the prefixes that are due for a peer into bundles, each of which shares its attributes.

use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;

use super::advert::Advert;
use super::rewrite::Audience;
use crate::config::{AddPathSend, Config};
use crate::encapsulation::Label;
use crate::fib::Labels;
use crate::net::Family;
use crate::policy::Accepted;
use crate::rib::{Destination, DestinationId, Rib};
use crate::weights::with_weighing;
use crate::wire::{Attributes, NextHop, Nlri, TooLarge, encode_announcements};

/// What encoding reads.
pub struct Sources<'a> {
    pub rib: &'a Rib,
    pub labels: &'a Labels,
    pub config: &'a Config,
    pub adverts: &'a [Option<Rc<Advert>>],
    /// The peers that divide sums among themselves.
    pub claimants: &'a [Rc<Audience>],
}

/// Routes that can go in one UPDATE.
pub struct Bundle {
    advert: Rc<Advert>,
    treatment: Treatment,
    pub ids: Vec<DestinationId>,
    pub paths: Vec<Nlri>,
}

/// All that rewriting an advert for a peer takes from the prefix.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Treatment {
    family: Family,
    accepted: Accepted,
    /// The bits of the peer's part of a sum.
    part: u64,
}

/// A batch of prefixes.
#[derive(Default)]
pub struct Sorted {
    pub bundles: Vec<Bundle>,
    /// Those for which the peer may have a path that is in no bundle.
    pub unsent: Vec<(DestinationId, IpNet)>,
}

pub fn sort(audience: &Audience, ids: &[DestinationId], sources: &Sources<'_>) -> Sorted {
    let mut sorted = Sorted::default();
    // Interning makes an advert's address as good as its value, and its bundle keeps it alive.
    let mut index = HashMap::default();
    let mut bundle_for = |bundles: &mut Vec<Bundle>, prefix, advert: &Rc<Advert>| {
        let treatment = Treatment {
            family: audience.dialect.family_for(prefix),
            accepted: audience.admits(prefix, &advert.route)?,
            part: part_of_sum(audience, prefix, advert, sources.claimants).to_bits(),
        };
        Some(*index.entry((Rc::as_ptr(advert), treatment)).or_insert_with_key(|(_, treatment)| {
            bundles.push(Bundle {
                advert: advert.clone(),
                treatment: treatment.clone(),
                ids: Vec::new(),
                paths: Vec::new(),
            });
            bundles.len() - 1
        }))
    };
    // Prefixes that arrived together have one advert. Unless a policy tells them apart, the first
    // answers for the rest.
    let mut rivals = sources.claimants.iter().filter(|_| audience.claim.is_some());
    let is_blind = audience.ignores_prefixes() && rivals.all(|rival| rival.ignores_prefixes());
    let mut last = None;
    for (id, destination) in ids.iter().filter_map(|&id| Some((id, sources.rib.destination(id)?))) {
        let prefix = destination.prefix;
        if audience.sends_every_path(prefix) {
            for (path_id, advert) in every_path(audience, destination, sources.config) {
                if let Some(at) = bundle_for(&mut sorted.bundles, prefix, &advert) {
                    sorted.bundles[at].add(id, prefix, path_id);
                }
            }
            sorted.unsent.push((id, prefix));
            continue;
        }
        let bundle =
            sources.adverts.get(id.0 as usize).and_then(Option::as_ref).and_then(|advert| {
                let key = (Rc::as_ptr(advert), matches!(prefix, IpNet::V4(_)));
                match last {
                    Some((known, bundle)) if is_blind && known == key => bundle,
                    _ => last.insert((key, bundle_for(&mut sorted.bundles, prefix, advert))).1,
                }
            });
        match bundle {
            Some(at) => sorted.bundles[at].add(id, prefix, 0),
            None => sorted.unsent.push((id, prefix)),
        }
    }
    sorted
}

impl Bundle {
    #[inline]
    fn add(&mut self, id: DestinationId, prefix: IpNet, path_id: u32) {
        self.ids.push(id);
        self.paths.push(Nlri { prefix, path_id, label: None });
    }

    pub fn family(&self) -> Family {
        self.treatment.family
    }

    /// Gives its paths their labels, and returns what else the peer is told of them. `None` if it
    /// can be given no next hop.
    pub fn rewrite(
        &mut self,
        audience: &Audience,
        sources: &Sources<'_>,
    ) -> Option<(NextHop, Attributes)> {
        let (Treatment { family, accepted, part }, route) = (&self.treatment, &self.advert.route);
        let (next_hop, attributes) = audience.rewrite(
            &self.advert,
            *family,
            accepted,
            f64::from_bits(*part),
            sources.config,
        )?;
        if family.is_labeled() {
            // A label has its meaning at the next hop. Implicit null has packets sent without one.
            let is_kept = route
                .next_hop
                .as_ref()
                .is_some_and(|to| to.key.addresses.address == next_hop.address);
            for path in &mut self.paths {
                let label = if is_kept { route.label } else { sources.labels.get(path.prefix) };
                path.label = Some(label.unwrap_or(Label::IMPLICIT_NULL));
            }
        }
        Some((next_hop, attributes))
    }

    /// Appends its UPDATEs, and returns whether there are any.
    pub fn encode(
        &mut self,
        audience: &Audience,
        sources: &Sources<'_>,
        out: &mut Vec<u8>,
    ) -> Result<bool, TooLarge> {
        let Some((next_hop, attributes)) = self.rewrite(audience, sources) else {
            return Ok(false);
        };
        encode_announcements(
            out,
            &audience.dialect,
            self.family(),
            (next_hop, &attributes),
            &self.paths,
        )
        .map(|()| true)
    }
}

/// The paths to a prefix that a peer with ADD-PATH might be sent, by their identifier. It adds
/// them up itself, so each carries only its own bandwidth.
fn every_path<'a>(
    audience: &'a Audience,
    destination: &'a Destination,
    config: &'a Config,
) -> impl Iterator<Item = (u32, Rc<Advert>)> {
    let wanted = destination.current().filter(|path| match audience.neighbor.add_path_send {
        AddPathSend::Multipath => path.verdict.is_member(),
        AddPathSend::All => path.verdict.is_usable(),
    });
    wanted.map(move |path| {
        let alone = with_weighing([&*path.route].into_iter(), config, |members, weighing| {
            Advert::new(&path.route, members, weighing, config)
        });
        (u32::from(path.number) + 1, alone.into())
    })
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
