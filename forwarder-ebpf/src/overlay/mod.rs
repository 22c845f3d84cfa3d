//! Bridging and routing for EVPN tenants, over VXLAN (RFC 7348, RFC 8365, RFC 9135).
//!
//! [`plan`] decides what becomes of a frame, and changes nothing. [`fast`] carries that out in XDP
//! for known unicast. The rest goes on to [`slow`], a tc program that decides again by the same
//! code, and can copy frames and send through the kernel's VXLAN device.

mod device;
mod discovery;
pub mod fast;
mod flood;
mod maps;
mod notice;
mod origin;
mod plan;
pub mod slow;
