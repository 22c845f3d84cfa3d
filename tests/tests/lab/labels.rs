//! Labelled unicast: Weir as ingress, transit and egress.

use weir_lab::frames::{Packet, labeled, labels};
use weir_lab::next_hop::*;
use weir_lab::peers::GoBgp;
use weir_lab::{
    Connection, Fabric, SERVICE_V4, SERVICES, Speaker, Star, TARGETS, Tap, Weir, bgp, parse,
    tshark, until,
};

const LABELED: &str = "families = ['ipv4-labeled', 'ipv6-labeled']";

/// A router that takes labels from the client, and has labelled sessions with its servers.
fn labeled_star(servers: usize) -> (Star, Weir, Vec<Speaker>) {
    let mut star = Star::new(servers);
    star.neighbors = vec![format!("{LABELED}\nmnh = ['ipv4-labeled']"); servers];
    star.forwarding = "[interface.client]\nmpls = true".into();
    let weir = Weir::start(star.host(), &star.config());
    let connect = |(link, &asn)| Speaker::connect_with(link, asn, &bgp::LABELED);
    let speakers = star.links.iter().zip(&star.asns).map(connect).collect();
    (star, weir, speakers)
}

fn announce(star: &Star, speakers: &mut [Speaker], from: usize, label: u32, more: &[u8]) {
    let attributes = [&bgp::as_path(&speakers[from].path), more].concat();
    speakers[from].send(&bgp::labeled(
        SERVICE_V4,
        label,
        star.links[from].far.v4.into(),
        &attributes,
    ));
}

fn under(stack: &[(u32, u8)], frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    frames.iter().map(|frame| labeled(frame, stack)).collect()
}

#[test]
fn tcp_crosses_three_routers_under_labels_and_a_restart_changes_none() {
    let mut fabric = Fabric::new("in");
    let hops = [
        fabric.peer(("in", LABELED), ("mid", LABELED)),
        fabric.peer(("mid", LABELED), ("out", LABELED)),
    ];
    for (router, port) in [("in", "mid"), ("mid", "in"), ("mid", "out"), ("out", "mid")] {
        fabric.add_sections(router, &format!("[interface.{port}]\nmpls = true"));
    }
    let last = fabric.wire("out", "server");
    last.far.host.serve();
    last.reversed().use_as_gateway();
    let routes = format!(
        "ip route add {} via {}; ip route add {} via {}",
        SERVICES[0], last.far.v4, SERVICES[1], last.far.v6
    );
    last.near.host.run(&routes);
    fabric.add_router_keys("out", &format!("announce = {SERVICES:?}"));
    fabric.start();
    let label_at = |fabric: &Fabric, router, target| {
        let label = || fabric.weir(router).explain(target).routes.first()?.local_label;
        until(label, Option::is_some).unwrap().get()
    };
    let client = fabric.uplink.near.host.clone();
    let sources = [fabric.uplink.near.v4.to_string(), fabric.uplink.near.v6.to_string()];
    for ((target, source), subnet) in
        TARGETS.into_iter().zip(&sources).zip(["10.0.0.0/24", "fd00::/64"])
    {
        for (router, next, to, announced) in [
            ("in", "mid", target, target),
            ("mid", "out", target, target),
            ("out", "mid", source, subnet),
            ("mid", "in", source, subnet),
        ] {
            let label = label_at(&fabric, next, announced);
            fabric.weir(router).wait_for_encapsulations(to, &[&format!("push {label}/7/entropy")]);
        }
    }
    fabric.routers().for_each(Weir::wait_until_settled);

    let transfer = |target: &str| {
        Connection::open(&client, &last.far.host, parse(target)).assert_carries(1_000_000);
    };
    TARGETS.into_iter().for_each(transfer);
    for router in ["mid", "out"] {
        assert!(fabric.host(router).kernel_forwarded() < 10, "the kernel of {router} forwarded");
    }

    let before = ["mid", "out"].map(|router| label_at(&fabric, router, TARGETS[0]));
    let config = fabric.config("mid");
    fabric.weir_mut("mid").restart(&config);
    transfer(TARGETS[0]);
    fabric.weir("mid").wait_until_caught_up();
    assert_eq!(["mid", "out"].map(|router| label_at(&fabric, router, TARGETS[0])), before);
    let arrival = fabric
        .send(&[Packet { ttl: 50, ..fabric.packet(TARGETS[0]) }.udp(40)], &[("out", "server")])
        .all
        .remove(0)
        .unwrap();
    let decoded = tshark(
        &client,
        [&arrival.frame],
        "-o ip.check_checksum:TRUE -T fields -e eth.type -e ip.ttl -e ip.checksum.status",
    );
    assert_eq!(decoded.trim(), "0x0800\t47\t1");
    let route = client.run(&format!("traceroute.db -n -q1 -w5 -I {}", TARGETS[0]));
    assert!(hops.iter().all(|hop| route.contains(&hop.far.v4.to_string())), "{route}");
}

