//! Bandwidth across tiers: the drafts' topologies in counted packets, and what is advertised.

use weir_lab::bgp::{self, attribute};
use weir_lab::{Fabric, SERVICE_V4, Speaker, Star, TARGETS, until};

const SUM: &str = "advertise-bandwidth = 'cumulative'";
const FARE: &str = "[fare]\nsub-type = 0x21";

fn fixed(gigabits: u32) -> String {
    format!("advertise-bandwidth = '{gigabits}G'")
}

fn assert_split(fabric: &Fabric, last_hops: &[(&str, &str)], weights: &[f64]) {
    for target in TARGETS {
        fabric.send(&fabric.packet(target).flows(12_000), last_hops).assert_weights(weights);
    }
}

/// Figures 1 and 2 of draft-ietf-bess-ebgp-dmz-05.
fn assert_tree(upward: &str, at_ingress: [f64; 2], end_to_end: [f64; 4]) {
    let mut fabric = Fabric::new("r4");
    let leaves = [("r3", "r1", 20), ("r3", "r2", 10), ("r5", "r6", 40), ("r5", "r7", 30)];
    for (middle, leaf, rate) in leaves {
        fabric.serve(leaf);
        fabric.peer((middle, ""), (leaf, &fixed(rate)));
    }
    fabric.peer(("r4", ""), ("r3", upward));
    fabric.peer(("r4", ""), ("r5", upward));
    fabric.start();
    fabric.wait_for("r3", &[("r1", 20.0), ("r2", 10.0)]);
    fabric.wait_for("r5", &[("r6", 40.0), ("r7", 30.0)]);
    fabric.wait_for("r4", &[("r3", at_ingress[0]), ("r5", at_ingress[1])]);
    assert_split(&fabric, &leaves.map(|(middle, leaf, _)| (middle, leaf)), &end_to_end);
}

#[test]
fn without_summing_the_tree_splits_33_17_29_21() {
    assert_tree(
        "advertise-bandwidth = 'none'",
        [1.0, 1.0],
        [1.0 / 3.0, 1.0 / 6.0, 2.0 / 7.0, 3.0 / 14.0],
    );
}

#[test]
fn with_summing_the_tree_splits_20_10_40_30() {
    assert_tree(SUM, [30.0, 70.0], [20.0, 10.0, 40.0, 30.0]);
}

/// Figure 4. Each rack's servers are scripted peers of its switch.
#[test]
fn three_and_ten_anycast_servers_get_equal_loads() {
    let mut fabric = Fabric::new("tor3");
    let mut servers = Vec::new();
    for (rack, count) in [("tor1", 3), ("tor2", 10)] {
        fabric.add_sections(
            rack,
            "[[neighbor]]\nrange = '10.0.0.0/16'\nremote-asn = 64999\nbandwidth = '1G'",
        );
        servers.extend((0..count).map(|number| fabric.wire(rack, &format!("{rack}-s{number}"))));
        for spine in ["spine1", "spine2"] {
            fabric.peer((rack, SUM), (spine, ""));
        }
    }
    for spine in ["spine1", "spine2"] {
        fabric.peer(("tor3", ""), (spine, SUM));
    }
    fabric.start();
    let serve = |link: &weir_lab::Link| {
        link.far.host.serve();
        let mut speaker = Speaker::connect(link, 64999);
        weir_lab::SERVICES.iter().for_each(|prefix| speaker.announce(prefix, &[]));
        speaker
    };
    let _speakers: Vec<_> = servers.iter().map(serve).collect();
    for rack in servers.chunk_by(|a, b| a.near.host.name() == b.near.host.name()) {
        fabric.wait_for(
            rack[0].near.host.name(),
            &rack.iter().map(|link| (link.far.host.name(), 1.0)).collect::<Vec<_>>(),
        );
    }
    for spine in ["spine1", "spine2"] {
        fabric.wait_for(spine, &[("tor1", 3.0), ("tor2", 10.0)]);
    }
    fabric.wait_for("tor3", &[("spine1", 1.0), ("spine2", 1.0)]);
    let last_hops: Vec<_> =
        servers.iter().map(|link| (link.near.host.name(), link.far.host.name())).collect();
    assert_split(&fabric, &last_hops, &[1.0; 13]);
}

