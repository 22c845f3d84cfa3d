//! The provider edge: from EVPN routes and the access ports to the tenants' tables, and back.
//!
//! ```text
//! EVPN table -> imports -> what is due -> stations, prefixes, segments -> overlay tables
//!      ^                       ^                  |
//!      |       notices, links -/                  |
//!      \-------------- this PE's own routes <-----/
//! ```
//!
//! As in the underlay, a change only marks what depends on it, and the decisions are made in slices.

mod election;
mod facts;
mod gateway;
mod hosts;
mod imports;
mod originate;
mod packets;
mod paths;
mod prefixes;
mod reports;
mod segments;
mod stations;
mod table;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context, Result};
use foldhash::HashMap;
use imports::{Fact, Imports};
use ipnet::IpNet;
use originate::Originator;
pub use reports::Reporter;
use table::EvpnTable;
use tracing::warn;
use weir_bgp::{Esi, EvpnKey, RouterId, Vtep};
use weir_common::overlay::{AttachmentId, DomainId, MacKey, Placement, VrfId};
use weir_routing::Event;
use weir_routing::config::{Config, Evpn, Layout};
use weir_routing::decision::Rules;
use weir_routing::rib::{EvpnPath, Table};
use weir_routing::throttle::Throttle;

use crate::fib::overlay::Overlay;
use crate::fib::{Fib, FibContext};
use crate::io::warn_throttled;
use crate::linux::bpf::{Notices, Tables};
use crate::linux::kernel::Injector;

/// The decisions in one slice.
const SLICE: usize = 512;

/// What the PE reads, besides the EVPN table.
pub struct Underlay<'a> {
    pub fib: &'a Fib,
    pub around: FibContext<'a>,
    pub config: &'a Config,
    pub rules: &'a Rules,
}

impl Underlay<'_> {
    fn reach(&self, vtep: Vtep) -> Option<u32> {
        self.fib.tunnel_mtu(vtep, self.around.host, self.config)
    }
}

/// Something that has to be decided again. Those that others rest on come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Segment(Esi),
    Attachment(AttachmentId),
    Flood(DomainId),
    MacKey(MacKey),
    Prefix(VrfId, IpNet),
}

/// The state of this router's tenants.
pub struct Pe {
    table: Rc<EvpnTable>,
    settings: Evpn,
    layout: Layout,
    overlay: Overlay,
    imports: Imports,
    originator: Originator,
    notices: Notices,
    injector: Injector,
    due: BTreeSet<Due>,
    /// What did not fit into the tables.
    homeless: BTreeSet<Due>,
    /// What an earlier agent's tables have stood for so far. `None` once they no longer do.
    inherited: Option<Vec<Fact>>,
    attachments: Vec<segments::State>,
    /// For each segment that is known, what decides which list its hosts use.
    modes: HashMap<Esi, paths::Mode>,
    stations: HashMap<MacKey, stations::Local>,
    moves: HashMap<MacKey, stations::Moves>,
    /// The gateways' addresses, by IP-VRF.
    subnets: Vec<Vec<hosts::Subnet>>,
    hosts: BTreeMap<(VrfId, IpAddr), hosts::Binding>,
    searches: BTreeMap<(VrfId, IpAddr), gateway::Search>,
    /// Whether the host has the VTEP's address.
    holds_vtep: bool,
    warnings: Throttle,
}

