//! The queue of decisions that are due.

use std::collections::BTreeSet;

use ipnet::IpNet;
use weir_bgp::Esi;
use weir_common::overlay::{AttachmentId, DomainId, MacKey, VrfId};

/// Something that has to be decided again. Decisions that others rest on sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Due {
    Segment(Esi),
    Attachment(AttachmentId),
    Flooding(DomainId),
    Mac(MacKey),
    Prefix(VrfId, IpNet),
}

/// The decisions that are due, each once, in the order in which they are made.
pub type Queue = BTreeSet<Due>;
