//! Prefixes that a health check announces and withdraws.

use weir_lab::{Fabric, SERVICE_V4, Star, TARGETS};

#[test]
fn traffic_follows_what_health_checks_announce() {
    let mut fabric = Fabric::new("leaf");
    for server in ["a", "b"] {
        fabric.peer(("leaf", "export = 'none'"), (server, ""));
        fabric.host(server).serve();
    }
    fabric.start();
    let check = |fabric: &Fabric, weights: [f64; 2]| {
        fabric.weir("leaf").wait_for_weights(TARGETS[0], &[("a", weights[0]), ("b", weights[1])]);
        let frames = fabric.packet(TARGETS[0]).flows(2000);
        fabric.send(&frames, &[("leaf", "a"), ("leaf", "b")]).assert_weights(&weights);
    };
    fabric.weir("a").cli(&format!("announce {SERVICE_V4} --weight 1000"));
    fabric.weir("b").cli(&format!("announce {SERVICE_V4} --bandwidth 3G"));
    check(&fabric, [1.0, 3.0]);

    let config = fabric.config("a");
    fabric.weir_mut("a").restart(&config);
    fabric.weir("a").wait_for_sessions(1);
    fabric.weir("b").cli(&format!("announce {SERVICE_V4} --weight 500"));
    check(&fabric, [2.0, 1.0]);

    fabric.weir("a").cli(&format!("withdraw {SERVICE_V4}"));
    check(&fabric, [0.0, 1.0]);
}

#[test]
fn an_announcement_can_expire_and_a_withdrawal_overrules_the_configuration() {
    let mut star = Star::new(1);
    star.router = "announce = ['10.7.0.0/16']\noriginate = 'own'".into();
    star.forwarding = "[[policy.own]]\nmatch.prefix = ['10.0.0.0/8 le 32']".into();
    let (mut weir, mut speakers) = star.start();
    let peer = &mut speakers[0];
    weir.cli("announce 10.8.0.1 --for 3s");
    peer.route("10.8.0.1/32");
    peer.wait_for_withdrawal("10.8.0.1/32");

    peer.route("10.7.0.0/16");
    weir.cli("withdraw 10.7.0.0/16");
    peer.wait_for_withdrawal("10.7.0.0/16");
    weir.reload(&star.config()).unwrap();
    weir.wait_for_paths("10.7.0.0/16", 0);
    weir.cli("announce 10.7.0.0/16");
    peer.route("10.7.0.0/16");

    for (arguments, words) in [
        ("11.0.0.0/8", "rejects"),
        ("224.0.0.1", "cannot be routed"),
        ("10.8.0.1/24", "host bits"),
        ("10.8.0.1 --bandwidth 5", "no unit"),
    ] {
        assert!(weir.try_cli(&format!("announce {arguments}")).unwrap_err().contains(words));
    }
    weir.cli("withdraw 10.9.0.0/16");
    let state: serde_json::Value = weir_lab::parse(&weir.host.read("/run/weir/state.json"));
    assert_eq!(Vec::from_iter(state["services"].as_object().unwrap().keys()), ["10.7.0.0/16"]);
}
