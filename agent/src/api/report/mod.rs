//! What the agent reports. The field names are those of `--json`.
//!
//! Rates are bits a second, and shares are fractions of one.

pub mod evpn;
mod host;

use std::collections::BTreeMap;
use std::net::IpAddr;

pub use crate::linux::ports::Hook;
pub use host::{Bypass, BypassKind, Captured, CapturedFrame, Exception};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weir_bgp::{AnyCommunity, Asn, Family, Label, Origin, RouterId};
use weir_routing::config::Mode;
use weir_routing::decision::weights::{Basis, Source};
use weir_routing::route::LegState;
use weir_routing::session::State;

use crate::linux::ports::Obstacle;

/// One neighbour.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Neighbor {
    /// Its address, or for an unnumbered one its interface.
    pub name: String,
    /// The note in its configuration.
    pub description: Option<String>,
    /// The state machine's state.
    pub state: State,
    /// Seconds since it last became, or ceased to be, established.
    pub since_seconds: u64,
    /// How often it has been established.
    pub establishments: u64,
    /// Why the last connection failed or ended.
    pub last_error: Option<String>,
    /// Whether traffic is being moved off it, or off the whole router.
    pub drained: bool,
    /// Its paths that are kept from before it restarted.
    pub stale: u32,
    /// Present while it is established.
    pub session: Option<Session>,
}

/// An established session.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Session {
    /// The peer's address.
    pub address: IpAddr,
    /// This router's.
    pub local_address: IpAddr,
    /// The peer's AS.
    pub asn: Asn,
    /// Its identifier.
    pub router_id: RouterId,
    /// The name that it gives itself.
    pub hostname: Option<String>,
    /// The agreed hold time.
    pub hold_time_seconds: u64,
    /// The families in use.
    pub families: Vec<Family>,
    /// Those in which it has sent End-of-RIB.
    pub end_of_rib: Vec<Family>,
    /// Whether both sides offer graceful restart.
    pub graceful_restart: bool,
    /// The state of its BFD session, if it has one.
    pub bfd: Option<weir_routing::bfd::State>,
    /// The paths from it that are in the table.
    pub accepted: u32,
    /// How many it has sent that looped or that policy rejected.
    pub refused: u64,
    /// The prefixes sent to it.
    pub advertised: usize,
    /// What it reports of its links to its own neighbours.
    pub onward: Vec<Onward>,
}

/// An entry of a neighbour's capacity reports.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Onward {
    /// The router at the other end of the links.
    pub node: RouterId,
    /// What they can carry.
    pub bandwidth: u64,
    /// What they have left.
    pub available: u64,
}

/// A BGP prefix.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Route {
    /// The prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// Its group, while the datapath follows this route.
    pub group: Option<u32>,
    /// The kernel's route that is followed in its place, as `ip route` would print it.
    pub overruled_by: Option<String>,
    /// The label that this router has given it.
    pub local_label: Option<Label>,
    /// Why its shares are what they are.
    pub basis: Basis,
    /// The summed bandwidth of the paths in use.
    pub total_bandwidth: Option<f64>,
    /// Its paths, the best first.
    pub paths: Vec<Path>,
}

/// One path to a prefix.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Path {
    /// The neighbour that sent it, or `local`.
    pub neighbor: String,
    /// Its ADD-PATH identifier.
    pub path_id: u32,
    /// Its next hop.
    pub next_hop: Option<IpAddr>,
    /// The BGP prefixes that the next hop resolves over.
    #[schemars(with = "Vec<String>")]
    pub resolved_via: Vec<IpNet>,
    /// `best`, `multipath`, or the step at which it lost.
    pub verdict: String,
    /// The verdict in words.
    pub reason: String,
    /// Its bandwidth.
    pub bandwidth: Option<f64>,
    /// Where that came from.
    pub bandwidth_source: Option<Source>,
    /// Whether it has a link bandwidth that is negative, infinite or not a number.
    pub invalid_bandwidth: bool,
    /// The share that its weight calls for.
    pub wanted_share: f64,
    /// The share that the datapath gives it, while the datapath forwards this route.
    pub programmed_share: Option<f64>,
    /// AS_PATH.
    pub as_path: String,
    /// ORIGIN.
    pub origin: Origin,
    /// LOCAL_PREF.
    pub local_preference: u32,
    /// MULTI_EXIT_DISC.
    pub med: Option<u32>,
    /// The AIGP metric.
    pub aigp: Option<u64>,
    /// ORIGINATOR_ID.
    pub originator: Option<RouterId>,
    /// CLUSTER_LIST.
    pub cluster_list: Vec<RouterId>,
    /// Standard, extended and large communities.
    pub communities: Vec<AnyCommunity>,
    /// Its label.
    pub label: Option<Label>,
    /// Its MultiNexthop legs.
    pub legs: Vec<Leg>,
    /// What was wrong with that attribute, or with a part of it.
    pub mnh_problem: Option<String>,
    /// The characteristics of its next hop.
    pub nhc: Option<weir_bgp::Nhc>,
    /// NEXTHOP_PATH_RECORD, from the origin on.
    pub path_record: Vec<IpAddr>,
}

