//! What Weir accepts and advertises, read off the wire by scripted peers.

use weir_lab::bgp::{self, Received, attribute};
use weir_lab::{SERVICE_V4, SERVICE_V6, Speaker, Star, TARGETS, Weir, parse, until};

const ADD_PATH_BOTH: [u8; 6] = [69, 4, 0, 1, 1, 3];

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

fn sequence(kind: u8, path: &[u32]) -> Vec<u8> {
    [&[kind, path.len() as u8], &words(path)[..]].concat()
}

fn codes(route: &Received) -> Vec<u8> {
    route.attributes.iter().map(|(_, code, _)| *code).collect()
}

/// A router whose neighbours have these systems and keys.
fn star(neighbors: &[(u32, &str)], sections: &str) -> Star {
    let mut star = Star::new(neighbors.len());
    (star.asns, star.neighbors) =
        neighbors.iter().map(|&(asn, keys)| (asn, keys.to_owned())).unzip();
    star.forwarding = sections.into();
    star
}

/// Whether `to` has been sent a prefix, once all that `from` sent before now has been passed on.
/// The marker comes from `from` too, so it must be a route that `to` is sent.
fn was_sent(speakers: &mut [Speaker], from: usize, to: usize, prefix: &str) -> bool {
    static MARKERS: std::sync::atomic::AtomicU8 = std::sync::atomic::AtomicU8::new(0);
    // The second marker is encoded after everything that went with the first.
    for _ in 0..2 {
        let marker =
            format!("10.93.{}.0/24", MARKERS.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
        speakers[from].announce(&marker, &[]);
        speakers[to].route(&marker);
    }
    speakers[to].table.contains_key(&parse(prefix))
}

#[test]
fn an_external_peer_gets_our_as_and_next_hop_and_only_what_may_leave() {
    let mut star = star(&[(65001, ""), (4_200_000_000, "")], "");
    star.router = "announce = ['10.0.0.0/24']".into();
    let (_weir, mut speakers) = star.start();
    let extended = [bgp::link_bandwidth(true, 5e9), bgp::link_bandwidth(false, 5e9)].concat();
    let more = [
        attribute(0x80, 4, &words(&[50])),
        attribute(0xc0, 8, &words(&[7])),
        attribute(0xc0, 16, &extended),
        attribute(0xc0, 32, &words(&[1, 2, 3])),
        attribute(0xc0, 200, &[1]),
        attribute(0x80, 201, &[1]),
    ];
    speakers[0].announce(SERVICE_V4, &more.concat());
    let route = speakers[1].route(SERVICE_V4);
    assert_eq!(codes(&route), [1, 2, 3, 8, 16, 32, 200]);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65000, 65001]));
    assert_eq!(route.attribute(3).unwrap(), star.links[1].near.v4.octets());
    assert_eq!((route.link_bandwidths(), route.attributes[6].0), (vec![(0, 5e9)], 0xe0));
    assert_eq!(speakers[1].route("10.0.0.0/24").attribute(2).unwrap(), sequence(2, &[65000]));

    speakers[1].announce(SERVICE_V6, &[]);
    let route = speakers[0].route(SERVICE_V6);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65000, 4_200_000_000]));
    let reach = route.attribute(14).unwrap();
    assert_eq!(
        (reach[3], &reach[4..20], &reach[20..22]),
        (32, &star.links[0].near.v6.octets()[..], &[0xfe, 0x80][..])
    );

    speakers[0].withdraw(SERVICE_V4);
    speakers[1].wait_for_withdrawal(SERVICE_V4);
    speakers.pop();
    speakers[0].wait_for_withdrawal(SERVICE_V6);
}

#[test]
fn a_route_refresh_brings_the_family_again() {
    let mut star = Star::new(1);
    star.router = "announce = ['10.0.0.0/24', 'fd00::/64']".into();
    let (_weir, mut speakers) = star.start();
    let speaker = &mut speakers[0];
    speaker.route("10.0.0.0/24");
    speaker.route("fd00::/64");
    speaker.table.clear();
    speaker.send(&bgp::message(bgp::ROUTE_REFRESH, &[0, 2, 0, 1]));
    speaker.route("fd00::/64");
    assert_eq!(speaker.table.len(), 1);
}

