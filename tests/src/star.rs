//! One Weir router between a client and several servers, each of which is a scripted peer.

use crate::frames::{Packet, is_same, payload};
use crate::next_hop::MNH;
use crate::{
    Arrival, Arrivals, End, Host, Link, SERVICES, Speaker, TARGETS, Tap, Weir, bgp, deliver,
    under_traffic, until,
};

/// The hosts and links, and the configuration so far.
pub struct Star {
    /// From the client to the router.
    pub uplink: Link,
    /// From the router to each server, whose interfaces are `s0`, `s1` and so on.
    pub links: Vec<Link>,
    /// More keys for `[router]`.
    pub router: String,
    /// More keys for `[forwarding]`, and then any more sections.
    pub forwarding: String,
    /// More keys for each `[[neighbor]]`.
    pub neighbors: Vec<String>,
    /// The AS of each server.
    pub asns: Vec<u32>,
    /// More capabilities for each server's OPEN.
    pub capabilities: Vec<u8>,
}

impl Star {
    /// The router's AS.
    pub const ASN: u32 = 65000;

    /// Builds the network. Nothing runs in it yet.
    pub fn new(servers: usize) -> Self {
        Self::wired(servers, |router, other, server| match server {
            Some(_) => router.connect(other),
            // The client has the uplink's first address.
            None => other.connect(router).reversed(),
        })
    }

    /// The same with links that `wire` makes, and gives addresses. Its arguments are the router,
    /// which must be the near end, the other host, and the server's number or `None` for the client.
    pub fn wired(
        servers: usize,
        mut wire: impl FnMut(&Host, &Host, Option<usize>) -> Link,
    ) -> Self {
        let (client, asns) = (Host::new("client"), (65001..).take(servers).collect());
        let router = client.sibling("router");
        let uplink = wire(&router, &client, None).reversed();
        uplink.use_as_gateway();
        let server = |number| {
            let link = wire(&router, &client.sibling(&format!("s{number}")), Some(number));
            link.far.host.serve();
            link.reversed().use_as_gateway();
            link
        };
        let (links, neighbors) = ((0..servers).map(server).collect(), vec![String::new(); servers]);
        Self {
            uplink,
            links,
            router: String::new(),
            forwarding: String::new(),
            neighbors,
            asns,
            capabilities: Vec::new(),
        }
    }

    /// The same with servers that are all reflector clients with MultiNexthop.
    pub fn internal(servers: usize) -> Self {
        Self {
            asns: vec![Self::ASN; servers],
            neighbors: vec![format!("{MNH}\nroute-reflector-client = true"); servers],
            ..Self::new(servers)
        }
    }

    /// The router's host.
    pub fn host(&self) -> &Host {
        &self.uplink.far.host
    }

    /// The router's configuration.
    pub fn config(&self) -> String {
        let ends = self.links.iter().map(|link| &link.near).chain([&self.uplink.far]);
        let ports: Vec<_> = ends.map(|end| &end.interface).collect();
        let peers = self.links.iter().map(|link| link.far.v4).zip(&self.asns).zip(&self.neighbors);
        let neighbors = peers.map(|((to, asn), more)| {
            format!("[[neighbor]]\naddress = '{to}'\nremote-asn = {asn}\npassive = true\n{more}\n")
        });
        let router = format!("[router]\nasn = {}\nid = '192.0.2.1'\n{}\n", Self::ASN, self.router);
        let forwarding = format!("[forwarding]\ninterfaces = {ports:?}\n{}\n", self.forwarding);
        [router, forwarding].into_iter().chain(neighbors).collect()
    }

    /// Starts the router, and a session from each server.
    pub fn start(&self) -> (Weir, Vec<Speaker>) {
        let weir = Weir::start(self.host(), &self.config());
        let speakers = self.speakers();
        weir.wait_for_sessions(self.links.len());
        (weir, speakers)
    }

    /// Starts the router alone, and has it connect to its neighbours.
    pub fn start_active(&self) -> Weir {
        Weir::start(self.host(), &self.config().replace("passive = true", "connect-retry = '1s'"))
    }

    /// A new session from each server.
    pub fn speakers(&self) -> Vec<Speaker> {
        let peers = self.links.iter().zip(&self.asns);
        peers.map(|(link, &asn)| Speaker::connect_with(link, asn, &self.capabilities)).collect()
    }

