//! MAC addresses: learning, ageing, mobility (RFC 7432 section 15), and where each is sent.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use weir_bgp::{Esi, Mac, Mobility, Subject, Vtep};
use weir_common::overlay::{AttachmentId, DomainId, Instance, MacKey, TICK_SHIFT};

use super::imports::Remote;
use super::paths::only;
use super::table::EvpnTable;
use super::{Due, Pe};
use crate::fib::overlay::{PathListKey, tick};
use crate::io::warn_throttled;

/// An address that moves here this often in this time is a duplicate, and for as long again is
/// not learned (section 15.1).
const MOVES: u32 = 5;
const WINDOW: Duration = Duration::from_secs(180);

/// A station that this PE has seen.
pub struct Local {
    pub attachment: AttachmentId,
    pub sequence: u32,
    /// Its IP addresses.
    pub addresses: BTreeSet<IpAddr>,
    /// It cannot have aged before this.
    check_at: Instant,
}

impl Local {
    pub fn new(attachment: AttachmentId, sequence: u32, now: Instant) -> Self {
        Self { attachment, sequence, addresses: BTreeSet::new(), check_at: now }
    }
}

/// How often a station has moved here lately.
pub struct Moves {
    until: Instant,
    count: u32,
}

/// Of two claims to an address, the greater wins.
pub type Rank = (Mobility, Reverse<Vtep>);

pub fn rank(remote: &Remote<'_>) -> Rank {
    (remote.attributes().mobility(), Reverse(remote.vtep))
}

/// Whether a route puts its station on a segment.
pub fn is_on(remote: &Remote<'_>, esi: Option<Esi>) -> bool {
    esi.is_some() && remote.esi() == esi
}

