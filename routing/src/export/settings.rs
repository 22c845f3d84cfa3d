//! Whether a route goes to one peer, and what it looks like when it does.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;
use weir_bgp::{
    Aggregator, AnyCommunity, Attributes, Bandwidth, Community, Family, LinkBandwidthForm,
    NegotiatedOptions, NextHop, Relation, RouterId, SegmentKind, Transitivity, Vtep, is_link_local,
};

use super::advert::{Advert, PathBandwidth};
use super::next_hop::{Describer, DescriptionRules};
use super::shunned::Offer;
use super::vicinity::Vicinity;
use crate::config::{
    AddPathSend, AdvertiseBandwidth, AdvertiseMnh, BandwidthEncoding, Config, Division, IpVersion,
    Neighbor, NextHopRule, Versions,
};
use crate::host::Host;
use crate::policy::{Accepted, InUse, Policy, SetNextHop};
use crate::route::{Key, Outcomes, Peer, Route};
use crate::work::Work;

/// Everything that decides what one peer is sent. When it changes, every destination is looked at again.
#[derive(Debug, PartialEq)]
pub struct ExportSettings {
    pub(super) peer: Rc<Peer>,
    pub(super) options: NegotiatedOptions,
    pub(super) policy: Policy,
    /// The IP versions in which the peer is sent a default of this router's making, and the policy for that.
    pub(super) defaults: Versions,
    pub(super) default_policy: Policy,
    pub(super) add_path: AddPathSend,
    /// How the peer shares a cumulative bandwidth with others, and its claim on that.
    pub(super) claim: Option<(Division, f64)>,
    /// Whether the peer is told to move its traffic elsewhere.
    is_drained: bool,
    vicinity: Vicinity,
    next_hop: NextHopRule,
    vtep: Option<Vtep>,
    cluster_id: RouterId,
    bandwidth: AdvertiseBandwidth,
    pub(super) form: LinkBandwidthForm,
    encoding: BandwidthEncoding,
    send_non_transitive_bandwidth: bool,
    send_evpn_bandwidth: bool,
    /// The sub-type of the path bandwidth community, if FARE is on.
    fare: Option<u8>,
    descriptions: DescriptionRules,
}

/// A route as it is sent to one peer.
pub type Rewritten = (NextHop, Attributes);

/// Where the next hop that a route is sent with comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Whose {
    /// The route came with it.
    Received,
    /// It is this router.
    Own,
    /// Policy has set it.
    Set,
}

impl ExportSettings {
    pub fn new(
        (peer, options): (Rc<Peer>, NegotiatedOptions),
        (config, neighbor): (&Config, &Neighbor),
        host: &Host,
        is_drained: bool,
    ) -> Self {
        let vicinity = Vicinity::new(&peer, neighbor, &options, host);
        let division = neighbor.divide_bandwidth;
        let capacity = vicinity
            .link
            .filter(|_| division == Division::Capacity)
            .and_then(|it| host.bandwidth(it));
        let encoding = neighbor.bandwidth_encoding;
        Self {
            options,
            policy: config.policy(&neighbor.export),
            defaults: neighbor.default_originate,
            default_policy: config.policy(&neighbor.default_originate_policy),
            add_path: neighbor.add_path_send,
            claim: (division != Division::None)
                .then(|| (division, capacity.map_or(1.0, Bandwidth::bits))),
            is_drained,
            vicinity,
            next_hop: neighbor.next_hop,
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
            Family::Evpn => self.vtep.map(NextHop::new),
            _ => self.vicinity.own_next_hops[usize::from(!family.is_ipv4())],
        }
    }

