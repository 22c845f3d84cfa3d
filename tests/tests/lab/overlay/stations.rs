//! Learning MAC addresses, and whose frames are taken.

use super::*;

#[test]
fn only_known_vteps_in_known_vnis_are_decapsulated() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).multicast(BRIDGE), &[target(BRIDGE)]);
    rig.announce(1, &pe(1).multicast(200), &[target(200)]);
    let client = rig.star.uplink.near.mac();
    rig.speak_as(client);
    rig.weir.wait_for_way("blue", &weir_bgp::Mac(client).to_string(), &[("client", 1.0)]);
    until(|| rig.weir.cli("show evpn-routes"), |text| text.contains(PES[1]));

    let inner = rig.to(HOST).reversed();
    let inner = Packet { macs: (HOST, client), ..inner };
    let (sender, tap) = (Tap::sender(&rig.star.links[0].far), [Tap::open(&rig.star.uplink.near)]);
    let refused =
        [(PES[1], BRIDGE), (PES[1], 200), (PES[0], 200), (PES[2], ROUTER), (PES[0], 0), (OWN, 0)];
    let strays: Vec<_> =
        refused.iter().map(|&(from, vni)| rig.tunneled(from, vni, &inner.udp(18))).collect();
    let good = rig.tunneled(PES[0], BRIDGE, &inner.udp(18));
    let tagged = rig.tunneled(PES[0], BRIDGE, &tagged(&inner.udp(18), 0x8100, 7));
    let cut: Vec<_> = (14..good.len()).map(|length| good[..length].to_vec()).collect();
    strays.iter().chain(&cut).chain([&tagged]).for_each(|frame| sender.send(frame));
    // For tc the kernel takes the outer headers off, and itself refuses its own address as a source.
    let in_xdp = weir_lab::veth_hook() == weir::api::report::Hook::Xdp;
    until(
        || [rig.weir.passed("unknown-tunnel"), rig.weir.passed("invalid")],
        |counts| *counts == [refused.len() as u64 - u64::from(!in_xdp), 1],
    );
    assert!(tap[0].drain().iter().all(|frame| frame[6..12] != HOST));

    let local = rig.weir.passed("local");
    let frames: Vec<_> =
        inner.flows(500).iter().map(|frame| rig.tunneled(PES[0], BRIDGE, frame)).collect();
    let arrivals = deliver(&sender, &frames, &tap);
    assert!(
        arrivals
            .all
            .iter()
            .zip(&frames)
            .all(|(arrival, sent)| arrival.as_ref().unwrap().frame == sent[50..])
    );
    assert_eq!(rig.weir.passed("local") < local + 100, in_xdp, "the kernel decapsulated them");

    // Congestion in the underlay reaches the tenant.
    let marked = rig.tunneled(PES[0], BRIDGE, &weir_lab::frames::with_class(&inner.udp(18), 0xba));
    let arrival =
        deliver(&sender, &[weir_lab::frames::with_class(&marked, 3)], &tap).all.remove(0).unwrap();
    assert_eq!(arrival.frame, weir_lab::frames::with_class(&marked[50..], 0xbb));
    rig.announce(0, &pe(0).host([0; 10], HOST, BRIDGE, None), &[target(BRIDGE)]);
    rig.wait_for("blue", HOST_TEXT, [1.0, 0.0, 0.0]);
    let sent = rig.send(&[weir_lab::frames::with_class(&rig.to(HOST).udp(18), 0xba)]);
    assert_eq!(sent.all[0].as_ref().unwrap().frame[15], 0xba);
}

#[test]
fn a_mac_address_moves_by_sequence_numbers_until_it_is_a_duplicate() {
    let mut rig = Rig::new(&bridged(""));
    let ours = Vtep(parse(OWN)).host([0; 10], HOST, BRIDGE, None);
    let theirs = pe(0).host([0; 10], HOST, BRIDGE, None);
    for sequence in (0..10).step_by(2) {
        rig.announce(0, &theirs, &[target(BRIDGE), mobility(false, sequence)]);
        rig.speakers[0].wait_for_evpn(&ours, |found| found.is_none());
        rig.check([1.0, 0.0, 0.0]);
        until(
            || (rig.speak_as(HOST), rig.weir.explain_in("blue", HOST_TEXT).station).1,
            |found| found.as_ref().unwrap().source == "local",
        );
        rig.speakers[0].wait_for_evpn(&ours, |found| {
            communities(found).contains(&mobility(false, sequence + 1))
        });
    }
    rig.weir.process.wait_for_log("keeps moving");
    rig.announce(0, &theirs, &[target(BRIDGE), mobility(false, 10)]);
    let (fixed, marker) = ([2, 0, 0, 0, 0, 0xbb], [2, 0, 0, 0, 0, 0xcc]);
    rig.announce(
        1,
        &pe(1).host([0; 10], fixed, BRIDGE, None),
        &[target(BRIDGE), mobility(true, 0)],
    );
    rig.wait_for("blue", "02:00:00:00:00:bb", [0.0, 1.0, 0.0]);
    for mac in [HOST, fixed, marker] {
        rig.speak_as(mac);
    }
    rig.weir.wait_for_way("blue", "02:00:00:00:00:cc", &[("client", 1.0)]);
    rig.weir.process.wait_for_log("is static behind 10.99.0.2");
    rig.check([1.0, 0.0, 0.0]);
    rig.send(&rig.to(fixed).flows(10)).assert_weights(&[0.0, 1.0, 0.0]);
}

