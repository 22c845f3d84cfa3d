//! The RIB: every accepted path of every family, and what selection made of it.
//!
//! A change only marks its destination. The router then takes marked destinations a few at a time, so
//! many changes to one cost one decision. What affects many at once, such as a lost session or a next
//! hop that resolves differently, starts a scan of the parts of the table that it has paths in.

mod evpn;
mod scan;
mod table;
mod verdict;

pub use evpn::EvpnPath;
use ipnet::IpNet;
pub use table::{Destination, Path, Table};
pub use verdict::Verdict;
use weir_bgp::{EvpnKey, Families};

use crate::import::Store;
use crate::route::{NextHop, Peer, Readiness, Resolution};
use crate::work::Work;

/// The bytes of replaced attributes at which they are swept out.
const MAX_GARBAGE: usize = 64 << 20;

/// The tables of all families.
#[derive(Default)]
pub struct Rib {
    /// The IPv4 and IPv6 routes, labelled or not.
    pub prefixes: Table<IpNet>,
    /// The EVPN routes, whatever their targets, since a spine has no VRFs and must pass them all on.
    pub evpn: Table<EvpnKey>,
    pub(crate) store: Store,
}

impl Rib {
    /// Removes a session's paths in these families.
    pub(crate) fn void(&mut self, peer: &Peer, families: Families) {
        let before = peer.void.replace(peer.void.get().iter().chain(families.iter()).collect());
        if peer.paths.get() > 0 && before != peer.void.get() {
            self.prefixes.scan.add(&peer.footprints[0]);
            self.evpn.scan.add(&peer.footprints[1]);
        }
    }

    /// Has every destination decided again.
    pub(crate) fn reconsider_all(&mut self) {
        let epoch = self.next_epoch();
        self.prefixes.scan.add_everything(epoch);
        self.evpn.scan.add_everything(epoch);
    }

    /// Records how a next hop resolves. The destinations of a new one are marked already.
    pub(crate) fn set_resolution(&mut self, next_hop: &NextHop, new: Resolution, work: &Work) {
        let is_news = next_hop.resolution.replace(new) != *next_hop.resolution();
        match next_hop.readiness.replace(Readiness::Resolved) {
            Readiness::New => return,
            Readiness::Resolved if !is_news => return,
            Readiness::Awaited | Readiness::Resolved => next_hop.changed_in.set(self.next_epoch()),
        }
        let scan = if next_hop.key.is_vtep { &mut self.evpn.scan } else { &mut self.prefixes.scan };
        work.add(scan.add(&next_hop.footprint) / 64);
    }

    /// A number that grows whenever a next hop resolves differently.
    pub(crate) fn epoch(&self) -> u64 {
        self.prefixes.epoch
    }

    fn next_epoch(&mut self) -> u64 {
        self.prefixes.epoch += 1;
        self.evpn.epoch = self.prefixes.epoch;
        self.prefixes.epoch
    }

    /// Whether any destination may be waiting for a decision.
    pub(crate) fn is_busy(&self) -> bool {
        self.prefixes.is_busy() || self.evpn.is_busy()
    }

    /// Whether so much may be unused that a sweep should not wait for its turn.
    pub(crate) fn needs_sweep(&self) -> bool {
        self.prefixes.garbage + self.evpn.garbage > MAX_GARBAGE
    }

    /// Begins to free the routes and next hops that no path has any more.
    pub(crate) fn start_sweep(&mut self) {
        (self.prefixes.garbage, self.evpn.garbage) = (0, 0);
        self.store.start_sweep();
    }
}