    /// Warns of each family in which this router has no certain next hop to give, unless that is not news.
    pub(super) fn warn_of_next_hops(&self, before: Option<&Self>) {
        let is_guess =
            |it: &Self| it.vicinity.is_guess && it.may_send(IpNet::V6(Default::default()));
        if let Some(own) = self.vicinity.own_next_hops[1]
            .filter(|_| is_guess(self) && !before.is_some_and(is_guess))
        {
            let (name, own) = (&self.peer.name, own.address);
            tracing::warn!(
                neighbor = %name,
                "neighbour {name}: the session's interface has several IPv6 addresses, and {own} is given as next hop; if other hosts have it too, set `next-hop` in an export policy"
            );
        }
        let is_news = |family| before.is_none_or(|it| it.own_next_hop(family).is_some());
        let families = self.options.families.iter().filter(|&it| it != Family::Evpn && is_news(it));
        for family in families
            .filter(|&it| self.own_next_hop(it).is_none() && !self.policy.rules().is_empty())
        {
            let (name, cause) = (
                &self.peer.name,
                match family.is_ipv4() {
                    true => {
                        "takes no IPv6 next hop for IPv4 routes, and the session's interface has no IPv4 address"
                    }
                    false => {
                        "the session's interface has no IPv6 address to give as the next hop of IPv6 routes"
                    }
                },
            );
            tracing::warn!(neighbor = %name, "neighbour {name}: {cause}, so it is not sent them");
        }
    }

    fn is_own_next_hop_by_default(&self) -> bool {
        self.next_hop == NextHopRule::ThisRouter
            || self.next_hop == NextHopRule::Auto && self.peer.relation == Relation::External
    }

    /// Whether the peer can be sent any route to a destination.
    pub(super) fn may_send(&self, key: impl Key) -> bool {
        self.options.families.contains(self.family(key)) && !self.policy.rules().is_empty()
    }

    /// Whether the peer may be told a bandwidth that depends on several paths.
    pub(super) fn sends_sums(&self) -> bool {
        let may_be_next_hop =
            self.is_own_next_hop_by_default() || !self.policy.is_blind_to_bandwidth();
        match self.bandwidth {
            _ if self.fare.is_some() || self.policy.sets_sums() => true,
            AdvertiseBandwidth::None => false,
            AdvertiseBandwidth::Keep | AdvertiseBandwidth::Regenerate => may_be_next_hop,
            AdvertiseBandwidth::Cumulative | AdvertiseBandwidth::Fixed(_) => true,
        }
    }

    /// Whether traffic goes to the peer although it has advertised no route for it. It would send that
    /// traffic back, if it were told that this router is the way.
    pub(super) fn carries(&self, advert: &Advert) -> bool {
        advert.relayed.iter().any(|&router| self.vicinity.is_peer(&self.peer, router))
            && !advert.downstream.contains(&self.peer.id)
    }

