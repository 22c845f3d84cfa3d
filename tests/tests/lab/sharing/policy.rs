//! IPsec policies, routing rules and the forwarding sysctls.

use nix::sys::signal::Signal;
use weir_lab::frames::labels;
use weir_lab::{Star, TARGETS, Weir, bgp, until};

use super::{fates, from, wait_for_fate};

#[test]
fn what_an_ipsec_policy_covers_never_leaves_in_clear_and_the_rest_stays_in_weir() {
    let star = Star::new(1);
    let policy = |to: &str, from: &str| {
        format!(
            "ip xfrm policy add src {from} dst {to} dir out tmpl src 10.0.1.1 dst 10.0.1.2 proto esp mode tunnel"
        )
    };
    // One is there before the agent, and with a route that Weir follows from its first moment.
    star.host().run(&format!(
        "{}; ip route add 10.99.5.0/24 via 10.0.1.2; ping -c1 -w30 10.0.1.2",
        policy("10.99.5.0/24", "0.0.0.0/0")
    ));
    let covered = star.packet("10.99.5.1");
    let (mut weir, _speakers) = std::thread::scope(|scope| {
        let starter = scope.spawn(|| {
            until(
                || {
                    (
                        fates(&star, &covered.repeated(8)),
                        star.host().try_run("test -S /run/weir/control.sock").is_ok(),
                    )
                },
                |(fates, is_up)| {
                    assert_eq!(*fates, [None; 8]);
                    *is_up
                },
            )
        });
        (star.start_with(&[1.0]), starter.join().unwrap()).0
    });
    wait_for_fate(&star, &weir, covered, None, Some("ipsec"));
    weir.process.wait_for_log("to 10.99.5.0/24 (ipsec)");
    assert!(weir.cli("explain 10.99.5.1").contains("passed to the kernel (ipsec)"));
    assert!(weir.cli("explain 10.99.0.0/16").contains("Some of its packets are not (ipsec)"));

    star.host().run(&policy("fd99:0:5::/48", "::/0"));
    wait_for_fate(&star, &weir, star.packet("fd99:0:5::1"), None, Some("ipsec"));
    for target in TARGETS {
        wait_for_fate(&star, &weir, star.packet(target), Some(0), None);
    }

    // New tables, and a new agent, know of both from their first packet.
    let frames = || [covered.udp(18), star.packet("fd99:0:5::1").udp(18)];
    weir.reload(&star.config().replace("[forwarding]", "[forwarding]\nmode = 'packet'")).unwrap();
    assert_eq!(fates(&star, &frames()), [None; 2]);
    weir.stop(Signal::SIGKILL);
    assert_eq!(fates(&star, &frames()), [None; 2]);
    let weir = Weir::start(star.host(), &star.config());
    assert_eq!(fates(&star, &frames()), [None; 2]);

    star.host().run("ip xfrm policy flush");
    wait_for_fate(&star, &weir, covered, Some(0), None);
}

#[test]
fn more_policies_and_rules_than_the_screen_holds_are_all_honoured() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start();
    speakers[0].announce("10.99.0.0/16", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0]);
    let hosts: Vec<_> =
        (0..600).map(|n| format!("10.99.{}.{}", 16 + n / 40, n % 40 * 6 + 1)).collect();
    let line = |(n, host): (usize, &String)| match n % 3 {
        0 => format!("xfrm policy add src 0.0.0.0/0 dst {host} dir out action block\n"),
        1 => format!("rule add to {host} lookup 100 priority 100\n"),
        _ => format!("route add {host} via 10.0.2.2 table 101\n"),
    };
    let start = "route add default via 10.0.2.2 table 100\nrule add lookup 101 priority 101\n";
    star.host().write(
        "/run/batch",
        &(start.to_owned() + &hosts.iter().enumerate().map(line).collect::<String>()),
    );
    star.host().run("ip neighbor replace 10.0.2.2 dev s1 nud none; ping -c1 -w30 10.0.2.2; ip -batch /run/batch");
    let wanted: Vec<_> = (0..hosts.len()).map(|n| (n % 3 != 0).then_some(1)).collect();
    let packet = star.packet(TARGETS[0]);
    let frames = || {
        hosts
            .iter()
            .map(|host| {
                weir_lab::frames::Packet { to: weir_lab::parse(&format!("{host}:9000")), ..packet }
                    .udp(18)
            })
            .collect::<Vec<_>>()
    };
    until(|| fates(&star, &frames()) == wanted, |is_right| *is_right);
    wait_for_fate(&star, &weir, packet, Some(0), None);
}

#[test]
fn a_large_table_that_is_emptied_gives_the_packets_back() {
    let star = Star::new(2);
    let (weir, _speakers) = star.start_with(&[1.0]);
    let routes = (0..300)
        .map(|n| format!("route add 10.98.{}.{} via 10.0.2.2 table 100\n", n / 200, n % 200));
    star.host().write("/run/batch", &routes.collect::<String>());
    star.host().run("ip rule add lookup 100; ip -batch /run/batch");
    wait_for_fate(&star, &weir, star.packet(TARGETS[0]), Some(0), Some("routing-rule"));
    star.host().run("ip route flush table 100");
    wait_for_fate(&star, &weir, star.packet(TARGETS[0]), Some(0), None);
}