/// A path as a neighbour is sent it.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Advertised {
    /// The prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// Its ADD-PATH identifier.
    pub path_id: u32,
    /// Its next hop.
    pub next_hop: IpAddr,
    /// Its link bandwidth.
    pub bandwidth: Option<f64>,
    /// AS_PATH.
    pub as_path: String,
    /// ORIGIN.
    pub origin: Origin,
    /// LOCAL_PREF, which an external neighbour is not sent.
    pub local_preference: Option<u32>,
    /// MULTI_EXIT_DISC.
    pub med: Option<u32>,
    /// Standard, extended and large communities.
    pub communities: Vec<AnyCommunity>,
    /// Its label.
    pub label: Option<Label>,
}

/// A MultiNexthop leg.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Leg {
    /// What it is doing.
    pub state: LegState,
    /// Its part of the path's traffic, now or once it takes over.
    pub share: f64,
    /// What it says, with the keys that a policy would give it.
    pub instruction: weir_bgp::Leg,
}

/// A set of weighted next hops that prefixes share.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Group {
    /// Its number.
    pub id: u32,
    /// How many prefixes use it.
    pub prefixes: u32,
    /// The length of its table.
    pub buckets: usize,
    /// Whether the kernel forwards for it, because a member is on an interface that is no port.
    pub in_kernel: bool,
    /// The traffic that it has carried in the last few seconds, from samples; none if it is idle.
    pub measured_rate: Option<f64>,
    /// How many samples that rests on.
    pub samples: u64,
    /// Its members.
    pub members: Vec<Member>,
}

impl Group {
    /// The part of its traffic that would have to move for the shares to be as they should.
    pub fn share_error(&self) -> Option<f64> {
        let gaps =
            self.members.iter().map(|member| Some((member.measured_share? - member.aim()).abs()));
        gaps.sum::<Option<f64>>().map(|sum| sum / 2.0)
    }
}

impl Member {
    /// The share that it should have now: by the load in adaptive mode, and else by the weights.
    pub fn aim(&self) -> f64 {
        self.adaptive_share.unwrap_or(self.wanted_share)
    }
}

/// A member of a group.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Member {
    /// The next hop.
    #[serde(flatten)]
    pub next_hop: NextHop,
    /// The share that the weights call for.
    pub wanted_share: f64,
    /// Whether it waits for the other members to die.
    pub standby: bool,
    /// Its share of adaptive traffic now, if that mode is in use.
    pub adaptive_share: Option<f64>,
    /// Its share of the buckets; none if the kernel forwards for the group.
    pub programmed_share: Option<f64>,
    /// Its share of the group's bytes in the last few seconds; none if the group is idle.
    pub measured_share: Option<f64>,
}

/// A next hop, with its traffic from all groups.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct NextHop {
    /// Its address.
    pub address: IpAddr,
    /// Its interface.
    pub interface: String,
    /// Its MAC address.
    pub mac: Option<String>,
    /// What is done to packets for it, in words.
    pub encapsulation: Option<String>,
    /// `up`, `unresolved`, `down` or `kernel`.
    pub state: String,
    /// What sends it the packets that XDP has received.
    pub hook: Hook,
    /// The packets that Weir has sent to it.
    pub packets: u64,
    /// Their bytes, from the IP header on.
    pub bytes: u64,
}

/// The datapath's counters and state.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Counters {
    /// How traffic is spread.
    pub mode: Mode,
    /// The ports.
    pub ports: Vec<Port>,
    /// The next hops in use.
    pub next_hops: Vec<NextHop>,
    /// Packets passed to the kernel, by reason.
    pub passed: BTreeMap<String, u64>,
    /// How full each table is, by its key in `[tables]`.
    pub tables: BTreeMap<String, Table>,
    /// The prefixes that BGP has.
    pub bgp_prefixes: usize,
    /// The capacity reports that were malformed, or not from a neighbour that may send them.
    pub refused_reports: u64,
    /// The EVPN routes that BGP has.
    pub evpn_routes: usize,
    /// How often one of the tenants' ways has been written.
    pub way_writes: u64,
    /// The prefixes in the datapath, the kernel's included.
    pub datapath_prefixes: usize,
    /// The prefixes and regions now left to the kernel for want of room.
    pub overflowed: usize,
    /// How often a prefix has not fitted.
    pub overflows: u64,
    /// How often a change moved more flows than necessary, to bound the number of groups.
    pub regroupings: u64,
    /// Whether decisions are still to be made.
    pub converging: bool,
    /// Whether the agent is waiting for its neighbours before it removes anything.
    pub restarting: bool,
    /// The earlier agent's prefixes and MAC addresses that it has not yet confirmed or removed.
    pub stale_prefixes: usize,
    /// The changes that the kernel's copy of the routes has yet to see.
    pub mirror_backlog: usize,
    /// Whether the BMP collector is connected, if there is one.
    pub bmp_connected: Option<bool>,
    /// The packets that the host's policy keeps in the kernel.
    #[serde(default)]
    pub exceptions: Vec<Exception>,
    /// What on the host Weir's packets do not meet.
    #[serde(default)]
    pub bypasses: Vec<Bypass>,
    /// The BGP prefixes for which one of the kernel's routes wins, but for the host's own subnets.
    #[serde(default)]
    pub overruled_prefixes: usize,
    /// The first few of those routes.
    #[serde(default)]
    pub overruling_routes: Vec<String>,
    /// How often the kernel's route tables have had to be read again.
    #[serde(default)]
    pub kernel_rereads: u64,
    /// The samples that sFlow has had no room for or could not send, if it is on.
    pub lost_samples: Option<u64>,
}

