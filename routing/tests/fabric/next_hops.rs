//! The next hops that a router takes and sends.

use weir_routing::bfd;

use crate::bgp;
use crate::network::{Network, loopback};
use crate::star::Star;
use crate::{SERVICE_V4, SERVICE_V6, parse};

/// Two routers of one AS with a session between their loopback addresses. `route` joins those.
fn over_loopbacks(keys: &str, route: fn(&mut Network, usize)) -> Network {
    let mut network = Network::new(["r0", "r1"], 1);
    network.connect(0, 1);
    for (host, own) in
        [(0, format!("announce = ['{SERVICE_V4}', '{SERVICE_V6}']")), (1, String::new())]
    {
        let (near, far) = (loopback(host), loopback(1 - host));
        let neighbor =
            format!("address = '{far}'\nlocal-address = '{near}'\nremote-asn = 65000\n{keys}");
        network.start(
            host,
            &format!("[router]\nasn = 65000\nid = '{near}'\n{own}\n[[neighbor]]\n{neighbor}"),
        );
        route(&mut network, host);
    }
    network.run(5000);
    network
}

#[test]
fn a_session_from_a_loopback_address_gives_no_route_rather_than_localhost_as_next_hop() {
    let network = over_loopbacks("", |network, host| {
        let link = network.links_of(host).next().unwrap();
        network.add_route(link, &loopback(1 - host).to_string(), 0);
    });
    assert_eq!(network.paths(1, SERVICE_V4)[0].route.next_hop_address(), Some(loopback(0).into()));
    let session = network.view(1).sessions().next().unwrap();
    assert_eq!((session.peer.paths.get(), session.refused), (1, 0));
}

#[test]
fn a_peer_with_an_on_link_route_gets_bfd_and_the_links_addresses() {
    let network = over_loopbacks("bfd = true", |network, host| {
        let link = network.links_of(host).next().unwrap();
        network.add_direct_route(link, loopback(1 - host).into());
    });
    assert_eq!(network.view(0).sessions().next().unwrap().bfd, Some(bfd::State::Up));
    assert_eq!(network.shares(1, SERVICE_V6), [("r0", 100.0)]);
}

#[test]
fn the_next_hop_of_a_controllers_route_is_not_told_to_send_it_back() {
    let client = "route-reflector-client = true";
    let own = "route-reflector-client = true\nnext-hop = 'self'";
    for (asn, keys) in [(Star::ASN, client), (Star::ASN, own), (65001, "")] {
        let mut star = Star::new(&[(Star::ASN, client), (asn, keys), (asn, keys)], "");
        star.network.add_route(star.links[1], "10.94.0.1", 0);
        star.announce_via(0, SERVICE_V4, &star.links[1].far.v4.to_string(), &[]);
        assert_eq!(star.network.shares(0, SERVICE_V4), [("s1", 100.0)]);
        assert_eq!([1, 2].map(|at| star.has(at, SERVICE_V4)), [false, true], "{keys}");
        // Behind the neighbour, the next hop is of use to it only unchanged.
        star.announce_via(0, SERVICE_V4, "10.94.0.1", &[]);
        assert_eq!([1, 2].map(|at| star.has(at, SERVICE_V4)), [keys == client, true], "{keys}");
    }
}

#[test]
fn a_link_local_next_hop_that_equals_the_routers_own_is_still_replaced() {
    let mut network = Network::new(["a", "b", "mid", "top"], 1);
    [(0, 2), (1, 2), (2, 3)].into_iter().for_each(|(near, far)| _ = network.connect(near, far));
    network.links.iter_mut().for_each(|link| link.is_numbered = false);
    let by = |name: &str, rate: &str| {
        format!(
            "[[neighbor]]\ninterface = '{name}'\nremote-asn = 'external'\nadvertise-bandwidth = '{rate}'\n"
        )
    };
    let own = format!("announce = ['{SERVICE_V6}']\n");
    let middle = ["a", "b", "top"].map(|name| by(name, "cumulative")).concat();
    let sections =
        [own.clone() + &by("mid", "100G"), own + &by("mid", "400G"), middle, by("mid", "keep")];
    (0..)
        .zip(sections)
        .for_each(|(host, it)| network.start(host, &(Network::identity(host) + &it)));
    network.run(10_000);
    let next_hop = |host| network.paths(host, SERVICE_V6)[0].route.next_hop_address();
    assert_eq!(next_hop(2), next_hop(3));
    let sum = network.paths(3, SERVICE_V6)[0].route.attributes.link_bandwidth().unwrap();
    assert_eq!((sum.bits() / 1e9).round(), 500.0);
}

