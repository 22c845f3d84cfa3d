//! What a client can ask. Long lists come a page at a time, so that none holds up the router.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use weir_bgp::{Esi, EvpnKey};
use weir_routing::policy::Condition;
use weir_routing::{Refresh, Service};

use super::report::evpn::Destination;

/// A request.
#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// All neighbours.
    Neighbors,
    /// A page of the routes.
    Routes(Query),
    /// A page of the routes that a neighbour is sent.
    Advertised(Query),
    /// The groups after this number.
    Groups(Option<u32>),
    /// The counters.
    Counters,
    /// Those, the neighbours and the busiest groups.
    Overview,
    /// Why traffic to a destination goes where it goes.
    Explain(IpNet),
    /// The same for one flow, of a tenant's VRF or of the underlay.
    ExplainFlow(Option<String>, Flow),
    /// Either, for the underlay's packets that arrive on an interface.
    ExplainFrom(String, IpNet, Option<Flow>),
    /// Something about EVPN.
    Evpn(EvpnRequest),
    /// Start or go on with a capture, and give the frames so far.
    Capture(CaptureRequest),
    /// End the capture with this serial number.
    EndCapture(u32),
    /// The name under which a neighbour is listed, given any name of its interface.
    NeighborName(String),
    /// Read the configuration file again.
    Reload,
    /// Reset a neighbour's session, or refresh its routes.
    Clear(String, Option<Refresh>),
    /// Originate a prefix, or stop doing so.
    Serve(IpNet, Service),
    /// Move traffic off a neighbour, or off the whole router.
    Drain(Option<String>),
    /// End that; without a name, for everything.
    Undrain(Option<String>),
    /// Stop, and remove everything from the host.
    Unload,
}

impl Request {
    /// The neighbour that it names.
    pub fn neighbor_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::Routes(query) | Self::Advertised(query) => query.neighbor.as_mut(),
            Self::Drain(name) | Self::Undrain(name) => name.as_mut(),
            Self::Clear(name, _) | Self::NeighborName(name) => Some(name),
            _ => None,
        }
    }
}

/// What is to be captured.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct CaptureRequest {
    /// Tells the client from others. Never zero.
    pub serial: u32,
    /// The port; by default every port.
    pub interface: Option<String>,
    /// The filter, as it was typed.
    pub filter: String,
    /// The most bytes of each frame.
    pub snap_length: u32,
}

/// The answer to a request that names a neighbour which there is not.
pub fn no_such_neighbor(name: &str) -> String {
    format!("there is no neighbour {name:?}; `weir show neighbors` lists them")
}

/// What a client asks about EVPN. A list goes on after the item that is named.
#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum EvpnRequest {
    /// BGP's routes.
    Routes(Option<EvpnKey>),
    /// The segments.
    Segments(Option<Esi>),
    /// The MAC tables.
    Macs(Option<u64>),
    /// The IP-VRFs' tables.
    TenantRoutes(Option<(String, IpNet)>),
    /// Why traffic to a destination in a VRF goes where it goes.
    Explain(Option<String>, Destination),
}

/// Which paths to list.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Query {
    /// Those to the prefixes after this one.
    pub after: Option<IpNet>,
    /// Those from or to this neighbour.
    pub neighbor: Option<String>,
    /// Only those of a multipath set.
    pub in_use: bool,
    /// Those that meet this.
    pub condition: Box<Condition>,
}

/// Part of a list. It may be empty though more follows.
#[derive(Debug, Deserialize, Serialize)]
pub struct Page<T> {
    /// The items.
    pub items: Vec<T>,
    /// The prefix to go on after, unless this is the end.
    pub next: Option<IpNet>,
}

/// All that the datapath reads of a packet to choose its path.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Flow {
    /// The source. The port is zero in a protocol without ports.
    pub source: SocketAddr,
    /// The destination.
    pub destination: SocketAddr,
    /// The IP protocol.
    pub protocol: u8,
    /// The DSCP.
    pub dscp: u8,
    /// The IPv6 flow label.
    pub label: u32,
    /// RoCE's destination queue pair.
    pub queue_pair: u32,
}

/// The paths, or the group members, in one page of an answer.
pub const PAGE: usize = 512;

/// The first items whose sizes fill a page.
pub fn paged<T>(
    items: impl Iterator<Item = T>,
    size: impl Fn(&T) -> usize,
) -> impl Iterator<Item = T> {
    items.scan(0, move |filled, item| {
        let has_room = *filled < PAGE;
        *filled += size(&item).max(1);
        has_room.then_some(item)
    })
}
