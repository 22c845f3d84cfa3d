//! The front of routing: events and the time go in, and outputs and a deadline come out.

mod event;
mod installation;
mod peers;
mod pipeline;
mod restart;
mod retained;
mod stale;
mod view;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use event::{Drained, Event, Output, PeProgress, Refresh};
pub use peers::Established;
use peers::Peers;
pub use pipeline::Adopted;
use pipeline::Pipeline;
use restart::CatchUp;
pub use view::View;
use weir_bgp::{Update, is_link_local};

use crate::config::Config;
use crate::export::{Hold, Stages};
use crate::host::{DISCARD_PROTOCOL, Interfaces, KernelTable};
use crate::route::{PeerId, Route};
use crate::session::{Agreement, SessionId};
use crate::work::Work;

/// The time between two sweeps of what no path uses any more.
const SWEEP: Duration = Duration::from_secs(10);
/// The time between two looks at whether a start is over.
const CHECK: Duration = Duration::from_millis(250);

/// A BGP router, from established sessions to weighted routes and back.
///
/// An event only marks what depends on it. The work is done in slices of a millisecond or so, one for
/// each [`Event::Timer`], so that a driver can take more urgent events in between.
pub struct Router {
    config: Arc<Config>,
    peers: Peers,
    pipeline: Pipeline,
    catch_up: Option<CatchUp>,
    pe: PeProgress,
    /// The time of the last event, if there may be work to do at once.
    busy_since: Option<Instant>,
    /// The time of the last slice, until its messages have been encoded.
    export_at: Option<Instant>,
    check_at: Instant,
    sweep_at: Instant,
}

impl Router {
    /// A router that knows nothing of its host yet. With `adopted` it is restarting (RFC 4724).
    pub fn new(config: Arc<Config>, adopted: Option<Adopted>, now: Instant) -> Self {
        let catch_up = CatchUp::new(&config, adopted.as_ref(), now);
        let mut pipeline = Pipeline::new(&config, adopted.unwrap_or_default());
        if catch_up.is_restart {
            pipeline.export.begin_restart();
        }
        Self {
            catch_up: Some(catch_up),
            pipeline,
            config,
            peers: Peers::default(),
            pe: PeProgress::default(),
            busy_since: Some(now),
            export_at: None,
            check_at: now,
            sweep_at: now + SWEEP,
        }
    }

