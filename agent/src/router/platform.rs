//! The machine that the router runs on, and keeping its ports, helpers and offloads in step.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::Result;
use tracing::warn;

use crate::bypass::{self, Exposure, Reach, Watch};
use crate::dataplane::{Datapath, Pins, Port, Ports, Tables};
use crate::fib::{Fib, Surroundings};
use crate::kernel::{Change, Host, Link, Offload, Tuning};
use crate::screen::{Inlet, Screening};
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
    /// Follows the host's policy for packets.
    pub screening: Screening,
    /// Looks for what the programs bypass.
    pub bypasses: Watch,
}

impl Platform {
    /// Attaches XDP to every device that has no program of Weir's, or to none.
    pub fn attach(&mut self) -> Result<()> {
        self.ports.check_room(&self.run_dir.state.tuning, &self.host)?;
        self.ports.claim(&mut self.datapath, &self.tables, &self.pins, &mut self.host)
    }

    /// Puts the programs in the place of any earlier ones.
    pub(super) fn take_over(&mut self) -> Result<()> {
        self.screen_ports();
        self.ports.take_over(&mut self.datapath, &self.tables, &self.pins, &mut self.host)?;
        self.screening.retire();
        if self.ports.iter().next().is_some()
            && let Err(error) = self.datapath.count_refusals()
        {
            warn!("frames that a driver refuses are not counted, since {error:#}");
        }
        self.follow_ports()
    }

    /// Has the host's policy applied to the ports as they are now.
    pub(super) fn screen_ports(&self) {
        let inlet =
            |port: &Port| Inlet::new(port.named(), port.settings.tenancy.is_some(), &self.host);
        self.screening.set_ports(self.ports.iter().map(inlet).collect());
    }

    /// Has what they bypass looked for, once the programs are in place.
    pub(super) fn watch_ports(&mut self, reach: Reach) {
        let exposure = |port: &Port| {
            let link = port.link.filter(|_| self.ports.is_live())?;
            Some(Exposure {
                name: port.settings.name.clone(),
                link,
                below: bypass::below(link, port.stack(), &self.host),
                receives_by_xdp: port.verdict.ingress.is_ok(),
                sends_by_xdp: port.verdict.egress.is_ok(),
                is_tenants: port.settings.tenancy.is_some(),
            })
        };
        self.bypasses.set_ports(self.ports.iter().filter_map(exposure).collect(), reach);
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
        let Self { host, datapath, tables, ports, pins, run_dir, .. } = self;
        let mut has_changed = false;
        let strips = |link: &Link| link.strips_tags == Offload::On;
        for device in ports.blind_devices() {
            if !host.links.get(&device).is_some_and(strips) {
                continue;
            }
            // The news may be out of date, and draining drops frames.
            if let Some(link) = Link::read(device).ok().filter(strips) {
                run_dir.state.tuning.note_stripping(&link.name);
                run_dir.save().unwrap_or_else(|error| warn!("{error:#}"));
                // The verdict says so if this fails.
                let _ = datapath.draining(device, || Tuning::keep_vlan_tags(&link.name));
            }
            if let Some(link) = Link::read(device).ok().filter(|it| !strips(it)) {
                host.apply(Change::Link(device, Some(link)));
                has_changed = true;
            }
        }
        let in_use: BTreeSet<_> = ports.blind_devices().map(|link| host.link_name(link)).collect();
        if run_dir.state.tuning.restore_offloads(|name| in_use.contains(name)) {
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
