//! The link bandwidth that each neighbour is sent, and how often.

use crate::SERVICE_V4;
use crate::bgp::{self, attribute};
use crate::star::Star;

const SUM: &str = "advertise-bandwidth = 'cumulative'";

fn offer(star: &mut Star, gigabits: &[f64]) {
    (0..).zip(gigabits).for_each(|(at, &rate)| star.announce(at, SERVICE_V4, &bgp::gigabits(rate)));
}

/// The bandwidths that a peer has, in Gbit/s.
fn gigabits(star: &Star, at: usize) -> Vec<f32> {
    let all = star.route(at, SERVICE_V4).link_bandwidths();
    all.iter().map(|(_, bytes)| (bytes * 8.0 / 1e6).round() / 1e3).collect()
}

#[test]
fn a_sum_follows_members_that_are_not_the_best() {
    let mut star = Star::external(&["", "", "", SUM], "");
    offer(&mut star, &[100.0, 400.0, 204_800.0]);
    assert!((gigabits(&star, 3)[0] - 205_300.0).abs() < 0.1);
    star.withdraw(2, SERVICE_V4);
    assert_eq!(gigabits(&star, 3), [500.0]);
    assert_eq!(star.paths(SERVICE_V4)[0].route.peer.ends.remote, star.links[0].far.v4);
    star.announce(2, SERVICE_V4, &[]);
    assert!(gigabits(&star, 3).is_empty(), "a sum that lacks a term is not sent");
}

#[test]
fn each_neighbour_is_sent_the_bandwidth_in_its_own_way() {
    let by_capacity = format!("{SUM}\ndivide-bandwidth = 'capacity'");
    let keys = [
        "",
        "send-non-transitive-bandwidth = true",
        "advertise-bandwidth = '16G'\nbandwidth-transitive = false\nbandwidth-asn = 9",
        "advertise-bandwidth = 'cumulative'\nbandwidth-encoding = 'u32'",
        "advertise-bandwidth = '800G'\nbandwidth-encoding = 'extended'",
        "",
        &by_capacity,
        &by_capacity,
    ];
    let mut star =
        Star::external(&keys, "[interface.s7]\nbandwidth = '30G'\n[bandwidth]\nextended-type = 2");
    star.announce(0, SERVICE_V4, &attribute(0xc0, 16, &bgp::link_bandwidth(false, 1e9)));
    let sent = |to, code| star.attribute(to, SERVICE_V4, code);
    assert_eq!(sent(1, 16), Some(bgp::link_bandwidth(false, 1e9)));
    assert_eq!(sent(2, 16), Some([[0x40, 4, 0, 9], 2e9f32.to_be_bytes()].concat()));
    assert_eq!(sent(3, 16), Some([[0, 4, 0xfd, 0xe8], 1_000_000_000u32.to_be_bytes()].concat()));
    let wide =
        [&[2, 6, 0, 0][..], &100_000_000_000u64.to_be_bytes(), &[0, 0, 0xfd, 0xe8, 0, 0, 0, 0]];
    assert_eq!((sent(4, 25), sent(4, 16), sent(5, 16)), (Some(wide.concat()), None, None));
    assert_eq!([6, 7].map(|to| gigabits(&star, to)), [[2.0], [6.0]]);
    star.hang_up(7);
    assert_eq!(gigabits(&star, 6), [8.0]);
}

#[test]
fn a_threshold_holds_back_small_changes_until_they_add_up() {
    let mut star = Star::external(&["", "", SUM], "[bandwidth]\nupdate-threshold = '10%'");
    for (weights, sum) in [([50.0, 50.0], 100.0), ([54.0, 55.0], 100.0), ([57.0, 55.0], 112.0)] {
        offer(&mut star, &weights);
        assert_eq!(gigabits(&star, 2), [sum]);
    }
}

#[test]
fn a_hold_down_bounds_the_rate_of_updates_and_ends_on_the_true_sum() {
    let mut star = Star::external(&["", SUM], "[bandwidth]\nhold-down = '1s'");
    offer(&mut star, &[1.0]);
    star.speakers[1].messages.clear();
    // The changes are 20 ms apart. The first goes out at once, and then one each second.
    (2..=100).for_each(|rate| offer(&mut star, &[rate.into()]));
    star.run(5000);
    assert_eq!((star.speakers[1].messages.len(), gigabits(&star, 1)), (3, vec![100.0]));
}
