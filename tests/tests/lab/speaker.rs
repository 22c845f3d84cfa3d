//! What Weir accepts and advertises, read off the wire by scripted peers.

use weir_lab::bgp::{self, attribute, sequence, words};
use weir_lab::{SERVICE_V4, Speaker, Star, TARGETS, Weir, parse, until};

/// A router whose neighbours have these systems and keys.
fn star(neighbors: &[(u32, &str)], sections: &str) -> Star {
    let mut star = Star::new(neighbors.len());
    (star.asns, star.neighbors) =
        neighbors.iter().map(|&(asn, keys)| (asn, keys.to_owned())).unzip();
    star.forwarding = sections.into();
    star
}

#[test]
fn policies_apply_on_import_and_export() {
    let policies = "
        [[policy.in]]
        match.prefix = ['10.99.1.0/24']
        action = 'reject'
        [[policy.in]]
        set = { local-preference = 300, bandwidth = '8G', next-hop = 'peer', add-communities = ['1:2'] }
        [[policy.out]]
        match = { community = ['1:2'], min-bandwidth = '8G' }
        set = { med = 5, prepend = [65000, 65000], next-hop = '10.0.2.9', bandwidth-transitive = false, bandwidth-asn = 9 }";
    let star = star(
        &[
            (65001, "import = 'in'"),
            (65002, "export = 'out'"),
            (65003, "export = 'none'\nimport = 'none'"),
        ],
        policies,
    );
    let (weir, mut speakers) = star.start();
    speakers[2].announce(SERVICE_V4, &[]);
    speakers[0].announce("10.99.1.0/24", &[]);
    speakers[0].announce_via(
        SERVICE_V4,
        "10.92.0.1",
        &attribute(0xc0, 16, &bgp::link_bandwidth(false, 5e9)),
    );
    let route = speakers[1].route(SERVICE_V4);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65000, 65000, 65000, 65001]));
    assert_eq!(
        [3, 4].map(|code| route.attribute(code).unwrap()),
        [&[10, 0, 2, 9][..], &words(&[5])]
    );
    assert_eq!(route.attribute(16).unwrap(), [[0x40, 4, 0, 9], 1e9f32.to_be_bytes()].concat());

    let sessions = || weir.neighbors().into_iter().flat_map(|neighbor| neighbor.session);
    let counts = || Vec::from_iter(sessions().map(|it| (it.refused, it.advertised)));
    until(counts, |all| *all == [(1, 0), (0, 1), (1, 0)]);
    let path = weir.wait_for_paths(SERVICE_V4, 1).remove(0);
    assert_eq!(
        (path.local_preference, path.bandwidth_source.unwrap().to_string()),
        (300, "policy".into())
    );
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0, 0.0]);
    assert_eq!(star.send_flows(TARGETS[0], 20).counts(), [20, 0, 0]);
}

#[test]
fn connected_and_kernel_routes_are_redistributed_as_they_come_and_go() {
    let mut star = star(&[(65001, ""), (65002, "")], "[[policy.own]]\nset.bandwidth = '8G'");
    star.router = "redistribute = ['connected', 'kernel']\noriginate = 'own'".into();
    let (_weir, mut speakers) = star.start();
    let subnet = speakers[0].route("10.0.2.0/24");
    assert_eq!(
        (subnet.attribute(1).unwrap(), subnet.link_bandwidths()),
        (&[2][..], vec![(0, 1e9)])
    );
    speakers[0].route("fd00:2::/64");
    star.host().run("ip route add blackhole 10.95.0.0/16; ip address add 10.94.0.1/32 dev lo");
    speakers[0].route("10.94.0.1/32");
    speakers[0].route("10.95.0.0/16");
    assert!(!speakers[0].table.contains_key(&parse("fe80::/64")));
    star.host().run("ip route delete 10.95.0.0/16");
    speakers[0].wait_for_withdrawal("10.95.0.0/16");
    star.links[1].far.set("down");
    speakers[0].wait_for_withdrawal("10.0.2.0/24");
}

#[test]
fn next_hops_that_resolve_over_their_own_prefixes_are_found_out() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start();
    speakers[0].announce("10.0.0.0/8", &[]);
    speakers[1].announce_via("10.91.0.0/16", "10.91.0.1", &[]);
    speakers[1].announce_via(SERVICE_V4, "10.98.0.1", &[]);
    speakers[1].announce_via("10.98.0.0/16", "10.99.0.1", &[]);
    for prefix in ["10.91.0.0/16", SERVICE_V4, "10.98.0.0/16"] {
        weir.wait_for_verdict(prefix, "resolution-loop");
    }
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0]);
    assert!(
        weir.cli("explain 10.99.0.1").contains("lost: its next hop resolves over this very prefix")
    );

    speakers[1].announce("10.98.0.0/16", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0]);
    assert_eq!(star.send_flows(TARGETS[0], 20).counts(), [0, 20]);
}

#[test]
fn a_route_too_large_for_a_plain_message_reaches_only_peers_with_extended_ones() {
    let star = Star::new(3);
    let weir = Weir::start(star.host(), &star.config());
    let offers: [&[u8]; 3] = [&[6, 0], &[6, 0], &[]];
    let mut speakers: Vec<_> =
        (0..3).map(|n| Speaker::connect_with(&star.links[n], star.asns[n], offers[n])).collect();
    speakers[0].announce(SERVICE_V4, &[]);
    speakers[2].route(SERVICE_V4);
    speakers[0].announce(SERVICE_V4, &attribute(0xc0, 8, &words(&(1..3000).collect::<Vec<_>>())));
    speakers[1].wait_for(SERVICE_V4, |route| {
        route.attribute(8).is_some_and(|value| value.len() == 11_996)
    });
    speakers[2].wait_for_withdrawal(SERVICE_V4);
    weir.process.wait_for_log("too large to send");
}
