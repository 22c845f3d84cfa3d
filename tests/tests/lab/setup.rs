//! The first run: `weir init`, `weir doctor`, and passwords in files.

use serde_json::Value;
use weir::api::report::Hook;
use weir_lab::{Host, Star, Weir, parse, veth_hook};

#[test]
fn two_routers_peer_from_what_init_wrote() {
    let left = Host::new("left");
    let right = left.sibling("right");
    left.connect_unnumbered(&right);
    let paired = left.connect_unnumbered(&right);
    let [_servers, office] = ["servers", "office"].map(|name| left.connect(&left.sibling(name)));
    office.use_as_gateway();
    left.run("ip link add bridge type bridge");
    let start = |end: &weir_lab::End, side: u8| {
        let (host, interface) = (&end.host, &end.interface);
        host.run(&format!("ip address add 10.255.0.{side}/32 dev lo; ip address add 10.9.0.{side}/30 dev {interface}"));
        host.weir("setpriv --bounding-set=-all", "init --output /run/new/weir.toml").unwrap();
        assert!(host.weir("", "init -o /run/new/weir.toml").unwrap_err().contains("exists"));
        Weir::start(host, &host.read("/run/new/weir.toml"))
    };
    let (near, _far) = (start(&paired.near, 1), start(&paired.far, 2));
    near.wait_for_weights("10.255.0.2", &[("right", 1.0), (&paired.near.interface, 1.0)]);
    left.run("ping -c1 -w30 -I 10.255.0.1 10.255.0.2");
    for line in [
        r#"interfaces = ["right", "right-1", "servers"]"#,
        "# office is left out",
        "# It is on 10.0.2.0/24",
        r#"address = "10.9.0.2""#,
    ] {
        assert!(near.config.contains(line), "{}", near.config);
    }
    assert!(left.weir("", "init --asn 1.10").unwrap().contains("asn = 65546"));
}

/// Each finding that is not `ok`, as its severity, check and interface; and its cure.
fn complaints(host: &Host, wrapper: &str) -> Vec<(String, String)> {
    let output =
        host.weir(wrapper, "doctor --config /run/c.toml --json 2>/dev/null || true").unwrap();
    let findings = parse::<Value>(&output).as_array().unwrap().clone();
    let describe = |finding: Value| {
        let [severity, check, interface, cure] = ["severity", "check", "interface", "cure"]
            .map(|key| finding[key].as_str().unwrap_or_default());
        (format!("{severity} {check} {interface}").trim().to_owned(), cure.to_owned())
    };
    // No cure gives a veth XDP on an old kernel.
    let is_curable = |finding: &Value| {
        let is_of_age = finding["cure"] == "for XDP's speed, boot Linux 6.8 or later";
        finding["severity"] != "ok" && !(is_of_age && veth_hook() == Hook::Tc)
    };
    findings.into_iter().filter(is_curable).map(describe).collect()
}

