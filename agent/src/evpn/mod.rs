//! The provider edge: from EVPN routes and the access ports to the tenants' tables, and back.
//!
//! ```text
//! chosen routes -> imports -> what is due -> segments, MACs, prefixes -> overlay tables
//!       ^                          ^                    |
//!       |          notices, links -/                    |
//!       \----------------- this PE's own routes <-------/
//! ```
//!
//! As in the underlay, a change only marks what depends on it, and the decisions are made in slices.
//! The stages are listed in the order in which a route passes through them, and each uses only those
//! above it.

// What the stages read and write.
mod due;
mod underlay;
mod routes;
mod imports;
mod originate;
mod context;
mod tenants;

// A route arrives, and marks what is due.
mod importer;

// Segments: the path lists to other PEs, and then this PE's own side.
mod aliasing;
mod election;
mod attachment;

// The gateways, through which hosts are found.
mod subnets;
mod packets;
mod gateway;

// The entries for hosts and prefixes.
mod bindings;
mod leaks;
mod macs;
mod prefixes;

// What the operator is shown.
mod reports;

// Making the PE.
mod draft;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use tracing::warn;
use weir_bgp::EvpnKey;
use weir_common::overlay::{MacKey, NoticeKind};
use weir_routing::config::Evpn;
use weir_routing::rib::{EvpnPath, Table};
use weir_routing::{Event, PeProgress};

use self::aliasing::Aliasing;
use self::attachment::Attachment;
use self::context::Context;
pub use self::draft::Draft;
use self::due::Due;
use self::gateway::Gateway;
use self::importer::Importer;
use self::macs::MacTable;
use self::packets::IcmpError;
use self::prefixes::PrefixDecision;
pub use self::reports::Reporter;
use self::tenants::Tenants;
pub use self::underlay::Underlay;
use crate::fib::Usage;
use crate::fib::overlay::Content;
use crate::linux::bpf::{Notice, Notices};

/// The decisions in one slice.
const SLICE: usize = 512;

/// The stages that serve this router's tenants.
pub struct Pe {
    cx: Context,
    importer: Importer,
    aliasing: Aliasing,
    attachments: Vec<Attachment>,
    gateway: Gateway,
    macs: MacTable,
    notices: Notices,
    /// The decisions whose entries did not fit into the tables.
    overflowed: BTreeSet<Due>,
    /// Whether the host has the VTEP's address.
    has_vtep: bool,
    /// The last of the RIB's routes that has been imported, while all of them are.
    unread: Option<Option<EvpnKey>>,
}

impl Pe {
    /// Takes on the VRFs and the ports that the datapath's layout has gained.
    pub fn extend(&mut self, settings: &Evpn, underlay: &Underlay<'_>) {
        let (cx, layout) =
            (&mut self.cx, Rc::new(underlay.platform.datapath.config.layout.clone()));
        cx.overlay.extend(underlay.fib, &layout);
        cx.due.extend(layout.domain_ids().skip(cx.layout.domains.len()).map(Due::Flooding));
        let mut has_new_importers = layout.instances().count() > cx.layout.instances().count();
        for id in layout.attachment_ids().skip(self.attachments.len()) {
            self.attachments.push(Attachment::new(id, None, cx.now));
            if let Some(esi) = layout.esi(id) {
                cx.due.extend(cx.imports.behind(esi).chain([Due::Segment(esi)]));
                has_new_importers = true;
            }
        }
        cx.imports.tenants = Tenants::new(layout.clone()).into();
        (cx.settings, cx.originator.layout, cx.layout) = (settings.clone(), layout.clone(), layout);
        self.unread = has_new_importers.then_some(None).or(self.unread);
    }

    /// Whether the ports and BUM flooding are complete, so that packets may meet the tables.
    pub fn is_ready(&self) -> bool {
        self.unread.is_none() && self.cx.due.first().is_none_or(|due| *due >= Due::Mac(MacKey(0)))
    }

