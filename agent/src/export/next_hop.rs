//! The attributes that describe a next hop, as they are sent: MultiNexthop, NHC and the path record.

use std::net::IpAddr;

use super::advert::Advert;
use crate::config::{AdvertiseMnh, Ametric, Config, Neighbor, PathRecord};
use crate::net::{Family, MAX_PATHS, RouterId, exact_total, is_link_local};
use crate::rib::{LegState, Route};
use crate::weights::{Member, Weighing};
use crate::wire::{
    Advertiser, Attributes, Leg, LegAction, LegMetric, Metric, Mnh, NextNextHops, Nhc, Proximity,
    Relation,
};

/// The sum of the factors where shares are not whole percentages.
const FINE_TOTAL: u32 = 10_000;

/// What the paths in use say together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Onward {
    /// Their peers' identifiers, ascending.
    pub nodes: Box<[RouterId]>,
    /// Whether each takes entropy labels.
    pub take_entropy_labels: bool,
    /// Their next hops and legs, if any neighbour is sent those.
    pub legs: Box<[Leg]>,
}

impl Onward {
    pub fn new(members: &[Member<'_>], weighing: &Weighing, config: &Config) -> Self {
        let weighed =
            members.iter().zip(&weighing.parts).map(|(member, part)| (member.route, part.share));
        let learned = weighed.filter(|(route, share)| *share > 0.0 && route.next_hop.is_some());
        let mut nodes: Vec<_> = learned.clone().map(|(route, _)| route.peer.router_id).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let is_wanted =
            config.neighbors.iter().any(|to| to.advertise_mnh == AdvertiseMnh::Multipath);
        Self {
            nodes: nodes.into(),
            take_entropy_labels: learned.clone().all(|(route, _)| route.takes_entropy_labels()),
            legs: if is_wanted { legs(learned) } else { Box::default() },
        }
    }
}

/// Appendix A.1 of the MultiNexthop draft: each way that traffic takes, with its share as factor.
fn legs<'a>(routes: impl Iterator<Item = (&'a Route, f64)>) -> Box<[Leg]> {
    let mut all = Vec::new();
    for (route, share) in routes {
        let standings =
            route.instructions.iter().flat_map(|own| own.standings(|to| to.resolution().clone()));
        let mut own: Vec<_> = standings
            .filter(|leg| leg.state <= LegState::Standby)
            .map(|leg| {
                let repair = leg.state == LegState::Standby;
                (Leg { repair, preference: 0, ..leg.bound.leg.clone() }, leg.share * share)
            })
            .collect();
        if own.is_empty() {
            let endpoint = route.next_hop.as_ref().map(|to| to.key.addresses.address);
            own.push((
                Leg { endpoint, labels: route.label.into_iter().collect(), ..Leg::default() },
                share,
            ));
        }
        // Each path has a label of its own, so a leg's replaces the route's.
        for (leg, _) in own.iter_mut().filter(|_| route.label.is_some()) {
            if matches!(leg.action, LegAction::Forward | LegAction::Push) && leg.sid.is_none() {
                let has_legs = route.instructions.as_ref().is_some_and(|own| !own.legs.is_empty());
                leg.labels.extend(route.label.filter(|_| has_legs));
                leg.action = LegAction::Swap;
            }
        }
        all.extend(own);
    }
    // A link-local address means nothing elsewhere, and without it the shares would be wrong.
    if all.iter().any(|(leg, _)| leg.endpoint.is_some_and(is_link_local)) {
        return Box::default();
    }
    all.sort_by_key(|(leg, _)| (leg.repair, leg.endpoint));
    all.truncate(MAX_PATHS);
    let shares = all.iter().map(|(_, share)| *share).filter(|&share| share > 0.0);
    let total = f64::from(exact_total(shares, [100].into_iter()).unwrap_or(FINE_TOTAL));
    let finish = |(leg, share): (Leg, f64)| Leg {
        factor: Some(((share * total).round() as u16).max((share > 0.0).into())),
        proximity: Some(Proximity::Multihop),
        ..leg
    };
    all.into_iter().map(finish).collect()
}

/// One route on its way to one neighbour.
pub struct Describer<'a> {
    pub advert: &'a Advert,
    pub neighbor: &'a Neighbor,
    pub config: &'a Config,
    pub family: Family,
    pub relation: Relation,
    /// The next hop that it is sent with.
    pub next_hop: IpAddr,
    /// Whether that is not the one that it came with.
    pub is_new: bool,
}

