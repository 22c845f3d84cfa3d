//! MAC addresses: learning, ageing, mobility (RFC 7432 section 15), and each one's FDB entry.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use weir_bgp::{Mac, Mobility};
use weir_common::overlay::{AttachmentId, DomainId, Instance, MacKey};
use weir_routing::net::is_reserved;

use super::aliasing::Aliasing;
use super::bindings::{self, Binding, Bindings, tenant_of};
use super::context::Context;
use super::due::Due;
use super::originate::Location;
use super::routes::{OverlayIndex, Rank, Remote};
use super::subnets::Subnets;
use crate::fib::overlay::{Holder, PathListKey, Quota};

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
    holder: Holder,
}

/// The MAC addresses that this PE has learned, with their IP addresses.
pub struct MacTable {
    local: HashMap<MacKey, Local>,
    by_attachment: BTreeSet<(AttachmentId, MacKey)>,
    quota: Quota,
    moves: HashMap<MacKey, Moves>,
    moves_quota: Quota,
    pub bindings: Bindings,
}

impl MacTable {
    /// Takes over the learned entries of an adopted FDB, and marks them.
    pub fn adopt(cx: &mut Context) -> Self {
        let (size, (local, by_attachment, moves)) = (cx.overlay.fdb_size(), Default::default());
        let (quota, moves_quota, bindings) =
            (Quota::new(size), Quota::new(size), Bindings::new(size));
        let mut table = Self { local, by_attachment, quota, moves, moves_quota, bindings };
        let learned = cx.overlay.fdb().iter().filter_map(|(&key, entry)| {
            Some((key, Location { attachment: entry.on?, sequence: entry.learned? }))
        });
        for (key, at) in learned.collect::<Vec<_>>() {
            table.place(key, Some(at), cx);
        }
        table
    }

    /// Sets or removes where a MAC address is, and marks it with its IP addresses.
    fn place(&mut self, key: MacKey, at: Option<Location>, cx: &mut Context) {
        if let Some(Local { at: Location { attachment, .. }, .. }) = self.local.remove(&key) {
            self.by_attachment.remove(&(attachment, key));
            self.quota.remove(cx.overlay.holder(key, Some(attachment)), 1);
        }
        if let Some(at) = at {
            self.local.insert(key, Local { at, check_at: cx.now });
            self.by_attachment.insert((at.attachment, key));
            self.quota.add(cx.overlay.holder(key, Some(at.attachment)), 1);
        }
        cx.due.insert(Due::Mac(key));
        for address in self.bindings.of(key).collect::<Vec<_>>() {
            match at {
                Some(_) => bindings::mark(key, address, cx),
                None => self.bindings.unbind(tenant_of(key, cx), address, cx),
            }
        }
    }

    /// Where a MAC address is, if this PE has learned it.
    pub fn location(&self, key: MacKey) -> Option<Location> {
        self.local.get(&key).map(|local| local.at)
    }

    /// Whether a MAC address has moved here so often that no further move is followed.
    pub fn is_duplicate(&self, key: MacKey) -> bool {
        self.moves.get(&key).is_some_and(|moves| moves.count >= MOVES)
    }

    /// Notes that a MAC address has sent on a circuit. Returns `None` if it may not be there.
    pub fn learn(
        &mut self,
        mac: Mac,
        (on, domain): (AttachmentId, DomainId),
        cx: &mut Context,
    ) -> Option<()> {
        cx.layout.circuit(on, domain)?;
        let (key, esi) = (MacKey::new(domain, mac.word()), cx.layout.esi(on));
        let before = self.location(key);
        let holder = cx.overlay.holder(key, Some(on));
        let has_room = || cx.overlay.has_room_for(key, Some(on)) && self.quota.admits(holder, 1);
        if before.is_some_and(|was| was.attachment == on) {
            return Some(());
        } else if self.is_duplicate(key) {
            return None;
        } else if before.is_none() && !has_room() {
            cx.report_full();
            return None;
        }
        let rival = Rank::best(
            cx.imports.mac_routes(key).iter().filter(|it| !it.is_on(esi)).map(Remote::rank),
        );
        if let Some(Rank(Mobility { is_sticky: true, .. }, vtep)) = rival {
            let name = cx.layout.name(Instance::bridged(domain));
            warn_throttled!(
                cx.warnings,
                "{name}: {mac} was seen here, but is static behind {vtep}"
            );
            return None;
        }
        // Between two ports that are no segments, an address moves without the other PEs' knowing.
        let is_visible = |was: Location| cx.layout.esi(was.attachment) != esi;
        let own = before.map(|was| was.sequence.wrapping_add(is_visible(was).into()));
        let sequence = rival
            .map(|Rank(moved, _)| moved.sequence.wrapping_add(1))
            .into_iter()
            .chain(own)
            .reduce(later);
        if sequence.is_some() {
            self.count_move(key, holder, cx);
        }
        self.place(key, Some(Location { attachment: on, sequence: sequence.unwrap_or(0) }), cx);
        Some(())
    }

