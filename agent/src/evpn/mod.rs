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
mod macs;
mod prefixes;

// What the operator is shown.
mod reports;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context as _, Result};
use tracing::warn;
use weir_bgp::EvpnKey;
use weir_common::overlay::{MacKey, NoticeKind};
use weir_routing::config::Evpn;
use weir_routing::rib::{EvpnPath, Table};
use weir_routing::{Event, PeProgress};

use self::aliasing::Aliasing;
use self::attachment::Attachment;
use self::context::Context;
use self::due::Due;
use self::gateway::Gateway;
use self::importer::Importer;
use self::imports::Imports;
use self::macs::MacTable;
use self::originate::Originator;
use self::packets::IcmpError;
use self::prefixes::PrefixDecision;
pub use self::reports::Reporter;
pub use self::underlay::Underlay;
use crate::fib::Usage;
use crate::fib::overlay::{AdoptedOverlay, Content, Overlay};
use crate::linux::bpf::{Notice, Notices, Tables};
use crate::linux::kernel::Injector;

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
}

impl Pe {
    /// Fills the tenants' tables with what earlier ones hold. Those stand until [`Self::release`].
    pub fn new(
        settings: &Evpn,
        earlier: Option<&Tables>,
        rib: &Table<EvpnKey>,
        underlay: &Underlay<'_>,
    ) -> Result<Self> {
        let (layout, now) = (Rc::new(underlay.config.layout()), Instant::now());
        let mut overlay = Overlay::new(underlay.fib, &layout, underlay.config);
        let mtu = |vtep| underlay.tunnel_mtu(vtep);
        let adopted = earlier.map(|old| AdoptedOverlay::copy(old, &mut overlay, &layout, mtu));
        let adopted = adopted.unwrap_or_default();
        let role = |id| adopted.attachments.contains(&id).then(|| overlay.role(id));
        let attachments =
            layout.attachment_ids().map(|id| Attachment::new(id, role(id), now)).collect();
        let notices = underlay.platform.datapath.notices()?;
        let injector =
            Injector::new(settings.vtep).context("cannot open a socket for the gateways")?;
        let mut cx = Context {
            settings: settings.clone(),
            imports: Imports::new(layout.clone(), settings.vtep),
            originator: Originator::new(underlay.config.router.id, settings, layout.clone(), rib),
            due: layout.domain_ids().map(Due::Flooding).collect(),
            layout,
            is_holding: true,
            now,
            overlay,
            warnings: Default::default(),
        };
        let mut pe = Self {
            importer: Importer::new(&adopted, &mut cx, underlay),
            aliasing: Aliasing::default(),
            attachments,
            gateway: Gateway::new(injector),
            macs: MacTable::adopt(&cx.overlay, &mut cx.due, now),
            cx,
            notices,
            overflowed: BTreeSet::new(),
            has_vtep: true,
        };
        pe.host_changed(underlay);
        for (address, key) in adopted.hosts {
            pe.macs.bind(key, address, &pe.gateway.subnets, &mut pe.cx);
        }
        for (_, destination) in rib.after(None) {
            pe.route_changed(destination.key, EvpnPath::chosen(destination), underlay);
        }
        // Ports and BUM flooding are complete before the first packet meets these tables.
        while pe.cx.due.first().is_some_and(|due| *due < Due::Mac(MacKey(0))) {
            pe.decide_next(underlay);
        }
        Ok(pe)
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
        !self.cx.due.is_empty()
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