    /// What the peer is sent for an advert, which for a default route may be another.
    #[inline]
    pub(super) fn offer<'a>(&self, advert: &'a Advert) -> Offer<'a> {
        advert.shunned.as_ref().map_or(Offer::Advert, |it| it.offer(&self.peer, &self.vicinity))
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
        let received_differs = old.route != new.route || old.assigned != new.assigned;
        // With this router as next hop, the bandwidths are of its own making.
        let is_replaced = || {
            self.is_own_next_hop_by_default()
                && key.underlay().is_some()
                && self.policy.is_blind_to_bandwidth()
        };
        let is_passed_on = || {
            let (ours, theirs) = (&old.route.attributes, &new.route.attributes);
            (matches!(self.bandwidth, AdvertiseBandwidth::Keep | AdvertiseBandwidth::Regenerate)
                || self.policy.sets_sums())
                && (old.link_bandwidth() != new.link_bandwidth()
                    || !ours.has_same_link_bandwidths(theirs))
        };
        let (rules, before, now) = (&self.descriptions, &old.onward, &new.onward);
        let members_differ = old.sums.path != new.sums.path
            || before.take_entropy_labels != now.take_entropy_labels
            || rules.send_nnhn && before.nodes != now.nodes
            || rules.advertise_mnh == AdvertiseMnh::Multipath && before.legs != now.legs
            || self.reads_sum() && self.sum(old) != self.sum(new)
            || self.policy.sets_sums()
                && (old.downstream.len(), old.partial_sum)
                    != (new.downstream.len(), new.partial_sum)
            || self.claim.is_some()
                && (old.downstream != new.downstream || old.relayed != new.relayed)
            || old.shunned != new.shunned
            || old.has_exit != new.has_exit
            || self.carries(old) != self.carries(new);
        // A tunnel's route keeps its next hop, and so says nothing of the other members.
        members_differ && key.underlay().is_some()
            || received_differs && (!is_replaced() || is_passed_on())
    }

    fn reads_sum(&self) -> bool {
        matches!(self.bandwidth, AdvertiseBandwidth::Cumulative | AdvertiseBandwidth::Regenerate)
            || self.policy.sets_sums()
    }

    /// Whether a destination is a default in whose place the peer is sent one of this router's making.
    #[inline]
    pub(super) fn replaces(&self, key: impl Key) -> bool {
        key.underlay()
            .is_some_and(|it| it.prefix_len() == 0 && self.defaults.has(IpVersion::of(it.addr())))
    }

    /// Whether a route is sent, and by which rules of the policy.
    pub(super) fn admits(
        &self,
        key: impl Key,
        route: &Rc<Route>,
        outcomes: &Outcomes,
        work: &Work,
    ) -> Option<Accepted> {
        let (from, to) = (&route.peer, &self.peer);
        work.add(route.attributes.communities.len() / 128);
        let has = |community| route.attributes.communities.contains(&community);
        let barred = from.id == to.id
            || self.replaces(key)
            || !self.options.families.contains(self.family(key))
            || self.is_reflection(route) && !from.role.get().is_client && !to.role.get().is_client
            || has(Community::NO_ADVERTISE)
            || has(Community::NO_EXPORT) && to.relation == Relation::External
            || has(Community::NO_EXPORT_SUBCONFED) && to.relation != Relation::Internal;
        if barred { None } else { outcomes.evaluate(&self.policy, key.topic(), route, work) }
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
    ) -> Option<(Rewritten, Whose)> {
        let (route, received) = (&advert.route, advert.route.next_hop_address());
        let (next_hop, whose) = self.next_hop(advert, family, accepted)?;
        let mut attributes = route.attributes.clone();
        if self.is_reflection(route) {
            attributes.originator.get_or_insert(route.peer.router_id);
            attributes.clusters.insert(0, self.cluster_id);
        } else {
            (attributes.originator, attributes.clusters) = Default::default();
        }
        if self.peer.relation == Relation::External {
            self.strip_internal(&mut attributes, received.is_some());
        } else if advert.has_exit {
            let DescriptionRules { asn, router_id: id, .. } = self.descriptions;
            attributes.aggregator = Some(Aggregator { asn, id });
        }
        if advert.assigned.is_some() {
            attributes.set_link_bandwidth(advert.assigned, self.form);
        }
        // What describes the path through the next hop changes only with the next hop.
        if whose != Whose::Received {
            self.set_link_bandwidth(&mut attributes, advert, part);
        }
        if self.encoding != BandwidthEncoding::Extended {
            attributes.narrow_link_bandwidth();
        }
        // The rest describes paths of the underlay, and is not started on a tunnel's route.
        let is_new = whose != Whose::Received && family != Family::Evpn;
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
        let paths = InUse {
            count: advert.downstream.len(),
            sum: self.sum(advert).or(advert.partial_sum).filter(|_| family != Family::Evpn),
        };
        self.policy.apply(accepted, &mut attributes, self.form, Some(paths));
        describer.sign(&mut attributes);
        if family == Family::Evpn && !self.send_evpn_bandwidth {
            attributes.remove_evpn_weights();
        }
        if self.is_drained || route.is_drained() {
            attributes.add_community(AnyCommunity::Standard(Community::GRACEFUL_SHUTDOWN));
            attributes.local_preference = Some(0);
        }
        let path = &mut attributes.as_path;
        match self.peer.relation {
            Relation::External => path.prepend(SegmentKind::Sequence, rules.asn),
            Relation::Confederation => path.prepend(SegmentKind::ConfederationSequence, rules.asn),
            Relation::Internal => {}
        }
        Some(((next_hop, attributes), whose))
    }

    /// `None` if there is no next hop that the peer can use without sending the traffic back.
    fn next_hop(
        &self,
        advert: &Advert,
        family: Family,
        accepted: &Accepted,
    ) -> Option<(NextHop, Whose)> {
        let (route, own) = (&advert.route, self.own_next_hop(family).map(|it| (it, Whose::Own)));
        // Only the VTEP that a route began at can take its packets out of their tunnel.
        if family == Family::Evpn {
            return route.next_hop_address().map(|it| (NextHop::new(it), Whose::Received)).or(own);
        }
        let received = route.next_hop_address().filter(|_| !route.is_delivered_here());
        let originated = route.own.as_ref().and_then(|own| own.next_hop);
        let wanted = match self.policy.next_hop(accepted) {
            Some(SetNextHop::Address(address)) => Some(address),
            Some(SetNextHop::ThisRouter) => None,
            Some(SetNextHop::Unchanged) => received.or(originated),
            _ if !self.is_own_next_hop_by_default() => received.or(originated),
            _ => originated
                .filter(|&it| self.next_hop == NextHopRule::Auto && !self.vicinity.is_off_link(it)),
        };
        let whose = if wanted == received { Whose::Received } else { Whose::Set };
        let remote = self.peer.ends.remote;
        if received.or(originated) == Some(remote)
            && !is_link_local(remote)
            && wanted.is_none_or(|it| it == remote)
        {
            return None;
        }
        let own = own.filter(|_| !self.carries(advert));
        // Where the peer could make no use of the address, this router stands in for it.
        let usable = |address: IpAddr| match address {
            _ if is_link_local(address) || address == remote => None,
            _ if address.is_loopback() && !remote.is_loopback() => None,
            IpAddr::V4(_) if family.is_ipv4() => Some(address),
            // Other routers take an IPv4-mapped next hop only with a label (RFC 4798).
            IpAddr::V4(plain) => (whose == Whose::Received
                && (family.is_labeled() || own.is_none()))
            .then(|| plain.to_ipv6_mapped().into()),
            IpAddr::V6(_) => {
                (!family.is_ipv4() || self.options.extended_next_hop).then_some(address)
            }
        };
        let given = wanted.and_then(usable).map(|it| (NextHop::new(it), whose));
        given.or(own)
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

    fn sum(&self, advert: &Advert) -> Option<Bandwidth> {
        if self.peer.relation == Relation::External { advert.sums.link } else { advert.sums.inner }
    }

    fn set_link_bandwidth(&self, attributes: &mut Attributes, advert: &Advert, part: f64) {
        let has_any = || attributes.link_bandwidth().is_some();
        let is_regenerated =
            || attributes.has_transitive_link_bandwidth() && self.sum(advert).is_some();
        let value = match self.bandwidth {
            AdvertiseBandwidth::Regenerate if is_regenerated() => self.sum(advert),
            AdvertiseBandwidth::Regenerate => return,
            AdvertiseBandwidth::Keep if advert.portion.is_joint && has_any() => {
                advert.sums.link.or(attributes.link_bandwidth())
            }
            AdvertiseBandwidth::Keep if self.encoding == BandwidthEncoding::Float => return,
            AdvertiseBandwidth::Keep => attributes.link_bandwidth(),
            AdvertiseBandwidth::None => None,
            AdvertiseBandwidth::Fixed(rate) => {
                Some(rate.part(1.0 / f64::from(advert.portion.ways)))
            }
            AdvertiseBandwidth::Cumulative => self.sum(advert).map(|sum| sum.part(part)),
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
