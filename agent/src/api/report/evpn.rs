//! What the agent reports of EVPN.

use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weir_bgp::{AnyCommunity, Esi, EvpnKey, EvpnWeight, Mac, Vtep};
use weir_routing::config::{DfAlgorithm, Mode, Redundancy};
use weir_routing::decision::weights::evpn::PeBasis;

use super::Group;

/// An Ethernet segment of this PE's or of others'.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Segment {
    /// Its identifier.
    pub esi: Esi,
    /// Which PEs carry its traffic.
    pub mode: Redundancy,
    /// The PEs that are on it now, this one included.
    pub pes: Vec<Pe>,
    /// Present if it is configured here.
    pub local: Option<Attachment>,
    /// The ways that this PE sends to its hosts by.
    pub ways: Vec<Way>,
}

/// A PE on a segment.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Pe {
    /// Its address.
    pub vtep: IpAddr,
    /// The weight that it advertises.
    pub weight: Option<EvpnWeight>,
    /// For a segment of this PE's, of how many of the tags 1 to 4094 it would be the forwarder.
    pub df_tags: Option<u32>,
    /// Its preference, where that algorithm is in use.
    pub df_preference: Option<u16>,
}

/// This PE's side of a segment.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Attachment {
    /// The MAC-VRF.
    pub vrf: String,
    /// The member ports.
    pub interfaces: Vec<String>,
    /// `df`, `non-df`, `standby`, `down`, or `waiting` before its first election.
    pub role: String,
    /// The MAC-VRF's Ethernet tag.
    pub tag: u32,
    /// The designated forwarder for that tag.
    pub df: Option<IpAddr>,
    /// The algorithm in use.
    pub algorithm: DfAlgorithm,
    /// Whether that is the default because the PEs disagree.
    pub disputed: bool,
    /// What became of the weights, if all PEs ask for the election to follow them.
    pub basis: Option<PeBasis>,
}

/// Where some MAC addresses and prefixes are sent.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Way {
    /// Its number.
    pub id: u32,
    /// The VRF, if it is a segment's list of PEs.
    pub vrf: Option<String>,
    /// How many MAC addresses and prefixes share it.
    pub users: u32,
    /// Why its PEs have their shares.
    pub basis: Option<PeBasis>,
    /// Its PEs or ports.
    pub members: Vec<Member>,
}

/// A PE or a port.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnMember")]
pub struct Member {
    /// The port.
    pub interface: Option<String>,
    /// The PE.
    pub vtep: Option<Vtep>,
    /// The VNI that it is sent.
    pub vni: Option<u32>,
    /// The share that the weights call for.
    pub wanted_share: f64,
    /// Its share of the buckets; zero if the underlay does not reach it.
    pub programmed_share: f64,
}

/// An entry of a MAC table.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct Station {
    /// The MAC-VRF, or the routed port.
    pub vrf: String,
    /// The address.
    pub mac: Mac,
    /// `local`, `remote`, `segment` if another PE has seen it on a segment of this one's, or `stale`.
    pub source: String,
    /// Its segment.
    pub esi: Option<Esi>,
    /// Its mobility sequence number.
    pub sequence: u32,
    /// Whether it is static.
    pub sticky: bool,
    /// Whether it has moved so often that no further move here is followed.
    pub duplicate: bool,
    /// Its IP addresses.
    pub addresses: Vec<IpAddr>,
    /// Where it is sent.
    pub way: Option<Way>,
    /// Its place in the table.
    pub key: u64,
}

/// An entry of an IP-VRF's table.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub struct TenantRoute {
    /// The IP-VRF.
    pub vrf: String,
    /// The prefix.
    #[schemars(with = "String")]
    pub prefix: IpNet,
    /// `gateway`, `connected`, `host`, `evpn`, `stale`, `reserved` or `table-full`.
    pub source: String,
    /// The MAC-VRF or routed port that this PE delivers it in.
    pub domain: Option<String>,
    /// The station that it is delivered to.
    pub mac: Option<Mac>,
    /// Where it is sent.
    pub way: Option<Way>,
}

/// An EVPN route.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnRoute")]
pub struct Route {
    /// Its type and the fields that identify it.
    #[serde(flatten)]
    pub key: EvpnKey,
    /// Its paths, the best first.
    pub paths: Vec<Path>,
}

/// One neighbour's version of an EVPN route.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnPath")]
pub struct Path {
    /// The neighbour that sent it, or `local`.
    pub neighbor: String,
    /// Its next hop.
    pub next_hop: Option<IpAddr>,
    /// `best`, `multipath`, or the step at which it lost.
    pub verdict: String,
    /// Its labels.
    pub vnis: Vec<u32>,
    /// The segment that its host is on.
    pub esi: Option<Esi>,
    /// Its EVPN link bandwidth, if it has one that is sound.
    pub weight: Option<EvpnWeight>,
    /// AS_PATH.
    pub as_path: String,
    /// Standard, extended and large communities.
    pub communities: Vec<AnyCommunity>,
}

/// What `weir explain` is asked about in a VRF.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Destination {
    /// An address or a prefix.
    Prefix(#[schemars(with = "String")] IpNet),
    /// A MAC address.
    Mac(Mac),
    /// A segment.
    Segment(Esi),
}

/// Why a tenant's traffic to a destination goes where it goes.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "EvpnExplanation")]
pub struct Explanation {
    /// What was asked about.
    pub destination: Destination,
    /// How traffic is spread.
    pub mode: Mode,
    /// Where the flow that was asked about leaves, if XDP gives it one path.
    pub exit: Option<super::Exit>,
    /// The prefix that the datapath matches.
    pub route: Option<TenantRoute>,
    /// The MAC address.
    pub station: Option<Station>,
    /// The segment that it is on.
    pub segment: Option<Segment>,
    /// The underlay's group for each PE that it is sent to.
    pub underlay: Vec<(Vtep, Option<Group>)>,
}

impl Explanation {
    /// Where it is sent.
    pub fn way(&self) -> Option<&Way> {
        let routed = self.route.as_ref().and_then(|route| route.way.as_ref());
        routed.or(self.station.as_ref().and_then(|station| station.way.as_ref()))
    }
}
