//! Keeping the programs on the configured interfaces, as they come, change and go.
//!
//! [`crate::linux::ports`] decides what each port is to have. This attaches it, in an order that loses no
//! packet: a table names a device only while it has its program. Attaching can take long, so a running
//! agent leaves it to another thread, one [`Errand`] at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use tracing::warn;
use weir_common::ingress_slot;
use weir_routing::config::Config;
use weir_routing::net::LinkIndex;

use super::datapath::{AttachContext, Datapath};
use super::devices::{Devices, Pace, Roles};
use super::errand::{Errand, Report, Sweep};
use super::filters::Filters;
use super::handover::pin_tables;
use super::pins::Pins;
use super::port::Port;
use super::seals::{check_seals, seals};
use super::tc::{Place, Program};
use crate::linux::chore::Chore;
use crate::linux::kernel::{Helper, Host, Link, LinkKind, Tuning};
use crate::linux::ports::{self, Obstacle, Settings, Verdict, lower_links};

/// The ports, each at its number.
#[derive(Default)]
pub struct Ports {
    pub(super) ports: Vec<Port>,
    by_link: BTreeMap<LinkIndex, u16>,
    wanted: Roles,
    /// The XDP programs.
    pub devices: Devices,
    /// The tc programs.
    pub filters: Filters,
    /// Whether this set has taken over from any earlier one. Until then it attaches no tc program.
    pub is_live: bool,
    /// The interfaces that the ports are or run over.
    footprint: BTreeSet<LinkIndex>,
    /// The devices that are to run XDP if the ports that a reload adds are accepted.
    pub(super) probation: Roles,
    errand: Option<Chore<Report>>,
    /// When the last errand began.
    errand_at: Option<Instant>,
    /// The interfaces that have left while the errand was under way.
    departed: Vec<LinkIndex>,
    /// Whether a device waits for the verifier.
    is_waiting: bool,
    /// Whether an earlier set of programs may have left some that this one does not replace.
    needs_sweep: bool,
}

impl Ports {
    /// Checks that each interface can be a port. Changes nothing. One that is `known` from before a
    /// restart or reload may be absent, since that is a failure and not a mistake.
    pub fn new(config: &Config, host: &Host, known: &[String]) -> Result<Self> {
        let settings = Settings::all(config, host);
        let (plans, wanted) = ports::plan(&settings, host);
        let port = |(settings, plan)| Port::new(settings, plan, host, known);
        let ports = settings.into_iter().zip(plans).map(port).collect::<Result<_>>()?;
        Ok(Self { ports, wanted, ..Self::default() })
    }

    fn tenants(&self) -> impl Iterator<Item = &Port> {
        self.iter().filter(|port| port.is_tenants())
    }

    /// The names of the tenants' ports.
    pub fn tenant_ports(&self) -> BTreeSet<String> {
        self.tenants().map(|port| port.settings.name.clone()).collect()
    }

    /// The ports, in the order of their numbers.
    pub fn iter(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter()
    }

    /// The port that an interface is.
    pub fn on(&self, link: LinkIndex) -> Option<&Port> {
        self.by_link.get(&link).map(|&number| &self.ports[usize::from(number)])
    }

    /// The port that an interface is and its number, unless it is a tenant's.
    pub fn in_underlay(&self, link: LinkIndex) -> Option<(u16, &Port)> {
        let port = self.on(link).filter(|port| !port.is_tenants())?;
        Some((self.by_link[&link], port))
    }

    /// How many of the packets that a port has been given were not refused. A frame is refused a
    /// moment after it is counted, and this never falls for that.
    pub fn accepted(&self, number: usize, given: u64, refused: u64) -> u64 {
        let port = &self.ports[number];
        let first_device = |it: &Port| it.stack()?.devices.first().copied();
        let sharers = self.iter().filter(|it| first_device(it) == first_device(port));
        // The refusals of a device that several VLANs share are not all this port's.
        if refused > 0 && sharers.count() > 1 {
            return given;
        }
        port.accepted(given, refused)
    }

    /// The number of the port that has this name, or whose interface has.
    pub fn number_of(&self, name: &str, host: &Host) -> Option<usize> {
        let link = host.link_named(name).map(|(index, _)| index);
        self.iter()
            .position(|port| port.settings.name == name || link.is_some() && port.named() == link)
    }

    /// An interface's name: as the configuration writes it, if it is a port.
    pub fn name_of(&self, link: LinkIndex, host: &Host) -> String {
        self.on(link).map_or_else(|| host.link_name(link), |port| port.settings.name.clone())
    }

