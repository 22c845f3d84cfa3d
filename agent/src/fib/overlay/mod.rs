//! The tenants' forwarding tables: MAC address or prefix, to way, to port or tunnel.
//!
//! A tunnel names only its VTEP. The datapath looks that up in the underlay's tables, so the two
//! sets of weights multiply, and a change in the underlay costs nothing here.

mod adopt;
mod reach;
mod tunnels;
mod ways;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub use adopt::AdoptedOverlay;
use ipnet::IpNet;
pub use tunnels::Tunnel;
pub use ways::{Content, PathList, PathListKey, PathLists, SegmentPaths};
use weir_bgp::Mac;
use weir_common::affinity::subject;
use weir_common::group::{GroupId, Span};
use weir_common::overlay::{
    AttachmentId, DomainId, Instance, MacEntry, MacKey, PathListId, Placement, Role, TICK_SHIFT,
    VrfId,
};
use weir_common::reason::Reason;
use weir_common::trie::Target;
use weir_routing::config::{Config, Layout};
use weir_routing::net::reserved_prefixes;

use super::{Fib, Trie, Usage};
use crate::linux::bpf::{OverlayTables, Tables};

/// An entry of the MAC table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    /// Its way.
    pub way: PathListId,
    /// Its sequence number, if this router has seen it on an attachment.
    pub learned: Option<u32>,
}

/// The tables.
pub struct Overlay {
    tables: Rc<Tables>,
    /// The ways.
    pub ways: PathLists,
    /// One for each IP-VRF.
    pub tries: Vec<Trie>,
    stations: BTreeMap<MacKey, Place>,
    most_stations: u32,
    /// What an earlier agent had, and this one has not decided yet.
    pub stale_stations: BTreeSet<MacKey>,
    /// The same of prefixes, by IP-VRF.
    pub stale_routes: BTreeSet<(VrfId, IpNet)>,
}

/// The datapath's clock.
pub fn tick() -> u32 {
    let now = nix::time::clock_gettime(nix::time::ClockId::CLOCK_MONOTONIC_COARSE)
        .map(std::time::Duration::from);
    (now.unwrap_or_default().as_nanos() >> TICK_SHIFT) as u32
}

impl Overlay {
    /// Fills in what the configuration fixes. No attachment leads anywhere yet.
    pub fn new(fib: &Fib, layout: &Layout, config: &Config) -> Self {
        let tables = &fib.tables.overlay;
        let mut tries: Vec<_> = layout.vrf_ids().map(|vrf| fib.trie.for_vrf(vrf)).collect();
        for ((vrf, entry), trie) in layout.vrfs.iter().zip(tables.vrfs.iter()).zip(&mut tries) {
            entry.vni.set(vrf.vni.0.into());
            for (prefix, reason) in reserved_prefixes() {
                trie.set(prefix, Some(Target::pass(reason)));
            }
        }
        for ((id, domain), entry) in DomainId::all().zip(&layout.domains).zip(tables.domains.iter())
        {
            entry.vni.set(layout.vni(Instance::bridged(id)));
            entry.vrf.set(domain.vrf.map_or(0, |vrf| vrf.0 + 1));
            entry.attachments.set(
                Span { start: domain.attachments.start, len: domain.attachments.len() as u32 }
                    .to_word(),
            );
            entry.flood.set(layout.flood_way(id).0.into());
        }
        for ((id, attachment), entry) in
            AttachmentId::all().zip(&layout.attachments).zip(tables.attachments.iter())
        {
            entry.domain.set(attachment.domain.0);
            entry.tickets.set(layout.ticket_way(id).0.into());
            let words =
                subject(layout.tag(attachment.domain), layout.esi(id).unwrap_or_default().0);
            entry.subject.iter().zip(words).for_each(|(cell, word)| cell.set(word));
        }
        Self {
            tables: fib.tables.clone(),
            ways: PathLists::new(
                fib.tables.clone(),
                fib.grace.clone(),
                config.forwarding.mode,
                layout.fixed_ways(),
            ),
            tries,
            stations: BTreeMap::new(),
            most_stations: config.tables.macs.0,
            stale_stations: BTreeSet::new(),
            stale_routes: BTreeSet::new(),
        }
    }

    /// The tables themselves.
    pub fn tables(&self) -> &OverlayTables {
        &self.tables.overlay
    }

