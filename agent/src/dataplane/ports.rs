//! Keeping the programs on the configured interfaces, as they come, change and go.
//!
//! [`crate::ports`] decides what each port is to have. This attaches it, in an order that loses no
//! packet: tc is in place before XDP goes, and a table names a device only while it has its program.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail};
use tracing::{info, warn};
use weir_common::ingress_slot;
use weir_common::next_hop::Redirect;

use super::devices::Devices;
use super::filters::{Filters, Place, Program};
use super::wiring::Wiring;
use super::{Datapath, Pins, Tables};
use crate::config::Config;
use crate::kernel::{Helper, Host, LinkKind};
use crate::net::LinkIndex;
use crate::ports::{self, Hook, Obstacle, Plan, Role, Settings, Stack, Verdict, lower_links};

/// A configured port.
#[derive(Debug)]
pub struct Port {
    /// What the configuration says of it.
    pub settings: Settings,
    /// Its interface, while Weir forwards on it.
    pub link: Option<LinkIndex>,
    /// What becomes of its packets.
    pub verdict: Verdict,
    plan: Plan,
    /// Whether it has a device for XDP to send on, which a bond may lack for a moment.
    can_send: bool,
    /// The verdict that the log has last given.
    logged: Option<Verdict>,
}

impl Port {
    /// How XDP sends through it now, if it does.
    pub fn redirect(&self) -> Option<Redirect> {
        self.verdict.egress.as_ref().ok().copied().filter(|_| self.can_send)
    }

    /// The interface that has its name, whether or not Weir forwards on it.
    pub fn named(&self) -> Option<LinkIndex> {
        self.plan.named
    }

    /// The devices that XDP would use for it.
    pub fn stack(&self) -> Option<&Stack> {
        self.plan.stack.as_ref().ok()
    }

    /// The tc programs that it needs. It cannot do without any but [`Program::Host`].
    fn places(&self, datapath: &Datapath, host: &Host) -> Vec<Place> {
        if self.settings.tenancy.is_none() {
            let Ok(link) = self.plan.link else { return Vec::new() };
            let for_host = datapath.has_host_program().then_some((Program::Host, link));
            return [(Program::Port, link)].into_iter().chain(for_host).collect();
        }
        // A tenant's port that cannot be used keeps its programs, which then drop everything.
        let Some(link) = self.plan.named else { return Vec::new() };
        let mut places = vec![(Program::Tenant, link), (Program::Guard, link)];
        let below = lower_links(link, host);
        let below = || below.iter().filter_map(|&index| Some((index, host.links.get(&index)?)));
        let is_vlan = matches!(host.links[&link].kind, LinkKind::Vlan { .. });
        // Below a VLAN, the kernel takes in no frame that has the tenant's tag. But a bridge can
        // give that tag to frames that came without one.
        let may_be_untagged = !is_vlan || below().any(|(_, it)| it.kind == LinkKind::Bridge);
        for (member, _) in below().filter(|(_, it)| it.controller.is_some()) {
            places.extend(may_be_untagged.then_some((Program::Member, member)));
            places.extend((!is_vlan).then_some((Program::Mute, member)));
        }
        places
    }

    /// Logs the verdict, if it is news.
    fn log(&mut self) {
        let (name, Verdict { ingress, egress }) = (&self.settings.name, &self.verdict);
        let before = self.logged.replace(self.verdict.clone());
        let say = |obstacle: &Obstacle, outcome: &str| match obstacle.cure() {
            Some(cure) if *obstacle != Obstacle::Configured => {
                warn!(interface = %name, "{name}: {outcome}, since {obstacle}; {cure}")
            }
            _ => info!(interface = %name, "{name}: {outcome}, since {obstacle}"),
        };
        if before.as_ref().is_none_or(|before| before.ingress != *ingress) {
            match ingress {
                Ok(()) => info!(interface = %name, "{name}: XDP forwards what arrives"),
                Err(Obstacle::Absent) => {
                    warn!(interface = %name, "{name}: the interface is absent; Weir attaches when it returns")
                }
                Err(it) if self.settings.is_closed_by(it) => say(it, "Weir drops what arrives"),
                Err(it) if it.hook() == Hook::Kernel => say(it, "Weir leaves it to the kernel"),
                Err(it) => say(it, "tc forwards what arrives (generic mode)"),
            }
        }
        let obstacle = egress.as_ref().err();
        if before.as_ref().and_then(|before| before.egress.as_ref().err()) != obstacle {
            match obstacle {
                None => info!(interface = %name, "{name}: now takes redirected frames"),
                Some(it) if ingress.as_ref().err() != obstacle => say(it, "tc sends what leaves"),
                Some(_) => {}
            }
        }
    }
}

/// The ports, each at its number.
pub struct Ports {
    ports: Vec<Port>,
    by_link: BTreeMap<LinkIndex, u16>,
    /// The devices that are to run XDP.
    wanted: BTreeMap<LinkIndex, Role>,
    devices: Devices,
    /// `None` until this set has taken over from any earlier one.
    filters: Option<Filters>,
    wiring: Wiring,
}

