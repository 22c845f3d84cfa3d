//! Describing next-hop groups and their members.

use foldhash::HashMap;
use weir_bgp::Mac;
use weir_common::Traffic;
use weir_common::group::GroupId;
use weir_routing::net::ResolvedNextHop;

use super::state::State;
use crate::api::report;
use crate::fib;
use crate::linux::ports::Hook;

/// Each member's share of the buckets as the datapath has them; `None` if the kernel forwards.
pub fn programmed_shares(state: &State<'_>, id: GroupId) -> Option<Shares> {
    shares_in(state, id, id)
}

/// The share of each member in one of a group's per-mode bucket tables.
fn shares_in(state: &State<'_>, id: GroupId, word: GroupId) -> Option<Shares> {
    let buckets = state.fib.tables().buckets_of(word);
    let mut counts = HashMap::<_, usize>::default();
    for run in buckets.chunk_by(|a, b| a == b) {
        *counts.entry(run[0]).or_default() += run.len();
    }
    let share = |hop| {
        let next_hop = state.fib.next_hop(hop)?;
        let count = counts.get(&next_hop.id).copied().unwrap_or(0);
        (count == 0 || next_hop.hook != Hook::Kernel)
            .then(|| (hop, count as f64 / buckets.len().max(1) as f64))
    };
    state.fib.group(id)?.weighted.hops().map(share).collect()
}

pub fn group(state: &State<'_>, id: GroupId) -> Option<report::Group> {
    let (group, shares) = (state.fib.group(id)?, programmed_shares(state, id));
    let adaptive = state.fib.groups.adaptive_word(id).and_then(|word| shares_in(state, id, word));
    let standby = group.weighted.divide_standby(0.0).map(|(hop, share)| (hop, share, true));
    let members = group.weighted.divide(1.0).map(|(hop, share)| (hop, share, false)).chain(standby);
    let replicates = group.weighted.hops().any(|hop| hop.encapsulation.is_replica);
    let reading = state.meter.reading(id).filter(|_| !replicates);
    let members = members.filter_map(|(hop, wanted_share, standby)| {
        let entry = state.fib.next_hop(hop)?;
        Some(report::Member {
            next_hop: next_hop(state, hop, entry, state.platform.datapath.forwarded(entry.id)),
            measured_share: reading.map(|reading| reading.share(entry.id)),
            wanted_share,
            standby,
            adaptive_share: adaptive.as_ref().and_then(|shares| shares.get(&hop).copied()),
            programmed_share: shares.as_ref().and_then(|shares| shares.get(&hop).copied()),
        })
    });
    Some(report::Group {
        id: id.0,
        prefixes: group.prefixes,
        buckets: state.fib.tables().buckets_of(id).len(),
        in_kernel: shares.is_none(),
        measured_rate: state.meter.rate(id),
        samples: reading.map_or(0, |reading| reading.samples as u64),
        members: members.collect(),
    })
}

/// `traffic` is all that its entry has counted.
pub fn next_hop(
    state: &State<'_>,
    hop: ResolvedNextHop,
    next_hop: &fib::NextHopState,
    traffic: Traffic,
) -> report::NextHop {
    let condition = match next_hop {
        fib::NextHopState { alive: false, .. } => "down",
        fib::NextHopState { hook: Hook::Kernel, .. } => "kernel",
        fib::NextHopState { mac: None, .. } => "unresolved",
        _ => "up",
    };
    report::NextHop {
        address: hop.to.address,
        interface: state.platform.ports.name_of(hop.to.link, &state.platform.host),
        mac: next_hop.mac.map(|mac| Mac(mac).to_string()),
        encapsulation: (!hop.encapsulation.is_plain()).then(|| hop.encapsulation.to_string()),
        state: condition.into(),
        hook: next_hop.hook,
        packets: traffic.packets.saturating_sub(next_hop.baseline.packets),
        bytes: traffic.bytes.saturating_sub(next_hop.baseline.bytes),
    }
}

type Shares = HashMap<ResolvedNextHop, f64>;
