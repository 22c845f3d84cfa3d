//! The RIB: every accepted path of every family, and what selection made of it.
//!
//! A change only marks its destination. The router then takes marked destinations a few at a time, so
//! many changes to one cost one decision. What affects many at once, such as a lost session or a next
//! hop that resolves differently, starts a scan that is taken in the same way.

mod evpn;
mod table;
mod verdict;

pub use evpn::EvpnPath;
use ipnet::IpNet;
pub use table::{Destination, Path, Table};
pub use verdict::Verdict;
use weir_bgp::{EvpnKey, Families};

use crate::import::Store;
use crate::route::{NextHop, Peer, Resolution};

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
    /// Counts the scans.
    epoch: u64,
}

impl Rib {
    /// Removes a session's paths in these families.
    pub(crate) fn void(&mut self, peer: &Peer, families: Families) {
        peer.void.update(|before| before.iter().chain(families.iter()).collect());
        if peer.paths.get() > 0 {
            self.start_scan(false);
        }
    }

    /// Has every destination decided again.
    pub(crate) fn reconsider_all(&mut self) {
        self.start_scan(true);
    }

    /// Records how a next hop resolves. The destinations of a new one are marked already.
    pub(crate) fn set_resolution(&mut self, next_hop: &NextHop, new: Resolution, is_new: bool) {
        if next_hop.resolution.replace(new) != *next_hop.resolution() && !is_new {
            self.start_scan(false);
            next_hop.changed_in.set(self.epoch);
        }
    }

    fn start_scan(&mut self, marks_all: bool) {
        self.epoch += 1;
        self.prefixes.start_scan(self.epoch, marks_all);
        self.evpn.start_scan(self.epoch, marks_all);
    }

    /// Whether any destination may be waiting for a decision.
    pub(crate) fn is_busy(&self) -> bool {
        self.prefixes.is_busy() || self.evpn.is_busy()
    }

    /// Whether so much may be unused that a sweep should not wait for its turn.
    pub(crate) fn needs_sweep(&self) -> bool {
        self.prefixes.garbage + self.evpn.garbage > MAX_GARBAGE
    }

    /// Frees the routes and next hops that no path has any more.
    pub(crate) fn sweep(&mut self) {
        let garbage = [&mut self.prefixes.garbage, &mut self.evpn.garbage].map(std::mem::take);
        if garbage != [0; 2] || self.store.has_grown {
            self.store.sweep();
        }
    }
}
