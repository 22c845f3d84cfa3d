//! What every stage of the PE reads, and where the stages put what they decide.

use std::rc::Rc;
use std::time::Instant;

use weir_routing::config::{Evpn, Layout};
use weir_routing::throttle::Throttle;

use super::due::Queue;
use super::imports::Imports;
use super::leaks::Leaks;
use super::originate::Originator;
use crate::fib::overlay::Overlay;

/// The inputs and the outputs that the stages share. Each stage keeps its own state to itself.
pub struct Context {
    pub settings: Evpn,
    pub layout: Rc<Layout>,
    pub imports: Imports,
    pub leaks: Leaks,
    /// Whether adopted entries still stand, because the neighbours have not sent all their routes.
    pub is_holding: bool,
    /// When the present slice of work began.
    pub now: Instant,
    pub due: Queue,
    pub overlay: Overlay,
    pub originator: Originator,
    pub warnings: Throttle,
}

impl Context {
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
