//! Applying the configuration file again, in steps between which the agent goes on routing.
//!
//! A reload changes all that the file asks for, or nothing. What can fail therefore comes first: reading
//! the file, trying XDP on new ports, and loading new programs.

mod claims;
mod rebuild;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use claims::Claims;
use rebuild::{Loaded, Rebuild};
use tracing::{error, info};
use weir_routing::Event;
use weir_routing::config::{Config, ConfigError};
use weir_routing::net::LinkIndex;
use weir_routing::session::Plans;

use super::agent::{Agent, SLICE, underlay};
use super::forwarding::Forwarding;
use crate::api::Reply;
use crate::evpn::{Draft, Pe};
use crate::fib::Fib;
use crate::io::config_file;
use crate::linux::bpf::{Addition, DatapathConfig, Pace, Tables};
use crate::linux::chore::Chore;
use crate::linux::kernel::Inquirer;
use crate::linux::platform::Platform;
use crate::linux::ports::Settings;

/// The longest wait for the kernel's news of an interface, which may have gone again.
const HEARING: Duration = Duration::from_secs(5);

/// Those of a configuration's ports that the kernel has.
type Present = Vec<(LinkIndex, String)>;

fn read(file: &Path) -> Result<(Config, Present), ConfigError> {
    let (config, kernel) = (config_file::load(file)?, Inquirer::open().ok());
    let find = |name: String| Some((LinkIndex(kernel.as_ref()?.index(&name)?), name));
    let present = config.ports().into_iter().filter_map(find).collect();
    Ok((config, present))
}

/// How far a reload is.
enum Stage {
    Reading(Chore<Result<(Config, Present), ConfigError>>),
    /// A script may make an interface and reload at once, so the agent waits until it has heard of each port.
    Hearing(Arc<Config>, Present, Instant),
    /// The datapath has to change, once its ports have settled.
    Queued(Arc<Config>),
    /// XDP is being tried on the ports that are added.
    Trying(Arc<Config>, Box<DatapathConfig>, Addition),
    Loading(Arc<Config>, Chore<Result<(Loaded, Tables)>>),
    Copying(Arc<Config>, Box<Rebuild>),
    /// The agent has the new tables, and the old ones still forward. There is no way back from here, so a
    /// failure is only reported.
    Switched(Box<Fib>, Option<Box<Draft>>),
    /// The new PE is importing its routes.
    Importing,
    /// The host gets its sysctls and flags.
    Tuning(Arc<Config>),
    Routing(Arc<Config>),
    /// Programs are being attached or detached.
    Settling(Result<()>),
}

/// The reload that is under way, and the next.
#[derive(Default)]
pub struct Reloads {
    file: PathBuf,
    stage: Option<Stage>,
    /// Those who wait for this reload, and for the next. A signal has nobody to answer.
    callers: Vec<Option<Reply>>,
    next: Vec<Option<Reply>>,
    /// The configuration that the reload replaces.
    before: Option<Arc<Config>>,
    /// The interfaces that have left since new programs began to be loaded.
    departed: Vec<LinkIndex>,
    is_stopping: Arc<AtomicBool>,
}

impl Reloads {
    pub fn new(file: PathBuf) -> Self {
        Self { file, ..Self::default() }
    }

    /// Asks for the file to be applied as it is now.
    pub fn request(&mut self, reply: Option<Reply>) {
        self.next.retain(|other| other.as_ref().is_some_and(|it| !it.is_abandoned()));
        self.next.push(reply);
    }

    /// Notes that an interface has left.
    pub fn forget(&mut self, link: LinkIndex) {
        if matches!(self.stage, Some(Stage::Loading(..) | Stage::Copying(..))) {
            self.departed.push(link);
        }
    }

    /// Has a reload end as soon as it can, and no other begin.
    pub fn stop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.next.clear();
    }

    /// Whether no reload is under way.
    pub fn is_idle(&self) -> bool {
        self.stage.is_none()
    }

    /// Whether the router's decisions have to wait.
    pub fn holds_routes(&self) -> bool {
        matches!(&self.stage, Some(Stage::Copying(_, rebuild)) if rebuild.is_closing())
    }

    /// Whether the PE is being replaced, so that it can neither work nor be asked about.
    pub fn holds_pe(&self) -> bool {
        matches!(self.stage, Some(Stage::Switched(..) | Stage::Importing))
    }
}

/// Where a reload is after a step, and whether the next has to wait for another thread.
enum Step {
    On(Stage),
    Wait(Stage),
    Done(Result<()>),
}

