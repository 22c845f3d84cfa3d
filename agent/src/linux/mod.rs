//! The Linux host: its network state, its BPF objects, and what the agent needs of it.

pub mod bpf;
pub(crate) mod bypass;
pub(crate) mod chore;
pub(crate) mod failover;
pub(crate) mod kernel;
pub(crate) mod platform;
pub(crate) mod ports;
pub mod preflight;
pub(crate) mod process;
pub(crate) mod screen;
pub(crate) mod shutter;
pub(crate) mod state;
pub(crate) mod tune;
