//! The routes that one of this PE's IP-VRFs takes from another. A leaked route is not leaked again, by this PE or
//! by another.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use weir_bgp::Attributes;
use weir_common::overlay::VrfId;
use weir_common::reason::Reason;
use weir_routing::config::{Layout, Leak};
use weir_routing::policy::{Source, permits};

use super::due::{Due, Queue};
use super::originate::Advertised;
use super::subnets::Subnets;
use crate::fib::overlay::PathListKey;

/// An IP-VRF's route, leaving aside what is leaked into it.
#[derive(Clone, PartialEq)]
pub struct Native {
    pub to: Result<PathListKey, Reason>,
    /// Whether the route leads to this PE's own ports.
    pub is_local: bool,
    /// Whether another PE has leaked the route into this IP-VRF.
    pub is_leaked: bool,
    /// What it is advertised with, if it is a subnet, a static route or a tenant's.
    pub advertised: Option<Advertised>,
    /// What the tenant's neighbours are told of it, unless it is a host's or has come from them.
    pub offered: Option<Box<(Source, Attributes)>>,
}

/// Who leaks to whom, and what there is to leak.
#[derive(Default)]
pub struct Leaks {
    /// For each IP-VRF that takes routes, those that it takes them from.
    sources: BTreeMap<VrfId, Vec<(VrfId, Leak)>>,
    /// The same the other way round.
    takers: BTreeMap<VrfId, BTreeSet<VrfId>>,
    natives: BTreeMap<(VrfId, IpNet), Native>,
    /// The decisions that have been put off until a source's is made.
    waiting: BTreeSet<(VrfId, IpNet)>,
    /// The sources' decisions that are due only for what is leaked into them. Their own routes stand, and if anyone
    /// waited for them, IP-VRFs that leak to each other would wait in turn for ever.
    relayed: BTreeSet<(VrfId, IpNet)>,
}

impl Leaks {
    pub fn new(layout: &Layout) -> Self {
        let (mut all, named) = (
            Self::default(),
            BTreeMap::from_iter(layout.vrf_ids().map(|id| (&layout[id].name, id))),
        );
        for taker in layout.vrf_ids() {
            for (source, leak) in
                layout[taker].leaks.iter().filter_map(|it| Some((*named.get(&it.from)?, it)))
            {
                all.sources.entry(taker).or_default().push((source, leak.clone()));
                all.takers.entry(source).or_default().insert(taker);
            }
        }
        all
    }

    /// The IP-VRFs that one takes routes from.
    pub fn sources(&self, vrf: VrfId) -> impl Iterator<Item = VrfId> {
        self.sources.get(&vrf).into_iter().flatten().map(|it| it.0)
    }

    /// Takes an IP-VRF's own route to a prefix, and makes due what that bears on.
    pub fn set(&mut self, (vrf, prefix): (VrfId, IpNet), native: Option<&Native>, due: &mut Queue) {
        let Some(takers) = self.takers.get(&vrf) else { return };
        self.relayed.remove(&(vrf, prefix));
        let native = native.filter(|it| !it.is_leaked);
        let is_news =
            weir_routing::put!(self.natives, (vrf, prefix), native.cloned()).as_ref() != native;
        let affected =
            takers.iter().filter(|&&taker| self.waiting.remove(&(taker, prefix)) || is_news);
        for &taker in affected {
            if self.takers.contains_key(&taker) && !due.contains(&Due::Prefix(taker, prefix)) {
                self.relayed.insert((taker, prefix));
            }
            due.extend([Due::Prefix(taker, prefix)]);
        }
    }

    /// Puts a decision off if that of a source is still to be made, and returns whether it has.
    pub fn awaits_source(&mut self, (vrf, prefix): (VrfId, IpNet), due: &Queue) -> bool {
        let mut sources = self.sources.get(&vrf).into_iter().flatten();
        let is_so = sources.any(|&(source, _)| {
            due.contains(&Due::Prefix(source, prefix)) && !self.relayed.contains(&(source, prefix))
        });
        self.waiting.extend(is_so.then_some((vrf, prefix)));
        is_so
    }

    /// The best route that an IP-VRF is leaked for a prefix, and its source. Nothing is leaked into one of its own subnets.
    pub fn offer(
        &self,
        (vrf, prefix): (VrfId, IpNet),
        subnets: &Subnets,
    ) -> Option<(VrfId, &Native)> {
        let sources = self.sources.get(&vrf)?;
        let covering = |vrf| {
            subnets.of(vrf).iter().map(|it| it.own.trunc()).filter(move |it| it.contains(&prefix))
        };
        let is_host = prefix.prefix_len() == prefix.max_prefix_len();
        let is_taken = |(source, leak): &&(VrfId, Leak)| {
            let is_listed = |it| {
                leak.prefix.as_ref().is_none_or(|lines| permits(lines, |range| range.contains(it)))
            };
            is_listed(prefix) || is_host && covering(*source).any(is_listed)
        };
        let offers = sources
            .iter()
            .filter(is_taken)
            .filter_map(|(source, _)| Some((*source, self.natives.get(&(*source, prefix))?)));
        offers.min_by_key(|it| !it.1.is_local).filter(|_| covering(vrf).next().is_none())
    }

    /// The decisions that a change in an IP-VRF's subnet bears on, in that IP-VRF and in those that it leaks to.
    pub fn inside(&self, vrf: VrfId, subnet: IpNet) -> impl Iterator<Item = Due> {
        let taken = self.sources.get(&vrf).into_iter().flatten().map(move |it| (it.0, vrf));
        let given = self.takers.get(&vrf).into_iter().flatten().map(move |&taker| (vrf, taker));
        taken.chain(given).flat_map(move |(source, taker)| {
            let from_subnet = self.natives.range((source, subnet)..).map(|it| *it.0);
            let inside =
                from_subnet.take_while(move |it| it.0 == source && subnet.contains(&it.1.addr()));
            inside.map(move |(_, prefix)| Due::Prefix(taker, prefix))
        })
    }
}
