//! MultiNexthop: which legs carry traffic, and how the attribute is made and passed on.

use std::time::Duration;

use weir_lab::next_hop::*;
use weir_lab::peers::{exabgp, raw_attribute};
use weir_lab::{BfdPeer, Fabric, SERVICE_V4, Speaker, Star, TARGETS, Weir, bgp, until};

/// Announces the IPv4 service from the first server.
fn instruct(star: &Star, speaker: &mut Speaker, primary: &[Vec<u8>], repair: &[Vec<u8>]) {
    speaker.announce(SERVICE_V4, &mnh(star.links[0].far.v4, primary, repair));
}

#[track_caller]
fn assert_flows(star: &Star, weir: &Weir, weights: &[f64]) {
    star.wait_for_target(weir, TARGETS[0], weights);
    star.send_flows(TARGETS[0], 2000).assert_weights(weights);
}

#[test]
fn one_route_from_exabgp_through_a_reflector_splits_70_to_30() {
    let mut fabric = Fabric::new("in");
    fabric.set_asn("rr", Star::ASN);
    fabric.add_router_keys("in", "redistribute = ['connected']");
    fabric.peer(("in", MNH), ("rr", &format!("{MNH}\nroute-reflector-client = true")));
    let (a, b, source) = (fabric.wire("in", "a"), fabric.wire("in", "b"), fabric.wire("rr", "exa"));
    fabric.add_neighbor(&source, Star::ASN, &format!("passive = true\n{MNH}"));
    // ExaBGP 4.2 mistakes an IPv4 neighbour for a range once it has read an IPv6 /32.
    let routes = [SERVICE_V4, "fd99::/48"].map(|prefix| {
        let like = |link: &weir_lab::Link| {
            link.far.address_like(weir_lab::parse::<ipnet::IpNet>(prefix).addr())
        };
        let legs = [(&a, 70), (&b, 30)]
            .map(|(link, share)| leg(0, FORWARD, &[to(like(link)), factor(share)]));
        let attribute = raw_attribute(0x80, 255, &mnh_value(like(&source), &legs, &[]));
        format!("route {prefix} next-hop {} {attribute};", like(&source))
    });
    let _exabgp = exabgp(&source, (Star::ASN, Star::ASN), &routes.join("\n"));
    fabric.start();

    fabric.wait_for("in", &[("a", 70.0), ("b", 30.0)]);
    for target in TARGETS {
        let arrivals = fabric.send(&fabric.packet(target).flows(4000), &[("in", "a"), ("in", "b")]);
        arrivals.assert_weights(&[70.0, 30.0]);
    }
    assert_eq!(fabric.weir("in").paths(SERVICE_V4).len(), 1);
    let text = fabric.weir("in").cli(&format!("explain {}", TARGETS[0]));
    assert!(
        text.contains(&format!("primary leg, active at 70.00%: forward to {}", a.far.v4)),
        "{text}"
    );
}

#[test]
fn legs_share_by_factor_else_by_bandwidth_else_equally() {
    let star = Star::internal(3);
    let (weir, mut speakers) = star.start();
    let server = |number: usize| to(star.links[number].far.v4);
    for (first, second, weights) in [
        (vec![factor(1), gigabits(9)], vec![factor(3), gigabits(1)], [1.0, 3.0, 0.0]),
        (vec![factor(1), gigabits(9)], vec![gigabits(1)], [9.0, 1.0, 0.0]),
        (vec![gigabits(9)], vec![], [1.0, 1.0, 0.0]),
    ] {
        let legs = [
            leg(5, FORWARD, &[server(0), first.concat()]),
            leg(5, FORWARD, &[server(1), second.concat()]),
            leg(6, FORWARD, &[server(2), factor(200)]),
            leg(1, FORWARD, &[to([203, 0, 113, 9])]),
        ];
        instruct(&star, &mut speakers[0], &legs, &[]);
        assert_flows(&star, &weir, &weights);
    }
}

#[test]
fn the_repair_leg_is_programmed_ahead_and_takes_over_when_the_link_goes() {
    let star = Star::internal(3);
    let (weir, mut speakers) = star.start();
    let server = |number: usize| leg(0, FORWARD, &[to(star.links[number].far.v4)]);
    instruct(&star, &mut speakers[0], &[server(1)], &[server(2)]);
    assert_flows(&star, &weir, &[0.0, 1.0, 0.0]);
    let members = || weir.explain(TARGETS[0]).group.unwrap().members;
    until(members, |members| members.iter().any(|to| to.standby && to.next_hop.state == "up"));

    star.links[1].far.set_down();
    assert_flows(&star, &weir, &[0.0, 0.0, 1.0]);
    star.links[1].far.set("up");
    assert_flows(&star, &weir, &[0.0, 1.0, 0.0]);

    // A neighbour that stops answering changes no route, so only the group's repair can act.
    star.links[1].far.set("arp off");
    star.host().run(&format!("ip neigh replace {} dev s1 nud failed", star.links[1].far.v4));
    until(members, |members| {
        members.iter().any(|to| to.standby && to.programmed_share == Some(1.0))
    });
    star.send_flows(TARGETS[0], 200).assert_weights(&[0.0, 0.0, 1.0]);
}

