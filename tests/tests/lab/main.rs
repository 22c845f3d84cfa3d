//! Tests with the real program, on veth and through test-run. They need root: `cargo xtask test`.

mod bandwidth;
mod commands;
mod fabric;
mod frames;
mod interop;
mod kernel;
mod ports;
mod program;
mod sessions;
mod speaker;
mod spreading;
mod tables;
