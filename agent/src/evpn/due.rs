//! The queue of decisions that are due.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::Esi;
use weir_common::overlay::{AttachmentId, DomainId, MacKey, PathListId, VrfId};

/// Something that has to be decided again. Decisions that others rest on sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    /// Whether other PEs have a segment, and in which mode.
    Segment(Esi),
    Attachment(AttachmentId),
    /// Which of a segment's PEs serve the VRFs whose route targets have this number.
    Aliases(Esi, u32),
    /// One list of a segment's PEs.
    PathList(PathListId),
    Circuit(AttachmentId, DomainId),
    /// Every host on a segment.
    Behind(Esi),
    Flooding(DomainId),
    Mac(MacKey),
    Neighbor(DomainId, IpAddr),
    Prefix(VrfId, IpNet),
}

/// The decisions that are due, each once, in the order in which they are made.
pub type Queue = BTreeSet<Due>;