    /// Takes one event. The time must never go back.
    pub fn handle(&mut self, event: Event, now: Instant) {
        self.busy_since = Some(now);
        let Self { config, peers, pipeline, catch_up, .. } = self;
        while peers.is_receiving()
            && matches!(event, Event::Update(..) | Event::Down(..) | Event::Configure(_))
        {
            peers.advance(pipeline, now);
        }
        let peer_of = |id| peers.up.get(&id).map(|up| (up.peer.id, up.session.agreement.send));
        match event {
            Event::Timer => self.work(now),
            Event::Configure(new) => {
                *config = new;
                pipeline.configure(config);
                catch_up.iter_mut().for_each(|it| it.configure(config));
                peers.configure(config, pipeline, now);
            }
            Event::Interfaces(new) => self.set_interfaces(new),
            Event::KernelRoute(table, prefix, route) => {
                if table == KernelTable::Main {
                    pipeline.kernel_route_changed(prefix, route.as_deref());
                }
                // If a next hop could resolve over an aggregate, that would take its own contributors away.
                let (route, host) =
                    (route.filter(|it| it.protocol != DISCARD_PROTOCOL), &mut pipeline.host);
                let routes =
                    if table == KernelTable::Main { &mut host.routes } else { &mut host.local };
                crate::put!(routes, prefix, route);
                pipeline.resolver.kernel_route_changed(table, prefix);
                peers.route_changed(prefix, config, pipeline);
                pipeline.originate((table == KernelTable::Main).then_some(prefix));
            }
            Event::Installed(prefix, is_installed) => pipeline.installed(prefix, is_installed),
            Event::Headroom(new) if new == pipeline.host.headroom => {}
            Event::Headroom(new) => {
                pipeline.host.headroom = new;
                pipeline.resolver.host_changed();
            }
            Event::Up(session) => {
                let hold = hold(catch_up, &session.agreement);
                peers.add(*session, hold, config, pipeline, now);
            }
            Event::Update(id, update) => self.receive(id, *update, now),
            Event::Refresh(id, family) => {
                peer_of(id).inspect(|&(peer, _)| pipeline.export.refresh(peer, family));
            }
            Event::Room(id) => _ = peer_of(id).inspect(|&(it, _)| pipeline.export.make_room(it)),
            Event::Down(id, reason) => peers.remove(id, reason, config, pipeline, now),
            Event::Bfd(key, health) => peers.bfd_changed(key, health, pipeline),
            Event::Originate(path, attributes) => {
                let route =
                    attributes.map(|it| Route::plain(pipeline.origination.peer.clone(), None, *it));
                let route = route.map(|route| pipeline.rib.store.intern(route));
                pipeline.rib.evpn.set(PeerId::LOCAL, path, route, &Work::default());
            }
            Event::Offer(prefix, new) => {
                if pipeline.origination.offers.get(&prefix) != new.as_ref() {
                    crate::put!(pipeline.origination.offers, prefix, new);
                    pipeline.originate([prefix]);
                }
            }
            Event::Pe(progress) => self.pe = progress,
            Event::Serve(prefix, service) => {
                crate::put!(pipeline.origination.services, prefix, service);
                pipeline.originate([prefix]);
            }
            Event::Drain(drained) => {
                peers.drained = drained;
                peers.configure(config, pipeline, now);
            }
            Event::Resend(id, direction) => {
                let Some((peer, options)) = peer_of(id) else { return };
                let families = options.families.iter().filter(|_| direction != Refresh::In);
                families.for_each(|family| pipeline.export.refresh(peer, family));
                if direction != Refresh::Out {
                    pipeline.export.ask_for_refresh(peer);
                }
            }
            Event::Close(id, closure) => peers.close(id, closure, pipeline),
            Event::Forget(name) => peers.retained.remove(&mut pipeline.rib, &name),
            Event::Unreachable(all) => peers.retained.set_unreachable(&mut pipeline.rib, &all),
            Event::Retire => pipeline.retire(),
            Event::Sweep => self.start_sweep(now),
        }
    }

    /// The next thing to do. Messages are encoded last, so that the FIB does not wait for them.
    pub fn poll(&mut self) -> Option<Output> {
        let Pipeline { export, rib, labels, stale, outputs, .. } = &mut self.pipeline;
        let stages = Stages { rib, labels, stale: &stale.routes };
        if let Some(now) = self.export_at.take_if(|_| outputs.is_empty())
            && export.flush(stages, now, |to, it| outputs.push_back(Output::Send(to, it)))
        {
            self.busy_since = Some(now);
        }
        outputs.pop_front()
    }

    /// When [`Event::Timer`] is next due. That is in the past while there is work to do.
    pub fn deadline(&self) -> Instant {
        let check =
            self.catch_up.as_ref().and_then(|it| it.deadline).map(|at| at.min(self.check_at));
        let timers = [
            self.busy_since,
            check,
            self.peers.retained.deadline(),
            self.pipeline.export.deadline(),
        ];
        timers.into_iter().flatten().fold(self.sweep_at, Instant::min)
    }

