//! BGP with the tenants' own routers and servers.
//!
//! Each IP-VRF that has neighbours has a router of its own, so one tenant's sessions share no table and no queue with
//! another's or with the underlay's. The PE reads that router's paths, and offers it the IP-VRF's other routes.

mod peer;
mod speaker;
mod tcp;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use speaker::Speaker;
use weir_bgp::{Attributes, Mac};
use weir_common::overlay::{Instance, VrfId};
use weir_routing::config::{Config, IpVrf};
use weir_routing::host::{Address, Interface, Interfaces};
use weir_routing::net::LinkIndex;
use weir_routing::policy::Source;
use weir_routing::route::Route;
use weir_routing::session::Input;
use weir_routing::{Established, Event, PeProgress, View};

use super::context::Context;
use super::due::Due;
use super::gateway::Gateway;
use super::packets::Packet;
use super::underlay::Underlay;
use crate::io::session::PeerStatus;

/// The longest that a restart waits for the tenants' neighbours.
const PATIENCE: Duration = Duration::from_secs(20);
/// The time for a neighbour to connect, once the others have sent every prefix.
const CONNECTING: Duration = Duration::from_secs(5);
/// A domain is known to its router as the interface with its number and this one, which no real interface has.
const FIRST_LINK: u32 = 1 << 31;

/// The name under which the operator sees an IP-VRF's neighbour.
pub fn label(name: &str, vrf: &str) -> String {
    format!("{name}@{vrf}")
}

/// What reports read of one IP-VRF's BGP instance.
pub struct TenantBgp<'a> {
    pub vrf: &'a str,
    pub config: &'a Arc<Config>,
    pub router: View<'a>,
    pub status: PeerStatus,
}

/// The speakers by their IP-VRFs' names, under which they outlast a change of the tables.
#[derive(Default)]
pub struct Speakers {
    all: BTreeMap<String, Speaker>,
    /// The adopted prefixes that led to tenants' next hops, and that no neighbour has sent again yet.
    pub awaited: BTreeSet<(VrfId, IpNet)>,
    /// All those adopted prefixes, in the IP-VRFs that still wait for their neighbours.
    held: BTreeMap<VrfId, BTreeSet<IpNet>>,
    /// When the agent began, until a restart has stopped waiting for the neighbours.
    began: Option<Instant>,
}

impl Speakers {
    /// Has the next speakers begin as after a restart, which waits for these prefixes.
    pub fn restart(&mut self, awaited: BTreeSet<(VrfId, IpNet)>, now: Instant) {
        awaited
            .iter()
            .for_each(|&(vrf, prefix)| _ = self.held.entry(vrf).or_default().insert(prefix));
        (self.awaited, self.began) = (awaited, Some(now));
    }

    /// Whether a prefix's adopted entry stands until its IP-VRF's neighbours have sent their routes.
    pub fn holds(&self, (vrf, prefix): (VrfId, IpNet)) -> bool {
        self.held.get(&vrf).is_some_and(|it| it.contains(&prefix))
    }

    /// Whether any prefix's does.
    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    /// Ends the wait of a restart in each IP-VRF whose neighbours have sent what they had, or are too late.
    pub fn release(&mut self, cx: &mut Context) {
        let Some(waited) = self.began.map(|began| cx.now.saturating_duration_since(began)) else {
            return;
        };
        let is_behind = |speaker: &Speaker| {
            let has_sent_all = |up: &Established| {
                up.session
                    .agreement
                    .send
                    .families
                    .iter()
                    .all(|it| up.peer.complete.get().contains(it))
            };
            let mut expected = speaker.peers.values().filter(|peer| peer.plan.shutdown.is_none());
            let session = |peer: &peer::Peer| speaker.router.view().session(peer.session()?);
            speaker.is_converging()
                || expected
                    .any(|peer| session(peer).map_or(waited < CONNECTING, |up| !has_sent_all(up)))
        };
        let is_waiting = |vrf: VrfId| {
            let speaker = cx.layout.vrfs.get(vrf.index()).and_then(|it| self.all.get(&it.name));
            let lacks_some =
                self.awaited.range((vrf, IpNet::default())..).next().is_some_and(|it| it.0 == vrf);
            waited < PATIENCE && speaker.is_some_and(|it| lacks_some || is_behind(it))
        };
        for (vrf, prefixes) in self.held.extract_if(.., |&vrf, _| !is_waiting(vrf)) {
            let stale =
                prefixes.into_iter().filter(|&it| cx.overlay.stale_routes.contains(&(vrf, it)));
            cx.due.extend(stale.map(|it| Due::Prefix(vrf, it)));
        }
        if self.held.is_empty() {
            (self.awaited, self.began) = Default::default();
        }
    }

