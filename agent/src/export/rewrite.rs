//! Whether a route goes to one peer, and what it looks like when it does.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;

use super::advert::{Advert, PathBandwidth};
use super::next_hop::Describer;
use crate::bandwidth::Bandwidth;
use crate::config::{
    AdvertiseBandwidth, BandwidthEncoding, Config, Division, Neighbor, NextHopRule,
};
use crate::kernel::Host;
use crate::net::{Family, is_link_local};
use crate::policy::{Accepted, Policy, SetNextHop, Topic};
use crate::resolve::{link_bandwidth, session_link};
use crate::rib::{Peer, Route};
use crate::wire::{
    AnyCommunity, Attributes, Community, Dialect, LinkBandwidthForm, NextHop, Relation,
    SegmentKind, Transitivity,
};

/// Everything that decides what one peer is sent. When it changes, all is sent again.
#[derive(Clone, Debug, PartialEq)]
pub struct Audience {
    pub peer: Rc<Peer>,
    pub dialect: Dialect,
    pub neighbor: Neighbor,
    policy: Policy,
    /// This router as a next hop, for IPv4 and for IPv6.
    own_next_hops: [Option<NextHop>; 2],
    /// Whether it is told to move its traffic elsewhere.
    pub is_drained: bool,
    /// Its claim on a sum that is divided.
    pub claim: Option<f64>,
}

