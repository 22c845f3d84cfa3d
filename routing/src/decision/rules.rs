//! All that selection and weights take from the configuration.

use weir_bgp::{Asn, Relation, RouterId, is_link_local};

use crate::config::{
    Ametric, Config, MissingBandwidth, Multipath, Neighbor, NextHopRule, ZeroBandwidth,
};
use crate::route::Peer;

/// The rules of the decision process. When they change, every destination is decided again.
#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    pub(super) multipath: Multipath,
    pub(crate) ametric: Option<Ametric>,
    /// The sub-type of the path bandwidth community, if FARE is on.
    pub(crate) fare: Option<u8>,
    pub(crate) router_id: RouterId,
    asn: Asn,
    /// Whether routers of this AS or confederation may be told to send through this one. Two such routers
    /// can be each other's next hop, so each takes only paths that are nearer to the exit than its own.
    pub(super) is_next_hop_inside: bool,
    pub(super) ignores_bandwidth: bool,
    pub(super) zero: ZeroBandwidth,
    pub(super) missing: MissingBandwidth,
}

impl Rules {
    /// Whether a peer comes after this router, in an order that both know.
    pub(crate) fn precedes(&self, peer: &Peer) -> bool {
        (self.router_id, self.asn) < (peer.router_id, peer.asn)
    }
}

impl From<&Config> for Rules {
    fn from(config: &Config) -> Self {
        let inside =
            || config.neighbors.iter().filter(|it| config.relation(it) != Relation::External);
        let is_next_hop_inside = inside().any(|it| leads_to_own_next_hop(config, it));
        let mut multipath = config.multipath.clone();
        multipath.compare_cluster_length |=
            is_next_hop_inside && inside().any(|it| it.route_reflector_client);
        multipath.compare_confederation_length |= is_next_hop_inside;
        Self {
            multipath,
            router_id: config.router.id,
            asn: config.public_asn(),
            is_next_hop_inside,
            ametric: config.ametric.clone(),
            fare: config.fare.map(|fare| fare.sub_type),
            ignores_bandwidth: config.bandwidth.ignore,
            zero: config.bandwidth.zero,
            missing: config.bandwidth.missing,
        }
    }
}

/// Whether a neighbour is sent this router as next hop, or sends link-local ones that are replaced.
fn leads_to_own_next_hop(config: &Config, neighbor: &Neighbor) -> bool {
    neighbor.next_hop == NextHopRule::ThisRouter
        || neighbor.address.map_or(neighbor.interface.is_some(), is_link_local)
        || config.policy(&neighbor.export).sets_own_next_hop()
}
