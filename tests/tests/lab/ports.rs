//! Ports and neighbours that are limited, change or fail.

use weir::api::report::Hook;
use weir_lab::frames::is_same;
use weir_lab::{Fabric, SERVICE_V4, Star, TARGETS, until, veth_hook};

#[test]
fn a_driver_without_xdp_gets_tc_and_a_warning() {
    let mut star = Star::new(2);
    star.host()
        .run("ip address flush dev client; ip link add link client name macvlan up type macvlan");
    star.uplink.far.interface = "macvlan".into();
    star.uplink.far.add_addresses();
    let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
    assert!(weir.process.wait_for_log("macvlan: tc forwards").contains("WARN"));
    let modes: Vec<_> = weir.counters().ports.into_iter().map(|port| port.xdp).collect();
    let veth = if veth_hook() == Hook::Xdp { "native" } else { "generic" };
    assert_eq!(modes, [veth, veth, "generic"]);
    for target in TARGETS {
        star.send_flows(target, 2000).assert_weights(&[1.0, 3.0]);
    }
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn a_port_that_loses_carrier_leaves_groups_that_no_routing_change_touches() {
    let star = Star::new(3);
    let gateways: String =
        star.links.iter().map(|link| format!(" nexthop via {}", link.far.v4)).collect();
    star.host().run(&format!("ip route add {SERVICE_V4}{gateways}"));
    let (weir, _speakers) = star.start();
    star.wait_for_target(&weir, TARGETS[0], &[1.0; 3]);
    let before = star.send_flows(TARGETS[0], 2000).paths();

    star.links[1].far.set("down");
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0, 1.0]);
    let after = star.send_flows(TARGETS[0], 2000).paths();
    assert!(before.iter().zip(after).all(|(&was, is)| is != 1 && (was == 1 || was == is)));
    assert_eq!(weir.explain(TARGETS[0]).group.unwrap().members[1].next_hop.state, "down");
    until(
        || weir.neighbor(star.links[1].far.v4).last_error,
        |why| why.as_deref() == Some("the link lost carrier"),
    );

    star.links[1].far.set("up");
    star.wait_for_target(&weir, TARGETS[0], &[1.0; 3]);
}

#[test]
fn a_silent_change_of_a_next_hops_mac_address_is_noticed() {
    let mut star = Star::new(1);
    star.forwarding = "probe-interval = '1s'".into();
    let (weir, _speakers) = star.start_with(&[1.0]);
    // Left to itself, the kernel would now trust its entries for hours, and the server says nothing.
    for family in ["ipv4", "ipv6"] {
        star.host().sysctl(&format!("{family}/neigh/s0/base_reachable_time_ms"), "36000000");
        star.host().sysctl(&format!("{family}/neigh/s0/retrans_time_ms"), "200");
    }
    star.links[0].far.set("address 02:00:00:00:00:42");
    for target in TARGETS {
        let tap = star.taps().remove(0);
        let sender = weir_lab::Tap::sender(&star.uplink.near);
        let frame = star.packet(target).udp(18);
        let is_it = |seen: &Vec<u8>| is_same(seen, &frame) && seen[..6] == [2, 0, 0, 0, 0, 0x42];
        until(
            || {
                sender.send(&frame);
                tap.drain().iter().any(is_it)
            },
            |arrived| *arrived,
        );
    }
    star.wait_for(&weir, &[1.0]);
}

#[test]
fn a_port_that_is_deleted_and_made_again_is_attached_again() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    star.host().run("ip link delete s1");
    star.wait_for(&weir, &[1.0, 0.0]);
    until(|| weir.port("s1").xdp, |mode| mode == "detached");

    let link = &star.links[1];
    link.create();
    link.near.add_addresses();
    link.far.add_addresses();
    weir.wait_for_carrier("s1");
    speakers[1] = weir_lab::Speaker::connect(link, star.asns[1]);
    Star::offer(&mut speakers, &[1.0, 3.0]);
    star.wait_for(&weir, &[1.0, 3.0]);
    star.send_flows(TARGETS[1], 2000).assert_weights(&[1.0, 3.0]);
    assert_eq!(star.host().run("ls /sys/fs/bpf/weir | grep -c weir_port").trim(), "3");
}

#[test]
fn a_ports_new_mac_address_is_used_in_both_directions() {
    let star = Star::new(1);
    let _running = star.start_with(&[1.0]);
    star.uplink.far.set("address 02:00:00:00:00:01");
    star.links[0].near.set("address 02:00:00:00:00:02");
    let by_xdp = || {
        let before = star.host().kernel_forwarded();
        let arrival = star.send_flows(TARGETS[0], 1).all.remove(0);
        arrival
            .filter(|_| star.host().kernel_forwarded() == before)
            .map(|arrival| arrival.frame[11])
    };
    until(by_xdp, |source| *source == Some(2));
}

#[test]
fn two_unnumbered_neighbours_with_one_address_are_two_members() {
    let mut fabric = Fabric::new("leaf");
    for (name, rate) in [("a", 100), ("b", 300)] {
        let link = fabric.host("leaf").connect_unnumbered(&fabric.host(name));
        link.far.host.run("ip -6 address flush dev leaf; ip address add fe80::1/64 dev leaf");
        fabric.serve(name);
        for (link, more) in
            [(&link, String::new()), (&link.reversed(), format!("advertise-bandwidth = '{rate}G'"))]
        {
            fabric.add_link(link);
            // The passwords differ too, which one listening socket could not tell apart.
            let section = format!(
                "[[neighbor]]\ninterface = '{}'\nremote-asn = 'external'\npassword = '{name}'\n{more}",
                link.near.interface
            );
            let passive = if more.is_empty() { "passive = true" } else { "" };
            fabric.add_sections(link.near.host.name(), &(section + passive));
        }
    }
    fabric.start();
    fabric.wait_for("leaf", &[("a", 1.0), ("b", 3.0)]);
    for target in TARGETS {
        let members = fabric.weir("leaf").explain(target).group.unwrap().members;
        assert!(members.iter().all(|member| member.next_hop.address.to_string() == "fe80::1"));
        fabric
            .send(&fabric.packet(target).flows(2000), &[("leaf", "a"), ("leaf", "b")])
            .assert_weights(&[1.0, 3.0]);
    }
    assert!(
        fabric
            .weir("leaf")
            .host
            .run("ip route show 10.99.0.0/16")
            .contains("via inet6 fe80::1 dev b weight 3")
    );
}
