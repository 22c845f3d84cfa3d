//! Alternative names, and ports that are not there yet.

use weir_lab::{Star, TARGETS, Weir, until, weir_binary};

const LONG: &str = "enp59s0f0np0-uplink-to-the-first-spine";

#[test]
fn an_alternative_name_works_wherever_an_interface_is_named() {
    let mut star = Star::new(2);
    let host = star.host().clone();
    host.run(&format!("ip link property add dev s0 altname {LONG} altname first; ip link property add dev s1 altname second"));
    star.neighbors.fill("bandwidth = 'link'".into());
    star.forwarding = "[interface.first]\nbandwidth = '1G'\nxdp-mode = 'generic'\n[interface.second]\nbandwidth = '3G'".into();
    let twice = star.config().replace("\"s1\"", "\"first\"").replace("second", "s0");
    host.assert_refuses("", &twice, &["the same interface is a port under the name s0"]);

    let peer = host.connect_unnumbered(&host.sibling("peer"));
    host.run("ip link property add dev peer altname third");
    let config = star.config().replace("\"s0\"", &format!("\"{LONG}\""))
        + "[[neighbor]]\ninterface = 'third'\nremote-asn = 7";
    let weir = Weir::start(&host, &config);
    let _peer = Weir::start(
        &peer.far.host,
        "[router]\nasn = 7\nid = '192.0.2.7'\n[[neighbor]]\ninterface = 'router'\nremote-asn = 'external'",
    );
    let mut speakers = star.speakers();
    weir.wait_for_sessions(3);
    speakers.iter_mut().for_each(|speaker| speaker.announce("10.99.0.0/16", &[]));
    weir.wait_for_weights(TARGETS[0], &[(LONG, 1.0), ("s1", 3.0)]);
    star.send_flows(TARGETS[0], 1000).assert_weights(&[1.0, 3.0]);
    assert_eq!((weir.port(LONG).xdp.as_str(), host.kernel_forwarded()), ("generic", 0));
    assert!(host.findings(Weir::CONFIG).iter().all(|it| it["severity"] != "failure"));
    assert!(
        weir.cli(&format!("explain {} --ingress first", TARGETS[0])).contains("forwarded by tc")
    );
    assert!(weir.cli("drain peer; true").is_empty() && weir.neighbor("third").drained);
    assert!(weir.cli("show neighbors peer").contains("third"));

    // A port goes and comes with its name.
    host.run(&format!("ip link property del dev s0 altname {LONG}"));
    until(|| weir.port(LONG).xdp, |mode| mode == "detached");
    host.run(&format!("ip link property add dev s0 altname {LONG}"));
    until(|| weir.port(LONG).xdp, |mode| mode == "generic");
}

#[test]
fn the_other_ports_forward_while_one_is_absent_from_the_start() {
    let star = Star::new(2);
    star.host().run("ip link set s1 down; ip link set s1 name late");
    star.host().assert_refuses("", &star.config(), &["there is no interface s1", "--allow-absent"]);
    let weir = Weir::start_with(star.host(), &star.config(), &weir_binary(), &["--allow-absent"]);
    weir.process.wait_for_log("s1: the interface is absent");
    let mut first = weir_lab::Speaker::connect(&star.links[0], star.asns[0]);
    first.announce("10.99.0.0/16", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0]);
    assert_eq!(star.send_flows(TARGETS[0], 20).counts(), [20, 0]);

    star.host().run("ip link set late name s1 up");
    weir.wait_for_carrier("s1");
    let mut second = weir_lab::Speaker::connect(&star.links[1], star.asns[1]);
    second.announce("10.99.0.0/16", &[]);
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 1.0]);
    star.send_flows(TARGETS[0], 400).assert_weights(&[1.0, 1.0]);
    assert_eq!(star.host().kernel_forwarded(), 0);
}
