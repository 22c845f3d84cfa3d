//! The tenants' forwarding tables: MAC address or prefix, to path list, to port or tunnel.
//!
//! A tunnel names only its VTEP. The datapath looks that up in the underlay's tables, so the two
//! sets of weights multiply, and a change in the underlay costs nothing here.

mod adopt;
mod content;
mod members;
mod neighbors;
mod path_lists;
mod quota;
mod tunnels;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use weir_routing::put;

pub use adopt::{AdoptedOverlay, Adoption, Keys};
pub use content::{Content, PathListKey, SegmentPaths};
use ipnet::IpNet;
use members::Members;
pub use members::Scope;
use neighbors::Neighbors;
use nix::time::{ClockId, clock_gettime};
pub use path_lists::{PathList, PathLists};
pub use quota::{Holder, Quota};
pub use tunnels::Tunnel;
use weir_bgp::Mac;
use weir_common::affinity::subject;
use weir_common::group::{GroupId, Span};
use weir_common::id::Vni;
use weir_common::overlay::{
    AttachmentId, Circuit, DomainId, Instance, MacEntry, MacKey, PathListId, Placement, Role,
    TICK_SHIFT, VrfId,
};
use weir_common::reason::Reason;
use weir_common::trie::Target;
use weir_routing::config::{Config, Layout};
use weir_routing::net::reserved_prefixes;

use super::{Fib, Trie, Usage};
use crate::linux::bpf::{OverlayTables, Tables};

/// Once only this part of the trie's nodes is free, an IP-VRF with many prefixes is given no more. The underlay
/// has the same nodes.
const LAST_NODES: u32 = 16;

/// An entry of the FDB.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FdbEntry {
    /// The path list that frames to the MAC address are sent by.
    pub path_list: PathListId,
    /// The attachment that the host is on, whichever PE has learned the address.
    pub on: Option<AttachmentId>,
    /// The mobility sequence number, if this router has learned the address on an attachment.
    pub learned: Option<u32>,
}

/// The tenants' tables in the datapath, with the agent's record of what they hold.
pub struct Overlay {
    tables: Rc<Tables>,
    /// The path lists that the FDB and the tries lead to.
    pub path_lists: PathLists,
    /// The trie of each IP-VRF.
    pub tries: Vec<Trie>,
    fdb: BTreeMap<MacKey, FdbEntry>,
    fdb_quota: Quota,
    layout: Rc<Layout>,
    members: Members,
    neighbors: Neighbors,
    /// The adopted MAC entries that have not been decided yet.
    pub stale_macs: BTreeSet<MacKey>,
    /// The adopted prefixes that have not been decided yet.
    pub stale_routes: BTreeSet<(VrfId, IpNet)>,
}

/// The datapath's clock.
fn tick() -> u32 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map(Duration::from);
    (now.unwrap_or_default().as_nanos() >> TICK_SHIFT) as u32
}

impl Overlay {
    /// Fills in what the configuration fixes. No attachment leads anywhere yet.
    pub fn new(fib: &Fib, layout: &Rc<Layout>, config: &Config) -> Self {
        let fixed = layout.fixed_path_lists();
        let mut new = Self {
            tables: fib.tables.clone(),
            path_lists: PathLists::new(fib.tables.clone(), fib.grace.clone(), config, fixed),
            tries: Vec::new(),
            fdb: BTreeMap::new(),
            fdb_quota: Quota::new(config.tables.macs.0),
            layout: layout.clone(),
            members: Members::default(),
            neighbors: Neighbors::new(config.tables.macs.0),
            stale_macs: BTreeSet::new(),
            stale_routes: BTreeSet::new(),
        };
        new.extend(fib, layout);
        new
    }

