//! What the agent reports of BGP neighbours and routes.

use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weir_bgp::{AnyCommunity, Asn, Family, Label, Origin, RouterId};
use weir_routing::decision::weights::{Basis, Source};
use weir_routing::route::LegState;
use weir_routing::session::{MessageCounts, State};

/// A BGP neighbour, and the state of its session.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Neighbor {
    /// The neighbour's address, or the interface of an unnumbered neighbour. A tenant's has `@` and its IP-VRF
    /// after that.
    pub name: String,
    /// The IP-VRF of a tenant's neighbour.
    #[serde(default)]
    pub vrf: Option<String>,
    /// The description in the neighbour's configuration.
    pub description: Option<String>,
    /// The state of the neighbour's BGP state machine.
    pub state: State,
    /// The seconds since the session last became, or ceased to be, established.
    pub since_seconds: u64,
    /// How often the session has been established.
    pub establishments: u64,
    /// Why the last connection failed or ended.
    pub last_error: Option<String>,
    /// Whether traffic is being drained from the neighbour, or from the whole router.
    pub drained: bool,
    /// Whether the configuration has the neighbour shut down.
    #[serde(default)]
    pub shutdown: bool,
    /// The main settings of the neighbour's configuration.
    pub configured: Option<Configured>,
    /// The messages that have been sent to the neighbour, in all its sessions.
    pub messages_sent: Option<MessageCounts>,
    /// The messages that the neighbour has sent, in all its sessions.
    pub messages_received: Option<MessageCounts>,
    /// The number of the neighbour's paths that are kept from before it restarted.
    pub stale: u32,
    /// The session with the neighbour, while it is established.
    pub session: Option<Session>,
}

/// The main settings of a neighbour.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Configured {
    /// The AS that the neighbour must be in: a number, `external` or `internal`.
    pub remote_asn: String,
    /// The hold time that this router proposes, in seconds.
    pub hold_time_seconds: u64,
    /// The longest wait between attempts to connect, in seconds.
    pub connect_retry_seconds: f64,
    /// The name of the import policy.
    pub import: String,
    /// The name of the export policy.
    pub export: String,
}

/// The capabilities that a session uses.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Capabilities {
    /// Whether AS numbers have four bytes.
    pub four_byte_as: bool,
    /// Whether the neighbour can be asked for its routes again.
    pub route_refresh: bool,
    /// Whether IPv4 routes may have IPv6 next hops.
    pub extended_next_hop: bool,
    /// Whether messages may have up to 65,535 bytes.
    pub extended_messages: bool,
    /// The families in which the neighbour is sent several paths to a prefix.
    pub add_path_send: Vec<Family>,
    /// The families in which the neighbour may send several paths to a prefix.
    pub add_path_receive: Vec<Family>,
    /// The neighbour's restart time in seconds, if both sides offer graceful restart.
    pub restart_time_seconds: Option<u16>,
    /// Whether routes are kept through a NOTIFICATION that is no Hard Reset.
    pub graceful_notification: bool,
}

/// An established BGP session.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Session {
    /// The neighbour's address.
    pub address: IpAddr,
    /// This router's address in the session.
    pub local_address: IpAddr,
    /// The neighbour's AS number.
    pub asn: Asn,
    /// The neighbour's BGP identifier.
    pub router_id: RouterId,
    /// The host name that the neighbour announces.
    pub hostname: Option<String>,
    /// The negotiated hold time, in seconds.
    pub hold_time_seconds: u64,
    /// The negotiated address families.
    pub families: Vec<Family>,
    /// The address families in which the neighbour has sent End-of-RIB.
    pub end_of_rib: Vec<Family>,
    /// Whether both sides offer graceful restart.
    pub graceful_restart: bool,
    /// The state of the neighbour's BFD session, if there is one.
    pub bfd: Option<weir_routing::bfd::State>,
    /// Whether the BFD session is a multihop one.
    #[serde(default)]
    pub bfd_multihop: bool,
    /// The capabilities that the session uses.
    pub capabilities: Option<Capabilities>,
    /// The number of paths from the neighbour that are in the RIB.
    pub accepted: u32,
    /// The number of paths from the neighbour that looped or that policy rejected.
    pub refused: u64,
    /// The number of prefixes that are advertised to the neighbour.
    pub advertised: usize,
    /// The neighbour's capacity reports on the links to its own neighbours.
    pub onward: Vec<Onward>,
}