impl Audience {
    pub fn new(
        peer: Rc<Peer>,
        dialect: Dialect,
        neighbor: &Neighbor,
        host: &Host,
        config: &Config,
    ) -> Self {
        let ends = peer.ends;
        let (shared, home) = (session_link(ends, host), ends.scope.or(host.link_of(ends.local)));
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
            IpAddr::V6(_) if dialect.extended_next_hop => ipv6,
            IpAddr::V6(_) => {
                home.and_then(|link| host.ipv4_on(link)).map(|v4| NextHop::new(v4.into()))
            }
        };
        let claim = match neighbor.divide_bandwidth {
            Division::None => None,
            Division::Equal => Some(1.0),
            Division::Capacity => Some(
                shared
                    .and_then(|link| link_bandwidth(link, host, config))
                    .map_or(1.0, Bandwidth::bits),
            ),
        };
        let (policy, neighbor) = (config.policy(&neighbor.export), neighbor.clone());
        Self {
            peer,
            dialect,
            neighbor,
            policy,
            own_next_hops: [ipv4, ipv6],
            is_drained: false,
            claim,
        }
    }

    /// Whether this router has an address to offer as the next hop of a family.
    pub fn has_own_next_hop(&self, family: Family) -> bool {
        self.own_next_hop(family).is_some()
    }

    fn own_next_hop(&self, family: Family) -> Option<NextHop> {
        self.own_next_hops[usize::from(!family.is_ipv4())]
    }

    /// Whether ADD-PATH is in use for a prefix.
    pub fn sends_every_path(&self, prefix: IpNet) -> bool {
        self.dialect.add_path.contains(self.dialect.family_for(prefix))
    }

    /// Whether the peer is always sent this router as next hop, with bandwidths of its making.
    pub fn ignores_received_bandwidth(&self) -> bool {
        self.is_own_next_hop_by_default() && self.policy.is_blind_to_bandwidth()
    }

    /// Whether all prefixes of a family are alike to its policy.
    pub fn ignores_prefixes(&self) -> bool {
        self.policy.is_blind_to_prefixes()
    }

    fn is_own_next_hop_by_default(&self) -> bool {
        match self.neighbor.next_hop {
            NextHopRule::Auto => self.peer.relation == Relation::External,
            rule => rule == NextHopRule::ThisRouter,
        }
    }

    /// Whether a route is sent, and by which rules of the policy.
    pub fn admits(&self, prefix: IpNet, route: &Route) -> Option<Accepted> {
        self.admits_in(self.dialect.family_for(prefix), prefix.into(), route)
    }

    /// The same in any family.
    pub fn admits_in(&self, family: Family, topic: Topic, route: &Route) -> Option<Accepted> {
        let (from, to) = (&route.peer, &self.peer);
        let has = |community| route.attributes.communities.contains(&community);
        let barred = from.id == to.id
            || !self.dialect.families.contains(family)
            || self.is_reflection(route) && !from.rules.get().client && !to.rules.get().client
            || has(Community::NO_ADVERTISE)
            || has(Community::NO_EXPORT) && to.relation == Relation::External
            || has(Community::NO_EXPORT_SUBCONFED) && to.relation != Relation::Internal;
        if barred { None } else { self.policy.evaluate(topic, &route.attributes) }
    }

    fn is_reflection(&self, route: &Route) -> bool {
        let internal = |peer: &Peer| peer.relation == Relation::Internal;
        route.next_hop.is_some() && internal(&route.peer) && internal(&self.peer)
    }

    /// The route as the peer gets it; `None` if no next hop can be given. `part` is the peer's
    /// part of a cumulative bandwidth.
    pub fn rewrite(
        &self,
        advert: &Advert,
        family: Family,
        accepted: &Accepted,
        part: f64,
        config: &Config,
    ) -> Option<(NextHop, Attributes)> {
        let route = &advert.route;
        let received = route.next_hop.as_ref().map(|next_hop| next_hop.key.addresses.address);
        let next_hop = self.next_hop(received, family, accepted)?;
        let (mut attributes, form) = (self.open(route, config), self.form(config));
        if advert.assigned.is_some() {
            attributes.set_link_bandwidth(advert.assigned, form);
        }
        // What describes the way through the next hop changes only with it.
        let is_new = Some(next_hop.address) != received;
        if is_new {
            self.set_link_bandwidth(&mut attributes, advert, part, form);
            set_path_bandwidth(&mut attributes, advert, config);
            if let Some(metric) = attributes.aigp.as_mut().and_then(|aigp| aigp.metric.as_mut()) {
                // RFC 7311 section 3.4.3: even a direct link counts for something.
                let distance = if received.is_some() { advert.distance.max(1) } else { 0 };
                *metric = metric.saturating_add(distance).min(u64::MAX - 1);
            }
        }
        let (neighbor, relation) = (&self.neighbor, self.peer.relation);
        let describer = Describer {
            advert,
            neighbor,
            config,
            family,
            relation,
            next_hop: next_hop.address,
            is_new,
        };
        describer.describe(&mut attributes);
        self.policy.apply(accepted, &mut attributes, form);
        describer.sign(&mut attributes);
        self.close(route, &mut attributes, config);
        Some((next_hop, attributes))
    }

    /// An EVPN route as the peer gets it. Its next hop is always the VTEP that it began at.
    pub fn rewrite_evpn(
        &self,
        route: &Route,
        accepted: &Accepted,
        config: &Config,
    ) -> Option<(NextHop, Attributes)> {
        let address = match &route.next_hop {
            Some(next_hop) => next_hop.key.addresses.address,
            None => config.evpn.as_ref()?.vtep.into(),
        };
        let mut attributes = self.open(route, config);
        self.policy.apply(accepted, &mut attributes, self.form(config));
        attributes.mnh = None;
        if !self.neighbor.send_evpn_bandwidth {
            attributes.remove_evpn_weights();
        }
        self.close(route, &mut attributes, config);
        Some((NextHop::new(address), attributes))
    }

    /// What is done to every route before export policy.
    fn open(&self, route: &Route, config: &Config) -> Attributes {
        let mut attributes = route.attributes.clone();

        if self.is_reflection(route) {
            attributes.originator.get_or_insert(route.peer.router_id);
            attributes.clusters.insert(0, config.cluster_id());
        } else {
            (attributes.originator, attributes.clusters) = Default::default();
        }
        if self.peer.relation == Relation::External {
            self.strip_internal(&mut attributes, route.next_hop.is_some());
        }
        attributes
    }

    /// What is done after it.
    fn close(&self, route: &Route, attributes: &mut Attributes, config: &Config) {
        if self.is_drained || route.peer.drained.get() {
            attributes.add_community(AnyCommunity::Standard(Community::GRACEFUL_SHUTDOWN));
            attributes.local_preference = Some(0);
        }
        match self.peer.relation {
            Relation::External => {
                attributes.as_path.prepend(SegmentKind::Sequence, config.public_asn())
            }
            Relation::Confederation => {
                attributes.as_path.prepend(SegmentKind::ConfederationSequence, config.router.asn)
            }
            Relation::Internal => {}
        }
    }

    fn form(&self, config: &Config) -> LinkBandwidthForm {
        LinkBandwidthForm {
            asn: self.neighbor.bandwidth_asn.unwrap_or(config.public_asn()),
            transitivity: Transitivity::from_flag(self.neighbor.bandwidth_transitive),
            extended_type: (self.neighbor.bandwidth_encoding == BandwidthEncoding::Extended)
                .then_some(config.bandwidth.extended_type.0 as u8),
        }
    }

    fn next_hop(
        &self,
        received: Option<IpAddr>,
        family: Family,
        accepted: &Accepted,
    ) -> Option<NextHop> {
        let wanted = match self.policy.next_hop(accepted) {
            Some(SetNextHop::Address(address)) => Some(address),
            Some(SetNextHop::ThisRouter) => None,
            Some(SetNextHop::Unchanged) => received,
            Some(SetNextHop::Peer) | None => {
                received.filter(|_| !self.is_own_next_hop_by_default())
            }
        };
        // Where the peer could make no use of the address, this router stands in for it.
        let is_usable = |&address: &IpAddr| {
            let suits = match family.is_ipv4() {
                true => address.is_ipv4() || self.dialect.extended_next_hop,
                false => address.is_ipv6(),
            };
            suits && !is_link_local(address) && address != self.peer.ends.remote
        };
        wanted.filter(is_usable).map(NextHop::new).or(self.own_next_hop(family))
    }

    /// Removes what may not leave the AS.
    fn strip_internal(&self, attributes: &mut Attributes, is_learned: bool) {
        let kept = self
            .neighbor
            .send_non_transitive_bandwidth
            .then(|| attributes.non_transitive_link_bandwidths());
        let (float, wide) = kept.unwrap_or_default();
        attributes.strip_non_transitive();
        attributes.extended.extend(float);
        attributes.wide.extend(wide);
        attributes.as_path.strip_confederation();
        // RFC 4271 section 5.1.4.
        attributes.med.take_if(|_| is_learned);
    }

    fn set_link_bandwidth(
        &self,
        attributes: &mut Attributes,
        advert: &Advert,
        part: f64,
        form: LinkBandwidthForm,
    ) {
        let value = match self.neighbor.advertise_bandwidth {
            AdvertiseBandwidth::Keep
                if self.neighbor.bandwidth_encoding == BandwidthEncoding::Float =>
            {
                return;
            }
            AdvertiseBandwidth::Keep => attributes.link_bandwidth(),
            AdvertiseBandwidth::None => None,
            AdvertiseBandwidth::Fixed(rate) => Some(rate),
            AdvertiseBandwidth::Cumulative => advert.sums.link.map(|sum| sum.part(part)),
        };
        attributes.set_link_bandwidth(value, form);
    }
}

fn set_path_bandwidth(attributes: &mut Attributes, advert: &Advert, config: &Config) {
    let Some(fare) = config.fare else { return };
    let mut set = |transitivity, value: Option<Bandwidth>| {
        attributes.set_path_bandwidth(
            fare.sub_type,
            transitivity,
            value.map(|rate| (config.router.id, rate)),
        );
    };
    match advert.sums.path {
        PathBandwidth::Keep(copy) => set(Transitivity::NonTransitive, copy),
        PathBandwidth::Replace(sum) => {
            set(Transitivity::NonTransitive, None);
            set(Transitivity::Transitive, sum);
        }
    }
}
