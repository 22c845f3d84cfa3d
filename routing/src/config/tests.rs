use std::path::Path;

use super::*;
use crate::testing::{config, config_text};

const NEIGHBOR: &str = "[[neighbor]]\naddress = '192.0.2.2'\nremote-asn = 65001\n";

/// The line is counted from the first of `more`.
#[track_caller]
fn assert_refused(more: &str, line: usize, cause: &str) {
    let error = config_text(more).parse::<Config>().unwrap_err();
    assert!(error.line == Some(3 + line) && error.cause.contains(cause), "{more:?} gave {error}");
}

fn examples() -> impl Iterator<Item = PathBuf> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path())
}

#[test]
fn every_example_is_valid_and_survives_being_printed() {
    assert!(examples().count() >= 2);
    for example in examples() {
        let config = std::fs::read_to_string(&example).unwrap().parse::<Config>().unwrap();
        assert_eq!(config.to_toml().unwrap().parse(), Ok(config), "{}", example.display());
    }
}

#[test]
fn a_bad_value_gets_its_line_and_cause() {
    assert_refused("announce = ['10.1.0.1/24']", 1, "did you mean 10.1.0.0/24");
    let modes = r#"["flow", "packet", "flowlet", "adaptive"]"#;
    assert_refused("\n[forwarding]\nmode = 'spray'", 3, modes);
    assert_refused("[[forwarding.rule]]\nmode = 'flow'\nport = '9-1'", 3, "a range such as");
    let rule = "[[forwarding.rule]]\nmode = 'flow'\nport = 1\nprotocol = 'ICMP'";
    assert_refused(rule, 4, "no ports");
    assert_refused(&"[[forwarding.rule]]\nmode = 'flow'\n".repeat(33), 65, "at most 32");
    assert_refused(&format!("{NEIGHBOR}accept-capacity = true"), 4, "adaptive");
    assert_refused("[interface.eth0]\nbandwidth = 400", 2, "no unit");
    assert_refused("[tables]\ngroups = 0", 2, "from 1 to");
    assert_refused("[forwarding]\nprobe-interval = 5", 2, "with a unit");
    assert_refused("port =\u{a0}179", 1, "U+00A0");
    assert_refused("[forwarding\n", 1, "]");
    assert_refused("[[policy.p]]\nmatch.as-path = '('", 2, "regular expression");
    assert_refused("[[policy.p]]\nmatch.prefix = ['10.0.0.0/8 le 7']", 2, "lengths from 8 to 32");
}

#[test]
fn values_that_disagree_get_the_line_of_the_one_at_fault() {
    assert_refused("[forwarding]\ninterfaces = [\n'a',\n'a']", 4, "listed twice");
    assert_refused("[interface.eth0]\nmpls = true", 2, "only a port");
    assert_refused("[mpls]\nsrgb = [200, 100]", 2, "[first, last]");
    assert_refused("[path-record]\ncode = 255", 2, "MultiNexthop has this code");
    assert_refused("[ametric]\noriginate = [1]", 2, "neither");
    assert_refused("[[policy.p]]\nset.mnh = [{ factor = 1 }]", 1, "no endpoint");
    assert_refused(&format!("{NEIGHBOR}mnh = ['ipv4-labeled']"), 4, "not in `families`");
    assert_refused(&format!("{NEIGHBOR}{NEIGHBOR}"), 4, "listed twice");
    assert_refused(&format!("{NEIGHBOR}export = 'mine'"), 4, "no policy \"mine\"");
    assert_refused(&format!("{NEIGHBOR}hold-time = '2s'"), 4, "from 3s");
    assert_refused(&format!("{NEIGHBOR}route-reflector-client = true"), 4, "internal");
    assert_refused(&format!("{NEIGHBOR}divide-bandwidth = 'equal'"), 4, "cumulative");
    assert_refused("\n[[neighbor]]\naddress = '192.0.2.2'", 2, "remote-asn");
    assert_refused("[[neighbor]]\nremote-asn = 1", 1, "needs `address`");
    assert_refused("[[neighbor]]\nremote-asn = 1\naddress = 'fe80::1'", 3, "needs `interface`");
    let rules = "[[policy.p]]\n[[policy.p]]\naction = 'reject'\nset.med = 1";
    assert_refused(rules, 2, "cannot also set");
}

