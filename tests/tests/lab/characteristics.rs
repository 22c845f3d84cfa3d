//! NHC with NNHN and AMetric, and NEXTHOP_PATH_RECORD.

use std::net::{IpAddr, Ipv4Addr};

use weir_lab::next_hop::*;
use weir_lab::peers::{exabgp, raw_attribute};
use weir_lab::{Fabric, SERVICE_V4, SERVICES, Star, TARGETS, Weir, bgp, parse, until};

fn segment(address: IpAddr) -> Vec<u8> {
    let bytes = bgp::octets(address);
    [&[if address.is_ipv4() { 1 } else { 2 }, 0, 4 + bytes.len() as u8, 0][..], &bytes].concat()
}

#[test]
fn exabgps_characteristics_and_record_weigh_paths_and_are_explained() {
    let mut star = Star::new(2);
    star.forwarding = "[multipath]\nweigh-by-nnhn = true\n[path-record]\ncode = 254".into();
    let weir = Weir::start(star.host(), &star.config());
    let _peers = [(0, 3), (1, 1)].map(|(at, count): (usize, u8)| {
        let own = star.links[at].far.v4;
        let nodes: Vec<_> =
            own.octets().into_iter().chain((1..=count).rev().flat_map(|n| [n; 4])).collect();
        let characteristics =
            raw_attribute(0xc0, 39, &nhc_value(1, own, &[(5, &ametric(1, 0x40, 9)), (2, &nodes)]));
        let record = raw_attribute(
            0xc0,
            254,
            &[segment(parse("2001:db8::1")), segment(own.into())].concat(),
        );
        let route = format!("route {SERVICE_V4} next-hop {own} {characteristics} {record};");
        exabgp(&star.links[at], (star.asns[at], Star::ASN), &route)
    });
    star.wait_for_target(&weir, TARGETS[0], &[3.0, 1.0]);
    star.send_flows(TARGETS[0], 3000).assert_weights(&[3.0, 1.0]);
    let (text, first) = (weir.cli(&format!("explain {}", TARGETS[0])), star.links[0].far.v4);
    for expected in [
        format!("next-next hops of {first}: 1.1.1.1, 2.2.2.2, 3.3.3.3"),
        format!("next hops from the origin: 2001:db8::1, {first}"),
        "accumulated metric 9 of type 1, normalised".into(),
    ] {
        assert!(text.contains(&expected), "no {expected} in {text}");
    }
}

#[test]
fn nhc_passes_with_its_next_hop_and_is_rebuilt_with_a_new_one() {
    let mut star = Star::internal(5);
    star.neighbors[2] += "\nnhc-send = ['nnhn']";
    star.neighbors[3] += "\nnext-hop = 'self'\nsend-nnhn = true";
    star.neighbors[4] += "\nnext-hop = 'self'";
    let (weir, mut speakers) = star.start();
    let far = |at: usize| star.links[at].far.v4;
    let nodes = [[9; 4], [1; 4]].concat();
    let (unknown, entropy) = ((77, &[1, 2][..]), (1, &[][..]));
    let legacy = bgp::attribute(0xc0, 28, &[]);
    speakers[0].announce(
        SERVICE_V4,
        &[legacy, nhc(1, far(0), &[unknown, entropy, (2, &nodes), (5, &[0])])].concat(),
    );
    for (at, expected) in [
        (1, Some(nhc_value(1, far(0), &[(2, &nodes), unknown]))),
        (2, Some(nhc_value(1, far(0), &[(2, &nodes)]))),
        (
            3,
            Some(nhc_value(
                1,
                star.links[3].near.v4,
                &[(2, &[[192, 0, 2, 1], far(0).octets()].concat())],
            )),
        ),
        (4, None),
    ] {
        let update = speakers[at].route(SERVICE_V4);
        assert_eq!(
            (update.attribute(39), update.attribute(28)),
            (expected.as_deref(), None),
            "to {at}"
        );
    }

    weir.process.wait_for_log("NHC: wrong length; that part skipped");

    // The list follows the paths in use, though the best stays the same.
    speakers[1].announce(SERVICE_V4, &[]);
    let both = [[192, 0, 2, 1], far(0).octets(), far(1).octets()].concat();
    speakers[3].wait_for(SERVICE_V4, |update| {
        update.attribute(39).is_some_and(|value| value.ends_with(&both))
    });
    speakers[1].withdraw(SERVICE_V4);
    speakers[3].wait_for(SERVICE_V4, |update| {
        update.attribute(39).is_some_and(|value| value.ends_with(&both[..8]))
    });
}