impl Ports {
    /// Checks that each interface can be a port. Changes nothing. One that is `known` from before a
    /// restart or reload may be absent, since that is a failure and not a mistake.
    pub fn new(config: &Config, host: &Host, known: &[String]) -> Result<Self> {
        let settings = Settings::all(config);
        let (plans, wanted) = ports::plan(&settings, host);
        let port = |(settings, plan): (Settings, Plan)| {
            let name = &settings.name;
            let section = if settings.tenancy.is_some() { "its VRF's" } else { "[forwarding]" };
            match &plan.obstacle {
                Some(Obstacle::NotEthernet) => {
                    bail!(
                        "{name} is not an Ethernet interface; remove it from {section} interfaces"
                    )
                }
                Some(Obstacle::Absent) if !known.contains(name) => bail!(
                    "there is no interface {name}; create it or correct {section} interfaces (this host has {})",
                    crate::text::join(host.links.values().map(|link| &link.name).take(32), ", ")
                ),
                Some(obstacle) => settings.admit(obstacle)?,
                None => {}
            }
            let verdict = Verdict::blocked(Obstacle::Pending);
            Ok(Port { link: None, verdict, plan, settings, can_send: false, logged: None })
        };
        Ok(Self {
            ports: settings.into_iter().zip(plans).map(port).collect::<Result<_>>()?,
            by_link: BTreeMap::new(),
            wanted,
            devices: Devices::default(),
            filters: None,
            wiring: Wiring::default(),
        })
    }

    fn lent(&self) -> BTreeSet<String> {
        let tenants = self.iter().filter(|port| port.settings.tenancy.is_some());
        tenants.map(|port| port.settings.name.clone()).collect()
    }

    /// The ports.
    pub fn iter(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter()
    }

    /// The port that an interface is.
    pub fn on(&self, link: LinkIndex) -> Option<&Port> {
        self.by_link.get(&link).map(|&number| &self.ports[usize::from(number)])
    }

    /// The same with its number, unless it is a tenant's.
    pub fn in_underlay(&self, link: LinkIndex) -> Option<(u16, &Port)> {
        let port = self.on(link).filter(|port| port.settings.tenancy.is_none())?;
        Some((self.by_link[&link], port))
    }