#[test]
fn transit_swaps_and_balances_on_the_entropy_label() {
    let (star, weir, mut speakers) = labeled_star(3);
    for (from, label, rate) in [(0, 100, 3.0), (1, 200, 1.0)] {
        let more = [bgp::gigabits(rate), nhc(4, star.links[from].far.v4, &[(1, &[])])].concat();
        announce(&star, &mut speakers, from, label, &more);
    }
    weir.wait_for_encapsulations(TARGETS[0], &["push 100/7/entropy", "push 200/7/entropy"]);
    let advertised = speakers[2].route(SERVICE_V4);
    assert_eq!(
        advertised.attribute(39),
        Some(&nhc_value(4, star.links[2].near.v4, &[(1, &[])])[..])
    );
    let own = advertised.labels[0];

    // One inner flow, so that only the entropy label can spread it.
    let frames = star.packet(TARGETS[0]).repeated(3000);
    let sent: Vec<_> = (1000..)
        .zip(&frames)
        .map(|(entropy, frame)| labeled(frame, &[(own, 9), (7, 9), (entropy, 0)]))
        .collect();
    let arrivals = star.send(&sent);
    arrivals.assert_weights(&[3.0, 1.0, 0.0]);
    for (entropy, arrival) in (1000..).zip(arrivals.all.iter().flatten()) {
        assert_eq!(labels(&arrival.frame), [[100, 200][arrival.tap], 7, entropy]);
        assert_eq!(arrival.frame[17], 8);
    }
    star.send(&under(&[(own, 9)], star.packet(TARGETS[0]).flows(3000)))
        .assert_weights(&[3.0, 1.0, 0.0]);
    let deeper =
        star.send(&under(&[(own, 9), (555, 64)], star.packet(TARGETS[0]).flows(1))).frames();
    assert_eq!(labels(&deeper[0])[3..], [555]);

    // With one member that takes no entropy labels, the router no longer asks for them.
    announce(&star, &mut speakers, 1, 200, &[]);
    speakers[2].wait_for(SERVICE_V4, |update| update.attribute(39).is_none());
    speakers.drain(..2);
    until(|| weir.counters().tables["labels"].used, |&used| used == 0);
    speakers[0].wait_for_withdrawal(SERVICE_V4);
}

#[test]
fn legs_swap_push_and_pop() {
    let (star, weir, mut speakers) = labeled_star(2);
    let (peer, other) = (star.links[0].far.v4, star.links[1].far.v4);
    for (action, arguments, way, expected) in [
        (SWAP, vec![to(other), stack(&[300], false)], "push 300", vec![300]),
        (PUSH, vec![to(other), stack(&[300], false)], "push 300/100", vec![300, 100]),
        (FORWARD, vec![to(other)], "push 100", vec![100]),
        (POP_AND_FORWARD, vec![to(other)], "", vec![]),
    ] {
        announce(&star, &mut speakers, 0, 100, &mnh(peer, &[leg(0, action, &arguments)], &[]));
        weir.wait_for_encapsulations(TARGETS[0], &[way]);
        let own = weir.explain(TARGETS[0]).routes[0].local_label.unwrap().get();
        let arrivals =
            star.send(&under(&[(own, 9), (7, 9), (99, 0)], star.packet(TARGETS[0]).flows(1)));
        let arrival = arrivals.all[0].as_ref().unwrap();
        assert_eq!((arrival.tap, labels(&arrival.frame)), (1, expected));
    }

    // The packet under the label is for another prefix, which only a lookup finds.
    announce(&star, &mut speakers, 0, 100, &mnh(peer, &[leg(0, POP_AND_LOOKUP, &[])], &[]));
    weir.wait_for_encapsulations(TARGETS[0], &[]);
    weir.wait_for_encapsulations(&peer.to_string(), &[""]);
    let own = weir.explain(TARGETS[0]).routes[0].local_label.unwrap().get();
    for stack in [&[(own, 9)][..], &[(0, 9)], &[(7, 9), (99, 0)]] {
        let arrivals = star.send(&under(stack, star.packet(&peer.to_string()).flows(1)));
        let arrival = arrivals.all[0].as_ref().unwrap();
        assert_eq!((arrival.tap, labels(&arrival.frame), arrival.frame[22]), (0, vec![], 8));
    }
}

