//! The overlay indexes of IP prefix routes (RFC 9136 section 3.2).

use super::*;

const PREFIX: &str = "10.99.9.0/24";
const ROUTER_MAC: Community = [6, 3, 2, 0, 0, 0, 0, 0xaa];

impl Rig {
    /// Checks that routed packets reach `HOST` in the MAC-VRF's VNI, through the PEs by these weights.
    #[track_caller]
    fn check_bridged_to_host(&self, weights: [f64; 3]) {
        let arrivals = self.send(&self.to(Pod::GATEWAY).flows(1200));
        arrivals.assert_weights(&weights);
        for frame in arrivals.frames() {
            let (_, vni, inner) = opened(&frame);
            assert_eq!((vni, &inner[..6], inner[22]), (BRIDGE, &HOST[..], 63));
        }
    }
}

#[test]
fn a_prefix_follows_its_gateways_address_from_pe_to_pe() {
    let mut rig = Rig::new(&bridged(""));
    let gateway = |from: usize| pe(from).host([0; 10], HOST, BRIDGE, Some(("10.0.0.77", ROUTER)));
    rig.announce(
        0,
        &pe(0).indexed_prefix(PREFIX, ([0; 10], Some("10.0.0.77")), 0),
        &[target(BRIDGE)],
    );
    for from in [1, 2] {
        rig.announce(from, &gateway(from), &[target(BRIDGE), mobility(false, from as u8)]);
        let weights = [0, 1, 2].map(|it| f64::from(u8::from(it == from)));
        rig.weir.wait_for_way("tenant", "10.99.9.9", &[(HOST_TEXT, 1.0)]);
        rig.wait_for("blue", HOST_TEXT, weights);
        rig.check_bridged_to_host(weights);
    }
    rig.withdraw(&[gateway(1), gateway(2)].concat());
    until(|| rig.weir.explain_in("tenant", "10.99.9.9").route, Option::is_none);

    // A gateway that is a silent host of this PE is looked for.
    let client = &rig.star.uplink.near.clone();
    client.host.serve();
    rig.announce(
        0,
        &pe(0).indexed_prefix("fd99::/32", ([0; 10], Some("fd00::1")), 0),
        &[target(ROUTER)],
    );
    rig.announce(0, &pe(0).prefix("fd98::/32", ROUTER), &[target(ROUTER), pe(0).router_mac()]);
    rig.weir.wait_for_way("tenant", "fd99::1", &[(&weir_bgp::Mac(client.mac()).to_string(), 1.0)]);
    let inner = Packet {
        macs: (pe(0).mac(), [6, b'W', 192, 0, 2, 1]),
        from: parse("[fd98::1]:1024"),
        ..rig.star.packet("fd99::1")
    };
    let frames = deliver(
        &Tap::sender(&rig.star.links[0].far),
        &[rig.tunneled(PES[0], ROUTER, &inner.udp(18))],
        &[Tap::open(client)],
    )
    .frames();
    assert_eq!(frames[0][..12], [client.mac(), Pod::GATEWAY].concat());
}

#[test]
fn a_prefix_behind_a_mac_address_on_a_segment_gets_the_segments_weights() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).prefix(PREFIX, 0), &[target(ROUTER), ROUTER_MAC]);
    rig.segment();
    rig.weir.wait_for_way("tenant", "10.99.9.9", &[(HOST_TEXT, 1.0)]);
    rig.check_bridged_to_host([2.0, 1.0, 1.0]);
    rig.withdraw(&pe(0).host(ESI, HOST, BRIDGE, None));
    until(|| rig.weir.explain_in("tenant", "10.99.9.9").route, Option::is_none);
}

#[test]
fn a_prefix_behind_a_segment_follows_its_auto_discovery_routes() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).indexed_prefix(PREFIX, (ESI, None), 0), &[target(BRIDGE), ROUTER_MAC]);
    // With the IP-VRF's target, a route means the MAC-VRF that is on the segment.
    let other = pe(0).indexed_prefix("10.99.8.0/24", (ESI, None), 0);
    rig.announce(0, &other, &[target(ROUTER), ROUTER_MAC]);
    for (from, megabits) in [(0, 3000), (1, 1000)] {
        rig.attach(from, &[weight(0, megabits)]);
        rig.announce(from, &pe(from).per_evi(BRIDGE), &[target(BRIDGE)]);
    }
    rig.wait_for("tenant", "10.99.8.8", [3.0, 1.0, 0.0]);
    rig.wait_for("tenant", "10.99.9.9", [3.0, 1.0, 0.0]);
    rig.check_bridged_to_host([3.0, 1.0, 0.0]);
    rig.withdraw(&pe(0).per_segment());
    rig.wait_for("tenant", "10.99.9.9", [0.0, 1.0, 0.0]);
    rig.check_bridged_to_host([0.0, 1.0, 0.0]);
    rig.withdraw(&pe(1).per_evi(BRIDGE));
    until(|| rig.weir.explain_in("tenant", "10.99.9.9").route, Option::is_none);
}

