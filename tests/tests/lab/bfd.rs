//! Fast failure: BFD with FRR, BIRD and a scripted peer, and what follows it.

use std::time::Duration;

use weir_lab::peers::{Bird, Frr, bird_session, frr_config};
use weir_lab::{
    BfdPeer, Fabric, SERVICE_V4, SERVICES, Speaker, Star, TARGETS, bgp, prefixes, until,
};
use weir_routing::bfd::State;

const BFD: &str = "bfd = true\nbfd-interval = '200ms'";

#[test]
fn bfd_with_frr_and_bird_takes_a_silent_link_out_and_brings_it_back() {
    let mut star = Star::new(3);
    star.neighbors = vec![BFD.into(), BFD.into(), String::new()];
    let neighbor = star.links[0].near.v4.to_string();
    let session = format!("neighbor {neighbor} remote-as 65000\nneighbor {neighbor} bfd");
    let frr = Frr::start(&star.links[0].far.host, &frr_config(65001, &neighbor, 1000, &session));
    let protocols = format!(
        "protocol bfd {{ interface \"*\" {{ interval 200 ms; }}; }}\nprotocol static {{ ipv4; route {SERVICE_V4} blackhole; }}\n"
    );
    let options = "bfd on; error wait time 1, 1;";
    let bird = Bird::start(
        &star.links[1].far.host,
        "10.255.0.2",
        &(protocols + &bird_session(&star.links[1], 65002, options, "")),
    );
    let weir = star.start_active();
    let mut steady = Speaker::connect(&star.links[2], 65003);
    steady.announce(SERVICE_V4, &[]);

    for (server, weights) in [(0, [0.0, 1.0, 1.0]), (1, [1.0, 0.0, 1.0])] {
        star.wait_for_target(&weir, TARGETS[0], &[1.0; 3]);
        star.links[..2].iter().for_each(|link| weir.wait_for_bfd(link.far.v4));
        until(|| frr.show("bfd peers")[0]["status"].clone(), |status| status == "up");
        until(|| bird.ask("show bfd sessions"), |text| text.contains(" Up "));

        let link = &star.links[server];
        link.far.silence();
        star.wait_for_target(&weir, TARGETS[0], &weights);
        star.send_flows(TARGETS[0], 1000).assert_weights(&weights);
        weir.process.wait_for_log(&format!("{}: BFD went down", link.far.v4));
        link.far.host.run("tc qdisc delete dev router root");
    }
}

#[test]
fn when_the_last_member_fails_traffic_moves_to_the_next_best_paths() {
    let mut star = Star::new(4);
    star.neighbors[0] = BFD.into();
    let (weir, mut speakers) = star.start();
    let mut peer = BfdPeer::start(&star.links[0], Duration::from_millis(200), 255);
    speakers[1].path.push(9);
    speakers[2..].iter_mut().for_each(|speaker| speaker.path.extend([8, 9]));
    Star::offer(&mut speakers, &[1.0, 1.0, 1.0, 3.0]);
    star.wait_for(&weir, &[1.0, 0.0, 0.0, 0.0]);
    weir.wait_for_bfd(star.links[0].far.v4);

    peer.fall_silent();
    assert_eq!(speakers[0].last_words(), Some(vec![6, 10]));
    star.wait_for(&weir, &[0.0, 1.0, 0.0, 0.0]);
    star.links[1].far.set("down");
    star.wait_for(&weir, &[0.0, 0.0, 1.0, 3.0]);
    star.send_flows(TARGETS[1], 1000).assert_weights(&[0.0, 0.0, 1.0, 3.0]);
}

#[test]
fn bfd_from_beyond_the_link_is_ignored() {
    let mut star = Star::new(1);
    star.neighbors[0] = BFD.into();
    let (weir, _speakers) = star.start();
    let received = || star.host().counter("UdpInDatagrams");
    let distant = BfdPeer::start(&star.links[0], Duration::from_millis(10), 254);
    until(received, |count| *count > 20);
    assert_eq!(weir.neighbors().remove(0).session.unwrap().bfd, Some(State::Down));
    drop(distant);
    let _near = BfdPeer::start(&star.links[0], Duration::from_millis(200), 255);
    weir.wait_for_bfd(star.links[0].far.v4);
}

#[test]
fn bfd_and_keepalives_hold_over_an_unnumbered_link_while_a_full_table_crosses_it() {
    let mut fabric = Fabric::new("near");
    let link = fabric.host("near").connect_unnumbered(&fabric.host("far"));
    for link in [&link, &link.reversed()] {
        fabric.add_link(link);
        let keys = format!(
            "interface = '{}'\nremote-asn = 'external'\nhold-time = '3s'\nbfd = true",
            link.near.interface
        );
        fabric.add_sections(link.near.host.name(), &format!("[[neighbor]]\n{keys}"));
    }
    let feed = fabric.wire("far", "feeder");
    fabric.add_neighbor(&feed, 7, "export = 'none'");
    fabric.start();
    let (near, far) = (fabric.weir("near"), fabric.weir("far"));
    near.wait_for_bfd("far");

    // These are only routes. Nothing is sent to them. Emulation is some twenty times slower.
    let quarter = if weir_lab::guest_kernel().is_some() { 12_000 } else { 250_000 };
    let mut feeder = Speaker::connect(&feed, 7);
    for (rate, some) in (1..).zip(prefixes::consecutive(32, 4 * quarter).chunks(200)) {
        feeder.announce_all(some, &bgp::gigabits(rate.into()));
    }
    feeder.announce(SERVICES[0], &[]);
    for count in [1, 2, 3, 4].map(|quarters| quarters * quarter) {
        until(|| near.counters().bgp_prefixes, |now| *now >= count);
    }
    for (router, name) in [(near, "far"), (far, "near")] {
        let neighbor = router.neighbor(name);
        assert_eq!((neighbor.establishments, neighbor.session.unwrap().bfd), (1, Some(State::Up)));
    }
}
