//! Writing the rules that choose a mode.

use std::ops::RangeInclusive;

use weir_common::Shared;
use weir_common::steering::Rule;

use crate::config::{Config, PortRange};
use crate::encapsulation::{mapped, store_address};

/// Fills a table that no packet reads yet. A rule takes an entry for each of its prefixes.
pub fn write(table: &[Rule], config: &Config) {
    let rows = config.forwarding.rules.iter().flat_map(|rule| {
        let prefixes = rule.prefix.iter().flatten().map(|prefix| Some(prefix.0));
        prefixes.chain(rule.prefix.is_none().then_some(None)).map(move |prefix| (rule, prefix))
    });
    for (entry, (rule, prefix)) in table.iter().zip(rows) {
        if let Some(prefix) = prefix {
            let host_bits = u32::from(prefix.max_prefix_len() - prefix.prefix_len());
            store_address(&entry.address, mapped(prefix.addr()));
            store_address(&entry.mask, u128::MAX.checked_shl(host_bits).unwrap_or(0).into());
        }
        entry.dscps.set(
            rule.dscp
                .as_ref()
                .map_or(u64::MAX, |list| list.iter().fold(0, |bits, dscp| bits | 1 << dscp.0)),
        );
        let ports = |range: &Option<PortRange>| range.clone().map(|range| range.0);
        set_range(&entry.ports[..2], ports(&rule.source_port));
        set_range(&entry.ports[2..], ports(&rule.port));
        set_range(
            &entry.protocols,
            rule.protocol.map(|protocol| protocol.0.into()..=protocol.0.into()),
        );
        entry.steering.set(config.steering(rule.mode).0);
        entry.version.set(prefix.map_or(0, |prefix| if prefix.addr().is_ipv4() { 4 } else { 6 }));
    }
}

fn set_range(cells: &[Shared<u16>], range: Option<RangeInclusive<u16>>) {
    let (first, last) = range.unwrap_or(0..=u16::MAX).into_inner();
    cells[0].set(first);
    cells[1].set(last - first);
}
