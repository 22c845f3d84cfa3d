//! What there is to say about a destination, before it is rewritten for any one peer.

use std::rc::Rc;
use std::time::Duration;

use weir_bgp::{
    Asn, Attributes, Bandwidth, LinkBandwidthForm, MAX_PATH_BANDWIDTH, Relation, Transitivity,
};

use super::onward::Onward;
use super::shunned::Shunned;
use crate::config::{AddPath, AdvertiseMnh, Config, FareRole};
use crate::decision::Rules;
use crate::decision::weights::{Member, Part, Source, Weighing};
use crate::net::{Adjacency, LinkIndex};
use crate::route::{PeerId, Reach, Route, Shared};
use crate::work::Work;

/// All that adverts take from the configuration. When it changes, they are all made again.
#[derive(PartialEq)]
pub struct AdvertRules {
    pub decision: Rules,
    /// Whether a neighbour is sent something that grows by the distance to the next hop.
    needs_distance: bool,
    /// Whether a neighbour is sent a leg for each path.
    needs_legs: bool,
    /// The least relative change in a sum that is advertised.
    pub(super) threshold: f64,
    /// The least time between two changes of one destination's sums.
    pub(super) hold_down: Duration,
    /// Whether those two hold back anything that is sent with ADD-PATH.
    pub(super) damps_paths: bool,
}

impl AdvertRules {
    pub fn new(config: &Config) -> Self {
        let is_sent = |legs| config.neighbors.iter().any(|to| to.advertise_mnh == legs);
        let (threshold, hold_down) =
            (config.bandwidth.update_threshold.fraction(), config.bandwidth.hold_down.0);
        let sends_paths =
            config.neighbors.iter().any(|to| matches!(to.add_path, AddPath::Send | AddPath::Both));
        Self {
            decision: config.into(),
            needs_distance: config.ametric.is_some() || is_sent(AdvertiseMnh::ThisRouter),
            needs_legs: is_sent(AdvertiseMnh::Multipath),
            threshold,
            hold_down,
            damps_paths: sends_paths && (threshold > 0.0 || !hold_down.is_zero()),
        }
    }
}

/// The best path, and what the rest of the multipath set adds to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Advert {
    pub(super) route: Shared,
    /// The bandwidth that this router's configuration gives to the best path.
    pub(super) assigned: Option<Bandwidth>,
    /// The distance to its next hop, where an accumulated metric needs it.
    pub(super) distance: u64,
    /// The peers that this router sends the prefix's traffic to.
    pub(super) downstream: Box<[PeerId]>,
    /// The routers that the traffic goes to on another router's word. One that is not known as a neighbour
    /// has no link.
    pub(super) relayed: Box<[Adjacency]>,
    /// The peers that are not sent a default route, since they might send its traffic back.
    pub(super) shunned: Option<Box<Shunned>>,
    /// Whether it is this router's own default, and the traffic leaves the AS here.
    pub(super) has_exit: bool,
    pub(super) onward: Onward,
    pub(super) sums: Sums,
    /// The sum of the bandwidths that there are, if only some of the paths have one.
    pub(super) partial_sum: Option<Bandwidth>,
    pub(super) portion: Portion,
}

/// Where one path stands among those that a peer with ADD-PATH is sent, and adds up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Portion {
    /// Whether the sums are not simply the path's own bandwidth.
    pub is_joint: bool,
    /// The paths that the peer can tell apart.
    pub ways: u32,
}

/// The figures whose changes are damped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sums {
    /// For `advertise-bandwidth = "cumulative"`.
    pub link: Option<Bandwidth>,
    /// The same for a peer inside the AS. It hears of the internal members of a mixed set itself.
    pub inner: Option<Bandwidth>,
    pub path: PathBandwidth,
}

impl Sums {
    pub(super) fn part(self, part: f64) -> Self {
        let of = |sum: Option<Bandwidth>| sum.map(|it| it.part(part));
        let path = if let PathBandwidth::Replace(sum) = self.path {
            PathBandwidth::Replace(of(sum))
        } else {
            self.path
        };
        Self { link: of(self.link), inner: of(self.inner), path }
    }
}

/// What to send as path bandwidth (draft-xu-idr-fare-01 section 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PathBandwidth {
    /// This transitive value, or none.
    Replace(Option<Bandwidth>),
    /// The received transitive value, and this non-transitive one or none.
    Keep(Option<Bandwidth>),
}

