//! Telling the datapath which port each frame belongs to, and how to send through each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{HashMap, MapData};
use nix::time::{ClockId, clock_gettime};
use weir_common::next_hop::mac_word;
use weir_common::port::{DRAIN_SLOTS, Ingress, Inlet, OPEN_TO_TENANT, Tag};
use weir_common::{ingress_slot, ingress_word};
use weir_routing::net::LinkIndex;

use super::{Datapath, Port, Tables};
use crate::linux::kernel::{Host, LinkKind};

/// What has been written of the ports.
#[derive(Default)]
pub struct Wiring {
    inlets: BTreeMap<Inlet, Ingress>,
    /// The devices whose untagged frames XDP forwards.
    open: Vec<LinkIndex>,
    /// The devices that XDP may send on, each with the first port that uses it.
    senders: BTreeMap<LinkIndex, u16>,
}

impl Wiring {
    /// Brings the tables into line with the ports.
    pub fn write(
        &mut self,
        ports: &[Port],
        datapath: &mut Datapath,
        tables: &Tables,
        host: &Host,
    ) -> Result<()> {
        let (mut inlets, mut words) = (BTreeMap::new(), BTreeMap::new());
        for (number, port) in (0..).zip(ports) {
            let found = port.link.and_then(|index| Some((index, host.links.get(&index)?)));
            if let Some(attachment) = port.settings.tenancy {
                let entry = &tables.overlay.ports[usize::from(number)];
                let redirect = port.redirect().map_or(0, |it| 1 + u32::from(it.multi_buffer));
                entry.redirect.set(redirect);
                entry.link.set(found.map_or(0, |(index, _)| index.0));
                entry.mtu.set(found.map_or(0, |(_, link)| link.mtu));
                entry.attachment.set(attachment.0 + 1);
            }
            let Some((index, link)) = found else { continue };
            let (mac, is_tenants) =
                (mac_word(link.mac.unwrap_or_default()), port.settings.tenancy.is_some());
            let flag = |flag, is_set: bool| if is_set { flag } else { 0 };
            let flags = flag(Ingress::TENANT, is_tenants)
                | flag(Ingress::SHARES, link.kind.shares_frames().is_some())
                | flag(Ingress::LABELS, port.settings.takes_labels);
            inlets.insert(Inlet::new(index.0, Tag::NONE), Ingress::new(mac, number, flags));
            if let LinkKind::Vlan { lower: Some(lower), tag, .. } = link.kind {
                inlets.insert(Inlet::new(lower.0, tag), Ingress::new(mac, number, flags));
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
                        words.insert(device, (word, number, port.settings.takes_labels));
                    }
                } else if link.has_carrier {
                    let ingress = Ingress::new(mac, number, flags | Ingress::XDP);
                    inlets.insert(Inlet::new(device.0, stack.tag), ingress);
                }
            }
        }

        let index = tables.index();
        for closed in self.open.iter().filter(|device| !words.contains_key(device)) {
            index.ingress[ingress_slot(closed.0)].set(0);
        }
        for (device, &(word, number, takes_labels)) in &words {
            let slot = ingress_slot(device.0);
            index.ports[slot].set(number);
            index.takes_labels[slot].set(takes_labels.into());
            index.ingress[slot].set(word);
        }
        self.open = words.into_keys().collect();
        // A copy that XDP has made finds its port here too, whatever receives on that port.
        let taken: BTreeSet<_> = self.open.iter().map(|device| ingress_slot(device.0)).collect();
        for (number, port) in (0..).zip(ports) {
            let slot = port.link.map(|link| ingress_slot(link.0));
            if let Some(slot) = slot.filter(|slot| !taken.contains(slot)) {
                index.ports[slot].set(number);
            }
        }

        let mut senders = BTreeMap::new();
        for (number, port) in (0..).zip(ports) {
            for &device in
                port.stack().iter().flat_map(|stack| stack.devices.iter().chain(&port.link))
            {
                senders.entry(device).or_insert(number);
            }
        }
        datapath.set_senders(&self.senders, &senders)?;
        self.senders = senders;

        let mut map = inlet_table(datapath)?;
        for (gone, _) in self.inlets.extract_if(.., |inlet, _| !inlets.contains_key(inlet)) {
            map.remove(&gone.0)?;
        }
        for (inlet, ingress) in inlets {
            if self.inlets.get(&inlet) != Some(&ingress) {
                map.insert(inlet.0, [ingress.0, inlet.0], 0)?;
                self.inlets.insert(inlet, ingress);
            }
        }
        Ok(())
    }
}

/// Lets both hooks forward what a test run gives them, which arrives on the loopback interface.
pub fn open_loopback(datapath: &mut Datapath, tables: &Tables, mac: [u8; 6]) -> Result<()> {
    const LOOPBACK: u32 = 1;
    let (mac, inlet) = (mac_word(mac), Inlet::new(LOOPBACK, Tag::NONE));
    datapath.set_port(0, LinkIndex(LOOPBACK))?;
    datapath.screen()?.write(&[0], &[]);
    tables.index().ingress[ingress_slot(LOOPBACK)].set(ingress_word(mac));
    Ok(inlet_table(datapath)?.insert(inlet.0, [Ingress::new(mac, 0, 0).0, inlet.0], 0)?)
}

fn inlet_table(datapath: &mut Datapath) -> Result<HashMap<&mut MapData, u64, [u64; 2]>> {
    Ok(datapath.ebpf.map_mut("INLETS").context("the object has no ingress table")?.try_into()?)
}

/// For how long XDP picks a bond's members, or empties a ring, after the agent's last sign of life.
const LEASE: Duration = Duration::from_secs(3);

/// Ten times the longest that igb can be told to delay an interrupt.
const DRAIN_TIME: Duration = Duration::from_millis(100);

pub(super) fn after(time: Duration) -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map(Duration::from);
    (now.unwrap_or_default() + time).as_nanos() as u64
}

impl Datapath {
    /// Says that the agent still follows the bonds' members.
    pub fn renew_outlets(&self) {
        let until = after(LEASE);
        self.outlets.iter().for_each(|outlet| outlet.lapses_at.set(until));
    }

    /// Runs what turns a device's VLAN stripping off, and has XDP drop the frames in its ring. They
    /// have lost their tags, and the driver no longer tells even the kernel of them.
    pub fn draining<T, E>(
        &self,
        device: LinkIndex,
        turn_off: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let end = &self.draining[(device.0 % DRAIN_SLOTS) as usize];
        end.set(after(LEASE));
        let outcome = turn_off();
        end.set(if outcome.is_ok() { after(DRAIN_TIME) } else { 0 });
        outcome
    }

    /// Writes how XDP sends through a port. Returns whether the port has a device to send on.
    pub(super) fn set_outlet(&self, number: usize, port: &Port, host: &Host) -> bool {
        let (outlet, stack) = (&self.outlets[number], port.stack().filter(|it| it.is_stacked()));
        let cells = stack.and_then(|stack| stack.cells(host));
        if let Some((stack, cells)) = stack.zip(cells) {
            let bond = stack.bond.and(host.links.get(&cells[0]).and_then(|it| it.controller));
            outlet.lapses_at.set(after(LEASE));
            outlet.bond.set(bond.map_or(0, |bond| bond.0.into()));
            outlet.tag.set(stack.tag.0);
            outlet.cells.iter().zip(cells).for_each(|(cell, device)| cell.set(device.0));
        }
        outlet.is_stacked.set(stack.is_some().into());
        stack.is_none() || cells.is_some()
    }
}
