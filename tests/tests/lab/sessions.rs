//! Getting and keeping sessions, with peers that follow a script.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use weir_lab::{Fabric, SERVICE_V4, Speaker, Star, TARGETS, Weir, bgp, eventually, parse, until};
use weir_routing::config::DEFAULT_RUN_DIR;

#[test]
fn only_a_configured_neighbour_in_its_as_gets_a_session() {
    let star = Star::new(1);
    let weir = Weir::start(star.host(), &star.config());
    assert!(
        Speaker::dial(&star.uplink.reversed()).read().is_err(),
        "a stranger was sent something"
    );
    weir.process.wait_for_log("refused a connection from 10.0.0.1");

    let mut impostor = Speaker::dial(&star.links[0]);
    impostor.send(&bgp::open(65009, [1; 4], 90, &[]));
    assert_eq!(impostor.last_words(), Some(vec![2, 2]));
    let last_error = || weir.neighbors().remove(0).last_error;
    until(last_error, |why| why.as_ref().is_some_and(|why| why.contains("AS 65009")));
}

#[test]
fn weir_connects_and_resolves_a_collision_by_identifier() {
    for (id, keeps_its_own) in [([10, 0, 0, 1], true), ([200, 0, 0, 1], false)] {
        let star = Star::new(1);
        let link = &star.links[0];
        let listener = link.far.host.enter(|| TcpListener::bind((link.far.v4, 179))).unwrap();
        let weir = Weir::start(star.host(), &star.config().replace("passive = true", ""));
        // Weir gives up a connection that it has not used yet if news of the link comes.
        let opened = |mut speaker: Speaker| {
            assert_eq!(speaker.read().ok()?.0, bgp::OPEN);
            Some(speaker)
        };
        let mut accepted =
            listener.incoming().take(5).map(|it| Speaker::over(it.unwrap(), &link.far));
        let mut pair = [accepted.find_map(opened).unwrap(), opened(Speaker::dial(link)).unwrap()];
        for connection in &mut pair {
            connection.send(&bgp::open(65001, id, 90, &[]));
        }
        let [weirs, ours] = &mut pair;
        let (winner, loser) = if keeps_its_own { (weirs, ours) } else { (ours, weirs) };
        assert_eq!(loser.last_words(), Some(vec![6, 7]));
        winner.send(&bgp::message(bgp::KEEPALIVE, &[]));
        weir.wait_for_sessions(1);
    }
}

