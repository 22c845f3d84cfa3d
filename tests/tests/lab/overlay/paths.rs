//! How a tenant's traffic is divided among the other PEs.

use super::*;

#[test]
fn explain_names_the_port_and_the_pe_of_a_tenants_flow() {
    let mut rig = Rig::build(&[100.0, 100.0], "hash-seed = 7", &bridged(""));
    rig.segment();
    for from in 0..3 {
        rig.announce(
            from,
            &pe(from).prefix("10.99.9.0/24", ROUTER),
            &[target(ROUTER), pe(from).router_mac()],
        );
    }
    rig.wait_for("tenant", "10.99.9.9", [1.0; 3]);
    let packet = rig.to(Pod::GATEWAY);
    let paths = rig.send(&packet.flows(40)).paths();
    for (number, &path) in paths.iter().enumerate() {
        let exit = &rig.weir.json(&(packet.flow(number).explain("udp") + " --vrf tenant"))["exit"];
        assert_eq!([&exit["interface"], &exit["vtep"]], [&format!("s{}", path / 3), PES[path % 3]]);
    }
    assert!(BTreeSet::from_iter(paths).len() > 3);
    rig.weir.assert_schema("explain-tenant", &(packet.explain("udp") + " --vrf tenant"));
    rig.weir.assert_schema("macs", "show macs");
}

#[test]
fn the_choice_of_pe_multiplies_with_the_underlays_weights() {
    for mode in ["flow", "packet"] {
        let mut rig = Rig::build(&[100.0, 300.0], &format!("mode = '{mode}'"), &bridged(""));
        rig.segment();
        let frames = rig.to(HOST).flows(4800);
        let passed = rig.weir.passed("no-redirect") + rig.weir.passed("unresolved");
        let arrivals = rig.send(&frames);
        let joint = [2.0, 1.0, 1.0, 6.0, 3.0, 3.0];
        arrivals.assert_weights(&joint);
        if mode == "packet" {
            // Each CPU keeps its own place in both sequences.
            let slack = 4.0 * std::thread::available_parallelism().unwrap().get() as f64;
            let counts = arrivals.counts();
            assert!(
                counts
                    .iter()
                    .zip(joint)
                    .all(|(&count, weight)| (count as f64 - 300.0 * weight).abs() <= slack),
                "{counts:?}"
            );
        } else {
            arrivals.assert_unmoved(&rig.send(&rig.to(HOST).flows(4800)));
        }
        assert_eq!(rig.weir.passed("no-redirect") + rig.weir.passed("unresolved"), passed);

        let captured: Vec<_> =
            arrivals.all.iter().flatten().map(|arrival| &arrival.frame).collect();
        assert!(captured.iter().zip(&frames).all(|(outer, inner)| opened(outer).2 == *inner));
        let ports: BTreeSet<_> =
            captured.iter().map(|frame| u16::from_be_bytes([frame[34], frame[35]])).collect();
        assert!(
            ports.len() > 3500 && ports.first() >= Some(&49152),
            "{} source ports",
            ports.len()
        );
        let fields = "-o ip.check_checksum:true -T fields -E occurrence=f -e ip.src -e ip.checksum.status -e ip.len -e udp.length -e vxlan.vni";
        assert_eq!(
            tshark(rig.star.host(), [captured[0]], fields).trim(),
            format!("{OWN}\t1\t96\t76\t100")
        );
    }
}

#[test]
fn unsound_weights_mean_equal_shares_and_a_warning() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    for (unsound, warning) in [
        (vec![], "a PE has no valid"),
        (vec![weight(0, 1000), weight(0, 3000)], "more than one"),
        (vec![weight(1, 1000)], "different or wrong units"),
        (vec![weight(2, 1000)], "a PE has no valid"),
        (vec![weight(0, 0)], "is zero"),
        (vec![weight(0, (1 << 40) - 1)], "too far apart"),
    ] {
        rig.attach(2, &unsound);
        rig.check([1.0; 3]);
        assert!(rig.weir.process.wait_for_log(warning).contains("00:11:22:33:44:55:66:77:88:99"));
        assert!(rig.weir.cli(&format!("explain {HOST_TEXT}")).contains(warning));
        rig.attach(2, &[weight(0, 5000)]);
        rig.check([2.0, 1.0, 5.0]);
    }
}

