//! What each of the underlay's programs does with its context.

mod checksum;
pub mod host;
mod metadata;
pub mod refusals;
pub mod tc;
pub mod xdp;
