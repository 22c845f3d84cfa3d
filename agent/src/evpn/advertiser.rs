//! The gateways' router advertisements (RFC 4861 section 6.2, RFC 8106).

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weir_bgp::Mac;
use weir_common::overlay::DomainId;
use weir_routing::config::{Evpn, MacVrf, RouterAdvertisements};

use super::context::Context;
use super::packets::{self, Packet};
use crate::linux::kernel::Injector;

const SOLICITATION: u8 = 133;
const ADVERTISEMENT: u8 = 134;
const ALL_NODES: (Mac, Ipv6Addr) =
    (Mac([0x33, 0x33, 0, 0, 0, 1]), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1));
/// A message of neighbour discovery has crossed no router.
const ON_LINK: u8 = 255;
/// The hop limit that hosts are to use.
const HOP_LIMIT: u8 = 64;

/// The first advertisements come this often, since the segments may not have elected their DFs yet.
const INITIAL: (u32, Duration) = (3, Duration::from_secs(4));
/// For how long a prefix is valid, and preferred, in seconds.
const PREFIX_LIFETIMES: [u32; 2] = [30 * 86_400, 7 * 86_400];

/// When each MAC-VRF's next advertisement is due, with how many it has had.
#[derive(Default)]
pub struct Advertiser(BTreeSet<(Instant, DomainId, u32)>);

impl Advertiser {
    /// Begins to advertise in a domain, if it is configured to.
    pub fn start(&mut self, domain: DomainId, cx: &Context) {
        self.0.extend(settings(domain, cx).map(|_| (cx.now, domain, 0)));
    }

    /// Sends the advertisements that are due. Each PE sends only to its own ports.
    pub fn tick(&mut self, injector: &Injector, cx: &Context) {
        while let Some(&(at, domain, count)) = self.0.first().filter(|it| it.0 <= cx.now) {
            self.0.remove(&(at, domain, count));
            let Some((_, settings)) = settings(domain, cx) else { continue };
            send(domain, (ALL_NODES.0, ALL_NODES.1.into()), false, injector, cx);
            // The tick that comes next may be a second late.
            let longest = settings.interval.0 - Duration::from_secs(1);
            let pause = longest.mul_f64(0.4 + 0.6 * fastrand::f64()).max(Duration::from_secs(3));
            let pause = if count < INITIAL.0 { pause.min(INITIAL.1) } else { pause };
            self.0.insert((cx.now + pause, domain, count.saturating_add(1)));
        }
    }
}

/// Answers a frame if it is a router solicitation. Only its sender is sent the answer (RFC 7772).
pub fn answer(domain: DomainId, frame: &[u8], injector: &Injector, cx: &Context) -> Option<()> {
    let packet = Packet::parse(frame)?;
    let (SOLICITATION, ..) = packet.discovery()? else { return None };
    let to = if packet.source.is_unspecified() { ALL_NODES.1.into() } else { packet.source };
    send(domain, (packets::macs(frame)?.1, to), false, injector, cx)
}

/// Tells the hosts of each MAC-VRF that stays, and that is to have no more advertisements, that the gateway is no
/// default router (RFC 4861 section 6.2.5).
pub fn cease(next: &Evpn, injector: &Injector, cx: &Context) {
    let silent = BTreeSet::from_iter(
        next.mac_vrfs.iter().filter(|it| it.router_advertisements.is_none()).map(|it| &it.name),
    );
    for domain in cx
        .layout
        .domain_ids()
        .filter(|&it| cx.layout.bridge(it).is_some_and(|it| silent.contains(&it.name)))
    {
        send(domain, (ALL_NODES.0, ALL_NODES.1.into()), true, injector, cx);
    }
}

fn settings(domain: DomainId, cx: &Context) -> Option<(&MacVrf, &RouterAdvertisements)> {
    cx.layout
        .bridge(domain)
        .and_then(|bridge| Some((bridge, bridge.router_advertisements.as_ref()?)))
}

fn send(
    domain: DomainId,
    (mac, to): (Mac, IpAddr),
    is_last: bool,
    injector: &Injector,
    cx: &Context,
) -> Option<()> {
    let ((bridge, settings), own) = (settings(domain, cx)?, cx.settings.gateway_mac);
    let option = |kind: u8, parts: &[&[u8]]| {
        let value = parts.concat();
        [vec![kind, (value.len() + 2).div_ceil(8) as u8], value].concat()
    };
    // The reachable time and the retransmission timer are left to the hosts.
    let mut body = [vec![0; 8], option(1, &[&own.0])].concat();
    body.extend(settings.mtu.iter().flat_map(|mtu| option(5, &[&[0; 2], &mtu.0.to_be_bytes()])));
    for subnet in &bridge.gateway {
        let IpNet::V6(subnet) = subnet.0 else { continue };
        let flags = 0x80 | u8::from(settings.autonomous && subnet.prefix_len() == 64) << 6;
        let lifetimes = PREFIX_LIFETIMES.map(u32::to_be_bytes);
        body.extend(option(
            3,
            &[
                &[subnet.prefix_len(), flags],
                lifetimes.as_flattened(),
                &[0; 4],
                &subnet.network().octets(),
            ],
        ));
    }
    if !settings.dns.is_empty() {
        let (lifetime, servers) = (
            3 * settings.interval.0.as_secs() as u32,
            Vec::from_iter(settings.dns.iter().flat_map(Ipv6Addr::octets)),
        );
        body.extend(option(25, &[&[0; 2], &lifetime.to_be_bytes(), &servers]));
    }
    let [high, low] =
        if is_last { [0; 2] } else { (settings.lifetime.0.as_secs() as u16).to_be_bytes() };
    let head = [
        HOP_LIMIT,
        u8::from(settings.managed) << 7 | u8::from(settings.other_config) << 6,
        high,
        low,
    ];
    let frame = packets::icmp(
        (mac, own),
        (packets::link_local(own), to),
        ON_LINK,
        (ADVERTISEMENT, 0, head),
        &body,
    )?;
    injector.send_locally(domain, &frame);
    Some(())
}