#[test]
fn a_path_list_has_the_pes_with_the_per_evi_route_or_without_aliasing_those_with_the_host() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    rig.withdraw(&pe(1).per_evi(BRIDGE));
    rig.check([2.0, 0.0, 1.0]);
    rig.withdraw(&[pe(0).per_evi(BRIDGE), pe(2).per_evi(BRIDGE)].concat());
    rig.check([1.0, 0.0, 0.0]);
    // Only the weights of those in the list count.
    rig.attach(2, &[]);
    rig.announce(1, &pe(1).host(ESI, HOST, BRIDGE, None), &[target(BRIDGE)]);
    rig.check([2.0, 1.0, 0.0]);

    // A PE that the underlay has lost is left out.
    rig.speakers[0].announce("10.99.0.1/32", &[]);
    rig.speakers[0].withdraw(SERVICE_V4);
    rig.check([1.0, 0.0, 0.0]);
    rig.speakers[0].announce(SERVICE_V4, &[]);
    rig.check([2.0, 1.0, 0.0]);

    rig.segment();
    let config =
        rig.weir.config.replace("ip-vrf = 'tenant'", "ip-vrf = 'tenant'\naliasing = false");
    rig.weir.reload(&config).unwrap();
    rig.check([2.0, 1.0, 0.0]);
}

#[test]
fn a_single_active_segment_gets_its_traffic_through_one_pe() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    rig.attach(1, &[SINGLE_ACTIVE, weight(0, 1000)]);
    rig.check([1.0, 0.0, 0.0]);
    // Of two backups either may take over; one alone will.
    rig.withdraw(&pe(0).per_segment());
    rig.wait_for("blue", HOST_TEXT, [0.0; 3]);
    rig.withdraw(&pe(2).per_segment());
    rig.check([0.0, 1.0, 0.0]);
}

#[test]
fn a_mass_withdrawal_writes_one_way_and_moves_only_that_pes_flows() {
    let mut rig = Rig::new(&bridged(""));
    rig.segment();
    let macs: Vec<_> = (0..3000u16).map(|n| [2, 1, 0, 0, (n >> 8) as u8, n as u8]).collect();
    for (at, some) in macs.chunks(100).enumerate() {
        let routes: Vec<_> =
            some.iter().flat_map(|&mac| pe(at % 3).host(ESI, mac, BRIDGE, None)).collect();
        rig.announce(at % 3, &routes, &[target(BRIDGE)]);
    }
    until(
        || rig.weir.segments()[0].ways.iter().map(|way| way.users).collect::<Vec<_>>(),
        |users| *users == [3001],
    );
    let frames = |rig: &Rig| {
        let packet = rig.to(HOST);
        (0..)
            .zip(&macs)
            .map(|(flow, &mac)| Packet { macs: (packet.macs.0, mac), ..packet.flow(flow) }.udp(18))
            .collect::<Vec<_>>()
    };
    let (before, writes) = (rig.send(&frames(&rig)), rig.weir.counters().way_writes);
    before.assert_weights(&[2.0, 1.0, 1.0]);

    rig.withdraw(&pe(0).per_segment());
    rig.wait_for("blue", HOST_TEXT, [0.0, 1.0, 1.0]);
    assert_eq!(rig.weir.counters().way_writes, writes + 1);
    let after = rig.send(&frames(&rig));
    after.assert_weights(&[0.0, 1.0, 1.0]);
    assert!(before.paths().into_iter().zip(after.paths()).all(|(was, is)| was == 0 || was == is));
    assert_eq!(
        rig.weir.cli("show macs --json").lines().filter(|line| line.contains("\"remote\"")).count(),
        3001
    );
    assert_eq!(rig.weir.cli("show evpn-routes").matches("02:01:00:00:").count(), 3000);
}

