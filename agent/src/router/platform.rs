//! The machine that the router runs on, and keeping its ports, helpers and offloads in step.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::Result;
use tracing::warn;

use crate::dataplane::{Datapath, Pins, Ports, Tables};
use crate::fib::{Fib, Surroundings};
use crate::kernel::{Change, Host, Link, Offload};
use crate::state::RunDir;

/// The machine that the router runs on.
pub struct Platform {
    /// The kernel's state.
    pub host: Host,
    /// The programs.
    pub datapath: Datapath,
    /// Their tables.
    pub tables: Rc<Tables>,
    /// Their ports.
    pub ports: Ports,
    /// Their pins.
    pub pins: Pins,
    /// The record of what has been changed on the host.
    pub run_dir: RunDir,
}

impl Platform {
    /// Attaches XDP to every device that has no program of Weir's, or to none.
    pub fn attach(&mut self) -> Result<()> {
        self.ports.check_room(&self.run_dir.state.tuning, &self.host)?;
        self.ports.claim(&mut self.datapath, &self.tables, &self.pins, &mut self.host)
    }

    /// Puts the programs in the place of any earlier ones.
    pub(super) fn take_over(&mut self) -> Result<()> {
        self.ports.take_over(&mut self.datapath, &self.tables, &self.pins, &mut self.host)?;
        self.follow_ports()
    }

    /// Follows a change in the host's interfaces.
    pub(super) fn follow_ports(&mut self) -> Result<()> {
        let Self { host, datapath, tables, ports, pins, .. } = self;
        let mut outcome = ports.follow(datapath, tables, pins, host);
        if self.ports.is_live() {
            outcome = outcome.and(self.keep_unsealed_down());
            outcome = outcome.and(self.keep_tags_visible());
            self.ports.log();
        }
        outcome
    }

    fn keep_unsealed_down(&mut self) -> Result<()> {
        let quarantine = &mut self.run_dir.state.tuning.quarantine;
        let before = quarantine.clone();
        let outcome = quarantine.hold(&self.ports.unsealed(&self.host));
        if *quarantine == before { outcome } else { outcome.and(self.run_dir.save()) }
    }

    /// Turns VLAN stripping off where XDP cannot ask for the tag, and back on where XDP has gone.
    /// While a device strips, tc forwards for it.
    fn keep_tags_visible(&mut self) -> Result<()> {
        let Self { host, datapath, tables, ports, pins, run_dir } = self;
        let (before, tuning) = (run_dir.state.tuning.clone(), &mut run_dir.state.tuning);
        let mut has_changed = false;
        let strips = |link: &Link| link.strips_tags == Offload::On;
        for device in ports.blind_devices() {
            if !host.links.get(&device).is_some_and(strips) {
                continue;
            }
            // The news may be out of date, and draining drops frames.
            if let Some(link) = Link::read(device).ok().filter(strips) {
                // The verdict says so if this fails.
                let _ = datapath.draining(device, || tuning.keep_vlan_tags(&link.name));
            }
            if let Some(link) = Link::read(device).ok().filter(|it| !strips(it)) {
                host.apply(Change::Link(device, Some(link)));
                has_changed = true;
            }
        }
        let in_use: BTreeSet<_> = ports.blind_devices().map(|link| host.link_name(link)).collect();
        tuning.restore_offloads(|name| in_use.contains(name));
        if *tuning != before {
            run_dir.save()?;
        }
        if has_changed { ports.follow(datapath, tables, pins, host) } else { Ok(()) }
    }

    pub(super) fn follow_replicas(&mut self, fib: &mut Fib) {
        if let Some(Err(error)) =
            fib.take_replicas().map(|ports| self.datapath.set_replicas(&ports))
        {
            warn!("some copies of replicated packets will not be sent: {error:#}");
        }
    }

    pub(super) fn surroundings(&self) -> Surroundings<'_> {
        Surroundings { host: &self.host, ports: &self.ports, datapath: &self.datapath }
    }
}
