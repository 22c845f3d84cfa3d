//! One PE, and scripted peers that speak for the others.

mod congestion;
mod indexes;
mod isolation;
mod lending;
mod paths;
mod routes;
mod segments;
mod stations;

use std::collections::BTreeSet;

use weir_lab::evpn::{self, Community, ESI, SINGLE_ACTIVE, Vtep, mobility, opened, target, weight};
use weir_lab::frames::{Packet, tagged};
use weir_lab::{
    Arrivals, Pod, SERVICE_V4, Speaker, Star, Tap, Weir, bgp, deliver, parse, tshark, until,
};

const OWN: &str = "192.0.2.1";
const PES: [&str; 3] = ["10.99.0.1", "10.99.0.2", "10.99.0.3"];
const BRIDGE: u32 = 100;
const ROUTER: u32 = 5000;
const HOST: [u8; 6] = [2, 0, 0, 0, 0, 0xaa];
const HOST_TEXT: &str = "02:00:00:00:00:aa";

fn pe(number: usize) -> Vtep {
    Vtep(parse(PES[number]))
}

/// The client is a tenant's, and each server holds every other PE's address.
struct Rig {
    star: Star,
    weir: Weir,
    speakers: Vec<Speaker>,
}

fn bridged(more: &str) -> String {
    let gateway = "ip-vrf = 'tenant'\ngateway = ['10.0.0.2/24', 'fd00::2/64']";
    format!(
        "{}{}{gateway}\n{more}",
        Pod::ip_vrf("tenant", ROUTER, &[]),
        Pod::mac_vrf("blue", BRIDGE, &["client".into()])
    )
}

fn routed() -> String {
    Pod::ip_vrf("tenant", ROUTER, &["client".into()])
}

impl Rig {
    fn new(sections: &str) -> Self {
        Self::build(&[100.0], "", sections)
    }

    fn build(gigabits: &[f64], forwarding: &str, sections: &str) -> Self {
        Self::on(Star::new(gigabits.len()), gigabits, forwarding, sections)
    }

    fn on(mut star: Star, gigabits: &[f64], forwarding: &str, sections: &str) -> Self {
        star.host().run(&format!("ip address add {OWN}/32 dev lo"));
        star.forwarding = format!("{forwarding}\n[evpn]\nvtep = '{OWN}'\n{sections}");
        star.neighbors.fill(evpn::FAMILIES.into());
        star.capabilities = evpn::FAMILY.into();
        let (weir, speakers) = star.start_with(gigabits);
        Self { star, weir, speakers }
    }

    fn announce(&mut self, from: usize, routes: &[u8], communities: &[Community]) {
        let speaker = &mut self.speakers[0];
        speaker.send(&pe(from).announcement(&speaker.path, routes, communities));
    }

    fn withdraw(&mut self, routes: &[u8]) {
        self.speakers[0].send(&evpn::withdrawal(routes));
    }

    /// Puts a PE on the segment, with these communities on its per-ES route.
    fn attach(&mut self, from: usize, communities: &[Community]) {
        self.announce(from, &pe(from).per_segment(), &[&[target(BRIDGE)], communities].concat());
    }

    /// Three PEs at 2:1:1 with aliasing, of which the first has seen the host.
    fn segment(&mut self) {
        for (from, megabits) in [2000, 1000, 1000].into_iter().enumerate() {
            self.attach(from, &[weight(0, megabits)]);
            self.announce(from, &pe(from).per_evi(BRIDGE), &[target(BRIDGE)]);
        }
        self.announce(0, &pe(0).host(ESI, HOST, BRIDGE, None), &[target(BRIDGE)]);
        self.wait_for("blue", HOST_TEXT, [2.0, 1.0, 1.0]);
    }

    #[track_caller]
    fn wait_for(&self, vrf: &str, destination: &str, weights: [f64; 3]) {
        self.weir.wait_for_way(
            vrf,
            destination,
            &PES.into_iter().zip(weights).filter(|(_, weight)| *weight > 0.0).collect::<Vec<_>>(),
        );
    }

    fn to(&self, mac: [u8; 6]) -> Packet {
        let packet = self.star.packet("10.99.9.9");
        Packet { macs: (packet.macs.0, mac), ..packet }
    }

    /// Sends frames, and tells their arrivals apart by server and then by PE.
    fn send(&self, frames: &[Vec<u8>]) -> Arrivals {
        let place = |frame: &[u8]| {
            PES.iter().position(|vtep| opened(frame).0 == parse::<std::net::IpAddr>(vtep)).unwrap()
        };
        self.star.send(frames).split(PES.len(), place)
    }

    #[track_caller]
    fn check(&self, weights: [f64; 3]) {
        self.wait_for("blue", HOST_TEXT, weights);
        self.send(&self.to(HOST).flows(1200)).assert_weights(&weights);
    }

    /// A frame for the client, as a PE would send it.
    fn tunneled(&self, from: &str, vni: u32, frame: &[u8]) -> Vec<u8> {
        let outer = Packet::over(&self.star.links[0].reversed(), OWN);
        evpn::encapsulated(Packet { from: parse(&format!("{from}:50000")), ..outer }, vni, frame)
    }

    /// Has the client send a frame from a MAC address.
    fn speak_as(&self, mac: [u8; 6]) {
        Tap::sender(&self.star.uplink.near)
            .send(&Packet { macs: (mac, [0xff; 6]), ..self.to(mac) }.udp(18));
    }
}

fn communities(route: Option<&bgp::Received>) -> Vec<Community> {
    route.and_then(|route| route.attribute(16)).unwrap_or_default().as_chunks().0.to_vec()
}
