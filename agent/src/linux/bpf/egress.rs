//! The device maps: one with each port, and one through which copies of a packet leave.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use aya::maps::DevMap;
use aya::programs::Xdp;
use weir_common::wrapper::REPLICA_SLOTS;
use weir_routing::net::LinkIndex;

use super::{Datapath, refusal, sys};

const PORTS: &str = "PORTS";
const REPLICAS: &str = "REPLICAS";

/// A port, and which of a packet's copies on that port is meant.
pub type Replica = (LinkIndex, u32);

/// What the two maps hold.
#[derive(Default)]
pub struct Entries {
    ports: BTreeMap<u16, LinkIndex>,
    replicas: BTreeMap<Replica, u32>,
}

impl Datapath {
    /// Makes `link` the port at an index of the device map.
    pub fn set_port(&mut self, port: u16, link: LinkIndex) -> Result<()> {
        if self.entries.ports.get(&port) != Some(&link) {
            self.set_entry(
                PORTS,
                port.into(),
                link,
                self.entries.replicas.contains_key(&(link, 0)),
            )?;
            self.entries.ports.retain(|_, other| *other != link);
            self.entries.ports.insert(port, link);
        }
        Ok(())
    }

    /// Notes that the kernel has emptied the entries of an interface that has left.
    pub(super) fn forget_port(&mut self, link: LinkIndex) {
        self.entries.ports.retain(|_, other| *other != link);
        self.entries.replicas.retain(|&(other, _), _| other != link);
    }

    /// Makes these the ways that copies take. One that stays keeps its place, and misses no packet.
    pub fn set_replicas(&mut self, wanted: &BTreeSet<Replica>) -> Result<()> {
        let descriptor = self.descriptor(REPLICAS)?;
        for (_, slot) in self.entries.replicas.extract_if(.., |old, _| !wanted.contains(old)) {
            // The kernel has removed the entry itself if the interface is gone.
            let _ = sys::delete_element(descriptor, slot);
        }
        for &replica @ (link, _) in wanted {
            let Entries { ports, replicas } = &self.entries;
            if replicas.contains_key(&replica) {
                continue;
            }
            let slot = (0..REPLICA_SLOTS).find(|slot| replicas.values().all(|taken| taken != slot));
            let slot = slot.context("too many legs replicate")?;
            // The first frame of a batch decides which program all of it meets.
            let port = ports.iter().find(|(_, on)| **on == link).context("a leg is on no port")?;
            self.set_entry(PORTS, (*port.0).into(), link, true)?;
            self.set_entry(REPLICAS, slot, link, true)?;
            self.entries.replicas.insert(replica, slot);
        }
        Ok(())
    }

    fn set_entry(&mut self, map: &str, at: u32, link: LinkIndex, has_copies: bool) -> Result<()> {
        let mut descriptor = None;
        if has_copies {
            let program = self
                .ebpf
                .program_mut("weir_copy")
                .context("the object has no program for copies")?;
            let program: &mut Xdp = program.try_into()?;
            if program.fd().is_err() {
                program.load().map_err(|error| refusal("weir_copy", error))?;
            }
            descriptor = Some(program.fd()?.try_clone()?);
        }
        let map = self.ebpf.map_mut(map).context("the object has no device map")?;
        Ok(DevMap::try_from(map)?.set(at, link.0, descriptor.as_ref(), 0)?)
    }
}
