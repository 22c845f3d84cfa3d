//! tc beside XDP: ports that XDP cannot use, and ports that change while Weir runs.

use weir::api::report::Hook::{Kernel, Tc};
use weir_lab::frames::{Packet, is_same, labeled, labels, tagged};
use weir_lab::next_hop::{REPLICATE, leg, mnh, stack, to};
use weir_lab::{
    End, Link, SERVICE_V4, SERVICES, Star, TARGETS, Tap, Weir, bgp, deliver, parse,
    stay_on_one_cpu, until, veth_hook,
};

/// A prepared veth, a bare one and a bridge, behind a prepared veth.
fn mixed() -> Star {
    Star::wired(3, |router, other, server| match server {
        Some(1) => router.connect(other).with_default_offloads(),
        Some(2) => router.connect_unnumbered(other).bridged().numbered(),
        _ => router.connect(other),
    })
}

#[test]
fn members_that_xdp_cannot_send_to_get_their_shares_in_every_mode() {
    stay_on_one_cpu();
    let (mut star, weights) = (mixed(), [4.0, 1.0, 3.0]);
    let (mut weir, _speakers) = star.start_with(&weights);
    weir.wait_for_hooks("s0", veth_hook(), veth_hook());
    weir.wait_for_hooks("s1", veth_hook(), Tc);
    weir.wait_for_hooks("br-s2", Tc, Tc);
    // With so short a gap, a packet that drew again in tc would favour XDP's member.
    for mode in ["flow", "packet", "flowlet", "adaptive"] {
        star.forwarding = format!("mode = '{mode}'\nflowlet-gap = '1us'");
        weir.reload(&star.config()).unwrap();
        star.wait_for(&weir, &weights);
        for target in TARGETS {
            let before = weir.passed("no-redirect");
            let arrivals = star.send_flows(target, 4000);
            if mode == "packet" {
                arrivals.assert_sprayed(&weights)
            } else {
                arrivals.assert_weights(&weights)
            }
            if mode == "flow" && veth_hook() != Tc {
                let counts = arrivals.counts();
                assert_eq!(weir.passed("no-redirect") - before, (counts[1] + counts[2]) as u64);
            }
        }
    }
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn no_flow_moves_when_a_port_changes_its_hook() {
    let (mut star, weights) = (Star::new(2), [1.0, 3.0]);
    let (mut weir, _speakers) = star.start_with(&weights);
    let configs =
        ["xdp-mode = 'generic'", "[interface.client]\nxdp-mode = 'generic'", ""].map(|it| {
            star.forwarding = it.into();
            star.config()
        });
    star.undisturbed(|| {
        for (config, [client, server]) in
            configs.iter().zip([[Tc; 2], [Tc, veth_hook()], [veth_hook(); 2]])
        {
            weir.reload(config).unwrap();
            assert_eq!(
                [weir.port("client").ingress.hook, weir.port("s1").ingress.hook],
                [client, server]
            );
        }
    });
    assert_eq!(star.host().kernel_forwarded(), 0);

    star.links[1].far.host.run("ethtool -K router gro off");
    weir.wait_for_hooks("s1", veth_hook(), Tc);
    star.send_flows(TARGETS[0], 2000).assert_weights(&weights);
    star.links[1].far.host.run("ethtool -K router gro on");
    weir.wait_for_hooks("s1", veth_hook(), veth_hook());
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn a_label_is_swapped_on_the_way_to_a_port_that_xdp_cannot_send_to() {
    let mut star = mixed();
    star.neighbors.fill("families = ['ipv4-labeled', 'ipv6-labeled']".into());
    star.capabilities = bgp::LABELED.into();
    star.forwarding = "[interface.client]\nmpls = true".into();
    let (weir, mut speakers) = star.start();
    for ((speaker, label), rate) in speakers.iter_mut().zip([100, 200, 3]).zip([1.0, 2.0, 1.0]) {
        let attributes = [bgp::as_path(&speaker.path), bgp::gigabits(rate)].concat();
        speaker.send(&bgp::labeled(SERVICE_V4, label, speaker.end.v4.into(), &attributes));
    }
    // Members are listed by their interfaces' indexes, of which the bridge has the lowest.
    weir.wait_for_encapsulations(TARGETS[0], &["", "push 100", "push 200"]);
    let own = until(|| weir.explain(TARGETS[0]).routes[0].local_label, Option::is_some).unwrap();

    // Only the label leads to the servers: the router has no route for what is below it.
    let inner = star.packet(TARGETS[1]).flows(2000);
    let swapped: Vec<_> = inner.iter().map(|frame| labeled(frame, &[(own.get(), 64)])).collect();
    for frames in [star.packet(TARGETS[0]).flows(2000), swapped] {
        let arrivals = star.send(&frames);
        arrivals.assert_weights(&[1.0, 2.0, 1.0]);
        let expected: [&[u32]; 3] = [&[100], &[200], &[]];
        assert!(arrivals.all.iter().flatten().all(|it| labels(&it.frame) == expected[it.tap]));
    }
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn tc_makes_the_copies_where_xdp_cannot() {
    assert_replicates(mixed(), ["copy, push 200", "copy", "copy, push 100"]);
}

#[test]
fn xdp_sends_copies_by_ports_that_receive_by_tc() {
    let in_tc = ["s0", "s1", "s2"].map(|it| format!("[interface.{it}]\nxdp-mode = 'generic'\n"));
    let star = Star { forwarding: in_tc.concat(), ..Star::new(3) };
    assert_replicates(star, ["copy", "copy, push 100", "copy, push 200"]);
}

/// Checks that three servers each get a copy, of which two have labels.
fn assert_replicates(star: Star, listed: [&str; 3]) {
    let star = Star {
        asns: vec![Star::ASN; 3],
        neighbors: vec![weir_lab::next_hop::MNH.into(); 3],
        ..star
    };
    let (weir, mut speakers) = star.start();
    let copy = |at: usize, more| leg(0, REPLICATE, &[to(star.links[at].far.v4), more]);
    let legs = [copy(0, Vec::new()), copy(1, stack(&[100], false)), copy(2, stack(&[200], false))];
    speakers[0].announce(SERVICE_V4, &mnh(star.links[0].far.v4, &legs, &[]));
    weir.wait_for_encapsulations(TARGETS[0], &listed);

    let (taps, frames) = (star.taps(), star.packet(TARGETS[0]).flows(20));
    let sender = Tap::sender(&star.uplink.near);
    frames.iter().for_each(|frame| sender.send(frame));
    for ((tap, link), expected) in taps.iter().zip(&star.links).zip([vec![], vec![100], vec![200]])
    {
        let mut copies = Vec::new();
        let collect = || {
            copies.extend(
                tap.drain().into_iter().filter(|it| frames.iter().any(|sent| is_same(it, sent))),
            );
            copies.len()
        };
        assert_eq!(until(collect, |&count| count >= frames.len()), frames.len());
        assert!(copies.iter().all(|it| labels(it) == expected && it[..6] == link.far.mac()));
    }
}

#[test]
fn of_three_next_hops_on_one_bridge_only_the_flows_of_the_one_that_withdraws_move() {
    let mut bridge = None;
    let star = Star::wired(3, |router, other, server| {
        let Some(server) = server else { return router.connect(other) };
        let link = router.connect_unnumbered(other);
        let near: &End = bridge.get_or_insert_with(|| {
            let end = link.bridged().near;
            end.add_addresses();
            end
        });
        link.near.set(&format!("master {}", near.interface));
        let End { v4, v6, .. } = near.with_host(10 + server as u8);
        let far = End { v4, v6, ..link.far };
        far.add_addresses();
        Link { near: near.clone(), far }
    });
    let weir = Weir::start(star.host(), &star.config().replacen("\"br-s0\", ", "", 2));
    let mut speakers = star.speakers();
    speakers.iter_mut().for_each(|speaker| speaker.announce(SERVICE_V4, &[]));
    let send = |members| {
        weir.wait_for_encapsulations(TARGETS[0], &vec![""; members]);
        weir.wait_until_settled();
        star.send_flows(TARGETS[0], 2000)
    };
    let before = send(3);
    before.assert_weights(&[1.0; 3]);
    speakers[1].withdraw(SERVICE_V4);
    let after = send(2).paths();
    assert!(
        before.paths().into_iter().zip(after).all(|(was, is)| is != 1 && (was == 1 || was == is))
    );
}

#[test]
fn a_bridge_that_is_a_port_routes_no_tagged_frame_and_explain_names_its_hook() {
    let mut member = None;
    let star = Star::wired(2, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => member.insert(router.connect_unnumbered(other)).bridged().numbered(),
    });
    let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
    for target in TARGETS {
        let (watchers, stray) = (star.taps(), tagged(&star.packet(target).udp(18), 0x8100, 7));
        Tap::sender(&star.uplink.near).send(&stray);
        star.send_flows(target, 2000).assert_weights(&[1.0, 3.0]);
        assert!(!watchers.iter().flat_map(Tap::drain).any(|seen| is_same(&seen, &stray)));
    }
    assert_eq!((star.host().kernel_forwarded(), weir.passed("vlan")), (0, 2));

    let explain = |ingress: &str| weir.cli(&format!("explain {} --ingress {ingress}", TARGETS[0]));
    for ingress in ["br-client", "client"] {
        let text = explain(ingress);
        assert!(text.contains("is forwarded by tc") && text.contains("is a bridge"), "{text}");
    }
    let hook = if veth_hook() == Tc { "tc" } else { "XDP" };
    assert!(explain("s0").contains(&format!("is forwarded by {hook} in flow mode")));
    assert!(explain("lo").contains("is left to the kernel"));
    assert!(weir.try_cli("explain 10.99.0.1 --ingress eht0").unwrap_err().contains("no interface"));
    let flow = star.packet(TARGETS[0]);
    let exit = weir.json(&format!("{} --ingress br-client", flow.explain("udp")))["exit"].clone();
    assert_eq!(exit["interface"], format!("s{}", star.send(&[flow.udp(18)]).paths()[0]));
}

#[test]
fn a_port_that_is_renamed_or_enslaved_is_let_go_and_taken_again() {
    let star = Star::new(1);
    let (host, before) = (star.host(), star.host().snapshot());
    let (weir, _speakers) = star.start_with(&[1.0]);
    let index = star.uplink.far.index();
    let programs = || {
        host.run(&format!("ls /sys/fs/bpf/weir | grep -v clsact | grep -c -- -{index}$ || true"))
    };
    let rename = |from: &str, to: &str| {
        format!(
            "ip link set dev {from} down; ip link set dev {from} name {to}; ip link set dev {to} up"
        )
    };
    for (away, back) in [
        (rename("client", "other"), rename("other", "client")),
        (
            "ip link add name br type bridge; ip link set dev client master br".into(),
            "ip link del dev br".into(),
        ),
    ] {
        host.run(&away);
        until(|| weir.port("client").ingress.hook, |hook| *hook == Kernel);
        // The port is out of the tables before another thread detaches its programs.
        until(|| parse::<u32>(programs().trim()), |left| *left == 0);
        host.run(&back);
        weir.wait_for_hooks("client", veth_hook(), veth_hook());
        until(|| star.uplink.near.has_carrier(), |has| *has);
        for target in TARGETS {
            star.send_flows(target, 100).assert_complete();
        }
    }
    assert_eq!(host.kernel_forwarded(), 0);
    weir.cli("unload");
    let programs =
        |snapshot: &str| ["xdp", "clsact", "weir-"].map(|it| snapshot.matches(it).count());
    assert_eq!(programs(&host.snapshot()), programs(&before));
}

#[test]
fn a_member_on_an_interface_that_is_no_port_keeps_its_group_in_the_kernel() {
    let (star, weights) = (Star::new(2), [1.0, 3.0]);
    let weir = Weir::start(star.host(), &star.config().replace("\"s1\", ", ""));
    let mut speakers = star.speakers();
    Star::offer(&mut speakers, &weights);
    for (target, service) in TARGETS.into_iter().zip(SERVICES) {
        weir.wait_for_paths(service, 2);
        let is_resolved = |it: &weir::api::report::Member| it.next_hop.mac.is_some();
        until(
            || weir.explain(target).group,
            |it| it.as_ref().is_some_and(|it| it.members.iter().all(is_resolved)),
        );
        weir.wait_until_settled();
        assert_eq!(weir.explain(target).passed.as_deref(), Some("kernel-route"));
        star.send_flows(target, 2000).assert_weights(&weights);
    }
    assert_eq!((star.host().kernel_forwarded(), weir.passed("kernel-route")), (4000, 4000));
}

#[test]
fn doctor_and_explain_name_a_filter_that_takes_a_ports_packets_first() {
    let mut star = Star::new(1);
    star.forwarding = "xdp-mode = 'generic'".into();
    let (weir, _speakers) = star.start_with(&[1.0]);
    let is_reported = || {
        let text = weir.cli(&format!("explain {} --ingress client", TARGETS[0]));
        let findings = star.host().findings(Weir::CONFIG);
        [text.contains("other tc filters"), findings.iter().any(|it| it["check"] == "tc-filters")]
    };
    assert_eq!(is_reported(), [false; 2]);
    let _intruder = star.uplink.far.accept_ahead();
    star.send_flows(TARGETS[0], 20).assert_complete();
    assert_eq!((star.host().kernel_forwarded(), is_reported()), (20, [true; 2]));
}

#[test]
fn doctor_names_a_filter_that_weir_comes_before() {
    for mode in ["auto", "generic"] {
        let mut star = Star::new(1);
        star.forwarding = format!("xdp-mode = '{mode}'");
        let (weir, _speakers) = star.start_with(&[1.0]);
        let said = || {
            let findings = star.host().findings(Weir::CONFIG);
            findings.iter().find(|it| it["check"] == "tc-filters").map(|it| it["found"].to_string())
        };
        assert_eq!(said(), None);
        star.host().run(
            "tc qdisc replace dev client clsact
            tc filter add dev client ingress prio 65000 protocol all u32 match u32 0 0 classid 1:1",
        );
        star.send_flows(TARGETS[0], 20).assert_complete();
        assert_eq!(star.host().kernel_forwarded(), 0);
        assert!(said().unwrap().contains("do not see"));
        assert!(!weir.cli(&format!("explain {}", TARGETS[0])).contains("other tc filters"));
    }
}

#[test]
fn the_segmenter_comes_back_when_it_is_deleted_and_goes_with_the_need_for_it() {
    let mut star = mixed();
    star.forwarding = "[interface.client]\nmpls = true".into();
    let (mut weir, _speakers) = star.start_with(&[1.0; 3]);
    let bridge = star.links[2].reversed();
    weir.reload(&star.config().replace("interface.client", "interface.br-s2")).unwrap();
    let send = || {
        let frames = Packet::over(&bridge, TARGETS[0]).flows(100);
        let frames: Vec<_> = frames.iter().map(|frame| labeled(frame, &[(0, 64)])).collect();
        deliver(&Tap::sender(&bridge.near), &frames, &star.taps()).assert_complete();
    };
    send();
    star.host().run("ip link del weir-gso");
    until(|| star.host().run("ip -brief link").matches("weir-gso").count(), |count| *count == 4);
    until(|| star.host().read("/sys/class/net/weir-gso/operstate"), |state| state == "up");
    send();
    star.host().run("ethtool -K weir-gso tx on tso on");
    until(|| star.host().run("ethtool -k weir-gso"), |it| it.contains("tx-checksumming: off"));
    weir.reload(&star.config().replace("mpls = true", "")).unwrap();
    assert!(!star.host().run("ip link").contains("weir-gso"));
}
