//! Which prefixes are resolved through each of the tenants' next hops.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use weir_common::overlay::VrfId;

use super::due::Due;
use super::routes::OverlayIndex;

/// The next hops that each prefix's last decision has asked about.
#[derive(Default)]
pub struct Dependents {
    by_prefix: HashMap<(VrfId, IpNet), Vec<OverlayIndex>>,
    by_index: BTreeSet<(OverlayIndex, VrfId, IpNet)>,
    /// The gateways that some prefix needs, and that have not been found.
    pub sought: BTreeSet<(VrfId, IpAddr)>,
}

impl Dependents {
    /// Replaces the next hops of a prefix.
    pub fn set(&mut self, (vrf, prefix): (VrfId, IpNet), indexes: Vec<OverlayIndex>) {
        for old in self.by_prefix.remove(&(vrf, prefix)).into_iter().flatten() {
            self.by_index.remove(&(old, vrf, prefix));
            if let OverlayIndex::Gateway(address) = old
                && !indexes.contains(&old)
                && self.of(old, Some(vrf)).next().is_none()
            {
                self.sought.remove(&(vrf, address));
            }
        }
        self.by_index.extend(indexes.iter().map(|&index| (index, vrf, prefix)));
        self.by_prefix.extend((!indexes.is_empty()).then_some(((vrf, prefix), indexes)));
    }

    /// The decisions that a next hop bears on, in one IP-VRF or in all.
    pub fn of(&self, index: OverlayIndex, vrf: Option<VrfId>) -> impl Iterator<Item = Due> {
        let from_first = self.by_index.range((index, vrf.unwrap_or_default(), IpNet::default())..);
        let own =
            from_first.take_while(move |it| it.0 == index && vrf.is_none_or(|vrf| vrf == it.1));
        own.map(|&(_, vrf, prefix)| Due::Prefix(vrf, prefix))
    }

    /// The decisions that any next hop of an IP-VRF bears on.
    pub fn in_vrf(&self, vrf: VrfId) -> impl Iterator<Item = Due> {
        self.by_prefix
            .keys()
            .filter(move |it| it.0 == vrf)
            .map(|&(vrf, prefix)| Due::Prefix(vrf, prefix))
    }
}
