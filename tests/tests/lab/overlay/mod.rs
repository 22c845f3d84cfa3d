//! One PE, and scripted peers that speak for the others.

use std::collections::BTreeSet;

use weir_lab::evpn::{self, Community, ESI, SINGLE_ACTIVE, Vtep, mobility, opened, target, weight};
use weir_lab::frames::{Packet, tagged};
use weir_lab::peers::tshark;
use weir_lab::{Arrivals, Pod, SERVICE_V4, Speaker, Star, Tap, Weir, bgp, deliver, parse, until};

use crate::explain::arguments;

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
        let mut star = Star::new(gigabits.len());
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

#[test]
fn explain_names_the_port_and_the_pe_of_a_tenants_flow() {
    let mut rig = Rig::build(&[100.0, 100.0], "hash-seed = 7", &bridged(""));
    rig.segment();
    for from in 0..3 {
        rig.announce(
            from,
            &pe(from).prefix("10.99.9.0/24", ROUTER),
            &[target(ROUTER), pe(from).router_mac()],
        );
    }
    rig.wait_for("tenant", "10.99.9.9", [1.0; 3]);
    let packet = rig.to(Pod::GATEWAY);
    let paths = rig.send(&packet.flows(40)).paths();
    for (number, &path) in paths.iter().enumerate() {
        let exit =
            &rig.weir.json(&(arguments(packet.flow(number), "udp") + " --vrf tenant"))["exit"];
        assert_eq!([&exit["interface"], &exit["vtep"]], [&format!("s{}", path / 3), PES[path % 3]]);
    }
    assert!(BTreeSet::from_iter(paths).len() > 3);
    rig.weir.assert_schema("explain-tenant", &(arguments(packet, "udp") + " --vrf tenant"));
    rig.weir.assert_schema("macs", "show macs");
}

#[test]
fn the_choice_of_pe_multiplies_with_the_underlays_weights() {
    for mode in ["flow", "packet"] {
        let mut rig = Rig::build(&[100.0, 300.0], &format!("mode = '{mode}'"), &bridged(""));
        rig.segment();
        let (frames, passed) = (
            rig.to(HOST).flows(4800),
            rig.weir.passed("no-redirect") + rig.weir.passed("unresolved"),
        );
        let arrivals = rig.send(&frames);
        let joint = [2.0, 1.0, 1.0, 6.0, 3.0, 3.0];
        arrivals.assert_weights(&joint);
        if mode == "packet" {
            // Each CPU keeps its own place in both sequences.
            let slack = 4.0 * std::thread::available_parallelism().unwrap().get() as f64;
            let counts = arrivals.counts();
            assert!(
                counts
                    .iter()
                    .zip(joint)
                    .all(|(&count, weight)| (count as f64 - 300.0 * weight).abs() <= slack),
                "{counts:?}"
            );
        } else {
            arrivals.assert_unmoved(&rig.send(&rig.to(HOST).flows(4800)));
        }
        assert_eq!(rig.weir.passed("no-redirect") + rig.weir.passed("unresolved"), passed);

        let captured: Vec<_> =
            arrivals.all.iter().flatten().map(|arrival| &arrival.frame).collect();
        assert!(captured.iter().zip(&frames).all(|(outer, inner)| opened(outer).2 == *inner));
        let ports: BTreeSet<_> =
            captured.iter().map(|frame| u16::from_be_bytes([frame[34], frame[35]])).collect();
        assert!(
            ports.len() > 3500 && ports.first() >= Some(&49152),
            "{} source ports",
            ports.len()
        );
        let fields = "-o ip.check_checksum:true -T fields -E occurrence=f -e ip.src -e ip.checksum.status -e ip.len -e udp.length -e vxlan.vni";
        assert_eq!(
            tshark(rig.star.host(), [captured[0]], fields).trim(),
            format!("{OWN}\t1\t96\t76\t100")
        );
    }
}