impl Agent {
    /// Takes a reload one step further, and returns whether the next can follow at once.
    pub(super) fn work_on_reload(&mut self) -> bool {
        let Reloads { stage, callers, next, file, .. } = &mut self.reloads;
        let stage = match stage.take() {
            Some(stage) => stage,
            None if next.is_empty() => return false,
            None => {
                let file = file.clone();
                *callers = std::mem::take(next);
                Stage::Reading(Chore::start("read", move || read(&file)))
            }
        };
        let step = self.step(stage).unwrap_or_else(|error| Step::On(Stage::Settling(Err(error))));
        let is_waiting = matches!(step, Step::Wait(_));
        match step {
            Step::On(stage) | Step::Wait(stage) => self.reloads.stage = Some(stage),
            Step::Done(outcome) => {
                let outcome =
                    outcome.map_err(|it| format!("the configuration was not applied: {it:#}"));
                match &outcome {
                    Ok(()) => info!("reloaded {}", self.reloads.file.display()),
                    Err(error) => error!("{error}"),
                }
                self.reloads
                    .callers
                    .drain(..)
                    .flatten()
                    .for_each(|reply| drop(reply.send(outcome.clone())));
            }
        }
        !is_waiting
    }

    fn step(&mut self, stage: Stage) -> Result<Step> {
        let (is_settled, until) =
            (self.forwarding.platform.ports.is_settled(), Instant::now() + SLICE);
        Ok(Step::On(match stage {
            Stage::Reading(mut chore) => match chore.take() {
                Some(read) => {
                    let (new, present) = read?;
                    Stage::Hearing(new.into(), present, Instant::now() + HEARING)
                }
                None => return Ok(Step::Wait(Stage::Reading(chore))),
            },
            Stage::Hearing(new, mut unheard, deadline) => {
                let links = &self.forwarding.platform.host.links;
                unheard.retain(|(link, name)| !links.get(link).is_some_and(|it| it.is_named(name)));
                if !unheard.is_empty() && Instant::now() < deadline {
                    return Ok(Step::Wait(Stage::Hearing(new, unheard, deadline)));
                }
                self.begin(new)?
            }
            Stage::Queued(_) | Stage::Trying(..) | Stage::Settling(_) if !is_settled => {
                return Ok(Step::Wait(stage));
            }
            Stage::Queued(new) => self.change_datapath(new)?,
            Stage::Trying(new, extended, addition) => self.add(new, *extended, addition)?,
            Stage::Loading(new, mut chore) => match chore.take() {
                Some(loaded) => {
                    Stage::Copying(new, Rebuild::new(loaded?, &mut self.forwarding)?.into())
                }
                None => return Ok(Step::Wait(Stage::Loading(new, chore))),
            },
            Stage::Copying(new, mut rebuild) => {
                match rebuild.advance(&mut self.forwarding, until) {
                    // An errand of the old ports would undo what the new ones attach.
                    true if !self.forwarding.platform.ports.is_attaching() => {
                        self.switch(new, *rebuild)
                    }
                    true => return Ok(Step::Wait(Stage::Copying(new, rebuild))),
                    false => Stage::Copying(new, rebuild),
                }
            }
            Stage::Switched(old, Some(mut draft)) => {
                if !draft.copy(until) {
                    return Ok(Step::On(Stage::Switched(old, Some(draft))));
                }
                let made = draft.finish(
                    &self.router.view().rib().evpn,
                    &underlay(&self.forwarding, &self.router),
                );
                self.pe = made.inspect_err(|error| error!("{error:#}")).ok();
                Stage::Switched(old, None)
            }
            Stage::Switched(old, None) => {
                drop(old);
                Stage::Importing
            }
            Stage::Importing if self.prepare_pe() => Stage::Importing,
            Stage::Importing => {
                self.forwarding
                    .take_over(Pace::InBackground)
                    .unwrap_or_else(|error| error!("{error:#}"));
                Stage::Tuning(self.forwarding.config.clone())
            }
            Stage::Tuning(new) if self.forwarding.platform.ports.is_attaching() => {
                return Ok(Step::Wait(Stage::Tuning(new)));
            }
            Stage::Tuning(new) => {
                self.forwarding.configure(new.clone());
                Stage::Routing(new)
            }
            Stage::Routing(new) => {
                self.configure(new);
                Stage::Settling(Ok(()))
            }
            Stage::Settling(outcome) => return Ok(Step::Done(outcome)),
        }))
    }

