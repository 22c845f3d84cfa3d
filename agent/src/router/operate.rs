//! What the operator asks of a running router: reloading, clearing and draining.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tracing::{error, info};

use super::peers::{Established, section};
use super::{Platform, Router};
use crate::config::{Config, Neighbor};
use crate::control::{Refresh, no_such_neighbor};
use crate::dataplane::{self, Datapath, Helpers, Ports};
use crate::fib::{Fib, Legacy, Surroundings};
use crate::meter::Meter;
use crate::ports::Settings;
use crate::wire::Cease;

impl Router {
    /// Applies the configuration file as it is now, or logs why not and changes nothing.
    pub fn reload(&mut self) -> Result<()> {
        let outcome = self.try_reload().context("the configuration was not applied");
        match &outcome {
            Ok(()) => info!("reloaded {}", self.config_file.display()),
            Err(error) => error!("{error:#}"),
        }
        outcome
    }

    fn try_reload(&mut self) -> Result<()> {
        let (old, new) = (self.config.clone(), Arc::new(Config::load(&self.config_file)?));
        for (key, is_same) in [
            ("run-dir", old.router.run_dir == new.router.run_dir),
            ("pin-dir", old.router.pin_dir == new.router.pin_dir),
            ("port", old.router.port == new.router.port),
            ("[metrics]", old.metrics == new.metrics),
            ("metric", old.kernel.metric == new.kernel.metric),
        ] {
            ensure!(is_same, "`{key}` cannot change while the agent runs; restart it");
        }
        let ports = Settings::all(&new, &self.platform.host);
        let has_same_ports = self.platform.ports.iter().map(|port| &port.settings).eq(&ports);
        let is_rebuilt = !has_same_ports || datapath_keys(&old) != datapath_keys(&new);
        if is_rebuilt {
            self.rebuild_datapath(&new)?;
        }
        self.config = new.clone();
        self.open_taps(is_rebuilt).unwrap_or_else(|error| error!("cannot start sFlow: {error:#}"));
        self.choose_sources();
        self.with_pe(|pe, _, underlay| pe.host_changed(underlay));
        self.fib.has_changed = true;
        self.labeling = super::Labeling::new(&new);
        self.monitor.configure(new.bmp.as_ref());
        self.tune_host();
        self.originate_all();
        self.reconfigure_peers();
        self.resolver.host_changed();
        self.rib.reconsider_all();
        let for_all_peers = |config: &Config| {
            let next_hops = (
                config.ametric.clone(),
                config.path_record,
                config.mpls.clone(),
                config.takes_labels(),
            );
            (
                config.evpn.as_ref().map(|evpn| evpn.vtep),
                config.fare,
                config.cluster_id(),
                config.bandwidth.extended_type,
                next_hops,
            )
        };
        if for_all_peers(&old) != for_all_peers(&new) {
            self.export.resend_all();
        }
        self.channels.config.send_replace(new);
        Ok(())
    }

    /// Builds a program and tables beside the running ones, as a restart would, and switches.
    fn rebuild_datapath(&mut self, config: &Arc<Config>) -> Result<()> {
        ensure!(
            !self.is_switch_pending(),
            "the datapath cannot change until the restart is over; try again then"
        );
        crate::preflight::kernel(config)?;
        let Platform { host, pins, tables: old_tables, datapath: old, run_dir, .. } =
            &mut self.platform;
        let mut ports = Ports::new(config, host, &self.config.ports())?;
        ports.check_room(&run_dir.state.tuning, host)?;
        let helpers = Helpers::ensure(config, host)?;
        // Nothing would read the new program's log.
        let settings = dataplane::settings(config, Some(old.settings.seed), false, &helpers)?;
        let (mut datapath, tables) = Datapath::load(dataplane::OBJECT, settings, config)?;
        let (tables, screen) = (std::rc::Rc::new(tables), datapath.screen()?);
        let lent = host.lent.clone();
        ports.claim(&mut datapath, &tables, pins, host)?;
        let around = Surroundings { host, ports: &ports, datapath: &datapath };
        let mut fib = match Fib::new(tables.clone(), config, Legacy::read(old_tables), &around) {
            Ok(fib) => fib,
            Err(error) => {
                ports.abandon(pins);
                host.lent = lent;
                return Err(error.into());
            }
        };
        fib.continue_from(&self.fib, &around);

        let old_tables = old_tables.clone();
        self.meter = Meter::new(Instant::now());
        helpers.keep();
        self.fib = fib;
        self.config = config.clone();
        self.platform.datapath = datapath;
        self.platform.tables = tables;
        self.platform.ports = ports;
        self.platform.screening.add(screen);
        self.platform.follow_replicas(&mut self.fib);
        // Past this point there is no way back, so a failure is only reported.
        self.start_pe(Some(&old_tables))
            .and(self.take_over())
            .unwrap_or_else(|error| error!("{error:#}"));
        Ok(())
    }