#[test]
fn unsound_weights_mean_equal_shares_and_a_warning() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    for (unsound, warning) in [
        (vec![], "a PE has no valid"),
        (vec![weight(0, 1000), weight(0, 3000)], "more than one"),
        (vec![weight(1, 1000)], "different or wrong units"),
        (vec![weight(2, 1000)], "a PE has no valid"),
        (vec![weight(0, 0)], "is zero"),
        (vec![weight(0, (1 << 40) - 1)], "too far apart"),
    ] {
        rig.attach(2, &unsound);
        rig.check([1.0; 3]);
        assert!(rig.weir.process.wait_for_log(warning).contains("00:11:22:33:44:55:66:77:88:99"));
        assert!(rig.weir.cli(&format!("explain {HOST_TEXT}")).contains(warning));
        rig.attach(2, &[weight(0, 5000)]);
        rig.check([2.0, 1.0, 5.0]);
    }
}

#[test]
fn a_path_list_has_the_pes_with_the_per_evi_route_or_without_aliasing_those_with_the_host() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    rig.withdraw(&pe(1).per_evi(BRIDGE));
    rig.check([2.0, 0.0, 1.0]);
    rig.withdraw(&[pe(0).per_evi(BRIDGE), pe(2).per_evi(BRIDGE)].concat());
    rig.check([1.0, 0.0, 0.0]);
    // Only the weights of those in the list count.
    rig.attach(2, &[]);
    rig.announce(1, &pe(1).host(ESI, HOST, BRIDGE, None), &[target(BRIDGE)]);
    rig.check([2.0, 1.0, 0.0]);

    // A PE that the underlay has lost is left out.
    rig.speakers[0].announce("10.99.0.1/32", &[]);
    rig.speakers[0].withdraw(SERVICE_V4);
    rig.check([1.0, 0.0, 0.0]);
    rig.speakers[0].announce(SERVICE_V4, &[]);
    rig.check([2.0, 1.0, 0.0]);

    rig.segment();
    let config =
        rig.weir.config.replace("ip-vrf = 'tenant'", "ip-vrf = 'tenant'\naliasing = false");
    rig.weir.reload(&config).unwrap();
    rig.check([2.0, 1.0, 0.0]);
}

#[test]
fn a_single_active_segment_gets_its_traffic_through_one_pe() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    rig.attach(1, &[SINGLE_ACTIVE, weight(0, 1000)]);
    rig.check([1.0, 0.0, 0.0]);
    // Of two backups either may take over; one alone will.
    rig.withdraw(&pe(0).per_segment());
    rig.wait_for("blue", HOST_TEXT, [0.0; 3]);
    rig.withdraw(&pe(2).per_segment());
    rig.check([0.0, 1.0, 0.0]);
}

#[test]
fn a_mass_withdrawal_writes_one_way_and_moves_only_that_pes_flows() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    let macs: Vec<_> = (0..3000u16).map(|n| [2, 1, 0, 0, (n >> 8) as u8, n as u8]).collect();
    for (at, some) in macs.chunks(100).enumerate() {
        let routes: Vec<_> =
            some.iter().flat_map(|&mac| pe(at % 3).host(ESI, mac, BRIDGE, None)).collect();
        rig.announce(at % 3, &routes, &[target(BRIDGE)]);
    }
    until(
        || rig.weir.segments()[0].ways.iter().map(|way| way.users).collect::<Vec<_>>(),
        |users| *users == [3001],
    );
    let frames = |rig: &Rig| {
        let packet = rig.to(HOST);
        (0..)
            .zip(&macs)
            .map(|(flow, &mac)| Packet { macs: (packet.macs.0, mac), ..packet.flow(flow) }.udp(18))
            .collect::<Vec<_>>()
    };
    let (before, writes) = (rig.send(&frames(&rig)), rig.weir.counters().way_writes);
    before.assert_weights(&[2.0, 1.0, 1.0]);

    rig.withdraw(&pe(0).per_segment());
    rig.wait_for("blue", HOST_TEXT, [0.0, 1.0, 1.0]);
    assert_eq!(rig.weir.counters().way_writes, writes + 1);
    let after = rig.send(&frames(&rig));
    after.assert_weights(&[0.0, 1.0, 1.0]);
    assert!(before.paths().into_iter().zip(after.paths()).all(|(was, is)| was == 0 || was == is));
    assert_eq!(
        rig.weir.cli("show macs --json").lines().filter(|line| line.contains("\"remote\"")).count(),
        3001
    );
    assert_eq!(rig.weir.cli("show evpn-routes").matches("02:01:00:00:").count(), 3000);
}

