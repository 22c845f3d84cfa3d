//! Telling the BMP collector of sessions, and of their paths as import policy has left them.

use std::rc::Rc;
use std::time::{Instant, SystemTime};

use foldhash::HashMap;

use super::Router;
use super::peers::{Established, Peers};
use crate::bmp::{Collector, Feed, Paths, Progress};
use crate::config::Bmp;
use crate::net::Family;
use crate::rib::{Peer, Rib, Route};
use crate::session::Session;
use crate::wire::{EvpnRoute, Nlri, Update, encode_end_of_rib};

/// The paths of the table that one slice tells.
const SLICE: usize = 512;
/// The backlog at which telling the table pauses.
const PAUSE: usize = 256 << 10;

/// The collector, if there is one.
#[derive(Default)]
pub struct Monitor(Option<Collector>);

/// The paths that an UPDATE names.
pub struct Named(Vec<Nlri>, Vec<EvpnRoute>);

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
    pub async fn ready(&mut self) -> Option<()> {
        self.0.as_mut()?.ready().await;
        Some(())
    }

    /// The collector, once it knows of the sessions.
    pub fn feed(&mut self) -> Option<&mut Feed> {
        self.0.as_mut()?.feed().filter(|feed| feed.progress != Progress::Nothing)
    }

    /// Notes what to look up once an UPDATE has been applied.
    pub fn expect(&mut self, update: &Update) -> Option<Named> {
        self.feed()?;
        let plain =
            update.withdrawn.iter().chain(update.announced.iter().flat_map(|(_, paths)| paths));
        let evpn = update
            .evpn_withdrawn
            .iter()
            .chain(update.evpn_announced.iter().flat_map(|(_, routes)| routes));
        Some(Named(plain.copied().collect(), evpn.copied().collect()))
    }

    /// Tells what has become of some paths.
    pub fn tell(&mut self, Named(plain, evpn): Named, from: &Established, rib: &Rib) {
        let of_peer = |route: &EvpnRoute| {
            let mut paths = rib.evpn.range(route.0..=route.0).flat_map(|entry| &entry.paths);
            paths.find(|(path, _)| path.route.peer == from.peer).map(|(path, _)| &path.route)
        };
        let paths = Paths {
            plain: plain.into_iter().map(|path| (path, rib.path(from.peer.id, path))).collect(),
            evpn: evpn.into_iter().map(|route| (route, of_peer(&route))).collect(),
        };
        if let Some(feed) = self.feed() {
            feed.messages.routes(
                &from.session,
                Some(SystemTime::now()),
                &paths.encode(&from.session),
            );
        }
    }

    /// Passes on a peer's End-of-RIB, unless the table's own is still to come.
    pub fn tell_end(&mut self, session: &Session, family: Family) {
        if let Some(feed) = self.feed().filter(|feed| feed.progress == Progress::Everything) {
            tell_end(feed, session, family);
        }
    }
}

impl Router {
    /// Does one slice. Returns whether more could be done now.
    pub(super) fn monitor(&mut self, now: Instant) -> bool {
        let Monitor(Some(collector)) = &mut self.monitor else { return false };
        let interval = collector.settings.statistics_interval.0;
        let has_room = |feed: &Feed| feed.messages.0.len() < PAUSE;
        if let Some(feed) = collector.feed().filter(|feed| has_room(feed)) {
            feed.progress = catch_up(feed, &self.peers, &self.rib);
            if !interval.is_zero() && feed.statistics_at + interval <= now {
                feed.statistics_at = now;
                for up in self.peers.iter() {
                    feed.messages.statistics(&up.session, up.refused, up.peer.paths())
                }
            }
        }
        collector.flush();
        collector.feed().is_some_and(|feed| has_room(feed) && feed.progress != Progress::Everything)
    }
}

/// Tells a new collector a little more.
fn catch_up(feed: &mut Feed, peers: &Peers, rib: &Rib) -> Progress {
    let (mut paths, mut count) = (HashMap::<*const Peer, Paths<'_>>::default(), 0);
    let progress = match feed.progress {
        Progress::Everything => return Progress::Everything,
        Progress::Nothing => {
            let name = nix::sys::utsname::uname()
                .map(|name| name.nodename().to_string_lossy().into_owned());
            feed.messages.initiation(&name.unwrap_or_default());
            peers.iter().for_each(|up| feed.messages.peer_up(&up.session, None));
            Progress::Prefixes(None)
        }
        Progress::Prefixes(last) => {
            let full = rib.after(last).find(|(_, destination)| {
                for path in destination.current() {
                    let named = Nlri {
                        prefix: destination.prefix,
                        path_id: path.path_id,
                        label: path.route.label,
                    };
                    paths
                        .entry(Rc::as_ptr(&path.route.peer))
                        .or_default()
                        .plain
                        .push((named, Some(&path.route)));
                }
                count += destination.paths.iter().map(|path| weight(&path.route)).sum::<usize>();
                count >= SLICE
            });
            full.map_or(Progress::Evpn(None), |(_, last)| Progress::Prefixes(Some(last.prefix)))
        }
        Progress::Evpn(last) => {
            let full = rib.evpn.after(last).find(|entry| {
                for (path, _) in &entry.paths {
                    let named = EvpnRoute(entry.key, path.fields);
                    paths
                        .entry(Rc::as_ptr(&path.route.peer))
                        .or_default()
                        .evpn
                        .push((named, Some(&path.route)));
                }
                count += entry.paths.iter().map(|(path, _)| weight(&path.route)).sum::<usize>();
                count >= SLICE
            });
            full.map_or(Progress::Everything, |last| Progress::Evpn(Some(last.key)))
        }
    };
    for Established { session, peer, .. } in peers.iter() {
        if let Some(paths) = paths.get(&Rc::as_ptr(peer)) {
            feed.messages.routes(session, None, &paths.encode(session));
        }
        if progress == Progress::Everything {
            // RFC 7854 section 3.3 asks for the marker, whether or not the peer sends its own.
            for family in session.agreement.receive.families.iter() {
                tell_end(feed, session, family);
            }
        }
    }
    progress
}

/// What a path counts for in a slice.
fn weight(route: &Route) -> usize {
    1 + route.attributes.heap_size() / 256
}

fn tell_end(feed: &mut Feed, session: &Session, family: Family) {
    let mut marker = Vec::new();
    encode_end_of_rib(&mut marker, family);
    feed.messages.routes(session, None, &marker);
}
