//! Tests with the real program, on veth and through test-run. They need root: `cargo xtask test`.

mod bandwidth;
mod bfd;
mod characteristics;
mod commands;
mod convergence;
mod drain;
mod encapsulation;
mod fabric;
mod frames;
mod graceful;
mod interop;
mod kernel;
mod labels;
mod legs;
mod limits;
mod ports;
mod program;
mod reload;
mod restart;
mod sessions;
mod speaker;
mod spreading;
mod tables;