    /// Fills in what a layout has gained. Each entry is complete before another leads to it.
    pub fn extend(&mut self, fib: &Fib, layout: &Rc<Layout>) {
        self.layout = layout.clone();
        let tables = &self.tables.overlay;
        for id in layout.vrf_ids().skip(self.tries.len()) {
            let trie = self.tries.push_mut(fib.trie.for_vrf(id));
            tables.vrfs[id.index()].vni.set(Vni(layout[id].vni.0));
            for (prefix, reason) in reserved_prefixes() {
                trie.set(prefix, Some(Target::punt(reason)));
            }
        }
        for (id, entry) in layout.domain_ids().zip(tables.domains.iter()) {
            let (own, bridge) = (&layout[id].attachments, layout.bridge(id));
            entry.vni.set(Vni(layout.vni(Instance::bridged(id))));
            entry.vrf.set(layout[id].vrf);
            entry.flood.set(layout.flood_list(id));
            entry.tag.set(subject(layout.tag(id), [0; 10])[0]);
            entry.snoops.set(
                (layout[id].vrf.is_some() || bridge.is_some_and(|it| it.arp_suppression)).into(),
            );
            entry.serves.set(
                bridge
                    .is_some_and(|it| {
                        it.router_advertisements.is_some() || !it.dhcp_relay.is_empty()
                    })
                    .into(),
            );
            entry.attachments.set(Span { start: own.start, len: own.len() as u32 }.to_word());
        }
        for (id, entry) in layout.attachment_ids().zip(tables.attachments.iter()) {
            let [_, words @ ..] = subject(0, layout.esi(id).unwrap_or_default().0);
            entry.tickets.set(layout.ticket_list(id));
            entry.segment.iter().zip(words).for_each(|(cell, word)| cell.set(word));
            let role = if layout[id].segment.is_some() { Role::Blocked } else { Role::Forwarder };
            for (&domain, &vlan) in
                layout[id].circuits.iter().filter(|it| entry.domains[it.1.index()].get().is_none())
            {
                tables.domains[domain.index()].circuits[id.index()].set(Circuit::new(vlan, role));
                entry.domains[vlan.index()].set(Some(domain));
            }
        }
        let in_use = 2 * layout.attachments.len() + layout.domains.len();
        self.path_lists.spare = layout.fixed_path_lists() - in_use as u32;
    }

    /// The datapath's maps.
    pub fn tables(&self) -> &OverlayTables {
        &self.tables.overlay
    }

    /// Sets the MAC address of a domain's gateway.
    pub fn set_gateway(&self, domain: DomainId, mac: Mac) {
        self.tables().domains[domain.index()].gateway.set(mac.word());
    }

    /// The MAC address of a domain's gateway.
    pub fn gateway(&self, domain: DomainId) -> Mac {
        Mac::from_word(self.tables().domains[domain.index()].gateway.get())
    }

    /// What a circuit may do.
    pub fn role(&self, attachment: AttachmentId, domain: DomainId) -> Role {
        self.tables().domains[domain.index()].circuit(attachment).role()
    }

    /// Sets what a circuit may do.
    pub fn set_role(&self, attachment: AttachmentId, domain: DomainId, role: Role) {
        let cell = &self.tables().domains[domain.index()].circuits[attachment.index()];
        cell.set(Circuit::new(cell.get().vlan(), role));
    }

    /// The keys of the hash tables, for the next tables to copy.
    pub fn keys(&self) -> Keys {
        Keys { macs: self.fdb.keys().copied().collect(), neighbors: self.neighbors.heard() }
    }

    /// The MAC entries of all domains, in order.
    pub fn fdb(&self) -> &BTreeMap<MacKey, FdbEntry> {
        &self.fdb
    }

    /// The entries that the FDB has for anyone.
    pub fn fdb_size(&self) -> u32 {
        self.fdb_quota.size()
    }

    /// Whom a MAC address on an attachment, or on another PE, counts against.
    pub fn holder(&self, key: MacKey, on: Option<AttachmentId>) -> Holder {
        Holder::new(&self.layout, Instance::bridged(key.domain()), on)
    }

    /// Whether the FDB has an entry for a MAC address, or room for one.
    pub fn has_room_for(&self, key: MacKey, on: Option<AttachmentId>) -> bool {
        self.fdb.contains_key(&key) || self.fdb_quota.admits(self.holder(key, on), 1)
    }

    /// How long a learned MAC address has been silent at the least. Zero for any other address.
    pub fn idle_time(&self, key: MacKey) -> Duration {
        let entry = self.tables().mac_entry(key).filter(|it| Placement(it.placement).is_learned());
        // A frame may have come at the end of its tick.
        let ticks = entry.map_or(0, |entry| tick().saturating_sub(entry.seen).saturating_sub(1));
        Duration::from_nanos(u64::from(ticks) << TICK_SHIFT)
    }

