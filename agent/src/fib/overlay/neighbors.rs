//! The neighbour table: the MAC address of each IP address in a MAC-VRF.

use std::net::IpAddr;

use foldhash::HashMap;
use weir_common::overlay::{DomainId, Instance, MacKey, NeighborEntry};

use super::Overlay;
use super::quota::{Holder, Quota};

/// The entries, each with whether the datapath has it. Requests for an address that it lacks are flooded.
pub struct Neighbors {
    entries: HashMap<(DomainId, IpAddr), (NeighborEntry, bool)>,
    quota: Quota,
}

impl Neighbors {
    /// There is room for two addresses for each of so many MAC addresses.
    pub(super) fn new(macs: u32) -> Self {
        Self { entries: HashMap::default(), quota: Quota::new(2 * macs) }
    }

    /// The addresses that this PE has heard from their hosts.
    pub fn heard(&self) -> Vec<(DomainId, IpAddr)> {
        self.entries
            .iter()
            .filter(|(_, (entry, _))| entry.has(NeighborEntry::HEARD))
            .map(|(&at, _)| at)
            .collect()
    }
}

impl Overlay {
    /// The host that has an address, on this PE or on another.
    pub fn neighbor(&self, at: (DomainId, IpAddr)) -> Option<MacKey> {
        self.neighbors
            .entries
            .get(&at)
            .map(|it| it.0)
            .filter(|it| !it.has(NeighborEntry::OWN))
            .map(NeighborEntry::host)
    }

    /// Sets or removes an entry. Returns `false` if it did not fit.
    pub fn set_neighbor(&mut self, at: (DomainId, IpAddr), new: Option<NeighborEntry>) -> bool {
        let (holder, Neighbors { entries, quota }) =
            (Holder::new(&self.layout, Instance::bridged(at.0), None), &mut self.neighbors);
        let old = entries.remove(&at).filter(|&(_, is_written)| is_written).map(|it| it.0);
        quota.remove(holder, old.is_some().into());
        let wanted = new.filter(|entry| entry.0 != entry.host().0);
        let admitted = wanted
            .filter(|it| old.is_some() || it.has(NeighborEntry::OWN) || quota.admits(holder, 1));
        let is_written = (admitted == old || self.tables.overlay.set_neighbor(at, admitted))
            && admitted.is_some();
        quota.add(holder, is_written.into());
        entries.extend(new.map(|entry| (at, (entry, is_written))));
        is_written == wanted.is_some()
    }
}