    /// Imports one slice of the RIB's routes, if they all have to be. Until the PE is ready it also makes
    /// one slice of the decisions that this takes.
    pub fn prepare(&mut self, rib: &Table<EvpnKey>, underlay: &Underlay<'_>) {
        if let Some(last) = self.unread.take() {
            for (_, destination) in rib.after(last).take(SLICE) {
                self.route_changed(destination.key, EvpnPath::chosen(destination), underlay);
                self.unread = Some(Some(destination.key));
            }
            return;
        }
        for _ in 0..SLICE / 8 {
            if !self.is_ready() {
                self.decide_next(underlay);
            }
        }
    }

    /// Gives the PE up. Returns the keys of its MAC entries, for the next to copy.
    pub fn into_macs(self) -> Vec<MacKey> {
        self.cx.overlay.fdb().keys().copied().collect()
    }

    /// Withdraws every route that a PE has originated.
    pub fn abandon(rib: &Table<EvpnKey>) -> Vec<Event> {
        originate::own_routes(rib).into_iter().map(originate::withdrawal).collect()
    }

    /// The next thing to tell routing.
    pub fn poll(&mut self) -> Option<Event> {
        self.cx.originator.events.pop_front()
    }

    /// Takes the paths that routing has chosen for a route.
    pub fn route_changed(&mut self, key: EvpnKey, paths: Vec<EvpnPath>, underlay: &Underlay<'_>) {
        self.importer.set(key, paths, &mut self.cx, underlay);
    }

    /// Ends the hold on adopted entries, once the neighbours have sent all their routes.
    pub fn release(&mut self, underlay: &Underlay<'_>) {
        let cx = &mut self.cx;
        if std::mem::take(&mut cx.is_holding) {
            cx.due.extend(cx.overlay.stale_macs.iter().copied().map(Due::Mac));
            cx.due.extend(cx.overlay.stale_routes.iter().map(|&(vrf, to)| Due::Prefix(vrf, to)));
            cx.due.extend(cx.layout.attachment_ids().map(Due::Attachment));
            self.importer.release(cx, underlay);
        }
    }

    /// How far the PE is, for routing.
    pub fn progress(&self) -> PeProgress {
        PeProgress { is_busy: self.is_busy(), is_holding: self.cx.is_holding }
    }

    /// Whether decisions are still to be made.
    pub fn is_busy(&self) -> bool {
        !self.cx.due.is_empty() || self.unread.is_some()
    }

    /// How many adopted entries have not been decided.
    pub fn stale_count(&self) -> usize {
        self.cx.overlay.stale_macs.len() + self.cx.overlay.stale_routes.len()
    }