    /// Whether XDP can copy packets. Its copies leave by the device map, which sees only ports that
    /// are devices. With any other port, tc makes all copies.
    pub fn can_replicate(&self) -> bool {
        let underlay =
            self.iter().filter(|port| port.link.is_some() && port.settings.tenancy.is_none());
        // Each copy finds its port by the slot of its device.
        let links: BTreeSet<_> = self.by_link.keys().chain(self.wanted.keys()).collect();
        let slots: BTreeSet<_> = links.iter().map(|link| ingress_slot(link.0)).collect();
        slots.len() == links.len()
            && underlay.into_iter().all(|port| port.redirect().is_some_and(|to| !to.is_stacked))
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

    /// The devices on which XDP sees a VLAN tag only if it is in the frame.
    pub fn blind_devices(&self) -> impl Iterator<Item = LinkIndex> {
        self.devices.blind()
    }

    /// Whether this set has taken over.
    pub fn is_live(&self) -> bool {
        self.filters.is_some()
    }

    /// Attaches XDP to every device that has no program of Weir's, or fails and leaves all as they
    /// were. The others keep theirs until [`Self::take_over`].
    pub fn claim(
        &mut self,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &mut Host,
    ) -> Result<()> {
        self.devices = Devices::inherit(pins)?;
        // Sessions can come up before this set takes over.
        host.lent.extend(self.lent());
        for (program, _) in self.places(datapath, host) {
            datapath.classifier(program)?;
        }
        self.devices.attach_fresh(&self.wanted, datapath, pins, host);
        let mut outcome = self.judge(datapath, tables, host);
        for port in &self.ports {
            if let (Err(obstacle), false) =
                (&port.verdict.ingress, self.devices.has_inherited_above(port.link, host))
            {
                outcome = outcome.and_then(|()| port.settings.admit(obstacle));
            }
        }
        let rival = self.places(datapath, host).into_iter().find(|&place| pins.has_rival(place));
        if let (Ok(()), Some((_, link))) = (&outcome, rival) {
            outcome = Err(anyhow!(
                "{} already has the tc program of a Weir with another pin-dir; stop that agent, \
                 and run `weir unload` with its configuration",
                host.link_name(link)
            ));
        }
        outcome.inspect_err(|_| self.devices.detach_fresh(pins))
    }

    /// Puts these programs in the place of any earlier ones, each in one step, and pins their tables
    /// for the next agent.
    pub fn take_over(
        &mut self,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &mut Host,
    ) -> Result<()> {
        datapath.pin(pins).context("cannot pin the tables")?;
        self.filters = Some(Filters::default());
        host.lent = self.lent();
        self.follow(datapath, tables, pins, host)?;
        self.devices.sweep(pins)?;
        pins.retain_filters(&self.places(datapath, host))?;
        let failed = self.ports.iter().find_map(|port| match &port.verdict.ingress {
            Err(Obstacle::NoFilter(cause)) if port.settings.tenancy.is_some() => Some(cause),
            _ => None,
        });
        failed.map_or(Ok(()), |cause| bail!("{cause}"))
    }

    /// Follows a change in the host's interfaces.
    pub fn follow(
        &mut self,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &mut Host,
    ) -> Result<()> {
        let settings: Vec<_> = self.ports.iter().map(|port| port.settings.clone()).collect();
        let plans;
        (plans, self.wanted) = ports::plan(&settings, host);
        self.ports.iter_mut().zip(plans).for_each(|(port, plan)| port.plan = plan);
        // What has failed or left is out of the tables before anything slow begins.
        self.judge(datapath, tables, host)?;
        let places = self.places(datapath, host);
        let Some(filters) = &mut self.filters else { return Ok(()) };
        filters.add(&places, datapath, pins, host);
        self.devices.set(&self.wanted, datapath, pins, host);
        filters.retain(&places, pins);
        self.judge(datapath, tables, host)
    }

    /// The interfaces of tenants that lack a program which they need.
    pub fn unsealed(&self, datapath: &Datapath, host: &Host) -> BTreeSet<LinkIndex> {
        let tenants = self.iter().filter(|port| port.settings.tenancy.is_some());
        let has_failed = |&place: &Place| self.filters.iter().any(|it| it.failure(place).is_some());
        let places = tenants.flat_map(|port| port.places(datapath, host));
        places.filter(has_failed).map(|(_, link)| link).collect()
    }

    /// Whether a helper's program is on it.
    pub fn is_guarding(&self, helper: Helper, host: &Host) -> Result<(), String> {
        let (filters, place) = (self.filters.as_ref(), helper_place(helper, host));
        let failure = filters.zip(place).and_then(|(filters, place)| filters.failure(place));
        failure.map_or(Ok(()), |cause| Err(cause.into()))
    }

    /// Logs each verdict that is news, and any program that a port has to do without.
    pub fn log(&mut self) {
        self.ports.iter_mut().for_each(Port::log);
        for cause in self.filters.iter_mut().flat_map(Filters::take_news) {
            warn!("{cause}");
        }
    }

    /// Lets go of an interface that has left. Another may come with its index.
    pub fn forget(&mut self, link: LinkIndex, datapath: &mut Datapath, pins: &Pins) {
        self.devices.forget(link, pins);
        datapath.forget_port(link);
        if let Some(filters) = &mut self.filters {
            filters.forget(link, pins);
        }
    }

    /// Notes that tc programs may have been removed from an interface, or from any. Returns whether
    /// [`Self::follow`] has some to put back.
    pub fn doubt_filters(&mut self, link: Option<LinkIndex>) -> bool {
        self.filters.as_mut().is_some_and(|filters| filters.doubt(link))
    }

    /// Whether another program has got ahead of one that guards a tenant's port, which
    /// [`Self::follow`] then puts right.
    pub fn is_overtaken(&mut self) -> bool {
        self.filters.as_mut().is_some_and(Filters::find_overtaken)
    }

    fn places(&self, datapath: &Datapath, host: &Host) -> BTreeSet<Place> {
        let helpers = datapath.helpers().filter_map(|(helper, _)| helper_place(helper, host));
        self.ports.iter().flat_map(|port| port.places(datapath, host)).chain(helpers).collect()
    }

    /// Gives each port its verdict, and writes the tables that follow from them.
    fn judge(&mut self, datapath: &mut Datapath, tables: &Tables, host: &Host) -> Result<()> {
        self.by_link.clear();
        for (number, port) in (0..).zip(&mut self.ports) {
            let needed = port.places(datapath, host).into_iter().filter(|it| it.0 != Program::Host);
            let failure =
                needed.into_iter().find_map(|place| self.filters.as_ref()?.failure(place));
            port.verdict = match failure {
                Some(cause) => Verdict::blocked(Obstacle::NoFilter(cause.into())),
                None => {
                    port.plan.verdict(&port.settings, host, |it| self.devices.attachment(it, host))
                }
            };
            port.link = port.plan.link.clone().ok().filter(|_| failure.is_none());
            port.can_send = datapath.set_outlet(number.into(), port, host);
            if let Some(link) = port.link {
                self.by_link.insert(link, number);
                // This fails for an interface that has just gone, of which the news is on its way.
                port.can_send &= datapath.set_port(number, link).is_ok();
            }
        }
        self.wiring
            .write(&self.ports, datapath, tables, host)
            .context("cannot write the ports' tables")
    }
}

fn helper_place(helper: Helper, host: &Host) -> Option<Place> {
    let program = if helper == Helper::Vxlan { Program::Tenant } else { Program::Segment };
    Some((program, helper.outlet(host)?))
}