#[test]
fn internal_peers_get_external_routes_unchanged_and_nothing_from_each_other() {
    let star = star(
        &[
            (65001, ""),
            (65000, "advertise-bandwidth = '1G'"),
            (65000, "next-hop = 'self'\nadvertise-bandwidth = '8k'"),
        ],
        "",
    );
    let (weir, mut speakers) = star.start();
    speakers[0].announce(
        SERVICE_V4,
        &[attribute(0x80, 4, &words(&[50])), attribute(0xc0, 16, &bgp::link_bandwidth(false, 5e9))]
            .concat(),
    );
    let route = speakers[1].route(SERVICE_V4);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65001]));
    assert_eq!(route.attribute(3).unwrap(), star.links[0].far.v4.octets());
    assert_eq!(
        (route.attribute(4).unwrap(), route.attribute(5).unwrap()),
        (&words(&[50])[..], &words(&[100])[..])
    );
    assert_eq!(route.link_bandwidths(), [(0x40, 5e9)], "the bandwidth goes with the next hop");
    let route = speakers[2].route(SERVICE_V4);
    assert_eq!(
        (route.attribute(3).unwrap(), route.link_bandwidths()),
        (&star.links[2].near.v4.octets()[..], vec![(0, 1000.0)])
    );

    speakers[1].announce("10.99.1.0/24", &attribute(0x40, 5, &words(&[200])));
    assert_eq!(codes(&speakers[0].route("10.99.1.0/24")), [1, 2, 3]);
    assert!(!was_sent(&mut speakers, 0, 2, "10.99.1.0/24"));
    star.wait_for_target(&weir, "10.99.1.1", &[0.0, 1.0, 0.0]);
}

#[test]
fn a_reflector_joins_clients_to_all_and_refuses_its_own_reflections() {
    let mut star = star(&[(65000, "route-reflector-client = true"), (65000, ""), (65000, "")], "");
    star.router = "cluster-id = '0.0.0.7'".into();
    let (weir, mut speakers) = star.start();
    speakers[1].announce(SERVICE_V4, &attribute(0x80, 10, &words(&[9])));
    let route = speakers[0].route(SERVICE_V4);
    let origin = star.links[1].far.v4.octets();
    assert_eq!(
        [3, 9, 10].map(|code| route.attribute(code).unwrap()),
        [&origin[..], &origin, &words(&[7, 9])]
    );
    assert!(!was_sent(&mut speakers, 0, 2, SERVICE_V4));

    for looped in [attribute(0x80, 10, &words(&[9, 7])), attribute(0x80, 9, &[192, 0, 2, 1])] {
        speakers[1].announce(SERVICE_V4, &[]);
        weir.wait_for_paths(SERVICE_V4, 1);
        speakers[1].announce(SERVICE_V4, &looped);
        weir.wait_for_paths(SERVICE_V4, 0);
    }
}

#[test]
fn a_confederation_is_one_as_from_outside() {
    let star = star(
        &[(65001, ""), (65002, ""), (7, "")],
        "[confederation]\nid = 100\nmembers = [65001, 65002]",
    );
    let (weir, mut speakers) = star.start();
    assert_eq!(
        speakers
            .iter()
            .map(|speaker| [speaker.open[1], speaker.open[2]])
            .map(u16::from_be_bytes)
            .collect::<Vec<_>>(),
        [65000, 65000, 100]
    );
    let from_member = |path: &[u32]| {
        let attributes = [
            attribute(0x40, 2, &[sequence(3, path), sequence(2, &[9])].concat()),
            attribute(0x40, 5, &words(&[200])),
        ];
        bgp::announcement(&[parse(SERVICE_V4)], star.links[0].far.v4.into(), &attributes.concat())
    };
    speakers[0].send(&from_member(&[65001]));
    let inside = speakers[1].route(SERVICE_V4);
    assert_eq!(
        inside.attribute(2).unwrap(),
        [sequence(3, &[65000, 65001]), sequence(2, &[9])].concat()
    );
    assert_eq!(
        [3, 5].map(|code| inside.attribute(code).unwrap()),
        [&star.links[0].far.v4.octets()[..], &words(&[200])]
    );
    assert_eq!(speakers[2].route(SERVICE_V4).attribute(2).unwrap(), sequence(2, &[100, 9]));

    speakers[0].send(&from_member(&[65001, 65000]));
    weir.wait_for_paths(SERVICE_V4, 0);
}