    /// Sets or removes a MAC entry. `content` fills a path list that is new. Returns `false` if the
    /// entry did not fit, and the address is then unknown.
    pub fn set_mac(
        &mut self,
        key: MacKey,
        to: Option<PathListKey>,
        learned: Option<u32>,
        content: Content,
    ) -> bool {
        self.stale_macs.remove(&key);
        let (old, is_wanted) = (self.fdb.get(&key).copied(), to.is_some());
        let on = match to {
            Some(PathListKey::Fixed(id)) => Some(AttachmentId(id.0)),
            Some(PathListKey::Circuit(id, _)) => Some(id),
            _ => None,
        };
        let (to, holder) = (to.filter(|_| self.has_room_for(key, on)), self.holder(key, on));
        let id = to.and_then(|to| {
            self.path_lists.acquire(old.map(|it| it.path_list), (to, content), Some(holder))
        });
        let mut new = id.map(|path_list| FdbEntry { path_list, on, learned });
        if new != old {
            let entry = id.map(|id| MacEntry {
                placement: Placement::new(
                    key.domain(),
                    id,
                    on.unwrap_or(AttachmentId::NONE),
                    learned.is_some(),
                )
                .0,
                seen: tick(),
                sequence: learned.unwrap_or(0),
            });
            if !self.tables().set_mac_entry(key, entry) {
                self.tables().set_mac_entry(key, None);
                if let Some(entry) = new.take() {
                    self.path_lists.release(entry.path_list);
                }
            }
            old.map(|old| self.holder(key, old.on)).inspect(|&it| self.fdb_quota.remove(it, 1));
            self.fdb_quota.add(holder, new.is_some().into());
            put!(self.fdb, key, new);
        }
        if let Some(old) = old {
            self.path_lists.release(old.path_list);
        }
        new.is_some() == is_wanted
    }

    /// The number of the path list of exactly this prefix.
    pub fn route(&self, vrf: VrfId, prefix: IpNet) -> Option<PathListId> {
        self.tries[vrf.index()].get(prefix)?.get().ok().map(|GroupId(id)| PathListId(id))
    }

    /// The path list of exactly this prefix.
    pub fn path_list_to(&self, vrf: VrfId, prefix: IpNet) -> Option<&PathList> {
        self.path_lists.get(self.route(vrf, prefix)?)
    }

    /// The path list of a MAC entry.
    pub fn path_list_of(&self, host: MacKey) -> Option<&PathList> {
        self.path_lists.get(self.fdb.get(&host)?.path_list)
    }

    /// The MAC entry that this PE delivers a host's packets to.
    pub fn host_at(&self, vrf: VrfId, address: IpAddr) -> Option<MacKey> {
        let content = &self.path_list_to(vrf, address.into())?.content;
        if let Content::Host(key) = *content { Some(key) } else { None }
    }

    /// Sets or removes a prefix. Returns `false` if it did not fit.
    pub fn set_route(
        &mut self,
        (vrf, prefix): (VrfId, IpNet),
        to: Option<Result<PathListKey, Reason>>,
        content: Content,
    ) -> bool {
        self.stale_routes.remove(&(vrf, prefix));
        let (old, trie) = (self.route(vrf, prefix), &self.tries[vrf.index()]);
        let Usage { used, size } = trie.usage();
        // A prefix takes up to a few nodes.
        let is_greedy =
            size - used < size / LAST_NODES && trie.prefixes() > (size - used) as usize / 4;
        if is_greedy && to.is_some() && trie.get(prefix).is_none() {
            return false;
        }
        let holder =
            Holder::new(&self.layout, Instance::routed(vrf), self.attachment_of(to.as_ref()));
        let id = to.map(|to| {
            self.path_lists.acquire(old, (to?, content), Some(holder)).ok_or(Reason::TableFull)
        });
        let target = id.map(|id| id.map_or_else(Target::punt, |id| Target::group(GroupId(id.0))));
        let fits = self.tries[vrf.index()].set(prefix, target);
        if let Some(old) = old {
            self.path_lists.release(old);
        }
        fits && id != Some(Err(Reason::TableFull))
    }

    /// The attachment of the host that a route leads to.
    fn attachment_of(&self, to: Option<&Result<PathListKey, Reason>>) -> Option<AttachmentId> {
        let Some(Ok(PathListKey::Constant(Content::Host(host)))) = to else { return None };
        self.fdb.get(host)?.on
    }

    /// Brings back what overflowed, as far as there is room now.
    pub fn retry(&mut self) {
        self.tries.iter_mut().for_each(Trie::retry);
        self.path_lists.retry();
        self.retry_members();
    }

    /// How full each table is, by its key in `[tables]`.
    pub fn usage(&self) -> [(&'static str, Usage); 4] {
        let (lists, buckets, tunnels) = self.path_lists.usage();
        let macs = Usage { used: self.fdb.len() as u32, size: self.fdb_size() };
        [("macs", macs), ("ways", lists), ("way-buckets", buckets), ("tunnels", tunnels)]
    }
}
