//! What `weir explain` says of one flow, held against its packets.

use weir_lab::frames::Packet;
use weir_lab::{Arrivals, Star, TARGETS, Weir};

/// Checks that each packet arrived at the server whose port is named, and that all servers got some.
#[track_caller]
fn assert_named(weir: &Weir, packets: &[Packet], protocol: &str, more: &str, arrivals: &Arrivals) {
    for (&packet, server) in packets.iter().zip(arrivals.paths()) {
        let answer = weir.json(&format!("{} {more}", packet.explain(protocol)));
        assert_eq!(answer["exit"]["interface"], format!("s{server}"), "{packet:?}");
    }
    assert!(!arrivals.counts().contains(&0));
}

#[test]
fn it_names_the_port_that_each_flow_leaves_by() {
    let mut star = Star::new(3);
    star.forwarding = "hash-seed = 7\nhash-roce-qp = true\n[[forwarding.rule]]\nport = 7000\nmode = 'packet'\n[[forwarding.rule]]\ndscp = [46]\nmode = 'flowlet'".into();
    let (weir, _speakers) = star.start_with(&[2.0, 3.0, 4.0]);
    for target in TARGETS {
        let packet = star.packet(target);
        let flows: Vec<_> = (0..30)
            .map(|number| Packet { label: 999 * number as u32, ..packet.flow(number) })
            .collect();
        let send = |flows: &[Packet], frame: &dyn Fn(Packet) -> Vec<u8>| {
            star.send(&flows.iter().copied().map(frame).collect::<Vec<_>>())
        };
        assert_named(&weir, &flows, "udp", "", &send(&flows, &|flow| flow.udp(18)));
        assert_named(&weir, &flows, "TCP", "", &send(&flows, &Packet::tcp));
        let roce: Vec<_> = flows.iter().map(|flow| flow.to_port(4791)).collect();
        let header = |flow: Packet| {
            flow.udp_with(&[[0, 0, 0, 0, 0, 1, 2, 3], weir_lab::frames::tag()].concat())
        };
        assert_named(&weir, &roce, "17", "--queue-pair 0x010203", &send(&roce, &header));

        assert!(weir.cli(&packet.explain("udp")).contains("flow leaves by s"));
        assert!(
            weir.cli(&packet.to_port(7000).explain("udp"))
                .contains("no one port, since it is in packet mode")
        );
        assert!(weir.cli(&(packet.explain("udp") + " --dscp 46")).contains("in flowlet mode"));
        weir.assert_schema("explain", &packet.explain("udp"));
    }
    for (wrong, words) in [
        ("10.99.0.1 --source 10.0.0.1 --protocol tcp", "--source-port"),
        ("10.99.0.1 --source 10.0.0.1 --protocol icmp --port 1", "no ports"),
        ("10.99.0.1 --source fd00::1 --protocol icmp", "different families"),
        ("10.99.0.0/16 --source 10.0.0.1 --protocol icmp", "one IP address"),
    ] {
        assert!(weir.try_cli(&format!("explain {wrong}")).unwrap_err().contains(words));
    }
    assert_eq!(
        weir.json("explain 10.99.0.1 --source 127.0.0.1 --protocol icmp")["passed"],
        "martian"
    );
}