    fn count_move(&mut self, key: MacKey, holder: Holder, cx: &mut Context) {
        if !self.moves.contains_key(&key) {
            if !self.moves_quota.admits(holder, 1) {
                return;
            }
            self.moves_quota.add(holder, 1);
        }
        let moves =
            self.moves.entry(key).or_insert(Moves { until: cx.now + WINDOW, count: 0, holder });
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

    /// Binds an IP address to a local MAC address. Where there is a gateway, the address must be on the host's subnet.
    pub fn bind(
        &mut self,
        key: MacKey,
        ip: IpAddr,
        is_router: Option<bool>,
        subnets: &Subnets,
        cx: &mut Context,
    ) {
        let is_allowed = match cx.layout.vrf_of(key.domain()) {
            Some(vrf) => {
                subnets.of_host(vrf, ip).is_some_and(|subnet| subnet.domain == key.domain())
            }
            // Nobody would ask the host whether it is a router, so a solicitation only takes an address over.
            None => {
                let is_known = ip.is_ipv4()
                    || is_router.is_some()
                    || self.bindings.get(tenant_of(key, cx), ip).is_some()
                    || best_rival(key, ip, cx).is_some();
                is_known
                    && !is_reserved(ip.into())
                    && cx.layout.bridge(key.domain()).is_some_and(|it| it.arp_suppression)
            }
        };
        if let Some(at) = self.location(key).filter(|_| is_allowed) {
            self.bindings.bind((key, at.attachment), ip, is_router, cx);
        }
    }

    /// Backs a host's claim to a bound IP address. An address that has moved to another MAC address
    /// takes a higher sequence number than it had (RFC 9721).
    pub fn outbid(&mut self, key: MacKey, address: IpAddr, cx: &mut Context) -> Option<()> {
        self.bindings.get(tenant_of(key, cx), address).filter(|it| it.host == key)?;
        let Rank(theirs, _) = best_rival(key, address, cx)?;
        self.raise_sequence(key, theirs.sequence.wrapping_add(1), cx);
        Some(())
    }

    /// The binding of a tenant's IP address. If another MAC address has a later claim, the binding goes.
    pub fn defend(
        &mut self,
        tenant: Instance,
        address: IpAddr,
        cx: &mut Context,
    ) -> Option<Binding> {
        let binding = self.bindings.get(tenant, address)?;
        let own = own_rank(self.location(binding.host)?.sequence, cx);
        let is_outranked =
            best_rival(binding.host, address, cx).is_some_and(|rival| rival.beats(own));
        if is_outranked && cx.layout.bridge(binding.host.domain()).is_some() {
            self.bindings.unbind(tenant, address, cx);
            return None;
        }
        Some(binding)
    }

    fn raise_sequence(&mut self, key: MacKey, sequence: u32, cx: &mut Context) {
        if let Some(at) =
            self.location(key).filter(|at| later(at.sequence, sequence) != at.sequence)
        {
            self.place(key, Some(Location { sequence, ..at }), cx);
        }
    }

    /// Forgets the MAC addresses that were learned on an attachment, in one domain or in all.
    pub fn flush(&mut self, on: AttachmentId, domain: Option<DomainId>, cx: &mut Context) {
        let from_first =
            self.by_attachment.range((on, MacKey::new(domain.unwrap_or_default(), 0))..);
        let own = from_first
            .take_while(|(it, key)| *it == on && domain.is_none_or(|it| it == key.domain()));
        for key in own.map(|it| it.1).collect::<Vec<_>>() {
            self.place(key, None, cx);
        }
    }

    /// Forgets the MAC addresses that have been silent for too long.
    pub fn age(&mut self, cx: &mut Context) {
        for (_, moves) in self.moves.extract_if(|_, moves| moves.until <= cx.now) {
            self.moves_quota.remove(moves.holder, 1);
        }
        let unchecked = self.local.iter().filter(|(_, local)| local.check_at <= cx.now);
        for key in unchecked.map(|(&key, _)| key).take(AGE_CHECKS).collect::<Vec<_>>() {
            let left = cx.settings.mac_age.0.saturating_sub(cx.overlay.idle_time(key));
            if left.is_zero() {
                self.place(key, None, cx);
            }
            self.local.entry(key).and_modify(|local| local.check_at = cx.now + left);
        }
    }

    /// Sets a MAC address's FDB entry and its route. Returns `false` if the entry did not fit.
    pub fn decide(&mut self, key: MacKey, aliasing: &Aliasing, cx: &mut Context) -> bool {
        if let Some(Location { attachment, sequence }) = self.location(key) {
            let (peers, rivals): (Vec<_>, Vec<_>) = cx
                .imports
                .mac_routes(key)
                .into_iter()
                .partition(|route| route.is_on(cx.layout.esi(attachment)));
            // The PEs of one segment speak with one number.
            let shared = peers
                .iter()
                .map(|route| route.attributes().mobility().sequence)
                .fold(sequence, later);
            if Rank::best(rivals.iter().map(Remote::rank))
                .is_some_and(|it| it.beats(own_rank(shared, cx)))
            {
                self.place(key, None, cx);
            } else {
                self.raise_sequence(key, shared, cx);
            }
        }
        let (local, before) = (self.location(key), cx.overlay.fdb().get(&key).copied());
        let is_held = cx.overlay.stale_macs.contains(&key)
            && cx.holds(!cx.imports.mac_routes(key).is_empty());
        if is_held && local.is_none() && before.is_none_or(|entry| entry.learned.is_none()) {
            return true;
        }
        let to = match local {
            Some(at) => Some(PathListKey::of_circuit(&cx.layout, at.attachment, key.domain())),
            None => remote_path_list(key.domain(), &cx.imports.mac_routes(key), aliasing, cx),
        };
        let content = aliasing.first_content(to.as_ref(), cx);
        let fits = cx.overlay.set_mac(key, to, local.map(|at| at.sequence), content);
        let route = local.and_then(|at| cx.originator.host_route(key, None, at));
        cx.originator.set(Due::Mac(key), route);
        let has_moved =
            before.map(|it| it.path_list) != cx.overlay.fdb().get(&key).map(|it| it.path_list);
        if let Some(vrf) = cx.layout.vrf_of(key.domain()).filter(|_| has_moved) {
            cx.due.extend(cx.dependents.of(OverlayIndex::Mac(Mac::from_word(key.0)), Some(vrf)));
        }
        fits
    }
}

/// The later of two sequence numbers.
fn later(first: u32, second: u32) -> u32 {
    let [a, b] = [first, second].map(|sequence| Mobility { is_sticky: false, sequence });
    if a.compare(b).is_lt() { second } else { first }
}

fn own_rank(sequence: u32, cx: &Context) -> Rank {
    Rank(Mobility { is_sticky: false, sequence }, cx.settings.vtep)
}

/// The best rank among the routes that give an IP address to another MAC address than this one.
fn best_rival(key: MacKey, ip: IpAddr, cx: &Context) -> Option<Rank> {
    let routes = match cx.layout.vrf_of(key.domain()) {
        Some(vrf) => cx.imports.prefix_routes(vrf, ip.into()),
        None => cx.imports.address_routes(key.domain(), ip),
    };
    Rank::best(
        routes
            .iter()
            .filter(|it| it.mac().is_some_and(|mac| mac != Mac::from_word(key.0)))
            .map(Remote::rank),
    )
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
        return Some(PathListKey::Circuit(attachment, domain));
    }
    let advertisers: Vec<_> = routes.iter().copied().filter(|it| it.is_on(Some(esi))).collect();
    let list = aliasing.path_list(esi, Instance::bridged(domain), Some(domain), &advertisers, cx);
    Some(PathListKey::Segment(list))
}
