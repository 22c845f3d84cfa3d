//! Containers and neighbours that come and go.

use weir_lab::{Star, TARGETS, bgp, prefixes, until};

#[test]
fn containers_come_and_go_without_a_reading_of_the_tables() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    let host = star.host();
    speakers[0].announce_all(&prefixes::consecutive(32, 2000), &bgp::gigabits(1.0));
    until(|| weir.counters().bgp_prefixes, |count| *count == 2002);
    weir.wait_until_settled();
    let before = weir.counters();
    host.run("ip link add docker0 up type bridge; ip address add 10.95.0.1/24 dev docker0");
    for round in 0..5 {
        let container = host.sibling("container");
        host.run(&format!(
            "ip link add bridged master docker0 up type veth peer eth0 netns {0}
            ip link add routed up type veth peer eth1 netns {0}; ip link set routed mtu 1400
            ip route add 10.94.0.{round} dev routed; ip route add fd94::{round} dev routed",
            container.namespace()
        ));
        container.run("ip link set eth0 up; ip link set eth1 up; ip address add 10.95.0.2/24 dev eth0; ping -c1 -w30 10.95.0.1");
        let wait_for = |reason: &str| {
            for target in [format!("10.94.0.{round}"), format!("fd94::{round}")] {
                until(|| weir.explain(&target).passed, |passed| passed.as_deref() == Some(reason));
            }
        };
        wait_for("connected");
        host.run("ip link delete bridged; ip link delete routed");
        wait_for("no-route");
    }
    assert_eq!(weir.counters().kernel_rereads, before.kernel_rereads);
    assert_eq!(host.run("ip route show proto 87 | grep -c nhid"), "2001\n");
}

#[test]
fn the_kernel_gets_its_routes_back_when_a_link_has_taken_them_along() {
    let star = Star::internal(2);
    let (weir, mut speakers) = star.start();
    // The session is on another link, so BGP sees no change.
    speakers[0].announce_via("10.99.0.0/16", "10.0.2.2", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0]);
    weir.process.signal(nix::sys::signal::Signal::SIGSTOP);
    star.host().run("ip link set s1 down; ip link set s1 up");
    assert_eq!(star.host().run("ip route show proto 87"), "");
    weir.process.signal(nix::sys::signal::Signal::SIGCONT);
    until(|| star.host().run("ip route show proto 87"), |routes| routes.contains("dev s1"));
}

#[test]
fn a_live_neighbour_that_stops_answering_arp_loses_no_packet() {
    let mut star = Star::new(2);
    star.forwarding = "probe-interval = '1s'".into();
    let _running = star.start_with(&[1.0, 3.0]);
    let (quiet, mac) =
        (&star.links[1].far.host, star.links[1].near.mac().map(|it| format!("{it:02x}")).join(":"));
    // A probe now costs the entry in a third of a second.
    star.host().run(
        "sysctl -qw net.ipv4.neigh.s1.retrans_time_ms=100 net.ipv6.neigh.s1.retrans_time_ms=100",
    );
    // The neighbour's kernel acknowledges a keepalive before each round of probes.
    let wait_for_rounds = |count: u64| {
        let before = quiet.counter("TcpOutSegs");
        until(|| quiet.counter("TcpOutSegs"), |now| *now >= before + count);
    };
    wait_for_rounds(2);
    star.undisturbed(|| {
        quiet.run(&format!(
            "ip neighbor replace 10.0.2.1 lladdr {mac} dev router
            nft 'add table arp t; add chain arp t c {{ type filter hook input priority 0; policy drop; }}
                add table ip6 t; add chain ip6 t c {{ type filter hook input priority 0; }}
                add rule ip6 t c icmpv6 type nd-neighbor-solicit drop'"
        ));
        wait_for_rounds(3);
    });
}

#[test]
fn a_neighbour_that_hears_nothing_is_left_though_it_goes_on_sending() {
    let mut star = Star::new(2);
    star.forwarding = "probe-interval = '1s'".into();
    let deaf = &star.links[1].far.host;
    // It repeats what is not acknowledged each second. Older kernels slow down, which hides less.
    if weir_lab::kernel() >= (6, 15) {
        deaf.run("sysctl -qw net.ipv4.tcp_rto_max_ms=1000 net.ipv4.tcp_retries2=255");
    }
    let (_weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    deaf.run(
        "ip neighbor change 10.0.2.1 dev router nud permanent
        nft 'add table netdev t; add chain netdev t c { type filter hook ingress device router priority 0; policy drop; }'",
    );
    speakers[1].announce("10.98.0.0/16", &[]);
    until(
        || super::fates(&star, &star.packet(TARGETS[0]).flows(40)),
        |fates| *fates == [Some(0); 40],
    );
}
