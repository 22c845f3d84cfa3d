//! How a prefix's traffic is divided among the places that other PEs' routes lead to.

use std::collections::{BTreeMap, BTreeSet};

use weir_bgp::{MAX_PATHS, Units, Vtep};
use weir_common::overlay::MacKey;
use weir_routing::decision::weights::evpn::{Claim, PeBasis, agree, lowest_terms, settle};
use weir_routing::net::FINEST;

use super::context::Context;
use crate::fib::overlay::{Content, Tunnel};

/// Where one route leads.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leg {
    /// To the PE that has sent the route.
    Direct(Tunnel),
    /// To a host, wherever its MAC entry leads.
    Host(MacKey),
    /// To some PEs, by weight.
    Spread(Vec<(Tunnel, u64)>, PeBasis),
}

impl Leg {
    /// What the routes that count as one have in common.
    fn identity(&self) -> Result<Vtep, &Self> {
        if let Self::Direct(tunnel) = self { Ok(tunnel.vtep) } else { Err(self) }
    }

    fn host(&self) -> Option<MacKey> {
        if let Self::Host(host) = *self { Some(host) } else { None }
    }

    /// The tunnels that the leg ends in, by weight. A host on this PE has none.
    fn tunnels(&self, cx: &Context) -> Vec<(Tunnel, u64)> {
        match self {
            &Self::Direct(tunnel) => vec![(tunnel, 1)],
            Self::Spread(all, _) => all.clone(),
            &Self::Host(host) => match cx.overlay.path_list_of(host).map(|it| &it.content) {
                Some(Content::Tunnels(all, _)) => {
                    let router = Some(weir_bgp::Mac::from_word(host.0));
                    all.iter().map(|&(to, weight)| (Tunnel { router, ..to }, weight)).collect()
                }
                _ => Vec::new(),
            },
        }
    }
}

/// Weighs the legs by their routes' generalised weights, and divides each leg's share among its tunnels.
///
/// A host on this PE leaves out the legs that are no hosts, since their PEs may send their share back.
pub fn divide(mut legs: Vec<(Leg, Claim)>, cx: &Context) -> Content {
    legs.sort_by(|a, b| a.0.cmp(&b.0));
    legs.dedup_by(|a, b| a.0.identity() == b.0.identity());
    if legs.iter().any(|(leg, _)| leg.tunnels(cx).is_empty()) {
        legs.retain(|(leg, _)| leg.host().is_some());
    }
    let (legs, claims): (Vec<_>, Vec<_>) = legs.into_iter().take(MAX_PATHS).unzip();
    let (weights, basis) = settle(agree(&claims, Some(Units::Generalized)), claims.len());
    if let Some(hosts) = legs.iter().map(Leg::host).collect::<Option<Vec<_>>>() {
        return Content::Hosts(hosts.into_iter().zip(weights).collect());
    } else if let [Leg::Spread(all, basis)] = &legs[..] {
        return Content::Tunnels(all.clone(), *basis);
    }

    let parts = Vec::from_iter(legs.iter().map(|leg| leg.tunnels(cx)));
    let total = |part: &[(Tunnel, u64)]| part.iter().map(|it| u128::from(it.1)).sum::<u128>();
    // A common denominator, or else one that is as fine as the buckets are.
    let totals = BTreeSet::from_iter(parts.iter().map(|it| total(it)));
    let scale = totals.into_iter().fold(1, |all, it| (all * it).min(FINEST as u128));
    let mut all = BTreeMap::<_, u64>::new();
    for (part, weight) in parts.iter().zip(weights) {
        for &(tunnel, own) in part {
            let share = u128::from(weight) * u128::from(own) * scale / total(part);
            *all.entry(tunnel).or_default() += (share as u64).max(1);
        }
    }
    let (tunnels, weights): (Vec<_>, Vec<_>) = all.into_iter().take(MAX_PATHS).unzip();
    Content::Tunnels(tunnels.into_iter().zip(lowest_terms(weights)).collect(), basis)
}