/// Figure 5. R5 prepends, so that its shorter way is as long as those through R1.
fn assert_figure_5(from_r1: &str, told_to_r6: f64, at_r4: [f64; 3]) {
    let mut fabric = Fabric::new("r6");
    fabric.serve("s1");
    let prepend = format!("[[policy.longer]]\nset.prepend = [{}]", fabric.asn("r5"));
    fabric.add_sections("r5", &prepend);
    for upper in ["r1", "r5"] {
        fabric.peer(("s1", &fixed(10)), (upper, from_r1));
    }
    for middle in ["r2", "r3"] {
        fabric.peer(("r1", from_r1), (middle, ""));
        fabric.peer((middle, SUM), ("r4", ""));
    }
    fabric.peer(("r5", &format!("{SUM}\nexport = 'longer'")), ("r4", ""));
    fabric.peer(("r4", SUM), ("r6", ""));
    fabric.start();
    fabric.wait_for("r4", &[("r2", at_r4[0]), ("r3", at_r4[1]), ("r5", at_r4[2])]);
    for (router, next) in [("r6", "r4"), ("r2", "r1"), ("r3", "r1"), ("r1", "s1"), ("r5", "s1")] {
        fabric.wait_for(router, &[(next, 1.0)]);
    }
    until(
        || fabric.weir("r6").paths(SERVICE_V4)[0].bandwidth,
        |rate| rate.is_some_and(|rate| (rate / 1e9 - told_to_r6).abs() < 1e-3),
    );
    assert_split(&fabric, &[("r1", "s1"), ("r5", "s1")], &[at_r4[0] + at_r4[1], at_r4[2]]);
}

#[test]
fn a_sum_that_is_not_divided_counts_one_link_twice() {
    assert_figure_5(SUM, 30.0, [10.0; 3]);
}

#[test]
fn a_sum_that_is_divided_counts_each_link_once() {
    assert_figure_5(&format!("{SUM}\ndivide-bandwidth = 'equal'"), 20.0, [5.0, 5.0, 10.0]);
}

/// Joins two FARE routers by a link of this speed.
fn fare_link(fabric: &mut Fabric, first: (&str, &str), second: (&str, &str), gigabits: u32) {
    fabric.peer(first, second);
    for (router, port) in [(first.0, second.0), (second.0, first.0)] {
        fabric.add_sections(router, &format!("[interface.{port}]\nbandwidth = '{gigabits}G'"));
    }
}

#[test]
fn fare_steers_around_a_degraded_link_in_three_stages() {
    let mut fabric = Fabric::new("l8");
    fabric.serve("l1");
    let spines = [("s1", 400), ("s2", 100), ("s3", 400)];
    for (spine, to_l1) in spines {
        fare_link(&mut fabric, ("l1", ""), (spine, ""), to_l1);
        fare_link(&mut fabric, ("l8", ""), (spine, ""), if spine == "s3" { 200 } else { 400 });
    }
    ["l1", "l8", "s1", "s2", "s3"].iter().for_each(|router| fabric.add_sections(router, FARE));
    fabric.start();
    fabric.wait_for("l8", &[("s1", 400.0), ("s2", 100.0), ("s3", 200.0)]);
    spines.iter().for_each(|(spine, _)| fabric.wait_for(spine, &[("l1", 1.0)]));
    assert_split(&fabric, &spines.map(|(spine, _)| (spine, "l1")), &[400.0, 100.0, 200.0]);
    assert!(fabric.weir("l8").cli("explain 10.99.0.1").contains("100G  path-bandwidth"));
}

