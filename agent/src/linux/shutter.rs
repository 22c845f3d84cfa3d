//! Keeping access ports down for a while, so that their hosts turn to another PE.
//!
//! A driver can take most of a second to bring a port up, so another thread does the switching.

use std::cell::LazyCell;
use std::collections::BTreeSet;

use tracing::warn;
use weir_routing::net::LinkIndex;

use super::chore::Chore;
use super::kernel::{Host, Inquirer, switch};
use super::ports::own_members;
use super::state::RunDir;

/// Takes interfaces down and brings them up again. The run directory records each for as long as it may be down.
#[derive(Default)]
pub struct Shutter {
    /// The switching that is under way, which gives the interfaces that are not its to bring up any more.
    chore: Option<Chore<Vec<LinkIndex>>>,
}

impl Shutter {
    /// Works towards these ports being down, and all others that it has taken down being up. An interface in
    /// `unsealed` stays as it is.
    pub fn follow(
        &mut self,
        ports: &[LinkIndex],
        unsealed: impl Fn(LinkIndex) -> bool,
        host: &Host,
        run_dir: &mut RunDir,
    ) {
        let before = run_dir.state.tuning.cut_off.clone();
        let held = &mut run_dir.state.tuning.cut_off;
        if let Some(chore) = &mut self.chore {
            let Some(released) = chore.take() else { return };
            held.retain(|link| !released.contains(link));
            self.chore = None;
        }
        // Taking a bond or a bridge down would leave the carrier on its members.
        let devices = ports.iter().flat_map(|&port| {
            let members = own_members(port, host);
            if members.is_empty() { vec![port] } else { members }
        });
        let wanted = BTreeSet::from_iter(devices);
        // `host` may have yet to hear that the operator has set a port down, which must then stay down.
        let kernel = LazyCell::new(|| Inquirer::open().ok());
        let is_enabled = |link: &LinkIndex| {
            let Some(known) = host.links.get(link) else { return false };
            kernel.as_ref().and_then(|it| it.is_enabled(&known.name)).unwrap_or(known.is_enabled)
        };
        let lowered: Vec<_> = wanted.iter().copied().filter(is_enabled).collect();
        let raised: Vec<_> =
            held.difference(&wanted).copied().filter(|&link| !unsealed(link)).collect();
        let new: BTreeSet<_> = lowered.iter().copied().filter(|&link| held.insert(link)).collect();
        if *held != before {
            run_dir.save_or_warn();
        }
        if lowered.is_empty() && raised.is_empty() {
            return;
        }
        self.chore = Some(Chore::start("shutter", move || {
            let set = |link, is_up| switch(link, is_up).inspect_err(|error| warn!("{error:#}"));
            // A new one that is down by now was set down by the operator.
            let mut released = lowered;
            released.retain(|&link| matches!(set(link, false), Ok(None)) && new.contains(&link));
            for &link in &raised {
                let _ = set(link, true);
            }
            released.extend(raised);
            released
        }));
    }

    /// Whether interfaces are being switched.
    pub fn is_busy(&self) -> bool {
        self.chore.is_some()
    }
}
