//! NHC with NNHN and AMetric, and NEXTHOP_PATH_RECORD.

use weir_lab::next_hop::*;
use weir_lab::peers::{exabgp, raw_attribute};
use weir_lab::{SERVICE_V4, Star, TARGETS, Weir, bgp, parse};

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
