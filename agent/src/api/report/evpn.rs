//! What the agent reports of EVPN.

use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weir_bgp::{AnyCommunity, Esi, EvpnKey, EvpnWeight, Mac, Vtep};
use weir_routing::config::{DfAlgorithm, Mode, Redundancy};
use weir_routing::decision::weights::evpn::PeBasis;

use super::Group;

/// An Ethernet segment that this PE or other PEs are attached to.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Segment {
    /// The Ethernet segment identifier.
    pub esi: Esi,
    /// The segment's redundancy mode, which says which PEs carry its traffic.
    pub mode: Redundancy,
    /// The PEs that are attached to the segment now, this PE included.
    pub pes: Vec<Pe>,
    /// This PE's attachment to the segment, if the segment is configured here.
    pub local: Option<Attachment>,
    /// The path lists by which this PE sends to the segment's hosts.
    pub ways: Vec<PathList>,
}

/// A PE that is attached to an Ethernet segment.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Pe {
    /// The PE's VTEP address.
    pub vtep: IpAddr,
    /// The EVPN link bandwidth that the PE advertises for the segment.
    pub weight: Option<EvpnWeight>,
    /// For how many of the tags 1 to 4094 the PE would be the DF, if the segment is configured here.
    pub df_tags: Option<u32>,
    /// The PE's DF preference, where the preference algorithm is in use.
    pub df_preference: Option<u16>,
}

/// This PE's attachment to an Ethernet segment.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Attachment {
    /// The first of the MAC-VRFs that the segment is in. `role`, `tag` and `df` are for this one.
    pub vrf: String,
    /// This PE's ports on the segment.
    pub interfaces: Vec<String>,
    /// This PE's role: `df`, `non-df`, `standby`, `down`, or `waiting` before the first election.
    pub role: String,
    /// The MAC-VRF's Ethernet tag.
    pub tag: u32,
    /// The designated forwarder for the MAC-VRF's Ethernet tag.
    pub df: Option<IpAddr>,
    /// Every MAC-VRF that the segment is in.
    #[serde(default)]
    pub circuits: Vec<Circuit>,
    /// The DF election algorithm in use.
    pub algorithm: DfAlgorithm,
    /// Whether the election has fallen back on the default algorithm because the PEs disagree.
    pub disputed: bool,
    /// Whether the election follows the PEs' weights, or why not, if all PEs ask for that.
    pub basis: Option<PeBasis>,
}

/// One MAC-VRF on one of this PE's segments.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Circuit {
    /// The MAC-VRF.
    pub vrf: String,
    /// The MAC-VRF's VLAN on the segment, unless it is untagged there.
    pub vlan: Option<u32>,
    /// This PE's role in the MAC-VRF: `df`, `non-df`, `standby`, `down` or `waiting`.
    pub role: String,
    /// The MAC-VRF's Ethernet tag.
    pub tag: u32,
    /// The designated forwarder for the MAC-VRF.
    pub df: Option<IpAddr>,
}

/// A path list: the weighted PEs or ports that some MAC addresses and prefixes are sent to.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "Way")]
pub struct PathList {
    /// The path list's number.
    pub id: u32,
    /// The VRF of the path list, if it is a segment's list of PEs.
    pub vrf: Option<String>,
    /// The number of MAC addresses and prefixes that share the path list.
    pub users: u32,
    /// The basis on which traffic is shared among the path list's PEs.
    pub basis: Option<PeBasis>,
    /// The PEs or ports in the path list.
    pub members: Vec<Member>,
}

/// A member of a path list: a remote PE, a local port, or a tenant's host that is a next hop.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnMember")]
pub struct Member {
    /// The name of the port, if the member is a local port.
    pub interface: Option<String>,
    /// The VTEP address of the PE, if the member is a remote PE.
    pub vtep: Option<Vtep>,
    /// The VNI of the packets that are sent to the member.
    pub vni: Option<u32>,
    /// The MAC address of the next hop, if the member is a tenant's host.
    #[serde(default)]
    pub mac: Option<Mac>,
    /// The share of the path list's traffic that the member's weight calls for.
    pub wanted_share: f64,
    /// The member's share of the buckets; zero if the underlay does not reach the member.
    pub programmed_share: f64,
}

