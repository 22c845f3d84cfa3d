//! Writing the rules that choose a mode.

use std::ops::RangeInclusive;

use weir_common::Shared;
use weir_common::steering::Rule;
use weir_routing::config::Config;
use weir_routing::net::{mapped, store_address};

/// Fills a table that no packet reads yet. A rule takes an entry for each of its prefixes.
pub fn write(table: &[Rule], config: &Config) {
    let rules = config.forwarding.rules.iter().filter_map(|rule| Some((rule, rule.mode?)));
    let rows = rules.flat_map(|(rule, mode)| rule.selections().map(move |packets| (packets, mode)));
    for (entry, (packets, mode)) in table.iter().zip(rows) {
        if let Some(prefix) = packets.destination {
            let host_bits = u32::from(prefix.max_prefix_len() - prefix.prefix_len());
            store_address(&entry.address, mapped(prefix.addr()));
            store_address(&entry.mask, u128::MAX.checked_shl(host_bits).unwrap_or(0).into());
            entry.version.set(if prefix.addr().is_ipv4() { 4 } else { 6 });
        }
        entry.dscps.set(packets.dscps);
        set_range(&entry.ports[..2], Some(packets.source_ports));
        set_range(&entry.ports[2..], Some(packets.destination_ports));
        set_range(
            &entry.protocols,
            packets.protocol.map(|protocol| protocol.into()..=protocol.into()),
        );
        entry.steering.set(config.steering(mode).0);
    }
}

fn set_range(cells: &[Shared<u16>], range: Option<RangeInclusive<u16>>) {
    let (first, last) = range.unwrap_or(0..=u16::MAX).into_inner();
    cells[0].set(first);
    cells[1].set(last - first);
}