impl Advert {
    /// The advert for a weighed set whose best member has the route `best`.
    pub fn new(
        best: &Rc<Route>,
        members: &[Member<'_>],
        weighing: &Weighing,
        rules: &AdvertRules,
    ) -> Self {
        let weighed = || members.iter().zip(&weighing.parts);
        let own = weighed().find(|(member, _)| std::ptr::eq(member.route, &**best));
        let is_assigned = |(_, from): &(_, Source)| matches!(from, Source::Neighbor | Source::Link);
        // All of it, even where other paths have a part in the link.
        let whole = |(member, part): (&Member<'_>, &Part)| {
            part.bandwidth.filter(is_assigned).and_then(|_| member.bandwidth(None))
        };
        let assigned = own.and_then(whole).map(|it| it.0);
        let in_use = || weighed().filter(|(_, part)| part.share > 0.0).map(|(member, _)| member);
        let left = || {
            let rates =
                weighed().filter_map(|(member, part)| Some((part.bandwidth?.0, member.reach)));
            let spare = |reach: &Reach| reach.available.filter(|_| reach.available != reach.link);
            rates
                .map(|(rate, reach)| reach.and_then(spare).map_or(rate, |spare| spare.min(rate)))
                .sum()
        };
        let path = match best.peer.weights.get().fare_role {
            _ if rules.decision.fare.is_none() => PathBandwidth::Keep(None),
            _ if best.next_hop.is_none() => {
                PathBandwidth::Replace(Bandwidth::from_bytes(MAX_PATH_BANDWIDTH))
            }
            FareRole::Sum => {
                PathBandwidth::Replace(weighing.total.filter(|_| weighing.is_fare).map(|_| left()))
            }
            FareRole::SuperSpine => {
                PathBandwidth::Keep(in_use().map(|member| member.reach?.available).sum())
            }
            FareRole::RemoteSpine => PathBandwidth::Keep(None),
        };
        let external = weighed().filter(|(it, _)| it.route.peer.relation == Relation::External);
        let inner = match best.peer.relation {
            Relation::External => {
                weighing.total.map(|_| external.filter_map(|it| Some(it.1.bandwidth?.0)).sum())
            }
            _ => weighing.total,
        };
        let known = weighing.parts.iter().filter_map(|it| Some(it.bandwidth?.0));
        let needs_distance = best.attributes.aigp.is_some() || rules.needs_distance;
        let reach = own.and_then(|(member, _)| member.reach).filter(|_| needs_distance);
        Self {
            route: Shared(best.clone()),
            assigned,
            distance: reach.map_or(0, |reach| reach.cost),
            downstream: in_use().map(|member| member.route.peer.id).collect(),
            relayed: relayed(in_use()),
            shunned: None,
            has_exit: false,
            onward: Onward::new(members, weighing, rules.needs_legs),
            sums: Sums { link: weighing.total, inner, path },
            partial_sum: Some(known.sum())
                .filter(|&it| weighing.total.is_none() && it > Bandwidth::ZERO),
            portion: Portion { is_joint: false, ways: 1 },
        }
    }

    /// The same advert for a default route, whose traffic goes by the route `best`.
    pub fn of_default(self, best: &Route, shunned: Shunned) -> Self {
        let leaves =
            best.peer.relation == Relation::External || best.next_hop.is_none() && !best.yields();
        let has_exit = leaves && self.route.next_hop.is_none();
        Self { shunned: Some(shunned.into()), has_exit, ..self }
    }

    /// The best path's own link bandwidth.
    pub(super) fn link_bandwidth(&self) -> Option<Bandwidth> {
        self.assigned.or_else(|| self.route.attributes.link_bandwidth())
    }

    /// Whether two adverts differ in nothing but bandwidths and the members beside the best.
    pub(super) fn resembles(&self, other: &Self, fare: Option<u8>, work: &Work) -> bool {
        let (ours, theirs) = (&self.route, &other.route);
        let same_source = ours.peer == theirs.peer
            && ours.next_hop == theirs.next_hop
            && ours.label == theirs.label;
        let has_same_essence = || {
            work.add(2 + (ours.size + theirs.size) / 128);
            self.essence(fare) == other.essence(fare)
        };
        self.distance == other.distance && (ours == theirs || same_source && has_same_essence())
    }

    /// The attributes without the bandwidths that a new next hop may replace.
    fn essence(&self, fare: Option<u8>) -> Attributes {
        let mut attributes = self.route.attributes.clone();
        let transitivity = Transitivity::Transitive;
        let form = LinkBandwidthForm { asn: Asn(0), transitivity, extended_type: None };
        attributes.set_link_bandwidth(None, form);
        if let Some(sub_type) = fare {
            attributes.set_path_bandwidth(sub_type, Transitivity::NonTransitive, None);
            if matches!(self.sums.path, PathBandwidth::Replace(_)) {
                attributes.set_path_bandwidth(sub_type, transitivity, None);
            }
        }
        attributes
    }
}

/// The next hops that are not their routes' senders, and the neighbours that packets to them are handed to.
fn relayed<'a>(members: impl Iterator<Item = &'a Member<'a>>) -> Box<[Adjacency]> {
    let mut all = Vec::new();
    for Member { route, reach } in members {
        let Some((next_hop, reach)) = route.next_hop.as_ref().zip(*reach) else { continue };
        let plain =
            reach.weighted.members().iter().filter(|it| it.0.encapsulation == Default::default());
        let hops = plain.map(|(hop, _)| hop.to);
        let is_sender = |to: &Adjacency| route.is_first_hand() && next_hop.key.names(to.address);
        if !next_hop.key.is_vtep {
            all.extend(hops.filter(|to| !is_sender(to)));
            let named =
                Adjacency { link: LinkIndex::NONE, address: next_hop.key.addresses.address };
            all.extend(Some(named).filter(|to| !is_sender(to)));
        }
    }
    all.sort_unstable();
    all.dedup();
    all.into()
}