impl Pe {
    /// Fills the tenants' tables with what earlier ones hold. Those stand until [`Self::release`].
    pub fn new(
        settings: &Evpn,
        earlier: Option<&Tables>,
        rib: &Table<EvpnKey>,
        underlay: &Underlay<'_>,
    ) -> Result<Self> {
        let (layout, now) = (underlay.config.layout(), Instant::now());
        let mut overlay = Overlay::new(underlay.fib, &layout, underlay.config);
        let adopted = earlier
            .map(|tables| overlay.adopt(tables, &layout, |vtep| underlay.reach(vtep)))
            .unwrap_or_default();
        let mut pe = Self {
            imports: Imports::new(&layout, settings.vtep),
            originator: Originator::new(underlay.config.router.id, rib),
            table: Rc::default(),
            notices: underlay.around.datapath.notices()?,
            injector: Injector::new(settings.vtep)
                .context("cannot open a socket for the gateways")?,
            attachments: layout
                .attachment_ids()
                .map(|id| {
                    segments::State::new(
                        adopted.attachments.contains(&id).then(|| overlay.role(id)),
                        now,
                    )
                })
                .collect(),
            subnets: vec![Vec::new(); layout.vrfs.len()],
            settings: settings.clone(),
            layout,
            overlay,
            due: BTreeSet::new(),
            homeless: BTreeSet::new(),
            inherited: None,
            modes: HashMap::default(),
            stations: HashMap::default(),
            moves: HashMap::default(),
            hosts: BTreeMap::new(),
            searches: BTreeMap::new(),
            holds_vtep: true,
            warnings: Throttle::default(),
        };
        let members =
            adopted.members.into_iter().map(|(member, instance)| Fact::Member(member, instance));
        let floods = adopted.floods.into_iter().map(|(domain, tunnel)| Fact::Flood(domain, tunnel));
        let facts: Vec<_> =
            adopted.vteps.into_iter().map(Fact::Vtep).chain(members).chain(floods).collect();
        facts.iter().for_each(|&fact| pe.assert(fact, underlay));
        pe.inherited = Some(facts);

        pe.host_changed(underlay);
        for (&station, place) in pe.overlay.stations() {
            if let Some(sequence) = place.learned {
                // What is learned here has its attachment's way.
                let local = stations::Local::new(AttachmentId(place.way.0), sequence, now);
                pe.stations.insert(station, local);
            }
        }
        for (address, station) in adopted.hosts {
            pe.bind(station, address, now);
        }
        pe.due.extend(pe.stations.keys().map(|&station| Due::MacKey(station)));
        pe.due.extend(pe.layout.domain_ids().map(Due::Flood));
        for (_, destination) in rib.after(None) {
            pe.route_changed(destination.key, EvpnPath::chosen(destination), underlay);
        }
        // Ports and flooding are complete before the first packet meets these tables.
        while pe.due.first().is_some_and(|due| *due < Due::MacKey(MacKey(0))) {
            pe.decide_next(underlay, now);
        }
        Ok(pe)
    }

    /// Withdraws every route that a PE has originated.
    pub fn abandon(rib: &Table<EvpnKey>) -> VecDeque<Event> {
        let mut originator = Originator::new(RouterId::UNSPECIFIED, rib);
        originator.sweep();
        originator.events
    }

    /// The next thing to tell routing.
    pub fn poll(&mut self) -> Option<Event> {
        self.originator.events.pop_front()
    }

    /// Ends the hold on an earlier agent's entries, once the neighbours have said all.
    pub fn release(&mut self, underlay: &Underlay<'_>) {
        let Some(facts) = self.inherited.take() else { return };
        self.due.extend(self.overlay.stale_stations.iter().map(|&station| Due::MacKey(station)));
        self.due.extend(
            self.overlay.stale_routes.iter().map(|&(vrf, prefix)| Due::Prefix(vrf, prefix)),
        );
        self.due.extend(self.layout.attachment_ids().map(Due::Attachment));
        // Inherited ways use their VTEPs until they are replaced, so those facts go last.
        let (vteps, others): (Vec<_>, Vec<_>) =
            facts.into_iter().partition(|fact| matches!(fact, Fact::Vtep(_)));
        for fact in others {
            self.retract(fact, underlay);
        }
        self.imports.leaving = vteps;
    }

    /// Whether an earlier agent's entries still stand.
    pub fn is_holding(&self) -> bool {
        self.inherited.is_some()
    }

    /// Whether decisions are still to be made.
    pub fn is_busy(&self) -> bool {
        !self.due.is_empty()
    }

    /// How many of an earlier agent's entries have not been decided.
    pub fn stale_count(&self) -> usize {
        self.overlay.stale_stations.len() + self.overlay.stale_routes.len()
    }

    /// Waits until the datapath may have something to say.
    pub async fn noticed(&mut self) {
        self.notices.ready().await;
    }

