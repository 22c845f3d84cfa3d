//! The example configurations and the tutorial, running unchanged.

use weir_lab::{Host, Star, Weir, contained, until, weir_binary, words, workspace};

fn example(name: &str) -> String {
    std::fs::read_to_string(workspace().join(format!("examples/{name}.toml"))).unwrap()
}

/// Joins two hosts by interfaces with these names.
fn wire((near, near_name): (&Host, &str), (far, far_name): (&Host, &str)) {
    let link = near.connect_unnumbered(far);
    for (end, name) in [(link.near, near_name), (link.far, far_name)] {
        end.set("down");
        end.set(&format!("name {name}"));
        end.host.run(&format!("ip link set {name} up"));
    }
}

#[test]
fn a_leaf_a_spine_a_host_an_anycast_server_and_a_pe_work_together() {
    let leaf = Host::new("leaf");
    let [spine, host, anycast, pe, spare] =
        ["spine", "host", "anycast", "pe", "spare"].map(|name| leaf.sibling(name));
    wire((&leaf, "eth1"), (&spine, "eth1"));
    wire((&host, "eth1"), (&spine, "eth2"));
    wire((&anycast, "eth0"), (&spine, "eth3"));
    wire((&pe, "eth0"), (&leaf, "eth2"));
    let unused = [
        (&leaf, "eth0"),
        (&host, "eth0"),
        (&pe, "eth1"),
        (&pe, "eth2"),
        (&pe, "eth3"),
        (&pe, "eth4"),
        (&pe, "eth5"),
    ];
    (0..).zip(unused).for_each(|(number, port)| wire(port, (&spare, &format!("spare{number}"))));
    host.run("ip address add 10.1.0.10/32 dev lo");
    pe.run("ip address add 192.0.2.11/32 dev lo");
    // It takes no routes, and answers by a default one.
    let gateway = spine.run("ip -6 -br address show eth3 | grep -o 'fe80[^/]*'");
    anycast.run(&format!(
        "ip address add 192.0.2.53/32 dev lo; ip -4 route add default via inet6 {} dev eth0",
        gateway.trim()
    ));
    let [leaf, spine, server, service, pe] =
        [leaf, spine, host, anycast, pe].map(|host| Weir::start(&host, &example(host.name())));

    service.cli("announce 192.0.2.53 --weight 8");
    server.wait_for_weights("192.0.2.53", &[("eth1", 1.0)]);
    spine.wait_for_weights("10.1.0.10", &[("eth2", 1.0)]);
    server.host.run("ping -c1 -w30 -I 10.1.0.10 192.0.2.53");
    assert_eq!(leaf.wait_for_paths("192.0.2.53/32", 1)[0].bandwidth, Some(100e9));
    assert!(service.try_cli("announce 192.0.2.54").is_err());
    pe.wait_for_weights("10.1.0.1", &[("eth0", 1.0)]);
    until(|| pe.segments()[0].local.as_ref().unwrap().role.clone(), |role| role == "df");
    for subject in ["segments", "tenant-routes", "evpn-routes"] {
        pe.assert_schema(subject, &format!("show {subject}"));
    }
}

#[test]
fn the_mnh_sender_spreads_a_routers_traffic() {
    let mut star = Star::new(3);
    star.forwarding =
        "[[neighbor]]\naddress = '10.0.0.1'\nremote-asn = 'internal'\nmnh = ['ipv4-unicast']"
            .into();
    for link in star.links.iter() {
        link.far.host.run("ip route add local 203.0.113.0/24 dev lo");
    }
    let router = Weir::start(star.host(), &star.config().replace("asn = 65000", "asn = 65010"));
    let _sender = Weir::start(&star.uplink.near.host, &example("mnh-sender"));
    star.wait_for_target(&router, "203.0.113.1", &[70.0, 30.0, 0.0]);
    star.send_flows("203.0.113.1", 2000).assert_weights(&[70.0, 30.0, 0.0]);
    router.assert_schema("routes", "show routes");
}

#[test]
fn the_tutorial_runs_as_it_is_written() {
    let page = std::fs::read_to_string(workspace().join("docs/tutorial.md")).unwrap();
    let blocks = page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let host = Host::new("laptop");
    host.write("/run/tutorial.sh", &blocks.collect::<String>());
    let directory = weir_binary().with_file_name("");
    let script =
        format!("PATH='{}':$PATH bash -e /run/tutorial.sh; echo ended $?", directory.display());
    let shell = contained("the tutorial", &host, &script);
    assert_eq!(shell.wait_for_log("ended"), "ended 0");
    let log = words(&shell.log());
    for said in [
        "fast 65002 established",
        "300G link-bandwidth 75.00% 75.00%",
        "The flow leaves by",
        "in packet mode",
    ] {
        assert!(log.contains(said), "{said}");
    }
}
