//! The next-hop table: one entry for each adjacency that a group uses.

use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use weir_common::Traffic;
use weir_common::next_hop::{Egress, Neighbor, NextHopId};

use super::Surroundings;
use super::pool::{Full, Slots, Usage};
use crate::dataplane::{Grace, Tables};
use crate::kernel::Reachability;
use crate::net::{Adjacency, LinkIndex};

/// Whose entry this is, in any agent's tables.
pub fn adjacency_of(tables: &Tables, id: NextHopId) -> Option<Adjacency> {
    let entry = tables.next_hops.get(usize::from(id.0))?;
    let bits = u128::from(entry.address[0].get()) << 64 | u128::from(entry.address[1].get());
    let link = LinkIndex(entry.link.get().try_into().ok()?);
    Some(Adjacency { link, address: Ipv6Addr::from_bits(bits).to_canonical() })
}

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
    /// Adjacencies that BFD has found dead.
    pub condemned: HashSet<Adjacency>,
}

impl NextHops {
    pub fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let slots = Slots::new(tables.next_hops.len(), grace);
        Self {
            tables,
            slots,
            entries: HashMap::default(),
            unresolved: Vec::new(),
            condemned: HashSet::default(),
        }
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
        let entry = &self.tables.next_hops[usize::from(id.0)];
        let bits = match adjacency.address {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits(),
        };
        entry.link.set(adjacency.link.0.into());
        entry.address[0].set((bits >> 64) as u64);
        entry.address[1].set(bits as u64);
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
        let alive = link.is_some() && !failed && !self.condemned.contains(&adjacency);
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