#[test]
fn a_silent_mac_address_ages_and_a_host_that_answers_does_not() {
    let mut rig = Rig::new(&format!("mac-age = '4s'\n{}", bridged("")));
    let (own, client) = (Vtep(parse(OWN)), rig.star.uplink.near.clone());
    let host = own.host([0; 10], client.mac(), BRIDGE, Some(("10.0.0.1", ROUTER)));
    client.host.run("ping -c 1 -W 20 10.0.0.2");
    let route = rig.speakers[0].wait_for_evpn(&host, |found| found.is_some());
    assert!(
        [target(BRIDGE), target(ROUTER), [6, 3, 6, b'W', 192, 0, 2, 1]]
            .iter()
            .all(|wanted| communities(route.as_ref()).contains(wanted))
    );

    let (silent, started) = (own.host([0; 10], HOST, BRIDGE, None), std::time::Instant::now());
    rig.speak_as(HOST);
    rig.speakers[0].wait_for_evpn(&silent, |found| found.is_some());
    rig.speakers[0].wait_for_evpn(&silent, |found| found.is_none());
    assert!(started.elapsed().as_secs() >= 4);
    rig.speakers[0].wait_for_evpn(&host, |found| found.is_some());
    client.host.run(&format!("ip address del 10.0.0.1/24 dev {}", client.interface));
    rig.speakers[0].wait_for_evpn(&host, |found| found.is_none());
}

#[test]
fn what_does_not_fit_is_flooded_until_there_is_room() {
    let mut rig = Rig::build(&[100.0], "[tables]\nmacs = 4", &bridged(""));
    rig.announce(1, &pe(1).multicast(BRIDGE), &[target(BRIDGE)]);
    let routes: Vec<_> =
        (1..=8).map(|n| pe(0).host([0; 10], [2, 0, 0, 0, 0, n], BRIDGE, None)).collect();
    rig.announce(0, &routes.concat(), &[target(BRIDGE)]);
    rig.weir.process.wait_for_log("raise `macs`");
    rig.announce(0, &pe(0).host([0; 10], HOST, BRIDGE, None), &[target(BRIDGE)]);
    until(|| rig.weir.cli("show evpn-routes"), |text| text.contains(HOST_TEXT));
    rig.weir.wait_until_settled();
    rig.send(&rig.to(HOST).flows(20)).assert_weights(&[0.0, 1.0, 0.0]);
    rig.withdraw(&routes.concat());
    rig.check([1.0, 0.0, 0.0]);
}

#[test]
fn a_mac_address_moves_on_when_its_sequence_number_wraps() {
    let mut rig = Rig::new(&bridged(""));
    let (ours, theirs) = (
        Vtep(parse(OWN)).host([0; 10], HOST, BRIDGE, None),
        pe(0).host([0; 10], HOST, BRIDGE, None),
    );
    rig.announce(0, &theirs, &[target(BRIDGE), [6, 0, 0, 0, 0xff, 0xff, 0xff, 0xff]]);
    rig.check([1.0, 0.0, 0.0]);
    until(
        || (rig.speak_as(HOST), rig.weir.explain_in("blue", HOST_TEXT).station.unwrap()).1,
        |it| it.source == "local",
    );
    let route = rig.speakers[0].wait_for_evpn(&ours, |found| found.is_some());
    assert!(
        communities(route.as_ref()).iter().all(|it| it[..2] != [6, 0] || *it == mobility(false, 0))
    );
    rig.announce(1, &pe(1).multicast(BRIDGE), &[target(BRIDGE)]);
    rig.announce(1, &pe(1).host([0; 10], [2; 6], BRIDGE, None), &[target(BRIDGE)]);
    rig.wait_for("blue", "02:02:02:02:02:02", [0.0, 1.0, 0.0]);
    let inner = Packet { macs: ([2; 6], HOST), ..rig.to(HOST).reversed() }.udp(18);
    deliver(
        &Tap::sender(&rig.star.links[0].far),
        &[rig.tunneled(PES[1], BRIDGE, &inner)],
        &[Tap::open(&rig.star.uplink.near)],
    )
    .assert_complete();
    rig.announce(0, &theirs, &[target(BRIDGE), mobility(false, 1)]);
    rig.check([1.0, 0.0, 0.0]);
}
