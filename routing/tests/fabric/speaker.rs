//! What a router accepts and advertises, as scripted peers read it off the wire.

use crate::bgp::{self, Received, attribute, sequence, words};
use crate::star::Star;
use crate::{SERVICE_V4, SERVICE_V6, parse};

fn codes(route: &Received) -> Vec<u8> {
    route.attributes.iter().map(|(_, code, _)| *code).collect()
}

#[test]
fn an_external_peer_gets_our_as_and_next_hop_and_only_what_may_leave() {
    let mut star = Star::new(&[(65001, ""), (4_200_000_000, "")], "announce = ['10.0.0.0/24']");
    let extended = [bgp::link_bandwidth(true, 5e9), bgp::link_bandwidth(false, 5e9)].concat();
    let more = [
        attribute(0x80, 4, &words(&[50])),
        attribute(0xc0, 8, &words(&[7])),
        attribute(0xc0, 16, &extended),
        attribute(0xc0, 32, &words(&[1, 2, 3])),
        attribute(0xc0, 200, &[1]),
        attribute(0x80, 201, &[1]),
    ];
    star.announce(0, SERVICE_V4, &more.concat());
    let route = star.route(1, SERVICE_V4);
    assert_eq!(codes(&route), [1, 2, 3, 8, 16, 32, 200]);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65000, 65001]));
    assert_eq!(route.attribute(3).unwrap(), star.links[1].near.v4.octets());
    assert_eq!((route.link_bandwidths(), route.attributes[6].0), (vec![(0, 5e9)], 0xe0));
    assert_eq!(star.route(1, "10.0.0.0/24").attribute(2).unwrap(), sequence(2, &[65000]));

    star.announce(1, SERVICE_V6, &[]);
    let route = star.route(0, SERVICE_V6);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65000, 4_200_000_000]));
    let reach = route.attribute(14).unwrap();
    assert_eq!((reach[3], &reach[20..22]), (32, &[0xfe, 0x80][..]));
    assert_eq!(reach[4..20], star.links[0].near.v6.octets());

    star.withdraw(0, SERVICE_V4);
    assert!(!star.has(1, SERVICE_V4));
    star.hang_up(1);
    assert!(!star.has(0, SERVICE_V6));
}

#[test]
fn a_route_refresh_brings_the_family_again() {
    let mut star = Star::external(&[""], "announce = ['10.0.0.0/24', 'fd00::/64']");
    assert_eq!(std::mem::take(&mut star.speakers[0].table).len(), 2);
    star.send(0, &bgp::message(bgp::ROUTE_REFRESH, &[0, 2, 0, 1]));
    assert!(star.has(0, "fd00::/64") && !star.has(0, "10.0.0.0/24"));
}

#[test]
fn internal_peers_get_external_routes_unchanged_and_nothing_from_each_other() {
    let (kept, own) =
        ("advertise-bandwidth = '1G'", "next-hop = 'self'\nadvertise-bandwidth = '8k'");
    let mut star = Star::new(&[(65001, ""), (65000, kept), (65000, own)], "");
    let bandwidth = attribute(0xc0, 16, &bgp::link_bandwidth(false, 5e9));
    star.announce(0, SERVICE_V4, &[attribute(0x80, 4, &words(&[50])), bandwidth].concat());
    let route = star.route(1, SERVICE_V4);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65001]));
    assert_eq!(route.attribute(3).unwrap(), star.links[0].far.v4.octets());
    assert_eq!(route.attribute(4).unwrap(), words(&[50]));
    assert_eq!(route.attribute(5).unwrap(), words(&[100]));
    assert_eq!(route.link_bandwidths(), [(0x40, 5e9)], "the bandwidth goes with the next hop");
    let route = star.route(2, SERVICE_V4);
    assert_eq!(route.attribute(3).unwrap(), star.links[2].near.v4.octets());
    assert_eq!(route.link_bandwidths(), [(0, 1000.0)]);

    star.announce(1, "10.99.1.0/24", &attribute(0x40, 5, &words(&[200])));
    assert_eq!(codes(&star.route(0, "10.99.1.0/24")), [1, 2, 3]);
    assert!(!star.has(2, "10.99.1.0/24"));
    assert_eq!(star.network.shares(0, "10.99.1.0/24"), [("s1", 100.0)]);
}

#[test]
fn a_reflector_joins_clients_to_all_and_refuses_its_own_reflections() {
    let neighbors = [(65000, "route-reflector-client = true"), (65000, ""), (65000, "")];
    let mut star = Star::new(&neighbors, "cluster-id = '0.0.0.7'");
    star.announce(1, SERVICE_V4, &attribute(0x80, 10, &words(&[9])));
    let route = star.route(0, SERVICE_V4);
    let origin = star.links[1].far.v4.octets();
    let found = [3, 9, 10].map(|code| route.attribute(code).unwrap());
    assert_eq!(found, [&origin[..], &origin, &words(&[7, 9])]);
    assert!(!star.has(2, SERVICE_V4));

    for looped in [attribute(0x80, 10, &words(&[9, 7])), attribute(0x80, 9, &[192, 0, 2, 1])] {
        star.announce(1, SERVICE_V4, &[]);
        assert_eq!(star.paths(SERVICE_V4).len(), 1);
        star.announce(1, SERVICE_V4, &looped);
        assert_eq!(star.paths(SERVICE_V4).len(), 0);
    }
}

