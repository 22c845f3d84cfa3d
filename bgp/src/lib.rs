//! The BGP codec: bytes to messages and back, with no sockets and no state.
//!
//! This library exists for Weir. It is not a stable API.
//!
//! Decoding never panics and allocates no more than a small multiple of its input. An error that
//! must end the session is returned as the [`Notification`] to send. Lesser errors in an UPDATE
//! are handled as RFC 7606 says and listed in [`Update::faults`].

mod address;
mod aigp;
mod as_path;
mod asn;
mod attributes;
mod bandwidth;
mod bounded;
mod community;
mod encode;
mod evpn;
mod family;
mod header;
mod label;
mod link_bandwidth;
mod message;
mod mnh;
mod nhc;
mod nlri;
mod notification;
mod open;
mod options;
mod path_record;
mod reader;
mod table;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
pub mod text;
mod update;

pub use address::{RouterId, from_octets, is_host_address, is_link_local, octets};
pub use aigp::Aigp;
pub use as_path::{AsPath, Segment, SegmentKind};
pub use asn::Asn;
pub use attributes::{Aggregator, Attributes, Origin, UnknownAttribute};
pub use bandwidth::Bandwidth;
pub use bounded::Bounded;
pub use community::{AnyCommunity, Community, ExtendedCommunity, LargeCommunity, WideCommunity};
pub use encode::{
    Announcement, TooLarge, encode_announcements, encode_end_of_rib, encode_withdrawals,
};
pub use evpn::ids::{Esi, Mac, Vni, Vtep};
pub use evpn::{
    DfElection, Distinguisher, EvpnCommunity, EvpnFields, EvpnKey, EvpnRoute, EvpnWeight,
    ImportTarget, Interest, Mobility, NeighborFlags, Pmsi, RouteTarget, Subject, Units,
    WHOLE_SEGMENT,
};
pub use family::{Families, Family};
pub use header::{keepalive, route_refresh};
pub use label::{Label, Srgb};
pub use link_bandwidth::{LinkBandwidthForm, MAX_PATH_BANDWIDTH, Transitivity};
pub use message::Message;
pub use mnh::{Advertiser, Leg, LegAction, LegMetric, Legs, Mnh, Proximity, Support};
pub use nhc::{Characteristic, Metric, NextNextHops, Nhc};
pub use nlri::{AnyNlri, NextHop, Nlri};
pub use notification::{Cease, Notification};
pub use open::{Capabilities, GracefulRestart, Open};
pub use options::{MAX_LEGS, MAX_PATHS, MnhForm, MnhHeader, NegotiatedOptions, Relation};
pub use table::Outcome;
pub use update::{Fault, Routes, Update};
#[cfg(test)]
extern crate self as weir_bgp;
