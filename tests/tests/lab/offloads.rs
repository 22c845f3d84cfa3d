//! Hosts whose veths have their default offloads, as containers do: unfinished checksums, and
//! buffers that stand for many packets.

use std::net::IpAddr;

use weir_lab::frames::labels;
use weir_lab::next_hop::{MNH, PUSH, leg, mnh, stack, to};
use weir_lab::{Connection, Host, Pod, SERVICE_V4, Star, TARGETS, Tap, normalised, parse, until};

/// A star whose servers are one host, so that a connection can use every link.
fn one_server(links: usize) -> Star {
    let mut star =
        Star::wired(0, |router, client, _| router.connect(client).with_default_offloads());
    let server = &star.host().sibling("server");
    for asn in (65001..).take(links) {
        star.links.push(star.host().connect(server).with_default_offloads());
        star.asns.push(asn);
        star.neighbors.push(String::new());
    }
    star.links[0].far.host.serve();
    star.links[0].reversed().use_as_gateway();
    star
}

fn converse(from: &Host, to: &Host, address: &str) {
    Connection::open(from, to, parse(address)).assert_converses(1_000_000);
}

#[test]
fn a_container_carries_tcp_in_every_mode_and_is_sprayed_by_the_weights() {
    let (mut star, weights) = (one_server(2), [1.0, 3.0]);
    let (mut weir, _speakers) = star.start_with(&weights);
    let (client, server) = (star.uplink.near.host.clone(), star.links[0].far.host.clone());
    for hook in ["auto", "generic"] {
        for mode in ["flow", "flowlet", "adaptive", "packet"] {
            star.forwarding = format!("mode = '{mode}'\nxdp-mode = '{hook}'");
            weir.reload(&star.config()).unwrap();
            star.wait_for(&weir, &weights);
            for source in [star.uplink.near.v4.to_string(), star.uplink.near.v6.to_string()] {
                client.run(&format!(
                    "ping -c 1 -w 30 {}",
                    star.uplink.far.address_like(parse(&source))
                ));
                weir.wait_for_weights(&source, &[("client", 1.0)]);
            }
            let (taps, before) = (star.taps(), star.host().kernel_forwarded());
            TARGETS.iter().for_each(|target| converse(&client, &server, target));
            assert_eq!(star.host().kernel_forwarded(), before);
            if mode == "packet" {
                let frames =
                    taps.iter().map(|tap| tap.drain().iter().map(Vec::len).collect::<Vec<_>>());
                let lengths: Vec<_> = frames.collect();
                assert!(lengths.iter().flatten().all(|&length| length <= 1514));
                let shares =
                    normalised(&lengths.iter().map(|all| all.len() as f64).collect::<Vec<_>>());
                assert!((shares[1] - 0.75).abs() < 0.02, "{shares:?}");
            }
        }
    }
    assert_eq!([&client, &server].map(|host| host.counter("TcpInCsumErrors")), [0, 0]);
}

#[test]
fn so_does_a_tunnel_between_containers_whose_unfinished_checksum_is_inside() {
    let star = Star::wired(1, |router, other, server| match server {
        // XDP could send to the server, and so lose what the client has left undone.
        Some(_) => router.connect(other),
        None => router.connect(other).with_default_offloads(),
    });
    let _running = star.start_with(&[1.0]);
    let (client, server) = (&star.uplink.near, &star.links[0].far);
    for (id, checksum) in [(1, "udpcsum"), (2, "noudpcsum")] {
        for (end, other, host) in [(client, server, 1), (server, client, 2)] {
            end.host.run(&format!(
                "ip link add name vx{id} up type vxlan id {id} remote {} dstport 700{id} {checksum}
                ip address add 10.77.{id}.{host}/24 dev vx{id}",
                other.v4
            ));
        }
        converse(&client.host, &server.host, &format!("10.77.{id}.2"));
    }
    assert_eq!(server.host.counter("TcpInCsumErrors") + server.host.counter("UdpInCsumErrors"), 0);
}