#[test]
fn nhc_is_accepted_only_for_its_next_hop_and_as_the_neighbour_allows() {
    let mut star = Star::new(4);
    star.neighbors[1] = "nhc-zero-next-hop = true".into();
    star.neighbors[2] = "nnhn-hop-by-hop = true".into();
    star.neighbors[3] = "nhc-accept = ['elc']".into();
    let (weir, mut speakers) = star.start();
    let far = |at: usize| star.links[at].far.v4;
    let (zero, stranger) = (Ipv4Addr::UNSPECIFIED, Ipv4Addr::new(9, 9, 9, 9));
    let cases = [
        (0, far(0), stranger, true),
        (0, stranger, far(0), false),
        (0, zero, far(0), false),
        (1, zero, far(1), true),
        (2, far(2), far(2), true),
        (2, far(2), stranger, false),
        (3, far(3), far(3), false),
    ];
    for (case, (from, named, sender, is_accepted)) in cases.into_iter().enumerate() {
        let prefix = format!("10.7.{case}.0/24");
        speakers[from]
            .announce(&prefix, &nhc(1, named, &[(2, &[sender.octets(), [1; 4]].concat())]));
        assert_eq!(weir.wait_for_paths(&prefix, 1)[0].nhc.is_some(), is_accepted, "case {case}");
    }

    let (id, asn) = (far(0).octets(), 65001u32.to_be_bytes());
    let identities = [
        (vec![], false),
        ([id, asn].concat(), true),
        (id.into(), true),
        ([id, [0, 0, 0, 7]].concat(), false),
    ];
    for (case, (identity, is_accepted)) in identities.into_iter().enumerate() {
        let prefix = format!("2001:db8:{case}::/48");
        let characteristics = nhc(1, parse::<IpAddr>("fe80::77"), &[(2, &[1; 8]), (3, &identity)]);
        speakers[0].announce_via(&prefix, "fe80::77", &characteristics);
        assert_eq!(
            weir.wait_for_paths(&prefix, 1)[0].nhc.is_some(),
            is_accepted,
            "identity {case}"
        );
    }
}

#[test]
fn an_unnumbered_neighbour_is_told_whose_next_hop_it_is() {
    let mut fabric = Fabric::new("in");
    let link = fabric.host("in").connect_unnumbered(&fabric.host("mid"));
    fabric.add_link(&link);
    fabric.add_link(&link.reversed());
    fabric.add_sections("in", "[[neighbor]]\ninterface = 'mid'\nremote-asn = 'external'");
    fabric.add_sections(
        "mid",
        "[[neighbor]]\ninterface = 'in'\nremote-asn = 'external'\nsend-nnhn = true",
    );
    fabric.peer(("mid", ""), ("out", ""));
    fabric.serve("out");
    let asn = fabric.asn("mid");
    fabric.start();
    let nhc = fabric.weir("in").wait_for_paths(SERVICE_V4, 1).remove(0).nhc.unwrap();
    assert_eq!(nhc.speaker.map(|(id, asn)| (id, asn.unwrap().0)), Some((parse("192.0.2.2"), asn)));
    assert_eq!(nhc.next_next_hops.unwrap().nodes, [parse::<Ipv4Addr>("192.0.2.3")]);
}