#[test]
fn a_speaker_on_the_host_can_name_the_host_as_next_hop() {
    let mut star = Star::external(&["", ""], "");
    let own = loopback(0);
    star.announce_via(0, SERVICE_V4, &own.to_string(), &[]);
    assert!(!star.has(1, SERVICE_V4), "a neighbour elsewhere cannot");

    let config = format!(
        "{}[[neighbor]]\naddress = '{own}'\nremote-asn = 65009\npassive = true\n",
        star.config
    );
    star.network.reload(0, &config);
    let socket = star.network.dial_itself(0);
    let update = bgp::announcement(&[parse(SERVICE_V4)], own.into(), &bgp::as_path(&[65009]));
    let all = [bgp::open(65009, [9; 4], 0, &[]), bgp::message(bgp::KEEPALIVE, &[]), update];
    star.network.deliver(0, socket, all.concat());
    star.run(20);
    assert_eq!(star.attribute(1, SERVICE_V4, 3).unwrap(), star.links[1].near.v4.octets());
    assert!(star.network.node(0).fib.delivered.contains(&parse(SERVICE_V4)));
}

#[test]
fn an_ipv4_mapped_next_hop_leads_to_that_ipv4_neighbour_and_is_not_passed_on() {
    let mut star = Star::internal(&["", ""], "");
    let mapped = star.links[0].far.v4.to_ipv6_mapped();
    star.announce_via(0, SERVICE_V6, &mapped.to_string(), &[]);
    let (_, weighted) = star.network.node(0).lookup(parse("fd99::1")).unwrap();
    assert_eq!(weighted.members()[0].0.to.address, star.links[0].far.v4);
    assert_eq!(star.attribute(1, SERVICE_V6, 14).unwrap()[4..20], star.links[1].near.v6.octets());
}

#[test]
fn an_originate_policy_sets_the_next_hop_for_the_neighbours_that_can_use_it() {
    let neighbors = [(65001, ""), (65002, ""), (Star::ASN, ""), (Star::ASN, "next-hop = 'self'")];
    let more = format!(
        "announce = ['{SERVICE_V4}']\noriginate = 'via'\n[[policy.via]]\nset.next-hop = '10.0.1.77'"
    );
    let star = Star::new(&neighbors, &more);
    let sent = [0, 1, 2, 3].map(|at| star.attribute(at, SERVICE_V4, 3).unwrap());
    assert_eq!(sent, [[10, 0, 1, 77], [10, 0, 2, 1], [10, 0, 1, 77], [10, 0, 4, 1]]);
}

#[test]
fn an_ipv4_mapped_next_hop_goes_unchanged_to_the_neighbour_that_it_lies_behind() {
    let mut star = Star::internal(&["", ""], "");
    star.network.add_route(star.links[1], "10.94.0.1", 10);
    star.announce_via(0, SERVICE_V6, "::ffff:10.94.0.1", &[]);
    assert_eq!(star.attribute(1, SERVICE_V6, 14).unwrap()[14..20], [255, 255, 10, 94, 0, 1]);
}

#[test]
fn the_connected_check_admits_a_next_hop_on_a_link_or_behind_a_static_route() {
    let route = "[[static]]\nprefix = '10.93.0.0/16'\nvia = '10.94.0.1'
                 [[static]]\nprefix = '10.94.0.0/15'\ndiscard = true";
    let mut star = Star::external(&["connected-check = true", ""], route);
    star.announce(1, "10.94.0.0/16", &[]);
    let own = star.links[0].far.v4.to_string();
    for (next_hop, verdict) in
        [(&*own, "best"), ("10.93.0.1", "best"), ("10.94.0.1", "not-connected")]
    {
        star.announce_via(0, SERVICE_V4, next_hop, &[]);
        assert_eq!(star.paths(SERVICE_V4)[0].verdict.name(), verdict, "{next_hop}");
    }
    assert_eq!(star.network.shares(0, SERVICE_V4), []);
    star.reload("connected-check = true", "");
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s1", 100.0)]);
}

#[test]
fn a_static_route_costs_nothing_and_a_bgp_route_may_cost_its_med() {
    let sections = "[[static]]\nprefix = '10.93.0.0/16'\nvia = '10.95.0.1'\n[multipath]\n# key";
    let mut star = Star::internal(&["", ""], sections);
    star.network.add_route(star.links[0], "10.95.0.1", 0);
    star.announce(1, "10.94.0.0/16", &bgp::attribute(0x80, 4, &bgp::words(&[10])));
    star.announce_via(0, SERVICE_V4, "10.93.0.1", &[]);
    star.announce_via(1, SERVICE_V4, "10.94.0.1", &[]);
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 50.0), ("s1", 50.0)]);
    star.reload("# key", "med-as-igp-cost = true");
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 100.0)]);
    star.announce(1, "10.94.0.0/16", &[]);
    assert_eq!(star.network.shares(0, SERVICE_V4).len(), 2);
}
