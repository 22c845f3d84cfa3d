//! The next-hop table: one entry for each hop that a group uses.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use weir_common::Traffic;
use weir_common::next_hop::{Egress, Neighbor, NextHopId, Redirect};
use weir_common::wrapper::MAX_REPLICAS;
use weir_routing::net::{
    Adjacency, Encapsulation, LinkIndex, ResolvedNextHop, load_address, mapped, store_address,
};

use super::FibContext;
use super::pool::{Full, Slots, Usage};
use crate::linux::bpf::{Datapath, Grace, Replica, Tables};
use crate::linux::kernel::Reachability;
use crate::linux::ports::Hook;

/// Whose entry this is, in any agent's tables.
pub fn hop_of(tables: &Tables, id: NextHopId) -> Option<ResolvedNextHop> {
    let entry = tables.next_hops.get(usize::from(id.0))?;
    let link = LinkIndex(entry.link.get().try_into().ok()?);
    let address = load_address(&entry.address).to_canonical();
    Some(ResolvedNextHop {
        to: Adjacency { link, address },
        encapsulation: Encapsulation::read(&entry.wrapper)?,
    })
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
    /// What sends to it.
    pub hook: Hook,
    /// What the entry's counters held when it was given to this hop.
    pub baseline: Traffic,
    /// Stays set from a failed probe until an answer, through the attempts in between.
    failed: bool,
    /// How many groups have it as a member.
    pub groups: u32,
}

pub struct NextHops {
    tables: Rc<Tables>,
    slots: Slots,
    entries: BTreeMap<ResolvedNextHop, NextHop>,
    /// For each slot that was ever used, its last hop's link and what it had counted before that.
    owners: Vec<(LinkIndex, Traffic)>,
    /// What slots counted for earlier hops.
    settled: HashMap<LinkIndex, Traffic>,
    replicas_changed: bool,
    /// Adjacencies that have newly come to need resolving.
    pub unresolved: Vec<Adjacency>,
    /// Adjacencies that BFD has found dead.
    pub held_down: HashSet<Adjacency>,
}

