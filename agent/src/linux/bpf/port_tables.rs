//! Telling the datapath which port each frame belongs to, and how to send through each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use aya::Pod;
use aya::maps::{HashMap, MapData};
use weir_common::id::PortId;
use weir_common::next_hop::mac_word;
use weir_common::port::{DRAIN_SLOTS, Ingress, IngressKey, OPEN_TO_TENANT, StackedPort, Tag};
use weir_common::{Shared, ingress_slot, ingress_word};
use weir_routing::net::LinkIndex;

use super::mapped::Mapped;
use super::object::{Object, open};
use super::port::Port;
use super::sys::after;
use super::tables::Tables;
use crate::linux::kernel::{Host, LinkKind};

/// The interface that the frames of a test run arrive on.
pub const LOOPBACK: LinkIndex = LinkIndex(1);

/// For how long XDP picks a bond's members, or empties a ring, after the agent's last sign of life.
const LEASE: Duration = Duration::from_secs(3);

/// Ten times the longest that igb can be told to delay an interrupt.
const DRAIN_TIME: Duration = Duration::from_millis(100);

/// A hash map, with a copy of what has been written to it.
struct Tracked<K, V>(HashMap<MapData, K, V>, BTreeMap<K, V>);

impl<K: Pod + Ord, V: Pod + PartialEq> Tracked<K, V> {
    /// Writes what differs from these entries.
    fn set(&mut self, wanted: BTreeMap<K, V>) -> Result<()> {
        let Self(map, written) = self;
        for (gone, _) in written.extract_if(.., |key, _| !wanted.contains_key(key)) {
            map.remove(&gone)?;
        }
        for (key, value) in wanted {
            if written.get(&key) != Some(&value) {
                map.insert(key, value, 0)?;
                written.insert(key, value);
            }
        }
        Ok(())
    }
}

/// The maps that describe the ports.
pub struct PortTables {
    ingress_ports: Tracked<u64, [u64; 2]>,
    /// The devices that XDP may send on, each with the first port that uses it. A device's refusals
    /// count against that port.
    senders: Tracked<u32, u32>,
    stacked: Mapped<StackedPort>,
    draining: Mapped<Shared<u64>>,
    /// The devices whose untagged frames XDP forwards.
    open: Vec<LinkIndex>,
}

impl PortTables {
    pub(super) fn new(object: &Object) -> Result<Self> {
        Ok(Self {
            ingress_ports: Tracked(open(object.map("INLETS")?)?, BTreeMap::new()),
            senders: Tracked(open(object.map("SENDERS")?)?, BTreeMap::new()),
            stacked: Mapped::new(object.map("OUTLETS")?)?,
            draining: Mapped::new(object.map("DRAINING")?)?,
            open: Vec::new(),
        })
    }

