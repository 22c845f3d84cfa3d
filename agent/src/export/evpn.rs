//! The EVPN routes that one peer has been sent, and has yet to be sent.

use std::collections::VecDeque;
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::outbound::{BATCH, BATCH_BYTES, Hold};
use super::rewrite::Audience;
use crate::config::Config;
use crate::net::Family;
use crate::policy::Topic;
use crate::rib::{DestinationId, EvpnTable};
use crate::throttle::{Throttle, warn_throttled};
use crate::wire::{
    EvpnRoute, encode_end_of_rib, encode_evpn_announcements, encode_evpn_withdrawals,
};

#[derive(Default)]
pub struct Feed {
    is_on: bool,
    pending: FixedBitSet,
    pending_count: usize,
    /// Where the next batch begins, so that churn in low numbers does not starve the high ones.
    cursor: usize,
    advertised: FixedBitSet,
    /// Sent first and in order, so a segment's withdrawal never waits behind its hosts' routes.
    withdrawals: VecDeque<EvpnRoute>,
    /// Whether everything is to be sent again, once what is pending has been.
    is_due_again: bool,
    is_unfinished: bool,
    warnings: Throttle,
}

impl Feed {
    pub fn new(audience: &Audience) -> Self {
        let is_on = audience.dialect.families.contains(Family::Evpn);
        Self { is_on, is_unfinished: is_on, ..Self::default() }
    }

    pub fn advertised(&self) -> usize {
        self.advertised.count_ones(..)
    }

    pub fn resend(&mut self) {
        self.is_due_again = self.is_on;
    }

    pub fn has_work(&self, hold: Hold) -> bool {
        let has_routes =
            self.pending_count > 0 || !self.withdrawals.is_empty() || self.is_due_again;
        has_routes && hold != Hold::Everything || self.is_unfinished && hold == Hold::Nothing
    }

    pub fn mark(&mut self, DestinationId(id): DestinationId) {
        if self.is_on {
            let length = (id as usize + 1).next_power_of_two();
            self.pending.grow(length);
            self.advertised.grow(length);
            self.pending_count += usize::from(!self.pending.put(id as usize));
        }
    }

    /// The route is not for this peer, and its number may be given to another at once.
    pub fn withdraw(&mut self, DestinationId(id): DestinationId, route: EvpnRoute) {
        if self.advertised.contains(id as usize) {
            self.advertised.remove(id as usize);
            self.withdrawals.push_back(route);
        }
    }

    /// Appends some of what is due.
    pub fn next_batch(
        &mut self,
        audience: &Audience,
        hold: Hold,
        table: &EvpnTable,
        config: &Config,
        out: &mut Vec<u8>,
    ) {
        if !self.has_work(hold) {
            return;
        }
        if !self.withdrawals.is_empty() {
            let batch: Vec<_> =
                self.withdrawals.drain(..self.withdrawals.len().min(BATCH)).collect();
            return encode_evpn_withdrawals(out, &audience.dialect, &batch);
        }
        // A new session's first pass must be whole before End-of-RIB.
        if (self.pending_count == 0 || self.is_unfinished) && std::mem::take(&mut self.is_due_again)
        {
            table.ids().for_each(|id| self.mark(id));
            self.cursor = 0;
        }
        let ids: Vec<_> =
            self.pending.ones().skip_while(|&id| id < self.cursor).take(BATCH).collect();
        let mut alike = HashMap::<_, (_, Vec<_>)>::default();
        let mut bytes = 0;
        let mut is_through = ids.len() < BATCH;
        for bit in ids {
            if bytes >= BATCH_BYTES {
                is_through = false;
                break;
            }
            self.pending.remove(bit);
            self.pending_count -= 1;
            self.cursor = bit;
            let id = DestinationId(bit as u32);
            let Some((key, best)) =
                table.entry(id).and_then(|entry| Some((entry.key, entry.chosen.first()?)))
            else {
                continue;
            };
            let route = EvpnRoute(key, best.fields);
            let Some(accepted) =
                audience.admits_in(Family::Evpn, Topic::Evpn(key.subject.prefix()), &best.route)
            else {
                self.withdraw(id, route);
                continue;
            };
            let (_, routes) =
                alike.entry((Rc::as_ptr(&best.route), accepted)).or_insert_with(|| {
                    bytes += best.route.attributes.heap_size();
                    (&best.route, Vec::new())
                });
            routes.push((id, route));
        }
        for ((_, accepted), (shared, routes)) in alike {
            let list: Vec<_> = routes.iter().map(|(_, route)| *route).collect();
            let is_sent = audience.rewrite_evpn(shared, &accepted, config).is_some_and(
                |(next_hop, attributes)| {
                    let outcome = encode_evpn_announcements(
                        out,
                        &audience.dialect,
                        (next_hop, &attributes),
                        &list,
                    );
                    if outcome.is_err() {
                        let (name, subject) = (&audience.peer.name, list[0].0.subject);
                        warn_throttled!(
                            self.warnings,
                            neighbor = %name, "neighbour {name}: the attributes of {subject} are too large to send"
                        );
                    }
                    outcome.is_ok()
                },
            );
            for (id, route) in routes {
                if is_sent {
                    self.advertised.insert(id.0 as usize)
                } else {
                    self.withdraw(id, route)
                }
            }
        }
        if is_through {
            self.cursor = 0;
            if hold == Hold::Nothing && std::mem::take(&mut self.is_unfinished) {
                encode_end_of_rib(out, Family::Evpn);
            }
        }
    }
}
