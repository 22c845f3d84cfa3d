//! The operator's say over sessions, over selection and over what is installed.

use weir_routing::Event;

use crate::bgp::{self, attribute, words};
use crate::network::{Condition, Network};
use crate::star::Star;
use crate::{SERVICE_V4, SERVICE_V6, parse};

#[test]
fn a_neighbour_that_is_shut_down_is_told_why_and_gets_no_session() {
    let mut star = Star::external(&["# key"], "");
    star.connect(0, &bgp::graceful_restart(200, false));
    star.announce(0, SERVICE_V4, &[]);
    star.reload("# key", "shutdown = true\nshutdown-message = 'Zürich 7'");
    let words = [&[6, 2, 9][..], "Zürich 7".as_bytes()].concat();
    assert_eq!(star.speakers[0].messages.last(), Some(&(bgp::NOTIFICATION, words)));
    assert_eq!(star.network.shares(0, SERVICE_V4), []);
    let (socket, _) = star.network.dial(1, star.links[0].near.v4.into(), None, None).unwrap();
    star.network.run(20);
    assert!(star.network.received(socket).is_empty());
    star.reload("shutdown = true", "");
    star.connect(0, &[]);
}

#[test]
fn graceful_shutdown_in_the_file_drains_a_neighbour_or_the_router() {
    let mut star = Star::external(&["weight = 9\n# key", "", ""], "# router");
    (0..2).for_each(|at| star.announce(at, SERVICE_V4, &[]));
    star.announce(2, SERVICE_V6, &[]);
    let marked = |star: &Star| {
        [0, 1].map(|at| star.attribute(at, SERVICE_V6, 8) == Some(words(&[0xffff_0000])))
    };
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 100.0)]);
    star.reload("# key", "graceful-shutdown = true");
    assert_eq!(
        (marked(&star), star.network.shares(0, SERVICE_V4)),
        ([true, false], vec![("s1", 100.0)])
    );
    star.reload("# router", "graceful-shutdown = true");
    assert_eq!(marked(&star), [true, true]);
    star.reload("graceful-shutdown = true", "");
    assert_eq!(marked(&star), [false, false]);
}

#[test]
fn the_graceful_shutdown_community_may_go_unheeded() {
    let mut star = Star::external(&["heed-graceful-shutdown = false", "", ""], "");
    (0..2)
        .for_each(|at| star.announce(at, SERVICE_V4, &attribute(0xc0, 8, &words(&[0xffff_0000]))));
    star.announce(2, SERVICE_V4, &[]);
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 50.0), ("s2", 50.0)]);
}

#[test]
fn weight_comes_before_local_preference_and_before_an_own_route() {
    let sections = format!(
        "announce = '{SERVICE_V6}'\n[[policy.liked]]\nset.local-preference = 500\n[[policy.heavy]]\nset.weight = 32767"
    );
    let mut star =
        Star::external(&["import = 'liked'", "weight = 1", "import = 'heavy'"], &sections);
    (0..2).for_each(|at| star.announce(at, SERVICE_V4, &[]));
    let verdicts =
        |star: &Star, prefix| Vec::from_iter(star.paths(prefix).iter().map(|it| it.verdict.name()));
    assert_eq!(
        (verdicts(&star, SERVICE_V4), star.network.shares(0, SERVICE_V4)),
        (vec!["best", "weight"], vec![("s1", 100.0)])
    );
    star.announce(2, SERVICE_V6, &[]);
    assert_eq!(verdicts(&star, SERVICE_V6), ["best", "not-local"]);
    star.reload("32767", "32769");
    star.announce(2, SERVICE_V6, &[]);
    assert_eq!(star.network.shares(0, SERVICE_V6), [("s2", 100.0)]);
    assert!(star.network.node(0).fib.delivered.is_empty());
}

#[test]
fn this_as_may_be_allowed_as_the_origin_alone() {
    let mut star = Star::external(&["allow-own-as = 'origin'"], "");
    for (path, count) in
        [(&[65001, 65000][..], 1), (&[65001, 65000, 9], 0), (&[65001, 65000, 65000], 1)]
    {
        star.speakers[0].path = path.into();
        star.announce(0, SERVICE_V4, &[]);
        assert_eq!(star.paths(SERVICE_V4).len(), count, "{path:?}");
    }
}

#[test]
fn a_default_resolves_next_hops_in_one_family_alone() {
    let mut star = Star::external(&["", ""], "resolve-via-default = 'ipv6'");
    ["0.0.0.0/0", "::/0"].iter().for_each(|it| star.announce(0, it, &[]));
    star.announce_via(1, SERVICE_V4, "10.94.0.1", &[]);
    star.announce_via(1, SERVICE_V6, "fd94::1", &[]);
    let counts = |star: &Star| [SERVICE_V4, SERVICE_V6].map(|it| star.network.shares(0, it).len());
    assert_eq!(counts(&star), [0, 1]);
    star.reload("'ipv6'", "['ipv4']");
    assert_eq!(counts(&star), [1, 0]);
}

#[test]
fn each_family_has_its_own_limit() {
    let mut star = Star::external(&["max-ipv6-prefixes = 1"], "");
    [SERVICE_V4, "10.98.0.0/16", SERVICE_V6].iter().for_each(|it| star.announce(0, it, &[]));
    assert_eq!(star.paths(SERVICE_V4).len(), 1);
    star.announce(0, "fd98::/32", &[]);
    assert_eq!(star.speakers[0].messages.last().map(|it| &it.1[..2]), Some(&[6, 1][..]));
}