#[test]
fn prefix_routes_follow_generalised_weights_from_a_port_with_the_hosts_addresses() {
    let mut rig = Rig::new(&routed());
    for (prefix, address) in [("10.98.0.0/16", "10.98.0.1"), ("fd98::/32", "fd98::1")] {
        rig.star.links[0].far.host.run(&format!("ip route add local {prefix} dev lo"));
        let offer = |rig: &mut Rig, units| {
            for (from, value) in [5, 3, 2].into_iter().enumerate() {
                rig.announce(
                    from,
                    &pe(from).prefix(prefix, 7000 + from as u32),
                    &[target(ROUTER), pe(from).router_mac(), weight(units, value)],
                );
            }
        };
        offer(&mut rig, 1);
        rig.wait_for("tenant", address, [5.0, 3.0, 2.0]);
        let arrivals = rig.send(&rig.star.packet(address).flows(2000));
        arrivals.assert_weights(&[5.0, 3.0, 2.0]);
        for arrival in arrivals.all.iter().flatten() {
            let (_, vni, inner) = opened(&arrival.frame);
            let ttl = inner[if address.contains(':') { 21 } else { 22 }];
            assert_eq!(
                (vni, &inner[..6], ttl),
                (7000 + arrival.tap as u32, &pe(arrival.tap).mac()[..], 63)
            );
        }
        offer(&mut rig, 0);
        rig.wait_for("tenant", address, [1.0; 3]);
        rig.weir.process.wait_for_log(&format!("tenant: {prefix}: shares are equal"));
    }

    // The port's subnets are the tenant's, and not the underlay's, for as long as Weir is loaded.
    for subnet in ["10.0.0.0/24", "fd00::/64"] {
        rig.speakers[0].wait_for_evpn(&Vtep(parse(OWN)).prefix(subnet, ROUTER), |route| {
            communities(route).contains(&target(ROUTER))
        });
    }
    let state = || {
        rig.star.host().run("ip route show table all dev client; ip -d link show client | grep -o 'promiscuity .'; ip -br link | cut -d' ' -f1")
    };
    assert!(
        !state().contains("10.0.0.")
            && !state().contains("fd00::")
            && state().contains("promiscuity 1"),
        "{}",
        state()
    );
    until(|| rig.weir.explain("10.0.0.1").prefix, Option::is_none);
    rig.star.uplink.near.host.run("ping -c 1 -W 20 10.0.0.2; ping -c 1 -W 20 fd00::2");
    rig.weir.cli("unload");
    assert!(state().contains("promiscuity 0") && !state().contains("weir"), "{}", state());
    let client = &rig.star.uplink.near.host;
    client.run("ping -c 1 -W 20 10.0.0.2; ping -c 1 -W 20 fd00::2");
}

