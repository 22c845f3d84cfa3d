//! The packets that the tenants' gateways send: ICMP, and the search for a host by ARP or ND.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use weir_bgp::Mac;
use weir_common::overlay::{DomainId, Instance, MacKey, VrfId};

use super::context::Context;
use super::packets::{self, IcmpError, Packet};
use super::subnets::Subnets;
use crate::linux::bpf::Notice;
use crate::linux::kernel::Injector;

/// The most hosts that one IP-VRF looks for at once, the most in all, and the packets that wait for each.
const SEARCHES_IN_VRF: usize = 256;
const SEARCHES: usize = 4096;
const HELD: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(3);

/// A host that has been asked for.
struct Search {
    /// The IP-VRF that has the host's subnet. For a leaked subnet that is not the packets' own.
    owner: VrfId,
    until: Instant,
    held: Vec<Notice>,
}

/// The gateways of all the tenants' subnets.
pub struct Gateway {
    pub subnets: Subnets,
    injector: Injector,
    searches: BTreeMap<(VrfId, IpAddr), Search>,
}

impl Gateway {
    pub fn new(injector: Injector) -> Self {
        Self { subnets: Subnets::default(), injector, searches: BTreeMap::new() }
    }

    /// Answers a packet for a gateway, if it is an echo request.
    pub fn answer(&self, notice: &Notice, cx: &Context) -> Option<()> {
        let packet = Packet::parse(&notice.frame).filter(|_| notice.is_whole)?;
        self.injector.send(notice.instance, &packet.echo(routed_macs(cx))?);
        Some(())
    }

    /// Sends an ICMP error to the source of a packet.
    pub fn send_error(&self, notice: &Notice, error: IcmpError, cx: &Context) -> Option<()> {
        let packet = Packet::parse(&notice.frame)?;
        let (destination, source) = packets::macs(&notice.frame)?;
        // A bridge has no address, so it speaks for the destination, as Linux's does.
        let (mut from, mut macs) = (packet.destination, (source, destination));
        if let Some(vrf) = notice.instance.vrf() {
            let ingress = notice.attachment.map(|id| cx.layout[id].domain);
            let nearest = (self.subnets.of(vrf).iter())
                .filter(|subnet| subnet.own.addr().is_ipv4() == packet.source.is_ipv4())
                .max_by_key(|it| (Some(it.domain) == ingress, it.own.contains(&packet.source)));
            (from, macs) = (nearest.map_or(from, |subnet| subnet.own.addr()), routed_macs(cx));
        }
        self.injector.send(notice.instance, &packet.error(error, from, macs)?);
        Some(())
    }

    /// Looks for the destination of a packet, and holds the packet meanwhile.
    pub fn search(&mut self, notice: Notice, cx: &Context) -> Option<()> {
        let (vrf, address) = (notice.instance.vrf()?, Packet::parse(&notice.frame)?.destination);
        let owner = cx.layout.vrf_of(DomainId(notice.detail))?;
        if !self.searches.contains_key(&(vrf, address)) {
            let from_first = self.searches.range((vrf, IpAddr::from([0; 4]))..);
            let in_vrf = from_first.take_while(|((own, _), _)| *own == vrf);
            if self.searches.len() >= SEARCHES || in_vrf.count() >= SEARCHES_IN_VRF {
                return None;
            }
            self.subnets.of_host(owner, address)?;
            self.solicit(owner, address, None, cx);
        }
        let new = Search { owner, until: cx.now + TIMEOUT, held: Vec::new() };
        let search = self.searches.entry((vrf, address)).or_insert(new);
        if search.held.len() < HELD {
            search.held.push(notice);
        }
        // The route may have come while the notice waited.
        self.end_search(vrf, address, cx);
        Some(())
    }

    /// Asks for a host on its subnet, by unicast if its MAC address is known.
    pub fn solicit(&self, vrf: VrfId, address: IpAddr, known: Option<MacKey>, cx: &Context) {
        let Some(subnet) = self.subnets.of_host(vrf, address) else { return };
        let own = (cx.overlay.gateway(subnet.domain), subnet.own.addr());
        let known = known.map(|key| Mac::from_word(key.0));
        if let Some(frame) = packets::solicitation(own, address, known) {
            self.injector.send(Instance::bridged(subnet.domain), &frame);
        }
    }

    /// Sends on the packets that wait for a host, if it has a route of its own now.
    pub fn end_search(&mut self, vrf: VrfId, address: IpAddr, cx: &Context) {
        if cx.overlay.route(vrf, address.into()).is_none() {
            return;
        }
        let held = self.searches.remove(&(vrf, address)).into_iter().flat_map(|search| search.held);
        for Notice { instance, mut frame, .. } in held.filter(|notice| notice.is_whole) {
            frame[..6].copy_from_slice(&cx.settings.router_mac().0);
            self.injector.send(instance, &frame);
        }
    }

    /// Asks for the next hops of static routes until they answer, and repeats or gives up each search.
    pub fn tick(&mut self, cx: &Context) {
        for vrf in cx.layout.vrf_ids() {
            let next_hops = cx.layout[vrf].routes.iter().map(|route| route.via);
            let unresolved = next_hops.filter(|&via| cx.overlay.host_at(vrf, via).is_none());
            unresolved.for_each(|via| self.solicit(vrf, via, None, cx));
        }
        let failed: Vec<_> = self.searches.extract_if(.., |_, it| it.until <= cx.now).collect();
        for notice in failed.iter().flat_map(|(_, search)| &search.held) {
            self.send_error(notice, IcmpError::NoHost, cx);
        }
        self.searches
            .iter()
            .for_each(|(&(_, address), it)| self.solicit(it.owner, address, None, cx));
    }
}

/// The MAC addresses of a frame that the agent has the datapath route.
fn routed_macs(cx: &Context) -> (Mac, Mac) {
    (cx.settings.router_mac(), cx.settings.gateway_mac)
}
