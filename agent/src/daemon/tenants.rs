//! The agent's side of the PE: making it, giving it its slices of work, and following its uplinks.

use std::time::Instant;

use anyhow::Result;

use super::agent::{Agent, SLICE, underlay};
use crate::evpn::{Draft, Pe, Underlay};
use crate::fib::overlay::Keys;
use crate::linux::bpf::Tables;
use crate::linux::platform::Platform;

impl Agent {
    /// Returns whether the datapath's notices may still be waiting.
    pub(super) fn work_on_evpn(&mut self, now: Instant) -> bool {
        if self.forwarding.fib.is_pressed() || self.reloads.holds_pe() {
            return true;
        }
        self.prepare_pe();
        let has_changed = std::mem::take(&mut self.forwarding.fib.has_changed);
        let is_incomplete = self.router.view().is_incomplete();
        let has_more = self.with_pe(|pe, underlay| {
            if has_changed {
                pe.underlay_changed(underlay);
            }
            if !is_incomplete {
                pe.release(underlay);
            }
            pe.work(underlay, now)
        });
        while let Some(event) = self.pe.as_mut().and_then(Pe::poll) {
            self.tell(event);
        }
        self.follow_uplinks(now);
        has_more == Some(true)
    }

    /// Keeps the access ports down for as long as the PE is cut off from the fabric.
    fn follow_uplinks(&mut self, now: Instant) {
        let mut uplinks = std::mem::take(&mut self.forwarding.uplinks);
        let (view, underlay) = (self.router.view(), underlay(&self.forwarding, &self.router));
        let has_changed =
            self.pe.as_ref().is_some_and(|pe| uplinks.follow(view, pe, &underlay, now));
        let is_due =
            std::mem::take(&mut self.are_ports_due) || has_changed || self.shutter.is_busy();
        let wanted = is_due.then(|| uplinks.ports_to_hold(&underlay));
        let is_back_to_back = uplinks.is_back_to_back();
        self.pe.iter_mut().filter(|_| uplinks.knows_segments).for_each(Pe::release_segments);
        self.forwarding.uplinks = uplinks;
        if has_changed {
            self.with_pe(|pe, underlay| pe.host_changed(underlay));
        }
        let Platform { ports, host, run_dir, .. } = &mut self.forwarding.platform;
        if std::mem::replace(&mut run_dir.state.back_to_back, is_back_to_back) != is_back_to_back {
            run_dir.save_or_warn();
        }
        if let Some(wanted) = wanted {
            let unsealed = ports.unsealed(host);
            self.shutter.follow(&wanted, |link| unsealed.contains_key(&link), host, run_dir);
        }
    }

    /// Runs something on the PE, if this router is one.
    pub(super) fn with_pe<R>(
        &mut self,
        work: impl FnOnce(&mut Pe, &Underlay<'_>) -> R,
    ) -> Option<R> {
        Some(work(self.pe.as_mut()?, &underlay(&self.forwarding, &self.router)))
    }

    /// Takes the PE one slice nearer to being ready for packets, and returns whether it was not yet.
    pub(super) fn prepare_pe(&mut self) -> bool {
        let Some(pe) = self.pe.as_mut().filter(|pe| !pe.is_ready()) else { return false };
        pe.prepare(&self.router.view().rib().evpn, &underlay(&self.forwarding, &self.router));
        true
    }

    /// Makes the PE, from what an earlier agent's tables hold.
    pub(super) fn start_pe(&mut self, earlier: Option<Tables>) -> Result<()> {
        let underlay = underlay(&self.forwarding, &self.router);
        let Some(settings) = &underlay.config.evpn else { return Ok(()) };
        let earlier = earlier.map(|tables| (Keys::read(&tables.overlay), tables));
        let mut draft =
            Draft::new(settings, earlier.map(|(keys, it)| (it.into(), keys)), None, &underlay);
        while !draft.copy(Instant::now() + SLICE) {}
        self.pe = Some(draft.finish(&self.router.view().rib().evpn, &underlay)?);
        while self.prepare_pe() {}
        Ok(())
    }
}
