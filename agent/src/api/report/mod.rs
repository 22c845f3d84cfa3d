//! What the agent reports. The field names are those of `--json`.
//!
//! Rates are bits a second, and shares are fractions of one.

mod bgp;
pub mod evpn;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

pub use bgp::{Advertised, Capabilities, Configured, Leg, Neighbor, Onward, Path, Route, Session};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weir_bgp::{Asn, RouterId};
use weir_routing::config::Mode;

pub use crate::linux::bypass::{Bypass, Kind as BypassKind};
pub use crate::linux::ports::Hook;
use crate::linux::ports::Obstacle;
pub use crate::linux::screen::Exception;

/// A next-hop group: a set of weighted next hops that prefixes share.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Group {
    /// The group's number.
    pub id: u32,
    /// The number of prefixes that use the group.
    pub prefixes: u32,
    /// The number of buckets in the group's table.
    pub buckets: usize,
    /// Whether the kernel forwards for the group, as a member is on an interface that is no port.
    pub in_kernel: bool,
    /// The group's traffic in the last few seconds, from samples; none if the group is idle.
    pub measured_rate: Option<f64>,
    /// The number of samples that the measured rate and shares rest on.
    pub samples: u64,
    /// The group's members.
    pub members: Vec<Member>,
}

impl Group {
    /// The part of the group's traffic that would have to move for the shares to be as wanted.
    pub fn share_error(&self) -> Option<f64> {
        let gaps =
            self.members.iter().map(|member| Some((member.measured_share? - member.aim()).abs()));
        gaps.sum::<Option<f64>>().map(|sum| sum / 2.0)
    }
}

impl Member {
    /// The share that the member should have now: by load in adaptive mode, and else by weight.
    pub fn aim(&self) -> f64 {
        self.adaptive_share.unwrap_or(self.wanted_share)
    }
}

/// A member of a next-hop group.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Member {
    /// The member's next hop.
    #[serde(flatten)]
    pub next_hop: NextHop,
    /// The share of the group's traffic that the member's weight calls for.
    pub wanted_share: f64,
    /// Whether the member is a backup, which is used only when the other members have failed.
    pub standby: bool,
    /// The member's share of adaptive traffic now, if adaptive mode is in use.
    pub adaptive_share: Option<f64>,
    /// The member's share of the buckets; none if the kernel forwards for the group.
    pub programmed_share: Option<f64>,
    /// The member's share of the group's bytes in the last few seconds; none if the group is idle.
    pub measured_share: Option<f64>,
}

/// A next hop, with its traffic from all groups.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct NextHop {
    /// The next hop's IP address.
    pub address: IpAddr,
    /// The interface that the next hop is on.
    pub interface: String,
    /// The next hop's MAC address, once it is resolved.
    pub mac: Option<String>,
    /// The encapsulation of the packets for the next hop, in words.
    pub encapsulation: Option<String>,
    /// The next hop's state: `up`, `unresolved`, `down` or `kernel`.
    pub state: String,
    /// The hook that sends the next hop the packets that XDP has received.
    pub hook: Hook,
    /// The packets that Weir has sent to the next hop.
    pub packets: u64,
    /// The bytes that Weir has sent to the next hop, from the IP header on.
    pub bytes: u64,
}

