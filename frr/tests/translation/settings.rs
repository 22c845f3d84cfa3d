//! Settings that the lab's configurations do not have, and what the host adds.

use crate::*;

#[test]
fn each_setting_becomes_its_key() {
    let cases = [
        ("", "hold-time = \"9s\""),
        ("", "as-path = \"same-peer-as\""),
        ("timers bgp 10 30", "hold-time = \"30s\""),
        ("bgp bestpath bandwidth ignore", "ignore = true"),
        ("bgp bestpath bandwidth default-weight-for-missing", "missing = \"minimal\""),
        ("bgp graceful-shutdown", "graceful-shutdown = true"),
        ("bgp suppress-fib-pending", "advertise-only-installed = true"),
        ("bgp no-rib", "install = \"none\""),
        ("bgp cluster-id 7", "cluster-id = \"0.0.0.7\""),
        ("bgp confederation identifier 9\nbgp confederation peers 65001", "members = [65001]"),
        ("maximum-paths 514", "max-paths-ebgp = 514"),
        ("network 10.1.0.0 mask 255.255.0.0", "announce = [\"10.1.0.0/16\"]"),
        ("neighbor 10.0.1.2 maximum-prefix 10 restart 2", "max-ipv4-prefixes = 10"),
        ("neighbor 10.0.1.2 ttl-security hops 2", "ttl-security = true"),
        ("neighbor 10.0.1.2 update-source lo", "local-address = \"10.255.0.1\""),
        ("neighbor 10.0.1.2 addpath-tx-all-paths", "add-path-send = \"all\""),
        (
            "neighbor 10.0.1.2 shutdown message back at 9 # sharp",
            "shutdown-message = \"back at 9 # sharp\"",
        ),
        ("exit\nipv6 nht resolve-via-default", "resolve-via-default = \"ipv6\""),
        ("exit\nip route 10.9.0.0/16 reject", "discard = \"unreachable\""),
    ];
    for (lines, key) in cases {
        let it = Translated::with(lines);
        assert!(
            it.text.lines().any(|line| line == key) && it.notes.is_empty(),
            "{lines}: {:?}\n{}",
            it.notes,
            it.text
        );
    }
}

#[test]
fn each_form_of_a_bandwidth_is_set() {
    let cases = [
        ("100", "\"100M\"", None),
        ("25600 non-transitive", "\"25.6G\"", Some(false)),
        ("cumulative", "\"cumulative\"", None),
        ("num-multipaths non-transitive", "\"1M per path\"", Some(false)),
    ];
    for (form, value, is_transitive) in cases {
        let it = Translated::with(&format!(
            "neighbor 10.0.1.2 route-map M out\nroute-map M permit 10\nset extcommunity bandwidth {form}"
        ));
        assert!(it.text.contains(&format!("set.bandwidth = {value}\n")), "{}", it.text);
        assert_eq!(it.config.policy("M").rules()[0].set.bandwidth_transitive, is_transitive);
    }
}

#[test]
fn a_session_that_cannot_be_as_frrs_is_shut_down() {
    let it = Translated::with("neighbor 10.0.1.2 local-as 7");
    assert!(it.neighbor().shutdown);
    assert_eq!(it.listed(), ["neighbor 10.0.1.2 local-as 7"]);
}

#[test]
fn the_ports_are_the_hosts_routed_interfaces_without_its_management_one() {
    assert_eq!(Translated::with("").config.ports(), ["p1"]);
    let it = Translated::with(
        "neighbor p2 interface remote-as external\nneighbor p3 interface remote-as external",
    );
    assert_eq!(it.config.ports(), ["p1", "p2", "p3"]);
    assert!(it.notes[0].reason.starts_with("this host has no interface p3"));
    assert_eq!(Translated::with("no ip forwarding\nno ipv6 forwarding").config.ports(), [""; 0]);
}

#[test]
fn a_host_that_did_not_forward_does_not_start_to() {
    let server = Host { is_forwarding_off: [true; 2], ..host() };
    let it = Translated::on(&server, ROUTER);
    assert!(it.config.ports().is_empty() && it.notes.len() == 2);
    let it = Translated::on(&server, &format!("ip forwarding\n{ROUTER}"));
    assert!(
        it.config.ports() == ["p1"] && it.text.contains("prefix = [\"::/0\"]\naction = \"drop\"")
    );
}

