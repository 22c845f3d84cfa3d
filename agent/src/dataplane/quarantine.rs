//! Keeping a tenant's interface down for as long as it lacks a program that seals it.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use tracing::{info, warn};

use crate::kernel::{Host, set_enabled};
use crate::net::LinkIndex;

/// The interfaces that Weir has taken down, and is to bring up again.
#[derive(Default)]
pub struct Quarantine(BTreeSet<LinkIndex>);

impl Quarantine {
    /// Takes these interfaces down, and brings up those of its own that are no longer among them.
    pub fn hold(&mut self, unsealed: &BTreeSet<LinkIndex>, host: &Host) -> Result<()> {
        let mut outcome = Ok(());
        for &link in unsealed {
            let name = host.link_name(link);
            let changed =
                set_enabled(link, false).with_context(|| format!("cannot take {name} down"));
            if let Ok(true) = changed {
                self.0.insert(link);
                warn!(interface = %name, "{name}: Weir keeps it down, since a tenant could reach this host by it");
            }
            outcome = outcome.and(changed.map(drop));
        }
        for link in self.0.extract_if(.., |link| !unsealed.contains(link)) {
            let name = host.link_name(link);
            let changed =
                set_enabled(link, true).with_context(|| format!("cannot bring {name} up"));
            if let Ok(true) = changed {
                info!(interface = %name, "{name}: Weir has brought it up again");
            }
            outcome = outcome.and(changed.map(drop));
        }
        outcome
    }

    /// Whether it keeps any interface down.
    pub fn is_active(&self) -> bool {
        !self.0.is_empty()
    }

    /// Lets go of an interface that has left. Another may come with its index.
    pub fn forget(&mut self, link: LinkIndex) {
        self.0.remove(&link);
    }
}