/// Two planes. In the first, one super-spine has a degraded link to the destination's pod; the
/// second plane's spine there has one to the leaf.
#[test]
fn fare_steers_around_degraded_links_in_five_stages() {
    let (above, below) = ("fare-role = 'super-spine'", "fare-role = 'remote-spine'");
    let mut fabric = Fabric::new("l8");
    fabric.serve("l1");
    for (far, near, to_leaf) in [("a1", "b1", 400), ("a2", "b2", 200)] {
        fare_link(&mut fabric, ("l1", ""), (far, ""), to_leaf);
        fare_link(&mut fabric, ("l8", ""), (near, ""), 400);
    }
    for (far, near, top, to_far) in
        [("a1", "b1", "ss1", 400), ("a1", "b1", "ss2", 100), ("a2", "b2", "ss3", 400)]
    {
        fare_link(&mut fabric, (top, above), (far, below), to_far);
        fare_link(&mut fabric, (top, above), (near, below), 400);
    }
    for router in ["l1", "l8", "a1", "a2", "b1", "b2", "ss1", "ss2", "ss3"].iter() {
        fabric.add_sections(router, FARE);
    }
    fabric.start();
    fabric.wait_for("l8", &[("b1", 400.0), ("b2", 200.0)]);
    fabric.wait_for("b1", &[("ss1", 400.0), ("ss2", 100.0)]);
    for (router, next) in
        [("b2", "ss3"), ("ss1", "a1"), ("ss2", "a1"), ("ss3", "a2"), ("a1", "l1"), ("a2", "l1")]
    {
        fabric.wait_for(router, &[(next, 1.0)]);
    }
    assert_split(&fabric, &[("a1", "l1"), ("a2", "l1")], &[400.0, 200.0]);

    // The value that a1 set, under its identifier, reaches the leaf; the copy stops at b1.
    let communities = |router: &str| {
        fabric
            .weir(router)
            .paths(SERVICE_V4)
            .remove(0)
            .communities
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
    };
    assert_eq!(communities("l8"), ["0x0121c00002015240"]);
    assert_eq!(communities("b1"), ["0x0121c00002015240", "0x4121c00002075240"]);
    // a1's own receive counters show how b1 divided its part.
    let received = |port: &str| {
        let counter = format!("/sys/class/net/{port}/statistics/rx_packets");
        weir_lab::parse::<f64>(&fabric.weir("a1").host.read(&counter))
    };
    let share = received("ss2") / (received("ss1") + received("ss2"));
    assert!((share - 0.2).abs() < 0.02, "{share}");
}

#[test]
fn bandwidth_can_come_from_the_neighbour_the_link_or_either_wire_form() {
    let mut star = Star::new(5);
    star.neighbors = [
        "bandwidth = '5G'",
        "bandwidth = 'link'",
        "default-bandwidth = 'link'",
        "bandwidth-encoding = 'u32'",
        "",
    ]
    .map(String::from)
    .into();
    star.forwarding = "[interface.s2]\nbandwidth = '20G'".into();
    let (weir, mut speakers) = star.start();
    let wide = [&[0, 6, 0, 0][..], &5_000_000_000u64.to_be_bytes(), &[0; 8]].concat();
    let attributes = [
        bgp::gigabits(1.0),
        bgp::gigabits(1.0),
        Vec::new(),
        attribute(0xc0, 16, &[[0, 4, 0, 1], 3_125_000_000u32.to_be_bytes()].concat()),
        [bgp::gigabits(1.0), attribute(0xc0, 25, &wide)].concat(),
    ];
    for (speaker, more) in speakers.iter_mut().zip(attributes) {
        speaker.announce(SERVICE_V4, &more);
    }
    let weights = [5.0, 10.0, 20.0, 25.0, 40.0];
    star.wait_for_target(&weir, TARGETS[0], &weights);
    star.send_flows(TARGETS[0], 6000).assert_weights(&weights);
    let sources: Vec<_> = weir
        .paths(SERVICE_V4)
        .iter()
        .map(|path| path.bandwidth_source.unwrap().to_string())
        .collect();
    assert_eq!(sources, ["neighbor", "link", "link", "link-bandwidth", "extended-link-bandwidth"]);
}
