//! Writing the rules that choose a mode.

use std::ops::RangeInclusive;

use weir_common::Shared;
use weir_common::steering::Rule;
use weir_routing::config::{Mode, Modes};
use weir_routing::net::{Selection, mapped};

use super::tables::store_address;

/// The rules that have a mode, each repeated for each of its prefixes.
pub fn rows(modes: &Modes) -> impl Iterator<Item = (Selection, Mode)> {
    let rules = modes.rules.iter().filter_map(|rule| Some((rule, rule.mode?)));
    rules.flat_map(|(rule, mode)| rule.selections().map(move |packets| (packets, mode)))
}

/// Fills a table that no packet reads yet.
pub fn write(table: &[Rule], modes: &Modes) {
    for (entry, (packets, mode)) in table.iter().zip(rows(modes)) {
        if let Some(prefix) = packets.destination {
            let host_bits = u32::from(prefix.max_prefix_len() - prefix.prefix_len());
            store_address(&entry.address, mapped(prefix.addr()));
            store_address(&entry.mask, u128::MAX.checked_shl(host_bits).unwrap_or(0).into());
            entry.version.set(if prefix.addr().is_ipv4() { 4 } else { 6 });
        }
        entry.dscps.set(packets.dscps);
        let protocols = packets.protocol.map_or(0..=u16::MAX, |only| only.into()..=only.into());
        set_range(&entry.ports[..2], packets.source_ports);
        set_range(&entry.ports[2..], packets.destination_ports);
        set_range(&entry.protocols, protocols);
        entry.steering.set(modes.steering(mode).0);
    }
}

fn set_range(cells: &[Shared<u16>], range: RangeInclusive<u16>) {
    cells[0].set(*range.start());
    cells[1].set(range.end() - range.start());
}
