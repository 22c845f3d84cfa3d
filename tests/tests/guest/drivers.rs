//! Real drivers: their verdicts, their jumbo frames and their offloads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;
use weir::api::report::Hook::{Tc, Xdp};
use weir_lab::Nic::{self, E1000e, Igb, Virtio};
use weir_lab::frames::{Packet, is_same, tagged};
use weir_lab::{Pod, Star, TARGETS, Tap, Weir, deliver, kernel, until};

fn star(client: Nic, servers: &[Nic]) -> Star {
    Star::wired(servers.len(), |router, other, server| {
        router.connect_by(other, server.map_or(client, |at| servers[at]))
    })
}

/// What doctor says of a port's hooks, with its cures.
fn diagnosis(star: &Star, port: &str) -> Vec<(String, String)> {
    star.host().write(Weir::CONFIG, &star.config());
    let own = star.host().findings(Weir::CONFIG).into_iter().filter(|it| {
        it["interface"] == port && (it["check"] == "xdp" || it["check"] == "redirect")
    });
    let text = |value: &serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    own.map(|it| (text(&it["found"]), text(&it["cure"]))).collect()
}

#[test]
fn a_fresh_start_gives_each_driver_the_one_verdict_that_doctor_foresaw() {
    let star = star(Virtio, &[Igb, E1000e]);
    let ports = [("client", Xdp), ("s0", Xdp), ("s1", Tc)];
    for (port, hook) in ports {
        let start = if hook == Xdp { "XDP " } else { "tc " };
        let found = diagnosis(&star, port);
        assert!(found.len() == 2 && found.iter().all(|(it, _)| it.starts_with(start)), "{found:?}");
    }
    let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
    ports.into_iter().for_each(|(port, hook)| weir.wait_for_hooks(port, hook, hook));
    let log = weir.process.log();
    let complaints: Vec<_> =
        log.lines().filter(|it| it.contains("tc ") || it.contains("redirected")).collect();
    assert!(complaints.len() == 1 && complaints[0].contains("s1: "), "{log}");
    star.send_flows(TARGETS[0], 400).assert_weights(&[1.0, 3.0]);
    assert_eq!(star.host().kernel_forwarded(), 0);

    weir.cli("unload");
    let native = star.config().replace("[forwarding]", "[forwarding]\nxdp-mode = 'native'");
    star.host().write("/run/native.toml", &native);
    let error = star.host().weir("timeout 100", "run --config /run/native.toml").unwrap_err();
    assert!(error.contains("s1: the driver refused XDP"), "{error}");
    assert!(!star.host().run("ip link").contains("xdp"));
}

#[test]
fn jumbo_frames_cross_every_driver_and_doctors_advice_brings_xdp_back() {
    let star = star(Virtio, &[Igb, Virtio, E1000e]);
    // virtio takes the larger MTU while XDP runs, and igb only before.
    for link in [&star.links[0], &star.links[2]] {
        link.set_mtu(9000);
        link.plug();
    }
    let (weir, _speakers) = star.start_with(&[1.0; 3]);
    [&star.uplink, &star.links[1]].iter().for_each(|link| link.set_mtu(9000));
    let virtio = if kernel() >= (6, 3) { Xdp } else { Tc };
    for (port, hook) in [("client", virtio), ("s0", Tc), ("s1", virtio)] {
        until(|| weir.port(port), |it| [it.ingress.hook, it.egress.hook] == [hook; 2]);
    }
    let is_known = |text: &String| !text.contains("do not fit");
    until(|| weir.cli("doctor -c /run/weir.toml"), is_known);
    let links = star.links.iter().map(|link| link.reversed()).chain([star.uplink.clone()]);
    for (link, target) in links.flat_map(|link| TARGETS.map(|it| (link.clone(), it))) {
        let (sender, taps) = (Tap::sender(&link.near), star.taps());
        // The rings hold few frames of this size.
        let each = (0..24).flat_map(|flow| {
            let frame = Packet::over(&link, target).flow(flow).sized(9000);
            deliver(&sender, &[frame], &taps).frames()
        });
        assert!(each.into_iter().all(|frame| frame.len() == 9014));
    }
    assert_eq!(star.host().kernel_forwarded(), 0);

    let (_, cure) = diagnosis(&star, "s0").remove(0);
    star.host().run(cure.split('`').nth(1).unwrap());
    weir.wait_for_hooks("s0", Xdp, Xdp);
}

