//! A server as an anycast or multi-rail node.

use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::signal::Signal;
use weir_lab::frames::{self, PORT};
use weir_lab::{
    Fabric, SERVICE_V4, Star, TARGETS, Weir, bgp, kernel, parse, stay_on_one_cpu, until,
};

use super::wait_for_fate;

fn sprayer() -> Star {
    let mut star = Star::new(2);
    star.forwarding =
        format!("mode = 'packet'\n{}", if kernel() >= (6, 6) { "" } else { "host-traffic = true" });
    star
}

/// Where the datagrams of 40 sockets arrive, and from which addresses.
fn own_packets(star: &Star, from: Option<IpAddr>, to: IpAddr) -> (Vec<usize>, Vec<IpAddr>) {
    own_packets_with(star, from, to, |_| {})
}

fn own_packets_with(
    star: &Star,
    from: Option<IpAddr>,
    to: IpAddr,
    prepare: impl Fn(&UdpSocket) + Sync,
) -> (Vec<usize>, Vec<IpAddr>) {
    let (taps, tag) = (star.taps(), frames::tag());
    let any = parse(if to.is_ipv4() { "0.0.0.0" } else { "::" });
    star.host().enter(|| {
        stay_on_one_cpu();
        for _ in 0..40 {
            let socket = UdpSocket::bind((from.unwrap_or(any), 0)).unwrap();
            prepare(&socket);
            socket.send_to(&tag, (to, PORT)).unwrap();
        }
    });
    let mut seen = vec![Vec::new(); taps.len()];
    let count = || {
        taps.iter().zip(&mut seen).for_each(|(tap, seen)| {
            seen.extend(tap.drain().into_iter().filter(|it| it.ends_with(&tag)))
        });
        seen.iter().map(Vec::len).collect::<Vec<_>>()
    };
    let counts = until(count, |counts| counts.iter().sum::<usize>() == 40);
    let source = |frame: &Vec<u8>| match to {
        IpAddr::V4(_) => IpAddr::from(*frame[26..].first_chunk::<4>().unwrap()),
        IpAddr::V6(_) => IpAddr::from(*frame[22..].first_chunk::<16>().unwrap()),
    };
    (
        counts,
        Vec::from_iter(
            seen.iter().flatten().map(source).collect::<std::collections::BTreeSet<_>>(),
        ),
    )
}

#[test]
fn its_own_packets_keep_the_rail_that_a_rule_gives_them() {
    let star = sprayer();
    let _running = star.start_with(&[1.0, 3.0]);
    for to in TARGETS.map(parse::<IpAddr>) {
        let (rail, family) = (&star.links[0], if to.is_ipv4() { "-4" } else { "-6" });
        let (own, gateway) = (rail.near.address_like(to), rail.far.address_like(to));
        star.host().run(&format!("ip {family} route add default via {gateway} table 100; ip {family} rule add from {own} lookup 100"));
        until(|| own_packets(&star, Some(own), to).0, |counts| *counts == [40, 0]);
        assert_eq!(own_packets(&star, Some(star.uplink.far.address_like(to)), to).0, [10, 30]);
    }
}

#[test]
fn its_own_packets_follow_a_rule_for_the_interface_that_they_ask_for() {
    let star = sprayer();
    let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
    star.host().run("ip route add default via 10.0.1.2 table 100; ip rule add oif s0 lookup 100");
    weir.process.wait_for_log("that leave by s0 (routing-rule)");
    let ask = |socket: &UdpSocket, index: u32| {
        let index = index.to_be();
        // SAFETY: the number has the length given, and outlives the call.
        let outcome = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_IP,
                libc::IP_UNICAST_IF,
                (&raw const index).cast(),
                4,
            )
        };
        assert_eq!(outcome, 0);
    };
    let index = star.links[0].near.index();
    assert_eq!(
        own_packets_with(&star, None, parse(TARGETS[0]), |socket| ask(socket, index)).0,
        [40, 0]
    );
    wait_for_fate(&star, &weir, star.packet("10.0.1.2"), Some(0), None);
}

