//! MAC addresses: learning, ageing, mobility (RFC 7432 section 15), and each one's FDB entry.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use weir_bgp::{Mac, Mobility};
use weir_common::overlay::{AttachmentId, DomainId, Instance, MacKey, VrfId};

use super::aliasing::Aliasing;
use super::bindings::Bindings;
use super::context::Context;
use super::due::{Due, Queue};
use super::originate::Location;
use super::routes::{Rank, Remote};
use super::subnets::Subnets;
use crate::fib::overlay::{Overlay, PathListKey};

/// An address that moves here this often in this time is a duplicate, and for as long again is
/// not learned (section 15.1).
const MOVES: u32 = 5;
const WINDOW: Duration = Duration::from_secs(180);
/// The most MAC entries whose age is checked in one tick.
const AGE_CHECKS: usize = 8192;

/// A MAC entry that this PE has learned.
struct Local {
    at: Location,
    /// The entry cannot have aged before this time.
    check_at: Instant,
}

/// How often a MAC address has moved here lately.
struct Moves {
    until: Instant,
    count: u32,
}

/// The MAC addresses that this PE has learned, with their IP addresses.
#[derive(Default)]
pub struct MacTable {
    local: HashMap<MacKey, Local>,
    moves: HashMap<MacKey, Moves>,
    pub bindings: Bindings,
}

impl MacTable {
    /// Takes over the learned entries of an adopted FDB, and marks them.
    pub fn adopt(overlay: &Overlay, due: &mut Queue, now: Instant) -> Self {
        let learned = overlay.fdb().iter().filter_map(|(&key, entry)| {
            // What is learned here has its attachment's path list.
            let attachment = AttachmentId(entry.path_list.0);
            let at = Location { attachment, sequence: entry.learned? };
            Some((key, Local { at, check_at: now }))
        });
        let table = Self { local: learned.collect(), ..Self::default() };
        due.extend(table.local.keys().copied().map(Due::Mac));
        table
    }

    /// Where a MAC address is, if this PE has learned it.
    pub fn location(&self, key: MacKey) -> Option<Location> {
        self.local.get(&key).map(|local| local.at)
    }

    /// Whether a MAC address has moved here so often that no further move is followed.
    pub fn is_duplicate(&self, key: MacKey) -> bool {
        self.moves.get(&key).is_some_and(|moves| moves.count >= MOVES)
    }

    /// Notes that a MAC address has sent on an attachment. Returns `None` if it may not be there.
    pub fn learn(&mut self, mac: Mac, on: AttachmentId, cx: &mut Context) -> Option<()> {
        let domain = cx.layout.attachments.get(on.index())?.domain;
        let (key, esi) = (MacKey::new(domain, mac.word()), cx.layout.esi(on));
        let before = self.location(key);
        let has_room = || cx.overlay.has_room_for(key) && self.local.len() < cx.overlay.fdb_size();
        if before.is_some_and(|was| was.attachment == on) {
            return Some(());
        } else if self.is_duplicate(key) {
            return None;
        } else if before.is_none() && !has_room() {
            cx.report_full();
            return None;
        }
        let rival =
            cx.imports.mac_routes(key).iter().filter(|it| !it.is_on(esi)).map(Remote::rank).max();
        if let Some((Mobility { is_sticky: true, .. }, Reverse(vtep))) = rival {
            let name = cx.layout.name(Instance::bridged(domain));
            warn_throttled!(
                cx.warnings,
                "{name}: {mac} was seen here, but is static behind {vtep}"
            );
            return None;
        }
        // Between two ports that are no segments, an address moves without the other PEs' knowing.
        let is_visible = |was: Location| cx.layout.esi(was.attachment) != esi;
        let own = before.map(|was| was.sequence.saturating_add(is_visible(was).into()));
        let sequence = rival.map(|(moved, _)| moved.sequence.saturating_add(1)).max(own);
        if sequence.is_some() {
            self.count_move(key, cx);
        }
        let at = Location { attachment: on, sequence: sequence.unwrap_or(0) };
        self.local.entry(key).or_insert(Local { at, check_at: cx.now }).at = at;
        self.mark(key, &mut cx.due);
        Some(())
    }

    fn count_move(&mut self, key: MacKey, cx: &mut Context) {
        if self.moves.len() >= cx.overlay.fdb_size() && !self.moves.contains_key(&key) {
            return;
        }
        let moves = self.moves.entry(key).or_insert(Moves { until: cx.now + WINDOW, count: 0 });
        moves.count += 1;
        if moves.count == MOVES {
            moves.until = cx.now + WINDOW;
            let (name, mac) =
                (cx.layout.name(Instance::bridged(key.domain())), Mac::from_word(key.0));
            warn_throttled!(
                cx.warnings,
                "{name}: {mac} keeps moving, so two hosts may have it; no move here is followed for 3 minutes"
            );
        }
    }

    /// Binds an IP address to a local MAC address, if the IP address is on that host's subnet.
    pub fn bind(&mut self, key: MacKey, ip: IpAddr, subnets: &Subnets, cx: &mut Context) {
        if let Some(vrf) = cx.layout.vrf_of(key.domain())
            && self.local.contains_key(&key)
            && subnets.of_host(vrf, ip).is_some_and(|subnet| subnet.domain == key.domain())
        {
            self.bindings.bind(vrf, ip, key, cx);
        }
    }

    /// Backs a host's claim to a bound IP address. An address that has moved to another MAC address
    /// takes a higher sequence number than it had (RFC 9721).
    pub fn outbid(&mut self, key: MacKey, address: IpAddr, cx: &mut Context) -> Option<()> {
        let vrf = cx.layout.vrf_of(key.domain())?;
        self.bindings.get(vrf, address)?;
        let theirs = rival_claims(vrf, address, key, cx).map(|(moved, _)| moved.sequence).max()?;
        self.raise_sequence(key, theirs.saturating_add(1), &mut cx.due);
        Some(())
    }