    /// Does one slice of what is due. Returns whether notices may still be waiting.
    pub fn work(&mut self, underlay: &Underlay<'_>, now: Instant) -> bool {
        let notices: Vec<_> = std::iter::from_fn(|| self.notices.take()).take(SLICE).collect();
        let has_more = notices.len() == SLICE;
        for notice in notices {
            self.attend(notice, &self.table.clone(), now);
        }
        for _ in 0..SLICE.min(self.due.len()) {
            self.decide_next(underlay, now);
        }
        if self.due.is_empty() && !self.is_holding() {
            self.originator.sweep();
            for fact in std::mem::take(&mut self.imports.leaving) {
                self.retract(fact, underlay);
            }
        }
        has_more
    }

    fn decide_next(&mut self, underlay: &Underlay<'_>, now: Instant) {
        let Some(due) = self.due.pop_first() else { return };
        let (table, mut fits) = (&self.table.clone(), true);
        match due {
            Due::Segment(esi) => self.decide_segment(esi, table),
            Due::Attachment(id) => self.decide_attachment(id, table, underlay, now),
            Due::Flood(domain) => self.decide_flood(domain),
            Due::MacKey(station) => fits = self.decide_station(station, table),
            Due::Prefix(vrf, prefix) => {
                fits = self.decide_prefix(vrf, prefix, table, underlay.rules)
            }
        }
        if fits {
            self.homeless.remove(&due);
        } else if self.homeless.insert(due) {
            self.report_full();
        }
    }

    fn report_full(&mut self) {
        let fullest =
            self.overlay.usage().into_iter().find(|(_, usage)| usage.used >= usage.size / 8 * 7);
        let key = fullest.map_or("trie-nodes", |(key, _)| key);
        warn_throttled!(
            self.warnings,
            "a table is full, so some of the tenants' traffic is flooded or lost; raise `{key}` in [tables]"
        );
    }

    /// Follows a change in the underlay's routes or next hops.
    pub fn underlay_changed(&mut self, underlay: &Underlay<'_>) {
        let tunnels = &mut self.overlay.ways.tunnels;
        let flipped: BTreeSet<_> = self
            .imports
            .vteps()
            .filter(|&vtep| tunnels.set_reach(vtep, underlay.reach(vtep)))
            .collect();
        if !flipped.is_empty() {
            self.overlay.ways.repair(&flipped);
            // Another PE's route may be the best now, or again.
            self.due.extend(self.imports.prefixes());
        }
    }

    /// Follows a change in the host's links or addresses, or in the configuration.
    pub fn host_changed(&mut self, underlay: &Underlay<'_>) {
        self.due.extend(self.layout.attachment_ids().map(Due::Attachment));
        self.review_subnets(underlay);
        let vtep = self.settings.vtep;
        let holds_vtep = underlay.around.host.link_of(vtep.into()).is_some()
            || underlay.around.host.is_local(vtep.into());
        if std::mem::replace(&mut self.holds_vtep, holds_vtep) && !holds_vtep {
            warn!(
                "the VTEP's address is not this host's, so no tunnel works; run `ip address add {vtep}/32 dev lo`"
            );
        }
    }

    /// Ages hosts and ends waits. Called each second.
    pub fn tick(&mut self, now: Instant) {
        let waiting =
            AttachmentId::all().zip(&self.attachments).filter(|(_, state)| state.is_waiting());
        self.due.extend(waiting.map(|(id, _)| Due::Attachment(id)));
        self.age_stations(now);
        self.age_hosts(now);
        self.continue_searches(now);
        self.overlay.retry();
        if self.overlay.ways.is_short() {
            self.report_full();
        }
        self.due.extend(self.homeless.iter().take(SLICE));
        for (member, instance) in std::mem::take(&mut self.imports.unwritten) {
            self.write_member(member, instance);
        }
    }

    /// When a station that is learned here last sent, in the datapath's ticks.
    fn last_seen(&self, station: MacKey) -> Option<u32> {
        let entry = self.overlay.tables().station(station)?;
        Placement(entry.placement).is_learned().then_some(entry.seen)
    }
}
