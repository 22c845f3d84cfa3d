//! Keeping the program on the configured interfaces, as they come, change and go.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::programs::links::FdLink;
use aya::programs::{Xdp, XdpMode as Place};
use tracing::{info, warn};
use weir_common::next_hop::{Redirect, mac_word};
use weir_common::overlay::AttachmentId;
use weir_common::{ingress_slot, ingress_word};

use super::bound::Template;
use super::hooks::Hook;
use super::{Datapath, Pins, Tables, program};
use crate::config::{self, Config, XdpMode};
use crate::kernel::{Host, Link};
use crate::net::LinkIndex;

/// How the program sits on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The interface.
    pub link: LinkIndex,
    /// Whether it runs in the driver.
    pub native: bool,
    /// Whether it sees VLAN tags that are held beside the frame.
    pub sees_offloaded_tags: bool,
}

/// A configured port.
#[derive(Debug)]
pub struct Port {
    /// The interface's name.
    pub name: String,
    /// Present while the interface exists and has the program.
    pub attachment: Option<Attachment>,
    /// Present while XDP can send through it.
    pub redirect: Option<Redirect>,
    /// The attachment that it is in, if it is a tenant's.
    pub tenancy: Option<AttachmentId>,
    setting: config::Redirect,
    takes_labels: bool,
    /// The interface that refused the program, so that it is asked only once.
    refused: Option<LinkIndex>,
    warned: bool,
}

/// The ports, each at its index in the device map.
pub struct Ports {
    ports: Vec<Port>,
    mode: XdpMode,
    template: Option<Template>,
    /// The ports that still run an earlier program.
    inherited: Vec<(usize, FdLink)>,
}

impl Ports {
    /// Checks that each interface can be a port. Changes nothing. One that is `known` from before a
    /// restart or reload may be absent, since that is a failure and not a mistake.
    pub fn new(config: &Config, host: &Host, known: &[String]) -> Result<Self> {
        let (mut ports, layout) = (Vec::new(), config.layout());
        for name in &config.ports() {
            let tenancy = layout.attachment_on(name);
            let section = if tenancy.is_some() { "its VRF's" } else { "[forwarding]" };
            match host.link_named(name) {
                Some((_, link)) => ensure!(
                    link.mac.is_some(),
                    "{name} is not an Ethernet interface; remove it from {section} interfaces"
                ),
                None if known.contains(name) => {
                    warn!(interface = %name, "{name}: the interface is absent; Weir attaches when it returns")
                }
                None => bail!(
                    "there is no interface {name}; create it or correct {section} interfaces (this host has {})",
                    crate::text::join(host.links.values().map(|link| &link.name).take(32), ", ")
                ),
            }
            ports.push(Port {
                name: name.clone(),
                attachment: None,
                redirect: None,
                tenancy,
                setting: config.interfaces.get(name).cloned().unwrap_or_default().redirect,
                takes_labels: config.interfaces.get(name).is_some_and(|interface| interface.mpls),
                refused: None,
                warned: false,
            });
        }
        Ok(Self { ports, mode: config.forwarding.xdp_mode, template: None, inherited: Vec::new() })
    }

    /// The ports.
    pub fn iter(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter()
    }

    /// The port that an interface is.
    pub fn on(&self, link: LinkIndex) -> Option<&Port> {
        self.ports.iter().find(|port| port.attachment.is_some_and(|on| on.link == link))
    }

    /// The same, unless it is a tenant's.
    pub fn in_underlay(&self, link: LinkIndex) -> Option<&Port> {
        self.on(link).filter(|port| port.tenancy.is_none())
    }

    /// Attaches to every port that has no program of Weir's, or fails and leaves all as they were.
    /// The others keep theirs until [`Self::take_over`]. `earlier` is this agent's last set.
    pub fn attach_all(
        &mut self,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &Host,
        earlier: Option<&Self>,
    ) -> Result<()> {
        let mut fresh = Vec::new();
        for slot in 0..self.ports.len() {
            let name = &self.ports[slot].name;
            let Some((index, link)) = host.link_named(name) else { continue };
            // The kernel announces no change of program, so `link` is right only at the start.
            let running = match earlier {
                Some(earlier) => {
                    pins.open_link(index).zip(earlier.on(index).and_then(|port| port.attachment))
                }
                None => {
                    let theirs = Attachment {
                        link: index,
                        native: !link.xdp_generic,
                        sees_offloaded_tags: false,
                    };
                    pins.running_on(index, link).zip(Some(theirs))
                }
            };
            match running {
                Some((pinned, attachment)) => {
                    self.ports[slot].attachment = Some(attachment);
                    self.inherited.push((slot, pinned));
                }
                None => fresh.push((index, self.attach(slot, index, datapath, pins, host)?)),
            }
            datapath.set_port(slot as u16, index)?;
        }
        self.program(tables, host);
        for (index, link) in fresh {
            pins.detach(index)?;
            link.pin(pins.link(index))?;
        }
        Ok(())
    }

