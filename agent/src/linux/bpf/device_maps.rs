//! The device maps: one with each port, and one through which copies of a packet leave.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::DevMap;
use aya::programs::Xdp;
use weir_common::encapsulation::REPLICA_SLOTS;
use weir_routing::net::LinkIndex;

use super::object::{Object, open};
use super::sys;

const PORTS: &str = "PORTS";
const REPLICAS: &str = "REPLICAS";

/// A port, and which of a packet's copies on that port is meant.
pub type Replica = (LinkIndex, u32);

/// What the two maps hold.
#[derive(Default)]
pub struct DeviceMaps {
    ports: BTreeMap<u16, LinkIndex>,
    replicas: BTreeMap<Replica, u32>,
}

impl DeviceMaps {
    /// Makes `link` the port at an index of the device map.
    pub fn set_port(&mut self, object: &mut Object, port: u16, link: LinkIndex) -> Result<()> {
        if self.ports.get(&port) != Some(&link) {
            set_entry(object, PORTS, port.into(), link, self.replicas.contains_key(&(link, 0)))?;
            self.ports.retain(|_, other| *other != link);
            self.ports.insert(port, link);
        }
        Ok(())
    }

    /// Notes that the kernel has emptied the entries of an interface that has left.
    pub fn forget(&mut self, link: LinkIndex) {
        self.ports.retain(|_, other| *other != link);
        self.replicas.retain(|&(other, _), _| other != link);
    }

    /// Makes these the replicas. One that stays keeps its slot, and misses no packet.
    pub fn set_replicas(&mut self, object: &mut Object, wanted: &BTreeSet<Replica>) -> Result<()> {
        let Self { ports, replicas } = self;
        for (_, slot) in replicas.extract_if(.., |old, _| !wanted.contains(old)) {
            // The kernel has removed the entry itself if the interface is gone.
            let _ = sys::delete_element(object.map(REPLICAS)?.fd().as_fd(), slot);
        }
        for &replica @ (link, _) in wanted {
            if replicas.contains_key(&replica) {
                continue;
            }
            let slot = (0..REPLICA_SLOTS).find(|slot| replicas.values().all(|taken| taken != slot));
            let slot = slot.context("too many legs replicate")?;
            // The first frame of a batch decides which program all of it meets.
            let port = ports.iter().find(|(_, on)| **on == link).context("a leg is on no port")?;
            set_entry(object, PORTS, (*port.0).into(), link, true)?;
            set_entry(object, REPLICAS, slot, link, true)?;
            replicas.insert(replica, slot);
        }
        Ok(())
    }
}

fn set_entry(object: &mut Object, map: &str, at: u32, to: LinkIndex, copies: bool) -> Result<()> {
    let mut map: DevMap<_> = open(object.map(map)?)?;
    let program = if copies { Some(object.program::<Xdp>("weir_copy")?.fd()?) } else { None };
    Ok(map.set(at, to.0, program, 0)?)
}
