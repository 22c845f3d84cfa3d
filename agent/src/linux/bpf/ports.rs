//! Keeping the programs on the configured interfaces, as they come, change and go.
//!
//! [`crate::linux::ports`] decides what each port is to have. This attaches it, in an order that loses no
//! packet: tc is in place before XDP goes, and a table names a device only while it has its program.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail};
use tracing::{info, warn};
use weir_common::ingress_slot;
use weir_common::next_hop::Redirect;
use weir_routing::config::Config;
use weir_routing::net::LinkIndex;

use super::devices::{Devices, Pace};
use super::filters::{Filters, Place, Program};
use super::seals::{check_seals, seals};
use super::wiring::Wiring;
use super::{Datapath, Pins, Tables};
use crate::linux::kernel::{Helper, Host, Link, LinkKind, Tuning};
use crate::linux::ports::{
    self, Hook, Obstacle, Plan, Role, Settings, Stack, Verdict, lower_links,
};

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
    tally: Cell<Tally>,
}

/// What has last been reported of a port's packets.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    link: Option<LinkIndex>,
    accepted: u64,
    refused: u64,
    /// The refusals of the interfaces that the port had before this one.
    refused_earlier: u64,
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

    /// The tc programs that it is to have.
    fn places(&self, datapath: &Datapath, host: &Host) -> Vec<Place> {
        if self.settings.tenancy.is_none() {
            let Ok(link) = self.plan.link else { return Vec::new() };
            let for_host = datapath.has_host_program().then_some((Program::Host, link));
            return [(Program::Port, link)].into_iter().chain(for_host).collect();
        }
        // A tenant's port that cannot be used keeps its programs, which then drop everything.
        let Some(link) = self.plan.named else { return Vec::new() };
        seals(link, host)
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
    /// The interfaces that the ports are or run over.
    footprint: BTreeSet<LinkIndex>,
    wiring: Wiring,
}