impl Pe {
    /// What other PEs say of a station.
    pub(super) fn claims<'a>(&self, station: MacKey, table: &'a EvpnTable) -> Vec<Remote<'a>> {
        let (mac, domain) = (Mac::from_word(station.0), station.domain());
        let is_it =
            |subject: &Subject| matches!(subject, Subject::MacIp { mac: own, .. } if *own == mac);
        let all = self.imports.scan(table, Subject::MacIp { mac, ip: None }, is_it);
        all.filter(|remote| {
            self.imports.importers(remote.attributes()).contains(&Instance::bridged(domain))
                && self.is_bridged_in(remote, domain)
        })
        .collect()
    }

    pub(super) fn own_rank(&self, sequence: u32) -> Rank {
        (Mobility { is_sticky: false, sequence }, Reverse(self.settings.vtep))
    }

    pub(super) fn is_duplicate(&self, station: MacKey) -> bool {
        self.moves.get(&station).is_some_and(|moves| moves.count >= MOVES)
    }

    /// Notes that a station has sent on an attachment, if it may be there.
    pub(super) fn learn(
        &mut self,
        mac: Mac,
        attachment: AttachmentId,
        table: &EvpnTable,
        now: Instant,
    ) -> Option<MacKey> {
        let domain = self.layout.attachments.get(attachment.index())?.domain;
        let (station, esi) = (MacKey::new(domain, mac.word()), self.layout.esi(attachment));
        let before = self.stations.get(&station).map(|local| (local.attachment, local.sequence));
        if before.is_some_and(|(was, _)| was == attachment) {
            return Some(station);
        } else if self.is_duplicate(station) {
            return None;
        } else if before.is_none()
            && (!self.overlay.has_room_for(station)
                || self.stations.len() >= self.overlay.most_stations())
        {
            self.report_full();
            return None;
        }
        let rival =
            self.claims(station, table).iter().filter(|remote| !is_on(remote, esi)).map(rank).max();
        if let Some((Mobility { is_sticky: true, .. }, Reverse(vtep))) = rival {
            let name = self.layout.name(Instance::bridged(domain));
            warn_throttled!(
                self.warnings,
                "{name}: {mac} was seen here, but is static behind {vtep}"
            );
            return None;
        }
        // Between two ports that are no segments, it moves without the other PEs' knowing.
        let own = before
            .map(|(was, sequence)| sequence.saturating_add((self.layout.esi(was) != esi).into()));
        let sequence =
            rival.map(|(moved, _)| moved.sequence.saturating_add(1)).max(own).unwrap_or(0);
        if rival.is_some() || before.is_some() {
            self.count_move(station, now);
        }
        let local =
            self.stations.entry(station).or_insert_with(|| Local::new(attachment, sequence, now));
        local.attachment = attachment;
        local.sequence = sequence;
        self.station_changed(station);
        Some(station)
    }

    fn count_move(&mut self, station: MacKey, now: Instant) {
        if self.moves.len() >= self.overlay.most_stations() && !self.moves.contains_key(&station) {
            return;
        }
        let moves = self.moves.entry(station).or_insert(Moves { until: now + WINDOW, count: 0 });
        moves.count += 1;
        if moves.count == MOVES {
            moves.until = now + WINDOW;
            let name = self.layout.name(Instance::bridged(station.domain()));
            let mac = Mac::from_word(station.0);
            warn_throttled!(
                self.warnings,
                "{name}: {mac} keeps moving, so two hosts may have it; no move here is followed for 3 minutes"
            );
        }
    }

    /// Marks a local station and its IP addresses.
    pub(super) fn station_changed(&mut self, station: MacKey) {
        self.due.insert(Due::MacKey(station));
        if let Some((vrf, local)) =
            self.layout.vrf_of(station.domain()).zip(self.stations.get(&station))
        {
            self.due
                .extend(local.addresses.iter().map(|&address| Due::Prefix(vrf, address.into())));
        }
    }

    fn forget_station(&mut self, station: MacKey) {
        self.station_changed(station);
        let addresses =
            self.stations.remove(&station).map(|local| local.addresses).unwrap_or_default();
        if let Some(vrf) = self.layout.vrf_of(station.domain()) {
            for address in addresses {
                self.hosts.remove(&(vrf, address));
            }
        }
    }

    pub(super) fn forget_stations_on(&mut self, attachment: AttachmentId) {
        let on_it = self.stations.iter().filter(|(_, local)| local.attachment == attachment);
        for station in on_it.map(|(&station, _)| station).collect::<Vec<_>>() {
            self.forget_station(station);
        }
    }

    pub(super) fn age_stations(&mut self, now: Instant) {
        self.moves.retain(|_, moves| moves.until > now);
        let unchecked = self
            .stations
            .iter()
            .filter(|(_, local)| local.check_at <= now)
            .map(|(&station, _)| station);
        for station in unchecked.take(16 * super::SLICE).collect::<Vec<_>>() {
            // A frame may have come at the end of its tick.
            let ticks = self
                .last_seen(station)
                .map_or(0, |seen| tick().saturating_sub(seen).saturating_sub(1));
            let left = self
                .settings
                .mac_age
                .0
                .saturating_sub(Duration::from_nanos(u64::from(ticks) << TICK_SHIFT));
            if left.is_zero() {
                self.forget_station(station);
            }
            self.stations.entry(station).and_modify(|local| local.check_at = now + left);
        }
    }

    /// Returns `false` if the station did not fit into the tables.
    pub(super) fn decide_station(&mut self, station: MacKey, table: &EvpnTable) -> bool {
        let claims = self.claims(station, table);
        if let Some(&Local { attachment, sequence, .. }) = self.stations.get(&station) {
            let (peers, rivals): (Vec<&Remote<'_>>, Vec<_>) =
                claims.iter().partition(|remote| is_on(remote, self.layout.esi(attachment)));
            // The PEs of one segment speak with one number.
            let shared = peers
                .iter()
                .map(|remote| remote.attributes().mobility().sequence)
                .fold(sequence, u32::max);
            if rivals.into_iter().map(rank).max() > Some(self.own_rank(shared)) {
                self.forget_station(station);
            } else if shared != sequence {
                self.stations.entry(station).and_modify(|local| local.sequence = shared);
                self.station_changed(station);
            }
        }
        let local = self
            .stations
            .get(&station)
            .map(|local| (PathListKey::Fixed(local.attachment.way()), local.sequence));
        let was_local =
            self.overlay.stations().get(&station).is_some_and(|place| place.learned.is_some());
        if local.is_none()
            && !was_local
            && self.is_holding()
            && self.overlay.stale_stations.contains(&station)
        {
            return true;
        }
        let learned = local.as_ref().map(|(_, sequence)| *sequence);
        let key = local.map(|(key, _)| key).or_else(|| self.way_to(station.domain(), &claims));
        let content = self.content_for(key.as_ref(), table);
        let fits = self.overlay.set_station(station, key, learned, content);
        self.advertise_station(station);
        fits
    }

    fn way_to(&self, domain: DomainId, claims: &[Remote<'_>]) -> Option<PathListKey> {
        let best = claims.iter().max_by_key(|remote| rank(remote))?;
        let Some(esi) = best.esi() else {
            return Some(only(self.bridged(domain, best.vtep, best.path.fields.vni)));
        };
        let advertisers: Vec<_> =
            claims.iter().copied().filter(|remote| is_on(remote, Some(esi))).collect();
        let through_others = || {
            PathListKey::Segment(self.segment_paths(
                esi,
                Instance::bridged(domain),
                Some(domain),
                &advertisers,
            ))
        };
        Some(
            self.own_segment(esi, domain)
                .map_or_else(through_others, |id| PathListKey::Fixed(id.way())),
        )
    }

    /// This PE's attachment to a segment, in a domain.
    pub(super) fn own_segment(&self, esi: Esi, domain: DomainId) -> Option<AttachmentId> {
        self.imports.segments.get(&esi).copied().filter(|&id| self.layout[id].domain == domain)
    }
}