    /// Whether an interface, as it was or as it has become, can matter to a port.
    pub fn are_concerned_with(&self, index: LinkIndex, link: &Link) -> bool {
        let lower = if let LinkKind::Vlan { lower, .. } = link.kind { lower } else { None };
        let helpers = Helper::ALL.into_iter().flat_map(|helper| helper.names().iter().copied());
        [Some(index), link.controller, lower].iter().flatten().any(|it| self.footprint.contains(it))
            // Whether a VLAN is private depends on what owns it, however far up it is stacked.
            || lower.is_some() && link.controller.is_some()
            || self.iter().map(|port| port.settings.name.as_str()).chain(helpers).any(|name| link.is_named(name))
    }

    /// Whether XDP can copy packets. Its copies leave by the device map, which sees only ports that
    /// are devices. With any other port, tc makes all copies.
    pub fn can_replicate(&self) -> bool {
        let mut underlay = self.iter().filter(|port| port.link.is_some() && !port.is_tenants());
        // Each copy finds its port by the slot of its device.
        let links: BTreeSet<_> = self.by_link.keys().chain(self.wanted.keys()).collect();
        let slots: BTreeSet<_> = links.iter().map(|link| ingress_slot(**link)).collect();
        slots.len() == links.len()
            && underlay.all(|port| port.redirect().is_some_and(|to| !to.is_stacked))
    }