impl Ports {
    /// Checks that each interface can be a port. Changes nothing. One that is `known` from before a
    /// restart or reload may be absent, since that is a failure and not a mistake.
    pub fn new(config: &Config, host: &Host, known: &[String]) -> Result<Self> {
        let settings = Settings::all(config, host);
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
                    "there is no interface {name}; create it, correct {section} interfaces, or start with --allow-absent (this host has {})",
                    weir_bgp::text::join(host.links.values().map(|link| &link.name).take(32), ", ")
                ),
                Some(obstacle) => settings.admit(obstacle)?,
                None => {}
            }
            let verdict = Verdict::blocked(Obstacle::Pending);
            Ok(Port {
                link: None,
                verdict,
                plan,
                settings,
                can_send: false,
                logged: None,
                tally: Cell::default(),
            })
        };
        Ok(Self {
            ports: settings.into_iter().zip(plans).map(port).collect::<Result<_>>()?,
            by_link: BTreeMap::new(),
            wanted,
            devices: Devices::default(),
            filters: None,
            footprint: BTreeSet::new(),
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

    /// How many of the packets that a port has been given were not refused. A frame is refused a
    /// moment after it is counted, and this never falls for that.
    pub fn accepted(&self, number: usize, given: u64, refused: u64) -> u64 {
        let (port, first_device) =
            (&self.ports[number], |it: &Port| it.stack()?.devices.first().copied());
        // The refusals of a device that several VLANs share are not all this port's.
        if refused > 0
            && self.iter().filter(|it| first_device(it) == first_device(port)).count() > 1
        {
            return given;
        }
        let mut tally = port.tally.get();
        if tally.link != port.link {
            tally = Tally { link: port.link, accepted: 0, refused, refused_earlier: tally.refused };
        }
        let accepted = given.saturating_sub(refused - tally.refused_earlier).max(tally.accepted);
        port.tally.set(Tally { accepted, refused, ..tally });
        accepted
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

    /// Checks that each port which becomes a tenant's can be sealed. One that was a tenant's
    /// already is kept down instead, so that it cannot hold a restart up.
    pub fn check_room(&self, tuning: &Tuning, host: &Host) -> Result<()> {
        let is_new =
            |it: &&Port| it.settings.tenancy.is_some() && !tuning.has_lent(&it.settings.name);
        self.iter()
            .filter(is_new)
            .filter_map(Port::named)
            .try_for_each(|link| check_seals(link, host))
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
        outcome.inspect_err(|_| self.abandon(pins))?;
        // Sessions can come up before this set takes over.
        host.lent.extend(self.lent());
        Ok(())
    }

    /// Detaches what [`Self::claim`] has attached.
    pub fn abandon(&mut self, pins: &Pins) {
        self.devices.detach_fresh(pins);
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
        self.arrange(Pace::AtOnce, datapath, tables, pins, host)?;
        self.devices.sweep(pins)?;
        // Without its program, a helper would give the kernel what comes out of it.
        let is_needed = |helper: &Helper| datapath.helpers().any(|(it, _)| it == *helper);
        Helper::ALL.into_iter().filter(|helper| !is_needed(helper)).for_each(Helper::remove);
        Ok(pins.retain_filters(&self.places(datapath, host))?)
    }

    /// Follows a change in the host's interfaces.
    pub fn follow(
        &mut self,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &mut Host,
    ) -> Result<()> {
        self.arrange(Pace::InBackground, datapath, tables, pins, host)
    }

    fn arrange(
        &mut self,
        pace: Pace,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &mut Host,
    ) -> Result<()> {
        let settings: Vec<_> = self.ports.iter().map(|port| port.settings.clone()).collect();
        let plans;
        (plans, self.wanted) = ports::plan(&settings, host);
        self.ports.iter_mut().zip(plans).for_each(|(port, plan)| port.plan = plan);
        let named = self.ports.iter().filter_map(Port::named);
        self.footprint =
            named.flat_map(|link| lower_links(link, host).into_iter().chain([link])).collect();
        // What has failed or left is out of the tables before anything slow begins.
        self.judge(datapath, tables, host)?;
        let Some(filters) = &mut self.filters else { return Ok(()) };
        // A port's program sends into the helpers from its first packet on.
        let opened = open_helpers(filters, datapath, pins, host);
        let places = self.places(datapath, host);
        let Some(filters) = &mut self.filters else { return opened };
        filters.add(&places, datapath, pins, host);
        // One that is up without its program is made anew when the news of its removal comes.
        for (helper, index) in datapath.helpers().filter(|(helper, _)| helper.is_up(host)) {
            if let Some(cause) = helper_place(helper, host).and_then(|it| filters.failure(it)) {
                warn!("{cause}; Weir replaces that interface");
                Helper::remove_at(index);
            }
        }
        self.devices.set(&self.wanted, pace, datapath, pins, host);
        filters.retain(&places, pins);
        self.judge(datapath, tables, host).and(opened)
    }

    /// The tenants' interfaces that lack a program which they need, each with the cause.
    pub fn unsealed(&self, host: &Host) -> BTreeMap<LinkIndex, String> {
        let Some(filters) = self.filters.as_ref().filter(|it| it.has_failures()) else {
            return BTreeMap::new();
        };
        let tenants = self.iter().filter(|port| port.settings.tenancy.is_some());
        let places = tenants.filter_map(Port::named).flat_map(|link| seals(link, host));
        places.filter_map(|it| Some((it.1, filters.failure(it)?.into()))).collect()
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
        datapath.forget_instance(link);
        if let Some(filters) = &mut self.filters {
            filters.forget(link, pins);
        }
    }

    /// Notes that tc programs may have been removed from an interface, or from any. Returns whether
    /// [`Self::follow`] has some to put back.
    pub fn doubt_filters(&mut self, link: Option<LinkIndex>) -> bool {
        self.filters.as_mut().is_some_and(|filters| filters.doubt(link))
    }

    /// Whether a tc program is missing, or another has got ahead of one that guards a tenant's port.
    /// [`Self::follow`] then tries to put that right.
    pub fn needs_repair(&mut self) -> bool {
        self.filters.as_mut().is_some_and(|it| it.find_overtaken() || it.has_failures())
    }

    fn places(&self, datapath: &Datapath, host: &Host) -> BTreeSet<Place> {
        let helpers = datapath.helpers().filter_map(|(helper, _)| helper_place(helper, host));
        self.ports.iter().flat_map(|port| port.places(datapath, host)).chain(helpers).collect()
    }

    /// Gives each port its verdict, and writes the tables that follow from them.
    fn judge(&mut self, datapath: &mut Datapath, tables: &Tables, host: &Host) -> Result<()> {
        self.by_link.clear();
        for (number, port) in (0..).zip(&mut self.ports) {
            // A member that lacks its program is kept down, and its bridge or bond goes on.
            let needed: &[_] = match port.settings.tenancy {
                Some(_) => &[Program::Tenant, Program::Guard],
                None => &[Program::Port],
            };
            let failure =
                needed.iter().find_map(|&it| self.filters.as_ref()?.failure((it, port.named()?)));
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

/// Makes each helper that is missing or down, gives it its program, and brings it up.
fn open_helpers(
    filters: &mut Filters,
    datapath: &mut Datapath,
    pins: &Pins,
    host: &mut Host,
) -> Result<()> {
    let lowered: Vec<_> = datapath.helpers().filter(|(helper, _)| !helper.is_up(host)).collect();
    let mut open = |(helper, index): (Helper, LinkIndex)| {
        if helper.is_renamed(index, host) {
            // It is made anew when the news of this comes.
            Helper::remove_at(index);
            return Ok(());
        }
        helper.ensure(host, Some(index))?.keep();
        let place = helper_place(helper, host).context("an interface of Weir's has gone")?;
        filters.add(&[place].into(), datapath, pins, host);
        filters.failure(place).map_or(Ok(()), |cause| Err(anyhow!("{cause}")))?;
        helper.raise(host)
    };
    // One that fails does not keep the other down.
    let outcomes: Vec<_> = lowered.into_iter().map(&mut open).collect();
    outcomes.into_iter().collect()
}

fn helper_place(helper: Helper, host: &Host) -> Option<Place> {
    let program = if helper == Helper::Vxlan { Program::Tenant } else { Program::Segment };
    Some((program, helper.outlet(host)?))
}