#[test]
fn a_peer_that_connects_while_weir_starts_meets_no_collision() {
    let star = Star::new(1);
    let (link, open) = (&star.links[0], bgp::open(65001, [200; 4], 0, &[]));
    let call = || {
        let mut speaker = Speaker::dial(link);
        speaker.send(&open);
        (speaker, star.host().enter(|| weir::api::is_running(DEFAULT_RUN_DIR.as_ref())))
    };
    // A peer that has missed the time in which the programs are verified has another try.
    let (listener, weir, mut speaker) = eventually(|| {
        let listener = link.far.host.enter(|| TcpListener::bind((link.far.v4, 179)));
        let listener = listener.map_err(|error| error.to_string())?;
        std::thread::scope(|scope| {
            let (caller, weir) = (scope.spawn(call), star.start_active());
            let (speaker, is_late) = caller.join().unwrap();
            if is_late {
                Err("the agent had started".into())
            } else {
                Ok((listener, weir, speaker))
            }
        })
    });
    until(|| weir.neighbors()[0].state.to_string(), |state| state == "open-confirm");
    speaker.send(&bgp::message(bgp::KEEPALIVE, &[]));
    weir.wait_for_sessions(1);
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_silent_peer_gets_keepalives_and_then_loses_its_session_and_routes() {
    let star = Star::new(1);
    let weir = Weir::start(star.host(), &star.config());
    let mut speaker = Speaker::dial(&star.links[0]);
    speaker.handshake(65001, &bgp::open(65001, [1; 4], 3, &[])).unwrap();
    speaker.announce(SERVICE_V4, &[]);
    weir.wait_for_paths(SERVICE_V4, 1);
    let messages: Vec<_> = std::iter::from_fn(|| speaker.read().ok())
        .filter(|(kind, _)| *kind != bgp::UPDATE)
        .collect();
    assert_eq!(
        (messages[0].0, messages.last().unwrap()),
        (bgp::KEEPALIVE, &(bgp::NOTIFICATION, vec![4, 0]))
    );
    weir.wait_for_paths(SERVICE_V4, 0);
}

#[test]
fn a_bad_attribute_costs_the_route_and_is_logged_at_a_bounded_rate() {
    let star = Star::new(1);
    let (weir, mut speakers) = star.start_with(&[1.0]);
    let short_metric = weir_lab::next_hop::nhc(1, star.links[0].far.v4, &[(5, &[0])]);
    speakers[0].announce(SERVICE_V4, &short_metric);
    weir.process.wait_for_log("NHC: wrong length; that part skipped");
    for _ in 0..500 {
        speakers[0].announce(SERVICE_V4, &bgp::attribute(0xc0, 8, &[1, 2, 3]));
    }
    speakers[0].announce("10.99.1.0/24", &bgp::attribute(0x40, 6, &[1]));
    weir.wait_for_paths("10.99.1.0/24", 1);
    assert!(weir.paths(SERVICE_V4).is_empty());
    assert_eq!(weir.neighbors()[0].establishments, 1);
    weir.process.wait_for_log("COMMUNITIES: wrong length; routes treated as withdrawn");
    assert!(weir.process.log().matches("COMMUNITIES").count() <= 20);

    speakers[0].send(&bgp::update(&[33, 0, 0, 0, 0, 0], &[], &[]));
    assert_eq!(speakers[0].last_words(), Some(vec![3, 10]));
}

#[test]
fn too_many_prefixes_close_the_session_for_a_while() {
    let mut star = Star::new(1);
    star.neighbors[0] = "max-prefixes = 2\nmax-prefixes-restart = '2s'".into();
    let (weir, mut speakers) = star.start_with(&[1.0]);
    Star::offer(&mut speakers, &[2.0]);
    until(|| weir.paths(SERVICE_V4), |paths| paths[0].bandwidth.is_some_and(|rate| rate > 1.5e9));
    speakers[0].announce("10.99.1.0/24", &[]);
    assert_eq!(speakers[0].last_words(), Some(vec![6, 1]));
    until(|| weir.counters().bgp_prefixes, |count| *count == 0);
    assert!(weir.neighbors()[0].last_error.as_ref().unwrap().contains("max-prefixes"));
    Speaker::connect(&star.links[0], 65001);
}

#[test]
fn a_range_takes_neighbours_as_they_come_up_to_its_limit() {
    let mut star = Star::new(3);
    star.asns.clear();
    star.forwarding = "[group.servers]\nremote-asn = 'external'\nrange-limit = 2\n[[neighbor]]\nrange = '10.0.0.0/16'\ngroup = 'servers'".into();
    let weir = Weir::start(star.host(), &star.config());
    let mut speakers =
        vec![Speaker::connect(&star.links[0], 7), Speaker::connect(&star.links[1], 8)];
    Star::offer(&mut speakers, &[1.0, 3.0]);
    star.wait_for(&weir, &[1.0, 3.0, 0.0]);
    star.send_flows(TARGETS[0], 1000).assert_weights(&[1.0, 3.0, 0.0]);
    assert!(Speaker::dial(&star.links[2]).read().is_err());
    weir.process.wait_for_log("range-limit");

    speakers[0] = {
        speakers[0].stream.shutdown(std::net::Shutdown::Both).unwrap();
        Speaker::connect(&star.links[2], 9)
    };
    let names = || weir.neighbors().into_iter().map(|n| n.name).collect::<Vec<_>>();
    until(names, |names| names == &["10.0.2.2", "10.0.3.2"]);
}

#[test]
fn ttl_security_hears_only_packets_that_left_with_255() {
    let mut star = Star::new(1);
    star.neighbors[0] = "ttl-security = true".into();
    let (link, weir) = (&star.links[0], Weir::start(star.host(), &star.config()));
    let dropped = || star.host().counter("TcpExtTCPMinTTLDrop");
    let mut speaker = Speaker::dial(link);
    assert_eq!(speaker.read().unwrap().0, bgp::OPEN);
    speaker.stream.set_ttl(254).unwrap();
    speaker.send(&[bgp::open(65001, [1; 4], 0, &[]), bgp::message(bgp::KEEPALIVE, &[])].concat());
    until(dropped, |count| *count >= 2);
    assert!(weir.neighbors()[0].session.is_none());
    // TCP sends the same bytes again.
    speaker.stream.set_ttl(255).unwrap();
    weir.wait_for_sessions(1);
}

#[test]
fn a_password_keeps_out_an_unsigned_connection() {
    let mut star = Star::new(1);
    star.neighbors[0] = "password = 'sesame'".into();
    let (link, _weir) = (&star.links[0], Weir::start(star.host(), &star.config()));
    let attempt = link.far.host.enter(|| {
        TcpStream::connect_timeout(&(link.near.v4, 179).into(), Duration::from_millis(200))
    });
    assert_eq!(attempt.unwrap_err().kind(), ErrorKind::TimedOut);
    until(|| star.host().counter("TcpExtTCPMD5NotFound"), |count| *count > 0);
}

#[test]
fn a_multihop_session_runs_between_loopbacks_and_resolves_over_static_routes() {
    let mut fabric = Fabric::new("near");
    let (first, second) = (fabric.wire("near", "middle"), fabric.wire("far", "middle"));
    fabric.serve("far");
    first.far.host.sysctl("ipv4/ip_forward", "1");
    first.far.host.run(&format!("ip route add 10.94.0.1 via {0}; ip route add 10.94.0.2 via {1}; ip route add {SERVICE_V4} via {1}", first.near.v4, second.near.v4));
    for (link, own, other) in
        [(&first, "10.94.0.1", "10.94.0.2"), (&second, "10.94.0.2", "10.94.0.1")]
    {
        link.near
            .host
            .run(&format!("ip address add {own} dev lo; ip route add {other} via {}", link.far.v4));
        let keys = format!(
            "address = '{other}'\nlocal-address = '{own}'\nremote-asn = 'external'\nmultihop = 2\nttl-security = true"
        );
        fabric.add_sections(link.near.host.name(), &format!("[[neighbor]]\n{keys}"));
    }
    fabric.start();
    fabric.weir("near").wait_for_weights(TARGETS[0], &[("middle", 1.0)]);
    assert_eq!(fabric.weir("near").paths(SERVICE_V4)[0].next_hop, Some(parse("10.94.0.2")));
    let tap = weir_lab::Tap::open(&second.near);
    weir_lab::deliver(
        &weir_lab::Tap::sender(&fabric.uplink.near),
        &fabric.packet(TARGETS[0]).flows(20),
        &[tap],
    )
    .assert_complete();
}

#[test]
fn an_external_session_stays_within_one_hop_by_default() {
    let star = Star::new(1);
    let (link, taps) = (&star.links[0], star.taps());
    let listener = link.far.host.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
    listener
        .bind(&SocketAddr::from((link.far.v4, 179)).into())
        .and_then(|()| listener.listen(1))
        .unwrap();
    let _weir = Weir::start(star.host(), &star.config().replace("passive = true", ""));
    let is_bgp =
        |frame: &Vec<u8>| frame[12..14] == [8, 0] && frame[23] == 6 && frame[36..38] == [0, 179];
    let first =
        eventually(|| taps[0].drain().into_iter().find(is_bgp).ok_or("no connection".into()));
    assert_eq!((first[22], first[15]), (1, 0xc0), "the TTL and the DSCP");
}
