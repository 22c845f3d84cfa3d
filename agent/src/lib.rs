//! The Weir agent: a BGP speaker that writes weighted tables for an XDP program.
//!
//! This library exists for the `weir` binary and the project's tests. It is not a stable API.
//! `docs/architecture.md` describes how its modules fit together.

mod bandwidth;
pub mod bfd;
mod bmp;
mod bypass;
mod capture;
pub mod cli;
pub mod config;
pub mod control;
mod daemon;
pub mod dataplane;
mod doctor;
mod encapsulation;
mod evpn;
mod export;
pub mod fib;
mod init;
mod intern;
mod kernel;
pub mod load;
mod meter;
mod metrics;
pub mod net;
mod one_hop;
mod policy;
mod ports;
pub mod preflight;
mod process;
mod resolve;
mod rib;
mod router;
mod screen;
mod session;
mod sflow;
mod state;
pub mod tenant;
#[cfg(test)]
mod testing;
mod text;
mod throttle;
mod unload;
mod values;
mod weights;
pub mod wire;