#[test]
fn a_gateway_shares_a_prefix_with_a_plain_route_until_its_segment_is_withdrawn() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    let gateway = pe(0).host(ESI, HOST, BRIDGE, Some(("10.0.0.77", ROUTER)));
    rig.announce(0, &gateway, &[target(BRIDGE)]);
    let indexed = pe(0).indexed_prefix(PREFIX, ([0; 10], Some("10.0.0.77")), 0);
    rig.announce(0, &indexed, &[target(ROUTER), weight(1, 2)]);
    let plain = [target(ROUTER), pe(2).router_mac(), weight(1, 1)];
    rig.announce(2, &pe(2).prefix(PREFIX, ROUTER), &plain);
    let check = |rig: &Rig, weights: [f64; 3]| {
        rig.wait_for("tenant", "10.99.9.9", weights);
        let arrivals = rig.send(&rig.to(Pod::GATEWAY).flows(1200));
        arrivals.assert_weights(&weights);
        for frame in arrivals.frames() {
            let (_, vni, inner) = opened(&frame);
            assert_eq!(inner[..6], if vni == BRIDGE { HOST } else { pe(2).mac() });
        }
    };
    check(&rig, [2.0, 1.0, 3.0]);

    // The gateway's own route stays.
    rig.withdraw(&[0, 1, 2].map(|from| pe(from).per_segment()).concat());
    check(&rig, [0.0, 0.0, 1.0]);
    rig.attach(1, &[]);
    check(&rig, [0.0, 2.0, 1.0]);
}

#[test]
fn a_gateway_on_a_subnet_that_this_pe_lacks_is_reached_by_its_host_route() {
    let mut rig = Rig::new(&bridged(""));
    let indexed = pe(0).indexed_prefix(PREFIX, ([0; 10], Some("10.7.0.77")), 0);
    rig.announce(0, &indexed, &[target(ROUTER)]);
    for (from, weights) in [(1, [0.0, 1.0, 0.0]), (2, [0.0, 0.0, 1.0])] {
        let gateway = pe(from).host([0; 10], HOST, 700, Some(("10.7.0.77", ROUTER)));
        rig.announce(from, &gateway, &[target(ROUTER), pe(from).router_mac()]);
        rig.wait_for("tenant", "10.99.9.9", weights);
        let arrivals = rig.send(&rig.to(Pod::GATEWAY).flows(100));
        arrivals.assert_weights(&weights);
        assert!(arrivals.frames().iter().all(|frame| opened(frame).1 == ROUTER));
        rig.withdraw(&gateway);
        until(|| rig.weir.explain_in("tenant", "10.99.9.9").route, Option::is_none);
    }
}

#[test]
fn a_path_with_another_tenants_target_adds_no_gateway_to_its_route() {
    let mut rig = Rig::build(&[100.0; 2], "", &bridged(""));
    for (from, address) in [(1, "10.7.0.1"), (2, "10.7.0.2")] {
        let gateway = pe(from).host([0; 10], HOST, 700, Some((address, ROUTER)));
        rig.announce(from, &gateway, &[target(ROUTER), pe(from).router_mac()]);
    }
    let via = |gateway| pe(0).indexed_prefix(PREFIX, ([0; 10], Some(gateway)), 0);
    rig.announce(0, &via("10.7.0.1"), &[target(ROUTER)]);
    for (number, weights) in [(ROUTER, [0.0, 1.0, 1.0]), (999, [0.0, 1.0, 0.0])] {
        let other = &mut rig.speakers[1];
        other.send(&pe(1).announcement(&other.path, &via("10.7.0.2"), &[target(number)]));
        rig.wait_for("tenant", "10.99.9.9", weights);
        rig.send(&rig.to(Pod::GATEWAY).flows(600)).assert_weights(&weights.repeat(2));
    }
}
