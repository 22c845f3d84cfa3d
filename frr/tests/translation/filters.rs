//! A filter lets through what it did in FRR. Where that cannot be had, it lets through less.

use crate::*;

const MAP_IN: &str = "neighbor 10.0.1.2 route-map M in\nexit\n";

#[test]
fn a_route_map_and_each_kind_of_list_end_in_a_denial() {
    let lists = "ip prefix-list P seq 10 permit 10.0.0.0/8 le 24\nip prefix-list P seq 5 deny 10.1.0.0/16 le 32
        bgp as-path access-list A deny _7_\nbgp as-path access-list A permit ^65001_
        bgp community-list standard C deny 1:9\nbgp community-list standard C permit 1:1 1:2
        access-list L deny 10.1.0.0/16\naccess-list L permit 10.0.0.0/8\n";
    let cases: [(_, &[_], &[_]); 5] = [
        (
            "ip address prefix-list P",
            &["10.2.0.0/24"],
            &["10.1.1.0/24", "10.2.0.0/25", "11.0.0.0/8"],
        ),
        ("ip address L", &["10.2.0.1/32"], &["10.1.1.0/24", "10.0.0.0/7"]),
        (
            "as-path A",
            &["1.0.0.0/8 65001", "1.0.0.0/8 65001 77"],
            &["1.0.0.0/8 65001 7", "1.0.0.0/8 650011"],
        ),
        ("community C", &["1.0.0.0/8 1:1 1:2 1:3"], &["1.0.0.0/8 1:1", "1.0.0.0/8 1:1 1:2 1:9"]),
        ("community C exact-match", &["1.0.0.0/8 1:1 1:2"], &["1.0.0.0/8 1:1 1:2 1:3"]),
    ];
    for (condition, accepted, rejected) in cases {
        let it =
            Translated::with(&format!("{MAP_IN}{lists}route-map M permit 10\nmatch {condition}"));
        assert_eq!(it.listed(), [""; 0]);
        accepted.iter().for_each(|route| assert!(it.imports(route), "{condition}: {route}"));
        rejected.iter().for_each(|route| assert!(!it.imports(route), "{condition}: {route}"));
    }
}

#[test]
fn all_of_a_neighbours_filters_hold_together() {
    let it = Translated::with(
        "neighbor 10.0.1.2 prefix-list P out\nneighbor 10.0.1.2 filter-list A out\nneighbor 10.0.1.2 route-map M out
        ip prefix-list P permit 10.0.0.0/8 le 16\nbgp as-path access-list A permit ^1$
        bgp community-list standard C permit 1:1\nroute-map M permit 10\nmatch community C",
    );
    assert!(it.exports("10.0.0.0/16 1 1:1") && it.imports("1.0.0.0/8 9"));
    for route in ["10.0.0.0/17 1 1:1", "10.0.0.0/16 2 1:1", "10.0.0.0/16 1"] {
        assert!(!it.exports(route), "{route}");
    }
}

#[test]
fn a_filter_that_is_missing_or_cannot_be_translated_rejects_what_it_might_have() {
    let rest = "\nroute-map M permit 20";
    let maps = [
        String::new(),
        "route-map M permit 10\nmatch ip address prefix-list MISSING".into(),
        "route-map M permit 10\nmatch rpki valid".into(),
        "route-map M permit 10\ncall N\nrout-map N deny 10".into(),
        "route-map M permit 10\nmatch local-preference 100".into(),
        "ip prefix-list P permit any ! for now\nroute-map M permit 10\nmatch ip address prefix-list P".into(),
        "route-map M permit 10\ncall M".into(),
        "route-map M permit 10\nset community alias-of-no-export".into(),
        format!("route-map M deny 10\nmatch rpki invalid{rest}"),
        format!("route-map M deny 10\nmatch tag 7{rest}"),
        format!("route-map M deny 10\nmtach community C{rest}"),
        format!("route-map M dney 10{rest}"),
        format!("rout-map M deny 10{rest}"),
        format!("route-map M permit 10\nmatch tag 7\nset community no-export{rest}"),
        format!("route-map M permit 10\nno route-map M permit 10{rest}"),
        format!("bgp as-path access-list A deny (.)\\1\nroute-map M deny 10\nmatch as-path A{rest}"),
        format!("ip prefix-list P permit 10.0.0.0/88\nroute-map M deny 10\nmatch ip address prefix-list P{rest}"),
        "ip prefix-list P deny 10.0.0/8\nip prefix-list P permit any\nroute-map M permit 10\nmatch ip address prefix-list P".into(),
        "ip prefx-list P deny 10.0.0.0/8\nip prefix-list P permit any\nroute-map M permit 10\nmatch ip address prefix-list P".into(),
    ];
    for map in maps {
        let it = Translated::with(&format!("{MAP_IN}{map}"));
        assert!(!it.imports("10.0.0.0/8 65001") && !it.listed().is_empty(), "{map}\n{}", it.text);
    }
    for line in [
        "prefix-list MISSING out",
        "filter-list MISSING out",
        "advertise-map A exist-map B",
        "maximum-prefix-out 5",
        "rout-map M out",
    ] {
        let it = Translated::with(&format!("neighbor 10.0.1.2 {line}"));
        assert!(!it.exports("10.0.0.0/8") && it.imports("10.0.0.0/8"), "{line}");
        assert_eq!(it.listed(), [format!("neighbor 10.0.1.2 {line}")]);
    }
}

