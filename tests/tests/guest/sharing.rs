//! What only Debian's kernels have of a shared host: ESP, ipvlan and flowtables.

use std::net::UdpSocket;

use weir_lab::frames::{self, PORT};
use weir_lab::{Star, TARGETS, Tap, Weir, patience, until};

#[test]
fn covered_packets_are_encrypted_and_a_container_on_an_ipvlan_is_not_steered() {
    let mut star = Star::new(2);
    star.forwarding = "host-traffic = true".into();
    let (weir, _speakers) = star.start_with(&[1.0, 1000.0]);
    let (host, link) = (star.host(), &star.links[0]);

    let tunnel = "src 10.0.1.1 dst 10.0.1.2 proto esp";
    let state =
        format!("ip xfrm state add {tunnel} spi 7 mode tunnel enc 'cbc(aes)' 0x{}", "5".repeat(32));
    let policy = |direction| {
        format!(
            "ip xfrm policy add src 10.0.0.0/24 dst 10.99.5.0/24 dir {direction} tmpl {tunnel} mode tunnel"
        )
    };
    host.run(&format!("{state}; {}", policy("out")));
    link.far.host.run(&format!("{state}; {}", policy("in")));
    weir.process.wait_for_log("to 10.99.5.0/24 (ipsec)");
    let service = link.far.host.enter(|| UdpSocket::bind(("10.99.5.1", 9001))).unwrap();
    service.set_read_timeout(Some(patience())).unwrap();
    let (taps, sender) = (star.taps(), Tap::sender(&star.uplink.near));
    for frame in star.packet("10.99.5.1").to_port(9001).flows(10) {
        sender.send(&frame);
        assert_eq!(service.recv(&mut [0; 100]).unwrap(), 18);
    }
    // The server's policy takes only what was encrypted. Its tap sees that again once decrypted.
    let is_esp = |frame: &&Vec<u8>| frame[12..14] == [8, 0] && frame[23] == 50;
    assert_eq!(taps[0].drain().iter().filter(is_esp).count(), 10);
    assert_eq!(weir.passed("ipsec"), 10);

    let (container, own) = (host.sibling("container"), link.near.with_host(50).v4);
    host.run(&format!(
        "ip link add link s0 name eth0 netns {} type ipvlan mode l2",
        container.namespace()
    ));
    container.run(&format!("ip link set eth0 up; ip address add {own}/24 dev eth0; ip route add default via 10.0.1.2; ping -c1 -w30 10.0.1.2"));
    let (tag, mut arrived) = (frames::tag(), 0);
    for _ in 0..10 {
        container
            .enter(|| UdpSocket::bind((own, 0)))
            .unwrap()
            .send_to(&tag, (TARGETS[0], PORT))
            .unwrap();
    }
    let count = || {
        arrived += taps[0].drain().iter().filter(|frame| frame.ends_with(&tag)).count();
        arrived
    };
    until(count, |count| *count == 10);

    host.run("nft 'add table inet t; add flowtable inet t fast { hook ingress priority 0; devices = { s0 }; }'");
    weir.process.wait_for_log("these flowtables: inet t fast");
    assert!(weir.cli("metrics").contains("weir_bypassed{kind=\"flowtable\"} 1"));
    assert!(
        host.findings(Weir::CONFIG)
            .iter()
            .any(|it| it["found"].to_string().contains("inet t fast"))
    );
}
