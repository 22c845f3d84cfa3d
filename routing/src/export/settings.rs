//! Whether a route goes to one peer, and what it looks like when it does.

use std::net::IpAddr;
use std::rc::Rc;

use weir_bgp::{
    AnyCommunity, Attributes, Bandwidth, Community, Family, LinkBandwidthForm, NegotiatedOptions,
    NextHop, Relation, RouterId, SegmentKind, Transitivity, Vtep, is_link_local,
};

use super::advert::{Advert, PathBandwidth};
use super::next_hop::{Describer, DescriptionRules};
use crate::config::{
    AddPathSend, AdvertiseBandwidth, AdvertiseMnh, BandwidthEncoding, Config, Division, Neighbor,
    NextHopRule,
};
use crate::host::Host;
use crate::policy::{Accepted, Policy, SetNextHop};
use crate::route::{Key, Peer, Route};

/// Everything that decides what one peer is sent. When it changes, all is sent again.
#[derive(Debug, PartialEq)]
pub struct ExportSettings {
    pub(super) peer: Rc<Peer>,
    pub(super) options: NegotiatedOptions,
    pub(super) policy: Policy,
    pub(super) add_path: AddPathSend,
    /// How the peer shares a cumulative bandwidth with others, and its claim on that.
    pub(super) claim: Option<(Division, f64)>,
    /// Whether the peer is told to move its traffic elsewhere.
    is_drained: bool,
    /// This router as a next hop, for IPv4 and for IPv6.
    own_next_hops: [Option<NextHop>; 2],
    is_own_next_hop_by_default: bool,
    vtep: Option<Vtep>,
    cluster_id: RouterId,
    bandwidth: AdvertiseBandwidth,
    form: LinkBandwidthForm,
    encoding: BandwidthEncoding,
    send_non_transitive_bandwidth: bool,
    send_evpn_bandwidth: bool,
    /// The sub-type of the path bandwidth community, if FARE is on.
    fare: Option<u8>,
    descriptions: DescriptionRules,
}

/// A route as it is sent to one peer.
pub type Rewritten = (NextHop, Attributes);

impl ExportSettings {
    pub fn new(
        (peer, options): (Rc<Peer>, NegotiatedOptions),
        (config, neighbor): (&Config, &Neighbor),
        host: &Host,
        is_drained: bool,
    ) -> Self {
        let ends = peer.ends;
        let (shared, home) = (host.session_link(ends), ends.scope.or(host.link_of(ends.local)));
        // RFC 2545 section 3: the link-local address is for a peer on the same link.
        let link_local = match ends.local {
            IpAddr::V6(local) if local.is_unicast_link_local() => Some(local),
            _ => shared.and_then(|link| host.ipv6_on(link, true)),
        };
        let global = match ends.local {
            IpAddr::V6(local) if !local.is_unicast_link_local() => Some(local),
            _ => home.and_then(|link| host.ipv6_on(link, false)),
        };
        let ipv6 =
            global.or(link_local).map(|address| NextHop { address: address.into(), link_local });
        let ipv4 = match ends.local {
            IpAddr::V4(_) => Some(NextHop::new(ends.local)),
            IpAddr::V6(_) if options.extended_next_hop => ipv6,
            IpAddr::V6(_) => home.and_then(|link| host.ipv4_on(link)).map(NextHop::new),
        };
        let division = neighbor.divide_bandwidth;
        let capacity =
            shared.filter(|_| division == Division::Capacity).and_then(|it| host.bandwidth(it));
        let (encoding, is_external) =
            (neighbor.bandwidth_encoding, peer.relation == Relation::External);
        Self {
            options,
            policy: config.policy(&neighbor.export),
            add_path: neighbor.add_path_send,
            claim: (division != Division::None)
                .then(|| (division, capacity.map_or(1.0, Bandwidth::bits))),
            is_drained,
            own_next_hops: [ipv4, ipv6],
            is_own_next_hop_by_default: neighbor.next_hop == NextHopRule::ThisRouter
                || neighbor.next_hop == NextHopRule::Auto && is_external,
            vtep: config.evpn.as_ref().map(|evpn| evpn.vtep),
            cluster_id: config.cluster_id(),
            bandwidth: neighbor.advertise_bandwidth,
            form: LinkBandwidthForm {
                asn: neighbor.bandwidth_asn.unwrap_or(config.public_asn()),
                transitivity: Transitivity::from_flag(neighbor.bandwidth_transitive),
                extended_type: (encoding == BandwidthEncoding::Extended)
                    .then_some(config.bandwidth.extended_type.0 as u8),
            },
            encoding,
            send_non_transitive_bandwidth: neighbor.send_non_transitive_bandwidth,
            send_evpn_bandwidth: neighbor.send_evpn_bandwidth,
            fare: config.fare.map(|fare| fare.sub_type),
            descriptions: DescriptionRules::new(config, neighbor, peer.relation),
            peer,
        }
    }