#[test]
fn tenants_that_cannot_work_get_the_line_at_fault() {
    let vrf = |kind: &str, name: &str, vni: u32| {
        format!("[[evpn.{kind}-vrf]]\nname = '{name}'\nvni = {vni}\nroute-target = '1:1'\n")
    };
    let head =
        format!("[evpn]\nvtep = '192.0.2.1'\n{}interfaces = ['a']\n", vrf("mac", "blue", 100));
    let segment = "[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces";
    for (more, line, cause) in [
        (vrf("mac", "red", 100), 3, "blue has this VNI"),
        (vrf("mac", "blue", 101), 2, "another VRF"),
        (vrf("mac", "red", 1 << 24), 3, "from 1 to 16777215"),
        (vrf("mac", "red", 101) + "interfaces = ['a']", 5, "already in blue"),
        (vrf("ip", "red", 101).replace("1:1", "70000:70000"), 4, "at most 65535"),
        ("gateway = ['10.1.0.0/24']".into(), 1, "a host's address"),
        ("ip-vrf = 'red'\ngateway = ['10.1.0.1/24']".into(), 1, "no IP-VRF"),
        (format!("{segment} = ['a', 'b']"), 3, "one MAC-VRF"),
        (format!("{segment} = ['a']\ndf-preference = 1"), 1, "need df-algorithm"),
        (vrf("mac", "red", 101) + "vlan = 4095", 5, "from 1 to 4094"),
        (vrf("mac", "red", 101) + "vlan = 7\nuntagged = ['a']", 6, "already in blue"),
        (
            vrf("mac", "red", 101)
                + "vlan = 7\ninterfaces = ['a']\n"
                + &vrf("mac", "tan", 102)
                + "vlan = 7\ninterfaces = ['a']",
            12,
            "red",
        ),
        (vrf("ip", "red", 101) + "interfaces = ['a']", 0, "already in red"),
        ("[[evpn.mac-vrf]]\nname = 'red'\nvni = 1".into(), 3, "route-target"),
        ("[[evpn.segment]]\ninterfaces = ['a']".into(), 1, "`esi` or `system-mac`"),
        ("dhcp-relay = ['10.2.0.1']".into(), 1, "needs a `gateway`"),
        ("addresses = ['10.1.0.2']".into(), 1, "in a subnet of `gateway`"),
        ("[evpn.mac-vrf.router-advertisements]".into(), 1, "IPv6 addresses in `gateway`"),
        (
            vrf("ip", "red", 101)
                + "[[evpn.ip-vrf.neighbor]]\naddress = '10.1.0.2'\nremote-asn = 1\nbfd = true",
            8,
            "cannot have `bfd`",
        ),
        (segment.replace(":99", "") + " = ['a']", 2, "ten bytes"),
        ("[interface.a]\naddresses = ['10.1.0.1/24']".into(), 2, "routed port"),
        ("[[neighbor]]\ninterface = 'a'\nremote-asn = 1".into(), 2, "`[[evpn.ip-vrf.neighbor]]`"),
    ] {
        assert_refused(&(head.clone() + &more), 7 + line, cause);
    }
}

#[test]
fn an_unknown_key_gets_the_nearest_valid_one() {
    assert_refused(&format!("{NEIGHBOR}remot_asn = 1"), 4, "nearest valid key is `remote-asn`");
    assert_refused("[[nieghbor]]", 1, "nearest valid key is `neighbor`");
    assert_refused("[interface.bond0.10]\nmpls = true", 1, "`[interface.\"bond0.10\"]`");
}

