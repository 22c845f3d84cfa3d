//! The packets that the tenants' gateways send: ICMP, and the search for a host by ARP or ND.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use weir_bgp::{Mac, is_link_local};
use weir_common::overlay::{DomainId, Instance, MacKey, VrfId};

use super::context::Context;
use super::packets::{self, IcmpError, Packet};
use super::subnets::Subnets;
use crate::fib::overlay::{Holder, Quota};
use crate::linux::bpf::Notice;
use crate::linux::kernel::Injector;

/// The hosts that one IP-VRF looks for at once and those in all, before their reserves, and the packets that wait
/// for each.
const SEARCHES_IN_VRF: u32 = 256;
const SEARCHES: u32 = 4096;
const HELD: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(3);

/// A host that has been asked for.
struct Search {
    /// The IP-VRF that has the host's subnet. For a leaked subnet that is not the packets' own.
    owner: VrfId,
    holder: Holder,
    until: Instant,
    held: Vec<Notice>,
}

/// The gateways of all the tenants' subnets.
pub struct Gateway {
    pub subnets: Subnets,
    pub injector: Injector,
    searches: BTreeMap<(VrfId, IpAddr), Search>,
    /// The shares of the searches in each IP-VRF, and under `None` of all.
    quotas: BTreeMap<Option<VrfId>, Quota>,
    /// The last of the prefixes' gateways that was asked for.
    last_sought: Option<(VrfId, IpAddr)>,
}

impl Gateway {
    pub fn new(injector: Injector) -> Self {
        Self {
            subnets: Subnets::default(),
            injector,
            searches: BTreeMap::new(),
            quotas: BTreeMap::new(),
            last_sought: None,
        }
    }

    /// Answers a packet for a gateway, if it is an echo request.
    pub fn answer(&self, notice: &Notice, cx: &Context) -> Option<()> {
        let packet = Packet::parse(&notice.frame).filter(|_| notice.is_whole)?;
        let own = cx.settings.gateway_mac;
        let macs = match notice.instance.domain() {
            Some(domain)
                if cx.layout.bridge(domain).is_some()
                    && packet.destination == packets::link_local(own) =>
            {
                (packets::macs(&notice.frame)?.1, own)
            }
            None if packet.destination.is_ipv4() || !is_link_local(packet.destination) => {
                routed_macs(cx)
            }
            _ => return None,
        };
        self.injector.send(notice.instance, &packet.echo(macs)?);
        Some(())
    }

    /// Answers ARP or a solicitation for one of this PE's own addresses, which a host's bond has sent to another PE.
    pub fn confirm(&self, notice: &Notice, cx: &Context) -> Option<()> {
        let addresses = &cx.layout.bridge(notice.instance.domain()?)?.addresses;
        self.injector.send(
            notice.instance,
            &packets::confirmation(&notice.frame, cx.settings.router_mac(), addresses)?,
        );
        Some(())
    }

    /// Sends an ICMP error to the source of a packet.
    pub fn send_error(&self, notice: &Notice, error: IcmpError, cx: &Context) -> Option<()> {
        let packet = Packet::parse(&notice.frame)?;
        let (destination, source) = packets::macs(&notice.frame)?;
        // A bridge has no address, so it speaks for the destination, as Linux's does.
        let (mut from, mut macs) = (packet.destination, (source, destination));
        if let Some(vrf) = notice.instance.vrf() {
            // Of a trunk's subnets, the source's address tells the one.
            let is_ingress = |domain| {
                notice.attachment.is_some_and(|id| cx.layout.circuit(id, domain).is_some())
            };
            let nearest = (self.subnets.of(vrf).iter())
                .filter(|subnet| {
                    !subnet.is_private && subnet.own.addr().is_ipv4() == packet.source.is_ipv4()
                })
                .max_by_key(|it| (is_ingress(it.domain), it.own.contains(&packet.source)));
            (from, macs) = (nearest.map_or(from, |subnet| subnet.own.addr()), routed_macs(cx));
        }
        self.injector.send(notice.instance, &packet.error(error, from, macs)?);
        Some(())
    }

