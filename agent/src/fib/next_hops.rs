//! The next-hop table: one entry for each adjacency that a group uses.

use std::rc::Rc;

use foldhash::HashMap;
use weir_common::Traffic;
use weir_common::next_hop::{Egress, Neighbor, NextHopId};

use super::Surroundings;
use super::pool::{Full, Slots, Usage};
use crate::dataplane::{Grace, Tables};
use crate::kernel::Reachability;
use crate::net::Adjacency;

/// An entry of the table.
#[derive(Debug)]
pub struct NextHop {
    /// Its index.
    pub id: NextHopId,
    /// Its MAC address, if that is known.
    pub mac: Option<[u8; 6]>,
    /// Whether it gets traffic: its link has carrier and it has not failed to answer.
    pub alive: bool,
    /// Whether XDP can send through its port.
    pub redirects: bool,
    /// What the entry's counters held when it was given to this adjacency.
    pub baseline: Traffic,
    /// Stays set from a failed probe until an answer, through the attempts in between.
    failed: bool,
    /// How many groups have it as a member.
    pub groups: u32,
}

pub struct NextHops {
    tables: Rc<Tables>,
    slots: Slots,
    entries: HashMap<Adjacency, NextHop>,
    /// Adjacencies that have newly come to need resolving.
    pub unresolved: Vec<Adjacency>,
}

impl NextHops {
    pub fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let slots = Slots::new(tables.next_hops.len(), grace);
        Self { tables, slots, entries: HashMap::default(), unresolved: Vec::new() }
    }

    pub fn usage(&self) -> Usage {
        self.slots.usage()
    }

    pub fn get(&self, adjacency: Adjacency) -> Option<&NextHop> {
        self.entries.get(&adjacency)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Adjacency, &NextHop)> {
        self.entries.iter().map(|(&adjacency, next_hop)| (adjacency, next_hop))
    }

    /// Counts one more group on an adjacency. A new entry is complete before this returns.
    pub fn acquire(&mut self, adjacency: Adjacency, around: &Surroundings<'_>) -> Result<(), Full> {
        if let Some(known) = self.entries.get_mut(&adjacency) {
            known.groups += 1;
            return Ok(());
        }
        let id = NextHopId(self.slots.allocate().ok_or(Full::NextHops)? as u16);
        let baseline = around.datapath.forwarded(id);
        self.entries.insert(
            adjacency,
            NextHop {
                id,
                mac: None,
                alive: false,
                redirects: false,
                baseline,
                failed: false,
                groups: 1,
            },
        );
        self.refresh(adjacency, around);
        Ok(())
    }

    pub fn release(&mut self, adjacency: Adjacency) {
        let Some(known) = self.entries.get_mut(&adjacency) else { return };
        known.groups -= 1;
        if known.groups == 0 {
            self.slots.retire(known.id.0.into());
            self.entries.remove(&adjacency);
        }
    }

    /// Rewrites an entry from the host's state. Returns whether its groups need repair.
    pub fn refresh(&mut self, adjacency: Adjacency, around: &Surroundings<'_>) -> bool {
        let Some(next_hop) = self.entries.get_mut(&adjacency) else { return false };
        let link = around.host.links.get(&adjacency.link).filter(|link| link.up);
        let (mac, failed) = match around.host.neighbors.get(&adjacency).filter(|_| link.is_some()) {
            Some(&Reachability::At(mac)) => (Some(mac), false),
            Some(Reachability::Failed) => (None, true),
            None => (None, next_hop.failed && link.is_some()),
        };
        let alive = link.is_some() && !failed;
        if alive && mac.is_none() && (next_hop.mac.is_some() || !next_hop.alive) {
            self.unresolved.push(adjacency);
        }

        let entry = &self.tables.next_hops[usize::from(next_hop.id.0)];
        let source = link.and_then(|link| Some((link.mac?, link.mtu)));
        let redirect = source.and(around.ports.on(adjacency.link)).and_then(|port| port.redirect);
        // A packet reads these in the other order, so one that may be sent has a real source.
        if let Some((source_mac, mtu)) = source {
            entry.egress.set(Egress::new(source_mac, mtu).0);
        }
        entry.neighbor.set(Neighbor::new(mac, redirect).0);

        (next_hop.mac, next_hop.failed) = (mac, failed);
        let before = (next_hop.alive, next_hop.redirects);
        (next_hop.alive, next_hop.redirects) = (alive, redirect.is_some());
        before != (alive, redirect.is_some())
    }
}