#[test]
fn a_group_gives_its_members_the_keys_that_they_lack() {
    let members = "[[neighbor]]\ninterface = 'a'\ngroup = 'g'\n[[neighbor]]\ninterface = 'b'\ngroup = 'g'\npassive = false";
    let config = config(&format!("[group.g]\nremote-asn = 'External'\npassive = true\n{members}"));
    let facts: Vec<_> = config.neighbors.iter().map(|n| (n.remote_asn, n.passive)).collect();
    assert_eq!(facts, [(Some(RemoteAsn::External), true), (Some(RemoteAsn::External), false)]);

    assert_refused(members, 3, "no `[group.g]`");
    assert_refused(&format!("[group.g]\nremote-asn = 1\nimport = 'x'\n{members}"), 3, "no policy");
    assert_refused("[group.unused]\npassiv = true", 2, "`passive`");
}

#[test]
fn a_password_is_never_printed() {
    let config = config(&format!("{NEIGHBOR}password = 'sesame'"));
    assert!(!format!("{config:?}{}", config.to_toml().unwrap()).contains("sesame"));
    let printed = config.to_toml().unwrap();
    assert!(printed.parse::<Config>().is_err(), "the placeholder became the password");
    for unquoted in ["12.75", "true", "['sesame']", "2012-07-05"] {
        let error =
            config_text(&format!("{NEIGHBOR}password = {unquoted}")).parse::<Config>().unwrap_err();
        assert_eq!((error.line, &*error.cause), (Some(7), "put the password in quotes"));
    }
    assert_refused(&format!("{NEIGHBOR}password = 'a'\npassword-file = 'b'"), 5, "not both");
}

#[test]
fn keywords_are_of_either_case() {
    for word in ["packet", "Packet", "PACKET"] {
        let config = config(&format!("[forwarding]\nmode = '{word}'"));
        assert_eq!(config.forwarding.mode.to_string(), "packet");
    }
}

