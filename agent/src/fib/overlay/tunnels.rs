//! The tunnel table: one entry for each VTEP and VNI that a path list leads to.

use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{Mac, Vtep};
use weir_common::id::Vni;
use weir_common::next_hop::NextHopId;

use crate::fib::pool::{Slots, Usage};
use crate::linux::bpf::{Grace, OverlayTables, Tables};

/// How frames are sent to another PE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tunnel {
    /// The other PE's address.
    pub vtep: Vtep,
    /// The VNI that the other PE wants.
    pub vni: u32,
    /// For routed packets, the other PE's MAC address.
    pub router: Option<Mac>,
}

impl Tunnel {
    /// The tunnel that sorts first.
    pub const FIRST: Self = Self { vtep: Vtep::UNSPECIFIED, vni: 0, router: None };

    /// Reads an entry of any agent's table.
    pub fn read(tables: &OverlayTables, id: u32) -> Option<Self> {
        let entry = tables.tunnels.get(id as usize)?;
        let router = Some(Mac::from_word(entry.router.get())).filter(|mac| mac.is_unicast());
        Some(Self { vtep: entry.vtep.get().into(), vni: entry.vni.get().0, router })
    }
}

/// The tunnels in use.
pub struct Tunnels {
    tables: Rc<Tables>,
    slots: Slots,
    /// Each tunnel's entry, and how many path lists use it.
    entries: HashMap<Tunnel, (u16, u32)>,
    /// The VTEPs that the underlay reaches, with the longest packet of a tenant's that fits.
    mtus: HashMap<Vtep, u32>,
}

impl Tunnels {
    pub(super) fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let (entries, mtus) = Default::default();
        Self { slots: Slots::new(tables.overlay.tunnels.len(), grace), tables, entries, mtus }
    }

    pub(super) fn usage(&self) -> Usage {
        self.slots.usage()
    }

    /// Whether the underlay reaches a VTEP.
    pub fn reaches(&self, vtep: Vtep) -> bool {
        self.mtus.contains_key(&vtep)
    }

    /// Records the MTU to a VTEP, or that it is unreachable. Returns whether path lists need repair.
    pub fn set_mtu(&mut self, vtep: Vtep, mtu: Option<u32>) -> bool {
        let Some(mtu) = mtu else { return self.mtus.remove(&vtep).is_some() };
        let old = self.mtus.insert(vtep, mtu);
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

    /// Counts one more path list on a tunnel. Returns `false` if the table is full.
    pub(super) fn acquire(&mut self, tunnel: Tunnel) -> bool {
        if let Some((_, users)) = self.entries.get_mut(&tunnel) {
            *users += 1;
            return true;
        }
        let Some(id) = self.slots.allocate() else { return false };
        let entry = &self.tables.overlay.tunnels[id as usize];
        entry.vtep.set(tunnel.vtep.into());
        entry.vni.set(Vni(tunnel.vni));
        entry.router.set(tunnel.router.map_or(0, Mac::word));
        entry.mtu.set(self.mtus.get(&tunnel.vtep).map_or(0, |&mtu| mtu.into()));
        self.entries.insert(tunnel, (id as u16, 1));
        true
    }

    pub(super) fn release(&mut self, tunnel: Tunnel) {
        let Some((id, users)) = self.entries.get_mut(&tunnel) else { return };
        *users -= 1;
        if *users == 0 {
            self.slots.retire((*id).into());
            self.entries.remove(&tunnel);
        }
    }
}
