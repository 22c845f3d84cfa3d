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

/// Takes the next decision. The IP-VRFs take turns with their prefixes, so that none waits for another's churn.
pub fn take_next(queue: &mut Queue, turn: &mut VrfId) -> Option<Due> {
    let next = match *queue.first()? {
        first @ Due::Prefix(..) => {
            *queue.range(Due::Prefix(*turn, IpNet::default())..).next().unwrap_or(&first)
        }
        first => first,
    };
    if let Due::Prefix(vrf, _) = next {
        *turn = VrfId(vrf.0 + 1);
    }
    queue.take(&next)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ip_vrf_that_never_rests_keeps_no_other_waiting() {
        let prefix = |vrf, host: u8| Due::Prefix(VrfId(vrf), IpAddr::from([10, 0, 0, host]).into());
        let mut queue = Queue::from_iter((0..100).map(|host| prefix(0, host)));
        queue.extend([prefix(2, 0), prefix(2, 1), prefix(1, 0), Due::Mac(MacKey(7))]);
        let mut turn = VrfId(0);
        let order = Vec::from_iter(std::iter::from_fn(|| take_next(&mut queue, &mut turn)).take(6));
        assert_eq!(
            order,
            [
                Due::Mac(MacKey(7)),
                prefix(0, 0),
                prefix(1, 0),
                prefix(2, 0),
                prefix(0, 1),
                prefix(2, 1)
            ]
        );
    }
}