    /// Whether any tenant has neighbours.
    pub fn are_any(&self) -> bool {
        !self.all.is_empty()
    }

    /// Follows the configuration and the subnets.
    pub fn configure(&mut self, gateway: &Gateway, cx: &mut Context, underlay: &Underlay<'_>) {
        let (config, now) = (underlay.config, cx.now);
        let wanted: BTreeMap<_, _> =
            config.evpn.iter().flat_map(|it| &it.ip_vrfs).map(|vrf| (&vrf.name, vrf)).collect();
        self.all.retain(|name, _| wanted.contains_key(name));
        let is_drained = underlay.platform.run_dir.state.drained.router;
        let settings =
            |vrf: &IpVrf| (Arc::new(config.of_tenant(vrf, is_drained)), vrf.max_prefixes.0);
        for id in cx.layout.vrf_ids() {
            let Some(vrf) = wanted.get(&cx.layout[id].name) else { continue };
            if !self.all.contains_key(&vrf.name) && !vrf.neighbors.is_empty() {
                // No route is made ready for offering while no tenant has neighbours, a leaked one included.
                let sources = [id].into_iter().chain(cx.leaks.sources(id));
                let known = sources.flat_map(|it| {
                    cx.overlay.tries[it.index()]
                        .after(None)
                        .map(move |(prefix, _)| Due::Prefix(it, prefix))
                });
                cx.due.extend(known);
                self.all.insert(
                    vrf.name.clone(),
                    Speaker::new(&vrf.name, settings(vrf), self.began.is_some(), now),
                );
            }
            if let Some(speaker) = self.all.get_mut(&vrf.name) {
                speaker.configure(settings(vrf), now);
                speaker.set_interfaces(interfaces(id, gateway, cx, underlay), now);
            }
        }
    }

    /// The decisions on every prefix that a speaker knows.
    pub fn prefixes(&self, cx: &Context) -> Vec<Due> {
        let speakers =
            cx.layout.vrf_ids().filter_map(|id| Some((id, self.all.get(&cx.layout[id].name)?)));
        speakers
            .flat_map(|(id, it)| {
                it.router
                    .view()
                    .rib()
                    .prefixes
                    .after(None)
                    .map(move |(_, to)| Due::Prefix(id, to.key))
            })
            .collect()
    }

    /// The paths that an IP-VRF's neighbours have sent for a prefix, with their path identifiers.
    pub fn paths(&self, vrf: &str, prefix: IpNet) -> Vec<(&Rc<Route>, u32)> {
        let known = self.all.get(vrf).and_then(|it| it.router.view().rib().prefixes.get(prefix));
        let paths = known
            .into_iter()
            .flat_map(|it| it.current())
            .filter(|path| path.route.next_hop.is_some());
        paths.map(|path| (&path.route, path.path_id)).collect()
    }

    /// Sets or removes the route to a prefix that an IP-VRF's neighbours are told of.
    pub fn offer(
        &mut self,
        vrf: &str,
        prefix: IpNet,
        route: Option<Box<(Source, Attributes)>>,
        now: Instant,
    ) {
        if let Some(speaker) = self.all.get_mut(vrf) {
            speaker.tell(Event::Offer(prefix, route), now);
        }
    }

    /// Takes a frame with a TCP segment for one of an IP-VRF's addresses.
    pub fn receive(&mut self, vrf: VrfId, frame: &[u8], cx: &Context) -> Option<()> {
        self.all
            .get_mut(&cx.layout.vrfs.get(vrf.index())?.name)?
            .receive(Packet::parse(frame)?.bytes, cx.now)
    }

    /// Gives an IP-VRF's router an event, and has a neighbour that the operator has cleared connect at once.
    pub fn command(&mut self, vrf: &str, events: Vec<Event>, cleared: Option<&str>, now: Instant) {
        let Some(speaker) = self.all.get_mut(vrf) else { return };
        let is_meant = |name: &String, peer: &peer::Peer| {
            cleared.is_some_and(|it| it == name || it == peer.plan.section)
        };
        speaker
            .peers
            .iter_mut()
            .filter(|it| is_meant(it.0, it.1))
            .for_each(|(_, peer)| peer.tell(Input::Cleared, now));
        events.into_iter().for_each(|event| speaker.tell(event, now));
    }