#[test]
fn its_own_packets_come_from_the_configured_source_whenever_it_has_that() {
    let mut star = sprayer();
    let sources = ["192.0.2.1", "fd77::1"];
    star.router = "announce = ['192.0.2.1']".into();
    let add = "ip address add 192.0.2.1/32 dev lo; ip address add fd77::1/128 dev lo";
    star.host().run(add);
    let (mut weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    let host = star.host().clone();
    let advice = || {
        host.findings(Weir::CONFIG)
            .into_iter()
            .find(|it| it["check"] == "source")
            .map(|it| it["cure"].to_string())
    };
    assert!(advice().unwrap().contains("192.0.2.1"));

    star.forwarding += &format!("\n[kernel]\nsource = {sources:?}");
    weir.reload(&star.config()).unwrap();
    let wait_for = |is_used: bool| {
        for (to, source) in TARGETS.into_iter().zip(sources) {
            let route = || star.host().run(&format!("ip route get fibmatch {to} 2>&1 || true"));
            until(route, |route| {
                route.contains("proto 87") && route.contains(&format!("src {source}")) == is_used
            });
            let (counts, used) = own_packets(&star, None, parse(to));
            assert!(
                counts == [10, 30] && (!is_used || used == [parse::<IpAddr>(source)]),
                "{counts:?} {used:?}"
            );
        }
    };
    wait_for(true);
    assert_eq!(advice(), None);
    // The kernel takes the routes along with their source.
    // In IPv6 a local route does not make an address a source.
    star.host()
        .run(&format!("ip route add local fd77::/64 dev lo; {}", add.replace(" add ", " delete ")));
    wait_for(false);
    weir.process.wait_for_log("lacks the source 192.0.2.1");
    speakers[0].announce("fd98::/32", &[]);
    until(|| host.run("ip -6 route show fd98::/32"), |route| route.contains("proto 87"));
    star.host().run(add);
    wait_for(true);
}

#[test]
fn packets_for_what_it_announces_reach_its_nat_rules_under_a_bgp_default() {
    let mut star = Star::new(2);
    star.router = "announce = ['10.99.7.7']".into();
    let container = star.host().connect(&star.host().sibling("container"));
    container.reversed().use_as_gateway();
    star.host().run("nft 'add table ip t; add chain ip t n { type nat hook prerouting priority -100; }; add rule ip t n ip daddr { 10.99.7.7, 10.99.7.8 } dnat to 10.0.3.2'");
    let (weir, mut speakers) = star.start();
    speakers[0].announce("0.0.0.0/0", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0]);
    weir.cli("announce 10.99.7.8");
    let service = container.far.host.enter(|| UdpSocket::bind((container.far.v4, PORT))).unwrap();
    service.set_read_timeout(Some(weir_lab::patience())).unwrap();
    for address in ["10.99.7.7", "10.99.7.8"] {
        wait_for_fate(&star, &weir, star.packet(address), None, Some("announced"));
        assert_eq!(service.recv(&mut [0; 100]).unwrap(), 18);
    }
    weir.cli("withdraw 10.99.7.8");
    wait_for_fate(&star, &weir, star.packet("10.99.7.8"), Some(0), None);
}

#[test]
fn a_server_without_ports_takes_its_route_along_and_leaves_those_that_it_passes_on() {
    let mut star = Star::new(2);
    star.router = "announce = ['10.99.7.7']".into();
    star.capabilities = bgp::graceful_restart(120, true).into();
    let config = star.config().replace(r#"["s0", "s1", "client"]"#, "[]");
    let mut weir = Weir::start(star.host(), &config);
    let mut speakers = star.speakers();
    speakers[0].announce("10.98.0.0/16", &[]);
    // Another node has the same address.
    speakers[0].announce("10.99.7.7/32", &[]);
    speakers[0].announce("10.97.0.0/16", &[]);
    speakers[1].route("10.97.0.0/16");
    speakers.iter_mut().for_each(|speaker| drop(speaker.route("10.99.7.7/32")));
    weir.stop(Signal::SIGTERM);
    speakers[1].wait_for_withdrawal("10.99.7.7/32");
    assert!(speakers[1].table.contains_key(&parse("10.98.0.0/16")));
    assert_eq!(speakers[1].last_words(), None);
}

#[test]
fn a_leaf_stops_sending_to_a_server_that_has_stopped() {
    let mut fabric = Fabric::new("leaf");
    for server in ["a", "b"] {
        fabric.peer(("leaf", "export = 'none'"), (server, ""));
        fabric.host(server).serve();
    }
    fabric.start();
    let config = fabric.config("a").replace("[router]", "[router]\nwithdraw-on-stop = true");
    fabric.weir_mut("a").reload(&config).unwrap();
    ["a", "b"]
        .iter()
        .for_each(|server| drop(fabric.weir(server).cli(&format!("announce {SERVICE_V4}"))));
    fabric.weir("leaf").wait_for_weights(TARGETS[0], &[("a", 1.0), ("b", 1.0)]);
    fabric.weir_mut("a").stop(Signal::SIGTERM);
    fabric.weir("leaf").wait_for_weights(TARGETS[0], &[("a", 0.0), ("b", 1.0)]);
    let frames = fabric.packet(TARGETS[0]).flows(100);
    assert_eq!(fabric.send(&frames, &[("leaf", "a"), ("leaf", "b")]).counts(), [0, 100]);
    fabric.weir_mut("a").restart(&config);
    fabric.weir("leaf").wait_for_weights(TARGETS[0], &[("a", 1.0), ("b", 1.0)]);
}
