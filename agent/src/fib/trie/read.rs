//! Recovering the prefixes from another agent's trie, which is checked and not trusted.

use ipnet::IpNet;
use weir_common::overlay::VrfId;
use weir_common::trie::{Entry, ROOT_NIBBLES, Target};
use weir_routing::net::PrefixMap;

use super::key::Key;
use super::nodes::{Guard, OVERFLOW};
use crate::linux::bpf::Tables;

/// Every prefix that some address matches, and each region that had overflowed. `None` if the
/// nodes are not a trie.
pub fn read_prefixes(tables: &Tables, vrf: Option<VrfId>) -> Option<PrefixMap<Target>> {
    let mut walk =
        Walk { tables, found: PrefixMap::new(), last: None, nodes_left: tables.nodes.len() };
    for (root, has_guards) in tables.roots(vrf).into_iter().zip([false, true]) {
        walk.visit(Entry(root.default.get()), Key { bits: 0, length: 0, has_guards })?;
        for (top, cell) in (0u128..).zip(&root.entries) {
            let region = Key { bits: top << 112, length: 4 * ROOT_NIBBLES as u8, has_guards };
            walk.visit(Entry(cell.get()), region)?;
        }
    }
    Some(walk.found)
}

struct Walk<'a> {
    tables: &'a Tables,
    found: PrefixMap<Target>,
    /// Neighbouring leaves mostly repeat one prefix.
    last: Option<IpNet>,
    nodes_left: usize,
}

impl Walk<'_> {
    /// Reads the entry for the addresses of `region`.
    fn visit(&mut self, entry: Entry, region: Key) -> Option<()> {
        if entry == Entry::EMPTY {
            return Some(());
        } else if entry.is_leaf() {
            let length = if entry == OVERFLOW { region.length } else { entry.length() };
            let target = if entry == OVERFLOW { entry.target().learned() } else { entry.target() };
            let prefix = (length <= region.length).then(|| Key { length, ..region }.prefix())?;
            if self.last.replace(prefix) != Some(prefix) {
                self.found.insert(prefix, target);
            }
            return Some(());
        }
        self.nodes_left = self.nodes_left.checked_sub(1)?;
        let words = &self.tables.nodes.get(entry.node().index())?.0;
        let longest = if region.has_guards { 128 } else { 32 };
        let length = 4 * (entry.nibble() as u8 + 1);
        if length <= region.length || length > longest {
            None
        } else if entry.is_guard() {
            let guard = Guard::read(entry, words);
            self.visit(guard.hit, Key { bits: guard.key, length, ..region })?;
            self.visit(guard.miss, region)
        } else {
            (0u128..).zip(words).try_for_each(|(nibble, word)| {
                let bits = region.bits | nibble << (128 - length);
                self.visit(Entry(word.get()), Key { bits, length, ..region })
            })
        }
    }
}