#[test]
fn labels_are_taken_only_on_their_ports_and_only_if_they_are_known() {
    let (star, weir, mut speakers) = labeled_star(2);
    announce(&star, &mut speakers, 0, 100, &[]);
    weir.wait_for_encapsulations(TARGETS[0], &["push 100"]);
    let own = speakers[1].route(SERVICE_V4).labels[0];
    let from_server = Packet::over(&star.links[1].reversed(), TARGETS[0]).udp(40);
    let from_client = star.packet(TARGETS[0]).udp(40);
    for (end, frame, reason) in [
        (&star.links[1].far, labeled(&from_server, &[(own, 9)]), "labelled"),
        (&star.uplink.near, labeled(&from_client, &[(own + 1, 9)]), "unknown-label"),
        (&star.uplink.near, labeled(&from_client, &[(own, 1)]), "ttl-expired"),
        (&star.uplink.near, labeled(&from_client, &[(0, 9); 7]), "malformed"),
    ] {
        Tap::sender(end).send(&frame);
        until(|| weir.passed(reason), |&count| count == 1);
    }
    assert_eq!(weir.explain(TARGETS[0]).group.unwrap().members[0].next_hop.packets, 0);
}

#[test]
fn gobgp_gives_and_takes_labels() {
    let mut star = Star::new(1);
    let link = &star.links[0];
    star.neighbors[0] = LABELED.into();
    star.router = "announce = ['10.0.0.0/24']".into();
    star.forwarding = "[interface.s0]\nmpls = true".into();
    let weir = Weir::start(star.host(), &star.config());
    let gobgp = GoBgp::start(
        &link.far.host,
        (65001, "1.1.1.1"),
        &[(link.near.v4, 65000)],
        &["ipv4-labelled-unicast"],
    );
    gobgp.ask(&format!("global rib add -a ipv4-mpls {SERVICE_V4} 4711 nexthop {}", link.far.v4));
    weir.wait_for_encapsulations(TARGETS[0], &["push 4711"]);
    assert_eq!(labels(&star.send(&star.packet(TARGETS[0]).flows(1)).frames()[0]), [4711]);
    let own = weir.explain("10.0.0.0/24").routes[0].local_label.unwrap().get();
    until(|| gobgp.ask("global rib -a ipv4-mpls"), |text| text.contains(&format!("[{own}]")));
    gobgp.ask(&format!("global rib del -a ipv4-mpls {SERVICE_V4} 4711"));
    weir.wait_for_paths(SERVICE_V4, 0);
}

#[test]
fn a_labelled_packet_that_would_grow_too_big_gets_its_icmp_error() {
    let (star, weir, mut speakers) = labeled_star(1);
    let peer = star.links[0].far.v4;
    announce(
        &star,
        &mut speakers,
        0,
        100,
        &mnh(peer, &[leg(0, PUSH, &[to(peer), stack(&[1000, 2000], false)])], &[]),
    );
    weir.wait_for_encapsulations(TARGETS[0], &["push 1000/2000/100"]);
    weir.wait_until_settled();
    let own = weir.explain(TARGETS[0]).routes[0].local_label.unwrap().get();
    let sized = |length| labeled(&star.packet(TARGETS[0]).sized(length), &[(own, 9)]);
    assert_eq!(star.send(&[sized(1488)]).frames()[0].len(), 1514);

    let tap = Tap::open(&star.uplink.near);
    tap.send(&sized(1489));
    let is_error = |frame: &Vec<u8>| frame[12..14] == [8, 0] && frame[23] == 1;
    let error = until(|| tap.drain().into_iter().find(is_error), Option::is_some).unwrap();
    let decoded = tshark(star.host(), [&error], "-T fields -e icmp.type -e icmp.code -e icmp.mtu");
    assert_eq!(decoded.trim(), "3\t4\t1488");
}

#[test]
fn a_full_label_table_falls_back_on_implicit_null_and_spares_the_srgb() {
    let mut star = Star::new(1);
    star.neighbors[0] = LABELED.into();
    let prefixes = ["10.7.1.0/24", "10.7.2.0/24", "10.7.3.0/24"];
    star.router = format!("announce = {prefixes:?}");
    let sections = "[interface.s0]\nmpls = true\n[tables]\nlabels = 20\n[mpls]\nsrgb = [17, 18]";
    star.forwarding = sections.into();
    let mut weir = Weir::start(star.host(), &star.config());
    let mut speaker = Speaker::connect_with(&star.links[0], star.asns[0], &bgp::LABELED);
    let next_labels = |speaker: &mut Speaker, count| {
        let mut labels = Vec::new();
        while labels.len() < count {
            labels.extend(speaker.next_update().labels);
        }
        labels.sort_unstable();
        labels
    };
    assert_eq!(next_labels(&mut speaker, 3), [3, 16, 19]);
    weir.process.wait_for_log("raise `labels`");

    star.forwarding += "\npenultimate-hop-popping = true";
    weir.reload(&star.config()).unwrap();
    assert_eq!(next_labels(&mut speaker, 2)[..2], [3, 3]);
    assert_eq!(weir.counters().tables["labels"].used, 0);
}