    /// The router's state, for reports.
    pub fn view(&self) -> View<'_> {
        View { peers: &self.peers, pipeline: &self.pipeline, catch_up: self.catch_up.as_ref() }
    }

    fn receive(&mut self, id: SessionId, update: Update, now: Instant) {
        let Self { peers, pipeline, .. } = self;
        match update.end_of_rib {
            None => peers.receive(id, update, pipeline, now),
            Some(family) if peers.complete(id, family, &mut pipeline.rib) => {
                if !pipeline.stale.routes.is_empty() {
                    pipeline.rib.reconsider_all();
                }
                self.check_at = now;
            }
            Some(_) => {}
        }
    }

    /// An interface that the router has nothing to do with, such as a container's, calls for no work
    /// that grows with the tables or with the sessions.
    fn set_interfaces(&mut self, new: Interfaces) {
        let Self { config, peers, pipeline, .. } = self;
        let old = std::mem::replace(&mut pipeline.host.interfaces, new);
        let (links, addresses) = old.differences(&pipeline.host.interfaces);
        let mut concerns_peers = false;
        pipeline.statics.interfaces_changed(&pipeline.host);
        for link in links {
            let is_used = pipeline.resolver.link_changed(link);
            concerns_peers |= peers.has_any_on(link);
            let Some((old, new)) = old.links.get(&link).zip(pipeline.host.link(link)) else {
                continue;
            };
            if old.names != new.names {
                pipeline.origination.link_renamed();
            }
            if old.is_in_underlay != new.is_in_underlay {
                pipeline.resolver.host_changed();
                concerns_peers = true;
            }
            // The kernel's copy of an encapsulated route has an MTU that follows the link's.
            if old.mtu != new.mtu && is_used {
                pipeline.rib.reconsider_all();
            }
        }
        for own in addresses {
            pipeline.resolver.address_changed(own);
            concerns_peers |= !is_link_local(own.address) || peers.has_any_on(own.link);
        }
        if concerns_peers {
            peers.host_changed(config, pipeline);
        }
        let subnets = pipeline.origination.follow_subnets(&pipeline.host);
        pipeline.originate(subnets);
    }

    /// Does one slice of what is due.
    fn work(&mut self, now: Instant) {
        let Self { config, peers, pipeline, catch_up, .. } = self;
        peers.advance(pipeline, now);
        peers.retained.expire(&mut pipeline.rib, now);
        let is_due = |it: &&mut CatchUp| Some(now) >= it.deadline || now >= self.check_at;
        if let Some(start) = catch_up.as_mut().filter(is_due) {
            self.check_at = now + CHECK;
            if start.check(config, peers, &pipeline.host, now) {
                pipeline.stop_waiting();
            }
        }
        pipeline.decide(now);
        let is_busy = self.catch_up() || self.pipeline.is_busy() || self.peers.is_receiving();
        self.export_at = Some(now);
        if !self.pipeline.is_sweeping() && (self.pipeline.rib.needs_sweep() || now >= self.sweep_at)
        {
            self.start_sweep(now);
        }
        self.pipeline.sweep();
        self.busy_since = (is_busy || self.pipeline.is_sweeping()).then_some(now);
    }

    /// Takes a start a step further once all that is known has been decided, by the PE too. Returns whether
    /// it should be looked at again at once.
    fn catch_up(&mut self) -> bool {
        let Self { peers, pipeline, catch_up: Some(start), .. } = self else { return false };
        let is_waiting = start.deadline.is_some();
        // The PE holds what it has adopted for as long as the start waits for neighbours.
        let waits_for_pe = self.pe.is_busy || self.pe.is_holding && !is_waiting;
        let has_told_pe = matches!(pipeline.outputs.back(), Some(Output::Evpn(_)));
        if pipeline.is_busy() || peers.is_receiving() || has_told_pe || waits_for_pe {
            return has_told_pe;
        }
        pipeline.stale.set_owed(start.owed.clone());
        if pipeline.is_busy() || !is_waiting && pipeline.remove_stale() {
            return true;
        }
        start.ease();
        if !is_waiting {
            self.catch_up = None;
            pipeline.outputs.push_back(Output::CaughtUp);
        }
        for up in peers.up.values() {
            pipeline.export.set_hold(up.peer.id, hold(&self.catch_up, &up.session.agreement));
        }
        false
    }

    fn start_sweep(&mut self, now: Instant) {
        self.sweep_at = now + SWEEP;
        self.pipeline.start_sweep();
    }
}

fn hold(catch_up: &Option<CatchUp>, agreement: &Agreement) -> Hold {
    catch_up.as_ref().map_or(Hold::Nothing, |catch_up| catch_up.hold(agreement))
}