    /// Starts everything, and waits until both services are forwarded with these Gbit/s.
    pub fn start_with(&self, gigabits: &[f64]) -> (Weir, Vec<Speaker>) {
        let (weir, mut speakers) = self.start();
        Self::offer(&mut speakers, gigabits);
        self.wait_for(&weir, gigabits);
        (weir, speakers)
    }

    /// Has each speaker announce both services with a bandwidth.
    pub fn offer(speakers: &mut [Speaker], gigabits: &[f64]) {
        for (speaker, &rate) in speakers.iter_mut().zip(gigabits) {
            SERVICES.iter().for_each(|prefix| speaker.announce(prefix, &bgp::gigabits(rate)));
        }
    }

    /// Waits until the datapath and the kernel have these weights for both services.
    #[track_caller]
    pub fn wait_for(&self, weir: &Weir, weights: &[f64]) {
        for target in TARGETS {
            self.wait_for_target(weir, target, weights);
        }
    }

    /// The same for one destination.
    #[track_caller]
    pub fn wait_for_target(&self, weir: &Weir, target: &str, weights: &[f64]) {
        let names = self.links.iter().map(|link| link.near.interface.as_str());
        weir.wait_for_weights(target, &names.zip(weights.iter().copied()).collect::<Vec<_>>());
        weir.wait_until_settled();
    }

    /// A packet from the client.
    pub fn packet(&self, destination: &str) -> Packet {
        Packet::over(&self.uplink, destination)
    }

    /// A tap on each server.
    pub fn taps(&self) -> Vec<Tap> {
        self.links.iter().map(|link| Tap::open(&link.far)).collect()
    }

    /// Sends frames from the client, and waits for them at the servers.
    pub fn send(&self, frames: &[Vec<u8>]) -> Arrivals {
        deliver(&Tap::sender(&self.uplink.near), frames, &self.taps())
    }

    /// Sends frames from a link's far host, of which any may be dropped. Gives for each where it came
    /// out: at a server, or after those at the client. The caller must stay on one CPU.
    pub fn fates(&self, from: &End, frames: &[Vec<u8>]) -> Vec<Option<Arrival>> {
        const EXPERIMENTAL: u16 = 0x88b5;
        let links: Vec<_> = self.links.iter().cloned().chain([self.uplink.reversed()]).collect();
        let taps: Vec<_> = links.iter().map(|link| Tap::open(&link.far)).collect();
        let stack = [Tap::in_stack(self.host(), EXPERIMENTAL)];
        // Frames keep their order on one CPU, so one that has arrived shows that all before it are done.
        let marker =
            || [&[0xff; 6][..], &[2; 6], &EXPERIMENTAL.to_be_bytes(), &payload(46)].concat();
        let sender = Tap::sender(from);
        for batch in frames.chunks(32) {
            batch.iter().for_each(|frame| sender.send(frame));
            deliver(&sender, &[marker()], &stack).assert_complete();
        }
        let mut fates = vec![None; frames.len()];
        for (tap, link) in links.iter().enumerate() {
            let (last, mut seen) = (marker(), Vec::new());
            Tap::sender(&link.near).send(&last);
            let has_last = || {
                seen.extend(taps[tap].drain());
                seen.contains(&last)
            };
            until(has_last, |has| *has);
            for frame in seen {
                // An ICMP error quotes the whole of a short packet.
                if let Some(at) = frames
                    .iter()
                    .position(|sent| sent.len() == frame.len() && is_same(sent, &frame))
                {
                    fates[at] = Some(Arrival { tap, frame });
                }
            }
        }
        fates
    }

    /// Runs `action` under traffic, of which no packet may be lost and no flow may move.
    pub fn undisturbed<T>(&self, action: impl FnOnce() -> T) -> T {
        self.under_traffic(Arrivals::assert_unmoved, action)
    }

    /// See [`under_traffic`].
    pub fn under_traffic<T>(
        &self,
        check: impl Fn(&Arrivals, &Arrivals) + Sync,
        action: impl FnOnce() -> T,
    ) -> T {
        let ends: Vec<_> = self.links.iter().map(|link| &link.far).collect();
        under_traffic(&self.uplink, &ends, check, action)
    }

    /// Sends a datagram in each of `count` flows.
    pub fn send_flows(&self, destination: &str, count: usize) -> Arrivals {
        self.send(&self.packet(destination).flows(count))
    }
}