    /// The interfaces whose loss of carrier must be known at once.
    pub fn watched(&self, host: &Host) -> Vec<LinkIndex> {
        let is_bridged = |link: &LinkIndex| {
            let owner = host.links.get(link).and_then(|link| host.links.get(&link.controller?));
            owner.is_some_and(|owner| owner.kind == LinkKind::Bridge)
        };
        let below = self.by_link.keys().flat_map(|&link| lower_links(link, host));
        let all = below.filter(|link| !is_bridged(link)).chain(self.by_link.keys().copied());
        all.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Checks that each port which becomes a tenant's can be sealed. One that was a tenant's
    /// already is kept down instead, so that it cannot hold a restart up.
    pub fn check_room(&self, tuning: &Tuning, host: &Host) -> Result<()> {
        let new = self.tenants().filter(|port| !tuning.was_tenant_port(&port.settings.name));
        new.filter_map(Port::named).try_for_each(|link| check_seals(link, host))
    }

    /// Attaches XDP to every device that has no program of Weir's, or fails and leaves all as they
    /// were. The others keep theirs until [`Self::take_over`].
    pub fn claim(&mut self, context: &mut AttachContext<'_>) -> Result<()> {
        self.devices = Devices::adopt(context.pins)?;
        if !self.places(context).is_empty() || !self.ports.is_empty() {
            context.datapath.load_filters()?;
        }
        self.devices.attach_fresh(&self.wanted, context);
        let outcome = self.judge(context).and_then(|()| self.admit(context));
        outcome.inspect_err(|_| self.devices.detach_fresh(context.pins))?;
        // Sessions can come up before this set takes over.
        context.host.tenant_ports.extend(self.tenant_ports());
        Ok(())
    }

    /// Checks that an agent may start with the ports' verdicts, and that no other agent has a port.
    fn admit(&self, context: &AttachContext<'_>) -> Result<()> {
        let host = &context.host;
        for port in self.iter().filter(|port| !self.devices.has_adopted_above(port.link, host)) {
            if let Err(obstacle) = &port.verdict.ingress {
                port.settings.admit(obstacle)?;
            }
        }
        check_rivals(self.places(context), context)
    }

    /// Has the verifier check what is to replace the earlier programs, for as long as `go_on` holds.
    pub fn preload(&self, context: &mut AttachContext<'_>, go_on: impl Fn() -> bool) {
        self.devices.preload(&self.wanted, context, go_on);
    }

    /// Puts these programs in the place of any earlier ones, each in one step, and pins their tables
    /// for the next agent.
    pub fn take_over(&mut self, pace: Pace, context: &mut AttachContext<'_>) -> Result<()> {
        let Datapath { object, settings, .. } = &context.datapath;
        pin_tables(object, settings.seed, context.pins).context("cannot pin the tables")?;
        (self.is_live, self.needs_sweep) = (true, true);
        context.host.tenant_ports = self.tenant_ports();
        self.follow(pace, context)
    }

    /// Whether every program is where it is to be, or has failed.
    pub fn is_settled(&self) -> bool {
        self.errand.is_none() && !self.is_waiting
    }

    /// Whether another thread is attaching programs. It may hold the kernel's RTNL lock for long.
    pub fn is_attaching(&self) -> bool {
        self.errand.is_some()
    }

    /// Since when that thread has been at it.
    pub fn attaching_since(&self) -> Option<Instant> {
        self.errand_at.filter(|_| self.is_attaching())
    }

    /// Whether no earlier set of programs forwards any more.
    pub fn has_taken_over(&self) -> bool {
        self.is_live && !self.needs_sweep
    }

    /// Whether another thread has done something for [`Self::follow`] to go on from.
    pub fn has_news(&mut self, datapath: &mut Datapath) -> bool {
        match &mut self.errand {
            Some(errand) => errand.is_done(),
            None => self.is_waiting && datapath.instances.has_news(),
        }
    }

    fn record(&mut self, report: Report, context: &mut AttachContext<'_>) -> Result<()> {
        self.errand = None;
        report.filters.into_iter().for_each(|outcome| self.filters.record(outcome, context.host));
        report.devices.into_iter().for_each(|outcome| self.devices.record(outcome, context.host));
        for link in std::mem::take(&mut self.departed) {
            self.forget(link, context.datapath, context.pins);
        }
        // One that is up without its program is made anew when the news of its removal comes.
        let AttachContext { datapath, host, .. } = &context;
        for (helper, index) in datapath.helpers().filter(|(helper, _)| helper.is_up(host)) {
            let place = helper_place(helper, host);
            if let Some(cause) = place.and_then(|place| self.filters.failure(place)) {
                warn!("{cause}; Weir replaces that interface");
                Helper::remove_at(index);
            }
        }
        self.needs_sweep &= report.sweep.is_none();
        Ok(report.sweep.unwrap_or(Ok(()))?)
    }

    /// Follows a change in the host's interfaces, or the end of an errand.
    pub fn follow(&mut self, pace: Pace, context: &mut AttachContext<'_>) -> Result<()> {
        let report = self.errand.as_mut().and_then(Chore::take);
        let (retries, recorded) =
            (report.is_none(), report.map_or(Ok(()), |it| self.record(it, context)));
        self.is_waiting &= self.errand.is_some();
        let host = &*context.host;
        let settings: Vec<_> = self.ports.iter().map(|port| port.settings.clone()).collect();
        let plans;
        (plans, self.wanted) = ports::plan(&settings, host);
        self.ports.iter_mut().zip(plans).for_each(|(port, plan)| port.plan = plan);
        let named = self.ports.iter().filter_map(Port::named);
        self.footprint =
            named.flat_map(|link| lower_links(link, host).into_iter().chain([link])).collect();
        // What has failed or left is out of the tables before anything slow begins.
        self.judge(context)?;
        if !self.is_live || self.errand.is_some() {
            return recorded;
        }
        // A port's program sends into the helpers from its first packet on. One helper that fails
        // does not keep the other down.
        let lowered = context.datapath.helpers().filter(|(helper, _)| !helper.is_up(context.host));
        let mut opened = recorded;
        for (helper, index) in lowered.collect::<Vec<_>>() {
            opened = opened.and(self.open_helper(helper, index, context));
        }
        let errand = self.errand(pace, retries, context);
        self.is_waiting = errand.devices.is_waiting;
        let (pins, loader) = (context.pins.clone(), context.datapath.instances.loader.clone());
        match pace {
            _ if errand.is_empty() => {}
            Pace::InBackground => {
                self.errand = Some(Chore::start("attach", move || errand.run(&pins, &loader)));
                self.errand_at = Some(Instant::now());
            }
            Pace::AtOnce => {
                opened = opened.and(self.record(errand.run(&pins, &loader), context));
                self.judge(context)?;
            }
        }
        opened
    }

    fn errand(&mut self, pace: Pace, retries: bool, context: &mut AttachContext<'_>) -> Errand {
        let (places, mut wanted) = (self.places(context), self.probation.clone());
        wanted.retain(|device, _| context.host.links.contains_key(device));
        wanted.extend(&self.wanted);
        Errand {
            filters: self.filters.orders(&places, retries, context),
            devices: self.devices.orders(
                &wanted,
                pace,
                &mut context.datapath.instances,
                context.host,
            ),
            unwanted: self.filters.give_up(|place| !places.contains(place)),
            sweep: self.needs_sweep.then(|| Sweep {
                devices: wanted.into_keys().collect(),
                places,
                helpers: context.datapath.helpers().map(|(helper, _)| helper).collect(),
            }),
        }
    }

    /// Makes a helper if it is missing, gives it its program, and brings it up.
    fn open_helper(
        &mut self,
        helper: Helper,
        index: LinkIndex,
        context: &mut AttachContext<'_>,
    ) -> Result<()> {
        if helper.is_renamed(index, context.host) {
            // It is made anew when the news of this comes.
            Helper::remove_at(index);
            return Ok(());
        } else if helper.is_departing(context.host) {
            // A new one would be taken for the old, and come up without its program.
            return Ok(());
        }
        helper.ensure(context.host, Some(index))?.keep();
        let place =
            helper_place(helper, context.host).context("an interface of Weir's has gone")?;
        for order in self.filters.orders(&[place].into(), true, context) {
            self.filters.record(order.run(context.pins), context.host);
        }
        self.filters.failure(place).map_or(Ok(()), |cause| Err(anyhow!("{cause}")))?;
        helper.raise(context.host)
    }

    /// The tenants' interfaces that lack a program which they need, each with the cause.
    pub fn unsealed(&self, host: &Host) -> BTreeMap<LinkIndex, String> {
        if !self.filters.has_failures() {
            return BTreeMap::new();
        }
        let places = self.tenants().filter_map(Port::named).flat_map(|link| seals(link, host));
        places.filter_map(|it| Some((it.1, self.filters.failure(it)?.into()))).collect()
    }

    /// Logs each verdict that is news, and any program that a port has to do without.
    pub fn log(&mut self) {
        self.ports.iter_mut().for_each(Port::log);
        self.filters.news.drain(..).for_each(|cause| warn!("{cause}"));
    }

    /// Lets go of an interface that has left. Another may come with its index.
    pub fn forget(&mut self, link: LinkIndex, datapath: &mut Datapath, pins: &Pins) {
        self.departed.extend(self.errand.is_some().then_some(link));
        self.devices.forget(link, pins);
        datapath.device_maps.forget(link);
        datapath.instances.forget(link);
        if self.is_live {
            self.filters.forget(link, pins);
        }
    }

    fn places(&self, AttachContext { datapath, host, .. }: &AttachContext<'_>) -> BTreeSet<Place> {
        let helpers = datapath.helpers().filter_map(|(helper, _)| helper_place(helper, host));
        let ports = self.iter().flat_map(|port| port.places(datapath.has_host_program(), host));
        ports.chain(helpers).collect()
    }

    /// Gives each port its verdict, and writes the tables that follow from them.
    fn judge(&mut self, context: &mut AttachContext<'_>) -> Result<()> {
        let Datapath { object, device_maps, port_tables, .. } = context.datapath;
        let (host, tables) = (&*context.host, context.tables);
        self.by_link.clear();
        for (number, port) in (0..).zip(&mut self.ports) {
            // A member that lacks its program is kept down, and its bridge or bond goes on.
            let failure_of = |program| self.filters.failure(Place(program, port.named()?));
            let failure = match port.is_tenants() {
                true => failure_of(Program::Tenant).or(failure_of(Program::Guard)),
                false => failure_of(Program::Port),
            };
            let attachment = |device| self.devices.attachment(device, host);
            port.verdict = match failure {
                Some(cause) => Verdict::blocked(Obstacle::NoFilter(cause.into())),
                None => port.plan.verdict(&port.settings, host, attachment),
            };
            port.link = port.plan.link.clone().ok().filter(|_| failure.is_none());
            port.can_send = port_tables.set_stack(number.into(), port, host);
            if let Some(link) = port.link {
                self.by_link.insert(link, number);
                // This fails for an interface that has just gone, of which the news is on its way.
                port.can_send &= device_maps.set_port(object, number, link).is_ok();
            }
        }
        port_tables.write(&self.ports, tables, host).context("cannot write the ports' tables")
    }
}

/// Checks that no other agent has a program in one of these places.
pub(super) fn check_rivals(
    places: impl IntoIterator<Item = Place>,
    context: &AttachContext<'_>,
) -> Result<()> {
    if let Some(Place(_, link)) = places.into_iter().find(|&place| context.pins.has_rival(place)) {
        bail!(
            "{} already has the tc program of a Weir with another pin-dir; stop that agent, \
             and run `weir unload` with its configuration",
            context.host.link_name(link)
        );
    }
    Ok(())
}

fn helper_place(helper: Helper, host: &Host) -> Option<Place> {
    let program = if helper == Helper::Vxlan { Program::Tenant } else { Program::Segment };
    Some(Place(program, helper.hooked_link(host)?))
}