    /// When a speaker next has work to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.all.values().map(|speaker| speaker.due_at).min()
    }

    /// Whether a speaker has routes to take in or to decide.
    pub fn is_converging(&self) -> bool {
        self.all.values().any(Speaker::is_converging)
    }

    /// Gives the speakers that have waited longest a turn each, until a time.
    pub fn work(
        &mut self,
        progress: PeProgress,
        until: Instant,
        gateway: &Gateway,
        cx: &mut Context,
    ) {
        self.all.values_mut().for_each(|speaker| speaker.follow(progress, cx.now));
        let mut due = Vec::from_iter(self.all.iter_mut().filter(|it| it.1.due_at <= cx.now));
        due.sort_by_key(|(_, speaker)| speaker.due_at);
        for (name, speaker) in due {
            let mut decided = Vec::new();
            speaker.work(Instant::now(), &mut decided);
            if let Some(vrf) = cx.layout.vrf_ids().find(|&id| cx.layout[id].name == *name) {
                cx.due.extend(decided.into_iter().map(|prefix| Due::Prefix(vrf, prefix)));
                speaker.packets.drain(..).for_each(|packet| _ = send(vrf, &packet, gateway, cx));
            }
            if Instant::now() >= until {
                break;
            }
        }
        self.all.retain(|_, speaker| !speaker.is_finished());
    }

    /// Ends every connection at once: with a Cease if forwarding ends too, and otherwise as a restart.
    pub fn stop(&mut self, is_final: bool, gateway: &Gateway, cx: &Context) {
        for vrf in cx.layout.vrf_ids() {
            let Some(speaker) = self.all.get_mut(&cx.layout[vrf].name) else { continue };
            speaker.stop(is_final, Instant::now());
            speaker.packets.drain(..).for_each(|packet| _ = send(vrf, &packet, gateway, cx));
        }
    }

    /// Each speaker, for reports.
    pub fn instances(&self) -> impl Iterator<Item = TenantBgp<'_>> {
        self.all.iter().map(|(vrf, speaker)| {
            let status = PeerStatus::default();
            status.lock().extend(
                speaker.peers.iter().map(|(name, peer)| (name.clone(), peer.status.clone())),
            );
            TenantBgp { vrf, config: &speaker.config, router: speaker.router.view(), status }
        })
    }
}

/// An IP-VRF's domains and addresses, as its router sees them.
fn interfaces(vrf: VrfId, gateway: &Gateway, cx: &Context, underlay: &Underlay<'_>) -> Interfaces {
    let (host, mut all, mut subnets) =
        (&underlay.platform.host, Interfaces::default(), gateway.subnets.of(vrf).to_vec());
    subnets.sort_by_key(|it| !it.is_private);
    for subnet in subnets {
        let (link, name) = (
            LinkIndex(FIRST_LINK + subnet.domain.0),
            cx.layout.name(Instance::bridged(subnet.domain)),
        );
        let port = host.link_named(name).filter(|_| cx.layout.bridge(subnet.domain).is_none());
        let speed = port.and_then(|(index, _)| host.bandwidth(index, underlay.config));
        all.links.insert(
            link,
            Interface {
                names: vec![name.into()],
                is_up: true,
                is_in_underlay: true,
                mtu: 1500,
                speed,
            },
        );
        all.addresses.push(Address {
            link,
            address: subnet.own.addr(),
            subnet: subnet.own.trunc(),
        });
    }
    all
}

/// Bridges an IP packet to a host on a subnet. If the host is not known, the packet is lost and the host asked for.
fn send(vrf: VrfId, packet: &[u8], gateway: &Gateway, cx: &Context) -> Option<()> {
    let ether_type: u16 = if packet.first()? >> 4 == 4 { 0x0800 } else { 0x86dd };
    let mut frame = [&[0; 12][..], &ether_type.to_be_bytes(), packet].concat();
    let (from, to): (IpAddr, _) = Packet::parse(&frame).map(|it| (it.source, it.destination))?;
    let domain = gateway.subnets.of_host(vrf, to)?.domain;
    let Some(host) = cx.overlay.neighbor((domain, to)) else {
        gateway.solicit(vrf, to, None, cx);
        return None;
    };
    let is_private =
        gateway.subnets.of(vrf).iter().any(|it| it.is_private && it.own.addr() == from);
    // Another PE would get the answer to a packet from the anycast address, and reset the connection.
    if !is_private && cx.overlay.fdb().get(&host)?.on.is_none() {
        return None;
    }
    let own = if is_private { cx.settings.router_mac() } else { cx.overlay.gateway(domain) };
    frame[..12].copy_from_slice([Mac::from_word(host.0).0, own.0].as_flattened());
    gateway.injector.send(Instance::bridged(domain), &frame);
    Some(())
}
