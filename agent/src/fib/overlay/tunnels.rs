//! The tunnel table: one entry for each VTEP and VNI that a way leads to.

use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{Mac, Vtep};
use weir_common::next_hop::NextHopId;

use crate::fib::pool::{Slots, Usage};
use crate::linux::bpf::{Grace, OverlayTables, Tables};

/// How frames are sent to another PE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tunnel {
    /// Its address.
    pub vtep: Vtep,
    /// The VNI that it wants.
    pub vni: u32,
    /// For routed packets, its MAC address.
    pub router: Option<Mac>,
}

impl Tunnel {
    /// The one that sorts first.
    pub const FIRST: Self = Self { vtep: Vtep::UNSPECIFIED, vni: 0, router: None };

    /// Reads an entry of any agent's table.
    pub fn read(tables: &OverlayTables, id: u32) -> Option<Self> {
        let entry = tables.tunnels.get(id as usize)?;
        let router = Some(Mac::from_word(entry.router.get())).filter(|mac| mac.is_station());
        Some(Self { vtep: entry.vtep.get().into(), vni: entry.vni.get(), router })
    }
}

/// The tunnels in use.
pub struct Tunnels {
    tables: Rc<Tables>,
    slots: Slots,
    /// Each one's entry, and how many ways have it.
    entries: HashMap<Tunnel, (u16, u32)>,
    /// The VTEPs that the underlay reaches, with the longest packet of a tenant's that fits.
    reach: HashMap<Vtep, u32>,
}

impl Tunnels {
    pub(super) fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let (entries, reach) = Default::default();
        Self { slots: Slots::new(tables.overlay.tunnels.len(), grace), tables, entries, reach }
    }

    pub(super) fn usage(&self) -> Usage {
        self.slots.usage()
    }

    /// Whether the underlay reaches a VTEP.
    pub fn reaches(&self, vtep: Vtep) -> bool {
        self.reach.contains_key(&vtep)
    }

    /// Records how the underlay reaches a VTEP. Returns whether the ways need repair.
    pub fn set_reach(&mut self, vtep: Vtep, mtu: Option<u32>) -> bool {
        let Some(mtu) = mtu else { return self.reach.remove(&vtep).is_some() };
        let old = self.reach.insert(vtep, mtu);
        if old != Some(mtu) {
            let entries = self.entries.iter().filter(|(tunnel, _)| tunnel.vtep == vtep);
            for (_, &(id, _)) in entries {
                self.tables.overlay.tunnels[usize::from(id)].mtu.set(mtu.into())
            }
        }
        old.is_none()
    }

    /// A tunnel's entry, if it has one and can be used.
    pub fn live(&self, tunnel: &Tunnel) -> Option<NextHopId> {
        self.entries.get(tunnel).filter(|_| self.reaches(tunnel.vtep)).map(|&(id, _)| NextHopId(id))
    }

    /// Counts one more way on a tunnel. Returns `false` if the table is full.
    pub(super) fn acquire(&mut self, tunnel: Tunnel) -> bool {
        if let Some((_, ways)) = self.entries.get_mut(&tunnel) {
            *ways += 1;
            return true;
        }
        let Some(id) = self.slots.allocate() else { return false };
        let entry = &self.tables.overlay.tunnels[id as usize];
        entry.vtep.set(tunnel.vtep.into());
        entry.vni.set(tunnel.vni);
        entry.router.set(tunnel.router.map_or(0, Mac::word));
        entry.mtu.set(self.reach.get(&tunnel.vtep).map_or(0, |&mtu| mtu.into()));
        self.entries.insert(tunnel, (id as u16, 1));
        true
    }

    pub(super) fn release(&mut self, tunnel: Tunnel) {
        let Some((id, ways)) = self.entries.get_mut(&tunnel) else { return };
        *ways -= 1;
        if *ways == 0 {
            self.slots.retire((*id).into());
            self.entries.remove(&tunnel);
        }
    }
}
