//! Frames that need care: fragments, ICMP errors, large ones and tagged ones.

use weir_lab::frames::is_same;
use weir_lab::frames::{Packet, tagged};
use weir_lab::{Star, TARGETS, Tap, deliver, until};

#[test]
fn all_fragments_of_a_datagram_take_one_link() {
    let star = Star::new(4);
    let _running = star.start_with(&[1.0; 4]);
    for prefix in ["10.99.0.", "fd99::"] {
        let packet = star.packet(&format!("{prefix}1"));
        let datagrams = (1..100).map(|n| Packet {
            to: (weir_lab::parse::<std::net::IpAddr>(&format!("{prefix}{n}")), 9000).into(),
            ..packet.flow(n)
        });
        let arrivals = star.send(&datagrams.flat_map(Packet::fragments).collect::<Vec<_>>());
        assert!(arrivals.paths().chunks(3).all(|paths| paths == [paths[0]; 3]));
        assert!(!arrivals.counts().contains(&0));
    }
}

#[test]
fn an_icmp_error_follows_the_flow_that_it_quotes() {
    // A server that reflects the flow label quotes the client's. For others it is left out.
    for (setting, quoted_label) in [("", 7), ("hash-flow-label = false", 8)] {
        let mut star = Star::new(4);
        star.forwarding = setting.into();
        star.uplink
            .near
            .host
            .run("ip address add 10.0.0.9/24 dev router; ip address add fd00::9/64 dev router");
        let _running = star.start_with(&[1.0; 4]);
        for (target, reporter) in TARGETS.into_iter().zip(["10.0.0.9:0", "[fd00::9]:0"]) {
            let packet = Packet { label: 7, ..star.packet(target) };
            let reporter = Packet { from: weir_lab::parse(reporter), label: 9, ..packet };
            let errors = (0..200).map(|n| {
                reporter.too_big(Packet { label: quoted_label, ..packet.flow(n).reversed() })
            });
            let flows = star.send(&packet.flows(200));
            assert_eq!(star.send(&errors.collect::<Vec<_>>()).paths(), flows.paths());
            assert!(!flows.counts().contains(&0));
        }
    }
}

#[test]
fn jumbo_frames_are_forwarded_whole_and_draw_icmp_at_a_smaller_port() {
    let star = Star::new(1);
    star.uplink.set_mtu(9000);
    star.links[0].set_mtu(9000);
    let (weir, _speakers) = star.start_with(&[1.0]);
    for target in TARGETS {
        let frame = star.packet(target).sized(9000);
        let arrived =
            star.send(std::slice::from_ref(&frame)).all.remove(0).expect("the jumbo frame").frame;
        assert_eq!((arrived.len(), &arrived[54..]), (9014, &frame[54..]));
    }
    assert_eq!(star.host().kernel_forwarded(), 0);

    star.links[0].near.set("mtu 1500");
    let client = &star.uplink.near.host;
    for target in TARGETS {
        let ping = || client.run(&format!("ping -M do -s 8000 -c 1 -W 1 {target} 2>&1 || true"));
        until(ping, |output| output.contains("mtu = 1500") || output.contains("mtu=1500"));
    }
    assert!(weir.passed("mtu") >= 2);
}

#[test]
fn a_tagged_frame_is_never_routed_as_if_untagged() {
    // A bridge moves a tag out of the frame, and with offload the veth leaves it there.
    let mut star = Star::new(1);
    let client = star.uplink.near.host.clone();
    let feed = client.sibling("sender").connect_unnumbered(&client);
    client.run("ip link add switch up type bridge; for port in router sender; do ip link set $port master switch; done");
    star.forwarding = "xdp-mode = 'native'".into();
    let (weir, _speakers) = star.start_with(&[1.0]);
    let (sender, taps) = (Tap::sender(&feed.near), star.taps());
    for offload in ["on", "off"] {
        client.run(&format!("ethtool -K router txvlan {offload} tx-vlan-stag-hw-insert {offload}"));
        for (target, kind) in
            TARGETS.into_iter().flat_map(|target| [(target, 0x8100), (target, 0x88a8)])
        {
            let packet = star.packet(target);
            let before = weir.passed("vlan");
            let watcher = star.taps().remove(0);
            let frame = tagged(&packet.udp(18), kind, 7);
            sender.send(&frame);
            until(|| weir.passed("vlan"), |count| *count == before + 1);
            assert_eq!(deliver(&sender, &[packet.udp(18)], &taps).counts(), [1]);
            assert!(watcher.drain().iter().all(|seen| !is_same(seen, &frame)));
        }
    }
}
