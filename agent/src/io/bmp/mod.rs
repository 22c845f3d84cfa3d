//! The BGP Monitoring Protocol (RFC 7854): the connection to a collector.
//!
//! A collector never holds up routing. It is sent the table as fast as it reads, and changes as
//! they come. One that falls too far behind is dropped, and starts over when it is back.

mod collector;
mod message;
mod routes;

use std::rc::Rc;
use std::time::{Instant, SystemTime};

use collector::{Collector, Progress, Stream};
use foldhash::HashMap;
use weir_bgp::{EvpnRoute, Family, Nlri, encode_end_of_rib};
use weir_routing::config::Bmp;
use weir_routing::rib::Table;
use weir_routing::route::Key;
use weir_routing::session::{Session, SessionId};
use weir_routing::{Established, Event, View};

use super::maybe;

/// The paths of the RIB that one slice tells.
const SLICE: usize = 512;
/// The backlog at which telling the RIB pauses.
const PAUSE: usize = 256 << 10;

/// The collector, if there is one.
#[derive(Default)]
pub struct Monitor(Option<Collector>);

/// What is to be told once the router has taken an event.
pub enum Pending {
    Up(SessionId),
    /// What has become of the paths that an UPDATE names.
    Paths(SessionId, Vec<Nlri>, Vec<EvpnRoute>),
}

impl Monitor {
    /// Follows the configuration. A collector whose settings are the same keeps its connection.
    pub fn configure(&mut self, settings: Option<&Bmp>) {
        if self.0.as_ref().map(|collector| &collector.settings) != settings {
            self.0 = settings.cloned().map(Collector::new);
        }
    }

    /// `None` without a collector.
    pub fn is_connected(&self) -> Option<bool> {
        self.0.as_ref().map(Collector::is_connected)
    }

    /// Waits until there is something to do. Can be cancelled.
    pub async fn ready(&mut self) {
        maybe(self.0.as_mut().map(Collector::ready)).await;
    }

    /// The collector, once it knows of the sessions.
    fn stream(&mut self) -> Option<&mut Stream> {
        self.0.as_mut()?.stream().filter(|stream| stream.progress != Progress::Nothing)
    }

    /// Looks at an event that the router is about to take.
    pub fn before(&mut self, event: &Event, router: View<'_>) -> Option<Pending> {
        let stream = self.stream()?;
        match event {
            Event::Up(session) => return Some(Pending::Up(session.id)),
            Event::Down(id, why) => stream.messages.peer_down(&router.session(*id)?.session, why),
            Event::Update(id, update) => {
                let Established { session, peer, .. } =
                    router.session(*id).filter(|up| !up.is_ending)?;
                let Some(family) = update.end_of_rib else {
                    let (prefixes, evpn) =
                        (update.prefixes.named().copied(), update.evpn.named().copied());
                    return Some(Pending::Paths(*id, prefixes.collect(), evpn.collect()));
                };
                // A peer's End-of-RIB is passed on, unless the RIB's own is still to come.
                let awaited = session.agreement.receive.families.without(peer.complete.get());
                if awaited.contains(family) && stream.progress == Progress::Everything {
                    tell_end(stream, session, family);
                }
            }
            _ => {}
        }
        None
    }

    /// Tells what the router has made of that event.
    pub fn after(&mut self, pending: &Pending, router: View<'_>) {
        let (Pending::Up(id) | Pending::Paths(id, ..)) = pending;
        let Some((stream, Established { session, peer, .. })) =
            self.stream().zip(router.session(*id))
        else {
            return;
        };
        let Pending::Paths(_, prefixes, evpn) = pending else {
            return stream.messages.peer_up(session, Some(SystemTime::now()));
        };
        let (rib, mut out) = (router.rib(), Vec::new());
        let prefixes = prefixes.iter().map(|&it| (it, rib.prefixes.route(peer.id, it)));
        routes::encode(&mut out, session, prefixes);
        routes::encode(&mut out, session, evpn.iter().map(|&it| (it, rib.evpn.route(peer.id, it))));
        stream.messages.routes(session, Some(SystemTime::now()), &out);
    }

    /// Does one slice. Returns whether more could be done now.
    pub fn work(&mut self, router: View<'_>, now: Instant) -> bool {
        let Some(collector) = &mut self.0 else { return false };
        let interval = collector.settings.statistics_interval.0;
        let has_room = |stream: &Stream| stream.messages.0.len() < PAUSE;
        if let Some(stream) = collector.stream().filter(|it| has_room(it)) {
            stream.progress = catch_up(stream, router);
            if !interval.is_zero() && stream.statistics_at + interval <= now {
                stream.statistics_at = now;
                for up in router.sessions() {
                    stream.messages.statistics(&up.session, up.refused, up.peer.paths.get())
                }
            }
        }
        collector.flush();
        collector.stream().is_some_and(|it| has_room(it) && it.progress != Progress::Everything)
    }
}

/// Tells a new collector a little more.
fn catch_up(stream: &mut Stream, router: View<'_>) -> Progress {
    match stream.progress {
        Progress::Everything => {}
        Progress::Nothing => {
            let name =
                nix::sys::utsname::uname().map(|it| it.nodename().to_string_lossy().into_owned());
            stream.messages.initiation(&name.unwrap_or_default());
            router.sessions().for_each(|up| stream.messages.peer_up(&up.session, None));
            return Progress::Prefixes(None);
        }
        Progress::Prefixes(last) => {
            let last = tell_some(stream, router, &router.rib().prefixes, last);
            return if last.is_some() { Progress::Prefixes(last) } else { Progress::Evpn(None) };
        }
        Progress::Evpn(last) => {
            if let last @ Some(_) = tell_some(stream, router, &router.rib().evpn, last) {
                return Progress::Evpn(last);
            }
            // RFC 7854 section 3.3 asks for the marker, whether or not the peer sends its own.
            for Established { session, .. } in router.sessions() {
                let families = session.agreement.receive.families;
                families.iter().for_each(|family| tell_end(stream, session, family));
            }
        }
    }
    Progress::Everything
}

/// Tells one slice of a table, and returns the last destination in it unless the table has ended.
fn tell_some<K: Key>(
    stream: &mut Stream,
    router: View<'_>,
    table: &Table<K>,
    last: Option<K>,
) -> Option<K> {
    let (mut by_peer, mut count) = (HashMap::<_, Vec<_>>::default(), 0);
    let full = table.after(last).find(|(_, to)| {
        for path in to.current() {
            let named = to.key.join(path.path_id, path.route.label, path.fields);
            let routes = by_peer.entry(Rc::as_ptr(&path.route.peer)).or_default();
            routes.push((named, Some(&path.route)));
        }
        count += to.paths.iter().map(|it| 1 + it.route.attributes.heap_size() / 256).sum::<usize>();
        count >= SLICE
    });
    for Established { session, peer, .. } in router.sessions() {
        let mut out = Vec::new();
        routes::encode(&mut out, session, by_peer.remove(&Rc::as_ptr(peer)).unwrap_or_default());
        stream.messages.routes(session, None, &out);
    }
    full.map(|(_, to)| to.key)
}

fn tell_end(stream: &mut Stream, session: &Session, family: Family) {
    let mut marker = Vec::new();
    encode_end_of_rib(&mut marker, family);
    stream.messages.routes(session, None, &marker);
}