#[test]
fn every_way_of_saving_a_file_reads_the_same() {
    let text = format!("# Zürich\n{}", config_text(NEIGHBOR));
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| {
        format!("{mark}{text}").encode_utf16().flat_map(unit).collect()
    };
    let files: [Vec<u8>; 7] = [
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.chars().map(|latin1| latin1 as u8).collect(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ];
    for file in files {
        assert_eq!(encoding::decode(&file).parse(), Ok(config(NEIGHBOR)), "{file:x?}");
    }
    let latin = encoding::decode(b"password = 'Z\xfcrich'");
    assert_refused(&(NEIGHBOR.to_owned() + &latin), 4, "UTF-8");
}

#[test]
fn what_can_mean_only_one_thing_is_taken_for_that() {
    let neighbor = |keys: &str| format!("{NEIGHBOR}{keys}");
    let rule = |keys: &str| format!("[[policy.p]]\n{keys}");
    let same = |typed: String, meant: String| assert_eq!(config(&typed), config(&meant), "{typed}");
    for (typed, meant) in [
        ("network = '10.1.0.0/24'", "announce = ['10.1.0.0/24']"),
        ("announce = [10.1.0.0/24, fd00::/64] # two", "announce = ['10.1.0.0/24', 'fd00::/64']"),
        (
            "announce = [\n  10.1.0.0/24,\n  '10.2.0.0/24',\n]",
            "announce = '10.1.0.0/24 10.2.0.0/24'",
        ),
        ("Restart_Timeout = 90s\nport = '179'", "restart-timeout = '90s'"),
        ("resolve-via-default = ['ipv4', 'IPv6']", "resolve-via-default = true"),
        (
            "[forwarding]\ninterfaces = ['eth0,eth1', 2]",
            "[forwarding]\ninterfaces = ['eth0', 'eth1', '2']",
        ),
        ("[[forwarding]]\nhash-roce-qp = 'yes'", "[forwarding]\nhash-roce-qp = true"),
        ("[interface.Eth_0]\nbandwidth = 400 GE", "[interface.Eth_0]\nbandwidth = '400G'"),
        ("[neighbor]\naddress = '192.0.2.2'\nremote-as = 'AS65001'", NEIGHBOR),
        (
            "[neighbor]\ninterface = eth0\nremote_asn = 1.10\n[neighbor]\naddress = 'fe80::1%eth1'\nremote-as = external",
            "[[neighbor]]\ninterface = 'eth0'\nremote-asn = 65546\n[[neighbor]]\naddress = 'fe80::1'\ninterface = 'eth1'\nremote-asn = 'external'",
        ),
        (
            "[peer-group.g]\nremote-as = 1\n[[neighbour]]\naddress = '192.0.2.2'\nremote-asn = 65001\npeer-group = 'g'",
            NEIGHBOR,
        ),
    ] {
        same(typed.into(), meant.into());
    }
    for (typed, meant) in [
        (
            "families = ['ipv4', 'IPv6 unicast', 'evpn']",
            "families = ['ipv4-unicast', 'ipv6-unicast', 'l2vpn-evpn']",
        ),
        (
            "multihop = true\nupdate-source = '192.0.2.1'",
            "multihop = 255\nlocal-address = '192.0.2.1'",
        ),
        ("multihop = false\ndescription = 7", "description = '7'"),
    ] {
        same(neighbor(typed), neighbor(meant));
    }
    for (typed, meant) in [
        (
            "action = 'deny'\nmatch.prefix = '10.0.0.0/8 le 24 ge 16'",
            "action = 'reject'\nmatch.prefix = ['10.0.0.0/8 ge 16 le 24']",
        ),
        (
            "action = permit\nset = { add-communities = NO_EXPORT, metric = '5' }",
            "set = { add-communities = ['no-export'], med = 5 }",
        ),
        (
            "match.as-path = ['^1{1,2}$']\nset.prepend = 1.10",
            "match.as-path = '^1{1,2}$'\nset.prepend = [65546]",
        ),
    ] {
        same(rule(typed), rule(meant));
    }
    let router = "[router]\nasn = 1.10\nrouter-id = 10.255.1.1".parse::<Config>().unwrap().router;
    assert_eq!((router.asn, router.id), (Asn(65546), Ipv4Addr::new(10, 255, 1, 1)));
}

#[test]
fn what_cannot_is_refused_with_advice_that_is_right() {
    for (keys, cause) in [
        ("keepalive = '3s'", "a third of the hold time"),
        ("update-source = 'lo'", "write the address itself"),
        ("hold-time = 9", "write \"9s\""),
        ("announce = ['10.0.0.0/8']", "it belongs in `[router]`"),
        ("remote-as = 2", "given twice"),
        ("shutdown = 'back at 9'", "`shutdown-message`"),
        ("import = true", "\"all\", \"none\" or the name"),
        ("port = [1, 2]", "takes one value, and not a list"),
        ("weight = -1", "a whole number from 0"),
        ("allow-own-as = true", "or \"origin\""),
        ("password = open#sesame", "put the password in quotes"),
        ("! a comment", "begins with `#`"),
        ("frobnicate = 1", "unknown key `frobnicate`; `weir check` prints"),
    ] {
        assert_refused(&format!("{NEIGHBOR}{keys}"), 4, cause);
    }
    assert_refused("router bgp 65000", 1, "--from-frr");
    assert_refused("[[policy.p]]\nprefix = ['10.0.0.0/8']", 2, "it belongs in a policy's `match`");
    assert_refused("originate = 'onw'\n[[policy.own]]", 1, "did you mean \"own\"");
    assert_refused("[[policy.p]]\ncall = 'q'\n[[policy.q]]\ncall = 'p'", 4, "call itself");
    assert_refused("[[policy.p]]\nname = 'a'\naction = 'continue'\ngoto = 'a'", 4, "no later rule");
    assert_refused("[[static]]\nprefix = '::/0'\nvia = 'fe80::1'", 3, "needs `interface`");
    assert_refused(
        "[[static]]\nprefix = '::/0'\ndiscard = true\nmetric = 2000",
        4,
        "metric of BGP's",
    );
    assert_refused("[[aggregate]]\nprefix = '10.0.0.1'", 2, "no route can be inside");
}

#[test]
fn a_deny_is_not_guessed_to_reach_past_a_comma() {
    let rule = |list| format!("[[policy.p]]\nmatch.prefix = '{list}'");
    assert_refused(&rule("deny 10.0.0.0/8, 11.0.0.0/8"), 2, "`permit` before 11.0.0.0/8");
    assert!(
        config_text(&rule("9.0.0.0/8, deny 10.0.0.0/8, permit 11.0.0.0/8"))
            .parse::<Config>()
            .is_ok()
    );
}

#[test]
fn a_key_of_a_rule_that_can_have_no_effect_is_reported() {
    for (direction, key, cause) in [
        ("import", "match.next-hop = '10.0.0.0/24'", Some("\"10.0.0.0/24 le 32\"")),
        ("import", "match.next-hop = '10.0.0.1'", None),
        ("import", "set.bandwidth = 'cumulative'", Some("no effect on import")),
        ("export", "set.bandwidth = 'cumulative'", None),
        ("export", "set.weight = 1", Some("no effect on export")),
        ("import", "set.weight = 1", None),
    ] {
        let text = config_text(&format!("[[policy.p]]\n{key}\n{NEIGHBOR}{direction} = 'p'"));
        let warning = Config::with_warnings(&text).unwrap().1.pop().map(|it| it.to_string());
        let fits = |it: &String| {
            it.starts_with("line 5") && cause.is_some_and(|cause| it.ends_with(cause))
        };
        assert_eq!(warning.as_ref().map(fits), cause.map(|_| true), "{key}: {warning:?}");
    }
}

#[test]
fn a_leak_that_denies_a_host_and_takes_its_subnet_is_reported() {
    let vrf = |number| {
        format!(
            "[[evpn.ip-vrf]]\nname = 'v{number}'\nvni = {number}\nroute-target = '1:{number}'\n"
        )
    };
    for (taken, count) in [("10.0.2.0/24", 1), ("10.0.2.0/24 ge 32", 0)] {
        let leak =
            format!("[evpn.ip-vrf.leak]\nfrom = 'v1'\nprefix = ['deny 10.0.2.53', '{taken}']");
        let text = config_text(&format!("[evpn]\nvtep = '10.0.0.1'\n{}{}{leak}", vrf(1), vrf(2)));
        assert_eq!(Config::with_warnings(&text).unwrap().1.len(), count);
    }
}

#[test]
fn a_name_that_matches_nothing_is_reported_with_its_line() {
    let more = "[forwarding]\ninterfaces = ['eth1']\n[interface.eht1]\n[interface.eth1]\n[group.idle]\n[[policy.idle]]";
    let (_, warnings) = Config::with_warnings(&config_text(more)).unwrap();
    assert_eq!(
        Vec::from_iter(warnings.iter().map(ToString::to_string)),
        [
            "line 6: no port and no neighbour's interface is called eht1 in this file; did you mean eth1?",
            "line 8: no neighbour has group = \"idle\"",
            "line 9: nothing uses the policy \"idle\"",
        ]
    );
    for example in examples() {
        assert_eq!(
            Config::with_warnings(&std::fs::read_to_string(example).unwrap()).unwrap().1,
            []
        );
    }
}

#[test]
fn the_vteps_of_a_regular_ipv6_plan_get_router_macs_of_their_own() {
    let mac = |at: u32| {
        let vtep = format!("[evpn]\nvtep = '2001:db8:0:{:x}::{:x}'", at / 32, at % 32 + 1);
        config(&vtep).evpn.unwrap().router_mac()
    };
    assert_eq!(std::collections::BTreeSet::from_iter((0..1024).map(mac)).len(), 1024);
}
