//! Finding this PE's VRFs and segments by what routes name.

use std::rc::Rc;

use foldhash::HashMap;
use smallvec::SmallVec;
use weir_bgp::{Esi, ImportTarget, Subject};
use weir_common::overlay::{AttachmentId, DomainId, Instance};
use weir_routing::config::{Layout, MacVrf};

use super::routes::Remote;

/// One layout, with its indexes.
pub struct Tenants {
    pub layout: Rc<Layout>,
    /// The attachment that each of this PE's segments is.
    pub segments: HashMap<Esi, AttachmentId>,
    by_target: HashMap<ImportTarget, Vec<Instance>>,
    /// The MAC-VRFs by the numbers of the targets that they import.
    by_number: HashMap<u32, Vec<DomainId>>,
}

impl Tenants {
    pub fn new(layout: Rc<Layout>) -> Self {
        let mut by_target = HashMap::<_, Vec<_>>::default();
        let mut by_number = HashMap::<_, Vec<_>>::default();
        for instance in layout.instances() {
            let bridge = instance.domain().and_then(|domain| layout.bridge(domain));
            let routed = instance.vrf().into_iter().flat_map(|vrf| layout[vrf].targets());
            for target in bridge.into_iter().flat_map(MacVrf::targets).chain(routed) {
                by_target.entry(target).or_default().push(instance);
                by_number.entry(target.number()).or_default().extend(instance.domain());
            }
        }
        let segments =
            layout.attachment_ids().filter_map(|id| Some((layout.esi(id)?, id))).collect();
        Self { layout, segments, by_target, by_number }
    }

    /// This PE's circuits on a segment whose MAC-VRFs import a target with this number.
    pub fn circuits(
        &self,
        esi: Esi,
        number: u32,
    ) -> impl Iterator<Item = (AttachmentId, DomainId)> {
        let domains = self.segments.get(&esi).zip(self.by_number.get(&number)).into_iter();
        let all =
            domains.flat_map(|(&on, domains)| domains.iter().map(move |&domain| (on, domain)));
        all.filter(|&(on, domain)| self.layout.circuit(on, domain).is_some())
    }

    /// The VRFs that import one of a route's targets.
    pub fn importers(&self, route: &Remote<'_>) -> SmallVec<[Instance; 2]> {
        let known = route.targets().filter_map(|target| self.by_target.get(&target));
        let mut all: SmallVec<_> = known.flatten().copied().collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Whether a route says the same under another layout, of which one extends the other.
    pub fn agree(&self, other: &Self, route: &Remote<'_>) -> bool {
        match route.key.subject {
            Subject::Segment { esi, .. } => self.segments.get(&esi) == other.segments.get(&esi),
            _ => std::ptr::eq(self, other) || self.importers(route) == other.importers(route),
        }
    }
}