#[test]
fn only_known_vteps_in_known_vnis_are_decapsulated() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).multicast(BRIDGE), &[target(BRIDGE)]);
    rig.announce(1, &pe(1).multicast(200), &[target(200)]);
    let client = rig.star.uplink.near.mac();
    rig.speak_as(client);
    rig.weir.wait_for_way("blue", &weir::tenant::Mac(client).to_string(), &[("client", 1.0)]);
    until(|| rig.weir.cli("show evpn-routes"), |text| text.contains(PES[1]));

    let inner = rig.to(HOST).reversed();
    let inner = Packet { macs: (HOST, client), ..inner };
    let (sender, tap) = (Tap::sender(&rig.star.links[0].far), [Tap::open(&rig.star.uplink.near)]);
    let refused =
        [(PES[1], BRIDGE), (PES[1], 200), (PES[0], 200), (PES[2], ROUTER), (PES[0], 0), (OWN, 0)];
    let strays: Vec<_> =
        refused.iter().map(|&(from, vni)| rig.tunneled(from, vni, &inner.udp(18))).collect();
    let good = rig.tunneled(PES[0], BRIDGE, &inner.udp(18));
    let tagged = rig.tunneled(PES[0], BRIDGE, &tagged(&inner.udp(18), 0x8100, 7));
    let cut: Vec<_> = (14..good.len()).map(|length| good[..length].to_vec()).collect();
    strays.iter().chain(&cut).chain([&tagged]).for_each(|frame| sender.send(frame));
    until(
        || [rig.weir.passed("unknown-tunnel"), rig.weir.passed("invalid")],
        |counts| *counts == [refused.len() as u64, 1],
    );
    assert!(tap[0].drain().iter().all(|frame| frame[6..12] != HOST));

    let local = rig.weir.passed("local");
    let frames: Vec<_> =
        inner.flows(500).iter().map(|frame| rig.tunneled(PES[0], BRIDGE, frame)).collect();
    let arrivals = deliver(&sender, &frames, &tap);
    assert!(
        arrivals
            .all
            .iter()
            .zip(&frames)
            .all(|(arrival, sent)| arrival.as_ref().unwrap().frame == sent[50..])
    );
    assert!(rig.weir.passed("local") < local + 100, "the kernel decapsulated them");

    // Congestion in the underlay reaches the tenant.
    let marked = rig.tunneled(PES[0], BRIDGE, &weir_lab::frames::with_class(&inner.udp(18), 0xba));
    let arrival =
        deliver(&sender, &[weir_lab::frames::with_class(&marked, 3)], &tap).all.remove(0).unwrap();
    assert_eq!(arrival.frame, weir_lab::frames::with_class(&marked[50..], 0xbb));
    rig.announce(0, &pe(0).host([0; 10], HOST, BRIDGE, None), &[target(BRIDGE)]);
    rig.wait_for("blue", HOST_TEXT, [1.0, 0.0, 0.0]);
    let sent = rig.send(&[weir_lab::frames::with_class(&rig.to(HOST).udp(18), 0xba)]);
    assert_eq!(sent.all[0].as_ref().unwrap().frame[15], 0xba);
}