#[test]
fn proximity_colour_and_the_farthest_leg() {
    let mut star = Star::internal(3);
    let far = |number: usize| star.links[number].far.v4;
    star.forwarding = format!("[[tunnel]]\ncolor = 8\nto = '198.51.100.0/24'\nvia = '{}'", far(0));
    star.host().run(&format!("ip route add 198.51.100.0/24 via {} metric 50", far(1)));
    let (weir, mut speakers) = star.start();
    let red = bgp::attribute(0xc0, 16, &[3, 0x0b, 0, 0, 0, 0, 0, 7]);
    speakers[2].announce("198.51.0.0/16", &red);
    let distant = |more: Vec<u8>| leg(0, FORWARD, &[to([198, 51, 100, 1]), more]);
    for (constraint, weights) in
        [(Vec::new(), [0.0, 1.0, 0.0]), (color(7), [0.0, 0.0, 1.0]), (color(8), [1.0, 0.0, 0.0])]
    {
        instruct(&star, &mut speakers[0], &[distant(constraint)], &[]);
        assert_flows(&star, &weir, &weights);
    }
    for constraint in [proximity(true), color(9)] {
        instruct(&star, &mut speakers[0], &[distant(constraint)], &[]);
        weir.wait_for_verdict(SERVICE_V4, "unresolved");
        instruct(&star, &mut speakers[0], &[distant(proximity(false))], &[]);
        weir.wait_for_verdict(SERVICE_V4, "best");
    }

    // One leg costs nothing and one 50, so a plain path that costs nothing wins.
    instruct(&star, &mut speakers[0], &[leg(0, FORWARD, &[to(far(0))]), distant(Vec::new())], &[]);
    assert_flows(&star, &weir, &[1.0, 1.0, 0.0]);
    speakers[2].announce(SERVICE_V4, &[]);
    assert_flows(&star, &weir, &[0.0, 0.0, 1.0]);
    assert_eq!(weir.paths(SERVICE_V4)[1].verdict, "igp-cost");
}

#[test]
fn an_invalid_attribute_hides_the_route_only_if_it_is_mandatory() {
    let mut star = Star::internal(2);
    star.neighbors[0] += "\nmax-mnh-legs = 2";
    let (weir, mut speakers) = star.start();
    let route_distinguisher = argument(MANDATORY, 1, &[4, 8, 0, 0, 0, 1, 0, 0, 0, 1]);
    let many = [1, 2, 3].map(|host| leg(0, FORWARD, &[to([198, 51, 100, host])]));
    for (legs, problem) in
        [(&[leg(0, FORWARD, &[route_distinguisher])][..], "RD"), (&many, "too many")]
    {
        let mut value = mnh_value(star.links[0].far.v4, legs, &[]);
        speakers[0].announce(SERVICE_V4, &bgp::attribute(0x80, 255, &value));
        weir.wait_for_verdict(SERVICE_V4, "invalid-mnh");
        assert!(weir.paths(SERVICE_V4)[0].mnh_problem.as_ref().unwrap().contains(problem));
        value[0] = 0;
        speakers[0].announce(SERVICE_V4, &bgp::attribute(0x80, 255, &value));
        assert_flows(&star, &weir, &[1.0, 0.0]);
        speakers[1].wait_for(SERVICE_V4, |route| route.attribute(255).is_none());
    }
}

#[test]
fn add_path_keeps_paths_that_differ_only_in_their_legs() {
    let mut fabric = Fabric::new("in");
    fabric.set_asn("rr", Star::ASN);
    fabric.add_router_keys("in", "redistribute = ['connected']");
    let keys = format!("{MNH}\nadd-path = 'both'");
    fabric.peer(("in", &keys), ("rr", &format!("{keys}\nroute-reflector-client = true")));
    let wires = [("a", "x"), ("b", "y")]
        .map(|(server, source)| (fabric.wire("in", server), fabric.wire("rr", source)));
    for (_, source) in &wires {
        fabric.add_neighbor(source, Star::ASN, &format!("passive = true\n{MNH}"));
    }
    let agents = ["in", "rr"].map(|name| Weir::start(&fabric.host(name), &fabric.config(name)));
    let _speakers = wires.each_ref().map(|(server, source)| {
        let mut speaker = Speaker::connect(source, Star::ASN);
        let legs = mnh([192, 0, 2, 99], &[leg(0, FORWARD, &[to(server.far.v4)])], &[]);
        speaker.announce_via(SERVICE_V4, "192.0.2.99", &legs);
        speaker
    });
    agents[0].wait_for_weights(TARGETS[0], &[("a", 1.0), ("b", 1.0)]);
}

#[test]
fn bfd_hands_a_leg_of_another_routers_route_to_the_repair_leg() {
    let mut star = Star::internal(3);
    star.neighbors[1] += "\nbfd = true\nbfd-interval = '200ms'";
    star.forwarding = "probe-interval = '10min'".into();
    let (weir, mut speakers) = star.start();
    let mut peer = BfdPeer::start(&star.links[1], Duration::from_millis(200), 255);
    let server = |number: usize| leg(0, FORWARD, &[to(star.links[number].far.v4)]);
    instruct(&star, &mut speakers[0], &[server(1)], &[server(2)]);
    assert_flows(&star, &weir, &[0.0, 1.0, 0.0]);
    weir.wait_for_bfd(star.links[1].far.v4);

    peer.fall_silent();
    weir.process.wait_for_log("BFD went down");
    weir.wait_until_settled();
    star.send_flows(TARGETS[0], 200).assert_weights(&[0.0, 0.0, 1.0]);
    let _back = Speaker::connect(&star.links[1], Star::ASN);
    assert_flows(&star, &weir, &[0.0, 1.0, 0.0]);
}
