//! A group's further buckets, for the modes that its first do not serve.

use std::rc::Rc;

use weir_common::group::{GroupId, Span};
use weir_common::next_hop::NextHopId;
use weir_common::steering::Lanes as Offsets;

use super::buckets::{self, Wanted};
use super::pool::Runs;
use super::sequence::interleave;
use crate::linux::bpf::Tables;

/// The length of a table that follows the load. It is rewritten often, and need not be exact.
const STEERED: usize = 256;

/// What a group has in each lane. Where that is empty, the lane repeats the one before.
#[derive(Debug, Default)]
pub struct Held {
    turns: Span,
    steered: Span,
    members: Span,
}

/// The bucket table, and the words that lead into it.
pub struct Lanes {
    tables: Rc<Tables>,
    pub runs: Runs,
    offsets: Offsets,
}

impl Lanes {
    pub fn new(tables: Rc<Tables>, runs: Runs, offsets: Offsets) -> Self {
        Self { tables, runs, offsets }
    }

    /// Puts a table where no packet looks yet.
    pub fn write(&mut self, table: &[NextHopId]) -> Option<Span> {
        let len = table.len() as u32;
        let start = if len == 0 { 0 } else { self.runs.allocate(len)? };
        for (cell, to) in self.tables.buckets[start as usize..].iter().zip(table) {
            cell.set(to.0);
        }
        Some(Span { start, len })
    }

    /// Switches a group to its first buckets, and to others made for the same shares.
    pub fn program(&mut self, id: GroupId, first: Span, live: &Wanted, is_in_kernel: bool) -> Held {
        let Offsets { turns, members, .. } = self.offsets;
        let mut fill = |offset: u32, table: &dyn Fn() -> Vec<NextHopId>| {
            if offset == 0 || live.len() < 2 {
                Span::default()
            } else {
                self.write(&table()).unwrap_or_default()
            }
        };
        let held = Held {
            turns: fill(turns, &|| interleave(live, buckets::resolution(live))),
            steered: Span::default(),
            members: fill(members, &|| roll(live)),
        };
        self.point(id, first, &held);
        self.tables.groups[id.0 as usize]
            .set(first.to_word() | if is_in_kernel { Span::IN_KERNEL } else { 0 });
        held
    }

    /// Has adaptive traffic follow other shares, or with `None` the group's own.
    pub fn steer(&mut self, id: GroupId, first: Span, held: &mut Held, shares: Option<&Wanted>) {
        let table = shares.map(|shares| interleave(shares, STEERED.max(4 * shares.len())));
        let old = std::mem::replace(
            &mut held.steered,
            table.and_then(|table| self.write(&table)).unwrap_or_default(),
        );
        self.point(id, first, held);
        self.retire(old);
    }

    /// The index of a group's word for adaptive traffic, if that mode is in use.
    pub fn steered(&self, id: GroupId) -> Option<GroupId> {
        (self.offsets.steered != 0).then_some(GroupId(id.0 + self.offsets.steered))
    }

    fn point(&self, id: GroupId, first: Span, held: &Held) {
        let or = |own: Span, other| if own.len > 0 { own } else { other };
        let (turns, offsets) = (or(held.turns, first), self.offsets);
        for (offset, span) in [
            (offsets.turns, turns),
            (offsets.steered, or(held.steered, turns)),
            (offsets.members, held.members),
        ] {
            if offset != 0 {
                self.tables.groups[(id.0 + offset) as usize].set(span.to_word());
            }
        }
    }

    pub fn retire(&mut self, span: Span) {
        self.runs.retire(span.start, span.len);
    }

    /// Frees buckets that nothing leads to any more.
    pub fn release(&mut self, held: Held) {
        for span in [held.turns, held.steered, held.members] {
            self.retire(span);
        }
    }
}

/// The shortest table in which each member has the place that its number's low bits give.
fn roll(live: &Wanted) -> Vec<NextHopId> {
    let mut length = live.len().next_power_of_two();
    loop {
        let mut table = vec![live[0].0; length];
        live.iter().for_each(|&(id, _)| table[usize::from(id.0) % length] = id);
        if live.iter().all(|&(id, _)| table[usize::from(id.0) % length] == id) {
            return table;
        }
        length *= 2;
    }
}