/// The datapath's counters and state.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Counters {
    /// The forwarding mode, by which traffic is spread over a group's members.
    pub mode: Mode,
    /// The state and the counters of each port.
    pub ports: Vec<Port>,
    /// The next hops in use.
    pub next_hops: Vec<NextHop>,
    /// The packets that were punted to the kernel or dropped, by reason.
    pub passed: BTreeMap<String, u64>,
    /// How full each table is, by its key in `[tables]`.
    pub tables: BTreeMap<String, Table>,
    /// The number of prefixes in the BGP RIB.
    pub bgp_prefixes: usize,
    /// The capacity reports that were malformed, or not from a neighbour that may send them.
    pub refused_reports: u64,
    /// The number of EVPN routes in the BGP RIB.
    pub evpn_routes: usize,
    /// How often an EVPN path list has been written to the datapath.
    pub way_writes: u64,
    /// The number of prefixes in the datapath's FIB, the kernel's included.
    pub datapath_prefixes: usize,
    /// The prefixes and regions now left to the kernel for want of room.
    pub overflowed: usize,
    /// How often a prefix has not fitted into the datapath's tables.
    pub overflows: u64,
    /// How often a change moved more flows than necessary, to bound the number of groups.
    pub regroupings: u64,
    /// Whether routing decisions are still to be made.
    pub converging: bool,
    /// Whether the agent is waiting for its neighbours before it removes anything.
    pub restarting: bool,
    /// The prefixes and MAC addresses adopted from the earlier agent that are not yet confirmed.
    pub stale_prefixes: usize,
    /// The number of route changes that are waiting to be installed in the kernel.
    pub mirror_backlog: usize,
    /// Whether the BMP collector is connected, if there is one.
    pub bmp_connected: Option<bool>,
    /// The packets that are punted to the kernel because of the host's policy.
    #[serde(default)]
    pub exceptions: Vec<Exception>,
    /// The filters, qdiscs and other things on the host that Weir's packets bypass.
    #[serde(default)]
    pub bypasses: Vec<Bypass>,
    /// The BGP prefixes for which one of the kernel's routes wins, but for the host's own subnets.
    #[serde(default)]
    pub overruled_prefixes: usize,
    /// The first few of the kernel's routes that win over a BGP route.
    #[serde(default)]
    pub overruling_routes: Vec<String>,
    /// How often the kernel's route tables have had to be read again.
    #[serde(default)]
    pub kernel_rereads: u64,
    /// The longest time for which the router's thread has not looked at its events.
    #[serde(default)]
    pub longest_step_seconds: f64,
    /// The kind of event that began that step.
    #[serde(default)]
    pub longest_step_cause: String,
    /// The samples that sFlow has had no room for or could not send, if sFlow is on.
    pub lost_samples: Option<u64>,
}

/// A port, which is an interface that Weir is configured to forward on.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Port {
    /// The name of the port's interface.
    pub name: String,
    /// The port's mode: `native` if XDP forwards what arrives, `generic` if tc does, or `detached`.
    pub xdp: String,
    /// What forwards the packets that arrive on the port.
    pub ingress: Verdict,
    /// What sends the packets that XDP has chosen the port for.
    pub egress: Verdict,
    /// The devices below the port that XDP sends on now, if the port is a VLAN or a bond.
    pub devices: Vec<String>,
    /// Whether the port has carrier.
    pub up: bool,
    /// Whether XDP sends through the port.
    pub redirect: bool,
    /// The port's bandwidth: as configured, or else its speed.
    pub bandwidth: Option<f64>,
    /// The traffic that the port was given to send in the last second, if load is measured.
    pub load: Option<f64>,
    /// The packets that Weir has sent through the port.
    pub packets: u64,
    /// The bytes of the port's sent and refused packets, from the IP header on.
    pub bytes: u64,
    /// The frames that XDP has redirected to the port and that its driver has dropped.
    #[serde(default)]
    pub refused: u64,
}

/// What handles a port's packets in one direction.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Verdict {
    /// The hook that handles the packets.
    pub hook: Hook,
    /// Why XDP does not handle the packets, if it does not.
    pub reason: Option<String>,
    /// What the operator can do to have XDP handle the packets.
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
    /// The interface that the packets arrive on.
    pub interface: String,
    /// Whether other tc filters come before Weir's, and give the kernel what they accept.
    pub filtered_first: bool,
    /// The hook that forwards for the interface, and why.
    #[serde(flatten)]
    pub verdict: Verdict,
}

/// How full one of the datapath's tables is.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Table {
    /// The slots of the table that are in use.
    pub used: u32,
    /// The slots that the table has.
    pub size: u32,
}

