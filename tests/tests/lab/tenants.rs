//! Tenants' hosts behind two PEs: isolation, gateways, and the ways around XDP.

use nix::sys::signal::Signal;
use weir::api::report::Hook;
use weir_lab::frames::{Packet, is_same};
use weir_lab::{Pod, Tap, Tenant, deliver, until, veth_hook};

/// One tenant's hosts: on subnet 1 behind each PE, and on subnet 2 behind the second.
fn tenant(pod: &mut Pod, name: &str, vni: u32) -> [Tenant; 3] {
    let hosts =
        [("a", 0, 1, 10), ("b", 1, 1, 11), ("c", 1, 2, 12)].map(|(letter, pe, subnet, number)| {
            pod.tenant(&format!("{name}-{letter}"), &[pe], subnet, number)
        });
    for pe in 0..2 {
        pod.add(pe, &Pod::ip_vrf(name, vni, &hosts[2].ports(pe)));
        let bridge = Pod::mac_vrf(&format!("{name}-lan"), vni + 1, &hosts[pe].ports(pe));
        pod.add(pe, &format!("{bridge}ip-vrf = '{name}'\ngateway = {}", Pod::gateways(1)));
    }
    pod.add(1, &format!("[interface.{name}-c]\naddresses = {}", Pod::gateways(2)));
    hosts
}

#[test]
fn two_tenants_and_the_underlay_with_the_same_addresses_never_see_each_others_packets() {
    let mut pod = Pod::new(2, "");
    let all = [tenant(&mut pod, "red", 1000), tenant(&mut pod, "green", 2000)];
    // The underlay has subnet 2 as well, on the same PE.
    let outsider = pod.tenant("outsider", &[1], 2, 12);
    outsider.links[0].near.host.run(
        "ip address add 10.2.0.1/24 dev outsider; ip address add fd01:2::1/64 dev outsider nodad",
    );
    pod.fabric.add_link(&outsider.links[0]);
    pod.fabric.add_router_keys("pe1", "redistribute = ['connected']");
    pod.start();
    pod.fabric.weir("spine").wait_for_weights("10.2.0.12", &[("pe1", 1.0)]);

    let watch = |hosts: &[&Tenant]| hosts.iter().flat_map(|host| host.taps()).collect::<Vec<_>>();
    let assert_silent = |taps: Vec<Tap>, frames: &[Vec<u8>]| {
        let seen: Vec<_> = taps.iter().flat_map(Tap::drain).collect();
        assert!(!seen.iter().any(|copy| { frames.iter().any(|frame| is_same(copy, frame)) }));
    };
    for ([a, b, c], others) in [(&all[0], &all[1]), (&all[1], &all[0])] {
        a.converse(b);
        a.converse(c);
        b.converse(c);
        let taps = watch(&[&others[0], &others[1], &others[2], &outsider]);
        let bridged = [b.mac(), [0xff; 6], [2, 9, 9, 9, 9, 9]]
            .map(|mac| a.packet(mac, &b.addresses[0]).flows(50))
            .concat();
        let routed = c
            .addresses
            .each_ref()
            .map(|address| a.packet(Pod::GATEWAY, address).flows(50))
            .concat();
        a.send(&bridged, b).assert_complete();
        a.send(&routed, c).assert_complete();
        assert_silent(taps, &[bridged, routed].concat());

        // Nor does a tenant reach the underlay, or the PE itself.
        for address in [Pod::vtep(0), Pod::vtep(1), "10.0.0.1"] {
            assert!(
                a.host()
                    .try_run(&format!("ping -c 1 -W 20 {address}"))
                    .unwrap_err()
                    .contains("Net Unreachable")
            );
        }
    }
    let taps = watch(&all.iter().flatten().collect::<Vec<_>>());
    let frames = pod.fabric.packet("10.2.0.12").flows(100);
    weir_lab::deliver(&Tap::sender(&pod.fabric.uplink.near), &frames, &outsider.taps())
        .assert_complete();
    assert_silent(taps, &frames);

    // What the PE's kernel is made to send on a tenant's port does not leave.
    let (pe, taps) = (&pod.pe(1).host, all[0][1].taps());
    pe.run(&format!(
        "ip route add 10.1.0.11/32 dev red-b; ip neighbour add 10.1.0.11 lladdr {} dev red-b",
        all[0][1].mac_text()
    ));
    assert!(pe.try_run("ping -c 1 -W 0.2 -p 5745 10.1.0.11").is_err());
    assert!(!taps[0].drain().iter().any(|frame| frame.windows(4).any(|bytes| bytes == b"WEWE")));
}

