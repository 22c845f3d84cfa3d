//! Sharing the routing table with the kernel.

use std::net::UdpSocket;

use nix::sys::signal::Signal;
use weir_lab::frames::is_same;
use weir_lab::frames::{PORT, tag};
use weir_lab::{SERVICE_V4, SERVICE_V6, Star, TARGETS, Tap, Weir, deliver, until};

#[test]
fn the_hosts_own_flows_between_one_pair_of_addresses_follow_the_weights() {
    let (star, weights) = (Star::new(3), [100.0, 400.0, 800.0]);
    let _running = star.start_with(&weights);
    for target in TARGETS {
        let (taps, source) = (star.taps(), star.uplink.far.address_like(weir_lab::parse(target)));
        let mut counts = [0.0; 3];
        star.host().enter(|| {
            for port in 2000..4600 {
                UdpSocket::bind((source, port)).unwrap().send_to(&tag(), (target, PORT)).unwrap();
            }
        });
        let is_ours =
            |frame: &&Vec<u8>| frame.last_chunk::<8>().is_some_and(|tag| tag.starts_with(b"weir"));
        let mut count = || {
            for (count, tap) in counts.iter_mut().zip(&taps) {
                *count += tap.drain().iter().filter(is_ours).count() as f64
            }
            counts
        };
        let counts = until(&mut count, |counts| counts.iter().sum::<f64>() == 2600.0);
        assert!(
            counts.iter().zip(weights).all(|(count, weight)| (count - 2.0 * weight).abs() < 140.0),
            "{counts:?}"
        );
    }
}

fn wait_for_reason(weir: &Weir, target: &str, reason: &str) {
    until(|| weir.explain(target).passed, |passed| passed.as_deref() == Some(reason));
}

#[test]
fn other_routes_keep_their_place_under_a_bgp_default() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start();
    for (default, service, target) in
        [("0.0.0.0/0", SERVICE_V4, TARGETS[0]), ("::/0", SERVICE_V6, TARGETS[1])]
    {
        let like = weir_lab::parse(target);
        let run = |script: String| star.host().run(&script);
        let gateway = star.links[1].far.address_like(like);
        let assert_goes_to = |server: usize| {
            star.wait_for_target(&weir, target, &[(1 - server) as f64, server as f64]);
            assert_eq!(star.send_flows(target, 50).counts()[server], 50);
        };
        speakers[0].announce(default, &[]);
        assert_goes_to(0);
        assert_eq!(star.send_flows(&gateway.to_string(), 50).counts(), [0, 50], "a connected host");

        run(format!("ip route add {service} via {gateway}"));
        assert_goes_to(1);
        // For the same prefix, the lower metric wins, as it does in the kernel.
        speakers[0].announce(service, &[]);
        weir.wait_for_paths(service, 1);
        assert_goes_to(1);
        run(format!(
            "ip route add {service} via {gateway} metric 5000; ip route delete {service} via {gateway}"
        ));
        assert_goes_to(0);

        run(format!("ip route add blackhole {target}"));
        wait_for_reason(&weir, target, "kernel-route");
        let watchers = star.taps();
        let frame = star.packet(target).udp(18);
        let before = weir.passed("kernel-route");
        Tap::sender(&star.uplink.near).send(&frame);
        until(|| weir.passed("kernel-route"), |count| *count > before);
        assert!(watchers.iter().flat_map(Tap::drain).all(|seen| !is_same(&seen, &frame)));

        // Only the kernel would hold a packet to the route's own MTU.
        run(format!("ip route delete {target}"));
        assert_goes_to(0);
        run(format!("ip route add {target} via {gateway} mtu 1400"));
        wait_for_reason(&weir, target, "kernel-route");
        run(format!("ip route delete {target}; ip address add {target} dev lo"));
        wait_for_reason(&weir, target, "local");
    }
}

