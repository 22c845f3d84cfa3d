//! VLANs, bonds, bridges and VRFs as ports, beside what Linux alone does with them.

use weir::api::report::Hook::{Kernel, Tc, Xdp};
use weir_lab::Nic::{E1000e, Igb, Virtio};
use weir_lab::frames::{Packet, is_same, tagged};
use weir_lab::{
    Arrivals, Connection, End, Link, Pod, Star, TARGETS, Tap, Tenant, deliver, parse,
    stay_on_one_cpu, until, veth_hook,
};

#[test]
fn each_kind_of_port_receives_and_sends_in_one_group() {
    stay_on_one_cpu();
    let mut star = Star::wired(7, |router, other, server| {
        let cable = |nic| router.connect_unnumbered_by(other, nic);
        let link = match server {
            Some(0) => cable(Igb).vlan(10),
            Some(1) => Link::lacp(&[cable(Virtio), cable(Virtio)]),
            Some(2) => Link::active_backup(&[cable(Igb), cable(Virtio)]).vlan(20),
            Some(3) => cable(E1000e).bridged(),
            Some(4) => cable(Virtio).bridged().vlan(30),
            Some(5) => cable(E1000e),
            Some(_) => router.connect_unnumbered(other).vlan(40),
            None => router.connect_unnumbered(other),
        };
        link.numbered()
    });
    let weights = [1.0, 2.0, 3.0, 1.0, 2.0, 3.0, 4.0];
    let (mut weir, _speakers) = star.start_with(&weights);
    for (link, hook) in star.links.iter().zip([Xdp, Xdp, Xdp, Tc, Tc, Tc, veth_hook()]) {
        let port = weir.port(&link.near.interface);
        assert_eq!([port.ingress.hook, port.egress.hook], [hook; 2], "{port:?}");
    }
    for mode in ["flow", "packet"] {
        star.forwarding = format!("mode = '{mode}'");
        weir.reload(&star.config()).unwrap();
        star.wait_for(&weir, &weights);
        let check =
            if mode == "flow" { Arrivals::assert_weights } else { Arrivals::assert_sprayed };
        for (link, target) in star.links.iter().flat_map(|link| TARGETS.map(|it| (link, it))) {
            let (seen_by_tc, port) = (Tap::open(&link.near), weir.port(&link.near.interface));
            let frames = Packet::over(&link.reversed(), target).flows(320);
            let arrivals = deliver(&Tap::sender(&link.far), &frames, &star.taps());
            check(&arrivals, &weights);
            // What XDP has sent, the kernel has not seen.
            let seen = seen_by_tc.drain();
            let by_xdp =
                frames.iter().filter(|sent| !seen.iter().any(|it| is_same(it, sent))).count();
            assert_eq!(by_xdp > 0, port.ingress.hook == Xdp, "{port:?}");
            if mode == "flow" && port.ingress.hook == Xdp {
                let counts = arrivals.counts();
                let to_veth = if veth_hook() == Xdp { counts[6] } else { 0 };
                assert_eq!(by_xdp, counts[..3].iter().sum::<usize>() + to_veth);
            }
        }
    }
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn vlans_on_a_port_fare_as_without_weir() {
    for (stack, forwarding) in [("bridge", ""), ("bond", "xdp-mode = 'generic'"), ("bond", "")] {
        let mut star = Star::wired(1, |router, other, server| {
            let cable = || router.connect_unnumbered_by(other, Virtio);
            match (server, stack) {
                (Some(_), _) => cable(),
                (None, "bridge") => cable().bridged(),
                (None, _) => Link::active_backup(&[cable()]),
            }
            .numbered()
        });
        star.forwarding = forwarding.into();
        let [routed, closed] = [10, 20].map(|id| star.uplink.vlan(id).numbered());
        let (weir, _speakers) = star.start_with(&[1.0]);
        star.host().sysctl(&format!("ipv4/conf/{}/forwarding", closed.far.interface), "0");

        let (watcher, packet) = (star.taps().remove(0), |link| Packet::over(link, TARGETS[0]));
        let strays = [packet(&closed).udp(18), tagged(&packet(&star.uplink).udp(18), 0x8100, 99)];
        Tap::sender(&closed.near).send(&strays[0]);
        Tap::sender(&star.uplink.near).send(&strays[1]);
        for link in [&routed, &star.uplink] {
            let arrived = deliver(&Tap::sender(&link.near), &packet(link).flows(20), &star.taps());
            assert!(arrived.frames().iter().all(|frame| frame[12..14] == [8, 0]));
        }
        assert!(!watcher.drain().iter().any(|seen| strays.iter().any(|sent| is_same(seen, sent))));
        // The VLAN is no port, so the kernel routes for it, and `weir explain` says so.
        assert_eq!(star.host().kernel_forwarded(), 20);
        let text = weir.cli(&format!("explain {} --ingress {}", TARGETS[0], routed.far.interface));
        assert!(text.contains("is left to the kernel"), "{text}");
        // A frame that left with its tag on would not have been taken in.
        let server = &star.links[0].far.host;
        for (link, count) in [(&routed, 1), (&star.uplink, 2)] {
            Tap::sender(&link.near).send(&packet(link).to_port(7).udp(18));
            until(|| server.counter("UdpNoPorts"), |now| *now == count);
        }
    }
}

#[test]
fn small_segments_that_a_bridge_or_a_vlan_has_merged_leave_with_their_checksums() {
    for is_bridged in [true, false] {
        let star = Star::wired(1, |router, other, server| match server {
            Some(_) => router.connect_by(other, Virtio),
            None if is_bridged => router.connect_unnumbered_by(other, E1000e).bridged().numbered(),
            None => router.connect_unnumbered_by(other, E1000e).vlan(10).numbered(),
        });
        let _running = star.start_with(&[1.0]);
        let (client, server) = (&star.uplink.near.host, &star.links[0].far.host);
        // Segments wait for each other, and each has room for 148 bytes.
        star.host().run("echo 2000000 > /sys/class/net/client/gro_flush_timeout");
        server.run(&format!("ip route change default via {} advmss 160", star.links[0].near.v4));
        let merged = Tap::open(&End { interface: "client".into(), ..star.uplink.far.clone() });
        Connection::open(client, server, parse(TARGETS[0])).assert_carries(100_000);
        assert!(merged.drain().iter().any(|frame| (300..1500).contains(&frame.len())));
        assert_eq!(server.counter("TcpInCsumErrors"), 0);
    }
}

#[test]
fn a_tenant_whose_tag_a_bridge_adds_gets_nothing_into_the_host() {
    let mut pod = Pod::new(1, "");
    let [pe, host] = ["pe0", "a"].map(|name| pod.fabric.host(name));
    let access = pe.connect_unnumbered(&host);
    pe.run(
        "ip link add name br up type bridge vlan_filtering 1 mcast_snooping 0
        ip link set dev a master br; bridge vlan add dev a vid 10 pvid untagged
        bridge vlan add dev br vid 10 self; ip link add link br name br.10 up type vlan id 10",
    );
    let port = End { interface: "br.10".into(), ..access.near.clone() };
    let a = Tenant::new(vec![Link { near: port, far: access.far.clone() }], 1, 10);
    let b = pod.tenant("b", &[0], 1, 11);
    pod.add(0, &Pod::mac_vrf("lan", 100, &[a.ports(0), b.ports(0)].concat()));
    pod.start();
    a.converse(&b);

    let (stack, sender) = (Tap::in_stack(&pe, 0x0800), Tap::sender(&access.far));
    let packet = a.packet([1, 0x80, 0xc2, 0, 0, 0x0e], Pod::vtep(0));
    let (stray, mut lldp) = (packet.udp(18), packet.udp(18));
    lldp[12..14].copy_from_slice(&[0x88, 0xcc]);
    sender.send(&stray);
    deliver(&sender, &[lldp], &[Tap::in_stack(&pe, 0x88cc)]).assert_complete();
    // The member is not the tenant's alone, and may carry the host's clock.
    let mut ptp = packet.udp(18);
    ptp[12..14].copy_from_slice(&[0x88, 0xf7]);
    deliver(&sender, &[ptp], &[Tap::in_stack(&pe, 0x88f7)]).assert_complete();
    assert!(!stack.drain().iter().any(|seen| is_same(seen, &stray)));
}

#[test]
fn a_vlan_that_keeps_its_tags_is_said_to_be_the_kernels_until_the_cure() {
    let star = Star::wired(1, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => router.connect_unnumbered(other).vlan(10).numbered(),
    });
    star.uplink.far.set("type vlan reorder_hdr off");
    let (weir, _speakers) = star.start_with(&[1.0]);
    weir.wait_for_hooks("client.10", Kernel, Kernel);
    star.send_flows(TARGETS[0], 20).assert_complete();
    assert_eq!(star.host().kernel_forwarded(), 20);

    let cure = weir.port("client.10").ingress.cure.unwrap();
    star.host().run(cure.split('`').nth(1).unwrap());
    weir.wait_for_hooks("client.10", veth_hook(), veth_hook());
    star.send_flows(TARGETS[0], 20).assert_complete();
    assert_eq!(star.host().kernel_forwarded(), 20);
}

