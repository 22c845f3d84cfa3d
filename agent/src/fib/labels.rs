//! The label table: this router's label for each prefix that it advertises with one.
//!
//! A label leads to its prefix's group, so labelled packets get the same shares and the same
//! repair as others. Labels are handed out in a circle, which keeps a freed one unused for as long
//! as possible, and an agent takes over its predecessor's.

use std::net::IpAddr;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use weir_common::group::GroupId;
use weir_common::reason::Reason;
use weir_common::trie::Target;
use weir_common::wrapper::{FIRST_LABEL, LabelEntry};

use super::Usage;
use crate::dataplane::Tables;
use crate::encapsulation::{Label, Srgb, load_address, mapped, store_address};

const UNUSED: Target = Target::pass(Reason::NoRoute);
const IPV6: u32 = 1 << 8;

/// The labels in any agent's tables.
pub fn read(tables: &Tables) -> Vec<(Label, IpNet)> {
    let read = |(number, entry): (u32, &LabelEntry)| {
        if entry.target.get() == UNUSED.to_word() {
            return None;
        }
        let (address, length) = (load_address(&entry.address), entry.length.get());
        let address = if length & IPV6 == 0 { address.to_canonical() } else { IpAddr::V6(address) };
        Some((number.try_into().ok()?, IpNet::new(address, length as u8).ok()?))
    };
    (0..).zip(tables.labels.iter()).filter_map(read).collect()
}

/// The labels that this router has given out.
pub struct Labels {
    tables: Rc<Tables>,
    by_prefix: HashMap<IpNet, Label>,
    /// The prefixes whose labels are an earlier agent's, and that this one has not bound yet.
    pub(super) inherited: HashSet<IpNet>,
    last: u32,
    is_full: bool,
}

impl Labels {
    pub(super) fn new(tables: Rc<Tables>) -> Self {
        let (by_prefix, inherited) = Default::default();
        Self { tables, by_prefix, inherited, last: FIRST_LABEL - 1, is_full: false }
    }

    /// A prefix's label.
    pub fn get(&self, prefix: IpNet) -> Option<Label> {
        self.by_prefix.get(&prefix).copied()
    }

    pub(super) fn usage(&self) -> Usage {
        Usage { used: self.by_prefix.len() as u32, size: self.tables.labels.len() as u32 }
    }

    pub(super) fn adopt(&mut self, label: Label, prefix: IpNet) {
        if (label.get() as usize) < self.tables.labels.len() {
            self.take(label, prefix);
            self.inherited.insert(prefix);
        }
    }

    /// Gives a prefix a label outside `reserved`, if it has none. `None` if none is free.
    pub(super) fn bind(&mut self, prefix: IpNet, reserved: Option<Srgb>) -> Option<Label> {
        self.inherited.remove(&prefix);
        if self.by_prefix.contains_key(&prefix) || self.is_full {
            return self.get(prefix);
        }
        let circle =
            (self.last + 1..self.tables.labels.len() as u32).chain(FIRST_LABEL..=self.last);
        let free = circle.filter_map(|number| Label::try_from(number).ok()).find(|&label| {
            self.entry(label).target.get() == UNUSED.to_word()
                && !reserved.is_some_and(|block| block.contains(label))
        });
        self.is_full = free.is_none();
        free.inspect(|&label| self.take(label, prefix))
    }

    fn take(&mut self, label: Label, prefix: IpNet) {
        let entry = self.entry(label);
        entry
            .length
            .set(u32::from(prefix.prefix_len()) | if prefix.addr().is_ipv6() { IPV6 } else { 0 });
        store_address(&entry.address, mapped(prefix.addr()));
        self.by_prefix.insert(prefix, label);
        self.last = label.get();
        self.point(prefix, None);
    }

    pub(super) fn unbind(&mut self, prefix: IpNet) {
        if let Some(label) = self.by_prefix.remove(&prefix) {
            self.entry(label).target.set(UNUSED.to_word());
            self.inherited.remove(&prefix);
            self.is_full = false;
        }
    }

    /// Has a prefix's label, if it has one, lead to a group, or else to a lookup of the packet.
    pub(super) fn point(&self, prefix: IpNet, group: Option<GroupId>) {
        if let Some(label) = self.get(prefix) {
            self.entry(label)
                .target
                .set(group.map_or(Target::pass(Reason::Local), Target::group).to_word());
        }
    }

    fn entry(&self, label: Label) -> &LabelEntry {
        &self.tables.labels[label.get() as usize]
    }
}
