//! Bridging and routing for EVPN tenants, over VXLAN (RFC 7348, RFC 8365, RFC 9135).
//!
//! [`plan`] decides what becomes of a frame, and changes nothing. [`fast`] carries that out in XDP
//! for known unicast. [`slow`] is the tc program, which decides by the same code for every frame
//! that XDP has not sent, and can also copy frames and send through the kernel's VXLAN device.

mod device;
mod discovery;
pub mod fast;
mod flood;
pub mod guard;
mod maps;
pub mod notice;
pub mod origin;
mod plan;
mod requests;
pub mod slow;
mod vxlan;
