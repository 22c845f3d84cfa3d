//! Sharing a table among tenants and ports, so that none of them can use it up.
//!
//! A table has its configured size for anyone, and a reserve beyond that. The reserve takes an entry only from a
//! circuit that has fewer entries than are still free. Its second half asks the same of the tenant and of the
//! port. Whoever has filled the table is thus refused, and those who have little still find room.

use foldhash::HashMap;
use weir_common::overlay::{AttachmentId, Instance};
use weir_routing::config::Layout;

use crate::linux::bpf::with_reserve;

/// Whom an entry counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    tenant: Instance,
    instance: Instance,
    attachment: Option<AttachmentId>,
}

#[derive(PartialEq, Eq, Hash)]
enum Party {
    Circuit(Instance, Option<AttachmentId>),
    Tenant(Instance),
    Port(AttachmentId),
}

impl Holder {
    /// A VRF, on an attachment or as other PEs have it.
    pub fn new(layout: &Layout, instance: Instance, attachment: Option<AttachmentId>) -> Self {
        Self { tenant: layout.tenant(instance), instance, attachment }
    }

    /// The circuit first.
    fn parties(self) -> impl Iterator<Item = Party> {
        let own = [Party::Circuit(self.instance, self.attachment), Party::Tenant(self.tenant)];
        own.into_iter().chain(self.attachment.map(Party::Port))
    }
}

/// How much of a table each party has.
pub struct Quota {
    size: u32,
    used: u32,
    held: HashMap<Party, u32>,
}

impl Quota {
    /// The shares of an empty table.
    pub fn new(size: u32) -> Self {
        Self { size, used: 0, held: HashMap::default() }
    }

    /// The table's size, without the reserve.
    pub fn size(&self) -> u32 {
        self.size
    }

    /// Whether a holder may have so many more entries.
    pub fn admits(&self, holder: Holder, count: u32) -> bool {
        let (end, reserve) = (self.used + count, with_reserve(self.size) - self.size);
        let Some(free) = with_reserve(self.size).checked_sub(end) else { return false };
        let mut asked = holder.parties().take(if free >= reserve / 2 { 1 } else { usize::MAX });
        end <= self.size
            || asked.all(|party| self.held.get(&party).is_none_or(|&held| held <= free))
    }

    /// Counts entries against a holder.
    pub fn add(&mut self, holder: Holder, count: u32) {
        self.used += count;
        holder
            .parties()
            .filter(|_| count > 0)
            .for_each(|party| *self.held.entry(party).or_default() += count);
    }

    /// Takes back what has been added.
    pub fn remove(&mut self, holder: Holder, count: u32) {
        self.used -= count;
        for party in holder.parties() {
            let left = self.held.get(&party).map_or(0, |held| held - count);
            weir_routing::put!(self.held, party, (left > 0).then_some(left));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(tenant: u32, instance: u32, port: u32) -> Holder {
        Holder {
            tenant: Instance(tenant),
            instance: Instance(instance),
            attachment: Some(AttachmentId(port)),
        }
    }

    /// Lets each holder in turn take all that it can, and gives the sum.
    fn fill(quota: &mut Quota, holders: impl IntoIterator<Item = Holder>) -> u32 {
        let before = quota.used;
        for holder in holders {
            while quota.admits(holder, 1) {
                quota.add(holder, 1);
            }
        }
        quota.used - before
    }

    #[test]
    fn one_holder_gets_the_whole_size_and_leaves_room_on_its_port_and_in_its_tenant() {
        for other in [holder(1, 1, 0), holder(0, 0, 1)] {
            let mut quota = Quota::new(1024);
            assert_eq!(fill(&mut quota, [holder(0, 0, 0)]), 1024);
            assert_eq!(fill(&mut quota, [other]), 128);
        }
    }

    #[test]
    fn neither_a_tenant_on_many_ports_nor_a_port_with_many_tenants_takes_the_rest() {
        let many: [fn(u32) -> Holder; 2] = [|at| holder(0, at, at), |at| holder(at, at, 0)];
        for hog in many {
            let mut quota = Quota::new(1024);
            assert_eq!(fill(&mut quota, (0..500).map(hog)), 1024 + 128);
            assert_eq!(fill(&mut quota, [holder(999, 999, 999)]), 64);
            quota.remove(hog(0), 1024);
            assert_eq!(fill(&mut quota, [hog(0)]), 1024 - 128 - 64);
        }
    }
}