impl NextHops {
    pub fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let slots = Slots::new(tables.next_hops.len(), grace);
        Self {
            tables,
            slots,
            entries: BTreeMap::new(),
            owners: Vec::new(),
            settled: HashMap::default(),
            replicas_changed: false,
            unresolved: Vec::new(),
            held_down: HashSet::default(),
        }
    }

    pub fn usage(&self) -> Usage {
        self.slots.usage()
    }

    pub fn get(&self, hop: ResolvedNextHop) -> Option<&NextHop> {
        self.entries.get(&hop)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ResolvedNextHop, &NextHop)> {
        self.entries.iter().map(|(&hop, next_hop)| (hop, next_hop))
    }

    pub fn forwarded(&self, datapath: &Datapath) -> Vec<Traffic> {
        (0..self.owners.len()).map(|id| datapath.forwarded(NextHopId(id as u16))).collect()
    }

    pub fn traffic_by_link(&self, forwarded: &[Traffic]) -> HashMap<LinkIndex, Traffic> {
        let mut totals = self.settled.clone();
        for (&owner, &now) in self.owners.iter().zip(forwarded) {
            credit(&mut totals, owner, now);
        }
        totals
    }

    /// The hops to one neighbour.
    pub fn to(&self, adjacency: Adjacency) -> Vec<ResolvedNextHop> {
        let onward = self.entries.range(ResolvedNextHop::from(adjacency)..).map(|(hop, _)| *hop);
        onward.take_while(|hop| hop.to == adjacency).collect()
    }

    /// Whether any hop is on a link.
    pub fn has_any_on(&self, link: LinkIndex) -> bool {
        let first = Adjacency { link, address: std::net::Ipv4Addr::UNSPECIFIED.into() };
        self.entries
            .range(ResolvedNextHop::from(first)..)
            .next()
            .is_some_and(|(hop, _)| hop.to.link == link)
    }

    /// The ports that copies leave through, if they may have changed since the last call.
    pub fn take_replicas(&mut self) -> Option<BTreeSet<Replica>> {
        if !std::mem::take(&mut self.replicas_changed) {
            return None;
        }
        let mut replicas = BTreeSet::new();
        for (hop, _) in self
            .iter()
            .filter(|(hop, entry)| hop.encapsulation.is_replica && entry.hook == Hook::Xdp)
        {
            let next = (0..MAX_REPLICAS)
                .map(|rank| (hop.to.link, rank))
                .find(|next| !replicas.contains(next));
            replicas.extend(next);
        }
        Some(replicas)
    }

    /// Counts one more group on a hop. A new entry is complete before this returns.
    pub fn acquire(&mut self, hop: ResolvedNextHop, around: &FibContext<'_>) -> Result<(), Full> {
        if let Some(known) = self.entries.get_mut(&hop) {
            known.groups += 1;
            return Ok(());
        }
        let id = NextHopId(self.slots.allocate().ok_or(Full::NextHops)? as u16);
        let entry = &self.tables.next_hops[usize::from(id.0)];
        entry.link.set(hop.to.link.0.into());
        store_address(&entry.address, mapped(hop.to.address));
        hop.encapsulation.write(&entry.wrapper);
        let baseline = around.datapath.forwarded(id);
        match self.owners.get_mut(usize::from(id.0)) {
            Some(owner) => credit(
                &mut self.settled,
                std::mem::replace(owner, (hop.to.link, baseline)),
                baseline,
            ),
            None => self.owners.push((hop.to.link, baseline)),
        }
        if self.settled.len() > around.host.links.len() {
            self.settled.retain(|link, _| around.host.links.contains_key(link));
        }
        self.entries.insert(
            hop,
            NextHop {
                id,
                mac: None,
                alive: false,
                hook: Hook::Kernel,
                baseline,
                failed: false,
                groups: 1,
            },
        );
        self.refresh(hop, around);
        Ok(())
    }

    pub fn release(&mut self, hop: ResolvedNextHop) {
        let Some(known) = self.entries.get_mut(&hop) else { return };
        known.groups -= 1;
        if known.groups == 0 {
            self.slots.retire(known.id.0.into());
            self.entries.remove(&hop);
            self.replicas_changed |= hop.encapsulation.is_replica;
        }
    }

    /// Rewrites an entry from the host's state. Returns whether its groups need repair.
    pub fn refresh(&mut self, hop: ResolvedNextHop, around: &FibContext<'_>) -> bool {
        let Some(next_hop) = self.entries.get_mut(&hop) else { return false };
        let (adjacency, encapsulation) = (hop.to, hop.encapsulation);
        self.replicas_changed |= encapsulation.is_replica;
        let link = around.host.links.get(&adjacency.link).filter(|link| link.up);
        let (mac, failed) = match around.host.neighbors.get(&adjacency).filter(|_| link.is_some()) {
            Some(&Reachability::At(mac)) => (Some(mac), false),
            Some(Reachability::Failed) => (None, true),
            None => (None, next_hop.failed && link.is_some()),
        };
        let alive = link.is_some() && !failed && !self.held_down.contains(&adjacency);
        if alive && mac.is_none() && (next_hop.mac.is_some() || !next_hop.alive) {
            self.unresolved.push(adjacency);
        }

        let entry = &self.tables.next_hops[usize::from(next_hop.id.0)];
        // IPv4 over such a next hop is held to it too, and the kernel forwards what lies between.
        let ipv6_mtu =
            around.host.ipv6_mtus.get(&adjacency.link).filter(|_| adjacency.address.is_ipv6());
        let source = link
            .and_then(|link| Some((link.mac?, ipv6_mtu.map_or(link.mtu, |&it| it.min(link.mtu)))));
        let (number, port) = around.ports.in_underlay(adjacency.link).unzip();
        let redirect = source.and(port).and_then(|port| port.redirect());
        let redirect = match encapsulation.is_replica {
            // The kernel cannot copy a frame of several buffers.
            true => redirect
                .filter(|_| around.ports.can_replicate())
                .map(|to| Redirect { multi_buffer: false, ..to }),
            false => redirect,
        };
        // A packet reads these in the other order, so one that may be sent has a real source.
        if let Some((source_mac, mtu)) = source {
            entry.egress.set(Egress::new(source_mac, encapsulation.room(mtu)).0);
        }
        entry
            .neighbor
            .set(Neighbor::new(mac, number, redirect).wrapped(encapsulation.reshapes()).0);

        next_hop.mac = mac;
        next_hop.failed = failed;
        let before = (next_hop.alive, next_hop.hook == Hook::Kernel);
        next_hop.alive = alive;
        next_hop.hook = match (port, redirect) {
            (None, _) => Hook::Kernel,
            (Some(_), None) => Hook::Tc,
            (Some(_), Some(_)) => Hook::Xdp,
        };
        before != (alive, port.is_none())
    }
}

fn credit(
    totals: &mut HashMap<LinkIndex, Traffic>,
    (link, before): (LinkIndex, Traffic),
    now: Traffic,
) {
    if now.packets > before.packets {
        let total = totals.entry(link).or_default();
        total.packets += now.packets - before.packets;
        total.bytes += now.bytes.saturating_sub(before.bytes);
    }
}
