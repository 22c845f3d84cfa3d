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
mod dependents;
mod doubts;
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
mod circuits;

// The gateways, through which hosts are found, and what else they do for hosts.
mod subnets;
mod packets;
mod gateway;
mod advertiser;
mod relay;
mod speakers;

// The entries for hosts and prefixes.
mod bindings;
mod leaks;
mod macs;
mod neighbors;
mod shares;
mod resolution;
mod prefixes;

// What the datapath asks of the PE.
mod notices;

// What the operator is shown, and what the PE's neighbours mean for its ports.
mod reports;
mod uplinks;

// Making the PE.
mod draft;

use std::collections::BTreeSet;
use std::ops::Bound;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tracing::warn;
use weir_bgp::EvpnKey;
use weir_common::overlay::{AttachmentId, DomainId, MacKey, VrfId};
use weir_routing::config::Evpn;
use weir_routing::rib::{EvpnPath, Table};
use weir_routing::{Event, PeProgress};

use self::advertiser::Advertiser;
use self::aliasing::Aliasing;
use self::attachment::Attachment;
use self::circuits::Circuits;
use self::context::Context;
pub use self::draft::{Draft, Legacy};
use self::due::Due;
use self::gateway::Gateway;
use self::importer::Importer;
use self::macs::MacTable;
use self::prefixes::PrefixDecision;
pub use self::reports::Reporter;
use self::routes::OverlayIndex;
pub use self::speakers::{Speakers, TenantBgp, label};
use self::tenants::Tenants;
pub use self::underlay::Underlay;
pub use self::uplinks::Uplinks;
use crate::fib::Usage;
use crate::fib::overlay::{Content, Keys};
use crate::linux::bpf::{Notice, Notices};

/// The most routes or notices in one slice, and the time after which each kind of work leaves the rest for the next.
const SLICE: usize = 512;
const SLICE_TIME: Duration = Duration::from_millis(1);

/// The stages that serve this router's tenants.
pub struct Pe {
    cx: Context,
    importer: Importer,
    aliasing: Aliasing,
    attachments: Vec<Attachment>,
    circuits: Circuits,
    gateway: Gateway,
    advertiser: Advertiser,
    macs: MacTable,
    pub speakers: Speakers,
    notices: Notices,
    /// The hosts' requests that are served once the MAC entries have been written.
    requests: Vec<Notice>,
    /// The IP-VRF whose prefixes are next to be decided.
    turn: VrfId,
    /// The decisions whose entries did not fit into the tables.
    overflowed: BTreeSet<Due>,
    /// The last of those that was tried again.
    retried: Option<Due>,
    /// Whether the host has the VTEP's address.
    has_vtep: bool,
    /// The last of the RIB's routes that has been imported, while all of them are.
    unread: Option<Option<EvpnKey>>,
}

impl Pe {
    /// Takes on the VRFs and the ports that the datapath's layout has gained.
    pub fn extend(&mut self, underlay: &Underlay<'_>) {
        let (cx, layout) =
            (&mut self.cx, Rc::new(underlay.platform.datapath.config.layout.clone()));
        cx.overlay.extend(underlay.fib, &layout);
        let new_domains = layout.domain_ids().skip(cx.layout.domains.len());
        let mut has_new_importers = layout.instances().count() > cx.layout.instances().count();
        for id in layout.attachment_ids().skip(self.attachments.len()) {
            self.attachments.push(Attachment::new(id, None, false, cx.now));
            has_new_importers |= layout.esi(id).is_some();
        }
        let has_gained = |&id: &AttachmentId| {
            cx.layout
                .attachments
                .get(id.index())
                .is_none_or(|old| old.circuits.len() < layout[id].circuits.len())
        };
        let gained = Vec::from_iter(
            layout.attachment_ids().filter(has_gained).filter_map(|id| layout.esi(id)),
        );
        cx.due.extend(gained.into_iter().flat_map(|esi| [Due::Segment(esi), Due::Behind(esi)]));
        cx.imports.tenants = Tenants::new(layout.clone()).into();
        (cx.originator.layout, cx.layout) = (layout.clone(), layout);
        self.unread = has_new_importers.then_some(None).or(self.unread);
        new_domains.for_each(|domain| self.start_domain(domain));
    }