/// A port.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Port {
    /// The interface.
    pub name: String,
    /// `native` if XDP forwards what arrives on it, `generic` if tc does, or else `detached`.
    pub xdp: String,
    /// What forwards the packets that arrive on it.
    pub ingress: Verdict,
    /// What sends the packets that XDP has chosen it for.
    pub egress: Verdict,
    /// The devices below it that XDP sends on now, if it is a VLAN or a bond.
    pub devices: Vec<String>,
    /// Whether it has carrier.
    pub up: bool,
    /// Whether XDP sends through it.
    pub redirect: bool,
    /// What it can carry.
    pub bandwidth: Option<f64>,
    /// What it was given to send in the last second, if load is measured.
    pub load: Option<f64>,
    /// The packets that Weir has sent through it.
    pub packets: u64,
    /// The bytes of those and of the refused ones, from the IP header on.
    pub bytes: u64,
    /// The frames that XDP has redirected to it and that its driver has dropped.
    #[serde(default)]
    pub refused: u64,
}

/// What handles a port's packets in one direction.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Verdict {
    /// The hook.
    pub hook: Hook,
    /// Why that is not XDP.
    pub reason: Option<String>,
    /// What would remove the reason.
    pub cure: Option<String>,
}

impl<T> From<&Result<T, Obstacle>> for Verdict {
    fn from(direction: &Result<T, Obstacle>) -> Self {
        let obstacle = direction.as_ref().err();
        Self {
            hook: obstacle.map_or(Hook::Xdp, Obstacle::hook),
            reason: obstacle.map(Obstacle::to_string),
            cure: obstacle.and_then(Obstacle::cure),
        }
    }
}

/// What forwards the packets that arrive on an interface.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Ingress {
    /// The interface.
    pub interface: String,
    /// Whether others' tc filters come before Weir's there, and give the kernel what they accept.
    pub filtered_first: bool,
    /// The verdict on it.
    #[serde(flatten)]
    pub verdict: Verdict,
}

/// How full a table is.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Table {
    /// The slots in use.
    pub used: u32,
    /// All slots.
    pub size: u32,
}

/// Why traffic to a destination goes where it goes.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Explanation {
    /// What was asked about.
    #[schemars(with = "String")]
    pub destination: IpNet,
    /// The prefix that the datapath matches.
    #[schemars(with = "Option<String>")]
    pub prefix: Option<IpNet>,
    /// Whose route that is: `bgp`, `stale`, `kernel`, `neighbor`, `announced` or `reserved`.
    pub source: Option<String>,
    /// How traffic is spread; for one flow, how that is.
    pub mode: Mode,
    /// The interface that was asked about, or else each port of the underlay.
    pub ingress: Vec<Ingress>,
    /// Where the flow that was asked about leaves, if Weir gives it one path.
    pub exit: Option<Exit>,
    /// Why packets are passed to the kernel, if they are.
    pub passed: Option<String>,
    /// Why some of them are kept from the group all the same, by their source, protocol or port.
    #[serde(default)]
    pub exceptions: Vec<String>,
    /// The group that they are forwarded by.
    pub group: Option<Group>,
    /// The BGP prefix that is followed, and any longer ones that are not; longest first.
    pub routes: Vec<Route>,
}

/// Where one flow leaves this router.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Exit {
    /// The port.
    pub interface: String,
    /// The next hop, unless it is a tenant's port.
    pub next_hop: Option<IpAddr>,
    /// The PE that a tenant's flow is sent to.
    pub vtep: Option<IpAddr>,
}

/// The state at one moment, for `weir top` and the metrics.
#[derive(Debug, Deserialize, Serialize)]
pub struct Overview {
    /// The neighbours.
    pub neighbors: Vec<Neighbor>,
    /// The counters.
    pub counters: Counters,
    /// The busiest of the groups that have traffic or several members, in that order.
    pub groups: Vec<Group>,
}