impl Describer<'_> {
    /// Comes before export policy, which may set other legs.
    pub fn describe(&self, attributes: &mut Attributes) {
        let is_learned = self.advert.route.next_hop.is_some();
        attributes.mnh.take_if(|_| self.is_new && is_learned);
        let legs = match self.neighbor.advertise_mnh {
            AdvertiseMnh::Multipath => self.advert.onward.legs.to_vec(),
            AdvertiseMnh::ThisRouter if self.is_new => vec![self.own_leg()],
            _ => Vec::new(),
        };
        if !legs.is_empty() {
            attributes.mnh = Some(Mnh::new(&legs).into());
        }

        let received = attributes.nhc.take().map(|nhc| *nhc).unwrap_or_default();
        let nhc = if self.is_new { self.rebuild(received) } else { received };
        attributes.nhc = nhc.filtered(&self.neighbor.nhc_send, self.family);

        let is_recorded =
            |rules: &PathRecord| rules.originate || !attributes.path_record.is_empty();
        if self.is_new && self.config.path_record.as_ref().is_some_and(is_recorded) {
            attributes.path_record.push(self.next_hop);
        }
        attributes.path_record.retain(|_| self.neighbor.send_path_record);
    }

    /// Comes after it. The later header names a router where the earlier has the next hop.
    pub fn sign(&self, attributes: &mut Attributes) {
        attributes.mnh.take_if(|_| !self.neighbor.mnh.contains(&self.family));
        if let Some(mnh) =
            attributes.mnh.as_mut().filter(|mnh| !matches!(mnh.advertiser, Advertiser::Router(_)))
        {
            let maker =
                self.advert.route.attributes.originator.unwrap_or(self.advert.route.peer.router_id);
            let is_ours = mnh.advertiser == Advertiser::Local;
            mnh.advertiser =
                Advertiser::Router(if is_ours { self.config.router.id } else { maker });
        }
    }

    /// The distance that this router adds to a metric, which is never zero past the origin.
    fn distance(&self, rules: &Ametric, kind: u8) -> Option<u64> {
        let is_learned = self.advert.route.next_hop.is_some();
        Some(rules.convert(self.advert.distance, kind)?.max(is_learned.into()))
    }

    /// This router as the only leg, with the cumulative arguments carried on (section 4.5).
    fn own_leg(&self) -> Leg {
        let (route, by_default) = (&self.advert.route, Ametric::default());
        let rules = self.config.ametric.as_ref().unwrap_or(&by_default);
        let legs = || route.instructions.iter().flat_map(|own| &own.legs).map(|bound| &bound.leg);
        let received = || legs().filter(|leg| !leg.repair).flat_map(|leg| &leg.metrics);
        let mut metrics: Vec<_> = received().filter(|metric| metric.cumulative).copied().collect();
        if received().next().is_none() {
            let from_egress = route.attributes.as_path.0.is_empty();
            metrics.push(LegMetric { kind: rules.igp_type, from_egress, ..LegMetric::default() });
        }
        // Of each type the farthest leg's stands for all.
        metrics.sort_by_key(|metric| (metric.kind, std::cmp::Reverse(metric.value)));
        metrics.dedup_by_key(|metric| metric.kind);
        let accumulate = |metric: LegMetric| {
            let own = u32::try_from(self.distance(rules, metric.kind)?).unwrap_or(u32::MAX);
            Some(LegMetric { value: metric.value.saturating_add(own), ..metric })
        };
        let metrics = metrics.into_iter().filter_map(accumulate).collect();
        Leg {
            endpoint: Some(self.next_hop),
            proximity: Some(Proximity::Multihop),
            metrics,
            ..Leg::default()
        }
    }

    /// Nothing that was true of the old next hop is passed on, unless it is true of this router.
    fn rebuild(&self, received: Nhc) -> Nhc {
        let (config, onward) = (self.config, &self.advert.onward);
        let nnhn = || NextNextHops { sender: config.router.id, nodes: onward.nodes.to_vec() };
        let is_in_domain = self.neighbor.ametric.unwrap_or(self.relation != Relation::External);
        let asn = if self.relation == Relation::External {
            config.public_asn()
        } else {
            config.router.asn
        };
        Nhc {
            entropy_labels: onward.take_entropy_labels
                && config.mpls.entropy_labels
                && config.takes_labels(),
            next_next_hops: (self.neighbor.send_nnhn && !onward.nodes.is_empty()).then(nnhn),
            speaker: is_link_local(self.next_hop).then_some((config.router.id, Some(asn))),
            metrics: config
                .ametric
                .as_ref()
                .filter(|_| is_in_domain)
                .map(|rules| self.metrics(received.metrics, rules))
                .unwrap_or_default(),
            ..Nhc::default()
        }
    }

    fn metrics(&self, mut metrics: Vec<Metric>, rules: &Ametric) -> Vec<Metric> {
        let is_of_own_as = self.advert.route.attributes.as_path.length() == 0;
        for &kind in rules.originate.iter().filter(|_| is_of_own_as) {
            if metrics.iter().all(|metric| metric.kind != kind) {
                metrics.push(Metric { kind, value: 0, discontinuous: false, normalized: false });
            }
        }
        for metric in &mut metrics {
            let own = self.distance(rules, metric.kind);
            metric.value = metric.value.saturating_add(own.unwrap_or(0));
            metric.discontinuous |= own.is_none();
            metric.normalized |= own.is_some_and(|own| own > 0) && metric.kind != rules.igp_type;
        }
        metrics
    }
}