/// Section 10 of the draft, with one router for each domain. The way through d2 has the lower
/// delay, and the way through d3 the lower IGP cost.
#[test]
fn the_three_ametric_scenarios_choose_the_drafts_paths() {
    const COUNTS_COST: &str = "normalize = [{ type = 1, factor = 0.01 }]";
    const COUNTS_DELAY: &str = "igp-type = 1\nnormalize = [{ type = 0, factor = 0.5 }]";
    let mut fabric = Fabric::new("d1");
    for (from, to, cost) in
        [("d1", "d2", 10), ("d1", "d3", 10), ("d2", "d4", 100), ("d3", "d4", 40)]
    {
        fabric.peer((from, "export = 'none'"), (to, "ametric = true"));
        fabric.add_sections(from, &format!("[interface.{to}]\ncost = {cost}"));
    }
    fabric.serve("d4");
    fabric.start();

    let scenarios = [
        (1, COUNTS_COST, "", "d2", [(1, true, false), (40, false, false)]),
        (0, COUNTS_COST, "", "d3", [(20, true, false), (100, false, false)]),
        (1, "", "", "d3", [(40, false, false), (0, false, true)]),
        (1, "", "discontinuous = 'use'", "d2", [(0, false, true), (40, false, false)]),
    ];
    for (kind, in_d2, policy, winner, expected) in scenarios {
        let rules = [
            ("d4", format!("{COUNTS_DELAY}\noriginate = [{kind}]")),
            ("d3", COUNTS_DELAY.into()),
            ("d2", in_d2.into()),
            ("d1", format!("{COUNTS_COST}\n{policy}")),
        ];
        for (name, rules) in rules {
            let config = format!("{}\n[ametric]\n{rules}", fabric.config(name));
            fabric.weir_mut(name).reload(&config).unwrap();
        }
        let seen = || {
            let paths = fabric.weir("d1").paths(SERVICE_V4).into_iter().filter_map(|path| path.nhc);
            let metrics = paths.flat_map(|nhc| nhc.metrics).filter(|metric| metric.kind == kind);
            metrics
                .map(|metric| (metric.value, metric.normalized, metric.discontinuous))
                .collect::<Vec<_>>()
        };
        until(seen, |seen| *seen == expected);
        fabric.wait_for("d1", &[(winner, 1.0)]);
        assert_eq!(fabric.weir("d1").paths(SERVICE_V4)[1].verdict, "ametric");
    }
}

#[test]
fn a_metric_follows_an_igp_cost_only_past_the_threshold() {
    let mut star = Star::internal(3);
    star.neighbors[1] += "\nnext-hop = 'self'";
    star.asns[2] = 65002;
    star.neighbors[2] = String::new();
    star.forwarding = "[ametric]\nupdate-threshold = 10".into();
    let (weir, mut speakers) = star.start();
    let (host, gateway) = (star.host(), star.links[0].far.v4);
    let set_cost =
        |cost| host.run(&format!("ip route add 198.51.100.1 via {gateway} metric {cost}"));
    let expect = |speaker: &mut weir_lab::Speaker, value| {
        speaker.wait_for(SERVICE_V4, |route| {
            let is = |value| route.attribute(39).unwrap().ends_with(&ametric(0, 0, value));
            assert!(!is(1045));
            is(value)
        });
    };
    set_cost(50);
    speakers[0].announce_via(
        SERVICE_V4,
        "198.51.100.1",
        &nhc(1, [198, 51, 100, 1], &[(5, &ametric(0, 0, 1000))]),
    );
    expect(&mut speakers[1], 1050);
    assert_eq!(speakers[2].route(SERVICE_V4).attribute(39), None, "it left the domain");
    set_cost(45);
    // The agent takes the kernel's routes in order, so it has the first once it has this one.
    host.run("ip route add 198.51.100.2 dev s0");
    until(|| weir.explain("198.51.100.2").prefix, Option::is_some);
    weir.wait_until_settled();
    set_cost(40);
    expect(&mut speakers[1], 1040);
}

#[test]
fn the_record_is_started_appended_to_kept_and_discarded() {
    let mut star = Star::internal(4);
    star.neighbors[2] += "\nnext-hop = 'self'";
    star.neighbors[3] += "\nsend-path-record = false";
    star.forwarding = "[path-record]\ncode = 254".into();
    let (_weir, mut speakers) = star.start();
    for (prefix, target) in SERVICES.into_iter().zip(TARGETS) {
        let first = segment(parse("192.0.2.7"));
        let own = segment(star.links[2].near.address_like(parse(target)));
        for (sent, kept) in [(&first[..], Some(&first[..])), (&first[..7], None)] {
            speakers[0].announce(prefix, &bgp::attribute(0xc0, 254, sent));
            speakers[1].wait_for_attribute(prefix, 254, kept);
            assert_eq!(speakers[3].route(prefix).attribute(254), None);
            speakers[2].wait_for_attribute(
                prefix,
                254,
                Some(&[kept.unwrap_or_default(), &own].concat()),
            );
        }
    }
}