#[test]
fn a_port_in_a_management_vrf_is_left_alone() {
    let star = Star::wired(1, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => router.connect_by(other, Igb),
    });
    let (host, client) = (star.host(), &star.uplink.near.host);
    host.run(
        "ip link add name mgmt up type vrf table 10; ip link set dev client master mgmt
        ip route add unreachable default table 10",
    );
    let state = || {
        host.run("ip link show dev client | grep -o xdp || true; ethtool -k client; tc filter show dev client ingress")
    };
    let before = state();
    let (weir, _speakers) = star.start_with(&[1.0]);
    let is_left_alone = || {
        weir.wait_for_hooks("client", Kernel, Kernel);
        until(state, |now| *now == before);
        client.run(&format!("ping -c 1 -w 60 {}", star.uplink.far.v4));
        let output = client.run(&format!("ping -c 1 -W 60 {} || true", TARGETS[0]));
        assert!(output.contains("Unreachable"), "{output}");
    };
    is_left_alone();

    host.run("ip link set dev client nomaster");
    weir.wait_for_hooks("client", Xdp, Xdp);
    client.run(&format!("ping -c 1 -w 60 {}", TARGETS[0]));
    host.run("ip link set dev client master mgmt");
    is_left_alone();
}

#[test]
fn a_vrfs_interface_that_has_been_a_tenants_brings_no_subnet_into_the_underlay() {
    let mut star = Star::new(1);
    let host = star.host().clone();
    let _spare = host.connect_unnumbered(&host.sibling("spare"));
    host.run(
        "ip link add name mgmt up type vrf table 10; ip link set dev spare master mgmt
        ip address add 10.99.0.5/24 dev spare; ip address add 192.0.2.1/32 dev lo",
    );
    let plain = star.config();
    let tenant = Pod::mac_vrf("lan", 100, &["spare".into()]);
    star.forwarding = format!("xdp-mode = 'generic'\n[evpn]\nvtep = '192.0.2.1'\n{tenant}");
    let (mut weir, _speakers) = star.start_with(&[1.0]);
    weir.reload(&plain).unwrap();
    assert_eq!(host.run("ip -4 route show dev spare"), "");
    assert!(host.run("ip route show vrf mgmt").contains("10.99.0.0/24"));
    star.send_flows("10.99.0.9", 5).assert_complete();
}

