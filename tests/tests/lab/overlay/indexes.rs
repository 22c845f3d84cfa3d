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
    for from in [0, 1] {
        rig.attach(from, &[]);
        rig.announce(from, &pe(from).per_evi(BRIDGE), &[target(BRIDGE)]);
    }
    rig.wait_for("tenant", "10.99.9.9", [1.0, 1.0, 0.0]);
    rig.check_bridged_to_host([1.0, 1.0, 0.0]);
    rig.withdraw(&pe(0).per_segment());
    rig.wait_for("tenant", "10.99.9.9", [0.0, 1.0, 0.0]);
    rig.check_bridged_to_host([0.0, 1.0, 0.0]);
    rig.withdraw(&pe(1).per_evi(BRIDGE));
    until(|| rig.weir.explain_in("tenant", "10.99.9.9").route, Option::is_none);
}
