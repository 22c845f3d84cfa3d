//! Keeping a tenant's interface down for as long as it lacks a program that seals it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};
use weir_routing::net::LinkIndex;

use super::Link;
use super::link::set_enabled;
use super::sysctls::{set_sysctl, sysctl};

/// The interfaces that Weir has taken down, and is to bring up again.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Quarantine(BTreeSet<LinkIndex>);

impl Quarantine {
    /// Takes these interfaces down, each for its cause. Brings up those of its own that are no
    /// longer among them.
    pub fn hold(&mut self, unsealed: &BTreeMap<LinkIndex, String>) -> Result<()> {
        let mut outcome = Ok(());
        for (&link, cause) in unsealed {
            outcome = outcome.and(switch(link, false).map(|changed| {
                let Some(name) = changed else { return };
                self.0.insert(link);
                warn!(interface = %name, "{name}: Weir keeps it down, so that no tenant reaches this host by it ({cause})");
            }));
        }
        for link in self.0.extract_if(.., |link| !unsealed.contains_key(link)) {
            outcome = outcome.and(switch(link, true).map(|changed| {
                let Some(name) = changed else { return };
                info!(interface = %name, "{name}: Weir has brought it up again");
            }));
        }
        outcome
    }

    /// Whether any interface is being kept down.
    pub fn is_active(&self) -> bool {
        !self.0.is_empty()
    }

    /// Lets go of an interface that has left. Another may come with its index.
    pub fn forget(&mut self, link: LinkIndex) {
        self.0.remove(&link);
    }
}

/// Sets an interface up or down, and returns its name if that changed it. One that has gone needs no
/// change.
pub fn switch(link: LinkIndex, is_up: bool) -> Result<Option<String>> {
    let Ok(Link { name, .. }) = Link::read(link) else { return Ok(None) };
    let state = if is_up { "up" } else { "down" };
    // The kernel would otherwise drop the IPv6 addresses, which a routed port takes its own from.
    let keeps = format!("ipv6/conf/{name}/keep_addr_on_down");
    let before = sysctl(&keeps).and_then(|before| set_sysctl(&keeps, "1").map(|()| before));
    let changed = set_enabled(link, is_up);
    let _ = before.and_then(|before| set_sysctl(&keeps, &before));
    Ok(changed.with_context(|| format!("cannot set {name} {state}"))?.then_some(name))
}