#[test]
fn doctor_finds_each_fault_and_its_cures_work() {
    let mut star = Star::new(2);
    star.forwarding = "[kernel]\nmanage-sysctls = false".into();
    let (host, config) = (star.host(), star.config());
    host.write("/run/c.toml", &config);
    host.run("sysctl -qw net.ipv4.conf.s0.rp_filter=1; ip link set s1 mtu 1400");
    let names =
        |wrapper| complaints(host, wrapper).into_iter().map(|(name, _)| name).collect::<Vec<_>>();
    let before = host.snapshot();
    assert_eq!(
        names(""),
        ["warning bpffs", "failure forwarding", "warning reverse-path s0", "warning mtu s1"]
    );
    assert!(host.weir("", "doctor -c /run/c.toml").unwrap_err().contains("1 of 25 checks failed"));
    assert_eq!(host.snapshot(), before);
    for (_, cure) in complaints(host, "") {
        host.run(cure.split('`').nth(1).unwrap());
    }
    assert_eq!(names(""), [""; 0]);
    let has_xdp = veth_hook() == Hook::Xdp;
    assert_eq!(host.weir("", "doctor").unwrap().contains("XDP forwards what arrives"), has_xdp);

    assert_eq!(names("setarch --uname-2.6"), ["failure kernel"]);
    assert_eq!(names("setpriv --bounding-set=-all")[0], "failure privileges");
    let chain = |hook: &str, policy: &str| {
        format!(
            "nft 'add table inet t; add chain inet t c {{ type filter hook {hook} priority 0; policy {policy}; }}'"
        )
    };
    for (fault, complaint, undo) in [
        (chain("forward", "accept"), None, "nft flush ruleset"),
        (chain("input", "drop"), None, "nft flush ruleset"),
        (chain("forward", "drop"), Some("warning firewall"), "nft flush ruleset"),
        (
            chain("prerouting", "accept") + "; nft add rule inet t c ip saddr 10.9.9.9 drop",
            Some("warning firewall"),
            "nft flush ruleset",
        ),
        (
            "ip rule add fwmark 7 prohibit".into(),
            Some("warning routing-rules"),
            "ip rule del fwmark 7",
        ),
        ("ip rule add from 10.9.9.9 prohibit".into(), None, "ip rule del from 10.9.9.9"),
        (
            "ip xfrm policy add src 0.0.0.0/0 dst 0.0.0.0/0 dir fwd action block".into(),
            Some("warning ipsec"),
            "ip xfrm policy flush",
        ),
        (
            "sysctl -qw net.ipv4.conf.s1.forwarding=0".into(),
            Some("warning forwarding"),
            "sysctl -qw net.ipv4.conf.s1.forwarding=1",
        ),
        (
            "ip route add default via 10.0.1.2 metric 100".into(),
            Some("warning routes"),
            "ip route del default",
        ),
        (
            "mkdir -p /run/systemd/netif; touch /run/systemd/netif/state".into(),
            Some("warning networkd"),
            "mkdir /run/systemd/networkd.conf.d; echo 'ManageForeignRoutes = no' > /run/systemd/networkd.conf.d/weir.conf",
        ),
        ("ethtool -K s0 tx on".into(), None, "ethtool -K s0 tx off"),
        (
            "ip link set s0 down; ip link set s0 name gone".into(),
            Some("failure interface s0"),
            "ip link set gone name s0 up",
        ),
    ] {
        host.run(&fault);
        assert_eq!(names(""), Vec::from_iter(complaint), "{fault}");
        host.run(undo);
    }
    star.links[1].far.host.run("ethtool -K router gro off");
    host.run("ip link add link client name macvlan up type macvlan");
    host.write("/run/c.toml", &config.replace("\"s0\"", "\"macvlan\""));
    let slow = ["warning xdp macvlan", "warning redirect macvlan", "warning redirect s1"];
    assert_eq!(names(""), slow[..2 + usize::from(has_xdp)]);

    host.write("/run/c.toml", &config);
    let running = Weir::start(host, &config);
    assert!(!names("").iter().any(|name| name.contains("xdp")));
    running.assert_schema("doctor", "doctor -c /run/c.toml");
    host.write("/run/c.toml", &config.replace("[router]", "[router]\nrun-dir = '/run/other'"));
    assert_eq!(names("").contains(&"failure xdp s0".into()), has_xdp);

    // A legacy table cannot be taken away again.
    host.run("iptables-legacy --wait --append FORWARD --source 10.9.9.9 --jump DROP");
    assert!(names("").contains(&"warning firewall".into()));
}

#[test]
fn a_password_comes_from_a_file_that_a_reload_reads_again() {
    let left = Host::new("left");
    let link = left.connect(&left.sibling("right"));
    let config = |asn, peer, password: &str| {
        format!(
            "[router]\nasn = {asn}\nid = '192.0.2.{asn}'\n[group.g]\npassword = 'other'\n[[neighbor]]\ngroup = 'g'\naddress = '{peer}'\nremote-asn = 'external'\n{password}"
        )
    };
    let from_file = config(1, link.far.v4, "password-file = 'secret'");
    left.assert_refuses("", &from_file, &["password-file /run/secret", "No such file"]);
    assert!(left.weir("", "check -c /run/refused.toml 2>&1").unwrap().contains("warning"));

    left.write("/run/secret", "wrong\n");
    let mut near = Weir::start(&left, &from_file);
    let _far = Weir::start(&link.far.host, &config(2, link.near.v4, "password = 'sesame'"));
    left.write("/run/secret", "\u{feff}sesame\r\n");
    near.reload(&from_file).unwrap();
    near.wait_for_sessions(1);
    let outputs = [
        "check -c /run/weir.toml",
        "check -c /run/weir.toml --json",
        "show neighbors --json",
        "metrics",
    ];
    assert!(
        !(outputs.map(|command| near.cli(command)).concat() + &near.process.log())
            .contains("sesame")
    );
}