    /// The address that this router offers as the next hop of a family.
    pub(super) fn own_next_hop(&self, family: Family) -> Option<NextHop> {
        match family {
            Family::Evpn => self.vtep.map(|vtep| NextHop::new(vtep.into())),
            _ => self.own_next_hops[usize::from(!family.is_ipv4())],
        }
    }

    /// The family that a destination is sent in: the labelled one wherever that is in use.
    pub(super) fn family(&self, key: impl Key) -> Family {
        key.family(self.options.families.contains(key.family(true)))
    }

    /// Whether ADD-PATH is in use for a destination.
    pub(super) fn sends_every_path(&self, key: impl Key) -> bool {
        self.options.add_path.contains(self.family(key))
    }

    /// Whether the peer would be sent something else for two adverts that resemble each other.
    pub(super) fn tells_apart(&self, key: impl Key, old: &Advert, new: &Advert) -> bool {
        let received_differs = !Rc::ptr_eq(&old.route, &new.route) || old.assigned != new.assigned;
        // With this router as next hop, the bandwidths are of its own making.
        let is_replaced = || {
            self.is_own_next_hop_by_default
                && key.underlay().is_some()
                && self.policy.is_blind_to_bandwidth()
        };
        let is_passed_on = || {
            let (ours, theirs) = (&old.route.attributes, &new.route.attributes);
            self.bandwidth == AdvertiseBandwidth::Keep
                && (old.link_bandwidth() != new.link_bandwidth()
                    || !ours.has_same_link_bandwidths(theirs))
        };
        let (rules, before, now) = (&self.descriptions, &old.onward, &new.onward);
        let members_differ = old.sums.path != new.sums.path
            || before.take_entropy_labels != now.take_entropy_labels
            || rules.send_nnhn && before.nodes != now.nodes
            || rules.advertise_mnh == AdvertiseMnh::Multipath && before.legs != now.legs
            || self.bandwidth == AdvertiseBandwidth::Cumulative && old.sums.link != new.sums.link
            || self.claim.is_some() && old.downstream != new.downstream;
        // A tunnel's route keeps its next hop, and so says nothing of the other members.
        members_differ && key.underlay().is_some()
            || received_differs && (!is_replaced() || is_passed_on())
    }

    /// Whether a route is sent, and by which rules of the policy.
    pub(super) fn admits(&self, key: impl Key, route: &Route) -> Option<Accepted> {
        let (from, to) = (&route.peer, &self.peer);
        let has = |community| route.attributes.communities.contains(&community);
        let barred = from.id == to.id
            || !self.options.families.contains(self.family(key))
            || self.is_reflection(route) && !from.role.get().is_client && !to.role.get().is_client
            || has(Community::NO_ADVERTISE)
            || has(Community::NO_EXPORT) && to.relation == Relation::External
            || has(Community::NO_EXPORT_SUBCONFED) && to.relation != Relation::Internal;
        if barred { None } else { self.policy.evaluate(key.topic(), &route.attributes) }
    }

    fn is_reflection(&self, route: &Route) -> bool {
        let internal = |peer: &Peer| peer.relation == Relation::Internal;
        route.next_hop.is_some() && internal(&route.peer) && internal(&self.peer)
    }