#[test]
fn only_the_neighbours_after_a_default_shutdown_are_down() {
    let it = Translated::with(
        "bgp default shutdown\nneighbor 10.0.1.3 remote-as 3\nneighbor 10.0.1.2 passive",
    );
    assert_eq!(Vec::from_iter(it.config.neighbors.iter().map(|it| it.shutdown)), [false, true]);
}

#[test]
fn a_line_whose_effect_differs_is_listed() {
    for (line, more) in [
        ("maximum-paths 1", "address-family ipv6 unicast\nneighbor 10.0.1.2 activate"),
        ("redistribute kernel", ""),
        ("ip route 10.9.0.0/16 10.7.7.7 p1", "ip route 10.8.0.0/16 10.7.7.7 p1 onlink"),
        ("neighbor 10.0.1.2 passive", "! the line above"),
    ] {
        let between = if more.starts_with('!') { ' ' } else { '\n' };
        assert_eq!(Translated::with(&format!("{line}{between}{more}")).listed(), [line]);
    }
}

#[test]
fn a_neighbour_is_active_as_the_order_of_the_lines_has_it() {
    let families = |lines| join(&Translated::with(lines).neighbor().families, " ");
    assert_eq!(families("bgp default ipv6-unicast"), "ipv4-unicast");
    let group = "neighbor G peer-group\nneighbor 10.0.1.2 peer-group G\naddress-family ipv6";
    let lines = format!("{group}\nneighbor 10.0.1.2 activate\nno neighbor G activate");
    assert_eq!(families(&lines), "ipv4-unicast");

    let range = "neighbor G peer-group\nneighbor G remote-as external\nbgp listen range 10.0.0.0/22 peer-group G";
    assert!(
        Translated::with(&format!("{range}\nno neighbor 10.0.1.2 activate")).neighbor().shutdown
    );
}

#[test]
fn a_static_route_stays_behind_a_route_that_the_kernel_had() {
    // FRR takes the top byte of a metric for the distance.
    for (theirs, own, notes) in [(100, 120, 1), (5000, 5020, 2), (255 << 24, 20, 0)] {
        let routes = [("0.0.0.0/0".parse().unwrap(), theirs)].into();
        let it = Translated::on(
            &Host { routes, ..host() },
            &format!("ip route 0.0.0.0/0 10.0.1.2\n{ROUTER}"),
        );
        assert_eq!((it.config.statics[0].metric.0, it.notes.len()), (own, notes), "{:?}", it.notes);
    }
}

#[test]
fn a_member_of_the_confederation_needs_no_policy() {
    let lines =
        "bgp ebgp-requires-policy\nbgp confederation identifier 9\nbgp confederation peers 65001";
    assert!(Translated::with(lines).imports("10.0.0.0/8"));
}

#[test]
fn only_a_single_hop_external_neighbour_has_the_connected_check() {
    let cases = [
        ("", true),
        ("neighbor 10.0.1.2 ebgp-multihop 1", true),
        ("neighbor 10.0.1.2 ebgp-multihop 2", false),
        ("neighbor 10.0.1.2 ttl-security hops 1", false),
        ("neighbor 10.0.1.2 disable-connected-check", false),
        ("neighbor 10.0.1.2 remote-as internal", false),
        ("bgp disable-ebgp-connected-route-check", false),
        ("bgp confederation identifier 9\nbgp confederation peers 65001", false),
    ];
    for (lines, expected) in cases {
        assert_eq!(Translated::with(lines).neighbor().connected_check, expected, "{lines}");
    }
}

#[test]
fn what_depends_on_frrs_arithmetic_or_on_the_kernels_blackholes_is_listed() {
    let lines = "neighbor 10.0.1.2 route-map M in\nroute-map M permit 10\nset local-preference +10";
    assert_eq!(Translated::with(lines).listed(), ["set local-preference +10"]);
    let discarding = vec!["192.0.2.2/32".parse().unwrap()];
    let notes = Translated::on(&Host { discarding, ..host() }, ROUTER).notes;
    assert!(notes[0].reason.contains("discards 192.0.2.2/32"), "{notes:?}");
}