#[test]
fn connected_hosts_are_reached_by_xdp_unless_bgp_has_a_longer_match() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start();
    let host = star.links[1].far.v4.to_string();
    until(|| weir.explain(&host).source, |source| source.as_deref() == Some("neighbor"));
    assert_eq!(star.send_flows(&host, 50).counts(), [0, 50]);
    assert_eq!(star.host().kernel_forwarded(), 0);

    star.links[0].far.host.run(&format!("ip address add {host} dev lo"));
    speakers[0].announce("10.0.2.2/31", &[]);
    star.wait_for_target(&weir, &host, &[1.0, 0.0]);
    assert_eq!(star.send_flows(&host, 50).counts(), [50, 0]);
    speakers[0].withdraw("10.0.2.2/31");
    star.wait_for_target(&weir, &host, &[0.0, 1.0]);
}

#[test]
fn a_route_that_the_kernel_drops_in_silence_is_dropped_too() {
    let star = Star::new(1);
    star.host().run("ip address add 10.96.0.1/24 dev s0; ip route add 10.99.0.0/16 via 10.96.0.2");
    let (weir, _speakers) = star.start();
    assert_eq!(weir.explain(TARGETS[0]).source.as_deref(), Some("kernel"));
    star.host().run("ip address delete 10.96.0.1/24 dev s0; ip link set s0 down");
    wait_for_reason(&weir, TARGETS[0], "no-route");
}

#[test]
fn the_mirror_is_mended_and_leaves_a_route_with_its_metric_alone() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    let listing = || star.host().run("ip route show proto 87; ip -6 route show proto 87");
    let is_whole = |text: &String| text.matches("dev s1 weight 3").count() == 2;
    assert!(is_whole(&listing()));
    for damage in [
        "ip route delete 10.99.0.0/16; ip route delete fd99::/32",
        "ip nexthop flush protocol 87",
        "ip nexthop flush dev s1",
    ] {
        star.host().run(damage);
        until(listing, is_whole);
    }

    star.host().run("ip route add blackhole 10.99.1.0/24 metric 2000");
    wait_for_reason(&weir, "10.99.1.1", "kernel-route");
    speakers[0].announce("10.99.1.0/24", &[]);
    weir.wait_for_paths("10.99.1.0/24", 1);
    weir.wait_until_settled();
    star.host().run("ip route delete blackhole 10.99.1.0/24 metric 2000");
    until(listing, |text| text.contains("10.99.1.0/24"));

    drop(speakers);
    until(|| listing() + &star.host().run("ip nexthop"), String::is_empty);
}

#[test]
fn the_kernels_state_is_read_again_after_an_overrun() {
    let star = Star::new(2);
    let (weir, _speakers) = star.start_with(&[1.0, 1.0]);
    let prefixes = weir.counters().datapath_prefixes;
    let flood = (0..20_000).map(|n| {
        let (high, low) = (n / 250, n % 250);
        format!("route add blackhole 10.95.{high}.{low}\nneighbor replace 10.0.1.9 lladdr 02:00:00:00:{high:02x}:{low:02x} dev s0\n")
    });
    let last = format!(
        "neighbor delete 10.0.1.9 dev s0\nroute add 10.99.0.1 via {0}\nneighbor replace {0} lladdr 02:00:00:00:00:07 dev s1\n",
        star.links[1].far.v4
    );
    star.host().write("/run/batch", &(flood.collect::<String>() + &last));
    weir.process.signal(Signal::SIGSTOP);
    star.host().run("ip -batch /run/batch");
    weir.process.signal(Signal::SIGCONT);

    weir.process.wait_for_log("kernel's routes");
    weir.process.wait_for_log("kernel's links");
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0]);
    assert!(weir.counters().datapath_prefixes > prefixes + 20_000);
    let (sender, taps) = (Tap::sender(&star.uplink.near), star.taps());
    let destination = || {
        deliver(&sender, &star.packet(TARGETS[0]).flows(1), &taps)
            .all
            .remove(0)
            .map(|it| it.frame[..6].to_vec())
    };
    until(destination, |mac| *mac == Some(vec![2, 0, 0, 0, 0, 7]));
}
