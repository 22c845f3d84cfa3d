//! Peers and clients that are hostile or clumsy.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use ipnet::IpNet;
use weir_lab::{SERVICE_V4, Speaker, Star, Weir, bgp, until, weir_binary};

const SOCKET: &str = "/run/weir/control.sock";

#[test]
fn a_peer_that_stops_reading_is_dropped_and_neither_stalls_others_nor_grows_memory() {
    let mut star = Star::new(3);
    star.neighbors[1] = "hold-time = '0s'\nsend-hold-time = '3s'".into();
    star.host().sysctl("ipv4/tcp_wmem", "4096 16384 65536");
    let (weir, mut speakers) = star.start();
    let before = weir.process.private_memory();
    let prefixes: Vec<IpNet> =
        (0..250).map(|n| weir_lab::parse(&format!("10.99.{n}.0/24"))).collect();
    // Each round is 750 kB that the second peer does not read, and the third does.
    let mut round = 0u32;
    while round < 100 || weir.neighbors()[1].session.is_some() {
        round += 1;
        assert!(round < 5000, "the peer is never dropped");
        for (number, prefix) in (0..).zip(&prefixes) {
            let communities = [round << 16 | number; 750].map(u32::to_be_bytes);
            speakers[0]
                .announce_all(&[*prefix], &bgp::attribute(0xc0, 8, communities.as_flattened()));
        }
        speakers[2].wait_for("10.99.249.0/24", |route| {
            route.attribute(8).is_some_and(|value| value[..2] == (round as u16).to_be_bytes())
        });
    }
    assert!(weir.neighbors()[1].last_error.as_ref().unwrap().contains("send hold timer expired"));
    let growth = weir.process.private_memory() - before;
    assert!(growth < 20 << 20, "grew by {growth} bytes in {round} rounds");
}

#[test]
fn a_flood_of_connections_and_refresh_requests_leaves_a_session_working() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start_with(&[1.0]);
    let descriptors =
        || std::fs::read_dir(format!("/proc/{}/fd", weir.process.id())).unwrap().count();
    let before = descriptors();
    // Half are from a stranger, and half from a neighbour's own address.
    let flood = [star.uplink.reversed(), star.links[0].clone()]
        .map(|link| (0..200).map(|_| Speaker::dial(&link)).collect::<Vec<_>>());
    speakers[1].send(&bgp::message(bgp::ROUTE_REFRESH, &[0, 1, 0, 1]).repeat(20_000));
    speakers[0].announce("10.99.1.0/24", &[]);
    speakers[1].route("10.99.1.0/24");
    until(descriptors, |now| *now <= before + 1);
    assert!(weir.process.log().lines().count() < 50);
    assert!(weir.neighbors().iter().all(|neighbor| neighbor.establishments == 1));
    drop(flood);
}

#[test]
fn the_control_socket_is_closed_to_others_and_refuses_what_is_too_much() {
    let mut star = Star::new(1);
    star.host().run("mkdir -m 755 /run/weir");
    star.asns.clear();
    let weir = Weir::start(star.host(), &star.config());
    let copy = format!("cp '{}' /run/weir-copy", weir_binary().display());
    let as_nobody = star.host().try_run(&format!(
        "{copy}; setpriv --reuid 65534 --regid 65534 --clear-groups /run/weir-copy show routes"
    ));
    assert!(as_nobody.unwrap_err().contains("closed to this user"));

    let connect = || star.host().enter(|| UnixStream::connect(SOCKET)).unwrap();
    for junk in [&b"{\"explain\": 7}\n"[..], &[b'['; 5000]] {
        let (mut client, mut answer) = (connect(), [0; 60]);
        client.write_all(junk).unwrap();
        client.read_exact(&mut answer[..50]).unwrap();
        assert!(answer.starts_with(b"{\"Err\":\"the request is not one"));
    }
    let idle: Vec<_> =
        star.host().enter(|| (0..64).map(|_| UnixStream::connect(SOCKET).unwrap()).collect());
    assert!(weir.try_cli("show counters").unwrap_err().contains("64 clients"));
    weir_lab::eventually(|| weir.try_cli("show counters"));
    drop(idle);

    let huge = weir.try_cli("check --config /dev/zero").unwrap_err();
    assert!(huge.contains("at most 16 MiB"), "{huge}");
}

#[test]
fn text_from_a_peer_is_escaped_in_logs_and_tables() {
    let star = Star::new(1);
    let weir = Weir::start(star.host(), &star.config());
    let mut speaker = Speaker::connect_with(&star.links[0], 65001, b"\x49\x08\x06\x1b[2J\nx\x00");
    weir.wait_for_sessions(1);
    assert!(weir.cli("show neighbors").contains(r"\u{1b}[2J\nx"));
    speaker.send(&bgp::message(bgp::NOTIFICATION, b"\x06\x02\x07a\r\n\x1b[1m"));
    weir.process.wait_for_log(r#""a\r\n\u{1b}[1m""#);
    assert!(!(weir.cli("show neighbors") + &weir.process.log()).contains(['\x1b', '\r']));
}

#[test]
fn every_thread_keeps_only_five_capabilities() {
    let star = Star::new(1);
    let (weir, mut speakers) = star.start();
    speakers[0].announce(SERVICE_V4, &[]);
    weir.wait_for_paths(SERVICE_V4, 1);
    // NET_BIND_SERVICE, NET_ADMIN, NET_RAW, PERFMON and BPF.
    let expected = format!(
        "CapPrm:\t{0:016x}\nCapEff:\t{0:016x}\n",
        1u64 << 10 | 1 << 12 | 1 << 13 | 1 << 38 | 1 << 39
    );
    let threads: Vec<_> =
        std::fs::read_dir(format!("/proc/{}/task", weir.process.id())).unwrap().collect();
    assert!(threads.len() > 5);
    for thread in threads {
        let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(status.contains(&expected) && status.contains("NoNewPrivs:\t1"), "{status}");
    }
}
