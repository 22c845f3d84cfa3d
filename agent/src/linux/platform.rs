//! The machine that the router runs on, and keeping its ports, helpers and offloads in step.

use std::collections::BTreeSet;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};
use tracing::{Level, warn};
use weir_routing::net::LinkIndex;

use crate::linux::bpf::{
    self, AttachContext, Datapath, DatapathConfig, Helpers, Pace, PinnedState, Pins, Port, Ports,
    Tables,
};
use crate::linux::bypass::{self, Exposure, Reach, Watch};
use crate::linux::chore::Chore;
use crate::linux::failover::{CarrierWatch, Failover, Sensor};
use crate::linux::kernel::{Change, Helper, Host, Link, LinkKind, Offload, Tuning, sysctl};
use crate::linux::preflight;
use crate::linux::screen::{ScreenedPort, Screening};
use crate::linux::state::RunDir;

/// The machine that the router runs on.
pub struct Platform {
    /// The kernel's state.
    pub host: Host,
    /// The programs.
    pub datapath: Datapath,
    /// The programs' forwarding tables.
    pub tables: Rc<Tables>,
    /// The ports that the programs are attached to.
    pub ports: Ports,
    /// The directory in which the programs and tables are pinned.
    pub pins: Pins,
    /// The record of what has been changed on the host.
    pub run_dir: RunDir,
    /// Follows the host's policy for packets.
    pub screening: Screening,
    /// Looks for what the programs bypass.
    pub bypasses: Watch,
    /// The links and neighbours that other threads have found dead.
    pub failover: Failover,
    carrier: CarrierWatch,
    /// Looks after the helpers, for which it needs the kernel's RTNL lock.
    upkeep: Option<Chore<()>>,
}

impl Platform {
    /// Loads the program, claims the two directories and attaches, or leaves the host as it was.
    pub fn occupy(
        config: &DatapathConfig,
        (run_dir, pin_dir): (&Path, &Path),
        host: Host,
        ports: Ports,
        helpers: &Helpers,
    ) -> Result<(Self, Option<PinnedState>)> {
        let found = Pins::open(pin_dir)?;
        let pinned = found.as_ref().map_or(Ok(None), |pins| PinnedState::read(pins, &host))?;
        let log_packets = tracing::enabled!(target: "forwarder", Level::DEBUG);
        let seed = pinned.as_ref().and_then(|earlier| earlier.seed);
        let settings = bpf::settings(config, seed, log_packets, helpers)?;
        let (mut datapath, tables) = Datapath::load(bpf::OBJECT, settings, config)?;
        if log_packets {
            tokio::spawn(datapath.log()?);
        }

        // Without ports there is no packet to keep from the tables, but a reload can bring some.
        let screening = Screening::start()
            .context("cannot read the host's IPsec policies and routing rules")?;
        screening.add(datapath.screen()?);
        let bypasses = Watch::start(pin_dir.into())?;

        let failover = Failover::default();
        let carrier = CarrierWatch::start(failover.clone())?;

        let mut run_dir = RunDir::open(run_dir)?;
        let pins = match found.map_or_else(|| Pins::create(pin_dir), Ok) {
            Ok(pins) => pins,
            Err(error) => {
                run_dir.leave();
                return Err(error);
            }
        };
        run_dir.state.pin_dir = Some(pin_dir.into());
        run_dir.state.enter_namespace();
        run_dir.state.tuning.follow_renames();
        let (has_room, tables) = (ports.check_room(&run_dir.state.tuning, &host), tables.into());
        let mut new = Self {
            host,
            datapath,
            tables,
            ports,
            pins,
            run_dir,
            screening,
            bypasses,
            failover,
            carrier,
            upkeep: None,
        };
        if let Err(error) = has_room.and_then(|()| new.attach(Ports::claim)) {
            let _ = new.pins.remove_if_empty();
            new.run_dir.leave();
            return Err(error);
        }
        new.run_dir.save()?;
        preflight::warn_without_raw_sockets();
        Ok((new, pinned))
    }

