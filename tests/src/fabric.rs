//! Networks of several Weir routers.

use std::collections::BTreeMap;

use crate::frames::Packet;
use crate::{Arrivals, Host, Link, SERVICES, Tap, Weir, deliver};

#[derive(Default)]
struct Plan {
    asn: u32,
    router: String,
    ports: Vec<String>,
    forwarding: String,
    sections: String,
}

/// Routers by name, with a client at one of them.
pub struct Fabric {
    /// From the client to its router.
    pub uplink: Link,
    hosts: BTreeMap<String, Host>,
    plans: BTreeMap<String, Plan>,
    links: Vec<Link>,
    agents: BTreeMap<String, Weir>,
}

impl Fabric {
    /// A client, and the router that it sends through, which announces its subnets.
    pub fn new(ingress: &str) -> Self {
        let client = Host::new("client");
        let router = client.sibling(ingress);
        let uplink = client.connect(&router);
        uplink.use_as_gateway();
        let plan = Plan {
            asn: 65000,
            router: "announce = ['10.0.0.0/24', 'fd00::/64']\n".into(),
            ports: vec!["client".into()],
            ..Plan::default()
        };
        let (hosts, plans) = ([(ingress.into(), router)].into(), [(ingress.into(), plan)].into());
        Self { uplink, hosts, plans, links: Vec::new(), agents: BTreeMap::new() }
    }

    /// Starts `leaf1`, these spines with their keys for it, and `leaf2`, which holds the services.
    pub fn through_spines(spines: &[(&str, String)]) -> Self {
        let mut fabric = Self::new("leaf1");
        fabric.serve("leaf2");
        for (spine, keys) in spines {
            fabric.peer(("leaf1", ""), (spine, keys));
            fabric.peer((spine, ""), ("leaf2", ""));
        }
        fabric.start();
        fabric
    }

    /// A host, which is made when it is first named.
    pub fn host(&mut self, name: &str) -> Host {
        self.hosts.entry(name.into()).or_insert_with(|| self.uplink.near.host.sibling(name)).clone()
    }

    /// Each router has an AS of its own, unless told otherwise.
    fn plan(&mut self, name: &str) -> &mut Plan {
        let asn = 65000 + self.plans.len() as u32;
        self.plans.entry(name.into()).or_insert_with(|| Plan { asn, ..Plan::default() })
    }

    /// A router's AS.
    pub fn asn(&mut self, name: &str) -> u32 {
        self.plan(name).asn
    }

    /// Sets a router's AS, before it has peers.
    pub fn set_asn(&mut self, name: &str, asn: u32) {
        self.plan(name).asn = asn;
    }

    /// Adds keys to a router's `[router]`.
    pub fn add_router_keys(&mut self, name: &str, keys: &str) {
        self.plan(name).router += &format!("{keys}\n");
    }

    /// Replaces the further keys of a router's `[forwarding]`.
    pub fn set_forwarding(&mut self, name: &str, keys: &str) {
        self.plan(name).forwarding = keys.into();
    }

    /// Adds sections to a router's configuration.
    pub fn add_sections(&mut self, name: &str, sections: &str) {
        self.plan(name).sections += &format!("{sections}\n");
    }

    /// Makes a router hold the service prefixes itself, and announce them.
    pub fn serve(&mut self, name: &str) {
        self.host(name).serve();
        self.add_router_keys(name, &format!("announce = {SERVICES:?}"));
    }

    /// Links a router to any host, without a session.
    pub fn wire(&mut self, router: &str, other: &str) -> Link {
        let link = self.host(router).connect(&self.host(other));
        self.add_link(&link);
        link
    }

    /// Makes the near end of a link a port of its router.
    pub fn add_link(&mut self, link: &Link) {
        self.plan(link.near.host.name()).ports.push(link.near.interface.clone());
        self.links.push(link.clone());
    }

    /// Links two routers and makes them peers, each with more keys for its `[[neighbor]]`.
    pub fn peer(
        &mut self,
        (first, its_keys): (&str, &str),
        (second, their_keys): (&str, &str),
    ) -> Link {
        let link = self.wire(first, second);
        self.add_link(&link.reversed());
        for (link, keys) in [(&link, its_keys), (&link.reversed(), their_keys)] {
            let asn = self.asn(link.far.host.name());
            self.add_neighbor(link, asn, keys);
        }
        link
    }

    /// Makes the far end of a link a neighbour of the router at its near end.
    pub fn add_neighbor(&mut self, Link { near, far, .. }: &Link, asn: u32, keys: &str) {
        let section = format!("[[neighbor]]\naddress = '{}'\nremote-asn = {asn}\n{keys}", far.v4);
        self.add_sections(near.host.name(), &section);
    }

    /// The link from a router to a host.
    #[track_caller]
    pub fn link(&self, from: &str, to: &str) -> &Link {
        let is_it = |link: &&Link| (link.near.host.name(), link.far.host.name()) == (from, to);
        self.links.iter().find(is_it).expect("a link between them")
    }

    /// A router's configuration.
    pub fn config(&self, name: &str) -> String {
        let Plan { asn, router, ports, forwarding, sections } = &self.plans[name];
        let number = self.plans.keys().position(|other| other == name).expect("a router") + 1;
        format!(
            "[router]\nasn = {asn}\nid = '192.0.2.{number}'\n{router}\n[forwarding]\ninterfaces = {ports:?}\n{forwarding}\n{sections}"
        )
    }

    /// Starts every router.
    pub fn start(&mut self) {
        for name in self.plans.keys().cloned().collect::<Vec<_>>() {
            let agent = Weir::start(&self.host(&name), &self.config(&name));
            self.agents.insert(name, agent);
        }
    }

    /// A running router.
    pub fn weir(&self, name: &str) -> &Weir {
        &self.agents[name]
    }

    /// A running router, to stop or to start again.
    pub fn weir_mut(&mut self, name: &str) -> &mut Weir {
        self.agents.get_mut(name).expect("a running router")
    }

    /// Every running router.
    pub fn routers(&self) -> impl Iterator<Item = &Weir> {
        self.agents.values()
    }

    /// Waits until a router spreads both services with these weights, by neighbour.
    #[track_caller]
    pub fn wait_for(&self, name: &str, weights: &[(&str, f64)]) {
        for target in crate::TARGETS {
            self.weir(name).wait_for_weights(target, weights);
        }
        self.weir(name).wait_until_settled();
    }

    /// A packet from the client.
    pub fn packet(&self, destination: &str) -> Packet {
        Packet::over(&self.uplink, destination)
    }

    /// Sends frames from the client, and waits for them at the far end of these links. The hosts
    /// there must hold the destination, since XDP leaves nothing of a forwarded frame to tap.
    pub fn send(&self, frames: &[Vec<u8>], last_hops: &[(&str, &str)]) -> Arrivals {
        let taps: Vec<_> =
            last_hops.iter().map(|(from, to)| Tap::open(&self.link(from, to).far)).collect();
        deliver(&Tap::sender(&self.uplink.near), frames, &taps)
    }
}
