//! What a client can ask. Long lists come a page at a time, so that none holds up the router.

use std::net::{IpAddr, SocketAddr};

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
    /// A page of the routes that packets follow.
    Fib(Query),
    /// The summary.
    Status,
    /// The configuration in use, as TOML and as JSON.
    Config,
    /// The groups after this number.
    Groups(Option<u32>),
    /// The counters.
    Counters,
    /// The counters, the neighbours and the busiest groups.
    Overview,
    /// Why traffic to a destination goes where it goes.
    Explain(IpNet),
    /// Where one flow goes and why, in a tenant's VRF or in the underlay.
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
    /// The neighbour that the request names.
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
    /// Only paths to the prefixes after this one.
    pub after: Option<IpNet>,
    /// Only paths from or to this neighbour.
    pub neighbor: Option<String>,
    /// Only paths that are in a multipath set.
    pub in_use: bool,
    /// Only the longest prefix that holds this address.
    #[serde(default)]
    pub covering: Option<IpAddr>,
    /// Only paths that meet this condition.
    pub condition: Box<Condition>,
}

/// Part of a list. It may be empty though more follows.
#[derive(Debug, Deserialize, Serialize)]
pub struct Page<T, K> {
    /// The items.
    pub items: Vec<T>,
    /// The key to go on after, unless this is the end.
    pub next: Option<K>,
}

/// The work of one page. Looking at a path costs one, and showing a line [`LINE`].
const PAGE: usize = 512 * LINE;
pub const LINE: usize = 8;

impl<T, K> Page<T, K> {
    /// Takes entries, each with its key, its item if that is shown, and its cost, until the page is full.
    pub(crate) fn fill(mut entries: impl Iterator<Item = (K, Option<T>, usize)>) -> Self {
        let (mut items, mut spent) = (Vec::new(), 0);
        let next = entries.find_map(|(key, item, cost)| {
            items.extend(item);
            spent += cost.max(1);
            (spent >= PAGE).then_some(key)
        });
        Self { items, next }
    }

    /// A page that leaves no item out. `describe` gives an item's key and its lines.
    pub(crate) fn of(items: impl Iterator<Item = T>, describe: impl Fn(&T) -> (K, usize)) -> Self {
        let items = items.map(|item| (describe(&item), item));
        Self::fill(items.map(|((key, lines), it)| (key, Some(it), lines.max(1) * LINE)))
    }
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

/// The answer to a request, or what the client is to be told instead.
pub type Answer<T> = Result<T, String>;