#[test]
fn the_weight_is_on_the_per_es_and_es_routes_alone() {
    let segment = "[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = ['client']\ndf-algorithm = 'hrw'\ndf-bandwidth = true\n";
    let mut rig = Rig::new(&bridged(segment));
    let (own, config) = (Vtep(parse(OWN)), rig.weir.config.clone());
    rig.speak_as(HOST);
    for (config, wanted) in [
        (config.clone(), Some(weight(0, 10_000))),
        (config.clone() + "[interface.client]\nbandwidth = '400G'", Some(weight(0, 400_000))),
        (config.replace("df-bandwidth", "weight = 7\ndf-bandwidth"), Some(weight(1, 7))),
        (config + "send-evpn-bandwidth = false", None),
    ] {
        rig.weir.reload(&config).unwrap();
        let sorted = |mut list: Vec<Community>| {
            list.sort_unstable();
            list
        };
        for (route, others, is_weighed) in [
            (own.per_segment(), vec![target(BRIDGE), [6, 1, 0, 0, 0, 0, 0, 0]], true),
            (
                own.segment(),
                vec![[6, 2, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66], [6, 6, 1, 8, 0, 0, 0, 0]],
                true,
            ),
            (own.per_evi(BRIDGE), vec![target(BRIDGE)], false),
            (own.host(ESI, HOST, BRIDGE, None), vec![target(BRIDGE)], false),
            (own.multicast(BRIDGE), vec![target(BRIDGE)], false),
        ] {
            let all = sorted(
                others
                    .into_iter()
                    .chain([evpn::VXLAN])
                    .chain(wanted.filter(|_| is_weighed))
                    .collect(),
            );
            rig.speakers[0].wait_for_evpn(&route, |found| sorted(communities(found)) == all);
        }
    }
    assert_eq!(
        rig.speakers[0].evpn[&own.multicast(BRIDGE)].attribute(22),
        Some(&[0, 6, 0, 0, 100, 192, 0, 2, 1][..])
    );
    assert_eq!(rig.weir.neighbors()[0].establishments, 1);
    rig.star.uplink.near.set("down");
    for route in [own.per_segment(), own.segment(), own.per_evi(BRIDGE)] {
        rig.speakers[0].wait_for_evpn(&route, |found| found.is_none());
    }
}

#[test]
fn a_mac_address_moves_by_sequence_numbers_until_it_is_a_duplicate() {
    let mut rig = Rig::new(&bridged(""));
    let (ours, theirs) = (
        Vtep(parse(OWN)).host([0; 10], HOST, BRIDGE, None),
        pe(0).host([0; 10], HOST, BRIDGE, None),
    );
    for sequence in (0..10).step_by(2) {
        rig.announce(0, &theirs, &[target(BRIDGE), mobility(false, sequence)]);
        rig.speakers[0].wait_for_evpn(&ours, |found| found.is_none());
        rig.check([1.0, 0.0, 0.0]);
        until(
            || (rig.speak_as(HOST), rig.weir.explain_in("blue", HOST_TEXT).station).1,
            |found| found.as_ref().unwrap().source == "local",
        );
        rig.speakers[0].wait_for_evpn(&ours, |found| {
            communities(found).contains(&mobility(false, sequence + 1))
        });
    }
    rig.weir.process.wait_for_log("keeps moving");
    rig.announce(0, &theirs, &[target(BRIDGE), mobility(false, 10)]);
    let (fixed, marker) = ([2, 0, 0, 0, 0, 0xbb], [2, 0, 0, 0, 0, 0xcc]);
    rig.announce(
        1,
        &pe(1).host([0; 10], fixed, BRIDGE, None),
        &[target(BRIDGE), mobility(true, 0)],
    );
    rig.wait_for("blue", "02:00:00:00:00:bb", [0.0, 1.0, 0.0]);
    [HOST, fixed, marker].into_iter().for_each(|mac| rig.speak_as(mac));
    rig.weir.wait_for_way("blue", "02:00:00:00:00:cc", &[("client", 1.0)]);
    rig.weir.process.wait_for_log("is static behind 10.99.0.2");
    rig.check([1.0, 0.0, 0.0]);
    rig.send(&rig.to(fixed).flows(10)).assert_weights(&[0.0, 1.0, 0.0]);
}

#[test]
fn a_silent_mac_address_ages_and_a_host_that_answers_does_not() {
    let mut rig = Rig::new(&format!("mac-age = '4s'\n{}", bridged("")));
    let (own, client) = (Vtep(parse(OWN)), rig.star.uplink.near.clone());
    let host = own.host([0; 10], client.mac(), BRIDGE, Some(("10.0.0.1", ROUTER)));
    client.host.run("ping -c 1 -W 20 10.0.0.2");
    let route = rig.speakers[0].wait_for_evpn(&host, |found| found.is_some());
    assert!(
        [target(BRIDGE), target(ROUTER), [6, 3, 6, b'W', 192, 0, 2, 1]]
            .iter()
            .all(|wanted| communities(route.as_ref()).contains(wanted))
    );

    let (silent, started) = (own.host([0; 10], HOST, BRIDGE, None), std::time::Instant::now());
    rig.speak_as(HOST);
    rig.speakers[0].wait_for_evpn(&silent, |found| found.is_some());
    rig.speakers[0].wait_for_evpn(&silent, |found| found.is_none());
    assert!(started.elapsed().as_secs() >= 4);
    rig.speakers[0].wait_for_evpn(&host, |found| found.is_some());
    client.host.run(&format!("ip address del 10.0.0.1/24 dev {}", client.interface));
    rig.speakers[0].wait_for_evpn(&host, |found| found.is_none());
}