    /// The route as the peer gets it; `None` if no next hop can be given. `part` is the peer's
    /// part of a cumulative bandwidth.
    pub(super) fn rewrite(
        &self,
        advert: &Advert,
        family: Family,
        accepted: &Accepted,
        part: f64,
    ) -> Option<Rewritten> {
        let (route, received) = (&advert.route, advert.route.next_hop_address());
        let next_hop = self.next_hop(received, family, accepted)?;
        let mut attributes = route.attributes.clone();
        if self.is_reflection(route) {
            attributes.originator.get_or_insert(route.peer.router_id);
            attributes.clusters.insert(0, self.cluster_id);
        } else {
            (attributes.originator, attributes.clusters) = Default::default();
        }
        if self.peer.relation == Relation::External {
            self.strip_internal(&mut attributes, received.is_some());
        }
        if advert.assigned.is_some() {
            attributes.set_link_bandwidth(advert.assigned, self.form);
        }
        // What describes the path through the next hop changes only with the next hop.
        if Some(next_hop.address) != received {
            self.set_link_bandwidth(&mut attributes, advert, part);
        }
        // The rest describes paths of the underlay, and is not started on a tunnel's route.
        let is_new = Some(next_hop.address) != received && family != Family::Evpn;
        if is_new {
            self.set_path_bandwidth(&mut attributes, advert);
            if let Some(metric) = attributes.aigp.as_mut().and_then(|aigp| aigp.metric.as_mut()) {
                // RFC 7311 section 3.4.3: even a direct link counts for something.
                let distance = if received.is_some() { advert.distance.max(1) } else { 0 };
                *metric = metric.saturating_add(distance).min(u64::MAX - 1);
            }
        }
        let rules = &self.descriptions;
        let describer = Describer { advert, rules, family, next_hop: next_hop.address, is_new };
        describer.describe(&mut attributes);
        self.policy.apply(accepted, &mut attributes, self.form);
        describer.sign(&mut attributes);
        if family == Family::Evpn && !self.send_evpn_bandwidth {
            attributes.remove_evpn_weights();
        }
        if self.is_drained || route.peer.role.get().is_drained {
            attributes.add_community(AnyCommunity::Standard(Community::GRACEFUL_SHUTDOWN));
            attributes.local_preference = Some(0);
        }
        let path = &mut attributes.as_path;
        match self.peer.relation {
            Relation::External => path.prepend(SegmentKind::Sequence, rules.asn),
            Relation::Confederation => path.prepend(SegmentKind::ConfederationSequence, rules.asn),
            Relation::Internal => {}
        }
        Some((next_hop, attributes))
    }

    fn next_hop(
        &self,
        received: Option<IpAddr>,
        family: Family,
        accepted: &Accepted,
    ) -> Option<NextHop> {
        let wanted = match self.policy.next_hop(accepted) {
            // Only the VTEP that a route began at can take its packets out of their tunnel.
            _ if family == Family::Evpn => {
                return received.map(NextHop::new).or(self.own_next_hop(family));
            }
            Some(SetNextHop::Address(address)) => Some(address),
            Some(SetNextHop::ThisRouter) => None,
            Some(SetNextHop::Unchanged) => received,
            Some(SetNextHop::Peer) | None => received.filter(|_| !self.is_own_next_hop_by_default),
        };
        // Where the peer could make no use of the address, this router stands in for it.
        let is_usable = |&address: &IpAddr| {
            let suits = match family.is_ipv4() {
                true => address.is_ipv4() || self.options.extended_next_hop,
                false => address.is_ipv6(),
            };
            suits && !is_link_local(address) && address != self.peer.ends.remote
        };
        wanted.filter(is_usable).map(NextHop::new).or(self.own_next_hop(family))
    }

    /// Removes what may not leave the AS.
    fn strip_internal(&self, attributes: &mut Attributes, is_learned: bool) {
        let kept =
            self.send_non_transitive_bandwidth.then(|| attributes.non_transitive_link_bandwidths());
        let (float, wide) = kept.unwrap_or_default();
        attributes.strip_non_transitive();
        attributes.extended.extend(float);
        attributes.wide.extend(wide);
        attributes.as_path.strip_confederation();
        // RFC 4271 section 5.1.4.
        attributes.med.take_if(|_| is_learned);
    }

    fn set_link_bandwidth(&self, attributes: &mut Attributes, advert: &Advert, part: f64) {
        let value = match self.bandwidth {
            AdvertiseBandwidth::Keep if self.encoding == BandwidthEncoding::Float => return,
            AdvertiseBandwidth::Keep => attributes.link_bandwidth(),
            AdvertiseBandwidth::None => None,
            AdvertiseBandwidth::Fixed(rate) => Some(rate),
            AdvertiseBandwidth::Cumulative => advert.sums.link.map(|sum| sum.part(part)),
        };
        attributes.set_link_bandwidth(value, self.form);
    }

    fn set_path_bandwidth(&self, attributes: &mut Attributes, advert: &Advert) {
        let (Some(sub_type), id) = (self.fare, self.descriptions.router_id) else { return };
        let mut set = |transitivity, value: Option<Bandwidth>| {
            attributes.set_path_bandwidth(sub_type, transitivity, value.map(|rate| (id, rate)));
        };
        match advert.sums.path {
            PathBandwidth::Keep(copy) => set(Transitivity::NonTransitive, copy),
            PathBandwidth::Replace(sum) => {
                set(Transitivity::NonTransitive, None);
                set(Transitivity::Transitive, sum);
            }
        }
    }
}
