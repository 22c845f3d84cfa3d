//! The tunnel table: one entry for each VTEP and VNI, and each next hop, that a path list leads to.

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{Mac, Vtep};
use weir_common::id::{Vni, VtepId};
use weir_common::next_hop::NextHopId;
use weir_common::overlay::MacKey;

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
    pub const FIRST: Self = Self { vtep: IpAddr::V4(Ipv4Addr::UNSPECIFIED), vni: 0, router: None };

    /// Reads an entry of any agent's table.
    pub fn read(tables: &OverlayTables, id: u32) -> Option<Self> {
        let entry = tables.tunnels.get(id as usize)?;
        let router = Some(Mac::from_word(entry.router.get())).filter(|mac| mac.is_unicast());
        Some(Self { vtep: tables.vtep(entry.vtep.get())?, vni: entry.vni.get().0, router })
    }
}

/// What an entry of the tunnel table stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Exit {
    /// A tunnel to another PE.
    Tunnel(Tunnel),
    /// A tenant's host that is a next hop, wherever its MAC entry leads.
    Host(MacKey),
}

impl Exit {
    /// The VTEP, if the entry is a tunnel.
    pub fn vtep(self) -> Option<Vtep> {
        if let Self::Tunnel(tunnel) = self { Some(tunnel.vtep) } else { None }
    }
}

/// The tunnels in use.
pub struct Tunnels {
    tables: Rc<Tables>,
    slots: Slots,
    /// Each exit's entry, and how many path lists use it.
    entries: HashMap<Exit, (u16, u32)>,
    /// The VTEPs that the underlay reaches, with the longest packet of a tenant's that fits.
    mtus: HashMap<Vtep, u32>,
    /// The number of each IPv6 VTEP, and how many entries of any table name it.
    ids: HashMap<Vtep, (VtepId, u32)>,
    id_slots: Slots,
}

impl Tunnels {
    pub(super) fn new(tables: Rc<Tables>, grace: Rc<Grace>) -> Self {
        let (entries, mtus, ids) = Default::default();
        let id_slots = Slots::new(tables.overlay.vteps.len(), grace.clone());
        Self {
            slots: Slots::new(tables.overlay.tunnels.len(), grace),
            tables,
            entries,
            mtus,
            ids,
            id_slots,
        }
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
            let entries = self.entries.iter().filter(|(exit, _)| exit.vtep() == Some(vtep));
            for (_, &(id, _)) in entries {
                self.tables.overlay.tunnels[usize::from(id)].mtu.set(mtu.into())
            }
        }
        old.is_none()
    }

    /// An exit's entry, if it has one and can be used.
    pub fn live(&self, exit: Exit) -> Option<NextHopId> {
        let is_reached = exit.vtep().is_none_or(|vtep| self.reaches(vtep));
        self.entries.get(&exit).filter(|_| is_reached).map(|&(id, _)| NextHopId(id))
    }

    /// Counts one more path list on an exit. Returns `false` if the table is full.
    pub(super) fn acquire(&mut self, exit: Exit) -> bool {
        if let Some((_, users)) = self.entries.get_mut(&exit) {
            *users += 1;
            return true;
        }
        let vtep = exit.vtep().map_or(Some(VtepId::NONE), |vtep| self.acquire_id(vtep));
        let Some((vtep, id)) = vtep.and_then(|vtep| Some((vtep, self.slots.allocate()?))) else {
            vtep.and(exit.vtep()).inspect(|&vtep| self.release_id(vtep));
            return false;
        };
        let (vni, router) = match exit {
            Exit::Tunnel(tunnel) => (tunnel.vni, tunnel.router.map_or(0, Mac::word)),
            Exit::Host(host) => (0, host.0),
        };
        let entry = &self.tables.overlay.tunnels[id as usize];
        entry.vtep.set(vtep);
        entry.vni.set(Vni(vni));
        entry.router.set(router);
        entry
            .mtu
            .set(exit.vtep().and_then(|vtep| self.mtus.get(&vtep)).map_or(0, |&mtu| mtu.into()));
        self.entries.insert(exit, (id as u16, 1));
        true
    }

    pub(super) fn release(&mut self, exit: Exit) {
        let Some((id, users)) = self.entries.get_mut(&exit) else { return };
        *users -= 1;
        if *users == 0 {
            self.slots.retire((*id).into());
            self.entries.remove(&exit);
            exit.vtep().inspect(|&vtep| self.release_id(vtep));
        }
    }

    /// Counts one more entry that names a VTEP, and gives the VTEP's number unless the table is full.
    pub(super) fn acquire_id(&mut self, vtep: Vtep) -> Option<VtepId> {
        if let IpAddr::V4(address) = vtep {
            return Some(VtepId(address.into()));
        } else if let Some((id, users)) = self.ids.get_mut(&vtep) {
            *users += 1;
            return Some(*id);
        }
        let id = VtepId(self.id_slots.allocate()? + 1);
        if !self.tables.overlay.add_vtep(vtep, id) {
            self.id_slots.retire(id.0 - 1);
            return None;
        }
        self.ids.insert(vtep, (id, 1));
        Some(id)
    }

    pub(super) fn release_id(&mut self, vtep: Vtep) {
        let Some((id, users)) = self.ids.get_mut(&vtep) else { return };
        *users -= 1;
        if *users == 0 {
            self.tables.overlay.remove_vtep(vtep);
            self.id_slots.retire(id.0 - 1);
            self.ids.remove(&vtep);
        }
    }
}