#[test]
fn a_label_outlasts_rules_that_cannot_apply_and_its_loss_to_the_kernel_is_reported() {
    let mut star = Star::new(1);
    star.neighbors.fill("families = ['ipv4-labeled']".into());
    star.capabilities = vec![1, 4, 0, 1, 0, 4];
    // These are Tailscale's. What has its mark gets the main table's route, if there is one.
    star.host().run(
        "for rest in '5210 lookup main' '5230 lookup default' '5250 unreachable'; do
            ip rule add fwmark 0x80000/0xff0000 priority $rest
        done
        ip rule add priority 5270 lookup 52; ip route add 100.100.100.100 dev lo table 52",
    );
    let (mut weir, mut speakers) = star.start();
    let (next_hop, path) = (speakers[0].end.v4.into(), bgp::as_path(&speakers[0].path));
    speakers[0].send(&bgp::labeled("10.99.0.0/16", 100, next_hop, &path));
    star.wait_for_target(&weir, TARGETS[0], &[1.0]);
    // Only the kernel's table shows that the later sources pass the filter.
    let _office = star.host().connect(&star.host().sibling("office"));
    star.host()
        .run("ip route add default via 10.0.2.2; ip route add 10.70.0.0/16 via 10.0.0.1 mtu 1400");
    for (filter, source) in
        [("0", "10.0.0.1"), ("2", "10.80.0.1"), ("1", "10.70.0.1"), ("1", "10.0.0.77")]
    {
        star.host().sysctl("ipv4/conf/all/rp_filter", filter);
        wait_for_fate(
            &star,
            &weir,
            from(star.packet("10.0.1.2"), "10.80.0.1"),
            (filter != "1").then_some(0),
            (filter == "1").then_some("reverse-path"),
        );
        let arrivals = star.send(&from(star.packet(TARGETS[0]), source).flows(10));
        assert_eq!(
            arrivals.all.iter().flatten().filter(|it| labels(&it.frame) == [100]).count(),
            10
        );
    }
    star.host().sysctl("ipv4/conf/all/rp_filter", "0");

    let wait_for = |weir: &Weir, count: usize| {
        let line = format!("weir_bypassed{{kind=\"encapsulation\"}} {count}");
        until(|| weir.cli("metrics"), |metrics| metrics.contains(&line));
    };
    star.host().run("ip rule add fwmark 7 to 10.99.5.0/24 prohibit");
    weir.process.wait_for_log("to 10.99.5.0/24 (routing-rule), and lacks the labels");
    wait_for(&weir, 1);
    assert!(star.host().findings(Weir::CONFIG).iter().any(|it| it["check"] == "encapsulation"));
    star.host().run("ip rule delete fwmark 7");
    wait_for(&weir, 0);
    weir.reload(&format!("{}[[forwarding.rule]]\nport = 22\naction = 'kernel'", star.config()))
        .unwrap();
    wait_for(&weir, 1);
    speakers.clear();
    wait_for(&weir, 0);
}

#[test]
fn forwarding_that_the_owner_has_turned_off_stays_off() {
    let star = Star::new(1);
    star.host().run("sysctl -qw net.ipv4.conf.s0.forwarding=1");
    let (mut weir, _speakers) = star.start_with(&[1.0]);
    let [ipv4, ipv6] = TARGETS.map(|target| star.packet(target));
    wait_for_fate(&star, &weir, ipv4, None, Some("forwarding-off"));
    wait_for_fate(&star, &weir, ipv6, Some(0), None);
    assert!(
        weir.cli(&format!("explain {} --ingress client", TARGETS[0])).contains("(forwarding-off)")
    );

    star.host().run("sysctl -qw net.ipv4.conf.client.forwarding=1 net.ipv6.conf.all.forwarding=0");
    weir.reload(&star.config()).unwrap();
    weir.restart(&star.config());
    wait_for_fate(&star, &weir, ipv4, Some(0), None);
    wait_for_fate(&star, &weir, ipv6, None, Some("forwarding-off"));

    star.host().run("sysctl -qw net.ipv6.conf.all.forwarding=1");
    wait_for_fate(&star, &weir, ipv6, Some(0), None);
    star.host().run("sysctl -qw net.ipv6.conf.client.disable_ipv6=1");
    wait_for_fate(&star, &weir, ipv6, None, Some("forwarding-off"));
}

#[test]
fn sources_that_pass_the_reverse_path_filter_stay_in_weir() {
    let star = Star::new(3);
    let (weir, mut speakers) = star.start();
    speakers[0].announce("10.99.0.0/16", &[]);
    speakers[1..]
        .iter_mut()
        .for_each(|speaker| speaker.announce("10.99.128.0/17", &bgp::gigabits(1.0)));
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0, 0.0]);
    star.wait_for_target(&weir, "10.99.200.1", &[0.0, 1.0, 1.0]);
    star.uplink.near.host.run("ping -c1 -w30 10.0.0.2");
    let packet = star.packet(TARGETS[0]);

    star.host().sysctl("ipv4/conf/all/rp_filter", "2");
    wait_for_fate(&star, &weir, from(packet, "10.77.0.1"), None, Some("reverse-path"));
    wait_for_fate(&star, &weir, from(packet, "10.99.200.1"), Some(0), None);
    star.host().sysctl("ipv4/conf/all/rp_filter", "1");
    wait_for_fate(&star, &weir, from(packet, "10.99.200.1"), None, Some("reverse-path"));
    wait_for_fate(&star, &weir, packet, Some(0), None);

    // Any member of the source's group will do.
    let before = star.host().kernel_forwarded();
    for link in star.links[1..].iter().map(|link| link.reversed()) {
        let frames =
            from(weir_lab::frames::Packet::over(&link, TARGETS[0]), "10.99.200.1").flows(10);
        assert!(star.fates(&link.near, &frames).iter().all(Option::is_some));
    }
    assert_eq!(star.host().kernel_forwarded(), before);
}