#[test]
fn prefix_routes_follow_generalised_weights_from_a_port_with_the_hosts_addresses() {
    let mut rig = Rig::new(&routed());
    for (prefix, address) in [("10.98.0.0/16", "10.98.0.1"), ("fd98::/32", "fd98::1")] {
        rig.star.links[0].far.host.run(&format!("ip route add local {prefix} dev lo"));
        let offer = |rig: &mut Rig, units| {
            for (from, value) in [5, 3, 2].into_iter().enumerate() {
                rig.announce(
                    from,
                    &pe(from).prefix(prefix, 7000 + from as u32),
                    &[target(ROUTER), pe(from).router_mac(), weight(units, value)],
                );
            }
        };
        offer(&mut rig, 1);
        rig.wait_for("tenant", address, [5.0, 3.0, 2.0]);
        let arrivals = rig.send(&rig.star.packet(address).flows(2000));
        arrivals.assert_weights(&[5.0, 3.0, 2.0]);
        for arrival in arrivals.all.iter().flatten() {
            let (_, vni, inner) = opened(&arrival.frame);
            let ttl = inner[if address.contains(':') { 21 } else { 22 }];
            assert_eq!(
                (vni, &inner[..6], ttl),
                (7000 + arrival.tap as u32, &pe(arrival.tap).mac()[..], 63)
            );
        }
        offer(&mut rig, 0);
        rig.wait_for("tenant", address, [1.0; 3]);
        rig.weir.process.wait_for_log(&format!("tenant: {prefix}: shares are equal"));
    }

    // The port's subnets are the tenant's, and not the underlay's, for as long as Weir is loaded.
    for subnet in ["10.0.0.0/24", "fd00::/64"] {
        rig.speakers[0].wait_for_evpn(&Vtep(parse(OWN)).prefix(subnet, ROUTER), |route| {
            communities(route).contains(&target(ROUTER))
        });
    }
    let state = || {
        rig.star.host().run("ip route show table all dev client; ip -d link show client | grep -o 'promiscuity .'; ip -br link | cut -d' ' -f1")
    };
    assert!(
        !state().contains("10.0.0.")
            && !state().contains("fd00::")
            && state().contains("promiscuity 1"),
        "{}",
        state()
    );
    until(|| rig.weir.explain("10.0.0.1").prefix, Option::is_none);
    rig.star.uplink.near.host.run("ping -c 1 -W 20 10.0.0.2; ping -c 1 -W 20 fd00::2");
    rig.weir.cli("unload");
    assert!(state().contains("promiscuity 0") && !state().contains("weir"), "{}", state());
    let client = &rig.star.uplink.near.host;
    client.run("ping -c 1 -W 20 10.0.0.2; ping -c 1 -W 20 fd00::2");
}

#[test]
fn a_reload_and_a_drain_choose_again_among_prefix_routes() {
    let mut rig = Rig::build(&[1.0, 1.0], "", &routed());
    for (from, speaker) in rig.speakers.iter_mut().enumerate() {
        let (route, more) = (pe(from).prefix("10.98.0.0/16", 7), pe(from).router_mac());
        speaker.send(&pe(from).announcement(&speaker.path, &route, &[target(ROUTER), more]));
    }
    rig.wait_for("tenant", "10.98.0.1", [1.0, 1.0, 0.0]);
    rig.weir.cli("drain 10.0.1.2");
    rig.wait_for("tenant", "10.98.0.1", [0.0, 1.0, 0.0]);
    rig.weir.cli("undrain 10.0.1.2");
    rig.wait_for("tenant", "10.98.0.1", [1.0, 1.0, 0.0]);
    rig.weir.reload(&format!("{}\n[multipath]\nmax-paths-ebgp = 1", rig.star.config())).unwrap();
    rig.wait_for("tenant", "10.98.0.1", [1.0, 0.0, 0.0]);
}

#[test]
fn a_tunnel_that_xdp_cannot_send_is_finished_by_tc_with_the_same_shares() {
    for mode in ["flow", "packet"] {
        weir_lab::stay_on_one_cpu();
        let forwarding = format!("mode = '{mode}'\n[interface.s1]\nredirect = 'never'");
        let mut rig = Rig::build(&[100.0, 300.0], &forwarding, &bridged(""));
        rig.segment();
        let (frames, weights) = (rig.to(HOST).flows(3200), [2.0, 1.0, 1.0, 6.0, 3.0, 3.0]);
        let check =
            if mode == "flow" { Arrivals::assert_weights } else { Arrivals::assert_sprayed };
        let sent = || rig.star.host().read("/sys/class/net/weir-vxlan/statistics/tx_packets");
        rig.send(&rig.to(HOST).flows(1)).assert_complete();
        let before = parse::<u64>(&sent());
        check(&rig.send(&frames), &weights);
        assert!(parse::<u64>(&sent()) < before + 20, "the kernel's device sent them");
    }
}