#[test]
fn what_does_not_fit_is_flooded_until_there_is_room() {
    let mut rig = Rig::build(&[100.0], "[tables]\nmacs = 4", &bridged(""));
    rig.announce(1, &pe(1).multicast(BRIDGE), &[target(BRIDGE)]);
    let routes: Vec<_> =
        (1..=8).map(|n| pe(0).host([0; 10], [2, 0, 0, 0, 0, n], BRIDGE, None)).collect();
    rig.announce(0, &routes.concat(), &[target(BRIDGE)]);
    rig.weir.process.wait_for_log("raise `macs`");
    rig.announce(0, &pe(0).host([0; 10], HOST, BRIDGE, None), &[target(BRIDGE)]);
    until(|| rig.weir.cli("show evpn-routes"), |text| text.contains(HOST_TEXT));
    rig.weir.wait_until_settled();
    rig.send(&rig.to(HOST).flows(20)).assert_weights(&[0.0, 1.0, 0.0]);
    rig.withdraw(&routes.concat());
    rig.check([1.0, 0.0, 0.0]);
}

#[test]
fn a_router_without_tenants_passes_every_type_on_with_its_next_hop() {
    for (asns, keys) in
        [([65001, 65002], "next-hop = 'self'"), ([Star::ASN; 2], "route-reflector-client = true")]
    {
        let mut star = Star::new(2);
        (star.asns, star.capabilities) = (asns.into(), evpn::FAMILY.into());
        star.neighbors.fill(format!("{}\n{keys}\nexport = 'out'", evpn::FAMILIES));
        star.forwarding = "[[policy.out]]\naction = 'reject'\nmatch = { prefix = ['10.0.0.0/8 le 32'] }\n\
            [[policy.out]]\naction = 'reject'\nmatch = { evpn = true, prefix = ['10.7.0.0/16'] }\n[[policy.out]]"
            .into();
        let (weir, mut speakers) = star.start();
        let routes = [
            pe(0).prefix("10.7.0.0/16", ROUTER),
            pe(0).per_segment(),
            pe(0).host(ESI, HOST, BRIDGE, Some(("fd01::5", ROUTER))),
            pe(0).multicast(BRIDGE),
            pe(0).segment(),
            pe(0).prefix("10.8.0.0/16", ROUTER),
        ];
        for route in &routes {
            let message = pe(0).announcement(&speakers[0].path, route, &[target(9), weight(0, 5)]);
            speakers[0].send(&message);
        }
        for route in &routes[1..] {
            let passed = speakers[1].wait_for_evpn(route, |found| found.is_some()).unwrap();
            assert_eq!(passed.attribute(14).unwrap()[3..8], [4, 10, 99, 0, 1]);
            assert_eq!(communities(Some(&passed)), [evpn::VXLAN, target(9), weight(0, 5)]);
        }
        assert_eq!((speakers[1].evpn.len(), weir.counters().evpn_routes), (5, 6));
        assert!(weir.try_cli("show macs").unwrap_err().contains("no [evpn] section"));
        drop(speakers.remove(0));
        routes
            .iter()
            .for_each(|route| drop(speakers[0].wait_for_evpn(route, |found| found.is_none())));
    }
}
