//! Static routes, aggregates, blackholes, and the choice of what is installed, on a real kernel.

use weir_lab::{SERVICE_V4, SERVICES, Speaker, Star, TARGETS, Tap, bgp, until};

/// The router's own routes in the kernel.
fn own_routes(star: &Star) -> String {
    star.host().run("for v in -4 -6; do for p in 88 89; do ip $v route show proto $p; done; done")
}

#[test]
fn static_routes_carry_traffic_through_a_lost_link_a_restart_and_a_reload() {
    let mut star = Star::new(3);
    let route = |at: usize, more: &str| {
        let (far, [v4, v6]) = (&star.links[at].far, SERVICES);
        let section = |prefix, via: String| {
            format!("[[static]]\nprefix = '{prefix}'\nvia = '{via}'\n{more}\n")
        };
        section(v4, far.v4.to_string()) + &section(v6, far.v6.to_string())
    };
    let (first, second, floating) =
        (route(0, ""), route(1, "weight = 3"), route(2, "metric = 5000"));
    star.forwarding = format!("{first}{second}{floating}");
    let (mut weir, mut speakers) = star.start();
    let assert_carried = |weir: &_, weights: &[f64]| {
        star.wait_for(weir, weights);
        TARGETS.iter().for_each(|to| star.send_flows(to, 1200).assert_weights(weights));
    };
    assert_carried(&weir, &[1.0, 3.0, 0.0]);

    // BGP's route loses to the first two, and wins over the third.
    speakers[1].announce(SERVICE_V4, &[]);
    weir.wait_for_paths(SERVICE_V4, 1);
    assert_carried(&weir, &[1.0, 3.0, 0.0]);
    weir.reload(&star.config().replace(&first, "").replace(&second, "")).unwrap();
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0, 0.0]);
    speakers[1].withdraw(SERVICE_V4);
    assert_carried(&weir, &[0.0, 0.0, 1.0]);

    weir.reload(&star.config()).unwrap();
    star.wait_for(&weir, &[1.0, 3.0, 0.0]);
    star.links[1].unplug();
    star.wait_for(&weir, &[1.0, 0.0, 0.0]);
    star.links[1].plug();
    star.links[1].far.host.run("ip address replace fd00:2::2/64 dev router nodad");
    assert_carried(&weir, &[1.0, 3.0, 0.0]);

    drop(speakers);
    star.undisturbed(|| weir.restart(&star.config().replace("passive = true", "shutdown = true")));
    assert_carried(&weir, &[1.0, 3.0, 0.0]);
    assert_ne!(own_routes(&star), "");
    weir.cli("unload");
    assert_eq!(own_routes(&star), "");
}

#[test]
fn an_aggregate_hides_its_parts_and_discards_what_none_of_them_covers() {
    let mut star = Star::new(2);
    star.forwarding = "[[aggregate]]\nprefix = '10.96.0.0/12'\nsummary-only = true".into();
    let (weir, mut speakers) = star.start();
    speakers[1].announce("0.0.0.0/0", &[]);
    speakers[0].announce(SERVICE_V4, &[]);
    assert!(speakers[1].route("10.96.0.0/12").attribute(6).is_some());
    assert!(!weir.cli("show advertised 10.0.2.2").contains(SERVICE_V4));
    until(|| own_routes(&star), |routes| routes.starts_with("blackhole 10.96.0.0/12"));
    weir.wait_until_settled();
    let fates = || {
        let frames =
            [TARGETS[0], "10.100.0.1", "10.200.0.1"].map(|to| star.packet(to).flows(1)).concat();
        Vec::from_iter(
            star.fates(&star.uplink.near, &frames).into_iter().map(|it| it.map(|it| it.tap)),
        )
    };
    until(fates, |taps| *taps == [Some(0), None, Some(1)]);

    speakers[0].withdraw(SERVICE_V4);
    speakers[1].wait_for_withdrawal("10.96.0.0/12");
    until(fates, |taps| *taps == [Some(1); 3]);
    assert_eq!(own_routes(&star), "");
}

