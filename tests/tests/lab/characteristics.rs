//! NHC with NNHN and AMetric, and NEXTHOP_PATH_RECORD.

use weir_lab::next_hop::*;
use weir_lab::peers::{exabgp, raw_attribute};
use weir_lab::{SERVICE_V4, Star, TARGETS, Weir, parse};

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