    /// Does something to the ports.
    pub fn attach<T>(&mut self, step: impl FnOnce(&mut Ports, &mut AttachContext<'_>) -> T) -> T {
        let Self { host, datapath, tables, ports, pins, .. } = self;
        step(ports, &mut AttachContext { datapath, tables, pins, host })
    }

    /// Puts the programs in the place of any earlier ones.
    pub fn take_over(&mut self, pace: Pace) -> Result<()> {
        self.screen_ports();
        let outcome = self.attach(|ports, context| ports.take_over(pace, context));
        if self.ports.iter().next().is_some()
            && let Err(error) = self.datapath.count_refusals()
        {
            warn!("frames that a driver refuses are not counted, since {error:#}");
        }
        outcome.and(self.tidy(pace))
    }

    /// Has the host's policy applied to the ports as they are now.
    pub fn screen_ports(&self) {
        let screened = |port: &Port| ScreenedPort::new(port.named(), port.is_tenants(), &self.host);
        self.screening.set_ports(self.ports.iter().map(screened).collect());
    }

    /// Has what the programs bypass looked for, once they are in place.
    pub fn watch_ports(&mut self, reach: Reach) {
        let exposure = |port: &Port| {
            let link = port.link.filter(|_| self.ports.is_live)?;
            Some(Exposure {
                name: port.settings.name.clone(),
                link,
                below: bypass::below(link, port.stack(), &self.host),
                receives_by_xdp: port.verdict.ingress.is_ok(),
                sends_by_xdp: port.verdict.egress.is_ok(),
                is_tenants: port.is_tenants(),
            })
        };
        self.bypasses.set_ports(self.ports.iter().filter_map(exposure).collect(), reach);
    }

    /// Has the ports' carrier watched.
    pub fn watch_carrier(&mut self) {
        let sensors = self.ports.iter().filter_map(|port| port.link).flat_map(|port| {
            let found = |index| Some((index, self.host.links.get(&index)?));
            let lower = move |(_, link): &(_, &Link)| match link.kind {
                LinkKind::Vlan { lower, .. } => found(lower?),
                _ => None,
            };
            let stack = std::iter::successors(found(port), lower).take(2);
            stack.map(move |(link, it)| Sensor { port, link, name: it.name.clone(), mac: it.mac })
        });
        self.carrier.set(sensors.collect());
    }

    /// Follows a change in the host's interfaces.
    pub fn follow_ports(&mut self) -> Result<()> {
        let outcome = self.attach(|ports, context| ports.follow(Pace::InBackground, context));
        outcome.and(self.tidy(Pace::InBackground))
    }

    /// Acts on what has become of the ports' programs, once that is known.
    fn tidy(&mut self, pace: Pace) -> Result<()> {
        if !self.ports.has_taken_over() || self.ports.is_attaching() {
            return Ok(());
        }
        self.screening.retire();
        let outcome = self.keep_unsealed_down().and(self.keep_tags_visible(pace));
        self.ports.log();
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
    fn keep_tags_visible(&mut self, pace: Pace) -> Result<()> {
        let Self { host, datapath, ports, run_dir, .. } = self;
        let mut has_changed = false;
        let strips = |link: &Link| link.strips_tags == Offload::On;
        for device in ports.devices.blind() {
            if !host.links.get(&device).is_some_and(strips) {
                continue;
            }
            // The news may be out of date, and draining drops frames.
            if let Some(link) = Link::read(device).ok().filter(strips) {
                run_dir.state.tuning.note_stripping(&link.name);
                run_dir.save_or_warn();
                // The verdict says so if this fails.
                datapath.port_tables.drain(device, || Tuning::keep_vlan_tags(&link.name));
            }
            if let Some(link) = Link::read(device).ok().filter(|it| !strips(it)) {
                host.apply(Change::Link(device, Some(link)));
                has_changed = true;
            }
        }
        let in_use: BTreeSet<_> = ports.devices.blind().map(|link| host.link_name(link)).collect();
        if run_dir.state.tuning.restore_offloads(|name| in_use.contains(name)) {
            run_dir.save()?;
        }
        if has_changed { self.attach(|ports, context| ports.follow(pace, context)) } else { Ok(()) }
    }

    /// Reads a port's sysctls, of which the kernel announces no change. Returns whether its MTU has changed.
    pub fn poll_port(&mut self, index: LinkIndex) -> bool {
        let Self { host, screening, .. } = self;
        let Some(link) = host.links.get(&index) else { return false };
        let mtu = sysctl(&format!("ipv6/conf/{}/mtu", link.name)).ok();
        let mtu = mtu.and_then(|it| it.parse().ok()).filter(|&mtu| mtu < link.mtu);
        let has_changed = mtu != host.ipv6_mtus.remove(&index);
        host.ipv6_mtus.extend(mtu.map(|mtu| (index, mtu)));
        screening.review(Some(index));
        has_changed
    }

    /// Looks after what the kernel sends no news of. Returns whether the ports need following.
    pub fn maintain(&mut self) -> bool {
        let Self { datapath, host, ports, run_dir, upkeep, .. } = self;
        datapath.port_tables.renew_leases();
        if ports.is_attaching() {
            return false;
        }
        let helpers = Vec::from_iter(datapath.helpers().map(|(helper, _)| helper));
        if !helpers.is_empty() && upkeep.as_mut().is_none_or(Chore::is_done) {
            *upkeep =
                Some(Chore::start("upkeep", || helpers.into_iter().for_each(Helper::maintain)));
        }
        let lacks_helper = !datapath.helpers().all(|(helper, _)| helper.is_up(host));
        // The kernel sends no news when a tcx program comes or goes.
        ports.filters.needs_repair() || run_dir.state.tuning.quarantine.is_active() || lacks_helper
    }
}