#[test]
fn a_confederation_is_one_as_from_outside() {
    let confederation = "[confederation]\nid = 100\nmembers = [65001, 65002]";
    let mut star = Star::new(&[(65001, ""), (65002, ""), (7, "")], confederation);
    let asn = |at: usize| u16::from_be_bytes([1, 2].map(|it| star.speakers[at].messages[0].1[it]));
    assert_eq!([0, 1, 2].map(asn), [65000, 65000, 100]);
    let member = star.links[0].far.v4;
    let from_member = |path: &[u32]| {
        let attributes = [
            attribute(0x40, 2, &[sequence(3, path), sequence(2, &[9])].concat()),
            attribute(0x40, 5, &words(&[200])),
        ];
        bgp::announcement(&[parse(SERVICE_V4)], member.into(), &attributes.concat())
    };
    star.send(0, &from_member(&[65001]));
    let inside = star.route(1, SERVICE_V4);
    let path = [sequence(3, &[65000, 65001]), sequence(2, &[9])].concat();
    assert_eq!(inside.attribute(2).unwrap(), path);
    assert_eq!(inside.attribute(3).unwrap(), member.octets());
    assert_eq!(inside.attribute(5).unwrap(), words(&[200]));
    assert_eq!(star.route(2, SERVICE_V4).attribute(2).unwrap(), sequence(2, &[100, 9]));

    star.send(0, &from_member(&[65001, 65000]));
    assert_eq!(star.paths(SERVICE_V4).len(), 0);
}

#[test]
fn well_known_communities_hold_a_route_back() {
    let confederation = "[confederation]\nid = 100\nmembers = [65001]";
    let mut star = Star::new(&[(7, ""), (65000, ""), (65001, ""), (8, "")], confederation);
    for (community, reach) in [
        (0xffff_ff01, [true, true, false]),
        (0xffff_ff03, [true, false, false]),
        (0xffff_ff02, [false; 3]),
        (0xffff_0000, [true; 3]),
    ] {
        star.announce(0, SERVICE_V4, &attribute(0xc0, 8, &words(&[community])));
        assert_eq!([1, 2, 3].map(|to| star.has(to, SERVICE_V4)), reach, "{community:x}");
    }
    assert_eq!(star.paths(SERVICE_V4)[0].route.preference(), 0, "graceful shutdown");
}

#[test]
fn a_path_with_our_as_or_without_the_peers_is_refused_as_configured() {
    let mut star =
        Star::new(&[(65001, ""), (65002, "allow-own-as = 1\nenforce-first-as = true")], "");
    for (from, path, is_accepted) in [
        (0, &[9][..], true),
        (0, &[65001, 65000], false),
        (1, &[65002, 65000], true),
        (1, &[65002, 65000, 65000], false),
        (1, &[65002], true),
        (1, &[9], false),
    ] {
        star.speakers[from].path = path.into();
        star.announce(from, SERVICE_V4, &[]);
        assert_eq!(star.paths(SERVICE_V4).len(), usize::from(is_accepted));
    }
}

#[test]
fn aigp_grows_by_the_distance_when_the_next_hop_changes() {
    let mut star =
        Star::new(&[(65001, "aigp = true"), (65000, ""), (65002, "aigp = true"), (65003, "")], "");
    star.network.add_route(star.links[0], "10.94.0.1", 30);
    let aigp = |metric: u32| [&[1, 0, 11][..], &words(&[0, metric])].concat();
    star.announce_via(0, SERVICE_V4, "10.94.0.1", &attribute(0x80, 26, &aigp(12)));
    let sent = [1, 2, 3].map(|to| star.attribute(to, SERVICE_V4, 26));
    assert_eq!(sent, [Some(aigp(12)), Some(aigp(42)), None]);
}

#[test]
fn add_path_sends_each_member_and_withdraws_it_alone() {
    let mut star =
        Star::new(&[(65001, ""), (65002, ""), (65003, ""), (65000, "add-path = 'send'")], "");
    star.connect(3, &[69, 4, 0, 1, 1, 3]);
    // The links of the next hops that the receiver has, in the order of their path identifiers.
    let links = |star: &Star| {
        let mut table = std::collections::BTreeMap::new();
        for (_, body) in &star.speakers[3].messages {
            match body[..] {
                [0, 7, _, _, _, id, ..] => _ = table.remove(&id),
                [0, 0, .., id, 16, 10, 99] => {
                    let route = Received::parse(&body[..body.len() - 7]);
                    table.insert(id, route.attribute(3).unwrap()[2]);
                }
                _ => {}
            }
        }
        table.into_values().collect::<Vec<_>>()
    };
    star.speakers[2].path = vec![65003, 9];
    (0..3).for_each(|at| star.announce(at, SERVICE_V4, &[]));
    assert_eq!(links(&star), [1, 2]);
    star.withdraw(0, SERVICE_V4);
    assert_eq!(links(&star), [2]);
    star.withdraw(1, SERVICE_V4);
    assert_eq!(links(&star), [3]);
}