    /// How full each table is, and how often a path list has been written.
    pub fn statistics(&self) -> ([(&'static str, Usage); 4], u64) {
        (self.cx.overlay.usage(), self.cx.overlay.path_lists.writes)
    }

    /// Waits until the datapath may have something to say.
    pub async fn noticed(&mut self) {
        self.notices.ready().await;
    }

    /// Does one slice of what is due. Returns whether notices may still be waiting.
    pub fn work(&mut self, underlay: &Underlay<'_>, now: Instant) -> bool {
        self.cx.now = now;
        let notices: Vec<_> = std::iter::from_fn(|| self.notices.take()).take(SLICE).collect();
        let has_more = notices.len() == SLICE;
        for notice in notices {
            self.handle(notice);
        }
        for _ in 0..SLICE.min(self.cx.due.len()) {
            self.decide_next(underlay);
        }
        if !self.is_busy() && !self.cx.is_holding {
            self.cx.originator.sweep();
            self.importer.sweep(&mut self.cx, underlay);
        }
        has_more
    }

    /// Does what the datapath asks for a frame that it has punted.
    fn handle(&mut self, notice: Notice) -> Option<()> {
        let Self { cx, gateway, macs, .. } = self;
        let source = packets::macs(&notice.frame)?.1;
        match notice.kind {
            NoticeKind::Learn => macs.learn(source, notice.attachment?, cx),
            NoticeKind::Snoop => {
                macs.learn(source, notice.attachment?, cx)?;
                let (mac, address) = packets::claim(&notice.frame)?;
                let key = MacKey::new(notice.instance.domain()?, mac.word());
                macs.location(key).filter(|at| Some(at.attachment) == notice.attachment)?;
                macs.bind(key, address, &gateway.subnets, cx);
                macs.outbid(key, address, cx)
            }
            NoticeKind::Answer => gateway.answer(&notice, cx),
            NoticeKind::Resolve => gateway.search(notice, cx),
            NoticeKind::Unreachable => gateway.send_error(&notice, IcmpError::NoRoute, cx),
            NoticeKind::Expired => gateway.send_error(&notice, IcmpError::Expired, cx),
            NoticeKind::TooBig => gateway.send_error(&notice, IcmpError::TooBig(notice.detail), cx),
        }
    }

    fn decide_next(&mut self, underlay: &Underlay<'_>) {
        let Self { cx, aliasing, attachments, gateway, macs, .. } = self;
        let Some(due) = cx.due.pop_first() else { return };
        let mut fits = true;
        match due {
            Due::Segment(esi) => aliasing.decide(esi, cx),
            Due::Attachment(id) => {
                if attachments[id.index()].decide(aliasing, cx, underlay) {
                    macs.flush(id, &mut cx.due);
                }
            }
            Due::Flooding(domain) => {
                let tunnels = Content::Flood(cx.imports.flood_list(domain));
                cx.overlay.path_lists.set(cx.layout.flood_list(domain), tunnels);
                cx.originator.set(due, cx.originator.multicast_route(domain));
            }
            Due::Mac(key) => fits = macs.decide(key, aliasing, cx),
            Due::Prefix(vrf, prefix) => {
                let decision = PrefixDecision { vrf, prefix, aliasing, rules: underlay.rules };
                fits = decision.make(macs, gateway, cx);
            }
        }
        if fits {
            self.overflowed.remove(&due);
        } else if self.overflowed.insert(due) {
            cx.report_full();
        }
    }

    /// Follows a change in the underlay's routes or next hops.
    pub fn underlay_changed(&mut self, underlay: &Underlay<'_>) {
        let Context { imports, overlay, due, .. } = &mut self.cx;
        let flips = |&vtep: &_| overlay.path_lists.tunnels.set_mtu(vtep, underlay.tunnel_mtu(vtep));
        let flipped: BTreeSet<_> = imports.vteps().filter(flips).collect();
        if !flipped.is_empty() {
            overlay.path_lists.repair(&flipped);
            // Another PE's route may be the best now, or again.
            due.extend(imports.prefixes());
        }
    }

    /// Chooses among the IP prefix routes again, after a change in the rules or in what is drained.
    pub fn selection_changed(&mut self) {
        self.cx.due.extend(self.cx.imports.prefixes());
    }

    /// Follows a change in the host's links or addresses, or in the configuration.
    pub fn host_changed(&mut self, underlay: &Underlay<'_>) {
        self.cx.due.extend(self.cx.layout.attachment_ids().map(Due::Attachment));
        self.gateway.subnets.review(&mut self.cx, underlay);
        let (host, vtep) = (&underlay.platform.host, self.cx.settings.vtep);
        let has_vtep = host.link_of(vtep.into()).is_some() || host.is_local(vtep.into());
        if std::mem::replace(&mut self.has_vtep, has_vtep) && !has_vtep {
            warn!(
                "the VTEP's address is not this host's, so no tunnel works; run `ip address add {vtep}/32 dev lo`"
            );
        }
    }

    /// Ages entries, ends waits, and tries again what did not fit. Called each second.
    pub fn tick(&mut self, now: Instant) {
        let cx = &mut self.cx;
        cx.now = now;
        let waiting = self.attachments.iter().filter(|attachment| attachment.is_waiting());
        cx.due.extend(waiting.map(|attachment| Due::Attachment(attachment.id)));
        self.macs.age(cx);
        self.macs.bindings.age(&self.gateway, cx);
        self.gateway.tick(cx);
        cx.overlay.retry();
        if cx.overlay.path_lists.has_overflowed() {
            cx.report_full();
        }
        cx.due.extend(self.overflowed.iter().take(SLICE));
        self.importer.retry(cx);
    }
}