    /// Puts this program in the place of the earlier one, on each port in one step, and pins its
    /// tables for the next agent.
    pub fn take_over(&mut self, datapath: &mut Datapath, pins: &Pins, host: &Host) -> Result<()> {
        datapath.pin(pins).context("cannot pin the tables")?;
        datapath.set_hooks(self.hooks(datapath, host), pins, host)?;
        for (slot, pinned) in std::mem::take(&mut self.inherited) {
            let name = self.ports[slot].name.clone();
            let outcome = self.replace(slot, pinned, datapath, pins, host);
            outcome.with_context(|| format!("{name}: cannot replace the running program"))?;
        }
        for unlisted in pins.links()?.into_iter().filter(|&link| self.on(link).is_none()) {
            pins.detach(unlisted)?;
        }
        Ok(())
    }

    /// Follows a change in the host's interfaces. Returns whether a port was attached.
    pub fn follow(
        &mut self,
        datapath: &mut Datapath,
        tables: &Tables,
        pins: &Pins,
        host: &Host,
    ) -> bool {
        let index_of = |port: &Port| host.link_named(&port.name).map(|(index, _)| index);
        for port in &mut self.ports {
            let now = index_of(port);
            if let Some(old) = port.attachment.take_if(|old| Some(old.link) != now) {
                warn!(interface = %port.name, "{}: the interface has gone; Weir attaches again when it returns", port.name);
                tables.index().ingress[ingress_slot(old.link.0)].set(0);
                let _ = pins.detach(old.link);
            }
        }
        self.inherited.retain(|&(slot, _)| self.ports[slot].attachment.is_some());
        let mut attached = false;
        for slot in 0..self.ports.len() {
            let port = &self.ports[slot];
            let wanted =
                |index: &LinkIndex| port.attachment.is_none() && port.refused != Some(*index);
            let Some(index) = index_of(port).filter(wanted) else { continue };
            let outcome = self.attach(slot, index, datapath, pins, host).and_then(|link| {
                datapath.set_port(slot as u16, index)?;
                Ok(link.pin(pins.link(index))?)
            });
            match outcome {
                Ok(_) => attached = true,
                Err(error) => {
                    warn!("{error:#}; the kernel forwards for this port");
                    self.ports[slot].attachment = None;
                    self.ports[slot].refused = Some(index);
                }
            }
        }
        self.program(tables, host);
        let hooks = self.hooks(datapath, host);
        if datapath.hooks.as_ref().is_some_and(|present| *present != hooks) {
            datapath.set_hooks(hooks, pins, host).unwrap_or_else(|error| warn!("{error:#}"));
        }
        attached
    }

    fn hooks(&self, datapath: &Datapath, host: &Host) -> BTreeSet<(Hook, LinkIndex)> {
        let access = self.ports.iter().filter_map(|port| port.tenancy.and(port.attachment));
        let vxlan = Some(LinkIndex(datapath.settings.vxlan_link))
            .filter(|link| host.links.contains_key(link));
        let underlay =
            self.ports.iter().filter(|port| port.tenancy.is_none() && datapath.has_host_hook());
        access
            .flat_map(|on| [(Hook::Tenant, on.link), (Hook::Guard, on.link)])
            .chain(vxlan.map(|link| (Hook::Tenant, link)))
            .chain(underlay.filter_map(|port| Some((Hook::Host, port.attachment?.link))))
            .collect()
    }

    fn attach(
        &mut self,
        slot: usize,
        index: LinkIndex,
        datapath: &mut Datapath,
        pins: &Pins,
        host: &Host,
    ) -> Result<FdLink> {
        let name = self.ports[slot].name.clone();
        let hook = |program: &mut Xdp, hook| -> Result<FdLink> {
            let id = program.attach_to_if_index(index.0, hook)?;
            Ok(program.take_link(id)?.try_into()?)
        };
        let mut bound = None;
        let mut outcome = Err(anyhow!("xdp-mode is generic"));
        if self.mode != XdpMode::Generic {
            bound = self.bound_program(index, datapath, pins, host);
            outcome = hook(
                bound.as_mut().map_or_else(|| program(&mut datapath.ebpf), Ok)?,
                Place::Driver,
            );
        }
        let native = outcome.is_ok();
        let link = match outcome {
            Ok(link) => link,
            Err(_) if host.links.get(&index).is_some_and(|link| link.xdp_program.is_some()) => {
                bail!(
                    "{name} already has an XDP program; stop its owner, run `weir unload` if it is \
                 Weir's, or remove it with `ip link set {name} xdp off`"
                )
            }
            Err(cause) if self.mode == XdpMode::Native => {
                bail!(
                    "{name}: the driver refused XDP ({}); set xdp-mode = \"auto\"",
                    cause.root_cause()
                );
            }
            Err(cause) => {
                let link = hook(program(&mut datapath.ebpf)?, Place::Skb);
                let link = link.with_context(|| format!("cannot attach XDP to {name}"))?;
                warn!(
                    interface = %name, "{name}: no native XDP ({}); using generic mode, which is much slower",
                    cause.root_cause()
                );
                link
            }
        };
        let sees_offloaded_tags = native && bound.is_some();
        self.ports[slot].attachment = Some(Attachment { link: index, native, sees_offloaded_tags });
        Ok(link)
    }