    /// The local MAC address that has an IP address. If another has a later claim, the binding goes.
    pub fn defend(&mut self, vrf: VrfId, address: IpAddr, cx: &mut Context) -> Option<MacKey> {
        let key = self.bindings.get(vrf, address)?;
        let own = own_rank(self.location(key)?.sequence, cx);
        let is_outranked = rival_claims(vrf, address, key, cx).max() > Some(own);
        if is_outranked && cx.layout.bridge(key.domain()).is_some() {
            self.bindings.unbind(vrf, address, &mut cx.due);
            return None;
        }
        Some(key)
    }

    fn raise_sequence(&mut self, key: MacKey, least: u32, due: &mut Queue) {
        if let Some(local) = self.local.get_mut(&key).filter(|local| local.at.sequence < least) {
            local.at.sequence = least;
            self.mark(key, due);
        }
    }

    /// Marks a local MAC address and its IP addresses as due.
    fn mark(&self, key: MacKey, due: &mut Queue) {
        due.insert(Due::Mac(key));
        due.extend(self.bindings.of(key).map(|(vrf, address)| Due::Prefix(vrf, address.into())));
    }

    fn forget(&mut self, key: MacKey, due: &mut Queue) {
        due.insert(Due::Mac(key));
        self.local.remove(&key);
        for (vrf, address) in self.bindings.of(key).collect::<Vec<_>>() {
            self.bindings.unbind(vrf, address, due);
        }
    }

    /// Forgets the MAC addresses that were learned on an attachment.
    pub fn flush(&mut self, attachment: AttachmentId, due: &mut Queue) {
        let on_it = self.local.iter().filter(|(_, local)| local.at.attachment == attachment);
        for key in on_it.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.forget(key, due);
        }
    }

    /// Forgets the MAC addresses that have been silent for too long.
    pub fn age(&mut self, cx: &mut Context) {
        self.moves.retain(|_, moves| moves.until > cx.now);
        let unchecked = self.local.iter().filter(|(_, local)| local.check_at <= cx.now);
        for key in unchecked.map(|(&key, _)| key).take(AGE_CHECKS).collect::<Vec<_>>() {
            let left = cx.settings.mac_age.0.saturating_sub(cx.overlay.idle_time(key));
            if left.is_zero() {
                self.forget(key, &mut cx.due);
            }
            self.local.entry(key).and_modify(|local| local.check_at = cx.now + left);
        }
    }

    /// Sets a MAC address's FDB entry and its route. Returns `false` if the entry did not fit.
    pub fn decide(&mut self, key: MacKey, aliasing: &Aliasing, cx: &mut Context) -> bool {
        let routes = cx.imports.mac_routes(key);
        if let Some(Location { attachment, sequence }) = self.location(key) {
            let (peers, rivals): (Vec<&Remote<'_>>, Vec<_>) =
                routes.iter().partition(|route| route.is_on(cx.layout.esi(attachment)));
            // The PEs of one segment speak with one number.
            let theirs = peers.iter().map(|route| route.attributes().mobility().sequence);
            let shared = theirs.fold(sequence, u32::max);
            if rivals.into_iter().map(Remote::rank).max() > Some(own_rank(shared, cx)) {
                self.forget(key, &mut cx.due);
            } else {
                self.raise_sequence(key, shared, &mut cx.due);
            }
        }
        let local = self.location(key);
        let is_held = cx.is_holding && cx.overlay.stale_macs.contains(&key);
        let was_local = || cx.overlay.fdb().get(&key).is_some_and(|entry| entry.learned.is_some());
        if is_held && local.is_none() && !was_local() {
            return true;
        }
        let to = match local {
            Some(at) => Some(PathListKey::Fixed(at.attachment.path_list())),
            None => remote_path_list(key.domain(), &routes, aliasing, cx),
        };
        let content = aliasing.first_content(to.as_ref(), cx);
        let fits = cx.overlay.set_mac(key, to, local.map(|at| at.sequence), content);
        let route = local.and_then(|at| cx.originator.host_route(key, None, at));
        cx.originator.set(Due::Mac(key), route);
        fits
    }
}

fn own_rank(sequence: u32, cx: &Context) -> Rank {
    (Mobility { is_sticky: false, sequence }, Reverse(cx.settings.vtep))
}

/// The ranks of the routes that give an IP address to another MAC address than this one.
fn rival_claims(vrf: VrfId, ip: IpAddr, key: MacKey, cx: &Context) -> impl Iterator<Item = Rank> {
    let (own, routes) = (Mac::from_word(key.0), cx.imports.prefix_routes(vrf, ip.into()));
    routes.into_iter().filter(move |it| it.mac().is_some_and(|mac| mac != own)).map(|it| it.rank())
}

/// The path list for a MAC address that only other PEs have learned.
fn remote_path_list(
    domain: DomainId,
    routes: &[Remote<'_>],
    aliasing: &Aliasing,
    cx: &Context,
) -> Option<PathListKey> {
    let best = Remote::best(routes)?;
    let Some(esi) = best.esi() else {
        return Some(cx.imports.bridged(domain, best.vtep, best.path.fields.vni).into());
    };
    if let Some(attachment) = cx.imports.own_segment(esi, domain) {
        return Some(PathListKey::Fixed(attachment.path_list()));
    }
    let advertisers: Vec<_> = routes.iter().copied().filter(|it| it.is_on(Some(esi))).collect();
    let list = aliasing.path_list(esi, Instance::bridged(domain), Some(domain), &advertisers, cx);
    Some(PathListKey::Segment(list))
}