/// Why traffic to a destination goes where it goes.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Explanation {
    /// The address or the prefix that was asked about.
    #[schemars(with = "String")]
    pub destination: IpNet,
    /// The prefix that the datapath matches.
    #[schemars(with = "Option<String>")]
    pub prefix: Option<IpNet>,
    /// The source of the matching route: `bgp`, `stale`, `blackholed`, `kernel`, `neighbor`,
    /// `announced` or `reserved`.
    pub source: Option<String>,
    /// The forwarding mode of the traffic, or of the one flow that was asked about.
    pub mode: Mode,
    /// What forwards on the interface that was asked about, or else on each port of the underlay.
    pub ingress: Vec<Ingress>,
    /// Where the flow that was asked about leaves, if Weir gives it one path.
    pub exit: Option<Exit>,
    /// The reason for which the packets are punted to the kernel or dropped, if they are.
    pub passed: Option<String>,
    /// The reasons for which only some packets are punted or dropped, by source, protocol or port.
    #[serde(default)]
    pub exceptions: Vec<String>,
    /// The next-hop group that forwards the packets.
    pub group: Option<Group>,
    /// The BGP prefix that is followed, and any longer ones that are not; longest first.
    pub routes: Vec<Route>,
}

/// Where one flow leaves this router.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Exit {
    /// The port that the flow leaves by.
    pub interface: String,
    /// The flow's next hop, unless the flow leaves by a tenant's port.
    pub next_hop: Option<IpAddr>,
    /// The PE that a tenant's flow is sent to.
    pub vtep: Option<IpAddr>,
}

/// A route that packets follow.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct FibRoute {
    /// The route's destination prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// Who has made the route: `bgp`, `connected`, `static`, `aggregate`, or `kernel` with a protocol.
    pub source: String,
    /// The route's metric in the kernel.
    pub metric: u32,
    /// The route's next hops; none if it discards packets.
    pub next_hops: Vec<FibHop>,
}

/// A next hop of a route that packets follow.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct FibHop {
    /// The gateway, unless the destination is on the interface itself.
    pub address: Option<IpAddr>,
    /// The interface that packets leave by.
    pub interface: String,
    /// The share of the route's traffic that the next hop's weight calls for.
    pub share: f64,
}

/// A summary of the router's state.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Status {
    /// The agent's version.
    pub version: String,
    /// This router's AS number.
    pub asn: Asn,
    /// This router's BGP identifier.
    pub router_id: RouterId,
    /// The forwarding mode.
    pub mode: Mode,
    /// The number of prefixes in the BGP RIB.
    pub bgp_prefixes: usize,
    /// The number of prefixes that this router originates.
    pub originated_prefixes: u32,
    /// The number of prefixes in the datapath's FIB, the kernel's included.
    pub datapath_prefixes: usize,
    /// The number of EVPN routes in the BGP RIB.
    pub evpn_routes: usize,
    /// Whether routing decisions are still to be made.
    pub converging: bool,
    /// Every BGP neighbour.
    pub neighbors: Vec<Neighbor>,
    /// Every port.
    pub ports: Vec<Port>,
    /// Each thing that may need the operator's attention, in words.
    pub attention: Vec<String>,
}

/// The state at one moment, for `weir top` and the metrics.
#[derive(Debug, Deserialize, Serialize)]
pub struct Overview {
    /// Every BGP neighbour.
    pub neighbors: Vec<Neighbor>,
    /// The datapath's counters and state.
    pub counters: Counters,
    /// The busiest of the groups that have traffic or several members, in that order.
    pub groups: Vec<Group>,
}

/// The frames that a capture has taken since it was last asked.
#[derive(Debug, Deserialize, Serialize)]
pub struct Captured {
    /// The captured frames, in order.
    pub frames: Vec<CapturedFrame>,
    /// The number of further frames that there was no room for.
    pub lost: u64,
    /// Whether nothing was being captured until this request.
    pub is_start: bool,
}

/// One captured frame.
#[derive(Debug, Deserialize, Serialize)]
pub struct CapturedFrame {
    /// The time of the capture, since the epoch.
    pub time: Duration,
    /// The port that the frame arrived on, or left by.
    pub interface: String,
    /// Whether this is the frame as it left, and not as it arrived.
    pub is_departure: bool,
    /// The frame's whole length.
    pub length: u32,
    /// The frame's verdict and path, in words.
    pub comment: String,
    /// The start of the frame, up to the snap length.
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}