    fn replace(
        &mut self,
        slot: usize,
        pinned: FdLink,
        datapath: &mut Datapath,
        pins: &Pins,
        host: &Host,
    ) -> Result<()> {
        let Some(Attachment { link, native, .. }) = self.ports[slot].attachment else {
            return Ok(());
        };
        // The hook cannot change in one step. The kernel forwards in between.
        if self.mode == if native { XdpMode::Generic } else { XdpMode::Native } {
            pins.detach(link)?;
            self.attach(slot, link, datapath, pins, host)?.pin(pins.link(link))?;
            return Ok(());
        }
        let mut bound = native.then(|| self.bound_program(link, datapath, pins, host)).flatten();
        let sees_offloaded_tags = bound.is_some();
        let program = bound.as_mut().map_or_else(|| program(&mut datapath.ebpf), Ok)?;
        let id = program.attach_to_link(pinned.try_into()?)?;
        program.take_link(id)?;
        self.ports[slot].attachment = Some(Attachment { link, native, sees_offloaded_tags });
        Ok(())
    }

    /// A program that asks the driver for VLAN tags, where the driver can tell.
    fn bound_program(
        &mut self,
        link: LinkIndex,
        datapath: &Datapath,
        pins: &Pins,
        host: &Host,
    ) -> Option<Xdp> {
        let veth = host.links.get(&link).is_some_and(|link| link.veth);
        // A new veth's features may not have been reported yet, and it is the one that needs this.
        if !host.features.as_ref()?.get(&link).map_or(veth, |features| features.vlan_tag) {
            return None;
        }
        let mut load = || match &mut self.template {
            Some(template) => template.load(link, pins),
            none => none.insert(Template::link(datapath)?).load(link, pins),
        };
        load().inspect_err(|error| tracing::debug!("no program bound to {link:?}: {error:#}")).ok()
    }

    /// Whether packets can be copied. In generic mode the copies would share their bytes.
    pub fn can_replicate(&self) -> bool {
        self.ports.iter().filter_map(|port| port.attachment).all(|on| on.native)
    }

    /// Tells the datapath each port's address, and works out which ports it can send through.
    fn program(&mut self, tables: &Tables, host: &Host) {
        // Generic XDP sends ordinary packets, which any interface takes.
        let all_generic = self.ports.iter().filter_map(|port| port.attachment).all(|on| !on.native);
        for (slot, port) in (0..).zip(&mut self.ports) {
            let found = port.attachment.and_then(|on| Some((on, host.links.get(&on.link)?)));
            let Some((on, link)) = found else {
                port.redirect = None;
                continue;
            };
            let mac = link.mac.filter(|_| link.controller.is_none() && port.tenancy.is_none());
            tables.index().ports[ingress_slot(on.link.0)].set(slot);
            tables.index().takes_labels[ingress_slot(on.link.0)].set(port.takes_labels.into());
            tables.index().ingress[ingress_slot(on.link.0)]
                .set(mac.map_or(0, |mac| ingress_word(mac_word(mac))));

            let (takes, multi_buffer) = match (port.setting, &host.features) {
                (config::Redirect::Never, _) => (false, false),
                _ if all_generic => (true, true),
                (config::Redirect::Always, _) => (true, link.veth),
                (config::Redirect::Auto, None) => (on.native && !link.veth, false),
                (config::Redirect::Auto, Some(features)) => {
                    let features = features.get(&on.link).copied().unwrap_or_default();
                    (features.redirect_target, features.multi_buffer_target)
                }
            };
            port.redirect = takes.then_some(Redirect { port: slot, multi_buffer });
            if let Some(attachment) = port.tenancy {
                let entry = &tables.overlay.ports[usize::from(slot)];
                entry.link.set(on.link.0);
                entry.mtu.set(link.mtu);
                entry.redirect.set(u32::from(takes) + u32::from(takes && multi_buffer));
                entry.attachment.set(attachment.0 + 1);
            }
            port.report(link, host.features.is_some());
        }
    }
}

impl Port {
    fn report(&mut self, link: &Link, kernel_tells: bool) {
        let name = &self.name;
        let lacking = self.redirect.is_none() && self.setting == config::Redirect::Auto;
        match (std::mem::replace(&mut self.warned, lacking), lacking) {
            (true, false) => info!(interface = %name, "{name}: now takes redirected frames"),
            (false, true) => {
                let cure = match (link.veth, kernel_tells) {
                    (true, true) => {
                        "run `ethtool -K PEER gro on` on the other end of the veth while it is up, or attach XDP there"
                    }
                    (true, false) => {
                        "turn on GRO at the other end of the veth, then set redirect = \"always\" for it"
                    }
                    (false, _) => {
                        "use a driver that is an XDP redirect target, or set xdp-mode = \"generic\""
                    }
                };
                warn!(
                    interface = %name, "{name}: cannot take redirected frames, so traffic to it goes through the kernel; {cure}"
                );
            }
            _ => {}
        }
    }
}
