//! Keeping the tc programs on their interfaces, by pinned tcx links.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use aya::programs::links::{FdLink, LinkOrder, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{SchedClassifier, TcAttachType};

use super::{Datapath, Pins};
use crate::kernel::Host;
use crate::net::LinkIndex;

/// A tc program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    /// Finishes what XDP has passed of the tenants' frames.
    Tenant,
    /// Keeps the host's packets out of an access port.
    Guard,
    /// Counts what the kernel sends on a port of the underlay, and spreads the host's own.
    Host,
}

impl Hook {
    fn program(self) -> (&'static str, TcAttachType) {
        match self {
            Self::Tenant => ("weir_tenant", TcAttachType::Ingress),
            Self::Host => ("weir_host", TcAttachType::Egress),
            Self::Guard => ("weir_guard", TcAttachType::Egress),
        }
    }
}

impl Datapath {
    /// Whether the underlay's ports need [`Hook::Host`].
    pub(super) fn has_host_hook(&self) -> bool {
        self.settings.measures_load != 0 || self.settings.steers_host != 0
    }

    /// A tc program, which is loaded when it is first asked for.
    pub(super) fn classifier(&mut self, hook: Hook) -> Result<&mut SchedClassifier> {
        let program =
            self.ebpf.program_mut(hook.program().0).context("the object lacks a tc program")?;
        let program: &mut SchedClassifier = program.try_into()?;
        if program.fd().is_err() {
            program.load().context("the kernel refused a tc program")?;
        }
        Ok(program)
    }

    /// Makes these the tc attachments. One of an earlier program's is replaced in one step.
    pub(super) fn set_hooks(
        &mut self,
        wanted: BTreeSet<(Hook, LinkIndex)>,
        pins: &Pins,
        host: &Host,
    ) -> Result<()> {
        let path = |&(hook, link): &(Hook, LinkIndex)| pins.hook(hook.program().0, link);
        let before = self.hooks.replace(wanted.clone()).unwrap_or_default();
        let mut outcome = Ok(());
        for place @ &(hook, link) in wanted.difference(&before) {
            let name = host.link_name(link);
            let attached = self.attach_hook(hook, &name, &path(place));
            outcome = outcome
                .and(attached.with_context(|| format!("cannot attach a tc program to {name}")));
        }
        pins.retain_hooks(&wanted.iter().map(path).collect::<Vec<_>>())?;
        outcome
    }

    /// Has a hook attached again, since its interface is a new one with the old index.
    pub fn forget_hooks(&mut self, link: LinkIndex) {
        self.hooks.iter_mut().for_each(|hooks| hooks.retain(|&(_, on)| on != link));
    }

    fn attach_hook(&mut self, hook: Hook, interface: &str, path: &std::path::Path) -> Result<()> {
        let program = self.classifier(hook)?;
        let mut replace = || {
            let id =
                program.attach_to_link(FdLink::from(PinnedLink::from_pin(path)?).try_into()?)?;
            anyhow::Ok(program.take_link(id)?)
        };
        if replace().is_err() {
            Pins::release(path)?;
            let id = program.attach_with_options(
                interface,
                hook.program().1,
                TcAttachOptions::TcxOrder(LinkOrder::last()),
            )?;
            FdLink::try_from(program.take_link(id)?)?.pin(path)?;
        }
        Ok(())
    }
}