#[test]
fn a_gateway_finds_silent_hosts_and_answers_with_icmp() {
    let mut pod = Pod::new(2, "");
    let [a, b, c] = tenant(&mut pod, "red", 1000);
    ["pe0", "pe1"].iter().for_each(|pe| pod.fabric.link(pe, "spine").set_mtu(1500));
    pod.start();
    // The first packet waits while its host is found, even behind another PE.
    for to in [&c, &b] {
        for address in &to.addresses {
            a.send(&[a.packet(Pod::GATEWAY, address).udp(18)], to).assert_complete();
        }
    }
    // This host holds two addresses that nothing routes to it.
    b.host().run("ip address add 10.2.0.99/32 dev lo; ip address add fd01:9::1/128 dev lo");
    let ping =
        |arguments: &str| a.host().run(&format!("ping -n -c 1 -W 20 {arguments} 2>&1 || true"));
    for (arguments, answer) in [
        ("10.1.0.1", " 1 received"),
        ("fd01:2::1", " 1 received"),
        ("-t 1 10.2.0.12", "From 10.1.0.1 icmp_seq=1 Time to live exceeded"),
        ("-t 2 fd01:2::12", "From fd01:1::1 icmp_seq=1 Time exceeded"),
        ("fd01:9::1", "No route"),
        ("10.2.0.99", "From 10.1.0.1 icmp_seq=1 Destination Host Unreachable"),
        ("-M dont -s 1472 10.2.0.12", " 1 received"),
        ("-M do -s 1422 10.2.0.12", " 1 received"),
    ] {
        let text = ping(arguments);
        assert!(text.contains(answer), "{text}");
    }
    for (arguments, answer) in [
        ("-M do -s 1423 10.2.0.12", "mtu = 1450"),
        ("-M do -s 1423 10.1.0.11", "mtu = 1450"),
        ("-M do -s 1403 fd01:1::11", "mtu=1450"),
    ] {
        a.host().run("ip route flush cache; ip -6 route flush cache");
        assert!(ping(arguments).contains(answer), "{arguments}");
    }
    a.converse(&b);
    a.converse(&c);
}

#[test]
fn a_static_route_is_advertised_while_its_next_hop_answers() {
    let mut pod = Pod::new(3, "mac-age = '3s'");
    let client = pod.tenant("client", &[0], 1, 10);
    let servers = [1, 2].map(|pe| pod.tenant(&format!("server{pe}"), &[pe], 1 + pe as u8, 10));
    for (pe, host) in [&client, &servers[0], &servers[1]].into_iter().enumerate() {
        let (ports, subnet) = (host.ports(pe), 1 + pe as u8);
        pod.add(
            pe,
            &format!(
                "[interface.{}]\naddresses = {}\n{}weight = 1",
                ports[0],
                Pod::gateways(subnet),
                Pod::ip_vrf("red", 1000, &ports)
            ),
        );
        if pe > 0 {
            host.host().run("ip route add local 10.99.0.0/16 dev lo");
            pod.add(
                pe,
                &format!(
                    "[[evpn.ip-vrf.route]]\nprefix = '10.99.0.0/16'\nvia = '{}'\n{}",
                    host.addresses[0],
                    if pe == 1 { "weight = 3" } else { "" }
                ),
            );
        }
    }
    pod.start();
    let send = || {
        let frames = client.packet(client.links[0].near.mac(), "10.99.0.1").flows(1000);
        weir_lab::deliver(
            &Tap::sender(&client.links[0].far),
            &frames,
            &servers.iter().flat_map(Tenant::taps).collect::<Vec<_>>(),
        )
    };
    pod.pe(0).wait_for_way("red", "10.99.0.1", &[(Pod::vtep(1), 3.0), (Pod::vtep(2), 1.0)]);
    send().assert_weights(&[3.0, 1.0]);
    servers[0].host().run("ip address del 10.2.0.10/24 dev pe1");
    pod.pe(0).wait_for_way("red", "10.99.0.1", &[(Pod::vtep(2), 1.0)]);
    send().assert_weights(&[0.0, 1.0]);
}

