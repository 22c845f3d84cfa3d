//! What a router's own sockets send.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};

use socket2::SockRef;
use weir_lab::frames::{self, PORT};
use weir_lab::{End, Link, Star, TARGETS, Weir, bgp, kernel, parse, stay_on_one_cpu, until};

/// The setting that a kernel needs on which `host-traffic` is not the default.
fn opt_in() -> &'static str {
    if kernel() >= (6, 6) { "" } else { "host-traffic = true" }
}

/// A socket of the router's, for a destination's family.
fn socket(star: &Star, to: IpAddr) -> UdpSocket {
    star.host().enter(|| UdpSocket::bind((star.uplink.far.address_like(to), 0))).unwrap()
}

/// Where 80 datagrams of one flow arrive.
fn counts(star: &Star, socket: &UdpSocket, to: (IpAddr, u16)) -> Vec<usize> {
    let (taps, tag, mut counts) = (star.taps(), frames::tag(), vec![0; star.links.len()]);
    for _ in 0..80 {
        assert_eq!(socket.send_to(&tag, to).unwrap(), tag.len());
    }
    let count = || {
        for (tap, count) in taps.iter().zip(&mut counts) {
            *count += tap.drain().iter().filter(|frame| frame.ends_with(&tag)).count();
        }
        counts.clone()
    };
    until(count, |counts| counts.iter().sum::<usize>() == 80)
}

#[test]
fn one_socket_is_sprayed_by_the_weights_unless_its_packets_are_for_one_link() {
    let mut star = Star::new(2);
    star.forwarding = format!("mode = 'packet'\n{}", opt_in());
    let (mut weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    stay_on_one_cpu();
    for to in TARGETS.map(parse::<IpAddr>) {
        assert_eq!(counts(&star, &socket(&star, to), (to, PORT)), [20, 60]);
        for bfd in [3784, 3785, 4784] {
            assert!(counts(&star, &socket(&star, to), (to, bfd)).contains(&0));
        }
        let bound = socket(&star, to);
        SockRef::from(&bound).bind_device(Some(b"s0")).unwrap();
        assert!(counts(&star, &bound, (to, PORT)).contains(&0));
    }

    for (speaker, rate) in speakers.iter_mut().zip([1.0, 3.0]) {
        speaker.announce("10.0.0.0/8", &bgp::gigabits(rate));
    }
    star.wait_for_target(&weir, "10.200.0.1", &[1.0, 3.0]);
    let neighbor = star.links[0].far.v4.into();
    assert_eq!(counts(&star, &socket(&star, neighbor), (neighbor, PORT)), [80, 0]);

    star.forwarding = "mode = 'packet'\nhost-traffic = false".into();
    weir.reload(&star.config()).unwrap();
    let to = parse(TARGETS[0]);
    assert!(counts(&star, &socket(&star, to), (to, PORT)).contains(&0));
}

#[test]
fn a_macvlan_that_is_a_port_on_a_port_carries_the_hosts_own_packets() {
    let mut star = Star::wired(2, |router, other, server| {
        let link = router.connect_unnumbered(other);
        if server != Some(1) {
            return link.numbered();
        }
        router.run("ip link add link s1 name upper up type macvlan");
        Link { near: End { interface: "upper".into(), ..link.near }, ..link }.numbered()
    });
    star.forwarding = format!("mode = 'packet'\n{}", opt_in());
    let weir = Weir::start(star.host(), &star.config().replace("\"upper\"", "\"upper\", \"s1\""));
    let mut speakers = star.speakers();
    Star::offer(&mut speakers, &[1.0, 3.0]);
    star.wait_for(&weir, &[1.0, 3.0]);
    stay_on_one_cpu();
    for to in TARGETS.map(parse::<IpAddr>) {
        assert_eq!(counts(&star, &socket(&star, to), (to, PORT)), [20, 60]);
    }
}

/// Opens connections that each carry a buffer of many segments, and counts them by server.
fn connections(star: &Star, to: (IpAddr, u16), count: usize) -> Vec<usize> {
    let listen = |link: &weir_lab::Link| {
        link.far.host.when_free(|| TcpListener::bind((Ipv6Addr::UNSPECIFIED, to.1)))
    };
    let listeners: Vec<_> = star.links.iter().map(listen).collect();
    listeners.iter().for_each(|listener| listener.set_nonblocking(true).unwrap());
    let mut counts = vec![0; listeners.len()];
    star.host().enter(|| {
        for _ in 0..count {
            let mut near = TcpStream::connect_timeout(&to.into(), weir_lab::PATIENCE).unwrap();
            let accept = || {
                (0..)
                    .zip(&listeners)
                    .find_map(|(at, listener)| Some((at, listener.accept().ok()?.0)))
            };
            let (server, mut far) = until(accept, Option::is_some).unwrap();
            near.write_all(&[7; 10_000]).unwrap();
            far.set_read_timeout(Some(weir_lab::PATIENCE)).unwrap();
            far.read_exact(&mut [0; 10_000]).unwrap();
            counts[server] += 1;
        }
    });
    counts
}

#[test]
fn connections_follow_the_weights_and_bgp_keeps_the_kernels_path() {
    let mut star = Star::new(2);
    // The kernel then hashes only addresses, and would send every connection one way.
    star.forwarding = format!("{}\n[kernel]\nmanage-sysctls = false", opt_in());
    star.host().sysctl("ipv4/fib_multipath_hash_policy", "0");
    let _running = star.start_with(&[1.0, 3.0]);
    for to in TARGETS.map(parse::<IpAddr>) {
        let counts = connections(&star, (to, PORT), 600);
        assert!(counts[1].abs_diff(450) < 60, "{counts:?}");
    }
    assert!(connections(&star, (parse(TARGETS[0]), 179), 60).contains(&0));
}

#[test]
fn a_container_on_a_macvlan_keeps_the_gateway_that_it_has_chosen() {
    let mut star = Star::new(2);
    star.forwarding = format!("mode = 'packet'\n{}", opt_in());
    let _running = star.start_with(&[1.0, 3.0]);
    let (container, gateway) = (star.host().sibling("container"), star.links[0].far.v4);
    let own = star.links[0].near.with_host(50).v4;
    star.host().run(&format!(
        "ip link add link s0 name eth0 netns {} type macvlan mode bridge",
        container.namespace()
    ));
    container.run(&format!(
        "ip link set eth0 up; ip address add {own}/24 dev eth0; ip route add default via {gateway}
        ping -c1 -w30 {gateway}"
    ));
    let socket = container.enter(|| UdpSocket::bind((own, 0))).unwrap();
    assert_eq!(counts(&star, &socket, (parse(TARGETS[0]), PORT)), [80, 0]);
}