#[test]
fn vlan_stripping_that_is_turned_on_again_routes_no_tagged_frame() {
    let star = star(Igb, &[Virtio]);
    let (mut weir, _speakers) = star.start_with(&[1.0]);
    let strips = || star.host().run("ethtool -k client").contains("rx-vlan-offload: on");
    assert!(!strips());
    star.uplink.plug();
    // In promiscuous mode the NIC lets any tag in. Frames then wait in its ring for 8 ms.
    star.host().run("ip link set dev client promisc on; ethtool -C client rx-usecs 8000");
    let (stray, done) =
        (tagged(&star.packet(TARGETS[0]).udp(18), 0x8100, 7), AtomicBool::new(false));
    let (sender, watcher) = (Tap::sender(&star.uplink.near), star.taps().remove(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..100_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                sender.offer(&stray);
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        for _ in 0..3 {
            star.host().run("ethtool -K client rxvlan on || true");
            until(strips, |strips| !strips);
        }
        done.store(true, Ordering::Relaxed);
    });
    weir.wait_for_hooks("client", Xdp, Xdp);
    // Returns how many of the untagged frames XDP has left to tc.
    let routes_only_untagged = || {
        let beyond_xdp = Tap::open(&star.uplink.far);
        let plain = star.packet(TARGETS[0]).flows(10);
        sender.send(&stray);
        star.send(&plain).assert_complete();
        assert!(!watcher.drain().iter().any(|seen| is_same(seen, &stray)));
        beyond_xdp.drain().iter().filter(|seen| plain.iter().any(|it| is_same(seen, it))).count()
    };
    star.uplink.plug();
    let flooded = weir.passed("vlan");
    assert_eq!((routes_only_untagged(), weir.passed("vlan") - flooded), (0, 1));

    // Somebody else's VLAN and bridge cost the NIC neither its program nor a reset.
    let resets = || star.host().read("/sys/class/net/client/carrier_changes");
    let before = resets();
    star.host().run(
        "ip link add link client name client.9 up type vlan id 9
        ip link add name guests type bridge; ip link set dev client.9 master guests",
    );
    weir.wait_for_hooks("client", Xdp, Xdp);
    assert_eq!(resets(), before);

    weir.reload(&star.config().replace("[forwarding]", "[forwarding]\nxdp-mode = 'generic'"))
        .unwrap();
    assert!(strips());
    weir.reload(&star.config()).unwrap();
    assert!(!strips());

    // No agent is there to notice this time.
    star.uplink.plug();
    weir.stop(Signal::SIGKILL);
    for (offload, left_to_tc) in [("on", 10), ("off", 0)] {
        star.host().run(&format!("ethtool -K client rxvlan {offload}"));
        assert_eq!(routes_only_untagged(), left_to_tc);
    }
    assert_eq!(star.host().kernel_forwarded(), 0);
    weir.cli("unload");
    assert!(strips());
}

#[test]
fn removing_a_qdisc_does_not_open_a_tenants_port_and_others_filters_stay() {
    let mut pod = Pod::new(1, "");
    let [a, b] = [("a", 10), ("b", 11)].map(|(name, number)| pod.tenant(name, &[0], 1, number));
    pod.add(0, &Pod::mac_vrf("lan", 100, &["a".into(), "b".into()]));
    let pe = pod.fabric.host("pe0");
    pe.run("tc qdisc add dev b clsact; tc filter add dev b ingress prio 9 u32 match u32 0 0 flowid 1:1");
    pod.start();
    a.reach(&b.addresses[0]);
    pe.run("tc qdisc replace dev a clsact; tc qdisc del dev a clsact");
    a.host().run("ip neighbour flush all");
    a.converse(&b);

    pod.pe(0).cli("unload");
    let left = pe.run("tc qdisc show; tc filter show dev b ingress; tc filter show dev b egress");
    assert!(
        left.matches("clsact").count() == 1 && left.contains("u32") && !left.contains("weir"),
        "{left}"
    );
}