#[test]
fn a_prefix_is_blackholed_by_its_next_hop_through_a_restart() {
    let mut star = Star::internal(2);
    let sinks = ["198.51.100.1/32", "100::/64"];
    star.forwarding =
        sinks.map(|it| format!("[[static]]\nprefix = '{it}'\ndiscard = true\n")).concat();
    star.capabilities = bgp::graceful_restart(120, true).into();
    let (mut weir, mut speakers) = star.start();
    let victims = [format!("{}/32", TARGETS[0]), format!("{}/128", TARGETS[1])];
    let trigger = |speakers: &mut [Speaker]| {
        SERVICES.iter().for_each(|prefix| speakers[0].announce(prefix, &[]));
        for (victim, sink) in victims.iter().zip(["198.51.100.1", "100::1"]) {
            speakers[1].announce_via(victim, sink, &[]);
        }
        speakers.iter_mut().for_each(Speaker::finish);
    };
    let fates = || {
        let to = [TARGETS[0], TARGETS[1], "10.99.7.7"];
        let fates = star.fates(&star.uplink.near, &to.map(|it| star.packet(it).flows(1)).concat());
        Vec::from_iter(fates.into_iter().map(|it| it.map(|it| it.tap)))
    };
    let dropped = [None, None, Some(0)];
    trigger(&mut speakers);
    until(fates, |taps| *taps == dropped);
    assert_eq!(weir.cli(&format!("show fib {}", TARGETS[0])).matches("discard").count(), 1);
    assert!(weir.cli(&format!("explain {}", TARGETS[0])).contains("is discarded"));
    assert!(weir.cli("status").contains(&format!("next hops: {} and 1 more", victims[0])));

    weir.restart(&star.config());
    assert_eq!(fates(), dropped);
    let mut speakers = star.speakers();
    // The victim's own path does not lift the blackhole while the trigger has yet to be heard.
    speakers[0].announce(&victims[0], &[]);
    weir.wait_for_paths(&victims[0], 1);
    assert_eq!(fates(), dropped);
    speakers[0].withdraw(&victims[0]);
    trigger(&mut speakers);
    weir.wait_until_caught_up();
    assert_eq!(fates(), dropped);
    victims.iter().for_each(|it| speakers[1].withdraw(it));
    until(fates, |taps| *taps == [Some(0); 3]);

    // A blackhole that nobody asks for again ends with the restart.
    speakers[1].announce_via(&victims[0], "198.51.100.1", &[]);
    until(fates, |taps| taps[0].is_none());
    weir.restart(&star.config());
    let mut speakers = star.speakers();
    speakers[0].announce(&victims[0], &[]);
    speakers.iter_mut().for_each(Speaker::finish);
    until(fates, |taps| taps[0] == Some(0));
}

#[test]
fn a_default_route_carries_the_next_hops_of_one_family_alone() {
    let mut star = Star::internal(3);
    star.router = "resolve-via-default = 'ipv6'".into();
    let (mut weir, mut speakers) = star.start();
    ["0.0.0.0/0", "::/0"].iter().for_each(|it| speakers[0].announce(it, &[]));
    // The first path is the better one, wherever its next hop resolves.
    for (prefix, next_hop) in SERVICES.iter().zip(["10.94.0.1", "fd94::1"]) {
        speakers[1].announce_via(prefix, next_hop, &bgp::attribute(0x40, 5, &[0, 0, 0, 200]));
        speakers[2].announce(prefix, &[]);
        weir.wait_for_paths(prefix, 2);
    }
    let assert_carried = |weir: &_, [by_default, direct]: [usize; 2]| {
        for (at, weights) in [(by_default, [1.0, 0.0, 0.0]), (direct, [0.0, 0.0, 1.0])] {
            star.wait_for_target(weir, TARGETS[at], &weights);
            star.send_flows(TARGETS[at], 50).assert_weights(&weights);
        }
    };
    assert_carried(&weir, [1, 0]);
    weir.reload(&star.config().replace("'ipv6'", "'ipv4'")).unwrap();
    assert_carried(&weir, [0, 1]);
}

