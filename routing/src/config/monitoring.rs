//! `[metrics]`, `[bmp]` and `[sflow]`, each of which is off until it is configured.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use serde_inline_default::serde_inline_default;

use super::{Bounded, Interval, section};

section! {
    /// The Prometheus endpoint.
    pub struct Metrics {
        /// The address to listen on.
        address: IpAddr = Ipv4Addr::LOCALHOST.into(),
        /// The TCP port.
        port: Bounded<1, 65535> = Bounded(9587),
    }
}

/// A BMP collector (RFC 7854).
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Bmp {
    /// The BMP collector's address.
    pub address: IpAddr,
    /// The collector's TCP port, for which the RFC has no default.
    pub port: Bounded<1, 65535>,
    /// The time between statistics; zero for none.
    #[serde_inline_default(Interval::seconds(60))]
    pub statistics_interval: Interval,
}

/// An sFlow collector.
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Sflow {
    /// The sFlow collector's address.
    pub address: IpAddr,
    /// The collector's UDP port.
    #[serde_inline_default(Bounded(6343))]
    pub port: Bounded<1, 65535>,
    /// One packet in so many is sampled.
    #[serde_inline_default(Bounded(4096))]
    pub sampling_rate: Bounded<{ weir_common::sample::ONE_IN }, { 1 << 24 }>,
    /// The address that the collector knows this router by; its identifier by default.
    pub agent_address: Option<IpAddr>,
}

impl Metrics {
    /// Where the metrics server listens.
    pub fn socket(&self) -> SocketAddr {
        (self.address, self.port.0 as u16).into()
    }
}

impl Bmp {
    /// Where the collector listens.
    pub fn socket(&self) -> SocketAddr {
        (self.address, self.port.0 as u16).into()
    }
}