    /// What the datapath's configuration becomes and which ports it gains, if it needs no rebuilding.
    fn extension(&self, new: &Config) -> Option<(DatapathConfig, Vec<Settings>)> {
        let Platform { datapath, ports, host, .. } = &self.forwarding.platform;
        let extended = datapath.config.extended(new)?;
        let added = ports.additions(Settings::within(new, &extended.layout, host))?;
        Some((extended, added))
    }

    fn begin(&mut self, new: Arc<Config>) -> Result<Stage> {
        Claims::new(&self.forwarding.config).check(Claims::new(&new))?;
        self.reloads.before = Some(self.forwarding.config.clone());
        let present = &self.forwarding.platform.datapath.config;
        if self
            .extension(&new)
            .is_some_and(|(extended, added)| added.is_empty() && extended == *present)
        {
            return Ok(Stage::Tuning(new));
        }
        ensure!(
            !self.defers_switch,
            "the datapath cannot change until the restart is over; try again then"
        );
        Ok(Stage::Queued(new))
    }

    fn change_datapath(&mut self, new: Arc<Config>) -> Result<Stage> {
        let Some((extended, added)) = self.extension(&new) else {
            let chore = rebuild::load(&self.forwarding, &new, self.reloads.is_stopping.clone())?;
            self.reloads.departed.clear();
            return Ok(Stage::Loading(new, chore));
        };
        let addition =
            self.forwarding.platform.attach(|ports, context| ports.propose(added, context))?;
        self.forwarding.links_changed(false);
        Ok(Stage::Trying(new, extended.into(), addition))
    }

    /// Adds ports and VRFs to the running datapath, if the ports have passed their probation.
    fn add(
        &mut self,
        new: Arc<Config>,
        extended: DatapathConfig,
        addition: Addition,
    ) -> Result<Stage> {
        let Platform { ports, host, datapath, .. } = &mut self.forwarding.platform;
        if let Err(error) = ports.conclude(&addition, host) {
            self.forwarding.links_changed(false);
            return Err(error);
        }
        datapath.config = extended;
        self.forwarding.config = new.clone();
        // A port is named in the tables only once its attachment is complete.
        self.with_pe(|pe, underlay| pe.extend(underlay));
        let Platform { ports, host, .. } = &mut self.forwarding.platform;
        ports.extend(addition, host);
        self.forwarding.follow_ports();
        self.forwarding.fib.ports_changed();
        Ok(Stage::Tuning(new))
    }

    fn switch(&mut self, new: Arc<Config>, rebuild: Rebuild) -> Stage {
        self.pe.iter_mut().filter(|_| new.evpn.is_none()).for_each(|pe| pe.hang_up(true));
        self.pe.iter().zip(&new.evpn).for_each(|(pe, next)| pe.cease_advertising(next));
        let (keys, legacy) = self.pe.take().map(Pe::into_parts).unwrap_or_default();
        let (old, tables) =
            rebuild.switch(&mut self.forwarding, new.clone(), &self.reloads.departed);
        self.forwarding.follow_ports();
        self.forwarding.fib.ports_changed();
        self.observers.restart();
        let underlay = underlay(&self.forwarding, &self.router);
        let draft = new
            .evpn
            .as_ref()
            .map(|it| Draft::new(it, Some((tables, keys)), Some(legacy), &underlay).into());
        if draft.is_none() {
            Pe::abandon(&self.router.view().rib().evpn)
                .into_iter()
                .for_each(|event| self.tell(event));
        }
        Stage::Switched(old.into(), draft)
    }

    /// Gives everything but forwarding its part of a configuration.
    fn configure(&mut self, new: Arc<Config>) {
        let sampling = self.observers.sflow.open(&new, &self.forwarding.platform.datapath);
        sampling.unwrap_or_else(|error| error!("cannot start sFlow: {error:#}"));
        self.observers.bmp.configure(new.bmp.as_ref());
        let Forwarding { kernel, platform, .. } = &self.forwarding;
        kernel.routes.follow_outcomes(new.kernel.advertise_only_installed);
        kernel.set_addresses(self.reloads.before.take().as_deref(), &new, &platform.host);
        self.sessions.plans.send_replace(Plans::new(&new));
        self.tell(Event::Configure(new));
        self.are_ports_due = true;
        self.with_pe(|pe, _| pe.selection_changed());
        self.with_pe(|pe, underlay| pe.host_changed(underlay));
        self.publish_interfaces();
    }
}