#[test]
fn an_entry_that_cannot_be_translated_keeps_its_other_conditions() {
    let it = Translated::with(&format!(
        "{MAP_IN}ip prefix-list P permit 10.0.0.0/8\nroute-map M deny 10\nmatch tag 7
        match ip address prefix-list P\nroute-map M permit 20"
    ));
    assert!(!it.imports("10.0.0.0/8") && it.imports("11.0.0.0/8"));
    assert_eq!(it.listed(), ["match tag 7"]);
}

#[test]
fn each_family_keeps_its_own_filter() {
    let it = Translated::with(
        "address-family ipv6 unicast\nneighbor 10.0.1.2 activate\nneighbor 10.0.1.2 route-map M in
        ipv6 prefix-list P permit fd00::/8\nroute-map M permit 10\nmatch ipv6 address prefix-list P",
    );
    assert!(it.imports("10.0.0.0/8") && it.imports("fd00::/8") && !it.imports("fc00::/7"));
}

#[test]
fn an_external_neighbour_needs_a_policy_where_frr_asks_for_one() {
    let cases = [
        ("8.4\nfrr defaults traditional", "", false),
        ("8.4", "no bgp ebgp-requires-policy", true),
        ("8.4\nfrr defaults datacenter", "", true),
        ("8.4\nfrr defaults datacenter", "bgp ebgp-requires-policy", false),
        ("7.3", "", true),
    ];
    for (version, line, is_open) in cases {
        let text =
            format!("frr version {version}\nrouter bgp 1\n{line}\nneighbor 10.0.1.2 remote-as 2");
        let it = Translated::on(&host(), &text);
        assert_eq!([it.imports("10.0.0.0/8"), it.exports("10.0.0.0/8")], [is_open; 2], "{text}");
    }
}

#[test]
fn a_session_command_closes_an_address_family_that_was_left_open() {
    let it = Translated::with("address-family ipv6 unicast\nneighbor 10.0.1.2 passive\nneighbor 10.0.1.2 prefix-list P out
        ip prefix-list P permit 10.0.0.0/8");
    assert!(it.exports("10.0.0.0/8") && !it.exports("11.0.0.0/8"));
}

#[test]
fn a_member_that_loses_its_own_filter_has_its_groups() {
    let it = Translated::with(
        "neighbor G peer-group\nneighbor G prefix-list P out\nneighbor 10.0.1.2 peer-group G
        neighbor 10.0.1.2 prefix-list Q out\nno neighbor 10.0.1.2 prefix-list Q out
        ip prefix-list P permit 10.0.0.0/8\nip prefix-list Q permit any",
    );
    assert!(it.exports("10.0.0.0/8") && !it.exports("11.0.0.0/8"));
}

#[test]
fn changes_are_made_in_frrs_order() {
    let cases = [
        ("", "10.0.0.0/8 1 65535:666", "[1] blackhole no-export"),
        ("set ipv6 next-hop global fd00::7", "10.0.0.0/8 1", "[1] "),
        ("call MISSING", "10.0.0.0/8 1", "[1] "),
        ("set community 1:1 additive\nset comm-list C delete", "10.0.0.0/8 1 1:2 2:2", "[1] 2:2"),
        ("set comm-list C delete\nset community 1:1 additive", "10.0.0.0/8 1 1:2", "[1] 1:1"),
        ("set as-path prepend 7 8\nset as-path exclude 7", "10.0.0.0/8 1 7", "[8 1] "),
        (
            "set ip next-hop 10.0.1.7\nset ipv6 next-hop global fd00::7",
            "10.0.0.0/8 1",
            "10.0.1.7 [1] ",
        ),
        (
            "set ip next-hop 10.0.1.7\nset ipv6 next-hop global fd00::7",
            "fd99::/32 1",
            "fd00::7 [1] ",
        ),
    ];
    for (lines, route, expected) in cases {
        let it = Translated::with(&format!(
            "{MAP_IN}bgp community-list expanded C permit ^1:\nroute-map M permit 10\n{lines}"
        ));
        assert_eq!(
            it.outcome(&it.neighbor().import, route, Source::External).unwrap(),
            expected,
            "{lines}"
        );
    }
}

#[test]
fn link_local_subnets_are_not_redistributed() {
    let it = Translated::with("redistribute connected");
    let is_originated =
        |prefix| it.outcome(&it.config.router.originate, prefix, Source::Connected).is_some();
    assert!(is_originated("10.0.1.0/24") && !is_originated("169.254.3.0/30"));
}

#[test]
fn a_pattern_for_no_export_does_not_match_local_as() {
    let it = Translated::with(&format!(
        "{MAP_IN}bgp community-list expanded C permit no-export|^7:\nroute-map M permit 10\nmatch community C"
    ));
    let communities = ["no-export", "7:1", "local-as"];
    assert_eq!(
        communities.map(|own| it.imports(&format!("10.0.0.0/8 {own}"))),
        [true, true, false]
    );
}
