//! What policies have found out about routes, for every prefix and every neighbour that shares them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use foldhash::HashMap;

use super::{Route, Shared};
use crate::policy::{Accepted, Findings, Policy, Topic};
use crate::work::Work;

/// The bytes of attributes at which everything is forgotten. An entry counts for [`ENTRY`] more.
const MOST: usize = 4 << 20;
const ENTRY: usize = 512;

/// The findings on the routes that were looked at last.
#[derive(Default)]
pub struct Outcomes {
    known: RefCell<HashMap<([u64; 2], Shared), Findings>>,
    bytes: Cell<usize>,
}

impl Outcomes {
    /// Runs a route through a policy. `None` means that it is rejected.
    pub fn evaluate(
        &self,
        policy: &Policy,
        topic: Topic,
        route: &Rc<Route>,
        work: &Work,
    ) -> Option<Accepted> {
        let subject = (&route.attributes, route.provenance());
        if !policy.reads_route() {
            return policy.evaluate(topic, subject, &mut Findings::default(), work);
        } else if self.bytes.get() > MOST {
            self.clear();
        }
        let mut known = self.known.borrow_mut();
        let findings = known.entry((policy.digest(), Shared(route.clone()))).or_insert_with(|| {
            self.bytes.update(|bytes| bytes + ENTRY + route.size);
            Findings::default()
        });
        let before = findings.stages();
        let outcome = policy.evaluate(topic, subject, findings, work);
        let more = findings.stages().saturating_sub(before);
        self.bytes.update(|bytes| bytes + more * (ENTRY + route.size));
        outcome
    }

    /// Forgets everything, so that the routes can be freed.
    pub fn clear(&self) {
        self.known.take();
        self.bytes.take();
    }
}
