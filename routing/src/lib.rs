//! Weir's routing logic, with no I/O and no clock.
//!
//! This library exists for Weir. It is not a stable API.
//!
//! [`Router`] takes events and the time through `handle`, and gives back outputs through `poll` and
//! the time of its next timer through `deadline`. [`session::Machine`] and [`bfd::Sessions`] work in
//! the same way. The same events give the same outputs, byte for byte.
//!
//! The modules are listed in the order in which a route passes through them. Each uses only those
//! above it.

#![cfg_attr(test, expect(clippy::disallowed_methods, reason = "tests read the clock and files"))]
#![forbid(unsafe_code)]
#![warn(clippy::iter_over_hash_type)]

/// Sets or removes the value of a key in a map of any kind, and returns the earlier value.
#[macro_export]
macro_rules! put {
    ($map:expr, $key:expr, $value:expr) => {
        match $value {
            Some(value) => $map.insert($key, value),
            None => $map.remove(&$key),
        }
    };
}

// What every stage shares.
pub mod work;
pub mod shards;
pub mod intern;
pub mod throttle;
pub mod net;
pub mod values;
pub mod policy;
pub mod config;
pub mod host;
pub mod route;

// The stages.
pub mod session;
pub mod bfd;
mod import;
pub mod rib;
pub mod decision;
pub mod statics;
mod labels;
mod export;

// What moves routes from each stage to the next.
mod router;

#[cfg(test)]
mod testing;

pub use import::Service;
pub use router::{Adopted, Drained, Established, Event, Output, PeProgress, Refresh, Router, View};