#[test]
fn well_known_communities_hold_a_route_back() {
    let star = star(
        &[(7, ""), (65000, ""), (65001, ""), (8, "")],
        "[confederation]\nid = 100\nmembers = [65001]",
    );
    let (weir, mut speakers) = star.start();
    for (community, reach) in [
        (0xffff_ff01, [true, true, false]),
        (0xffff_ff03, [true, false, false]),
        (0xffff_ff02, [false; 3]),
        (0xffff_0000, [true; 3]),
    ] {
        speakers[0].announce(SERVICE_V4, &attribute(0xc0, 8, &words(&[community])));
        assert_eq!(
            [1, 2, 3].map(|to| was_sent(&mut speakers, 0, to, SERVICE_V4)),
            reach,
            "{community:x}"
        );
    }
    assert_eq!(weir.paths(SERVICE_V4)[0].local_preference, 0, "graceful shutdown");
}

#[test]
fn a_path_with_our_as_or_without_the_peers_is_refused_as_configured() {
    let star = star(&[(65001, ""), (65002, "allow-own-as = 1\nenforce-first-as = true")], "");
    let (weir, mut speakers) = star.start();
    for (from, path, is_accepted) in [
        (0, &[9][..], true),
        (0, &[65001, 65000], false),
        (1, &[65002, 65000], true),
        (1, &[65002, 65000, 65000], false),
        (1, &[65002], true),
        (1, &[9], false),
    ] {
        speakers[from].path = path.into();
        speakers[from].announce(SERVICE_V4, &[]);
        weir.wait_for_paths(SERVICE_V4, is_accepted.into());
    }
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

    until(
        || {
            weir.neighbors()
                .iter()
                .map(|n| n.session.as_ref().map(|s| (s.refused, s.advertised)))
                .collect::<Vec<_>>()
        },
        |all| *all == [Some((1, 0)), Some((0, 1)), Some((1, 0))],
    );
    let path = weir.wait_for_paths(SERVICE_V4, 1).remove(0);
    assert_eq!(
        (path.local_preference, path.bandwidth_source.unwrap().to_string()),
        (300, "policy".into())
    );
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
fn aigp_grows_by_the_distance_when_the_next_hop_changes() {
    let star =
        star(&[(65001, "aigp = true"), (65000, ""), (65002, "aigp = true"), (65003, "")], "");
    star.host().run(&format!("ip route add 10.94.0.1 via {} metric 30", star.links[0].far.v4));
    let (_weir, mut speakers) = star.start();
    let aigp = |metric: u32| [&[1, 0, 11][..], &words(&[0, metric])].concat();
    speakers[0].announce_via(SERVICE_V4, "10.94.0.1", &attribute(0x80, 26, &aigp(12)));
    let sent = [1, 2, 3].map(|to| speakers[to].route(SERVICE_V4).attribute(26).map(Vec::from));
    assert_eq!(sent, [Some(aigp(12)), Some(aigp(42)), None]);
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
        until(
            || weir.paths(prefix),
            |paths| paths.len() == 1 && paths[0].verdict == "resolution-loop",
        );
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
fn add_path_sends_each_member_and_withdraws_it_alone() {
    let star = star(&[(65001, ""), (65002, ""), (65003, ""), (65000, "add-path = 'send'")], "");
    let weir = Weir::start(star.host(), &star.config());
    let mut speakers: Vec<_> = star
        .links
        .iter()
        .zip(&star.asns)
        .map(|(link, &asn)| Speaker::connect_with(link, asn, &ADD_PATH_BOTH))
        .collect();
    // The receiver's table, as path identifiers and the last two bytes of their next hops.
    let mut table = std::collections::BTreeMap::new();
    let mut wait_for =
        |receiver: &mut Speaker, wanted: &[u8]| {
            while !table.values().eq(wanted) {
                let (_, body) = receiver.read().unwrap();
                match body[..] {
                    [0, 7, _, _, _, id, ..] => drop(table.remove(&id)),
                    [0, 0, .., id, 16, 10, 99] => drop(table.insert(
                        id,
                        Received::parse(&body[..body.len() - 7]).attribute(3).unwrap()[2],
                    )),
                    _ => {}
                }
            }
        };
    speakers[2].path = vec![65003, 9];
    for (count, speaker) in (1..=3).zip(&mut speakers) {
        speaker.announce(SERVICE_V4, &[]);
        weir.wait_for_paths(SERVICE_V4, count);
    }
    wait_for(&mut speakers[3], &[1, 2]);
    speakers[0].withdraw(SERVICE_V4);
    wait_for(&mut speakers[3], &[2]);
    speakers[1].withdraw(SERVICE_V4);
    wait_for(&mut speakers[3], &[3]);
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
