//! VTEPs with IPv6 addresses.

use nix::sys::signal::Signal;
use weir_lab::peers::GoBgp;
use weir_lab::{Arrivals, under_flows};

use super::*;

const VTEPS: [&str; 2] = ["fd02::10", "fd02::11"];

#[test]
fn tenants_are_bridged_and_routed_between_them_and_across_a_restart() {
    let (mut pod, [a, b, c]) = two_leaves(Pod::with_vteps(&VTEPS, ""), [""; 2]);
    a.converse(&b);
    a.converse(&c);
    assert_eq!(
        ["a", "spine"].map(|port| pod.pe(0).port(port).ingress.hook),
        [weir_lab::veth_hook(); 2]
    );
    pod.pe(0).wait_for_way("lan", &b.mac_text(), &[(VTEPS[1], 1.0)]);
    let packets = [
        a.packet(b.mac(), &b.addresses[0]),
        a.packet(ALL, &b.addresses[1]),
        a.packet(Pod::GATEWAY, &c.addresses[0]),
    ];
    under_flows(
        &a.links[0].far,
        &packets,
        &[&b.links[0].far, &c.links[0].far],
        Arrivals::assert_unmoved,
        || {
            for pe in 0..2 {
                let config = pod.pe(pe).config.clone();
                pod.pe_mut(pe).stop(Signal::SIGKILL);
                pod.pe_mut(pe).restart(&config);
                pod.pe(pe).wait_until_caught_up();
            }
        },
    );
    for pe in ["pe0", "pe1"] {
        pod.fabric.link(pe, "spine").set_mtu(1500);
    }
    until(
        || a.host().run("ping -n -c 1 -W 1 -M do -s 1472 10.2.0.12 2>&1 || true"),
        |text| text.contains("mtu = 1430") || text.contains("mtu=1430"),
    );
    // The kernel fragments no IPv6 tunnel, so a sender that allows fragments is told to make them.
    a.reach("-M dont -s 1472 10.1.0.11");
}

#[test]
fn linuxs_vxlan_device_takes_the_checksums_and_is_taken_with_and_without_its_own() {
    let (ours, theirs) = (VTEPS[0], VTEPS[1]);
    let mut pod = Pod::with_vteps(&[ours], "");
    let host = pod.tenant("host", &[0], 1, 10);
    pod.add(0, &Pod::mac_vrf("lan", 100, &host.ports(0)));
    let link = pod.fabric.wire("spine", "other");
    link.set_mtu(1570);
    pod.fabric.add_neighbor(
        &link,
        65099,
        &format!("{}\nsend-evpn-bandwidth = false", weir_lab::evpn::FAMILIES),
    );
    let router = &link.far.host;
    let far = Tenant::new(vec![router.connect_unnumbered(&pod.fabric.host("far"))], 1, 20);
    router.run(&format!(
        "ip address add {theirs} dev lo; ip route add {ours} via {}; ip link add br100 up type bridge mcast_snooping 0; ip link set dev far master br100", link.near.v6));
    pod.start();
    let gobgp = GoBgp::start(
        router,
        (65099, "10.255.0.99"),
        &[(link.near.v4, 65000)],
        &["ipv6-unicast", "l2vpn-evpn"],
    );
    assert_eq!(
        gobgp.ask(&format!("global rib -a ipv6 add {theirs}/128 nexthop {}", link.far.v6)),
        ""
    );
    for route in [
        format!("multicast {theirs} etag 0 rd 9:1 rt 65000:100 pmsi ingress-repl 100 {theirs}"),
        format!("macadv {} 0.0.0.0 etag 0 label 100 rd 9:1 rt 65000:100", far.mac_text()),
    ] {
        assert_eq!(
            gobgp.ask(&format!("global rib -a evpn add {route} encap vxlan nexthop {theirs}")),
            ""
        );
    }
    until(
        || gobgp.ask("global rib -a evpn"),
        |text| {
            text.contains(&format!("[ip:{ours}]")) && text.contains(&format!("tunnel-id: {ours}"))
        },
    );
    pod.pe(0).wait_for_way("lan", &far.mac_text(), &[(theirs, 1.0)]);
    for checksums in ["", "udp6zerocsumtx"] {
        router.run(&format!(
            "ip link add vx100 mtu 1500 master br100 up type vxlan id 100 local {theirs} remote {ours} dstport 4789 nolearning {checksums}"));
        host.converse(&far);
        for (from, to) in [(&host, &far), (&far, &host)] {
            for mac in [to.mac(), ALL] {
                let packet = from.packet(mac, &to.addresses[0]);
                from.send(
                    &Vec::from_iter(
                        (36..200).chain([1499, 1500]).map(|length| packet.sized(length)),
                    ),
                    to,
                )
                .assert_complete();
            }
        }
        assert_eq!(router.counter("Udp6InCsumErrors"), 0);
        router.run("ip link del vx100");
    }
}