#[test]
fn only_what_the_policy_admits_is_installed_and_only_that_is_advertised() {
    let mut star = Star::new(2);
    star.forwarding = format!(
        "[kernel]\ninstall = 'small'\nadvertise-only-installed = true
        [[policy.small]]\nmatch.prefix = ['0.0.0.0/0', '{SERVICE_V4}']"
    );
    let (mut weir, mut speakers) = star.start();
    speakers[1].announce("0.0.0.0/0", &[]);
    ["10.98.0.0/16", SERVICE_V4].iter().for_each(|prefix| speakers[0].announce(prefix, &[]));
    speakers[1].route(SERVICE_V4);
    assert!(!weir.cli("show advertised 10.0.2.2").contains("10.98."));
    assert_eq!(star.host().run("ip route show 10.98.0.0/16"), "");
    weir.wait_for_weights("10.98.0.1", &[(&star.links[1].near.interface, 1.0)]);
    star.send_flows("10.98.0.1", 50).assert_weights(&[0.0, 1.0]);

    // Another route takes the prefix in the kernel.
    star.host().run(&format!("ip route add {SERVICE_V4} via 10.0.2.2 metric 1"));
    speakers[1].wait_for_withdrawal(SERVICE_V4);
    star.host().run(&format!("ip route delete {SERVICE_V4} metric 1"));
    speakers[1].route(SERVICE_V4);

    weir.reload(&star.config().replace("'0.0.0.0/0'", "'0.0.0.0/0 le 32'")).unwrap();
    speakers[1].route("10.98.0.0/16");
    weir.wait_for_weights("10.98.0.1", &[(&star.links[0].near.interface, 1.0)]);
    star.send_flows("10.98.0.1", 50).assert_weights(&[1.0, 0.0]);
}

#[test]
fn each_of_514_paths_carries_its_share_before_and_after_a_restart() {
    const PATHS: usize = 514;
    let mut star = Star::new(1);
    star.forwarding = format!("mode = 'packet'\n[multipath]\nmax-paths-ebgp = {PATHS}");
    star.neighbors[0] = "add-path = 'receive'".into();
    star.capabilities = [&[69, 4, 0, 1, 1, 2][..], &bgp::graceful_restart(120, true)].concat();
    let (port, hops) = (&star.links[0].near.interface, || (1..=PATHS as u16).map(u16::to_be_bytes));
    let neighbors = hops()
        .map(|[a, b]| format!("neighbor add 10.8.{a}.{b} lladdr 2:0:0:0:{a:x}:{b:x} dev {port}\n"));
    star.host().write("/run/batch", &String::from_iter(neighbors));
    star.host().run(&format!("ip address add 10.8.3.254/22 dev {port}; ip -batch /run/batch"));
    let (mut weir, mut speakers) = star.start();
    for [a, b] in hops() {
        let attributes = [
            bgp::attribute(0x40, 1, &[0]),
            bgp::as_path(&[star.asns[0]]),
            bgp::attribute(0x40, 3, &[10, 8, a, b]),
        ];
        speakers[0].send(&bgp::update(&[], &attributes.concat(), &[0, 0, a, b, 16, 10, 99]));
    }
    speakers[0].finish();
    let assert_shared = |weir: &weir_lab::Weir| {
        until(|| weir.cli("show fib 10.99.0.1").matches("10.8.").count(), |&count| count == PATHS);
        weir.wait_until_caught_up();
        let arrivals = star.send_flows(TARGETS[0], PATHS * 20);
        let counts = arrivals
            .split(PATHS, |frame| usize::from(u16::from_be_bytes([frame[4], frame[5]])) - 1)
            .counts();
        assert!(counts.iter().all(|count| (15..=25).contains(count)), "{counts:?}");
        assert_eq!(star.host().kernel_forwarded(), 0);
    };
    assert_shared(&weir);
    // `ip` cannot list a route with this many next hops written out.
    let in_kernel = || {
        star.host().run(&format!(
            "sysctl -q net.ipv4.nexthop_compat_mode=0; set -- $(ip route show {SERVICE_V4})
            sysctl -q net.ipv4.nexthop_compat_mode=1; [ -z \"$3\" ] || ip nexthop show id $3"
        ))
    };
    let group = until(in_kernel, |text| text.split('/').count() == PATHS);
    // The agent has to read past that route when it starts.
    star.host().run("ip route add 10.200.0.0/16 via 10.0.1.2");
    weir.restart(&star.config());
    until(|| weir.cli("show fib 10.200.0.1"), |text| text.contains("10.200.0.0/16"));
    assert_eq!(in_kernel(), group);
    let arrivals = weir_lab::deliver(
        &Tap::sender(&star.uplink.near),
        &star.packet(TARGETS[0]).flows(PATHS * 4),
        &star.taps(),
    );
    let macs = std::collections::BTreeSet::from_iter(
        arrivals.frames().into_iter().map(|it| it[..6].to_vec()),
    );
    assert_eq!(macs.len(), PATHS);
}