#[test]
fn tenants_work_where_xdp_cannot_send_and_in_generic_mode_and_with_jumbo_frames() {
    for (forwarding, redirect) in [("", "never"), ("xdp-mode = 'generic'", "auto"), ("", "auto")] {
        let mut pod = Pod::new(2, "");
        let [a, b, c] = tenant(&mut pod, "red", 1000);
        for (pe, host) in [("pe0", "red-a"), ("pe1", "red-b")] {
            pod.fabric.set_forwarding(pe, forwarding);
            pod.fabric.link(pe, "spine").set_mtu(9050);
            pod.fabric.add_sections(pe, &format!("[interface.{host}]\nredirect = '{redirect}'\n[interface.spine]\nredirect = '{redirect}'"));
        }
        [&a, &b, &c].iter().for_each(|host| host.links[0].set_mtu(9000));
        pod.fabric.start();
        a.converse(&b);
        a.converse(&c);
        b.converse(&c);
        let frame = a.packet(b.mac(), &b.addresses[0]).sized(9000);
        assert_eq!(a.send(std::slice::from_ref(&frame), &b).all[0].as_ref().unwrap().frame, frame);
        let is_handed_over = redirect == "never" && veth_hook() == Hook::Xdp;
        assert_eq!(pod.pe(0).passed("no-redirect") > 0, is_handed_over);
    }
}

#[test]
fn a_host_moves_between_pes_and_devices_that_are_deleted_come_back() {
    let mut pod = Pod::new(2, "");
    let [a, b, c] = tenant(&mut pod, "red", 1000);
    pod.start();
    c.converse(&a);
    // The address of the first host turns up on the second, with another MAC address.
    a.host().run("ip address del 10.1.0.10/24 dev pe0");
    b.host().run("ip address add 10.1.0.10/24 dev pe1; ip neighbour flush all");
    b.reach("-I 10.1.0.10 10.1.0.1");
    pod.pe(0).wait_for_way("red", "10.1.0.10", &[(Pod::vtep(1), 1.0)]);
    c.send(&c.packet(c.links[0].near.mac(), "10.1.0.10").flows(10), &b).assert_complete();
    // And then its MAC address.
    a.links[0].far.set("address 02:00:00:00:01:63");
    Tap::sender(&b.links[0].far)
        .send(&Packet { macs: (a.mac(), [0xff; 6]), ..b.packet(a.mac(), "10.1.0.255") }.udp(18));
    pod.pe(0).wait_for_way("red-lan", &a.mac_text(), &[(Pod::vtep(1), 1.0)]);

    pod.pe(0).host.run("ip link del weir-vxlan; ip link del red-a");
    a.links[0].create();
    let links = a.links.clone();
    drop(a);
    let a = Tenant::new(links, 1, 13);
    a.converse(&b);
}

#[test]
fn inherited_entries_stay_until_the_neighbours_have_said_all() {
    let mut pod = Pod::new(2, "");
    let [a, b, c] = tenant(&mut pod, "red", 1000);
    pod.start();
    a.converse(&b);
    a.converse(&c);
    pod.pe_mut(0).stop(Signal::SIGKILL);
    pod.fabric.weir_mut("spine").stop(Signal::SIGKILL);
    let config = pod.pe(0).config.clone();
    pod.pe_mut(0).restart(&config);
    assert_eq!(pod.pe(0).explain_in("red", "10.2.0.12").route.unwrap().source, "stale");
    a.converse(&b);
    a.converse(&c);

    c.links[0].far.set("down");
    until(|| pod.pe(1).explain_in("red", "10.2.0.12").route, Option::is_none);
    let config = pod.fabric.config("spine");
    pod.fabric.weir_mut("spine").restart(&config);
    until(|| pod.pe(0).explain_in("red", "10.2.0.12").route, Option::is_none);
    pod.pe(0).wait_until_caught_up();
    a.converse(&b);

    // Without tenants, nothing of theirs is left.
    let plain = pod.pe(0).config.split("[evpn]").next().unwrap().to_owned();
    pod.pe_mut(0).reload(&plain).unwrap();
    until(|| pod.pe(1).cli("show evpn-routes"), |text| !text.contains(Pod::vtep(0)));
    let state = pod.pe(0).host.run("ip -d link; ls /sys/fs/bpf/weir");
    assert!(
        !["weir-vxlan", "weir_tenant", "weir_guard", "PROMISC"].iter().any(|it| state.contains(it)),
        "{state}"
    );
}

