//! What every stage of the PE reads, and where the stages put what they decide.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use weir_bgp::Vtep;
use weir_routing::config::{Evpn, Layout};
use weir_routing::throttle::Throttle;

use super::dependents::Dependents;
use super::doubts::Doubts;
use super::due::{Due, Queue};
use super::imports::Imports;
use super::leaks::Leaks;
use super::originate::Originator;
use crate::fib::overlay::{Overlay, Scope};

/// The inputs and the outputs that the stages share. Each stage keeps its own state to itself.
pub struct Context {
    /// The keys of `[evpn]` itself.
    pub settings: Evpn,
    pub layout: Rc<Layout>,
    pub imports: Imports,
    pub leaks: Leaks,
    /// Whether adopted entries still stand, because the neighbours have not sent all their routes.
    pub is_holding: bool,
    /// Whether the adopted roles and peers of the segments do, and the entries whose routes have come again. One
    /// neighbour can tell of all segments.
    pub is_holding_segments: bool,
    /// When the present slice of work began.
    pub now: Instant,
    pub due: Queue,
    pub doubts: Doubts,
    /// The decisions that become due at some time.
    pub timers: BTreeSet<(Instant, Due)>,
    pub dependents: Dependents,
    pub overlay: Overlay,
    pub originator: Originator,
    pub warnings: Throttle,
}

impl Context {
    /// Whether an adopted entry still stands. One whose route has come again waits only for the first neighbour that
    /// tells of the whole fabric, so that a dead neighbour does not hide withdrawals and moves.
    pub fn holds(&self, has_route: bool) -> bool {
        if has_route { self.is_holding_segments } else { self.is_holding }
    }

    /// Marks the adopted entries that have not been decided.
    pub fn mark_stale(&mut self) {
        self.due.extend(self.overlay.stale_macs.iter().copied().map(Due::Mac));
        self.due.extend(self.overlay.stale_routes.iter().map(|&(vrf, to)| Due::Prefix(vrf, to)));
    }

    /// Records the MTU to a VTEP, or that it is unreachable. Returns whether it has come or gone.
    pub fn set_mtu(&mut self, vtep: Vtep, mtu: Option<u32>) -> bool {
        let reached = &mut self.imports.routes.reached;
        self.overlay.path_lists.tunnels.set_mtu(vtep, mtu)
            | if mtu.is_some() { reached.insert(vtep) } else { reached.remove(&vtep) }
    }

    /// Adds an entry to the table of other PEs, now or when there is room.
    pub fn add_member(&mut self, scope: Scope, vtep: Vtep) {
        if !self.overlay.add_member(scope, vtep) {
            warn_throttled!(
                self.warnings,
                "a table is full, so packets from {vtep} are dropped or come twice; raise `tunnels` in [tables]"
            );
        }
    }

    /// Warns that something did not fit, and names the table that is likely to be full.
    pub fn report_full(&mut self) {
        let fullest =
            self.overlay.usage().into_iter().find(|(_, usage)| usage.used >= usage.size / 8 * 7);
        let key = fullest.map_or("trie-nodes", |(key, _)| key);
        warn_throttled!(
            self.warnings,
            "a table is full, so some of the tenants' traffic is flooded or lost; raise `{key}` in [tables]"
        );
    }
}
