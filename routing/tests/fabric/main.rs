//! Routing, tested on an in-memory fabric: many routers, virtual time, and no packets.

mod bandwidth;
mod blackholes;
mod changes;
mod characteristics;
mod controls;
mod convergence;
mod defaults;
mod evpn;
mod graceful;
mod limits;
mod network;
mod next_hops;
mod node;
mod originating;
mod reload;
mod slices;
mod speaker;
mod star;
mod topologies;

// The lab's messages are built by hand from the RFCs, and share nothing with Weir's codec.
#[allow(dead_code, reason = "the lab uses the rest")]
#[path = "../../../tests/src/bgp/mod.rs"]
mod bgp;
#[allow(dead_code, reason = "the lab uses the rest")]
#[path = "../../../tests/src/next_hop.rs"]
mod next_hop;

const SERVICE_V4: &str = "10.99.0.0/16";
const SERVICE_V6: &str = "fd99::/32";

#[track_caller]
fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap_or_else(|error| panic!("{text:?}: {error:?}"))
}