    /// The sessions of a neighbour or of a range, or why there is none.
    pub(super) fn sessions_named(&self, name: &str) -> Result<Vec<&Established>, String> {
        let is_meant = |up: &&Established| up.session.name == name || up.session.section == name;
        let found: Vec<_> = self.peers.iter().filter(is_meant).collect();
        if found.is_empty() {
            self.check_neighbor(name)?;
            return Err(format!("{name} has no session; `weir show neighbors` says why"));
        }
        Ok(found)
    }

    /// The name that a neighbour is configured under, given any name of its interface.
    pub(super) fn neighbor_name(&self, name: String) -> String {
        let (address, interface) = name
            .split_once('%')
            .map_or((None, &*name), |(address, interface)| (address.parse().ok(), interface));
        let Some((_, link)) = self.platform.host.link_named(interface) else { return name };
        let is_meant = |it: &&Neighbor| {
            it.address == address && it.interface.as_ref().is_some_and(|own| link.is_named(own))
        };
        self.config.neighbors.iter().find(is_meant).map_or(name, Neighbor::name)
    }

    pub(super) fn check_neighbor(&self, name: &str) -> Result<(), String> {
        let is_known =
            section(&self.config, name).is_some() || self.channels.board.lock().contains_key(name);
        if is_known { Ok(()) } else { Err(no_such_neighbor(name)) }
    }

    /// Follows `weir clear`.
    pub(super) fn clear(&mut self, name: &str, refresh: Option<Refresh>) -> Result<(), String> {
        let sessions = self.sessions_named(name)?;
        let asks = refresh.is_some_and(|refresh| refresh != Refresh::Out);
        if let Some(up) =
            sessions.iter().find(|up| asks && !up.session.agreement.peer.capabilities.route_refresh)
        {
            return Err(format!(
                "{} has no route refresh; reset the session instead",
                up.session.name
            ));
        }
        for id in sessions.into_iter().map(|up| up.session.id).collect::<Vec<_>>() {
            let Some(up) = self.peers.get_mut(id) else { continue };
            match refresh {
                None => up.close(
                    &mut self.rib,
                    Some(Cease::Reset),
                    "the operator reset it".into(),
                    Duration::ZERO,
                ),
                Some(Refresh::In) => {}
                Some(_) => up
                    .session
                    .agreement
                    .send
                    .families
                    .iter()
                    .for_each(|family| self.export.refresh(up.peer.id, family)),
            }
            if asks {
                self.export.ask_for_refresh(up.peer.id);
            }
        }
        Ok(())
    }

    /// Starts or ends the drain of a neighbour, or of the router.
    pub(super) fn drain(&mut self, neighbor: Option<String>, on: bool) -> Result<(), String> {
        let is_listed =
            |name: &String| !on && self.platform.run_dir.state.drained.neighbors.contains(name);
        neighbor
            .iter()
            .filter(|name| !is_listed(name))
            .try_for_each(|name| self.check_neighbor(name))?;
        let drained = &mut self.platform.run_dir.state.drained;
        match neighbor {
            None if on => drained.router = true,
            None => *drained = Default::default(),
            Some(name) if on => _ = drained.neighbors.insert(name),
            Some(name) => _ = drained.neighbors.remove(&name),
        }
        info!("now drained: router {}, neighbours {:?}", drained.router, drained.neighbors);
        self.review_peers();
        self.platform
            .run_dir
            .save()
            .map_err(|error| format!("{error:#}; the drain will not outlast a restart"))
    }

    /// Whether a neighbour is drained by its own name or its range's.
    pub(super) fn is_drained_alone(&self, name: &str, section: &str) -> bool {
        let neighbors = &self.platform.run_dir.state.drained.neighbors;
        neighbors.contains(name) || neighbors.contains(section)
    }

    /// Whether a neighbour is told to send its traffic elsewhere.
    pub(super) fn is_drained(&self, name: &str, section: &str) -> bool {
        self.platform.run_dir.state.drained.router || self.is_drained_alone(name, section)
    }
}

/// What is fixed when the program is loaded and attached.
fn datapath_keys(config: &Config) -> impl PartialEq {
    let forwarding = &config.forwarding;
    (
        config.sflow.as_ref().map(|sflow| sflow.sampling_rate),
        config.needs_segmenter(),
        forwarding.mode,
        forwarding.hash_seed,
        (forwarding.hash_flow_label, forwarding.hash_roce_qp, forwarding.host_traffic),
        (&forwarding.rules, forwarding.flowlet_gap, config.adaptive.unit, config.measures_load()),
        &config.tables,
        config.evpn.as_ref().map(|evpn| (evpn, config.router.id)),
    )
}