/// A MAC entry in a tenant's forwarding database (FDB).
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "Station")]
pub struct MacEntry {
    /// The MAC-VRF, or the routed port, that the entry is in.
    pub vrf: String,
    /// The entry's MAC address.
    pub mac: Mac,
    /// The entry's source: `local`, `remote`, `stale`, or `segment` if another PE has learned the
    /// address on a segment of this PE's.
    pub source: String,
    /// The Ethernet segment that the MAC address is on.
    pub esi: Option<Esi>,
    /// The entry's MAC mobility sequence number.
    pub sequence: u32,
    /// Whether the MAC address is static, and so may not move.
    pub sticky: bool,
    /// Whether the MAC address has moved so often that no further move to this PE is followed.
    pub duplicate: bool,
    /// The IP addresses that are bound to the MAC address.
    pub addresses: Vec<IpAddr>,
    /// The path list that frames for the MAC address are sent by.
    pub way: Option<PathList>,
    /// The entry's key in the MAC table, by which listings are ordered.
    pub key: u64,
}

/// An entry of an IP-VRF's table.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct TenantRoute {
    /// The IP-VRF that the route is in.
    pub vrf: String,
    /// The route's destination prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// The route's source: `gateway`, `connected`, `host`, `evpn`, `bgp`, `stale`, `reserved` or `table-full`.
    pub source: String,
    /// The MAC-VRF or routed port in which this PE delivers the route's packets.
    pub domain: Option<String>,
    /// The MAC address that the route's packets are delivered to.
    pub mac: Option<Mac>,
    /// The path list that the route's packets are sent by.
    pub way: Option<PathList>,
}

/// An EVPN route.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnRoute")]
pub struct Route {
    /// The route's type and the fields that identify it.
    #[serde(flatten)]
    pub key: EvpnKey,
    /// The route's paths, the best first.
    pub paths: Vec<Path>,
}

/// One neighbour's version of an EVPN route.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnPath")]
pub struct Path {
    /// The neighbour that sent the path, or `local`.
    pub neighbor: String,
    /// The path's BGP next hop.
    pub next_hop: Option<IpAddr>,
    /// The path's result: `best`, `multipath`, or the step of best-path selection at which it lost.
    pub verdict: String,
    /// The VNIs in the path's label fields.
    pub vnis: Vec<u32>,
    /// The gateway address of an IP prefix route that has one as its overlay index.
    #[serde(default)]
    pub gateway: Option<IpAddr>,
    /// The Ethernet segment that the path's host is on.
    pub esi: Option<Esi>,
    /// The path's EVPN link bandwidth, if it has a valid one.
    pub weight: Option<EvpnWeight>,
    /// The path's AS_PATH attribute.
    pub as_path: String,
    /// The path's standard, extended and large communities.
    pub communities: Vec<AnyCommunity>,
}

/// What `weir explain` is asked about in a VRF.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Destination {
    /// An IP address or a prefix.
    Prefix(#[schemars(with = "String")] IpNet),
    /// A MAC address.
    Mac(Mac),
    /// An Ethernet segment identifier.
    Segment(Esi),
}

/// Why a tenant's traffic to a destination goes where it goes.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnExplanation")]
pub struct Explanation {
    /// The address, prefix or segment that was asked about.
    pub destination: Destination,
    /// The forwarding mode, by which traffic is spread over a path list's members.
    pub mode: Mode,
    /// Where the flow that was asked about leaves, if XDP gives it one path.
    pub exit: Option<super::Exit>,
    /// The IP-VRF's route that the datapath matches.
    pub route: Option<TenantRoute>,
    /// The MAC entry of the destination.
    pub station: Option<MacEntry>,
    /// The Ethernet segment that the destination is on.
    pub segment: Option<Segment>,
    /// The underlay's next-hop group for each PE that the traffic is sent to.
    pub underlay: Vec<(Vtep, Option<Group>)>,
}

impl Explanation {
    /// The path list that the traffic is sent by.
    pub fn way(&self) -> Option<&PathList> {
        let routed = self.route.as_ref().and_then(|route| route.way.as_ref());
        routed.or(self.station.as_ref().and_then(|station| station.way.as_ref()))
    }
}
