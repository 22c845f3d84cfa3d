//! What a neighbour's configuration means for its session.

use std::net::IpAddr;
use std::time::Duration;

use super::negotiate::Offer;
use super::socket::Transport;
use crate::config::{Config, Neighbor};

/// The send hold time of a session without a hold time (RFC 9687 section 6).
const LONG_SEND_HOLD_TIME: Duration = Duration::from_mins(8);

/// Everything that a session depends on.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub section: String,
    pub address: Option<IpAddr>,
    pub interface: Option<String>,
    pub offer: Offer,
    pub transport: Transport,
    pub connect_retry: Option<Duration>,
    pub send_hold_time: Option<Duration>,
}

impl Plan {
    pub fn new(config: &Config, neighbor: &Neighbor) -> Self {
        let offer = Offer::new(config, neighbor);
        let active = !neighbor.passive && neighbor.range.is_none();
        Self {
            section: neighbor.name(),
            address: neighbor.address,
            interface: neighbor.interface.clone(),
            transport: Transport::new(neighbor, offer.is_internal()),
            offer,
            connect_retry: active.then_some(neighbor.connect_retry.0),
            send_hold_time: neighbor.send_hold_time.map(|limit| limit.0),
        }
    }

    pub fn send_hold_time(&self, hold_time: Duration) -> Duration {
        self.send_hold_time.unwrap_or(if hold_time.is_zero() {
            LONG_SEND_HOLD_TIME
        } else {
            hold_time * 2
        })
    }

    /// Whether a session made by this plan could as well have been made by another.
    pub fn can_become(&self, other: &Self) -> bool {
        let Self { connect_retry, send_hold_time, .. } = *other;
        *other == Self { connect_retry, send_hold_time, ..self.clone() }
    }

    /// Whether the neighbour exists only while it is connected.
    pub fn is_dynamic(&self) -> bool {
        self.address.is_none() && self.interface.is_none()
    }
}
