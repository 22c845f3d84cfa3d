//! The Weir agent, which connects `weir_routing` to Linux and writes weighted tables for XDP.
//!
//! This library exists for the `weir` binary and the project's tests. It is not a stable API.
//! `docs/architecture.md` describes how its modules fit together.

/// Logs a warning now, if a throttle admits it.
macro_rules! warn_throttled {
    ($throttle:expr, $($message:tt)*) => {
        weir_routing::warn_throttled!($throttle, std::time::Instant::now(), $($message)*)
    };
}

pub mod api;
pub mod cli;
mod daemon;
mod evpn;
pub mod fib;
mod io;
pub mod linux;
#[cfg(test)]
#[path = "../../bgp/src/testing.rs"]
mod testing;