    /// Sets the MAC address of a domain's gateway.
    pub fn set_gateway(&self, domain: DomainId, mac: Mac) {
        self.tables().domains[domain.index()].gateway.set(mac.word());
    }

    /// That address.
    pub fn gateway(&self, domain: DomainId) -> Mac {
        Mac::from_word(self.tables().domains[domain.index()].gateway.get())
    }

    /// What an attachment may do.
    pub fn role(&self, attachment: AttachmentId) -> Role {
        let word = self.tables().attachments[attachment.index()].role.get();
        [Role::Member, Role::Forwarder]
            .into_iter()
            .find(|&role| role as u32 == word)
            .unwrap_or(Role::Blocked)
    }

    /// Sets that.
    pub fn set_role(&self, attachment: AttachmentId, role: Role) {
        self.tables().attachments[attachment.index()].role.set(role as u32);
    }

    /// The MAC table, in order.
    pub fn stations(&self) -> &BTreeMap<MacKey, Place> {
        &self.stations
    }

    /// Its size.
    pub fn most_stations(&self) -> usize {
        self.most_stations as usize
    }

    /// Whether it has a station, or room for it.
    pub fn has_room_for(&self, station: MacKey) -> bool {
        self.stations.len() < self.most_stations() || self.stations.contains_key(&station)
    }

    /// Sets or removes a station. `content` fills a way that is new. Returns `false` if it did not
    /// fit, and is then unknown.
    pub fn set_station(
        &mut self,
        station: MacKey,
        to: Option<PathListKey>,
        learned: Option<u32>,
        content: Content,
    ) -> bool {
        self.stale_stations.remove(&station);
        let (old, is_wanted) = (self.stations.get(&station).copied(), to.is_some());
        let way = to
            .filter(|_| self.has_room_for(station))
            .and_then(|key| self.ways.acquire(old.map(|old| old.way), key, content));
        let mut new = way.map(|way| Place { way, learned });
        if new != old {
            let entry = |Place { way, learned }| MacEntry {
                placement: Placement::new(station.domain(), way, learned.is_some()).0,
                seen: tick(),
                sequence: learned.unwrap_or(0),
            };
            if !self.tables().set_station(station, new.map(entry)) {
                self.tables().set_station(station, None);
                if let Some(place) = new.take() {
                    self.ways.release(place.way);
                }
            }
            match new {
                Some(place) => self.stations.insert(station, place),
                None => self.stations.remove(&station),
            };
        }
        if let Some(old) = old {
            self.ways.release(old.way);
        }
        new.is_some() == is_wanted
    }

    /// The way of exactly this prefix.
    pub fn route(&self, vrf: VrfId, prefix: IpNet) -> Option<PathListId> {
        self.tries[vrf.index()].get(prefix)?.get().ok().map(|GroupId(id)| PathListId(id))
    }

    /// Sets or removes a prefix. Returns `false` if it did not fit, and is then unreachable.
    pub fn set_route(
        &mut self,
        (vrf, prefix): (VrfId, IpNet),
        to: Option<Result<PathListKey, Reason>>,
        content: Content,
    ) -> bool {
        self.stale_routes.remove(&(vrf, prefix));
        let old = self.route(vrf, prefix);
        let way = to.map(|to| self.ways.acquire(old, to?, content).ok_or(Reason::TableFull));
        let target =
            way.map(|way| way.map_or_else(Target::pass, |id| Target::group(GroupId(id.0))));
        let fits = self.tries[vrf.index()].set(prefix, target);
        if let Some(old) = old {
            self.ways.release(old);
        }
        fits && way != Some(Err(Reason::TableFull))
    }

    /// Brings back what overflowed, as far as there is room now.
    pub fn retry(&mut self) {
        self.tries.iter_mut().for_each(Trie::retry);
        self.ways.retry();
    }

    /// How full each table is, by its key in `[tables]`.
    pub fn usage(&self) -> [(&'static str, Usage); 4] {
        let (ways, buckets) = self.ways.usage();
        let macs = Usage { used: self.stations.len() as u32, size: self.most_stations };
        [
            ("macs", macs),
            ("ways", ways),
            ("way-buckets", buckets),
            ("tunnels", self.ways.tunnels.usage()),
        ]
    }
}