#[test]
fn a_helper_keeps_the_neighbours_routes_and_asks_for_nothing_itself() {
    let mut star = Star::external(&["graceful-restart = 'helper'"], "");
    star.connect(0, &bgp::graceful_restart(200, false));
    let open = &star.speakers[0].messages[0].1;
    assert!(
        open.windows(4).any(|it| it == [64, 2, 0x40, 120]),
        "a capability with no family: {open:?}"
    );
    star.announce(0, SERVICE_V4, &[]);
    star.hang_up(0);
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 100.0)]);
}

#[test]
fn only_what_policy_admits_is_installed_and_only_what_is_installed_may_be_advertised() {
    let sections = "[kernel]\ninstall = 'some'\n# key\n[[policy.some]]\nmatch.prefix = ['deny 10.98.0.0/16', '0.0.0.0/0 le 32']";
    let mut star = Star::external(&["", ""], sections);
    let all = [SERVICE_V4, "10.98.0.0/16", "10.97.0.0/16"];
    let has = |star: &Star| all.map(|it| star.has(1, it));
    all[..2].iter().for_each(|it| star.announce(0, it, &[]));
    assert_eq!(
        (has(&star), all.map(|it| star.network.shares(0, it).len())),
        ([true, true, false], [1, 0, 0])
    );

    star.reload("# key", "advertise-only-installed = true");
    star.announce(0, all[2], &[]);
    assert_eq!(has(&star), [true, false, false], "the kernel has yet to answer");
    for (prefix, is_installed) in [(all[0], false), (all[2], true)] {
        star.network.tell(0, Event::Installed(parse(prefix), is_installed));
    }
    star.run(20);
    assert_eq!(has(&star), [false, false, true]);
    star.network.add_route(star.links[0], all[2], 0);
    star.run(20);
    assert_eq!(has(&star), [false; 3], "another route wins");
    star.reload("advertise-only-installed = true", "");
    assert_eq!(has(&star), [true; 3]);
}

#[test]
fn a_policy_or_the_neighbour_regenerates_bandwidth_from_the_paths_in_use() {
    let policies = "[[policy.sum]]\nset.bandwidth = 'cumulative'\n[[policy.count]]\nset.bandwidth = '1G per path'";
    let keys = ["", "", "export = 'sum'", "export = 'count'", "advertise-bandwidth = 'regenerate'"];
    let mut star = Star::external(&keys, policies);
    let sent = |star: &Star| [2, 3, 4].map(|at| star.gigabits(at, SERVICE_V4));
    star.announce(0, SERVICE_V4, &bgp::gigabits(100.0));
    assert_eq!(sent(&star), [[100.0], [1.0], [100.0]]);
    star.announce(1, SERVICE_V4, &bgp::gigabits(300.0));
    assert_eq!(sent(&star), [[400.0], [2.0], [400.0]]);
    star.announce(1, SERVICE_V4, &[]);
    assert_eq!(sent(&star), [[100.0], [2.0], [100.0]], "a path has no bandwidth");
    star.announce(0, SERVICE_V4, &[]);
    for rate in [300.0, 200.0] {
        star.announce(1, SERVICE_V4, &bgp::gigabits(rate.into()));
        assert_eq!(sent(&star), [vec![rate], vec![2.0], vec![]], "the best path has none");
    }
    (0..2).for_each(|at| {
        star.announce(at, SERVICE_V4, &attribute(0xc0, 16, &bgp::link_bandwidth(false, 1.25e9)))
    });
    assert_eq!(sent(&star), [vec![20.0], vec![2.0], vec![]]);
}

#[test]
fn bandwidths_can_be_ignored_and_a_missing_one_or_zero_can_count_for_little() {
    let mut star = Star::external(&["", "", ""], "[bandwidth]\nmissing = 'minimal'");
    [bgp::gigabits(100.0), bgp::gigabits(300.0), Vec::new()]
        .iter()
        .enumerate()
        .for_each(|(at, it)| star.announce(at, SERVICE_V4, it));
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 25.0), ("s1", 74.0), ("s2", 1.0)]);
    star.reload("missing = 'minimal'", "zero = 'minimal'");
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 33.0), ("s1", 33.0), ("s2", 33.0)]);
    star.announce(2, SERVICE_V4, &bgp::gigabits(0.0));
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 25.0), ("s1", 74.0), ("s2", 1.0)]);
    star.reload("zero = 'minimal'", "missing = 'skip'\nignore = true");
    assert_eq!(star.network.shares(0, SERVICE_V4), [("s0", 33.0), ("s1", 33.0), ("s2", 33.0)]);
}

#[test]
fn multihop_bfd_ends_a_session_whose_far_link_has_gone_silent() {
    let mut network = Network::new(["r0", "r1", "r2"].map(String::from), 1);
    let links = [network.connect(0, 1), network.connect(2, 1)];
    network.start(1, &Network::identity(1));
    for (host, own, other) in [(0, links[0], links[1]), (2, links[1], links[0])] {
        let neighbor = format!(
            "address = '{}'\nremote-asn = 'external'\nmultihop = 2\nbfd = true",
            other.near.v4
        );
        network.start(host, &format!("{}[[neighbor]]\n{neighbor}", Network::identity(host)));
        network.add_route(own, &other.near.v4.to_string(), 0);
    }
    network.run(8000);
    let states = |network: &Network| Vec::from_iter(network.view(0).sessions().map(|it| it.bfd));
    assert_eq!(states(&network), [Some(weir_routing::bfd::State::Up)]);
    network.set_condition(1, Condition::Silent);
    network.run(1000);
    assert_eq!(states(&network), []);
}
