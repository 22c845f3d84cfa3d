//! Doing what the datapath asks: learning, finding hosts, and answering with ICMP.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use weir_bgp::Mac;
use weir_common::overlay::{Errand, Instance, MacKey, VrfId};

use super::Pe;
use super::packets::{self, Complaint, Packet};
use super::table::EvpnTable;
use crate::linux::bpf::Notice;

/// The most hosts that one IP-VRF looks for at once, the most in all, and the packets that wait for each.
const SEARCHES_IN_VRF: usize = 256;
const SEARCHES: usize = 4096;
const HELD: usize = 4;
const PATIENCE: Duration = Duration::from_secs(3);

/// A host that has been asked for.
pub struct Search {
    until: Instant,
    held: Vec<Notice>,
}

impl Pe {
    pub(super) fn attend(&mut self, notice: Notice, table: &EvpnTable, now: Instant) -> Option<()> {
        let source = packets::macs(&notice.frame)?.1;
        match notice.errand {
            Errand::Learn => _ = self.learn(source, notice.attachment?, table, now),
            Errand::Snoop => {
                self.learn(source, notice.attachment?, table, now)?;
                let (mac, address) = packets::claim(&notice.frame)?;
                let station = MacKey::new(notice.instance.domain()?, mac.word());
                if Some(self.stations.get(&station)?.attachment) != notice.attachment {
                    return None;
                }
                self.claim_address(station, address, table, now);
            }
            Errand::Answer => {
                let packet = Packet::parse(&notice.frame).filter(|_| notice.is_whole)?;
                self.injector.send(notice.instance, &packet.echo(self.routed_macs())?);
            }
            Errand::Resolve => self.search(notice, now)?,
            Errand::Unreachable => self.complain(&notice, Complaint::NoRoute)?,
            Errand::Expired => self.complain(&notice, Complaint::Expired)?,
            Errand::TooBig => self.complain(&notice, Complaint::TooBig(notice.detail))?,
        }
        Some(())
    }

    /// The MAC addresses of a frame that the agent has the datapath route.
    fn routed_macs(&self) -> (Mac, Mac) {
        (self.settings.router_mac(), self.settings.gateway_mac)
    }

    fn complain(&self, notice: &Notice, complaint: Complaint) -> Option<()> {
        let packet = Packet::parse(&notice.frame)?;
        let (destination, source) = packets::macs(&notice.frame)?;
        // A bridge has no address, so it speaks for the destination, as Linux's does.
        let (mut from, mut macs) = (packet.destination, (source, destination));
        if let Some(vrf) = notice.instance.vrf() {
            let ingress = notice.attachment.map(|id| self.layout[id].domain);
            let suitable = self.subnets[vrf.index()]
                .iter()
                .filter(|subnet| subnet.own.addr().is_ipv4() == packet.source.is_ipv4());
            let nearest = suitable.max_by_key(|subnet| {
                (Some(subnet.domain) == ingress, subnet.own.contains(&packet.source))
            });
            (from, macs) = (nearest.map_or(from, |subnet| subnet.own.addr()), self.routed_macs());
        }
        self.injector.send(notice.instance, &packet.complain(complaint, from, macs)?);
        Some(())
    }

    fn search(&mut self, notice: Notice, now: Instant) -> Option<()> {
        let key @ (vrf, address) =
            (notice.instance.vrf()?, Packet::parse(&notice.frame)?.destination);
        if !self.searches.contains_key(&key) {
            let in_vrf = self
                .searches
                .range((vrf, IpAddr::from([0; 4]))..)
                .take_while(|((own, _), _)| *own == vrf);
            if self.searches.len() >= SEARCHES || in_vrf.count() >= SEARCHES_IN_VRF {
                return None;
            }
            self.subnet_of(vrf, address)?;
            self.solicit(vrf, address, None);
        }
        let search =
            self.searches.entry(key).or_insert(Search { until: now + PATIENCE, held: Vec::new() });
        if search.held.len() < HELD {
            search.held.push(notice);
        }
        // The route may have come while the notice waited.
        self.end_search(vrf, address);
        Some(())
    }

    /// Asks for a host on its subnet.
    pub(super) fn solicit(&self, vrf: VrfId, address: IpAddr, known: Option<Mac>) {
        if let Some(subnet) = self.subnet_of(vrf, address)
            && let Some(frame) = packets::solicitation(
                (self.overlay.gateway(subnet.domain), subnet.own.addr()),
                address,
                known,
            )
        {
            self.injector.send(Instance::bridged(subnet.domain), &frame);
        }
    }

    /// Sends on the packets that wait for a host, if it has a route of its own now.
    pub(super) fn end_search(&mut self, vrf: VrfId, address: IpAddr) {
        if self.overlay.route(vrf, address.into()).is_none() {
            return;
        }
        let held = self.searches.remove(&(vrf, address)).into_iter().flat_map(|search| search.held);
        for Notice { instance, mut frame, .. } in held.filter(|notice| notice.is_whole) {
            frame[..6].copy_from_slice(&self.settings.router_mac().0);
            self.injector.send(instance, &frame);
        }
    }

    pub(super) fn continue_searches(&mut self, now: Instant) {
        let failed: Vec<_> =
            self.searches.extract_if(.., |_, search| search.until <= now).collect();
        for notice in failed.iter().flat_map(|(_, search)| &search.held) {
            self.complain(notice, Complaint::NoHost);
        }
        self.searches.keys().for_each(|&(vrf, address)| self.solicit(vrf, address, None));
    }
}
