//! What the neighbours' configuration means for their sessions.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use weir_bgp::{Cease, Notification};

use super::negotiate::Offer;
use crate::config::{Config, Neighbor, Secret};

/// The send hold time of a session without a hold time (RFC 9687 section 6).
const LONG_SEND_HOLD_TIME: Duration = Duration::from_mins(8);

/// The TCP settings for one neighbour.
#[derive(Clone, Debug, PartialEq)]
pub struct Transport {
    /// The neighbour's port.
    pub port: u16,
    /// The address to connect from.
    pub local: Option<IpAddr>,
    /// The TTL of packets that are sent.
    pub ttl: u8,
    /// The least TTL of packets that are accepted (RFC 5082).
    pub min_ttl: u8,
    /// The TCP-MD5 key (RFC 2385).
    pub password: Option<Secret>,
}

/// Everything that a session depends on.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The name of the `[[neighbor]]` section.
    pub section: String,
    /// The neighbour's address, if that is configured.
    pub address: Option<IpAddr>,
    /// The interface that the neighbour is on, if that is configured.
    pub interface: Option<String>,
    /// The addresses of dynamic neighbours.
    pub range: Option<IpNet>,
    /// The most dynamic neighbours at once.
    pub range_limit: usize,
    /// What the neighbour is told, if it is to have no session.
    pub shutdown: Option<Notification>,
    /// Whether BFD watches the session.
    pub has_bfd: bool,
    /// The TCP settings.
    pub transport: Transport,
    pub(super) offer: Offer,
    /// The longest wait between attempts to connect; `None` for a passive neighbour.
    pub(super) connect_retry: Option<Duration>,
    send_hold_time: Option<Duration>,
    /// The most prefixes, and how long a neighbour that has sent more is refused.
    pub(super) limit: ([u32; 4], Duration),
}

impl Plan {
    pub(super) fn new(config: &Config, neighbor: &Neighbor) -> Self {
        let offer = Offer::new(config, neighbor);
        let active = !neighbor.passive && neighbor.range.is_none();
        let far = offer.is_internal() && !neighbor.ttl_security;
        let hops = neighbor.multihop.map_or(if far { 255 } else { 1 }, |hops| hops.0 as u8);
        let (ttl, min_ttl) =
            if neighbor.ttl_security { (255, 255 - (hops - 1)) } else { (hops, 0) };
        let (port, password) = (neighbor.port.0 as u16, neighbor.password.clone());
        Self {
            section: neighbor.name(),
            address: neighbor.address,
            interface: neighbor.interface.clone(),
            range: neighbor.range.map(|range| range.0),
            range_limit: neighbor.range_limit.0 as usize,
            transport: Transport { port, local: neighbor.local_address, ttl, min_ttl, password },
            offer,
            has_bfd: neighbor.bfd,
            shutdown: neighbor.shutdown.then(|| {
                Notification::shutdown(neighbor.shutdown_message.as_deref().unwrap_or_default())
            }),
            connect_retry: active.then_some(neighbor.connect_retry.0),
            send_hold_time: neighbor.send_hold_time.map(|limit| limit.0),
            limit: (neighbor.limits().map(|it| it.1), neighbor.max_prefixes_restart.0),
        }
    }

    /// How long the peer of a session with this hold time may refuse to read.
    pub fn send_hold_time(&self, hold_time: Duration) -> Duration {
        let by_default = if hold_time.is_zero() { LONG_SEND_HOLD_TIME } else { hold_time * 2 };
        self.send_hold_time.unwrap_or(by_default)
    }

    /// Whether the neighbour exists only while it is connected.
    pub fn is_dynamic(&self) -> bool {
        self.range.is_some()
    }
}

/// The plan of each `[[neighbor]]` section, by its name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plans(pub BTreeMap<String, Plan>);

impl Plans {
    /// All that sessions take from a configuration.
    pub fn new(config: &Config) -> Self {
        Self(config.neighbors.iter().map(|it| (it.name(), Plan::new(config, it))).collect())
    }

    /// The plan with which a running neighbour goes on, or why its session has to end.
    pub fn revise(&self, name: &str, old: &Plan) -> Result<&Plan, Notification> {
        let new = self.0.get(&old.section).ok_or(Cease::Deconfigured)?;
        let Plan { connect_retry, send_hold_time, range_limit, limit, has_bfd, .. } = *new;
        let is_alike = *new
            == Plan { connect_retry, send_hold_time, range_limit, limit, has_bfd, ..old.clone() };
        if is_alike && !self.displaces(name, &old.section) {
            Ok(new)
        } else {
            Err(new.shutdown.clone().unwrap_or(Cease::Reconfigured.into()))
        }
    }

    /// Whether a neighbour from a range now has a section of its own, or is in a narrower range.
    pub fn displaces(&self, name: &str, section: &str) -> bool {
        self.0.get(section).filter(|it| it.is_dynamic()).is_some_and(|range| {
            let closest = || self.find(name.parse().ok()?, |it| it == range.interface.as_deref());
            self.0.contains_key(name) || closest().is_some_and(|it| it.section != section)
        })
    }

    /// The plan for an incoming connection: by address, else by interface, else the narrowest
    /// range. `came_by` tells whether the connection suits a plan's interface, or its having none.
    pub fn find(&self, from: IpAddr, came_by: impl Fn(Option<&str>) -> bool) -> Option<&Plan> {
        let closeness = |plan: &Plan| match (plan.address, plan.range) {
            (Some(address), _) => (address == from).then_some(u8::MAX),
            (None, Some(range)) => range.contains(&from).then(|| range.prefix_len()),
            (None, None) => Some(0),
        };
        let candidates = self.0.values().filter(|plan| came_by(plan.interface.as_deref()));
        let ranked = candidates.filter_map(|plan| Some((closeness(plan)?, plan)));
        ranked.max_by_key(|(closeness, _)| *closeness).map(|(_, plan)| plan)
    }
}
