//! The XDP and tc programs, and their maps. No other module knows aya.
//!
//! A [`Datapath`] is the object file, loaded for a [`DatapathConfig`]. [`Ports`] attaches its
//! programs to interfaces, and [`Pins`] makes that outlive the agent.

mod addition;
mod capture_filter;
pub(crate) mod classifier;
mod config;
mod datapath;
mod device_maps;
mod devices;
mod errand;
mod filters;
mod grace;
mod handover;
mod instances;
mod mapped;
mod migration;
mod object;
mod overlay;
mod pins;
mod port;
mod port_tables;
mod ports;
mod rules;
mod screen;
mod seals;
mod settings;
mod stripping;
mod sys;
mod tables;
mod taps;
mod tc;

pub use addition::Addition;
pub use capture_filter::Filter;
pub use config::{DatapathConfig, with_reserve};
pub use datapath::{AttachContext, Datapath, GroupPorts};
pub use device_maps::Replica;
pub use devices::{Pace, checks_offloads};
pub use grace::{Grace, Stamp};
pub use handover::PinnedState;
pub use object::OBJECT;
pub use overlay::{Notice, Notices, OverlayTables};
pub use pins::{Pins, is_bpf};
pub use port::Port;
pub use ports::Ports;
pub use screen::{CLOSED, ScreenTable};
pub use seals::check_seals;
pub use settings::{Helpers, settings};
pub use tables::{NextHopTable, Tables, halves, load_address, store_address};
pub use taps::{Aim, Ring, Tap};
pub use tc::{Bystanders, bystanders};
