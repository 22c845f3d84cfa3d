//! What Weir bypasses and says so, and other people's programs on its ports.

use weir::api::report::Hook;
use weir_lab::{Star, TARGETS, Weir, kernel, until, veth_hook};

use super::fates;

/// The kinds that the metrics count.
fn counted(weir: &Weir) -> Vec<String> {
    let metrics = weir.cli("metrics");
    let kinds = metrics
        .lines()
        .filter(|line| !line.ends_with(" 0"))
        .filter_map(|line| line.strip_prefix("weir_bypassed{kind=\""));
    kinds.map(|rest| rest.split('"').next().unwrap().into()).collect()
}

#[test]
fn each_bypass_is_in_the_log_in_doctor_and_in_a_metric() {
    let star = Star::new(1);
    let host = star.host();
    host.run(
        "iptables-nft -P FORWARD DROP
        tc qdisc add dev client clsact; tc filter add dev client ingress prio 65000 protocol all u32 match u32 0 0 classid 1:1
        tc qdisc add dev s0 root tbf rate 1gbit burst 1mb latency 10ms",
    );
    let mut weir = Weir::start(host, &star.config());
    let said = |check: &str| {
        let all = host.findings(Weir::CONFIG).into_iter().filter(|it| it["check"] == check);
        all.map(|it| it["found"].to_string()).collect::<String>()
    };
    let all = [
        ("netfilter", "firewall", "ip filter FORWARD"),
        ("qdisc", "qdisc", "the tbf qdisc"),
        ("tc-filter", "tc-filters", "do not see"),
    ];
    // Without XDP every packet meets the qdisc.
    let all: Vec<_> =
        all.into_iter().filter(|it| it.0 != "qdisc" || veth_hook() == Hook::Xdp).collect();
    until(|| counted(&weir), |kinds| kinds.iter().eq(all.iter().map(|it| it.0)));
    for (_, check, words) in all {
        assert!(weir.process.wait_for_log(words).contains("WARN"));
        assert!(said(check).contains(words), "{}", said(check));
    }
    assert!(said("forwarding").contains("drops what Weir passes"));

    // The cures work, and what comes later is found too.
    host.run("iptables-nft -P FORWARD ACCEPT; tc filter delete dev client ingress prio 65000; iptables-legacy --wait -L >/dev/null");
    weir.reload(&format!("{}[interface.s0]\nredirect = 'never'", star.config())).unwrap();
    until(|| counted(&weir), Vec::is_empty);
    host.run("iptables-legacy --wait -P FORWARD DROP");
    until(|| counted(&weir), |kinds| *kinds == ["netfilter"]);
    assert!(said("forwarding").contains("`iptables-legacy filter` drops"));
}

#[test]
fn an_output_chain_is_reported_while_the_hosts_own_packets_are_spread() {
    let mut star = Star::new(1);
    star.forwarding = "host-traffic = true".into();
    star.host().run("iptables-legacy --wait -A OUTPUT -o s0 -d 10.99.9.9 -j DROP");
    let mut weir = Weir::start(star.host(), &star.config());
    weir.process.wait_for_log("another port than these chains see: iptables-legacy filter");
    assert_eq!(counted(&weir), ["netfilter"]);
    weir.reload(&star.config().replace("traffic = true", "traffic = false")).unwrap();
    until(|| counted(&weir), Vec::is_empty);
}

#[test]
fn the_filters_of_an_ingress_qdisc_are_not_taken_for_the_egress() {
    let star = Star::new(1);
    star.host().run(
        "tc qdisc add dev s0 ingress; tc filter add dev s0 ingress u32 match u32 0 0 classid 1:1",
    );
    star.host().write("/run/c.toml", &star.config());
    let said: String =
        star.host().findings("/run/c.toml").iter().map(|it| it["found"].to_string()).collect();
    assert!(
        said.contains("other tc filters do not see") && !said.contains("on the egress"),
        "{said}"
    );
}

#[test]
fn another_program_runs_first_and_hands_its_packets_on_to_weir() {
    for is_xdp in [true, false].into_iter().filter(|&is_xdp| is_xdp || kernel() >= (6, 6)) {
        let mut star = Star::new(2);
        let _firewall = star.uplink.far.block_port(9001, is_xdp);
        if is_xdp && veth_hook() == Hook::Xdp {
            star.host().assert_refuses(
                "",
                &star.config(),
                &["already has an XDP program", "xdp-mode = \"generic\""],
            );
        }
        star.forwarding = "[interface.client]\nxdp-mode = 'generic'".into();
        let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
        let blocked = star.packet(TARGETS[0]).to_port(9001);
        star.send_flows(TARGETS[0], 1000).assert_weights(&[1.0, 3.0]);
        assert_eq!(
            (fates(&star, &blocked.flows(10)), star.host().kernel_forwarded()),
            (vec![None; 10], 0)
        );
        assert_eq!(counted(&weir), [""; 0]);

        weir.cli("unload");
        star.host().run("sysctl -qw net.ipv4.ip_forward=1; ip route add 10.99.0.0/16 via 10.0.1.2");
        assert_eq!(
            fates(&star, &[blocked.udp(18), blocked.to_port(9000).udp(18)]),
            [None, Some(0)]
        );
    }
}

#[test]
fn frames_that_a_driver_refuses_are_counted_as_drops_and_not_as_sent() {
    let mut star = Star::new(2);
    star.forwarding = "[interface.s1]\nredirect = 'always'".into();
    let (weir, mut speakers) = star.start();
    speakers[0].announce("10.99.0.0/17", &[]);
    speakers[1].announce("10.99.128.0/17", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0]);
    star.wait_for_target(&weir, "10.99.200.1", &[0.0, 1.0]);
    assert_eq!(veth_hook(), Hook::Xdp, "only XDP has frames refused");
    // The driver drops what is too long for the other end, and the kernel what is for a bare veth.
    star.links[0].far.set("mtu 1280");
    star.links[1].far.host.run("ethtool -K router gro off");
    let [near, far] = [TARGETS[0], "10.99.200.1"].map(|target| star.packet(target));
    let frames =
        [near.repeated(3), (0..5).map(|_| near.sized(1500)).collect(), far.repeated(7)].concat();
    assert_eq!(fates(&star, &frames).iter().flatten().count(), 3);

    let counts = ["s0", "s1"].map(|name| weir.port(name)).map(|port| (port.packets, port.refused));
    assert_eq!((counts, weir.passed("refused")), ([(3, 5), (0, 7)], 12));
    assert!(weir.cli("metrics").contains("weir_port_refused_packets_total{port=\"s1\"} 7"));
    assert_eq!(
        star.host().findings(Weir::CONFIG).iter().filter(|it| it["check"] == "refusals").count(),
        2
    );
}
