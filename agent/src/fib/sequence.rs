//! The order in which packet mode takes the next hops.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use weir_common::next_hop::NextHopId;

use super::buckets::{self, Wanted};

/// One round of at most `limit` packets, in which no next hop is ever a whole packet ahead of or
/// behind its share. So in any run of packets each is within two of its share.
///
/// A next hop's k-th packet has a window of slots that keeps it so. Giving each slot to the open
/// window that closes first always succeeds (Tijdeman, "The chairman assignment problem", 1980).
pub fn interleave(wanted: &Wanted, limit: usize) -> Vec<NextHopId> {
    let mut round = buckets::assign(&[], &[], wanted, limit);
    round.sort_unstable();
    let counts: Vec<_> = round.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect();
    let length = round.len();

    let mut sent = vec![0; counts.len()];
    let mut waiting: BinaryHeap<_> = (0..counts.len()).map(|member| Reverse((0, member))).collect();
    let mut open = BinaryHeap::new();
    for (slot, next_hop) in round.iter_mut().enumerate() {
        while let Some(&Reverse((_, member))) =
            waiting.peek().filter(|Reverse((opens, _))| *opens <= slot)
        {
            waiting.pop();
            open.push(Reverse((((sent[member] + 1) * length).div_ceil(counts[member].1), member)));
        }
        let Some(Reverse((_, member))) = open.pop() else { break };
        *next_hop = counts[member].0;
        sent[member] += 1;
        waiting.push(Reverse((sent[member] * length / counts[member].1, member)));
    }
    round
}
