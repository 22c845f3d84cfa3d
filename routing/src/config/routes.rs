//! `[[static]]` and `[[aggregate]]`: the routes that the configuration itself makes.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_inline_default::serde_inline_default;
use weir_bgp::keywords;

use super::{Bounded, Prefix, all};

/// One next hop of a static route. Those with the same prefix and metric share its traffic.
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Static {
    /// The destination.
    pub prefix: Prefix,
    /// The gateway. Without `interface` it resolves like a BGP next hop.
    pub via: Option<IpAddr>,
    /// The interface that the gateway, or without one the destination, is on.
    pub interface: Option<String>,
    /// How packets are discarded, in the place of a next hop.
    pub discard: Option<Discard>,
    /// The next hop's weight among those of the route.
    #[serde_inline_default(Bounded(1))]
    pub weight: Bounded<1, 256>,
    /// The route's metric in the kernel. With one above that of BGP's routes, the route is a floating one.
    #[serde_inline_default(Bounded(20))]
    pub metric: Bounded<1, { u32::MAX }>,
}

keywords! {
    /// How a route discards packets.
    pub enum Discard {
        /// In silence.
        Blackhole = "blackhole" | "true" | "null0",
        /// With an ICMP error.
        Unreachable = "unreachable" | "reject",
    }
}

/// A prefix that is originated while BGP has a longer one inside it (RFC 4271 section 9.2.2.2).
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Aggregate {
    /// The prefix.
    pub prefix: Prefix,
    /// Whether the longer prefixes are kept from every neighbour.
    #[serde(default)]
    pub summary_only: bool,
    /// The policy that the aggregate passes through, in the place of `originate`.
    #[serde(default = "all")]
    pub policy: String,
}