#[test]
fn a_tenants_bridge_takes_its_own_vlan_of_the_uplinks_bond_and_no_more() {
    let mut star = Star::wired(1, |router, other, server| match server {
        Some(_) => {
            Link::lacp(&[(); 2].map(|()| router.connect_unnumbered_by(other, Virtio))).numbered()
        }
        None => router.connect(other),
    });
    let access = star.links[0].vlan(100).bridged();
    let (host, name) = (star.host().clone(), access.near.interface.clone());
    host.run("ip address add 192.0.2.1/32 dev lo");
    let tenants = |ports: &[String]| {
        format!("[evpn]\nvtep = '192.0.2.1'\n{}", Pod::mac_vrf("lan", 100, ports))
    };
    star.forwarding = tenants(std::slice::from_ref(&name));
    let (mut weir, _speakers) = star.start_with(&[1.0]);
    for far in [star.links[0].far.v4.to_string(), star.links[0].far.v6.to_string()] {
        host.run(&format!("ping -c1 -w30 {far}"));
    }
    star.send_flows(TARGETS[0], 50).assert_complete();

    // A VLAN on a member would get its frames before the bridge does.
    let member = host.connect_unnumbered(&host.sibling("member"));
    let (bridge, side) = (member.bridged().near.interface, member.vlan(10));
    star.forwarding = tenants(&[name, bridge]);
    assert!(weir.reload(&star.config()).unwrap_err().contains("member.10 runs over member"));
    host.run("ip link delete member.10");
    until(|| weir.reload(&star.config()), Result::is_ok).unwrap();
    host.run("ip link add link member name member.10 up type vlan id 10");
    let (stack, sender) = (Tap::in_stack(&host, 0x0800), Tap::sender(&side.far));
    let stray = || Packet { macs: (side.far.mac(), [0xff; 6]), ..star.packet("192.0.2.1") }.udp(18);
    let dropped = || {
        sender.send(&stray());
        weir.passed("unknown-tunnel")
    };
    let before = until(dropped, |count| *count > 0);
    stack.drain();
    let last = stray();
    sender.send(&last);
    until(|| weir.passed("unknown-tunnel"), |count| *count > before);
    assert!(!stack.drain().iter().any(|seen| is_same(seen, &last)));
}