#[test]
fn a_vrf_reaches_what_is_leaked_into_it_and_nothing_else() {
    let mut pod = Pod::new(2, "");
    let [red, near, far, secret] = [("red", 0, 1), ("near", 0, 2), ("far", 1, 3), ("secret", 1, 4)]
        .map(|(name, pe, subnet)| {
            pod.add(pe, &format!("[interface.{name}]\naddresses = {}", Pod::gateways(subnet)));
            pod.tenant(name, &[pe], subnet, 10)
        });
    let leak =
        "leak = [{ from = 'services', prefix = ['10.2.0.0/15 le 32', 'fd01:2::/31 le 128'] }]";
    pod.add(0, &(Pod::ip_vrf("red", 1000, &red.ports(0)) + leak));
    pod.add(0, &(Pod::ip_vrf("services", 2000, &near.ports(0)) + "leak = [{ from = 'red' }]"));
    pod.add(1, &Pod::ip_vrf("services", 2000, &[far.ports(1), secret.ports(1)].concat()));
    pod.start();
    let frames = |to: &Tenant| {
        to.addresses.each_ref().map(|it| red.packet(red.links[0].near.mac(), it).flows(50)).concat()
    };
    for other in [&near, &far] {
        red.converse(other);
        red.send(&frames(other), other).assert_complete();
    }
    let assert_unreachable = |to: &Tenant| {
        let ping = || red.host().try_run(&format!("ping -c 1 -W 1 {}", to.addresses[0]));
        until(|| ping().err().unwrap_or_default(), |error| error.contains("Net Unreachable"));
    };
    near.converse(&secret);
    assert_unreachable(&secret);
    let shown = |vrf| pod.pe(0).try_cli(&format!("show ip route vrf {vrf}"));
    let has_secret = |vrf| shown(vrf).unwrap().contains("10.4.0.0/");
    assert_eq!(["red", "services", "2000"].map(has_secret), [false, true, true]);
    assert!(shown("blue").unwrap_err().contains("there is no IP-VRF \"blue\""));

    let without = pod.pe(0).config.replace(leak, "");
    pod.pe_mut(0).reload(&without).unwrap();
    [&near, &far].into_iter().for_each(assert_unreachable);
}

#[test]
fn tenants_on_two_pes_do_not_reach_each_other_through_a_vrf_that_they_share() {
    let mut pod = Pod::new(2, "");
    let [red, blue, server] =
        [("red", 0, 1), ("blue", 1, 2), ("server", 0, 3)].map(|(name, pe, subnet)| {
            pod.add(pe, &format!("[interface.{name}]\naddresses = {}", Pod::gateways(subnet)));
            pod.tenant(name, &[pe], subnet, 10)
        });
    for pe in 0..2 {
        for (name, vni, host, leaks) in [
            ("red", 1000, &red, "leak = [{ from = 'services' }]"),
            ("blue", 2000, &blue, "leak = [{ from = 'services' }]"),
            ("services", 3000, &server, "leak = [{ from = 'red' }, { from = 'blue' }]"),
        ] {
            pod.add(pe, &(Pod::ip_vrf(name, vni, &host.ports(pe)) + leaks));
        }
    }
    pod.start();
    [&red, &blue].into_iter().for_each(|host| host.converse(&server));
    pod.settle();
    for (from, to) in [(&red, &blue), (&blue, &red)] {
        for address in &to.addresses {
            // An error ends in the packet that it is about.
            let frames = from.packet(from.links[0].near.mac(), address).flows(5);
            let taps = [from, to].map(|it| Tap::open(&it.links[0].far));
            assert_eq!(deliver(&Tap::sender(&from.links[0].far), &frames, &taps).counts(), [5, 0]);
        }
    }
}