/// A neighbour's capacity report on its links to one other router.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Onward {
    /// The router at the other end of the links.
    pub node: RouterId,
    /// The total bandwidth of the links.
    pub bandwidth: u64,
    /// The bandwidth that the links have left.
    pub available: u64,
}

/// A BGP prefix, with its paths.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Route {
    /// The route's destination prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// The number of the route's next-hop group, while the datapath follows this route.
    pub group: Option<u32>,
    /// The kernel route that is followed in place of this route, as `ip route` would print it.
    pub overruled_by: Option<String>,
    /// The MPLS label that this router has given the prefix.
    pub local_label: Option<Label>,
    /// The basis on which traffic is shared among the route's paths.
    pub basis: Basis,
    /// The summed bandwidth of the paths in use.
    pub total_bandwidth: Option<f64>,
    /// The paths to the prefix, the best first.
    pub paths: Vec<Path>,
}

/// One path to a prefix.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Path {
    /// The neighbour that sent the path, or `local`.
    pub neighbor: String,
    /// The path's ADD-PATH identifier.
    pub path_id: u32,
    /// The path's BGP next hop.
    pub next_hop: Option<IpAddr>,
    /// The BGP prefixes that the next hop resolves over.
    #[schemars(with = "Vec<String>")]
    pub resolved_via: Vec<IpNet>,
    /// The path's result: `best`, `multipath`, or the step of best-path selection at which it lost.
    pub verdict: String,
    /// The path's verdict, in words.
    pub reason: String,
    /// The bandwidth that the path is weighted by.
    pub bandwidth: Option<f64>,
    /// Where the path's bandwidth came from.
    pub bandwidth_source: Option<Source>,
    /// Whether the path has a link bandwidth that is negative, infinite or not a number.
    pub invalid_bandwidth: bool,
    /// The share of the prefix's traffic that the path's weight calls for.
    pub wanted_share: f64,
    /// The share that the datapath gives the path, while the datapath forwards this route.
    pub programmed_share: Option<f64>,
    /// The path's AS_PATH attribute.
    pub as_path: String,
    /// The path's ORIGIN attribute.
    pub origin: Origin,
    /// The path's local weight, which is compared first.
    #[serde(default)]
    pub weight: u32,
    /// The path's LOCAL_PREF attribute.
    pub local_preference: u32,
    /// The path's MULTI_EXIT_DISC attribute.
    pub med: Option<u32>,
    /// The path's AIGP metric.
    pub aigp: Option<u64>,
    /// The path's ORIGINATOR_ID attribute.
    pub originator: Option<RouterId>,
    /// The path's CLUSTER_LIST attribute.
    pub cluster_list: Vec<RouterId>,
    /// The path's standard, extended and large communities.
    pub communities: Vec<AnyCommunity>,
    /// The path's MPLS label.
    pub label: Option<Label>,
    /// The legs of the path's MultiNexthop attribute.
    pub legs: Vec<Leg>,
    /// What was wrong with the path's MultiNexthop attribute, or with a part of it.
    pub mnh_problem: Option<String>,
    /// The characteristics of the path's next hop, from the NHC attribute.
    pub nhc: Option<weir_bgp::Nhc>,
    /// The path's NEXTHOP_PATH_RECORD attribute, from the origin on.
    pub path_record: Vec<IpAddr>,
}

/// A path as it is advertised to a neighbour, from the Adj-RIB-Out.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Advertised {
    /// The advertised prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// The advertised ADD-PATH identifier.
    pub path_id: u32,
    /// The advertised next hop.
    pub next_hop: IpAddr,
    /// The advertised link bandwidth.
    pub bandwidth: Option<f64>,
    /// The advertised AS_PATH attribute.
    pub as_path: String,
    /// The advertised ORIGIN attribute.
    pub origin: Origin,
    /// The advertised LOCAL_PREF attribute, which an external neighbour is not sent.
    pub local_preference: Option<u32>,
    /// The advertised MULTI_EXIT_DISC attribute.
    pub med: Option<u32>,
    /// The advertised standard, extended and large communities.
    pub communities: Vec<AnyCommunity>,
    /// The advertised MPLS label.
    pub label: Option<Label>,
}

/// A MultiNexthop leg.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Leg {
    /// Whether the leg carries traffic, stands by, or cannot be used.
    pub state: LegState,
    /// The leg's share of the path's traffic, now or once it takes over.
    pub share: f64,
    /// The leg's forwarding instruction, with the keys that a policy would give it.
    pub instruction: weir_bgp::Leg,
}