    /// Looks for the destination of a packet, and holds the packet meanwhile.
    pub fn search(&mut self, notice: Notice, cx: &Context) -> Option<()> {
        let (vrf, address) = (notice.instance.vrf()?, Packet::parse(&notice.frame)?.destination);
        let owner = cx.layout.vrf_of(DomainId(notice.detail))?;
        let holder = Holder::new(&cx.layout, notice.instance, notice.attachment);
        if !self.searches.contains_key(&(vrf, address)) {
            self.subnets.of_host(owner, address)?;
            if !self.quota(None).admits(holder, 1) || !self.quota(Some(vrf)).admits(holder, 1) {
                return None;
            }
            [None, Some(vrf)].into_iter().for_each(|scope| self.quota(scope).add(holder, 1));
            self.solicit(owner, address, None, cx);
        }
        let new = Search { owner, holder, until: cx.now + TIMEOUT, held: Vec::new() };
        let search = self.searches.entry((vrf, address)).or_insert(new);
        if search.held.len() < HELD {
            search.held.push(notice);
        }
        // The route may have come while the notice waited.
        self.end_search(vrf, address, cx);
        Some(())
    }

    fn quota(&mut self, vrf: Option<VrfId>) -> &mut Quota {
        self.quotas
            .entry(vrf)
            .or_insert_with(|| Quota::new(if vrf.is_some() { SEARCHES_IN_VRF } else { SEARCHES }))
    }

    /// Ends a search, and gives the packets that have waited for it.
    fn take_search(&mut self, vrf: VrfId, address: IpAddr) -> Vec<Notice> {
        let Some(search) = self.searches.remove(&(vrf, address)) else { return Vec::new() };
        [None, Some(vrf)].into_iter().for_each(|scope| self.quota(scope).remove(search.holder, 1));
        search.held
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

    /// Asks every host of a domain for an address, whether or not the domain has a gateway (RFC 9161 section 3.5).
    pub fn ask_all(&self, (domain, address): (DomainId, IpAddr), cx: &Context) {
        if let Some(vrf) = cx.layout.vrf_of(domain) {
            return self.solicit(vrf, address, None, cx);
        }
        let mac = cx.settings.router_mac();
        let own = if address.is_ipv4() { IpAddr::from([0; 4]) } else { packets::link_local(mac) };
        if let Some(frame) = packets::solicitation((mac, own), address, None) {
            self.injector.send(Instance::bridged(domain), &frame);
        }
    }

    /// Sends on the packets that wait for a host, if it has a route of its own now.
    pub fn end_search(&mut self, vrf: VrfId, address: IpAddr, cx: &Context) {
        if cx.overlay.route(vrf, address.into()).is_none() {
            return;
        }
        let held = self.take_search(vrf, address).into_iter();
        for Notice { instance, mut frame, .. } in held.filter(|notice| notice.is_whole) {
            frame[..6].copy_from_slice(&cx.settings.router_mac().0);
            self.injector.send(instance, &frame);
        }
    }

    /// Asks for the next hops of routes until they answer, and repeats or gives up each search.
    pub fn tick(&mut self, cx: &Context) {
        for vrf in cx.layout.vrf_ids() {
            let next_hops = cx.layout[vrf].routes.iter().map(|route| route.via);
            let unresolved = next_hops.filter(|&via| {
                let list =
                    self.subnets.neighbor(vrf, via, cx).and_then(|it| cx.overlay.path_list_of(it));
                cx.overlay.host_at(vrf, via).is_none()
                    && list.is_none_or(|it| it.content.is_dead_end())
            });
            unresolved.for_each(|via| self.solicit(vrf, via, None, cx));
        }
        let start = self.last_sought.take().map_or(Bound::Unbounded, Bound::Excluded);
        for (at, &(vrf, via)) in
            (1..=SEARCHES_IN_VRF).zip(cx.dependents.sought.range((start, Bound::Unbounded)))
        {
            self.solicit(vrf, via, None, cx);
            self.last_sought = (at == SEARCHES_IN_VRF).then_some((vrf, via));
        }
        let failed = self.searches.iter().filter(|(_, it)| it.until <= cx.now);
        for (vrf, address) in failed.map(|it| *it.0).collect::<Vec<_>>() {
            for notice in self.take_search(vrf, address) {
                self.send_error(&notice, IcmpError::NoHost, cx);
            }
        }
        self.searches
            .iter()
            .for_each(|(&(_, address), it)| self.solicit(it.owner, address, None, cx));
    }
}

/// The MAC addresses of a frame that the agent has the datapath route.
pub fn routed_macs(cx: &Context) -> (Mac, Mac) {
    (cx.settings.router_mac(), cx.settings.gateway_mac)
}