    /// Brings the tables into line with the ports.
    pub(super) fn write(&mut self, ports: &[Port], tables: &Tables, host: &Host) -> Result<()> {
        let (mut ingress_ports, mut words) = (BTreeMap::new(), BTreeMap::new());
        for (id, port) in PortId::all().zip(ports) {
            let found = port.link.and_then(|index| Some((index, host.links.get(&index)?)));
            if let Some(attachment) = port.settings.tenancy {
                let entry = &tables.overlay.ports[id.index()];
                let redirect = port.redirect().map_or(0, |it| 1 + u32::from(it.multi_buffer));
                entry.redirect.set(redirect);
                entry.link.set(found.map_or(LinkIndex::NONE, |(index, _)| index));
                entry.mtu.set(found.map_or(0, |(_, link)| link.mtu));
                entry.attachment.set(Some(attachment));
            }
            let Some((index, link)) = found else { continue };
            let (mac, is_tenants) = (mac_word(link.mac.unwrap_or_default()), port.is_tenants());
            let flag = |flag, is_set: bool| if is_set { flag } else { 0 };
            let flags = flag(Ingress::TENANT, is_tenants)
                | flag(Ingress::SHARES, link.kind.shares_frames().is_some())
                | flag(Ingress::LABELS, port.settings.takes_labels);
            ingress_ports.insert(IngressKey::new(index, Tag::NONE), Ingress::new(mac, id, flags));
            if let LinkKind::Vlan { lower: Some(lower), tag, .. } = link.kind {
                ingress_ports.insert(IngressKey::new(lower, tag), Ingress::new(mac, id, flags));
            }
            let Some(stack) = port.stack().filter(|_| port.verdict.ingress.is_ok()) else {
                continue;
            };
            let is_open = |device: &&LinkIndex| stack.receives_on(&host.links[device]);
            for &device in stack.devices.iter().filter(is_open) {
                if stack.tag == Tag::NONE {
                    let word = if is_tenants { OPEN_TO_TENANT } else { ingress_word(mac) };
                    // A bond that is down takes in nothing, whatever its members do.
                    if link.has_carrier || !stack.is_stacked() {
                        words.insert(device, (word, id, port.settings.takes_labels));
                    }
                } else if link.has_carrier {
                    let ingress = Ingress::new(mac, id, flags | Ingress::XDP);
                    ingress_ports.insert(IngressKey::new(device, stack.tag), ingress);
                }
            }
        }

        let index = tables.index();
        for closed in self.open.iter().filter(|device| !words.contains_key(device)) {
            index.ingress[ingress_slot(*closed)].set(0);
        }
        for (device, &(word, number, takes_labels)) in &words {
            let slot = ingress_slot(*device);
            index.ports[slot].set(number);
            index.takes_labels[slot].set(takes_labels.into());
            index.ingress[slot].set(word);
        }
        self.open = words.into_keys().collect();
        // A copy that XDP has made finds its port here too, whatever receives on that port.
        let taken: BTreeSet<_> = self.open.iter().map(|&device| ingress_slot(device)).collect();
        let mut senders = BTreeMap::new();
        for (id, port) in PortId::all().zip(ports) {
            let slot = port.link.map(ingress_slot);
            if let Some(slot) = slot.filter(|slot| !taken.contains(slot)) {
                index.ports[slot].set(id);
            }
            for device in port.stack().iter().flat_map(|it| it.devices.iter().chain(&port.link)) {
                senders.entry(device.0).or_insert(id.0);
            }
        }
        self.senders.set(senders)?;
        self.set_ingress_ports(ingress_ports)
    }

    fn set_ingress_ports(&mut self, ingress_ports: BTreeMap<IngressKey, Ingress>) -> Result<()> {
        let entries = ingress_ports.into_iter().map(|(key, ingress)| (key.0, [ingress.0, key.0]));
        self.ingress_ports.set(entries.collect())
    }

    /// Lets both hooks forward what a test run gives them.
    pub(super) fn open_loopback(&mut self, tables: &Tables, mac: [u8; 6]) -> Result<()> {
        let mac = mac_word(mac);
        tables.index().ingress[ingress_slot(LOOPBACK)].set(ingress_word(mac));
        let key = IngressKey::new(LOOPBACK, Tag::NONE);
        self.set_ingress_ports([(key, Ingress::new(mac, PortId(0), 0))].into())
    }

    /// Says that the agent still follows the bonds' members.
    pub fn renew_leases(&self) {
        let until = after(LEASE);
        self.stacked.iter().for_each(|entry| entry.lapses_at.set(until));
    }

    /// Runs what turns a device's VLAN stripping off, and has XDP drop the frames in its ring. They
    /// have lost their tags, and the driver no longer tells even the kernel of them.
    pub fn drain<T, E>(&self, device: LinkIndex, turn_off: impl FnOnce() -> Result<T, E>) {
        let end = &self.draining[(device.0 % DRAIN_SLOTS) as usize];
        end.set(after(LEASE));
        end.set(if turn_off().is_ok() { after(DRAIN_TIME) } else { 0 });
    }

    /// Writes how XDP sends through a port. Returns whether the port has a device to send on.
    pub(super) fn set_stack(&self, number: usize, port: &Port, host: &Host) -> bool {
        let (entry, stack) = (&self.stacked[number], port.stack().filter(|it| it.is_stacked()));
        let cells = stack.and_then(|stack| stack.cells(host));
        if let Some((stack, cells)) = stack.zip(cells) {
            let bond = stack.bond.and(host.links.get(&cells[0]).and_then(|it| it.controller));
            entry.lapses_at.set(after(LEASE));
            entry.bond.set(bond.unwrap_or(LinkIndex::NONE));
            entry.tag.set(stack.tag.0);
            entry.cells.iter().zip(cells).for_each(|(cell, device)| cell.set(device));
        }
        entry.is_stacked.set(stack.is_some().into());
        stack.is_none() || cells.is_some()
    }
}