    fn start_domain(&mut self, domain: DomainId) {
        self.cx
            .due
            .extend(neighbors::own(domain, &self.cx).into_iter().chain([Due::Flooding(domain)]));
        self.advertiser.start(domain, &self.cx);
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

    /// Gives the PE up. Returns the keys of its entries for the next to copy, and what else the next inherits.
    pub fn into_parts(self) -> (Keys, Legacy) {
        let segments = self.cx.layout.attachments.iter().filter_map(|it| it.segment.as_ref());
        let preferences = segments.map(|it| (it.esi(), it.df_preference)).collect();
        (self.cx.overlay.keys(), Legacy { speakers: self.speakers, preferences })
    }

    /// Ends the sessions with the tenants' neighbours: for good, or as a restart.
    pub fn hang_up(&mut self, is_final: bool) {
        self.speakers.stop(is_final, &self.gateway, &self.cx);
    }

    /// Sends the last router advertisements where the next settings have none.
    pub fn cease_advertising(&self, next: &Evpn) {
        advertiser::cease(next, &self.gateway.injector, &self.cx);
    }

    /// Whether the underlay reaches any other PE.
    fn reaches_any(&self) -> bool {
        !self.cx.imports.routes.reached.is_empty()
    }

    /// Whether there are other PEs, and the underlay reaches none of them.
    fn has_lost_all(&self) -> bool {
        !self.reaches_any() && self.cx.imports.vteps().next().is_some()
    }

    /// When the PE next has work to do without being told of anything.
    pub fn deadline(&self) -> Option<Instant> {
        self.cx.timers.first().map(|it| it.0).into_iter().chain(self.speakers.deadline()).min()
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

    /// Ends the hold on the segments' adopted roles, and on the entries whose routes have come again, once the
    /// routes of the other PEs are known.
    pub fn release_segments(&mut self) {
        if self.cx.is_holding_segments {
            self.release_roles();
            self.cx.mark_stale();
        }
    }

    /// Has the segments and the static routes decided by the routes that have come.
    fn release_roles(&mut self) {
        let cx = &mut self.cx;
        if std::mem::take(&mut cx.is_holding_segments) {
            self.attachments.iter().for_each(|attachment| attachment.mark_circuits(cx));
            cx.due.extend(cx.layout.attachment_ids().map(Due::Attachment));
            for vrf in cx.layout.vrf_ids() {
                cx.due.extend(cx.layout[vrf].routes.iter().map(|it| Due::Prefix(vrf, it.prefix.0)));
            }
        }
    }

    /// Ends the hold on adopted entries, once the neighbours have sent all their routes.
    pub fn release(&mut self, underlay: &Underlay<'_>) {
        self.release_roles();
        let cx = &mut self.cx;
        if cx.is_holding {
            cx.is_holding = false;
            cx.mark_stale();
            self.importer.release(cx, underlay);
        }
        self.speakers.release(cx);
    }

    /// How far the PE is, for routing.
    pub fn progress(&self) -> PeProgress {
        PeProgress {
            is_busy: self.is_busy(),
            is_holding: self.cx.is_holding || self.speakers.holds_any(),
        }
    }

    /// Whether decisions are still to be made.
    pub fn is_busy(&self) -> bool {
        !self.cx.due.is_empty()
            || self.unread.is_some()
            || self.importer.is_reviewing()
            || self.speakers.is_converging()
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
        let notices = std::iter::from_fn(|| self.notices.take()).take(SLICE).collect::<Vec<_>>();
        let has_more = notices.len() == SLICE;
        notices.into_iter().for_each(|notice| _ = self.handle(notice));
        while let Some(&(at, due)) = self.cx.timers.first().filter(|it| it.0 <= now) {
            self.cx.timers.remove(&(at, due));
            self.cx.due.insert(due);
        }
        self.importer.review(&mut self.cx);
        let progress =
            PeProgress { is_busy: !self.cx.due.is_empty(), is_holding: self.cx.is_holding };
        self.speakers.work(progress, Instant::now() + SLICE_TIME, &self.gateway, &mut self.cx);
        let until = Instant::now() + SLICE_TIME;
        while !self.cx.due.is_empty() && Instant::now() < until {
            self.decide_next(underlay);
        }
        // An answer to a host that has no MAC entry yet would be flooded.
        if self.cx.due.first().is_none_or(|due| matches!(due, Due::Neighbor(..) | Due::Prefix(..)))
        {
            std::mem::take(&mut self.requests).iter().for_each(|notice| _ = self.serve(notice));
        }
        if self.progress() == PeProgress::default() {
            self.cx.originator.sweep();
            self.importer.sweep(&mut self.cx, underlay);
        }
        has_more
    }

    fn decide_next(&mut self, underlay: &Underlay<'_>) {
        let Self { cx, aliasing, attachments, circuits, gateway, macs, speakers, .. } = self;
        let Some(due) = due::take_next(&mut cx.due, &mut self.turn) else { return };
        let mut fits = true;
        match due {
            Due::Segment(esi) => aliasing.decide_segment(esi, cx),
            Due::Attachment(id) => {
                if attachments[id.index()].decide(cx, underlay) {
                    macs.flush(id, None, cx);
                }
            }
            Due::Aliases(esi, number) => aliasing.decide_aliases(esi, number, cx),
            Due::PathList(id) => aliasing.decide_list(id, cx),
            Due::Circuit(id, domain) => {
                if circuits.decide(&attachments[id.index()], domain, aliasing, cx) {
                    macs.flush(id, Some(domain), cx);
                }
            }
            Due::Behind(esi) => cx.due.extend(
                cx.imports.behind(esi).chain(cx.dependents.of(OverlayIndex::Segment(esi), None)),
            ),
            Due::Flooding(domain) => {
                let tunnels = Content::Flood(cx.imports.flood_list(domain));
                cx.overlay.path_lists.set(cx.layout.flood_list(domain), tunnels);
                cx.originator.set(due, cx.originator.multicast_route(domain));
            }
            Due::Mac(key) => fits = macs.decide(key, aliasing, cx),
            Due::Neighbor(domain, address) => fits = neighbors::decide(domain, address, macs, cx),
            Due::Prefix(vrf, prefix) => {
                let decision = PrefixDecision { vrf, prefix, aliasing, rules: underlay.rules };
                fits = decision.make(macs, gateway, speakers, cx);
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
        self.importer.underlay_changed(&mut self.cx, underlay);
    }

    /// Chooses among the IP prefix routes again, after a change in the rules or in what is drained.
    pub fn selection_changed(&mut self) {
        self.cx.due.extend(self.cx.imports.prefixes().chain(self.speakers.prefixes(&self.cx)));
    }

    /// Follows a change in the host's links or addresses, or in the configuration.
    pub fn host_changed(&mut self, underlay: &Underlay<'_>) {
        self.cx.due.extend(self.cx.layout.attachment_ids().map(Due::Attachment));
        self.gateway.subnets.review(&mut self.cx, underlay);
        self.speakers.configure(&self.gateway, &mut self.cx, underlay);
        let (host, vtep) = (&underlay.platform.host, self.cx.settings.vtep);
        let has_vtep = host.link_of(vtep).is_some() || host.is_local(vtep);
        if std::mem::replace(&mut self.has_vtep, has_vtep) && !has_vtep {
            warn!(
                "the VTEP's address is not this host's, so no tunnel works; run `ip address add {} dev lo`",
                ipnet::IpNet::from(vtep)
            );
        }
    }

    /// Ages entries, ends waits, and tries again what did not fit. Called each second.
    pub fn tick(&mut self, now: Instant) {
        let cx = &mut self.cx;
        cx.now = now;
        let waiting = self.attachments.iter().filter(|attachment| attachment.is_waiting());
        cx.due.extend(waiting.map(|attachment| Due::Attachment(attachment.id)));
        cx.doubts.age(now, &mut cx.due);
        self.macs.age(cx);
        self.macs.bindings.age(&self.gateway, cx);
        self.macs.bindings.check(&self.gateway, cx);
        self.gateway.tick(cx);
        self.advertiser.tick(&self.gateway.injector, cx);
        cx.overlay.retry();
        if cx.overlay.path_lists.has_overflowed() {
            cx.report_full();
        }
        // Each has its turn, however many of one tenant's come before it.
        let start = self.retried.take().map_or(Bound::Unbounded, Bound::Excluded);
        for (at, &due) in (1..=SLICE).zip(self.overflowed.range((start, Bound::Unbounded))) {
            cx.due.insert(due);
            self.retried = (at == SLICE).then_some(due);
        }
    }
}
