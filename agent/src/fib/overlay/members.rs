//! The table of other PEs: who may send with each VNI, and who floods into each of this PE's circuits itself.

use std::collections::BTreeSet;

use foldhash::HashMap;
use weir_bgp::Vtep;
use weir_common::id::Vni;
use weir_common::overlay::{AttachmentId, DomainId, Instance, Membership};

use super::Overlay;

/// What another PE is a member of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Scope {
    /// The PE may send with a VRF's VNI.
    Vrf(Instance),
    /// The PE has a circuit on the same segment, and floods into that itself (local bias).
    Circuit(AttachmentId, DomainId),
}

/// The members, each with its key in the datapath unless it found no room there.
#[derive(Default)]
pub struct Members {
    written: HashMap<(Scope, Vtep), Membership>,
    unwritten: BTreeSet<(Scope, Vtep)>,
}

impl Overlay {
    /// Adds a member. Returns `false` if there is no room yet.
    pub fn add_member(&mut self, scope: Scope, vtep: Vtep) -> bool {
        if self.members.written.contains_key(&(scope, vtep)) {
            return true;
        }
        let entry = self.path_lists.tunnels.acquire_id(vtep).map(|id| match scope {
            Scope::Vrf(instance) => {
                (Membership::of_vni(Vni(self.layout.vni(instance)), id), instance)
            }
            Scope::Circuit(attachment, domain) => {
                (Membership::of_circuit(attachment, domain, id), Instance(0))
            }
        });
        if let Some((key, _)) =
            entry.filter(|&(key, value)| self.tables().set_member(key, Some(value)))
        {
            self.members.written.insert((scope, vtep), key);
            return true;
        }
        entry.inspect(|_| self.path_lists.tunnels.release_id(vtep));
        self.members.unwritten.insert((scope, vtep));
        false
    }

    /// Removes a member.
    pub fn remove_member(&mut self, scope: Scope, vtep: Vtep) {
        self.members.unwritten.remove(&(scope, vtep));
        if let Some(key) = self.members.written.remove(&(scope, vtep)) {
            self.tables().set_member(key, None);
            self.path_lists.tunnels.release_id(vtep);
        }
    }

    /// Writes the members that had no room, up to the first that still has none.
    pub(super) fn retry_members(&mut self) {
        while self
            .members
            .unwritten
            .pop_first()
            .is_some_and(|(scope, vtep)| self.add_member(scope, vtep))
        {}
    }
}