#[test]
fn a_containers_buffers_get_their_labels_one_packet_at_a_time() {
    let star = Star { asns: vec![Star::ASN], neighbors: vec![MNH.into()], ..one_server(1) };
    let (weir, mut speakers) = star.start();
    let link = &star.links[0];
    let legs = [leg(0, PUSH, &[to(link.far.v4), stack(&[100], false)])];
    speakers[0].announce(SERVICE_V4, &mnh(link.far.v4, &legs, &[]));
    weir.wait_for_encapsulations(TARGETS[0], &["push 100"]);

    // One buffer of ten datagrams, whose checksums the kernel has not begun.
    let tap = Tap::open(&link.far);
    let socket = star.uplink.near.host.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::UdpGsoSegment, &1000).unwrap();
    socket.send_to(&[7; 10_000], (parse::<IpAddr>(TARGETS[0]), 9000)).unwrap();
    let mut frames = Vec::new();
    let collect = || {
        frames.extend(tap.drain().into_iter().filter(|frame| labels(frame) == [100]));
        frames.len()
    };
    until(collect, |&count| count >= 10);
    let fields = "-o udp.check_checksum:TRUE -T fields -e udp.length -e udp.checksum.status";
    assert_eq!(weir_lab::tshark(star.host(), &frames, fields), "1008\t1\n".repeat(10));
}

#[test]
fn tenants_that_are_containers_carry_tcp_bridged_and_routed() {
    for forwarding in ["", "mode = 'packet'\nxdp-mode = 'generic'"] {
        let mut pod = Pod::new(2, "");
        let hosts = [("a", 0, 1), ("b", 1, 1), ("c", 1, 2)];
        let [a, b, c] =
            hosts.map(|(name, pe, subnet)| pod.tenant(name, &[pe], subnet, 10 + pe as u8));
        for (pe, bridged) in [&a, &b].into_iter().enumerate() {
            pod.fabric.set_forwarding(&format!("pe{pe}"), forwarding);
            pod.add(pe, &Pod::ip_vrf("red", 1000, &c.ports(pe)));
            let bridge = Pod::mac_vrf("lan", 100, &bridged.ports(pe));
            pod.add(pe, &format!("{bridge}ip-vrf = 'red'\ngateway = {}", Pod::gateways(1)));
        }
        pod.add(1, &format!("[interface.c]\naddresses = {}", Pod::gateways(2)));
        for host in [&a, &c] {
            host.links[0].clone().with_default_offloads();
        }
        pod.start();
        a.converse(&b);
        a.converse(&c);
        b.converse(&c);
        assert_eq!([&a, &b, &c].map(|host| host.host().counter("TcpInCsumErrors")), [0; 3]);
    }
}

#[test]
fn no_merged_buffer_is_lost_to_the_reload_that_first_needs_the_segmenter() {
    let mut star = Star::wired(2, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => router.connect(other).with_default_offloads(),
    });
    star.forwarding = "[interface.client]\nxdp-mode = 'generic'".into();
    let (mut weir, _speakers) = star.start_with(&[1.0, 1.0]);
    assert!(!star.host().run("ip link").contains("weir-gso"));
    let socket = star.uplink.near.host.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::UdpGsoSegment, &8).unwrap();
    let (taps, config) =
        (star.taps(), star.config().replace("[forwarding]", "[forwarding]\nmode = 'packet'"));
    std::thread::scope(|scope| {
        let reload = scope.spawn(|| weir.reload(&config).unwrap());
        while !reload.is_finished() {
            let tag = weir_lab::frames::tag();
            socket.send_to(&[tag, tag].concat(), (TARGETS[0], weir_lab::frames::PORT)).unwrap();
            until(|| taps.iter().flat_map(Tap::drain).any(|it| it.ends_with(&tag)), |seen| *seen);
        }
    });
}
