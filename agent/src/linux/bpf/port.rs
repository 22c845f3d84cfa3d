//! One configured port: what it is to have, what has become of it, and what the log says of that.

use std::cell::Cell;

use anyhow::{Result, bail};
use tracing::{info, warn};
use weir_common::next_hop::Redirect;
use weir_routing::net::LinkIndex;

use super::seals::seals;
use super::tc::{Place, Program};
use crate::linux::kernel::Host;
use crate::linux::ports::{Hook, Obstacle, Plan, Settings, Stack, Verdict};

/// A configured port.
#[derive(Debug)]
pub struct Port {
    /// What the configuration says of the port.
    pub settings: Settings,
    /// The port's interface, while Weir forwards on it.
    pub link: Option<LinkIndex>,
    /// What becomes of the port's packets.
    pub verdict: Verdict,
    pub(super) plan: Plan,
    /// Whether the port has a device for XDP to send on, which a bond may lack for a moment.
    pub(super) can_send: bool,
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
    /// Checks that an interface can be a port. Only one that is `known` may be absent.
    pub(super) fn new(
        settings: Settings,
        plan: Plan,
        host: &Host,
        known: &[String],
    ) -> Result<Self> {
        let name = &settings.name;
        let section = if settings.tenancy.is_some() { "its VRF's" } else { "[forwarding]" };
        match &plan.obstacle {
            Some(Obstacle::NotEthernet) => {
                bail!("{name} is not an Ethernet interface; remove it from {section} interfaces")
            }
            Some(Obstacle::Absent) if !known.contains(name) => bail!(
                "there is no interface {name}; create it, correct {section} interfaces, or start with --allow-absent (this host has {})",
                weir_bgp::text::join(host.links.values().map(|link| &link.name).take(32), ", ")
            ),
            Some(obstacle) => settings.admit(obstacle)?,
            None => {}
        }
        let verdict = Verdict::blocked(Obstacle::Pending);
        let (link, can_send, logged, tally) = Default::default();
        Ok(Self { settings, link, verdict, plan, can_send, logged, tally })
    }

    /// Whether the port is a tenant's, and not the underlay's.
    pub fn is_tenants(&self) -> bool {
        self.settings.tenancy.is_some()
    }

    /// The packets that the port has been given less those refused, which is never less than before.
    pub(super) fn accepted(&self, given: u64, refused: u64) -> u64 {
        let mut tally = self.tally.get();
        if tally.link != self.link {
            tally = Tally { link: self.link, accepted: 0, refused, refused_earlier: tally.refused };
        }
        let accepted = given.saturating_sub(refused - tally.refused_earlier).max(tally.accepted);
        self.tally.set(Tally { accepted, refused, ..tally });
        accepted
    }

    /// How XDP sends through the port now, if it does.
    pub fn redirect(&self) -> Option<Redirect> {
        self.verdict.egress.as_ref().ok().copied().filter(|_| self.can_send)
    }

    /// The interface that has the port's name, whether or not Weir forwards on it.
    pub fn named(&self) -> Option<LinkIndex> {
        self.plan.named
    }

    /// The devices that XDP would use for the port.
    pub fn stack(&self) -> Option<&Stack> {
        self.plan.stack.as_ref().ok()
    }

    /// The tc programs that the port is to have.
    pub(super) fn places(&self, has_host_program: bool, host: &Host) -> Vec<Place> {
        if !self.is_tenants() {
            let Ok(link) = self.plan.link else { return Vec::new() };
            let for_host = has_host_program.then_some(Place(Program::Host, link));
            return [Place(Program::Port, link)].into_iter().chain(for_host).collect();
        }
        // A tenant's port that cannot be used keeps its programs, which then drop everything.
        self.named().map_or_else(Vec::new, |link| seals(link, host))
    }

    /// Logs the verdict, if it is news.
    pub(super) fn log(&mut self) {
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
