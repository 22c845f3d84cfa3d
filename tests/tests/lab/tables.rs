//! Sharing groups, and tables that are too small.

use ipnet::IpNet;
use weir_lab::frames::Packet;
use weir_lab::{Star, bgp, parse, until};

fn subnets(count: usize) -> Vec<IpNet> {
    (0..count).map(|n| parse(&format!("10.99.{}.{}/28", n % 256, n / 256 * 16))).collect()
}

/// A frame to each prefix.
fn frames(star: &Star, prefixes: &[IpNet]) -> Vec<Vec<u8>> {
    let packet = star.packet("10.99.0.1");
    prefixes
        .iter()
        .map(|prefix| {
            Packet { to: (prefix.hosts().next().unwrap(), 9000).into(), ..packet }.udp(18)
        })
        .collect()
}

#[test]
fn prefixes_with_the_same_ratios_share_one_group() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start();
    let prefixes = subnets(4000);
    for (server, rate) in [(0, 1.0), (1, 3.0)] {
        speakers[server].announce_all(&prefixes[..2000], &bgp::gigabits(rate));
        speakers[server].announce_all(&prefixes[2000..], &bgp::gigabits(rate * 100.0));
        until(
            || weir.neighbor(star.links[server].far.v4).session.unwrap().accepted,
            |paths| *paths == 4000,
        );
        weir.wait_until_settled();
    }
    assert_eq!(weir.explain("10.99.0.1").group.unwrap().prefixes, 4000);
    star.send(&frames(&star, &prefixes)).assert_weights(&[1.0, 3.0]);
    let listed: serde_json::Value = parse(&weir.cli("show routes --json"));
    assert_eq!(listed.as_array().unwrap().len(), 4000);
    assert_eq!(weir.cli("show routes | head -3").lines().count(), 3);
}

/// Each prefix leads to one server, and a covering route to the first. So any prefix that was
/// simply left out would show as a frame at the wrong one.
fn assert_overflow_goes_to_the_kernel(key: &str, size: u32) {
    let mut star = Star::new(4);
    star.forwarding = format!("[tables]\n{key} = {size}");
    let (weir, mut speakers) = star.start();
    let prefixes = subnets(300);
    // The covering route comes first, so that it is not the one that overflows.
    speakers[0].announce("10.99.0.0/16", &[]);
    star.wait_for_target(&weir, "10.99.0.1", &[1.0, 0.0, 0.0, 0.0]);
    for (n, prefix) in prefixes.iter().enumerate() {
        speakers[1 + n % 3].announce_all(&[*prefix], &bgp::gigabits(1.0));
    }
    // Weights that need a long table.
    speakers[1].announce("10.99.255.240/28", &bgp::gigabits(1.0));
    speakers[2].announce("10.99.255.240/28", &bgp::gigabits(997.0));
    weir.wait_for_paths("10.99.255.240/28", 2);
    until(|| weir.counters().bgp_prefixes, |count| *count == 302);
    weir.wait_until_settled();
    assert!(weir.process.wait_for_log("a table is full").contains(key));

    let paths = star.send(&frames(&star, &prefixes)).paths();
    assert_eq!(paths, (0..300).map(|n| 1 + n % 3).collect::<Vec<_>>());
    assert_eq!(star.send_flows("10.99.255.241", 100).counts()[0], 0);
    let counters = weir.counters();
    assert!(
        counters.overflows > 0 && counters.overflowed > 0 && counters.passed["table-full"] > 0,
        "{counters:?}"
    );

    speakers.truncate(2);
    until(|| weir.counters().bgp_prefixes, |count| *count == 102);
    prefixes[12..].iter().step_by(3).for_each(|prefix| speakers[1].withdraw(&prefix.to_string()));
    star.host().run("ip link set s2 down; ip link set s3 down");
    until(|| weir.counters(), |counters| counters.bgp_prefixes == 6 && counters.overflowed == 0);
    star.wait_for_target(&weir, "10.99.9.1", &[0.0, 1.0, 0.0, 0.0]);
}

#[test]
fn too_few_trie_nodes_leave_the_overflow_to_the_kernel() {
    assert_overflow_goes_to_the_kernel("trie-nodes", 150);
}

#[test]
fn too_few_groups_leave_the_overflow_to_the_kernel() {
    assert_overflow_goes_to_the_kernel("groups", 3);
}

#[test]
fn too_few_buckets_leave_the_overflow_to_the_kernel() {
    assert_overflow_goes_to_the_kernel("buckets", 64);
}

#[test]
fn too_few_next_hops_leave_the_overflow_to_the_kernel() {
    assert_overflow_goes_to_the_kernel("next-hops", 3);
}
